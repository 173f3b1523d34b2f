"""The rows of a regression gathered into cells, as the compiled likelihood takes them."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, Self

import numpy as np
from scipy.special import expit

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.sandwich import sums_by
from kjbayes.regression.fitting import compiled_likelihood
from kjbayes.regression.fitting.density import PosteriorData, log_posterior, log_prior
from kjbayes.regression.fitting.packed import LikelihoodData
from kjbayes.regression.fitting.parameters import Layout, RegressionPriors, beta_priors
from kjbayes.regression.fitting.resolution import held_shapes
from kjbayes.regression.fitting.sparse import pack_sparse
from kjbayes.regression.inputs.design import Design
from kjbayes.utils.compiled import pack
from kjbayes.utils.units import TAU, Array

# Many events that share few cells are counted in bins of five minutes. A peak is far wider.
_MANY_EVENTS, _FINE_BINS = 20_000, 288
_HOLDING = 1e10


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class CellLikelihood:
    """The terms of the log-likelihood, by cell.

    Attributes
    ----------
    design : (cells, columns) array
    counts, exposure : (cells, bins) arrays
        Exact events have no `counts`. They have `exposure` only for the cells in which not every
        hour was watched once, which come first.
    totals : (cells,) array
        The events in each cell, on which their likelihood is conditioned. Empty for days.
    angles, event_cells : (events,) arrays
        Exact events.
    power : float
        One over the dispersion of counts, which sets their weight against the prior.
    """

    layout: Layout
    design: Array
    edges: Array
    counts: Array
    exposure: Array
    totals: Array = field(default_factory=_nothing)
    angles: Array = field(default_factory=_nothing)
    event_cells: Array = field(default_factory=_nothing)
    power: float = 1.0

    @classmethod
    def of_days(cls, layout: Layout, design: Design, weights: Array, dispersion: float) -> Self:
        """Poisson counts, in which each day counts by its weight."""
        rows, gather = design.days, sums_by(design.cell, weights)
        counts, exposure = gather @ rows.counts, gather @ rows.exposure
        return cls(layout, design.matrix, rows.edges, counts, exposure, power=1 / dispersion)

    @classmethod
    def of_events(cls, layout: Layout, design: Design) -> Self:
        """The times of the events, given their number."""
        rows, cells = design.events, design.event_cells
        whole = (rows.patterns == 1).all(axis=1)[rows.pattern]
        kinds = (whole * len(design.matrix) + cells) * len(rows.patterns) + rows.pattern
        _, first, cell = np.unique(kinds, return_index=True, return_inverse=True)
        if len(rows) > max(_MANY_EVENTS, len(first) * _FINE_BINS):
            rows = rows.in_bins(_FINE_BINS)
        matrix, totals = design.matrix[cells[first]], np.bincount(cell).astype(float)
        exposure = rows.patterns[rows.pattern[first]]
        if rows.rounded:
            counts = np.zeros(exposure.shape)
            np.add.at(counts, (cell, rows.bins_of_events(rows.edges)), 1)
            return cls(layout, matrix, rows.edges, counts, exposure, totals)
        exposure = exposure[~whole[first]]
        return cls(layout, matrix, rows.edges, _nothing(), exposure, totals, rows.angles, cell)

    @property
    def address(self) -> int:
        return compiled_likelihood.log_likelihood().address

    @cached_property
    def packed(self) -> Array:
        layout = self.layout
        # Many cells share the pooled columns of their group, which are then worked out once.
        fixed = layout.pooled[0].start if layout.pooled else layout.columns
        pooled, groups = np.unique(self.design[:, fixed:], axis=0, return_inverse=True)
        fields = LikelihoodData(
            components=layout.m,
            coordinates=layout.space.rows,
            base_size=layout.base_size,
            cells=len(self.design),
            design=self.design[:, :fixed].T,
            groups=len(pooled),
            pooled_design=pack_sparse(pooled),
            cell_groups=groups,
            loadings=layout.loadings.T,
            event_cells=self.event_cells,
            event_trigonometry=WeightedTerms.of_cells(points=self.angles).trigonometry,
            bin_trigonometry=WeightedTerms.of_cells(edges=self.edges).trigonometry,
            widths=np.diff(self.edges),
            counts=self.counts,
            exposure=self.exposure,
            totals=self.totals,
            power=self.power,
        )
        return pack(fields)

    def information(self, vector: Array) -> Array | None:
        """Fisher's, for days, and so large for the `held_shapes` that no step moves them."""
        if len(self.totals):
            return None
        at = (self.layout, vector, self.design, self.edges)
        slopes, expected = log_intensity_slopes(*at), self.power * self.exposure * intensities(*at)
        by_cell = (slopes * expected[:, None]) @ slopes.transpose(0, 2, 1)
        information = self.layout.information(self.design, by_cell)
        held = held_shapes(self.layout, vector, self.edges)
        information[held, held] += _HOLDING
        return information

    @property
    def typical_volume(self) -> float:
        """The scale of the volumes' prior. Events say nothing of it, so any will do for them."""
        if len(self.totals):
            return 1.0
        return float(self.counts.sum() / (self.exposure @ np.diff(self.edges) / TAU).sum())


