"""The terms of the Poisson process log-likelihood that read bins, and their gradient.

Below, y is a bin's count, e its exposure, and λ the integral of the intensity over it.
"""

import numpy as np

from kjbayes.regression.fitting.packed import AT, add_multiple, binned_patterns, dot
from kjbayes.utils.compiled import array_in, helper
from kjbayes.utils.units import Array


@helper
def count_terms(data: Array, intensities: Array, by_intensity: Array) -> float:
    """The log-likelihood of the bins. `by_intensity`, which comes as zeros, gets its gradient."""
    counts = array_in(data, AT.counts)
    exposure = array_in(data, AT.exposure)
    totals = array_in(data, AT.totals)
    power: float = data[AT.power]
    value = 0.0

    if not len(totals):
        # Days: Σ [y − eλ + y log(eλ / y)] / dispersion, which is minus half the scaled deviance.
        for i in range(len(counts)):
            expected = exposure[i] * intensities[i]
            value += counts[i] - expected
            by_intensity[i] = power * (counts[i] / intensities[i] - exposure[i])
            if counts[i] > 0:
                value += counts[i] * np.log(expected / counts[i])
        return power * value

    # Events, given their number n in each covariate pattern: Σ y log(eλ) − n log Σ eλ.
    bins = len(array_in(data, AT.widths))
    for pattern in range(binned_patterns(data)):
        first = pattern * bins
        expected_total = dot(exposure[first:], intensities[first:], bins)
        value -= totals[pattern] * np.log(expected_total)
        by_total = -totals[pattern] / expected_total
        add_multiple(by_intensity[first:], by_total, exposure[first:], bins)
    for i in range(len(counts)):
        if counts[i] > 0:
            value += counts[i] * np.log(exposure[i] * intensities[i])
            by_intensity[i] += counts[i] / intensities[i]
    return value
