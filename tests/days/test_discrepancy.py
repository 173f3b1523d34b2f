from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import kjbayes as kj
from kjbayes import traffic
from kjbayes.core.days import discrepancy_prior
from kjbayes.core.days.discrepancy import ScaledCurve
from studies import discrepancy, few_events
from tests.results.warning_patterns import LACK_OF_FIT
from tests.sampling.support import REDUNDANT, SHORT_RUN
from tests.support import HOUR, TAU, allowing, bin_shares, sample_with_misfit, three_rushes

HOURS = np.linspace(0, TAU, 25)


def test_shares_are_the_counted_ones_with_the_spread_of_resampled_days(weekdays, weekday_posterior):
    counts = weekdays.counts
    resampled = np.random.default_rng(0).choice(counts, (2000, len(counts))).sum(axis=1)
    resampled /= resampled.sum(axis=1, keepdims=True)
    counted, spread = counts.sum(axis=0) / counts.sum(), resampled.std(axis=0)

    draws = weekday_posterior.curve("data").arcs(HOURS)
    assert (np.abs(draws.mean(axis=0) - counted) < 0.25 * spread).all()
    assert draws.std(axis=0) == pytest.approx(spread, rel=0.12)
    assert traffic.share(weekday_posterior, 16, 18).draws.to_numpy()[:, 0] == pytest.approx(
        draws[:, 16:18].sum(axis=1)
    )
    alone = traffic.share(weekday_posterior, 16, 18, curve="mixture").draws.mean().item()
    assert counted[16:18].sum() - alone > 0.005


def test_independent_counts_get_the_multinomials_spread():
    shares = bin_shares(three_rushes())
    draws = sample_with_misfit(kj.Counts(1e6 * shares), seed=0).curve("data").arcs(HOURS)
    spread = np.sqrt(shares * (1 - shares) / 1e6)
    assert (np.abs(draws.mean(axis=0) - shares) < 0.3 * spread).all()
    assert draws.std(axis=0) == pytest.approx(spread, rel=0.12)


def test_erratic_quiet_hours_are_not_inflated():
    counts = np.random.default_rng(0).poisson(20_000 * bin_shares(three_rushes()), (12, 24))
    counts[:, 1:4] //= 5
    counts[0, 1:4] *= 25
    with allowing(LACK_OF_FIT):
        posterior = kj.sample(kj.Counts(counts, unit="hours"), seed=0)
    night = traffic.share(posterior, 1, 4).draws.mean().item()
    assert night == pytest.approx(counts[:, 1:4].sum() / counts.sum(), rel=0.06)


@pytest.mark.parametrize(
    ("family", "hourly"), [("kato-jones", False), ("kato-jones", True), ("von-mises", True)]
)
def test_hours_of_rest_are_emptied_and_leave_the_others_even(family, hourly):
    angles = np.random.default_rng(0).uniform(6, 18, 3000)
    with allowing("events all lie in", LACK_OF_FIT, *SHORT_RUN, *REDUNDANT):
        events = kj.Events(angles, "hours")
        data = events.binned(24) if hourly else events
        posterior = kj.sample(data, family=family, draws=250, target_accept=0.9, seed=0)
    assert traffic.share(posterior, 19, 5).draws.mean().item() < 0.01
    assert traffic.share(posterior, 6, 12).draws.mean().item() == pytest.approx(0.5, abs=0.02)
    # Hourly totals cannot show that the top is flat right up to the step.
    if not hourly:
        level = kj.activity_level(posterior).summary().iloc[0]
        assert 0.35 < level["lower"] < 0.5 < level["upper"] < 0.58


@pytest.mark.parametrize("window", [(0, 24), (7, 9), (7.03, 8.61), (22.5, 29.1), (-3, 2)])
def test_arcs_are_integrals_of_the_density(weekday_posterior, window):
    curve = weekday_posterior.curve("data")
    nodes = np.linspace(*window, 801) * HOUR
    integral = curve.density((nodes[1:] + nodes[:-1]) / 2).mean(axis=1) * np.ptp(nodes)
    assert curve.arcs(nodes[[0, -1]])[:, 0] == pytest.approx(integral, rel=0.02)
    assert curve.arcs(nodes[[0, -1]]).mean() == pytest.approx(integral.mean(), rel=1e-3)


def test_known_cells_give_the_same_arcs_as_working_them_out(weekday_posterior):
    curve = weekday_posterior.curve("data")
    plain = ScaledCurve(curve.base, curve.edges, curve.log_factors)
    edges = HOURS + 5 * HOUR
    assert np.allclose(curve.arcs(edges), plain.arcs(edges + 1e-7), rtol=1e-4, atol=0)
    assert np.allclose(curve.arcs(edges).sum(axis=1), 1, rtol=1e-12)


