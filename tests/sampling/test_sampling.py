import numpy as np
import pytest

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from kjbayes.core.results import diagnostics
from kjbayes.core.results.mixing import mixing_of
from kjbayes.core.sampling.modes import close_modes, jump
from kjbayes.utils.alerts import collecting
from tests.sampling.support import specification_of
from tests.support import (
    EXAMPLES,
    FISHER,
    TAU,
    bin_shares,
    expect_misfit,
    gap,
    sample_with_misfit,
    textbook_pdf,
)


def test_the_posterior_at_the_papers_size(kobe, paper_sized):
    posterior = kj.sample(paper_sized, seed=0)
    summary, draws = posterior.summary(), posterior.idata.posterior
    assert summary["r_hat"].max() <= 1.01
    assert summary["ess_bulk"].min() >= 1000
    assert not posterior.idata.sample_stats["diverging"].any()
    for name, errors in FISHER.items():
        assert draws[name].std(("chain", "draw")).values == pytest.approx(errors, rel=0.15)
        assert (
            np.abs(draws[name].mean(("chain", "draw")) - kobe.params[name]) < 4 * np.array(errors)
        ).all()
    assert posterior.loo().p == pytest.approx(8, abs=0.6)
    assert posterior.idata.log_likelihood["counts"].shape[-1] == 96


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("binned", [False, True])
@pytest.mark.slow
def test_every_family_covers_its_true_density(family, binned):
    truth, theta = EXAMPLES[family], np.linspace(1, 5, 9)
    events = kj.Events(truth.rvs(30_000, 0))
    posterior = kj.sample(
        kj.Counts(events.histogram(48)) if binned else events, family=family, seed=0
    )
    density = posterior.density(theta)
    assert density.shape == (4000, 9)
    assert (
        np.abs(density.mean(axis=0) - textbook_pdf(truth, theta)) < 4 * density.std(axis=0)
    ).all()


def test_a_peak_on_midnight_changes_nothing_but_the_clock(kobe):
    hours = kobe.rvs(100_000, 0) * 24 / TAU
    plain = kj.sample(kj.Events(hours, "hours"), seed=0).summary()
    turn = 24 - plain.loc["mu 1", "mean"]
    turned = kj.sample(kj.Events((hours + turn) % 24, "hours"), seed=0).summary()
    assert turned.loc["mu 1", "lower"] > 23 > 1 > turned.loc["mu 1", "upper"]
    shift = np.where(plain.index.str.contains("peak|mu"), turn, 0)
    assert (
        np.abs((turned["mean"] - plain["mean"] - shift + 12) % 24 - 12) < 0.15 * plain["sd"]
    ).all()
    np.testing.assert_allclose(turned["sd"], plain["sd"], rtol=0.12)


def test_peaks_of_equal_rho_are_sorted_in_the_draws_and_apart_in_the_summary():
    truth = kj.Mixture(mu=[1.5, 4.5], rho=[0.7, 0.7], lam=[0.2, 6.0], weights=[0.4, 0.45, 0.15])
    posterior = kj.sample(kj.Counts(20_000 * bin_shares(truth, 48)), seed=0)
    draws, summary = posterior.idata.posterior, posterior.summary()
    assert (draws["rho"].diff("component") < 0).all()
    assert 0.2 < (draws["mu"].sel(component=1) < 3).mean() < 0.8
    assert np.sort(summary.loc[["mu 1", "mu 2"], "mean"]) == pytest.approx([1.5, 4.5], abs=0.01)
    assert summary.loc[["mu 1", "mu 2"], "sd"].max() < 0.03
    assert "order by rho differs" in repr(summary)


def test_isolated_modes_get_their_true_shares():
    # One Kato–Jones component can sit on either lump, and NUTS cannot cross between them.
    lumps = kj.Mixture(
        "wrapped-cauchy", mu=[1.0, 1 + np.pi], rho=[0.8, 0.8], weights=[0.5001, 0.4999]
    )
    data = kj.Counts(6000 * bin_shares(lumps, 96))
    specification = specification_of(data, "kato-jones", 1, "none")
    modes, rng = close_modes(specification), np.random.default_rng(0)
    assert len(modes.log_densities) == 2

    masses = []
    for centre, spread, volume in zip(
        modes.positions, modes.scales, modes.log_determinants, strict=True
    ):
        noise = rng.standard_normal((40_000, 4))
        heights = (
            specification.log_posterior(centre + 1.5 * noise @ spread.T)[0] - modes.log_densities[0]
        )
        masses.append(np.exp(heights + (noise**2).sum(axis=1) / 2 + volume).mean())
    share = masses[0] / sum(masses)
    assert 0.65 < share < 0.95

    posterior = sample_with_misfit(data, 1, seed=0)
    assert (gap(posterior.draws.points[:, 0], modes.positions[0, 0]) < 1).mean() == pytest.approx(
        share, abs=0.03
    )
    again = jump(specification.log_posterior, modes, posterior.draws.points, rng)
    assert (gap(again[:, 0], modes.positions[0, 0]) < 1).mean() == pytest.approx(share, abs=0.03)


