"""Signs that values are not what they were taken for: another unit, a marker or a mistyped year.

`Events`, `Counts` and `kj.read` share these rules of thumb. Each function that ends in `_warning`
gives a message, or an empty string if all is well.
"""

import re

import numpy as np
import pandas as pd

from kjbayes.parsing.stamps import hours_of_day, thinned
from kjbayes.utils.alerts import Problem
from kjbayes.utils.units import TAU, Array, full_turn, is_axial, period_of

# Fewer values than this may lie anywhere by chance.
_FEWEST_VALUES = 10
# A marker, or a heap, is this many times the values beside it.
_STANDS_OUT = 3

# The range of the values
# Stored digits may carry a value just past the end of the turn, as in 6.284.
_OVERSHOOT = 1.001
# A file seldom has more kinds of missing data than this.
_MOST_MARKERS = 3
_NEGATIVE_MARKERS = (-1, -9, -99)
# The shares of values in the outer twelfths of a span, from which they are taken to wrap round it.
# A single peak has about 1% there, and a day of traffic 3%.
_BUSY_ENDS = 0.04
_QUIET_ENDS = 0.025
# So many different decimals all fall below .60 by chance less than once in 2,000 times.
_FEWEST_MINUTES = 15
# The advice for degrees that stop abruptly at one of these.
_SHORT_TURNS = {
    24: "If they are hours, give unit='hours' (--unit hours).",
    36: "If they are tens of degrees, multiply them by 10.",
}
_AXIAL_WARNING = (
    "The values fill half of the circle and stop abruptly at its ends. If they are axes, for "
    "which opposite directions are the same, give axial=True (--axial). If only that half could "
    "be seen, give it as windows= (--windows)."
)

# Heaps
# Among fewer sectors, a true peak can stand out as far as a heap does.
_FEWEST_SECTORS = 9
_ZERO_HEAP_ERRORS = 3
# A heap at midnight is this many times any other stamp, or half that and many standard errors more
# than the round hours beside it, which people favour too.
_MIDNIGHT_EXCESS = 4
_MIDNIGHT_HEAP_ERRORS = 5
_MINUTES_A_DAY = 1440
_UNKNOWN_TIMES = {"00:00": 0, "00:01": 1, "23:59": 1439, "23:59:59": 1439.983333}

# Dates
# A mistyped year moves a date by most of a year or more, and befalls few rows.
_MISTYPED_YEAR_DAYS = 300
ROWS_PER_TYPO = 50
_FIVE_MINUTES_A_DAY = 288

# Counts
_COUNT_MARKERS = re.compile(r"9{2,}[89]|8{3,}|32767|65535|2147483647|4294967295")
# Real counts do not rise without a pause through so many intervals and so much of a day.
_FEWEST_RISES = 11
_SHORTEST_RISE = 0.45
# A meter is misread now and then, where real counts fall about as often as they rise.
_RISES_PER_DIP = 30
# Below this coverage, and with this share of ones, the absent intervals look like omitted zeros.
_LOW_COVERAGE = 0.95
_MANY_ONES = 0.1
# Zeros are padding if they fill this share of the bins and leave so many others, and if they begin
# and end beside at least this count, and this share of the mean.
_LEAST_PADDING = 1 / 8
_FEWEST_BUSY_BINS = 8
_ABRUPT_COUNT = 50
_ABRUPT_SHARE = 0.25


def _last_value(unit: str) -> float:
    """The end of the turn, which for radians may be written as 6.3."""
    turn = full_turn(unit)
    return max(turn * _OVERSHOOT, round(turn, 1))


