"""Following each peak across draws or replicates, whatever label it carries."""

from collections.abc import Sequence

import numpy as np

from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.units import Array

# Later passes measure from each label's own cloud of draws, so that a steady peak keeps its label
# when a wandering component passes by.
_PASSES = 3
# So that a feature which hardly varies cannot decide every match alone.
_LEAST_VARIANCE = 1e-4


def signatures(space: ParameterSpace, points: Array) -> Array:
    """Each component's first moments, then its weight: shape (..., components, features)."""
    params = space.params(points)
    values = [value[..., None] for value in space.family.values(params)]
    moments = space.family.moment(np.arange(1, 4), *values)
    weights = params["weights"][..., : space.components, None]
    return np.concatenate([moments.real, moments.imag, weights], axis=-1)


def follow_peaks(
    space: ParameterSpace, points: Array, reference: Array, *, fixed: int = 0
) -> Array:
    """Relabel `points`, shape (k, size), so that each label stays with one peak of `reference`.

    The first `fixed` components keep their labels, as stated peaks must.
    """
    from scipy.optimize import linear_sum_assignment

    if fixed == space.components:
        return points
    features = signatures(space, points)[:, fixed:]
    centres = signatures(space, reference)[fixed:]
    variances = np.ones_like(centres)
    for _ in range(_PASSES):
        cost = (((features[:, None] - centres[:, None]) ** 2) / variances[:, None]).sum(axis=-1)
        order = cost.argmin(axis=-1)
        for index in np.flatnonzero((np.diff(np.sort(order), axis=-1) == 0).any(axis=-1)):
            order[index] = linear_sum_assignment(cost[index])[1]
        matched = np.take_along_axis(features, order[..., None], axis=1)
        centres, variances = matched.mean(axis=0), matched.var(axis=0) + _LEAST_VARIANCE
    kept = np.tile(np.arange(fixed), (len(points), 1))
    return space.reorder(points, np.hstack([kept, fixed + order]))


def component_labels(components: int, names: Sequence[str] = ()) -> list[str]:
    """The `names` of the stated peaks, then a number for each further component."""
    return [*names, *(str(k + 1) for k in range(len(names), components))]
