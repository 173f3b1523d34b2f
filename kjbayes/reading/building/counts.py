"""Build `Counts` from a table with a row for each interval, or a row for each day."""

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
from kjbayes.reading.building.clock_changes import resolve_clock_changes
from kjbayes.reading.building.count_checks import (
    Labels,
    handle_outages,
    report_counters,
    report_odd_values,
)
from kjbayes.reading.building.events import Survey, events_of, local_clock
from kjbayes.reading.building.interval_counts import (
    DayTable,
    IntervalCounts,
    concatenated,
    tabulate,
)
from kjbayes.reading.building.intervals import place_on_bins
from kjbayes.reading.building.overlaps import without_overlaps
from kjbayes.reading.building.repeats import with_every_stream, without_repeats
from kjbayes.reading.building.rows import OTHER_DAY, Context, check_span, read_values, with_times
from kjbayes.reading.building.summed_parts import SummedColumns, screen_parts
from kjbayes.reading.cells import equals_any
from kjbayes.reading.layout.wide import WideColumns
from kjbayes.reading.report import plural, time_text
from kjbayes.reading.sources.table import Batch
from kjbayes.reading.times.parsing import ParsedTimes
from kjbayes.reading.times.spacing import seconds_of, spacing_in_files
from kjbayes.utils.units import Array

# Added before stamps are cut to the second, so that 00:14:59.999 from a spreadsheet is 00:15.
_HALF_A_SECOND = np.timedelta64(500, "ms")


def read_counts(context: Context, batches: Iterable[Batch]) -> Counts | Events:
    """Counts by day and bin; or `Events`, if the times turn out not to be those of intervals."""
    cells, labels, summed = _gather(context, batches)
    check_span(context, cells.seconds.astype("M8[s]"), cells.lines)
    if not _are_intervals(context, cells):
        return _repeated_events(context, cells)
    if context.options.windows is not None:
        raise ValueError(
            "windows= (--windows) is for events. Counts show when they were observed; "
            "choose among them with days= (--days)."
        )

    if not context.layout.dated:
        _number_days(context, cells)
    cells, edges, was_end_stamped = place_on_bins(context, cells)
    cells = resolve_clock_changes(context, cells, was_end_stamped)
    with_repeats = _on_chosen_days(context, cells, first_edge=edges[0])
    cells = without_repeats(context, with_repeats)

    report_counters(context, labels, with_repeats)
    screen_parts(context, cells, edges, summed)
    if context.layout.added_over:
        cells = with_every_stream(context, cells)

    cells = cells.take(np.argsort(cells.seconds, kind="stable"))
    return _as_counts(context, cells, edges)


def _gather(
    context: Context, batches: Iterable[Batch]
) -> tuple[IntervalCounts, Labels, SummedColumns]:
    """The cells, with the labels of their rows and any columns that were added up to make them."""
    layout = context.layout
    cells_per_row = len(layout.wide.columns) if layout.wide else 1
    size = 0
    parts = []
    labels: Labels = {k: [] for k in layout.counters}
    summed: SummedColumns = []
    for batch, parsed in with_times(context, batches):
        size += len(batch) * cells_per_row
        limits.check_intervals(size)
        values = read_values(context, batch, layout.counts, "count")
        rows = _cell_per_row(context, batch, parsed, values.sum(axis=1))
        for position, found in labels.items():
            found.append((rows.lines, *distinct(batch.columns[position])))

        if layout.wide:
            parts.append(_cell_per_column(rows, values, layout.wide))
        else:
            parts.append(rows)
            if len(layout.counts) > 1:
                summed.append((rows.lines, values))
    if not parts:
        raise context.nothing_left()

    cells = concatenated(parts)
    # The order of the rows tells how they were stamped, but only within one stream.
    if layout.added_over:
        cells = cells.take(np.argsort(cells.stream, kind="stable"))
    return cells, labels, summed


def _cell_per_row(
    context: Context, batch: Batch, parsed: ParsedTimes, totals: Array
) -> IntervalCounts:
    unknown = _unknown(len(batch))
    offset = unknown
    if parsed.utc is not None:
        offset = (parsed.local - parsed.utc) / np.timedelta64(1, "s")
    return IntervalCounts(
        seconds=seconds_of(parsed.local + _HALF_A_SECOND),
        offset=offset,
        width=unknown if parsed.width is None else parsed.width,
        values=totals,
        lines=np.asarray(batch.lines),
        stream=_streams(context, batch),
    )


def _cell_per_column(rows: IntervalCounts, values: Array, wide: WideColumns) -> IntervalCounts:
    """The cells of a wide table, row after row. `values` has shape (rows, columns)."""
    row_count, column_count = values.shape
    # A row is a time of day if the columns are dates, and otherwise a date.
    row_seconds = rows.seconds if wide.dated else rows.seconds // DAY * DAY
    seconds = row_seconds[:, None] + wide.shifts.astype(np.int64)

    if wide.widths is not None:
        width = np.tile(wide.widths, row_count)
    elif wide.dated:
        width = np.repeat(rows.width, column_count)
    else:
        width = _unknown(values.size)
    return IntervalCounts(
        seconds=seconds.ravel(),
        offset=_unknown(values.size),
        width=width,
        values=values.ravel(),
        lines=np.repeat(rows.lines, column_count),
        stream=np.repeat(rows.stream, column_count),
    )


