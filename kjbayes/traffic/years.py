"""Completing each counter's calendar years, for their annual average daily traffic (AADT).

A counter with enough days has its gaps drawn many times, which is multiple imputation (Rubin 1987,
Multiple Imputation for Nonresponse in Surveys) with the parameters held fixed. A short count is
factored by reference counters instead.
"""

import numpy as np

from kjbayes.core.data.calendar import MONTHS
from kjbayes.traffic.bins import HOURS, bins_in, is_whole_day
from kjbayes.traffic.counter_year import PERMANENT_DAYS, CounterYear, Year
from kjbayes.traffic.imputation import DRAWS
from kjbayes.traffic.kriging import missing_days_total
from kjbayes.traffic.network import Network
from kjbayes.traffic.series import ENOUGH_DAYS, SEASON_DAYS, Series
from kjbayes.traffic.short_counts import LogStudent, ShortCount
from kjbayes.utils.units import Array, arc_shares

# Fewer reference counters than this hardly show how counters differ.
_FEW_REFERENCES = 3
# Chance alone moves a smaller count by over a fifth.
_FEW_COUNTED = 25
# The design hour is the year's 30th highest. It is found in each of several imputed years.
_DESIGN_RANK = 30
_IMPUTED_YEARS = 25
# Student's t is normal with this many degrees of freedom.
_NORMAL_DEGREES = 1e6
_MOST_NAMED = 5
# A gap's months are named from this far inside it, so that a few days do not add a month.
_INSET_DAYS = 3


def years_of(network: Network, rng: np.random.Generator) -> list[Year]:
    """Each counter's years that have counts, in order."""
    calendar_years = network.counters[0].calendar_dates.astype("M8[Y]").astype(int) + 1970
    years = {}
    for year in np.unique(calendar_years).tolist():
        rows = calendar_years == year
        present = {
            number: CounterYear(series, year, rows)
            for number, series in enumerate(network.counters)
            if series.observed[rows].any()
        }
        references = {number: _references(network, number, present) for number in present}

        # The counters that need no reference come first, since the others rest on them.
        imputed = {
            number: _imputed_year(network, number, days, rng)
            for number, days in present.items()
            if not references[number]
        }
        completed = {number for number, one in imputed.items() if one.table is not None}
        for number, days in present.items():
            usable = {k: imputed[k] for k in references[number] if k in completed}
            if number in imputed:
                years[number, year] = imputed[number]
            elif usable:
                years[number, year] = _factored_year(network, number, days, usable, rng)
            else:
                years[number, year] = _imputed_year(network, number, days, rng)
    return [years[key] for key in sorted(years)]


def _stands_alone(network: Network, number: int, days: CounterYear) -> bool:
    enough = days.series.observed.sum() >= PERMANENT_DAYS and is_whole_day(days.series.edges)
    return bool(enough and not network.unsupported_days(number)[days.rows].any())


def _references(network: Network, number: int, present: dict[int, CounterYear]) -> list[int]:
    """The counters by which this one's year is to be factored, if any."""
    days = present[number]
    if len(present) == 1 or _stands_alone(network, number, days):
        return []
    among = [k for k, other in present.items() if other.is_permanent]
    if not among and days.series.observed.sum() < ENOUGH_DAYS:
        among = [k for k, other in present.items() if other.observed.sum() >= ENOUGH_DAYS]
    return network.reference_counters(number, among, days.rows)


def _imputed_year(
    network: Network, number: int, days: CounterYear, rng: np.random.Generator
) -> Year:
    series = days.series
    rows = days.rows
    refusal = _refusal(series)
    if refusal:
        return Year(days, None, _counted_profiles(days), [], refusal)

    # A bin that was observed in part is scaled up. An hour that clocks repeat counts twice.
    table = series.counts / np.where(series.exposure > 0, series.exposure, 1).clip(max=1)
    variances = np.zeros(table.shape)
    totals = np.full(DRAWS, table[rows].sum())
    imputed_years = np.repeat(np.nan_to_num(series.rates[None, rows]), _IMPUTED_YEARS, axis=0)
    for day, gaps, draws in network.gap_draws(number, days.incomplete, rng):
        table[day, gaps] = draws.mean(axis=0)
        variances[day, gaps] = draws.var(axis=0)
        imputed_years[:, day - rows.argmax(), gaps] = rng.choice(draws, _IMPUTED_YEARS)
        if series.observed[day]:
            totals += rng.choice(draws.sum(axis=1), DRAWS)
    table = table[rows]

    # Wholly missing days err together, so their sum is kriged and they are scaled to it.
    missing = ~days.observed
    relative_sd = 0.0
    if missing.any():
        missing_total = missing_days_total(network, number, rows, rng)
        table[missing] *= missing_total.mean() / max(table[missing].sum(), 1e-9)
        totals = totals + missing_total
        relative_sd = missing_total.std() / max(missing_total.mean(), 1e-9)

    profiles = _imputed_profiles(days, table, variances[rows], relative_sd)
    design_hour = _design_hour(days, imputed_years)
    averages = totals / rows.sum()
    return Year(days, averages, profiles, _caveats(days), table=table, design_hour=design_hour)


