"""Whether a peak is narrower than the bins to which the model discrepancy is fitted."""

import numpy as np

from kjbayes.core.data.observations import Observations
from kjbayes.core.days.residuals import can_be_binned
from kjbayes.utils.units import Array, position, shift_unit

#: Exact events are counted in half hours at least.
DISCREPANCY_BINS = 48
# A peak is judged by the bins at these distances from its top.
_OFFSETS = np.arange(-2, 3)
# It is unresolved if its standard deviation there is under this many bins. Even counts have 1.4.
_LEAST_SD_IN_BINS = 0.9
# It matters if those bins hold this share of the total, and shows if they hold this many events.
_LEAST_PEAK_SHARE = 0.2
_FEWEST_PEAK_EVENTS = 20
# Keeps the shares of an empty stretch finite.
_LEAST_TOTAL = 1e-300


def unresolved_peaks(counts: Array, edges: Array, unit: str) -> tuple[str, ...]:
    """A caveat if `counts`, one for each bin between `edges`, have a peak too narrow for them."""
    bins = len(counts)
    neighbours = (np.arange(bins)[:, None] + _OFFSETS) % bins
    windows = counts[neighbours]
    totals = windows.sum(axis=1)
    shares = windows / totals.clip(min=_LEAST_TOTAL)[:, None]
    variances = shares @ _OFFSETS**2 - (shares @ _OFFSETS) ** 2

    is_top = counts == windows.max(axis=1)
    matters = totals >= max(_LEAST_PEAK_SHARE * counts.sum(), _FEWEST_PEAK_EVENTS)
    is_narrow = variances < _LEAST_SD_IN_BINS**2
    unresolved = np.flatnonzero(is_top & matters & is_narrow)
    if not len(unresolved):
        return ()

    largest = unresolved[totals[unresolved].argmax()]
    start, end = edges[largest : largest + 2]
    centre = position((start + end) / 2, unit)
    width_unit, per_radian = shift_unit(unit)
    width = (end - start) * per_radian
    return (
        f"The peak near {centre} is narrower than the bins of "
        f"{width:.3g} {width_unit} in which the mixture is corrected. So its shape "
        "and height, and its place inside a bin, rest on the mixture's family. See whether "
        "family='auto' changes the answer.",
    )


def unresolved_peaks_of(data: Observations) -> tuple[str, ...]:
    """The same for the data of `kj.sample`, in the finest bins that the discrepancy can use."""
    table = data.binned()
    default_bins = len(table.edges) - 1
    for bins in range(DISCREPANCY_BINS, default_bins, -1):
        if can_be_binned(data, bins):
            table = data.binned(bins)
            break
    return unresolved_peaks(np.nansum(table.counts, axis=0), table.edges, data.unit)
