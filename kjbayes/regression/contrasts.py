"""Each term as a change between two rows of the design that a reader can name."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from kjbayes.core.data.calendar import MONTHS
from kjbayes.regression.inputs.design import Design
from kjbayes.regression.inputs.formula import Term
from kjbayes.utils.units import Array

_SEASONS = (0, 3, 6, 9)
# A number's low and high values. A curve, such as a spline, is read from the median to each.
_QUANTILES = (0.1, 0.9)
# Significant digits: of a number among others, and of one that stands alone.
_DIGITS, _DIGITS_ALONE = 3, 6


def as_text(values: Sequence[Any]) -> list[str]:
    """A variable's values for a legend. Numbers keep only the digits that set them apart."""
    numbers = [float(value) for value in values if isinstance(value, float | np.floating)]
    span = float(np.ptp(numbers)) if numbers else 0.0
    digits = _DIGITS if span else _DIGITS_ALONE

    def text(value: Any) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        scale = min(abs(float(value)), span or np.inf) or 1.0
        decimals = max(digits - 1 - int(np.floor(np.log10(scale))), 0)
        return np.format_float_positional(value, decimals, trim="-")

    return [text(value) for value in values]


def _ends(variable: str, first: Any, second: Any) -> tuple[str, str]:
    start, end = as_text([first, second])
    return f"{variable} = {start}", f"{variable} = {end}"


class _Step(NamedTuple):
    """From `start` to `end`, which are values of one term's columns."""

    label: str
    start: Array
    end: Array
    ends: tuple[str, str]
    within: float = 1.0


def _between(variable: str, level: object, other: object, start: Array, end: Array) -> _Step:
    return _Step(f"{variable}[{level} vs {other}]", start, end, _ends(variable, other, level))


class Contrast(NamedTuple):
    """The design's `columns` go from `start` to `end`, which have the names in `ends`.

    A number may span less than its unit. Then only the part `within` of the step lies in the data.
    A term of an interaction holds only for some of the design's `cells`, which `where` describes.
    """

    label: str
    columns: slice
    start: Array
    end: Array
    ends: tuple[str, str]
    within: float = 1.0
    cells: Array | slice = slice(None)
    where: str = ""

    @property
    def inside_the_data(self) -> Self:
        cut = (self.end - self.start) * (1 - self.within) / 2
        return self._replace(start=self.start + cut, end=self.end - cut, within=1.0)

    def applied(self, matrix: Array) -> tuple[Array, Array]:
        """Rows of the design at the start, and at the end."""
        before, after = matrix.copy(), matrix.copy()
        before[..., self.columns], after[..., self.columns] = self.start, self.end
        return before, after


def stem(label: str) -> str:
    """What a variable's contrasts share: "weekday" for "weekday[Friday vs Monday]"."""
    compared = label.endswith("]") and " vs " in label
    return label.partition("[" if compared else " (per ")[0]


def _steps(design: Design, term: Term, low_to_high: bool) -> Iterator[_Step]:
    terms, dataset = design.dataset.terms, design.dataset
    raw, labels = terms.matrix[design.cells, term.columns], terms.labels[term.columns]
    centre = design.centre[term.columns]

    def at(value: Any) -> Array:
        return terms.columns(design.table.iloc[:1].assign(**{variable: value}))[0, term.columns]

    variable = term.variables[0] if term.variables else ""
    if term.name == "season" and term.name in dataset.calendar_terms:
        seen = design.table["season"].to_numpy()
        months = np.unique(np.floor(seen * 12).astype(int) % 12)
        if len(months) < 12:
            months = np.unique(np.quantile(months, [0, 1 / 3, 2 / 3, 1], method="nearest"))
        for month in _SEASONS if len(months) == 12 else months:
            yield _between("season", MONTHS[month], "average", centre, at((month + 0.5) / 12))
    elif term.kind == "categoric" and len(term.variables) == 1:
        yield from _between_levels(design, term, raw)
    elif len(labels) > 1 and len(term.variables) == 1:
        values = np.repeat(design.table[variable].to_numpy(float), design.sizes)
        middle = np.quantile(values, 0.5, method="nearest")
        for value in np.setdiff1d(np.quantile(values, _QUANTILES, method="nearest"), middle):
            label = f"{variable}[{value:.3g} vs {middle:.3g}]"
            yield _Step(label, at(middle), at(value), _ends(variable, middle, value))
    else:
        for number, label in enumerate(labels):
            span = np.ptp(raw[:, number])
            # One unit of a covariate that spans a thousandth would say nothing sensible.
            step = 10 ** np.floor(np.log10(span)) if 0 < span < 0.1 else 1.0
            start, within = centre.copy(), min(span / step, 1.0) or 1.0
            name = label if step == 1 else f"{label} (per {step:g})"
            if np.isin(raw[:, number], (0, 1)).all():
                start[number], ends = 0, (f"without {label}", f"with {label}")
            elif low_to_high and span:
                low, high = _low_and_high(np.repeat(raw[:, number], design.sizes), term)
                start[number] = low
                step = high - low
                within = 1.0
                ends = _ends(label, low, high)
            else:
                start[number] -= step / 2
                low, high = centre[number] + np.array([-1, 1]) * within * step / 2
                ends = _ends(label, low, high)
            yield _Step(name, start, start + step * np.eye(len(labels))[number], ends, within)


