"""A formula's columns, with all the constants that it takes to give them for other rows."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product as combinations
from math import prod
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.evaluation import Value, evaluate, learn, listed
from kjbayes.regression.inputs.expressions import (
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


class Term(NamedTuple):
    """One term's place among the columns of the design, and the variables that it reads."""

    name: str
    columns: slice
    variables: tuple[str, ...]
    kind: str


class Coded(NamedTuple):
    """A part of a term, which has learnt its constants. A category has a column for `levels`."""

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
        return [f"{self.label}[{level}]" for level in self.levels or range(self.width)]


class Terms:
    """A formula's columns, other than the intercept and the pooled terms.

    Parameters
    ----------
    coded : list of list of Coded
        The parts of each term.
    levels : dict
        The levels of each variable that is a category, in their order.
    table : DataFrame
        The distinct rows of the data, whose columns are `matrix`.
    """

    def __init__(
        self, coded: list[list[Coded]], levels: Mapping[str, list[str]], table: pd.DataFrame
    ) -> None:
        limits.check_columns(sum(prod(part.width for part in term) for term in coded), len(table))
        self.coded, self.levels = coded, dict(levels)
        self.terms: list[Term] = []
        self.labels: list[str] = []
        for parts in coded:
            labels = [_plain(x) for x in combinations(*(part.labels for part in parts))]
            place = slice(len(self.labels), len(self.labels) + len(labels))
            read = {name for part in parts for name in names_in(part.expression)}
            variables = tuple(str(name) for name in table if name in read)
            kind = "numeric" if parts[0].levels is None else "categoric"
            name = _plain([part.label for part in parts])
            self.terms.append(Term(name, place, variables, "interaction" if parts[1:] else kind))
            self.labels += labels
        self.matrix = self.columns(table)

    @classmethod
    def learn(
        cls, products: Sequence[Product], table: pd.DataFrame, sizes: Array | None, pooled: int = 0
    ) -> Self:
        """Each row of `table` stands for `sizes` of the data's. `pooled` columns are to follow.

        With no `sizes`, the columns are those that a file of format 2 was fitted with.
        """
        levels = {
            str(name): column.cat.categories.tolist()
            for name, column in table.items()
            if isinstance(column.dtype, pd.CategoricalDtype)
        }
        parts = {part.label: part.expression for product in products for part in product}
        limits.check_columns(pooled + sum(map(width, parts.values())), len(table))
        columns, learnt = _columns(table, levels), {}
        for label, expression in parts.items():
            with _naming(label):
                expression, value = learn(expression, columns, sizes)
                own = value.categories.tolist() if isinstance(value, pd.Categorical) else None
                if own is not None and len(own) < 2:
                    raise ValueError(f"it has only the levels {own}. Drop it")
                learnt[label] = Coded(label, expression, own)
        terms = [[learnt[part.label] for part in product] for product in products]
        coded = _with_contrasts(terms, pooled, len(table))
        if sizes is None:
            # formulae chose twice, and kept only the first of what a term needed the second time.
            terms = [[learnt[part.label] for part in term] for term in coded]
            coded = _with_contrasts(terms, pooled, len(table), most=1)
        return cls(coded, levels, table)

    @property
    def categories(self) -> set[str]:
        """The variables that have values only at their levels, be they text or numbers."""
        found = set(self.levels)
        for part in (part for parts in self.coded for part in parts):
            match part.expression:
                case Call("C" | "T", (Name(name),)):
                    found.add(name)
        return found

    def columns(self, table: pd.DataFrame) -> Array:
        """The columns for other rows, with NaN for a level that the data did not have."""
        read = {name for term in self.terms for name in term.variables}
        columns = _columns(table[list(read)], self.levels)
        matrix = np.empty((len(table), len(self.labels)))
        for term, parts in zip(self.terms, self.coded, strict=True):
            block = np.ones((len(table), 1))
            with _naming(term.name), np.errstate(all="ignore"):
                for part in parts:
                    own = _numbers(evaluate(part.expression, columns), part.levels)
                    size = block.shape[1] * part.width
                    block = (block[:, :, None] * own[:, None, :]).reshape(len(table), size)
            matrix[:, term.columns] = block
        return matrix

    def to_json(self) -> dict[str, Any]:
        terms = [
            [part._asdict() | {"expression": to_json(part.expression)} for part in parts]
            for parts in self.coded
        ]
        return {"levels": self.levels, "terms": terms}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any], table: pd.DataFrame) -> Self:
        coded = [
            [Coded(x["label"], from_json(x["expression"]), x["levels"]) for x in parts]
            for parts in stored["terms"]
        ]
        for part in (part for parts in coded for part in parts):
            limits.check_columns(width(part.expression), len(table))
        if any(len(set(levels)) < len(levels) for levels in stored["levels"].values()):
            raise ValueError("a category of its formula has one level twice")
        return cls(coded, stored["levels"], table)


