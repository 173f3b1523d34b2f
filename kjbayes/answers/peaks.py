"""Where the average day is highest: its peaks, and its busiest hour."""

from typing import NamedTuple

import numpy as np
from scipy.signal import find_peaks, peak_prominences

from kjbayes.answers.answer import Answer, Fit, Row, answer_from, day_of
from kjbayes.answers.flatness import flatness_notes
from kjbayes.answers.smoothing import FINEST, check_smooth, smoothed
from kjbayes.core.days.curves import CELL_EDGES
from kjbayes.core.days.discrepancy import ScaledCurve
from kjbayes.core.families.peaks import grid_maxima
from kjbayes.core.results.posterior import Posterior
from kjbayes.utils.units import TAU, Array, circular_mean, from_radians, position

_MINUTES = 1440
_WINDOW_STARTS = 288
# A few narrow draws leave ripples in the mean, which are small beside the draws' spread.
_LEAST_PROMINENCE = 0.5
# In the counts' own curve, a peak holds this share of the total above the trough beside it,
# and stands this many standard deviations above that trough. Anything less is a ripple.
_LEAST_EXCESS = 0.004
_LEAST_CERTAINTY = 2.0
# Windows that start closer than this are one busy stretch, not rivals.
_RIVAL_DISTANCE = 1.5 * TAU / 24
_WORTH_NAMING = 0.05
# From about this many events, ripples and not chance set how well a peak's highest point is known.
_MANY_EVENTS = 1000
_RIPPLE_NOTE = (
    "This is each peak's highest point, which ripples in the counts can move. For its middle, "
    "which is known better, use smooth=1."
)


def peak_times(posterior: Fit, *, curve: str = "data", smooth: float = 0) -> Answer:
    """When, or in which direction, the density peaks.

    A row stands for one peak of the posterior mean density, and each draw gives its highest point
    there. These lie a little off the components' own modes. Ripples in the counts get no row.
    A note warns if the data cannot tell the curve from the uniform, since even noise has a peak.

    Parameters
    ----------
    posterior : Posterior, Regression, or a day from `Regression.at`
    curve : {"data", "mixture"}
        The mixture together with what it misses, or the fitted mixture alone.
    smooth : float
        The standard deviation of a normal kernel that smooths the curve first, in hours, or in
        24ths of the circle. With 1, a peak is the middle of a rush rather than its busiest minute,
        and is known far better. `Regression.changes` uses those. For a regression's days with
        ``curve="data"``, the kernel is at least a quarter of an hour.

    Returns
    -------
    Answer
        The peaks in order round the circle.
    """
    check_smooth(smooth)
    posterior = day_of(posterior)
    chosen = posterior.curve(curve)
    # The days of a regression share their ripples, whose tips would pin their peaks together.
    ragged = curve == "data"
    shares_ripples = ragged and not isinstance(posterior, Posterior)
    if kernel := max(smooth, FINEST * shares_ripples):
        outline = heights = smoothed(chosen.arcs(CELL_EDGES), kernel)
    else:
        minutes = np.arange(_MINUTES) * TAU / _MINUTES
        outline = heights = chosen.density(minutes)
        if isinstance(chosen, ScaledCurve):
            # Ripples make no peak, but they do unsettle where in a peak the highest point lies.
            outline = chosen.without_ripples().density(minutes)
    mixture = None
    if ragged:
        mixture = posterior.draws.density(np.arange(outline.shape[1]) * TAU / outline.shape[1])
    hills = hills_of(outline, ragged=ragged, mixture=mixture)
    rows, notes = [], []
    for number, (hill, summit) in enumerate(zip(hills, summits(heights, hills), strict=True)):
        rows.append(Row("peak", summit.angles, True, number))
        if (absent := 1 - (_above_troughs(outline, hill) if ragged else summit.present)) > 0.01:
            notes.append(f"Peak {number + 1} is only a shoulder in {absent:.0%} of draws.")
    if ragged and not kernel and posterior.data.n >= _MANY_EVENTS:
        notes.append(_RIPPLE_NOTE)
    notes += flatness_notes(posterior)
    title = "Peak times" if posterior.data.unit == "hours" else "Peak directions"
    title += f", smoothed by {smooth:g}" * bool(smooth)
    anchors = np.array([hill.top for hill in hills])
    return answer_from(
        [posterior], title, rows, anchors=anchors, notes=notes, curve=curve, places=anchors
    )


class Hill(NamedTuple):
    """A peak of the mean curve: its angle, the grid's indices from the trough before it to the one
    after, and which of those lie under half its height."""

    top: float
    basin: Array
    low: Array


class Summit(NamedTuple):
    """Each draw's highest point on a hill, and the share of draws in which that is a peak."""

    angles: Array
    heights: Array
    present: float


def hills_of(outline: Array, *, ragged: bool, mixture: Array | None = None) -> list[Hill]:
    """The peaks that draws on an even grid agree on. A `ragged` curve's must also be material.

    Few events leave any peak in some doubt, so one that the `mixture` has too needs less proof.
    """
    tops = _substantial_tops(outline, mixture) if ragged else _clear_tops(outline)
    mean = outline.mean(axis=0)
    return [
        Hill(top * TAU / len(mean), basin, mean[basin] < mean[basin].max() / 2)
        for top, basin in zip(tops, _basins(mean, tops), strict=True)
    ]


