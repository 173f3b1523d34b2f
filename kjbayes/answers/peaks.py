"""Where the average day is highest: its peaks, and its busiest hour.

The peaks are those of the posterior mean curve, chosen by their topographic prominence. Each has a
*basin*, which runs from the trough before it to the one after. Every draw then gives its maximum in
each basin. A *ripple* is a local maximum that is too slight to count as a peak.
"""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, peak_prominences

from kjbayes.answers.answer import Answer, Fit, Row, answer_from, day_of
from kjbayes.answers.flatness import flatness_notes
from kjbayes.answers.smoothing import FINEST, check_smooth, smoothed
from kjbayes.core.days.curves import CELL_EDGES, Curve
from kjbayes.core.days.discrepancy import ScaledCurve
from kjbayes.core.families.peaks import grid_maxima
from kjbayes.core.results.posterior import Posterior
from kjbayes.utils.units import TAU, Array, circular_mean, from_radians, position

_MINUTES = 1440
_WINDOW_STARTS = 288
# A few narrow draws leave ripples in the mean, whose prominence is under this many of their SDs.
_LEAST_PROMINENCE_IN_SDS = 0.5
# With the model discrepancy, a peak holds this share of the total above the trough beside it, and
# stands this many standard deviations above that trough.
_LEAST_EXCESS_MASS = 0.004
_LEAST_SDS_ABOVE_TROUGH = 2.0
# A note says so if a peak is missing from more of the draws than this.
_OFTEN_ABSENT = 0.01
# Windows that start closer than this are one busy stretch.
_LEAST_SEPARATION = 1.5 * TAU / 24
# A note names any other stretch that is the busiest with this probability.
_WORTH_NAMING = 0.05
# Keeps the vertex of a parabola finite where the curve is flat.
_LEAST_SECOND_DIFFERENCE = 1e-300
# From about this many events, ripples and not chance set how well a peak's highest point is known.
_MANY_EVENTS = 1000
_RIPPLE_NOTE = (
    "This is each peak's highest point, which ripples in the counts can move. For its middle, "
    "which is known better, use smooth=1."
)


class PeakBasin(NamedTuple):
    """A peak of the mean curve, with its basin."""

    #: The peak's angle.
    top: float
    #: The grid's indices from the trough before the peak to the one after.
    basin: Array
    #: Which of those lie under half the peak's height.
    low: Array


class BasinMaxima(NamedTuple):
    """Each draw's maximum in a basin, and the share of draws in which a local maximum is there."""

    angles: Array
    heights: Array
    present: float


def peak_times(posterior: Fit, *, curve: str = "data", smooth: float = 0) -> Answer:
    """When, or in which direction, the density peaks.

    A row stands for one peak of the posterior mean density, and each draw gives its highest point
    there. These lie a little off the components' modes. Ripples in the counts get no row.
    A note warns if the data cannot tell the curve from the uniform, since even noise has a peak.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at`
    curve : {"data", "mixture"}
        The mixture with its model discrepancy, or the fitted mixture alone.
    smooth : float
        The standard deviation of a normal kernel that smooths the curve first, in hours, or in
        24ths of the circle. With 1, a peak is the middle of a rush rather than its busiest minute,
        and is known far better. `Regression.changes` uses those. For a regression's days with
        ``curve="data"``, the kernel is at least a quarter of an hour.

    Returns
    -------
    Answer
        The peaks in order round the circle.

    Examples
    --------
    >>> import numpy as np
    >>> import kjbayes as kj
    >>> hours = np.random.default_rng(0).normal(8, 1.5, 1000) % 24
    >>> post = kj.sample(kj.Events(hours, "hours"), 1, family="von-mises", seed=0)
    >>> kj.answers.peak_times(post, smooth=1).draws.mean().round().to_dict()
    {'peak 1': 8.0}
    """
    check_smooth(smooth)
    day = day_of(posterior)
    has_ripples = curve == "data"
    bandwidth = smooth
    if has_ripples and not isinstance(day, Posterior):
        # The days of a regression share their ripples, whose tips would pin their peaks together.
        bandwidth = max(smooth, FINEST)
    heights, outline = _heights_and_outline(day.curve(curve), bandwidth)

    mixture = None
    if has_ripples:
        size = outline.shape[1]
        mixture = day.draws.density(np.arange(size) * TAU / size)
    basins = peak_basins(outline, has_ripples=has_ripples, mixture=mixture)

    rows = []
    notes = []
    for index, (basin, maxima) in enumerate(
        zip(basins, basin_maxima(heights, basins), strict=True)
    ):
        rows.append(Row("peak", maxima.angles, is_angle=True, owner=index))
        present = _share_above_troughs(outline, basin) if has_ripples else maxima.present
        if 1 - present > _OFTEN_ABSENT:
            notes.append(f"Peak {index + 1} is only a shoulder in {1 - present:.0%} of draws.")
    if has_ripples and not bandwidth and day.data.n >= _MANY_EVENTS:
        notes.append(_RIPPLE_NOTE)
    notes += flatness_notes(day)

    title = _peaks_title(smooth, day.data.unit)
    tops = np.array([basin.top for basin in basins])
    return answer_from([day], title, rows, owner_angles=tops, notes=notes, curve=curve, places=tops)


