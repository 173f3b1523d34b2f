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
from kjbayes.regression.inputs.formulae_internals import Node, Token, expr, parse_tokens, scan

EXAMPLE = "'weekday + snow + (1 | group)'"
# The first argument is called x, except in these functions.
_FIRST_ARGUMENT = {"C": "data", "T": "data", "harmonics": "fractions"}


class Part(NamedTuple):
    """A name or a call in a formula. A term is a product of these."""

    label: str
    expression: Expression


def tokens_of(text: str) -> list[Token]:
    if len(text) > limits.FORMULA_CHARACTERS:
        raise ValueError(f"it is longer than the limit of {limits.FORMULA_CHARACTERS:,} characters")
    return scan(text)


def parse(text: str) -> Node:
    """formulae's tree of the whole text."""
    try:
        return parse_tokens(tokens_of(text))
    except Exception as error:  # formulae's errors share no base class
        cause = "it is nested too deeply" if isinstance(error, RecursionError) else error
        quoted = text[: limits.QUOTED_CHARACTERS]
        raise ValueError(
            f"The formula {quoted!r} cannot be read ({cause}). Write one like {EXAMPLE}, with "
            "backticks round any name that has spaces."
        ) from None


def part_of(node: Node) -> Part:
    """A name or a call of formulae's tree, as a checked expression with its label."""
    expression = _expression(node, depth=0)
    if not any(names_in(expression)):
        raise ValueError(
            f"{label_of(node)} in the formula reads no column. Drop it, or put a column's name in "
            "backticks rather than quotes."
        )
    return Part(label_of(node), expression)


def label_of(node: Node, *, brackets: bool = False) -> str:
    """The name that formulae gives a term, which has no inner `brackets` unless they are asked."""

    def label(node: Node) -> str:
        match node:
            case expr.Literal():
                return str(node.lexeme or node.value)
            case expr.Variable():
                return str(node.name.lexeme)
            case expr.QuotedName():
                in_backticks: str = node.expression.lexeme
                return in_backticks[1:-1]
            case expr.Grouping():
                inner = label(node.expression)
                return f"({inner})" if brackets else inner
            case expr.Unary():
                return f"{node.operator.lexeme}{label(node.right)}"
            case expr.Binary():
                return f"{label(node.left)} {node.operator.lexeme} {label(node.right)}"
            case expr.Assign():
                return f"{label(node.name)}={label(node.value)}"
        arguments = ", ".join(map(label, node.args))
        return f"{label(node.callee)}({arguments})"

    return label(node)


def _expression(node: Node, depth: int) -> Expression:
    """Translate the kinds of node that are allowed, and refuse every other."""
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
            sign = -1 if node.operator.lexeme == "-" else 1
            operand = _expression(node.right, depth + 1)
            return call("*", [Constant(sign), operand])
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


def _compares(node: Node) -> bool:
    return isinstance(node, expr.Binary) and node.operator.lexeme in COMPARISONS


def _call(node: Node, depth: int) -> Expression:
    """A call of a listed function. Those of `ARITHMETIC` may be written as np.log and so on."""
    written = node.callee.name.lexeme
    function = written.removeprefix("np.")
    allowed = FUNCTIONS if function == written else ARITHMETIC
    if function not in allowed:
        raise unlisted(written)

    operand_name = _FIRST_ARGUMENT.get(function, "x")
    parameters = [operand_name, *FUNCTIONS[function]]
    if written == "log":
        parameters.append("base")
    arguments = _arguments_by_name(node, parameters, depth)
    if operand_name not in arguments:
        raise ValueError(f"{written}() in the formula needs a column as its first argument.")
    operand = arguments.pop(operand_name)

    if "base" in arguments:
        log_of_operand = call("log", [operand])
        log_of_base = call("log", [arguments["base"]])
        return call("/", [log_of_operand, log_of_base])
    options = {name: _constant(value, written, name) for name, value in arguments.items()}
    return call(function, [operand], options)


def _arguments_by_name(node: Node, parameters: list[str], depth: int) -> dict[str, Expression]:
    """Bind a call's arguments to its parameters, as Python would."""
    arguments: dict[str, Expression] = {}
    after_keyword = False
    for position, argument in enumerate(node.args):
        name = ""
        if isinstance(argument, expr.Assign) and argument.name.level is None:
            name = argument.name.name.lexeme
            argument = argument.value
            after_keyword = True
        elif position < len(parameters) and not after_keyword:
            name = parameters[position]

        if name in arguments or name not in parameters:
            raise ValueError(
                f"{node.callee.name.lexeme}() in the formula takes {', '.join(parameters)}: each "
                "at most once, and in that order unless by name."
            )
        arguments[name] = _expression(argument, depth)
    return arguments


def _constant(expression: Expression, function: str, option: str) -> Any:
    """The value of an option, which may be arithmetic such as 2 * 3 but may read no column."""
    if isinstance(expression, Constant):
        return expression.value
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
