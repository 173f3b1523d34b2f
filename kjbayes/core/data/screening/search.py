"""Suspect stretches, by Hampel's identifier on the log of the daily totals.

The identifier (as in Pearson, 1999, European Control Conference) marks a value that lies too many
robust standard deviations from a running median. Here that is the median of the half-year around
a day, between level shifts. We depart from it in two ways. Other counters and years can excuse a
departure (`limits`). And days beyond the limit form runs, of which one is reported only if its
cumulative sum beyond the limit is large.

Hours of zeros (`zero_runs`) and repeated counts (`stuck`) are found within days, and join these.
docs/screening.md has the formulas.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from kjbayes.core.data.calendar import Calendar
from kjbayes.core.data.checks.survey_hours import OUTAGE_MISSED
from kjbayes.core.data.screening.counter import CounterData
from kjbayes.core.data.screening.limits import LEAST_LIMIT, Departures, compared
from kjbayes.core.data.screening.parts import days_by_kind
from kjbayes.core.data.screening.steps import Levels, levels_of, median_differences
from kjbayes.core.data.screening.stretch import Stretch
from kjbayes.core.data.screening.stuck import stuck_days
from kjbayes.core.data.screening.totals import DailyTotals, by_date, running_median
from kjbayes.core.data.screening.zero_runs import dead_cells
from kjbayes.utils.units import Array, from_radians

#: With fewer days than this, only zeros are looked for.
FEWEST_DAYS = 7
_HALF_YEAR = 183
# A day's limit, in robust standard deviations, and the most that weather can justify.
_DAY_DEVIATIONS = 3.0
_WIDEST_LIMIT = np.log(4)
# The sign of a departure.
_LOW = -1
_HIGH = 1
# What a run's log ratios must add up to beyond their limits. A storm can empty a road for a day
# or two, and nothing fills one likewise, so low days need more.
_LEAST_EXCESS = {_LOW: np.log(15), _HIGH: np.log(3)}
# Days this far from the running median would hide a level shift, or pass for one.
_GROSS = np.log(8)
# A sound counter may fall this much further on a holiday.
_FESTIVE_FALL = np.log(4)
# A run goes on over so many days within the limit, and over so many that tell nothing.
_BRIDGED_SOUND = 2
_BRIDGED_UNKNOWN = 14
# A low stretch is an outage if it has under this share of the usual count, for so many days.
_NEARLY_DEAD = 0.1
_FEWEST_DEAD_DAYS = 3
# Days within an outage belong to it up to this share.
_FAINT = 0.2


@dataclass(frozen=True, eq=False)
class Screening:
    """What is suspect at one counter.

    Attributes
    ----------
    stretches : list of Stretch
        In order of date.
    outages : array
        Mask, shaped like the counts, of the runs of zeros and of the nearly dead days.
    """

    stretches: list[Stretch]
    outages: Array

    @property
    def steps(self) -> list[Stretch]:
        return [stretch for stretch in self.stretches if stretch.kind == "step"]


def screen_counters(
    counters: Sequence[CounterData], calendar: Calendar | None = None
) -> list[Screening]:
    """Screen each counter, with the others as its references. One without dates has no stretch."""
    zeros = [dead_cells(data) for data in counters]
    screenings = [Screening([], cells) for cells in zeros]
    dated = [number for number, data in enumerate(counters) if data.dates is not None]
    if not dated:
        return screenings

    # Each of these lists has an entry for each dated counter.
    totals = [DailyTotals.of(counters[number], calendar) for number in dated]
    dates = [days.dates for days in totals]
    logs = [_without_gross_days(days) for days in totals]

    # Level shifts come first, since the running median must not cross one.
    differences = compared(dates, list(map(median_differences, logs)))
    levels = list(map(levels_of, dates, logs, differences))
    usual = list(map(_usual_totals, totals, logs, levels))
    log_ratios = list(map(_log_ratios, totals, usual))

    for entry, departures in enumerate(compared(dates, log_ratios)):
        number = dated[entry]
        screenings[number] = _screening(
            counters[number], zeros[number], totals[entry], levels[entry], usual[entry], departures
        )
    return screenings


def outages_of(data: CounterData) -> Array:
    """A lone counter's `Screening.outages`. Most have no day faint enough to need the search."""
    totals = data.day_totals
    is_faint = (totals > 0) & (totals <= _FAINT * totals.max())
    if data.dates is None or is_faint.sum() < _FEWEST_DEAD_DAYS:
        return dead_cells(data)
    return screen_counters([data])[0].outages


