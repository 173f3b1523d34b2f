"""The runs that are tried on one posterior, each more thorough than the last.

1. NUTS.
2. Independence moves on its draws, if none diverged.
3. WALNUTS from where NUTS ended, then independence moves.
4. The same chains at 2, 4, … times the length, thinned to the draws wanted.

The caller takes runs until one passes its checks. docs/sampling.md says what each is for.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kjbayes.core.sampling.chains import Chains
from kjbayes.core.sampling.continuation import Continuation
from kjbayes.core.sampling.independence import independence_moves
from kjbayes.core.sampling.modes import Modes, chain_starts
from kjbayes.core.sampling.reparametrization import uniform_may_vanish
from kjbayes.core.sampling.settings import LEAST_ESS, SamplerSettings
from kjbayes.core.sampling.specification import ModelSpecification

_THINNINGS = (1, 2, 4, 8, 16, 32)
# Large data mix slowly only where there are too many components, which length seldom cures. So
# they get less time: a shorter continuation, and none above these steps × terms × components.
_LARGE_SAMPLE = 10_000
_LARGE_THINNINGS = (1, 2, 4)
_LARGE_WORK_OF_A_DRAW = 60_000
# Work is counted, not timed, so that a seed always gives the same draws. Its unit is one
# component's density at one angle, and this much takes about 20 s of one core.
_MOST_WORK = 2e9
# What a bin costs, and what a component costs with no data, as measured in that unit.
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

    log_posterior = specification.log_posterior
    by_day = specification.days is not None
    use_softplus = by_day and uniform_may_vanish(specification.space, modes.scales[0])
    starts = chain_starts(log_posterior, modes, settings.chains, rng)
    chains = run_chains(
        log_posterior,
        starts,
        settings,
        rng,
        use_softplus=use_softplus,
        cores=cores,
        progressbar=progressbar,
    )
    yield Run(chains, "NUTS")

    thinnings, affordable_steps = _limits_for_size(specification)
    if chains.mean_steps > min(most_steps, affordable_steps):
        return

    def thinned_and_moved(whole: Chains, thin: int) -> Chains:
        kept = whole.thinned(thin)
        positions = independence_moves(log_posterior, kept.positions, whole.positions, rng)
        return kept._replace(positions=positions)

    if not chains.diverged:
        yield Run(thinned_and_moved(chains, 1), "NUTS with independence moves")

    most_gradients = _MOST_WORK / _work_of_a_gradient(specification)
    continuation = Continuation(
        log_posterior,
        chains.positions,
        rng,
        use_softplus=use_softplus,
        most_gradients=most_gradients,
    )
    kept_draws = settings.chains * settings.draws
    for thin in thinnings:
        if thin * kept_draws * chains.mean_steps > most_gradients:
            return
        longer = continuation.extend_to(thin * settings.draws, cores=cores, progressbar=progressbar)
        if longer is None:
            return
        chains = longer
        yield Run(thinned_and_moved(chains, thin), "WALNUTS with independence moves", thin)
        # Length cures neither a divergence nor having kept too few draws.
        if chains.diverged or kept_draws <= LEAST_ESS:
            return


def _limits_for_size(specification: ModelSpecification) -> tuple[tuple[int, ...], float]:
    """The thinnings to try, and the most steps a draw at which a run is worth continuing."""
    terms = specification.weighted_terms
    if terms.n <= _LARGE_SAMPLE:
        return _THINNINGS, np.inf
    work_of_a_step = len(terms.counts) * specification.space.components
    return _LARGE_THINNINGS, _LARGE_WORK_OF_A_DRAW / work_of_a_step


def _work_of_a_gradient(specification: ModelSpecification) -> float:
    _, cheapest = specification.surrogates[0]
    terms = cheapest.weighted_terms
    work_of_the_terms = len(terms.points) + _WORK_OF_A_BIN * len(terms.edges)
    return (work_of_the_terms + _WORK_OF_A_COMPONENT) * specification.space.components
