"""Bring the two tables onto one clock, where no time zone is given."""

import numpy as np
import pandas as pd

from kjbayes.cameras.deployments import Deployments
from kjbayes.parsing.local_clock import UTC_WARNING, OffsetClock
from kjbayes.reading.report import Report, listing
from kjbayes.utils.units import Array

_ZERO = np.timedelta64(0, "s")
_SUMMER_TIME = np.timedelta64(1, "h")
_DEGREES_AN_HOUR = 15


def on_one_clock(rows: pd.DataFrame, cameras: Deployments, report: Report) -> pd.DataFrame:
    """Where one table is in UTC and the other has local offsets, those serve for both."""
    local = rows["local"].to_numpy()
    utc = rows["utc"].to_numpy()
    offsets = local - utc
    start_offsets = cameras.local[:, 0] - cameras.utc[:, 0]
    # Comparisons with NaT are false, so times with no offset are in neither kind.
    rows_in_utc = offsets == _ZERO
    rows_shifted = abs(offsets) > _ZERO
    cameras_in_utc = start_offsets == _ZERO
    cameras_shifted = abs(start_offsets) > _ZERO
    deployed = _offsets_deployed(rows, cameras, start_offsets)
    moved = rows_in_utc & (abs(deployed) > _ZERO)
    if rows_in_utc.any() and cameras_shifted.any():
        # A camera keeps the clock that it was started with.
        kept = cameras.utc + start_offsets[:, None]
        cameras.local = np.where(np.isnat(kept), cameras.local, kept)
        rows = rows.assign(local=np.where(moved, local + deployed, local))
        report.notes.append("clock: UTC is moved by the offset with which each deployment starts")
    elif cameras_in_utc.any() and rows_shifted.any() and not rows_in_utc.any():
        zoned = cameras_in_utc[:, None] & (cameras.local == cameras.utc)
        seconds = cameras.utc[zoned].astype("M8[s]").astype(np.int64)
        clock = OffsetClock(OffsetClock.hours_of(local, utc))
        cameras.local[zoned] += clock.offsets(seconds).astype("m8[s]")
    linked = np.isin(rows["key"], cameras.keys)
    left_in_utc = (rows_in_utc & linked & ~moved).any()
    left_in_utc |= cameras_in_utc.any() and np.isnat(utc).all()
    at_odds = rows_shifted & (abs(deployed) > _ZERO) & (abs(offsets - deployed) > _SUMMER_TIME)
    mixed = rows_in_utc.any() and (rows_shifted.any() or np.isnat(utc).any())
    mixed |= _too_many_zones(offsets[rows_shifted & linked], cameras)
    if mixed or at_odds.any() or (left_in_utc and cameras_shifted.any()):
        report.warnings.append(
            f"The times have different offsets from UTC: {_told(offsets, start_offsets)}. Some "
            "may not be on the local clock. Give timezone=, such as 'Europe/Paris', to put all "
            "on one."
        )
    elif left_in_utc:
        report.warnings.append(UTC_WARNING.replace(" (--timezone)", ""))
    return rows


def _too_many_zones(offsets: Array, cameras: Deployments) -> bool:
    """Whether offsets differ by more than summer time and the survey's width can explain."""
    zones_crossed = int(np.ceil(cameras.degrees_of_longitude / _DEGREES_AN_HOUR))
    allowed = _SUMMER_TIME + np.timedelta64(zones_crossed, "h")
    return bool(len(offsets) and np.ptp(offsets) > allowed)


def _offsets_deployed(rows: pd.DataFrame, cameras: Deployments, start_offsets: Array) -> Array:
    """For each row, the offset with which its deployment starts; NaT if either has none."""
    found = np.full(len(rows), "NaT", "m8[us]")
    starts = pd.DataFrame({"key": cameras.keys, "utc": cameras.utc[:, 0], "offset": start_offsets})
    starts = starts.dropna().sort_values("utc")
    zoned = rows[["key", "utc"]].assign(row=np.arange(len(rows))).dropna().sort_values("utc")
    if len(starts) and len(zoned):
        zoned = pd.merge_asof(zoned, starts, on="utc", by="key")
        first = starts.groupby("key")["offset"].first().reindex(zoned["key"]).to_numpy()
        found[zoned["row"]] = np.where(zoned["offset"].isna(), first, zoned["offset"])
    return found


def _told(*offsets: Array) -> str:
    values = np.concatenate(offsets)
    minutes = np.unique(values[~np.isnat(values)] // np.timedelta64(1, "m")).tolist()
    texts = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02d}:{abs(m) % 60:02d}" for m in minutes]
    return listing(texts) + (", and none" if np.isnat(offsets[0]).any() else "")
