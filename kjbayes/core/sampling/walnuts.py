"""NUTS whose steps shorten wherever the density needs it, in compiled code.

A small sample leaves room for a broad component and for one a hundred times narrower, and no one
step size suits both. Here each step of an orbit is halved until it conserves energy. The method is
WALNUTS, of Bou-Rabee, Carpenter, Kleppe and Liu (arXiv:2506.18746); docs/sampling.md states it.

Orbits move in whitened coordinates z, at the position `origin + scale @ z`.
"""

from typing import Any, NamedTuple

import numpy as np

from kjbayes.utils.compiled import call_for_status, helper, jit
from kjbayes.utils.units import Array

# The most that one step may change the energy.
_TOLERANCE = 1.0
# A step that fails even in 2¹² parts is a divergence.
_MOST_HALVINGS = 12
# The default of PyMC and Stan.
_MOST_DOUBLINGS = 10
# Each orbit's step size is varied by this fraction, so that none can resonate with the density.
_JITTER = 0.2

# The rows of a state.
_PLACE, _MOMENTUM, _FORCE = range(3)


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
def _update_force(density: Whitened, state: Array) -> float:
    """Fill in the gradient at the state's place, and return the log density."""
    size, position, gradient = len(density.origin), density.position, density.gradient
    for i in range(size):
        total = density.origin[i]
        for j in range(size):
            total += density.scale[i, j] * state[_PLACE, j]
        position[i] = total
    if call_for_status(density.address, (size, position, gradient, density.value, density.data)):
        return -np.inf
    for j in range(size):
        total = 0.0
        for i in range(size):
            total += density.scale[i, j] * gradient[i]
        state[_FORCE, j] = total
    return density.value[0]


@helper
def _kinetic_energy(state: Array) -> float:
    total = 0.0
    for j in range(state.shape[1]):
        total += state[_MOMENTUM, j] * state[_MOMENTUM, j]
    return total / 2


@helper
def _leapfrog(density: Whitened, start: Array, step: float, parts: int, end: Array) -> float:
    """Take one step in equal parts. Returns the energy at its end."""
    _copy(start, end)
    part, log_density = step / parts, 0.0
    for _ in range(parts):
        for j in range(end.shape[1]):
            end[_MOMENTUM, j] += part / 2 * end[_FORCE, j]
            end[_PLACE, j] += part * end[_MOMENTUM, j]
        log_density = _update_force(density, end)
        if log_density == -np.inf:
            return np.inf
        for j in range(end.shape[1]):
            end[_MOMENTUM, j] += part / 2 * end[_FORCE, j]
    return _kinetic_energy(end) - log_density


@helper
def _fewest_halvings(
    density: Whitened, start: Array, energy: float, step: float, limit: int, end: Array, record: Any
) -> tuple[int, float]:
    """How often a step must be halved to conserve energy, and the energy at its end.

    Returns `limit` if no smaller number will do.
    """
    for halvings in range(limit):
        reached = _leapfrog(density, start, step, 1 << halvings, end)
        record.n_steps += 1 << halvings
        if abs(reached - energy) <= _TOLERANCE:
            return halvings, reached
    return limit, np.inf


@helper
def _step(
    density: Whitened, tip: Array, energy: float, step: float, end: Array, record: Any
) -> float:
    """Step from `tip` to `end`, spoiling `tip`. Returns the new energy, or ∞ to end the orbit."""
    limit = _MOST_HALVINGS + 1
    halvings, reached = _fewest_halvings(density, tip, energy, step, limit, end, record)
    record.steps += 1
    record.halved_steps += halvings > 0
    if halvings == limit:
        record.diverging = True
        return np.inf
    # The way back must be cut into as many parts, or the chain would not be reversible.
    back, _ = _fewest_halvings(density, end, reached, -step, halvings, tip, record)
    return reached if back == halvings else np.inf


@helper
def _turned(earlier: Array, later: Array, direction: float) -> bool:
    """Whether either end of a stretch of orbit is heading towards the other."""
    first = last = 0.0
    for j in range(earlier.shape[1]):
        gap = direction * (later[_PLACE, j] - earlier[_PLACE, j])
        first += gap * earlier[_MOMENTUM, j]
        last += gap * later[_MOMENTUM, j]
    return first < 0 or last < 0


@helper
def _completes_a_turn(states: Array, index: int, direction: float) -> bool:
    """Whether any subtree that ends at `states[index]` has made a U-turn."""
    length = 2
    while (index + 1) % length == 0:
        if _turned(states[index + 1 - length], states[index], direction):
            return True
        length *= 2
    return False


@helper
def _transition(
    density: Whitened, state: Array, step: float, rng: Any, added: Array, record: Any
) -> None:
    """Replace `state` by a draw from a new orbit through it. `added` is room for a doubling."""
    for j in range(state.shape[1]):
        state[_MOMENTUM, j] = rng.standard_normal()
    initial = _kinetic_energy(state) - _update_force(density, state)
    record.energy, record.step_size = initial, step
    # The orbit's two ends, backward first, and its total weight relative to the first state's.
    ends, energies, weight = np.empty((2, *state.shape)), np.empty(2), 1.0
    for side in range(2):
        _copy(state, ends[side])
        energies[side] = initial

    for depth in range(_MOST_DOUBLINGS):
        side = int(rng.random() < 0.5)
        direction, added_weight, chosen, chosen_energy = 2.0 * side - 1, 0.0, 0, initial
        for index in range(1 << depth):
            energy = _step(
                density, ends[side], energies[side], direction * step, added[index], record
            )
            state_weight = np.exp(initial - energy)
            record.acceptance_rate += min(state_weight, 1.0)
            if energy == np.inf or _completes_a_turn(added, index, direction):
                return
            _copy(added[index], ends[side])
            energies[side] = energy
            added_weight += state_weight
            if rng.random() * added_weight < state_weight:
                chosen, chosen_energy = index, energy
        # Favouring the newer half takes the draw further from its start.
        if rng.random() * weight < added_weight:
            _copy(added[chosen], state)
            record.energy = chosen_energy
        weight += added_weight
        record.tree_depth = depth + 1
        if _turned(ends[0], ends[1], 1.0):
            return
    record.reached_max_treedepth = True


@jit
def advance(
    density: Whitened, start: Array, step: float, rng: Any, places: Array, records: Array
) -> None:
    """Fill each row of `places`, and of the zeroed `records`, with one more transition."""
    size = len(start)
    state, added = np.empty((3, size)), np.empty((1 << (_MOST_DOUBLINGS - 1), 3, size))
    for j in range(size):
        state[_PLACE, j] = start[j]
    for draw in range(len(places)):
        record, jittered = records[draw], step * (1 + _JITTER * (2 * rng.random() - 1))
        _transition(density, state, jittered, rng, added, record)
        record.acceptance_rate /= record.steps
        for j in range(size):
            places[draw, j] = state[_PLACE, j]
