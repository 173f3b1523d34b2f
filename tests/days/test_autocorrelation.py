"""Autocorrelation and the sandwich, held to dense matrices and to noise whose law is known."""

import numpy as np
import pytest

from kjbayes.core.days.autocorrelation import TIME_SCALES, Timeline
from kjbayes.core.days.bin_correction import BinCorrection, BinnedDays
from kjbayes.core.days.interpolation import BinInterpolator, overlaps
from kjbayes.core.days.sandwich import Sandwich
from tests.support import TAU


def kernels(days, series):
    lags, same = np.abs(days[:, None] - days), series[:, None] == series
    return np.array([np.exp(-lags / scale) * same for scale in TIME_SCALES])


def test_products_equal_those_of_the_dense_covariances():
    rng = np.random.default_rng(0)
    days, series, columns = (
        rng.integers(400, size=300),
        rng.integers(3, size=300),
        rng.random((300, 4)),
    )
    found = Timeline(days, series, np.empty((300, 0))).products(columns)
    np.testing.assert_allclose(found, columns.T @ kernels(days, series) @ columns)


def test_the_variances_of_the_ar1_terms_are_found():
    days, series = np.tile(np.arange(700), 3), np.repeat(np.arange(3), 700)
    sizes, basis = np.array([1.0, 0.4, 0.1]), np.kron(np.eye(3), np.full((700, 1), 700**-0.5))
    covariance = np.eye(700) + np.tensordot(sizes, kernels(days[:700], series[:700]), 1)
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal((3, 700, 40))
    residuals = (noise - noise.mean(axis=1, keepdims=True)).reshape(2100, 40)
    found = Timeline(days, series, basis).variance_components(residuals)
    assert found.white.mean() == pytest.approx(1, abs=0.1)
    np.testing.assert_allclose(found.autoregressive.mean(axis=1)[:2], sizes[:2], rtol=0.25)
    assert 0.05 < found.autoregressive[2].mean() < 0.3


def test_a_step_that_counters_share_is_as_uncertain_as_their_common_autocorrelation():
    """Of six counters three are treated. The truth is the dense sandwich of least squares."""
    days, counters = np.tile(np.arange(200), 6), np.repeat(np.arange(6), 200)
    after, treated = 1.0 * (days >= 100), 1.0 * (counters < 3)
    intercepts = np.eye(6)[counters][:, 1:]
    columns = np.column_stack(
        [1 + 0 * after, after - 0.5, (after - 0.5) * (treated - 0.5), intercepts]
    )
    shared = np.tensordot([2.0, 0.6, 0.2], kernels(days, 0 * days), 1)
    covariance = np.eye(1200) + shared + np.tensordot([0.1, 0.03, 0.01], kernels(days, counters), 1)
    noise = np.linalg.cholesky(covariance) @ np.random.default_rng(0).standard_normal((1200, 20))
    inverse = np.linalg.inv(columns.T @ columns)
    residuals = noise - columns @ (inverse @ columns.T @ noise)
    sandwich = Sandwich(columns, 3, days.astype("M8[D]"), counters, np.ones(1200), np.ones(1200))
    scores = [sandwich.noise(x[:, None]).covariance(np.ones((8, 1), bool)) for x in residuals.T]
    found, true = (
        np.sqrt(np.diag(inverse @ middle @ inverse))[1:3]
        for middle in (np.mean(scores, axis=0), columns.T @ covariance @ columns)
    )
    np.testing.assert_allclose(found, true, rtol=0.35)
    assert found[1] < found[0] / 2


def test_draws_of_the_score_have_its_covariance():
    rng, days = np.random.default_rng(0), np.arange(120)
    columns = np.column_stack([np.ones(120), days >= 60, rng.random(120)])
    sandwich = Sandwich(columns, 3, days.astype("M8[D]"), 0 * days, np.ones(120), np.ones(120))
    noise = sandwich.noise(rng.standard_normal((120, 2)).cumsum(axis=0) @ [[1, 1], [0, 1]])
    covariance = noise.covariance(np.ones((3, 2), bool))
    scale = np.sqrt(np.outer(*[np.diag(covariance)] * 2))
    drawn = np.cov(noise.draws(20_000, rng).reshape(20_000, -1).T)
    np.testing.assert_allclose(drawn / scale, covariance / scale, atol=0.05)


def test_the_bin_correction_follows_a_term_and_shrinks_groups_that_do_not_differ():
    rng, true = np.random.default_rng(0), np.where(np.arange(12) == 7, 0.5, 0.0)
    columns = np.column_stack([np.ones(200), *(rng.integers(2, size=(2, 200)) - 0.5)])
    counts = rng.poisson(100 * np.exp(np.outer(columns[:, 1], true)))
    days = BinnedDays(counts, np.ones((200, 12)), np.ones(200), np.arange(200), columns)
    pooled, flat = [slice(2, 3)], np.full((200, 12), 100.0)
    real, false = BinCorrection.fit(days, flat, pooled, np.ones((1, 12))).coefficients[1:]
    np.testing.assert_allclose(real, true, atol=0.05)
    assert false.std() < 0.7 * 2 / np.sqrt(200 * 100)  # an estimate that is not shrunk has 1


def test_an_interpolated_curve_holds_each_bins_count_and_is_smooth():
    edges = np.linspace(0, TAU, 25) + 0.1
    true = np.exp(np.cos((np.arange(288) + 0.5) * TAU / 288))[None]
    counts = true @ overlaps(edges)
    curve = BinInterpolator(edges, np.ones(24, bool)).matched(np.ones((1, 288)), counts)
    np.testing.assert_allclose(curve @ overlaps(edges), counts, rtol=1e-4)
    np.testing.assert_allclose(curve, true, rtol=0.005)
