"""Each term as a change between two rows of the design that a reader can name."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from kjbayes.core.data.calendar import MONTHS
from kjbayes.regression.inputs.design import Design
from kjbayes.regression.inputs.formula import Term
from kjbayes.utils.units import Array

# January, April, July and October.
_MONTHS_OF_SEASONS = (0, 3, 6, 9)
# A number's low and high values. A curve, such as a spline, is read from the median to each.
_LOW_AND_HIGH = (0.1, 0.9)
# Significant digits: of a number among others, and of one that stands alone.
_DIGITS_AMONG_OTHERS = 3
_DIGITS_ALONE = 6
# A covariate that spans less than this changes by a smaller power of ten, not by one unit.
_LEAST_SPAN_FOR_A_UNIT = 0.1
# The reference level has at least this share of the rows of the commonest.
_COMMON_SHARE = 1 / 4


def as_text(values: Sequence[Any]) -> list[str]:
    """A variable's values for a legend. Numbers keep only the digits that set them apart."""
    numbers = [float(value) for value in values if isinstance(value, float | np.floating)]
    span = float(np.ptp(numbers)) if numbers else 0.0
    digits = _DIGITS_AMONG_OTHERS if span else _DIGITS_ALONE

    def text(value: object) -> str:
        if not isinstance(value, float | np.floating):
            return str(value)
        scale = min(abs(float(value)), span or np.inf) or 1.0
        exponent = int(np.floor(np.log10(scale)))
        decimals = max(digits - 1 - exponent, 0)
        return np.format_float_positional(value, decimals, trim="-")

    return [text(value) for value in values]


class Contrast(NamedTuple):
    """The design's `columns` go from `start` to `end`.

    Attributes
    ----------
    label : str
        Such as "weekday[Friday vs Monday]".
    stem : str
        What the contrasts of one variable share, such as "weekday".
    ends : (str, str)
        The names of `start` and `end`, for a legend.
    within : float
        A number may span less than its unit. Then only this part of the step lies in the data.
    patterns : array or slice
        A term of an interaction holds only in these covariate patterns, which `where` describes.
    compared : (str, str) or None
        The level or value and its reference, as the label writes them. None for a single column.
    step : str
        A column's step as the label writes it, or "" for one unit.
    """

    label: str
    stem: str
    columns: slice
    start: Array
    end: Array
    ends: tuple[str, str]
    within: float = 1.0
    patterns: Array | slice = slice(None)
    where: str = ""
    compared: tuple[str, str] | None = None
    step: str = ""

    @property
    def inside_the_data(self) -> Self:
        """The middle part of the step, which is `within` of it."""
        cut = (self.end - self.start) * (1 - self.within) / 2
        return self._replace(start=self.start + cut, end=self.end - cut, within=1.0)

    def applied(self, matrix: Array) -> tuple[Array, Array]:
        """Rows of the design at the start, and at the end."""
        before = matrix.copy()
        before[..., self.columns] = self.start
        after = matrix.copy()
        after[..., self.columns] = self.end
        return before, after


def contrasts(design: Design, groups: bool, *, low_to_high: bool = False) -> Iterator[Contrast]:
    """Every term's that these rows can estimate and, with `groups`, each group's.

    A number changes by one unit, which may be too little to see in a plot. With `low_to_high` it
    goes from a low value of the data to a high one, under the same label.
    """
    for term in design.dataset.terms.terms:
        yield from _contrasts_of_term(design, term, low_to_high)
    if groups:
        for factor in design.factors:
            for level, row in zip(factor.levels, factor.basis, strict=True):
                yield _between(factor.name, factor.columns, ("average", 0 * row), (level, row))


