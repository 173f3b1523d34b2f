"""Von Mises, Beta and Dirichlet variables with fixed hyperparameters, that start at a given point.

Each is a `pm.CustomDist`, for two reasons. Its support point can be the start, where an `initval`
would rule out `pm.do`, `Model.copy` and PyMC's other transformations of a model. And its density
needs no checks of its hyperparameters, which take seconds to compile.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from scipy.special import betaln, gammaln

from kjbayes.estimation.priors import log_von_mises_mass
from kjbayes.families.base import Tensor
from kjbayes.units import Array, signed


def von_mises(
    name: str, centre: Array, concentration: Array, start: Array, dim: str, log_constant: float
) -> Tensor:
    """Unlike `pm.VonMises`, it allows a concentration of 0. Its logp gains `log_constant`."""
    constant = log_constant / len(start) - log_von_mises_mass(concentration)

    def logp(value: Tensor, *_: Tensor) -> Tensor:
        return concentration * (pt.cos(value - centre) - 1) + constant

    return pm.CustomDist(
        name,
        signed(centre),
        concentration,
        dist=lambda mu, kappa, size: pm.VonMises.dist(mu, kappa, size=size),
        logp=logp,
        default_transform=transforms.circular,
        class_name="VonMises",
        **_starting_at(start, dim),
    )


def beta(name: str, alpha: Array, beta: Array, start: Array, dim: str) -> Tensor:
    def logp(value: Tensor, *_: Tensor) -> Tensor:
        return (alpha - 1) * pt.log(value) + (beta - 1) * pt.log1p(-value) - betaln(alpha, beta)

    return pm.CustomDist(
        name,
        alpha,
        beta,
        dist=lambda a, b, size: pm.Beta.dist(a, b, size=size),
        logp=logp,
        default_transform=transforms.logodds,
        class_name="Beta",
        **_starting_at(start, dim),
    )


def dirichlet(name: str, concentrations: Array, start: Array, dim: str) -> Tensor:
    constant = gammaln(concentrations.sum()) - gammaln(concentrations).sum()

    def logp(value: Tensor, *_: Tensor) -> Tensor:
        return ((concentrations - 1) * pt.log(value)).sum(axis=-1) + constant

    return pm.CustomDist(
        name,
        concentrations,
        dist=lambda a, size: pm.Dirichlet.dist(a, size=size),
        logp=logp,
        signature="(k)->(k)",
        default_transform=transforms.simplex,
        class_name="Dirichlet",
        **_starting_at(start, dim),
    )


def _starting_at(start: Array, dim: str) -> dict[str, Any]:
    first = np.array(start)
    return {"support_point": lambda *_: pt.as_tensor(first), "shape": len(first), "dims": dim}
