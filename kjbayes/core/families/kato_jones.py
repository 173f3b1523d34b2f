"""Kato–Jones components, each at the largest γ that its ρ and λ allow, beside a uniform part.

The distribution is that of Kato and Jones (2015), Biometrika 102, 181–190. The mixture is that of
"the paper": Nagasaki, Kato, Nakanishi and Jones, arXiv:2206.01355, Sections 3.1 and 4.1.

Density      g(θ) = (1 + 2γ̄ (cos(θ − μ) − ρ cos λ) / (1 + ρ² − 2ρ cos(θ − μ − λ))) / 2π,  0 ≤ ρ < 1,
             γ̄ = (1 − ρ²) / (2 (1 − ρ cos λ))
Moments      E exp(ipΘ) = γ̄ z^(p−1) exp(ipμ),  z = ρ exp(iλ)
Mode         μ + 2 arg(1 + z)
Coordinates  sharpness = γ̄,  skew = sin φ,  where 1 − z = 2 (1 − γ̄) cos φ exp(−iφ)

A smaller γ is the same as adding some uniform, so only γ = γ̄ is identifiable. The coordinates are
ours. They map a rectangle smoothly onto the unit disc of z, with no singularity at ρ = 0 and no
funnel at ρ = 1. The moments are geometric, with a = γ̄, so `geometric.py` has the integrals.
"""

import numpy as np
from numba import carray

from kjbayes.core.families import geometric
from kjbayes.core.families.base import (
    LEAST_DIVISOR,
    PRINT_ROUNDING,
    SHARPEST,
    Family,
    Namespace,
    Noise,
    Params,
    Pointer,
    Tensor,
    component_kernel,
    coordinate_kernel,
    mode_kernel,
    moment_kernel,
    sine_of_gap,
)
from kjbayes.utils.compiled import helper
from kjbayes.utils.units import TAU, Array

# Optimisers stop short of γ̄ = 0, where the component is the uniform and has no direction.
_FLATTEST = 0.001
# A pole that noisy moments put on or outside the unit circle starts again at this ρ, which is sharp
# but leaves the optimiser room.
_RESTART_RHO = 0.9


def largest_gamma(xp: Namespace, rho: Tensor, lam: Tensor) -> Tensor:
    """γ̄ = (1 − ρ²) / (2 (1 − ρ cos λ))."""
    return (1 - rho) * (1 + rho) / (2 * _one_minus_rho_cos(xp, rho, lam))


def _one_minus_rho_cos(xp: Namespace, rho: Tensor, lam: Tensor) -> Tensor:
    """1 − ρ cos λ, without cancellation."""
    return 1 - rho + 2 * rho * xp.sin(lam / 2) ** 2


def _phi(xp: Namespace, rho: Tensor, lam: Tensor) -> Tensor:
    """φ = atan2(ρ sin λ, 1 − ρ cos λ)."""
    return xp.arctan2(rho * xp.sin(lam), _one_minus_rho_cos(xp, rho, lam))


def _antimode(xp: Namespace, mu: Tensor, rho: Tensor, lam: Tensor) -> Tensor:
    """θ₀ = μ + π − 2φ, where the density touches zero."""
    return mu + np.pi - 2 * _phi(xp, rho, lam)


@helper
def _pole(sharpness: float, skew: float) -> geometric.WithDerivatives:
    """z = 1 − 2 (1 − γ̄) cos φ exp(−iφ), and its derivatives by sharpness and skew."""
    cos_phi = np.sqrt((1 - skew) * (1 + skew))
    by_sharpness = 2 * cos_phi * complex(cos_phi, -skew)
    flatness = 1 - sharpness
    by_skew = 2 * flatness * complex(2 * skew, cos_phi - skew * skew / cos_phi)
    return 1 - flatness * by_sharpness, by_sharpness, by_skew


