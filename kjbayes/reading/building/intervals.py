"""Place stamped counts on the bins of a day."""

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np
import pandas as pd

from kjbayes.core.data.days import select_days
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading import limits
from kjbayes.reading.building.rows import OTHER_DAY, Context
from kjbayes.reading.building.stamps import RANGE, Stamp, are_ranges, find_stamp, stamps_by_file
from kjbayes.reading.report import plural, time_text
from kjbayes.reading.times.interval_lengths import DAY_OF_GAPS, interval_lengths, lengths_of_stamps
from kjbayes.reading.times.spacing import (
    commonest,
    rounded_gaps,
    sorted_levels,
    spacing,
)
from kjbayes.utils.units import Array


@dataclass
class IntervalCounts:
    """Counts with their times, in whole seconds from 1970 on the local clock."""

    seconds: Array
    offset: Array  # from UTC, which tells the two passes of a repeated hour apart; else NaN
    width: Array  # of a written range; else NaN until the interval is known
    values: Array
    lines: Array
    stream: Array  # which of several chosen values, such as directions, the count is for

    def repeats(self, rows: Array | slice = slice(None)) -> Array:
        """Mask, among `rows`, of the cells whose time an earlier cell of their stream has."""
        keys = pd.DataFrame({"at": self.seconds[rows], "stream": self.stream[rows]})
        return keys.duplicated().to_numpy()

    def take(self, rows: Array) -> "IntervalCounts":
        return IntervalCounts(*(getattr(self, part.name)[rows] for part in fields(self)))


