"""Mathematics shared by the families whose moments are geometric: E exp(ip(Θ − μ)) = a z^(p−1).

Here a is complex, and z is a *pole* inside the unit disc, with ρ = |z|. Summing the Fourier series
gives, at the *phasor* t = exp(i(θ − μ)),

    density         g(θ) = (1 + 2 Re[a / (t − z)]) / 2π
    antiderivative  G(θ) = (θ + 2 Im[(a / z) log(1 − z / t)]) / 2π

Kato–Jones, wrapped Cauchy and sine-skewed wrapped Cauchy components differ only in a and z.
"""

import numpy as np
from numba import carray

from kjbayes.core.families.base import Namespace, Pointer, Rule, Tensor, sine_of_gap
from kjbayes.utils.compiled import helper
from kjbayes.utils.units import TAU, Array

#: A complex number, its derivative by sharpness, and its derivative by skew.
type WithDerivatives = tuple[complex, complex, complex]

RHO_RULE = Rule("rho", "0 <= rho < 1", lambda rho: (rho >= 0) & (rho < 1))
# G divides by ρ. Below this, so many terms of its series are exact instead.
_SERIES_BELOW_RHO = 0.001
_SERIES_TERMS = 5
# Up to this |u|², the ten terms of `_log1p_tail_series` are exact to rounding.
_LOG1P_SERIES_REACH = 0.09


def pole_distance(xp: Namespace, angle: Tensor, rho: Tensor, centre: Tensor = None) -> Tensor:
    """1 + ρ² − 2ρ cos(angle − centre), in a form that does not cancel as ρ nears 1.

    It is the squared distance from exp(i × angle) to the pole ρ exp(i × centre), or else to ρ.
    """
    sine = xp.sin(angle / 2) if centre is None else sine_of_gap(xp, angle / 2, centre / 2)
    return (1 - rho) ** 2 + 4 * rho * sine**2


def arc(
    xp: Namespace, lower: Tensor, upper: Tensor, rho: Tensor, a_real: Tensor, a_imag: Tensor
) -> Tensor:
    """G(upper) − G(lower). The ends and a are measured from the direction of the pole, so z = ρ."""
    is_small = rho < _SERIES_BELOW_RHO
    # `where` evaluates both branches, so the one that is not used must be finite too.
    safe_rho = xp.where(is_small, 0.5, rho)

    def closed_form(angle: Tensor) -> Tensor:
        """Im[a log(1 − ρ exp(−i × angle))] / ρ."""
        imaginary = safe_rho * xp.sin(angle)
        real = 1 - safe_rho + 2 * safe_rho * xp.sin(angle / 2) ** 2
        argument = xp.arctan2(imaginary, real)
        log_squared_modulus = xp.log(pole_distance(xp, angle, safe_rho))
        return (a_real * argument + a_imag * log_squared_modulus / 2) / safe_rho

    def periodic_part(angle: Tensor) -> Tensor:
        """The same, or for small ρ its power series by Horner's rule."""
        closed = closed_form(angle)
        series = 0.0
        for k in range(_SERIES_TERMS, 0, -1):
            term = a_real * xp.sin(k * angle) - a_imag * xp.cos(k * angle)
            series = term / k + rho * series
        return xp.where(is_small, series, closed)

    periodic_rise = periodic_part(upper) - periodic_part(lower)
    return (upper - lower + 2 * periodic_rise) / TAU


def mode_shift(xp: Namespace, rho: Tensor, angle: Tensor) -> Tensor:
    """2 arg(1 + ρ exp(i × angle)), by which a pole moves the mode from the mean direction."""
    return 2 * xp.arctan2(rho * xp.sin(angle), 1 + rho * xp.cos(angle))


@helper
def _inverse(value: complex) -> complex:
    scale = 1 / (value.real * value.real + value.imag * value.imag)
    return complex(value.real * scale, -value.imag * scale)


