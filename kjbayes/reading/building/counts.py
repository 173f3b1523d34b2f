"""A row an interval, or a row a day."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.days import select_days
from kjbayes.core.data.events import Events
from kjbayes.parsing.arrow_text import distinct
from kjbayes.parsing.clock_text import DAY
from kjbayes.parsing.local_clock import OffsetClock
from kjbayes.reading import limits
from kjbayes.reading.building.clock_changes import settle_clock_changes
from kjbayes.reading.building.count_checks import (
    Labels,
    report_counters,
    report_odd_values,
    settle_outages,
)
from kjbayes.reading.building.events import Survey, events_of, local_clock
from kjbayes.reading.building.intervals import IntervalCounts, place_on_bins
from kjbayes.reading.building.overlaps import without_overlaps
from kjbayes.reading.building.repeats import with_every_stream, without_repeats
from kjbayes.reading.building.rows import OTHER_DAY, Context, check_span, read_values, with_times
from kjbayes.reading.building.summed_parts import Columns, screen_parts
from kjbayes.reading.cells import equals_any
from kjbayes.reading.report import plural, time_text
from kjbayes.reading.sources.table import Batch
from kjbayes.reading.times.spacing import seconds_of, spacing_in_files
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import Array


def read_counts(context: Context, batches: Iterable[Batch]) -> Counts | Events:
    cells, labels, summed = _gather(context, batches)
    check_span(context, cells.seconds.astype("M8[s]"), cells.lines)
    grid = spacing_in_files(context.table.details, cells.seconds, cells.lines)
    ranged = context.layout.wide or np.isfinite(cells.width).any()
    zeros = grid.aligned and (grid.step > 1 or grid.steady > 0.9) and (cells.values == 0).any()
    if grid.step and not (ranged or grid.may_be_intervals or zeros):
        return _repeated_events(context, cells)
    if context.options.windows is not None:
        raise ValueError(
            "windows= (--windows) is for events. Counts show their own coverage; "
            "choose among them with days= (--days)."
        )
    if not context.layout.dated:
        _number_days(context, cells)
    cells, edges, ended = place_on_bins(context, cells)
    cells = _on_chosen_days(context, settle_clock_changes(context, cells, ended), edges[0])
    with_repeats, cells = cells, without_repeats(context, cells)
    report_counters(context, labels, with_repeats)
    screen_parts(context, cells, edges, summed)
    if context.layout.added_over:
        cells = with_every_stream(context, cells)
    return _table(context, cells.take(np.argsort(cells.seconds, kind="stable")), edges)


def _gather(context: Context, batches: Iterable[Batch]) -> tuple[IntervalCounts, Labels, Columns]:
    wide, size = context.layout.wide, 0
    parts: list[tuple[Array, ...]] = []
    labels: Labels = {k: [] for k in context.layout.counters}
    summed: Columns = []
    for batch, parsed in with_times(context, batches):
        size += len(batch) * (len(wide.columns) if wide else 1)
        limits.check_intervals(size)
        values = read_values(context, batch, context.layout.counts, "count")
        unknown = np.full(len(batch), np.nan, np.float32)
        # Half a second more, so that 00:14:59.999 from a spreadsheet is 00:15.
        seconds = seconds_of(parsed.local + np.timedelta64(500, "ms"))
        offset = unknown
        if parsed.utc is not None:
            offset = (parsed.local - parsed.utc) / np.timedelta64(1, "s")
        width = unknown if parsed.width is None else parsed.width
        lines = np.asarray(batch.lines)
        for position, found in labels.items():
            found.append((lines, *distinct(batch.columns[position])))
        stream = _streams(context, batch)
        if wide is None:
            parts.append((seconds, offset, width, values.sum(axis=1), lines, stream))
            if values.shape[1] > 1:
                summed.append((lines, values))
            continue
        if not wide.dated:
            seconds, width = seconds // DAY * DAY, unknown
        columns = (
            seconds[:, None] + wide.shifts.astype(np.int64),
            unknown[:, None],
            width[:, None] if wide.widths is None else wide.widths,
            values,
            lines[:, None],
            stream[:, None],
        )
        parts.append(tuple(np.broadcast_to(x, values.shape).ravel() for x in columns))
    if not parts:
        raise context.nothing_left()
    cells = IntervalCounts(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))
    # The order of the rows tells how they were stamped, but only within one stream.
    if context.layout.added_over:
        cells = cells.take(np.argsort(cells.stream, kind="stable"))
    return cells, labels, summed


def _streams(context: Context, batch: Batch) -> Array:
    """A number for each row's combination of the values that are to be added up."""
    stream = np.zeros(len(batch), np.int32)
    for column, wanted in context.options.where.items():
        if len(wanted) > 1:
            values, index = distinct(batch.columns[context.table.position(column, "where")])
            which = np.argmax([equals_any(values, [value]) for value in wanted], axis=0)
            stream = stream * len(wanted) + which[index]
    return stream


