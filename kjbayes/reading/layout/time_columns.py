"""Find which columns hold the times, and how they are written.

`free` lists the positions of the columns that have no other use yet.
"""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kjbayes.parsing.arrow_text import matches
from kjbayes.parsing.clock_text import DAY, parse_clocks, split_stamps
from kjbayes.parsing.months import english_month
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import as_numbers, as_text, filled
from kjbayes.reading.layout.date_parts import clock_parts, date_parts, minutes_beside
from kjbayes.reading.layout.spellings import with_spellings
from kjbayes.reading.layout.time_kinds import SAMPLE_CELLS, sample, seconds_per_unit, time_kind
from kjbayes.reading.options import Options
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.clocks import HOUR_SECONDS, clock_style, read_any_clock
from kjbayes.reading.times.parsing import CLOCK_DIRECTIVE, DATE_DIRECTIVE, TimeColumns
from kjbayes.utils.units import Array

# The share of a counter's rows that last equally long, allowing for a change of interval.
_EQUAL_LENGTHS = 0.8
# "Date Time, GMT-05:00" names an offset, and so a local clock.
_NAMED_OFFSET = re.compile(r"(?i)(utc|gmt) ?[+-]")
_WORD_IN_DATE = re.compile(r"\d\.? ?([^\W\d_]{3,})\.? ?\d{2}")


class NoTimesError(ValueError):
    """The table's first rows hold no times that can be read."""


def find_times(
    table: SourceTable, options: Options, taken: set[int], *, wide: bool = False
) -> TimeColumns:
    """The time columns among those not `taken`. A `wide` table needs no clock."""
    if options.time:
        stated = [table.position(column, "time") for column in options.time]
        times = _stated_columns(table, stated, options)
    else:
        free = [k for k in range(len(table.names)) if k not in taken]
        times = _inferred_columns(table, free, options, wide)
    return _with_formats(table, times, options)


def _with_formats(table: SourceTable, times: TimeColumns, options: Options) -> TimeColumns:
    """The same columns, with how they are written."""
    names = [table.names[k] for k in times.columns]
    names_utc = any(map(vocabulary.UTC, names)) and not any(map(_NAMED_OFFSET.search, names))
    times = replace(
        times,
        timezone=options.timezone,
        time_format=options.time_format,
        named_utc=bool(times.date) and names_utc,
    )
    if options.time_format == "%s":
        times = replace(times, time_format=None, unit_seconds=1)

    if times.clock:
        am_pm_columns = (k for k in table.head.columns if _is_am_pm(sample(table, k)))
        times = replace(times, am_pm=next(am_pm_columns, None))
        style = clock_style(times.clock_text(table.head))
        if style is None and not CLOCK_DIRECTIVE.search(options.time_format or ""):
            raise unreadable_times(table, times)
        times = replace(times, clock_style=style or "text")

    if len(times.date) == 1 and times.clock:
        date_columns = (part.head.columns[times.date[0]] for part in table.parts())
        mostly_empty = any(filled(dates).mean() < 0.5 for dates in date_columns)
        times = replace(times, fill_dates=mostly_empty)
    return with_spellings(table, times)


def unreadable_times(table: SourceTable, times: TimeColumns) -> ValueError:
    """The error for columns whose times cannot be parsed, with an example."""
    first_cells = times.written(table.head)[:1000].to_pylist()
    example = next(filter(None, first_cells), "")[:50]
    columns = table.listing(times.columns)

    word = _WORD_IN_DATE.search(example)
    if word and not english_month(word[1]):
        return ValueError(
            f"The dates in {columns}, such as {example!r}, name their months in a language that "
            f"is not known. Replace names such as {word[1]!r} by English ones."
        )
    fault = f"do not fit {times.time_format!r}" if times.time_format else "are not understood"
    return NoTimesError(
        f"The times in {columns}, such as {example!r}, {fault}. Give their strptime format as "
        "time_format= (--time-format), or for angles give unit= (--unit)."
    )


def _is_am_pm(text: pa.Array) -> bool:
    return bool(len(text) and matches(text, r"^[ap]\.?m\.?$").mean() > 0.9)


def _stated_columns(table: SourceTable, stated: list[int], options: Options) -> TimeColumns:
    """Which of the columns given as `time` hold the date, and which the time of day."""
    if len(stated) > 2:
        date = date_parts(table, stated)
        if not date:
            first_is_whole_date = time_kind(table, stated[0]) in ("date", "stamp")
            date_width = 1 if first_is_whole_date else 3
            return TimeColumns(tuple(stated[:date_width]), tuple(stated[date_width:]))
        return TimeColumns(date, clock=tuple(k for k in stated if k not in date))

    kinds = [time_kind(table, k, named=True) for k in stated]
    if len(stated) == 2:
        first, second = stated
        if kinds == ["clock", "date"]:
            return TimeColumns(date=(second,), clock=(first,))
        if kinds[0] == "clock" and vocabulary.MINUTE(table.names[second]):
            return TimeColumns(date=(), clock=(first, second))
        return TimeColumns(date=(first,), clock=(second,))

    time_format = options.time_format or ""
    format_is_clock = CLOCK_DIRECTIVE.search(time_format) and not DATE_DIRECTIVE.search(time_format)
    if kinds != ["clock"] and not format_is_clock:
        return TimeColumns(date=tuple(stated))

    # Leaving the one date column unused would fold all days into one.
    free = [k for k in table.head.columns if k not in stated]
    dates = [k for k in free if time_kind(table, k) == "date"]
    date = tuple(dates) if len(dates) == 1 else date_parts(table, free)
    return TimeColumns(date, clock=tuple(stated))


