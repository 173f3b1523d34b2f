"""The lengths of a counter's intervals, which may have changed while it ran.

`levels` are the distinct stamps in seconds, sorted, and `gaps` are the steps between them.
"""

import numpy as np

from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.times.spacing import rounded_gaps
from kjbayes.utils.units import Array

# Missing rows also leave longer gaps. A run of equal gaps shows another length of interval only if
# it is so long, and if missing rows would be expected to make fewer such runs than this.
_SHORTEST_RUN = 4
_RUNS_BY_CHANCE = 1e-3
# A run of so many equal gaps fixes the length of the intervals in it.
_SHORTEST_STEADY_RUN = 3
# As many equal gaps as a survey of twelve hourly counts has.
DAY_OF_GAPS = 11


def _runs(gaps: Array) -> tuple[Array, Array]:
    """Where each run of equal gaps starts, and how many gaps it has."""
    starts = np.flatnonzero(np.diff(gaps, prepend=-1))
    return starts, np.diff(starts, append=len(gaps))


def interval_lengths(levels: Array, usual: int) -> list[int]:
    """Every length in seconds that the stamps keep for a while, the `usual` one among them."""
    gaps = rounded_gaps(levels)
    run_starts, run_sizes = _runs(gaps)
    gap_of_run = gaps[run_starts]

    lengths = {usual}
    for gap in np.unique(gap_of_run[run_sizes >= _SHORTEST_RUN]).tolist():
        if gap == usual or gap >= DAY:
            continue
        sizes = run_sizes[gap_of_run == gap]
        longest = sizes.max()
        days = len(np.unique(levels // DAY))
        fills_whole_days = longest >= DAY_OF_GAPS and len(sizes) <= days

        # Were rows missing at random, runs of this gap would start about this often.
        start_rate = (len(sizes) + 1) / len(gaps)
        if fills_whole_days or len(gaps) * (2 * start_rate) ** longest < _RUNS_BY_CHANCE:
            lengths.add(gap)
    return sorted(lengths)


def lengths_of_stamps(levels: Array, lengths: list[int], *, ends: bool) -> Array:
    """The length of the interval that each stamp starts, or else `ends`."""
    if ends:
        # With time reversed, ends are starts.
        return lengths_of_stamps(-levels[::-1], lengths, ends=False)[::-1]

    gaps = rounded_gaps(levels)
    run_starts, run_sizes = _runs(gaps)
    is_steady_run = np.isin(gaps[run_starts], lengths) & (run_sizes >= _SHORTEST_STEADY_RUN)
    steady = np.flatnonzero(np.repeat(is_steady_run, run_sizes))
    if not len(steady):
        return np.full(len(levels), lengths[0])

    # A stamp beside a gap takes the length of the run that is nearest in time.
    starts = levels[steady]
    stops = levels[steady + 1]
    midpoints = (stops[:-1] + starts[1:]) / 2
    nearest = steady[np.searchsorted(midpoints, levels, "right")]
    nearest_length = gaps[nearest]

    until_next_stamp = np.append(gaps, DAY)
    return np.where(nearest_length <= until_next_stamp, nearest_length, lengths[0])
