"""Mathematics shared by the families whose moments are geometric: E exp(ipΘ) = a z^(p−1).

Their density is (1 + 2 Re[a / (exp(iθ) − z)]) / 2π, where z is a pole inside the unit disc.
"""

from typing import Any

import numpy as np
from numba import carray

from kjbayes.core.families.base import Rule, Tensor, sine_of_gap
from kjbayes.utils.compiled import helper
from kjbayes.utils.units import TAU

RHO_RULE = Rule("rho", "0 <= rho < 1", lambda rho: (rho >= 0) & (rho < 1))
# The closed form of an arc divides by ρ. Below this, five terms of its series are exact instead.
_SERIES_BELOW = 0.001
# Up to this |u|², the ten terms of `_remainder_series` are exact to rounding.
_SERIES_REACH = 0.09


def pole_distance(xp: Any, angle: Tensor, rho: Tensor, centre: Tensor = None) -> Tensor:
    """1 + ρ² − 2ρ cos(angle − centre), in a form that does not cancel as ρ nears 1."""
    sine = xp.sin(angle / 2) if centre is None else sine_of_gap(xp, angle / 2, centre / 2)
    return (1 - rho) ** 2 + 4 * rho * sine**2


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
        for k in range(5, 0, -1):
            term = real * xp.sin(k * offset) - imaginary * xp.cos(k * offset)
            series = term / k + rho * series
        return xp.where(small, series, closed)

    return (upper - lower + 2 * (primitive(upper) - primitive(lower))) / TAU


def pole_turn(xp: Any, rho: Tensor, angle: Tensor) -> Tensor:
    """2 arg(1 + ρ exp(i × angle)), by which a pole moves a mode."""
    return 2 * xp.arctan2(rho * xp.sin(angle), 1 + rho * xp.cos(angle))


@helper
def _inverse(value: complex) -> complex:
    scale = 1 / (value.real * value.real + value.imag * value.imag)
    return complex(value.real * scale, -value.imag * scale)


@helper
def _size_squared(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def _scaled(value: complex, factor: float) -> complex:
    # Numba would make `factor` complex, and pay for products with its zero.
    return complex(value.real * factor, value.imag * factor)


@helper
def _remainder_series(u: complex) -> complex:
    """(log(1 + u) − u) / u² for small u, from log(1 + u) = 2 artanh(u / (2 + u))."""
    half = _inverse(2 + u)
    ratio = u * half
    w = ratio * ratio
    # Σ wᵏ / (2k + 3), written out: an inner loop would stop the caller's from vectorising.
    series = 1 / 15 + w * (1 / 17 + w * (1 / 19 + _scaled(w, 1 / 21)))
    series = 1 / 9 + w * (1 / 11 + w * (1 / 13 + w * series))
    series = 1 / 3 + w * (1 / 5 + w * (1 / 7 + w * series))
    return half * (_scaled(ratio * half * series, 2.0) - 1)


@helper
def _remainder(u: complex) -> complex:
    """The same for any other u."""
    log = complex(np.log(_size_squared(1 + u)) / 2, np.arctan2(u.imag, 1 + u.real))
    return (log - u) * _inverse(u * u)


@helper
def fill(mu: float, a: Any, z: Any, grid: Any, result: Any, points: int, edges: int) -> float:
    """Do a kernel's work. `a` and `z` are measured from `mu`, each as a triple: the value, its
    derivative by sharpness, and its derivative by skew."""
    bins = max(edges - 1, 0)
    trigonometry, out = carray(grid, 2 * points + 3 * edges), carray(result, (4, points + bins))
    turn = complex(np.cos(mu), -np.sin(mu))
    # Each loop indexes its own slices from 0, and has no branch, so that it vectorises.
    cosines, sines = trigonometry[:points], trigonometry[points:]
    for i in range(points):
        at = complex(cosines[i], sines[i]) * turn
        r = _inverse(at - z[0])
        squared = a[0] * r * r
        out[0, i] = (0.5 + (a[0] * r).real) / np.pi
        out[1, i] = -(squared * at).imag / np.pi
        out[2, i] = (a[1] * r + z[1] * squared).real / np.pi
        out[3, i] = (a[2] * r + z[2] * squared).real / np.pi
    width = 1 - np.sqrt(_size_squared(z[0]))
    if not bins:
        return width

    cosines, sines = trigonometry[2 * points :], trigonometry[2 * points + edges :]
    # Real and imaginary parts lie in rows of their own, for the same reason.
    ends, work = trigonometry[2 * points + 2 * edges :], np.empty((6, edges))
    for b in range(edges):
        inverse = _inverse(complex(cosines[b], sines[b]) * turn - z[0])
        work[0, b], work[1, b] = inverse.real, inverse.imag
    for b in range(bins):
        # The difference of two logs is one log(1 + z × step), which needs no division by z.
        back = complex(cosines[b], sines[b]) * complex(cosines[b + 1], -sines[b + 1])
        step = (1 - back) * complex(work[0, b], work[1, b])
        work[2, b], work[3, b] = step.real, step.imag
    for b in range(bins):
        remainder = _remainder_series(z[0] * complex(work[2, b], work[3, b]))
        work[4, b], work[5, b] = remainder.real, remainder.imag
    # A branch in one loop would be vectorised too, and then every bin would pay for the logarithm.
    wide, count = np.empty(bins, np.int64), 0
    for b in range(bins):
        wide[count] = b
        step = complex(work[2, b], work[3, b])
        count += _size_squared(z[0]) * _size_squared(step) > _SERIES_REACH
    for k in range(count):
        b = wide[k]
        remainder = _remainder(z[0] * complex(work[2, b], work[3, b]))
        work[4, b], work[5, b] = remainder.real, remainder.imag
    value, by_mu = out[0][points:], out[1][points:]
    by_sharpness, by_skew = out[2][points:], out[3][points:]
    for b in range(bins):
        inverse, following = (
            complex(work[0, b], work[1, b]),
            complex(work[0, b + 1], work[1, b + 1]),
        )
        step, remainder = complex(work[2, b], work[3, b]), complex(work[4, b], work[5, b])
        u = z[0] * step
        shrink, by_a = _inverse(1 + u), step * (1 + u * remainder)
        by_z = a[0] * step * (inverse * shrink - step * (shrink + remainder))
        value[b] = ((ends[b + 1] - ends[b]) / 2 + (a[0] * by_a).imag) / np.pi
        by_mu[b] = (a[0] * (inverse - following)).real / np.pi
        by_sharpness[b] = (a[1] * by_a + z[1] * by_z).imag / np.pi
        by_skew[b] = (a[2] * by_a + z[2] * by_z).imag / np.pi
    return width
