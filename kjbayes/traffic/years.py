"""A counter's calendar years made whole, from its own days or from the other counters'."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kjbayes.core.data.calendar import MONTHS
from kjbayes.traffic.bins import HOURS, bins_in, is_whole_day
from kjbayes.traffic.imputation import DRAWS
from kjbayes.traffic.kriging import unwatched_total
from kjbayes.traffic.network import Network
from kjbayes.traffic.series import ENOUGH_DAYS, SEASON_DAYS, Series
from kjbayes.traffic.short_counts import LogStudent, ShortCount
from kjbayes.utils.units import Array, arc_shares

# Fewer days than this leave too much to a counter's own calendar, wherever in the year they lie.
_PERMANENT_DAYS = 100
# Fewer permanent counters than this hardly show how counters differ.
_FEW_LENDERS = 3
# Chance alone moves a smaller count by over a fifth.
_FEW_COUNTED = 25
# The design hour is the year's 30th highest. It is found in each of several completed years.
_DESIGN_RANK, _COMPLETIONS = 30, 25
# Student's t is normal with this many degrees of freedom.
_NORMAL = 1e6
_MOST_NAMED = 5
_FEW_DAYS = 3


@dataclass(frozen=True, eq=False)
class CounterYear:
    """The `rows` of a counter that make up one calendar year."""

    series: Series
    year: int
    rows: Array

    @property
    def name(self) -> str:
        return f"{self.year}" if self.series.key is None else f"{self.series.key}, {self.year}"

    @cached_property
    def watched(self) -> Array:
        return self.series.watched[self.rows]

    @cached_property
    def kinds(self) -> dict[str, Array]:
        """Which of the year's days are of each kind. A holiday in the week is of neither."""
        off, weekend = self.series.off[self.rows], self.series.weekend[self.rows]
        return {"all": np.ones_like(off), "weekday": ~off, "weekend": weekend}

    @cached_property
    def longest_hole(self) -> tuple[int, int]:
        """Its first day and its length. December's hole and January's are one."""
        seen = np.flatnonzero(self.watched)
        holes = np.diff(seen, append=seen[0] + len(self.watched)) - 1
        return int(seen[holes.argmax()] + 1), int(holes.max())

    @cached_property
    def incomplete(self) -> Array:
        """The rows that have gaps, but for the day on which clocks skipped an hour.

        That is known by the day that repeats one: it is the only such weekday to lack just then.
        """
        series, hour = self.series, bins_in(60, self.series.edges)
        gaps = (series.exposure == 0) & self.rows[:, None]
        days = np.flatnonzero(gaps.any(axis=1))
        repeats = np.argwhere((series.exposure == 2) & self.rows[:, None])
        if not hour or len(repeats) != hour:
            return days
        near = np.abs(gaps[days].argmax(axis=1) - repeats[0, 1]) <= hour
        skipped = near & (gaps[days].sum(axis=1) == hour) & ((days - repeats[0, 0]) % 7 == 0)
        return days[~skipped] if skipped.sum() == 1 else days

    @property
    def is_permanent(self) -> bool:
        """Whether the year was watched in every season and on every day of the week."""
        enough = self.watched.sum() >= _PERMANENT_DAYS and self.longest_hole[1] < SEASON_DAYS
        return bool(enough and not self.series.unseen_weekdays.any())


@dataclass(frozen=True, eq=False)
class Year:
    """What is known of a counter's year.

    Attributes
    ----------
    averages : array or None
        Draws of the average daily total, or None for the reason in `refusal`.
    profiles : dict
        The average day of each kind that can be given.
    table : (days, bins) array, optional
        Every count, with gaps at their means. A short count has none.
    design_hour : float
        The 30th highest hour's count, or NaN.
    lenders : int
        For a short count, how many counters spoke for it.
    """

    days: CounterYear
    averages: Array | None
    profiles: dict[str, LogStudent]
    caveats: list[str]
    refusal: str = ""
    table: Array | None = None
    design_hour: float = np.nan
    lenders: int = 0

    @property
    def filled(self) -> float:
        """The share of the year's total that was predicted."""
        if self.averages is None:
            return np.nan
        total, counted = self.averages.mean() * self.days.rows.sum(), self.days.series.counts
        return round(1 - counted[self.days.rows].sum() / total, 12) + 0.0 if total else 0.0


