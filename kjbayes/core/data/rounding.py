"""The equal steps to which values were rounded. Places are in turns throughout."""

from typing import NamedTuple

import numpy as np

from kjbayes.parsing.stamps import chunks, hours_of_day, stamp_interval, thinned
from kjbayes.utils.units import Array, full_turn, period_of

# Steps in a full turn. Values that lie on one of these need no further evidence.
_CLOCK_STEPS = (24, 48, 96, 144, 240, 288, 1440, 1000, 2400, 10_000, 86_400)
_COMPASS_STEPS = (8, 12, 16, 24, 36, 72, 360, *_CLOCK_STEPS[1:])
# Rounding finer than a minute of the day makes no difference to a fit.
_FEWEST_STEPS, _MOST_STEPS = 4, 1440
# Steps of a degree or less matter only where each is used this many times on average.
_FINE_STEPS, _FINE_TIES = 300, 3
# Single precision holds a place to about this.
_FLOAT_ERROR = 1e-6
# Any other lattice is believed if values would lie so close to one this seldom by chance.
_CHANCE = 1e-3
# With this many steps, the nearest whole number of them is within 1% of any stated step.
_MANY_STEPS = 50


class Alignment(NamedTuple):
    """How values map to the intervals that they stand for, in steps.

    A value x lies in interval ``floor(x + shift)``, and interval 0 begins at `first_edge`.
    """

    shift: float
    first_edge: float


def checked_resolution(resolution: float, unit: str) -> float:
    """A stated step as the nearest that divides a turn, such as 10° for 0.1745 radians."""
    if not resolution:
        return 0.0
    steps = period_of(unit) / resolution
    if 2 <= steps <= 86400:
        if np.isclose(steps, round(steps), rtol=1e-9):
            return float(resolution)
        if steps >= _MANY_STEPS or np.isclose(steps, round(steps), rtol=0.5 / _MANY_STEPS):
            return period_of(unit) / round(steps)
    raise ValueError(
        f"resolution={resolution!r} must divide one turn in {unit} into 2 to "
        "86,400 equal steps, or be 0 for exact values."
    )


def find_resolution(values: Array, unit: str) -> float:
    """The step in `unit` to which numbers or datetimes were rounded, or 0."""
    dated, period = values.dtype.kind == "M", period_of(unit)
    whole = stamp_interval(values) / 3600 if dated else 0.0
    sample = _places(thinned(values), unit)
    levels = np.unique(sample.round(9) % 1)
    if len(levels) == len(sample) or len(levels) > _MOST_STEPS + 2:
        return whole
    digit = 1 / 86400 if dated else _last_digit(np.unique(thinned(values))) / period
    stored = max(digit, _customary_step(levels, unit), whole / period, _FLOAT_ERROR)
    steps = _coarser_steps(levels, stored) or round(1 / stored)
    if not _FEWEST_STEPS <= steps <= _MOST_STEPS:
        return whole
    if steps > _FINE_STEPS and len(sample) < _FINE_TIES * len(levels):
        return whole
    own = steps == round(1 / stored)
    # A step such as 0.1 radians does not divide the turn, and one value is no lattice.
    if own and not (np.isclose(steps * stored, 1) and _customary_step(levels, unit)):
        return whole
    phase, slack = _fit(levels, steps)[0], (0 if own else stored) + 2 * _FLOAT_ERROR
    for chunk in chunks(len(values)):
        if abs(_residuals(_places(values[chunk], unit) * steps - phase)).max() > slack * steps:
            return whole
    return period / steps


def alignment(values: Array, steps: int, unit: str) -> Alignment:
    """A time starts its interval, unless it is a midpoint such as 7.5. An angle is a centre."""
    levels = np.unique(_places(thinned(values), unit).round(9) % 1)
    start = 0.0 if unit == "hours" else -0.5
    phase, spread = (float(x) for x in _fit(levels, steps))
    one_each = len(np.unique(np.rint(levels * steps - phase) % steps)) == len(levels)
    # Otherwise the values are finer than the steps, and are simply counted in them.
    if spread < 0.25 or (one_each and spread < 0.75):
        slack = spread + _FLOAT_ERROR * steps
        if abs(phase) <= slack and (spread < 0.25 or len(levels) >= _FEWEST_STEPS):
            return Alignment(0.5 - phase, start)
        if abs(phase) >= 0.5 - slack:
            return Alignment(0.5 - phase % 1, 0.0)
        if len(levels) >= _FEWEST_STEPS:
            return Alignment(0.5 - phase % 1, round(phase % 1, 6) + start)
    return Alignment(-start, start)


