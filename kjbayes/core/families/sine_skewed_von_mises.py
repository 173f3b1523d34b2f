"""Von Mises components times 1 + λ sin(θ − μ). The skew is λ itself."""

from typing import Any

import numpy as np

from kjbayes.core.families import sine_skew, von_mises
from kjbayes.core.families.base import Noise, Tensor, component_kernel, mode_kernel
from kjbayes.utils.units import Array

# The mode's equation is nearly linear, so this many Newton steps solve it to rounding.
_NEWTON_STEPS = 4


@component_kernel
def _kernel(at: Any, grid: Any, out: Any, points: int, edges: int) -> float:
    return von_mises.fill(at[0], at[1], at[2], grid, out, points, edges)


@mode_kernel
def _mode_kernel(at: Any, gradient: Any) -> float:
    """As `mode_offset`, with the derivatives of the root by the implicit function theorem."""
    sharpness = at[1]
    lam = at[2]
    kappa = 2 * sharpness / (1 - sharpness) ** 2
    offset = np.arctan2(lam, kappa)
    for _ in range(_NEWTON_STEPS):
        side = kappa * (1 + lam * np.sin(offset))
        slope = 1 + kappa * lam**2 * np.cos(offset) / (lam**2 + side**2)
        offset -= (offset - np.arctan2(lam, side)) / slope

    # The root is that of κ sin t (1 + λ sin t) − λ cos t.
    sine = np.sin(offset)
    cosine = np.cos(offset)
    by_offset = kappa * cosine * (1 + 2 * lam * sine) + lam * sine
    kappa_by_sharpness = 2 * (1 + sharpness) / (1 - sharpness) ** 3
    gradient[0] = -sine * (1 + lam * sine) / by_offset * kappa_by_sharpness
    gradient[1] = (cosine - kappa * sine**2) / by_offset
    return offset


class SineSkewedVonMises(von_mises.VonMises):
    name = "sine-skewed-von-mises"
    title = "sine-skewed von Mises"
    parameters = ("mu", "kappa", "lam")
    rules = (von_mises.KAPPA_RULE, sine_skew.LAM_RULE)
    kernel = staticmethod(_kernel)
    mode_kernel = staticmethod(_mode_kernel)

    def density(self, xp: Any, theta: Tensor, *params: Tensor) -> tuple[Tensor, Tensor]:
        mu, kappa, lam = params
        factor, exponent = super().density(xp, theta, mu, kappa)
        return factor * sine_skew.factor(xp, theta, mu, lam), exponent

    def arc(self, xp: Any, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, kappa, lam = params
        return von_mises.skewed_arc(xp, lower - mu, upper - mu, kappa, lam)

    def draw(self, xp: Any, noise: Noise, *params: Tensor) -> Tensor:
        mu, kappa, lam = params
        return sine_skew.reflect(xp, noise, super().draw(xp, noise, mu, kappa), mu, lam)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, kappa, lam = params
        return sine_skew.moment(lambda p: von_mises.cosine_moment(p, kappa), order, mu, lam)

    def mode_offset(self, xp: Any, *shape: Tensor) -> Tensor:
        """The t at which t = atan2(λ, κ (1 + λ sin t)), by Newton's method."""
        kappa, lam = shape
        offset = xp.arctan2(lam, kappa)
        for _ in range(_NEWTON_STEPS):
            side = kappa * (1 + lam * xp.sin(offset))
            # The uniform, where κ and λ are both 0, would divide 0 by 0.
            squared_length = xp.maximum(lam**2 + side**2, 1e-300)
            slope = 1 + kappa * lam**2 * xp.cos(offset) / squared_length
            offset = offset - (offset - xp.arctan2(lam, side)) / slope
        return offset
