"""Expectation–maximisation, as in Section 4.3 of the paper (arXiv:2206.01355).

The method is that of Dempster, Laird and Rubin (1977), JRSS B 39, 1–38. The mixture is
f = Σₖ wₖ gₖ, in which any uniform part is one more gₖ. The data are counts yᵢ, at angles or in
bins i; a single event is a count of 1. What is missing is the component that each event came from.

    E step  nₖᵢ = yᵢ wₖ gₖ(i) / f(i), the expected count from component k
    M step  wₖ ∝ Σᵢ nₖᵢ, and the parameters of gₖ maximise Σᵢ nₖᵢ log gₖ(i)

models/plain_numpy.py has just that, for plain events. This version departs from the paper's:

- It serves every family, and binned counts, for which gₖ(i) is the bin's probability.
- If some time was not observed, the events in it are missing data too, and the E step imputes them.
- With priors, the M step adds the log prior, and so EM finds the MAP.
- The M step takes a few steps towards each maximum, and need not reach it (generalised EM).
- Many events are compressed into counts at the nodes of a grid: see `likelihood.py`.

`point_estimation.py` chooses the start, and refines the result by Newton's method.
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
    least_gain: float,
    steps: int = 500,
) -> tuple[Array, Array]:
    """Iterate from the point `start`, until a step gains less than `least_gain`.

    Returns the last point, and the log-likelihood or log posterior at the start and at each step.
    """
    log_density = objective(space, weighted_terms, priors)
    # The same angles and bins, fully observed and with no counts yet: the complete data's form.
    complete = WeightedTerms.of_cells(points=weighted_terms.points, edges=weighted_terms.edges)
    point = start
    trace = [log_density(start)]
    for _ in range(steps):
        expected_counts = _e_step(space, weighted_terms, complete, point)
        updated = _m_step(space, complete, point, expected_counts, priors)

        value = log_density(updated)
        # EM cannot fall, unless counts are negative, as they can be at a grid's nodes.
        if weighted_terms.nodes and not value >= trace[-1]:
            break
        gain = value - trace[-1]
        point = updated
        trace.append(value)
        # Written with `not`, so that NaN stops the run too.
        if not gain >= least_gain:
            break
    return point, np.array(trace)


def _e_step(
    space: ParameterSpace, weighted_terms: WeightedTerms, complete: WeightedTerms, point: Array
) -> Array:
    """The expected counts nₖᵢ, with a row for each weight and a column for each angle or bin."""
    _, weights = space.split(point)
    weighted_densities = _component_densities(space, complete, point) * weights[:, None]
    mixture_density = weighted_densities.sum(axis=0)

    counts = weighted_terms.counts.copy()
    is_partly_observed = len(weighted_terms.totals) > 0
    if is_partly_observed:
        bins = slice(len(weighted_terms.points), None)
        counts[bins] += _unobserved_counts(weighted_terms, mixture_density[bins])

    # Counts times responsibilities.
    expected_counts: Array = counts * weighted_densities / mixture_density
    return expected_counts


def _m_step(
    space: ParameterSpace,
    complete: WeightedTerms,
    point: Array,
    expected_counts: Array,
    priors: Priors | None,
) -> Array:
    """Fit each component to its expected counts. The weights follow from their totals."""
    single_space, single_points = _as_single_components(space, point)
    component_priors, concentrations = _priors_by_component(space, point, priors)
    totals = expected_counts.sum(axis=1)

    # A component with no expected events stays as it is.
    for k in np.flatnonzero(totals[: space.components] > 0):
        counts = complete.reweighted(expected_counts[k])
        log_density = objective(single_space, counts, component_priors[k])
        # At most 8 steps of Fisher scoring and 3 of Newton's method: a gain is all that EM needs.
        optimum = log_density.maximise(single_points[k], scoring=8, newton=3, tolerance=1e-7)
        single_points[k] = optimum.point
    coordinates, _ = single_space.split(single_points)

    # The mode of the log-ratio weights adds each Dirichlet concentration α, and not α − 1, because
    # of the Jacobian. `join` scales the weights to sum to 1.
    weights = totals.clip(min=0) + concentrations
    return space.join(coordinates[..., 0].T, weights)


def _component_densities(space: ParameterSpace, complete: WeightedTerms, point: Array) -> Array:
    """gₖ(i), with a row for each component and then any uniform, and a column for each i."""
    single_space, single_points = _as_single_components(space, point)
    densities = term_values(single_space, complete, single_points)
    if not space.family.has_uniform:
        return densities
    uniform = np.append(np.ones(len(complete.points)), np.diff(complete.edges)) / TAU
    return np.vstack([densities, uniform])


def _unobserved_counts(weighted_terms: WeightedTerms, probabilities: Array) -> Array:
    """The expected number of events in each bin that fell in time that was not observed.

    A pattern is a kind of day, and gives each bin's exposure on it. If its observed time has
    probability P and held n events, the whole day is expected to have held n / P.
    """
    patterns = weighted_terms.patterns
    fraction_observed = patterns / patterns.max(axis=1, keepdims=True)
    whole_day_totals = weighted_terms.totals / (fraction_observed @ probabilities)
    counts: Array = probabilities * (whole_day_totals @ (1 - fraction_observed))
    return counts


def _as_single_components(space: ParameterSpace, point: Array) -> tuple[ParameterSpace, Array]:
    """The space of one component with no uniform, and each component (rows) as a point in it."""
    single_space = ParameterSpace(space.family, 1, without_uniform=True)
    coordinates, _ = space.split(point)
    unit_weights = np.ones((space.components, 1))
    return single_space, single_space.join(coordinates.T[..., None], unit_weights)


def _priors_by_component(
    space: ParameterSpace, point: Array, priors: Priors | None
) -> tuple[list[Priors | None], Array]:
    """The priors under which to fit each component, and each weight's Dirichlet concentration.

    They differ only with stated peaks, each of which goes to the component that suits it best.
    """
    if priors is None:
        return [None] * space.components, np.zeros(space.parts)

    peaks = list(priors.stated.values())
    labels = np.argsort(best_order(space, priors, point))
    # A label past the last peak gives an empty slice, and so the shared prior.
    component_priors: list[Priors | None] = [
        priors.with_peaks(peaks[label : label + 1]) for label in labels
    ]
    concentrations = priors.concentrations(space)
    concentrations[: space.components] = concentrations[labels]
    return component_priors, concentrations
