"""A counter's days in one form, whether they come from counts or from a fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from kjbayes.core.data.calendar import (
    DAYS_IN_A_YEAR,
    Calendar,
    harmonics,
    harmonics_supported,
    weekday_numbers,
    year_fractions,
)
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.screening.search import Screening
from kjbayes.core.days.student_t import root
from kjbayes.traffic.bins import FineBins, working_size
from kjbayes.traffic.levels import period_levels
from kjbayes.utils.units import TAU, Array

#: Fewer days than this show too little of how a counter's days differ.
ENOUGH_DAYS = 10
#: With fewer than this, nothing can be learnt of it.
FEWEST_DAYS = 3
#: A hole this long hides a season.
SEASON_DAYS = 75
# From 24 December to 2 January, many who have no holiday stay at home.
_YEAR_END_DAYS = 5


@dataclass(frozen=True, eq=False)
class Series:
    """One counter, with a row for each date of some whole years, or for each undated row.

    Attributes
    ----------
    counts, exposure : (days, bins) arrays
        With 0 in gaps.
    features : (days, columns) array
        The calendar and the covariates, on a scale of about 1.
    off, weekend : (days,) arrays
        Whether each is a day off, and whether it is so every week.
    guessed : (days,) array
        Whether a covariate was unknown, and so taken at its average.
    rows : array
        Where the rows of the counter's own table lie among the days.
    suspect : (days, bins) array
        Where the screen doubts the counts.
    periods : (days,) array
        How many of the screen's steps lie before each day.
    fine : FineBins, optional
        The counter's own bins, where those were too fine to work in.
    fitted : (days, bins) array, optional
        What a fit's mixture expects in a fully watched bin, where the counts cannot say.
    """

    key: Any
    dates: Array | None
    edges: Array
    counts: Array
    exposure: Array
    features: Array
    off: Array
    weekend: Array
    guessed: Array
    rows: Array
    suspect: Array
    periods: Array
    fine: FineBins | None = None
    fitted: Array | None = None

    @classmethod
    def of(
        cls,
        key: Any,
        tables: Sequence[Counts],
        screenings: Sequence[Screening],
        timeline: Array | None,
        calendar: Calendar | None,
    ) -> Self:
        """From tables in the same bins. The last has the `rows`, and prevails on a shared date.

        Each has its screening, which may have been of finer bins. The first gives the steps.
        """
        edges, days = tables[0].edges, sum(len(table.counts) for table in tables)
        counts, exposure = np.zeros(
            (2, days if timeline is None else len(timeline), len(edges) - 1)
        )
        rows = np.array([-1])
        suspect = np.zeros(counts.shape, dtype=bool)
        for table, screening in zip(tables, screenings, strict=True):
            if timeline is None or table.dates is None:
                rows = rows[-1] + 1 + np.arange(len(table.counts))
            else:
                rows = (table.dates - timeline[0]).astype(int)
            counts[rows] = exposure[rows] = 0
            suspect[rows] = _suspect_cells(table, screening)
            np.add.at(counts, rows, np.nan_to_num(table.counts))
            np.add.at(exposure, rows, table.exposure)
        fine, size = None, working_size(len(edges) - 1)
        if size < len(edges) - 1:
            fine = FineBins(edges, *(x.reshape(len(x), size, -1) for x in (counts, exposure)))
            edges, (counts, exposure) = edges[:: fine.counts.shape[2]], fine.joined()
            suspect = suspect.reshape(fine.counts.shape).any(axis=2)
        features, never = np.empty((len(counts), 0)), np.zeros(len(counts), dtype=bool)
        off = weekend = never
        periods = np.zeros(len(counts), int)
        if timeline is not None and calendar is not None:
            features, off = calendar_features(calendar, timeline, exposure.any(axis=1))
            weekend = off & np.isin(weekday_numbers(timeline), calendar.weekend)
            for step in screenings[0].steps:
                periods += timeline >= step.start
        return cls(
            key,
            timeline,
            edges,
            counts,
            exposure,
            features,
            off,
            weekend,
            never,
            rows,
            suspect,
            periods,
            fine,
        )

    def without(self, cells: Array) -> Self:
        """With gaps at these cells."""
        if not cells.any():
            return self
        return replace(
            self, counts=self.counts * ~cells, exposure=self.exposure * ~cells, fine=None
        )

    @property
    def calendar_dates(self) -> Array:
        """The dates, for a question that has no meaning without them."""
        if self.dates is None:
            raise ValueError("This needs counts with one row a date. Give kj.Counts its dates.")
        return self.dates

    @property
    def at(self) -> str:
        """The counter's name, for the middle of a sentence."""
        return "" if self.key is None else f" at {self.key!r}"

    @cached_property
    def rates(self) -> Array:
        """Each bin's count per unit of exposure, with NaN in gaps."""
        return self.counts / np.where(self.exposure > 0, self.exposure, np.nan)

    @cached_property
    def roots(self) -> Array:
        return root(self.rates)

    @cached_property
    def watched(self) -> Array:
        return self.exposure.any(axis=1)

    @cached_property
    def unknown_bins(self) -> Array:
        """The bins that were never watched, unless a fit has a guess at them."""
        return ~self.exposure.any(axis=0) & (self.fitted is None)

    @cached_property
    def unseen_weekdays(self) -> Array:
        """Whether each day falls on a day of the week that was never watched."""
        weekdays = weekday_numbers(self.calendar_dates)
        return ~np.isin(weekdays, weekdays[self.watched])

    @cached_property
    def unseen_seasons(self) -> Array:
        """Whether each day is half a season from any time of year that was watched."""
        days = np.arange(367)
        of_year = (self.calendar_dates - self.calendar_dates.astype("M8[Y]")).astype(int)
        apart = np.abs(days[:, None] - np.unique(of_year[self.watched]))
        return (np.minimum(apart, 366 - apart).min(axis=1) > SEASON_DAYS / 2)[of_year]

    @cached_property
    def baseline(self) -> Array:
        """A first guess at each fully watched bin: the fit's, or the mean of that kind of day.

        Between steps, it is scaled to that period's level.
        """
        means = self._mean_days() if self.fitted is None else self.fitted
        if not self.periods.any():
            return means
        expected = (means * self.exposure).sum(axis=1)
        levels = period_levels(self.counts.sum(axis=1), expected, self.periods, self.features)
        return means * levels[:, None]

    @cached_property
    def relative_levels(self) -> Array:
        """For each day, the baseline's mean in its period over that on all the days observed."""
        totals = self.baseline.sum(axis=1) + 1e-9
        if not self.periods.any():
            return np.ones(len(totals))
        means = np.bincount(self.periods, totals) / np.bincount(self.periods).clip(min=1)
        return means[self.periods] / totals[self.watched].mean()

    def _mean_days(self) -> Array:
        widths, time = np.diff(self.edges), self.exposure.sum(axis=0)
        seen, middles = time > 0, self.edges[:-1] + widths / 2
        rates = self.counts.sum(axis=0)[seen] / (time * widths)[seen]
        overall = np.interp(middles, middles[seen], rates, period=TAU) * widths
        means = np.empty(self.counts.shape)
        for kind in (self.off, ~self.off):
            counts, time = self.counts[kind].sum(axis=0), self.exposure[kind].sum(axis=0)
            means[kind] = np.divide(counts, time, out=overall.copy(), where=time > 0)
        return means


