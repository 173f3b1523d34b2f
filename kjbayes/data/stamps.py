"""Timestamps as local clock times, and what they tell of how they were taken."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.units import Array

_CHUNK = 1 << 18
_ROUND_SECONDS = (3600, 1800, 1200, 900, 600, 300, 120, 60)
# A stretch with no events counts as unwatched once other days lead one to expect this many.
_TELLING_SILENCE = 12


def chunks(size: int) -> Iterator[slice]:
    """Slices that keep temporaries small however many events there are."""
    return (slice(start, start + _CHUNK) for start in range(0, size, _CHUNK))


def wall_clock(values: Any) -> Array | None:
    """Datetimes as datetime64 on their own local clock; None if `values` are not datetimes."""
    if isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
        values = pd.DatetimeIndex(values).tz_localize(None)
    array = np.asarray(values)
    if array.dtype == object and any(isinstance(value, datetime) for value in array.flat[:100]):
        naive = [v.replace(tzinfo=None) if isinstance(v, datetime) else v for v in array.flat]
        array = pd.DatetimeIndex(naive).to_numpy().reshape(array.shape)
    if array.dtype.kind != "M":
        return None
    return (
        array
        if np.datetime_data(array.dtype)[0] in ("s", "ms", "us", "ns")
        else array.astype("M8[s]")
    )


def ticks_per_day(stamps: Array) -> int:
    return int(np.datetime64(1, "D").astype(stamps.dtype).astype(np.int64))


def stamp_interval(stamps: Array) -> int:
    """Seconds to which all stamps are rounded, if that is a minute or more; else 0."""
    ticks, second = stamps.view(np.int64), ticks_per_day(stamps) // 86400
    for seconds in _ROUND_SECONDS:
        step = seconds * second
        if not (ticks[:64] % step).any() and not any(
            (ticks[c] % step).any() for c in chunks(len(ticks))
        ):
            return seconds
    return 0


def survey_window(stamps: Array, interval: int) -> Array | None:
    """The span of a survey that plainly began or ended in mid-day, shape (1, 2); else None.

    The first day counts as watched from midnight unless the other days show that events were
    due before its first one, and likewise the last day.
    """
    ticks, day = stamps.view(np.int64), ticks_per_day(stamps)
    first, last = int(ticks.min()), int(ticks.max())
    if first // day == last // day:
        return None
    midnight, closing = first // day * day, (last // day + 1) * day
    # A thinned sample estimates the shares well enough, and keeps this cheap.
    step = max(len(ticks) // 200_000, 1)
    sample = ticks[::step]
    times, dates = sample % day, sample // day

    def silence_tells(own: int, silent: Array) -> bool:
        others = dates != own
        # Two days may share no hours; then the other day's count is the only guide.
        ratio = min((~others).sum() / max((others & ~silent).sum(), 1), 1.0)
        return bool((others & silent).sum() * ratio * step >= _TELLING_SILENCE)

    late = silence_tells(first // day, times < first % day)
    early = silence_tells(last // day, times > last % day)
    if not (late or early):
        return None
    end = last + max(interval, 1) * (day // 86400)
    return np.array([[first if late else midnight, end if early else closing]]).view(stamps.dtype)
