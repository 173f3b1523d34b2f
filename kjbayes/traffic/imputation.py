"""Imputing a day's missing bins from its observed ones, under a multivariate Student t.

The t is fitted by EM (Liu and Rubin 1995, Statistica Sinica 5), and gives the centre and the scale
of the gaps (Ding 2016, arXiv:1604.00561). The errors are not drawn from it: they are those that the
same gaps would have given on the fitted days, which keeps their skew.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d
from scipy.special import fdtrc

from kjbayes.core.days.student_t import (
    DEGREES_OF_FREEDOM,
    Completion,
    StudentDays,
    anscombe,
    inverse_anscombe,
)
from kjbayes.traffic.expectation import Expectation
from kjbayes.traffic.series import ENOUGH_DAYS, GapDraws
from kjbayes.utils.units import Array

DRAWS = 2000
# Days off and working days each get a covariance, if there are this many of each.
_DAYS_OF_A_KIND = 20
# A day serves as an example of errors if this share of its bins was observed.
_NEARLY_COMPLETE = 0.9
# Fewer examples than this say less than draws from the t do.
_FEWEST_EXAMPLES = 40
_DRAWN_EXAMPLES = 1000
# The variance of a transformed Poisson count.
_POISSON_VARIANCE = 1 / 4
# The neighbours within this many days say nearly all that neighbours can.
_NEIGHBOUR_DAYS = 3
# A day is rescaled if its squared Mahalanobis distance exceeds this for each bin,
_OUTLYING_DISTANCE = 3.0
# if rescaling divides that distance by this,
_RESCALING_GAIN = 3.0
# and if it has this many bins, since some level always matches a few.
_FEWEST_BINS_TO_RESCALE = 4


@dataclass(frozen=True, eq=False)
class KindOfDay:
    """The noise of the `days` of one kind, in units of the expectation's scale.

    Attributes
    ----------
    examples : (days, bins) array
        The residuals of nearly complete days with their gaps filled or, if those are few, draws.
    out_of_sample : float
        A new day's errors over those of a day that was fitted.
    calendar_alone : (bins,) array
        The errors of the calendar alone over those with nearby days.
    """

    days: Array
    student: StudentDays
    examples: Array
    out_of_sample: float
    calendar_alone: Array

    @cached_property
    def with_poisson_floor(self) -> StudentDays:
        """The noise, with no bin's variance below that of a Poisson count.

        A bin that is nearly always empty has almost no variance, and one passer-by would stand out.
        """
        covariance = self.student.covariance
        shortfall = (_POISSON_VARIANCE - np.diag(covariance)).clip(min=0)
        return StudentDays(covariance + np.diag(shortfall))

    def conditional(self, residuals: Array) -> Completion:
        """The gaps' centres, which no single outlying bin sways, and each whole day's distance."""
        damped = self.student.winsorised(residuals)
        centres = self.student.complete(damped).filled
        return self.student.complete(residuals)._replace(filled=centres)

    def errors(self, gaps: Array) -> Array:
        """The errors that a mask of `gaps` gives on the examples, each over its day's scale."""
        imputed = self.conditional(np.where(gaps, np.nan, self.examples))
        errors: Array = (self.examples - imputed.filled)[:, gaps]
        errors = errors * np.sqrt(imputed.weights)[:, None]
        return errors * self.out_of_sample


