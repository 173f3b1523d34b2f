"""Sine-skewed von Mises components (Section 7.1 of the paper, arXiv:2206.01355).

Density      g(θ) = von Mises(θ; μ, κ) × (1 + λ sin(θ − μ)),  κ ≥ 0,  −1 ≤ λ ≤ 1
Moments      From those of the von Mises, by `sine_skew.moment`
Mode         μ + t, where t = atan2(λ, κ (1 + λ sin t))
Coordinates  κ = 2s / (1 − s)² for sharpness s,  skew = λ
"""

import numpy as np

from kjbayes.core.families import sine_skew, von_mises
from kjbayes.core.families.base import (
    LEAST_DIVISOR,
    Namespace,
    Noise,
    Pointer,
    Tensor,
    component_kernel,
    mode_kernel,
)
from kjbayes.utils.units import Array

# The mode's equation is nearly linear, so this many Newton steps solve it to rounding.
_NEWTON_STEPS = 4


@component_kernel
def _kernel(
    coordinates: Pointer, grid: Pointer, out: Pointer, angle_count: int, edge_count: int
) -> float:
    mu = coordinates[0]
    sharpness = coordinates[1]
    lam = coordinates[2]
    width: float = von_mises.fill(mu, sharpness, lam, grid, out, angle_count, edge_count)
    return width


@mode_kernel
def _mode_kernel(coordinates: Pointer, gradient: Pointer) -> float:
    """As `mode_offset`, with the derivatives of the root by the implicit function theorem."""
    sharpness = coordinates[1]
    lam = coordinates[2]
    kappa = 2 * sharpness / (1 - sharpness) ** 2
    offset: float = np.arctan2(lam, kappa)
    for _ in range(_NEWTON_STEPS):
        skewed_kappa = kappa * (1 + lam * np.sin(offset))
        squared_length = lam**2 + skewed_kappa**2
        derivative = 1 + kappa * lam**2 * np.cos(offset) / squared_length
        offset -= (offset - np.arctan2(lam, skewed_kappa)) / derivative

    # The root is that of κ sin t (1 + λ sin t) − λ cos t.
    sine = np.sin(offset)
    cosine = np.cos(offset)
    by_offset = kappa * cosine * (1 + 2 * lam * sine) + lam * sine
    kappa_by_sharpness = 2 * (1 + sharpness) / (1 - sharpness) ** 3
    gradient[0] = -sine * (1 + lam * sine) / by_offset * kappa_by_sharpness
    gradient[1] = (cosine - kappa * sine**2) / by_offset
    return offset


class SineSkewedVonMisesFamily(von_mises.VonMisesFamily):
    name = "sine-skewed-von-mises"
    title = "sine-skewed von Mises"
    parameters = ("mu", "kappa", "lam")
    rules = (von_mises.KAPPA_RULE, sine_skew.LAM_RULE)
    kernel = staticmethod(_kernel)
    mode_kernel = staticmethod(_mode_kernel)

    def density(self, xp: Namespace, theta: Tensor, *params: Tensor) -> tuple[Tensor, Tensor]:
        mu, kappa, lam = params
        factor, exponent = super().density(xp, theta, mu, kappa)
        return factor * sine_skew.factor(xp, theta, mu, lam), exponent

    def arc(self, xp: Namespace, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, kappa, lam = params
        return von_mises.skewed_arc(xp, lower - mu, upper - mu, kappa, lam)

    def draw(self, xp: Namespace, noise: Noise, *params: Tensor) -> Tensor:
        mu, kappa, lam = params
        symmetric = super().draw(xp, noise, mu, kappa)
        return sine_skew.reflect(xp, noise, symmetric, mu, lam)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, kappa, lam = params
        return sine_skew.moment(lambda p: von_mises.cosine_moment(p, kappa), order, mu, lam)

    def mode_offset(self, xp: Namespace, *shape: Tensor) -> Tensor:
        """The root of t − atan2(λ, κ (1 + λ sin t)), by Newton's method."""
        kappa, lam = shape
        offset = xp.arctan2(lam, kappa)
        for _ in range(_NEWTON_STEPS):
            skewed_kappa = kappa * (1 + lam * xp.sin(offset))
            # This is 0 for the uniform, where κ and λ are both 0.
            squared_length = xp.maximum(lam**2 + skewed_kappa**2, LEAST_DIVISOR)
            derivative = 1 + kappa * lam**2 * xp.cos(offset) / squared_length
            offset = offset - (offset - xp.arctan2(lam, skewed_kappa)) / derivative
        return offset
