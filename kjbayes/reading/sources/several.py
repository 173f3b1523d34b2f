"""Several sources as one table, whose lines count on from each into the next."""

import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.reading.report import plural
from kjbayes.reading.sources.table import Batch, NoDataError, SourceTable, joined
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array

# The head takes rows from the first sources until it has so many cells.
_HEAD_CELLS = 200_000
# Sources are kept open up to this size in all. The rest are opened again when their turn comes.
_KEPT_BYTES = 100_000_000

#: A column's position in one source, by its position in the joined table.
type _Positions = dict[int, int]


class JoinedTable(SourceTable):
    """The columns are those of the first source, and are found in the others by name.

    `details["files"]` has each source's name, the `first` of its lines in this table, and the
    `offset` that was added to its line numbers. Those two are filled in as it is read.
    """

    def __init__(self, sources: Sequence[Any], opener: Callable[[Any], SourceTable]) -> None:
        self._opener = opener
        #: Each source that has rows, with its table if that is kept open.
        self._parts: list[tuple[Any, SourceTable | None]] = []
        self._files: list[dict[str, Any]] = []

        empty_files: list[str] = []
        all_names: dict[str, str] = {}
        decimal_marks = set()
        rows = 0
        head_bytes = 0
        for source, source_name in zip(sources, _source_names(sources), strict=True):
            try:
                table = opener(source)
            except NoDataError:
                # A logger may write a file for a day on which it recorded nothing.
                empty_files.append(source_name)
                continue
            except ValueError as error:
                raise ValueError(f"In {source_name}: {error}") from None

            head_bytes += table.head.nbytes
            rows += table.rows
            decimal_marks.add(table.decimal)
            if table.header_rows:
                all_names |= {normalized(name): name for name in table.names}
            keep_open = head_bytes < _KEPT_BYTES or not self._parts
            self._parts.append((source, table if keep_open else None))
            self._files.append({"source": source_name})
        if not self._parts:
            raise ValueError(f"None of the {plural(len(sources), 'source')} has any data rows.")

        first = self._table(0)
        details = first.details | {
            "source": plural(len(self._files), "file"),
            "files": self._files,
            "empty_files": empty_files,
        }
        super().__init__(first.names, first.header_rows, first.head, None, rows, details)
        self.decimal = first.decimal if len(decimal_marks) == 1 else None
        first_names = set(map(normalized, first.names))
        #: The columns that only later sources have, and that are not read.
        self.later_names = [name for key, name in all_names.items() if key not in first_names]
        self._gather_head()

    def batches(self, positions: Iterable[int]) -> Iterator[Batch]:
        wanted = sorted(set(positions))
        for _, batch in self._stream(wanted, strict=True):
            yield batch

    def padded_batches(self) -> Iterator[Batch]:
        """Batches of all columns, in which those that a source lacks are empty."""
        for _, batch in self._stream(self._all_columns(), strict=False):
            yield batch

    def parts(self) -> Iterator[SourceTable]:
        for number, file in enumerate(self._files):
            yield self._aligned(self._table(number), file["source"])

    def _all_columns(self) -> list[int]:
        return list(range(len(self.names)))

    def _aligned(self, table: SourceTable, source_name: str) -> SourceTable:
        """A source with this table's columns. It keeps its line numbers."""
        positions = self._positions_in(table)

        def later_batches(wanted: list[int]) -> Iterator[Batch]:
            batches = table.batches(positions[k] for k in wanted if k in positions)
            for batch in islice(batches, 1, None):
                yield Batch(batch.lines, _rearranged(batch, positions, wanted))

        head = Batch(table.head.lines, _rearranged(table.head, positions, self._all_columns()))
        rest = None if table.rest is None else later_batches
        details = table.details | {"source": source_name}
        return SourceTable(self.names, self.header_rows, head, rest, table.rows, details)

    def _gather_head(self) -> None:
        """Join the heads of the first sources, as far as the first source that is longer."""
        heads = []
        cells = 0
        for table, batch in self._stream(self._all_columns(), strict=False):
            heads.append(batch)
            cells += len(batch) * len(self.names)
            more_sources = len(heads) < len(self._parts)
            if table.rest is not None or (cells > _HEAD_CELLS and more_sources):
                self.rest = self.batches
                break
        self.head = joined(heads, "bytes in its first rows", "Keep only the columns needed.")

    def _table(self, number: int) -> SourceTable:
        source, kept = self._parts[number]
        return kept or self._opener(source)

    def _stream(self, wanted: list[int], *, strict: bool) -> Iterator[tuple[SourceTable, Batch]]:
        """Each batch with its source. Unless `strict`, a column that a source lacks is empty."""
        last_line = 0
        for number, file in enumerate(self._files):
            table = self._table(number)
            positions = self._positions_in(table)
            lacking = [k for k in wanted if k not in positions]
            if strict and lacking:
                raise ValueError(
                    f"{file['source']} lacks the column {self.listing(lacking)}, which "
                    f"{self._files[0]['source']} has. Its columns are {table.listing()}. "
                    "Give every file the same columns."
                )

            first_line = 0 if number == 0 else last_line + 1
            # Lines count from 1 in a file, and rows from 0 in a table.
            counts_from_zero = 0 in table.head.lines[:1]
            offset = first_line if counts_from_zero else last_line
            file["first"] = first_line
            file["offset"] = offset

            for batch in table.batches(positions[k] for k in wanted if k in positions):
                lines = np.asarray(batch.lines, np.int64) + offset
                skipped = {reason: found + offset for reason, found in batch.skipped.items()}
                for numbers in (lines, *skipped.values()):
                    last_line = int(numbers.max(initial=last_line))
                yield table, Batch(lines, _rearranged(batch, positions, wanted), skipped)

    def _positions_in(self, table: SourceTable) -> _Positions:
        """Where a source has each column. A log that continues another may have no header."""
        names = [normalized(name) for name in self.names]
        source_names = [normalized(name) for name in table.names]
        same_width = len(source_names) == len(names)
        both_have_headers = table.header_rows and self.header_rows
        if source_names == names or (same_width and not both_have_headers):
            return {k: k for k in range(len(names))}

        once_in_each = [
            name for name in names if names.count(name) == source_names.count(name) == 1
        ]
        return {names.index(name): source_names.index(name) for name in once_in_each}


