"""The log-likelihood, log prior and gradient of any mixture on any tally, in one compiled pass.

Everything that it reads lies in one array of doubles, so that C callers need a single pointer and
new data never cause a new compilation. Tests hold it to the PyMC model.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray

from kjbayes.core.estimation.optimiser import objective_kernel
from kjbayes.utils.compiled import array_in, call, helper, jit, packed_at, places
from kjbayes.utils.units import TAU, Array

# The least value that a term is given, so that its log is finite.
TINY = 1e-300


class ObjectiveData(NamedTuple):
    """The fields of an objective's packed array. See `ParameterSpace`, `WeightedTerms` and `Adjustment`."""

    family_kernel: int
    components: int
    rows: int
    parts: int
    point_count: int
    edges: Array
    trigonometry: Array
    weights: Array
    pattern_count: int
    patterns: Array
    power: float
    contrasts: Array
    centre: Array
    has_prior: bool
    sharpness_prior: Array
    skew_prior: float
    weight_prior: float
    uniform_prior: float
    direction_prior: Array
    log_constant: float
    #: With stated peaks, the address and packed array of the function that replaces `_log_prior`.
    stated_prior: int
    stated_prior_data: Array


_AT = places(ObjectiveData)


@helper
def _mix(data: Array, point: Array, values: Array, slopes: Array) -> None:
    """Fill in the mixture's value in each cell, and its derivative by each entry of `point`."""
    m, rows, parts = int(data[_AT.components]), int(data[_AT.rows]), int(data[_AT.parts])
    points, edges = int(data[_AT.point_count]), array_in(data, _AT.edges)
    trigonometry = array_in(data, _AT.trigonometry)
    cells, first_weight = values.size, rows * m
    total = 0.0
    for k in range(parts):
        total += point[first_weight + k]
    coordinates, out = np.zeros(3), np.empty((4, cells))
    for i in range(cells):
        values[i] = 0.0
    for k in range(parts):
        weight = point[first_weight + k] / total
        if k < m:
            for row in range(rows):
                coordinates[row] = point[row * m + k]
            call(int(data[_AT.family_kernel]), (coordinates, trigonometry, out, points, len(edges)))
            for row in range(rows):
                for i in range(cells):
                    slopes[row * m + k, i] = weight * out[row + 1, i]
        else:
            for i in range(points):
                out[0, i] = 1 / TAU
            for b in range(len(edges) - 1):
                out[0, points + b] = (edges[b + 1] - edges[b]) / TAU
        for i in range(cells):
            slopes[first_weight + k, i] = out[0, i]
            values[i] += weight * out[0, i]
    # Weights are divided by their sum, which frees optimisers from the simplex.
    for k in range(first_weight, first_weight + parts):
        for i in range(cells):
            slopes[k, i] = (slopes[k, i] - values[i]) / total


@helper
def _fill_watched_shares(patterns: Array, bins: Array, shares: Array) -> None:
    """shares = patterns @ bins."""
    for g in range(len(shares)):
        seen, row = 0.0, patterns[g * len(bins) :]
        for b in range(len(bins)):
            seen += row[b] * bins[b]
        shares[g] = seen


@helper
def _carry_to_bins(patterns: Array, by_share: Array, by_bin: Array) -> None:
    """by_bin += by_share @ patterns, which is the chain rule for `_fill_watched_shares`."""
    for g in range(len(by_share)):
        slope, row = by_share[g], patterns[g * len(by_bin) :]
        for b in range(len(by_bin)):
            by_bin[b] += slope * row[b]


@helper
def _log_likelihood(data: Array, values: Array, by_term: Array) -> float:
    """The adjusted log-likelihood, given each term's value. Fills in its derivative by each."""
    weights, contrasts = array_in(data, _AT.weights), array_in(data, _AT.contrasts)
    power, centre, terms = data[_AT.power], array_in(data, _AT.centre), len(values)
    value, logs = 0.0, np.empty(terms)
    for i in range(terms):
        if not values[i] > TINY:
            if weights[i] != 0:
                return -np.inf
            values[i] = TINY
        logs[i] = np.log(values[i])
    for i in range(terms):
        by_term[i] = power * weights[i]
        value += by_term[i] * logs[i]
    for r in range(len(centre)):
        residual, row = -centre[r], contrasts[r * terms :]
        for i in range(terms):
            residual += row[i] * logs[i]
        value -= residual * residual / 2
        for i in range(terms):
            by_term[i] -= residual * row[i]
    for i in range(terms):
        by_term[i] /= values[i]
    return value


