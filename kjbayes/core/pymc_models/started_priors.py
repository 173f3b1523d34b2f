"""Von Mises, Beta and Dirichlet variables with fixed hyperparameters, that start at a given point.

Each is a `pm.CustomDist`, for two reasons. Its support point can be the start, where an `initval`
would rule out `pm.do`, `Model.copy` and PyMC's other transformations of a model. And its density
needs no checks of its hyperparameters, which take seconds to compile.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import transforms
from pymc.logprob.transforms import Transform
from scipy.special import betaln, gammaln

from kjbayes.core.estimation.priors import log_von_mises_mass
from kjbayes.core.families.base import Tensor
from kjbayes.utils.units import Array, signed


class Layout(NamedTuple):
    """A variable's name, its dimension, its start, and how far PyMC may jitter that start."""

    name: str
    dim: str
    start: Array
    jitter: float


class _Scaled(Transform):
    """Another transform, in units of `scale`.

    PyMC moves each chain's start by up to 1 in the transformed space, which for many events is
    hundreds of standard deviations. From there a chain can end at a local optimum or with a
    degenerate component. Samplers adapt to any scale, so this changes only that jitter.
    """

    name = "scaled"

    def __init__(self, base: Transform, scale: float) -> None:
        self.base = base
        self.scale = scale
        self.ndim_supp = base.ndim_supp

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.base.forward(value, *inputs) / self.scale

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.base.backward(value * self.scale, *inputs)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        of_base = self.base.log_jac_det(value * self.scale, *inputs)
        # A transform of whole vectors has summed over their entries, and each entry is scaled.
        entries = value.shape[-1] if of_base.ndim < value.ndim else 1
        return of_base + entries * np.log(self.scale)


def von_mises(layout: Layout, centre: Array, concentration: Array, log_constant: float) -> Tensor:
    """Unlike `pm.VonMises`, it allows a concentration of 0. Its logp gains `log_constant`."""
    constant = log_constant / len(centre) - log_von_mises_mass(concentration)

    def logp(value: Tensor, *_: Tensor) -> Tensor:
        return concentration * (pt.cos(value - centre) - 1) + constant

    return pm.CustomDist(
        layout.name,
        signed(centre),
        concentration,
        dist=lambda mu, kappa, size: pm.VonMises.dist(mu, kappa, size=size),
        logp=logp,
        class_name="VonMises",
        **_options(layout, transforms.circular),
    )


def beta(layout: Layout, alpha: Array, beta: Array) -> Tensor:
    log_normaliser = betaln(alpha, beta)

    def logp(value: Tensor, *_: Tensor) -> Tensor:
        log_kernel = (alpha - 1) * pt.log(value) + (beta - 1) * pt.log1p(-value)
        return log_kernel - log_normaliser

    return pm.CustomDist(
        layout.name,
        alpha,
        beta,
        dist=lambda a, b, size: pm.Beta.dist(a, b, size=size),
        logp=logp,
        class_name="Beta",
        **_options(layout, transforms.logodds),
    )


def dirichlet(layout: Layout, concentrations: Array) -> Tensor:
    constant = gammaln(concentrations.sum()) - gammaln(concentrations).sum()

    def logp(value: Tensor, *_: Tensor) -> Tensor:
        return ((concentrations - 1) * pt.log(value)).sum(axis=-1) + constant

    return pm.CustomDist(
        layout.name,
        concentrations,
        dist=lambda a, size: pm.Dirichlet.dist(a, size=size),
        logp=logp,
        signature="(k)->(k)",
        class_name="Dirichlet",
        **_options(layout, transforms.simplex),
    )


def _options(layout: Layout, transform: Transform) -> dict[str, Any]:
    """The keywords of `pm.CustomDist` that set the start, the jitter and the shape."""
    start = np.array(layout.start)
    if layout.jitter != 1:
        transform = _Scaled(transform, layout.jitter)
    return {
        "support_point": lambda *_: pt.as_tensor(start),
        "default_transform": transform,
        "shape": len(start),
        "dims": layout.dim,
    }
