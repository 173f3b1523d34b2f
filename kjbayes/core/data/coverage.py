"""Exposure: which parts of the circle were observed, how many times, and on which days.

A day that was observed in part is a biased sample of the daily pattern, with a known weight
function: its exposure. That is the selection bias model of Vardi (1985, The Annals of Statistics).
The shares of the bins can be estimated only if the days overlap enough to connect them all. Where
they do not, we pool the days instead.
"""

import numpy as np

from kjbayes.utils.units import Array

#: The pattern of a day on which the whole circle was observed once.
COMPLETE = -1
# A few copies of a table of days by bins with so many cells fill 6 GB.
MOST_CELLS = 100_000_000
_MOST_ITERATIONS = 200


def check_table(days: int, bins: int) -> None:
    if days * bins > MOST_CELLS:
        raise ValueError(
            f"A table of {days:,} days by {bins:,} bins is over the limit of {MOST_CELLS:,} cells. "
            "Use fewer bins, a coarser resolution= or rounder windows=, or check the dates' years."
        )


def coverage_patterns(exposure: Array, totals: Array, *, whole_circle: bool) -> tuple[Array, Array]:
    """Group the days that have the same exposure.

    Each day is conditioned on its total, so a gap on a busy day biases nothing. That needs
    days that overlap. Where they do not (one survey from noon to noon), the days are pooled,
    which assumes that they were equally busy.

    Parameters
    ----------
    exposure : (days, bins) array
        How many times each bin was observed.
    totals : (days,) array
        The number of events on each day.
    whole_circle : bool
        Whether the bins span the circle.

    Returns
    -------
    patterns : (patterns, bins) array
        The distinct incomplete rows of `exposure`.
    pattern_of_day : (days,) array
        Each day's row in `patterns`, or `COMPLETE`. A day with no events needs no pattern.
    """
    has_events = totals > 0
    if not _days_overlap(exposure[has_events] > 0):
        pooled = exposure.sum(axis=0)
        exposure = np.broadcast_to(pooled / pooled.max(), exposure.shape)

    is_complete = np.isclose(exposure, 1, rtol=1e-12, atol=0).all(axis=1) & whole_circle
    is_partial = has_events & ~is_complete
    patterns, pattern_of_partial = np.unique(exposure[is_partial], axis=0, return_inverse=True)
    pattern_of_day = np.full(len(totals), COMPLETE)
    pattern_of_day[is_partial] = pattern_of_partial
    return patterns, pattern_of_day


def pattern_totals(pattern_of_day: Array, totals: Array, patterns: int) -> Array:
    """The number of events under each pattern, from the days' `totals`."""
    # The complete days, whose pattern is -1, are counted first and dropped.
    return np.bincount(pattern_of_day + 1, totals, patterns + 1)[1:]


def _days_overlap(observed: Array) -> bool:
    """Whether days that share bins connect all the bins in `observed`, a (days, bins) mask."""
    if observed.all(axis=1).any():
        return True
    if len(observed) <= 2:
        return False

    reached = observed[0]
    while True:
        linked_days = (observed & reached).any(axis=1)
        extended = observed[linked_days].any(axis=0)
        if extended.sum() <= reached.sum():
            return bool(reached.sum() == observed.any(axis=0).sum())
        reached = extended


def effective_exposure(counts: Array, patterns: Array, totals: Array) -> Array:
    """Each bin's exposure E over all days, such that counts / E are the maximum likelihood shares.

    With counts n_b, patterns e_gb, their totals N_g, and N_0 events on complete days, it iterates

        p_b ∝ n_b / E_b,        E_b = N_0 + Σ_g e_gb N_g / (Σ_c e_gc p_c).
    """
    # A resample can leave a pattern with no events, and then it says nothing.
    has_events = totals > 0
    patterns = patterns[has_events]
    totals = totals[has_events]
    on_complete_days = max(counts.sum() - totals.sum(), 0.0)
    # Time in which something was seen holds at least one event's share. Without this, a day that
    # was observed only briefly, when no other day had events, would seem infinitely busy.
    least_share = np.minimum(totals, 1) / counts.sum()

    exposure: Array = on_complete_days + totals @ patterns
    for _ in range(_MOST_ITERATIONS):
        shares = np.divide(counts, exposure, out=np.zeros_like(exposure), where=exposure > 0)
        shares /= shares.sum()
        observed_share = np.maximum(patterns @ shares, least_share)
        previous = exposure
        exposure = on_complete_days + (totals / observed_share) @ patterns
        if np.allclose(previous, exposure, rtol=1e-10):
            break
    return exposure


def window_exposure(windows: Array, days: Array, edges: Array) -> Array:
    """How many times each bin was observed on each day, as a (days, bins) array.

    All three are in turns: `windows` has shape (k, 2), `days` holds whole numbers, ascending,
    and `edges` spans one turn. Overlapping windows add, as two counters would.
    """
    bins = len(edges) - 1
    check_table(len(days), bins)
    starts = np.sort(windows[:, 0])
    ends = np.sort(windows[:, 1])

    # On most days, the windows that are open at its start stay open throughout.
    day_bounds = days[:, None] + edges[[0, -1]]
    begun = np.searchsorted(starts, day_bounds)
    ended = np.searchsorted(ends, day_bounds)
    open_at_start = begun[:, 0] - ended[:, 0]
    exposure = np.outer(open_at_start, np.ones(bins))

    # On the others, a window begins or ends.
    for row in np.flatnonzero(np.diff(begun + ended)):
        # Counting from the day's start keeps the sums small, and so exact enough to compare.
        opened = np.clip(starts - days[row], edges[0], None)
        closed = np.clip(ends - days[row], edges[0], None)
        time_observed = _time_since(opened, edges) - _time_since(closed, edges)
        exposure[row] = np.diff(time_observed) / np.diff(edges)
    return exposure.round(6).clip(min=0)


def _time_since(moments: Array, times: Array) -> Array:
    """Σ max(time − moment, 0) over sorted `moments`, for each of `times`."""
    passed = np.searchsorted(moments, times)
    running_sums = np.concatenate([[0], np.cumsum(moments)])
    elapsed: Array = passed * times - running_sums[passed]
    return elapsed
