"""A day's counts about their fitted mean: how odd each day is, and what a new one may be."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from kjbayes.core.days.student_t import StudentDays, root, root_variances, to_counts
from kjbayes.utils.units import Array

# Each counter's noise is drawn towards the average counter's, as by this many more days.
_PRIOR_DAYS = 2


@dataclass(frozen=True, eq=False)
class DayNoise:
    """Root counts less the root of their mean are a Student t, times each day's entry of `scales`.

    `weights` is 1 for an ordinary day. Beyond that, a day counts the less the odder it is.
    """

    student: StudentDays
    scales: Array
    weights: Array

    @classmethod
    def fit(cls, counts: Array, exposure: Array, expected: Array, counters: Array) -> Self:
        residuals = np.where(exposure > 0, root(counts) - root(expected), np.nan)
        squares = np.nanmean(residuals**2, axis=1)
        variances = root_variances(squares, expected.sum(axis=1) / exposure.sum(axis=1))
        ratios = squares / variances
        typical = max(np.median(ratios), 1e-6)
        for counter in np.unique(counters):
            own = counters == counter
            weight = own.sum() / (own.sum() + _PRIOR_DAYS)
            variances[own] *= typical + weight * (np.median(ratios[own]) - typical)
        scales = np.sqrt(variances)
        student = StudentDays.fit(residuals / scales[:, None])
        return cls(student, scales, student.complete(residuals / scales[:, None]).trust)

    def new_days(self, expected: Array, scales: Array, rng: np.random.Generator) -> Array:
        """Counts about `expected`, which has a row for each of `scales`."""
        noise = self.student.draw(expected[..., 0].size, rng).reshape(expected.shape)
        return np.rint(to_counts(root(expected) + noise * scales[..., None]))
