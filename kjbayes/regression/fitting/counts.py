"""The robust quasi-Poisson M-estimate of a regression of counts, and its fitted mean.

Quasi-likelihood is Wedderburn's (1974, Biometrika). Ours is penalised by the priors, and gives each
whole day a robustness weight w_d from a multivariate t. But for the penalty, the estimate solves

    Σ_d w_d Σ_b (y_db − λ_db) ∇ log λ_db = 0

over days d and bins b. The fitted mean is λ times a bin correction, a Poisson GLM for each bin.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kjbayes.core.days.bin_correction import BinCorrection, BinnedDays
from kjbayes.core.days.day_noise import DayNoise
from kjbayes.core.days.sandwich import Sandwich, matrix_power
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.fitting.likelihood import (
    LogPosterior,
    ProcessLikelihood,
    intensities,
    log_intensity_gradients,
)
from kjbayes.regression.fitting.mode import maximise
from kjbayes.regression.fitting.parameters import Layout, RegressionPriors
from kjbayes.regression.fitting.resolution import within_resolution
from kjbayes.regression.fitting.starts import best_start, intercept_only_starts, layout_of
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.units import Array

_MOST_REWEIGHTINGS = 5
# The reweighting stops when no day's weight changes by this much.
_WEIGHT_TOLERANCE = 0.1
# Until the dispersion has been measured, a day is worth no more than this many events.
_EVENTS_OF_A_DAY = 100
# Lets the least squares of a start be solved where columns are collinear.
_START_RIDGE = 0.01


def with_intercept(matrix: Array) -> Array:
    ones = np.ones((*matrix.shape[:-1], 1))
    return np.concatenate([ones, matrix], axis=-1)


@dataclass(frozen=True, eq=False)
class CountFit:
    """The days beside the mixture at `vector`. Outliers have robustness `weights` below 1."""

    design: Design
    layout: Layout
    vector: Array
    weights: Array

    @classmethod
    def estimate(
        cls, design: Design, space: ParameterSpace, priors: RegressionPriors, seed: int
    ) -> Self:
        """Alternate between the penalised quasi-Poisson estimate and the days' weights."""
        layout = layout_of(design, space, models_total=True)
        vector = _unweighted_estimate(design, layout, priors, seed)
        weights = np.ones(len(design.days))
        for _ in range(_MOST_REWEIGHTINGS):
            fit = cls(design, layout, vector, weights)
            weights = fit.noise.weights
            likelihood = ProcessLikelihood.of_days(layout, design, weights, fit.dispersion(weights))
            mode = maximise(LogPosterior(likelihood, priors), vector)
            vector = within_resolution(layout, mode.vector, design.days.edges)
            if np.abs(weights - fit.weights).max() < _WEIGHT_TOLERANCE:
                break
        return cls(design, layout, vector, weights)

    @cached_property
    def days(self) -> BinnedDays:
        rows = self.design.days
        columns = with_intercept(self.design.matrix)
        return BinnedDays(rows.counts, rows.exposure, self.weights, self.design.cell, columns)

    @cached_property
    def mixture(self) -> Array:
        """The counts that the mixture expects in the time that was observed: (days, bins)."""
        design = self.design
        by_pattern = intensities(self.layout, self.vector, design.matrix, design.days.edges)
        counts: Array = by_pattern[design.cell] * design.days.exposure
        return counts

    @cached_property
    def log_gradients(self) -> Array:
        """The gradient of log λ by the intercepts: (patterns, intercepts, bins)."""
        design = self.design
        return log_intensity_gradients(self.layout, self.vector, design.matrix, design.rows.edges)

    @cached_property
    def sensitivities(self) -> Array:
        """What each predictor does to the average row's log counts: (predictors, bins)."""
        layout = self.layout
        average = np.zeros((1, layout.columns))
        gradients = log_intensity_gradients(layout, self.vector, average, self.design.rows.edges)[0]
        sensitivities: Array = layout.loadings @ gradients[: 2 * layout.m]
        return sensitivities

    @cached_property
    def bin_correction(self) -> BinCorrection:
        # Its columns come after an intercept.
        random_columns = [
            slice(columns.start + 1, columns.stop + 1) for columns in self.layout.random_columns
        ]
        return BinCorrection.fit(self.days, self.mixture, random_columns, self.sensitivities)

    def expected_counts(self, matrix: Array) -> Array:
        """The fitted mean of fully observed bins, for these rows of the design: (rows, bins)."""
        mixture = intensities(self.layout, self.vector, matrix, self.design.rows.edges)
        counts: Array = mixture * np.exp(with_intercept(matrix) @ self.bin_correction.coefficients)
        return counts

    @cached_property
    def expected(self) -> Array:
        """The fitted mean in the time that was observed: (days, bins)."""
        factors = np.exp(self.days.columns @ self.bin_correction.coefficients)
        counts: Array = self.mixture * factors[self.design.cell]
        return counts

    @cached_property
    def noise(self) -> DayNoise:
        rows = self.design.days
        return DayNoise.fit(rows.counts, rows.exposure, self.expected, rows.groups)

    @cached_property
    def sandwich(self) -> Sandwich:
        design = self.design
        totals = self.expected.sum(axis=1)
        # Twice the SD of an Anscombe-transformed count is that of a Pearson residual.
        score_sizes = np.sqrt(totals) * np.maximum(2 * self.noise.scales, 1)
        columns = self.days.columns[design.cell]
        fixed = len(design.centre) + 1
        return Sandwich(columns, fixed, design.rows.dates, design.rows.groups, totals, score_sizes)

    @cached_property
    def information(self) -> Array:
        """The Poisson information about the intercepts: (patterns, intercepts, intercepts)."""
        weighted = self.log_gradients * self.days.by_pattern(self.mixture)[:, None]
        information: Array = weighted @ self.log_gradients.transpose(0, 2, 1)
        return information

    def scores(self, residuals: Array) -> Array:
        """Each day's score for the intercepts, Σ_b residual_b ∇ log λ_b: (days, intercepts)."""
        scores: Array = np.einsum("dab,db->da", self.log_gradients[self.design.cell], residuals)
        return scores

    def dispersion(self, weights: Array) -> float:
        """The median eigenvalue of H⁻¹ J: how much more the score varies than Poisson's would."""
        scores = self.scores(self.days.counts - self.expected) * weights[:, None]
        whitened = scores @ matrix_power(self.information.sum(axis=0), -0.5)
        eigenvalues = np.linalg.eigvalsh(whitened.T @ whitened)
        return max(float(np.median(eigenvalues)), 1.0)


