"""The two tables, opened so that no column is judged by its first rows alone."""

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
    return table if table.rest is None else SampledTable(table)


def _samples(table: SourceTable) -> Iterator[Batch]:
    found = dict.fromkeys(range(len(table.names)), 0)
    batches = table.padded_batches() if isinstance(table, JoinedTable) else table.batches(found)
    for batch in batches:
        rows = [np.arange(0, len(batch), len(batch) // _ROWS_A_BATCH + 1)]
        for position, count in found.items():
            if count < _VALUES_A_COLUMN:
                rows.append(np.flatnonzero(filled(batch.columns[position]))[:_VALUES_A_COLUMN])
                found[position] += len(rows[-1])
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
    own = [bare(name) for name in table.names]
    found = [own.index(name) for name in names if name in own]
    return [k for k in found if has_values(table, k)]


def has_values(table: SourceTable, position: int) -> bool:
    return bool(filled(table.head.columns[position]).any())


def labels(table: SourceTable, position: int) -> Array:
    """The head of a column as strings, with "" for whatever marks a missing value."""
    text = as_text(table.head.columns[position])
    return np.array(pc.if_else(filled(text), text, "").to_pylist(), object)
