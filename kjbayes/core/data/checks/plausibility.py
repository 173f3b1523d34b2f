"""Signs that values are not what they were taken for. `Events`, `Counts` and `read` share them.

Each function that ends in `_warning` gives a message, or an empty string if all is well.
"""

import re

import numpy as np
import pandas as pd

from kjbayes.parsing.stamps import hours_of_day, thinned
from kjbayes.utils.alerts import Problem
from kjbayes.utils.units import TAU, Array, full_turn, is_axial, period_of

# Fewer values than this may lie anywhere by chance.
_FEWEST = 10
# Stored digits may carry a value just past the end of the turn, as in 6.284.
_OVERSHOOT = 1.001
# A file seldom has more kinds of missing data than this.
_MOST_MARKERS = 3
_COUNT_MARKERS = re.compile(r"9{2,}[89]|8{3,}|32767|65535|2147483647|4294967295")
# A marker, or a heap, is this many times the values beside it.
_STANDS_OUT = 3
# Among fewer sectors, a true peak can stand out as far as a heap does.
_FEWEST_SECTORS = 9
# A heap at midnight is this many times any other stamp, or half that and many standard errors more
# than the round hours beside it, which people favour too.
_MIDNIGHT_EXCESS, _MIDNIGHT_ERRORS = 4, 5
_UNKNOWN_TIMES = {"00:00": 0, "00:01": 1, "23:59": 1439, "23:59:59": 1439.983333}
# The shares of values in the outer twelfths of a span, from which they are taken to wrap round it.
# A single peak has about 1% there, and a day of traffic 3%.
_BUSY_ENDS, _QUIET_ENDS = 0.04, 0.025
# So many different decimals all fall below .60 by chance less than once in 2,000 times.
_FEWEST_MINUTES = 15
# Real counts do not rise without a pause through so many intervals and so much of a day.
_FEWEST_RISES, _SHORTEST_RISE = 11, 0.45
# A meter is misread now and then, where real counts fall about as often as they rise.
_RISES_PER_DIP = 30
# A mistyped year moves a date by most of a year or more, and befalls few rows.
_MISTYPED_YEAR_DAYS, ROWS_PER_TYPO = 300, 50
CHECK_ITS_YEAR = "Check its year."
# Below this coverage, and with this share of ones, the absent intervals look like omitted zeros.
_GAPPY, _MANY_ONES = 0.95, 0.1
# Zeros are padding if they begin and end beside at least this count, and this share of the mean.
_ABRUPT_COUNT, _ABRUPT_SHARE = 50, 0.25
_FEWEST_BINS = 8


def _last_value(unit: str) -> float:
    """The end of the turn, which for radians may be written as 6.3."""
    return max(full_turn(unit) * _OVERSHOOT, round(full_turn(unit), 1))


def outside_one_turn(values: Array, unit: str) -> Array:
    """Mask of the values that lie off the circle, as most of the values draw it."""
    turn = full_turn(unit)
    # Angles run from 0 or from minus half a turn. In the first case -99 is a marker.
    half = turn / 2 * _OVERSHOOT
    upper = ((values > half) & (values <= turn)).sum()
    negative = values[(values < 0) & (values >= -half)]
    # One negative number, over and over, is a marker in the second case too.
    lone = len(np.unique(negative)) == 1 and negative[0] in (-1, -9, -99) and len(negative) > 2
    low = 0 if upper > len(negative) or lone else -half
    # Timetables count on past midnight.
    high = 2 * turn if unit == "hours" else _last_value(unit)
    return (values < low) | (values > high)


