"""The samplers on densities whose draws are known exactly."""

from threading import Event

import numpy as np
import pytest
from scipy import linalg, stats

from kjbayes.core.sampling.chains import NOT_FINITE, Chains, CompiledDensity, density_function
from kjbayes.core.sampling.continuation import AdaptiveChain, whitening
from kjbayes.core.sampling.nuts import run_nuts
from kjbayes.core.sampling.settings import SamplerSettings


@density_function
def funnel(size, position, gradient, value, data):
    """Neal's funnel: v has the standard deviation data[0], and the rest have variance exp(v).

    There is no density where v exceeds data[1].
    """
    v = position[0]
    value[0] = -((v / data[0]) ** 2) / 2 - (size - 1) * v / 2
    gradient[0] = -v / data[0] ** 2 - (size - 1) / 2
    for j in range(1, size):
        value[0] -= position[j] ** 2 * np.exp(-v) / 2
        gradient[0] += position[j] ** 2 * np.exp(-v) / 2
        gradient[j] = -position[j] * np.exp(-v)
    return 0 if np.isfinite(value[0]) and v < data[1] else NOT_FINITE


def funnel_of(spread, wall=np.inf):
    return CompiledDensity(funnel().address, np.array([spread, wall]), np.array([-0.1, 0.3, 0.2]))


def nuts(density, draws, thin=1, *, max_depth=10, chains=2, cores=None):
    settings, rng = SamplerSettings(draws, chains, 200, thin, 0.9), np.random.default_rng(0)
    return run_nuts(
        [density] * chains, settings, rng, max_depth=max_depth, cores=cores, progressbar=False
    )


def walnuts(density, draws):
    earlier = nuts(density, 300, chains=1).positions[0]
    return AdaptiveChain(density, earlier, np.random.default_rng(0)).run(draws, Event())


def test_walnuts_reaches_the_neck_of_a_funnel_where_nuts_diverges():
    assert nuts(funnel_of(2.5), 3000).statistics["diverging"].any()
    positions, records = walnuts(funnel_of(2.5), 300_000)
    assert not records["diverging"].any()
    v, x, _ = positions.T
    assert v.mean() == pytest.approx(0, abs=0.1)
    assert v.std() == pytest.approx(2.5, rel=0.03)
    assert (v < -5).mean() == pytest.approx(stats.norm.cdf(-2), rel=0.2)
    assert (x * np.exp(-v / 2)).std() == pytest.approx(1, rel=0.01)


def test_walnuts_keeps_a_normals_moments_though_it_halves_many_steps():
    positions, records = walnuts(funnel_of(0.01), 100_000)
    assert records["halved_steps"].sum() > 0.05 * records["steps"].sum()
    standard = positions / [0.01, 1, 1]
    assert (standard**2).mean(axis=0) == pytest.approx(1, rel=0.025)
    assert (standard**4).mean(axis=0) == pytest.approx(3, rel=0.06)


def test_walnuts_reports_a_wall_as_a_divergence():
    positions, records = walnuts(funnel_of(1.0, wall=0.0), 200)
    assert records["diverging"].mean() > 0.1
    assert (positions[:, 0] < 0).all()


def test_the_whitening_of_a_normal_is_exact_from_a_few_draws():
    covariance = linalg.toeplitz([1, 0.9, 0.8]) * np.outer([1e-4, 1, 50], [1e-4, 1, 50])
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(3), covariance, 12)
    draws -= draws.mean(axis=0)
    scale = whitening(draws, -draws @ np.linalg.inv(covariance))
    np.testing.assert_allclose(scale @ scale.T, covariance, rtol=0.01)


@pytest.mark.parametrize("spike", [1e4, 1e8, 1e12])
def test_the_whitening_survives_one_draw_on_a_narrow_spike(spike):
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((200, 8))
    gradients = -draws
    gradients[0, :3] = spike * rng.standard_normal(3)
    scale = whitening(draws, gradients)
    assert np.isfinite(scale).all()
    assert np.linalg.norm(scale[3:], axis=1) == pytest.approx(1, rel=0.1)


def test_nuts_runs_any_compiled_density_and_cores_change_no_draw():
    together, in_turn = (nuts(funnel_of(0.3), 1000, cores=cores) for cores in (None, 1))
    np.testing.assert_array_equal(together.positions, in_turn.positions)
    assert together.positions.shape == (2, 1000, 3)
    assert together.positions[..., 0].std() == pytest.approx(0.3, rel=0.1)


@pytest.mark.parametrize(
    ("flag", "density", "max_depth"),
    [("diverging", (1.0, 2.0), 10), ("reached_max_treedepth", (1.0,), 3)],
)
def test_thinning_hides_no_flag(flag, density, max_depth):
    whole = nuts(funnel_of(*density), 600, max_depth=max_depth)
    thinned = nuts(funnel_of(*density), 200, 3, max_depth=max_depth)
    np.testing.assert_array_equal(thinned.positions, whole.positions[:, 2::3])
    chain, draw = np.nonzero(whole.statistics[flag])
    assert thinned.statistics[flag][chain, draw // 3].all()
    assert thinned.statistics[flag].sum() > whole.statistics[flag][:, 2::3].sum()
    assert thinned.statistics[flag].sum() <= len(draw)


def test_thinning_keeps_each_draws_own_statistics():
    steps = np.arange(12.0).reshape(2, 6)
    thinned = Chains(steps[..., None], {"energy": steps}).thinned(3)
    np.testing.assert_array_equal(thinned.statistics["energy"], [[2, 5], [8, 11]])
    np.testing.assert_array_equal(thinned.positions[..., 0], thinned.statistics["energy"])
