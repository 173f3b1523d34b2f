"""Von Mises components times 1 + λ sin(θ − μ). The skew is λ itself."""

from typing import Any

import numpy as np

from kjbayes.families import sine_skew, von_mises
from kjbayes.families.base import Noise, Tensor, component_kernel
from kjbayes.units import Array


@component_kernel
def _kernel(at: Any, grid: Any, out: Any, points: int, edges: int) -> float:
    return von_mises.fill(at[0], at[1], at[2], grid, out, points, edges)


class SineSkewedVonMises(von_mises.VonMises):
    name = "sine-skewed-von-mises"
    title = "sine-skewed von Mises"
    parameters = ("mu", "kappa", "lam")
    rules = (von_mises.KAPPA_RULE, sine_skew.LAM_RULE)
    kernel = staticmethod(_kernel)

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

    def mode(self, *params: Array) -> Array:
        mu, kappa, lam = params
        # Bisection: the slope changes sign once within a quarter turn, on the side of λ.
        offset, lean = np.full(np.shape(mu), np.pi / 4), np.abs(lam)
        for step in np.pi / 8 / 2.0 ** np.arange(50):
            slope = lean * np.cos(offset) - kappa * np.sin(offset) * (1 + lean * np.sin(offset))
            offset = offset + step * np.sign(slope)
        return mu + np.sign(lam) * offset