def outside_one_turn(values: Array, unit: str) -> Array:
    """Mask of the values that lie outside the turn that most of the values use."""
    turn = full_turn(unit)
    half = turn / 2 * _OVERSHOOT
    # Angles run from 0 or from minus half a turn. In the first case -99 is a marker.
    in_upper_half = ((values > half) & (values <= turn)).sum()
    negative = values[(values < 0) & (values >= -half)]
    # One negative number, over and over, is a marker in the second case too.
    is_repeated = len(negative) > 2 and len(np.unique(negative)) == 1
    is_marker = is_repeated and negative[0] in _NEGATIVE_MARKERS

    low = 0 if in_upper_half > len(negative) or is_marker else -half
    # Timetables count on past midnight.
    high = 2 * turn if unit == "hours" else _last_value(unit)
    return (values < low) | (values > high)


def range_warning(values: Array, low: float, high: float, unit: str, *, stated: bool) -> str:
    """For numbers from `low` to `high` that suit another unit, or that hold markers.

    `stated` says whether the user gave the unit.
    """
    if low < 0 or high > _last_value(unit):
        return _beyond_turn_warning(values, low, high, unit)
    # Repeats of one value get another message, when they are fitted.
    if len(values) < _FEWEST_VALUES or high - low < 0.05:
        return ""

    turn = full_turn(unit)
    are_radians = turn == TAU
    if high <= 1 and not (stated and are_radians):
        or_radians = "" if stated else " If they are radians, say so with unit='radians'."
        return (
            f"The values all lie between 0 and 1, and are taken as {unit}. If they are fractions "
            f"of a day, give unit='days' (--unit days).{or_radians}"
        )
    if are_radians and not stated and not (thinned(values) % 1).any():
        return (
            "The values are whole numbers, and are taken as radians. If they are counts, use "
            "kj.Counts. Otherwise give their unit, such as unit='hours'."
        )
    if _look_like_radians(values, low, high, unit):
        return (
            f"The values run only from {low:g} to {high:g} {unit}. If they are radians, give "
            "unit='radians' (--unit radians)."
        )
    for span, advice in _SHORT_TURNS.items():
        if unit.endswith("degrees") and _wrap_round(values, 0, span, _QUIET_ENDS):
            return f"The values run from {low:g} to {high:g} degrees, and stop abruptly. {advice}"
    if unit == "hours" and are_hours_and_minutes(thinned(values)):
        return (
            "No value has decimals above .59, as if 7.45 meant 07:45. They are taken as decimal "
            "hours. If they are clock times, pass values // 1 + values % 1 / 0.6, or read the "
            "file with no unit=."
        )
    return _axial_warning(values, 0, unit)


def _look_like_radians(values: Array, low: float, high: float, unit: str) -> bool:
    if unit.endswith("degrees"):
        return high <= TAU * _OVERSHOOT and high - low > 1
    return unit == "hours" and high > 6 and _wrap_round(values, 0, TAU, _QUIET_ENDS)


def are_hours_and_minutes(values: Array) -> bool:
    """Whether numbers such as 7.45 have minutes for their decimals."""
    minutes = np.unique((values % 1 * 100).round(4))
    if (minutes % 1).any() or len(minutes) < _FEWEST_MINUTES:
        return False
    return bool(np.ptp(values) > 1 and minutes.max() < 60)


def _axial_warning(values: Array, start: float, unit: str) -> str:
    """For directions that fill the half turn from `start`, and no more."""
    if unit == "hours" or is_axial(unit):
        return ""
    half_turn = full_turn(unit) / 2
    return _AXIAL_WARNING if _wrap_round(values, start, half_turn, _BUSY_ENDS) else ""


def _wrap_round(values: Array, start: float, span: float, share: float) -> bool:
    """Whether values keep within a span, with this `share` of them near its two ends."""
    places = (thinned(values) - start) / span
    if places.min() < 0 or places.max() > _OVERSHOOT:
        return False
    # Values that wrap round use both ends, where others would fade out or spill over them.
    near_start = (places < 1 / 12).sum()
    near_end = (places > 11 / 12).sum()
    needed = max(_FEWEST_VALUES, len(places) * share)
    return bool(min(near_start, near_end) >= 2 and near_start + near_end >= needed)


