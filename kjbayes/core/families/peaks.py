"""Finding the maxima of curves on the circle: on a grid, then by golden-section search.

The search is that of Kiefer (1953), Proceedings of the AMS 4, 502–506.
"""

from collections.abc import Callable

import numpy as np

from kjbayes.utils.units import Array

_GOLDEN_SECTION = (np.sqrt(5) - 1) / 2
# Relative to a curve's height, a smaller rise is rounding error on a flat stretch.
_LEAST_RISE = 1e-13


def grid_maxima(heights: Array) -> Array:
    """Mask of the local maxima along the last axis, taken as a circle."""
    margin = _LEAST_RISE * np.abs(heights)
    rises = heights - np.roll(heights, 1, axis=-1)
    falls = heights - np.roll(heights, -1, axis=-1)
    is_maximum: Array = (rises > 0) & (falls >= 0) & (rises + falls > margin)
    return is_maximum


def refine_maxima(
    curve: Callable[[Array], Array], lower: Array, upper: Array, *, steps: int = 40
) -> Array:
    """The maximum in each of many brackets at once, which SciPy's bounded search cannot do."""
    # A bracket is kept as its ends far from and near to the best angle, whichever is the lower.
    far = lower
    near = upper
    best: Array = far + _GOLDEN_SECTION * (near - far)
    best_height = curve(best)
    for _ in range(steps):
        trial = far + _GOLDEN_SECTION * (best - far)
        trial_height = curve(trial)
        improved = trial_height > best_height
        far = np.where(improved, far, near)
        near = np.where(improved, best, trial)
        best = np.where(improved, trial, best)
        best_height = np.maximum(best_height, trial_height)
    return best
