"""Days as draws from a multivariate Student t, with NaN in their gaps.

Counts first get Anscombe's transform (1948, Biometrika 35, 246–254). The t's heavy tails keep
outlying days from distorting the scale matrix, and widen what is predicted from them.

The fit is by EM, with the faster M step of Kent, Tyler and Vardi (1994, Communications in
Statistics: Simulation and Computation 23, 441–453). Here the mean and the degrees of freedom are
fixed, gaps are missing data, and each step is shrunk towards a stationary correlation.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.optimize import nnls
from scipy.special import gammaln

from kjbayes.utils.units import Array

DEGREES_OF_FREEDOM = 5
# With this constant, √(count + 3/8) has a variance of nearly 1/4 for small Poisson counts too.
_ANSCOMBE_CONSTANT = 3 / 8
_POISSON_VARIANCE = 1 / 4
# The shrinkage target counts as this many days for each bin.
_PRIOR_DAYS_PER_BIN = 0.75
# The target's correlation is a sum of exponentials with these lengths, as shares of the day.
_CORRELATION_LENGTHS = np.array([1e-9, 0.03, 0.1, 0.3, 1e9])
# In the target, the mean of a bin's variance and its neighbours' counts as this many days.
_NEIGHBOUR_DAYS = 10
# No bin is taken as steadier than this, relative to the average, or as known from the others.
_LEAST_RELATIVE_VARIANCE = 0.01
# Keeps the scale matrix invertible when the residuals are all 0.
_VARIANCE_JITTER = 1e-6
# A bin is an outlier beyond this many standard deviations, or more on a day that is rough all over.
_OUTLYING_BIN_SDS = 2.5
_MOST_OUTLYING_BINS = 3
# A normal's standard deviation over its median absolute deviation.
_SD_PER_MAD = 1.48
# A day keeps its full weight up to this many times the median day's squared distance.
_OUTLYING_DAY_RATIO = 4.0


def anscombe(counts: Array) -> Array:
    """Anscombe's transform, √(count + 3/8)."""
    transformed: Array = np.sqrt(counts + _ANSCOMBE_CONSTANT)
    return transformed


def inverse_anscombe(transformed: Array) -> Array:
    """The inverse of Anscombe's transform, with no count below 0."""
    counts: Array = transformed.clip(min=0) ** 2 - _ANSCOMBE_CONSTANT
    return counts.clip(min=0)


def anscombe_variances(mean_squares: Array, volumes: Array) -> Array:
    """Each day's variance on Anscombe's scale: 1/4, plus a part in proportion to its volume.

    `mean_squares` has each day's mean squared residual, or NaN if it was not observed.
    """
    excess = (mean_squares - _POISSON_VARIANCE).clip(0)
    variances: Array = _POISSON_VARIANCE + volumes * np.nanmedian(excess / volumes)
    return variances


class Completion(NamedTuple):
    """The E step: days with their gaps at the conditional mean.

    Attributes
    ----------
    filled : (days, bins) array
    distances : (days,) array
        δ: the squared Mahalanobis distance of each day's observed bins.
    seen : (days,) array
        k: the number of those bins.
    log_determinants : (days,) array
        Of their scale matrix.
    gap_covariances : list of (rows, gaps, covariance)
        For each pattern of gaps: its days, its missing bins, and their conditional scale matrix.
    """

    filled: Array
    distances: Array
    seen: Array
    log_determinants: Array
    gap_covariances: list[tuple[Array, Array, Array]]

    @property
    def weights(self) -> Array:
        """EM's weights (ν + k) / (ν + δ): each day's expected relative precision."""
        weights: Array = (DEGREES_OF_FREEDOM + self.seen) / (DEGREES_OF_FREEDOM + self.distances)
        return weights

    @property
    def robustness_weights(self) -> Array:
        """Robustness weights: EM's, capped at 1 so that ordinary days keep their plain average."""
        capped: Array = np.minimum(_OUTLYING_DAY_RATIO * self.weights / np.median(self.weights), 1)
        return capped

    @property
    def log_densities(self) -> Array:
        """The t's log density of each day's observed bins."""
        nu = DEGREES_OF_FREEDOM
        exponent = nu + self.seen
        log_gamma_ratio = gammaln(exponent / 2) - gammaln(nu / 2)
        log_constant = log_gamma_ratio - self.seen / 2 * np.log(nu * np.pi)
        deviance = self.log_determinants + exponent * np.log1p(self.distances / nu)
        log_densities: Array = log_constant - deviance / 2
        return log_densities