@helper
def _squared_modulus(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@helper
def _scaled(value: complex, factor: float) -> complex:
    # Numba would make `factor` complex, and pay for products with its zero.
    return complex(value.real * factor, value.imag * factor)


@helper
def _log1p_tail(u: complex) -> complex:
    """(log(1 + u) − u) / u², which cancels for small u."""
    log_modulus = np.log(_squared_modulus(1 + u)) / 2
    argument = np.arctan2(u.imag, 1 + u.real)
    tail: complex = (complex(log_modulus, argument) - u) * _inverse(u * u)
    return tail


@helper
def _log1p_tail_series(u: complex) -> complex:
    """The same for small u, from log(1 + u) = 2 artanh(u / (2 + u))."""
    reciprocal = _inverse(2 + u)
    ratio = u * reciprocal
    w = ratio * ratio
    # Σ wᵏ / (2k + 3), written out: an inner loop would stop the caller's from vectorising.
    series = 1 / 19 + _scaled(w, 1 / 21)
    series = 1 / 15 + w * (1 / 17 + w * series)
    series = 1 / 11 + w * (1 / 13 + w * series)
    series = 1 / 7 + w * (1 / 9 + w * series)
    series = 1 / 3 + w * (1 / 5 + w * series)
    tail: complex = reciprocal * (_scaled(ratio * reciprocal * series, 2.0) - 1)
    return tail


@helper
def _load(work: Array, row: int, column: int) -> complex:
    """A complex number whose real and imaginary parts lie in two rows, so that loops vectorise."""
    return complex(work[row, column], work[row + 1, column])


@helper
def _store(work: Array, row: int, column: int, value: complex) -> None:
    work[row, column] = value.real
    work[row + 1, column] = value.imag


# The first of each pair of rows in the work array of `_fill_bins`.
_RECIPROCAL = 0
_STEP = 2
_TAIL = 4


@helper
def _fill_log1p_tails(z: complex, bins: int, work: Array) -> None:
    """Store `_log1p_tail` of z × step for each bin: by the series, then again where it is far."""
    for b in range(bins):
        _store(work, _TAIL, b, _log1p_tail_series(z * _load(work, _STEP, b)))

    # A branch in that loop would be vectorised too, and then every bin would pay for the logarithm.
    far_bins = np.empty(bins, np.int64)
    count = 0
    for b in range(bins):
        far_bins[count] = b
        step = _load(work, _STEP, b)
        count += _squared_modulus(z) * _squared_modulus(step) > _LOG1P_SERIES_REACH
    for k in range(count):
        b = far_bins[k]
        _store(work, _TAIL, b, _log1p_tail(z * _load(work, _STEP, b)))


@helper
def _fill_bins(
    mu: float,
    a: WithDerivatives,
    z: WithDerivatives,
    trigonometry: Array,
    rows: Array,
    angle_count: int,
    edge_count: int,
) -> None:
    """Each bin's probability, and its derivatives.

    For a bin of width Δ between the phasors t and t′, the two logarithms in G combine:

        probability = (Δ / 2 + Im[a log(1 + u) / z]) / π,
        u = z × step,  step = (1 − t / t′) / (t − z)

    and log(1 + u) / z = step × (1 + u × `_log1p_tail`(u)), which needs no division by z.
    """
    bins = edge_count - 1
    cosines = trigonometry[2 * angle_count :]
    sines = trigonometry[2 * angle_count + edge_count :]
    edges = trigonometry[2 * angle_count + 2 * edge_count :]
    rotation = complex(np.cos(mu), -np.sin(mu))
    work = np.empty((6, edge_count))
    for b in range(edge_count):
        phasor = complex(cosines[b], sines[b]) * rotation
        _store(work, _RECIPROCAL, b, _inverse(phasor - z[0]))
    for b in range(bins):
        lower = complex(cosines[b], sines[b])
        upper_conjugate = complex(cosines[b + 1], -sines[b + 1])
        step = (1 - lower * upper_conjugate) * _load(work, _RECIPROCAL, b)
        _store(work, _STEP, b, step)
    _fill_log1p_tails(z[0], bins, work)

    probability = rows[0][angle_count:]
    by_mu = rows[1][angle_count:]
    by_sharpness = rows[2][angle_count:]
    by_skew = rows[3][angle_count:]
    for b in range(bins):
        at_lower = _load(work, _RECIPROCAL, b)
        at_upper = _load(work, _RECIPROCAL, b + 1)
        step = _load(work, _STEP, b)
        tail = _load(work, _TAIL, b)
        u = z[0] * step
        log_derivative = _inverse(1 + u)
        # The derivatives of a log(1 + u) / z, which is a × by_a.
        by_a = step * (1 + u * tail)
        by_z = a[0] * step * (at_lower * log_derivative - step * (log_derivative + tail))
        half_width = (edges[b + 1] - edges[b]) / 2
        probability[b] = (half_width + (a[0] * by_a).imag) / np.pi
        # Moving μ carries mass in at one edge, and out at the other.
        by_mu[b] = (a[0] * (at_lower - at_upper)).real / np.pi
        by_sharpness[b] = (a[1] * by_a + z[1] * by_z).imag / np.pi
        by_skew[b] = (a[2] * by_a + z[2] * by_z).imag / np.pi


@helper
def fill(
    mu: float,
    a: WithDerivatives,
    z: WithDerivatives,
    grid: Pointer,
    out: Pointer,
    angle_count: int,
    edge_count: int,
) -> float:
    """Do the work of a `component_kernel`, for a component with this a and z."""
    bins = max(edge_count - 1, 0)
    trigonometry = carray(grid, 2 * angle_count + 3 * edge_count)
    rows = carray(out, (4, angle_count + bins))
    rotation = complex(np.cos(mu), -np.sin(mu))

    # Each loop indexes its slices from 0, and has no branch, so that it vectorises.
    cosines = trigonometry[:angle_count]
    sines = trigonometry[angle_count:]
    for i in range(angle_count):
        phasor = complex(cosines[i], sines[i]) * rotation
        # The derivatives of a / (t − z), which is a × by_a.
        by_a = _inverse(phasor - z[0])
        by_z = a[0] * by_a * by_a
        rows[0, i] = (0.5 + (a[0] * by_a).real) / np.pi
        rows[1, i] = -(by_z * phasor).imag / np.pi
        rows[2, i] = (a[1] * by_a + z[1] * by_z).real / np.pi
        rows[3, i] = (a[2] * by_a + z[2] * by_z).real / np.pi

    width: float = 1 - np.sqrt(_squared_modulus(z[0]))
    if bins:
        _fill_bins(mu, a, z, trigonometry, rows, angle_count, edge_count)
    return width
