"""The variance of a regression's score, Σ x ⊗ s over days that differ and drift.

A day's own noise enters by its own squared score, as in White's sandwich. Drift enters by the
memories of `drift`. With several counters, what all share on a date and what sets each apart are
two independent strata, as in a split plot. docs/regression-method.md has the formulas.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.sparse import csr_array

from kjbayes.core.days.autocorrelation import Timeline
from kjbayes.utils.units import Array

# Directions with less of the sum of squares than this are combinations of the others.
_NEGLIGIBLE = 1e-9
# A stratum needs this many more rows than coefficients to show its own variance.
_SPARE_ROWS = 5
_ROWS_AT_ONCE = 2000


def sums_by(labels: Array, weights: Array) -> csr_array:
    """The matrix that sums weighted rows by their labels, which count from 0."""
    return csr_array((weights, (labels, np.arange(len(labels)))))


def matrix_power(matrix: Array, exponent: float, floor: float = 1e-12) -> Array:
    """A power of a symmetric matrix, with no eigenvalue under `floor` times the largest."""
    sizes, directions = np.linalg.eigh(matrix)
    return (directions * sizes.clip(min=floor * max(sizes.max(), 0)) ** exponent) @ directions.T


def _orthonormal(columns: Array) -> Array:
    sizes, directions = np.linalg.eigh(columns.T @ columns)
    kept = sizes > _NEGLIGIBLE * sizes.max()
    return columns @ (directions[:, kept] / np.sqrt(sizes[kept]))


class _OwnNoise(NamedTuple):
    """Independent rows, each of which adds varying ⊗ white + steady ⊗ whole to the score."""

    varying: Array
    white: Array
    steady: Array
    whole: Array


@dataclass(frozen=True, eq=False)
class ScoreNoise:
    """The normal noise of a score with shape (columns, outcomes).

    Its covariance is that of the rows in `own`, plus A ⊗ Γ for each (A, Γ) in `products`.
    """

    own: list[_OwnNoise]
    products: list[tuple[Array, Array]]

    def mapped(self, matrix: Array) -> Self:
        """The noise of ``score @ matrix``."""
        own = [one._replace(white=one.white @ matrix, whole=one.whole @ matrix) for one in self.own]
        return type(self)(own, [(a, matrix.T @ gamma @ matrix) for a, gamma in self.products])

    def _pulls(self) -> Iterator[Array]:
        for one in self.own:
            for start in range(0, len(one.white), _ROWS_AT_ONCE):
                varying, white, steady, whole = (x[start : start + _ROWS_AT_ONCE] for x in one)
                yield varying[:, :, None] * white[:, None] + steady[:, :, None] * whole[:, None]

    def covariance(self, kept: Array) -> Array:
        """Between the entries of the score at which `kept` is True."""
        column, outcome = np.nonzero(kept)
        total = np.zeros((len(column), len(column)))
        for pulls in self._pulls():
            chosen = pulls[:, column, outcome]
            total += chosen.T @ chosen
        for a, gamma in self.products:
            total += a[np.ix_(column, column)] * gamma[np.ix_(outcome, outcome)]
        return total

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """Shape (size, columns, outcomes)."""
        total = np.zeros((size, *map(len, self.products[0])))
        for pulls in self._pulls():
            multipliers = rng.standard_normal((size, len(pulls)), np.float32)
            total += np.tensordot(multipliers, pulls.astype(np.float32), 1)
        for a, gamma in self.products:
            left, right = matrix_power(a, 0.5, 0), matrix_power(gamma, 0.5, 0)
            total += left @ rng.standard_normal(total.shape) @ right
        return total


@dataclass(frozen=True, eq=False)
class _Stratum:
    """Rows that `gather` makes of the days.

    `steady` holds each column's mean in its counter, which describes the period observed and so
    has no drift. `varying` holds the rest.
    """

    gather: csr_array
    varying: Array
    steady: Array
    timeline: Timeline

    @cached_property
    def _products(self) -> tuple[Array, Array]:
        columns, leverages = self.varying + self.steady, (self.timeline.basis**2).sum(axis=1)
        return (columns.T * leverages) @ columns, self.timeline.products(self.varying)

    def noise(self, outcomes: Array) -> ScoreNoise:
        basis = self.timeline.basis
        residuals = self.gather @ outcomes
        residuals -= basis @ (basis.T @ residuals)
        axes = np.linalg.eigh(residuals.T @ residuals)[1]
        components = residuals @ axes
        drift = self.timeline.drift(components)
        variances = (components**2).sum(axis=0) / max(len(basis) - basis.shape[1], 1)
        # With few days the posterior mean is the larger, as a Student t is wider than a normal.
        shares = drift.white / np.maximum(variances, _NEGLIGIBLE)
        white, whole = (components * np.sqrt(x) @ axes.T for x in (shares, shares.clip(min=1)))
        absorbed, remembered = self._products
        # The fit has absorbed a share `leverage` of each row's noise, which the model supplies.
        products = [(absorbed, axes * drift.white @ axes.T)]
        products += zip(remembered, axes @ drift.covariances() @ axes.T, strict=True)
        return ScoreNoise([_OwnNoise(self.varying, white, self.steady, whole)], products)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The days of a regression.

    Attributes
    ----------
    columns : (days, columns) array
        The design, with an intercept. All after the first `fixed` are contrasts between groups.
    dates : (days,) array or None
    counters : (days,) array
    totals : (days,) array
        The expected counts.
    sizes : (days,) array
        The rough standard deviation of each day's scores.
    """

    columns: Array
    fixed: int
    dates: Array | None
    counters: Array
    totals: Array
    sizes: Array

    def noise(self, scores: Array) -> ScoreNoise:
        """The noise of ``columns.T @ scores``, from those scores at the fit: (days, outcomes)."""
        parts = [stratum.noise(scores / self.sizes[:, None]) for stratum in self._strata]
        return ScoreNoise(
            [one for part in parts for one in part.own],
            [one for part in parts for one in part.products],
        )

    @cached_property
    def _strata(self) -> list[_Stratum]:
        counter = np.unique(self.counters, return_inverse=True)[1]
        by_counter = sums_by(counter, self.totals)
        means = (by_counter @ self.columns / by_counter.sum(axis=1)[:, None])[counter]
        varying, steady = (x * self.sizes[:, None] for x in (self.columns - means, means))
        days = None if self.dates is None else self.dates.astype(np.int64)
        if days is not None and (split := self._split(days, counter, varying, steady)):
            return split
        each, basis = np.arange(len(counter)), _orthonormal(varying + steady)
        rows = sums_by(each, np.ones(len(each)))
        return [_Stratum(rows, varying, steady, Timeline(days, counter, basis))]

    def _split(self, days: Array, counter: Array, varying: Array, steady: Array) -> list[_Stratum]:
        """The dates' means and the departures from them, if there are enough of both."""
        dates, date = np.unique(days, return_inverse=True)
        if len(dates) < self.fixed + _SPARE_ROWS or len(days) - len(dates) < _SPARE_ROWS:
            return []
        # A change that all counters share moves each one's score in proportion to its total.
        loadings = self.totals / self.sizes
        loadings /= np.sqrt(np.bincount(date, loadings**2))[date]
        between = sums_by(date, loadings)
        shared = between @ varying, between @ steady
        basis = _orthonormal((shared[0] + shared[1])[:, : self.fixed])
        strata = [_Stratum(between, *shared, Timeline(dates, 0 * dates, basis))]

        kept = np.flatnonzero(loadings**2 < 1 - 1e-6)
        within = (sums_by(np.arange(len(days)), np.ones(len(days))) - between.T @ between)[kept]
        apart = within @ varying, within @ steady
        basis = _orthonormal(apart[0] + apart[1])
        # Taking out the date's mean has taken part of each row's own variance.
        restored = csr_array(within.multiply((1 - loadings[kept, None] ** 2) ** -0.5))
        return [*strata, _Stratum(restored, *apart, Timeline(days[kept], counter[kept], basis))]
