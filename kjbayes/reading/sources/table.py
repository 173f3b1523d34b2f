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

BLANK = "blank"
TOO_LONG = "more cells than the header"
# Padding short rows to a very wide header could fill memory from a small file.
_MOST_PADDED_CELLS = 50_000_000
# Each thread holds a block in memory.
_MOST_THREADS = 4
MOST_LISTED = 12


class NoDataError(ValueError):
    """The source is empty, or has a header alone."""


@dataclass
class Batch:
    """Some rows of some columns, with their line numbers and the lines that held no row."""

    lines: range | Array
    columns: dict[int, pa.Array]
    skipped: dict[str, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.lines)

    def lines_at(self, rows: Array) -> Array:
        """Line numbers for a mask or positions. A range stands in for most, to save memory."""
        if isinstance(self.lines, range):
            return (np.flatnonzero(rows) if rows.dtype == bool else rows) + self.lines.start
        return self.lines[rows]

    def take(self, rows: Array) -> "Batch":
        rows = np.flatnonzero(rows) if rows.dtype == bool else rows
        return Batch(self.lines_at(rows), {k: v.take(rows) for k, v in self.columns.items()})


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
        wanted = sorted(set(positions))
        yield Batch(self.head.lines, {k: self.head.columns[k] for k in wanted}, self.head.skipped)
        if self.rest is not None:
            yield from self.rest(wanted)

    def parts(self) -> Iterator["SourceTable"]:
        """The files of a list, each with this table's columns. A single source is its only part."""
        yield self

    def position(self, column: Any, keyword: str) -> int:
        """The column that a name or a 0-based position means."""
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
        # Case and the way that words are joined differ between exports of one table.
        for key in (normalized, lambda text: "".join(filter(str.isalnum, normalized(text)))):
            for row in (self.names, *self.header_rows):
                found = [k for k, label in enumerate(row) if key(label) == key(name) != ""]
                if len(found) == 1:
                    return found[0]
                if found:
                    raise ValueError(
                        f"{keyword}={name!r} fits the columns at positions {listing(found)}. "
                        f"Give one position as {keyword}= (--{keyword})."
                    )
        if name.isdecimal():
            return self.position(int(name), keyword)
        encoding = "" if name.isascii() else " If they look garbled, give encoding= (--encoding)."
        raise ValueError(
            f"{keyword}= (--{keyword}) names {name!r}, which is not a column. "
            f"The columns are {self.listing()}.{encoding}"
        )

    def listing(self, positions: Iterable[int] | None = None) -> str:
        return listing(
            self.names if positions is None else [self.names[k] for k in positions], MOST_LISTED
        )


def joined(batches: Iterable[Batch], what: str, advice: str) -> Batch:
    """One batch of them all. `what` and `advice` are for the refusal of too many bytes."""
    parts, size = [], 0
    for batch in batches:
        size += sum(column.nbytes for column in batch.columns.values()) + 8 * len(batch)
        limits.check(size, limits.GROUPED_BYTES, what, advice)
        parts.append(batch)
    if not parts:
        return Batch(range(0), {})
    columns = {k: one_column([part.columns[k] for part in parts]) for k in parts[0].columns}
    return Batch(np.concatenate([np.asarray(part.lines) for part in parts]), columns)


def one_column(pieces: list[pa.Array]) -> pa.Array:
    """The pieces end to end, as text if their types differ."""
    alike = len({piece.type for piece in pieces}) == 1
    return pa.concat_arrays(pieces if alike else [as_text(piece) for piece in pieces])


def batch_of_rows(rows: Sequence[list[str]], lines: Sequence[int], width: int) -> Batch:
    """Rows of any length as columns. Short rows are padded, as many writers omit empty cells."""
    kept, kept_lines = [], []
    skipped: dict[str, list[int]] = {BLANK: [], TOO_LONG: []}
    for row, line in zip(rows, lines, strict=True):
        if not "".join(row).strip():
            skipped[BLANK].append(line)
        elif "".join(row[width:]).strip():
            skipped[TOO_LONG].append(line)
        else:
            kept.append(row)
            kept_lines.append(line)
    if len(kept) * width > _MOST_PADDED_CELLS:
        raise ValueError(
            f"Most rows from line {lines[0]:,} are far shorter than the table's {width:,} "
            "columns. Keep only the time and count columns."
        )
    columns = {
        k: pa.array([row[k] if k < len(row) else "" for row in kept], pa.string())
        for k in range(width)
    }
    gaps = {reason: np.array(found, np.int64) for reason, found in skipped.items()}
    return Batch(np.array(kept_lines, np.int64), columns, gaps)


def in_threads[T, R](work: Callable[[T], R], items: Iterable[T]) -> Iterator[R]:
    """Results in order, with only a few in hand at once so that memory stays flat."""
    workers = min(pa.cpu_count(), _MOST_THREADS)
    pending: deque[Future[R]] = deque()
    with ThreadPoolExecutor(workers) as pool:
        for item in items:
            pending.append(pool.submit(work, item))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
