"""Caveats that apply to every answer from a fit: no convergence, unobserved time and outages."""

from weakref import WeakKeyDictionary

import numpy as np

from kjbayes.core.data.caveats.outages import outage_note
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.observations import Observations
from kjbayes.core.data.variation import ENOUGH_DAYS
from kjbayes.core.days.curves import AverageDay
from kjbayes.utils.units import TAU, Array, position, wrap

NOT_CONVERGED = "The fit did not converge, so this may be wrong. Its summary says what to change."
# Fewer days than this show too little of a bin's variation between days.
_FEWEST_DAYS_PER_BIN = 5
# In radians. Bins that fall short of a full turn by less than this do so by rounding.
_TURN_TOLERANCE = 1e-9
_MOST_ARCS_LISTED = 4
# Finding outages takes a pass over all events, and every answer asks.
_OUTAGE_NOTES: WeakKeyDictionary[Observations, str] = WeakKeyDictionary()


def unobserved_arcs(data: Observations) -> Array:
    """The arcs of the circle that no day observed, as rows of (start, end) in radians."""
    weighted_terms = data.weighted_terms()
    if not len(weighted_terms.totals):
        return np.empty((0, 2))

    edges = weighted_terms.edges
    unobserved = weighted_terms.bin_exposure == 0
    if np.ptp(edges) < TAU - _TURN_TOLERANCE:
        # The rest of the circle is one more bin, with no exposure.
        edges = np.append(edges, edges[0] + TAU)
        unobserved = np.append(unobserved, True)

    opens_arc = unobserved & ~np.roll(unobserved, 1)
    closes_arc = unobserved & ~np.roll(unobserved, -1)
    starts = edges[:-1][opens_arc]
    ends = edges[1:][closes_arc]
    if len(starts) and ends[0] <= starts[0]:
        # The last arc runs on past the first edge, so the first end belongs to it.
        ends = np.append(ends[1:], ends[0] + TAU)
    return np.column_stack([starts, ends])


def is_unobserved(data: Observations, angles: Array) -> Array:
    """Whether each of `angles` lies on an arc that no day observed."""
    starts, ends = unobserved_arcs(data).T
    past_start = wrap(angles[:, None] - starts)
    on_an_arc: Array = (past_start <= ends - starts).any(axis=1)
    return on_an_arc


def unobserved_caveats(day: AverageDay) -> list[str]:
    arcs = unobserved_arcs(day.data)
    if not len(arcs):
        return []

    unit = day.data.unit
    listed = arcs[:_MOST_ARCS_LISTED]
    where = ", ".join(f"{position(start, unit)}–{position(end, unit)}" for start, end in listed)
    if len(arcs) > _MOST_ARCS_LISTED:
        where += " and elsewhere"
    return [
        f"Nothing was ever observed at {where}. Whatever rests on that, as totals and shares of "
        "the total do, is the mixture's guess, and its interval cannot be trusted. Add data from "
        "there, or compare observed stretches only."
    ]


def small_sample_caveats(day: AverageDay) -> list[str]:
    """Bins that only a few of many days observed, as where one whole day joins daytime counts."""
    data = day.data
    if not isinstance(data, Counts) or data.n_days < ENOUGH_DAYS:
        return []

    observed = data.exposure[data.day_totals > 0] > 0
    days_per_bin = observed.sum(axis=0)
    sparse_bins = np.flatnonzero((days_per_bin > 0) & (days_per_bin < _FEWEST_DAYS_PER_BIN))
    if not len(sparse_bins):
        return []
    first = position(data.edges[sparse_bins[0]], data.unit)
    return [
        f"Fewer than {_FEWEST_DAYS_PER_BIN} days cover {len(sparse_bins)} of the bins, starting "
        f"with that at {first}. They hardly show how days differ there, so the interval may be "
        "too narrow."
    ]


def outage_caveats(data: Observations) -> list[str]:
    if data not in _OUTAGE_NOTES:
        _OUTAGE_NOTES[data] = outage_note(data)
    note = _OUTAGE_NOTES[data]
    return [note] if note else []


def caveats(day: AverageDay) -> list[str]:
    """What to warn of with a result that is a plain array or table, and so carries no notes."""
    unconverged = [] if day.converged else [NOT_CONVERGED]
    return unconverged + unobserved_caveats(day) + outage_caveats(day.data)
