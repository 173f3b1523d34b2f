"""When a survey was running, as far as its events show it where no windows were given.

The rules share one idea. A stretch in which m events are expected is silent with probability
exp(−m) under a Poisson process, so for a large m it was probably not observed.
"""

import numpy as np

from kjbayes.parsing.stamps import hours_of_day, stamp_interval, thinned, ticks_per_day
from kjbayes.utils.units import Array, clock

#: A stretch with no events counts as not observed once the rest lead one to expect this many.
SIGNIFICANT_SILENCE = 12
#: A quiet night is also silent, so an outage must be so long, and lack so many that other days had.
OUTAGE_HOURS = 3
OUTAGE_MISSED = 50
# So many days show what is usual.
_FEWEST_USUAL_DAYS = 3
# Enough events to show a silent morning in a year of them.
_LARGE_SAMPLE = 200_000

# Fewer events than this say too little of when observation began and ended.
_FEWEST_EVENTS = 20
_SHORTEST_SILENCE_HOURS = 2
# But so many, all within this time, are no whole day's record.
_FEWEST_IN_BRIEF_RECORD = 8
_BRIEF_RECORD = np.timedelta64(45, "m")
# The rate beside a silence is judged from this many events: the last few, and enough to be steady.
_NEIGHBOURS = (3, 8)
# Where a peak fades out, its outermost events are about three times as far apart as the next
# ones. Where observation stops, they are equally far apart.
_FADING_RATIO = 1.7
# Animals keep sharp hours too, but a person is not posted to count so few a day.
_FEWEST_A_DAY = 30

# A camera's frames are this close. At least the first share of its gaps are longer pauses, and at
# most the second share of those come twice running.
_FRAME_GAP = np.timedelta64(2, "s")
_LEAST_PAUSES = 0.22
_MOST_DOUBLE_PAUSES = 0.15
# One visit to a camera takes about this long.
_VISIT_SECONDS = 300
# A survey fills at least this many such moments a day: an hour, or on a single day 20 minutes.
_FEWEST_VISITS_A_DAY = 12
_FEWEST_VISITS_ON_ONE_DAY = 4

# Its multiples, modulo 1, are spread evenly with no need of random draws.
_GOLDEN_RATIO = (5**0.5 - 1) / 2
_IF_WHOLE_DAY = "If the whole day was observed, give windows=[('00:00', '24:00')]."


