"""The log-likelihood, log prior and gradient of a mixture of any family, in one compiled pass.

With the mixture's density f and bin probabilities p, `WeightedTerms` gives the log-likelihood as

    Σᵢ weightᵢ log valueᵢ,  values = [f at each angle,  p,  patterns @ p]

The first two groups are the *count terms*, whose weights are counts. The last are the *exposure
terms*: the probability of the time that was observed, whose weight is minus the events seen in it.
With angles alone, this is the log-likelihood of Section 4.3 of the paper (arXiv:2206.01355).

The gradient is analytic, by the chain rule from the family's kernel. Everything that the function
reads lies in one array of doubles, so that C callers need a single pointer and new data never cause
a new compilation. Tests hold it to models/plain_numpy.py and to the PyMC model.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from kjbayes.core.estimation.optimiser import objective_kernel
from kjbayes.core.families.base import Pointer
from kjbayes.utils.compiled import array_in, call, helper, jit, packed_at, places
from kjbayes.utils.units import TAU, Array

# The least value that a term is given, so that its log is finite.
TINY = 1e-300


class ObjectiveData(NamedTuple):
    """The fields of the packed array, which `objective.py` writes."""

    # From the `ParameterSpace`. The kernel is given by its address.
    family_kernel: int
    components: int
    rows: int
    parts: int
    # From the `WeightedTerms`.
    angle_count: int
    edges: Array
    trigonometry: Array
    term_weights: Array
    pattern_count: int
    patterns: Array
    # From the `Adjustment`.
    power: float
    contrasts: Array
    centre: Array
    # From the `Priors`, for `_log_prior`.
    has_prior: bool
    sharpness_prior: Array
    skew_prior: float
    weight_prior: float
    uniform_prior: float
    direction_prior: Array
    log_constant: float
    # With stated peaks, the address and packed array of the function that replaces `_log_prior`.
    stated_prior: int
    stated_prior_data: Array


_AT = places(ObjectiveData)


@helper
def _fill_mixture(data: Array, point: Array, values: Array, jacobian: Array) -> None:
    """Fill each count term's value Σₖ wₖ gₖ, and its derivatives, shape (size, count terms)."""
    m = int(data[_AT.components])
    rows = int(data[_AT.rows])
    parts = int(data[_AT.parts])
    angle_count = int(data[_AT.angle_count])
    edges = array_in(data, _AT.edges)
    trigonometry = array_in(data, _AT.trigonometry)
    terms = values.size
    first_weight = rows * m
    total_weight = 0.0
    for k in range(parts):
        total_weight += point[first_weight + k]

    coordinates = np.zeros(3)
    # The kernel's `out`: one component's values, then their derivatives by each coordinate.
    component = np.empty((4, terms))
    for i in range(terms):
        values[i] = 0.0
    for k in range(parts):
        weight = point[first_weight + k] / total_weight
        if k < m:
            for row in range(rows):
                coordinates[row] = point[row * m + k]
            kernel = int(data[_AT.family_kernel])
            call(kernel, (coordinates, trigonometry, component, angle_count, len(edges)))
            for row in range(rows):
                for i in range(terms):
                    jacobian[row * m + k, i] = weight * component[row + 1, i]
        else:
            _fill_uniform(angle_count, edges, component)
        for i in range(terms):
            jacobian[first_weight + k, i] = component[0, i]
            values[i] += weight * component[0, i]

    # Weights are divided by their sum, which frees optimisers from the simplex.
    for j in range(first_weight, first_weight + parts):
        for i in range(terms):
            jacobian[j, i] = (jacobian[j, i] - values[i]) / total_weight


@helper
def _fill_uniform(angle_count: int, edges: Array, component: Array) -> None:
    """Fill the first row with the uniform's density at each angle, and probability of each bin."""
    for i in range(angle_count):
        component[0, i] = 1 / TAU
    for b in range(len(edges) - 1):
        component[0, angle_count + b] = (edges[b + 1] - edges[b]) / TAU