def _contrasts_of_term(design: Design, term: Term, low_to_high: bool) -> Iterator[Contrast]:
    """Those that can be estimated, standardised as the design's columns are."""
    baseline, where = _baseline(design, term)
    centre = design.centre[term.columns]
    scale = design.scale[term.columns]
    for raw in _raw_contrasts(design, term, low_to_high):
        change = np.zeros(len(design.centre))
        change[term.columns] = raw.end - raw.start
        if not (change.any() and design.can_estimate(change)):
            continue

        # An interaction is read in the patterns where it acts.
        changed_columns = _raw_columns(design, term)[:, raw.end != raw.start]
        acts = baseline & changed_columns.any(axis=1)
        patterns = acts if term.kind == "interaction" and acts.any() else baseline
        start = (raw.start - centre) / scale
        end = (raw.end - centre) / scale
        yield raw._replace(start=start, end=end, patterns=patterns, where=where)


def _raw_contrasts(design: Design, term: Term, low_to_high: bool) -> Iterator[Contrast]:
    """A term's contrasts in its columns as the formula makes them."""
    labels = design.dataset.terms.labels[term.columns]
    has_one_variable = len(term.variables) == 1
    if term.name == "season" and term.name in design.dataset.calendar_terms:
        yield from _of_seasons(design, term)
    elif has_one_variable and term.kind == "categoric":
        yield from _of_levels(design, term)
    elif has_one_variable and len(labels) > 1:
        yield from _along_a_curve(design, term)
    else:
        for number in range(len(labels)):
            yield _of_column(design, term, number, low_to_high)


def _raw_columns(design: Design, term: Term) -> Array:
    """The term's columns before they are standardised: (patterns, its columns)."""
    return design.dataset.terms.matrix[design.cells, term.columns]


def _columns_at(design: Design, term: Term, value: float) -> Array:
    """The raw columns of a term of one variable, at one value of it."""
    row = design.table.iloc[:1].assign(**{term.variables[0]: value})
    return design.dataset.terms.columns(row)[0, term.columns]


def _ends(variable: str, first: object, second: object) -> tuple[str, str]:
    start, end = as_text([first, second])
    return f"{variable} = {start}", f"{variable} = {end}"


def _between(
    variable: str, columns: slice, reference: tuple[object, Array], level: tuple[object, Array]
) -> Contrast:
    """From a `reference` to a `level`, each of which is a name and the values of `columns`."""
    reference_name, start = reference
    level_name, end = level
    label = f"{variable}[{level_name} vs {reference_name}]"
    ends = _ends(variable, reference_name, level_name)
    compared = (f"{level_name}", f"{reference_name}")
    return Contrast(label, variable, columns, start, end, ends, compared=compared)


def _of_seasons(design: Design, term: Term) -> Iterator[Contrast]:
    """The middles of four months that span the data, each against the average."""
    seasons = design.table["season"].to_numpy()
    seen = np.unique(np.floor(seasons * 12).astype(int) % 12)
    months = np.array(_MONTHS_OF_SEASONS)
    if len(seen) < 12:
        months = np.unique(np.quantile(seen, [0, 1 / 3, 2 / 3, 1], method="nearest"))
    average = ("average", design.centre[term.columns])
    for month in months:
        in_month = _columns_at(design, term, (month + 0.5) / 12)
        yield _between("season", term.columns, average, (MONTHS[month], in_month))


def _of_levels(design: Design, term: Term) -> Iterator[Contrast]:
    """Each level against the first one that is common here."""
    variable = term.variables[0]
    column = design.table[variable]
    raw = _raw_columns(design, term)
    sizes = pd.Series(design.sizes).groupby(column, observed=True).sum()
    reference = sizes.index[sizes >= sizes.max() * _COMMON_SHARE][0]
    coded_as_zero = ~raw.any(axis=1)
    if coded_as_zero.any() and term.name != variable:
        reference = column[coded_as_zero].iloc[0]  # the formula chose it

    def with_columns(level: object) -> tuple[object, Array]:
        first_pattern = (column == level).to_numpy().argmax()
        return level, raw[first_pattern]

    for level in sizes.index.drop(reference):
        yield _between(variable, term.columns, with_columns(reference), with_columns(level))


