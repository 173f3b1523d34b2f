"""The terms of a file of format 2, which holds its formula's text and no constants.

They are worked out as they were when it was fitted, even where a new formula means something else:
the draws describe those columns. How they are worked out may never change.
"""

from dataclasses import replace
from itertools import chain, pairwise

import pandas as pd

from kjbayes.regression.inputs.expressions import (
    FUNCTIONS,
    Call,
    Constant,
    Expression,
    call,
    number_type,
    unlisted,
)
from kjbayes.regression.inputs.formula import Formula
from kjbayes.regression.inputs.formulae_internals import Node, Token, expand_as_format_2, expr
from kjbayes.regression.inputs.syntax import Part, part_of, tokens_of
from kjbayes.regression.inputs.terms import Terms
from kjbayes.utils.alerts import FitWarning, warn


def variables_in(text: str) -> tuple[str, ...]:
    """Every name in the text, whether or not its parser reached it. Unlisted calls are refused."""
    variables = []
    for token, following in pairwise(_tokens(text)):
        is_name = token.kind in ("IDENTIFIER", "BQNAME")
        names_an_option = following.kind == "EQUAL"
        if not is_name or names_an_option:
            continue
        if following.kind != "LEFT_PAREN":
            variables.append(token.lexeme.strip("`"))
        elif token.lexeme.removeprefix("np.") not in FUNCTIONS:
            raise unlisted(token.lexeme)
    return tuple(dict.fromkeys(variables))


def old_formula(text: str) -> Formula:
    """The formula as formulae's parser and algebra read it, with our checks on every term."""
    variables = variables_in(text)
    parts: dict[str, Part] = {}

    def record(node: Node) -> str:
        label, expression = part_of(_as_read_by_format_2(node))
        parts[label] = Part(label, _with_logical_sums(expression))
        return label

    try:
        expansion = expand_as_format_2(_tokens(text), record)
        products = [tuple(parts[label] for label in labels) for labels in expansion.products]
    except Exception as error:  # formulae's errors share no base class
        raise ValueError(f"its formula cannot be read: {error}") from None
    return Formula(text, variables, expansion.factors, tuple(products))


def old_terms(formula: Formula, cells: pd.DataFrame, dated: bool, labels: list[str]) -> Terms:
    """The columns, with constants from the covariate patterns in `cells`, each counted once.

    If the season came from dates, the saved `labels` tell how many harmonics it had.
    """
    if dated and "season" in formula.variables:
        for n_harmonics in (2, 1):
            products = formula.with_season(n_harmonics).products
            terms = Terms.learn(products, cells, None)
            if terms.labels == labels:
                return terms
    return Terms.learn(formula.products, cells, None)


def warn_if_basis_unknown(terms: Terms) -> None:
    """formulae dropped the first B-spline up to version 0.7, and has centred them all since.

    Both bases have the same labels, and the file does not say which version it was fitted with.
    """
    parts = chain.from_iterable(terms.coded)
    splines = [part.label for part in parts if _has_centred_b_spline(part.expression)]
    if splines:
        warn(
            "This file is of format 2, which does not record the version of formulae. "
            f"{splines[0]} is given the basis of formulae 0.8 and later. If it was fitted with 0.7 "
            "or earlier, its effects and predictions are wrong: refit it. If not, save it again "
            "to record the basis.",
            FitWarning,
        )


def _has_centred_b_spline(expression: Expression) -> bool:
    if not isinstance(expression, Call):
        return False
    if expression.function == "bs" and dict(expression.options)["center"]:
        return True
    return any(map(_has_centred_b_spline, expression.operands))


def _tokens(text: str) -> list[Token]:
    try:
        return tokens_of(text)
    except Exception as error:
        raise ValueError(f"its formula cannot be read: {error}") from None


def _as_read_by_format_2(node: Node) -> Node:
    """Subscripts were ignored, and a chain of comparisons ran from the left."""
    match node:
        case expr.Variable():
            return expr.Variable(node.name)
        case expr.Grouping():
            return expr.Grouping(_as_read_by_format_2(node.expression))
        case expr.Unary():
            return expr.Unary(node.operator, _as_read_by_format_2(node.right))
        case expr.Assign():
            return expr.Assign(node.name, _as_read_by_format_2(node.value))
        case expr.Call():
            arguments = [_as_read_by_format_2(argument) for argument in node.args]
            return expr.Call(node.callee, arguments)
        case expr.Binary():
            left = _as_read_by_format_2(node.left)
            right = _as_read_by_format_2(node.right)
            is_comparison = node.operator.lexeme[0] in "<>=!"
            if is_comparison:
                left = expr.Grouping(left)
            return expr.Binary(left, node.operator, right)
    return node


def _with_logical_sums(expression: Expression) -> Expression:
    """As in pandas, a sum of two comparisons was their "or", and a minus sign their "not"."""
    if not isinstance(expression, Call):
        return expression
    operands = tuple(map(_with_logical_sums, expression.operands))
    expression = replace(expression, operands=operands)
    types = [number_type(operand) for operand in operands]

    if expression.function == "+" and types == [bool, bool]:
        return call(">", [expression, Constant(0)])
    if expression.function == "*" and operands[0] == Constant(-1) and types[1] is bool:
        return call("==", [operands[1], Constant(0)])
    return expression
