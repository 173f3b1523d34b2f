"""Mathematics shared by the families whose moments are geometric: E exp(ipΘ) = a z^(p−1).

Their density is (1 + 2 Re[a / (exp(iθ) − z)]) / 2π, where z is a pole inside the unit disc.
"""

from typing import Any

import numpy as np
from numba import carray

from kjbayes.compiled import helper
from kjbayes.families.base import Rule, Tensor
from kjbayes.units import TAU, Array

RHO_RULE = Rule("rho", "0 <= rho < 1", lambda rho: (rho >= 0) & (rho < 1))
_SERIES_BELOW = 0.01


def pole_distance(xp: Any, offset: Tensor, rho: Tensor) -> Tensor:
    """1 + ρ² − 2ρ cos(offset), in a form that does not cancel as ρ nears 1."""
    return (1 - rho) ** 2 + 4 * rho * xp.sin(offset / 2) ** 2


def arc(
    xp: Any, lower: Tensor, upper: Tensor, rho: Tensor, real: Tensor, imaginary: Tensor
) -> Tensor:
    """Probability of an arc. Its ends and a = real + i × imaginary are measured from arg z."""
    small = rho < _SERIES_BELOW
    safe = xp.where(small, 0.5, rho)

    def primitive(offset: Tensor) -> Tensor:
        # Im[a log(1 − ρ exp(−i offset))] / ρ
        angle = xp.arctan2(safe * xp.sin(offset), 1 - safe + 2 * safe * xp.sin(offset / 2) ** 2)
        closed = (real * angle + imaginary * xp.log(pole_distance(xp, offset, safe)) / 2) / safe
        series = 0.0
        for k in range(8, 0, -1):
            term = real * xp.sin(k * offset) - imaginary * xp.cos(k * offset)
            series = term / k + rho * series
        return xp.where(small, series, closed)

    return (upper - lower + 2 * (primitive(upper) - primitive(lower))) / TAU


def mode(a: Array, z: Array) -> Array:
    """The density's graph is the real part of a circle, whose rightmost point is known."""
    turn = np.exp(-1j * np.angle(a))
    return np.angle((1 + z * turn) / (np.conj(z) + turn))


@helper
def _inverse(value: complex) -> complex:
    scale = 1 / (value.real * value.real + value.imag * value.imag)
    return complex(value.real * scale, -value.imag * scale)


@helper
def _log_remainder(u: complex) -> complex:
    """(log(1 + u) − u) / u²"""
    half = _inverse(2 + u)
    square = (u * half) * (u * half)
    if square.real * square.real + square.imag * square.imag > 0.001:
        grown, inverse = 1 + u, _inverse(u)
        size = 0.5 * np.log(grown.real * grown.real + grown.imag * grown.imag)
        return (complex(size, np.arctan2(grown.imag, grown.real)) - u) * inverse * inverse
    # log(1 + u) = 2 artanh(u / (2 + u)), whose series is short.
    series = 0j
    for k in range(21, 1, -2):
        series = series * square + 1 / k
    return 2 * u * series * half * half * half - half


@helper
def fill(mu: float, a: Any, z: Any, grid: Any, result: Any, points: int, edges: int) -> None:
    """Do a kernel's work. `a` and `z` are measured from `mu`, each as a triple: the value, its
    derivative by sharpness, and its derivative by skew."""
    trigonometry = carray(grid, 2 * points + 3 * edges)
    out = carray(result, (4, points + max(edges - 1, 0)))
    turn = complex(np.cos(mu), -np.sin(mu))
    for i in range(points):
        at = complex(trigonometry[i], trigonometry[points + i]) * turn
        r = _inverse(at - z[0])
        squared = a[0] * r * r
        out[0, i] = (0.5 + (a[0] * r).real) / np.pi
        out[1, i] = -(squared * at).imag / np.pi
        out[2, i] = (a[1] * r + z[1] * squared).real / np.pi
        out[3, i] = (a[2] * r + z[2] * squared).real / np.pi
    ends = trigonometry[2 * points :]
    for b in range(edges - 1):
        lower = complex(ends[b], ends[edges + b]) * turn
        upper = complex(ends[b + 1], ends[edges + b + 1]) * turn
        r = _inverse(lower - z[0])
        # The difference of two logs, written as one log(1 + u) that needs no division by z.
        step = (1 - lower * upper.conjugate()) * r
        u = z[0] * step
        remainder, shrink = _log_remainder(u), _inverse(1 + u)
        by_a = step * (1 + u * remainder)
        by_z = a[0] * step * (r * shrink - step * (shrink + remainder))
        width = ends[2 * edges + b + 1] - ends[2 * edges + b]
        out[0, points + b] = (width / 2 + (a[0] * by_a).imag) / np.pi
        out[1, points + b] = (a[0] * (r - _inverse(upper - z[0]))).real / np.pi
        out[2, points + b] = (a[1] * by_a + z[1] * by_z).imag / np.pi
        out[3, points + b] = (a[2] * by_a + z[2] * by_z).imag / np.pi
