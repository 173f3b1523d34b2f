"""Standard errors of a point estimate, from the Fisher information and from the bootstrap.

The first inverts the expected information in the coordinates, and carries it to the family's
parameters by the delta method. The second is that of Efron (1979), Annals of Statistics 7, 1–26.
With days as its units, it is a cluster bootstrap.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.label_switching import undo_label_switching
from kjbayes.core.estimation.likelihood import expected_weights
from kjbayes.core.estimation.objective import term_scores
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.base import LEAST_DIVISOR, Params
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array, signed

# An entry this close to a bound lies on it.
_ON_BOUND = 1e-10
# A direction with no information gets a huge error, never a small or an undefined one.
_LEAST_EIGENVALUE = 1e-14
# Near the square root of the rounding error, as suits a forward difference.
_DIFFERENCE_STEP = 1e-7
# Fine bins have the edges of so many equal arcs, and of so many equally probable ones. Edges that
# agree to so many decimals are merged.
_EQUAL_ARCS = 2048
_QUANTILES = 512
_EDGE_DECIMALS = 9


def on_boundary(space: ParameterSpace, point: Array) -> Array:
    """Mask of the entries with no standard error: those on a bound, or in an empty component."""
    lower, upper = space.bounds
    on_bound = (point <= lower + _ON_BOUND) | (point >= upper - _ON_BOUND)
    coordinate_on_bound, weight_on_bound = space.split(on_bound)
    is_empty = weight_on_bound[: space.components]
    return np.append(coordinate_on_bound | is_empty, weight_on_bound)


def fisher_errors(space: ParameterSpace, weighted_terms: WeightedTerms, point: Array) -> Params:
    """From the expected information, with entries on the boundary held there."""
    if len(weighted_terms.points):
        weighted_terms = _finely_binned(space, weighted_terms, point)
    values, scores = term_scores(space, weighted_terms, point)
    weights = expected_weights(weighted_terms, values)
    information = scores.T @ (weights[:, None] * scores)

    # One free weight is dropped, since the weights' sum carries no information.
    free = np.flatnonzero(~on_boundary(space, point))[:-1]
    covariance_factor = _inverse_factor(information[np.ix_(free, free)])

    # The delta method, with each parameter's derivatives by forward differences.
    steps = np.eye(space.size)[free] * _DIFFERENCE_STEP
    stepped = space.join(*space.split(point + steps))
    return {
        name: np.linalg.norm(covariance_factor.T @ change / _DIFFERENCE_STEP, axis=0)
        for name, change in _differences(space, stepped, point).items()
    }


def bootstrap_errors(
    space: ParameterSpace,
    point: Array,
    units: Any,
    refit: Callable[[Array], Array],
    replicates: int,
    rng: np.random.Generator,
) -> Params:
    """Resample the rows of `units`, and refit to their sum.

    `units` is a dense or sparse matrix, with each unit's weight (rows) on each term (columns).
    """
    size = units.shape[0]
    resamples = rng.multinomial(size, np.full(size, 1 / size), replicates).astype(float)
    points = np.array([refit(repeats @ units) for repeats in progress(resamples, "bootstrap")])
    differences = _differences(space, undo_label_switching(space, points, point), point)
    return {name: values.std(axis=0, ddof=1) for name, values in differences.items()}


def _inverse_factor(information: Array) -> Array:
    """A matrix L for which L Lᵀ is the inverse of `information`."""
    scale = np.sqrt(np.diag(information)) + LEAST_DIVISOR
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
    eigenvalues = np.maximum(eigenvalues, _LEAST_EIGENVALUE)
    factor: Array = eigenvectors / scale[:, None] / np.sqrt(eigenvalues)
    return factor


def _finely_binned(
    space: ParameterSpace, weighted_terms: WeightedTerms, point: Array
) -> WeightedTerms:
    """Bins so narrow that their information is that of exact angles. Only their total is real."""
    quantiles = space.mixture(point).ppf(np.arange(1, _QUANTILES) / _QUANTILES)
    evenly_spaced = np.linspace(0, TAU, _EQUAL_ARCS + 1)
    edges = np.concatenate([evenly_spaced, quantiles, weighted_terms.edges])
    edges = np.unique(edges.round(_EDGE_DECIMALS))
    bins = len(edges) - 1

    patterns = np.empty((0, bins))
    if len(weighted_terms.totals):
        midpoints = (edges[1:] + edges[:-1]) / 2
        enclosing_bins = np.searchsorted(weighted_terms.edges, midpoints) - 1
        patterns = weighted_terms.patterns[:, enclosing_bins]
    counts = np.full(bins, weighted_terms.n / bins)
    return WeightedTerms(np.empty(0), edges, counts, patterns, weighted_terms.totals)


def _differences(space: ParameterSpace, points: Array, origin: Array) -> Params:
    """The family's parameters at `points` less those at `origin`. Angles go the short way round."""
    at_points = space.params(points)
    at_origin = space.params(origin)
    differences = {name: at_points[name] - at_origin[name] for name in at_origin}
    for name in space.family.angles:
        differences[name] = signed(differences[name])
    return differences
