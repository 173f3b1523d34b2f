"""The steps of a compiled Levenberg–Marquardt ascent within bounds. `Objective.climb` calls it."""

import numpy as np

from kjbayes.utils.compiled import call, helper, jit
from kjbayes.utils.units import Array

# The quadratic model holds no further than this in μ (radians), or in any other coordinate.
_LONGEST_TURN = 0.7
_LONGEST_STEP = 0.4
# The most of the way that one step may go towards a singular edge, and towards a sharpness of 1,
# which would otherwise be overshot into a spike.
_TOWARDS_AN_EDGE = 0.9
_TOWARDS_A_SPIKE = 0.6
# Damping is a multiple of the curvature's diagonal, plus this part of the objective's scale, so
# that an empty component is damped too.
_LEAST_CURVATURE = 1e-3
# The multiple at the start, once steps are as good as Newton's, and at the least.
_FIRST_DAMPING, _SLIGHT_DAMPING, _LEAST_DAMPING = 1e-2, 1e-6, 1e-13
# Each failed trial quadruples the damping, so after this many the step is below rounding error.
_MOST_TRIALS = 30
# Relative to the objective's value, a gain below this is rounding error.
_ROUNDING = 1e-14
# Near the cube root of the rounding error, as suits a central difference.
_DIFFERENCE_STEP = 1e-5


@helper
def _solve(matrix: Array, vector: Array) -> bool:
    """Cholesky solve in place; False if `matrix` is not positive definite."""
    size = len(vector)
    for j in range(size):
        for k in range(j + 1):
            rest = matrix[j, k]
            for i in range(k):
                rest -= matrix[j, i] * matrix[k, i]
            if k == j and not rest > 0:
                return False
            matrix[j, k] = rest / matrix[k, k] if k < j else np.sqrt(rest)
        for i in range(j):
            vector[j] -= matrix[j, i] * vector[i]
        vector[j] /= matrix[j, j]
    for j in range(size - 1, -1, -1):
        for i in range(j + 1, size):
            vector[j] -= matrix[i, j] * vector[i]
        vector[j] /= matrix[j, j]
    return True


@helper
def _bounded_step(
    gradient: Array, curvature: Array, damping: Array, least: Array, most: Array, step: Array
) -> float:
    """Solve for a step, pinning entries that overrun. Returns the gain predicted, or −1."""
    size = len(step)
    pinned, matrix, vector = np.empty(size, np.bool_), np.empty((size, size)), np.empty(size)
    for j in range(size):
        pinned[j] = (least[j] == 0 and gradient[j] <= 0) or (most[j] == 0 and gradient[j] >= 0)
        step[j] = 0.0
    for _ in range(size):
        for j in range(size):
            vector[j] = step[j] if pinned[j] else gradient[j]
            for k in range(size):
                matrix[j, k] = 0.0 if pinned[j] or pinned[k] else curvature[j, k]
                if pinned[k] and not pinned[j]:
                    vector[j] -= curvature[j, k] * step[k]
            matrix[j, j] += 1.0 if pinned[j] else damping[j]
        if not _solve(matrix, vector):
            return -1.0
        overran = False
        for j in range(size):
            step[j] = min(max(vector[j], least[j]), most[j])
            if step[j] != vector[j]:
                pinned[j] = overran = True
        if not overran:
            break
    gain = 0.0
    for j in range(size):
        gain += gradient[j] * step[j]
        for k in range(size):
            gain -= step[j] * curvature[j, k] * step[k] / 2
    return gain


@helper
def _exact_curvature(
    address: int,
    data: Array,
    point: Array,
    least: Array,
    most: Array,
    scale: float,
    curvature: Array,
) -> None:
    """Replace the stand-in by minus the Hessian, from differences of the analytic gradient."""
    size = len(point)
    above, below = np.empty(size), np.empty(size)
    for j in range(size):
        width, centre = _DIFFERENCE_STEP / np.sqrt(1 + curvature[j, j] / scale), point[j]
        up, down = min(width, most[j] / 100), min(width, -least[j] / 100)
        point[j] = centre + up
        high = call(address, (data, point, above, curvature, 0))
        point[j] = centre - down
        low = call(address, (data, point, below, curvature, 0))
        point[j] = centre
        if np.isfinite(high + low):
            for k in range(size):
                curvature[j, k] = (below[k] - above[k]) / (up + down)
    for j in range(size):
        for k in range(j):
            curvature[j, k] = curvature[k, j] = (curvature[j, k] + curvature[k, j]) / 2


