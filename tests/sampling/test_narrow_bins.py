from dataclasses import replace

import numpy as np
import pytest

import kjbayes as kj
from kjbayes.core.estimation.likelihood import GRID_ERROR
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.narrow_bins import without_empty_runs
from tests.sampling.support import specification_of
from tests.support import EXAMPLES, TAU, shifting_days


def to_the_minute(family, variation):
    """300 times on days that differ. The first and last days were observed only in part."""
    stamps = np.sort(shifting_days(EXAMPLES[family], 12, 30, np.random.default_rng(0), shift=0.3))
    stamps = stamps[10:-10].astype("M8[m]")
    windows = [(stamps[0], stamps[-1] + np.timedelta64(1, "m"))]
    return specification_of(kj.Events(stamps, windows=windows), family, 2, variation)


@pytest.mark.parametrize("family", ["kato-jones", "von-mises"])
@pytest.mark.parametrize("variation", ["none", "days"])
def test_surrogates_for_narrow_bins_equal_the_bins(family, variation):
    specification = to_the_minute(family, variation)
    (_, midpoints), _ = specification.surrogates
    assert len(specification.weighted_terms.totals)
    assert len(midpoints.weighted_terms.counts) < len(specification.weighted_terms.counts) / 3
    assert variation == "none" or len(midpoints.adjustment.centre)

    fast = specification.log_posterior
    plain = GridLogPosterior([(0.0, specification.objective_on(specification.weighted_terms))])
    mode, rng = fast.positions(specification.optima[0].point), np.random.default_rng(0)
    positions = mode + rng.standard_normal((50, len(mode))) @ fast.normal_scale(mode).T
    (values, gradients), (exact, slopes) = fast(positions), plain(positions)
    assert 0 < np.abs(values - exact).max() < GRID_ERROR
    np.testing.assert_allclose(gradients, slopes, atol=0.05)


@pytest.mark.parametrize("spread", [0.01, 0.03, 0.06, 0.1])
def test_a_peak_only_some_minutes_wide_is_evaluated_accurately(spread):
    hours = np.random.default_rng(0).vonmises(2, spread**-2, 200) * 24 / TAU
    specification = specification_of(
        kj.Events(hours, "hours", resolution=1 / 60), "von-mises", 1, "none"
    )
    fast = specification.log_posterior
    plain = GridLogPosterior([(0.0, specification.objective_on(specification.weighted_terms))])
    mode = fast.positions(specification.optima[0].point)
    positions = mode + np.random.default_rng(0).standard_normal((50, 2)) @ fast.normal_scale(mode).T
    np.testing.assert_allclose(fast(positions)[0], plain(positions)[0], atol=GRID_ERROR, rtol=0)


def test_grids_that_prove_too_coarse_are_refined():
    angles = EXAMPLES["wrapped-cauchy"].rvs(20_000, 0)
    specification = specification_of(kj.Events(angles), "wrapped-cauchy", 2, "none")
    narrow = np.array([[1.5, 4.5, 0.99, 0.65, 0.45, 0.55]])
    assert specification.refined_for(narrow) is specification
    careless = replace(specification, safety_factor=0.01)
    assert careless.refined_for(narrow).safety_factor > careless.safety_factor


def test_joining_empty_bins_keeps_every_count_and_what_was_observed():
    weighted_terms = to_the_minute("kato-jones", "none").weighted_terms
    joined = without_empty_runs(weighted_terms, None).weighted_terms
    assert len(joined.counts) < len(weighted_terms.counts) / 2
    np.testing.assert_array_equal(
        joined.counts[joined.counts > 0], weighted_terms.counts[weighted_terms.counts > 0]
    )
    np.testing.assert_allclose(np.diff(joined.edges)[joined.counts > 0], weighted_terms.edges[1])
    np.testing.assert_allclose(
        joined.patterns @ np.diff(joined.edges),
        weighted_terms.patterns @ np.diff(weighted_terms.edges),
    )
