"""Covariates join by their labels, and their cells are read as what they are."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import polars as pl
import pytest

import kjbayes as kj
from kjbayes.reading.covariates import read_covariates
from kjbayes.regression.conditions import completed
from kjbayes.regression.inputs.dataset import Dataset
from tests.regression.days import COUNTS, DATES, TABLE, dataset_of

_rng = np.random.default_rng(1)
# Each sighting's x is its own second of the day, which shows whose row it was given.
_seconds = _rng.choice(86400, 300, replace=False)
SIGHTINGS = pd.DataFrame(
    {
        "station": _rng.choice(["C", "A", "B"], 300),
        "time": DATES[_rng.integers(0, 60, 300)] + pd.to_timedelta(_seconds, "s"),
        "x": _seconds * 1.0,
    }
)
SORTED = SIGHTINGS.sort_values("time", ignore_index=True)
STATIONS = {key: kj.Events(own["time"]) for key, own in SORTED.groupby("station")}
BY_DATE = SORTED.assign(time=SORTED["time"].dt.normalize())


def assert_each_event_has_its_own_row(data, covariates):
    dataset = dataset_of("x", covariates, data)
    np.testing.assert_allclose(dataset.table["x"], dataset.rows.angles * 86400 / (2 * np.pi))


@pytest.mark.parametrize(
    "table",
    [
        SORTED,
        SIGHTINGS,
        SIGHTINGS.set_index("time"),
        SIGHTINGS.drop(columns="station"),
        SORTED.drop(columns="time"),
        SORTED.drop(columns="time").rename(columns={"station": "group"}),
        BY_DATE,
        BY_DATE[::-1],
        SIGHTINGS.assign(time=SIGHTINGS["time"].dt.strftime("%d.%m.%Y %H:%M:%S")),
        SIGHTINGS.assign(time=SIGHTINGS["time"].dt.tz_localize("Asia/Tokyo").dt.tz_convert("UTC")),
        pd.concat([SIGHTINGS.assign(station="D", x=0), SIGHTINGS]),
        pl.from_pandas(SIGHTINGS),
    ],
)
def test_events_that_were_split_into_groups_get_their_own_rows(table):
    assert_each_event_has_its_own_row(STATIONS, table)


def test_one_set_of_events_gets_its_own_rows_in_any_order():
    assert_each_event_has_its_own_row(kj.Events(SORTED["time"]), SIGHTINGS)
    hours = SIGHTINGS.assign(hour=SIGHTINGS["x"] / 3600)[["hour", "x"]]
    assert_each_event_has_its_own_row(kj.Events(np.sort(hours["hour"]), "hours"), hours)


def test_an_order_that_cannot_be_checked_is_named():
    with pytest.warns(kj.DataWarning, match="matched by position"):
        assert_each_event_has_its_own_row(
            STATIONS, SORTED.sort_values("station", kind="stable")[["x"]]
        )
    with pytest.raises(ValueError, match=r"another order.*share a date"):
        dataset_of("x", BY_DATE[::-1].reset_index(drop=True), STATIONS)
    twins = dict.fromkeys("AB", STATIONS["A"])
    with pytest.raises(ValueError, match=r"share a time.*`group`"):
        times = np.repeat(STATIONS["A"].values, 2)
        dataset_of("x", pd.DataFrame({"time": times, "x": range(len(times))}), twins)


def test_a_daily_table_with_as_many_rows_as_events_is_joined_by_date():
    daily = pd.DataFrame({"Day": pd.date_range(DATES[0], periods=300), "x": np.arange(300)})
    dataset = dataset_of("x", daily, kj.Events(SIGHTINGS["time"]))
    assert dataset.table["x"].tolist() == (SIGHTINGS["time"] - DATES[0]).dt.days.tolist()


@pytest.mark.parametrize(
    ("keys", "sites"),
    [
        ([0, 1, 2], pd.DataFrame({"x": [10, 11, 12]})),
        ([0, 1, 2], pd.DataFrame({"trap": [2, 0, 1], "x": [12, 10, 11]})),
        ([0, 1, 2], pd.DataFrame({"site": [2, 0, 1], "x": [12, 10, 11]}, [1, 2, 0])),
        ([1, 2, 3], pd.DataFrame({"lanes": [3, 1, 2], "x": [10, 11, 12]}, [1, 2, 3])),
        (["01", "02", "03"], pd.DataFrame({"x": [12, 11, 10]}, [3.0, 2.0, 1.0])),
        (["A", "B", "C"], pd.DataFrame({"name": ["c", "A ", "B"], "x": [12, 10, 11]})),
        (
            [("n", 1), ("n", 2), ("s", 1)],
            pd.DataFrame({"x": [12, 11, 10]}, [["s", "n", "n"], [1, 2, 1]]),
        ),
    ],
)
def test_sites_are_joined_by_their_names(keys, sites):
    dataset = dataset_of("x", sites, dict.fromkeys(keys, COUNTS))
    assert dataset.table["x"].tolist() == [10] * 200 + [11] * 200 + [12] * 200


def test_two_columns_that_could_name_the_groups_are_refused():
    sites = pd.DataFrame({"a": [2, 1], "b": [1, 2], "x": [5, 6]})
    with pytest.raises(ValueError, match="both 'a' and 'b'"):
        dataset_of("x", sites, {1: COUNTS, 2: COUNTS})


@pytest.mark.parametrize("listed", [["B", "none", "A"], ["B", "A"]])
def test_a_station_with_no_events_needs_no_row_and_moves_no_other(listed):
    empty = kj.Events(np.array([], "M8[s]"), windows=[(DATES[0], DATES[60])])
    data = {"A": STATIONS["A"], "none": empty, "B": STATIONS["B"]}
    sites = pd.DataFrame({"station": listed, "x": [ord(name[0]) for name in listed]})
    dataset = dataset_of("x", sites, data)
    assert dataset.table["x"].tolist() == [65] * data["A"].n + [66] * data["B"].n
    assert completed(dataset, {"group": "none"}).get("x") == (110 if "none" in listed else None)
    assert_each_event_has_its_own_row(data, SORTED[SORTED["station"] != "C"])


@pytest.mark.parametrize("written", [lambda x: x, lambda x: x.strftime("%Y-%m-%dT%H:%MZ")])
def test_daily_stamps_that_are_not_at_midnight_give_a_warning(written):
    stamps = pd.date_range(DATES[0], periods=201, tz="Europe/Berlin").tz_convert("UTC")
    with pytest.warns(kj.DataWarning, match="not at midnight: 2022-12-31 23:00"):
        dataset_of("x", pd.DataFrame({"x": range(201)}, written(stamps)))


@pytest.mark.parametrize(
    "written",
    [
        lambda z: str(z).replace(".", ","),
        lambda z: f" {z} ",
        lambda z: Decimal(str(z)),
        lambda z: Fraction(str(z)),
    ],
)
def test_numbers_of_any_type_are_numbers(written):
    dataset = dataset_of("z", TABLE.assign(z=TABLE["z"].map(written)))
    np.testing.assert_array_equal(dataset.table["z"], TABLE["z"])


def with_cells(name, value, rows=(10, 50), table=TABLE):
    column = table[name].to_numpy(object if isinstance(value, str) else float, copy=True)
    column[list(rows)] = value
    return table.assign(**{name: column})


@pytest.mark.parametrize(("name", "text"), [("snow", "T"), ("snow", "<0.1"), ("code", "n/a")])
def test_a_few_cells_of_text_among_numbers_are_named(name, text):
    with pytest.raises(ValueError, match=f"such as '{text}' .first at 2023-01-11"):
        dataset_of(name, with_cells(name, text))
    later = kj.Counts(COUNTS.counts[60:], unit="hours", dates=DATES[60:])
    if name == "snow":
        np.testing.assert_array_equal(
            dataset_of(name, with_cells(name, text), later).table[name], TABLE[name][60:]
        )


@pytest.mark.parametrize(
    ("formula", "table", "message"),
    [
        *(("snow", with_cells("snow", x), "marker") for x in (-9999, -99.9, 999.9, 32767, 1e20)),
        ("snow", with_cells("snow", 999.9).astype({"snow": "f4"}), "marker"),
        ("sky", with_cells("sky", "N/A"), "marker"),
        ("code", with_cells("code", "many"), "so is a category"),
        ("code", TABLE.astype({"code": int}).astype(str), "numbers as text"),
        ("z", TABLE.assign(z=TABLE["z"].astype(str) + " mm"), "Remove any unit"),
        ("month", TABLE.assign(month=DATES.month), r"straight line.*C\(month\)"),
    ],
)
def test_cells_that_may_not_be_what_they_seem_give_a_warning(formula, table, message):
    with pytest.warns(kj.DataWarning, match=message):
        dataset_of(formula, table)


def test_ordinary_columns_give_no_warning():
    table = TABLE.assign(
        pressure=np.linspace(999, 1030, 200),
        cold=np.linspace(-9, 20, 200),
        cars=np.resize(["0", "1", "1", "2+"], 200),
        site=np.arange(200).astype(str),
        gene=np.resize(["AA", "Aa", "aa"], 200),
        holiday_name=np.resize(["None", "Easter"], 200),
        month=DATES.month,
    )
    formula = "pressure + cold + cars + gene + holiday_name + C(month) + (1 | site)"
    assert dataset_of(formula, table).table["gene"].nunique() == 3


def test_stray_spaces_and_case_make_no_levels():
    spaced = TABLE.assign(sky=TABLE["sky"] + np.resize(["", " "], 200))
    assert dataset_of("sky", spaced).table["sky"].tolist() == TABLE["sky"].tolist()
    shouted = TABLE.assign(sky=np.where(np.arange(200) % 9, TABLE["sky"], TABLE["sky"].str.upper()))
    with pytest.warns(kj.DataWarning, match="only in case"):
        assert dataset_of("sky", shouted).table["sky"].tolist() == TABLE["sky"].tolist()


def test_a_weekday_of_numbers_is_not_fitted_as_a_line():
    table = TABLE.assign(weekday=(DATES.day_of_week + 1) % 7)
    with pytest.warns(kj.DataWarning, match="own weekday"):
        assert dataset_of("weekday", table).table["weekday"].tolist() == DATES.day_name().tolist()
    assert dataset_of("C(weekday)", table).terms.labels[0] == "C(weekday)[1.0]"


def test_a_weekday_with_its_own_names_still_implies_the_day_off():
    table = TABLE.assign(weekday=DATES.day_name().str[:2])
    dataset = Dataset.of(COUNTS, "weekday", table, "day_off", None)
    assert [completed(dataset, {"weekday": x})["day_off"] for x in ("Fr", "Sa")] == [False, True]


WEATHER = TABLE[["z", "sky"]].assign(sky=TABLE["sky"].replace({"dry": "None", "fog": "schön"}))
WEATHER = WEATHER.assign(gale=TABLE["x"] > 1).rename_axis("date")
TEXT = WEATHER.to_csv(lineterminator="\n")


@pytest.mark.parametrize(
    "write",
    [
        lambda path: path.write_text("Weather\n\n" + TEXT + ",,,\n", "cp1252"),
        lambda path: path.write_text(TEXT.replace(",", ", ").replace("z,", "Z,"), "utf-16"),
        lambda path: WEATHER.rename_axis("Tag").to_csv(
            path, sep=";", decimal=",", date_format="%d.%m.%Y"
        ),
        lambda path: WEATHER.to_csv(path, date_format="%m/%d/%y", compression="gzip"),
        lambda path: WEATHER.to_excel(path, engine="openpyxl"),
        lambda path: WEATHER.to_parquet(path),
        lambda path: WEATHER.reset_index().to_json(path, orient="records", date_format="iso"),
        lambda path: WEATHER.assign(year=DATES.year, month=DATES.month, day=DATES.day).to_csv(
            path, index=False
        ),
    ],
)
def test_a_file_of_covariates_may_be_in_any_form_that_read_takes(write, tmp_path):
    write(path := tmp_path / "weather.xlsx")
    table = dataset_of(
        "z + sky + gale", read_covariates(path, list(WEATHER), None, dated=True)
    ).table
    assert table.to_dict("list") == WEATHER.to_dict("list")


@pytest.mark.parametrize(
    "text",
    [
        "site,land\nA,wood\nB,moor\nC,wood\n007,town\n",
        "Site;land\nA;wood\nB;moor\nC;wood\n",
        "site,set up,land\nA,2020-01-01,wood\nB,2020-01-01,moor\nC,2021-01-01,wood\n",
    ],
)
def test_a_file_of_sites_needs_no_numbers_or_dates(text, tmp_path):
    (path := tmp_path / "sites.csv").write_text(text)
    sites = read_covariates(path, ["land"], "site", dated=True)
    dataset = dataset_of("land", sites, dict.fromkeys("BAC", COUNTS))
    assert dataset.table["land"][::200].tolist() == ["moor", "wood", "wood"]


def test_a_file_of_sightings_may_keep_dates_and_times_apart(tmp_path):
    clock = SIGHTINGS["time"].dt
    table = SIGHTINGS.assign(date=clock.strftime("%d/%m/%Y"), time=clock.strftime("%H:%M:%S"))
    table.to_csv(path := tmp_path / "sightings.csv", index=False)
    assert_each_event_has_its_own_row(STATIONS, read_covariates(path, ["x"], "station", dated=True))


def test_no_line_of_a_file_is_lost_in_silence(tmp_path):
    (path := tmp_path / "weather.csv").write_text(TEXT + "Total,3,,\n", "utf-8")
    with pytest.warns(kj.DataWarning, match="line 202"):
        assert len(read_covariates(path, ["z"], None, dated=True)) == 200
    path.write_text(TEXT + "2024-01-01,1,5,wet,True\n", "utf-8")
    with pytest.raises(ValueError, match=r"weather\.csv.*Line 202 has more cells"):
        read_covariates(path, ["z"], None, dated=True)
