"""The record of what was understood, and of every row left out."""

from collections.abc import Iterable
from copy import deepcopy
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from kjbayes.utils.units import Array

# A filter on a vast file can leave out every other line, and listing those would fill memory.
_MOST_RUNS = 100_000
# These keep a message to a line or two.
_PLACES_SHOWN = 4
_EXAMPLE_CHARACTERS = 40
_CHOICE_CHARACTERS = 50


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
        """The entry in words. `noun` is "line" or "row".

        `first` is the place of the first row, where line numbers alone would not tell it.
        """
        several = self.rows > 1
        if first:
            where = f"{first}, ..." if several else first
        else:
            runs = [_run_text(*run) for run in self.lines[:_PLACES_SHOWN]]
            if len(self.lines) > _PLACES_SHOWN:
                runs.append("...")
            nouns = f"{noun}s" if several else noun
            where = f"{nouns} {', '.join(runs)}"

        example = f", such as {self.example!r}" if self.example else ""
        return f"{plural(self.rows, 'row')}, {self.reason}{example} ({where})"


def _run_text(first: int, last: int) -> str:
    return str(first) if first == last else f"{first}-{last}"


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
        """The complete record in plain JSON types.

        Returns
        -------
        dict
            The keys of `facts`, and "left_out", "notes" and "warnings".
        """
        record = asdict(self)
        facts = record.pop("facts")
        return {**facts, **record}

    def copy(self) -> "Report":
        return deepcopy(self)

    @property
    def noun(self) -> str:
        """What the source's rows are called."""
        return "line" if self.facts.get("format") == "text" else "row"

    def place(self, line: int) -> str:
        """A line in words, such as "line 7", or in a list of files "line 7 of may.csv"."""
        files = self.facts.get("files", ())
        begun = [file for file in files if file.get("first", np.inf) <= line]
        if not begun:
            return f"{self.noun} {line:,}"
        file = begun[-1]
        return f"{self.noun} {line - file['offset']:,} of {file['source']}"

    def places(self, lines: list[int]) -> str:
        """The first few of several lines, in words."""
        if "files" in self.facts:
            return ", ".join(map(self.place, lines[:_PLACES_SHOWN]))
        return f"{self.noun}s {listing(lines, _PLACES_SHOWN)}"

    def told(self, entries: Iterable[LeftOut]) -> str:
        """Some entries of `left_out`, in words."""
        descriptions = []
        for entry in entries:
            first_place = self.place(entry.lines[0][0]) if "files" in self.facts else ""
            descriptions.append(entry.describe(self.noun, first_place))
        return "; ".join(descriptions)

    def leave_out(self, reason: str, lines: Array, example: str | None = None) -> None:
        """Record that `lines` are not used. The first `example` of each reason is kept."""
        if not len(lines):
            return
        entry = next((entry for entry in self.left_out if entry.reason == reason), None)
        if entry is None:
            entry = LeftOut(reason, example=example and example[:_EXAMPLE_CHARACTERS])
            self.left_out.append(entry)

        ascending = (np.diff(lines) > 0).all()
        if not ascending:
            lines = np.unique(lines)
        entry.rows += len(lines)

        room = _MOST_RUNS - len(entry.lines)
        if room > 0:
            breaks = np.flatnonzero(np.diff(lines) > 1)
            firsts = lines[np.r_[0, breaks + 1]]
            lasts = lines[np.r_[breaks, -1]]
            entry.lines += np.column_stack([firsts[:room], lasts[:room]]).tolist()

    def lines(self) -> tuple[str, ...]:
        """The abridged record, for a repr."""
        left_out = [f"left out: {self.told([entry])}" for entry in self.left_out]
        warnings = [f"warning: {text}" for text in self.warnings]
        return (*self.notes, *left_out, *warnings)


def plural(number: int, noun: str) -> str:
    """A number with its noun, such as "1 row" or "1,200 rows"."""
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def time_text(moment: Any, dated: bool = True) -> str:
    """A datetime64 as "2024-03-14 07:30", or unless `dated` as "07:30". Seconds show if not 0."""
    iso_text = str(np.datetime_as_string(moment, unit="s"))
    text = iso_text.replace("T", " ").removesuffix(":00")
    return text if dated else text[len("YYYY-MM-DD ") :]


def listing(choices: Iterable[object], most: int = 8) -> str:
    """Choices for a message, cut short so that it stays a line or two."""
    texts = []
    for choice in choices:
        shortened = choice[:_CHOICE_CHARACTERS] if isinstance(choice, str) else choice
        texts.append(repr(shortened))

    shown = ", ".join(texts[:most])
    if len(texts) > most:
        return f"{shown} and {len(texts) - most:,} more"
    return shown
