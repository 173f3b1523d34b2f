import numpy as np
import pytest
from scipy import stats

import kjbayes as kj
from kjbayes.core.days.cluster_robust import dispersion_of, unit_axes
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import FAMILIES
from kjbayes.core.sampling.modes import close_modes
from studies import day_coverage, i94
from tests.results.warning_patterns import LACK_OF_FIT
from tests.sampling.support import allowing_lack_of_fit, specification_of
from tests.support import EXAMPLES, allowing, bin_shares, sample_with_misfit, shifting_days


def test_days_is_the_default_given_enough_of_them(weekdays, weekday_posterior):
    assert weekday_posterior.variation == "days"
    assert "variation='days'" in repr(weekday_posterior.summary())
    few = sample_with_misfit(kj.Counts(weekdays.counts[:9]), seed=0)
    assert few.variation == "none"
    assert "too narrow" in few.summary().attrs["notes"][0]


def test_posterior_spread_on_real_counts_matches_resampling_days():
    ratios = allowing_lack_of_fit(i94.spread_against_resampling, 300, seed=0)
    assert ratios["days"].between(0.67, 1.5).all()
    assert (ratios["none"] < 0.3).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.slow
def test_dated_events_of_every_family_match_the_spread_between_days(family):
    data = kj.Events(shifting_days(EXAMPLES[family], 60, 1500, np.random.default_rng(0)))
    # Shifts blur the average day, which then lies outside the family.
    posterior = allowing_lack_of_fit(kj.sample, data, family=family, seed=0)
    # This window runs from peak to peak, so its share moves most when a day shifts.
    daily = ((data.angles > 1.5) & (data.angles < 4.5)).reshape(60, -1).mean(axis=1)
    spread = kj.traffic.share(posterior, 1.5 * 12 / np.pi, 4.5 * 12 / np.pi).draws.std().item()
    assert 0.67 < spread / (daily.std(ddof=1) / np.sqrt(60)) < 1.5
    assert posterior.loo().unit == "day"


def test_with_independent_events_the_two_models_agree(kobe):
    rng = np.random.default_rng(0)
    data = kj.Counts(rng.poisson(rng.uniform(2000, 9000, (40, 1)) * bin_shares(kobe)))
    days, none = (
        kj.sample(data, variation=variation, seed=0).summary() for variation in ("days", "none")
    )
    np.testing.assert_allclose(days["sd"], none["sd"], rtol=0.25)


@pytest.mark.slow
def test_intervals_cover_the_average_day_where_independent_ones_do_not():
    table = day_coverage.study(20, seed=0)
    # Of 100 intervals, in fives that share their data. Those twice too wide would all cover.
    assert 0.78 < table["covered_days"].mean() < 0.985
    assert table["covered_none"].mean() < 0.65


@pytest.mark.slow
def test_scores_by_day_agree_with_refitting_without_each_day():
    table = allowing_lack_of_fit(i94.scores_against_refits, 20, seed=0)
    np.testing.assert_allclose(table["p_loo"], table["p_refit"], rtol=0.25)
    np.testing.assert_allclose(table["p_waic"], table["p_refit"], rtol=0.25)


def test_predicted_days_vary_as_real_ones_do(weekdays, weekday_posterior):
    predicted = weekday_posterior.predict(4000, seed=0)
    assert list(predicted.columns[:2]) == ["00:00", "01:00"]
    ours, real = (
        days / days.sum(axis=1, keepdims=True) for days in (predicted.to_numpy(), weekdays.counts)
    )
    np.testing.assert_allclose(
        ours.std(axis=0) / ours.mean(axis=0), real.std(axis=0) / real.mean(axis=0), rtol=0.2
    )
    assert np.corrcoef(ours.T)[6, 7] == pytest.approx(np.corrcoef(real.T)[6, 7], abs=0.05)
    assert (weekday_posterior.predict(3, total=100).sum(axis=1) == 100).all()


@pytest.mark.parametrize("days", [30, 300])
def test_counting_noise_is_not_mistaken_for_days_differing(kobe, days):
    shares = bin_shares(kobe, 96)
    posterior = kj.sample(
        kj.Counts(np.random.default_rng(0).poisson(1000 * shares, (days, 96))), seed=0
    )
    variance = posterior.predict(4000, total=1000, seed=0).var().to_numpy()
    assert np.median(variance / (1000 * shares)) == pytest.approx(1, abs=0.3)


def test_a_uniform_weight_on_the_boundary_samples_cleanly_in_one_run():
    posterior = kj.sample(kj.datasets.i94("weekdays"), 3, target_accept=0.9, seed=0)
    assert posterior.summary().loc["weight uniform", "lower"] < 0.001
    assert posterior.summary()["ess_bulk"].min() > 1000


