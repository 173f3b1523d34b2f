"""NUTS on a regression, and its continuation where that fails its checks."""

from collections.abc import Iterator
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np

from kjbayes.core.sampling.chains import Chains, CompiledDensity
from kjbayes.core.sampling.continuation import AdaptiveChain, AdaptiveChains
from kjbayes.core.sampling.memory import check_memory
from kjbayes.core.sampling.settings import LEAST_ESS, SamplerSettings
from kjbayes.utils.units import Array

# The coordinates are whitened already, so warm-up can be short.
_TUNE = 300
# In more dimensions, a low-rank mass matrix takes longer to learn than the sampling does.
_MOST_FOR_LOW_RANK = 100
# A continuation doubles in length until it passes the checks, and is thinned to the draws wanted.
_THINNINGS = (1, 2, 4, 8)
_DEPTH = 8
# A continuation may take this much: gradients × the doubles that each reads.
# It is about a minute of one core, and is counted so that a seed gives the same draws.
_MOST_WORK = 3e10
# Chains start this many standard deviations from the mode.
_START_SPREAD = 0.5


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
    coordinates: Target, wanted: Settings, rng: np.random.Generator
) -> Iterator[tuple[Chains, dict[str, Any]]]:
    """Chains of vectors and their settings: NUTS, then continuations while they are affordable."""
    # nutpie takes seconds to import, which opening a saved fit need not pay.
    from kjbayes.core.sampling.nuts import run_nuts

    size, (draws, chains, cores, progressbar) = coordinates.size, wanted
    check_memory(draws, chains, _TUNE, size)
    settings = SamplerSettings(draws, chains, _TUNE, 1, coordinates.target_accept)
    starts = _START_SPREAD * rng.standard_normal((chains, size))
    positions, statistics = run_nuts(
        [coordinates.density(start) for start in starts],
        settings,
        rng,
        max_depth=_DEPTH,
        adaptation="low_rank" if size <= _MOST_FOR_LOW_RANK else "diag",
        cores=cores,
        progressbar=progressbar,
    )
    recorded = settings._asdict()
    yield Chains(coordinates.vectors(positions), statistics), recorded | {"method": "NUTS"}

    # Length does not make up for keeping too few draws.
    earlier = positions.reshape(-1, size)
    # A continuation's mass matrix is dense, however sparse the posterior is.
    doubles = max(len(coordinates.packed), size**2 / 2)
    gradients = _MOST_WORK / doubles / chains
    steps = statistics["n_steps"].mean() * draws
    if len(earlier) <= max(LEAST_ESS, 2 * size) or steps > gradients:
        return
    adaptive = [
        AdaptiveChain(coordinates.density(own[-1]), earlier, own_rng)
        for own, own_rng in zip(positions, rng.spawn(chains), strict=True)
    ]
    continuation = AdaptiveChains(adaptive, size, 1.25 * gradients)
    for thin in _THINNINGS:
        if thin * steps > gradients:
            return
        if (
            run := continuation.extend_to(thin * draws, cores=cores, progressbar=progressbar)
        ) is None:
            return
        positions, statistics = run.thinned(thin)
        continued = recorded | {"method": "WALNUTS", "thin": thin}
        yield Chains(coordinates.vectors(positions), statistics), continued
        if statistics["diverging"].any():
            return
        steps = statistics["n_steps"].mean() * draws
