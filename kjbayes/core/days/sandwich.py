"""The covariance of a regression's score Σ_d x_d ⊗ s_d: the "meat" of a sandwich.

Day d has the covariates x_d and a vector of scores s_d. The estimate is consistent under
heteroskedasticity and autocorrelation (HAC). White noise enters by each day's squared score, as in
White (1980, Econometrica 48, 817–838). Autocorrelation enters not by a kernel estimate but by the
parametric model of `autocorrelation`, whose AR(1) term c has the covariance K_c ⊗ Γ_c:

    J = Σ_d (x_d x_dᵀ) ⊗ (w_d w_dᵀ + h_d Γ₀) + Σ_c (Xᵀ K_c X) ⊗ Γ_c.

Here w_d is the day's residual score scaled to its white part, h_d its leverage, and Γ₀ the white
noise's covariance. With several counters, what all share on a date and what sets each apart are two
independent strata, as in a split plot. docs/regression-method.md says how J is used.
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
_COLLINEAR = 1e-9
# Keeps a ratio finite for an outcome that never varies.
_LEAST_VARIANCE = 1e-9
# A stratum needs this many more rows than coefficients to show its variance.
_SPARE_ROWS = 5
# A day with all but this much of its date's weight is that date's mean, and cannot depart from it.
_ALONE_ON_DATE = 1e-6
_ROWS_AT_ONCE = 2000


def sums_by(labels: Array, weights: Array) -> csr_array:
    """The matrix that sums weighted rows by their labels, which count from 0."""
    return csr_array((weights, (labels, np.arange(len(labels)))))


def matrix_power(matrix: Array, exponent: float, floor: float = 1e-12) -> Array:
    """A power of a symmetric matrix, with no eigenvalue under `floor` times the largest."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrix)
    least = floor * max(eigenvalues.max(), 0)
    power: Array = (eigenvectors * eigenvalues.clip(min=least) ** exponent) @ eigenvectors.T
    return power


def _orthonormal(columns: Array) -> Array:
    """An orthonormal basis for the span of `columns`."""
    eigenvalues, eigenvectors = np.linalg.eigh(columns.T @ columns)
    kept = eigenvalues > _COLLINEAR * eigenvalues.max()
    basis: Array = columns @ (eigenvectors[:, kept] / np.sqrt(eigenvalues[kept]))
    return basis


def _sparse_identity(size: int) -> csr_array:
    return sums_by(np.arange(size), np.ones(size))


class _IndependentRows(NamedTuple):
    """Rows that each add varying ⊗ white + steady ⊗ whole to the score.

    `varying` and `steady` are the two parts of the design, as in `_Stratum`. `whole` has the
    residual scores, and `white` the same scaled to their white noise.
    """

    varying: Array
    white: Array
    steady: Array
    whole: Array


@dataclass(frozen=True, eq=False)
class ScoreNoise:
    """The normal noise of a score with shape (columns, outcomes).

    Its covariance is the sum of squares of the `independent` rows' terms, plus A ⊗ Γ for each
    (A, Γ) in `kronecker_factors`.
    """

    independent: list[_IndependentRows]
    kronecker_factors: list[tuple[Array, Array]]

    def mapped(self, matrix: Array) -> Self:
        """The noise of ``score @ matrix``."""
        independent = [
            rows._replace(white=rows.white @ matrix, whole=rows.whole @ matrix)
            for rows in self.independent
        ]
        factors = [
            (of_columns, matrix.T @ of_outcomes @ matrix)
            for of_columns, of_outcomes in self.kronecker_factors
        ]
        return type(self)(independent, factors)

    def _score_terms(self) -> Iterator[Array]:
        """What each independent row adds to the score, in blocks: (rows, columns, outcomes)."""
        for rows in self.independent:
            for start in range(0, len(rows.white), _ROWS_AT_ONCE):
                block = slice(start, start + _ROWS_AT_ONCE)
                terms = rows.varying[block, :, None] * rows.white[block, None]
                terms += rows.steady[block, :, None] * rows.whole[block, None]
                yield terms

    def covariance(self, kept: Array) -> Array:
        """Between the entries of the score at which `kept` is True."""
        column, outcome = np.nonzero(kept)
        total = np.zeros((len(column), len(column)))
        for terms in self._score_terms():
            chosen = terms[:, column, outcome]
            total += chosen.T @ chosen
        for of_columns, of_outcomes in self.kronecker_factors:
            total += of_columns[np.ix_(column, column)] * of_outcomes[np.ix_(outcome, outcome)]
        return total

    def draws(self, size: int, rng: np.random.Generator) -> Array:
        """Draws of the noise, by normal multipliers on the rows: (size, columns, outcomes)."""
        columns, outcomes = map(len, self.kronecker_factors[0])
        total = np.zeros((size, columns, outcomes))
        for terms in self._score_terms():
            multipliers = rng.standard_normal((size, len(terms)), np.float32)
            total += np.tensordot(multipliers, terms.astype(np.float32), 1)
        for of_columns, of_outcomes in self.kronecker_factors:
            left = matrix_power(of_columns, 0.5, floor=0)
            right = matrix_power(of_outcomes, 0.5, floor=0)
            total += left @ rng.standard_normal(total.shape) @ right
        return total


