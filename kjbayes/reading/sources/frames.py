"""Sources whose columns have types: DataFrames and Parquet files."""

from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from kjbayes.reading import limits
from kjbayes.reading.cells import cell_text
from kjbayes.reading.sources.header import column_names
from kjbayes.reading.sources.table import Batch, NoDataError, SourceTable, in_threads

_HEAD_ROWS = 20_000
BATCH_CELLS = 2_000_000


def open_frame(frame: pd.DataFrame) -> SourceTable:
    """Rows are numbered by position, from 0. A telling index counts as the last columns."""
    limits.check_columns(frame.shape[1])
    if not len(frame):
        raise NoDataError("The DataFrame has no data rows.")
    levels = range(frame.columns.nlevels)
    labels = [[cell_text(x).strip() for x in frame.columns.get_level_values(k)] for k in levels]
    series: list[Any] = [frame.iloc[:, k].array for k in range(frame.shape[1])]
    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        if (name is not None or index.dtype.kind != "i") and cell_text(name) not in labels[-1]:
            series.append(index.array)
            for row in labels:
                row.append(cell_text(name) or "index")

    def part(wanted: list[int], start: int, size: int) -> Batch:
        lines = range(start, min(start + size, len(frame)))
        return Batch(lines, {k: _arrow(series[k][start : start + size]) for k in wanted})

    return _in_memory(labels, len(frame), part)


def open_arrow(frame: pa.Table) -> SourceTable:
    """Rows are numbered by position, from 0."""
    limits.check_columns(frame.num_columns)
    frame = frame.select([k for k, f in enumerate(frame.schema) if not pa.types.is_nested(f.type)])
    if not (len(frame) and frame.num_columns):
        raise NoDataError("The DataFrame has no data rows.")

    def part(wanted: list[int], start: int, size: int) -> Batch:
        piece = frame.slice(start, size)
        columns = {k: _plain(piece.column(k).combine_chunks()) for k in wanted}
        return Batch(range(start, start + len(piece)), columns)

    return _in_memory([frame.column_names], len(frame), part)


def _in_memory(
    labels: list[list[str]], rows: int, part: Callable[[list[int], int, int], Batch]
) -> SourceTable:
    """`part` gives the wanted columns of so many rows from a start."""

    def rest(wanted: list[int]) -> Iterator[Batch]:
        size = BATCH_CELLS // len(wanted)
        return (part(wanted, start, size) for start in range(len(head), rows, size))

    width = len(labels[0])
    head = part(list(range(width)), 0, _head_rows(width))
    later = rest if len(head) < rows else None
    return SourceTable(
        column_names(labels, width), labels, head, later, rows, {"format": "DataFrame"}
    )


def open_parquet(path: Path) -> SourceTable:
    from pyarrow import parquet

    with parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
        metadata, fields = file.metadata, file.schema_arrow
        limits.check_columns(len(fields))
        names = [field.name for field in fields if not pa.types.is_nested(field.type)]
        if not (metadata.num_rows and names):
            raise NoDataError(f"{path.name} has no data rows.")
        first = next(file.iter_batches(_head_rows(len(names)), columns=names))
    head = Batch(range(1, len(first) + 1), {k: _plain(first[n]) for k, n in enumerate(names)})

    def pieces(columns: list[str]) -> Iterator[Any]:
        def load(group: int) -> Any:
            with parquet.ParquetFile(path, metadata=metadata) as file:
                return file.read_row_group(group, columns, use_threads=False).to_batches()

        groups = range(metadata.num_row_groups)
        if max(metadata.row_group(k).num_rows for k in groups) * len(columns) <= 2 * BATCH_CELLS:
            for loaded in in_threads(load, groups):
                yield from loaded
        else:
            with parquet.ParquetFile(path, buffer_size=1 << 20, pre_buffer=False) as file:
                yield from file.iter_batches(BATCH_CELLS // len(columns), columns=columns)

    def rest(wanted: list[int]) -> Iterator[Batch]:
        done = 0
        for piece in pieces([names[k] for k in wanted]):
            start, done = max(done, len(head)), done + len(piece)
            if start < done:
                piece = piece.slice(len(piece) - (done - start))
                columns = {k: _plain(piece[names[k]]) for k in wanted}
                yield Batch(range(start + 1, done + 1), columns)

    later = rest if len(head) < metadata.num_rows else None
    return SourceTable(names, [names], head, later, metadata.num_rows, {"format": "Parquet"})


def _head_rows(columns: int) -> int:
    return min(_HEAD_ROWS, BATCH_CELLS // max(columns, 1))


def _arrow(values: Any) -> pa.Array:
    # Objects may mix types or UTC offsets, which Arrow would refuse or silently unify.
    if pd.api.types.is_object_dtype(values.dtype) or isinstance(values.dtype, pd.IntervalDtype):
        return pa.array([cell_text(value) for value in values], pa.string())
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.to_timestamp()
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError):
        return pa.array([cell_text(value) for value in values], pa.string())
    return _plain(array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array)


def _plain(array: pa.Array) -> pa.Array:
    """The column as numbers, timestamps or text."""
    if pa.types.is_dictionary(array.type):
        array = _plain(array.dictionary).take(array.indices)
    kind = array.type
    if pa.types.is_timestamp(kind) or pa.types.is_integer(kind):
        return array
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        # By way of text, a float32 marker such as 9999.99 keeps the value that it shows.
        return array if kind == pa.float64() else array.cast(pa.string()).cast(pa.float64())
    if not pa.types.is_duration(kind):
        try:
            return array.cast(pa.string())
        except pa.ArrowException:
            pass  # Binary and extension types have no cast, so their cells are written one by one.
    return pa.array([cell_text(value) for value in array.to_pylist()], pa.string())
