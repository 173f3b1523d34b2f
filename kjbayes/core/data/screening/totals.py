"""A counter's daily totals, on a log scale and adjusted for missing hours, weekday and season.

This is the classical decomposition of a time series, with medians in place of means.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from kjbayes.core.data.calendar import Calendar, is_year_end, weekday_numbers
from kjbayes.core.data.screening.counter import CounterData
from kjbayes.core.data.screening.season import seasonal_logs
from kjbayes.utils.units import Array

# A day shows its total if the hours observed usually hold this share of it.
_LEAST_SHARE = 0.5
# A weekday's effect is measured against the median of this many days around it.
_WEEKDAY_WINDOW = 29
# With fewer days than this, a weekday's effect could be the fault itself.
_FEWEST_OF_A_WEEKDAY = 3
# Keeps an observed bin's share above 0, and an unobserved bin's from being 0 / 0.
_TINY = 1e-9


@dataclass(frozen=True, eq=False)
class DailyTotals:
    """Each attribute has an entry for each date on which anything was observed, in order.

    Attributes
    ----------
    counted : array
        The plain total.
    share : array
        The share of a usual day's count that falls in the hours observed.
    calendar_factor : array
        What the weekday and the season usually multiply the total by.
    festive : array
        Whether it is a holiday or at the year's end, when a sound counter may count little.
    """

    dates: Array
    counted: Array
    share: Array
    calendar_factor: Array
    festive: Array

    @classmethod
    def of(cls, data: CounterData, calendar: Calendar | None) -> Self:
        dates, counts, exposure = by_date(data)
        counted = counts.sum(axis=1)
        share = observed_shares(counts, exposure, dates)
        festive = is_year_end(dates)
        if calendar is not None:
            festive |= calendar.is_weekday_holiday(dates)

        plain = cls(dates, counted, share, np.ones(len(dates)), festive)
        weekly = replace(plain, calendar_factor=_weekday_factors(plain))
        season = np.exp(seasonal_logs(dates, weekly.ordinary_logs))
        return replace(weekly, calendar_factor=weekly.calendar_factor * season)

    @property
    def is_whole(self) -> Array:
        """Whether enough of each day was observed to tell its total."""
        return self.share >= _LEAST_SHARE

    @property
    def logs(self) -> Array:
        """The log of each adjusted total. Days of zeros, or with too few hours, have NaN."""
        known = self.is_whole & (self.counted > 0)
        logs = np.full(len(self.dates), np.nan)
        adjustment = self.share * self.calendar_factor
        logs[known] = np.log(self.counted[known] / adjustment[known])
        return logs

    @property
    def ordinary_logs(self) -> Array:
        """`logs` of the days that show what is usual."""
        return np.where(self.festive, np.nan, self.logs)


def by_date(data: CounterData) -> tuple[Array, Array, Array]:
    """The observed dates in order, with their counts and exposure. A date's rows are added up."""
    assert data.dates is not None
    rows = np.flatnonzero(data.exposure.any(axis=1))
    rows = rows[np.argsort(data.dates[rows], kind="stable")]
    dates, firsts = np.unique(data.dates[rows], return_index=True)
    counts = np.nan_to_num(data.counts[rows])
    exposure = data.exposure[rows]
    if len(dates) == len(rows):
        return dates, counts, exposure
    return dates, np.add.reduceat(counts, firsts), np.add.reduceat(exposure, firsts)


def observed_shares(counts: Array, exposure: Array, dates: Array) -> Array:
    """For each day, the share of a usual day's count that falls in the hours observed."""
    rates = counts.sum(axis=1) / exposure.sum(axis=1)
    if not rates.any():
        return np.asarray(exposure.mean(axis=1))

    # Busy days are scaled down to the median one, so that a runaway does not set the shape.
    weights = 1 / np.maximum(rates, np.median(rates[rates > 0]))
    shares = np.empty(len(dates))
    weekend = weekday_numbers(dates) >= 5
    for days in (weekend, ~weekend):
        bin_exposure = exposure[days].sum(axis=0)
        profile = weights[days] @ counts[days] / bin_exposure.clip(min=_TINY)
        profile += _TINY * (bin_exposure > 0)
        shares[days] = exposure[days] @ profile / max(profile.sum(), _TINY)
    return shares


def running_median(dates: Array, values: Array, days: int) -> Array:
    """The median of the values, NaN aside, in a window of so many `days` centred on each date."""
    # A gap longer than the window need be no longer than that.
    places = np.diff(dates, prepend=dates[0]).astype(int).clip(max=days).cumsum()
    daily = np.full(places[-1] + 1, np.nan)
    daily[places] = values
    windows = pd.Series(daily).rolling(days, min_periods=1, center=True)
    medians: Array = windows.median().to_numpy()[places]
    return medians


def _weekday_factors(days: DailyTotals) -> Array:
    """For each day, its weekday's median ratio to the running median."""
    logs = days.ordinary_logs
    residuals = logs - running_median(days.dates, logs, _WEEKDAY_WINDOW)
    weekdays = weekday_numbers(days.dates)
    effects = np.zeros(7)
    for weekday in range(7):
        known = residuals[(weekdays == weekday) & np.isfinite(residuals)]
        if len(known) >= _FEWEST_OF_A_WEEKDAY:
            effects[weekday] = np.median(known)
    return np.exp(effects[weekdays])
