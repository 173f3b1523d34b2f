"""A Series' index joins its events to their rows, and a group that has no row is named."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from tests.regression.days import COUNTS, DATES, dataset_of

_rng = np.random.default_rng(2)
# Each row's x is its own angle over ten, which shows whose row an event was given.
_degrees = _rng.uniform(0, 360, 80)
TABLE = pd.DataFrame({"bearing": _degrees, "x": _degrees / 10, "site": ["A", "B"] * 40})
NAMED = TABLE.set_axis([f"bird {number}" for number in range(80)])
STAMPED = TABLE.set_axis(DATES[:80])
SITES = pd.DataFrame({"station": list("ABCD"), "x": [1.0, 2.0, 3.0, 4.0]})
COUNTERS = dict.fromkeys("ABCD", COUNTS)


def sorted_angles(table):
    return np.radians(table["bearing"]).sort_values()


def has_own_rows(data, covariates):
    dataset = dataset_of("x", covariates, data)
    return np.allclose(10 * dataset.table["x"], np.degrees(dataset.rows.angles))


@pytest.mark.parametrize(
    "table", [NAMED, STAMPED, TABLE.iloc[5:], TABLE.set_index(["site", TABLE.index])]
)
def test_an_index_of_labels_decides(table):
    angles = sorted_angles(table)
    covariates = table[["x"]]
    assert has_own_rows(angles, covariates)
    assert has_own_rows(kj.Events(np.degrees(angles), "degrees"), covariates[::-1])


def test_the_index_decides_within_groups_and_dates():
    by_site = {site: sorted_angles(own) for site, own in NAMED.groupby("site")}
    assert has_own_rows(by_site, NAMED[["x"]])
    assert has_own_rows(by_site, NAMED[["x", "site"]])
    dated = NAMED.assign(date=DATES[np.arange(80) // 8])
    times = dated["date"] + pd.to_timedelta(dated["bearing"] / 15, "h")
    assert has_own_rows(times.sort_values(), dated[["x", "date"]])
    assert has_own_rows(times.sort_values(), dated[["x", "date"]][::-1])


def test_events_marked_as_missing_take_their_labels_with_them():
    bearings = NAMED["bearing"].sort_values()
    bearings["bird 3"] = 999
    events = kj.Events(bearings, "degrees", missing=999)
    assert has_own_rows(events, NAMED[["x"]].drop(index="bird 3"))


def test_row_numbers_decide_if_the_table_has_the_events_column():
    with pytest.warns(kj.DataWarning, match="their column 'bearing'.*matched by the index"):
        assert has_own_rows(sorted_angles(TABLE), TABLE)


def test_row_numbers_that_may_be_new_leave_the_order_given_with_a_remedy_that_works():
    angles = sorted_angles(TABLE)
    fresh = pd.DataFrame({"x": np.degrees(angles.to_numpy()) / 10})
    with pytest.warns(kj.DataWarning, match=r"matched by position.*covariates.loc\[series.index\]"):
        assert has_own_rows(angles, fresh)
    assert has_own_rows(angles.to_numpy(), fresh)
    assert has_own_rows(angles, TABLE[["x"]].loc[angles.index])


def test_repeated_labels_in_another_order_give_a_warning():
    repeated = TABLE.set_axis(np.arange(80) % 40)
    with pytest.warns(kj.DataWarning, match="same index, in different orders"):
        dataset_of("x", repeated[["x"]], sorted_angles(repeated))


def test_an_index_that_is_not_shared_or_that_the_groups_refute_is_ignored():
    assert has_own_rows(np.radians(NAMED["bearing"]), TABLE[["x"]])
    by_site = {site: np.radians(own["bearing"]) for site, own in TABLE.groupby("site")}
    renumbered = TABLE.sort_values("site", kind="stable", ignore_index=True)
    assert has_own_rows(by_site, renumbered[["x", "site"]])


@pytest.mark.parametrize(
    ("sites", "message"),
    [
        (SITES.drop(index=2), "no row for group 'C'"),
        (SITES.drop(index=[1, 2]).rename(columns={"station": "name"}), "group 'B', 'C'"),
        (SITES.replace("C", "Sea"), "no row for group 'C'. It has 'Sea'"),
        (SITES.drop(index=[1, 2]).set_index("station"), "group 'B', 'C'"),
        (SITES.drop(index=2).merge(DATES.to_frame(name="date"), how="cross"), "group 'C'\\."),
        (SITES.assign(station=list("wxyz")), "No column holds the data's groups, 'A', 'B'"),
    ],
)
def test_a_station_that_the_covariates_lack_is_named(sites, message):
    with pytest.raises(ValueError, match=message):
        _ = dataset_of("x", sites, COUNTERS).table


def test_a_mistyped_number_is_not_replaced_by_its_row_number():
    sites = pd.DataFrame({"station": [2, 0, 11], "x": [1.0, 2.0, 3.0]})
    with pytest.raises(ValueError, match=r"no row for group '1'\. It has '11'"):
        _ = dataset_of("x", sites, dict.fromkeys(range(3), COUNTS)).table


def test_one_stations_days_do_not_serve_for_another_in_silence():
    days = pd.DataFrame({"date": DATES, "station": "A", "x": np.arange(200.0)})
    with pytest.warns(kj.DataWarning, match="'station' is 'A' throughout.*'B' too"):
        dataset_of("x", days, dict.fromkeys("AB", COUNTS))


def test_a_covariate_that_varies_only_where_nothing_was_seen_points_to_the_rate():
    windows = [(DATES[0], DATES[81])]
    times = DATES[:80] + pd.to_timedelta(_degrees / 15, "h")
    stations = {"A": kj.Events(times, windows=windows), "B": kj.Events([], windows=windows)}
    with pytest.raises(ValueError, match=r"for every event.*'B', give rate=True"):
        _ = dataset_of("x", SITES[:2], stations).terms
