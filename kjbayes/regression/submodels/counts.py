"""A fit to days of counts, whose curve follows the counts bin by bin."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logsumexp, softmax

from kjbayes.core.data.checks.variation import FEWEST_DAYS
from kjbayes.core.days.bin_correction import LEAST_RIDGE, Misfit, penalised_inverse
from kjbayes.core.days.curves import CELL_EDGES, MixtureDraws
from kjbayes.core.days.discrepancy import with_discrepancy
from kjbayes.core.days.goodness_of_fit import FitCheck, check_fit
from kjbayes.core.days.interpolation import BinInterpolator, overlaps
from kjbayes.core.days.residuals import Residuals
from kjbayes.core.days.sandwich import matrix_power
from kjbayes.core.estimation.scores import Score
from kjbayes.core.predictive.criteria import DayRatios
from kjbayes.core.predictive.pointwise import day_terms
from kjbayes.regression.fitting.compiled_likelihood import LEAST_UNIFORM
from kjbayes.regression.fitting.counts import CountFit, with_intercept
from kjbayes.regression.fitting.likelihood import intensities
from kjbayes.regression.fitting.normal import NormalLikelihood, day_scores, linear_scale
from kjbayes.regression.submodels.base import Submodel, checked, dealt, remember
from kjbayes.regression.submodels.checks import Subset
from kjbayes.regression.submodels.leaving_out import day_score
from kjbayes.regression.submodels.seasons import DailyTotals
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from kjbayes.regression.scenario import Scenario

# Directions with less of the design's sum of squares than this are combinations of the others.
_COLLINEAR = 1e-9
# The relative variance of a mean where a level saw nothing.
_MOST_VARIANCE = 10.0
# A bin that never had a count is shut, and not just quiet, if the mixture expected this many.
_SURELY_SOME = 50


@dataclass(frozen=True, eq=False)
class CountSubmodel(Submodel):
    """`anchor` is the Poisson estimate, with each day counted by its entry of `weights`."""

    anchor: Array
    weights: Array
    has_total = True

    @cached_property
    def likelihood(self) -> NormalLikelihood:
        return NormalLikelihood.about(self._estimate)

    @property
    def _estimate(self) -> CountFit:
        return CountFit(self.design, self.layout, self.anchor, self.weights)

    @cached_property
    def fit(self) -> CountFit:
        """The one fitted mean: the mixture at the posterior's mode, times what it misses."""
        return CountFit(self.design, self.layout, self.mode, self.weights)

    def level_coefficients(self) -> Array:
        m = self.layout.m
        by_predictor = self.layout.loadings[:, m:] @ softmax(self.mode[m : 2 * m])
        return self.layout.coefficients(self.vectors) @ by_predictor

    def daily_totals(self) -> DailyTotals:
        counted = self.design.days.counts.sum(axis=1)
        return DailyTotals(counted, self.fit.expected.sum(axis=1), self.weights)

    def level_spreads(self) -> Array:
        return self.layout.spreads(self.vectors)[..., -1]

    def placements(self, row: Array) -> Array:
        return self.layout.placements(self.vectors, row)

    @property
    def is_from_version_0_1(self) -> bool:
        """Whether the draws came from that version's density, and not from `likelihood`."""
        return bool(self.settings.get("tempered"))

    def log_total(self, row: Array) -> Array:
        """By the delta method, as the likelihood has it. That pins the total, to first order, even
        where the counts hardly tell one component's volume from another's."""
        if self.is_from_version_0_1:
            return super().log_total(row)
        logs, at_mode = (
            self.layout.placements(x, row)[..., self.layout.m :] for x in (self.vectors, self.mode)
        )
        return logsumexp(at_mode) + (logs - at_mode) @ softmax(at_mode)

    @one_blas_thread
    def expected_counts(self, matrix: Array) -> Array:
        return self.fit.expected_counts(matrix)

    @cached_property
    @one_blas_thread
    def errors(self) -> Array:
        """Draws of the error of each bin's log-linear regression: (kept draws, columns, bins)."""
        fit, rng = self.fit, np.random.default_rng([self.seed, 1])
        roots = np.sqrt((self.weights @ fit.expected / fit.expected.sum()).clip(min=1e-12))
        misses = (fit.days.counts - fit.expected) * self.weights[:, None]
        scores = fit.sandwich.noise(misses / roots).draws(len(self.kept), rng) * roots
        ridges = np.full(fit.misfit.ridges.shape, LEAST_RIDGE / 10)
        inverse = penalised_inverse(fit.days.information(fit.expected), ridges)
        by_bin = scores.transpose(2, 0, 1) @ inverse
        # A log-normal factor with the relative variance v has log(1 + v) in logs.
        for own in by_bin:
            sizes, axes = np.linalg.eigh(own.T @ own / len(own))
            sizes = sizes.clip(min=1e-12)
            own[:] = (
                own @ (axes * np.sqrt(np.log1p(sizes.clip(max=_MOST_VARIANCE)) / sizes)) @ axes.T
            )
        errors = by_bin.transpose(1, 2, 0)
        return (errors + self._errors_between_groups(rng)).astype(np.float32)

    def _errors_between_groups(self, rng: np.random.Generator) -> Array | float:
        """Days cannot tell a group's covariate from the group. The spread between groups can."""
        layout, columns, misfit = self.layout, self.fit.days.columns, self.fit.misfit
        sizes, directions = np.linalg.eigh(columns.T @ columns)
        blind = directions[:, sizes < _COLLINEAR * sizes.max()]
        if not blind.size:
            return 0.0
        moved = self.vectors[self.kept] - self.mode
        intercepts = moved[:, None, : 2 * layout.m] @ np.linalg.pinv(layout.loadings)
        along = blind.T @ np.hstack([intercepts, layout.coefficients(moved)]) @ self.fit.moves
        for b, precisions in enumerate((misfit.ridges / misfit.dispersions).T):
            root = matrix_power((blind.T * precisions) @ blind, -0.5)
            along[..., b] += rng.standard_normal(along.shape[:2]) @ root
        return blind @ along

    @cached_property
    def _shut(self) -> Array:
        """The bins of a closed road or gate. A smooth curve through that step would ring."""
        never = ~self.design.days.counts.any(axis=0)
        return never & (self.fit.mixture.sum(axis=0) > _SURELY_SOME)

    @cached_property
    def _interpolator(self) -> BinInterpolator:
        rows = self.design.days
        return BinInterpolator(rows.edges, rows.exposure.any(axis=0) & ~self._shut)

    @cached_property
    def _detail(self) -> Array:
        """Draws of the average row's curve over the mode's, for what happens inside the bins."""
        average = np.zeros((1, self.layout.columns))
        shares = self.mixture_at(average[0], self.kept).arcs(CELL_EDGES)
        if not self._shut.any():
            shares = shares * np.exp(self.remainder)
        return shares / intensities(self.layout, self.mode, average, CELL_EDGES)

    def masses(self, scenario: Scenario) -> Array:
        counts = scenario.weights[:, None] * self.expected_counts(scenario.matrix)
        # A row counts towards the error of the average as it does towards the total.
        row = np.average(scenario.matrix, axis=0, weights=counts.sum(axis=1))
        errors = with_intercept(row) @ self.errors
        # The draws have the fitted mean as their mean, however few a bin's counts are.
        logs = np.log(counts.sum(axis=0) / np.exp(errors).mean(axis=0)) + errors
        shares = self._detail * scenario.average_mixtures(self.mode[None])
        if scenario.new_levels:
            changed = self._as_a_new_group(scenario)
            bins = overlaps(self.design.rows.edges)
            logs += np.log((shares * changed) @ bins / (shares @ bins)) + self._own_misfit(scenario)
            shares *= changed
        masses = self._interpolator.matched(shares, np.exp(logs))
        shut = overlaps(self.design.rows.edges)[:, self._shut]
        left = np.exp(logs[:, self._shut]) / (masses @ shut)
        return masses * (left @ shut.T + (1 - shut.sum(axis=1)).clip(min=0))

    def _as_a_new_group(self, scenario: Scenario) -> Array:
        """A new group's mixture over the average one's, in each cell."""
        layout, masses = self.layout, []
        usual = layout.placements(self.mode, scenario.row)[None]
        for placed in (usual, usual + scenario.new_placements[self.kept]):
            points = layout.points(np.tile(self.mode, (len(placed), 1)), placed)
            masses.append(MixtureDraws(layout.space, points).arcs(CELL_EDGES) + LEAST_UNIFORM)
        return masses[1] / masses[0] * np.exp(scenario.new_log_totals[self.kept, None])

    def _own_misfit(self, scenario: Scenario) -> Array:
        """Draws of what the mixture would miss in each bin of a new group, in logs."""
        misfit, logs = self.fit.misfit, np.zeros(self.errors[:, 0].shape)
        for new in scenario.new_levels:
            if len(new.factor.levels) > 1:
                spread = np.sqrt(misfit.dispersions / misfit.ridges[new.factor.columns.stop])
                logs += spread * new.rng(self.seed, 1).standard_normal(logs.shape)
        return logs

    def new_days(self, means: Array, total: float | None, rng: np.random.Generator) -> Array:
        # Each takes the spread of a day of about its volume.
        totals = self.fit.expected.sum(axis=1) / self.design.days.exposure.mean(axis=1)
        order = np.argsort(totals)
        scales = np.interp(means.sum(axis=1), totals[order], self.fit.noise.scales[order])
        counts = self.fit.noise.new_days(means, scales, rng)
        return counts if total is None else dealt(total, counts, rng)

    @cached_property
    @one_blas_thread
    def remainder(self) -> Array:
        """The log of the factor that the average row's mixture misses: (kept draws, cells)."""
        mixture = self.mixture_at(self.design.mean_row(self.all_rows), self.kept)
        rng = np.random.default_rng([self.seed, 0, len(self.all_rows)])
        corrected = with_discrepancy(mixture, self.residuals(), rng).arcs(CELL_EDGES)
        plain = mixture.arcs(CELL_EDGES)
        return np.log(corrected.clip(min=1e-300) / plain.clip(min=1e-300)).astype(np.float32)

    def residuals(self) -> Residuals:
        parameters = self.layout.space.free_parameters
        return self._residuals(self.all_rows, self.fit.mixture, parameters)

    def _residuals(self, rows: Array, means: Array, parameters: int) -> Residuals:
        """These rows' counts beside one mixture, with the covariates' work as exposure."""
        days = self.design.days
        arcs = self.mixture_at(self.design.mean_row(rows), self.some_draws).arcs(days.edges)
        rows = rows[days.counts[rows].any(axis=1)]
        observed = days.counts[rows] * self.weights[rows, None]
        expected = means[rows] * (observed.sum(axis=1) / means[rows].sum(axis=1))[:, None]
        exposure = expected / arcs.mean(axis=0).clip(min=1e-300)
        return Residuals(days.edges, observed, exposure, arcs, parameters, len(rows) > 2, False)

    def check_part(self, part: Subset, corrected_by: Array | None = None) -> FitCheck | None:
        # Counters always differ in shape, and each one's curve follows its own counts.
        if part.pooled or self.design.days.counts[part.rows].any(axis=1).sum() < FEWEST_DAYS:
            return None
        means = self.fit.mixture if corrected_by is None else self.fit.expected
        return check_fit(self._residuals(part.rows, means, 1), self.design.rows.unit)

    def score(self, criterion: str) -> Score:
        return day_score(self.fit, criterion)

    def log_likelihood(self) -> Array:
        likelihood, estimate = self.likelihood, self._estimate
        scores = day_scores(estimate, estimate.days.counts - estimate.expected)
        summaries = linear_scale(self.layout, self.vectors) @ likelihood.root.T
        ratios = DayRatios(summaries, scores @ likelihood.whitener.T, np.empty(0))
        return day_terms(ratios, self.score("loo")).T

    def arrays(self) -> dict[str, Array]:
        misfit = {f"misfit_{name}": x for name, x in self.fit.misfit._asdict().items()}
        own = ("anchor", "weights", "errors", "remainder")
        return {name: getattr(self, name) for name in own} | misfit

    def restore(self, arrays: dict[str, Array]) -> None:
        cells = len(CELL_EDGES) - 1
        remember(self, remainder=checked(arrays["remainder"], len(self.kept), cells))
        shape = (self.layout.columns + 1, len(self.design.rows.edges) - 1)
        remember(self, errors=checked(arrays["errors"], len(self.kept), *shape))
        misfit = Misfit(
            checked(arrays["misfit_coefficients"], *shape),
            checked(arrays["misfit_ridges"], *shape),
            checked(arrays["misfit_dispersions"], shape[1]),
        )
        remember(self.fit, misfit=misfit)
