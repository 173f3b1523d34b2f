"""Autocorrelation in a series of days: white noise plus three AR(1) terms.

Days t apart have the covariance σ₀² [t = 0] + Σ_c σ_c² exp(−t / τ_c), for fixed time scales τ_c. We
write K_c for the matrix of exp(−t / τ_c). The variances come from the debiased Whittle likelihood
(Sykulski, Olhede, Guillaumin, Lilly and Early, arXiv:1605.06718), which takes spectral coefficients
as independent, each with its exact expected square.

Unlike that paper, we use the cosine transform, allow for the fit of a regression in the expected
squares, pool the coefficients into bands, and take a posterior mean on a grid, not a maximum.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax

from kjbayes.utils.units import Array

#: The time scales τ_c in days: of the weather, of works and school terms, and of growth.
TIME_SCALES = (4, 30, 365)
# Each ratio σ_c² / σ₀² is averaged over this grid.
_VARIANCE_RATIOS = np.geomspace(1e-4, 30, 12)
# Two years cannot show that the slowest term is absent. So each variance is log-normal about this
# share of the next faster one, with this standard deviation.
_PRIOR_SHARE = 0.3
_PRIOR_LOG_SD = 1.5
# A prior that is worth this many days puts the white noise's variance near 1.
_WHITE_NOISE_PRIOR_DAYS = 3
# Of a longer series, the slowest half of this many cosines are used, and a sample of the rest.
_MOST_COSINES = 1000
_BANDS = 80
# The slowest twentieth of the cosines, and at least this many, give the outcomes' correlation.
_SLOW_SHARE = 0.05
_FEWEST_SLOW_COSINES = 12
# A cosine that the regression absorbs whole must keep a positive expected square.
_LEAST_EXPECTED_SQUARE = 1e-12
# An outcome that is 0 throughout must not be divided by its norm.
_LEAST_NORM = 1e-300


class VarianceComponents(NamedTuple):
    """The variances of uncorrelated outcomes, and the correlation of their AR(1) terms."""

    white: Array  # σ₀²: (outcomes,)
    autoregressive: Array  # σ_c²: (time scales, outcomes)
    correlation: Array  # (outcomes, outcomes)

    def covariances(self) -> Array:
        """Each AR(1) term's covariance between the outcomes: (time scales, outcomes, outcomes)."""
        sds = np.sqrt(self.autoregressive)
        covariances: Array = sds[:, :, None] * self.correlation * sds[:, None]
        return covariances


@dataclass(frozen=True, eq=False)
class Timeline:
    """Rows in independent series that share their variance components.

    Attributes
    ----------
    days : (rows,) array of int, or None
        Each row's date. With None, the rows are independent.
    series : (rows,) array of int
    basis : (rows, columns) array
        Q: orthonormal, and spanning what a regression has taken out of the residuals.
    """

    days: Array | None
    series: Array
    basis: Array

    @cached_property
    def _rows_by_series(self) -> list[Array]:
        """The rows of each series, in order of date."""
        if self.days is None:
            return []
        order = np.lexsort((self.days, self.series))
        starts = np.flatnonzero(np.diff(self.series[order])) + 1
        return [rows for rows in np.split(order, starts) if len(rows)]

    def _times_kernels(self, rows: Array, values: Array) -> Array:
        """K_c @ values for each time scale c, where `values` belong to the `rows` of one series."""
        days = np.asarray(self.days)[rows]
        offsets = days - days[0]
        calendar = np.zeros((values.shape[1], np.ptp(days) + 1))
        if (np.diff(days) > 0).all():
            calendar[:, offsets] = values.T
        else:
            np.add.at(calendar.T, offsets, values)

        # An exponential kernel is a recursive filter run each way, less the day counted twice.
        products = []
        for time_scale in TIME_SCALES:
            recursion = [1, -np.exp(-1 / time_scale)]
            forward = lfilter([1], recursion, calendar)
            backward = lfilter([1], recursion, calendar[:, ::-1])[:, ::-1]
            products.append((forward + backward - calendar)[:, offsets].T)
        return np.array(products)

    def products(self, columns: Array) -> Array:
        """Xᵀ K_c X for each time scale c: (time scales, columns, columns)."""
        size = columns.shape[1]
        total = np.zeros((len(TIME_SCALES), size, size))
        for rows in self._rows_by_series:
            total += columns[rows].T @ self._times_kernels(rows, columns[rows])
        return total

    @cached_property
    def _expected_squares(self) -> Array:
        """Each cosine's expected square per unit of σ₀² and of each σ_c²: (cosines, 4).

        For a cosine v and q = Qᵀ v, these are 1 − qᵀ q and vᵀ K v − 2 vᵀ K Q q + qᵀ Qᵀ K Q q.
        """
        basis_products = self.products(self.basis)
        by_series = []
        for rows in self._rows_by_series:
            cosines = _cosines(len(rows))
            basis = self.basis[rows]
            filtered = self._times_kernels(rows, cosines)
            projections = cosines.T @ basis

            white = 1 - (projections**2).sum(axis=1)
            autoregressive = np.einsum("cij,ij->cj", filtered, cosines)
            cross_terms = 2 * filtered.transpose(0, 2, 1) @ basis
            autoregressive += ((projections @ basis_products - cross_terms) * projections).sum(2)
            by_series.append(np.vstack([white, autoregressive]).T)
        return np.vstack(by_series).clip(min=_LEAST_EXPECTED_SQUARE)

    def variance_components(self, residuals: Array) -> VarianceComponents:
        """The posterior means of the variances, for each column of `residuals`."""
        if self.days is None:
            return self._white_noise_only(residuals)

        # All series' cosines are put in order from the slowest, by the middle term's part in them.
        expected = self._expected_squares
        order = np.argsort(-expected[:, 2] / expected[:, 0], kind="stable")
        transforms = [_cosines(len(rows)).T @ residuals[rows] for rows in self._rows_by_series]
        coefficients = np.vstack(transforms)[order]

        band_starts = np.unique(np.geomspace(1, len(coefficients), _BANDS).astype(int)) - 1
        band_squares = np.add.reduceat(coefficients**2, band_starts)
        band_expected = np.add.reduceat(expected[order], band_starts)
        white, autoregressive = _posterior_variances(band_squares, band_expected)
        return VarianceComponents(white, autoregressive, _slow_correlation(coefficients))

    def _white_noise_only(self, residuals: Array) -> VarianceComponents:
        rows, outcomes = residuals.shape
        degrees_of_freedom = rows - self.basis.shape[1]
        sum_of_squares = (residuals**2).sum(axis=0) + _WHITE_NOISE_PRIOR_DAYS
        white = sum_of_squares / (degrees_of_freedom + _WHITE_NOISE_PRIOR_DAYS - 2)
        return VarianceComponents(white, np.zeros((len(TIME_SCALES), outcomes)), np.eye(outcomes))


