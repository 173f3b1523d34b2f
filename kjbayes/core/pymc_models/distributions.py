"""PyMC distributions on the circle, built from the families' own formulas."""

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

internals.register_truncated(CircularMixtureRV)(truncated)


def _warn_unless_radians(name: str, observed: Any) -> None:
    """Any real number is a valid angle, so degrees or hours would give a wrong fit in silence."""
    if isinstance(observed, SharedVariable):
        observed = observed.get_value()
    elif isinstance(observed, Constant):
        observed = observed.data
    if observed is None or isinstance(observed, Variable):
        return
    angles = np.ma.masked_invalid(np.ma.asarray(observed, dtype=float)).compressed()
    if len(angles) and (np.ptp(angles) > _WIDEST_RADIANS or np.abs(angles).max() > 2 * TAU):
        warn(
            f"The observed values of {name!r} run from {angles.min():g} to {angles.max():g}, and "
            "are taken as radians. For degrees, pass np.radians(values), and for hours, "
            "values * np.pi / 12. If they are radians, pass values % (2 * np.pi).",
            DataWarning,
        )


class CircularMixture(Continuous):
    r"""A mixture of any of the five families, as a PyMC distribution.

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
    >>> rv = CircularMixture.dist("von-mises", mu=[1, 4], kappa=[2, 8], weights=[0.5, 0.5])
    """

    rv_type = CircularMixtureRV
    rv_op = CircularMixtureRV.rv_op

    def __new__(cls, name: str, *args: Any, **kwargs: Any) -> Tensor:
        # PyMC gives imputed values no transform of its own accord, and they would wind without end.
        if kwargs.get("observed") is not None and "transform" not in kwargs:
            kwargs.setdefault("default_transform", OneTurn())
        _warn_unless_radians(name, kwargs.get("observed"))
        return super().__new__(cls, name, *args, **kwargs)

    @classmethod
    def dist(cls, family: str, **kwargs: Any) -> Tensor:
        chosen = family_named(family)
        names = (*chosen.parameters, "weights")
        if missing := [name for name in names if name not in kwargs]:
            raise TypeError(f"A {family} mixture needs {', '.join(missing)}.")
        *values, weights = (pt.atleast_1d(doubles(kwargs.pop(name))) for name in names)
        sizes = {value.type.shape[-1] for value in values} - {None, 1}
        parts = weights.type.shape[-1]
        if len(sizes) > 1 or (
            parts is not None
            and (sizes - {parts - chosen.has_uniform} or parts <= chosen.has_uniform)
        ):
            uniform = ", then one for the uniform" if chosen.has_uniform else ""
            raise ValueError(
                f"The parameters' last axes have lengths {[v.type.shape[-1] for v in values]}, and "
                f"weights' has {parts}. Give one entry a component, "
                f"and in weights the same{uniform}."
            )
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
    """

    rv_type = KatoJonesRV
    rv_op = KatoJonesRV.rv_op

    @classmethod
    def dist(cls, mu: Any, gamma: Any, rho: Any, lam: Any, **kwargs: Any) -> Tensor:  # type: ignore[override]
        return cls._create(
            family_named("kato-jones"), [doubles(p) for p in (mu, gamma, rho, lam)], **kwargs
        )
