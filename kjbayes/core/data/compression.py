"""Extirpolation: events as weights on an interpolation grid, so that cost does not grow with n.

The method is that of Press and Rybicki (1989, The Astrophysical Journal), who used it for
periodograms. Here it serves the log-likelihood. Take M nodes x_j = 2πj / M, and let L_j be node j's
Lagrange basis polynomial among the 8 nodes nearest to θ. Interpolating h = log f gives

    Σ_i h(θ_i)  ≈  Σ_i Σ_j L_j(θ_i) h(x_j)  =  Σ_j W_j h(x_j),    W_j = Σ_i L_j(θ_i).

The weights W, shape (M,), do not depend on f. So one pass over the n events serves every later
evaluation of the likelihood, at M terms each. The error falls as M^-8 for a smooth f, and a sharper
peak needs more nodes. The weights sum to n, add across chunks and days, and can be negative.
"""

import numpy as np

from kjbayes.utils.compiled import jit
from kjbayes.utils.units import TAU, Array

# An event is spread over the nodes at -3, ..., 4 steps from the node at or before it.
_STENCIL = 8
_NODES_BEFORE = 3
# An array of one entry stands for every event, so that one compiled version serves all calls.
_UNIT_WEIGHT = np.ones(1)
_FIRST_ROW = np.zeros(1, dtype=np.int64)


@jit
def _extirpolate(angles: Array, scale: float, weights: Array, rows: Array, out: Array) -> None:
    """Add each angle's Lagrange weights to its row of `out`, shape (rows, nodes + 8).

    `scale` is nodes / 2π. For an angle t steps past a node, with 0 ≤ t < 1, the node k steps from
    that one gets

        L_k(t) = Π_{m ≠ k} (t − m) / (k − m),    k and m in -3, ..., 4.

    Column c of `out` belongs to node c − 3.
    """
    nodes = out.shape[1] - _STENCIL
    for event in range(angles.size):
        steps = angles[event] * scale
        whole_steps = np.floor(steps)
        t = steps - whole_steps
        weight = weights[event if weights.size > 1 else 0]
        row = out[rows[event if rows.size > 1 else 0]]
        first = np.int64(whole_steps)
        if not 0 <= first < nodes:
            first %= nodes

        # The factors t − m in symmetric pairs, from the innermost outwards.
        inner = t * (t - 1)
        second = inner - 2  # (t + 1)(t − 2)
        third = inner - 6  # (t + 2)(t − 3)
        outer = inner - 12  # (t + 3)(t − 4)
        near = weight * inner * second
        far = weight * third * outer

        # Each node takes three whole pairs, and the other factor of the pair that it belongs to.
        row[first] -= near * third * (t - 4) / 5040
        row[first + 1] += near * outer * (t - 3) / 720
        row[first + 2] -= far * inner * (t - 2) / 240
        row[first + 3] += far * second * (t - 1) / 144
        row[first + 4] -= far * second * t / 144
        row[first + 5] += far * inner * (t + 1) / 240
        row[first + 6] -= near * outer * (t + 2) / 720
        row[first + 7] += near * third * (t + 3) / 5040


class NodeWeights:
    """Running totals of the weights W on a grid, with a row for each day or fold if need be."""

    def __init__(self, nodes: int, rows: int = 1) -> None:
        self.nodes = nodes
        # The spare columns keep the inner loop free of wrapping.
        self._padded = np.zeros((rows, nodes + _STENCIL))

    def add(
        self, angles: Array, *, weights: Array | None = None, rows: Array | None = None
    ) -> None:
        """Add events, in radians on any turn. All three arrays have shape (n,).

        By default each event has weight 1, and belongs to the first row.
        """
        angles = _for_kernel(angles, float)
        weights = _UNIT_WEIGHT if weights is None else _for_kernel(weights, float)
        rows = _FIRST_ROW if rows is None else _for_kernel(rows, np.int64)
        _extirpolate(angles, self.nodes / TAU, weights, rows, self._padded)

    def totals(self) -> Array:
        """The weights so far, shape (rows, nodes). Node j lies at 2πj / nodes."""
        wrapped = self._padded[:, : self.nodes].copy()
        wrapped[:, :_STENCIL] += self._padded[:, self.nodes :]
        return np.roll(wrapped, -_NODES_BEFORE, axis=1)


def _for_kernel(values: Array, dtype: type) -> Array:
    """Contiguous and writable, as any other array would be compiled for anew. Seldom a copy."""
    return np.require(values, dtype, ["C", "W"])
