"""The prior of a mixture with stated peaks, with their names marginalised out.

Let p_j be the prior of the peak with name j, and p₀ the shared prior. An *assignment* gives each
name to one component, and p₀ to the rest. The prior of an unlabelled mixture θ is

    Σ over assignments σ of Π over components c of p_σ(c)(θ_c),

which no relabelling changes. So the search, NUTS and the jumps between modes need know nothing of
names. Each draw then gets an assignment from its conditional distribution, which gives exactly the
labelled posterior. For the MAP, the largest product replaces the sum.

The sum is a permanent. It is found by dynamic programming over the subsets of names, which are
written as bit masks. Below, c is a component and j a prior: one for each name, and last the shared
one. A pass forwards gives the sum, and one backwards the probability that c has prior j, which
weights that prior's gradient. The scheme is ours.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from kjbayes.core.estimation.optimiser import objective_kernel
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.base import Pointer
from kjbayes.utils.compiled import array_in, call, helper, jit, pack, packed_at, places
from kjbayes.utils.units import Array

# The gradient and the information, to be added to. The information has no rows if it is not wanted.
type _Derivatives = tuple[Array, Array]


class _PriorData(NamedTuple):
    """The packed array. Its arrays are `ComponentPriors`: one entry a name, then the shared one."""

    mode_kernel: int
    components: int
    rows: int
    parts: int
    names: int
    sum_over_names: bool
    uniform: float
    centre: Array
    concentration: Array
    alpha: Array
    beta: Array
    skew: Array
    weight: Array


_AT = places(_PriorData)


def packed(space: ParameterSpace, priors: Priors, sum_over_names: bool) -> Array:
    """All that `log_prior` reads, as one array."""
    names = len(priors.stated)
    fields = _PriorData(
        space.mode_kernel_address,
        space.components,
        space.rows,
        space.parts,
        names,
        sum_over_names,
        priors.uniform,
        *priors.by_component(names + 1),
    )
    return pack(fields)


@helper
def _fill_modes(data: Array, point: Array, modes: Array) -> None:
    """A row for each component: its mode, and the mode's derivatives by sharpness and skew."""
    m = int(data[_AT.components])
    coordinates = np.empty(3)
    for c in range(m):
        modes[c, 0] = point[c]
        modes[c, 1] = 0.0
        modes[c, 2] = 0.0
        if data[_AT.mode_kernel]:
            for row in range(3):
                coordinates[row] = point[row * m + c]
            modes[c, 0] += call(int(data[_AT.mode_kernel]), (coordinates, modes[c, 1:]))


@helper
def _total_weight(data: Array, point: Array) -> float:
    total = 0.0
    for j in range(len(point) - int(data[_AT.parts]), len(point)):
        total += point[j]
    return total


@helper
def _fill_log_factors(data: Array, point: Array, modes: Array, logs: Array) -> None:
    """logs[c, j] is log p_j(θ_c) for the unconstrained parameters, less a constant."""
    m = int(data[_AT.components])
    rows = int(data[_AT.rows])
    names = int(data[_AT.names])
    centre = array_in(data, _AT.centre)
    concentration = array_in(data, _AT.concentration)
    total_weight = _total_weight(data, point)
    for c in range(m):
        log_sharpness = np.log(point[m + c])
        log_complement = np.log(1 - point[m + c])
        log_skew = 0.0
        if rows == 3:
            log_skew = np.log((1 - point[2 * m + c] ** 2) / 4)
        log_weight = np.log(point[rows * m + c] / total_weight)
        for j in range(names + 1):
            # Each Jacobian adds 1 to a Beta or Dirichlet exponent.
            logs[c, j] = array_in(data, _AT.alpha)[j] * log_sharpness
            logs[c, j] += array_in(data, _AT.beta)[j] * log_complement
            logs[c, j] += array_in(data, _AT.skew)[j] * log_skew
            logs[c, j] += array_in(data, _AT.weight)[j] * log_weight
            if j < names:
                offset = modes[c, 0] - centre[j]
                logs[c, j] += concentration[j] * (np.cos(offset) - 1)
            else:
                offset = point[c] - centre[j]
                logs[c, j] += concentration[j] * np.cos(offset)


@helper
def _subset_before(subset: int, j: int, names: int) -> int:
    """The names used before prior j was taken to reach `subset`, or −1 if it cannot have been."""
    if j == names:
        return subset
    bit = 1 << j
    return subset ^ bit if subset & bit else -1


