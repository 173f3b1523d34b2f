"""The coordinates in which one chain moves. They ease NUTS's work, and change no distribution.

A loosely known μ would wind round and round, and its ever-growing variance would ruin the mass
matrix. So each μ gets a soft window one turn wide. Copies of the window a turn apart sum to a
constant, so μ mod 2π keeps exactly its distribution.

Allowing for days can leave a ridge that is straight in the uniform's weight and runs down to 0. In
log weights it is a bent funnel, on which NUTS diverges. So that weight can be *straightened*, to
move as a softplus: linearly, except close to 0.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.chains import NOT_FINITE, CompiledDensity, density_function
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.utils.compiled import array_in, call, helper, pack, packed_at, places
from kjbayes.utils.units import Array, signed

# The scale of a window's logistic edges, in radians: gentle enough not to shorten NUTS's steps.
_WINDOW_EDGE = 0.5
# The softplus's argument at the chain's centre, which puts the bend at a fraction of that weight.
_SOFTPLUS_AT_CENTRE = 3.0
# With a log whose standard deviation is above this, a weight is within about two of them from 0.
_LOOSE_LOG_WEIGHT = 0.5


class _ChainData(NamedTuple):
    """The packed array."""

    window_centres: Array
    straighten: bool
    softplus_offset: float
    log_posterior: int
    log_posterior_data: Array


_AT = places(_ChainData)


def uniform_may_vanish(space: ParameterSpace, scale: Array) -> bool:
    """Whether a mode with this `normal_scale` reaches down to a uniform weight of 0."""
    m = space.components
    log_weight_sd = np.linalg.norm(scale[-m:].sum(axis=0)) * (m + 1) / m
    return space.family.has_uniform and bool(log_weight_sd > _LOOSE_LOG_WEIGHT)


@dataclass(frozen=True)
class ChainCoordinates:
    """One chain's own coordinates. Its windows and its softplus are placed by `centre`."""

    log_posterior: GridLogPosterior
    centre: Array
    straighten: bool

    @property
    def _components(self) -> int:
        return self.log_posterior.space.components

    @property
    def _offset(self) -> float:
        m = self._components
        return self.centre[-m:].sum() + np.log(np.logaddexp(0, _SOFTPLUS_AT_CENTRE)) * m / (m + 1)

    def density(self, start: Array) -> CompiledDensity:
        """The log density in these coordinates, for a chain that starts at the position `start`."""
        fields = _ChainData(
            window_centres=self.centre[: self._components],
            straighten=self.straighten,
            softplus_offset=self._offset,
            log_posterior=self.log_posterior.address,
            log_posterior_data=self.log_posterior.data,
        )
        return CompiledDensity(_log_density().address, pack(fields), self.from_positions(start))

    def from_positions(self, positions: Array) -> Array:
        """These coordinates, with each μ inside its window."""
        m, own = self._components, positions.copy()
        own[..., :m] = self.centre[:m] + signed(positions[..., :m] - self.centre[:m])
        if self.straighten:
            total = positions[..., -m:].sum(axis=-1, keepdims=True)
            softplus = np.exp((self._offset - total) * (m + 1) / m)
            own[..., -m:] += (softplus + np.log(-np.expm1(-softplus)) - total) / m
        return own

    def to_positions(self, own: Array) -> Array:
        m, positions = self._components, own.copy()
        if self.straighten:
            total = own[..., -m:].sum(axis=-1, keepdims=True)
            wanted = self._offset - np.log(np.logaddexp(0, total)) * m / (m + 1)
            positions[..., -m:] += (wanted - total) / m
        return positions


@helper
def _to_position(packed: Array, own: Any, size: int, position: Any) -> tuple[float, float, float]:
    """Fill in the position. Returns the derivative of one sum by the other, the log Jacobian
    and its slope.

    The last m simplex coordinates sum to −m / (m + 1) times the log of the uniform's weight over
    the others' geometric mean. Only that sum is changed.
    """
    m, total = len(array_in(packed, _AT.window_centres)), 0.0
    for j in range(size):
        position[j] = own[j]
    # In the loop above, this sum's order would depend on how far apart the two arrays lie.
    for j in range(size - m, size):
        total += own[j]
    if not packed[_AT.straighten]:
        return 1.0, 0.0, 0.0
    softplus = max(total, 0.0) + np.log1p(np.exp(-abs(total)))
    sigmoid = 1 / (1 + np.exp(-total))
    for j in range(size - m, size):
        position[j] += (packed[_AT.softplus_offset] - np.log(softplus) * m / (m + 1) - total) / m
    ratio = sigmoid / softplus
    return -ratio * m / (m + 1), np.log(ratio), 1 - sigmoid - ratio


@density_function
def _log_density(size: int, own: Any, gradient: Any, value: Any, pointer: Any) -> int:
    packed = packed_at(pointer)
    centres = array_in(packed, _AT.window_centres)
    m, position = len(centres), np.empty(size)
    stretch, total, slope = _to_position(packed, own, size, position)
    data = array_in(packed, _AT.log_posterior_data)
    total += call(int(packed[_AT.log_posterior]), (data, position, gradient))
    along = 0.0
    for j in range(size - m, size):
        along += gradient[j] / m
    for k in range(m):
        gradient[size - m + k] += (stretch - 1) * along + slope
        for side in (-1.0, 1.0):
            beyond = np.exp((side * (own[k] - centres[k]) - np.pi) / _WINDOW_EDGE)
            total -= np.log1p(beyond)
            gradient[k] -= side * beyond / (1 + beyond) / _WINDOW_EDGE
    value[0] = total
    # One sum shows whether anything is not finite.
    for j in range(size):
        total += gradient[j]
    return 0 if np.isfinite(total) else NOT_FINITE
