"""Cells as text and as numbers."""

import re
from collections.abc import Sequence
from datetime import date, datetime, time, timedelta
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.arrow_text import distinct, mask, matches
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array

#: What stands for no data, in lower case.
MISSING = ("", "na", "n/a", "#n/a", "n.a.", "nan", "nat", "null", "none", "-", "--", "–", "*", ".")
_PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"
_NUMBER_WITH_MARKS = r"^[+-]?\d[\d., '’]*(e[+-]?\d+)?°?$"
# Larger floats would overflow an int64.
_LARGEST_INTEGER = 9e18
# Longer numbers are identifiers, which floats would confuse.
_MOST_EXACT_DIGITS = 15


def cell_text(value: Any) -> str:
    """A spreadsheet's or DataFrame's cell as a text file would hold it."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        hours, minutes = divmod(minutes, 60)
        return f"{hours:02.0f}:{minutes:02.0f}:{seconds:09.6f}".removesuffix(".000000")
    if isinstance(value, datetime) and value.tzinfo is None and value.time() == time():
        value = value.date()
    if isinstance(value, date | time):
        return value.isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return str(value)


def is_numeric(column: pa.Array) -> bool:
    return bool(pa.types.is_integer(column.type) or pa.types.is_floating(column.type))


def as_text(column: pa.Array) -> pa.Array:
    """Trimmed strings, with "" for nulls and ASCII for full-width digits."""
    if pa.types.is_floating(column.type):
        is_whole = pc.equal(pc.floor(column), column)
        fits_integer = pc.less(pc.abs(column), _LARGEST_INTEGER)
        digits = column.cast(pa.int64(), safe=False).cast(pa.string())
        column = pc.if_else(pc.and_(is_whole, fits_integer), digits, column.cast(pa.string()))

    text = column.cast(pa.string()).fill_null("")
    all_ascii = pc.all(pc.string_is_ascii(text), min_count=0).as_py()
    if not all_ascii:
        # In older pyarrow, utf8_normalize leaves each accent apart from its letter.
        values, index = distinct(text)
        composed = [normalize("NFKC", value) for value in values.to_pylist()]
        text = pa.array(composed).take(index)
    return pc.utf8_trim_whitespace(text)


def as_numbers(column: pa.Array, decimal: str = ".") -> Array:
    """Floats, with NaN for whatever is not a number."""
    numbers: Array
    if is_numeric(column):
        floats = column.cast(pa.float64(), safe=False)
        numbers = floats.to_numpy(zero_copy_only=False, writable=True)
        return numbers

    values, index = distinct(column)
    text = pc.utf8_ltrim(as_text(values), "'")  # a spreadsheet's mark of a number kept as text
    text = _without_thousands_separators(text, decimal)
    text = pc.utf8_rtrim(text, "° ")
    text = pc.replace_substring(text, decimal, ".")
    text = pc.replace_substring(text, "−", "-")

    floats = pc.if_else(matches(text, _PLAIN_NUMBER), text, None).cast(pa.float64())
    numbers = floats.to_numpy(zero_copy_only=False)[index]
    return numbers


def _without_thousands_separators(text: pa.Array, decimal: str) -> pa.Array:
    """Only cells whose digits are grouped as in 1,234,567 or 12,34,567 change."""
    mark = "[, '’]" if decimal == "." else "[. '’]"
    grouped = matches(text, rf"^[+-]?[1-9]\d{{0,2}}({mark}\d{{2,3}})*{mark}\d{{3}}([.,]\d+)?$")
    return pc.if_else(grouped, pc.replace_substring_regex(text, mark, ""), text)


def decimal_mark(column: pa.Array, *, small: bool = False) -> str:
    """The decimal mark that a column shows. `small` values, such as angles, have no thousands."""
    if is_numeric(column):
        return "."
    text = as_text(column.unique())
    text = text.filter(matches(text, _NUMBER_WITH_MARKS))

    votes_for_point = _count_decimal_uses(text, ".", other=",")
    votes_for_comma = _count_decimal_uses(text, ",", other=".")
    if votes_for_point or votes_for_comma:
        return "," if votes_for_comma > votes_for_point else "."

    has_point = matches(text, r"\.")
    has_comma = matches(text, ",")
    # Where a number has four digits in a row, thousands are not separated.
    if small or matches(text, r"^\d{4}").any():
        return "," if has_comma.sum() > has_point.sum() else "."

    points_in_some = has_point.any() and not has_point.all()
    commas_in_all = has_comma.any() and has_comma.all()
    if points_in_some or commas_in_all:
        marked = has_point if has_point.any() else has_comma
        example = text.filter(marked)[0].as_py()
        raise ValueError(
            f"{example!r} may be a fraction or hold a thousands separator. "
            "Give the decimal mark with decimal='.' or decimal=',' (--decimal)."
        )
    return "."


def _count_decimal_uses(text: pa.Array, mark: str, other: str) -> int:
    """Thousands come in threes after at most three digits, so any other use marks decimals."""
    by_what_precedes = rf"(\d{{4}}|^[+-]?0|\{other}\d+)\{mark}"
    by_what_follows = rf"\{mark}(\d\d?|\d{{4,}})(\D|$)"
    return int(matches(text, f"{by_what_precedes}|{by_what_follows}").sum())


def equals_any(column: pa.Array, wanted: Sequence[Any]) -> Array:
    """Mask of the cells equal to one of `wanted`, as text or as a number: 970 finds "0970"."""
    values, index = distinct(column)
    labels = [normalized(cell_text(value)) for value in wanted]
    texts = [normalized(text) for text in as_text(values).to_pylist()]
    is_wanted: Array = pd.Index(texts, dtype=object).isin(labels)

    short_labels = [label for label in labels if len(label) <= _MOST_EXACT_DIGITS]
    numbers = [float(label) for label in short_labels if re.match(_PLAIN_NUMBER, label)]
    if numbers:
        for decimal in ".,":
            is_wanted |= np.isin(as_numbers(values, decimal), numbers)
    return is_wanted[index]


def filled(column: pa.Array) -> Array:
    """Mask of the cells that hold more than a common marker of missing data."""
    lower_case = pc.utf8_lower(as_text(column))
    return ~mask(pc.is_in(lower_case, pa.array(MISSING)))
