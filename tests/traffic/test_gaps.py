import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes import traffic
from studies import gaps as study
from studies import i94
from studies.series import Network, as_counts
from tests.support import HOUR, allowing, sample_with_misfit
from tests.traffic.simulated import OF_A_QUICK_FIT


def test_gaps_are_returned_apart_and_flagged():
    data = kj.datasets.i94("weekdays")
    filled = traffic.fill_gaps(sample_with_misfit(data, seed=0))
    assert len(filled) == np.isnan(data.counts).sum() == 72
    assert filled["filled"].all()
    assert np.isnan(
        data.counts[np.searchsorted(data.dates, filled["day"].to_numpy("M8[D]")), filled["bin"]]
    ).all()


def gaps_and_expansions(posterior, held, seed):
    """A four-hour gap and a six-hour count at a random hour of each held-out day."""
    average = posterior.data.histogram() / posterior.data.n
    rng, hours = np.random.default_rng(seed), np.arange(24)

    gap = (hours - rng.integers(21, size=(len(held), 1))) % 24 < 4
    filled = kj.traffic.fill_gaps(posterior, kj.Counts(np.where(gap, np.nan, held), unit="hours"))
    by_shares = (held * ~gap).sum(axis=1, keepdims=True) / (~gap @ average)[:, None] * average
    filling = (held[gap], filled["estimate"], filled["lower"], filled["upper"], by_shares[gap])

    starts = rng.integers(19, size=len(held))
    seen = (hours - starts[:, None]) % 24 < 6
    counted = (held * seen).sum(axis=1)
    totals = [
        kj.traffic.expand(posterior, count, start, start + 6).draws.squeeze()
        for count, start in zip(counted, starts, strict=True)
    ]
    expanding = (
        held.sum(axis=1),
        *np.quantile(totals, [0.5, 0.05, 0.95], axis=1),
        counted / (seen @ average),
    )

    rows = []
    for task, (truth, ours, lower, upper, plain) in {
        "four-hour gap": filling,
        "six-hour count": expanding,
    }.items():
        row = {"task": task, "covered": np.mean((lower <= truth) & (truth <= upper))}
        for name, guess in {"kjbayes": ours, "shares": plain}.items():
            row |= {
                f"mae_{name}": np.abs(guess - truth).mean(),
                f"rmse_{name}": np.sqrt(np.mean((guess - truth) ** 2)),
            }
        rows.append(row)
    return pd.DataFrame(rows)


def test_held_out_days_are_filled_and_expanded_better_than_by_average_shares():
    half, held = i94.halves(seed=0)
    table = gaps_and_expansions(sample_with_misfit(half, seed=0), held, seed=0)
    assert table["covered"].between(0.85, 0.95).all()
    assert (table["mae_kjbayes"] < [0.9, 1] * table["mae_shares"]).all()


def test_a_count_that_ends_inside_a_bin_expands_by_the_mixture(kobe, kobe_posterior):
    share = np.diff(kobe.cdf(np.array([5.1, 6.2]) * HOUR)).item()
    assert traffic.expand(
        kobe_posterior, 1e6 * share, 5.1, 6.2
    ).draws.mean().item() == pytest.approx(1e6, rel=0.002)


@pytest.fixture(scope="module")
def motorway():
    """A year of I-94, and a fit that has not seen one of its weeks."""
    network = networks_of_the_motorway()
    table = network.tables["I-94"].loc["2017"]
    seen = table.drop(pd.date_range("2017-06-05", "2017-06-11"))
    return table, study.fit({"I-94": seen}, network, helped=True)


def networks_of_the_motorway():
    data, weather = kj.datasets.i94(), kj.datasets.i94_weather()
    table = pd.DataFrame(data.counts, index=pd.DatetimeIndex(data.dates))
    return Network({"I-94": table}, "US", weather[["snow"]])