def _peaks_title(smooth: float, unit: str) -> str:
    title = "Peak times" if unit == "hours" else "Peak directions"
    return f"{title}, smoothed by {smooth:g}" if smooth else title


def _heights_and_outline(curve: Curve, bandwidth: float) -> tuple[Array, Array]:
    """The curve's draws on an even grid, and the same without ripples.

    Ripples make no peak, but they do unsettle where in a peak the highest point lies.
    """
    if bandwidth:
        heights = smoothed(curve.arcs(CELL_EDGES), bandwidth)
        return heights, heights
    minutes = np.arange(_MINUTES) * TAU / _MINUTES
    heights = curve.density(minutes)
    if isinstance(curve, ScaledCurve):
        return heights, curve.without_ripples().density(minutes)
    return heights, heights


def peak_basins(
    outline: Array, *, has_ripples: bool, mixture: Array | None = None
) -> list[PeakBasin]:
    """The peaks that draws on an even grid agree on. With ripples, they must also be material.

    Few events leave any peak uncertain, so one that the `mixture` has too needs less evidence.
    """
    tops = _substantial_tops(outline, mixture) if has_ripples else _prominent_tops(outline)
    mean = outline.mean(axis=0)
    found = []
    for top, indices in zip(tops, _basin_indices(mean, tops), strict=True):
        is_low = mean[indices] < mean[indices].max() / 2
        found.append(PeakBasin(top * TAU / len(mean), indices, is_low))
    return found


def basin_maxima(heights: Array, basins: list[PeakBasin]) -> list[BasinMaxima]:
    """For each basin, the highest local maximum of each row of `heights`."""
    is_local_maximum = grid_maxima(heights)
    size = heights.shape[1]
    found = []
    for _, indices, is_low in basins:
        is_peak = is_local_maximum[:, indices]
        # A draw with only a shoulder here has no peak, and gives its flattest place instead.
        steepness = np.abs(heights[:, (indices + 1) % size] - heights[:, indices - 1])
        # A trough is flat too, and is no shoulder.
        steepness[:, is_low] = np.inf
        merit = np.where(is_peak, heights[:, indices], -steepness)

        angles, peak_heights = _parabolic_vertex(heights, indices[merit.argmax(axis=1)])
        present = float(is_peak.any(axis=1).mean())
        found.append(BasinMaxima(angles, peak_heights, present))
    return found


def _share_above_troughs(outline: Array, peak: PeakBasin) -> float:
    """The share of draws that have this peak. Ripples give every draw some local maximum on it."""
    top = round(peak.top * outline.shape[1] / TAU)
    troughs = peak.basin[[0, -1]]
    higher_trough = outline[:, troughs].max(axis=1)
    return float((outline[:, top] > higher_trough).mean())


def busiest_hour(posterior: Fit, hours: float = 1.0, *, curve: str = "data") -> Answer:
    """The start, at any minute, of the busiest `hours` hours, and their share of the day.

    Where separate stretches of the day compete, the start is that of the likeliest, and a note
    names the others with their probabilities.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at`
    hours : float
        The window's length. For directions, each hour is a 24th of the circle.
    curve : {"data", "mixture"}
        The mixture with its model discrepancy, or the fitted mixture alone.

    Returns
    -------
    Answer
        With the rows "start" and "share".

    Examples
    --------
    >>> import numpy as np
    >>> import kjbayes as kj
    >>> hours = np.random.default_rng(0).normal(8, 1.5, 1000) % 24
    >>> post = kj.sample(kj.Events(hours, "hours"), 1, family="von-mises", seed=0)
    >>> busiest = kj.answers.busiest_hour(post, hours=2)
    >>> print(f"{busiest.draws['start'].mean():.0f} {busiest.draws['share'].mean():.1f}")
    7 0.5
    """
    day = day_of(posterior)
    unit = day.data.unit
    curve_draws = day.curve(curve)
    if not 0 < hours < 24:
        hint = "" if unit == "hours" else " Each is a 24th of the circle."
        raise ValueError(f"hours={hours!r} must lie between 0 and 24.{hint}")

    shares = _window_shares(curve_draws, hours * TAU / 24)
    busiest = shares.argmax(axis=1)
    _, busiest_shares = _parabolic_vertex(shares, busiest)
    starts, notes = _likeliest_start(shares, busiest, unit)
    notes += flatness_notes(day)

    rows = [Row("start", starts, is_angle=True), Row("share", busiest_shares)]
    return answer_from([day], _window_title(hours, unit), rows, notes=notes, curve=curve)


def _window_shares(curve: Curve, length: float) -> Array:
    """The share of a window of this `length`, at each start round the circle: (draws, starts)."""
    starts = np.linspace(0, TAU, _WINDOW_STARTS + 1)
    # Sliding the window on gains a sliver at its end and loses one at its start.
    changes = curve.arcs(starts + length) - curve.arcs(starts)
    first_window = curve.arcs(np.array([0, length]))
    shares: Array = first_window + changes.cumsum(axis=1) - changes
    return shares


