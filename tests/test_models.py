"""The scripts in models/ recover what they were simulated from."""

import arviz as az
import numpy as np
import pymc as pm
import pytest

import kjbayes as kj
from models import covariate_peak, hierarchical_counters, kato_jones_mixture, von_mises_mixture
from tests.support import EXAMPLES, allowing


def sampled(model, **options):
    return pm.sample(
        600, tune=500, chains=2, cores=1, model=model, random_seed=0, progressbar=False, **options
    )


def test_the_scripts_take_a_million_events_in_a_few_thousand_numbers(paper_sized):
    rng = np.random.default_rng(0)
    counts, _ = hierarchical_counters.simulate(rng)
    for model, events in [
        (kato_jones_mixture.build(paper_sized), paper_sized.n),
        (von_mises_mixture.build(paper_sized), paper_sized.n),
        (hierarchical_counters.build(counts), 1_100_008),
        (covariate_peak.build(*covariate_peak.simulate(1_000_000, rng)), 1_000_000),
    ]:
        observed = model.rvs_to_values[model.observed_RVs[0]].eval(mode="FAST_COMPILE")
        assert (observed.sum(), observed.size < 20_000) == (events, True)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "family"), [(kato_jones_mixture, "kato-jones"), (von_mises_mixture, "von-mises")]
)
def test_plain_pymc_agrees_with_sample_within_monte_carlo_error(script, family):
    angles = EXAMPLES[family].rvs(1_000_000, 0)
    theirs = sampled(script.build(angles))
    ours = kj.sample(angles, family=family, seed=0).idata
    for name in EXAMPLES[family].params:
        # λ lies near 0 here, so the circle is cut on the far side.
        pair = [
            (fit.posterior[name] + np.pi) % (2 * np.pi) if name == "lam" else fit.posterior[name]
            for fit in (ours, theirs)
        ]
        for method, statistic in (("mean", np.mean), ("sd", np.std)):
            errors = np.hypot(*(az.mcse(draws, method=method).values for draws in pair))
            first, second = (statistic(draws.values, axis=(0, 1)) for draws in pair)
            assert (np.abs(first - second) < 4 * errors).all(), (name, method)


@pytest.mark.slow
def test_a_thin_counter_borrows_strength():
    counts, truth = hierarchical_counters.simulate(np.random.default_rng(0))
    idata = sampled(hierarchical_counters.build(counts))
    mu = idata.posterior["mu"].values.reshape(-1, 12) % (2 * np.pi)
    assert (np.abs(mu.mean(axis=0) - truth) < 3.5 * mu.std(axis=0)).all()
    # Eight events alone give a direction to no better than about 0.35 radians.
    assert mu[:, -1].std() < 0.18

    for counter in (0, 5, 11):
        # The run is short, and may warn of its diagnostics.
        with allowing("R-hat", "effective sample size"):
            posterior = hierarchical_counters.posterior_of(counter, idata, counts)
        row = posterior.summary().loc["mu 1"]
        assert (row["mean"], row["sd"]) == pytest.approx(
            (mu[:, counter].mean(), mu[:, counter].std()), rel=0.01
        )
        assert posterior.data.n == counts[counter].sum()
        assert posterior.check().passed


@pytest.mark.slow
@pytest.mark.parametrize("events", [1500, 1_000_000])
def test_a_covariates_effects_are_recovered(events):
    draws = sampled(
        covariate_peak.build(*covariate_peak.simulate(events, np.random.default_rng(0)))
    ).posterior
    for name, truth in covariate_peak.TRUTH.items():
        assert abs(draws[name].mean() - truth) < 3.5 * draws[name].std() < 0.8
