"""Intervals that appear more than once: as exact repeats, as conflicts, or once for each stream."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kjbayes.parsing.arrow_text import distinct
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.building.interval_counts import IntervalCounts
from kjbayes.reading.building.rows import LACKS_A_COUNT, Context
from kjbayes.reading.cells import as_text
from kjbayes.reading.layout.totals import is_sum
from kjbayes.reading.report import listing, plural, time_text
from kjbayes.utils.units import Array

# Two overlapping exports of one counter may conflict in this share of the intervals.
_OVERLAP_SHARE = 0.1
# Fewer intervals than this may add up by chance.
_FEWEST_SUMS = 6


def without_repeats(context: Context, cells: IntervalCounts) -> IntervalCounts:
    """Drop exact repeats. Conflicting ones stay, each adding to the interval's exposure."""
    report = context.report
    report.facts |= {"repeats": 0, "conflicts": []}
    frame = pd.DataFrame(
        {
            "start": cells.seconds,
            "offset": cells.offset,
            "stream": cells.stream,
            "count": cells.values,
        }
    )
    if not frame["start"].duplicated().any():
        return cells

    is_repeat = frame.duplicated().to_numpy()
    frame = frame.assign(line=cells.lines)[~is_repeat]
    conflicts = frame[frame.duplicated(["start", "offset", "stream"], keep=False)]
    _refuse_several_counters(context, cells, conflicts["start"].nunique(), frame["start"].nunique())

    if is_repeat.any():
        repeats = int(is_repeat.sum())
        report.leave_out("repeats an interval with the same count", cells.lines[is_repeat])
        report.facts["repeats"] = repeats
        report.notes.append(
            f"repeats: {plural(repeats, 'repeated count')} taken once; "
            f"a plain sum would be {cells.values[is_repeat].sum():,.10g} higher"
        )
    if len(conflicts):
        _report_conflicts(context, conflicts)
    return cells.take(~is_repeat)


def _report_conflicts(context: Context, conflicts: pd.DataFrame) -> None:
    records = []
    for seconds, rows in conflicts.groupby("start"):
        start = time_text(np.datetime64(int(seconds), "s"), context.layout.dated)
        counts = rows["count"].tolist()
        records.append({"start": start, "counts": counts, "lines": rows["line"].tolist()})
    context.report.facts["conflicts"] = records

    first = records[0]
    context.report.warnings.append(
        f"Conflicting repeats in {plural(len(records), 'interval')}, the first at "
        f"{first['start']} ({context.report.places(first['lines'])}). "
        "All are kept, and such an interval counts as observed once for each."
    )


def _refuse_several_counters(
    context: Context, cells: IntervalCounts, conflicting: int, intervals: int
) -> None:
    """Refuse conflicts in more of the intervals than two exports of one counter would have."""
    share = conflicting / intervals
    # A clock change explains an hour of conflicts.
    intervals_an_hour = 3600 / (context.report.facts["interval_seconds"] or 3600)
    if share <= _OVERLAP_SHARE or conflicting <= intervals_an_hour + 1:
        return
    labels = _label_columns(context, cells)
    if not labels and share <= 0.5:
        return

    if not labels and context.table.rest:
        # A file that is sorted by counter may show only the first in its head.
        for position in context.layout.counters:
            labels[position] = as_text(context.table.head.columns[position]).unique().to_pylist()
    raise ValueError(
        f"{conflicting:,} intervals have several different counts, as if from several counters. "
        + _how_to_choose(context, labels)
    )


class _LabelRank(NamedTuple):
    """How well a column tells counters apart. The fields are compared in order, lowest first."""

    share_still_repeated: float
    not_named_as_label: bool
    levels: int
    position: int


