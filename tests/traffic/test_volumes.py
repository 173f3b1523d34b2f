"""Volumes of whole years, and short counts among permanent counters."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes import traffic
from studies import volumes as study
from studies.series import as_counts
from tests.support import allowing
from tests.traffic.simulated import OF_A_QUICK_FIT


def test_a_complete_year_equals_plain_pandas(year):
    times = pd.date_range("2017-01-01", periods=365 * 96, freq="15min")
    means = pd.Series(year.to_numpy().ravel(), times[::4]).reindex(times).interpolate() / 40
    counts = pd.Series(np.random.default_rng(0).poisson(means), times)
    data = kj.Counts(counts.to_numpy().reshape(365, 96), unit="hours", dates=year.index)
    row = traffic.volumes({"a": data}, holidays=["2017-07-04"]).loc["a", 2017]

    days = counts.resample("D").sum()
    working = counts[(times.day_of_week < 5) & (times.normalize() != "2017-07-04")]
    hours = working.groupby(working.index.strftime("%H:%M")).mean().rolling(4).sum().shift(-3)
    factors = []
    for _, day in working.groupby(working.index.date):
        last = day.rolling(4).sum().argmax()
        factors.append(day.iloc[last - 3 : last + 1].mean() / day.iloc[last - 3 : last + 1].max())
    peak_factors = {}
    for name, start in (("am_phf", hours[:"11:00"].idxmax()), ("pm_phf", hours["12:00":].idxmax())):
        quarters = working[working.index.strftime("%H:%M") >= start]
        by_day = quarters.groupby(quarters.index.date).head(4).resample("D")
        peak_factors[name] = (by_day.mean() / by_day.max()).mean()
    assert row.to_dict() == pytest.approx(
        dict.fromkeys(["aadt", "aadt_lower", "aadt_upper"], days.mean())
        | {"filled": 0, "weekday": working.mean() * 96}
        | {"weekend": days[days.index.day_of_week > 4].mean()}
        | {"am_start": hours[:"11:00"].idxmax(), "am_volume": hours[:"11:00"].max()}
        | {"pm_start": hours["12:00":].idxmax(), "pm_volume": hours["12:00":].max()}
        | {"peak_start": hours.idxmax(), "peak_volume": hours.max()}
        | {"phf": np.mean(factors), **peak_factors}
        | {"k30": counts.resample("h").sum().nlargest(30).min() / days.mean()}
    )
    profile = traffic.average_day(data).loc["", 2017]
    assert profile.loc["all", "estimate"].to_numpy() == pytest.approx(data.counts.mean(axis=0))


def test_a_year_with_clock_changes_is_complete():
    times = pd.date_range("2023", "2024", freq="h", tz="Europe/Berlin", inclusive="left")
    counts = np.random.default_rng(0).poisson(50 + 30 * np.sin(times.hour / 4))
    row = traffic.volumes(kj.read(pd.DataFrame({"time": times, "count": counts}))).iloc[0]
    assert row["filled"] == 0
    assert row["aadt_lower"] == row["aadt_upper"] == pytest.approx(counts.sum() / 365, rel=1e-12)
    assert row["k30"] * row["aadt"] == pytest.approx(np.sort(counts)[-30])


@pytest.mark.parametrize("rate", [0.05, 3])
def test_the_missing_days_of_a_quiet_path_are_not_taken_as_quieter(year, rate):
    counts = pd.DataFrame(np.random.default_rng(0).poisson(rate, year.shape), index=year.index)
    row = traffic.volumes(as_counts(counts[::2])).iloc[0]
    assert row["aadt"] == pytest.approx(
        counts[::2].sum(axis=1).mean(), abs=0.1 * np.sqrt(rate * 24)
    )


def test_single_vehicles_give_a_peak_hour_factor():
    quarters = np.full(96, 5)
    quarters[29:33] = 90, 100, 120, 85
    times = pd.date_range("2024-05-07", periods=96, freq="15min").repeat(quarters)
    times += pd.to_timedelta(np.random.default_rng(0).uniform(0, 900, len(times)), "s")
    events = kj.Events(times, windows=[("2024-05-07", "2024-05-08")])
    row = traffic.volumes(events).iloc[0]
    assert row[["am_start", "am_volume", "phf"]].tolist() == [
        "07:15",
        395,
        pytest.approx(395 / 480),
    ]


def test_the_design_hour_survives_a_fifth_of_the_days_hidden(year):
    rng = np.random.default_rng(0)
    assert max(study.design_hour_error(year, "US", rng) for _ in range(3)) < 0.015


def test_what_the_data_cannot_give_is_nan_with_a_note(year):
    table = traffic.volumes(as_counts(year["2017-05-09":"2017-05-10"]))
    row, notes = table.iloc[0], " ".join(table.attrs["notes"])
    assert row["weekday"] == year["2017-05-09":"2017-05-10"].sum(axis=1).mean()
    assert row[["aadt", "weekend", "phf", "k30"]].isna().all()
    assert all(word in notes for word in ("2 days cannot give", "weekend needs", "phf", "k30"))
    with pytest.warns(kj.FitWarning, match="days of the week were never seen"):
        row = traffic.volumes(as_counts(year[year.index.day_of_week < 5])).iloc[0]
    assert row[["aadt", "weekend"]].isna().all()


@pytest.mark.slow
def test_short_counts_beat_the_usual_factors_and_are_covered(roads):
    tables = list(roads(52).items())
    found = study.short_counts(dict(tables[12:]), dict(tables[:12]), "US", every=17)
    means = pd.DataFrame(found).mean(numeric_only=True)
    assert means["kjbayes"] < 0.9 * min(means["month_and_weekday"], means["same_days"])
    # Over 123 counts, a true 90% has a standard error of 2.7 points.
    assert 0.85 < means["covered"] < 0.98
    # These roads differ in shape less than real ones, so their hours' intervals are wide.
    assert 0.9 < means["hours_covered"] < 0.995


@pytest.fixture(scope="module")
def network(roads, year):
    """Small permanent roads, and the motorway itself from a Tuesday noon to a Thursday noon."""
    short = year["2017-05-09":"2017-05-11"].copy()
    short.iloc[0, :12] = short.iloc[-1, 12:] = np.nan
    return {name: as_counts(table) for name, table in (roads(5) | {"short": short}).items()}


def test_a_road_seen_midweek_keeps_its_own_size_on_other_days(network, year):
    totals, weekend = year.sum(axis=1), year.index.day_of_week > 4
    row = traffic.volumes(network, holidays="US").loc["short", 2017]
    assert row["aadt_lower"] < totals.mean() < row["aadt_upper"] < 1.3 * totals.mean()
    assert row["weekend"] == pytest.approx(totals[weekend].mean(), rel=0.2)
    answer = traffic.annual_average(network, holidays="US").summary()
    assert answer.loc["short, 2017", "mean"] == pytest.approx(row["aadt"])

    saturday = traffic.forecast(network, "2017-05-13", holidays="US")
    assert set(saturday["basis"]) == {"other counters"}
    assert saturday["estimate"].sum() == pytest.approx(totals["2017-05-13"], rel=0.2)
    morning = year.loc["2017-05-13", 7:12].sum()
    total = traffic.expand(network, morning, 7, 13, date="2017-05-13", group="short", holidays="US")
    assert total.draws.median().item() == pytest.approx(totals["2017-05-13"], rel=0.15)
    halves = traffic.fill_gaps(network, holidays="US").groupby("day")["estimate"].sum()
    truths = [year.loc["2017-05-09", :11].sum(), year.loc["2017-05-11", 12:].sum()]
    assert halves.tolist() == pytest.approx(truths, rel=0.1)


def test_a_regression_gives_a_short_count_the_same_volumes(network):
    data = {name: network[name] for name in ("road 0", "road 1", "short")}
    with allowing(*OF_A_QUICK_FIT):
        fit = kj.regress(data, "1", holidays="US", components=1, draws=20, chains=1, seed=0)
    few_references = "rests on only 2 other counters"
    with pytest.warns(kj.FitWarning, match=few_references):
        from_counts = traffic.volumes(data, holidays="US")
    with allowing("did not converge"), pytest.warns(kj.FitWarning, match=few_references):
        from_fit = traffic.volumes(fit)
    pd.testing.assert_frame_equal(from_counts, from_fit)


def test_a_daytime_count_in_other_bins_is_scaled_too(network, year):
    day = np.repeat(year.loc["2017-05-09", 7:18].to_numpy() / 4, 4)
    manual = kj.Counts(day, np.linspace(7, 19, 49), unit="hours", dates=["2017-05-09"])
    row = traffic.volumes(network | {"short": manual}).loc["short", 2017]
    assert row["aadt"] == pytest.approx(year.sum(axis=1).mean(), rel=0.15)
    assert row["phf"] == pytest.approx(1)


def test_a_count_from_a_year_without_permanent_counters_blocks_no_other(network):
    dates = pd.date_range("2016-05-10", periods=3)
    stray = kj.Counts(network["short"].counts, unit="hours", dates=dates)
    with pytest.warns(kj.FitWarning, match="In short, 2016, 3 days cannot give"):
        assert len(traffic.annual_average(network | {"short": stray}).summary()) == 5
