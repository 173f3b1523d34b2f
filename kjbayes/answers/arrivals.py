"""A new day's arrivals: predicted counts by bin, placed in their bins by the inverse CDF."""

from typing import Any

import numpy as np

from kjbayes.answers.answer import Fit, day_of
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.families.mixture import Seed
from kjbayes.core.results.posterior import Posterior
from kjbayes.utils.arguments import check_whole
from kjbayes.utils.units import Array, from_radians, wrap

# Within a bin the CDF is linear between so many steps: minutes of an hour for a mixture, and
# five-minute cells for the day of a regression.
_STEPS_FOR_MIXTURE = 60
_STEPS_FOR_CURVE = 12


def arrival_times(posterior: Fit, total: int | None = None, *, seed: Seed = None) -> Array:
    """One new day's arrivals for a simulator, in ascending order and in the data's unit.

    Each call takes a new posterior draw and, under ``variation="days"``, a new day's shape. By
    default the `total` is drawn from those of the observed days. A `Regression`, or a day from
    its `at`, gives the arrivals of one of the new days that its `predict` draws.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at` or `sample_prior`
    total : int, optional
        How many arrivals.
    seed : int or Generator, optional

    Returns
    -------
    ndarray
        One time or direction for each arrival.
    """
    if total is not None and 0 <= total < np.inf:
        check_whole("total", round(total), 0)  # a posterior also takes a mean, and rounds it
    day = day_of(posterior)
    rng = np.random.default_rng(seed)
    if isinstance(day, Posterior):
        angles = _from_mixture(day, total, rng)
    else:
        angles = _from_curve(day, total, rng)
    return np.sort(from_radians(wrap(angles), day.data.unit))


def _from_mixture(posterior: Posterior, total: int | None, rng: np.random.Generator) -> Array:
    edges = posterior.predictor(None).table.edges
    counts = posterior.predict(1, total=total, seed=rng).to_numpy()[0]
    grid = _subdivided(edges, _STEPS_FOR_MIXTURE)
    point = rng.choice(posterior.draws.points)[None]
    masses = term_values(posterior.space, WeightedTerms.of_cells(edges=grid), point)
    return _within_bins(counts, grid, masses, rng)


def _from_curve(day: Any, total: int | None, rng: np.random.Generator) -> Array:
    """For a day of a regression or of a prior, whose classes lie in other layers."""
    if total is None and day.total is None:
        raise ValueError("A regression of events does not model their number. Give total.")
    check_whole("total", total or 0, 0)
    counts = day.predict(1, total=total, seed=rng).to_numpy()[0]
    grid = _subdivided(day.data.edges, _STEPS_FOR_CURVE)
    masses = rng.choice(day.curve().arcs(grid))
    return _within_bins(counts, grid, masses, rng)


def _subdivided(edges: Array, steps: int) -> Array:
    """The edges of `steps` equal parts of each bin."""
    bins = len(edges) - 1
    in_bins = np.linspace(0, bins, steps * bins + 1)
    grid: Array = np.interp(in_bins, np.arange(len(edges)), edges)
    return grid


def _within_bins(counts: Array, grid: Array, masses: Array, rng: np.random.Generator) -> Array:
    """Angles for each bin's count, from the distribution with these `masses` between `grid`."""
    cdf = np.append(0, masses.cumsum())
    steps = (len(grid) - 1) // len(counts)
    at_edges = cdf[::steps]
    lower = np.repeat(at_edges[:-1], counts)
    upper = np.repeat(at_edges[1:], counts)
    angles: Array = np.interp(rng.uniform(lower, upper), cdf, grid)
    return angles
