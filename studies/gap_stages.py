"""What does each stage of the gap filling earn?

Each stage is patched out in turn, and hidden counts are predicted again. The counters had no part
in choosing the method's constants: every sixth of Münster's road loops, its cycle paths in 2025,
and Seattle's paths in 2017. Stages that guard against a fault are judged with it planted.
"""

import argparse
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.traffic import imputation, nearby_days, other_counters, sources, stages
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import Array
from studies.common import RESULTS, report
from studies.series import Network, as_counts, complete_days, hourly
from studies.volumes import completed, full_years

_HOURS = np.arange(24)
_MORNING = (_HOURS >= 7) & (_HOURS < 13)
_DAY_TASKS = ("four-hour gap", "night gap", "rest from six hours", "whole day")
_FORECAST_DAYS = (160, 280)
_ANNUAL_REPLICATES = 3

#: For one counter and task: its absolute error, and how many truths its 90% intervals hold.
type Score = dict[str, object]


def held_back() -> dict[str, Network]:
    loops = dict(list(hourly("muenster_car").items())[::6])
    return {
        "loops": Network(full_years(loops, 2016), "DE-NW"),
        "cycles": Network(full_years(hourly("muenster_bike_15min", "2025"), 2025), "DE-NW"),
        "Seattle": Network(full_years(hourly("seattle_hourly", "2017", "2017"), 2017), "US-WA"),
    }


def _counters(networks: dict[str, Network]) -> Iterator[tuple[str, pd.DataFrame, str]]:
    for network in networks.values():
        for site, table in network.tables.items():
            yield site, table, network.holidays


def _score(site: str, task: str, truth: Array, predicted: Array) -> Score:
    """`predicted` has the estimate, the lower and the upper limit along its last axis."""
    estimate, lower, upper = np.moveaxis(predicted, -1, 0)
    inside = (lower <= truth) & (truth <= upper)
    error = np.abs(estimate - truth).sum()
    return {"site": site, "task": task, "error": error, "inside": inside.sum(), "n": truth.size}


def _as_cells(rows: pd.DataFrame, index: pd.DatetimeIndex) -> Array:
    """The rows of `fill_gaps` as a (days, hours, 3) array."""
    cells = np.full((len(index), 24, 3), np.nan)
    days = index.get_indexer(rows["day"])
    cells[days, rows["bin"].to_numpy(int)] = rows[["estimate", "lower", "upper"]]
    return cells


