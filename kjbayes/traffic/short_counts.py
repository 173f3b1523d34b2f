"""A counter with few days, carried to other days by what permanent counters saw.

Each permanent counter gives a factor: what it saw at the time asked about, over what it saw during
the short count. The short count's own factor is predicted as one more draw from among them.

References
----------
Hankey, Lindsey and Marshall (2014). Day-of-year scaling factors and design considerations for
nonmotorized traffic monitoring programs.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import softmax, stdtrit

from kjbayes.core.days.student_t import DEGREES_OF_FREEDOM
from kjbayes.traffic.expectation import robust_spread
from kjbayes.traffic.imputation import DRAWS
from kjbayes.utils.units import Array

# How counters differ on the days counted has a prior from their other days, worth this many.
_PRIOR_COUNTERS = 3
# The variance that the shape of the day explains, relative to the rest, and its prior weights.
_SHAPE_VARIANCES, _SHAPE_PRIOR = np.array([0, 0.3, 1, 3, 10]), np.array([8, 2, 1, 0.5, 0.25])
# A short count's shape counts up to this many times the furthest permanent counter's distance.
_FURTHEST_SHAPE = 2.0
# Roadworks put single counters far out, so they are weighted as under Student's t.
_ERROR_FREEDOM, _REWEIGHTINGS = 2, 3
# The exponential of a t has no mean, so draws stop at this quantile.
_LAST_QUANTILE = 0.995


class LogStudent(NamedTuple):
    """Positive quantities whose logs are Student's t."""

    estimate: Array
    scale: Array
    freedom: float

    def quantile(self, level: float) -> Array:
        return self.estimate * np.exp(self.scale * stdtrit(self.freedom, level))

    def draws(self, rng: np.random.Generator) -> Array:
        """Evenly spaced quantiles in random order, with a row for each."""
        levels = ((rng.permutation(DRAWS) + 0.5) / DRAWS).clip(1 - _LAST_QUANTILE, _LAST_QUANTILE)
        return self.estimate * np.exp(np.multiply.outer(stdtrit(self.freedom, levels), self.scale))


