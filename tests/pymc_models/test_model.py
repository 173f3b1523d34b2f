from dataclasses import replace
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
import xarray as xr
from scipy import stats

import kjbayes as kj
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.likelihood import Likelihood, log_likelihood
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.search import search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import FAMILIES
from kjbayes.core.pymc_models.model import model_of
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.nuts import run_chains
from kjbayes.core.sampling.settings import SamplerSettings
from kjbayes.core.sampling.specification import ModelSpecification
from tests.results.warning_patterns import (
    HIGH_PARETO_K,
    LACK_OF_FIT,
    REDUNDANT_COMPONENT,
    SHORT_CHAINS,
)
from tests.support import EXAMPLES, TAU, allowing, bin_shares, shifting_days

PRIORS = kj.Priors(sharpness=(1.5, 2.5), skew=3, weights=2, uniform=0.7, direction=(1, 0.3))


def specification_of(data, family, components, variation, priors=PRIORS):
    space = ParameterSpace.named(family, components)
    return ModelSpecification.at_mode(
        data, space, priors, variation, search(Likelihood.of(data), space, priors, 0)
    )


def example(family, kind):
    rng, truth = np.random.default_rng(0), EXAMPLES[family]
    if kind == "events":
        return kj.Events(truth.rvs(200, rng))
    if kind == "nodes by day":
        return kj.Events(np.sort(shifting_days(truth, 12, 500, rng))[200:-200])
    counts = rng.poisson(500 * bin_shares(truth) * rng.lognormal(0, 0.2, (12, 24))).astype(float)
    counts[:3, 5:9] = np.nan
    return kj.Counts(counts)


@pytest.mark.parametrize(
    ("family", "kind", "components"),
    [
        *(
            pytest.param(family, kind, 2, marks=() if family == "kato-jones" else pytest.mark.slow)
            for family in FAMILIES
            for kind in ("events", "counts by day")
        ),
        pytest.param("kato-jones", "counts", 1, marks=pytest.mark.slow),
        pytest.param("kato-jones", "nodes by day", 2, marks=pytest.mark.slow),
        ("von-mises", "counts", 1),
    ],
)
def test_the_kernel_equals_the_pymc_model(family, kind, components):
    specification = specification_of(
        example(family, kind), family, components, "days" if "day" in kind else "none"
    )
    model, log_posterior = (
        model_of(specification),
        GridLogPosterior([(0.0, specification.objective_on(specification.weighted_terms))]),
    )
    logp = model.logp()
    gradient = pt.concatenate(pt.grad(logp, model.value_vars))
    function = pytensor.function(model.value_vars, [logp, gradient])
    centre = log_posterior.positions(specification.optima[0].point)
    positions = centre + 0.3 * np.random.default_rng(0).standard_normal((3, len(centre)))
    for position, value, slope in zip(positions, *log_posterior(positions), strict=True):
        pieces = np.split(position, components * np.arange(1, specification.space.rows + 1))
        expected = function(*pieces[: len(model.value_vars)])
        assert value == pytest.approx(expected[0], rel=1e-10)
        np.testing.assert_allclose(slope, expected[1], rtol=1e-7, atol=1e-7)


def test_the_map_is_a_mode_in_the_samplers_coordinates():
    specification = specification_of(example("kato-jones", "events"), "kato-jones", 2, "none")
    position = specification.log_posterior.positions(specification.optima[0].point)
    assert np.abs(specification.log_posterior(position[None])[1]).max() < 1e-3


def test_narrow_draws_get_a_finer_grid(kobe):
    data = kj.Events(kobe.rvs(50_000, 0))
    specification = specification_of(data, "kato-jones", 2, "none")
    points = np.tile(specification.optima[0].point, (5, 1))
    points[:, 2] = [0.5, 0.8, 0.9, 0.98, 0.998]
    exact = np.array(
        [objective(specification.space, data.weighted_terms(), PRIORS)(point) for point in points]
    )
    assert (
        np.abs(
            specification.log_posterior(specification.log_posterior.positions(points))[0] - exact
        ).max()
        < 0.01
    )
    coarse = log_likelihood(
        specification.space, specification.weighted_terms, points
    ) - log_likelihood(specification.space, data.weighted_terms(), points)
    assert abs(coarse[-1]) > 1
    assert specification.refined_for(points) is specification
    assert replace(specification, safety_factor=0.1).refined_for(points).safety_factor == 0.2


@pytest.mark.parametrize(("n", "nodes"), [(50_000, 96), (1_000_000, 128)])
def test_the_samplers_grid_is_trimmed_only_where_it_stays_accurate(kobe, n, nodes):
    angles = kobe.rvs(n, 0)
    specification = specification_of(kj.Events(angles), "kato-jones", 2, "none")
    space, mode = specification.space, specification.optima[0].point
    assert specification.weighted_terms.nodes == nodes
    plain = space.mixture(mode).logpdf(angles).sum()
    assert log_likelihood(space, specification.weighted_terms, mode[None]) == pytest.approx(
        plain, abs=0.002
    )


def test_finer_grids_carry_the_same_day_adjustment():
    specification = specification_of(example("kato-jones", "nodes by day"), "kato-jones", 2, "days")
    point = specification.optima[0].point * 0.99
    values = [specification.objective_on(grid)(point) for grid in specification.grids]
    assert len(values) > 2
    assert np.ptp(values) < 0.01


@pytest.fixture(scope="module")
def prior(kobe):
    model, names = kj.build_model(kobe.rvs(20, 0)), list(kobe.params)
    return pm.sample_prior_predictive(
        4000, model=model, var_names=names, random_seed=0, compile_kwargs={"mode": "FAST_COMPILE"}
    ).prior


