"""A compiled function of a mixture's parameters, and its local maximisation.

A search makes thousands of short runs whose steps take microseconds, so SciPy's optimisers would
spend most of the time in Python. Ours is `levenberg_marquardt.py`, and tests check its optima
against theirs.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kjbayes.core.estimation.levenberg_marquardt import levenberg_marquardt
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.compiled import DOUBLES, INTEGER, c_function, call, jit
from kjbayes.utils.units import Array

#: objective(data, point, gradient, information, with_information) -> value
#:
#:   data         A packed array: see `utils/compiled.py`.
#:   point        (size,)       As `ParameterSpace` lays it out.
#:   gradient     (size,)       To be filled.
#:   information  (size, size)  To be filled if `with_information` is 1, with a cheap positive
#:                              semi-definite approximation to minus the Hessian.
objective_kernel = c_function(DOUBLES, DOUBLES, DOUBLES, DOUBLES, INTEGER)
# How far a start is moved from an edge at which the objective is −∞.
_INSIDE_AN_EDGE = 1e-12


class Optimum(NamedTuple):
    """Where a maximisation ended, and the objective's value there."""

    point: Array
    value: float
    converged: bool


@dataclass(frozen=True)
class Objective:
    """An `objective_kernel` with its data. Calling it gives its value at a point."""

    space: ParameterSpace
    address: int
    data: Array
    #: The rough size of its information, which is n for a log-likelihood.
    scale: float
    #: Whether it falls to −∞ at the edges of the space, as a log posterior does.
    interior: bool = False

    def __call__(self, point: Array) -> float:
        value, _, _ = self.derivatives(point)
        return value

    def derivatives(
        self, point: Array, *, with_information: bool = False
    ) -> tuple[float, Array, Array]:
        """The value, the gradient, and the information matrix if it is asked for, or else zeros."""
        point = np.array(point, dtype=float)
        gradient = np.zeros(len(point))
        information = np.zeros((len(point), len(point)))
        value = _evaluate(
            self.address, self.data, point, gradient, information, int(with_information)
        )
        return value, gradient, information

    def maximise(
        self, start: Array, *, scoring: int = 30, newton: int = 300, tolerance: float = 1e-8
    ) -> Optimum:
        """The local maximum that `start` leads to.

        It takes at most `scoring` steps with the information matrix, then at most `newton` with the
        Hessian, which cost more. Each kind ends once a step gains less than `tolerance`.
        """
        point = self._moved_inside(start)
        lower, upper = self.space.bounds
        value, converged = levenberg_marquardt(
            self.address,
            self.data,
            point,
            lower,
            upper,
            self.space.components,
            self.space.parts,
            self.interior,
            float(self.scale),
            scoring,
            newton,
            tolerance,
        )
        return Optimum(point, value, converged)

    def _moved_inside(self, point: Array) -> Array:
        """A copy that lies within the bounds, and off any edge at which the objective is −∞."""
        point = point.clip(*self.space.bounds)
        if self.interior:
            m = self.space.components
            sharpness_and_skew = slice(m, -self.space.parts)
            sharpness = slice(m, 2 * m)
            weights = slice(-self.space.parts, None)
            point[sharpness_and_skew] = point[sharpness_and_skew].clip(
                -1 + _INSIDE_AN_EDGE, 1 - _INSIDE_AN_EDGE
            )
            point[sharpness] = point[sharpness].clip(_INSIDE_AN_EDGE)
            point[weights] = point[weights].clip(_INSIDE_AN_EDGE)
        return point


@jit
def _evaluate(
    address: int, data: Array, point: Array, gradient: Array, information: Array, wanted: int
) -> float:
    return call(address, (data, point, gradient, information, wanted))
