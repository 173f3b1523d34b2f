"""Does a regression tell how often rare events happen?"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.special import xlogy

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from studies.changes import fitted
from studies.common import report, settings
from studies.small_samples import SERIES

#: What the simulated covariate does to the rate, in logs, and to the time of day, in hours.
TRUE_RATE = -0.5
TRUE_SHIFT = 0.5
_FIRST_DAY = np.datetime64("2024-04-01T00:00:00")


def minnesota(species: str, sessions: list[str] | None = None) -> tuple[dict, pd.DataFrame]:
    """The sightings at every station in these sessions, and each station's human modification."""
    images, effort = (pd.read_csv(SERIES / f"minnesota_camera{x}.csv.gz") for x in ("", "_effort"))
    sites = effort.groupby("Site")[["ghm"]].mean().rename_axis("group")
    if sessions is not None:
        images = images[images["session"].isin(sessions)]
        effort = effort[effort["Session"].isin(sessions)]
    with collecting():  # a few images lie outside their deployments
        return kj.read_sightings(images, effort, species=species), sites


def _seen_and_watched(stations: dict) -> pd.DataFrame:
    days = {k: np.diff(x.windows).sum() / np.timedelta64(1, "D") for k, x in stations.items()}
    return pd.DataFrame({"seen": {k: x.n for k, x in stations.items()}, "days": days})


def held_out_seasons(species: str, seed: int) -> Iterator[dict[str, object]]:
    """Each station's sightings in one season, from the other four."""
    sessions = pd.read_csv(SERIES / "minnesota_camera_effort.csv.gz")["Session"].unique().tolist()
    for session in progress(sessions, species):
        stations, sites = minnesota(species, [other for other in sessions if other != session])
        fit = fitted(stations, "ghm", sites, rate=True, components=1, seed=seed)
        known = _seen_and_watched(stations)
        held = _seen_and_watched(minnesota(species, [session])[0])
        held = held[held.index.isin(known.index)]
        rates = {
            "regression": [fit.at(group=name).total.mean() for name in held.index],
            "one rate": known["seen"].sum() / known["days"].sum(),
            # Half a sighting keeps a station that saw none from an infinite deviance.
            "own rate": (known["seen"].clip(lower=0.5) / known["days"])[held.index],
        }
        for method, rate in rates.items():
            seen = held["seen"]
            due = held["days"] * rate
            yield {
                "species": species,
                "method": method,
                "deviance": 2 * (xlogy(seen, seen / due) - seen + due).mean(),
                "squared_error": ((seen - due) ** 2).mean(),
            }


def simulated_survey(
    rng: np.random.Generator, stations: int = 40
) -> tuple[dict[str, kj.Events], pd.DataFrame]:
    """Stations and days both differ, and about a third of the stations see nothing."""
    sites = pd.DataFrame({"x": rng.standard_normal(stations)}).rename(index=str)
    data = {}
    for name, x in sites["x"].items():
        days = int(rng.integers(20, 60))
        rate = 0.03 * np.exp(TRUE_RATE * x + rng.standard_normal())
        day = np.repeat(np.arange(days), rng.poisson(rate * rng.gamma(2, 0.5, days)))
        peak = 19 + TRUE_SHIFT * x + 0.3 * rng.standard_normal()
        hours = (peak + rng.vonmises(0, 3, len(day)) * 12 / np.pi) % 24
        times = _FIRST_DAY + (3600 * (24 * day + hours)).astype("m8[s]")
        with collecting():
            data[name] = kj.Events(
                times, windows=[(_FIRST_DAY, _FIRST_DAY + np.timedelta64(days, "D"))]
            )
    return data, sites


def survey_coverage(replicates: int, seed: int) -> pd.DataFrame:
    truth = {"total": 100 * np.expm1(TRUE_RATE), "time 1": 60 * TRUE_SHIFT}
    rows = []
    truth["shift 1"] = truth["time 1"]
    for replicate in progress(range(replicates), "surveys"):
        data, sites = simulated_survey(np.random.default_rng([seed, replicate]))
        options = {"rate": True, "components": 1, "family": "von-mises", "seed": replicate}
        fit = fitted(data, "x", sites, **options)
        empty = np.mean([not x.n for x in data.values()])
        for source, table in (("changes", fit.changes()), ("effects", fit.effects())):
            for quantity, row in table.loc["x"].iterrows():
                if quantity in truth:
                    covered = row["lower"] <= truth[quantity] <= row["upper"]
                    rows.append((source, quantity, covered, empty))
    table = pd.DataFrame(rows, columns=["source", "quantity", "covered", "empty_stations"])
    return table.groupby(["source", "quantity"]).mean().reset_index()


def sparse_totals(
    seed: int, rates: tuple[float, ...] = (0.05, 0.12, 0.3, 0.7, 2, 5, 15)
) -> pd.DataFrame:
    """600 days of hourly counts, of which every other one is twice as busy."""
    dates = pd.date_range("2024-01-01", periods=600)
    busy = np.arange(600) % 2
    rows = []
    shape = np.exp(1.5 * np.cos((np.arange(24) - 6) * np.pi / 12))
    for rate in rates:
        means = rate * (1 + busy[:, None]) / 1.5 * shape / shape.sum()
        counts = np.random.default_rng(seed).poisson(means)
        with collecting():
            data = kj.Counts(counts, unit="hours", dates=dates)
        fit = fitted(data, "busy", pd.DataFrame({"busy": busy}, dates), components=1, seed=seed)
        for level in (0, 1):
            total = fit.at(busy=level).total
            counted = counts[busy == level].sum(axis=1).mean()
            rows.append((rate, level, counted, total.mean(), *np.quantile(total, [0.05, 0.95])))
    return pd.DataFrame(rows, columns=["rate", "busy", "counted", "fitted", "lower", "upper"])


def main() -> None:
    args = settings(__doc__, quick=10, full=200)
    report(sparse_totals(args.seed), "rates_sparse", args.out)
    scores = pd.DataFrame(
        row for name in ("Wolf", "Coyote") for row in held_out_seasons(name, args.seed)
    )
    report(scores.groupby(["species", "method"]).mean().reset_index(), "rates_held_out", args.out)
    report(survey_coverage(args.replicates, args.seed), "rates_coverage", args.out)


if __name__ == "__main__":
    main()