def test_unequal_bins_that_start_anywhere_are_matched():
    edges = np.array([*np.arange(4.4, 19, 0.7), 20, 22, 25, 28.4])
    shares = np.diff(three_rushes().cdf(edges * HOUR)) % 1
    posterior = sample_with_misfit(kj.Counts(1e7 * shares, edges, "hours"), seed=0)
    found = posterior.curve("data").arcs(edges * HOUR).mean(axis=0)
    assert found == pytest.approx(shares, rel=0.003)


def test_equal_cells_correlations_are_those_of_any_cells():
    centres = np.arange(48) * TAU / 48
    broad, fine = discrepancy_prior._correlations(centres)
    plain_broad, plain_fine = discrepancy_prior._correlations(centres[:-1])
    assert np.allclose(np.array(broad)[:, :-1, :-1], plain_broad)
    assert np.allclose(fine[:-1, :-1], plain_fine)


def test_the_restricted_likelihood_is_a_normal_log_density():
    rng = np.random.default_rng(0)
    broad, fine = discrepancy_prior._correlations(np.arange(12) * TAU / 12)
    contrasts, response = 5 * rng.standard_normal((12, 7)), rng.standard_normal(12) / 5
    evidence = discrepancy_prior._restricted_likelihood(contrasts, response, broad, fine / 100)
    for length, size in [(0, 0), (3, 20), (5, 44)]:
        prior = discrepancy_prior._BROAD_SDS[size] ** 2 * broad[length] + fine / 100
        normal = stats.multivariate_normal(cov=contrasts.T @ prior @ contrasts + np.eye(7))
        expected = normal.logpdf(response @ contrasts) + 3.5 * np.log(TAU)
        assert evidence[length, size] == pytest.approx(expected)


def test_an_old_file_gets_the_new_answers_and_keeps_the_old():
    path = Path(__file__).parents[1] / "results" / "format_1.nc"
    posterior = kj.load(path)
    counted = posterior.data.counts[:, 16:18].sum() / posterior.data.n
    answer = traffic.share(posterior, 16, 18)
    assert answer.draws.mean().item() == pytest.approx(counted, abs=5e-4)
    assert answer.draws.equals(traffic.share(kj.load(path), 16, 18).draws)

    # What the version that wrote the file answers.
    released = [
        (traffic.share, (16, 18), [0.12763736]),
        (traffic.peak_times, (), [7.29054784, 16.12545977]),
        (traffic.busiest_hour, (2.5,), [6.3845844, 0.17388148]),
    ]
    for ask, arguments, means in released:
        found = ask(posterior, *arguments, curve="mixture").summary()["mean"]
        assert found.tolist() == pytest.approx(means, abs=1e-7)


@pytest.mark.slow
def test_intervals_cover_the_average_day_of_real_counters():
    if not discrepancy.SERIES.exists():
        pytest.skip("the real counters are not in ../shared")
    table = discrepancy.on_roads(1, seed=1, sources=2).query("days == 'any'").set_index("curve")
    assert 0.85 <= table.loc["data", "covered"] <= 0.95
    assert table.loc["data", "error_ratio"] <= 1.05
    assert table.loc["data", "covered_inside_bins"] >= 0.8
    assert table.loc["mixture", "covered"] < 0.7


def test_a_diurnal_animal_gets_no_night_life():
    truth = few_events.made_up_truths()["Strictly diurnal"]["diurnal"]
    posterior = few_events.short_fit(
        few_events.events_from(truth, 100, np.random.default_rng(0)), 0
    )
    night, alone = (
        traffic.share(posterior, 19, 5, curve=curve).summary().iloc[0]
        for curve in ("data", "mixture")
    )
    # With none of 100 events at night, the binomial's interval is 0 to 3%. The mixture's
    # tails still reach a little way past dusk and dawn.
    assert night["lower"] < 0.005 < night["upper"] < 0.06
    assert alone["lower"] > 0.02


@pytest.mark.slow
def test_shares_and_levels_from_few_events_cover_and_are_no_wider_than_needed():
    table = few_events.study(few_events.made_up_truths(), 8, seed=1, sizes=[100])
    assert 0.82 < table["covered"].mean() < 0.97
    assert table["error_ratio"].mean() < 1.1
    assert table["width_ratio"].max() < 1.25
    assert table["level_covered"].mean() >= 0.75
    assert table["level_width"].mean() < 0.45


def test_a_diurnal_animal_gets_no_night_life_in_a_regression():
    rng = np.random.default_rng(0)
    events = few_events.events_from(
        few_events.made_up_truths()["Strictly diurnal"]["diurnal"], 100, rng
    )
    table = pd.DataFrame({"x": rng.normal(size=100), "wet": rng.random(100) < 0.5})
    with allowing(LACK_OF_FIT, *SHORT_RUN, *REDUNDANT):
        fit = kj.regress(events, "x + wet", table, draws=300, chains=2, seed=0)
    for day in (fit, fit.at(wet=True), fit.at(x=0.5)):
        night = traffic.share(day, 20, 4).summary().iloc[0]
        assert night["lower"] < 0.005 < night["upper"] < 0.08