def _beyond_turn_warning(values: Array, low: float, high: float, unit: str) -> str:
    turn = full_turn(unit)
    is_far_out = max(-low, high) > 2 * turn
    is_wide = is_far_out or high - low > _last_value(unit)
    # Most large arrays that come here are angles from minus half a turn, and need no full pass.
    markers = _likely_markers(values if is_wide else thinned(values), unit)
    if markers:
        listed = ", ".join(f"{marker:.10g}" for marker in markers)
        return (
            f"Some values lie outside one turn in {unit}, and are wrapped into it: {listed}. "
            f"If they mark missing data, give missing=[{listed}]."
        )
    if is_wide and turn == TAU:
        return (
            f"The values run from {low:g} to {high:g}, which is odd for radians. If they are "
            "hours or degrees, use kj.Events(values, unit='hours') or unit='degrees'. If they are "
            "counts, use kj.Counts or kj.read. If they are radians, pass values % (2 * np.pi)."
        )
    if is_far_out:
        return (
            f"The values run from {low:g} to {high:g}, which is odd for {unit}. Check unit=, and "
            f"name any markers with missing=. If they are {unit}, pass values % {turn:g}."
        )
    return _axial_warning(values, -turn / 4, unit)


def _likely_markers(values: Array, unit: str) -> list[float]:
    """The distinct values outside the turn, if they are few, and each is whole or far out."""
    outside = values[outside_one_turn(values, unit)]
    distinct = np.unique(outside[:10_000])
    are_few = len(distinct) <= _MOST_MARKERS and len(outside) < len(values) / 2
    is_artificial = (distinct % 1 == 0) | (abs(distinct) > 2 * full_turn(unit))
    return list(distinct) if are_few and is_artificial.all() else []


def _exceeds(count: float, other: float, standard_errors: float = _ZERO_HEAP_ERRORS) -> bool:
    """Whether one Poisson count is above another by so many standard errors."""
    return bool(count - other > standard_errors * np.sqrt(count + other))


def zero_heap_warning(values: Array, unit: str, weights: Array | None = None) -> str:
    """For a heap at 0, which weather stations write for calm, and clocks for an unknown time."""
    if weights is None:
        values = thinned(values)
        weights = np.ones(len(values))
    at_zero = weights[values == 0].sum()
    if at_zero < _FEWEST_VALUES / 2:
        return ""

    is_full_turn = np.isclose(values, full_turn(unit), rtol=_OVERSHOOT - 1)
    at_full_turn = weights[is_full_turn].sum()
    is_other = (values != 0) & ~is_full_turn
    sectors, sector_of_value = np.unique(values[is_other] % period_of(unit), return_inverse=True)
    if len(sectors) < 2:
        return ""
    totals = np.bincount(sector_of_value, weights[is_other])
    if not _is_zero_heap(at_zero, at_full_turn, totals):
        return ""

    meaning = "an unknown time" if unit == "hours" else "calm or no reading"
    return Problem(
        f"{at_zero / weights.sum():.0%} of the values are exactly 0, which does not fit the values "
        "beside it. They are kept.",
        f"If 0 means {meaning}, give missing=0 (--missing 0).",
    )


def _is_zero_heap(at_zero: float, at_full_turn: float, totals: Array) -> bool:
    """`totals` are the counts of the other distinct values, in order round the circle."""
    beside = totals[[0, -1]].max()

    # Rounding splits north evenly between 0 and 360. An uneven split makes 0 something else.
    is_full_turn_used = at_full_turn > 0 and at_full_turn >= beside / _STANDS_OUT
    is_uneven = _exceeds(at_zero, at_full_turn) or _exceeds(at_full_turn, at_zero)
    if is_full_turn_used and is_uneven and _exceeds(at_zero + at_full_turn, beside):
        return True

    # A heap stands out from its neighbours, or lies where the other values do not reach.
    may_be_peak = len(totals) < _FEWEST_SECTORS and totals.argmax() in (0, len(totals) - 1)
    stands_out = at_zero > _STANDS_OUT * max(beside, at_full_turn)
    return not may_be_peak and stands_out and _exceeds(at_zero, beside)


