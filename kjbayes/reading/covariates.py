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
from kjbayes.parsing.arrow_text import matches
from kjbayes.reading import limits
from kjbayes.reading.api import plain_errors
from kjbayes.reading.cells import as_numbers, as_text, decimal_mark, filled, is_numeric
from kjbayes.reading.layout.time_columns import find_times
from kjbayes.reading.options import Options
from kjbayes.reading.sources.blocks import HEAD_BYTES, text_blocks, unpacked
from kjbayes.reading.sources.encoding import detect_encoding
from kjbayes.reading.sources.opening import open_table
from kjbayes.reading.sources.table import TOO_LONG, Batch, NoDataError, SourceTable, batch_of_rows
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array

# The table is held whole, so these guard memory.
_MOST_CELLS = 20_000_000
_MOST_BYTES = 500_000_000
# Keywords that were given for the data, and are tried only if the covariates need them too.
_BORROWED_KEYWORDS = ("encoding", "decimal", "time_format")
# A comma that is not followed by just three digits cannot separate thousands.
_PLAIN_DECIMAL_COMMA = r"^[+-]?\d+,(\d\d?|\d{4,})$"


def read_covariates(
    path: Path, wanted: Collection[str], group: str | None, *, dated: bool, **keywords: Any
) -> pd.DataFrame:
    """The file's table, with its `wanted` columns typed and its labels as `date` and `group`.

    `keywords` are those that `read` was given for the data.
    """
    options = Options(timezone=keywords.get("timezone"))
    borrowed = {name: keywords[name] for name in _BORROWED_KEYWORDS if name in keywords}
    try:
        with plain_errors():
            try:
                return _read(path, wanted, group, dated, options)
            except ValueError:
                if not borrowed:
                    raise
                return _read(path, wanted, group, dated, replace(options, **borrowed))
    except ValueError as error:
        raise ValueError(f"The covariates in {path.name} cannot be read. {error}") from None


def _read(
    path: Path, wanted: Collection[str], group: str | None, dated: bool, options: Options
) -> pd.DataFrame:
    group_names = [group, "group"] if group else ["group"]
    table = _open(path, group_names, options)
    rows = _load_rows(table)
    group_position = _first_position(table, group_names)

    names = list(table.names)
    if group is not None and group_position is not None:
        names[group_position] = "group"
    _respell_as_wanted(names, table, wanted)

    frame = _as_frame(table, rows, names, wanted)
    if group_position is not None and group in wanted:
        frame[group] = frame["group"]
    # A column that the formula does not use may have any name, or none.
    frame = frame.loc[:, ~frame.columns.duplicated() | frame.columns.isin(wanted)]

    stamps = _stamps(table, rows, group_position, options) if dated else None
    if stamps is None:
        return frame
    undated = np.isnat(stamps)
    if undated.any():
        warn(
            f"Left out of {path.name}: {undated.sum():,} row(s) with no date that can be read, "
            f"first on line {rows.lines_at(undated)[0]:,}. Correct any that are not footers.",
            DataWarning,
        )
    return frame.assign(date=stamps)[~undated].reset_index(drop=True)


def _respell_as_wanted(names: list[str], table: SourceTable, wanted: Collection[str]) -> None:
    """Give `names` the formula's spelling in place, such as "max_temp" for "Max temp"."""
    for name in set(wanted) - {*names, *CALENDAR_TERMS, "group"}:
        position = _first_position(table, [name])
        if position is not None and names[position] not in wanted:
            names[position] = name


def _as_frame(
    table: SourceTable, rows: Batch, names: list[str], wanted: Collection[str]
) -> pd.DataFrame:
    """The wanted covariates with their types, and the other columns as they are written."""
    columns = {}
    for position, name in zip(rows.columns, names, strict=True):
        if name in wanted and name != "group":
            columns[position] = _typed(table, rows, position)
        else:
            columns[position] = _untyped(rows.columns[position])
    return pd.DataFrame(columns).set_axis(names, axis=1)


def _open(path: Path, group_names: list[str], options: Options) -> SourceTable:
    """The reader finds a header above times and numbers, and a table of sites may have neither."""
    try:
        table = open_table(path, options)
    except NoDataError:
        plain = _under_first_line(path, options)
        if plain is None:
            raise
        return plain
    if table.details["format"] != "text" or len(table.header_rows) == 1:
        return table

    plain = _under_first_line(path, options)
    if plain is None:
        return table
    names_groups = _first_position(plain, group_names) is not None
    if names_groups and not _has_dates(plain, options):
        return plain
    return table


