"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), for many rows at once.

They equal ArviZ's. It takes one quantity at a time, which for a pooled regression's hundreds of
coefficients takes longer than the sampling does.
"""

from collections.abc import Mapping

import numpy as np
from scipy.fft import irfft, next_fast_len, rfft
from scipy.special import ndtri

from kjbayes.utils.units import Array

_NAMES = ("ess_bulk", "ess_tail", "r_hat")
_DRAWS_AT_ONCE = 500_000


def _halves(draws: Array) -> Array:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: Array) -> Array:
    """Blom's scores of each row's draws, with ties at their mean rank."""
    flat = draws.reshape(len(draws), -1)
    size, order = flat.shape[1], np.argsort(flat, axis=1)
    rises, places = np.diff(np.take_along_axis(flat, order, 1)) > 0, np.arange(1, size)
    first = np.maximum.accumulate(np.pad(rises * places, [(0, 0), (1, 0)]), axis=1)
    from_end = np.maximum.accumulate(np.pad(rises[:, ::-1] * places, [(0, 0), (1, 0)]), axis=1)
    by_twice_the_rank = ndtri((np.arange(2 * size - 1) / 2 + 5 / 8) / (size + 1 / 4))
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, by_twice_the_rank[first + size - 1 - from_end[:, ::-1]], 1)
    return scores.reshape(draws.shape)


def _r_hat(draws: Array) -> Array:
    between, within = draws.mean(axis=2).var(axis=1, ddof=1), draws.var(axis=2, ddof=1).mean(axis=1)
    return np.sqrt(between / within + 1 - 1 / draws.shape[2])


def _effective_size(draws: Array) -> Array:
    """By Geyer's initial monotone sequence of the sums of pairs of autocorrelations."""
    (rows, chains, length), means = draws.shape, draws.mean(axis=2)
    padded = next_fast_len(2 * length)
    waves = rfft(draws - means[..., None], padded)
    covariances = irfft((waves.real**2 + waves.imag**2).mean(axis=1), padded)[:, :length] / length
    within, whole = covariances[:, :1], covariances[:, :1] + means.var(axis=1, ddof=1)[:, None]
    correlations = 1 - (within * length / (length - 1) - covariances) / whole
    correlations[:, 0], count = 1, max((length - 1) // 2, 1)
    pairs = correlations[:, : 2 * count].reshape(rows, count, 2).sum(axis=2)
    last = np.minimum(np.logical_and.accumulate(pairs > 0, axis=1).sum(axis=1), count - 1)
    sums = (np.minimum.accumulate(pairs, axis=1) * (np.arange(count) < last[:, None])).sum(axis=1)
    steps = 2 * sums - 1 + correlations[np.arange(rows), 2 * last].clip(min=0)
    size = chains * length
    return np.where(whole[:, 0] > 0, size / steps.clip(min=1 / np.log10(size)), size)


def _figures(draws: Array) -> Array:
    """From (rows, chains, draws) to (rows, figures)."""
    halves = _halves(draws)
    scores, cuts = _normal_scores(halves), np.quantile(draws, [0.05, 0.95], axis=(1, 2))
    tails = [_effective_size(1.0 * (halves <= cut[:, None, None])) for cut in cuts]
    bulk = _effective_size(scores)
    if draws.shape[1] == 1 and draws.shape[2] >= 8:  # a lone chain is judged by its quarters
        halves = _halves(halves)
        scores = _normal_scores(halves)
    folded = np.abs(halves - np.median(halves, axis=(1, 2), keepdims=True))
    r_hat = np.maximum(_r_hat(scores), _r_hat(_normal_scores(folded)))
    # Chains that are each stuck give 0 / 0, which is as bad as R-hat can be.
    figures = np.column_stack(
        [bulk, np.min(tails, axis=0), np.nan_to_num(r_hat, nan=np.inf, posinf=np.inf)]
    )
    return np.where(np.ptp(draws, axis=(1, 2))[:, None] > 0, figures, np.nan)


def mixing_of(tracks: Mapping[str, Array]) -> dict[str, dict[str, float]]:
    """The figures of each quantity, whose draws have shape (chains, draws). NaN if it is fixed."""
    draws, found = list(tracks.values()), []
    step = max(_DRAWS_AT_ONCE // draws[0].size, 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        for start in range(0, len(draws), step):
            found += _figures(np.array(draws[start : start + step], dtype=float)).tolist()
    return {x: dict(zip(_NAMES, row, strict=True)) for x, row in zip(tracks, found, strict=True)}
