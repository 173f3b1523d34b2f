"""JSON records and JSON Lines."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pandas as pd

from kjbayes.reading import limits
from kjbayes.reading.report import listing
from kjbayes.reading.sources.frames import open_frame
from kjbayes.reading.sources.table import UNNAMED, NoDataError, SourceTable

_START = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|-?[\d.]+\s*,))')
_NOT_SPACE = re.compile(r"\S")
# Shorter lists in a record are its tags or coordinates. Longer ones are the data themselves.
_LONG_LIST = 12
# Keys with more digits are dates or epoch times, and not the numbers of rows.
_MOST_ROW_NUMBER_DIGITS = 7

type _Record = dict[str, Any]


def is_json(start: str) -> bool:
    """Whether text that begins with `start` is JSON."""
    return bool(_START.match(start.removeprefix("\ufeff")))


def open_json(path: Path, stream: IO[bytes], encoding: str) -> SourceTable:
    """The file's longest table, with rows numbered from 0 and nested names joined by dots."""
    content = stream.read(limits.JSON_BYTES + 1)
    limits.check(len(content), limits.JSON_BYTES, "bytes of JSON", "Save it as CSV or Parquet.")
    try:
        documents = list(_documents(content.decode(encoding).removeprefix("\ufeff")))
        root = documents[0] if len(documents) == 1 else documents
        tables = dict(_tables(root, ""))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path.name} is damaged or cut short as JSON ({error}).") from None
    if not tables:
        raise NoDataError(f"{path.name} has no data rows: it holds no list of records.")

    frame = max(tables.values(), key=len)
    alike = [key for key, other in tables.items() if set(other) == set(frame)]
    if len(alike) > 1:
        raise ValueError(
            f"{listing(alike)} hold tables of one kind. Pass one of them, as "
            "pandas.json_normalize(json.load(file)[key])."
        )

    frame, long_lists = _without_lists(frame)
    table = open_frame(frame)
    table.details = {"format": "JSON", "encoding": encoding}
    if long_lists:
        table.details["lists"] = long_lists
    return table


def _documents(text: str) -> Iterator[Any]:
    """The one document of a JSON file, or each of those in JSON Lines."""
    decoder = json.JSONDecoder()
    start = _NOT_SPACE.search(text)
    while start:
        document, end = decoder.raw_decode(text, start.start())
        yield document
        start = _NOT_SPACE.search(text, end)


def _tables(node: Any, key: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Every table in a document, with the keys that lead to it."""
    if isinstance(node, list) and node:
        yield key, _from_list(node)
    elif isinstance(node, dict):
        frame = _from_keyed_rows(node)
        if frame is None:
            frame = _from_columns(node)
        if frame is not None:
            yield key, frame
            return
        for name, child in node.items():
            yield from _tables(child, f"{key}.{name}".lstrip("."))


def _from_list(rows: list[Any]) -> pd.DataFrame:
    """Records; or lists of cells, the first of which may be the header; or bare values."""
    if all(isinstance(row, dict) for row in rows):
        return _from_records(rows)
    if all(isinstance(row, list) for row in rows):
        _check_cells(len(rows) * max(map(len, rows)))
        has_header = all(isinstance(cell, str) and not _opens_with_digit(cell) for cell in rows[0])
        if has_header:
            return pd.DataFrame(rows[1:], columns=rows[0])
    return pd.DataFrame(rows).rename(columns=lambda position: f"{UNNAMED}{position}")


def _from_records(records: list[_Record]) -> pd.DataFrame:
    _checked_width(records, len(records))
    return pd.json_normalize(records)


def _checked_width(records: list[_Record], rows: int) -> int:
    """How many columns the records make. If their names all differ, a small file makes many."""
    names = set().union(*records)
    width = len(names)
    _check_cells(rows * width)
    for name in names:
        nested = [record[name] for record in records if type(record.get(name)) is dict]
        if nested:
            width += _checked_width(nested, rows)
            _check_cells(rows * width)
    return width


def _check_cells(cells: int) -> None:
    limits.check(cells, limits.JSON_CELLS, "cells as a table", "Give all records the same fields.")


def _opens_with_digit(text: str) -> bool:
    return text[:1].isdigit()


def _is_row_number(key: str) -> bool:
    return key.isdecimal() and len(key) <= _MOST_ROW_NUMBER_DIGITS


def _from_keyed_rows(node: _Record) -> pd.DataFrame | None:
    """Records, or bare counts, under keys that are their times or their row numbers."""
    if len(node) < 2 or not all(map(_opens_with_digit, node)):
        return None
    keys = list(node)
    rows = list(node.values())
    if not any(isinstance(row, list | dict) for row in rows):
        return pd.DataFrame({"time": keys, "count": rows})
    for row in rows:
        if not isinstance(row, dict) or any(map(_opens_with_digit, row)):
            return None

    frame = _from_records(rows)
    if all(map(_is_row_number, keys)):
        return frame
    return frame.set_axis(keys)


def _from_columns(node: _Record) -> pd.DataFrame | None:
    """A table that is written a column at a time, or with its names apart from its rows."""
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        names = [str(name) for name in node["columns"]]
        return pd.DataFrame(node["data"], index=node.get("index"), columns=names)

    columns = {name: column for name, column in node.items() if isinstance(column, list | dict)}
    shapes = {(type(column), len(column)) for column in columns.values()}
    cells: list[Any] = []
    for column in columns.values():
        cells += column.values() if isinstance(column, dict) else column
    if len(shapes) != 1 or not cells:
        return None
    if any(isinstance(cell, list | dict) for cell in cells):
        return None

    keyed_columns = [column for column in columns.values() if isinstance(column, dict)]
    _checked_width(keyed_columns, len(columns))
    frame = pd.DataFrame(columns)
    if all(_is_row_number(str(label)) for label in frame.index):
        return frame.reset_index(drop=True)
    return frame


def _without_lists(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table less its columns of lists, and the names of those long enough to be data."""
    list_sizes = {
        name: [len(cell) for cell in column if isinstance(cell, list)]
        for name, column in frame.items()
        if column.dtype == object
    }
    with_lists = [name for name, sizes in list_sizes.items() if sizes]
    least_total = _LONG_LIST * len(frame)
    long_lists = [str(name) for name in with_lists if sum(list_sizes[name]) >= least_total]
    if long_lists and len(with_lists) == frame.shape[1]:
        raise ValueError(list_advice(long_lists[0]))
    return frame.drop(columns=with_lists), long_lists


def list_advice(name: str) -> str:
    return (
        f"Each record holds a list under {name!r}. If the data are in it, make it a table first, "
        f"as with pandas.json_normalize(records, record_path={name!r}, meta=[...]), and read that."
    )
