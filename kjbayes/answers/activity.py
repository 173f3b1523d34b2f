"""What camera-trap studies ask of an activity pattern.

They are the overlap of Ridout and Linkie (2009) and the activity level of Rowcliffe and others
(2014), which both define on kernel estimates. Here they are worked out for each posterior draw.
"""

import numpy as np

from kjbayes.answers.answer import Answer, Fit, Row, answer_from, day_of, partners
from kjbayes.answers.chance import OverlapTest, overlap_test
from kjbayes.answers.overlap_answer import Overlap, p_text
from kjbayes.core.days.curves import Curve
from kjbayes.core.plots import CURVE_ANGLES
from kjbayes.utils.units import TAU, Array

_MINUTES = 1440
# Two-minute arcs hold a peak's whole mass however sharp it is, and err only where curves cross.
_OVERLAP_ARCS = 720
_DRAWS_TO_PLOT = 1000
# For the activity level, one draw in so many is read at its maximum, and the rest at another's.
_DRAWS_PER_MAXIMUM = 4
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
        Each mixture with its model discrepancy, or the fitted mixtures alone.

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

    Examples
    --------
    >>> import kjbayes as kj
    >>> early = kj.Mixture("von-mises", mu=2, kappa=4, weights=1).rvs(500, 0)
    >>> late = kj.Mixture("von-mises", mu=3, kappa=4, weights=1).rvs(500, 1)
    >>> fits = [kj.sample(angles, 1, family="von-mises", seed=0) for angles in (early, late)]
    >>> overlap = kj.overlap(*fits)
    >>> print(f"{overlap.draws['overlap'].mean():.1f}", overlap.p_value < 0.01)
    0.3 True
    """
    a = day_of(a)
    b = day_of(b)
    first_curve = a.curve(curve)
    second_curve = b.curve(curve)
    edges = np.linspace(0, TAU, _OVERLAP_ARCS + 1)
    first = first_curve.arcs(edges)
    second = second_curve.arcs(edges)
    paired = a is b or (a.source is not None and a.source == b.source)
    second = second[partners(len(first), len(second), paired=paired)]
    rows = [Row("overlap", np.minimum(first, second).sum(axis=1))]

    p_value = np.nan
    notes = []
    # A prior has no sample to test.
    if a.data.n and b.data.n:
        test = overlap_test(a, b, first, second)
        p_value = test.p_value
        notes.append(_test_note(test))

    answer = answer_from([a, b], "Overlap", rows, notes=notes, curve=curve)
    densities = (_densities_to_plot(first_curve), _densities_to_plot(second_curve))
    return Overlap(**vars(answer), p_value=p_value, _densities=densities)


def _test_note(test: OverlapTest) -> str:
    method = f"by resampling {test.unit}" if test.unit else "by the spread of the draws"
    return (
        "Uncertain curves overlap by less than the true ones, so the test compares smoothed "
        f"estimates. These overlap by {test.observed:.2f}, and two from one pattern would "
        f"overlap by about {test.usual:.2f}: {p_text(test.p_value)}, {method}."
    )


def _densities_to_plot(curve: Curve) -> Array:
    densities = curve.density(CURVE_ANGLES)
    stride = max(len(densities) // _DRAWS_TO_PLOT, 1)
    return densities[::stride].astype(np.float32)


def activity_level(posterior: Fit, *, curve: str = "data") -> Answer:
    """The share of the day spent active, 1 / (2π max f), if all are active at the peak.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at`
    curve : {"data", "mixture"}
        The mixture with its model discrepancy, or the fitted mixture alone.

    Returns
    -------
    Answer
        With the one row "activity level".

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

    Examples
    --------
    >>> import kjbayes as kj
    >>> day = kj.Mixture("von-mises", mu=2, kappa=4, weights=1)
    >>> post = kj.sample(day.rvs(500, 0), 1, family="von-mises", seed=0)
    >>> print(f"{kj.activity_level(post).draws['activity level'].mean():.1f}")
    0.2
    """
    day = day_of(posterior)
    heights = day.curve(curve).density(np.arange(_MINUTES) * TAU / _MINUTES)
    if curve == "data":
        peak_heights = _peak_heights(heights)
        notes = [_WIDTH_NOTE]
    else:
        peak_heights = heights.max(axis=1)
        notes = []
    # No density peaks below the uniform one.
    levels = 1 / (TAU * peak_heights).clip(min=1)
    rows = [Row("activity level", levels)]
    return answer_from([day], "Activity level", rows, notes=notes, curve=curve)


def _peak_heights(heights: Array) -> Array:
    """Each draw's height where another draw peaks, which avoids the winner's curse.

    That errs low for a sharp peak whose place is uncertain. So some draws keep their maximum,
    which errs high, and the interval spans both. They agree where the peak is clear.
    """
    draws = np.arange(len(heights))
    argmax = heights.argmax(axis=1)
    others = partners(len(draws), len(draws), paired=False)
    keeps_maximum = draws % _DRAWS_PER_MAXIMUM == 0
    places = np.where(keeps_maximum, argmax, argmax[others])
    peak_heights: Array = heights[draws, places]
    return peak_heights
