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
        The mixture with its model discrepancy, or the fitted mixture alone.

    Returns
    -------
    Answer
        With one row, named for the window.

    Examples
    --------
    >>> import numpy as np
    >>> import kjbayes as kj
    >>> hours = np.random.default_rng(0).normal(8, 1.5, 1000) % 24
    >>> post = kj.sample(kj.Events(hours, "hours"), 1, family="von-mises", seed=0)
    >>> morning = kj.answers.share(post, "06:00", "10:00")
    >>> morning.draws.mean().round(1).tolist()
    [0.8]
    """
    day = day_of(posterior)
    curve_draws = day.curve(curve)
    window = window_of(start, end, day.data.unit)
    name = "–".join(position(angle, day.data.unit) for angle in window)
    shares = curve_draws.arcs(np.array(window))[:, 0]
    return answer_from([day], "Share of the total", [Row(name, shares)], curve=curve)


def _component_modes(day: AverageDay) -> Array:
    """In radians, with shape (draws, components)."""
    family = day.draws.space.family
    return family.mode(*family.values(day.draws.params))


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
        With four rows for each component.
    """
    day = day_of(posterior)
    space = day.draws.space
    modes = _component_modes(day)
    shapes = space.family.shapes(day.draws.params)
    shape_keys = {"share": "weights", "skewness": "beta2", "kurtosis": "alpha2"}
    rows = []
    for k in range(space.components):
        rows.append(Row("peak", modes[:, k], is_angle=True, owner=k))
        for name, key in shape_keys.items():
            rows.append(Row(name, shapes[key][:, k], owner=k))

    mean_modes = circular_mean(modes, axis=0)
    answer = answer_from([day], "Components", rows, owner_angles=mean_modes, curve="mixture")
    return replace(answer, _labels=tuple(day.draws.labels))


def membership(posterior: Fit, *times: Time) -> Answer:
    """The probability that an event at each of `times` belongs to each part of the mixture.

    These are the responsibilities of EM, for each posterior draw.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at` or `sample_prior`
    *times : str, float or datetime.time
        Text such as "08:00", or numbers in the data's unit.

    Returns
    -------
    Answer
        With a row for each time and each part, the uniform included.
    """
    day = day_of(posterior)
    unit = day.data.unit
    if not times:
        kind = "time" if unit == "hours" else "direction"
        example = "'08:00'" if unit == "hours" else "1"
        raise ValueError(f"Give at least one {kind}, as in membership(posterior, {example}).")

    space = day.draws.space
    angles = [angle_of(time, unit) for time in times]
    rows = []
    for angle in angles:
        probabilities = responsibilities(space.family, np.array(angle), day.draws.params)
        label = position(angle, unit)
        for k in range(space.components):
            rows.append(Row(f"{label} in component", probabilities[:, k], owner=k))
        if space.family.has_uniform:
            rows.append(Row(f"{label} in the uniform", probabilities[:, -1]))

    answer = answer_from(
        [day],
        "Probability of belonging",
        rows,
        owner_angles=circular_mean(_component_modes(day), axis=0),
        curve="mixture",
        places=angles,
    )
    return replace(answer, _labels=tuple(day.draws.labels))
