"""How often events happen: a negative binomial regression of each day's number of them.

A day that watched the share e of the curve has the mean m = e exp(a + x′b), and the variance
m + c² m². A vector holds a, then b, then each pooled factor's spread, and last c.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from kjbayes.core.sampling.chains import NOT_FINITE, CompiledDensity, density_function
from kjbayes.regression.fitting.packed import add_multiple, dot
from kjbayes.regression.fitting.sparse import add_product, pack_sparse, transposed_product
from kjbayes.regression.inputs.design import Design, level_names
from kjbayes.utils.compiled import array_in, helper, pack, packed_at, places
from kjbayes.utils.units import Array

#: The standard deviations of the priors of a, about the log of the counted rate, and of c.
LEVEL_SCALE, VARIATION_SCALE = 2.0, 2.0
#: Added to c², so that Poisson counts divide by no zero.
LEAST_VARIATION = 1e-4
# A product of this many cells' terms cannot overflow.
_BLOCK = 32


def log_probabilities(counts: Array, means: Array, variation: Array) -> Array:
    shape = 1 / (variation**2 + LEAST_VARIATION)
    ways = gammaln(counts + shape) - gammaln(shape) - gammaln(counts + 1)
    return ways + xlogy(counts, means / shape) - (counts + shape) * np.log1p(means / shape)


class RateData(NamedTuple):
    """The packed array. Days with the same group, covariates and effort make one cell.

    Columns that are `steady` within groups have a row for each group, and the others one for each
    `kind` of day, so a gradient takes few exponentials. It takes one log for each *block*, which is
    a cell that saw something, or a run of cells of equally many days that saw nothing.
    """

    origin: Array
    steps: Array
    spread_places: Array
    estimates: Array
    precisions: Array
    scales: Array
    steady: Array  # (groups, columns), packed by `pack_sparse`
    group_count: int
    varying_places: Array
    varying: Array  # (varying columns, kinds)
    groups: Array
    kinds: Array
    efforts: Array
    days: Array
    counts: Array
    block_starts: Array
    exceeding: Array  # how many days had more than 0, 1, 2, ... events


_AT = places(RateData)


@helper
def _log_likelihood(data: Array, coefficients: Array, excess: float, slope: Array) -> Any:
    """The value, and its derivative by `excess`, which is c². `slope` gets the coefficients'."""
    steady, varying = array_in(data, _AT.steady), array_in(data, _AT.varying)
    where, groups = array_in(data, _AT.varying_places), int(data[_AT.group_count])
    kinds = len(varying) // len(where)
    by_group, by_kind = np.zeros((2, groups)), np.zeros((2, kinds))
    add_product(by_group[0], steady, coefficients)
    for j in range(1, len(where)):
        add_multiple(by_kind[0], coefficients[int(where[j])], varying[j * kinds :], kinds)
    for i in range(groups):
        by_group[0, i] = np.exp(by_group[0, i])
    for i in range(kinds):
        by_kind[0, i] = np.exp(by_kind[0, i])

    group, kind = array_in(data, _AT.groups), array_in(data, _AT.kinds)
    efforts, days = array_in(data, _AT.efforts), array_in(data, _AT.days)
    counts, cells = array_in(data, _AT.counts), len(efforts)
    # Separate passes let the divisions run side by side.
    room = np.empty((2, cells))
    growths, pulls, by_excess, value, logs = room[0], room[1], 0.0, 0.0, 0.0
    for i in range(cells):
        growths[i] = by_group[0, np.uint32(group[i])] * by_kind[0, np.uint32(kind[i])]
    for i in range(cells):
        mean = efforts[i] * growths[i]
        growths[i] = 1 + excess * mean
        pulls[i] = (counts[i] - days[i] * mean) / growths[i]
        by_excess += pulls[i] - counts[i]
    for i in range(cells):
        by_group[1, np.uint32(group[i])] += pulls[i]
        by_kind[1, np.uint32(kind[i])] += pulls[i]
    starts = array_in(data, _AT.block_starts)
    for block in range(len(starts) - 1):
        first, product = int(starts[block]), 1.0
        for growth in growths[first : int(starts[block + 1])]:
            product *= growth
        logs += days[first] * np.log(product)
        if counts[first] > 0:
            mean = efforts[first] * by_group[0, int(group[first])] * by_kind[0, int(kind[first])]
            value += counts[first] * np.log(mean / product)
    value, by_excess = value - logs / excess, (by_excess + logs / excess) / excess
    for j, number in enumerate(array_in(data, _AT.exceeding)):
        value += number * np.log1p(j * excess)
        by_excess += number * j / (1 + j * excess)
    steady_slopes = transposed_product(steady, by_group[1])
    for j in range(len(coefficients)):
        slope[j] = steady_slopes[j]
    for j in range(1, len(where)):
        slope[int(where[j])] += dot(varying[j * kinds :], by_kind[1], kinds)
    return value, by_excess