def range_warning(values: Array, low: float, high: float, unit: str, *, stated: bool) -> str:
    """For numbers from `low` to `high` that suit another unit, or that hold markers."""
    turn = full_turn(unit)
    if low < 0 or high > _last_value(unit):
        return _beyond_turn_warning(values, low, high, unit)
    # Repeats of one value have their own message, when they are fitted.
    if len(values) < _FEWEST or high - low < 0.05:
        return ""
    if high <= 1 and not (stated and turn == TAU):
        return (
            f"The values all lie between 0 and 1, and are taken as {unit}. If they are fractions "
            "of a day, give unit='days' (--unit days)."
            + ("" if stated else " If they are radians, say so with unit='radians'.")
        )
    if turn == TAU and not stated and not (thinned(values) % 1).any():
        return (
            "The values are whole numbers, and are taken as radians. If they are counts, use "
            "kj.Counts. Otherwise give their unit, such as unit='hours'."
        )
    small = unit.endswith("degrees") and high <= TAU * _OVERSHOOT and high - low > 1
    if small or (unit == "hours" and high > 6 and _fills(values, 0, TAU, _QUIET_ENDS)):
        return (
            f"The values run only from {low:g} to {high:g} {unit}. If they are radians, give "
            "unit='radians' (--unit radians)."
        )
    for span, advice in _SHORT_TURNS.items():
        if unit.endswith("degrees") and _fills(values, 0, span, _QUIET_ENDS):
            return f"The values run from {low:g} to {high:g} degrees, and stop abruptly. {advice}"
    if unit == "hours" and are_hours_and_minutes(thinned(values)):
        return (
            "No value has decimals above .59, as if 7.45 meant 07:45. They are taken as decimal "
            "hours. If they are clock times, pass values // 1 + values % 1 / 0.6, or read the "
            "file with no unit=."
        )
    if unit != "hours" and not is_axial(unit) and _fills(values, 0, turn / 2):
        return _AXIAL
    return ""


def are_hours_and_minutes(values: Array) -> bool:
    """Whether numbers such as 7.45 have minutes for their decimals."""
    minutes = np.unique((values % 1 * 100).round(4))
    whole = not (minutes % 1).any() and np.ptp(values) > 1
    return bool(whole and len(minutes) >= _FEWEST_MINUTES and minutes.max() < 60)


_SHORT_TURNS = {
    24: "If they are hours, give unit='hours' (--unit hours).",
    36: "If they are tens of degrees, multiply them by 10.",
}
_AXIAL = (
    "The values fill half of the circle and stop abruptly at its ends. If they are axes, for "
    "which opposite directions are the same, give axial=True (--axial). If only that half could "
    "be seen, give it as windows= (--windows)."
)


def _fills(values: Array, start: float, span: float, share: float = _BUSY_ENDS) -> bool:
    """Whether values keep within a span, with this `share` of them near its two ends."""
    places = (thinned(values) - start) / span
    if places.min() < 0 or places.max() > _OVERSHOOT:
        return False
    # Values that wrap round use both ends, where others would fade out or spill over them.
    ends = (places < 1 / 12).sum(), (places > 11 / 12).sum()
    return bool(min(ends) >= 2 and sum(ends) >= max(_FEWEST, len(places) * share))


def _beyond_turn_warning(values: Array, low: float, high: float, unit: str) -> str:
    turn = full_turn(unit)
    # Most large arrays that come here are angles from minus half a turn, and need no full pass.
    wide = high - low > _last_value(unit) or max(-low, high) > 2 * turn
    looked_at = values if wide else thinned(values)
    strays = looked_at[outside_one_turn(looked_at, unit)]
    levels = np.unique(strays[:10_000])
    written = (levels % 1 == 0) | (abs(levels) > 2 * turn)
    if 0 < len(levels) <= _MOST_MARKERS and written.all() and len(strays) < len(looked_at) / 2:
        markers = ", ".join(f"{level:.10g}" for level in levels)
        return (
            f"Some values lie outside one turn in {unit}, and are wrapped into it: {markers}. "
            f"If they mark missing data, give missing=[{markers}]."
        )
    if wide and turn == TAU:
        return (
            f"The values run from {low:g} to {high:g}, which is odd for radians. If they are "
            "hours or degrees, use kj.Events(values, unit='hours') or unit='degrees'. If they are "
            "counts, use kj.Counts or kj.read. If they are radians, pass values % (2 * np.pi)."
        )
    if max(-low, high) > 2 * turn:
        return (
            f"The values run from {low:g} to {high:g}, which is odd for {unit}. Check unit=, and "
            f"name any markers with missing=. If they are {unit}, pass values % {turn:g}."
        )
    if unit != "hours" and not is_axial(unit) and _fills(values, -turn / 4, turn / 2):
        return _AXIAL
    return ""


