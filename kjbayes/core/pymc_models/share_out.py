"""Pointwise terms that only share out a total, which is all that a sampler needs of them.

PyMC sums a variable's terms for its logp. Here that sum is rewritten to the total itself. So the
terms are neither compiled nor evaluated, and the compiled logp serves other data sets too.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import disconnected_type
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize

from kjbayes.core.families.base import Tensor
from kjbayes.core.predictive.pointwise import shared_out
from kjbayes.core.pymc_models import internals


class ShareOut(Op):
    """`shared_out` for a scalar and a vector. The vector adds nothing to the gradient."""

    __props__ = ()

    def make_node(self, *inputs: Tensor) -> Apply[Any]:
        _, terms = inputs
        return Apply(self, inputs, [terms.type()])

    def perform(self, node: Apply[Any], inputs: Sequence[Any], output_storage: Any) -> None:
        output_storage[0][0] = shared_out(np, *inputs)

    def infer_shape(self, node: Apply[Any], shapes: Sequence[Any]) -> Sequence[Any]:
        return [shapes[1]]

    def connection_pattern(self, node: Apply[Any]) -> list[list[bool]]:
        return [[True], [False]]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        return [cotangents[0].mean(), disconnected_type()]


@internals.register_vectorized(ShareOut)
def _vectorized(op: ShareOut, node: Apply[Any], total: Tensor, terms: Tensor) -> list[Tensor]:
    return [shared_out(pt, total[..., None], terms)]


@register_canonicalize
@node_rewriter([Sum])
def _sum_is_the_total(fgraph: Any, node: Apply[Any]) -> list[Tensor] | None:
    """Rewrite sum(ShareOut(total, terms)) to total."""
    source = node.inputs[0].owner
    is_shared_out = source is not None and isinstance(source.op, ShareOut)
    is_scalar = node.outputs[0].type.ndim == 0
    if not (is_shared_out and is_scalar):
        return None
    total, _ = source.inputs
    return [total]


@node_rewriter([ShareOut])
def _as_plain_graph(fgraph: Any, node: Apply[Any]) -> list[Tensor]:
    return [shared_out(pt, *node.inputs)]


# After canonicalisation, at position 1, any terms that are left are needed one by one.
optdb.register(
    "kjbayes_share_out", dfs_rewriter(_as_plain_graph), "fast_run", "fast_compile", position=1.05
)
