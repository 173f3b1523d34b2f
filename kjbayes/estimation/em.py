"""Expectation–maximisation, as in Section 4.3 of the paper (arXiv:2206.01355).

models/plain_numpy.py has the same step for plain events. Here it also serves other families, bins,
unwatched time and priors. Its M step takes a few steps uphill, and need not reach the maximum.
"""

import numpy as np

from kjbayes.data.tally import Tally
from kjbayes.estimation.objective import objective, term_values
from kjbayes.estimation.priors import Priors
from kjbayes.estimation.space import ParameterSpace
from kjbayes.estimation.stated_peaks import best_order
from kjbayes.units import TAU, Array


def em(
    space: ParameterSpace,
    tally: Tally,
    start: Array,
    priors: Priors | None,
    *,
    gain: float,
    steps: int = 500,
) -> tuple[Array, Array]:
    """Iterate until a step gains less than `gain`. Returns the point and each step's value."""
    target = objective(space, tally, priors)
    cells = Tally.of_cells(points=tally.points, edges=tally.edges)
    point = start
    trace = [target(start)]
    for _ in range(steps):
        expected_counts = _e_step(space, tally, cells, point)
        proposal = _m_step(space, cells, point, expected_counts, priors)
        reached = target(proposal)
        # Negative node weights void EM's guarantee, so on a grid a falling step ends the run.
        if tally.nodes and not reached >= trace[-1]:
            break
        point = proposal
        trace.append(reached)
        if not trace[-1] - trace[-2] >= gain:
            break
    return point, np.array(trace)


def _e_step(space: ParameterSpace, tally: Tally, cells: Tally, point: Array) -> Array:
    """The expected count from each part (rows) in each cell: counts times responsibilities.

    `cells` is the tally less its coverage.
    """
    _, weights = space.split(point)
    single, components = _each_alone(space, point)
    densities = term_values(single, cells, components)
    if space.family.has_uniform:
        uniform = np.append(np.ones(len(tally.points)), np.diff(tally.edges)) / TAU
        densities = np.vstack([densities, uniform])
    weighted_densities = densities * weights[:, None]
    mixture_density = weighted_densities.sum(axis=0)

    counts = tally.counts.copy()
    if len(tally.totals):
        # Events that passed unwatched are missing data too.
        probabilities = mixture_density[len(tally.points) :]
        watched = tally.patterns / tally.patterns.max(axis=1, keepdims=True)
        whole_totals = tally.totals / (watched @ probabilities)
        counts[len(tally.points) :] += probabilities * (whole_totals @ (1 - watched))
    return counts * weighted_densities / mixture_density


def _m_step(
    space: ParameterSpace, cells: Tally, point: Array, expected_counts: Array, priors: Priors | None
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
