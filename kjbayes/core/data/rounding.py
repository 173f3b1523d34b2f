"""The equal steps to which values were rounded, found from the values themselves.

Rounded values lie on a lattice. For K steps in a turn, the offset of the closest lattice is the
circular mean of K times the angles, and the values' range about that lattice tells how well it
fits. A *place* is a value in turns, and the *levels* are the distinct places, in [0, 1).
"""

from typing import NamedTuple

import numpy as np

from kjbayes.parsing.stamps import chunks, hours_of_day, stamp_interval, thinned
from kjbayes.utils.units import Array, full_turn, period_of

# Steps in a full turn. Values that lie on one of these need no further evidence.
_CLOCK_STEPS = (24, 48, 96, 144, 240, 288, 1440, 1000, 2400, 10_000, 86_400)
_COMPASS_STEPS = (8, 12, 16, 24, 36, 72, 360, *_CLOCK_STEPS[1:])
# Rounding finer than a minute of the day makes no difference to a fit.
_MOST_STEPS = 1440
_FEWEST_STEPS = 4
# A stated step may be as fine as a second.
_MOST_STATED_STEPS = 86_400
# Steps of a degree or less matter only where each is used this many times on average.
_FINE_STEPS = 300
_FINE_TIES = 3
# Single precision holds a place to about this.
_FLOAT_ERROR = 1e-6
# Any other lattice is believed if values would lie so close to one this seldom by chance.
_CHANCE = 1e-3
# With this many steps, the nearest whole number of them is within 1% of any stated step.
_MANY_STEPS = 50
#: Keeps a value that lies on an edge, such as 7.1 hours, from rounding to just under it.
EDGE_NUDGE = 1e-9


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
    if 2 <= steps <= _MOST_STATED_STEPS:
        whole_steps = round(steps)
        if np.isclose(steps, whole_steps, rtol=1e-9):
            return float(resolution)
        if steps >= _MANY_STEPS or np.isclose(steps, whole_steps, rtol=0.5 / _MANY_STEPS):
            return period_of(unit) / whole_steps
    raise ValueError(
        f"resolution={resolution!r} must divide one turn in {unit} into 2 to "
        f"{_MOST_STATED_STEPS:,} equal steps, or be 0 for exact values."
    )


def find_resolution(values: Array, unit: str) -> float:
    """The step in `unit` to which numbers or datetimes were rounded, or 0."""
    # Datetimes in whole minutes or coarser are rounded, whether or not they repeat.
    clock_step = stamp_interval(values) / 3600 if values.dtype.kind == "M" else 0.0
    steps = _lattice_steps(values, unit, clock_step)
    return period_of(unit) / steps if steps else clock_step


def _lattice_steps(values: Array, unit: str, clock_step: float) -> int:
    """The number of steps in the lattice on which the values repeat, or 0 if there is none."""
    sample = thinned(values)
    levels = _levels(_places(sample, unit))
    if len(levels) == len(sample) or len(levels) > _MOST_STEPS + 2:
        return 0

    # The precision to which the values were stored, in turns. They may be rounded more coarsely.
    period = period_of(unit)
    digit = 1 / 86400 if values.dtype.kind == "M" else _last_digit(np.unique(sample)) / period
    customary_step = _customary_step(levels, unit)
    precision = max(digit, customary_step, clock_step / period, _FLOAT_ERROR)
    stored_steps = round(1 / precision)
    steps = _coarser_steps(levels, precision) or stored_steps
    if not _FEWEST_STEPS <= steps <= _MOST_STEPS:
        return 0
    if steps > _FINE_STEPS and len(sample) < _FINE_TIES * len(levels):
        return 0

    tolerance = 2 * _FLOAT_ERROR
    if steps != stored_steps:
        tolerance += precision
    elif not (np.isclose(steps * precision, 1) and customary_step):
        # A step such as 0.1 radians does not divide the turn, and one value is no lattice.
        return 0

    # So far only a sample has been seen.
    offset, _ = _closest_lattice(levels, steps)
    for chunk in chunks(len(values)):
        residuals = _residuals(_places(values[chunk], unit) * steps - offset)
        if abs(residuals).max() > tolerance * steps:
            return 0
    return steps


def alignment(values: Array, steps: int, unit: str) -> Alignment:
    """A time starts its interval, unless it is a midpoint such as 7.5. An angle is a centre."""
    levels = _levels(_places(thinned(values), unit))
    start = _interval_start(unit)
    offset, spread = map(float, _closest_lattice(levels, steps))
    intervals = np.rint(levels * steps - offset) % steps
    has_one_level_each = len(np.unique(intervals)) == len(levels)
    is_tight = spread < 0.25
    has_enough_levels = len(levels) >= _FEWEST_STEPS

    if is_tight or (has_one_level_each and spread < 0.75):
        tolerance = spread + _FLOAT_ERROR * steps
        if abs(offset) <= tolerance and (is_tight or has_enough_levels):  # on whole steps
            return Alignment(0.5 - offset, start)
        if abs(offset) >= 0.5 - tolerance:  # on midpoints
            return Alignment(0.5 - offset % 1, 0.0)
        if has_enough_levels:  # on a shifted lattice
            return Alignment(0.5 - offset % 1, round(offset % 1, 6) + start)
    # The values are finer than the steps, and are simply counted in them.
    return Alignment(-start, start)


