"""Are a regression's changes true of real roads: beside the raw counts, and for made-up causes?"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from holidays import country_holidays
from scipy.interpolate import PchipInterpolator
from scipy.ndimage import gaussian_filter1d

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array
from studies.common import report, settings
from studies.series import as_counts, hourly

MIXTURES = (("kato-jones", 2), ("kato-jones", 3), ("kato-jones", 4), ("von-mises", 3))
# The method was tried on these alone while it was built.
TUNED_ON = ("I-94", "Toronto 0", "Toronto 2", "cycles 0", "cycles 2", "cycles 4", "cycles 6")
_WEEKDAYS = ("Tuesday", "Wednesday", "Thursday", "Friday")


def fitted(data: Any, formula: str, covariates: Any = None, **options: Any) -> kj.Regression:
    """One short chain is enough to say whether an interval covers."""
    with collecting():
        return kj.regress(data, formula, covariates, **{"draws": 400, "chains": 1} | options)


def working_days(table: pd.DataFrame, calendar: str) -> pd.DataFrame:
    country, _, region = calendar.partition("-")
    days_off = country_holidays(country, subdiv=region or None, years=set(table.index.year))
    kept = (table.index.day_of_week < 5) & ~table.index.isin(pd.to_datetime(list(days_off)))
    return table[kept & table.notna().any(axis=1)]


def i94() -> pd.DataFrame:
    counts = kj.datasets.i94()
    return working_days(pd.DataFrame(counts.counts, index=pd.DatetimeIndex(counts.dates)), "US")


def loops() -> dict[str, pd.DataFrame]:
    return {name: working_days(table, "DE-NW") for name, table in hourly("muenster_car").items()}


def _fullest_two_years(table: pd.DataFrame) -> pd.DataFrame:
    days = table.dropna().groupby(lambda date: date.year).size()
    first = (days + days.shift(-1, fill_value=0)).idxmax()
    return table[str(first) : str(first + 1)]


def two_year_roads() -> dict[str, pd.DataFrame]:
    roads = {"I-94": i94()}
    networks = {"Toronto": ("toronto_15min", "CA-ON"), "cycles": ("muenster_bike_15min", "DE-NW")}
    for name, (file, calendar) in networks.items():
        for number, table in enumerate(hourly(file).values()):
            roads[f"{name} {number}"] = working_days(_fullest_two_years(table), calendar)
    return roads


def raw_figures(day: Array, near: list[int]) -> Array:
    """A day's total, then the minute and height of its smoothed top within 3 hours of each."""
    heights = gaussian_filter1d(np.repeat(day, 60), 60, mode="wrap")
    figures = [day.sum()]
    for minute in near:
        around = np.arange(minute - 180, minute + 181)
        own = heights[around % 1440]
        tops = np.flatnonzero((own[1:-1] >= own[:-2]) & (own[1:-1] > own[2:])) + 1
        top = tops[own[tops].argmax()] if len(tops) else own.argmax()
        figures += [around[top], own[top]]
    return np.array(figures)


def raw_changes(before: Array, after: Array, near: list[int]) -> Array:
    """In the order and units of `changes`."""
    start = raw_figures(before, near)
    end = raw_figures(after, near)
    changes = 100 * (end / start - 1)
    changes[1::2] = (end - start)[1::2]
    return changes


def peak_minutes(rows: pd.DataFrame) -> list[int]:
    clocks = rows["peak"][rows.index.str.startswith("time")]
    return [60 * int(clock[:2]) + int(clock[3:]) for clock in clocks]


def beside_raw_counts(
    table: pd.DataFrame, family: str, components: int, seed: int, resamples: int = 100
) -> pd.DataFrame:
    """Each weekday's changes against Monday, with those of the raw means, resampled by week."""
    options = {"family": family, "components": components, "seed": seed}
    changes = pd.DataFrame(fitted(as_counts(table), "weekday", **options).changes())
    week = table.index.to_period("W").factorize()[0]
    rng = np.random.default_rng(seed)
    found = []
    times = rng.multinomial(
        week.max() + 1, np.full(week.max() + 1, 1 / (week.max() + 1)), resamples
    )
    times = np.vstack([np.ones(len(table)), times[:, week]])

    def means(weekday: str) -> Array:
        weights = times * (table.index.day_name() == weekday)
        return weights @ table.fillna(0).to_numpy() / (weights @ table.notna().to_numpy())

    for weekday in _WEEKDAYS:
        rows = changes.loc[f"weekday[{weekday} vs Monday]"]
        pairs = zip(means("Monday"), means(weekday), strict=True)
        raw = np.array([raw_changes(*pair, peak_minutes(rows)) for pair in pairs])
        found.append(rows.assign(weekday=weekday, raw=raw[0], raw_sd=raw[1:].std(axis=0, ddof=1)))
    return pd.concat(found).reset_index()


def agreement(seed: int) -> pd.DataFrame:
    roads = {name: table for name, table in two_year_roads().items() if "cycles" not in name}
    roads |= {f"Münster {k}": table for k, table in enumerate(loops().values()) if k % 10 == 0}
    rows = pd.concat(
        beside_raw_counts(table, family, size, seed).assign(road=name, mixture=f"{family} {size}")
        for name, table in progress(roads.items(), "weekdays")
        for family, size in MIXTURES
    )
    miss = (rows["mean"] - rows["raw"]).abs()
    place = rows["road"].str.split().str[0]
    rows = rows.assign(
        place=place, raw_sds=miss <= 2 * rows["raw_sd"], own_sds=miss <= 2 * rows["sd"]
    )
    table = rows.groupby(["place", "mixture"]).agg(
        rows=("raw", "size"), within_raw=("raw_sds", "mean"), within_own=("own_sds", "mean")
    )
    times = rows[rows["unit"] == "minutes"].groupby(["place", "road", "weekday", "quantity"])[
        "mean"
    ]
    apart = (times.max() - times.min()).groupby("place").agg(["median", "max"])
    return table.join(apart.add_suffix("_minutes_apart")).reset_index()


