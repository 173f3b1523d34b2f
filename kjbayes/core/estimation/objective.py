"""The likelihood and its terms on any tally, as Python calls them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation import stated_peaks
from kjbayes.core.estimation.compiled_likelihood import (
    TINY,
    ObjectiveData,
    fill_cells,
    objective_function,
)
from kjbayes.core.estimation.optimiser import Objective
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.compiled import pack
from kjbayes.utils.units import Array

# With 4,000 draws, a block of this many points takes 16 MB.
_POINTS_IN_A_BLOCK = 512
_DEFAULT_PRIORS = Priors()


class Adjustment(NamedTuple):
    """Turns the log-likelihood w @ ℓ into power × w @ ℓ − |contrasts @ ℓ − centre|² / 2."""

    power: float
    contrasts: Array
    centre: Array

    @classmethod
    def of_power(cls, power: float) -> "Adjustment":
        return cls(power, np.empty(0), np.empty(0))


def _packed(
    space: ParameterSpace,
    weighted_terms: WeightedTerms,
    priors: Priors | None = None,
    adjustment: Adjustment | None = None,
    constant: float = 0.0,
    sum_over_names: bool = False,
) -> Array:
    power, contrasts, centre = adjustment or Adjustment.of_power(1.0)
    hyperparameters = priors or _DEFAULT_PRIORS
    stated_prior = 0
    stated_prior_data = np.empty(0)
    if hyperparameters.peaks:
        stated_prior = stated_peaks.log_prior().address
        stated_prior_data = stated_peaks.packed(space, hyperparameters, sum_over_names)
    fields = ObjectiveData(
        family_kernel=space.family.kernel().address,
        components=space.components,
        rows=space.rows,
        parts=space.parts,
        point_count=len(weighted_terms.points),
        edges=weighted_terms.edges,
        trigonometry=weighted_terms.trigonometry,
        weights=weighted_terms.weights,
        pattern_count=len(weighted_terms.totals),
        patterns=weighted_terms.patterns,
        power=power,
        contrasts=contrasts,
        centre=centre,
        has_prior=priors is not None and not priors.peaks,
        sharpness_prior=np.array(hyperparameters.sharpness),
        skew_prior=hyperparameters.skew,
        weight_prior=hyperparameters.weights,
        uniform_prior=hyperparameters.uniform,
        direction_prior=np.array(hyperparameters.direction),
        log_constant=0.0 if priors is None else priors.log_normaliser(space) + constant,
        stated_prior=stated_prior,
        stated_prior_data=stated_prior_data,
    )
    return pack(fields)


def objective(
    space: ParameterSpace,
    weighted_terms: WeightedTerms,
    priors: Priors | None = None,
    adjustment: Adjustment | None = None,
    constant: float = 0.0,
    *,
    sum_over_names: bool = False,
) -> Objective:
    """The log-likelihood, or with `priors` the log posterior density in NUTS's coordinates.

    `constant` is added to the log posterior. Stated peaks are given to the components that suit
    them best, as a MAP needs, or with `sum_over_names` in every way, as a sampler needs.
    """
    data = _packed(space, weighted_terms, priors, adjustment, constant, sum_over_names)
    address = objective_function().address
    return Objective(space, address, data, scale=weighted_terms.n, interior=priors is not None)


def _evaluate(
    space: ParameterSpace, weighted_terms: WeightedTerms, points: Array
) -> tuple[Array, Array]:
    """Every term's value at each point, and its derivatives at the last."""
    cells = len(weighted_terms.counts)
    values, slopes = np.empty((len(points), cells)), np.empty((space.size, cells))
    fill_cells(
        _packed(space, weighted_terms), np.require(points, float, ["C", "W"]), values, slopes
    )
    if len(weighted_terms.totals):
        bins = slice(len(weighted_terms.points), None)
        values, slopes = (
            np.hstack([x, x[:, bins] @ weighted_terms.patterns.T]) for x in (values, slopes)
        )
    return np.maximum(values, TINY, out=values), slopes


def term_values(space: ParameterSpace, weighted_terms: WeightedTerms, points: Array) -> Array:
    """Densities, bin probabilities and watched shares, with shape (len(points), terms)."""
    return _evaluate(space, weighted_terms, points)[0]


def term_blocks(
    space: ParameterSpace, weighted_terms: WeightedTerms, points: Array
) -> Iterator[tuple[slice, Array]]:
    """`term_values` a few hundred columns at a time, so that no draws × events matrix is held."""
    for start in range(0, len(weighted_terms.points), _POINTS_IN_A_BLOCK):
        cells = WeightedTerms.of_cells(
            points=weighted_terms.points[start : start + _POINTS_IN_A_BLOCK]
        )
        yield slice(start, start + len(cells.points)), term_values(space, cells, points)
    if len(weighted_terms.edges):
        bins = replace(
            weighted_terms,
            points=np.empty(0),
            counts=weighted_terms.counts[len(weighted_terms.points) :],
        )
        yield slice(len(weighted_terms.points), None), term_values(space, bins, points)


def term_scores(
    space: ParameterSpace, weighted_terms: WeightedTerms, point: Array
) -> tuple[Array, Array]:
    """Every term's value, and the gradient of its log with shape (terms, size)."""
    values, slopes = _evaluate(space, weighted_terms, point[None])
    return values[0], np.where(values > TINY, slopes / values, 0.0).T
