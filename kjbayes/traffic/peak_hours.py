"""The busiest hours of the average weekday, and their peak-hour factors.

The factor is V / (4 V₁₅), as in the Highway Capacity Manual: an hour's volume over four times that
of its busiest quarter. It is averaged over single days, since a mean curve is flatter than any day.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kjbayes.core.data.counts import Counts
from kjbayes.traffic.bins import bins_in, clock_hours
from kjbayes.traffic.counter_year import CounterYear, Year
from kjbayes.utils.units import Array, position

# The earliest and the latest hour at which each peak hour may start.
_STARTS = {"am": (0, 11), "pm": (12, 23), "peak": (0, 24)}
# A day shows its peak hour if it has every count that the counter takes in these hours.
_DAYTIME = (6, 20)


def peak_figures(year: Year, table: Counts) -> dict[str, Any]:
    """The columns of `volumes` for peak hours.

    Factors come from the counter's original `table`, since a regression may have joined its bins.
    """
    quarters, quarter_starts = _weekday_quarters(year.days, table)
    edges = year.days.series.edges
    hours = _hourly_volumes(year)
    starts = clock_hours(edges[: len(hours)])
    figures: dict[str, Any] = {"phf": _daily_factor(quarters, quarter_starts)}
    for name, (earliest, latest) in _STARTS.items():
        figures |= dict.fromkeys([f"{name}_start", f"{name}_volume", f"{name}_phf"], np.nan)
        choices = np.flatnonzero((earliest <= starts) & (starts <= latest) & np.isfinite(hours))
        if len(choices):
            best = choices[hours[choices].argmax()]
            figures[f"{name}_start"] = position(edges[best], "hours")
            figures[f"{name}_volume"] = hours[best]
            in_hour = (quarter_starts - starts[best] + 1e-3) % 24 < 1
            figures[f"{name}_phf"] = _mean_factor(quarters[:, in_hour])
    return figures


def _hourly_volumes(year: Year) -> Array:
    """The average weekday's count in the 60 minutes from each bin's start."""
    edges = year.days.series.edges
    size = bins_in(60, edges)
    if "weekday" not in year.profiles or not 0 < size < len(edges):
        return np.empty(0)
    volumes: Array = sliding_window_view(year.profiles["weekday"].estimate, size).sum(axis=1)
    return volumes


def _weekday_quarters(days: CounterYear, table: Counts) -> tuple[Array, Array]:
    """Each working day's counts by the quarter of an hour, and the hours at which those start."""
    size = bins_in(15, table.edges)
    bins = table.counts.shape[1]
    if not size or bins % size or bins < 4 * size or table.dates is None:
        return np.empty((0, 0)), np.empty(0)
    dates = days.series.calendar_dates[days.rows]
    weekdays = np.isin(table.dates, dates[days.kinds["weekday"]])
    rates = table.counts[weekdays] / table.exposure[weekdays].clip(min=1e-9)
    quarters = rates.reshape(len(rates), bins // size, size).sum(axis=2)
    return quarters, clock_hours(table.edges[:-1:size])


def _daily_factor(quarters: Array, starts: Array) -> float:
    """The mean factor of each day's busiest hour."""
    if not quarters.size:
        return np.nan
    ever_counted = np.isfinite(quarters).any(axis=0)
    daytime = (_DAYTIME[0] <= starts) & (starts < _DAYTIME[1]) & ever_counted
    whole_days = quarters[np.isfinite(quarters[:, daytime]).all(axis=1)]
    hours = sliding_window_view(whole_days, 4, axis=1)
    busiest = np.nan_to_num(hours.sum(axis=2)).argmax(axis=1)
    return _mean_factor(hours[np.arange(len(hours)), busiest])


def _mean_factor(hours: Array) -> float:
    """The mean of V / (4 V15), over the rows of four quarters that were counted and not empty."""
    hours = hours[hours.sum(axis=1) > 0]
    if hours.shape[1] != 4 or not len(hours):
        return np.nan
    factors = hours.sum(axis=1) / (4 * hours.max(axis=1))
    return float(factors.mean())
