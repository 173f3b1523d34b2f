"""Columns of times of day, which may be bare numbers such as 715 or 7.25."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.core.data.checks.plausibility import are_hours_and_minutes
from kjbayes.parsing.arrow_text import matches
from kjbayes.parsing.clock_text import DAY, Clocks, parse_clocks
from kjbayes.reading.cells import as_numbers, filled
from kjbayes.utils.units import Array

# A column's style must fit this share of its cells, which allows for a few typos.
_NEARLY_ALL = 0.98
# Bare numbers pass for hours only until 06:00 of the next day.
_LATEST_BARE_HOUR = 30


def clock_style(text: pa.Array) -> str | float | None:
    """How a column of times is written: "text", "hhmm", "hhmmss", or seconds to a unit."""
    text = text.filter(filled(text))
    numbers = as_numbers(text, "," if matches(text, r"^\d+,\d+$").any() else ".")
    plain = np.isfinite(numbers)
    if not plain.any() or plain.mean() < 0.5:
        if not len(text):
            return None
        seconds = parse_clocks(text).start
        # Minutes and seconds, as in 41:07, are only sometimes valid as hours and minutes.
        fits = (seconds < DAY + 3600).mean() >= 0.5 or np.isfinite(seconds).mean() >= _NEARLY_ALL
        return "text" if fits else None
    text, numbers = text.filter(plain), numbers[plain]
    top, levels = np.quantile(numbers, 0.99, method="higher"), np.unique(numbers)
    if top < 0:
        return None
    if (numbers % 1).any():
        minutes = (levels % 1 * 100).round(6)
        fives = 30 in minutes and (minutes % 5 == 0).all() and minutes.max() < 60
        if top <= 24 and (fives or are_hours_and_minutes(levels)):
            return "h.mm"
        return DAY if top <= 1 else 3600 if top <= _LATEST_BARE_HOUR else None
    digits = 4 if matches(text, r"^\d{4}").mean() > 0.5 else 2
    # Times before 10:00 may have lost a leading zero, so a few long ones settle it.
    digits = 6 if matches(text, r"^\d{5}").mean() > 0.02 else digits
    if top <= 24 and digits <= 3:
        return 3600
    for slots in (48, 96, 144, 288):
        if len(levels) == slots and levels[0] in (0, 1) and np.ptp(levels) == slots - 1:
            return DAY / slots
    if top <= _LATEST_BARE_HOUR and digits <= 3 and len(levels) > 3:
        return 3600
    if (numbers % 100 < 60).mean() < _NEARLY_ALL:
        return None
    latest = 100 * _LATEST_BARE_HOUR
    return "hhmm" if top <= latest and digits <= 4 else "hhmmss" if top <= 100 * latest else None


def read_clocks(text: pa.Array, style: str | float) -> Clocks:
    if style == "text":
        return parse_clocks(text)
    numbers = as_numbers(pc.replace_substring(text, ",", "."))
    numbers[~np.isfinite(numbers)] = np.nan
    if isinstance(style, str):
        digits = (numbers * {"h.mm": 10_000, "hhmm": 100, "hhmmss": 1}[style]).round()
        minute, second = digits // 100 % 100, digits % 100
        seconds = digits // 10_000 * 3600 + minute * 60 + second
        seconds[(minute >= 60) | (second >= 60)] = np.nan
    else:
        seconds = (numbers * style).round(0 if style == DAY else 3)
    unwritten = np.full(len(seconds), np.nan)
    latest = DAY if style == DAY else 3600 * _LATEST_BARE_HOUR
    seconds[(seconds < 0) | (seconds > latest)] = np.nan
    return Clocks(seconds, unwritten, unwritten)


def read_any_clock(text: pa.Array) -> Array:
    return read_clocks(text, clock_style(text) or "text").start
