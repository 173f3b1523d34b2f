"""Are a regression's intervals honest, and does pooling predict better?"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.signal import lfilter
from scipy.special import softmax

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array
from studies.changes import fitted, i94
from studies.common import report, settings
from studies.series import as_counts, complete_days, hourly

SHAPES = {"mu": np.array([2.0, 4.4]), "rho": np.array([0.7, 0.55]), "lam": np.array([0.5, 5.9])}
SHARES = np.array([0.45, 0.55])
UNIFORM = 0.1
# Each term's shift of each component in radians, and its effect on each log volume.
# `wave` is smooth, `friday` weekly and `x` independent from day to day.
TRUE = {"x": [0.06, -0.04, 0.1, 0.0], "friday": [0.0, -0.08, 0.0, 0.15], "wave": [0.0] * 4}
CASES = ("days that differ", "days correlated over a week", "events")
_MINUTES = 1440 / TAU


def _mixture(shifts: Array, logs: Array) -> kj.Mixture:
    weights = np.append((1 - UNIFORM) * softmax(np.log(SHARES) + logs), UNIFORM)
    return kj.Mixture(**SHAPES | {"mu": SHAPES["mu"] + shifts}, weights=weights)


def covariates(size: int, rng: np.random.Generator) -> pd.DataFrame:
    steps = np.arange(size)
    columns = {"x": rng.standard_normal(size), "friday": 1.0 * (steps % 7 == 4)}
    return pd.DataFrame(columns | {"wave": np.sin(TAU * steps / 120)})


def simulated_days(
    days: int, rng: np.random.Generator, *, persistence: float = 0.0, noise: float = 1.0
) -> tuple[kj.Counts, pd.DataFrame]:
    """Each day has its own shifts, volumes and level, and a little noise in each hour."""
    table = covariates(days, rng).set_index(pd.date_range("2024-01-01", periods=days))
    shocks = lfilter(
        [np.sqrt(1 - persistence**2)], [1, -persistence], rng.standard_normal((5, days + 50))
    )
    own = noise * shocks[:, 50:].T * [0.04, 0.04, 0.05, 0.05, 0.1]
    moved = table.to_numpy() @ np.array(list(TRUE.values())) + own[:, :4]
    totals = 5000 * (np.exp(moved[:, 2:]) @ SHARES) * np.exp(own[:, 4])
    edges = np.linspace(0, TAU, 25)
    shares = np.diff([_mixture(row[:2], row[2:]).cdf(edges) for row in moved])
    expected = totals[:, None] * shares * np.exp(0.03 * noise * rng.standard_normal(shares.shape))
    return kj.Counts(rng.poisson(expected), unit="hours", dates=table.index), table


def simulated_events(size: int, rng: np.random.Generator) -> tuple[kj.Events, pd.DataFrame]:
    table = covariates(size, rng)
    moved = table.to_numpy() @ np.array(list(TRUE.values()))
    component = (rng.random(size) > softmax(np.log(SHARES) + moved[:, 2:], axis=1)[:, 0]).astype(
        int
    )
    alone = [
        kj.Mixture(**{n: v[[k]] for n, v in SHAPES.items()}, weights=[1 - UNIFORM, UNIFORM]).rvs(
            size, rng
        )
        for k in range(2)
    ]
    angles = np.choose(component, alone) + moved[np.arange(size), component]
    return kj.Events(angles % TAU * 24 / TAU, unit="hours"), table


def true_effects(table: pd.DataFrame, *, events: bool) -> pd.Series:
    """As `effects` reports them: about the average row, in minutes and per cent."""
    matrix = np.array(list(TRUE.values()))
    found = {}
    for number, (term, effect) in enumerate(TRUE.items()):
        start = table.mean().to_numpy(copy=True)
        start[number] = 0 if term == "friday" else start[number] - 0.5
        total = np.log(softmax(np.log(SHARES) + start @ matrix[:, 2:]) @ np.exp(effect[2:]))
        for k in range(2):
            found[term, f"shift {k + 1}"] = effect[k] * _MINUTES
            found[term, f"volume {k + 1}"] = 100 * np.expm1(effect[2 + k] - total * events)
        if not events:
            found[term, "total"] = 100 * np.expm1(total)
    return pd.Series(found)


def coverage(case: str, replicates: int, seed: int) -> pd.DataFrame:
    """A row for each effect of each replicate."""
    rows = []
    for replicate in progress(range(replicates), case):
        rng = np.random.default_rng([seed, CASES.index(case), replicate])
        events = case == "events"
        persistence = 0.7 * (case == CASES[1])
        data, table = (
            simulated_events(1000, rng)
            if events
            else simulated_days(180, rng, persistence=persistence)
        )
        fit = fitted(data, " + ".join(TRUE), table, seed=replicate)
        effects = fit.effects()
        truth = true_effects(table, events=events)
        covered = (effects["lower"] <= truth[effects.index]) & (
            truth[effects.index] <= effects["upper"]
        )
        rows.append(
            covered.rename("covered")
            .reset_index()
            .assign(null=np.abs(truth[effects.index].to_numpy()) < 1e-9)
        )
    return pd.concat(rows).assign(case=case)


def against_refits(table: pd.DataFrame, formula: str, weather: pd.DataFrame) -> dict[str, object]:
    """LOO's and WAIC's effective numbers of parameters, and that from fitting without each day."""
    fit = fitted(as_counts(table), formula, weather, seed=0)
    own = fit.submodels[0]
    gained = 0.0
    for row in progress(range(len(table)), "refits"):
        others = as_counts(table.drop(table.index[row]))
        refit = fitted(others, formula, weather, draws=20, seed=0)
        values = refit.dataset.variables_at(pd.DataFrame({"date": table.index[[row]]}))[0]
        columns = refit.submodels[0].design.standardised(
            refit.dataset.terms.columns(values), values
        )
        means = (own.fit.expected[row], refit.submodels[0].expected_counts(columns)[0])
        seen, unseen = (stats.poisson.logpmf(table.iloc[row], mean).sum() for mean in means)
        gained += seen - unseen
    with collecting():
        return {"formula": formula, "refits": gained, "loo": fit.loo().p, "waic": fit.waic().p}


def leaving_days_out() -> Iterator[dict[str, object]]:
    """On the first 60 whole working days of a winter and of a summer."""
    table = i94().dropna()
    weather = kj.datasets.i94_weather()[["snow", "temperature"]]
    for start, formula in (("2016-12", "weekday + snow"), ("2017-06", "weekday + temperature")):
        yield {"from": start} | against_refits(table[start:].iloc[:60], formula, weather)


def held_out_days(seed: int) -> pd.DataFrame:
    """The error in the hourly counts of a random fifth of I-94's working days."""
    table = i94()
    weather = kj.datasets.i94_weather()[["snow"]]
    rows = []
    held = table.iloc[
        np.random.default_rng(seed).choice(complete_days(table), len(table) // 5, replace=False)
    ]
    for formula in ("1", "weekday + season + snow"):
        with collecting():
            fit = kj.regress(
                as_counts(table.drop(held.index)),
                formula,
                weather,
                components=3,
                draws=100,
                chains=1,
                seed=seed,
            )
        days = [fit.at(date=date) for date in held.index]
        guesses = np.array([_shares(day) * day.total.mean() for day in days])
        rows.append(
            {
                "formula": formula,
                "error": np.abs(guesses - held.to_numpy()).sum() / held.to_numpy().sum(),
            }
        )
    return pd.DataFrame(rows)


def _shares(day: Any) -> Array:
    return day.curve("data").arcs(np.linspace(0, TAU, 25)).mean(axis=0)


def pooled_bears(replicates: int, seed: int) -> Iterator[dict[str, float]]:
    """The log density of a held-out third of the sightings, at stations that have 8 or more."""
    bears = {name: events for name, events in kj.datasets.bears().items() if events.n >= 8}
    for replicate in progress(range(replicates), "bears"):
        rng = np.random.default_rng([seed, replicate])
        hours = {name: rng.permutation(events.angles) * 24 / TAU for name, events in bears.items()}
        held = {name: values[: len(values) // 3] * TAU / 24 for name, values in hours.items()}
        options: dict[str, Any] = {"draws": 200, "chains": 1, "seed": replicate}
        with collecting():
            kept = {
                n: kj.Events(v[len(v) // 3 :], "hours", windows=[(0, 24)]) for n, v in hours.items()
            }
            pooled = kj.regress(kept, "1", **options)
            one = kj.sample(
                np.concatenate([e.angles for e in kept.values()]), target_accept=0.9, **options
            )
            days = {
                "pooled": {name: pooled.at(group=name) for name in kept},
                "separate": {
                    name: kj.sample(e, target_accept=0.9, **options) for name, e in kept.items()
                },
                "one_fit": dict.fromkeys(kept, one),
            }
        yield {
            method: np.concatenate(
                [np.log(fits[n].density(held[n]).mean(axis=0)) for n in held]
            ).mean()
            for method, fits in days.items()
        }


def pooled_loops(replicates: int, seed: int) -> Iterator[dict[str, float]]:
    """Given one working day of each loop, the share misplaced from its average working day."""
    tables = {name: t[t.index.day_of_week < 5] for name, t in hourly("muenster_car").items()}
    tables = {name: table.iloc[complete_days(table)] for name, table in tables.items()}
    for replicate in progress(range(replicates), "loops"):
        rng = np.random.default_rng([seed, replicate])
        given = {name: table.sample(random_state=rng) for name, table in tables.items()}
        truth = np.array([t.drop(given[name].index).sum() for name, t in tables.items()])
        options: dict[str, Any] = {"components": 3, "draws": 200, "chains": 1, "seed": replicate}
        with collecting():
            data = {name: as_counts(day) for name, day in given.items()}
            pooled = kj.regress(data, "1", **options)
            one = kj.sample(kj.Counts(pd.concat(given).to_numpy(), unit="hours"), **options)
            guesses = {
                "pooled": [_shares(pooled.at(group=name)) for name in data],
                "separate": [
                    _shares(kj.sample(d, target_accept=0.9, **options)) for d in data.values()
                ],
                "one_fit": _shares(one),
                "the_day_itself": [day.iloc[0] / day.iloc[0].sum() for day in given.values()],
            }
        truth /= truth.sum(axis=1, keepdims=True)
        yield {
            name: np.abs(np.array(shares) - truth).sum(axis=1).mean() / 2
            for name, shares in guesses.items()
        }


def main() -> None:
    args = settings(__doc__, quick=10, full=200)
    rows = pd.concat([coverage(case, args.replicates, args.seed) for case in CASES])
    each = rows.groupby(["case", "term", "quantity"], sort=False)["covered"].mean()
    table = each.groupby("case", sort=False).agg(covered="mean", least="min", most="max")
    table["null_effects"] = rows[rows["null"]].groupby("case")["covered"].mean()
    report(
        table.join(each.groupby(["case", "term"]).mean().unstack()).reset_index(),
        "regression_coverage",
        args.out,
    )
    report(pd.DataFrame(leaving_days_out()), "regression_loo", args.out)
    report(held_out_days(args.seed), "regression_held_out", args.out)
    splits = max(args.replicates // 100, 1)
    report(pd.DataFrame(pooled_bears(splits, args.seed)), "regression_bears", args.out)
    report(pd.DataFrame(pooled_loops(splits, args.seed)), "regression_loops", args.out)


if __name__ == "__main__":
    main()
