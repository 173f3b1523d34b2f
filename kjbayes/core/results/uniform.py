"""Whether a fit predicts better than the uniform distribution, by WAIC.

Every mixture has a peak, even one of uniform data. WAIC is as in Vehtari, Gelman and Gabry (2017).
It stands in for LOO here because it needs no least number of draws, and takes no time.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.predictive.criteria import event_score
from kjbayes.utils.alerts import Problem

if TYPE_CHECKING:
    from kjbayes.core.results.posterior import Posterior

# On uniform events, a peak's two parameters gain about χ²₂ / 2 − 2 in elpd. That exceeds this
# with probability exp(−4), or one time in fifty.
_CHANCE_GAIN = 2.0


def gain_over_uniform(posterior: Posterior) -> float:
    """The fit's elpd less the uniform's, which has no parameters to pay for."""
    data, weighted_terms = posterior.data, posterior.weighted_terms
    space = ParameterSpace.named("kato-jones", 1)
    all_uniform = space.join(np.full((space.rows, 1), 0.5), np.array([0.0, 1.0]))
    # The same likelihood scores both, so rounding and unwatched time count alike.
    uniform = event_score("waic", data, weighted_terms, space, np.tile(all_uniform, (2, 1)), 1.0)
    return posterior.score("waic", data, weighted_terms).elpd - uniform.elpd


def uniform_problems(posterior: Posterior) -> list[str]:
    """The warning, if the uniform predicts about as well as the fit."""
    if not posterior.check().passed:
        # The data have a shape that the mixture misses, and the check says so.
        return []
    ratios = posterior.trace.ratios
    # Days that differ multiply what chance can gain.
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
