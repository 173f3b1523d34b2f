"""Which parts of the circle were watched, on which days."""

import numpy as np

from kjbayes.utils.units import Array

COMPLETE = -1
# A few copies of such a table fill 6 GB.
MOST_CELLS = 100_000_000


def check_table(days: int, bins: int) -> None:
    if days * bins > MOST_CELLS:
        raise ValueError(
            f"A table of {days:,} days by {bins:,} bins is over the limit of {MOST_CELLS:,} cells. "
            "Use fewer bins, a coarser resolution= or rounder windows=, or check the dates' years."
        )


def coverage_patterns(exposure: Array, totals: Array, *, whole_circle: bool) -> tuple[Array, Array]:
    """Group days by what they saw.

    Each day is conditioned on its own total, so a gap on a busy day biases nothing. That needs
    days that overlap. Where they do not (one survey from noon to noon), the days are pooled,
    which assumes that they were equally busy.

    Parameters
    ----------
    exposure : (days, bins) array
        How many times each bin was watched.
    totals : (days,) array
    whole_circle : bool
        Whether the bins span the circle.

    Returns
    -------
    patterns : (patterns, bins) array
        The distinct incomplete rows of `exposure`.
    index : (days,) array
        Each day's row in `patterns`, or `COMPLETE`.
    """
    informative = totals > 0
    if not _days_overlap(exposure[informative] > 0):
        pooled = exposure.sum(axis=0)
        exposure = np.broadcast_to(pooled / pooled.max(), exposure.shape)
    partial = informative & ~(
        np.isclose(exposure, 1, rtol=1e-12, atol=0).all(axis=1) & whole_circle
    )
    patterns, inverse = np.unique(exposure[partial], axis=0, return_inverse=True)
    index = np.full(len(totals), COMPLETE)
    index[partial] = inverse
    return patterns, index


def _days_overlap(seen: Array) -> bool:
    if seen.all(axis=1).any():
        return True
    if len(seen) <= 2:
        return False
    reached = seen[0]
    while (grown := seen[(seen & reached).any(axis=1)].any(axis=0)).sum() > reached.sum():
        reached = grown
    return bool(reached.sum() == seen.any(axis=0).sum())


def effective_exposure(counts: Array, patterns: Array, totals: Array) -> Array:
    """Exposure of each bin over all days, such that counts / exposure are the best-fitting shares.

    `totals` are the events seen under each of `patterns`; the rest fell on complete days.
    """
    # A resample can leave a pattern with no events, and then it says nothing.
    patterns, totals = patterns[totals > 0], totals[totals > 0]
    complete = max(counts.sum() - totals.sum(), 0.0)
    exposure = complete + totals @ patterns
    # Where something was seen holds at least one event's share. Without this, a day that was
    # watched only briefly, at a time when no other day had events, would seem infinitely busy.
    least_share = np.minimum(totals, 1) / counts.sum()
    for _ in range(200):
        shares = np.divide(counts, exposure, out=np.zeros_like(exposure), where=exposure > 0)
        shares /= shares.sum()
        watched_share = np.maximum(patterns @ shares, least_share)
        previous = exposure
        exposure = complete + (totals / watched_share) @ patterns
        if np.allclose(previous, exposure, rtol=1e-10):
            break
    return exposure


def window_exposure(windows: Array, days: Array, edges: Array) -> Array:
    """How many times each bin was watched on each day, as a (days, bins) array.

    All three are in turns: `windows` has shape (k, 2), `days` holds whole numbers, ascending,
    and `edges` spans one turn. Overlapping windows add, as two counters would.
    """
    check_table(len(days), len(edges) - 1)
    starts, ends = np.sort(windows[:, 0]), np.sort(windows[:, 1])
    begun, ended = (np.searchsorted(x, days[:, None] + edges[[0, -1]]) for x in (starts, ends))
    exposure = np.outer(begun[:, 0] - ended[:, 0], np.ones(len(edges) - 1))
    for row in np.flatnonzero(np.diff(begun + ended)):  # a window begins or ends on these days
        # Counting from the day's start keeps the sums small, and so exact enough to compare.
        day = days[row]
        opened, closed = np.clip(starts - day, edges[0], None), np.clip(ends - day, edges[0], None)
        watched = _time_since(opened, edges) - _time_since(closed, edges)
        exposure[row] = np.diff(watched) / np.diff(edges)
    return exposure.round(6).clip(min=0)


def _time_since(moments: Array, times: Array) -> Array:
    """Σ max(time − moment, 0) over sorted `moments`, for each of `times`."""
    passed = np.searchsorted(moments, times)
    return passed * times - np.concatenate([[0], np.cumsum(moments)])[passed]
