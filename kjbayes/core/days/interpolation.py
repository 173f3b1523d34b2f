"""From bin totals to five-minute cells, by area-preserving interpolation.

A curve on the cells is multiplied by a smooth factor until each bin holds its count. The factor's
log is the periodic cubic spline whose mean in each bin is the log of counted over fitted.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from kjbayes.core.days.curves import CELL_EDGES
from kjbayes.utils.units import TAU, Array, arc_shares

_SPLINE_STEPS = 3
# Keeps the log of an empty bin's fitted mass finite.
_LEAST_MASS = 1e-30


def overlaps(edges: Array) -> Array:
    """The share of each cell that lies in each arc between `edges`: (cells, arcs)."""
    return arc_shares(CELL_EDGES, edges)


@dataclass(frozen=True, eq=False)
class BinInterpolator:
    """For bins with these `edges`. Only those with `is_observed` constrain the curve."""

    edges: Array
    is_observed: Array

    @cached_property
    def _membership(self) -> Array:
        """The share of each cell in each observed bin: (cells, observed bins)."""
        return overlaps(self.edges)[:, self.is_observed]

    @cached_property
    def _to_cells(self) -> Array:
        """From values by bin to the periodic spline that has them as its means: (bins, cells)."""
        # A basis of cardinal splines, each 1 at the middle of one bin and 0 at the others'.
        bins = len(self.edges) - 1
        middles = (self.edges[1:] + self.edges[:-1]) / 2
        knots = np.append(middles, middles[0] + TAU)
        heights = np.eye(bins)[np.r_[:bins, 0]]
        basis = CubicSpline(knots, heights, bc_type="periodic", extrapolate="periodic")

        integrals = np.array([basis.integrate(*ends) for ends in pairwise(self.edges)])
        bin_means = integrals / np.diff(self.edges)[:, None]
        cell_centres = (CELL_EDGES[1:] + CELL_EDGES[:-1]) / 2
        splines = np.linalg.solve(bin_means.T, basis(cell_centres).T)

        # A cell that lies in no bin is left as it is.
        covered = overlaps(self.edges).sum(axis=1)
        to_cells: Array = splines[self.is_observed] * covered
        return to_cells

    def matched(self, shares: Array, counts: Array) -> Array:
        """Masses of the cells that are like `shares` within bins, and add up to their `counts`."""
        counts = counts[:, self.is_observed]
        membership = self._membership
        masses: Array = shares.clip(min=_LEAST_MASS)
        fitted_totals = (masses @ membership).sum(axis=1)
        masses *= (counts.sum(axis=1) / fitted_totals)[:, None]

        for _ in range(_SPLINE_STEPS):
            log_ratios = np.log(counts / (masses @ membership))
            masses *= np.exp(log_ratios @ self._to_cells)

        # A step function does the rest, which is slight unless a count jumps between two bins.
        ratios = counts / (masses @ membership)
        factors = ratios @ membership.T + 1 - membership.sum(axis=1)
        matched: Array = masses * factors.clip(min=0)
        return matched
