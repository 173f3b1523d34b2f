"""Laplace approximations at the posterior's modes, and Metropolis jumps between them.

NUTS cannot cross a region of low density, so the share of draws in each mode would reflect only
where the chains began. Chains therefore start at every mode that matters, and jumps then correct
the shares. Mode k lies at x_k with the covariance L_k L_kᵀ. From x, nearest to mode j, a jump is

    x′ = x_k + L_k L_j⁻¹ (x − x_j),      Pr(accept) = min(1, π(x′) |L_k| / (π(x) |L_j|)).

Pompe, Holmes and Łatuszyński (2020, Annals of Statistics 48, 2930–2952) also find the modes first
and jump between them. Our jumps do not adapt, and are applied to the draws of a finished run.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.estimation.search import COMPETITIVE_MARGIN, distinct
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.units import Array, signed

# A mode with less of the mass than this starts no chain, and is reached only by jumps.
_LEAST_SHARE_FOR_CHAIN = 0.03
# Each mode is then proposed to a draw with probability 1 − e⁻⁴, or 98%.
_JUMPS_PER_MODE = 4
# No posterior mass lies this far from a mode, and logits would round to the edges of their range.
_LARGEST_OFFSET = 25
# After this many halvings a start is the mode itself, to nine digits.
_MOST_START_HALVINGS = 30
# nutpie refuses a start where any gradient vanishes, as equal counts can make it.
_LEAST_GRADIENT = 1e-20


class Modes(NamedTuple):
    """Normal approximations at the modes, the most massive first. Each field has a row a mode."""

    positions: Array  # x_k
    log_densities: Array  # log π(x_k)
    scales: Array  # L_k
    log_determinants: Array  # log |L_k|

    @property
    def shares(self) -> Array:
        """Each mode's share of the mass, which by Laplace's approximation goes as π(x_k) |L_k|."""
        log_masses = self.log_densities + self.log_determinants
        masses = np.exp(log_masses - log_masses.max())
        shares: Array = masses / masses.sum()
        return shares


def close_modes(specification: ModelSpecification) -> Modes:
    """The modes that are close enough to the highest to hold a share of the posterior."""
    log_posterior = specification.log_posterior
    space = specification.space
    optima = specification.optima
    if specification.days is not None:
        # The adjustment for days moves the optima, and may merge some.
        adjusted = specification.objective_on(specification.weighted_terms)
        optima = [adjusted.maximise(optimum.point, scoring=0, newton=60) for optimum in optima]
        optima = distinct(space, sorted(optima, key=lambda optimum: -optimum.value))
    close = [optimum for optimum in optima if optimum.value >= optima[0].value - COMPETITIVE_MARGIN]

    points = np.array([optimum.point for optimum in close])
    log_densities = np.array([optimum.value for optimum in close])
    positions = log_posterior.positions(space.sorted(points))
    scales = np.array([log_posterior.normal_scale(position) for position in positions])
    _, log_determinants = np.linalg.slogdet(scales)

    modes = Modes(positions, log_densities, scales, log_determinants)
    order = np.argsort(-modes.shares)
    return Modes(*(field[order] for field in modes))


def chain_starts(
    log_posterior: GridLogPosterior, modes: Modes, chains: int, rng: np.random.Generator
) -> Array:
    """One chain for each mode that matters, and the rest in proportion to mass."""
    shares = modes.shares
    chains_at_mode = np.zeros(len(shares))
    starts = []
    for chain in range(chains):
        if chain < len(shares) and shares[chain] >= _LEAST_SHARE_FOR_CHAIN:
            mode = chain
        else:
            mode = int(np.argmax(shares * chains - chains_at_mode))
        chains_at_mode[mode] += 1
        starts.append(_start_near(log_posterior, modes, mode, rng))
    return np.array(starts)


def _start_near(
    log_posterior: GridLogPosterior, modes: Modes, mode: int, rng: np.random.Generator
) -> Array:
    """A start off the mode itself, since nutpie takes its first scales from the gradient there."""
    size = modes.positions.shape[1]
    step = modes.scales[mode] @ rng.standard_normal(size)

    # A straight step can leave a curved ridge, so it shrinks until it is back on it: no more
    # than four times as far below the mode as a normal's draws are on average.
    fractions = 0.5 ** np.arange(_MOST_START_HALVINGS)
    candidates: Array = modes.positions[mode] + step * fractions[:, None]
    log_densities, gradients = log_posterior(candidates)
    usable = log_densities > modes.log_densities[mode] - 2 * size
    usable &= (np.abs(gradients) > _LEAST_GRADIENT).all(axis=1)
    chosen = usable.argmax() if usable.any() else -1
    return candidates[chosen, :]


def jump(
    log_posterior: GridLogPosterior, modes: Modes, points: Array, rng: np.random.Generator
) -> Array:
    """The sorted draws `points`, after several proposals each to jump to a random mode.

    A jump keeps the draw's standardised offset from its nearest mode. The same rule leads back, so
    the posterior is left invariant, and poor mixing within a mode still shows in R-hat.
    """
    count = len(modes.positions)
    if count == 1:
        return points
    positions = log_posterior.positions(points)
    log_densities, _ = log_posterior(positions)
    current, standardised = _nearest_mode(modes, positions, log_posterior.space.components)

    for _ in range(_JUMPS_PER_MODE * count):
        # Staying put is allowed, or two equal modes would swap for ever.
        target = rng.integers(count, size=len(points))
        rows, proposed = _reversible_jumps(log_posterior, modes, standardised, current, target)
        new_log_densities, _ = log_posterior(proposed)
        log_jacobians = modes.log_determinants[target[rows]] - modes.log_determinants[current[rows]]
        log_ratios = new_log_densities - log_densities[rows] + log_jacobians

        log_uniforms = -rng.exponential(size=len(rows))
        accepted = log_uniforms < log_ratios
        rows = rows[accepted]
        positions[rows] = proposed[accepted]
        log_densities[rows] = new_log_densities[accepted]
        current[rows] = target[rows]
    return log_posterior.points(positions)


def _nearest_mode(modes: Modes, positions: Array, components: int) -> tuple[Array, Array]:
    """Each position's nearest mode by Mahalanobis distance, and its standardised offset from it."""
    offsets = positions - modes.positions[:, None]
    offsets[..., :components] = signed(offsets[..., :components])
    standardised = offsets @ np.linalg.inv(modes.scales).transpose(0, 2, 1)
    nearest = (standardised**2).sum(axis=-1).argmin(axis=0)
    return nearest, standardised[nearest, np.arange(len(positions))]


def _reversible_jumps(
    log_posterior: GridLogPosterior,
    modes: Modes,
    standardised: Array,
    current: Array,
    target: Array,
) -> tuple[Array, Array]:
    """The draws whose jump from the `current` mode to the `target` has a reverse, and their x′.

    It has one if it lands within half a turn of the target, nearest to it, and sorted.
    """
    space = log_posterior.space
    m = space.components
    offsets = np.einsum("sij,sj->si", modes.scales[target], standardised)
    within_half_turn = (np.abs(offsets[:, :m]) < np.pi).all(axis=1)
    within_range = (np.abs(offsets) < _LARGEST_OFFSET).all(axis=1)
    rows = np.flatnonzero((target != current) & within_half_turn & within_range)
    proposed = modes.positions[target[rows]] + offsets[rows]

    params = space.params(log_posterior.points(proposed))
    concentrations = params[space.family.parameters[1]]
    is_sorted = (np.diff(concentrations) < 0).all(axis=1)
    nearest, _ = _nearest_mode(modes, proposed, m)
    reversible = is_sorted & (nearest == target[rows])
    return rows[reversible], proposed[reversible]
