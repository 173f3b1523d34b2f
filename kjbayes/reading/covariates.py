"""A file of covariates, from the same sources and cells as a counter's export."""

import csv
import io
from collections.abc import Collection, Iterable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.core.data.calendar import CALENDAR_TERMS
from kjbayes.reading import limits
from kjbayes.reading.api import plain_errors
from kjbayes.reading.cells import as_numbers, as_text, decimal_mark, filled, is_numeric, matches
from kjbayes.reading.layout.time_columns import find_times
from kjbayes.reading.options import Options
from kjbayes.reading.sources.blocks import HEAD_BYTES, text_blocks, unpacked
from kjbayes.reading.sources.encoding import detect_encoding
from kjbayes.reading.sources.opening import open_table
from kjbayes.reading.sources.table import TOO_LONG, Batch, NoDataError, SourceTable, batch_of_rows
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array

_MOST_CELLS = 20_000_000
_MOST_BYTES = 500_000_000
# Keywords that were given for the data, and are tried only if the covariates need them too.
_BORROWED = ("encoding", "decimal", "time_format")


def read_covariates(
    path: Path, wanted: Collection[str], group: str | None, *, dated: bool, **keywords: Any
) -> pd.DataFrame:
    """The file's table, with its `wanted` columns typed and its labels as `date` and `group`.

    `keywords` are those that `read` was given for the data.
    """
    own = Options(timezone=keywords.get("timezone"))
    borrowed = {name: keywords[name] for name in _BORROWED if name in keywords}
    try:
        with plain_errors():
            try:
                return _read(path, wanted, group, dated, own)
            except ValueError:
                if not borrowed:
                    raise
                return _read(path, wanted, group, dated, replace(own, **borrowed))
    except ValueError as error:
        raise ValueError(f"The covariates in {path.name} cannot be read. {error}") from None


def _read(
    path: Path, wanted: Collection[str], group: str | None, dated: bool, options: Options
) -> pd.DataFrame:
    group_names = ["group", *filter(None, [group])]
    table = _opened(path, group_names, options)
    whole, names = _whole(table), list(table.names)
    if (grouping := _position(table, group_names[::-1])) is not None and group is not None:
        names[grouping] = "group"
    for name in set(wanted) - {*names, *CALENDAR_TERMS, "group"}:
        if (position := _position(table, [name])) is not None and names[position] not in wanted:
            names[position] = name
    columns = {
        k: _typed(table, whole, k) if name in wanted and name != "group" else _text(column)
        for (k, column), name in zip(whole.columns.items(), names, strict=True)
    }
    frame = pd.DataFrame(columns).set_axis(names, axis=1)
    if group is not None and grouping is not None and group in wanted:
        frame[group] = frame["group"]
    # A column that the formula does not use may have any name, or none.
    frame = frame.loc[:, ~frame.columns.duplicated() | frame.columns.isin(wanted)]
    if not dated or (stamps := _stamps(table, whole, grouping, options)) is None:
        return frame
    if (undated := np.isnat(stamps)).any():
        warn(
            f"Left out of {path.name}: {undated.sum():,} row(s) with no date that can be read, "
            f"first on line {whole.lines_at(undated)[0]:,}. Mend any that are not footers.",
            DataWarning,
        )
    return frame.assign(date=stamps)[~undated].reset_index(drop=True)


def _opened(path: Path, group_names: list[str], options: Options) -> SourceTable:
    """The reader finds a header above times and numbers, and a table of sites may have neither."""
    try:
        table = open_table(path, options)
    except NoDataError:
        if plain := _under_first_line(path, options):
            return plain
        raise
    if table.details["format"] == "text" and len(table.header_rows) != 1:
        plain = _under_first_line(path, options)
        if plain and _position(plain, group_names) is not None and not _has_dates(plain, options):
            return plain
    return table


def _under_first_line(path: Path, options: Options) -> SourceTable | None:
    """A small text file as a table whose first line is its header."""
    with suppress(ValueError, csv.Error):
        with unpacked(path) as (stream, _):
            encoding = options.encoding or detect_encoding(stream.read(HEAD_BYTES), [])
        with closing(text_blocks(path, encoding)) as blocks:
            first, more = next(blocks, b""), next(blocks, None)
        lines = list(io.StringIO(first.decode().strip(), newline=""))
        delimiter = max(",;\t|", key="".join(lines[:1]).count)
        header, *rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        names = [name.strip() for name in header]
        limits.check_columns(len(names))
        if rows and not more and b"\0" not in first:
            head = batch_of_rows(rows, range(2, len(rows) + 2), len(names))
            return SourceTable(names, [names], head, None, len(head), {}, options.decimal)
    return None


