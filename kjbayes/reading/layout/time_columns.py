"""Find which columns hold the times, and how they are written."""

import re
from dataclasses import replace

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
from kjbayes.reading.times.clocks import clock_style, read_any_clock
from kjbayes.reading.times.parsing import CLOCK_DIRECTIVE, DATE_DIRECTIVE, TimeColumns

# The share of a counter's rows that last equally long, allowing for a change of interval.
_EQUAL_LENGTHS = 0.8


def find_times(
    table: SourceTable, options: Options, taken: set[int], *, wide: bool = False
) -> TimeColumns:
    """The time columns among those not `taken`. A `wide` table needs no clock."""
    if options.time:
        times = _named(table, [table.position(column, "time") for column in options.time], options)
    else:
        free = [k for k in range(len(table.names)) if k not in taken]
        times = _inferred(table, free, options, wide)
    return _completed(table, times, options)


def _completed(table: SourceTable, times: TimeColumns, options: Options) -> TimeColumns:
    """The same columns, with how they are written."""
    in_utc = bool(times.date) and any(vocabulary.UTC(table.names[k]) for k in times.columns)
    # "Date Time, GMT-05:00" names an offset, and so a local clock.
    in_utc &= not any(re.search(r"(?i)(utc|gmt) ?[+-]", table.names[k]) for k in times.columns)
    times = replace(
        times, timezone=options.timezone, time_format=options.time_format, named_utc=in_utc
    )
    if options.time_format == "%s":
        times = replace(times, time_format=None, unit_seconds=1)
    if times.clock:
        halves = (k for k in table.head.columns if _is_am_pm(sample(table, k)))
        times = replace(times, am_pm=next(halves, None))
        style = clock_style(times.clock_text(table.head))
        if style is None and not CLOCK_DIRECTIVE.search(options.time_format or ""):
            raise unreadable_times(table, times)
        times = replace(times, clock_style=style or "text")
    if len(times.date) == 1 and times.clock:
        shares = (filled(part.head.columns[times.date[0]]).mean() for part in table.parts())
        times = replace(times, fill_dates=any(share < 0.5 for share in shares))
    return with_spellings(table, times)


def unreadable_times(table: SourceTable, times: TimeColumns) -> ValueError:
    written = times.written(table.head)
    example = next(filter(None, written[:1000].to_pylist()), "")[:50]
    word = re.search(r"\d\.? ?([^\W\d_]{3,})\.? ?\d{2}", example)
    if word and not english_month(word[1]):
        return ValueError(
            f"The dates in {table.listing(times.columns)}, such as {example!r}, name their months "
            f"in a language that is not known. Replace names such as {word[1]!r} by English ones."
        )
    fault = f"do not fit {times.time_format!r}" if times.time_format else "are not understood"
    return ValueError(
        f"The times in {table.listing(times.columns)}, such as {example!r}, {fault}. Give their "
        "strptime format as time_format= (--time-format), or for angles give unit= (--unit)."
    )


def _is_am_pm(text: pa.Array) -> bool:
    return bool(len(text) and matches(text, r"^[ap]\.?m\.?$").mean() > 0.9)


def _named(table: SourceTable, given: list[int], options: Options) -> TimeColumns:
    if len(given) > 2:
        if date := date_parts(table, given):
            return TimeColumns(date, tuple(k for k in given if k not in date))
        split = 1 if time_kind(table, given[0]) in ("date", "stamp") else 3
        return TimeColumns(tuple(given[:split]), tuple(given[split:]))
    kinds = [time_kind(table, k, named=True) for k in given]
    if len(given) == 2:
        if kinds == ["clock", "date"]:
            given.reverse()
        hour_and_minute = kinds[0] == "clock" and vocabulary.MINUTE(table.names[given[1]])
        return (
            TimeColumns((), tuple(given))
            if hour_and_minute
            else TimeColumns((given[0],), (given[1],))
        )
    form = options.time_format or ""
    if kinds == ["clock"] or (CLOCK_DIRECTIVE.search(form) and not DATE_DIRECTIVE.search(form)):
        # Leaving the one date column unused would fold all days into one.
        dates = [k for k in table.head.columns if k not in given and time_kind(table, k) == "date"]
        if kinds == ["clock"] or not DATE_DIRECTIVE.search(form):
            parts = date_parts(table, [k for k in table.head.columns if k not in given])
            return TimeColumns(tuple(dates) if len(dates) == 1 else parts, tuple(given))
    return TimeColumns(tuple(given))


