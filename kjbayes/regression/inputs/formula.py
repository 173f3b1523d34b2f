"""A formula's terms, by the algebra of R and Bambi. See docs/formulas.md."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Self

from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.expressions import Call, Constant, Name, call, names_in
from kjbayes.regression.inputs.formulae_internals import expr
from kjbayes.regression.inputs.syntax import EXAMPLE, Part, label_of, parse, part_of
from kjbayes.regression.inputs.terms import Product, Term, Terms

__all__ = ["Formula", "Term", "Terms"]

# No data have a column so named, since a name in a formula cannot hold a backtick.
_POOLED = "`pooled`"
_INTERCEPT: Product = ()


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
        terms = [term for term in algebra.terms(parse(text), 0) if term]
        factors = [term[1].label for term in terms if _is_pooled(term)]
        variables = [name for part in algebra.parts.values() for name in names_in(part.expression)]
        products = tuple(term for term in terms if not _is_pooled(term))
        return cls(text, tuple(dict.fromkeys(variables)), tuple(factors), products)

    @property
    def bare(self) -> set[str]:
        """The variables that stand outside any function."""
        parts = (part.expression for product in self.products for part in product)
        return {part.name for part in parts if isinstance(part, Name)}

    @property
    def categories(self) -> set[str]:
        """The variables that are only ever pooled or inside C() and T(), whatever they hold."""
        others: set[str] = set()
        for part in (part for product in self.products for part in product):
            match part.expression:
                case Call("C" | "T", (Name(),)):
                    pass
                case expression:
                    others.update(names_in(expression))
        return set(self.variables) - others

    def with_season(self, count: int) -> Self:
        """Where `season` is the fraction of the year, a bare mention stands for its harmonics."""
        season = Part("season", call("harmonics", [Name("season")], {"count": count}))
        products = (
            tuple(season if part.expression == Name("season") else part for part in product)
            for product in self.products
        )
        return replace(self, products=tuple(products))


def _is_pooled(term: Product) -> bool:
    return bool(term) and term[0].label == _POOLED


def _distinct(terms: Iterable[Product]) -> list[Product]:
    """a:b and b:a are one term. Counting as they come stops a huge product early."""
    found: dict[frozenset[str], Product] = {}
    for term in terms:
        found.setdefault(_key(term), term)
        limits.check_columns(len(found) - 1)
    return list(found.values())


def _key(term: Product) -> frozenset[str]:
    return frozenset(part.label for part in term)


def _times(left: Product, right: Product) -> Product:
    return tuple({part.label: part for part in (*left, *right)}.values())


class _Algebra:
    """Expands a parsed formula. `parts` gathers its names and calls by their labels."""

    def __init__(self, text: str) -> None:
        self.text = text[:200]
        self.parts: dict[str, Part] = {}
        self.work = 0

    def terms(self, node: Any, depth: int) -> list[Product]:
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
            found = _distinct(self._combined(found, step.operator.lexeme, step.right, depth + 1))
        return found

    def _operand(self, node: Any, depth: int) -> list[Product]:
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
        part = part_of(node)
        # Two terms may differ only in their brackets, which a label usually leaves out.
        for label in (part.label, label_of(node, brackets=True), f"({part.label})"):
            if (own := self.parts.setdefault(label, part._replace(label=label)))[1] == part[1]:
                return [(own,)]
        raise self._refusal(f"has several terms called {part.label}. Make some of them columns")

    def _combined(self, left: list[Product], sign: str, node: Any, depth: int) -> Iterable[Product]:
        if sign == "**":
            return self._power(self._plain(left, sign), node)
        if sign not in ("+", "-", "|", ":", "*", "/"):
            raise self._refusal(f"has {sign} between terms. For a comparison, write I(x {sign} 0)")
        right = self.terms(node, depth)
        if sign == "+":
            return left + right
        if sign == "-":
            return self._without(left, right)
        if sign == "|":
            return self._pooled(left, right)
        left, right = self._plain(left, sign), self._plain(right, sign)
        if len(left) == 1 and left == right:
            raise self._refusal("crosses a term with itself. For a square, write I(x ** 2)")
        if sign == "/":
            return left + self._crossed([reduce(_times, left)], right)
        return (left + right if sign == "*" else []) + self._crossed(left, right)

    def _crossed(self, left: list[Product], right: list[Product]) -> list[Product]:
        # Products that repeat one another never reach the limit on columns.
        self.work += sum(map(len, left)) * len(right) + sum(map(len, right)) * len(left)
        if self.work > limits.COLUMNS**2:
            raise self._refusal("multiplies out beyond the limit. Use fewer interactions")
        return _distinct(_times(one, other) for one in left for other in right)

    def _power(self, terms: list[Product], node: Any) -> list[Product]:
        while isinstance(node, expr.Grouping):
            node = node.expression
        power = node.value if isinstance(node, expr.Literal) else None
        if len(terms) < 2 or not isinstance(power, int) or power < 1:
            raise self._refusal(
                "has ** between terms, where (a + b + c) ** 2 gives the interactions in pairs. "
                "For a power, write I(x ** 2)"
            )
        found = terms
        for _ in range(min(power, len(terms)) - 1):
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
        names = [term[1:] if _is_pooled(term) else term for term in right]
        if left != [_INTERCEPT] or not all(
            len(term) == 1 and isinstance(term[0].expression, Name) for term in names
        ):
            raise self._refusal(
                "pools in a way that is not supported: pooling takes the form (1 | column). For "
                "an effect that differs between groups, use an interaction or by="
            )
        return [(Part(_POOLED, Constant(1)), *term) for term in names]

    def _plain(self, terms: list[Product], sign: str) -> list[Product]:
        if _INTERCEPT in terms or any(map(_is_pooled, terms)):
            raise self._refusal(f"has 1 or (1 | column) beside {sign}. Add those with +")
        return terms

    def _no_intercept(self) -> ValueError:
        return ValueError(f"The mixture is the intercept, so drop '0' or '-1' from {self.text!r}.")

    def _refusal(self, fault: str) -> ValueError:
        return ValueError(f"The formula {self.text!r} {fault}.")
