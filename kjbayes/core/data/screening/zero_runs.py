"""The screen's rule for zeros: runs that are more likely a dead counter than a quiet place.

A run is judged by what the nearest days of its weekday counted in the same hours. So a quiet night,
a place that shuts on Sundays and one that sees a vehicle a week all keep their zeros.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from kjbayes.core.data.checks.survey_hours import OUTAGE_HOURS, OUTAGE_MISSED
from kjbayes.utils.units import Array, from_radians

if TYPE_CHECKING:
    from kjbayes.core.data.counts import Counts

# Days that a run is compared with, and the fewest of its own weekday that will do.
_NEIGHBOURS, _FEWEST_OF_A_WEEKDAY = 8, 3
# Longer than a weekend with its nights. Such zeros say nothing of what is usual.
_DEAD_DAYS = 4
# A run of so many days may be a closed season.
_SEASON_DAYS = 14
# It is one if the weeks beside it have faded to this share of the usual day, or if other years are
# silent on this share of the same dates.
_FADED, _RECURRING = 0.2, 0.8
# Added to both sides of a ratio of counts, so that a few of them say little.
_FEW_COUNTS = 10
# A day with less than this share of its usual counts is more likely faulty than quiet.
_QUIETEST_DAY = 0.25


class Runs(NamedTuple):
    """The cells that lie in runs, by their flat place in the table, and the run of each."""

    cells: Array
    run: Array

    def total(self, table: Array) -> Array:
        return np.bincount(self.run, table.ravel()[self.cells])

    def where(self, chosen: Array) -> Runs:
        kept = chosen[self.run]
        return Runs(self.cells[kept], (np.cumsum(chosen) - 1)[self.run[kept]])

    def ends(self) -> Array:
        """The first and the last cell of each run, shape (runs, 2)."""
        first = np.flatnonzero(np.diff(self.run, prepend=-1))
        last = np.flatnonzero(np.diff(self.run, append=-1))
        return np.column_stack([self.cells[first], self.cells[last]])

    def mask(self, shape: tuple[int, ...]) -> Array:
        marked = np.zeros(shape, bool)
        marked.flat[self.cells] = True
        return marked


def runs_of(marked: Array, seen: Array) -> Runs:
    """Runs of marked cells, from row to row. Cells that were not seen do not break a run."""
    cells = np.flatnonzero(seen)
    inside = marked.ravel()[cells]
    starts = inside & np.diff(inside, prepend=False)
    return Runs(cells[inside], np.cumsum(starts[inside]) - 1)


def dead_cells(data: Counts) -> Array:
    """Mask, shaped like the counts, of the zeros that are likely outages."""
    found = np.zeros(data.counts.shape, bool)
    if len(data.counts) == 1 or not (data.counts == 0).any():
        return found
    order = rows_by_date(data)
    counts = np.nan_to_num(data.counts[order])
    hours = data.exposure[order] * from_radians(np.diff(data.edges), "hours")
    dates = None if data.dates is None else data.dates[order]
    # Bins of directions do not follow each other in time, so only whole days of them are silent.
    clock = data.unit == "hours"
    # Each outage that is found makes the days that are left a better guide to the next.
    while (more := _outages(counts, np.where(found[order], 0, hours), dates, clock)).any():
        found[order] |= more
    return found


def rows_by_date(data: Counts) -> Array:
    """The rows in order of date, or as they stand if they have none."""
    if data.dates is None:
        return np.arange(len(data.counts))
    return np.argsort(data.dates, kind="stable")


def _outages(counts: Array, hours: Array, dates: Array | None, clock: bool) -> Array:
    silent = counts == 0 if clock else np.broadcast_to(~counts.any(axis=1)[:, None], counts.shape)
    runs = runs_of(silent, hours > 0)
    runs = runs.where(runs.total(hours) >= OUTAGE_HOURS - 1e-6)
    if len(runs.cells) and counts.any():
        runs = runs.where(_missed(runs, counts, hours, dates) >= OUTAGE_MISSED)
        ends = runs.ends() // counts.shape[1]
        closed = [_is_closed_season(first, last, counts, hours, dates) for first, last in ends]
        return runs.where(~np.array(closed, bool)).mask(counts.shape)
    return np.zeros(counts.shape, bool)


def _missed(runs: Runs, counts: Array, hours: Array, dates: Array | None) -> Array:
    """What each run would have counted, by the lower quartile of the days like its own."""
    lengths = runs.total(hours)
    # Where counts are sparse, long silences are themselves what is usual.
    telling = lengths * counts.sum() / hours.sum() >= OUTAGE_MISSED
    guide_hours, live_hours = (
        np.where(runs.where(telling & (lengths >= 24 * days)).mask(counts.shape), 0, hours)
        for days in (_DEAD_DAYS, 1)
    )
    counting = (hours > 0) & ~runs.mask(counts.shape)
    # A piece is the part of a run that lies in one day.
    rows = runs.cells // counts.shape[1]
    starts = np.diff(rows + runs.run, prepend=-1) > 0
    pieces, day = Runs(runs.cells, np.cumsum(starts) - 1), rows[starts]

    def piece_and_rest(table: Array) -> Array:
        return np.array([pieces.total(table), (table * counting).sum(axis=1)[day]])

    own_hours, guides = piece_and_rest(hours), []
    for others in _neighbours(guide_hours.any(axis=1), live_hours.any(axis=1), dates).T:
        watched = piece_and_rest(guide_hours[others])
        unlike = (others[day] < 0) | (watched < own_hours / 2) | (watched == 0)
        scaled = piece_and_rest(counts[others]) * own_hours / np.where(unlike, 1, watched)
        guides.append(np.where(unlike, np.nan, scaled))
    # Not the median, which would take a change of opening hours for an outage.
    quartile = (np.isfinite(guides).sum(axis=0, keepdims=True) + 1) // 4
    usual, usual_rest = np.nan_to_num(np.take_along_axis(np.sort(guides, axis=0), quartile, 0)[0])
    # On a holiday or in a storm the rest of the day is quiet too.
    level = (counts.sum(axis=1)[day] + _FEW_COUNTS) / (usual_rest + _FEW_COUNTS)
    return np.bincount(runs.run[starts], usual * level.clip(_QUIETEST_DAY, 1))


def _neighbours(watched: Array, live: Array, dates: Array | None) -> Array:
    """For each day, the rows of the nearest days like it; -1 where there are too few.

    They are `watched` days of its weekday, on which the place may be shut, or else any `live` days.
    """
    rows = np.arange(len(watched))
    found = _nearest(rows, rows[live])
    if dates is not None:
        weekdays = dates.astype(np.int64) % 7
        for weekday in range(7):
            own = rows[weekdays == weekday]
            alike = _nearest(own, own[watched[own]])
            enough = (alike >= 0).sum(axis=1) >= _FEWEST_OF_A_WEEKDAY
            found[own[enough]] = alike[enough]
    return found


def _nearest(rows: Array, among: Array) -> Array:
    """As many before each row as after it, where the ends of the record allow."""
    size = _NEIGHBOURS + 1
    start = (np.searchsorted(among, rows) - size // 2).clip(0, max(len(among) - size, 0))
    nearest = np.append(among, np.full(size, -1))[start[:, None] + np.arange(size)]
    return np.where(nearest == rows[:, None], -1, nearest)


def _is_closed_season(
    first: int, last: int, counts: Array, hours: Array, dates: Array | None
) -> bool:
    """Whether use fades out towards the silent rows, or other years are silent then too."""
    if last - first < _SEASON_DAYS:
        return False
    totals = counts.sum(axis=1)
    weeks = [totals[max(first - 7, 0) : first], totals[last + 1 : last + 8]]
    if all(week.mean() < _FADED * totals[totals > 0].mean() for week in weeks if len(week)):
        return True
    if dates is None:
        return False
    day_of_year, rows = dates - dates.astype("M8[Y]"), np.arange(len(dates))
    again = np.isin(day_of_year, day_of_year[first : last + 1]) & hours.any(axis=1)
    again &= (rows < first) | (rows > last)
    return bool(again.sum() >= _SEASON_DAYS and (totals[again] == 0).mean() >= _RECURRING)
