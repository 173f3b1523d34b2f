"""How much of a departure is peculiar to a counter, and how large it may be on a sound counter.

A departure is a log ratio to what is usual. Its limit is that of Hampel's identifier (see
`search`): a multiple of the median absolute deviation, here about 0. Unlike there, references can
excuse a departure. Weather shows at the other counters too, and a season in the other years, so
neither counts as a fault.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from kjbayes.utils.units import Array

#: However steady the counter, no smaller change of the log total is suspect.
LEAST_LIMIT = float(np.log(1.6))
# The standard deviation of a normal variable over its median absolute deviation.
_NORMAL_SCALE = 1.4826
# A reference narrows the limit only if it shares this many days with the counter.
_FEWEST_SHARED = 60
# Among more counters than this, one counter's part in their median is too small to matter.
_MANY_COUNTERS = 12
# Whole weeks, so that a day meets the same weekday one to four years away.
_YEAR_LAGS = np.array([-1463, -1099, -728, -364, 364, 728, 1099, 1463], "m8[D]")


class Departures(NamedTuple):
    """For each of a counter's days: the part that no reference shares, and its robust sd."""

    unshared: Array
    spread: Array


def compared(dates: list[Array], departures: list[Array]) -> Iterator[Departures]:
    """Each counter's `departures`, on its `dates`, beside the other counters' and other years'."""
    at_other_counters = _other_counters(dates, departures)
    for days, departure, at_others in zip(dates, departures, at_other_counters, strict=True):
        in_other_years = _other_years(days, departure)
        yield _beside_references(departure, [at_others, in_other_years])


def _beside_references(departure: Array, references: list[Array]) -> Departures:
    unshared = departure
    spread = np.full(len(departure), _robust_sd(departure))
    for reference in references:
        # A reference can excuse a departure, but a fault in the reference must not create one.
        shared = np.nan_to_num(reference).clip(np.minimum(departure, 0), np.maximum(departure, 0))
        left_over = departure - shared
        unshared = np.where(np.abs(left_over) < np.abs(unshared), left_over, unshared)

        difference = departure - reference
        known = np.isfinite(difference)
        if known.sum() >= _FEWEST_SHARED:
            spread[known] = np.minimum(spread[known], _robust_sd(difference))
    return Departures(unshared, spread)


def medians_of_rows(table: Array) -> Array:
    """Each row's median, NaN aside. Sorting is far quicker than `nanmedian` along an axis."""
    ordered = np.sort(table, axis=1)
    sizes = np.isfinite(table).sum(axis=1)
    rows = np.arange(len(table))
    lower = ordered[rows, (sizes - 1) // 2]
    upper = ordered[rows, sizes // 2]
    medians: Array = (lower + upper) / 2
    return medians


def _robust_sd(departures: Array) -> float:
    known = departures[np.isfinite(departures)]
    return _NORMAL_SCALE * float(np.median(np.abs(known))) if len(known) else np.inf


def _other_counters(dates: list[Array], departures: list[Array]) -> Iterator[Array]:
    """For each counter, the median of the others' departures on its dates."""
    timeline = np.unique(np.concatenate(dates))
    rows_by_counter = [np.searchsorted(timeline, days) for days in dates]
    table = np.full((len(timeline), len(dates)), np.nan)
    for column, rows in enumerate(rows_by_counter):
        table[rows, column] = departures[column]

    overall = medians_of_rows(table)
    is_crowded = np.isfinite(table).sum(axis=1) > _MANY_COUNTERS
    for column, rows in enumerate(rows_by_counter):
        medians = overall[rows]
        few = ~is_crowded[rows]
        others = table[rows[few]]
        others[:, column] = np.nan
        medians[few] = medians_of_rows(others)
        yield medians


def _other_years(dates: Array, departures: Array) -> Array:
    """The median of a counter's departures at the same time of the other years."""
    wanted = dates[:, None] + _YEAR_LAGS
    rows = np.searchsorted(dates, wanted).clip(max=len(dates) - 1)
    return medians_of_rows(np.where(dates[rows] == wanted, departures[rows], np.nan))
