"""Everything that defines one posterior, shared by the PyMC model and the sampler."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kjbayes.bayes.day_variation import DayModel, day_model
from kjbayes.bayes.target import Target
from kjbayes.data.observations import Observations
from kjbayes.data.tally import Tally
from kjbayes.estimation.checks import UNDERFLOW
from kjbayes.estimation.kernel import objective
from kjbayes.estimation.likelihood import Likelihood
from kjbayes.estimation.optimiser import Objective, Optimum
from kjbayes.estimation.priors import Priors
from kjbayes.estimation.space import Space
from kjbayes.units import Array

# The promise is 0.01 in the whole log-likelihood, wherever the posterior lies.
GRID_ERROR = 0.01


@dataclass(frozen=True)
class Problem:
    """`optima` are those of the independent-events posterior, best first, and `tally` is accurate
    at the first. A narrower component than its grid can resolve gets a finer one."""

    data: Observations
    space: Space
    priors: Priors
    variation: str
    optima: list[Optimum]
    tally: Tally
    caution: float = 1.0

    @classmethod
    def at_mode(
        cls, data: Observations, space: Space, priors: Priors, variation: str, optima: list[Optimum]
    ) -> "Problem":
        if not np.isfinite(optima[0].value):
            raise ValueError(UNDERFLOW)
        likelihood, mode = Likelihood.of(data), optima[0].point[None]
        tally = likelihood.tally_for(space, mode, GRID_ERROR / 5)
        # With days, a draw that needs a finer grid pays for both, so a close fit gains nothing.
        if variation == "none":
            tally = likelihood.trimmed(tally, space, mode, GRID_ERROR / 5)
        return cls(data, space, priors, variation, optima, tally)

    def on_one_grid(self) -> "Problem":
        """With a tally that also holds two standard deviations from the MAP, in every direction."""
        target = Target([(0.0, objective(self.space, self.tally, self.priors))])
        centre = target.positions(self.optima[0].point)
        steps = 2 * target.spread(centre).T
        probes = target.points(centre + np.vstack([steps, -steps]))
        tally = Likelihood.of(self.data).tally_for(
            self.space, probes, GRID_ERROR / 2, after=self.tally
        )
        return replace(self, tally=tally)

    def refined_for(self, points: Array) -> "Problem":
        """This problem if its target is accurate at `points`, and otherwise a more cautious one."""
        if len(self._rungs) == 1:
            return self
        finest, positions = (
            Target([(0.0, self._objective(self._rungs[-1]))]),
            self.target.positions(points),
        )
        error = np.abs(self.target(positions)[0] - finest(positions)[0]).max()
        return self if error < GRID_ERROR else replace(self, caution=2 * self.caution)

    @cached_property
    def days(self) -> DayModel | None:
        if self.variation == "none":
            return None
        return day_model(self.data, self.space, self.tally, self.priors, self.optima[0].point)

    @cached_property
    def target(self) -> Target:
        # Nodes needed across a component's width, as measured. The error grows as √n, and falls
        # as the eighth power of this number.
        resolution = 12 * self.tally.n ** (1 / 16) * self.caution
        widths = [resolution / (rung.nodes or np.inf) for rung in self._rungs]
        return Target([*zip(widths, map(self._objective, self._rungs), strict=True)])

    @cached_property
    def _rungs(self) -> list[Tally]:
        reference = self.data._tally()
        if self.tally.nodes in (0, reference.nodes):
            return [self.tally]
        return [
            *(grid for grid in reference.coarser() if grid.nodes >= self.tally.nodes),
            reference,
        ]

    def _objective(self, rung: Tally) -> Objective:
        adjustment = self.days and self.days.adjustment
        if adjustment is not None and rung is not self.tally:
            # The adjustment lives on the tally's nodes, so they join the rung with no weight.
            added, own = len(rung.points), len(self.tally.points)
            counts = np.insert(rung.counts, added, np.zeros(own))
            rung = replace(rung, points=np.append(rung.points, self.tally.points), counts=counts)
            adjustment = adjustment._replace(
                contrasts=np.pad(adjustment.contrasts, [(0, 0), (added, 0)])
            )
        return objective(self.space, rung, self.priors, adjustment)
