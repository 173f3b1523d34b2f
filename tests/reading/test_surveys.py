"""Camera-trap tables that mislead about the stations, their effort or the sightings."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.reading.sources import frames

MAY = {"start": "2024-05-01", "end": "2024-05-30"}
IN_TURN = {"start": ["2024-05-01", "2024-05-16"], "end": ["2024-05-15", "2024-05-30"]}
NIGHTS = ["2024-05-03 22:10:05", "2024-05-20 23:40:15"]


def read(seen, deployed, species="fox", **keywords):
    seen = pd.DataFrame({"species": "fox", "time": NIGHTS} | seen if type(seen) is dict else seen)
    return kj.read_sightings(seen, pd.DataFrame(deployed), species=species, **keywords)


def totals(stations):
    return {row.Index: (row.sightings, row.days) for row in stations.table().itertuples()}


def warns(message):
    return pytest.warns(kj.DataWarning, match=message)


@pytest.mark.parametrize(
    "where",
    [
        {"lat": [50.0, 50.01], "lon": 8.0},
        {"Latitude": ["50,00", "50,01"], "Longitude": "8,5"},
        {"utm_x": [526000, 527000], "utm_y": 604000},
    ],
)
def test_coordinates_show_that_a_location_is_a_study_area(where):
    deployed = {"Location": "Park", "Camera": ["A", "B"], **MAY, **where}
    stations = read({"Location": "Park", "Camera": ["A", "B"]}, deployed)
    assert totals(stations) == {"A": (1, 30), "B": (1, 30)}


def test_paired_cameras_on_one_spot_are_one_station():
    deployed = {"site": "S", "camera": ["A", "B"], "lat": [50, 50.0001], "lon": 8, **MAY}
    assert totals(read({"camera": ["A", "B"]}, deployed)) == {"S": (2, 30)}


def test_without_coordinates_an_area_is_asked_about():
    seen = {"site": ["N", "S"], "camera": [1, 1]}
    deployed = {"site": list("NNNS"), "camera": [1, 2, 3, 1], **MAY}
    with warns("'site' may name stations or study areas.*station='camera'"):
        stations = read(seen, deployed)
    assert totals(stations) == {"1 (N)": (1, 30), "2": (0, 30), "3": (0, 30), "1 (S)": (1, 30)}
    assert totals(read(seen, deployed, station="site")) == {"N": (1, 30), "S": (1, 30)}


def test_stations_that_the_observations_cannot_tell_apart():
    deployed = {"site": "Park", "camera": ["A", "B"], "lat": [50, 51], "lon": 8, **MAY}
    with warns("give only 'site', which cannot tell apart the stations 'A', 'B'"):
        assert totals(read({"site": "Park"}, deployed)) == {"Park": (2, 30)}


def test_a_moved_camera_is_followed_by_its_dates():
    named = {"station": ["Ridge", "Creek"], "camera": "SN1", **IN_TURN}
    assert totals(read({"camera": "SN1"}, named)) == {"Ridge": (1, 15), "Creek": (1, 15)}
    located = {"camera": "SN1", "lat": [50, 50.5], "lon": 8, **IN_TURN}
    with warns("over 200 m apart"):
        stations = read({"camera": "SN1"}, located)
    assert totals(stations) == {"SN1 (50, 8)": (1, 15), "SN1 (50.5, 8)": (1, 15)}
    assert totals(read({"camera": "SN1"}, located, station="camera")) == {"SN1": (2, 30)}


def test_a_missing_place_leaves_the_other_stations_as_they_are():
    deployed = {"deployment": ["a", "b"], "location": ["Ridge", None], "camera": 7, **IN_TURN}
    assert totals(read({"deployment": ["a", "b"]}, deployed)) == {"Ridge": (1, 15), "b": (1, 15)}


def test_a_name_of_several_locations_does_not_place_a_row_with_no_identifier():
    deployed = {"deploymentID": list("abc"), "locationName": "Wood", "locationID": ["x", None, "z"]}
    deployed |= {"deploymentStart": MAY["start"], "deploymentEnd": MAY["end"]}
    assert list(read({"deploymentID": "a"}, deployed)) == ["x", "b", "z"]


def test_projects_that_share_their_names():
    seen = {"project_id": [1, 2], "deployment_id": "d1"}
    deployed = seen | {"placename": "P", "start_date": MAY["start"], "end_date": MAY["end"]}
    apart = {"P (1)": (1, 30), "P (2)": (1, 30)}
    assert totals(read(seen, deployed | {"latitude": [10, 45], "longitude": 5})) == apart
    with warns("kept apart by 'project_id'"):
        assert totals(read(seen, deployed)) == apart
    one_spot = {"project": [1, 2], "station": "P", "lat": 10, "lon": 5, **IN_TURN}
    assert totals(read({"station": "P"}, one_spot)) == {"P": (2, 30)}


@pytest.mark.parametrize("column", ["Site", "Study area", "Region", "survey"])
def test_areas_that_number_their_own_stations(column):
    seen = {column: ["N", "S"], "station": 1}
    deployed = {column: list("NNSS"), "station": [1, 2, 1, 2], **MAY}
    with warns(f"kept apart by '{column}'"):
        found = totals(read(seen, deployed))
    assert found == {"1 (N)": (1, 30), "2 (N)": (0, 30), "1 (S)": (1, 30), "2 (S)": (0, 30)}
    located = deployed | {"lat": [50, 51, 52, 53], "lon": 8}
    assert list(totals(read(seen, located)).values()) == list(found.values())


@pytest.mark.parametrize("column", [{"survey": [1, 2]}, {"location": ["oak", "by the oak"]}])
def test_a_station_outlasts_its_survey_and_its_description(column):
    assert totals(read({"station": "A"}, {"station": "A", **column, **IN_TURN})) == {"A": (2, 30)}


def test_cameras_in_a_column_of_any_name():
    seen = {"Site": "Park", "habitat": ["wood", "field"], "Unit": ["A", "C"]}
    deployed = {"Site": "Park", "habitat": ["wood", "wood", "field"], "Unit": list("ABC"), **MAY}
    apart = {"A": (1, 30), "B": (0, 30), "C": (1, 30)}
    assert totals(read(seen, deployed | {"lat": [50, 51, 52], "lon": 8})) == apart
    assert totals(read(seen, deployed | {"lat": 50, "lon": 8})) == {"Park": (2, 30)}
    with warns("'Site' may name stations or study areas.*station='Unit'"):
        assert totals(read(seen, deployed)) == apart
    with warns("'Park' has 3 deployments at once"):
        assert totals(read({"Site": "Park"}, deployed)) == {"Park": (2, 30)}


@pytest.mark.parametrize(
    ("north", "east"),
    [("GPS_Lat", "GPS_Long"), ("Lat (WGS84)", "Lon (WGS84)"), ("y_coord", "x_coord")],
)
def test_coordinates_by_other_names(north, east):
    with warns("over 200 m apart"):
        stations = read({"camera": "C"}, {"camera": "C", north: [50, 51], east: 8, **IN_TURN})
    assert list(stations) == ["C (50, 8)", "C (51, 8)"]


@pytest.mark.parametrize(
    ("column", "bad", "good"),
    [
        ("Camera Failure Details", "Vandalism/Theft", "Functioning"),
        ("Active on retrieval", "No", "Yes"),
        ("Comments", "SD card full on arrival", "batteries replaced, by a dead tree"),
        ("notes", "clock was 12 h off", "clock checked"),
        ("Date stopped", "2024-05-21", "2024-05-30"),
    ],
)
def test_trouble_in_other_words(column, bad, good):
    deployed = {"station": ["A"], **MAY}
    assert totals(read({"station": "A"}, deployed | {column: good})) == {"A": (2, 30)}
    with warns(f"{bad}|{column}"):
        assert totals(read({"station": "A"}, deployed | {column: bad})) == {"A": (2, 30)}


def test_a_repair_ends_a_failure():
    deployed = {"station": ["A"], "date_failed": "2024-05-06", "date_repaired": "2024-05-15", **MAY}
    assert totals(read({"station": "A"}, deployed)) == {"A": (2, 20)}


def test_the_names_that_were_pooled_are_reported():
    seen = {"station": "A", "species": ["false_positive", "branch"]}
    stations = read(seen, {"station": ["A"], **MAY}, species=None)
    assert stations.report.facts["pooled"] == ["branch"]
    assert "pooled: 'branch'" in repr(stations)


@pytest.mark.parametrize("label", ["fox?", "badger, fox"])
def test_a_name_among_others_or_marked_as_unsure_warns(label):
    with warns("1 row with a longer name"):
        stations = read({"station": "A", "species": ["fox", label]}, {"station": ["A"], **MAY})
    assert totals(stations) == {"A": (1, 30)}


def test_offsets_may_differ_only_as_far_as_the_longitudes_do():
    seen = {"station": ["A", "B"], "time": [NIGHTS[0] + "+02:00", NIGHTS[1] + "-05:00"]}
    deployed = {"station": ["A", "B"], "lat": 45, **MAY}
    assert totals(read(seen, deployed | {"lon": [8, -90]})) == {"A": (1, 30), "B": (1, 30)}
    with warns("different offsets from UTC"):
        read(seen, deployed | {"lon": [8, 8.1]})


def test_names_that_differ_only_in_case():
    names = {"station": ["Ridge", "ridge"]}
    with warns("taken as one: 'Ridge', 'ridge'"):
        assert totals(read({"station": "RIDGE"}, names | IN_TURN)) == {"Ridge": (2, 30)}
    with warns("taken as different"):
        assert totals(read(names, names | MAY)) == {"Ridge": (1, 30), "ridge": (1, 30)}
    assert len(read(names, names | IN_TURN | {"lat": [1, 2], "lon": 3})) == 2


def daily(stations, last="2024-05-30", clock="12:00:00", species="blank", every="D"):
    times = pd.date_range(f"2024-05-01 {clock}", f"{last} 23:59", freq=every)
    frames = pd.DataFrame({"species": species, "time": times})
    return pd.DataFrame({"station": list(stations)}).merge(frames, how="cross")


FOXES = daily("ABC", clock="22:10:05", species="fox", every="49h")


@pytest.mark.parametrize(
    ("typo", "message"),
    [
        ({"end": "2025-05-30"}, r"'B' \(row 1\) ends on 2025-05-30, 36\d days after"),
        ({"end": "2024-08-30"}, "ends on 2024-08-30"),
        ({"start": "2014-05-01"}, "starts on 2014-05-01"),
    ],
)
@pytest.mark.slow
def test_a_mistyped_date_is_named_unless_the_period_cuts_it_off(typo, message):
    deployed = [{"station": name, **MAY, **(typo if name == "B" else {})} for name in "ABC"]
    with warns(message):
        read(FOXES, deployed)
    assert set(read(FOXES, deployed, period=MAY.values()).table()["days"]) == {30}


def test_a_mistyped_year_within_a_survey_of_several_years():
    later = FOXES.assign(time=FOXES["time"] + pd.Timedelta(days=365))
    deployed = pd.DataFrame({"station": list("ABCABC")})
    deployed["start"] = np.repeat(["2024-05-01", "2025-05-01"], 3)
    deployed["end"] = ["2024-05-30", *["2025-05-30"] * 5]
    with warns(r"'B' \(row 1\) runs from 2024-05-01 to 2025-05-30; 'C'"):
        read(pd.concat([FOXES, later]), deployed)


@pytest.mark.parametrize("every", ["h", "D", "2D"])
@pytest.mark.slow
def test_regular_frames_that_stop_early(every):
    seen = pd.concat([FOXES[FOXES["station"] != "C"], daily("C", "2024-05-12", every=every)])
    deployed = {"station": list("ABC"), **MAY}
    with warns(r"'C' \(row 2\) takes regular frames, but has no image from 2024-05-1"):
        read(seen, deployed)
    read(seen, deployed | {"Problem1_from": [None, None, "2024-05-13"], "Problem1_to": None})


def test_a_busy_camera_that_falls_silent():
    seen = pd.concat([FOXES[FOXES["station"] == "A"], daily("B", "2024-05-15", species="deer")])
    with warns(r"'B' \(row 1\) has no image from 2024-05-15 to 2024-06-20"):
        read(
            seen, {"station": ["A", "B"], "start": MAY["start"], "end": [MAY["end"], "2024-06-20"]}
        )


@pytest.mark.parametrize(
    "columns",
    [
        {"Failure start": "2024-05-06", "Failure end": "2024-05-15"},
        {"date_inactive_from": "2024-05-06", "date_inactive_to": "2024-05-15"},
        {"START_OF_GAP_2": "2024-05-06", "END_OF_GAP_2": "2024-05-15"},
        {"date stolen": "2024-05-21"},
        {"off_from": "2024-05-06", "off_from_time": "12:00"}
        | {"off_to": "2024-05-16", "off_to_time": "12:00"},
    ],
)
@pytest.mark.slow
def test_breaks_by_other_names(columns):
    assert totals(read({"station": "A"}, [{"station": "A", **MAY, **columns}])) == {"A": (2, 20)}


def test_dates_that_may_be_a_break_are_not_passed_over():
    deployed = {"station": "A", **MAY, "snow_start": "2024-05-06", "snow_end": "2024-05-15"}
    with warns("'snow_start', 'snow_end' fall within.*'Problem1_from'"):
        read({"station": "A"}, [deployed], start="start", end="end")
    read(
        {"station": "A"},
        [deployed | {"snow_start": "2024-01-06", "snow_end": "2024-02-15"}],
        start=1,
        end=2,
    )


@pytest.mark.parametrize(
    "mark",
    [
        {"camera_functioning": ["Camera Functioning", "Vandalism/Theft"]},
        {"Camera status": ["no damage", "SD card failure"]},
        {"stolen": [False, True]},
        {"deploymentComments": ["not stolen, but failed to lock", "Camera stolen"]},
        {"working": ["yes", "no"]},
    ],
)
@pytest.mark.slow
def test_a_camera_that_is_marked_as_failed(mark):
    with warns(rf"marked as failed.*: 'B' \(row 1\) has no image from 2024-05-20.*{min(mark)}"):
        read({"station": ["A", "B"]}, {"station": ["A", "B"], **MAY, **mark})


@pytest.mark.parametrize(
    "mark",
    [{"timestampIssues": ["false", "TRUE"]}, {"clock_ok": [1, 0]}, {"wrong time": ["", "x"]}],
)
def test_a_wrong_clock_takes_its_days_and_sightings_with_it(mark):
    cameras = {"station": "S", "camera": ["A", "B"]}
    with warns(f"'{min(mark)}' marks the clock as wrong in 1 deployment"):
        stations = read(cameras, cameras | mark | MAY | {"start": ["2024-05-02", "2024-05-01"]})
    assert totals(stations) == {"S": (1, 29)}


@pytest.mark.parametrize("first", [["A,2024-05-01,"], ["A,,"], ["A,unknown,lost"], ["A,,"] * 5])
def test_first_deployments_that_lack_dates_are_no_header(write, first):
    lines = ["Survey 2024", "station,setup date,retrieval date", *first, "B,2024-05-01,2024-05-30"]
    seen = pd.DataFrame({"station": "B", "time": NIGHTS})
    with warns(rf"deployments: {len(first)} rows?, .*such as 'A' \(lines? 3"):
        assert list(kj.read_sightings(seen, write(lines), species=None)) == ["B"]


@pytest.mark.parametrize(
    ("event", "total"), [("unclassified", 2), ("unknown", 2), ("animal", 2), ("human", 1)]
)
def test_images_count_unless_their_event_is_classified(event, total):
    seen = pd.DataFrame({"deploymentID": "a", "eventID": [1, 1, 2, 2, None]})
    seen["eventStart"] = np.repeat(NIGHTS, [2, 3])
    seen["observationLevel"] = ["event", "media", "event", "media", "media"]
    seen["observationType"] = [event, *["animal"] * 4]
    seen["scientificName"] = [None, *["fox"] * 4]
    assert read(seen, [{"deploymentID": "a", **MAY}], independent=None)["a"].n == total


def test_only_animals_are_pooled():
    names = ["Red Fox", "Carolina Wren", "Human-Camera Trapper", "Vehicle", "No CV Result", "Trash"]
    seen = pd.DataFrame({"deployment_id": "a", "common_name": names, "wi_taxon_id": range(6)})
    seen["class"] = ["Mammalia", "Aves", "Mammalia", None, "No CV Result", None]
    seen = seen.assign(genus=None, species=None, timestamp=FOXES["time"][:6])
    deployed = [{"deployment_id": "a", **MAY}]
    assert read(seen, deployed, None)["a"].n == 2
    assert read(seen, deployed, "vehicle")["a"].n == 1


def test_longer_names_are_reported_and_not_pooled():
    deployed = [{"station": "A", **MAY}]
    wolves = {"station": "A", "scientific_name": ["Canis lupus", "Canis lupus arctos"]}
    wolves["species"] = ["wolf", "Arctic wolf"]
    for name in ("Canis lupus", "wolf"):
        with warns("1 row with a longer name.*'Canis lupus arctos'"):
            assert read(wolves, deployed, name)["A"].n == 1
    assert read(wolves, deployed, ["wolf", "Canis lupus arctos"])["A"].n == 2
    assert read({"station": "A", "species": ["fox", "fox squirrel"]}, deployed)["A"].n == 1


def test_columns_that_are_empty_in_the_first_rows(monkeypatch):
    monkeypatch.setattr(frames, "_HEAD_ROWS", 50)
    foxes = pd.DataFrame({"station": "A", "genus": "Vulpes", "species": "vulpes"}, index=[0, 1])
    foxes["time"] = ["13/05/2024 22:10:05", "20/05/2024 23:40:15"]
    seen = pd.concat([pd.DataFrame({"is_blank": [1] * 999}), foxes])
    assert read(seen, [{"station": "A", **MAY}], "Vulpes vulpes")["A"].n == 2


def test_a_date_and_a_time_outrank_a_forms_timestamp():
    deployed = [{"station": "A", **MAY}]
    seen = pd.DataFrame({"Timestamp": ["2024-05-29 14:10:05", "2024-05-29 14:12:45"]})
    seen = seen.assign(
        station="A", date_seen=["03/05/2024", "20/05/2024"], time_seen=["22:10", "23:41"]
    )
    stations = read(seen, deployed, None)
    assert stations["A"].values.astype("M8[h]").astype(int).tolist() == [476326, 476735]
    assert "time: 'date_seen', 'time_seen'" in repr(stations)
    with warns("'datetime' is used, but the times in 'date_seen', 'time_seen' differ"):
        read(seen.rename(columns={"Timestamp": "datetime"}), deployed, None)
    joined = {"station": "A", "timestamp": NIGHTS, "date": "2024-05-03", "sunset time": "21:04"}
    assert "time: 'timestamp'" in repr(read(pd.DataFrame(joined), deployed, None))
    agreeing = seen.assign(Timestamp=NIGHTS, time_seen=["22:10", "23:40"])
    assert "time: 'Timestamp'" in repr(read(agreeing, deployed, None))


@pytest.mark.parametrize("typed", [False, True])
def test_a_date_alone_is_not_midnight(typed):
    times = pd.Series([*NIGHTS, "2024-05-07", "2024-05-09"])
    seen = {"station": "A", "time": pd.to_datetime(times, format="ISO8601") if typed else times}
    with warns("2 rows, no time of day, such as '2024-05-07'"):
        assert read(seen, [{"station": "A", **MAY}])["A"].n == 2


def test_midnight_is_kept_where_it_is_written_or_likely():
    hours = pd.date_range("2024-05-03", periods=30, freq="20h")
    for times in (hours, [*NIGHTS, "2024-05-07 00:00:00"]):
        assert read({"station": "A", "time": times}, [{"station": "A", **MAY}])["A"].n == len(times)


@pytest.mark.parametrize("other", ["2024-05-20T20:10:05Z", "2024-05-20T15:10:05-05:00"])
@pytest.mark.slow
def test_mixed_offsets_ask_for_the_zone(other):
    seen = {"station": "A", "time": ["2024-05-03T22:10:05+02:00", other]}
    deployed = [
        {"station": "A", "start": "2024-05-01T10:00+02:00", "end": "2024-05-30T10:00+02:00"}
    ]
    with warns("different offsets from UTC.*timezone="):
        read(seen, deployed)
    assert read(seen, deployed, timezone="Europe/Paris")["A"].histogram()[22] == 2


def test_exports_that_overlap_and_differ_in_their_dates(write):
    first = FOXES[:10].assign(time=FOXES["time"].dt.strftime("%d.%m.%Y %H:%M:%S"))
    cameras = [
        write(["station,start,end", "A,01/05/2024,30/05/2024"], "a.csv"),
        write(["station,start,end", "B,05/01/2024,05/30/2024", "C,05/01/2024,05/30/2024"], "b.csv"),
    ]
    for exports in ([first, FOXES[5:]], [FOXES[5:], first]):
        stations = kj.read_sightings(exports, cameras, species="fox", independent=None)
        assert totals(stations) == dict.fromkeys("ABC", (len(FOXES) / 3, 30))


@pytest.mark.parametrize(
    ("period", "expected"),
    [
        (("2024-05-03", "2024-05-20"), {"A": (1, 13), "B": (1, 5)}),
        (("2024-05-17", "2024-05-20 12:00"), {"B": (0, 3.5)}),
        ((None, pd.Timestamp("2024-05-03")), {"A": (1, 3)}),
        (("2024-05", "2024-05"), {"A": (1, 15), "B": (1, 15)}),
    ],
)
def test_a_period_cuts_both_tables(period, expected):
    names = {"station": ["A", "B"]}
    stations = read(names, names | IN_TURN, period=period)
    assert totals(stations) == expected
    assert stations.table()["rate"].tolist() == [n / days for n, days in expected.values()]


@pytest.mark.parametrize(
    ("period", "message"),
    [
        ("2024-05", "a start and an end"),
        (("2024-05-20", "2024-05-03"), "end after it starts"),
        (("2023-05-01", "2023-06-01"), "No camera ran.*from 2024-05-01"),
        (("01/05/2024", "02/06/2024"), "ambiguous"),
    ],
)
def test_periods_that_are_refused(period, message):
    with pytest.raises(ValueError, match=message):
        read({"station": "A"}, [{"station": "A", **MAY}], period=period)


@pytest.mark.slow
def test_pooled_stations_allow_for_how_many_were_active_at_each_hour():
    """Nine more cameras run in the evenings alone, which would pull a plain mean later."""
    rng = np.random.default_rng(0)
    days = pd.date_range("2024-05-01", periods=30)
    evenings = pd.DataFrame(
        {"start": days + pd.Timedelta("18h"), "end": days + pd.Timedelta("23h")}
    )
    deployed = pd.DataFrame({"station": range(1, 10)}).merge(evenings, how="cross")
    deployed.loc[len(deployed)] = [0, days[0], days[-1] + pd.Timedelta("1D")]
    hours = rng.vonmises(2 * np.pi * 16 / 24, 2, 20_000) * 24 / (2 * np.pi) % 24
    seen = pd.DataFrame({"station": rng.integers(0, 10, len(hours))})
    seen["time"] = rng.choice(days, len(hours)) + pd.to_timedelta(hours, "h")
    seen = seen[(seen["station"] == 0) | ((hours > 18) & (hours < 23))]
    stations = kj.read_sightings(seen, deployed, species=None, independent=None)
    peak = kj.estimate(stations, 1, family="von-mises", seed=0).summary().loc["mu 1"]
    assert peak["se"] < 0.1
    assert peak["estimate"] == pytest.approx(16, abs=0.3)
    with pytest.raises(ValueError, match="pooled only if it holds Events"):
        kj.estimate({"road": kj.Counts([5, 9, 7, 3], unit="hours")}, 1)
