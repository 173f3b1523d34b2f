"""Single observations: timestamps or angles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core.data.base import CircularData, check_bins, day_matrix
from kjbayes.core.data.checks.plausibility import (
    midnight_heap_warning,
    range_warning,
    stray_date_warning,
    zero_heap_warning,
)
from kjbayes.core.data.checks.survey_hours import (
    outage_warning,
    plausibly_watched,
    survey_window,
    unwatched_hours_warning,
)
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.coverage import COMPLETE, check_table, coverage_patterns, window_exposure
from kjbayes.core.data.event_values import EventValues, event_values, is_marker
from kjbayes.core.data.rounding import alignment, checked_resolution, find_resolution
from kjbayes.core.data.weighted_terms import FINEST_GRID, WeightedTerms
from kjbayes.core.data.windows import checked_windows, days_touched, through_clock_changes
from kjbayes.parsing.local_clock import UTC_WARNING, ZoneClock, is_utc
from kjbayes.parsing.stamps import chunks, ticks_per_day
from kjbayes.utils.alerts import DataWarning, collecting, warn
from kjbayes.utils.units import TAU, Array, period_of, wrap

if TYPE_CHECKING:
    from scipy.sparse import csr_array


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
        When the observer was watching: datetimes, or numbers in `unit` that may run past one
        turn, so that ``[(11, 63)]`` is Monday 11:00 to Wednesday 15:00 in hours. With datetimes,
        clock times such as ``[("07:00", "19:00")]`` stand for every day of the survey. By default
        all hours count as watched, except where other days show that the survey was not running.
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
        as watched never or twice.

    Attributes
    ----------
    values : ndarray
        In the order given, less any that are `missing`, with datetimes on their local clock.
    """

    # Those of the Series that the values came in, by which a table's rows may be matched to them.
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
        self.values, self.unit, self._clock = given.values, given.unit, given.clock
        if isinstance(values, pd.Series):
            kept = values[~is_marker(values, missing)] if left_out else values
            self.series_index = kept.index
            self.series_name = values.name
        self._dated = self.values.dtype.kind == "M"
        self._turn = ticks_per_day(self.values) if self._dated else period_of(self.unit)
        self.stated_windows = None
        if windows is not None:
            self.stated_windows = checked_windows(
                windows, self.values, self._turn, factor=given.factor, clock=self._clock
            )
        if resolution is None and not self.n:
            self.resolution = 0.0
        elif resolution is None:
            self.resolution = given.resolution or find_resolution(self.values, self.unit)
        else:
            self.resolution = checked_resolution(resolution * given.factor, self.unit)
        if left_out:
            self.notes = (f"left out: {left_out:,} marked as missing",)
        if self.n:
            self._warn_of_odd_values(given, stated=unit is not None, zoned=timezone is not None)

    def _warn_of_odd_values(self, given: EventValues, *, stated: bool, zoned: bool) -> None:
        """`stated` and `zoned` say whether a unit and a time zone were given."""
        messages, windows = [], self.stated_windows
        if given.numbers and (windows is None or self.unit.endswith("radians")):
            low, high = given.span
            messages.append(range_warning(self.values, low, high, self.unit, stated=stated))
        if self._dated:
            messages.append(midnight_heap_warning(self.values))
        elif given.resolution is None:
            messages.append(zero_heap_warning(self.values, self.unit))
        if not zoned and isinstance(self._clock, ZoneClock) and is_utc(self._clock.zone):
            messages.append(UTC_WARNING)
        if windows is None and self.unit == "hours" and not any(messages):
            messages.append(unwatched_hours_warning(self.values, self.resolution))
        if windows is None and self._dated and not any(messages):
            messages.append(outage_warning(self.values))
        if windows is None and self._dated:
            messages.append(stray_date_warning(self.values, given.span))
        for message in filter(None, messages):
            warn(message, DataWarning)

    @property
    def n(self) -> int:
        return len(self.values)

    @property
    def n_days(self) -> int:
        return len(self._days[0])

    @property
    def angles(self) -> Array:
        """The events in radians, in [0, 2π)."""
        return wrap(self.radians(slice(None)))

    @property
    def dates(self) -> Array | None:
        """Each event's date on the local calendar; None unless the events are datetimes."""
        return self.values.astype("M8[D]") if self._dated else None

    @cached_property
    def windows(self) -> Array | None:
        """When the observer was watching, shape (k, 2); None if at all hours.

        Datetimes are on the local clock, so two windows overlap in an hour that it repeats.
        """
        windows = self.stated_windows
        if windows is None and self._dated:
            windows = survey_window(self.values, round(self.resolution * 3600))
        if self._clock is None:
            return windows
        return through_clock_changes(windows, self.values, self._clock)

    def histogram(self, bins: int = 24) -> Array:
        """Plain totals in equal bins from angle 0, with no correction for coverage."""
        check_bins(bins)
        parts = [np.bincount(self._bin(chunk, bins), minlength=bins) for chunk in chunks(self.n)]
        return sum(parts, np.zeros(bins, np.int64))

    @property
    def _numbers(self) -> Array:
        return self.values.view(np.int64) if self._dated else self.values

    def radians(self, chunk: slice) -> Array:
        """A slice of the events in radians, on any turn."""
        if self._dated:
            return self._numbers[chunk] % self._turn * (TAU / self._turn)
        return (
            self.values[chunk]
            if self.unit == "radians"
            else self.values[chunk] * (TAU / self._turn)
        )

    def _bin(self, chunk: slice, bins: int, shift: float = 0.0) -> Array:
        # The nudge keeps a value that lies on an edge, such as 7.1 hours, from rounding under it.
        places = self._numbers[chunk] % self._turn * (bins / self._turn) + (shift + 1e-9)
        return np.floor(places).astype(np.int64) % bins

    @cached_property
    def _days(self) -> tuple[Array, Array]:
        """The days that have events, counted from 1970, and how many each has."""
        if not self.n:
            return np.empty(0, np.int64), np.empty(0, np.int64)
        if not self._dated:
            return np.zeros(1, dtype=np.int64), np.array([self.n])
        first, last = (int(f(self._numbers)) // int(self._turn) for f in (np.min, np.max))
        totals = np.zeros(last - first + 1, dtype=np.int64)
        for chunk in chunks(self.n):
            totals += np.bincount(
                self._numbers[chunk] // int(self._turn) - first, minlength=len(totals)
            )
        return first + np.flatnonzero(totals), totals[totals > 0]

    @cached_property
    def _watched_days(self) -> Array:
        """The days that have events, and those that were watched but have none."""
        busy = self._days[0]
        if not self._dated:
            return np.zeros(1, np.int64)
        if self.windows is None:
            days = np.arange(busy[0], busy[-1] + 1)
        else:
            days = np.union1d(days_touched(self.windows), busy)
        return (
            days if self.stated_windows is not None else plausibly_watched(days, busy, self.values)
        )

    def _day_rows(self, days: Array) -> Iterator[tuple[slice, Array]]:
        """Each event's place among `days`, a chunk at a time."""
        row_of = np.zeros(days[-1] - days[0] + 1, dtype=np.int64)
        row_of[days - days[0]] = np.arange(len(days))
        for chunk in chunks(self.n):
            numbers = self._numbers[chunk]
            if self._dated:
                yield chunk, row_of[numbers // self._turn - days[0]]
            else:
                yield chunk, np.zeros(len(numbers), np.int64)

    @property
    def _first_day(self) -> int:
        return int((self._days[0] if self.n else self._watched_days)[0])

    @property
    def _window_turns(self) -> Array:
        """The windows in turns, counted from the first day."""
        assert self.windows is not None
        if self._dated:
            return (self.windows.view(np.int64) - self._first_day * self._turn) / self._turn
        return self.windows / self._turn

    def _exposure(self, edges: Array, days: Array) -> Array:
        """How often each bin was watched on each of `days`, for edges in turns."""
        if self.windows is None:
            return np.ones((len(days), len(edges) - 1))
        windows = self._window_turns
        if self._dated:
            return window_exposure(windows, days - self._first_day, edges)
        turns = np.arange(np.floor(windows.min()) - 1, np.ceil(windows.max()) + 1)
        return window_exposure(windows, turns, edges).sum(axis=0, keepdims=True)

    def _exposure_of_empty_days(self, edges: Array) -> Array:
        """Their sum as one row, or no row. It counts where days share no hours, and are pooled."""
        empty = np.setdiff1d(self._watched_days, self._days[0])
        if self.windows is None or not len(empty):
            return np.empty((0, len(edges) - 1))
        # A few at a time, since sparse events may span a century of minutes.
        parts = np.array_split(empty, len(empty) // 1000 + 1)
        return np.sum([self._exposure(edges, part).sum(axis=0) for part in parts], axis=0)[None]

    @cached_property
    def _coverage(self) -> tuple[WeightedTerms, Array]:
        """A tally of the coverage alone, and each day's pattern in it."""
        if self.windows is not None:
            edges = np.unique([0, 1, *np.mod(self._window_turns, 1).round(10).ravel()])
            days, totals = self._days
            exposure = np.vstack([self._exposure(edges, days), self._exposure_of_empty_days(edges)])
            padded = np.pad(totals, (0, len(exposure) - len(totals)))
            patterns, index = coverage_patterns(exposure, padded, whole_circle=True)
            if len(patterns):
                index = index[: len(days)]
                seen = np.bincount(index + 1, totals, len(patterns) + 1)[1:]
                cells = np.zeros(len(edges) - 1)
                weighted_terms = WeightedTerms(np.empty(0), edges * TAU, cells, patterns, seen)
                return self._for_one_observer(weighted_terms), index
        return WeightedTerms.of_cells(), np.full(
            self.n_days if self.windows is not None else 1, COMPLETE
        )

    def _pattern_of_days(self) -> Array:
        return np.broadcast_to(self._coverage[1], self.n_days)

    @property
    def _steps(self) -> int:
        return round(period_of(self.unit) / self.resolution)

    @cached_property
    def _intervals(self) -> Counts:
        """Rounded events as counts in the intervals that they stand for."""
        table, edges, exposure = self._table(self._steps, self._days[0])
        empty = self._exposure_of_empty_days(edges)
        zeros = np.where(empty > 0, 0.0, np.nan)
        return self._as_counts(np.vstack([table, zeros]), edges, np.vstack([exposure, empty]))

    @cached_property
    def _interval_tally(self) -> WeightedTerms:
        return self._for_one_observer(self._intervals.weighted_terms())

    def _for_one_observer(self, weighted_terms: WeightedTerms) -> WeightedTerms:
        """With each day's exposure divided by its median over the time watched, if that is above 1.

        Pooled stations watch each moment many times. That changes no estimate, but would take a
        constant from the log-likelihood, which would then be no density per radian.
        """
        if not self._dated or (weighted_terms.patterns <= 1).all():
            return weighted_terms
        widths = np.diff(weighted_terms.edges)
        observers = [
            np.quantile(pattern, 0.5, weights=widths * (pattern > 0), method="inverted_cdf")
            for pattern in weighted_terms.patterns
        ]
        return replace(
            weighted_terms, patterns=weighted_terms.patterns / np.maximum(observers, 1)[:, None]
        )

    def _table(self, bins: int, days: Array) -> tuple[Array, Array, Array]:
        """The counts on `days`, their edges in turns, and their exposure."""
        check_table(len(days), bins)
        shift, first_edge, step = 0.0, 0.0, 1.0
        if self.resolution and self.n:
            step = bins / self._steps
            shift, first_edge = (x * step for x in alignment(self.values, self._steps, self.unit))
        counts = np.zeros(len(days) * bins)
        for chunk, rows in self._day_rows(days):
            np.add.at(counts, rows * bins + self._bin(chunk, bins, shift), 1.0)
        table, edges = counts.reshape(-1, bins), (np.arange(bins + 1) + first_edge) / bins
        exposure = self._exposure(edges, days)
        # An event on a window's very end shows that its interval was watched after all.
        exposure[(exposure == 0) & (table > 0)] = step
        table[exposure == 0] = np.nan
        return table, edges, exposure

    def _as_counts(
        self, table: Array, edges: Array, exposure: Array, dates: Array | None = None
    ) -> Counts:
        with collecting():  # a tally of events holds no markers or running totals
            edges = edges * period_of(self.unit)
            return Counts(table, edges, self.unit, dates=dates, exposure=exposure)

    @cached_property
    def _compressed(self) -> WeightedTerms:
        from kjbayes.core.data.compression import NodeWeights

        if self.n <= FINEST_GRID:
            return self.weighted_terms(exact=True)
        weights = NodeWeights(FINEST_GRID)
        for chunk in chunks(self.n):
            weights.add(self.radians(chunk))
        return self._coverage[0].with_nodes(weights.totals()[0])

    def weighted_terms(self, *, exact: bool = False) -> WeightedTerms:
        if not self.n:
            return WeightedTerms.of_cells()
        if self.resolution:
            return self._interval_tally
        if not exact:
            return self._compressed
        coverage = self._coverage[0]
        counts = np.concatenate([np.ones(self.n), coverage.counts])
        return WeightedTerms(
            self.angles, coverage.edges, counts, coverage.patterns, coverage.totals
        )

    def _split(
        self, weighted_terms: WeightedTerms, size: int, labels: Iterator[tuple[slice, Array]]
    ) -> Any:
        """The points' weights in `size` rows, given each event's row."""
        from scipy.sparse import csr_array

        from kjbayes.core.data.compression import NodeWeights

        if not weighted_terms.nodes:
            rows = np.concatenate([rows for _, rows in labels])
            return csr_array((np.ones(self.n), (rows, np.arange(self.n))), shape=(size, self.n))
        weights = NodeWeights(weighted_terms.nodes, size)
        for chunk, rows in labels:
            weights.add(self.radians(chunk), rows=rows)
        return csr_array(
            weights.totals()[
                :, np.rint(weighted_terms.points * weighted_terms.nodes / TAU).astype(int)
            ]
        )

    def day_weights(self, weighted_terms: WeightedTerms) -> csr_array:
        if self.resolution:
            return self._intervals.day_weights(weighted_terms)
        cells = self._split(weighted_terms, self.n_days, self._day_rows(self._days[0]))
        return day_matrix(cells, self._days[1], self._pattern_of_days(), weighted_terms)

    def fold_weights(
        self, weighted_terms: WeightedTerms, folds: int, rng: np.random.Generator
    ) -> Array:
        if self.resolution:
            return self._intervals.fold_weights(weighted_terms, folds, rng)
        pattern = self._pattern_of_days()
        fold = rng.permutation(np.resize(np.arange(folds, dtype=np.int32), self.n))
        cells = self._split(weighted_terms, folds, ((c, fold[c]) for c in chunks(self.n))).toarray()
        seen = np.zeros((folds, len(weighted_terms.totals) + 1))
        if len(weighted_terms.totals):
            for chunk, rows in self._day_rows(self._days[0]):
                np.add.at(seen, (fold[chunk], pattern[rows] + 1), 1.0)
        return np.hstack([cells, np.zeros((folds, weighted_terms.patterns.shape[1])), -seen[:, 1:]])

    def binned(self, bins: int | None = None) -> Counts:
        """Counts by day and bin, with a row of zeros for a watched day that had no events."""
        # Few enough bins that each is likely to hold some events.
        wanted = bins or (24 if self.n < 5000 else 48 if self.n < 50_000 else 96)
        check_bins(wanted)
        if self.resolution and bins is None:
            own = self._steps
            wanted = next((size for size in range(wanted, 7, -1) if own % size == 0), own)
        if self.resolution and self._steps % wanted:
            raise ValueError(
                f"bins={bins} does not divide the data's {self._steps} bins. Use a divisor."
            )
        days = self._watched_days
        dates = days.astype("M8[D]") if self._dated else None
        return self._as_counts(*self._table(wanted, days), dates)

    def _describe(self) -> list[str]:
        lines = [
            f"Events: {self.n:,} " + ("timestamps" if self._dated else f"angles in {self.unit}")
        ]
        if self._dated:
            first, last = self._watched_days[[0, -1]].astype("M8[D]")
            empty = len(self._watched_days) - self.n_days
            without = f" and {empty:,} watched without any" if empty else ""
            lines.append(f"days: {self.n_days:,} with events{without}, from {first} to {last}")
        if self.resolution:
            step = (
                f"{self.resolution * 60:g} minutes"
                if self.unit == "hours"
                else f"{self.resolution:g} {self.unit}"
            )
            lines.append(f"interval: each event stands for an interval of {step}")
        if self.windows is None:
            lines.append("coverage: taken as even round the circle (state windows= if it was not)")
        else:
            ends = self.windows.astype("M8[s]") if self._dated else self.windows
            first, last = ends.min(), ends.max()
            source = "stated" if self.stated_windows is not None else "inferred"
            count = "one window" if len(self.windows) == 1 else f"{len(self.windows):,} windows"
            lines.append(f"coverage: {count} from {first} to {last} ({source})")
        return lines
