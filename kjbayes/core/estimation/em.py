"""Expectation–maximisation, as in Section 4.3 of the paper (arXiv:2206.01355).

models/plain_numpy.py has the same step for plain events. Here it also serves other families, bins,
unwatched time and priors. Its M step takes a few steps uphill, and need not reach the maximum.
"""

import numpy as np

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import objective, term_values
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.stated_peaks import best_order
from kjbayes.utils.units import TAU, Array


def em(
    space: ParameterSpace,
    weighted_terms: WeightedTerms,
    start: Array,
    priors: Priors | None,
    *,
    gain: float,
    steps: int = 500,
) -> tuple[Array, Array]:
    """Iterate until a step gains less than `gain`. Returns the point and each step's value."""
    target = objective(space, weighted_terms, priors)
    cells = WeightedTerms.of_cells(points=weighted_terms.points, edges=weighted_terms.edges)
    point = start
    trace = [target(start)]
    for _ in range(steps):
        expected_counts = _e_step(space, weighted_terms, cells, point)
        proposal = _m_step(space, cells, point, expected_counts, priors)
        reached = target(proposal)
        # Negative node weights void EM's guarantee, so on a grid a falling step ends the run.
        if weighted_terms.nodes and not reached >= trace[-1]:
            break
        point = proposal
        trace.append(reached)
        if not trace[-1] - trace[-2] >= gain:
            break
    return point, np.array(trace)


def _e_step(
    space: ParameterSpace, weighted_terms: WeightedTerms, cells: WeightedTerms, point: Array
) -> Array:
    """The expected count from each part (rows) in each cell: counts times responsibilities.

    `cells` is the tally less its coverage.
    """
    _, weights = space.split(point)
    single, components = _each_alone(space, point)
    densities = term_values(single, cells, components)
    if space.family.has_uniform:
        uniform = (
            np.append(np.ones(len(weighted_terms.points)), np.diff(weighted_terms.edges)) / TAU
        )
        densities = np.vstack([densities, uniform])
    weighted_densities = densities * weights[:, None]
    mixture_density = weighted_densities.sum(axis=0)

    counts = weighted_terms.counts.copy()
    if len(weighted_terms.totals):
        # Events that passed unwatched are missing data too.
        probabilities = mixture_density[len(weighted_terms.points) :]
        watched = weighted_terms.patterns / weighted_terms.patterns.max(axis=1, keepdims=True)
        whole_totals = weighted_terms.totals / (watched @ probabilities)
        counts[len(weighted_terms.points) :] += probabilities * (whole_totals @ (1 - watched))
    return counts * weighted_densities / mixture_density


def _m_step(
    space: ParameterSpace,
    cells: WeightedTerms,
    point: Array,
    expected_counts: Array,
    priors: Priors | None,
) -> Array:
    """Fit each component to its expected counts. The weights follow from their totals."""
    single, components = _each_alone(space, point)
    own_priors, concentrations = _priors_of_parts(space, point, priors)
    totals = expected_counts.sum(axis=1)
    for k in np.flatnonzero(totals[: space.components] > 0):
        target = objective(single, cells.reweighted(expected_counts[k]), own_priors[k])
        components[k] = target.climb(components[k], scoring=8, newton=3, tolerance=1e-7).point
    return space.join(components[:, :-1].T, totals.clip(min=0) + concentrations)


def _each_alone(space: ParameterSpace, point: Array) -> tuple[ParameterSpace, Array]:
    """The space of one component with no uniform, and each component as a point in it."""
    single = ParameterSpace(space.family, 1, without_uniform=True)
    coordinates, _ = space.split(point)
    return single, single.join(coordinates.T[..., None], np.ones((space.components, 1)))


def _priors_of_parts(
    space: ParameterSpace, point: Array, priors: Priors | None
) -> tuple[list[Priors | None], Array]:
    """Each component's own prior, and each weight's Dirichlet concentration."""
    if priors is None:
        return [None] * space.components, np.zeros(space.parts)
    peaks = list(priors.stated.values())
    label_of_component = np.argsort(best_order(space, priors, point))
    own: list[Priors | None] = [
        priors.with_peaks(peaks[label : label + 1]) for label in label_of_component
    ]
    concentrations = priors.concentrations(space)
    concentrations[: space.components] = concentrations[label_of_component]
    return own, concentrations
