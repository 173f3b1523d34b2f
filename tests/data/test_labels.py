"""Zones and indexes survive the way in."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import kjbayes as kj

DENVER = pd.Series(pd.to_datetime(["2024-01-05 08:05:07", "2024-07-05 08:05:07"])).dt.tz_localize(
    "America/Denver"
)
COLUMNS = {
    "pandas": lambda s: s,
    "objects": list,
    "categories": lambda s: s.astype("category"),
    "arrow in pandas": lambda s: s.convert_dtypes(dtype_backend="pyarrow"),
    "pyarrow": pa.array,
    "pyarrow dictionary": lambda s: pa.array(s).dictionary_encode(),
    "chunks": lambda s: pa.table({"t": s})["t"],
    "polars": pl.from_pandas,
    "xarray": lambda s: xr.DataArray(pd.DatetimeIndex(s)),
    "coordinate": lambda s: xr.Dataset(coords={"time": pd.DatetimeIndex(s)}).time,
}


@pytest.mark.parametrize("name", COLUMNS)
def test_a_zoned_column_keeps_its_clock(name):
    column = COLUMNS[name](DENVER)
    assert kj.Events(column).histogram()[8] == 2
    assert kj.Events(column, timezone="America/New_York").histogram()[10] == 2
    dates = COLUMNS[name](DENVER.dt.normalize() + pd.Timedelta(hours=23))
    assert str(kj.Counts(np.ones((2, 4)), dates=dates).dates[0]) == "2024-01-05"


def test_utc_is_pointed_out_as_it_is_in_a_file():
    utc = DENVER.dt.tz_convert("UTC")
    with pytest.warns(kj.DataWarning, match="timezone="):
        kj.Events(utc)
    assert kj.Events(utc, timezone="America/Denver").histogram()[8] == 2
    assert kj.Events(utc, timezone="UTC").histogram()[8] == 0


@pytest.mark.parametrize(
    "convert", [pd.DataFrame, pl.DataFrame, lambda t: list(zip(*t.values(), strict=True))]
)
def test_windows_in_another_zone(convert):
    utc = DENVER.dt.floor("h").dt.tz_convert("UTC")
    windows = convert({"start": list(utc), "end": list(utc + pd.Timedelta(hours=1))})
    table = kj.Events(DENVER, windows=windows).binned(24)
    assert np.argwhere(table.exposure).tolist() == [[0, 8], [1, 8]]


HOURS = pd.Series(np.random.default_rng(0).normal(8.5, 1.5, 2000)).floordiv(1).astype(int)
TALLIES = {
    "by size": HOURS.value_counts(),
    "in order": HOURS.value_counts().sort_index(),
    "grouped": HOURS.groupby(HOURS).size(),
    "midpoints": (HOURS + 0.5).value_counts(),
    "text": HOURS.map("{}:00".format).value_counts(),
    "durations": pd.to_timedelta(HOURS, "h").value_counts(),
    "times": pd.to_datetime(HOURS, unit="h").dt.time.value_counts(),
    "intervals": pd.cut(HOURS + 0.5, range(25)).value_counts(),
    "xarray": xr.DataArray(HOURS.value_counts()),
    "columns": pd.crosstab(HOURS.index % 3, HOURS),
    "two levels": HOURS.groupby([HOURS.index % 3, HOURS]).size().unstack(fill_value=0).stack(),
}


@pytest.mark.parametrize("name", TALLIES)
def test_the_labels_of_counts_place_their_bins(name):
    data = kj.Counts(TALLIES[name], unit="hours")
    np.testing.assert_array_equal(data.counts.sum(axis=0), np.bincount(HOURS, minlength=24))
    np.testing.assert_allclose(data.edges, np.linspace(0, 2 * np.pi, 25), atol=1e-12)


def test_labels_put_counts_in_the_order_of_stated_edges():
    night = pd.Series([5, 9, 7, 2], [22, 23, 0, 1])
    for given in (night, night.sort_values()):
        assert kj.Counts(given, range(22, 27), "hours").counts.tolist() == [[5, 9, 7, 2]]


def test_hours_that_a_survey_lacks_were_not_observed():
    data = kj.Counts(pd.Series(300, range(7, 19)), unit="hours")
    assert data.exposure[0].tolist() == [0] * 7 + [1] * 12 + [0] * 5


@pytest.mark.parametrize("unit", ["hours", "degrees", "radians"])
@pytest.mark.parametrize("index", [range(12), range(24), range(1, 25), range(96), range(48, 72)])
def test_row_numbers_are_not_places(index, unit):
    counts = np.arange(len(index)) % 5
    data = kj.Counts(pd.Series(counts, index), unit=unit)
    np.testing.assert_array_equal(data.counts[0], counts)
    assert data.edges[0] == 0


def test_counts_by_datetime_get_a_row_a_day():
    index = pd.date_range("2024-10-26", periods=49, freq="h", tz="Europe/Paris")
    data = kj.Counts(pd.Series(5, index))
    assert (data.unit, data.counts.shape, data.exposure[1, 2]) == ("hours", (2, 24), 2)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (HOURS.value_counts(), "unit="),
        (pd.Series(np.random.default_rng(0).random(99)).value_counts(), "kj.Events"),
        (pl.Series("hour", HOURS).value_counts(), "column named 'count'"),
    ],
)
def test_labels_that_fit_no_bins_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        kj.Counts(given)


HOURLY = pd.Series(np.random.default_rng(0).permutation(24) + 5).sort_values(ascending=False)
SPELLINGS = {
    "digits": str,
    "prefixed": "h{}".format,
    "serial": "V{:02d}".format,
    "12 hours": lambda h: f"{h % 12 or 12} {'AP'[h // 12]}M",
    "ranges": lambda h: f"{h:02d}:00-{h + 1:02d}:00",
    "bare ranges": lambda h: f"{h}-{h + 1}",
    "12-hour ranges": lambda h: f"{h % 12 or 12}-{h % 12 + 1} {'APA'[(h + 1) // 12]}M",
}


@pytest.mark.parametrize("name", SPELLINGS)
@pytest.mark.parametrize("form", [pd.Series, dict, pd.DataFrame])
def test_labels_in_text_place_their_bins(name, form):
    data = kj.Counts(form(HOURLY.rename(index=SPELLINGS[name])), unit="hours")
    assert data.histogram(24).tolist() == HOURLY.sort_index().tolist()


def test_ranges_of_directions_may_cross_north():
    counts = pd.Series({"45-135": 2, "315-45": 9, "225-315": 4, "135-225": 3})
    data = kj.Counts(counts, unit="degrees")
    assert data.counts.tolist() == [[9, 2, 3, 4]]
    assert np.degrees(data.edges[0]) == pytest.approx(-45)


def test_tallies_by_two_keys():
    rng = np.random.default_rng(0)
    hours = rng.integers(9, size=900) * 24 + rng.vonmises(0, 1, 900) * 12 / np.pi + 12
    times = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(hours, "h"))
    day, hour, quarter = times.dt.date, times.dt.hour, times.dt.minute // 15 * 15
    events = kj.Events(times)
    for table in (times.groupby([day, hour]).size(), pd.crosstab(hour, day)):
        np.testing.assert_array_equal(kj.Counts(table, unit="hours").counts, events.binned().counts)
    quarters = kj.Counts(times.groupby([hour, quarter]).size(), unit="hours")
    np.testing.assert_array_equal(quarters.counts[0], events.histogram(96))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (pd.crosstab(np.arange(48) // 24, np.arange(48) % 24, margins=True), "labelled 'All'"),
        (pd.DataFrame({"hour": HOURLY.index, "n": HOURLY}), "column named 'hour'"),
        (HOURLY.rename(index=lambda h: chr(65 + h) * 4), "sorted by size"),
        (HOURLY.rename(index=lambda h: f"{h}:00" if h else "unknown"), "'unknown' is not a place"),
    ],
)
def test_tables_that_are_not_only_bins_are_refused(given, message):
    with pytest.raises(ValueError, match=message):
        kj.Counts(given, unit="hours")


def test_value_counts_are_not_taken_for_events():
    with pytest.raises(ValueError, match=r"kj\.Counts"):
        kj.Events(pd.Series([7, 7, 7, 8, 8, 9]).value_counts(), "hours")


def test_written_times_are_judged_as_in_a_file():
    written = ["07:30:00", "23:45:00", "25:10:00"]
    for data in (kj.Events(written), kj.read(pd.DataFrame({"time": written}))):
        np.testing.assert_allclose(data.angles * 12 / np.pi, [7.5, 23.75, 7 / 6])


def test_counts_by_datetime_are_judged_as_in_a_file():
    hourly = (HOURLY.sort_index() * 4).set_axis(pd.date_range("2024-03-14", periods=24, freq="h"))
    with pytest.warns(kj.DataWarning, match="UTC"):
        kj.Counts(hourly.tz_localize("UTC"))
    quarters = (
        (hourly // 4).repeat(4).set_axis(pd.date_range("2024-03-15", periods=96, freq="15min"))
    )
    changed = pd.concat([hourly, quarters])
    with pytest.raises(ValueError, match=r"2024-03-14 .* kj\.read\(counts\)"):
        kj.Counts(changed)
    assert kj.read(changed).counts.tolist() == [hourly.tolist()] * 2
