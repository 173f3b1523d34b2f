"""Workbooks: xlsx, xls and ods."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from datetime import datetime, time, timedelta
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from kjbayes.reading import limits
from kjbayes.reading.cells import cell_text
from kjbayes.reading.report import listing
from kjbayes.reading.sources.header import SAMPLE_ROWS, TIME, Header, find_header, kinds
from kjbayes.reading.sources.ods_size import check_ods_size
from kjbayes.reading.sources.table import NoDataError, SourceTable, batch_of_rows
from kjbayes.reading.vocabulary import names_time, normalized

_SAVE_AS_CSV = "Save the sheet as CSV."
_STRAY_CELLS = "Delete any stray cells far from the table, or save the sheet as CSV."
# A cover sheet may have a few rows that look like a table.
_MOST_ROWS_OF_NOTES = 5
# Times filled down by adding a step stray by milliseconds from the minute that they show.
_FILL_ERROR_SECONDS = 0.05
# A time of 24:00 or later is stored as a moment on the first day of either of Excel's calendars.
_FIRST_DAYS = ("1900-01-01", "1904-01-02")
# How an ods file holds 24:00 or later.
_ODS_DURATION = re.compile(r"PT(\d+)H(\d\d)M([\d.]+)S")


class Sheet(NamedTuple):
    title: str
    visible: bool
    values: Callable[[], Iterable[Sequence[Any]]]  # its rows, from the first


class _SheetRank(NamedTuple):
    """How likely a sheet is to hold the data. The fields are compared in order."""

    visible: bool
    long_with_times: bool
    long: bool
    has_times: bool


def zipped_workbook_kind(path: Path) -> str | None:
    """Whether an archive is "xlsx" or "ods"; None if it is neither."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
        size = sum(member.file_size for member in archive.infolist())

    if "[Content_Types].xml" in names:
        kind = "xlsx"
    elif "content.xml" in names:
        kind = "ods"
    else:
        return None
    limits.check(size, limits.UNPACKED_WORKBOOK_BYTES, "bytes when unpacked", _SAVE_AS_CSV)
    return kind


def open_workbook(
    path: Path, kind: str, sheet: str | int | None, *, one_header: bool = False
) -> SourceTable:
    """One sheet, all of whose rows are in the head."""
    try:
        # A stream spares the file from being judged by its extension.
        with path.open("rb") as stream:
            if kind == "ods":
                check_ods_size(stream, _STRAY_CELLS)
            sheets = _xlsx_sheets(stream) if kind == "xlsx" else _calamine_sheets(stream)
            chosen, header = _choose_sheet(sheets, sheet, one_header)
            rows = list(_rows(chosen))
    except (KeyError, OSError, SyntaxError, TypeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{path.name} is damaged, encrypted or not a workbook ({error}). "
            "Open it in a spreadsheet, and save it as xlsx or CSV."
        ) from None

    start = header.first_data_row
    # Sheets omit empty cells, so a note beside the table makes one row longer but not wrong.
    width = len(header.names)
    body = [row[:width] for row in rows[start:]]
    row_numbers = range(start + 1, len(rows) + 1)
    head = batch_of_rows(body, row_numbers, width)
    head.skipped["title"] = np.arange(1, header.title_rows + 1)

    other_sheets = [other.title for other in sheets if other is not chosen]
    return SourceTable(
        names=header.names,
        header_rows=header.rows,
        head=head,
        rest=None,
        rows=len(head),
        details={"format": kind, "sheet": chosen.title, "other_sheets": other_sheets},
        preamble=rows[:start],
    )


def _xlsx_sheets(stream: BinaryIO) -> list[Sheet]:
    """By openpyxl, which streams. Calamine would fill memory for one cell in a far corner."""
    from openpyxl import load_workbook

    sheets = []
    for sheet in load_workbook(stream, read_only=True, data_only=True).worksheets:
        # The size that a sheet declares is often wrong, in either direction.
        sheet.reset_dimensions()
        visible = sheet.sheet_state == "visible"
        sheets.append(Sheet(sheet.title, visible, partial(sheet.iter_rows, values_only=True)))
    return sheets


