"""WALNUTS: the within-orbit adaptive leapfrog No-U-Turn sampler, in compiled code.

A small sample leaves room for a broad component and for one a hundred times narrower, and no one
step size suits both. WALNUTS (Bou-Rabee, Carpenter, Kleppe and Liu, arXiv:2506.18746) builds an
orbit as NUTS does, but takes each step of size h as 2ᵏ leapfrog steps of size h / 2ᵏ. We always
take the least k for which the energy

    H(z, p) = −log π(origin + scale @ z) + ½ pᵀ p

changes by at most 1 from end to end. If the step back would take a smaller k, the orbit ends, which
keeps the chain reversible. The draw is chosen along the orbit with weights exp(−H).

Here z is the whitened position, so the mass matrix is the identity. `continuation` does the tuning.
"""

from typing import Any, NamedTuple

import numpy as np

from kjbayes.utils.compiled import call_for_status, helper, jit
from kjbayes.utils.units import Array

# The most that one step may change the energy.
_ENERGY_TOLERANCE = 1.0
# A step that fails even in 2¹² parts is a divergence.
_MOST_HALVINGS = 12
# The default of PyMC and Stan.
_MOST_DOUBLINGS = 10
# Each orbit's step size is varied by this fraction, so that none can resonate with the density.
_STEP_JITTER = 0.2

# The rows of a state: z, p, and the gradient of the log density by z.
_POSITION = 0
_MOMENTUM = 1
_GRADIENT = 2


class Whitened(NamedTuple):
    """A `CompiledDensity`'s address and data, a linear map, and room for one call's arguments."""

    address: int
    data: Array
    origin: Array
    scale: Array
    position: Array
    gradient: Array
    value: Array


# What is recorded of each transition. `steps` counts an orbit's steps, `halved_steps` those that
# had to be cut, and `n_steps` all the gradients that they took.
RECORD = np.dtype(
    [
        ("diverging", bool),
        ("reached_max_treedepth", bool),
        ("energy", float),
        ("n_steps", np.int64),
        ("tree_depth", np.int64),
        ("step_size", float),
        ("acceptance_rate", float),
        ("steps", np.int64),
        ("halved_steps", np.int64),
    ],
    align=True,
)
STATISTICS = [name for name in RECORD.names or () if name not in ("steps", "halved_steps")]


@helper
def _copy(source: Array, target: Array) -> None:
    for row in range(3):
        for j in range(source.shape[1]):
            target[row, j] = source[row, j]


@helper
def _update_gradient(density: Whitened, state: Array) -> float:
    """Fill in the gradient at the state's position, and return the log density."""
    size = len(density.origin)
    position = density.position
    gradient = density.gradient
    for i in range(size):
        total = density.origin[i]
        for j in range(size):
            total += density.scale[i, j] * state[_POSITION, j]
        position[i] = total
    if call_for_status(density.address, (size, position, gradient, density.value, density.data)):
        return -np.inf
    for j in range(size):
        total = 0.0
        for i in range(size):
            total += density.scale[i, j] * gradient[i]
        state[_GRADIENT, j] = total
    log_density: float = density.value[0]
    return log_density


@helper
def _kinetic_energy(state: Array) -> float:
    total = 0.0
    for j in range(state.shape[1]):
        total += state[_MOMENTUM, j] * state[_MOMENTUM, j]
    return total / 2


@helper
def _leapfrog(density: Whitened, start: Array, step: float, parts: int, end: Array) -> float:
    """Take one step as `parts` leapfrog steps. Returns the energy at its end."""
    _copy(start, end)
    part = step / parts
    log_density = 0.0
    for _ in range(parts):
        for j in range(end.shape[1]):
            end[_MOMENTUM, j] += part / 2 * end[_GRADIENT, j]
            end[_POSITION, j] += part * end[_MOMENTUM, j]
        log_density = _update_gradient(density, end)
        if log_density == -np.inf:
            return np.inf
        for j in range(end.shape[1]):
            end[_MOMENTUM, j] += part / 2 * end[_GRADIENT, j]
    energy: float = _kinetic_energy(end) - log_density
    return energy


@helper
def _fewest_halvings(
    density: Whitened, start: Array, energy: float, step: float, limit: int, end: Array, record: Any
) -> tuple[int, float]:
    """How often a step must be halved to conserve energy, and the energy at its end.

    Returns `limit` if no smaller number will do.
    """
    for halvings in range(limit):
        new_energy = _leapfrog(density, start, step, 1 << halvings, end)
        record.n_steps += 1 << halvings
        if abs(new_energy - energy) <= _ENERGY_TOLERANCE:
            return halvings, new_energy
    return limit, np.inf


