"""What camera-trap studies ask of an activity pattern."""

import numpy as np

from kjbayes.answers.answer import Answer, Fit, Row, answer_from, day_of, partners
from kjbayes.answers.chance import Chance, by_chance
from kjbayes.answers.overlap_answer import Overlap, p_text
from kjbayes.core.plots import CURVE_ANGLES
from kjbayes.utils.units import TAU, Array

_POINTS = 1440
# Two-minute arcs hold a peak's whole mass however sharp it is, and err only where curves cross.
_ARCS = 720
_DRAWS_TO_PLOT = 1000
# One draw in so many is read at its own highest point.
_OWN_PEAK = 4
_WIDTH_NOTE = (
    "The interval allows for a peak that is sharper, or elsewhere, than the data can show. So it "
    "is wider than a bootstrap of a kernel estimate, which takes its smoothing as right."
)


def overlap(a: Fit, b: Fit, *, curve: str = "data") -> Overlap:
    """The coefficient of overlap of two activity patterns, ∫ min(f, g): from 0 to 1.

    Parameters
    ----------
    a, b : Posterior, Regression, or a day from `Regression.at`
        Fits of separate data, or two days of one regression.
    curve : {"data", "mixture"}
        Each mixture together with what it misses, or the fitted mixtures alone.

    Returns
    -------
    Overlap
        An `Answer` that also has `p_value` and `plot`.

    Notes
    -----
    Chance sets two curves apart, so with few sightings even equal patterns score well below 1.
    Judge a difference by `p_value`. For regressions of several stations it resamples stations.

    References
    ----------
    Ridout and Linkie (2009). Estimating overlap of daily activity patterns from camera trap data.
    Journal of Agricultural, Biological, and Environmental Statistics 14, 322-337. The p-value is
    from a randomisation test like that of `compareCkern` in R's activity.
    """
    a, b = day_of(a), day_of(b)
    curves = a.curve(curve), b.curve(curve)
    first, second = (own.arcs(np.linspace(0, TAU, _ARCS + 1)) for own in curves)
    paired = a is b or (a.source is not None and a.source == b.source)
    second = second[partners(len(first), len(second), paired=paired)]
    rows = [Row("overlap", np.minimum(first, second).sum(axis=1))]
    # A prior has no sample to test.
    chance = by_chance(a, b, first, second) if a.data.n and b.data.n else None
    notes = [_chance_note(chance)] if chance else []
    answer = answer_from([a, b], "Overlap", rows, notes=notes, curve=curve)
    one, other = (_some(own.density(CURVE_ANGLES)) for own in curves)
    p_value = chance.p_value if chance else np.nan
    return Overlap(**vars(answer), p_value=p_value, _densities=(one, other))


def _chance_note(chance: Chance) -> str:
    method = f"by resampling {chance.unit}" if chance.unit else "by the spread of the draws"
    return (
        "Uncertain curves overlap by less than the true ones, so the test compares smoothed "
        f"estimates. These overlap by {chance.observed:.2f}, and two from one pattern would "
        f"overlap by about {chance.usual:.2f}: {p_text(chance.p_value)}, {method}."
    )


def _some(draws: Array) -> Array:
    return draws[:: max(len(draws) // _DRAWS_TO_PLOT, 1)].astype(np.float32)


def activity_level(posterior: Fit, *, curve: str = "data") -> Answer:
    """The share of the day spent active, 1 / (2π max f), if all are active at the peak.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at`
    curve : {"data", "mixture"}
        The mixture together with what it misses, or the fitted mixture alone.

    Returns
    -------
    Answer

    Notes
    -----
    The highest point of an uncertain curve lies above the true peak, the more so the flatter that
    is. So with ``curve="data"``, most draws are read where another draw peaks.

    References
    ----------
    Rowcliffe, Kays, Kranstauber, Carbone and Jansen (2014). Quantifying levels of animal activity
    using camera trap data. Methods in Ecology and Evolution.

    Andrews, Kitagawa and McCloskey (2023). Inference on winners. The Quarterly Journal of
    Economics, 305-358, describe that bias.
    """
    posterior = day_of(posterior)
    heights = posterior.curve(curve).density(np.arange(_POINTS) * TAU / _POINTS)
    peaks = _peak_heights(heights) if curve == "data" else heights.max(axis=1)
    # No density peaks below the uniform one.
    rows = [Row("activity level", 1 / (TAU * peaks).clip(min=1))]
    notes = [_WIDTH_NOTE] if curve == "data" else []
    return answer_from([posterior], "Activity level", rows, notes=notes, curve=curve)


def _peak_heights(heights: Array) -> Array:
    """Each draw's height where another peaks, which no luck of its own has raised.

    That errs low for a sharp peak whose place is uncertain. So some draws keep their own highest
    point, which errs high, and the interval spans both. They agree where the peak is clear.
    """
    rows, tops = np.arange(len(heights)), heights.argmax(axis=1)
    others = partners(len(rows), len(rows), paired=False)
    return heights[rows, np.where(rows % _OWN_PEAK, tops[others], tops)]
