"""Drawing from one model's posterior, for longer if the first run fails its checks.

`sampling.runs` makes the runs. Each gets its jumps between modes here, and becomes a `Posterior`.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.estimation.objective import term_blocks
from kjbayes.core.estimation.stated_peaks import draw_orders
from kjbayes.core.point_estimation import estimate_from_optima
from kjbayes.core.predictive.criteria import DayRatios
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.results.trace import Trace, library_versions
from kjbayes.core.sampling.chains import Chains
from kjbayes.core.sampling.memory import check_memory
from kjbayes.core.sampling.modes import Modes, close_modes, jump
from kjbayes.core.sampling.runs import runs
from kjbayes.core.sampling.settings import SamplerSettings
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.arguments import check_whole
from kjbayes.utils.units import Array

_TARGET_ACCEPT = 0.9
# The grid's accuracy is checked at this many draws.
_GRID_CHECKS = 24


class _Draws(NamedTuple):
    """A run after the jumps between modes."""

    #: Sorted points, chain after chain.
    points: Array
    #: As `Trace.orders`.
    orders: Array | None
    #: The run's, with "lp" for the log density of the PyMC model.
    statistics: dict[str, Array]


def check_settings(
    draws: int, chains: int, tune: int = 400, target_accept: float | None = None
) -> None:
    check_whole("draws", draws, 10)
    check_whole("chains", chains, 1)
    check_whole("tune", tune, 20)
    check_memory(draws, chains, tune)
    if target_accept is not None and not 0 < target_accept < 1:
        raise ValueError(f"target_accept={target_accept!r} must lie between 0 and 1.")


def sample_model(
    specification: ModelSpecification,
    seed: int,
    *,
    draws: int,
    chains: int,
    tune: int = 400,
    target_accept: float | None = None,
    cores: int | None = None,
    progressbar: bool | None = None,
    most_steps: float = np.inf,
) -> Posterior:
    """Sample by NUTS, and again if the grid proves too coarse.

    A run that fails its checks is followed by more thorough ones, unless `target_accept` was
    given or a draw took more than `most_steps` on average.
    """
    days = 0 if specification.days is None else specification.data.n_days
    check_memory(draws, chains, tune, specification.space.size, days)
    rng = np.random.default_rng(seed)
    estimate = estimate_from_optima(
        specification.data, specification.space, "map", specification.priors, specification.optima
    )
    settings = SamplerSettings(
        draws, chains, tune, thin=1, target_accept=target_accept or _TARGET_ACCEPT
    )
    if target_accept is not None:
        most_steps = 0

    while True:
        modes = close_modes(specification)
        for run in runs(
            specification,
            modes,
            settings,
            rng,
            most_steps=most_steps,
            cores=cores,
            progressbar=progressbar,
        ):
            points, orders, statistics = _after_jumps(specification, modes, run.chains, rng)
            stride = max(len(points) // _GRID_CHECKS, 1)
            refined = specification.refined_for(points[::stride])
            if refined is not specification:
                break

            recorded_settings = settings._replace(thin=run.thin)._asdict()
            recorded_settings["method"] = run.method
            recorded_settings["nodes"] = specification.weighted_terms.nodes
            trace = Trace(
                estimate,
                specification.space.params(points.reshape(chains, draws, -1)),
                statistics,
                _day_ratios(specification, points),
                seed,
                recorded_settings,
                library_versions(),
                orders=orders,
                conflicts=specification.conflicts,
            )
            posterior = Posterior(trace)
            if posterior.converged:
                break

        if refined is specification:
            return posterior
        # The grid was too coarse for some draws, so sampling starts again with finer ones.
        specification = refined


def _after_jumps(
    specification: ModelSpecification, modes: Modes, run: Chains, rng: np.random.Generator
) -> _Draws:
    log_posterior = specification.log_posterior
    chains, draws, size = run.positions.shape
    points = log_posterior.points(run.positions.reshape(-1, size))
    points = specification.space.sorted(points)
    points = jump(log_posterior, modes, points, rng)

    log_densities = log_posterior(log_posterior.positions(points))[0]
    log_densities -= specification.data.n * log_interval_width(specification.data)
    orders = None
    if specification.priors.peaks:
        # The target sums over which component bears which stated peak, so that is drawn now.
        orders, log_chances = draw_orders(specification.space, specification.priors, points, rng)
        orders = orders.reshape(chains, draws, -1)
        log_densities += log_chances
    statistics = run.statistics | {"lp": log_densities.reshape(chains, draws)}
    return _Draws(points, orders, statistics)


def _day_ratios(specification: ModelSpecification, points: Array) -> DayRatios | None:
    """What LOO needs to leave out a day: G log p(θ) at each draw, and each day's influence."""
    day_model = specification.days
    if day_model is None:
        return None
    blocks = term_blocks(specification.space, specification.weighted_terms, points)
    by_block = [np.log(terms) @ day_model.contrasts[:, columns].T for columns, terms in blocks]
    return DayRatios(np.sum(by_block, axis=0), day_model.influence, day_model.dispersions)
