"""A row an event."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from kjbayes.core.data.checks.plausibility import CHECK_ITS_YEAR, midnight_heap_warning
from kjbayes.core.data.checks.survey_hours import (
    outage_warning,
    survey_window,
    unwatched_hours_warning,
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


def read_events(context: Context, batches: Iterable[Batch], rows: int) -> Events:
    """`rows` is about how many there will be."""
    options, layout = context.options, context.layout
    if context.table.details["format"] == "Parquet" and not options.where and options.days is None:
        limits.check_events(rows)
    stamps, sampler = GrowingArray(rows), StampSample(rows)
    shifts: dict[int, int] = {}
    widths: set[float] = set()
    hours = []
    by_offsets = layout.dated and not layout.left_in_utc and _zone(context) is None
    # Of several files, each event's line is kept until their overlaps are known.
    origins = GrowingArray(rows) if "files" in context.table.details and layout.dated else None
    for batch, parsed in with_times(context, batches):
        local = _at_starts(context, batch, parsed.local, shifts)
        chosen: Array | slice = slice(None)
        if by_offsets and parsed.utc is not None:
            hours.append(OffsetClock.hours_of(parsed.local, parsed.utc))
        if parsed.width is not None:
            widths |= set(np.unique(parsed.width[np.isfinite(parsed.width)]).tolist())
        # The survey's span is judged before days are chosen.
        sampler.add(local, batch)
        if options.days is not None:
            chosen = on_day = select_days(local.astype("M8[D]"), options.days)
            context.report.leave_out(OTHER_DAY, batch.lines_at(~on_day))
            local = local[chosen]
        stamps.add(local)
        if origins is not None:
            origins.add(np.asarray(batch.lines)[chosen])
    if not stamps.size:
        raise context.nothing_left()
    sample, lines = sampler.joined()
    check_span(context, sample, lines)
    values = stamps.finished()
    if origins is not None:
        values = without_overlaps(context.report, values, origins.finished())
    ranged = len(widths) == 1 and 0 < min(widths) <= DAY / 2 and DAY % min(widths) == 0
    resolution = min(widths) / 3600 if ranged else None
    clock = local_clock(context, np.unique(np.concatenate(hours), axis=0) if hours else None)
    # Events finds the same window by itself in a large set that has lost no days.
    small_or_cut = sampler.stride == 1 or options.days is not None
    survey = Survey(sample, max(shifts.values())) if small_or_cut else None
    events = events_of(context, values, clock, resolution, survey)
    ticks = (sample if options.days is None else values).view(np.int64)
    ends = np.array([ticks.min(), ticks.max()]).view(values.dtype)
    first, last = (time_text(end, layout.dated) for end in ends)
    context.report.facts |= {"first": first, "last": last}
    context.report.notes.append(f"stamps: {first} to {last}; repeated stamps are kept")
    return events


def _zone(context: Context) -> Any:
    """The zone that was stated, or that a typed column carries."""
    times = context.layout.times
    if times is None or not times.date:
        return None
    if context.options.timezone is not None:
        return context.options.timezone
    kinds = {part.head.columns[times.date[0]].type for part in context.table.parts()}
    if len(kinds) > 1 or not pa.types.is_timestamp(kind := kinds.pop()):
        return None
    return pa.array([], kind).to_pandas().dt.tz


def local_clock(context: Context, hours: Array | None) -> LocalClock | None:
    """The clock of the source's zone, or else of the offsets in `hours`."""
    if (zone := _zone(context)) is not None:
        return ZoneClock(zone)
    return OffsetClock(hours) if hours is not None and len(hours) else None


def events_of(
    context: Context,
    stamps: Array,
    clock: LocalClock | None,
    resolution: float | None = None,
    survey: Survey | None = None,
) -> Events:
    options, dated = context.options, context.layout.dated
    if not dated:
        resolution = resolution or find_resolution(stamps, "hours")
        hours = np.empty(len(stamps))
        for chunk in chunks(len(stamps)):
            hours[chunk] = (stamps[chunk] - np.datetime64(0, "s")) / np.timedelta64(1, "h") % 24
        stamps = hours
    with collecting() as messages:
        events = Events(
            stamps, "hours", windows=options.windows, resolution=resolution, timezone=clock
        )
    if dated and survey is not None:
        events.windows = _windows(context, events, clock, survey)
        if options.days is not None and options.windows is None:
            # The days that were not chosen also show how the survey was run.
            heap = midnight_heap_warning(stamps)
            messages = [heap or unwatched_hours_warning(survey.stamps, events.resolution)]
            messages.append(outage_warning(stamps))
    # The report has that warning already, with a line number.
    context.report.warnings += [text for text in messages if text and CHECK_ITS_YEAR not in text]
    context.report.facts["interval_seconds"] = round(events.resolution * 3600) or None
    return events


def _windows(
    context: Context, events: Events, clock: LocalClock | None, survey: Survey
) -> Array | None:
    """When the events were watched for, less the days that were not chosen."""
    windows = events.stated_windows
    if windows is None:
        windows = _survey(context, survey.stamps, round(events.resolution * 3600), survey.shift)
    if context.options.days is not None:
        windows = whole_days(survey.stamps) if windows is None else windows
        days = days_touched(windows).astype("M8[D]")
        windows = on_days(windows, days[select_days(days, context.options.days)])
    return windows if clock is None else through_clock_changes(windows, events.values, clock)


def _at_starts(context: Context, batch: Batch, stamps: Array, shifts: dict[int, int]) -> Array:
    """Stamps that end their intervals, moved back. `shifts` gathers each file's seconds."""
    layout = context.layout
    if "files" not in context.table.details:
        if not shifts:
            shifts[0] = _end_shift(context, stamps, layout.end_evidence)
        return stamps - np.timedelta64(shifts[0], "s") if shifts[0] else stamps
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
    if seconds := stamp_interval(stamps):
        context.report.facts["stamp"] = "end"
        note = f"each stamp ends its interval ({'as stated' if stated else evidence})"
        if note not in context.report.notes:
            context.report.notes.append(note)
    return seconds


def _survey(context: Context, stamps: Array, interval: int, back: int) -> Array | None:
    """The window that the chosen rows show, narrowed to the one that all rows show.

    A rare class of vehicle is too sparse to show when the survey began, and a site may have been
    watched for less time than the file spans.
    """
    own = survey_window(stamps, interval)
    if context.layout.all_stamps is None or len(context.layout.all_stamps) == len(stamps):
        return own
    everyone = context.layout.all_stamps - np.timedelta64(back, "s")
    whole = survey_window(everyone.astype(stamps.dtype), interval)
    if own is None or whole is None:
        return whole if own is None else own
    return np.array([[max(own[0, 0], whole[0, 0]), min(own[0, 1], whole[0, 1])]])
