"""Whether a regression's mixture fits: in all its rows, and at each level of each variable.

Each subset of rows is tested, with Bonferroni's correction (Dunn 1961, JASA). Events also get a
score test (Rao 1948, Proc. Cambridge Philos. Soc.) of their scatter, and Pearson's χ² test of their
tails. Neither allows for the mixture's having been fitted to those events.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.special import chdtrc, ndtr

from kjbayes.core.days.goodness_of_fit import FitCheck
from kjbayes.regression.inputs.design import Design, level_names
from kjbayes.utils.alerts import Problem
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array

# A number with more values than this is checked in thirds.
_MOST_CHECKED_VALUES = 7
# Of a variable's levels, the largest so many are checked.
_MOST_CHECKED_LEVELS = 12
# Some subset shows a lack of fit by chance this often at most.
_FAMILYWISE_ERROR = 0.02
#: No p-value from a thousand replicates is smaller.
SMALLEST_P = 0.001
# A subset with this many times the lack of fit of all rows has a different shape.
_FAR_WORSE = 1.5
# A corrected curve that still misplaces more than this share of a subset cannot be trusted there.
_MOST_MISPLACED_AFTER_CORRECTION = 0.03
# Events are classed by the probability of all that is denser than where they fell.
_DENSITY_CLASSES = (0.25, 0.5, 0.75, 0.9)
# More events than this are thinned for that, to bound its time.
_MOST_CLASSED = 20_000
# Pearson's test needs this many events to be expected in a class.
_LEAST_EXPECTED = 5
# A uniform mixture has a score of no variance.
_LEAST_SCORE_VARIANCE = 1e-12


class Subset(NamedTuple):
    """Some `rows` of a design, and the words for them, such as "weekday is Friday"."""

    name: str
    rows: Array
    is_group: bool  # whether `variable` is a grouping factor
    variable: str


def where_words(design: Design, condition: str = "") -> str:
    """The stratum and any `condition`, as in "day_off is False and weekday is Friday"."""
    by = design.dataset.by
    stratum = "" if by is None else f"{by} is {design.level}"
    return " and ".join(filter(None, [stratum, condition]))


@dataclass(frozen=True, repr=False)
class TermCheck(FitCheck):
    """A `FitCheck` of the rows that fit worst, which `where` names. `table` has every part."""

    where: str
    parts: Mapping[str, FitCheck]

    @classmethod
    def of(cls, parts: Mapping[str, FitCheck]) -> Self:
        """The parts are named by where they lie, and all rows by an empty name."""
        where = max(parts, key=lambda name: parts[name].misplaced)
        worst = parts[where]
        return cls(worst.misplaced, worst.p_value, worst.worst, where, parts)

    @property
    def table(self) -> Table:
        rows = {
            name or "all": {
                "misplaced": check.misplaced,
                "p_value": check.p_value,
                "passed": check.passed,
            }
            for name, check in self.parts.items()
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
        """The warning, if one is due.

        `chosen` says whether "auto" chose the mixture, and `cautions` where the corrected curve
        misses too.
        """
        if self.passed:
            return []
        # A lack of fit that all rows share is the mixture's, wherever it happens to be worst.
        whole = self.parts.get("", self)
        remedies = []
        if not (chosen or whole.passed):
            remedies.append("For a closer mixture, use components='auto', family='auto'.")

        cause = f"{self.finding} effects() carries that lack of fit"
        if cautions:
            return [Problem(" ".join([f"{cause}.", *cautions]), " ".join(remedies))]
        if whole.passed or self.misplaced > _FAR_WORSE * whole.misplaced:
            remedies.append(
                "For a mixture of their own, give as by a column that sets those rows apart."
            )
        return [Problem(f"{cause}; changes() and at() allow for it.", " ".join(remedies))]


def subsets_of(design: Design) -> Iterator[Subset]:
    """The largest levels of each variable, or its thirds."""
    for name in design.dataset.formula.variables:
        yield from subsets_within(design, name, np.arange(len(design.rows)))


def subsets_within(design: Design, name: str, rows: Array, value: object = None) -> list[Subset]:
    """The same of one variable among some rows. A grouping factor's `value` picks that group."""
    if name not in design.dataset.formula.variables:
        return []
    column = design.table[name].iloc[design.cell[rows]].reset_index(drop=True)
    is_group = name in design.dataset.formula.factors
    if is_group and value is not None:
        (group,) = level_names(pd.Series([value]))
        return [Subset(f"{name} is {group}", rows[level_names(column) == group], is_group, name)]

    is_continuous = column.dtype.kind == "f" and column.nunique() > _MOST_CHECKED_VALUES
    levels = _thirds(column) if is_continuous and not is_group else _levels(column)
    if len(levels) < 2:
        return []
    by_size = sorted(levels, key=lambda level: -len(levels[level]))
    largest = by_size[:_MOST_CHECKED_LEVELS]
    return [
        Subset(f"{name} is {level}", rows[places], is_group, name)
        for level, places in levels.items()
        if level in largest
    ]


