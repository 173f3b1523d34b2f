"""Log-likelihoods and their analytic gradients, compiled once for all families.

The mixture's value in cell i is f_i = Σ_k w_k g_ki, where g_ki is part k's density at a point or
its probability of a bin. A *grid* is the `WeightedTerms.trigonometry` of such *cells*.

Each public function follows `FusedOp.function`. Its parameters are `mu`, the concentration, the
skew and the weights (which sum to 1), each with a column for a part, and one row or a row a term.
Its first two addresses are the family's `kernel` and `coordinate_kernel`. The kernel differentiates
by the coordinates (direction, sharpness, skew), and the chain rule leads back to the parameters.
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
_EVENTS_AT_ONCE = 1024
# Interpolation leaves slivers of weight on nodes far from any event. More than this is an event.
_LEAST_EVENT_WEIGHT = 0.5


@helper
def _row(array: Array, row: int) -> int:
    """`row`, or 0 in an array whose one row serves every term."""
    return min(row, len(array) - 1)


@helper
def _workspace(components: int, cells: int) -> tuple[Array, Array, Array, Array]:
    """The arrays that `_fill_workspace` writes."""
    # For each part: its values g, then their derivatives by direction, sharpness and skew.
    parts = np.empty((components + 1, 4, cells))
    values = np.empty(cells)
    # For each component: ∂(sharpness, skew) / ∂(its two shape parameters), row by row.
    jacobians = np.empty((components, 4))
    coordinates = np.empty(3)
    return values, parts, jacobians, coordinates


@helper
def _fill_workspace(addresses: Any, params: Any, row: int, grid: Array, workspace: Any) -> float:
    """Evaluate one row's mixture, f_i = Σ_k w_k g_ki. Returns its narrowest component's width."""
    mu, concentration, skew, weights = params
    values, parts, jacobians, coordinates = workspace
    cells = len(values)
    components = mu.shape[1]
    if len(grid) == 2 * cells:
        points = cells
        edges = 0
    else:
        points = 0
        edges = cells + 1

    narrowest = np.inf
    for i in range(cells):
        values[i] = 0.0
    for k in range(weights.shape[1]):
        part = parts[k]
        weight = weights[_row(weights, row), k]
        if k < components:
            coordinates[0] = mu[_row(mu, row), k]
            coordinates[1] = concentration[_row(concentration, row), k]
            coordinates[2] = skew[_row(skew, row), k]
            _to_coordinates(addresses[1], coordinates, jacobians[k])
            width = call(addresses[0], (coordinates, grid, part, points, edges))
            if weight > 0:
                narrowest = min(narrowest, width)
        else:
            _fill_uniform(grid, edges, part)
        for i in range(cells):
            values[i] += weight * part[0, i]
    return narrowest


@helper
def _to_coordinates(address: int, parameters: Array, jacobian: Array) -> None:
    """Overwrite one component's `parameters` with its coordinates, and fill in their `jacobian`."""
    # The family's kernel starts from the identity.
    jacobian[0] = 1.0
    jacobian[1] = 0.0
    jacobian[2] = 0.0
    jacobian[3] = 1.0
    call(address, (parameters, jacobian))


