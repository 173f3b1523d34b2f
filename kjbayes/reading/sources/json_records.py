"""JSON records and JSON Lines."""

import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from kjbayes.reading import limits
from kjbayes.reading.report import listing
from kjbayes.reading.sources.frames import open_frame
from kjbayes.reading.sources.table import NoDataError, SourceTable

_START = re.compile(r'\s*(\{\s*["}]|\[\s*([\[{"\]]|-?[\d.]+\s*,))')
_SPACE = re.compile(r"\s*")
# Shorter lists in a record are its tags or coordinates. Longer ones are the data themselves.
_LONG_LIST = 12


def is_json(start: str) -> bool:
    return bool(_START.match(start.removeprefix("\ufeff")))


def open_json(path: Path, stream: Any, encoding: str) -> SourceTable:
    """Rows are numbered by position, from 0. Nested names are joined by dots."""
    content = stream.read(limits.JSON_BYTES + 1)
    limits.check(len(content), limits.JSON_BYTES, "bytes of JSON", "Save it as CSV or Parquet.")
    try:
        documents = list(_documents(content.decode(encoding).removeprefix("\ufeff")))
        tables = dict(_tables(documents[0] if len(documents) == 1 else documents, ""))
    except (json.JSONDecodeError, RecursionError) as error:
        raise ValueError(f"{path.name} is damaged or cut short as JSON ({error}).") from None
    if not tables:
        raise NoDataError(f"{path.name} has no data rows: it holds no list of records.")
    key = max(tables, key=lambda name: len(tables[name]))
    frame = tables[key]
    if len(alike := [k for k, other in tables.items() if set(other) == set(frame)]) > 1:
        raise ValueError(
            f"{listing(alike)} hold tables of one kind. Pass one of them, as "
            "pandas.json_normalize(json.load(file)[key])."
        )
    frame, lists = _without_lists(frame)
    table = open_frame(frame)
    table.details = {"format": "JSON", "encoding": encoding}
    if lists:
        table.details["lists"] = lists
    return table


def _documents(text: str) -> Iterator[Any]:
    decoder, end = json.JSONDecoder(), 0
    while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
        document, end = decoder.raw_decode(text, start)
        yield document


def _tables(node: Any, key: str) -> Iterator[tuple[str, pd.DataFrame]]:
    """Every table in a document, with the keys that lead to it."""
    if isinstance(node, list) and node:
        if all(isinstance(row, dict) for row in node):
            yield key, _normalized(node)
        elif all(isinstance(row, list) for row in node):
            _check_cells(len(node) * max(map(len, node)))
            named = all(isinstance(cell, str) and not cell[:1].isdigit() for cell in node[0])
            yield key, pd.DataFrame(node[1:], columns=node[0]) if named else _unnamed(node)
        else:
            yield key, _unnamed(node)
    elif isinstance(node, dict):
        if (frame := _by_keys(node)) is not None or (frame := _by_columns(node)) is not None:
            yield key, frame
        else:
            for name, child in node.items():
                yield from _tables(child, f"{key}.{name}".lstrip("."))


def _normalized(records: list[dict[str, Any]]) -> pd.DataFrame:
    _names(records, len(records))
    return pd.json_normalize(records)


def _names(records: list[dict[str, Any]], rows: int) -> int:
    """How many columns the records make. If each has names of its own, a small file makes many."""
    names = set().union(*records)
    _check_cells(rows * (count := len(names)))
    for name in names:
        if nested := [cell for record in records if type(cell := record.get(name)) is dict]:
            _check_cells(rows * (count := count + _names(nested, rows)))
    return count


def _check_cells(cells: int) -> None:
    limits.check(cells, limits.JSON_CELLS, "cells as a table", "Give all records the same fields.")


def _unnamed(rows: list[Any]) -> pd.DataFrame:
    return pd.DataFrame(rows).rename(columns="column {}".format)


def _by_keys(node: dict[str, Any]) -> pd.DataFrame | None:
    """Records, or bare counts, under keys that are their times or their row numbers."""
    if len(node) < 2 or not all(name[:1].isdigit() for name in node):
        return None
    rows = list(node.values())
    if not any(isinstance(row, list | dict) for row in rows):
        return pd.DataFrame({"time": list(node), "count": rows})
    if not all(isinstance(row, dict) and not any(k[:1].isdigit() for k in row) for row in rows):
        return None
    frame = _normalized(rows)
    numbered = all(name.isdecimal() and len(name) < 8 for name in node)
    return frame if numbered else frame.set_axis(list(node))


def _by_columns(node: dict[str, Any]) -> pd.DataFrame | None:
    """A table that is written a column at a time, or with its names apart from its rows."""
    if isinstance(node.get("columns"), list) and isinstance(node.get("data"), list):
        names = [str(name) for name in node["columns"]]
        return pd.DataFrame(node["data"], node.get("index"), names)
    columns = {name: cells for name, cells in node.items() if isinstance(cells, list | dict)}
    cells = [x for c in columns.values() for x in (c.values() if isinstance(c, dict) else c)]
    if len({(type(c), len(c)) for c in columns.values()}) != 1 or not cells:
        return None
    if any(isinstance(cell, list | dict) for cell in cells):
        return None
    _names([cells for cells in columns.values() if isinstance(cells, dict)], len(columns))
    frame = pd.DataFrame(columns)
    numbered = all(str(label).isdecimal() and len(str(label)) < 8 for label in frame.index)
    return frame.reset_index(drop=True) if numbered else frame


def _without_lists(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The table less its columns of lists, and the names of those long enough to be data."""
    sizes = {
        name: [len(cell) for cell in column if isinstance(cell, list)]
        for name, column in frame.items()
        if column.dtype == object
    }
    nested = [name for name, found in sizes.items() if found]
    long = [str(name) for name in nested if sum(sizes[name]) >= _LONG_LIST * len(frame)]
    if long and len(nested) == frame.shape[1]:
        raise ValueError(list_advice(long[0]))
    return frame.drop(columns=nested), long


def list_advice(name: str) -> str:
    return (
        f"Each record holds a list under {name!r}. If the data are in it, make it a table first, "
        f"as with pandas.json_normalize(records, record_path={name!r}, meta=[...]), and read that."
    )
