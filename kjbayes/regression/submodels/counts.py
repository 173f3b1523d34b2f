"""A fit to days of counts, whose curve follows the counts bin by bin.

Each bin's count is the fitted mean of `fitting.counts`, times a log-normal error with the sandwich
covariance of that bin's correction. Within a bin, the curve has the shape of the mixture's draws.
The mixture's total is linearised about the mode, which is the delta method.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from kjbayes.core.data.variation import FEWEST_DAYS
from kjbayes.core.days.bin_correction import LEAST_RIDGE, BinCorrection, penalised_inverse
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
from kjbayes.regression.submodels.base import Submodel, fill_cache, multinomial_days
from kjbayes.regression.submodels.checks import Subset
from kjbayes.regression.submodels.counterfactual import CORRECTION_STREAM, Counterfactual
from kjbayes.regression.submodels.leaving_out import day_score
from kjbayes.regression.submodels.seasons import DailyTotals
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array

# Directions with less of the design's sum of squares than this are combinations of the others.
_COLLINEAR_EIGENVALUE = 1e-9
# The relative variance of a mean where a level saw nothing.
_MOST_RELATIVE_VARIANCE = 10.0
# A bin that never had a count is a structural zero if the mixture expected this many in it.
_EXPECTED_IN_A_STRUCTURAL_ZERO = 50
# These keep divisions and logs finite.
_LEAST_VARIANCE = 1e-12
_LEAST_PROBABILITY = 1e-300


@dataclass(frozen=True, eq=False)
class CountSubmodel(Submodel):
    """`m_estimate` is the vector of `CountFit.estimate`, and `weights` its days' weights."""

    m_estimate: Array
    weights: Array
    has_total = True

    @cached_property
    def likelihood(self) -> NormalLikelihood:
        return NormalLikelihood.about(self._estimate)

    @property
    def _estimate(self) -> CountFit:
        return CountFit(self.design, self.layout, self.m_estimate, self.weights)

    @cached_property
    def fit(self) -> CountFit:
        """The one fitted mean: the mixture at the posterior's mode, times its bin correction."""
        return CountFit(self.design, self.layout, self.mode, self.weights)

    def total_coefficients(self) -> Array:
        m = self.layout.m
        # The derivative of log Σ V_k by each log V_k is that component's share.
        by_predictor = self.layout.loadings[:, m:] @ softmax(self.mode[m : 2 * m])
        coefficients: Array = self.layout.coefficients(self.vectors) @ by_predictor
        return coefficients

    def daily_totals(self) -> DailyTotals:
        counted = self.design.days.counts.sum(axis=1)
        return DailyTotals(counted, self.fit.expected.sum(axis=1), self.weights)

    def total_sds(self) -> Array:
        return self.layout.group_sds(self.vectors)[..., -1]

    def linear_predictors(self, row: Array) -> Array:
        return self.layout.linear_predictors(self.vectors, row)

    @property
    def is_from_version_0_1(self) -> bool:
        """Whether the draws came from that version's density, and not from `likelihood`."""
        return bool(self.settings.get("tempered"))

    def log_total(self, row: Array) -> Array:
        """By the delta method, as the likelihood has it.

        That pins the total, to first order, even where the counts hardly tell one component's
        volume from another's.
        """
        if self.is_from_version_0_1:
            return super().log_total(row)
        m = self.layout.m
        log_volumes = self.linear_predictors(row)[:, m:]
        at_mode = self.layout.linear_predictors(self.mode, row)[m:]
        logs: Array = logsumexp(at_mode) + (log_volumes - at_mode) @ softmax(at_mode)
        return logs

    @one_blas_thread
    def expected_counts(self, matrix: Array) -> Array:
        return self.fit.expected_counts(matrix)

    @cached_property
    @one_blas_thread
    def coefficient_errors(self) -> Array:
        """Draws of the error of each bin's log-linear regression: (kept draws, columns, bins)."""
        fit = self.fit
        rng = np.random.default_rng([self.seed, 1])

        # Draws of each bin's score. Its noise is modelled on the scale of Pearson residuals.
        bin_shares = self.weights @ fit.expected / fit.expected.sum()
        poisson_sds = np.sqrt(bin_shares.clip(min=_LEAST_VARIANCE))
        residuals = (fit.days.counts - fit.expected) * self.weights[:, None]
        noise = fit.sandwich.noise(residuals / poisson_sds)
        scores = noise.draws(len(self.kept), rng) * poisson_sds

        # The error is H⁻¹ times the score.
        ridges = np.full(fit.bin_correction.ridges.shape, LEAST_RIDGE / 10)
        inverse = penalised_inverse(fit.days.information(fit.expected), ridges)
        by_bin = scores.transpose(2, 0, 1) @ inverse
        for of_bin in by_bin:
            of_bin[:] = _in_logs(of_bin)
        errors: Array = by_bin.transpose(1, 2, 0) + self._errors_between_groups(rng)
        return errors.astype(np.float32)

    def _errors_between_groups(self, rng: np.random.Generator) -> Array | float:
        """Days cannot tell a group's covariate from the group. The SD between groups can."""
        layout = self.layout
        columns = self.fit.days.columns
        eigenvalues, directions = np.linalg.eigh(columns.T @ columns)
        null_space = directions[:, eigenvalues < _COLLINEAR_EIGENVALUE * eigenvalues.max()]
        if not null_space.size:
            return 0.0

        # In those directions, the error is that of the mixture's draws.
        deviations = self.vectors[self.kept] - self.mode
        intercepts = deviations[:, None, : 2 * layout.m] @ np.linalg.pinv(layout.loadings)
        by_predictor = np.hstack([intercepts, layout.coefficients(deviations)])
        along = null_space.T @ by_predictor @ self.fit.sensitivities

        # To that comes the bin correction's prior.
        correction = self.fit.bin_correction
        for b, precisions in enumerate((correction.ridges / correction.dispersions).T):
            covariance_root = matrix_power((null_space.T * precisions) @ null_space, -0.5)
            along[..., b] += rng.standard_normal(along.shape[:2]) @ covariance_root
        errors: Array = null_space @ along
        return errors

    @cached_property
    def _structural_zeros(self) -> Array:
        """The bins of a closed road or gate. A smooth curve through that step would ring."""
        never_counted = ~self.design.days.counts.any(axis=0)
        expected = self.fit.mixture.sum(axis=0)
        zeros: Array = never_counted & (expected > _EXPECTED_IN_A_STRUCTURAL_ZERO)
        return zeros

    @cached_property
    def _interpolator(self) -> BinInterpolator:
        rows = self.design.days
        return BinInterpolator(rows.edges, rows.exposure.any(axis=0) & ~self._structural_zeros)

    @cached_property
    def _within_bins(self) -> Array:
        """Draws of the average row's curve over the mode's, for what happens inside the bins."""
        average = np.zeros((1, self.layout.columns))
        shares = self.mixture_at(average[0], self.kept).arcs(CELL_EDGES)
        if not self._structural_zeros.any():
            shares = shares * np.exp(self.log_discrepancy)
        ratios: Array = shares / intensities(self.layout, self.mode, average, CELL_EDGES)
        return ratios

    def masses(self, counterfactual: Counterfactual) -> Array:
        log_counts = self._log_counts(counterfactual)
        shares = self._within_bins * counterfactual.average_mixtures(self.mode[None])
        to_bins = overlaps(self.design.rows.edges)
        if counterfactual.new_groups:
            ratios = self._new_group_ratios(counterfactual)
            bin_ratios = (shares * ratios) @ to_bins / (shares @ to_bins)
            log_counts += np.log(bin_ratios) + self._new_group_corrections(counterfactual)
            shares *= ratios
        masses = self._interpolator.matched(shares, np.exp(log_counts))

        # The interpolation passes over structural zeros, whose cells are scaled down afterwards.
        to_zeros = to_bins[:, self._structural_zeros]
        factors = np.exp(log_counts[:, self._structural_zeros]) / (masses @ to_zeros)
        outside_zeros = (1 - to_zeros.sum(axis=1)).clip(min=0)
        scaled: Array = masses * (factors @ to_zeros.T + outside_zeros)
        return scaled

    def _log_counts(self, counterfactual: Counterfactual) -> Array:
        """Draws of the log of each bin's mean count: (kept draws, bins)."""
        counts = counterfactual.weights[:, None] * self.expected_counts(counterfactual.matrix)
        # A row counts towards the error of the average as it does towards the total.
        row = np.average(counterfactual.matrix, axis=0, weights=counts.sum(axis=1))
        errors = with_intercept(row) @ self.coefficient_errors
        # The draws have the fitted mean as their mean, however few a bin's counts are.
        mean_factors = np.exp(errors).mean(axis=0)
        logs: Array = np.log(counts.sum(axis=0) / mean_factors) + errors
        return logs

    def _new_group_ratios(self, counterfactual: Counterfactual) -> Array:
        """A new group's mixture over the average one's: (kept draws, cells)."""
        layout = self.layout

        def cell_shares(linear_predictors: Array) -> Array:
            vectors = np.tile(self.mode, (len(linear_predictors), 1))
            mixtures = MixtureDraws(layout.space, layout.points(vectors, linear_predictors))
            return mixtures.arcs(CELL_EDGES) + LEAST_UNIFORM

        average = layout.linear_predictors(self.mode, counterfactual.row)[None]
        new = average + counterfactual.new_effects[self.kept]
        total_ratios = np.exp(counterfactual.new_log_totals[self.kept, None])
        ratios: Array = cell_shares(new) / cell_shares(average) * total_ratios
        return ratios

    def _new_group_corrections(self, counterfactual: Counterfactual) -> Array:
        """Draws of a new group's bin correction from its prior, in logs: (kept draws, bins)."""
        correction = self.fit.bin_correction
        logs = np.zeros(self.coefficient_errors[:, 0].shape)
        for group in counterfactual.new_groups:
            if len(group.factor.levels) > 1:
                ridges = correction.ridges[group.factor.columns.stop]
                sds = np.sqrt(correction.dispersions / ridges)
                logs += sds * group.rng(self.seed, CORRECTION_STREAM).standard_normal(logs.shape)
        return logs

    def new_days(self, means: Array, total: float | None, rng: np.random.Generator) -> Array:
        # Each takes the scale of the noise of a day of about its volume.
        noise = self.fit.noise
        totals = self.fit.expected.sum(axis=1) / self.design.days.exposure.mean(axis=1)
        order = np.argsort(totals)
        scales = np.interp(means.sum(axis=1), totals[order], noise.scales[order])
        counts = noise.new_days(means, scales, rng)
        return counts if total is None else multinomial_days(total, counts, rng)

    @cached_property
    @one_blas_thread
    def log_discrepancy(self) -> Array:
        """The model discrepancy of the average row's mixture, in logs: (kept draws, cells)."""
        mixture = self.mixture_at(self.design.mean_row(self.all_rows), self.kept)
        rng = np.random.default_rng([self.seed, 0, len(self.all_rows)])
        corrected = with_discrepancy(mixture, self.residuals(), rng).arcs(CELL_EDGES)
        plain = mixture.arcs(CELL_EDGES)
        logs: Array = np.log(
            corrected.clip(min=_LEAST_PROBABILITY) / plain.clip(min=_LEAST_PROBABILITY)
        )
        return logs.astype(np.float32)

    def residuals(self) -> Residuals:
        parameters = self.layout.space.free_parameters
        return self._residuals(self.all_rows, self.fit.mixture, parameters)

    def _residuals(self, rows: Array, means: Array, parameters: int) -> Residuals:
        """These rows' counts beside one mixture, with the covariates' effects as exposure."""
        days = self.design.days
        arcs = self.mixture_at(self.design.mean_row(rows), self.some_draws).arcs(days.edges)
        rows = rows[days.counts[rows].any(axis=1)]
        observed = days.counts[rows] * self.weights[rows, None]
        to_observed_total = observed.sum(axis=1) / means[rows].sum(axis=1)
        expected = means[rows] * to_observed_total[:, None]
        exposure = expected / arcs.mean(axis=0).clip(min=_LEAST_PROBABILITY)
        clustered = len(rows) > 2
        return Residuals(
            days.edges, observed, exposure, arcs, parameters, clustered, exact_times=False
        )

    def check_subset(self, subset: Subset, corrected_by: Array | None = None) -> FitCheck | None:
        # Counters always differ in shape, and each one's curve follows its counts anyway.
        if subset.is_group:
            return None
        days_with_counts = self.design.days.counts[subset.rows].any(axis=1).sum()
        if days_with_counts < FEWEST_DAYS:
            return None
        means = self.fit.mixture if corrected_by is None else self.fit.expected
        return check_fit(self._residuals(subset.rows, means, 1), self.design.rows.unit)

    def score(self, criterion: str) -> Score:
        return day_score(self.fit, criterion)

    def log_likelihood(self) -> Array:
        likelihood = self.likelihood
        estimate = self._estimate
        scores = day_scores(estimate, estimate.days.counts - estimate.expected)
        whitened_draws = linear_scale(self.layout, self.vectors) @ likelihood.cholesky.T
        ratios = DayRatios(whitened_draws, scores @ likelihood.whitener.T, np.empty(0))
        return day_terms(ratios, self.score("loo")).T

    def arrays(self) -> dict[str, Array]:
        # The keys are those of files that users hold, and must not change.
        correction = self.fit.bin_correction
        return {
            "anchor": self.m_estimate,
            "weights": self.weights,
            "errors": self.coefficient_errors,
            "remainder": self.log_discrepancy,
            "misfit_coefficients": correction.coefficients,
            "misfit_ridges": correction.ridges,
            "misfit_dispersions": correction.dispersions,
        }

    def restore(self, arrays: dict[str, Array]) -> None:
        def saved(key: str, *shape: int) -> Array:
            if arrays[key].shape != shape:
                raise ValueError("its arrays do not suit its formula")
            return arrays[key]

        draws = len(self.kept)
        cells = len(CELL_EDGES) - 1
        columns = self.layout.columns + 1
        bins = len(self.design.rows.edges) - 1
        fill_cache(self, log_discrepancy=saved("remainder", draws, cells))
        fill_cache(self, coefficient_errors=saved("errors", draws, columns, bins))
        correction = BinCorrection(
            saved("misfit_coefficients", columns, bins),
            saved("misfit_ridges", columns, bins),
            saved("misfit_dispersions", bins),
        )
        fill_cache(self.fit, bin_correction=correction)


def _in_logs(errors: Array) -> Array:
    """Draws of relative errors (draws, columns), scaled to be the logs of log-normal factors.

    A log-normal factor with the relative variance v has the variance log(1 + v) in logs.
    """
    variances, axes = np.linalg.eigh(errors.T @ errors / len(errors))
    variances = variances.clip(min=_LEAST_VARIANCE)
    of_logs = np.log1p(variances.clip(max=_MOST_RELATIVE_VARIANCE))
    scaled: Array = errors @ (axes * np.sqrt(of_logs / variances)) @ axes.T
    return scaled