@helper
def _fill_uniform(grid: Array, edges: int, part: Array) -> None:
    """The uniform's values: 1 / 2π at a point, and width / 2π for a bin."""
    # The edges follow their cosines and sines.
    first_edge = 2 * edges
    for i in range(part.shape[1]):
        width = grid[first_edge + i + 1] - grid[first_edge + i] if edges else 1.0
        part[0, i] = width / TAU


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
def _add_gradient(
    weights: Array, row: int, by_value: Array, workspace: Any, gradients: Any
) -> None:
    """The chain rule, from `by_value` = ∂L/∂f_i to the parameters. Each `by_x` is ∂L/∂x."""
    by_mu, by_concentration, by_skew, by_weights = gradients
    _, parts, jacobians, _ = workspace

    # ∂L/∂w_k = Σ_i ∂L/∂f_i g_ki
    for k in range(weights.shape[1]):
        total = 0.0
        for i in range(len(by_value)):
            total += by_value[i] * parts[k, 0, i]
        by_weights[_row(by_weights, row), k] += total

    # ∂L/∂x_k = w_k Σ_i ∂L/∂f_i ∂g_ki/∂x_k, for each coordinate x.
    for k in range(len(jacobians)):
        direction_sum = 0.0
        sharpness_sum = 0.0
        skew_sum = 0.0
        for i in range(len(by_value)):
            direction_sum += by_value[i] * parts[k, 1, i]
            sharpness_sum += by_value[i] * parts[k, 2, i]
            skew_sum += by_value[i] * parts[k, 3, i]
        weight = weights[_row(weights, row), k]
        by_mu[_row(by_mu, row), k] += weight * direction_sum

        # The Jacobian leads from the shape's two coordinates to its two parameters.
        unweighted = sharpness_sum * jacobians[k, 0] + skew_sum * jacobians[k, 2]
        by_concentration[_row(by_concentration, row), k] += weight * unweighted
        unweighted = sharpness_sum * jacobians[k, 1] + skew_sum * jacobians[k, 3]
        by_skew[_row(by_skew, row), k] += weight * unweighted


@helper
def _floored_log(value: float) -> tuple[float, float]:
    """log max(value, TINY), and its derivative."""
    if value <= TINY:
        return np.log(TINY), 0.0
    return np.log(value), 1 / value


@helper
def _cell_logs(addresses: Any, params: Any, grid: Array, cotangent: Array, gradients: Any) -> Array:
    """log f_i for one mixture. The gradient of Σ_i cotangent_i log f_i is added to `gradients`."""
    mu, _, _, weights = params
    cells = len(cotangent)
    workspace = _workspace(mu.shape[1], cells)
    _fill_workspace(addresses, params, 0, grid, workspace)
    values = workspace[0]

    logs = np.empty(cells)
    by_value = np.empty(cells)
    for i in range(len(logs)):
        logs[i], derivative = _floored_log(values[i])
        by_value[i] = cotangent[i] * derivative
    _add_gradient(weights, 0, by_value, workspace, gradients)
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
    logs = _cell_logs(addresses, params, grid, cotangent, gradients)
    return (logs, *gradients)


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
    """Each row's multinomial log-likelihood, Σ_i y_i log f_i − N log Σ_i e_i f_i.

    y, e and N are the row's counts, exposure and total. Each of the last four arguments has one
    row, or a row a term.
    """
    params = (mu, concentration, skew, weights)
    rows = len(cotangent)
    cells = counts.shape[1]
    # If all rows share one mixture, it is evaluated at the first and differentiated at the last.
    varies = max(len(mu), len(concentration), len(skew), len(weights), len(grids)) > 1
    gradients = _zero_gradients(params)
    workspace = _workspace(mu.shape[1], cells)
    values = workspace[0]
    terms = np.empty(rows)
    logs = np.empty(cells)
    reciprocals = np.empty(cells)
    by_value = np.empty(cells)

    for row in range(rows):
        if varies or row == 0:
            _fill_workspace(addresses, params, row, grids[_row(grids, row)], workspace)
            for i in range(cells):
                logs[i], reciprocals[i] = _floored_log(values[i])
                by_value[i] = 0.0

        counts_row = _row(counts, row)
        exposure_row = _row(exposure, row)
        total = totals[_row(totals, row)]
        term = 0.0
        coverage = 0.0
        for i in range(cells):
            term += counts[counts_row, i] * logs[i]
            coverage += exposure[exposure_row, i] * max(values[i], TINY)
        log_coverage, by_coverage = (np.log(coverage), total / coverage) if total else (0.0, 0.0)
        terms[row] = term - total * log_coverage

        # ∂term/∂f_i = y_i / f_i − N e_i / Σ e f, but 0 where f_i is at its floor.
        for i in range(cells):
            derivative = (
                counts[counts_row, i] * reciprocals[i] - by_coverage * exposure[exposure_row, i]
            )
            by_value[i] += cotangent[row] * derivative if reciprocals[i] else 0.0
        if varies or row == rows - 1:
            _add_gradient(weights, row, by_value, workspace, gradients)
    return (terms, *gradients)


