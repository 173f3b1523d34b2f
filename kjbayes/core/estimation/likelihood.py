"""A data set's likelihood, on the cheapest tally that is accurate enough."""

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

# The promise is 0.01 in the whole log-likelihood, wherever the posterior lies.
GRID_ERROR = 0.01
# Each rival optimum costs every resample another climb, and later ones seldom win.
_MOST_RIVALS = 3
# A row of this many nodes is kept for each fold or day.
_RESAMPLING_GRID = 4096
# Doubling a grid divides the error by 256 in theory. This allows for less.
_GAIN_FROM_DOUBLING = 50
# The events can cost many times the finest grid, so an error below this never calls for them.
_HARMLESS_ERROR = 0.002


class _Effort(NamedTuple):
    """How well an optimum is found: the grid's error, the gain in sight at which a climb stops,
    and the cells, summed over its legs, after which it gives up."""

    grid_error: float
    tolerance: float
    cells: int


_ENOUGH_TO_RANK = _Effort(GRID_ERROR, 1e-5, 10_000)
_FULL = _Effort(1e-4, 1e-8, 300_000)
# A climb goes in short legs, to catch one that has left its grid behind or is heading for a spike.
_MOST_LEGS = 30
# Above this many cells a Newton step takes milliseconds.
_MANY_CELLS = 2000


def _steps_of_leg(leg: int, *, sparing: bool) -> tuple[int, int]:
    """Scoring steps and Newton steps. Scoring is cheap, but has done what it can in three legs."""
    if sparing:
        return 10, 1
    return (25, 5) if leg < 3 else (0, 15)


def log_likelihood(space: ParameterSpace, weighted_terms: WeightedTerms, points: Array) -> Array:
    """The log-likelihood at each of `points`, shape (k, size)."""
    return np.log(term_values(space, weighted_terms, points)) @ weighted_terms.weights


