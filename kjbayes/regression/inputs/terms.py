"""A formula's columns, with all the constants that it takes to give them for other rows.

Categories have treatment contrasts: a column for each level but the reference. In an interaction
the reference is dropped only where other terms span it, as in patsy and formulae.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.evaluation import Columns, Value, evaluate, learn, listed
from kjbayes.regression.inputs.expressions import (
    AS_CATEGORY,
    Call,
    Expression,
    Name,
    from_json,
    names_in,
    to_json,
    width,
)
from kjbayes.regression.inputs.formulae_internals import pick_contrasts
from kjbayes.regression.inputs.syntax import Part
from kjbayes.utils.units import Array

type Product = tuple[Part, ...]

# A product of widths can be too large for a float, which the message about it needs.
_MOST_COUNTED_COLUMNS = 10**9


class Term(NamedTuple):
    """One term's place among the columns of the design, and the variables that it reads."""

    name: str
    columns: slice
    variables: tuple[str, ...]
    kind: str


class Coded(NamedTuple):
    """A part of a term, which has learnt its constants.

    `levels` is None for numbers. For a category, it lists the levels that get a column.
    """

    label: str
    expression: Expression
    levels: list[Any] | None

    @property
    def width(self) -> int:
        return width(self.expression) if self.levels is None else len(self.levels)

    @property
    def labels(self) -> list[str]:
        if self.levels is None and self.width == 1:
            return [self.label]
        suffixes = self.levels or range(self.width)
        return [f"{self.label}[{suffix}]" for suffix in suffixes]


class Terms:
    """A formula's columns, other than the intercept and the pooled terms.

    Parameters
    ----------
    coded : list of list of Coded
        The parts of each term.
    levels : dict
        The levels of each variable that is a category, in their order.
    table : DataFrame
        The covariate patterns of the data. `matrix` holds their columns.
    """

    def __init__(
        self, coded: list[list[Coded]], levels: Mapping[str, list[str]], table: pd.DataFrame
    ) -> None:
        limits.check_columns(sum(map(_n_columns, coded)), len(table))
        self.coded = coded
        self.levels = dict(levels)
        self.terms: list[Term] = []
        self.labels: list[str] = []
        for parts in coded:
            start = len(self.labels)
            self.labels += _column_labels(parts)
            self.terms.append(_term(parts, slice(start, len(self.labels)), table))
        self.matrix = self.columns(table)

    @classmethod
    def learn(
        cls, products: Sequence[Product], table: pd.DataFrame, sizes: Array | None, pooled: int = 0
    ) -> Self:
        """Each row of `table` stands for `sizes` of the data's. `pooled` columns are to follow.

        With no `sizes`, the columns are those that a file of format 2 was fitted with.
        """
        levels = {}
        for name, column in table.items():
            if isinstance(column.dtype, pd.CategoricalDtype):
                levels[str(name)] = column.cat.categories.tolist()

        expressions = {part.label: part.expression for product in products for part in product}
        n_columns = sum(map(width, expressions.values()))
        limits.check_columns(pooled + n_columns, len(table))
        columns = _as_values(table, levels)
        learnt = {}
        for label, expression in expressions.items():
            with _naming(label):
                learnt[label] = _learn_part(label, expression, columns, sizes)

        terms = [[learnt[part.label] for part in product] for product in products]
        coded = _with_contrasts(terms, pooled, len(table))
        if sizes is None:
            # formulae chose twice, and kept only the first of what a term needed the second time.
            terms = [[learnt[part.label] for part in term] for term in coded]
            coded = _with_contrasts(terms, pooled, len(table), most_codings=1)
        return cls(coded, levels, table)

    @property
    def categories(self) -> set[str]:
        """The variables that have values only at their levels, be they text or numbers."""
        found = set(self.levels)
        for part in itertools.chain.from_iterable(self.coded):
            match part.expression:
                case Call("C" | "T", (Name(name),)):
                    found.add(name)
        return found

    def columns(self, table: pd.DataFrame) -> Array:
        """The columns for other rows, with NaN for a level that the data did not have."""
        variables = {name for term in self.terms for name in term.variables}
        values = _as_values(table[list(variables)], self.levels)
        matrix = np.empty((len(table), len(self.labels)))
        for term, parts in zip(self.terms, self.coded, strict=True):
            with _naming(term.name), np.errstate(all="ignore"):
                block = _term_columns(parts, values, len(table))
            matrix[:, term.columns] = block
        return matrix

    def to_json(self) -> dict[str, Any]:
        terms = [[_part_to_json(part) for part in parts] for parts in self.coded]
        return {"levels": self.levels, "terms": terms}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], table: pd.DataFrame) -> Self:
        """The inverse of `to_json`, with the checks and limits that a new formula gets."""
        coded = [[_part_from_json(part) for part in parts] for parts in stored["terms"]]
        for part in itertools.chain.from_iterable(coded):
            limits.check_columns(width(part.expression), len(table))
        for levels in stored["levels"].values():
            if len(set(levels)) < len(levels):
                raise ValueError("a category of its formula has one level twice")
        return cls(coded, stored["levels"], table)


