"""What a family must supply, and the mixture formulas that follow from it.

A component is written in two ways:

- Its *parameters* are the textbook's, such as (μ, κ) or (μ, ρ, λ). Users and PyMC see these.
- Its *coordinates* are alike in every family: the direction μ, a *sharpness* in (0, 1) and, if
  there is a third parameter, a *skew* in (−1, 1). Optimisers, priors and NUTS see these.

To add a family
---------------
First check that its mixtures are identifiable. A mixture of cardioids, say, is one cardioid, and no
fit would warn of that. Once listed, a family also competes in `kj.rank` and `family="auto"`.

1. Copy `wrapped_cauchy.py`. Every family's file has the same order: the density and the coordinates
   in its docstring, then its kernels, then its subclass of `Family`.
2. Write the subclass. Its formulas take `xp`, which is `numpy` or `pytensor.tensor`, so that one
   copy serves `Mixture` and PyMC. They must broadcast, and use `xp.where` in place of `if`. For a
   special function that NumPy lacks, take SciPy's where `xp is np`.
3. Write `kernel` and `coordinate_kernel`, and `mode_kernel` if the family is skewed. These are the
   same mathematics compiled by Numba, with derivatives. Each is specified below.
4. Review the defaults of `Family`'s attributes, above all `can_collapse` and `closed_bounds`.
5. List the family in `FAMILIES`, in `__init__.py`. Describe it in the docstrings of `Mixture` and
   `Priors`, and in the tables of docs/model.md and docs/priors.md.
6. Add a mixture to `EXAMPLES` and its density to `textbook_pdf`, in tests/support.py, and its
   parameters' ranges to `RANGES` in tests/families/test_mixture.py. Then tests/families holds the
   formulas to quadrature and the kernels to the formulas, and other tests fit the example.
7. Search the docs and notebooks for "five". The studies take every family in `FAMILIES`, so their
   tables change, and tests/snapshot/calls.py has a list to extend.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from kjbayes.utils.compiled import DOUBLES, INTEGER, c_function
from kjbayes.utils.units import TAU, Array

#: The module `numpy` or `pytensor.tensor`.
type Namespace = Any
#: An array of that module, or a number.
type Tensor = Any
#: A C pointer to doubles. A kernel can index it, or view it by `numba.carray(pointer, shape)`.
type Pointer = Any
#: Arrays by name of parameter, and "weights". Their last axis runs over components.
type Params = dict[str, Array]

# The decorators below compile a function, which may use NumPy's scalar functions and any
# function marked `@helper`. They return a getter, so that nothing compiles until it is needed.

#: kernel(coordinates, grid, out, angle_count, edge_count) -> width
#:
#: Evaluates one component, without its weight, at P = `angle_count` angles and on the B bins
#: between E = `edge_count` edges. B is E − 1, or 0 if there are no edges.
#:
#:   coordinates  (3,)        μ, sharpness, skew. A symmetric family ignores the last.
#:   grid         (2P + 3E,)  cos of the angles, sin of the angles, cos of the edges, sin of the
#:                            edges, then the edges in radians. Edges rise, start anywhere, and
#:                            span at most one turn. μ too may lie on any turn.
#:   out          (4, P + B)  To be filled, as it comes uninitialised. The columns are the density
#:                            at each angle, then the probability of each bin. Row 0 is that value,
#:                            and rows 1 to 3 its derivatives by μ, sharpness and skew. A symmetric
#:                            family's last row is not used, and may be 0.
#:   width                    The scale of the density's narrowest feature, in radians, from which
#:                            callers choose their grids. It is asked for alone by P = E = 0.
#:
#: `von_mises.fill` shows the unpacking, and how to integrate a density with no closed CDF.
component_kernel = c_function(DOUBLES, DOUBLES, DOUBLES, INTEGER, INTEGER)

#: coordinate_kernel(values, jacobian) -> 0.0
#:
#: `Family.to_coordinates`, compiled, for PyMC models, which hand over parameters.
#:
#:   values    (3,)  One component's parameters, to be overwritten by its coordinates.
#:   jacobian  (4,)  The 2 × 2 identity by rows, to be overwritten where it differs from the
#:                   derivatives of sharpness and skew (rows) by the parameters after μ (columns).
coordinate_kernel = c_function(DOUBLES, DOUBLES)

#: mode_kernel(coordinates, gradient) -> offset
#:
#: `Family.mode_offset`, compiled, for priors on a component's mode.
#:
#:   coordinates  (3,)  μ, sharpness, skew.
#:   gradient     (2,)  To be filled with the offset's derivatives by sharpness and skew.
mode_kernel = c_function(DOUBLES, DOUBLES)

#: moment_kernel(coordinates, out, orders) -> 0.0
#:
#: `Family.moment`, compiled, for ETM.
#:
#:   coordinates  (3,)              μ, sharpness, skew.
#:   out          (4, 2 × orders)   To be filled, with rows as in `kernel`. The columns are the real
#:                                  and imaginary part of moment 1, then of moment 2, and so on.
moment_kernel = c_function(DOUBLES, DOUBLES, INTEGER)

# Optimisers stop at this sharpness. Beyond it, a component collapses onto single events.
SHARPEST = 0.9995
# The exponential of this is just short of overflow, and that of its negative of underflow.
LARGEST_EXPONENT = 700.0
# How far arithmetic may have carried a value past a limit that it should lie on.
ROUNDING = 1e-9
# How far a value that was rounded for print, to four digits, may miss its constraint.
PRINT_ROUNDING = 1e-3
# The least divisor, where a true 0 would give 0 / 0.
LEAST_DIVISOR = 1e-300


class Noise(Protocol):
    """A source of independent draws, from NumPy or PyTensor, each in the shape of the sample."""

    def uniform(self) -> Tensor:
        """On (0, 1)."""

    def normal(self) -> Tensor:
        """Standard normal."""

    def von_mises(self, kappa: Tensor) -> Tensor:
        """About the direction 0."""


class Rule(NamedTuple):
    """A constraint on one parameter: as `text` for messages, and as an elementwise test."""

    parameter: str
    text: str
    holds: Callable[[Tensor], Tensor]


def sine_of_gap(xp: Namespace, angle: Tensor, centre: Tensor) -> Tensor:
    """sin(angle − centre), written so that PyTensor takes observed angles' sines only once."""
    return xp.sin(angle) * xp.cos(centre) - xp.cos(angle) * xp.sin(centre)


