"""Von Mises components (Section 7.1 of the paper, arXiv:2206.01355).

Density      g(θ) = exp(κ cos(θ − μ)) / (2π I₀(κ)),  κ ≥ 0
Moments      E exp(ipΘ) = exp(ipμ) Iₚ(κ) / I₀(κ)
Mode         μ
Coordinates  κ = 2s / (1 − s)² for sharpness s

So 1 − s follows the component's width, as it does in the other families. Numerator and denominator
are both divided by exp(κ), so that neither overflows. The CDF has no closed form, and its Fourier
series loses the tails, so arcs are integrated by Gauss–Legendre quadrature. The integrals take a
skew λ, so that they also serve the sine-skewed family.
"""

import numpy as np
from numba import carray

from kjbayes.core.families.base import (
    LARGEST_EXPONENT,
    Family,
    Namespace,
    Noise,
    Pointer,
    Rule,
    Tensor,
    component_kernel,
    coordinate_kernel,
    sine_of_gap,
)
from kjbayes.utils.compiled import helper
from kjbayes.utils.units import TAU, Array

KAPPA_RULE = Rule("kappa", "kappa >= 0", lambda kappa: kappa >= 0)

# κ, λ, E (1 − cos(Θ − μ)) and dκ / ds: what the kernel needs at every angle.
type _Shape = tuple[float, float, float, float]


def _gauss_legendre(size: int) -> tuple[Array, Array]:
    """Nodes and weights on [0, 1]."""
    nodes, weights = np.polynomial.legendre.leggauss(size)
    return (nodes + 1) / 2, weights / 2


# Where the log density has fallen by this much, the density adds nothing to a double.
_NEGLIGIBLE_FALL = 40.0
# It falls that far within this many standard deviations, 1 / √κ, since 1 − cos t ≥ 2t² / π².
_TAIL_SPAN = 14.1
# Added to κ only to keep that span finite at κ = 0, where it is then cut at π.
_KAPPA_GUARD = 1e-3
# These numbers of nodes, and a panel's width in standard deviations, are exact to rounding.
_TAIL_NODES, _TAIL_WEIGHTS = _gauss_legendre(48)
_NORMALISER_STEPS = 24
_PANEL_SIZE = 6
_PANEL_WIDTH = 0.8
_PANEL_NODES, _PANEL_WEIGHTS = _gauss_legendre(_PANEL_SIZE)
# Panels whose widths differ by less than this share their nodes' sines and cosines.
_SAME_WIDTH = 1e-14


def _tail(xp: Namespace, start: Tensor, kappa: Tensor, lam: Tensor) -> Tensor:
    """∫ exp(κ (cos t − 1)) (1 + λ sin t) dt from `start` to π, for `start` in [0, π]."""
    span = xp.minimum(np.pi - start, _TAIL_SPAN / xp.sqrt(kappa + _KAPPA_GUARD))
    t = start[..., None] + span[..., None] * _TAIL_NODES
    integrand = xp.exp(-2 * kappa[..., None] * xp.sin(t / 2) ** 2)
    integrand = integrand * (1 + lam[..., None] * xp.sin(t))
    return span * (integrand * _TAIL_WEIGHTS).sum(axis=-1)


def _normaliser(xp: Namespace, kappa: Tensor) -> Tensor:
    """2π I₀(κ) exp(−κ)."""
    zero = xp.zeros_like(kappa)
    return 2 * _tail(xp, zero, kappa, zero)


