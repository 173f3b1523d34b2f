"""Where a regression's search for its mode begins."""

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.search import search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.fitting.likelihood import LogPosterior
from kjbayes.regression.fitting.mode import climb
from kjbayes.regression.fitting.parameters import Layout
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.units import Array, wrap

# Covariates can change which of the pooled data's optima is best, so several are tried, unless
# cells × parameters² says that each would take seconds.
_STARTS, _COSTLY = 3, 2e7


def layout_of(design: Design, space: ParameterSpace, *, models_total: bool) -> Layout:
    pooled = tuple(factor.columns for factor in design.factors)
    return Layout(space, design.matrix.shape[1], pooled, models_total)


def unmoved_starts(posterior: LogPosterior, pooled: Counts, seed: int) -> list[Array]:
    """The best mixtures of the `pooled` data, with every effect at zero."""
    layout, priors, total = posterior.layout, posterior.priors, posterior.likelihood.typical_volume
    optima = search(Likelihood.of(pooled), layout.space, priors.mixture, seed)
    return [layout.start(optimum.point, total, priors) for optimum in optima[:_STARTS]]


def best_start(posterior: LogPosterior, starts: list[Array]) -> Array:
    """The highest mode that the starts lead to, with its components in order round the circle."""
    layout = posterior.layout
    if len(posterior.likelihood.design) * layout.size**2 > _COSTLY:
        starts = starts[:1]
    vector = max((climb(posterior, start) for start in starts), key=lambda mode: mode.value).vector
    params = layout.space.params(layout.points(vector, vector[: 2 * layout.m]))
    peaks = wrap(layout.space.family.mode(*layout.space.family.values(params)))
    return layout.reordered(vector, np.argsort(peaks))
