"""Everything that defines one posterior, shared by the PyMC model and the sampler."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kjbayes.bayes.day_variation import DayModel, day_model
from kjbayes.bayes.target import Target
from kjbayes.data.observations import Observations
from kjbayes.data.tally import Tally
from kjbayes.estimation.kernel import objective
from kjbayes.estimation.likelihood import Likelihood
from kjbayes.estimation.optimiser import Optimum
from kjbayes.estimation.priors import Priors
from kjbayes.estimation.space import Space
from kjbayes.units import Array

# The promise is 0.01 in the whole log-likelihood, wherever the posterior lies.
GRID_ERROR = 0.01


@dataclass(frozen=True)
class Problem:
    """`optima` are those of the independent-events posterior, best first."""

    data: Observations
    space: Space
    priors: Priors
    variation: str
    optima: list[Optimum]
    tally: Tally

    @classmethod
    def around(
        cls, data: Observations, space: Space, priors: Priors, variation: str, optima: list[Optimum]
    ) -> "Problem":
        """Choose the tally at the MAP and two standard deviations to each side of it, with room to spare."""
        likelihood, point = Likelihood.of(data), optima[0].point
        tally = likelihood.tally_for(space, point[None], GRID_ERROR / 10)
        target = Target(objective(space, tally, priors))
        centre = target.positions(point)
        steps = 2 * target.spread(centre).T
        probes = target.points(centre + np.vstack([steps, -steps]))
        tally = likelihood.tally_for(space, probes, GRID_ERROR / 5, after=tally)
        return cls(data, space, priors, variation, optima, tally)

    def refined_for(self, points: Array) -> "Problem":
        """This problem if its tally is accurate at `points`, and otherwise one whose tally is."""
        likelihood = Likelihood.of(self.data)
        if likelihood.tally_for(self.space, points, GRID_ERROR, after=self.tally) is self.tally:
            return self
        return replace(
            self, tally=likelihood.tally_for(self.space, points, GRID_ERROR / 5, after=self.tally)
        )

    @cached_property
    def days(self) -> DayModel | None:
        if self.variation == "none":
            return None
        return day_model(self.data, self.space, self.tally, self.priors, self.optima[0].point)

    @cached_property
    def target(self) -> Target:
        return Target(
            objective(self.space, self.tally, self.priors, self.days and self.days.adjustment)
        )