def _likeliest_start(shares: Array, busiest: Array, unit: str) -> tuple[Array, list[str]]:
    """Draws of the best start in the stretch that is most often `busiest`, and notes on others."""
    tops = _prominent_tops(shares, apart=_LEAST_SEPARATION)
    stretches = _basin_indices(shares.mean(axis=0), tops)
    probabilities = np.array([np.isin(busiest, indices[:-1]).mean() for indices in stretches])
    starts = []
    for indices in stretches:
        best = indices[shares[:, indices].argmax(axis=1)]
        angles, _ = _parabolic_vertex(shares, best)
        starts.append(angles)

    likeliest, *others = np.argsort(-probabilities)
    notes = []
    for k in others:
        if probabilities[k] >= _WORTH_NAMING:
            place = position(float(circular_mean(starts[k])), unit)
            notes.append(
                f"With probability {probabilities[k]:.0%}, the busiest starts near {place} instead."
            )
    if notes:
        probability = probabilities[likeliest]
        notes.insert(0, f"This is the likeliest start, with probability {probability:.0%}.")
    return starts[likeliest], notes


def _window_title(hours: float, unit: str) -> str:
    if unit != "hours":
        return f"Busiest sector of {from_radians(hours * TAU / 24, unit):.3g} {unit}"
    return "Busiest hour" if hours == 1 else f"Busiest {hours:g} hours"


def _parabolic_vertex(heights: Array, top: Array) -> tuple[Array, Array]:
    """The angle and height of the parabola through each row's `top` and its neighbours."""
    size = heights.shape[1]
    rows = np.arange(len(heights))
    before = heights[rows, (top - 1) % size]
    middle = heights[rows, top % size]
    after = heights[rows, (top + 1) % size]

    second_difference = np.minimum(before - 2 * middle + after, -_LEAST_SECOND_DIFFERENCE)
    # The clip keeps the vertex within half a step of `top`.
    tilt = before - after
    offset = tilt.clip(second_difference, -second_difference) / (2 * second_difference)
    return (top + offset) * TAU / size, middle - tilt * offset / 4


def _basin_indices(mean: Array, tops: Array) -> list[Array]:
    """For each of the ascending `tops`, the indices from the trough before it to the one after."""
    size = len(mean)
    next_tops = np.append(tops[1:], tops[0] + size)
    troughs = []
    for top, next_top in zip(tops, next_tops, strict=True):
        between = np.arange(top, next_top) % size
        troughs.append(top + mean[between].argmin())
    starts = [troughs[-1] - size, *troughs[:-1]]
    return [np.arange(start, end + 1) % size for start, end in zip(starts, troughs, strict=True)]


def _prominent_tops(heights: Array, apart: float = 0.0) -> Array:
    """The mean curve's peaks that stand out from the draws' spread, and lie `apart` or more."""
    size = heights.shape[1]
    mean = heights.mean(axis=0)
    # SciPy knows no circle, so peaks are taken from the middle one of three turns.
    three_turns = np.tile(mean, 3)
    tops, _ = find_peaks(three_turns, distance=max(apart * size / TAU, 1))
    tops = tops[(size <= tops) & (tops < 2 * size)]
    prominences, _, _ = peak_prominences(three_turns, tops)

    tops = tops - size
    is_prominent = prominences > _LEAST_PROMINENCE_IN_SDS * heights[:, tops].std(axis=0)
    return np.union1d(tops[is_prominent], mean.argmax())


def _substantial_tops(heights: Array, mixture: Array | None) -> Array:
    """The mean curve's peaks that are both beyond chance and material."""
    size = heights.shape[1]
    mean = heights.mean(axis=0)
    tops = _prominent_tops(heights)
    also_in_mixture = [] if mixture is None else _tops_of_mixture(mixture, mean, tops)

    three_turns = np.tile(mean, 3)
    prominences, left_bases, right_bases = peak_prominences(three_turns, tops + size)
    kept = [mean.argmax()]
    for top, prominence, left, right in zip(
        tops, prominences, left_bases, right_bases, strict=True
    ):
        trough = left if three_turns[left] >= three_turns[right] else right
        above_trough = (three_turns[left:right] - three_turns[trough]).clip(min=0)
        excess_mass = above_trough.sum() * TAU / size
        sd = (heights[:, top] - heights[:, trough % size]).std()
        is_real = top in also_in_mixture or prominence > _LEAST_SDS_ABOVE_TROUGH * sd
        if is_real and excess_mass > _LEAST_EXCESS_MASS:
            kept.append(top)
    return np.unique(kept)


def _tops_of_mixture(mixture: Array, mean: Array, tops: Array) -> list[int]:
    """In each basin of the `mixture`'s draws, the highest of the curve `mean`'s `tops`."""
    found = []
    for indices in _basin_indices(mixture.mean(axis=0), _prominent_tops(mixture)):
        inside = np.intersect1d(tops, indices)
        if len(inside):
            found.append(inside[mean[inside].argmax()])
    return found