def _part_to_json(part: Coded) -> dict[str, Any]:
    return {"label": part.label, "expression": to_json(part.expression), "levels": part.levels}


def _part_from_json(stored: Mapping[str, Any]) -> Coded:
    return Coded(stored["label"], from_json(stored["expression"]), stored["levels"])


@contextmanager
def _naming(label: str) -> Iterator[None]:
    """Make errors say which term they are about."""
    try:
        yield
    except ValueError as error:
        cause = str(error).rstrip(". ")
        raise ValueError(f"{label} in the formula cannot be worked out: {cause}.") from None


def _learn_part(label: str, expression: Expression, columns: Columns, sizes: Array | None) -> Coded:
    """The part with its constants and, if it is a category, with all of its levels."""
    expression, value = learn(expression, columns, sizes)
    if not isinstance(value, pd.Categorical):
        return Coded(label, expression, None)
    levels = value.categories.tolist()
    if len(levels) < 2:
        raise ValueError(f"it has only the levels {levels}. Drop it")
    return Coded(label, expression, levels)


def _n_columns(parts: list[Coded]) -> int:
    return prod(part.width for part in parts)


def _term(parts: list[Coded], columns: slice, table: pd.DataFrame) -> Term:
    if len(parts) > 1:
        kind = "interaction"
    elif parts[0].levels is None:
        kind = "numeric"
    else:
        kind = "categoric"
    names = {name for part in parts for name in names_in(part.expression)}
    variables = tuple(str(name) for name in table if name in names)
    label = _joined_label([part.label for part in parts])
    return Term(label, columns, variables, kind)


def _column_labels(parts: list[Coded]) -> list[str]:
    """One for each combination of the parts' columns, with the last part varying fastest."""
    labels_by_part = [part.labels for part in parts]
    return [_joined_label(labels) for labels in itertools.product(*labels_by_part)]


def _joined_label(labels: Sequence[str]) -> str:
    """An interaction's label. The season's harmonics are called just "season"."""
    label = ":".join(labels)
    for count in (1, 2):
        label = label.replace(f"harmonics(season, {count})", "season")
    return label


def _as_values(table: pd.DataFrame, levels: Mapping[str, list[str]]) -> dict[str, Value]:
    """Each variable as a category with these `levels`, or else as one column of numbers."""
    values: dict[str, Value] = {}
    for name, column in table.items():
        if name in levels:
            categories = pd.Index(levels[str(name)])
            codes = categories.get_indexer(pd.Index(column))
            values[str(name)] = pd.Categorical.from_codes(codes, categories, ordered=True)
        else:
            values[str(name)] = column.to_numpy(float)[:, None]
    return values


def _term_columns(parts: list[Coded], values: Columns, n_rows: int) -> Array:
    """The row-wise Kronecker product of the parts' columns. Shape (rows, product of widths)."""
    block = np.ones((n_rows, 1))
    for part in parts:
        columns = _part_columns(evaluate(part.expression, values), part.levels)
        n_columns = block.shape[1] * part.width
        block = block[:, :, None] * columns[:, None, :]
        block = block.reshape(n_rows, n_columns)
    return block


