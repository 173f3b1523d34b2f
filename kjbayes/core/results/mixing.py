"""Rank-normalised split R-hat and effective sample sizes (ESS), for many quantities at once.

The method is that of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021, Bayesian Analysis),
and the values equal ArviZ's. ArviZ takes one quantity at a time, which for a pooled regression's
hundreds of coefficients takes longer than the sampling does. Unlike ArviZ, we also give a single
chain an R-hat, from its four quarters.

Arrays of draws here have shape (quantities, chains, draws).
"""

from collections.abc import Mapping

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from kjbayes.utils.units import Array

#: For each quantity's label, its "ess_bulk", "ess_tail" and "r_hat".
type Mixing = dict[str, dict[str, float]]

_DIAGNOSTICS = ("ess_bulk", "ess_tail", "r_hat")
_TAIL_PROBABILITIES = (0.05, 0.95)
# Bounds the size of the working arrays.
_DRAWS_AT_ONCE = 500_000
# Each quarter of a single chain needs two draws for its variance.
_FEWEST_DRAWS_TO_QUARTER = 8
# PSIS lengthens its tail as the efficiency falls, so a stuck chain must not give one near zero.
_LEAST_EFFICIENCY = 0.05


def mixing_of(traces: Mapping[str, Array]) -> Mixing:
    """The diagnostics of each quantity, from draws of shape (chains, draws). NaN if it is fixed."""
    draws = list(traces.values())
    block_size = max(_DRAWS_AT_ONCE // draws[0].size, 1)
    rows = []
    with np.errstate(invalid="ignore", divide="ignore"):
        for start in range(0, len(draws), block_size):
            block = np.array(draws[start : start + block_size], dtype=float)
            rows += _diagnostics(block).tolist()

    mixing = {}
    for label, row in zip(traces, rows, strict=True):
        mixing[label] = dict(zip(_DIAGNOSTICS, row, strict=True))
    return mixing


def relative_efficiency(mixing: Mixing, draws: int) -> float:
    """The mean bulk ESS as a fraction of all `draws`, which PSIS calls r_eff."""
    sizes = [row["ess_bulk"] for row in mixing.values() if np.isfinite(row["ess_bulk"])]
    efficiency = np.mean(sizes or [0]) / draws
    return float(np.clip(efficiency, _LEAST_EFFICIENCY, 1))


def _diagnostics(draws: Array) -> Array:
    """A row of `_DIAGNOSTICS` for each quantity."""
    _, chains, length = draws.shape
    split = _split_chains(draws)
    scores = _normal_scores(split)
    ess_bulk = _effective_size(scores)

    tail_sizes = []
    for quantile in np.quantile(draws, _TAIL_PROBABILITIES, axis=(1, 2)):
        is_below = split <= quantile[:, None, None]
        tail_sizes.append(_effective_size(is_below.astype(float)))
    ess_tail = np.min(tail_sizes, axis=0)

    if chains == 1 and length >= _FEWEST_DRAWS_TO_QUARTER:
        split = _split_chains(split)
        scores = _normal_scores(split)
    # Folding about the median reveals chains that differ in scale.
    folded = np.abs(split - np.median(split, axis=(1, 2), keepdims=True))
    r_hat = np.maximum(_r_hat(scores), _r_hat(_normal_scores(folded)))
    # Chains that are each stuck give 0 / 0, which is as bad as R-hat can be.
    r_hat = np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)

    table = np.column_stack([ess_bulk, ess_tail, r_hat])
    varies = np.ptp(draws, axis=(1, 2)) > 0
    return np.where(varies[:, None], table, np.nan)