@contextmanager
def _naming(label: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        cause = str(error).rstrip(". ")
        raise ValueError(f"{label} in the formula cannot be worked out: {cause}.") from None


def _columns(table: pd.DataFrame, levels: Mapping[str, list[str]]) -> dict[str, Value]:
    columns: dict[str, Value] = {}
    for name, column in table.items():
        if name in levels:
            own = pd.Index(levels[str(name)])
            codes = own.get_indexer(pd.Index(column))
            columns[str(name)] = pd.Categorical.from_codes(codes, own, ordered=True)
        else:
            columns[str(name)] = column.to_numpy(float)[:, None]
    return columns


def _numbers(value: Value, levels: list[Any] | None) -> Array:
    if isinstance(value, np.ndarray) and levels is None:
        return value
    if not isinstance(value, pd.Categorical) or levels is None:
        raise ValueError("it is neither numbers nor a category")
    known = value.categories.tolist()
    flags = value.codes[:, None] == np.array([known.index(level) for level in levels])
    return np.where(value.codes[:, None] < 0, np.nan, flags)


def _plain(labels: Sequence[str]) -> str:
    label = ":".join(labels)
    return label.replace("harmonics(season, 1)", "season").replace("harmonics(season, 2)", "season")


def _with_contrasts(
    terms: list[list[Coded]], pooled: int, rows: int, most: int | None = None
) -> list[list[Coded]]:
    """Drop each category's reference level wherever other terms already span it.

    As in patsy and formulae, an interaction brings the simpler terms that it needs with it.
    """
    keys = [frozenset(part.label for part in term) for term in terms]
    spanned: dict[frozenset[str], set[Any]] = {}
    chosen: dict[int, list[list[Coded]]] = {}
    size = pooled
    for key in keys:
        # A term's own margins go first, so that "a:b + a" means what "a + a:b" does.
        margins = [k for k, other in enumerate(keys) if other <= key and k not in chosen]
        for k in sorted(margins, key=lambda k: len(keys[k])):
            categories = [part for part in terms[k] if part.levels is not None]
            numbers = [part for part in terms[k] if part.levels is None]
            limits.check_columns(min(prod(part.width for part in terms[k]) - 1, 10**9))
            if (shared := frozenset(part.label for part in numbers)) not in spanned:
                spanned[shared] = set()
                if not shared:
                    pick_contrasts([], spanned[shared])
            names = [part.label for part in categories]
            *simpler, own = pick_contrasts(names, spanned[shared])[:most]
            chosen[k] = [_contrasted(categories + numbers, coding) for coding in simpler]
            chosen[k].append(_contrasted(terms[k], dict.fromkeys(names, False) | own))
            size += sum(prod(part.width for part in term) for term in chosen[k])
            limits.check_columns(size, rows)
    return [term for k in range(len(terms)) for term in chosen[k]]


def _contrasted(parts: list[Coded], all_levels: Mapping[str, bool]) -> list[Coded]:
    found = []
    for part in parts:
        if part.levels is None or all_levels.get(part.label):
            found.append(part)
        elif part.label in all_levels:
            reference = _reference(part.expression, part.levels)
            found.append(part._replace(levels=[x for x in part.levels if x != reference]))
    return found


def _reference(expression: Expression, levels: list[Any]) -> Any:
    if not isinstance(expression, Call) or expression.function not in ("C", "T", "I"):
        return levels[0]
    if (reference := dict(expression.options).get("ref")) is None:
        return _reference(expression.operands[0], levels)
    # Codes that were given as text or as a pandas category have text as their levels.
    for level in (reference, reference if isinstance(reference, str) else f"{reference:.15g}"):
        if level in levels:
            return level
    raise ValueError(
        f"T() in the formula has the reference {reference!r}, which is not among the data's "
        f"levels. Choose one of {listed(levels)}."
    )
