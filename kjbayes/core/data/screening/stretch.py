"""A suspect stretch of days, and how it is put in words."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kjbayes.utils.units import Array

_MOST_NAMED = 4


class Stretch(NamedTuple):
    """Suspect days from `start` to `end`, both included. `ratio` is counted over usual."""

    start: np.datetime64
    end: np.datetime64
    kind: str
    ratio: float

    def holds(self, dates: Array) -> Array:
        return (self.start <= dates) & (dates <= self.end)


def listed(stretches: Sequence[tuple[Any, Stretch]]) -> str:
    """The gravest few of these stretches, each with its counter's key or None, in order."""
    gravest = sorted(range(len(stretches)), key=lambda number: -_gravity(stretches[number][1]))
    named = [stretches[number] for number in sorted(gravest[:_MOST_NAMED])]
    text = "; ".join(
        described(stretch) + ("" if key is None else f" at {str(key)!r}") for key, stretch in named
    )
    rest = len(stretches) - len(named)
    return f"{text}; and {rest:,} more" if rest else text


def described(stretch: Stretch) -> str:
    ratio = stretch.ratio
    size = f"{ratio:.0%} of" if ratio < 1 else f"{ratio:,.{int(ratio < 10)}f} times"
    if stretch.kind == "step":
        return f"from {stretch.start} ({size} what it was)"
    how = {"zeros": "zeros", "stuck": "the same counts over and over"}
    return f"{span(stretch.start, stretch.end)} ({how.get(stretch.kind, f'{size} the usual')})"


def span(start: np.datetime64, end: np.datetime64) -> str:
    return f"{start}" if start == end else f"{start} to {end}"


def _gravity(stretch: Stretch) -> float:
    """How many usual days' worth of counts are too many or too few."""
    days = (stretch.end - stretch.start).astype(int) + 1
    return float(days * np.nan_to_num(abs(stretch.ratio - 1), nan=1))
