"""What a formula computes, as a tree of names, constants and listed operations.

No other kind of node exists, a name is only ever looked up among the columns, and every operation
is built by `call`, which checks it. So neither a formula nor a file can run anything else.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.transforms import TRANSFORMS

ARITHMETIC: dict[str, np.ufunc] = {
    "log": np.log,
    "log1p": np.log1p,
    "exp": np.exp,
    "sqrt": np.sqrt,
    "abs": np.abs,
    "sin": np.sin,
    "cos": np.cos,
}
OPERATORS: dict[str, np.ufunc] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}
COMPARISONS: dict[str, np.ufunc] = {
    "==": np.equal,
    "!=": np.not_equal,
    "<": np.less,
    "<=": np.less_equal,
    ">": np.greater,
    ">=": np.greater_equal,
}
#: The functions that make a category of their operand.
AS_CATEGORY = ("C", "T")

_BOUNDS = {"lower_bound": None, "upper_bound": None}
# Each function's options in their order, with their defaults.
FUNCTIONS: dict[str, dict[str, Any]] = {
    "C": {"contrast": None, "levels": None},
    "T": {"ref": None, "levels": None},
    "I": {},
    "bs": {"df": None, "knots": None, "degree": 3, "intercept": None, **_BOUNDS, "center": True},
    "cr": {"df": 10, "knots": None, **_BOUNDS, "center": True},
    "cc": {"period": None, "df": 10, "knots": None, "lower_bound": None, "center": True},
    "poly": {"degree": 1, "raw": False},
    "center": {},
    "scale": {},
    **{name: {} for name in ARITHMETIC},
    "harmonics": {"count": None},
}
# Options of formulae that are refused, with what to do instead.
_UNSUPPORTED = {
    "contrast": "To choose the reference level, write T(column, 'level')",
    "levels": "To order the levels, give the column as a pandas Categorical",
    "knots": "Give df, which places the knots at quantiles",
}
_HIGHEST_SPLINE_DEGREE = 5
# Guards against infinities, and whole numbers that no float can hold.
_LARGEST_OPTION = 1e300
# These give whole numbers, or flags, when their operands are such.
_KEEP_WHOLE = ("I", "C", "T", "+", "-", "*")

type Expression = Name | Constant | Call


@dataclass(frozen=True)
class Name:
    """A column of the covariates."""

    name: str


@dataclass(frozen=True)
class Constant:
    value: bool | int | float | str | None


@dataclass(frozen=True)
class Call:
    """A function or an operator. `learnt` holds its constants, once it has seen the data."""

    function: str
    operands: tuple[Expression, ...]
    options: tuple[tuple[str, Any], ...] = ()
    learnt: Mapping[str, list[Any]] = field(default_factory=dict, compare=False)


def call(
    function: str, operands: Sequence[Expression], options: Mapping[str, Any] | None = None
) -> Call:
    """A checked operation, with all of its options spelt out."""
    is_binary = function in OPERATORS or function in COMPARISONS
    if not is_binary and function not in FUNCTIONS:
        raise unlisted(function)
    n_operands = 2 if is_binary else 1
    if len(operands) != n_operands:
        raise ValueError(f"{function} in the formula needs {n_operands} operands.")

    given = dict(options or {})
    defaults = FUNCTIONS.get(function, {})
    for name in given:
        if name not in defaults:
            known = f"only {', '.join(defaults)}" if defaults else "none"
            raise ValueError(f"{function}() in the formula has no option {name}: it has {known}.")
    checked = _checked_options(function, defaults | given)
    return Call(function, tuple(operands), tuple(checked.items()))


def unlisted(function: str) -> ValueError:
    return ValueError(
        f"The formula calls {function}, and may call only {', '.join(FUNCTIONS)}. Add what you "
        "need as a column of covariates."
    )


def _checked_options(function: str, options: dict[str, Any]) -> dict[str, Any]:
    """The options that are supported, each in its proper type."""
    # As in formulae, `intercept` is an older way to write `center`.
    intercept = options.pop("intercept", None)
    if intercept is not None:
        options["center"] = not intercept

    for name in list(options):
        if name not in _UNSUPPORTED:
            options[name] = _checked_option(function, name, options)
        elif options.pop(name) is not None:
            raise ValueError(f"{function}() in the formula takes no {name}. {_UNSUPPORTED[name]}.")

    if function == "bs":
        if options["degree"] > _HIGHEST_SPLINE_DEGREE:
            raise _bad_option(function, "degree", f"at most {_HIGHEST_SPLINE_DEGREE}")
        # With no inner knots there are degree + 1 B-splines, of which centring takes one.
        least_df = options["degree"] + 1 - options["center"]
        if options["df"] < least_df:
            raise _bad_option(function, "df", f"at least {least_df}, or else a lower degree")
    return options


def _checked_option(function: str, name: str, options: dict[str, Any]) -> Any:
    value = options[name]
    is_number = isinstance(value, int | float) and abs(value) < _LARGEST_OPTION

    if name in ("center", "raw"):
        if value not in (True, False):
            raise _bad_option(function, name, "True or False")
        return bool(value)

    if name in ("df", "degree", "count"):
        least = _least_allowed(function, name, options)
        if not (is_number and value % 1 == 0 and value >= least):
            raise _bad_option(function, name, f"a whole number, at least {least}")
        limits.check_columns(value)
        return int(value)

    if name == "period":
        if not (is_number and value > 0):
            raise _bad_option(function, name, "a positive number, as in cc(wind, 360, df=4)")
    elif name == "ref":
        if not (is_number or value is None or isinstance(value, str)):
            raise _bad_option(function, name, "a level")
    elif not (is_number or value is None):
        raise _bad_option(function, name, "a number")
    return value


def _least_allowed(function: str, name: str, options: dict[str, Any]) -> int:
    if function == "bs" and name == "degree":
        return 0
    if name == "df" and not options["center"]:
        return 2
    return 1


def _bad_option(function: str, name: str, wanted: str) -> ValueError:
    return ValueError(f"{function}() in the formula needs {name} as {wanted}.")


def names_in(expression: Expression) -> Iterator[str]:
    """The columns that an expression reads."""
    if isinstance(expression, Name):
        yield expression.name
    elif isinstance(expression, Call):
        for operand in expression.operands:
            yield from names_in(operand)


def width(expression: Expression) -> int:
    """How many columns of numbers it takes to work it out."""
    if not isinstance(expression, Call):
        return 1
    options = dict(expression.options)
    n_columns: int = options.get("df") or options.get("degree") or 2 * options.get("count", 0)
    operand_widths = [width(operand) for operand in expression.operands]
    return max(n_columns, *operand_widths)


def number_type(expression: Expression) -> type:
    """Whether Python would give flags, whole numbers or floats, which name levels differently."""
    if isinstance(expression, Constant):
        return type(expression.value)
    if isinstance(expression, Name):
        return float
    if expression.function in COMPARISONS:
        return bool

    types = set(map(number_type, expression.operands))
    if expression.function not in _KEEP_WHOLE or not types <= {bool, int}:
        return float
    if types == {bool} and expression.function not in ("+", "-"):
        return bool
    return int


def to_json(expression: Expression) -> dict[str, Any]:
    """The expression as a saved file holds it."""
    if isinstance(expression, Name):
        return {"name": expression.name}
    if isinstance(expression, Constant):
        return {"value": expression.value}
    return {
        "function": expression.function,
        "operands": [to_json(operand) for operand in expression.operands],
        "options": dict(expression.options),
        "learnt": dict(expression.learnt),
    }


def from_json(stored: object, depth: int = 0) -> Expression:
    """The inverse of `to_json`, with the checks that a new formula gets."""
    match stored:
        case {"name": str(name)}:
            return Name(name)
        case {"value": str() | int() | float() | None as value}:
            return Constant(value)
        case {
            "function": str(function),
            "operands": list(stored_operands),
            "options": dict(options),
            "learnt": dict(learnt),
        } if depth <= 2 * limits.DEPTH:  # log(x, base) is two operations deep
            operands = [from_json(operand, depth + 1) for operand in stored_operands]
            checked = call(function, operands, options)
            if function in TRANSFORMS:
                _check_constants(checked, learnt)
            return replace(checked, learnt=learnt)
    raise ValueError("a term of its formula is no name, constant or listed call")


def _check_constants(transform: Call, learnt: dict[str, Any]) -> None:
    """Saved constants must have the lengths that the options imply, since those were bounded."""
    shapes = {name: np.array(values, float).shape for name, values in learnt.items()}
    lengths = TRANSFORMS[transform.function].lengths(dict(transform.options))
    expected = {name: (length,) for name, length in lengths.items()}
    if shapes != expected:
        raise ValueError(f"the constants of {transform.function}() do not suit its options")
