"""Fits with stated peaks, against importance sampling and known parameters."""

import numpy as np
import pytest
from scipy.special import i0e

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from studies import stated_peaks
from tests.results.warning_patterns import LACK_OF_FIT
from tests.support import EXAMPLES, HOUR, TAU, allowing, bin_shares, gap, shifting_days

TRUTH = EXAMPLES["kato-jones"]
# The truth's modes are at 06:24 and 16:20. The second name is the less concentrated component's.
RIGHT = kj.Priors(peaks={"late": kj.Peak("16:00", sd="1h"), "early": kj.Peak("06:30", sd="45min")})
WRONG = kj.Priors(peaks={"late": kj.Peak("16:00", sd="1h"), "early": kj.Peak("08:30", sd="5min")})
WEAK = kj.Priors(peaks={"late": kj.Peak("14:00", sd="4h"), "early": kj.Peak("08:30", sd="4h")})


def in_hours(n, truth=TRUTH):
    return kj.Events(truth.rvs(n, 0) / HOUR, "hours")


@pytest.fixture(scope="module")
def posterior():
    return kj.sample(in_hours(2000), priors=RIGHT, seed=0)


def importance_sample(angles, family, centres, sds, size=400_000):
    """Draws from the prior and their weights, from the textbook's formulas alone."""
    rng = np.random.default_rng(0)
    mode = rng.vonmises(centres, 1 / sds**2, (size, 2))
    if family == "kato-jones":
        rho = np.sqrt(rng.beta(1, 2, (size, 2)))
        lam = rng.uniform(0, TAU, (size, 2))
        weights = rng.dirichlet([1, 1, 1], size)
        mu = mode - 2 * np.arctan2(rho * np.sin(lam), 1 + rho * np.cos(lam))
        gamma = (1 - rho**2) / (2 * (1 - rho * np.cos(lam)))
        draws = {"rho": rho}
    else:
        sharpness = rng.beta(2, 3, (size, 2))
        kappa = 2 * sharpness / (1 - sharpness) ** 2
        weights = rng.dirichlet([1, 1], size)
        draws = {"log kappa": np.log(kappa)}

    likelihood = np.ones(size)
    for angle in angles:
        if family == "kato-jones":
            wave = np.cos(angle - mu) - rho * np.cos(lam)
            wave /= 1 + rho**2 - 2 * rho * np.cos(angle - mu - lam)
            likelihood *= 1 + 2 * (weights[:, :2] * gamma * wave).sum(axis=1)
        else:
            likelihood *= (weights * np.exp(kappa * (np.cos(angle - mode) - 1)) / i0e(kappa)).sum(1)
    return draws | {"peak": mode / HOUR, "weights": weights}, likelihood / likelihood.sum()


@pytest.mark.slow
@pytest.mark.parametrize("family", ["kato-jones", "von-mises"])
def test_a_dozen_events_with_overlapping_priors_match_importance_sampling(family):
    hours = np.array([22.1, 22.6, 22.9, 23.2, 23.4, 23.8, 0.7, 1.9, 2.3, 2.6, 3.4, 11.0])
    priors = kj.Priors(peaks={"a": kj.Peak("23:45", sd="90min"), "b": kj.Peak("00:45", sd="2h")})
    with pytest.warns(kj.FitWarning, match="may (be empty|duplicate)"):
        fit = kj.sample(kj.Events(hours, "hours"), family=family, priors=priors, draws=4000, seed=0)
    posterior = fit.to_arviz().posterior
    ours = {name: np.vstack(draws.values) for name, draws in posterior.data_vars.items()}
    ours["peak"] = (ours["peak"] + 12) % 24 - 12
    if family == "von-mises":
        ours["log kappa"] = np.log(ours["kappa"])

    centres, sds = np.array([-0.25, 0.75]) * HOUR, np.array([1.5, 2]) * HOUR
    draws, weights = importance_sample(hours * HOUR, family, centres, sds)
    assert 1 / (weights**2).sum() > 10_000
    for name, values in draws.items():
        mean = weights @ values
        sd = np.sqrt(weights @ (values - mean) ** 2)
        assert (np.abs(ours[name].mean(axis=0) - mean) < 0.1 * sd).all(), name
        assert ours[name].std(axis=0) == pytest.approx(sd, rel=0.1), name


@pytest.mark.slow
def test_names_swap_between_modes_that_no_chain_could_cross():
    """Two equal priors leave each name as likely on one sharp peak as on the other."""
    twins = kj.Priors(peaks={"a": kj.Peak("11:00", sd="4h"), "b": kj.Peak("11:00", sd="4h")})
    with allowing("in conflict"):
        fit = kj.sample(in_hours(20_000), priors=twins, seed=0)
    morning = fit.to_arviz().posterior["peak"].sel(mixture_component="a") % 24 < 11
    np.testing.assert_allclose(morning.mean("draw"), 0.5, atol=0.08)
    assert fit.converged
    assert "a name is on another component" in fit.summary().attrs["notes"][2]