def _has_dates(table: SourceTable, options: Options) -> bool:
    try:
        return bool(find_times(table, options, set(), wide=True).date)
    except ValueError:
        return True


def _position(table: SourceTable, names: Iterable[str]) -> int | None:
    for name in names:
        with suppress(ValueError):
            return table.position(name, "covariates")
    return None


def _whole(table: SourceTable) -> Batch:
    parts, cells, size = [], 0, 0
    advice = "Keep only the columns of the formula, with a row for each day, group or event."
    for batch in table.batches(range(len(table.names))):
        cells += len(batch) * len(table.names)
        size += sum(column.nbytes for column in batch.columns.values())
        limits.check(cells, _MOST_CELLS, "cells", advice)
        limits.check(size, _MOST_BYTES, "bytes", advice)
        if len(broken := batch.skipped.get(TOO_LONG, np.empty(0))):
            raise ValueError(f"Line {broken[0]:,} has {TOO_LONG}. Mend it, or put quotes round it.")
        parts.append(batch)
    columns = {k: pa.concat_arrays([part.columns[k] for part in parts]) for k in parts[0].columns}
    whole = Batch(np.concatenate([np.asarray(part.lines) for part in parts]), columns)
    # Files that were joined end to end repeat their header.
    repeats = np.ones(len(whole), dtype=bool)
    for k, name in enumerate(table.names[:2]):
        repeats &= np.asarray(pc.equal(as_text(columns[k]), name))
    return whole.take(~repeats) if repeats.any() else whole


def _text(column: pa.Array) -> pd.Series:
    return column.to_pandas() if pa.types.is_timestamp(column.type) else as_text(column).to_pandas()


def _typed(table: SourceTable, whole: Batch, position: int) -> pd.Series:
    """Numbers or flags if every cell is one. `regress` judges the rest, as it does a DataFrame."""
    column = whole.columns[position]
    if is_numeric(column) or pa.types.is_timestamp(column.type):
        return column.to_pandas()
    text, known = as_text(column), filled(column)
    if known.any() and matches(text, "^(true|false)$")[known].all():
        return pd.Series(matches(text, "^true$")).where(known)
    if known.any() and matches(text, r"\d")[known].all():
        numbers = as_numbers(column, _decimal(table, whole, position))
        if np.isfinite(numbers[known]).all():
            return pd.Series(numbers)
    # "None" is a common level, as of rain or of a holiday.
    return text.to_pandas().where(known | matches(text, "^none$"))


def _decimal(table: SourceTable, whole: Batch, position: int) -> str:
    """A column of values such as 1.234 does not show its mark, but the rest of the file may."""
    if table.decimal:
        return table.decimal
    column = whole.columns[position]
    try:
        return decimal_mark(column)
    except ValueError:
        others = (as_text(other[:1000]) for other in whole.columns.values())
        if any(matches(text, r"^[+-]?\d+,(\d\d?|\d{4,})$").any() for text in others):
            return ","
        if table.details.get("delimiter") != ";" and not matches(as_text(column), ",").any():
            return "."
        raise


def _stamps(
    table: SourceTable, whole: Batch, grouping: int | None, options: Options
) -> Array | None:
    named = [k for k, name in enumerate(table.names) if normalized(name) == "date"]
    taken = set() if grouping is None else {grouping}
    groups = 0 if grouping is None else as_text(whole.columns[grouping]).to_pandas()
    if grouping is not None and not named and not pd.Series(groups).duplicated().any():
        return None  # any dates in a table of sites describe the sites
    times = find_times(table, replace(options, time=named[:1]), taken, wide=True)
    if not times.date:
        return None
    stamps = times.parse(whole).local
    repeated = pd.DataFrame({"stamp": stamps, "group": groups}).dropna().duplicated()
    if repeated.any():
        # Rows that share a date may be events, with their clock times in another column.
        with suppress(ValueError):
            if (clocked := find_times(table, options, taken)).date == times.date:
                return clocked.parse(whole).local
    return stamps