def _low_and_high(values: Array, term: Term) -> tuple[float, float]:
    nonzero = values[values != 0]
    # An interaction's zeros are the rows of other levels, and no values of its number.
    if term.kind == "interaction" and np.ptp(nonzero):
        values = nonzero
    low, high = np.quantile(values, _QUANTILES, method="nearest")
    if low == high:
        # Nearly every row has one value, as a depth of snow has 0.
        low, high = np.quantile(np.unique(values), [0, _QUANTILES[1]], method="higher")
    return float(low), float(high)


def _between_levels(design: Design, term: Term, raw: Array) -> Iterator[_Step]:
    """Each level against the first one that is common here."""
    column = design.table[term.variables[0]]
    sizes = pd.Series(design.sizes).groupby(column, observed=True).sum()
    reference = sizes.index[sizes >= sizes.max() / 4][0]
    if (coded := ~raw.any(axis=1)).any() and term.name != term.variables[0]:
        reference = column[coded].iloc[0]  # the formula chose it
    for level in sizes.index.drop(reference):
        start, end = (raw[(column == value).to_numpy().argmax()] for value in (reference, level))
        yield _between(term.variables[0], level, reference, start, end)


def _baseline(design: Design, term: Term) -> tuple[Array, str]:
    """The cells in which no interaction adds to a term, and the words for them."""
    terms, cells, words = design.dataset.terms, np.ones(len(design.table), bool), []
    own = set(term.variables)
    wider = (x.variables for x in terms.terms if x.kind == "interaction" and own < {*x.variables})
    for name in dict.fromkeys(name for names in wider for name in names if name not in own):
        alone = next((x for x in terms.terms if x.variables == (name,)), None)
        raw = terms.matrix[design.cells, alone.columns if alone else slice(0)]
        if alone and np.isin(raw, (0, 1)).all() and (zero := cells & ~raw.any(axis=1)).any():
            cells, value = zero, design.table[name][zero].iloc[0]
            words.append(f"{name} is {value:{'g' if isinstance(value, float) else ''}}")
        elif alone and raw.shape[1] == 1:
            words.append(f"{alone.name} is 0")
        else:
            words.append(f"the columns of {name} are 0")
    return cells, " and ".join(words)


def contrasts(design: Design, groups: bool, *, low_to_high: bool = False) -> Iterator[Contrast]:
    """Every term's that these rows can tell and, with `groups`, each pooled group's.

    A number changes by one unit, which may be too little to see in a plot. With `low_to_high` it
    goes from a low value of the data to a high one, under the same label.
    """
    for term in design.dataset.terms.terms:
        baseline, where = _baseline(design, term)
        raw = design.dataset.terms.matrix[design.cells, term.columns]
        for step in _steps(design, term, low_to_high):
            change = np.zeros(len(design.centre))
            change[term.columns] = step.end - step.start
            if change.any() and design.can_estimate(change):
                centre, scale = design.centre[term.columns], design.scale[term.columns]
                start, end = ((x - centre) / scale for x in (step.start, step.end))
                acts = baseline & raw[:, step.end != step.start].any(axis=1)
                cells = acts if term.kind == "interaction" and acts.any() else baseline
                yield Contrast(
                    step.label, term.columns, start, end, step.ends, step.within, cells, where
                )
    for factor in design.factors if groups else ():
        for level, own in zip(factor.levels, factor.basis, strict=True):
            step = _between(factor.name, level, "average", 0 * own, own)
            yield Contrast(step.label, factor.columns, step.start, step.end, step.ends)
