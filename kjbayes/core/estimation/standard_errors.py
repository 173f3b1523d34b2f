"""Standard errors from the Fisher information and from the bootstrap."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.label_switching import follow_peaks
from kjbayes.core.estimation.likelihood import expected_weights
from kjbayes.core.estimation.objective import term_scores
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.base import Params
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array, signed


def on_boundary(space: ParameterSpace, point: Array) -> Array:
    """Mask of the entries with no standard error: those on a bound, or in an empty component."""
    lower, upper = space.bounds
    stuck = (point <= lower + 1e-10) | (point >= upper - 1e-10)
    coordinates, weights = space.split(stuck)
    return np.append(coordinates | weights[: space.components], weights)


def fisher_errors(space: ParameterSpace, weighted_terms: WeightedTerms, point: Array) -> Params:
    """From the expected information, with entries on the boundary held there."""
    if len(weighted_terms.points):
        weighted_terms = _finely_binned(space, weighted_terms, point)
    values, scores = term_scores(space, weighted_terms, point)
    information = scores.T @ (expected_weights(weighted_terms, values)[:, None] * scores)
    # One free weight is dropped, since the weights' sum carries no information.
    free = np.flatnonzero(~on_boundary(space, point))[:-1]
    information = information[np.ix_(free, free)]
    scale = np.sqrt(np.diag(information)) + 1e-300
    sizes, axes = np.linalg.eigh(information / np.outer(scale, scale))
    # A direction with no information gets a huge error, never a small one.
    roots = axes / scale[:, None] / np.sqrt(np.maximum(sizes, 1e-14))
    steps = np.eye(space.size)[free] * 1e-7
    slopes = _differences(space, space.join(*space.split(point + steps)), point)
    return {name: np.linalg.norm(roots.T @ slope / 1e-7, axis=0) for name, slope in slopes.items()}


def _finely_binned(
    space: ParameterSpace, weighted_terms: WeightedTerms, point: Array
) -> WeightedTerms:
    """Bins so narrow that their information is that of exact angles."""
    quantiles = space.mixture(point).ppf(np.arange(1, 512) / 512)
    edges = np.unique(
        np.concatenate([np.linspace(0, TAU, 2049), quantiles, weighted_terms.edges]).round(9)
    )
    patterns = np.empty((0, len(edges) - 1))
    if len(weighted_terms.totals):
        patterns = weighted_terms.patterns[
            :, np.searchsorted(weighted_terms.edges, (edges[1:] + edges[:-1]) / 2) - 1
        ]
    counts = np.full(len(edges) - 1, weighted_terms.n / (len(edges) - 1))
    return WeightedTerms(np.empty(0), edges, counts, patterns, weighted_terms.totals)


def bootstrap_errors(
    space: ParameterSpace,
    point: Array,
    units: Any,
    refit: Callable[[Array], Array],
    replicates: int,
    rng: np.random.Generator,
) -> Params:
    """Resample the rows of `units`, a (units, terms) matrix, and refit to their summed weights."""
    size = units.shape[0]
    draws = rng.multinomial(size, np.full(size, 1 / size), replicates).astype(float)
    points = np.array([refit(draw @ units) for draw in progress(draws, "bootstrap")])
    differences = _differences(space, follow_peaks(space, points, point), point)
    return {name: values.std(axis=0, ddof=1) for name, values in differences.items()}


def _differences(space: ParameterSpace, points: Array, origin: Array) -> Params:
    there, here = space.params(points), space.params(origin)
    gaps = {name: there[name] - here[name] for name in here}
    return {name: signed(gap) if name in space.family.angles else gap for name, gap in gaps.items()}
