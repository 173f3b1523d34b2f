"""Sources whose columns have types: DataFrames and Parquet files."""

from collections.abc import Callable, Iterable, Iterator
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
_PARQUET_BUFFER_BYTES = 1 << 20

#: Gives a batch from the columns wanted, the first row and the number of rows.
type _Slicer = Callable[[list[int], int, int], Batch]


def open_frame(frame: pd.DataFrame) -> SourceTable:
    """Rows are numbered by position, from 0. An index that holds data becomes the last columns."""
    limits.check_columns(frame.shape[1])
    if not len(frame):
        raise NoDataError("The DataFrame has no data rows.")

    header_rows = []
    for level in range(frame.columns.nlevels):
        labels = frame.columns.get_level_values(level)
        header_rows.append([cell_text(label).strip() for label in labels])
    arrays = [frame.iloc[:, k].array for k in range(frame.shape[1])]

    for level, name in enumerate(frame.index.names):
        index = frame.index.get_level_values(level)
        numbers_the_rows = name is None and index.dtype.kind == "i"
        if not numbers_the_rows and cell_text(name) not in header_rows[-1]:
            arrays.append(index.array)
            for row in header_rows:
                row.append(cell_text(name) or "index")

    def slice_rows(wanted: list[int], start: int, size: int) -> Batch:
        stop = min(start + size, len(frame))
        columns = {k: _from_pandas(arrays[k][start:stop]) for k in wanted}
        return Batch(range(start, stop), columns)

    return _in_memory(header_rows, len(frame), slice_rows)


def open_arrow(frame: pa.Table) -> SourceTable:
    """Rows are numbered by position, from 0."""
    limits.check_columns(frame.num_columns)
    flat = [k for k, field in enumerate(frame.schema) if not pa.types.is_nested(field.type)]
    frame = frame.select(flat)
    if not (len(frame) and frame.num_columns):
        raise NoDataError("The DataFrame has no data rows.")

    def slice_rows(wanted: list[int], start: int, size: int) -> Batch:
        piece = frame.slice(start, size)
        columns = {k: _in_basic_type(piece.column(k).combine_chunks()) for k in wanted}
        return Batch(range(start, start + len(piece)), columns)

    return _in_memory([frame.column_names], len(frame), slice_rows)


def _in_memory(header_rows: list[list[str]], rows: int, slice_rows: _Slicer) -> SourceTable:
    width = len(header_rows[0])
    head = slice_rows(list(range(width)), 0, _head_rows(width))

    def later_batches(wanted: list[int]) -> Iterator[Batch]:
        size = BATCH_CELLS // len(wanted)
        for start in range(len(head), rows, size):
            yield slice_rows(wanted, start, size)

    return SourceTable(
        names=column_names(header_rows, width),
        header_rows=header_rows,
        head=head,
        rest=later_batches if len(head) < rows else None,
        rows=rows,
        details={"format": "DataFrame"},
    )


def open_parquet(path: Path) -> SourceTable:
    """Rows are numbered from 1, as in any file."""
    with _streamed_parquet(path) as file:
        metadata = file.metadata
        fields = file.schema_arrow
        limits.check_columns(len(fields))
        names = [field.name for field in fields if not pa.types.is_nested(field.type)]
        if not (metadata.num_rows and names):
            raise NoDataError(f"{path.name} has no data rows.")
        first_rows = next(file.iter_batches(_head_rows(len(names)), columns=names))
    head_columns = {k: _in_basic_type(first_rows[name]) for k, name in enumerate(names)}
    head = Batch(range(1, len(first_rows) + 1), head_columns)

    def later_batches(wanted: list[int]) -> Iterator[Batch]:
        stop = 0
        for piece in _parquet_pieces(path, metadata, [names[k] for k in wanted]):
            start = max(stop, len(head))  # the head's rows have been given already
            stop += len(piece)
            if start < stop:
                piece = piece.slice(len(piece) - (stop - start))
                columns = {k: _in_basic_type(piece[names[k]]) for k in wanted}
                yield Batch(range(start + 1, stop + 1), columns)

    return SourceTable(
        names=names,
        header_rows=[names],
        head=head,
        rest=later_batches if len(head) < metadata.num_rows else None,
        rows=metadata.num_rows,
        details={"format": "Parquet"},
    )


def _streamed_parquet(path: Path) -> Any:
    """A ParquetFile that holds little of the file in memory."""
    from pyarrow import parquet

    return parquet.ParquetFile(path, buffer_size=_PARQUET_BUFFER_BYTES, pre_buffer=False)


def _parquet_pieces(path: Path, metadata: Any, names: list[str]) -> Iterator[pa.RecordBatch]:
    """Every row of some columns. Small row groups are read in threads, and large ones streamed."""
    from pyarrow import parquet

    def load(row_group: int) -> pa.Table:
        with parquet.ParquetFile(path, metadata=metadata) as file:
            return file.read_row_group(row_group, names, use_threads=False)

    row_groups = range(metadata.num_row_groups)
    most_rows = max(metadata.row_group(k).num_rows for k in row_groups)
    if most_rows * len(names) <= 2 * BATCH_CELLS:
        for loaded in in_threads(load, row_groups):
            yield from loaded.to_batches()
    else:
        with _streamed_parquet(path) as file:
            yield from file.iter_batches(BATCH_CELLS // len(names), columns=names)


def _head_rows(columns: int) -> int:
    return min(_HEAD_ROWS, BATCH_CELLS // max(columns, 1))


def _from_pandas(values: pd.api.extensions.ExtensionArray) -> pa.Array:
    # Objects may mix types or UTC offsets, which Arrow would refuse or silently unify.
    if pd.api.types.is_object_dtype(values.dtype) or isinstance(values.dtype, pd.IntervalDtype):
        return _cell_by_cell(values)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.to_timestamp()

    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, TypeError):
        return _cell_by_cell(values)
    if isinstance(array, pa.ChunkedArray):
        array = array.combine_chunks()
    return _in_basic_type(array)


def _in_basic_type(array: pa.Array) -> pa.Array:
    """The column as numbers, timestamps or text."""
    if pa.types.is_dictionary(array.type):
        array = _in_basic_type(array.dictionary).take(array.indices)

    kind = array.type
    if pa.types.is_timestamp(kind) or pa.types.is_integer(kind) or kind == pa.float64():
        return array
    if pa.types.is_floating(kind) or pa.types.is_decimal(kind):
        # By way of text, a float32 marker such as 9999.99 keeps the value that it shows.
        return array.cast(pa.string()).cast(pa.float64())
    if pa.types.is_duration(kind):
        return _cell_by_cell(array.to_pylist())
    try:
        return array.cast(pa.string())
    except pa.ArrowException:
        return _cell_by_cell(array.to_pylist())  # binary and extension types have no cast


def _cell_by_cell(values: Iterable[Any]) -> pa.Array:
    return pa.array([cell_text(value) for value in values], pa.string())
