"""Where a regression's search for its mode begins."""

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.search import search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.fitting.likelihood import LogPosterior
from kjbayes.regression.fitting.mode import maximise
from kjbayes.regression.fitting.parameters import Layout
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.units import Array, wrap

# Covariates can change which of the pooled data's local optima is best, so several are tried.
_POOLED_OPTIMA = 3
# Above this many patterns × parameters², each start would take seconds, so only one is tried.
_MOST_WORK_FOR_SEVERAL = 2e7


def layout_of(design: Design, space: ParameterSpace, *, models_total: bool) -> Layout:
    random_columns = tuple(factor.columns for factor in design.factors)
    return Layout(space, design.matrix.shape[1], random_columns, models_total)


def intercept_only_starts(posterior: LogPosterior, pooled: Counts, seed: int) -> list[Array]:
    """The best mixtures of the `pooled` data, with every effect at zero."""
    layout = posterior.layout
    priors = posterior.priors
    total = posterior.likelihood.typical_volume
    optima = search(Likelihood.of(pooled), layout.space, priors.mixture, seed)
    return [layout.start(optimum.point, total, priors) for optimum in optima[:_POOLED_OPTIMA]]


def best_start(posterior: LogPosterior, starts: list[Array]) -> Array:
    """The highest mode that the starts lead to, with its components in order round the circle."""
    layout = posterior.layout
    if len(posterior.likelihood.design) * layout.size**2 > _MOST_WORK_FOR_SEVERAL:
        starts = starts[:1]
    modes = (maximise(posterior, start) for start in starts)
    vector = max(modes, key=lambda mode: mode.value).vector

    family = layout.space.family
    params = layout.space.params(layout.average_points(vector))
    component_modes = wrap(family.mode(*family.values(params)))
    return layout.reordered(vector, np.argsort(component_modes))
