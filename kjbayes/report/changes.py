"""A regression's changes in words, and as a table with a row for each term."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kjbayes.regression.changes import Changes
from kjbayes.regression.fit import Regression
from kjbayes.report.page import Readout
from kjbayes.report.term_names import TermNames
from kjbayes.report.wording import joined
from kjbayes.utils.tables import Table

# A table has dozens of changes, so one is put in words only if an interval this wide leaves out 0.
_CLEAR_PROBABILITY = 0.99
# The least that matters, over the usual range of a number.
_LEAST_CHANGE = {"%": 1.0, "minutes": 2.0, "degrees": 0.5}
_MOST_IN_WORDS = 12
CHOICE_NOTE = (
    "Brackets hold 90% intervals. A change is put in words if its 99% interval leaves out 0 and "
    "it comes to 1% or two minutes. One that is left out may still be real: see the table."
)


class ClearChange(NamedTuple):
    """One term's changes that matter. `size` is the largest, over the least that would matter."""

    term: str
    name: str
    text: str
    size: float


class LevelChanges:
    """The changes at one value of `by`, which is `number` among the fit's submodels.

    `peaks` are the labels under which the report's plot shows that day's peaks.
    """

    def __init__(self, fit: Regression, number: int, noun: str, peaks: Sequence[str]) -> None:
        self.noun = noun
        self.design = fit.submodels[number].design
        self.names = TermNames(self.design)
        self._changes = Changes.of(fit.submodels[number])
        self.stems = self._changes.stems
        self.rows = self._rows(0.9, peaks)
        self._wide = self._rows(_CLEAR_PROBABILITY, peaks)
        self.terms = list(dict.fromkeys(term for term, _ in self.rows))
        self.clear = [change for change in map(self._clear_change, self.terms) if change.text]

    def _rows(self, prob: float, peaks: Sequence[str]) -> dict[tuple[str, str], dict[str, Any]]:
        rows = {(term, quantity): row for term, quantity, row in self._changes.rows(prob, {})}
        # The changes name a peak to within five minutes, and one peak should have one name.
        places = list(dict.fromkeys(row["peak"] for row in rows.values() if row["peak"]))
        if len(places) != len(peaks):
            return rows
        names = {"": ""} | dict(zip(places, peaks, strict=True))
        return {key: row | {"peak": names[row["peak"]]} for key, row in rows.items()}

    def facts(self) -> list[tuple[str, str]]:
        largest = sorted(self.clear, key=lambda change: -change.size)[:_MOST_IN_WORDS]
        rows = [(change.name, change.text) for change in self.clear if change in largest]
        more = len(self.clear) - len(largest)
        if more:
            rows.append(("Smaller changes", f"{more:,} more are in the table."))

        clear_terms = {change.term for change in self.clear}
        unclear = [self.names.name(term) for term in self.terms if term not in clear_terms]
        if len(unclear) > _MOST_IN_WORDS:
            unclear[_MOST_IN_WORDS:] = ["…"]
        if unclear:
            rows.append(("No clear change", "; ".join(unclear)))
        return rows

    def table(self, title: str) -> Readout:
        cells: dict[str, dict[str, str]] = {}
        for (term, quantity), row in self.rows.items():
            kind = quantity.split()[0]
            column = f"{row['peak']} peak: {kind}" if row["peak"] else "daily total"
            mean, low, high = _rounded(row, row["mean"], row["lower"], row["upper"], signs=True)
            unit = {"%": "%", "minutes": " min"}.get(row["unit"], "°")
            cells.setdefault(term, {})[column] = f"{mean}{unit} ({low} to {high})"

        later = "later" if self.design.rows.unit == "hours" else "towards larger angles"
        notes = [
            f"90% intervals. A plus sign on a time means {later}.",
            *self._notes_on_flat_peaks(),
        ]
        if any(self._changes.interaction_notes()):
            notes.append(
                "A row for two variables together is an extra change, on top of the row for each. "
                "Those rows hold where the other variable is absent, zero or at its first level."
            )
        table = Table.of_rows(cells, title=title, notes=notes)
        table.index = pd.Index(list(map(self.names.name, cells)))
        return Readout(table)

    def _clear_change(self, term: str) -> ClearChange:
        span = self.names.span(term)
        largest = 0.0
        phrases: dict[str, list[str]] = {}
        for (row_term, quantity), row in self.rows.items():
            if row_term != term:
                continue
            size = abs(row["mean"]) * span / _LEAST_CHANGE[row["unit"]]
            wide = self._wide[term, quantity]
            may_be_zero = wide["lower"] <= 0 <= wide["upper"]
            if size < 1 or may_be_zero or self._is_flat(term, quantity):
                continue
            largest = max(largest, size)
            kind = quantity.partition(" ")[0]
            phrases.setdefault(row["peak"], []).append(self._phrase(kind, row))
        return ClearChange(term, self.names.name(term), " ".join(_sentences(phrases)), largest)

    def _phrase(self, kind: str, row: dict[str, Any]) -> str:
        up = row["mean"] > 0
        ends = sorted(abs(row[end]) for end in ("lower", "upper"))
        mean, low, high = _rounded(row, abs(row["mean"]), *ends)
        if kind == "total":
            return f"{mean}% ({low}–{high}) {'more' if up else 'fewer'} {self.noun} a day"
        if kind == "height":
            return f"{mean}% ({low}–{high}) {'higher' if up else 'lower'}"
        if row["unit"] == "minutes":
            direction = "later" if up else "earlier"
        else:
            direction = "higher in angle" if up else "lower in angle"
        return f"{mean} ({low}–{high}) {row['unit']} {direction}"

    def _notes_on_flat_peaks(self) -> Iterator[str]:
        flat: dict[str, list[str]] = {}
        for (term, quantity), row in self.rows.items():
            if self._is_flat(term, quantity):
                flat.setdefault(row["peak"], []).append(f"“{self.names.name(term)}”")
        for peak, names in flat.items():
            yield f"The {peak} peak is too flat for its time to say much in {joined(names)}."

    def _is_flat(self, term: str, quantity: str) -> bool:
        """Whether this is the time of a peak that one of the term's two days hardly has."""
        kind, _, number = quantity.partition(" ")
        return kind == "time" and int(number) in self._changes.by_term[term].shoulders


def _sentences(parts: dict[str, list[str]]) -> Iterator[str]:
    for peak, phrases in parts.items():
        yield f"The {peak} peak is {' and '.join(phrases)}." if peak else f"{phrases[0]}."


def _rounded(row: dict[str, Any], *values: float, signs: bool = False) -> list[str]:
    """To the place at which the interval's ends differ."""
    width = row["upper"] - row["lower"]
    place = -np.floor(np.log10(max(width, 1e-9)))
    digits = int(np.clip(place, 0, 4))
    texts = []
    for value in values:
        sign = "+" if signs and round(value, digits) else ""
        texts.append(f"{value:{sign}z,.{digits}f}".replace("-", "−"))
    return texts
