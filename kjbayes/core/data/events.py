"""Single observations: timestamps or angles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core.data.base import CircularData, check_bins, day_matrix, largest_divisor
from kjbayes.core.data.checks.plausibility import (
    midnight_heap_warning,
    range_warning,
    stray_date_warning,
    zero_heap_warning,
)
from kjbayes.core.data.checks.survey_hours import (
    outage_warning,
    survey_window,
    unobserved_hours_warning,
)
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.coverage import check_table
from kjbayes.core.data.event_exposure import EventExposure
from kjbayes.core.data.event_values import EventValues, event_values, is_marker
from kjbayes.core.data.rounding import EDGE_NUDGE, alignment, checked_resolution, find_resolution
from kjbayes.core.data.weighted_terms import FINEST_GRID, WeightedTerms
from kjbayes.core.data.windows import checked_windows, through_clock_changes
from kjbayes.parsing.local_clock import UTC_WARNING, ZoneClock, is_utc
from kjbayes.parsing.stamps import chunks, ticks_per_day
from kjbayes.utils.alerts import DataWarning, collecting, warn
from kjbayes.utils.units import TAU, Array, period_of, wrap

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Rounded events are not joined into fewer bins than this by default.
_FEWEST_DEFAULT_BINS = 8


class Events(CircularData):
    """Single observations on the circle, such as the moments at which vehicles passed.

    Parameters
    ----------
    values : array_like
        Angles in `unit`, points of the compass such as "NNE", or datetimes. The angle of a
        datetime is its local clock time. A large array is not copied, so leave it unchanged.
        With `windows` there may be none, as at a camera that saw nothing.
    unit : {"radians", "degrees", "hours", "days"}, optional
        The unit of `values`, and of summaries and plots; radians by default. Datetimes need none.
        Fractions of a day are kept, and reported, as hours.
    windows : sequence of (start, end), optional
        The periods of observation: datetimes, or numbers in `unit` that may run past one
        turn, so that ``[(11, 63)]`` is Monday 11:00 to Wednesday 15:00 in hours. With datetimes,
        clock times such as ``[("07:00", "19:00")]`` stand for every day of the survey. By default
        all hours count as observed, except where other days show that the survey was not running.
    resolution : float, optional
        The step to which `values` were rounded, in `unit` (hours for datetimes). Each event then
        stands for an interval, which starts at a time and is centred on any other angle. By
        default it is found from datetimes in whole minutes or coarser, and from values that
        repeat on a lattice. Give 0 to treat the values as exact.
    axial : bool
        Whether opposite directions are the same, as for the orientation of a fault. The angles
        are then doubled for the model, and halved again in summaries and plots.
    missing : value or list, optional
        Markers of no data, such as 999 or 0 for calm. Those values are left out.
    timezone : str, optional
        The local zone. Zoned datetimes are converted to it, and others are taken to be on its
        clock. With a zone from either source, the hours that clock changes skip or repeat count
        as observed never or twice.

    Attributes
    ----------
    values : ndarray
        In the order given, less any that are `missing`, with datetimes on their local clock.
    resolution : float
        The step to which they are taken to be rounded, or 0.

    Examples
    --------
    >>> import kjbayes as kj
    >>> events = kj.Events([7.52, 8.11, 8.37, 17.26], unit="hours", windows=[(6, 20)])
    >>> events
    Events: 4 angles in hours
      coverage: one window from 6.0 to 20.0 (stated)
    >>> events.histogram(4)
    array([0, 3, 1, 0])
    """

    # Of the Series that the values came in, so that a table's rows can be matched to them.
    series_index: pd.Index | None = None
    series_name: Any = None

    def __init__(
        self,
        values: ArrayLike,
        unit: str | None = None,
        *,
        windows: ArrayLike | None = None,
        resolution: float | None = None,
        axial: bool = False,
        missing: Any = None,
        timezone: Any = None,
    ) -> None:
        given, left_out = event_values(
            values, unit, axial=axial, missing=missing, timezone=timezone, windows=windows
        )
        self.values = given.values
        self.unit = given.unit
        self._clock = given.clock
        self._is_dated = self.values.dtype.kind == "M"
        # The length of one turn, in the ticks of datetimes or else in the unit.
        self._turn = ticks_per_day(self.values) if self._is_dated else period_of(self.unit)
        if isinstance(values, pd.Series):
            kept = values[~is_marker(values, missing)] if left_out else values
            self.series_index = kept.index
            self.series_name = values.name

        self.stated_windows = None
        if windows is not None:
            self.stated_windows = checked_windows(
                windows, self.values, self._turn, factor=given.factor, clock=self._clock
            )
        if resolution is not None:
            self.resolution = checked_resolution(resolution * given.factor, self.unit)
        elif self.n:
            self.resolution = given.resolution or find_resolution(self.values, self.unit)
        else:
            self.resolution = 0.0

        if left_out:
            self.notes = (f"left out: {left_out:,} marked as missing",)
        if self.n:
            self._warn_of_implausible_values(
                given, has_unit=unit is not None, has_timezone=timezone is not None
            )

    def _warn_of_implausible_values(
        self, given: EventValues, *, has_unit: bool, has_timezone: bool
    ) -> None:
        """`has_unit` and `has_timezone` say whether the user gave those arguments."""
        has_windows = self.stated_windows is not None
        messages = []
        if given.are_bare_numbers and (not has_windows or self.unit.endswith("radians")):
            low, high = given.span
            messages.append(range_warning(self.values, low, high, self.unit, stated=has_unit))
        if self._is_dated:
            messages.append(midnight_heap_warning(self.values))
        elif given.resolution is None:
            messages.append(zero_heap_warning(self.values, self.unit))
        if not has_timezone and isinstance(self._clock, ZoneClock) and is_utc(self._clock.zone):
            messages.append(UTC_WARNING)

        if not has_windows:
            # A silence is reported only if nothing above may explain it.
            if self.unit == "hours" and not any(messages):
                messages.append(unobserved_hours_warning(self.values, self.resolution))
            if self._is_dated and not any(messages):
                messages.append(outage_warning(self.values))
            if self._is_dated:
                messages.append(stray_date_warning(self.values, given.span))
        for message in filter(None, messages):
            warn(message, DataWarning)

    @property
    def n(self) -> int:
        return len(self.values)

    @property
    def n_days(self) -> int:
        return len(self._event_days)

    @property
    def angles(self) -> Array:
        """The events in radians, in [0, 2π)."""
        return wrap(self.radians(slice(None)))

    @property
    def dates(self) -> Array | None:
        """Each event's date on the local calendar; None unless the events are datetimes."""
        return self.values.astype("M8[D]") if self._is_dated else None

    @cached_property
    def windows(self) -> Array | None:
        """The periods of observation, shape (k, 2); None if at all hours.

        Datetimes are on the local clock, so two windows overlap in an hour that it repeats.
        """
        windows = self.stated_windows
        if windows is None and self._is_dated:
            windows = survey_window(self.values, round(self.resolution * 3600))
        if self._clock is None:
            return windows
        return through_clock_changes(windows, self.values, self._clock)

    def histogram(self, bins: int = 24) -> Array:
        """Plain totals in equal bins from angle 0, with no correction for coverage.

        Parameters
        ----------
        bins : int
            How many bins make up the circle.

        Returns
        -------
        ndarray of int, shape (bins,)
            Summed over the days.
        """
        check_bins(bins)
        totals = np.zeros(bins, np.int64)
        for chunk in chunks(self.n):
            totals += np.bincount(self._bin_of_events(chunk, bins), minlength=bins)
        return totals

    def binned(self, bins: int | None = None) -> Counts:
        """The events as counts by day and bin.

        Parameters
        ----------
        bins : int, optional
            How many bins make up the circle. For rounded events it must divide the number of
            steps in a turn. By default about 24, 48 or 96, as the number of events allows.

        Returns
        -------
        Counts
            With a row for each day that was observed, which holds zeros if it had no events.
        """
        wanted = bins or _default_bins(self.n)
        check_bins(wanted)
        if self.resolution and bins is None:
            wanted = largest_divisor(self._steps, at_most=wanted, at_least=_FEWEST_DEFAULT_BINS)
        if self.resolution and self._steps % wanted:
            raise ValueError(
                f"bins={bins} does not divide the data's {self._steps} bins. Use a divisor."
            )

        days = self._exposure.observed_days
        dates = days.astype("M8[D]") if self._is_dated else None
        counts, edges, exposure = self._count_table(wanted, days)
        return self._as_counts(counts, edges, exposure, dates)

    # Angles, bins and days. These work a chunk at a time, so that no copy of all events is made.

    @property
    def _numbers(self) -> Array:
        """The values, with datetimes viewed as ticks."""
        return self.values.view(np.int64) if self._is_dated else self.values

    def radians(self, chunk: slice) -> Array:
        """A slice of the events in radians, on any turn."""
        if self.unit == "radians":
            return self.values[chunk]
        scale = TAU / self._turn
        if self._is_dated:
            return self._numbers[chunk] % self._turn * scale
        return self.values[chunk] * scale

    def _bin_of_events(self, chunk: slice, bins: int, shift: float = 0.0) -> Array:
        """Each event's bin among equal ones, after adding `shift` bins to it."""
        places = self._numbers[chunk] % self._turn * (bins / self._turn)
        places += shift + EDGE_NUDGE
        index: Array = np.floor(places).astype(np.int64) % bins
        return index

    @cached_property
    def _days_and_totals(self) -> tuple[Array, Array]:
        """The days that have events, counted from 1970, and how many each has."""
        if not self.n:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        if not self._is_dated:
            return np.zeros(1, dtype=np.int64), np.array([self.n])

        ticks = self._numbers
        day = int(self._turn)
        first = int(ticks.min()) // day
        last = int(ticks.max()) // day
        totals = np.zeros(last - first + 1, dtype=np.int64)
        for chunk in chunks(self.n):
            totals += np.bincount(ticks[chunk] // day - first, minlength=len(totals))
        return first + np.flatnonzero(totals), totals[totals > 0]

    @property
    def _event_days(self) -> Array:
        return self._days_and_totals[0]

    def _day_rows(self, days: Array) -> Iterator[tuple[slice, Array]]:
        """Each chunk, with the index of each of its events among `days`."""
        first = days[0]
        row_of_day = np.zeros(days[-1] - first + 1, dtype=np.int64)
        row_of_day[days - first] = np.arange(len(days))
        for chunk in chunks(self.n):
            numbers = self._numbers[chunk]
            if self._is_dated:
                yield chunk, row_of_day[numbers // self._turn - first]
            else:
                yield chunk, np.zeros(len(numbers), np.int64)

    @cached_property
    def _exposure(self) -> EventExposure:
        days, totals = self._days_and_totals
        are_stated = self.stated_windows is not None
        return EventExposure(self.values, self._turn, days, totals, self.windows, are_stated)

    def _count_table(self, bins: int, days: Array) -> tuple[Array, Array, Array]:
        """The counts on `days`, shape (days, bins), their edges in turns, and their exposure."""
        check_table(len(days), bins)
        # These three are in bins.
        step = 1.0
        shift = 0.0
        first_edge = 0.0
        if self.resolution and self.n:
            step = bins / self._steps
            aligned = alignment(self.values, self._steps, self.unit)
            shift = aligned.shift * step
            first_edge = aligned.first_edge * step

        flat_counts = np.zeros(len(days) * bins)
        for chunk, rows in self._day_rows(days):
            np.add.at(flat_counts, rows * bins + self._bin_of_events(chunk, bins, shift), 1.0)
        counts = flat_counts.reshape(-1, bins)

        edges = (np.arange(bins + 1) + first_edge) / bins
        exposure = self._exposure.table(edges, days)
        # An event on a window's very end shows that its interval was observed after all.
        exposure[(exposure == 0) & (counts > 0)] = step
        counts[exposure == 0] = np.nan
        return counts, edges, exposure

    def _as_counts(
        self, counts: Array, edges: Array, exposure: Array, dates: Array | None = None
    ) -> Counts:
        edges = edges * period_of(self.unit)
        with collecting():  # counts of events hold no markers or running totals
            return Counts(counts, edges, self.unit, dates=dates, exposure=exposure)

    # The likelihood's terms. Rounded events are counts in intervals, and exact ones are points.

    def weighted_terms(self, *, exact: bool = False) -> WeightedTerms:
        if not self.n:
            return WeightedTerms.of_cells()
        if self.resolution:
            return self._interval_terms
        if not exact:
            return self._compressed_terms
        coverage_terms = self._coverage_terms
        counts = np.concatenate([np.ones(self.n), coverage_terms.counts])
        return replace(coverage_terms, points=self.angles, counts=counts)

    @property
    def _coverage_terms(self) -> WeightedTerms:
        # Without windows there are none, which saves a pass through the events to count the days.
        if self.windows is None:
            return WeightedTerms.of_cells()
        terms, _ = self._exposure.coverage
        return terms

    @cached_property
    def _compressed_terms(self) -> WeightedTerms:
        # Imported late, since reading data should not load Numba.
        from kjbayes.core.data.compression import NodeWeights

        if self.n <= FINEST_GRID:
            return self.weighted_terms(exact=True)
        grid = NodeWeights(FINEST_GRID)
        for chunk in chunks(self.n):
            grid.add(self.radians(chunk))
        return self._coverage_terms.with_nodes(grid.totals()[0])

    @property
    def _steps(self) -> int:
        """The number of rounding intervals in a turn."""
        return round(period_of(self.unit) / self.resolution)

    @cached_property
    def _interval_counts(self) -> Counts:
        """Rounded events as counts in their intervals. The days with none share a last row."""
        counts, edges, exposure = self._count_table(self._steps, self._event_days)
        empty_exposure = self._exposure.of_empty_days(edges)
        empty_counts = np.where(empty_exposure > 0, 0.0, np.nan)
        return self._as_counts(
            np.vstack([counts, empty_counts]), edges, np.vstack([exposure, empty_exposure])
        )

    @cached_property
    def _interval_terms(self) -> WeightedTerms:
        return self._exposure.per_observer(self._interval_counts.weighted_terms())

    def day_weights(self, weighted_terms: WeightedTerms) -> csr_array:
        if self.resolution:
            return self._interval_counts.day_weights(weighted_terms)
        days, totals = self._days_and_totals
        point_weights = self._point_weights(weighted_terms, len(days), self._day_rows(days))
        _, pattern_of_day = self._exposure.coverage
        return day_matrix(point_weights, totals, pattern_of_day, weighted_terms)

    def fold_weights(
        self, weighted_terms: WeightedTerms, folds: int, rng: np.random.Generator
    ) -> Array:
        if self.resolution:
            return self._interval_counts.fold_weights(weighted_terms, folds, rng)
        _, pattern_of_day = self._exposure.coverage
        fold_numbers = np.arange(folds, dtype=np.int32)
        fold_of_event = rng.permutation(np.resize(fold_numbers, self.n))
        fold_rows = ((chunk, fold_of_event[chunk]) for chunk in chunks(self.n))
        point_weights = self._point_weights(weighted_terms, folds, fold_rows).toarray()

        patterns, bins = weighted_terms.patterns.shape
        # The first column counts the events of complete days, whose pattern is -1.
        totals = np.zeros((folds, patterns + 1))
        if patterns:
            for chunk, rows in self._day_rows(self._event_days):
                np.add.at(totals, (fold_of_event[chunk], pattern_of_day[rows] + 1), 1.0)
        return np.hstack([point_weights, np.zeros((folds, bins)), -totals[:, 1:]])

    def _point_weights(
        self, terms: WeightedTerms, groups: int, group_rows: Iterator[tuple[slice, Array]]
    ) -> csr_array:
        """Each group's weights on the points of `terms`, shape (groups, points).

        `group_rows` gives each chunk, with the group of each of its events.
        """
        from scipy.sparse import csr_array

        from kjbayes.core.data.compression import NodeWeights

        if not terms.nodes:
            group_of_event = np.concatenate([rows for _, rows in group_rows])
            entries = (group_of_event, np.arange(self.n))
            return csr_array((np.ones(self.n), entries), shape=(groups, self.n))

        grid = NodeWeights(terms.nodes, groups)
        for chunk, rows in group_rows:
            grid.add(self.radians(chunk), rows=rows)
        used_nodes = np.rint(terms.points * terms.nodes / TAU).astype(int)
        return csr_array(grid.totals()[:, used_nodes])

    def _describe(self) -> list[str]:
        kind = "timestamps" if self._is_dated else f"angles in {self.unit}"
        lines = [f"Events: {self.n:,} {kind}"]
        if self._is_dated:
            days = self._exposure.observed_days
            first, last = days[[0, -1]].astype("M8[D]")
            empty = len(days) - self.n_days
            without = f" and {empty:,} observed without any" if empty else ""
            lines.append(f"days: {self.n_days:,} with events{without}, from {first} to {last}")
        if self.resolution:
            step = f"{self.resolution:g} {self.unit}"
            if self.unit == "hours":
                step = f"{self.resolution * 60:g} minutes"
            lines.append(f"interval: each event stands for an interval of {step}")

        if self.windows is None:
            lines.append("coverage: taken as even round the circle (state windows= if it was not)")
        else:
            ends = self.windows.astype("M8[s]") if self._is_dated else self.windows
            source = "stated" if self.stated_windows is not None else "inferred"
            count = "one window" if len(self.windows) == 1 else f"{len(self.windows):,} windows"
            lines.append(f"coverage: {count} from {ends.min()} to {ends.max()} ({source})")
        return lines


def _default_bins(events: int) -> int:
    """Few enough bins that each is likely to hold some events."""
    if events < 5000:
        return 24
    return 48 if events < 50_000 else 96
