"""The exact posterior of the events' times given their number, and the relabelling of its draws."""

import numpy as np

from kjbayes.core.estimation.label_switching import undo_label_switching
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.fitting.likelihood import LogPosterior, ProcessLikelihood
from kjbayes.regression.fitting.mode import Mode, find_mode, with_shifts_released
from kjbayes.regression.fitting.parameters import Layout, RegressionPriors
from kjbayes.regression.fitting.starts import best_start, intercept_only_starts, layout_of
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.units import Array, signed

#: The pooled events are counted in this many bins, to find a start or to choose a mixture.
POOLED_BINS = 96
# Groups with fewer events than this on average are small.
_SMALL_GROUP = 200
# The SDs between the shifts of small groups start at this share of their usual start.
_SMALL_GROUP_SD_FACTOR = 0.05


def event_posterior(
    design: Design, space: ParameterSpace, priors: RegressionPriors, seed: int
) -> tuple[LogPosterior, Mode]:
    """The log posterior, and the centre of its Laplace approximation."""
    layout = layout_of(design, space, models_total=False)
    posterior = LogPosterior(ProcessLikelihood.of_events(layout, design), priors)
    starts = intercept_only_starts(posterior, design.events.pooled(POOLED_BINS), seed)
    groups = max((len(factor.levels) for factor in design.factors), default=0)
    if len(design.events) >= _SMALL_GROUP * groups:
        return posterior, find_mode(posterior, best_start(posterior, starts))

    # With small groups the highest point is a degenerate component, which each group shifts on to
    # one of its events. It holds no probability, so groups are kept together to find the shapes.
    for start in starts:
        start[layout.shift_sd_places] += np.log(_SMALL_GROUP_SD_FACTOR)
    mode = find_mode(posterior, best_start(posterior, starts), hold_shifts=True)
    return posterior, with_shifts_released(posterior, mode)


def relabelled(layout: Layout, chains: Array, mode: Array) -> Array:
    """Undo label switching: each component, with its effects, stays with one of the `mode`."""
    m = layout.m
    vectors = chains.reshape(-1, layout.size).copy()
    points = layout.average_points(vectors)
    followed = undo_label_switching(layout.space, points, layout.average_points(mode))

    # Each draw's permutation shows in where its μ went.
    distances = np.abs(followed[:, :m, None] - points[:, None, :m])
    orders = distances.argmin(axis=2)
    for order in np.unique(orders, axis=0):
        if (order != np.arange(m)).any():
            switched = (orders == order).all(axis=1)
            vectors[switched] = layout.reordered(vectors[switched], order)

    # Each μ stays within half a turn of the mode's.
    vectors[:, :m] = mode[:m] + signed(vectors[:, :m] - mode[:m])
    return vectors.reshape(chains.shape)