def _thirds(column: pd.Series) -> dict[str, Array]:
    """Where each third of a number's values lies, by its range."""
    thirds = column.groupby(pd.qcut(column, 3, labels=False, duplicates="drop"))
    return {
        f"{third.min():.3g} to {third.max():.3g}": third.index.to_numpy() for _, third in thirds
    }


def _levels(column: pd.Series) -> dict[str, Array]:
    """Where each level lies, by its name."""
    levels = {}
    for level, places in column.groupby(column, observed=True).indices.items():
        name = f"{level:g}" if isinstance(level, float) else str(level)
        levels[name] = places
    return levels


def _bonferroni(checks: Mapping[str, FitCheck | None]) -> dict[str, FitCheck]:
    """The checks that could be made, with nothing misplaced in those that are not significant."""
    made = {name: check for name, check in checks.items() if check}
    limit = max(_FAMILYWISE_ERROR / max(len(made), 1), SMALLEST_P)
    return {
        name: check if check.p_value <= limit else replace(check, misplaced=0.0)
        for name, check in made.items()
    }


def check_by_term(
    design: Design, whole: FitCheck, check: Callable[[Subset], FitCheck | None]
) -> TermCheck:
    """The check of all rows, `whole`, with the `check` of each subset."""
    checks = {subset.name: check(subset) for subset in subsets_of(design)}
    return TermCheck.of({"": whole, **_bonferroni(checks)})


def caution_after_correction(
    design: Design, variable: str, checks: Mapping[str, FitCheck | None]
) -> str:
    """A caution, if the `checks` of the corrected curve in a variable's subsets call for one."""
    misplaced = {name: check.misplaced for name, check in _bonferroni(checks).items()}
    if max(misplaced.values(), default=0) <= _MOST_MISPLACED_AFTER_CORRECTION:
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

    It tests t = 1 in a density in proportion to f^t, so an event's score is log f − E log f.
    `shares` and `exposure` have the shape (events, bins), and `bins` says where each one fell.
    """
    probabilities = shares * exposure
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    scores = np.log(shares)
    scores -= (probabilities * scores).sum(axis=1, keepdims=True)
    of_events = scores[np.arange(len(bins)), bins]
    variance = (probabilities * scores**2).sum() + _LEAST_SCORE_VARIANCE
    z = of_events.sum() / np.sqrt(variance)
    p_value = float(2 * ndtr(-abs(z)))

    # The share of the events where the density is above its typical value.
    counted = (of_events > 0).mean()
    fitted = (probabilities * (scores > 0)).sum(axis=1).mean()
    words = (
        f"Those events are {'sharper' if z > 0 else 'more scattered'} than the shapes that all "
        f"rows share: {counted:.0%} lie near its peaks, where it puts {fitted:.0%}."
    )
    return FitCheck(float(abs(counted - fitted)), p_value, words)


def check_tails(shares: Array, exposure: Array, bins: Array) -> FitCheck:
    """Pearson's test of how the events divide between their mixtures' tops, flanks and tails.

    It sees a wrong shape however far the mixtures move from row to row, which blurs the bins'
    totals. It takes what `check_scatter` does.
    """
    counted, expected = _density_classes(shares, exposure, bins)
    events = counted.sum()
    judged = expected >= _LEAST_EXPECTED
    pearson = ((counted - expected)[judged] ** 2 / expected[judged]).sum()
    p_value = chdtrc(judged.sum() - 1, pearson) if judged.sum() > 1 else 1.0

    # The total variation distance, less what binomial noise would give.
    distance = np.abs(counted - expected).sum() / 2
    elsewhere = (1 - expected / events).clip(min=0)
    by_chance = np.sqrt(2 / np.pi * expected * elsewhere).sum() / 2
    misplaced = np.sqrt(max(distance**2 - by_chance**2, 0)) / events
    words = (
        f"Those events have another shape than its components: {counted[-1] / events:.0%} "
        f"lie in its far tails, where it puts {expected[-1] / events:.0%}."
    )
    return FitCheck(float(misplaced), float(p_value), words)


def _density_classes(shares: Array, exposure: Array, bins: Array) -> tuple[Array, Array]:
    """The events counted and expected in each of `_DENSITY_CLASSES`, from the densest."""
    some = slice(None, None, len(bins) // _MOST_CLASSED + 1)
    probabilities = shares[some] * exposure[some]
    probabilities /= probabilities.sum(axis=1, keepdims=True)
    order = np.argsort(-shares[some], axis=1)
    ordered = np.take_along_axis(probabilities, order, axis=1)
    classes = np.digitize(ordered.cumsum(axis=1) - ordered / 2, _DENSITY_CLASSES)

    size = len(_DENSITY_CLASSES) + 1
    counted = np.bincount(classes[order == bins[some, None]], minlength=size)
    expected = np.bincount(classes.ravel(), ordered.ravel(), size)
    return counted, expected
