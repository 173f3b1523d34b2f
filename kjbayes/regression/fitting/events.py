"""The exact posterior of when events happen, given how many there were."""

import numpy as np

from kjbayes.core.estimation.label_switching import follow_peaks
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.fitting.likelihood import CellLikelihood, LogPosterior
from kjbayes.regression.fitting.mode import Mode, find_mode, widened
from kjbayes.regression.fitting.parameters import Layout, RegressionPriors
from kjbayes.regression.fitting.starts import best_start, layout_of, unmoved_starts
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.units import Array, signed

# Groups with fewer events than this on average are small. Their first spread is cut by this factor.
_SMALL_GROUP, _HARDLY_ANY_SPREAD = 200, 0.05


def event_posterior(
    design: Design, space: ParameterSpace, priors: RegressionPriors, seed: int
) -> tuple[LogPosterior, Mode]:
    layout = layout_of(design, space, models_total=False)
    posterior = LogPosterior(CellLikelihood.of_events(layout, design), priors)
    starts = unmoved_starts(posterior, design.events.pooled(96), seed)
    levels = max((len(factor.levels) for factor in design.factors), default=0)
    if len(design.events) >= _SMALL_GROUP * levels:
        return posterior, find_mode(posterior, best_start(posterior, starts))
    # With small groups the highest point is a spike that each group moves on to one of its own
    # events. It holds no probability, so the groups are kept together while the shapes are found.
    for start in starts:
        start[layout.shift_spreads] += np.log(_HARDLY_ANY_SPREAD)
    mode = find_mode(posterior, best_start(posterior, starts), hold_shifts=True)
    return posterior, widened(posterior, mode)


def relabelled(layout: Layout, chains: Array, mode: Array) -> Array:
    """Draws in which each component, with its effects, stays with one peak of the `mode`."""
    m, vectors = layout.m, chains.reshape(-1, layout.size).copy()
    points, reference = (layout.points(x, x[..., : 2 * m]) for x in (vectors, mode))
    followed = follow_peaks(layout.space, points, reference)
    orders = np.abs(followed[:, :m, None] - points[:, None, :m]).argmin(axis=2)
    for order in np.unique(orders, axis=0):
        if (order != np.arange(m)).any():
            swapped = (orders == order).all(axis=1)
            vectors[swapped] = layout.reordered(vectors[swapped], order)
    vectors[:, :m] = mode[:m] + signed(vectors[:, :m] - mode[:m])
    return vectors.reshape(chains.shape)