@dataclass(frozen=True)
class Likelihood:
    """`reference` is the finest tally kept. `exact` gives the events, should even that not do."""

    reference: WeightedTerms
    exact: Callable[[], WeightedTerms] | None = None
    _known: dict[bytes, Array] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Observations) -> "Likelihood":
        return cls(data.weighted_terms(), lambda: data.weighted_terms(exact=True))

    def _on_reference(self, space: ParameterSpace, points: Array) -> Array:
        # One climb ends where the next starts, and this is the costliest step of both.
        key = space.family.name.encode() + bytes([space.components]) + points.tobytes()
        if key not in self._known:
            self._known[key] = log_likelihood(space, self.reference, points)
        return self._known[key]

    def _error_on(self, grid: WeightedTerms, space: ParameterSpace, points: Array) -> float:
        """The largest gap between the log-likelihoods on `grid` and on the reference."""
        gaps = log_likelihood(space, grid, points) - self._on_reference(space, points)
        return float(np.abs(gaps).max())

    def weighted_terms_for(
        self,
        space: ParameterSpace,
        points: Array,
        error: float,
        *,
        after: WeightedTerms | None = None,
    ) -> WeightedTerms:
        """The coarsest tally whose log-likelihood is within `error` at all `points`.

        It is never coarser than `after`.
        """
        if after is not None and not after.nodes:
            return after
        worst = 0.0
        for grid in self.reference.coarser():
            if (
                after is not None
                and grid.nodes < after.nodes
                and 2 * grid.nodes != self.reference.nodes
            ):
                continue
            worst = self._error_on(grid, space, points)
            if worst < error and (after is None or grid.nodes >= after.nodes):
                return grid
        too_coarse = worst / _GAIN_FROM_DOUBLING > max(error, _HARMLESS_ERROR)
        if self.exact and self.reference.nodes and too_coarse:
            return self.exact()
        return self.reference

    def trimmed(
        self, weighted_terms: WeightedTerms, space: ParameterSpace, points: Array, error: float
    ) -> WeightedTerms:
        """A grid halfway to the next coarser one if that is within `error`, or else `weighted_terms`."""
        if weighted_terms.nodes <= COARSEST_GRID or weighted_terms is self.reference:
            return weighted_terms
        grid = self.reference.on_grid(3 * weighted_terms.nodes // 4)
        return grid if self._error_on(grid, space, points) < error else weighted_terms

    def outgrows_grid(self, space: ParameterSpace, point: Array) -> bool:
        """Whether a component is too narrow for the finest grid, which may then flatter it."""
        if not self.reference.nodes:
            return False
        halved = self.reference.on_grid(self.reference.nodes // 2)
        return self._error_on(halved, space, point[None]) / _GAIN_FROM_DOUBLING > _HARMLESS_ERROR

    def polish(
        self, space: ParameterSpace, start: Array, priors: Priors | None, *, quick: bool = False
    ) -> Optimum:
        """Climb to an optimum, refining the grid until it holds there too.

        A `quick` climb is good enough to rank optima. The value returned is that on the finest
        tally, which a coarse grid's negative weights cannot flatter.
        """
        error, tolerance, cells_left = _ENOUGH_TO_RANK if quick else _FULL
        weighted_terms = self.weighted_terms_for(space, start[None], error)
        for leg in range(_MOST_LEGS):
            cells = len(weighted_terms.counts)
            scoring, newton = _steps_of_leg(leg, sparing=quick and cells > _MANY_CELLS)
            found = objective(space, weighted_terms, priors).climb(
                start, scoring=scoring, newton=newton, tolerance=tolerance
            )
            needed = self.weighted_terms_for(space, found.point[None], error, after=weighted_terms)
            stuck = np.array_equal(start, found.point) or self.is_degenerate(space, found.point)
            if needed is not weighted_terms:
                weighted_terms = needed
                start = max(start, found.point, key=objective(space, needed, priors))
                found = Optimum(start, objective(space, needed, priors)(start), False)
            elif found.converged or stuck:
                break
            start, cells_left = found.point, cells_left - cells
            if cells_left < 0:
                break
        if weighted_terms.nodes and np.isfinite(found.value):
            at = found.point[None]
            shortfall = (self._on_reference(space, at) - log_likelihood(space, weighted_terms, at))[
                0
            ]
            found = found._replace(value=found.value + shortfall)
        return found

    def ranked(self, space: ParameterSpace, optima: Iterable[Optimum]) -> list[Optimum]:
        """Highest first, with spikes last."""
        return sorted(optima, key=lambda o: (self.is_degenerate(space, o.point), -o.value))

    def rival_starts(self, space: ParameterSpace, optima: list[Optimum], margin: float) -> Array:
        """The leading optima within `margin` of the best, any of which a resample might prefer."""
        rivals = (o.point for o in optima[1:] if o.value >= optima[0].value - margin)
        proper = [point for point in rivals if not self.is_degenerate(space, point)]
        return np.array([optima[0].point, *proper[:_MOST_RIVALS]])

    def refit(self, space: ParameterSpace, starts: Array, priors: Priors | None) -> Optimum:
        """The best optimum that a quick climb reaches from any of `starts`."""
        return self.ranked(
            space, (self.polish(space, start, priors, quick=True) for start in starts)
        )[0]

    def resampling_base(self, space: ParameterSpace, points: Array) -> WeightedTerms:
        """A tally small enough to hold once a fold or day, and fine enough for refits to refine."""
        if len(self.reference.points) <= 2 * _RESAMPLING_GRID:
            return self.reference
        coarsest = self.reference.on_grid(_RESAMPLING_GRID)
        return self.weighted_terms_for(space, points, _FULL.grid_error, after=coarsest)

    def is_degenerate(self, space: ParameterSpace, point: Array) -> bool:
        """On single events a spike's likelihood has no limit, so it is no optimum at all.

        Nor is a component that outgrows the grid, where there are no events to check it on.
        """
        if not len(self.reference.points):
            return False
        return space.has_spike(point) or (not self.exact and self.outgrows_grid(space, point))


def expected_weights(weighted_terms: WeightedTerms, values: Array) -> Array:
    """The terms' weights, with each bin's count replaced by its expectation under a fit."""
    if len(weighted_terms.points):
        return weighted_terms.weights
    bins, watched = np.split(values, [len(weighted_terms.counts)])
    exposure = (
        weighted_terms.n
        - weighted_terms.totals.sum()
        + (weighted_terms.totals / watched) @ weighted_terms.patterns
    )
    return np.concatenate([bins * exposure, -weighted_terms.totals])
