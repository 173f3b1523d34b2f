"""A formula's terms, in the notation of Wilkinson and Rogers (1973, Applied Statistics).

It is written as in R and Bambi, but with no response, and always with an intercept: the mixture.
Forms that could be misread, such as ``x * x``, are refused. See docs/formulas.md.

A term is a `Product` of parts, each a name or a call. The intercept is the empty product.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.expressions import Call, Constant, Expression, Name, call, names_in
from kjbayes.regression.inputs.formulae_internals import Node, expr
from kjbayes.regression.inputs.syntax import EXAMPLE, Part, label_of, parse, part_of
from kjbayes.regression.inputs.terms import Product, Term, Terms

__all__ = ["Formula", "Term", "Terms"]

# While terms are expanded, (1 | x) is the product of a part with this label and x. No column can
# be so named, since a name in a formula cannot hold a backtick.
_POOLED = "`pooled`"
_INTERCEPT: Product = ()
_SIGNS = ("+", "-", "|", ":", "*", "/")


@dataclass(frozen=True)
class Formula:
    """A checked formula. `factors` are the variables in its ``(1 | factor)`` terms.

    `products` are its other terms. A loaded fit has none, since its `Terms` were saved whole.
    """

    text: str
    variables: tuple[str, ...]
    factors: tuple[str, ...]
    products: tuple[Product, ...] = ()

    @classmethod
    def parse(cls, text: object) -> Self:
        if not isinstance(text, str):
            raise ValueError(f"formula={text!r} must be text, such as {EXAMPLE}, or '1'.")
        text = text.strip().removeprefix("~").strip() or "1"

        algebra = _Algebra(text)
        terms = algebra.terms(parse(text), depth=0)
        factors = []
        products = []
        for term in terms:
            if _is_pooled(term):
                factors.append(term[1].label)
            elif term != _INTERCEPT:
                products.append(term)

        names = [name for part in algebra.parts.values() for name in names_in(part.expression)]
        variables = tuple(dict.fromkeys(names))
        return cls(text, variables, tuple(factors), tuple(products))

    def _expressions(self) -> list[Expression]:
        return [part.expression for product in self.products for part in product]

    @property
    def bare(self) -> set[str]:
        """The variables that stand outside any function."""
        return {part.name for part in self._expressions() if isinstance(part, Name)}

    @property
    def categories(self) -> set[str]:
        """The variables that are only ever pooled or inside C() and T(), whatever they hold."""
        used_otherwise: set[str] = set()
        for expression in self._expressions():
            match expression:
                case Call("C" | "T", (Name(),)):
                    pass
                case _:
                    used_otherwise.update(names_in(expression))
        return set(self.variables) - used_otherwise

    def with_season(self, count: int) -> Self:
        """Where `season` is the fraction of the year, a bare mention stands for its harmonics."""
        fraction = Name("season")
        harmonics = Part("season", call("harmonics", [fraction], {"count": count}))
        products = []
        for product in self.products:
            parts = [harmonics if part.expression == fraction else part for part in product]
            products.append(tuple(parts))
        return replace(self, products=tuple(products))


def _is_pooled(term: Product) -> bool:
    return bool(term) and term[0].label == _POOLED


def _distinct(terms: Iterable[Product]) -> list[Product]:
    """a:b and b:a are one term. Counting as they come stops a huge product early."""
    found: dict[frozenset[str], Product] = {}
    for term in terms:
        found.setdefault(_key(term), term)
        limits.check_columns(len(found) - 1)  # one may be the intercept
    return list(found.values())


def _key(term: Product) -> frozenset[str]:
    return frozenset(part.label for part in term)


def _interaction(left: Product, right: Product) -> Product:
    """left:right, in which a part that both have stands once."""
    by_label = {part.label: part for part in left + right}
    return tuple(by_label.values())


def _is_one_name(term: Product) -> bool:
    return len(term) == 1 and isinstance(term[0].expression, Name)


class _Algebra:
    """Expands a parsed formula. `parts` gathers its names and calls by their labels."""

    def __init__(self, text: str) -> None:
        self.text = text[: limits.QUOTED_CHARACTERS]
        self.parts: dict[str, Part] = {}
        self.parts_multiplied = 0

    def terms(self, node: Node, depth: int) -> list[Product]:
        """The distinct terms of a node of the parsed formula."""
        if depth > limits.DEPTH:
            raise self._refusal(f"is nested beyond the limit of {limits.DEPTH}. Simplify it")

        # A long sum leans to the left, and is too deep to recurse through.
        steps = []
        while isinstance(node, expr.Binary):
            if node.operator.lexeme == "~":
                raise ValueError(
                    f"The data are the response, so drop all up to '~' from {self.text!r}."
                )
            steps.append(node)
            node = node.left

        found = self._operand(node, depth + 1)
        for step in reversed(steps):
            combined = self._combined(found, step.operator.lexeme, step.right, depth + 1)
            found = _distinct(combined)
        return found

    def _operand(self, node: Node, depth: int) -> list[Product]:
        match node:
            case expr.Grouping():
                return self.terms(node.expression, depth)
            case expr.Unary() if node.operator.lexeme == "+":
                return self.terms(node.right, depth)
            case expr.Literal(value=1):
                return [_INTERCEPT]
            case expr.Literal(value=0) | expr.Unary(right=expr.Literal(value=1)):
                raise self._no_intercept()
            case expr.Unary():
                raise self._refusal("has a minus sign on a term. For arithmetic, write I(-x)")
        return [(self._labelled_part(node),)]

    def _labelled_part(self, node: Node) -> Part:
        """A name or a call, under a label that no different one has."""
        plain_label, expression = part_of(node)
        # Two terms may differ only in their brackets, which a label usually leaves out.
        for label in (plain_label, label_of(node, brackets=True), f"({plain_label})"):
            part = self.parts.setdefault(label, Part(label, expression))
            if part.expression == expression:
                return part
        raise self._refusal(f"has several terms called {plain_label}. Make some of them columns")

    def _combined(self, left: list[Product], sign: str, node: Node, depth: int) -> list[Product]:
        """The terms of ``left sign node``, perhaps with repeats."""
        if sign == "**":
            self._check_can_cross(left, sign)
            return self._power(left, node)
        if sign not in _SIGNS:
            raise self._refusal(f"has {sign} between terms. For a comparison, write I(x {sign} 0)")

        right = self.terms(node, depth)
        if sign == "+":
            return left + right
        if sign == "-":
            return self._without(left, right)
        if sign == "|":
            return self._pooled(left, right)

        self._check_can_cross(left + right, sign)
        if len(left) == 1 and left == right:
            raise self._refusal("crosses a term with itself. For a square, write I(x ** 2)")
        if sign == "/":
            # Nesting: (a + b) / c is a + b + a:b:c.
            all_of_left = reduce(_interaction, left)
            return left + self._crossed([all_of_left], right)
        interactions = self._crossed(left, right)
        if sign == "*":
            return left + right + interactions
        return interactions

    def _crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        """The interaction of each term on the left with each on the right."""
        # Products that repeat one another never reach the limit on columns, so work is bounded too.
        left_parts = sum(map(len, left))
        right_parts = sum(map(len, right))
        self.parts_multiplied += left_parts * len(right) + right_parts * len(left)
        if self.parts_multiplied > limits.COLUMNS**2:
            raise self._refusal("multiplies out beyond the limit. Use fewer interactions")
        return _distinct(_interaction(one, other) for one in left for other in right)

    def _power(self, terms: list[Product], node: Node) -> list[Product]:
        """The terms and their interactions, up to the order that `node` gives."""
        while isinstance(node, expr.Grouping):
            node = node.expression
        power = node.value if isinstance(node, expr.Literal) else None
        if len(terms) < 2 or not isinstance(power, int) or power < 1:
            raise self._refusal(
                "has ** between terms, where (a + b + c) ** 2 gives the interactions in pairs. "
                "For a power, write I(x ** 2)"
            )

        highest_order = min(power, len(terms))
        found = terms
        for _ in range(highest_order - 1):
            found = _distinct(found + self._crossed(found, terms))
        return found

    def _without(self, left: list[Product], right: list[Product]) -> list[Product]:
        if _INTERCEPT in right:
            raise self._no_intercept()
        unwanted = set(map(_key, right))
        kept = [term for term in left if _key(term) not in unwanted]
        if len(kept) == len(left):
            raise self._refusal(
                "takes away a term that it does not have. For a difference, write I(x - z)"
            )
        return kept

    def _pooled(self, left: list[Product], right: list[Product]) -> list[Product]:
        """The terms of ``(left | right)``, which must be random intercepts."""
        names = [term[1:] if _is_pooled(term) else term for term in right]
        if left != [_INTERCEPT] or not all(map(_is_one_name, names)):
            raise self._refusal(
                "pools in a way that is not supported: pooling takes the form (1 | column). For "
                "an effect that differs between groups, use an interaction or by="
            )
        mark = Part(_POOLED, Constant(1))
        return [(mark, *term) for term in names]

    def _check_can_cross(self, terms: list[Product], sign: str) -> None:
        if _INTERCEPT in terms or any(map(_is_pooled, terms)):
            raise self._refusal(f"has 1 or (1 | column) beside {sign}. Add those with +")

    def _no_intercept(self) -> ValueError:
        return ValueError(f"The mixture is the intercept, so drop '0' or '-1' from {self.text!r}.")

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(f"The formula {self.text!r} {fault}.")
