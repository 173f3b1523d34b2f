"""Build `Events` from a table with a row for each event."""

from collections.abc import Iterable
from datetime import tzinfo
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kjbayes.core.data.checks.plausibility import StrayDateMessage, midnight_heap_warning
from kjbayes.core.data.checks.survey_hours import (
    outage_warning,
    survey_window,
    unobserved_hours_warning,
)
from kjbayes.core.data.days import select_days
from kjbayes.core.data.events import Events
from kjbayes.core.data.rounding import find_resolution
from kjbayes.core.data.windows import days_touched, on_days, through_clock_changes, whole_days
from kjbayes.parsing.clock_text import DAY
from kjbayes.parsing.local_clock import LocalClock, OffsetClock, ZoneClock
from kjbayes.parsing.stamps import chunks, stamp_interval
from kjbayes.reading import limits
from kjbayes.reading.building.buffers import GrowingArray, StampSample
from kjbayes.reading.building.overlaps import without_overlaps
from kjbayes.reading.building.rows import OTHER_DAY, Context, check_span, with_times
from kjbayes.reading.layout.detection import RUN_TO_24
from kjbayes.reading.report import time_text
from kjbayes.reading.sources.several import rows_by_file
from kjbayes.reading.sources.table import Batch
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import Array


class Survey(NamedTuple):
    """A sample of the stamps before days are chosen, and the seconds taken off end stamps."""

    stamps: Array
    shift: int = 0


class _Stream(NamedTuple):
    """What one pass through the rows gathers."""

    stamps: GrowingArray
    lines: GrowingArray | None  # of each event, kept only to find where several files overlap
    sample: StampSample  # of the stamps before days are chosen
    shifts: dict[int, int]  # the seconds taken off the stamps of each file
    range_widths: set[float]  # seconds, of times that are written as ranges
    offset_hours: list[Array]  # for `OffsetClock`, from each batch


def read_events(context: Context, batches: Iterable[Batch], expected_rows: int) -> Events:
    options = context.options
    # A Parquet file states its rows exactly, so too many can be refused before any is read.
    if context.table.details["format"] == "Parquet" and not options.where and options.days is None:
        limits.check_events(expected_rows)

    stream = _gather(context, batches, expected_rows)
    if not stream.stamps.size:
        raise context.nothing_left()
    sample, sample_lines = stream.sample.joined()
    check_span(context, sample, sample_lines)
    stamps = stream.stamps.finished()
    if stream.lines is not None:
        stamps = without_overlaps(context.report, stamps, stream.lines.finished())

    offset_hours = None
    if stream.offset_hours:
        offset_hours = np.unique(np.concatenate(stream.offset_hours), axis=0)
    clock = local_clock(context, offset_hours)
    resolution = _resolution_of_ranges(stream.range_widths)
    # Events finds the same window by itself in a large set that has lost no days.
    survey = None
    if stream.sample.stride == 1 or options.days is not None:
        survey = Survey(sample, max(stream.shifts.values()))
    events = events_of(context, stamps, clock, resolution, survey)

    # The sample holds the first and the last stamp, and is far quicker to search.
    _note_span(context, sample if options.days is None else stamps)
    return events


def _gather(context: Context, batches: Iterable[Batch], expected_rows: int) -> _Stream:
    layout = context.layout
    days = context.options.days
    may_overlap = "files" in context.table.details and layout.dated
    stream = _Stream(
        stamps=GrowingArray(expected_rows),
        lines=GrowingArray(expected_rows) if may_overlap else None,
        sample=StampSample(expected_rows),
        shifts={},
        range_widths=set(),
        offset_hours=[],
    )
    clock_from_offsets = layout.dated and not layout.left_in_utc and _zone(context) is None

    for batch, parsed in with_times(context, batches):
        stamps = _at_starts(context, batch, parsed.local, stream.shifts)
        if clock_from_offsets and parsed.utc is not None:
            stream.offset_hours.append(OffsetClock.hours_of(parsed.local, parsed.utc))
        if parsed.width is not None:
            widths = np.unique(parsed.width[np.isfinite(parsed.width)])
            stream.range_widths.update(widths.tolist())
        # The survey's span is judged before days are chosen.
        stream.sample.add(stamps, batch)

        chosen: Array | slice = slice(None)
        if days is not None:
            on_chosen_day = select_days(stamps.astype("M8[D]"), days)
            context.report.leave_out(OTHER_DAY, batch.lines_at(~on_chosen_day))
            chosen = on_chosen_day
        stream.stamps.add(stamps[chosen])
        if stream.lines is not None:
            stream.lines.add(np.asarray(batch.lines)[chosen])
    return stream


def _resolution_of_ranges(widths: set[float]) -> float | None:
    """In hours, if the ranges are all of one width that divides the day."""
    if len(widths) != 1:
        return None
    (seconds,) = widths
    if 0 < seconds <= DAY / 2 and DAY % seconds == 0:
        return seconds / 3600
    return None


def _note_span(context: Context, stamps: Array) -> None:
    ticks = stamps.view(np.int64)
    earliest, latest = np.array([ticks.min(), ticks.max()]).view(stamps.dtype)
    first = time_text(earliest, context.layout.dated)
    last = time_text(latest, context.layout.dated)
    context.report.facts |= {"first": first, "last": last}
    context.report.notes.append(f"stamps: {first} to {last}; repeated stamps are kept")