def _without_gross_days(days: DailyTotals) -> Array:
    """The logs of the ordinary days, less those that are plainly faulty."""
    logs = days.ordinary_logs
    is_gross = np.abs(logs - running_median(days.dates, logs, _HALF_YEAR)) > _GROSS
    return np.where(is_gross, np.nan, logs)


def _usual_totals(days: DailyTotals, logs: Array, levels: Levels) -> Array:
    """What each whole day would count: the running median between steps, for its date."""
    logs = np.where(levels.temporary == 0, logs, np.nan)
    if not np.isfinite(logs).any():
        logs = days.logs

    medians = np.full(len(logs), np.nan)
    step_days = [step.day for step in levels.steps]
    for first, stop in pairwise([0, *step_days, len(logs)]):
        medians[first:stop] = running_median(days.dates[first:stop], logs[first:stop], _HALF_YEAR)
    known = np.flatnonzero(np.isfinite(medians))
    if len(known):
        medians = np.interp(np.arange(len(logs)), known, medians[known])
    usual: Array = np.exp(medians) * days.calendar_factor
    return usual


def _log_ratios(days: DailyTotals, usual: Array) -> Array:
    """The log of counted over usual, with NaN on the days that cannot be judged."""
    if days.is_whole.sum() < FEWEST_DAYS:
        return np.full(len(usual), np.nan)
    # A few hours cannot show that a day is low, but can exceed a whole day's count.
    is_judged = (days.counted > 0) & (days.is_whole | (days.counted > usual))
    expected = usual * np.where(days.is_whole, days.share, 1)
    log_ratios: Array = np.log(np.where(is_judged, days.counted, np.nan) / expected)
    return log_ratios


def _outlying_days(days: DailyTotals, usual: Array, departures: Departures, sign: int) -> Array:
    """Mask of the runs of days that are too low or too high, as `sign` says."""
    expected = usual * days.share
    # A Poisson count's log has a variance of one over its mean.
    poisson_sd = 1 / np.sqrt(expected.clip(min=1))
    limits = (_DAY_DEVIATIONS * departures.spread).clip(LEAST_LIMIT, _WIDEST_LIMIT)
    limits = np.maximum(limits, _DAY_DEVIATIONS * poisson_sd)
    is_excused = days.festive & (sign == _LOW)
    excess = sign * departures.unshared - limits - _FESTIVE_FALL * is_excused
    is_sound = (excess <= 0) & ~is_excused

    outlying = np.zeros(len(usual), bool)
    for run in _runs(days.dates, excess > 0, is_sound, _BRIDGED_SOUND):
        is_far = np.nansum(excess[run].clip(min=0)) > _LEAST_EXCESS[sign]
        is_large = sign * (days.counted[run] - expected[run]).sum() >= OUTAGE_MISSED
        outlying[run] = is_far and is_large
    return outlying


def _shifted_days(days: DailyTotals, levels: Levels, departures: Departures, sign: int) -> Array:
    """Mask of the days between a shift and its return, if their level is far from the usual."""
    is_shifted = levels.temporary == sign
    is_far = np.zeros(len(is_shifted), bool)
    for run in _runs(days.dates, is_shifted, ~is_shifted):
        unshared = departures.unshared[run]
        judged = unshared[np.isfinite(unshared)]
        is_far[run] = len(judged) > 0 and sign * np.median(judged) > LEAST_LIMIT
    return is_far & (days.counted > 0)


