"""Surrogate likelihoods for many narrow bins, as of a few hundred times rounded to the minute.

Merging runs of empty bins is exact. The midpoint rule, which takes a bin's probability as its width
times the density at its middle, is cheaper still, and accurate for components that span many bins.
"""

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


class Surrogate(NamedTuple):
    """Terms and their adjustment, whose log-likelihood plus `constant` is that of the original."""

    weighted_terms: WeightedTerms
    adjustment: Adjustment | None
    constant: float = 0.0


def least_width_for_midpoints(terms: WeightedTerms) -> float:
    """The narrowest component for which `at_midpoints` is accurate."""
    widest_bin = np.diff(terms.edges).max()
    return float(_BINS_ACROSS_A_COMPONENT * widest_bin * terms.n**0.25)


def without_empty_runs(terms: WeightedTerms, adjustment: Adjustment | None) -> Surrogate:
    """Each run of empty bins as one bin, unless the adjustment has contrasts of every bin."""
    if adjustment is not None and len(adjustment.centre):
        return Surrogate(terms, adjustment)
    return Surrogate(_merged(terms, keep_apart=terms.counts > 0), adjustment)


def at_midpoints(terms: WeightedTerms, adjustment: Adjustment | None) -> Surrogate:
    """Each bin's events as if they lay at its middle. The widths go into the constant."""
    middles = (terms.edges[:-1] + terms.edges[1:]) / 2
    log_widths = np.log(np.diff(terms.edges))
    occupied = terms.counts > 0
    points = middles[occupied]
    counts = terms.counts[occupied]

    # Bins are now needed only to sum the probability that each pattern of exposure observed.
    bins = WeightedTerms.of_cells()
    if len(terms.totals):
        emptied = replace(terms, counts=np.zeros(len(middles)))
        bins = _merged(emptied, keep_apart=np.zeros(len(middles), dtype=bool))

    if adjustment is not None and len(adjustment.centre):
        # The contrasts move from the bins to a few nodes, which join the points with no events.
        on_bins, on_patterns = np.split(adjustment.contrasts, [len(middles)], axis=1)
        on_points = np.zeros((len(on_bins), len(points)))
        on_merged_bins = np.zeros((len(on_bins), len(bins.counts)))
        on_nodes = _spread_over_nodes(middles, on_bins)
        adjustment = adjustment._replace(
            contrasts=np.hstack([on_points, on_nodes, on_merged_bins, on_patterns]),
            centre=adjustment.centre - on_bins @ log_widths,
        )
        nodes = np.arange(_CONTRAST_NODES) * TAU / _CONTRAST_NODES
        points = np.append(points, nodes)
        counts = np.append(counts, np.zeros(_CONTRAST_NODES))

    power = 1.0 if adjustment is None else adjustment.power
    constant = power * float(terms.counts @ log_widths)
    midpoint_terms = replace(bins, points=points, counts=np.append(counts, bins.counts))
    return Surrogate(midpoint_terms, adjustment, constant)


def _merged(terms: WeightedTerms, keep_apart: Array) -> WeightedTerms:
    """Merge neighbouring bins with the same exposure, unless either is to be kept apart."""
    exposure_changes = (np.diff(terms.patterns, axis=1) != 0).any(axis=0)
    is_boundary = keep_apart[:-1] | keep_apart[1:] | exposure_changes
    firsts = np.flatnonzero(np.append(True, is_boundary))
    return replace(
        terms,
        edges=np.append(terms.edges[firsts], terms.edges[-1]),
        counts=np.add.reduceat(terms.counts, firsts),
        patterns=terms.patterns[:, firsts],
    )


def _spread_over_nodes(angles: Array, rows: Array) -> Array:
    """Each row of weights at `angles`, as weights at the contrasts' nodes."""
    node_weights = NodeWeights(_CONTRAST_NODES, len(rows))
    for index, weights in enumerate(rows):
        node_weights.add(angles, weights=weights, rows=np.full(len(angles), index))
    return node_weights.totals()
