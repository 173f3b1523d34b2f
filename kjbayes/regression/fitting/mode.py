"""The posterior's mode by damped Newton steps, and the normal approximation there."""

from typing import NamedTuple

import numpy as np

from kjbayes.regression.fitting.likelihood import LogPosterior
from kjbayes.utils.units import Array

_MOST_CURVATURES = 20
# A step that gains less log density than this a parameter is a thirtieth of a standard deviation.
_ENOUGH_GAIN = 0.0005
_DIFFERENCE_STEP = 1e-5
# No prior is flatter than this, so neither is the posterior.
_LEAST_CURVATURE = 0.3
# A longer step, in radians or in logs, could carry a component on to another peak.
_LONGEST_STEP = 0.7
# The curvature costs a gradient for each parameter, so it serves for several steps.
_STEPS_WITH_ONE_CURVATURE = 8
_SPREAD_ROUNDS, _SPREAD_TOLERANCE = 4, 0.1


class Mode(NamedTuple):
    """`covariance` is that of all but the spreads between groups, with those held fixed."""

    vector: Array
    value: float
    covariance: Array


def _curvature(posterior: LogPosterior, vector: Array, gradient: Array) -> tuple[Array, Array]:
    """The eigenvalues of the information or minus the Hessian, made positive, and their axes."""
    free = posterior.layout.first_spread
    steps = np.eye(free, len(vector)) * _DIFFERENCE_STEP
    if (curvature := posterior.likelihood.information(vector)) is None:
        rises = np.array([gradient - posterior(vector + step)[1] for step in steps])[:, :free]
        curvature = (rises + rises.T) / (2 * _DIFFERENCE_STEP)
    else:
        # Given the spreads, the priors are independent.
        rise = posterior.prior_gradient(vector) - posterior.prior_gradient(vector + steps.sum(0))
        curvature += np.diag(rise[:free] / _DIFFERENCE_STEP)
    sizes, directions = np.linalg.eigh(curvature)
    return np.abs(sizes).clip(min=_LEAST_CURVATURE), directions


def climb(posterior: LogPosterior, vector: Array) -> Mode:
    """The nearest mode, with the spreads between groups held fixed."""
    free, (value, gradient) = posterior.layout.first_spread, posterior(vector)
    design = posterior.likelihood.design
    damping, stale = 0.0, _STEPS_WITH_ONE_CURVATURE
    for _ in range(_MOST_CURVATURES * _STEPS_WITH_ONE_CURVATURE):
        if stale >= _STEPS_WITH_ONE_CURVATURE:
            (sizes, directions), stale = _curvature(posterior, vector, gradient), 0
        along = gradient[:free] @ directions
        if along**2 @ (1 / sizes) / 2 < _ENOUGH_GAIN * free:
            if not stale:
                break
            stale = _STEPS_WITH_ONE_CURVATURE  # the mode's own curvature is wanted
            continue
        while damping < 1e3 * sizes.max():
            step = np.pad(directions @ (along / (sizes + damping)), (0, len(vector) - free))
            moves = [step[: posterior.layout.base_size], posterior.layout.placements(step, design)]
            step /= max(1, *(np.abs(move).max() / _LONGEST_STEP for move in moves))
            if (trial := posterior(vector + step))[0] > value:
                break
            damping = max(4 * damping, sizes.min())
        else:
            if not stale:
                break
            damping, stale = 0.0, _STEPS_WITH_ONE_CURVATURE
            continue
        vector, (value, gradient), damping, stale = vector + step, trial, damping / 6, stale + 1
    return Mode(vector, value, (directions / sizes) @ directions.T)


def data_precisions(posterior: LogPosterior, mode: Mode, *, conditional: bool = False) -> Array:
    """What the data add to each pooled coefficient's prior precision; 0 for the others.

    With `conditional`, all other parameters are held fixed.
    """
    layout, covariance = posterior.layout, mode.covariance
    variances = 1 / np.diag(np.linalg.inv(covariance)) if conditional else np.diag(covariance)
    variances, precisions = variances[layout.base_size :], np.zeros(len(layout.spread_places))
    for place in range(layout.first_spread, layout.size):
        if (own := layout.spread_places == place).any():
            added = (1 / variances[own] - np.exp(-2 * mode.vector[place])).clip(min=1e-6)
            # A few events can leave a group's curvature near zero by chance.
            precisions[own] = added.clip(min=np.median(added) / 2 + added.mean() / 10)
    return precisions


def spread_posteriors(posterior: LogPosterior, mode: Mode) -> tuple[Array, Array]:
    """The mean and standard deviation of each log spread, with the groups integrated out.

    The joint mode would put every spread at zero.
    """
    layout, precisions = posterior.layout, data_precisions(posterior, mode)
    means, deviations = np.empty((2, layout.size - layout.first_spread))
    for number, scale in enumerate(layout.spread_scales(posterior.priors)):
        place = layout.first_spread + number
        own = np.flatnonzero(layout.spread_places == place)
        noise, grid = 1 / precisions[own], np.log(scale) + np.linspace(-9, 2, 400)
        unshrunk = mode.vector[layout.base_size + own] * (
            1 + noise / np.exp(2 * mode.vector[place])
        )
        variances = np.exp(2 * grid)[:, None] + noise
        logs = grid - (np.exp(grid) / scale) ** 2 / 2
        logs -= (np.log(variances) + unshrunk**2 / variances).sum(axis=1) / 2
        weights = np.exp(logs - logs.max())
        means[number] = np.average(grid, weights=weights)
        deviations[number] = np.sqrt(np.average((grid - means[number]) ** 2, weights=weights))
    return means, deviations


def find_mode(posterior: LogPosterior, vector: Array, *, hold_shifts: bool = False) -> Mode:
    """The mode, with each spread that is not held at the centre of its own posterior."""
    mode, first = climb(posterior, vector), posterior.layout.first_spread
    for _ in range(_SPREAD_ROUNDS):
        means, deviations = spread_posteriors(posterior, mode)
        held = posterior.layout.shift_spreads[: None if hold_shifts else 0]
        means[held - first] = vector[held]
        changes = means - mode.vector[first:]
        if (np.abs(changes) < _SPREAD_TOLERANCE + deviations / 2).all():
            break
        mode = climb(posterior, np.concatenate([mode.vector[:first], means]))
    return mode


def widened(posterior: LogPosterior, mode: Mode) -> Mode:
    """From a mode at which groups hardly shift, the point that a linear model would reach with
    each of those spreads at the centre of its posterior."""
    layout, precisions = posterior.layout, data_precisions(posterior, mode)
    most, vector = np.log(layout.spread_scales(posterior.priors) / 2), mode.vector.copy()
    means = spread_posteriors(posterior, mode)[0].clip(max=most)
    vector[layout.shift_spreads] = means[layout.shift_spreads - layout.first_spread]
    pooled, ratios = np.flatnonzero(layout.spread_places), np.ones(layout.first_spread)
    before, after = (
        precisions[pooled] + np.exp(-2 * at[layout.spread_places[pooled]])
        for at in (mode.vector, vector)
    )
    ratios[layout.base_size + pooled] = np.sqrt(before / after)
    vector[: layout.first_spread] *= ratios**2
    return Mode(vector, posterior(vector)[0], mode.covariance * np.outer(ratios, ratios))
