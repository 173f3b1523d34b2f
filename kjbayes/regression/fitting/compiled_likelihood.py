"""A regression's Poisson process log-likelihood and its gradient, in one compiled pass.

In a covariate pattern, the intensity is λ(θ) = Σ_k V_k [(1 − u) f_k(θ − μ_k) + u / 2π]. Given that
the pattern has n events, their log-likelihood is Σ_i log λ(θ_i) − n log ∫ λ, integrated over the
time observed. `bin_terms` has the terms for counts. The gradient is by the chain rule, backwards.
"""

from typing import Any

import numpy as np
from numba import carray

from kjbayes.regression.fitting.bin_terms import count_terms
from kjbayes.regression.fitting.bins import add_bin_gradients, bin_intensities, interpolation_tables
from kjbayes.regression.fitting.packed import (
    AT,
    Gradients,
    Mixtures,
    add_multiple,
    binned_patterns,
    dot,
)
from kjbayes.regression.fitting.sparse import add_product, column_count, transposed_product
from kjbayes.utils.compiled import (
    DOUBLES,
    INTEGER,
    array_in,
    c_function,
    call,
    helper,
    jit,
    packed_at,
)
from kjbayes.utils.units import TAU, Array

# The least share of the uniform, so that a far tail cannot underflow to an impossible count.
LEAST_UNIFORM = 1e-12
# Beyond this, a logit's inverse rounds to the edge of its range.
_LARGEST_LOGIT = 12.0
# Beyond this, a shift is many turns.
_LARGEST_SHIFT = 1e3


@helper
def _shapes(data: Array, vector: Array) -> tuple[Array, float]:
    """Each component's μ (set to 0), sharpness and skew as (m, 3), and the uniform's share."""
    m = int(data[AT.components])
    coordinates = int(data[AT.coordinates])
    shapes = np.zeros((m, 3))
    for k in range(m):
        shapes[k, 1] = 1 / (1 + np.exp(-vector[2 * m + k]))
        if coordinates == 3:
            shapes[k, 2] = np.tanh(vector[3 * m + k] / 2)

    last = int(data[AT.intercept_count]) - 1
    has_uniform = last == (coordinates + 1) * m
    uniform = 1 / (1 + np.exp(-vector[last])) if has_uniform else 0.0
    return shapes, uniform + LEAST_UNIFORM


