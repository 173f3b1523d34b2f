"""Observation windows: when events could be seen, as (start, end) rows on the local clock."""

from numbers import Real
from typing import Any

import numpy as np

from kjbayes.core.data.checks.survey_hours import plausibly_observed
from kjbayes.parsing.clock_times import hours_of
from kjbayes.parsing.columns import as_pandas
from kjbayes.parsing.dates import as_moments
from kjbayes.parsing.local_clock import LocalClock
from kjbayes.parsing.stamps import check_years, chunks, ticks_per_day
from kjbayes.utils.units import Array

# Over a century of days. More suggests datetimes that were taken for numbers.
_MOST_TURNS = 40_000


def checked_windows(
    given: Any, values: Array, turn: float, *, factor: float = 1, clock: LocalClock | None = None
) -> Array:
    """Windows in the type of `values`, sorted, with every event inside one.

    `factor` converts numbers to the unit of `values`, and `clock` converts zoned datetimes.
    """
    dated = values.dtype.kind == "M"
    ends = window_ends(given)
    if dated and not are_times_of_day(ends):
        windows = _as_datetimes(ends, clock).astype(values.dtype)
    else:
        windows = _as_numbers(ends, factor, 24 if dated else turn)

    is_valid = np.isfinite(windows).all(axis=1) & (windows[:, 0] < windows[:, 1])
    if not len(windows) or not is_valid.all():
        raise ValueError(
            "Each window must end after it starts. To cross midnight in hours, count on: (22, 30)."
        )
    if dated and windows.dtype.kind != "M":
        windows = _repeated_daily(windows, values)
    if dated:
        check_years(windows.min(), windows.max(), "The windows")
    windows = windows[np.argsort(windows[:, 0])]
    _check_inside(windows, values, turn)
    return windows


def window_ends(given: Any) -> Array:
    """The starts and ends as they were given, shape (k, 2)."""
    try:
        given = as_pandas(given)
        # As objects, nanoseconds would become integers.
        if np.asarray(given).dtype.kind == "M":
            return np.asarray(given).reshape(-1, 2)
        return np.array(given, object).reshape(-1, 2)
    except (TypeError, ValueError):
        raise ValueError(
            "windows must be a list of (start, end) pairs of datetimes, clock times or numbers."
        ) from None


def are_times_of_day(ends: Array) -> bool:
    """Whether the ends are numbers or clock times, and not datetimes."""
    if ends.dtype.kind == "M" or not ends.size:
        return False
    is_clock_time = np.isfinite(hours_of(ends.flat))
    undated = is_clock_time | [_is_number(end) for end in ends.flat]
    if undated.any() and not undated.all():
        raise ValueError(
            "windows must be a list of (start, end) pairs of datetimes or clock times, and "
            f"{ends.flat[undated.argmax()]!r} does not go with {ends.flat[undated.argmin()]!r}."
        )
    return bool(undated.all())


def _is_number(end: Any) -> bool:
    return isinstance(end, Real) and not isinstance(end, np.timedelta64)


def _as_numbers(ends: Array, factor: float, turn: float) -> Array:
    """In the unit of which `turn` makes a day."""
    windows = hours_of(ends.flat).reshape(-1, 2) * (turn / 24)
    on_clock = np.isfinite(windows)
    try:
        windows[~on_clock] = ends[~on_clock].astype(str).astype(float) * factor
    except ValueError:
        raise ValueError(
            "windows must be a list of (start, end) pairs of numbers in the events' unit, or of "
            "clock times."
        ) from None
    # A clock time cannot count on past midnight as a number can.
    crosses_midnight = on_clock[:, 1] & (windows[:, 1] < windows[:, 0])
    windows[crosses_midnight, 1] += turn
    return windows


def _as_datetimes(ends: Array, clock: LocalClock | None) -> Array:
    if ends.dtype.kind == "M":
        return ends
    local, utc = as_moments(ends.ravel(), "windows")
    zoned = ~np.isnat(utc)
    if clock is not None and zoned.any():
        seconds = utc[zoned].astype("M8[s]").astype(np.int64)
        local[zoned] = utc[zoned] + clock.offsets(seconds).astype("m8[s]")
    return local.reshape(-1, 2)


