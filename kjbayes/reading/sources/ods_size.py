"""The size that an ods file's repeated rows and cells unfold to.

Calamine fills every sheet's whole range as it opens the file, and aborts the process if it cannot.
So the size is found first, by searching the XML, which is far quicker than parsing it.
"""

import re
import zipfile
from typing import BinaryIO

from kjbayes.reading import limits

_SHEET = re.compile(rb"<table:table\s")
_ROW = re.compile(rb"<table:table-row\b")
_CELL = re.compile(rb"<table:(?:covered-)?table-cell\b")
_CONTENT = re.compile(rb"(?:value|value-type|formula)\s*=")
_EQUALS_NUMBER = rb"""\s*=\s*["']\+?0*(\d{1,30})"""
_ROW_REPEATS = re.compile(b"number-rows-repeated" + _EQUALS_NUMBER)
_CELL_REPEATS = re.compile(b"number-columns-repeated" + _EQUALS_NUMBER)
_SPACE_REPEATS = re.compile(b"text:c" + _EQUALS_NUMBER)


def check_ods_size(stream: BinaryIO, advice: str) -> None:
    with zipfile.ZipFile(stream) as archive:
        content = archive.read("content.xml")
    stream.seek(0)

    cells, text_bytes = zip(*map(_sheet_size, _SHEET.split(content)), strict=True)
    # Within the limit for all sheets, one that is not asked for may be over the limit for one.
    if sum(cells) > limits.ODS_CELLS:
        limits.check(max(cells), limits.WORKBOOK_CELLS, "cells in a sheet", advice)
        limits.check(sum(cells), limits.ODS_CELLS, "cells in all its sheets", advice)
    limits.check(sum(text_bytes), limits.WORKBOOK_TEXT_BYTES, "bytes in its cells", advice)


def _sheet_size(sheet: bytes) -> tuple[int, int]:
    """The cells up to the last row and column that hold anything, and at most how many bytes."""
    rows_passed = 0
    height = 0
    width = 0
    size = 0
    for row in _ROW.split(sheet)[1:]:
        repeats = _repeats(_ROW_REPEATS, row)
        rows_passed += repeats
        if _CONTENT.search(row):
            row_width, row_size = _row_size(row)
            height = rows_passed
            width = max(width, row_width)
            size += repeats * row_size
    return height * width, size


def _row_size(row: bytes) -> tuple[int, int]:
    """The cells up to the last that holds anything, and at most how many bytes."""
    if b"columns-repeated" not in row and b"text:c" not in row:
        cells = row.count(b"<table:table-cell") + row.count(b"<table:covered")
        return cells, len(row)

    cells_passed = 0
    width = 0
    size = 0
    for cell in _CELL.split(row)[1:]:
        repeats = _repeats(_CELL_REPEATS, cell)
        cells_passed += repeats
        if _CONTENT.search(cell):
            spaces = sum(map(int, _SPACE_REPEATS.findall(cell)))
            width = cells_passed
            size += repeats * (len(cell) + spaces)
    return width, size


def _repeats(attribute: re.Pattern[bytes], element: bytes) -> int:
    found = attribute.search(element)
    return int(found[1]) if found else 1