@density_function
def _density(size: int, at: Any, by_position: Any, value: Any, pointer: Any) -> int:
    data, room = packed_at(pointer), np.zeros((5, size))
    raw, vector, standard, slope, gradient = room[0], room[1], room[2], room[3], room[4]
    origin, steps = array_in(data, _AT.origin), array_in(data, _AT.steps)
    spread_places, scales = array_in(data, _AT.spread_places), array_in(data, _AT.scales)
    estimates, precisions = array_in(data, _AT.estimates), array_in(data, _AT.precisions)
    columns, total = len(spread_places), 0.0
    for i in range(size):
        raw[i] = vector[i] = origin[i] + steps[i] * at[i]
    for i in range(size):
        if i < columns and spread_places[i]:
            spread = raw[int(spread_places[i])]
            gain = 1 + precisions[i] * spread**2
            standard[i] = raw[i] / np.sqrt(gain) + estimates[i] * precisions[i] * spread / gain
            vector[i] = spread * standard[i]
            total -= (standard[i] ** 2 + np.log(gain)) / 2
        else:
            standard[i] = (raw[i] - origin[i] * (i == 0)) / scales[i]
            total -= standard[i] ** 2 / 2
            gradient[i] = -standard[i] / scales[i]
    excess = raw[size - 1] ** 2 + LEAST_VARIATION
    likelihood, by_excess = _log_likelihood(data, vector[:columns], excess, slope)
    gradient[size - 1] += 2 * raw[size - 1] * by_excess
    for i in range(columns):
        place = int(spread_places[i])
        if place > 0:
            spread, precision = raw[place], precisions[i]
            gain, by_standard = 1 + precision * spread**2, slope[i] * spread - standard[i]
            moved = estimates[i] * (2 - gain) / gain**2 - raw[i] * spread / gain**1.5
            gradient[i] = by_standard / np.sqrt(gain)
            gradient[place] += slope[i] * standard[i]
            gradient[place] += precision * (by_standard * moved - spread / gain)
        else:
            gradient[i] += slope[i]
    value[0] = total = total + likelihood
    for i in range(size):
        by_position[i] = gradient[i] * steps[i]
        total += gradient[i]
    return 0 if np.isfinite(total) else NOT_FINITE


