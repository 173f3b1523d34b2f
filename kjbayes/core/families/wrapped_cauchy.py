"""Wrapped Cauchy components. The sharpness is ρ itself."""

from typing import Any

import numpy as np

from kjbayes.core.families import geometric
from kjbayes.core.families.base import (
    Family,
    Noise,
    Rule,
    Tensor,
    component_kernel,
    coordinate_kernel,
)
from kjbayes.utils.units import TAU, Array


@component_kernel
def _kernel(at: Any, grid: Any, out: Any, points: int, edges: int) -> float:
    rho = (complex(at[1]), 1 + 0j, 0j)
    return geometric.fill(at[0], rho, rho, grid, out, points, edges)


@coordinate_kernel
def _coordinate_kernel(at: Any, jacobian: Any) -> float:
    """The parameters are the coordinates already."""
    return 0.0


class WrappedCauchy(Family):
    name = "wrapped-cauchy"
    title = "wrapped Cauchy"
    parameters: tuple[str, ...] = ("mu", "rho")
    rules: tuple[Rule, ...] = (geometric.RHO_RULE,)
    kernel = staticmethod(_kernel)
    coordinate_kernel = staticmethod(_coordinate_kernel)

    def from_coordinates(self, xp: Any, *coordinates: Tensor) -> tuple[Tensor, ...]:
        return coordinates

    def to_coordinates(self, *params: Array) -> tuple[Array, ...]:
        return params

    def density(self, xp: Any, theta: Tensor, *params: Tensor) -> tuple[Tensor, None]:
        mu, rho = params
        return (1 - rho) * (1 + rho) / (TAU * geometric.pole_distance(xp, theta, rho, mu)), None

    def arc(self, xp: Any, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, rho = params
        return geometric.arc(xp, lower - mu, upper - mu, rho, rho, 0.0)

    def draw(self, xp: Any, noise: Noise, *params: Tensor) -> Tensor:
        mu, rho = params
        return mu + 2 * xp.arctan((1 - rho) / (1 + rho) * xp.tan(np.pi * (noise.uniform() - 0.5)))

    def moment(self, order: Array, *params: Array) -> Array:
        mu, rho = params
        return rho**order * np.exp(1j * order * mu)
