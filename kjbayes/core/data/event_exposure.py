"""The exposure of a set of events: on which days, and in which bins, they could have been seen."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kjbayes.core.data.checks.survey_hours import plausibly_observed
from kjbayes.core.data.coverage import COMPLETE, coverage_patterns, pattern_totals, window_exposure
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.data.windows import days_touched
from kjbayes.utils.units import TAU, Array

# Sparse events may span a century of minutes, so their empty days are summed so many at a time.
_DAYS_AT_A_TIME = 1000


@dataclass(frozen=True, eq=False)
class EventExposure:
    """Days are counted from 1970, and edges are in turns. Undated events all lie on day 0.

    Attributes
    ----------
    values : (n,) array
        The events, as numbers or datetimes.
    turn : float
        The length of one turn, in their unit or their ticks.
    event_days, day_totals : (days,) arrays
        The days that have events, and how many each has.
    windows : (k, 2) array or None
        As `Events.windows`.
    are_windows_stated : bool
        Whether the user gave them. Otherwise they were inferred.
    """

    values: Array
    turn: float
    event_days: Array
    day_totals: Array
    windows: Array | None
    are_windows_stated: bool

    @property
    def _is_dated(self) -> bool:
        return self.values.dtype.kind == "M"

    @cached_property
    def observed_days(self) -> Array:
        """The days that have events, and those that were observed but have none."""
        if not self._is_dated:
            return np.zeros(1, np.int64)
        if self.windows is None:
            days = np.arange(self.event_days[0], self.event_days[-1] + 1)
        else:
            days = np.union1d(days_touched(self.windows), self.event_days)
        if self.are_windows_stated:
            return days
        return plausibly_observed(days, self.event_days, self.values)

    @property
    def _first_day(self) -> int:
        days = self.event_days if len(self.event_days) else self.observed_days
        return int(days[0])

    @property
    def _windows_in_turns(self) -> Array:
        """Counted from the first day."""
        assert self.windows is not None
        if not self._is_dated:
            return self.windows / self.turn
        ticks = self.windows.view(np.int64) - self._first_day * self.turn
        return ticks / self.turn

    def table(self, edges: Array, days: Array) -> Array:
        """How many times each bin was observed on each of `days`, shape (days, bins)."""
        if self.windows is None:
            return np.ones((len(days), len(edges) - 1))
        windows = self._windows_in_turns
        if self._is_dated:
            return window_exposure(windows, days - self._first_day, edges)

        # Undated events may lie on any turn, so all turns add up to one row.
        first_turn = np.floor(windows.min()) - 1
        last_turn = np.ceil(windows.max())
        by_turn = window_exposure(windows, np.arange(first_turn, last_turn + 1), edges)
        total: Array = by_turn.sum(axis=0, keepdims=True)
        return total

    def of_empty_days(self, edges: Array) -> Array:
        """The total exposure of the days with no events, as one row or none.

        It matters where the days share no hours, and so are pooled.
        """
        empty_days = np.setdiff1d(self.observed_days, self.event_days)
        if self.windows is None or not len(empty_days):
            return np.empty((0, len(edges) - 1))
        batches = np.array_split(empty_days, len(empty_days) // _DAYS_AT_A_TIME + 1)
        sums = [self.table(edges, days).sum(axis=0) for days in batches]
        total: Array = np.sum(sums, axis=0, keepdims=True)
        return total

    @cached_property
    def coverage(self) -> tuple[WeightedTerms, Array]:
        """The likelihood's coverage terms alone, and the pattern of each of `event_days`."""
        days = len(self.event_days)
        if self.windows is None:
            return WeightedTerms.of_cells(), np.full(days, COMPLETE)

        # Between these edges, no day's exposure changes.
        window_ends = np.mod(self._windows_in_turns, 1).round(10)
        edges = np.unique([0, 1, *window_ends.ravel()])
        exposure = np.vstack([self.table(edges, self.event_days), self.of_empty_days(edges)])
        row_totals = np.pad(self.day_totals, (0, len(exposure) - days))
        patterns, pattern_of_row = coverage_patterns(exposure, row_totals, whole_circle=True)
        if not len(patterns):
            return WeightedTerms.of_cells(), np.full(days, COMPLETE)

        pattern_of_day = pattern_of_row[:days]
        totals = pattern_totals(pattern_of_day, self.day_totals, len(patterns))
        terms = WeightedTerms(
            points=np.empty(0),
            edges=edges * TAU,
            counts=np.zeros(len(edges) - 1),
            patterns=patterns,
            totals=totals,
        )
        return self.per_observer(terms), pattern_of_day

    def per_observer(self, terms: WeightedTerms) -> WeightedTerms:
        """`terms` with each pattern divided by its median over the time observed, if above 1.

        Pooled stations observe each moment many times. That changes no estimate, but would take a
        constant from the log-likelihood, which would then be no density per radian.
        """
        if not self._is_dated or (terms.patterns <= 1).all():
            return terms
        widths = np.diff(terms.edges)
        medians = [
            np.quantile(pattern, 0.5, weights=widths * (pattern > 0), method="inverted_cdf")
            for pattern in terms.patterns
        ]
        observers = np.maximum(medians, 1)
        return replace(terms, patterns=terms.patterns / observers[:, None])
