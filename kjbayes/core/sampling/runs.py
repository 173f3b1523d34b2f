"""The runs that are tried on one posterior, each more thorough than the last."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kjbayes.core.sampling.chains import Chains
from kjbayes.core.sampling.continuation import Continuation
from kjbayes.core.sampling.independence import offer_moves
from kjbayes.core.sampling.modes import Modes, chain_starts
from kjbayes.core.sampling.reparametrization import uniform_may_vanish
from kjbayes.core.sampling.settings import LEAST_ESS, SamplerSettings
from kjbayes.core.sampling.specification import ModelSpecification

# A continuation doubles in length until it passes the checks, and is thinned to the draws wanted.
_THINNINGS = (1, 2, 4, 8, 16, 32)
# Large data mix slowly only where there are too many components, which length seldom mends. So
# they get less time: a shorter continuation, and none above these steps × cells × components.
_LARGE_SAMPLE = 10_000
_LARGE_THINNINGS = (1, 2, 4)
_LARGE_WORK_OF_A_DRAW = 60_000
# Work is counted, not timed, so that a seed always gives the same draws. Its unit is one
# component's density at one point, and this much takes about 20 s of one core.
_MOST_WORK = 2e9
# What a bin costs, and what a component costs with no data, as measured against a point.
_WORK_OF_A_BIN = 3
_WORK_OF_A_COMPONENT = 50


class Run(NamedTuple):
    """Chains of the length wanted, how they were made, and by what factor they were thinned."""

    chains: Chains
    method: str
    thin: int = 1


def runs(
    specification: ModelSpecification,
    modes: Modes,
    settings: SamplerSettings,
    rng: np.random.Generator,
    *,
    most_steps: float,
    cores: int | None,
    progressbar: bool | None,
) -> Iterator[Run]:
    """NUTS, then ever longer continuations while they are worth their cost.

    Nothing follows NUTS if a draw took more than `most_steps` on average.
    """
    # nutpie takes seconds to import, which a process that only hands out work need not pay.
    from kjbayes.core.sampling.nuts import run_chains

    log_posterior, space = specification.log_posterior, specification.space
    straighten = specification.days is not None and uniform_may_vanish(space, modes.scales[0])
    chains = run_chains(
        log_posterior,
        chain_starts(log_posterior, modes, settings.chains, rng),
        settings,
        rng,
        straighten=straighten,
        cores=cores,
        progressbar=progressbar,
    )
    yield Run(chains, "NUTS")

    thinnings: tuple[int, ...] = _THINNINGS
    if specification.weighted_terms.n > _LARGE_SAMPLE:
        cells = len(specification.weighted_terms.counts) * space.components
        thinnings, most_steps = _LARGE_THINNINGS, min(most_steps, _LARGE_WORK_OF_A_DRAW / cells)
    if chains.statistics["n_steps"].mean() > most_steps:
        return

    def moved(whole: Chains, thin: int) -> Chains:
        kept = whole.thinned(thin)
        positions = offer_moves(log_posterior, kept.positions, whole.positions, rng)
        return kept._replace(positions=positions)

    if not chains.statistics["diverging"].any():
        yield Run(moved(chains, 1), "NUTS with independence moves")
    most_gradients = _MOST_WORK / _work_of_a_gradient(specification)
    continuation = Continuation(
        log_posterior, chains.positions, rng, straighten=straighten, most_gradients=most_gradients
    )
    kept_draws = settings.chains * settings.draws
    for thin in thinnings:
        if thin * kept_draws * chains.statistics["n_steps"].mean() > most_gradients:
            return
        longer = continuation.extend_to(thin * settings.draws, cores=cores, progressbar=progressbar)
        if longer is None:
            return
        chains = longer
        yield Run(moved(chains, thin), "WALNUTS with independence moves", thin)
        # Length mends neither a divergence nor having kept too few draws.
        if chains.statistics["diverging"].any() or kept_draws <= LEAST_ESS:
            return


def _work_of_a_gradient(specification: ModelSpecification) -> float:
    _, cheapest = specification.stand_ins[0]
    cells = len(cheapest.weighted_terms.points) + _WORK_OF_A_BIN * len(
        cheapest.weighted_terms.edges
    )
    return (cells + _WORK_OF_A_COMPONENT) * specification.space.components
