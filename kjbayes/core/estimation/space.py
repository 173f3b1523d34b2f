"""The flat vectors on which optimisers work."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kjbayes.core.families import Family, family_named
from kjbayes.core.families.base import Params
from kjbayes.core.families.mixture import Mixture
from kjbayes.utils.units import Array, wrap

MOST_COMPONENTS = 12


@dataclass(frozen=True)
class ParameterSpace:
    """All mixtures of one family and size.

    A *point* holds every direction, every sharpness, every skew (if any), then the weights.
    """

    family: Family
    components: int
    #: Leave out the family's uniform part, as EM's step for one component must.
    without_uniform: bool = False

    @classmethod
    def named(cls, family: str, components: int) -> "ParameterSpace":
        whole = isinstance(components, int | np.integer) and not isinstance(components, bool)
        if not (whole and 1 <= components <= MOST_COMPONENTS):
            raise ValueError(
                f"components={components!r} must be a whole number from 1 to {MOST_COMPONENTS}."
            )
        return cls(family_named(family), int(components))

    @property
    def title(self) -> str:
        name = self.family.title[0].upper() + self.family.title[1:]
        noun = "component" if self.components == 1 else "components"
        return f"{name} mixture of {self.components} {noun}"

    @cached_property
    def rows(self) -> int:
        """Coordinates of one component."""
        return len(self.family.parameters)

    @cached_property
    def parts(self) -> int:
        """Components, and the uniform if there is one."""
        return self.components + (self.family.has_uniform and not self.without_uniform)

    @property
    def size(self) -> int:
        return self.rows * self.components + self.parts

    @property
    def free_parameters(self) -> int:
        return self.size - 1

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        low, high = self.family.sharpness_bounds
        rows = [(-np.inf, np.inf), (low, high), (-self.family.skew_bound, self.family.skew_bound)]
        pairs = [
            *np.repeat(rows[: self.rows], self.components, axis=0),
            *[(0, np.inf)] * self.parts,
        ]
        lower, upper = np.array(pairs).T.copy()
        return lower, upper

    def split(self, points: Array) -> tuple[Array, Array]:
        """Coordinates, shape (..., rows, components), and weights."""
        shape = (*points.shape[:-1], self.rows, self.components)
        return points[..., : -self.parts].reshape(shape), points[..., -self.parts :]

    def join(self, coordinates: Array, weights: Array) -> Array:
        flat = coordinates.reshape(*weights.shape[:-1], self.rows * self.components)
        return np.concatenate([flat, weights / weights.sum(axis=-1, keepdims=True)], axis=-1)

    def params(self, points: Array) -> Params:
        coordinates, weights = self.split(points)
        values = self.family.from_coordinates(np, *np.moveaxis(coordinates, -2, 0))
        named = zip(self.family.parameters, values, strict=True)
        params = {name: wrap(v) if name in self.family.angles else v for name, v in named}
        return {**params, "weights": weights}

    def point(self, params: Params) -> Array:
        coordinates = self.family.to_coordinates(*self.family.values(params))
        return self.join(np.stack(coordinates, axis=-2), params["weights"])

    def mode_offsets(self, points: Array) -> Array:
        """Each component's mode less its μ."""
        _, *shape = self.family.values(self.params(points))
        return self.family.mode_offset(np, *shape)

    def mixture(self, point: Array) -> Mixture:
        return Mixture(self.family.name, **self.params(point))

    def reorder(self, points: Array, order: Array) -> Array:
        """Put component `order[..., k]` in place k."""
        coordinates, weights = self.split(points)
        moved = np.take_along_axis(weights, order, axis=-1)
        weights = np.concatenate([moved, weights[..., self.components :]], axis=-1)
        return self.join(np.take_along_axis(coordinates, order[..., None, :], axis=-1), weights)

    def sorted(self, points: Array) -> Array:
        """Most concentrated component first."""
        concentration = self.params(points)[self.family.parameters[1]]
        return self.reorder(points, np.argsort(-concentration, axis=-1, kind="stable"))

    @property
    def mode_kernel_address(self) -> int:
        """That of the family's `mode_kernel`, or 0 for a symmetric family."""
        kernel = self.family.mode_kernel
        return 0 if kernel is None else kernel().address

    def has_spike(self, point: Array) -> bool:
        """Whether a component in use has run up against the limit on its sharpness."""
        coordinates, weights = self.split(point)
        if self.family.closed_bounds:
            stopped = coordinates[1] >= self.family.sharpness_bounds[1]
        else:
            (lower, _), (upper, _) = (self.split(bound) for bound in self.bounds)
            stopped = ((coordinates <= lower) | (coordinates >= upper)).any(axis=0)
        return bool((stopped & (weights[: self.components] > 0)).any())
