"""The Poisson process likelihood of a regression, and its log posterior, as Python calls them.

The rows are gathered by covariate pattern and packed for `compiled_likelihood`, which has the
formula. The intensities are also here in NumPy, with no interpolation.
"""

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

# Many events that share few patterns are counted in bins of five minutes. A peak is far wider.
_MANY_EVENTS = 20_000
_FINE_BINS = 288
# So much information about a parameter that no Newton step moves it.
_HOLDING_INFORMATION = 1e10


def _nothing() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class ProcessLikelihood:
    """The terms of the log-likelihood, by covariate pattern.

    Attributes
    ----------
    design : (patterns, columns) array
    counts, exposure : (patterns, bins) arrays
        Exact events have no `counts`. They have `exposure` only for the patterns in which not every
        hour was observed once, which come first.
    totals : (patterns,) array
        The events in each pattern, on which their likelihood is conditioned. Empty for days.
    angles, event_patterns : (events,) arrays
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
    event_patterns: Array = field(default_factory=_nothing)
    power: float = 1.0

    @classmethod
    def of_days(cls, layout: Layout, design: Design, weights: Array, dispersion: float) -> Self:
        """Quasi-Poisson counts, in which each day counts by its weight."""
        rows = design.days
        sum_by_pattern = sums_by(design.cell, weights)
        counts = sum_by_pattern @ rows.counts
        exposure = sum_by_pattern @ rows.exposure
        return cls(layout, design.matrix, rows.edges, counts, exposure, power=1 / dispersion)

    @classmethod
    def of_events(cls, layout: Layout, design: Design) -> Self:
        """The times of the events, given their number."""
        events = design.events
        design_rows = design.event_cells
        whole_day = (events.patterns == 1).all(axis=1)[events.pattern]

        # A pattern's events also share their exposure. The keys sort whole days last.
        keys = whole_day * len(design.matrix) + design_rows
        keys = keys * len(events.patterns) + events.pattern
        _, first, pattern = np.unique(keys, return_index=True, return_inverse=True)
        if len(events) > max(_MANY_EVENTS, len(first) * _FINE_BINS):
            events = events.in_bins(_FINE_BINS)

        matrix = design.matrix[design_rows[first]]
        totals = np.bincount(pattern).astype(float)
        exposure = events.patterns[events.pattern[first]]
        if events.rounded:
            counts = np.zeros(exposure.shape)
            np.add.at(counts, (pattern, events.bins_of_events(events.edges)), 1)
            return cls(layout, matrix, events.edges, counts, exposure, totals)
        partial = exposure[~whole_day[first]]
        return cls(
            layout, matrix, events.edges, _nothing(), partial, totals, events.angles, pattern
        )

    @property
    def address(self) -> int:
        address: int = compiled_likelihood.log_likelihood().address
        return address

    @cached_property
    def packed(self) -> Array:
        layout = self.layout
        # Many patterns share the random columns of their group, which are then worked out once.
        fixed = layout.random_columns[0].start if layout.random_columns else layout.columns
        random_design, groups = np.unique(self.design[:, fixed:], axis=0, return_inverse=True)
        fields = LikelihoodData(
            components=layout.m,
            coordinates=layout.space.rows,
            intercept_count=layout.intercept_count,
            patterns=len(self.design),
            design=self.design[:, :fixed].T,
            groups=len(random_design),
            random_design=pack_sparse(random_design),
            pattern_groups=groups,
            loadings=layout.loadings.T,
            event_patterns=self.event_patterns,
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
        """Fisher's information for days, Σ eλ (∇ log λ)(∇ log λ)′ / dispersion. None for events."""
        if len(self.totals):
            return None
        arguments = (self.layout, vector, self.design, self.edges)
        gradients = log_intensity_gradients(*arguments)
        expected = self.power * self.exposure * intensities(*arguments)
        by_pattern = (gradients * expected[:, None]) @ gradients.transpose(0, 2, 1)
        information = self.layout.information(self.design, by_pattern)

        held = held_shapes(self.layout, vector, self.edges)
        information[held, held] += _HOLDING_INFORMATION
        return information

    @property
    def typical_volume(self) -> float:
        """The scale of the volumes' prior. Events say nothing of it, so any will do for them."""
        if len(self.totals):
            return 1.0
        days_observed = (self.exposure @ np.diff(self.edges) / TAU).sum()
        return float(self.counts.sum() / days_observed)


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
        """That about all but the log SDs, if it is known without finite differences."""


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
        """The scale of each volume's gamma prior, at which their mean sum is the typical one."""
        return self.likelihood.typical_volume / (self.layout.m * self.priors.mixture.weights)

    @cached_property
    def packed(self) -> Array:
        layout = self.layout
        mixture = self.priors.mixture
        volume_prior = np.array([mixture.weights, np.log(self.volume_scale)])
        coefficient_scales = np.tile(layout.coefficient_scales(self.priors), layout.columns)
        fields = PosteriorData(
            likelihood_function=self.likelihood.address,
            family_kernel=layout.space.family.kernel().address,
            components=layout.m,
            direction_prior=np.array(mixture.direction),
            volume_prior=volume_prior,
            betas=beta_priors(layout, self.priors),
            coefficient_scales=coefficient_scales,
            sd_places=layout.sd_places,
            sd_scales=layout.sd_scales(self.priors),
            likelihood=self.likelihood.packed,
        )
        return pack(fields)

    def log_likelihood(self, vector: Array) -> float:
        value, _ = self(vector)
        prior: float = log_prior(self.packed, vector, np.zeros(len(vector)))
        return value - prior

    def prior_gradient(self, vector: Array) -> Array:
        gradient = np.zeros(len(vector))
        log_prior(self.packed, vector, gradient)
        return gradient

    def __call__(self, vector: Array) -> tuple[float, Array]:
        """The value and the gradient. The value is −∞ unless both are finite."""
        # Compiled loops choose their order of summing by how far apart two arrays lie. As rows of
        # one array they always lie alike, and so a seed always gives the same draws.
        vector, gradient = np.array([vector, np.zeros(len(vector))])
        value = log_posterior(self.packed, vector, gradient)
        if not np.isfinite(value + gradient.sum()):
            return -np.inf, gradient
        return value, gradient


