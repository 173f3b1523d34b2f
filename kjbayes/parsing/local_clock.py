"""A place's clock: its offset from UTC at each moment, and when that changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.utils.units import Array

_QUARTER, _HOUR, _DAY = 900, 3600, 86400
# Written offsets place a change only if the stamps on either side of it are this close.
_LONGEST_GAP = 4 * _HOUR
# Where they leave a choice of hours, the usual one is 02:00 standard time.
_USUAL_CHANGE = 2 * _HOUR

UTC_WARNING = (
    "The times are in UTC, and are used as they stand. For local clock time give "
    "timezone= (--timezone), such as 'Europe/Paris'; 'UTC' keeps them."
)


@dataclass(frozen=True)
class ZoneClock:
    """The clock of a time zone. All times are in seconds from 1970."""

    zone: Any

    def __post_init__(self) -> None:
        try:
            pd.Timestamp(0, tz=self.zone)
        except (KeyError, OSError, TypeError, ValueError):
            raise ValueError(
                f"timezone={self.zone!r} (--timezone) is not known. "
                "Use a name such as 'Europe/Paris'."
            ) from None

    def offsets(self, utc: Array) -> Array:
        return in_zone(utc.astype("M8[s]"), self.zone).astype(np.int64) - utc

    def changes(self, first: int, last: int) -> Array:
        """What the clock read just before and just after each change, shape (changes, 2)."""
        days = np.arange(first // _DAY - 1, last // _DAY + 3) * _DAY
        readings = []
        for day in days[:-1][np.diff(self.offsets(days)) != 0]:
            quarters = day + np.arange(0, _DAY + 1, _QUARTER)
            offsets = self.offsets(quarters)
            after = int(np.argmax(offsets != offsets[0]))
            readings.append(quarters[after] + offsets[[0, after]])
        return np.reshape(readings, (-1, 2))


@dataclass(frozen=True)
class OffsetClock:
    """A clock known only by the offsets written beside its stamps.

    Attributes
    ----------
    hours : ndarray, shape (k, 2)
        The start in UTC of each local hour that has a stamp, ascending, and its offset.
    """

    hours: Array

    @staticmethod
    def hours_of(local: Array, utc: Array) -> Array:
        """Rows for `hours`, from datetimes on both clocks."""
        known = ~np.isnat(utc)
        seconds = local[known].astype("M8[s]").astype(np.int64)
        offsets = seconds - utc[known].astype("M8[s]").astype(np.int64)
        rows = [
            (hour * _HOUR - offset, offset)
            for offset in pd.unique(offsets)
            for hour in pd.unique(seconds[offsets == offset] // _HOUR)
        ]
        return np.unique(np.array(rows, np.int64).reshape(-1, 2), axis=0)

    def offsets(self, utc: Array) -> Array:
        starts, offsets = self.hours.T
        return offsets[np.searchsorted((starts[1:] + starts[:-1] + _HOUR) // 2, utc, "right")]

    def changes(self, first: int, last: int) -> Array:
        starts, offsets = self.hours.T
        gaps, readings = np.diff(starts), []
        # Two offsets at one moment come from two places, and say nothing of a change.
        if (gaps >= _HOUR).all():
            for k in np.flatnonzero((abs(np.diff(offsets)) == _HOUR) & (gaps <= _LONGEST_GAP)):
                choices = np.arange(starts[k] + _HOUR, starts[k + 1] + 1, _HOUR)
                standard = (choices + offsets[k : k + 2].min()) % _DAY
                distance = abs(standard - _USUAL_CHANGE)
                if distance.min() <= _USUAL_CHANGE:
                    readings.append(choices[distance.argmin()] + offsets[k : k + 2])
        return np.reshape(readings, (-1, 2))


LocalClock = ZoneClock | OffsetClock


def in_zone(utc: Array, zone: Any) -> Array:
    """Datetimes in UTC as the clock of `zone` shows them."""
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()


def is_utc(zone: Any) -> bool:
    return str(zone) in ("UTC", "Etc/UTC", "+00:00", "tzutc()")
