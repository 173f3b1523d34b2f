"""Numbers, dates and what was counted, as a report writes them."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from kjbayes.core.data.calendar import MONTHS
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations

# The words of a column's name that say what it counts.
_NOUNS = {
    "vehicles": re.compile(r"veh|vehicles?|v[eé]h[ií]cul\w+|cars?|kfz|fahrzeuge?"),
    "cyclists": re.compile(r"bikes?|bicycles?|cyclists?|fahrr[aä]d\w*|radfahr\w+|v[eé]los?"),
    "pedestrians": re.compile(r"peds?|pedestrians?|walkers?|fu(ss|ß)g[aä]nger|pi[eé]tons?"),
}


def noun_for(*every: Observations) -> str:
    """What was counted, if all the data's columns name one thing. Otherwise a neutral word."""
    columns = [column for data in every for column in _count_columns(data) or [""]]
    named = {_named_by(column) for column in columns}
    if len(named) == 1 and "" not in named:
        return named.pop()
    return "events" if all(isinstance(data, Events) for data in every) else "counts"


def reader_record(data: Observations) -> dict[str, Any]:
    """What `read` understood of the data's source. In a loaded fit it is a dict already."""
    if data.report is None:
        return {}
    return data.report if isinstance(data.report, dict) else data.report.to_dict()


def _count_columns(data: Observations) -> list[object]:
    columns = reader_record(data).get("columns", {})
    return columns.get("count") or []


def _named_by(column: object) -> str:
    """The one noun that a column's name gives, or ""."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(column))
    words = re.findall(r"[^\W\d_]+", spaced.lower())
    nouns = [noun for noun, pattern in _NOUNS.items() if any(map(pattern.fullmatch, words))]
    return nouns[0] if len(nouns) == 1 else ""


def amount(value: float) -> str:
    """A count or a mean count, to the precision that its size deserves."""
    return f"{value:.2g}" if value < 9.95 else f"{value:,.0f}"


def counted(number: int, noun: str) -> str:
    """Such as "1 day" or "1,200 days"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def joined(words: Iterable[object]) -> str:
    """Such as "a, b and c"."""
    *others, last = map(str, words)
    return f"{', '.join(others)} and {last}" if others else last


def some_of(words: Sequence[object], most: int) -> str:
    """As `joined`, but with no more than `most` named."""
    if len(words) <= most:
        return joined(words)
    return joined([*words[:most], f"{len(words) - most:,} more"])


def date_in_words(date: object) -> str:
    """Such as "4 Dec 2015", whatever the locale."""
    stamp = pd.Timestamp(date)
    return f"{stamp.day} {MONTHS[stamp.month - 1][:3]} {stamp.year}"


def dates_in_words(start: object, end: object) -> str:
    """Such as "14 Nov – 4 Dec 2015"."""
    first = date_in_words(start)
    last = date_in_words(end)
    if first == last:
        return first
    year = pd.Timestamp(end).year
    return f"{first.removesuffix(f' {year}')} – {last}"


def places_in(table: pd.DataFrame, unit: str, *, intervals: bool = True) -> str:
    """The times or directions in an answer's summary."""
    suffix = "" if "clock" in table else f" {unit}"
    return ", ".join(place_labels(table, unit, intervals=intervals)) + suffix


def place_labels(table: pd.DataFrame, unit: str, *, intervals: bool = True) -> list[str]:
    """Each row's time or direction. A report's text and its plots both take them from here."""
    if "clock" in table:
        labels = list(table["clock"])
    else:
        digits = 0 if unit.endswith("degrees") else 2
        labels = [
            f"{row.mean:.{digits}f} ({row.lower:.{digits}f}–{row.upper:.{digits}f})"
            for row in table.itertuples()
        ]
    return labels if intervals else [label.split()[0] for label in labels]
