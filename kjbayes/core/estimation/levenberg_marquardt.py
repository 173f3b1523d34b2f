"""Levenberg–Marquardt maximisation within bounds, compiled. `Objective.maximise` calls it.

The method is that of Levenberg (1944), Quarterly of Applied Mathematics 2, 164–168, and Marquardt
(1963), SIAM Journal on Applied Mathematics 11, 431–441. Each step solves

    (information + damping × diagonal) step = gradient,

with less damping after a good step and more after a bad one. Ours departs from it in three ways:

- It first takes *scoring* steps, with the objective's cheap information matrix, and then *Newton*
  steps, with minus the Hessian.
- Each entry's step is limited, and an entry that reaches its limit is held there (an active set).
- The weights are scaled to sum to 1 after each step.

Vectors are laid out as `ParameterSpace` describes, and matrices are square in that layout. The
objective is an `objective_kernel`, given by its `address` and packed `data`.
"""

import numpy as np

from kjbayes.utils.compiled import call, helper, jit
from kjbayes.utils.units import Array

# The quadratic model holds no further than this in μ (radians), or in any other entry.
_LONGEST_MU_STEP = 0.7
_LONGEST_STEP = 0.4
# The most of the way that one step may go towards an edge at which the objective is −∞, and towards
# a sharpness of 1, where an overshoot would collapse the component.
_FRACTION_TO_EDGE = 0.9
_FRACTION_TO_COLLAPSE = 0.6
# This part of the objective's scale joins the diagonal, so that an empty component is damped too.
_LEAST_INFORMATION = 1e-3
# The damping at the start, once steps are as good as undamped, and at the least.
_FIRST_DAMPING = 1e-2
_SLIGHT_DAMPING = 1e-6
_LEAST_DAMPING = 1e-13
# Each failed trial quadruples the damping, so after this many the step is below rounding error.
_MOST_TRIALS = 30
# Relative to the objective's value, a gain below this is rounding error.
_RELATIVE_ROUNDING = 1e-14
# Near the cube root of the rounding error, as suits a central difference.
_DIFFERENCE_STEP = 1e-5
# A flat ridge can keep giving tiny gains, so convergence is judged more loosely than stopping: by
# these multiples of the tolerance, for the scaled gradient's square and for the last gain.
_CONVERGED_GRADIENT = 1e4
_CONVERGED_GAIN = 1e3
# The objective's last argument.
_WITHOUT_INFORMATION = 0
_WITH_INFORMATION = 1


@helper
def _cholesky_solve(matrix: Array, vector: Array) -> bool:
    """Overwrite `vector` by matrix⁻¹ vector. False if `matrix` is not positive definite."""
    size = len(vector)
    # Factorise as L Lᵀ in the lower triangle, and substitute forwards, a row at a time.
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

    # Substitute backwards.
    for j in range(size - 1, -1, -1):
        for i in range(j + 1, size):
            vector[j] -= matrix[i, j] * vector[i]
        vector[j] /= matrix[j, j]
    return True


@helper
def _bounded_step(
    gradient: Array, information: Array, ridge: Array, min_step: Array, max_step: Array, step: Array
) -> float:
    """Fill `step` from (information + diag(ridge)) step = gradient, within its limits.

    Returns the gain that the quadratic model predicts, or −1 if the model has no maximum.
    """
    size = len(step)
    held = np.empty(size, np.bool_)
    matrix = np.empty((size, size))
    solution = np.empty(size)
    for j in range(size):
        held_below = min_step[j] == 0 and gradient[j] <= 0
        held[j] = held_below or (max_step[j] == 0 and gradient[j] >= 0)
        step[j] = 0.0

    # Solve for the free entries, hold those that overrun at their limits, and solve again.
    for _ in range(size):
        for j in range(size):
            solution[j] = step[j] if held[j] else gradient[j]
            for k in range(size):
                matrix[j, k] = 0.0 if held[j] or held[k] else information[j, k]
                if held[k] and not held[j]:
                    solution[j] -= information[j, k] * step[k]
            matrix[j, j] += 1.0 if held[j] else ridge[j]
        if not _cholesky_solve(matrix, solution):
            return -1.0
        overran = False
        for j in range(size):
            step[j] = min(max(solution[j], min_step[j]), max_step[j])
            if step[j] != solution[j]:
                held[j] = True
                overran = True
        if not overran:
            break

    gain = 0.0
    for j in range(size):
        gain += gradient[j] * step[j]
        for k in range(size):
            gain -= step[j] * information[j, k] * step[k] / 2
    return gain


