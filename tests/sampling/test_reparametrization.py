"""A chain's own coordinates must change no distribution."""

import numpy as np
import pytest
from scipy.optimize import approx_fprime

import kjbayes as kj
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.reparametrization import ChainCoordinates
from tests.sampling.support import evaluate
from tests.support import TAU

SPACE = ParameterSpace.named("kato-jones", 2)


@pytest.fixture(scope="module")
def log_posterior(kobe):
    weighted_terms = kj.Events(kobe.rvs(20, 0)).weighted_terms()
    return GridLogPosterior([(0.0, objective(SPACE, weighted_terms, kj.Priors()))])


@pytest.fixture(params=[False, True], ids=["plain", "softplus"])
def chain(log_posterior, request):
    """Its coordinates, its density, and some positions from the prior."""
    centre, *positions = log_posterior.positions(
        kj.Priors().draw(SPACE, 9, np.random.default_rng(0))
    )
    coordinates = ChainCoordinates(log_posterior, centre, request.param)
    return coordinates, coordinates.density(centre), np.array(positions)


def test_the_density_summed_over_turns_is_the_posteriors_times_the_jacobian(log_posterior, chain):
    coordinates, density, positions = chain
    turns = np.zeros((25, 8))
    turns[:, :2] = TAU * (np.indices((5, 5)).reshape(2, -1).T - 2)
    gaps = []
    for own, expected in zip(
        coordinates.from_positions(positions), log_posterior(positions)[0], strict=True
    ):
        summed = np.logaddexp.reduce([evaluate(density, own + turn)[0] for turn in turns])
        log_jacobian = np.linalg.slogdet(approx_fprime(own, coordinates.to_positions))[1]
        gaps.append(summed - log_jacobian - expected)
    assert np.ptp(gaps) < 1e-3


def test_the_gradient_equals_differences(chain):
    coordinates, density, positions = chain
    for own in coordinates.from_positions(positions):
        differences = approx_fprime(own, lambda x: evaluate(density, x)[0])
        np.testing.assert_allclose(evaluate(density, own)[1], differences, atol=1e-4)
