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
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.utils.units import Array

DATE_LINE = "the date of the rows below"
_DATE = re.compile(
    r"(?i)(?<![\d:.])(?:\d{1,4}([-/.])\d\d?\1\d{2,4}|\d{4}年 ?\d\d?月 ?\d\d?日"
    r"|\d\d?(?:st|nd|rd|th|\.)?[- /]?(?:de )?(?P<month>[^\W\d_]{3,})\.?[- /,]*(?:de )?\d{2,4}"
    r"|(?P<month_first>[^\W\d_]{3,})\.? \d\d?(?:st|nd|rd|th)?[, ]+\d{4})(?![\d:])"
)
_LIKE_A_DATE = r"\d[-/.]\d\d?[-/.]\d|\d\.?[- /]?\pL{2}.*\d\d|\pL{3}.* \d{4}|\d年"
_OPENS_WITH_CLOCK = re.compile(r"\d\d?:\d\d|\d{3,4} ?[-–] ?\d{3,4}$")
_SAMPLE_ROWS = 20


def with_block_dates(table: SourceTable) -> SourceTable:
    """The table with one more column, of dates, if its rows have none but its blocks do.

    A single date above a table is left alone, since it may be that of the export.
    """
    if not _may_have_blocks(table):
        return table
    titles = filter(None, map(_date_of_line, reversed(table.preamble)))
    head, last_date = _dated(table, table.head, next(titles, ""))
    position = len(table.names)
    if not _are_blocks(head, position):
        return table

    def rest(wanted: list[int]) -> Iterator[Batch]:
        date = last_date
        for batch in islice(table.batches(range(position)), 1, None):
            batch, date = _dated(table, batch, date)
            yield Batch(batch.lines, {k: batch.columns[k] for k in wanted}, batch.skipped)

    name = "date above the rows"
    return replace(
        table,
        names=[*table.names, name],
        header_rows=[[*row, name] for row in table.header_rows],
        head=head,
        rest=None if table.rest is None else rest,
    )


def _may_have_blocks(table: SourceTable) -> bool:
    """Whether lines of text or of a sheet begin with rows that have no date of their own."""
    if table.details["format"] not in ("text", "xlsx", "xls", "ods"):
        return False
    first_rows = _cells(table.head, np.arange(min(len(table.head), _SAMPLE_ROWS)))
    dated = [row for row in first_rows if _dates_in(row)]
    if len(dated) >= len(first_rows) / 2 or not all(map(_date_of_line, dated)):
        return False
    return len(_rows_like_dates(table.head)) < len(table.head) / 2


def _rows_like_dates(batch: Batch) -> Array:
    """Arrow finds the few rows that are worth a closer look."""
    texts = [as_text(column) for column in batch.columns.values()]
    lines = pc.binary_join_element_wise(*texts, " ")
    return np.flatnonzero(matches(lines, _LIKE_A_DATE) & ~matches(lines, r"^\s*\d\d?:\d\d"))


def _are_blocks(head: Batch, position: int) -> bool:
    """Whether rows that hold numbers or times stand under at least two different dates."""
    dates = head.columns[position]
    if len(set(dates.unique().to_pylist()) - {""}) < 2:
        return False
    cells = [as_text(head.columns[k]) for k in range(position)]
    valued = np.any([matches(column, r"^\d") for column in cells], axis=0)
    return len(set(dates.filter(valued).unique().to_pylist()) - {""}) >= 2


def _dated(table: SourceTable, batch: Batch, date: str) -> tuple[Batch, str]:
    """The rows of data, each with the date above it; and the last such date."""
    candidates = _rows_like_dates(batch)
    dates = [date]
    is_date_line = np.zeros(len(batch), bool)
    for row, cells in zip(candidates, _cells(batch, candidates), strict=True):
        if found := _date_of_line(cells):
            dates.append(found)
            is_date_line[row] = True
    column = pa.array(dates).take(np.cumsum(is_date_line))
    is_header = _repeats_header(table, batch) & ~is_date_line
    dated = Batch(batch.lines, {**batch.columns, len(table.names): column})
    dated = dated.take(~is_date_line & ~is_header)
    dated.skipped = batch.skipped | {
        DATE_LINE: batch.lines_at(is_date_line),
        "repeated header": batch.lines_at(is_header),
    }
    return dated, dates[-1]


def _repeats_header(table: SourceTable, batch: Batch) -> Array:
    found = np.zeros(len(batch), bool)
    for labels in table.header_rows:
        cells = zip(batch.columns.values(), labels, strict=True)
        found |= np.all([mask(pc.equal(as_text(column), label)) for column, label in cells], axis=0)
    return found


def _cells(batch: Batch, rows: Array) -> list[list[str]]:
    columns = [as_text(column.take(rows)).to_pylist() for column in batch.columns.values()]
    return [list(cells) for cells in zip(*columns, strict=True)]


def _dates_in(cells: list[str]) -> list[re.Match[str]]:
    # Unquoted commas, as in "Friday, 18 November, 2016", spread a date over several cells.
    found = _DATE.finditer(" ".join(cells))
    words = ((date, date["month"] or date["month_first"]) for date in found)
    return [date for date, word in words if word is None or english_month(word.lower())]


def _date_of_line(cells: list[str]) -> str:
    """The one date of a line that has no count and no time of day of its own; else ""."""
    cells = [cell.strip() for cell in cells]
    dates = _dates_in(cells)
    if len(dates) != 1:
        return ""
    (date,) = dates
    start = 0
    for cell in cells:
        in_date = start < date.end() and start + len(cell) > date.start()
        if not in_date and (kinds([cell]) == NUMBER or _OPENS_WITH_CLOCK.match(cell)):
            return ""
        start += len(cell) + 1
    timed = re.match(r"[ T_,]+(?!00:00)\d\d?[:h]\d\d", date.string[date.end() :])
    return "" if timed else date[0]
