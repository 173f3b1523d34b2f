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
from kjbayes.reading.times.clocks import ClockStyle, clock_style
from kjbayes.reading.times.date_formats import DateOrderError, date_formats
from kjbayes.reading.times.parsing import DATE_DIRECTIVE, DateFormats, Spelling, TimeColumns

# Fewer bare numbers than this may not show whether they are hours, or hours and minutes.
_FEWEST_CLOCK_NUMBERS = 24


class _FileDates(NamedTuple):
    """A file whose dates are numbers in an order that it must show, as in 03/04/2024."""

    number: int
    name: str
    rows: Batch  # the first and the last of each date
    order: DateFormats | DateOrderError  # what it shows alone
    settled: bool  # whether that is conclusive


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
    """The seconds in one unit of dates that are written as numbers; else 0."""
    if times.unit_seconds or len(times.date) != 1:
        return times.unit_seconds
    typed = pa.types.is_timestamp(table.head.columns[times.date[0]].type)
    if typed or DATE_DIRECTIVE.search(times.time_format or ""):
        return 0
    return seconds_per_unit(sample(table, times.date[0]))


def _spellings(table: SourceTable, times: TimeColumns) -> list[Spelling]:
    """The spelling of each file in a list."""
    spellings = []
    by_separator: dict[str, list[_FileDates]] = defaultdict(list)
    for number, part in enumerate(table.parts()):
        unit_seconds = _unit_seconds(part, times)
        style = _clock_style(part, times)
        formats: DateFormats = ()
        if times.date and not unit_seconds:
            order = _order_or_error(part, times)
            if isinstance(order, DateOrderError) or order in ORDER_NAMES:
                separator, file = _file_dates(number, part, times, order)
                by_separator[separator].append(file)
            else:
                formats = order
        spellings.append(Spelling(unit_seconds, style, formats))

    for files in by_separator.values():
        for file, order in zip(files, _orders(table, times, files), strict=True):
            spellings[file.number] = spellings[file.number]._replace(date_formats=order)
    return spellings


def _file_dates(
    number: int, part: SourceTable, times: TimeColumns, order: DateFormats | DateOrderError
) -> tuple[str, _FileDates]:
    """The separator in a file's dates, and what they show of their order."""
    dates = times.date_text(part.head)[0].unique()
    dates = dates.filter(matches(dates, r"\d"))
    separator = separator_in(" ".join(dates[:5].to_pylist()))

    # One date such as 01/01 or 24-03-14 is read somehow, but shows nothing.
    several_dates = len(dates) > 1 or part.rest is not None
    settled = several_dates and not isinstance(order, DateOrderError)
    rows = _ends_of_days(part.head, times)
    return separator, _FileDates(number, part.details["source"], rows, order, settled)


def _clock_style(part: SourceTable, times: TimeColumns) -> ClockStyle:
    """The style of one file, or that of the whole list if the file shows too little."""
    if not times.clock:
        return times.clock_style
    text = times.clock_text(part.head)
    style = clock_style(text)
    both_numbers = style != "text" and times.clock_style != "text"
    if style is None or (both_numbers and len(text.unique()) < _FEWEST_CLOCK_NUMBERS):
        return times.clock_style
    return style


def _order_or_error(table: SourceTable, times: TimeColumns) -> DateFormats | DateOrderError:
    """The error is kept, since other files may yet settle the order."""
    try:
        return date_formats(table, times)
    except DateOrderError as error:
        return error


def _ends_of_days(head: Batch, times: TimeColumns) -> Batch:
    """The first and the last row of each date, which show all that the other rows could."""
    dates, _ = times.date_text(head)
    date_of_row = pd.Series(distinct(dates)[1])
    is_inner = date_of_row.duplicated(keep="first") & date_of_row.duplicated(keep="last")
    return head.select(times.columns).take(~is_inner.to_numpy())


def _orders(table: SourceTable, times: TimeColumns, files: list[_FileDates]) -> list[DateFormats]:
    """The formats of each of some files that write their dates alike."""
    rows = joined((file.rows for file in files), "bytes of dates", "Read fewer files at once.")
    pooled = SourceTable(table.names, table.header_rows, rows, None, len(rows), {})
    shared = None if _conflict(times, files) else _order_or_error(pooled, times)

    orders = []
    for file in files:
        order = file.order if file.settled or shared is None else shared
        if isinstance(order, DateOrderError):
            if order is shared:
                raise order
            raise DateOrderError(f"In {file.name}: {order}")
        orders.append(order)
    return orders


def _conflict(times: TimeColumns, files: list[_FileDates]) -> bool:
    """Whether no order that a file shows also reads the dates of all the others."""
    orders_shown = set()
    readable_dates = []
    for file in files:
        if isinstance(file.order, DateOrderError):
            continue
        orders_shown.add(file.order)
        dates = times.date_text(file.rows)[0].unique()
        readable = ~np.isnat(parse_dates(dates, file.order))
        readable_dates += dates.filter(readable).to_pylist()
    if not orders_shown:
        return False

    text = pa.array(readable_dates, pa.string())
    return all(np.isnat(parse_dates(text, order)).any() for order in orders_shown)
