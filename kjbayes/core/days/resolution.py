"""Whether a peak is narrower than the bins to which a remainder is fitted."""

import numpy as np

from kjbayes.core.data.observations import Observations
from kjbayes.core.days.residuals import can_be_binned
from kjbayes.utils.units import Array, position, shift_unit

#: Exact events are counted in half hours at least.
DISCREPANCY_BINS = 48
# A peak is judged by the bins at these distances from its top.
_OFFSETS = np.arange(-2, 3)
# It is unresolved if its standard deviation there is under this many bins. Even counts have 1.4.
_NARROWEST = 0.9
# It matters if those bins hold this share of the total, and shows if they hold this many events.
_LEAST_SHARE = 0.2
_FEWEST_EVENTS = 20


def unresolved_peaks(counts: Array, edges: Array, unit: str) -> tuple[str, ...]:
    """A caution if `counts`, one for each bin between `edges`, have a peak too narrow for them."""
    around = counts[(np.arange(len(counts))[:, None] + _OFFSETS) % len(counts)]
    totals = around.sum(axis=1)
    shares = around / totals.clip(min=1e-300)[:, None]
    variances = shares @ _OFFSETS**2 - (shares @ _OFFSETS) ** 2
    is_top = counts == around.max(axis=1)
    matters = totals >= max(_LEAST_SHARE * counts.sum(), _FEWEST_EVENTS)
    narrow = np.flatnonzero(is_top & matters & (variances < _NARROWEST**2))
    if not len(narrow):
        return ()
    top = narrow[totals[narrow].argmax()]
    start, end = edges[top : top + 2]
    name, per_radian = shift_unit(unit)
    return (
        f"The peak near {position((start + end) / 2, unit)} is narrower than the bins of "
        f"{(end - start) * per_radian:.3g} {name} in which the mixture is corrected. So its shape "
        "and height, and its place inside a bin, rest on the mixture's family. See whether "
        "family='auto' changes the answer.",
    )


def unresolved_peaks_of(data: Observations) -> tuple[str, ...]:
    """The same for the data of `kj.sample`."""
    table = data.binned()
    finer = range(DISCREPANCY_BINS, len(table.edges) - 1, -1)
    if bins := next((size for size in finer if can_be_binned(data, size)), None):
        table = data.binned(bins)
    return unresolved_peaks(np.nansum(table.counts, axis=0), table.edges, data.unit)
