"""Time that was not observed is told apart from time in which nothing passed."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.core.results.storage import data_from_arrays, data_to_arrays
from kjbayes.utils.alerts import collecting


def stamps(days, hours):
    return pd.Timestamp("2024-01-01") + pd.to_timedelta(np.asarray(days) * 24 + hours, "h")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("days", [None, 1, 5])
@pytest.mark.parametrize("step", [1e-6, 0.25])
def test_a_daytime_survey_asks_for_its_windows(days, step, rng):
    hours = rng.uniform(7, 19, 600) // step * step
    values = hours if days is None else stamps(rng.integers(days, size=600), hours)
    with pytest.warns(kj.DataWarning, match=r"windows=\[\('07:00', '19:00'\)\]"):
        kj.Events(values, "hours")
    table = kj.Events(values, "hours", windows=[("07:00", "19:00")]).binned(24)
    assert table.exposure.tolist() == [[0] * 7 + [1] * 12 + [0] * 5] * (days or 1)
    assert kj.Events(values, "hours", windows=[("00:00", "24:00")]).binned().exposure.all()


def test_two_sessions_in_one_day(rng):
    hours = np.append(rng.uniform(7, 9, 200), rng.uniform(16, 18, 200))
    with pytest.warns(kj.DataWarning, match="07:00–09:00 and 16:00–18:00"):
        kj.Events(stamps(0, hours))


def test_animals_that_keep_their_hours_get_no_warning(rng):
    for nights, n in ((60, 400), (20, 5000)):
        assert kj.Events(stamps(rng.integers(nights, size=n), rng.uniform(20, 29, n))).n == n
    assert kj.Events(stamps(rng.integers(200, size=500), rng.uniform(6, 18, 500))).windows is None
    for n in (60, 400, 5000):
        twilight = rng.normal(rng.choice([6.5, 18], n), 0.7)
        assert kj.Events(twilight, "hours").n == kj.Events(rng.normal(12, 2, n), "hours").n


def test_daily_windows_may_cross_midnight(rng):
    data = kj.Events(stamps([0, 1, 2], np.array([25.5, 21.1, 28.2])), windows=[("20:00", "05:00")])
    assert data.windows.astype("M8[h]").astype(str).tolist()[0] == [
        "2024-01-01T20",
        "2024-01-02T05",
    ]
    assert data.binned(24).exposure.sum() == 27


@pytest.mark.parametrize("windows", [None, [("2024-01-01", "2025-12-31")]])
@pytest.mark.parametrize("step", ["s", "min"])
def test_observed_days_with_no_events_are_rows_of_zeros(windows, step, rng):
    data = kj.Events(stamps(0, rng.uniform(0, 730 * 24, 365)).floor(step), windows=windows)
    totals = data.binned().day_totals
    assert totals.mean() == pytest.approx(0.5, abs=0.01)
    assert (totals == 0).mean() == pytest.approx(np.exp(-0.5), abs=0.03)
    assert data.n_days == (totals > 0).sum() == len(np.unique(data.dates))
    assert data.day_weights(data.weighted_terms()).shape[0] == data.n_days


@pytest.mark.slow
def test_predictions_include_the_empty_days(rng):
    hours = rng.integers(730, size=365) * 24 + rng.vonmises(0, 1, 365) * 12 / np.pi + 12
    data = kj.Events(stamps(0, hours), windows=[("2024-01-01", "2025-12-31")])
    # With the data's own seed, predict would draw the very days on which the events were put.
    totals = kj.sample(data, 1, family="von-mises", seed=0).predict(4000, seed=1).sum(axis=1)
    assert totals.mean() == pytest.approx(0.5, abs=0.05)
    assert (totals == 0).mean() == pytest.approx(0.6, abs=0.04)


@pytest.mark.parametrize(
    ("days", "rate"),
    [
        (np.delete(np.arange(30), 9), 200),  # an outage at a busy place
        (np.r_[0:60, 200:260], 0.5),  # two seasons
        (np.flatnonzero(np.arange(210) % 7 < 5), 1),  # weekdays
    ],
)
def test_silences_too_long_for_chance_are_not_empty_days(days, rate, rng):
    n = int(rate * len(days))
    table = kj.Events(stamps(rng.choice(days, n), rng.uniform(0, 24, n))).binned()
    observed = (table.dates - np.datetime64("2024-01-01")).astype(int)
    assert np.isin(observed, days).all()
    assert len(observed) > 0.85 * len(days)


@pytest.mark.parametrize("step", ["s", "h"])
def test_empty_windows_count_where_days_share_no_hours(step, rng):
    # Mornings are observed four times as often as evenings, and each has had as many events.
    starts = stamps(np.arange(100), np.where(np.arange(100) < 80, 6, 18))
    seen = starts[70:90] + pd.to_timedelta(rng.uniform(0, 2, 20), "h")
    data = kj.Events(seen.floor(step), windows=[(t, t + pd.Timedelta(hours=2)) for t in starts])
    assert np.unique(data.weighted_terms().patterns).tolist() == [0, 0.25, 1]


@pytest.mark.parametrize("stated", [False, True])
@pytest.mark.parametrize(("day", "hour", "observed"), [("2024-03-10", 2, 0), ("2024-11-03", 1, 2)])
def test_a_steady_stream_is_flat_through_a_clock_change(day, hour, observed, stated):
    start, end = (pd.Timestamp(day, tz="America/Denver") + pd.DateOffset(days=k) for k in (-1, 1))
    zoned = pd.date_range(start, end, freq="10s", inclusive="left")
    for values in (zoned, [t.to_pydatetime() for t in zoned[::6]]):
        table = kj.Events(values, windows=[(start, end)] if stated else None).binned(24)
        assert table.exposure[1, hour] == observed
        assert np.nanstd(table.counts / np.where(table.exposure, table.exposure, 1)) == 0


def test_a_recorder_that_ignores_the_change_keeps_its_hour():
    naive = pd.date_range("2024-03-09", "2024-03-12", freq="70s", inclusive="left")
    assert kj.Events(naive, timezone="America/Denver").windows is None


PROFILE = np.array(
    [3, 2, 1, 1, 2, 8, 22, 52, 65, 42, 35, 38, 40, 39, 42, 55, 70, 75, 50, 32, 22, 15, 10, 5]
)


def traffic(n, days, rng):
    hours = rng.choice(24, n, p=PROFILE / PROFILE.sum()) + rng.random(n)
    return stamps(rng.choice(days, n), hours)


@pytest.mark.parametrize("n", [400, 3000])
def test_a_quiet_night_is_seldom_taken_for_absence(n, rng):
    with collecting() as messages:
        for _ in range(40):
            kj.Events(traffic(n, 1, rng))
    assert len(messages) <= 2


def test_a_camera_s_bursts_are_not_a_survey(rng):
    days = np.sort(rng.choice(90, 12, replace=False))
    images = stamps(days.repeat(60), rng.uniform(6, 20, 12).repeat(60) + rng.random(720) / 60)
    assert len(kj.Events(images).binned().counts) == np.ptp(days) + 1


def test_daily_windows_skip_the_days_with_no_survey(rng):
    surveyed = stamps(rng.choice([0, 1, 3, 14], 2000), rng.uniform(7, 19, 2000))
    assert kj.Events(surveyed, windows=[("07:00", "19:00")]).binned().counts.shape[0] == 4
    sparse = stamps(np.r_[0, 99, rng.integers(100, size=50)], rng.uniform(7, 19, 52))
    assert kj.Events(sparse, windows=[("07:00", "19:00")]).binned().counts.shape[0] == 100


def test_an_outage_among_events_is_pointed_out(rng):
    times = traffic(6000, 10, rng)
    stop, start = "2024-01-04T09:00", "2024-01-05T15:00"
    times = times[(times < stop) | (times > start)]
    for make in (kj.Events, lambda t: kj.read(pd.DataFrame({"time": t}), days="weekdays")):
        with pytest.warns(kj.DataWarning, match=f"outage: no events from {stop} to {start}"):
            make(times)
    cleaned = kj.Events(times, windows=[("2024-01-01", stop), (start, "2024-01-11")])
    assert np.isnan(cleaned.binned(24).counts).sum() == 30


def test_a_survey_padded_with_zeros_is_pointed_out():
    counts = np.where(np.isin(np.arange(24), range(7, 19)), 5 * PROFILE, 0)
    frame = pd.DataFrame({"hour": range(24), "count": counts})
    with pytest.warns(kj.DataWarning, match="12 bins in a row.*missing=0"):
        kj.read(frame)
    assert kj.read(frame, missing=0).exposure.sum() == 12


def test_saved_data_are_not_judged_again(rng):
    with pytest.warns(kj.DataWarning, match="windows="):
        data = kj.Events(stamps(0, rng.uniform(7, 19, 400)))
    np.testing.assert_array_equal(data_from_arrays(*data_to_arrays(data)).dates, data.dates)


@pytest.mark.parametrize("step", ["s", "m"])
def test_many_observers_score_events_as_one_would(step):
    seconds = np.random.default_rng(0).normal(43_200, 7000, 60) + 86_400 * (np.arange(60) % 12)
    times = (np.datetime64("2024-05-01") + seconds.astype("m8[s]")).astype(f"M8[{step}]")
    window = ("2024-05-01 03:00", "2024-05-12 22:00")
    one, many = (
        kj.estimate(kj.Events(times, windows=[window] * cameras), 1, family="von-mises")
        for cameras in (1, 20)
    )
    assert many.log_likelihood == pytest.approx(one.log_likelihood)
