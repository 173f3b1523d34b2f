from itertools import pairwise

import numpy as np
import pytest
from scipy import integrate

import kjbayes as kj
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.etm import moment_objective
from kjbayes.core.estimation.objective import objective, term_blocks, term_values
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import FAMILIES
from tests.support import TAU, textbook_pdf


def numerical_gradient(function, point):
    return [(function(point + s) - function(point - s)) / 2e-6 for s in np.eye(len(point)) * 1e-6]


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("sharpness", [0.002, 0.3, 0.5, 0.9, 0.995])
def test_terms_equal_the_textbook_density_and_its_integrals(family, sharpness):
    space = ParameterSpace.named(family, 1)
    skew = 0.0 if sharpness == 0.5 else -0.6  # for Kato–Jones, that makes rho exactly 0
    point = space.join(np.array([[0.35], [sharpness], [skew]])[: space.rows], np.ones(space.parts))
    mixture = space.mixture(point)
    points = np.linspace(-1, 7, 33)
    edges = np.array([0.1, 0.3, 0.36, 2, 0.1 + TAU])
    peak = [
        0.35,
        *mixture.component_modes(),
        (mixture.params["mu"] + mixture.params.get("lam", 0))[0] % TAU,
    ]
    fine = np.unique(
        np.concatenate([edges, np.linspace(0.1, 0.1 + TAU, 300), np.clip(peak, 0.1, None)])
    )
    pieces = [
        integrate.quad(lambda x: textbook_pdf(mixture, x), a, b)[0] for a, b in pairwise(fine)
    ]
    arcs = np.add.reduceat(pieces, np.searchsorted(fine, edges[:-1]))
    values = term_values(space, WeightedTerms.of_cells(points=points, edges=edges), point[None])[0]
    np.testing.assert_allclose(
        values, np.append(textbook_pdf(mixture, points), arcs), rtol=1e-6, atol=1e-9
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("priors", [None, kj.Priors(direction=(1, 2), weights=3)])
def test_gradients_equal_differences(family, priors):
    rng = np.random.default_rng(0)
    space = ParameterSpace.named(family, 3)
    weighted_terms = kj.Events(
        rng.uniform(3, 20, 50), "hours", windows=[(3, 20), (5, 9)]
    ).weighted_terms()
    function = objective(space, weighted_terms, priors)
    point = kj.Priors().draw(space, 1, rng)[0]
    np.testing.assert_allclose(
        function.derivatives(point)[1], numerical_gradient(function, point), atol=1e-5
    )


def test_the_moment_distance_and_its_gradient(kobe):
    space = ParameterSpace.named("kato-jones", 2)
    point = kj.Priors().draw(space, 1, np.random.default_rng(0))[0]
    moments = kobe.moments(range(1, 6))
    function = moment_objective(space, moments, 0.9)
    squared_errors = np.abs(moments - space.mixture(point).moments(range(1, 6))) ** 2
    assert -function(point) / 1e6 == pytest.approx(0.9 ** np.arange(1, 6) @ squared_errors)
    np.testing.assert_allclose(
        function.derivatives(point)[1], numerical_gradient(function, point), atol=1e-3
    )


def test_blocks_cover_every_term_once():
    rng = np.random.default_rng(0)
    space = ParameterSpace.named("kato-jones", 2)
    weighted_terms = kj.Events(
        rng.uniform(3, 20, 1100), "hours", windows=[(3, 20)]
    ).weighted_terms()
    points = kj.Priors().draw(space, 3, rng)
    whole = term_values(space, weighted_terms, points)
    blocks = list(term_blocks(space, weighted_terms, points))
    np.testing.assert_allclose(np.hstack([values for _, values in blocks]), whole)
    np.testing.assert_allclose(np.hstack([whole[:, columns] for columns, _ in blocks]), whole)
