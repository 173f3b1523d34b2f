"""Wrapped Cauchy components (Section 7.1 of the paper, arXiv:2206.01355).

Density      g(θ) = (1 − ρ²) / (2π (1 + ρ² − 2ρ cos(θ − μ))),  0 ≤ ρ < 1
Moments      E exp(ipΘ) = ρᵖ exp(ipμ)
Mode         μ
Coordinates  sharpness = ρ

The moments are geometric, with a = z = ρ, so `geometric.py` has the integrals and derivatives.
"""

import numpy as np

from kjbayes.core.families import geometric
from kjbayes.core.families.base import (
    Family,
    Namespace,
    Noise,
    Pointer,
    Rule,
    Tensor,
    component_kernel,
    coordinate_kernel,
)
from kjbayes.utils.units import TAU, Array


@component_kernel
def _kernel(
    coordinates: Pointer, grid: Pointer, out: Pointer, angle_count: int, edge_count: int
) -> float:
    # ρ, and its derivatives by sharpness and skew.
    rho = (complex(coordinates[1]), 1 + 0j, 0j)
    mu = coordinates[0]
    width: float = geometric.fill(mu, rho, rho, grid, out, angle_count, edge_count)
    return width


@coordinate_kernel
def _coordinate_kernel(values: Pointer, jacobian: Pointer) -> float:
    """The parameters are the coordinates already."""
    return 0.0


class WrappedCauchyFamily(Family):
    name = "wrapped-cauchy"
    title = "wrapped Cauchy"
    parameters: tuple[str, ...] = ("mu", "rho")
    rules: tuple[Rule, ...] = (geometric.RHO_RULE,)
    kernel = staticmethod(_kernel)
    coordinate_kernel = staticmethod(_coordinate_kernel)

    def from_coordinates(self, xp: Namespace, *coordinates: Tensor) -> tuple[Tensor, ...]:
        return coordinates

    def to_coordinates(self, *params: Array) -> tuple[Array, ...]:
        return params

    def density(self, xp: Namespace, theta: Tensor, *params: Tensor) -> tuple[Tensor, None]:
        mu, rho = params
        numerator = (1 - rho) * (1 + rho)
        denominator = TAU * geometric.pole_distance(xp, theta, rho, mu)
        return numerator / denominator, None

    def arc(self, xp: Namespace, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, rho = params
        return geometric.arc(xp, lower - mu, upper - mu, rho, a_real=rho, a_imag=0.0)

    def draw(self, xp: Namespace, noise: Noise, *params: Tensor) -> Tensor:
        """tan((Θ − μ) / 2) is Cauchy, with scale (1 − ρ) / (1 + ρ)."""
        mu, rho = params
        scale = (1 - rho) / (1 + rho)
        standard_cauchy = xp.tan(np.pi * (noise.uniform() - 0.5))
        return mu + 2 * xp.arctan(scale * standard_cauchy)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, rho = params
        moment: Array = rho**order * np.exp(1j * order * mu)
        return moment
