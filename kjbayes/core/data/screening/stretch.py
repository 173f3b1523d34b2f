"""A suspect stretch of days, and how it is put in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kjbayes.utils.units import Array

_MOST_STRETCHES_NAMED = 4


class Stretch(NamedTuple):
    """Suspect days from `start` to `end`, both included. `ratio` is counted over usual."""

    start: np.datetime64
    end: np.datetime64
    kind: str
    ratio: float

    def holds(self, dates: Array) -> Array:
        return (self.start <= dates) & (dates <= self.end)


def listed(stretches: Sequence[tuple[Any, Stretch]]) -> str:
    """The largest few of these stretches, each with its counter's key or None, in order."""
    sizes = [_days_worth(stretch) for _, stretch in stretches]
    largest_first = sorted(range(len(stretches)), key=lambda number: -sizes[number])
    phrases = []
    for number in sorted(largest_first[:_MOST_STRETCHES_NAMED]):
        key, stretch = stretches[number]
        at = "" if key is None else f" at {str(key)!r}"
        phrases.append(_described(stretch) + at)
    rest = len(stretches) - len(phrases)
    if rest:
        phrases.append(f"and {rest:,} more")
    return "; ".join(phrases)


def _described(stretch: Stretch) -> str:
    ratio = stretch.ratio
    decimals = 1 if ratio < 10 else 0
    size = f"{ratio:.0%} of" if ratio < 1 else f"{ratio:,.{decimals}f} times"
    if stretch.kind == "step":
        return f"from {stretch.start} ({size} what it was)"
    by_kind = {"zeros": "zeros", "stuck": "the same counts over and over"}
    what = by_kind.get(stretch.kind, f"{size} the usual")
    return f"{span(stretch.start, stretch.end)} ({what})"


def span(start: np.datetime64, end: np.datetime64) -> str:
    return f"{start}" if start == end else f"{start} to {end}"


def _days_worth(stretch: Stretch) -> float:
    """How many usual days' worth of counts are too many or too few."""
    days = (stretch.end - stretch.start).astype(int) + 1
    return float(days * np.nan_to_num(abs(stretch.ratio - 1), nan=1))