@pytest.mark.slow
def test_the_calibration_study_finds_no_gross_bias():
    table = stated_peaks.ranks("von-mises", 40, 20, seed=0)
    ranks = table.drop(columns=["unconverged", "conflict"])
    # The mean of 20 uniform ranks has a standard error of 6.5.
    assert (np.abs(ranks.mean() - 49.5) < 26).all()
    assert table["conflict"].sum() <= 2


def test_names_reach_summaries_answers_and_plots(posterior):
    summary = posterior.summary()
    for name, mode in zip(("early", "late"), TRUTH.component_modes() / HOUR, strict=True):
        row = summary.loc[f"peak {name}"]
        assert abs(row["mean"] - mode) < 4 * row["sd"] < 1
        estimate = posterior.map.summary().loc[f"peak {name}", "estimate"]
        assert estimate == pytest.approx(row["mean"], abs=row["sd"])
        for fit in (posterior, posterior.map):
            legend = [text.get_text() for text in fit.plot().get_legend().get_texts()]
            assert any(
                text.startswith(f"component {name}, mode at {int(mode):02d}:") for text in legend
            )
    components = kj.answers.components(posterior).summary()
    assert components.loc["peak late", "mean"] == pytest.approx(summary.loc["peak late", "mean"])
    assert (posterior.idata.posterior["rho"].diff("component") < 0).all()


def test_a_saved_fit_keeps_its_peaks(posterior, tmp_path):
    posterior.save(tmp_path / "fit.nc")
    loaded = kj.load(tmp_path / "fit.nc")
    assert loaded.priors == posterior.priors == RIGHT
    assert loaded.summary().equals(posterior.summary())
    assert loaded.priors.unit == "hours"


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_family_takes_peaks_and_further_components(family):
    truth = EXAMPLES[family]
    first, second = truth.component_modes() / HOUR
    priors = kj.Priors(peaks={"evening": kj.Peak(second + 0.5, sd=1)})
    data = kj.Counts(3000 * bin_shares(truth, 48), unit="hours")
    summary = kj.sample(data, 2, family=family, priors=priors, seed=0).summary()
    for label, mode in (("evening", second), ("2", first)):
        assert (
            abs(summary.loc[f"peak {label}", "mean"] - mode)
            < 4 * summary.loc[f"peak {label}", "sd"]
        )


def test_em_and_the_search_reach_the_same_map():
    data = in_hours(150)
    priors = kj.Priors(peaks=[kj.Peak("17:00", sd="20min", weight=9), kj.Peak("06:00", sd="20min")])
    searched = kj.estimate(data, priors=priors)
    by_em = kj.estimate(data, priors=priors, method="em")
    np.testing.assert_allclose(
        by_em.summary()["estimate"], searched.summary()["estimate"], atol=1e-3
    )
    assert (np.diff(by_em.trace) > -1e-6).all()
    free = kj.estimate(data).mixture.component_modes()[1]
    assert gap(searched.mixture.component_modes()[1], 17 * HOUR) < gap(free, 17 * HOUR)


@pytest.mark.slow
def test_rank_and_auto_try_only_models_with_room_for_the_peaks():
    data = in_hours(300)
    table = kj.rank(data, range(1, 4), families="von-mises", priors=RIGHT, seed=0)
    assert sorted(table["components"]) == [2, 3]
    chosen = kj.sample(data, "auto", priors=RIGHT, seed=0)
    assert chosen.comparison["components"].min() == 2
    assert "peak early" in chosen.summary().index


def test_a_wrong_narrow_peak_is_a_conflict_and_a_weak_one_is_not():
    data = in_hours(2000)
    with pytest.warns(kj.FitWarning, match=r"peak early.* in conflict .* would peak at 06:[123]"):
        wrong = kj.estimate(data, priors=WRONG)
    assert len(wrong.problems) == 1
    assert kj.estimate(data, priors=WEAK).problems == ()


@pytest.mark.slow
def test_days_that_differ_weaken_a_conflict_as_they_weaken_the_data(tmp_path):
    data = kj.Events(np.sort(shifting_days(TRUTH, 12, 3000, np.random.default_rng(0), shift=0.15)))
    mode = kj.estimate(data).mixture.component_modes()[0] / HOUR
    priors = kj.Priors(peaks=[kj.Peak(mode + 0.25, sd="1min")])
    with allowing("in conflict", LACK_OF_FIT):
        independent = kj.sample(data, 2, priors=priors, variation="none", seed=0)
        by_day = kj.sample(data, 2, priors=priors, variation="days", seed=0)
    assert any("in conflict" in problem for problem in independent.problems)
    assert not any("in conflict" in problem for problem in by_day.problems)
    independent.save(tmp_path / "fit.nc")
    assert kj.load(tmp_path / "fit.nc").problems == independent.problems