def _unweighted_estimate(
    design: Design, layout: Layout, priors: RegressionPriors, seed: int
) -> Array:
    """The estimate in which every day has full weight, with a guess at the dispersion."""
    rows = design.days
    mean_total = rows.counts.sum() / len(rows)
    dispersion = max(mean_total / _EVENTS_OF_A_DAY, 1.0)
    likelihood = ProcessLikelihood.of_days(layout, design, np.ones(len(rows)), dispersion)
    posterior = LogPosterior(likelihood, priors)

    starts = []
    for start in intercept_only_starts(posterior, rows.pooled(), seed):
        matched = _matched_to_totals(design, layout, start)
        starts.append(within_resolution(layout, matched, rows.edges))
    return within_resolution(layout, best_start(posterior, starts), rows.edges)


def _matched_to_totals(design: Design, layout: Layout, vector: Array) -> Array:
    """A start whose volumes follow the days' totals, which Newton's method would reach slowly."""
    rows = design.days
    any_day = intensities(layout, vector, design.matrix[:1], rows.edges)[0]
    expected = rows.exposure @ any_day
    log_ratios = np.log((rows.counts.sum(axis=1) + 1) / (expected + 1))

    # Least squares of those on the design.
    columns = with_intercept(design.matrix)
    gram = (columns.T * design.sizes) @ columns + _START_RIDGE * np.eye(columns.shape[1])
    effects = np.linalg.solve(gram, columns.T @ np.bincount(design.cell, log_ratios))

    matched = vector.copy()
    matched[layout.m : 2 * layout.m] += effects[0]
    layout.coefficients(matched)[:, -1] = effects[1:]
    return matched