@helper
def _fill_sums(logs: Array, sum_over_names: bool, sums: Array) -> None:
    """sums[c, subset] is the log sum over the ways in which c components take just those names."""
    names = logs.shape[1] - 1
    for subset in range(sums.shape[1]):
        sums[0, subset] = -np.inf if subset else 0.0
    for c in range(len(logs)):
        for subset in range(sums.shape[1]):
            total = -np.inf
            for j in range(names + 1):
                before = _subset_before(subset, j, names)
                if before < 0:
                    continue
                # The log of a sum of exponentials, or for the MAP their maximum.
                term = sums[c, before] + logs[c, j]
                smaller = min(total, term)
                total = max(total, term)
                if sum_over_names and smaller > -np.inf:
                    total += np.log1p(np.exp(smaller - total))
            sums[c + 1, subset] = total


@helper
def _fill_conditionals(
    logs: Array, sums: Array, sum_over_names: bool, c: int, subset: int, conditionals: Array
) -> None:
    """The probability that component c has each prior, if it and those before it take `subset`."""
    names = logs.shape[1] - 1
    best = 0
    best_term = -np.inf
    for j in range(names + 1):
        before = _subset_before(subset, j, names)
        term = sums[c, before] + logs[c, j] if before >= 0 else -np.inf
        conditionals[j] = np.exp(term - sums[c + 1, subset]) if sum_over_names else 0.0
        if term > best_term:
            best = j
            best_term = term
    if not sum_over_names:
        conditionals[best] = 1.0


@helper
def _fill_marginals(logs: Array, sums: Array, sum_over_names: bool, marginals: Array) -> None:
    """marginals[c, j] is the probability that component c has prior j. It must start as zeros."""
    names = logs.shape[1] - 1
    conditionals = np.empty(names + 1)
    # The probability that the first c components take each subset, found backwards.
    reached = np.zeros(sums.shape)
    reached[-1, -1] = 1.0
    for c in range(len(logs) - 1, -1, -1):
        for subset in range(sums.shape[1]):
            if reached[c + 1, subset] == 0:
                continue
            _fill_conditionals(logs, sums, sum_over_names, c, subset, conditionals)
            for j in range(names + 1):
                if conditionals[j] > 0:
                    before = _subset_before(subset, j, names)
                    marginals[c, j] += reached[c + 1, subset] * conditionals[j]
                    reached[c, before] += reached[c + 1, subset] * conditionals[j]


@helper
def _expected(data: Array, place: int, marginals: Array) -> float:
    """One component's hyperparameter, averaged over the priors that it may have."""
    total = 0.0
    for j in range(len(marginals)):
        total += marginals[j] * array_in(data, place)[j]
    return total


@helper
def _add_direction_terms(
    data: Array, point: Array, modes: Array, c: int, marginals: Array, derivatives: _Derivatives
) -> None:
    """Add the gradient and the information of the von Mises priors on component c."""
    gradient, information = derivatives
    m = int(data[_AT.components])
    names = int(data[_AT.names])
    for j in range(names + 1):
        concentration = marginals[j] * array_in(data, _AT.concentration)[j]
        angle = modes[c, 0] if j < names else point[c]
        by_angle = -concentration * np.sin(angle - array_in(data, _AT.centre)[j])
        # A mode moves with μ, sharpness and skew. The shared prior is on μ alone.
        rows = int(data[_AT.rows]) if j < names else 1
        columns = rows if len(information) else 0
        for row in range(rows):
            angle_by_row = modes[c, row] if row else 1.0
            gradient[row * m + c] += by_angle * angle_by_row
            for column in range(columns):
                angle_by_column = modes[c, column] if column else 1.0
                entry = (row * m + c, column * m + c)
                information[entry] += concentration * angle_by_row * angle_by_column


@helper
def _add_power_term(power: float, distance: float, j: int, derivatives: _Derivatives) -> None:
    """Add the gradient and the information of power × log |distance|, along coordinate j."""
    gradient, information = derivatives
    gradient[j] += power / distance
    if len(information):
        information[j, j] += power / distance**2


@helper
def _add_shape_terms(
    data: Array, point: Array, c: int, marginals: Array, derivatives: _Derivatives
) -> None:
    """Add the derivatives of the Beta priors on component c's sharpness and skew."""
    m = int(data[_AT.components])
    j = m + c
    _add_power_term(_expected(data, _AT.alpha, marginals), point[j], j, derivatives)
    _add_power_term(_expected(data, _AT.beta, marginals), point[j] - 1, j, derivatives)
    if int(data[_AT.rows]) == 3:
        j = 2 * m + c
        skew = _expected(data, _AT.skew, marginals)
        _add_power_term(skew, point[j] + 1, j, derivatives)
        _add_power_term(skew, point[j] - 1, j, derivatives)


