"""Frames of one visit, told from events that are merely many."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.core.data.caveats.bursts import burst_warning
from tests.support import allowing

SHARED = Path(__file__).parents[3] / "shared"
START = np.datetime64("2023-05-01", "s")
# Times that cluster about one hour, or on a few days, can look like a survey of part of the day.
CLUSTERED_TIMES = ("The events all lie", "On every day the events lie", "Likely outage")


def poisson(n, days, spread=3.0, seed=0):
    """Independent events about 23:00, on days that differ in how busy they are."""
    rng = np.random.default_rng(seed)
    busy = rng.lognormal(0, 0.7, days)
    day = rng.choice(days, n, p=busy / busy.sum())
    return START + (86400 * day + 3600 * (rng.normal(23, spread, n) % 24)).astype("m8[s]")


def frames(visits, each, seconds):
    return (visits[:, None] + (seconds * np.arange(each)).astype("m8[s]")).ravel()


@pytest.mark.parametrize("unit", ["s", "m"])
@pytest.mark.parametrize(
    ("visits", "days", "each", "seconds"),
    [(80, 200, 10, 1), (40, 100, 2, 1), (200, 30, 3, 0), (60, 300, 5, 90), (20, 3, 10, 2)],
)
def test_bursts_are_found(visits, days, each, seconds, unit):
    with allowing(*CLUSTERED_TIMES):
        events = kj.Events(frames(poisson(visits, days), each, seconds).astype(f"M8[{unit}]"))
    assert "bursts" in burst_warning(events)


@pytest.mark.parametrize("unit", ["ms", "s", "m", "h"])
@pytest.mark.parametrize("spread", [0.03, 0.3, 3])
@pytest.mark.parametrize(("n", "days"), [(30, 1), (300, 3), (300, 200), (3000, 30), (200_000, 10)])
def test_independent_events_are_no_bursts_however_busy(n, days, spread, unit):
    with allowing(*CLUSTERED_TIMES):
        events = kj.Events(poisson(n, days, spread).astype(f"M8[{unit}]"))
    assert burst_warning(events) == ""


def test_short_surveys_of_a_busy_road_are_no_bursts():
    starts = poisson(12, 100)
    seconds = np.random.default_rng(0).integers(0, 600, (12, 100)).astype("m8[s]")
    windows = np.column_stack([starts, starts + np.timedelta64(10, "m")])
    assert burst_warning(kj.Events((starts[:, None] + seconds).ravel(), windows=windows)) == ""


def test_stations_are_judged_together():
    stations = {k: kj.Events(frames(poisson(3, 50, seed=k), 3, 1)) for k in range(20)}
    assert burst_warning(stations[0]) == ""
    stations["empty"] = kj.Events([], windows=[("2023-05-01", "2023-06-01")])
    assert "75% follow another within 10 seconds" in burst_warning(stations)
    assert burst_warning(kj.datasets.bears()) == burst_warning(kj.datasets.i94()) == ""


def test_a_fit_warns():
    with pytest.warns(kj.DataWarning, match="bursts"):
        kj.estimate(kj.Events(frames(poisson(80, 200), 3, 1)), 1, family="von-mises")


@pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")
def test_real_frames_are_bursts_and_real_vehicles_and_visits_are_not():
    table = pd.read_csv(SHARED / "series" / "minnesota_camera.csv.gz", parse_dates=["time"])
    with allowing(*CLUSTERED_TIMES):
        for _, frames_of_species in table.groupby("species"):
            assert "bursts" in burst_warning(kj.Events(frames_of_species["time"]))
            assert (
                burst_warning(
                    kj.Events(frames_of_species["time"][frames_of_species["independent"]])
                )
                == ""
            )
    for where in (None, {"Channel": 1}, {"Channel": 2}):
        road = kj.read(SHARED / "counter-files" / "jamar_per_vehicle_dvrpc.txt", where=where)
        assert burst_warning(road) == ""
