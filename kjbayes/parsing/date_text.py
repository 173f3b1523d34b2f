"""Calendar dates, and whether their day or their month comes first."""

import re
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.parsing.arrow_text import distinct
from kjbayes.parsing.months import english_month
from kjbayes.utils.units import Array

_CLEAR = ("%Y-%m-%d", "%Y%m%d", "%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%d%b%Y", "%d%b%y", "%Y-%b-%d")
DAY_FIRST, MONTH_FIRST = (*_CLEAR, "%d-%m-%Y", "%d-%m-%y"), (*_CLEAR, "%m-%d-%Y", "%m-%d-%y")
YEAR_FIRST = (*_CLEAR, "%y-%m-%d")
ORDER_NAMES = {DAY_FIRST: "day first", MONTH_FIRST: "month first", YEAR_FIRST: "year first"}
_WORD = re.compile(r"[^\W\d_年月日]{3,}")
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|\(.*?\)|(?<=\d)(?:st|nd|rd|th)\b")
_LEADING_WORD = re.compile(r"^[^\W\d]+\.?,? (?=\d+[-/.]\d+[-/.]\d|\d+\.? [^\W\d]{2,}\D+\d)")
# One order must fit this many times more dates than another, so that a typo settles nothing.
_DECISIVE_RATIO = 5
# Longer lists of dates are not remembered, as they would hold on to memory.
_MOST_REMEMBERED = 100


def _tidy(text: str) -> str:
    text = _WEEKDAY.sub("", _LEADING_WORD.sub("", text[:60].lower())).replace(" de ", " ")
    text = _WORD.sub(lambda word: english_month(word[0]) or word[0], text)
    return re.sub(r"[-/.,:\s年月日]+", "-", text).strip("-")


def _shape(form: str) -> str:
    """A pattern that every date of this format has. It spares most of the slow calls to pandas."""
    # pandas lets %Y%m%d match fewer than eight digits, and reads "now" and "today" as dates.
    if form == "%Y%m%d":
        return r"\d{8}$"
    if "%b" in form:
        return r"(?=.*[^\W\d_]).*\d"
    if form in ("%d-%m-%y", "%m-%d-%y", "%y-%m-%d"):
        return r"(?!.*\d{4})\s?\d\d?-"
    if form.startswith(("%d-", "%m-", "%y-")):
        return r"\s?\d\d?-"
    return r"\s*[-+]?\d{4}" if form.startswith("%Y-") else r".*\d"


def parse_dates(text: pa.Array, formats: Sequence[str], *, tidy: bool = True) -> Array:
    """Dates by the first of `formats` that fits each, or NaT."""
    values, index = distinct(text)
    written = [_tidy(x) if tidy else x for x in values.to_pylist()]
    parse = _remembered_dates if len(written) <= _MOST_REMEMBERED else _dates
    return parse(tuple(written), tuple(formats))[index]


def _dates(written: tuple[str, ...], formats: tuple[str, ...]) -> Array:
    dates = np.full(len(written), "NaT", "M8[D]")
    for form in formats:
        shape = re.compile(_shape(form))
        todo = [k for k in np.flatnonzero(np.isnat(dates)) if shape.match(written[k])]
        if todo:
            text = np.array([written[k] for k in todo], object)
            dates[todo] = pd.to_datetime(text, format=form, errors="coerce").to_numpy()
    return dates


# Each file of a list has its few dates read about ten times, and a call to pandas is slow.
_remembered_dates = lru_cache(maxsize=2048)(_dates)


def possible_orders(text: pa.Array) -> list[tuple[str, ...]]:
    """The formats that fit dates whose distinct values are `text`: one set, unless in doubt."""
    readings = {order: parse_dates(text, order) for order in ORDER_NAMES}
    valid = {order: ~np.isnat(dates) for order, dates in readings.items()}
    if np.array_equal(valid[DAY_FIRST] | valid[MONTH_FIRST], ~np.isnat(parse_dates(text, _CLEAR))):
        return [YEAR_FIRST if valid[YEAR_FIRST].sum() > valid[DAY_FIRST].sum() else _CLEAR]

    def span(order: tuple[str, ...]) -> int:
        return int(np.ptp(readings[order][valid[order]].astype(np.int64)))

    def beats(one: tuple[str, ...], other: tuple[str, ...]) -> bool:
        return bool(
            (valid[one] & ~valid[other]).sum()
            > _DECISIVE_RATIO * (valid[other] & ~valid[one]).sum()
        )

    candidates = [o for o in ORDER_NAMES if not any(beats(other, o) for other in ORDER_NAMES)]
    # Two-digit years rarely come first, so that reading needs the closer dates to stay in.
    if (
        YEAR_FIRST in candidates
        and len(candidates) > 1
        and span(YEAR_FIRST) >= min(map(span, candidates[:-1]))
    ):
        candidates.remove(YEAR_FIRST)
    example = doubtful_date(text, candidates)
    if example is None:
        return candidates[:1]
    dotted = separator_in(example) == "." and valid[DAY_FIRST].all()
    return [DAY_FIRST] if dotted and candidates == [DAY_FIRST, MONTH_FIRST] else candidates


def doubtful_date(text: pa.Array, orders: Sequence[tuple[str, ...]]) -> str | None:
    """The first date on which the first and the last of `orders` differ."""
    first, last = (parse_dates(text, orders[k]).astype(np.int64) for k in (0, -1))
    return text[int(np.argmax(first != last))].as_py() if (first != last).any() else None


def separator_in(date: str) -> str:
    return next(iter(re.findall(r"(?<=\d)[-/.]", date)), "/")
