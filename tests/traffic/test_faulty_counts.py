"""Filling beside wild hours, at sparse counters, from tiny short counts and after a step."""

import holidays
import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes import traffic
from studies.series import as_counts
from tests.traffic.simulated import SHAPE, path, scaled


@pytest.mark.parametrize("seen", [[4], [3, 4, 6], list(range(12))])
def test_a_wild_hour_is_counted_but_predicts_nothing(year, seen):
    table = (year[:150] / 80).round().drop(pd.date_range("2017-04-12", "2017-04-20"))
    table.loc["2017-04-11", ~table.columns.isin(seen)] = np.nan
    plain = traffic.fill_gaps(as_counts(table))
    table.loc["2017-04-11", 4] = 65535
    with pytest.warns(kj.DataWarning, match="Suspect days count as real: 2017-04-11"):
        rows = traffic.fill_gaps(as_counts(table))
    assert rows[["day", "bin"]].equals(plain[["day", "bin"]])
    for column in ("estimate", "upper"):
        sums = rows.groupby("day")[column].sum() / plain.groupby("day")[column].sum()
        assert sums.between(0.9, 1.1).all()


def test_a_weekly_market_is_no_wild_hour():
    table = path(200, days=140)
    table.loc[table.index.day_of_week == 2, 10] += 500
    table.loc["2017-03-15", 10] = np.nan
    # The ridge shrinks the market's 500 somewhat. Other days have about 10 then.
    assert 300 < traffic.fill_gaps(as_counts(table))["estimate"].item() < 550


def test_a_sparse_counters_missing_hours_add_what_they_held():
    table = path(1.5)
    hidden = np.random.default_rng(1).random(table.shape) < 0.06
    row = traffic.volumes(as_counts(table.mask(hidden))).iloc[0]
    # The hidden counts have a standard deviation of 1.1% of the total.
    assert row["aadt"] == pytest.approx(table.sum(axis=1).mean(), rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("level", [0.5, 10])
@pytest.mark.parametrize("missing", [(1460, 24), (1460, 1)], ids=["hours", "days"])
def test_a_sparse_counters_gaps_are_filled_at_its_own_rate(level, missing):
    table = path(level, days=1460)
    hidden = np.broadcast_to(np.random.default_rng(1).random(missing) < 0.3, table.shape)
    found = traffic.volumes(as_counts(table.mask(hidden)))
    # What the hours that were counted imply for the rest.
    rate = table.mask(hidden).sum(axis=None) / (~hidden * SHAPE).sum()
    assert found["aadt"].mean() == pytest.approx(rate, rel=0.03)
    assert found["aadt"].between(found["aadt_lower"], found["aadt_upper"]).all()


def test_an_estimate_is_inside_its_interval_when_a_gap_most_likely_held_nothing():
    table = path(0.5)
    table.iloc[100, 12] = np.nan
    row = traffic.volumes(as_counts(table)).iloc[0]
    assert row["aadt_lower"] <= row["aadt"] <= row["aadt_upper"]


@pytest.mark.parametrize("counts", [[1], [0, 2]])
def test_a_tiny_short_count_is_scaled_in_proportion_and_says_it_is_rough(roads, year, counts):
    permanent = {name: as_counts(table) for name, table in roads(6).items()}
    hours = list(range(10, 10 + len(counts)))
    short = year["2017-05-09":"2017-05-09"] * np.nan
    short[hours] = counts
    with pytest.warns(kj.FitWarning, match="too few for more than a rough average"):
        row = traffic.volumes(permanent | {"short": as_counts(short)}).loc["short", 2017]
    in_proportion = sum(counts) * year.sum(axis=1).mean() / year.loc["2017-05-09", hours].sum()
    assert row["aadt_lower"] < in_proportion < row["aadt_upper"]
    assert row["aadt_lower"] < row["aadt"] < min(row["aadt_upper"], 2 * in_proportion)


def test_a_short_count_of_nothing_gives_no_average(roads, year):
    short = year["2017-05-09":"2017-05-09"] * np.nan
    short[8] = 0
    counters = {name: as_counts(table) for name, table in (roads(3) | {"short": short}).items()}
    table = traffic.volumes(counters)
    assert np.isnan(table.loc["short", "aadt"].item())
    assert "the short count saw nothing" in " ".join(table.attrs["notes"])


@pytest.mark.parametrize("factor", [0.5, 2])
def test_forecasts_and_filling_follow_a_step(year, factor):
    table = scaled(year, "2017-09-11", None, factor)
    past = table[:"2017-10-08"].drop(pd.date_range("2017-09-19", "2017-09-21"))
    data = as_counts(past)
    with pytest.warns(kj.DataWarning, match="lasting step: from 2017-09-11"):
        ahead = traffic.forecast(data, pd.date_range("2017-10-09", periods=7))
    with pytest.warns(kj.DataWarning, match="lasting step: from 2017-09-11"):
        filled = traffic.fill_gaps(data)
    for rows in (ahead, filled):
        truth = table.loc[rows["day"].unique()].to_numpy().ravel()
        assert rows["estimate"].sum() == pytest.approx(truth.sum(), rel=0.05)
        assert ((rows["lower"] <= truth) & (truth <= rows["upper"])).mean() > 0.8


@pytest.mark.parametrize("level", [15, 60])
def test_one_cyclist_at_night_ranks_below_a_fourfold_day(level):
    rng = np.random.default_rng(0)
    shape = np.where(np.abs(np.arange(24) - 14) < 6, 1 / 11, 0.005 / level)
    means = np.outer(level * rng.lognormal(0, 0.15, 365), shape)
    means[200] = 4 * level * shape
    dates = pd.date_range("2017-01-01", periods=365)
    days = traffic.unusual_days(kj.Counts(rng.poisson(means), unit="hours", dates=dates))
    assert days["day"][0] == dates[200]


def test_the_busiest_hour_may_cross_noon_and_each_peak_has_its_factor():
    quarters = np.full(96, 50)
    quarters[28:32] = 200, 200, 800, 200
    quarters[46:50] = 500
    quarters[68:72] = 300, 400, 400, 400
    row = traffic.volumes(kj.Counts(quarters, unit="hours", dates=["2024-05-14"])).iloc[0]
    assert row[["am_start", "pm_start", "peak_start"]].tolist() == ["07:00", "17:00", "11:30"]
    figures = row[["am_phf", "pm_phf", "phf", "peak_volume"]].tolist()
    assert figures == pytest.approx([1400 / 3200, 1500 / 1600, 1, 2000])


def test_a_calendar_that_lists_sundays_keeps_its_weekend(year):
    calendar = holidays.SE(include_sundays=True)
    weekend = traffic.volumes(as_counts(year), holidays=calendar)["weekend"].item()
    assert weekend == pytest.approx(year[year.index.day_of_week > 4].sum(axis=1).mean())
