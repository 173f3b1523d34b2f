"""A mixture with fixed parameters, in NumPy."""

from collections.abc import Callable
from html import escape
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core.families import Family, family_named
from kjbayes.core.families.base import PRINT_ROUNDING, Params
from kjbayes.core.families.peaks import grid_maxima, refine_maxima
from kjbayes.utils.units import TAU, Array, wrap

type Seed = int | np.random.Generator | None

# Halving an arc this often leaves it as narrow as a double can tell.
BISECTIONS = 52
# Angles evaluated at once: enough to hide NumPy's overhead, and few enough to stay in the cache.
_PIECE = 16384
# Modes are sought on an even grid. A sharp component could hide between its points, so it also gets
# points at these distances from its mode, from under the sharpest width to many grid steps.
_MODE_GRID = 2048
_MODE_OFFSETS = np.geomspace(1e-5, 0.1, 60)
# Grid angles that agree to so many decimals are merged, since their heights would tie.
_MODE_GRID_DECIMALS = 9


class NumpyNoise:
    """The `Noise` that a family's `draw` needs, from a NumPy generator."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> None:
        self.rng = rng
        self.shape = shape

    def uniform(self) -> Array:
        return self.rng.random(self.shape)

    def normal(self) -> Array:
        return self.rng.standard_normal(self.shape)

    def von_mises(self, kappa: Array) -> Array:
        return self.rng.vonmises(0.0, kappa, self.shape)


class Mixture:
    """A fixed mixture on the circle, used like a frozen SciPy distribution. Angles are radians.

    Parameters
    ----------
    family : str
        "kato-jones", "von-mises", "wrapped-cauchy", "sine-skewed-von-mises" or
        "sine-skewed-wrapped-cauchy".
    **params : array_like
        One value for each of m components, and `weights` that sum to 1.

        - Kato–Jones: ``mu, rho, lam`` and m + 1 weights, of which the last is the uniform's.
          With m weights, ``mu, gamma, rho, lam`` or ``mu, gamma, alpha2, beta2`` instead.
        - Von Mises: ``mu, kappa``. Wrapped Cauchy: ``mu, rho``.
        - Their sine-skewed forms add ``lam`` in [−1, 1].

    Attributes
    ----------
    family : str
    params : dict of ndarray
        For Kato–Jones, always ``mu, rho, lam, weights``.

    Examples
    --------
    >>> import kjbayes as kj
    >>> mixture = kj.Mixture(mu=[2.0], rho=[0.5], lam=[0.0], weights=[0.9, 0.1])
    >>> mixture.modes().round(3)
    array([2.])
    """

    def __init__(self, family: str = "kato-jones", **params: ArrayLike) -> None:
        self.family = family
        self.params = _checked(self._family, params)

    @classmethod
    def from_original(
        cls, mu: ArrayLike, gamma: ArrayLike, rho: ArrayLike, lam: ArrayLike, weights: ArrayLike
    ) -> Self:
        """A Kato–Jones mixture from its parameters as papers give them: the inverse of `recover`.

        Parameters
        ----------
        mu, gamma, rho, lam : array_like
            One value for each component. `gamma` is at most (1 − ρ²) / (2 (1 − ρ cos λ)).
        weights : array_like
            One for each component, summing to 1.

        Returns
        -------
        Mixture
            The same density, with each γ raised to its limit and the rest in the uniform.

        Examples
        --------
        >>> import kjbayes as kj
        >>> mixture = kj.Mixture.from_original(mu=2.0, gamma=0.6, rho=0.5, lam=0.0, weights=1)
        >>> mixture.params["weights"]
        array([0.8, 0.2])
        """
        return cls("kato-jones", mu=mu, gamma=gamma, rho=rho, lam=lam, weights=weights)

    @property
    def _family(self) -> Family:
        return family_named(self.family)

    @property
    def _arguments(self) -> tuple[list[Array], Array]:
        """The last two arguments of the family's mixture formulas."""
        return self._family.values(self.params), self.params["weights"]

    def logpdf(self, theta: ArrayLike) -> Array:
        """Log density at any real angles.

        Parameters
        ----------
        theta : array_like
            Angles in radians.

        Returns
        -------
        ndarray
            With the shape of `theta`.
        """
        # The log of a density's zero is −∞, which is the answer and no fault.
        with np.errstate(divide="ignore"):
            return _in_pieces(lambda x: self._family.mixture_logpdf(np, x, *self._arguments), theta)

    def pdf(self, theta: ArrayLike) -> Array:
        """Density at any real angles.

        Parameters
        ----------
        theta : array_like
            Angles in radians.

        Returns
        -------
        ndarray
            With the shape of `theta`.
        """
        return np.exp(self.logpdf(theta))

    def cdf(self, theta: ArrayLike) -> Array:
        """Probability of the arc from 0 to `theta`. Angles outside [0, 2π] are wrapped into it.

        Parameters
        ----------
        theta : array_like
            Angles in radians.

        Returns
        -------
        ndarray
            With the shape of `theta`.
        """
        return _in_pieces(lambda x: self._family.mixture_cdf(np, x, *self._arguments), theta)

    def ppf(self, probability: ArrayLike) -> Array:
        """The inverse of `cdf`.

        Parameters
        ----------
        probability : array_like
            From 0 to 1.

        Returns
        -------
        ndarray
            Angles from 0 to 2π.
        """
        target = np.asarray(probability, dtype=float)
        if not ((target >= 0) & (target <= 1)).all():
            raise ValueError("probability must lie between 0 and 1.")
        angle = bisect(self.cdf, target, 0.0, TAU)
        is_end = (target == 0) | (target == 1)
        return np.where(is_end, TAU * target, angle)[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Array:
        """Random angles in [0, 2π).

        Parameters
        ----------
        size : int or tuple of int, optional
            By default, one angle.
        random_state : int or Generator, optional
            The same seed gives the same angles.

        Returns
        -------
        ndarray
            With the shape `size`.
        """
        rng = np.random.default_rng(random_state)

        def draw(piece: Array) -> Array:
            noise = NumpyNoise(rng, piece.shape)
            angles: Array = self._family.mixture_draw(np, noise, *self._arguments)
            return angles

        shape = () if size is None else size
        return _in_pieces(draw, np.empty(shape))

    def moments(self, orders: ArrayLike = (1, 2, 3, 4)) -> Array:
        """The complex trigonometric moment E exp(ipΘ) for each whole number p in `orders`.

        Parameters
        ----------
        orders : array_like of int
            They may be zero or negative.

        Returns
        -------
        ndarray of complex
            With the shape of `orders`.
        """
        p = np.asarray(orders)
        if (p != np.round(p)).any():
            raise ValueError(f"orders={orders!r} must be whole numbers.")
        values, weights = self._arguments
        positive_orders = np.maximum(np.abs(p), 1)
        by_component = self._family.moment(positive_orders[..., None], *values)
        # The uniform's moments are 0.
        moments = by_component @ self._family.component_weights(weights)
        moments = np.where(p < 0, np.conj(moments), moments)
        return np.where(p == 0, 1, moments)[()]

    def modes(self) -> Array:
        """The local maxima of the mixture's density.

        Returns
        -------
        ndarray
            Angles in [0, 2π), in ascending order. There may be more or fewer than components.
        """
        offsets = np.concatenate([-_MODE_OFFSETS, _MODE_OFFSETS])
        near_components = self.component_modes()[:, None] + offsets
        evenly_spaced = np.arange(_MODE_GRID) * TAU / _MODE_GRID
        grid = wrap(np.append(near_components, evenly_spaced))
        grid = np.unique(grid.round(_MODE_GRID_DECIMALS))

        # Each maximum on the grid is bracketed by its neighbours round the circle.
        maxima = np.flatnonzero(grid_maxima(self.pdf(grid)))
        padded = np.concatenate([[grid[-1] - TAU], grid, [grid[0] + TAU]])
        modes = refine_maxima(self.logpdf, padded[maxima], padded[maxima + 2])
        return np.sort(wrap(modes))

    def component_modes(self) -> Array:
        """The mode of each component. For a skewed component this is not `mu`.

        Returns
        -------
        ndarray
            Angles in [0, 2π), in the order of the components.
        """
        return wrap(self._family.mode(*self._family.values(self.params)))

    def responsibilities(self, theta: ArrayLike) -> Array:
        """Probability that an event at `theta` came from each component, or from the uniform.

        Parameters
        ----------
        theta : array_like
            Angles in radians.

        Returns
        -------
        ndarray
            With the shape of `theta`, and a last axis in the order of `weights`.
        """
        return responsibilities(self._family, np.asarray(theta, dtype=float), self.params)

    def recover(self) -> Params:
        """The components with the uniform shared out among them in proportion to their weights.

        Returns
        -------
        dict of ndarray
            The family's parameters, m `weights` (π), the mean resultant lengths `gamma`, and
            Batschelet's kurtosis `alpha2` (ᾱ₂) and skewness `beta2` (β̄₂).
        """
        return {**self.params, **self._family.shapes(self.params)}

    def __repr__(self) -> str:
        shown = (f"{name}={values.round(4).tolist()}" for name, values in self.params.items())
        return f"Mixture({self.family!r}, {', '.join(shown)})"

    def _repr_html_(self) -> str:
        table = pd.DataFrame({name: pd.Series(values) for name, values in self.params.items()})
        table.index = part_names(self._family, len(self.params["mu"]))
        body = table.to_html(na_rep="", float_format="{:.4f}".format)
        return f"<p>{escape(self._family.title)} mixture (radians)</p>{body}"


def part_names(family: Family, components: int) -> list[str]:
    """A label for each weight."""
    numbers = [str(k + 1) for k in range(components)]
    return [*numbers, "uniform"] if family.has_uniform else numbers


def responsibilities(family: Family, theta: Array, params: Params) -> Array:
    """wₖ gₖ(θ) / f(θ), with a last axis in the order of the weights."""
    weights = params["weights"]
    weighted, _ = family.weighted_densities(np, theta, family.values(params), weights)
    if family.has_uniform:
        uniform = np.broadcast_to(weights[..., -1:] / TAU, (*weighted.shape[:-1], 1))
        weighted = np.concatenate([weighted, uniform], axis=-1)
    probabilities: Array = weighted / weighted.sum(axis=-1, keepdims=True)
    return probabilities


def bisect(
    rising: Callable[[Array], Array], target: Array, lower: Array | float, upper: Array | float
) -> Array:
    """Where a rising function reaches each `target`, between `lower` and `upper`."""
    middle = np.full(target.shape, (lower + upper) / 2)
    for halvings in range(2, BISECTIONS + 1):
        step = (upper - lower) / 2.0**halvings
        middle = middle + np.where(rising(middle) < target, step, -step)
    return middle


def _in_pieces(function: Callable[[Array], Array], values: ArrayLike) -> Array:
    """Apply an elementwise function without large temporaries. A number gives a number."""
    array = np.asarray(values, dtype=float)
    flat = array.ravel()
    out = np.empty(array.size)
    for start in range(0, array.size, _PIECE):
        piece = slice(start, start + _PIECE)
        out[piece] = function(flat[piece])
    return out.reshape(array.shape)[()]


def _checked(family: Family, given: dict[str, ArrayLike]) -> Params:
    """The family's parameters and weights, in order, with angles wrapped."""
    params = family.standardise(_as_vectors(given))
    names = (*family.parameters, "weights")
    if set(params) != set(names):
        raise ValueError(
            f"A {family.name} mixture takes {', '.join(names)}, "
            f"but got {', '.join(given) or 'none'}."
        )
    for rule in family.rules:
        values = params[rule.parameter]
        if not rule.holds(values).all():
            raise ValueError(f"{rule.parameter}={values} must satisfy {rule.text}.")

    params["weights"] = _checked_weights(family, params["weights"], len(params["mu"]))
    for name in family.angles:
        params[name] = wrap(params[name])
    return {name: params[name] for name in names}


def _as_vectors(given: dict[str, ArrayLike]) -> Params:
    """Finite vectors, of one length but for the weights."""
    params = {name: np.array(value, dtype=float, ndmin=1) for name, value in given.items()}
    for name, value in params.items():
        if value.ndim != 1 or not value.size or not np.isfinite(value).all():
            raise ValueError(f"{name}={value} must be a list of finite numbers.")
    sizes = {name: len(value) for name, value in params.items() if name != "weights"}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"Give one value a component for each parameter, not lengths {sizes}.")
    return params


def _checked_weights(family: Family, weights: Array, components: int) -> Array:
    parts = components + family.has_uniform
    if len(weights) != parts:
        uniform = ", then one for the uniform" if family.has_uniform else ""
        raise ValueError(f"weights={weights} must have {parts} entries: one a component{uniform}.")
    if (weights < 0).any() or abs(weights.sum() - 1) > PRINT_ROUNDING:
        raise ValueError(f"weights={weights} must be non-negative and sum to 1.")
    normalised: Array = weights / weights.sum()
    return normalised
