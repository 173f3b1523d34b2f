"""The random variables behind the distributions, with their logp, CDF and inverse CDF."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_icdf_parameters, check_icdf_value, check_parameters
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import implicit_size_from_params, rv_size_is_none
from pymc.logprob.transforms import CircularTransform
from pymc.pytensorf import normalize_rng_param
from pytensor.gradient import disconnected_grad
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.utils import normalize_size_param

from kjbayes.core.estimation.objective import TINY
from kjbayes.core.families import Family
from kjbayes.core.families.base import PRINT_ROUNDING, ROUNDING, Tensor
from kjbayes.core.families.geometric import RHO_RULE
from kjbayes.core.families.kato_jones import largest_gamma
from kjbayes.core.families.mixture import BISECTIONS
from kjbayes.core.pymc_models import internals
from kjbayes.utils.units import TAU

#: Each constraint's text, and where it holds.
type Rules = dict[str, Tensor]


def mixture_rules(family: Family, values: Sequence[Tensor], weights: Tensor) -> Rules:
    """A mixture's constraints, for arrays and for tensors alike."""
    named = dict(zip(family.parameters, values, strict=True))
    rules = {rule.text: rule.holds(named[rule.parameter]) for rule in family.rules}
    rules["weights >= 0"] = weights >= 0
    rules["sum(weights) = 1"] = abs(_excess(weights)) < PRINT_ROUNDING
    return rules


def _excess(weights: Tensor) -> Tensor:
    """The weights' sum less 1. Numba takes seconds over a bare sum, but not over one like this."""
    return (weights - 1 / weights.shape[-1]).sum(axis=-1)


def checked(result: Tensor, rules: Rules) -> Tensor:
    """A log probability that PyMC turns to −∞, or an error, where a rule is broken."""
    return check_parameters(result, *rules.values(), msg=", ".join(rules))


def checked_draws(draws: Tensor, rules: Rules) -> Tensor:
    """Invalid parameters would otherwise give the draws of some other distribution."""
    for text, holds in rules.items():
        check = CheckAndRaise(ValueError, f"No angle can be drawn unless {text}. Check the priors.")
        draws = check(draws, pt.all(holds))
    return draws


class _SymbolicNoise:
    """Draws that hand one random generator on from each to the next."""

    def __init__(self, rng: Tensor, size: Tensor) -> None:
        self.rng = rng
        self.size = size

    def _next(self, variable: Any, *params: Tensor) -> Tensor:
        self.rng, draws = variable(*params, size=self.size, rng=self.rng, return_next_rng=True)
        return draws

    def uniform(self) -> Tensor:
        return self._next(pt.random.uniform)

    def normal(self) -> Tensor:
        return self._next(pt.random.normal)

    def von_mises(self, kappa: Tensor) -> Tensor:
        return self._next(pt.random.vonmises, 0.0, kappa)


class CircularMixtureRV(SymbolicRandomVariable):
    """A mixture of any family. Its inputs are the family's parameters, then the weights."""

    name = "circular_mixture"

    def __init__(self, *args: Any, family: Family, **kwargs: Any) -> None:
        self.family = family
        self._print_name = self.print_name(family)
        super().__init__(*args, **kwargs)

    @staticmethod
    def print_name(family: Family) -> tuple[str, str]:
        name = family.name.title().replace("-", "") + "Mixture"
        return name, f"\\operatorname{{{name}}}"

    @staticmethod
    def core_shapes(family: Family) -> list[str]:
        """Each parameter's shape in a gufunc signature."""
        return ["(m)"] * len(family.parameters) + ["(k)"]

    @staticmethod
    def as_mixture(*params: Tensor) -> tuple[list[Tensor], Tensor]:
        """The inputs as the family's parameters and the weights."""
        *values, weights = params
        # Dividing lets weights that were rounded for print still integrate to 1.
        total = 1 + _excess(weights)
        return values, weights / total[..., None]

    @staticmethod
    def rules_of(family: Family, *params: Tensor) -> Rules:
        return mixture_rules(family, params[:-1], params[-1])

    def rules(self, *params: Tensor) -> Rules:
        return self.rules_of(self.family, *params)

    @classmethod
    def rv_op(cls, *params: Tensor, family: Family, size: Any = None, rng: Any = None) -> Tensor:
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        cores = cls.core_shapes(family)
        if rv_size_is_none(size):
            core_ndims = [0 if core == "()" else 1 for core in cores]
            size = implicit_size_from_params(*params, ndims_params=core_ndims)

        # Placeholders keep a tensor that is passed twice, as mu and as lam say, two inputs.
        inputs = [param.type() for param in params]
        values, weights = cls.as_mixture(*inputs)
        noise = _SymbolicNoise(rng, size)
        draws = family.mixture_draw(pt, noise, values, weights)
        draws = checked_draws(draws, cls.rules_of(family, *inputs))

        signature = f"[rng],[size],{','.join(cores)}->[rng],()"
        op = cls(
            inputs=[rng, size, *inputs],
            outputs=[noise.rng, draws],
            family=family,
            extended_signature=signature,
        )
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Tensor, **kwargs: Any) -> Tensor:
        return self.rv_op(*params, family=self.family, **kwargs)

    def checked(self, result: Tensor, size: Tensor, *params: Tensor) -> Tensor:
        """`result`, broadcast to `size` and checked against the rules."""
        return checked(result + pt.zeros(size), self.rules(*params))