def _zone(context: Context) -> str | tzinfo | None:
    """The zone that was stated, or that a typed column carries."""
    times = context.layout.times
    if times is None or not times.date:
        return None
    zone: str | tzinfo | None = context.options.timezone
    if zone is not None:
        return zone

    types = {part.head.columns[times.date[0]].type for part in context.table.parts()}
    if len(types) > 1:
        return None
    (column_type,) = types
    if pa.types.is_timestamp(column_type):
        zone = pa.array([], column_type).to_pandas().dt.tz
    return zone


def local_clock(context: Context, offset_hours: Array | None) -> LocalClock | None:
    """The clock of the source's zone, or else of its offsets, from `OffsetClock.hours_of`."""
    zone = _zone(context)
    if zone is not None:
        return ZoneClock(zone)
    if offset_hours is not None and len(offset_hours):
        return OffsetClock(offset_hours)
    return None


def events_of(
    context: Context,
    stamps: Array,
    clock: LocalClock | None,
    resolution: float | None = None,
    survey: Survey | None = None,
) -> Events:
    """`Events` from the stamps, with their windows of observation. Warnings go to the report."""
    options = context.options
    dated = context.layout.dated
    values = stamps
    if not dated:
        resolution = resolution or find_resolution(stamps, "hours")
        values = _hours_of_day(stamps)
    with collecting() as messages:
        events = Events(
            values, "hours", windows=options.windows, resolution=resolution, timezone=clock
        )

    if dated and survey is not None:
        events.windows = _windows(context, events, clock, survey)
        if options.days is not None and options.windows is None:
            # The days that were not chosen also show how the survey was run.
            heap = midnight_heap_warning(stamps)
            about_hours = heap or unobserved_hours_warning(survey.stamps, events.resolution)
            messages = [about_hours, outage_warning(stamps)]

    # The report already has any warning of a stray date, with a line number.
    context.report.warnings += [
        text for text in messages if text and not isinstance(text, StrayDateMessage)
    ]
    context.report.facts["interval_seconds"] = round(events.resolution * 3600) or None
    return events


def _hours_of_day(stamps: Array) -> Array:
    """Converted in chunks, so that no temporary is as large as the data."""
    hours = np.empty(len(stamps))
    for chunk in chunks(len(stamps)):
        elapsed = stamps[chunk] - np.datetime64(0, "s")
        hours[chunk] = elapsed / np.timedelta64(1, "h") % 24
    return hours


def _windows(
    context: Context, events: Events, clock: LocalClock | None, survey: Survey
) -> Array | None:
    """The windows of observation, less the days that were not chosen."""
    windows = events.stated_windows
    if windows is None:
        windows = _inferred_window(context, survey, interval=round(events.resolution * 3600))

    if context.options.days is not None:
        if windows is None:
            windows = whole_days(survey.stamps)
        days = days_touched(windows).astype("M8[D]")
        chosen_days = days[select_days(days, context.options.days)]
        windows = on_days(windows, chosen_days)

    if clock is None:
        return windows
    return through_clock_changes(windows, events.values, clock)


def _inferred_window(context: Context, survey: Survey, interval: int) -> Array | None:
    """The window that the chosen rows show, narrowed to the one that all rows show.

    A rare class of vehicle is too sparse to show when the survey began, and a site may have been
    observed for less time than the file spans.
    """
    of_chosen = survey_window(survey.stamps, interval)
    all_stamps = context.layout.all_stamps
    if all_stamps is None or len(all_stamps) == len(survey.stamps):
        return of_chosen

    all_starts = all_stamps - np.timedelta64(survey.shift, "s")
    of_all = survey_window(all_starts.astype(survey.stamps.dtype), interval)
    if of_chosen is None:
        return of_all
    if of_all is None:
        return of_chosen
    start = max(of_chosen[0, 0], of_all[0, 0])
    end = min(of_chosen[0, 1], of_all[0, 1])
    return np.array([[start, end]])


def _at_starts(context: Context, batch: Batch, stamps: Array, shifts: dict[int, int]) -> Array:
    """Stamps that end their intervals, moved back. `shifts` gathers each file's seconds."""
    layout = context.layout
    if "files" not in context.table.details:
        if not shifts:
            shifts[0] = _end_shift(context, stamps, layout.end_evidence)
        if not shifts[0]:
            return stamps
        return stamps - np.timedelta64(shifts[0], "s")

    stamps = stamps.copy()
    for number, rows in rows_by_file(context.table.details, batch.lines).items():
        if number not in shifts:
            shifts[number] = _end_shift(context, stamps[rows], layout.end_evidence_by_file[number])
        stamps[rows] -= np.timedelta64(shifts[number], "s")
    return stamps


def _end_shift(context: Context, stamps: Array, evidence: str) -> int:
    """Seconds from a rounded stamp back to the start of the interval that it ends."""
    stated = context.options.stamp
    # A column named "end" may hold exact moments, such as the ends of trips.
    if stated == "start" or not (stated or evidence == RUN_TO_24):
        return 0

    seconds = stamp_interval(stamps)
    if seconds:
        context.report.facts["stamp"] = "end"
        grounds = "as stated" if stated else evidence
        note = f"each stamp ends its interval ({grounds})"
        if note not in context.report.notes:
            context.report.notes.append(note)
    return seconds
