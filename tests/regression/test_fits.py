"""Regressions on data whose effects are known, and on real data beside the raw counts."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes import traffic
from studies import regression as study
from studies.regression import simulated_days, simulated_events, true_effects
from tests.results.warning_patterns import LACK_OF_FIT
from tests.support import EXAMPLES, TAU, allowing

QUICK = {"draws": 150, "chains": 1, "seed": 0}


# What else a short run may say, which hangs on its draws.
OF_SHORT_RUNS = ("R-hat is", "divergences", "depth limit")


def quickly(*arguments, may_say=(), **options):
    """A fit too short to converge, which must say so.

    Its mixture is kept small for speed, and so may not fit. `may_say` has any other warnings.
    """
    must_say = pytest.warns(kj.FitWarning, match="effective sample size")
    with allowing(*OF_SHORT_RUNS, LACK_OF_FIT, *may_say), must_say:
        return kj.regress(*arguments, **QUICK | options)


def z_scores(effects, truth):
    return (effects["mean"] - truth[effects.index]) / effects["sd"]


def test_effects_on_days_are_found(day_regression, covariate_days):
    effects = day_regression.effects()
    assert day_regression.converged
    assert len(effects) == 15
    assert z_scores(effects, true_effects(covariate_days[1], events=False)).abs().max() < 3.5
    # Each day's random shift has an SD of 0.04 radians, which counting noise adds a little to.
    least = 0.04 * 1440 / TAU / np.sqrt(140)
    assert 0.8 * least < effects.loc[("x", "shift 1"), "sd"] < 1.5 * least
    assert effects.loc[("x", "shift 1"), "unit"] == "minutes"


def test_effects_on_events_are_found():
    data, table = simulated_events(2000, np.random.default_rng(0))
    effects = quickly(data, "x + friday + wave", table).effects()
    assert "total" not in effects.index.get_level_values("quantity")
    assert z_scores(effects, true_effects(table, events=True)).abs().max() < 3.5
    assert effects.loc[("x", "shift 1"), "lower"] > 0


@pytest.mark.parametrize("family", EXAMPLES)
@pytest.mark.slow
def test_each_family_finds_a_shift_of_directions(family):
    toll = np.arange(1500) % 2 == 0
    degrees = (np.degrees(EXAMPLES[family].rvs(1500, 0)) + 20 * toll) % 360
    fit = quickly(
        kj.Events(degrees, "degrees"), "toll", pd.DataFrame({"toll": toll}), family=family
    )
    shifts = fit.effects().query("unit == 'degrees'")
    assert len(shifts) == 2
    assert ((shifts["mean"] - 20).abs() < 3.5 * shifts["sd"]).all()
    assert shifts["sd"].min() < 4


def test_neither_a_covariates_scale_nor_the_hour_matters(day_regression, covariate_days):
    data, table = covariate_days
    turned = kj.Counts(np.roll(data.counts, 2, axis=1), unit="hours", dates=data.dates)
    other = quickly(turned, "x + friday + wave", table.assign(x=table["x"] / 1000 + 5)).effects()
    ours = day_regression.effects()
    assert other.index[0] == ("x (per 0.001)", "shift 1")
    assert (np.abs(other["mean"].to_numpy() - ours["mean"]) < 0.4 * ours["sd"]).all()


@pytest.mark.parametrize("kind", ["days", "events"])
@pytest.mark.slow
def test_an_intercept_alone_agrees_with_sample(kind, covariate_days):
    data = (
        covariate_days[0] if kind == "days" else simulated_events(3000, np.random.default_rng(1))[0]
    )
    day, plain = kj.regress(data, "1", seed=0).at(), kj.sample(data, seed=0)
    for ask in (traffic.peak_times, lambda fit, **kind: traffic.share(fit, 6, 9, **kind)):
        ours, theirs = (ask(fit, curve="mixture").summary() for fit in (day, plain))
        assert ((ours["mean"] - theirs["mean"]).abs() < 0.5 * theirs["sd"]).all()
        assert (ours["sd"] / theirs["sd"]).between(0.8, 1.25).all()


def test_outages_do_not_bend_the_fit(day_regression, covariate_days):
    data, table = covariate_days
    counts = data.counts.copy()
    counts[[4, 11, 32], 6:12] = 0
    with pytest.warns(kj.DataWarning, match="Likely outage"):
        broken = kj.Counts(counts, unit="hours", dates=data.dates)
    fit = quickly(broken, "x + friday + wave", table, may_say=["outage"])
    clean = day_regression.effects()
    assert ((fit.effects()["mean"] - clean["mean"]).abs() < clean["sd"]).all()
    assert "under half weight: 3" in repr(fit)


def test_busy_timestamps_are_taken_by_day(covariate_days):
    data, table = covariate_days
    rng, counts = np.random.default_rng(0), (data.counts[:40] // 10).astype(int).ravel()
    hours = (data.dates[:40, None] + np.arange(24).astype("m8[h]")).ravel()
    stamps = np.repeat(hours, counts) + rng.integers(3600, size=counts.sum()).astype("m8[s]")
    fit = quickly(kj.Events(stamps), "x", table)
    assert "Fitted to 40 days" in repr(fit)
    assert fit.effects().loc[("x", "total"), "lower"] > 0


@pytest.mark.slow
def test_correlated_days_widen_slow_effects_and_narrow_weekly_ones():
    sds = []
    for persistence in (0, 0.7):
        data, table = simulated_days(900, np.random.default_rng(1), persistence=persistence)
        sds.append(kj.regress(data, "friday + wave + x", table, seed=0).effects()["sd"])
    ratios = sds[1] / sds[0]
    assert 1.6 < ratios["wave", "total"] < 3.2  # in theory √(1.7 / 0.3) = 2.4
    assert ratios["friday", "total"] < 0.8  # in theory 0.66


@pytest.mark.slow
@pytest.mark.parametrize("case", study.CASES)
def test_intervals_cover(case):
    """A small version of the study. A replicate's effects miss together, so 25 replicates leave a
    standard error of 0.025."""
    assert 0.82 <= study.coverage(case, 25, seed=1)["covered"].mean() <= 0.98


@pytest.mark.slow
def test_the_motorway_converges_and_agrees_with_its_raw_counts():
    data, weather = kj.datasets.i94(), kj.datasets.i94_weather()
    with allowing(LACK_OF_FIT):
        fit = kj.regress(
            data, "weekday + season + snow", weather, by="day_off", components=3, seed=0
        )
    assert fit.converged
    table = pd.DataFrame(data.counts, index=pd.DatetimeIndex(data.dates)).dropna()
    table = table[~weather["holiday"].reindex(table.index)]
    for name in ("Monday", "Friday", "Saturday", "Sunday"):
        counted, day = table[table.index.day_name() == name].mean(), fit.at(weekday=name)
        shares = day.curve().arcs(np.linspace(0, TAU, 25)).mean(axis=0)
        assert np.abs(shares - counted / counted.sum()).sum() / 2 < 0.006
        assert day.total.mean() == pytest.approx(counted.sum(), rel=0.02)


@pytest.mark.slow
def test_the_bears_converge():
    with allowing(LACK_OF_FIT):
        fit = kj.regress(
            kj.datasets.bears(), "human_modification + season", kj.datasets.bear_stations(), seed=0
        )
    assert fit.converged


@pytest.mark.slow
def test_covariates_predict_held_out_days_better():
    alone, with_terms = study.held_out_days(seed=1)["error"]
    assert with_terms < 0.9 * alone
