"""The terms of the log-likelihood that read bins, and their derivatives by the intensities."""

import numpy as np

from kjbayes.regression.fitting.packed import AT, add_multiple, binned_cells, dot
from kjbayes.utils.compiled import array_in, helper
from kjbayes.utils.units import Array


@helper
def count_terms(data: Array, intensities: Array, by_bin: Array) -> float:
    """The Poisson log-likelihood less its largest value; for events, that given their number."""
    counts, exposure = array_in(data, AT.counts), array_in(data, AT.exposure)
    totals, power, value = array_in(data, AT.totals), data[AT.power], 0.0
    if not len(totals):
        for i in range(len(counts)):
            expected = exposure[i] * intensities[i]
            value += counts[i] - expected
            by_bin[i] = power * (counts[i] / intensities[i] - exposure[i])
            if counts[i] > 0:
                value += counts[i] * np.log(expected / counts[i])
        return power * value
    bins = len(array_in(data, AT.widths))
    for c in range(binned_cells(data)):
        watched = dot(exposure[c * bins :], intensities[c * bins :], bins)
        value -= totals[c] * np.log(watched)
        add_multiple(by_bin[c * bins :], -totals[c] / watched, exposure[c * bins :], bins)
    for i in range(len(counts)):
        if counts[i] > 0:
            value += counts[i] * np.log(exposure[i] * intensities[i])
            by_bin[i] += counts[i] / intensities[i]
    return value