def _label_columns(context: Context, cells: IntervalCounts) -> dict[int, list[str]]:
    """The columns that help to tell counters apart in the head, best first, with their values."""
    head = context.table.head
    layout = context.layout
    head_lines = np.asarray(head.lines)
    # The first cell of each row that is in the head.
    _, first_cells = np.unique(cells.lines, return_index=True)
    first_cells = first_cells[np.isin(cells.lines[first_cells], head_lines)]
    rows = np.searchsorted(head_lines, cells.lines[first_cells])
    starts = cells.seconds[first_cells]
    repeats = len(starts) - len(np.unique(starts))

    ranked = {}
    for position in set(head.columns) - {*layout.columns, *layout.added_over}:
        values, index = distinct(as_text(head.columns[position].take(rows)))
        if not 1 < len(values) <= max(len(rows) // 2, 2):
            continue
        still_repeated = pd.DataFrame({"start": starts, "label": index}).duplicated().sum()
        named_as_label = position in layout.counters
        if still_repeated < repeats or not repeats or named_as_label:
            share = round(still_repeated / len(starts), 1)
            rank = _LabelRank(share, not named_as_label, len(values), position)
            ranked[rank] = values.to_pylist()
    return {rank.position: ranked[rank] for rank in sorted(ranked)}


def _how_to_choose(context: Context, labels: dict[int, list[str]]) -> str:
    """The remedy for rows from several counters."""
    if not labels and "files" in context.report.facts:
        return (
            "A list of files is read as one counter's. Read each counter's files apart, "
            "or choose one with where= (--where COLUMN=VALUE)."
        )
    if not labels:
        return (
            "Choose one with where= (--where COLUMN=VALUE), check time= (--time), or give "
            "count=False (--count none) if each row is one event."
        )

    best, *others = labels
    remedy = (
        f"Choose one with where={{{context.table.names[best]!r}: ...}} "
        f"(--where COLUMN=VALUE): {listing(labels[best], 3)}. A list of values adds them up."
    )
    named_as_labels = [k for k in others if k in context.layout.counters]
    # Small counts of rare classes also differ between the rows, but name no counter.
    with_words = [k for k in others if not all(label.isdigit() for label in labels[k])]
    alternatives = named_as_labels or with_words
    if alternatives:
        remedy += f" Other columns to choose by: {context.table.listing(alternatives[:3])}."
    return remedy


def with_every_stream(context: Context, cells: IntervalCounts) -> IntervalCounts:
    """Add up the counts of the chosen values, in the intervals that all of them have."""
    # Number the intervals. The second count that a stream has for a time belongs to another one.
    frame = pd.DataFrame({"start": cells.seconds, "offset": cells.offset, "stream": cells.stream})
    frame["pass"] = frame.groupby(["start", "offset", "stream"], dropna=False).cumcount()
    interval = frame.groupby(["start", "offset", "pass"], dropna=False).ngroup().to_numpy()
    streams_present = np.bincount(interval)[interval]
    if streams_present.max() == 1:
        return cells

    day = cells.seconds // DAY
    streams_that_day = pd.Series(streams_present).groupby(day).transform("max").to_numpy()
    complete = streams_present == streams_that_day
    names = context.table.listing(context.layout.added_over)
    report = context.report
    report.leave_out(f"{LACKS_A_COUNT} for another value of {names}", cells.lines[~complete])
    report.notes.append(f"counts are added up over {names}")

    short_days = np.unique(day[streams_that_day < streams_that_day.max()]).astype("M8[D]")
    if len(short_days):
        report.warnings.append(
            f"Some chosen values of {names} have no counts on {plural(len(short_days), 'day')}, "
            f"the first {short_days[0]}, so those totals are too low. "
            "Leave them out with days= (--days)."
        )

    totals = np.bincount(interval, cells.values)[interval]
    # Of two streams, each would be the "sum" of the other if they were merely equal.
    if streams_present.max() > 2:
        _report_subtotal(context, cells, totals)
    _, first_cells = np.unique(interval, return_index=True)
    cells.values = totals
    return cells.take(first_cells[complete[first_cells]])


def _report_subtotal(context: Context, cells: IntervalCounts, totals: Array) -> None:
    """Warn if one of the values that are added up holds the sum of the others."""
    for stream in np.unique(cells.stream):
        in_stream = cells.stream == stream
        counts = cells.values[in_stream]
        sum_of_others = totals[in_stream] - counts
        if len(counts) >= _FEWEST_SUMS and is_sum(counts, [sum_of_others]):
            place = context.report.place(cells.lines[in_stream][0])
            context.report.warnings.append(
                f"The rows like {place} hold the sum of the other chosen rows, so everything is "
                "counted twice. Take that value out of where= (--where)."
            )
