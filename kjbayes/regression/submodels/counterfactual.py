"""A stratum's mixtures with some covariates set, averaged over the data in all the others.

This is g-computation, or standardisation (Robins 1986, Mathematical Modelling), at one point in
time. Ours averages at most 200 covariate patterns, and does so by a circular convolution.
"""

import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.fft import irfft, rfft
from scipy.special import softmax

from kjbayes.core.days.curves import CELL_EDGES, MixtureDraws
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.conditions import counterfactual
from kjbayes.regression.inputs.design import Factor, level_names
from kjbayes.regression.submodels.draws import StratumDraws
from kjbayes.utils.units import Array

# The mixtures of at most this many covariate patterns are averaged.
_MOST_PATTERNS = 200
# A Fourier transform rounds anything smaller.
_LEAST_FOURIER_SHARE = 1e-15
# Before any are seen, groups' logs of days off over working days are taken to differ by this much.
_PRIOR_DIFFERENCE = 0.2

#: A new group has a stream of random numbers for each of these.
MIXTURE_STREAM = 0
CORRECTION_STREAM = 1
TOTAL_STREAM = 2


class NewGroup(NamedTuple):
    """A group of the factor `number` that a stratum has not seen. Another, `known_to`, may have."""

    number: int
    factor: Factor
    name: str
    known_to: StratumDraws | None

    def rng(self, seed: int, stream: int) -> np.random.Generator:
        # A new group is the same one each time that it is named.
        return np.random.default_rng([seed, zlib.crc32(self.name.encode()), stream])

    @property
    def sd_inflation(self) -> float:
        """√(1 + 1/n). The mean of the n groups seen is itself a draw about the mean of all."""
        return float(np.sqrt(1 + 1 / len(self.factor.levels)))

    def log_totals(self, stratum: StratumDraws) -> Array:
        """Draws of its effect on the log of the total."""
        noise = self.rng(stratum.seed, TOTAL_STREAM).standard_normal(len(stratum.vectors))
        effects: Array
        if self.known_to is None:
            effects = stratum.total_sds()[:, self.number] * self.sd_inflation * noise
            return effects

        # It keeps its size beside the groups that both strata have seen.
        factor = self.known_to.design.factors[self.number]
        there = pd.DataFrame(self.known_to.group_log_totals(factor), columns=factor.levels)
        here = pd.DataFrame(stratum.group_log_totals(self.factor), columns=self.factor.levels)
        differences = (here - there).dropna(axis=1).to_numpy()
        shared = differences.shape[1]
        mean = differences.mean(axis=1)
        squares = ((differences - mean[:, None]) ** 2).sum(axis=1)
        variance = (squares + _PRIOR_DIFFERENCE**2) / shared
        predictive_sd = np.sqrt(variance * (1 + 1 / shared))
        effects = there[self.name].to_numpy() + mean + predictive_sd * noise
        return effects


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """`matrix` has the design's row for each covariate pattern that is averaged, by its `weights`.

    `values` are the conditions that were set in all of them.
    """

    submodel: StratumDraws
    matrix: Array
    weights: Array
    new_groups: Sequence[NewGroup] = ()
    values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_rows(cls, submodel: StratumDraws, rows: Array) -> Self:
        """The average of some rows of the data, with their covariates as they are."""
        patterns, sizes = np.unique(submodel.design.cell[rows], return_counts=True)
        return cls(submodel, submodel.design.matrix[patterns], sizes / sizes.sum())

    @classmethod
    def of(
        cls, submodel: StratumDraws, values: Mapping[str, Any], others: Sequence[StratumDraws] = ()
    ) -> Self:
        """All rows with `values` set. The `others` may know a group that `submodel` does not."""
        design = submodel.design
        table, sizes = counterfactual(design, values)
        raw = design.dataset.terms.columns(table)
        if not np.isfinite(raw).all():
            raise ValueError(f"The formula is not finite at {dict(values)}. Choose other values.")
        if not design.can_estimate(sizes @ raw / sizes.sum() - design.centre):
            raise ValueError(
                f"The data{design.suffix} have nothing like {dict(values)}, so the fit cannot tell "
                "what such a day is. Choose conditions that occur together."
            )
        new_groups = _new_groups(design.factors, values, others)
        matrix = design.standardised(raw, table)
        return cls(submodel, matrix, sizes / sizes.sum(), new_groups, values)

    @cached_property
    def row(self) -> Array:
        """The mean of `matrix`."""
        row: Array = self.weights @ self.matrix
        return row

    @cached_property
    def new_log_totals(self) -> Array:
        """Draws of what new groups add to the log of the total."""
        added = np.zeros(len(self.submodel.vectors))
        for group in self.new_groups:
            added += group.log_totals(self.submodel)
        return added

    @cached_property
    def new_effects(self) -> Array:
        """What new groups add to each μ and each log share: (draws, 2m)."""
        layout = self.submodel.layout
        vectors = self.submodel.vectors
        predictors = 2 * layout.m - 1  # all but the common level
        added = np.zeros((len(vectors), 2 * layout.m))
        for group in self.new_groups:
            sds = layout.group_sds(vectors)[:, group.number, :predictors]
            noise = group.rng(self.submodel.seed, MIXTURE_STREAM).standard_normal(sds.shape)
            added += (sds * group.sd_inflation * noise) @ layout.loadings[:predictors]
        return added

    @cached_property
    def draws(self) -> MixtureDraws:
        """The mixture at the mean `row`."""
        layout = self.submodel.layout
        vectors = self.submodel.vectors
        linear_predictors = layout.linear_predictors(vectors, self.row) + self.new_effects
        return MixtureDraws(layout.space, layout.points(vectors, linear_predictors))

    @cached_property
    def some_rows(self) -> tuple[Array, Array]:
        """Rows that stand for all of `matrix`, and the share of the events that each has."""
        matrix = self.matrix
        weights = self.weights * np.exp(matrix @ self.submodel.mean_total_coefficients)
        weights /= weights.sum()
        if len(matrix) <= _MOST_PATTERNS:
            return matrix, weights

        # A systematic sample, moved to have the same mean.
        order = np.random.default_rng(0).permutation(len(matrix))
        quantiles = (np.arange(_MOST_PATTERNS) + 0.5) / _MOST_PATTERNS
        chosen = order[np.searchsorted(np.cumsum(weights[order]), quantiles)]
        sample = matrix[chosen]
        recentred = sample + weights @ matrix - sample.mean(axis=0)
        return recentred, np.full(_MOST_PATTERNS, 1 / _MOST_PATTERNS)

    def average_mixtures(self, vectors: Array, added: Array | float = 0.0) -> Array:
        """Each cell's share under each vector's mixtures, averaged over the rows: (draws, cells).

        Rows share the shapes, so each component is convolved with the histogram of its shifts.
        `added` moves the linear predictors of every row.
        """
        layout = self.submodel.layout
        m = layout.m
        matrix, weights = self.some_rows
        at_mean = layout.linear_predictors(vectors, self.row) + added
        effects = layout.coefficients(vectors) @ layout.loadings
        from_mean = (matrix - self.row) @ effects  # (draws, rows, 2m)
        shares = softmax(at_mean[:, None, m:] + from_mean[..., m:], axis=-1) * weights[:, None]
        histograms = _linear_binning(from_mean[..., :m], shares)

        mixtures = MixtureDraws(layout.space, layout.points(vectors, at_mean))
        components = _each_alone(mixtures).arcs(CELL_EDGES)
        transforms = rfft(components) * rfft(histograms)
        of_mixtures = transforms.reshape(len(vectors), m, -1).sum(axis=1)
        averages: Array = irfft(of_mixtures).clip(min=_LEAST_FOURIER_SHARE)
        return averages


