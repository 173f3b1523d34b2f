"""Posterior draws of a few named quantities, and differences between two sets of them."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol, cast

import numpy as np
import pandas as pd
from scipy.optimize import linear_sum_assignment

from kjbayes.core.days.curves import AverageDay
from kjbayes.core.results.caveats import (
    NOT_CONVERGED,
    is_unobserved,
    outage_caveats,
    small_sample_caveats,
    unobserved_caveats,
)
from kjbayes.core.results.diagnostics import describe
from kjbayes.utils.alerts import FitWarning, LastingNote, warn, warning_note
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array, from_radians, period_of, signed, unwrap, wrap

_CURVE_NOTES = {
    "data": LastingNote("From the mixture together with what it misses (curve='data')."),
    "mixture": LastingNote("From the fitted mixture alone (curve='mixture')."),
}


class HasDays(Protocol):
    """A `Regression`, which lies in a higher layer."""

    def at(self, *args: Any, **conditions: Any) -> AverageDay: ...


#: What an answer takes.
type Fit = AverageDay | HasDays


class Row(NamedTuple):
    """The draws of one quantity."""

    name: str
    draws: Array
    #: Whether the draws are times or directions, in radians.
    is_angle: bool = False
    #: The index of the peak or component that the quantity belongs to, if any.
    owner: int | None = None
    #: Further columns of the summary.
    facts: dict[str, float] | None = None


@dataclass(frozen=True, repr=False)
class Answer:
    """Draws of some quantities, shown as a table.

    ``first - second`` is the difference between two independent fits, or draw by draw within one
    fit, as between two days of a regression. Times are subtracted the short way round, and peaks
    or components are paired by their places, not by their numbers.

    Attributes
    ----------
    title : str
    unit : str
        That of the data, in which times and directions are given.
    draws : DataFrame
    notes : tuple of str
        The lines under the table.
    curve : {"data", "mixture"} or None
        Which curve the answer is from, where it could come from either.
    """

    title: str
    unit: str
    _rows: list[Row]
    #: The mean angle of each peak or component, by which two answers' owners are paired.
    _owner_angles: Array = field(default_factory=lambda: np.empty(0))
    notes: tuple[str, ...] = ()
    _is_difference: bool = False
    curve: str | None = None
    #: As `AverageDay.source`.
    _source: object | None = None
    #: What each owner is called, if not by its number.
    _labels: tuple[str, ...] = ()

    def _label(self, row: Row) -> str:
        if row.owner is None:
            return row.name
        owner = self._labels[row.owner] if self._labels else row.owner + 1
        return f"{row.name} {owner}"

    @property
    def draws(self) -> pd.DataFrame:
        """A row for each posterior draw and a column for each quantity, with places in `unit`."""
        columns = {}
        for row in self._rows:
            values = row.draws
            if row.is_angle:
                values = wrap(from_radians(values, self.unit), period_of(self.unit))
            columns[self._label(row)] = values
        return pd.DataFrame(columns)

    def summary(self, prob: float = 0.9) -> Table:
        """The mean, standard deviation and equal-tailed interval of each quantity.

        Parameters
        ----------
        prob : float
            The probability of each interval.

        Returns
        -------
        Table
            A row for each quantity. Times also get a column `clock`, and a difference gets
            `p_positive`, the probability that it is above 0.
        """
        rows = {self._label(row): self._figures(row, prob) for row in self._rows}
        if not any(figures["clock"] for figures in rows.values()):
            for figures in rows.values():
                del figures["clock"]
        return Table.of_rows(rows, title=self.title, notes=[f"{prob:.0%} intervals.", *self.notes])

    def _figures(self, row: Row, prob: float) -> dict[str, Any]:
        if row.is_angle:
            figures = describe(unwrap(row.draws), prob, place_unit=self.unit)
        else:
            figures = describe(row.draws, prob)
        if self._is_difference:
            return figures | {"p_positive": (row.draws > 0).mean()}
        return figures | (row.facts or {})

    def __sub__(self, other: "Answer") -> "Answer":
        same_question = (
            isinstance(other, Answer) and self.title == other.title and self.unit == other.unit
        )
        if not same_question or self._is_difference:
            raise ValueError(
                "Only answers to the same question, in the same unit, can be subtracted."
            )
        pairs, unpaired = self._paired_rows(other)
        if not pairs:
            raise ValueError(
                "These answers have no quantity in common. Ask both the same question."
            )

        same_draws = self._source is not None and self._source == other._source
        order = partners(len(self._rows[0].draws), len(other._rows[0].draws), paired=same_draws)
        rows = []
        for first, second in pairs:
            difference = first.draws - second.draws[order]
            if first.is_angle:
                difference = from_radians(signed(difference), self.unit)
            rows.append(first._replace(draws=difference, is_angle=False))

        has_shifts = any(first.is_angle for first, _ in pairs)
        shift_note = f"Shifts are in {self.unit}." if has_shifts else ""
        unpaired_note = f"With no counterpart: {', '.join(unpaired)}." if unpaired else ""
        notes = self.notes + other.notes
        lasting = [x for x in notes if isinstance(x, LastingNote)]
        return Answer(
            title=f"{self.title}: first less second",
            unit=self.unit,
            _rows=rows,
            _owner_angles=self._owner_angles,
            notes=(shift_note, unpaired_note, *dict.fromkeys(lasting)),
            _is_difference=True,
            curve=self.curve if self.curve == other.curve else None,
            _labels=self._labels,
        )

    def _paired_rows(self, other: "Answer") -> tuple[list[tuple[Row, Row]], list[str]]:
        """Each row beside its counterpart in `other`, and the names of rows that have none."""
        # Owners are paired so that the sum of their squared distances is least.
        distances = np.abs(signed(self._owner_angles[:, None] - other._owner_angles))
        first_owners, second_owners = linear_sum_assignment(distances**2)
        counterpart: dict[int | None, int | None] = {None: None}
        counterpart.update(zip(first_owners, second_owners, strict=True))

        remaining = {(row.name, row.owner): row for row in other._rows}
        pairs = []
        unpaired = []
        for row in self._rows:
            key = (row.name, counterpart.get(row.owner))
            if row.owner in counterpart and key in remaining:
                pairs.append((row, remaining.pop(key)))
            else:
                unpaired.append(f"the first's {self._label(row)}")
        unpaired += [f"the second's {other._label(row)}" for row in remaining.values()]
        return pairs, unpaired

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
        return cast(AverageDay, fit)
    # A table has an `at` too.
    if hasattr(fit, "effects") and hasattr(fit, "at"):
        return cast(HasDays, fit).at()
    raise ValueError(
        "This answer takes a result of kj.sample or kj.regress, or a day from fit.at(...). "
        f"It was given an object of type {type(fit).__name__}."
    )


def answer_from(
    days: list[AverageDay],
    title: str,
    rows: list[Row],
    *,
    owner_angles: Iterable[float] = (),
    notes: Iterable[str] = (),
    curve: str | None = None,
    places: Iterable[float] | None = None,
) -> Answer:
    """An answer that says which curve it is from, and repeats the caveats of its fits.

    An answer about single `places` warns of unobserved time only if one of them lies in it.
    """

    def from_each_day(caveats_of: Callable[[AverageDay], Iterable[str]]) -> list[str]:
        return list(dict.fromkeys(caveat for day in days for caveat in caveats_of(day)))

    caveats = [] if all(day.converged for day in days) else [NOT_CONVERGED]
    caveats += from_each_day(small_sample_caveats)
    caveats += from_each_day(lambda day: getattr(day, "cautions", ()))
    caveats += from_each_day(lambda day: outage_caveats(day.data))
    unobserved = from_each_day(unobserved_caveats)

    first = days[0]
    if places is None or is_unobserved(first.data, np.array(list(places))).any():
        for caveat in unobserved:
            warn(caveat, FitWarning)

    notes = list(notes)
    if curve:
        notes.append(_CURVE_NOTES[curve])
    notes += map(warning_note, caveats + unobserved)
    return Answer(
        title=title,
        unit=first.data.unit,
        _rows=rows,
        _owner_angles=np.array(list(owner_angles)),
        notes=tuple(notes),
        curve=curve,
        _source=first.source,
    )
