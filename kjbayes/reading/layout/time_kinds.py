"""Tell whether one column holds stamps, dates or clock times."""

from typing import Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.arrow_text import matches
from kjbayes.parsing.clock_text import DAY, parse_clocks, split_stamps
from kjbayes.parsing.date_text import DAY_FIRST, MONTH_FIRST, YEAR_FIRST, parse_dates
from kjbayes.parsing.stamps import ticks_per_day
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import as_numbers, as_text, filled
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.clocks import clock_style
from kjbayes.reading.times.parsing import typed_times

#: "stamp" is a date with a time of day, and "clock" a time of day alone.
type TimeKind = Literal["stamp", "date", "clock"]

SAMPLE_CELLS = 2000
# A stride with no factor in common with a day's rows meets every time of day.
_PRIME_STRIDES = (1, 7, 31, 127, 1021, 10007)
# Dates are slow to parse in every order, so only about so many are tried.
_DATES_TRIED = 300
_ANY_ORDER = tuple(dict.fromkeys(DAY_FIRST + MONTH_FIRST + YEAR_FIRST))

_BARE_NUMBER = r"^[+-]?\d*[.,]?\d+(e[+-]?\d+)?$"
# As in 20240314, or with an hour, minute and second after it.
_COMPACT = r"^(19|20)\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?$"
# Numbers are believable as dates from 1954 to 2064 in Excel, and 1973 to 2096 as epoch times.
_EXCEL_DAYS = (20_000, 60_000)
_EPOCH_SECONDS = (1e8, 4e9)
# Databases and spreadsheets give a bare time a dummy date before this.
_FIRST_REAL_DATE = np.datetime64("1901")


def sample(table: SourceTable, position: int) -> pa.Array:
    """Some filled cells of a column, as text, from all through the head."""
    column = table.head.columns[position]
    stride = next(stride for stride in _PRIME_STRIDES if len(column) < SAMPLE_CELLS * stride)
    text = as_text(column.take(np.arange(0, len(column), stride)))
    return text.filter(filled(text))


def time_kind(table: SourceTable, position: int, *, named: bool = False) -> TimeKind | None:
    """The kind of times in a column, if any. `named` says that the user gave it as `time`.

    Bare numbers pass for times only if the user or the column's name says so.
    """
    column = table.head.columns[position]
    if pa.types.is_timestamp(column.type):
        stamps = typed_times(column.drop_null()).local
        if len(stamps) and stamps.max() >= _FIRST_REAL_DATE:
            times_of_day = stamps.view(np.int64) % ticks_per_day(stamps)
            return "stamp" if np.ptp(times_of_day) else "date"

    text = sample(table, position)
    name = table.names[position]
    if not len(text):
        return None
    named_as_duration = vocabulary.DURATION(name) and not vocabulary.DATE(name)
    if named_as_duration and not named and _are_short(text):
        return None

    hinted = named or vocabulary.names_time(name) or vocabulary.HOUR(name)
    if matches(text, _BARE_NUMBER).mean() >= 0.5:
        if not _are_compact_dates(text):
            return _kind_of_numbers(table, position, text, named=named, hinted=hinted)
        if vocabulary.IDENTIFIER(name) and not hinted:
            return None
    return _kind_of_text(text, hinted=hinted)


def _kind_of_numbers(
    table: SourceTable, position: int, text: pa.Array, *, named: bool, hinted: bool
) -> TimeKind | None:
    """Epoch times, Excel's day numbers, or times of day such as 715."""
    name = table.names[position]
    unit_seconds = seconds_per_unit(text)
    if not unit_seconds:
        named_as_date = vocabulary.DATE(name) and not vocabulary.CLOCK(name)
        if not hinted or named_as_date:
            return None
        style = clock_style(as_text(table.head.columns[position]))
        return "clock" if style else None

    if vocabulary.SERIAL(name) and not named:
        return None
    if unit_seconds == DAY:
        if not hinted:
            return None
        has_fractions = matches(text, r"[.,]\d*[1-9]").any()
        return "stamp" if has_fractions else "date"
    nothing_else_to_go_by = len(table.names) == 1 or not table.header_rows
    return "stamp" if hinted or nothing_else_to_go_by else None


def _kind_of_text(text: pa.Array, *, hinted: bool) -> TimeKind | None:
    stride = len(text) // _DATES_TRIED + 1
    dates, clocks = split_stamps(text[::stride])
    is_date = ~np.isnat(parse_dates(dates, _ANY_ORDER))
    if is_date.mean() >= 0.5:
        has_dummy_dates = matches(dates.filter(is_date), "1899|1900").all()
        if has_dummy_dates:
            return "clock"
        seconds = parse_clocks(split_stamps(text)[1]).start
        times_of_day = np.unique(np.nan_to_num(seconds))
        return "stamp" if len(times_of_day) > 1 else "date"

    written_as_times = matches(clocks, ".").mean() >= 0.5
    written_as_ranges = matches(text, r"^\d{4} ?-").all()
    if (hinted or written_as_times or written_as_ranges) and clock_style(text):
        return "clock"
    return None


def _are_compact_dates(text: pa.Array) -> bool:
    return bool(matches(text, _COMPACT).mean() >= 0.9)


def _are_short(text: pa.Array) -> bool:
    """Whether cells are mostly under an hour or two, if read as clock times."""
    return bool(matches(text, r"^(0?[01]:\d\d(:[\d.]+)?|\d{1,3}([.,]\d+)?)$").mean() > 0.5)


def seconds_per_unit(text: pa.Array) -> float:
    """Seconds in the unit of a column of epoch times or Excel dates; else 0."""
    text = text.filter(filled(text))[:SAMPLE_CELLS]
    numbers = as_numbers(pc.replace_substring(text, ",", "."))
    if not len(text) or np.isfinite(numbers).mean() < 0.5 or _are_compact_dates(text):
        return 0

    low, high = np.nanquantile(numbers, [0.2, 0.8], method="nearest")
    if _EXCEL_DAYS[0] < low <= high < _EXCEL_DAYS[1]:
        return DAY
    earliest, latest = _EPOCH_SECONDS
    for unit in (1, 1e-3, 1e-6, 1e-9):
        if earliest < low * unit <= high * unit < latest:
            return unit
    return 0
