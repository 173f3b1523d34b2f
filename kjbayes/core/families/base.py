"""What a family must supply, and the mixture formulas that follow from it.

Formulas take `xp`, which is either `numpy` or `pytensor.tensor`, so that one copy serves both.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from kjbayes.utils.compiled import DOUBLES, INTEGER, c_function
from kjbayes.utils.units import TAU, Array

type Tensor = Any
type Params = dict[str, Array]

# kernel(coordinates, trigonometry, out, points, edges) fills the four rows of `out`: one
# component's value in each cell of a tally, and its derivative by each coordinate. It returns
# the width of the component's narrowest feature, in radians.
component_kernel = c_function(DOUBLES, DOUBLES, DOUBLES, INTEGER, INTEGER)

# coordinate_kernel(at, jacobian) is `to_coordinates`, compiled. It overwrites one component's
# parameters in `at` with its coordinates. `jacobian` comes as the 2 × 2 identity, and leaves as the
# derivatives of sharpness and skew (rows) by the second and third parameters (columns).
coordinate_kernel = c_function(DOUBLES, DOUBLES)

# mode_kernel(coordinates, gradient) is `mode_offset`, compiled. It returns one component's offset,
# and fills `gradient` with its derivatives by sharpness and skew.
mode_kernel = c_function(DOUBLES, DOUBLES)

# Optimisers stop here. Beyond it a component is a spike on single events.
SHARPEST = 0.9995
# The exponential of this is just short of overflow, and that of its negative of underflow.
LARGEST_EXPONENT = 700.0
# How far arithmetic may have carried a value past a limit that it should lie on.
ROUNDING = 1e-9
# How far a value that was rounded for print, to four digits, may miss its constraint.
PRINT_ROUNDING = 1e-3


class Noise(Protocol):
    """A source of independent draws, all of one shape."""

    def uniform(self) -> Tensor: ...
    def normal(self) -> Tensor: ...
    def von_mises(self, kappa: Tensor) -> Tensor: ...


class Rule(NamedTuple):
    """The values that a parameter may take."""

    parameter: str
    text: str
    holds: Callable[[Tensor], Tensor]


def sine_of_gap(xp: Any, angle: Tensor, centre: Tensor) -> Tensor:
    """sin(angle − centre), written so that PyTensor takes observed angles' sines only once."""
    return xp.sin(angle) * xp.cos(centre) - xp.cos(angle) * xp.sin(centre)


