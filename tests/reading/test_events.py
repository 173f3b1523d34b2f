import numpy as np
import pandas as pd
import pytest

import kjbayes as kj


@pytest.fixture
def survey():
    """Vehicles from Friday 11:00 to Sunday 15:00."""
    rng = np.random.default_rng(0)
    seconds = np.sort(rng.integers(0, 52 * 3600, 3000))
    stamps = pd.Timestamp("2024-03-15 11:00") + pd.to_timedelta(seconds, "s")
    kinds = np.where(np.arange(3000) % 200 == 100, "bus", "car")
    return pd.DataFrame(
        {"No": range(3000), "time": stamps, "kind": kinds, "speed": rng.integers(20, 60, 3000)}
    )


def hours(data):
    return pd.DatetimeIndex(data.windows.ravel()).round("h").strftime("%a %H").tolist()


def test_repeated_stamps_are_kept(survey, write):
    assert survey.time.duplicated().any()
    data = kj.read(write(survey.to_csv(index=False)))
    np.testing.assert_array_equal(data.values, survey.time)
    assert hours(data) == ["Fri 11", "Sun 15"]


def test_the_survey_window_outlives_a_choice_of_days(survey):
    friday = kj.read(survey, days="weekdays")
    assert friday.n == (survey.time.dt.day == 15).sum()
    assert hours(friday)[0] == "Fri 11"
    np.testing.assert_allclose(friday.binned(24).exposure[0, [10, 12]], [0, 1])
    assert kj.read(survey, days=["2024-03-16"]).binned(24).exposure.min() == 1


def test_a_rare_class_takes_the_whole_survey_window(survey):
    buses = kj.read(survey, where={"kind": "bus"})
    assert (buses.n, hours(buses)) == (15, ["Fri 11", "Sun 15"])


def test_a_site_keeps_its_own_shorter_window(survey):
    late = (survey.time > "2024-03-15 18:00") & (survey.No % 2 == 0)
    assert hours(kj.read(survey.assign(site=late), where={"site": True})) == ["Fri 18", "Sun 15"]


def test_stated_windows(survey):
    data = kj.read(survey, windows=[("2024-03-15 09:00", "2024-03-17 20:00")])
    assert hours(data) == ["Fri 09", "Sun 20"]


@pytest.mark.parametrize(("step", "resolution"), [("min", 1 / 60), ("h", 1)])
def test_rounded_stamps_are_intervals(step, resolution, survey):
    rounded = survey.assign(time=survey.time.dt.floor(step), axle2=survey.speed)
    data = kj.read(rounded)
    assert (data.n, data.resolution) == (3000, resolution)
    ends = rounded.assign(time=rounded.time + pd.Timedelta(1, step))
    np.testing.assert_array_equal(kj.read(ends, stamp="end").values, rounded.time)


def test_times_without_dates(write):
    data = kj.read(write(["arrival", "7:15:30 PM", "00:00:36", "12:30:00 am"]))
    np.testing.assert_allclose(data.values, [19 + 15.5 / 60, 0.01, 0.5])


def test_sightings_of_several_animals_need_a_choice(survey):
    frame = survey.assign(count=survey.No % 3 + 1)
    with pytest.raises(ValueError, match="--count none"):
        kj.read(frame)
    assert kj.read(frame, count=False).n == 3000
    assert kj.read(frame, count="count").n == 6000


def test_even_rows_with_an_empty_count_column_are_not_events(write, hourly):
    with pytest.raises(ValueError, match="evenly spaced"):
        kj.read(write(["time,count", *(f"{t}," for t, _ in hourly)]))


def test_dates_alone_are_refused(survey):
    with pytest.raises(ValueError, match="no time of day"):
        kj.read(survey.assign(time=survey.time.dt.date))


def test_a_heap_at_midnight_is_pointed_out(survey):
    unknown = survey.time.where(survey.No % 10 > 0, survey.time.dt.normalize())
    with pytest.warns(kj.DataWarning, match="10% of the events are stamped exactly 00:00"):
        kj.read(survey.assign(time=unknown))


@pytest.mark.parametrize("keywords", [{}, {"days": "weekdays"}])
def test_a_survey_of_one_day_asks_for_its_window(keywords):
    seconds = np.random.default_rng(0).integers(7 * 3600, 19 * 3600, 400)
    frame = pd.DataFrame({"time": pd.Timestamp("2024-03-14") + pd.to_timedelta(seconds, "s")})
    with pytest.warns(kj.DataWarning, match=r"windows=\[\('07:00', '19:00'\)\]"):
        kj.read(frame, **keywords)
    data = kj.read(frame, windows=[("07:00", "19:00")], **keywords)
    assert data.binned(24).exposure[0].tolist() == [0] * 7 + [1] * 12 + [0] * 5


def test_days_that_were_not_chosen_are_not_empty_days():
    rng = np.random.default_rng(0)
    stamps = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.uniform(0, 70, 40), "D")
    frame, whole = pd.DataFrame({"time": stamps}), [("2024-01-01", "2024-03-11")]
    assert len(kj.read(frame, windows=whole).binned().counts) == 70
    assert len(kj.read(frame, windows=whole, days="weekdays").binned().counts) == 50
    assert not np.is_busday(kj.read(frame, days="weekends").binned().dates).any()


@pytest.mark.parametrize("form", ["offset", "naive", "utc", "typed"])
@pytest.mark.parametrize(("start", "passes"), [("2024-03-30", 0), ("2024-10-26", 2)])
def test_events_on_days_of_23_and_25_hours(form, start, passes):
    seconds = np.sort(np.random.default_rng(0).integers(0, (71 + passes) * 3600, 3000))
    zoned = pd.Timestamp(start, tz="Europe/Paris") + pd.to_timedelta(seconds, "s")
    shown = {"offset": zoned.astype(str), "naive": zoned.tz_localize(None), "typed": zoned}
    frame = pd.DataFrame({"time": shown.get(form, zoned.tz_convert("UTC"))})
    data = kj.read(frame, timezone="Europe/Paris" if form in ("naive", "utc") else None)
    exposure = np.ones((3, 24))
    exposure[1, 2] = passes
    np.testing.assert_array_equal(data.binned(24).exposure, exposure)


def test_zoned_windows_are_put_on_the_clock_of_the_stamps(write):
    path = write(["seen", "2024-03-14T06:12:40-06:00", "2024-03-14T07:55:03-06:00"])
    data = kj.read(path, windows=[("2024-03-14T12:00Z", "2024-03-14T15:00Z")])
    assert hours(data) == ["Thu 06", "Thu 09"]
