"""The posterior draws of one stratum, and the mixtures that they describe."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from math import ceil
from typing import Any

import numpy as np
from scipy.special import logsumexp

from kjbayes.core.data.counts import Counts
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.regression.fitting.parameters import Layout, RegressionPriors
from kjbayes.regression.inputs.design import Design, Factor
from kjbayes.utils.units import Array, circular_mean, position

#: Enough draws for a mean whose Monte Carlo error is a twentieth of the posterior's SD.
SOME_DRAWS = 400
# The curve that follows the counts has this many distinct draws at most.
_MOST_CURVE_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class StratumDraws(ABC):
    """`chains` holds vectors in `layout`, with shape (chains, draws, size).

    `mode` is the Laplace approximation's centre. `statistics` and `settings` are the sampler's.
    """

    design: Design
    layout: Layout
    priors: RegressionPriors
    seed: int
    mode: Array
    chains: Array
    statistics: dict[str, Array]
    settings: dict[str, Any]

    @property
    def vectors(self) -> Array:
        """Shape (draws, size)."""
        return self.chains.reshape(-1, self.layout.size)

    @cached_property
    def median(self) -> Array:
        median: Array = np.median(self.vectors[self.kept], axis=0)
        return median

    @cached_property
    def curve_of_draw(self) -> Array:
        """For each draw, which of the `kept` ones stands for it in the curve of the data."""
        thinning = ceil(len(self.vectors) / _MOST_CURVE_DRAWS)
        return np.arange(len(self.vectors)) // thinning

    @cached_property
    def kept(self) -> Array:
        """The draws for which the curve of the data is worked out."""
        return np.unique(self.curve_of_draw, return_index=True)[1]

    @property
    def some_draws(self) -> slice:
        thinning = max(len(self.vectors) // SOME_DRAWS, 1)
        return slice(None, None, thinning)

    @cached_property
    def data(self) -> Counts:
        return self.design.rows.pooled()

    @cached_property
    def all_rows(self) -> Array:
        return np.arange(len(self.design.rows))

    def mixture_at(self, row: Array, draws: Array | slice = slice(None)) -> MixtureDraws:
        """The mixture at one row of the design."""
        layout = self.layout
        vectors = self.vectors[draws]
        points = layout.points(vectors, layout.linear_predictors(vectors, row))
        return MixtureDraws(layout.space, points)

    @cached_property
    def average_mixture(self) -> MixtureDraws:
        """The mixture of the average row."""
        return self.mixture_at(np.zeros(self.layout.columns))

    @cached_property
    def component_modes(self) -> Array:
        """The posterior mean of each component's mode, in the average row."""
        family = self.layout.space.family
        modes = family.mode(*family.values(self.average_mixture.params))
        return circular_mean(modes, axis=0)

    @property
    def component_names(self) -> list[str]:
        """Where each component lies, which tells a reader more than its number does."""
        return [position(mode, self.design.rows.unit) for mode in self.component_modes]

    @property
    def predictor_names(self) -> list[str]:
        """As `idata` has them. A balance is a log-ratio contrast between the volumes."""
        m = self.layout.m
        names = [f"shift {k + 1}" for k in range(m)]
        names += [f"balance {k + 1}" for k in range(m - 1)]
        if self.layout.models_total:
            names.append("level")
        return names

    @property
    def sd_names(self) -> list[str]:
        """Those of a grouping factor's SDs. All balances share one."""
        m = self.layout.m
        names = self.predictor_names[:m]
        if m > 1:
            names.append("balance")
        if self.layout.models_total:
            names.append("level")
        return names

    # Each kind of fit has its way to the total.

    @property
    @abstractmethod
    def has_total(self) -> bool:
        """Whether a day's total is modelled."""

    @abstractmethod
    def total_coefficients(self) -> Array:
        """Each column's effect on the log of a day's total: (draws, columns)."""

    @abstractmethod
    def total_sds(self) -> Array:
        """The SD of that log between the groups of each factor: (draws, factors)."""

    @abstractmethod
    def linear_predictors(self, row: Array) -> Array:
        """Each μ and each log volume at a row: (draws, 2m). Volumes add up to the total, or 1."""

    def log_total(self, row: Array) -> Array:
        """Draws of the log of the mixture's total at a row of the design."""
        log_volumes = self.linear_predictors(row)[:, self.layout.m :]
        logs: Array = logsumexp(log_volumes, axis=1)
        return logs

    @cached_property
    def mean_total_coefficients(self) -> Array:
        means: Array = self.total_coefficients().mean(axis=0)
        return means

    def group_log_totals(self, factor: Factor) -> Array:
        """Each group's random effect on the log of its total: (draws, groups)."""
        effects: Array = self.total_coefficients()[:, factor.columns] @ factor.basis.T
        return effects
