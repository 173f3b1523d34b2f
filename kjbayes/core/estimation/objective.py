"""The log-likelihood, the log posterior and their terms, as Python calls them.

`compiled_likelihood.py` does the work, and states the formula. Below, `points` has the shape
(k, space.size), and the terms come in the order of `WeightedTerms.weights`.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation import stated_peaks
from kjbayes.core.estimation.compiled_likelihood import TINY as TINY
from kjbayes.core.estimation.compiled_likelihood import (
    ObjectiveData,
    fill_count_terms,
    objective_function,
)
from kjbayes.core.estimation.optimiser import Objective
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.compiled import pack
from kjbayes.utils.units import Array

# With 4,000 draws, a block of this many angles takes 16 MB.
_ANGLES_IN_A_BLOCK = 512
_DEFAULT_PRIORS = Priors()


class Adjustment(NamedTuple):
    """Turns the log-likelihood w @ ℓ into power × w @ ℓ − |contrasts @ ℓ − centre|² / 2.

    Here ℓ holds the logs of the terms, and w their weights. `days/cluster_robust.py` uses it to
    allow for clustering by day.
    """

    power: float
    contrasts: Array
    centre: Array

    @classmethod
    def of_power(cls, power: float) -> "Adjustment":
        """A tempered likelihood, with no contrasts."""
        return cls(power, np.empty(0), np.empty(0))


def objective(
    space: ParameterSpace,
    weighted_terms: WeightedTerms,
    priors: Priors | None = None,
    adjustment: Adjustment | None = None,
    constant: float = 0.0,
    *,
    sum_over_names: bool = False,
) -> Objective:
    """The log-likelihood, or with `priors` the log posterior density that NUTS samples.

    That is a density of the unconstrained parameters, Jacobian included, and `constant` is added to
    it. Stated peaks are given to the components that suit them best, as a MAP needs, or with
    `sum_over_names` in every way, as a sampler needs.
    """
    data = _packed(space, weighted_terms, priors, adjustment, constant, sum_over_names)
    address = objective_function().address
    return Objective(space, address, data, scale=weighted_terms.n, interior=priors is not None)


def term_values(space: ParameterSpace, weighted_terms: WeightedTerms, points: Array) -> Array:
    """Densities, bin probabilities and probabilities of the observed time: shape (k, terms)."""
    values, _ = _values_and_jacobian(space, weighted_terms, points)
    return values


def term_blocks(
    space: ParameterSpace, weighted_terms: WeightedTerms, points: Array
) -> Iterator[tuple[slice, Array]]:
    """`term_values` a few hundred columns at a time, so that no draws × events matrix is held."""
    angles = weighted_terms.points
    for start in range(0, len(angles), _ANGLES_IN_A_BLOCK):
        block = WeightedTerms.of_cells(points=angles[start : start + _ANGLES_IN_A_BLOCK])
        yield slice(start, start + len(block.points)), term_values(space, block, points)

    if len(weighted_terms.edges):
        columns = slice(len(angles), None)
        bins = replace(weighted_terms, points=np.empty(0), counts=weighted_terms.counts[columns])
        yield columns, term_values(space, bins, points)


def term_scores(
    space: ParameterSpace, weighted_terms: WeightedTerms, point: Array
) -> tuple[Array, Array]:
    """Every term's value, and its score: the gradient of its log, with shape (terms, size)."""
    values, jacobian = _values_and_jacobian(space, weighted_terms, point[None])
    scores = np.where(values > TINY, jacobian / values, 0.0)
    return values[0], scores.T


def _values_and_jacobian(
    space: ParameterSpace, weighted_terms: WeightedTerms, points: Array
) -> tuple[Array, Array]:
    """Values, shape (k, terms), and their derivatives at the last point, shape (size, terms)."""
    count_terms = len(weighted_terms.counts)
    values = np.empty((len(points), count_terms))
    jacobian = np.empty((space.size, count_terms))
    # Any other kind of array would make Numba compile again.
    points = np.require(points, float, ["C", "W"])
    fill_count_terms(_packed(space, weighted_terms), points, values, jacobian)

    if len(weighted_terms.totals):
        # Exposure terms are linear in the bins' probabilities.
        bins = slice(len(weighted_terms.points), None)
        values = np.hstack([values, values[:, bins] @ weighted_terms.patterns.T])
        jacobian = np.hstack([jacobian, jacobian[:, bins] @ weighted_terms.patterns.T])
    return np.maximum(values, TINY, out=values), jacobian


def _packed(
    space: ParameterSpace,
    weighted_terms: WeightedTerms,
    priors: Priors | None = None,
    adjustment: Adjustment | None = None,
    constant: float = 0.0,
    sum_over_names: bool = False,
) -> Array:
    """All that the compiled function reads, as one array."""
    power, contrasts, centre = adjustment or Adjustment.of_power(1.0)
    # Without priors, their fields are filled but never read.
    hyperparameters = priors or _DEFAULT_PRIORS
    log_constant = 0.0 if priors is None else priors.log_normaliser(space) + constant
    stated_prior = 0
    stated_prior_data = np.empty(0)
    if hyperparameters.peaks:
        stated_prior = stated_peaks.log_prior().address
        stated_prior_data = stated_peaks.packed(space, hyperparameters, sum_over_names)

    kernel = space.family.kernel()
    has_shared_prior = priors is not None and not priors.peaks
    fields = ObjectiveData(
        family_kernel=kernel.address,
        components=space.components,
        rows=space.rows,
        parts=space.parts,
        angle_count=len(weighted_terms.points),
        edges=weighted_terms.edges,
        trigonometry=weighted_terms.trigonometry,
        term_weights=weighted_terms.weights,
        pattern_count=len(weighted_terms.totals),
        patterns=weighted_terms.patterns,
        power=power,
        contrasts=contrasts,
        centre=centre,
        has_prior=has_shared_prior,
        sharpness_prior=np.array(hyperparameters.sharpness),
        skew_prior=hyperparameters.skew,
        weight_prior=hyperparameters.weights,
        uniform_prior=hyperparameters.uniform,
        direction_prior=np.array(hyperparameters.direction),
        log_constant=log_constant,
        stated_prior=stated_prior,
        stated_prior_data=stated_prior_data,
    )
    return pack(fields)
