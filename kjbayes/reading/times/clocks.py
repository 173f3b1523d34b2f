"""Columns of times of day, which may be bare numbers such as 715 or 7.25."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.core.data.checks.plausibility import are_hours_and_minutes
from kjbayes.parsing.arrow_text import matches
from kjbayes.parsing.clock_text import DAY, Clocks, parse_clocks
from kjbayes.reading.cells import as_numbers, filled
from kjbayes.utils.units import Array

#: How times are written: "text" (7:15 pm), "h.mm", "hhmm" or "hhmmss"; or for plain numbers the
#: seconds in their unit, such as 3600 for hours and `DAY` for fractions of a day.
type ClockStyle = str | float

HOUR_SECONDS = 3600
# A column's style must fit this share of its cells, which allows for a few typos.
_NEARLY_ALL = 0.98
# Bare numbers pass for hours only until 06:00 of the next day.
_LATEST_BARE_HOUR = 30
# A day has so many intervals of 30, 15, 10 or 5 minutes, which a column may simply number.
_NUMBERED_INTERVALS = (48, 96, 144, 288)
_FACTOR_TO_HHMMSS = {"h.mm": 10_000, "hhmm": 100, "hhmmss": 1}


def clock_style(text: pa.Array) -> ClockStyle | None:
    """How a column of times is written. None if it does not hold times of day."""
    text = text.filter(filled(text))
    if not len(text):
        return None
    decimal = "," if matches(text, r"^\d+,\d+$").any() else "."
    numbers = as_numbers(text, decimal)
    is_number = np.isfinite(numbers)
    if is_number.mean() < 0.5:
        return "text" if _are_written_times(text) else None

    text = text.filter(is_number)
    numbers = numbers[is_number]
    # A quantile, and not the maximum, so that a few typos do not decide.
    highest = np.quantile(numbers, 0.99, method="higher")
    if highest < 0:
        return None
    if (numbers % 1).any():
        return _style_of_fractions(numbers, highest)
    return _style_of_integers(text, numbers, highest)


def _are_written_times(text: pa.Array) -> bool:
    seconds = parse_clocks(text).start
    # Minutes and seconds, as in 41:07, are only sometimes valid as hours and minutes.
    mostly_within_day = (seconds < DAY + HOUR_SECONDS).mean() >= 0.5
    nearly_all_valid = np.isfinite(seconds).mean() >= _NEARLY_ALL
    return bool(mostly_within_day or nearly_all_valid)


def _style_of_fractions(numbers: Array, highest: float) -> ClockStyle | None:
    """Whether 7.30 is half past seven or 7.3 hours, or the numbers are fractions of a day."""
    levels = np.unique(numbers)
    minutes = (levels % 1 * 100).round(6)
    in_fives = 30 in minutes and (minutes % 5 == 0).all() and minutes.max() < 60
    if highest <= 24 and (in_fives or are_hours_and_minutes(levels)):
        return "h.mm"
    if highest <= 1:
        return DAY
    if highest <= _LATEST_BARE_HOUR:
        return HOUR_SECONDS
    return None


def _style_of_integers(text: pa.Array, numbers: Array, highest: float) -> ClockStyle | None:
    """Whether whole numbers are hours, numbered intervals, or digits such as 0715 and 071500."""
    # Times before 10:00 may have lost a leading zero, so a few long ones settle it.
    if matches(text, r"^\d{5}").mean() > 0.02:
        digits = 6
    elif matches(text, r"^\d{4}").mean() > 0.5:
        digits = 4
    else:
        digits = 2
    if highest <= 24 and digits == 2:
        return HOUR_SECONDS

    levels = np.unique(numbers)
    consecutive = np.ptp(levels) == len(levels) - 1
    if len(levels) in _NUMBERED_INTERVALS and levels[0] in (0, 1) and consecutive:
        return DAY / len(levels)
    if highest <= _LATEST_BARE_HOUR and digits == 2 and len(levels) > 3:
        return HOUR_SECONDS

    ends_below_60 = numbers % 100 < 60
    if ends_below_60.mean() < _NEARLY_ALL:
        return None
    if highest <= 100 * _LATEST_BARE_HOUR and digits <= 4:
        return "hhmm"
    if highest <= 10_000 * _LATEST_BARE_HOUR:
        return "hhmmss"
    return None


def read_clocks(text: pa.Array, style: ClockStyle) -> Clocks:
    """Seconds after midnight, with NaN for the cells that do not fit the style."""
    if style == "text":
        return parse_clocks(text)

    numbers = as_numbers(pc.replace_substring(text, ",", "."))
    numbers[~np.isfinite(numbers)] = np.nan
    if isinstance(style, str):
        hhmmss = (numbers * _FACTOR_TO_HHMMSS[style]).round()
        minute = hhmmss // 100 % 100
        second = hhmmss % 100
        seconds = hhmmss // 10_000 * HOUR_SECONDS + minute * 60 + second
        seconds[(minute >= 60) | (second >= 60)] = np.nan
    else:
        decimals = 0 if style == DAY else 3
        seconds = (numbers * style).round(decimals)

    latest = DAY if style == DAY else HOUR_SECONDS * _LATEST_BARE_HOUR
    seconds[(seconds < 0) | (seconds > latest)] = np.nan
    # A bare number has neither the width of a range nor a UTC offset.
    unwritten = np.full(len(seconds), np.nan)
    return Clocks(seconds, unwritten, unwritten)


def read_any_clock(text: pa.Array) -> Array:
    """Seconds after midnight, in whichever style the column shows."""
    style = clock_style(text) or "text"
    return read_clocks(text, style).start
