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
    return {rule.text: rule.holds(named[rule.parameter]) for rule in family.rules} | {
        "weights >= 0": weights >= 0,
        "sum(weights) = 1": abs(_excess(weights)) < PRINT_ROUNDING,
    }


def _excess(weights: Tensor) -> Tensor:
    """The weights' sum less 1. Numba takes seconds over a bare sum, but not over one like this."""
    return (weights - 1 / weights.shape[-1]).sum(axis=-1)


def checked(result: Tensor, rules: Rules) -> Tensor:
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
        self.rng, self.size = rng, size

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
        return ["(m)"] * len(family.parameters) + ["(k)"]

    @staticmethod
    def as_mixture(*params: Tensor) -> tuple[list[Tensor], Tensor]:
        # Dividing lets weights that were rounded for print still integrate to 1.
        return list(params[:-1]), params[-1] / (1 + _excess(params[-1]))[..., None]

    @staticmethod
    def rules_of(family: Family, *params: Tensor) -> Rules:
        return mixture_rules(family, params[:-1], params[-1])

    def rules(self, *params: Tensor) -> Rules:
        return self.rules_of(self.family, *params)

    @classmethod
    def rv_op(cls, *params: Tensor, family: Family, size: Any = None, rng: Any = None) -> Tensor:
        rng, size, cores = (
            normalize_rng_param(rng),
            normalize_size_param(size),
            cls.core_shapes(family),
        )
        if rv_size_is_none(size):
            size = implicit_size_from_params(
                *params, ndims_params=[int(core != "()") for core in cores]
            )
        # Stand-ins keep a tensor that is passed twice, as mu and as lam say, two inputs.
        inputs = [param.type() for param in params]
        noise = _SymbolicNoise(rng, size)
        draws = family.mixture_draw(pt, noise, *cls.as_mixture(*inputs))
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
        return [mu[..., None], rho[..., None], lam[..., None]], pt.stack(
            [share, 1 - share], axis=-1
        )

    @staticmethod
    def rules_of(family: Family, *params: Tensor) -> Rules:
        _, gamma, rho, lam = params
        allowed = (gamma >= 0) & (gamma <= largest_gamma(pt, rho, lam) * (1 + ROUNDING))
        return {
            RHO_RULE.text: RHO_RULE.holds(rho),
            "0 <= gamma <= (1 - rho**2) / (2 * (1 - rho * cos(lam)))": allowed,
        }


@internals.register_logp(CircularMixtureRV)
def _mixture_logp(
    op: CircularMixtureRV, values: Any, rng: Any, size: Any, *params: Tensor, **_: Any
) -> Tensor:
    return op.checked(
        op.family.mixture_logpdf(pt, doubles(values[0]), *op.as_mixture(*params)), size, *params
    )


@internals.register_logcdf(CircularMixtureRV)
def _mixture_logcdf(
    op: CircularMixtureRV, value: Tensor, rng: Any, size: Any, *params: Tensor, **_: Any
) -> Tensor:
    return op.checked(
        pt.log(op.family.mixture_cdf(pt, doubles(value), *op.as_mixture(*params))), size, *params
    )


@internals.register_icdf(CircularMixtureRV)
def _mixture_icdf(
    op: CircularMixtureRV, value: Tensor, rng: Any, size: Any, *params: Tensor
) -> Tensor:
    whole_circle = doubles(0), doubles(TAU)
    angle = arc_quantile(op.family, doubles(value), *whole_circle, *op.as_mixture(*params))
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

    def halve(
        step: Tensor, angle: Tensor, target: Tensor, start: Tensor, *others: Tensor
    ) -> Tensor:
        span, *params = others
        reached = family.mixture_arc(pt, start, angle, params[:-1], params[-1])
        return angle + span * pt.where(reached < target, step, -step)

    target = share * family.mixture_arc(pt, lower, upper, values, weights)
    angles: Any = pytensor.scan(
        halve,
        sequences=0.5 ** np.arange(2, BISECTIONS + 1),
        outputs_info=pt.zeros_like(target) + (lower + upper) / 2,
        non_sequences=[target, lower, upper - lower, *values, weights],
        return_updates=False,
    )
    angle = disconnected_grad(angles[-1])
    # Bisection has no gradient. A Newton step of length zero carries that of the implicit function.
    miss = family.mixture_arc(pt, lower, angle, values, weights) - target
    density = pt.maximum(pt.exp(family.mixture_logpdf(pt, angle, values, weights)), TINY)
    angle = angle - (miss - disconnected_grad(miss)) / disconnected_grad(density)
    return pt.where(pt.eq(share, 0), lower, pt.where(pt.eq(share, 1), upper, angle))


def checked_quantile(angle: Tensor, share: Tensor, rules: Rules) -> Tensor:
    return check_icdf_parameters(
        check_icdf_value(angle, share), *rules.values(), msg=", ".join(rules)
    )


@internals.register_support_point(CircularMixtureRV)
def _mixture_support_point(
    op: CircularMixtureRV, rv: Tensor, rng: Any, size: Any, *params: Tensor
) -> Tensor:
    # The heaviest component's μ, where its density is never zero.
    (mu, *_), weights = op.as_mixture(*params)
    shares = op.family.component_weights(weights)
    heaviest = pt.eq(pt.arange(shares.shape[-1]), shares.argmax(axis=-1)[..., None])
    return pt.full(size, pt.mod((heaviest * mu).sum(axis=-1), TAU))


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
