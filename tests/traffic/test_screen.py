"""Faults planted in a real road and in made-up paths, and what is done about them."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes import traffic
from kjbayes.core.data.screening.limits import medians_of_rows
from kjbayes.core.data.screening.steps import median_differences
from kjbayes.core.results import storage
from studies import screening as study
from studies.series import Network, as_counts
from tests.support import allowing
from tests.traffic.simulated import OF_A_QUICK_FIT, path, scaled

SEATTLE = Path(__file__).parents[3] / "shared" / "series" / "seattle_hourly.csv.gz"


def rows_of(table):
    return [(row.kind, f"{row.start:%F}", f"{row.end:%F}") for row in table.itertuples()]


@pytest.mark.parametrize(
    ("first", "last", "factor", "kind"),
    [
        ("2017-03-06", "2017-03-15", 0, "zeros"),
        ("2017-03-06", "2017-03-15", 0.02, "low"),
        ("2017-06-05", "2017-06-25", 0.5, "low"),
        ("2017-03-06", "2017-08-15", 0.02, "low"),
        ("2017-06-05", "2017-12-31", 0.02, "low"),
        ("2017-01-01", "2017-03-15", 0.02, "low"),
        ("2017-10-10", "2017-10-10", 10, "high"),
        ("2017-10-10", "2017-10-14", 3, "high"),
        ("2017-03-25", "2017-05-05", 300, "high"),
        ("2017-10-10", "2017-12-31", 50, "high"),
    ],
)
def test_a_fault_is_one_stretch_with_its_own_dates(year, first, last, factor, kind):
    data = as_counts(scaled(year, first, last, factor))
    found = traffic.screen(data, holidays="US")
    assert rows_of(found) == [(kind, first, last)]
    assert found["ratio"].item() == pytest.approx(factor, rel=0.15)
    assert traffic.screen(data.without(found), holidays="US").empty


@pytest.mark.parametrize("factor", [1 / 3, 0.5, 2])
@pytest.mark.parametrize("first", ["2017-02-06", "2017-07-12", "2017-11-27"])
def test_a_step_is_dated_and_left_in(year, first, factor):
    data = as_counts(scaled(year, first, None, factor))
    found = traffic.screen(data, holidays="US")
    assert rows_of(found) == [("step", first, first)]
    assert found["ratio"].item() == pytest.approx(factor, rel=0.15)
    np.testing.assert_array_equal(data.without(found).counts, data.counts)


def test_one_years_season_neither_hides_a_step_nor_passes_for_one():
    table = path(1000, season=1.0)
    assert traffic.screen(as_counts(table)).empty
    (step,) = traffic.screen(as_counts(scaled(table, "2017-04-15", None, 1 / 3))).itertuples()
    assert step.kind == "step"
    assert abs(step.start - pd.Timestamp("2017-04-15")).days <= 2


def test_a_stuck_sensor_and_a_copied_day_are_found(year):
    table = year.copy()
    table.loc["2017-05-02", 6:20] = 4000
    table.loc["2017-09-13"] = table.loc["2017-09-12"]
    expected = [("stuck", day, day) for day in ("2017-05-02", "2017-09-13")]
    assert rows_of(traffic.screen(as_counts(table))) == expected


@pytest.mark.parametrize("level", [0.1, 1.5, 5, 30])
def test_chance_at_a_quiet_path_is_no_fault(level):
    assert traffic.screen(as_counts(path(level, days=730))).empty


def test_missing_hours_and_the_order_of_rows_change_nothing(year):
    table = scaled(year, "2017-10-10", "2017-10-14", 8)
    table.loc["2017-04-01":"2017-04-20", 6:] = np.nan
    table.loc["2017-06-01":"2017-06-20", :9] = np.nan
    found = traffic.screen(as_counts(table.sample(frac=1, random_state=0)))
    assert rows_of(found) == [("high", "2017-10-10", "2017-10-14")]


def test_what_the_other_counters_share_is_weather(roads):
    storm = ("2017-02-06", "2017-02-10")
    tables = {name: scaled(table, *storm, 0.15) for name, table in roads(4).items()}
    assert rows_of(traffic.screen(as_counts(tables["road 0"]))) == [("low", *storm)]
    tables["road 1"] = scaled(tables["road 1"], "2017-08-07", "2017-08-11", 0.15)
    found = traffic.screen({name: as_counts(table) for name, table in tables.items()})
    assert rows_of(found) == [("low", "2017-08-07", "2017-08-11")]
    assert found["counter"].tolist() == ["road 1"]


def test_one_neighbours_fault_is_not_blamed_on_the_other(roads):
    sound, broken = roads(2).values()
    broken = scaled(scaled(broken, "2017-03-01", "2017-03-20", 40), "2017-08-01", None, 0.3)
    found = traffic.screen({"sound": as_counts(sound), "broken": as_counts(broken)})
    assert found[["counter", "kind"]].to_numpy().tolist() == [
        ["broken", "high"],
        ["broken", "step"],
    ]


def test_a_vacation_that_comes_every_year_is_no_fault():
    table = path(1000, days=1095, weather=0.05)
    table[table.index.month.isin([7, 8])] //= 4
    assert traffic.screen(as_counts(table)).empty
    assert rows_of(traffic.screen(as_counts(table[:365]))) == [("low", "2017-07-01", "2017-08-31")]


def test_a_week_of_holidays_may_be_quiet(year):
    week = pd.date_range("2017-10-02", "2017-10-06")
    data = as_counts(scaled(year, week[0], week[-1], 0.25))
    assert len(traffic.screen(data)) == 1
    assert traffic.screen(data, holidays=week).empty


def test_running_medians_equal_plain_ones():
    logs = np.random.default_rng(0).normal(size=100)
    logs[40:45] = np.nan
    known = logs[np.isfinite(logs)]
    plain = [np.median(known[k : k + 28]) - np.median(known[:k][-28:]) for k in range(14, 82)]
    found = median_differences(logs)
    np.testing.assert_allclose(found[np.isfinite(found)], plain)
    table = logs.reshape(10, 10)
    np.testing.assert_allclose(medians_of_rows(table), np.nanmedian(table, axis=1))


def test_every_result_names_the_dates_and_the_call(year):
    table = scaled(year, "2017-03-25", "2017-04-05", 30).drop(pd.Timestamp("2017-06-01"))
    data = as_counts(table)
    calls = [
        traffic.volumes,
        traffic.average_day,
        traffic.annual_average,
        traffic.fill_gaps,
        lambda data: traffic.forecast(data, "2018-01-08"),
        lambda data: traffic.expand(data, 10_000, 7, 9),
    ]
    for call in calls:
        with pytest.warns(
            kj.DataWarning, match=r"2017-03-25 to 2017-04-05 \(\d\d times.*without\("
        ):
            call(data)
    odd = traffic.unusual_days(data)
    assert odd["day"].head(12).between("2017-03-25", "2017-04-05").all()
    assert "2017-03-25 to 2017-04-05" in odd.attrs["notes"][-1]
    row = traffic.volumes(data.without(traffic.screen(data))).iloc[0]
    assert row["aadt"] == pytest.approx(year.sum(axis=1).mean(), rel=0.005)


def test_a_short_count_warns_of_a_runaway_neighbour_and_does_not_use_it(roads):
    tables = roads(5)
    short = tables.pop("road 4")["2017-05-09":"2017-05-10"]
    broken = scaled(tables.pop("road 0"), "2017-09-01", "2017-09-05", 100)
    sound = {name: as_counts(table) for name, table in (tables | {"short": short}).items()}
    with pytest.warns(kj.DataWarning, match="2017-09-01 to 2017-09-05 .* at 'broken'"):
        beside = traffic.volumes(sound | {"broken": as_counts(broken)})
    alone = traffic.volumes(sound)
    assert beside.loc["short", "aadt"].item() == pytest.approx(alone.loc["short", "aadt"].item())


def test_stray_counts_do_not_hide_an_outage():
    table = path(300)
    table.iloc[65:84] = np.random.default_rng(0).binomial(table.iloc[65:84].astype(int), 0.01)
    with pytest.warns(kj.DataWarning, match="Likely outage"):
        data = kj.Counts(table, unit="hours")
    assert data.outages.all(axis=1).nonzero()[0].tolist() == list(range(65, 84))


@pytest.mark.parametrize("layout", ["columns", "rows"])
def test_one_direction_that_dies_is_found_in_the_sum(year, layout):
    north = (0.3 * year[:90]).round()
    south = (0.7 * year[:90]).round()
    north.loc["2017-02-06":"2017-02-12"] = 0
    times = pd.date_range("2017-01-01", periods=north.size, freq="h")
    rows = pd.DataFrame({"time": times, "south": south.stack().array, "north": north.stack().array})
    options = {"count": ["south", "north"]}
    if layout == "rows":
        rows = rows.melt("time", var_name="direction", value_name="count")
        options = {"where": {"direction": ["south", "north"]}}
    with pytest.warns(kj.DataWarning, match=r"2017-02-06 to 2017-02-12 \(zeros\) at 'north'"):
        data = kj.read(rows, **options)
    assert traffic.screen(as_counts(north + south)).empty
    json.dumps(data.report.to_dict(), allow_nan=False)
    for kept in (data, storage.data_from_arrays(*storage.data_to_arrays(data))):
        found = traffic.screen(kept)
        assert rows_of(found) == [("low", "2017-02-06", "2017-02-12")]
        assert traffic.screen(kept.without(found)).empty
        assert "is suspect" not in str(kept.without(found))


def test_without_takes_pairs_of_dates_and_changes_nothing_else(year):
    data = as_counts(year)
    mended = data.without(
        [("2017-03-01", "2017-03-03"), (pd.Timestamp("2017-12-31"), "2018-01-05")]
    )
    expected = year.copy()
    expected.loc["2017-03-01":"2017-03-03"] = expected.loc["2017-12-31"] = np.nan
    np.testing.assert_array_equal(mended.counts, expected)
    np.testing.assert_array_equal(data.counts, year)
    assert "96 intervals, on 4 chosen days" in str(mended)
    assert data.without(("2017-03-01", "2017-03-03")).n_days == 362
    assert data.without([]).n == data.n
    with pytest.warns(kj.DataWarning, match="lies outside the counts"):
        data.without([("2071-03-01", "2071-03-03")])


@pytest.mark.parametrize(
    ("stretches", "message"),
    [
        ("2017-03-01", "cannot be a str"),
        ([("2017-03-01",)], "a first and a last date"),
        ([("2017-03-05", "2017-03-01")], "before its start"),
        ([("2017-03-05", None)], "missing date"),
        ([("2017-01-01", "2017-12-31")], "cover every day"),
        (pd.DataFrame({"day": ["2017-03-01"]}), "no columns 'start' and 'end'"),
        (pd.DataFrame({"counter": ["a", "b"], "start": "2017", "end": "2017"}), "Choose its rows"),
    ],
)
def test_bad_stretches_are_refused_with_a_mend(year, stretches, message):
    with pytest.raises(ValueError, match=message):
        as_counts(year).without(stretches)


def test_counts_without_dates_are_refused(year):
    data = kj.Counts(year.to_numpy(), unit="hours")
    for call in (traffic.screen, kj.Counts.plot_days, lambda data: data.without([])):
        with pytest.raises(ValueError, match="its dates"):
            call(data)


def test_the_plot_has_every_total_and_marks_gaps_and_stretches(year):
    table = scaled(scaled(year, "2017-03-25", "2017-04-05", 30), "2017-09-01", None, 0.4)
    table = table.drop(pd.date_range("2017-06-01", "2017-06-10"))
    data = as_counts(table)
    ax = data.plot_days(traffic.screen(data))
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), table.sum(axis=1))
    assert {patch.get_label(): patch.get_width() for patch in ax.patches} == {
        "no counts": 10,
        "too high": 12,
    }
    assert (ax.lines[1].get_label(), ax.get_yscale()) == ("lasting step", "symlog")
    plt.close(ax.figure)


@pytest.mark.slow
@pytest.mark.skipif(not SEATTLE.exists(), reason="../shared/series is absent")
def test_seattles_known_faults_are_found_and_fremont_is_sound():
    with pytest.warns(kj.DataWarning, match="Likely outage"):
        counters = kj.read_groups(SEATTLE, by="site")
    found = traffic.screen(counters, holidays="US-WA")
    known = [
        ("26th Ave", "step", "2015-02-14"),
        ("Chief Sealth", "high", "2015-04-15"),
        ("Burke-Gilman", "zeros", "2015-11-20"),
        ("Burke-Gilman", "high", "2018-05-15"),
        ("I-90 Trail", "low|zeros", "2016-07-15"),
    ]
    for name, kind, day in known:
        own = found[(found["counter"] == name) & found["kind"].str.fullmatch(kind)]
        assert ((own["start"] <= day) & (day <= own["end"])).any(), name
    assert "Fremont" not in found["counter"].tolist()


@pytest.mark.slow
def test_a_regression_names_its_suspect_days_and_so_do_its_volumes(year):
    data = as_counts(scaled(year[:120], "2017-03-25", "2017-03-29", 30))
    dates = "2017-03-25 to 2017-03-29"
    with allowing(*OF_A_QUICK_FIT), pytest.warns(kj.DataWarning, match=dates):
        fit = kj.regress(data, "1", by="day_off", holidays="US", draws=50, chains=1, seed=0)
    with allowing("did not converge", "was not seen"), pytest.warns(kj.DataWarning, match=dates):
        traffic.volumes(fit)
    assert rows_of(traffic.screen(fit)) == [("high", "2017-03-25", "2017-03-29")]


@pytest.mark.slow
def test_faults_at_random_dates_are_found_and_mended():
    road = kj.datasets.i94()
    network = Network({"I-94": pd.DataFrame(road.counts, pd.DatetimeIndex(road.dates))}, "US")
    rng = np.random.default_rng(0)
    assert pd.DataFrame(study.detections(network, "one year", 15, rng)).mean().min() > 0.85
    assert pd.DataFrame(study.mended_years(network, 6, rng))["error"].max() < 0.01
    assert pd.DataFrame(study.weeks_after_a_step(network, 10, rng))["error"].median() < 0.1
