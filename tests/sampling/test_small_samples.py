"""What follows a first run that fails its checks, held to answers that use no chain."""

import numpy as np
import pytest
from scipy import stats

import kjbayes as kj
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.results.mixing import mixing_of
from kjbayes.core.sampling.continuation import Continuation
from kjbayes.core.sampling.independence import StudentMixture, independence_moves
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from studies import small_samples
from tests.sampling.support import REDUNDANT, SHORT_RUN
from tests.support import TAU, allowing

SPACE = ParameterSpace.named("kato-jones", 2)
ANGLES = np.random.default_rng(0).vonmises(np.repeat([1.5, -1.5], 8), 4) % TAU


def features(points):
    """Quantities that do not depend on labels, two of them in the tails."""
    params = SPACE.params(points)
    sharpest = params["rho"].max(axis=1)
    pull = (params["weights"][:, :2] * np.sin(params["mu"])).sum(axis=1)
    floor = params["weights"][:, 2]
    return np.column_stack([sharpest, sharpest > 0.9, floor, floor < 0.03, pull, pull**2])


@pytest.fixture(scope="module")
def exact():
    """Independent draws from the posterior, by rejection from the prior with NumPy's density."""
    rng, kept = np.random.default_rng(0), []
    for _ in range(15):
        points = kj.Priors().draw(SPACE, 100_000, rng)
        params = SPACE.params(points)
        values = [value[:, None] for value in SPACE.family.values(params)]
        logs = SPACE.family.mixture_logpdf(np, ANGLES, values, params["weights"][:, None])
        # Over the uniform's likelihood. The few that pass the ceiling are kept several times.
        ratios = np.exp(logs.sum(axis=1) + len(ANGLES) * np.log(TAU))
        kept.append(
            np.repeat(points, np.floor(ratios / 40 + rng.random(len(ratios))).astype(int), 0)
        )
    return rng.permutation(np.concatenate(kept))


@pytest.fixture(scope="module")
def log_posterior():
    return GridLogPosterior(
        [(0.0, objective(SPACE, kj.Events(ANGLES).weighted_terms(), kj.Priors()))]
    )


def assert_same_distribution(points, exact):
    ours, theirs = features(points), features(exact)
    error = theirs.std(axis=0) * np.sqrt(3 / len(ours) + 2 / len(theirs))
    np.testing.assert_array_less(np.abs(ours.mean(axis=0) - theirs.mean(axis=0)), 4 * error)


@pytest.mark.parametrize("use_softplus", [False, True])
@pytest.mark.slow
def test_a_continuation_draws_from_the_posterior(log_posterior, exact, use_softplus):
    earlier = log_posterior.positions(exact[:1000]).reshape(2, 500, -1)
    continuation = Continuation(
        log_posterior, earlier, np.random.default_rng(0), use_softplus=use_softplus
    )
    first = continuation.extend_to(100, cores=1, progressbar=False)
    whole = continuation.extend_to(12_000, cores=None, progressbar=False)
    np.testing.assert_array_equal(whole.positions[:, :100], first.positions)
    assert not whole.statistics["diverging"].any()
    assert_same_distribution(log_posterior.points(whole.thinned(3).positions.reshape(-1, 8)), exact)


def test_a_continuation_gives_up_when_it_proves_costly(log_posterior):
    rng = np.random.default_rng(0)
    earlier = log_posterior.positions(kj.Priors().draw(SPACE, 200, rng)).reshape(2, 100, -1)
    continuation = Continuation(log_posterior, earlier, rng, use_softplus=False, most_gradients=1e5)
    assert continuation.extend_to(25, cores=1, progressbar=False) is not None
    assert continuation.extend_to(20_000, cores=1, progressbar=False) is None


def test_independence_moves_keep_the_posterior_under_a_poor_proposal(log_posterior, exact):
    positions = log_posterior.positions(exact[:8000]).reshape(4, 2000, -1)
    shifted = positions + np.array([0, 0, -0.4, -0.4, 0, 0, 0.3, 0.3])
    moved = independence_moves(log_posterior, positions, shifted, np.random.default_rng(0))
    assert (
        ~np.isclose(moved[..., -2:].sum(axis=-1), positions[..., -2:].sum(axis=-1))
    ).mean() > 0.7
    assert_same_distribution(log_posterior.points(moved.reshape(-1, 8)), exact)


def test_independence_moves_do_not_hide_chains_that_never_met():
    space, rng = ParameterSpace.named("von-mises", 1), np.random.default_rng(0)
    prior = GridLogPosterior([(0.0, objective(space, WeightedTerms.of_cells(), kj.Priors()))])
    # Each chain has crawled over its own small patch of the prior.
    positions = rng.standard_normal((4, 1, 2)) + 0.02 * rng.standard_normal((4, 500, 2))
    moved = independence_moves(prior, positions, positions, rng)
    assert mixing_of({"x": moved[..., 1]})["x"]["r_hat"] > 1.5
    assert np.isclose(moved[..., 1], positions[..., 1]).mean() > 0.9


def test_the_proposals_density_is_that_of_its_draws():
    rng = np.random.default_rng(0)
    mixture = StudentMixture(
        np.array([0.3, 0.7]),
        np.array([[-2.0, 0.0], [1.0, 1.0]]),
        np.array([[[0.2, 0.0], [0.3, 0.4]], [[1.5, 0.0], [-1.0, 0.8]]]),
    )
    parts = [
        (share, stats.multivariate_t(centre, root @ root.T, df=8))
        for share, centre, root in zip(*mixture, strict=True)
    ]
    theirs = np.vstack([part.rvs(round(50_000 * share), rng) for share, part in parts])
    density = sum(share * part.pdf(theirs) for share, part in parts)
    assert np.ptp(mixture.log_density(theirs) - np.log(density)) < 1e-9
    ours = mixture.draw(50_000, rng)
    for direction in ([1, 0], [0, 1], [1, 1]):
        assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-3


@pytest.mark.slow
def test_a_run_with_divergences_is_continued_and_the_seed_still_fixes_it(exact):
    with allowing(*SHORT_RUN, *REDUNDANT):
        first = kj.sample(ANGLES, seed=0, target_accept=0.9)
        whole, again = (kj.sample(ANGLES, seed=0, cores=cores) for cores in (None, 1))
    assert first.trace.statistics["diverging"].any()
    assert whole.converged
    assert set(whole.trace.statistics) == set(first.trace.statistics)
    np.testing.assert_array_equal(whole.draws.points, again.draws.points)
    assert_same_distribution(whole.draws.points, exact)


@pytest.fixture(scope="module")
def classic_sets():
    if not small_samples.SERIES.exists():
        pytest.skip("the real series are not in ../shared")
    with allowing("identical"):
        return small_samples.classic_sets()


@pytest.mark.parametrize("name", ["tiger", "turtles"])
@pytest.mark.slow
def test_the_tigers_and_the_turtles_converge(classic_sets, name):
    assert small_samples.fit(name, classic_sets[name], "kato-jones", 2, seed=0)["converged"]


@pytest.mark.slow
def test_every_classic_set_converges(classic_sets):
    rows = [small_samples.fit(*item, "kato-jones", 2, seed=1) for item in classic_sets.items()]
    assert len(rows) == 12
    assert [row["data"] for row in rows if not row["converged"]] == []
