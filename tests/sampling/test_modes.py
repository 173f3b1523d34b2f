"""Jumps between modes must leave any posterior as it is, whatever the modes' approximations."""

import numpy as np
import pytest
from scipy import stats

import kjbayes as kj
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.modes import Modes, chain_starts, jump
from kjbayes.utils.units import signed

SPACE = ParameterSpace.named("von-mises", 2)
PRIORS = kj.Priors(direction=(0, 0.5))


@pytest.fixture(scope="module")
def prior():
    return GridLogPosterior([(0.0, objective(SPACE, WeightedTerms.of_cells(), PRIORS))])


def modes_at(positions, widths, log_densities=(0.0, 0.0)):
    scales = np.array([np.diag(row) for row in widths])
    return Modes(np.array(positions), np.array(log_densities), scales, np.log(widths).sum(axis=1))


@pytest.mark.parametrize("log_weight", [-0.5, -1.8], ids=["level", "downhill"])
def test_jumps_between_modes_of_unequal_volume_keep_the_distribution(prior, log_weight):
    rng = np.random.default_rng(0)
    modes = modes_at(
        [[1.0, -1.0, 0.3, -1.2, 0.5], [-1.0, 0.5, -0.3, -0.6, log_weight]],
        [[0.8, 1.5, 0.5, 0.5, 0.5], [1.8, 1.0, 0.9, 0.7, 0.8]],
    )
    before, fresh = (SPACE.sorted(PRIORS.draw(SPACE, 40_000, rng)) for _ in range(2))
    after = jump(prior, modes, before, rng)
    assert (~np.isclose(after, before)).any(axis=1).mean() > 0.05
    after[:, :2] = signed(after[:, :2])
    assert (after[:, 2] > after[:, 3]).all()
    for ours, theirs in zip(after.T, fresh.T, strict=True):
        assert stats.ks_2samp(ours, theirs).pvalue > 1e-4


def test_a_modes_share_counts_its_volume_as_well_as_its_height():
    modes = modes_at([[0.0], [1.0]], [[1.0], [6.0]], np.log([2, 1]))
    assert modes.shares == pytest.approx([0.25, 0.75])


@pytest.mark.parametrize(("share", "chains"), [(0.01, 0), (0.05, 1), (0.45, 2)])
def test_each_mode_that_matters_gets_a_chain(prior, share, chains):
    positions = [[1.0, 1.0, 0.3, -1.2, 0.0], [-1.0, 1.0, 0.3, -1.2, 0.0]]
    modes = modes_at(positions, np.full((2, 5), 0.01), np.log([1 - share, share]) - 50)
    starts = chain_starts(prior, modes, 4, np.random.default_rng(0))
    assert (starts[:, 0] < 0).sum() == chains
