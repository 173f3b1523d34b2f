"""Does the screen find faults that are planted in real counters, and leave sound days alone?

It also measures what follows: the annual average without the suspect days, forecasts after a step,
and the annual average of a sparse counter.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from studies.common import report, settings
from studies.series import Network, as_counts, complete_days, hourly
from studies.volumes import completed, full_years

# A fault starts at least this many days from each end of the record.
_MARGIN = 35
_FOR_GOOD = 100_000


class Fault(NamedTuple):
    days: int
    factor: float
    kinds: tuple[str, ...]


FAULTS = {
    "dead": Fault(10, 0.03, ("low", "zeros")),
    "runaway": Fault(5, 10, ("high",)),
    "third": Fault(_FOR_GOOD, 1 / 3, ("step",)),
    "half": Fault(_FOR_GOOD, 1 / 2, ("step",)),
}


def networks() -> dict[str, Network]:
    """Every other loop and cycle path had no part in choosing the screen's constants."""
    loops = list(hourly("muenster_car").items())
    paths = list(hourly("muenster_bike_15min").items())
    return {
        "I-94": Network(hourly("i94_weather"), "US"),
        "Toronto": Network(hourly("toronto_15min"), "CA-ON"),
        "loops": Network(dict(loops[::2]), "DE-NW"),
        "loops, held back": Network(dict(loops[1::2]), "DE-NW"),
        "Fremont": Network({"Fremont": hourly("seattle_hourly")["Fremont"]}, "US-WA"),
        "Bikeshare": Network(hourly("capital_bikeshare"), "US-DC"),
        "paths": Network(dict(paths[::2]), "DE-NW"),
        "paths, held back": Network(dict(paths[1::2]), "DE-NW"),
    }


def planted(
    table: pd.DataFrame, first: int, days: int, factor: float, rng: np.random.Generator
) -> pd.DataFrame:
    """A sensor misses each passer-by at random, or counts each several times."""
    values = table.to_numpy(copy=True)
    rows = values[first : first + days]
    counts = np.nan_to_num(rows).astype(int)
    changed = rng.binomial(counts, factor) if factor < 1 else counts * factor
    rows[:] = np.where(np.isnan(rows), np.nan, changed)
    return pd.DataFrame(values, index=table.index)


def _random_start(table: pd.DataFrame, rng: np.random.Generator) -> int:
    """A day that begins five which were mostly counted."""
    is_counted = (table.notna().mean(axis=1) > 0.75) & (table.sum(axis=1) > 0)
    starts = np.flatnonzero(is_counted.rolling(5).sum().shift(-4) == 5)
    return int(rng.choice(starts[(starts >= _MARGIN) & (starts < len(table) - _MARGIN)]))


def _years(table: pd.DataFrame) -> list[pd.DataFrame]:
    years = np.unique(table.index.year)
    return [own for year in years for own in full_years({"": table}, year).values()]


def detections(
    network: Network, setting: str, cases: int, rng: np.random.Generator
) -> Iterator[dict[str, bool]]:
    """Whether each fault is reported, as its own kind and from a date within a week of its own."""
    records = list(network.tables.items())
    if setting == "one year":
        records = [(site, year) for site, table in records for year in _years(table)]
    records = [(site, table) for site, table in records if len(complete_days(table)) > 150]
    others = {}
    if setting == "with three others":
        others = {site: as_counts(table) for site, table in network.tables.items()}
    for case in range(cases):
        site, table = records[case % len(records)]
        neighbours = [name for name in rng.permutation(list(others)) if name != site][:3]
        first = _random_start(table, rng)
        row = {}
        for name, fault in FAULTS.items():
            counters = {site: as_counts(planted(table, first, fault.days, fault.factor, rng))}
            counters |= {neighbour: others[neighbour] for neighbour in neighbours}
            found = kj.traffic.screen(counters, holidays=network.holidays)
            is_near = (found["start"] - table.index[first]).abs() <= pd.Timedelta(days=7)
            row[name] = (
                is_near & found["kind"].isin(fault.kinds) & (found["counter"] == site)
            ).any()
        yield row


def flagged(network: Network) -> dict[str, float]:
    """What is reported of the counters as they are, each screened alone."""
    days = suspect_days = stretches = steps = 0
    for table in network.tables.values():
        data = as_counts(table)
        found = kj.traffic.screen(data, holidays=network.holidays)
        counted = data.exposure.any(axis=1).sum()
        days += counted
        suspect_days += counted - data.without(found).exposure.any(axis=1).sum()
        stretches += (found["kind"] != "step").sum()
        steps += (found["kind"] == "step").sum()
    return {
        "years": days / 365,
        "days": suspect_days / days,
        "stretches": stretches,
        "steps": steps,
    }


