"""How often events happen: a negative binomial GLMM of each day's number of them.

This is the regression of Lawless (1987, Canadian Journal of Statistics), with random intercepts.
A day whose effort is the share e of the daily curve has the mean m = e exp(a + x′b), and the
variance m + c² m². A vector holds a, then b, then each grouping factor's SD, and last c.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from kjbayes.core.sampling.chains import CompiledDensity
from kjbayes.regression.fitting.rate_density import LEAST_OVERDISPERSION, RateData, rate_density
from kjbayes.regression.fitting.sparse import pack_sparse
from kjbayes.regression.inputs.design import Design, level_names
from kjbayes.utils.compiled import pack
from kjbayes.utils.units import Array

#: The standard deviation of the prior of a, about the log of the counted rate.
INTERCEPT_SCALE = 2.0
#: The scale of the half-normal prior of c.
VARIATION_SCALE = 2.0
# A product of this many terms cannot overflow.
_LONGEST_BLOCK = 32
# Keeps the rough rate finite in a group that was hardly observed.
_LEAST_EFFORT = 1e-3


def log_probabilities(counts: Array, means: Array, variation: Array) -> Array:
    """Those of negative binomial `counts`, where `variation` is c."""
    shape = 1 / (variation**2 + LEAST_OVERDISPERSION)
    logs: Array = gammaln(counts + shape) - gammaln(shape) - gammaln(counts + 1)
    logs = logs + xlogy(counts, means / shape)
    logs -= (counts + shape) * np.log1p(means / shape)
    return logs


class _RoughEffects(NamedTuple):
    """For a and each b: where its SD lies, and its estimate and precision from its group alone.

    All three are 0 for a fixed effect.
    """

    sd_places: Array
    estimates: Array
    precisions: Array


@dataclass(frozen=True, eq=False)
class RatePosterior:
    """The posterior in the coordinates that NUTS moves in. `scale` is that of the prior of b.

    Each random effect is centred and scaled by what its group's counts say, given the SD. The SDs
    and c enter by their squares, so they may take either sign and have no boundary.
    """

    design: Design
    efforts: Array
    scale: float
    target_accept: ClassVar[float] = 0.8

    @property
    def size(self) -> int:
        return self._first_sd + len(self.design.factors) + 1

    @property
    def _first_sd(self) -> int:
        columns: int = self.design.matrix.shape[1]
        return columns + 1

    @cached_property
    def counts(self) -> Array:
        """Each day's number of events."""
        counts: Array = self.design.days.counts.sum(axis=1)
        return counts

    @property
    def log_counted_rate(self) -> float:
        return float(np.log(self.counts.sum() / self.efforts.sum()))

    @cached_property
    def _rough_effects(self) -> _RoughEffects:
        design = self.design
        sd_places, estimates, precisions = np.zeros((3, self._first_sd))
        for number, factor in enumerate(design.factors):
            names = pd.Index(level_names(design.table[factor.name]))
            group = pd.Index(factor.levels).get_indexer(names)[design.cell]
            events = np.bincount(group, self.counts) + 0.5
            efforts = np.bincount(group, self.efforts).clip(min=_LEAST_EFFORT)

            effects = slice(factor.columns.start + 1, factor.columns.stop + 1)
            sd_places[effects] = self._first_sd + number
            estimates[effects] = np.log(events / efforts) @ factor.basis
            precisions[effects] = events @ factor.basis**2
        return _RoughEffects(sd_places.astype(int), estimates, precisions)

    @cached_property
    def _origin_and_steps(self) -> tuple[Array, Array]:
        """Guesses at the posterior's mean and SD of each raw parameter."""
        origin = np.zeros(self.size)
        origin[0] = self.log_counted_rate
        origin[self._first_sd :] = 0.5

        steps = np.ones(self.size)
        fixed = len(self.design.centre) + 1
        steps[:fixed] = min(4 / np.sqrt(self.counts.sum()), 0.5)
        steps[self._first_sd :] = 0.2
        return origin, steps

    def _terms(self, group: Array, kind: Array) -> tuple[Array, Array, Array]:
        """Each term's group, kind and effort as (terms, 3), its days, and its events."""
        keys = np.column_stack([group, kind, self.efforts.round(9)])
        keys, term, days = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        counts = np.bincount(term.ravel(), self.counts)
        # Neighbours from different groups do not wait for each other's sums.
        order = np.lexsort((keys[:, 1], days, counts > 0))
        return keys[order], days[order], counts[order]

    @cached_property
    def packed(self) -> Array:
        design = self.design
        columns = np.column_stack([np.ones(len(design.matrix)), design.matrix])

        # Which columns vary within some group.
        _, first, group = np.unique(design.rows.groups, return_index=True, return_inverse=True)
        by_group = columns[design.cell[first]]
        pairs = np.column_stack([design.cell, group])
        patterns, pattern_groups = np.unique(pairs, axis=0).T
        varies = (columns[patterns] != by_group[pattern_groups]).any(axis=0)

        # The intercept leads the varying columns, so that there is always a kind.
        varying_places = np.append(0, np.flatnonzero(varies))
        varying, kind = np.unique(columns[:, varying_places], axis=0, return_inverse=True)
        keys, days, counts = self._terms(group, kind.ravel()[design.cell])

        origin, steps = self._origin_and_steps
        scales = np.r_[INTERCEPT_SCALE, np.full(self.size - 2, self.scale), VARIATION_SCALE]
        days_up_to = np.bincount(self.counts.astype(int)).cumsum()
        fields = RateData(
            origin=origin,
            steps=steps,
            sd_places=self._rough_effects.sd_places,
            estimates=self._rough_effects.estimates,
            precisions=self._rough_effects.precisions,
            scales=scales,
            steady=pack_sparse(by_group * ~varies),
            group_count=len(by_group),
            varying_places=varying_places,
            varying=varying.T,
            groups=keys[:, 0],
            kinds=keys[:, 1],
            efforts=keys[:, 2],
            days=days,
            counts=counts,
            block_starts=_block_starts(days, counts),
            exceeding=len(self.counts) - days_up_to,
        )
        return pack(fields)

    def density(self, start: Array) -> CompiledDensity:
        return CompiledDensity(rate_density().address, self.packed, start)

    def vectors(self, positions: Array) -> Array:
        """The vector at each position, by the formula of `rate_density`."""
        sd_places, estimates, precisions = self._rough_effects
        origin, steps = self._origin_and_steps
        vectors: Array = origin + steps * positions

        effects = np.flatnonzero(sd_places)
        sds = vectors[..., sd_places[effects]]
        gains = 1 + precisions[effects] * sds**2
        vectors[..., effects] *= sds / np.sqrt(gains)
        vectors[..., effects] += estimates[effects] * (1 - 1 / gains)
        vectors[..., self._first_sd :] = np.abs(vectors[..., self._first_sd :])
        return vectors


def _block_starts(days: Array, counts: Array) -> Array:
    """Where each block of terms starts, and where the last ends. See `RateData`."""
    last_is_full = np.arange(len(days)) % _LONGEST_BLOCK == 0
    days_change = np.diff(days, prepend=0) != 0
    starts = np.flatnonzero(last_is_full | (counts > 0) | days_change)
    return np.append(starts, len(days))
