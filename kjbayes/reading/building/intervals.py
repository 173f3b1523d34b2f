"""Place stamped counts on the bins of a day. Times, lengths and edges are in seconds.

A grid's `phase` is the time of its first edge after midnight.
"""

import numpy as np
import pandas as pd

from kjbayes.core.data.days import select_days
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading import limits
from kjbayes.reading.building.interval_counts import IntervalCounts, concatenated
from kjbayes.reading.building.rows import BETWEEN_INTERVALS, OTHER_DAY, Context
from kjbayes.reading.building.stamps import RANGE, Stamp, are_ranges, find_stamp, stamps_by_file
from kjbayes.reading.report import plural, time_text
from kjbayes.reading.times.interval_lengths import DAY_OF_GAPS, interval_lengths, lengths_of_stamps
from kjbayes.reading.times.spacing import commonest, rounded_gaps, sorted_levels, spacing
from kjbayes.utils.units import Array


def place_on_bins(context: Context, cells: IntervalCounts) -> tuple[IntervalCounts, Array, Array]:
    """Cells stamped at their starts, the day's edges, and a mask of those that had marked ends."""
    rows_by_stamp = stamps_by_file(context, cells.seconds, cells.width, cells.lines)
    if len(rows_by_stamp) <= 1:
        stamp = next(iter(rows_by_stamp), None)
        return _place_alike(context, cells, stamp)

    parts = []
    masks = []
    for stamp, rows in rows_by_stamp.items():
        part, _, was_end_stamped = _place_alike(context, cells.take(rows), stamp)
        parts.append(part)
        masks.append(was_end_stamped)
    cells = concatenated(parts)
    edges = _edges_of_ranges(context, cells)
    context.report.facts |= {"interval_seconds": _even_step(edges), "stamp": "by file"}
    return cells, edges, np.concatenate(masks)


