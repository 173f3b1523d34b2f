"""How good are annual averages from short counts, design hours from gappy years, and forecasts?

Counts are hidden, and the answers compared with them and with an office's usual methods.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from studies.common import report, settings
from studies.series import Network, as_counts, complete_days, hourly, networks

_TUESDAY = 1
_MOST_FOLDS = 8


def full_years(tables: dict[str, pd.DataFrame], year: int) -> dict[str, pd.DataFrame]:
    """The counters with 300 complete days in the year. A day of zeros is taken as a gap."""
    dates, found = pd.date_range(str(year), f"{year}-12-31"), {}
    for site, table in tables.items():
        own = table[table.sum(axis=1) > 0].reindex(dates)
        if len(complete_days(own)) >= 300:
            found[site] = own
    return found


def completed(year: pd.DataFrame) -> pd.DataFrame:
    """With its few gaps at the mean of that weekday and month, so that the truth is known."""
    for keys in ([year.index.day_of_week, year.index.month], [year.index.day_of_week]):
        year = year.fillna(year.groupby(keys).transform("mean"))
    return year


def short_counts(
    tested: dict[str, pd.DataFrame],
    permanent: dict[str, pd.DataFrame],
    holidays: str,
    *,
    days: int = 2,
    every: int = 1,
) -> Iterator[dict[str, object]]:
    """Each tested counter is cut down to `days` days from a Tuesday, in `every` so many weeks."""
    others = pd.DataFrame({site: completed(year).sum(axis=1) for site, year in permanent.items()})
    counted = pd.DataFrame({site: year.notna().all(axis=1) for site, year in permanent.items()})
    dates = others.index
    monthly = others.groupby([dates.month, dates.day_of_week]).transform("mean")
    cuts = {
        (site, start): year.iloc[start : start + days]
        for number, (site, year) in enumerate(tested.items())
        for start in np.flatnonzero(dates.day_of_week[:-days] == _TUESDAY)[number % every :: every]
        if year.iloc[start : start + days].notna().all(axis=None)
        and counted.iloc[start : start + days].all().any()
    }
    counters = {site: as_counts(year) for site, year in permanent.items()}
    counters |= {f"{site} {start}": as_counts(cut) for (site, start), cut in cuts.items()}
    with collecting():
        table = kj.traffic.volumes(counters, holidays=holidays).droplevel("year")
        profiles = kj.traffic.average_day(counters, holidays=holidays).droplevel("year")
    truths = {site: completed(year) for site, year in tested.items()}
    for (site, start), cut in cuts.items():
        name, year, count = f"{site} {start}", truths[site], cut.sum(axis=1).mean()
        row, truth, shared = table.loc[name], year.sum(axis=1).mean(), counted.loc[cut.index].all()
        guesses = {
            "kjbayes": row["aadt"],
            "same_days": count * (others.mean() / others.loc[cut.index].mean())[shared].median(),
            "month_and_weekday": count * (others.mean() / monthly.loc[cut.index].mean()).median(),
        }
        weekend = year[dates.day_of_week > 4].mean().to_numpy()
        hours = profiles.loc[name]
        yield {
            "site": site,
            **{method: abs(guess / truth - 1) for method, guess in guesses.items()},
            "covered": row["aadt_lower"] <= truth <= row["aadt_upper"],
            "weekend": abs(row["weekend"] / weekend.sum() - 1),
            "hours_covered": _covered(hours.loc["all"], year.mean().to_numpy()),
            "weekend_hours_covered": _covered(hours.loc["weekend"], weekend),
        }


def _covered(table: pd.DataFrame, truth: np.ndarray) -> float:
    return ((table["lower"] <= truth) & (truth <= table["upper"]))[np.isfinite(truth)].mean()


def left_out(
    years: dict[str, pd.DataFrame], holidays: str, *, most: int | None = None, **options: int
) -> pd.DataFrame:
    """Each counter is left out in turn, or each eighth of many, among `most` random others."""
    sites, rows = list(years), []
    for fold in range(min(len(sites), _MOST_FOLDS)):
        tested = {site: years[site] for site in sites[fold::_MOST_FOLDS]}
        others = [site for site in sites if site not in tested]
        if most is not None:
            others = np.random.default_rng(fold).permutation(others)[:most].tolist()
        rows += short_counts(tested, {site: years[site] for site in others}, holidays, **options)
    return pd.DataFrame(rows)


def design_hour_error(year: pd.DataFrame, holidays: str, rng: np.random.Generator) -> float:
    """With a fifth of the days hidden, against the year's own 30th highest hour and mean day."""
    whole = completed(year)
    truth = np.sort(whole.to_numpy(), axis=None)[-30] / whole.sum(axis=1).mean()
    with collecting():
        table = kj.traffic.volumes(as_counts(year[rng.random(len(year)) > 0.2]), holidays=holidays)
    return abs(table["k30"].iloc[0] / truth - 1)


