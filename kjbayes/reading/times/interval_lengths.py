"""The lengths of a counter's intervals, which may have changed while it ran."""

import numpy as np

from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.times.spacing import rounded_gaps
from kjbayes.utils.units import Array

# Missing rows also leave longer gaps, but this seldom so many equal ones in a row.
_CHANCE = 1e-3
_SHORTEST_RUN = 4
# As many equal gaps as a survey of twelve hourly counts has.
DAY_OF_GAPS = 11


def _runs(gaps: Array) -> tuple[Array, Array]:
    """Where each run of equal gaps starts, and its length."""
    starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    return starts, np.diff(starts, append=len(gaps))


def interval_lengths(levels: Array, usual: int) -> list[int]:
    """Every length in seconds that sorted stamps keep for a while, the `usual` one among them."""
    gaps = rounded_gaps(levels)
    starts, sizes = _runs(gaps)
    found = {usual}
    for gap in np.unique(gaps[starts[sizes >= _SHORTEST_RUN]]).tolist():
        if gap == usual or gap >= DAY:
            continue
        own = gaps[starts] == gap
        longest = sizes[own].max()
        # Were rows missing at random, runs of this gap would start about this often.
        share = (own.sum() + 1) / len(gaps)
        alone = longest >= DAY_OF_GAPS and own.sum() <= len(np.unique(levels // DAY))
        if alone or len(gaps) * (2 * share) ** longest < _CHANCE:
            found.add(gap)
    return sorted(found)


def lengths_of_stamps(levels: Array, lengths: list[int], *, ends: bool) -> Array:
    """The length of the interval that each of the sorted stamps starts, or else `ends`."""
    if ends:
        return lengths_of_stamps(-levels[::-1], lengths, ends=False)[::-1]
    gaps = rounded_gaps(levels)
    starts, sizes = _runs(gaps)
    settled = np.flatnonzero(np.repeat(np.isin(gaps[starts], lengths) & (sizes >= 3), sizes))
    if not len(settled):
        return np.full(len(levels), lengths[0])
    # A stamp beside a gap takes the length of the run that is nearest in time.
    middles = (levels[settled[1:]] + levels[settled[:-1] + 1]) / 2
    found = gaps[settled[np.searchsorted(middles, levels, "right")]]
    room = np.append(gaps, DAY)
    return np.where(found <= room, found, lengths[0])