def _place_alike(
    context: Context, cells: IntervalCounts, stamp: Stamp | None
) -> tuple[IntervalCounts, Array, Array]:
    """As `place_on_bins`, for cells that are stamped alike. With no `stamp`, it is inferred."""
    if are_ranges(cells.width):
        edges = _edges_of_ranges(context, cells)
        _note_interval(context, edges, RANGE)
        return cells, edges, np.zeros(len(cells.seconds), bool)

    # Put the stamps on a grid whose step divides every length of interval.
    lengths = _lengths(context, cells)
    step = int(np.gcd.reduce(lengths))
    phase = commonest(cells.seconds % step)
    stamp = stamp or find_stamp(context, cells.seconds, lengths, context.layout.end_evidence)
    if stamp.marks == "last minute":
        cells.seconds = (cells.seconds // step + 1) * step
        phase = 0
    else:
        if phase < min(60, step // 10):
            phase = 0  # the logger only writes a little late
        cells = _snap_to_grid(context, cells, step, phase)

    # Give each cell its width, and stamp it at its start.
    marks_end = stamp.marks != "start"
    cells.width = np.full(len(cells.seconds), float(step))
    if len(lengths) > 1:
        levels, index = np.unique(cells.seconds, return_inverse=True)
        cells.width[:] = lengths_of_stamps(levels, lengths, ends=marks_end)[index]
    if marks_end:
        cells.seconds = cells.seconds - cells.width.astype(np.int64)

    # The bins are the shortest that every length divides.
    bin_width = int(np.lcm.reduce(lengths))
    if len(lengths) > 1:
        longest = lengths[-1]
        phase = commonest(cells.seconds[cells.width == longest] % longest)
        _check_common_bins(context, cells, phase, bin_width)
    edges = _even_edges(phase, bin_width)
    _note_interval(context, edges, stamp)
    return cells, edges, np.full(len(cells.seconds), stamp.marks == "end")


def _even_edges(phase: int, step: int) -> Array:
    return np.arange(phase, phase + DAY + 1, step)


def _even_step(edges: Array) -> int | None:
    """The width of the bins; None if they differ."""
    widths = np.unique(np.diff(edges))
    return int(widths[0]) if len(widths) == 1 else None


def _length_text(seconds: float) -> str:
    if seconds % 60 == 0:
        return plural(int(seconds // 60), "minute")
    return f"{seconds:g} seconds"


def _check_common_bins(context: Context, cells: IntervalCounts, phase: int, bin_width: int) -> None:
    """Check that intervals of several lengths can be added up into the bins, and note it."""
    lengths = " and ".join(map(_length_text, np.unique(cells.width)))
    crosses_edge = (cells.seconds - phase) % bin_width + cells.width > bin_width
    if crosses_edge.any() or bin_width > DAY / 2 or DAY % bin_width:
        raise ValueError(
            f"The intervals last {lengths}, and do not fit into common bins. "
            "Choose days of one kind with days= (--days)."
        )
    context.report.notes.append(f"intervals of {lengths} are added up into the longest")


def _note_interval(context: Context, edges: Array, stamp: Stamp) -> None:
    step = _even_step(edges)
    context.report.facts |= {"interval_seconds": step, "stamp": stamp.marks}
    length = _length_text(step) if step else "uneven"
    stamped = "" if stamp == RANGE else f", stamped at the {stamp.marks}"
    context.report.notes.append(f"interval: {length}{stamped} ({stamp.why})")


def _check_bins(bins: float) -> None:
    limits.check(bins, limits.BINS, "bins a day", "Add the counts up into longer intervals.")


def _edges_of_ranges(context: Context, cells: IntervalCounts) -> Array:
    """The day's edges, for cells whose widths are known. Any that is not becomes the median."""
    starts = cells.seconds % DAY
    cells.width = np.where(np.isnan(cells.width), np.nanmedian(cells.width), cells.width)
    step = commonest(cells.width)
    one_width = step and DAY % step == 0 and (cells.width == step).all()
    if one_width and np.ptp(starts % step) == 0:
        _check_bins(DAY / step)
        return _even_edges(starts[0] % step, step)

    # Uneven ranges are the bins themselves, if every day has the same ones.
    ends = (starts + cells.width.astype(np.int64)) % DAY
    edges = np.unique([starts, ends])
    edges = np.append(edges, edges[0] + DAY)
    _check_bins(len(edges) - 1)
    width_of_bin = np.diff(edges)[np.searchsorted(edges, starts)]
    is_split = width_of_bin != cells.width
    if not is_split.any():
        return edges

    if _any_overlap(cells):
        place = context.report.place(cells.lines[is_split][0])
        raise ValueError(
            f"The range of times on {place} overlaps another. Remove subtotals, or choose rows of "
            "one kind with where= (--where COLUMN=VALUE)."
        )

    # The length of the interval changed, so the shorter ones are added up.
    bin_width = int(np.lcm.reduce(np.unique(cells.width).astype(np.int64)))
    phase = int(starts[cells.width.argmax()] % cells.width.max())
    _check_common_bins(context, cells, phase, bin_width)
    return _even_edges(phase, bin_width)


def _any_overlap(cells: IntervalCounts) -> bool:
    """Whether a range overlaps a different one. One of no width counts as overlapping."""
    starts, widths = np.unique([cells.seconds, cells.width], axis=1)
    ends = starts + widths
    return bool((ends[:-1] > starts[1:]).any() or not widths.all())


def _lengths(context: Context, cells: IntervalCounts) -> list[int]:
    """The lengths of the intervals, ascending. Most counters have one."""
    levels = sorted_levels(cells.seconds)
    if context.options.days is not None:
        chosen = levels[_is_on_chosen_day(context, levels)]
        if len(chosen) > 1:
            levels = chosen

    step = spacing(levels).step
    if not 0 < step < DAY:
        raise ValueError(
            "The counts are all for one time of day, so there is no daily pattern to read. "
            "Name the date and time columns with time=[date, time] (--time DATE --time TIME)."
        )
    _check_bins(DAY / step)
    if DAY % step:
        raise ValueError(
            f"The rows are mostly {_length_text(step)} apart, which does not divide a day. "
            "If each row is one event, give count=False (--count none)."
        )

    shortest, *longer_gaps = interval_lengths(levels, step)
    longer = [gap for gap in longer_gaps if _is_longer_interval(context, cells, gap, shortest)]
    return [shortest, *longer]


def _is_on_chosen_day(context: Context, seconds: Array) -> Array:
    return select_days((seconds // DAY).astype("M8[D]"), context.options.days)


def _is_longer_interval(context: Context, cells: IntervalCounts, gap: int, shortest: int) -> bool:
    """Whether rows that are `gap` apart hold more than the others, or merely have rows missing."""
    levels, index = np.unique(cells.seconds, return_inverse=True)
    gaps = rounded_gaps(levels)
    # A stamp between two equal gaps has that length, whichever end it marks. Others get 0.
    inner_lengths = np.where(gaps[1:] == gaps[:-1], gaps[1:], 0)
    length = np.r_[0, inner_lengths, 0][index]

    # Compare them with the mean count of the shortest intervals at the same hour.
    hour = cells.seconds % DAY // 3600
    short_counts = pd.Series(np.where(length == shortest, cells.values, np.nan))
    usual = short_counts.groupby(hour).transform("mean").to_numpy()
    compared = (length == gap) & np.isfinite(usual) & np.isfinite(cells.values)
    # The ratio is 1 if rows are missing, and gap / shortest if not. This is their geometric mean.
    threshold = np.sqrt(gap / shortest)
    hold_more = cells.values[compared].sum() >= threshold * usual[compared].sum()
    if hold_more or gap % shortest:
        return True

    days, rows_per_day = np.unique(cells.seconds[length == gap] // DAY, return_counts=True)
    fill_a_day = rows_per_day.max() >= max(DAY / gap / 2, DAY_OF_GAPS)
    # Where rows are missing on many days, one more such day needs no warning.
    days_with_gaps = np.unique(levels[1:][gaps > shortest] // DAY)
    gaps_are_common = len(days_with_gaps) > DAY_OF_GAPS * len(days) / 4 + 2
    if fill_a_day and not gaps_are_common:
        date = np.datetime64(int(days[rows_per_day.argmax()]), "D")
        context.report.warnings.append(
            f"On {date} the rows are {_length_text(gap)} apart, but hold little more than those "
            f"{_length_text(shortest)} apart, so it is taken that rows are missing. If the "
            "interval changed, choose days of one kind with days= (--days)."
        )
    return False


def _snap_to_grid(context: Context, cells: IntervalCounts, step: int, phase: int) -> IntervalCounts:
    """Move stamps to the nearest edge. One far from it is dropped if a row is already there."""
    report = context.report
    nearest = (cells.seconds - phase + step // 2) // step * step + phase
    distance = abs(cells.seconds - nearest)
    far = distance > step / 10

    on_other_day = np.zeros_like(far)
    if context.options.days is not None:
        on_other_day = far & ~_is_on_chosen_day(context, cells.seconds)
    dropped = on_other_day.copy()
    dropped[far] |= pd.Index(nearest[far]).isin(nearest[~far])
    report.leave_out(OTHER_DAY, cells.lines[on_other_day])
    report.leave_out(BETWEEN_INTERVALS, cells.lines[dropped & ~on_other_day])

    moved_far = far & ~dropped
    if moved_far.any():
        first = moved_far.argmax()
        time = time_text(cells.seconds[first].astype("M8[s]"), context.layout.dated)
        report.warnings.append(
            f"Stamps off the grid of {_length_text(step)} were moved to its nearest edge: "
            f"{moved_far.sum():,}, the first {time} on {report.place(cells.lines[first])}."
        )
    elif distance[~dropped].any():
        report.notes.append(
            f"stamps were moved onto the grid, by up to {distance[~dropped].max()} s"
        )

    cells.seconds = nearest
    return cells.take(~dropped) if dropped.any() else cells
