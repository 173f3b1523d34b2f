"""The Gaussian process prior of the model discrepancy g, and its hyperparameters.

The covariance of g is the sum of three parts:

- a *broad* Matérn 3/2 part, for the mixture's lack of fit, with unknown length scale and SD;
- a *fine* exponential part, for what happens inside a bin, with unknown SD;
- a fixed part along the directions in which the mixture's parameters move the curve.

The three unknowns lie on a grid. Each grid point is weighted by its prior and by the restricted
likelihood (REML; Patterson and Thompson 1971, Biometrika 58, 545–554) of the bin totals. The counts
are Poisson, so that is the likelihood of the working response of IRLS. We average over the grid,
where REML would maximise.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import circulant
from scipy.special import softmax

from kjbayes.core.days.residuals import Residuals
from kjbayes.utils.units import TAU, Array

_HOUR = TAU / 24
# The broad part's length scale (15 minutes to 8 hours) and standard deviation lie on these grids.
_BROAD_LENGTHS = np.geomspace(TAU / 96, TAU / 3, 6)
_BROAD_SDS = np.geomspace(1e-4, 4, 48)
# A length under an hour must hold this many events on average, or it would follow their noise.
_EVENTS_A_LENGTH = 100
# The SD's prior is exponential. Few events cannot rule out a large discrepancy, so it stays likely.
_PRIOR_MEAN_SD = 3.0
# An hour with this many events has twice the broad variance of a busy one.
_FEW_EVENTS = 30
# Timetables and signals leave bumps of half an hour or so. In twelve quarter-hourly counters their
# SD ran from 0.06 on motorways to 0.24 on cycle paths. Hourly totals hardly show it.
_FINE_LENGTH = TAU / 48
_FINE_SDS = (0.0, 0.06, 0.12, 0.24)
# Counts in bins are mostly of traffic. Exact times are as often of animals, who keep no timetable.
_FINE_PRIOR_FOR_BINS = (0.04, 0.32, 0.32, 0.32)
_FINE_PRIOR_FOR_EXACT_TIMES = (0.25, 0.25, 0.25, 0.25)
# Where the mixture's parameters can move the curve, g has this many times their posterior
# variance, so that the counts decide there and not the mixture's prior.
_MIXTURE_VARIANCE_FACTOR = 3
_DRAWS_FOR_COVARIANCE = 400
_PASSES_FOR_SMALL_COUNTS = 3
_MOST_SCORING_STEPS = 20
# Scoring ends once no bin's log changes by this much.
_SCORING_TOLERANCE = 0.05
# Keeps the covariance of neighbouring cells invertible.
_DIAGONAL_JITTER = 1e-8
# These keep ratios and exponentials finite where the mixture has next to no mass.
_LEAST_MASS = 1e-300
_LEAST_FITTED = 1e-9
_LARGEST_LOG_FACTOR = 50


class DiscrepancyPrior(NamedTuple):
    """One Gaussian prior of g. White noise times `cholesky` is a draw of g by cell.

    `between_bins` is the covariance of g's means in the bins, and `to_cells` that of those means
    with the cells. Unlike `cholesky`, both include the mixture's directions.
    """

    cholesky: Array
    between_bins: Array
    to_cells: Array


class Linearisation(NamedTuple):
    """IRLS's working `response`, which is about normal round g's bin means, with variance 1 over
    the `fitted` counts."""

    response: Array
    fitted: Array


class DiscrepancyPriors:
    """The priors of g on the grid of hyperparameters.

    Parameters
    ----------
    residuals : Residuals
    centres : (cells,) array
    membership : (cells, observed bins) array
        1 where the cell lies in the bin.
    masses : (draws, cells) array
        The mixture's draws.

    Attributes
    ----------
    probabilities : (fine SDs, broad lengths, broad SDs) array
        The posterior of the hyperparameters.
    averaging : (observed bins, cells) array
        Turns g by cell into its mean in each bin.
    """

    def __init__(
        self, residuals: Residuals, centres: Array, membership: Array, masses: Array
    ) -> None:
        self._totals = residuals.totals
        self._expected = residuals.expected.mean(axis=0)
        broad_correlations, self._fine = _correlations(centres)
        broad_correlations = broad_correlations[_shortest_length(residuals) :]
        mean_masses, self._mixture_covariance = _mixture_moments(masses)
        self.averaging = _averaging(membership, mean_masses)

        # The counts are a close guess at the fit. If some are small, the guess is iterated.
        counts_are_large = self._totals.min() >= _FEW_EVENTS
        pilot = self._totals if counts_are_large else self._expected
        passes = 1 if counts_are_large else _PASSES_FOR_SMALL_COUNTS
        linear = self._linearised_at(self._observed_log_ratios)
        for _ in range(passes):
            sds = _relative_sds(pilot, residuals, centres)
            self._broad = [sds[:, None] * correlation * sds for correlation in broad_correlations]
            self.probabilities = self._grid_posterior(residuals, linear)
            likeliest = self.prior(int(self.probabilities.argmax()))
            linear = self.linearised(likeliest)
            pilot = linear.fitted

        # Within a bin, g is averaged where the corrected curve has its mass.
        g = _dual_weights(likeliest, linear) @ likeliest.to_cells
        factors = np.exp(g.clip(-_LARGEST_LOG_FACTOR, _LARGEST_LOG_FACTOR))
        self.averaging = _averaging(membership, mean_masses * factors)

    def _grid_posterior(self, residuals: Residuals, linear: Linearisation) -> Array:
        broad_in_bins = [self.averaging @ broad @ self.averaging.T for broad in self._broad]
        fine_in_bins = self.averaging @ self._fine @ self.averaging.T
        contrasts = _error_contrasts(residuals, linear.fitted)
        log_likelihood = [
            _restricted_likelihood(contrasts, linear.response, broad_in_bins, sd**2 * fine_in_bins)
            for sd in _FINE_SDS
        ]

        fine_prior = _FINE_PRIOR_FOR_EXACT_TIMES if residuals.exact_times else _FINE_PRIOR_FOR_BINS
        log_fine_prior = np.log(fine_prior)[:, None, None]
        # The grid of SDs is even in their logs, which adds the Jacobian log(SD).
        log_prior = log_fine_prior + np.log(_BROAD_SDS) - _BROAD_SDS / _PRIOR_MEAN_SD
        probabilities: Array = softmax(log_likelihood + log_prior)
        return probabilities

    def prior(self, index: int) -> DiscrepancyPrior:
        """The prior at this index of the flattened `probabilities`."""
        fine_sd, broad_length, broad_sd = np.unravel_index(index, self.probabilities.shape)
        covariance = _BROAD_SDS[broad_sd] ** 2 * self._broad[broad_length]
        covariance += _FINE_SDS[fine_sd] ** 2 * self._fine
        to_cells = self.averaging @ (covariance + self._mixture_covariance)
        return DiscrepancyPrior(
            cholesky=np.linalg.cholesky(covariance).T,
            between_bins=to_cells @ self.averaging.T,
            to_cells=to_cells,
        )

    def linearised(self, prior: DiscrepancyPrior) -> Linearisation:
        """At the posterior mode of g under this prior, found by Fisher scoring."""
        bin_means = self._observed_log_ratios
        for _ in range(_MOST_SCORING_STEPS):
            linear = self._linearised_at(bin_means)
            step = prior.between_bins @ _dual_weights(prior, linear) - bin_means
            bin_means = bin_means + step.clip(-1, 1)
            if np.abs(step).max() < _SCORING_TOLERANCE:
                break
        return self._linearised_at(bin_means)

    @property
    def _observed_log_ratios(self) -> Array:
        """A first guess at g's bin means."""
        log_ratios: Array = np.log((self._totals + 1) / (self._expected + 1))
        return log_ratios

    def _linearised_at(self, bin_means: Array) -> Linearisation:
        fitted = (self._expected * np.exp(bin_means)).clip(min=_LEAST_FITTED)
        response = bin_means + (self._totals - fitted) / fitted
        return Linearisation(response, fitted)