def _components(
    layout: Layout, vector: Array, design: Array, edges: Array
) -> tuple[Array, Array, Array, float]:
    """Each component in each row of `design`.

    Returns
    -------
    kernels : (rows, m, 4, bins) array
        Each bin's probability, and its derivatives by μ, the sharpness and the skew.
    volumes : (rows, m, 1) array
    shapes : (coordinates, m) array
    uniform : float
        The uniform's share.
    """
    m = layout.m
    space = layout.space
    rows = len(design)
    linear_predictors = layout.linear_predictors(vector, design)
    shapes, weights = space.split(layout.average_points(vector))
    coordinates = np.zeros((rows, m, 3))
    coordinates[..., : space.rows] = shapes.T
    coordinates[..., 0] = linear_predictors[:, :m]

    kernels = np.empty((rows * m, 4, len(edges) - 1))
    grid = WeightedTerms.of_cells(edges=edges).trigonometry
    address = space.family.kernel().address
    compiled_likelihood.fill_components(address, grid, coordinates.reshape(-1, 3), kernels)

    volumes = np.exp(linear_predictors[:, m:, None])
    uniform = float(weights[m:].sum()) + compiled_likelihood.LEAST_UNIFORM
    return kernels.reshape(rows, m, 4, -1), volumes, shapes, uniform


def intensities(layout: Layout, vector: Array, design: Array, edges: Array) -> Array:
    """λ_b = Σ_k V_k [(1 − u) P_k(bin b) + u width_b / 2π] in each row of `design`: (rows, bins)."""
    kernels, volumes, _, uniform = _components(layout, vector, design, edges)
    shares = (1 - uniform) * kernels[:, :, 0].clip(0) + uniform * np.diff(edges) / TAU
    shares *= volumes
    counts: Array = shares.sum(axis=1)
    return counts


def log_intensity_gradients(layout: Layout, vector: Array, design: Array, edges: Array) -> Array:
    """The gradient of the log `intensities` by the intercepts: (rows, intercepts, bins)."""
    kernels, volumes, shapes, uniform = _components(layout, vector, design, edges)
    probabilities, by_mu, by_sharpness, by_skew = np.moveaxis(kernels, 2, 0)
    flat = np.diff(edges) / TAU
    peaked = volumes * (1 - uniform)
    # A component's intensity is also its derivative by its log volume.
    of_components = peaked * probabilities.clip(0) + volumes * uniform * flat

    sharpness_by_logit = shapes[1] * (1 - shapes[1])
    gradients = [peaked * by_mu, of_components]
    gradients.append(peaked * by_sharpness * sharpness_by_logit[:, None])
    if len(shapes) == 3:
        skew_by_logit = (1 - shapes[2] ** 2) / 2
        gradients.append(peaked * by_skew * skew_by_logit[:, None])
    if layout.space.family.has_uniform:
        by_uniform = (volumes * (flat - probabilities)).sum(axis=1, keepdims=True)
        share = expit(vector[layout.uniform_place])
        gradients.append(by_uniform * share * (1 - uniform))

    total = of_components.sum(axis=1, keepdims=True)
    of_logs: Array = np.concatenate(gradients, axis=1) / total
    return of_logs
