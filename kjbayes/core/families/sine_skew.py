"""Sine skewing, of Abe and Pewsey (2011), Statistical Papers 52, 683–707.

Any density g₀ that is symmetric about μ gives the density g₀(θ) (1 + λ sin(θ − μ)), for |λ| ≤ 1.
"""

from collections.abc import Callable

import numpy as np

from kjbayes.core.families.base import Namespace, Noise, Rule, Tensor, sine_of_gap
from kjbayes.utils.units import Array

LAM_RULE = Rule("lam", "-1 <= lam <= 1", lambda lam: (lam >= -1) & (lam <= 1))


def factor(xp: Namespace, theta: Tensor, mu: Tensor, lam: Tensor) -> Tensor:
    """1 + λ sin(θ − μ)."""
    # Rounding can take the sine just past 1, and the factor below 0.
    return xp.maximum(1 + lam * sine_of_gap(xp, theta, mu), 0.0)


def reflect(xp: Namespace, noise: Noise, symmetric: Tensor, mu: Tensor, lam: Tensor) -> Tensor:
    """Skew draws from g₀: keep each with probability `factor` / 2, or else mirror it about μ."""
    keep = 2 * noise.uniform() < factor(xp, symmetric, mu, lam)
    return xp.where(keep, symmetric, 2 * mu - symmetric)


def moment(cosine_moment: Callable[[Array], Array], order: Array, mu: Array, lam: Array) -> Array:
    """(αₚ + iλ (αₚ₋₁ − αₚ₊₁) / 2) exp(ipμ), where αₚ = E cos p(Θ − μ) under g₀."""
    sine_moment = lam * (cosine_moment(order - 1) - cosine_moment(order + 1)) / 2
    about_mu = cosine_moment(order) + 1j * sine_moment
    about_zero: Array = about_mu * np.exp(1j * order * mu)
    return about_zero