def survey_window(stamps: Array, interval: int) -> Array | None:
    """The span of a survey that plainly began or ended in mid-day, shape (1, 2); else None.

    The first day counts as observed from midnight unless the other days show that events were
    due before its first one, and likewise the last day. `interval` is the stamps' step in seconds.
    """
    ticks = stamps.view(np.int64)
    day = ticks_per_day(stamps)
    first = int(ticks.min())
    last = int(ticks.max())
    first_day, first_time = divmod(first, day)
    last_day, last_time = divmod(last, day)
    if first_day == last_day:
        return None

    thinning = max(len(ticks) // _LARGE_SAMPLE, 1)
    sample = ticks[::thinning]
    days = sample // day
    times = sample % day
    due_before = _expected_in_silence(days == first_day, times < first_time) * thinning
    due_after = _expected_in_silence(days == last_day, times > last_time) * thinning
    starts_late = due_before >= SIGNIFICANT_SILENCE
    ends_early = due_after >= SIGNIFICANT_SILENCE
    if not (starts_late or ends_early):
        return None

    last_step = max(interval, 1) * (day // 86400)
    start = first if starts_late else first_day * day
    end = last + last_step if ends_early else (last_day + 1) * day
    return np.array([[start, end]]).view(stamps.dtype)


def _expected_in_silence(on_the_day: Array, in_silent_hours: Array) -> float:
    """The events due in one day's silent hours, going by the others. Both mask the events."""
    others_in_silent_hours = (~on_the_day & in_silent_hours).sum()
    others_in_shared_hours = (~on_the_day & ~in_silent_hours).sum()
    # Two days may share no hours; then the other day's count is the only guide.
    ratio = min(on_the_day.sum() / max(others_in_shared_hours, 1), 1.0)
    return float(others_in_silent_hours * ratio)


def plausibly_observed(days: Array, event_days: Array, stamps: Array) -> Array:
    """Those of `days` that had events, or could well have had none by chance.

    `days` and `event_days` are ascending, and counted from 1970.
    """
    if len(days) == len(event_days):
        return days
    visits = max(_visits(stamps), len(event_days))
    daily_rate = max(_zero_truncated_rate(visits / len(event_days)), visits / len(days))

    is_empty = ~np.isin(days, event_days)
    run_of_day = np.searchsorted(event_days, days)
    run_lengths = np.bincount(run_of_day, is_empty)
    in_long_silence = run_lengths[run_of_day] * daily_rate >= SIGNIFICANT_SILENCE

    # Weekends that were filtered out are each short, but are significant when taken together.
    on_unseen_weekday = ~np.isin(days % 7, event_days % 7)
    due_on_those = (on_unseen_weekday & ~in_long_silence).sum() * daily_rate
    is_filtered = on_unseen_weekday & (due_on_those >= SIGNIFICANT_SILENCE)
    is_unobserved = is_empty & (in_long_silence | is_filtered)
    observed: Array = days[~is_unobserved]
    return observed


def _zero_truncated_rate(mean: float) -> float:
    """The Poisson rate whose positive counts have this mean. It solves λ = mean (1 − exp(−λ))."""
    rate = mean
    for _ in range(100):
        rate = -mean * np.expm1(-rate)
    return rate


def _visits(stamps: Array) -> int:
    """The number of events, with a burst such as a camera's images of one animal counted once."""
    if stamp_interval(stamps) >= _VISIT_SECONDS:
        return len(stamps)
    ticks_per_visit = ticks_per_day(stamps) // 86400 * _VISIT_SECONDS
    return len(np.unique(_sampled_ticks(stamps) // ticks_per_visit))


def _sampled_ticks(stamps: Array) -> Array:
    thinning = len(stamps) // _LARGE_SAMPLE + 1
    return stamps.view(np.int64)[::thinning]


def unobserved_hours_warning(values: Array, resolution: float) -> str:
    """A message if datetimes or hours look as if only part of the day was observed.

    One day cannot tell silence from absence. Several days suggest it only by starting and
    stopping abruptly, with the night left out.
    """
    sample = thinned(values)
    is_dated = values.dtype.kind == "M"
    if is_dated and _is_brief_record(sample, resolution):
        return _brief_record_message(sample, resolution)
    if len(values) < _FEWEST_EVENTS:
        return ""
    hours = _sorted_hours(sample, resolution)
    if np.ptp(hours) == 0:
        return ""

    days = len(np.unique(sample.astype("M8[D]"))) if is_dated else 1
    is_silence = _significant_gaps(hours)
    if is_dated and days == 1:
        is_partial = is_silence.any() and _visits(values) > _FEWEST_VISITS_ON_ONE_DAY
        return _partial_day_message(hours, is_silence) if is_partial else ""

    # The last gap runs through midnight.
    if not is_silence[-1] or len(values) < _FEWEST_A_DAY * days or not _is_abrupt(hours):
        return ""
    if days >= _FEWEST_USUAL_DAYS and np.ptp(hours) <= 1:
        return (
            f"On every day the events lie between {clock(hours[0])} and {clock(hours[-1])}. "
            "Check that these are their times of day, and not durations or times of upload "
            "(time=, --time). If only that time was observed, give it as windows= (--windows)."
        )
    if is_dated and _visits(values) <= _FEWEST_VISITS_A_DAY * days:
        return ""
    return _partial_day_message(hours, is_silence)


def _sorted_hours(values: Array, resolution: float) -> Array:
    """The times of day. Rounded ones are spread through their intervals, to leave no false gaps."""
    hours = hours_of_day(values) if values.dtype.kind == "M" else values % 24
    fractions = np.arange(len(hours)) * _GOLDEN_RATIO % 1
    return np.sort(hours + resolution * fractions)


def _significant_gaps(hours: Array) -> Array:
    """Mask of the gaps after sorted times that are too long for the rate on either side."""
    size = len(hours)
    gaps = np.diff(hours, append=hours[0] + 24)
    shortest = max(_SHORTEST_SILENCE_HOURS, SIGNIFICANT_SILENCE * np.ptp(hours) / size)
    is_significant: Array = gaps >= shortest
    # The lowest rate decides, since a quiet night is approached through ever sparser events.
    for k in _NEIGHBOURS:
        extended = np.concatenate([hours[-k:] - 24, hours, hours[: k + 1] + 24])
        time_for_k_events = extended[k:] - extended[:-k]
        before = time_for_k_events[:size]
        after = time_for_k_events[k + 1 :]
        is_significant &= gaps * k >= SIGNIFICANT_SILENCE * np.maximum(before, after)
    return is_significant


def _is_abrupt(hours: Array) -> bool:
    """Whether sorted times are about as dense at their two ends as a little further in."""
    k = max(SIGNIFICANT_SILENCE, len(hours) // 20)
    if len(hours) <= 4 * k:
        return False
    first, second, third = hours[[0, k, 2 * k]]
    last, second_last, third_last = hours[[-1, -1 - k, -1 - 2 * k]]
    outer_span = second - first + last - second_last
    inner_span = third - second + second_last - third_last
    return bool(outer_span < _FADING_RATIO * inner_span)


def _partial_day_message(hours: Array, is_silence: Array) -> str:
    """It proposes windows between the silences, widened to quarters of an hour."""
    breaks = np.flatnonzero(is_silence[:-1])
    first_events = hours[np.r_[0, breaks + 1]]
    last_events = hours[np.r_[breaks, -1]]
    starts = np.floor(first_events * 4) / 4
    ends = np.floor(last_events * 4 + 1) / 4
    windows = [(clock(start), clock(end)) for start, end in zip(starts, ends, strict=True)]
    in_words = " and ".join(f"{start}–{end}" for start, end in windows)
    flags = " ".join(f"--windows {start},{end}" for start, end in windows)
    return (
        f"The events all lie in {in_words}, and the other hours are taken as observed but empty. "
        f"If nobody was observing then, give windows={windows} ({flags}). {_IF_WHOLE_DAY}"
    )


def _is_brief_record(stamps: Array, resolution: float) -> bool:
    """Whether all events lie within minutes of each other, while whole days count as observed."""
    length = stamps.max() - stamps.min()
    is_brief = np.timedelta64(0, "s") < length <= _BRIEF_RECORD
    if len(stamps) < _FEWEST_IN_BRIEF_RECORD or not is_brief:
        return False
    if not resolution and _is_camera_visit(stamps):
        return False
    inferred = survey_window(stamps, 0)
    return inferred is None or bool(np.ptp(inferred) > 2 * _BRIEF_RECORD)


def _is_camera_visit(stamps: Array) -> bool:
    """One visit to a camera is brief too, but each of its pauses ends in a burst of frames."""
    is_pause = np.diff(np.sort(stamps)) > _FRAME_GAP
    double_pauses = (is_pause[1:] & is_pause[:-1]).sum()
    are_single = double_pauses <= _MOST_DOUBLE_PAUSES * is_pause.sum()
    return bool(is_pause.mean() >= _LEAST_PAUSES and are_single)


def _brief_record_message(stamps: Array, resolution: float) -> str:
    step = np.timedelta64(max(round(resolution * 60), 1), "m")
    first_minute = stamps.min().astype("M8[m]")
    last_minute = stamps.max().astype("M8[m]")
    start = str(first_minute).replace("T", " ")
    end = str(last_minute + step).replace("T", " ")
    return (
        f"The events all lie between {start} and {end}, and the rest of the day is taken as "
        f"observed but empty. If nobody was observing then, give windows={[(start, end)]} "
        f"(--windows). {_IF_WHOLE_DAY}"
    )


def outage_warning(stamps: Array) -> str:
    """A message if events stop for hours that are busy on the other days."""
    if len(stamps) < _FEWEST_USUAL_DAYS * OUTAGE_MISSED:
        return ""
    hours = _sampled_ticks(stamps) // (ticks_per_day(stamps) // 24)
    days = np.unique(hours // 24)
    if len(days) <= _FEWEST_USUAL_DAYS:
        return ""
    cell_of_event = np.searchsorted(days, hours // 24) * 24 + hours % 24
    table = np.bincount(cell_of_event, minlength=24 * len(days)).reshape(-1, 24)

    # The lower quartile, so that weekends may be quiet when weekdays are not.
    usual_day = np.quantile(table, 0.25, axis=0, method="nearest")
    cumulative_usual = np.cumsum(np.tile(usual_day, len(days)))
    # A silence lies between each cell that has events and the next such cell.
    busy_cells = np.flatnonzero(table)
    missed = cumulative_usual[busy_cells[1:] - 1] - cumulative_usual[busy_cells[:-1]]
    outages = np.flatnonzero((missed >= OUTAGE_MISSED) & (np.diff(busy_cells) > OUTAGE_HOURS))
    if not len(outages):
        return ""

    worst = outages[missed[outages].argmax()]
    rows, hours_beside = np.divmod(busy_cells[worst : worst + 2], 24)
    last_busy_hour, next_busy_hour = days[rows] * 24 + hours_beside
    start, end = np.array([last_busy_hour + 1, next_busy_hour]).astype("M8[h]").astype("M8[m]")
    among = f" (the longest of {len(outages)} such silences)" if len(outages) > 1 else ""
    return (
        f"Likely outage: no events from {start} to {end}, at hours that are busy on other days"
        f"{among}. That time is taken as observed but empty. If it was not observed, give the "
        "stretches that were as windows= (--windows)."
    )