@dataclass(frozen=True, eq=False)
class RatePosterior:
    """The posterior in the coordinates that NUTS moves in. `scale` is the prior's, of b.

    Each pooled coefficient is centred and scaled by what its group's counts say, given the spread.
    The spreads and c enter by their squares, so they may take either sign and have no boundary.
    """

    design: Design
    efforts: Array
    scale: float
    target_accept: ClassVar[float] = 0.8

    @property
    def size(self) -> int:
        return self.design.matrix.shape[1] + len(self.design.factors) + 2

    @cached_property
    def counts(self) -> Array:
        return self.design.days.counts.sum(axis=1)

    @property
    def counted_level(self) -> float:
        return float(np.log(self.counts.sum() / self.efforts.sum()))

    @cached_property
    def _pooling(self) -> tuple[Array, Array, Array]:
        """For a and each b: its spread's place or 0, a rough estimate, and its precision."""
        design = self.design
        spread_places, estimates, precisions = np.zeros((3, design.matrix.shape[1] + 1))
        for number, factor in enumerate(design.factors):
            names = level_names(design.table[factor.name])
            level = pd.Index(factor.levels).get_indexer(pd.Index(names))[design.cell]
            seen, watched = np.bincount(level, self.counts) + 0.5, np.bincount(level, self.efforts)
            own = slice(factor.columns.start + 1, factor.columns.stop + 1)
            spread_places[own] = len(estimates) + number
            estimates[own] = np.log(seen / watched.clip(min=1e-3)) @ factor.basis
            precisions[own] = seen @ factor.basis**2
        return spread_places.astype(int), estimates, precisions

    @cached_property
    def _data(self) -> RateData:
        design, (spread_places, estimates, precisions) = self.design, self._pooling
        columns = np.column_stack([np.ones(len(design.matrix)), design.matrix])
        _, first, group = np.unique(design.rows.groups, return_index=True, return_inverse=True)
        by_group = columns[design.cell[first]]
        cells, owners = np.unique(np.column_stack([design.cell, group]), axis=0).T
        varies = (columns[cells] != by_group[owners]).any(axis=0)
        # The intercept leads the varying columns, so that there is always a kind.
        where = np.append(0, np.flatnonzero(varies))
        varying, kind = np.unique(columns[:, where], axis=0, return_inverse=True)
        keys = np.column_stack([group, kind.ravel()[design.cell], self.efforts.round(9)])
        keys, cell, days = np.unique(keys, axis=0, return_inverse=True, return_counts=True)
        counts = np.bincount(cell.ravel(), self.counts)
        # Neighbours from different groups do not wait for each other's sums.
        order = np.lexsort((keys[:, 1], days, counts > 0))
        keys, days, counts = keys[order], days[order], counts[order]
        starts = (
            (np.arange(len(days)) % _BLOCK == 0) | (counts > 0) | (np.diff(days, prepend=0) != 0)
        )

        origin, steps = np.zeros(self.size), np.ones(self.size)
        origin[0], origin[len(estimates) :] = self.counted_level, 0.5
        steps[: len(design.centre) + 1] = min(4 / np.sqrt(self.counts.sum()), 0.5)
        steps[len(estimates) :] = 0.2
        scales = np.r_[LEVEL_SCALE, np.full(self.size - 2, self.scale), VARIATION_SCALE]
        exceeding = len(self.counts) - np.bincount(self.counts.astype(int)).cumsum()
        return RateData(
            origin=origin,
            steps=steps,
            spread_places=spread_places,
            estimates=estimates,
            precisions=precisions,
            scales=scales,
            steady=pack_sparse(by_group * ~varies),
            group_count=len(by_group),
            varying_places=where,
            varying=varying.T,
            groups=keys[:, 0],
            kinds=keys[:, 1],
            efforts=keys[:, 2],
            days=days,
            counts=counts,
            block_starts=np.append(np.flatnonzero(starts), len(days)),
            exceeding=exceeding,
        )

    @cached_property
    def packed(self) -> Array:
        return pack(self._data)

    def density(self, start: Array) -> CompiledDensity:
        return CompiledDensity(_density().address, self.packed, start)

    def vectors(self, positions: Array) -> Array:
        spread_places, estimates, precisions = self._pooling
        vectors = self._data.origin + self._data.steps * positions
        pooled = np.flatnonzero(spread_places)
        spreads, precisions = vectors[..., spread_places[pooled]], precisions[pooled]
        gains = 1 + precisions * spreads**2
        vectors[..., pooled] *= spreads / np.sqrt(gains)
        vectors[..., pooled] += estimates[pooled] * (1 - 1 / gains)
        vectors[..., len(estimates) :] = np.abs(vectors[..., len(estimates) :])
        return vectors
