"""Kato–Jones components, each at the largest γ that its ρ and λ allow, over a uniform floor.

Kato and Jones (2015), Biometrika 102, 181–190; the mixture is that of Nagasaki, Kato, Nakanishi
and Jones, arXiv:2206.01355.

The sharpness is γ̄ and the skew is sin φ, where 1 − ρ exp(iλ) = 2 (1 − γ̄) cos φ exp(−iφ). These
map a rectangle smoothly onto the unit disc, with no singularity at ρ = 0 and no funnel at ρ = 1.
"""

from typing import Any

import numpy as np
from numba import carray

from kjbayes.core.families import geometric
from kjbayes.core.families.base import (
    PRINT_ROUNDING,
    SHARPEST,
    Family,
    Noise,
    Params,
    Tensor,
    component_kernel,
    coordinate_kernel,
    mode_kernel,
    sine_of_gap,
)
from kjbayes.utils.compiled import DOUBLES, INTEGER, c_function, helper
from kjbayes.utils.units import TAU, Array

# Optimisers stop short of γ̄ = 0, where the component is the uniform and has no direction.
_FLATTEST = 0.001
# A pole that noisy moments put on or outside the unit circle starts again at this ρ, sharp but
# with room to climb.
_RESTART_RHO = 0.9


def largest_gamma(xp: Any, rho: Tensor, lam: Tensor) -> Tensor:
    """γ̄ = (1 − ρ²) / (2 (1 − ρ cos λ))."""
    return (1 - rho) * (1 + rho) / (2 * _slack(xp, rho, lam))


def _slack(xp: Any, rho: Tensor, lam: Tensor) -> Tensor:
    """1 − ρ cos λ, without cancellation."""
    return 1 - rho + 2 * rho * xp.sin(lam / 2) ** 2


def _tilt(xp: Any, rho: Tensor, lam: Tensor) -> Tensor:
    """φ."""
    return xp.arctan2(rho * xp.sin(lam), _slack(xp, rho, lam))


def _zero(xp: Any, mu: Tensor, rho: Tensor, lam: Tensor) -> Tensor:
    """Where the density touches zero."""
    return mu + np.pi - 2 * _tilt(xp, rho, lam)


@helper
def _pole(sharpness: float, skew: float) -> tuple[complex, complex, complex]:
    """ρ exp(iλ), and its derivatives by sharpness and skew."""
    cosine = np.sqrt((1 - skew) * (1 + skew))
    inward = 2 * cosine * complex(cosine, -skew)
    by_skew = 2 * (1 - sharpness) * complex(2 * skew, cosine - skew * skew / cosine)
    return 1 - (1 - sharpness) * inward, inward, by_skew


@component_kernel
def _kernel(at: Any, grid: Any, out: Any, points: int, edges: int) -> float:
    return geometric.fill(
        at[0], (complex(at[1]), 1 + 0j, 0j), _pole(at[1], at[2]), grid, out, points, edges
    )


@coordinate_kernel
def _coordinate_kernel(at: Any, jacobian: Any) -> float:
    rho, sine, cosine = at[1], np.sin(at[2]), np.cos(at[2])
    slack, rise = 1 - rho + 2 * rho * np.sin(at[2] / 2) ** 2, rho * sine
    gamma, distance = (1 - rho) * (1 + rho) / (2 * slack), np.sqrt(slack**2 + rise**2)
    at[1], at[2] = gamma, rise / distance
    jacobian[0], jacobian[1] = (gamma * cosine - rho) / slack, -gamma * rise / slack
    jacobian[2] = slack * sine / distance**3
    jacobian[3] = slack * (slack * rho * cosine - rise**2) / distance**3
    return 0.0


@mode_kernel
def _mode_kernel(at: Any, gradient: Any) -> float:
    """The offset is 2 arg(1 + z) for the pole z, so its differential is 2 Im(dz / (1 + z))."""
    pole, by_sharpness, by_skew = _pole(at[1], at[2])
    gradient[0] = 2 * (by_sharpness / (1 + pole)).imag
    gradient[1] = 2 * (by_skew / (1 + pole)).imag
    return 2 * np.arctan2(pole.imag, 1 + pole.real)


@c_function(DOUBLES, DOUBLES, INTEGER)
def _moment_kernel(at: Any, result: Any, orders: int) -> float:
    """Rows as for `_kernel`; columns hold the real and imaginary part of each moment in turn."""
    out = carray(result, (4, 2 * orders))
    pole, by_sharpness, by_skew = _pole(at[1], at[2])
    power, slope = 1 + 0j, 0j
    for p in range(1, orders + 1):
        turn = complex(np.cos(p * at[0]), np.sin(p * at[0]))
        value, by_pole = at[1] * power * turn, at[1] * slope * turn
        rows = (value, 1j * p * value, power * turn + by_pole * by_sharpness, by_pole * by_skew)
        for row in range(4):
            out[row, 2 * p - 2], out[row, 2 * p - 1] = rows[row].real, rows[row].imag
        power, slope = power * pole, slope * pole + power
    return 0.0


