"""Find the columns that may tell one counter from another."""

import numpy as np
import pyarrow as pa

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
_KIND_OF_DAY = r"^(mon|tue|wed|thu|fri|sat|sun|week|work|day|holi)"
_EMPTY_OR_FRACTION = r"^$|^-?\d*[.,]\d+$"
# The names that a counter's column may have, from the most telling to the least.
_NAMES_BY_RANK = (vocabulary.PLACE, vocabulary.SERIAL, vocabulary.STREAM, vocabulary.COORDINATE)


def _unused_columns(table: SourceTable, layout: TableLayout, filters: set[int]) -> list[int]:
    return sorted(set(table.head.columns) - {*layout.columns, *filters})


def counter_columns(table: SourceTable, layout: TableLayout, filters: set[int]) -> list[int]:
    """Columns that name a place or a stream, best first. `filters` have been chosen by already."""
    ranked = []
    for position in _unused_columns(table, layout, filters):
        rank = _rank_as_label(table, layout, position)
        if rank is not None:
            ranked.append((rank, position))
    return [position for _, position in sorted(ranked)]


def _rank_as_label(table: SourceTable, layout: TableLayout, position: int) -> int | None:
    """How plainly a column labels counters, with 0 for the plainest. None if it does not."""
    name = table.names[position]
    column = table.head.columns[position]
    text = as_text(column.filter(filled(column)))
    if vocabulary.CONDITION(name) or not len(text):
        return None
    names_a_date = vocabulary.names_time(name) or vocabulary.MONTH(name) or vocabulary.YEAR(name)
    numeric = bool(np.isfinite(as_numbers(text)).mean() > 0.5)

    # With no dates, only a column of words can tell whether the rows are days or counters.
    if layout.wide and not layout.dated and not numeric:
        labels_days = names_a_date or matches(text, _KIND_OF_DAY).any()
        if vocabulary.STREAM(name) or not labels_days:
            return 0
    if names_a_date:
        return None

    for rank, names in enumerate(_NAMES_BY_RANK):
        if names(name):
            is_label = _varies_like_a_label(name, text, numeric, wide=bool(layout.wide))
            return rank if is_label and not time_kind(table, position) else None
    if _changes_at_breaks(table, layout, position, numeric):
        return len(_NAMES_BY_RANK)
    return None


def _varies_like_a_label(name: str, text: pa.Array, numeric: bool, *, wide: bool) -> bool:
    """Whether a column keeps its value for long runs, or takes a few values in turn."""
    _, index = distinct(text)
    runs = 1 + np.count_nonzero(np.diff(index))
    most_labels = len(index) / _SHORTEST_RUN
    few_values = index.max() + 1 <= most_labels
    steady = bool(runs <= most_labels or runs == 1)
    if numeric and steady:
        # A quiet counter's column is steady too, at 0. Its heading is a place's full name.
        numbers = as_numbers(text)
        quiet_counter = not numbers.any() and len(name.split()) > 2
        steady = not flickers(numbers) and not quiet_counter

    names_place = vocabulary.PLACE(name)
    names_serial = vocabulary.SERIAL(name)
    # A wide table may have one row for each counter, and so no runs.
    if wide and (names_place or not numeric) and not vocabulary.COUNT(name):
        steady = steady or names_place or not names_serial
    is_place_number = names_place and names_serial
    return bool(steady or (few_values and (is_place_number or not numeric)))


def _changes_at_breaks(
    table: SourceTable, layout: TableLayout, position: int, numeric: bool
) -> bool:
    """Whether a column of any name takes a new value only where one series of times ends."""
    name = table.names[position]
    measured = vocabulary.NOT_COUNT(name) or vocabulary.COUNT(name) or vocabulary.COUNTED(name)
    if layout.wide or not (layout.times and layout.dated) or (numeric and measured):
        return False

    values, index = distinct(as_text(table.head.columns[position]))
    changes = np.flatnonzero(np.diff(index))
    one_run_each = 0 < len(changes) == len(values) - 1
    if not one_run_each or np.bincount(index).min() < _SHORTEST_RUN:
        return False
    if matches(values, f"{_KIND_OF_DAY}|{_EMPTY_OR_FRACTION}").any() or time_kind(table, position):
        return False

    steps = np.diff(layout.times.parse(layout.prepared(table.head)).local)
    # A change of interval alters the step too, but then it is like the one before or after.
    unlike_before = steps[changes] != steps[changes - 1]
    unlike_after = steps[changes] != steps[changes + 1]
    return bool(unlike_before.all() and unlike_after.all())


def pooled_species(table: SourceTable, layout: TableLayout, filters: set[int]) -> str:
    """A note if events are of several species, or blank frames among animals."""
    if any(vocabulary.SPECIES(table.names[k]) for k in filters):
        return ""
    unused = _unused_columns(table, layout, filters)
    species_columns = [k for k in unused if vocabulary.SPECIES(table.names[k])]
    blank_columns = [k for k in unused if vocabulary.BLANK(table.names[k])]
    for position in species_columns + blank_columns:
        column = table.head.columns[position]
        values = as_text(column.unique()).unique().to_pylist()
        if 1 < len(values) < len(column):
            return (
                f"pooled: all values of {table.names[position]!r}, such as {listing(values[:3])}; "
                "choose with where=, or for camera traps use read_sightings"
            )
    return ""


def pooled_places(table: SourceTable, layout: TableLayout, filters: set[int]) -> str:
    """A note if events come from several places. Pooling those is usual, and no fault."""
    for position in _unused_columns(table, layout, filters):
        name = table.names[position]
        if not (vocabulary.PLACE(name) or "deployment" in name.lower()):
            continue
        places = len(table.head.columns[position].unique())
        several = 1 < places <= len(table.head) / 2
        more_may_follow = places == 1 and table.rest is not None
        if several or more_may_follow:
            return f"pooled: all values of {name!r}; choose with where=, or use read_groups"
    return ""