@dataclass(frozen=True, eq=False)
class _Stratum:
    """An error stratum, whose rows are ``from_days @ days``.

    The design is `steady` + `varying`. The first holds each column's mean in its counter, which
    describes the period observed and so gets no AR(1) terms.
    """

    from_days: csr_array
    varying: Array
    steady: Array
    timeline: Timeline

    @cached_property
    def _design_products(self) -> tuple[Array, Array]:
        """Σ h_d x_d x_dᵀ, and Xᵀ K_c X for each AR(1) term."""
        columns = self.varying + self.steady
        leverages = (self.timeline.basis**2).sum(axis=1)
        return (columns.T * leverages) @ columns, self.timeline.products(self.varying)

    def noise(self, scores: Array) -> ScoreNoise:
        """This stratum's part of the noise, from the days' `scores`."""
        basis = self.timeline.basis
        residuals = self.from_days @ scores
        residuals -= basis @ (basis.T @ residuals)

        # Each principal component of the residuals gets its variance components.
        _, axes = np.linalg.eigh(residuals.T @ residuals)
        components = residuals @ axes
        variances = self.timeline.variance_components(components)

        degrees_of_freedom = max(len(basis) - basis.shape[1], 1)
        sample_variances = (components**2).sum(axis=0) / degrees_of_freedom
        white_shares = variances.white / np.maximum(sample_variances, _LEAST_VARIANCE)
        white = components * np.sqrt(white_shares) @ axes.T
        # With few days the posterior mean is the larger, as a Student t is wider than a normal.
        whole = components * np.sqrt(white_shares.clip(min=1)) @ axes.T
        independent = _IndependentRows(self.varying, white, self.steady, whole)

        # The fit has absorbed the share h_d of each row's noise, which the model supplies.
        leverage_product, kernel_products = self._design_products
        white_covariance = axes * variances.white @ axes.T
        autoregressive_covariances = axes @ variances.covariances() @ axes.T
        factors = [(leverage_product, white_covariance)]
        factors += zip(kernel_products, autoregressive_covariances, strict=True)
        return ScoreNoise([independent], factors)


@dataclass(frozen=True, eq=False)
class Sandwich:
    """The days of a regression, from which the covariance of any of its scores is estimated.

    Attributes
    ----------
    columns : (days, columns) array
        The design, with an intercept.
    fixed : int
        The columns after this many are contrasts between groups.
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
        independent = []
        factors = []
        for stratum in self._strata:
            part = stratum.noise(scores / self.sizes[:, None])
            independent += part.independent
            factors += part.kronecker_factors
        return ScoreNoise(independent, factors)

    @cached_property
    def _strata(self) -> list[_Stratum]:
        _, counter = np.unique(self.counters, return_inverse=True)
        by_counter = sums_by(counter, self.totals)
        counter_means = by_counter @ self.columns / by_counter.sum(axis=1)[:, None]
        means = counter_means[counter]
        varying = (self.columns - means) * self.sizes[:, None]
        steady = means * self.sizes[:, None]

        days = None
        if self.dates is not None:
            days = self.dates.astype(np.int64)
            strata = self._split_plot(days, counter, varying, steady)
            if strata:
                return strata
        timeline = Timeline(days, counter, _orthonormal(varying + steady))
        return [_Stratum(_sparse_identity(len(counter)), varying, steady, timeline)]

    def _split_plot(
        self, days: Array, counter: Array, varying: Array, steady: Array
    ) -> list[_Stratum]:
        """The strata between and within dates, or none if either would have too few rows."""
        dates, date = np.unique(days, return_inverse=True)
        if len(dates) < self.fixed + _SPARE_ROWS or len(days) - len(dates) < _SPARE_ROWS:
            return []

        # A change that all counters share moves each one's score in proportion to its total.
        loadings = self.totals / self.sizes
        loadings /= np.sqrt(np.bincount(date, loadings**2))[date]
        to_means = sums_by(date, loadings)
        mean_varying = to_means @ varying
        mean_steady = to_means @ steady
        basis = _orthonormal((mean_varying + mean_steady)[:, : self.fixed])
        timeline = Timeline(dates, np.zeros_like(dates), basis)
        between = _Stratum(to_means, mean_varying, mean_steady, timeline)

        kept = np.flatnonzero(loadings**2 < 1 - _ALONE_ON_DATE)
        centring = (_sparse_identity(len(days)) - to_means.T @ to_means)[kept]
        centred_varying = centring @ varying
        centred_steady = centring @ steady
        basis = _orthonormal(centred_varying + centred_steady)
        timeline = Timeline(days[kept], counter[kept], basis)
        # Taking out the date's mean has taken part of each row's variance, which this restores.
        inflation = (1 - loadings[kept, None] ** 2) ** -0.5
        rescaled = csr_array(centring.multiply(inflation))
        within = _Stratum(rescaled, centred_varying, centred_steady, timeline)
        return [between, within]
