"""The vector of a regression's parameters, and their priors.

For m components, the vector holds, in this order:

- the *intercepts*, which make the mixture of the average row: each μ, each log volume, each logit
  sharpness, each logit of (1 + skew) / 2, and the logit of the uniform's share, if there is one;
- the *coefficients*, with a row for each column of the design. The fixed effects come first, and
  then the random effects, as sum-to-zero contrasts between the groups of each grouping factor;
- for each grouping factor, the *log SDs* of its random effects.

The coefficients have a column for each *predictor*: each component's shift, m − 1 Helmert contrasts
between the log volumes ("balance" in `idata`), and for counts their common log level ("level").
The `loadings` turn those into the *linear predictors*, which are each μ and each log volume:

    η(x) = intercepts[: 2m] + x @ coefficients @ loadings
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
_EFFECT_SCALES = ("shift", "volume")


@dataclass(frozen=True)
class RegressionPriors:
    """The mixture's priors, and the standard deviations of effects: in radians, and in logs.

    Contrasts between volumes get half of `volume`. The SDs between groups are half-normal with the
    same scales, but for half of `shift`, or a quarter for several components of events.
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
        """From whatever `regress` takes as `priors`."""
        if isinstance(given, RegressionPriors):
            return cls(given.mixture, given.shift, given.volume)
        if not isinstance(given, Mapping):
            return cls(as_priors(given))

        names = [*(field.name for field in fields(Priors)), *_EFFECT_SCALES]
        if not set(given) <= set(names):
            raise ValueError(f"priors={given!r} must be a dict with keys from {names}.")
        scales = {}
        for name in _EFFECT_SCALES:
            if name not in given:
                continue
            value = given[name]
            if not (isinstance(value, Real) and 0 < float(value) < np.inf):
                raise ValueError(f"The prior {name}={value!r} must be a positive number.")
            scales[name] = float(value)
        of_mixture = {name: value for name, value in given.items() if name not in scales}
        return cls(as_priors(of_mixture), **scales)


