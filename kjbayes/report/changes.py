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
_CLEAR = 0.99
# The least that matters, over the usual range of a number.
_LEAST = {"%": 1.0, "minutes": 2.0, "degrees": 0.5}
_MOST_SAID = 12
CHOICE_NOTE = (
    "Brackets hold 90% intervals. A change is put in words if its 99% interval leaves out 0 and "
    "it comes to 1% or two minutes. One that is left out may still be real: see the table."
)


class Said(NamedTuple):
    """One term's changes that matter, of which `size` is the largest over the least that would."""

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
        self.rows = self._rows(0.9, peaks)
        self._wide = self._rows(_CLEAR, peaks)
        self.terms = list(dict.fromkeys(term for term, _ in self.rows))
        self.clear = [said for said in map(self._said, self.terms) if said.text]

    def _rows(self, prob: float, peaks: Sequence[str]) -> dict[tuple[str, str], dict[str, Any]]:
        rows = {(term, quantity): row for term, quantity, row in self._changes.rows(prob, {})}
        # The changes name a peak to within five minutes, and one peak should have one name.
        places = list(dict.fromkeys(row["peak"] for row in rows.values() if row["peak"]))
        if len(places) != len(peaks):
            return rows
        names = {"": ""} | dict(zip(places, peaks, strict=True))
        return {key: row | {"peak": names[row["peak"]]} for key, row in rows.items()}

    def facts(self) -> list[tuple[str, str]]:
        largest = sorted(self.clear, key=lambda said: -said.size)[:_MOST_SAID]
        rows = [(said.name, said.text) for said in self.clear if said in largest]
        if more := len(self.clear) - len(largest):
            rows.append(("Smaller changes", f"{more:,} more are in the table."))
        clear_terms = {said.term for said in self.clear}
        unclear = [self.names.name(term) for term in self.terms if term not in clear_terms]
        if len(unclear) > _MOST_SAID:
            unclear[_MOST_SAID:] = ["…"]
        if unclear:
            rows.append(("No clear change", "; ".join(unclear)))
        return rows

    def table(self, title: str) -> Readout:
        cells: dict[str, dict[str, str]] = {}
        for (term, quantity), row in self.rows.items():
            column = f"{row['peak']} peak: {quantity.split()[0]}" if row["peak"] else "daily total"
            mean, low, high = _rounded(row, row["mean"], row["lower"], row["upper"], signs=True)
            unit = {"%": "%", "minutes": " min"}.get(row["unit"], "°")
            cells.setdefault(term, {})[column] = f"{mean}{unit} ({low} to {high})"
        later = "later" if self.design.rows.unit == "hours" else "towards larger angles"
        notes = [f"90% intervals. A positive time is {later}.", *self._notes_on_flat_peaks()]
        if any(self._changes.interaction_notes()):
            notes.append(
                "A row for two things together adds to the rows for each. Those hold where the "
                "other is absent, zero or at its first level."
            )
        table = Table.of_rows(cells, title=title, notes=notes)
        table.index = pd.Index(list(map(self.names.name, cells)))
        return Readout(table)

    def _said(self, term: str) -> Said:
        span = self.names.span(term)
        largest = 0.0
        phrases: dict[str, list[str]] = {}
        for (own_term, quantity), row in self.rows.items():
            if own_term != term:
                continue
            size = abs(row["mean"]) * span / _LEAST[row["unit"]]
            wide = self._wide[term, quantity]
            if size < 1 or wide["lower"] <= 0 <= wide["upper"] or self._is_flat(term, quantity):
                continue
            largest = max(largest, size)
            kind = quantity.partition(" ")[0]
            phrases.setdefault(row["peak"], []).append(self._phrase(kind, row))
        return Said(term, self.names.name(term), " ".join(_sentences(phrases)), largest)

    def _phrase(self, kind: str, row: dict[str, Any]) -> str:
        up = row["mean"] > 0
        ends = sorted(abs(row[end]) for end in ("lower", "upper"))
        mean, low, high = _rounded(row, abs(row["mean"]), *ends)
        if kind == "total":
            return f"{mean}% ({low}–{high}) {'more' if up else 'fewer'} {self.noun} a day"
        if kind == "height":
            return f"{mean}% ({low}–{high}) {'higher' if up else 'lower'}"
        ways = ("earlier", "later") if row["unit"] == "minutes" else ("lower", "higher")
        angle = " in angle" * (row["unit"] != "minutes")
        return f"{mean} ({low}–{high}) {row['unit']} {ways[int(up)]}{angle}"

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
    digits = int(np.clip(-np.floor(np.log10(max(width, 1e-9))), 0, 4))
    styles = [f"{'+' * bool(signs and round(value, digits))}z,.{digits}f" for value in values]
    return [text.replace("-", "−") for text in map(format, values, styles)]
