"""Von Mises components, with κ = 2 s / (1 − s)² for sharpness s.

So 1 − s follows the peak's width, as it does for the other families. The CDF has no closed form,
and its Fourier series loses the tails, so arcs are integrated by Gauss–Legendre rules.
"""

from typing import Any

import numpy as np
from numba import carray

from kjbayes.core.families.base import (
    LARGEST_EXPONENT,
    Family,
    Noise,
    Rule,
    Tensor,
    component_kernel,
    coordinate_kernel,
    sine_of_gap,
)
from kjbayes.utils.compiled import helper
from kjbayes.utils.units import TAU, Array

KAPPA_RULE = Rule("kappa", "kappa >= 0", lambda kappa: kappa >= 0)


def _unit_rule(size: int) -> tuple[Array, Array]:
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


# Where the density has fallen by the exponential of this, it adds nothing to a double.
_NEGLIGIBLE_DEPTH = 40.0
# It falls that far within this many standard deviations, 1 / √κ, since 1 − cos t ≥ 2t² / π².
_TAIL_SPAN = 14.1
# The rules' sizes, and a panel's width in standard deviations, keep integrals exact to rounding.
_TAIL_NODES, _TAIL_WEIGHTS = _unit_rule(48)
_PANEL_SIZE, _PANEL_WIDTH, _MASS_STEPS = 6, 0.8, 24
_PANEL_NODES, _PANEL_WEIGHTS = _unit_rule(_PANEL_SIZE)


def _tail(xp: Any, start: Tensor, kappa: Tensor, lean: Tensor) -> Tensor:
    """∫ exp(κ (cos t − 1)) (1 + lean × sin t) dt from `start` to π, for `start` in [0, π]."""
    # The addition to κ only keeps the division finite: the span is then cut at π.
    span = xp.minimum(np.pi - start, _TAIL_SPAN / xp.sqrt(kappa + 1e-3))
    t = start[..., None] + span[..., None] * _TAIL_NODES
    values = xp.exp(-2 * kappa[..., None] * xp.sin(t / 2) ** 2) * (1 + lean[..., None] * xp.sin(t))
    return span * (values * _TAIL_WEIGHTS).sum(axis=-1)


def _mass(xp: Any, kappa: Tensor) -> Tensor:
    """2π I₀(κ) exp(−κ)."""
    zero = xp.zeros_like(kappa)
    return 2 * _tail(xp, zero, kappa, zero)


def skewed_arc(xp: Any, lower: Tensor, upper: Tensor, kappa: Tensor, lam: Tensor) -> Tensor:
    """Probability of an arc measured from μ. Built from tails, so that far arcs stay accurate."""

    def split(end: Tensor) -> tuple[Tensor, Tensor]:
        turns = xp.floor(end / TAU)
        ahead = end - TAU * turns
        side = xp.where(ahead <= np.pi, 1.0, -1.0)
        return turns, side * _tail(xp, np.pi + side * (ahead - np.pi), kappa, side * lam)

    (turns_below, tail_below), (turns_above, tail_above) = split(lower), split(upper)
    return (turns_above - turns_below) + (tail_below - tail_above) / _mass(xp, kappa)


def cosine_moment(order: Array, kappa: Array) -> Array:
    from scipy.special import ive

    return ive(order, kappa) / ive(0, kappa)


@helper
def _reach(kappa: float, depth: float) -> float:
    """How far from μ the density has fallen by exp(−depth), up to π."""
    return np.pi if 2 * kappa <= depth else 2 * np.arcsin(np.sqrt(depth / (2 * kappa)))


@helper
def _add(out: Array, cell: int, weight: float, at: complex, shape: Any) -> None:
    kappa, lam, mean_drop, by_sharpness = shape
    base = weight * np.exp(kappa * (at.real - 1))
    value = base * (1 + lam * at.imag)
    out[0, cell] += value
    out[1, cell] += value * kappa * at.imag - base * lam * at.real
    out[2, cell] += value * (at.real - 1 + mean_drop) * by_sharpness
    out[3, cell] += base * at.imag