@dataclass(frozen=True, eq=False)
class Imputer:
    """Fills the gaps of one counter.

    Its `out_of_sample_days` were given apart to be filled, and may be from another road.
    """

    expectation: Expectation
    out_of_sample_days: Array | None = None

    @cached_property
    def _training_days(self) -> Array:
        """A mask of the days from which the noise is learnt."""
        observed = self.expectation.series.observed
        in_sample = observed.copy()
        if self.out_of_sample_days is not None:
            in_sample[self.out_of_sample_days] = False
        return in_sample if in_sample.sum() >= ENOUGH_DAYS else observed

    @cached_property
    def kinds(self) -> list[KindOfDay]:
        masks = self.expectation.series.kinds_of_day(self._training_days, _DAYS_OF_A_KIND)
        return [self._fit_kind(days) for days in masks]

    def kind_of(self, day: int) -> KindOfDay:
        return next(kind for kind in self.kinds if kind.days[day])

    def _fit_kind(self, days: Array) -> KindOfDay:
        expectation = self.expectation
        training = days & self._training_days
        residuals = expectation.residuals[training]
        student = StudentDays.fit(residuals)

        imputed = student.complete(residuals)
        examples = imputed.filled[imputed.seen >= _NEARLY_COMPLETE * residuals.shape[1]]
        if len(examples) < _FEWEST_EXAMPLES:
            examples = student.draw(_DRAWN_EXAMPLES, np.random.default_rng(0))

        calendar_residuals = (expectation.calendar_residuals / expectation.scale)[training]
        calendar_errors = np.nansum(np.abs(calendar_residuals), axis=0) + 1e-9
        errors = np.nansum(np.abs(residuals), axis=0) + 1e-9
        calendar_alone = np.maximum(calendar_errors / errors, 1)

        out_of_sample = _out_of_sample_factor(residuals, expectation.residual_share)
        return KindOfDay(days, student, examples, out_of_sample, calendar_alone)

    @cached_property
    def _isolation(self) -> Array:
        """From 0 for a day with half the usual weight of observed neighbours, to 1 with none."""
        series = self.expectation.series
        if series.dates is None:
            return np.zeros(len(series.observed))
        lags = np.abs(np.arange(-_NEIGHBOUR_DAYS, _NEIGHBOUR_DAYS + 1))
        lag_weights = 0.5**lags * (lags > 0)
        neighbours = convolve1d(1.0 * series.observed, lag_weights, mode="constant")
        enough = max(np.median(neighbours[series.observed]) / 2, 1e-9)
        isolation: Array = (1 - neighbours / enough).clip(0, 1)
        return isolation

    def error_scale(self, kind: KindOfDay, day: int) -> Array:
        """What multiplies the kind's errors in each bin. An isolated day has the calendar's."""
        widening = 1 + self._isolation[day] * (kind.calendar_alone - 1)
        scales: Array = self.expectation.scale[day] * widening
        return scales

    def _rescaled(self, kind: KindOfDay, days: Array) -> tuple[Array, Array]:
        """Each day's level, and its residuals at that level.

        The level is 1, unless the day is an ordinary one at quite another volume, as on another
        road or with a lane closed.
        """
        expectation = self.expectation
        mean = expectation.mean[days]
        counts = inverse_anscombe(expectation.series.transformed[days])
        expected = (inverse_anscombe(mean) * np.isfinite(counts)).sum(axis=1)
        levels = (np.nansum(counts, axis=1) + 0.5) / (expected + 0.5)

        plain = expectation.residuals[days]
        rescaled = (anscombe(counts / levels[:, None]) - mean) / expectation.scale[days]
        before = kind.student.complete(plain)
        after = kind.student.complete(rescaled)

        chosen = before.distances > _OUTLYING_DISTANCE * before.seen
        chosen &= before.distances > _RESCALING_GAIN * after.distances
        chosen &= before.seen >= _FEWEST_BINS_TO_RESCALE
        return np.where(chosen, levels, 1.0), np.where(chosen[:, None], rescaled, plain)

    def gap_draws(self, days: Array) -> Iterator[GapDraws]:
        mean = self.expectation.mean
        scale = self.expectation.scale
        for kind in self.kinds:
            chosen = days[kind.days[days]]
            levels, residuals = self._rescaled(kind, chosen)
            imputed = kind.conditional(residuals)
            # Days with the same gaps share their errors.
            for rows, gaps, _ in imputed.gap_covariances:
                errors = kind.errors(np.isin(np.arange(mean.shape[1]), gaps))
                for row, day in zip(rows, chosen[rows], strict=True):
                    centre = mean[day, gaps] + imputed.filled[row, gaps] * scale[day]
                    spread = self.error_scale(kind, day)[gaps] / np.sqrt(imputed.weights[row])
                    yield int(day), gaps, levels[row] * inverse_anscombe(centre + errors * spread)

    @cached_property
    def medians(self) -> Array:
        """Every bin's count: as it was observed, or else at its median."""
        expectation = self.expectation
        counts = expectation.series.rates.copy()
        for kind in self.kinds:
            days = np.flatnonzero(kind.days & np.isnan(counts).any(axis=1))
            levels, residuals = self._rescaled(kind, days)
            imputed = kind.conditional(residuals)
            centres = expectation.mean[days] + imputed.filled * expectation.scale[days]
            filled = levels[:, None] * inverse_anscombe(centres)
            counts[days] = np.where(np.isnan(counts[days]), filled, counts[days])
        return counts

    def outlier_scores(self, transformed: Array) -> Array:
        """−log₁₀ p for each day. With n bins, its squared Mahalanobis distance is n F(n, ν)."""
        residuals = (transformed - self.expectation.mean) / self.expectation.scale
        p_values = np.ones(len(transformed))
        for kind in self.kinds:
            days = kind.days & np.isfinite(transformed).any(axis=1)
            imputed = kind.with_poisson_floor.complete(residuals[days])
            statistics = imputed.distances / imputed.seen
            p_values[days] = fdtrc(imputed.seen, DEGREES_OF_FREEDOM, statistics)
        # Adding 0 turns −0 into 0.
        return -np.log10(p_values.clip(min=1e-300)) + 0.0


def _out_of_sample_factor(residuals: Array, residual_share: float) -> float:
    """A residual left out is the fitted one over 1 − leverage, for the mean and the covariance."""
    days, bins = residuals.shape
    covariance_leverage = min(bins / (days + bins), 0.3) / 2
    return float(1 / residual_share / (1 - covariance_leverage))