def test_few_days_give_the_spread_of_students_t():
    rng, days = np.random.default_rng(0), 6
    centres = 3 + 0.05 * rng.standard_normal(days)
    counts = [
        1e5 * bin_shares(kj.Mixture("von-mises", mu=mu, kappa=2, weights=1)) for mu in centres
    ]
    with allowing(LACK_OF_FIT):
        posterior = kj.sample(kj.Counts(counts), 1, family="von-mises", variation="days", seed=0)
    textbook = stats.t(days - 1, scale=stats.sem(centres)).std()
    assert posterior.draws.params["mu"].std() == pytest.approx(textbook, rel=0.04)


def test_a_steady_direction_is_not_widened_with_a_variable_one():
    rng = np.random.default_rng(0)
    shapes = [kj.Mixture("von-mises", mu=mu, kappa=2, weights=1) for mu in rng.normal(3, 0.05, 200)]
    data = kj.Counts(rng.poisson([1e4 * bin_shares(shape) for shape in shapes]))
    with allowing(LACK_OF_FIT):
        days, none = (
            kj.sample(data, 1, family="von-mises", variation=variation, seed=0).draws.params
            for variation in ("days", "none")
        )
    assert days["mu"].std() > 5 * none["mu"].std()
    assert days["kappa"].std() == pytest.approx(none["kappa"].std(), rel=0.2)


def test_the_dispersion_of_independent_events_is_shrunk_towards_the_identity():
    rng, shares = np.random.default_rng(0), np.full(20, 1 / 20)
    samples = rng.standard_normal((200, 20, 8)) / np.sqrt(19)
    assert np.mean([np.trace(dispersion_of(scores, shares)) / 8 for scores in samples]) < 1.05


def test_rounding_error_between_duplicate_components_is_no_axis():
    # The last two weights have the same score, but for rounding, so trading them changes nothing.
    scores = np.random.default_rng(0).standard_normal((50, 9))
    scores[:, -1] = scores[:, -2]
    information = scores.T @ scores
    information[0, -1] = information[-1, 0] = information[0, -1] + 1e-13
    information[-2:, -2:] = information[-1, -1]
    axes = unit_axes(ParameterSpace.named("wrapped-cauchy", 3), information)
    np.testing.assert_allclose(axes.T @ scores.T @ scores @ axes, np.eye(7), atol=1e-9)
    np.testing.assert_allclose(axes[-3:].sum(axis=0), 0, atol=1e-9)


def test_under_lack_of_fit_the_spread_is_the_jackknifes():
    # A wrapped Cauchy's tails are too heavy for these days, so its expected curvature is wrong.
    rng = np.random.default_rng(0)
    shapes = [
        kj.Mixture("von-mises", mu=mu, kappa=kappa, weights=1)
        for mu, kappa in rng.normal([3, 3], [0.05, 0.2], (40, 2))
    ]
    counts = rng.poisson([1e5 * bin_shares(shape) for shape in shapes])
    specification = specification_of(kj.Counts(counts), "wrapped-cauchy", 1, "days")
    options = {
        "family": "wrapped-cauchy",
        "start": specification.space.mixture(specification.optima[0].point),
    }
    refits = [kj.estimate(kj.Counts(np.delete(counts, d, 0)), 1, **options) for d in range(40)]
    positions = specification.log_posterior.positions(np.array([fit.point for fit in refits]))
    spread = np.linalg.norm(close_modes(specification).scales[0], axis=1)
    direction, sharpness = spread / (positions.std(axis=0) * np.sqrt(39))
    assert sharpness == pytest.approx(1, rel=0.06)
    # The power alone sets the most variable direction, which falls short: see docs/days.md.
    assert 0.9 < direction < 1.06


def test_a_days_influence_is_how_far_the_fit_moves_without_it():
    rng = np.random.default_rng(0)
    shapes = [kj.Mixture("von-mises", mu=mu, kappa=2, weights=1) for mu in rng.normal(3, 0.03, 8)]
    volumes = np.array([[8e4], *[[2e4]] * 7])
    counts = rng.poisson(volumes * [bin_shares(shape) for shape in shapes])
    specification = specification_of(kj.Counts(counts), "von-mises", 1, "days")
    space, weighted_terms, days = (
        specification.space,
        specification.weighted_terms,
        specification.days,
    )

    # Tilt the adjusted posterior by exp(−influence @ summaries), in its normal approximation.
    log_posterior = specification.log_posterior
    mode = close_modes(specification)
    steps = 1e-3 * mode.scales[0].T
    positions = mode.positions + np.vstack([np.zeros(2), steps])
    logs = np.log(term_values(space, weighted_terms, log_posterior.points(positions)))
    tilt = (logs[1:] - logs[0]) @ days.contrasts.T @ days.influence[0] / 1e-3
    with allowing(LACK_OF_FIT):
        refit = kj.estimate(kj.Counts(counts[1:]), 1, family="von-mises")
    moved = refit.point[0] - mode.positions[0, 0]
    assert -(mode.scales[0] @ tilt)[0] == pytest.approx(moved, rel=0.05)
