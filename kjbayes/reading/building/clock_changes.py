"""Days of 23 and 25 hours: the hour that the clocks skip, and the hour that they repeat."""

import numpy as np
import pandas as pd

from kjbayes.parsing.local_clock import in_zone
from kjbayes.reading.building.interval_counts import IntervalCounts, concatenated
from kjbayes.reading.building.rows import Context
from kjbayes.reading.sources.several import file_numbers, rows_by_file
from kjbayes.reading.times.clocks import HOUR_SECONDS
from kjbayes.reading.times.spacing import seconds_of
from kjbayes.utils.units import Array


def resolve_clock_changes(
    context: Context, cells: IntervalCounts, was_end_stamped: Array
) -> IntervalCounts:
    """Give each cell the local time and offset of its start.

    The cells marked `was_end_stamped` have been moved back by their width on the local clock, which
    is wrong for those that end as the clocks change.
    """
    zoned = context.options.timezone is not None or np.isfinite(cells.offset).any()
    if not (zoned and "files" in context.table.details):
        return _resolve(context, cells, end_stamped=bool(was_end_stamped.any()))

    parts = []
    for rows in rows_by_file(context.table.details, cells.lines).values():
        end_stamped = bool(was_end_stamped[rows].any())
        parts.append(_resolve(context, cells.take(rows), end_stamped=end_stamped))
    return _with_shared_offsets(context, concatenated(parts))


def _with_shared_offsets(context: Context, cells: IntervalCounts) -> IntervalCounts:
    """Give one offset to an interval that several files hold, so that it is seen to repeat.

    A file may write no offsets, or begin within the hour that the clock repeats.
    """
    frame = pd.DataFrame({"start": cells.seconds, "stream": cells.stream, "count": cells.values})
    frame["file"] = file_numbers(context.table.details, cells.lines)
    frame["pass"] = frame.groupby(["start", "stream", "count", "file"], dropna=False).cumcount()
    frame["offset"] = cells.offset

    with_same_count = frame.groupby(["start", "stream", "count", "pass"], dropna=False)
    by_count = with_same_count["offset"].transform("first")
    by_time = frame.groupby("start")["offset"].transform("first")
    cells.offset = by_count.fillna(by_time).to_numpy(copy=True)
    return cells


def _resolve(context: Context, cells: IntervalCounts, *, end_stamped: bool) -> IntervalCounts:
    """The cells of one file, by its written offsets or else by the stated zone."""
    if np.isfinite(cells.offset).any():
        return _with_offsets_of_starts(context, cells) if end_stamped else cells
    if context.options.timezone is None or not context.layout.dated:
        return cells

    if end_stamped:
        _move_into_repeated_hour(context, cells)
    summer = _offsets(context, cells.seconds, summer=True)
    winter = _offsets(context, cells.seconds, summer=False)
    # Of two rows in the hour that repeats, the first belongs to summer time.
    in_repeated_hour = np.flatnonzero(np.isfinite(summer) & (summer != winter))
    second_pass = in_repeated_hour[cells.repeats(in_repeated_hour)]
    cells.offset = summer
    cells.offset[second_pass] = winter[second_pass]

    in_skipped_hour = np.isnan(summer)
    if end_stamped:
        in_skipped_hour &= ~_move_before_skipped_hour(context, cells, in_skipped_hour)
    return _without_padding(context, cells, in_skipped_hour)


def _move_into_repeated_hour(context: Context, cells: IntervalCounts) -> None:
    """The second stamp of 02:00 in autumn ends the first pass through the repeated hour."""
    ends = cells.seconds + cells.width.astype(np.int64)
    summer_at_end = _offsets(context, ends, summer=True)
    winter_at_end = _offsets(context, ends, summer=False)
    ends_in_repeated_hour = summer_at_end > winter_at_end
    starts_before_it = _offsets(context, cells.seconds, summer=False) > winter_at_end
    moved = ends_in_repeated_hour & starts_before_it & cells.repeats()
    cells.seconds = cells.seconds + HOUR_SECONDS * moved


def _move_before_skipped_hour(
    context: Context, cells: IntervalCounts, in_skipped_hour: Array
) -> Array:
    """The interval that ends at 03:00 in spring began before 02:00. Marks the cells moved."""
    ends = cells.seconds + cells.width.astype(np.int64)
    end_exists = np.isfinite(_offsets(context, ends, summer=True))
    an_hour_earlier = cells.seconds - HOUR_SECONDS
    is_vacant = ~np.isin(an_hour_earlier, cells.seconds)
    moved: Array = in_skipped_hour & end_exists & is_vacant
    cells.seconds = np.where(moved, an_hour_earlier, cells.seconds)
    return moved


def _without_padding(
    context: Context, cells: IntervalCounts, in_skipped_hour: Array
) -> IntervalCounts:
    """Zeros in the hour that never was only fill the table. Other counts there get a warning."""
    is_padding = in_skipped_hour & (cells.values == 0)
    context.report.leave_out("zero in the hour that a clock change skips", cells.lines[is_padding])

    has_count = in_skipped_hour & (cells.values > 0)
    if has_count.any():
        place = context.report.place(cells.lines[has_count][0])
        context.report.warnings.append(
            f"There are counts in an hour that {context.options.timezone} skips ({place}). "
            "They are kept, but the counter's clock may not follow summer time."
        )
    return cells.take(~is_padding)


def _offsets(context: Context, seconds: Array, *, summer: bool) -> Array:
    """UTC offsets of local times, NaN for those that do not exist.

    `summer` says which pass is meant by a time in the repeated hour.
    """
    local = pd.DatetimeIndex(seconds.astype("M8[s]"))
    is_summer = np.full(len(local), summer)
    zoned = local.tz_localize(context.options.timezone, ambiguous=is_summer, nonexistent="NaT")
    utc = zoned.tz_convert(None)
    return np.array((local - utc).total_seconds(), dtype=float)


def _with_offsets_of_starts(context: Context, cells: IntervalCounts) -> IntervalCounts:
    """An interval that ends as the clocks change began under the earlier offset."""
    known = np.isfinite(cells.offset)
    written = cells.offset[known].astype(np.int64)
    utc_starts = cells.seconds[known] - written
    if context.options.timezone is not None:
        local_starts = in_zone(utc_starts.astype("M8[s]"), context.options.timezone)
        offsets = seconds_of(local_starts) - utc_starts
    else:
        # The row before ends where this one starts, and so carries the offset of that moment.
        order = np.argsort(utc_starts)
        rank = np.searchsorted(utc_starts[order], utc_starts)
        before = order[np.maximum(rank - 1, 0)]
        adjacent = utc_starts - utc_starts[before] == cells.width[known]
        offsets = np.where(adjacent, written[before], written)

    cells.seconds[known] = utc_starts + offsets
    cells.offset[known] = offsets
    return cells
