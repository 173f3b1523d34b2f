"""Components that are too narrow for the bins of counts.

Such a one can sit on a bin's edge and take up any lack of fit there. Its estimate is then far from
normal. So the estimate is constrained: a shape that reaches the limit is held at it.
"""

import numpy as np

from kjbayes.regression.fitting.compiled_likelihood import component_width
from kjbayes.regression.fitting.parameters import Layout
from kjbayes.utils.units import Array

# A component of this width can still put five sixths of its events in one bin.
_LEAST_WIDTH_IN_BINS = 1 / 8
# The logits of a shape that is too narrow shrink by this factor at each step.
_SHRINK = 0.95
# Logits below this have nothing left to shrink.
_NEGLIGIBLE_LOGIT = 1e-3


def held_shapes(layout: Layout, vector: Array, edges: Array) -> Array:
    """The places in a vector of the shapes of components that have reached the limit."""
    space = layout.space
    shapes, _ = space.split(layout.average_points(vector))
    coordinates = np.zeros((layout.m, 3))
    coordinates[:, : space.rows] = shapes.T

    kernel = space.family.kernel().address
    widths = np.array([component_width(kernel, component) for component in coordinates])
    narrow = np.flatnonzero(widths < _LEAST_WIDTH_IN_BINS * np.diff(edges).min())
    block_starts = layout.m * np.arange(2, space.rows + 1)  # of the sharpness, and of any skew
    places: Array = (block_starts[:, None] + narrow).ravel()
    return places


def within_resolution(layout: Layout, vector: Array, edges: Array) -> Array:
    """The vector with each shape that has passed the limit brought back to it."""
    vector = vector.copy()
    while True:
        trial = vector.copy()
        trial[held_shapes(layout, vector, edges)] *= _SHRINK
        still_narrow = held_shapes(layout, trial, edges)
        # With bins as wide as half the circle, even the plainest shape counts as narrow.
        if not np.abs(trial[still_narrow]).max(initial=0) > _NEGLIGIBLE_LOGIT:
            return vector
        vector[still_narrow] = trial[still_narrow]