@helper
def _log_prior(data: Array, point: Array, gradient: Array, curvature: Array) -> float:
    """The prior's density in NUTS's coordinates. Adds its slope and curvature to the last two."""
    m, rows, parts = int(data[_AT.components]), int(data[_AT.rows]), int(data[_AT.parts])
    direction, sharpness = array_in(data, _AT.direction_prior), array_in(data, _AT.sharpness_prior)
    alpha, beta, skew = sharpness[0], sharpness[1], data[_AT.skew_prior]
    centre, kappa, value = direction[0], direction[1], data[_AT.log_constant]
    for k in range(m):
        value += kappa * np.cos(point[k] - centre)
        gradient[k] -= kappa * np.sin(point[k] - centre)
        curvature[k] += kappa
    # Beta priors, on (0, 1) and then on (−1, 1). Each Jacobian adds 1 to an exponent.
    for j in range(m, rows * m):
        a, b, span = (alpha, beta, 1.0) if j < 2 * m else (skew, skew, 2.0)
        above, below = point[j] + (span - 1), 1 - point[j]
        value += a * np.log(above / span) + b * np.log(below / span)
        gradient[j] += a / above - b / below
        curvature[j] += a / above**2 + b / below**2
    total, strength = 0.0, m * data[_AT.weight_prior] + (parts - m) * data[_AT.uniform_prior]
    for k in range(parts):
        total += point[rows * m + k]
    for k in range(parts):
        j, concentration = rows * m + k, data[_AT.weight_prior if k < m else _AT.uniform_prior]
        value += concentration * np.log(point[j] / total)
        gradient[j] += concentration / point[j] - strength / total
        curvature[j] += concentration / point[j] ** 2
    return value


@helper
def _fill_information(weights: Array, values: Array, slopes: Array, out: Array) -> None:
    """The weighted covariance of the cells' scores, times n. Overwrites `slopes`."""
    size, cells = slopes.shape
    roots, total = np.empty(cells), 0.0
    for i in range(cells):
        roots[i] = np.sqrt(max(weights[i], 0.0))
        total += roots[i] * roots[i]
    for j in range(size):
        mean = 0.0
        for i in range(cells):
            slopes[j, i] *= roots[i] / values[i]
            mean += slopes[j, i] * roots[i]
        for i in range(cells):
            slopes[j, i] -= roots[i] * mean / total
        for k in range(j + 1):
            product = 0.0
            for i in range(cells):
                product += slopes[j, i] * slopes[k, i]
            out[j, k] = out[k, j] = product


@objective_kernel
def objective_function(
    pointer: Any, at: Any, slope: Any, curvature: Any, wants_curvature: int
) -> float:
    data = packed_at(pointer)
    size = int(data[_AT.rows] * data[_AT.components] + data[_AT.parts])
    point, gradient = carray(at, size), carray(slope, size)
    weights, patterns = array_in(data, _AT.weights), array_in(data, _AT.patterns)
    points, cells = int(data[_AT.point_count]), len(weights) - int(data[_AT.pattern_count])

    values, slopes = np.empty(len(weights)), np.empty((size, cells))
    _mix(data, point, values[:cells], slopes)
    _fill_watched_shares(patterns, values[points:cells], values[cells:])
    by_term = np.empty(len(weights))
    value = _log_likelihood(data, values, by_term)
    if value == -np.inf:
        return value

    _carry_to_bins(patterns, by_term[cells:], by_term[points:cells])
    for j in range(size):
        total = 0.0
        for i in range(cells):
            total += by_term[i] * slopes[j, i]
        gradient[j] = total

    prior_curvature = np.zeros(size)
    if data[_AT.has_prior]:
        value += _log_prior(data, point, gradient, prior_curvature)
    if wants_curvature:
        information = carray(curvature, (size, size))
        _fill_information(weights, values, slopes, information)
        for j in range(size):
            information[j, j] += prior_curvature[j]
    if data[_AT.stated_prior]:
        arguments = (array_in(data, _AT.stated_prior_data), at, slope, curvature, wants_curvature)
        value += call(int(data[_AT.stated_prior]), arguments) + data[_AT.log_constant]
    return value


@jit
def fill_cells(data: Array, points: Array, values: Array, slopes: Array) -> None:
    """Each cell's value at each of `points`, and its derivatives at the last."""
    for index in range(len(points)):
        _mix(data, points[index], values[index], slopes)