def test_the_same_seed_gives_the_same_draws(weekdays, weekday_posterior):
    assert sample_with_misfit(weekdays, seed=0).idata.equals(weekday_posterior.idata)
    fresh = sample_with_misfit(weekdays)
    assert not fresh.idata.posterior.equals(weekday_posterior.idata.posterior)
    again = sample_with_misfit(weekdays, seed=fresh.seed)
    assert again.idata.posterior.equals(fresh.idata.posterior)


def test_a_short_run_warns_and_its_summary_says_so(weekdays):
    with expect_misfit(), pytest.warns(kj.FitWarning, match="Raise") as caught:
        posterior = kj.sample(weekdays, draws=20, chains=1, seed=0)
    assert any("effective sample size" in str(warning.message) for warning in caught)
    assert caught[0].filename == __file__
    assert not posterior.converged
    assert "Warning" in repr(posterior.summary())


@pytest.mark.slow
def test_four_components_on_real_counts_converge():
    posterior = kj.sample(kj.datasets.i94("weekdays"), 4, seed=1)
    assert posterior.converged
    assert posterior.trace.settings["method"] == "WALNUTS with independence moves"


def test_steps_too_long_warn_of_divergences(kobe):
    with pytest.warns(kj.FitWarning) as caught:
        kj.sample(kobe.rvs(100, 0), draws=200, target_accept=0.1, seed=0)
    assert any("Raise target_accept" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_draws_at_the_depth_limit_warn_and_each_remedy_works(weekdays):
    def share_at_the_limit(components, target_accept):
        with collecting() as given:
            posterior = kj.sample(
                weekdays, components, draws=100, chains=2, target_accept=target_accept, seed=0
            )
        statistics = posterior.trace.statistics
        assert (statistics["n_steps"][statistics["reached_max_treedepth"]] == 255).all()
        share = statistics["reached_max_treedepth"].mean()
        assert any("depth limit" in message for message in given) == (share > 0.05)
        return share

    assert share_at_the_limit(5, 0.999) > 0.05
    assert share_at_the_limit(5, 0.8) < 0.05
    assert share_at_the_limit(3, 0.999) < 0.05


def test_chains_that_disagree_are_caught():
    draws = np.random.default_rng(0).standard_normal((4, 1000))
    calm = {"diverging": np.zeros(draws.shape, dtype=bool)}
    assert diagnostics.sampler_problems(mixing_of({"x": draws}), calm) == []
    draws[0] += 1
    assert "R-hat" in diagnostics.sampler_problems(mixing_of({"x": draws}), calm)[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, None),
        ({"r_hat": 1.011}, "R-hat"),
        ({"ess_bulk": 399}, "effective sample size"),
        ({"ess_tail": 399}, "effective sample size"),
        ({"diverging": True}, "divergences in 1 of"),
    ],
)
def test_each_check_fails_just_past_its_limit(change, message):
    row = {"r_hat": 1.009, "ess_bulk": 401, "ess_tail": 401, "diverging": False} | change
    rows = {"sound": {"r_hat": 1.0, "ess_bulk": 4000, "ess_tail": 4000}, "marginal": row}
    problems = diagnostics.sampler_problems(
        rows, {"diverging": np.array([False, row["diverging"]])}
    )
    assert [message in problem for problem in problems] == ([True] if message else [])


def test_an_interval_has_equal_tails_and_can_cross_midnight():
    draws = np.linspace(-1, 1, 2001) * TAU / 24
    row = diagnostics.describe(draws, 0.8, place_unit="hours")
    assert (row["lower"], row["upper"]) == pytest.approx((23.2, 0.8))
    assert row["sd"] == pytest.approx(3**-0.5, rel=1e-3)


def test_a_component_too_many_warns():
    one = kj.Mixture(mu=2, rho=0.6, lam=0.5, weights=[0.8, 0.2])
    with pytest.warns(kj.FitWarning) as caught:
        kj.sample(one.rvs(3000, 0), draws=300, target_accept=0.9, seed=0)
    assert any("empty or a duplicate" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws=0"),
        ({"chains": 1.5}, "chains=1.5"),
        ({"variation": "weeks"}, "'weeks'"),
        ({"variation": "days"}, "at least 5 days"),
    ],
)
def test_bad_options_are_named(kobe, options, message):
    with pytest.raises(ValueError, match=message):
        kj.sample(kobe.rvs(100, 0), **options)


def test_an_outlier_beyond_floating_point_is_named():
    angles = np.append(np.random.default_rng(0).vonmises(1, 5000, 20_000), 4.0)
    with pytest.raises(ValueError, match="outlier"):
        kj.sample(angles, 1, family="von-mises")
    with pytest.warns(kj.FitWarning, match="outlier"):
        assert not kj.estimate(angles, 1, family="von-mises").converged
    table = kj.rank(angles, 1, families=["von-mises", "wrapped-cauchy"], criterion="cv", folds=2)
    assert list(table.index) == ["wrapped-cauchy 1"]
    assert "von-mises 1 is left out" in table.attrs["notes"][-1]
