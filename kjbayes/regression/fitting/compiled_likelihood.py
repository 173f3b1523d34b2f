"""A regression's log-likelihood and its gradient, in one compiled pass.

In a cell, component k has the intensity V_k [(1 − u) f_k(θ − μ_k) + u / 2π].
"""

from typing import Any

import numpy as np
from numba import carray

from kjbayes.regression.fitting.bin_terms import count_terms
from kjbayes.regression.fitting.bins import bin_intensities, interpolation_tables, pull_back
from kjbayes.regression.fitting.packed import AT, add_multiple, binned_cells, dot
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
# Beyond these a logit's inverse rounds to the edge of its range, and a shift is many turns.
_LARGEST_LOGIT, _LARGEST_SHIFT = 12.0, 1e3


@helper
def _shapes(data: Array, vector: Array) -> tuple[Array, float]:
    """Each component's coordinates with μ at 0, and the uniform's share."""
    m, rows = int(data[AT.components]), int(data[AT.coordinates])
    shapes = np.zeros((m, 3))
    for k in range(m):
        shapes[k, 1] = 1 / (1 + np.exp(-vector[2 * m + k]))
        shapes[k, 2] = np.tanh(vector[3 * m + k] / 2) if rows == 3 else 0.0
    last = int(data[AT.base_size]) - 1
    share = 1 / (1 + np.exp(-vector[last])) if last == (rows + 1) * m else 0.0
    return shapes, share + LEAST_UNIFORM


