"""Drawing a new day's arrivals."""

from typing import Any

import numpy as np

from kjbayes.answers.answer import Fit, day_of
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.families.mixture import Seed
from kjbayes.core.results.posterior import Posterior
from kjbayes.utils.arguments import check_whole
from kjbayes.utils.units import Array, from_radians, wrap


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
    """
    if total is not None and 0 <= total < np.inf:
        check_whole("total", round(total), 0)  # a posterior also takes a mean, and rounds it
    posterior = day_of(posterior)
    rng = np.random.default_rng(seed)
    if not isinstance(posterior, Posterior):
        return _along_the_curve(posterior, total, rng)
    predictor = posterior.predictor(None)
    counts = posterior.predict(1, total=total, seed=rng).to_numpy()[0]
    # Within its bin, an arrival follows the mixture.
    edges = predictor.table.edges
    fine = np.interp(
        np.linspace(0, len(counts), 60 * len(counts) + 1), np.arange(len(edges)), edges
    )
    point = rng.choice(posterior.draws.points)[None]
    running = np.append(
        0, term_values(posterior.space, WeightedTerms.of_cells(edges=fine), point).cumsum()
    )
    below, above = (np.repeat(ends, counts) for ends in (running[:-1:60], running[60::60]))
    angles = np.interp(rng.uniform(below, above), running, fine)
    return np.sort(from_radians(wrap(angles), posterior.data.unit))


def _along_the_curve(day: Any, total: int | None, rng: np.random.Generator) -> Array:
    if total is None and day.total is None:
        raise ValueError("A regression of events does not model their number. Give total.")
    check_whole("total", total or 0, 0)
    counts, edges = day.predict(1, total=total, seed=rng).to_numpy()[0], day.data.edges
    fine = np.interp(np.linspace(0, len(counts), 12 * len(counts) + 1), range(len(edges)), edges)
    running = np.append(0, rng.choice(day.curve().arcs(fine)).cumsum())
    below, above = (np.repeat(ends, counts) for ends in (running[:-1:12], running[12::12]))
    angles = np.interp(rng.uniform(below, above), running, fine)
    return np.sort(from_radians(wrap(angles), day.data.unit))