def _repeated_daily(hours: Array, stamps: Array) -> Array:
    """The same hours on each day from the first event's to the last's, if it was surveyed."""
    if hours.min() < 0 or hours[:, 0].max() >= 24 or np.ptp(hours, axis=1).max() > 24:
        raise ValueError(
            "For datetimes, windows are pairs of datetimes, or the hours observed on each day, "
            "such as [('07:00', '19:00')]."
        )
    offsets = np.rint(hours * 3600).astype("m8[s]")

    # The small hours of a night's window belong to the evening before.
    overrun = max(offsets.max() - np.timedelta64(1, "D"), np.timedelta64(0, "s"))
    dates_by_chunk = []
    for chunk in chunks(len(stamps)):
        dates = (stamps[chunk] - overrun).astype("M8[D]")
        dates_by_chunk.append(np.unique(dates))
    event_days = np.unique(np.concatenate(dates_by_chunk)).astype(np.int64)

    all_days = np.arange(event_days[0], event_days[-1] + 1)
    days = plausibly_observed(all_days, event_days, stamps).astype("M8[D]")
    windows: Array = days[:, None, None] + offsets
    return windows.reshape(-1, 2).astype(stamps.dtype)


def _check_inside(windows: Array, values: Array, turn: float) -> None:
    """Refuse an event that lies in none of the windows, which are sorted by their starts."""
    dated = values.dtype.kind == "M"
    if not dated:
        windows = _on_first_turn(windows, turn)
    starts = windows[:, 0].copy()
    latest_end = np.maximum.accumulate(windows[:, 1])
    for chunk in chunks(len(values)):
        times = values[chunk] if dated else values[chunk] % turn
        last_begun = np.searchsorted(starts, times, side="right") - 1
        outside = (last_begun < 0) | (times > latest_end[last_begun])
        if outside.any():
            raise ValueError(
                f"The event at {values[chunk][outside][0]} lies outside every window. "
                "Widen the windows, or remove the events outside them."
            )


def _on_first_turn(windows: Array, turn: float) -> Array:
    """Undated events may lie on any turn, so their windows are folded onto the first."""
    if np.ptp(windows) > _MOST_TURNS * turn:
        raise ValueError(f"windows span over {_MOST_TURNS:,} turns. Give them in the events' unit.")
    folded = windows - (windows[:, :1] // turn) * turn
    # A window that runs past the end of the turn covers its start too.
    folded = np.concatenate([folded - turn, folded])
    return folded[np.argsort(folded[:, 0])]


def whole_days(stamps: Array) -> Array:
    """One window, from the midnight before the first stamp to the one after the last."""
    day = ticks_per_day(stamps)
    ticks = stamps.view(np.int64)
    start = ticks.min() // day * day
    end = (ticks.max() // day + 1) * day
    return np.array([[start, end]]).view(stamps.dtype)


def days_touched(windows: Array) -> Array:
    """The days, counted from 1970, in which any of the windows was open."""
    day = ticks_per_day(windows)
    ticks = windows.view(np.int64)
    first_days = ticks[:, 0] // day
    last_days = (ticks[:, 1] - 1) // day
    days = np.arange(first_days.min(), last_days.max() + 1)
    opened = np.searchsorted(np.sort(first_days), days, "right")
    closed = np.searchsorted(np.sort(last_days), days, "left")
    return days[opened > closed]


def on_days(windows: Array, days: Array) -> Array:
    """The parts of the windows that lie on `days`, which are ascending dates."""
    breaks = np.flatnonzero(np.diff(days.astype(np.int64)) > 1)
    first_days = days[np.r_[0, breaks + 1]]
    last_days = days[np.r_[breaks, -1]]
    starts = first_days.astype(windows.dtype)
    ends = (last_days + np.timedelta64(1, "D")).astype(windows.dtype)
    parts = np.concatenate([windows.clip(*run) for run in zip(starts, ends, strict=True)])
    return parts[parts[:, 0] < parts[:, 1]]


def through_clock_changes(windows: Array | None, stamps: Array, clock: LocalClock) -> Array | None:
    """Windows that leave out each skipped hour, and overlap in each repeated one."""
    spans = whole_days(stamps) if windows is None else windows
    seconds = spans.astype("M8[s]").astype(np.int64)
    changes = clock.changes(int(seconds.min()), int(seconds.max()))

    is_split = False
    for before, after in changes.astype("M8[s]").astype(stamps.dtype):
        across = (spans[:, 0] < min(before, after)) & (spans[:, 1] > max(before, after))
        if not across.any():
            continue
        # Events in a skipped hour show that the recorder's clock did not change.
        if before < after and _any_between(stamps, before, after):
            continue
        earlier = spans[across]
        earlier[:, 1] = before
        later = spans[across]
        later[:, 0] = after
        spans = np.concatenate([spans[~across], earlier, later])
        is_split = True
    return spans[np.argsort(spans[:, 0])] if is_split else windows


def _any_between(stamps: Array, start: np.datetime64, end: np.datetime64) -> bool:
    for chunk in chunks(len(stamps)):
        is_between = (stamps[chunk] >= start) & (stamps[chunk] < end)
        if is_between.any():
            return True
    return False