def _number_days(context: Context, cells: IntervalCounts) -> None:
    """With no dates, a new day begins wherever the clock goes back."""
    steps = np.diff(cells.seconds)
    if context.layout.wide:
        turns = np.diff(cells.lines) != 0
    else:
        turns = (steps < -DAY / 4) & ((steps > 0).mean() > 0.75 if len(steps) else False)
    days = pd.Series(np.concatenate([[0], np.cumsum(turns)]))
    days -= days.groupby(cells.stream).transform("min")
    if days.any():
        cells.seconds = cells.seconds + DAY * days.to_numpy()
        context.report.notes.append(
            "with no dates, each pass through the clock is taken as a new day"
        )


def _on_chosen_days(context: Context, cells: IntervalCounts, first_edge: int = 0) -> IntervalCounts:
    kept = np.isfinite(cells.values)
    if context.options.days is not None:
        days = ((cells.seconds - first_edge) // DAY).astype("M8[D]")
        chosen = select_days(days, context.options.days)
        context.report.leave_out(OTHER_DAY, cells.lines[kept & ~chosen])
        kept &= chosen
    if not kept.any():
        raise context.nothing_left()
    return cells.take(kept)


def _repeated_events(context: Context, cells: IntervalCounts) -> Events:
    """Sightings at odd moments, each of several animals or people."""
    known = np.isfinite(cells.offset)
    local = cells.seconds[known].astype("M8[s]")
    hours = OffsetClock.hours_of(local, local - cells.offset[known].astype("m8[s]"))
    survey = Survey(cells.seconds.astype("M8[s]"))
    cells = _on_chosen_days(context, cells)
    if (cells.values % 1).any() or not cells.values.any():
        raise ValueError(
            f"The times are not evenly spaced, and {context.table.listing(context.layout.counts)} "
            "does not hold whole counts. If each row is one event, give count=False (--count none)."
        )
    limits.check_events(cells.values.sum())
    context.report.facts["layout"] = "events"
    context.report.notes.append("the times are not evenly spaced, so each row is that many events")
    stamps = np.repeat(cells.seconds.astype("M8[s]"), cells.values.astype(np.int64))
    if "files" in context.table.details and context.layout.dated:
        lines = np.repeat(cells.lines, cells.values.astype(np.int64))
        order = np.argsort(lines, kind="stable")
        stamps = without_overlaps(context.report, stamps[order], lines[order])
    return events_of(context, stamps, local_clock(context, hours), survey=survey)


def _table(context: Context, cells: IntervalCounts, edges: Array) -> Counts:
    """Only days with counts get a row, so a stray date costs one row and not centuries."""
    report, dated, size = context.report, context.layout.dated, len(edges) - 1
    day, within = np.divmod(cells.seconds - edges[0], DAY)
    days, rows = np.unique(day, return_inverse=True)
    limits.check_intervals(len(days) * size)
    places = rows * size + np.digitize(within, edges - edges[0]) - 1
    exposure, counts = (
        np.bincount(places, weights, len(days) * size).reshape(-1, size)
        for weights in (cells.width, cells.values)
    )
    exposure = exposure / np.diff(edges)
    if not counts.any():
        raise ValueError(f"Every count in {context.table.listing(context.layout.counts)} is zero.")
    span = np.arange(days[0], days[-1] + 1).astype("M8[D]")
    due = (
        len(span)
        if context.options.days is None
        else int(select_days(span, context.options.days).sum())
    )
    first, last = (time_text(x, dated) for x in cells.seconds[[0, -1]].astype("M8[s]"))
    seen = int((exposure > 0).sum())
    report.facts |= {"first": first, "last": last, "intervals_observed": seen}
    report.facts |= {"days_absent": due - len(days), "coverage": seen / (due * size)}
    absent = f"; {plural(due - len(days), 'day')} with no counts" if due > len(days) else ""
    report.notes.append(f"starts: {first} to {last}{absent}")
    if doubled := max(int((exposure > 1).sum()) - len(report.facts["conflicts"]), 0):
        report.notes.append(f"clock change: {plural(doubled, 'interval')} watched twice")
    dates = days.astype("M8[D]") if dated else None
    counts = np.where(exposure > 0, counts, np.nan)
    with collecting():  # the report has the same warnings, with line numbers
        data = Counts(counts, edges / 3600, "hours", dates=dates, exposure=exposure)
    data = settle_outages(context, data, cells, places)
    report_odd_values(context, cells, counts)
    return data
