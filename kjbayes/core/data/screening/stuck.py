"""Days on which a counter repeats one count, or the day before, more than chance allows."""

import numpy as np

from kjbayes.core.data.screening.zero_runs import runs_of
from kjbayes.utils.units import TAU, Array

# Counts that were rounded, or spread over finer bins, repeat for less time than this.
_LEAST_HOURS = 8
# Poisson counts would repeat so with a probability below e to the minus this.
_LEAST_SURPRISE = 25


def stuck_days(counts: Array, hours: Array) -> Array:
    """Mask of the days that repeat themselves.

    Parameters
    ----------
    counts, hours : (days, bins) arrays
        In order of date. `hours` says for how long each cell was observed.
    """
    # No Poisson distribution gives a count of n with a probability above 1 / sqrt(2 pi n).
    surprises = np.log(np.maximum(TAU * counts, 1)) / 2
    flat = counts.ravel()
    repeats = (flat > 0) & (flat == np.append(np.nan, flat[:-1]))
    runs = runs_of(repeats, np.ones(counts.shape, bool))
    is_long = runs.total(hours) >= _LEAST_HOURS
    is_unlikely = runs.total(surprises) >= _LEAST_SURPRISE
    stuck = runs.where(is_long & is_unlikely).mask(counts.shape).any(axis=1)
    is_copy = (counts[1:] == counts[:-1]).all(axis=1)
    stuck[1:] |= is_copy & (surprises[1:].sum(axis=1) >= _LEAST_SURPRISE)
    # Where nearly every day is so, the numbers are averages or made up, and no sensor's fault.
    return stuck if stuck.mean() < 0.8 else np.zeros(len(counts), bool)
