"""Whether a day's peaks may be noise.

A posterior is compared with the uniform by WAIC. A regression's day has no data of its own to
predict, so the uniform is held against its simultaneous (sup-t) credible band instead (Montiel
Olea and Plagborg-Møller 2019, Journal of Applied Econometrics 34, 1–17).
"""

import numpy as np

from kjbayes.answers.smoothing import smoothed
from kjbayes.core.days.curves import CELL_EDGES, AverageDay
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.results.uniform import uniform_problems
from kjbayes.utils.alerts import warning_note
from kjbayes.utils.units import TAU, Array

_BAND_PROBABILITY = 0.99
# In hours. Finer detail would widen the band, and seldom leave it.
_BANDWIDTH = 1


def flatness_notes(day: AverageDay) -> list[str]:
    """An answer's note, if the day cannot be told from a flat one. A prior has no data to tell."""
    if isinstance(day, Posterior):
        return [warning_note(problem) for problem in uniform_problems(day)]
    if not day.data.n:
        return []
    heights = smoothed(day.curve().arcs(CELL_EDGES), _BANDWIDTH)
    if not _band_holds(heights, 1 / TAU):
        return []
    caveat = (
        f"The uniform distribution lies inside this curve's simultaneous {_BAND_PROBABILITY:.0%} "
        "band, so no peak is supported. Report no peak, or add data."
    )
    return [warning_note(caveat)]


def _band_holds(heights: Array, level: float) -> bool:
    """Whether `level` is nowhere more standard deviations from the mean than the draws get."""
    mean = heights.mean(axis=0)
    sd = heights.std(axis=0)
    largest_t = (np.abs(heights - mean) / sd).max(axis=1)
    half_width = np.quantile(largest_t, _BAND_PROBABILITY) * sd
    return bool((np.abs(level - mean) <= half_width).all())