@helper
def _weighted_sum(weights: Array, logs: Array, step: int) -> float:
    """The sum over every `step`th of `logs`, or −∞ if an event's density has underflowed."""
    total = 0.0
    for i in range(len(weights)):
        if logs[i * step] <= np.log(TINY) and weights[i] > _LEAST_EVENT_WEIGHT:
            return -np.inf
        total += weights[i] * logs[i * step]
    return total


@helper
def _scaled(gradients: Any, factor: float) -> Any:
    """One mixture's `gradients`, multiplied in place by `factor`."""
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


@helper
def _exact_total(addresses: Any, params: Any, angles: Array, gradients: Any) -> float:
    """Σ_i log f(θ_i) over the events themselves. Its gradient is added to `gradients`."""
    total = 0.0
    ones = np.ones(_EVENTS_AT_ONCE)
    for start in range(0, len(angles), _EVENTS_AT_ONCE):
        size = min(_EVENTS_AT_ONCE, len(angles) - start)
        grid = np.empty(2 * size)
        for i in range(size):
            angle = angles[start + i]
            grid[i] = np.cos(angle)
            grid[size + i] = np.sin(angle)
        logs = _cell_logs(addresses, params, grid, ones[:size], gradients)
        total += _weighted_sum(ones[:size], logs, 1)
        if not np.isfinite(total):
            break
    return total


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

    It is Σ_j W_j log f(x_j), for the nodes x and their weights W. Where no grid will do, the
    angles themselves are used. If not even `FINEST_GRID` would have done, the third address is
    called with the label.
    """
    grids = array_in(events, _EVENTS.grids)
    node_weights = array_in(events, _EVENTS.node_weights)
    angles = array_in(events, _EVENTS.angles)
    params = (mu, concentration, skew, weights)
    total = np.zeros(1)

    # A grid with no cells gives the narrowest width alone, which picks the first grid to try.
    width = _fill_workspace(addresses, params, 0, grids[:0], _workspace(mu.shape[1], 0))
    nodes = 2 * COARSEST_GRID
    while nodes <= FINEST_GRID and nodes * width < _NODES_PER_WIDTH * len(angles) ** (1 / 16):
        nodes *= 2

    # The grids double in size, so those before this one hold nodes − COARSEST_GRID in all.
    while 2 * nodes - COARSEST_GRID <= len(node_weights):
        start = nodes - COARSEST_GRID
        end = start + nodes
        fine_weights = node_weights[start:end]
        coarse_weights = node_weights[start - nodes // 2 : start]
        gradients = _zero_gradients(params)
        logs = _cell_logs(addresses, params, grids[2 * start : 2 * end], fine_weights, gradients)
        total[0] = _weighted_sum(fine_weights, logs, 1)
        # Every second node is the coarser grid, so this check costs no further densities.
        coarse_total = _weighted_sum(coarse_weights, logs, 2)
        if not np.isfinite(total[0]) or abs(total[0] - coarse_total) < GRID_ERROR:
            return (total, *_scaled(gradients, cotangent[0]))
        nodes *= 2

    gradients = _zero_gradients(params)
    total[0] = _exact_total(addresses, params, angles, gradients)
    if nodes > FINEST_GRID and np.isfinite(total[0]):
        label = int(events[_EVENTS.label])
        call(addresses[2], (label,))
    return (total, *_scaled(gradients, cotangent[0]))