@dataclass(frozen=True, eq=False)
class ShortCount:
    """A short count beside permanent counters, all on the same days and in its bins.

    Attributes
    ----------
    counts, exposure : (days, bins) arrays
        The short count's, with 0 in gaps.
    others : (counters, days, bins) array
        The permanent counters' counts, with their gaps filled.
    seen : (counters, days, bins) array
        Where those were counted.
    off : (days,) array
        Whether each is a day off.
    """

    counts: Array
    exposure: Array
    others: Array
    seen: Array
    off: Array

    @cached_property
    def by_bin(self) -> Array:
        """What each counter saw in each bin during the count. The last row is the count itself."""
        days = self.exposure.any(axis=1)
        theirs = (self.others[:, days] * self.exposure[days]).sum(axis=1)
        return np.vstack([theirs, self.counts.sum(axis=0)])

    @cached_property
    def _sizes(self) -> Array:
        return self.by_bin.sum(axis=1) + 0.5

    @property
    def _freedom(self) -> int:
        return len(self.others) - 1 + _PRIOR_COUNTERS

    @cached_property
    def _working_days(self) -> Array:
        """Working days that the permanent counters saw, or failing those any days."""
        seen = self.seen.any(axis=2).mean(axis=0) >= 0.5
        days = next(days for days in (seen & ~self.off, seen, slice(None)) if self.off[days].size)
        return self.others[:, days]

    @cached_property
    def _day_variance(self) -> float:
        """How the log of a working day's total varies at a typical permanent counter."""
        logs = np.log(self._working_days.sum(axis=2) + 0.5)
        return float(np.median([robust_spread(own) for own in logs]) ** 2)

    @cached_property
    def _factor_variance(self) -> float:
        """How the counters' log factors differ on a typical working day.

        The day's own variance stands for one more counter, since one alone shows no difference.
        """
        means = self.others.sum(axis=2).mean(axis=1, keepdims=True)
        factors = np.log((means + 0.5) / (self._working_days.sum(axis=2) + 0.5))
        return float(np.median(factors.var(axis=0))) + self._day_variance / len(factors)

    @cached_property
    def _bin_variances(self) -> Array:
        """How the log of each bin varies between working days."""
        return np.median(np.log(self._working_days + 0.5).var(axis=1), axis=0) + 1e-9

    @cached_property
    def _count_variance(self) -> float:
        """What the factors do not show: a smaller count's noise, and days that were not shared."""
        noise = max(1 / self._sizes[-1] - (1 / self._sizes[:-1]).mean(), 0)
        shared = (self.seen.mean(axis=0) * self.exposure).sum() / self.exposure.sum()
        return float(noise + (1 - shared) * self._day_variance)

    @cached_property
    def _root_shares(self) -> Array:
        """The root of each bin's share of each count, with the short count's in the last row.

        A few passers-by can have any shape by chance. So the short count's is shrunk to the others'
        mean by the share of its distance from it that Poisson noise would explain (James–Stein).
        """
        roots = np.sqrt(self.by_bin / self.by_bin.sum(axis=1, keepdims=True).clip(min=1e-9))
        centre = roots[:-1].mean(axis=0)
        distance = ((roots[-1] - centre) ** 2).sum()
        noise = self.exposure.any(axis=0).sum() / (4 * self._sizes[-1])
        # Nor is the regression carried far beyond the shapes that it was fitted to.
        reach = _FURTHEST_SHAPE**2 * ((roots[:-1] - centre) ** 2).sum(axis=1).max()
        kept = min(max(1 - noise / (distance + 1e-12), 0), np.sqrt(reach / (distance + 1e-12)))
        roots[-1] = centre + kept * (roots[-1] - centre)
        return roots

    def total(self, theirs: Array, variance: float = 0.0) -> LogStudent:
        """This counter's value of a total, from `theirs`, whose logs share an error's `variance`.

        The log factors are regressed on the root shares of the counted bins, since a commuters'
        road shows itself by its peaks. The ridge's strength is averaged over by its evidence.
        """
        factors = np.log((theirs + 0.5) / self._sizes[:-1])
        centre, own = _ridge_prediction(factors, self._root_shares, self._factor_variance)
        scale = np.sqrt(own + variance + self._count_variance)
        # No number of counters makes the next one's error normal.
        freedom = min(self._freedom, DEGREES_OF_FREEDOM)
        return LogStudent(self._sizes[-1] * np.exp(centre), scale, freedom)

    def day(self, theirs: Array, *, off: bool, unseen: Array | float = 0.0) -> LogStudent:
        """This counter's value of each bin of a day, from `theirs`: (counters, bins).

        In each bin the log factors are regressed on that bin's log share of the count. `unseen` is
        the share of the permanent counters whose value is itself a prediction for a single day.
        """
        counters, counted = len(theirs), self.exposure.any(axis=0)
        factors = np.log((theirs + 0.5) / self._sizes[:-1, None])
        shares = np.log((self.by_bin + 0.5) / self._sizes[:, None]) * counted
        centre = np.median(factors, axis=0)
        factors, shares = factors - centre, shares - np.median(shares[:-1], axis=0)
        squares = (shares[:-1] ** 2).sum(axis=0)
        slopes = ((shares[:-1] * factors).sum(axis=0) / (squares + 1e-9)).clip(0, 1)
        # A priori a road keeps its own shape on the kind of day counted, and half of it on others.
        kept = 1.0 if (self.off[self.exposure.any(axis=1)] == off).any() else 0.5
        slopes = ((counters - 1) * slopes + _PRIOR_COUNTERS * kept) / self._freedom
        errors = ((factors - slopes * shares[:-1]) ** 2).sum(axis=0)
        variance = (errors + _PRIOR_COUNTERS * self._bin_variances) / self._freedom
        variance = variance * (1 + 1 / counters) + unseen * self._bin_variances
        noise = 1 / (self.by_bin + 0.5)
        variance += slopes**2 * (noise[-1] - noise[:-1].mean(axis=0)).clip(min=0) * counted
        estimate = self._sizes[-1] * np.exp(centre + slopes * shares[-1])
        return LogStudent(estimate, np.sqrt(variance + self._count_variance), self._freedom)

    def day_draws(self, day: int, rng: np.random.Generator) -> Array:
        """Draws of every bin's count on one day."""
        theirs = self.others[:, day]
        found = self.day(theirs, off=self.off[day], unseen=1 - self.seen[:, day].mean(axis=0))
        noise = (1 / (found.estimate + 0.5) - (1 / (theirs + 0.5)).mean(axis=0)).clip(min=0)
        draws = found._replace(scale=np.sqrt(found.scale**2 + noise)).draws(rng)
        return (draws - 0.5).clip(min=0)

    def rest_of_day(self, count: float, window: Array, day: int, rng: np.random.Generator) -> Array:
        """Draws of one day's count outside `window`, the part of each bin that `count` covers."""
        parts, theirs = np.column_stack([window, 1 - window]), self.others[:, day]
        inside, outside = self.day(theirs, off=self.off[day]).estimate @ parts
        ratios = np.diff(np.log(theirs @ parts + 0.5))
        daily = np.median(np.diff(np.log(self._working_days @ parts + 0.5)).var(axis=1))
        squares = ((ratios - ratios.mean()) ** 2).sum() + _PRIOR_COUNTERS * daily
        variance = (
            squares / self._freedom + (1 - self.seen[:, day].mean()) * daily + 1 / (count + 1)
        )
        estimate = (count + 0.5) * outside / inside
        return LogStudent(estimate, np.sqrt(variance), self._freedom).draws(rng)