def summits(heights: Array, hills: list[Hill]) -> list[Summit]:
    local, size, found = grid_maxima(heights), heights.shape[1], []
    for _, basin, low in hills:
        is_peak = local[:, basin]
        # A draw with only a shoulder here has no peak, and gives its flattest place instead.
        slopes = np.abs(heights[:, (basin + 1) % size] - heights[:, basin - 1])
        # A trough is flat too, and is no shoulder.
        slopes[:, low] = np.inf
        merit = np.where(is_peak, heights[:, basin], -slopes)
        top = _summit(heights, basin[merit.argmax(axis=1)])
        found.append(Summit(*top, float(is_peak.any(axis=1).mean())))
    return found


def _above_troughs(outline: Array, hill: Hill) -> float:
    """The share of draws that have this hill. Ripples give every draw some peak on it."""
    top = round(hill.top * outline.shape[1] / TAU)
    return float((outline[:, top] > outline[:, hill.basin[[0, -1]]].max(axis=1)).mean())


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
        The mixture together with what it misses, or the fitted mixture alone.

    Returns
    -------
    Answer
    """
    posterior = day_of(posterior)
    chosen = posterior.curve(curve)
    if not 0 < hours < 24:
        sector = " Each is a 24th of the circle." * (posterior.data.unit != "hours")
        raise ValueError(f"hours={hours!r} must lie between 0 and 24.{sector}")
    starts, length = np.linspace(0, TAU, _WINDOW_STARTS + 1), hours * TAU / 24
    # Sliding the window on gains a sliver at its end and loses one at its start.
    changes = chosen.arcs(starts + length) - chosen.arcs(starts)
    shares = chosen.arcs(np.array([0, length])) + changes.cumsum(axis=1) - changes

    winners, unit = shares.argmax(axis=1), posterior.data.unit
    rivals = _basins(shares.mean(axis=0), _clear_tops(shares, apart=_RIVAL_DISTANCE))
    chances = np.array([np.isin(winners, basin[:-1]).mean() for basin in rivals])
    places = [_summit(shares, basin[shares[:, basin].argmax(axis=1)])[0] for basin in rivals]
    likeliest, *others = np.argsort(-chances)
    notes = [
        f"With probability {chances[k]:.0%}, the busiest starts near "
        f"{position(float(circular_mean(places[k])), unit)} instead."
        for k in others
        if chances[k] >= _WORTH_NAMING
    ]
    if notes:
        notes.insert(0, f"This is the likeliest start, with probability {chances[likeliest]:.0%}.")
    notes += flatness_notes(posterior)
    rows = [Row("start", places[likeliest], True), Row("share", _summit(shares, winners)[1])]
    return answer_from([posterior], _window_title(hours, unit), rows, notes=notes, curve=curve)


def _window_title(hours: float, unit: str) -> str:
    if unit != "hours":
        return f"Busiest sector of {from_radians(hours * TAU / 24, unit):.3g} {unit}"
    return "Busiest hour" if hours == 1 else f"Busiest {hours:g} hours"


def _summit(heights: Array, top: Array) -> tuple[Array, Array]:
    """The angle and height of the parabola through each row's `top` and its neighbours."""
    size, rows = heights.shape[1], np.arange(len(heights))
    before, middle, after = (heights[rows, (top + shift) % size] for shift in (-1, 0, 1))
    bend = np.minimum(before - 2 * middle + after, -1e-300)
    offset = (before - after).clip(bend, -bend) / (2 * bend)
    return (top + offset) * TAU / size, middle - (before - after) * offset / 4


def _basins(mean: Array, tops: Array) -> list[Array]:
    """For each of the ascending `tops`, the indices from the trough before it to the one after."""
    size = len(mean)
    stretches = zip(tops, np.append(tops[1:], tops[0] + size), strict=True)
    troughs = [a + mean[np.arange(a, b) % size].argmin() for a, b in stretches]
    starts = [troughs[-1] - size, *troughs[:-1]]
    return [np.arange(start, end + 1) % size for start, end in zip(starts, troughs, strict=True)]


def _clear_tops(heights: Array, apart: float = 0.0) -> Array:
    """The mean curve's peaks that stand out from the draws' spread, and lie `apart` or more."""
    mean, size = heights.mean(axis=0), heights.shape[1]
    turns = np.tile(mean, 3)
    tops = find_peaks(turns, distance=max(apart * size / TAU, 1))[0]
    tops = tops[(size <= tops) & (tops < 2 * size)]
    clear = peak_prominences(turns, tops)[0] > _LEAST_PROMINENCE * heights[:, tops - size].std(
        axis=0
    )
    return np.union1d(tops[clear] - size, mean.argmax())


def _substantial_tops(heights: Array, mixture: Array | None) -> Array:
    """The mean curve's peaks that are both real and material."""
    mean, size = heights.mean(axis=0), heights.shape[1]
    turns, kept = np.tile(mean, 3), [mean.argmax()]
    tops, foreseen = _clear_tops(heights), []
    if mixture is not None:
        basins = _basins(mixture.mean(axis=0), _clear_tops(mixture))
        within = (np.intersect1d(tops, basin) for basin in basins)
        foreseen = [own[mean[own].argmax()] for own in within if len(own)]
    tops = tops + size
    for top, prominence, *bases in zip(tops, *peak_prominences(turns, tops), strict=True):
        trough = max(bases, key=lambda base: turns[base])
        excess = (turns[bases[0] : bases[1]] - turns[trough]).clip(min=0).sum() * TAU / size
        spread = (heights[:, top % size] - heights[:, trough % size]).std()
        real = top % size in foreseen or prominence > _LEAST_CERTAINTY * spread
        if real and excess > _LEAST_EXCESS:
            kept.append(top % size)
    return np.unique(kept)