@dataclass(frozen=True, eq=False)
class StudentDays:
    """A Student t with mean zero, whose scale matrix is `covariance`."""

    covariance: Array

    @classmethod
    def fit(cls, residuals: Array, steps: int = 6) -> Self:
        """By EM on `residuals` with shape (days, bins). The fewer the days, the more shrinkage."""
        is_observed = np.isfinite(residuals)
        bins = residuals.shape[1]
        squares = np.nansum(residuals**2, axis=0)
        mean_square = squares.sum() / max(is_observed.sum(), 1)
        mean_square = max(mean_square, _VARIANCE_JITTER)
        variances = (squares + mean_square) / (is_observed.sum(axis=0) + 1)
        model = cls(np.diag(variances))

        days = is_observed.mean(axis=1).sum()
        if not days:
            return model
        prior_days = _PRIOR_DAYS_PER_BIN * bins
        shrinkage = prior_days / (prior_days + days)
        for _ in range(steps):
            scatter = _m_step(model.complete(residuals))
            target = _shrinkage_target(scatter, days)
            model = cls(scatter + shrinkage * (target - scatter))
        return model

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.inv(self.covariance)

    def complete(self, residuals: Array) -> Completion:
        """The E step: condition each day on the bins that it has.

        With the precision Q, the gaps g have the scale Q_gg⁻¹ and the mean −Q_gg⁻¹ Q_go x_o.
        """
        precision = self._precision
        missing = np.isnan(residuals)
        filled = np.where(missing, 0.0, residuals)
        log_determinants = np.full(len(filled), np.linalg.slogdet(self.covariance)[1])

        gap_covariances = []
        for rows, gaps in _gap_patterns(missing):
            covariance = np.linalg.inv(precision[np.ix_(gaps, gaps)])
            filled[np.ix_(rows, gaps)] = -filled[rows] @ precision[:, gaps] @ covariance
            log_determinants[rows] -= np.linalg.slogdet(covariance)[1]
            gap_covariances.append((rows, gaps, covariance))

        distances = (filled @ precision * filled).sum(axis=1)
        observed_bins = (~missing).sum(axis=1)
        return Completion(filled, distances, observed_bins, log_determinants, gap_covariances)

    def winsorised(self, residuals: Array) -> Array:
        """The residuals with outlying bins winsorised, given their day's other bins.

        A parade or a fault in one hour says little of the hours beside it.
        """
        residuals = residuals.copy()
        missing = np.isnan(residuals)
        complete_days = np.flatnonzero(~missing.any(axis=1))
        no_gaps = np.empty(0, int)
        for rows, gaps in [(complete_days, no_gaps), *_gap_patterns(missing)]:
            observed = np.delete(np.arange(residuals.shape[1]), gaps)
            if len(observed) <= _MOST_OUTLYING_BINS or not len(rows):
                continue
            precision = np.linalg.inv(self.covariance[np.ix_(observed, observed)])
            block = np.ix_(rows, observed)
            residuals[block] = _winsorise(residuals[block], precision)
        return residuals

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        """New days, with shape (size, bins)."""
        cholesky = np.linalg.cholesky(self.covariance)
        precisions = rng.chisquare(DEGREES_OF_FREEDOM, (size, 1)) / DEGREES_OF_FREEDOM
        days: Array = rng.standard_normal((size, len(cholesky))) @ cholesky.T / np.sqrt(precisions)
        return days


def _m_step(completion: Completion) -> Array:
    """The scale matrix Σ_d (w_d x_d x_dᵀ + the conditional scale of d's gaps) / Σ_d w_d."""
    scatter = (completion.filled.T * completion.weights) @ completion.filled
    for rows, gaps, covariance in completion.gap_covariances:
        scatter[np.ix_(gaps, gaps)] += len(rows) * covariance
    # Dividing by the weights, not the days, has the same fixed point and reaches it far sooner.
    scale: Array = scatter / completion.weights.sum() + _VARIANCE_JITTER * np.eye(len(scatter))
    return scale


def _winsorise(residuals: Array, precision: Array) -> Array:
    """Bring each day's worst bins within their limit, one at a time. It works in place."""
    days = np.arange(len(residuals))
    conditional_sds = np.diag(precision) ** -0.5
    for _ in range(_MOST_OUTLYING_BINS):
        # Each bin's standardised residual, given the other bins of its day.
        z_scores = residuals @ precision * conditional_sds
        roughness = _SD_PER_MAD * np.median(np.abs(z_scores), axis=1)
        limit = _OUTLYING_BIN_SDS * np.sqrt(np.maximum(roughness, 1))

        worst = np.abs(z_scores).argmax(axis=1)
        worst_scores = z_scores[days, worst]
        excess = worst_scores - worst_scores.clip(-limit, limit)
        residuals[days, worst] -= excess * conditional_sds[worst]
    return residuals


def _gap_patterns(missing: Array) -> Iterator[tuple[Array, Array]]:
    """The rows that share each pattern of gaps, and those gaps."""
    patterns: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(missing.any(axis=1)).tolist():
        patterns.setdefault(missing[row].tobytes(), []).append(row)
    for rows in patterns.values():
        yield np.array(rows), np.flatnonzero(missing[rows[0]])


def _shrinkage_target(scatter: Array, days: float) -> Array:
    """Smoothed variances, with a correlation that depends on the lag alone."""
    variances = np.diag(scatter)
    bins = np.arange(len(scatter))
    lags = np.abs(np.subtract.outer(bins, bins))
    correlation = scatter / np.sqrt(np.outer(variances, variances))
    by_lag = _fitted_correlogram(correlation, lags)

    # A variance from few days is averaged with its neighbours'.
    padded = np.pad(variances, 1, mode="edge")
    nearby = np.convolve(padded, np.ones(3) / 3, mode="valid")
    smoothed = (days * variances + _NEIGHBOUR_DAYS * nearby) / (days + _NEIGHBOUR_DAYS)
    smoothed += _LEAST_RELATIVE_VARIANCE * variances.mean()
    target: Array = by_lag[lags] / by_lag[0] * np.sqrt(np.outer(smoothed, smoothed))
    return target


def _fitted_correlogram(correlation: Array, lags: Array) -> Array:
    """A sum of exponentials, fitted to the mean correlation at each lag by non-negative LS."""
    bins = len(correlation)
    pairs = np.bincount(lags.ravel())
    mean_by_lag = np.bincount(lags.ravel(), correlation.ravel()) / pairs
    kernels = np.exp(-np.arange(bins)[:, None] / (bins * _CORRELATION_LENGTHS))
    weights = np.sqrt(pairs)
    coefficients, _ = nnls(kernels * weights[:, None], mean_by_lag * weights)

    fitted: Array = kernels @ coefficients
    at_lag_one = fitted[min(1, bins - 1)]
    fitted[0] = max(fitted[0], at_lag_one + _LEAST_RELATIVE_VARIANCE)
    return fitted
