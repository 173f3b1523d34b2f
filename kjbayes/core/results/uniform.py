"""Whether a fit predicts better than the uniform distribution, by WAIC.

Every mixture has a peak, even one fitted to uniform data. WAIC is as in Vehtari, Gelman and Gabry
(2017, Statistics and Computing). It replaces LOO here because it is quick, and works with any
number of draws. The threshold for a gain by chance is ours.
"""

from typing import Protocol

import numpy as np

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.goodness_of_fit import FitCheck
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.predictive.criteria import event_score
from kjbayes.core.results.trace import Trace
from kjbayes.utils.alerts import Problem

# On uniform events, a peak's two parameters gain about χ²₂ / 2 − 2 in elpd. That exceeds this
# with probability exp(−4), or one time in fifty.
_CHANCE_GAIN = 2.0


class ScoredFit(Protocol):
    """The part of `Posterior` that this comparison needs."""

    data: Observations
    trace: Trace

    @property
    def weighted_terms(self) -> WeightedTerms: ...

    def check(self) -> FitCheck: ...

    def score(self, criterion: str, data: Observations, weighted_terms: WeightedTerms) -> Score: ...


def gain_over_uniform(posterior: ScoredFit) -> float:
    """The fit's elpd less that of the uniform, which has no parameters and so no penalty."""
    data = posterior.data
    weighted_terms = posterior.weighted_terms

    # The uniform is a Kato–Jones mixture whose one component has no weight. So one likelihood
    # scores both, and rounding and unobserved time count alike.
    space = ParameterSpace.named("kato-jones", 1)
    any_component = np.full((space.rows, 1), 0.5)
    uniform_point = space.join(any_component, np.array([0.0, 1.0]))
    # A variance needs two draws.
    uniform_draws = np.tile(uniform_point, (2, 1))
    uniform_score = event_score("waic", data, weighted_terms, space, uniform_draws, 1.0)

    fit_score = posterior.score("waic", data, weighted_terms)
    return fit_score.elpd - uniform_score.elpd


def uniform_problems(posterior: ScoredFit) -> list[str]:
    """The warning, if the uniform predicts about as well as the fit."""
    if not posterior.check().passed:
        # The data have a shape that the mixture misses, and the check says so.
        return []

    # Clustering by day multiplies what chance can gain.
    ratios = posterior.trace.ratios
    dispersion = 1.0 if ratios is None else ratios.dispersions.max()
    chance = _CHANCE_GAIN * dispersion
    gain = gain_over_uniform(posterior)
    if gain > chance:
        return []
    cause = (
        "The uniform distribution predicts about as well as this fit, so no peak is supported. "
        f"The fit gains {gain:,.1f} in elpd, where chance gives up to {chance:,.1f}."
    )
    return [Problem(cause, "Report no peak, or add data.")]
