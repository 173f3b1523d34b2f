"""Counts so far above their neighbours that nothing should be predicted from them.

Like a one-sided Hampel filter, this compares each count with running quantiles of its bin, but by
their ratio. A wild count still enters every total as counted.
"""

import numpy as np

from kjbayes.traffic.series import ENOUGH_DAYS, Series
from kjbayes.utils.units import Array

# A count is wild beyond this many times what its neighbours had, plus a margin for small counts.
_WILD_RATIO = 5
_WILD_MARGIN = 25
# The days around it, and the same weekday, on which there may be a market or a match.
_NEARBY_LAGS = np.array([*range(-7, 0), *range(1, 8)])
_WEEKLY_LAGS = np.array([-21, -14, -7, 7, 14, 21])


def wild_cells(series: Series) -> Array:
    """Mask, shaped like the counts."""
    rates = series.rates
    wild = np.zeros(rates.shape, bool)
    if series.observed.sum() < ENOUGH_DAYS:
        return wild

    # Only the cells far above their bin's median need their neighbours looked up.
    overall = _quantiles(rates.T, 0.5)
    days, bins = np.nonzero(rates > _WILD_RATIO * overall + _WILD_MARGIN)
    nearby = _quantiles(_lagged(rates, days, bins, _NEARBY_LAGS), 0.75)
    weekly = _quantiles(_lagged(rates, days, bins, _WEEKLY_LAGS), 0.5)
    usual = np.fmax(overall[bins], np.fmax(nearby, weekly))
    wild[days, bins] = rates[days, bins] > _WILD_RATIO * usual + _WILD_MARGIN
    return wild


def _lagged(rates: Array, days: Array, bins: Array, lags: Array) -> Array:
    """For each cell, a row of its bin's rates so many days away, with NaN beyond the ends."""
    rows = days[:, None] + lags
    inside = (rows >= 0) & (rows < len(rates))
    lagged = rates[rows.clip(0, len(rates) - 1), bins[:, None]]
    return np.where(inside, lagged, np.nan)


def _quantiles(table: Array, level: float) -> Array:
    """Each row's quantile, rounded down to one of its values, or NaN if it has none."""
    sizes = np.isfinite(table).sum(axis=1)
    ranks = (level * (sizes - 1)).astype(int)
    quantiles: Array = np.sort(table, axis=1)[np.arange(len(table)), ranks]
    return quantiles
