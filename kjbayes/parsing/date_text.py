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

# An *order* of day, month and year is the tuple of the formats that are tried under it.
type Order = tuple[str, ...]

# Dates in these formats read the same under every order.
_UNAMBIGUOUS = (
    "%Y-%m-%d", "%Y%m%d", "%d-%b-%Y", "%b-%d-%Y", "%d-%b-%y", "%d%b%Y", "%d%b%y", "%Y-%b-%d",
)  # fmt: skip
DAY_FIRST = (*_UNAMBIGUOUS, "%d-%m-%Y", "%d-%m-%y")
MONTH_FIRST = (*_UNAMBIGUOUS, "%m-%d-%Y", "%m-%d-%y")
YEAR_FIRST = (*_UNAMBIGUOUS, "%y-%m-%d")
ORDER_NAMES = {DAY_FIRST: "day first", MONTH_FIRST: "month first", YEAR_FIRST: "year first"}

# A word that may name a month.
_WORD = re.compile(r"[^\W\d_年月日]{3,}")
# An English weekday, anything in brackets, or the ending of "4th".
_ORNAMENT = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*|\(.*?\)|(?<=\d)(?:st|nd|rd|th)\b")
# A word before a whole date, as a weekday in any language is.
_LEADING_WORD = re.compile(r"^[^\W\d]+\.?,? (?=\d+[-/.]\d+[-/.]\d|\d+\.? [^\W\d]{2,}\D+\d)")
# Only so many characters of a cell are read as a date.
_LONGEST_DATE = 60
# One order must fit this many times more dates than another, so that a typo settles nothing.
_DECISIVE_RATIO = 5
# Longer lists of dates are not remembered, as they would hold on to memory.
_MOST_REMEMBERED = 100


def _tidy(text: str) -> str:
    """A date with hyphens and English months: "Lundi 4 juillet 2018" gives "4-jul-2018"."""
    text = text[:_LONGEST_DATE].lower()
    text = _LEADING_WORD.sub("", text)
    text = _ORNAMENT.sub("", text)
    text = text.replace(" de ", " ")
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
    values, value_of_cell = distinct(text)
    written = values.to_pylist()
    if tidy:
        written = list(map(_tidy, written))
    parse = _remembered_dates if len(written) <= _MOST_REMEMBERED else _dates
    dates = parse(tuple(written), tuple(formats))
    return dates[value_of_cell]


def _dates(written: tuple[str, ...], formats: tuple[str, ...]) -> Array:
    dates = np.full(len(written), "NaT", "M8[D]")
    for form in formats:
        shape = re.compile(_shape(form))
        unread = np.flatnonzero(np.isnat(dates))
        rows = [row for row in unread if shape.match(written[row])]
        if rows:
            text = np.array([written[row] for row in rows], object)
            dates[rows] = pd.to_datetime(text, format=form, errors="coerce").to_numpy()
    return dates


# Each file of a list has its few dates read about ten times, and a call to pandas is slow.
_remembered_dates = lru_cache(maxsize=2048)(_dates)


def possible_orders(text: pa.Array) -> list[Order]:
    """The orders that fit dates whose distinct values are `text`: one, unless it is ambiguous."""
    dates = {order: parse_dates(text, order) for order in ORDER_NAMES}
    is_read = {order: ~np.isnat(dates[order]) for order in ORDER_NAMES}
    is_unambiguous = ~np.isnat(parse_dates(text, _UNAMBIGUOUS))
    if np.array_equal(is_read[DAY_FIRST] | is_read[MONTH_FIRST], is_unambiguous):
        year_first_reads_more = is_read[YEAR_FIRST].sum() > is_read[DAY_FIRST].sum()
        return [YEAR_FIRST if year_first_reads_more else _UNAMBIGUOUS]

    candidates: list[Order] = []
    for order in ORDER_NAMES:
        if not any(_reads_far_more(other, is_read[order]) for other in is_read.values()):
            candidates.append(order)
    # Two-digit years rarely come first, so that order stays only if it gives the closest dates.
    if YEAR_FIRST in candidates and len(candidates) > 1:
        other_spans = [_span(dates[order]) for order in candidates if order != YEAR_FIRST]
        if _span(dates[YEAR_FIRST]) >= min(other_spans):
            candidates.remove(YEAR_FIRST)

    example = ambiguous_date(text, candidates)
    if example is None:
        return candidates[:1]
    # Where dates are written with dots, the day comes first.
    is_dotted = separator_in(example) == "." and is_read[DAY_FIRST].all()
    if is_dotted and candidates == [DAY_FIRST, MONTH_FIRST]:
        return [DAY_FIRST]
    return candidates


def _reads_far_more(one: Array, other: Array) -> bool:
    """For the masks of the dates that two orders can read."""
    only_one = (one & ~other).sum()
    only_other = (other & ~one).sum()
    return bool(only_one > _DECISIVE_RATIO * only_other)


def _span(dates: Array) -> int:
    """The days from the first to the last, NaT aside."""
    days = dates[~np.isnat(dates)].astype(np.int64)
    return int(np.ptp(days))


def ambiguous_date(text: pa.Array, orders: Sequence[Order]) -> str | None:
    """The first date on which the first and the last of `orders` differ."""
    # As integers, NaT equals itself.
    under_first = parse_dates(text, orders[0]).astype(np.int64)
    under_last = parse_dates(text, orders[-1]).astype(np.int64)
    differing = np.flatnonzero(under_first != under_last)
    return text[int(differing[0])].as_py() if len(differing) else None


def separator_in(date: str) -> str:
    """The first of "-", "/" and "." that follows a digit; "/" if none does."""
    found = re.search(r"(?<=\d)[-/.]", date)
    return found[0] if found else "/"
