"""Level shifts, from the difference between the medians of the weeks before and after each day.

A shift that a later one undoes marks a stretch of low or high days. The others are steps.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kjbayes.core.data.screening.limits import LEAST_LIMIT, Departures, medians_of_rows
from kjbayes.utils.units import Array

# The days compared on each side, and the fewest that will do at the ends of the record.
WINDOW = 28
_FEWEST_A_SIDE = 14
# A shift's limit, in robust standard deviations.
_SHIFT_DEVIATIONS = 4.0
# The variance of a difference of two medians, for days of unit variance.
_MEDIANS_VARIANCE = np.pi / WINDOW
# The season moves on while a counter is off, which widens the limit by up to this factor.
_MOST_WIDENING = 3.0
# A brief level hardly fills a window, so one of its two ends needs only this share of the limit.
_RETURN_SHARE = 0.7
# A level that holds for more days than this is a lasting one, unless no road could have it.
_LONGEST_STRETCH = 120
_IMPOSSIBLE = np.log(15)


class Shift(NamedTuple):
    """The `day` on which a new level begins, and the change of the log total."""

    day: int
    size: float
    is_significant: bool


class Levels(NamedTuple):
    """The lasting `steps`, and for each day -1 or 1 if it is temporarily low or high, or 0."""

    steps: list[Shift]
    temporary: Array


def median_differences(logs: Array) -> Array:
    """For each day with a log total, the median from that day on less the median before it."""
    days = np.flatnonzero(np.isfinite(logs))
    differences = np.full(len(logs), np.nan)
    if len(days) < 2 * _FEWEST_A_SIDE:
        return differences
    before, after = _medians_beside(logs[days])
    inner = np.arange(_FEWEST_A_SIDE, len(days) - _FEWEST_A_SIDE + 1)
    differences[days[inner]] = (after - before)[inner]
    return differences


def _medians_beside(values: Array) -> tuple[Array, Array]:
    """The medians of the window before each value, and of the window that starts with it."""
    padded = np.pad(values, WINDOW, constant_values=np.nan)
    medians = medians_of_rows(sliding_window_view(padded, WINDOW))
    return medians[: len(values)], medians[WINDOW:-1]


def levels_of(dates: Array, logs: Array, differences: Departures) -> Levels:
    """Sort a counter's shifts into steps, and the two ends of temporary levels."""
    shifts = sorted(_shifts(dates, logs, differences))
    steps: list[Shift] = []
    temporary = np.zeros(len(dates), int)
    while shifts:
        first = shifts[0]
        length = _shifts_until_return(dates, shifts)
        if length:
            temporary[first.day : shifts[length - 1].day] = np.sign(first.size)
        elif _ends_broken(dates, shifts):
            temporary[first.day :] = np.sign(first.size)
        elif not steps and abs(first.size) > _IMPOSSIBLE and first.day < len(dates) / 3:
            # The record begins at the broken level.
            temporary[: first.day] = -np.sign(first.size)
        elif first.is_significant:
            steps.append(first)
        shifts = shifts[max(length, 1) :]
    return Levels(steps, temporary)


def _shifts(dates: Array, logs: Array, differences: Departures) -> Iterator[Shift]:
    """The shifts near or beyond their limit, from the clearest down."""
    days = np.flatnonzero(np.isfinite(logs))
    if len(days) < 2 * _FEWEST_A_SIDE:
        return
    values = logs[days]
    limits = _limits(dates[days], values, differences.spread[days])
    scores = np.nan_to_num(differences.unshared[days]) / limits
    remaining = scores.copy()
    while np.abs(remaining).max() > _RETURN_SHARE:
        peak = int(np.abs(remaining).argmax())
        sign = np.sign(remaining[peak])
        split, size = _best_split(values, peak)
        # Judged at the split: at the peak, a reference that shifts a day later would not count.
        score = sign * scores[min(split, len(days) - 1)]
        if score > _RETURN_SHARE:
            yield Shift(int(days[split]), size, bool(score > 1))
        # Every window that holds this shift shows it again.
        first = max(min(peak, split - WINDOW), 0)
        last = max(peak, split + WINDOW)
        nearby = remaining[first : last + 1]
        nearby[nearby * sign > 0] = 0


def _limits(dates: Array, values: Array, spread: Array) -> Array:
    """The largest difference of medians that a sound counter would show on each day."""
    places = np.arange(len(dates))
    before = (places - WINDOW // 2).clip(min=0)
    after = (places + WINDOW // 2).clip(max=len(dates) - 1)
    spans = (dates[after] - dates[before]).astype(float)
    widening = (spans / np.median(spans)).clip(1, _MOST_WIDENING)

    # A Poisson count's log has a variance of one over its mean.
    lower_total = np.exp(np.fmin(*_medians_beside(values)))
    poisson_sd = np.sqrt(_MEDIANS_VARIANCE / lower_total)
    sd = np.maximum(spread * widening, poisson_sd)
    limits: Array = np.maximum(_SHIFT_DEVIATIONS * sd, LEAST_LIMIT)
    return limits


def _best_split(values: Array, peak: int) -> tuple[int, float]:
    """Where near `peak` two levels fit with the least absolute error, and their difference."""
    first = max(peak - WINDOW, 0)
    window = values[first : peak + WINDOW]
    before = np.median(values[first:peak])
    after = np.median(values[peak : peak + WINDOW])
    costs = np.cumsum(np.abs(window - before) - np.abs(window - after))
    return first + int(costs.argmin()) + 1, float(after - before)


def _shifts_until_return(dates: Array, shifts: list[Shift]) -> int:
    """How many of these shifts it takes to leave the level and come back soon; 0 if none do."""
    first = shifts[0]
    # How far the level is from where it began, after each shift. Within a third, it is back.
    offsets = np.cumsum([shift.size for shift in shifts]) * np.sign(first.size)
    returns = np.flatnonzero(offsets < np.maximum.accumulate(offsets) / 3)
    if not len(returns):
        return 0

    length = int(returns[0]) + 1
    last = shifts[length - 1]
    overshoots = -offsets[length - 1] > offsets[:length].max()
    significant_needed = 1 if last.day - first.day < 2 * WINDOW else 2
    if overshoots or first.is_significant + last.is_significant < significant_needed:
        return 0

    is_brief = (dates[last.day] - dates[first.day]).astype(int) <= _LONGEST_STRETCH
    is_minority = last.day - first.day < len(dates) / 2
    is_broken = abs(first.size) > _IMPOSSIBLE and (is_minority or first.size < 0)
    return length if is_brief or is_broken else 0


def _ends_broken(dates: Array, shifts: list[Shift]) -> bool:
    """Whether the first shift leads to an impossible level, which lasts to the record's end."""
    first = shifts[0]
    lasting = sum(shift.size for shift in shifts) * np.sign(first.size)
    # The days before must be enough to show which of the two levels is the sound one.
    needed = len(dates) * (1 / 3 if first.size < 0 else 2 / 3)
    return bool(min(abs(first.size), lasting) > _IMPOSSIBLE and first.day >= needed)