class KatoJones(Family):
    name = "kato-jones"
    title = "Kato–Jones"
    parameters = ("mu", "rho", "lam")
    rules = (geometric.RHO_RULE,)
    angles = ("mu", "lam")
    has_uniform = True
    # Every edge of the rectangle is ρ = 1.
    closed_bounds = False
    sharpness_bounds = (_FLATTEST, SHARPEST)
    skew_bound = SHARPEST
    kernel = staticmethod(_kernel)
    coordinate_kernel = staticmethod(_coordinate_kernel)
    moment_kernel = staticmethod(_moment_kernel)
    mode_kernel = staticmethod(_mode_kernel)

    def from_coordinates(self, xp: Any, *coordinates: Tensor) -> tuple[Tensor, ...]:
        mu, sharpness, skew = coordinates
        cosine = xp.sqrt((1 - skew) * (1 + skew))
        reach = 2 * (1 - sharpness) * cosine
        real, imaginary = 1 - reach * cosine, reach * skew
        return mu, xp.sqrt(real**2 + imaginary**2), xp.arctan2(imaginary, real)

    def to_coordinates(self, *params: Array) -> tuple[Array, ...]:
        mu, rho, lam = params
        return mu, largest_gamma(np, rho, lam), np.sin(_tilt(np, rho, lam))

    def density(self, xp: Any, theta: Tensor, *params: Tensor) -> tuple[Tensor, None]:
        mu, rho, lam = params
        # The textbook form cancels, and goes negative, beside the zero. This product cannot.
        height = geometric.pole_distance(xp, lam, rho) / (np.pi * _slack(xp, rho, lam))
        notch = sine_of_gap(xp, theta / 2, _zero(xp, mu, rho, lam) / 2) ** 2
        return height * notch / geometric.pole_distance(xp, theta, rho, mu + lam), None

    def arc(self, xp: Any, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, rho, lam = params
        gamma = largest_gamma(xp, rho, lam)
        ends = (lower - mu - lam, upper - mu - lam)
        return geometric.arc(xp, *ends, rho, gamma * xp.cos(lam), -gamma * xp.sin(lam))

    def draw(self, xp: Any, noise: Noise, *params: Tensor) -> Tensor:
        """Exact draws with no rejection loop, so that PyTensor can compile them.

        In x = cot((θ − θ₀) / 2), with θ₀ the zero, the density is the product of a standard
        Cauchy and another. Each Cauchy is a normal with a random variance. Given that the two
        agree, the variances' sum is an inverse exponential and their ratio one of two roots.
        """
        mu, rho, lam = params
        zero = _zero(xp, mu, rho, lam)
        distance = geometric.pole_distance(xp, mu + lam - zero, rho)
        centre = 2 * rho * xp.sin(mu + lam - zero) / distance
        scale = (1 - rho) * (1 + rho) / distance
        variance = ((1 + scale) ** 2 + centre**2) / (-2 * xp.log(noise.uniform()))
        gap = variance * noise.normal() ** 2
        large = (xp.sqrt(gap) + xp.sqrt(gap + 4 * scale)) ** 2 / 4
        chance = scale * (1 + large) / ((scale + large) * (1 + scale))
        ratio = xp.where(noise.uniform() < chance, large, scale**2 / large)
        x = (centre + xp.sqrt(variance * ratio) * noise.normal()) / (1 + ratio)
        return zero + np.pi - 2 * xp.arctan(x)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, rho, lam = params
        size = largest_gamma(np, rho, lam) * rho ** (order - 1)
        return size * np.exp(1j * (order * mu + (order - 1) * lam))

    def mode_offset(self, xp: Any, *shape: Tensor) -> Tensor:
        rho, lam = shape
        return geometric.pole_turn(xp, rho, lam)

    def standardise(self, params: Params) -> Params:
        """Accept the two parametrizations that have a γ and a weight for each component."""
        if set(params) == {"mu", "gamma", "alpha2", "beta2", "weights"}:
            second, gamma = params["alpha2"] + 1j * params["beta2"], params["gamma"]
            pole = second / np.where(gamma > 0, gamma, 1e-300)
            kept = {name: params[name] for name in ("mu", "gamma", "weights")}
            params = {**kept, "rho": np.abs(pole), "lam": np.angle(pole) % TAU}
        if set(params) != {"mu", "gamma", "rho", "lam", "weights"}:
            return params
        gamma, rho, weights = params["gamma"], params["rho"], params["weights"]
        total = weights.sum(axis=-1, keepdims=True)
        if weights.shape != gamma.shape or (np.abs(total - 1) > PRINT_ROUNDING).any():
            raise ValueError("With gamma, give one weight a component, and weights that sum to 1.")
        if not geometric.RHO_RULE.holds(rho).all():
            raise ValueError(f"rho={rho} must satisfy {geometric.RHO_RULE.text}.")
        limit = largest_gamma(np, rho, params["lam"])
        if ((gamma < 0) | (gamma > limit * (1 + PRINT_ROUNDING))).any():
            raise ValueError(f"gamma={gamma} must lie between 0 and {limit} for this rho and lam.")
        peaked = weights * np.minimum(gamma / limit, 1) / total
        uniform = np.maximum(1 - peaked.sum(axis=-1, keepdims=True), 0)
        kept = {name: params[name] for name in self.parameters}
        return {**kept, "weights": np.concatenate([peaked, uniform], axis=-1)}

    def solve_moments(self, moments: Array) -> Params:
        """Prony's method. The result is exact if it needed no pulling into the parameter space."""
        m = len(moments) // 2
        hankel = moments[np.add.outer(np.arange(m), np.arange(m))]
        recurrence = np.linalg.lstsq(hankel, -moments[m : 2 * m])[0]
        poles = np.roots([1, *recurrence[::-1]]).astype(complex)
        pulled_in = _RESTART_RHO / np.maximum(np.abs(poles), _RESTART_RHO)
        poles = poles * np.where(np.abs(poles) < SHARPEST, 1, pulled_in)
        sizes = np.linalg.lstsq(poles ** np.arange(2 * m)[:, None], moments[: 2 * m])[0]
        mu, rho = np.angle(sizes), np.abs(poles)
        lam = np.angle(poles) - mu
        weights = np.abs(sizes) / largest_gamma(np, rho, lam)
        weights = np.append(weights, max(1 - weights.sum(), 0))
        return {"mu": mu, "rho": rho, "lam": lam, "weights": weights / weights.sum()}
