"""Spread events over equally spaced nodes, so that a likelihood's cost does not grow with n.

For a smooth periodic h, Σ h(θ) over events equals Σ W h(x) over nodes, up to the error of
8-point Lagrange interpolation. The weights W add across chunks and days, and can be negative.
"""

import numpy as np

from kjbayes.utils.compiled import jit
from kjbayes.utils.units import TAU, Array

_ONE_WEIGHT = np.ones(1)
_ONE_ROW = np.zeros(1, dtype=np.int64)


@jit
def _spread(values: Array, scale: float, weights: Array, rows: Array, out: Array) -> None:
    last = out.shape[1] - 8
    for index in range(values.size):
        place = values[index] * scale
        cell = np.floor(place)
        t = place - cell
        weight = weights[index if weights.size > 1 else 0]
        target = out[rows[index if rows.size > 1 else 0]]
        first = np.int64(cell)
        if not 0 <= first < last:
            first %= last
        # Products of the distances to the nodes at -3..4, in symmetric pairs.
        inner = t * (t - 1)
        second, third, outer = inner - 2, inner - 6, inner - 12
        near, far = weight * inner * second, weight * third * outer
        target[first] -= near * third * (t - 4) / 5040
        target[first + 1] += near * outer * (t - 3) / 720
        target[first + 2] -= far * inner * (t - 2) / 240
        target[first + 3] += far * second * (t - 1) / 144
        target[first + 4] -= far * second * t / 144
        target[first + 5] += far * inner * (t + 1) / 240
        target[first + 6] -= near * outer * (t + 2) / 720
        target[first + 7] += near * third * (t + 3) / 5040


class NodeWeights:
    """Running totals of weights on `nodes` nodes, in one or more rows."""

    def __init__(self, nodes: int, rows: int = 1) -> None:
        self.nodes = nodes
        # Eight spare columns keep the inner loop free of wrapping.
        self._padded = np.zeros((rows, nodes + 8))

    def add(
        self, angles: Array, *, weights: Array | None = None, rows: Array | None = None
    ) -> None:
        _spread(
            np.require(angles, float, ["C", "W"]),
            self.nodes / TAU,
            _ONE_WEIGHT if weights is None else np.require(weights, float, ["C", "W"]),
            _ONE_ROW if rows is None else np.require(rows, np.int64, ["C", "W"]),
            self._padded,
        )

    def totals(self) -> Array:
        """Shape (rows, nodes). Node i lies at 2πi / nodes."""
        folded = self._padded[:, : self.nodes].copy()
        folded[:, :8] += self._padded[:, self.nodes :]
        return np.roll(folded, -3, axis=1)
