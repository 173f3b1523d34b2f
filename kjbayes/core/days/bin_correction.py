"""The bin correction of a regression: a ridge quasi-Poisson GLM in each bin, fitted by IRLS.

With the mixture's expected count λ_db as an offset, day d has in bin b the mean λ_db exp(x_dᵀ γ_b).
The coefficients of a fixed term are hardly shrunk, so the mean follows the counts whatever the
mixture. Those of a random intercept are shrunk by MacKay's evidence updates (1992, Bayesian
interpolation, Neural Computation 4). Here all bins share a factor's ridge, measured in days.
"""

from typing import NamedTuple, Self

import numpy as np

from kjbayes.core.days.sandwich import sums_by
from kjbayes.utils.units import Array

_IRLS_STEPS = 8
#: A ridge worth this many events keeps an empty bin's log finite.
LEAST_RIDGE = 0.2
# Ridges in days: that of a fixed term, and one beyond which nothing of a random intercept is left.
_FIXED_TERM_RIDGE = 0.5
_LARGEST_RIDGE = 1e6
# However many coefficients there are, this share of the days counts as residual degrees of freedom.
_LEAST_RESIDUAL_SHARE = 0.05
# These keep ratios finite for a bin that was never observed, or a factor that has shrunk to 0.
_LEAST_DAYS = 1e-9
_LEAST_EXPECTED = 1e-12
_LEAST_DEGREES = 1e-9
_LEAST_SQUARES = 1e-12


class BinnedDays(NamedTuple):
    """The data of the GLM."""

    counts: Array  # (days, bins)
    exposure: Array  # (days, bins)
    weights: Array  # robustness weights: (days,)
    cell: Array  # each day's covariate pattern, as a row of `columns`: (days,)
    columns: Array  # the design X: (covariate patterns, columns)

    def by_pattern(self, values: Array) -> Array:
        """The weighted sums of the days' `values` within each covariate pattern."""
        sums: Array = sums_by(self.cell, self.weights) @ values
        return sums

    def information(self, expected: Array) -> Array:
        """Xᵀ W X in each bin, for each day's `expected` counts: (bins, columns, columns)."""
        weights_by_bin = self.by_pattern(expected).T
        return np.array([(self.columns.T * weights) @ self.columns for weights in weights_by_bin])


class BinCorrection(NamedTuple):
    """A fitted bin correction. The log of its factor on the mixture is ``columns @ coefficients``.

    The names of the fields are keys in saved files.

    Attributes
    ----------
    coefficients, ridges : (columns, bins) arrays
        The first row is the intercept's. A ridge is in events.
    dispersions : (bins,) array
        The variance of a count over its mean, apart from what moves the mixture as a whole.
    """

    coefficients: Array
    ridges: Array
    dispersions: Array

    @classmethod
    def fit(cls, days: BinnedDays, mixture: Array, factors: list[slice], directions: Array) -> Self:
        """`mixture` has each day's expected counts, and `factors` each random intercept's columns.

        `directions`, with shape (directions, bins), are the changes in the log of a day's counts
        that the mixture's parameters can follow.
        """
        columns = days.columns
        counts = days.by_pattern(days.counts)
        observed_days = (days.weights @ (days.exposure > 0)).clip(min=_LEAST_DAYS)
        bin_totals = counts.sum(axis=0) + LEAST_RIDGE
        events_a_day = bin_totals / observed_days.clip(min=1)

        coefficients = np.zeros((columns.shape[1], len(bin_totals)))
        coefficients[0] = np.log(bin_totals / (days.weights @ mixture + LEAST_RIDGE))
        ridges_in_days = np.full(len(coefficients), _FIXED_TERM_RIDGE)
        ridges_in_days[0] = 0

        for _ in range(_IRLS_STEPS):
            # A scoring step, cut short where it would change a mean by more than a factor of e.
            ridges = np.outer(ridges_in_days, events_a_day) + LEAST_RIDGE
            expected = mixture * np.exp(columns @ coefficients)[days.cell]
            covariance = penalised_inverse(days.information(expected), ridges)
            score = columns.T @ (counts - days.by_pattern(expected)) - ridges * coefficients
            step = np.einsum("bij,jb->ib", covariance, score)
            largest_change = np.abs(columns @ step).max(axis=0)
            coefficients += step / largest_change.clip(min=1)

            # The dispersion is Pearson's statistic over the residual degrees of freedom.
            effective_degrees = 1 - np.einsum("bjj->jb", covariance) * ridges
            residual_degrees = observed_days - effective_degrees.sum(axis=0)
            residual_degrees = residual_degrees.clip(min=_LEAST_RESIDUAL_SHARE * observed_days)
            expected = mixture * np.exp(columns @ coefficients)[days.cell]
            pearson = _pearson_statistics(days, expected, directions)
            dispersions = (pearson / residual_degrees).clip(min=1)

            squares = coefficients**2 * events_a_day / dispersions
            for factor in factors:
                ridges_in_days[factor] = _mackay_ridge(effective_degrees[factor], squares[factor])
            ridges_in_days = ridges_in_days.clip(0, _LARGEST_RIDGE)
        return cls(coefficients, ridges, dispersions)


def penalised_inverse(information: Array, ridges: Array) -> Array:
    """(Xᵀ W X + diag(ridges))⁻¹ in each bin: (bins, columns, columns)."""
    penalties = ridges.T[:, None] * np.eye(len(ridges))
    return np.linalg.inv(information + penalties)


def _mackay_ridge(effective_degrees: Array, squares: Array) -> float:
    """A factor's prior precision: its effective degrees of freedom over its sum of squares."""
    return float((effective_degrees.sum() + _LEAST_DEGREES) / (squares.sum() + _LEAST_SQUARES))


def _pearson_statistics(days: BinnedDays, expected: Array, directions: Array) -> Array:
    """Each bin's sum of squared Pearson residuals, less each day's projection on `directions`."""
    is_observed = days.exposure > 0
    sds = np.sqrt(expected.clip(min=_LEAST_EXPECTED))
    residuals = np.where(is_observed, days.counts / sds - sds, 0.0)
    scaled_directions = directions * np.sqrt(expected.sum(axis=0))
    residuals -= residuals @ np.linalg.pinv(scaled_directions, rcond=1e-6) @ scaled_directions
    statistics: Array = days.weights @ (residuals**2 * is_observed)
    return statistics
