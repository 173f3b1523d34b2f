"""Days of 23 and 25 hours."""

import numpy as np
import pandas as pd

from kjbayes.parsing.local_clock import in_zone
from kjbayes.reading.building.intervals import IntervalCounts, concatenated
from kjbayes.reading.building.rows import Context
from kjbayes.reading.sources.several import file_numbers, rows_by_file
from kjbayes.reading.times.spacing import seconds_of
from kjbayes.utils.units import Array


def settle_clock_changes(context: Context, cells: IntervalCounts, ended: Array) -> IntervalCounts:
    """Give each cell the local time and offset of its start. `ended` stamps have been moved."""
    zoned = context.options.timezone is not None or np.isfinite(cells.offset).any()
    if not (zoned and "files" in context.table.details):
        return _settled(context, cells, bool(ended.any()))
    by_file = rows_by_file(context.table.details, cells.lines).values()
    parts = [_settled(context, cells.take(rows), bool(ended[rows].any())) for rows in by_file]
    return _with_shared_offsets(context, concatenated(parts))


def _with_shared_offsets(context: Context, cells: IntervalCounts) -> IntervalCounts:
    """Give one offset to an interval that several files hold, so that it is seen to repeat.

    A file may write no offsets, or begin within the hour that the clock repeats.
    """
    frame = pd.DataFrame({"at": cells.seconds, "stream": cells.stream, "value": cells.values})
    frame["file"] = file_numbers(context.table.details, cells.lines)
    frame["rank"] = frame.groupby(["at", "stream", "value", "file"], dropna=False).cumcount()
    frame["offset"] = cells.offset
    same_count = frame.groupby(["at", "stream", "value", "rank"], dropna=False)
    offset = same_count["offset"].transform("first")
    same_time = frame.groupby("at")["offset"].transform("first")
    cells.offset = offset.fillna(same_time).to_numpy(copy=True)
    return cells


def _settled(context: Context, cells: IntervalCounts, ended: bool) -> IntervalCounts:
    back = cells.width.astype(np.int64)
    if np.isfinite(cells.offset).any():
        return _restamped(context, cells) if ended else cells
    if context.options.timezone is None or not context.layout.dated:
        return cells
    if ended:
        # The second stamp of 02:00 in autumn ends the first pass through the repeated hour.
        ends = [_offsets(context, cells.seconds + back, summer) for summer in (True, False)]
        again = (ends[0] > ends[1]) & cells.repeats()
        again &= _offsets(context, cells.seconds, False) > ends[1]
        cells.seconds = cells.seconds + 3600 * again
    summer, winter = (_offsets(context, cells.seconds, summer) for summer in (True, False))
    # Of two rows in the hour that repeats, the first belongs to summer time.
    twice = np.flatnonzero(np.isfinite(summer) & (summer != winter))
    second_pass = twice[cells.repeats(twice)]
    cells.offset = summer
    cells.offset[second_pass] = winter[second_pass]
    skipped = np.isnan(summer)
    if ended:
        # The interval that ends at 03:00 on the morning of the change began before 02:00.
        earlier = cells.seconds - 3600
        moved = skipped & np.isfinite(_offsets(context, cells.seconds + back, True))
        moved &= ~np.isin(earlier, cells.seconds)
        cells.seconds = np.where(moved, earlier, cells.seconds)
        skipped &= ~moved
    padding = skipped & (cells.values == 0)
    context.report.leave_out("zero in the hour that a clock change skips", cells.lines[padding])
    if (counted := skipped & (cells.values > 0)).any():
        context.report.warnings.append(
            f"There are counts in an hour that {context.options.timezone} skips "
            f"({context.report.place(cells.lines[counted][0])}). They are kept, but the "
            "counter's clock may not follow summer time."
        )
    return cells.take(~padding)


def _offsets(context: Context, seconds: Array, summer: bool) -> Array:
    """UTC offsets of local times, NaN for those that do not exist."""
    local = pd.DatetimeIndex(seconds.astype("M8[s]"))
    flags = np.full(len(local), summer)
    aware = local.tz_localize(context.options.timezone, ambiguous=flags, nonexistent="NaT")
    return np.array((local - aware.tz_convert(None)).total_seconds(), dtype=float)


def _restamped(context: Context, cells: IntervalCounts) -> IntervalCounts:
    """An interval that ends as the clocks change began under the earlier offset."""
    known = np.isfinite(cells.offset)
    written = cells.offset[known].astype(np.int64)
    starts = cells.seconds[known] - written
    if context.options.timezone is not None:
        offsets = seconds_of(in_zone(starts.astype("M8[s]"), context.options.timezone)) - starts
    else:
        # The row before ends where this one starts, and so carries the offset of that moment.
        order = np.argsort(starts)
        before = order[np.maximum(np.searchsorted(starts[order], starts) - 1, 0)]
        adjacent = starts - starts[before] == cells.width[known]
        offsets = np.where(adjacent, written[before], written)
    cells.seconds[known], cells.offset[known] = starts + offsets, offsets
    return cells