def file_numbers(details: dict[str, Any], lines: range | Array) -> Array:
    """Which file of a list each line is from, counted from 0. A single source is file 0."""
    later_files = details.get("files", ())[1:]
    first_lines = [file["first"] for file in later_files if "first" in file]
    return np.searchsorted(first_lines, lines, side="right")


def rows_by_file(details: dict[str, Any], lines: range | Array) -> dict[int, Array]:
    """The positions in `lines` of each file that has any, by its number."""
    numbers = pd.Series(file_numbers(details, lines))
    return {int(number): rows for number, rows in numbers.groupby(numbers).indices.items()}


def _rearranged(batch: Batch, positions: _Positions, wanted: list[int]) -> dict[int, pa.Array]:
    """A source's columns at their positions in the joined table. Those that it lacks are empty."""
    columns = {}
    for k in wanted:
        if k in positions:
            columns[k] = _in_microseconds(batch.columns[positions[k]])
        else:
            columns[k] = pa.repeat("", len(batch))
    return columns


def _source_names(sources: Sequence[Any]) -> list[str]:
    """Files go by their bare names, unless only their folders tell them apart."""
    paths = {Path(source) for source in sources if isinstance(source, str | os.PathLike)}
    bare_names_differ = len({path.name for path in paths}) == len(paths)

    names = []
    for number, source in enumerate(sources):
        if not isinstance(source, str | os.PathLike):
            names.append(f"table {number}")
        elif bare_names_differ:
            names.append(Path(source).name)
        else:
            names.append(str(Path(source)))
    return names


def _in_microseconds(column: pa.Array) -> pa.Array:
    """Timestamps in the unit in which text is read, so that all sources have one unit."""
    if not pa.types.is_timestamp(column.type):
        return column
    return column.cast(pa.timestamp("us", column.type.tz), safe=False)