def equal_bins(labels: Array, unit: str) -> tuple[Array, Array] | None:
    """The edges of the equal bins that `labels` name, and each label's bin; else None."""
    period = period_of(unit)
    levels = np.unique((labels / period).round(9) % 1)
    # 0 and 6.28 are one place, written twice.
    gaps = np.diff(levels, append=levels[0] + 1)
    gap = gaps[gaps > np.median(gaps) / 20].min()
    steps = np.unique([*range(2, _MOST_STEPS + 1), min(round(1 / gap), 86400)])
    steps = steps[(steps > 1) & (steps * gap > 0.9)]
    spreads = np.array([_fit(levels, size)[1] for size in steps[steps * gap < 12]])
    # Labels that lost digits, such as 23 for 22.5°, are close to just as many bins as they show.
    close = (spreads < 0.1) & (steps[: len(spreads)] * gap < 1.1)
    fitting = np.flatnonzero(close | (spreads < _FLOAT_ERROR * steps[: len(spreads)]))
    if not len(fitting):
        return None
    bins = int(steps[min(fitting, key=lambda k: spreads[k].round(3))])
    shift, first_edge = alignment(np.asarray(labels, float), bins, unit)
    if len(levels) < _FEWEST_STEPS:
        first = levels[0] * bins % 1
        shift, first_edge = 0.5 - first, first - (0.0 if unit == "hours" else 0.5)
    index = np.floor(labels / period * bins + shift + 1e-9).astype(np.int64) % bins
    return (np.arange(bins + 1) + first_edge) * period / bins, index


def _places(values: Array, unit: str) -> Array:
    if values.dtype.kind == "M":
        # Spreadsheets leave times a few milliseconds from the second that they show.
        return np.rint(hours_of_day(values) * 3600) / 86400
    return values / period_of(unit)


def _residuals(places: Array) -> Array:
    return places - np.rint(places)


def _fit(levels: Array, steps: int | Array) -> tuple[Array, Array]:
    """The offset of the closest lattice of `steps`, and the levels' range about it, in steps."""
    places = np.multiply.outer(steps, levels)
    phase = np.angle(np.exp(2j * np.pi * places).sum(axis=-1)) / (2 * np.pi)
    return phase, np.ptp(_residuals(places - phase[..., None]), axis=-1)


def _last_digit(levels: Array) -> float:
    """The value of the last decimal place in which the numbers were stored, or 0."""
    for decimals in range(6):
        if np.allclose(levels, levels.round(decimals), rtol=1e-7, atol=1e-12):
            return 10.0**-decimals
    return 0.0


def _customary_step(levels: Array, unit: str) -> float:
    for steps in _CLOCK_STEPS if unit == "hours" else _COMPASS_STEPS:
        step = full_turn(unit) / period_of(unit) / steps
        if abs(_residuals(levels / step)).max() < min(_FLOAT_ERROR / step, 0.01):
            return step
    return 0.0


def _coarser_steps(levels: Array, stored: float) -> int:
    """The fewest steps that explain levels which were then stored to the nearest `stored`."""
    if len(levels) < _FEWEST_STEPS:
        return 0
    candidates = np.arange(_FEWEST_STEPS, min(round(1 / stored), _MOST_STEPS + 1))
    # A few levels rule out nearly every candidate cheaply.
    few = levels[:: len(levels) // 16 + 1]
    allowed = stored + _FLOAT_ERROR
    for steps in candidates[_fit(few, candidates)[1] <= allowed * candidates].tolist():
        phase, spread = _fit(levels, steps)
        error = spread / steps
        # Each point has one stored value, but for the two ends of the turn.
        if len(np.unique(np.rint(levels * steps - phase))) < len(levels) - 2:
            continue
        if error <= _FLOAT_ERROR and len(levels) == steps:
            return steps
        # Halves that round both ways fit twice as many sets of values by chance.
        chance = min(steps * stored * (1 if error < stored - _FLOAT_ERROR else 2), 1)
        if error <= allowed and steps * chance ** (len(levels) - 1) < _CHANCE:
            return steps
    return 0