def _imputed_profiles(
    days: CounterYear, table: Array, variances: Array, relative_sd: float
) -> dict[str, LogStudent]:
    """The average day of each kind. The wholly missing days share an error of `relative_sd`."""
    unseen_weekdays = days.series.unseen_weekdays[days.rows]
    profiles = {}
    for name, kind in days.kinds.items():
        if unseen_weekdays[kind].all():
            continue
        sums = table[kind].sum(axis=0)
        shared_sd = relative_sd * table[kind & ~days.observed].sum(axis=0)
        variance = variances[kind].sum(axis=0) + shared_sd**2
        scale = np.sqrt(variance) / sums.clip(min=1)
        profiles[name] = LogStudent(sums / kind.sum(), scale, _NORMAL_DEGREES)
    return profiles


def _design_hour(days: CounterYear, imputed_years: Array) -> float:
    """The median of the imputed years' 30th highest hours, if half of the year was counted."""
    series = days.series
    share_counted = (series.exposure[days.rows] > 0).mean()
    if not bins_in(60, series.edges) or share_counted < 0.5:
        return np.nan
    hours = (imputed_years @ arc_shares(series.edges, HOURS)).reshape(_IMPUTED_YEARS, -1)
    return float(np.median(np.partition(hours, -_DESIGN_RANK)[:, -_DESIGN_RANK]))


def _refusal(series: Series) -> str:
    """Why a counter's counts alone cannot give a year's average, if they cannot."""
    if not is_whole_day(series.edges) or series.unknown_bins.any():
        return "part of the day was never observed. Count whole days, or add permanent counters."
    days = series.observed.sum()
    if days < ENOUGH_DAYS:
        noun = "days" if days > 1 else "day"
        return (
            f"{days} {noun} cannot give a year's average. Give {ENOUGH_DAYS} or "
            "more, or put the count in a dict with permanent counters of that year."
        )
    return ""


def _counted_profiles(days: CounterYear) -> dict[str, LogStudent]:
    """Plain means of the days that were counted, which have no interval for the year."""
    counts = days.series.counts[days.rows]
    exposure = days.series.exposure[days.rows]
    profiles = {}
    for name in ("weekday", "weekend"):
        kind = days.kinds[name]
        time = exposure[kind].sum(axis=0)
        if time.any():
            means = counts[kind].sum(axis=0) / np.where(time > 0, time, np.nan)
            profiles[name] = LogStudent(means, np.full(len(means), np.nan), _NORMAL_DEGREES)
    return profiles


def _factored_year(
    network: Network,
    number: int,
    days: CounterYear,
    references: dict[int, Year],
    rng: np.random.Generator,
) -> Year:
    if not days.series.counts[days.rows].any():
        refusal = "the short count saw nothing, which no factor can scale. Count for longer."
        return Year(days, None, _counted_profiles(days), [], refusal)

    tables = [year.table for year in references.values() if year.table is not None]
    count = network.short_count(number, list(references), tables, days.rows)
    counted = count.counts.sum()
    daily_totals = np.array([table.sum(axis=1) for table in tables])
    # The references' years are uncertain too, where they had gaps.
    their_averages = np.array([year.averages for year in references.values()])
    relative_variances = their_averages.var(axis=1) / their_averages.mean(axis=1) ** 2
    shared_variance = float(np.median(relative_variances))

    their_rest = daily_totals.sum(axis=1) - count.by_bin[:-1].sum(axis=1)
    rest_of_year = count.total(their_rest.clip(min=0), shared_variance)
    draws = rest_of_year.draws(rng)
    # Their mean is set to the estimate, which the exponential would otherwise lift it above.
    averages = (counted + draws * rest_of_year.estimate / draws.mean()) / days.rows.sum()

    year_total = averages.mean() * days.rows.sum()
    profiles = _factored_profiles(count, days, daily_totals, year_total, shared_variance)
    caveats = _short_count_caveats(counted, list(references.values()))
    return Year(days, averages, profiles, caveats, references=len(references))


