"""From a formula's text to expressions, by formulae's parser with Python's and R's precedence.

Nothing here is evaluated by formulae, which would look names up in namespaces.
"""

from typing import Any, NamedTuple

import numpy as np

from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.evaluation import evaluate
from kjbayes.regression.inputs.expressions import (
    ARITHMETIC,
    COMPARISONS,
    FUNCTIONS,
    OPERATORS,
    Constant,
    Expression,
    Name,
    call,
    names_in,
    unlisted,
)
from kjbayes.regression.inputs.formulae_internals import expr, parse_tokens, scan

EXAMPLE = "'weekday + snow + (1 | group)'"
_FIRST_ARGUMENT = {"C": "data", "T": "data", "harmonics": "fractions"}


class Part(NamedTuple):
    """A name or a call in a formula. A term is a product of these."""

    label: str
    expression: Expression


def tokens_of(text: str) -> list[Any]:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ValueError(f"it is longer than the limit of {limits.FORMULA_CHARACTERS:,} characters")
    return scan(text)


def parse(text: str) -> Any:
    """formulae's tree of the whole text."""
    try:
        return parse_tokens(tokens_of(text))
    except Exception as error:  # formulae's own errors share no base class
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        raise ValueError(
            f"The formula {text[:200]!r} cannot be read ({cause}). Write one like {EXAMPLE}, with "
            "backticks round any name that has spaces."
        ) from None


def part_of(node: Any) -> Part:
    expression = _expression(node, 0)
    if not any(names_in(expression)):
        raise ValueError(
            f"{label_of(node)} in the formula reads no column. Drop it, or put a column's name in "
            "backticks rather than quotes."
        )
    return Part(label_of(node), expression)


def label_of(node: Any, *, brackets: bool = False) -> str:
    """The name that formulae gives a term, which has no inner `brackets` unless they are asked."""

    def label(node: Any) -> str:
        match node:
            case expr.Literal():
                return node.lexeme or str(node.value)
            case expr.Variable():
                return node.name.lexeme
            case expr.QuotedName():
                return node.expression.lexeme[1:-1]
            case expr.Grouping():
                return f"({label(node.expression)})" if brackets else label(node.expression)
            case expr.Unary():
                return f"{node.operator.lexeme}{label(node.right)}"
            case expr.Binary():
                return f"{label(node.left)} {node.operator.lexeme} {label(node.right)}"
            case expr.Assign():
                return f"{label(node.name)}={label(node.value)}"
        return f"{label(node.callee)}({', '.join(map(label, node.args))})"

    return label(node)


def _expression(node: Any, depth: int) -> Expression:
    if depth > limits.DEPTH:
        raise ValueError(
            f"A term of the formula is nested beyond the limit of {limits.DEPTH} operations. Work "
            "it out as a column of covariates."
        )
    match node:
        case expr.Literal():
            return Constant(node.value)
        case expr.Variable(level=None) | expr.QuotedName():
            return Name(label_of(node))
        case expr.Grouping():
            return _expression(node.expression, depth + 1)
        case expr.Unary():
            sign = Constant(-1 if node.operator.lexeme == "-" else 1)
            return call("*", [sign, _expression(node.right, depth + 1)])
        case expr.Binary() if _compares(node) and _compares(node.left):
            raise ValueError(
                "The formula has a chain of comparisons. Write each in brackets and multiply "
                "them, as in I((0 < x) * (x < 5))."
            )
        case expr.Binary() if _compares(node) or node.operator.lexeme in OPERATORS:
            sides = [_expression(side, depth + 1) for side in (node.left, node.right)]
            return call(node.operator.lexeme, sides)
        case expr.Call(callee=expr.Variable(level=None)):
            return _call(node, depth + 1)
        case expr.Call():
            raise unlisted("something other than a function's name")
        case expr.Variable():
            raise ValueError(
                f"The formula has a subscript after {node.name.lexeme}. For one level of a "
                "category, write I(column == 'level')."
            )
    mark = node.operator.lexeme if isinstance(node, expr.Binary) else "="
    raise ValueError(
        f"{mark!r} has no meaning at that place in the formula. Inside a function, use "
        f"{' '.join([*OPERATORS, *COMPARISONS])}."
    )


def _compares(node: Any) -> bool:
    return isinstance(node, expr.Binary) and node.operator.lexeme in COMPARISONS


def _call(node: Any, depth: int) -> Expression:
    written = node.callee.name.lexeme
    function = written.removeprefix("np.")
    if function not in (FUNCTIONS if function == written else ARITHMETIC):
        raise unlisted(written)
    names = [_FIRST_ARGUMENT.get(function, "x"), *FUNCTIONS[function]]
    names += ["base"] if written == "log" else []
    given: dict[str, Expression] = {}
    named = False
    for place, argument in enumerate(node.args):
        if isinstance(argument, expr.Assign) and argument.name.level is None:
            name, argument, named = argument.name.name.lexeme, argument.value, True
        else:
            name = names[place] if place < len(names) and not named else ""
        if name in given or name not in names:
            raise ValueError(
                f"{written}() in the formula takes {', '.join(names)}: each at most once, and "
                "in that order unless by name."
            )
        given[name] = _expression(argument, depth)
    if names[0] not in given:
        raise ValueError(f"{written}() in the formula needs a column as its first argument.")
    operand = given.pop(names[0])
    if "base" in given:
        return call("/", [call("log", [operand]), call("log", [given["base"]])])
    return call(function, [operand], {k: _constant(v, written, k) for k, v in given.items()})


def _constant(expression: Expression, function: str, option: str) -> Any:
    if isinstance(expression, Constant):
        return expression.value
    value: Any
    try:
        value = evaluate(expression, {})
    except (KeyError, ValueError):
        value = None
    if isinstance(value, np.ndarray) and value.size == 1:
        return value.item()
    if option == "contrast":
        return option  # any value is refused with the advice to use T()
    raise ValueError(
        f"{function}() in the formula needs {option} as a constant: a number, True, False, or a "
        "level in quotes."
    )