class Family(ABC):
    """One kind of component.

    Fitters and priors see every family in the same *coordinates*: the direction `mu`, a
    `sharpness` in (0, 1) and, if the family has one, a `skew` in (−1, 1).
    """

    name: str
    title: str
    #: Direction first, then the concentration by which components are ordered.
    parameters: tuple[str, ...]
    rules: tuple[Rule, ...]
    angles: tuple[str, ...] = ("mu",)
    has_uniform: bool = False
    #: Whether a component on each optimiser bound is a true member of the family, not a spike.
    closed_bounds: bool = True
    sharpness_bounds: tuple[float, float] = (0.0, SHARPEST)
    skew_bound: float = 1.0
    #: Whether the density has an exponent, so that `kernel` rounds its far tails to zero.
    underflows: bool = False
    kernel: Callable[[], Any]
    coordinate_kernel: Callable[[], Any]
    #: Like `kernel`, for moments. Only a family that has one can be fitted by ETM.
    moment_kernel: Callable[[], Any] | None = None
    #: A symmetric family needs none, as its mode is μ.
    mode_kernel: Callable[[], Any] | None = None

    @abstractmethod
    def from_coordinates(self, xp: Any, *coordinates: Tensor) -> tuple[Tensor, ...]:
        """The parameters at these coordinates."""

    @abstractmethod
    def to_coordinates(self, *params: Array) -> tuple[Array, ...]:
        """The inverse of `from_coordinates`."""

    @abstractmethod
    def density(self, xp: Any, theta: Tensor, *params: Tensor) -> tuple[Tensor, Tensor | None]:
        """The density as (factor, exponent), meaning factor × exp(exponent).

        A factor may touch zero, where a log would have no gradient; an exponent cannot underflow.
        """

    @abstractmethod
    def arc(self, xp: Any, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        """Probability of the arc from `lower` up to `upper`."""

    @abstractmethod
    def draw(self, xp: Any, noise: Noise, *params: Tensor) -> Tensor:
        """Random angles, on any turn."""

    @abstractmethod
    def moment(self, order: Array, *params: Array) -> Array:
        """E exp(i × order × Θ), for order ≥ 1."""

    def mode_offset(self, xp: Any, *shape: Tensor) -> Tensor:
        """The mode less μ, from the parameters after μ. A skewed family replaces this."""
        return xp.zeros_like(shape[0])

    def mode(self, *params: Array) -> Array:
        """Where the density is highest."""
        mu, *shape = params
        return mu + self.mode_offset(np, *shape)

    def standardise(self, params: Params) -> Params:
        """Convert any other parametrization that the family accepts to `parameters`."""
        return params

    def solve_moments(self, moments: Array) -> Params | None:
        """A mixture near the one that has these first 2m moments, if there is a closed form."""
        return None

    def values(self, params: Params) -> list[Array]:
        return [params[name] for name in self.parameters]

    def mixture_logpdf(
        self, xp: Any, theta: Tensor, params: Sequence[Tensor], weights: Tensor
    ) -> Tensor:
        parts, shift = self.weighted_densities(xp, theta, params, weights)
        total = parts.sum(axis=-1)
        if self.has_uniform:
            total = total + weights[..., -1] / TAU
        return xp.log(total) + shift

    def weighted_densities(
        self, xp: Any, theta: Tensor, params: Sequence[Tensor], weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Each component's part of the density, on a last axis, divided by exp(second result)."""
        factor, exponent = self.density(xp, theta[..., None], *params)
        shares = self.component_weights(weights)
        if exponent is None:
            return shares * factor, 0.0
        assert not self.has_uniform, "a uniform part would need the same shift"
        top = xp.max(xp.where(shares > 0, exponent, -np.inf), axis=-1, keepdims=True)
        return shares * factor * xp.exp(xp.minimum(exponent - top, LARGEST_EXPONENT)), top[..., 0]

    def mixture_arc(
        self, xp: Any, lower: Tensor, upper: Tensor, params: Sequence[Tensor], weights: Tensor
    ) -> Tensor:
        parts = self.arc(xp, lower[..., None], upper[..., None], *params)
        total = (self.component_weights(weights) * parts).sum(axis=-1)
        if self.has_uniform:
            total = total + weights[..., -1] * (upper - lower) / TAU
        return xp.maximum(total, 0.0)

    def mixture_cdf(
        self, xp: Any, theta: Tensor, params: Sequence[Tensor], weights: Tensor
    ) -> Tensor:
        # Angles wrap, but 0 and 2π keep their meaning, with room for rounding.
        inside = (theta > -ROUNDING) & (theta < TAU + ROUNDING)
        upper = xp.where(inside, xp.clip(theta, 0.0, TAU), xp.mod(theta, TAU))
        return xp.minimum(self.mixture_arc(xp, xp.zeros_like(upper), upper, params, weights), 1.0)

    def mixture_draw(
        self, xp: Any, noise: Noise, params: Sequence[Tensor], weights: Tensor
    ) -> Tensor:
        bounds = xp.cumsum(weights, axis=-1)
        choice = noise.uniform()[..., None] * bounds[..., -1:]
        label = (choice >= bounds[..., :-1]).sum(axis=-1)
        index = xp.arange(self.component_weights(weights).shape[-1])
        # The uniform's draws borrow the last component's parameters, and are then replaced.
        chosen = xp.abs(xp.minimum(label, index[-1])[..., None] - index) < 0.5
        angles = self.draw(xp, noise, *((chosen * value).sum(axis=-1) for value in params))
        if self.has_uniform:
            angles = xp.where(label > index[-1], TAU * noise.uniform(), angles)
        # Twice, because a tiny negative angle first rounds up to 2π.
        return xp.mod(xp.mod(angles, TAU), TAU)

    def component_weights(self, weights: Tensor) -> Tensor:
        return weights[..., :-1] if self.has_uniform else weights

    def shapes(self, params: Params) -> Params:
        """Each component's share and shape, once the uniform is shared out in proportion.

        `alpha2` and `beta2` are Batschelet's circular kurtosis and skewness.
        """
        weights = self.component_weights(params["weights"])
        peaked = weights.sum(axis=-1, keepdims=True)
        first, second = (self.moment(np.array(order), *self.values(params)) for order in (1, 2))
        central = peaked * second * np.exp(-2j * np.angle(first))
        even = np.full_like(weights, 1 / weights.shape[-1])
        return {
            "weights": np.divide(weights, peaked, out=even, where=peaked > 0),
            "gamma": peaked * np.abs(first),
            "alpha2": central.real,
            "beta2": central.imag,
        }