def _split_chains(draws: Array) -> Array:
    """Each half of each chain as a chain. An odd middle draw is dropped."""
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Array) -> Array:
    """Blom's scores Φ⁻¹((rank − 3/8) / (size + 1/4)), with ties at their mean rank."""
    pooled = draws.reshape(len(draws), -1)
    size = pooled.shape[1]
    order = np.argsort(pooled, axis=1)

    # In sorted order and counted from 0: where each draw's run of ties starts and ends.
    rises = np.diff(np.take_along_axis(pooled, order, 1)) > 0
    first = _run_starts(rises)
    last = size - 1 - _run_starts(rises[:, ::-1])[:, ::-1]

    # The mean rank is (first + last) / 2 + 1, so one table serves every quantity.
    ranks_from_zero = np.arange(2 * size - 1) / 2
    score_table = ndtri((ranks_from_zero + 5 / 8) / (size + 1 / 4))
    scores = np.empty(pooled.shape)
    np.put_along_axis(scores, order, score_table[first + last], 1)
    return scores.reshape(draws.shape)


def _run_starts(differs: Array) -> Array:
    """The index at which each entry's run of ties starts, given where neighbours differ."""
    indices = np.arange(1, differs.shape[1] + 1)
    starts = np.pad(differs * indices, [(0, 0), (1, 0)])
    return np.maximum.accumulate(starts, axis=1)


def _r_hat(draws: Array) -> Array:
    """√(B / W + 1 − 1 / n), for the variance B of the chains' means and their mean variance W."""
    length = draws.shape[2]
    between = draws.mean(axis=2).var(axis=1, ddof=1)
    within = draws.var(axis=2, ddof=1).mean(axis=1)
    r_hat: Array = np.sqrt(between / within + 1 - 1 / length)
    return r_hat


def _effective_size(draws: Array) -> Array:
    """The number of draws over their autocorrelation time."""
    _, chains, length = draws.shape
    size = chains * length
    chain_means = draws.mean(axis=2)

    # Autocovariances by FFT, averaged over chains. Padding keeps the lags from wrapping round.
    padded = next_fast_len(2 * length)
    spectrum = rfft(draws - chain_means[..., None], padded)
    power = (spectrum.real**2 + spectrum.imag**2).mean(axis=1)
    autocovariances = irfft(power, padded)[:, :length] / length

    # ρ_t = 1 − (W − autocovariance_t) / var⁺, where var⁺ includes the variance between chains.
    lag_zero = autocovariances[:, :1]
    within = lag_zero * length / (length - 1)
    total_variance = lag_zero + chain_means.var(axis=1, ddof=1)[:, None]
    autocorrelations = 1 - (within - autocovariances) / total_variance
    autocorrelations[:, 0] = 1

    # Antithetic chains have a time near zero, so the ESS is capped at size × log₁₀(size).
    time = _autocorrelation_time(autocorrelations).clip(min=1 / np.log10(size))
    ess: Array = np.where(total_variance[:, 0] > 0, size / time, size)
    return ess


def _autocorrelation_time(autocorrelations: Array) -> Array:
    """τ = −1 + 2 Σ_k (ρ_2k + ρ_2k+1), for each row of (quantities, lags).

    The sum is Geyer's (1992, Statistical Science) initial monotone sequence: it stops before the
    first pair that is not positive, and no pair may exceed the one before it.
    """
    quantities, lags = autocorrelations.shape
    n_pairs = max((lags - 1) // 2, 1)
    pairs = autocorrelations[:, : 2 * n_pairs].reshape(quantities, n_pairs, 2)
    pair_sums = pairs.sum(axis=2)

    n_positive = np.logical_and.accumulate(pair_sums > 0, axis=1).sum(axis=1)
    n_kept = np.minimum(n_positive, n_pairs - 1)
    is_kept = np.arange(n_pairs) < n_kept[:, None]
    monotone = np.minimum.accumulate(pair_sums, axis=1)
    total = (monotone * is_kept).sum(axis=1)

    # Adding the next even lag, if it is positive, steadies the estimate for antithetic chains.
    next_even_lag = autocorrelations[np.arange(quantities), 2 * n_kept]
    time: Array = 2 * total - 1 + next_even_lag.clip(min=0)
    return time