@helper
def _fill_minus_hessian(
    address: int,
    data: Array,
    point: Array,
    min_step: Array,
    max_step: Array,
    scale: float,
    information: Array,
) -> None:
    """Replace `information` by minus the Hessian, from differences of the analytic gradient."""
    size = len(point)
    gradient_above = np.empty(size)
    gradient_below = np.empty(size)
    for j in range(size):
        width = _DIFFERENCE_STEP / np.sqrt(1 + information[j, j] / scale)
        centre = point[j]
        # On a bound, the difference is one-sided.
        up = min(width, max_step[j] / 100)
        down = min(width, -min_step[j] / 100)
        point[j] = centre + up
        above = call(address, (data, point, gradient_above, information, _WITHOUT_INFORMATION))
        point[j] = centre - down
        below = call(address, (data, point, gradient_below, information, _WITHOUT_INFORMATION))
        point[j] = centre
        if np.isfinite(above + below):
            for k in range(size):
                information[j, k] = (gradient_below[k] - gradient_above[k]) / (up + down)

    for j in range(size):
        for k in range(j):
            mean = (information[j, k] + information[k, j]) / 2
            information[j, k] = mean
            information[k, j] = mean


@helper
def _fill_step_limits(
    point: Array,
    lower: Array,
    upper: Array,
    components: int,
    first_weight: int,
    interior: bool,
    min_step: Array,
    max_step: Array,
) -> None:
    """The least and the most by which each entry may change in one step."""
    to_edge = _FRACTION_TO_EDGE if interior else 1.0
    for j in range(len(point)):
        is_skew = 2 * components <= j < first_weight
        lower_edge = -1.0 if is_skew else 0.0
        min_step[j] = -_LONGEST_MU_STEP
        max_step[j] = _LONGEST_MU_STEP
        if j >= components:
            to_lower_bound = lower[j] - point[j]
            min_step[j] = max(to_lower_bound, to_edge * (lower_edge - point[j]), -_LONGEST_STEP)
            max_step[j] = min(upper[j] - point[j], _LONGEST_STEP)
        # Sharpness and skew also have an edge at 1.
        if components <= j < first_weight:
            fraction = _FRACTION_TO_COLLAPSE if j < 2 * components else to_edge
            max_step[j] = min(max_step[j], fraction * (1 - point[j]))


@helper
def _fill_diagonal(
    gradient: Array,
    information: Array,
    scale: float,
    min_step: Array,
    max_step: Array,
    diagonal: Array,
) -> float:
    """Fill what the damping multiplies. Returns Σ gradient² / diagonal over the free entries."""
    squared_gradient = 0.0
    for j in range(len(diagonal)):
        diagonal[j] = information[j, j] + _LEAST_INFORMATION * scale
        room = max_step[j] if gradient[j] > 0 else min_step[j]
        if room != 0:
            squared_gradient += gradient[j] ** 2 / diagonal[j]
    return squared_gradient


@helper
def _hold_sum_of_weights(information: Array, first_weight: int, scale: float) -> None:
    """Scaling all the weights changes nothing, so penalise steps that change their sum."""
    for j in range(first_weight, len(information)):
        for k in range(first_weight, len(information)):
            information[j, k] += scale


