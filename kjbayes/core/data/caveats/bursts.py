"""Events that come in bursts, as a camera's frames of one animal do, and are not independent.

The number of short gaps between events is compared with that of a Poisson process. At the rate λ
around an event, the gap before it is under t with probability 1 − exp(−λt).
"""

from collections.abc import Mapping

import numpy as np

from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import is_dated_events
from kjbayes.parsing.stamps import stamp_interval
from kjbayes.utils.units import Array

# Seconds between events that are tried as the length of a burst's pauses.
_PAUSES = np.array([10, 60, 300])
# Chance must give this many times the longer gaps that were seen. Platoons on a road thin them
# only a little, and two frames a visit halve them.
_LEAST_THINNING = 1.5
# Where a larger share of the gaps is short by chance, the few longer ones say little.
_MOST_BY_CHANCE = 0.5
# The short gaps must exceed chance by so many standard errors, and by so many in number.
_STANDARD_ERRORS = 5
_FEWEST_EXTRA = 10
# The daily pattern has one bin for so many days of data.
_DAYS_A_BIN = 4
# So many events in a row show bursts as well as all of them do.
_SAMPLE_SIZE = 50_000
_DAY = 86400
_HOUR = 3600


def burst_warning(data: object) -> str:
    """A message if far more events follow each other closely than a Poisson process would give.

    `data` is a data set or a dict of them. Only dated events can show bursts; the rest give "".
    """
    groups = data.values() if isinstance(data, Mapping) else [data]
    dated = [group for group in groups if is_dated_events(group) and group.n > 1]
    if not dated:
        return ""
    gaps, short, expected = np.sum([_gap_counts(events) for events in dated], axis=0)

    excess = short - expected
    is_significant = excess >= np.maximum(_STANDARD_ERRORS * np.sqrt(expected), _FEWEST_EXTRA)
    is_thinned = gaps - expected > _LEAST_THINNING * (gaps - short)
    is_bursty = is_significant & is_thinned & (expected < _MOST_BY_CHANCE * gaps)
    if not is_bursty.any():
        return ""

    clearest = np.argmax(np.where(is_bursty, excess, 0))
    share = short[clearest] / gaps[clearest]
    expected_share = expected[clearest] / gaps[clearest]
    return (
        f"The events come in bursts: {share:.0%} follow another within {_PAUSES[clearest]} "
        f"seconds, where chance would give {expected_share:.0%}. They are taken as "
        "independent, so long visits weigh more and intervals may be too narrow. Keep one event a "
        "visit, as kj.read_sightings does for camera traps."
    )


def _gap_counts(events: Events) -> Array:
    """The number of all gaps, of short ones, and of short ones expected. Shape (3, pauses)."""
    stamps = np.sort(events.values[:_SAMPLE_SIZE]).astype("M8[s]")
    seconds = stamps.astype(np.int64)
    gaps = np.diff(seconds)
    short = (gaps[:, None] <= _PAUSES).sum(axis=0)

    rates = _poisson_rates(seconds)
    if events.stated_windows is not None:
        seconds_observed = np.diff(events.stated_windows).sum() / np.timedelta64(1, "s")
        rates = rates.clip(min=events.n / seconds_observed)
    # Rounding can shorten a gap by up to a step.
    step = stamp_interval(stamps) or 1
    true_pauses = (_PAUSES // step + 1) * step
    expected = -np.expm1(-np.outer(rates[1:], true_pauses)).sum(axis=0)
    return np.array([np.full(len(_PAUSES), len(gaps)), short, expected])


def _poisson_rates(seconds: Array) -> Array:
    """Events a second at each event: its day's total times the density of all days' times."""
    days, times = np.divmod(seconds, _DAY)
    _, day_of_event, day_totals = np.unique(days, return_inverse=True, return_counts=True)
    hours = times // _HOUR
    hourly_density = np.bincount(hours)[hours] / (_HOUR * len(times))
    # A peak may be far narrower than an hour. Bins that each hold several days' worth of events
    # follow it, and cannot follow one burst.
    bins = max(len(day_totals) // _DAYS_A_BIN, 1)
    density = np.maximum(hourly_density, _density_in_quantile_bins(times, bins))
    rates: Array = day_totals[day_of_event] * density
    return rates


def _density_in_quantile_bins(times: Array, bins: int) -> Array:
    """A histogram's density at each time of day. Its bins begin after the longest silence."""
    ordered = np.sort(times)
    silences = np.diff(ordered, prepend=ordered[-1] - _DAY)
    times = (times - ordered[silences.argmax()]) % _DAY
    edges = np.quantile(times, np.linspace(0, 1, bins + 1))
    widths = np.diff(edges).clip(min=1)
    bin_of_event = np.searchsorted(edges[1:-1], times)
    density: Array = 1 / (bins * widths[bin_of_event])
    return density
