"""Dates that stand on a line above each day's block of rows, as in the report of a tube counter."""

import re
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.arrow_text import mask, matches
from kjbayes.parsing.months import english_month
from kjbayes.reading.cells import as_text
from kjbayes.reading.sources.header import NUMBER, kinds
from kjbayes.reading.sources.table import FREE_FORMATS, REPEATED_HEADER, Batch, SourceTable
from kjbayes.utils.units import Array

DATE_LINE = "the date of the rows below"
# As in 14/03/2024, 2024年3月14日, 14 March 2024 or March 14, 2024.
_DATE = re.compile(
    r"(?i)(?<![\d:.])(?:\d{1,4}([-/.])\d\d?\1\d{2,4}|\d{4}年 ?\d\d?月 ?\d\d?日"
    r"|\d\d?(?:st|nd|rd|th|\.)?[- /]?(?:de )?(?P<month>[^\W\d_]{3,})\.?[- /,]*(?:de )?\d{2,4}"
    r"|(?P<month_first>[^\W\d_]{3,})\.? \d\d?(?:st|nd|rd|th)?[, ]+\d{4})(?![\d:])"
)
# A looser pattern, which Arrow can try on every row.
_LIKE_A_DATE = r"\d[-/.]\d\d?[-/.]\d|\d\.?[- /]?\pL{2}.*\d\d|\pL{3}.* \d{4}|\d年"
_OPENS_WITH_CLOCK = re.compile(r"\d\d?:\d\d|\d{3,4} ?[-–] ?\d{3,4}$")
_TIME_AFTER_DATE = re.compile(r"[ T_,]+(?!00:00)\d\d?[:h]\d\d")
# So many rows are enough to show that most rows carry a date themselves.
_FIRST_ROWS = 20


def with_block_dates(table: SourceTable) -> SourceTable:
    """The table with one more column, of dates, if its rows have none but its blocks do.

    A single date above a table is left alone, since it may be that of the export.
    """
    if not _may_have_blocks(table):
        return table
    dates_in_titles = filter(None, map(_date_of_line, reversed(table.preamble)))
    first_date = next(dates_in_titles, "")
    head, last_date = _with_dates(table, table.head, first_date)
    width = len(table.names)
    if not _are_blocks(head, date_position=width):
        return table

    def later_batches(wanted: list[int]) -> Iterator[Batch]:
        date = last_date
        for batch in islice(table.batches(range(width)), 1, None):
            batch, date = _with_dates(table, batch, date)
            yield batch.select(wanted)

    name = "date above the rows"
    return replace(
        table,
        names=[*table.names, name],
        header_rows=[[*row, name] for row in table.header_rows],
        head=head,
        rest=None if table.rest is None else later_batches,
    )


def _may_have_blocks(table: SourceTable) -> bool:
    """Whether a text file or a sheet begins with rows that mostly hold no date."""
    if table.details["format"] not in FREE_FORMATS:
        return False
    head = table.head
    first_rows = _cells_of(head, np.arange(min(len(head), _FIRST_ROWS)))
    with_a_date = [row for row in first_rows if _dates_in(row)]
    if len(with_a_date) >= len(first_rows) / 2:
        return False
    if not all(map(_date_of_line, with_a_date)):
        return False
    return len(_rows_like_dates(head)) < len(head) / 2


def _rows_like_dates(batch: Batch) -> Array:
    """The positions of the few rows that are worth a closer look."""
    texts = [as_text(column) for column in batch.columns.values()]
    lines = pc.binary_join_element_wise(*texts, " ")
    opens_with_time = matches(lines, r"^\s*\d\d?:\d\d")
    return np.flatnonzero(matches(lines, _LIKE_A_DATE) & ~opens_with_time)


def _are_blocks(head: Batch, date_position: int) -> bool:
    """Whether rows that hold numbers or times stand under at least two different dates."""
    dates = head.columns[date_position]
    if _count_dates(dates) < 2:
        return False
    columns = [as_text(head.columns[k]) for k in range(date_position)]
    has_value = np.any([matches(column, r"^\d") for column in columns], axis=0)
    return _count_dates(dates.filter(has_value)) >= 2


def _count_dates(dates: pa.Array) -> int:
    return len(set(dates.unique().to_pylist()) - {""})


def _with_dates(table: SourceTable, batch: Batch, first_date: str) -> tuple[Batch, str]:
    """The rows of data, each with the date above it; and the last such date."""
    candidates = _rows_like_dates(batch)
    dates = [first_date]
    is_date_line = np.zeros(len(batch), bool)
    for row, cells in zip(candidates, _cells_of(batch, candidates), strict=True):
        date = _date_of_line(cells)
        if date:
            dates.append(date)
            is_date_line[row] = True
    date_column = pa.array(dates).take(np.cumsum(is_date_line))

    is_header = _repeats_header(table, batch) & ~is_date_line
    columns = {**batch.columns, len(table.names): date_column}
    data_rows = Batch(batch.lines, columns).take(~is_date_line & ~is_header)
    data_rows.skipped = batch.skipped | {
        DATE_LINE: batch.lines_at(is_date_line),
        REPEATED_HEADER: batch.lines_at(is_header),
    }
    return data_rows, dates[-1]


def _repeats_header(table: SourceTable, batch: Batch) -> Array:
    """Mask of the rows that equal a row of the header."""
    is_header = np.zeros(len(batch), bool)
    for labels in table.header_rows:
        pairs = zip(batch.columns.values(), labels, strict=True)
        is_label = [mask(pc.equal(as_text(column), label)) for column, label in pairs]
        is_header |= np.all(is_label, axis=0)
    return is_header


def _cells_of(batch: Batch, rows: Array) -> list[list[str]]:
    columns = [as_text(column.take(rows)).to_pylist() for column in batch.columns.values()]
    return [list(cells) for cells in zip(*columns, strict=True)]


def _dates_in(cells: list[str]) -> list[re.Match[str]]:
    dates = []
    # Unquoted commas, as in "Friday, 18 November, 2016", spread a date over several cells.
    for date in _DATE.finditer(" ".join(cells)):
        month_name = date["month"] or date["month_first"]
        if month_name is None or english_month(month_name.lower()):
            dates.append(date)
    return dates


def _date_of_line(cells: list[str]) -> str:
    """The one date of a line that holds no count and no time of day; else ""."""
    cells = [cell.strip() for cell in cells]
    dates = _dates_in(cells)
    if len(dates) != 1:
        return ""
    (date,) = dates

    cell_start = 0
    for cell in cells:
        cell_end = cell_start + len(cell)
        part_of_date = cell_start < date.end() and cell_end > date.start()
        if not part_of_date and (kinds([cell]) == NUMBER or _OPENS_WITH_CLOCK.match(cell)):
            return ""
        cell_start = cell_end + 1

    after_date = date.string[date.end() :]
    return "" if _TIME_AFTER_DATE.match(after_date) else date.group()