def test_hidden_counts_are_filled_better_than_by_shares_and_covered():
    network = networks_of_the_motorway()
    (cells,) = study.filling("I-94", network, seed=1, helped=True, trees=False)
    errors = study.errors(cells)
    assert (errors["estimate"] < errors["shares"]).all()
    assert (errors["estimate"] / errors["shares"]).mean() < 0.8
    assert (cells[["estimate", "lower"]] >= 0).all().all()
    covered = study.coverage(cells).iloc[0]
    assert 0.85 < covered["overall"] < 0.95
    assert 0.8 <= covered["expand"] <= 0.98


def test_days_with_no_row_get_rows(motorway):
    table, fit = motorway
    with pytest.warns(kj.FitWarning, match="did not converge"):
        filled = traffic.fill_gaps(fit)
    assert list(filled) == ["day", "bin", "start", "estimate", "lower", "upper", "filled", "basis"]
    assert (
        len(filled)
        == 7 * 24 + table.drop(pd.date_range("2017-06-05", "2017-06-11")).isna().sum().sum()
    )
    week = filled[filled["basis"] == "other days"].groupby("day")["estimate"].sum()
    assert len(week) == 7
    # A whole day errs by 6% on average.
    assert (week / table.loc[week.index].sum(axis=1) - 1).abs().mean() < 0.06


def test_planted_faults_come_first_and_are_described(year):
    seen = year.copy()
    seen.loc["2017-03-07", 9:14] = 0
    seen.loc["2017-08-16"] = (seen.loc["2017-08-16"] * 0.6).round()
    seen.loc["2017-10-18"] = np.roll(seen.loc["2017-10-18"], 1)
    days = traffic.unusual_days(as_counts(seen), holidays="US")
    assert days["surprise"].is_monotonic_decreasing
    assert len(days) == 365
    top = days.head(18).set_index("day")
    assert top.index[0] == pd.Timestamp("2017-03-07")
    assert top.loc["2017-03-07", "how"] == "nothing counted from 09:00 to 15:00"
    assert (top.loc["2017-10-18", "kind"], top.loc["2017-10-18", "how"][-4:]) == ("timing", "late")
    assert days.set_index("day").loc["2017-08-16", "kind"] == "volume"


def test_a_date_tells_which_kind_of_day_a_short_count_is_from(motorway):
    table, fit = motorway
    for date in ("2017-06-07", "2017-06-11"):
        total = traffic.expand(fit, table.loc[date, 10:13].sum(), 10, 14, date=date).draws
        assert total.median().item() == pytest.approx(table.loc[date].sum(), rel=0.06)
    assert "2030-01-07" in repr(traffic.expand(fit, 20_000, 10, 14, date="2030-01-07"))
    assert (traffic.expand(fit, 80_000, 0, 24).draws == 80_000).all().item()


def test_a_count_from_a_much_quieter_road_expands_in_proportion(weekday_posterior, weekdays):
    share = weekdays.counts[:, 7:13].sum() / weekdays.n
    total = traffic.expand(weekday_posterior, 1000, 7, 13).draws.median().item()
    assert total == pytest.approx(1000 / share, rel=0.03)


def test_a_thin_morning_predicts_a_thin_noon(weekday_posterior, weekdays):
    usual = weekdays.counts.mean(axis=0)
    days = np.array([usual, usual])
    days[1, 7:11] *= 0.7
    days[:, 11:14] = np.nan
    filled = traffic.fill_gaps(weekday_posterior, kj.Counts(days, unit="hours"))
    ordinary, snowy = filled.query("bin == 11").itertuples()
    assert ordinary.estimate == pytest.approx(usual[11], rel=0.02)
    assert snowy.estimate < 0.9 * ordinary.estimate
    assert snowy.upper - snowy.lower > ordinary.upper - ordinary.lower


