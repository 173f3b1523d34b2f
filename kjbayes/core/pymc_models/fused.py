"""How a cached Numba function becomes a PyTensor Op with a gradient.

On the Numba back end the Op calls the function, which finds a value and its gradient in one pass.
On any other it is replaced by a plain graph, which is also what tests hold the function to.
"""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from llvmlite import binding, ir
from numba import types
from numba.extending import intrinsic
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType, disconnected_type, pullback
from pytensor.graph import Apply, Op, ancestors, graph_replace, node_rewriter, vectorize_graph
from pytensor.graph.rewriting.basic import dfs_rewriter
from pytensor.link.numba import NumbaLinker

from kjbayes.core.families.base import Tensor
from kjbayes.core.pymc_models import internals


class FusedOp(Op):
    """A vector that depends on some parameters and some data, with its gradient.

    A subclass sets `function` and `parameters`, defines `plain`, and lists in `__props__` whatever
    else it is built from (strings and numbers). Users of the Op call `vector`.

    Attributes
    ----------
    function : jit function
        ``function(addresses, cotangent, *parameters, *data)`` returns the vector, and then the
        gradient of ``cotangent @ vector`` by each parameter, in that parameter's shape.
        `addresses` is a tuple with one for each of `callees`. The other arguments are contiguous,
        read-only arrays with at least one axis. It must not crash on NaN or invalid parameters.
    parameters : int
        How many of the inputs are parameters. They and the results are doubles.

    Notes
    -----
    Pass large data as shared variables. PyTensor copies a constant into the machine code.
    """

    __props__: tuple[str, ...] = ()
    function: ClassVar[Any]
    parameters: ClassVar[int]

    def callees(self) -> Sequence[int]:
        """The addresses of the C functions that `function` calls, such as a family's kernel."""
        return ()

    def plain(self, *inputs: Tensor) -> Tensor:
        """The same vector from the parameters and data, as an ordinary graph."""
        raise NotImplementedError

    def vector(self, size: int, *inputs: Tensor) -> Tensor:
        """The vector, which has `size` entries."""
        # The gradients are unused here. With this cotangent they are those of the vector's sum.
        cotangent = pt.ones(size, dtype="float64")
        return self.make_node(cotangent, *inputs).outputs[0]

    def make_node(self, *inputs: Tensor) -> Apply[Any]:
        cotangent, *tensors = map(pt.as_tensor, inputs)
        vector = pt.tensor(dtype="float64", shape=cotangent.type.shape)
        parameters = tensors[: self.parameters]
        gradients = [pt.tensor(dtype="float64", shape=x.type.shape) for x in parameters]
        return Apply(self, [cotangent, *tensors], [vector, *gradients])

    def infer_shape(self, node: Apply[Any], shapes: Sequence[Any]) -> Sequence[Any]:
        return shapes[: 1 + self.parameters]

    def perform(self, node: Apply[Any], inputs: Sequence[Any], output_storage: Any) -> None:
        function = self.compiled_for(node)
        addresses = tuple(self.callees())
        results = function(addresses, *map(np.ascontiguousarray, inputs))
        for storage, result in zip(output_storage, results, strict=True):
            storage[0] = result

    def compiled_for(self, node: Apply[Any]) -> Any:
        """`function`, with the one signature that serves writable and read-only arrays alike."""
        function = type(self).function
        if not function.signatures:
            writable: list[Any] = [internals.get_numba_type(x.type, "C") for x in node.inputs]
            array_types = [array_type.copy(readonly=True) for array_type in writable]
            addresses_type = types.Tuple([types.int64] * len(self.callees()))
            function.compile((addresses_type, *array_types))
            function.disable_compile()
        return function

    def connection_pattern(self, node: Apply[Any]) -> list[list[bool]]:
        """For each input, the outputs that have a derivative by it."""
        n_outputs = len(node.outputs)
        n_data = len(node.inputs) - 1 - self.parameters
        by_cotangent = [False] + [True] * self.parameters
        by_parameters = [[True] * n_outputs for _ in range(self.parameters)]
        by_data = [[False] * n_outputs for _ in range(n_data)]
        return [by_cotangent, *by_parameters, *by_data]

    def pullback(
        self, inputs: Sequence[Tensor], outputs: Sequence[Tensor], cotangents: Sequence[Tensor]
    ) -> list[Tensor]:
        by_data = [disconnected_type() for _ in inputs[1 + self.parameters :]]
        wanted = [k for k, x in enumerate(cotangents) if not isinstance(x.type, DisconnectedType)]
        if wanted == [0]:
            # Only the vector is differentiated, and the Op itself gives that gradient.
            cotangent = pt.specify_shape(cotangents[0], outputs[0].type.shape).astype("float64")
            _, *by_parameters = self.make_node(cotangent, *inputs[1:]).outputs
            return [disconnected_type(), *by_parameters, *by_data]

        # Second derivatives are rare enough to come from the plain graph.
        placeholders, results = self._plain_outputs(inputs)
        gradients: Any = pullback(
            [results[k] for k in wanted],
            placeholders[: 1 + self.parameters],
            [cotangents[k] for k in wanted],
            disconnected_inputs="ignore",
        )
        return [*_substituted(gradients, placeholders, inputs), *by_data]

    def expanded(self, inputs: Sequence[Tensor]) -> list[Tensor]:
        """All the outputs as plain graphs."""
        placeholders, results = self._plain_outputs(inputs)
        return _substituted(results, placeholders, inputs)

    def _plain_outputs(self, inputs: Sequence[Tensor]) -> tuple[list[Tensor], list[Tensor]]:
        """Placeholders for the inputs, and all the outputs as plain graphs of those."""
        # Placeholders keep apart inputs that are equal, or that depend on one another.
        placeholders = [x.type() for x in inputs]
        cotangent, *others = placeholders
        value = self.plain(*others)
        gradients: Any = pullback(
            value, others[: self.parameters], cotangent, disconnected_inputs="ignore"
        )
        return placeholders, [value, *gradients]


