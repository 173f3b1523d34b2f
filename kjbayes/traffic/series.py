"""A counter's days in one form, whether they come from counts or from a fit."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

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
from kjbayes.core.days.student_t import anscombe
from kjbayes.traffic.bins import FineBins, working_size
from kjbayes.traffic.levels import period_levels
from kjbayes.utils.units import TAU, Array

#: Fewer days than this show too little of how a counter's days differ.
ENOUGH_DAYS = 10
#: With fewer than this, nothing at all can be learnt of how they differ.
FEWEST_DAYS_TO_MODEL = 3
#: A gap this long hides a season.
SEASON_DAYS = 75
# From 24 December to 2 January, many who have no holiday stay at home. The middle of that stretch
# lies this many days before the new year, and its ends this many from the middle.
_YEAR_END_MIDDLE = 3.5
_YEAR_END_DAYS = 5

#: A day's row, the numbers of its missing bins, and draws of their counts with a column for each.
type GapDraws = tuple[int, Array, Array]


@dataclass(frozen=True, eq=False)
class Series:
    """One counter, with a row for each date of some whole years, or for each undated row.

    Attributes
    ----------
    counts, exposure : (days, bins) arrays
        With 0 in gaps.
    features : (days, columns) array
        The calendar, on a scale of about 1.
    off, weekend : (days,) arrays
        Whether each is a day off, and whether it is so every week.
    unknown_covariate : (days,) array
        Whether a covariate was unknown, and so taken at its average.
    rows : array
        Where the rows of the counter's table lie among the days.
    suspect : (days, bins) array
        The cells that the screen has flagged.
    periods : (days,) array
        How many of the screen's steps lie before each day.
    fine : FineBins, optional
        The counter's original bins, where those were too fine to work in.
    fitted : (days, bins) array, optional
        What a fit expects in a fully observed bin, where the counts cannot say.
    """

    key: Hashable
    dates: Array | None
    edges: Array
    counts: Array
    exposure: Array
    features: Array
    off: Array
    weekend: Array
    unknown_covariate: Array
    rows: Array
    suspect: Array
    periods: Array
    fine: FineBins | None = None
    fitted: Array | None = None

    @classmethod
    def of(
        cls,
        key: Hashable,
        tables: Sequence[Counts],
        screenings: Sequence[Screening],
        timeline: Array | None,
        calendar: Calendar | None,
    ) -> Self:
        """From tables in the same bins. The last has the `rows`, and prevails on a shared date.

        Each has its screening, which may have been of finer bins. The first gives the steps.
        """
        edges = tables[0].edges
        counts, exposure, suspect, rows = _on_one_timeline(tables, screenings, timeline)
        days, bins = counts.shape

        fine = None
        working_bins = working_size(bins)
        if working_bins < bins:
            shape = (days, working_bins, bins // working_bins)
            fine = FineBins(edges, counts.reshape(shape), exposure.reshape(shape))
            edges = edges[:: bins // working_bins]
            counts, exposure = fine.joined()
            suspect = suspect.reshape(shape).any(axis=2)

        features = np.empty((days, 0))
        off = np.zeros(days, dtype=bool)
        weekend = np.zeros(days, dtype=bool)
        periods = np.zeros(days, int)
        if timeline is not None and calendar is not None:
            features, off = _calendar_features(calendar, timeline, exposure.any(axis=1))
            weekend = off & np.isin(weekday_numbers(timeline), calendar.weekend)
            for step in screenings[0].steps:
                periods += timeline >= step.start

        return cls(
            key=key,
            dates=timeline,
            edges=edges,
            counts=counts,
            exposure=exposure,
            features=features,
            off=off,
            weekend=weekend,
            unknown_covariate=np.zeros(days, dtype=bool),
            rows=rows,
            suspect=suspect,
            periods=periods,
            fine=fine,
        )

    def without(self, cells: Array) -> Self:
        """With gaps at these cells."""
        if not cells.any():
            return self
        kept = ~cells
        return replace(self, counts=self.counts * kept, exposure=self.exposure * kept, fine=None)

    def kinds_of_day(self, among: Array, fewest: int) -> list[Array]:
        """Masks of days off and of working days, or one of all days if either has too few."""
        kinds = [self.off, ~self.off]
        if all((among & kind).sum() >= fewest for kind in kinds):
            return kinds
        return [np.ones_like(self.off)]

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
        rates: Array = self.counts / np.where(self.exposure > 0, self.exposure, np.nan)
        return rates

    @cached_property
    def transformed(self) -> Array:
        """The rates after Anscombe's transform."""
        return anscombe(self.rates)

    @cached_property
    def observed(self) -> Array:
        """Whether any bin of each day was observed."""
        return np.asarray(self.exposure.any(axis=1))

    @property
    def has_every_bin(self) -> bool:
        """Whether each bin was observed on some day."""
        return bool(self.exposure.any(axis=0).all())

    @cached_property
    def unknown_bins(self) -> Array:
        """The bins that were never observed, unless a fit has a guess at them."""
        return np.asarray(~self.exposure.any(axis=0) & (self.fitted is None))

    @cached_property
    def unseen_weekdays(self) -> Array:
        """Whether each day falls on a day of the week that was never observed."""
        weekdays = weekday_numbers(self.calendar_dates)
        return ~np.isin(weekdays, weekdays[self.observed])

    @cached_property
    def unseen_seasons(self) -> Array:
        """Whether each day is half a season from any time of year that was observed."""
        dates = self.calendar_dates
        day_of_year = (dates - dates.astype("M8[Y]")).astype(int)
        apart = np.abs(np.arange(367)[:, None] - np.unique(day_of_year[self.observed]))
        nearest = np.minimum(apart, 366 - apart).min(axis=1)
        unseen: Array = nearest[day_of_year] > SEASON_DAYS / 2
        return unseen

    @cached_property
    def baseline(self) -> Array:
        """A first guess at each fully observed bin: the fit's, or the mean of that kind of day.

        Between steps, it is scaled to that period's level.
        """
        means = self._mean_days() if self.fitted is None else self.fitted
        if not self.periods.any():
            return means
        expected = (means * self.exposure).sum(axis=1)
        levels = period_levels(self.counts.sum(axis=1), expected, self.periods, self.features)
        scaled: Array = means * levels[:, None]
        return scaled

    @cached_property
    def relative_levels(self) -> Array:
        """For each day, the baseline's mean in its period over that on all the days observed."""
        totals = self.baseline.sum(axis=1) + 1e-9
        if not self.periods.any():
            return np.ones(len(totals))
        means = np.bincount(self.periods, totals) / np.bincount(self.periods).clip(min=1)
        levels: Array = means[self.periods] / totals[self.observed].mean()
        return levels

    def _mean_days(self) -> Array:
        """For each day, the mean day off or the mean working day."""
        # Where a kind lacks a bin, the mean of all days serves, interpolated if they lack it too.
        widths = np.diff(self.edges)
        middles = self.edges[:-1] + widths / 2
        exposure = self.exposure.sum(axis=0)
        known = exposure > 0
        rates = self.counts.sum(axis=0)[known] / (exposure * widths)[known]
        overall = np.interp(middles, middles[known], rates, period=TAU) * widths

        means = np.empty(self.counts.shape)
        for kind in (self.off, ~self.off):
            counts = self.counts[kind].sum(axis=0)
            exposure = self.exposure[kind].sum(axis=0)
            means[kind] = np.divide(counts, exposure, out=overall.copy(), where=exposure > 0)
        return means


