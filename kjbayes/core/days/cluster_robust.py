"""A likelihood that allows for days differing, with days as clusters.

The independent-events likelihood peaks in the right place, at the average day, but too sharply, and
by a different factor in each direction. So it is raised to the power that suits the most variable
direction, and a quadratic term gives back what the other directions really know. The result has the
curvature of the sandwich estimate. The quadratic term acts on log densities, not on parameters, so
curved ridges, boundaries and relabelled components all keep their shape.

docs/days.md gives the formulas, and the letters here are its letters.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.likelihood import expected_weights
from kjbayes.core.estimation.objective import Adjustment, objective, term_scores
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.units import Array

# Misfit bends the likelihood away from its expected curvature. In a barely identified direction
# that estimate is noise, so their ratio is kept within a factor of 2.5.
_CURVATURE_RATIOS = (0.4, 2.5)
# A day's score is divided by the other days' share of the total. If one day held nearly all
# events, that would magnify it without bound.
_LEAST_SHARE_OF_OTHER_DAYS = 0.25
# On a scale of 1, an eigenvalue below this is rounding error.
_NEGLIGIBLE = 1e-9
# Every coordinate has a range of about 1, so information below this says nothing of it. Between
# duplicate components it is mere rounding error, which scaling must not magnify.
_SLIGHT_INFORMATION = 1.0
_DIFFERENCE_STEP = 1e-7


class DayModel(NamedTuple):
    """`contrasts @ log(terms)` are a few summaries of a mixture. Leaving out day d multiplies the
    posterior by about exp(−influence[d] @ summaries). `dispersions` are the factors by which days
    inflate the variance in each direction."""

    adjustment: Adjustment
    contrasts: Array
    influence: Array
    dispersions: Array


class _Linearisation(NamedTuple):
    """The fit near one point, along `axes` (A) in which independent events have unit information.

    `contrasts` (G) turn changes in the terms' `logs` into steps along the axes. `day_scores` has
    each day's u, and `dispersion` is D.
    """

    axes: Array
    logs: Array
    contrasts: Array
    day_scores: Array
    dispersion: Array


def day_model(
    data: Observations,
    space: ParameterSpace,
    weighted_terms: WeightedTerms,
    priors: Priors,
    point: Array,
) -> DayModel:
    """The adjustment for days, from the independent-events mode `point`."""
    days = data.day_weights(weighted_terms)
    typical = np.diag(_linearise(space, weighted_terms, days, point).dispersion).mean()
    # Against a weaker likelihood the prior counts for more, above all beside a boundary.
    tempered = objective(space, weighted_terms, priors, Adjustment.of_power(1 / typical))
    point = tempered.climb(point, scoring=0).point

    local = _linearise(space, weighted_terms, days, point)
    observed = _observed_information(space, weighted_terms, point, local.axes)
    prior = _prior_information(space, weighted_terms, priors, point, local.axes)
    bread, meat = _sandwich(observed, prior, local.dispersion, typical)
    bread_over_meat = np.linalg.solve(meat, bread).T

    dispersions = np.linalg.eigvalsh(local.dispersion)
    power = 1 / dispersions.max()
    missing = bread_over_meat @ bread - power * observed - prior
    contrasts = _square_root(missing) @ local.contrasts
    adjustment = Adjustment(power, contrasts, contrasts @ local.logs)
    return DayModel(adjustment, local.contrasts, local.day_scores @ bread_over_meat.T, dispersions)


def _linearise(
    space: ParameterSpace, weighted_terms: WeightedTerms, days: Array, point: Array
) -> _Linearisation:
    values, scores = term_scores(space, weighted_terms, point)
    weights = expected_weights(weighted_terms, values)
    axes = unit_axes(space, scores.T @ (weights[:, None] * scores))
    scores = scores @ axes
    volumes = days[:, : len(weighted_terms.counts)].sum(axis=1)
    shares = volumes / volumes.sum()
    day_scores = _against_other_days(days @ scores, shares)
    contrasts = (weights[:, None] * scores).T
    return _Linearisation(
        axes, np.log(values), contrasts, day_scores, dispersion_of(day_scores, shares)
    )


def unit_axes(space: ParameterSpace, information: Array) -> Array:
    """A: steps that keep the weights' sum and have unit information, where there is any."""
    basis = np.eye(space.size)[:, :-1]
    basis[-1, space.rows * space.components :] = -1
    information = basis.T @ information @ basis
    scale = np.sqrt(np.diag(information).clip(min=_SLIGHT_INFORMATION))
    sizes, directions = np.linalg.eigh(information / np.outer(scale, scale))
    known = sizes > _NEGLIGIBLE
    return basis @ (directions[:, known] / np.sqrt(sizes[known]) / scale[:, None])


