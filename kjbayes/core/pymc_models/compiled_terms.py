"""Log-likelihoods and their gradients by a family's own parameters, compiled once for all families.

Each public function follows `FusedOp.function`. Its parameters are `mu`, the concentration, the
skew and the weights (which sum to 1), each with a column for a part, and one row or a row a term.
Its first two addresses are the family's `kernel` and `coordinate_kernel`. A *grid* is the
`Tally.trigonometry` of some points or of some bins, which are its *cells*.
"""

from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.data.weighted_terms import COARSEST_GRID, FINEST_GRID
from kjbayes.core.estimation.likelihood import GRID_ERROR
from kjbayes.core.estimation.objective import TINY
from kjbayes.utils.compiled import array_in, call, helper, jit, places
from kjbayes.utils.units import TAU, Array

# Nodes start here, not at 0, so that round parameters put no zero of the density exactly on one.
FIRST_NODE = 0.0123456789
# As measured, a component needs 12 n^(1/16) nodes across its width: the error grows as √n, and
# falls as the eighth power of the nodes. This picks the first grid to try.
_NODES_PER_WIDTH = 12
# Events evaluated at once, few enough for the work to stay in the cache.
_PIECE = 1024
# Interpolation leaves slivers of weight on nodes that are far from any event. This is more.
_AN_EVENT = 0.5


@helper
def _row(array: Array, row: int) -> int:
    return min(row, len(array) - 1)


@helper
def _workspace(components: int, cells: int) -> tuple[Array, Array, Array, Array]:
    """Room for the mixture's values, each part's values and slopes, Jacobians and coordinates."""
    parts = np.empty((components + 1, 4, cells))
    return np.empty(cells), parts, np.empty((components, 4)), np.empty(3)


@helper
def _mix(addresses: Any, params: Any, row: int, grid: Array, work: Any) -> float:
    """Fill the workspace with one row's mixture. Returns its narrowest component's width."""
    mu, concentration, skew, weights = params
    values, parts, jacobians, at = work
    cells, m, narrowest = len(values), mu.shape[1], np.inf
    points, edges = (cells, 0) if len(grid) == 2 * cells else (0, cells + 1)
    for i in range(cells):
        values[i] = 0.0
    for k in range(weights.shape[1]):
        out, weight = parts[k], weights[_row(weights, row), k]
        if k < m:
            at[0], at[1] = mu[_row(mu, row), k], concentration[_row(concentration, row), k]
            at[2], jacobian = skew[_row(skew, row), k], jacobians[k]
            jacobian[0], jacobian[1], jacobian[2], jacobian[3] = 1.0, 0.0, 0.0, 1.0
            call(addresses[1], (at, jacobian))
            width = call(addresses[0], (at, grid, out, points, edges))
            if weight > 0:
                narrowest = min(narrowest, width)
        else:
            for i in range(cells):
                out[0, i] = (grid[2 * edges + i + 1] - grid[2 * edges + i] if edges else 1.0) / TAU
        for i in range(cells):
            values[i] += weight * out[0, i]
    return narrowest


@helper
def _zero_gradients(params: Any) -> tuple[Array, Array, Array, Array]:
    mu, concentration, skew, weights = params
    return (
        np.zeros(mu.shape),
        np.zeros(concentration.shape),
        np.zeros(skew.shape),
        np.zeros(weights.shape),
    )


@helper
def _add_gradient(weights: Array, row: int, by_value: Array, work: Any, gradients: Any) -> None:
    """The chain rule, from a derivative by the mixture's value in each cell to the parameters."""
    by_mu, by_concentration, by_skew, by_weights = gradients
    _, parts, jacobians, _ = work
    for k in range(weights.shape[1]):
        total = 0.0
        for i in range(len(by_value)):
            total += by_value[i] * parts[k, 0, i]
        by_weights[_row(by_weights, row), k] += total
    for k in range(len(jacobians)):
        direction, sharpness, skew = 0.0, 0.0, 0.0
        for i in range(len(by_value)):
            direction += by_value[i] * parts[k, 1, i]
            sharpness += by_value[i] * parts[k, 2, i]
            skew += by_value[i] * parts[k, 3, i]
        weight = weights[_row(weights, row), k]
        by_mu[_row(by_mu, row), k] += weight * direction
        by_concentration[_row(by_concentration, row), k] += weight * (
            sharpness * jacobians[k, 0] + skew * jacobians[k, 2]
        )
        by_skew[_row(by_skew, row), k] += weight * (
            sharpness * jacobians[k, 1] + skew * jacobians[k, 3]
        )


@helper
def _floored_log(value: float) -> tuple[float, float]:
    """log max(value, TINY), and its derivative."""
    return (np.log(TINY), 0.0) if value <= TINY else (np.log(value), 1 / value)


@helper
def _cell_logs(addresses: Any, params: Any, grid: Array, cotangent: Array, gradients: Any) -> Array:
    work = _workspace(params[0].shape[1], len(cotangent))
    _mix(addresses, params, 0, grid, work)
    logs, by_value = np.empty(len(cotangent)), np.empty(len(cotangent))
    for i in range(len(logs)):
        logs[i], slope = _floored_log(work[0][i])
        by_value[i] = cotangent[i] * slope
    _add_gradient(params[3], 0, by_value, work, gradients)
    return logs