def years_of(network: Network, rng: np.random.Generator) -> list[Year]:
    """Each counter's years that have counts, in order."""
    calendar_years = network.counters[0].calendar_dates.astype("M8[Y]").astype(int) + 1970
    found = {}
    for year in np.unique(calendar_years).tolist():
        rows = calendar_years == year
        present = {
            number: CounterYear(series, year, rows)
            for number, series in enumerate(network.counters)
            if series.watched[rows].any()
        }
        lenders = {number: _lenders(network, number, present) for number in present}
        own = {k: _own_year(network, k, present[k], rng) for k in present if not lenders[k]}
        for number, days in present.items():
            usable = {k: own[k] for k in lenders[number] if k in own and own[k].table is not None}
            if number in own:
                found[number, year] = own[number]
            elif usable:
                found[number, year] = _borrowed_year(network, number, days, usable, rng)
            else:
                found[number, year] = _own_year(network, number, days, rng)
    return [found[key] for key in sorted(found)]


def _stands_alone(network: Network, number: int, days: CounterYear) -> bool:
    enough = days.series.watched.sum() >= _PERMANENT_DAYS and is_whole_day(days.series.edges)
    return bool(enough and not network.beyond_reach(number)[days.rows].any())


def _lenders(network: Network, number: int, present: dict[int, CounterYear]) -> list[int]:
    """The counters from which this one's year is to be told, if any."""
    days = present[number]
    if len(present) == 1 or _stands_alone(network, number, days):
        return []
    among = [k for k, other in present.items() if other.is_permanent]
    if not among and days.series.watched.sum() < ENOUGH_DAYS:
        among = [k for k, other in present.items() if other.watched.sum() >= ENOUGH_DAYS]
    return network.lenders(number, among, days.rows)


def _own_year(network: Network, number: int, days: CounterYear, rng: np.random.Generator) -> Year:
    series, rows = days.series, days.rows
    if refusal := _refusal(series):
        return Year(days, None, _counted_profiles(days), [], refusal)
    # A bin that was watched in part is scaled up. An hour that clocks repeat counts twice.
    table = series.counts / np.where(series.exposure > 0, series.exposure, 1).clip(max=1)
    variances, total = np.zeros(table.shape), np.full(DRAWS, table[rows].sum())
    completed = np.repeat(np.nan_to_num(series.rates[None, rows]), _COMPLETIONS, axis=0)
    for day, gaps, draws in network.own_draws(number, days.incomplete, rng):
        table[day, gaps], variances[day, gaps] = draws.mean(axis=0), draws.var(axis=0)
        completed[:, day - rows.argmax(), gaps] = rng.choice(draws, _COMPLETIONS)
        if series.watched[day]:
            total += rng.choice(draws.sum(axis=1), DRAWS)
    table, variances, unwatched, shared = table[rows], variances[rows], ~days.watched, 0.0
    if unwatched.any():
        whole = unwatched_total(network, number, rows, rng)
        table[unwatched] *= whole.mean() / max(table[unwatched].sum(), 1e-9)
        total, shared = total + whole, whole.std() / max(whole.mean(), 1e-9)
    profiles = {}
    for name, kind in days.kinds.items():
        sums = table[kind].sum(axis=0)
        variance = variances[kind].sum(axis=0) + (shared * table[kind & unwatched].sum(axis=0)) ** 2
        if not series.unseen_weekdays[rows][kind].all():
            scale = np.sqrt(variance) / sums.clip(min=1)
            profiles[name] = LogStudent(sums / kind.sum(), scale, _NORMAL)
    design_hour = np.nan
    if bins_in(60, series.edges) and (series.exposure[rows] > 0).mean() >= 0.5:
        hours = (completed @ arc_shares(series.edges, HOURS)).reshape(_COMPLETIONS, -1)
        design_hour = float(np.median(np.partition(hours, -_DESIGN_RANK)[:, -_DESIGN_RANK]))
    return Year(days, total / rows.sum(), profiles, _caveats(days), "", table, design_hour)


def _refusal(series: Series) -> str:
    """Why a counter's own counts cannot give a year's average, if they cannot."""
    if not is_whole_day(series.edges) or series.unknown_bins.any():
        return "part of the day was never watched. Count whole days, or add permanent counters."
    if (days := series.watched.sum()) < ENOUGH_DAYS:
        return (
            f"{days} day{'s' * int(days > 1)} cannot give a year's average. Give {ENOUGH_DAYS} or "
            "more, or put the count in a dict with permanent counters of that year."
        )
    return ""


def _counted_profiles(days: CounterYear) -> dict[str, LogStudent]:
    """Plain means of the days that were counted, which have no interval for the year."""
    counts, exposure, profiles = days.series.counts[days.rows], days.series.exposure[days.rows], {}
    for name in ("weekday", "weekend"):
        if (time := exposure[days.kinds[name]].sum(axis=0)).any():
            means = counts[days.kinds[name]].sum(axis=0) / np.where(time > 0, time, np.nan)
            profiles[name] = LogStudent(means, np.full(len(means), np.nan), _NORMAL)
    return profiles


