"""The robust Poisson estimate of a regression of counts, and the mean that follows the counts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kjbayes.core.days.bin_correction import Days, Misfit
from kjbayes.core.days.day_noise import DayNoise
from kjbayes.core.days.sandwich import Sandwich, matrix_power
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.fitting.likelihood import (
    CellLikelihood,
    LogPosterior,
    intensities,
    log_intensity_slopes,
)
from kjbayes.regression.fitting.mode import climb
from kjbayes.regression.fitting.parameters import Layout, RegressionPriors
from kjbayes.regression.fitting.resolution import at_the_limit
from kjbayes.regression.fitting.starts import best_start, layout_of, unmoved_starts
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.units import Array

_MOST_REWEIGHTINGS, _SETTLED_WEIGHT = 5, 0.1
# Until the dispersion has been measured, a day is worth no more than this many events.
_EVENTS_OF_A_DAY = 100


def with_intercept(matrix: Array) -> Array:
    return np.concatenate([np.ones((*matrix.shape[:-1], 1)), matrix], axis=-1)


@dataclass(frozen=True, eq=False)
class CountFit:
    """The days beside the mixture at `vector`. `weights` is below 1 for odd days."""

    design: Design
    layout: Layout
    vector: Array
    weights: Array

    @classmethod
    def estimate(
        cls, design: Design, space: ParameterSpace, priors: RegressionPriors, seed: int
    ) -> Self:
        """By turns, the penalised quasi-Poisson estimate and the days' weights."""
        layout, rows = layout_of(design, space, models_total=True), design.days
        weights = np.ones(len(rows))
        dispersion = max(rows.counts.sum() / len(rows) / _EVENTS_OF_A_DAY, 1.0)
        first = LogPosterior(CellLikelihood.of_days(layout, design, weights, dispersion), priors)
        starts = unmoved_starts(first, rows.pooled(), seed)
        starts = [at_the_limit(layout, _with_levels(design, layout, x), rows.edges) for x in starts]
        vector = at_the_limit(layout, best_start(first, starts), rows.edges)
        for _ in range(_MOST_REWEIGHTINGS):
            fit = cls(design, layout, vector, weights)
            weights = fit.noise.weights
            likelihood = CellLikelihood.of_days(layout, design, weights, fit.dispersion(weights))
            mode = climb(LogPosterior(likelihood, priors), vector)
            vector = at_the_limit(layout, mode.vector, rows.edges)
            if np.abs(weights - fit.weights).max() < _SETTLED_WEIGHT:
                break
        return cls(design, layout, vector, weights)

    @cached_property
    def days(self) -> Days:
        design, rows = self.design, self.design.days
        columns = with_intercept(design.matrix)
        return Days(rows.counts, rows.exposure, self.weights, design.cell, columns)

    @cached_property
    def mixture(self) -> Array:
        """The counts that the mixture expects in the time that each day was watched."""
        design, rows = self.design, self.design.days
        by_cell = intensities(self.layout, self.vector, design.matrix, rows.edges)
        return by_cell[design.cell] * rows.exposure

    @cached_property
    def slopes(self) -> Array:
        """The derivatives of the mixture's log by the base: (cells, base size, bins)."""
        design = self.design
        return log_intensity_slopes(self.layout, self.vector, design.matrix, design.rows.edges)

    @cached_property
    def moves(self) -> Array:
        """What each predictor does to the average row's log counts: (predictors, bins)."""
        layout, average = self.layout, np.zeros((1, self.layout.columns))
        slopes = log_intensity_slopes(layout, self.vector, average, self.design.rows.edges)[0]
        return layout.loadings @ slopes[: 2 * layout.m]

    @cached_property
    def misfit(self) -> Misfit:
        pooled = [slice(own.start + 1, own.stop + 1) for own in self.layout.pooled]
        return Misfit.fit(self.days, self.mixture, pooled, self.moves)

    def expected_counts(self, matrix: Array) -> Array:
        """The fitted mean of fully watched bins, for these rows of the design: (rows, bins)."""
        mixture = intensities(self.layout, self.vector, matrix, self.design.rows.edges)
        return mixture * np.exp(with_intercept(matrix) @ self.misfit.coefficients)

    @cached_property
    def expected(self) -> Array:
        """The fitted mean of each day, in the time that it was watched."""
        factors = np.exp(self.days.columns @ self.misfit.coefficients)
        return self.mixture * factors[self.design.cell]

    @cached_property
    def noise(self) -> DayNoise:
        rows = self.design.days
        return DayNoise.fit(rows.counts, rows.exposure, self.expected, rows.groups)

    @cached_property
    def sandwich(self) -> Sandwich:
        design, totals = self.design, self.expected.sum(axis=1)
        # Twice a root count's standard deviation is that of a Pearson residual.
        sizes = np.sqrt(totals) * np.maximum(2 * self.noise.scales, 1)
        columns, fixed = self.days.columns[design.cell], len(design.centre) + 1
        return Sandwich(columns, fixed, design.rows.dates, design.rows.groups, totals, sizes)

    @cached_property
    def information(self) -> Array:
        """The Poisson information of each cell about the base: (cells, base size, base size)."""
        weighted = self.slopes * self.days.by_cell(self.mixture)[:, None]
        return weighted @ self.slopes.transpose(0, 2, 1)

    def scores(self, misses: Array) -> Array:
        """Each day's score for the base, from its counts less a mean."""
        return np.einsum("dab,db->da", self.slopes[self.design.cell], misses)

    def dispersion(self, weights: Array) -> float:
        """The median factor by which the score varies more than it would for Poisson counts."""
        scores = self.scores(self.days.counts - self.expected) * weights[:, None]
        white = scores @ matrix_power(self.information.sum(axis=0), -0.5)
        return max(float(np.median(np.linalg.eigvalsh(white.T @ white))), 1.0)


def _with_levels(design: Design, layout: Layout, vector: Array) -> Array:
    """A start whose volumes follow the days' totals, which Newton's method would reach slowly."""
    rows, vector = design.days, vector.copy()
    expected = rows.exposure @ intensities(layout, vector, design.matrix[:1], rows.edges)[0]
    logs = np.log((rows.counts.sum(axis=1) + 1) / (expected + 1))
    columns = with_intercept(design.matrix)
    normal = (columns.T * design.sizes) @ columns + 0.01 * np.eye(columns.shape[1])
    levels = np.linalg.solve(normal, columns.T @ np.bincount(design.cell, logs))
    vector[layout.m : 2 * layout.m] += levels[0]
    layout.coefficients(vector)[:, -1] = levels[1:]
    return vector
