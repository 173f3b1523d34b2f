"""The record of what was understood, and of every row left out."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from kjbayes.utils.units import Array

# A filter on a vast file can leave out every other line, and listing those would fill memory.
_MOST_RUNS = 100_000


@dataclass
class LeftOut:
    """Rows left out for one reason.

    Attributes
    ----------
    reason : str
    rows : int
    lines : list of [first, last]
        Runs of line numbers, both ends included; at most 100,000 runs.
    example : str or None
        The first cell that could not be used.
    """

    reason: str
    rows: int = 0
    lines: list[list[int]] = field(default_factory=list)
    example: str | None = None

    def describe(self, noun: str, first: str = "") -> str:
        """`first` is the place of the first row, where line numbers alone would not tell it."""
        runs = ", ".join(str(a) if a == b else f"{a}-{b}" for a, b in self.lines[:4])
        more = ", ..." if len(self.lines) > 4 else ""
        example = f", such as {self.example!r}" if self.example else ""
        rows = plural(self.rows, "row")
        where = f"{noun}{'s' * (self.rows > 1)} {runs}{more}"
        if first:
            where = first + ", ..." * (self.rows > 1)
        return f"{rows}, {self.reason}{example} ({where})"


@dataclass
class Report:
    """What `read` understood of a source.

    Attributes
    ----------
    facts : dict
        The format, layout, columns, interval, dates, total, coverage, repeats and outages.
    left_out : list of LeftOut
        Lines count from 1 in a file, and rows from 0 in a DataFrame. Through a list of files they
        count on, and ``facts["files"]`` has the `offset` of each.
    notes : list of str
        The facts in words.
    warnings : list of str
        What was raised as a `DataWarning`.
    """

    facts: dict[str, Any] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def to_dict(self) -> dict[str, Any]:
        """The complete record in plain JSON types."""
        record = asdict(self)
        return {**record.pop("facts"), **record}

    def copy(self) -> "Report":
        return deepcopy(self)

    @property
    def noun(self) -> str:
        return "line" if self.facts.get("format") == "text" else "row"

    def place(self, line: int) -> str:
        files = [x for x in self.facts.get("files", ()) if x.get("first", np.inf) <= line]
        if not files:
            return f"{self.noun} {line:,}"
        return f"{self.noun} {line - files[-1]['offset']:,} of {files[-1]['source']}"

    def places(self, lines: list[int]) -> str:
        if "files" in self.facts:
            return ", ".join(map(self.place, lines[:4]))
        return f"{self.noun}s {listing(lines, 4)}"

    def told(self, entries: Iterable[LeftOut]) -> str:
        several = "files" in self.facts
        return "; ".join(
            entry.describe(self.noun, self.place(entry.lines[0][0]) if several else "")
            for entry in entries
        )

    def leave_out(self, reason: str, lines: Array, example: str | None = None) -> None:
        if not len(lines):
            return
        entry = next((entry for entry in self.left_out if entry.reason == reason), None)
        if entry is None:
            self.left_out.append(entry := LeftOut(reason, example=example and example[:40]))
        if not (np.diff(lines) > 0).all():
            lines = np.unique(lines)
        entry.rows += len(lines)
        if (room := _MOST_RUNS - len(entry.lines)) > 0:
            breaks = np.flatnonzero(np.diff(lines) > 1)
            runs = np.column_stack([lines[np.r_[0, breaks + 1]], lines[np.r_[breaks, -1]]])
            entry.lines += runs[:room].tolist()

    def lines(self) -> tuple[str, ...]:
        """The abridged record, for a repr."""
        left_out = [f"left out: {self.told([entry])}" for entry in self.left_out]
        return (*self.notes, *left_out, *(f"warning: {text}" for text in self.warnings))


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'s' * (number != 1)}"


def time_text(moment: Any, dated: bool = True) -> str:
    text = str(np.datetime_as_string(moment, unit="s")).replace("T", " ").removesuffix(":00")
    return text if dated else text[11:]


def listing(choices: Iterable[object], most: int = 8) -> str:
    """Choices for a message, cut short so that it stays a line or two."""
    shown = [repr(c[:50] if isinstance(c, str) else c) for c in choices]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest
