"""What puts an answer in doubt, whatever the question."""

from weakref import WeakKeyDictionary

import numpy as np

from kjbayes.core.data.checks.outages import outage_note
from kjbayes.core.data.checks.variation import ENOUGH_DAYS
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.observations import Observations
from kjbayes.core.days.curves import AverageDay
from kjbayes.utils.units import TAU, Array, position, wrap

NOT_CONVERGED = "The fit did not converge, so this may be wrong. Its summary says what to change."
# Fewer days than this show too little of how days differ.
_FEWEST_DAYS = 5
# Finding outages takes a pass over all events, and every answer asks.
_OUTAGE_NOTES: WeakKeyDictionary[Observations, str] = WeakKeyDictionary()


def unwatched_arcs(data: Observations) -> Array:
    """The stretches of the circle that no day watched, as rows of (start, end) in radians."""
    weighted_terms = data.weighted_terms()
    if not len(weighted_terms.totals):
        return np.empty((0, 2))
    edges, unseen = weighted_terms.edges, weighted_terms.bin_exposure == 0
    if np.ptp(edges) < TAU - 1e-9:
        edges, unseen = np.append(edges, edges[0] + TAU), np.append(unseen, True)
    starts = edges[:-1][unseen & ~np.roll(unseen, 1)]
    ends = edges[1:][unseen & ~np.roll(unseen, -1)]
    if len(starts) and ends[0] <= starts[0]:
        ends = np.append(ends[1:], ends[0] + TAU)
    return np.column_stack([starts, ends])


def is_unwatched(data: Observations, angles: Array) -> Array:
    starts, ends = unwatched_arcs(data).T
    return (wrap(angles[:, None] - starts) <= ends - starts).any(axis=1)


def unobserved_caveats(day: AverageDay) -> list[str]:
    arcs, unit = unwatched_arcs(day.data), day.data.unit
    if not len(arcs):
        return []
    named = ", ".join(f"{position(start, unit)}–{position(end, unit)}" for start, end in arcs[:4])
    return [
        f"Nothing was ever watched at {named}{' and elsewhere' if len(arcs) > 4 else ''}. Whatever "
        "rests on that, as totals and shares of the total do, is the mixture's guess, and its "
        "interval cannot be trusted. Add data from there, or compare watched stretches only."
    ]


def small_sample_caveats(day: AverageDay) -> list[str]:
    """Bins that only a few of many days watched, as where one whole day joins daytime counts."""
    data = day.data
    if not isinstance(data, Counts) or data.n_days < ENOUGH_DAYS:
        return []
    days = (data.exposure[data.day_totals > 0] > 0).sum(axis=0)
    thin = np.flatnonzero((days > 0) & (days < _FEWEST_DAYS))
    if not len(thin):
        return []
    return [
        f"Fewer than {_FEWEST_DAYS} days watched {len(thin)} of the bins, starting with that at "
        f"{position(data.edges[thin[0]], data.unit)}. They hardly show how days differ there, so "
        "the interval may be too narrow."
    ]


def outage_caveats(data: Observations) -> list[str]:
    if data not in _OUTAGE_NOTES:
        _OUTAGE_NOTES[data] = outage_note(data)
    return [_OUTAGE_NOTES[data]] if _OUTAGE_NOTES[data] else []


def caveats(day: AverageDay) -> list[str]:
    """For answers that are plain arrays or tables, and so must warn."""
    unconverged = [] if day.converged else [NOT_CONVERGED]
    return unconverged + unobserved_caveats(day) + outage_caveats(day.data)
