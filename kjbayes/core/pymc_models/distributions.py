"""PyMC distributions on the circle, built from the formulas in `core.families`."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable

from kjbayes.core.families import Family, family_named
from kjbayes.core.families.base import Tensor
from kjbayes.core.pymc_models import internals
from kjbayes.core.pymc_models.random_variables import (
    CircularMixtureRV,
    KatoJonesRV,
    OneTurn,
    doubles,
)
from kjbayes.core.pymc_models.truncation import truncated
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import TAU

# Angles from −π and angles from 0 may have been mixed, but then span no more than this.
_WIDEST_RADIANS = 1.5 * TAU
# Radians seldom lie more than two turns from 0.
_FARTHEST_RADIANS = 2 * TAU

internals.register_truncated(CircularMixtureRV)(truncated)


def _warn_unless_radians(name: str, observed: Any) -> None:
    """Any real number is a valid angle, so degrees or hours would give a wrong fit in silence."""
    if isinstance(observed, SharedVariable):
        observed = observed.get_value()
    elif isinstance(observed, Constant):
        observed = observed.data
    if observed is None or isinstance(observed, Variable):
        return

    values = np.ma.asarray(observed, dtype=float)
    angles = np.ma.masked_invalid(values).compressed()
    if not len(angles):
        return
    if np.ptp(angles) > _WIDEST_RADIANS or np.abs(angles).max() > _FARTHEST_RADIANS:
        warn(
            f"The observed values of {name!r} run from {angles.min():g} to {angles.max():g}, and "
            "are taken as radians. For degrees, pass np.radians(values), and for hours, "
            "values * np.pi / 12. If they are radians, pass values % (2 * np.pi).",
            DataWarning,
        )


def _check_lengths(family: Family, values: list[Tensor], weights: Tensor) -> None:
    """The last axes must agree on the number of components, as far as their lengths are known."""
    lengths = [value.type.shape[-1] for value in values]
    parts = weights.type.shape[-1]
    # A length of 1 broadcasts.
    implied_components = set(lengths) - {None, 1}
    too_few_weights = False
    if parts is not None:
        components = parts - 1 if family.has_uniform else parts
        implied_components.add(components)
        too_few_weights = components < 1

    if len(implied_components) > 1 or too_few_weights:
        uniform = ", then one for the uniform" if family.has_uniform else ""
        raise ValueError(
            f"The parameters' last axes have lengths {lengths}, and weights' has {parts}. Give "
            f"one entry a component, and in weights the same{uniform}."
        )


class CircularMixture(Continuous):
    r"""A mixture of any family, as a PyMC distribution.

    .. math:: f(\theta) = \sum_k w_k \, g(\theta \mid \mu_k, \ldots)

    Any real angle is valid. Draws and imputed values lie in [0, 2π), and the CDF and its inverse
    run from 0. `pm.Truncated` takes any arc of up to one turn, also across 0.

    Parameters
    ----------
    family : str
        See `Mixture`.
    weights, mu, ... : tensor_like
        The family's parameters by keyword, as for `Mixture`. The last axis runs over components,
        and the others broadcast.

    Examples
    --------
    >>> import pymc as pm
    >>> import kjbayes as kj
    >>> with pm.Model():
    ...     angle = kj.CircularMixture(
    ...         "angle", "von-mises", mu=[1, 4], kappa=[2, 8], weights=[0.5, 0.5]
    ...     )
    """

    rv_type = CircularMixtureRV
    rv_op = CircularMixtureRV.rv_op

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Tensor:
        # By default PyMC gives imputed values no transform, and they would wind without end.
        if kwargs.get("observed") is not None and "transform" not in kwargs:
            kwargs.setdefault("default_transform", OneTurn())
        _warn_unless_radians(name, kwargs.get("observed"))
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(cls, family: str, **kwargs: Any) -> Tensor:
        chosen = family_named(family)
        names = (*chosen.parameters, "weights")
        missing = [name for name in names if name not in kwargs]
        if missing:
            raise TypeError(f"A {family} mixture needs {', '.join(missing)}.")
        given = [doubles(kwargs.pop(name)) for name in names]
        *values, weights = map(pt.atleast_1d, given)
        _check_lengths(chosen, values, weights)
        return cls._create(chosen, [*values, weights], **kwargs)

    @classmethod
    def _create(cls, family: Family, params: list[Tensor], **kwargs: Any) -> Tensor:
        return super().dist(params, family=family, **kwargs)


class KatoJonesMixture(CircularMixture):
    r"""A mixture of Kato–Jones components and a uniform, as a PyMC distribution.

    .. math::

       f(\theta) = \sum_{k=1}^m w_k \, g(\theta \mid \mu_k, \bar\gamma_k, \rho_k, \lambda_k)
                   + \frac{w_{m+1}}{2\pi},
       \qquad \bar\gamma = \frac{1 - \rho^2}{2 (1 - \rho \cos\lambda)},

    where g is the `KatoJones` density. Any real angle is valid, and draws lie in [0, 2π).

    Parameters
    ----------
    mu, rho, lam : tensor_like, shape (..., m)
        With 0 ≤ rho < 1. They need not be ordered.
    weights : tensor_like, shape (..., m + 1)
        Summing to 1. The last is the uniform's.

    References
    ----------
    Nagasaki, Kato, Nakanishi and Jones, arXiv:2206.01355.

    Examples
    --------
    >>> import pymc as pm
    >>> import kjbayes as kj
    >>> with pm.Model():
    ...     weights = pm.Dirichlet("weights", [1, 1, 1])
    ...     y = kj.KatoJonesMixture(
    ...         "y", mu=[2, 4], rho=[0.7, 0.2], lam=[0, 1], weights=weights, observed=[1.9, 4.2]
    ...     )
    """

    rv_type = CircularMixtureRV
    rv_op = CircularMixtureRV.rv_op

    @classmethod
    def dist(cls, mu: Any, rho: Any, lam: Any, weights: Any, **kwargs: Any) -> Tensor:  # type: ignore[override]
        return super().dist("kato-jones", mu=mu, rho=rho, lam=lam, weights=weights, **kwargs)


class KatoJones(CircularMixture):
    r"""The distribution of Kato and Jones (2015), as a PyMC distribution.

    .. math::

       g(\theta) = \frac{1}{2\pi} \left(1 + 2\gamma\,
           \frac{\cos(\theta-\mu) - \rho\cos\lambda}{1 + \rho^2 - 2\rho\cos(\theta-\mu-\lambda)}
       \right)

    Any real angle is valid, and draws lie in [0, 2π).

    Parameters
    ----------
    mu : tensor_like
        Mean direction.
    gamma : tensor_like
        Mean resultant length, from 0 to (1 − ρ²) / (2 (1 − ρ cos λ)).
    rho : tensor_like
        In [0, 1).
    lam : tensor_like
        An angle. The skewness is ργ sin λ, and the kurtosis ργ cos λ.

    References
    ----------
    Kato and Jones (2015). A tractable and interpretable four-parameter family of unimodal
    distributions on the circle. Biometrika 102, 181-190.

    Examples
    --------
    >>> import pymc as pm
    >>> import kjbayes as kj
    >>> with pm.Model():
    ...     mu = pm.Normal("mu", 2, 1)
    ...     y = kj.KatoJones("y", mu=mu, gamma=0.6, rho=0.5, lam=0.0, observed=[1.9, 2.0, 2.4])
    """

    rv_type = KatoJonesRV
    rv_op = KatoJonesRV.rv_op

    @classmethod
    def dist(cls, mu: Any, gamma: Any, rho: Any, lam: Any, **kwargs: Any) -> Tensor:  # type: ignore[override]
        params = [doubles(param) for param in (mu, gamma, rho, lam)]
        return cls._create(family_named("kato-jones"), params, **kwargs)