class AnyLikelihood(Protocol):
    """A compiled log-likelihood: the `address` of its C function, and the array that it reads."""

    @property
    def layout(self) -> Layout: ...
    @property
    def design(self) -> Array: ...
    @property
    def typical_volume(self) -> float: ...
    @property
    def address(self) -> int: ...
    @property
    def packed(self) -> Array: ...
    def information(self, vector: Array) -> Array | None:
        """About all but the spreads, if it is known without finite differences."""


@dataclass(frozen=True, eq=False)
class LogPosterior:
    """The log posterior density of a vector of parameters, up to a constant."""

    likelihood: AnyLikelihood
    priors: RegressionPriors

    @property
    def layout(self) -> Layout:
        return self.likelihood.layout

    @property
    def volume_scale(self) -> float:
        return self.likelihood.typical_volume / (self.layout.m * self.priors.mixture.weights)

    @cached_property
    def packed(self) -> Array:
        layout, mixture = self.layout, self.priors.mixture
        fields = PosteriorData(
            likelihood_function=self.likelihood.address,
            family_kernel=layout.space.family.kernel().address,
            components=layout.m,
            direction_prior=np.array(mixture.direction),
            volume_prior=np.array([mixture.weights, np.log(self.volume_scale)]),
            betas=beta_priors(layout, self.priors),
            coefficient_scales=np.tile(layout.coefficient_scales(self.priors), layout.columns),
            spread_places=layout.spread_places,
            spread_scales=layout.spread_scales(self.priors),
            likelihood=self.likelihood.packed,
        )
        return pack(fields)

    def log_likelihood(self, vector: Array) -> float:
        return self(vector)[0] - log_prior(self.packed, vector, np.zeros(len(vector)))

    def prior_gradient(self, vector: Array) -> Array:
        log_prior(self.packed, vector, gradient := np.zeros(len(vector)))
        return gradient

    def __call__(self, vector: Array) -> tuple[float, Array]:
        """The value and the gradient."""
        # Compiled loops choose their order of summing by how far apart two arrays lie. As rows of
        # one array they always lie alike, and so a seed always gives the same draws.
        vector, gradient = np.array([vector, np.zeros(len(vector))])
        value = log_posterior(self.packed, vector, gradient)
        return (value if np.isfinite(value + gradient.sum()) else -np.inf), gradient


def _components(
    layout: Layout, vector: Array, design: Array, edges: Array
) -> tuple[Array, Array, Array, float]:
    """The family's kernel (cells, m, 4, bins), the volumes, the shapes and the uniform's share."""
    m, space = layout.m, layout.space
    placed = layout.placements(vector, design)
    shapes, weights = space.split(layout.points(vector, vector[: 2 * m]))
    coordinates = np.zeros((len(design), m, 3))
    coordinates[..., : space.rows], coordinates[..., 0] = shapes.T, placed[:, :m]
    out = np.empty((len(design) * m, 4, len(edges) - 1))
    grid = WeightedTerms.of_cells(edges=edges).trigonometry
    compiled_likelihood.fill_components(
        space.family.kernel().address, grid, coordinates.reshape(-1, 3), out
    )
    share = float(weights[m:].sum()) + compiled_likelihood.LEAST_UNIFORM
    return out.reshape(len(design), m, 4, -1), np.exp(placed[:, m:, None]), shapes, share


def intensities(layout: Layout, vector: Array, design: Array, edges: Array) -> Array:
    """The expected count in each bin, for each row of `design`, with no interpolation."""
    parts, volumes, _, share = _components(layout, vector, design, edges)
    return (volumes * ((1 - share) * parts[:, :, 0].clip(0) + share * np.diff(edges) / TAU)).sum(1)


def log_intensity_slopes(layout: Layout, vector: Array, design: Array, edges: Array) -> Array:
    """The derivatives of the log `intensities` by the base: (cells, base size, bins)."""
    parts, volumes, shapes, share = _components(layout, vector, design, edges)
    flat, peaked = np.diff(edges) / TAU, volumes * (1 - share)
    own = peaked * parts[:, :, 0].clip(0) + volumes * share * flat
    slopes = [peaked * parts[:, :, 1], own]
    slopes.append(peaked * parts[:, :, 2] * (shapes[1] * (1 - shapes[1]))[:, None])
    if len(shapes) == 3:
        slopes.append(peaked * parts[:, :, 3] * ((1 - shapes[2] ** 2) / 2)[:, None])
    if layout.space.family.has_uniform:
        by_share = (volumes * (flat - parts[:, :, 0])).sum(axis=1, keepdims=True)
        slopes.append(by_share * expit(vector[layout.base_size - 1]) * (1 - share))
    return np.concatenate(slopes, axis=1) / own.sum(axis=1, keepdims=True)