@helper
def _add_fixed_effects(row: Array, design: Array, coefficients: Array, loadings: Array) -> None:
    """``row += X @ coefficients @ loadings``, where `design` holds X by columns."""
    for j in range(len(design) // len(row)):
        effect = dot(coefficients[j * len(loadings) :], loadings, len(loadings))
        add_multiple(row, effect, design[j * len(row) :], len(row))


@helper
def _add_fixed_gradient(by_row: Array, design: Array, gradient: Array, loadings: Array) -> None:
    """The chain rule through `_add_fixed_effects`."""
    for j in range(len(design) // len(by_row)):
        by_effect = dot(design[j * len(by_row) :], by_row, len(by_row))
        add_multiple(gradient[j * len(loadings) :], by_effect, loadings, len(loadings))


@helper
def _add_random_effects(row: Array, design: Array, coefficients: Array, loadings: Array) -> None:
    """`_add_fixed_effects` for a `design` that is packed as a sparse matrix."""
    predictors = len(loadings)
    effects = np.zeros(column_count(design))
    for k in range(predictors):
        if loadings[k]:
            for j in range(len(effects)):
                effects[j] += loadings[k] * coefficients[j * predictors + k]
    add_product(row, design, effects)


@helper
def _add_random_gradient(by_row: Array, design: Array, gradient: Array, loadings: Array) -> None:
    """The chain rule through `_add_random_effects`."""
    predictors = len(loadings)
    by_effect = transposed_product(design, by_row)
    for k in range(predictors):
        if loadings[k]:
            for j in range(len(by_effect)):
                gradient[j * predictors + k] += loadings[k] * by_effect[j]


@helper
def _components(data: Array, vector: Array) -> Array:
    """Each μ and then each volume, as (2m, patterns): η = intercept + random + fixed effects."""
    size = 2 * int(data[AT.components])
    patterns = int(data[AT.patterns])
    design = array_in(data, AT.design)
    all_loadings = array_in(data, AT.loadings)
    predictors = len(all_loadings) // size
    first_fixed = int(data[AT.intercept_count])
    first_random = first_fixed + len(design) // patterns * predictors
    groups = array_in(data, AT.pattern_groups)

    components = np.empty((size, patterns))
    of_groups = np.zeros((size, int(data[AT.groups])))
    for i in range(size):
        row = components[i]
        loadings = all_loadings[i * predictors : (i + 1) * predictors]
        random_design = array_in(data, AT.random_design)
        _add_random_effects(of_groups[i], random_design, vector[first_random:], loadings)
        for pattern in range(patterns):
            row[pattern] = vector[i] + of_groups[i, int(groups[pattern])]
        _add_fixed_effects(row, design, vector[first_fixed:], loadings)

        is_volume = 2 * i >= size
        if is_volume:
            for pattern in range(patterns):
                row[pattern] = np.exp(row[pattern])
    return components


@helper
def _event_intensities(kernel: int, data: Array, mixtures: Mixtures) -> tuple[Array, Array]:
    """λ at each event, and each f_k with its derivatives by μ, sharpness and skew: (m, 4, n)."""
    shapes, uniform, components = mixtures
    patterns = array_in(data, AT.event_patterns)
    trigonometry = array_in(data, AT.event_trigonometry)
    n = len(patterns)
    m = len(shapes)

    densities = np.empty((m, 4, n))
    rotated = np.empty(2 * n)
    rotations = np.empty((2, components.shape[1]))
    intensity = np.zeros(n)
    for k in range(m):
        for pattern in range(components.shape[1]):
            mu = components[k, pattern]
            rotations[0, pattern] = np.cos(mu)
            rotations[1, pattern] = np.sin(mu)
        # The cosine and sine of θ − μ, by the addition formulas.
        for i in range(n):
            cosine = rotations[0, int(patterns[i])]
            sine = rotations[1, int(patterns[i])]
            rotated[i] = trigonometry[i] * cosine + trigonometry[n + i] * sine
            rotated[n + i] = trigonometry[n + i] * cosine - trigonometry[i] * sine
        call(kernel, (shapes[k], rotated, densities[k], n, 0))
        for i in range(n):
            density = (1 - uniform) * max(densities[k, 0, i], 0.0) + uniform / TAU
            intensity[i] += components[m + k, int(patterns[i])] * density
    return intensity, densities


@helper
def _event_terms(kernel: int, data: Array, mixtures: Mixtures, gradients: Gradients) -> float:
    """Σ_i log λ(θ_i), whose gradient is added to `gradients`."""
    shapes, uniform, components = mixtures
    by_pattern, by_shape = gradients
    patterns = array_in(data, AT.event_patterns)
    n = len(patterns)
    m = len(shapes)
    intensity, densities = _event_intensities(kernel, data, mixtures)

    value = 0.0
    for i in range(n):
        value += np.log(intensity[i])

    for k in range(m):
        for i in range(n):
            pattern = int(patterns[i])
            weight = components[m + k, pattern] / intensity[i]
            peaked = weight * (1 - uniform)
            by_pattern[k, pattern] += peaked * densities[k, 1, i]
            by_pattern[m + k, pattern] += peaked * densities[k, 0, i] + weight * uniform / TAU
            by_shape[k] += peaked * densities[k, 2, i]
            by_shape[m + k] += peaked * densities[k, 3, i]
            by_shape[2 * m] += weight * (1 / TAU - densities[k, 0, i])
    return value


@helper
def _add_gradient(data: Array, mixtures: Mixtures, gradients: Gradients, gradient: Array) -> None:
    """The chain rule through `_components` and `_shapes`, to the `gradient` by the vector."""
    shapes, uniform, components = mixtures
    by_pattern, by_shape = gradients
    design = array_in(data, AT.design)
    all_loadings = array_in(data, AT.loadings)
    m = len(shapes)
    patterns = components.shape[1]
    first_fixed = int(data[AT.intercept_count])
    predictors = len(all_loadings) // (2 * m)
    coordinates = int(data[AT.coordinates])
    first_random = first_fixed + len(design) // patterns * predictors
    groups = array_in(data, AT.pattern_groups)

    by_group = np.zeros((2 * m, int(data[AT.groups])))
    for i in range(2 * m):
        loadings = all_loadings[i * predictors : (i + 1) * predictors]
        for pattern in range(patterns):
            by_group[i, int(groups[pattern])] += by_pattern[i, pattern]
        gradient[i] += by_group[i].sum()
        _add_fixed_gradient(by_pattern[i], design, gradient[first_fixed:], loadings)
        random_design = array_in(data, AT.random_design)
        _add_random_gradient(by_group[i], random_design, gradient[first_random:], loadings)

    # The derivative of expit(x) is s (1 − s), and that of tanh(x / 2) is (1 − t²) / 2.
    for k in range(m):
        sharpness = shapes[k, 1]
        gradient[2 * m + k] += by_shape[k] * sharpness * (1 - sharpness)
        if coordinates == 3:
            by_skew = by_shape[m + k]
            gradient[3 * m + k] += by_skew * (1 - shapes[k, 2] ** 2) / 2
    has_uniform = first_fixed > (coordinates + 1) * m
    if has_uniform:
        gradient[first_fixed - 1] += by_shape[2 * m] * uniform * (1 - uniform)


@helper
def _is_in_range(data: Array, vector: Array, components: Array) -> bool:
    m = int(data[AT.components])
    coordinates = int(data[AT.coordinates])
    in_range = True
    for i in range(2 * m, (coordinates + 1) * m):
        in_range &= abs(vector[i]) < _LARGEST_LOGIT
    for k in range(m):
        for pattern in range(components.shape[1]):
            in_range &= abs(components[k, pattern]) < _LARGEST_SHIFT
    return in_range


@c_function(INTEGER, DOUBLES, DOUBLES, DOUBLES, INTEGER)
def log_likelihood(kernel: int, pointer: Any, at: Any, by_vector: Any, size: int) -> float:
    """The log-likelihood, whose gradient is added to `by_vector`. `kernel` is the family's."""
    data = packed_at(pointer)
    vector = carray(at, size)
    gradient = carray(by_vector, size)
    shapes, uniform = _shapes(data, vector)
    components = _components(data, vector)
    if not _is_in_range(data, vector, components):
        return -np.inf

    m = len(shapes)
    totals = array_in(data, AT.totals)
    mixtures = (shapes, uniform, components)
    by_pattern = np.zeros(components.shape)
    gradients = (by_pattern, np.zeros(2 * m + 1))
    value = 0.0
    if len(array_in(data, AT.event_patterns)):
        value += _event_terms(kernel, data, mixtures, gradients)

    if len(array_in(data, AT.exposure)):
        interpolation = interpolation_tables(kernel, data, shapes, components)
        intensities = bin_intensities(data, mixtures, interpolation)
        by_intensity = np.zeros(len(intensities))
        value += count_terms(data, intensities, by_intensity)
        add_bin_gradients(data, mixtures, interpolation, by_intensity, gradients)

    # Where whole days were observed, ∫ λ is Σ_k V_k.
    for pattern in range(binned_patterns(data), len(totals)):
        volume = 0.0
        for k in range(m):
            volume += components[m + k, pattern]
        value -= totals[pattern] * np.log(volume)
        for k in range(m):
            by_pattern[m + k, pattern] -= totals[pattern] * components[m + k, pattern] / volume

    _add_gradient(data, mixtures, gradients, gradient)
    return value


@jit
def fill_components(kernel: int, grid: Array, coordinates: Array, out: Array) -> None:
    """The family's kernel on one grid of bins, for each row of `coordinates`: (rows, 4, bins)."""
    for row in range(len(coordinates)):
        call(kernel, (coordinates[row], grid, out[row], 0, out.shape[2] + 1))


@jit
def component_width(kernel: int, coordinates: Array) -> float:
    """The width of a component's narrowest feature, in radians."""
    return call(kernel, (coordinates, coordinates, coordinates, 0, 0))
