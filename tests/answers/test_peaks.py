import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes import traffic
from tests.results.warning_patterns import LACK_OF_FIT
from tests.sampling.support import REDUNDANT
from tests.support import HOUR, allowing, bin_shares, sample_with_misfit, three_rushes


def covers(answer, truths):
    table = answer.summary()
    return len(table) == len(truths) and all(
        (table["lower"] <= truths) & (truths <= table["upper"])
    )


def test_the_busiest_hour_is_the_one_that_was_counted(weekdays, weekday_posterior):
    assert weekdays.histogram().argmax() == 16
    busiest = traffic.busiest_hour(weekday_posterior).summary()
    assert 15.5 < busiest.loc["start", "lower"] < 16 < busiest.loc["start", "upper"] < 16.5
    assert busiest.loc["share", "lower"] > 0.99 * weekdays.histogram().max() / weekdays.n


@pytest.mark.slow
def test_the_evening_peak_does_not_depend_on_the_components(weekdays, weekday_posterior):
    fits = [weekday_posterior, *(kj.sample(weekdays, size, seed=0) for size in (3, 4))]

    def shared_hours(curve):
        rows = [traffic.peak_times(fit, curve=curve).summary() for fit in fits]
        evenings = [row[row["mean"].between(15, 18)].iloc[0] for row in rows]
        return min(row["upper"] for row in evenings) - max(row["lower"] for row in evenings)

    assert shared_hours("data") > 0.5
    assert shared_hours("mixture") < 0
    assert [len(traffic.peak_times(fit).summary()) for fit in fits] == [2, 2, 2]


def test_a_peak_that_the_mixture_lacks_is_found():
    counts = kj.Counts(1e6 * bin_shares(three_rushes(), 48), unit="hours")
    posterior = sample_with_misfit(counts, seed=0)
    assert covers(traffic.peak_times(posterior), three_rushes().modes() / HOUR)
    assert len(traffic.peak_times(posterior, curve="mixture").summary()) == 2


@pytest.mark.parametrize("ripple", ["timetable", "rough"])
def test_ripples_make_no_peaks(kobe, ripple):
    factors = {
        "timetable": np.tile([1.15, 1, 0.85, 1], 24),
        "rough": 1 + 0.05 * np.random.default_rng(0).standard_normal(96),
    }
    counts = 1e7 * bin_shares(kobe, 96) * factors[ripple]
    assert ((counts > np.roll(counts, 1)) & (counts > np.roll(counts, -1))).sum() > 10
    peaks = traffic.peak_times(sample_with_misfit(kj.Counts(counts, unit="hours"), seed=0))
    assert peaks.summary()["mean"].tolist() == pytest.approx(kobe.modes() / HOUR, abs=1.5)


@pytest.mark.slow
def test_hourly_counts_leave_a_peak_open_that_finer_ones_place(weekdays):
    # Two roads with the same hourly totals peak half an hour apart.
    hourly = weekdays.histogram()
    smooth = np.interp(np.arange(96) / 4 + 0.125, np.arange(24) + 0.5, hourly).reshape(24, 4)
    for quarter in (0, 3):
        bumpy = smooth.copy()
        bumpy[16, quarter] *= 1.3
        counts = (bumpy * (hourly / bumpy.sum(axis=1))[:, None]).ravel()
        fine = traffic.peak_times(sample_with_misfit(kj.Counts(counts, unit="hours"), seed=0))
        lower, upper = fine.summary().iloc[-1][["lower", "upper"]]
        assert 16 + quarter / 4 - 0.05 < lower < upper < 16.3 + quarter / 4

    coarse = traffic.peak_times(sample_with_misfit(kj.Counts(hourly, unit="hours"), seed=0))
    lower, upper = coarse.summary().iloc[-1][["lower", "upper"]]
    assert lower < 16.25 < 16.75 < upper


def test_of_equal_peaks_the_likelier_is_given_and_the_other_named():
    twins = kj.Mixture(
        mu=np.array([8, 17]) * HOUR, rho=[0.75] * 2, lam=[0, 0], weights=[0.401, 0.399, 0.2]
    )
    posterior = kj.sample(kj.Counts(1e5 * bin_shares(twins, 48), unit="hours"), seed=0)
    shares = posterior.curve("data").arcs(np.array([7.5, 8.5, 16.5, 17.5]) * HOUR)
    evening = (shares[:, 2] > shares[:, 0]).mean()
    assert 0.15 < evening < 0.5

    answer = traffic.busiest_hour(posterior)
    assert answer.summary().index.tolist() == ["start", "share"]
    assert answer.draws["start"].between(7.3, 7.7).all()
    (note,) = (note for note in answer.notes if "instead" in note)
    assert float(note.split()[2].rstrip("%,")) == pytest.approx(100 * evening, abs=4)
    assert "near 16:2" in note or "near 16:3" in note


def test_a_shoulder_is_never_placed_in_a_trough():
    night = kj.Mixture("von-mises", mu=[5.3, 0.6], kappa=[6, 4], weights=[0.55, 0.45])
    counts = kj.Counts(200 * bin_shares(night, 48), unit="hours")
    with allowing(*REDUNDANT):
        answer = traffic.peak_times(kj.sample(counts, seed=0))
    assert any("shoulder" in note for note in answer.notes)
    assert not ((answer.draws > 7) & (answer.draws < 16)).any(axis=None)


@pytest.mark.slow
def test_shifts_between_days_of_a_regression_do_not_pile_up_at_zero():
    dates = pd.date_range("2024-01-01", periods=120, name="date")
    late = np.random.default_rng(0).random(120) < 0.5
    peak = [kj.Mixture("von-mises", mu=[hour * HOUR], kappa=[4], weights=[1]) for hour in (8, 8.2)]
    means = 5000 * np.array([bin_shares(own) for own in peak])[late.astype(int)]
    with allowing(LACK_OF_FIT):
        counts = kj.Counts(np.random.default_rng(1).poisson(means + 20), unit="hours", dates=dates)
        fit = kj.regress(counts, "late", pd.DataFrame({"late": late}, dates), components=1, seed=0)
    shift = traffic.peak_times(fit.at(late=True)) - traffic.peak_times(fit.at(late=False))
    minutes = 60 * shift.draws.to_numpy()
    assert (np.abs(minutes) < 0.5).mean() < 0.05
    # Hourly counts place a top only roughly, but the smoothed one well.
    assert np.quantile(minutes, 0.05) < 12 < np.quantile(minutes, 0.95) < 25
    assert fit.changes().loc[("late", "time 1"), "mean"] == pytest.approx(12, abs=2.5)
    assert covers(shift, [0.2])