def _hide(table: pd.DataFrame, rng: np.random.Generator) -> dict[str, Array]:
    """Each task's mask of hidden cells: a fortnight, and parts of a third of the other days."""
    days = complete_days(table)
    start = rng.choice(days[10:-30])
    fortnight = days[(start <= days) & (days < start + 14)]
    masks = {task: np.zeros(table.shape, bool) for task in (*_DAY_TASKS, "fortnight")}
    masks["fortnight"][fortnight] = True

    days = rng.permutation(np.setdiff1d(days[1:-1], fortnight))
    for number, day in enumerate(days[: len(days) // 3]):
        first = rng.integers(21)
        four_hours = (first <= _HOURS) & (first + 4 > _HOURS)
        hours = [four_hours, _HOURS < 4, ~_MORNING, True][number % 4]
        masks[_DAY_TASKS[number % 4]][day] = hours
    return masks


def _gap_scores(site: str, task: str, truth: Array, cells: Array, hidden: Array) -> list[Score]:
    """Of the single hours, and of each day's hidden total, which has no interval."""
    totals = np.where(hidden, cells[..., 0] - truth, 0).sum(axis=1)
    of_totals = {"site": site, "task": f"{task}, total", "error": np.abs(totals).sum()}
    return [_score(site, f"{task}, hours", truth[hidden], cells[hidden]), of_totals]


def filling(networks: dict[str, Network], *, together: bool) -> Iterator[Score]:
    rng = np.random.default_rng(0)
    for network in networks.values():
        masks = {site: _hide(table, rng) for site, table in network.tables.items()}
        data = {
            site: as_counts(table.mask(np.any(list(masks[site].values()), axis=0)))
            for site, table in network.tables.items()
        }
        if together:
            filled = kj.traffic.fill_gaps(data, holidays=network.holidays)
        for site, table in network.tables.items():
            if together:
                rows = filled[filled["group"] == site]
            else:
                rows = kj.traffic.fill_gaps(data[site], holidays=network.holidays)
            cells = _as_cells(rows, table.index)
            for task, hidden in masks[site].items():
                yield from _gap_scores(site, task, table.to_numpy(), cells, hidden)
            any_hidden = np.any(list(masks[site].values()), axis=0)
            for name, days in _subgroups(table).items():
                hidden = any_hidden & days[:, None]
                yield _score(site, f"all gaps, {name}", table.to_numpy()[hidden], cells[hidden])
            if not together:
                days = table[masks[site]["rest from six hours"].any(axis=1)]
                yield _expansion(site, "expand", data[site], days, network.holidays)


def _subgroups(table: pd.DataFrame) -> dict[str, Array]:
    """Coverage may be right on average, and wrong on one kind of day."""
    dates = table.index
    totals = table.sum(axis=1, min_count=24)
    usual = totals.groupby([dates.month, dates.day_of_week]).transform("mean")
    return {
        "weekends": np.asarray(dates.day_of_week > 4),
        "weekdays": np.asarray(dates.day_of_week <= 4),
        "quietest fifth": (usual < usual.quantile(0.2)).to_numpy(),
        "busiest fifth": (usual > usual.quantile(0.8)).to_numpy(),
    }


def _expansion(
    site: str, task: str, data: kj.Counts, days: pd.DataFrame, holidays: str, *, dated: bool = True
) -> Score:
    quantiles = []
    for date, count in days.loc[:, _MORNING].sum(axis=1).items():
        date = date if dated else None
        total = kj.traffic.expand(data, count, 7, 13, date=date, holidays=holidays)
        quantiles.append(np.quantile(total.draws, [0.5, 0.05, 0.95]))
    return _score(site, task, days.sum(axis=1).to_numpy(), np.array(quantiles))


def expanding(networks: dict[str, Network]) -> Iterator[Score]:
    """The harder cases of `expand`: with no date, from few days, and from an unusual morning."""
    rng = np.random.default_rng(0)
    for site, table, holidays in _counters(networks):
        table = table.iloc[complete_days(table)]
        hidden = table.iloc[rng.choice(len(table), 20, replace=False)]
        rest = as_counts(table.drop(hidden.index))
        yield _expansion(site, "no date", rest, hidden, holidays, dated=False)

        weeks = table.iloc[100:140]
        yield _expansion(site, "from 20 days", as_counts(weeks[::2]), weeks[1::2], holidays)

        mornings = np.log1p(table.loc[:, _MORNING].sum(axis=1))
        usual = mornings.groupby([table.index.month, table.index.day_of_week]).transform("median")
        unusual = table.loc[(mornings - usual).abs().nlargest(15).index]
        rest = as_counts(table.drop(unusual.index))
        yield _expansion(site, "unusual morning", rest, unusual, holidays)


def _week_ahead(site: str, table: pd.DataFrame, day: int, holidays: str) -> Score:
    week = table.iloc[day : day + 7]
    rows = kj.traffic.forecast(as_counts(table.iloc[:day]), week.index, holidays=holidays)
    known = week.notna().to_numpy()
    return _score(site, "week ahead", week.to_numpy()[known], _as_cells(rows, week.index)[known])


def forecasting(networks: dict[str, Network]) -> Iterator[Score]:
    rng = np.random.default_rng(0)
    for site, table, holidays in _counters(networks):
        for earliest in _FORECAST_DAYS:
            yield _week_ahead(site, table, earliest + rng.integers(60), holidays)


def annual(networks: dict[str, Network]) -> Iterator[Score]:
    """Each counter loses a month and a fifth of its other days, and all are filled together."""
    rng = np.random.default_rng(0)
    for network in list(networks.values()) * _ANNUAL_REPLICATES:
        years = {site: completed(table) for site, table in network.tables.items()}
        data = {}
        for site, year in years.items():
            kept = (year.index.month != rng.integers(1, 13)) & (rng.random(len(year)) > 0.2)
            data[site] = as_counts(year[kept])
        table = kj.traffic.volumes(data, holidays=network.holidays).droplevel("year")
        for site, year in years.items():
            predicted = table.loc[site, ["aadt", "aadt_lower", "aadt_upper"]].to_numpy(float)
            yield _score(site, "aadt", np.asarray(year.sum(axis=1).mean()), predicted)


def with_fault(
    networks: dict[str, Network], plant: Callable[[Array, Array, np.random.Generator], None]
) -> Iterator[Score]:
    """`plant` alters the counts, given a dozen days that then lose 11:00–15:00."""
    rng = np.random.default_rng(0)
    for site, table, holidays in _counters(networks):
        counts = table.to_numpy().copy()
        days = rng.choice(complete_days(table), 12, replace=False)
        plant(counts, days, rng)
        hidden = np.zeros(counts.shape, bool)
        hidden[days, 11:15] = True
        data = as_counts(pd.DataFrame(counts, table.index).mask(hidden))
        cells = _as_cells(kj.traffic.fill_gaps(data, holidays=holidays), table.index)
        yield _score(site, "four-hour gap, hours", counts[hidden], cells[hidden])


def _wild_hour(counts: Array, days: Array, rng: np.random.Generator) -> None:
    counts[days, rng.integers(7, 11, len(days))] = 65535


def _doubled_hour(counts: Array, days: Array, rng: np.random.Generator) -> None:
    counts[days, 10] *= 2


def _quiet_day(counts: Array, days: Array, rng: np.random.Generator) -> None:
    counts[days] = rng.binomial(counts[days].astype(int), 0.3)


def after_a_step(networks: dict[str, Network]) -> Iterator[Score]:
    """The counts halve or double for good, five weeks before the forecast."""
    for site, table, holidays in _counters(networks):
        for task, factor in {"halved": 0.5, "doubled": 2}.items():
            stepped = table.copy()
            stepped.iloc[250:] = (stepped.iloc[250:] * factor).round()
            yield _week_ahead(site, stepped, 285, holidays) | {"task": f"week ahead, {task}"}


def beside_a_runaway(networks: dict[str, Network]) -> Iterator[Score]:
    """Three days count ten times too much, and the next four weeks are missing."""
    for site, table, holidays in _counters(networks):
        year = completed(table)
        year.iloc[150:153] *= 10
        data = as_counts(year.drop(year.index[153:181]))
        yield _annual_score(site, data, year, holidays)


def _annual_score(site: str, data: kj.Counts, truth: pd.DataFrame, holidays: str) -> Score:
    row = kj.traffic.volumes(data, holidays=holidays).iloc[0]
    predicted = row[["aadt", "aadt_lower", "aadt_upper"]].to_numpy(float)
    return _score(site, "aadt", np.asarray(truth.sum(axis=1).mean()), predicted)


def thinned(networks: dict[str, Network]) -> Iterator[Score]:
    """The counts are thinned to five a day, and lose a fifth of their hours."""
    rng = np.random.default_rng(0)
    for site, table, holidays in _counters(networks):
        year = completed(table).round().astype(int)
        counts = pd.DataFrame(rng.binomial(year, 5 / year.sum(axis=1).mean()), year.index)
        data = as_counts(counts.mask(rng.random(counts.shape) < 0.2))
        yield _annual_score(site, data, counts, holidays)


EXPERIMENTS = {
    "alone": partial(filling, together=False),
    "together": partial(filling, together=True),
    "forecast": forecasting,
    "expand": expanding,
    "year": annual,
    "runaway": beside_a_runaway,
    "wild hour": partial(with_fault, plant=_wild_hour),
    "doubled hour": partial(with_fault, plant=_doubled_hour),
    "quiet day": partial(with_fault, plant=_quiet_day),
    "step": after_a_step,
    "sparse": thinned,
}


class Stage(NamedTuple):
    """The experiments that a stage serves, and what to put under names of `kjbayes.traffic`."""

    experiments: tuple[str, ...]
    patches: dict[str, object]


def _less(function: Callable[..., list[Array]], place: int) -> Callable[..., list[Array]]:
    """The function, with one item left out of its result."""
    return lambda *arguments: [x for k, x in enumerate(function(*arguments)) if k != place]


def _no_others_level(counters: list[stages.Expectation]) -> list[stages.Expectation]:
    improved = other_counters.add_other_counters(counters)
    return [replace(expectation, others_level=None) for expectation in improved]


def _not_rescaled(self: imputation.Imputer, kind: object, days: Array) -> tuple[Array, Array]:
    return np.ones(len(days)), self.expectation.residuals[days]


def _plain_bootstrap(errors: Array, weights: Array, rng: np.random.Generator) -> Array:
    return rng.choice(errors, imputation.DRAWS, p=weights / weights.sum())


_ALONE = ("alone",)
_AHEAD = ("alone", "forecast")
_TOGETHER = ("together",)
_OF_NEIGHBOURS = nearby_days._neighbour_features
_OF_OTHERS = other_counters._features

# fmt: off
STAGES = {
    "calendar": Stage(_AHEAD, {"calendar_fit._CALENDAR_RIDGE_DAYS": 1e9}),
    "calendar: robust weights": Stage(_AHEAD, {"calendar_fit._CALENDAR_IRLS_STEPS": 1}),
    "calendar: scale by volume": Stage(
        (*_AHEAD, "step"),
        {"calendar_fit._day_scales": lambda series, mean: np.ones((len(mean), 1))}),
    "nearby days": Stage(_AHEAD, {"stages.add_nearby_days": lambda fit: fit}),
    "nearby: robustness weights": Stage(_AHEAD, {
        "nearby_days._robustness_weights": lambda fit: np.ones(len(fit.mean))}),
    "nearby: same weekday": Stage(
        _AHEAD, {"nearby_days._lag_weights": _less(nearby_days._lag_weights, 3)}),
    "nearby: across midnight": Stage(_ALONE, {"nearby_days._midnight_features": lambda *_: []}),
    "nearby: level of all days": Stage(
        _AHEAD, {"nearby_days._neighbour_features": _less(_OF_NEIGHBOURS, 0)}),
    "nearby: level of the same kind": Stage(
        _AHEAD, {"nearby_days._neighbour_features": _less(_OF_NEIGHBOURS, 1)}),
    "nearby: single bins": Stage(
        _ALONE, {"nearby_days._neighbour_features": _less(_OF_NEIGHBOURS, 2)}),
    "nearby: smoothed bins": Stage(
        _AHEAD, {"nearby_days._neighbour_features": _less(_OF_NEIGHBOURS, 3)}),
    "GLS: by kind of day": Stage(
        (*_AHEAD, "together"), {"expectation._DAYS_TO_SEPARATE": 10**9}),
    "GLS: second round": Stage((*_AHEAD, "together"), {"expectation._GLS_ROUNDS": 1}),
    "other counters": Stage(_TOGETHER, {"stages.add_other_counters": lambda fits: fits}),
    "others: broad average": Stage(_TOGETHER, {"other_counters._CORRELATION_POWERS": (6,)}),
    "others: most alike": Stage(_TOGETHER, {"other_counters._CORRELATION_POWERS": (1,)}),
    "others: smoothed bins": Stage(_TOGETHER, {"other_counters._features": _less(_OF_OTHERS, 1)}),
    "others: level": Stage(_TOGETHER, {"other_counters._features": _less(_OF_OTHERS, 2)}),
    "others: signed square": Stage(_TOGETHER, {"other_counters._features": _less(_OF_OTHERS, 3)}),
    "covariance by kind of day": Stage(_ALONE, {"imputation._DAYS_OF_A_KIND": 10**9}),
    "errors of past days": Stage(_ALONE, {"imputation._FEWEST_EXAMPLES": 10**9}),
    "out-of-sample factor": Stage(_ALONE, {"imputation._out_of_sample_factor": lambda *_: 1.0}),
    "widening of isolated days": Stage(
        _AHEAD, {"imputation.Imputer._isolation": np.zeros(366)}),
    "expand: kernel weights": Stage(
        ("expand",), {"part_days._kernel_weights": lambda inside, _: np.ones(len(inside))}),
    "expand: error factors": Stage(("expand",), {"part_days._error_factors": lambda *_: 1.0}),
    "expand: smoothed bootstrap": Stage(
        ("expand",), {"part_days._smoothed_bootstrap": _plain_bootstrap}),
    "year: others' level": Stage(("year",), {"stages.add_other_counters": _no_others_level}),
    "year: winsorising": Stage(("year", "runaway"), {"kriging._WINSORISING_SDS": 1e9}),
    "damping of single bins": Stage(("doubled hour",), {
        "imputation.KindOfDay.conditional": lambda kind, days: kind.student.complete(days)}),
    "rescaling of a day": Stage(("quiet day",), {"imputation.Imputer._rescaled": _not_rescaled}),
    "wild counts": Stage(
        ("wild hour",), {"wild_cells._WILD_RATIO": 1e9, "wild_cells._WILD_MARGIN": 1e9}),
    "levels between steps": Stage(
        ("step",), {"series.period_levels": lambda counted, *_: np.ones(len(counted))}),
    "sparse model": Stage(("sparse",), {"network.is_sparse": lambda series: False}),
}
# fmt: on


def scores(
    networks: dict[str, Network], experiment: str, patches: dict[str, object]
) -> pd.DataFrame:
    """By task and counter."""
    sources._cache.clear()
    nearby_days._smoothers.cache_clear()
    with ExitStack() as stack, collecting():
        for name, replacement in patches.items():
            stack.enter_context(patch(f"kjbayes.traffic.{name}", replacement))
        rows = pd.DataFrame(EXPERIMENTS[experiment](networks))
    return rows.groupby(["task", "site"]).sum()


def compared(whole: pd.DataFrame, without: pd.DataFrame) -> pd.DataFrame:
    """By task: the geometric mean over counters of the rise in error, in %, and the coverage."""
    rises = np.log(without["error"] / whole["error"]).groupby("task")
    sums = {
        "covered": whole.groupby("task").sum(),
        "covered_without": without.groupby("task").sum(),
    }
    table = pd.DataFrame({"cost": 100 * np.expm1(rises.mean()), "se": 100 * rises.sem()})
    return table.assign(**{name: 100 * one["inside"] / one["n"] for name, one in sums.items()})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("stages", nargs="*", help="by default all; join several with +")
    parser.add_argument("--out", type=Path, help="folder for the table")
    args = parser.parse_args()

    networks = held_back()
    whole: dict[str, pd.DataFrame] = {}
    tables = {}
    for name in args.stages or STAGES:
        removed = [STAGES[part] for part in name.split("+")]
        patches = {key: value for stage in removed for key, value in stage.patches.items()}
        for experiment in dict.fromkeys(one for stage in removed for one in stage.experiments):
            if experiment not in whole:
                whole[experiment] = scores(networks, experiment, {})
            without = scores(networks, experiment, patches)
            tables[name, experiment] = compared(whole[experiment], without)
    table = pd.concat(tables, names=["stage", "experiment"]).reset_index().round(2)
    report(table, "gap_stages", args.out or (None if args.stages else RESULTS))


if __name__ == "__main__":
    main()
