"""A day's missing bins given those that were seen, with errors like those on the fitted days."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import convolve1d
from scipy.special import fdtrc

from kjbayes.core.days.student_t import DEGREES_OF_FREEDOM, Completion, StudentDays, root, to_counts
from kjbayes.traffic.expectation import Expectation
from kjbayes.traffic.series import ENOUGH_DAYS
from kjbayes.utils.units import Array

DRAWS = 2000
# Days off and working days each get a covariance, if there are this many of each.
_DAYS_OF_A_KIND = 20
# With fewer nearly complete days than this, their errors say less than Student's t does.
_FEWEST_EXAMPLES, _NEARLY_COMPLETE = 40, 0.9
_DRAWN_EXAMPLES = 1000
# The variance of the root of a Poisson count.
_POISSON_VARIANCE = 1 / 4
# A day's neighbours within this many days say nearly all that neighbours can.
_NEAR = 3
# A day is rescaled if its squared distance for a bin exceeds the first, and that cuts it by the
# second. A few bins can always be matched by some level, so more are needed.
_FAR_OUT, _MUCH_CLOSER, _FEWEST_BINS = 3.0, 3.0, 4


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
    def with_chance(self) -> StudentDays:
        """The noise, with no bin steadier than a Poisson count's root.

        A bin that is nearly always empty has almost no variance, and one passer-by would stand out.
        """
        covariance = self.student.covariance
        lacking = (_POISSON_VARIANCE - np.diag(covariance)).clip(min=0)
        return StudentDays(covariance + np.diag(lacking))

    def given(self, residuals: Array) -> Completion:
        """The gaps' centres, which no single odd bin sways, and how odd each whole day is."""
        steadied = self.student.complete(self.student.without_spikes(residuals)).filled
        return self.student.complete(residuals)._replace(filled=steadied)

    def errors(self, gaps: Array) -> Array:
        """The errors that these `gaps` give on the examples, each at the precision of its day."""
        done = self.given(np.where(gaps, np.nan, self.examples))
        errors = (self.examples - done.filled)[:, gaps]
        return errors * np.sqrt(done.weights)[:, None] * self.out_of_sample