class _Candidates(NamedTuple):
    """The columns that hold times of each kind."""

    stamps: list[int]
    dates: list[int]
    clocks: list[int]
    date_parts: tuple[int, ...]  # such as year, month and day


def _candidates(table: SourceTable, free: list[int]) -> _Candidates:
    kinds = {k: time_kind(table, k) for k in free}
    # A long number in a column with no name is an epoch time only for want of any other.
    guessed = [k for k in free if kinds[k] in ("stamp", "date") and _is_unnamed_number(table, k)]
    if any(kinds[k] for k in free if k not in guessed) or date_parts(table, free):
        kinds |= dict.fromkeys(guessed, None)

    stamps = [k for k in free if kinds[k] == "stamp"]
    dates = [k for k in free if kinds[k] == "date"]
    clocks = [k for k in free if kinds[k] == "clock"]
    others = [k for k in free if k not in stamps + dates]
    return _Candidates(stamps, dates, clocks, date_parts(table, others))


def _inferred_columns(
    table: SourceTable, free: list[int], options: Options, wide: bool
) -> TimeColumns:
    candidates = _candidates(table, free)
    if candidates.stamps and not (wide and candidates.dates):
        stamp = TimeColumns(date=(_one_of(table, candidates.stamps),))
        if wide:
            return stamp
        return _stamp_or_parts(table, free, stamp, candidates, options)

    date = _date_columns(table, free, candidates, options)
    if wide:
        return TimeColumns(date)
    others = [k for k in free if k not in date]
    clock = _clock_columns(table, others, candidates.clocks, dated=bool(date))
    if not (date or clock):
        raise NoTimesError(
            f"No column of times was found among {table.listing()}. Name it with time= (--time) "
            "and time_format= (--time-format), or for angles with time= and unit= (--unit)."
        )
    return TimeColumns(date, clock)


def _date_columns(
    table: SourceTable, free: list[int], candidates: _Candidates, options: Options
) -> tuple[int, ...]:
    """One column of dates, or the columns of their parts, or none."""
    parts = candidates.date_parts
    # Beside a year, month and day that vary, one unchanging date is that of the export.
    if parts and all(_count_levels(table, k) == 1 for k in candidates.dates):
        day_varies = _count_levels(table, parts[-1]) > 1
        if day_varies:
            return parts
    if candidates.dates:
        return (_one_of(table, candidates.dates),)
    if parts:
        return parts

    if DATE_DIRECTIVE.search(options.time_format or ""):
        not_clocks = [k for k in free if k not in candidates.clocks]
        named = [k for k in not_clocks if vocabulary.names_time(table.names[k])]
        return (_one_of(table, named or free[:1]),)

    recognised = candidates.stamps + candidates.clocks
    for position in free:
        if position not in recognised and _is_unread_date(table, position):
            raise unreadable_times(table, TimeColumns(date=(position,)))
    return ()


def _clock_columns(
    table: SourceTable, free: list[int], clocks: list[int], *, dated: bool
) -> tuple[int, ...]:
    """One column of times, or the columns of hour, minute and perhaps second, or none."""
    clocks = [k for k in clocks if k in free]
    written_out = [k for k in clocks if clock_style(sample(table, k)) == "text"]
    clock = clock_parts(table, free)
    if written_out or len(clock) < 2:
        clock = (_one_of(table, written_out or clocks),) if clocks else ()
    if dated and not clock:
        hour_columns = [k for k in free if _steps_through_hours(table.head.columns[k])]
        clock = tuple(hour_columns[:1])

    if len(clock) == 1 and clock_style(sample(table, clock[0])) == HOUR_SECONDS:
        (hour,) = clock
        minute = minutes_beside(table, [k for k in free if k != hour], hour)
        if minute is not None:
            return hour, minute
    return clock