def _ridge_prediction(y: Array, features: Array, prior_variance: float) -> tuple[Array, float]:
    """The centre and squared scale of y at the last row of `features`, from the other rows.

    This is a Bayesian ridge regression in its kernel form, with a flat prior on the intercept and
    an inverse-gamma one on the variance. Student's weights make it robust.
    """
    size, freedom = len(y), len(y) - 1 + _PRIOR_COUNTERS
    centred = features - features[:-1].mean(axis=0)
    kernel = centred @ centred.T
    typical = np.diag(kernel)[:-1].mean()
    # Two counters always lie on a line, and so are no evidence of one.
    kernel *= 1 / typical if size > 2 and typical > 1e-12 else 0
    gains = _SHAPE_VARIANCES
    prior_squares = _PRIOR_COUNTERS * prior_variance
    errors = y - np.median(y)
    variance = (prior_squares + size * robust_spread(y) ** 2) / (_PRIOR_COUNTERS + size)
    for _ in range(_REWEIGHTINGS):
        noise = (_ERROR_FREEDOM + errors**2 / variance) / (_ERROR_FREEDOM + 1)
        covariances = gains[:, None, None] * kernel[:-1, :-1] + np.diag(noise)
        precisions = np.linalg.inv(covariances)
        sums = precisions.sum(axis=1)
        means = sums @ y / sums.sum(axis=1)
        solved = np.einsum("gij,gj->gi", precisions, y - means[:, None])
        variances = (solved @ y + prior_squares / (1 + gains)).clip(min=1e-12) / freedom
        volumes = np.linalg.slogdet(covariances)[1] + np.log(sums.sum(axis=1))
        misfits = volumes + freedom * np.log(variances) + _PRIOR_COUNTERS * np.log1p(gains)
        weights = softmax(np.log(_SHAPE_PRIOR) - misfits / 2)
        errors, variance = weights @ solved * noise, weights @ variances
    cross = gains[:, None] * kernel[-1, :-1]
    centres = means + (cross * solved).sum(axis=1)
    explained = np.einsum("gi,gij,gj->g", cross, precisions, cross)
    of_the_mean = (1 - (cross * sums).sum(axis=1)) ** 2 / sums.sum(axis=1)
    spreads = variances * (1 + gains * kernel[-1, -1] - explained + of_the_mean)
    centre = weights @ centres
    return centre, float(weights @ (spreads + (centres - centre) ** 2))
