"""Stating peaks, and the compiled prior against a plain sum over every assignment of names."""

import datetime
import pickle
from itertools import permutations

import numpy as np
import pytest
from scipy import optimize, special, stats

import kjbayes as kj
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.priors import as_priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.stated_peaks import best_order, draw_orders
from kjbayes.core.families import FAMILIES
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from tests.support import EXAMPLES, HOUR, TAU, gap, textbook_pdf

PRIORS = kj.Priors(
    direction=(1, 0.4),
    uniform=0.7,
    peaks={
        "dawn": kj.Peak("06:00", sd="3h", sharpness=(5, 2), weight=3),
        "noon": kj.Peak(np.pi, sd=1.0, skew=6),
    },
)
# Each component's centre, concentration, sharpness, skew and weight under those priors.
BY_HAND = [
    (6 * HOUR, 1 / (3 * HOUR) ** 2, (5, 2), 2.5, 3),
    (np.pi, 1.0, (2, 3), 6, 1),
    (1, 0.4, (2, 3), 2.5, 1),
    (1, 0.4, (2, 3), 2.5, 1),
]
QUICK_FAMILIES = [
    pytest.param(name, marks=() if name == "kato-jones" else pytest.mark.slow) for name in FAMILIES
]


def plain_log_prior(space, point):
    """Of components in the order of their names, for the unconstrained parameters."""
    coordinates, weights = space.split(point)
    modes = space.mixture(point).component_modes()
    total = 0.0
    for k, (mu, sharpness, *skew) in enumerate(coordinates.T):
        centre, concentration, beta, skew_prior, _ = BY_HAND[k]
        total += stats.vonmises.logpdf(modes[k] if k < 2 else mu, concentration, centre)
        total += stats.beta.logpdf(sharpness, *beta) + np.log(sharpness * (1 - sharpness))
        for unit in ((1 + value) / 2 for value in skew):
            total += stats.beta.logpdf(unit, skew_prior, skew_prior) + np.log(unit * (1 - unit))
    concentrations = [row[-1] for row in BY_HAND[: space.components]] + [0.7]
    total += stats.dirichlet.logpdf(weights, concentrations[: space.parts])
    return total + np.log(weights).sum() + np.log(space.parts)


def every_assignment(space, point):
    orders = [order for order in permutations(range(space.components)) if is_canonical(order)]
    logs = [plain_log_prior(space, space.reorder(point, np.array(order))) for order in orders]
    return orders, np.array(logs)


def is_canonical(order):
    """The components that have no name can come in any order, which counts once."""
    return list(order[2:]) == sorted(order[2:])


@pytest.mark.parametrize("components", [2, 4])
@pytest.mark.parametrize("family", QUICK_FAMILIES)
def test_the_compiled_prior_is_the_sum_or_the_largest_of_all_assignments(family, components):
    space = ParameterSpace.named(family, components)
    for point in kj.Priors().draw(space, 3, np.random.default_rng(0)):
        orders, logs = every_assignment(space, point)
        for summed, expected in ((True, special.logsumexp(logs)), (False, logs.max())):
            prior = objective(space, WeightedTerms.of_cells(), PRIORS, sum_over_names=summed)
            value, gradient, _ = prior.derivatives(point)
            assert value == pytest.approx(expected)
            differences = optimize.approx_fprime(point, prior, 1e-8)
            np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-4)
        assert tuple(best_order(space, PRIORS, point)) == orders[logs.argmax()]
        assert PRIORS.log_unconstrained_density(space, point[None]) == pytest.approx(logs[0])


@pytest.mark.parametrize("family", QUICK_FAMILIES)
def test_the_samplers_density_is_the_same_by_mode_as_by_mu(family):
    space = ParameterSpace.named(family, 3)
    prior = objective(space, WeightedTerms.of_cells(), PRIORS, sum_over_names=True)
    by_mode = GridLogPosterior([(0.0, prior)], by_mode=True)
    point = kj.Priors().draw(space, 1, np.random.default_rng(1))[0]
    position = by_mode.positions(point)
    assert gap(position[:3], space.mixture(point).component_modes()).max() < 1e-9
    np.testing.assert_allclose(by_mode.points(position), point)

    values, gradients = by_mode(position[None])
    assert values[0] == pytest.approx(prior(point))
    differences = optimize.approx_fprime(position, lambda x: by_mode(x[None])[0][0], 1e-7)
    np.testing.assert_allclose(gradients[0], differences, rtol=1e-4, atol=1e-4)