@helper
def _adaptive_step(
    density: Whitened, tip: Array, energy: float, step: float, end: Array, record: Any
) -> float:
    """Step from `tip` to `end`, overwriting `tip`. Returns the energy, or ∞ to end the orbit."""
    limit = _MOST_HALVINGS + 1
    halvings, new_energy = _fewest_halvings(density, tip, energy, step, limit, end, record)
    record.steps += 1
    record.halved_steps += halvings > 0
    if halvings == limit:
        record.diverging = True
        return np.inf
    # The way back must be cut into as many parts, or the chain would not be reversible.
    halvings_back, _ = _fewest_halvings(density, end, new_energy, -step, halvings, tip, record)
    return new_energy if halvings_back == halvings else np.inf


@helper
def _is_u_turn(earlier: Array, later: Array, direction: float) -> bool:
    """Whether the momentum at either end of a stretch of orbit points against its span."""
    earlier_product = 0.0
    later_product = 0.0
    for j in range(earlier.shape[1]):
        span = direction * (later[_POSITION, j] - earlier[_POSITION, j])
        earlier_product += span * earlier[_MOMENTUM, j]
        later_product += span * later[_MOMENTUM, j]
    return earlier_product < 0 or later_product < 0


@helper
def _ends_a_u_turn(states: Array, index: int, direction: float) -> bool:
    """Whether any subtree that ends at `states[index]` has made a U-turn."""
    length = 2
    while (index + 1) % length == 0:
        if _is_u_turn(states[index + 1 - length], states[index], direction):
            return True
        length *= 2
    return False


@helper
def _extend(
    density: Whitened,
    tip: Array,
    energy: float,
    initial_energy: float,
    direction: float,
    step: float,
    length: int,
    rng: Any,
    subtree: Array,
    record: Any,
) -> tuple[int, float, float, float]:
    """Fill `subtree` with `length` steps on from `tip`, which has this `energy` and moves along.

    Returns the index of a state drawn by its weight, that state's energy, the subtree's total
    weight, and the energy at the new tip. The index is -1 if the subtree must be discarded.
    """
    subtree_weight = 0.0
    chosen = 0
    chosen_energy = initial_energy
    for index in range(length):
        energy = _adaptive_step(density, tip, energy, direction * step, subtree[index], record)
        state_weight = np.exp(initial_energy - energy)
        record.acceptance_rate += min(state_weight, 1.0)
        if energy == np.inf or _ends_a_u_turn(subtree, index, direction):
            return -1, chosen_energy, subtree_weight, energy
        _copy(subtree[index], tip)
        subtree_weight += state_weight
        if rng.random() * subtree_weight < state_weight:
            chosen = index
            chosen_energy = energy
    return chosen, chosen_energy, subtree_weight, energy


@helper
def _transition(
    density: Whitened, state: Array, step: float, rng: Any, subtree: Array, record: Any
) -> None:
    """Replace `state` by a draw from a new orbit through it. `subtree` is room for a doubling."""
    for j in range(state.shape[1]):
        state[_MOMENTUM, j] = rng.standard_normal()
    initial_energy = _kinetic_energy(state) - _update_gradient(density, state)
    record.energy = initial_energy
    record.step_size = step

    # The orbit's two ends, backward first, and its total weight relative to the first state's.
    ends = np.empty((2, *state.shape))
    end_energies = np.empty(2)
    orbit_weight = 1.0
    for side in range(2):
        _copy(state, ends[side])
        end_energies[side] = initial_energy

    for depth in range(_MOST_DOUBLINGS):
        side = int(rng.random() < 0.5)
        direction = 2.0 * side - 1
        chosen, chosen_energy, subtree_weight, end_energy = _extend(
            density,
            ends[side],
            end_energies[side],
            initial_energy,
            direction,
            step,
            1 << depth,
            rng,
            subtree,
            record,
        )
        if chosen < 0:
            return
        end_energies[side] = end_energy

        # Biased progressive sampling: favouring the newer half takes the draw further away.
        if rng.random() * orbit_weight < subtree_weight:
            _copy(subtree[chosen], state)
            record.energy = chosen_energy
        orbit_weight += subtree_weight
        record.tree_depth = depth + 1
        if _is_u_turn(ends[0], ends[1], 1.0):
            return
    record.reached_max_treedepth = True


@jit
def advance(
    density: Whitened, start: Array, step: float, rng: Any, draws: Array, records: Array
) -> None:
    """Fill each row of `draws`, and of the zeroed `records`, with one more transition."""
    size = len(start)
    state = np.empty((3, size))
    subtree = np.empty((1 << (_MOST_DOUBLINGS - 1), 3, size))
    for j in range(size):
        state[_POSITION, j] = start[j]

    for draw in range(len(draws)):
        record = records[draw]
        jittered_step = step * (1 + _STEP_JITTER * (2 * rng.random() - 1))
        _transition(density, state, jittered_step, rng, subtree, record)
        record.acceptance_rate /= record.steps
        for j in range(size):
            draws[draw, j] = state[_POSITION, j]