@jit
def cell_logs(
    addresses: Any,
    cotangent: Array,
    mu: Array,
    concentration: Array,
    skew: Array,
    weights: Array,
    grid: Array,
) -> Any:
    """One mixture's log density at each point, or log probability of each bin."""
    params = (mu, concentration, skew, weights)
    gradients = _zero_gradients(params)
    return (_cell_logs(addresses, params, grid, cotangent, gradients), *gradients)


@jit
def row_terms(
    addresses: Any,
    cotangent: Array,
    mu: Array,
    concentration: Array,
    skew: Array,
    weights: Array,
    grids: Array,
    counts: Array,
    exposure: Array,
    totals: Array,
) -> Any:
    """counts @ log(values) − total × log(exposure @ values), for each row.

    Each of the last four also has one row, or a row a term.
    """
    params, rows, cells = (mu, concentration, skew, weights), len(cotangent), counts.shape[1]
    varies = max(len(mu), len(concentration), len(skew), len(weights), len(grids)) > 1
    gradients, work = _zero_gradients(params), _workspace(mu.shape[1], cells)
    values, terms = work[0], np.empty(rows)
    logs, slopes, by_value = np.empty(cells), np.empty(cells), np.empty(cells)
    for row in range(rows):
        if varies or row == 0:
            _mix(addresses, params, row, grids[_row(grids, row)], work)
            for i in range(cells):
                logs[i], slopes[i] = _floored_log(values[i])
                by_value[i] = 0.0
        counted, watched, total = _row(counts, row), _row(exposure, row), totals[_row(totals, row)]
        term, seen = 0.0, 0.0
        for i in range(cells):
            term += counts[counted, i] * logs[i]
            seen += exposure[watched, i] * max(values[i], TINY)
        log_seen, by_seen = (np.log(seen), total / seen) if total else (0.0, 0.0)
        terms[row] = term - total * log_seen
        for i in range(cells):
            slope = counts[counted, i] * slopes[i] - by_seen * exposure[watched, i]
            by_value[i] += cotangent[row] * slope if slopes[i] else 0.0
        if varies or row == rows - 1:
            _add_gradient(weights, row, by_value, work, gradients)
    return (terms, *gradients)


@helper
def _weighted_sum(weights: Array, logs: Array, step: int) -> float:
    """The sum over every `step`th of `logs`, or −∞ if an event's density has underflowed."""
    total = 0.0
    for i in range(len(weights)):
        if logs[i * step] <= np.log(TINY) and weights[i] > _AN_EVENT:
            return -np.inf
        total += weights[i] * logs[i * step]
    return total


@helper
def _scaled(gradients: Any, factor: float) -> Any:
    for gradient in gradients:
        for k in range(gradient.shape[1]):
            gradient[0, k] *= factor
    return gradients


class CompressedEvents(NamedTuple):
    """`grids` and `node_weights` hold one grid after another, doubling from `COARSEST_GRID`."""

    label: int
    grids: Array
    node_weights: Array
    angles: Array


_EVENTS = places(CompressedEvents)


def angles_in(events: Any) -> Any:
    """The angles in a tensor of packed `CompressedEvents`."""
    start = events[_EVENTS.angles].astype("int64")
    end = events[_EVENTS.angles + 1].astype("int64")
    return events[start:end]


@jit
def compressed_total(
    addresses: Any,
    cotangent: Array,
    mu: Array,
    concentration: Array,
    skew: Array,
    weights: Array,
    events: Array,
) -> Any:
    """The log-likelihood of packed `events`, on the coarsest grid that agrees with the one before.

    Where no grid will do, the angles themselves are used. If not even `FINEST_GRID` would have
    done, the third address is called with the label.
    """
    grids = array_in(events, _EVENTS.grids)
    node_weights = array_in(events, _EVENTS.node_weights)
    angles = array_in(events, _EVENTS.angles)
    params, total = (mu, concentration, skew, weights), np.zeros(1)
    width = _mix(addresses, params, 0, grids[:0], _workspace(mu.shape[1], 0))
    nodes = 2 * COARSEST_GRID
    while nodes <= FINEST_GRID and nodes * width < _NODES_PER_WIDTH * len(angles) ** (1 / 16):
        nodes *= 2
    while 2 * nodes - COARSEST_GRID <= len(node_weights):
        start, gradients = nodes - COARSEST_GRID, _zero_gradients(params)
        fine, coarse = node_weights[start : start + nodes], node_weights[start - nodes // 2 : start]
        logs = _cell_logs(
            addresses, params, grids[2 * start : 2 * (start + nodes)], fine, gradients
        )
        total[0] = _weighted_sum(fine, logs, 1)
        # Every second node is the coarser grid, so this check costs no further densities.
        if not np.isfinite(total[0]) or abs(total[0] - _weighted_sum(coarse, logs, 2)) < GRID_ERROR:
            return (total, *_scaled(gradients, cotangent[0]))
        nodes *= 2

    total[0], gradients, ones = 0.0, _zero_gradients(params), np.ones(_PIECE)
    for start in range(0, len(angles), _PIECE):
        size = min(_PIECE, len(angles) - start)
        grid = np.empty(2 * size)
        for i in range(size):
            grid[i], grid[size + i] = np.cos(angles[start + i]), np.sin(angles[start + i])
        logs = _cell_logs(addresses, params, grid, ones[:size], gradients)
        total[0] += _weighted_sum(ones[:size], logs, 1)
        if not np.isfinite(total[0]):
            break
    if nodes > FINEST_GRID and np.isfinite(total[0]):
        call(addresses[2], (int(events[_EVENTS.label]),))
    return (total, *_scaled(gradients, cotangent[0]))
