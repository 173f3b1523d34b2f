"""Days as draws from a multivariate Student t, with NaN in their gaps.

Its heavy tails keep odd days from bending the covariance, and widen what is predicted from them.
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
# Anscombe's constant, which makes a root count's variance nearly 1/4 for small counts too.
ANSCOMBE = 3 / 8
# The smooth covariance counts as this many days for each bin.
_PRIOR_DAYS_PER_BIN = 0.75
# The smooth correlation is a sum of exponentials with these lengths, as shares of the day.
_LENGTHS = np.array([1e-9, 0.03, 0.1, 0.3, 1e9])
# No bin is taken as steadier than this, relative to the average, or as known from the others.
_LEAST_VARIANCE = 0.01
# A bin is a spike beyond this many standard deviations, or more on a day that is rough throughout.
_SPIKE, _MOST_SPIKES = 2.5, 3
# A day keeps its full weight up to this many times the median day's squared distance.
_ODD_DAY = 4.0


def root(counts: Array) -> Array:
    return np.sqrt(counts + ANSCOMBE)


def to_counts(roots: Array) -> Array:
    return (roots.clip(min=0) ** 2 - ANSCOMBE).clip(min=0)


def root_variances(squares: Array, volumes: Array) -> Array:
    """Days vary in proportion to their `volumes`, on top of counting noise.

    `squares` has each day's mean squared residual, or NaN if it was not watched.
    """
    return 1 / 4 + volumes * np.nanmedian((squares - 1 / 4).clip(0) / volumes)


class Completion(NamedTuple):
    """Days with their gaps at the conditional mean, and what was seen of each.

    `distances` are the squared Mahalanobis distances of the `seen` bins.
    """

    filled: Array
    distances: Array
    seen: Array
    log_determinants: Array
    gap_covariances: list[tuple[Array, Array, Array]]  # rows, gaps and their covariance

    @property
    def weights(self) -> Array:
        """Each day's expected precision, relative to the covariance."""
        return (DEGREES_OF_FREEDOM + self.seen) / (DEGREES_OF_FREEDOM + self.distances)

    @property
    def trust(self) -> Array:
        """The t's own weights, with ordinary days made equal, at 1, so that averages stay so."""
        return np.minimum(_ODD_DAY * self.weights / np.median(self.weights), 1)

    @property
    def log_densities(self) -> Array:
        nu, total = DEGREES_OF_FREEDOM, DEGREES_OF_FREEDOM + self.seen
        constant = gammaln(total / 2) - gammaln(nu / 2) - self.seen / 2 * np.log(nu * np.pi)
        return constant - (self.log_determinants + total * np.log1p(self.distances / nu)) / 2


