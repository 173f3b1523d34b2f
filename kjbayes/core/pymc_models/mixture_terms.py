"""The terms of a mixture's log-likelihood as PyTensor graphs.

Each is a `FusedOp`: a kernel of `compiled_terms`, with the same formula as a plain graph.
"""

import ctypes
import itertools
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt

from kjbayes.core.data.compression import NodeWeights
from kjbayes.core.data.weighted_terms import COARSEST_GRID, FINEST_GRID, WeightedTerms
from kjbayes.core.estimation.objective import TINY
from kjbayes.core.families import Family, family_named
from kjbayes.core.families.base import Tensor
from kjbayes.core.pymc_models import compiled_terms
from kjbayes.core.pymc_models.fused import FusedOp
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.compiled import pack
from kjbayes.utils.units import TAU, Array

# The first steps of warm-up overshoot to wild values a few times in each chain. A sampler that
# needs the events this often is drawing there.
_SHARP_EVALUATIONS = 200
_sharp_evaluations: Counter[int] = Counter()
# Numbers the observed variables, so that each is counted apart.
_labels = itertools.count()
# Larger arrays are shared variables, since PyTensor copies a constant into the machine code.
_LARGEST_CONSTANT = 10_000
# Under nutpie, Numba copies any array of up to a million bytes into its machine code, which takes
# many seconds. An array of this many doubles is left where it is.
_TOO_LARGE_TO_COPY = 1_000_000 // 8 + 1


class MixtureTensors(NamedTuple):
    """A family's parameters and its weights, which sum to 1.

    Each is a matrix of doubles with a known shape: a column for a part, and one row or many.
    """

    family: Family
    values: Sequence[Tensor]
    weights: Tensor

    @property
    def by_row(self) -> bool:
        """Whether any parameter differs between the days or events."""
        return any(x.type.shape[0] > 1 for x in (*self.values, self.weights))

    @property
    def inputs(self) -> list[Tensor]:
        """As the compiled terms take them: with a skew of zero for a family that has none."""
        mu, concentration, *skew = self.values
        if not skew:
            components = mu.type.shape[1]
            skew = [np.zeros((1, components))]
        return [mu, concentration, *skew, self.weights]


def log_densities(mixture: MixtureTensors, angles: Tensor) -> Tensor:
    """The log density at each of `angles`, row by row if the mixture has rows."""
    family = mixture.family
    if family.underflows:
        # One far event must keep its true log density, which only the plain formula does.
        return family.mixture_logpdf(pt, angles, mixture.values, mixture.weights)

    size = angles.type.shape[0]
    grids = pt.stack([pt.cos(angles), pt.sin(angles)])
    if mixture.by_row:
        row_terms = RowTerms(family.name, binned=False)
        return row_terms.vector(size, *mixture.inputs, grids.T, *_one_event())
    cell_logs = CellLogs(family.name, binned=False)
    return cell_logs.vector(size, *mixture.inputs, grids.ravel())


def log_arcs(mixture: MixtureTensors, edges: Array) -> Tensor:
    """The log probability of each bin, for a mixture with one row."""
    grid = WeightedTerms.of_cells(edges=edges).trigonometry
    cell_logs = CellLogs(mixture.family.name, binned=True)
    return cell_logs.vector(len(edges) - 1, *mixture.inputs, _data_tensor(grid))


def log_intervals(mixture: MixtureTensors, edges: Array, bins: Tensor) -> Tensor:
    """The log probability of each of `bins`, row by row if the mixture has rows."""
    if not mixture.by_row:
        return log_arcs(mixture, edges)[bins]
    ends = np.column_stack([edges[:-1], edges[1:]])
    grid_of_bin = np.hstack([np.cos(ends), np.sin(ends), ends])
    grids = pt.as_tensor(grid_of_bin)[bins]
    row_terms = RowTerms(mixture.family.name, binned=True)
    return row_terms.vector(bins.type.shape[0], *mixture.inputs, grids, *_one_event())


def count_terms(
    mixture: MixtureTensors, edges: Array, counts: Tensor, exposure: Array, totals: Tensor
) -> Tensor:
    """counts @ log(p) − total × log(exposure @ p) for each row of `exposure`.

    p holds the bins' probabilities. `counts` and `totals` have as many rows, or one.
    """
    grid = WeightedTerms.of_cells(edges=edges).trigonometry[None]
    row_terms = RowTerms(mixture.family.name, binned=True)
    return row_terms.vector(
        len(exposure), *mixture.inputs, _data_tensor(grid), counts, _data_tensor(exposure), totals
    )


def compressed_log_density(mixture: MixtureTensors, angles: Array) -> Tensor:
    """The sum of the log densities at many angles, at a cost that does not grow with them."""
    events = pack(_compressed_events(angles))
    # nutpie takes seconds to compile each shared variable, so there is only one.
    padding = max(_TOO_LARGE_TO_COPY - len(events), 0)
    events = np.pad(events, (0, padding))
    total = CompressedTotal(mixture.family.name)
    return total.vector(1, *mixture.inputs, _data_tensor(events))[0]