@component_kernel
def _kernel(
    coordinates: Pointer, grid: Pointer, out: Pointer, angle_count: int, edge_count: int
) -> float:
    mu = coordinates[0]
    sharpness = coordinates[1]
    skew = coordinates[2]
    # Each is a value, and its derivatives by sharpness and skew.
    a = (complex(sharpness), 1 + 0j, 0j)
    z = _pole(sharpness, skew)
    width: float = geometric.fill(mu, a, z, grid, out, angle_count, edge_count)
    return width


@coordinate_kernel
def _coordinate_kernel(values: Pointer, jacobian: Pointer) -> float:
    """γ̄ and sin φ, where φ is the angle of the vector (1 − ρ cos λ, ρ sin λ)."""
    rho = values[1]
    lam = values[2]
    sin_lam = np.sin(lam)
    cos_lam = np.cos(lam)
    adjacent = 1 - rho + 2 * rho * np.sin(lam / 2) ** 2
    opposite = rho * sin_lam
    gamma = (1 - rho) * (1 + rho) / (2 * adjacent)
    hypotenuse = np.sqrt(adjacent**2 + opposite**2)

    values[1] = gamma
    values[2] = opposite / hypotenuse
    jacobian[0] = (gamma * cos_lam - rho) / adjacent
    jacobian[1] = -gamma * opposite / adjacent
    jacobian[2] = adjacent * sin_lam / hypotenuse**3
    # adjacent × d opposite − opposite × d adjacent, along λ.
    cross_product = adjacent * rho * cos_lam - opposite**2
    jacobian[3] = adjacent * cross_product / hypotenuse**3
    return 0.0


@mode_kernel
def _mode_kernel(coordinates: Pointer, gradient: Pointer) -> float:
    """The offset is 2 arg(1 + z), so its differential is 2 Im(dz / (1 + z))."""
    z, z_by_sharpness, z_by_skew = _pole(coordinates[1], coordinates[2])
    gradient[0] = 2 * (z_by_sharpness / (1 + z)).imag
    gradient[1] = 2 * (z_by_skew / (1 + z)).imag
    offset: float = 2 * np.arctan2(z.imag, 1 + z.real)
    return offset


@moment_kernel
def _moment_kernel(coordinates: Pointer, out: Pointer, orders: int) -> float:
    """γ̄ z^(p−1) exp(ipμ) for each order p."""
    rows = carray(out, (4, 2 * orders))
    z, z_by_sharpness, z_by_skew = _pole(coordinates[1], coordinates[2])
    power = 1 + 0j
    power_by_z = 0j
    for p in range(1, orders + 1):
        angle = p * coordinates[0]
        rotation = complex(np.cos(angle), np.sin(angle))
        gamma = coordinates[1]
        moment = gamma * power * rotation
        by_z = gamma * power_by_z * rotation
        by_mu = 1j * p * moment
        by_sharpness = power * rotation + by_z * z_by_sharpness
        by_skew = by_z * z_by_skew

        column = (moment, by_mu, by_sharpness, by_skew)
        for row in range(4):
            rows[row, 2 * p - 2] = column[row].real
            rows[row, 2 * p - 1] = column[row].imag
        next_power = power * z
        power_by_z = power_by_z * z + power
        power = next_power
    return 0.0


