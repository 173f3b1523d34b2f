"""Whether a regression's mixture fits: in all its rows, and at each level of each variable."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from kjbayes.core.days.goodness_of_fit import FitCheck
from kjbayes.regression.inputs.design import Design, level_names
from kjbayes.utils.alerts import Problem
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from kjbayes.regression.submodels.base import Submodel

# A number with more values than this is checked in thirds.
_MOST_VALUES = 7
# Of a variable's levels, the largest so many are checked.
_MOST_LEVELS = 12
# Some part shows misfit by chance this often at most, by Bonferroni's rule.
_SIGNIFICANCE = 0.02
# No p-value from a thousand replicates is smaller.
SMALLEST_P = 0.001
# A part with this many times the misfit of all rows has a shape of its own.
_FAR_WORSE = 1.5
# A corrected curve that still misplaces more than this share of some part cannot be trusted there.
_MOST_LEFT = 0.03
# Events are classed by the probability of all that is denser than their own place.
_DENSITY_CLASSES = (0.25, 0.5, 0.75, 0.9)
_MOST_CLASSED = 20_000
# Pearson's test needs this many events to be expected in a class.
_LEAST_EXPECTED = 5


class Subset(NamedTuple):
    """Some `rows` of a design, and the words for them, such as "weekday is Friday"."""

    name: str
    rows: Array
    pooled: bool
    variable: str


@dataclass(frozen=True, repr=False)
class TermCheck(FitCheck):
    """A `FitCheck` of the rows that fit worst, which `where` names. `table` has every part."""

    where: str
    parts: Mapping[str, FitCheck]

    @classmethod
    def of(cls, parts: Mapping[str, FitCheck]) -> Self:
        """The parts are named by where they lie, and all rows by an empty name."""
        where, worst = max(parts.items(), key=lambda part: part[1].misplaced)
        return cls(worst.misplaced, worst.p_value, worst.worst, where, parts)

    @property
    def table(self) -> Table:
        rows = {
            name or "all": {
                "misplaced": one.misplaced,
                "p_value": one.p_value,
                "passed": one.passed,
            }
            for name, one in self.parts.items()
        }
        return Table.of_rows(rows, title="Check of fit, by term")

    @property
    def finding(self) -> str:
        if not (self.where and self.misplaced):
            return super().finding
        return (
            f"The mixture misplaces {self.misplaced:.1%} of the total where {self.where}. "
            + self.worst
        )

    def problems(self, *, chosen: bool, cautions: Sequence[str] = ()) -> list[str]:
        """The warning, if one is due. `cautions` say where the corrected curve misses too."""
        if self.passed:
            return []
        # Misfit that all rows share is the mixture's, wherever it happens to be worst.
        whole = self.parts.get("", self)
        closer = "For a closer mixture, use components='auto', family='auto'."
        apart = "For a mixture of their own, give as by a column that sets those rows apart."
        mends = [closer] * (not (chosen or whole.passed))
        if cautions:
            cause = " ".join([self.finding, "effects() carries that misfit.", *cautions])
            return [Problem(cause, " ".join(mends))]
        mends += [apart] * (whole.passed or self.misplaced > _FAR_WORSE * whole.misplaced)
        cause = f"{self.finding} effects() carries that misfit; changes() and at() allow for it."
        return [Problem(cause, " ".join(mends))]


def check_of(submodels: Sequence["Submodel"]) -> TermCheck:
    """The checks of several values of `by`, as one."""
    parts = {}
    for one in submodels:
        for name, part in one.check.parts.items():
            where = [one.design.suffix.removeprefix(" where "), name]
            parts[" and ".join(filter(None, where))] = part
    return TermCheck.of(parts)


def parts_of(design: Design) -> Iterator[Subset]:
    """The largest levels of each variable, or its thirds."""
    for name in design.dataset.formula.variables:
        yield from parts_within(design, name, np.arange(len(design.rows)))


def parts_within(design: Design, name: str, rows: Array, value: Any = None) -> list[Subset]:
    """The same of one variable among some rows. A pooled one's `value` picks that group alone."""
    if name not in design.dataset.formula.variables:
        return []
    column = design.table[name].iloc[design.cell[rows]].reset_index(drop=True)
    pooled = name in design.dataset.formula.factors
    if pooled and value is not None:
        (group,) = level_names(pd.Series([value]))
        return [Subset(f"{name} is {group}", rows[level_names(column) == group], pooled, name)]
    if column.dtype.kind == "f" and column.nunique() > _MOST_VALUES and not pooled:
        thirds = column.groupby(pd.qcut(column, 3, labels=False, duplicates="drop"))
        levels = {f"{x.min():.3g} to {x.max():.3g}": x.index.to_numpy() for _, x in thirds}
    else:
        found = column.groupby(column, observed=True).indices.items()
        levels = {f"{x:g}" if isinstance(x, float) else str(x): own for x, own in found}
    if len(levels) < 2:
        return []
    largest = sorted(levels, key=lambda level: -len(levels[level]))[:_MOST_LEVELS]
    return [Subset(f"{name} is {x}", rows[levels[x]], pooled, name) for x in levels if x in largest]


