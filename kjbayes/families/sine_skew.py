"""What skewing a symmetric family by 1 + λ sin(θ − μ) does, whichever family it is."""

from collections.abc import Callable
from typing import Any

import numpy as np

from kjbayes.families.base import Noise, Rule, Tensor
from kjbayes.units import Array

LAM_RULE = Rule("lam", "-1 <= lam <= 1", lambda lam: (lam >= -1) & (lam <= 1))


def reflect(xp: Any, noise: Noise, symmetric: Tensor, mu: Tensor, lam: Tensor) -> Tensor:
    """Skew symmetric draws by mirroring some of them about μ."""
    keep = 2 * noise.uniform() < 1 + lam * xp.sin(symmetric - mu)
    return xp.where(keep, symmetric, 2 * mu - symmetric)


def moment(cosine_moment: Callable[[Array], Array], order: Array, mu: Array, lam: Array) -> Array:
    """From the symmetric family's moments about its centre."""
    odd = lam * (cosine_moment(order - 1) - cosine_moment(order + 1)) / 2
    return (cosine_moment(order) + 1j * odd) * np.exp(1j * order * mu)
