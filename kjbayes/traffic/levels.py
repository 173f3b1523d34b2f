"""A counter's level between its steps, by robust regression of the log daily totals.

It is fitted by IRLS with Student t weights (Lange, Little and Taylor 1989, JASA 84), with a ridge.
"""

import numpy as np

from kjbayes.traffic.robust import SD_PER_MAD, student_weights
from kjbayes.utils.units import Array

# A calendar effect is shrunk as by this many days on which it had none.
_LEVEL_RIDGE_DAYS = 4.0
_LEVEL_IRLS_STEPS = 5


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
    usable = (counted > 0) & (expected > 0)
    indicators = periods[:, None] == np.arange(periods.max() + 1)
    design = np.column_stack([indicators, features])[usable]
    ridge = np.diag([1e-6] * indicators.shape[1] + [_LEVEL_RIDGE_DAYS] * features.shape[1])
    log_ratios = np.log(counted[usable] / expected[usable])

    weights = np.ones(len(log_ratios))
    for _ in range(_LEVEL_IRLS_STEPS):
        weighted = design.T * weights
        coefficients = np.linalg.solve(weighted @ design + ridge, weighted @ log_ratios)
        residuals = log_ratios - design @ coefficients
        sd = SD_PER_MAD * np.median(np.abs(residuals)) + 1e-9
        weights = student_weights((residuals / sd) ** 2)
    return np.exp(coefficients[periods])
