"""Days on which a counter repeats one count, or the day before, more than chance allows."""

import numpy as np

from kjbayes.core.data.screening.zero_runs import runs_of
from kjbayes.utils.units import TAU, Array

# Counts that were rounded, or spread over finer bins, repeat for less time than this.
_LEAST_HOURS = 8
# Poisson counts must repeat so with a log probability of at most this.
_MOST_LOG_PROBABILITY = -25
# Where this share of the days repeat, the numbers are averages or made up, and no sensor's fault.
_NEARLY_ALL_DAYS = 0.8


def stuck_days(counts: Array, hours: Array) -> Array:
    """Mask of the days that repeat themselves.

    Parameters
    ----------
    counts, hours : (days, bins) arrays
        In order of date. `hours` says for how long each cell was observed.
    """
    # No Poisson distribution gives a count of n with a probability above 1 / sqrt(2 pi n).
    log_bounds = -np.log(np.maximum(TAU * counts, 1)) / 2

    # One count, over and over.
    in_sequence = counts.ravel()
    previous = np.append(np.nan, in_sequence[:-1])
    is_repeat = (in_sequence > 0) & (in_sequence == previous)
    runs = runs_of(is_repeat, np.ones(counts.shape, bool))
    is_long = runs.total(hours) >= _LEAST_HOURS
    is_unlikely = runs.total(log_bounds) <= _MOST_LOG_PROBABILITY
    stuck_cells = runs.where(is_long & is_unlikely).mask(counts.shape)
    stuck = np.asarray(stuck_cells.any(axis=1))

    # A copy of the day before.
    is_copy = (counts[1:] == counts[:-1]).all(axis=1)
    stuck[1:] |= is_copy & (log_bounds[1:].sum(axis=1) <= _MOST_LOG_PROBABILITY)
    return stuck if stuck.mean() < _NEARLY_ALL_DAYS else np.zeros(len(counts), bool)
