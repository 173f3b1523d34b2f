"""The coordinates in which one chain moves. They ease NUTS's work, and change no distribution.

A loosely known μ would wind round and round, and its ever-growing variance would ruin the mass
matrix. So the density is multiplied by a soft window one turn wide, about a centre c:

    sigmoid((π + μ − c) / s) × sigmoid((π − μ + c) / s).

Copies of it a turn apart sum to a constant, so μ mod 2π keeps exactly its distribution.

Allowing for days can leave a ridge that is straight in the uniform's weight and runs down to 0. In
log weights it is a bent funnel, on which NUTS diverges. So that weight can move as a softplus,
which is linear except near 0. A position's m simplex coordinates sum to S = −m / (m + 1) × the log
of the uniform's weight over the others' geometric mean. The chain's sum to t instead, where

    S = offset − m / (m + 1) × log softplus(t).

Both changes of variable are this package's.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.sampling.chains import NOT_FINITE, CompiledDensity, density_function
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.utils.compiled import array_in, call, helper, pack, packed_at, places
from kjbayes.utils.units import Array, signed

# s: the scale of a window's logistic edges, in radians: gentle enough not to shorten NUTS's steps.
_WINDOW_EDGE = 0.5
# The softplus's argument at the chain's centre, which puts the bend at a fraction of that weight.
_SOFTPLUS_AT_CENTRE = 3.0
# With a log whose standard deviation is above this, a weight is within about two of them from 0.
_LOOSE_LOG_WEIGHT = 0.5


class _ChainData(NamedTuple):
    """The packed array."""

    window_centres: Array
    use_softplus: bool
    softplus_offset: float
    log_posterior: int
    log_posterior_data: Array


_AT = places(_ChainData)


def uniform_may_vanish(space: ParameterSpace, scale: Array) -> bool:
    """Whether a mode with this `normal_scale` reaches down to a uniform weight of 0."""
    m = space.components
    sd_of_sum = np.linalg.norm(scale[-m:].sum(axis=0))
    log_weight_sd = sd_of_sum * (m + 1) / m
    return space.family.has_uniform and bool(log_weight_sd > _LOOSE_LOG_WEIGHT)


@dataclass(frozen=True)
class ChainCoordinates:
    """One chain's coordinates. Its windows and its softplus are placed by the position `centre`.

    The softplus is used only with `use_softplus`.
    """

    log_posterior: GridLogPosterior
    centre: Array
    use_softplus: bool

    @property
    def _components(self) -> int:
        return self.log_posterior.space.components

    @property
    def _offset(self) -> float:
        m = self._components
        position_sum = self.centre[-m:].sum()
        return float(position_sum + _log_softplus(_SOFTPLUS_AT_CENTRE) * m / (m + 1))

    def density(self, start: Array) -> CompiledDensity:
        """The log density in these coordinates, for a chain that starts at the position `start`."""
        fields = _ChainData(
            window_centres=self.centre[: self._components],
            use_softplus=self.use_softplus,
            softplus_offset=self._offset,
            log_posterior=self.log_posterior.address,
            log_posterior_data=self.log_posterior.data,
        )
        return CompiledDensity(_log_density().address, pack(fields), self.from_positions(start))

    def from_positions(self, positions: Array) -> Array:
        """These coordinates, with each μ inside its window."""
        m = self._components
        window_centres = self.centre[:m]
        coordinates = positions.copy()
        coordinates[..., :m] = window_centres + signed(positions[..., :m] - window_centres)
        if self.use_softplus:
            position_sum = positions[..., -m:].sum(axis=-1, keepdims=True)
            softplus = np.exp((self._offset - position_sum) * (m + 1) / m)
            chain_sum = softplus + np.log(-np.expm1(-softplus))
            coordinates[..., -m:] += (chain_sum - position_sum) / m
        return coordinates

    def to_positions(self, coordinates: Array) -> Array:
        """The inverse of `from_positions`, apart from whole turns."""
        m = self._components
        positions = coordinates.copy()
        if self.use_softplus:
            chain_sum = coordinates[..., -m:].sum(axis=-1, keepdims=True)
            position_sum = self._offset - _log_softplus(chain_sum) * m / (m + 1)
            positions[..., -m:] += (position_sum - chain_sum) / m
        return positions


def _log_softplus(x: Array | float) -> Array:
    result: Array = np.log(np.logaddexp(0, x))
    return result


@helper
def _to_position(
    packed: Array, coordinates: Any, size: int, position: Any
) -> tuple[float, float, float]:
    """Fill in the position. Returns dS/dt, the log Jacobian, and its derivative by t."""
    m = len(array_in(packed, _AT.window_centres))
    chain_sum = 0.0
    for j in range(size):
        position[j] = coordinates[j]
    # In the loop above, this sum's order would depend on how far apart the two arrays lie.
    for j in range(size - m, size):
        chain_sum += coordinates[j]
    if not packed[_AT.use_softplus]:
        return 1.0, 0.0, 0.0

    softplus = max(chain_sum, 0.0) + np.log1p(np.exp(-abs(chain_sum)))
    sigmoid = 1 / (1 + np.exp(-chain_sum))
    for j in range(size - m, size):
        position_sum = packed[_AT.softplus_offset] - np.log(softplus) * m / (m + 1)
        position[j] += (position_sum - chain_sum) / m
    # The derivative of log softplus(t).
    ratio = sigmoid / softplus
    return -ratio * m / (m + 1), np.log(ratio), 1 - sigmoid - ratio


@density_function
def _log_density(size: int, coordinates: Any, gradient: Any, value: Any, pointer: Any) -> int:
    """The log posterior, plus the softplus's log Jacobian, plus the log of each μ's window."""
    packed = packed_at(pointer)
    centres = array_in(packed, _AT.window_centres)
    m = len(centres)
    position = np.empty(size)
    sum_derivative, total, jacobian_derivative = _to_position(packed, coordinates, size, position)
    data = array_in(packed, _AT.log_posterior_data)
    total += call(int(packed[_AT.log_posterior]), (data, position, gradient))

    gradient_by_sum = 0.0
    for j in range(size - m, size):
        gradient_by_sum += gradient[j] / m
    for k in range(m):
        gradient[size - m + k] += (sum_derivative - 1) * gradient_by_sum + jacobian_derivative
        for side in (-1.0, 1.0):
            odds_outside = np.exp((side * (coordinates[k] - centres[k]) - np.pi) / _WINDOW_EDGE)
            total -= np.log1p(odds_outside)
            gradient[k] -= side * odds_outside / (1 + odds_outside) / _WINDOW_EDGE
    value[0] = total

    # One sum shows whether anything is not finite.
    for j in range(size):
        total += gradient[j]
    return 0 if np.isfinite(total) else NOT_FINITE