def _inferred(table: SourceTable, free: list[int], options: Options, wide: bool) -> TimeColumns:
    kinds = {k: time_kind(table, k) for k in free}
    # A long number in a column with no name is an epoch time only for want of any other.
    guessed = [k for k in free if kinds[k] in ("stamp", "date") and _is_unnamed_number(table, k)]
    if any(kinds[k] for k in free if k not in guessed) or date_parts(table, free):
        kinds |= dict.fromkeys(guessed)
    stamps, dates, clocks = (
        [k for k in free if kinds[k] == kind] for kind in ("stamp", "date", "clock")
    )
    parts = date_parts(table, [k for k in free if k not in stamps + dates])
    if stamps and not (wide and dates):
        stamp = TimeColumns((_one_of(table, stamps),))
        return stamp if wide else _stamp_or_parts(table, free, stamp, dates, parts, clocks, options)
    # Beside a year, month and day that vary, one unchanging date is that of the export.
    if parts and all(len(sample(table, k).unique()) == 1 for k in dates):
        dates = [] if len(sample(table, parts[-1]).unique()) > 1 else dates
    date = (_one_of(table, dates),) if dates else parts
    if not date and DATE_DIRECTIVE.search(options.time_format or ""):
        named = [k for k in free if k not in clocks and vocabulary.names_time(table.names[k])]
        date = (_one_of(table, named or free[:1]),)
    if not date and (unread := [k for k in free if _is_unread_date(table, k, kinds[k])]):
        raise unreadable_times(table, TimeColumns((unread[0],)))
    if wide:
        return TimeColumns(date)
    clock = _clock(table, [k for k in free if k not in date], clocks, date)
    if not (date or clock):
        raise ValueError(
            f"No column of times was found among {table.listing()}. Name it with time= (--time) "
            "and time_format= (--time-format), or for angles with time= and unit= (--unit)."
        )
    return TimeColumns(date, clock)


def _clock(
    table: SourceTable, free: list[int], clocks: list[int], date: tuple[int, ...]
) -> tuple[int, ...]:
    clocks = [k for k in clocks if k in free]
    written = [k for k in clocks if clock_style(sample(table, k)) == "text"]
    clock = clock_parts(table, free)
    if written or len(clock) < 2:
        clock = (_one_of(table, written or clocks),) if clocks else ()
    if date and not clock:
        clock = tuple(k for k in free if _counts_hours(table.head.columns[k]))[:1]
    if len(clock) == 1 and clock_style(sample(table, clock[0])) == 3600:
        minute = minutes_beside(table, [k for k in free if k not in clock], clock[0])
        return clock if minute is None else (*clock, minute)
    return clock


