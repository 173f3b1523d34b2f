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
    initials = [re.sub(r"orth|ast|outh|est|[\s._-]", "", str(label).lower()) for label in labels]
    # Z is south in Dutch.
    to_english = str.maketrans({"z": "s", "o": _meaning_of_o(initials)})
    return np.array([_TURNS.get(point.translate(to_english), np.nan) for point in initials])


def _meaning_of_o(initials: list[str]) -> str:
    """O is east beside W, as in German and Dutch, and west beside E, as in French and Spanish."""
    points = [point for point in initials if re.fullmatch("[nszewo]{1,3}", point)]
    unused_sides = {"e", "w"} - set("".join(points))
    return unused_sides.pop() if len(unused_sides) == 1 else "o"


def compass_sectors(turns: Array) -> int:
    """Whether these points come from a compass of 4, 8 or 16."""
    for sectors in (4, 8):
        if np.allclose(turns * sectors, np.rint(turns * sectors)):
            return sectors
    return len(_POINTS)
