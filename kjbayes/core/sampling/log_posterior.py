"""The posterior density in NUTS's unconstrained coordinates, as compiled code.

A *point* holds the constrained parameters of m components, as `ParameterSpace` lays them out. A
*position* x holds the unconstrained ones. It is the vector of `build_model`'s value variables:

    entries of x        the parameter
    the first m         μ = x
    the next m          sharpness = 1 / (1 + exp(−x))
    m more, if skewed   skew = tanh(x / 2)
    the rest            weights = softmax(x, −Σ x), which are PyMC's simplex coordinates

A stated peak's prior is on the mode, and in μ it would be a thin, bent ridge. So with stated peaks
a position holds each mode in place of μ. That change of variables has a Jacobian of 1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.estimation.optimiser import Objective
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.compiled import (
    DOUBLES,
    array_in,
    c_function,
    call,
    helper,
    jit,
    pack,
    packed_at,
    places,
)
from kjbayes.utils.units import Array

# Beyond this a logit's inverse rounds to the edge of its range, and the prior there is under e⁻³⁰.
_LARGEST_LOGIT = 30
# The prior's precision is about this, so no direction of the posterior is truly flatter.
_LEAST_PRECISION = 0.5
_HESSIAN_STEP = 1e-5


class _PosteriorData(NamedTuple):
    """The packed array. `objectives` holds one objective's array after another, which begin at
    `starts`, and each serves components down to its entry in `least_widths`."""

    objective_function: int
    family_kernel: int
    #: 0 where the position holds μ itself.
    mode_kernel: int
    components: int
    rows: int
    parts: int
    least_widths: Array
    starts: Array
    objectives: Array


_AT = places(_PosteriorData)


@helper
def _fill_point(position: Any, m: int, first_weight: int, point: Array) -> bool:
    """The point at a position, as `GridLogPosterior.points` gives it. False if there is none."""
    size = len(point)
    for j in range(first_weight):
        if j < m:
            point[j] = position[j]
        elif not abs(position[j]) < _LARGEST_LOGIT:
            return False
        elif j < 2 * m:
            point[j] = 1 / (1 + np.exp(-position[j]))
        else:
            point[j] = np.tanh(position[j] / 2)

    # The softmax, whose last log weight is minus the sum of the others.
    last_log_weight = 0.0
    total = 0.0
    for j in range(first_weight, size):
        point[j] = np.exp(position[j] if j < size - 1 else last_log_weight)
        last_log_weight -= position[j] if j < size - 1 else 0.0
        total += point[j]
    for j in range(first_weight, size):
        point[j] /= total
    return True


@helper
def _fill_gradient(point: Array, by_point: Array, m: int, first_weight: int, gradient: Any) -> None:
    """The gradient by the position, from that by the point, by the chain rule."""
    size = len(point)
    for j in range(size - 1):
        value = point[j]
        if j >= first_weight:
            # The objective normalises the weights, so the softmax's denominator adds no term.
            last = size - 1
            gradient[j] = value * by_point[j] - point[last] * by_point[last]
        else:
            if j < m:
                derivative = 1.0
            elif j < 2 * m:
                derivative = value * (1 - value)
            else:
                derivative = (1 - value * value) / 2
            gradient[j] = by_point[j] * derivative


@helper
def _narrowest(data: Array, point: Array) -> float:
    """The width of the narrowest component, which a kernel returns even when given no terms."""
    m = int(data[_AT.components])
    kernel = int(data[_AT.family_kernel])
    width = np.inf
    coordinates = np.zeros(3)
    for k in range(m):
        for row in range(int(data[_AT.rows])):
            coordinates[row] = point[row * m + k]
        width = min(width, call(kernel, (coordinates, coordinates, coordinates, 0, 0)))
    return width


@helper
def _objective_for(data: Array, point: Array) -> Array:
    """The packed array, onwards, of the cheapest objective that is accurate at `point`."""
    least_widths = array_in(data, _AT.least_widths)
    chosen = 0
    if len(least_widths) > 1:
        width = _narrowest(data, point)
        while chosen < len(least_widths) - 1 and width < least_widths[chosen]:
            chosen += 1
    objectives: Array = array_in(data, _AT.objectives)
    start = int(array_in(data, _AT.starts)[chosen])
    return objectives[start:]


@helper
def _modes_to_directions(kernel: int, m: int, point: Array, offset_gradients: Array) -> None:
    """Replace each mode in `point` by μ, and keep the gradient of their difference."""
    coordinates = np.empty(3)
    for k in range(m):
        for row in range(3):
            coordinates[row] = point[row * m + k]
        point[k] -= call(kernel, (coordinates, offset_gradients[k]))


@c_function(DOUBLES, DOUBLES, DOUBLES)
def _log_density(pointer: Any, position: Any, gradient: Any) -> float:
    """The log posterior at `position`. It fills in `gradient`."""
    data = packed_at(pointer)
    m = int(data[_AT.components])
    first_weight = m * int(data[_AT.rows])
    size = first_weight + int(data[_AT.parts])
    point = np.empty(size)
    by_point = np.empty(size)
    if not _fill_point(position, m, first_weight, point):
        return -np.inf
    offset_gradients = np.empty((m, 2))
    if data[_AT.mode_kernel]:
        _modes_to_directions(int(data[_AT.mode_kernel]), m, point, offset_gradients)

    # The objective's prior already holds the Jacobians. The last two arguments ask for no Hessian.
    arguments = (_objective_for(data, point), point, by_point, by_point, 0)
    value = call(int(data[_AT.objective_function]), arguments)

    if data[_AT.mode_kernel]:
        # At a fixed mode, a change of sharpness or skew moves μ too.
        for k in range(m):
            by_point[m + k] -= by_point[k] * offset_gradients[k, 0]
            by_point[2 * m + k] -= by_point[k] * offset_gradients[k, 1]
    _fill_gradient(point, by_point, m, first_weight, gradient)
    return value


@jit
def _evaluate(address: int, data: Array, positions: Array, values: Array, gradients: Array) -> None:
    for index in range(len(values)):
        values[index] = call(address, (data, positions[index], gradients[index]))


class GridLogPosterior:
    """A log posterior, taken from objectives that have a prior and differ only in their grid.

    `grids` pairs each objective, coarsest first, with the least width of a component that it can
    resolve; the last is used below that too. So a rare narrow draw pays for a fine grid, and the
    others do not. With `by_mode`, positions hold modes in place of μ.
    """

    def __init__(self, grids: Sequence[tuple[float, Objective]], *, by_mode: bool = False) -> None:
        widths, objectives = zip(*grids, strict=True)
        arrays = [objective.data for objective in objectives]
        self.space: ParameterSpace = objectives[0].space
        self.by_mode = by_mode
        starts = np.cumsum([0, *map(len, arrays[:-1])])
        mode_kernel = self.space.mode_kernel_address if by_mode else 0
        fields = _PosteriorData(
            objective_function=objectives[0].address,
            family_kernel=self.space.family.kernel().address,
            mode_kernel=mode_kernel,
            components=self.space.components,
            rows=self.space.rows,
            parts=self.space.parts,
            least_widths=np.array(widths),
            starts=starts,
            objectives=np.concatenate(arrays),
        )
        #: Compiled code gets the log density from `call(address, (data, position, gradient))`.
        self.address = _log_density().address
        self.data = pack(fields)

    def __call__(self, positions: Array) -> tuple[Array, Array]:
        """Log density and gradient at each row."""
        values = np.empty(len(positions))
        gradients = np.zeros(positions.shape)
        positions = np.require(positions, float, ["C", "W"])
        _evaluate(self.address, self.data, positions, values, gradients)
        return np.where(np.isnan(values), -np.inf, values), gradients

    def positions(self, points: Array) -> Array:
        """The unconstrained coordinates of points of the `ParameterSpace`."""
        coordinates, weights = self.space.split(points)
        angles, sharpness, *skews = np.moveaxis(coordinates, -2, 0)
        if self.by_mode:
            angles = angles + self.space.mode_offsets(points)
        sharpness_logits = np.log(sharpness / (1 - sharpness))
        skew_logits = [2 * np.arctanh(skew) for skew in skews]
        log_weights = np.log(weights)
        log_ratios = log_weights - log_weights.mean(axis=-1, keepdims=True)
        blocks = [angles, sharpness_logits, *skew_logits, log_ratios[..., :-1]]
        return np.concatenate(blocks, axis=-1)

    def points(self, positions: Array) -> Array:
        """The inverse of `positions`."""
        m = self.space.components
        blocks = np.split(positions, [m, 2 * m, self.space.rows * m], axis=-1)
        angles, sharpness_logits, skew_logits, log_ratios = blocks
        sharpness = (1 + np.tanh(sharpness_logits / 2)) / 2
        skew = np.tanh(skew_logits / 2)
        coordinates = np.concatenate([angles, sharpness, skew], axis=-1)

        last_log_ratio = -log_ratios.sum(axis=-1, keepdims=True)
        log_weights = np.concatenate([log_ratios, last_log_ratio], axis=-1)
        weights = np.exp(log_weights - log_weights.max(axis=-1, keepdims=True))
        points = self.space.join(coordinates, weights)
        if self.by_mode:
            points[..., :m] -= self.space.mode_offsets(points)
        return points

    def normal_scale(self, position: Array) -> Array:
        """A square root of the covariance of Laplace's approximation at a mode."""
        steps = np.eye(len(position)) * _HESSIAN_STEP
        _, gradients_before = self(position - steps)
        _, gradients_after = self(position + steps)
        precision = (gradients_before - gradients_after) / (2 * _HESSIAN_STEP)
        eigenvalues, eigenvectors = np.linalg.eigh((precision + precision.T) / 2)
        scale: Array = eigenvectors / np.sqrt(np.maximum(eigenvalues, _LEAST_PRECISION))
        return scale