def _factored_profiles(
    count: ShortCount,
    days: CounterYear,
    daily_totals: Array,
    year_total: float,
    shared_variance: float,
) -> dict[str, LogStudent]:
    """The average day of each kind, scaled so that the kinds add up to the year's total."""
    weekday = days.kinds["weekday"]
    weekend = days.kinds["weekend"]
    kinds = {"weekday": weekday, "weekend": weekend, "holiday": ~weekday & ~weekend}
    kinds = {name: kind for name, kind in kinds.items() if kind.any()}

    their_totals = [daily_totals[:, kind].sum(axis=1) for kind in kinds.values()]
    totals = np.array([count.total(theirs).estimate for theirs in their_totals])
    totals *= year_total / totals.sum()

    profiles = {}
    for (name, kind), total in zip(kinds.items(), totals, strict=True):
        day = count.day(count.references[:, kind].mean(axis=1), off=bool(count.off[kind][0]))
        factor = total / kind.sum() / day.estimate.sum() if is_whole_day(days.series.edges) else 1
        scale = np.sqrt(day.scale**2 + shared_variance)
        profiles[name] = LogStudent(day.estimate * factor, scale, day.degrees)

    shares = np.array([kind.mean() for kind in kinds.values()])
    estimates = np.array([profile.estimate for profile in profiles.values()])
    overall = count.day(count.references.mean(axis=1), off=False)
    profiles.pop("holiday", None)
    return {"all": overall._replace(estimate=shares @ estimates)} | profiles


def _short_count_caveats(counted: float, references: list[Year]) -> list[str]:
    caveats = []
    if counted < _FEW_COUNTED:
        caveats.append(
            f"the short count saw only {counted:.3g}, too few for more than a rough average. "
            "Count for longer."
        )
    if len(references) < _FEW_REFERENCES:
        noun = "counters" if len(references) > 1 else "counter"
        caveats.append(
            f"the short count rests on only {len(references)} other {noun}, too few to show how "
            "counters differ, so its interval is a guess. Add permanent counters."
        )
    if not any(year.days.is_permanent for year in references):
        caveats.append(
            "the short count rests on counters that did not see the whole year themselves, and "
            "shares their faults. Add permanent counters."
        )
    return caveats


def _caveats(days: CounterYear) -> list[str]:
    series = days.series
    caveats = []
    start, length = days.longest_gap
    if length >= SEASON_DAYS:
        dates = series.calendar_dates[days.rows]
        ends = np.array([start + _INSET_DAYS, start + length - 1 - _INSET_DAYS])
        first, last = dates[ends % len(dates)].astype("M8[M]").astype(int) % 12
        caveats.append(
            f"the season from {MONTHS[first]} to {MONTHS[last]} was not seen ({length} days). The "
            "average rests on other seasons or years, and may lie outside its interval. It needs "
            "counts from that season."
        )
    if series.unseen_weekdays.any():
        caveats.append(
            "some days of the week were never seen, and are taken to be like the others. The "
            "average needs counts of both weekdays and weekends."
        )
    if not series.has_every_bin:
        caveats.append(
            "part of the day was never observed. Its counts are the mixture's guess, and the "
            "interval cannot be trusted. Add data from there."
        )
    return caveats


def named(years: list[Year]) -> str:
    """A few of the years' names, for a note."""
    names = "; ".join(year.days.name for year in years[:_MOST_NAMED])
    if len(years) > _MOST_NAMED:
        return f"{names} and {len(years) - _MOST_NAMED} more"
    return names


def short_count_notes(years: list[Year]) -> list[str]:
    short = [year for year in years if year.references]
    if not short:
        return []
    return [f"Scaled by what other counters saw on the same days: {named(short)}."]