@helper
def _fill_trial(
    point: Array, step: Array, lower: Array, upper: Array, first_weight: int, trial: Array
) -> None:
    """The point after a step, with weights that sum to 1."""
    total_weight = 0.0
    for j in range(len(point)):
        # Landing exactly on a bound is what lets the next step hold the entry there.
        trial[j] = min(point[j] + step[j], upper[j])
        if step[j] <= lower[j] - point[j]:
            trial[j] = lower[j]
        elif step[j] >= upper[j] - point[j]:
            trial[j] = upper[j]
        total_weight += trial[j] if j >= first_weight else 0.0
    for j in range(first_weight, len(point)):
        trial[j] /= total_weight


@helper
def _next_damping(damping: float, gain: float, predicted_gain: float) -> float:
    """Damp less if the gain was predicted well, and more if not."""
    if gain > 0.7 * predicted_gain:
        change = 0.2
    elif gain < 0.25 * predicted_gain:
        change = 2.0
    else:
        change = 0.8
    return max(damping * change, _LEAST_DAMPING)


@jit
def levenberg_marquardt(
    address: int,
    data: Array,
    point: Array,
    lower: Array,
    upper: Array,
    components: int,
    parts: int,
    interior: bool,
    scale: float,
    scoring_steps: int,
    newton_steps: int,
    tolerance: float,
) -> tuple[float, bool]:
    """Move `point` to a local maximum. Returns the value there, and whether it converged."""
    size = len(point)
    first_weight = size - parts
    gradient = np.empty(size)
    information = np.empty((size, size))
    trial = np.empty(size)
    trial_gradient = np.empty(size)
    trial_information = np.empty((size, size))
    step = np.empty(size)
    min_step = np.empty(size)
    max_step = np.empty(size)
    diagonal = np.empty(size)
    ridge = np.empty(size)

    value = call(address, (data, point, gradient, information, _WITH_INFORMATION))
    if not np.isfinite(value):
        return -np.inf, False
    tolerance = max(tolerance, _RELATIVE_ROUNDING * abs(value))
    damping = _FIRST_DAMPING
    converged = False
    iteration = 0
    while iteration < scoring_steps + newton_steps:
        # Build the quadratic model at the point.
        is_newton = iteration >= scoring_steps
        _fill_step_limits(
            point, lower, upper, components, first_weight, interior, min_step, max_step
        )
        squared_gradient = _fill_diagonal(
            gradient, information, scale, min_step, max_step, diagonal
        )
        if is_newton:
            _fill_minus_hessian(address, data, point, min_step, max_step, scale, information)
        _hold_sum_of_weights(information, first_weight, scale)

        # Raise the damping until a step gains, or no gain worth having is predicted.
        gain = 0.0
        for _ in range(_MOST_TRIALS):
            for j in range(size):
                ridge[j] = damping * diagonal[j]
            predicted_gain = _bounded_step(gradient, information, ridge, min_step, max_step, step)
            if 0 <= predicted_gain < tolerance / 100:
                break
            if predicted_gain > 0:
                _fill_trial(point, step, lower, upper, first_weight, trial)
                trial_value = call(
                    address, (data, trial, trial_gradient, trial_information, _WITH_INFORMATION)
                )
                if value < trial_value < np.inf:
                    gain = trial_value - value
                    value = trial_value
                    for j in range(size):
                        point[j] = trial[j]
                    gradient, trial_gradient = trial_gradient, gradient
                    information, trial_information = trial_information, information
                    damping = _next_damping(damping, gain, predicted_gain)
                    break
            damping *= 4

        # Stop, or change from scoring to Newton steps, once steps gain no more.
        iteration += 1
        is_flat = squared_gradient < _CONVERGED_GRADIENT * tolerance
        converged = is_flat and gain < _CONVERGED_GAIN * tolerance
        if gain < tolerance and (damping < _SLIGHT_DAMPING or gain == 0):
            if is_newton or newton_steps == 0:
                break
            scoring_steps = iteration
            damping = _SLIGHT_DAMPING
            call(address, (data, point, gradient, information, _WITH_INFORMATION))
    return value, converged
