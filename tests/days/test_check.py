import numpy as np
import pytest
from scipy import stats

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from studies import day_coverage, discrepancy, few_events
from tests.results.warning_patterns import LACK_OF_FIT
from tests.sampling.support import REDUNDANT, SHORT_RUN
from tests.support import (
    HOUR,
    TAU,
    allowing,
    bin_shares,
    expect_misfit,
    sample_with_misfit,
    three_rushes,
)


def moved(posterior, shares):
    fitted = bin_shares(posterior.map.mixture, len(shares))
    return np.abs(fitted - shares).sum() / 2


def test_misplaced_is_the_share_that_would_have_to_move(weekdays, weekday_posterior):
    counted = weekdays.histogram() / weekdays.n
    check = weekday_posterior.check()
    assert check.misplaced == pytest.approx(moved(weekday_posterior, counted), rel=0.03)
    assert not check.passed
    assert "from 18:00 to 21:00" in repr(check)
    assert f"{counted[18:21].sum():.1%} was counted" in check._repr_html_()


def test_lack_of_fit_is_a_problem_but_no_failure_to_converge(weekday_posterior):
    (problem,) = weekday_posterior.problems
    assert "misplaces 2.8%" in problem
    assert weekday_posterior.converged


@pytest.mark.slow
def test_the_warnings_remedy_works(weekdays, weekday_posterior):
    assert "components='auto', family='auto'" in weekday_posterior.problems[0]
    assert kj.sample(weekdays, components="auto", family="auto", seed=0).check().passed


@pytest.mark.parametrize(("extra", "passes"), [(0.004, True), (0.03, False)])
def test_real_lack_of_fit_warns_only_if_material_and_is_located(kobe, extra, passes):
    shares = bin_shares(kobe, 48) * (1 - extra)
    shares[[47, 0]] += extra / 2
    with collecting() as warned:
        posterior = kj.sample(kj.Counts(1e7 * shares, unit="hours"), seed=0)
    check = posterior.check()
    assert check.misplaced == pytest.approx(moved(posterior, shares), rel=0.05)
    assert (check.passed, len(warned)) == (passes, 0 if passes else 1)
    assert "from 23:30 to 00:30" in check.worst


def test_chance_is_not_lack_of_fit(kobe):
    events = kj.Events(kobe.rvs(2000, 0))
    posterior = kj.sample(events, seed=0)
    assert moved(posterior, events.histogram() / events.n) > 0.02
    assert (posterior.check().misplaced, posterior.check().passed) == (0, True)


def test_variation_between_few_days_is_not_lack_of_fit(kobe):
    rng = np.random.default_rng(0)
    data = kj.Counts(rng.poisson(5e4 * bin_shares(kobe) * rng.gamma(25, 1 / 25, (20, 24))))
    assert kj.sample(data, seed=0).check().misplaced == 0
    assert sample_with_misfit(data, variation="none", seed=0).check().misplaced > 0.01


def test_gaps_neither_make_nor_hide_lack_of_fit(kobe):
    def check(mixture, gaps):
        volumes = np.linspace(1e4, 3e4, 12)[:, None]
        counts = (volumes * bin_shares(mixture)).round()
        counts[6:, 9 : 9 + gaps] = np.nan
        with allowing(LACK_OF_FIT):
            return kj.sample(kj.Counts(counts), seed=0).check().misplaced

    assert check(kobe, 7) == 0
    assert check(three_rushes(), 7) == pytest.approx(check(three_rushes(), 0), rel=0.2)


def test_many_events_are_checked_as_their_histogram_is():
    events = kj.Events(three_rushes().rvs(200_000, 0) / HOUR, "hours")
    posterior = sample_with_misfit(events, seed=0)
    counted = np.histogram(events.angles, 96, (0, TAU))[0] / events.n
    assert posterior.check().misplaced == pytest.approx(moved(posterior, counted), rel=0.1)


def test_a_check_of_directions_names_directions():
    with expect_misfit() as caught:
        kj.sample(kj.Counts(1e6 * bin_shares(three_rushes(), 36), unit="degrees"), seed=0)
    assert "°" in str(caught[0].message)
    assert ":00" not in str(caught[0].message)


@pytest.mark.slow
def test_data_from_a_mixture_seldom_fail():
    table = discrepancy.on_mixtures(5, seed=1)
    assert table["failed"].mean() <= 0.1
    assert table["share_width"].between(0.85, 1.25).all()


@pytest.mark.slow
def test_the_p_value_is_uniform_where_the_mixture_is_true():
    rng = np.random.default_rng(0)
    with allowing(LACK_OF_FIT, *SHORT_RUN, *REDUNDANT):
        days = (day_coverage.simulate(1, rng, spread=0) for _ in range(60))
        fits = (few_events.short_fit(day, seed) for seed, day in enumerate(days))
        p_values = [fit.check().p_value for fit in fits]
    # Three standard errors. Ignoring what the fit absorbs would give about 0.78.
    assert np.mean(p_values) == pytest.approx(0.5, abs=0.11)
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