class KatoJonesRV(CircularMixtureRV):
    """One Kato–Jones distribution, which is a component at its largest γ plus a uniform."""

    name = "kato_jones"

    @staticmethod
    def print_name(family: Family) -> tuple[str, str]:
        return "KatoJones", "\\operatorname{KatoJones}"

    @staticmethod
    def core_shapes(family: Family) -> list[str]:
        return ["()"] * 4

    @staticmethod
    def as_mixture(*params: Tensor) -> tuple[list[Tensor], Tensor]:
        mu, gamma, rho, lam = params
        share = pt.minimum(gamma / largest_gamma(pt, rho, lam), 1.0)
        values = [mu[..., None], rho[..., None], lam[..., None]]
        weights = pt.stack([share, 1 - share], axis=-1)
        return values, weights

    @staticmethod
    def rules_of(family: Family, *params: Tensor) -> Rules:
        _, gamma, rho, lam = params
        limit = largest_gamma(pt, rho, lam) * (1 + ROUNDING)
        allowed = (gamma >= 0) & (gamma <= limit)
        return {
            RHO_RULE.text: RHO_RULE.holds(rho),
            "0 <= gamma <= (1 - rho**2) / (2 * (1 - rho * cos(lam)))": allowed,
        }


@internals.register_logp(CircularMixtureRV)
def _mixture_logp(
    op: CircularMixtureRV, values: Any, rng: Any, size: Any, *params: Tensor, **_: Any
) -> Tensor:
    logp = op.family.mixture_logpdf(pt, doubles(values[0]), *op.as_mixture(*params))
    return op.checked(logp, size, *params)


@internals.register_logcdf(CircularMixtureRV)
def _mixture_logcdf(
    op: CircularMixtureRV, value: Tensor, rng: Any, size: Any, *params: Tensor, **_: Any
) -> Tensor:
    cdf = op.family.mixture_cdf(pt, doubles(value), *op.as_mixture(*params))
    return op.checked(pt.log(cdf), size, *params)


@internals.register_icdf(CircularMixtureRV)
def _mixture_icdf(
    op: CircularMixtureRV, value: Tensor, rng: Any, size: Any, *params: Tensor
) -> Tensor:
    values, weights = op.as_mixture(*params)
    angle = arc_quantile(op.family, doubles(value), doubles(0), doubles(TAU), values, weights)
    return checked_quantile(angle + pt.zeros(size), value, op.rules(*params))


def arc_quantile(
    family: Family,
    share: Tensor,
    lower: Tensor,
    upper: Tensor,
    values: Sequence[Tensor],
    weights: Tensor,
) -> Tensor:
    """The angle up to which the arc from `lower` to `upper` holds this share of its probability."""

    def bisection_step(
        step: Tensor, angle: Tensor, target: Tensor, start: Tensor, span: Tensor, *params: Tensor
    ) -> Tensor:
        reached = family.mixture_arc(pt, start, angle, params[:-1], params[-1])
        return angle + span * pt.where(reached < target, step, -step)

    target = share * family.mixture_arc(pt, lower, upper, values, weights)
    midpoint = pt.zeros_like(target) + (lower + upper) / 2
    angles: Any = pytensor.scan(
        bisection_step,
        sequences=0.5 ** np.arange(2, BISECTIONS + 1),
        outputs_info=midpoint,
        non_sequences=[target, lower, upper - lower, *values, weights],
        return_updates=False,
    )
    angle = disconnected_grad(angles[-1])

    # Bisection has no gradient. A Newton step of length zero carries that of the implicit function.
    residual = family.mixture_arc(pt, lower, angle, values, weights) - target
    log_density = family.mixture_logpdf(pt, angle, values, weights)
    density = pt.maximum(pt.exp(log_density), TINY)
    angle = angle - (residual - disconnected_grad(residual)) / disconnected_grad(density)

    angle = pt.where(pt.eq(share, 1), upper, angle)
    return pt.where(pt.eq(share, 0), lower, angle)


def checked_quantile(angle: Tensor, share: Tensor, rules: Rules) -> Tensor:
    angle = check_icdf_value(angle, share)
    return check_icdf_parameters(angle, *rules.values(), msg=", ".join(rules))


@internals.register_support_point(CircularMixtureRV)
def _mixture_support_point(
    op: CircularMixtureRV, rv: Tensor, rng: Any, size: Any, *params: Tensor
) -> Tensor:
    # The heaviest component's μ, where its density is never zero.
    values, weights = op.as_mixture(*params)
    mu = values[0]
    shares = op.family.component_weights(weights)
    is_heaviest = pt.eq(pt.arange(shares.shape[-1]), shares.argmax(axis=-1)[..., None])
    heaviest_mu = (is_heaviest * mu).sum(axis=-1)
    return pt.full(size, pt.mod(heaviest_mu, TAU))


class OneTurn(CircularTransform):
    """Lets a sampler pass 0 freely, and records angles in [0, 2π), where the draws lie."""

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return pt.mod(value, TAU)


@internals.register_default_transform(CircularMixtureRV)
def _mixture_transform(op: CircularMixtureRV, rv: Tensor) -> OneTurn:
    return OneTurn()


def doubles(value: Any) -> Tensor:
    """PyTensor keeps a constant such as 0.5 in single precision, and would compute in it."""
    return pt.as_tensor(value).astype("float64")
