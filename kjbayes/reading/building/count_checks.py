"""Counts that are kept, but are probably not what they seem."""

from typing import Any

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
from kjbayes.reading.building.interval_counts import IntervalCounts
from kjbayes.reading.building.rows import Context
from kjbayes.reading.cells import as_text, filled
from kjbayes.reading.report import listing, time_text
from kjbayes.utils.units import Array

#: One batch of a column: its lines, its distinct values, and each row's index among those.
type BatchLabels = tuple[Array, pa.Array, Array]
#: The batches of each column that may name the counter.
type Labels = dict[int, list[BatchLabels]]


def handle_outages(
    context: Context, data: Counts, cells: IntervalCounts, flat_index: Array
) -> Counts:
    """Report likely outages, and leave them out if asked to.

    `cells` are in order of time, and `flat_index` is that of each in the table of days by bins.
    """
    outages: list[dict[str, Any]] = []
    context.report.facts["outages"] = outages
    if not data.outages.any():
        return data
    for first_bin, last_bin in runs_of(data.outages, data.exposure > 0).ends():
        start, stop = np.searchsorted(flat_index, [first_bin, last_bin + 1])
        outages.append(_outage_record(cells, start, stop, context.layout.dated))

    if context.options.without_outages:
        in_outage = data.outages.ravel()[flat_index]
        context.leave_out_cells("likely outage", cells.lines[in_outage])
        return data.without_outages()
    longest = max(outages, key=lambda outage: outage["hours"])
    context.report.warnings.append(outage_warning(len(outages), longest["start"], longest["end"]))
    return data


def _outage_record(cells: IntervalCounts, start: int, stop: int, dated: bool) -> dict[str, Any]:
    """The report's entry for the cells from `start` up to `stop`."""
    last = stop - 1
    start_second = int(cells.seconds[start])
    end_second = int(cells.seconds[last]) + int(cells.width[last])
    hours = float(cells.width[start:stop].sum() / 3600)
    lines = cells.lines[[start, last]].tolist()
    return {
        "start": time_text(np.datetime64(start_second, "s"), dated),
        "end": time_text(np.datetime64(end_second, "s"), dated),
        "hours": hours,
        "lines": lines,
    }


def report_odd_values(context: Context, cells: IntervalCounts, counts: Array) -> None:
    """`counts` is the table of days by bins that `cells` make."""
    report = context.report
    place_of_highest = report.place(cells.lines[cells.values.argmax()])
    messages = (
        count_marker_warning(cells.values, place_of_highest),
        running_total_warning(cells.values, cells.seconds / DAY),
        omitted_zeros_warning(counts),
    )
    report.warnings += filter(None, messages)

    padding = padding_warning(counts)
    if padding and len(counts) == 1:
        report.warnings.append(padding)
    elif padding:
        # A place that closes at night looks the same, and over several days is the likelier cause.
        report.notes.append(padding)


def report_counters(context: Context, labels: Labels, cells: IntervalCounts) -> None:
    """Warn if the cells of one stream name several counters, whose intervals need never clash."""
    used_lines, first_cells = np.unique(cells.lines, return_index=True)
    streams = cells.stream[first_cells]
    for position, batches in labels.items():
        by_batch = [_names_by_stream(batch, used_lines, streams) for batch in batches]
        pairs = pd.concat(by_batch).drop_duplicates()
        if pairs["stream"].duplicated().any():
            names = pairs["name"].unique().tolist()
            column = context.table.names[position]
            context.report.warnings.append(
                f"The rows come from {len(names):,} values of {column!r}, and are taken as one "
                f"counter. Choose one with where={{{column!r}: ...}} (--where COLUMN=VALUE): "
                f"{listing(names, 3)}. To pool them, list them all; to keep them "
                "apart, use read_groups (--by)."
            )
            return


def _names_by_stream(batch: BatchLabels, used_lines: Array, streams: Array) -> pd.DataFrame:
    """The distinct pairs of "stream" and "name" in a batch. `streams` are those of `used_lines`."""
    lines, values, index = batch
    used = np.isin(lines, used_lines) & filled(values)[index]
    stream = streams[np.searchsorted(used_lines, lines[used])]
    pairs = pd.DataFrame({"stream": stream, "name": index[used]}).drop_duplicates()
    names = as_text(values).take(pairs["name"].to_numpy())
    return pairs.assign(name=names.to_pylist())
