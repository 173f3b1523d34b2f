"""Stage 2 of the expected day: a regression on weighted means of the other days' residuals.

Weather and roadworks last, so a day is like its neighbours. The means are two-sided exponential
smoothers that leave out the day itself. This choice of features is ours.
"""

from functools import lru_cache

import numpy as np
from scipy.sparse import csr_array, diags_array

from kjbayes.core.days.student_t import StudentDays
from kjbayes.traffic.expectation import (
    WEIGHT_ON_ZERO,
    Expectation,
    level_sums,
    regressed_on,
    smoothed,
)
from kjbayes.utils.units import Array

# The days over which a neighbour's weight falls by e. Weights stop after four times as many.
_DECAY_DAYS = (0.7, 4.0, 20.0)
# The same for days on the same weekday, and the lag at which their weights stop.
_WEEKLY_DECAY_DAYS = 21
_WEEKLY_REACH_DAYS = 70
# A residual at the end of a day decays over this part of the next.
_PAST_MIDNIGHT = 1 / 12


def add_nearby_days(calendar_fit: Expectation) -> Expectation:
    features = _features(calendar_fit, _robustness_weights(calendar_fit))
    return regressed_on(calendar_fit, features)


def _robustness_weights(expectation: Expectation) -> Array:
    """Each day's weight as a neighbour: 1, or less for an outlier."""
    observed = expectation.series.observed
    residuals = expectation.residuals[observed]
    student = StudentDays.fit(residuals, steps=2)
    weights = np.ones(len(observed))
    weights[observed] = student.complete(residuals).robustness_weights
    return weights


def _features(calendar_fit: Expectation, day_weights: Array) -> list[Array]:
    """Each has shape (days, bins)."""
    series = calendar_fit.series
    mean = calendar_fit.calendar_mean
    residuals = np.nan_to_num(calendar_fit.calendar_residuals)
    weights = (series.exposure > 0) * day_weights[:, None]
    off = series.off[:, None]

    # The numerators of the day's level and of each bin's residual, and then their denominators.
    level_products, level_weights = level_sums(residuals, weights, mean)
    terms = np.hstack([level_products, weights * residuals, level_weights, weights])

    features = []
    for smoother in _smoothers(len(terms)):
        all_days = smoother @ terms
        days_off = smoother @ (terms * off)
        same_kind = np.where(off, days_off, all_days - days_off)
        features += _neighbour_features(_shrunk_means(all_days), _shrunk_means(same_kind), mean)
    return features + _midnight_features(residuals, weights, day_weights, mean)


def _shrunk_means(sums: Array) -> Array:
    numerators, denominators = np.hsplit(sums, 2)
    means: Array = numerators / (denominators + WEIGHT_ON_ZERO)
    return means


def _neighbour_features(all_days: Array, same_kind: Array, mean: Array) -> list[Array]:
    """From means over neighbours, with the level in the first column and the bins after it."""
    level_of_all = all_days[:, :1] * mean
    level_of_same_kind = same_kind[:, :1] * mean
    by_bin = same_kind[:, 1:]
    return [level_of_all, level_of_same_kind, by_bin, smoothed(by_bin)]


def _midnight_features(
    residuals: Array, weights: Array, day_weights: Array, mean: Array
) -> list[Array]:
    """The level of last night's final hours, and of tomorrow's first, decaying into this day."""
    early = np.exp(-np.linspace(0, 1, residuals.shape[1]) / _PAST_MIDNIGHT)
    late = early[::-1]
    features = []
    for lag, their_hours, our_hours in ((1, late, early), (-1, early, late)):
        products, sizes = level_sums(residuals, weights * their_hours, mean)
        levels = products / (sizes + 1e-9) * day_weights[:, None]
        carried = np.roll(levels, lag, axis=0) * mean
        features += [carried * our_hours**0.25, carried * our_hours]
    return features


def _lag_weights(lags: Array) -> list[Array]:
    """Each smoother's weights on the days that lie so many before or after."""
    weights = [np.exp(-(lags - 1) / decay) * (lags <= 4 * decay) for decay in _DECAY_DAYS]
    same_weekday = (lags % 7 == 0) & (lags < _WEEKLY_REACH_DAYS)
    return [*weights, np.exp(-(lags - 7) / _WEEKLY_DECAY_DAYS) * same_weekday]


@lru_cache(maxsize=4)
def _smoothers(days: int) -> list[csr_array]:
    """The lag weights as symmetric (days, days) matrices, with 0 on the diagonal."""
    lags = np.arange(1, 4 * int(max(_DECAY_DAYS)) + 1)
    matrices = []
    for weights in _lag_weights(lags):
        used = (weights > 0) & (lags < days)
        if used.any():
            later = diags_array(list(weights[used]), offsets=lags[used], shape=(days, days))
            matrices.append(csr_array(later + later.T))
    return matrices
