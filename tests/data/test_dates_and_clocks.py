"""Every argument reads dates and clock times alike, and as `read` does."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.answers.times import angle_of
from kjbayes.parsing.dates import as_dates

DAYS = pd.to_datetime(["2017-05-01", "2017-10-03", "2017-12-25"])
FORMATS = [
    "%Y-%m-%d", "%d.%m.%Y", "%d.%m.%y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m/%d/%y", "%Y/%m/%d",
    "%Y%m%d", "%d %B %Y", "%b %d, %Y", "%a %d/%m/%Y", " %d/%m/%Y ", "%d/%m/%Y 00:00",
]  # fmt: skip
RIGHT = DAYS.to_numpy("M8[D]").tolist()


@pytest.mark.parametrize("form", FORMATS)
def test_the_order_of_day_and_month_comes_from_all_the_dates(form):
    written = list(DAYS.strftime(form))
    assert as_dates(written, "x").tolist() == RIGHT
    assert kj.Counts(np.ones((3, 24)), dates=written).dates.tolist() == RIGHT
    assert kj.datasets.i94(days=written).dates.tolist() == RIGHT
    table = pd.DataFrame({"time": pd.date_range("2017-05-01", "2017-12-26", freq="6h"), "count": 5})
    assert kj.read(table, days=written).dates.tolist() == RIGHT
    windows = kj.Events([], windows=[written[:2], (written[2], "2017-12-26")]).windows
    assert windows.ravel()[:3].astype("M8[D]").tolist() == RIGHT


@pytest.mark.parametrize(
    "given",
    [
        DAYS,
        DAYS.to_numpy(),
        list(DAYS.to_numpy()),
        DAYS.date,
        DAYS.to_period("D"),
        pd.Series(DAYS.tz_localize("Asia/Tokyo")),
        pd.Series(DAYS).astype("category"),
        ["2017-05-01T00:30+09:00", dt.date(2017, 10, 3), "25. Dezember 2017"],
        ["May 2017", "10/3/2017 11:30 PM", "12/25/2017"],
    ],
)
def test_dates_of_any_type_keep_their_own_calendar(given):
    assert as_dates(given, "x").tolist() == RIGHT


@pytest.mark.parametrize("one", ["01.05.2017", "1 May 2017", DAYS[0], RIGHT[0], DAYS.to_numpy()[0]])
def test_one_date_is_a_list_of_one(one):
    assert as_dates(one, "x").tolist() == RIGHT[:1]


def test_an_open_order_is_never_settled_in_silence():
    with pytest.warns(kj.DataWarning, match="'01/05/2017' is ambiguous.*taken as month first"):
        assert as_dates(["01/01/2017", "01/05/2017"], "x")[1] == np.datetime64("2017-01-05")
    with pytest.raises(ValueError, match="day first or month first"):
        kj.datasets.i94(days=["01/05/2017"])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (["25/12/2017", "12/26/2017"], "25/12/2017"),
        (["31.02.2017"], "31.02.2017"),
        (["July 4"], "must be dates"),
        (["07:30"], "must be dates"),
        ([20170501], "must be dates"),
        (["2017-05-01", None], "missing date"),
        (["2017-05-01", ""], "missing date"),
        (np.array(["NaT"], "M8[D]"), "missing date"),
    ],
)
def test_what_is_no_date_is_named(given, message):
    with pytest.raises(ValueError, match=message):
        as_dates(given, "x")


@pytest.mark.parametrize(
    ("clock", "hours"),
    [
        ("07:30", 7.5),
        ("7 PM", 19),
        ("7:30p.m.", 19.5),
        ("12:15 am", 0.25),
        ("7h30", 7.5),
        ("7.30 Uhr", 7.5),
        ("noon", 12),
        ("25:30", 1.5),
        ("19:15:36", 19.26),
        (dt.time(7, 30), 7.5),
        (dt.timedelta(hours=7.5), 7.5),
    ],
)
def test_every_argument_takes_the_same_clock_times(clock, hours):
    assert angle_of(clock, "hours") * 12 / np.pi % 24 == pytest.approx(hours)
    assert kj.Events([clock], resolution=0).values[0] % 24 == pytest.approx(hours)
    assert kj.Events([], windows=[("00:00", clock)]).windows[0, 1] % 24 == pytest.approx(hours)
    read = kj.read(pd.DataFrame({"time": [clock, "03:07:11"]}), count=False)
    assert read.values[0] == pytest.approx(hours)


@pytest.mark.parametrize("text", ["7.30", "07:61", "48:00", "07:00-08:00", "07:00Z", "T7", ""])
def test_what_is_no_clock_time_is_refused(text):
    with pytest.raises(ValueError, match="not a clock time"):
        angle_of(text, "hours")


def test_clock_windows_are_put_in_the_events_unit():
    events = kj.Events([100.0, 200.0], "degrees", windows=[("6 AM", "6 PM")])
    assert events.windows.tolist() == [[90, 270]]