def _borrowed_year(
    network: Network,
    number: int,
    days: CounterYear,
    lenders: dict[int, Year],
    rng: np.random.Generator,
) -> Year:
    if not days.series.counts[days.rows].any():
        refusal = "the short count saw nothing, which no factor can scale. Count for longer."
        return Year(days, None, _counted_profiles(days), [], refusal)
    tables = [year.table for year in lenders.values() if year.table is not None]
    count = network.short_count(number, list(lenders), tables, days.rows)
    drawn = np.array([year.averages for year in lenders.values()])
    variance = float(np.median(drawn.var(axis=1) / drawn.mean(axis=1) ** 2))
    totals, counted = np.array([table.sum(axis=1) for table in tables]), count.counts.sum()

    theirs = (totals.sum(axis=1) - count.by_bin[:-1].sum(axis=1)).clip(min=0)
    uncounted = count.total(theirs, variance)
    draws = uncounted.draws(rng)
    # Their mean is set to the estimate, which the exponential would otherwise lift it above.
    averages = (counted + draws * uncounted.estimate / draws.mean()) / days.rows.sum()

    weekday, weekend = days.kinds["weekday"], days.kinds["weekend"]
    parts = {"weekday": weekday, "weekend": weekend, "holiday": ~weekday & ~weekend}
    parts = {name: kind for name, kind in parts.items() if kind.any()}
    sums = np.array([count.total(totals[:, kind].sum(axis=1)).estimate for kind in parts.values()])
    sums *= averages.mean() * days.rows.sum() / sums.sum()
    profiles = {
        name: _borrowed_profile(count, kind, total, variance, whole=is_whole_day(days.series.edges))
        for (name, kind), total in zip(parts.items(), sums, strict=True)
    }
    shares = np.array([kind.mean() for kind in parts.values()])
    estimates = np.array([one.estimate for one in profiles.values()])
    overall = count.day(count.others.mean(axis=1), off=False)
    profiles = {"all": overall._replace(estimate=shares @ estimates)} | profiles
    profiles.pop("holiday", None)

    caveats = []
    if counted < _FEW_COUNTED:
        caveats.append(
            f"the short count saw only {counted:.3g}, too few for more than a rough average. "
            "Count for longer."
        )
    if len(lenders) < _FEW_LENDERS:
        caveats.append(
            f"the short count rests on only {len(lenders)} other "
            f"counter{'s' * (len(lenders) > 1)}, too few to show how counters differ, so its "
            "interval is a guess. Add permanent counters."
        )
    if not any(year.days.is_permanent for year in lenders.values()):
        caveats.append(
            "the short count rests on counters that did not see the whole year themselves, and "
            "shares their faults. Add permanent counters."
        )
    return Year(days, averages, profiles, caveats, lenders=len(lenders))


def _borrowed_profile(
    count: ShortCount, kind: Array, total: float, variance: float, *, whole: bool
) -> LogStudent:
    """The average of the days of a `kind`, scaled to their `total` if its bins are the `whole`."""
    found = count.day(count.others[:, kind].mean(axis=1), off=bool(count.off[kind][0]))
    factor = total / kind.sum() / found.estimate.sum() if whole else 1
    return LogStudent(found.estimate * factor, np.sqrt(found.scale**2 + variance), found.freedom)


def _caveats(days: CounterYear) -> list[str]:
    series, (start, length), found = days.series, days.longest_hole, []
    if length >= SEASON_DAYS:
        dates = series.calendar_dates[days.rows]
        # A few days at the year's end do not make December part of the season.
        inset = _FEW_DAYS * np.array([1, -1])
        ends = dates[(np.array([start, start + length - 1]) + inset) % len(dates)]
        first, last = (MONTHS[month] for month in ends.astype("M8[M]").astype(int) % 12)
        found.append(
            f"the season from {first} to {last} was not seen ({length} days). The average "
            "rests on other seasons or years, and may lie outside its interval. It needs counts "
            "from that season."
        )
    if series.unseen_weekdays.any():
        found.append(
            "some days of the week were never seen, and are taken to be like the others. The "
            "average needs counts of both weekdays and weekends."
        )
    if not series.exposure.any(axis=0).all():
        found.append(
            "part of the day was never watched. Its counts are the mixture's guess, and the "
            "interval cannot be trusted. Add data from there."
        )
    return found


def named(years: list[Year]) -> str:
    """A few of the years' names, for a note."""
    names = [year.days.name for year in years]
    more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
    return "; ".join(names[:_MOST_NAMED]) + more


def short_count_notes(years: list[Year]) -> list[str]:
    short = [year for year in years if year.lenders]
    return [f"Scaled by what other counters saw on the same days: {named(short)}."] * bool(short)