def test_names_are_drawn_with_their_conditional_probabilities():
    space = ParameterSpace.named("kato-jones", 3)
    coordinates = np.array([[2.0, 2.5, 1.0], [0.6, 0.5, 0.55], [0.1, -0.2, 0.0]])
    point = space.join(coordinates, np.array([3.0, 3, 2, 1]))
    orders, logs = every_assignment(space, point)
    chances = dict(zip(orders, special.softmax(logs), strict=True))

    points = np.tile(point, (20_000, 1))
    drawn, log_chances = draw_orders(space, PRIORS, points, np.random.default_rng(0))
    for order, chance in chances.items():
        assert (drawn == order).all(axis=1).mean() == pytest.approx(chance, abs=0.015)
    assert max(chances.values()) < 0.6
    np.testing.assert_allclose(np.exp(log_chances[:50]), [chances[tuple(x)] for x in drawn[:50]])


@pytest.mark.parametrize("family", FAMILIES)
def test_a_mode_is_where_the_textbook_density_is_highest(family):
    space = ParameterSpace.named(family, 1)
    grid = np.arange(100_000) * TAU / 100_000
    for point in kj.Priors().draw(space, 10, np.random.default_rng(0)):
        mixture = space.mixture(point)
        assert gap(mixture.component_modes()[0], grid[textbook_pdf(mixture, grid).argmax()]) < 1e-4


@pytest.mark.parametrize(
    ("peak", "unit", "centre", "sd"),
    [
        (kj.Peak("06:30", sd="45min"), "hours", 6.5 * HOUR, 0.75 * HOUR),
        (kj.Peak("6:30 PM", sd="1h"), "radians", 18.5 * HOUR, HOUR),
        (kj.Peak(datetime.time(6, 30), datetime.timedelta(hours=2)), "hours", 6.5 * HOUR, 2 * HOUR),
        (kj.Peak("06:30", sd=0.5), "hours", 6.5 * HOUR, 0.5 * HOUR),
        (kj.Peak(90, sd=10), "degrees", np.pi / 2, np.radians(10)),
        (kj.Peak(45, sd=10), "axial degrees", np.pi / 2, np.radians(20)),
    ],
)
def test_a_peak_is_read_in_the_datas_unit(peak, unit, centre, sd):
    priors = pickle.loads(pickle.dumps(as_priors({"peaks": [peak]}, unit)))
    prior = priors.by_component(1)
    assert (prior.centre[0], prior.concentration[0]) == pytest.approx((centre, 1 / sd**2))
    assert {priors} == {kj.Priors(peaks=[peak])}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kj.Peak("25:61", sd="1h"), "no time of day"),
        (lambda: kj.Peak("dawn", sd="1h"), "no time of day"),
        (lambda: kj.Peak(np.nan, sd=1), "no time of day"),
        (lambda: kj.Peak("06:30", sd=-1), "sd=-1 must be a positive"),
        (lambda: kj.Peak("06:30", sd="-45min"), "must be a positive"),
        (lambda: kj.Peak("06:30", sd="45"), "such as '45min'"),
        (lambda: kj.Peak("06:30", sd="1h", sharpness=2), "two positive numbers"),
        (lambda: kj.Peak("06:30", sd="1h", weight=0), "weight=0 must be a positive"),
        (lambda: kj.Priors(peaks=kj.Peak(1, 1)), "dict of names"),
        (lambda: kj.Priors(peaks=["06:30"]), "Write each as kj.Peak"),
        (lambda: kj.Priors(peaks={"uniform": kj.Peak(1, 1)}), "cannot be named"),
        (lambda: kj.sample_prior(priors={"peaks": [kj.Peak(18, 1)]}), "beyond one turn"),
        (lambda: as_priors({"peaks": [kj.Peak("06:30", 5)]}, "degrees"), "given as a time"),
    ],
)
def test_bad_priors_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("call", [kj.sample, kj.estimate, kj.rank, kj.build_model, kj.sample_prior])
def test_more_peaks_than_components_are_refused(call):
    with pytest.raises(ValueError, match="state 2 peaks, but components=1"):
        call(EXAMPLES["kato-jones"].rvs(50, 0), 1, priors=PRIORS)
