"""The compiled kernels against the paper's formulas, as models/plain_numpy.py writes them."""

import numpy as np
import pytest
from scipy import optimize

import kjbayes as kj
from kjbayes.core.estimation.em import em
from kjbayes.core.estimation.etm import moment_objective
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from models import plain_numpy

SPACE = ParameterSpace.named("kato-jones", 2)
POINTS = kj.Priors().draw(SPACE, 4, np.random.default_rng(0))
PRINTED = np.array([-0.329 - 0.123j, -0.0707 - 0.118j, 0.0946 + 0.0129j, -0.0161 + 0.0697j])


@pytest.fixture(scope="module")
def events(kobe):
    return kj.Events(kobe.rvs(400, 0))


def test_the_likelihood_and_the_distance_of_moments(events):
    likelihood = objective(SPACE, events.weighted_terms())
    by_moments = moment_objective(SPACE, PRINTED, 0.9)
    for point in POINTS:
        mixture = SPACE.params(point)
        assert likelihood(point) == pytest.approx(
            plain_numpy.log_likelihood(events.angles, mixture)
        )
        distance = plain_numpy.etm_distance(mixture, PRINTED)
        assert -by_moments(point) / by_moments.scale == pytest.approx(distance)


def test_etm_gives_the_papers_estimate(kobe):
    plain = plain_numpy.etm(PRINTED, kobe.params)
    published = {"mu": [2.7514, 4.0106], "rho": [0.7322, 0.1947], "lam": [5.3162, 1.1589]}
    for name, values in kj.fit_moments(PRINTED).params.items():
        np.testing.assert_allclose(values, plain[name], atol=1e-4)
    for name, values in published.items():
        np.testing.assert_allclose(plain[name], values, atol=2e-3)


def test_a_step_of_em(events, kobe):
    point, _ = em(
        SPACE, events.weighted_terms(), SPACE.point(kobe.params), None, least_gain=0, steps=1
    )
    plain = plain_numpy.em_step(events.angles, kobe.params)
    for name, values in SPACE.params(point).items():
        np.testing.assert_allclose(values, plain[name], atol=2e-3)


def test_the_samplers_density_is_the_posterior_times_the_jacobian(events):
    log_posterior = GridLogPosterior(
        [(0.0, objective(SPACE, events.weighted_terms(), kj.Priors()))]
    )

    def parameters(position):
        mixture = SPACE.params(log_posterior.points(position))
        return np.concatenate(list(mixture.values()))[:-1]

    positions = log_posterior.positions(POINTS)
    for position, point, found in zip(positions, POINTS, log_posterior(positions)[0], strict=True):
        log_jacobian = np.linalg.slogdet(optimize.approx_fprime(position, parameters))[1]
        plain = plain_numpy.log_posterior(events.angles, SPACE.params(point))
        assert found == pytest.approx(plain + log_jacobian, abs=1e-4)