def _against_other_days(scores: Array, shares: Array) -> Array:
    """u: each day's score at the fit to the other days. `shares` are the days' shares of events."""
    others = (1 - shares).clip(min=_LEAST_SHARE_OF_OTHER_DAYS)
    return (scores - shares[:, None] * scores.sum(axis=0)) / others[:, None]


def dispersion_of(day_scores: Array, shares: Array) -> Array:
    """D: the covariance of the total score, which for independent events is the identity."""
    count, rank = day_scores.shape
    excess = day_scores.T @ ((1 - shares[:, None]) * day_scores) - np.eye(rank)
    # James–Stein shrinkage, by the squared size that independent events would give the excess.
    by_chance = rank * (rank + 1) * (shares**2).sum() * count / (count - 1)
    excess *= max(1 - by_chance / (excess**2).sum(), 0)
    # Student's t has this much more variance than the normal whose spread it estimates.
    return np.eye(rank) + _clip_eigenvalues(excess, 0, np.inf) * (count - 1) / (count - 3)


def _observed_information(
    space: ParameterSpace, weighted_terms: WeightedTerms, point: Array, axes: Array
) -> Array:
    """H: minus the log-likelihood's Hessian along the axes."""
    likelihood = objective(space, weighted_terms)
    differences = [
        likelihood.derivatives(point - step)[1] - likelihood.derivatives(point + step)[1]
        for step in np.eye(space.size) * _DIFFERENCE_STEP
    ]
    information = np.array(differences) / (2 * _DIFFERENCE_STEP)
    return _clip_eigenvalues(axes.T @ information @ axes, *_CURVATURE_RATIOS)


def _prior_information(
    space: ParameterSpace, weighted_terms: WeightedTerms, priors: Priors, point: Array, axes: Array
) -> Array:
    """P: the log prior's curvature along the axes."""
    with_prior, without = (
        objective(space, weighted_terms, given).derivatives(point, curvature=True)[2]
        for given in (priors, None)
    )
    return axes.T @ np.diag(np.diag(with_prior - without).clip(min=0)) @ axes


def _sandwich(
    observed: Array, prior: Array, dispersion: Array, typical: float
) -> tuple[Array, Array]:
    """B and M, for the covariance B⁻¹ M B⁻¹. With independent events both are H + P."""
    identity = np.eye(len(dispersion))
    excess = _clip_eigenvalues(dispersion - identity, 0, np.inf)
    meat = excess + observed / typical + (1 - 1 / typical) * identity + typical**2 * prior
    return observed + typical * prior, meat


def _square_root(missing: Array) -> Array:
    """R, for which Rᵀ R is the `missing` precision, but never more than independent events give."""
    sizes, directions = np.linalg.eigh(_clip_eigenvalues(missing, 0, 1))
    return (directions * np.sqrt(sizes.clip(min=0)))[:, sizes > _NEGLIGIBLE].T


def _clip_eigenvalues(matrix: Array, low: float, high: float) -> Array:
    sizes, directions = np.linalg.eigh((matrix + matrix.T) / 2)
    return (directions * sizes.clip(low, high)) @ directions.T