@helper
def _fill_step_limits(
    point: Array,
    lower: Array,
    upper: Array,
    components: int,
    first_weight: int,
    interior: bool,
    least: Array,
    most: Array,
) -> None:
    """The least and the most by which each entry may change in one step."""
    edge = _TOWARDS_AN_EDGE if interior else 1.0
    for j in range(len(point)):
        floor = -1.0 if 2 * components <= j < first_weight else 0.0
        least[j], most[j] = -_LONGEST_TURN, _LONGEST_TURN
        if j >= components:
            least[j] = max(lower[j] - point[j], edge * (floor - point[j]), -_LONGEST_STEP)
            most[j] = min(upper[j] - point[j], _LONGEST_STEP)
        if components <= j < first_weight:
            fraction = _TOWARDS_A_SPIKE if j < 2 * components else edge
            most[j] = min(most[j], fraction * (1 - point[j]))


@helper
def _fill_trial(
    point: Array, step: Array, lower: Array, upper: Array, first_weight: int, trial: Array
) -> None:
    """The point after a step, with weights that sum to 1."""
    total = 0.0
    for j in range(len(point)):
        # Landing exactly on a bound is what lets the next step pin it.
        trial[j] = min(point[j] + step[j], upper[j])
        if step[j] <= lower[j] - point[j]:
            trial[j] = lower[j]
        elif step[j] >= upper[j] - point[j]:
            trial[j] = upper[j]
        total += trial[j] if j >= first_weight else 0.0
    for j in range(first_weight, len(point)):
        trial[j] /= total


@helper
def _next_damping(damping: float, gained: float, predicted: float) -> float:
    """Marquardt's rule: damp less if the gain was predicted well, and more if not."""
    change = 0.2 if gained > 0.7 * predicted else 2.0 if gained < 0.25 * predicted else 0.8
    return max(damping * change, _LEAST_DAMPING)


@jit
def ascend(
    address: int,
    data: Array,
    point: Array,
    lower: Array,
    upper: Array,
    components: int,
    parts: int,
    interior: bool,
    scale: float,
    scoring: int,
    newton: int,
    tolerance: float,
) -> tuple[float, bool]:
    """Move `point` uphill. Returns the value there, and whether it is an optimum."""
    size = len(point)
    first_weight = size - parts
    gradient, curvature = np.empty(size), np.empty((size, size))
    trial, step, damping = np.empty(size), np.empty(size), np.empty(size)
    least, most, units = np.empty(size), np.empty(size), np.empty(size)
    trial_gradient, trial_curvature = np.empty(size), np.empty((size, size))
    value = call(address, (data, point, gradient, curvature, 1))
    if not np.isfinite(value):
        return -np.inf, False
    tolerance = max(tolerance, _ROUNDING * abs(value))
    damping_factor, settled, iteration = _FIRST_DAMPING, False, 0
    while iteration < scoring + newton:
        exact, slope = iteration >= scoring, 0.0
        _fill_step_limits(point, lower, upper, components, first_weight, interior, least, most)
        for j in range(size):
            units[j] = curvature[j, j] + _LEAST_CURVATURE * scale
            if (most[j] if gradient[j] > 0 else least[j]) != 0:
                slope += gradient[j] ** 2 / units[j]
        if exact:
            _exact_curvature(address, data, point, least, most, scale, curvature)
        # Scaling all the weights changes nothing, so hold their sum still.
        for j in range(first_weight, size):
            for k in range(first_weight, size):
                curvature[j, k] += scale

        gained = 0.0
        for _ in range(_MOST_TRIALS):
            for j in range(size):
                damping[j] = damping_factor * units[j]
            gain = _bounded_step(gradient, curvature, damping, least, most, step)
            if 0 <= gain < tolerance / 100:
                break
            if gain > 0:
                _fill_trial(point, step, lower, upper, first_weight, trial)
                reached = call(address, (data, trial, trial_gradient, trial_curvature, 1))
                if value < reached < np.inf:
                    gained, value = reached - value, reached
                    for j in range(size):
                        point[j] = trial[j]
                    gradient, trial_gradient = trial_gradient, gradient
                    curvature, trial_curvature = trial_curvature, curvature
                    damping_factor = _next_damping(damping_factor, gained, gain)
                    break
            damping_factor *= 4
        iteration += 1
        # A flat ridge can keep giving tiny gains, so an optimum is judged more loosely than a stop.
        settled = slope < 1e4 * tolerance and gained < 1e3 * tolerance
        if gained < tolerance and (damping_factor < _SLIGHT_DAMPING or gained == 0):
            if exact or newton == 0:
                break
            # Scoring has done what it can.
            scoring, damping_factor = iteration, _SLIGHT_DAMPING
            call(address, (data, point, gradient, curvature, 1))
    return value, settled