def _part_columns(value: Value, levels: list[Any] | None) -> Array:
    """Numbers as they are, and a category as an indicator of each of `levels`."""
    if isinstance(value, np.ndarray) and levels is None:
        return value
    if not isinstance(value, pd.Categorical) or levels is None:
        raise ValueError("it is neither numbers nor a category")
    all_levels = value.categories.tolist()
    level_codes = np.array([all_levels.index(level) for level in levels])
    row_codes = value.codes[:, None]
    return np.where(row_codes < 0, np.nan, row_codes == level_codes)


def _with_contrasts(
    terms: list[list[Coded]], pooled: int, n_rows: int, most_codings: int | None = None
) -> list[list[Coded]]:
    """Drop each category's reference level wherever other terms already span it.

    As in patsy and formulae, an interaction brings the simpler terms that it needs with it.
    """
    spanned: dict[frozenset[str], set[Any]] = {}
    coded: dict[int, list[list[Coded]]] = {}
    n_columns = pooled
    for k in _margins_first(terms):
        coded[k] = _coded_term(terms[k], spanned, most_codings)
        n_columns += sum(map(_n_columns, coded[k]))
        limits.check_columns(n_columns, n_rows)
    return [term for k in range(len(terms)) for term in coded[k]]


def _margins_first(terms: list[list[Coded]]) -> Iterator[int]:
    """Each term's place, after those of its margins, so that "a:b + a" means "a + a:b"."""
    labels = [frozenset(part.label for part in term) for term in terms]
    done: set[int] = set()
    for term_labels in labels:
        margins = [k for k, other in enumerate(labels) if other <= term_labels and k not in done]
        margins.sort(key=lambda k: len(labels[k]))
        done.update(margins)
        yield from margins


def _coded_term(
    term: list[Coded], spanned: dict[frozenset[str], set[Any]], most_codings: int | None
) -> list[list[Coded]]:
    """The simpler terms that a term needs, and then the term itself, all with their contrasts.

    Only terms with the same numeric parts can span each other. `spanned` records, for each set of
    those, what earlier terms cover, and is updated.
    """
    limits.check_columns(min(_n_columns(term) - 1, _MOST_COUNTED_COLUMNS))
    categories = [part for part in term if part.levels is not None]
    numbers = [part for part in term if part.levels is None]

    numeric_labels = frozenset(part.label for part in numbers)
    if numeric_labels not in spanned:
        spanned[numeric_labels] = set()
        if not numbers:
            pick_contrasts([], spanned[numeric_labels])  # the intercept

    category_labels = [part.label for part in categories]
    codings = pick_contrasts(category_labels, spanned[numeric_labels])
    *simpler_codings, last_coding = codings[:most_codings]
    simpler_terms = [_contrasted(categories + numbers, coding) for coding in simpler_codings]
    whole_coding = dict.fromkeys(category_labels, False) | last_coding
    return [*simpler_terms, _contrasted(term, whole_coding)]


def _contrasted(parts: list[Coded], keeps_all_levels: Mapping[str, bool]) -> list[Coded]:
    """The parts under one coding. A category that it does not name is left out."""
    coded = []
    for part in parts:
        if part.levels is None or keeps_all_levels.get(part.label):
            coded.append(part)
        elif part.label in keeps_all_levels:
            reference = _reference(part.expression, part.levels)
            others = [level for level in part.levels if level != reference]
            coded.append(part._replace(levels=others))
    return coded


def _reference(expression: Expression, levels: list[Any]) -> Any:
    """The level that T() names, or else the first."""
    if not isinstance(expression, Call) or expression.function not in (*AS_CATEGORY, "I"):
        return levels[0]
    reference = dict(expression.options).get("ref")
    if reference is None:
        return _reference(expression.operands[0], levels)

    # Codes that were given as text or as a pandas category have text as their levels.
    as_text = reference if isinstance(reference, str) else f"{reference:.15g}"
    for level in (reference, as_text):
        if level in levels:
            return level
    raise ValueError(
        f"T() in the formula has the reference {reference!r}, which is not among the data's "
        f"levels. Choose one of {listed(levels)}."
    )