def _beyond_chance(parts: Mapping[str, FitCheck | None]) -> dict[str, FitCheck]:
    """The parts that could be judged, with no misfit where Bonferroni's rule puts it to chance."""
    judged = {name: one for name, one in parts.items() if one}
    limit = max(_SIGNIFICANCE / max(len(judged), 1), SMALLEST_P)
    return {
        name: one if one.p_value <= limit else replace(one, misplaced=0.0)
        for name, one in judged.items()
    }


def check_by_term(
    design: Design, whole: FitCheck, check: Callable[[Subset], FitCheck | None]
) -> TermCheck:
    parts = {part.name: check(part) for part in parts_of(design)}
    return TermCheck.of({"": whole, **_beyond_chance(parts)})


def misfit_left(design: Design, variable: str, parts: Mapping[str, FitCheck | None]) -> str:
    """A caution, if the checks of the corrected curve in a variable's `parts` call for one."""
    misplaced = {name: one.misplaced for name, one in _beyond_chance(parts).items()}
    if max(misplaced.values(), default=0) <= _MOST_LEFT:
        return ""
    where = max(misplaced, key=misplaced.__getitem__)
    finding = (
        f"Where {where}, the curve of the fit{design.suffix} misplaces {misplaced[where]:.0%} of "
        "the total even after its correction"
    )
    if variable in design.dataset.formula.factors:
        return f"{finding}, so it cannot be trusted for that {variable}. Fit those rows apart."
    return (
        f"{finding}. So at() and changes() cannot be trusted for {variable}. Try another family, "
        "cut it into a few categories, or fit those rows apart."
    )


def check_scatter(shares: Array, exposure: Array, bins: Array) -> FitCheck:
    """The score test of whether events are sharper or more scattered than their mixtures.

    `shares` and `exposure` have a row for each event, and `bins` says where each one fell.
    """
    events, logs = np.arange(len(bins)), np.log(shares)
    chances = shares * exposure
    chances /= chances.sum(axis=1, keepdims=True)
    logs -= (chances * logs).sum(axis=1, keepdims=True)
    z = logs[events, bins].sum() / np.sqrt((chances * logs**2).sum() + 1e-12)
    counted, fitted = (logs[events, bins] > 0).mean(), (chances * (logs > 0)).sum(axis=1).mean()
    words = (
        f"Those events are {'sharper' if z > 0 else 'more scattered'} than the shapes that all "
        f"rows share: {counted:.0%} lie near its peaks, where it puts {fitted:.0%}."
    )
    return FitCheck(float(abs(counted - fitted)), float(2 * ndtr(-abs(z))), words)


def check_tails(shares: Array, exposure: Array, bins: Array) -> FitCheck:
    """Pearson's test of how the events divide between their mixtures' tops, flanks and tails.

    It sees a wrong shape however far the mixtures move from row to row, which blurs the bins'
    totals. It takes what `check_scatter` does.
    """
    some = slice(None, None, len(bins) // _MOST_CLASSED + 1)
    chances = shares[some] * exposure[some]
    chances /= chances.sum(axis=1, keepdims=True)
    order = np.argsort(-shares[some], axis=1)
    ordered = np.take_along_axis(chances, order, axis=1)
    classes = np.digitize(ordered.cumsum(axis=1) - ordered / 2, _DENSITY_CLASSES)

    size = len(_DENSITY_CLASSES) + 1
    expected = np.bincount(classes.ravel(), ordered.ravel(), size)
    counted = np.bincount(classes[order == bins[some, None]], minlength=size)
    judged = expected >= _LEAST_EXPECTED
    pearson = ((counted - expected)[judged] ** 2 / expected[judged]).sum()
    p_value = chdtrc(judged.sum() - 1, pearson) if judged.sum() > 1 else 1.0

    distance = np.abs(counted - expected).sum() / 2
    by_chance = np.sqrt(2 / np.pi * expected * (1 - expected / counted.sum()).clip(min=0)).sum() / 2
    misplaced = np.sqrt(max(distance**2 - by_chance**2, 0)) / counted.sum()
    words = (
        f"Those events have another shape than its components: {counted[-1] / counted.sum():.0%} "
        f"lie in its far tails, where it puts {expected[-1] / counted.sum():.0%}."
    )
    return FitCheck(float(misplaced), float(p_value), words)
