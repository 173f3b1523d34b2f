"""Shares of the average day, and its components."""

from dataclasses import replace

import numpy as np

from kjbayes.answers.answer import Answer, Fit, Row, answer_from, day_of
from kjbayes.answers.times import Time, angle_of, window_of
from kjbayes.core.days.curves import AverageDay
from kjbayes.core.families.mixture import responsibilities
from kjbayes.utils.units import Array, circular_mean, position


def share(posterior: Fit, start: Time, end: Time, *, curve: str = "data") -> Answer:
    """The share of the total from `start` forward to `end`, across midnight if need be.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at`
    start, end : str, float or datetime.time
        Text such as "22:00", or numbers in the data's unit.
    curve : {"data", "mixture"}
        The mixture together with what it misses, or the fitted mixture alone.

    Returns
    -------
    Answer
    """
    posterior = day_of(posterior)
    chosen = posterior.curve(curve)
    window = window_of(start, end, posterior.data.unit)
    ends = "–".join(position(angle, posterior.data.unit) for angle in window)
    rows = [Row(ends, chosen.arcs(np.array(window))[:, 0])]
    return answer_from([posterior], "Share of the total", rows, curve=curve)


def _component_modes(posterior: AverageDay) -> Array:
    family = posterior.draws.space.family
    return family.mode(*family.values(posterior.draws.params))


def components(posterior: Fit) -> Answer:
    """Each component's mode (the row `peak`), share, and Batschelet's skewness and kurtosis.

    A uniform part is shared out in proportion, as in `Mixture.recover`. Positive skewness means a
    longer tail before the mode than after it. Components are numbered as in the summary.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at` or `sample_prior`

    Returns
    -------
    Answer
    """
    posterior = day_of(posterior)
    space, peaks = posterior.draws.space, _component_modes(posterior)
    shapes = space.family.shapes(posterior.draws.params)
    names = {"share": "weights", "skewness": "beta2", "kurtosis": "alpha2"}
    rows = []
    for k in range(space.components):
        rows.append(Row("peak", peaks[:, k], True, k))
        rows += [Row(name, shapes[key][:, k], False, k) for name, key in names.items()]
    anchors = circular_mean(peaks, axis=0)
    answer = answer_from([posterior], "Components", rows, anchors=anchors, curve="mixture")
    return replace(answer, _labels=tuple(posterior.draws.labels))


def membership(posterior: Fit, *times: Time) -> Answer:
    """The probability that an event at each of `times` belongs to each part of the mixture.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at` or `sample_prior`
    *times : str, float or datetime.time
        Text such as "08:00", or numbers in the data's unit.

    Returns
    -------
    Answer
    """
    posterior = day_of(posterior)
    if not times:
        kind, example = ("time", "'08:00'") if posterior.data.unit == "hours" else ("direction", 1)
        raise ValueError(f"Give at least one {kind}, as in membership(posterior, {example}).")
    space, unit, rows = posterior.draws.space, posterior.data.unit, []
    angles = [angle_of(time, unit) for time in times]
    for angle in angles:
        chances = responsibilities(space.family, np.array(angle), posterior.draws.params)
        label = position(angle, unit)
        rows += [
            Row(f"{label} in component", chances[:, k], False, k) for k in range(space.components)
        ]
        if space.family.has_uniform:
            rows.append(Row(f"{label} in the uniform", chances[:, -1]))
    answer = answer_from(
        [posterior],
        "Probability of belonging",
        rows,
        anchors=circular_mean(_component_modes(posterior), axis=0),
        curve="mixture",
        places=angles,
    )
    return replace(answer, _labels=tuple(posterior.draws.labels))
