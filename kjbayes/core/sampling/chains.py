"""What both samplers take and give: a compiled log density, and draws with their statistics."""

from typing import NamedTuple

import numpy as np

from kjbayes.utils.compiled import DOUBLES, INTEGER, c_function
from kjbayes.utils.units import Array

# density(size, position, gradient, value, data) fills in the gradient and value[0]. It returns 0,
# or NOT_FINITE, which nutpie takes as a divergence.
density_function = c_function(INTEGER, DOUBLES, DOUBLES, DOUBLES, DOUBLES, returns=INTEGER)
NOT_FINITE = 4

# The statistics that tell of trouble, which thinning must not hide.
FLAGS = ("diverging", "reached_max_treedepth")


class CompiledDensity(NamedTuple):
    """One chain's task: the address of a `density_function`, the doubles that it reads, and the
    position to start from. Chains run in threads, so `data` that they share must not be written."""

    address: int
    data: Array
    start: Array


class Chains(NamedTuple):
    """`positions` has shape (chains, draws, size), and each statistic (chains, draws)."""

    positions: Array
    statistics: dict[str, Array]

    @property
    def diverged(self) -> bool:
        return bool(self.statistics["diverging"].any())

    @property
    def mean_steps(self) -> float:
        """The mean number of leapfrog steps, and so of gradients, that a draw took."""
        return float(self.statistics["n_steps"].mean())

    def thinned(self, thin: int) -> "Chains":
        """The last of every `thin` draws, with the flags of all of them."""
        kept = slice(thin - 1, None, thin)
        statistics: dict[str, Array] = {}
        for name, values in self.statistics.items():
            if name in FLAGS:
                groups = values.reshape(len(values), -1, thin)
                statistics[name] = np.asarray(groups.any(axis=2))
            else:
                statistics[name] = values[:, kept].copy()
        return Chains(self.positions[:, kept].copy(), statistics)