def zero_heap_warning(values: Array, unit: str, weights: Array | None = None) -> str:
    """For a heap at 0, which weather stations write for calm, and clocks for an unknown time."""
    if weights is None:
        values = thinned(values)
        weights = np.ones(len(values))
    zeros = weights[values == 0].sum()
    if zeros < _FEWEST / 2:
        return ""
    north = np.isclose(values, full_turn(unit), rtol=_OVERSHOOT - 1)
    others = (values != 0) & ~north
    levels, index = np.unique(values[others] % period_of(unit), return_inverse=True)
    if len(levels) < 2:
        return ""
    totals, norths = np.bincount(index, weights[others]), weights[north].sum()
    beside = totals[[0, -1]].max()

    def exceeds(count: float, other: float) -> bool:
        return bool(count - other > _STANDS_OUT * np.sqrt(count + other))

    # Rounding splits north evenly between 0 and 360. An uneven split makes 0 something else.
    uneven = exceeds(zeros, norths) or exceeds(norths, zeros)
    two_norths = norths > 0 and norths >= beside / _STANDS_OUT and uneven
    two_norths = two_norths and exceeds(zeros + norths, beside)
    # A heap stands out from its neighbours, or lies where the other values do not reach.
    fine = len(levels) >= _FEWEST_SECTORS or totals.argmax() not in (0, len(levels) - 1)
    heap = fine and zeros > _STANDS_OUT * max(beside, norths) and exceeds(zeros, beside)
    if not (two_norths or heap):
        return ""
    meaning = "an unknown time" if unit == "hours" else "calm or no reading"
    return Problem(
        f"{zeros / weights.sum():.0%} of the values are exactly 0, which does not fit the values "
        "beside it. They are kept.",
        f"If 0 means {meaning}, give missing=0 (--missing 0).",
    )


def midnight_heap_warning(stamps: Array) -> str:
    """Records whose time of day is unknown are commonly stamped 00:00, or else 00:01 or 23:59."""
    levels, counts = np.unique((hours_of_day(thinned(stamps)) * 60).round(6), return_counts=True)

    def at(*minutes: float) -> Array:
        return np.array([counts[levels == minute % 1440].sum() for minute in minutes])

    # The nearest stamps on either side, which show whether a true peak leads up to midnight.
    others = counts[(levels > 1) & (levels < 1439)].tolist()
    nearest = max([0, *others[:1], *others[-1:]])
    # Where every stamp is a round hour, little shows the shape of a peak.
    excess = _MIDNIGHT_EXCESS / (2 if (levels % 60).any() else 1)
    heaps = {}
    for name, minute in _UNKNOWN_TIMES.items():
        (size,), beside = at(minute), max(nearest, *at(*(minute + 60 * np.array([-2, -1, 1, 2]))))
        towers = size > _MIDNIGHT_EXCESS * counts[levels != minute].max(initial=0)
        beyond_chance = size - beside > _MIDNIGHT_ERRORS * np.sqrt(size + beside)
        many = size >= max(_FEWEST, counts.sum() / 100)
        if many and (towers or (size > excess * beside and beyond_chance)):
            heaps[name] = size
    if not heaps:
        return ""
    return (
        f"{sum(heaps.values()) / counts.sum():.0%} of the events are stamped exactly "
        f"{' or '.join(heaps)}, and are kept. If their time of day is unknown, remove them, or "
        "check which column holds the times."
    )


