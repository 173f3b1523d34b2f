"""The one form that every source takes: named columns, streamed in batches."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from kjbayes.reading import limits
from kjbayes.reading.cells import as_text, cell_text
from kjbayes.reading.report import listing
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array

# Reasons for which a line holds no row.
BLANK = "blank"
TOO_LONG = "more cells than the header"
REPEATED_HEADER = "repeated header"
# Padding short rows to a very wide header could fill memory from a small file.
_MOST_PADDED_CELLS = 50_000_000
# Each thread holds a block in memory.
_MOST_THREADS = 4
# A message names at most so many columns.
MOST_LISTED = 12
# Formats that people lay out by hand, with titles and footers.
FREE_FORMATS = ("text", "xlsx", "xls", "ods")
# A column with no name is called this, followed by its position.
UNNAMED = "column "


class NoDataError(ValueError):
    """The source is empty, or has a header alone."""


@dataclass
class Batch:
    """Some rows of some columns.

    Attributes
    ----------
    lines : range or ndarray
        The line number of each row. A range saves memory where none is skipped.
    columns : dict
        The cells, by the position of their column.
    skipped : dict
        The lines that held no row, by the reason.
    """

    lines: range | Array
    columns: dict[int, pa.Array]
    skipped: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def nbytes(self) -> int:
        """The size of the cells."""
        return sum(column.nbytes for column in self.columns.values())

    def lines_at(self, rows: Array) -> Array:
        """The line numbers of some rows, given as a mask or as positions."""
        if isinstance(self.lines, range):
            return _as_positions(rows) + self.lines.start
        return self.lines[rows]

    def take(self, rows: Array) -> "Batch":
        """Some rows, given as a mask or as positions."""
        rows = _as_positions(rows)
        columns = {k: column.take(rows) for k, column in self.columns.items()}
        return Batch(self.lines_at(rows), columns)

    def select(self, positions: Iterable[int]) -> "Batch":
        """Some columns."""
        return Batch(self.lines, {k: self.columns[k] for k in positions}, self.skipped)


def _as_positions(rows: Array) -> Array:
    return np.flatnonzero(rows) if rows.dtype == bool else rows


@dataclass
class SourceTable:
    """A source whose header has been found.

    Attributes
    ----------
    header_rows : list of list of str
        Each column's label in each row of the header.
    head : Batch
        The first rows, from which the layout is inferred.
    rest : callable or None
        Gives the later batches of the columns asked for; None if the head holds every row.
    rows : int
        About how many rows there are in all.
    details : dict
        How the source was opened, for the report.
    decimal : str or None
        The decimal mark, if it was stated.
    preamble : list of list of str
        The cells of each row above the data: titles, and then the header.
    """

    names: list[str]
    header_rows: list[list[str]]
    head: Batch
    rest: Callable[[list[int]], Iterator[Batch]] | None
    rows: int
    details: dict[str, Any]
    decimal: str | None = None
    preamble: list[list[str]] = field(default_factory=list)

    def batches(self, positions: Iterable[int]) -> Iterator[Batch]:
        """Every row of some columns. The first batch is the head."""
        wanted = sorted(set(positions))
        yield self.head.select(wanted)
        if self.rest is not None:
            yield from self.rest(wanted)

    def parts(self) -> Iterator["SourceTable"]:
        """The files of a list, each with this table's columns. A single source is its only part."""
        yield self

    def position(self, column: Any, keyword: str) -> int:
        """The column that a name or a 0-based position means. Errors name the user's `keyword`."""
        if isinstance(column, int | np.integer):
            if 0 <= column < len(self.names):
                return int(column)
            raise ValueError(
                f"{keyword}={column} is not a position from 0 to {len(self.names) - 1}. "
                f"The columns are {self.listing()}."
            )

        name = cell_text(column)
        if self.names.count(name) == 1:
            return self.names.index(name)
        similar = self._similarly_named(name)
        if len(similar) == 1:
            return similar[0]
        if similar:
            raise ValueError(
                f"{keyword}={name!r} fits the columns at positions {listing(similar)}. "
                f"Give one position as {keyword}= (--{keyword})."
            )

        if name.isdecimal():
            return self.position(int(name), keyword)
        advice = "" if name.isascii() else " If they look garbled, give encoding= (--encoding)."
        raise ValueError(
            f"{keyword}= (--{keyword}) names {name!r}, which is not a column. "
            f"The columns are {self.listing()}.{advice}"
        )

    def _similarly_named(self, name: str) -> list[int]:
        """Case and the way that words are joined differ between exports of one table."""
        for simplified in (normalized, _letters_and_digits):
            key = simplified(name)
            if not key:
                continue
            for labels in (self.names, *self.header_rows):
                found = [k for k, label in enumerate(labels) if simplified(label) == key]
                if found:
                    return found
        return []

    def listing(self, positions: Iterable[int] | None = None) -> str:
        """The names of some columns, or of all, for a message."""
        names = self.names if positions is None else [self.names[k] for k in positions]
        return listing(names, MOST_LISTED)


def _letters_and_digits(text: str) -> str:
    return "".join(filter(str.isalnum, normalized(text)))


def joined(batches: Iterable[Batch], what: str, advice: str) -> Batch:
    """One batch of them all. `what` and `advice` are for the refusal of too many bytes."""
    parts = []
    size = 0
    for batch in batches:
        size += batch.nbytes + 8 * len(batch)  # the cells and their line numbers
        limits.check(size, limits.GROUPED_BYTES, what, advice)
        parts.append(batch)
    if not parts:
        return Batch(range(0), {})

    columns = {k: one_column([part.columns[k] for part in parts]) for k in parts[0].columns}
    lines = np.concatenate([np.asarray(part.lines) for part in parts])
    return Batch(lines, columns)


def one_column(pieces: list[pa.Array]) -> pa.Array:
    """The pieces end to end, as text if their types differ."""
    if len({piece.type for piece in pieces}) != 1:
        pieces = [as_text(piece) for piece in pieces]
    return pa.concat_arrays(pieces)


def batch_of_rows(rows: Sequence[list[str]], lines: Sequence[int], width: int) -> Batch:
    """Rows of any length as columns. Short rows are padded, as many writers omit empty cells."""
    kept_rows = []
    kept_lines = []
    skipped_lines: dict[str, list[int]] = {BLANK: [], TOO_LONG: []}
    for row, line in zip(rows, lines, strict=True):
        if not "".join(row).strip():
            skipped_lines[BLANK].append(line)
        elif "".join(row[width:]).strip():
            skipped_lines[TOO_LONG].append(line)
        else:
            kept_rows.append(row)
            kept_lines.append(line)
    if len(kept_rows) * width > _MOST_PADDED_CELLS:
        raise ValueError(
            f"Most rows from line {lines[0]:,} are far shorter than the table's {width:,} "
            "columns. Keep only the time and count columns."
        )

    columns = {}
    for k in range(width):
        cells = [row[k] if k < len(row) else "" for row in kept_rows]
        columns[k] = pa.array(cells, pa.string())
    skipped = {reason: np.array(found, np.int64) for reason, found in skipped_lines.items()}
    return Batch(np.array(kept_lines, np.int64), columns, skipped)


def in_threads[T, R](work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """`work` on each item, in order. Only a few results are held at once, so memory stays flat."""
    workers = min(pa.cpu_count(), _MOST_THREADS)
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