def midnight_heap_warning(stamps: Array) -> str:
    """Records whose time of day is unknown are commonly stamped 00:00, or else 00:01 or 23:59."""
    minute_of_event = (hours_of_day(thinned(stamps)) * 60).round(6)
    minutes, counts = np.unique(minute_of_event, return_counts=True)

    def count_at(minute: float) -> int:
        return int(counts[minutes == minute % _MINUTES_A_DAY].sum())

    # The nearest stamps on either side, which show whether a true peak leads up to midnight.
    others = counts[(minutes > 1) & (minutes < _MINUTES_A_DAY - 1)].tolist()
    nearest = max([0, *others[:1], *others[-1:]])
    # Where every stamp is a round hour, little shows the shape of a peak.
    least_ratio = _MIDNIGHT_EXCESS / 2 if (minutes % 60).any() else _MIDNIGHT_EXCESS
    least_size = max(_FEWEST_VALUES, counts.sum() / 100)

    heaps = {}
    for name, minute in _UNKNOWN_TIMES.items():
        size = count_at(minute)
        hours_beside = [count_at(minute + 60 * hours) for hours in (-2, -1, 1, 2)]
        beside = max(nearest, *hours_beside)
        above_all = size > _MIDNIGHT_EXCESS * counts[minutes != minute].max(initial=0)
        above_beside = size > least_ratio * beside and _exceeds(size, beside, _MIDNIGHT_HEAP_ERRORS)
        if size >= least_size and (above_all or above_beside):
            heaps[name] = size
    if not heaps:
        return ""
    return (
        f"{sum(heaps.values()) / counts.sum():.0%} of the events are stamped exactly "
        f"{' or '.join(heaps)}, and are kept. If their time of day is unknown, remove them, or "
        "check which column holds the times."
    )


class StrayDateMessage(str):
    """The warning of a mistyped year. `kj.read` gives it itself, with the row, and drops ours."""