def forecasts(
    table: pd.DataFrame, holidays: str, starts: int, rng: np.random.Generator, history: int = 9999
) -> Iterator[dict[str, float]]:
    """A week from each of some dates that have five months before them, from `history` days."""
    complete = np.isin(np.arange(len(table)), complete_days(table))
    usable = [
        day
        for day in range(150, len(table) - 7)
        if complete[day : day + 7].sum() >= 6 and complete[day - 28 : day].sum() >= 22
    ]
    for day in rng.choice(usable, min(starts, len(usable)), replace=False):
        past, week = table.iloc[max(day - history, 0) : day], table.iloc[day : day + 7]
        with collecting():
            rows = kj.traffic.forecast(as_counts(past), week.index, holidays=holidays)
        truth = week.to_numpy().ravel()
        rival = pd.DataFrame(past.to_numpy()[-28:].reshape(4, -1)).mean()
        known = np.isfinite(truth + rival)
        yield {
            "kjbayes": (rows["estimate"] - truth)[known].abs().sum() / truth[known].sum(),
            "last_four": (rival - truth)[known].abs().sum() / truth[known].sum(),
            "covered": _covered(rows, truth),
        }


def _summary(rows: pd.DataFrame, **labels: object) -> dict[str, object]:
    return labels | rows.mean(numeric_only=True).to_dict() | {"cases": len(rows)}


def _short_count_rows(
    loops: dict[str, pd.DataFrame], cycles: dict[str, pd.DataFrame], every: int
) -> Iterator[dict[str, object]]:
    roads = full_years(loops, 2016)
    found = left_out(roads, "DE-NW", every=3 * every)
    yield _summary(found, network="loops", days=2, others="all")
    held = found[found["site"].isin(list(loops)[1::2])]
    yield _summary(held, network="loops, held back", days=2, others="all")
    for year, name in ((2024, "cycles, 2024"), (2025, "cycles, 2025, held back")):
        found = left_out(full_years(cycles, year), "DE-NW", every=every)
        yield _summary(found, network=name, days=2, others="all")
    for name, years in (("loops", roads), ("cycles, 2024", full_years(cycles, 2024))):
        for days, most in ((1, 7), (7, 7), (2, 3), (2, 1)):
            found = left_out(years, "DE-NW", most=most, days=days, every=every * len(years) // 4)
            yield _summary(found, network=name, days=days, others=most)


def main() -> None:
    args = settings(__doc__, quick=4, full=20)
    rng, every = np.random.default_rng(args.seed), networks()
    loops, cycles = hourly("muenster_car"), hourly("muenster_bike_15min")
    rows = _short_count_rows(loops, cycles, max(20 // args.replicates, 1))
    report(pd.DataFrame(rows), "volumes_short_counts", args.out)

    toronto, hours = hourly("toronto_15min"), []
    for name, tables, holidays, repeats in (
        ("I-94", every["I-94"].tables, "US", args.replicates),
        ("Toronto", toronto, "CA-ON", args.replicates // 4),
        ("loops", loops, "DE-NW", 1),
        ("cycles", cycles, "DE-NW", 1),
    ):
        years = [one for year in range(2010, 2026) for one in full_years(tables, year).values()]
        errors = np.array([design_hour_error(one, holidays, rng) for one in years * repeats])
        figures = {"mean": errors.mean(), "worst": errors.max(), "within_3": (errors < 0.03).mean()}
        hours.append({"network": name, **figures, "cases": len(errors)})
    report(pd.DataFrame(hours), "volumes_design_hour", args.out)

    ahead = {name: every[name] for name in ("I-94", "Toronto", "Münster cycles")}
    ahead["loops, held back"] = Network(dict(list(loops.items())[5::8]), "DE-NW")
    weeks = []
    for name, network in ahead.items():
        for history, starts in ((9999, args.replicates), (56, args.replicates // 2)):
            found = pd.DataFrame(
                row
                for table in network.tables.values()
                for row in forecasts(table, network.holidays, starts, rng, history)
            )
            weeks.append(_summary(found, network=name, history="all" if history > 56 else history))
    table = pd.DataFrame(weeks)
    report(table.assign(ratio=table["kjbayes"] / table["last_four"]), "volumes_forecast", args.out)


if __name__ == "__main__":
    main()