def mended_years(network: Network, cases: int, rng: np.random.Generator) -> Iterator[dict]:
    """The annual average of a year with 5 to 45 dead or runaway days, before and after."""
    years = [completed(year) for table in network.tables.values() for year in _years(table)]
    for case in range(cases):
        year = years[case % len(years)]
        truth = year.sum(axis=1).mean()
        factor = rng.choice([0, 0.03, 10, 100])
        data = as_counts(planted(year, _random_start(year, rng), rng.integers(5, 46), factor, rng))
        suspect = kj.traffic.screen(data, holidays=network.holidays)
        with collecting():
            row = kj.traffic.volumes(data.without(suspect), holidays=network.holidays).iloc[0]
        yield {
            "error": abs(row["aadt"] / truth - 1),
            "covered": row["aadt_lower"] <= truth <= row["aadt_upper"],
        }


def weeks_after_a_step(network: Network, cases: int, rng: np.random.Generator) -> Iterator[dict]:
    """The fifth week after a counter halves or doubles, forecast from all the days before it."""
    tables = list(network.tables.values())
    for case in range(cases):
        table = tables[case // 2 % len(tables)]
        complete = pd.Series(np.isin(np.arange(len(table)), complete_days(table)))
        starts = np.flatnonzero(complete.rolling(35).sum().shift(-34) >= 28)
        if not (starts >= 90).any():
            continue
        first = rng.choice(starts[starts >= 90])
        changed = planted(table, first, _FOR_GOOD, (0.5, 2)[case % 2], rng)
        week = changed.iloc[first + 28 : first + 35]
        with collecting():
            past = as_counts(changed.iloc[: first + 28])
            rows = kj.traffic.forecast(past, week.index, holidays=network.holidays)
        truth = week.to_numpy().ravel()
        known = np.isfinite(truth)
        if known.any():
            inside = (rows["lower"] <= truth) & (truth <= rows["upper"])
            error = abs(rows["estimate"][known].sum() / truth[known].sum() - 1)
            yield {"error": error, "covered": inside[known].mean()}


def sparse_years(
    years: list[pd.DataFrame], level: float, missing: str, rng: np.random.Generator
) -> Iterator[dict[str, float]]:
    """Real paths thinned to `level` a day, less a fifth of their hours, days, or both."""
    for year in years:
        table = planted(year, 0, _FOR_GOOD, level / year.sum(axis=1).mean(), rng)
        hidden = np.zeros(table.shape, bool)
        if missing != "days":
            hidden |= rng.random(table.shape) < 0.2
        if missing != "hours":
            hidden |= rng.random((len(table), 1)) < 0.2
        with collecting():
            row = kj.traffic.volumes(as_counts(table.mask(hidden)), holidays="DE-NW").iloc[0]
        truth = table.sum(axis=1).mean()
        yield {
            "bias": row["aadt"] / truth - 1,
            "covered": row["aadt_lower"] <= truth <= row["aadt_upper"],
        }


def _errors(name: str, rows: Iterator[dict]) -> dict[str, object]:
    table = pd.DataFrame(rows)
    errors = {"median_error": table["error"].median(), "worst_error": table["error"].max()}
    return {"network": name, **errors, "covered": table["covered"].mean(), "cases": len(table)}


def main() -> None:
    args = settings(__doc__, quick=4, full=30)
    rng = np.random.default_rng(args.seed)
    cases = args.replicates
    every = networks()

    rows = [{"network": name, **flagged(network)} for name, network in every.items()]
    report(pd.DataFrame(rows), "screening_flagged", args.out)

    rows = []
    for name, network in every.items():
        for setting in ("whole record", "one year", "with three others"):
            if setting != "with three others" or name.startswith("paths"):
                shares = pd.DataFrame(detections(network, setting, cases, rng)).mean()
                rows.append({"network": name, "setting": setting, **shares, "cases": cases})
    report(pd.DataFrame(rows), "screening_found", args.out)

    chosen = ("I-94", "Toronto", "loops, held back", "paths, held back")
    for study, title in ((mended_years, "aadt"), (weeks_after_a_step, "forecast")):
        rows = [_errors(name, study(every[name], cases, rng)) for name in chosen]
        report(pd.DataFrame(rows), f"screening_{title}", args.out)

    paths = every["paths, held back"].tables.values()
    years = [completed(year) for table in paths for year in _years(table)][:cases]
    rows = []
    for level in (0.5, 1.5, 10, 50):
        for missing in ("hours", "days", "both"):
            means = pd.DataFrame(sparse_years(years, level, missing, rng)).mean()
            rows.append({"a_day": level, "missing": missing, **means, "cases": len(years)})
    report(pd.DataFrame(rows), "screening_sparse", args.out)


if __name__ == "__main__":
    main()
