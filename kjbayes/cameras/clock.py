"""Bring the two tables onto one clock, where no time zone is given.

An *offset* is local time less UTC. It is NaT for a time that was written without one. Comparisons
with NaT are false, so such a time counts neither as in UTC nor as having a local offset.
"""

import numpy as np
import pandas as pd

from kjbayes.cameras.deployments import Deployments
from kjbayes.parsing.local_clock import OffsetClock
from kjbayes.reading.report import Report, listing
from kjbayes.utils.units import Array

_ZERO = np.timedelta64(0, "s")
_SUMMER_TIME = np.timedelta64(1, "h")
_DEGREES_AN_HOUR = 15


def on_one_clock(rows: pd.DataFrame, cameras: Deployments, report: Report) -> pd.DataFrame:
    """Where one table is in UTC and the other has local offsets, those serve for both.

    Returns the rows. The deployments' local times are changed in place.
    """
    local = rows["local"].to_numpy()
    utc = rows["utc"].to_numpy()
    offsets = local - utc
    start_offsets = cameras.local[:, 0] - cameras.utc[:, 0]
    deployment_offsets = _offsets_of_deployments(rows, cameras, start_offsets)

    rows_in_utc = offsets == _ZERO
    rows_with_offset = abs(offsets) > _ZERO
    deployed_with_offset = abs(deployment_offsets) > _ZERO
    cameras_in_utc = start_offsets == _ZERO
    any_camera_with_offset = (abs(start_offsets) > _ZERO).any()
    moved = rows_in_utc & deployed_with_offset

    if rows_in_utc.any() and any_camera_with_offset:
        _keep_starting_clocks(cameras, start_offsets)
        rows = rows.assign(local=np.where(moved, local + deployment_offsets, local))
        report.notes.append("clock: UTC is moved by the offset with which each deployment starts")
    elif cameras_in_utc.any() and rows_with_offset.any() and not rows_in_utc.any():
        _take_offsets_of_rows(cameras, cameras_in_utc, local, utc)

    linked = np.isin(rows["key"], cameras.keys)
    no_offset = np.isnat(utc)
    left_in_utc = (rows_in_utc & linked & ~moved).any()
    left_in_utc |= cameras_in_utc.any() and no_offset.all()

    far_from_deployment = abs(offsets - deployment_offsets) > _SUMMER_TIME
    mixed = rows_in_utc.any() and (rows_with_offset.any() or no_offset.any())
    mixed |= _too_many_zones(offsets[rows_with_offset & linked], cameras)
    mixed |= (rows_with_offset & deployed_with_offset & far_from_deployment).any()

    if mixed or (left_in_utc and any_camera_with_offset):
        report.warnings.append(
            "The times have different offsets from UTC: "
            f"{_describe_offsets(offsets, start_offsets)}. Some may not be on the local clock. "
            "Give timezone=, such as 'Europe/Paris', to put all on one."
        )
    elif left_in_utc:
        report.warnings.append(
            "The times are in UTC, and are used as they stand. For local clock time give "
            "timezone=, such as 'Europe/Paris'; 'UTC' keeps them."
        )
    return rows


def _keep_starting_clocks(cameras: Deployments, start_offsets: Array) -> None:
    """A camera keeps the clock that it was started with, so its end takes the start's offset."""
    on_starting_clock = cameras.utc + start_offsets[:, None]
    cameras.local = np.where(np.isnat(on_starting_clock), cameras.local, on_starting_clock)


def _take_offsets_of_rows(
    cameras: Deployments, cameras_in_utc: Array, local: Array, utc: Array
) -> None:
    """Move the deployments' times in UTC by the offsets that the observations had then."""
    in_utc = cameras_in_utc[:, None] & (cameras.local == cameras.utc)
    seconds = cameras.utc[in_utc].astype("M8[s]").astype(np.int64)
    clock = OffsetClock(OffsetClock.hours_of(local, utc))
    cameras.local[in_utc] += clock.offsets(seconds).astype("m8[s]")


def _too_many_zones(offsets: Array, cameras: Deployments) -> bool:
    """Whether offsets differ by more than summer time and the survey's width can explain."""
    if not len(offsets):
        return False
    zones_crossed = int(np.ceil(cameras.degrees_of_longitude / _DEGREES_AN_HOUR))
    allowed = _SUMMER_TIME + np.timedelta64(zones_crossed, "h")
    return bool(np.ptp(offsets) > allowed)


def _offsets_of_deployments(
    rows: pd.DataFrame, cameras: Deployments, start_offsets: Array
) -> Array:
    """For each row, the offset with which its deployment starts; NaT if either has none."""
    offsets = np.full(len(rows), "NaT", "m8[us]")
    starts = pd.DataFrame({"key": cameras.keys, "utc": cameras.utc[:, 0], "offset": start_offsets})
    starts = starts.dropna().sort_values("utc")
    zoned = rows[["key", "utc"]].assign(row=np.arange(len(rows)))
    zoned = zoned.dropna().sort_values("utc")
    if not len(starts) or not len(zoned):
        return offsets

    # A row takes the last start before it. One that precedes them all takes the first.
    zoned = pd.merge_asof(zoned, starts, on="utc", by="key")
    last_before = zoned["offset"]
    first_of_key = starts.groupby("key")["offset"].first()
    first = first_of_key.reindex(zoned["key"]).to_numpy()
    offsets[zoned["row"]] = np.where(last_before.isna(), first, last_before)
    return offsets


def _describe_offsets(row_offsets: Array, start_offsets: Array) -> str:
    offsets = np.concatenate([row_offsets, start_offsets])
    known = offsets[~np.isnat(offsets)]
    distinct_minutes = np.unique(known // np.timedelta64(1, "m"))

    texts = []
    for signed_minutes in distinct_minutes.tolist():
        sign = "-" if signed_minutes < 0 else "+"
        hours, minutes = divmod(abs(signed_minutes), 60)
        texts.append(f"{sign}{hours:02d}:{minutes:02d}")
    if np.isnat(row_offsets).any():
        return f"{listing(texts)}, and none"
    return listing(texts)
