"""A counter's level between its steps, by robust regression of the log daily totals."""

import numpy as np

from kjbayes.core.days.student_t import DEGREES_OF_FREEDOM
from kjbayes.utils.units import Array

# A calendar effect is shrunk as by this many days on which it had none.
_RIDGE_DAYS = 4.0
_REWEIGHTINGS = 5


def period_levels(counted: Array, expected: Array, periods: Array, features: Array) -> Array:
    """For each day, what the totals of its period are over those `expected`, the calendar aside.

    Parameters
    ----------
    counted, expected : (days,) arrays
        Totals over the time observed.
    periods : (days,) array
        How many steps lie before each day.
    features : (days, columns) array
        The calendar.
    """
    seen = (counted > 0) & (expected > 0)
    indicators = periods[:, None] == np.arange(periods.max() + 1)
    columns = np.column_stack([indicators, features])[seen]
    ridge = np.diag([1e-6] * indicators.shape[1] + [_RIDGE_DAYS] * features.shape[1])
    log_ratios = np.log(counted[seen] / expected[seen])
    weights = np.ones(len(log_ratios))
    for _ in range(_REWEIGHTINGS):
        weighted = columns.T * weights
        coefficients = np.linalg.solve(weighted @ columns + ridge, weighted @ log_ratios)
        residuals = log_ratios - columns @ coefficients
        spread = 1.48 * np.median(np.abs(residuals)) + 1e-9
        weights = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + (residuals / spread) ** 2)
    return np.exp(coefficients[periods])