def made_up(dates: pd.DatetimeIndex, rng: np.random.Generator) -> pd.DataFrame:
    """A date in the middle half, a 30-day moving average of noise, and a coin for each day."""
    days = pd.date_range(dates.min(), dates.max())
    slow = np.convolve(rng.standard_normal(len(days) + 29), np.ones(30) / np.sqrt(30), "valid")
    after = np.arange(len(days)) >= rng.uniform(0.25, 0.75) * len(days)
    return pd.DataFrame({"after": after, "slow": slow, "coin": rng.random(len(days)) < 0.5}, days)


def later_morning(days: Array, minutes: float = 15) -> Array:
    """Hourly counts with all from 04:00 to 11:00 moved later, along a smooth running total."""
    hours = np.arange(25.0)
    running = np.pad(np.nan_to_num(days).cumsum(axis=1), [(0, 0), (1, 0)])
    moved = hours - np.interp(hours, [2, 4, 11, 14], [0, minutes / 60, minutes / 60, 0])
    later = np.diff(PchipInterpolator(hours, running, axis=1)(moved), axis=1).round()
    return np.where(np.isnan(days).any(axis=1, keepdims=True), np.nan, later)


def _judged(rows: pd.DataFrame, truth: Any, **labels: Any) -> pd.DataFrame:
    covered = (rows["lower"] <= truth) & (truth <= rows["upper"])
    return rows[["sd"]].assign(covered=covered, **labels).reset_index()


def made_up_causes(table: pd.DataFrame, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """Whether each row holds 0 for each made-up cause, by `changes` and by `effects`."""
    causes = made_up(table.index, rng)
    seed = int(rng.integers(2**31))
    fit = fitted(as_counts(table), "weekday + season + after + slow + coin", causes, seed=seed)
    for source, rows in (("changes", fit.changes()), ("effects", fit.effects())):
        for cause in causes:
            yield _judged(rows.loc[cause], 0, cause=cause, source=source)


def planted_steps(table: pd.DataFrame, rng: np.random.Generator) -> Iterator[pd.DataFrame]:
    """The same for what a planted step does to the raw average day."""
    table = table.dropna()
    causes = made_up(table.index, rng)
    days = table.to_numpy()
    after = causes["after"][table.index].to_numpy()[:, None]
    seed = int(rng.integers(2**31))
    fallen = rng.binomial(days.astype(int), 0.8)
    for cause, changed in (("a fall of 20%", fallen), ("a later morning", later_morning(days))):
        counts = as_counts(pd.DataFrame(np.where(after, changed, days), table.index))
        rows = fitted(counts, "weekday + season + after", causes, seed=seed).changes().loc["after"]
        truth = raw_changes(days.mean(axis=0), changed.mean(axis=0), peak_minutes(rows))
        yield _judged(rows, truth, cause=cause, source="changes")


def coverage(replicates: int, seed: int) -> pd.DataFrame:
    found = []
    for number, (name, table) in enumerate(progress(two_year_roads().items(), "made-up causes")):
        rng = np.random.default_rng([seed, number])
        roads = "tuned" if name in TUNED_ON else "held back"
        for replicate in range(replicates):
            trials = [
                *made_up_causes(table, rng),
                *(planted_steps(table, rng) if replicate % 3 == 0 else ()),
            ]
            found += [rows.assign(roads=roads, road=name) for rows in trials]
    rows = pd.concat(found)
    table = rows.pivot_table(
        "covered", ["source", "cause"], "roads", margins=True, margins_name="all"
    )
    totals = rows[rows["quantity"] == "total"]
    kind = np.where(
        totals["road"].str.startswith("cycles"), "sd_of_total_cycles", "sd_of_total_roads"
    )
    spreads = totals.assign(kind=kind).pivot_table("sd", ["source", "cause"], "kind", "median")
    spreads["sd_of_total"] = totals.groupby(["source", "cause"])["sd"].median()
    return table.join(spreads, how="inner").reset_index()


def with_controls(replicates: int, seed: int) -> pd.DataFrame:
    """A made-up step at 15 of Münster's loops: alone, and with the other 47 as controls."""
    tables = loops()
    found = []
    data = {name: as_counts(table) for name, table in tables.items()}
    dates = pd.date_range("2016-01-01", "2016-12-31")
    for replicate in progress(range(replicates), "controls"):
        rng = np.random.default_rng([seed, replicate])
        treated = rng.choice(list(data), 15, replace=False)
        after = made_up(dates, rng)["after"]
        index = pd.MultiIndex.from_product([list(data), dates], names=["group", "date"])
        causes = pd.DataFrame(
            {"after": np.tile(after, len(data)), "treated": index.isin(treated, "group")}, index
        )
        alone = fitted({name: data[name] for name in treated}, "after", causes, seed=seed)
        both = fitted(data, "after * treated", causes, seed=seed)
        rows = both.changes().loc["after:treated"]
        ratios = rows["sd"] / alone.changes().loc["after", "sd"]
        found.append(_judged(rows, 0, ratio=ratios))
    rows = pd.concat(found).groupby("quantity", sort=False)
    return rows.agg({"covered": "mean", "sd": "median", "ratio": "median"}).reset_index()


def main() -> None:
    args = settings(__doc__, quick=1, full=12)
    report(agreement(args.seed), "changes_raw", args.out)
    report(coverage(args.replicates, args.seed), "changes_made_up", args.out)
    report(with_controls(args.replicates, args.seed), "changes_controls", args.out)


if __name__ == "__main__":
    main()
