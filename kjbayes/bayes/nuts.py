"""Running nutpie's NUTS on a compiled target, with no PyTensor compilation."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import nutpie
import pyarrow
from numba import types
from nutpie import _lib
from nutpie.sample import CompiledModel

from kjbayes.bayes.target import OWN_ADDRESS, Target
from kjbayes.compiled import DOUBLES, INTEGER, c_function, call
from kjbayes.progress import progress
from kjbayes.units import Array

# nutpie's names for what it records, and ArviZ's.
_STATISTICS = {
    "diverging": "diverging",
    "energy": "energy",
    "logp": "lp",
    "n_steps": "n_steps",
    "depth": "tree_depth",
    "step_size": "step_size",
    "mean_tree_accept": "acceptance_rate",
}


@c_function(INTEGER, DOUBLES, DOUBLES, DOUBLES, DOUBLES, returns=types.int64)
def _logp(size: int, position: Any, gradient: Any, value: Any, data: Any) -> int:
    total = value[0] = call(int(data[OWN_ADDRESS]), (data, position, gradient))
    for j in range(size):
        total += gradient[j]
    # nutpie takes a positive code as a divergence, and goes on.
    return 0 if np.isfinite(total) else 4


@c_function(INTEGER, INTEGER, DOUBLES, DOUBLES, DOUBLES, returns=types.int64)
def _record(size: int, _: int, position: Any, out: Any, data: Any) -> int:
    for j in range(size):
        out[j] = position[j]
    return 0


@dataclass(frozen=True)
class _Chain(CompiledModel):
    """What nutpie builds from a PyMC model, built from C functions instead. Its public route for
    other functions goes through Python, which would cost more than the gradient itself."""

    target: Target
    start: Array

    @property
    def n_dim(self) -> int:
        return len(self.start)

    def _make_sampler(self, settings: Any, init_mean: Array, cores: int, *rest: Any) -> Any:
        size, data = self.n_dim, self.target.data.ctypes.data
        sizes: dict[str, int] = {}
        model = _lib.PyMcModel(
            _lib.LogpFunc(_logp().address, data, self),
            _lib.ExpandFunc(size, size, _record().address, data, self),
            _lib.PyVariable.new_variables(["position"], ["float64"], [(size,)], sizes, {}),
            size,
            sizes,
            {},
            lambda seed: self.start.copy(),
            None,
        )
        return _lib.PySampler.from_pymc(settings, cores, model, *rest)


def run_chains(
    target: Target,
    starts: Array,
    rng: np.random.Generator,
    *,
    draws: int,
    tune: int,
    target_accept: float,
    progressbar: bool | None,
) -> tuple[Array, dict[str, Array]]:
    """One chain from each start. Returns positions, shape (chains, draws, size), and statistics."""
    done = np.zeros(len(starts), dtype=int)

    def launch(chain: int, seed: int) -> Any:
        def note(report: Any) -> None:
            done[chain] = report[0].finished_draws

        # One call a chain: in a shared call, which chain gets which start depends on thread timing.
        return nutpie.sample(
            _Chain(None, target, starts[chain]),
            draws=draws,
            tune=tune,
            chains=1,
            cores=1,
            seed=seed,
            adaptation="low_rank",
            target_accept=target_accept,
            progress_bar=False,
            progress_callback=note,
            return_raw_trace=True,
            blocking=False,
        )

    # Dropping a sampler cancels it, so an interrupt leaves no chain running.
    samplers = [
        launch(chain, int(seed)) for chain, seed in enumerate(rng.integers(2**63, size=len(starts)))
    ]
    traces = []
    with progress(None, "NUTS", total=len(starts) * (tune + draws), show=progressbar) as bar:
        while len(traces) < len(samplers):
            try:
                traces.append(samplers[len(traces)].wait(timeout=0.3).get_arrow_trace())
            except TimeoutError:
                bar.update(int(done.sum()) - bar.n)

    def stacked(table: int, name: str) -> Array:
        columns = [pyarrow.array(trace[table][0].column(name))[tune:] for trace in traces]
        return np.array([(c.flatten() if table == 0 else c).to_numpy(False) for c in columns])

    positions = stacked(0, "position").reshape(len(starts), draws, -1)
    return positions, {ours: stacked(1, theirs) for theirs, ours in _STATISTICS.items()}
