"""From data to a posterior."""

from functools import cache
from importlib.metadata import version

import numpy as np
from numpy.typing import ArrayLike

from kjbayes import __version__
from kjbayes.alerts import FitWarning, warn
from kjbayes.bayes import chart
from kjbayes.bayes.criteria import DayRatios
from kjbayes.bayes.modes import chain_starts, close_modes, jump
from kjbayes.bayes.posterior import Posterior
from kjbayes.bayes.problem import Problem
from kjbayes.bayes.record import Record, Run
from kjbayes.data.events import as_observations
from kjbayes.data.observations import Observations
from kjbayes.estimation.checks import as_seed, check_data, check_whole, chosen_variation
from kjbayes.estimation.fitting import described
from kjbayes.estimation.kernel import term_blocks
from kjbayes.estimation.likelihood import Likelihood
from kjbayes.estimation.priors import PriorsLike, as_priors
from kjbayes.estimation.search import search
from kjbayes.estimation.space import Space
from kjbayes.threads import one_blas_thread
from kjbayes.units import Array

# Steps × cells × components in a draw, above which a second run would take minutes.
_MOST_WORK = 60_000
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "nutpie", "pymc", "pytensor", "arviz", "xarray")


@one_blas_thread
def sample(
    data: Observations | ArrayLike,
    components: int = 2,
    *,
    family: str = "kato-jones",
    priors: PriorsLike = None,
    variation: str | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    progressbar: bool | None = None,
    tune: int = 400,
    target_accept: float | None = None,
    cores: int | None = None,
) -> Posterior:
    """Find a mixture's posterior modes, then draw from the posterior by NUTS.

    Parameters
    ----------
    data : Events, Counts or array_like
        A plain array is taken as angles in radians, or as datetimes.
    components : int
    family : str
        See `Mixture`.
    priors : Priors or dict, optional
    variation : {"days", "none"}, optional
        "days" gives the posterior of the average day's mixture where days differ in volume and
        shape. "none" takes all events as independent, as the paper does. By default "days", if
        the data hold ten days or more.
    draws, chains : int
        Draws kept from each chain, and the number of chains.
    seed : int, optional
        The same seed gives the same draws.
    progressbar : bool, optional
        By default, long runs show one in a terminal or notebook.
    tune : int
        Warm-up steps in each chain.
    target_accept : float, optional
        NUTS's target acceptance rate. By default it is 0.9, and a run that fails its checks is
        repeated once with smaller steps and longer, thinned chains. A value gives one run.
    cores : int, optional
        How many chains run at once; by default all. It does not change the draws.

    Returns
    -------
    Posterior

    Warns
    -----
    FitWarning
        On a high R-hat, a low ESS, divergences, or an empty or duplicate component.
    """
    check_settings(draws, chains, tune, target_accept)
    check_whole("cores", 1 if cores is None else cores, 1)
    space, data, chosen = Space.named(family, components), as_observations(data), as_priors(priors)
    variation, seed = chosen_variation(data, variation), as_seed(seed)
    check_data(data, space)
    optima = search(Likelihood.of(data), space, chosen, seed, progressbar=progressbar)
    problem = Problem.at_mode(data, space, chosen, variation, optima)
    posterior = sample_problem(
        problem,
        seed,
        draws=draws,
        chains=chains,
        tune=tune,
        target_accept=target_accept,
        cores=cores,
        progressbar=progressbar,
    )
    for text in posterior.problems:
        warn(text, FitWarning)
    return posterior


def check_settings(
    draws: int, chains: int, tune: int = 400, target_accept: float | None = None
) -> None:
    check_whole("draws", draws, 10)
    check_whole("chains", chains, 1)
    check_whole("tune", tune, 20)
    if target_accept is not None and not 0 < target_accept < 1:
        raise ValueError(f"target_accept={target_accept!r} must lie between 0 and 1.")


def sample_problem(
    problem: Problem,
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
    """Sample, and again if the grid proves too coarse or the first run fails its checks.

    A run that failed its checks is kept if a draw took more than `most_steps` on average.
    """
    rng = np.random.default_rng(seed)
    fit = described(problem.data, problem.space, "map", problem.priors, problem.optima)
    run = Run(draws, chains, tune, 1, target_accept or 0.9)
    while True:
        points, statistics = _draw(problem, run, rng, cores, progressbar)
        previous, problem = problem, problem.refined_for(points[:: max(len(points) // 24, 1)])
        if problem is not previous:
            continue
        params = problem.space.params(points.reshape(chains, draws, -1))
        settings = {**run._asdict(), "nodes": problem.tally.nodes}
        posterior = Posterior(
            Record(
                fit, params, statistics, _day_ratios(problem, points), seed, settings, _versions()
            )
        )
        cells = len(problem.tally.counts) * problem.space.components
        costly = statistics["n_steps"].mean() > min(most_steps, _MOST_WORK / cells)
        if posterior.converged or target_accept is not None or run.thin > 1 or costly:
            return posterior
        run = Run(draws, chains, 2 * tune, 3, 0.98)


def _draw(
    problem: Problem,
    run: Run,
    rng: np.random.Generator,
    cores: int | None,
    progressbar: bool | None,
) -> tuple[Array, dict[str, Array]]:
    """Sorted points, chain after chain, and the sampler's statistics."""
    # nutpie takes seconds to import, which a process that only hands out work need not pay.
    from kjbayes.bayes.nuts import run_chains

    target, modes = problem.target, close_modes(problem)
    straighten = problem.days is not None and chart.floor_may_vanish(
        problem.space, modes.spreads[0]
    )
    positions, statistics = run_chains(
        target,
        chain_starts(target, modes, run.chains, rng),
        run,
        rng,
        straighten=straighten,
        cores=cores,
        progressbar=progressbar,
    )
    points = problem.space.sorted(target.points(positions.reshape(-1, positions.shape[-1])))
    points = jump(target, modes, points, rng)
    return points, statistics | {"lp": target(target.positions(points))[0].reshape(run.chains, -1)}


def _day_ratios(problem: Problem, points: Array) -> DayRatios | None:
    if problem.days is None:
        return None
    blocks = term_blocks(problem.space, problem.tally, points)
    parts = [np.log(values) @ problem.days.contrasts[:, columns].T for columns, values in blocks]
    return DayRatios(np.sum(parts, axis=0), problem.days.influence, problem.days.dispersions)


@cache
def _versions() -> dict[str, str]:
    return {"kjbayes": __version__, **{name: version(name) for name in _LIBRARIES}}
