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
from kjbayes.core.estimation.objective import Adjustment, objective
from kjbayes.core.estimation.optimiser import Objective, Optimum
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.narrow_bins import (
    Surrogate,
    at_midpoints,
    least_width_for_midpoints,
    without_empty_runs,
)
from kjbayes.utils.units import Array

# The error grows away from the mode, so the mode itself gets only a part of what is allowed.
_ERROR_AT_MODE = GRID_ERROR / 5
# As measured, for one event. The error grows as √n, and falls as the eighth power of this number.
_NODES_ACROSS_A_COMPONENT = 12
# In radians. A surrogate that serves only components wider than this would seldom be used.
_BROAD_COMPONENT = 0.5


@dataclass(frozen=True)
class ModelSpecification:
    """A model, its data, and the grids on which its likelihood is evaluated.

    Attributes
    ----------
    data, space, priors
    variation : {"none", "days"}
    optima : list of Optimum
        The local optima of the posterior for independent events, best first.
    weighted_terms : WeightedTerms
        The likelihood's terms, accurate at the best optimum. A component that is too narrow for
        their grid gets a finer one.
    safety_factor : float
        Multiplies the width below which a component gets the next finer grid.
    """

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
        """With the coarsest grid that is accurate at the best of `optima`."""
        if not np.isfinite(optima[0].value):
            raise ValueError(UNDERFLOW)
        likelihood = Likelihood.of(data)
        mode = optima[0].point[None]
        weighted_terms = likelihood.weighted_terms_for(space, mode, _ERROR_AT_MODE)
        # With days, a draw that needs a finer grid pays for both, so a close fit gains nothing.
        if variation == "none":
            weighted_terms = likelihood.trimmed(weighted_terms, space, mode, _ERROR_AT_MODE)
        return cls(data, space, priors, variation, optima, weighted_terms)

    def on_one_grid(self) -> "ModelSpecification":
        """With terms that are also accurate two standard deviations from the MAP, every way."""
        unadjusted = objective(self.space, self.weighted_terms, self.priors)
        log_posterior = GridLogPosterior([(0.0, unadjusted)])
        centre = log_posterior.positions(self.optima[0].point)
        steps = 2 * log_posterior.normal_scale(centre).T
        probes = log_posterior.points(centre + np.vstack([steps, -steps]))
        weighted_terms = Likelihood.of(self.data).weighted_terms_for(
            self.space, probes, GRID_ERROR / 2, after=self.weighted_terms
        )
        return replace(self, weighted_terms=weighted_terms)

    def refined_for(self, points: Array) -> "ModelSpecification":
        """Itself if the log posterior is accurate at `points`, and otherwise with finer grids."""
        if len(self.surrogates) == 1:
            return self
        finest = GridLogPosterior([(0.0, self.objective_on(self.grids[-1]))])
        accurate, _ = finest(finest.positions(points))
        as_sampled, _ = self.log_posterior(self.log_posterior.positions(points))
        if np.abs(as_sampled - accurate).max() < GRID_ERROR:
            return self
        return replace(self, safety_factor=2 * self.safety_factor)

    @cached_property
    def days(self) -> DayModel | None:
        """The cluster-robust adjustment, or None if events are independent."""
        if self.variation == "none":
            return None
        mode = self.optima[0].point
        return day_model(self.data, self.space, self.weighted_terms, self.priors, mode)

    @property
    def _adjustment(self) -> Adjustment | None:
        return None if self.days is None else self.days.adjustment

    @cached_property
    def conflicts(self) -> tuple[str, ...]:
        """Messages on stated peaks that the data contradict, with days allowed for."""
        log_posterior_under = partial(
            objective, self.space, self.weighted_terms, adjustment=self._adjustment
        )
        return tuple(conflicts(self.space, self.priors, self.optima[0].point, log_posterior_under))

    @cached_property
    def log_posterior(self) -> GridLogPosterior:
        """The sampler's target."""
        objectives = [
            (least_width * self.safety_factor, self._objective(surrogate))
            for least_width, surrogate in self.surrogates
        ]
        return GridLogPosterior(objectives, by_mode=bool(self.priors.peaks))

    @cached_property
    def surrogates(self) -> list[tuple[float, Surrogate]]:
        """What the sampler evaluates, cheapest first, each with the least width that it serves."""
        terms = self.weighted_terms
        if len(terms.points):
            # Events that are not compressed have no nodes, and serve any width.
            nodes_needed = _NODES_ACROSS_A_COMPONENT * terms.n ** (1 / 16)
            return [
                (nodes_needed / (grid.nodes or np.inf), self._adjusted(grid)) for grid in self.grids
            ]

        exact = (0.0, without_empty_runs(terms, self._adjustment))
        least_width = least_width_for_midpoints(terms)
        if least_width > _BROAD_COMPONENT:
            return [exact]
        return [(least_width, at_midpoints(terms, self._adjustment)), exact]

    @cached_property
    def grids(self) -> list[WeightedTerms]:
        """The terms on each grid that is at least as fine as `weighted_terms`, coarsest first."""
        finest = self.data.weighted_terms()
        least_nodes = self.weighted_terms.nodes
        if least_nodes in (0, finest.nodes):
            return [self.weighted_terms]
        coarser = [grid for grid in finest.coarser() if grid.nodes >= least_nodes]
        return [*coarser, finest]

    def objective_on(self, grid: WeightedTerms) -> Objective:
        """The log posterior of a point, with days allowed for, on one of `grids`."""
        return self._objective(self._adjusted(grid))

    def _objective(self, surrogate: Surrogate) -> Objective:
        weighted_terms, adjustment, constant = surrogate
        return objective(
            self.space, weighted_terms, self.priors, adjustment, constant, sum_over_names=True
        )

    def _adjusted(self, grid: WeightedTerms) -> Surrogate:
        adjustment = self._adjustment
        if adjustment is None or grid is self.weighted_terms:
            return Surrogate(grid, adjustment)

        # The contrasts belong to the nodes of `weighted_terms`, which join the grid with no events.
        contrast_nodes = self.weighted_terms.points
        grid_size = len(grid.points)
        points = np.append(grid.points, contrast_nodes)
        counts = np.insert(grid.counts, grid_size, np.zeros(len(contrast_nodes)))
        contrasts = np.pad(adjustment.contrasts, [(0, 0), (grid_size, 0)])
        return Surrogate(
            replace(grid, points=points, counts=counts), adjustment._replace(contrasts=contrasts)
        )
