"""Times of day that come with no date, as hours from midnight."""

import re
from collections.abc import Iterable
from datetime import time, timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.parsing.clock_text import parse_clocks
from kjbayes.utils.units import Array

# Without one of these, text such as "7.30" is a number, and "T7" a name.
_CLOCK_MARK = re.compile(r"\d\s*(:|h|時|uhr|[ap]\.? ?m)|noon|midnight", re.IGNORECASE)
# The place where "7:5" lacks a 0.
_LONE_DIGIT = re.compile(r"(?<=:)(?=\d(?!\d))")
# Only so many characters of a value are searched.
_LONGEST_TEXT = 60


def hours_of(values: Iterable[Any], *, ranges: bool = False) -> Array:
    """Hours from `datetime.time`, durations, or text such as "07:30", "7 PM", "7h30" or "25:10".

    Anything else gives NaN. With `ranges`, text such as "7-8 AM" gives its start.
    """
    values = list(values)
    hours = np.array([_typed_hours(value) for value in values], float)
    text_rows = [row for row, value in enumerate(values) if _may_be_written(value)]
    if text_rows:
        texts = [_LONE_DIGIT.sub("0", values[row].strip()) for row in text_rows]
        clocks = parse_clocks(pa.array(texts))
        # An offset from UTC means nothing without a date.
        is_plain = np.isnan(clocks.offset) & (np.isnan(clocks.width) | ranges)
        hours[text_rows] = np.where(is_plain, clocks.start / 3600, np.nan)
    return hours


def _may_be_written(value: object) -> bool:
    return isinstance(value, str) and bool(_CLOCK_MARK.search(value[:_LONGEST_TEXT]))


def _typed_hours(value: object) -> float:
    if isinstance(value, time):
        seconds = 3600 * value.hour + 60 * value.minute + value.second + value.microsecond / 1e6
        return seconds / 3600
    if isinstance(value, timedelta | np.timedelta64):
        return float(pd.Timedelta(value).total_seconds()) / 3600
    return np.nan


def clock_hours(array: Array) -> Array | None:
    """The hours of an array of times of day; None if it holds something else."""
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "h")
    if array.dtype.kind not in "OUT" or array.ndim != 1 or not array.size:
        return None
    if np.isnan(hours_of(array[:1])[0]):
        return None

    value_of_entry, distinct = pd.factorize(array, use_na_sentinel=False)
    hours = hours_of(distinct)
    unread = distinct[np.isnan(hours)]
    if len(unread):
        raise ValueError(f"{str(unread[0])!r} stands among times of day. Correct it, or remove it.")
    return np.asarray(hours[value_of_entry])
