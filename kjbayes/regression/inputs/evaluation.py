"""An expression's values on some rows, and the constants that it learns from the data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.core.data.calendar import harmonics
from kjbayes.regression.inputs.expressions import (
    ARITHMETIC,
    AS_CATEGORY,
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
    """The values of an expression that has learnt its constants."""
    if isinstance(expression, Name):
        return columns[expression.name]
    if isinstance(expression, Constant):
        if expression.value is None:
            raise ValueError("None is no value")
        if isinstance(expression.value, str):
            return expression.value
        return np.full((1, 1), float(expression.value))
    values = [evaluate(operand, columns) for operand in expression.operands]
    return _applied(expression, values)


@np.errstate(all="ignore")
def learn(
    expression: Expression, columns: Columns, sizes: Array | None
) -> tuple[Expression, Value]:
    """The expression with its constants, and its values.

    Each row stands for `sizes` of the data's. None counts each once, as files of format 2 did.
    """
    if not isinstance(expression, Call):
        return expression, evaluate(expression, columns)
    learnt_operands = [learn(operand, columns, sizes) for operand in expression.operands]
    operands = tuple(operand for operand, _ in learnt_operands)
    values = [value for _, value in learnt_operands]

    constants = {}
    if expression.function in TRANSFORMS:
        constants = _learn_transform(expression, values[0], sizes)
    elif expression.function in AS_CATEGORY and not isinstance(values[0], pd.Categorical):
        constants = {"levels": _numbers_as_levels(operands[0], values[0])}
    expression = replace(expression, operands=operands, learnt=constants)
    return expression, _applied(expression, values)


def listed(levels: Sequence[object] | pd.Index) -> str:
    """Some levels, for a message."""
    shown = str(list(levels[:_MOST_LISTED]))
    if len(levels) > _MOST_LISTED:
        return f"{shown} and more"
    return shown


def _learn_transform(expression: Call, value: Value, sizes: Array | None) -> dict[str, list[Any]]:
    if not any(names_in(expression)):
        raise ValueError(f"{expression.function}() is given a constant, and needs a column")
    x = _one_column(value)
    # The caller names the other rows, and so needs these to stay finite.
    finite = np.isfinite(x)
    if not finite.any():
        raise ValueError("it is nowhere finite")

    weights = None if sizes is None else sizes[finite]
    transform = TRANSFORMS[expression.function]
    constants = transform.learn(x[finite], weights, dict(expression.options))
    return {name: numbers.tolist() for name, numbers in constants.items()}


def _numbers_as_levels(operand: Expression, value: Value) -> list[Any]:
    """The distinct values in order: flags, whole numbers or floats, as the operand gives them."""
    x = _one_column(value)
    distinct = np.unique(x[np.isfinite(x)])
    as_level = number_type(operand)
    return [as_level(number) for number in distinct.tolist()]


def _applied(expression: Call, values: list[Value]) -> Value:
    """One operation, on the values of its operands."""
    function = expression.function
    options = dict(expression.options)
    first = values[0]
    if function == "I":
        return first
    if function in AS_CATEGORY:
        return _as_category(expression, first)
    if function in TRANSFORMS:
        constants = {name: np.array(numbers, float) for name, numbers in expression.learnt.items()}
        return TRANSFORMS[function].apply(_one_column(first), constants, options)
    if function == "harmonics":
        return harmonics(_one_column(first), options["count"])
    if function in COMPARISONS:
        return _compared(function, *values)

    operation = (OPERATORS | ARITHMETIC)[function]
    operands = [_numbers(value) for value in values]
    return operation(*operands)


def _as_category(expression: Call, value: Value) -> pd.Categorical:
    if isinstance(value, pd.Categorical):
        return value
    levels = expression.learnt["levels"]
    as_floats = pd.Index(np.array(levels, float))
    codes = as_floats.get_indexer(pd.Index(_one_column(value)))
    return pd.Categorical.from_codes(codes, pd.Index(levels), ordered=True)


def _compared(operator: str, left: Value, right: Value) -> Array:
    """1 where the comparison holds, 0 where it does not, and NaN where a side is unknown."""
    needs_order = operator not in ("==", "!=")
    left_numbers, right_numbers = _comparable(left, right, ordered=needs_order)
    holds = COMPARISONS[operator](left_numbers, right_numbers)
    unknown = np.isnan(left_numbers) | np.isnan(right_numbers)
    return np.where(unknown, np.nan, holds)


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
    categories = [side.categories for side in (left, right) if isinstance(side, pd.Categorical)]
    if not categories:
        return _numbers(left), _numbers(right)
    first = categories[0]
    last = categories[-1]
    if ordered and not first.equals(last):
        raise ValueError("its two categories have different levels, and so no common order")
    levels = first.append(last).unique()

    def places(value: Value) -> Array:
        if isinstance(value, pd.Categorical):
            codes = value.set_categories(levels).codes
            return np.where(codes < 0, np.nan, codes)[:, None]
        if not (isinstance(value, str) and value in levels):
            raise ValueError(f"it must compare with one of {listed(levels)}, in quotes")
        return np.full((1, 1), float(levels.get_loc(value)))

    return places(left), places(right)
