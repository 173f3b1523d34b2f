"""Whether a stated peak conflicts with the data: a prior predictive check in the manner of Box.

Free one peak's mode from its prior, and climb again. In the normal approximation, twice the gain
in log posterior is z² = (the data's mode − `at`)² / (sd² + its standard error²). If the prior is
right, z is standard normal. The check is Box's (1980, JRSS A 143, 383-430), as it is commonly
stated for a normal mean.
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
# There it starts as a plain peak, since a prior that is far off leaves it flat or contorted.
_STARTING_SHARPNESS = 0.6
# In log density. A climb's end needs no more digits than z does.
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
    stated = _climb(log_posterior_under(priors), map_point)
    point = space.reorder(stated.point, best_order(space, priors, stated.point))
    concentrations = priors.by_component(space.components).concentration

    messages: list[str] = []
    for k, (name, peak) in enumerate(priors.stated.items()):
        peaks = list(priors.stated.values())
        peaks[k] = replace(peak, sd=_FLAT_SD)
        freed_priors = priors.with_peaks(peaks)
        target = log_posterior_under(freed_priors)
        optima = [_climb(target, start) for start in _starts(space, point, k)]
        freed = max(optima, key=lambda optimum: optimum.value)

        # The two priors' normalising constants are no part of the gain.
        normalisers = log_von_mises_mass(concentrations[k]) - log_von_mises_mass(0.0)
        gain = freed.value - stated.value - normalisers
        z = np.sqrt(2 * max(gain, 0))
        if z > _LARGEST_Z:
            in_order = space.reorder(freed.point, best_order(space, freed_priors, freed.point))
            preferred = position(freed_priors.directions(space, in_order)[k], priors.unit)
            cause = (
                f"The prior of peak {name}, {peak!r}, is in conflict with the data (z = {z:.1f}). "
                f"Without it, that component would peak at {preferred}."
            )
            advice = "Correct its place or widen its sd. If both peaks are real, add a component."
            messages.append(Problem(cause, advice))
    return messages


def _climb(target: Objective, start: Array) -> Optimum:
    return target.climb(start, scoring=40, newton=5, tolerance=_TOLERANCE)


def _starts(space: ParameterSpace, point: Array, k: int) -> list[Array]:
    starts = [point]
    for step in range(_STARTS):
        coordinates, weights = space.split(point.copy())
        coordinates[0, k] += TAU * (step + 0.5) / _STARTS
        coordinates[1, k] = _STARTING_SHARPNESS
        coordinates[2:, k] = 0.0
        weights[k] = max(weights[k], 1 / space.parts)
        starts.append(space.join(coordinates, weights))
    return starts
