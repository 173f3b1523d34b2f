"""Posterior draws of a few named quantities."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from kjbayes.core.days.curves import AverageDay
from kjbayes.core.results.caveats import (
    NOT_CONVERGED,
    is_unwatched,
    outage_caveats,
    small_sample_caveats,
    unobserved_caveats,
)
from kjbayes.core.results.diagnostics import describe
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array, from_radians, period_of, signed, unwrap, wrap

CURVE_NOTES = {
    "data": "From the mixture together with what it misses (curve='data').",
    "mixture": "From the fitted mixture alone (curve='mixture').",
}


class HasDays(Protocol):
    """A `Regression`, which lies in a higher layer."""

    def at(self, *args: Any, **conditions: Any) -> AverageDay: ...


#: What an answer takes.
type Fit = AverageDay | HasDays


class Row(NamedTuple):
    """One quantity. A `place` is an angle in radians. `owner` indexes the answer's `anchors`."""

    name: str
    draws: Array
    place: bool = False
    owner: int | None = None
    #: Further columns of the summary.
    facts: dict[str, float] | None = None


@dataclass(frozen=True, repr=False)
class Answer:
    """Draws of some quantities, shown as a table.

    ``first - second`` is the difference between two independent fits, or draw by draw within one
    fit, as between two days of a regression. Times are subtracted the short way round, and peaks
    or components are paired by their places, not by their numbers.
    """

    title: str
    unit: str
    _rows: list[Row]
    _anchors: Array = field(default_factory=lambda: np.empty(0))
    notes: tuple[str, ...] = ()
    _is_difference: bool = False
    #: "data" or "mixture", where the answer could come from either curve.
    curve: str | None = None
    _source: object | None = None
    #: What each owner is called, if not by its number.
    _labels: tuple[str, ...] = ()

    def _label(self, row: Row) -> str:
        if row.owner is None:
            return row.name
        return f"{row.name} {self._labels[row.owner] if self._labels else row.owner + 1}"

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each posterior draw and a column for each quantity, with places in `unit`."""
        return pd.DataFrame(
            {
                self._label(row): wrap(from_radians(row.draws, self.unit), period_of(self.unit))
                if row.place
                else row.draws
                for row in self._rows
            }
        )

    def summary(self, prob: float = 0.9) -> Table:
        """The mean, standard deviation and equal-tailed interval of each quantity.

        Parameters
        ----------
        prob : float
            The probability of each interval.

        Returns
        -------
        Table
        """
        rows = {}
        for row in self._rows:
            figures = (
                describe(unwrap(row.draws), prob, place_unit=self.unit)
                if row.place
                else describe(row.draws, prob)
            )
            rows[self._label(row)] = figures | (
                {"p_positive": (row.draws > 0).mean()} if self._is_difference else row.facts or {}
            )
        if not any(figures["clock"] for figures in rows.values()):
            for figures in rows.values():
                del figures["clock"]
        return Table.of_rows(rows, title=self.title, notes=[f"{prob:.0%} intervals.", *self.notes])

    def __sub__(self, other: "Answer") -> "Answer":
        if (
            not isinstance(other, Answer)
            or (self.title, self.unit) != (other.title, other.unit)
            or self._is_difference
        ):
            raise ValueError(
                "Only answers to the same question, in the same unit, can be subtracted."
            )
        distances = np.abs(signed(self._anchors[:, None] - other._anchors))
        partner: dict[int | None, int | None] = {
            None: None,
            **dict(zip(*linear_sum_assignment(distances**2), strict=True)),
        }
        theirs = {(row.name, row.owner): row for row in other._rows}
        paired = self._source is not None and self._source == other._source
        shuffle = partners(len(self._rows[0].draws), len(other._rows[0].draws), paired=paired)
        rows, unpaired, shifts = [], [], False
        for row in self._rows:
            match = theirs.pop((row.name, partner.get(row.owner, -1)), None)
            if match is None:
                unpaired.append(f"the first's {self._label(row)}")
                continue
            gap, shifts = row.draws - match.draws[shuffle], shifts or row.place
            rows.append(
                row._replace(
                    draws=from_radians(signed(gap), self.unit) if row.place else gap, place=False
                )
            )
        if not rows:
            raise ValueError(
                "These answers have no quantity in common. Ask both the same question."
            )
        unpaired += [f"the second's {other._label(row)}" for row in theirs.values()]
        notes = [
            f"Shifts are in {self.unit}." * shifts,
            f"With no counterpart: {', '.join(unpaired)}." * bool(unpaired),
            *dict.fromkeys(
                note
                for note in self.notes + other.notes
                if note.startswith("Warning") or note in CURVE_NOTES.values()
            ),
        ]
        curve = self.curve if self.curve == other.curve else None
        title = f"{self.title}: first less second"
        return Answer(
            title, self.unit, rows, self._anchors, tuple(notes), True, curve, _labels=self._labels
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def partners(size: int, available: int, *, paired: bool) -> Array:
    """For each of `size` draws of one fit, the draw of another fit to set beside it."""
    if paired:
        return np.arange(size)
    # Fits made with one seed have related draws, and shuffling parts them.
    return np.resize(np.random.default_rng(0).permutation(available), size)


def day_of(fit: Any) -> AverageDay:
    """The day that an answer is about: for a regression, the average over its covariates."""
    if hasattr(fit, "curve"):
        return fit
    # A table has an `at` too.
    if hasattr(fit, "effects") and hasattr(fit, "at"):
        return fit.at()
    raise ValueError(
        f"This answer takes a result of kj.sample or kj.regress, or a day from fit.at(...). "
        f"It was given an object of type {type(fit).__name__}."
    )


def answer_from(
    days: Iterable[AverageDay],
    title: str,
    rows: list[Row],
    *,
    anchors: Iterable[float] = (),
    notes: Iterable[str] = (),
    curve: str | None = None,
    places: Iterable[float] | None = None,
) -> Answer:
    """An answer that says which curve it is from, and repeats whatever puts its fits in doubt.

    An answer about single `places` warns of unwatched time only if one of them lies in it.
    """
    first, *_ = days = list(days)
    caveats = [] if all(day.converged for day in days) else [NOT_CONVERGED]
    caveats += dict.fromkeys(text for day in days for text in small_sample_caveats(day))
    caveats += dict.fromkeys(text for day in days for text in getattr(day, "cautions", ()))
    caveats += dict.fromkeys(text for day in days for text in outage_caveats(day.data))
    unwatched = list(dict.fromkeys(text for day in days for text in unobserved_caveats(day)))
    if places is None or is_unwatched(first.data, np.array(list(places))).any():
        for doubt in unwatched:
            warn(doubt, FitWarning)
    said = [*notes, *([CURVE_NOTES[curve]] if curve else [])]
    said += [f"Warning: {doubt[0].lower()}{doubt[1:]}" for doubt in caveats + unwatched]
    unit, anchors = first.data.unit, np.array(list(anchors))
    return Answer(title, unit, rows, anchors, tuple(said), False, curve, first.source)
