"""The compiled density, held to plain formulas and to finite differences."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit, xlogy

import kjbayes as kj
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.fitting import compiled_likelihood
from kjbayes.regression.fitting.coordinates import Coordinates
from kjbayes.regression.fitting.counts import CountFit
from kjbayes.regression.fitting.events import event_posterior
from kjbayes.regression.fitting.likelihood import (
    LogPosterior,
    ProcessLikelihood,
    intensities,
    log_intensity_gradients,
)
from kjbayes.regression.fitting.mode import find_mode
from kjbayes.regression.fitting.normal import NormalLikelihood, linear_scale
from kjbayes.regression.fitting.parameters import RegressionPriors
from kjbayes.regression.fitting.rate import RatePosterior
from kjbayes.regression.fitting.starts import layout_of
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.design import designs_of
from kjbayes.utils.compiled import call_for_status, jit
from studies.regression import simulated_days, simulated_events
from tests.support import EXAMPLES, TAU

PRIORS = RegressionPriors.of({"direction": (1.0, 0.3)})


def design_of(kind):
    rng = np.random.default_rng(0)
    data, table = simulated_days(90, rng) if kind == "days" else simulated_events(300, rng)
    table["site"] = rng.choice(list("abcd"), len(table))
    if kind == "many sites":
        table["site"] = (np.arange(len(table)) % 52).astype(str)
    elif kind == "days":
        counts = np.where(rng.random(data.counts.shape) < 0.05, np.nan, data.counts)
        data = kj.Counts(counts, unit="hours", dates=data.dates)
    elif kind == "windows":
        data = kj.Events(data.values, "hours", windows=[(0, 24), (7.3, 19)])
    elif kind == "rounded":
        data = kj.Events(np.floor(data.values), "hours", resolution=1)
    return designs_of(Dataset.of(data, "x + friday + (1 | site)", table, None, None))[0]


def posterior_of(kind, space):
    """What is sampled, and its mode."""
    if kind != "days":
        return event_posterior(design_of(kind), space, PRIORS, 0)
    estimate = CountFit.estimate(design_of(kind), space, PRIORS, 0)
    posterior = LogPosterior(NormalLikelihood.about(estimate), PRIORS)
    return posterior, find_mode(posterior, estimate.vector)


def plain_log_likelihood(terms, vector):
    """What the compiled code computes from a `ProcessLikelihood`, with no interpolation."""
    layout = terms.layout
    m = layout.m
    family = layout.space.family
    linear_predictors = layout.linear_predictors(vector, terms.design)
    mu = linear_predictors[:, :m]
    volumes = np.exp(linear_predictors[:, m:])
    logistic = expit(vector[2 * m : layout.intercept_count])
    coordinates = [logistic[:m], 2 * logistic[m : 2 * m] - 1][: layout.space.rows - 1]
    shapes = family.from_coordinates(np, mu, *coordinates)[1:]
    uniform = compiled_likelihood.LEAST_UNIFORM + (logistic[-1] if family.has_uniform else 0)

    value = 0.0
    if len(terms.angles):
        patterns = terms.event_patterns
        factor, exponent = family.density(np, terms.angles[:, None], mu[patterns], *shapes)
        densities = (1 - uniform) * factor * (1 if exponent is None else np.exp(exponent))
        value = np.log((volumes[patterns] * (densities + uniform / TAU)).sum(axis=1)).sum()
    binned = len(terms.exposure)
    if len(terms.totals) > binned:
        value -= terms.totals[binned:] @ np.log(volumes[binned:].sum(axis=1))
    if not binned:
        return value

    lower = terms.edges[:-1, None]
    upper = terms.edges[1:, None]
    arcs = (1 - uniform) * family.arc(np, lower, upper, mu[:binned, None], *shapes)
    expected = (volumes[:binned, None] * (arcs + uniform * (upper - lower) / TAU)).sum(axis=2)
    expected *= terms.exposure
    if terms.counts.size:
        value = xlogy(terms.counts, expected).sum()
    if len(terms.totals):
        return value - terms.totals[:binned] @ np.log(expected.sum(axis=1))
    saturated = xlogy(terms.counts, terms.counts) - terms.counts
    return terms.power * (value - (saturated + expected).sum())


def finite_differences(function, at, step=1e-6):
    steps = step * np.eye(len(at))
    return np.array([function(at + e) - function(at - e) for e in steps]) / (2 * step)


@jit
def sampler_value(address, data, position, gradient):
    value = np.empty(1)
    call_for_status(address, (len(position), position, gradient, value, data))
    return value[0]


@pytest.mark.parametrize("family", EXAMPLES)
@pytest.mark.parametrize("kind", ["days", "events", "windows", "rounded"])
def test_the_compiled_likelihood_equals_the_plain_formulas(kind, family):
    design, space = design_of(kind), ParameterSpace.named(family, 2)
    layout = layout_of(design, space, models_total=kind == "days")
    if kind == "days":
        likelihood = ProcessLikelihood.of_days(layout, design, np.linspace(0.2, 1, 90), 30.0)
    else:
        likelihood = ProcessLikelihood.of_events(layout, design)
    vector = layout.start(space.point(EXAMPLES[family].params), likelihood.typical_volume, PRIORS)
    vector = vector + 0.05 * np.random.default_rng(1).standard_normal(len(vector))
    gradient, data = np.zeros(len(vector)), likelihood.packed
    pointers = (
        x.ctypes.data_as(compiled_likelihood.log_likelihood().ctypes.argtypes[1])
        for x in (data, vector, gradient)
    )
    value = compiled_likelihood.log_likelihood().ctypes(
        space.family.kernel().address, *pointers, len(vector)
    )
    assert value == pytest.approx(plain_log_likelihood(likelihood, vector), rel=2e-5)
    expected = finite_differences(lambda at: plain_log_likelihood(likelihood, at), vector)
    np.testing.assert_allclose(gradient, expected, atol=2e-4 * np.abs(expected).max())


@pytest.mark.parametrize("kind", ["events", "windows", "rounded"])
def test_an_event_has_the_density_of_its_rows_mixture(kind):
    design, space = design_of(kind), ParameterSpace.named("kato-jones", 2)
    layout = layout_of(design, space, models_total=False)
    vector = np.random.default_rng(2).normal(0, 0.4, layout.size)
    points, expected = layout.row_points(vector[None], design.matrix[design.cell])[0], 0
    for point, hour in zip(points, design.dataset.groups[None].values, strict=True):
        mixture, hours = space.mixture(point), np.array([hour, hour + 1, 7.3, 19]) * TAU / 24
        below, above, opened, closed = mixture.cdf(hours)
        density = above - below if kind == "rounded" else mixture.pdf(hours[0])
        expected += np.log(density / (1 + (closed - opened) * (kind == "windows")))
    assert plain_log_likelihood(
        ProcessLikelihood.of_events(layout, design), vector
    ) == pytest.approx(expected)


def test_many_events_in_few_patterns_are_binned_at_little_loss(kobe):
    rng = np.random.default_rng(0)
    table, angles = pd.DataFrame({"x": rng.integers(2, size=30_000)}), kobe.rvs(30_000, 0)
    moved = (angles + 0.1 * table["x"].to_numpy()) % TAU
    design = designs_of(Dataset.of(moved, "x", table, None, None))[0]
    posterior, mode = event_posterior(design, ParameterSpace.named("kato-jones", 2), PRIORS, 0)
    assert posterior.likelihood.counts.shape == (2, 288)
    rows, totals = design.rows, design.sizes.astype(float)
    exact = ProcessLikelihood(
        posterior.layout,
        design.matrix,
        rows.edges,
        *np.empty((2, 0)),
        totals,
        rows.angles,
        design.cell,
    )
    gradient = LogPosterior(exact, PRIORS)(mode.vector)[1]
    assert gradient @ mode.covariance @ gradient < 0.1


def test_the_gradients_of_the_log_intensities_equal_finite_differences():
    design = design_of("days")
    layout = layout_of(design, ParameterSpace.named("kato-jones", 2), models_total=True)
    edges = design.rows.edges
    vector = np.random.default_rng(3).normal(0, 0.4, layout.size)
    expected = finite_differences(
        lambda at: np.log(intensities(layout, at, design.matrix[:3], edges)), vector
    )
    found = log_intensity_gradients(layout, vector, design.matrix[:3], edges)
    np.testing.assert_allclose(
        found, expected[: layout.intercept_count].transpose(1, 0, 2), atol=1e-6
    )


@pytest.mark.parametrize("kind", ["days", "events", "many sites"])
def test_the_sampler_sees_the_posterior_times_the_jacobian_of_its_coordinates(kind):
    posterior, mode = posterior_of(kind, ParameterSpace.named("kato-jones", 2))
    coordinates, offsets = Coordinates(posterior, mode), []
    address, data, _ = coordinates.density(mode.vector)
    for position in np.random.default_rng(4).standard_normal((3, len(mode.vector))):
        gradient, unused = np.empty((2, len(position)))
        value = sampler_value(address, data, position, gradient)
        expected = finite_differences(
            lambda at, unused=unused: sampler_value(address, data, at, unused), position, 1e-5
        )
        np.testing.assert_allclose(gradient, expected, atol=0.02)
        jacobian = np.linalg.slogdet(finite_differences(coordinates.vectors, position, 1e-5))[1]
        offsets.append(value - jacobian - posterior(coordinates.vectors(position))[0])
    assert np.ptp(offsets) < 1e-5


def test_relabelling_components_leaves_the_posterior_alone():
    design, space = design_of("events"), ParameterSpace.named("kato-jones", 3)
    layout = layout_of(design, space, models_total=False)
    posterior = LogPosterior(ProcessLikelihood.of_events(layout, design), PRIORS)
    vector = np.random.default_rng(5).normal(0, 0.4, layout.size)
    moved = layout.reordered(vector, np.array([2, 0, 1]))
    assert moved[0] == vector[2]
    assert posterior(moved)[0] == pytest.approx(posterior(vector)[0])


@pytest.mark.parametrize("family", ["kato-jones", "von-mises"])
def test_the_estimate_of_counts_has_a_normal_likelihood(family):
    posterior, mode = posterior_of("days", ParameterSpace.named(family, 2))
    normal = posterior.likelihood
    vectors = mode.vector + 0.01 * np.random.default_rng(6).standard_normal((3, len(mode.vector)))
    means = linear_scale(normal.layout, vectors) @ normal.cholesky.T
    plain = stats.norm.logpdf(normal.observed, means)
    assert np.ptp(plain.sum(axis=1) - list(map(posterior.log_likelihood, vectors))) < 1e-6


def test_a_rate_has_the_negative_binomial_posterior():
    rng, dates = np.random.default_rng(7), pd.date_range("2024-01-01", periods=60)
    data = {
        name: kj.Counts(rng.poisson(mean, (60, 6)), unit="hours", dates=dates)
        for name, mean in zip("abcd", (0.0, 0.05, 0.2, 0.5), strict=True)
    }
    table = pd.DataFrame({"x": rng.integers(3, size=60) * 1.0}, dates)
    (design,) = designs_of(Dataset.of(data, "x", table, None, None))
    posterior = RatePosterior(design, rng.choice([0.4, 1.0], 240), 1.0)
    (address, packed, _), offsets = posterior.density(np.zeros(posterior.size)), []
    for position in 0.5 * rng.standard_normal((3, posterior.size)):
        gradient, unused = np.empty((2, len(position)))
        value = sampler_value(address, packed, position, gradient)
        expected = finite_differences(
            lambda at, unused=unused: sampler_value(address, packed, at, unused), position
        )
        np.testing.assert_allclose(gradient, expected, atol=1e-4)
        level, slope, *contrasts, sd, variation = posterior.vectors(position)
        means = posterior.efforts * np.exp(level + design.matrix @ [slope, *contrasts])[design.cell]
        shape = 1 / (variation**2 + 1e-4)
        plain = stats.nbinom.logpmf(posterior.counts, shape, shape / (shape + means)).sum()
        plain += stats.norm.logpdf([level - posterior.log_counted_rate, variation], scale=2).sum()
        plain += stats.norm.logpdf([slope, sd]).sum()
        plain += stats.norm.logpdf(contrasts, scale=sd).sum()
        offsets.append(
            value - np.linalg.slogdet(finite_differences(posterior.vectors, position))[1] - plain
        )
    assert np.ptp(offsets) < 1e-5


@pytest.mark.parametrize("wild", [np.nan, np.inf, 1e6, -1e6])
def test_a_wild_vector_is_impossible_and_no_crash(wild):
    design = design_of("days")
    fit = CountFit.estimate(design, ParameterSpace.named("von-mises", 2), PRIORS, 0)
    posterior = LogPosterior(
        ProcessLikelihood.of_days(fit.layout, design, fit.weights, 10.0), PRIORS
    )
    mode = find_mode(posterior, fit.vector)
    for place in range(posterior.layout.first_log_sd):
        vector = mode.vector.copy()
        vector[place] = wild
        with np.errstate(all="ignore"):
            assert posterior(vector)[0] < mode.value - 1000
