"""Times of day as people give them."""

import datetime
from functools import lru_cache

import numpy as np

from kjbayes.parsing.clock_times import hours_of
from kjbayes.utils.units import TAU, period_of, to_radians

type Time = float | str | datetime.time | datetime.timedelta


@lru_cache(maxsize=2048)
def _hours(time: Time) -> float:
    hours = hours_of([time])[0]
    if np.isnan(hours):
        raise ValueError(f"{time!r} is not a clock time. Write it as '07:30' or '7:30 PM'.")
    return float(hours)


def angle_of(time: Time, unit: str) -> float:
    """Radians from a number in `unit`, or from a clock time such as "07:30" or "7 PM"."""
    if isinstance(time, str | datetime.date | datetime.time | datetime.timedelta | np.timedelta64):
        return _hours(time) / 24 * TAU
    if not abs(time) <= 2 * period_of(unit):
        raise ValueError(
            f"{time!r} is not a place on the circle in {unit}, which is these data's unit."
        )
    return float(to_radians(time, unit))


def window_of(start: Time, end: Time, unit: str) -> tuple[float, float]:
    """The arc that runs forward from `start` to `end`, across midnight if need be."""
    lower = angle_of(start, unit)
    upper = angle_of(end, unit)
    if lower == upper:
        raise ValueError(
            f"The window starts and ends at {start!r}. For the whole day, use '00:00' and '24:00'."
        )
    length = (upper - lower) % TAU
    if np.isclose(length, 0):
        length = TAU
    return lower, lower + length
