"""Each covariate pattern's intensity in each bin, by cubic Lagrange interpolation in μ.

All patterns share the components' shapes. So the bins' probabilities are worked out at a few
evenly spaced values of each μ, the *nodes*, and interpolated between them.
"""

import numpy as np

from kjbayes.regression.fitting.packed import AT, Gradients, Mixtures, binned_patterns, dot
from kjbayes.utils.compiled import array_in, call, helper
from kjbayes.utils.units import TAU, Array

# Cubic interpolation at this many nodes across a peak's width errs by about 1e-5 of its height.
_NODES_PER_WIDTH = 16
# Keeps the number of nodes finite for a component of no width.
_LEAST_SPACING = 1e-12

#: What `interpolation_tables` returns.
type Interpolation = tuple[Array, Array, Array]


@helper
def _node_grids(
    kernel: int, shapes: Array, components: Array, patterns: int
) -> tuple[Array, Array, Array]:
    """For each component: its lowest μ, the spacing of its nodes, and their number."""
    m = len(shapes)
    unused = np.empty(3)
    lowest = np.empty(m)
    spacings = np.empty(m)
    node_counts = np.empty(m, np.int64)
    for k in range(m):
        low = high = components[k, 0]
        for pattern in range(patterns):
            low = min(low, components[k, pattern])
            high = max(high, components[k, pattern])
        width = call(kernel, (shapes[k], unused, unused, 0, 0))
        lowest[k] = low
        spacings[k] = width / _NODES_PER_WIDTH
        intervals = (high - low) / max(spacings[k], _LEAST_SPACING)
        node_counts[k] = int(min(intervals + 4, patterns))
    return lowest, spacings, node_counts


@helper
def interpolation_tables(
    kernel: int, data: Array, shapes: Array, components: Array
) -> Interpolation:
    """The family's kernel at the nodes, and how each pattern reads it.

    Returns
    -------
    tables : (nodes, 4, bins) array
        Each bin's probability, and its derivatives by μ, the sharpness and the skew.
    first_nodes : (m, patterns) array
    weights : (m, patterns, 4) array
        Those of the four nodes from the first on.
    """
    m = len(shapes)
    patterns = binned_patterns(data)
    bins = len(array_in(data, AT.widths))
    grid = array_in(data, AT.bin_trigonometry)
    coordinates = np.empty(3)
    lowest, spacings, node_counts = _node_grids(kernel, shapes, components, patterns)

    # Three rows of zeros follow the last, which a pattern that is a node reads with weight 0.
    tables = np.zeros((node_counts.sum() + 3, 4, bins))
    first_nodes = np.empty((m, patterns), np.int64)
    weights = np.zeros((m, patterns, 4))
    done = 0
    for k in range(m):
        # With no more patterns than nodes, each pattern is a node.
        exact = node_counts[k] == patterns
        coordinates[1] = shapes[k, 1]
        coordinates[2] = shapes[k, 2]
        for node in range(node_counts[k]):
            if exact:
                coordinates[0] = components[k, node]
            else:
                coordinates[0] = lowest[k] + (node - 1) * spacings[k]
            call(kernel, (coordinates, grid, tables[done + node], 0, bins + 1))
        for pattern in range(patterns):
            if exact:
                first_nodes[k, pattern] = done + pattern
                weights[k, pattern, 0] = 1.0
                continue
            place = (components[k, pattern] - lowest[k]) / spacings[k]
            node = min(int(place), node_counts[k] - 4)
            first_nodes[k, pattern] = done + node
            _fill_lagrange_weights(weights[k, pattern], place - node)
        done += node_counts[k]
    return tables, first_nodes, weights


@helper
def _fill_lagrange_weights(weights: Array, x: float) -> None:
    """The Lagrange polynomials of the nodes −1, 0, 1 and 2, at `x`."""
    weights[0] = -x * (x - 1) * (x - 2) / 6
    weights[1] = (x + 1) * (x - 1) * (x - 2) / 2
    weights[2] = -(x + 1) * x * (x - 2) / 2
    weights[3] = (x + 1) * x * (x - 1) / 6


@helper
def _four_weights(weights: Array, k: int, pattern: int) -> tuple[float, ...]:
    """As a tuple, which the loop over bins can keep in registers."""
    return (
        weights[k, pattern, 0],
        weights[k, pattern, 1],
        weights[k, pattern, 2],
        weights[k, pattern, 3],
    )


@helper
def _interpolated(tables: Array, first: int, row: int, b: int, weights: tuple[float, ...]) -> float:
    value = weights[0] * tables[first, row, b]
    value += weights[1] * tables[first + 1, row, b]
    value += weights[2] * tables[first + 2, row, b]
    return float(value + weights[3] * tables[first + 3, row, b])


@helper
def bin_intensities(data: Array, mixtures: Mixtures, interpolation: Interpolation) -> Array:
    """λ_b = Σ_k V_k [(1 − u) P_k(bin b) + u width_b / 2π], as (patterns, bins), flattened."""
    shapes, uniform, components = mixtures
    tables, first_nodes, weights = interpolation
    widths = array_in(data, AT.widths)
    m = len(shapes)
    patterns = binned_patterns(data)
    bins = len(widths)

    intensities = np.zeros(patterns * bins)
    for pattern in range(patterns):
        row = intensities[pattern * bins :]
        for k in range(m):
            volume = components[m + k, pattern]
            first = first_nodes[k, pattern]
            four = _four_weights(weights, k, pattern)
            for b in range(bins):
                probability = max(_interpolated(tables, first, 0, b, four), 0.0)
                share = (1 - uniform) * probability + uniform * widths[b] / TAU
                row[b] += volume * share
    return intensities


@helper
def add_bin_gradients(
    data: Array,
    mixtures: Mixtures,
    interpolation: Interpolation,
    by_intensity: Array,
    gradients: Gradients,
) -> None:
    """The chain rule through `bin_intensities`, from the gradient `by_intensity`."""
    shapes, uniform, components = mixtures
    tables, first_nodes, weights = interpolation
    by_pattern, by_shape = gradients
    widths = array_in(data, AT.widths)
    m = len(shapes)
    bins = len(widths)

    for pattern in range(binned_patterns(data)):
        row = by_intensity[pattern * bins :]
        of_uniform = dot(row, widths, bins) / TAU
        for k in range(m):
            first = first_nodes[k, pattern]
            of_component = by_mu = by_sharpness = by_skew = 0.0
            four = _four_weights(weights, k, pattern)
            for b in range(bins):
                of_component += row[b] * _interpolated(tables, first, 0, b, four)
                by_mu += row[b] * _interpolated(tables, first, 1, b, four)
                by_sharpness += row[b] * _interpolated(tables, first, 2, b, four)
                by_skew += row[b] * _interpolated(tables, first, 3, b, four)

            volume = components[m + k, pattern]
            peaked = volume * (1 - uniform)
            by_pattern[k, pattern] += peaked * by_mu
            by_pattern[m + k, pattern] += peaked * of_component + volume * uniform * of_uniform
            by_shape[k] += peaked * by_sharpness
            by_shape[m + k] += peaked * by_skew
            by_shape[2 * m] += volume * (of_uniform - of_component)
