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

MISSING = ("", "na", "n/a", "#n/a", "n.a.", "nan", "nat", "null", "none", "-", "--", "–", "*", ".")
_PLAIN_NUMBER = r"^[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?$"


def cell_text(value: Any) -> str:
    """A spreadsheet's or DataFrame's cell as a text file would hold it."""
    if isinstance(value, str):
        return value
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, timedelta):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:02.0f}:{minutes % 60:02.0f}:{seconds:09.6f}".removesuffix(".000000")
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
        whole = pc.and_(pc.equal(pc.floor(column), column), pc.less(pc.abs(column), 9e18))
        digits = column.cast(pa.int64(), safe=False).cast(pa.string())
        column = pc.if_else(whole, digits, column.cast(pa.string()))
    text = column.cast(pa.string()).fill_null("")
    if not pc.all(pc.string_is_ascii(text), min_count=0).as_py():
        # In older pyarrow, utf8_normalize leaves each accent apart from its letter.
        values, index = distinct(text)
        text = pa.array([normalize("NFKC", value) for value in values.to_pylist()]).take(index)
    return pc.utf8_trim_whitespace(text)


def as_numbers(column: pa.Array, decimal: str = ".") -> Array:
    """Floats, with NaN for whatever is not a number."""
    if is_numeric(column):
        return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False, writable=True)
    values, index = distinct(column)
    text = pc.utf8_ltrim(as_text(values), "'")
    marks = "[, '’]" if decimal == "." else "[. '’]"
    grouped = matches(text, rf"^[+-]?[1-9]\d{{0,2}}({marks}\d{{2,3}})*{marks}\d{{3}}([.,]\d+)?$")
    text = pc.if_else(grouped, pc.replace_substring_regex(text, marks, ""), text)
    text = pc.replace_substring(pc.utf8_rtrim(text, "° "), decimal, ".")
    text = pc.replace_substring(text, "−", "-")
    numbers = pc.if_else(matches(text, _PLAIN_NUMBER), text, None).cast(pa.float64())
    return numbers.to_numpy(zero_copy_only=False)[index]


def decimal_mark(column: pa.Array, *, small: bool = False) -> str:
    """The decimal mark that a column shows. `small` values, such as angles, have no thousands."""
    if is_numeric(column):
        return "."
    text = as_text(column.unique())
    text = text.filter(matches(text, r"^[+-]?\d[\d., '’]*(e[+-]?\d+)?°?$"))
    # Thousands come in threes after at most three digits, so any other use marks decimals.
    votes = {
        mark: matches(text, rf"(\d{{4}}|^[+-]?0|\{other}\d+)\{mark}|\{mark}(\d\d?|\d{{4,}})(\D|$)")
        for mark, other in (".,", ",.")
    }
    if votes["."].any() or votes[","].any():
        return "," if votes[","].sum() > votes["."].sum() else "."
    dotted, commas = matches(text, r"\."), matches(text, ",")
    if small or matches(text, r"^\d{4}").any():
        return "," if commas.sum() > dotted.sum() else "."
    if (dotted.any() and not dotted.all()) or (commas.any() and commas.all()):
        example = text.filter(dotted if dotted.any() else commas)[0].as_py()
        raise ValueError(
            f"{example!r} may be a fraction or hold a thousands separator. "
            "Give the decimal mark with decimal='.' or decimal=',' (--decimal)."
        )
    return "."


def equals_any(column: pa.Array, wanted: Sequence[Any]) -> Array:
    """Cells equal to one of `wanted`, as text or as a number: 970 finds "0970"."""
    values, index = distinct(column)
    labels = [normalized(cell_text(value)) for value in wanted]
    texts = [normalized(text) for text in as_text(values).to_pylist()]
    found = pd.Index(texts, dtype=object).isin(labels)
    # Longer numbers are identifiers, which floats would confuse.
    numbers = [float(x) for x in labels if len(x) < 16 and re.match(_PLAIN_NUMBER, x)]
    if numbers:
        found |= np.isin(as_numbers(values), numbers) | np.isin(as_numbers(values, ","), numbers)
    return found[index]


def filled(column: pa.Array) -> Array:
    """Cells that hold more than a common marker of missing data."""
    return ~mask(pc.is_in(pc.utf8_lower(as_text(column)), pa.array(MISSING)))
