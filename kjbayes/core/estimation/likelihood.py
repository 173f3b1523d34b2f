"""A data set's likelihood, on the coarsest grid that is accurate enough.

Many events are compressed into weights at the nodes of a grid (`data/compression.py`). A sharper
component needs a finer grid, so the grid is chosen for the points in hand, by comparing its
log-likelihood with that on the finest. Maximisation adapts the grid as it goes. The scheme is ours,
and docs/model.md describes it under "Compression".
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.weighted_terms import COARSEST_GRID, WeightedTerms
from kjbayes.core.estimation.objective import objective, term_values
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.units import Array

# The most by which a grid may change the whole log-likelihood, wherever the posterior lies.
GRID_ERROR = 0.01
# Each further local optimum costs every resample another maximisation, and later ones seldom win.
_MOST_OTHER_OPTIMA = 3
# A row of this many nodes is kept for each fold or day.
_RESAMPLING_GRID = 4096
# Doubling a grid divides the error by 256 in theory. This allows for less.
_GAIN_FROM_DOUBLING = 50
# The events can cost many times the finest grid, so an error below this never calls for them.
_HARMLESS_ERROR = 0.002
# Maximisation goes in short stages, to catch a component that outgrows its grid or is collapsing.
_MOST_STAGES = 30
# Scoring steps are cheap, but have done what they can after so many stages.
_SCORING_STAGES = 3
# Above this many terms a Newton step takes milliseconds.
_MANY_TERMS = 2000


class _Precision(NamedTuple):
    """How well an optimum is to be found."""

    grid_error: float
    #: Maximisation stops once a step gains less than this.
    tolerance: float
    #: It gives up once the numbers of terms in its stages add up to more than this.
    term_budget: int


_ENOUGH_TO_RANK = _Precision(grid_error=GRID_ERROR, tolerance=1e-5, term_budget=10_000)
_FULL = _Precision(grid_error=1e-4, tolerance=1e-8, term_budget=300_000)


def log_likelihood(space: ParameterSpace, weighted_terms: WeightedTerms, points: Array) -> Array:
    """The log-likelihood at each of `points`, shape (k, size)."""
    return np.log(term_values(space, weighted_terms, points)) @ weighted_terms.weights


def expected_weights(weighted_terms: WeightedTerms, values: Array) -> Array:
    """The terms' weights, with each bin's count replaced by its expectation under a fit.

    `values` are the fit's `term_values`. Events, which have no bins' counts, keep their weights.
    """
    if len(weighted_terms.points):
        return weighted_terms.weights
    totals = weighted_terms.totals
    bin_probabilities, observed_probabilities = np.split(values, [len(weighted_terms.counts)])
    on_whole_days = weighted_terms.n - totals.sum()
    on_partial_days = (totals / observed_probabilities) @ weighted_terms.patterns
    expected_counts = bin_probabilities * (on_whole_days + on_partial_days)
    return np.concatenate([expected_counts, -totals])


@dataclass(frozen=True)
class Likelihood:
    """One data set, at every resolution. Counts and small samples have only one: the data."""

    #: The finest terms that are kept, against which coarser grids are measured.
    reference: WeightedTerms
    #: Gives the events themselves, should even the reference be too coarse.
    exact: Callable[[], WeightedTerms] | None = None
    _reference_values: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Observations) -> "Likelihood":
        return cls(data.weighted_terms(), lambda: data.weighted_terms(exact=True))

    def weighted_terms_for(
        self,
        space: ParameterSpace,
        points: Array,
        error: float,
        *,
        after: WeightedTerms | None = None,
    ) -> WeightedTerms:
        """The coarsest terms whose log-likelihood is within `error` at all `points`.

        They are never coarser than `after`.
        """
        if after is not None and not after.nodes:
            return after
        fewest_nodes = 0 if after is None else after.nodes

        last_error = 0.0
        for grid in self.reference.coarser():
            is_allowed = grid.nodes >= fewest_nodes
            # This one is measured in any case, since its error predicts the reference's.
            is_half_reference = 2 * grid.nodes == self.reference.nodes
            if is_allowed or is_half_reference:
                last_error = self._error_on(grid, space, points)
                if is_allowed and last_error < error:
                    return grid

        reference_error = last_error / _GAIN_FROM_DOUBLING
        if self.exact and self.reference.nodes and reference_error > max(error, _HARMLESS_ERROR):
            return self.exact()
        return self.reference

    def trimmed(
        self, weighted_terms: WeightedTerms, space: ParameterSpace, points: Array, error: float
    ) -> WeightedTerms:
        """A grid of three quarters the size if that is within `error`, or else `weighted_terms`."""
        if weighted_terms.nodes <= COARSEST_GRID or weighted_terms is self.reference:
            return weighted_terms
        grid = self.reference.on_grid(3 * weighted_terms.nodes // 4)
        return grid if self._error_on(grid, space, points) < error else weighted_terms

    def resampling_base(self, space: ParameterSpace, points: Array) -> WeightedTerms:
        """Terms few enough to hold for each fold or day, and fine enough near `points`."""
        if len(self.reference.points) <= 2 * _RESAMPLING_GRID:
            return self.reference
        coarsest = self.reference.on_grid(_RESAMPLING_GRID)
        return self.weighted_terms_for(space, points, _FULL.grid_error, after=coarsest)

    def outgrows_grid(self, space: ParameterSpace, point: Array) -> bool:
        """Whether a component is too narrow for the finest grid, which may overstate its fit."""
        if not self.reference.nodes:
            return False
        halved = self.reference.on_grid(self.reference.nodes // 2)
        reference_error = self._error_on(halved, space, point[None]) / _GAIN_FROM_DOUBLING
        return reference_error > _HARMLESS_ERROR

    def is_degenerate(self, space: ParameterSpace, point: Array) -> bool:
        """Whether a component has collapsed onto single events, where the likelihood is unbounded.

        Such a point is no optimum at all. Nor is one that outgrows the grid, if there are no events
        to check it on.
        """
        if not len(self.reference.points):
            return False
        return space.has_collapsed(point) or (not self.exact and self.outgrows_grid(space, point))

    def maximise(
        self, space: ParameterSpace, start: Array, priors: Priors | None, *, quick: bool = False
    ) -> Optimum:
        """The local optimum that `start` leads to, on a grid that is refined until it holds there.

        A `quick` one is good enough to rank optima. The value returned is that on the reference,
        which a coarse grid's negative weights cannot inflate.
        """
        grid_error, tolerance, terms_left = _ENOUGH_TO_RANK if quick else _FULL
        grid = self.weighted_terms_for(space, start[None], grid_error)
        for stage in range(_MOST_STAGES):
            terms = len(grid.counts)
            scoring, newton = _steps_of_stage(stage, sparing=quick and terms > _MANY_TERMS)
            log_density = objective(space, grid, priors)
            found = log_density.maximise(start, scoring=scoring, newton=newton, tolerance=tolerance)

            needed = self.weighted_terms_for(space, found.point[None], grid_error, after=grid)
            is_stuck = np.array_equal(start, found.point) or self.is_degenerate(space, found.point)
            if needed is not grid:
                # The old grid may have misled this stage, so go on from the better of its two ends.
                grid = needed
                log_density = objective(space, grid, priors)
                better = max(start, found.point, key=log_density)
                found = Optimum(better, log_density(better), converged=False)
            elif found.converged or is_stuck:
                break

            start = found.point
            terms_left -= terms
            if terms_left < 0:
                break

        if grid.nodes and np.isfinite(found.value):
            (correction,) = self._corrections(grid, space, found.point[None])
            found = found._replace(value=found.value + correction)
        return found

    def ranked(self, space: ParameterSpace, optima: Iterable[Optimum]) -> list[Optimum]:
        """Highest first, with the degenerate ones last."""

        def rank(optimum: Optimum) -> tuple[bool, float]:
            return self.is_degenerate(space, optimum.point), -optimum.value

        return sorted(optima, key=rank)

    def refit_starts(self, space: ParameterSpace, optima: list[Optimum], margin: float) -> Array:
        """The leading optima within `margin` of the best, any of which a resample might prefer."""
        best, *others = optima
        close = [other.point for other in others if other.value >= best.value - margin]
        proper = [point for point in close if not self.is_degenerate(space, point)]
        return np.array([best.point, *proper[:_MOST_OTHER_OPTIMA]])

    def refit(self, space: ParameterSpace, starts: Array, priors: Priors | None) -> Optimum:
        """The best optimum that a quick maximisation reaches from any of `starts`."""
        optima = [self.maximise(space, start, priors, quick=True) for start in starts]
        return self.ranked(space, optima)[0]

    def _on_reference(self, space: ParameterSpace, points: Array) -> Array:
        """The log-likelihood on the reference."""
        # One stage ends where the next starts, and this is the costliest step of both.
        key = space.family.name.encode() + bytes([space.components]) + points.tobytes()
        if key not in self._reference_values:
            self._reference_values[key] = log_likelihood(space, self.reference, points)
        return self._reference_values[key]

    def _corrections(self, grid: WeightedTerms, space: ParameterSpace, points: Array) -> Array:
        """The log-likelihood on the reference less that on `grid`, at each point."""
        corrections: Array = self._on_reference(space, points) - log_likelihood(space, grid, points)
        return corrections

    def _error_on(self, grid: WeightedTerms, space: ParameterSpace, points: Array) -> float:
        """The largest error of `grid` at any of the points."""
        return float(np.abs(self._corrections(grid, space, points)).max())


def _steps_of_stage(stage: int, *, sparing: bool) -> tuple[int, int]:
    """The most scoring steps, and the most Newton steps."""
    if sparing:
        return 10, 1
    if stage < _SCORING_STAGES:
        return 25, 5
    return 0, 15
