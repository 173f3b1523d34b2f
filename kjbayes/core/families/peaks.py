"""Finding the maxima of curves on the circle."""

from collections.abc import Callable

import numpy as np

from kjbayes.utils.units import Array

_GOLDEN = (np.sqrt(5) - 1) / 2


def refine_maxima(
    curve: Callable[[Array], Array], lower: Array, upper: Array, *, steps: int = 40
) -> Array:
    """Golden-section search in many brackets at once, which SciPy's bounded search cannot do."""
    probe = lower + _GOLDEN * (upper - lower)
    height = curve(probe)
    for _ in range(steps):
        # The bracket is kept as (far end, near end), with the best point nearer the second.
        rival = lower + _GOLDEN * (probe - lower)
        rival_height = curve(rival)
        better = rival_height > height
        lower, upper = np.where(better, lower, upper), np.where(better, probe, rival)
        probe, height = np.where(better, rival, probe), np.maximum(height, rival_height)
    return probe


def grid_maxima(heights: Array) -> Array:
    """Mask of the local maxima along the last axis, taken as a circle."""
    margin = 1e-13 * np.abs(heights)
    rises, falls = (heights - np.roll(heights, shift, axis=-1) for shift in (1, -1))
    return (rises > 0) & (falls >= 0) & (rises + falls > margin)
