"""How times are written: in one table, or in each file of a list."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.parsing.arrow_text import distinct, matches
from kjbayes.parsing.date_text import ORDER_NAMES, parse_dates, separator_in
from kjbayes.reading.layout.time_kinds import sample, seconds_per_unit
from kjbayes.reading.sources.table import Batch, SourceTable, joined
from kjbayes.reading.times.clocks import clock_style
from kjbayes.reading.times.date_formats import DateOrderError, date_formats
from kjbayes.reading.times.parsing import DATE_DIRECTIVE, Spelling, TimeColumns

# Fewer bare numbers than this may not show whether they are hours, or hours and minutes.
_FEWEST_CLOCK_NUMBERS = 24


class _FileDates(NamedTuple):
    """A file whose dates are numbers in an order that it must show, as in 03/04/2024."""

    number: int
    name: str
    rows: Batch  # the first and the last of each date
    order: tuple[str, ...] | DateOrderError  # what it shows alone
    settled: bool


def with_spellings(table: SourceTable, times: TimeColumns) -> TimeColumns:
    """The same columns, with the formats of their dates.

    Each file of a list is read as it would be alone. Only one that leaves the order of its dates
    open is judged by the others that have the same separator.
    """
    if "files" not in table.details:
        unit_seconds = _unit_seconds(table, times)
        formats = date_formats(table, times) if times.date and not unit_seconds else ()
        return replace(times, unit_seconds=unit_seconds, date_formats=formats)
    spellings = _spellings(table, times)
    times = replace(times, **spellings[0]._asdict())
    if len(set(spellings)) == 1:
        return times
    return replace(times, spellings=tuple(spellings), details=table.details)


def _unit_seconds(table: SourceTable, times: TimeColumns) -> float:
    if times.unit_seconds or len(times.date) != 1:
        return times.unit_seconds
    typed = pa.types.is_timestamp(table.head.columns[times.date[0]].type)
    if typed or DATE_DIRECTIVE.search(times.time_format or ""):
        return 0
    return seconds_per_unit(sample(table, times.date[0]))


def _spellings(table: SourceTable, times: TimeColumns) -> list[Spelling]:
    spellings = []
    by_separator: dict[str, list[_FileDates]] = defaultdict(list)
    for number, part in enumerate(table.parts()):
        spelling = Spelling(_unit_seconds(part, times), _clock_style(part, times), ())
        if times.date and not spelling.unit_seconds:
            order = _own_order(part, times)
            if isinstance(order, DateOrderError) or order in ORDER_NAMES:
                dates = times.date_text(part.head)[0].unique()
                dates = dates.filter(matches(dates, r"\d"))
                # One date such as 01/01 or 24-03-14 is read somehow, but shows nothing.
                several = len(dates) > 1 or part.rest is not None
                settled = several and not isinstance(order, DateOrderError)
                rows = _ends_of_days(part.head, times)
                file = _FileDates(number, part.details["source"], rows, order, settled)
                by_separator[separator_in(" ".join(dates[:5].to_pylist()))].append(file)
            else:
                spelling = spelling._replace(date_formats=order)
        spellings.append(spelling)
    for files in by_separator.values():
        for file, order in zip(files, _orders(table, times, files), strict=True):
            spellings[file.number] = spellings[file.number]._replace(date_formats=order)
    return spellings


def _clock_style(part: SourceTable, times: TimeColumns) -> str | float:
    if not times.clock:
        return times.clock_style
    text = times.clock_text(part.head)
    own = clock_style(text)
    both_numbers = own != "text" and times.clock_style != "text"
    if own is None or (both_numbers and len(text.unique()) < _FEWEST_CLOCK_NUMBERS):
        return times.clock_style
    return own


def _own_order(table: SourceTable, times: TimeColumns) -> tuple[str, ...] | DateOrderError:
    try:
        return date_formats(table, times)
    except DateOrderError as doubt:
        return doubt


def _ends_of_days(head: Batch, times: TimeColumns) -> Batch:
    """The first and the last row of each date, which show all that the other rows could."""
    index = pd.Series(distinct(times.date_text(head)[0])[1])
    inner = index.duplicated(keep="first") & index.duplicated(keep="last")
    columns = {k: head.columns[k] for k in times.columns}
    return Batch(head.lines, columns).take(~inner.to_numpy())


def _orders(
    table: SourceTable, times: TimeColumns, files: list[_FileDates]
) -> list[tuple[str, ...]]:
    """The formats of each of some files that write their dates alike."""
    rows = joined((file.rows for file in files), "bytes of dates", "Read fewer files at once.")
    pooled = SourceTable(table.names, table.header_rows, rows, None, len(rows), {})
    shared = None if _conflict(times, files) else _own_order(pooled, times)
    orders = []
    for file in files:
        order = file.order if file.settled or shared is None else shared
        if isinstance(order, DateOrderError):
            raise order if order is shared else DateOrderError(f"In {file.name}: {order}")
        orders.append(order)
    return orders


def _conflict(times: TimeColumns, files: list[_FileDates]) -> bool:
    """Whether no order that a file shows also reads the dates of all the others."""
    readable = []
    for file in files:
        if not isinstance(file.order, DateOrderError):
            dates = times.date_text(file.rows)[0].unique()
            readable += dates.filter(~np.isnat(parse_dates(dates, file.order))).to_pylist()
    text = pa.array(readable, pa.string())
    shown = {file.order for file in files if not isinstance(file.order, DateOrderError)}
    return bool(shown) and all(np.isnat(parse_dates(text, order)).any() for order in shown)
