import numpy as np
import pytest
from scipy import stats

import kjbayes as kj
from kjbayes import traffic
from tests.sampling.support import REDUNDANT, SHORT_RUN
from tests.support import HOUR, allowing, fitted


def test_answers_equal_the_true_mixtures(kobe, kobe_posterior):
    assert [text[:5] for text in traffic.peak_times(kobe_posterior).summary()["clock"]] == [
        "07:32",
        "15:56",
    ]

    starts = np.arange(0, 23, 0.002)
    shares = kobe.cdf((starts + 1) * HOUR) - kobe.cdf(starts * HOUR)
    busiest = traffic.busiest_hour(kobe_posterior).draws.mean()
    assert busiest["start"] == pytest.approx(starts[shares.argmax()], abs=0.005)
    assert busiest["share"] == pytest.approx(shares.max(), abs=2e-5)

    night = 1 - kobe.cdf(22 * HOUR) + kobe.cdf(5.5 * HOUR)
    assert traffic.share(kobe_posterior, "22:00", 5.5).draws.mean().item() == pytest.approx(
        night, abs=2e-5
    )
    assert traffic.share(kobe_posterior, "00:00", "24:00").draws.mean().item() == pytest.approx(1)

    shapes = traffic.components(kobe_posterior).summary()["mean"]
    assert shapes[["share 1", "skewness 1", "kurtosis 1"]].tolist() == pytest.approx(
        [0.4845, -0.2248, 0.1542], abs=3e-4
    )
    belonging = traffic.membership(kobe_posterior, "12:00").draws.mean()
    assert belonging.tolist() == pytest.approx(kobe.responsibilities(np.pi), abs=1e-3)


def test_each_draws_peak_is_that_draws_mode(weekday_posterior):
    peaks = traffic.peak_times(weekday_posterior, curve="mixture").draws
    for draw in (0, 1234):
        modes = weekday_posterior.space.mixture(weekday_posterior.draws.points[draw]).modes()
        assert peaks.iloc[draw].tolist() == pytest.approx(modes / HOUR, abs=1e-3)


def test_differences_pair_peaks_by_time_and_add_variances():
    shape = {"lam": [0, 0], "weights": [0.4, 0.4, 0.2]}
    before = fitted(kj.Mixture(mu=[-0.1, 3], rho=[0.8, 0.6], **shape), 1e6)
    after = fitted(kj.Mixture(mu=[0.1, 3], rho=[0.6, 0.8], **shape), 1e6)
    # The midnight peak is the first component of one fit and the second of the other.
    shift = (traffic.components(after) - traffic.components(before)).summary()["mean"]
    assert shift[["peak 1", "peak 2"]].tolist() == pytest.approx([0, 0.2 / HOUR], abs=0.005)
    assert np.sort(
        (traffic.peak_times(after) - traffic.peak_times(before)).draws.mean()
    ) == pytest.approx([0, 0.2 / HOUR], abs=0.03)

    share = traffic.share(before, 7, 9)
    other = traffic.share(after, 7, 9)
    assert (share - other).draws.std().item() == pytest.approx(
        np.hypot(share.draws.std().item(), other.draws.std().item()), rel=0.1
    )
    assert not (share - share).draws.any(axis=None)
    with pytest.raises(ValueError, match="same question"):
        share - traffic.peak_times(before)
    with pytest.raises(ValueError, match="no quantity in common"):
        share - traffic.share(after, 8, 9)


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [("teatime", 9, "not a clock time"), (7, 7, "whole day"), (700, 900, "not a place")],
)
def test_bad_times_are_named(kobe_posterior, start, end, message):
    with pytest.raises(ValueError, match=message):
        traffic.share(kobe_posterior, start, end)


def test_arrival_times_follow_the_mixture(kobe, kobe_posterior):
    assert len(traffic.arrival_times(kobe_posterior, 99.6, seed=0)) == 100
    times = traffic.arrival_times(kobe_posterior, 200_000, seed=0)
    assert len(times) == 200_000
    assert (np.diff(times) >= 0).all()
    assert stats.kstest(times * HOUR, kobe.cdf).pvalue > 1e-3


def test_flat_data_get_no_list_of_peaks():
    with allowing(*SHORT_RUN, *REDUNDANT):
        flat = kj.sample(kj.Counts(np.full(24, 1000)), 1, draws=300, target_accept=0.9, seed=0)
    assert len(traffic.peak_times(flat).summary()) == 1