@helper
def _add_effects(row: Array, design: Array, coefficients: Array, loadings: Array) -> None:
    """Add to `row` what the columns of `design` do, through each predictor's loading."""
    for j in range(len(design) // len(row)):
        effect = dot(coefficients[j * len(loadings) :], loadings, len(loadings))
        add_multiple(row, effect, design[j * len(row) :], len(row))


@helper
def _add_slopes(row: Array, design: Array, gradient: Array, loadings: Array) -> None:
    """The way back from `_add_effects`."""
    for j in range(len(design) // len(row)):
        slope = dot(design[j * len(row) :], row, len(row))
        add_multiple(gradient[j * len(loadings) :], slope, loadings, len(loadings))


@helper
def _add_pooled_effects(row: Array, design: Array, coefficients: Array, loadings: Array) -> None:
    """`_add_effects` for a `design` that is packed as a sparse matrix."""
    predictors = len(loadings)
    effects = np.zeros(column_count(design))
    for k in range(predictors):
        if loadings[k]:
            for j in range(len(effects)):
                effects[j] += loadings[k] * coefficients[j * predictors + k]
    add_product(row, design, effects)


@helper
def _add_pooled_slopes(row: Array, design: Array, gradient: Array, loadings: Array) -> None:
    """The way back from `_add_pooled_effects`."""
    predictors = len(loadings)
    slopes = transposed_product(design, row)
    for k in range(predictors):
        if loadings[k]:
            for j in range(len(slopes)):
                gradient[j * predictors + k] += loadings[k] * slopes[j]


@helper
def _placements(data: Array, vector: Array) -> Array:
    """Each cell's μ and then its volumes, with shape (2m, cells)."""
    size, cells = 2 * int(data[AT.components]), int(data[AT.cells])
    design, loadings = array_in(data, AT.design), array_in(data, AT.loadings)
    predictors, first = len(loadings) // size, int(data[AT.base_size])
    pooled, groups = first + len(design) // cells * predictors, array_in(data, AT.cell_groups)
    result, by_group = np.empty((size, cells)), np.zeros((size, int(data[AT.groups])))
    for i in range(size):
        row, own = result[i], loadings[i * predictors : (i + 1) * predictors]
        _add_pooled_effects(by_group[i], array_in(data, AT.pooled_design), vector[pooled:], own)
        for c in range(cells):
            row[c] = vector[i] + by_group[i, int(groups[c])]
        _add_effects(row, design, vector[first:], own)
        if 2 * i >= size:
            for c in range(cells):
                row[c] = np.exp(row[c])
    return result


@helper
def _event_terms(kernel: int, data: Array, model: Any, slopes: Any) -> float:
    """Σ log intensity at the events."""
    (shapes, share, placed), (by_cell, by_shape) = model, slopes
    owners, trigonometry = array_in(data, AT.event_cells), array_in(data, AT.event_trigonometry)
    n, m, cells = len(owners), len(shapes), placed.shape[1]
    parts, turned, turns = np.empty((m, 4, n)), np.empty(2 * n), np.empty((2, cells))
    intensity = np.zeros(n)
    for k in range(m):
        for c in range(cells):
            turns[0, c], turns[1, c] = np.cos(placed[k, c]), np.sin(placed[k, c])
        for i in range(n):
            cosine, sine = turns[0, int(owners[i])], turns[1, int(owners[i])]
            turned[i] = trigonometry[i] * cosine + trigonometry[n + i] * sine
            turned[n + i] = trigonometry[n + i] * cosine - trigonometry[i] * sine
        call(kernel, (shapes[k], turned, parts[k], n, 0))
        for i in range(n):
            density = (1 - share) * max(parts[k, 0, i], 0.0) + share / TAU
            intensity[i] += placed[m + k, int(owners[i])] * density
    value = 0.0
    for i in range(n):
        value += np.log(intensity[i])
    for k in range(m):
        for i in range(n):
            c = int(owners[i])
            weight = placed[m + k, c] / intensity[i]
            peaked = weight * (1 - share)
            by_cell[k, c] += peaked * parts[k, 1, i]
            by_cell[m + k, c] += peaked * parts[k, 0, i] + weight * share / TAU
            by_shape[k] += peaked * parts[k, 2, i]
            by_shape[m + k] += peaked * parts[k, 3, i]
            by_shape[2 * m] += weight * (1 / TAU - parts[k, 0, i])
    return value


@helper
def _fill_gradient(data: Array, model: Any, slopes: Any, gradient: Array) -> None:
    (shapes, share, placed), (by_cell, by_shape) = model, slopes
    design, loadings = array_in(data, AT.design), array_in(data, AT.loadings)
    m, cells, base = len(shapes), placed.shape[1], int(data[AT.base_size])
    predictors, rows = len(loadings) // (2 * m), int(data[AT.coordinates])
    pooled, groups = base + len(design) // cells * predictors, array_in(data, AT.cell_groups)
    by_group = np.zeros((2 * m, int(data[AT.groups])))
    for i in range(2 * m):
        own = loadings[i * predictors : (i + 1) * predictors]
        for c in range(cells):
            by_group[i, int(groups[c])] += by_cell[i, c]
        gradient[i] += by_group[i].sum()
        _add_slopes(by_cell[i], design, gradient[base:], own)
        _add_pooled_slopes(by_group[i], array_in(data, AT.pooled_design), gradient[pooled:], own)
    for k in range(m):
        gradient[2 * m + k] += by_shape[k] * shapes[k, 1] * (1 - shapes[k, 1])
        if rows == 3:
            gradient[3 * m + k] += by_shape[m + k] * (1 - shapes[k, 2] ** 2) / 2
    if base > (rows + 1) * m:
        gradient[base - 1] += by_shape[2 * m] * share * (1 - share)


@helper
def _is_in_range(data: Array, vector: Array, placed: Array) -> bool:
    m, sound = int(data[AT.components]), True
    for i in range(2 * m, (int(data[AT.coordinates]) + 1) * m):
        sound &= abs(vector[i]) < _LARGEST_LOGIT
    for k in range(m):
        for c in range(placed.shape[1]):
            sound &= abs(placed[k, c]) < _LARGEST_SHIFT
    return sound


@c_function(INTEGER, DOUBLES, DOUBLES, DOUBLES, INTEGER)
def log_likelihood(kernel: int, pointer: Any, at: Any, by_vector: Any, size: int) -> float:
    """The log-likelihood, whose gradient is added to `by_vector`. `kernel` is the family's."""
    data, vector, gradient = packed_at(pointer), carray(at, size), carray(by_vector, size)
    shapes, share = _shapes(data, vector)
    placed = _placements(data, vector)
    if not _is_in_range(data, vector, placed):
        return -np.inf
    m, totals = len(shapes), array_in(data, AT.totals)
    model, slopes = (shapes, share, placed), (np.zeros(placed.shape), np.zeros(2 * m + 1))
    value = 0.0
    if len(array_in(data, AT.event_cells)):
        value += _event_terms(kernel, data, model, slopes)
    if len(array_in(data, AT.exposure)):
        interpolation = interpolation_tables(kernel, data, shapes, placed)
        intensities = bin_intensities(data, model, interpolation)
        by_bin = np.zeros(len(intensities))
        value += count_terms(data, intensities, by_bin)
        pull_back(data, model, interpolation, by_bin, slopes)
    for c in range(binned_cells(data), len(totals)):
        volume = 0.0
        for k in range(m):
            volume += placed[m + k, c]
        value -= totals[c] * np.log(volume)
        for k in range(m):
            slopes[0][m + k, c] -= totals[c] * placed[m + k, c] / volume
    _fill_gradient(data, model, slopes, gradient)
    return value


@jit
def fill_components(kernel: int, grid: Array, coordinates: Array, out: Array) -> None:
    """The family's kernel on one grid of bins, for each row of `coordinates`."""
    for row in range(len(coordinates)):
        call(kernel, (coordinates[row], grid, out[row], 0, out.shape[2] + 1))


@jit
def component_width(kernel: int, coordinates: Array) -> float:
    """That of its narrowest feature, in radians."""
    return call(kernel, (coordinates, coordinates, coordinates, 0, 0))
