"""Starting points for the search in `search.py`.

Below, `coordinates` has a row for μ, sharpness and any skew, and a column for each component.
"""

from collections.abc import Iterator

import numpy as np

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.mixture import Mixture
from kjbayes.utils.units import Array

# The ranges of a new component's coordinates. The first row only holds a place: μ comes from a CDF.
_LOWEST = np.array([[0.0], [0.2], [-0.8]])
_HIGHEST = np.array([[1.0], [0.9], [0.8]])
# This share of new components is placed evenly round the circle, whatever the counts say.
_UNIFORM_SHARE = 0.2
# A new component starts small, so that it does not undo what the others have fitted.
_NEW_WEIGHTS = (0.02, 0.25)
# Added to every weight, since a component with none has no gradient to follow.
_LEAST_WEIGHT = 0.005
# How often a dropped component is replaced by splitting another, and not by a new one.
_SPLIT_PROBABILITY = 0.3
# Starts with a component at each stated peak, which differ in their shapes and weights.
_STARTS_AT_PEAKS = 4
# Keeps the residuals' total above 0 where a smaller mixture fits exactly.
_LEAST_RESIDUAL = 1e-12


class Starts:
    """Random starting points that rotate with the data, so that no hour of the day is favoured."""

    def __init__(
        self, space: ParameterSpace, histogram: WeightedTerms, rng: np.random.Generator
    ) -> None:
        self._space = space
        self._smaller_space = ParameterSpace(space.family, space.components - 1)
        self._histogram = histogram
        self._rng = rng
        self._cdf_of_counts = self._cdf_of(histogram.counts)

    def first(self, parents: list[Optimum]) -> Iterator[Array]:
        """The moments' solution, random points, and `parents` grown by one component."""
        m = self._space.components
        solved = self._space.family.solve_moments(self._histogram.moments(2 * m))
        if solved is not None:
            yield self._space.point(solved)

        yield from self._random(20 + 2 * m)

        for parent in parents:
            coordinates, weights = self._smaller_space.split(parent.point)
            # New components go where the parent predicts too few events.
            cdf = self._cdf_of(self._positive_residuals(parent.point))
            for _ in range(2 + m):
                yield self._added(coordinates, weights, cdf)
            for k in range(m - 1):
                yield self._split(coordinates, weights, k)

    def at_stated_peaks(self, priors: Priors | None) -> Iterator[Array]:
        """Random points whose first components have their modes where the priors say."""
        if priors is None or not priors.peaks:
            return
        stated = len(priors.stated)
        points = self._random(_STARTS_AT_PEAKS)
        modes = priors.by_component(stated).centre
        points[:, :stated] = modes - self._space.mode_offsets(points)[:, :stated]
        yield from points

    def replaced(self, point: Array) -> Array:
        """Drop a random component, then add a new one or split another."""
        m = self._space.components
        coordinates, weights = self._space.split(point)
        is_kept = np.arange(self._space.parts) != self._rng.integers(m)
        coordinates = coordinates[:, is_kept[:m]]
        weights = weights[is_kept]
        if self._rng.random() < _SPLIT_PROBABILITY:
            return self._split(coordinates, weights, int(self._rng.integers(m - 1)))
        return self._added(coordinates, weights, self._cdf_of_counts)

    def with_empty_component(self, smaller_point: Array) -> Array:
        """The same density as a mixture one size down, with a new component of weight 0."""
        coordinates, weights = self._smaller_space.split(smaller_point)
        coordinates = np.hstack([coordinates, self._new_components(1, self._cdf_of_counts)])
        return self._joined(coordinates, weights, last_weight=0.0)

    def _random(self, count: int) -> Array:
        """Points with μ where the counts are, and weights that are roughly equal."""
        concentrations = np.full(self._space.parts, 2.0)
        weights = np.empty((count, self._space.parts))
        uniforms = np.empty((count, 3, self._space.components))
        for index in range(count):
            weights[index] = self._rng.dirichlet(concentrations)
            uniforms[index] = self._rng.random((3, self._space.components))
        return self._space.join(self._coordinates(uniforms, self._cdf_of_counts), weights)

    def _added(self, coordinates: Array, weights: Array, cdf: Array) -> Array:
        """A point with one more component than in the arguments, whose μ is drawn from `cdf`."""
        new_weight = self._rng.uniform(*_NEW_WEIGHTS)
        coordinates = np.hstack([coordinates, self._new_components(1, cdf)])
        return self._joined(coordinates, weights + _LEAST_WEIGHT, new_weight)

    def _split(self, coordinates: Array, weights: Array, k: int) -> Array:
        """A point in which component k has become two sharper ones, side by side."""
        coordinates = np.hstack([coordinates, coordinates[:, [k]]])
        pair = [k, -1]
        width = 1 - coordinates[1, k]
        coordinates[0, pair] += np.array([-1, 1]) * width * self._rng.uniform(0.2, 1.5)
        coordinates[1, pair] += width * self._rng.uniform(0, 0.5, 2)
        coordinates[2:, pair] = self._new_components(2, self._cdf_of_counts)[2:]

        weights = weights + _LEAST_WEIGHT
        weights[k] /= 2
        return self._joined(coordinates, weights, last_weight=weights[k])

    def _joined(self, coordinates: Array, weights: Array, last_weight: float) -> Array:
        """A point whose last component, which `weights` lacks, has `last_weight`."""
        last = self._space.components - 1
        weights = np.concatenate([weights[:last], [last_weight], weights[last:]])
        return self._space.join(coordinates, weights)

    def _new_components(self, count: int, cdf: Array) -> Array:
        return self._coordinates(self._rng.random((3, count)), cdf)

    def _coordinates(self, uniforms: Array, cdf: Array) -> Array:
        """From uniform draws of shape (..., 3, components), with μ by the inverse of `cdf`."""
        coordinates: Array = _LOWEST + (_HIGHEST - _LOWEST) * uniforms
        coordinates[..., 0, :] = np.interp(uniforms[..., 0, :], cdf, self._histogram.edges)
        return coordinates[..., : self._space.rows, :]

    def _cdf_of(self, masses: Array) -> Array:
        """A CDF at the histogram's edges that follows `masses`, but leaves nowhere out."""
        edges = self._histogram.edges
        probabilities = (1 - _UNIFORM_SHARE) * masses / masses.sum()
        probabilities += _UNIFORM_SHARE * np.diff(edges) / np.ptp(edges)
        return np.append(0, probabilities.cumsum())

    def _positive_residuals(self, smaller_point: Array) -> Array:
        """By how much each bin's share of the events exceeds that under a mixture one size down."""
        histogram = self._histogram
        (values,) = term_values(self._smaller_space, histogram, smaller_point[None])
        fitted = values[: len(histogram.counts)] * histogram.bin_exposure
        residuals: Array = histogram.counts / histogram.n - fitted / fitted.sum()
        return np.maximum(residuals, _LEAST_RESIDUAL)


def starting_point(space: ParameterSpace, start: Mixture) -> Array:
    """A user's `start` as a point."""
    suits_space = (
        isinstance(start, Mixture)
        and start.family == space.family.name
        and len(start.params["mu"]) == space.components
    )
    if not suits_space:
        raise ValueError(
            f"start must be a Mixture with family={space.family.name!r} "
            f"and {space.components} components."
        )
    return space.point(start.params)
