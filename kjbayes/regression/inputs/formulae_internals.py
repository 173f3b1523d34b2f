"""Every name that we take from formulae. None is public, so its version is bounded at both ends.

We use its scanner, its parser and the nodes of its tree (`expr`), its choice of contrasts and,
for files of format 2, its algebra of terms. It works out no column, so a formula means the same
under every version. tests/regression/test_formulae_internals.py says which an upgrade broke.
"""

import re
from collections.abc import Callable, Sequence
from math import comb
from typing import Any, NamedTuple

from formulae import expr, terms
from formulae.contrasts import ExpandedTerm
from formulae.parser import Parser
from formulae.resolver import Resolver
from formulae.scanner import Scanner
from formulae.token import Token

from kjbayes.regression.inputs import limits

__all__ = [
    "Expansion",
    "Node",
    "Token",
    "expand_as_format_2",
    "expr",
    "parse_tokens",
    "pick_contrasts",
    "scan",
]

#: An instance of one of the classes in `expr`, which share no base class.
type Node = Any

_NUMBER = re.compile(r"(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_TEXT = re.compile(r"""'[^']*'|"[^"]*\"""")
# A float holds any whole number with this many digits exactly.
_MOST_DIGITS = 15


def scan(text: str) -> list[Token]:
    """The tokens of a formula. Each has a `kind` and a `lexeme`, and the last marks the end."""
    tokens: list[Token] = _Scanner(text).scan(add_intercept=False)
    return tokens


def parse_tokens(tokens: list[Token]) -> Node:
    """A tree of `expr` nodes, with the precedence of Python and R."""
    return _Parser(tokens).parse()


def pick_contrasts(categories: Sequence[str], spanned: set[Any]) -> list[dict[str, bool]]:
    """The terms that complete an interaction of `categories`, by patsy's rule.

    Each term says, for each of its categories, whether all levels get a column. `spanned` records
    what earlier terms cover, and is updated. No categories stand for the intercept.
    """
    interaction = ExpandedTerm("", list(categories))
    codings: list[dict[str, bool]] = interaction.pick_contrast(spanned)
    return codings


class Expansion(NamedTuple):
    """The labels in each common term, and the label of each pooled factor."""

    products: list[tuple[str, ...]]
    factors: tuple[str, ...]


def expand_as_format_2(tokens: list[Token], label_of: Callable[[Node], str]) -> Expansion:
    """Terms by formulae's unchanged parser and algebra. `label_of` names each name or call."""
    intercept = [Token("NUMBER", "1", 1), Token("PLUS", "+")]
    tree = Parser(intercept + tokens).parse()
    model = tree.accept(_Resolver(label_of))
    if not isinstance(model, terms.Model):
        model = terms.Model(model)

    products = {}
    for term in model.common_terms:
        if isinstance(term, terms.Term):
            products[term.name] = tuple(part.name for part in term.components)
    factors = tuple(term.factor.name for term in model.group_terms)
    return Expansion(list(products.values()), factors)


class _Scanner(Scanner):
    """Adds exponents such as 1e-3, and ends a text only at the quote that began it."""

    current: int

    def scan_token(self) -> None:
        number = _NUMBER.match(self.code, self.current)
        text = _TEXT.match(self.code, self.current)
        character = self.peek()
        if number:
            self.current = number.end()
            self.add_token("NUMBER", _number(number[0]))
        elif text:
            self.current = text.end()
            self.add_token("STRING", text[0][1:-1])
        elif character == "^":
            raise ValueError("a power is written **, as in I(x ** 2)")
        elif character in "'\"`" and character not in self.code[self.current + 1 :]:
            raise ValueError(f"a {character} is not closed")
        else:
            super().scan_token()


def _number(written: str) -> int | float:
    if written.isdecimal() and len(written) <= _MOST_DIGITS:
        return int(written)
    return float(written)


class _Parser(Parser):
    """Uses every token, and binds ** from the right and more tightly than a sign."""

    def parse(self) -> Node:
        tree = self.expression()
        if not self.at_end():
            raise ValueError(f"{self.peek().lexeme!r} is out of place; terms are joined by +")
        return tree

    def multiple_interaction(self) -> Node:
        """The rule of formulae's grammar that reads **."""
        if self.match(["PLUS", "MINUS"]):
            return expr.Unary(self.previous(), self.multiple_interaction())
        base = self.call()
        if self.match("STAR_STAR"):
            return expr.Binary(base, self.previous(), self.multiple_interaction())
        return base


class _Resolver(Resolver):
    """formulae's algebra of terms, on labels alone, and with a limit on its size."""

    def __init__(self, label_of: Callable[[Node], str]) -> None:
        super().__init__(None)
        self._label_of = label_of

    def _named(self, node: Node) -> Any:
        return terms.Term(terms.Variable(self._label_of(node)))

    visitCallExpr = visitVariableExpr = visitQuotedNameExpr = _named

    def visitBinaryExpr(self, node: Node) -> Any:
        left = node.left.accept(self)
        right = node.right.accept(self)
        sign = node.operator.lexeme
        if sign == "**" and isinstance(left, terms.Term):
            return left

        left_size = _size(left)
        right_size = _size(right)
        if sign == "**":
            power = min(right.components[0].name, left_size)
            _check_interactions(left_size, power)
            right = terms.Term(terms.Variable(power))
        elif sign not in ("+", "-"):
            limits.check_columns(left_size * right_size)
        limits.check_columns(left_size + right_size - 1)

        resolved = expr.Binary(_Resolved(left), node.operator, _Resolved(right))
        return super().visitBinaryExpr(resolved)


class _Resolved:
    """A side of an operator that is resolved already."""

    def __init__(self, value: Any) -> None:
        self.accept = lambda _: value


def _size(resolved: Any) -> int:
    """How many terms one side of an operator has."""
    return len(resolved.terms) if isinstance(resolved, terms.Model) else 1


def _check_interactions(size: int, power: int) -> None:
    """Bound the terms of each order in a sum of `size` terms that is raised to `power`."""
    for order in range(1, power + 1):
        limits.check_columns(comb(size, order))
