import mpmath
import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from pymc.testing import assert_support_point_is_expected
from scipy import integrate, stats

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from tests.support import EXAMPLES, TAU, gap, textbook_pdf

SINGLE = {"mu": 2.0, "gamma": 0.3, "rho": 0.5, "lam": 1.0}


@pytest.mark.parametrize("family", FAMILIES)
def test_logp_logcdf_and_draws(family):
    mixture, theta = EXAMPLES[family], np.linspace(0.01, TAU, 30)
    rv = kj.CircularMixture.dist(family, **mixture.params, size=20_000)
    one = kj.CircularMixture.dist(family, **mixture.params)
    logp, turned, logcdf = pytensor.function(
        [],
        [pm.logp(one, theta), pm.logp(one, theta - TAU), pm.logcdf(one, theta)],
        mode="FAST_COMPILE",
    )()
    np.testing.assert_allclose(
        [logp, turned], [np.log(textbook_pdf(mixture, theta))] * 2, atol=1e-10
    )
    np.testing.assert_allclose(np.exp(logcdf), mixture.cdf(theta), atol=1e-12)
    assert stats.kstest(pm.draw(rv, random_seed=0), mixture.cdf).pvalue > 1e-4


def test_the_single_distribution():
    rv, same, theta = (
        kj.KatoJones.dist(**SINGLE),
        kj.Mixture(**SINGLE, weights=1),
        np.linspace(-7, 7, 20),
    )
    wave = (np.cos(theta - 2) - 0.5 * np.cos(1)) / (1.25 - np.cos(theta - 3))
    np.testing.assert_allclose(np.exp(pm.logp(rv, theta).eval()), (1 + 0.6 * wave) / TAU)
    assert (
        stats.kstest(
            pm.draw(kj.KatoJones.dist(**SINGLE, size=20_000), random_seed=0), same.cdf
        ).pvalue
        > 1e-4
    )


def exact_kato_jones(theta, mu, rho, lam):
    gamma = (1 - rho**2) / (2 * (1 - rho * mpmath.cos(lam)))
    wave = (mpmath.cos(theta - mu) - rho * mpmath.cos(lam)) / (
        1 + rho**2 - 2 * rho * mpmath.cos(theta - mu - lam)
    )
    return mpmath.log((1 + 2 * gamma * wave) / (2 * mpmath.pi))


def exact_von_mises(theta, mu, kappa):
    return kappa * mpmath.cos(theta - mu) - mpmath.log(2 * mpmath.pi * mpmath.besseli(0, kappa))


ZERO = 1 + np.pi - 2 * np.arctan2(0.7 * np.sin(2), 1 - 0.7 * np.cos(2))