def skewed_arc(xp: Namespace, lower: Tensor, upper: Tensor, kappa: Tensor, lam: Tensor) -> Tensor:
    """The probability of an arc measured from μ. It uses tails, to keep far arcs accurate."""

    def turns_and_tail(end: Tensor) -> tuple[Tensor, Tensor]:
        """The whole turns below `end`, and the signed integral from it to the antimode."""
        turns = xp.floor(end / TAU)
        within_turn = end - TAU * turns
        side = xp.where(within_turn <= np.pi, 1.0, -1.0)
        from_mu = np.pi + side * (within_turn - np.pi)
        return turns, side * _tail(xp, from_mu, kappa, side * lam)

    lower_turns, lower_tail = turns_and_tail(lower)
    upper_turns, upper_tail = turns_and_tail(upper)
    return (upper_turns - lower_turns) + (lower_tail - upper_tail) / _normaliser(xp, kappa)


def cosine_moment(order: Array, kappa: Array) -> Array:
    """E cos p(Θ − μ) = Iₚ(κ) / I₀(κ)."""
    from scipy.special import ive

    ratio: Array = ive(order, kappa) / ive(0, kappa)
    return ratio


@helper
def _reach(kappa: float, fall: float) -> float:
    """How far from μ the log density has fallen by `fall`, up to π."""
    if 2 * kappa <= fall:
        return np.pi
    distance: float = 2 * np.arcsin(np.sqrt(fall / (2 * kappa)))
    return distance


@helper
def _add_density(rows: Array, column: int, scale: float, phasor: complex, shape: _Shape) -> None:
    """Add scale × exp(κ (cos t − 1)) (1 + λ sin t) and its derivatives, at `phasor` = exp(it)."""
    kappa, lam, mean_versine, kappa_by_sharpness = shape
    cosine = phasor.real
    sine = phasor.imag
    symmetric = scale * np.exp(kappa * (cosine - 1))
    value = symmetric * (1 + lam * sine)
    rows[0, column] += value
    rows[1, column] += value * kappa * sine - symmetric * lam * cosine
    # The normaliser depends on κ too, and the derivative of its log is −E (1 − cos t).
    rows[2, column] += value * (cosine - 1 + mean_versine) * kappa_by_sharpness
    rows[3, column] += symmetric * sine


@helper
def _add_bins(
    rows: Array, first_column: int, edges: Array, mu: float, scale: float, shape: _Shape
) -> None:
    """Integrate `_add_density` over each bin, in panels of Gauss–Legendre nodes."""
    kappa = shape[0]
    reach = _reach(kappa, LARGEST_EXPONENT)
    # exp(it) at each node of a panel that starts at 0.
    node_phasors = np.empty(_PANEL_SIZE, np.complex128)
    width_of_phasors = -1.0
    for b in range(len(edges) - 1):
        lower = (edges[b] - mu + np.pi) % TAU - np.pi
        # Measured from μ, a bin starts in [−π, π), so it can meet the modes at 0 and at 2π.
        for mode in (0.0, TAU):
            start = max(lower, mode - reach)
            upper = lower + (edges[b + 1] - edges[b])
            length = min(upper, mode + reach) - start
            if not length > 0:
                continue
            panels = int(length * np.sqrt(kappa + 2) / _PANEL_WIDTH) + 1
            width = length / panels
            if abs(width - width_of_phasors) > _SAME_WIDTH:
                width_of_phasors = width
                for k in range(_PANEL_SIZE):
                    node = width * _PANEL_NODES[k]
                    node_phasors[k] = complex(np.cos(node), np.sin(node))
            for panel in range(panels):
                panel_start = start + panel * width
                rotation = complex(np.cos(panel_start), np.sin(panel_start))
                for k in range(_PANEL_SIZE):
                    weight = scale * width * _PANEL_WEIGHTS[k]
                    _add_density(rows, first_column + b, weight, rotation * node_phasors[k], shape)


