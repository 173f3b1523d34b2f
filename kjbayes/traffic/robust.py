"""Robust standard deviations, and the weights of regression with Student t errors.

Iteratively reweighted least squares (IRLS) with these weights is that of Lange, Little and Taylor
(1989, JASA 84). Here the scale is a median's, and the degrees of freedom are fixed.
"""

import numpy as np

from kjbayes.core.days.student_t import DEGREES_OF_FREEDOM
from kjbayes.utils.units import Array

#: A normal's standard deviation over its median absolute deviation.
SD_PER_MAD = 1.48


def robust_sd(values: Array) -> float:
    deviations = np.abs(values - np.median(values))
    return float(SD_PER_MAD * np.median(deviations) + 1e-9)


def robust_sd_by_bin(residuals: Array) -> Array:
    """From (days, bins) residuals that are centred on 0, with NaN in gaps."""
    sizes = np.abs(residuals)
    overall = np.median(sizes[np.isfinite(sizes)])
    # One more day at the overall median gives a value to a bin that was never observed.
    padded = np.vstack([sizes, np.full(sizes.shape[1], overall)])

    # Sorting puts NaN last, and is far quicker than nanmedian along an axis.
    middles = np.isfinite(padded).sum(axis=0, keepdims=True) // 2
    medians: Array = np.take_along_axis(np.sort(padded, axis=0), middles, axis=0)[0]
    sds: Array = SD_PER_MAD * medians.clip(min=0.05 + 0.1 * overall)
    return sds


def student_weights(squares: Array) -> Array:
    """(ν + 1) / (ν + r²), from the squares of standardised residuals r."""
    weights: Array = (DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + squares)
    return weights