@pytest.mark.slow
def test_prior_draws_are_ordered_and_the_same_at_every_hour(prior):
    assert (prior["rho"].diff("component") < 0).all()
    assert stats.kstest(prior["rho"].values.ravel() ** 2, stats.beta(1, 2).cdf).pvalue > 1e-3
    for angle in ("mu", "lam"):
        assert stats.kstest(prior[angle].values.ravel(), stats.uniform(0, TAU).cdf).pvalue > 1e-3


@pytest.mark.parametrize("use_softplus", [False, True])
@pytest.mark.slow
def test_prior_draws_agree_with_nuts_run_without_data(prior, use_softplus):
    space, rng = ParameterSpace.named("kato-jones", 2), np.random.default_rng(0)
    # nutpie refuses to start where a gradient is exactly zero, hence the weak prior on μ.
    log_posterior = GridLogPosterior(
        [(0.0, objective(space, WeightedTerms.of_cells(), kj.Priors(direction=(0, 1e-3))))]
    )
    positions, _ = run_chains(
        log_posterior,
        rng.standard_normal((4, 8)),
        SamplerSettings(1000, 4, 400, 5, 0.9),
        rng,
        use_softplus=use_softplus,
        cores=None,
        progressbar=False,
    )
    sampled = space.params(space.sorted(log_posterior.points(positions.reshape(-1, 8))))
    for name, draws in sampled.items():
        for ours, theirs in zip(draws.T, prior[name].values[0].T, strict=True):
            assert stats.ks_2samp(ours, theirs).pvalue > 1e-3


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_plain_pymc_samples_the_model_of_real_counts(weekdays, weekday_posterior):
    model = kj.build_model(weekdays)
    idata = pm.sample(
        400, tune=500, chains=2, cores=1, model=model, random_seed=0, progressbar=False
    )
    for name in ("mu", "rho", "weights"):
        ours, theirs = (
            fit.posterior[name].values.reshape(-1, fit.posterior[name].shape[-1])
            for fit in (weekday_posterior.idata, idata)
        )
        assert (np.abs(ours.mean(axis=0) - theirs.mean(axis=0)) < 0.35 * ours.std(axis=0)).all()
        assert theirs.std(axis=0) == pytest.approx(ours.std(axis=0), rel=0.25)


@pytest.mark.parametrize(
    ("family", "components", "kind", "variation"),
    [
        ("kato-jones", 2, "events", "none"),
        ("von-mises", 1, "counts", "none"),
        ("kato-jones", 2, "counts by day", "days"),
        pytest.param("wrapped-cauchy", 2, "nodes by day", "none", marks=pytest.mark.slow),
        pytest.param("wrapped-cauchy", 2, "nodes by day", "days", marks=pytest.mark.slow),
    ],
)
def test_pymc_takes_the_draws_of_sample_under_the_model(family, components, kind, variation):
    data, options = example(family, kind), {"family": family, "variation": variation}
    with allowing(*SHORT_CHAINS, LACK_OF_FIT, REDUNDANT_COMPONENT, HIGH_PARETO_K):
        posterior = kj.sample(data, components, draws=150, chains=2, seed=0, **options)
        score = posterior.loo()
    assert_pymc_agrees(posterior, score, kj.build_model(data, components, **options))


def test_pymc_takes_the_draws_of_a_released_file():
    posterior = kj.load(Path(__file__).parents[1] / "results" / "format_1.nc")
    model = kj.build_model(posterior.data, posterior.space.components, priors=posterior.priors)
    with allowing(HIGH_PARETO_K):
        assert_pymc_agrees(posterior, posterior.loo(), model)


def assert_pymc_agrees(posterior, score, model):
    idata, name = posterior.idata.copy(), model.observed_RVs[0].name
    logp, first = model.compile_logp(), idata.posterior.isel(chain=0, draw=0)
    point = {
        model.rvs_to_values[rv].name: model.rvs_to_transforms[rv]
        .forward(first[rv.name].values, *rv.owner.inputs)
        .eval()
        for rv in model.free_RVs
    }
    assert logp(point) == pytest.approx(idata.sample_stats["lp"].values[0, 0], abs=0.05)

    drawn = pm.sample_posterior_predictive(idata, model, random_seed=0, progressbar=False)
    ours, theirs = (tree.posterior_predictive[name] for tree in (idata, drawn))
    if name == "theta":
        ours, theirs = (np.cos(2 * angles).mean("event") for angles in (ours, theirs))
    theirs = theirs.sum([dim for dim in theirs.dims if dim == "day"])
    spread = ours.std(("chain", "draw"))
    assert (abs((ours - theirs).mean(("chain", "draw"))) < 0.4 * spread).all()
    assert np.median(theirs.std(("chain", "draw")) / spread) == pytest.approx(1, abs=0.15)

    pm.compute_log_likelihood(idata, model=model, progressbar=False)
    terms = idata.log_likelihood[name]
    if posterior.variation == "none":
        np.testing.assert_allclose(terms, posterior.idata.log_likelihood[name], atol=0.01)
    else:
        # Each day's term moves as that of `idata` does, and lies near its score.
        ours = posterior.idata.log_likelihood["days"]
        assert xr.corr(terms, ours.drop_vars("day"), ("chain", "draw")).median() > 0.9
        assert terms.mean(("chain", "draw")).sum() == pytest.approx(score.elpd, abs=score.p + 10)