@helper
def fill(
    mu: float, sharpness: float, lam: float, grid: Any, result: Any, points: int, edges: int
) -> float:
    """Do a kernel's work, for a von Mises component skewed by `lam`."""
    trigonometry = carray(grid, 2 * points + 3 * edges)
    out = carray(result, (4, points + max(edges - 1, 0)))
    out[:] = 0.0
    kappa = 2 * sharpness / (1 - sharpness) ** 2
    # The midpoint rule is exact to rounding for a periodic or a Gaussian integrand.
    step, mass, mean_drop = _reach(kappa, _NEGLIGIBLE_DEPTH) / _MASS_STEPS, 0.0, 0.0
    for k in range(_MASS_STEPS):
        drop = 2 * np.sin((k + 0.5) * step / 2) ** 2
        height = np.exp(-kappa * drop)
        mass, mean_drop = mass + height, mean_drop + height * drop
    shape = (kappa, lam, mean_drop / mass, 2 * (1 + sharpness) / (1 - sharpness) ** 3)
    scale, turn = 1 / (2 * step * mass), complex(np.cos(mu), -np.sin(mu))
    for i in range(points):
        _add(out, i, scale, complex(trigonometry[i], trigonometry[points + i]) * turn, shape)

    ends, reach = trigonometry[2 * points + 2 * edges :], _reach(kappa, LARGEST_EXPONENT)
    offsets, offsets_width = np.empty(_PANEL_SIZE, np.complex128), -1.0
    for b in range(edges - 1):
        lower = (ends[b] - mu + np.pi) % TAU - np.pi
        for centre in (0.0, TAU):
            start = max(lower, centre - reach)
            length = min(lower + (ends[b + 1] - ends[b]), centre + reach) - start
            if not length > 0:
                continue
            panels = int(length * np.sqrt(kappa + 2) / _PANEL_WIDTH) + 1
            width = length / panels
            if abs(width - offsets_width) > 1e-14:
                offsets_width = width
                for k in range(_PANEL_SIZE):
                    offsets[k] = complex(
                        np.cos(width * _PANEL_NODES[k]), np.sin(width * _PANEL_NODES[k])
                    )
            for panel in range(panels):
                corner = complex(np.cos(start + panel * width), np.sin(start + panel * width))
                for k in range(_PANEL_SIZE):
                    _add(
                        out,
                        points + b,
                        scale * width * _PANEL_WEIGHTS[k],
                        corner * offsets[k],
                        shape,
                    )
    return 1 - sharpness


@component_kernel
def _kernel(at: Any, grid: Any, out: Any, points: int, edges: int) -> float:
    return fill(at[0], at[1], 0.0, grid, out, points, edges)


@coordinate_kernel
def _coordinate_kernel(at: Any, jacobian: Any) -> float:
    kappa = at[1]
    sharpness = kappa / (kappa + 1 + np.sqrt(2 * kappa + 1))
    at[1], jacobian[0] = sharpness, (1 - sharpness) ** 3 / (2 * (1 + sharpness))
    return 0.0


class VonMises(Family):
    name = "von-mises"
    title = "von Mises"
    parameters: tuple[str, ...] = ("mu", "kappa")
    rules: tuple[Rule, ...] = (KAPPA_RULE,)
    underflows = True
    kernel = staticmethod(_kernel)
    coordinate_kernel = staticmethod(_coordinate_kernel)

    def from_coordinates(self, xp: Any, *coordinates: Tensor) -> tuple[Tensor, ...]:
        mu, sharpness, *skew = coordinates
        return mu, 2 * sharpness / (1 - sharpness) ** 2, *skew

    def to_coordinates(self, *params: Array) -> tuple[Array, ...]:
        mu, kappa, *skew = params
        return mu, kappa / (kappa + 1 + np.sqrt(2 * kappa + 1)), *skew

    def density(self, xp: Any, theta: Tensor, *params: Tensor) -> tuple[Tensor, Tensor]:
        mu, kappa = params
        return 1 / _mass(xp, kappa), -2 * kappa * sine_of_gap(xp, theta / 2, mu / 2) ** 2

    def arc(self, xp: Any, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, kappa = params
        return skewed_arc(xp, lower - mu, upper - mu, kappa, xp.zeros_like(kappa))

    def draw(self, xp: Any, noise: Noise, *params: Tensor) -> Tensor:
        mu, kappa = params
        return mu + noise.von_mises(kappa)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, kappa = params
        return cosine_moment(order, kappa) * np.exp(1j * order * mu)
