"""The rows of a regression's changes, named in words rather than as its formula wrote them."""

from itertools import product
from typing import Any

import numpy as np

from kjbayes.regression.contrasts import Contrast, contrasts
from kjbayes.regression.inputs.design import Design
from kjbayes.regression.inputs.expressions import Call, Constant, Expression, Name
from kjbayes.regression.inputs.terms import Coded
from kjbayes.utils.units import Array

_COMPARISONS = {
    "==": "is", "!=": "is not", "<": "is under", "<=": "is at most", ">": "is over",
    ">=": "is at least",
}  # fmt: skip
_PHRASES = {
    "+": "{} plus {}", "-": "{} minus {}", "*": "{} times {}", "/": "{} over {}",
    "**": "{} to the power of {}", "log": "the log of {}", "log1p": "the log of 1 plus {}",
    "exp": "the exponential of {}", "sqrt": "the square root of {}", "abs": "the size of {}",
    "sin": "the sine of {}", "cos": "the cosine of {}", "scale": "standardised {}",
}  # fmt: skip
# These only tell the formula how to read a column.
_WRAPPERS = ("I", "C", "T", "center")
_CALENDAR = {"holiday": "on a holiday", "day_off": "on a day off", "trend": "each year"}
# A change for one unit is an extrapolation if the data span less than this.
_MOST_OF_A_UNIT = 0.9


class TermNames:
    """Words for the labels of one design's changes."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._terms = design.dataset.terms
        self._calendar_terms = design.dataset.calendar_terms
        self._contrasts = {each.label: each for each in contrasts(design, groups=False)}

    def name(self, label: str) -> str:
        """Such as "When sky is wet rather than dry", or "For each unit of snow"."""
        values = self.values(label)
        contrast = self._contrasts[label]
        if values is not None:
            text = self._of_column(contrast, float(np.ptp(values)))
        elif contrast.compared:
            text = self._of_levels(contrast.stem, *contrast.compared)
        else:
            text = label
        return text[0].upper() + text[1:]

    def subject(self, label: str) -> str:
        """A heading for all the labels of one variable."""
        contrast = self._contrasts[label]
        if contrast.compared:
            return f"By {_plain(contrast.stem)}"
        if self.is_flag(label):
            return self.name(label)
        parts = self._parts_of(self._terms.labels.index(contrast.stem))
        return "By " + " and ".join(_in_words(part.expression) for part, _ in parts)

    def is_flag(self, label: str) -> bool:
        values = self.values(label)
        return values is not None and bool(np.isin(values, (0, 1)).all())

    def values(self, label: str) -> Array | None:
        """The values of a term that is one column of numbers, and otherwise None."""
        contrast = self._contrasts[label]
        if contrast.compared:
            return None
        column = self._terms.labels.index(contrast.stem)
        values: Array = self._terms.matrix[self._design.cells, column]
        return values

    def span(self, label: str) -> float:
        """How many of a term's steps its values usually range over."""
        values = self.values(label)
        if values is None or self._contrasts[label].step:
            return 1.0
        low, high = np.quantile(np.repeat(values, self._design.sizes), [0.1, 0.9])
        return float(max(1.0, high - low))

    def _of_levels(self, variable: str, level: str, other: str) -> str:
        if other == "average":
            subject = level if variable == "season" else f"{_plain(variable)} {level}"
            return f"{subject} against the average"
        if variable == "weekday" and variable in self._calendar_terms:
            return f"{level} against {other}"
        return f"when {_plain(variable)} is {level} rather than {other}"

    def _of_column(self, contrast: Contrast, span: float) -> str:
        step = contrast.step
        parts = self._parts_of(self._terms.labels.index(contrast.stem))
        phrases = [self._phrase(part, level, step) for part, level in parts]
        if len(parts) > 1:
            return f"{' and '.join(phrases)}, beyond their separate effects"
        if not step and span < _MOST_OF_A_UNIT:
            return f"{phrases[0]}, though the data span only {span:.2g}"
        return phrases[0]

    def _parts_of(self, column: int) -> list[tuple[Coded, Any]]:
        """The parts whose product is this column, each with its level or its place in a curve."""
        for term, parts in zip(self._terms.terms, self._terms.coded, strict=True):
            if column < term.columns.stop:
                levels = list(product(*(part.levels or range(part.width) for part in parts)))
                return list(zip(parts, levels[column - term.columns.start], strict=True))
        raise IndexError(column)

    def _phrase(self, part: Coded, level: Any, step: str) -> str:
        expression = _unwrapped(part.expression)
        words = _in_words(expression)
        if part.levels is not None:
            if _is_comparison(expression):
                return f"when {words}" if level else f"unless {words}"
            shown = f"{level:g}" if isinstance(level, float) else level
            return f"when {words} is {shown}"
        if part.width > 1:
            return f"for part {level + 1} of {words}"
        match expression:
            case Call() if _is_comparison(expression):
                return f"when {words}"
            case Name(name) if name in _CALENDAR and name in self._calendar_terms and not step:
                return _CALENDAR[name]
            case Name(name) if np.isin(self._design.table[name], (0, 1)).all():
                return f"with {words}"
            case Call("scale", (operand,)) if not step:
                return f"for each standard deviation of {_in_words(operand)}"
            case Call("log", (operand,)) if not step:
                return f"for each 2.72-fold rise in {_in_words(operand)}"
        return f"for each {step or 'unit'} of {words}"


def _is_comparison(expression: Expression) -> bool:
    return isinstance(expression, Call) and expression.function in _COMPARISONS


def _unwrapped(expression: Expression) -> Expression:
    while isinstance(expression, Call) and expression.function in _WRAPPERS:
        expression = expression.operands[0]
    return expression


def _plain(name: str) -> str:
    return name.replace("_", " ")


def _in_words(expression: Expression, *, nested: bool = False) -> str:
    match _unwrapped(expression):
        case Name(name):
            return _plain(name)
        case Constant(value):
            return str(value)
        case Call("*", (Constant(-1), Constant(value))):
            return f"−{value}"
        case Call("*", (Constant(-1), operand)):
            return f"minus {_in_words(operand, nested=True)}"
        case Call("**", (operand, Constant(2))):
            return f"{_in_words(operand, nested=True)} squared"
        case Call(function, (left, right)):
            sides = [_in_words(side, nested=True) for side in (left, right)]
            phrase = _PHRASES.get(function) or f"{{}} {_COMPARISONS[function]} {{}}"
            text = phrase.format(*sides)
            return f"({text})" if nested else text
        case Call(function, (operand,)):
            phrase = _PHRASES.get(function, "the curve of {}")
            return phrase.format(_in_words(operand, nested=True))
    raise TypeError(expression)