def _unknown(size: int) -> Array:
    return np.full(size, np.nan, np.float32)


def _streams(context: Context, batch: Batch) -> Array:
    """A number for each row's combination of the values that are to be added up."""
    stream = np.zeros(len(batch), np.int32)
    for column, wanted in context.options.where.items():
        if len(wanted) > 1:
            position = context.table.position(column, "where")
            values, index = distinct(batch.columns[position])
            which_wanted = np.argmax([equals_any(values, [value]) for value in wanted], axis=0)
            stream = stream * len(wanted) + which_wanted[index]
    return stream


def _are_intervals(context: Context, cells: IntervalCounts) -> bool:
    """Whether the counts are of intervals, and not of groups that were seen at odd moments."""
    grid = spacing_in_files(context.table.details, cells.seconds, cells.lines)
    if not grid.step or grid.may_be_intervals:
        return True
    if context.layout.wide or np.isfinite(cells.width).any():
        return True
    # Nobody records a group of none, so zeros on a grid show intervals too.
    on_grid = grid.aligned and (grid.step > 1 or grid.steady > 0.9)
    return bool(on_grid and (cells.values == 0).any())


def _number_days(context: Context, cells: IntervalCounts) -> None:
    """With no dates, a new day begins wherever the clock goes back. `cells` change in place."""
    if context.layout.wide:
        begins_day = np.diff(cells.lines) != 0
    else:
        steps = np.diff(cells.seconds)
        in_order = len(steps) > 0 and (steps > 0).mean() > 0.75
        begins_day = (steps < -DAY / 4) & in_order

    days = pd.Series(np.concatenate([[0], np.cumsum(begins_day)]))
    days -= days.groupby(cells.stream).transform("min")
    if days.any():
        cells.seconds = cells.seconds + DAY * days.to_numpy()
        context.report.notes.append(
            "with no dates, each pass through the clock is taken as a new day"
        )


def _on_chosen_days(context: Context, cells: IntervalCounts, first_edge: int = 0) -> IntervalCounts:
    """The cells that hold a count on a chosen day. A day begins at `first_edge` seconds."""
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
    has_offset = np.isfinite(cells.offset)
    local = cells.seconds[has_offset].astype("M8[s]")
    utc = local - cells.offset[has_offset].astype("m8[s]")
    offset_hours = OffsetClock.hours_of(local, utc)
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

    group_sizes = cells.values.astype(np.int64)
    stamps = np.repeat(cells.seconds.astype("M8[s]"), group_sizes)
    if "files" in context.table.details and context.layout.dated:
        lines = np.repeat(cells.lines, group_sizes)
        order = np.argsort(lines, kind="stable")
        stamps = without_overlaps(context.report, stamps[order], lines[order])
    return events_of(context, stamps, local_clock(context, offset_hours), survey=survey)


def _as_counts(context: Context, cells: IntervalCounts, edges: Array) -> Counts:
    """Add up the `cells`, which are in order of time, and check the result."""
    table = tabulate(cells.seconds, cells.width, cells.values, edges)
    if not np.nansum(table.counts):
        raise ValueError(f"Every count in {context.table.listing(context.layout.counts)} is zero.")
    _note_coverage(context, cells, table)

    data = table.as_counts(dated=context.layout.dated)
    data = handle_outages(context, data, cells, table.flat_index)
    report_odd_values(context, cells, table.counts)
    return data


def _note_coverage(context: Context, cells: IntervalCounts, table: DayTable) -> None:
    report = context.report
    span = np.arange(table.days[0], table.days[-1] + 1).astype("M8[D]")
    if context.options.days is not None:
        span = span[select_days(span, context.options.days)]
    days_absent = len(span) - len(table.days)
    intervals_due = len(span) * table.counts.shape[1]
    intervals_observed = int((table.exposure > 0).sum())

    earliest, latest = cells.seconds[[0, -1]].astype("M8[s]")
    first = time_text(earliest, context.layout.dated)
    last = time_text(latest, context.layout.dated)
    report.facts |= {
        "first": first,
        "last": last,
        "intervals_observed": intervals_observed,
        "days_absent": days_absent,
        "coverage": intervals_observed / intervals_due,
    }
    absence = f"; {plural(days_absent, 'day')} with no counts" if days_absent > 0 else ""
    report.notes.append(f"starts: {first} to {last}{absence}")

    # Conflicting repeats also raise the exposure above 1.
    observed_twice = int((table.exposure > 1).sum()) - len(report.facts["conflicts"])
    if observed_twice > 0:
        report.notes.append(f"clock change: {plural(observed_twice, 'interval')} observed twice")
