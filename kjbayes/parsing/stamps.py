"""Arrays of timestamps: on the local clock, in ticks, and a chunk at a time.

A *tick* is the unit of a datetime64 array, such as a nanosecond.
"""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.parsing.columns import as_pandas
from kjbayes.parsing.local_clock import LocalClock, OffsetClock, ZoneClock, in_zone
from kjbayes.utils.units import Array

_CHUNK = 1 << 18
# The steps to which stamps may be rounded, from the coarsest.
_ROUND_SECONDS = (3600, 1800, 1200, 900, 600, 300, 120, 60)
# Enough values to judge how the rest were taken, in about a millisecond.
_SAMPLE = 20_000


def chunks(size: int) -> Iterator[slice]:
    """Slices that keep temporaries small however many events there are."""
    return (slice(start, start + _CHUNK) for start in range(0, size, _CHUNK))


def thinned(values: Array) -> Array:
    """An even sample of a large array, and the whole of a small one."""
    return values[:: len(values) // _SAMPLE + 1]


def local_times(values: Any, timezone: Any = None) -> tuple[Array | None, LocalClock | None]:
    """Datetimes as datetime64 on a local clock, and that clock if it is known.

    The clock is that of `timezone`, or else the one that they carry. The first result is None if
    `values` are not datetimes.
    """
    clock = timezone if isinstance(timezone, LocalClock | None) else ZoneClock(timezone)
    values = as_pandas(values)
    if isinstance(getattr(values, "dtype", None), pd.PeriodDtype):
        values = pd.PeriodIndex(values).to_timestamp()
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        zoned = pd.DatetimeIndex(values)
        clock = clock or ZoneClock(zoned.tz)
        zone = clock.zone if isinstance(clock, ZoneClock) else zoned.tz
        values = zoned.tz_convert(zone).tz_localize(None)

    array = np.asarray(values)
    if array.dtype == object and any(isinstance(value, datetime) for value in array.flat[:100]):
        array, clock = _from_objects(array, clock)
    if array.dtype.kind != "M":
        return None, clock
    tick, _ = np.datetime_data(array.dtype)
    if tick not in ("s", "ms", "us", "ns"):
        array = array.astype("M8[s]")
    return array, clock


def _from_objects(array: Array, clock: LocalClock | None) -> tuple[Array, LocalClock | None]:
    """Datetime objects, each of which may have another zone."""
    naive = [
        value.replace(tzinfo=None) if isinstance(value, datetime) else value for value in array.flat
    ]
    local = pd.DatetimeIndex(naive).to_numpy()
    zones = {getattr(value, "tzinfo", None) for value in array.flat} - {None}
    if zones:
        zoned = [value if getattr(value, "tzinfo", None) else None for value in array.flat]
        utc = pd.to_datetime(zoned, utc=True).tz_localize(None).to_numpy()
        if isinstance(clock, ZoneClock):
            local = np.where(np.isnat(utc), local, in_zone(utc, clock.zone))
        elif len(zones) == 1:
            clock = ZoneClock(zones.pop())
        else:
            clock = OffsetClock(OffsetClock.hours_of(local, utc))
    return local.reshape(array.shape), clock


def extremes(values: Array) -> Array:
    """The least and the greatest, in one pass through memory. NaT counts as the least."""
    numbers = values.view(np.int64) if values.dtype.kind == "M" else values
    minima = []
    maxima = []
    for chunk in chunks(len(numbers)):
        minima.append(numbers[chunk].min())
        maxima.append(numbers[chunk].max())
    return np.array([np.min(minima), np.max(maxima)]).view(values.dtype)


def check_years(first: np.datetime64, last: np.datetime64, name: str) -> None:
    """Days are counted out one by one, so numbers that were taken for datetimes must stop here."""
    years = np.array([first, last]).astype("M8[Y]")
    if years[0] < np.datetime64("0000") or years[1] > np.datetime64("9999"):
        raise ValueError(
            f"{name} run from {first} to {last}, beyond the limit of the years 0 to 9999. "
            "If they were made from numbers, check their unit."
        )


def hours_of_day(stamps: Array) -> Array:
    day = ticks_per_day(stamps)
    return stamps.view(np.int64) % day * (24 / day)


def ticks_per_day(stamps: Array) -> int:
    return int(np.datetime64(1, "D").astype(stamps.dtype).astype(np.int64))


def stamp_interval(stamps: Array) -> int:
    """Seconds to which all stamps are rounded, if that is a minute or more; else 0."""
    ticks = stamps.view(np.int64)
    ticks_per_second = ticks_per_day(stamps) // 86400
    for seconds in _ROUND_SECONDS:
        if _are_multiples(ticks, seconds * ticks_per_second):
            return seconds
    return 0


def _are_multiples(ticks: Array, step: int) -> bool:
    # The first few nearly always show that they are not.
    if (ticks[:64] % step).any():
        return False
    return not any((ticks[chunk] % step).any() for chunk in chunks(len(ticks)))
