"""A place's clock: its offset from UTC at each moment, and when that changes."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.utils.units import Array

_QUARTER = 900
_HOUR = 3600
_DAY = 86400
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
        """Local time less UTC, at each of these moments."""
        local = in_zone(utc.astype("M8[s]"), self.zone)
        return local.astype(np.int64) - utc

    def changes(self, first: int, last: int) -> Array:
        """What the clock read just before and just after each change, shape (changes, 2)."""
        midnights = np.arange(first // _DAY - 1, last // _DAY + 3) * _DAY
        has_change = np.diff(self.offsets(midnights)) != 0
        readings = []
        for midnight in midnights[:-1][has_change]:
            quarters = midnight + np.arange(0, _DAY + 1, _QUARTER)
            offsets = self.offsets(quarters)
            change = int(np.argmax(offsets != offsets[0]))
            readings.append(quarters[change] + offsets[[0, change]])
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
        rows = []
        for offset in pd.unique(offsets):
            local_hours = pd.unique(seconds[offsets == offset] // _HOUR)
            rows += [(hour * _HOUR - offset, offset) for hour in local_hours]
        table = np.array(rows, np.int64).reshape(-1, 2)
        return np.unique(table, axis=0)

    def offsets(self, utc: Array) -> Array:
        """The offset of the nearest hour that has a stamp."""
        starts, offsets = self.hours.T
        halfway = (starts[1:] + starts[:-1] + _HOUR) // 2
        nearest: Array = offsets[np.searchsorted(halfway, utc, "right")]
        return nearest

    def changes(self, first: int, last: int) -> Array:
        """As `ZoneClock.changes`, for those that the stamps show."""
        starts, offsets = self.hours.T
        gaps = np.diff(starts)
        # Two offsets at one moment come from two places, and say nothing of a change.
        if (gaps < _HOUR).any():
            return np.empty((0, 2))

        precedes_change = (abs(np.diff(offsets)) == _HOUR) & (gaps <= _LONGEST_GAP)
        readings = []
        for row in np.flatnonzero(precedes_change):
            both_offsets = offsets[row : row + 2]
            candidates = np.arange(starts[row] + _HOUR, starts[row + 1] + 1, _HOUR)
            standard_times = (candidates + both_offsets.min()) % _DAY
            from_usual = abs(standard_times - _USUAL_CHANGE)
            if from_usual.min() <= _USUAL_CHANGE:
                readings.append(candidates[from_usual.argmin()] + both_offsets)
        return np.reshape(readings, (-1, 2))


LocalClock = ZoneClock | OffsetClock


def in_zone(utc: Array, zone: Any) -> Array:
    """Datetimes in UTC as the clock of `zone` shows them."""
    zoned = pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone)
    local: Array = zoned.tz_localize(None).to_numpy()
    return local


def is_utc(zone: Any) -> bool:
    return str(zone) in ("UTC", "Etc/UTC", "+00:00", "tzutc()")