@dataclass(frozen=True, eq=False)
class StudentDays:
    """A Student t with mean zero and this scale matrix."""

    covariance: Array

    @classmethod
    def fit(cls, residuals: Array, steps: int = 6) -> Self:
        """By EM, drawn towards a smooth covariance as far as the days are few."""
        seen, bins = np.isfinite(residuals), residuals.shape[1]
        squares = np.nansum(residuals**2, axis=0)
        average = max(squares.sum() / max(seen.sum(), 1), 1e-6)
        model = cls(np.diag((squares + average) / (seen.sum(axis=0) + 1)))
        days = seen.mean(axis=1).sum()
        shrinkage = _PRIOR_DAYS_PER_BIN * bins / (_PRIOR_DAYS_PER_BIN * bins + days)
        for _ in range(steps if days else 0):
            done = model.complete(residuals)
            scatter = (done.filled.T * done.weights) @ done.filled
            for rows, gaps, covariance in done.gap_covariances:
                scatter[np.ix_(gaps, gaps)] += len(rows) * covariance
            # Dividing by the weights has the same fixed point, and reaches it far sooner.
            scatter = scatter / done.weights.sum() + 1e-6 * np.eye(bins)
            model = cls(scatter + shrinkage * (_smooth(scatter, days) - scatter))
        return model

    @cached_property
    def _precision(self) -> Array:
        return np.linalg.inv(self.covariance)

    def complete(self, residuals: Array) -> Completion:
        """Condition each day on the bins that it has."""
        missing, precision = np.isnan(residuals), self._precision
        filled, covariances = np.where(missing, 0.0, residuals), []
        log_determinants = np.full(len(filled), np.linalg.slogdet(self.covariance)[1])
        for rows, gaps in _gap_patterns(missing):
            covariance = np.linalg.inv(precision[np.ix_(gaps, gaps)])
            filled[np.ix_(rows, gaps)] = -filled[rows] @ precision[:, gaps] @ covariance
            log_determinants[rows] -= np.linalg.slogdet(covariance)[1]
            covariances.append((rows, gaps, covariance))
        distances = (filled @ precision * filled).sum(axis=1)
        return Completion(filled, distances, (~missing).sum(axis=1), log_determinants, covariances)

    def without_spikes(self, residuals: Array) -> Array:
        """Each bin brought within reach of what its day's other bins suggest.

        A parade or a fault in one hour says little of the hours beside it.
        """
        residuals, missing = residuals.copy(), np.isnan(residuals)
        groups = [(np.flatnonzero(~missing.any(axis=1)), np.empty(0, int)), *_gap_patterns(missing)]
        for rows, gaps in groups:
            seen = np.delete(np.arange(residuals.shape[1]), gaps)
            if len(seen) <= _MOST_SPIKES or not len(rows):
                continue
            precision = np.linalg.inv(self.covariance[np.ix_(seen, seen)])
            own, spreads = residuals[np.ix_(rows, seen)], np.diag(precision) ** -0.5
            for _ in range(_MOST_SPIKES):
                scores = own @ precision * spreads
                worst = np.abs(scores).argmax(axis=1)
                limit = _SPIKE * np.sqrt(np.maximum(1.48 * np.median(np.abs(scores), axis=1), 1))
                score = scores[np.arange(len(own)), worst]
                own[np.arange(len(own)), worst] -= (score - score.clip(-limit, limit)) * spreads[
                    worst
                ]
            residuals[np.ix_(rows, seen)] = own
        return residuals

    def draw(self, size: int, rng: np.random.Generator) -> Array:
        factor = np.linalg.cholesky(self.covariance)
        precisions = rng.chisquare(DEGREES_OF_FREEDOM, (size, 1)) / DEGREES_OF_FREEDOM
        return rng.standard_normal((size, len(factor))) @ factor.T / np.sqrt(precisions)


def _gap_patterns(missing: Array) -> Iterator[tuple[Array, Array]]:
    """The rows that share each pattern of gaps, and those gaps."""
    patterns: dict[bytes, list[int]] = {}
    for row in np.flatnonzero(missing.any(axis=1)).tolist():
        patterns.setdefault(missing[row].tobytes(), []).append(row)
    for rows in patterns.values():
        yield np.array(rows), np.flatnonzero(missing[rows[0]])


def _smooth(scatter: Array, days: float) -> Array:
    """Steadied variances, with a correlation that depends on the lag alone."""
    variances, bins = np.diag(scatter), len(scatter)
    correlation = scatter / np.sqrt(np.outer(variances, variances))
    lags = np.abs(np.subtract.outer(np.arange(bins), np.arange(bins)))
    kernels = np.exp(-np.arange(bins)[:, None] / (bins * _LENGTHS))
    pairs = np.bincount(lags.ravel())
    by_lag = np.bincount(lags.ravel(), correlation.ravel()) / pairs
    weights = nnls(kernels * np.sqrt(pairs)[:, None], by_lag * np.sqrt(pairs))[0]
    fitted = kernels @ weights
    fitted[0] = max(fitted[0], fitted[min(1, bins - 1)] + _LEAST_VARIANCE)
    # A variance from few days is averaged with its neighbours'.
    nearby = np.convolve(np.pad(variances, 1, mode="edge"), np.ones(3) / 3, mode="valid")
    steadied = (days * variances + 10 * nearby) / (days + 10) + _LEAST_VARIANCE * variances.mean()
    return fitted[lags] / fitted[0] * np.sqrt(np.outer(steadied, steadied))
