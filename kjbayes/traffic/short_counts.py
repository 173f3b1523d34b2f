"""A counter with few days, carried to other days by day-of-year factors.

Each reference counter gives a factor: what it saw at the time asked about, over what it saw during
the short count (Hankey, Lindsey and Marshall 2014, Transportation Research Record 2468). Here the
factors are not just averaged. The short count's factor is predicted as one more draw from among
them, by a Bayesian ridge regression (MacKay 1992, Neural Computation 4) on the shape of the day.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtrit

from kjbayes.core.days.student_t import DEGREES_OF_FREEDOM
from kjbayes.traffic.imputation import DRAWS
from kjbayes.traffic.robust import robust_sd
from kjbayes.utils.units import Array

# How counters differ on the days counted has a prior from their other days, worth this many.
_PRIOR_COUNTERS = 3
# The values of g, the variance that the shape of the day explains over the rest, and their prior.
_SHAPE_VARIANCES = np.array([0, 0.3, 1, 3, 10])
_SHAPE_PRIOR = np.array([8, 2, 1, 0.5, 0.25])
# A short count's shape counts up to this many times the furthest reference counter's distance.
_FURTHEST_SHAPE = 2.0
# Roadworks put single counters far out, so they are weighted as under a t with so many degrees.
_COUNTER_DEGREES = 2
_COUNTER_IRLS_STEPS = 3
# The exponential of a t has no mean, so draws stop at this quantile.
_LAST_QUANTILE = 0.995


class LogStudent(NamedTuple):
    """Positive quantities whose logs are Student's t. The `estimate` is their median."""

    estimate: Array
    scale: Array
    degrees: float

    def quantile(self, level: float) -> Array:
        quantiles: Array = self.estimate * np.exp(self.scale * stdtrit(self.degrees, level))
        return quantiles

    def draws(self, rng: np.random.Generator) -> Array:
        """Evenly spaced quantiles in random order, with a row for each."""
        levels = (rng.permutation(DRAWS) + 0.5) / DRAWS
        scores = stdtrit(self.degrees, levels.clip(1 - _LAST_QUANTILE, _LAST_QUANTILE))
        draws: Array = self.estimate * np.exp(np.multiply.outer(scores, self.scale))
        return draws


