"""Intervals that appear more than once."""

import numpy as np
import pandas as pd

from kjbayes.parsing.arrow_text import distinct
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.building.intervals import IntervalCounts
from kjbayes.reading.building.rows import Context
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
    frame = pd.DataFrame(
        {"at": cells.seconds, "offset": cells.offset, "stream": cells.stream, "value": cells.values}
    )
    report.facts |= {"repeats": 0, "conflicts": []}
    if not frame["at"].duplicated().any():
        return cells
    same = frame.duplicated().to_numpy()
    frame = frame.assign(line=cells.lines)[~same]
    clashing = frame[frame.duplicated(["at", "offset", "stream"], keep=False)]
    intervals = clashing["at"].nunique()
    share = intervals / frame["at"].nunique()
    # A clock change explains an hour of conflicts.
    if share > _OVERLAP_SHARE and intervals > 3600 / (report.facts["interval_seconds"] or 3600) + 1:
        labels = _labels(context, cells)
        if labels or share > 0.5:
            # A file that is sorted by counter may show only the first in its head.
            head = context.table.head.columns
            unseen = context.layout.counters if context.table.rest else []
            labels = labels or {k: as_text(head[k]).unique().to_pylist() for k in unseen}
            raise _several_counters(context, intervals, labels)
    if same.any():
        report.leave_out("repeats an interval with the same count", cells.lines[same])
        report.facts["repeats"] = int(same.sum())
        report.notes.append(
            f"repeats: {plural(int(same.sum()), 'repeated count')} taken once; "
            f"a plain sum would be {cells.values[same].sum():,.10g} higher"
        )
    if intervals:
        conflicts = report.facts["conflicts"] = [
            {
                "start": time_text(np.datetime64(int(at), "s"), context.layout.dated),
                "counts": rows["value"].tolist(),
                "lines": rows["line"].tolist(),
            }
            for at, rows in clashing.groupby("at")
        ]
        report.warnings.append(
            f"Conflicting repeats in {plural(intervals, 'interval')}, the first at "
            f"{conflicts[0]['start']} ({report.places(conflicts[0]['lines'])}). "
            "All are kept, and such an interval counts as watched once for each."
        )
    return cells.take(~same)


def with_every_stream(context: Context, cells: IntervalCounts) -> IntervalCounts:
    """Add up the counts of the chosen values, in the intervals that all of them have."""
    frame = pd.DataFrame({"at": cells.seconds, "offset": cells.offset, "stream": cells.stream})
    frame["pass"] = frame.groupby(["at", "offset", "stream"], dropna=False).cumcount()
    interval = frame.groupby(["at", "offset", "pass"], dropna=False).ngroup().to_numpy()
    present = np.bincount(interval)[interval]
    if present.max() == 1:
        return cells
    due = pd.Series(present).groupby(cells.seconds // DAY).transform("max").to_numpy()
    whole, names = present == due, context.table.listing(context.layout.added_over)
    context.report.leave_out(f"lacks a count for another value of {names}", cells.lines[~whole])
    context.report.notes.append(f"counts are added up over {names}")
    if (short := due < due.max()).any():
        days = np.unique(cells.seconds[short] // DAY).astype("M8[D]")
        context.report.warnings.append(
            f"Some chosen values of {names} have no counts on {plural(len(days), 'day')}, the "
            f"first {days[0]}, so those totals are too low. Leave them out with days= (--days)."
        )
    totals = np.bincount(interval, cells.values)
    _report_subtotal(context, cells, totals[interval], present)
    first = np.unique(interval, return_index=True)[1]
    cells.values = totals[interval]
    return cells.take(first[whole[first]])


def _report_subtotal(
    context: Context, cells: IntervalCounts, totals: Array, present: Array
) -> None:
    """Warn if one of the values that are added up holds the sum of the others."""
    for stream in np.unique(cells.stream) if present.max() > 2 else ():
        own = cells.stream == stream
        if own.sum() >= _FEWEST_SUMS and is_sum(cells.values[own], [(totals - cells.values)[own]]):
            context.report.warnings.append(
                f"The rows like {context.report.place(cells.lines[own][0])} hold the sum of the "
                "other chosen rows, so everything is counted twice. Take that value out of where= "
                "(--where)."
            )


def _labels(context: Context, cells: IntervalCounts) -> dict[int, list[str]]:
    """The columns that help to tell counters apart, best first, with their values."""
    head, lines = context.table.head, np.asarray(context.table.head.lines)
    first = np.unique(cells.lines, return_index=True)[1]
    first = first[np.isin(cells.lines[first], lines)]
    rows, at = np.searchsorted(lines, cells.lines[first]), cells.seconds[first]
    repeats, ranked = len(at) - len(np.unique(at)), []
    for position in set(head.columns) - {*context.layout.columns, *context.layout.added_over}:
        values, index = distinct(as_text(head.columns[position].take(rows)))
        if 1 < len(values) <= max(len(rows) // 2, 2):
            left = pd.DataFrame({"at": at, "label": index}).duplicated().sum()
            if left < repeats or not repeats or position in context.layout.counters:
                unnamed = position not in context.layout.counters
                share = round(left / len(at), 1)
                ranked.append((share, unnamed, len(values), position, values.to_pylist()))
    return {position: values for *_, position, values in sorted(ranked)}


def _several_counters(context: Context, intervals: int, labels: dict[int, list[str]]) -> ValueError:
    fault = f"{intervals:,} intervals have several different counts, as if from several counters."
    if not labels and "files" in context.report.facts:
        return ValueError(
            f"{fault} A list of files is read as one counter's. Read each counter's files apart, "
            "or choose one with where= (--where COLUMN=VALUE)."
        )
    if not labels:
        return ValueError(
            f"{fault} Choose one with where= (--where COLUMN=VALUE), check time= (--time), or give "
            "count=False (--count none) if each row is one event."
        )
    best, *others = labels
    # Small counts of rare classes also differ between the rows, but name no counter.
    worded = [k for k in others if not all(label.isdigit() for label in labels[k])]
    others = [k for k in others if k in context.layout.counters] or worded
    return ValueError(
        f"{fault} Choose one with where={{{context.table.names[best]!r}: ...}} "
        f"(--where COLUMN=VALUE): {listing(labels[best], 3)}. A list of values adds them up."
        + (f" Other columns to choose by: {context.table.listing(others[:3])}." if others else "")
    )