@dataclass(frozen=True)
class Layout:
    """Where each parameter lies in a vector.

    Attributes
    ----------
    columns : int
        Those of the design.
    random_columns : tuple of slice
        The design's columns for each grouping factor.
    models_total : bool
        Whether the volumes are counts, and not just in proportion to shares.
    """

    space: ParameterSpace
    columns: int
    random_columns: tuple[slice, ...]
    models_total: bool

    @property
    def m(self) -> int:
        """The number of components."""
        return self.space.components

    @property
    def intercept_count(self) -> int:
        return (self.space.rows + 1) * self.m + int(self.space.family.has_uniform)

    @property
    def uniform_place(self) -> int:
        """That of the logit of the uniform's share, if the family has one."""
        return self.intercept_count - 1

    @cached_property
    def loadings(self) -> Array:
        """What each predictor adds to each μ and to each log volume: (predictors, 2m)."""
        common_level = np.ones((int(self.models_total), self.m))
        of_volumes = np.vstack([helmert(self.m), common_level])
        loadings: Array = block_diag(np.eye(self.m), of_volumes)
        return loadings

    @property
    def predictors(self) -> int:
        return len(self.loadings)

    @property
    def to_predictors(self) -> Array:
        """Takes a score for the intercepts to one for the predictors: (intercepts, predictors)."""
        shapes = self.intercept_count - 2 * self.m
        return np.pad(self.loadings.T, [(0, shapes), (0, 0)])

    def information(self, matrix: Array, by_pattern: Array) -> Array:
        """The information about all but the log SDs, from each pattern's about the intercepts."""
        to_predictors = self.to_predictors
        size = self.columns * self.predictors
        crossed = by_pattern @ to_predictors  # (patterns, intercepts, predictors)
        of_predictors = to_predictors.T @ crossed  # (patterns, predictors, predictors)

        # X′ W X for each pair of predictors.
        blocks = np.empty((self.columns, self.predictors, self.columns, self.predictors))
        for a, b in zip(*np.triu_indices(self.predictors), strict=True):
            block = (matrix.T * of_predictors[:, a, b]) @ matrix
            blocks[:, a, :, b] = block
            blocks[:, b, :, a] = block

        of_intercepts = by_pattern.sum(axis=0)
        of_coefficients = blocks.reshape(size, size)
        between = np.tensordot(matrix, crossed, (0, 0)).transpose(1, 0, 2)
        between = between.reshape(self.intercept_count, size)
        return np.block([[of_intercepts, between], [between.T, of_coefficients]])

    @cached_property
    def sd_of_predictor(self) -> Array:
        """Which of a factor's SDs each predictor has. Contrasts share one, so none is special."""
        m = self.m
        kinds = [*range(m), *[m] * (m - 1)]
        if self.models_total:
            kinds.append(m + 1)
        return np.unique(kinds, return_inverse=True)[1]

    @property
    def sds_per_factor(self) -> int:
        return int(self.sd_of_predictor.max()) + 1

    @property
    def first_log_sd(self) -> int:
        return self.intercept_count + self.columns * self.predictors

    @property
    def size(self) -> int:
        return self.first_log_sd + len(self.random_columns) * self.sds_per_factor

    @cached_property
    def sd_places(self) -> Array:
        """For each coefficient, where its log SD lies; 0 for a fixed effect."""
        places = np.zeros((self.columns, self.predictors), dtype=int)
        for number, columns in enumerate(self.random_columns):
            first = self.first_log_sd + number * self.sds_per_factor
            places[columns] = first + self.sd_of_predictor
        return places.ravel()

    @property
    def shift_sd_places(self) -> Array:
        """Where the log SDs of the shifts lie."""
        places = np.arange(self.first_log_sd, self.size).reshape(-1, self.sds_per_factor)
        return places[:, : self.m].ravel()

    def coefficient_scales(self, priors: RegressionPriors) -> Array:
        """The prior standard deviation of each predictor's fixed effects."""
        repeats = [self.m, self.m - 1, int(self.models_total)]
        return np.repeat([priors.shift, priors.volume / 2, priors.volume], repeats)

    def sd_scales(self, priors: RegressionPriors) -> Array:
        """The scale of each SD's half-normal prior."""
        shift = priors.shift / 2
        if self.m > 1 and not self.models_total:
            # A group's few events could otherwise carry one component on to another's peak.
            shift = priors.shift / 4
        repeats = [self.m, int(self.m > 1), int(self.models_total)]
        of_one_factor = np.repeat([shift, priors.volume / 2, priors.volume], repeats)
        return np.tile(of_one_factor, len(self.random_columns))

    def coefficients(self, vectors: Array) -> Array:
        """A view with the shape (..., columns, predictors)."""
        shape = (*vectors.shape[:-1], self.columns, self.predictors)
        return vectors[..., self.intercept_count : self.first_log_sd].reshape(shape)

    def group_sds(self, vectors: Array) -> Array:
        """The SDs of the random effects: (..., factors, predictors)."""
        shape = (*vectors.shape[:-1], len(self.random_columns), self.sds_per_factor)
        logs = vectors[..., self.first_log_sd :].reshape(shape)
        sds: Array = np.exp(logs[..., self.sd_of_predictor])
        return sds

    def linear_predictors(self, vectors: Array, row: Array) -> Array:
        """Each μ and each log volume: (..., 2m). Give several `vectors` or rows, but not both."""
        effects = row @ self.coefficients(vectors) @ self.loadings
        linear_predictors: Array = vectors[..., : 2 * self.m] + effects
        return linear_predictors

    def points(self, vectors: Array, linear_predictors: Array) -> Array:
        """The mixtures that have the shapes of `vectors`, as constrained parameters of `space`."""
        m = self.m
        shapes = expit(vectors[..., 2 * m : (self.space.rows + 1) * m])
        shapes[..., m:] = 2 * shapes[..., m:] - 1  # the skews
        weights = softmax(linear_predictors[..., m:], axis=-1)
        if self.space.family.has_uniform:
            uniform = expit(vectors[..., self.uniform_place, None])
            weights = np.concatenate([(1 - uniform) * weights, uniform], axis=-1)
        return np.concatenate([linear_predictors[..., :m], shapes, weights], axis=-1)

    def average_points(self, vectors: Array) -> Array:
        """`points` for the average row, whose linear predictors are the intercepts."""
        return self.points(vectors, vectors[..., : 2 * self.m])

    def row_points(self, vectors: Array, matrix: Array) -> Array:
        """`points` for each draw in each row of the design: (draws, rows, size of `space`)."""
        effects = self.coefficients(vectors) @ self.loadings
        linear_predictors = vectors[:, None, : 2 * self.m] + matrix @ effects
        intercepts = np.repeat(vectors[:, None, : self.intercept_count], len(matrix), axis=1)
        return self.points(intercepts, linear_predictors)

    def start(self, point: Array, total: float, priors: RegressionPriors) -> Array:
        """The vector of the mixture `point` with this `total`, and with every effect at zero."""
        (mu, sharpness, *skews), weights = self.space.split(point)
        weights = weights.clip(min=_OFF_THE_BOUND)
        of_components = weights[: self.m]
        volumes = total * of_components / of_components.sum()

        unit_skews = [(1 + skew) / 2 for skew in skews]
        shapes = np.concatenate([sharpness, *unit_skews, weights[self.m :]])
        logits = logit(shapes.clip(_OFF_THE_BOUND, 1 - _OFF_THE_BOUND))

        coefficients = np.zeros(self.first_log_sd - self.intercept_count)
        log_sds = np.log(self.sd_scales(priors) / 2)
        return np.concatenate([mu, np.log(volumes), logits, coefficients, log_sds])

    def reordered(self, vectors: Array, order: Array) -> Array:
        """The same model with component `order[k]` in place k."""
        m = self.m
        result = vectors.copy()
        block_starts = m * np.arange(self.space.rows + 1)
        sources = (block_starts[:, None] + order).ravel()
        result[..., : len(sources)] = vectors[..., sources]

        # The contrasts between the volumes are not permuted, but rotated.
        rotation = self.loadings[:, sources[: 2 * m]] @ np.linalg.pinv(self.loadings)
        coefficients = (self.coefficients(vectors) @ rotation).reshape(*vectors.shape[:-1], -1)
        result[..., self.intercept_count : self.first_log_sd] = coefficients

        for first in range(self.first_log_sd, self.size, self.sds_per_factor):
            result[..., first : first + m] = vectors[..., first + order]
        return result


def beta_priors(layout: Layout, priors: RegressionPriors) -> Array:
    """Both parameters of a Beta for each logit among the intercepts: (logits, 2).

    With gamma volumes, that of the uniform makes the weights Dirichlet.
    """
    mixture = priors.mixture
    betas = [mixture.sharpness] * layout.m
    if layout.space.rows == 3:
        betas += [(mixture.skew, mixture.skew)] * layout.m
    if layout.space.family.has_uniform:
        betas.append((mixture.uniform, layout.m * mixture.weights))
    return np.array(betas)
