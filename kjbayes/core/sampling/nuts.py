"""The No-U-Turn sampler (Hoffman and Gelman 2014, Journal of Machine Learning Research 15).

nutpie runs it and adapts its mass matrix. It is given a compiled log density directly, so nothing
waits for PyTensor to compile.
"""

from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import Any, Literal

import numpy as np
import nutpie

from kjbayes.core.sampling.chains import Chains, CompiledDensity
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.nutpie_internals import NutpieModel, read_trace
from kjbayes.core.sampling.reparametrization import ChainCoordinates
from kjbayes.core.sampling.settings import SamplerSettings
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array

# A mixture that needs over 255 steps a draw has too many components, and deeper trees would only
# make the user wait longer to hear it.
_MIXTURE_TREE_DEPTH = 8
_SECONDS_BETWEEN_REPORTS = 0.3


def run_nuts(
    densities: Sequence[CompiledDensity],
    settings: SamplerSettings,
    rng: np.random.Generator,
    *,
    max_depth: int,
    adaptation: Literal["low_rank", "diag"] = "low_rank",
    cores: int | None,
    progressbar: bool | None,
) -> Chains:
    """One chain for each density, at most `cores` at once. An interrupt stops them all."""
    seeds = rng.integers(2**63, size=len(densities)).tolist()
    finished_draws = np.zeros(len(densities), dtype=int)

    def launch(chain: int) -> Any:
        def record_progress(report: Any) -> None:
            finished_draws[chain] = report[0].finished_draws

        # One call a chain: in a shared call, which chain gets which start depends on thread timing.
        return nutpie.sample(
            NutpieModel.of(densities[chain]),
            draws=settings.draws * settings.thin,
            tune=settings.tune,
            chains=1,
            cores=1,
            seed=seeds[chain],
            adaptation=adaptation,
            maxdepth=max_depth,
            target_accept=settings.target_accept,
            progress_bar=False,
            progress_callback=record_progress,
            return_raw_trace=True,
            blocking=False,
        )

    samplers: list[Any] = []
    traces: list[tuple[Array, dict[str, Array]]] = []
    chains = len(densities)
    at_once = cores or chains
    total = chains * (settings.tune + settings.draws * settings.thin)
    with progress(None, "NUTS", total=total, show=progressbar) as bar, ExitStack() as running:
        while len(traces) < chains:
            while len(samplers) < min(len(traces) + at_once, chains):
                samplers.append(launch(len(samplers)))
                running.callback(_cancel, samplers[-1])
            try:
                oldest = samplers[len(traces)]
                raw = oldest.wait(timeout=_SECONDS_BETWEEN_REPORTS)
                traces.append(read_trace(raw))
            except TimeoutError:
                bar.update(int(finished_draws.sum()) - bar.n)
            except RuntimeError as error:
                # nutpie has no class of error for this.
                if "initialization" not in str(error):
                    raise
                raise ValueError(
                    "The sampler could not start, since the density is not finite beside its mode. "
                    "A component may have collapsed onto identical values. If they were rounded, "
                    "give kj.Events(values, resolution=...). If they are one burst, keep one."
                ) from None
    return _after_warm_up(traces, settings.tune).thinned(settings.thin)


def _after_warm_up(traces: list[tuple[Array, dict[str, Array]]], tune: int) -> Chains:
    """Each chain's positions and statistics side by side, without the first `tune` draws."""
    positions, statistics = zip(*traces, strict=True)
    kept_statistics = {}
    for name in statistics[0]:
        values = np.array([chain[name] for chain in statistics])
        kept_statistics[name] = values[:, tune:]
    return Chains(np.array(positions)[:, tune:], kept_statistics)


def _cancel(sampler: Any) -> None:
    """Stop a chain. A traceback would keep it running, even while Python shuts down around it."""
    # One that has ended, or failed, has nothing more to say.
    with suppress(ValueError, RuntimeError):
        sampler.cancel()


def run_chains(
    log_posterior: GridLogPosterior,
    starts: Array,
    settings: SamplerSettings,
    rng: np.random.Generator,
    *,
    use_softplus: bool,
    cores: int | None,
    progressbar: bool | None,
) -> Chains:
    """NUTS on a mixture's posterior, with one chain from each of the positions `starts`."""
    coordinates = [ChainCoordinates(log_posterior, start, use_softplus) for start in starts]
    densities = [chain.density(start=chain.centre) for chain in coordinates]
    draws, statistics = run_nuts(
        densities,
        settings,
        rng,
        max_depth=_MIXTURE_TREE_DEPTH,
        cores=cores,
        progressbar=progressbar,
    )
    positions = [chain.to_positions(x) for chain, x in zip(coordinates, draws, strict=True)]
    return Chains(np.array(positions), statistics)
