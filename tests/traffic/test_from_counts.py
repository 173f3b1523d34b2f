"""The gap functions on plain counts, with no fit."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes import traffic
from kjbayes.traffic.kriging import kriged
from studies import volumes as study
from studies.series import as_counts
from tests.support import HOUR, allowing
from tests.traffic.simulated import OF_A_QUICK_FIT


def covered(rows, truth):
    return ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean()


@pytest.mark.slow
def test_plain_counts_wait_for_no_sampler_or_compiler():
    code = """
import sys, numpy as np, pandas as pd, kjbayes as kj
counts = np.random.default_rng(0).poisson(50, (365, 24)) * 1.0
counts[5] = np.nan
data = kj.Counts(counts, unit="hours", dates=pd.date_range("2023-01-01", periods=365))
kj.traffic.fill_gaps(data), kj.traffic.volumes(data), kj.traffic.unusual_days(data)
kj.traffic.forecast(data, "2024-01-01")
assert "numba" not in sys.modules
kj.traffic.annual_average(data), kj.traffic.expand(data, 100, 7, 9.5)
assert not {"pymc", "nutpie", "pytensor"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_regression_without_covariates_adds_nothing_to_its_counts(year):
    data = as_counts(year[60:130].drop(year.index[100]))
    with allowing(*OF_A_QUICK_FIT):
        fit = kj.regress(data, "weekday", by="day_off", holidays="US", draws=50, chains=1, seed=0)
        from_fit = traffic.fill_gaps(posterior=fit)
    pd.testing.assert_frame_equal(traffic.fill_gaps(data, holidays="US"), from_fit)


def test_holidays_tell_of_a_missing_holiday(year):
    data, truth = as_counts(year.drop(pd.Timestamp("2017-09-04"))), year.loc["2017-09-04"].sum()
    plain, told = (traffic.fill_gaps(data, holidays=one)["estimate"].sum() for one in (None, "US"))
    assert told == pytest.approx(truth, rel=0.1)
    assert plain > 1.25 * truth


def test_minutes_are_filled_in_their_original_bins_and_covered(year):
    rng, days = np.random.default_rng(0), year[120:150]
    # A signal lets twice as many through in every other minute.
    means = np.repeat(days.to_numpy(), 60, axis=1) / 90 * np.tile([1, 2], 720)
    truth, hidden = rng.poisson(means), rng.random(means.shape) < 0.03
    hidden[3], hidden[9, 400:700] = True, True
    data = kj.Counts(np.where(hidden, np.nan, truth), unit="hours", dates=days.index)
    rows = traffic.fill_gaps(data)
    assert rows["bin"].tolist() == np.nonzero(hidden)[1].tolist()
    assert 0.87 < covered(rows, truth[hidden]) < 0.96
    assert np.median(np.abs(rows["estimate"] / means[hidden] - 1)) < 0.06


def test_other_days_are_covered_from_a_fit_to_nine(weekdays):
    with allowing(*OF_A_QUICK_FIT):
        nine = kj.sample(kj.Counts(weekdays.counts[:9], unit="hours"), 1, draws=50, seed=0)
    truth = weekdays.counts[9:209]
    gaps = (np.arange(24) - np.random.default_rng(0).integers(21, size=(200, 1))) % 24 < 4
    with allowing("did not converge"):
        rows = traffic.fill_gaps(nine, kj.Counts(np.where(gaps, np.nan, truth), unit="hours"))
    assert rows["day"].tolist() == np.nonzero(gaps)[0].tolist()
    assert 0.84 < covered(rows, truth[gaps]) < 0.96


def test_counters_in_other_bins_help_and_keep_those_bins(year):
    rng = np.random.default_rng(0)
    means = year[:120] * rng.lognormal(0, 0.25, (120, 1)) / 10
    quarters = pd.DataFrame(rng.poisson(np.repeat(means, 4, axis=1) / 4), index=means.index)
    hidden = means.index[5:115:6]
    rows = traffic.fill_gaps({"a": as_counts(quarters.drop(hidden)), "b": as_counts(means.round())})
    assert len(rows) == 96 * len(hidden)
    misses = np.log(rows.groupby("day")["estimate"].sum() / quarters.loc[hidden].sum(axis=1))
    assert misses.abs().mean() < 0.1  # without the other, 0.2


def test_hours_never_observed_are_not_invented(year):
    daytime = year[:30].copy()
    daytime.loc[:, 19:] = np.nan
    with pytest.warns(kj.FitWarning, match="They have no estimates"):
        assert traffic.fill_gaps(as_counts(daytime))["estimate"].isna().all()
    with pytest.raises(ValueError, match="part of the day"):
        traffic.annual_average(as_counts(daytime))


def test_a_long_outage_ranks_first_and_every_result_names_it(year):
    dead = year.copy()
    dead.loc["2017-07-04":"2017-11-06"] = 0
    data = as_counts(dead.drop(pd.Timestamp("2017-02-01")))
    days = traffic.unusual_days(data)
    assert (days["observed"].head(126) == 0).mean() > 0.95
    assert "126 whole days" in days.attrs["notes"][-1]
    for answer in (traffic.annual_average, traffic.volumes, traffic.fill_gaps):
        with pytest.warns(kj.FitWarning, match=r"126 whole days.*without_outages"):
            answer(data)
    with pytest.warns(kj.FitWarning, match="season from July to November"):
        mended = traffic.volumes(data.without_outages())
    assert mended["aadt"].item() == pytest.approx(year.sum(axis=1).mean(), rel=0.03)


@pytest.mark.slow
def test_a_week_ahead_beats_the_last_four_weeks_and_is_covered():
    data = kj.datasets.i94()
    table = pd.DataFrame(data.counts, index=pd.DatetimeIndex(data.dates))
    weeks = pd.DataFrame(study.forecasts(table, "US", 20, np.random.default_rng(0))).mean()
    assert weeks["kjbayes"] < 0.9 * weeks["last_four"]
    assert 0.85 < weeks["covered"] < 0.97


def test_a_forecast_says_what_it_cannot_know(year):
    weekdays = as_counts(year[year.index.day_of_week < 5][:40])
    assert len(traffic.forecast(weekdays, ["2017-02-28", "2017-02-27"])) == 48
    with pytest.warns(kj.FitWarning, match="that day of the week was never observed"):
        traffic.forecast(weekdays, "2017-03-04")
    with pytest.warns(kj.FitWarning, match="that time of year was never observed"):
        traffic.forecast(weekdays, "2017-08-01")
    with pytest.raises(ValueError, match="2017-01-03 has been counted already"):
        traffic.forecast(weekdays, "2017-01-03")
    with pytest.raises(ValueError, match="Check its year"):
        traffic.forecast(weekdays, "2117-01-03")


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pd.DataFrame([[1, 2]]), "use kj.read"),
        ({}, "at least one counter"),
        ({"a": [1, 2]}, "'a' is a list"),
        (kj.Counts([1, 2], unit="hours"), "its dates"),
        (kj.Counts([1, 2], dates=["2024-01-01"]), "unit='hours'"),
        (dict.fromkeys("ab", kj.Counts([1, 2], unit="hours")), "'a' has no dates"),
    ],
)
def test_bad_sources_are_refused_with_a_mend(source, message):
    with pytest.raises(ValueError, match=message):
        traffic.volumes(source)


