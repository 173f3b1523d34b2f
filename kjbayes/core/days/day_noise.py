"""The noise of a regression of counts: a multivariate Student t of Anscombe residuals.

It gives each day a robustness weight, and draws new days. `student_t` has the method.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kjbayes.core.days.student_t import StudentDays, anscombe, anscombe_variances, inverse_anscombe
from kjbayes.utils.units import Array

# Each counter's variance is shrunk towards the average counter's, as by this many more days.
_COUNTER_PRIOR_DAYS = 2
# Counts that equal their expectations must still have a positive scale.
_LEAST_VARIANCE_RATIO = 1e-6


@dataclass(frozen=True, eq=False)
class DayNoise:
    """A day's Anscombe residuals are a draw from `student`, times its entry of `scales`.

    `weights` are the robustness weights: 1 for an ordinary day, and less for an outlier.
    """

    student: StudentDays
    scales: Array
    weights: Array

    @classmethod
    def fit(cls, counts: Array, exposure: Array, expected: Array, counters: Array) -> Self:
        """`counters` has a label for each day. The other arrays have shape (days, bins)."""
        residuals = np.where(exposure > 0, anscombe(counts) - anscombe(expected), np.nan)
        mean_squares = np.nanmean(residuals**2, axis=1)
        volumes = expected.sum(axis=1) / exposure.sum(axis=1)
        variances = anscombe_variances(mean_squares, volumes)

        # Some counters are noisier than their volume explains.
        ratios = mean_squares / variances
        overall_ratio = max(np.median(ratios), _LEAST_VARIANCE_RATIO)
        for counter in np.unique(counters):
            rows = counters == counter
            weight = rows.sum() / (rows.sum() + _COUNTER_PRIOR_DAYS)
            counter_ratio = np.median(ratios[rows])
            variances[rows] *= overall_ratio + weight * (counter_ratio - overall_ratio)

        scales = np.sqrt(variances)
        residuals /= scales[:, None]
        student = StudentDays.fit(residuals)
        return cls(student, scales, student.complete(residuals).robustness_weights)

    def new_days(self, expected: Array, scales: Array, rng: np.random.Generator) -> Array:
        """Counts about `expected`, which has a row for each of `scales`."""
        days = expected[..., 0].size
        noise = self.student.draw(days, rng).reshape(expected.shape)
        transformed = anscombe(expected) + noise * scales[..., None]
        counts: Array = np.rint(inverse_anscombe(transformed))
        return counts
