"""Giving each of the posterior's modes its due.

NUTS cannot cross a deep valley. So chains start at every mode that matters, and afterwards each
draw is offered Metropolis jumps between modes, which set their shares right.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.estimation.search import CLOSE, distinct
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.units import Array, signed

# A mode with less of the mass than this gets no chain of its own, and is reached only by jumps.
_LEAST_SHARE = 0.03
# A draw is then offered each mode with probability 1 − e⁻⁴, or 98%.
_JUMPS_PER_MODE = 4
# No posterior mass lies this far from a mode, and logits would round to the edges of their range.
_LARGEST_OFFSET = 25
# After this many halvings a start is the mode itself, to nine digits.
_MOST_HALVINGS = 30
_LEAST_GRADIENT = 1e-20


class Modes(NamedTuple):
    """Normal approximations at the modes, the most massive first. Each field has a row a mode.

    `scales` are square roots of the covariances, and `log_volumes` their log determinants.
    """

    positions: Array
    log_densities: Array
    scales: Array
    log_volumes: Array

    @property
    def shares(self) -> Array:
        """Each mode's share of the mass, by Laplace's approximation."""
        logs = self.log_densities + self.log_volumes
        masses = np.exp(logs - logs.max())
        return masses / masses.sum()


def close_modes(specification: ModelSpecification) -> Modes:
    """The modes that can hold a share of the posterior."""
    log_posterior, space = specification.log_posterior, specification.space
    optima = specification.optima
    if specification.days is not None:
        adjusted = specification.objective_on(specification.weighted_terms)
        optima = [adjusted.climb(optimum.point, scoring=0, newton=60) for optimum in optima]
        optima = distinct(space, sorted(optima, key=lambda o: -o.value))
    close = [optimum for optimum in optima if optimum.value >= optima[0].value - CLOSE]
    positions = log_posterior.positions(space.sorted(np.array([o.point for o in close])))
    scales = np.array([log_posterior.normal_scale(position) for position in positions])
    modes = Modes(
        positions, np.array([o.value for o in close]), scales, np.linalg.slogdet(scales)[1]
    )
    order = np.argsort(-modes.shares)
    return Modes(*(field[order] for field in modes))


def chain_starts(
    log_posterior: GridLogPosterior, modes: Modes, chains: int, rng: np.random.Generator
) -> Array:
    """One chain for each mode that matters, and the rest in proportion to mass.

    Starts lie off the mode itself, because nutpie takes its first scales from the gradient there.
    """
    shares, taken, starts = modes.shares, np.zeros(len(modes.positions)), []
    for chain in range(chains):
        unvisited = chain < len(shares) and shares[chain] >= _LEAST_SHARE
        mode = chain if unvisited else np.argmax(shares * chains - taken)
        taken[mode] += 1
        step = modes.scales[mode] @ rng.standard_normal(modes.positions.shape[1])
        # A straight step can leave a curved ridge, so it shrinks until it is back on it: no more
        # than four times as far below the mode as a normal's draws are on average.
        trials = modes.positions[mode] + step * 0.5 ** np.arange(_MOST_HALVINGS)[:, None]
        log_densities, gradients = log_posterior(trials)
        near = log_densities > modes.log_densities[mode] - 2 * len(step)
        # nutpie refuses a start where any gradient vanishes, as equal counts can make it.
        near &= (np.abs(gradients) > _LEAST_GRADIENT).all(axis=1)
        starts.append(trials[near.argmax() if near.any() else -1])
    return np.array(starts)


def jump(
    log_posterior: GridLogPosterior, modes: Modes, points: Array, rng: np.random.Generator
) -> Array:
    """Offer each sorted draw the matching place in another mode, several times over.

    A jump keeps the draw's standardised offset from its nearest mode. That is its own reverse, so
    the posterior is left invariant, and poor mixing within a mode still shows in R-hat.
    """
    count = len(modes.positions)
    if count == 1:
        return points
    positions = log_posterior.positions(points)
    log_densities = log_posterior(positions)[0]
    home, standardised = _nearest_mode(modes, positions, log_posterior.space.components)
    for _ in range(_JUMPS_PER_MODE * count):
        # Staying put is allowed, or two equal modes would swap for ever.
        away = rng.integers(count, size=len(points))
        rows, trials = _reversible_jumps(log_posterior, modes, standardised, home, away)
        reached = log_posterior(trials)[0]
        log_jacobians = modes.log_volumes[away[rows]] - modes.log_volumes[home[rows]]
        accepted = -rng.exponential(size=len(rows)) < reached - log_densities[rows] + log_jacobians
        rows = rows[accepted]
        positions[rows], log_densities[rows] = trials[accepted], reached[accepted]
        home[rows] = away[rows]
    return log_posterior.points(positions)


def _nearest_mode(modes: Modes, positions: Array, components: int) -> tuple[Array, Array]:
    """Each position's nearest mode by Mahalanobis distance, and its standardised offset from it."""
    offsets = positions - modes.positions[:, None]
    offsets[..., :components] = signed(offsets[..., :components])
    standardised = offsets @ np.linalg.inv(modes.scales).transpose(0, 2, 1)
    nearest = (standardised**2).sum(axis=-1).argmin(axis=0)
    return nearest, standardised[nearest, np.arange(len(positions))]


def _reversible_jumps(
    log_posterior: GridLogPosterior, modes: Modes, standardised: Array, home: Array, away: Array
) -> tuple[Array, Array]:
    """The draws whose jump from `home` to `away` has a reverse, and where they would land.

    It has one if it lands within half a turn of the mode aimed at, nearest to it, and sorted.
    """
    space, m = log_posterior.space, log_posterior.space.components
    offsets = np.einsum("sij,sj->si", modes.scales[away], standardised)
    rows = np.flatnonzero(
        (away != home)
        & (np.abs(offsets[:, :m]) < np.pi).all(axis=1)
        & (np.abs(offsets) < _LARGEST_OFFSET).all(axis=1)
    )
    trials = modes.positions[away[rows]] + offsets[rows]
    concentration = space.params(log_posterior.points(trials))[space.family.parameters[1]]
    is_sorted = (np.diff(concentration) < 0).all(axis=1)
    reversible = is_sorted & (_nearest_mode(modes, trials, m)[0] == away[rows])
    return rows[reversible], trials[reversible]