@pytest.mark.parametrize(
    ("family", "weights", "exact", "cases"),
    [
        (
            "kato-jones",
            [1, 0],
            exact_kato_jones,
            [
                (2, 1, 0, 1),
                (1.0001, 1, 0.999, 0.001),
                (4, 1, 0.999, 0),
                (3, 1, 0.999, 2),
                (ZERO + 1e-7, 1, 0.7, 2),
            ],
        ),
        (
            "von-mises",
            [1],
            exact_von_mises,
            [(2, 1, 1e-8), (1.001, 1, 1e5), (4, 1, 1e5), (2, 1, 20)],
        ),
    ],
)
@pytest.mark.slow
@pytest.mark.usefixtures("compiled")  # PyTensor's rewrites could spoil the accuracy.
def test_logp_and_gradient_are_accurate_at_the_hard_places(family, weights, exact, cases):
    x = pt.dvector()
    params = {name: x[k + 1] for k, name in enumerate(FAMILIES[family].parameters)}
    logp = pm.logp(kj.CircularMixture.dist(family, **params, weights=weights), x[0])
    function = pytensor.function([x], [logp, pt.grad(logp, x)])
    with mpmath.workdps(60):
        for case in cases:
            value, gradient = function(case)
            at = [mpmath.mpf(float(entry)) for entry in case]
            slopes = [
                float(mpmath.diff(exact, at, tuple(order)))
                for order in np.eye(len(case), dtype=int).tolist()
            ]
            assert value == pytest.approx(float(exact(*at)), rel=1e-8, abs=1e-10)
            np.testing.assert_allclose(gradient, slopes, rtol=1e-6, atol=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_the_gradient_is_finite_exactly_on_a_components_zero_and_for_the_cdf_at_rho_zero():
    x = pt.dvector()
    rv = kj.KatoJonesMixture.dist(x[0], x[1], x[2], [0.9, 0.1])
    function = pytensor.function(
        [x], [pt.grad(pm.logp(rv, np.pi), x), pt.grad(pm.logcdf(rv, 2.0), x)]
    )
    assert np.isfinite(function([0.0, 0.0, 0.0])).all()


@pytest.mark.parametrize(
    "rv",
    [
        kj.KatoJones.dist(0, 0.9, 0.5, 2),
        kj.KatoJones.dist(0, -0.1, 0.5, 2),
        kj.KatoJonesMixture.dist([0], [1.2], [0], [0.5, 0.5]),
        kj.KatoJonesMixture.dist([0], [0.2], [0], [0.5, 0.9]),
    ],
)
def test_constraints_are_checked(rv):
    with pytest.raises(ParameterValueError):
        pm.logp(rv, 1.0).eval()


def test_weights_must_include_the_uniform():
    with pytest.raises(ValueError, match="one for the uniform"):
        kj.KatoJonesMixture.dist([0, 1], [0.2, 0.3], [0, 0], [0.5, 0.5])


def test_broadcasting_dims_and_support_points():
    mu = np.array([[1.0, 4.0], [2.0, 5.0], [3.0, 6.0]])
    with pm.Model(coords={"day": range(4), "site": range(3)}) as model:
        x = kj.KatoJonesMixture("x", mu, 0.999, 0.0, [0.0, 1.0, 0.0], dims=("day", "site"))
    assert_support_point_is_expected(model, np.tile(mu[:, 1], (4, 1)))
    draws = pm.draw(x, 21, random_seed=0)
    assert len(np.unique(draws)) == 21 * 4 * 3
    assert np.median(gap(draws, mu[:, 1]), axis=0).max() < 0.01


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
def test_observed_unobserved_inside_a_mixture_and_predictive(sampler):
    truth = kj.Mixture(
        mu=[1.0, 4.0], gamma=[0.7, 0.7], rho=[0.6, 0.6], lam=[0, 0], weights=[0.3, 0.7]
    )
    with pm.Model():
        mu = kj.KatoJones("mu", 1.0, 0.8, 0.7, 0.0)
        share = pm.Beta("share", 1, 1)
        parts = kj.KatoJones.dist(pt.stack([mu, 4.0]), 0.7, 0.6, 0.0)
        pm.Mixture("theta", pt.stack([share, 1 - share]), parts, observed=truth.rvs(400, 0))
        prior = pm.sample_prior_predictive(200, random_seed=0)
        idata = pm.sample(
            400, tune=300, chains=2, cores=1, nuts_sampler=sampler, random_seed=0, progressbar=False
        )
        predicted = pm.sample_posterior_predictive(idata, random_seed=0, progressbar=False)
    assert np.cos(prior.prior["mu"] - 1).mean() == pytest.approx(0.8, abs=0.1)
    assert idata.posterior["mu"].mean() == pytest.approx(1, abs=0.15)
    assert idata.posterior["share"].mean() == pytest.approx(0.3, abs=0.08)
    assert (
        stats.kstest(
            predicted.posterior_predictive["theta"].values.ravel()[::50], truth.cdf
        ).statistic
        < 0.07
    )


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(name, marks=() if name == "kato-jones" else pytest.mark.slow)
        for name in FAMILIES
    ],
)
def test_icdf_inverts_the_cdf(family):
    mixture, shares = EXAMPLES[family], np.array([0, 1e-6, 0.3, 0.9, 1, 1.5])
    angles = pm.icdf(kj.CircularMixture.dist(family, **mixture.params), shares).eval()
    np.testing.assert_allclose(mixture.cdf(angles[:-1]), shares[:-1], atol=1e-12)
    assert (angles[0], angles[-2], np.isnan(angles[-1])) == (0, TAU, True)


