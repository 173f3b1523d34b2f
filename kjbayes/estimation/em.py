"""Expectation–maximisation, as in Algorithm 1 of the paper, for any family and for counts too."""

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
    single = ParameterSpace(space.family, 1, without_uniform=True)
    point, trace = start, [target(start)]
    for _ in range(steps):
        proposal = _step(space, single, tally, cells, point, priors)
        reached = target(proposal)
        # Negative node weights void EM's guarantee, so on a grid a falling step ends the run.
        if tally.nodes and not reached >= trace[-1]:
            break
        point = proposal
        trace.append(reached)
        if not trace[-1] - trace[-2] >= gain:
            break
    return point, np.array(trace)


def _step(
    space: ParameterSpace,
    single: ParameterSpace,
    tally: Tally,
    cells: Tally,
    point: Array,
    priors: Priors | None,
) -> Array:
    """`single` is the space of one component, and `cells` the tally less its coverage."""
    coordinates, weights = space.split(point)
    alone = single.join(coordinates.T[..., None], np.ones((space.components, 1)))
    parts = term_values(single, cells, alone)
    if space.family.has_uniform:
        parts = np.vstack(
            [parts, np.append(np.ones(len(tally.points)), np.diff(tally.edges)) / TAU]
        )
    parts = parts * weights[:, None]
    fitted = parts.sum(axis=0)

    counts = tally.counts.copy()
    if len(tally.totals):
        # Events that passed unwatched are missing data too.
        bins = fitted[len(tally.points) :]
        patterns = tally.patterns / tally.patterns.max(axis=1, keepdims=True)
        counts[len(tally.points) :] += bins * ((tally.totals / (patterns @ bins)) @ (1 - patterns))
    shares = counts * parts / fitted

    own_priors, concentrations = _priors_of_parts(space, point, priors)
    for k in np.flatnonzero(shares[: space.components].sum(axis=1) > 0):
        alone[k] = (
            objective(single, cells.reweighted(shares[k]), own_priors[k])
            .climb(alone[k], scoring=8, newton=3, tolerance=1e-7)
            .point
        )
    totals = shares.sum(axis=1).clip(min=0) + concentrations
    return space.join(alone[:, :-1].T, totals)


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