def stray_date_warning(stamps: Array, span: Array) -> str:
    """For a first or last date, which `span` holds, that lies years from the rest."""
    if span[1] - span[0] < np.timedelta64(_MISTYPED_YEAR_DAYS, "D"):
        return ""
    # A camera's many frames of one visit count once.
    days = np.unique(np.append(thinned(stamps), span).astype("M8[5m]").view(np.int64)) // 288
    far = int(abs(days - np.median(days)).argmax())
    gap = stray_gap(days, far, len(days) // ROWS_PER_TYPO)
    return stray_message(f"on {days[far].astype('M8[D]')}", gap) if gap else ""


def stray_gap(days: Array, far: int, most: int) -> int:
    """The days from `days[far]` to the rest, if it looks mistyped and has at `most` these rows."""
    if np.ptp(days) <= _MISTYPED_YEAR_DAYS or (days == days[far]).sum() > most:
        return 0
    levels = np.unique(days)
    side = levels if days[far] == levels[0] else -levels[::-1]
    gap = int(side[1] - side[0])
    return gap if gap > max(_MISTYPED_YEAR_DAYS, side[-1] - side[1]) else 0


def stray_message(place: str, gap: int) -> str:
    return f"The time {place} lies {gap:,} days from any other, and is kept. {CHECK_ITS_YEAR}"


def repeated_day_warning(counts: Array, dates: Array) -> str:
    """For rows that repeat a date and its counts, as a join with another table can leave them."""
    if len(np.unique(dates)) == len(dates):
        return ""
    busy = np.nansum(counts, axis=1) >= _FEWEST
    rows = pd.DataFrame(counts[busy]).assign(date=dates[busy].astype(np.int64))
    if not (repeated := rows.duplicated().to_numpy()).any():
        return ""
    return (
        f"Rows repeat a date with the same counts: {repeated.sum():,}, the first "
        f"{dates[busy][repeated][0]}. They are kept, and so count twice. Drop the repeats."
    )


def count_marker_warning(counts: Array, place: str) -> str:
    """For a largest count such as 9999, which stands at `place`."""
    top = np.nanmax(counts)
    written = _COUNT_MARKERS.fullmatch(f"{top:.12g}")
    if written and 0 < _STANDS_OUT * counts[counts < top].max(initial=0) < top:
        return (
            f"The count {top:.0f} ({place}) looks like a marker, and is kept. "
            f"Leave it out with missing=[{top:.0f}] (--missing {top:.0f})."
        )
    return ""


def is_running_total(counts: Array, days: Array) -> bool:
    """Whether counts only ever rise, but for a reset now and then. `days` are their times."""
    known = np.isfinite(counts)
    counts, days = counts[known], days[known]
    rises = np.diff(counts)
    resets = np.count_nonzero(counts[1:] < counts[:-1] / _STANDS_OUT)
    dips, stretches, upward = np.count_nonzero(rises < 0) - resets, resets + 1, rises[rises > 0]
    if len(upward) < max(_FEWEST_RISES * stretches, _RISES_PER_DIP * dips):
        return False
    long = np.ptp(days) >= _SHORTEST_RISE * stretches * (2 if dips else 1)
    # Zeros between small counts are not resets, and a row number always rises by the same amount.
    steady = not resets or len(upward) > len(rises) / 2
    return bool(long and steady and len(np.unique(upward)) > (3 if resets else 1))


def running_total_warning(counts: Array, days: Array) -> str:
    if not is_running_total(counts, days):
        return ""
    return (
        "The counts never fall, except to start again, as if they were a running total. They are "
        "used as they stand; if they are a meter's readings, take their differences first."
    )


def omitted_zeros_warning(counts: Array) -> str:
    """For a table of days by bins whose NaN may stand for zeros, as after a pivot."""
    seen = counts[np.isfinite(counts)]
    if len(seen) >= _GAPPY * counts.size or seen.min() != 1 or (seen == 1).mean() <= _MANY_ONES:
        return ""
    return (
        "Many counts are 1 and none is 0, so the source may omit empty intervals. "
        "Absent intervals are taken as not observed; if they were empty, add them as zeros."
    )


def padding_warning(counts: Array) -> str:
    """For a table of days by bins in which the hours outside a survey may be written as zeros."""
    totals = np.nansum(counts, axis=0)
    silent = (totals == 0) & np.isfinite(counts).any(axis=0)
    beside = ~silent & (np.roll(silent, 1) | np.roll(silent, -1))
    if silent.mean() < 1 / 8 or (totals > 0).sum() < _FEWEST_BINS or beside.sum() != 2:
        return ""
    if totals[beside].min() < max(_ABRUPT_COUNT, _ABRUPT_SHARE * totals[totals > 0].mean()):
        return ""
    return (
        f"{silent.sum()} bins in a row hold only zeros, between busy ones, and are taken as "
        "watched but empty. If nobody was counting then, give missing=0 (--missing 0)."
    )