def _suspect_cells(table: Counts, screening: Screening) -> Array:
    """The outages, and every bin of a day that is too low, too high or stuck."""
    cells = screening.outages.reshape(*table.counts.shape, -1).any(axis=2)
    for stretch in screening.stretches:
        if stretch.kind not in ("zeros", "step") and table.dates is not None:
            cells[stretch.holds(table.dates)] = True
    return cells


def whole_years(dates: Array) -> Array:
    """Every day of the years that span `dates`."""
    years = dates.astype("M8[Y]")
    return np.arange(years.min(), years.max() + np.timedelta64(1, "Y"), dtype="M8[D]")


def calendar_features(calendar: Calendar, timeline: Array, watched: Array) -> tuple[Array, Array]:
    """The features that every dated counter gets, and which days are off."""
    columns, weekday = calendar.columns(timeline), weekday_numbers(timeline)
    holiday, off = columns["holiday"].to_numpy(), columns["day_off"].to_numpy()
    weekend, fractions = np.isin(weekday, calendar.weekend), year_fractions(timeline)
    seasons = harmonics(fractions, harmonics_supported(fractions[watched]))
    before, after = np.roll(holiday, -1), np.roll(holiday, 1)
    year_end = (
        np.abs((fractions * DAYS_IN_A_YEAR + 3.5 + 100) % DAYS_IN_A_YEAR - 100) < _YEAR_END_DAYS
    )
    flags = [
        *(weekday == day for day in range(7)),
        off,
        holiday,
        holiday & ~weekend,
        before & ~holiday,
        after & ~off,
        after & np.roll(weekend, -1) & ~off,
        year_end,
        year_end & ~off,
    ]
    return np.column_stack([*flags, seasons / 2, seasons / 2 * (off[:, None] - 0.5)]), off
