"""Draws of a distribution that is known by its share of each five-minute cell."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from scipy.interpolate import CubicSpline

from kjbayes.core.days.curves import CELL_EDGES
from kjbayes.utils.units import TAU, Array

# Keeps ratios and logs of a curve finite.
_LEAST_VALUE = 1e-15


@dataclass(frozen=True, eq=False)
class CellCurve:
    """Draws of a distribution from its `shares` of the cells in `CELL_EDGES`. It is a `Curve`.

    Its distribution function is the periodic cubic spline through those shares (a histospline),
    which keeps the height of a peak whose standard deviation is one cell. Draw k has the row
    `rows[k]` of `shares`.
    """

    shares: Array
    rows: Array | slice = field(default_factory=lambda: slice(None))

    def density(self, theta: Array) -> Array:
        # The density is the spline's first derivative, plus the uniform's that was taken out.
        weights = _cell_splines()(np.ravel(theta), 1) + 1 / TAU
        return self._weighted(weights)

    def arcs(self, edges: Array) -> Array:
        if np.array_equal(edges, CELL_EDGES):
            return self.shares[self.rows]
        cumulative = _cell_splines()(edges) + edges[:, None] / TAU
        return self._weighted(np.diff(cumulative, axis=0))

    def _weighted(self, weights: Array) -> Array:
        # Beside a step, a spline dips a little under zero.
        values: Array = (self.shares @ weights.T).clip(min=_LEAST_VALUE)
        return values[self.rows]


@cache
def _cell_splines() -> CubicSpline:
    """For each cell, the distribution function of all mass in that cell, less the uniform's."""
    cells = len(CELL_EDGES) - 1
    steps = np.tri(cells + 1, cells, -1)
    uniform = CELL_EDGES[:, None] / TAU
    return CubicSpline(CELL_EDGES, steps - uniform, bc_type="periodic")