def _new_groups(
    factors: Sequence[Factor], values: Mapping[str, Any], others: Sequence[StratumDraws]
) -> list[NewGroup]:
    """The groups that `values` names, and that `factors` lack."""
    found = []
    for number, factor in enumerate(factors):
        if factor.name not in values:
            continue
        name = level_names(pd.Series([values[factor.name]]))[0]
        if name in factor.levels:
            continue
        known_to = None
        for other in others:
            seen = set(other.design.factors[number].levels)
            if name in seen and not seen.isdisjoint(factor.levels):
                known_to = other
                break
        found.append(NewGroup(number, factor, name, known_to))
    return found


def _linear_binning(shifts: Array, shares: Array) -> Array:
    """Each share divided between the two cells about its shift.

    Both have the shape (draws, rows, m), and the histograms have (draws × m, cells).
    """
    cells = len(CELL_EDGES) - 1
    draws, _, m = shifts.shape
    whole, fraction = np.divmod(shifts / CELL_EDGES[1], 1)
    starts = cells * np.arange(draws * m).reshape(-1, 1, m)

    def histograms(offset: int, weights: Array) -> Array:
        places = starts + (whole.astype(int) + offset) % cells
        return np.bincount(places.ravel(), weights.ravel(), draws * m * cells)

    both = histograms(0, shares * (1 - fraction))
    both += histograms(1, shares * fraction)
    return both.reshape(draws * m, cells)


def _each_alone(mixtures: MixtureDraws) -> MixtureDraws:
    """Each component of each mixture in turn, with that mixture's share of the uniform."""
    space = mixtures.space
    coordinates, weights = space.split(mixtures.points)
    uniform = np.repeat(weights[:, space.components :], space.components, axis=0)
    single_weights = np.column_stack([1 - uniform.sum(axis=1), uniform])
    single = ParameterSpace(space.family, 1)
    return MixtureDraws(single, single.join(coordinates.transpose(0, 2, 1), single_weights))
