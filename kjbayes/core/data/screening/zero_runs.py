"""The screen's rule for zeros: runs that are more likely a dead counter than a quiet place.

A run is judged by what the nearest days of its weekday counted in the same hours. So a quiet night,
a place that closes on Sundays and one that sees a vehicle a week all keep their zeros.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from kjbayes.core.data.checks.survey_hours import OUTAGE_HOURS, OUTAGE_MISSED
from kjbayes.core.data.screening.counter import CounterData
from kjbayes.utils.units import Array, from_radians

# Days that a run is compared with, and the fewest of the same weekday that will do.
_NEIGHBOURS = 8
_FEWEST_OF_A_WEEKDAY = 3
# Longer than a weekend with its nights. Such zeros say nothing of what is usual.
_DEAD_DAYS = 4
# A run of so many days may be a closed season.
_SEASON_DAYS = 14
# It is one if the weeks beside it have faded to this share of the usual day, or if other years are
# silent on this share of the same dates.
_FADED = 0.2
_RECURRING = 0.8
# Added to both sides of a ratio of counts, so that a few of them say little.
_FEW_COUNTS = 10
# A day with less than this share of its usual counts is more likely faulty than quiet.
_QUIETEST_DAY = 0.25


class Runs(NamedTuple):
    """The cells that lie in runs, by their flat place in the table, and the run of each."""

    cells: Array
    run: Array

    def total(self, table: Array) -> Array:
        """The sum of `table` over each run."""
        return np.bincount(self.run, table.ravel()[self.cells])

    def where(self, chosen: Array) -> Runs:
        """The runs that a mask chooses, numbered anew."""
        kept = chosen[self.run]
        new_numbers = np.cumsum(chosen) - 1
        return Runs(self.cells[kept], new_numbers[self.run[kept]])

    def ends(self) -> Array:
        """The first and the last cell of each run, shape (runs, 2)."""
        first = np.flatnonzero(np.diff(self.run, prepend=-1))
        last = np.flatnonzero(np.diff(self.run, append=-1))
        return np.column_stack([self.cells[first], self.cells[last]])

    def mask(self, shape: tuple[int, ...]) -> Array:
        marked = np.zeros(shape, bool)
        marked.flat[self.cells] = True
        return marked


def runs_of(marked: Array, observed: Array) -> Runs:
    """Runs of marked cells, from row to row. Cells that were not observed break no run."""
    cells = np.flatnonzero(observed)
    inside = marked.ravel()[cells]
    starts = inside & np.diff(inside, prepend=False)
    return Runs(cells[inside], np.cumsum(starts[inside]) - 1)


def dead_cells(data: CounterData) -> Array:
    """Mask, shaped like the counts, of the zeros that are likely outages."""
    found = np.zeros(data.counts.shape, bool)
    if len(data.counts) == 1 or not (data.counts == 0).any():
        return found

    order = rows_by_date(data)
    counts = np.nan_to_num(data.counts[order])
    hours = data.exposure[order] * from_radians(np.diff(data.edges), "hours")
    dates = None if data.dates is None else data.dates[order]
    if data.unit == "hours":
        is_silent = counts == 0
    else:
        # Bins of directions do not follow each other in time, so only whole days are silent.
        is_silent = np.broadcast_to(~counts.any(axis=1)[:, None], counts.shape)

    # Each outage that is found makes the days that are left a better guide to the next.
    while True:
        remaining_hours = np.where(found[order], 0, hours)
        more = _outages(is_silent, counts, remaining_hours, dates)
        if not more.any():
            return found
        found[order] |= more


def rows_by_date(data: CounterData) -> Array:
    """The rows in order of date, or as they stand if they have none."""
    if data.dates is None:
        return np.arange(len(data.counts))
    return np.argsort(data.dates, kind="stable")


def _outages(is_silent: Array, counts: Array, hours: Array, dates: Array | None) -> Array:
    """One pass of the rule. `hours` says for how long each cell was observed."""
    runs = runs_of(is_silent, hours > 0)
    runs = runs.where(runs.total(hours) >= OUTAGE_HOURS - 1e-6)
    if not (len(runs.cells) and counts.any()):
        return np.zeros(counts.shape, bool)

    runs = runs.where(_missed(runs, counts, hours, dates) >= OUTAGE_MISSED)
    end_rows = runs.ends() // counts.shape[1]
    is_closed = [_is_closed_season(first, last, counts, hours, dates) for first, last in end_rows]
    return runs.where(~np.array(is_closed, bool)).mask(counts.shape)


def _missed(runs: Runs, counts: Array, hours: Array, dates: Array | None) -> Array:
    """What each run would have counted, by the lower quartile of the days like it."""
    reference_hours = _without_long_runs(runs, counts, hours, _DEAD_DAYS)
    live_hours = _without_long_runs(runs, counts, hours, 1)
    neighbours = _neighbours(reference_hours.any(axis=1), live_hours.any(axis=1), dates)

    # A piece is the part of a run that lies in one day.
    rows = runs.cells // counts.shape[1]
    starts_piece = np.diff(rows + runs.run, prepend=-1) > 0
    pieces = Runs(runs.cells, np.cumsum(starts_piece) - 1)
    day_of_piece = rows[starts_piece]
    is_counting = (hours > 0) & ~runs.mask(counts.shape)

    def in_piece_and_rest(table: Array) -> Array:
        """The sums over each piece, and over the rest of its day. Shape (2, pieces)."""
        rest_of_day = (table * is_counting).sum(axis=1)
        return np.array([pieces.total(table), rest_of_day[day_of_piece]])

    # Each neighbour's counts in the same cells, scaled to the same hours of observation.
    observed = in_piece_and_rest(hours)
    estimates = []
    for neighbour in neighbours.T:
        observed_there = in_piece_and_rest(reference_hours[neighbour])
        counted_there = in_piece_and_rest(counts[neighbour])
        is_absent = neighbour[day_of_piece] < 0
        is_unusable = is_absent | (observed_there < observed / 2) | (observed_there == 0)
        scaled = counted_there * observed / np.where(is_unusable, 1, observed_there)
        estimates.append(np.where(is_unusable, np.nan, scaled))
    # Not the median, which would take a change of opening hours for an outage.
    usual, usual_rest = _lower_quartile(np.array(estimates))

    # On a holiday or in a storm the rest of the day is quiet too.
    day_totals = counts.sum(axis=1)[day_of_piece]
    busyness = (day_totals + _FEW_COUNTS) / (usual_rest + _FEW_COUNTS)
    missed_by_piece = usual * busyness.clip(_QUIETEST_DAY, 1)
    return np.bincount(runs.run[starts_piece], missed_by_piece)


def _without_long_runs(runs: Runs, counts: Array, hours: Array, days: int) -> Array:
    """`hours`, with 0 in the runs of so many `days` or more."""
    lengths = runs.total(hours)
    # Where counts are sparse, long silences are themselves what is usual.
    expected = lengths * counts.sum() / hours.sum()
    long_runs = runs.where((expected >= OUTAGE_MISSED) & (lengths >= 24 * days))
    return np.where(long_runs.mask(counts.shape), 0, hours)


def _lower_quartile(values: Array) -> Array:
    """Along the first axis, NaN aside; 0 where all are NaN."""
    rank = (np.isfinite(values).sum(axis=0, keepdims=True) + 1) // 4
    quartile = np.take_along_axis(np.sort(values, axis=0), rank, 0)[0]
    return np.asarray(np.nan_to_num(quartile))


def _neighbours(observed: Array, live: Array, dates: Array | None) -> Array:
    """For each day, the rows of the nearest days like it; -1 where there are too few.

    They are `observed` days of its weekday, on which the place may be closed, or else any `live`
    days. Both are masks of the days.
    """
    rows = np.arange(len(observed))
    neighbours = _nearest(rows, rows[live])
    if dates is None:
        return neighbours

    weekdays = dates.astype(np.int64) % 7
    for weekday in range(7):
        on_weekday = rows[weekdays == weekday]
        alike = _nearest(on_weekday, on_weekday[observed[on_weekday]])
        has_enough = (alike >= 0).sum(axis=1) >= _FEWEST_OF_A_WEEKDAY
        neighbours[on_weekday[has_enough]] = alike[has_enough]
    return neighbours


def _nearest(rows: Array, among: Array) -> Array:
    """As many before each row as after it, where the ends of the record allow."""
    size = _NEIGHBOURS + 1
    last_start = max(len(among) - size, 0)
    starts = (np.searchsorted(among, rows) - size // 2).clip(0, last_start)
    padded = np.append(among, np.full(size, -1))
    nearest = padded[starts[:, None] + np.arange(size)]
    return np.where(nearest == rows[:, None], -1, nearest)


def _is_closed_season(
    first: int, last: int, counts: Array, hours: Array, dates: Array | None
) -> bool:
    """Whether use fades out towards the silent rows, or other years are silent then too."""
    if last - first < _SEASON_DAYS:
        return False

    totals = counts.sum(axis=1)
    week_before = totals[max(first - 7, 0) : first]
    week_after = totals[last + 1 : last + 8]
    faded_total = _FADED * totals[totals > 0].mean()
    if all(week.mean() < faded_total for week in (week_before, week_after) if len(week)):
        return True
    if dates is None:
        return False

    day_of_year = dates - dates.astype("M8[Y]")
    in_other_years = np.isin(day_of_year, day_of_year[first : last + 1]) & hours.any(axis=1)
    in_other_years[first : last + 1] = False
    other_totals = totals[in_other_years]
    return bool(len(other_totals) >= _SEASON_DAYS and (other_totals == 0).mean() >= _RECURRING)
