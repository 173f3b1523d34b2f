"""Components that are too narrow for the bins of counts.

Such a one can sit on a bin's edge and take up any misfit there. Its estimate is then far from
normal. So the estimate is constrained: a shape that reaches the limit is held at it.
"""

import numpy as np

from kjbayes.regression.fitting.compiled_likelihood import component_width
from kjbayes.regression.fitting.parameters import Layout
from kjbayes.utils.units import Array

# In bins. A peak of this width can still put five sixths of its events in one bin.
_LEAST_WIDTH = 1 / 8
_SHRINK = 0.95


def held_shapes(layout: Layout, vector: Array, edges: Array) -> Array:
    """The places in a vector of the shapes of components that have reached the limit."""
    space, m = layout.space, layout.m
    coordinates = np.zeros((m, 3))
    coordinates[:, : space.rows] = space.split(layout.points(vector, vector[: 2 * m]))[0].T
    widths = np.array([component_width(space.family.kernel().address, x) for x in coordinates])
    narrow = np.flatnonzero(widths < _LEAST_WIDTH * np.diff(edges).min())
    return (m * np.arange(2, space.rows + 1)[:, None] + narrow).ravel()


def at_the_limit(layout: Layout, vector: Array, edges: Array) -> Array:
    """The vector with each shape that has passed the limit brought back to it."""
    vector = vector.copy()
    while True:
        trial = vector.copy()
        trial[held_shapes(layout, vector, edges)] *= _SHRINK
        still = held_shapes(layout, trial, edges)
        # With bins as wide as half the circle, even the plainest shape counts as narrow.
        if not np.abs(trial[still]).max(initial=0) > 1e-3:
            return vector
        vector[still] = trial[still]
