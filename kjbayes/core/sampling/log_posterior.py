"""The posterior density in NUTS's unconstrained coordinates, as compiled code.

A *position* holds each μ, each logit sharpness, each logit of (1 + skew) / 2, then the weights in
PyMC's simplex coordinates. It is the vector of `build_model`'s value variables.

A stated peak's prior is on the mode, and in μ it would be a thin, bent ridge. So with stated peaks
a position holds each mode in place of μ. That change of variables has a Jacobian of 1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.estimation.optimiser import Objective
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
# The prior's curvature is about this, so no direction of the posterior is truly flatter.
_LEAST_CURVATURE = 0.5
_DIFFERENCE_STEP = 1e-5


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
        elif abs(position[j]) < _LARGEST_LOGIT:
            point[j] = 1 / (1 + np.exp(-position[j])) if j < 2 * m else np.tanh(position[j] / 2)
        else:
            return False
    last = total = 0.0
    for j in range(first_weight, size):
        point[j] = np.exp(position[j] if j < size - 1 else last)
        last -= position[j] if j < size - 1 else 0.0
        total += point[j]
    for j in range(first_weight, size):
        point[j] /= total
    return True


@helper
def _fill_gradient(point: Array, slope: Array, m: int, first_weight: int, gradient: Any) -> None:
    """The gradient by the position, from `slope`, which is that by the point."""
    size = len(point)
    for j in range(size - 1):
        x = point[j]
        if j >= first_weight:
            gradient[j] = x * slope[j] - point[size - 1] * slope[size - 1]
        else:
            gradient[j] = slope[j] * (
                1.0 if j < m else x * (1 - x) if j < 2 * m else (1 - x * x) / 2
            )


@helper
def _narrowest(data: Array, point: Array) -> float:
    """The width of the narrowest component, which a kernel returns even when given no cells."""
    m, kernel = int(data[_AT.components]), int(data[_AT.family_kernel])
    width, coordinates = np.inf, np.zeros(3)
    for k in range(m):
        for row in range(int(data[_AT.rows])):
            coordinates[row] = point[row * m + k]
        width = min(width, call(kernel, (coordinates, coordinates, coordinates, 0, 0)))
    return width


@helper
def _objective_for(data: Array, point: Array) -> Array:
    """The packed array, onwards, of the cheapest objective that is accurate at `point`."""
    least_widths, chosen = array_in(data, _AT.least_widths), 0
    if len(least_widths) > 1:
        width = _narrowest(data, point)
        while chosen < len(least_widths) - 1 and width < least_widths[chosen]:
            chosen += 1
    return array_in(data, _AT.objectives)[int(array_in(data, _AT.starts)[chosen]) :]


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
    data = packed_at(pointer)
    m = int(data[_AT.components])
    first_weight = m * int(data[_AT.rows])
    size = first_weight + int(data[_AT.parts])
    point, slope = np.empty(size), np.empty(size)
    if not _fill_point(position, m, first_weight, point):
        return -np.inf
    offset_gradients = np.empty((m, 2))
    if data[_AT.mode_kernel]:
        _modes_to_directions(int(data[_AT.mode_kernel]), m, point, offset_gradients)
    # The objective's prior already holds the Jacobians.
    arguments = (_objective_for(data, point), point, slope, slope, 0)
    value = call(int(data[_AT.objective_function]), arguments)
    if data[_AT.mode_kernel]:
        # At a fixed mode, a change of sharpness or skew moves μ too.
        for k in range(m):
            slope[m + k] -= slope[k] * offset_gradients[k, 0]
            slope[2 * m + k] -= slope[k] * offset_gradients[k, 1]
    _fill_gradient(point, slope, m, first_weight, gradient)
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
        self.space = objectives[0].space
        self.by_mode = by_mode
        fields = _PosteriorData(
            objective_function=objectives[0].address,
            family_kernel=self.space.family.kernel().address,
            mode_kernel=self.space.mode_kernel_address if by_mode else 0,
            components=self.space.components,
            rows=self.space.rows,
            parts=self.space.parts,
            least_widths=np.array(widths),
            starts=np.cumsum([0, *map(len, arrays[:-1])]),
            objectives=np.concatenate(arrays),
        )
        #: Compiled code gets the log density from `call(address, (data, position, gradient))`.
        self.address, self.data = _log_density().address, pack(fields)

    def __call__(self, positions: Array) -> tuple[Array, Array]:
        """Log density and gradient at each row."""
        values, gradients = np.empty(len(positions)), np.zeros(positions.shape)
        positions = np.require(positions, float, ["C", "W"])
        _evaluate(self.address, self.data, positions, values, gradients)
        return np.where(np.isnan(values), -np.inf, values), gradients

    def positions(self, points: Array) -> Array:
        """The unconstrained coordinates of points of the `ParameterSpace`."""
        coordinates, weights = self.space.split(points)
        mu, sharpness, *skew = np.moveaxis(coordinates, -2, 0)
        if self.by_mode:
            mu = mu + self.space.mode_offsets(points)
        logs = np.log(weights)
        parts = [mu, np.log(sharpness / (1 - sharpness)), *(2 * np.arctanh(s) for s in skew)]
        return np.concatenate(
            [*parts, (logs - logs.mean(axis=-1, keepdims=True))[..., :-1]], axis=-1
        )

    def points(self, positions: Array) -> Array:
        """The inverse of `positions`."""
        m = self.space.components
        mu, logit, skew, logs = np.split(positions, [m, 2 * m, self.space.rows * m], axis=-1)
        logs = np.concatenate([logs, -logs.sum(axis=-1, keepdims=True)], axis=-1)
        coordinates = np.concatenate([mu, (1 + np.tanh(logit / 2)) / 2, np.tanh(skew / 2)], axis=-1)
        points = self.space.join(coordinates, np.exp(logs - logs.max(axis=-1, keepdims=True)))
        if self.by_mode:
            points[..., :m] -= self.space.mode_offsets(points)
        return points

    def normal_scale(self, position: Array) -> Array:
        """A square root of the covariance that the curvature at a mode implies."""
        steps = np.eye(len(position)) * _DIFFERENCE_STEP
        hessian = (self(position - steps)[1] - self(position + steps)[1]) / (2 * _DIFFERENCE_STEP)
        sizes, directions = np.linalg.eigh((hessian + hessian.T) / 2)
        return directions / np.sqrt(np.maximum(sizes, _LEAST_CURVATURE))
