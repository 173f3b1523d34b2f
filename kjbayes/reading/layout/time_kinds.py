"""Tell whether one column holds stamps, dates or clock times."""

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

_COMPACT = r"^(19|20)\d\d(0[1-9]|1[012])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?$"
_ANY_ORDER = tuple(dict.fromkeys(DAY_FIRST + MONTH_FIRST + YEAR_FIRST))
SAMPLE_CELLS = 2000
# Numbers are believable as dates from 1954 to 2064 in Excel, and 1973 to 2096 as epoch times.
_EXCEL_DAYS, _EPOCH_SECONDS = (20_000, 60_000), (1e8, 4e9)


def sample(table: SourceTable, position: int) -> pa.Array:
    """Some filled cells from all through the head."""
    column = table.head.columns[position]
    # A stride with no factor in common with a day's rows meets every time of day.
    stride = next(s for s in (1, 7, 31, 127, 1021, 10007) if len(column) < SAMPLE_CELLS * s)
    text = as_text(column.take(np.arange(0, len(column), stride)))
    return text.filter(filled(text))


def time_kind(table: SourceTable, position: int, *, named: bool = False) -> str | None:
    """A column's "stamp", "date" or "clock". Bare numbers count only if `named` as times."""
    if pa.types.is_timestamp((column := table.head.columns[position]).type):
        stamps = typed_times(column.drop_null()).local
        if len(stamps) and stamps.max() >= np.datetime64("1901"):
            return "stamp" if np.ptp(stamps.view(np.int64) % ticks_per_day(stamps)) else "date"
    text, name = sample(table, position), table.names[position]
    if not len(text):
        return None
    if vocabulary.DURATION(name) and not (named or vocabulary.DATE(name)) and _are_short(text):
        return None
    stated, named = named, named or vocabulary.names_time(name) or vocabulary.HOUR(name)
    if matches(text, r"^[+-]?\d*[.,]?\d+(e[+-]?\d+)?$").mean() >= 0.5:
        if matches(text, _COMPACT).mean() < 0.9:
            if unit_seconds := seconds_per_unit(text):
                if vocabulary.SERIAL(name) and not stated:
                    return None
                whole_days = unit_seconds == DAY and not matches(text, r"[.,]\d*[1-9]").any()
                lone = unit_seconds != DAY and (len(table.names) == 1 or not table.header_rows)
                return ("date" if whole_days else "stamp") if named or lone else None
            only_date = vocabulary.DATE(name) and not vocabulary.CLOCK(name)
            style = clock_style(as_text(table.head.columns[position])) if named else None
            return "clock" if style and not only_date else None
        if vocabulary.IDENTIFIER(name) and not named:
            return None
    dates, clocks = split_stamps(text[:: len(text) // 300 + 1])
    if (dated := ~np.isnat(parse_dates(dates, _ANY_ORDER))).mean() >= 0.5:
        seconds = parse_clocks(split_stamps(text)[1]).start
        varied = len(np.unique(np.nan_to_num(seconds))) > 1
        dummy = matches(dates.filter(dated), "1899|1900").all()
        return "clock" if dummy else "stamp" if varied else "date"
    marked = named or matches(clocks, ".").mean() >= 0.5 or matches(text, r"^\d{4} ?-").all()
    return "clock" if marked and clock_style(text) else None


def _are_short(text: pa.Array) -> bool:
    """Whether cells are mostly under an hour or two, if read as clock times."""
    return bool(matches(text, r"^(0?[01]:\d\d(:[\d.]+)?|\d{1,3}([.,]\d+)?)$").mean() > 0.5)


def seconds_per_unit(text: pa.Array) -> float:
    """Seconds in the unit of a column of epoch times or Excel dates; else 0."""
    text = text.filter(filled(text))[:SAMPLE_CELLS]
    numbers = as_numbers(pc.replace_substring(text, ",", "."))
    if not len(text) or np.isfinite(numbers).mean() < 0.5 or matches(text, _COMPACT).mean() >= 0.9:
        return 0
    low, high = np.nanquantile(numbers, [0.2, 0.8], method="nearest")
    if _EXCEL_DAYS[0] < low <= high < _EXCEL_DAYS[1]:
        return DAY
    first, last = _EPOCH_SECONDS
    return next((t for t in (1, 1e-3, 1e-6, 1e-9) if first < low * t <= high * t < last), 0)
