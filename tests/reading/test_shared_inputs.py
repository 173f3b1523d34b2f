"""Files that were once misread, and real series that must raise no alarm. None is copied here."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj

SHARED = Path(__file__).resolve().parents[3] / "shared"
FAULTS, SERIES = SHARED / "faults", SHARED / "series"
pytestmark = pytest.mark.skipif(not FAULTS.is_dir(), reason="../shared/faults is absent")

ONE_SITE = {"count_point_id": 80058, "direction_of_travel": "N"}


@pytest.mark.parametrize(
    ("name", "keywords", "total"),
    [
        ("one_day_survey.csv", {"windows": [("07:00", "19:00")]}, 400),
        ("site_id_as_epoch.csv", {}, 6072),
        ("total_double_counts.csv", {"count": ["Cyclist", "Cars"]}, 9478),
        (
            "dft_sites_on_different_days.csv",
            {"count": "all_motor_vehicles", "where": ONE_SITE},
            3073,
        ),
        ("two_directions_in_rows.csv", {"where": {"direction": ["N", "S"]}}, 5854),
        ("wide_date_in_header.csv", {"where": {0: "MQ_01110_FV1_GR (MQ0)"}}, 2915),
        ("api_records.json", {}, 5830),
        ("api_records.jsonl", {}, 5830),
        ("finnish_months.csv", {}, 5830),
    ],
)
def test_right_totals(name, keywords, total):
    assert kj.read(FAULTS / name, **keywords).n == total


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("total_double_counts.csv", r"twice.*count=\['Cyclist', 'Cars'\]"),
        ("dft_sites_on_different_days.csv", "counts: 'all_motor_vehicles'(?!.*easting)"),
        ("half_day_rows.csv", "one for each half"),
        ("tmg_fixed_width.VOL", "fixed-width"),
        ("wide_header_only.csv", "no data rows"),
    ],
)
def test_causes_are_named(name, cause):
    with pytest.raises(ValueError, match=cause):
        kj.read(FAULTS / name)


@pytest.mark.parametrize("name", ["capital_bikeshare", "i94_weather"])
def test_real_counts_raise_no_alarm(name):
    path = SERIES / f"{name}.csv.gz"
    assert kj.read(path).n == pd.read_csv(path, usecols=["count"])["count"].sum()


def test_real_animals_raise_no_alarm():
    images = pd.read_csv(SERIES / "minnesota_camera.csv.gz", parse_dates=["time"])
    for _, seen in images.groupby(["species", "station"]):
        assert kj.Events(seen["time"]).n == len(seen)
    for _, seen in pd.read_csv(SERIES / "kerinci.csv.gz").groupby(["Zone", "Sps"]):
        np.testing.assert_allclose(kj.Events(seen["Time"], "days").values, seen["Time"] * 24)


def test_the_ants_are_the_same_in_either_unit():
    ants = pd.read_csv(SERIES / "classic_circular.csv.gz").query("dataset == 'ants'")["radians"]
    ours, degrees = (
        kj.Events(ants).weighted_terms(),
        kj.Events(np.degrees(ants).round(), "degrees").weighted_terms(),
    )
    assert len(ours.counts) == 36
    np.testing.assert_array_equal(ours.counts, degrees.counts)
    np.testing.assert_allclose(ours.edges, degrees.edges)
