"""The gaps of a counter that sees only a few a day, by negative binomial regression.

Square roots of counts that are mostly 0 are far from normal, and squaring their predictions
inflates the mean. So the counts are modelled as they are: Poisson, about the calendar's mean times
one gamma factor for the day and another for each bin.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kjbayes.traffic.bins import excess_variance
from kjbayes.traffic.series import GapDraws, Series
from kjbayes.utils.units import Array

# Below this mean count in a bin, square roots would bias the filling.
_SPARSE_MEAN = 2.0
# The precision of the normal prior on each calendar effect, in logs.
_PRIOR_PRECISION = 10.0
_NEWTON_STEPS = 8
_SPARSE_DRAWS = 400


def is_sparse(series: Series) -> bool:
    return bool(series.counts.sum() < _SPARSE_MEAN * series.exposure.sum())


@dataclass(frozen=True, eq=False)
class SparseDays:
    """Completes the days of one sparse counter."""

    series: Series

    @cached_property
    def means(self) -> Array:
        """Each fully observed bin's expected count, by Poisson regression of the days' totals."""
        series = self.series
        counted = series.counts.sum(axis=1)
        offsets = (series.baseline * series.exposure).sum(axis=1)
        columns = np.column_stack([np.ones(len(counted)), series.features])
        penalty = np.diag([1e-6, *[_PRIOR_PRECISION] * series.features.shape[1]])

        coefficients = np.zeros(len(penalty))
        for _ in range(_NEWTON_STEPS):
            expected = offsets * np.exp(columns @ coefficients)
            gradient = columns.T @ (counted - expected) - penalty @ coefficients
            information = (columns.T * expected) @ columns + penalty
            # A full step can overshoot where a few days hold most of the counts.
            step = np.linalg.solve(information, gradient)
            coefficients += step / max(np.abs(step).max(), 1)
        means: Array = series.baseline * np.exp(columns @ coefficients)[:, None]
        return means

    @cached_property
    def _expected(self) -> Array:
        """Each bin's expected count in the time for which it was observed."""
        expected: Array = self.means * self.series.exposure
        return expected

    @cached_property
    def _bin_variance(self) -> float:
        """The variance of a bin's factor, as from people who pass in groups."""
        counts = self.series.counts
        shares = self._expected / self._expected.sum(axis=1, keepdims=True).clip(min=1e-12)
        return excess_variance(counts, counts.sum(axis=1, keepdims=True) * shares)

    @cached_property
    def _day_variance(self) -> float:
        """The variance of a day's factor, as from the weather."""
        totals = self._expected.sum(axis=1)
        in_all = excess_variance(self.series.counts.sum(axis=1), totals)
        from_bins = self._bin_variance * (self._expected**2).sum()
        from_bins /= (totals**2).sum() + 1e-9
        return float(max(in_all - from_bins, 1e-9))

    def _day_factor(self, counted: Array, expected: Array) -> tuple[Array, Array]:
        """The shape and rate of the gamma posterior of a day's factor."""
        return 1 / self._day_variance + counted, 1 / self._day_variance + expected

    @cached_property
    def completed(self) -> Array:
        """Every bin's count: as it was observed, or else at its mean."""
        shape, rate = self._day_factor(self.series.counts.sum(axis=1), self._expected.sum(axis=1))
        filled = self.means * (shape / rate)[:, None]
        return np.where(self.series.exposure > 0, self.series.rates, filled)

    def gap_draws(self, days: Array, rng: np.random.Generator) -> Iterator[GapDraws]:
        for day in days.tolist():
            gaps = np.flatnonzero(self.series.exposure[day] == 0)
            shape, rate = self._day_factor(self.series.counts[day].sum(), self._expected[day].sum())
            means = rng.gamma(shape, 1 / rate, (_SPARSE_DRAWS, 1)) * self.means[day, gaps]
            means *= rng.gamma(1 / self._bin_variance, self._bin_variance, means.shape)
            yield day, gaps, rng.poisson(means)