@helper
def _fill_exposure_terms(patterns: Array, probabilities: Array, exposure_terms: Array) -> None:
    """exposure_terms = patterns @ probabilities."""
    for g in range(len(exposure_terms)):
        total = 0.0
        pattern = patterns[g * len(probabilities) :]
        for b in range(len(probabilities)):
            total += pattern[b] * probabilities[b]
        exposure_terms[g] = total


@helper
def _add_exposure_gradient(patterns: Array, by_exposure_term: Array, by_bin: Array) -> None:
    """by_bin += by_exposure_term @ patterns, which is the chain rule for `_fill_exposure_terms`."""
    for g in range(len(by_exposure_term)):
        derivative = by_exposure_term[g]
        pattern = patterns[g * len(by_bin) :]
        for b in range(len(by_bin)):
            by_bin[b] += derivative * pattern[b]


@helper
def _log_likelihood(data: Array, values: Array, by_value: Array) -> float:
    """power × weights @ log(values) − |contrasts @ log(values) − centre|² / 2.

    Without an `Adjustment`, the power is 1 and there are no contrasts. Fills `by_value` with the
    derivative by each term's value.
    """
    weights = array_in(data, _AT.term_weights)
    contrasts = array_in(data, _AT.contrasts)
    power = data[_AT.power]
    centre = array_in(data, _AT.centre)
    terms = len(values)
    logs = np.empty(terms)
    for i in range(terms):
        if not values[i] > TINY:
            if weights[i] != 0:
                return -np.inf
            values[i] = TINY
        logs[i] = np.log(values[i])

    # Until the last loop, `by_value` holds the derivatives by the logs.
    total = 0.0
    for i in range(terms):
        by_value[i] = power * weights[i]
        total += by_value[i] * logs[i]
    for r in range(len(centre)):
        residual = -centre[r]
        contrast = contrasts[r * terms :]
        for i in range(terms):
            residual += contrast[i] * logs[i]
        total -= residual * residual / 2
        for i in range(terms):
            by_value[i] -= residual * contrast[i]
    for i in range(terms):
        by_value[i] /= values[i]
    return total


@helper
def _log_prior(data: Array, point: Array, gradient: Array, information: Array) -> float:
    """The log prior density of the unconstrained parameters, with no stated peaks.

    It is `Priors.log_unconstrained_density`, compiled. Adds to the gradient, and to the diagonal
    `information`. The Jacobians of the logit and log-ratio transforms add 1 to each exponent, so
    that Beta(a, b) gives a log x + b log(1 − x).
    """
    m = int(data[_AT.components])
    rows = int(data[_AT.rows])
    parts = int(data[_AT.parts])
    direction_prior = array_in(data, _AT.direction_prior)
    sharpness_prior = array_in(data, _AT.sharpness_prior)
    alpha = sharpness_prior[0]
    beta = sharpness_prior[1]
    skew = data[_AT.skew_prior]
    centre = direction_prior[0]
    kappa = direction_prior[1]
    value: float = data[_AT.log_constant]

    # μ ~ von Mises(centre, κ).
    for k in range(m):
        value += kappa * np.cos(point[k] - centre)
        gradient[k] -= kappa * np.sin(point[k] - centre)
        information[k] += kappa

    # Sharpness ~ Beta(alpha, beta) on (0, 1), and then skew ~ Beta(skew, skew) on (−1, 1).
    for j in range(m, rows * m):
        a, b, span = (alpha, beta, 1.0) if j < 2 * m else (skew, skew, 2.0)
        from_lower = point[j] + (span - 1)
        to_upper = 1 - point[j]
        value += a * np.log(from_lower / span) + b * np.log(to_upper / span)
        gradient[j] += a / from_lower - b / to_upper
        information[j] += a / from_lower**2 + b / to_upper**2

    # Weights, divided by their sum, ~ Dirichlet.
    total_concentration = m * data[_AT.weight_prior] + (parts - m) * data[_AT.uniform_prior]
    total_weight = 0.0
    for k in range(parts):
        total_weight += point[rows * m + k]
    for k in range(parts):
        j = rows * m + k
        concentration = data[_AT.weight_prior if k < m else _AT.uniform_prior]
        value += concentration * np.log(point[j] / total_weight)
        gradient[j] += concentration / point[j] - total_concentration / total_weight
        information[j] += concentration / point[j] ** 2
    return value