@helper
def fill(
    mu: float,
    sharpness: float,
    lam: float,
    grid: Pointer,
    out: Pointer,
    angle_count: int,
    edge_count: int,
) -> float:
    """Do the work of a `component_kernel`, for a von Mises component skewed by `lam`."""
    trigonometry = carray(grid, 2 * angle_count + 3 * edge_count)
    rows = carray(out, (4, angle_count + max(edge_count - 1, 0)))
    rows[:] = 0.0
    kappa = 2 * sharpness / (1 - sharpness) ** 2

    # The normaliser, and the mean of the versine 1 − cos t. The midpoint rule is exact to rounding
    # for a periodic or a Gaussian integrand.
    step = _reach(kappa, _NEGLIGIBLE_FALL) / _NORMALISER_STEPS
    height_sum = 0.0
    versine_sum = 0.0
    for k in range(_NORMALISER_STEPS):
        versine = 2 * np.sin((k + 0.5) * step / 2) ** 2
        height = np.exp(-kappa * versine)
        height_sum = height_sum + height
        versine_sum = versine_sum + height * versine
    mean_versine = versine_sum / height_sum
    kappa_by_sharpness = 2 * (1 + sharpness) / (1 - sharpness) ** 3
    shape = (kappa, lam, mean_versine, kappa_by_sharpness)
    scale = 1 / (2 * step * height_sum)

    rotation = complex(np.cos(mu), -np.sin(mu))
    for i in range(angle_count):
        phasor = complex(trigonometry[i], trigonometry[angle_count + i]) * rotation
        _add_density(rows, i, scale, phasor, shape)

    edges = trigonometry[2 * angle_count + 2 * edge_count :]
    _add_bins(rows, angle_count, edges, mu, scale, shape)
    return 1 - sharpness


@component_kernel
def _kernel(
    coordinates: Pointer, grid: Pointer, out: Pointer, angle_count: int, edge_count: int
) -> float:
    mu = coordinates[0]
    sharpness = coordinates[1]
    width: float = fill(mu, sharpness, 0.0, grid, out, angle_count, edge_count)
    return width


@coordinate_kernel
def _coordinate_kernel(values: Pointer, jacobian: Pointer) -> float:
    kappa = values[1]
    sharpness = kappa / (kappa + 1 + np.sqrt(2 * kappa + 1))
    sharpness_by_kappa = (1 - sharpness) ** 3 / (2 * (1 + sharpness))
    values[1] = sharpness
    jacobian[0] = sharpness_by_kappa
    return 0.0


class VonMisesFamily(Family):
    name = "von-mises"
    title = "von Mises"
    parameters: tuple[str, ...] = ("mu", "kappa")
    rules: tuple[Rule, ...] = (KAPPA_RULE,)
    underflows = True
    kernel = staticmethod(_kernel)
    coordinate_kernel = staticmethod(_coordinate_kernel)

    def from_coordinates(self, xp: Namespace, *coordinates: Tensor) -> tuple[Tensor, ...]:
        # The sine-skewed subclass has a skew, which passes through.
        mu, sharpness, *skew = coordinates
        kappa = 2 * sharpness / (1 - sharpness) ** 2
        return mu, kappa, *skew

    def to_coordinates(self, *params: Array) -> tuple[Array, ...]:
        mu, kappa, *skew = params
        sharpness = kappa / (kappa + 1 + np.sqrt(2 * kappa + 1))
        return mu, sharpness, *skew

    def density(self, xp: Namespace, theta: Tensor, *params: Tensor) -> tuple[Tensor, Tensor]:
        mu, kappa = params
        factor = 1 / _normaliser(xp, kappa)
        # κ (cos(θ − μ) − 1), without cancellation.
        exponent = -2 * kappa * sine_of_gap(xp, theta / 2, mu / 2) ** 2
        return factor, exponent

    def arc(self, xp: Namespace, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, kappa = params
        return skewed_arc(xp, lower - mu, upper - mu, kappa, lam=xp.zeros_like(kappa))

    def draw(self, xp: Namespace, noise: Noise, *params: Tensor) -> Tensor:
        mu, kappa = params
        return mu + noise.von_mises(kappa)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, kappa = params
        moment: Array = cosine_moment(order, kappa) * np.exp(1j * order * mu)
        return moment
