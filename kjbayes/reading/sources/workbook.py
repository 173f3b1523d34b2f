"""Workbooks: xlsx, xls and ods."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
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
_FILL_DRIFT_SECONDS = 0.05


class Sheet(NamedTuple):
    title: str
    visible: bool
    values: Callable[[], Iterable[Sequence[Any]]]  # its rows, from the first


def zipped_workbook_kind(path: Path) -> str | None:
    """Whether an archive is "xlsx" or "ods"; None if it is neither."""
    if not zipfile.is_zipfile(path):
        return None
    with zipfile.ZipFile(path) as archive:
        names, size = archive.namelist(), sum(member.file_size for member in archive.infolist())
    kind = "xlsx" if "[Content_Types].xml" in names else "ods" if "content.xml" in names else None
    if kind:
        limits.check(size, limits.UNPACKED_WORKBOOK_BYTES, "bytes when unpacked", _SAVE_AS_CSV)
    return kind


def _xlsx_sheets(stream: BinaryIO) -> list[Sheet]:
    """By openpyxl, which streams. Calamine would fill memory for one cell in a far corner."""
    from openpyxl import load_workbook

    sheets = load_workbook(stream, read_only=True, data_only=True).worksheets
    for sheet in sheets:
        # The size that a sheet declares is often wrong, in either direction.
        sheet.reset_dimensions()
    return [
        Sheet(s.title, s.sheet_state == "visible", partial(s.iter_rows, values_only=True))
        for s in sheets
    ]


def _calamine_sheets(stream: BinaryIO) -> list[Sheet]:
    import python_calamine as calamine

    def guarded[T](work: Callable[[], T]) -> T:
        try:
            return work()
        except BaseException as error:
            # A panic in its Rust code has no class that could be imported.
            if isinstance(error, calamine.CalamineError) or "Panic" in type(error).__name__:
                raise OSError(error) from None
            raise

    def values(name: str) -> list[list[Any]]:
        sheet = guarded(lambda: book.get_sheet_by_name(name))
        rows, columns = sheet.end or (0, 0)
        limits.check(rows * columns, limits.WORKBOOK_CELLS, "cells in a sheet", _STRAY_CELLS)
        return guarded(lambda: sheet.to_python(skip_empty_area=False))

    book = guarded(lambda: calamine.CalamineWorkbook.from_filelike(stream))
    return [
        Sheet(s.name, s.visible == calamine.SheetVisibleEnum.Visible, partial(values, s.name))
        for s in book.sheets_metadata
        if s.typ == calamine.SheetTypeEnum.WorkSheet
    ]


def open_workbook(
    path: Path, kind: str, sheet: str | int | None, *, one_header: bool = False
) -> SourceTable:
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
    others = [other.title for other in sheets if other is not chosen]
    start = header.first_data_row
    # Sheets omit empty cells, so a note beside the table makes one row longer but not wrong.
    width = len(header.names)
    body = [row[:width] for row in rows[start:]]
    head = batch_of_rows(body, range(start + 1, len(rows) + 1), width)
    head.skipped["title"] = np.arange(1, header.title_rows + 1)
    details = {"format": kind, "sheet": chosen.title, "other_sheets": others}
    return SourceTable(
        header.names, header.rows, head, None, len(head), details, preamble=rows[:start]
    )


def _choose_sheet(
    sheets: list[Sheet], wanted: str | int | None, one_header: bool
) -> tuple[Sheet, Header]:
    """The first sheet with a table, unless another has the same columns and so an equal claim."""
    titles = [sheet.title for sheet in sheets]
    if wanted is not None:
        named = [
            s
            for s in sheets
            if isinstance(wanted, str) and normalized(s.title) == normalized(wanted)
        ]
        sheets = named or [s for k, s in enumerate(sheets) if str(k) == str(wanted)]
        if not sheets:
            raise ValueError(f"sheet={wanted!r} (--sheet) is not one of {listing(titles)}.")
    found = []
    for sheet in sheets:
        rows = list(islice(_rows(sheet), SAMPLE_ROWS))
        if header := find_header(rows, one_header=one_header):
            body = rows[header.first_data_row :]
            timed = any(map(names_time, header.names)) or TIME in kinds(body[0])
            long = len(body) > _MOST_ROWS_OF_NOTES
            score = (sheet.visible, timed and long, long, timed)
            found.append((score, sheet, header))
    if not found:
        raise NoDataError(f"There are no data rows in {listing(s.title for s in sheets)}.")
    best, sheet, header = max(found, key=lambda entry: entry[0])
    alike = [s.title for score, s, other in found if (score, other.names) == (best, header.names)]
    if len(alike) > 1:
        raise ValueError(
            f"The sheets {listing(alike)} hold tables of one kind. Choose with sheet= (--sheet)."
        )
    return sheet, header


def _rows(sheet: Sheet) -> Iterator[list[str]]:
    cells = size = 0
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
    if isinstance(value, float) and re.search(r"\.\d{3}$", str(value)):
        # A fourth decimal tells the number 1.234 from a text cell that may mean a thousand.
        return f"{value}0"
    if isinstance(value, str) and (span := re.fullmatch(r"PT(\d+)H(\d\d)M([\d.]+)S", value)):
        return ":".join(span.groups())  # how an ods file holds 24:00 or later
    if isinstance(value, time):
        value = datetime.combine(datetime.min, value) - datetime.min
    elif isinstance(value, datetime) and value.date().isoformat() in ("1900-01-01", "1904-01-02"):
        # A time of 24:00 or later is stored as a moment on the calendar's first day.
        value = value - datetime.combine(value, time()) + timedelta(days=1)
    # Times filled down by adding a step drift by milliseconds from the minute that they show.
    if isinstance(value, timedelta | datetime):
        since = value if isinstance(value, timedelta) else value - datetime.combine(value, time())
        drift = (since.total_seconds() + 30) % 60 - 30
        if abs(drift) < _FILL_DRIFT_SECONDS:
            value = value - timedelta(seconds=drift)
    return cell_text(value)