class KatoJonesFamily(Family):
    name = "kato-jones"
    title = "Kato–Jones"
    parameters = ("mu", "rho", "lam")
    rules = (geometric.RHO_RULE,)
    angles = ("mu", "lam")
    has_uniform = True
    # Every edge of the rectangle of coordinates is ρ = 1.
    closed_bounds = False
    sharpness_bounds = (_FLATTEST, SHARPEST)
    skew_bound = SHARPEST
    kernel = staticmethod(_kernel)
    coordinate_kernel = staticmethod(_coordinate_kernel)
    mode_kernel = staticmethod(_mode_kernel)
    moment_kernel = staticmethod(_moment_kernel)

    def from_coordinates(self, xp: Namespace, *coordinates: Tensor) -> tuple[Tensor, ...]:
        mu, sharpness, skew = coordinates
        cos_phi = xp.sqrt((1 - skew) * (1 + skew))
        distance_from_one = 2 * (1 - sharpness) * cos_phi
        z_real = 1 - distance_from_one * cos_phi
        z_imag = distance_from_one * skew
        rho = xp.sqrt(z_real**2 + z_imag**2)
        lam = xp.arctan2(z_imag, z_real)
        return mu, rho, lam

    def to_coordinates(self, *params: Array) -> tuple[Array, ...]:
        mu, rho, lam = params
        sharpness = largest_gamma(np, rho, lam)
        skew = np.sin(_phi(np, rho, lam))
        return mu, sharpness, skew

    def density(self, xp: Namespace, theta: Tensor, *params: Tensor) -> tuple[Tensor, None]:
        """The textbook form cancels, and goes negative, near θ₀. This equal product cannot:

        g(θ) = (1 + ρ² − 2ρ cos λ) / (π (1 − ρ cos λ))
               × sin²((θ − θ₀) / 2) / (1 + ρ² − 2ρ cos(θ − μ − λ))
        """
        mu, rho, lam = params
        scale = geometric.pole_distance(xp, lam, rho) / (np.pi * _one_minus_rho_cos(xp, rho, lam))
        antimode = _antimode(xp, mu, rho, lam)
        numerator = scale * sine_of_gap(xp, theta / 2, antimode / 2) ** 2
        denominator = geometric.pole_distance(xp, theta, rho, mu + lam)
        return numerator / denominator, None

    def arc(self, xp: Namespace, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        mu, rho, lam = params
        # Measured from the pole's direction μ + λ, a is γ̄ exp(−iλ).
        gamma = largest_gamma(xp, rho, lam)
        a_real = gamma * xp.cos(lam)
        a_imag = -gamma * xp.sin(lam)
        return geometric.arc(xp, lower - mu - lam, upper - mu - lam, rho, a_real, a_imag)

    def draw(self, xp: Namespace, noise: Noise, *params: Tensor) -> Tensor:
        """Exact draws with no rejection loop, by a method of ours.

        In x = cot((θ − θ₀) / 2), the density is the product of a standard Cauchy density and one
        with this centre and scale. Each Cauchy is a normal with a random variance. Given that the
        two agree, the variances' sum is an inverse exponential, and their ratio is one of the two
        roots of a quadratic. Given both variances, x is normal.
        """
        mu, rho, lam = params
        antimode = _antimode(xp, mu, rho, lam)
        pole_angle = mu + lam - antimode
        distance = geometric.pole_distance(xp, pole_angle, rho)
        centre = 2 * rho * xp.sin(pole_angle) / distance
        scale = (1 - rho) * (1 + rho) / distance

        chi_squared_2 = -2 * xp.log(noise.uniform())
        variance_sum = ((1 + scale) ** 2 + centre**2) / chi_squared_2

        # The ratio r solves (r − scale)² / r = excess. The roots' product is scale².
        excess = variance_sum * noise.normal() ** 2
        larger_root = (xp.sqrt(excess) + xp.sqrt(excess + 4 * scale)) ** 2 / 4
        smaller_root = scale**2 / larger_root
        chance_of_larger = scale * (1 + larger_root) / ((scale + larger_root) * (1 + scale))
        ratio = xp.where(noise.uniform() < chance_of_larger, larger_root, smaller_root)

        x = (centre + xp.sqrt(variance_sum * ratio) * noise.normal()) / (1 + ratio)
        return antimode + np.pi - 2 * xp.arctan(x)

    def moment(self, order: Array, *params: Array) -> Array:
        mu, rho, lam = params
        modulus = largest_gamma(np, rho, lam) * rho ** (order - 1)
        argument = order * mu + (order - 1) * lam
        moment: Array = modulus * np.exp(1j * argument)
        return moment

    def mode_offset(self, xp: Namespace, *shape: Tensor) -> Tensor:
        rho, lam = shape
        return geometric.mode_shift(xp, rho, lam)

    def standardise(self, params: Params) -> Params:
        """Accept the two parametrizations of Section 3, which have a γ and no uniform part."""
        if set(params) == {"mu", "gamma", "alpha2", "beta2", "weights"}:
            params = _from_kurtosis_and_skewness(params)
        if set(params) == {"mu", "gamma", "rho", "lam", "weights"}:
            params = _with_largest_gamma(params)
        return params

    def solve_moments(self, moments: Array) -> Params:
        """Prony's method, which the paper does not use. It is exact unless it must be projected.

        Moment p is Σₖ aₖ zₖ^(p−1), with aₖ = wₖ γ̄ₖ exp(iμₖ) and zₖ = ρₖ exp(i(μₖ + λₖ)). So the
        moments obey a linear recurrence, whose characteristic roots are the zₖ.
        """
        m = len(moments) // 2
        hankel = moments[np.add.outer(np.arange(m), np.arange(m))]
        recurrence = np.linalg.lstsq(hankel, -moments[m : 2 * m])[0]
        poles = np.roots([1, *recurrence[::-1]]).astype(complex)

        shrinkage = _RESTART_RHO / np.maximum(np.abs(poles), _RESTART_RHO)
        poles = poles * np.where(np.abs(poles) < SHARPEST, 1, shrinkage)
        vandermonde = poles ** np.arange(2 * m)[:, None]
        amplitudes = np.linalg.lstsq(vandermonde, moments[: 2 * m])[0]

        mu = np.angle(amplitudes)
        rho = np.abs(poles)
        lam = np.angle(poles) - mu
        weights = np.abs(amplitudes) / largest_gamma(np, rho, lam)
        weights = np.append(weights, max(1 - weights.sum(), 0))
        return {"mu": mu, "rho": rho, "lam": lam, "weights": weights / weights.sum()}


def _from_kurtosis_and_skewness(params: Params) -> Params:
    """ρ and λ from ᾱ₂ + iβ̄₂ = γ ρ exp(iλ) (Section 3.2)."""
    gamma = params["gamma"]
    second_central_moment = params["alpha2"] + 1j * params["beta2"]
    z = second_central_moment / np.where(gamma > 0, gamma, LEAST_DIVISOR)
    unchanged = {name: params[name] for name in ("mu", "gamma", "weights")}
    return {**unchanged, "rho": np.abs(z), "lam": np.angle(z) % TAU}


def _with_largest_gamma(params: Params) -> Params:
    """The same mixture with weights πₖ γₖ / γ̄ₖ, and the rest in the uniform (Section 4.1)."""
    gamma = params["gamma"]
    rho = params["rho"]
    weights = params["weights"]
    total = weights.sum(axis=-1, keepdims=True)
    if weights.shape != gamma.shape or (np.abs(total - 1) > PRINT_ROUNDING).any():
        raise ValueError("With gamma, give one weight a component, and weights that sum to 1.")
    if not geometric.RHO_RULE.holds(rho).all():
        raise ValueError(f"rho={rho} must satisfy {geometric.RHO_RULE.text}.")
    limit = largest_gamma(np, rho, params["lam"])
    if ((gamma < 0) | (gamma > limit * (1 + PRINT_ROUNDING))).any():
        raise ValueError(f"gamma={gamma} must lie between 0 and {limit} for this rho and lam.")

    component_weights = weights * np.minimum(gamma / limit, 1) / total
    uniform_weight = np.maximum(1 - component_weights.sum(axis=-1, keepdims=True), 0)
    unchanged = {name: params[name] for name in ("mu", "rho", "lam")}
    return {**unchanged, "weights": np.concatenate([component_weights, uniform_weight], axis=-1)}
