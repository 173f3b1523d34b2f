"""What `pm.Truncated` makes of a circular distribution: the mixture on one arc.

PyMC's general rule takes a difference of CDFs, which fails for an arc that crosses 0.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable
from pymc.distributions.shape_utils import rv_size_is_none
from pymc.distributions.transforms import Interval
from pymc.pytensorf import normalize_rng_param
from pytensor.graph import Constant
from pytensor.tensor.random.utils import normalize_size_param

from kjbayes.core.families.base import ROUNDING, Tensor
from kjbayes.core.pymc_models import internals
from kjbayes.core.pymc_models.random_variables import (
    CircularMixtureRV,
    Rules,
    arc_quantile,
    checked,
    checked_draws,
    checked_quantile,
    doubles,
)
from kjbayes.utils.units import TAU


def truncated(
    op: CircularMixtureRV,
    lower: Any,
    upper: Any,
    size: Any,
    _: Any,
    base_size: Any,
    *params: Tensor,
) -> Tensor:
    """A bound that is left out is where the CDF starts or ends: 0 or 2π."""
    lower = _bound(lower, 0.0)
    upper = _bound(upper, TAU)
    if isinstance(lower, Constant) and isinstance(upper, Constant):
        # From 22:00 to 02:00 can only mean through midnight.
        end = np.where(upper.data < lower.data, upper.data + TAU, upper.data)
        is_arc = (lower.data < end) & (end <= lower.data + TAU + ROUNDING)
        if not is_arc.all():
            raise ValueError(
                f"lower={lower.data} and upper={upper.data} must mark an arc of up to one turn, in "
                "radians. Give both bounds for an arc that crosses 0, as in lower=-1, upper=1."
            )
        upper = doubles(end)
    if rv_size_is_none(normalize_size_param(size)):
        size = pt.broadcast_shape(pt.empty(base_size), lower, upper)
    return TruncatedMixtureRV.rv_op(*params, lower, upper, base=op, size=size)


def _bound(given: Any, default: float) -> Tensor:
    """A bound as a tensor, with `default` where it is missing or infinite."""
    if given is None:
        return doubles(np.float64(default))
    bound = pt.as_tensor(given)
    if isinstance(bound, Constant):
        finite = np.where(np.isinf(bound.data), default, bound.data.astype(float))
        return doubles(finite)
    return doubles(bound)


class TruncatedMixtureRV(SymbolicRandomVariable):
    """Its inputs are those of `base`, then the bounds. Draws lie between the bounds."""

    name = "truncated_circular_mixture"

    def __init__(self, *args: Any, base: CircularMixtureRV, **kwargs: Any) -> None:
        self.base = base
        base_name, _ = base.print_name(base.family)
        name = "Truncated" + base_name
        self._print_name = name, f"\\operatorname{{{name}}}"
        super().__init__(*args, **kwargs)

    @classmethod
    def rv_op(cls, *params: Tensor, base: CircularMixtureRV, size: Any, rng: Any = None) -> Tensor:
        rng = normalize_rng_param(rng)
        size = normalize_size_param(size)
        inputs = [param.type() for param in params]
        *base_params, lower, upper = inputs

        # Draws are quantiles of a uniform share.
        next_rng, share = pt.random.uniform(size=size, rng=rng, return_next_rng=True)
        draws = arc_quantile(base.family, share, lower, upper, *base.as_mixture(*base_params))
        draws = checked_draws(draws, base.rules(*base_params))

        cores = ",".join(base.core_shapes(base.family))
        op = cls(
            inputs=[rng, size, *inputs],
            outputs=[next_rng, draws],
            base=base,
            extended_signature=f"[rng],[size],{cores},(),()->[rng],()",
        )
        return op(rng, size, *params)

    def rebuild_rv(self, *params: Tensor, **kwargs: Any) -> Tensor:
        return self.rv_op(*params, base=self.base, **kwargs)

    def probability_up_to(self, angle: Tensor, *inputs: Tensor) -> Tensor:
        """The probability from the lower bound, before truncation."""
        *params, lower, _ = inputs
        values, weights = self.base.as_mixture(*params)
        return self.base.family.mixture_arc(pt, lower, angle, values, weights)

    def rules(self, *inputs: Tensor) -> Rules:
        *params, lower, upper = inputs
        is_arc = (lower < upper) & (upper <= lower + TAU + ROUNDING)
        has_probability = self.probability_up_to(upper, *inputs) > 0
        return self.base.rules(*params) | {
            "lower < upper <= lower + 2 * pi": is_arc,
            "the arc has some probability": has_probability,
        }


def _on_arc(value: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    """The value on the turn that starts at `lower`, and whether it lies on the arc."""
    wrapped = lower + pt.mod(value - lower + ROUNDING, TAU) - ROUNDING
    angle = pt.where((value >= lower) & (value <= upper), value, wrapped)
    return angle, angle <= upper + ROUNDING


@internals.register_logp(TruncatedMixtureRV)
def _truncated_logp(
    op: TruncatedMixtureRV, values: Any, rng: Any, size: Any, *inputs: Tensor, **_: Any
) -> Tensor:
    *params, lower, upper = inputs
    value = doubles(values[0])
    logp = op.base.family.mixture_logpdf(pt, value, *op.base.as_mixture(*params))
    logp = logp - pt.log(op.probability_up_to(upper, *inputs))
    _angle, inside = _on_arc(value, lower, upper)
    logp = pt.where(inside, logp, -np.inf)
    return checked(logp + pt.zeros(size), op.rules(*inputs))


@internals.register_logcdf(TruncatedMixtureRV)
def _truncated_logcdf(
    op: TruncatedMixtureRV, value: Tensor, rng: Any, size: Any, *inputs: Tensor, **_: Any
) -> Tensor:
    lower, upper = inputs[-2:]
    angle, inside = _on_arc(doubles(value), lower, upper)
    share = op.probability_up_to(angle, *inputs) / op.probability_up_to(upper, *inputs)
    on_arc = pt.log(pt.minimum(share, 1))
    off_arc = pt.where(value < lower, -np.inf, 0)
    logcdf = pt.where(inside, on_arc, off_arc)
    return checked(logcdf + pt.zeros(size), op.rules(*inputs))


@internals.register_icdf(TruncatedMixtureRV)
def _truncated_icdf(
    op: TruncatedMixtureRV, value: Tensor, rng: Any, size: Any, *inputs: Tensor
) -> Tensor:
    *params, lower, upper = inputs
    values, weights = op.base.as_mixture(*params)
    angle = arc_quantile(op.base.family, doubles(value), lower, upper, values, weights)
    return checked_quantile(angle + pt.zeros(size), value, op.rules(*inputs))


@internals.register_support_point(TruncatedMixtureRV)
def _truncated_support_point(
    op: TruncatedMixtureRV, rv: Tensor, rng: Any, size: Any, *inputs: Tensor
) -> Tensor:
    lower, upper = inputs[-2:]
    return pt.full(size, (lower + upper) / 2)


@internals.register_default_transform(TruncatedMixtureRV)
def _truncated_transform(op: TruncatedMixtureRV, rv: Tensor) -> Interval:
    return Interval(bounds_fn=lambda *inputs: inputs[-2:])