def _stamp_or_parts(
    table: SourceTable,
    free: list[int],
    stamp: TimeColumns,
    candidates: _Candidates,
    options: Options,
) -> TimeColumns:
    """A column of stamps, unless a date and a time in other columns are finer or disagree."""
    dates = candidates.dates
    parts = candidates.date_parts
    clocks = [k for k in candidates.clocks if vocabulary.names_only_a_clock(table.names[k])]
    others = [k for k in free if k not in (*stamp.date, *parts)]
    if not (clocks and (dates or parts)):
        return _with_any_minutes(table, others, stamp, options)

    by_stamp = _head_times(table, stamp, options)
    try:
        date = (_one_of(table, dates),) if dates else parts
        split = TimeColumns(date, _clock_columns(table, others, clocks, dated=True))
        by_split = _head_times(table, split, options)
    except ValueError:
        return stamp  # the other columns are ambiguous or unreadable

    both_known = ~np.isnat(by_stamp) & ~np.isnat(by_split)
    by_stamp = by_stamp[both_known]
    by_split = by_split[both_known]
    stamp_levels = len(np.unique(by_stamp))
    split_levels = len(np.unique(by_split))
    if split_levels >= 2 * stamp_levels > 0:
        return split
    agree = abs(by_stamp - by_split) <= np.timedelta64(1, "h")
    if stamp_levels >= 2 * split_levels or agree.mean() >= 0.5:
        return stamp

    stamp_name = table.names[stamp.date[0]]
    split_names = [table.names[k] for k in split.columns]
    raise ValueError(
        f"{table.listing(stamp.date)} and {table.listing(split.columns)} give different times. "
        f"Choose with time={stamp_name!r} or time={split_names} (--time, once a column)."
    )


def _with_any_minutes(
    table: SourceTable, free: list[int], stamp: TimeColumns, options: Options
) -> TimeColumns:
    """Stamps in whole hours may have their minutes in another column."""
    named = [k for k in free if vocabulary.MINUTE(table.names[k])]
    minute = minutes_beside(table, named, hour=None)
    if minute is None:
        return stamp
    local = _head_times(table, stamp, options)
    local = local[~np.isnat(local)]
    in_whole_hours = (local == local.astype("M8[h]")).all()
    return replace(stamp, minutes=minute) if in_whole_hours else stamp


def _head_times(table: SourceTable, times: TimeColumns, options: Options) -> Array:
    return _with_formats(table, times, options).parse(table.head).local


def _count_levels(table: SourceTable, position: int) -> int:
    return len(sample(table, position).unique())


def _is_unnamed_number(table: SourceTable, position: int) -> bool:
    """Whether a column passes for times only by the size of its numbers."""
    named = table.header_rows and vocabulary.names_time(table.names[position])
    typed = pa.types.is_timestamp(table.head.columns[position].type)
    return not (named or typed) and bool(seconds_per_unit(sample(table, position)))


def _steps_through_hours(column: pa.Array) -> bool:
    """Whether a column with no telling name runs from 0 to 23, or from 1 to 24, day after day."""
    numbers = as_numbers(column[:SAMPLE_CELLS])
    hours = numbers[np.isfinite(numbers)]
    if len(np.unique(hours)) != 24:
        return False
    whole_day = hours.min() in (0, 1) and np.ptp(hours) == 23
    in_step = np.isin(np.diff(hours), (0, 1, -23))
    return bool(whole_day and in_step.mean() > 0.9)


def _is_unread_date(table: SourceTable, position: int) -> bool:
    """Whether a column that could not be parsed seems meant to hold dates."""
    text = sample(table, position)
    name = table.names[position]
    # A heading that gives the date itself stands over something else.
    name_is_a_date = re.search(r"\d{8}|\d+[-/._]\d+[-/._]\d+", name)
    if not len(text) or name_is_a_date or vocabulary.SERIAL(name):
        return False

    four_digits = r"\d.*\d.*\d.*\d"
    day_word_and_year = r"\d\.? \pL{3,}\.? (19|20)\d\d\b"
    pattern = four_digits if vocabulary.DATE(name) else day_word_and_year
    return bool(matches(text, pattern).mean() > 0.5)


def _one_of(table: SourceTable, positions: list[int]) -> int:
    """The one column that is left once constants, copies and the ends of intervals are dropped."""
    if len(positions) == 1:
        return positions[0]
    varying = [k for k in positions if _count_levels(table, k) > 1]

    columns = table.head.columns
    choices: list[int] = []
    for k in varying or positions:
        if not any(columns[k].equals(columns[earlier]) for earlier in choices):
            choices.append(k)

    if len(choices) == 2:
        ends = [k for k in choices if vocabulary.END(table.names[k])]
        starts = [k for k in choices if k not in ends]
        if len(ends) == 1 and _are_intervals(table, starts[0], ends[0]):
            return starts[0]
    if len(choices) > 1:
        raise ValueError(
            f"Several columns hold times: {table.listing(choices)}. Choose with time= (--time)."
        )
    return choices[0]


def _are_intervals(table: SourceTable, start: int, end: int) -> bool:
    """Whether rows last equally long, unlike trips, whose start and end are both of interest."""
    starts = _first_times_of_day(table, start)
    ends = _first_times_of_day(table, end)
    lengths = np.nan_to_num(ends - starts) % DAY
    _, rows_by_length = np.unique(lengths, return_counts=True)
    return bool(rows_by_length.max() >= _EQUAL_LENGTHS * rows_by_length.sum())


def _first_times_of_day(table: SourceTable, position: int) -> Array:
    """Seconds after midnight in the first rows of a column of clock times or of stamps."""
    text = as_text(table.head.columns[position][:500])
    if clock_style(text):
        return read_any_clock(text)
    _, clocks = split_stamps(text)
    return parse_clocks(clocks).start
