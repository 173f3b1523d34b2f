"""One mixture of a regression under given conditions, and the curve of the data there."""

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
from kjbayes.core.days.interpolation import overlaps
from kjbayes.core.days.resolution import unresolved_peaks
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.regression.conditions import counterfactual
from kjbayes.regression.inputs.design import Factor, level_names
from kjbayes.regression.submodels.base import Submodel
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array

# The mixtures of at most this many cells are averaged.
_MOST_CELLS = 200
# A Fourier transform rounds anything smaller.
_LEAST_SHARE = 1e-15
# Before any are seen, groups' logs of days off over working days are taken to differ by this much.
_PRIOR_DIFFERENCE = 0.2


class NewLevel(NamedTuple):
    """A group that a submodel has not seen. Another one, `known_to`, may have."""

    number: int
    factor: Factor
    name: str
    known_to: Submodel | None

    def rng(self, seed: int, purpose: int) -> np.random.Generator:
        # A new group is the same one each time that it is named.
        return np.random.default_rng([seed, zlib.crc32(self.name.encode()), purpose])

    def log_totals(self, submodel: Submodel) -> Array:
        """Draws of its effect on the log of the total."""
        noise = self.rng(submodel.seed, 2).standard_normal(len(submodel.vectors))
        levels = self.factor.levels
        if self.known_to is None:
            return submodel.level_spreads()[:, self.number] * np.sqrt(1 + 1 / len(levels)) * noise
        # It keeps its size beside the groups that both have seen.
        factor = self.known_to.design.factors[self.number]
        there = pd.DataFrame(self.known_to.group_levels(factor), columns=factor.levels)
        here = pd.DataFrame(submodel.group_levels(self.factor), columns=levels)
        gaps = (here - there).dropna(axis=1).to_numpy()
        count, mean = gaps.shape[1], gaps.mean(axis=1)
        variance = (((gaps - mean[:, None]) ** 2).sum(axis=1) + _PRIOR_DIFFERENCE**2) / count
        return there[self.name].to_numpy() + mean + np.sqrt(variance * (1 + 1 / count)) * noise