def _runs(dates: Array, marked: Array, sound: Array, bridged: int = 0) -> Iterator[slice]:
    """The runs of `marked` days. More than `bridged` `sound` days end one, as a long gap does."""
    days = np.flatnonzero(marked)
    if not len(days):
        return
    sound_between = np.diff(np.cumsum(sound)[days])
    days_between = np.diff(dates[days]).astype(int) - 1
    breaks = np.flatnonzero((sound_between > bridged) | (days_between > _BRIDGED_UNKNOWN))
    for run in np.split(days, breaks + 1):
        yield slice(run[0], run[-1] + 1)


def _screening(
    data: CounterData,
    zeros: Array,
    days: DailyTotals,
    levels: Levels,
    usual: Array,
    departures: Departures,
) -> Screening:
    """Join one counter's findings into stretches. `zeros` masks its cells of dead zeros."""
    assert data.dates is not None
    high = _outlying_days(days, usual, departures, _HIGH)
    high |= _shifted_days(days, levels, departures, _HIGH)
    low = _outlying_days(days, usual, departures, _LOW)
    low |= _shifted_days(days, levels, departures, _LOW)
    has_zeros = np.isin(days.dates, data.dates[zeros.any(axis=1)])

    # Each day has one kind: the first of these that it, or a part of its sum, meets.
    masks = {"stuck": _stuck(data), "high": high, "low": low | has_zeros}
    in_parts = days_by_kind(data, days.dates)
    kinds = np.select([masks[kind] | in_parts[kind] for kind in masks], list(masks), "")

    expected = usual * days.share
    is_faint = low & (days.counted > 0)
    stretches = []
    outages = zeros.copy()
    for kind in masks:
        for run in _runs(days.dates, kinds == kind, kinds != kind):
            stretch = _stretch(days, expected, run, kind)
            if kind == "low" and has_zeros[run].mean() > 0.5 and _is_silent(is_faint[run]):
                stretch = stretch._replace(kind="zeros")
            if kind == "low" and is_faint[run].sum() >= _FEWEST_DEAD_DAYS:
                dead_dates = _nearly_dead_dates(days, expected, is_faint, run)
                outages |= np.isin(data.dates, dead_dates)[:, None] & (data.exposure > 0)
            stretches.append(stretch)

    for step in levels.steps:
        date = days.dates[step.day]
        stretches.append(Stretch(date, date, "step", float(np.exp(step.size))))
    return Screening(sorted(stretches), outages)


def _stretch(days: DailyTotals, expected: Array, run: slice, kind: str) -> Stretch:
    dates = days.dates[run]
    counted = days.counted[run].sum()
    ratio = float(counted / expected[run].sum())
    return Stretch(dates[0], dates[-1], kind, ratio if counted else 0.0)


def _is_silent(faint: Array) -> bool:
    """Whether few days of a run count a little. The first and last may have worked for a while."""
    return bool(faint[1:-1].sum() <= len(faint) / 10)


def _nearly_dead_dates(days: DailyTotals, expected: Array, is_faint: Array, run: slice) -> Array:
    """The dates of a low run that are nearly dead, if most of those that count anything are."""
    counted = days.counted[run]
    is_dead = counted <= _NEARLY_DEAD * expected[run]
    if is_dead[is_faint[run]].mean() <= 0.5:
        return days.dates[:0]

    first, last = np.flatnonzero(is_dead)[[0, -1]]
    outage = slice(first, last + 1)
    belongs = counted <= _FAINT * expected[run]
    dates: Array = days.dates[run][outage]
    return dates[belongs[outage]]


def _stuck(data: CounterData) -> Array:
    dates, counts, exposure = by_date(data)
    if data.unit != "hours" or len(dates) < FEWEST_DAYS:
        return np.zeros(len(dates), bool)
    bin_hours = from_radians(np.diff(data.edges), "hours")
    return stuck_days(counts, exposure * bin_hours)
