"""The sum of the days that a year lacks, by kriging the daily totals' departures from the usual.

Days within one gap depart together, which the draws of single days would not show.
"""

import numpy as np
from scipy.linalg import solve, toeplitz
from scipy.ndimage import maximum_filter1d

from kjbayes.core.days.autocorrelation import MEMORIES, Timeline
from kjbayes.traffic.expectation import robust_spread
from kjbayes.traffic.imputation import DRAWS
from kjbayes.traffic.network import Network
from kjbayes.utils.units import Array

# The prior sizes of the mean departure and of the other counters' part, relative to a day's noise.
_LEVEL_PRIOR, _OTHERS_PRIOR = 10.0, 3.0
# A combination of the features counts as fitted if the days tell more of it than this many would.
_FITTED_DAYS = 4.0
# The days on either side of a year that inform its gaps, with one more for each day it lacks.
_MARGIN = 60
# Departures are cut at this many robust standard deviations before they inform other days.
_CUT = 4.0


def unwatched_total(network: Network, number: int, year: Array, rng: np.random.Generator) -> Array:
    """Draws of the sum over a counter's unwatched days in `year`, a mask."""
    series = network.counters[number]
    totals = network.completed(number).sum(axis=1)
    unseen = year & ~series.watched
    near = maximum_filter1d(year, 2 * (_MARGIN + unseen.sum()) + 1, mode="constant")
    seen = near & series.watched
    usual = network.usual_totals(number) + 1
    # The departures' size grows with the volume, though more slowly.
    units = usual**0.75
    departures = ((totals - usual) / units)[seen]
    middle = np.median(departures)
    # Where most days are empty, the median deviation is nearly 0, and Poisson's is the least.
    chance = np.sqrt(np.mean(((usual - 1) / units**2)[seen]))
    spread = max(robust_spread(departures), chance)
    cut = departures.clip(middle - _CUT * spread, middle + _CUT * spread)
    # What was cut off recurs by chance, as storms and closures do.
    shocks = rng.choice(departures - cut, (DRAWS, unseen.sum())) @ units[unseen]

    # The calendar's coefficients are uncertain too, and most so for a season that was not seen.
    features = np.column_stack([np.full(len(usual), _LEVEL_PRIOR), series.features])
    others_level = network.completers[number].expectation.others_level
    if others_level is not None:
        others = others_level * usual / units
        features = np.column_stack([features, _OTHERS_PRIOR * others / (others[near].std() + 1e-9)])
    covariance = spread**2 * _covariance(cut / spread, seen[near], features[near])
    mean, deviation = kriged(cut, seen[near], (units * unseen)[near], covariance)
    noise = deviation * rng.standard_t(max(len(cut) - 1, 1), DRAWS)
    return (usual[unseen].sum() + mean + noise + shocks).clip(min=0)


def _covariance(values: Array, seen: Array, features: Array) -> Array:
    """Between consecutive days: noise and drift as the `seen` days show them, and the features."""
    directions, sizes, _ = np.linalg.svd(features[seen], full_matrices=False)
    basis = directions[:, sizes**2 > _FITTED_DAYS][:, : len(values) // 2]
    timeline = Timeline(np.flatnonzero(seen), np.zeros(len(values)), basis)
    drift = timeline.drift((values - basis @ (values @ basis))[:, None])
    fading = np.exp(-np.arange(len(seen))[:, None] / MEMORIES) @ drift.memories[:, 0]
    return toeplitz(fading) + drift.white * (np.eye(len(seen)) + features @ features.T)


def kriged(values: Array, seen: Array, weights: Array, covariance: Array) -> tuple[float, float]:
    """The mean and sd of a weighted sum of days, given the `values` of those `seen`."""
    shared = covariance @ weights
    gains = solve(covariance[np.ix_(seen, seen)], shared[seen], assume_a="pos")
    return gains @ values, np.sqrt(max(weights @ shared - gains @ shared[seen], 0))