@helper
def _add_derivatives(
    data: Array, point: Array, modes: Array, marginals: Array, derivatives: _Derivatives
) -> None:
    """Add those of each component's priors, in proportion to the probability that it has them."""
    gradient, _ = derivatives
    m = int(data[_AT.components])
    first_weight = m * int(data[_AT.rows])
    total_concentration = 0.0
    for c in range(m):
        _add_direction_terms(data, point, modes, c, marginals[c], derivatives)
        _add_shape_terms(data, point, c, marginals[c], derivatives)
        concentration = _expected(data, _AT.weight, marginals[c])
        _add_power_term(concentration, point[first_weight + c], first_weight + c, derivatives)
        total_concentration += concentration
    if len(point) > first_weight + m:
        _add_power_term(data[_AT.uniform], point[-1], len(point) - 1, derivatives)
        total_concentration += data[_AT.uniform]

    # Weights are divided by their sum.
    total_weight = _total_weight(data, point)
    for j in range(first_weight, len(point)):
        gradient[j] -= total_concentration / total_weight


@objective_kernel
def log_prior(
    packed: Pointer,
    point_in: Pointer,
    gradient_out: Pointer,
    information_out: Pointer,
    with_information: int,
) -> float:
    """The log prior, less `Priors.log_normaliser`. Adds to the gradient and the information."""
    data = packed_at(packed)
    m = int(data[_AT.components])
    names = int(data[_AT.names])
    sum_over_names = data[_AT.sum_over_names] > 0
    parts = int(data[_AT.parts])
    size = m * int(data[_AT.rows]) + parts
    point = carray(point_in, size)
    gradient = carray(gradient_out, size)
    information_rows = size if with_information else 0
    information = carray(information_out, (information_rows, size))

    modes = np.empty((m, 3))
    logs = np.empty((m, names + 1))
    sums = np.empty((m + 1, 1 << names))
    _fill_modes(data, point, modes)
    _fill_log_factors(data, point, modes, logs)
    _fill_sums(logs, sum_over_names, sums)
    value: float = sums[-1, -1]
    if not value > -np.inf:
        return -np.inf
    if parts > m:
        value += data[_AT.uniform] * np.log(point[-1] / _total_weight(data, point))

    marginals = np.zeros((m, names + 1))
    _fill_marginals(logs, sums, sum_over_names, marginals)
    _add_derivatives(data, point, modes, marginals, (gradient, information))
    return value


@jit
def _fill_assignments(
    data: Array, points: Array, uniforms: Array, prior_of_component: Array, log_probabilities: Array
) -> None:
    """Draw each component's prior, last component first, by the inverse CDF of `uniforms`."""
    m = int(data[_AT.components])
    names = int(data[_AT.names])
    sum_over_names = data[_AT.sum_over_names] > 0
    modes = np.empty((m, 3))
    logs = np.empty((m, names + 1))
    sums = np.empty((m + 1, 1 << names))
    conditionals = np.empty(names + 1)
    for draw in range(len(points)):
        _fill_modes(data, points[draw], modes)
        _fill_log_factors(data, points[draw], modes, logs)
        _fill_sums(logs, sum_over_names, sums)
        subset = (1 << names) - 1
        for c in range(m - 1, -1, -1):
            _fill_conditionals(logs, sums, sum_over_names, c, subset, conditionals)
            chosen = names
            cumulative = 0.0
            for j in range(names + 1):
                if conditionals[j] > 0 and cumulative <= uniforms[draw, c]:
                    chosen = j
                cumulative += conditionals[j]
            prior_of_component[draw, c] = chosen
            log_probabilities[draw] += np.log(conditionals[chosen])
            subset = _subset_before(subset, chosen, names)


def _orders(data: Array, points: Array, uniforms: Array) -> tuple[Array, Array]:
    """For each point, the order of an assignment, and the log of its conditional probability."""
    prior_of_component = np.empty(uniforms.shape, dtype=np.int64)
    log_probabilities = np.zeros(len(points))
    points = np.require(points, float, ["C", "W"])
    _fill_assignments(data, points, uniforms, prior_of_component, log_probabilities)
    return np.argsort(prior_of_component, axis=1, kind="stable"), log_probabilities


def draw_orders(
    space: ParameterSpace, priors: Priors, points: Array, rng: np.random.Generator
) -> tuple[Array, Array]:
    """An assignment for each of `points`, and the log of its conditional probability.

    It comes as the order, for `space.reorder`, that puts the stated peaks first.
    """
    uniforms = rng.random((len(points), space.components))
    return _orders(packed(space, priors, sum_over_names=True), points, uniforms)


def best_order(space: ParameterSpace, priors: Priors | None, point: Array) -> Array:
    """The order of the most probable assignment. With no stated peaks, it changes nothing."""
    if priors is None or not priors.peaks:
        return np.arange(space.components)
    data = packed(space, priors, sum_over_names=False)
    orders, _ = _orders(data, point[None], np.zeros((1, space.components)))
    order: Array = orders[0]
    return order
