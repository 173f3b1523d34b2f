"""A place that was observed and had no events."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.core.results import storage
from kjbayes.core.results.netcdf import read_tree, write_tree

WINDOWS = [("2024-05-01 18:00", "2024-05-03 06:30"), ("2024-05-06", "2024-05-07")]
NOTHING = [[], np.array([], "M8[s]"), pd.Series([], dtype="M8[ns]"), pd.Series([], dtype=object)]


@pytest.mark.parametrize("values", NOTHING)
@pytest.mark.parametrize("windows", [WINDOWS, np.array(WINDOWS, "M8[ns]")])
def test_no_events_are_days_of_zeros(values, windows):
    events = kj.Events(values, windows=windows)
    assert (events.n, events.n_days, events.unit, len(events.angles)) == (0, 0, "hours", 0)
    assert (events.dates.dtype, events.dates.shape) == ("M8[D]", (0,))
    assert events.histogram().tolist() == [0] * 24
    table = events.binned()
    assert table.dates.astype(str).tolist() == [f"2024-05-0{day}" for day in (1, 2, 3, 6)]
    np.testing.assert_allclose(table.exposure.sum(axis=1), [6, 24, 6.5, 24])
    np.testing.assert_array_equal(table.counts, np.where(table.exposure > 0, 0, np.nan))
    assert "4 observed without any" in repr(events)
    assert "Counts: 0" in repr(table)


def test_an_empty_station_keeps_its_clock():
    spring = [("2024-03-30T23:00Z", "2024-03-31T22:00Z")]
    table = kj.Events([], windows=spring, timezone="Europe/Brussels").binned()
    assert table.exposure.tolist() == [[1, 1, 0] + [1] * 21]


@pytest.mark.parametrize(("unit", "window"), [("hours", (6, 12)), (None, ("06:00", "12:00"))])
def test_no_events_need_no_dates(unit, window):
    events = kj.Events([], unit, windows=[window])
    assert events.dates is None
    assert events.binned(4).exposure.tolist() == [[0, 1, 0, 0]]


def test_daily_hours_alone_do_not_date_an_empty_survey():
    with pytest.raises(ValueError, match="which days were observed"):
        kj.Events(np.array([], "M8[s]"), windows=[("06:00", "12:00")])


@pytest.mark.parametrize("binned", [False, True])
def test_nothing_seen_is_saved_whole(tmp_path, binned):
    events = kj.Events([], windows=WINDOWS)
    arrays, about = storage.data_to_arrays(events.binned() if binned else events)
    write_tree(tmp_path / "data.nc", {"data": storage.arrays_to_group(arrays)}, about)
    tree, about = read_tree(tmp_path / "data.nc")
    loaded = storage.data_from_arrays(storage.group_to_arrays(tree, "data"), about)
    assert loaded.n == 0
    np.testing.assert_array_equal(loaded.binned().exposure, events.binned().exposure)
    np.testing.assert_array_equal(loaded.binned().dates, events.binned().dates)


@pytest.mark.parametrize("fit", ["sample", "estimate", "rank"])
@pytest.mark.parametrize("data", [kj.Events([], windows=WINDOWS), kj.Counts(np.zeros((3, 24)))])
def test_one_mixture_cannot_be_fitted_to_nothing(fit, data):
    with pytest.raises(ValueError, match="nothing to fit"):
        getattr(kj, fit)(data)
