"""A compiled Levenberg–Marquardt ascent within bounds.

A search makes thousands of short climbs whose steps take microseconds, so SciPy's optimisers would
spend most of the time in Python. Tests check the optima against them.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kjbayes.core.estimation.ascent import ascend
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.compiled import DOUBLES, INTEGER, c_function, call, jit
from kjbayes.utils.units import Array

# objective(data, point, gradient, curvature, wants_curvature) returns the value. The curvature is
# a cheap positive semi-definite stand-in for minus the Hessian.
objective_kernel = c_function(DOUBLES, DOUBLES, DOUBLES, DOUBLES, INTEGER)
# How far a start is moved from an edge at which the objective is −∞.
_INSIDE_AN_EDGE = 1e-12


class Optimum(NamedTuple):
    point: Array
    value: float
    converged: bool


@dataclass(frozen=True)
class Objective:
    """A compiled function on a space.

    `scale` is the rough size of its curvature, which is n for a log-likelihood. An `interior`
    one falls to −∞ at the edges of the space.
    """

    space: ParameterSpace
    address: int
    data: Array
    scale: float
    interior: bool = False

    def __call__(self, point: Array) -> float:
        return self.derivatives(point)[0]

    def derivatives(self, point: Array, *, curvature: bool = False) -> tuple[float, Array, Array]:
        """The value, the gradient and, if asked for, the stand-in curvature."""
        point = np.array(point, dtype=float)
        gradient, matrix = np.zeros(len(point)), np.zeros((len(point), len(point)))
        return (
            _evaluate(self.address, self.data, point, gradient, matrix, int(curvature)),
            gradient,
            matrix,
        )

    def climb(
        self, start: Array, *, scoring: int = 30, newton: int = 300, tolerance: float = 1e-8
    ) -> Optimum:
        """Take cheap scoring steps, then Newton steps, until the gain in sight is `tolerance`."""
        point = self._inside(start)
        value, converged = ascend(
            self.address,
            self.data,
            point,
            *self.space.bounds,
            self.space.components,
            self.space.parts,
            self.interior,
            float(self.scale),
            scoring,
            newton,
            tolerance,
        )
        return Optimum(point, value, converged)

    def _inside(self, point: Array) -> Array:
        point = point.clip(*self.space.bounds)
        if self.interior:
            m, parts = self.space.components, self.space.parts
            point[m:-parts] = point[m:-parts].clip(-1 + _INSIDE_AN_EDGE, 1 - _INSIDE_AN_EDGE)
            point[m : 2 * m] = point[m : 2 * m].clip(_INSIDE_AN_EDGE)
            point[-parts:] = point[-parts:].clip(_INSIDE_AN_EDGE)
        return point


@jit
def _evaluate(
    address: int, data: Array, point: Array, gradient: Array, curvature: Array, wanted: int
) -> float:
    return call(address, (data, point, gradient, curvature, wanted))
