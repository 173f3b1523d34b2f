"""Whether a stated peak conflicts with the data: a prior predictive check.

The check is that of Box (1980), JRSS A 143, 383–430, as it is commonly stated for a normal mean:

    z² = (the data's mode − `at`)² / (sd² + that mode's standard error²)

If the prior is right, z is standard normal. We find z² without the standard error: in the normal
approximation, it is twice the gain in log posterior from freeing that one mode from its prior.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from kjbayes.core.estimation.optimiser import Objective, Optimum
from kjbayes.core.estimation.priors import Priors, log_von_mises_mass
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.stated_peaks import best_order
from kjbayes.utils.alerts import Problem
from kjbayes.utils.units import TAU, Array, position

_LARGEST_Z = 3.0
# In any unit, a prior with this sd is flat.
_FLAT_SD = 1e9
# A freed component starts where it is, and from so many places round the circle.
_STARTS = 4
# There it starts symmetric with this sharpness, since a prior that is far off leaves it misshapen.
_STARTING_SHARPNESS = 0.6
# In log density. A maximum needs no more digits than z does.
_TOLERANCE = 1e-3


def conflicts(
    space: ParameterSpace,
    priors: Priors | None,
    map_point: Array,
    log_posterior_under: Callable[[Priors], Objective],
) -> list[str]:
    """A message for each stated peak that the data contradict."""
    if priors is None or not priors.peaks:
        return []
    stated = _roughly_maximise(log_posterior_under(priors), map_point)
    point = _in_order_of_names(space, priors, stated.point)
    concentrations = priors.by_component(space.components).concentration

    messages: list[str] = []
    for k, (name, peak) in enumerate(priors.stated.items()):
        peaks = list(priors.stated.values())
        peaks[k] = replace(peak, sd=_FLAT_SD)
        freed_priors = priors.with_peaks(peaks)
        log_posterior = log_posterior_under(freed_priors)
        optima = [_roughly_maximise(log_posterior, start) for start in _starts(space, point, k)]
        freed = max(optima, key=lambda optimum: optimum.value)

        # The two priors' normalising constants are no part of the gain.
        normalisers = log_von_mises_mass(concentrations[k]) - log_von_mises_mass(0.0)
        gain = freed.value - stated.value - normalisers
        z = np.sqrt(2 * max(gain, 0))
        if z > _LARGEST_Z:
            freed_point = _in_order_of_names(space, freed_priors, freed.point)
            freed_mode = freed_priors.directions(space, freed_point)[k]
            cause = (
                f"The prior of peak {name}, {peak!r}, is in conflict with the data (z = {z:.1f}). "
                f"Without it, that component would peak at {position(freed_mode, priors.unit)}."
            )
            advice = "Correct its place or widen its sd. If both peaks are real, add a component."
            messages.append(Problem(cause, advice))
    return messages


def _roughly_maximise(log_posterior: Objective, start: Array) -> Optimum:
    return log_posterior.maximise(start, scoring=40, newton=5, tolerance=_TOLERANCE)


def _in_order_of_names(space: ParameterSpace, priors: Priors, point: Array) -> Array:
    return space.reorder(point, best_order(space, priors, point))


def _starts(space: ParameterSpace, point: Array, k: int) -> list[Array]:
    """`point` itself, then copies in which component k starts afresh elsewhere on the circle."""
    starts = [point]
    for step in range(_STARTS):
        coordinates, weights = space.split(point.copy())
        coordinates[0, k] += TAU * (step + 0.5) / _STARTS
        coordinates[1, k] = _STARTING_SHARPNESS
        coordinates[2:, k] = 0.0
        weights[k] = max(weights[k], 1 / space.parts)
        starts.append(space.join(coordinates, weights))
    return starts