def _dual_weights(prior: DiscrepancyPrior, linear: Linearisation) -> Array:
    """α = (K + diag(1 / fitted))⁻¹ response. The posterior mean of g is α @ prior.to_cells."""
    return np.linalg.solve(prior.between_bins + np.diag(1 / linear.fitted), linear.response)


def _mixture_moments(masses: Array) -> tuple[Array, Array]:
    """The mixture's mean mass in each cell, and the part of g's covariance that its draws give."""
    stride = max(len(masses) // _DRAWS_FOR_COVARIANCE, 1)
    thinned = masses[::stride]
    mean = thinned.mean(axis=0) + _LEAST_MASS
    deviations = (thinned / mean - 1).clip(max=1)
    covariance = _MIXTURE_VARIANCE_FACTOR * deviations.T @ deviations / len(deviations)
    # The constant frees the total, which is no part of a density.
    return mean, covariance + 1


def _shortest_length(residuals: Residuals) -> int:
    """Where in `_BROAD_LENGTHS` to start: counts say nothing of a length shorter than a bin."""
    supported = min(TAU * _EVENTS_A_LENGTH / residuals.totals.sum(), _HOUR)
    bin_width = np.median(np.diff(residuals.edges))
    # The margin keeps a length that equals the bins' width.
    shortest = 0.99 * max(bin_width, supported)
    return int(np.searchsorted(_BROAD_LENGTHS, min(shortest, _BROAD_LENGTHS[-1])))


def _relative_sds(fitted: Array, residuals: Residuals, centres: Array) -> Array:
    """The broad part's relative SD in each cell, which is larger where events are few.

    With one SD throughout, emptying the hours of rest would make the active hours ragged. The
    counts themselves would not do for `fitted`, as the SDs would pass their noise on to g.
    """
    is_observed = residuals.is_observed
    widths = np.diff(residuals.edges)
    middles = (residuals.edges[:-1] + widths / 2)[is_observed]
    exposure = residuals.exposure.sum(axis=0)[is_observed]
    at_even_exposure = fitted * (exposure.mean() / exposure)
    hourly_counts = at_even_exposure * (_HOUR / widths[is_observed]) + 1

    variances = 1 + _FEW_EVENTS / np.interp(centres, middles, hourly_counts, period=TAU)
    variance_at_mean = 1 + _FEW_EVENTS / hourly_counts.mean()
    sds: Array = np.sqrt(variances / variance_at_mean)
    return sds


def _averaging(membership: Array, masses: Array) -> Array:
    """The matrix of means within bins, weighted by the cells' `masses`: (bins, cells)."""
    weights: Array = membership * masses[:, None] / (masses @ membership)
    return weights.T


def _correlations(centres: Array) -> tuple[list[Array], Array]:
    """The broad part's correlation matrix at each length, and the fine part's.

    With d the distance along the chord and s = √3 d / length, they are (1 + s) exp(−s) and
    exp(−d / length).
    """
    # Among equal cells, one row holds every distance.
    is_even = np.allclose(np.diff(centres), TAU / len(centres), rtol=1e-9, atol=0)
    origins = centres[0] if is_even else centres[:, None]
    chords = 2 * np.abs(np.sin((centres - origins) / 2))

    jitter = _DIAGONAL_JITTER * (chords == 0)
    broad = []
    for length in _BROAD_LENGTHS:
        scaled = np.sqrt(3) * chords / length
        broad.append((1 + scaled) * np.exp(-scaled) + jitter)
    fine = np.exp(-chords / _FINE_LENGTH)
    if is_even:
        return [circulant(row) for row in broad], circulant(fine)
    return broad, fine


def _error_contrasts(residuals: Residuals, fitted: Array) -> Array:
    """REML's contrasts: columns that take from the response what the mixture could not follow.

    They are scaled to unit noise. The response is small in the other directions, which would make
    g look smaller than it is.
    """
    sds = np.sqrt(fitted)
    expected = residuals.expected
    deviations = (expected / expected.mean(axis=0) - 1) * sds
    _, eigenvectors = np.linalg.eigh(deviations.T @ deviations)
    mixture_directions = eigenvectors[:, ::-1][:, : residuals.parameters]

    # At least half of the bins are kept, since a few say too little of the length.
    absorbed = np.column_stack([sds, mixture_directions])[:, : len(sds) // 2]
    basis, _ = np.linalg.qr(absorbed, mode="complete")
    contrasts: Array = basis[:, absorbed.shape[1] :] * sds[:, None]
    return contrasts


def _restricted_likelihood(
    contrasts: Array, response: Array, broad: list[Array], fine: Array
) -> Array:
    """The log density of the contrasts of the response: (broad lengths, broad SDs).

    Their covariance is I + Cᵀ (fine + SD² broad) C. Once the first two terms are whitened, one
    eigendecomposition for each length serves every SD.
    """
    noise_factor = np.linalg.cholesky(contrasts.T @ fine @ contrasts + np.eye(contrasts.shape[1]))
    whitening = np.linalg.solve(noise_factor, contrasts.T)
    eigenvalues, eigenvectors = np.linalg.eigh(whitening @ np.array(broad) @ whitening.T)

    variances = 1 + _BROAD_SDS[:, None] ** 2 * eigenvalues.clip(min=0)[:, None]
    squares = ((whitening @ response) @ eigenvectors)[:, None] ** 2
    deviance = (np.log(variances) + squares / variances).sum(axis=2)
    log_jacobian = np.log(np.diag(noise_factor)).sum()
    log_likelihood: Array = -deviance / 2 - log_jacobian
    return log_likelihood
