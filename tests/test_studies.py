"""Small seeded versions of the studies."""

import numpy as np
import pytest

import kjbayes as kj
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.space import ParameterSpace
from studies import calibration, estimators, families, search
from studies.calibration import Case


@pytest.mark.slow
def test_ranks_are_uniform_after_one_run():
    case = Case("von-mises", 1, "counts", 100)
    table = calibration.ranks(case, 60, seed=0, sample=calibration.in_one_run)
    assert calibration.uniformity(table).min() > 0.001
    assert calibration.by_method([table])["method"].tolist() == ["NUTS"]


@pytest.mark.slow
def test_ranks_are_uniform_where_failed_runs_are_continued():
    table = calibration.ranks(Case("kato-jones", 1, "events", 100), 30, seed=0)
    assert table["method"].str.startswith("WALNUTS").sum() >= 6
    assert calibration.uniformity(table).min() > 0.001


@pytest.mark.slow
def test_a_dropped_jacobian_trips_the_check():
    table = calibration.ranks(
        calibration.SABOTAGED_CASE, 30, seed=0, sample=calibration.without_jacobian
    )
    assert calibration.uniformity(table).min() < 0.001


def test_without_jacobian_drops_exactly_the_jacobian():
    space = ParameterSpace.named("kato-jones", 1)
    points = kj.Priors().draw(space, 5, np.random.default_rng(0))
    right, wrong = (
        objective(space, WeightedTerms.of_cells(), priors)
        for priors in (kj.Priors(), calibration.JACOBIAN_DROPPED)
    )
    _, sharpness, skew, peak, floor = points.T
    jacobian = np.log(sharpness * (1 - sharpness) * (1 - skew**2) * peak * floor)
    assert np.ptp([right(point) - wrong(point) for point in points] - jacobian) < 1e-4


@pytest.mark.slow
def test_errors_shrink_with_n_and_likelihood_wins_in_the_end():
    small, large = estimators.study(25, seed=0, sizes=(200, 5000)).itertuples()
    assert large.det_ml < 1e-6 * small.det_ml
    assert large.rgmse_ml > 1


@pytest.mark.slow
def test_kato_jones_wins_on_its_own_samples():
    table = families.study(1, seed=0, sizes=(5000,))
    assert len(table) == 24
    assert (table["difference"] < 0).all()


@pytest.mark.slow
def test_the_search_is_as_high_as_the_optimum_beside_the_truth():
    table = search.study(6, seed=0)
    assert table["at_least_as_high"].sum() >= 11