def test_kriging_agrees_with_a_regression_on_simulated_days():
    rng, lags = np.random.default_rng(0), np.abs(np.subtract.outer(np.arange(12), np.arange(12)))
    covariance, seen = np.eye(12) + 3 * np.exp(-lags / 4), np.arange(12) // 4 != 1
    weights, days = rng.random(12) * ~seen, rng.multivariate_normal([0] * 12, covariance, 100_000)
    slopes, (squares,), *_ = np.linalg.lstsq(days[:, seen], days @ weights)
    mean, deviation = kriged(np.arange(8.0), seen, weights, covariance)
    assert mean == pytest.approx(slopes @ np.arange(8), abs=0.3)
    assert deviation == pytest.approx(np.sqrt(squares / len(days)), rel=0.02)


def test_a_window_that_ends_inside_bins_follows_the_curve_through_them():
    def within(start, end):  # of a rate of 1 + 0.9 sin, through a day of 24 hours
        return end - start - 0.9 * 12 / np.pi * (np.cos(end * HOUR) - np.cos(start * HOUR))

    hours = np.arange(24)
    data = kj.Counts(np.tile(1e5 * within(hours, hours + 1), (12, 1)).round(), unit="hours")
    total = traffic.expand(data, 1e5 * within(13.5, 14.25), 13.5, 14.25).draws
    assert total.median().item() == pytest.approx(24e5, rel=0.003)  # pro rata it is 2% out


def test_a_forecast_takes_a_rare_covariates_effect_from_the_regression(year):
    days = year["2017-04-03":"2017-06-25"].copy()
    closed = pd.DataFrame({"closed": False}, index=pd.date_range("2017-04-03", "2017-06-30"))
    closed.loc[["2017-04-12", "2017-05-02", "2017-06-08", "2017-06-28"]] = True
    days.loc[closed["closed"]] = (days.loc[closed["closed"]] / 2).round()
    with allowing(*OF_A_QUICK_FIT):
        fit = kj.regress(as_counts(days), "closed", closed, by="day_off", holidays="US", seed=0)
        totals = (
            traffic.forecast(fit, ["2017-06-27", "2017-06-28"]).groupby("day")["estimate"].sum()
        )
    truths = year["2017-06-27":"2017-06-28"].sum(axis=1) * [1, 0.5]
    assert totals.tolist() == pytest.approx(truths.tolist(), rel=0.08)
