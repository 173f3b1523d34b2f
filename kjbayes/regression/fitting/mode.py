"""The posterior's mode by damped Newton steps, and the Laplace approximation there.

The damping is Levenberg–Marquardt's (Marquardt 1963, J. SIAM). Ours takes the absolute values of
the information's eigenvalues, keeps one matrix for several steps, and limits each step's length.
The SDs between groups are not maximised: each is set at the centre of its marginal posterior.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.regression.fitting.likelihood import LogPosterior
from kjbayes.utils.units import Array

_MOST_HESSIANS = 20
# The Hessian costs a gradient for each parameter, so it serves for several steps.
_STEPS_PER_HESSIAN = 8
# A step that gains less log density than this a parameter is a thirtieth of a standard deviation.
_GAIN_TOLERANCE = 0.0005
_DIFFERENCE_STEP = 1e-5
# No prior is flatter than this, so neither is the posterior.
_LEAST_EIGENVALUE = 0.3
# A longer step, in radians or in logs, could carry a component on to another peak.
_LONGEST_STEP = 0.7
# With this many times the largest eigenvalue as damping, a step is too short to be worth trying.
_MOST_DAMPING = 1e3
# The SDs between groups are updated so often, or until their logs change by little more than this.
_MOST_SD_ROUNDS = 4
_LOG_SD_TOLERANCE = 0.1
# Keeps the sampling variance of a random effect finite.
_LEAST_DATA_PRECISION = 1e-6


class Mode(NamedTuple):
    """`covariance` is that of all but the log SDs between groups, with those held fixed."""

    vector: Array
    value: float
    covariance: Array


def _information(posterior: LogPosterior, vector: Array, gradient: Array) -> tuple[Array, Array]:
    """The eigenvalues of the information or of minus the Hessian, made positive, and their axes."""
    free = posterior.layout.first_log_sd
    steps = np.eye(free, len(vector)) * _DIFFERENCE_STEP
    information = posterior.likelihood.information(vector)
    if information is None:
        differences = np.array([gradient - posterior(vector + step)[1] for step in steps])
        differences = differences[:, :free]
        information = (differences + differences.T) / (2 * _DIFFERENCE_STEP)
    else:
        # Given the SDs, the priors are independent, so one difference gives their whole diagonal.
        moved = vector + steps.sum(axis=0)
        difference = posterior.prior_gradient(vector) - posterior.prior_gradient(moved)
        information += np.diag(difference[:free] / _DIFFERENCE_STEP)
    eigenvalues, axes = np.linalg.eigh(information)
    return np.abs(eigenvalues).clip(min=_LEAST_EIGENVALUE), axes


def _limited_step(posterior: LogPosterior, free_step: Array) -> Array:
    """The step of the whole vector, shortened until no intercept or linear predictor moves far."""
    layout = posterior.layout
    step = np.pad(free_step, (0, layout.size - len(free_step)))
    of_intercepts = np.abs(step[: layout.intercept_count]).max()
    of_rows = np.abs(layout.linear_predictors(step, posterior.likelihood.design)).max()
    step /= max(1, of_intercepts / _LONGEST_STEP, of_rows / _LONGEST_STEP)
    return step


def maximise(posterior: LogPosterior, vector: Array) -> Mode:
    """The nearest mode, with the SDs between groups held fixed."""
    free = posterior.layout.first_log_sd
    value, gradient = posterior(vector)
    damping = 0.0
    hessian_age = _STEPS_PER_HESSIAN
    for _ in range(_MOST_HESSIANS * _STEPS_PER_HESSIAN):
        if hessian_age >= _STEPS_PER_HESSIAN:
            eigenvalues, axes = _information(posterior, vector, gradient)
            hessian_age = 0

        # A Newton step would gain g′ H⁻¹ g / 2.
        along_axes = gradient[:free] @ axes
        expected_gain = along_axes**2 @ (1 / eigenvalues) / 2
        if expected_gain < _GAIN_TOLERANCE * free:
            if hessian_age == 0:
                break
            hessian_age = _STEPS_PER_HESSIAN  # the covariance needs the Hessian at the mode
            continue

        # Raise the damping until (H + damping I)⁻¹ g goes uphill.
        improved = False
        while not improved and damping < _MOST_DAMPING * eigenvalues.max():
            step = _limited_step(posterior, axes @ (along_axes / (eigenvalues + damping)))
            trial_value, trial_gradient = posterior(vector + step)
            improved = trial_value > value
            if not improved:
                damping = max(4 * damping, eigenvalues.min())

        if improved:
            vector = vector + step
            value = trial_value
            gradient = trial_gradient
            damping = damping / 6
            hessian_age += 1
        elif hessian_age == 0:
            break
        else:
            damping = 0.0
            hessian_age = _STEPS_PER_HESSIAN
    return Mode(vector, value, (axes / eigenvalues) @ axes.T)


def data_precisions(posterior: LogPosterior, mode: Mode, *, conditional: bool = False) -> Array:
    """What the data add to each random effect's prior precision; 0 for the fixed effects.

    With `conditional`, all other parameters are held fixed.
    """
    layout = posterior.layout
    if conditional:
        variances = 1 / np.diag(np.linalg.inv(mode.covariance))
    else:
        variances = np.diag(mode.covariance)
    variances = variances[layout.intercept_count :]

    precisions = np.zeros(len(layout.sd_places))
    for place in range(layout.first_log_sd, layout.size):
        effects = layout.sd_places == place
        if not effects.any():
            continue
        prior_precision = np.exp(-2 * mode.vector[place])
        added = (1 / variances[effects] - prior_precision).clip(min=_LEAST_DATA_PRECISION)
        # A few events can leave a group's information near zero by chance.
        precisions[effects] = added.clip(min=np.median(added) / 2 + added.mean() / 10)
    return precisions


def log_sd_posteriors(posterior: LogPosterior, mode: Mode) -> tuple[Array, Array]:
    """The mean and standard deviation of each log σ, with the random effects integrated out.

    The joint mode would put every σ at zero. Here each effect's unshrunk estimate is taken to be
    N(0, σ² + its sampling variance), and log σ is integrated on a grid.
    """
    layout = posterior.layout
    precisions = data_precisions(posterior, mode)
    means, deviations = np.empty((2, layout.size - layout.first_log_sd))
    for number, scale in enumerate(layout.sd_scales(posterior.priors)):
        place = layout.first_log_sd + number
        effects = np.flatnonzero(layout.sd_places == place)
        sampling_variances = 1 / precisions[effects]
        shrinkage = 1 + sampling_variances / np.exp(2 * mode.vector[place])
        unshrunk = mode.vector[layout.intercept_count + effects] * shrinkage

        grid = np.log(scale) + np.linspace(-9, 2, 400)
        variances = np.exp(2 * grid)[:, None] + sampling_variances
        log_prior = grid - (np.exp(grid) / scale) ** 2 / 2
        deviance = (np.log(variances) + unshrunk**2 / variances).sum(axis=1)
        log_density = log_prior - deviance / 2

        weights = np.exp(log_density - log_density.max())
        means[number] = np.average(grid, weights=weights)
        deviations[number] = np.sqrt(np.average((grid - means[number]) ** 2, weights=weights))
    return means, deviations


def find_mode(posterior: LogPosterior, vector: Array, *, hold_shifts: bool = False) -> Mode:
    """The mode, with each log SD at the centre of its marginal posterior.

    With `hold_shifts`, the SDs of the shifts stay as they are in `vector`.
    """
    first = posterior.layout.first_log_sd
    mode = maximise(posterior, vector)
    for _ in range(_MOST_SD_ROUNDS):
        means, deviations = log_sd_posteriors(posterior, mode)
        if hold_shifts:
            held = posterior.layout.shift_sd_places
            means[held - first] = vector[held]
        changes = means - mode.vector[first:]
        if (np.abs(changes) < _LOG_SD_TOLERANCE + deviations / 2).all():
            break
        mode = maximise(posterior, np.concatenate([mode.vector[:first], means]))
    return mode


def with_shifts_released(posterior: LogPosterior, mode: Mode) -> Mode:
    """From a mode found with `hold_shifts`, the one that a linear mixed model would reach.

    Each SD of the shifts goes to the centre of its posterior. A random effect's mean and variance
    then both grow as its conditional variance does.
    """
    layout = posterior.layout
    first = layout.first_log_sd
    largest = np.log(layout.sd_scales(posterior.priors) / 2)
    means = log_sd_posteriors(posterior, mode)[0].clip(max=largest)
    vector = mode.vector.copy()
    vector[layout.shift_sd_places] = means[layout.shift_sd_places - first]

    effects = np.flatnonzero(layout.sd_places)
    sd_places = layout.sd_places[effects]
    from_data = data_precisions(posterior, mode)[effects]
    precisions_before = from_data + np.exp(-2 * mode.vector[sd_places])
    precisions_after = from_data + np.exp(-2 * vector[sd_places])
    sd_ratios = np.ones(first)
    sd_ratios[layout.intercept_count + effects] = np.sqrt(precisions_before / precisions_after)

    vector[:first] *= sd_ratios**2
    value, _ = posterior(vector)
    return Mode(vector, value, mode.covariance * np.outer(sd_ratios, sd_ratios))
