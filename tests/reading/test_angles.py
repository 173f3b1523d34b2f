import numpy as np
import pandas as pd
import pytest

import kjbayes as kj

POINTS = ["N", "NNE", "NE", "ENE", "E", "ESE", "SE", "SSE"]
POINTS += ["S", "SSW", "SW", "WSW", "W", "WNW", "NW", "NNW"]


def mean_direction(data):
    return np.degrees(np.angle(data.weighted_terms().moments(1)[0])) % 360


def rose(degrees):
    return np.rint(200 * np.exp(2 * np.cos(np.radians(degrees - 350)))).astype(int)


@pytest.mark.parametrize("name", ["count", "birds"])
@pytest.mark.parametrize("keywords", [{}, {"time": "direction"}])
def test_counts_beside_sectors_are_found(name, keywords):
    degrees = np.arange(10, 361, 10)
    frame = pd.DataFrame({"direction": degrees, name: rose(degrees)})
    data = kj.read(frame, unit="degrees", **keywords)
    assert (data.n, mean_direction(data)) == (rose(degrees).sum(), pytest.approx(350))
    assert kj.read(frame, unit="degrees", count=False).n == 36


@pytest.mark.parametrize(
    ("labels", "unit"),
    [
        (POINTS, "degrees"),
        (np.rint(np.arange(16) * 22.5), "degrees"),
        ((np.arange(16) * np.pi / 8).round(2), "radians"),
    ],
)
def test_sixteen_sectors_however_they_are_written(labels, unit):
    counts = rose(np.arange(16) * 22.5)
    frame = pd.DataFrame({"direction": labels, "count": counts})
    for data in (
        kj.read(frame, unit=unit),
        kj.read(frame, unit=unit, count="count"),
        kj.Counts(frame.set_index("direction")["count"].sort_values(), unit=unit),
    ):
        np.testing.assert_array_equal(data.counts[0], counts)
        np.testing.assert_allclose(np.degrees(data.edges[:2]), [-11.25, 11.25])


def test_flocks_at_scattered_bearings():
    frame = pd.DataFrame({"bearing": [12.7, 200.1, 341.3, 77.2, 15], "count": [3, 1, 2, 8, 1]})
    with pytest.warns(kj.DataWarning, match="count='count'"):
        assert kj.read(frame, unit="degrees").n == 5
    assert kj.read(frame, unit="degrees", count="count").n == 15


def test_compass_letters(write):
    path = write(
        ["date,wind,speed", *(f"2024-03-14,{x},3.5" for x in ("NNE", "s", "Calm", "North-West"))]
    )
    with pytest.warns(kj.DataWarning, match="unreadable angle, such as 'Calm'"):
        kj.read(path, unit="degrees", time="wind")
    data = kj.read(path, unit="degrees", missing="calm")
    assert (data.values.tolist(), data.resolution) == ([22.5, 180, 315], 22.5)
    assert kj.read(write(["wind", "N", "SE", "W"]), unit="degrees").resolution == 45


def test_calm_as_zero():
    rng = np.random.default_rng(0)
    degrees = (np.degrees(rng.vonmises(-np.pi / 2, 2, 2000)).round(-1) - 1) % 360 + 1
    frame = pd.DataFrame({"wind_dir": np.where(rng.random(2000) < 0.2, 0, degrees)})
    with pytest.warns(kj.DataWarning, match="missing=0"):
        kj.read(frame, unit="degrees")
    assert mean_direction(kj.read(frame, unit="degrees", missing=0)) == pytest.approx(270, abs=3)


def test_axes():
    axes = np.degrees(np.random.default_rng(0).vonmises(np.radians(350), 4, 500)) / 2 % 180
    frame = pd.DataFrame({"strike": axes})
    with pytest.warns(kj.DataWarning, match="axial=True"):
        kj.read(frame, unit="degrees")
    data = kj.read(frame, unit="degrees", axial=True)
    assert mean_direction(data) / 2 == pytest.approx(175, abs=2)


@pytest.mark.parametrize("name", ["Time", "x"])
def test_day_fractions(name):
    fractions = np.random.default_rng(0).random(300).round(5)
    frame = pd.DataFrame({"species": "tiger", name: fractions})
    with pytest.warns(kj.DataWarning, match="unit='days'"):
        kj.read(frame, time=name, unit="degrees")
    data = kj.read(frame, time=name, unit="days")
    assert data.unit == "hours"
    np.testing.assert_allclose(data.values, fractions * 24, atol=1 / 3600)


def test_value_counts_keep_their_index():
    hours = pd.Series(np.repeat(np.arange(24), np.arange(24) % 7 + 1))
    data = kj.read(hours.value_counts(), time="index", unit="hours")
    np.testing.assert_array_equal(data.counts[0], np.arange(24) % 7 + 1)


def test_shares_beside_sectors_need_a_choice():
    frame = pd.DataFrame({"direction": POINTS, "percent": [40.0] + [4.0] * 15})
    with pytest.raises(ValueError, match="'percent' may hold its count"):
        kj.read(frame, unit="degrees")
    assert kj.read(frame, unit="degrees", count="percent").counts[0, 0] == 40


def test_sectors_that_value_counts_omit_are_empty():
    weighted_terms = pd.Series({340: 1, 350: 6, 0: 9, 10: 4, 20: 2}, name="birds").rename_axis(
        "bearing"
    )
    read = kj.read(weighted_terms.reset_index(), unit="degrees", count="birds")
    for data in (read, kj.Counts(weighted_terms, unit="degrees")):
        assert data.counts.tolist() == [[9, 4, 2] + [0] * 31 + [1, 6]]


def test_bearings_at_which_no_flock_was_seen_were_observed():
    bearings = np.random.default_rng(0).choice(360, 60, replace=False)
    data = kj.read(pd.DataFrame({"towards": bearings, "birds": 20}), unit="degrees", count="birds")
    assert data.n == 1200
    assert data.binned().exposure.all()