def _under_first_line(path: Path, options: Options) -> SourceTable | None:
    """A small text file as a table whose first line is its header. None for any other file."""
    with suppress(ValueError, csv.Error):
        with unpacked(path) as (stream, _):
            encoding = options.encoding or detect_encoding(stream.read(HEAD_BYTES), [])
        with closing(text_blocks(path, encoding)) as blocks:
            first_block = next(blocks, b"")
            second_block = next(blocks, None)

        text = first_block.decode().strip()
        lines = list(io.StringIO(text, newline=""))
        first_line = lines[0] if lines else ""
        delimiter = max(",;\t|", key=first_line.count)
        header, *rows = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        names = [name.strip() for name in header]
        limits.check_columns(len(names))

        is_binary = b"\0" in first_block
        if rows and not second_block and not is_binary:
            line_numbers = range(2, len(rows) + 2)
            head = batch_of_rows(rows, line_numbers, len(names))
            return SourceTable(names, [names], head, None, len(head), {}, options.decimal)
    return None


def _has_dates(table: SourceTable, options: Options) -> bool:
    try:
        times = find_times(table, options, set(), wide=True)
    except ValueError:
        return True  # dates that are ambiguous or unreadable
    return bool(times.date)


def _first_position(table: SourceTable, names: Iterable[str]) -> int | None:
    """The column of the first of `names` that the table has."""
    for name in names:
        with suppress(ValueError):
            return table.position(name, "covariates")
    return None


def _load_rows(table: SourceTable) -> Batch:
    """Every row and column in one batch, less any repeats of the header."""
    advice = "Keep only the columns of the formula, with a row for each day, group or event."
    width = len(table.names)
    batches = []
    cells = 0
    size = 0
    for batch in table.batches(range(width)):
        cells += len(batch) * width
        size += batch.nbytes
        limits.check(cells, _MOST_CELLS, "cells", advice)
        limits.check(size, _MOST_BYTES, "bytes", advice)
        too_long = batch.skipped.get(TOO_LONG, np.empty(0))
        if len(too_long):
            raise ValueError(
                f"Line {too_long[0]:,} has {TOO_LONG}. Correct it, or put quotes round it."
            )
        batches.append(batch)

    columns = {}
    for position in batches[0].columns:
        columns[position] = pa.concat_arrays([batch.columns[position] for batch in batches])
    lines = np.concatenate([np.asarray(batch.lines) for batch in batches])
    rows = Batch(lines, columns)

    # Files that were joined end to end repeat their header.
    is_header = np.ones(len(rows), dtype=bool)
    for position, name in enumerate(table.names[:2]):
        is_header &= np.asarray(pc.equal(as_text(columns[position]), name))
    return rows.take(~is_header) if is_header.any() else rows


def _untyped(column: pa.Array) -> pd.Series:
    """Text, unless the source itself holds timestamps."""
    if pa.types.is_timestamp(column.type):
        return column.to_pandas()
    return as_text(column).to_pandas()


def _typed(table: SourceTable, rows: Batch, position: int) -> pd.Series:
    """Numbers or flags if every cell is one. `regress` judges the rest, as it does a DataFrame."""
    column = rows.columns[position]
    if is_numeric(column) or pa.types.is_timestamp(column.type):
        return column.to_pandas()

    text = as_text(column)
    known = filled(column)
    if known.any() and matches(text, "^(true|false)$")[known].all():
        return pd.Series(matches(text, "^true$")).where(known)
    if known.any() and matches(text, r"\d")[known].all():
        numbers = as_numbers(column, _decimal_mark_in_file(table, rows, position))
        if np.isfinite(numbers[known]).all():
            return pd.Series(numbers)
    # "None" is a common level, as of rain or of a holiday.
    return text.to_pandas().where(known | matches(text, "^none$"))


def _decimal_mark_in_file(table: SourceTable, rows: Batch, position: int) -> str:
    """A column of values such as 1.234 does not show its mark, but the rest of the file may."""
    if table.decimal:
        return table.decimal
    column = rows.columns[position]
    try:
        return decimal_mark(column)
    except ValueError:
        for other in rows.columns.values():
            if matches(as_text(other[:1000]), _PLAIN_DECIMAL_COMMA).any():
                return ","
        has_commas = matches(as_text(column), ",").any()
        if table.details.get("delimiter") != ";" and not has_commas:
            return "."
        raise


def _stamps(
    table: SourceTable, rows: Batch, group_position: int | None, options: Options
) -> Array | None:
    """Each row's date, with its time of day if rows share dates. None if rows are not dated."""
    named_date = [k for k, name in enumerate(table.names) if normalized(name) == "date"]
    if group_position is None:
        taken = set()
        groups = 0
    else:
        taken = {group_position}
        groups = as_text(rows.columns[group_position]).to_pandas()
        if not named_date and pd.Series(groups).is_unique:
            return None  # any dates in a table of sites describe the sites

    dates = find_times(table, replace(options, time=named_date[:1]), taken, wide=True)
    if not dates.date:
        return None
    stamps = dates.parse(rows).local

    keys = pd.DataFrame({"stamp": stamps, "group": groups}).dropna()
    if keys.duplicated().any():
        # Rows that share a date may be events, with their clock times in another column.
        with suppress(ValueError):
            with_clock = find_times(table, options, taken)
            if with_clock.date == dates.date:
                return with_clock.parse(rows).local
    return stamps
