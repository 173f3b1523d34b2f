"""Every use of a name that nutpie does not document. tests/sampling/test_upgrades.py lists them.

nutpie's public route for a log density that is no PyMC or Stan model goes through Python, which
would cost more than the gradient itself. So this builds what nutpie builds from a PyMC model.
"""

from dataclasses import dataclass
from typing import Any

import pyarrow
from nutpie import _lib
from nutpie.sample import CompiledModel

from kjbayes.core.sampling.chains import CompiledDensity
from kjbayes.utils.compiled import DOUBLES, INTEGER, c_function
from kjbayes.utils.units import Array

# ArviZ's names for what is recorded of a draw, and nutpie's.
STATISTICS = {
    "diverging": "diverging",
    "reached_max_treedepth": "maxdepth_reached",
    "energy": "energy",
    "n_steps": "n_steps",
    "tree_depth": "depth",
    "step_size": "step_size",
    "acceptance_rate": "mean_tree_accept",
}


@c_function(INTEGER, INTEGER, DOUBLES, DOUBLES, DOUBLES, returns=INTEGER)
def _store_position(size: int, _: int, position: Any, stored: Any, data: Any) -> int:
    for j in range(size):
        stored[j] = position[j]
    return 0


@dataclass(frozen=True)
class NutpieModel(CompiledModel):
    """A compiled density as `nutpie.sample` takes it."""

    density: CompiledDensity

    @classmethod
    def of(cls, density: CompiledDensity) -> "NutpieModel":
        return cls(dims=None, density=density)

    @property
    def n_dim(self) -> int:
        return len(self.density.start)

    def _make_sampler(self, settings: Any, init_mean: Array, cores: int, *rest: Any) -> Any:
        size = self.n_dim
        data = self.density.data.ctypes.data
        sizes: dict[str, int] = {}
        # Each function holds on to `self`, and so keeps the data alive.
        model = _lib.PyMcModel(
            _lib.LogpFunc(self.density.address, data, self),
            _lib.ExpandFunc(size, size, _store_position().address, data, self),
            _lib.PyVariable.new_variables(["position"], ["float64"], [(size,)], sizes, {}),
            size,
            sizes,
            {},
            lambda seed: self.density.start.copy(),
            None,
        )
        return _lib.PySampler.from_pymc(settings, cores, model, *rest)


def read_trace(raw: Any) -> tuple[Array, dict[str, Array]]:
    """The positions and statistics in one chain's raw trace, warm-up included."""
    (draws,), (sampler_statistics,) = raw.get_arrow_trace()
    column = pyarrow.array(draws.column("position"))
    positions = column.flatten().to_numpy(zero_copy_only=False).reshape(len(column), -1)
    statistics = {
        ours: pyarrow.array(sampler_statistics.column(theirs)).to_numpy(zero_copy_only=False)
        for ours, theirs in STATISTICS.items()
    }
    return positions, statistics
