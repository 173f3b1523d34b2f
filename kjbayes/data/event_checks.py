"""Checks on what is passed to `Events`."""

from datetime import time
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.alerts import DataWarning, warn
from kjbayes.data.stamps import chunks, wall_clock
from kjbayes.units import TAU, Array, period_of

_COPIED_UP_TO = 2_000_000
_LATTICES = {"hours": (24, 48, 96, 144, 240, 288, 1440), "degrees": (8, 12, 16, 24, 36, 72, 360)}


def checked_values(given: Any, unit: str) -> tuple[Array, str]:
    """The values as floats or local datetimes, and their unit."""
    if isinstance(given, pd.DataFrame):
        raise ValueError("Events takes one column, not a DataFrame. Pick a column, or use kj.read.")
    if np.ma.is_masked(given):
        raise ValueError("values has masked entries. Remove them first, with values.compressed().")
    values = wall_clock(given)
    if values is None and (hours := _hours_of_day(np.asarray(given))) is not None:
        values, unit = hours, "hours"
    elif values is None:
        values = _as_floats(given)
    else:
        unit = "hours"
    if values.size == 0:
        raise ValueError("values is empty. Give at least one angle or datetime.")
    if values.ndim != 1:
        raise ValueError(
            f"values has shape {values.shape}, but events are one-dimensional. "
            "For a table of counts, use kj.Counts."
        )
    dated = values.dtype.kind == "M"
    # NaN spreads to the minimum, and NaT is the smallest integer.
    low = values.view(np.int64).min().view(values.dtype) if dated else values.min()
    high = low if dated else values.max()
    if not (np.isfinite(low) and np.isfinite(high)):
        bad = np.flatnonzero(~np.isfinite(values))
        raise ValueError(
            f"values holds {len(bad):,} NaN, NaT or infinite entries, the first at position "
            f"{bad[0]}. Remove them first, as with values[np.isfinite(values)]."
        )
    if unit == "radians" and (high - low > TAU + 1e-3 or max(-low, high) > 2 * TAU):
        warn(
            f"The values run from {low:g} to {high:g}, which is odd for radians. If they are "
            "hours or degrees, use kj.Events(values, unit='hours') or unit='degrees'. If they are "
            "radians, pass values % (2 * np.pi).",
            DataWarning,
        )
    return (values.copy() if len(values) <= _COPIED_UP_TO else np.ascontiguousarray(values)), unit


def _hours_of_day(array: Array) -> Array | None:
    """Hours from durations since midnight or from `datetime.time`; None for anything else."""
    if array.dtype.kind == "m":
        return array / np.timedelta64(1, "h")
    if array.dtype == object and all(isinstance(value, time) for value in array.flat):
        seconds = [
            3600 * t.hour + 60 * t.minute + t.second + t.microsecond / 1e6 for t in array.flat
        ]
        return np.array(seconds) / 3600
    return None


def _as_floats(given: Any) -> Array:
    try:
        if isinstance(given, pd.Series):
            return given.to_numpy(dtype=float, na_value=np.nan)
        if np.iscomplexobj(given):
            raise TypeError("they are complex; np.angle gives their directions")
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"values must be numbers or datetimes ({error}). "
            "For text use pd.to_datetime, and for a file kj.read."
        ) from None


def checked_windows(given: Any, values: Array, turn: float) -> Array:
    """Windows in the type of `values`, sorted, with every event inside one."""
    dated = values.dtype.kind == "M"
    try:
        if dated:
            moments = (
                [pd.Timestamp(v).tz_localize(None) for v in np.ravel(np.array(given, object))]
                if not (isinstance(given, np.ndarray) and given.dtype.kind == "M")
                else given
            )
            windows = np.array(moments, dtype="M8[us]").astype(values.dtype).reshape(-1, 2)
        else:
            windows = np.array(given, dtype=float).reshape(-1, 2)
    except (TypeError, ValueError):
        kind = "datetimes" if dated else "numbers in the events' unit"
        raise ValueError(f"windows must be a list of (start, end) pairs of {kind}.") from None
    if not (len(windows) and np.isfinite(windows).all() and (windows[:, 0] < windows[:, 1]).all()):
        raise ValueError(
            "Each window must end after it starts. To cross midnight in hours, count on: (22, 30)."
        )
    windows = windows[np.argsort(windows[:, 0])]
    spans = windows
    if not dated:
        if np.ptp(windows) > 40_000 * turn:
            raise ValueError("windows span over 40,000 turns. Give them in the events' own unit.")
        # Undated events may lie on any turn, so fold the windows onto the first.
        folded = windows - (windows[:, :1] // turn) * turn
        spans = np.concatenate([folded - turn, folded])
        spans = spans[np.argsort(spans[:, 0])]
    starts, reach = spans[:, 0].copy(), np.maximum.accumulate(spans[:, 1])
    for chunk in chunks(len(values)):
        part = values[chunk] if dated else values[chunk] % turn
        latest = np.searchsorted(starts, part, side="right") - 1
        if (outside := (latest < 0) | (part > reach[latest])).any():
            raise ValueError(
                f"The event at {values[chunk][outside][0]} lies outside every window. "
                "Widen the windows, or remove the events outside them."
            )
    return windows


def lattice_step(values: Array, unit: str) -> float:
    """The step to which repeating hours or degrees were rounded, or 0."""
    for steps in _LATTICES.get(unit, ()):
        scale = steps / period_of(unit)
        parts = (values[chunk] * scale for chunk in (slice(64), *chunks(len(values))))
        if all(np.abs(part - np.rint(part)).max() < 1e-6 for part in parts):
            sample = values[:100_000]
            return 1 / scale if len(sample) >= 3 * len(np.unique(sample)) else 0.0
    return 0.0