def equal_bins(labels: Array, unit: str) -> tuple[Array, Array] | None:
    """The edges of the equal bins that `labels` name, and each label's bin; else None."""
    period = period_of(unit)
    places = labels / period
    levels = _levels(places)
    bins = _number_of_bins(levels)
    if not bins:
        return None

    if len(levels) >= _FEWEST_STEPS:
        shift, first_edge = alignment(np.asarray(labels, float), bins, unit)
    else:
        offset = levels[0] * bins % 1
        shift = 0.5 - offset
        first_edge = offset + _interval_start(unit)
    edges = (np.arange(bins + 1) + first_edge) * period / bins
    bin_of_label = np.floor(places * bins + shift + EDGE_NUDGE).astype(np.int64) % bins
    return edges, bin_of_label


def _number_of_bins(levels: Array) -> int:
    """The number of steps in the lattice that fits these labels best, or 0 if none fits."""
    gaps = np.diff(levels, append=levels[0] + 1)
    # 0 and 6.28 are one place, written twice.
    least_gap = gaps[gaps > np.median(gaps) / 20].min()
    steps_of_gap = min(round(1 / least_gap), _MOST_STATED_STEPS)
    candidates = np.unique([*range(2, _MOST_STEPS + 1), steps_of_gap])
    # The closest two labels must be from about 1 to 12 bins apart.
    bins_apart = candidates * least_gap
    candidates = candidates[(candidates > 1) & (bins_apart > 0.9) & (bins_apart < 12)]

    spreads = np.array([_closest_lattice(levels, steps)[1] for steps in candidates])
    is_exact = spreads < _FLOAT_ERROR * candidates
    # Labels that lost digits, such as 23 for 22.5°, are close to just as many bins as they show.
    is_close = (spreads < 0.1) & (candidates * least_gap < 1.1)
    fitting = np.flatnonzero(is_close | is_exact)
    if not len(fitting):
        return 0
    best = fitting[spreads[fitting].round(3).argmin()]
    return int(candidates[best])


def _interval_start(unit: str) -> float:
    """Where an interval begins, in steps from the value that stands for it."""
    return 0.0 if unit == "hours" else -0.5


def _levels(places: Array) -> Array:
    return np.unique(places.round(9) % 1)


def _places(values: Array, unit: str) -> Array:
    if values.dtype.kind == "M":
        # Spreadsheets leave times a few milliseconds from the second that they show.
        return np.rint(hours_of_day(values) * 3600) / 86400
    return values / period_of(unit)


def _residuals(numbers: Array) -> Array:
    """Each number less the nearest whole one."""
    residuals: Array = numbers - np.rint(numbers)
    return residuals


def _closest_lattice(levels: Array, steps: int | Array) -> tuple[Array, Array]:
    """The offset of the closest lattice of `steps`, and the levels' range about it, in steps.

    Both have the shape of `steps`.
    """
    in_steps = np.multiply.outer(steps, levels)
    resultant = np.exp(2j * np.pi * in_steps).sum(axis=-1)
    offset = np.angle(resultant) / (2 * np.pi)
    residuals = _residuals(in_steps - offset[..., None])
    return offset, np.ptp(residuals, axis=-1)


def _last_digit(levels: Array) -> float:
    """The value of the last decimal place in which the numbers were stored, or 0."""
    for decimals in range(6):
        if np.allclose(levels, levels.round(decimals), rtol=1e-7, atol=1e-12):
            return 10.0**-decimals
    return 0.0


def _customary_step(levels: Array, unit: str) -> float:
    """The first usual step of a clock or a compass on which all levels lie, in turns; else 0."""
    for steps in _CLOCK_STEPS if unit == "hours" else _COMPASS_STEPS:
        step = full_turn(unit) / period_of(unit) / steps
        if abs(_residuals(levels / step)).max() < min(_FLOAT_ERROR / step, 0.01):
            return step
    return 0.0


def _coarser_steps(levels: Array, precision: float) -> int:
    """The fewest steps that explain levels which were then stored to `precision`; else 0."""
    if len(levels) < _FEWEST_STEPS:
        return 0
    most_steps = min(round(1 / precision), _MOST_STEPS + 1)
    candidates = np.arange(_FEWEST_STEPS, most_steps)
    tolerance = precision + _FLOAT_ERROR
    # A few levels rule out nearly every candidate cheaply.
    few_levels = levels[:: len(levels) // 16 + 1]
    _, spreads = _closest_lattice(few_levels, candidates)
    remaining: list[int] = candidates[spreads <= tolerance * candidates].tolist()

    for steps in remaining:
        offset, spread = _closest_lattice(levels, steps)
        error = spread / steps
        # Each point of the lattice has one stored value, but for the two ends of the turn.
        points_used = len(np.unique(np.rint(levels * steps - offset)))
        if points_used < len(levels) - 2:
            continue
        if error <= _FLOAT_ERROR and len(levels) == steps:
            return steps
        # Halves that round both ways fit twice as many sets of values by chance.
        ways = 1 if error < precision - _FLOAT_ERROR else 2
        chance_of_one = min(steps * precision * ways, 1)
        chance_of_all = steps * chance_of_one ** (len(levels) - 1)
        if error <= tolerance and chance_of_all < _CHANCE:
            return steps
    return 0
