"""Wrapped Cauchy components times 1 + λ sin(θ − μ). The skew is λ itself."""

from typing import Any

import numpy as np

from kjbayes.core.families import geometric, sine_skew
from kjbayes.core.families.base import Noise, Tensor, component_kernel, mode_kernel
from kjbayes.core.families.wrapped_cauchy import WrappedCauchy
from kjbayes.utils.units import Array


@component_kernel
def _kernel(at: Any, grid: Any, out: Any, points: int, edges: int) -> float:
    rho, lam = at[1], at[2]
    lean = (1 - rho * rho) / 2
    first = (complex(rho, lam * lean), complex(1, -lam * rho), complex(0, lean))
    return geometric.fill(at[0], first, (complex(rho), 1 + 0j, 0j), grid, out, points, edges)


@mode_kernel
def _mode_kernel(at: Any, gradient: Any) -> float:
    rho = at[1]
    lam = at[2]
    first_moment = complex(rho, lam * (1 - rho * rho) / 2)
    direction = np.arctan2(first_moment.imag, rho)
    direction_by_rho = (complex(1, -lam * rho) / first_moment).imag
    direction_by_lam = (complex(0, (1 - rho * rho) / 2) / first_moment).imag

    turn = complex(np.cos(direction), np.sin(direction))
    shifted = 1 + rho * turn
    by_direction = 1 - 2 * (rho * turn / shifted).real
    gradient[0] = by_direction * direction_by_rho - 2 * (turn / shifted).imag
    gradient[1] = by_direction * direction_by_lam
    return direction - 2 * np.arctan2(shifted.imag, shifted.real)


class SineSkewedWrappedCauchy(WrappedCauchy):
    name = "sine-skewed-wrapped-cauchy"
    title = "sine-skewed wrapped Cauchy"
    parameters = ("mu", "rho", "lam")
    rules = (geometric.RHO_RULE, sine_skew.LAM_RULE)
    kernel = staticmethod(_kernel)
    mode_kernel = staticmethod(_mode_kernel)

    def density(self, xp: Any, theta: Tensor, *params: Tensor) -> tuple[Tensor, None]:
        mu, rho, lam = params
        return super().density(xp, theta, mu, rho)[0] * sine_skew.factor(xp, theta, mu, lam), None

    def arc(self, xp: Any, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, rho, lam = params
        return geometric.arc(xp, lower - mu, upper - mu, rho, rho, lam * (1 - rho**2) / 2)

    def draw(self, xp: Any, noise: Noise, *params: Tensor) -> Tensor:
        mu, rho, lam = params
        return sine_skew.reflect(xp, noise, super().draw(xp, noise, mu, rho), mu, lam)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, rho, lam = params
        return sine_skew.moment(lambda p: rho**p, order, mu, lam)

    def mode_offset(self, xp: Any, *shape: Tensor) -> Tensor:
        rho, lam = shape
        mean_direction = xp.arctan2(lam * (1 - rho**2) / 2, rho)
        return mean_direction - geometric.pole_turn(xp, rho, mean_direction)