@dataclass(frozen=True, eq=False)
class Scenario:
    """`matrix` has the design's row for each cell that is averaged over, by its `weights`.

    `values` are the conditions that were set in all of them.
    """

    submodel: Submodel
    matrix: Array
    weights: Array
    new_levels: Sequence[NewLevel] = ()
    values: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def of_rows(cls, submodel: Submodel, rows: Array) -> Self:
        """The average of some rows of the data, each with its own covariates."""
        cells, sizes = np.unique(submodel.design.cell[rows], return_counts=True)
        return cls(submodel, submodel.design.matrix[cells], sizes / sizes.sum())

    @classmethod
    def of(
        cls, submodel: Submodel, values: Mapping[str, Any], others: Sequence[Submodel] = ()
    ) -> Self:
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
        new = []
        for number, factor in enumerate(design.factors):
            if factor.name not in values:
                continue
            if (name := level_names(pd.Series([values[factor.name]]))[0]) not in factor.levels:
                seen = ((one, one.design.factors[number].levels) for one in others)
                knowing = (one for one, own in seen if name in own and {*own} & {*factor.levels})
                new.append(NewLevel(number, factor, name, next(knowing, None)))
        return cls(submodel, design.standardised(raw, table), sizes / sizes.sum(), new, values)

    @cached_property
    def row(self) -> Array:
        return self.weights @ self.matrix

    @cached_property
    def new_log_totals(self) -> Array:
        own = self.submodel
        return sum((new.log_totals(own) for new in self.new_levels), np.zeros(len(own.vectors)))

    @cached_property
    def new_placements(self) -> Array:
        """What new groups add to each μ and each log share: (draws, 2m)."""
        own, layout = self.submodel, self.submodel.layout
        added, shapes = np.zeros((len(own.vectors), 2 * layout.m)), 2 * layout.m - 1
        for new in self.new_levels:
            # The mean of the groups that were seen is itself a draw about the mean of all.
            spreads = layout.spreads(own.vectors)[:, new.number, :shapes]
            noise = new.rng(own.seed, 0).standard_normal(spreads.shape)
            added += (
                spreads * np.sqrt(1 + 1 / len(new.factor.levels)) * noise @ layout.loadings[:shapes]
            )
        return added

    @cached_property
    def draws(self) -> MixtureDraws:
        layout, vectors = self.submodel.layout, self.submodel.vectors
        placed = layout.placements(vectors, self.row) + self.new_placements
        return MixtureDraws(layout.space, layout.points(vectors, placed))

    @cached_property
    @one_blas_thread
    def masses(self) -> Array:
        """The expected number in each cell, or its share if no total is modelled.

        It has a row for each of the submodel's `kept` draws.
        """
        return self.submodel.masses(self)

    @property
    def cautions(self) -> list[str]:
        """Where `masses` may not follow the data: along a condition, or inside a narrow peak."""
        rows = self.submodel.rows_like(self)
        found = (self.submodel.caution(name, rows, value) for name, value in self.values.items())
        return [*filter(None, found), *self.unresolved_peaks]

    @property
    def unresolved_peaks(self) -> tuple[str, ...]:
        own = self.submodel
        counts = self.masses.mean(axis=0) @ overlaps(own.corrected_edges)
        counts *= own.data.n / counts.sum()
        return unresolved_peaks(counts, own.corrected_edges, own.design.rows.unit)

    @cached_property
    def some_rows(self) -> tuple[Array, Array]:
        """Rows that stand for all of `matrix`, and the share of the events that each has."""
        matrix = self.matrix
        weights = self.weights * np.exp(matrix @ self.submodel.mean_level_coefficients)
        weights /= weights.sum()
        if len(matrix) <= _MOST_CELLS:
            return matrix, weights
        # A systematic sample, moved to have the same mean.
        order = np.random.default_rng(0).permutation(len(matrix))
        steps = (np.arange(_MOST_CELLS) + 0.5) / _MOST_CELLS
        some = matrix[order[np.searchsorted(np.cumsum(weights[order]), steps)]]
        return some + weights @ matrix - some.mean(axis=0), np.full(_MOST_CELLS, 1 / _MOST_CELLS)

    def average_mixtures(self, vectors: Array, added: Array | float = 0.0) -> Array:
        """The cells' shares under each vector's mixtures, averaged over the rows.

        Rows share the shapes, so each component is convolved with the spread of its shifts.
        `added` moves the placements of every row.
        """
        layout, (matrix, weights), cells = self.submodel.layout, self.some_rows, len(CELL_EDGES) - 1
        m, placed = layout.m, layout.placements(vectors, self.row) + added
        apart = (matrix - self.row) @ (layout.coefficients(vectors) @ layout.loadings)
        shares = softmax(placed[:, None, m:] + apart[..., m:], axis=-1) * weights[:, None]
        whole, part = np.divmod(apart[..., :m] / CELL_EDGES[1], 1)
        starts = cells * np.arange(len(vectors) * m).reshape(-1, 1, m)
        spreads = sum(
            np.bincount(
                (starts + (whole.astype(int) + k) % cells).ravel(), own.ravel(), starts.size * cells
            )
            for k, own in enumerate((shares * (1 - part), shares * part))
        )
        alone = _each_alone(MixtureDraws(layout.space, layout.points(vectors, placed))).arcs(
            CELL_EDGES
        )
        waves = rfft(alone) * rfft(np.reshape(spreads, alone.shape))
        return irfft(waves.reshape(len(vectors), m, -1).sum(axis=1)).clip(min=_LEAST_SHARE)


def _each_alone(mixtures: MixtureDraws) -> MixtureDraws:
    """Each component of each mixture in turn, with that mixture's share of the uniform."""
    space, (coordinates, weights) = mixtures.space, mixtures.space.split(mixtures.points)
    uniform = np.repeat(weights[:, space.components :], space.components, axis=0)
    own, single = coordinates.transpose(0, 2, 1), ParameterSpace(space.family, 1)
    return MixtureDraws(single, single.join(own, np.column_stack([1 - uniform.sum(1), uniform])))