@pytest.mark.slow
def test_icdf_has_a_gradient():
    mu = pt.dscalar()
    median = pm.icdf(kj.KatoJones.dist(**SINGLE | {"mu": mu}), 0.5)
    above, below = (kj.Mixture(**SINGLE | {"mu": x}, weights=1).ppf(0.5) for x in (2.0001, 1.9999))
    assert pt.grad(median, mu).eval({mu: 2.0}) == pytest.approx((above - below) / 2e-4)


@pytest.mark.parametrize(
    ("lower", "upper", "start", "end"),
    [
        (-1, 1, -1, 1),
        pytest.param(5.5, 0.5, 5.5, 0.5 + TAU, marks=pytest.mark.slow),
        pytest.param(1, 3, 1, 3, marks=pytest.mark.slow),
        pytest.param(4, None, 4, TAU, marks=pytest.mark.slow),
        pytest.param(None, 2, 0, 2, marks=pytest.mark.slow),
    ],
)
def test_truncation_to_any_arc(lower, upper, start, end):
    mixture, theta = EXAMPLES["kato-jones"], np.linspace(start, end, 2001)
    rv = pm.Truncated.dist(kj.KatoJonesMixture.dist(**mixture.params), lower, upper)
    running = integrate.cumulative_simpson(textbook_pdf(mixture, theta), x=theta, initial=0)
    density, shares = textbook_pdf(mixture, theta) / running[-1], running / running[-1]
    logp = pm.logp(rv, np.concatenate([theta, theta % TAU, [start - 0.1, end + 0.1]])).eval()
    np.testing.assert_allclose(np.exp(logp), [*density, *density, 0, 0], rtol=1e-7)
    np.testing.assert_allclose(np.exp(pm.logcdf(rv, theta).eval()), shares, atol=1e-7)


@pytest.mark.slow
def test_truncated_draws_quantiles_and_sizes():
    same = kj.Mixture(**SINGLE, weights=1)
    rv = pm.Truncated.dist(kj.KatoJones.dist(**SINGLE, size=3000), -1, 2.5)

    def cdf(theta):
        return (same.cdf(theta) - same.cdf(-1)) % 1 / ((same.cdf(2.5) - same.cdf(-1)) % 1)

    draws = pm.draw(rv, random_seed=0)
    assert (draws.shape, draws.min() >= -1, draws.max() <= 2.5) == ((3000,), True, True)
    assert stats.kstest(draws, cdf).pvalue > 1e-3
    np.testing.assert_allclose(cdf(pm.icdf(rv, 0.1).eval()), 0.1)


@pytest.mark.parametrize(("lower", "upper"), [(-1, None), (0, 24), (1, 1)])
def test_truncation_to_what_is_no_arc_is_refused(lower, upper):
    with pytest.raises(ValueError, match="up to one turn"):
        pm.Truncated.dist(kj.KatoJones.dist(**SINGLE), lower, upper)


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
def test_imputed_and_truncated_angles_are_sampled_where_they_belong():
    truth = kj.Mixture("wrapped-cauchy", mu=0.2, rho=0.5, weights=1)
    with pm.Model():
        with pytest.warns(pm.exceptions.ImputationWarning):
            kj.CircularMixture(
                "theta", truth.family, **truth.params, observed=np.array([1, np.nan, 2])
            )
        pm.Truncated("night", kj.CircularMixture.dist(truth.family, **truth.params), -1, 1)
        idata = pm.sample(1000, tune=300, chains=2, cores=1, random_seed=0, progressbar=False)
        prior = pm.sample_prior_predictive(1000, random_seed=0).prior
    imputed, night = (
        idata.posterior[name].values.ravel() for name in ("theta_unobserved", "night")
    )
    assert 0 <= imputed.min() < imputed.max() < TAU
    assert stats.kstest(imputed, truth.cdf).statistic < 0.07
    assert stats.ks_2samp(night, prior["night"].values.ravel()).statistic < 0.08