@helper
def _fill_information(weights: Array, values: Array, jacobian: Array, information: Array) -> None:
    """The empirical Fisher information Σᵢ countᵢ (sᵢ − s̄)(sᵢ − s̄)ᵀ.

    The scores are sᵢ = ∇ log valueᵢ. It overwrites `jacobian` by √countᵢ (sᵢ − s̄).
    """
    size, terms = jacobian.shape
    sqrt_counts = np.empty(terms)
    total_count = 0.0
    for i in range(terms):
        # A grid's nodes can have negative counts.
        sqrt_counts[i] = np.sqrt(max(weights[i], 0.0))
        total_count += sqrt_counts[i] * sqrt_counts[i]

    for j in range(size):
        total_score = 0.0
        for i in range(terms):
            jacobian[j, i] *= sqrt_counts[i] / values[i]
            total_score += jacobian[j, i] * sqrt_counts[i]
        for i in range(terms):
            jacobian[j, i] -= sqrt_counts[i] * total_score / total_count
        for k in range(j + 1):
            product = 0.0
            for i in range(terms):
                product += jacobian[j, i] * jacobian[k, i]
            information[j, k] = product
            information[k, j] = product


@helper
def _fill_gradient(by_value: Array, jacobian: Array, gradient: Array) -> None:
    """gradient = jacobian @ by_value, over the count terms."""
    size, terms = jacobian.shape
    for j in range(size):
        total = 0.0
        for i in range(terms):
            total += by_value[i] * jacobian[j, i]
        gradient[j] = total


@objective_kernel
def objective_function(
    packed: Pointer,
    point_in: Pointer,
    gradient_out: Pointer,
    information_out: Pointer,
    with_information: int,
) -> float:
    """The log-likelihood, plus the log prior if there is one."""
    data = packed_at(packed)
    size = int(data[_AT.rows] * data[_AT.components] + data[_AT.parts])
    point = carray(point_in, size)
    gradient = carray(gradient_out, size)
    weights = array_in(data, _AT.term_weights)
    patterns = array_in(data, _AT.patterns)
    first_bin = int(data[_AT.angle_count])
    count_terms = len(weights) - int(data[_AT.pattern_count])

    # Forwards: from the parameters to the terms, and to the log-likelihood.
    values = np.empty(len(weights))
    jacobian = np.empty((size, count_terms))
    _fill_mixture(data, point, values[:count_terms], jacobian)
    _fill_exposure_terms(patterns, values[first_bin:count_terms], values[count_terms:])
    by_value = np.empty(len(weights))
    value: float = _log_likelihood(data, values, by_value)
    if value == -np.inf:
        return value

    # Backwards, by the chain rule.
    _add_exposure_gradient(patterns, by_value[count_terms:], by_value[first_bin:count_terms])
    _fill_gradient(by_value, jacobian, gradient)

    prior_information = np.zeros(size)
    if data[_AT.has_prior]:
        value += _log_prior(data, point, gradient, prior_information)
    if with_information:
        information = carray(information_out, (size, size))
        _fill_information(weights, values, jacobian, information)
        for j in range(size):
            information[j, j] += prior_information[j]
    if data[_AT.stated_prior]:
        prior_data = array_in(data, _AT.stated_prior_data)
        arguments = (prior_data, point_in, gradient_out, information_out, with_information)
        value += call(int(data[_AT.stated_prior]), arguments) + data[_AT.log_constant]
    return value


@jit
def fill_count_terms(data: Array, points: Array, values: Array, jacobian: Array) -> None:
    """Each count term's value at each of `points`, and its derivatives at the last."""
    for index in range(len(points)):
        _fill_mixture(data, points[index], values[index], jacobian)
