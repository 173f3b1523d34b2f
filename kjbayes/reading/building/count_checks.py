"""Counts that are kept, but are probably not what they seem."""

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.core.data.checks.plausibility import (
    count_marker_warning,
    omitted_zeros_warning,
    padding_warning,
    running_total_warning,
)
from kjbayes.core.data.counts import Counts, outage_warning
from kjbayes.core.data.screening.zero_runs import runs_of
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.building.intervals import IntervalCounts
from kjbayes.reading.building.rows import Context
from kjbayes.reading.cells import as_text, filled
from kjbayes.reading.report import listing, time_text
from kjbayes.utils.units import Array

# For each column that may name the counter, and each batch: its lines, values and their index.
type Labels = dict[int, list[tuple[Array, pa.Array, Array]]]


def settle_outages(context: Context, data: Counts, cells: IntervalCounts, places: Array) -> Counts:
    """Report likely outages, and leave them out if asked to.

    `cells` are in order of time, and `places` are theirs in the flattened table.
    """
    report, dated = context.report, context.layout.dated
    outages = report.facts["outages"] = []
    if not data.outages.any():
        return data
    for first, last in runs_of(data.outages, data.exposure > 0).ends():
        start, stop = np.searchsorted(places, [first, last + 1])
        span = cells.seconds[start], cells.seconds[stop - 1] + int(cells.width[stop - 1])
        outages.append(
            {
                "start": time_text(np.datetime64(int(span[0]), "s"), dated),
                "end": time_text(np.datetime64(int(span[1]), "s"), dated),
                "hours": float(cells.width[start:stop].sum() / 3600),
                "lines": [int(cells.lines[start]), int(cells.lines[stop - 1])],
            }
        )
    if context.options.without_outages:
        partly = " in some cells" if context.layout.wide else ""
        report.leave_out("likely outage" + partly, cells.lines[data.outages.ravel()[places]])
        return data.without_outages()
    worst = max(outages, key=lambda outage: outage["hours"])
    report.warnings.append(outage_warning(len(outages), worst["start"], worst["end"]))
    return data


def report_odd_values(context: Context, cells: IntervalCounts, counts: Array) -> None:
    """`counts` is the table of days by bins that `cells` make."""
    values, report = cells.values, context.report
    found = (
        count_marker_warning(values, report.place(cells.lines[values.argmax()])),
        running_total_warning(values, cells.seconds / DAY),
        omitted_zeros_warning(counts),
    )
    report.warnings += filter(None, found)
    if padding := padding_warning(counts):
        # A place that closes at night looks the same, and over several days is the likelier cause.
        (report.warnings if len(counts) == 1 else report.notes).append(padding)


def report_counters(context: Context, labels: Labels, cells: IntervalCounts) -> None:
    """Warn if the cells of one stream name several counters, whose intervals need never clash."""
    lines, first = np.unique(cells.lines, return_index=True)
    for position, parts in labels.items():
        found = []
        for at, values, index in parts:
            used = np.isin(at, lines) & filled(values)[index]
            stream = cells.stream[first[np.searchsorted(lines, at[used])]]
            pairs = pd.DataFrame({"stream": stream, "name": index[used]}).drop_duplicates()
            found.append(
                pairs.assign(name=as_text(values).take(pairs["name"].to_numpy()).to_pylist())
            )
        pairs = pd.concat(found).drop_duplicates()
        if pairs["stream"].duplicated().any():
            names = pairs["name"].unique()
            column = context.table.names[position]
            context.report.warnings.append(
                f"The rows come from {len(names):,} values of {column!r}, and are taken as one "
                f"counter. Choose one with where={{{column!r}: ...}} (--where COLUMN=VALUE): "
                f"{listing(names.tolist(), 3)}. To pool them, list them all; to keep them "
                "apart, use read_groups (--by)."
            )
            return
