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

# The first sources lend their rows to the head until it has so many cells.
_HEAD_CELLS = 200_000
# Sources are kept open up to this size in all. The rest are opened again when their turn comes.
_KEPT_BYTES = 100_000_000


class JoinedTable(SourceTable):
    """The columns are those of the first source, and are found in the others by name.

    `details["files"]` has each source's name, the `first` of its lines in this table, and the
    `offset` that was added to its own line numbers. Those two are filled in as it is read.
    """

    def __init__(self, sources: Sequence[Any], opener: Callable[[Any], SourceTable]) -> None:
        self._opener = opener
        self._parts: list[tuple[Any, SourceTable | None]] = []
        self._files: list[dict[str, Any]] = []
        empty: list[str] = []
        names: dict[str, str] = {}
        decimals = set()
        rows = size = 0
        for source, name in zip(sources, _names(sources), strict=True):
            try:
                table = opener(source)
            except NoDataError:
                # A logger may write a file for a day on which it recorded nothing.
                empty.append(name)
                continue
            except ValueError as error:
                raise ValueError(f"In {name}: {error}") from None
            size += sum(column.nbytes for column in table.head.columns.values())
            rows += table.rows
            decimals.add(table.decimal)
            if table.header_rows:
                names |= {normalized(name): name for name in table.names}
            self._parts.append((source, table if size < _KEPT_BYTES or not self._parts else None))
            self._files.append({"source": name})
        if not self._parts:
            raise ValueError(f"None of the {plural(len(sources), 'source')} has any data rows.")
        first = self._table(0)
        details = first.details | {"source": plural(len(self._files), "file")}
        details |= {"files": self._files, "empty_files": empty}
        super().__init__(first.names, first.header_rows, first.head, None, rows, details)
        self.decimal = first.decimal if len(decimals) == 1 else None
        own = set(map(normalized, first.names))
        #: The columns that only later sources have, and that are not read.
        self.later_names = [name for key, name in names.items() if key not in own]
        self._gather_head()

    def batches(self, positions: Iterable[int]) -> Iterator[Batch]:
        wanted = sorted(set(positions))
        for _, batch in self._stream(wanted, strict=True):
            yield batch

    def padded_batches(self) -> Iterator[Batch]:
        """Batches of all columns, in which those that a source lacks are empty."""
        for _, batch in self._stream(list(range(len(self.names))), strict=False):
            yield batch

    def parts(self) -> Iterator[SourceTable]:
        for number, file in enumerate(self._files):
            yield self._aligned(self._table(number), file["source"])

    def _aligned(self, table: SourceTable, name: str) -> SourceTable:
        """A source with this table's columns, and its own line numbers."""
        places = self._places(table)

        def rest(wanted: list[int]) -> Iterator[Batch]:
            batches = table.batches(places[k] for k in wanted if k in places)
            for batch in islice(batches, 1, None):
                yield Batch(batch.lines, _moved(batch, places, wanted))

        head = Batch(table.head.lines, _moved(table.head, places, range(len(self.names))))
        later = None if table.rest is None else rest
        details = table.details | {"source": name}
        return SourceTable(self.names, self.header_rows, head, later, table.rows, details)

    def _gather_head(self) -> None:
        parts, cells = [], 0
        for table, batch in self._stream(list(range(len(self.names))), strict=False):
            parts.append(batch)
            cells += len(batch) * len(self.names)
            if table.rest is not None or (cells > _HEAD_CELLS and len(parts) < len(self._parts)):
                self.rest = self.batches
                break
        self.head = joined(parts, "bytes in its first rows", "Keep only the columns needed.")

    def _table(self, number: int) -> SourceTable:
        source, kept = self._parts[number]
        return kept or self._opener(source)

    def _stream(self, wanted: list[int], *, strict: bool) -> Iterator[tuple[SourceTable, Batch]]:
        """Unless `strict`, a column that a source lacks is empty there."""
        last = 0
        for number, file in enumerate(self._files):
            table = self._table(number)
            places = self._places(table)
            if strict and (lacking := [k for k in wanted if k not in places]):
                raise ValueError(
                    f"{file['source']} lacks the column {self.listing(lacking)}, which "
                    f"{self._files[0]['source']} has. Its own are {table.listing()}. "
                    "Give every file the same columns."
                )
            # Lines count from 1 in a file, and rows from 0 in a table.
            offset = last + (number > 0 and 0 in table.head.lines[:1])
            file |= {"first": last + (number > 0), "offset": int(offset)}
            for batch in table.batches(places[k] for k in wanted if k in places):
                lines = np.asarray(batch.lines, np.int64) + offset
                skipped = {reason: found + offset for reason, found in batch.skipped.items()}
                last = max(int(x.max(initial=last)) for x in (lines, *skipped.values()))
                yield table, Batch(lines, _moved(batch, places, wanted), skipped)

    def _places(self, table: SourceTable) -> dict[int, int]:
        """Where a source has each column. A log that continues another may have no header."""
        own, names = ([normalized(name) for name in x.names] for x in (table, self))
        if own == names or (
            len(own) == len(names) and not (table.header_rows and self.header_rows)
        ):
            return {k: k for k in range(len(names))}
        single = [name for name in names if names.count(name) == own.count(name) == 1]
        return {names.index(name): own.index(name) for name in single}


def file_numbers(details: dict[str, Any], lines: range | Array) -> Array:
    """Which file of a list each line is from, counted from 0. A single source is file 0."""
    starts = [file["first"] for file in details.get("files", ())[1:] if "first" in file]
    return np.searchsorted(starts, lines, side="right")


def rows_by_file(details: dict[str, Any], lines: range | Array) -> dict[int, Array]:
    """The positions in `lines` of each file that has any, by its number."""
    numbers = pd.Series(file_numbers(details, lines))
    return {int(number): rows for number, rows in numbers.groupby(numbers).indices.items()}


def _moved(batch: Batch, places: dict[int, int], wanted: Iterable[int]) -> dict[int, pa.Array]:
    """A source's columns at their places in the joined table. Those that it lacks are empty."""
    return {
        k: _in_microseconds(batch.columns[places[k]]) if k in places else pa.repeat("", len(batch))
        for k in wanted
    }


def _names(sources: Sequence[Any]) -> list[str]:
    """Files go by their own names, unless only their folders tell them apart."""
    paths = {k: Path(x) for k, x in enumerate(sources) if isinstance(x, str | os.PathLike)}
    short = len({path.name for path in paths.values()}) == len(set(paths.values()))
    names = {k: path.name if short else str(path) for k, path in paths.items()}
    return [names.get(k, f"table {k}") for k in range(len(sources))]


def _in_microseconds(column: pa.Array) -> pa.Array:
    """As text is read, so that the stamps of all sources have one unit."""
    if not pa.types.is_timestamp(column.type):
        return column
    return column.cast(pa.timestamp("us", column.type.tz), safe=False)
