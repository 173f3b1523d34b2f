"""A counter's season: one yearly harmonic, fitted by median regression.

A harmonic that is fitted to a year's totals absorbs most of a step. So it is fitted to their
changes over four weeks, among which a step is a brief outlier.

The regression is by iteratively reweighted least squares, after Schlossmacher (1973, Journal of
the American Statistical Association). Here the number of steps is fixed, and the weights capped.
"""

import numpy as np

from kjbayes.core.data.calendar import harmonics, year_fractions
from kjbayes.core.data.screening.steps import WINDOW, median_differences
from kjbayes.utils.units import Array

# In fewer months than this, a step and a season cannot be told apart.
_FEWEST_MONTHS = 6
_REWEIGHTINGS = 10
# Residuals below this are weighted alike, so that no weight is infinite.
_LEAST_RESIDUAL = 0.01


def seasonal_logs(dates: Array, logs: Array) -> Array:
    """The season's part of each day's log total, or 0 if the record is too short to show it."""
    days = np.flatnonzero(np.isfinite(logs))
    changes = median_differences(logs)[days]
    known = np.flatnonzero(np.isfinite(changes))
    months = np.unique(dates[days[known]].astype("M8[M]").astype(int) % 12)
    if len(months) < _FEWEST_MONTHS:
        return np.zeros(len(dates))
    waves = harmonics(year_fractions(dates), 1)
    before = days[(known - WINDOW // 2).clip(min=0)]
    after = days[(known + WINDOW // 2).clip(max=len(days) - 1)]
    coefficients = _median_regression(waves[after] - waves[before], changes[known])
    seasonal: Array = waves @ coefficients
    return seasonal


def _median_regression(columns: Array, values: Array) -> Array:
    """The coefficients of least absolute error, by iteratively reweighted least squares."""
    coefficients = np.zeros(columns.shape[1])
    for _ in range(_REWEIGHTINGS):
        residuals = np.abs(values - columns @ coefficients)
        weighted = columns.T / residuals.clip(min=_LEAST_RESIDUAL)
        coefficients = np.linalg.lstsq(weighted @ columns, weighted @ values)[0]
    return coefficients
