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
# points at these distances from its own mode, from under the sharpest width to many grid steps.
_MODE_GRID = 2048
_MODE_OFFSETS = np.geomspace(1e-5, 0.1, 60)


class NumpyNoise:
    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...]) -> None:
        self.rng, self.shape = rng, shape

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
    >>> peak = Mixture(mu=[2.0], rho=[0.5], lam=[0.0], weights=[0.9, 0.1])
    >>> peak.modes().round(3)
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
        >>> Mixture.from_original(mu=2.0, gamma=0.6, rho=0.5, lam=0.0, weights=1).params["weights"]
        array([0.8, 0.2])
        """
        return cls("kato-jones", mu=mu, gamma=gamma, rho=rho, lam=lam, weights=weights)

    @property
    def _family(self) -> Family:
        return family_named(self.family)

    @property
    def _arguments(self) -> tuple[list[Array], Array]:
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
        return np.where((target == 0) | (target == 1), TAU * target, angle)[()]

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Seed = None) -> Array:
        """Random angles in [0, 2π).

        Parameters
        ----------
        size : int or tuple of int, optional
            By default, one angle.
        random_state : int or Generator, optional

        Returns
        -------
        ndarray
        """
        rng = np.random.default_rng(random_state)

        def draw(piece: Array) -> Array:
            return self._family.mixture_draw(np, NumpyNoise(rng, piece.shape), *self._arguments)

        return _in_pieces(draw, np.empty(() if size is None else size))

    def moments(self, orders: ArrayLike = (1, 2, 3, 4)) -> Array:
        """The complex trigonometric moment E exp(ipΘ) for each whole number p in `orders`.

        Parameters
        ----------
        orders : array_like of int

        Returns
        -------
        ndarray of complex
        """
        p = np.asarray(orders)
        if (p != np.round(p)).any():
            raise ValueError(f"orders={orders!r} must be whole numbers.")
        values, weights = self._arguments
        parts = self._family.moment(np.maximum(np.abs(p), 1)[..., None], *values)
        total = parts @ self._family.component_weights(weights)
        return np.where(p == 0, 1, np.where(p < 0, np.conj(total), total))[()]

    def modes(self) -> Array:
        """The local maxima of the density, in ascending order."""
        near = self.component_modes()[:, None] + np.concatenate([-_MODE_OFFSETS, _MODE_OFFSETS])
        grid = np.unique(wrap(np.append(near, np.arange(_MODE_GRID) * TAU / _MODE_GRID)).round(9))
        tops = np.flatnonzero(grid_maxima(self.pdf(grid)))
        padded = np.concatenate([[grid[-1] - TAU], grid, [grid[0] + TAU]])
        return np.sort(wrap(refine_maxima(self.logpdf, padded[tops], padded[tops + 2])))

    def component_modes(self) -> Array:
        """Where each component peaks. For a skewed component this is not `mu`."""
        return wrap(self._family.mode(*self._arguments[0]))

    def responsibilities(self, theta: ArrayLike) -> Array:
        """Probability that an event at `theta` came from each part, ordered as `weights`.

        Parameters
        ----------
        theta : array_like
            Angles in radians.

        Returns
        -------
        ndarray
            With a last axis for the parts.
        """
        return responsibilities(self._family, np.asarray(theta, dtype=float), self.params)

    def recover(self) -> Params:
        """The components with the uniform shared out among them in proportion to their weights.

        Returns
        -------
        dict of ndarray
            The family's own parameters, m `weights` (π), the mean resultant lengths `gamma`, and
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
    return [str(k + 1) for k in range(components)] + ["uniform"] * family.has_uniform


def responsibilities(family: Family, theta: Array, params: Params) -> Array:
    parts, _ = family.weighted_densities(np, theta, family.values(params), params["weights"])
    if family.has_uniform:
        floor = np.broadcast_to(params["weights"][..., -1:] / TAU, (*parts.shape[:-1], 1))
        parts = np.concatenate([parts, floor], axis=-1)
    return parts / parts.sum(axis=-1, keepdims=True)


def bisect(
    rising: Callable[[Array], Array], target: Array, lower: Array | float, upper: Array | float
) -> Array:
    """Where a rising function reaches each `target`, between `lower` and `upper`."""
    place = np.full(target.shape, (lower + upper) / 2)
    for halvings in range(2, BISECTIONS + 1):
        step = (upper - lower) / 2.0**halvings
        place = place + np.where(rising(place) < target, step, -step)
    return place


def _in_pieces(function: Callable[[Array], Array], values: ArrayLike) -> Array:
    """Apply an elementwise function without large temporaries."""
    array = np.asarray(values, dtype=float)
    flat, out = array.ravel(), np.empty(array.size)
    for start in range(0, array.size, _PIECE):
        out[start : start + _PIECE] = function(flat[start : start + _PIECE])
    return out.reshape(array.shape)[()]


def _checked(family: Family, given: dict[str, ArrayLike]) -> Params:
    params = {name: np.array(value, dtype=float, ndmin=1) for name, value in given.items()}
    for name, value in params.items():
        if value.ndim != 1 or not value.size or not np.isfinite(value).all():
            raise ValueError(f"{name}={value} must be a list of finite numbers.")
    sizes = {name: len(value) for name, value in params.items() if name != "weights"}
    if len(set(sizes.values())) > 1:
        raise ValueError(f"Give one value a component for each parameter, not lengths {sizes}.")
    params = family.standardise(params)
    names = (*family.parameters, "weights")
    if set(params) != set(names):
        raise ValueError(
            f"A {family.name} mixture takes {', '.join(names)}, "
            f"but got {', '.join(given) or 'none'}."
        )
    for rule in family.rules:
        if not rule.holds(params[rule.parameter]).all():
            raise ValueError(f"{rule.parameter}={params[rule.parameter]} must satisfy {rule.text}.")
    weights, parts = params["weights"], len(params["mu"]) + family.has_uniform
    if len(weights) != parts:
        uniform = ", then one for the uniform" if family.has_uniform else ""
        raise ValueError(f"weights={weights} must have {parts} entries: one a component{uniform}.")
    if (weights < 0).any() or abs(weights.sum() - 1) > PRINT_ROUNDING:
        raise ValueError(f"weights={weights} must be non-negative and sum to 1.")
    params["weights"] = weights / weights.sum()
    return {name: wrap(params[name]) if name in family.angles else params[name] for name in names}
