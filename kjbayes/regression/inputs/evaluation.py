"""An expression's values on some rows, and the constants that it learns from the data."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.core.data.calendar import harmonics
from kjbayes.regression.inputs.expressions import (
    ARITHMETIC,
    COMPARISONS,
    OPERATORS,
    Call,
    Constant,
    Expression,
    Name,
    names_in,
    number_type,
)
from kjbayes.regression.inputs.transforms import TRANSFORMS
from kjbayes.utils.units import Array

# Numbers have the shape (rows, columns), which is (1, 1) for a constant.
type Value = Array | pd.Categorical | str
type Columns = Mapping[str, Value]
_MOST_LISTED = 12


@np.errstate(all="ignore")  # the caller names the rows that are not finite
def evaluate(expression: Expression, columns: Columns) -> Value:
    if isinstance(expression, Name):
        return columns[expression.name]
    if isinstance(expression, Constant):
        if expression.value is None:
            raise ValueError("None is no value")
        value = expression.value
        return value if isinstance(value, str) else np.full((1, 1), float(value))
    return _applied(expression, [evaluate(operand, columns) for operand in expression.operands])


@np.errstate(all="ignore")
def learn(
    expression: Expression, columns: Columns, sizes: Array | None
) -> tuple[Expression, Value]:
    """The expression with its constants, and its values. Each row stands for `sizes` of them."""
    if not isinstance(expression, Call):
        return expression, evaluate(expression, columns)
    operands, values = zip(*(learn(x, columns, sizes) for x in expression.operands), strict=True)
    function, learnt = expression.function, {}
    if function in TRANSFORMS:
        if not any(names_in(expression)):
            raise ValueError(f"{function}() is given a constant, and needs a column")
        x = _one_column(values[0])
        # The caller names the other rows, and so needs these to stay finite.
        if not (finite := np.isfinite(x)).any():
            raise ValueError("it is nowhere finite")
        weights = None if sizes is None else sizes[finite]
        found = TRANSFORMS[function].learn(x[finite], weights, dict(expression.options))
        learnt = {name: numbers.tolist() for name, numbers in found.items()}
    elif function in ("C", "T") and not isinstance(values[0], pd.Categorical):
        x, kind = _one_column(values[0]), number_type(operands[0])
        learnt = {"levels": list(map(kind, np.unique(x[np.isfinite(x)]).tolist()))}
    expression = replace(expression, operands=operands, learnt=learnt)
    return expression, _applied(expression, list(values))


def listed(levels: Any) -> str:
    """Some levels, for a message."""
    return f"{list(levels[:_MOST_LISTED])}{' and more' * (len(levels) > _MOST_LISTED)}"


def _applied(expression: Call, values: list[Value]) -> Value:
    function, options, first = expression.function, dict(expression.options), values[0]
    if function == "I" or (function in ("C", "T") and isinstance(first, pd.Categorical)):
        return first
    if function in ("C", "T"):
        levels = expression.learnt["levels"]
        codes = pd.Index(np.array(levels, float)).get_indexer(pd.Index(_one_column(first)))
        return pd.Categorical.from_codes(codes, pd.Index(levels), ordered=True)
    if function in TRANSFORMS:
        learnt = {name: np.array(numbers, float) for name, numbers in expression.learnt.items()}
        return TRANSFORMS[function].apply(_one_column(first), learnt, options)
    if function == "harmonics":
        return harmonics(_one_column(first), options["count"])
    if function in COMPARISONS:
        left, right = _comparable(*values, ordered=function not in ("==", "!="))
        return np.where(
            np.isnan(left) | np.isnan(right), np.nan, COMPARISONS[function](left, right)
        )
    return (OPERATORS | ARITHMETIC)[function](*map(_numbers, values))


def _numbers(value: Value) -> Array:
    if isinstance(value, str):
        raise ValueError(f"{value!r} is text. A column's name goes in backticks, not quotes")
    if isinstance(value, pd.Categorical):
        raise ValueError(f"it needs numbers, and is given the levels {listed(value.categories)}")
    return value


def _one_column(value: Value) -> Array:
    numbers = _numbers(value)
    if numbers.shape[1] > 1:
        raise ValueError(f"it needs one column, and is given {numbers.shape[1]}")
    return numbers[:, 0]


def _comparable(left: Value, right: Value, *, ordered: bool) -> tuple[Array, Array]:
    """Numbers as they are, and levels as their places in the order of the category."""
    categories = [x.categories for x in (left, right) if isinstance(x, pd.Categorical)]
    if not categories:
        return _numbers(left), _numbers(right)
    if ordered and not categories[0].equals(categories[-1]):
        raise ValueError("its two categories have different levels, and so no common order")
    levels = categories[0].append(categories[-1]).unique()

    def places(value: Value) -> Array:
        if isinstance(value, pd.Categorical):
            codes = value.set_categories(levels).codes
            return np.where(codes < 0, np.nan, codes)[:, None]
        if not (isinstance(value, str) and value in levels):
            raise ValueError(f"it must compare with one of {listed(levels)}, in quotes")
        return np.full((1, 1), float(levels.get_loc(value)))

    return places(left), places(right)
