"""Continuing a run that failed its checks, which then serves as warm-up for WALNUTS.

The dense mass matrix comes from that run's draws and gradients, by the equation that nutpie solves
in low rank. The step size is tuned by stochastic approximation. Its target is the share of steps
that WALNUTS halves, where NUTS has an acceptance rate.
"""

from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

import numpy as np

from kjbayes.core.sampling import walnuts
from kjbayes.core.sampling.chains import Chains, CompiledDensity
from kjbayes.core.sampling.log_posterior import GridLogPosterior
from kjbayes.core.sampling.reparametrization import ChainCoordinates
from kjbayes.utils.compiled import call_for_status, jit
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array, unwrap

# Transitions in one compiled call: few enough that an interrupt is soon noticed.
_BATCH = 25
_TUNING_BATCHES = 8
# In whitened coordinates a normal density would take steps of about 1.
_FIRST_STEP_SIZE = 0.5
# A halved step costs four gradients or more, so the step size is tuned to make them this rare.
_TARGET_HALVED_SHARE = 0.2
# So a first batch with no halved step about doubles the step. Later batches count for less.
_TUNING_GAIN = 4
# A covariance is shrunk towards its diagonal as by this many more draws, so that it has an inverse.
_SHRINKAGE_DRAWS = 1e-3
_SECONDS_BETWEEN_REPORTS = 0.3


@jit
def _fill_gradients(address: int, data: Array, positions: Array, gradients: Array) -> None:
    value = np.empty(1)
    for row in range(len(positions)):
        call_for_status(address, (positions.shape[1], positions[row], gradients[row], value, data))


def whitening(draws: Array, gradients: Array) -> Array:
    """A square root of the inverse mass matrix S, which solves S Cov(gradients) S = Cov(draws).

    For a normal density S is the covariance. Between modes it is a compromise, as the draws tell
    how far apart they lie and the gradients how narrow they are.
    """
    gradient_scales = np.sqrt((gradients**2).mean(axis=0))
    scaled_draws = (draws - draws.mean(axis=0)) * gradient_scales
    scaled_gradients = gradients / gradient_scales

    # Working with square roots keeps the digits that a visit to a very narrow mode would cost.
    ridge = np.sqrt(_SHRINKAGE_DRAWS) * np.eye(len(gradient_scales))
    draws_factor = np.linalg.qr(np.vstack([scaled_draws, ridge]), "r")
    gradients_factor = np.linalg.qr(np.vstack([scaled_gradients, ridge]), "r")
    directions, singular_values, _ = np.linalg.svd(draws_factor @ gradients_factor.T)
    scale: Array = draws_factor.T @ (directions / np.sqrt(singular_values))
    scale /= gradient_scales[:, None]
    return scale


class AdaptiveChain:
    """One chain of WALNUTS, with its mass matrix from `earlier` draws of the same density.

    `transitions` counts its draws after tuning, and `gradients` all its evaluations.
    """

    def __init__(self, density: CompiledDensity, earlier: Array, rng: np.random.Generator) -> None:
        size = len(density.start)
        gradients = np.zeros(earlier.shape)
        _fill_gradients(density.address, density.data, earlier, gradients)
        self._density = walnuts.Whitened(
            address=density.address,
            data=density.data,
            origin=density.start,
            scale=whitening(earlier, gradients),
            position=np.empty(size),
            gradient=np.empty(size),
            value=np.empty(1),
        )
        self._current = np.zeros(size)
        self._step_size = _FIRST_STEP_SIZE
        self._rng = rng
        self._tuned_batches = 0
        self.transitions = 0
        self.gradients = 0

    def _advance(self, draws: Array, records: Array) -> None:
        """Fill in the next `draws`, in whitened coordinates, and their `records`."""
        walnuts.advance(self._density, self._current, self._step_size, self._rng, draws, records)
        self._current = draws[-1].copy()
        self.gradients += int(records["n_steps"].sum())

    def _tune(self) -> None:
        """Run one batch, and move the log step size towards the target share of halved steps."""
        discarded = np.empty((_BATCH, len(self._current)))
        records = np.zeros(_BATCH, walnuts.RECORD)
        self._advance(discarded, records)
        self._tuned_batches += 1

        halved_share = records["halved_steps"].sum() / records["steps"].sum()
        gain = _TUNING_GAIN / np.sqrt(self._tuned_batches)
        self._step_size *= np.exp(gain * (_TARGET_HALVED_SHARE - halved_share))

    def run(self, count: int, stop: Event, most_gradients: float = np.inf) -> tuple[Array, Array]:
        """The next `count` positions and their records, unless `stop` is set first.

        The chain sets it itself once it has taken `most_gradients` in all.
        """

        def stopped() -> bool:
            if self.gradients > most_gradients:
                stop.set()
            return stop.is_set()

        while self._tuned_batches < _TUNING_BATCHES and not stopped():
            self._tune()

        draws = np.zeros((count, len(self._current)))
        records = np.zeros(count, walnuts.RECORD)
        for first in range(0, count, _BATCH):
            if stopped():
                break
            batch = slice(first, first + _BATCH)
            self._advance(draws[batch], records[batch])
            self.transitions += len(records[batch])
        positions = self._density.origin + draws @ self._density.scale.T
        return positions, records