def _compressed_events(angles: Array) -> compiled_terms.CompressedEvents:
    """The events as weights on grids of doubling size, by extirpolation."""
    # A grid with more nodes than there are events would save nothing.
    power_of_two = 2 ** int(np.log2(len(angles)))
    most_nodes = max(min(FINEST_GRID, power_of_two), COARSEST_GRID)
    levels = (most_nodes // COARSEST_GRID).bit_length()
    sizes = [COARSEST_GRID * 2**level for level in range(levels)]

    # Angles are measured from the first node. The coarser weights come from the finest.
    offsets = [np.arange(size) * TAU / size for size in sizes]
    finest = _node_weights(most_nodes, angles - compiled_terms.FIRST_NODE)
    coarser = [_node_weights(size, offsets[-1], finest) for size in sizes[:-1]]
    node_weights = np.concatenate([*coarser, finest])

    grids = []
    for offset in offsets:
        nodes = WeightedTerms.of_cells(points=offset + compiled_terms.FIRST_NODE)
        grids.append(nodes.trigonometry)
    label = next(_labels)
    return compiled_terms.CompressedEvents(label, np.concatenate(grids), node_weights, angles)


def _node_weights(nodes: int, angles: Array, weights: Array | None = None) -> Array:
    accumulator = NodeWeights(nodes)
    accumulator.add(angles, weights=weights)
    node_weights: Array = accumulator.totals()[0]
    return node_weights


def _one_event() -> tuple[Array, Array, Array]:
    """The counts, exposure and total that make a row's term the log of its one cell."""
    return np.ones((1, 1)), np.ones((1, 1)), np.zeros(1)


def _data_tensor(array: Array) -> Tensor:
    """Data as a tensor. A constant compiles sooner than a shared variable, unless it is large."""
    contiguous = np.ascontiguousarray(array)
    if array.size <= _LARGEST_CONSTANT:
        return pt.constant(contiguous)
    return pytensor.shared(contiguous, borrow=True, shape=array.shape)


@ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_int64)
def _note_sharp_evaluation(label: int) -> float:
    """Called from compiled code, on any sampler's thread, with an observed variable's label."""
    _sharp_evaluations[label] += 1
    if _sharp_evaluations[label] == _SHARP_EVALUATIONS:
        warn(
            f"Draws are too sharp for the finest grid of kj.observe ({FINEST_GRID:,} nodes), so "
            "the likelihood now runs over every event. It is exact, but far slower. If many events "
            "share one value, give Events its resolution= or remove the placeholder values. "
            "Otherwise keep rho or kappa from such extremes with a prior.",
            FitWarning,
        )
    return 0.0


class _MixtureOp(FusedOp):
    """An Op of one family's mixture, whose cells are bins if `binned` and otherwise points."""

    __props__: tuple[str, ...] = ("family", "binned")
    parameters = 4

    def __init__(self, family: str, *, binned: bool = False) -> None:
        self.family = family
        self.binned = binned

    def callees(self) -> Sequence[int]:
        family = family_named(self.family)
        return family.kernel().address, family.coordinate_kernel().address

    def _plain_values(self, params: Sequence[Tensor], grids: Tensor) -> Tensor:
        """The mixture's value in each cell, with shape (rows, cells)."""
        family = family_named(self.family)
        *values, weights = (x[:, None, :] for x in params)
        values = values[: len(family.parameters)]
        if self.binned:
            # The edges follow their cosines and sines.
            n_edges = grids.shape[1] // 3
            edges = grids[:, 2 * n_edges :]
            cell_values = family.mixture_arc(pt, edges[:, :-1], edges[:, 1:], values, weights)
        else:
            n_points = grids.shape[1] // 2
            angles = pt.arctan2(grids[:, n_points:], grids[:, :n_points])
            cell_values = pt.exp(family.mixture_logpdf(pt, angles, values, weights))
        return pt.maximum(cell_values, TINY)


class CellLogs(_MixtureOp):
    """See `compiled_terms.cell_logs`."""

    function = compiled_terms.cell_logs

    def plain(self, *inputs: Tensor) -> Tensor:
        *params, grid = inputs
        return pt.log(self._plain_values(params, grid[None]))[0]


class RowTerms(_MixtureOp):
    """See `compiled_terms.row_terms`."""

    function = compiled_terms.row_terms

    def plain(self, *inputs: Tensor) -> Tensor:
        *params, grids, counts, exposure, totals = inputs
        values = self._plain_values(params, grids)
        coverage = pt.where(totals > 0, (exposure * values).sum(axis=1), 1.0)
        return (counts * pt.log(values)).sum(axis=1) - totals * pt.log(coverage)


class CompressedTotal(_MixtureOp):
    """See `compiled_terms.compressed_total`. A plain graph has no grids, so it uses the events."""

    function = compiled_terms.compressed_total

    def callees(self) -> Sequence[int]:
        callback = ctypes.cast(_note_sharp_evaluation, ctypes.c_void_p).value
        assert callback is not None
        return *super().callees(), callback

    def plain(self, *inputs: Tensor) -> Tensor:
        *values, weights, events = inputs
        angles = compiled_terms.angles_in(events)
        family = family_named(self.family)
        logs = family.mixture_logpdf(pt, angles, values[: len(family.parameters)], weights)
        return logs.sum(keepdims=True)
