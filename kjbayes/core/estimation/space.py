"""How a mixture is laid out as one vector, for optimisers and samplers.

A *point* holds the constrained parameters: each component's coordinates, which `families/base.py`
defines, and the weights. With m components it is

    μ₁ … μₘ,  sharpness₁ … sharpnessₘ,  skew₁ … skewₘ,  w₁ … wₘ,  w_uniform

without the skews in a symmetric family, and without w_uniform in a family that has no uniform part.
The sampler's *position* holds the unconstrained parameters: see `sampling/log_posterior.py`.
"""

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
    """All mixtures of one family and size. An argument `points` may have any leading axes."""

    family: Family
    components: int
    #: Leave out the family's uniform part, as EM's step for one component must.
    without_uniform: bool = False

    @classmethod
    def named(cls, family: str, components: int) -> "ParameterSpace":
        """From a user's arguments, which it checks."""
        is_whole = isinstance(components, int | np.integer) and not isinstance(components, bool)
        if not (is_whole and 1 <= components <= MOST_COMPONENTS):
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
        """The number of coordinates of one component: 3 with a skew, or else 2."""
        return len(self.family.parameters)

    @cached_property
    def parts(self) -> int:
        """The number of weights: one for each component, and one for any uniform part."""
        has_uniform = self.family.has_uniform and not self.without_uniform
        return self.components + int(has_uniform)

    @property
    def size(self) -> int:
        """The length of a point."""
        return self.rows * self.components + self.parts

    @property
    def free_parameters(self) -> int:
        """One fewer than `size`, since the weights sum to 1."""
        return self.size - 1

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The optimiser's lower and upper bound on each entry of a point."""
        mu = (-np.inf, np.inf)
        sharpness = self.family.sharpness_bounds
        skew = (-self.family.skew_bound, self.family.skew_bound)
        coordinates = np.repeat([mu, sharpness, skew][: self.rows], self.components, axis=0)
        weights = [(0, np.inf)] * self.parts
        lower, upper = np.array([*coordinates, *weights]).T.copy()
        return lower, upper

    @property
    def mode_kernel_address(self) -> int:
        """That of the family's `mode_kernel`, or 0 for a symmetric family."""
        kernel = self.family.mode_kernel
        return 0 if kernel is None else kernel().address

    def split(self, points: Array) -> tuple[Array, Array]:
        """Coordinates, shape (..., rows, components), and weights, shape (..., parts)."""
        shape = (*points.shape[:-1], self.rows, self.components)
        coordinates = points[..., : -self.parts].reshape(shape)
        weights = points[..., -self.parts :]
        return coordinates, weights

    def join(self, coordinates: Array, weights: Array) -> Array:
        """The inverse of `split`. It scales the weights to sum to 1."""
        flat = coordinates.reshape(*weights.shape[:-1], self.rows * self.components)
        return np.concatenate([flat, weights / weights.sum(axis=-1, keepdims=True)], axis=-1)

    def params(self, points: Array) -> Params:
        """The family's parameters by name, with angles in [0, 2π), and the weights."""
        coordinates, weights = self.split(points)
        values = self.family.from_coordinates(np, *np.moveaxis(coordinates, -2, 0))
        params = dict(zip(self.family.parameters, values, strict=True))
        for name in self.family.angles:
            params[name] = wrap(params[name])
        return {**params, "weights": weights}

    def point(self, params: Params) -> Array:
        """The inverse of `params`."""
        coordinates = self.family.to_coordinates(*self.family.values(params))
        return self.join(np.stack(coordinates, axis=-2), params["weights"])

    def mixture(self, point: Array) -> Mixture:
        return Mixture(self.family.name, **self.params(point))

    def mode_offsets(self, points: Array) -> Array:
        """Each component's mode less its μ."""
        _, *shape = self.family.values(self.params(points))
        offsets: Array = self.family.mode_offset(np, *shape)
        return offsets

    def reorder(self, points: Array, order: Array) -> Array:
        """Put component `order[..., k]` in place k."""
        coordinates, weights = self.split(points)
        coordinates = np.take_along_axis(coordinates, order[..., None, :], axis=-1)
        component_weights = np.take_along_axis(weights, order, axis=-1)
        uniform_weight = weights[..., self.components :]
        return self.join(coordinates, np.concatenate([component_weights, uniform_weight], axis=-1))

    def sorted(self, points: Array) -> Array:
        """By falling ρ or κ, the order that makes the mixture identifiable (Section 4.1)."""
        concentration = self.params(points)[self.family.parameters[1]]
        return self.reorder(points, np.argsort(-concentration, axis=-1, kind="stable"))

    def has_collapsed(self, point: Array) -> bool:
        """Whether a component with some weight has run up against the limit on its sharpness."""
        if not self.family.can_collapse:
            return False
        coordinates, weights = self.split(point)
        if self.family.closed_bounds:
            _, sharpest = self.family.sharpness_bounds
            at_limit = coordinates[1] >= sharpest
        else:
            lower, _ = self.split(self.bounds[0])
            upper, _ = self.split(self.bounds[1])
            at_limit = ((coordinates <= lower) | (coordinates >= upper)).any(axis=0)
        has_weight = weights[: self.components] > 0
        return bool((at_limit & has_weight).any())