def _posterior_variances(band_squares: Array, band_expected: Array) -> tuple[Array, Array]:
    """The posterior means of σ₀² and of each σ_c², from sums over each band of cosines.

    Band b has ν_b degrees of freedom, the sum of squares S_b, and the variance σ₀² f_b, where f_b
    depends only on the ratios σ_c² / σ₀². An inverse gamma prior lets σ₀² be integrated out:

        p(ratios | S) ∝ p(ratios) Π f_b^(−ν_b / 2) (Σ S_b / f_b + n₀)^(−(Σ ν_b + n₀) / 2).
    """
    ratios, log_prior = _prior_grid()
    band_degrees = band_expected[:, 0]
    spectra = 1 + ratios @ (band_expected[:, 1:] / band_degrees[:, None]).T

    sum_of_squares = (1 / spectra) @ band_squares + _WHITE_NOISE_PRIOR_DAYS
    degrees = band_degrees.sum() + _WHITE_NOISE_PRIOR_DAYS
    log_constants = log_prior - np.log(spectra) @ band_degrees / 2
    log_posterior = log_constants[:, None] - degrees / 2 * np.log(sum_of_squares)

    # Each grid point's probability times the mean of σ₀² there: (grid points, outcomes).
    weighted_white = softmax(log_posterior, axis=0) * sum_of_squares / (degrees - 2)
    return weighted_white.sum(axis=0), ratios.T @ weighted_white


def _slow_correlation(coefficients: Array) -> Array:
    """The correlation between the outcomes, in the first rows of their cosine transform."""
    count = max(round(_SLOW_SHARE * len(coefficients)), _FEWEST_SLOW_COSINES)
    slow = coefficients[:count]
    slow = slow / np.linalg.norm(slow, axis=0).clip(min=_LEAST_NORM)
    correlation: Array = slow.T @ slow
    return correlation


def _cosines(rows: int) -> Array:
    """Columns of the orthonormal cosine transform (DCT-II), from the slowest."""
    orders = np.arange(rows)
    if rows > _MOST_COSINES:
        half = _MOST_COSINES // 2
        faster = np.linspace(half, rows - 1, half).astype(int)
        orders = np.append(orders[:half], faster)
    times = np.arange(rows) + 0.5
    cosines: Array = np.cos(np.pi / rows * np.outer(times, orders))
    cosines /= np.linalg.norm(cosines, axis=0)
    return cosines


@cache
def _prior_grid() -> tuple[Array, Array]:
    """Every combination of the ratios σ_c² / σ₀², and the log prior of each."""
    ratios = np.array(list(product(_VARIANCE_RATIOS, repeat=len(TIME_SCALES))))
    log_steps = np.diff(np.log(ratios))
    standardised = (log_steps - np.log(_PRIOR_SHARE)) / _PRIOR_LOG_SD
    return ratios, -(standardised**2).sum(axis=1) / 2
