"""How well are hidden counts filled, a year's average found, and planted faults noticed?

Counts are hidden. LightGBM (the `studies` extra) gets the same information.
"""

from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.core.data.calendar import Calendar
from kjbayes.traffic.sources import Source
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import Array
from studies.common import report, settings
from studies.series import Network, as_counts, complete_days, hourly, networks

TASKS = ("four-hour gap", "total from six hours", "whole day")
_HOURS = np.arange(24)
_TREES = {"objective": "l1", "learning_rate": 0.05, "max_bin": 63, "n_jobs": 1, "verbose": -1}
_MORNING = (_HOURS >= 7) & (_HOURS < 13)


def fit(tables: dict[str, pd.DataFrame], network: Network, *, helped: bool) -> kj.Regression:
    """Gaps take a regression's fitted mean and not its draws, so short chains serve."""
    weather = network.weather if helped else None
    formula = " + ".join(["weekday", "season", *([] if weather is None else weather.columns)])
    options = {"by": "day_off", "holidays": network.holidays, "draws": 50, "chains": 1, "seed": 0}
    with collecting():
        return kj.regress(_counts(tables), formula, weather, **options)


def _counts(tables: dict[str, pd.DataFrame]) -> kj.Counts | dict[str, kj.Counts]:
    data = {site: as_counts(table) for site, table in tables.items()}
    return data if len(data) > 1 else data.popitem()[1]