def _substituted(
    graphs: list[Tensor], placeholders: Sequence[Tensor], inputs: Sequence[Tensor]
) -> list[Tensor]:
    replacements = dict(zip(placeholders, inputs, strict=True))
    return list(graph_replace(graphs, replacements, strict=False))


def _address_getter(symbol: str, address: int) -> Any:
    """A compiled function that returns the address.

    An address differs in each process, so cached code must hold a name for it, not the number.
    """
    binding.add_symbol(symbol, address)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        declared = builder.module.globals.get(symbol)
        if declared is None:
            function_type = ir.FunctionType(ir.VoidType(), [])
            declared = ir.Function(builder.module, function_type, symbol)
        return builder.ptrtoint(declared, ir.IntType(64))

    return intrinsic(lambda _: (types.int64(), generate))


@internals.register_funcify_and_cache_key(FusedOp)
def _on_numba(op: FusedOp, node: Apply[Any], **_: Any) -> tuple[Any, str]:
    """The Numba function for one node, and its key in PyTensor's cache."""
    function = op.compiled_for(node)
    # `jit` puts a digest of the function's sources in its name, so an edit changes the key.
    # Cached code imports the function's module by name, so moving that must change the key too.
    python = function.py_func
    description = f"{type(op).__module__} {op} {python.__module__} {python.__qualname__}"
    this_file = Path(__file__).read_bytes()
    key = hashlib.sha256(description.encode() + this_file).hexdigest()

    getters = {
        f"address{k}": _address_getter(f"kjbayes_{key}_{k}", address)
        for k, address in enumerate(op.callees())
    }
    # Numba cannot map over a tuple of arrays of different types, so the call is written out.
    names = [f"input{k}" for k in range(len(node.inputs))]
    addresses = "".join(f"{getter}(), " for getter in getters)
    arrays = ", ".join(f"np.ascontiguousarray({name})" for name in names)
    source = f"def fused({', '.join(names)}): return function(({addresses}), {arrays})"
    scope = globals() | {"function": function, **getters}
    fused = internals.compile_numba_function_src(source, "fused", scope)
    return internals.numba_njit(fused), key


@internals.register_vectorized(FusedOp)
def _vectorized(op: FusedOp, node: Apply[Any], *batched: Tensor) -> list[Tensor]:
    placeholders = [x.type() for x in node.inputs]
    replacements = dict(zip(placeholders, batched, strict=True))
    return list(vectorize_graph(op.expanded(placeholders), replacements))


@node_rewriter([FusedOp])
def _plain_off_numba(fgraph: Any, node: Apply[Any]) -> list[Tensor] | None:
    """On any back end but Numba, replace the Op by its plain graph."""
    if isinstance(internals.get_active_mode(fgraph).linker, NumbaLinker):
        return None
    op: FusedOp = node.op
    return op.expanded(node.inputs)


@node_rewriter([FusedOp])
def _one_pass(fgraph: Any, node: Apply[Any]) -> dict[Tensor, Tensor] | None:
    """Take the value from the node that finds the gradient, so that the work is done once."""
    value, *gradients = node.outputs
    if any(fgraph.clients[gradient] for gradient in gradients):
        return None
    for other, _ in fgraph.clients[node.inputs[1]]:
        # The inputs after the first are the parameters and the data. Only the cotangents differ.
        same_call = other.op == node.op and other.inputs[1:] == node.inputs[1:]
        if other is not node and same_call and value not in ancestors([other.inputs[0]]):
            return {value: other.outputs[0]}
    return None


# The plain graph must come before PyTensor's rewrites, which start at position 0. Duplicate calls
# show once those have merged equal inputs, and until elementwise fusion, at 49, hides them.
optdb.register(
    "kjbayes_plain", dfs_rewriter(_plain_off_numba), "fast_run", "fast_compile", position=-0.005
)
optdb.register("kjbayes_one_pass", dfs_rewriter(_one_pass), "fast_run", position=48)
