"""Sine-skewed wrapped Cauchy components (Section 7.1 of the paper, arXiv:2206.01355).

Density      g(θ) = wrapped Cauchy(θ; μ, ρ) × (1 + λ sin(θ − μ)),  0 ≤ ρ < 1,  −1 ≤ λ ≤ 1
Moments      E exp(ipΘ) = a ρ^(p−1) exp(ipμ),  a = ρ + iλ (1 − ρ²) / 2
Mode         μ + δ − 2 arg(1 + ρ exp(iδ)),  δ = arg a
Coordinates  sharpness = ρ,  skew = λ

The moments are geometric, with z = ρ, so `geometric.py` has the integrals and derivatives.
"""

import numpy as np

from kjbayes.core.families import geometric, sine_skew
from kjbayes.core.families.base import (
    Namespace,
    Noise,
    Pointer,
    Tensor,
    component_kernel,
    mode_kernel,
)
from kjbayes.core.families.wrapped_cauchy import WrappedCauchyFamily
from kjbayes.utils.units import Array


@component_kernel
def _kernel(
    coordinates: Pointer, grid: Pointer, out: Pointer, angle_count: int, edge_count: int
) -> float:
    rho = coordinates[1]
    lam = coordinates[2]
    imag_by_lam = (1 - rho * rho) / 2
    # Each is a value, and its derivatives by sharpness and skew.
    a = (complex(rho, lam * imag_by_lam), complex(1, -lam * rho), complex(0, imag_by_lam))
    z = (complex(rho), 1 + 0j, 0j)
    mu = coordinates[0]
    width: float = geometric.fill(mu, a, z, grid, out, angle_count, edge_count)
    return width


@mode_kernel
def _mode_kernel(coordinates: Pointer, gradient: Pointer) -> float:
    """δ − 2 arg(1 + ρ exp(iδ)). The differential of arg w is Im(dw / w)."""
    rho = coordinates[1]
    lam = coordinates[2]
    a = complex(rho, lam * (1 - rho * rho) / 2)
    delta = np.arctan2(a.imag, rho)
    delta_by_rho = (complex(1, -lam * rho) / a).imag
    delta_by_lam = (complex(0, (1 - rho * rho) / 2) / a).imag

    rotation = complex(np.cos(delta), np.sin(delta))
    shifted = 1 + rho * rotation
    by_delta = 1 - 2 * (rho * rotation / shifted).real
    gradient[0] = by_delta * delta_by_rho - 2 * (rotation / shifted).imag
    gradient[1] = by_delta * delta_by_lam
    offset: float = delta - 2 * np.arctan2(shifted.imag, shifted.real)
    return offset


class SineSkewedWrappedCauchyFamily(WrappedCauchyFamily):
    name = "sine-skewed-wrapped-cauchy"
    title = "sine-skewed wrapped Cauchy"
    parameters = ("mu", "rho", "lam")
    rules = (geometric.RHO_RULE, sine_skew.LAM_RULE)
    kernel = staticmethod(_kernel)
    mode_kernel = staticmethod(_mode_kernel)

    def density(self, xp: Namespace, theta: Tensor, *params: Tensor) -> tuple[Tensor, None]:
        mu, rho, lam = params
        symmetric, _ = super().density(xp, theta, mu, rho)
        return symmetric * sine_skew.factor(xp, theta, mu, lam), None

    def arc(self, xp: Namespace, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, rho, lam = params
        a_imag = lam * (1 - rho**2) / 2
        return geometric.arc(xp, lower - mu, upper - mu, rho, a_real=rho, a_imag=a_imag)

    def draw(self, xp: Namespace, noise: Noise, *params: Tensor) -> Tensor:
        mu, rho, lam = params
        symmetric = super().draw(xp, noise, mu, rho)
        return sine_skew.reflect(xp, noise, symmetric, mu, lam)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, rho, lam = params
        return sine_skew.moment(lambda p: rho**p, order, mu, lam)

    def mode_offset(self, xp: Namespace, *shape: Tensor) -> Tensor:
        rho, lam = shape
        delta = xp.arctan2(lam * (1 - rho**2) / 2, rho)
        return delta - geometric.mode_shift(xp, rho, delta)