def _on_one_timeline(
    tables: Sequence[Counts], screenings: Sequence[Screening], timeline: Array | None
) -> tuple[Array, Array, Array, Array]:
    """The counts, the exposure, the suspect cells, and the rows of the last table."""
    days = sum(len(table.counts) for table in tables) if timeline is None else len(timeline)
    shape = (days, len(tables[0].edges) - 1)
    counts = np.zeros(shape)
    exposure = np.zeros(shape)
    suspect = np.zeros(shape, dtype=bool)

    rows = np.array([-1])
    for table, screening in zip(tables, screenings, strict=True):
        if timeline is None or table.dates is None:
            rows = rows[-1] + 1 + np.arange(len(table.counts))
        else:
            rows = (table.dates - timeline[0]).astype(int)
        counts[rows] = 0
        exposure[rows] = 0
        np.add.at(counts, rows, np.nan_to_num(table.counts))
        np.add.at(exposure, rows, table.exposure)
        suspect[rows] = _suspect_cells(table, screening)
    return counts, exposure, suspect, rows


def _suspect_cells(table: Counts, screening: Screening) -> Array:
    """The outages, and every bin of a day that is too low, too high or stuck."""
    cells = np.asarray(screening.outages.reshape(*table.counts.shape, -1).any(axis=2))
    for stretch in screening.stretches:
        if stretch.kind not in ("zeros", "step") and table.dates is not None:
            cells[stretch.holds(table.dates)] = True
    return cells


def whole_years(dates: Array) -> Array:
    """Every day of the years that span `dates`."""
    years = dates.astype("M8[Y]")
    return np.arange(years.min(), years.max() + np.timedelta64(1, "Y"), dtype="M8[D]")


def _calendar_features(calendar: Calendar, timeline: Array, observed: Array) -> tuple[Array, Array]:
    """The features that every dated counter gets, and which days are off."""
    columns = calendar.columns(timeline)
    holiday = columns["holiday"].to_numpy()
    off = columns["day_off"].to_numpy()
    weekday = weekday_numbers(timeline)
    weekend = np.isin(weekday, calendar.weekend)

    before_holiday = np.roll(holiday, -1) & ~holiday
    after_holiday = np.roll(holiday, 1) & ~off
    bridge_day = after_holiday & np.roll(weekend, -1)

    # Shifting by 100 days and back wraps the year in autumn, far from its end.
    fractions = year_fractions(timeline)
    from_year_end = (fractions * DAYS_IN_A_YEAR + _YEAR_END_MIDDLE + 100) % DAYS_IN_A_YEAR - 100
    year_end = np.abs(from_year_end) < _YEAR_END_DAYS

    indicators = [weekday == day for day in range(7)]
    indicators += [off, holiday, holiday & ~weekend, before_holiday, after_holiday, bridge_day]
    indicators += [year_end, year_end & ~off]

    seasons = harmonics(fractions, harmonics_supported(fractions[observed])) / 2
    seasons_by_kind = seasons * (off[:, None] - 0.5)
    return np.column_stack([*indicators, seasons, seasons_by_kind]), off
