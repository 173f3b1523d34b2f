"""Undoing label switching, so that each label means one component in all draws or replicates.

It is a relabelling algorithm of the kind in Stephens (2000), JRSS B 62, 795–809: assign each draw's
components to the labels, update what each label looks like, and repeat. Our loss is not his
divergence between classifications, but a scaled distance between the components' moments and
weights. Each assignment is a linear assignment problem.
"""

from collections.abc import Sequence

import numpy as np

from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.units import Array

# Later passes measure from each label's cloud of draws, so that a steady component keeps its label
# when a wandering one passes by.
_PASSES = 3
# So that a feature which hardly varies cannot decide every match alone.
_LEAST_VARIANCE = 1e-4


def component_features(space: ParameterSpace, points: Array) -> Array:
    """Each component's first three moments, then its weight: shape (..., components, features)."""
    params = space.params(points)
    values = [value[..., None] for value in space.family.values(params)]
    moments = space.family.moment(np.arange(1, 4), *values)
    weights = params["weights"][..., : space.components, None]
    return np.concatenate([moments.real, moments.imag, weights], axis=-1)


def undo_label_switching(
    space: ParameterSpace, points: Array, reference: Array, *, fixed: int = 0
) -> Array:
    """Relabel `points`, shape (k, size), so that each label follows one component of `reference`.

    The first `fixed` components keep their labels, as stated peaks must.
    """
    if fixed == space.components:
        return points
    features = component_features(space, points)[:, fixed:]
    centres = component_features(space, reference)[fixed:]
    variances = np.ones_like(centres)
    for _ in range(_PASSES):
        orders = _best_assignments(features, centres, variances)
        matched = np.take_along_axis(features, orders[..., None], axis=1)
        centres = matched.mean(axis=0)
        variances = matched.var(axis=0) + _LEAST_VARIANCE

    unmoved = np.tile(np.arange(fixed), (len(points), 1))
    return space.reorder(points, np.hstack([unmoved, fixed + orders]))


def _best_assignments(features: Array, centres: Array, variances: Array) -> Array:
    """For each draw (rows), the component that each label (columns) takes."""
    from scipy.optimize import linear_sum_assignment

    # The axes are draw, label and component.
    cost = ((features[:, None] - centres[:, None]) ** 2 / variances[:, None]).sum(axis=-1)
    orders: Array = cost.argmin(axis=-1)
    # That is the answer, unless two labels chose one component.
    has_clash = (np.diff(np.sort(orders), axis=-1) == 0).any(axis=-1)
    for draw in np.flatnonzero(has_clash):
        _, orders[draw] = linear_sum_assignment(cost[draw])
    return orders


def component_labels(components: int, names: Sequence[str] = ()) -> list[str]:
    """The `names` of the stated peaks, then a number for each further component."""
    numbers = [str(k + 1) for k in range(len(names), components)]
    return [*names, *numbers]
