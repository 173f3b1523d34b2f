"""Stage 3 of the expected day: a regression on the other counters' residuals of the same day.

Those are averaged, with more weight on the counters whose residuals correlate with this one's. So
the number of coefficients does not grow with the number of counters. This choice is ours.
"""

from dataclasses import replace

import numpy as np

from kjbayes.traffic.bins import are_alike
from kjbayes.traffic.expectation import (
    FEWEST_DAYS_TO_REGRESS,
    WEIGHT_ON_ZERO,
    Expectation,
    level_sums,
    regressed_on,
    smoothed,
)
from kjbayes.traffic.robust import robust_sd_by_bin
from kjbayes.utils.units import Array, arc_shares

# Counters are weighted by these powers of their correlation: nearly all, and the most alike.
_CORRELATION_POWERS = (1, 6)
# A day has a level only if this share of its expected count falls in bins that were observed.
_SHARE_FOR_A_LEVEL = 0.5


def add_other_counters(counters: list[Expectation]) -> list[Expectation]:
    improved = list(counters)
    levels = np.array([_day_levels(counter) for counter in counters])
    for targets in _with_the_same_bins(counters):
        edges = counters[targets[0]].series.edges
        residuals, observed = _damped_residuals(counters, edges)
        weights = _correlation_weights(residuals, observed, targets, bins=len(edges) - 1)
        averages = [_average(weights**power, residuals, observed) for power in _CORRELATION_POWERS]
        others_levels = _average(weights, np.nan_to_num(levels), np.isfinite(levels))

        for row, number in enumerate(targets):
            if not weights[row].any():
                continue
            counter = counters[number]
            sd = robust_sd_by_bin(counter.residuals) * counter.scale
            features = []
            for average in averages:
                features += _features(average[row], sd, counter.calendar_mean)
            regressed = regressed_on(counter, features)
            improved[number] = replace(regressed, others_level=others_levels[row])
    return improved


def _with_the_same_bins(counters: list[Expectation]) -> list[Array]:
    """The counters' numbers, in groups that share their bin edges."""
    groups: dict[bytes, list[int]] = {}
    for number, counter in enumerate(counters):
        layout = counter.series.edges.round(9).tobytes()
        groups.setdefault(layout, []).append(number)
    return [np.array(numbers) for numbers in groups.values()]


def _day_levels(counter: Expectation) -> Array:
    """Each day's departure from the calendar, in proportion. NaN if too little was observed."""
    residuals = np.nan_to_num(counter.calendar_residuals)
    products, shares = level_sums(residuals, counter.series.exposure > 0, counter.calendar_mean)
    levels: Array = products / np.where(shares > _SHARE_FOR_A_LEVEL, shares, np.nan)
    return levels[:, 0]


def _damped_residuals(counters: list[Expectation], edges: Array) -> tuple[Array, Array]:
    """The standardised residuals in these bins, and where there are any: (counters, cells) each.

    One counter's outage is no news of the others, so large residuals are damped.
    """
    residual_rows = []
    observed_rows = []
    for counter in counters:
        standardised = counter.residuals / robust_sd_by_bin(counter.residuals)
        damped = 2 * np.arcsinh(np.nan_to_num(standardised) / 2)
        observed = np.isfinite(standardised)
        if not are_alike(counter.series.edges, edges):
            shares = arc_shares(edges, counter.series.edges).T
            damped = damped @ shares
            observed = observed @ shares
        residual_rows.append(damped.astype(np.float32).ravel())
        observed_rows.append(observed.astype(np.float32).ravel())
    return np.array(residual_rows), np.array(observed_rows)


def _correlation_weights(residuals: Array, observed: Array, targets: Array, bins: int) -> Array:
    """(targets, counters): positive correlations over the largest, and 0 for the target itself."""
    # Few shared days shrink a correlation to 0.
    prior_cells = FEWEST_DAYS_TO_REGRESS * bins
    target_squares = residuals[targets] ** 2 @ observed.T + prior_cells
    other_squares = observed[targets] @ residuals.T**2 + prior_cells
    products = residuals[targets] @ residuals.T
    weights: Array = (products / np.sqrt(target_squares * other_squares)).clip(min=0)
    weights[np.arange(len(targets)), targets] = 0
    weights /= weights.max(axis=1, keepdims=True).clip(min=1e-9)
    return weights


def _average(weights: Array, values: Array, observed: Array) -> Array:
    """Each target's weighted mean over the counters that have a value, shrunk towards 0."""
    means: Array = weights @ values / (weights @ observed + WEIGHT_ON_ZERO)
    return means


def _features(average: Array, sd: Array, mean: Array) -> list[Array]:
    """The others' `average` residual, in units of this counter's `sd`, in four forms."""
    by_bin = average.reshape(mean.shape) * sd
    level = level_sums(by_bin, np.ones(1), mean)[0] * mean
    signed_square = by_bin * np.abs(by_bin / sd)
    return [by_bin, smoothed(by_bin), level, signed_square]