def _stamp_or_parts(
    table: SourceTable,
    free: list[int],
    stamp: TimeColumns,
    dates: list[int],
    parts: tuple[int, ...],
    clocks: list[int],
    options: Options,
) -> TimeColumns:
    """A column of stamps, unless a date and a time in other columns tell another story."""
    clocks = [k for k in clocks if vocabulary.names_only_a_clock(table.names[k])]
    others = [k for k in free if k not in (*stamp.date, *parts)]
    if not (clocks and (dates or parts)):
        minute = minutes_beside(table, [k for k in others if vocabulary.MINUTE(table.names[k])], -2)
        if minute is None:
            return stamp
        local = _completed(table, stamp, options).parse(table.head).local
        local = local[~np.isnat(local)]
        return replace(stamp, minutes=minute) if (local == local.astype("M8[h]")).all() else stamp
    own = _completed(table, stamp, options).parse(table.head).local
    try:
        date = (_one_of(table, dates),) if dates else parts
        split = TimeColumns(date, _clock(table, others, clocks, date))
        other = _completed(table, split, options).parse(table.head).local
    except ValueError:
        return stamp  # the other columns tell no clear story
    both = ~np.isnat(own) & ~np.isnat(other)
    levels, other_levels = (len(np.unique(times[both])) for times in (own, other))
    if other_levels >= 2 * levels > 0:
        return split
    agree = abs(own - other)[both] <= np.timedelta64(1, "h")
    if levels >= 2 * other_levels or agree.mean() >= 0.5:
        return stamp
    names = [table.names[k] for k in split.columns]
    raise ValueError(
        f"{table.listing(stamp.date)} and {table.listing(split.columns)} give different times. "
        f"Choose with time={table.names[stamp.date[0]]!r} or time={names} (--time, once a column)."
    )


def _is_unnamed_number(table: SourceTable, position: int) -> bool:
    named = table.header_rows and vocabulary.names_time(table.names[position])
    typed = pa.types.is_timestamp(table.head.columns[position].type)
    return not (named or typed) and bool(seconds_per_unit(sample(table, position)))


def _counts_hours(column: pa.Array) -> bool:
    """Whether a column with no telling name steps through the 24 hours."""
    numbers = as_numbers(column[:SAMPLE_CELLS])
    hours = numbers[np.isfinite(numbers)]
    steps = np.diff(hours)
    whole_day = len(np.unique(hours)) == 24 and hours.min() in (0, 1) and np.ptp(hours) == 23
    return bool(whole_day and np.isin(steps, (0, 1, -23)).mean() > 0.9)


def _is_unread_date(table: SourceTable, position: int, kind: str | None) -> bool:
    text = sample(table, position)
    name = table.names[position]
    # A heading that gives the date itself stands over something else.
    dated = re.search(r"\d{8}|\d+[-/._]\d+[-/._]\d+", name)
    if kind is not None or not len(text) or dated or vocabulary.SERIAL(name):
        return False
    digits = r"\d.*\d.*\d.*\d" if vocabulary.DATE(name) else r"\d\.? \pL{3,}\.? (19|20)\d\d\b"
    return bool(matches(text, digits).mean() > 0.5)


def _one_of(table: SourceTable, found: list[int]) -> int:
    """The only real choice: constants, copies and the ends of intervals are not rivals."""
    if len(found) == 1:
        return found[0]
    levels = {k: len(sample(table, k).unique()) for k in found}
    found = [k for k in found if levels[k] > 1] or found
    found = [
        k
        for i, k in enumerate(found)
        if not any(table.head.columns[k].equals(table.head.columns[j]) for j in found[:i])
    ]
    if len(found) == 2:
        ends = [k for k in found if vocabulary.END(table.names[k])]
        starts = [k for k in found if k not in ends]
        if len(ends) == 1 and _are_intervals(table, starts[0], ends[0]):
            return starts[0]
    if len(found) > 1:
        raise ValueError(
            f"Several columns hold times: {table.listing(found)}. Choose with time= (--time)."
        )
    return found[0]


def _are_intervals(table: SourceTable, start: int, end: int) -> bool:
    """Whether rows last equally long, unlike trips, whose start and end are both of interest."""
    texts = (as_text(table.head.columns[k][:500]) for k in (start, end))
    first, last = (
        read_any_clock(text) if clock_style(text) else parse_clocks(split_stamps(text)[1]).start
        for text in texts
    )
    lengths = np.unique(np.nan_to_num(last - first) % DAY, return_counts=True)[1]
    return bool(lengths.max() >= _EQUAL_LENGTHS * lengths.sum())
