"""A counter's expected days, and the regression by which later stages improve them.

Counts y are modelled as z = √(y + 3/8), whose variance hardly depends on the mean (Anscombe 1948,
Biometrika 35). The regression is generalised least squares (GLS) with a ridge, solved with no
negative coefficient (Lawson and Hanson 1995, Solving Least Squares Problems).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from kjbayes.core.days.student_t import StudentDays, anscombe
from kjbayes.traffic.series import Series
from kjbayes.utils.units import Array

#: Nearby days and other counters are used only by a counter with this many days observed.
FEWEST_DAYS_TO_REGRESS = 20
#: A weighted mean of residuals is shrunk as by this much more weight on a residual of 0.
WEIGHT_ON_ZERO = 0.3
# Days off and working days get separate coefficients if each kind has over this many days.
_DAYS_TO_SEPARATE = 100
# A coefficient is shrunk as by this many days on which its feature had no effect.
_GLS_RIDGE_DAYS = 10.0
# How often the covariance and the coefficients are estimated in turn.
_GLS_ROUNDS = 2


@dataclass(frozen=True, eq=False)
class Expectation:
    """Each day's expected transformed counts, given everything but that day's counts.

    Attributes
    ----------
    calendar_mean : (days, bins) array
        From the calendar and the covariates alone.
    mean : (days, bins) array
        With the nearby days and the other counters too.
    scale : (days, 1) array
        Each day's standard deviation, relative to the median day's.
    residual_share : float
        The share of the errors' variance that fitting has left in the residuals.
    others_level : (days,) array, optional
        How far the other counters were from their calendar means, in proportion.
    """

    series: Series
    calendar_mean: Array
    mean: Array
    scale: Array
    residual_share: float
    others_level: Array | None = None

    @cached_property
    def residuals(self) -> Array:
        """About the `mean` and in units of the `scale`, with NaN in gaps."""
        residuals: Array = (self.series.transformed - self.mean) / self.scale
        return residuals

    @property
    def calendar_residuals(self) -> Array:
        """About the `calendar_mean` and not scaled, with NaN in gaps."""
        residuals: Array = self.series.transformed - self.calendar_mean
        return residuals


def not_negative(transformed: Array) -> Array:
    """Raised, where need be, to the transform of a count of 0."""
    return transformed.clip(min=anscombe(np.zeros(1)))


def level_sums(residuals: Array, weights: Array, mean: Array) -> tuple[Array, Array]:
    """Σ w r m / Σ m² and Σ w m² / Σ m² for each day, each of shape (days, 1).

    Their ratio is the day's level: the weighted least-squares slope of its residuals on its mean.
    """
    squares = (mean**2).sum(axis=1, keepdims=True)
    products = (weights * residuals * mean).sum(axis=1, keepdims=True)
    weighted_squares = (weights * mean**2).sum(axis=1, keepdims=True)
    return products / squares, weighted_squares / squares


def smoothed(values: Array) -> Array:
    """Each day's bins averaged over about an hour each way."""
    averages: Array = gaussian_filter1d(values, values.shape[1] / 24, axis=1, mode="nearest")
    return averages


def regressed_on(expectation: Expectation, features: list[Array]) -> Expectation:
    """The expectation improved by (days, bins) features, each with one coefficient for all bins."""
    series = expectation.series
    columns = np.stack(features, axis=-1)
    mean = expectation.mean.copy()
    for kind in series.kinds_of_day(series.observed, _DAYS_TO_SEPARATE + 1):
        days = kind & series.observed
        residuals = expectation.residuals[days]
        observed = np.isfinite(residuals)[..., None]
        design = columns[days] / expectation.scale[days, None] * observed
        mean[kind] += columns[kind] @ _nonnegative_gls(design, np.nan_to_num(residuals))
    return replace(expectation, mean=not_negative(mean))


def _nonnegative_gls(design: Array, response: Array) -> Array:
    """The coefficients of a (days, bins, features) design, where each day's errors are Student t.

    None may be negative: residuals about a fitted mean oppose one another, which a new day's would
    not.
    """
    days, _, features = design.shape
    coefficients = np.zeros(features)
    for _ in range(_GLS_ROUNDS):
        residuals = response - design @ coefficients
        student = StudentDays.fit(residuals, steps=2)
        eigenvalues, eigenvectors = np.linalg.eigh(student.covariance)
        whitener = (eigenvectors * eigenvalues**-0.5).T
        root_weights = np.sqrt(student.complete(residuals).weights)[:, None]

        white_design = (whitener @ design * root_weights[..., None]).reshape(-1, features)
        white_response = (response @ whitener.T * root_weights).ravel()
        gram = white_design.T @ white_design
        ridge = np.diag(np.diag(gram) * _GLS_RIDGE_DAYS / days + 1e-6)

        # With XᵀX + ridge = LLᵀ, the penalised sum of squares is |Lᵀβ − L⁻¹Xᵀy|² and a constant.
        cholesky = np.linalg.cholesky(gram + ridge)
        target = np.linalg.solve(cholesky, white_design.T @ white_response)
        coefficients = nnls(cholesky.T, target)[0]
    return coefficients
