"""NUTS on a regression, and its continuation by WALNUTS where that fails its checks.

Both samplers are those of `kjbayes.core.sampling`, which cites them.
"""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from kjbayes.core.sampling.chains import Chains, CompiledDensity
from kjbayes.core.sampling.continuation import AdaptiveChain, AdaptiveChains
from kjbayes.core.sampling.memory import check_memory
from kjbayes.core.sampling.settings import LEAST_ESS, SamplerSettings
from kjbayes.utils.units import Array

# The coordinates are whitened already, so warm-up can be short.
_WHITENED_TUNE = 300
# In more dimensions, a low-rank mass matrix takes longer to learn than the sampling does.
_MOST_FOR_LOW_RANK = 100
# A continuation doubles in length until it passes the checks, and is thinned to the draws wanted.
_THINNINGS = (1, 2, 4, 8)
_MOST_TREE_DEPTH = 8
# A continuation may take this much: gradients × the doubles that each reads.
# It is about a minute of one core, and is counted so that a seed gives the same draws.
_MOST_WORK = 3e10
# A continuation that has begun may overrun that by this factor.
_OVERRUN = 1.25
# Chains start this many standard deviations from the mode.
_START_SD = 0.5


class Target(Protocol):
    """A posterior in coordinates where it is nearly a standard normal."""

    target_accept: ClassVar[float]

    @property
    def size(self) -> int: ...
    @property
    def packed(self) -> Array: ...
    def density(self, start: Array) -> CompiledDensity: ...
    def vectors(self, positions: Array) -> Array: ...


class Settings(NamedTuple):
    """What the user chose of the sampling."""

    draws: int
    chains: int
    cores: int | None
    progressbar: bool | None


def runs(
    target: Target, wanted: Settings, rng: np.random.Generator
) -> Iterator[tuple[Chains, dict[str, Any]]]:
    """Chains of vectors and their settings: NUTS, then continuations while they are affordable."""
    # nutpie takes seconds to import, which opening a saved fit need not pay.
    from kjbayes.core.sampling.nuts import run_nuts

    check_memory(wanted.draws, wanted.chains, _WHITENED_TUNE, target.size)
    settings = SamplerSettings(wanted.draws, wanted.chains, _WHITENED_TUNE, 1, target.target_accept)
    starts = _START_SD * rng.standard_normal((wanted.chains, target.size))
    positions, statistics = run_nuts(
        [target.density(start) for start in starts],
        settings,
        rng,
        max_depth=_MOST_TREE_DEPTH,
        adaptation="low_rank" if target.size <= _MOST_FOR_LOW_RANK else "diag",
        cores=wanted.cores,
        progressbar=wanted.progressbar,
    )
    recorded = settings._asdict()
    yield Chains(target.vectors(positions), statistics), recorded | {"method": "NUTS"}

    for thin, run in _continuations(target, Chains(positions, statistics), wanted, rng):
        yield run, recorded | {"method": "WALNUTS", "thin": thin}


def _continuations(
    target: Target, first_run: Chains, wanted: Settings, rng: np.random.Generator
) -> Iterator[tuple[int, Chains]]:
    """Ever longer runs on from the positions of the first: each one's thinning, and its vectors."""
    size = target.size
    earlier = first_run.positions.reshape(-1, size)
    # Length does not make up for keeping too few draws.
    if len(earlier) <= max(LEAST_ESS, 2 * size):
        return

    # A continuation's mass matrix is dense, however sparse the posterior is.
    doubles = max(len(target.packed), size**2 / 2)
    affordable_gradients = _MOST_WORK / doubles / wanted.chains
    gradients_per_run = first_run.statistics["n_steps"].mean() * wanted.draws
    if gradients_per_run > affordable_gradients:
        return

    adaptive = [
        AdaptiveChain(target.density(chain[-1]), earlier, chain_rng)
        for chain, chain_rng in zip(first_run.positions, rng.spawn(wanted.chains), strict=True)
    ]
    continuation = AdaptiveChains(adaptive, size, _OVERRUN * affordable_gradients)
    for thin in _THINNINGS:
        if thin * gradients_per_run > affordable_gradients:
            return
        length = thin * wanted.draws
        run = continuation.extend_to(length, cores=wanted.cores, progressbar=wanted.progressbar)
        if run is None:
            return
        positions, statistics = run.thinned(thin)
        yield thin, Chains(target.vectors(positions), statistics)
        if statistics["diverging"].any():
            return
        gradients_per_run = statistics["n_steps"].mean() * wanted.draws