@dataclass(frozen=True, eq=False)
class ShortCount:
    """A short count beside reference counters, all on the same days and in its bins.

    Half a count is added before any log is taken.

    Attributes
    ----------
    counts, exposure : (days, bins) arrays
        The short count's, with 0 in gaps.
    references : (counters, days, bins) array
        The reference counters' counts, with their gaps filled.
    observed : (counters, days, bins) array
        Where those were counted.
    off : (days,) array
        Whether each is a day off.
    """

    counts: Array
    exposure: Array
    references: Array
    observed: Array
    off: Array

    @cached_property
    def by_bin(self) -> Array:
        """What each counter saw in each bin during the count. The last row is the count itself."""
        days = self.exposure.any(axis=1)
        theirs = (self.references[:, days] * self.exposure[days]).sum(axis=1)
        return np.vstack([theirs, self.counts.sum(axis=0)])

    @cached_property
    def _sizes(self) -> Array:
        """Each counter's total during the count. The last is the count itself."""
        sizes: Array = self.by_bin.sum(axis=1) + 0.5
        return sizes

    @property
    def _degrees(self) -> int:
        return len(self.references) - 1 + _PRIOR_COUNTERS

    @cached_property
    def _working_days(self) -> Array:
        """The references' counts on working days that most observed, or failing those any days."""
        mostly_observed = self.observed.any(axis=2).mean(axis=0) >= 0.5
        for days in (mostly_observed & ~self.off, mostly_observed):
            if days.any():
                return self.references[:, days]
        return self.references

    @cached_property
    def _day_variance(self) -> float:
        """How the log of a working day's total varies at a typical reference counter."""
        log_totals = np.log(self._working_days.sum(axis=2) + 0.5)
        return float(np.median([robust_sd(counter) for counter in log_totals]) ** 2)

    @cached_property
    def _factor_variance(self) -> float:
        """How the counters' log factors differ on a typical working day.

        The variance between days stands for one more counter, since one alone shows no difference.
        """
        means = self.references.sum(axis=2).mean(axis=1, keepdims=True)
        log_factors = np.log((means + 0.5) / (self._working_days.sum(axis=2) + 0.5))
        return float(np.median(log_factors.var(axis=0))) + self._day_variance / len(log_factors)

    @cached_property
    def _bin_variances(self) -> Array:
        """How the log of each bin varies between working days."""
        by_counter = np.log(self._working_days + 0.5).var(axis=1)
        variances: Array = np.median(by_counter, axis=0) + 1e-9
        return variances

    @cached_property
    def _count_variance(self) -> float:
        """What the factors do not show: a smaller count's noise, and days that were not shared."""
        poisson_variances = 1 / self._sizes
        extra_noise = max(poisson_variances[-1] - poisson_variances[:-1].mean(), 0)
        shared = (self.observed.mean(axis=0) * self.exposure).sum() / self.exposure.sum()
        return float(extra_noise + (1 - shared) * self._day_variance)

    @cached_property
    def _root_shares(self) -> Array:
        """The root of each bin's share of each count, with the short count's in the last row.

        A few passers-by can have any shape by chance. So the short count's is shrunk to the others'
        mean by the share of its distance from it that Poisson noise would explain (James–Stein).
        """
        totals = self.by_bin.sum(axis=1, keepdims=True)
        shapes: Array = np.sqrt(self.by_bin / totals.clip(min=1e-9))
        centre = shapes[:-1].mean(axis=0)
        squared_distance = ((shapes[-1] - centre) ** 2).sum() + 1e-12
        noise = self.exposure.any(axis=0).sum() / (4 * self._sizes[-1])
        signal_share = max(1 - noise / squared_distance, 0)

        # Nor is the regression carried far beyond the shapes that it was fitted to.
        furthest = ((shapes[:-1] - centre) ** 2).sum(axis=1).max()
        share_in_reach = np.sqrt(_FURTHEST_SHAPE**2 * furthest / squared_distance)
        shapes[-1] = centre + min(signal_share, share_in_reach) * (shapes[-1] - centre)
        return shapes

    def total(self, theirs: Array, shared_variance: float = 0.0) -> LogStudent:
        """This counter's value of a total, from `theirs`, whose logs may share an error.

        The log factors are regressed on the root shares of the counted bins, since a commuters'
        road shows itself by its peaks.
        """
        log_factors = np.log((theirs + 0.5) / self._sizes[:-1])
        centre, variance = _ridge_prediction(log_factors, self._root_shares, self._factor_variance)
        scale = np.sqrt(variance + shared_variance + self._count_variance)
        # No number of counters makes the next one's error normal.
        degrees = min(self._degrees, DEGREES_OF_FREEDOM)
        return LogStudent(self._sizes[-1] * np.exp(centre), scale, degrees)

    def day(self, theirs: Array, *, off: bool, imputed: Array | float = 0.0) -> LogStudent:
        """This counter's value of each bin of a day, from `theirs`: (counters, bins).

        In each bin the log factors are regressed on that bin's log share of the count. `imputed` is
        the share of the reference counters whose value is itself a prediction for a single day.
        """
        counters = len(theirs)
        counted = self.exposure.any(axis=0)
        log_factors = np.log((theirs + 0.5) / self._sizes[:-1, None])
        centre = np.median(log_factors, axis=0)
        log_factors = log_factors - centre
        log_shares = np.log((self.by_bin + 0.5) / self._sizes[:, None]) * counted
        log_shares = log_shares - np.median(log_shares[:-1], axis=0)
        their_shares = log_shares[:-1]

        squares = (their_shares**2).sum(axis=0)
        products = (their_shares * log_factors).sum(axis=0)
        slopes = (products / (squares + 1e-9)).clip(0, 1)
        # A priori a road keeps its shape on the kind of day counted, and half of it on others.
        kind_was_counted = (self.off[self.exposure.any(axis=1)] == off).any()
        prior_slope = 1.0 if kind_was_counted else 0.5
        slopes = ((counters - 1) * slopes + _PRIOR_COUNTERS * prior_slope) / self._degrees

        residual_squares = ((log_factors - slopes * their_shares) ** 2).sum(axis=0)
        variance = (residual_squares + _PRIOR_COUNTERS * self._bin_variances) / self._degrees
        variance = variance * (1 + 1 / counters) + imputed * self._bin_variances
        poisson_variances = 1 / (self.by_bin + 0.5)
        extra_noise = poisson_variances[-1] - poisson_variances[:-1].mean(axis=0)
        variance += slopes**2 * extra_noise.clip(min=0) * counted

        estimate = self._sizes[-1] * np.exp(centre + slopes * log_shares[-1])
        return LogStudent(estimate, np.sqrt(variance + self._count_variance), self._degrees)

    def day_draws(self, day: int, rng: np.random.Generator) -> Array:
        """Draws of every bin's count on one day."""
        theirs = self.references[:, day]
        imputed = 1 - self.observed[:, day].mean(axis=0)
        prediction = self.day(theirs, off=self.off[day], imputed=imputed)

        their_noise = (1 / (theirs + 0.5)).mean(axis=0)
        extra_noise = (1 / (prediction.estimate + 0.5) - their_noise).clip(min=0)
        scale = np.sqrt(prediction.scale**2 + extra_noise)
        draws = prediction._replace(scale=scale).draws(rng)
        return (draws - 0.5).clip(min=0)

    def rest_of_day(self, count: float, window: Array, day: int, rng: np.random.Generator) -> Array:
        """Draws of one day's count outside `window`, the part of each bin that `count` covers."""
        parts = np.column_stack([window, 1 - window])
        theirs = self.references[:, day]
        inside, outside = self.day(theirs, off=self.off[day]).estimate @ parts
        estimate = (count + 0.5) * outside / inside

        # How the log of outside over inside varies: between counters, and between days.
        log_ratios = np.diff(np.log(theirs @ parts + 0.5))
        daily_log_ratios = np.diff(np.log(self._working_days @ parts + 0.5))
        between_days = np.median(daily_log_ratios.var(axis=1))
        squares = ((log_ratios - log_ratios.mean()) ** 2).sum() + _PRIOR_COUNTERS * between_days

        imputed = 1 - self.observed[:, day].mean()
        variance = squares / self._degrees + imputed * between_days + 1 / (count + 1)
        return LogStudent(estimate, np.sqrt(variance), self._degrees).draws(rng)