class Family(ABC):
    """One kind of component. Below, `params` are its `parameters` in order."""

    # What every family supplies.

    #: As users write it in `family=`.
    name: str
    #: As summaries print it.
    title: str
    #: "mu", then the concentration by which components are ordered, then at most one for skew.
    parameters: tuple[str, ...]
    #: The constraints on the parameters. Angles need none.
    rules: tuple[Rule, ...]
    #: The functions marked `@component_kernel` and `@coordinate_kernel`, each in a `staticmethod`.
    kernel: Callable[[], Any]
    coordinate_kernel: Callable[[], Any]

    @abstractmethod
    def from_coordinates(self, xp: Namespace, *coordinates: Tensor) -> tuple[Tensor, ...]:
        """The parameters at (μ, sharpness), or at (μ, sharpness, skew)."""

    @abstractmethod
    def to_coordinates(self, *params: Array) -> tuple[Array, ...]:
        """The inverse of `from_coordinates`."""

    @abstractmethod
    def density(
        self, xp: Namespace, theta: Tensor, *params: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The density as (factor, exponent), meaning factor × exp(exponent), or as (density, None).

        A log density would not do: a factor may touch zero, where its log has no gradient. Nor
        would a plain density, which underflows where an exponent does not.
        """

    @abstractmethod
    def arc(self, xp: Namespace, lower: Tensor, upper: Tensor, *params: Tensor) -> Tensor:
        """The probability of the arc from `lower` up to `upper`, which may lie on any turn."""

    @abstractmethod
    def draw(self, xp: Namespace, noise: Noise, *params: Tensor) -> Tensor:
        """Random angles, on any turn. PyTensor must compile this, so it has no rejection loop."""

    @abstractmethod
    def moment(self, order: Array, *params: Array) -> Array:
        """The trigonometric moment E exp(i × order × Θ), for order ≥ 1."""

    # What a family replaces only if the default does not suit it.

    #: The parameters that are wrapped into [0, 2π).
    angles: tuple[str, ...] = ("mu",)
    #: Whether its mixtures have a uniform part, whose weight comes last.
    has_uniform: bool = False
    #: Where optimisers stop: at these values of sharpness, and at ± this skew.
    sharpness_bounds: tuple[float, float] = (0.0, SHARPEST)
    skew_bound: float = 1.0
    #: Whether a component is still a proper member of the family at the least sharpness and the
    #: extremes of skew. If not, it counts as collapsed there, as at the greatest sharpness.
    closed_bounds: bool = True
    #: Whether a component tends to a point mass at the greatest sharpness. Set it to False for a
    #: family whose density is bounded, so that a fit on that bound is not warned of as degenerate.
    can_collapse: bool = True
    #: Whether `density` has an exponent, so that `kernel` rounds the far tails to zero.
    underflows: bool = False
    #: A symmetric family needs none, as its mode is μ.
    mode_kernel: Callable[[], Any] | None = None
    #: Only ETM needs one, and it also needs the family to have a skew and a uniform part.
    moment_kernel: Callable[[], Any] | None = None

    def mode_offset(self, xp: Namespace, *shape: Tensor) -> Tensor:
        """The mode less μ, from the parameters after μ. A skewed family replaces this."""
        return xp.zeros_like(shape[0])

    def standardise(self, params: Params) -> Params:
        """Convert any other parametrization that the family accepts to `parameters`."""
        return params

    def solve_moments(self, moments: Array) -> Params | None:
        """A mixture near the one that has these first 2m moments, if there is a closed form."""
        return None

    # What follows for every family. In a mixture of m components, each of `params` has a last axis
    # of length m, and `weights` has one entry more if there is a uniform part.

    def values(self, params: Params) -> list[Array]:
        """The arrays in the order of `parameters`, without the weights."""
        return [params[name] for name in self.parameters]

    def component_weights(self, weights: Tensor) -> Tensor:
        """The weights without the uniform's."""
        return weights[..., :-1] if self.has_uniform else weights

    def mode(self, *params: Array) -> Array:
        """Where each component's density is highest."""
        mu, *shape = params
        mode: Array = mu + self.mode_offset(np, *shape)
        return mode

    def weighted_densities(
        self, xp: Namespace, theta: Tensor, params: Sequence[Tensor], weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        """wₖ gₖ(θ) / exp(shift) for each component k on a last axis, and that shift.

        As in log-sum-exp, the shift is the largest exponent, so that not all of them underflow.
        """
        factor, exponent = self.density(xp, theta[..., None], *params)
        shares = self.component_weights(weights)
        if exponent is None:
            return shares * factor, 0.0

        assert not self.has_uniform, "a uniform part would need the same shift"
        shift = xp.max(xp.where(shares > 0, exponent, -np.inf), axis=-1, keepdims=True)
        # An empty component's exponent can lie far above the shift, and 0 × ∞ would be NaN.
        exponent = xp.minimum(exponent - shift, LARGEST_EXPONENT)
        return shares * factor * xp.exp(exponent), shift[..., 0]

    def mixture_logpdf(
        self, xp: Namespace, theta: Tensor, params: Sequence[Tensor], weights: Tensor
    ) -> Tensor:
        """log f(θ), for f(θ) = Σₖ wₖ gₖ(θ) + w_uniform / 2π (Section 4.1 of the paper)."""
        weighted, shift = self.weighted_densities(xp, theta, params, weights)
        density = weighted.sum(axis=-1)
        if self.has_uniform:
            density = density + weights[..., -1] / TAU
        return xp.log(density) + shift

    def mixture_arc(
        self, xp: Namespace, lower: Tensor, upper: Tensor, params: Sequence[Tensor], weights: Tensor
    ) -> Tensor:
        """The mixture's probability of the arc from `lower` up to `upper`."""
        by_component = self.arc(xp, lower[..., None], upper[..., None], *params)
        probability = (self.component_weights(weights) * by_component).sum(axis=-1)
        if self.has_uniform:
            probability = probability + weights[..., -1] * (upper - lower) / TAU
        return xp.maximum(probability, 0.0)

    def mixture_cdf(
        self, xp: Namespace, theta: Tensor, params: Sequence[Tensor], weights: Tensor
    ) -> Tensor:
        """The mixture's probability of the arc from 0 to `theta`."""
        # Angles wrap, but 0 and 2π keep their meaning, with room for rounding.
        inside = (theta > -ROUNDING) & (theta < TAU + ROUNDING)
        upper = xp.where(inside, xp.clip(theta, 0.0, TAU), xp.mod(theta, TAU))
        probability = self.mixture_arc(xp, xp.zeros_like(upper), upper, params, weights)
        return xp.minimum(probability, 1.0)

    def mixture_draw(
        self, xp: Namespace, noise: Noise, params: Sequence[Tensor], weights: Tensor
    ) -> Tensor:
        """Random angles in [0, 2π): a label from the weights, then a draw from that component."""
        cumulative = xp.cumsum(weights, axis=-1)
        choice = noise.uniform()[..., None] * cumulative[..., -1:]
        label = (choice >= cumulative[..., :-1]).sum(axis=-1)

        components = xp.arange(self.component_weights(weights).shape[-1])
        last = components[-1]
        # The uniform's draws borrow the last component's parameters, and are then replaced.
        is_chosen = xp.abs(xp.minimum(label, last)[..., None] - components) < 0.5
        chosen_params = [(is_chosen * value).sum(axis=-1) for value in params]
        angles = self.draw(xp, noise, *chosen_params)
        if self.has_uniform:
            angles = xp.where(label > last, TAU * noise.uniform(), angles)
        # Twice, because a tiny negative angle first rounds up to 2π.
        return xp.mod(xp.mod(angles, TAU), TAU)

    def shapes(self, params: Params) -> Params:
        """Each component's weight and shape, once the uniform is shared out in proportion.

        This is the paper's recovery of the original parameters (Section 4.1). `gamma` is the mean
        resultant length, and `alpha2` and `beta2` are the circular kurtosis and skewness of
        Batschelet (1981), Circular Statistics in Biology.
        """
        weights = self.component_weights(params["weights"])
        not_uniform = weights.sum(axis=-1, keepdims=True)
        first_moment = self.moment(np.array(1), *self.values(params))
        second_moment = self.moment(np.array(2), *self.values(params))
        second_central = not_uniform * second_moment * np.exp(-2j * np.angle(first_moment))
        equal_weights = np.full_like(weights, 1 / weights.shape[-1])
        return {
            "weights": np.divide(weights, not_uniform, out=equal_weights, where=not_uniform > 0),
            "gamma": not_uniform * np.abs(first_moment),
            "alpha2": second_central.real,
            "beta2": second_central.imag,
        }