class AdaptiveChains:
    """Chains that run side by side on positions of this `size`.

    A step can cost thousands of gradients, so each chain is allowed `most_gradients` in all.
    """

    def __init__(self, chains: list[AdaptiveChain], size: int, most_gradients: float) -> None:
        self._chains = chains
        self._most_gradients = most_gradients
        self._positions = np.empty((len(chains), 0, size))
        self._records = np.empty((len(chains), 0), walnuts.RECORD)

    def extend_to(
        self, length: int, *, cores: int | None, progressbar: bool | None
    ) -> Chains | None:
        """Run until each chain has `length` draws, and return them all. None if one gives up."""
        new_draws = length - self._records.shape[1]
        total = length * len(self._chains)
        stop = Event()
        with (
            progress(None, "NUTS, shorter steps", total=total, show=progressbar) as bar,
            ThreadPoolExecutor(cores or len(self._chains)) as pool,
        ):
            try:
                runs = [
                    pool.submit(chain.run, new_draws, stop, self._most_gradients)
                    for chain in self._chains
                ]
                while wait(runs, _SECONDS_BETWEEN_REPORTS).not_done:
                    done = sum(chain.transitions for chain in self._chains)
                    bar.update(done - bar.n)
                if stop.is_set():
                    return None
            finally:
                stop.set()

        positions, records = zip(*(run.result() for run in runs), strict=True)
        self._positions = np.concatenate([self._positions, positions], axis=1)
        self._records = np.concatenate([self._records, records], axis=1)
        statistics = {name: self._records[name] for name in walnuts.STATISTICS}
        return Chains(self._positions, statistics)


class Continuation:
    """The chains of a mixture's posterior, each going on from the last of its `positions`."""

    def __init__(
        self,
        log_posterior: GridLogPosterior,
        positions: Array,
        rng: np.random.Generator,
        *,
        use_softplus: bool,
        most_gradients: float = np.inf,
    ) -> None:
        m = log_posterior.space.components
        self._coordinates = []
        chains = []
        for earlier, chain_rng in zip(positions, rng.spawn(len(positions)), strict=True):
            mean_angles = unwrap(earlier[:, :m], axis=0).mean(axis=0)
            centre = np.append(mean_angles, earlier[:, m:].mean(axis=0))
            coordinates = ChainCoordinates(log_posterior, centre, use_softplus)
            self._coordinates.append(coordinates)

            density = coordinates.density(start=earlier[-1])
            chains.append(AdaptiveChain(density, coordinates.from_positions(earlier), chain_rng))
        self._chains = AdaptiveChains(chains, positions.shape[-1], most_gradients)

    def extend_to(
        self, length: int, *, cores: int | None, progressbar: bool | None
    ) -> Chains | None:
        """See `AdaptiveChains.extend_to`."""
        run = self._chains.extend_to(length, cores=cores, progressbar=progressbar)
        if run is None:
            return None
        positions = [
            coordinates.to_positions(draws)
            for coordinates, draws in zip(self._coordinates, run.positions, strict=True)
        ]
        return run._replace(positions=np.array(positions))
