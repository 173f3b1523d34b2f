"""Events that come in bursts, as a camera's frames of one animal do, and are not independent."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kjbayes.core.data.events import Events
from kjbayes.parsing.stamps import stamp_interval
from kjbayes.utils.units import Array

# Seconds between events that are tried as the length of a burst's pauses.
_PAUSES = np.array([10, 60, 300])
# Platoons on a road thin the longer gaps a little. Two frames a visit halve them.
_THINNING = 1.5
# Where most events are close by chance, the few longer gaps say little.
_MOST_BY_CHANCE = 0.5
_STANDARD_ERRORS, _FEWEST_EXTRA = 5, 10
_DAYS_A_BIN = 4
# So many events in a row show bursts as well as all of them do.
_SAMPLE = 50_000
_DAY, _HOUR = 86400, 3600


def burst_warning(data: Any) -> str:
    """A message if far more events follow each other closely than a Poisson process would give.

    `data` is a data set or a dict of them. Only dated events can show bursts; the rest give "".
    """
    groups = data.values() if isinstance(data, Mapping) else [data]
    dated = [x for x in groups if isinstance(x, Events) and x.n > 1 and x.values.dtype.kind == "M"]
    if not dated:
        return ""
    gaps, close, chance = np.sum([_close_gaps(events) for events in dated], axis=0)
    telling = close - chance >= np.maximum(_STANDARD_ERRORS * np.sqrt(chance), _FEWEST_EXTRA)
    telling &= (gaps - chance > _THINNING * (gaps - close)) & (chance < _MOST_BY_CHANCE * gaps)
    if not telling.any():
        return ""
    k = np.argmax(np.where(telling, close - chance, 0))
    return (
        f"The events come in bursts: {close[k] / gaps[k]:.0%} follow another within {_PAUSES[k]} "
        f"seconds, where chance would give {chance[k] / gaps[k]:.0%}. They are taken as "
        "independent, so long visits weigh more and intervals may be too narrow. Keep one event a "
        "visit, as kj.read_sightings does for camera traps."
    )


def _close_gaps(events: Events) -> Array:
    """For each pause: the gaps between events, those within it, and those due to be by chance."""
    stamps = np.sort(events.values[:_SAMPLE]).astype("M8[s]")
    seconds, step = stamps.astype(np.int64), stamp_interval(stamps) or 1
    rates = _rates(seconds)
    if (windows := events.stated_windows) is not None:
        rates = rates.clip(min=events.n / (np.diff(windows).sum() / np.timedelta64(1, "s")))
    close = (np.diff(seconds)[:, None] <= _PAUSES).sum(axis=0)
    # Rounding can shorten a gap by up to a step.
    chance = -np.expm1(-np.outer(rates[1:], (_PAUSES // step + 1) * step)).sum(axis=0)
    return np.array([np.full(len(_PAUSES), len(seconds) - 1), close, chance])


def _rates(seconds: Array) -> Array:
    """Events a second at each event: its day's total, spread as all days spread theirs."""
    days, times = np.divmod(seconds, _DAY)
    _, day, totals = np.unique(days, return_inverse=True, return_counts=True)
    hourly = np.bincount(times // _HOUR)[times // _HOUR] / (_HOUR * len(times))
    # A peak may be far narrower than an hour. Bins that each hold several days' worth of events
    # follow it, and cannot follow one burst. They begin after the day's longest silence.
    ordered = np.sort(times)
    times = (times - ordered[np.diff(ordered, prepend=ordered[-1] - _DAY).argmax()]) % _DAY
    bins = max(len(totals) // _DAYS_A_BIN, 1)
    edges = np.quantile(times, np.linspace(0, 1, bins + 1))
    narrow = 1 / (bins * np.diff(edges).clip(min=1))[np.searchsorted(edges[1:-1], times)]
    return totals[day] * np.maximum(hourly, narrow)