def hidden_cells(table: pd.DataFrame, rng: np.random.Generator) -> tuple[Array, Array]:
    """Each day's task, or -1, and the hours that it hides. A fifth of the days get one."""
    task, hidden = np.full(len(table), -1), np.zeros(table.shape, dtype=bool)
    days = rng.permutation(complete_days(table))
    for number, day in enumerate(days[: len(days) // 5]):
        task[day], start = number % 3, rng.integers(21)
        hidden[day] = [(start <= _HOURS) & (start + 4 > _HOURS), ~_MORNING, True][number % 3]
    return task, hidden


def _calendar(table: pd.DataFrame, holidays: str) -> pd.DataFrame:
    dates = table.index.to_numpy("M8[D]")
    return Calendar.of(dates, holidays).columns(dates)


def by_shares(seen: pd.DataFrame, holidays: str) -> Array:
    """The average day of each weekday, and of holidays, scaled to the hours that were seen."""
    calendar, values = _calendar(seen, holidays), seen.to_numpy()
    kind = np.where(calendar["holiday"], 7, calendar["weekday"].cat.codes)
    complete = complete_days(seen)
    means = np.array(
        [values[np.intersect1d(complete, np.flatnonzero(kind == k))].mean(0) for k in range(8)]
    )
    usual = means[kind]
    expected = (usual * np.isfinite(values)).sum(axis=1)
    scale = np.divide(np.nansum(values, 1), expected, out=np.ones(len(usual)), where=expected > 0)
    return usual * scale[:, None]


def _context(seen: pd.DataFrame, holidays: str) -> tuple[pd.DataFrame, Array, Array, Array]:
    """The calendar, the usual day, and the departures of the days before and after, by hour."""
    calendar = _calendar(seen, holidays)
    kind = np.where(calendar["holiday"], 7, calendar["weekday"].cat.codes)
    usual = seen.groupby(kind).transform("median").to_numpy() + 1
    calendar["weekday"] = calendar["weekday"].cat.codes
    return calendar.astype(float), usual, (seen.to_numpy() + 1) / usual, kind


def by_trees(
    seen: pd.DataFrame,
    hidden: Array,
    task: Array,
    network: Network,
    others: list[pd.DataFrame],
    helped: bool,
) -> Array:
    """For each task, LightGBM learns from the fitted days with the same hours taken out."""
    import lightgbm

    calendar, usual, ratios, _ = _context(seen, network.holidays)
    frame = pd.DataFrame(ratios)
    level = pd.Series(
        seen.sum(axis=1, min_count=12).to_numpy() / (usual * np.isfinite(ratios)).sum(1).clip(min=1)
    )
    by_day = [
        calendar.to_numpy(),
        *(level.shift(k).to_numpy()[:, None] for k in (1, -1, 2, -2, 7, -7)),
    ]
    by_hour = [
        usual,
        np.tile(_HOURS, (len(seen), 1)),
        *(frame.shift(k).to_numpy() for k in (1, -1, 7, -7)),
    ]
    for days in (4, 14):
        weights = 0.3 ** (np.abs(np.subtract.outer(*[np.arange(len(seen))] * 2)) / days)
        weights *= np.equal.outer(*[calendar["day_off"].to_numpy()] * 2) & ~np.eye(
            len(seen), dtype=bool
        )
        by_hour.append(weights @ np.nan_to_num(ratios) / (weights @ np.isfinite(ratios) + 1e-9))
    if helped and network.weather is not None:
        by_day.append(network.weather.reindex(seen.index).to_numpy(float))
    if helped and others:
        theirs = [
            pd.DataFrame(_context(o, network.holidays)[2], o.index).reindex(seen.index)
            for o in others
        ]
        median = pd.concat(theirs).groupby(level=0).median()
        by_hour.append(median.to_numpy())
        by_day.append(median.median(axis=1).to_numpy()[:, None])

    def features(mask: Array) -> Array:
        left = pd.DataFrame(np.where(mask, np.nan, ratios))
        rest = (np.nan_to_num(left) * usual).sum(1) / (left.notna().to_numpy() * usual).sum(1).clip(
            min=1
        )
        place = np.cumsum(mask, axis=1)
        cells = np.stack([*by_hour, left.ffill(axis=1), left.bfill(axis=1), place], axis=-1)
        days = np.hstack([*by_day, rest[:, None], left.to_numpy()[:, _MORNING]])
        return np.concatenate([cells, np.repeat(days[:, None], 24, axis=1)], axis=-1)

    blocks = [
        np.tile((_HOURS + shift) // 4 % 6 == k, (len(seen), 1))
        for shift in (0, 2)
        for k in range(6)
    ]
    training = [blocks, [np.tile(~_MORNING, (len(seen), 1))], [np.ones(seen.shape, dtype=bool)]]
    predicted, known = np.full(seen.shape, np.nan), np.isfinite(ratios)
    for number, masks in enumerate(training):
        x = np.vstack([features(mask)[mask & known] for mask in masks])
        y, weight = (np.concatenate([v[mask & known] for mask in masks]) for v in (ratios, usual))
        trees = lightgbm.train(_TREES, lightgbm.Dataset(x, y, weight=weight), num_boost_round=300)
        wanted = hidden & (task == number)[:, None]
        predicted[wanted] = trees.predict(features(hidden)[wanted]) * usual[wanted] - 1
    return predicted


def _filled(source: Source, holidays: str) -> pd.DataFrame:
    with collecting():
        return kj.traffic.fill_gaps(source, holidays=holidays)


def _by_cell(rows: pd.DataFrame, site: str, index: pd.Index) -> dict[str, Array]:
    rows = rows[rows["group"] == site] if "group" in rows else rows
    shaped = rows.pivot(index="day", columns="bin", values=["estimate", "lower", "upper"])
    return {
        name: shaped[name].reindex(index=index, columns=_HOURS).to_numpy(float)
        for name in ("estimate", "lower", "upper")
    }


def filling(
    name: str, network: Network, seed: int, *, helped: bool, trees: bool = True
) -> Iterator[pd.DataFrame]:
    """A row for each hidden cell. `helped` adds the weather and the other counters."""
    rng = np.random.default_rng(seed)
    plans = {site: hidden_cells(table, rng) for site, table in network.tables.items()}
    seen = {site: table.mask(plans[site][1]) for site, table in network.tables.items()}
    with_weather = helped and network.weather is not None
    together = fit(seen, network, helped=True) if with_weather else _counts(seen)
    filled = _filled(together, network.holidays) if helped else None
    for site, table in network.tables.items():
        (task, hidden), others = plans[site], [t for key, t in seen.items() if key != site]
        source = together if helped else as_counts(seen[site])
        rows = _filled(source, network.holidays) if filled is None else filled
        guesses = _by_cell(rows, site, table.index) | {
            "shares": by_shares(seen[site], network.holidays)
        }
        if trees:
            guesses["trees"] = by_trees(seen[site], hidden, task, network, others, helped)
        days, hours = np.nonzero(hidden)
        cells = pd.DataFrame({key: values[hidden] for key, values in guesses.items()}).assign(
            network=name, site=site, helped=helped, seed=seed, day=days, hour=hours,
            truth=table.to_numpy()[hidden],
            task=np.array(TASKS)[task[days]], whole=table.sum(axis=1).to_numpy()[days],
            day_off=_calendar(table, network.holidays)["day_off"].to_numpy()[days],
        )  # fmt: skip
        partial = np.flatnonzero(task == 1)
        yield cells.join(_expansions(source, network.holidays, site, table, partial), on="day")


def _expansions(
    source: Source, holidays: str, site: str, table: pd.DataFrame, days: Array
) -> pd.DataFrame:
    group, rows = site if isinstance(source, dict) else None, {}
    for day in days:
        count, date = table.iloc[day, _MORNING].sum(), table.index[day]
        with collecting():
            total = kj.traffic.expand(
                source, count, 7, 13, date=date, group=group, holidays=holidays
            )
        rows[day] = np.quantile(total.draws, [0.5, 0.05, 0.95])
    return pd.DataFrame(rows, index=["expanded", "expanded_lower", "expanded_upper"]).T


def errors(cells: pd.DataFrame) -> pd.DataFrame:
    """For each counter and task, the absolute error of the hidden total over the true total."""
    methods = [name for name in ("estimate", "shares", "trees") if name in cells]
    keys = ["helped", "network", "site", "task"]
    days = cells.groupby([*keys, "seed", "day"]).agg(
        {**dict.fromkeys([*methods, "truth"], "sum"), "whole": "first", "expanded": "first"}
    )
    misses = (
        days[methods].sub(days["truth"], axis=0).assign(expand=days["expanded"] - days["whole"])
    )
    is_total = days.index.get_level_values("task") == TASKS[1]
    sizes = days["whole"].where(is_total, days["truth"]).groupby(keys).sum()
    return misses.abs().groupby(keys).sum(min_count=1).div(sizes, axis=0).reset_index()


def coverage(cells: pd.DataFrame) -> pd.DataFrame:
    inside = cells["truth"].between(cells["lower"], cells["upper"])
    expanded = cells.dropna(subset="expanded").drop_duplicates(["helped", "site", "seed", "day"])
    totals = expanded["whole"].between(expanded["expanded_lower"], expanded["expanded_upper"])
    return pd.DataFrame(
        {
            "overall": inside.groupby(cells["helped"]).mean(),
            "worst_hour": inside.groupby([cells["helped"], cells["hour"]])
            .mean()
            .groupby(level=0)
            .min(),
            "worst_counter": inside.groupby([cells["helped"], cells["site"]])
            .mean()
            .groupby(level=0)
            .min(),
            "days_off": inside[cells["day_off"]].groupby(cells["helped"]).mean(),
            "expand": totals.groupby(expanded["helped"]).mean(),
        }
    ).reset_index()


def annual(
    table: pd.DataFrame, network: Network, rng: np.random.Generator
) -> dict[str, float] | None:
    """The fullest year, less a month and a fifth of its other days."""
    years = table.iloc[complete_days(table)].index.year.value_counts()
    year = table.reindex(pd.date_range(str(years.idxmax()), f"{years.idxmax()}-12-31"))
    if years.max() < 330:
        return None
    # Its few real gaps take the median of their weekday, so that the truth is known.
    year = year.fillna(year.groupby(year.index.day_of_week).transform("median"))
    totals = year.sum(axis=1)
    kept = (year.index.month != rng.integers(1, 13)) & (rng.random(len(year)) > 0.2)
    with collecting():
        draws = kj.traffic.annual_average(as_counts(year[kept]), holidays=network.holidays).draws
    estimate, lower, upper = np.quantile(draws, [0.5, 0.05, 0.95])
    left = totals[kept]
    by_month = (
        left.groupby([left.index.day_of_week, left.index.month]).mean().groupby(level=0).mean()
    )
    guesses = {
        "kjbayes": estimate,
        "remaining_days": left.mean(),
        "month_by_weekday": by_month.mean(),
    }
    misses = {name: abs(guess / totals.mean() - 1) for name, guess in guesses.items()}
    return misses | {"covered": lower <= totals.mean() <= upper}


def faults(
    table: pd.DataFrame, network: Network, rng: np.random.Generator
) -> Iterator[dict[str, object]]:
    """Six daytime hours are zeroed or cut to a quarter, on 2% of the days."""
    complete, planted = complete_days(table), table.copy()
    days = rng.choice(complete, round(0.02 * len(complete)), replace=False)
    for number, day in enumerate(days):
        start = rng.integers(6, 15)
        planted.iloc[day, start : start + 6] = (
            table.iloc[day, start : start + 6] * (number % 2) / 4
        ).round()
    with collecting():
        ranked = kj.traffic.unusual_days(as_counts(planted), holidays=network.holidays)
    top = ranked["day"].head(round(0.05 * len(ranked)))
    for number, day in enumerate(days):
        yield {
            "fault": ("zeroed", "cut to a quarter")[number % 2],
            "found": top.eq(table.index[day]).any(),
        }


def surprising(table: pd.DataFrame, network: Network) -> float:
    """The share of real days with a surprise over 3, which the Student t puts at one in 1,000."""
    with collecting():
        days = kj.traffic.unusual_days(
            as_counts(table).without_outages(), holidays=network.holidays
        )
    return (days["surprise"] > 3).mean()


def held_back(seed: int) -> pd.DataFrame:
    """Every third of Münster's road loops, which had no part in choosing any constant for gaps."""
    loops = Network(dict(list(hourly("muenster_car").items())[::3]), "DE-NW")
    cells = pd.concat(
        part
        for helped in (False, True)
        for part in filling("loops", loops, seed, helped=helped, trees=False)
    )
    table = errors(cells)
    ratios = (table["estimate"] / table["shares"]).groupby([table["helped"], table["task"]]).mean()
    return ratios.unstack().reset_index().merge(coverage(cells.reset_index()))


def from_few_days(
    every: dict[str, Network], replicates: int, rng: np.random.Generator
) -> Iterator[dict[str, float]]:
    """How often a four-hour gap is covered on the weekdays that follow a few others."""
    tables = [next(iter(network.tables.values())) for network in every.values()]
    tables = [table.iloc[complete_days(table)] for table in tables]
    tables = [table[table.index.day_of_week < 5].to_numpy() for table in tables]
    for known, following in ((3, 1), (6, 1), (9, 1), (9, 20)):
        covered = []
        for table in tables * replicates:
            days = table[rng.integers(len(table) - 30) :][: known + following]
            gaps = (_HOURS - rng.integers(21, size=(following, 1))) % 24 < 4
            with collecting():
                own, other = (
                    kj.Counts(one, unit="hours")
                    for one in (days[:known], np.where(gaps, np.nan, days[known:]))
                )
                rows = kj.traffic.fill_gaps(own, other)
            truth = days[known:][gaps]
            covered.append(((rows["lower"] <= truth) & (truth <= rows["upper"])).mean())
        yield {"known": known, "following": following, "covered": np.mean(covered)}


def main() -> None:
    args = settings(__doc__, quick=1, full=8)
    every, rng = networks(), np.random.default_rng(args.seed)
    cells = pd.concat(
        [
            part
            for name, network in every.items()
            for helped in (False, True)
            for seed in range(args.seed, args.seed + max(args.replicates // 4, 1))
            for part in filling(name, network, seed, helped=helped)
        ],
        ignore_index=True,
    )
    table = errors(cells)
    report(table, "gaps_errors", args.out)
    ratios = table[["estimate", "expand"]].div(table["shares"], axis=0).add_suffix("_over_shares")
    ratios["estimate_over_trees"] = table["estimate"] / table["trees"]
    report(
        ratios.groupby([table["helped"], table["task"]]).mean().reset_index(),
        "gaps_ratios",
        args.out,
    )
    report(coverage(cells), "gaps_coverage", args.out)
    report(held_back(args.seed), "gaps_held_back", args.out)
    report(pd.DataFrame(from_few_days(every, 5 * args.replicates, rng)), "gaps_few_days", args.out)
    _years_and_odd_days(every, args)


def _years_and_odd_days(every: dict[str, Network], args: Namespace) -> None:
    rng = np.random.default_rng(args.seed)
    counters = [(name, one, table) for name, one in every.items() for table in one.tables.values()]
    shares = [(name, surprising(table, network)) for name, network, table in counters]
    table = pd.DataFrame(shares, columns=["network", "over_3"]).groupby("network").mean()
    report(table.reset_index(), "gaps_surprises", args.out)
    years = [
        {"network": name, **row}
        for name, network, table in counters
        for _ in range(args.replicates)
        if (row := annual(table, network, rng))
    ]
    found = [
        {"network": name, **row}
        for name, network, table in counters
        for row in faults(table, network, rng)
    ]
    for rows, keys, name in (
        (years, ["network"], "gaps_annual"),
        (found, ["network", "fault"], "gaps_faults"),
    ):
        frame = pd.DataFrame(rows)
        groups = pd.concat([frame, frame.assign(network="all")]).groupby(keys)
        report(groups.mean().assign(cases=groups.size()).reset_index(), name, args.out)


if __name__ == "__main__":
    main()