def length_text(seconds: float) -> str:
    return plural(int(seconds // 60), "minute") if seconds % 60 == 0 else f"{seconds:g} seconds"


def concatenated(parts: Sequence[IntervalCounts]) -> IntervalCounts:
    names = [column.name for column in fields(IntervalCounts)]
    columns = (np.concatenate([getattr(part, name) for part in parts]) for name in names)
    return IntervalCounts(*columns)


def place_on_bins(context: Context, cells: IntervalCounts) -> tuple[IntervalCounts, Array, Array]:
    """Cells stamped at their starts, the day's edges, and a mask of those that had marked ends."""
    groups = stamps_by_file(context, cells.seconds, cells.width, cells.lines)
    if len(groups) <= 1:
        return _placed(context, cells, next(iter(groups), None))
    parts = []
    ended = []
    for stamp, rows in groups.items():
        part, _, part_ended = _placed(context, cells.take(rows), stamp)
        parts.append(part)
        ended.append(part_ended)
    cells = concatenated(parts)
    edges = _range_edges(context, cells)
    context.report.facts |= {"interval_seconds": _even_step(edges), "stamp": "by file"}
    return cells, edges, np.concatenate(ended)


def _placed(
    context: Context, cells: IntervalCounts, stamp: Stamp | None
) -> tuple[IntervalCounts, Array, Array]:
    """As `place_on_bins`, for cells that are stamped alike. None leaves it to them to show how."""
    if are_ranges(cells.width):
        edges = _range_edges(context, cells)
        _note(context, edges, RANGE)
        return cells, edges, np.zeros(len(cells.seconds), bool)
    lengths = _lengths(context, cells)
    step = int(np.gcd.reduce(lengths))
    longest = int(np.lcm.reduce(lengths))
    phase = commonest(cells.seconds % step)
    stamp = stamp or find_stamp(context, cells.seconds, lengths, context.layout.end_evidence)
    if stamp.marks == "last minute":
        cells.seconds = (cells.seconds // step + 1) * step
        phase = 0
    else:
        phase = 0 if phase < min(60, step // 10) else phase
        cells = _snapped(context, cells, step, phase)
    cells.width = np.full(len(cells.seconds), float(step))
    if len(lengths) > 1:
        levels, index = np.unique(cells.seconds, return_inverse=True)
        cells.width[:] = lengths_of_stamps(levels, lengths, ends=stamp.marks != "start")[index]
    if stamp.marks != "start":
        cells.seconds = cells.seconds - cells.width.astype(np.int64)
    if len(lengths) > 1:
        phase = commonest(cells.seconds[cells.width == lengths[-1]] % lengths[-1])
        _join_lengths(context, cells, phase, longest)
    edges = np.arange(phase, phase + DAY + 1, longest)
    _note(context, edges, stamp)
    return cells, edges, np.full(len(cells.seconds), stamp.marks == "end")


def _join_lengths(context: Context, cells: IntervalCounts, phase: int, longest: int) -> None:
    """Check that intervals of several lengths can be added up into bins of the `longest`."""
    lengths = np.unique(cells.width)
    told = " and ".join(map(length_text, lengths))
    across = (cells.seconds - phase) % longest + cells.width > longest
    if across.any() or longest > DAY / 2 or DAY % longest:
        raise ValueError(
            f"The intervals last {told}, and do not fit into common bins. "
            "Choose days of one kind with days= (--days)."
        )
    context.report.notes.append(f"intervals of {told} are added up into the longest")


def _even_step(edges: Array) -> int | None:
    widths = np.unique(np.diff(edges))
    return int(widths[0]) if len(widths) == 1 else None


def _note(context: Context, edges: Array, stamp: Stamp) -> None:
    step = _even_step(edges)
    context.report.facts |= {"interval_seconds": step, "stamp": stamp.marks}
    where = "" if stamp == RANGE else f", stamped at the {stamp.marks}"
    context.report.notes.append(
        f"interval: {length_text(step) if step else 'uneven'}{where} ({stamp.why})"
    )


def _check_bins(bins: float) -> None:
    limits.check(bins, limits.BINS, "bins a day", "Add the counts up into longer intervals.")


def _range_edges(context: Context, cells: IntervalCounts) -> Array:
    starts = cells.seconds % DAY
    cells.width = np.where(np.isnan(cells.width), np.nanmedian(cells.width), cells.width)
    step = commonest(cells.width)
    if step and DAY % step == 0 and (cells.width == step).all() and np.ptp(starts % step) == 0:
        _check_bins(DAY / step)
        return np.arange(starts[0] % step, starts[0] % step + DAY + 1, step)
    edges = np.unique([starts, (starts + cells.width.astype(np.int64)) % DAY])
    edges = np.append(edges, edges[0] + DAY)
    _check_bins(len(edges) - 1)
    if (split := np.diff(edges)[np.searchsorted(edges, starts)] != cells.width).any():
        if not _overlap(cells):
            longest = int(np.lcm.reduce(np.unique(cells.width).astype(np.int64)))
            phase = int(starts[cells.width.argmax()] % cells.width.max())
            _join_lengths(context, cells, phase, longest)
            return np.arange(phase, phase + DAY + 1, longest)
        raise ValueError(
            f"The range of times on {context.report.place(cells.lines[split][0])} overlaps "
            "another. Remove subtotals, or choose rows of one kind with where= "
            "(--where COLUMN=VALUE)."
        )
    return edges


def _overlap(cells: IntervalCounts) -> bool:
    starts, widths = np.unique([cells.seconds, cells.width], axis=1)
    return bool((starts[:-1] + widths[:-1] > starts[1:]).any() or not widths.all())


def _lengths(context: Context, cells: IntervalCounts) -> list[int]:
    """The lengths of the intervals in seconds, ascending. Most counters have one."""
    levels = sorted_levels(cells.seconds)
    if context.options.days is not None:
        chosen = levels[select_days((levels // DAY).astype("M8[D]"), context.options.days)]
        levels = chosen if len(chosen) > 1 else levels
    step = spacing(levels).step
    if not 0 < step < DAY:
        raise ValueError(
            "The counts are all for one time of day, so there is no daily pattern to read. "
            "Name the date and time columns with time=[date, time] (--time DATE --time TIME)."
        )
    _check_bins(DAY / step)
    if DAY % step:
        raise ValueError(
            f"The rows are mostly {length_text(step)} apart, which does not divide a day. "
            "If each row is one event, give count=False (--count none)."
        )
    shortest, *longer = interval_lengths(levels, step)
    return [shortest, *(gap for gap in longer if _counts_longer(context, cells, gap, shortest))]


def _counts_longer(context: Context, cells: IntervalCounts, gap: int, shortest: int) -> bool:
    """Whether rows that are `gap` apart hold more than the others, or merely have rows missing."""
    levels, index = np.unique(cells.seconds, return_inverse=True)
    gaps = rounded_gaps(levels)
    # A stamp between two equal gaps has that length, whichever end it marks.
    between = np.r_[0, np.where(gaps[1:] == gaps[:-1], gaps[1:], 0), 0][index]
    hours = cells.seconds % DAY // 3600
    short = pd.Series(np.where(between == shortest, cells.values, np.nan)).groupby(hours)
    usual = short.transform("mean").to_numpy()
    compared = (between == gap) & np.isfinite(usual) & np.isfinite(cells.values)
    scaled = cells.values[compared].sum() >= np.sqrt(gap / shortest) * usual[compared].sum()
    if scaled or gap % shortest:
        return True
    days, rows = np.unique(cells.seconds[between == gap] // DAY, return_counts=True)
    # Where rows are missing on many days, one more such day is no surprise.
    gappy = len(np.unique(levels[1:][gaps > shortest] // DAY)) > DAY_OF_GAPS * len(days) / 4 + 2
    if rows.max() >= max(DAY / gap / 2, DAY_OF_GAPS) and not gappy:
        context.report.warnings.append(
            f"On {np.datetime64(int(days[rows.argmax()]), 'D')} the rows are {length_text(gap)} "
            f"apart, but hold little more than those {length_text(shortest)} apart, so it is taken "
            "that rows are missing. If the interval changed, choose days of one kind with days= "
            "(--days)."
        )
    return False


def _snapped(context: Context, cells: IntervalCounts, step: int, phase: int) -> IntervalCounts:
    """Move drifting stamps to the nearest edge, unless a row is already there."""
    nearest = (cells.seconds - phase + step // 2) // step * step + phase
    drift = abs(cells.seconds - nearest)
    far = drift > step / 10
    unwanted = np.zeros_like(far)
    if context.options.days is not None:
        unwanted = far & ~select_days((cells.seconds // DAY).astype("M8[D]"), context.options.days)
    extra = unwanted.copy()
    extra[far] |= pd.Index(nearest[far]).isin(nearest[~far])
    context.report.leave_out(OTHER_DAY, cells.lines[unwanted])
    context.report.leave_out("between two intervals", cells.lines[extra & ~unwanted])
    if (moved := far & ~extra).any():
        first = time_text(cells.seconds[moved][0].astype("M8[s]"), context.layout.dated)
        context.report.warnings.append(
            f"Stamps off the grid of {length_text(step)} were moved to its nearest edge: "
            f"{moved.sum():,}, the first {first} on {context.report.place(cells.lines[moved][0])}."
        )
    elif drift[~extra].any():
        context.report.notes.append(
            f"stamps were moved onto the grid, by up to {drift[~extra].max()} s"
        )
    cells.seconds = nearest
    return cells.take(~extra) if extra.any() else cells
