"""Directions written as points of the compass."""

import re
from collections.abc import Iterable

import numpy as np

from kjbayes.utils.units import Array

_POINTS = (
    "n", "nne", "ne", "ene", "e", "ese", "se", "sse",
    "s", "ssw", "sw", "wsw", "w", "wnw", "nw", "nnw",
)  # fmt: skip
_TURNS = {point: k / len(_POINTS) for k, point in enumerate(_POINTS)}


def compass_turns(labels: Iterable[object]) -> Array:
    """Labels such as "NNE" or "south-west" as fractions of a turn from north, or NaN."""
    points = [re.sub(r"orth|ast|outh|est|[\s._-]", "", str(label).lower()) for label in labels]
    # O is east beside W, as in German and Dutch, and west beside E, as in French and Spanish.
    letters = set("".join(point for point in points if re.fullmatch("[nszewo]{1,3}", point)))
    sides = {"e", "w"} - letters
    english = str.maketrans("zo", "s" + (sides.pop() if len(sides) == 1 else "o"))
    return np.array([_TURNS.get(point.translate(english), np.nan) for point in points])


def compass_sectors(turns: Array) -> int:
    """Whether these points come from a compass of 4, 8 or 16."""
    return next((n for n in (4, 8) if np.allclose(turns * n, np.rint(turns * n))), len(_POINTS))