def _calamine_sheets(stream: BinaryIO) -> list[Sheet]:
    """The sheets of an xls or ods file."""
    import python_calamine as calamine

    with _calamine_errors():
        book = calamine.CalamineWorkbook.from_filelike(stream)

    def values(name: str) -> Iterable[Sequence[Any]]:
        with _calamine_errors():
            sheet = book.get_sheet_by_name(name)
        rows, columns = sheet.end or (0, 0)
        limits.check(rows * columns, limits.WORKBOOK_CELLS, "cells in a sheet", _STRAY_CELLS)
        with _calamine_errors():
            return sheet.to_python(skip_empty_area=False)

    sheets = []
    for sheet in book.sheets_metadata:
        if sheet.typ == calamine.SheetTypeEnum.WorkSheet:
            visible = sheet.visible == calamine.SheetVisibleEnum.Visible
            sheets.append(Sheet(sheet.name, visible, partial(values, sheet.name)))
    return sheets


@contextmanager
def _calamine_errors() -> Iterator[None]:
    """Raise Calamine's failures as OSError."""
    from python_calamine import CalamineError

    try:
        yield
    except BaseException as error:
        # A panic in its Rust code has no class that could be imported.
        if isinstance(error, CalamineError) or "Panic" in type(error).__name__:
            raise OSError(error) from None
        raise


def _choose_sheet(
    sheets: list[Sheet], wanted: str | int | None, one_header: bool
) -> tuple[Sheet, Header]:
    """The first sheet with a table, unless another has the same columns and so an equal claim."""
    if wanted is not None:
        sheets = _wanted_sheets(sheets, wanted)

    candidates = []
    for sheet in sheets:
        rows = list(islice(_rows(sheet), SAMPLE_ROWS))
        header = find_header(rows, one_header=one_header)
        if header is None:
            continue
        body = rows[header.first_data_row :]
        has_times = any(map(names_time, header.names)) or TIME in kinds(body[0])
        long = len(body) > _MOST_ROWS_OF_NOTES
        rank = _SheetRank(sheet.visible, long and has_times, long, has_times)
        candidates.append((rank, sheet, header))
    if not candidates:
        titles = [sheet.title for sheet in sheets]
        raise NoDataError(f"There are no data rows in {listing(titles)}.")

    best_rank, best_sheet, best_header = max(candidates, key=lambda candidate: candidate[0])
    alike = [
        sheet.title
        for rank, sheet, header in candidates
        if rank == best_rank and header.names == best_header.names
    ]
    if len(alike) > 1:
        raise ValueError(
            f"The sheets {listing(alike)} hold tables of one kind. Choose with sheet= (--sheet)."
        )
    return best_sheet, best_header


def _wanted_sheets(sheets: list[Sheet], wanted: str | int) -> list[Sheet]:
    """By title, or else by position."""
    if isinstance(wanted, str):
        by_title = [sheet for sheet in sheets if normalized(sheet.title) == normalized(wanted)]
        if by_title:
            return by_title
    for position, sheet in enumerate(sheets):
        if str(position) == str(wanted):
            return [sheet]
    titles = [sheet.title for sheet in sheets]
    raise ValueError(f"sheet={wanted!r} (--sheet) is not one of {listing(titles)}.")


def _rows(sheet: Sheet) -> Iterator[list[str]]:
    """Each row as text, up to its last filled cell."""
    cells = 0
    size = 0
    for values in sheet.values():
        cells += len(values) + 1
        limits.check(cells, limits.WORKBOOK_CELLS, "cells in a sheet", _SAVE_AS_CSV)
        row = [_text(value) for value in values]
        # A workbook stores a text once, however many cells show it.
        size += sum(map(len, row))
        limits.check(size, limits.WORKBOOK_TEXT_BYTES, "bytes in its cells", _SAVE_AS_CSV)
        while row and not row[-1]:
            row.pop()
        yield row


def _text(value: Any) -> str:
    """As `cell_text`, allowing for how workbooks store numbers and times."""
    if isinstance(value, float) and re.search(r"\.\d{3}$", str(value)):
        # A fourth decimal tells the number 1.234 from a text cell that may mean a thousand.
        return f"{value}0"
    if isinstance(value, str):
        duration = _ODS_DURATION.fullmatch(value)
        return ":".join(duration.groups()) if duration else value

    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    elif isinstance(value, datetime) and value.date().isoformat() in _FIRST_DAYS:
        value = _since_midnight(value) + timedelta(days=1)

    if isinstance(value, timedelta | datetime):
        elapsed = value if isinstance(value, timedelta) else _since_midnight(value)
        off_the_minute = (elapsed.total_seconds() + 30) % 60 - 30
        if abs(off_the_minute) < _FILL_ERROR_SECONDS:
            value = value - timedelta(seconds=off_the_minute)
    return cell_text(value)


def _since_midnight(moment: datetime) -> timedelta:
    return moment - datetime.combine(moment, time())