class _RidgeFits(NamedTuple):
    """One fit for each g, along the first axis. The errors' covariance is σ²C, C = gK + noise."""

    precisions: Array  # C⁻¹
    row_sums: Array  # C⁻¹1
    intercepts: Array
    solved: Array  # C⁻¹(y − intercept)
    variances: Array  # σ²
    probabilities: Array  # of each g, given y


def _ridge_prediction(y: Array, features: Array, prior_variance: float) -> tuple[Array, float]:
    """The centre and squared scale of y at the last row of `features`, from the other rows.

    This is a Bayesian ridge regression in its kernel form, with a flat prior on the intercept and
    an inverse-gamma one on the variance. Student t weights make it robust.
    """
    counters = len(y)
    centred = features - features[:-1].mean(axis=0)
    kernel = centred @ centred.T
    typical = np.diag(kernel)[:-1].mean()
    # Two counters always lie on a line, and so are no evidence of one.
    kernel *= 1 / typical if counters > 2 and typical > 1e-12 else 0

    prior_squares = _PRIOR_COUNTERS * prior_variance
    errors = y - np.median(y)
    variance = (prior_squares + counters * robust_sd(y) ** 2) / (_PRIOR_COUNTERS + counters)
    for _ in range(_COUNTER_IRLS_STEPS):
        noise = (_COUNTER_DEGREES + errors**2 / variance) / (_COUNTER_DEGREES + 1)
        fits = _ridge_fits(y, kernel[:-1, :-1], noise, prior_squares)
        errors = fits.probabilities @ fits.solved * noise
        variance = float(fits.probabilities @ fits.variances)

    # The prediction for each g, as in universal kriging.
    cross = _SHAPE_VARIANCES[:, None] * kernel[-1, :-1]
    centres = fits.intercepts + (cross * fits.solved).sum(axis=1)
    explained = np.einsum("gi,gij,gj->g", cross, fits.precisions, cross)
    from_intercept = (1 - (cross * fits.row_sums).sum(axis=1)) ** 2 / fits.row_sums.sum(axis=1)
    unexplained = 1 + _SHAPE_VARIANCES * kernel[-1, -1] - explained + from_intercept
    variances = fits.variances * unexplained

    centre = fits.probabilities @ centres
    return centre, float(fits.probabilities @ (variances + (centres - centre) ** 2))


def _ridge_fits(y: Array, kernel: Array, noise: Array, prior_squares: float) -> _RidgeFits:
    degrees = len(y) - 1 + _PRIOR_COUNTERS
    covariances = _SHAPE_VARIANCES[:, None, None] * kernel + np.diag(noise)
    precisions = np.linalg.inv(covariances)
    row_sums = precisions.sum(axis=1)
    intercepts = row_sums @ y / row_sums.sum(axis=1)
    solved = np.einsum("gij,gj->gi", precisions, y - intercepts[:, None])
    squares = solved @ y + prior_squares / (1 + _SHAPE_VARIANCES)
    variances = squares.clip(min=1e-12) / degrees

    # −2 log marginal likelihood, with the intercept and σ² integrated out.
    deviances = np.linalg.slogdet(covariances)[1] + np.log(row_sums.sum(axis=1))
    deviances += degrees * np.log(variances)
    deviances += _PRIOR_COUNTERS * np.log1p(_SHAPE_VARIANCES)
    probabilities = softmax(np.log(_SHAPE_PRIOR) - deviances / 2)
    return _RidgeFits(precisions, row_sums, intercepts, solved, variances, probabilities)
