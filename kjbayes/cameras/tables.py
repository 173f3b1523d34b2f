"""The two tables, opened so that no column is judged by its first rows alone.

A table's `head` holds the rows from which its columns are judged. For the observations that is a
sample from all through them, and for the deployments it is every row.
"""

from collections.abc import Iterable, Iterator

import numpy as np
import pyarrow.compute as pc

from kjbayes.cameras.standards import bare
from kjbayes.reading.building.rows import all_rows
from kjbayes.reading.cells import as_text, filled
from kjbayes.reading.report import Report, listing
from kjbayes.reading.sources.several import JoinedTable
from kjbayes.reading.sources.table import Batch, SourceTable, joined
from kjbayes.utils.units import Array

# A sample has about this many rows of each batch, and at least this many values of each column.
_ROWS_A_BATCH = 200
_VALUES_A_COLUMN = 200


class SampledTable(SourceTable):
    """A long table whose head is drawn from all through it, with some values of every column."""

    def __init__(self, table: SourceTable) -> None:
        self._table = table
        head = joined(_samples(table), "bytes in a sample of its rows", "Keep fewer columns.")
        super().__init__(
            table.names, table.header_rows, head, table.rest, table.rows, table.details
        )

    def batches(self, positions: Iterable[int]) -> Iterator[Batch]:
        return self._table.batches(positions)

    def parts(self) -> Iterator[SourceTable]:
        return map(sampled, self._table.parts())


def sampled(table: SourceTable) -> SourceTable:
    """A table whose head stands for all of it."""
    if table.rest is None:
        return table
    return SampledTable(table)


def _samples(table: SourceTable) -> Iterator[Batch]:
    """Evenly spaced rows of each batch, and rows that fill the columns that are still sparse."""
    n_values = dict.fromkeys(range(len(table.names)), 0)
    batches = table.padded_batches() if isinstance(table, JoinedTable) else table.batches(n_values)
    for batch in batches:
        step = len(batch) // _ROWS_A_BATCH + 1
        rows = [np.arange(0, len(batch), step)]
        for position, count in n_values.items():
            if count < _VALUES_A_COLUMN:
                has_value = filled(batch.columns[position])
                rows_with_value = np.flatnonzero(has_value)[:_VALUES_A_COLUMN]
                rows.append(rows_with_value)
                n_values[position] += len(rows_with_value)
        yield batch.take(np.unique(np.concatenate(rows)))


def loaded(table: SourceTable, report: Report) -> SourceTable:
    """A table with every row in its head."""
    if isinstance(table, JoinedTable) and table.later_names:
        raise ValueError(
            f"The first file lacks the column {listing(table.later_names)}, which another has. "
            "Give every file the same columns."
        )
    batches = all_rows(table, range(len(table.names)), report)
    head = joined(batches, "bytes of deployments", "Check the table.")
    return SourceTable(table.names, table.header_rows, head, None, len(head), table.details)


def named(table: SourceTable, names: Iterable[str]) -> list[int]:
    """The columns that have one of `names`, in that order, and are not empty."""
    bare_names = [bare(name) for name in table.names]
    found = [bare_names.index(name) for name in names if name in bare_names]
    return [k for k in found if has_values(table, k)]


def has_values(table: SourceTable, position: int) -> bool:
    return bool(filled(table.head.columns[position]).any())


def labels(table: SourceTable, position: int) -> Array:
    """The head of a column as strings, with "" for whatever marks a missing value."""
    text = as_text(table.head.columns[position])
    text = pc.if_else(filled(text), text, "")
    return np.array(text.to_pylist(), object)
