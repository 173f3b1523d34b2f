"""Everything that defines one posterior, shared by the PyMC model and the sampler."""

from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.cluster_robust import DayModel, day_model
from kjbayes.core.estimation.checks import UNDERFLOW
from kjbayes.core.estimation.conflict import conflicts
from kjbayes.core.estimation.likelihood import GRID_ERROR, Likelihood
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.optimiser import Objective, Optimum
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.narrow_bins import (
    StandIn,
    at_midpoints,
    least_width_for_midpoints,
    without_empty_runs,
)
from kjbayes.utils.units import Array

# The error grows away from the mode, so the mode itself gets only a part of what is allowed.
_ERROR_AT_MODE = GRID_ERROR / 5
# As measured, for one event. The error grows as √n, and falls as the eighth power of this number.
_NODES_ACROSS_A_COMPONENT = 12
# In radians. A stand-in that serves only components wider than this would seldom be used.
_BROAD_COMPONENT = 0.5


@dataclass(frozen=True)
class ModelSpecification:
    """`optima` are those of the independent-events posterior, best first, and `weighted_terms` is accurate
    at the first. A narrower component than its grid can resolve gets a finer one."""

    data: Observations
    space: ParameterSpace
    priors: Priors
    variation: str
    optima: list[Optimum]
    weighted_terms: WeightedTerms
    safety_factor: float = 1.0

    @classmethod
    def at_mode(
        cls,
        data: Observations,
        space: ParameterSpace,
        priors: Priors,
        variation: str,
        optima: list[Optimum],
    ) -> "ModelSpecification":
        if not np.isfinite(optima[0].value):
            raise ValueError(UNDERFLOW)
        likelihood, mode = Likelihood.of(data), optima[0].point[None]
        weighted_terms = likelihood.weighted_terms_for(space, mode, _ERROR_AT_MODE)
        # With days, a draw that needs a finer grid pays for both, so a close fit gains nothing.
        if variation == "none":
            weighted_terms = likelihood.trimmed(weighted_terms, space, mode, _ERROR_AT_MODE)
        return cls(data, space, priors, variation, optima, weighted_terms)

    def on_one_grid(self) -> "ModelSpecification":
        """With a tally that also holds two standard deviations from the MAP, in every direction."""
        log_posterior = GridLogPosterior(
            [(0.0, objective(self.space, self.weighted_terms, self.priors))]
        )
        centre = log_posterior.positions(self.optima[0].point)
        steps = 2 * log_posterior.normal_scale(centre).T
        probes = log_posterior.points(centre + np.vstack([steps, -steps]))
        weighted_terms = Likelihood.of(self.data).weighted_terms_for(
            self.space, probes, GRID_ERROR / 2, after=self.weighted_terms
        )
        return replace(self, weighted_terms=weighted_terms)

    def refined_for(self, points: Array) -> "ModelSpecification":
        """Itself if the log posterior is accurate at `points`, and otherwise with finer grids."""
        if len(self.stand_ins) == 1:
            return self
        finest = GridLogPosterior([(0.0, self.objective_on(self.grids[-1]))])
        accurate = finest(finest.positions(points))[0]
        sampled = self.log_posterior(self.log_posterior.positions(points))[0]
        error = np.abs(sampled - accurate).max()
        return self if error < GRID_ERROR else replace(self, safety_factor=2 * self.safety_factor)

    @cached_property
    def days(self) -> DayModel | None:
        if self.variation == "none":
            return None
        return day_model(
            self.data, self.space, self.weighted_terms, self.priors, self.optima[0].point
        )

    @cached_property
    def conflicts(self) -> tuple[str, ...]:
        """Messages on stated peaks that the data contradict, with days allowed for."""
        adjustment = self.days and self.days.adjustment
        log_posterior_under = partial(
            objective, self.space, self.weighted_terms, adjustment=adjustment
        )
        return tuple(conflicts(self.space, self.priors, self.optima[0].point, log_posterior_under))

    @cached_property
    def log_posterior(self) -> GridLogPosterior:
        return GridLogPosterior(
            [
                (width * self.safety_factor, self._objective(stand_in))
                for width, stand_in in self.stand_ins
            ],
            by_mode=bool(self.priors.peaks),
        )

    @cached_property
    def stand_ins(self) -> list[tuple[float, StandIn]]:
        """What the sampler evaluates, cheapest first, each with the least width that it serves."""
        if len(self.weighted_terms.points):
            resolution = _NODES_ACROSS_A_COMPONENT * self.weighted_terms.n ** (1 / 16)
            return [(resolution / (g.nodes or np.inf), self._adjusted(g)) for g in self.grids]
        weighted_terms, adjustment, _ = self._adjusted(self.weighted_terms)
        exact = (0.0, without_empty_runs(weighted_terms, adjustment))
        width = least_width_for_midpoints(weighted_terms)
        if width > _BROAD_COMPONENT:
            return [exact]
        return [(width, at_midpoints(weighted_terms, adjustment)), exact]

    @cached_property
    def grids(self) -> list[WeightedTerms]:
        reference = self.data.weighted_terms()
        if self.weighted_terms.nodes in (0, reference.nodes):
            return [self.weighted_terms]
        return [
            *(grid for grid in reference.coarser() if grid.nodes >= self.weighted_terms.nodes),
            reference,
        ]

    def objective_on(self, grid: WeightedTerms) -> Objective:
        return self._objective(self._adjusted(grid))

    def _objective(self, stand_in: StandIn) -> Objective:
        weighted_terms, adjustment, constant = stand_in
        return objective(
            self.space, weighted_terms, self.priors, adjustment, constant, sum_over_names=True
        )

    def _adjusted(self, grid: WeightedTerms) -> StandIn:
        adjustment = self.days and self.days.adjustment
        if adjustment is not None and grid is not self.weighted_terms:
            # The adjustment lives on the tally's nodes, so they join the grid with no weight.
            added, own = len(grid.points), len(self.weighted_terms.points)
            counts = np.insert(grid.counts, added, np.zeros(own))
            grid = replace(
                grid, points=np.append(grid.points, self.weighted_terms.points), counts=counts
            )
            adjustment = adjustment._replace(
                contrasts=np.pad(adjustment.contrasts, [(0, 0), (added, 0)])
            )
        return StandIn(grid, adjustment)
