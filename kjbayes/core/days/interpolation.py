"""A curve on fine cells, bent smoothly until each bin holds what it should."""

from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.interpolate import CubicSpline

from kjbayes.core.days.curves import CELL_EDGES
from kjbayes.utils.units import TAU, Array, arc_shares

_STEPS = 3


def overlaps(edges: Array) -> Array:
    """The share of each cell that lies in each arc between `edges`: (cells, arcs)."""
    return arc_shares(CELL_EDGES, edges)


@dataclass(frozen=True, eq=False)
class BinInterpolator:
    """For bins with these `edges`, of which only the `watched` have anything to say."""

    edges: Array
    watched: Array

    @cached_property
    def _membership(self) -> Array:
        return overlaps(self.edges)[:, self.watched]

    @cached_property
    def _to_cells(self) -> Array:
        """From values by bin to the periodic spline that has them as its means: (bins, cells)."""
        middles, bins = (self.edges[1:] + self.edges[:-1]) / 2, len(self.edges) - 1
        knots, heights = np.append(middles, middles[0] + TAU), np.eye(bins)[np.r_[:bins, 0]]
        spline = CubicSpline(knots, heights, bc_type="periodic", extrapolate="periodic")
        means = np.array([spline.integrate(*ends) for ends in pairwise(self.edges)])
        centres = (CELL_EDGES[1:] + CELL_EDGES[:-1]) / 2
        curve = np.linalg.solve((means / np.diff(self.edges)[:, None]).T, spline(centres).T)
        return curve[self.watched] * overlaps(self.edges).sum(axis=1)

    def matched(self, shares: Array, counts: Array) -> Array:
        """Masses of the cells that are like `shares` within bins, and add up to their `counts`."""
        counts, bins = counts[:, self.watched], self._membership
        masses = shares.clip(min=1e-30)
        masses *= (counts.sum(axis=1) / (masses @ bins).sum(axis=1))[:, None]
        for _ in range(_STEPS):
            masses *= np.exp(np.log(counts / (masses @ bins)) @ self._to_cells)
        # What is left is slight, unless a count jumps from one bin to the next.
        return masses * ((counts / (masses @ bins)) @ bins.T + 1 - bins.sum(axis=1)).clip(min=0)
