"""The vector of a regression's parameters, and their priors.

The vector holds, in this order:

- the *base*, which is the mixture of the average row: each μ, each log volume, each logit
  sharpness, each logit of (1 + skew) / 2, and the logit of the uniform's share, if there is one;
- the *coefficients*, with a row for each column of the design, and a column for each *predictor*:
  each component's shift, m − 1 contrasts between the log volumes, and for counts their level;
- for each pooled factor, the log *spread* of each shift, of the contrasts and of the level.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag, helmert
from scipy.special import expit, logit, softmax

from kjbayes.core.estimation.priors import Priors, as_priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.units import Array

# A start may lie on a bound of the optimiser, where a logit is infinite.
_OFF_THE_BOUND = 1e-3


@dataclass(frozen=True)
class RegressionPriors:
    """The mixture's priors, and the standard deviations of effects: in radians, and in logs.

    Contrasts between volumes get half of `volume`. The spreads between groups are half-normal
    with the same scales, but for half of `shift`, or a quarter for several components of events.
    """

    mixture: Priors
    shift: float = 0.5
    volume: float = 1.0

    def __post_init__(self) -> None:
        if self.mixture.peaks:
            raise ValueError(
                "regress takes no stated peaks (Priors(peaks=...)). Leave out peaks, or fit one "
                "group with kj.sample."
            )

    @classmethod
    def of(cls, given: "Priors | RegressionPriors | Mapping[str, Any] | None") -> Self:
        if isinstance(given, RegressionPriors):
            return cls(given.mixture, given.shift, given.volume)
        if not isinstance(given, Mapping):
            return cls(as_priors(given))
        own = {name: given[name] for name in ("shift", "volume") if name in given}
        names = [*(field.name for field in fields(Priors)), "shift", "volume"]
        if not set(given) <= set(names):
            raise ValueError(f"priors={given!r} must be a dict with keys from {names}.")
        for name, value in own.items():
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise ValueError(f"The prior {name}={value!r} must be a positive number.")
        rest = {name: value for name, value in given.items() if name not in own}
        return cls(as_priors(rest), **{name: float(value) for name, value in own.items()})


@dataclass(frozen=True)
class Layout:
    """Where each parameter lies. `pooled` holds the design's columns for each pooled factor."""

    space: ParameterSpace
    columns: int
    pooled: tuple[slice, ...]
    models_total: bool

    @property
    def m(self) -> int:
        return self.space.components

    @property
    def base_size(self) -> int:
        return (self.space.rows + 1) * self.m + self.space.family.has_uniform

    @cached_property
    def loadings(self) -> Array:
        """What each predictor adds to each shift and to each log volume: (predictors, 2m)."""
        level = np.ones((int(self.models_total), self.m))
        return block_diag(np.eye(self.m), np.vstack([helmert(self.m), level]))

    @property
    def to_predictors(self) -> Array:
        """Takes a score for the base to one for the predictors."""
        return np.pad(self.loadings.T, [(0, self.base_size - 2 * self.m), (0, 0)])

    def information(self, matrix: Array, by_cell: Array) -> Array:
        """That about all but the spreads, from each cell's about the base."""
        moved, (columns, predictors) = self.to_predictors, (self.columns, len(self.loadings))
        crossed, effects = by_cell @ moved, np.empty((columns, predictors, columns, predictors))
        inner, size = moved.T @ crossed, columns * predictors
        for a, b in zip(*np.triu_indices(predictors), strict=True):
            effects[:, a, :, b] = effects[:, b, :, a] = (matrix.T * inner[:, a, b]) @ matrix
        side = np.tensordot(matrix, crossed, (0, 0)).transpose(1, 0, 2).reshape(len(moved), size)
        return np.block([[by_cell.sum(axis=0), side], [side.T, effects.reshape(size, size)]])

    @cached_property
    def spread_of_predictor(self) -> Array:
        """The contrasts share one spread, so that no component is special."""
        kinds = np.r_[: self.m, [self.m] * (self.m - 1), [self.m + 1] * self.models_total]
        return np.unique(kinds, return_inverse=True)[1]

    @property
    def spreads_of_factor(self) -> int:
        return int(self.spread_of_predictor.max()) + 1

    @property
    def first_spread(self) -> int:
        return self.base_size + self.columns * len(self.loadings)

    @property
    def size(self) -> int:
        return self.first_spread + len(self.pooled) * self.spreads_of_factor

    @cached_property
    def spread_places(self) -> Array:
        """For each coefficient, where its log spread lies; 0 if it is not pooled."""
        places = np.zeros((self.columns, len(self.loadings)), dtype=int)
        for number, columns in enumerate(self.pooled):
            first = self.first_spread + number * self.spreads_of_factor
            places[columns] = first + self.spread_of_predictor
        return places.ravel()

    def coefficient_scales(self, priors: RegressionPriors) -> Array:
        """The prior standard deviation of each predictor's coefficients."""
        sizes = [self.m, self.m - 1, int(self.models_total)]
        return np.repeat([priors.shift, priors.volume / 2, priors.volume], sizes)

    def spread_scales(self, priors: RegressionPriors) -> Array:
        sizes = [self.m, int(self.m > 1), int(self.models_total)]
        # A group's few events could otherwise carry one component on to another's peak.
        shift = priors.shift / (4 if self.m > 1 and not self.models_total else 2)
        own = np.repeat([shift, priors.volume / 2, priors.volume], sizes)
        return np.tile(own, len(self.pooled))

    @property
    def shift_spreads(self) -> Array:
        """Where the spreads of the shifts lie."""
        places = np.arange(self.first_spread, self.size).reshape(-1, self.spreads_of_factor)
        return places[:, : self.m].ravel()

    def coefficients(self, vectors: Array) -> Array:
        """Shape (..., columns, predictors). It is a view."""
        shape = (*vectors.shape[:-1], self.columns, len(self.loadings))
        return vectors[..., self.base_size : self.first_spread].reshape(shape)

    def spreads(self, vectors: Array) -> Array:
        """Shape (..., factors, predictors)."""
        shape = (*vectors.shape[:-1], len(self.pooled), self.spreads_of_factor)
        logs = vectors[..., self.first_spread :].reshape(shape)
        return np.exp(logs[..., self.spread_of_predictor])

    def placements(self, vectors: Array, row: Array) -> Array:
        """Each μ and each log volume at one `row` of the design: (..., 2m)."""
        return vectors[..., : 2 * self.m] + row @ self.coefficients(vectors) @ self.loadings

    def points(self, vectors: Array, placements: Array) -> Array:
        """The mixtures, as points of `space`."""
        m, rows = self.m, self.space.rows
        shapes = expit(vectors[..., 2 * m : (rows + 1) * m])
        shapes[..., m:] = 2 * shapes[..., m:] - 1
        weights = softmax(placements[..., m:], axis=-1)
        if self.space.family.has_uniform:
            share = expit(vectors[..., self.base_size - 1, None])
            weights = np.concatenate([(1 - share) * weights, share], axis=-1)
        return np.concatenate([placements[..., :m], shapes, weights], axis=-1)

    def row_points(self, vectors: Array, matrix: Array) -> tuple[Array, Array]:
        """The mixture of each draw in each row of the design, and its total: (draws, rows, ...)."""
        placed = vectors[:, None, : 2 * self.m] + matrix @ (
            self.coefficients(vectors) @ self.loadings
        )
        base = np.repeat(vectors[:, None, : self.base_size], len(matrix), axis=1)
        return self.points(base, placed), np.exp(placed[..., self.m :]).sum(axis=-1)

    def start(self, point: Array, total: float, priors: RegressionPriors) -> Array:
        """The vector of a mixture that no covariate moves."""
        (mu, sharpness, *skew), weights = self.space.split(point)
        weights = weights.clip(min=_OFF_THE_BOUND)
        shapes = np.concatenate([sharpness, *((1 + s) / 2 for s in skew), weights[self.m :]])
        volumes = total * weights[: self.m] / weights[: self.m].sum()
        base = [mu, np.log(volumes), logit(shapes.clip(_OFF_THE_BOUND, 1 - _OFF_THE_BOUND))]
        effects = np.zeros(self.first_spread - self.base_size)
        return np.concatenate([*base, effects, np.log(self.spread_scales(priors) / 2)])

    def reordered(self, vectors: Array, order: Array) -> Array:
        """The same model with component `order[k]` in place k."""
        m, result = self.m, vectors.copy()
        moved = (m * np.arange(self.space.rows + 1)[:, None] + order).ravel()
        result[..., : len(moved)] = vectors[..., moved]
        change = self.loadings[:, moved[: 2 * m]] @ np.linalg.pinv(self.loadings)
        result[..., self.base_size : self.first_spread] = (
            self.coefficients(vectors) @ change
        ).reshape(*vectors.shape[:-1], -1)
        for first in range(self.first_spread, self.size, self.spreads_of_factor):
            result[..., first : first + m] = vectors[..., first + order]
        return result


def beta_priors(layout: Layout, priors: RegressionPriors) -> Array:
    """Both parameters of a Beta for each logit in the base.

    With gamma volumes, that of the uniform makes the weights Dirichlet.
    """
    mixture = priors.mixture
    pairs = [mixture.sharpness, (mixture.skew, mixture.skew)][: layout.space.rows - 1]
    uniform = [(mixture.uniform, layout.m * mixture.weights)] * layout.space.family.has_uniform
    return np.array([*np.repeat(pairs, layout.m, axis=0), *uniform])