def test_other_counters_tell_of_a_missing_day():
    rng, dates = np.random.default_rng(0), pd.date_range("2024-01-01", periods=120)
    usual = kj.datasets.i94("weekdays", complete=True).counts.mean(axis=0) / 10
    shared = np.exp(0.25 * rng.standard_normal((120, 1)))
    tables = {
        k: pd.DataFrame(1.0 * rng.poisson(k * shared * usual), index=dates) for k in (1, 2, 3)
    }
    hidden = dates[5:115:6]
    fit = {k: as_counts(table) for k, table in (tables | {1: tables[1].drop(hidden)}).items()}
    filled = traffic.fill_gaps(fit)
    assert set(filled["group"]) == {1}
    misses = np.log(filled.groupby("day")["estimate"].sum() / tables[1].loc[hidden].sum(axis=1))
    assert misses.abs().mean() < 0.08  # without the others, 0.2
    with pytest.raises(ValueError, match=r"Name one of \[1, 2, 3\]"):
        traffic.expand(fit, 100, 7, 9)


def test_the_annual_average_allows_for_what_is_missing(motorway):
    table, fit = motorway
    row = traffic.annual_average(fit).summary().loc["2017"]
    counted = np.nansum(fit.data.counts)
    week = table.loc["2017-06-05":"2017-06-11"].sum().sum()
    assert row["filled"] == pytest.approx(1 - counted / (365 * row["mean"]))
    assert (counted + 0.95 * week) / 365 < row["mean"] < (counted + 1.05 * week + 47 * 4000) / 365
    assert 0 < row["sd"] < 0.002 * row["mean"]


def test_a_whole_year_has_its_plain_average_and_a_part_warns(motorway):
    table = motorway[0].ffill()
    whole, part = as_counts(table), as_counts(table[:200])
    row = traffic.annual_average(whole).summary().loc["2017"]
    assert (row["mean"], row["filled"]) == (pytest.approx(table.sum(axis=1).mean()), 0)
    with pytest.warns(kj.FitWarning, match="season from July to December was not seen"):
        assert traffic.annual_average(part).summary().loc["2017", "filled"] > 0.4


@pytest.mark.parametrize(
    ("days", "hours", "message"),
    [(9, slice(0, 24), "only 8 of the days"), (30, slice(7, 19), "Nothing was ever observed")],
)
def test_filling_from_too_little_warns(weekdays, days, hours, message):
    counts = np.full((days, 24), np.nan)
    counts[:, hours] = weekdays.counts[:days, hours]
    counts[0, 8] = np.nan
    with allowing(*OF_A_QUICK_FIT, "Nothing was ever"):
        posterior = kj.sample(
            kj.Counts(counts, unit="hours"), draws=50, chains=1, target_accept=0.9, seed=0
        )
    with (
        pytest.warns(kj.FitWarning, match="did not converge"),
        pytest.warns(kj.FitWarning, match=message),
    ):
        assert len(traffic.fill_gaps(posterior)) == np.isnan(counts).sum()


@pytest.mark.slow
def test_annual_averages_beat_plain_means_and_cover():
    network, rng = networks_of_the_motorway(), np.random.default_rng(1)
    years = pd.DataFrame(
        [study.annual(network.tables["I-94"], network, rng) for _ in range(100)]
    ).mean()
    assert years["kjbayes"] < min(years["remaining_days"], years["month_by_weekday"])
    assert 0.78 <= years["covered"] <= 0.99


def test_a_regression_of_weekdays_invents_no_weekends():
    network = networks_of_the_motorway()
    table = network.tables["I-94"].loc["2017-05":"2017-06"]
    seen = table[table.index.day_of_week < 5].drop(pd.Timestamp("2017-05-10"))
    with allowing(*OF_A_QUICK_FIT):
        filled = traffic.fill_gaps(kj.regress(as_counts(seen), "1", draws=50, chains=1, seed=0))
    assert filled["day"].unique().tolist() == [pd.Timestamp("2017-05-10")]


@pytest.mark.parametrize("level", [0.1, 0.5, 3])
def test_days_at_another_volume_are_filled_in_proportion(weekday_posterior, weekdays, level):
    truth = level * weekdays.counts[100:130]
    gap = (np.arange(24) >= 11) & (np.arange(24) < 15)
    filled = traffic.fill_gaps(
        weekday_posterior, kj.Counts(np.where(gap, np.nan, truth), unit="hours")
    )
    assert np.median(filled["estimate"] / truth[:, gap].ravel()) == pytest.approx(1, abs=0.03)
