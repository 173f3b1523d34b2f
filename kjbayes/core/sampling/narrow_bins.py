"""Cheaper stand-ins for many narrow bins, as of a few hundred times rounded to the minute."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kjbayes.core.data.compression import NodeWeights
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import Adjustment
from kjbayes.utils.units import TAU, Array

# Midpoints err by about √n (bin / component's width)² / 10, which this margin keeps near 0.004.
_BINS_ACROSS_A_COMPONENT = 5
# The day adjustment's contrasts are smooth, and this many nodes carry them.
_CONTRAST_NODES = 128


class StandIn(NamedTuple):
    """A tally and its adjustment, whose log-likelihood plus `constant` is that of the original."""

    weighted_terms: WeightedTerms
    adjustment: Adjustment | None
    constant: float = 0.0


def least_width_for_midpoints(weighted_terms: WeightedTerms) -> float:
    """The narrowest component for which `at_midpoints` is accurate."""
    return float(
        _BINS_ACROSS_A_COMPONENT * np.diff(weighted_terms.edges).max() * weighted_terms.n**0.25
    )


def without_empty_runs(weighted_terms: WeightedTerms, adjustment: Adjustment | None) -> StandIn:
    """Each run of empty bins as one bin, which is exact. Contrasts need every bin, though."""
    if adjustment is not None and len(adjustment.centre):
        return StandIn(weighted_terms, adjustment)
    return StandIn(_joined(weighted_terms, weighted_terms.counts > 0), adjustment)


def at_midpoints(weighted_terms: WeightedTerms, adjustment: Adjustment | None) -> StandIn:
    """Each bin's probability as its width times the density at its middle."""
    middles, log_widths = (
        (weighted_terms.edges[:-1] + weighted_terms.edges[1:]) / 2,
        np.log(np.diff(weighted_terms.edges)),
    )
    points, counts = (
        middles[weighted_terms.counts > 0],
        weighted_terms.counts[weighted_terms.counts > 0],
    )
    # Bins are now needed only to sum what each pattern watched.
    watched = WeightedTerms.of_cells()
    if len(weighted_terms.totals):
        empty = replace(weighted_terms, counts=np.zeros(len(middles)))
        watched = _joined(empty, np.zeros(len(middles), dtype=bool))

    if adjustment is not None and len(adjustment.centre):
        on_bins, on_patterns = np.split(adjustment.contrasts, [len(middles)], axis=1)
        before, after = (np.zeros((len(on_bins), len(x))) for x in (points, watched.counts))
        adjustment = adjustment._replace(
            contrasts=np.hstack([before, _on_nodes(middles, on_bins), after, on_patterns]),
            centre=adjustment.centre - on_bins @ log_widths,
        )
        points = np.append(points, np.arange(_CONTRAST_NODES) * TAU / _CONTRAST_NODES)
        counts = np.append(counts, np.zeros(_CONTRAST_NODES))

    power = 1.0 if adjustment is None else adjustment.power
    stand_in = replace(watched, points=points, counts=np.append(counts, watched.counts))
    return StandIn(stand_in, adjustment, power * float(weighted_terms.counts @ log_widths))


def _joined(weighted_terms: WeightedTerms, apart: Array) -> WeightedTerms:
    """Join neighbouring bins that were watched alike, unless either is to be kept `apart`."""
    differ = (np.diff(weighted_terms.patterns, axis=1) != 0).any(axis=0)
    firsts = np.flatnonzero(np.append(True, apart[:-1] | apart[1:] | differ))
    return replace(
        weighted_terms,
        edges=np.append(weighted_terms.edges[firsts], weighted_terms.edges[-1]),
        counts=np.add.reduceat(weighted_terms.counts, firsts),
        patterns=weighted_terms.patterns[:, firsts],
    )


def _on_nodes(angles: Array, rows: Array) -> Array:
    """Each row of weights at `angles`, spread over the contrasts' nodes."""
    spread = NodeWeights(_CONTRAST_NODES, len(rows))
    for index, weights in enumerate(rows):
        spread.add(angles, weights=weights, rows=np.full(len(angles), index))
    return spread.totals()
