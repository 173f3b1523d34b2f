"""What skewing a symmetric family by 1 + λ sin(θ − μ) does, whichever family it is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kjbayes.core.families.base import Noise, Rule, Tensor, sine_of_gap
from kjbayes.utils.units import Array

LAM_RULE = Rule("lam", "-1 <= lam <= 1", lambda lam: (lam >= -1) & (lam <= 1))


def factor(xp: Any, theta: Tensor, mu: Tensor, lam: Tensor) -> Tensor:
    # Rounding can take the sine just past 1, and the factor below 0.
    return xp.maximum(1 + lam * sine_of_gap(xp, theta, mu), 0.0)


def reflect(xp: Any, noise: Noise, symmetric: Tensor, mu: Tensor, lam: Tensor) -> Tensor:
    """Skew symmetric draws by mirroring some of them about μ."""
    keep = 2 * noise.uniform() < factor(xp, symmetric, mu, lam)
    return xp.where(keep, symmetric, 2 * mu - symmetric)


def moment(cosine_moment: Callable[[Array], Array], order: Array, mu: Array, lam: Array) -> Array:
    """From the symmetric family's moments about its centre."""
    odd = lam * (cosine_moment(order - 1) - cosine_moment(order + 1)) / 2
    return (cosine_moment(order) + 1j * odd) * np.exp(1j * order * mu)