def _along_a_curve(design: Design, term: Term) -> Iterator[Contrast]:
    """From a number's median to its low value, and to its high one."""
    variable = term.variables[0]
    values = np.repeat(design.table[variable].to_numpy(float), design.sizes)
    median = np.quantile(values, 0.5, method="nearest")
    low_and_high = np.quantile(values, _LOW_AND_HIGH, method="nearest")
    for value in np.setdiff1d(low_and_high, median):
        label = f"{variable}[{value:.3g} vs {median:.3g}]"
        start = _columns_at(design, term, median)
        end = _columns_at(design, term, value)
        ends = _ends(variable, median, value)
        compared = (f"{value:.3g}", f"{median:.3g}")
        yield Contrast(label, variable, term.columns, start, end, ends, compared=compared)


def _of_column(design: Design, term: Term, number: int, low_to_high: bool) -> Contrast:
    """One column of a term: a flag from 0 to 1, or a number by one step about its mean."""
    name = design.dataset.terms.labels[term.columns][number]
    values = _raw_columns(design, term)[:, number]
    span = np.ptp(values)
    step = 1.0
    if 0 < span < _LEAST_SPAN_FOR_A_UNIT:
        # One unit of a covariate that spans a thousandth would say nothing sensible.
        step = 10 ** np.floor(np.log10(span))
    step_text = "" if step == 1 else f"{step:g}"
    label = f"{name} (per {step_text})" if step_text else name
    within = min(span / step, 1.0) or 1.0

    centre = design.centre[term.columns]
    start = centre.copy()
    if np.isin(values, (0, 1)).all():
        start[number] = 0
        ends = (f"without {name}", f"with {name}")
    elif low_to_high and span:
        low, high = _low_and_high(np.repeat(values, design.sizes), term)
        start[number] = low
        step = high - low
        within = 1.0
        ends = _ends(name, low, high)
    else:
        start[number] -= step / 2
        reach = within * step / 2
        ends = _ends(name, centre[number] - reach, centre[number] + reach)

    end = start.copy()
    end[number] += step
    return Contrast(label, name, term.columns, start, end, ends, within, step=step_text)


def _low_and_high(values: Array, term: Term) -> tuple[float, float]:
    nonzero = values[values != 0]
    # An interaction's zeros are the rows of other levels, and no values of its number.
    if term.kind == "interaction" and np.ptp(nonzero):
        values = nonzero
    low, high = np.quantile(values, _LOW_AND_HIGH, method="nearest")
    if low == high:
        # Nearly every row has one value, as a depth of snow has 0.
        low, high = np.quantile(np.unique(values), [0, _LOW_AND_HIGH[1]], method="higher")
    return float(low), float(high)


def _moderators(terms: Sequence[Term], term: Term) -> list[str]:
    """The other variables of the interactions that contain `term`."""
    variables = set(term.variables)
    found = []
    for other in terms:
        if other.kind == "interaction" and variables < set(other.variables):
            found += [name for name in other.variables if name not in variables]
    return list(dict.fromkeys(found))


def _baseline(design: Design, term: Term) -> tuple[Array, str]:
    """The covariate patterns in which no interaction adds to a term, and the words for them."""
    terms = design.dataset.terms.terms
    patterns = np.ones(len(design.table), bool)
    words = []
    for name in _moderators(terms, term):
        main_effect = next((other for other in terms if other.variables == (name,)), None)
        if main_effect is None:
            words.append(f"the columns of {name} are 0")
            continue

        raw = _raw_columns(design, main_effect)
        at_zero = patterns & ~raw.any(axis=1)
        if np.isin(raw, (0, 1)).all() and at_zero.any():
            patterns = at_zero
            value = design.table[name][at_zero].iloc[0]
            level = f"{value:g}" if isinstance(value, float) else f"{value}"
            words.append(f"{name} is {level}")
        elif raw.shape[1] == 1:
            words.append(f"{main_effect.name} is 0")
        else:
            words.append(f"the columns of {name} are 0")
    return patterns, " and ".join(words)
