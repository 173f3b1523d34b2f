"""Where the search's climbs begin."""

from collections.abc import Iterator

import numpy as np

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.mixture import Mixture
from kjbayes.utils.units import Array

# The ranges of a new component's place in the day, sharpness and skew.
_LEAST = np.array([[0.0], [0.2], [-0.8]])
_SPAN = np.array([[1.0], [0.9], [0.8]]) - _LEAST
# This share of new components is placed evenly round the circle, whatever the counts say.
_ANYWHERE = 0.2
# A new component starts small, so that it does not undo what the others have fitted.
_NEW_WEIGHTS = (0.02, 0.25)
# Added to every weight, since a component with none has no gradient to follow.
_REVIVAL = 0.005
# How often a dropped component is replaced by splitting another, and not by a new one.
_SPLITS = 0.3
# Starts with a component at each stated peak, which differ in their shapes and weights.
_STARTS_AT_PEAKS = 4


class Starts:
    """Starting points that turn with the data, so that no hour of the day is favoured."""

    def __init__(
        self, space: ParameterSpace, histogram: WeightedTerms, rng: np.random.Generator
    ) -> None:
        self.space, self.histogram, self.rng = space, histogram, rng
        self._by_counts = self._placement(histogram.counts)

    def _placement(self, interest: Array) -> Array:
        """A CDF at the histogram's edges that follows `interest`, but leaves nowhere out."""
        edges = self.histogram.edges
        chance = (1 - _ANYWHERE) * interest / interest.sum()
        chance += _ANYWHERE * np.diff(edges) / np.ptp(edges)
        return np.append(0, chance.cumsum())

    def _placed(self, chances: Array, placement: Array) -> Array:
        """Coordinates from uniform draws of shape (..., 3, components)."""
        coordinates = _LEAST + _SPAN * chances
        coordinates[..., 0, :] = np.interp(chances[..., 0, :], placement, self.histogram.edges)
        return coordinates[..., : self.space.rows, :]

    def components(self, size: int, placement: Array | None = None) -> Array:
        """New components' coordinates, placed where the counts are or by `placement`."""
        chances = self.rng.random((3, size))
        return self._placed(chances, self._by_counts if placement is None else placement)

    def random(self, count: int) -> Array:
        even, shape = np.full(self.space.parts, 2.0), (3, self.space.components)
        draws = [(self.rng.dirichlet(even), self.rng.random(shape)) for _ in range(count)]
        weights, chances = map(np.array, zip(*draws, strict=True))
        return self.space.join(self._placed(chances, self._by_counts), weights)

    def grown(self, coordinates: Array, weights: Array, weight: float) -> Array:
        """The point in which the last of `coordinates`, which `weights` lacks, has `weight`."""
        last = self.space.components - 1
        weights = np.concatenate([weights[:last], [weight], weights[last:]])
        return self.space.join(coordinates, weights)

    def added(self, coordinates: Array, weights: Array, placement: Array | None) -> Array:
        """One more component than in the arguments."""
        weight = self.rng.uniform(*_NEW_WEIGHTS)
        coordinates = np.concatenate([coordinates, self.components(1, placement)], axis=1)
        return self.grown(coordinates, weights + _REVIVAL, weight)

    def split(self, coordinates: Array, weights: Array, which: int) -> Array:
        """One more component, made by pulling one apart."""
        coordinates, weights = np.hstack([coordinates, coordinates[:, [which]]]), weights + _REVIVAL
        pair = [which, -1]
        coordinates[0, pair] += (
            np.array([-1, 1]) * (1 - coordinates[1, which]) * self.rng.uniform(0.2, 1.5)
        )
        coordinates[1, pair] += (1 - coordinates[1, which]) * self.rng.uniform(0, 0.5, 2)
        coordinates[2:, pair] = self.components(2)[2:]
        weights[which] /= 2
        return self.grown(coordinates, weights, weights[which])

    def replaced(self, point: Array) -> Array:
        """Drop a component, then add or split another."""
        coordinates, weights = self.space.split(point)
        kept = np.arange(self.space.parts) != self.rng.integers(self.space.components)
        rest = coordinates[:, kept[: self.space.components]], weights[kept]
        if self.rng.random() < _SPLITS:
            return self.split(*rest, int(self.rng.integers(self.space.components - 1)))
        return self.added(*rest, None)

    def at_stated_peaks(self, priors: Priors | None) -> Iterator[Array]:
        """Random points whose first components peak where the priors say."""
        if priors is None or not priors.peaks:
            return
        stated = len(priors.stated)
        points = self.random(_STARTS_AT_PEAKS)
        modes = priors.by_component(stated).centre
        points[:, :stated] = modes - self.space.mode_offsets(points)[:, :stated]
        yield from points

    def first(self, parents: list[Optimum]) -> Iterator[Array]:
        """The moments' solution, random points, and `parents` grown by one component."""
        space, m = self.space, self.space.components
        solved = space.family.solve_moments(self.histogram.moments(2 * m))
        if solved is not None:
            yield space.point(solved)
        yield from self.random(20 + 2 * m)
        smaller = ParameterSpace(space.family, m - 1)
        for parent in parents:
            values = term_values(smaller, self.histogram, parent.point[None])[0]
            fitted = values[: len(self.histogram.counts)] * self.histogram.bin_exposure
            excess = np.maximum(
                self.histogram.counts / self.histogram.n - fitted / fitted.sum(),
                1e-12,
            )
            placement = self._placement(excess)
            for _ in range(2 + m):
                yield self.added(*smaller.split(parent.point), placement)
            for which in range(m - 1):
                yield self.split(*smaller.split(parent.point), which)


def starting_point(space: ParameterSpace, start: Mixture) -> Array:
    if not isinstance(start, Mixture) or (start.family, len(start.params["mu"])) != (
        space.family.name,
        space.components,
    ):
        raise ValueError(
            f"start must be a Mixture with family={space.family.name!r} "
            f"and {space.components} components."
        )
    return space.point(start.params)
