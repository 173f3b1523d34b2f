"""Counts with their times, and the table of days by bins that they add up to."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np
import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading import limits
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import Array


@dataclass
class IntervalCounts:
    """The source's *cells*: one entry for each count in it.

    Attributes
    ----------
    seconds : ndarray of int
        The stamp, in whole seconds from 1970 on the local clock.
    offset : ndarray
        Seconds from UTC, which tell the two passes of a repeated hour apart; else NaN.
    width : ndarray
        The interval's length in seconds. NaN until that is known, unless a range is written.
    values : ndarray
        The counts.
    lines : ndarray of int
    stream : ndarray of int
        Which of several values in `where`, such as directions, the count is for.
    """

    seconds: Array
    offset: Array
    width: Array
    values: Array
    lines: Array
    stream: Array

    def repeats(self, rows: Array | slice = slice(None)) -> Array:
        """Mask, among `rows`, of the cells whose time an earlier cell of their stream has."""
        keys = pd.DataFrame({"seconds": self.seconds[rows], "stream": self.stream[rows]})
        is_repeat: Array = keys.duplicated().to_numpy()
        return is_repeat

    def take(self, rows: Array) -> "IntervalCounts":
        return IntervalCounts(*(getattr(self, field.name)[rows] for field in fields(self)))


def concatenated(parts: Sequence[IntervalCounts]) -> IntervalCounts:
    columns = []
    for field in fields(IntervalCounts):
        columns.append(np.concatenate([getattr(part, field.name) for part in parts]))
    return IntervalCounts(*columns)


class DayTable(NamedTuple):
    """Cells added up by day and bin."""

    days: Array  # from 1970, for each row
    edges: Array  # seconds after midnight
    counts: Array  # (days, bins), with NaN where nothing was observed
    exposure: Array  # (days, bins): how many times over each bin was observed
    flat_index: Array  # of each cell, in the flattened table

    def as_counts(self, *, dated: bool) -> Counts:
        """Its warnings are dropped: the report gives those that matter, with line numbers."""
        dates = self.days.astype("M8[D]") if dated else None
        hours = self.edges / 3600
        with collecting():
            return Counts(self.counts, hours, "hours", dates=dates, exposure=self.exposure)


def tabulate(seconds: Array, widths: Array, values: Array, edges: Array) -> DayTable:
    """Only days with counts get a row, so a stray date costs one row and not centuries."""
    bins = len(edges) - 1
    day, within_day = np.divmod(seconds - edges[0], DAY)
    days, row = np.unique(day, return_inverse=True)
    size = len(days) * bins
    limits.check_intervals(size)
    flat_index = row * bins + np.digitize(within_day, edges - edges[0]) - 1

    seconds_observed = np.bincount(flat_index, widths, size).reshape(-1, bins)
    exposure = seconds_observed / np.diff(edges)
    counts = np.bincount(flat_index, values, size).reshape(-1, bins)
    counts[~(exposure > 0)] = np.nan
    return DayTable(days, edges, counts, exposure, flat_index)
