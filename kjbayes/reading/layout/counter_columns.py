"""Find the columns that may tell one counter from another."""

import numpy as np

from kjbayes.parsing.arrow_text import distinct, matches
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import as_numbers, as_text, filled
from kjbayes.reading.layout.count_columns import flickers
from kjbayes.reading.layout.detection import TableLayout
from kjbayes.reading.layout.time_kinds import time_kind
from kjbayes.reading.report import listing
from kjbayes.reading.sources.table import SourceTable

# A label stays the same through at least this many rows, where a measurement does not.
_SHORTEST_RUN = 6
_WEEKDAY = r"^(mon|tue|wed|thu|fri|sat|sun|week|work|day|holi)"


def counter_columns(table: SourceTable, layout: TableLayout, filters: set[int]) -> list[int]:
    """Columns that name a place or a stream, best first. `filters` have been chosen by already."""
    ranked = []
    for position in set(table.head.columns) - {*layout.columns, *filters}:
        name, column = table.names[position], table.head.columns[position]
        dates = vocabulary.names_time(name) or vocabulary.MONTH(name) or vocabulary.YEAR(name)
        text = as_text(column.filter(filled(column)))
        if vocabulary.CONDITION(name) or not len(text):
            continue
        numeric = bool(np.isfinite(as_numbers(text)).mean() > 0.5)
        # With no dates, only such a column can tell whether the rows are days or counters.
        unexplained = bool(layout.wide and not layout.dated and not numeric)
        if unexplained and (
            vocabulary.STREAM(name) or not (dates or matches(text, _WEEKDAY).any())
        ):
            ranked.append((0, position))
            continue
        ranks = (vocabulary.PLACE, vocabulary.SERIAL, vocabulary.STREAM, vocabulary.COORDINATE)
        rank = next((k for k, names in enumerate(ranks) if names(name)), None)
        if dates:
            continue
        index = distinct(text)[1]
        if rank is None:
            if _changes_at_breaks(table, layout, position, numeric):
                ranked.append((len(ranks), position))
            continue
        runs = 1 + np.count_nonzero(np.diff(index))
        few = index.max() + 1 <= len(index) / _SHORTEST_RUN
        steady = runs <= len(index) / _SHORTEST_RUN or runs == 1
        if numeric and steady:
            # A quiet counter's column is steady too, at 0. Its heading is a place's full name.
            numbers = as_numbers(text)
            steady = not flickers(numbers) and (numbers.any() or len(name.split()) <= 2)
        if layout.wide and (vocabulary.PLACE(name) or not numeric) and not vocabulary.COUNT(name):
            steady = not vocabulary.SERIAL(name) or vocabulary.PLACE(name) or steady
        identifies = vocabulary.PLACE(name) and vocabulary.SERIAL(name)
        if (steady or (few and (identifies or not numeric))) and not time_kind(table, position):
            ranked.append((rank, position))
    return [position for _, position in sorted(ranked)]


def _changes_at_breaks(
    table: SourceTable, layout: TableLayout, position: int, numeric: bool
) -> bool:
    """Whether a column of any name takes a new value only where one series of times ends."""
    name, text = table.names[position], as_text(table.head.columns[position])
    measured = vocabulary.NOT_COUNT(name) or vocabulary.COUNT(name) or vocabulary.COUNTED(name)
    if layout.wide or not (layout.times and layout.dated) or (numeric and measured):
        return False
    values, index = distinct(text)
    changes = np.flatnonzero(np.diff(index))
    if not 0 < len(changes) == len(values) - 1 or np.bincount(index).min() < _SHORTEST_RUN:
        return False
    if matches(values, _WEEKDAY + r"|^$|^-?\d*[.,]\d+$").any() or time_kind(table, position):
        return False
    steps = np.diff(layout.times.parse(layout.prepared(table.head)).local)
    # A change of interval alters the step too, but then it is like the one before or after.
    return bool(all((steps[changes] != steps[changes + k]).all() for k in (-1, 1)))


def pooled_species(table: SourceTable, layout: TableLayout, filters: set[int]) -> str:
    """A note if events are of several species, or blank frames among animals."""
    if any(vocabulary.SPECIES(table.names[k]) for k in filters):
        return ""
    others = sorted(set(table.head.columns) - {*layout.columns, *filters})
    for names in (vocabulary.SPECIES, vocabulary.BLANK):
        for position in (k for k in others if names(table.names[k])):
            column = table.head.columns[position]
            kinds = as_text(column.unique()).unique().to_pylist()
            if 1 < len(kinds) < len(column):
                name = table.names[position]
                return (
                    f"pooled: all values of {name!r}, such as {listing(kinds[:3])}; choose with "
                    "where=, or for camera traps use read_sightings"
                )
    return ""


def pooled_places(table: SourceTable, layout: TableLayout, filters: set[int]) -> str:
    """A note if events come from several places. Pooling those is usual, and no fault."""
    for position in sorted(set(table.head.columns) - {*layout.columns, *filters}):
        name = table.names[position]
        if vocabulary.PLACE(name) or "deployment" in name.lower():
            places = len(table.head.columns[position].unique())
            if 1 < places <= len(table.head) / 2 or (places == 1 and table.rest):
                return f"pooled: all values of {name!r}; choose with where=, or use read_groups"
    return ""