@dataclass(frozen=True, eq=False)
class Completer:
    """Completes the days of one counter. Its `guests` are days given apart, to be filled."""

    expectation: Expectation
    guests: Array | None = None

    @cached_property
    def _fitted(self) -> Array:
        """The days that show how days differ. Guests may be from another road altogether."""
        watched = self.expectation.series.watched
        own = watched.copy()
        own[[] if self.guests is None else self.guests] = False
        return own if own.sum() >= ENOUGH_DAYS else watched

    @cached_property
    def kinds(self) -> list[KindOfDay]:
        series = self.expectation.series
        masks = [series.off, ~series.off]
        if min((self._fitted & mask).sum() for mask in masks) < _DAYS_OF_A_KIND:
            masks = [np.ones_like(series.off)]
        return [self._kind(mask) for mask in masks]

    def _kind(self, days: Array) -> KindOfDay:
        own, fitted = self.expectation, days & self._fitted
        residuals = own.residuals[fitted]
        student = StudentDays.fit(residuals)
        done = student.complete(residuals)
        examples = done.filled[done.seen >= _NEARLY_COMPLETE * residuals.shape[1]]
        if len(examples) < _FEWEST_EXAMPLES:
            examples = student.draw(_DRAWN_EXAMPLES, np.random.default_rng(0))
        # A residual left out is the fitted one over 1 − leverage, for the mean and the covariance.
        leverage = min(residuals.shape[1] / (len(residuals) + residuals.shape[1]), 0.3) / 2
        alone = ((own.series.roots - own.usual) / own.scale)[fitted]
        sizes = [np.nansum(np.abs(x), axis=0) + 1e-9 for x in (alone, residuals)]
        ratios = np.maximum(sizes[0] / sizes[1], 1)
        return KindOfDay(days, student, examples, 1 / own.freedom / (1 - leverage), ratios)

    @cached_property
    def _lack_of_neighbours(self) -> Array:
        """From 0 for a day with as many watched neighbours as is usual, to 1 for one with none."""
        series, lags = self.expectation.series, np.abs(np.arange(-_NEAR, _NEAR + 1))
        if series.dates is None:
            return np.zeros(len(series.watched))
        near = convolve1d(1.0 * series.watched, 0.5**lags * (lags > 0), mode="constant")
        return (1 - near / max(np.median(near[series.watched]) / 2, 1e-9)).clip(0, 1)

    def widening(self, kind: KindOfDay, day: int) -> Array:
        """What multiplies the kind's errors on this day, in each bin."""
        return self.expectation.scale[day] * (
            1 + self._lack_of_neighbours[day] * (kind.calendar_alone - 1)
        )

    def kind_of(self, day: int) -> KindOfDay:
        return next(kind for kind in self.kinds if kind.days[day])

    def _rescaled(self, kind: KindOfDay, days: Array) -> tuple[Array, Array]:
        """Each day's level, and its residuals at that level. It is 1 but for a day that is an
        ordinary one at quite another volume, as on another road or with a lane closed."""
        own = self.expectation
        counts, plain = to_counts(own.series.roots[days]), own.residuals[days]
        expected = (to_counts(own.mean[days]) * np.isfinite(counts)).sum(axis=1)
        levels = (np.nansum(counts, axis=1) + 0.5) / (expected + 0.5)
        scaled = (root(counts / levels[:, None]) - own.mean[days]) / own.scale[days]
        before, after = kind.student.complete(plain), kind.student.complete(scaled)
        chosen = before.distances > _FAR_OUT * before.seen
        chosen &= before.distances > _MUCH_CLOSER * after.distances
        chosen &= before.seen >= _FEWEST_BINS
        return np.where(chosen, levels, 1.0), np.where(chosen[:, None], scaled, plain)

    def gap_draws(self, days: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each of `days`: its row, its gaps, and draws of their counts."""
        own = self.expectation
        for kind in self.kinds:
            chosen = days[kind.days[days]]
            levels, residuals = self._rescaled(kind, chosen)
            done = kind.given(residuals)
            for rows, gaps, _ in done.gap_covariances:
                errors = kind.errors(np.isin(np.arange(own.mean.shape[1]), gaps))
                for row, day in zip(rows, chosen[rows], strict=True):
                    centre = own.mean[day, gaps] + done.filled[row, gaps] * own.scale[day]
                    spread = self.widening(kind, day)[gaps] / np.sqrt(done.weights[row])
                    yield int(day), gaps, levels[row] * to_counts(centre + errors * spread)

    @cached_property
    def medians(self) -> Array:
        """Every bin's count: as it was watched, or else at its median."""
        own, counts = self.expectation, self.expectation.series.rates.copy()
        for kind in self.kinds:
            days = np.flatnonzero(kind.days & np.isnan(counts).any(axis=1))
            levels, residuals = self._rescaled(kind, days)
            centres = own.mean[days] + kind.given(residuals).filled * own.scale[days]
            filled = levels[:, None] * to_counts(centres)
            counts[days] = np.where(np.isnan(counts[days]), filled, counts[days])
        return counts

    def surprises(self, roots: Array) -> Array:
        """For each day of `roots`, −log₁₀ of the t's chance of one as far from its expectation."""
        own, chances = self.expectation, np.ones(len(roots))
        for kind in self.kinds:
            days = kind.days & np.isfinite(roots).any(axis=1)
            done = kind.with_chance.complete(((roots - own.mean) / own.scale)[days])
            chances[days] = fdtrc(done.seen, DEGREES_OF_FREEDOM, done.distances / done.seen)
        return -np.log10(chances.clip(min=1e-300)) + 0.0