def stray_date_warning(stamps: Array, span: Array) -> str:
    """For a first or last date, which `span` holds, that lies years from the rest."""
    if span[1] - span[0] < np.timedelta64(_MISTYPED_YEAR_DAYS, "D"):
        return ""
    sample = np.append(thinned(stamps), span)
    # A camera's many frames of one visit count once.
    visits = np.unique(sample.astype("M8[5m]").view(np.int64))
    days = visits // _FIVE_MINUTES_A_DAY
    farthest = int(abs(days - np.median(days)).argmax())
    gap = stray_gap(days, farthest, len(days) // ROWS_PER_TYPO)
    if not gap:
        return ""
    return stray_message(f"on {days[farthest].astype('M8[D]')}", gap)


def stray_gap(days: Array, farthest: int, most_rows: int) -> int:
    """The days from `days[farthest]` to the rest, if it looks mistyped; else 0.

    A day with more than `most_rows` rows is no typo.
    """
    rows = (days == days[farthest]).sum()
    if np.ptp(days) <= _MISTYPED_YEAR_DAYS or rows > most_rows:
        return 0
    distinct = np.unique(days)
    # Mirrored if need be, so that the stray day comes first.
    if days[farthest] != distinct[0]:
        distinct = -distinct[::-1]
    gap = int(distinct[1] - distinct[0])
    span_of_rest = distinct[-1] - distinct[1]
    return gap if gap > max(_MISTYPED_YEAR_DAYS, span_of_rest) else 0


def stray_message(place: str, gap: int) -> StrayDateMessage:
    return StrayDateMessage(
        f"The time {place} lies {gap:,} days from any other, and is kept. Check its year."
    )


def repeated_day_warning(counts: Array, dates: Array) -> str:
    """For rows that repeat a date and its counts, as a join with another table can leave them."""
    if len(np.unique(dates)) == len(dates):
        return ""
    is_busy = np.nansum(counts, axis=1) >= _FEWEST_VALUES
    busy_dates = dates[is_busy]
    rows = pd.DataFrame(counts[is_busy]).assign(date=busy_dates.astype(np.int64))
    is_repeat = rows.duplicated().to_numpy()
    if not is_repeat.any():
        return ""
    return (
        f"Rows repeat a date with the same counts: {is_repeat.sum():,}, the first "
        f"{busy_dates[is_repeat][0]}. They are kept, and so count twice. Drop the repeats."
    )


def count_marker_warning(counts: Array, place: str) -> str:
    """For a largest count such as 9999, which stands at `place`."""
    largest = np.nanmax(counts)
    if not _COUNT_MARKERS.fullmatch(f"{largest:.12g}"):
        return ""
    next_largest = counts[counts < largest].max(initial=0)
    if not 0 < _STANDS_OUT * next_largest < largest:
        return ""
    return (
        f"The count {largest:.0f} ({place}) looks like a marker, and is kept. "
        f"Leave it out with missing=[{largest:.0f}] (--missing {largest:.0f})."
    )


def is_running_total(counts: Array, days: Array) -> bool:
    """Whether counts only ever rise, but for a reset now and then. `days` are their times."""
    known = np.isfinite(counts)
    counts = counts[known]
    days = days[known]
    changes = np.diff(counts)
    rises = changes[changes > 0]
    resets = np.count_nonzero(counts[1:] < counts[:-1] / _STANDS_OUT)
    dips = np.count_nonzero(changes < 0) - resets
    stretches = resets + 1
    if len(rises) < max(_FEWEST_RISES * stretches, _RISES_PER_DIP * dips):
        return False

    days_needed = _SHORTEST_RISE * stretches * (2 if dips else 1)
    is_long = np.ptp(days) >= days_needed
    # Zeros between small counts are not resets.
    is_steady = not resets or len(rises) > len(changes) / 2
    # A row number always rises by the same amount.
    is_varied = len(np.unique(rises)) > (3 if resets else 1)
    return bool(is_long and is_steady and is_varied)


def running_total_warning(counts: Array, days: Array) -> str:
    if not is_running_total(counts, days):
        return ""
    return (
        "The counts never fall, except to start again, as if they were a running total. They are "
        "used as they stand; if they are a meter's readings, take their differences first."
    )


def omitted_zeros_warning(counts: Array) -> str:
    """For a table of days by bins whose NaN may stand for zeros, as after a pivot."""
    observed = counts[np.isfinite(counts)]
    if len(observed) >= _LOW_COVERAGE * counts.size:
        return ""
    if observed.min() != 1 or (observed == 1).mean() <= _MANY_ONES:
        return ""
    return (
        "Many counts are 1 and none is 0, so the source may omit empty intervals. "
        "Absent intervals are taken as not observed; if they were empty, add them as zeros."
    )


def padding_warning(counts: Array) -> str:
    """For a table of days by bins in which the hours outside a survey may be written as zeros."""
    totals = np.nansum(counts, axis=0)
    busy_totals = totals[totals > 0]
    is_silent = (totals == 0) & np.isfinite(counts).any(axis=0)
    if is_silent.mean() < _LEAST_PADDING or len(busy_totals) < _FEWEST_BUSY_BINS:
        return ""

    is_beside = ~is_silent & (np.roll(is_silent, 1) | np.roll(is_silent, -1))
    is_one_run = is_beside.sum() == 2
    abrupt_count = max(_ABRUPT_COUNT, _ABRUPT_SHARE * busy_totals.mean())
    if not is_one_run or totals[is_beside].min() < abrupt_count:
        return ""
    return (
        f"{is_silent.sum()} bins in a row hold only zeros, between busy ones, and are taken as "
        "observed but empty. If nobody was counting then, give missing=0 (--missing 0)."
    )
