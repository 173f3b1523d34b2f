"""What events show of when they were watched for, where nobody has said."""

import numpy as np

from kjbayes.parsing.stamps import hours_of_day, stamp_interval, thinned, ticks_per_day
from kjbayes.utils.units import Array, clock

# A stretch with no events counts as unwatched once the rest lead one to expect this many.
TELLING_SILENCE = 12
# Fewer events than this say too little of when watching began and ended.
_FEWEST_EVENTS = 20
_SHORTEST_SILENCE_HOURS = 2
# But so many, all within this time, are no day's record.
_FEWEST_BRIEF, _BRIEF = 8, np.timedelta64(45, "m")
# A camera's frames are this close. Among its gaps, at least the first share are pauses, and at most
# the second share of those come twice running.
_FRAME, _PAUSED, _PAUSED_AGAIN = np.timedelta64(2, "s"), 0.22, 0.15
# The pace beside a silence is judged from this many events: the last few, and enough to be steady.
_NEIGHBOURS = (3, 8)
# Where a peak fades out, its outermost events are about three times as far apart as the next
# ones. Where watching stops, they are equally far apart.
_FADING_RATIO = 1.7
# Animals keep sharp hours too, but a person is not posted to count so few a day.
_FEWEST_A_DAY = 30
# One visit to a camera takes about this long.
_BURST_SECONDS = 300
# A survey fills at least this many such moments a day: an hour, or on a single day 20 minutes.
_FEWEST_VISITS_A_DAY, _FEWEST_VISITS = 12, 4
# A quiet night is also silent, so an outage must be so long, and lack so many that other days had.
OUTAGE_HOURS, OUTAGE_MISSED = 3, 50
_FEWEST_USUAL_DAYS = 3
# Enough events to show a silent morning in a year of them.
_LARGE_SAMPLE = 200_000
_GOLDEN_RATIO = (5**0.5 - 1) / 2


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
    step = max(len(ticks) // _LARGE_SAMPLE, 1)
    sample = ticks[::step]
    times, dates = sample % day, sample // day

    def silence_tells(own: int, silent: Array) -> bool:
        others = dates != own
        # Two days may share no hours; then the other day's count is the only guide.
        ratio = min((~others).sum() / max((others & ~silent).sum(), 1), 1.0)
        return bool((others & silent).sum() * ratio * step >= TELLING_SILENCE)

    late = silence_tells(first // day, times < first % day)
    early = silence_tells(last // day, times > last % day)
    if not (late or early):
        return None
    end = last + max(interval, 1) * (day // 86400)
    return np.array([[first if late else midnight, end if early else closing]]).view(stamps.dtype)


def plausibly_watched(days: Array, busy: Array, stamps: Array) -> Array:
    """Those of `days` that had events, or could well have had none by chance.

    `busy` are the days with events. Both are ascending, and counted from 1970.
    """
    if len(days) == len(busy):
        return days
    events = max(_visits(stamps), len(busy))
    # The Poisson rate whose mean, on days with any events, is the one observed.
    mean = rate = events / len(busy)
    for _ in range(100):
        rate = -mean * np.expm1(-rate)
    rate = max(rate, events / len(days))
    empty = ~np.isin(days, busy)
    run = np.searchsorted(busy, days)
    long_silence = np.bincount(run, empty)[run] * rate >= TELLING_SILENCE
    # Weekends that were filtered out are each short, but tell when taken together.
    weekday = days % 7
    never = ~np.isin(weekday, busy % 7)
    filtered = never & ((never & ~long_silence).sum() * rate >= TELLING_SILENCE)
    return days[~(empty & (long_silence | filtered))]


def unwatched_hours_warning(values: Array, resolution: float) -> str:
    """A message if datetimes or hours look as if they were watched for in part of the day only.

    One day cannot tell silence from absence. Several days suggest it only by starting and
    stopping abruptly, with the night left out.
    """
    sample, dated = thinned(values), values.dtype.kind == "M"
    if dated and (brief := _brief_warning(sample, resolution)):
        return brief
    if len(values) < _FEWEST_EVENTS:
        return ""
    hours = hours_of_day(sample) if dated else sample % 24
    # Spreading rounded times through their intervals removes the gaps that rounding leaves.
    hours = np.sort(hours + resolution * (np.arange(len(hours)) * _GOLDEN_RATIO % 1))
    if np.ptp(hours) == 0:
        return ""
    days = len(np.unique(sample.astype("M8[D]"))) if dated else 1
    # The last gap runs through midnight.
    telling = _telling_gaps(hours)
    breaks, night = np.flatnonzero(telling[:-1]), bool(telling[-1])
    if dated and days == 1:
        doubtful = night or len(breaks) > 0
    else:
        doubtful = night and len(values) >= _FEWEST_A_DAY * days and _is_abrupt(hours)
        if doubtful and days >= _FEWEST_USUAL_DAYS and np.ptp(hours) <= 1:
            return (
                f"On every day the events lie between {clock(hours[0])} and {clock(hours[-1])}. "
                "Check that these are their times of day, and not durations or times of upload "
                "(time=, --time). If only that time was watched, give it as windows= (--windows)."
            )
    if doubtful and dated:
        doubtful = _visits(values) > (_FEWEST_VISITS if days == 1 else _FEWEST_VISITS_A_DAY * days)
    if not doubtful:
        return ""
    starts = np.floor(hours[np.r_[0, breaks + 1]] * 4) / 4
    ends = np.floor(hours[np.r_[breaks, -1]] * 4 + 1) / 4
    windows = [(clock(start), clock(end)) for start, end in zip(starts, ends, strict=True)]
    return (
        f"The events all lie in {' and '.join(map('–'.join, windows))}, and the other hours are "
        f"taken as watched but empty. If nobody was watching then, give windows={windows} "
        f"({' '.join(f'--windows {start},{end}' for start, end in windows)}). "
        "If the whole day was watched, give windows=[('00:00', '24:00')]."
    )


def _brief_warning(stamps: Array, resolution: float) -> str:
    first, last = stamps.min(), stamps.max()
    if len(stamps) < _FEWEST_BRIEF or not np.timedelta64(0, "s") < last - first <= _BRIEF:
        return ""
    # One visit to a camera is brief too, but each of its pauses ends in a burst of frames.
    pause = np.diff(np.sort(stamps)) > _FRAME
    again = (pause[1:] & pause[:-1]).sum()
    if not resolution and pause.mean() >= _PAUSED and again <= _PAUSED_AGAIN * pause.sum():
        return ""
    if (window := survey_window(stamps, 0)) is not None and np.ptp(window) <= 2 * _BRIEF:
        return ""
    step = np.timedelta64(max(round(resolution * 60), 1), "m")
    start, end = (
        str(x).replace("T", " ") for x in (first.astype("M8[m]"), last.astype("M8[m]") + step)
    )
    return (
        f"The events all lie between {start} and {end}, and the rest of the day is taken as "
        f"watched but empty. If nobody was watching then, give windows={[(start, end)]} "
        "(--windows). If the whole day was watched, give windows=[('00:00', '24:00')]."
    )


def _telling_gaps(hours: Array) -> Array:
    """Mask of the gaps after sorted times that are too long for the pace on either side."""
    gaps = np.diff(hours, append=hours[0] + 24)
    telling = gaps >= max(_SHORTEST_SILENCE_HOURS, TELLING_SILENCE * np.ptp(hours) / len(hours))
    # The slowest pace decides, since a quiet night is approached through ever sparser events.
    for k in _NEIGHBOURS:
        around = np.concatenate([hours[-k:] - 24, hours, hours[: k + 1] + 24])
        spans = around[k:] - around[:-k]
        telling &= gaps * k >= TELLING_SILENCE * np.maximum(spans[: len(hours)], spans[k + 1 :])
    return telling


def _visits(stamps: Array) -> int:
    """The number of events, with a burst such as a camera's images of one animal counted once."""
    if stamp_interval(stamps) >= _BURST_SECONDS:
        return len(stamps)
    slot = ticks_per_day(stamps) // 86400 * _BURST_SECONDS
    return len(np.unique(stamps.view(np.int64)[:: len(stamps) // _LARGE_SAMPLE + 1] // slot))


def outage_warning(stamps: Array) -> str:
    """A message if events stop for hours that are busy on the other days."""
    if len(stamps) < _FEWEST_USUAL_DAYS * OUTAGE_MISSED:
        return ""
    hour = ticks_per_day(stamps) // 24
    slots = stamps.view(np.int64)[:: len(stamps) // _LARGE_SAMPLE + 1] // hour
    days = np.unique(slots // 24)
    if len(days) <= _FEWEST_USUAL_DAYS:
        return ""
    cells = np.searchsorted(days, slots // 24) * 24 + slots % 24
    table = np.bincount(cells, minlength=24 * len(days)).reshape(-1, 24)
    # The lower quartile, so that weekends may be quiet when weekdays are not.
    usual = np.tile(np.quantile(table, 0.25, axis=0, method="nearest"), len(days))
    busy = np.flatnonzero(table)
    missed = np.cumsum(usual)[busy[1:] - 1] - np.cumsum(usual)[busy[:-1]]
    outages = np.flatnonzero((missed >= OUTAGE_MISSED) & (np.diff(busy) > OUTAGE_HOURS))
    if not len(outages):
        return ""
    ends = busy[outages[missed[outages].argmax()] + np.arange(2)]
    before, after = (days[ends // 24] * 24 + ends % 24 + [1, 0]).astype("M8[h]").astype("M8[m]")
    return (
        f"Likely outage: no events from {before} to {after}, at hours that are busy on other days"
        + (f" (the longest of {len(outages)} such silences)" if len(outages) > 1 else "")
        + ". That time is taken as watched but empty. If it was not watched, give the stretches "
        "that were as windows= (--windows)."
    )


def _is_abrupt(hours: Array) -> bool:
    """Whether sorted times are about as dense at their two ends as a little further in."""
    k = max(TELLING_SILENCE, len(hours) // 20)
    if len(hours) <= 4 * k:
        return False
    outer = hours[k] - hours[0] + hours[-1] - hours[-1 - k]
    inner = hours[2 * k] - hours[k] + hours[-1 - k] - hours[-1 - 2 * k]
    return bool(outer < _FADING_RATIO * inner)
