"""Carrying on from a run that failed its checks, which then serves as warm-up for WALNUTS."""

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
_FIRST_STEP = 0.5
# A halved step costs four gradients or more, so the step size is tuned to make them this rare.
_HALVED_SHARE = 0.2
# So a first batch with no halved step about doubles the step. Later batches count for less.
_TUNING_GAIN = 4
# A covariance is drawn towards its diagonal as by this many more draws, so that it has an inverse.
_SHRINKAGE_DRAWS = 1e-3
_SECONDS_BETWEEN_REPORTS = 0.3


@jit
def _fill_gradients(address: int, data: Array, positions: Array, gradients: Array) -> None:
    value = np.empty(1)
    for row in range(len(positions)):
        call_for_status(address, (positions.shape[1], positions[row], gradients[row], value, data))


def whitening(draws: Array, gradients: Array) -> Array:
    """A square root of the S that solves S Cov(gradients) S = Cov(draws), as in nutpie.

    For a normal density S is the covariance. Between modes it is a compromise, as the draws tell
    how far apart they lie and the gradients how narrow they are.
    """
    units = np.sqrt((gradients**2).mean(axis=0))
    offsets, gradients = (draws - draws.mean(axis=0)) * units, gradients / units
    # Working with square roots keeps the digits that a visit to a narrow spike would cost.
    ridge = np.sqrt(_SHRINKAGE_DRAWS) * np.eye(len(units))
    spread, information = (np.linalg.qr(np.vstack([x, ridge]), "r") for x in (offsets, gradients))
    directions, sizes, _ = np.linalg.svd(spread @ information.T)
    return spread.T @ (directions / np.sqrt(sizes)) / units[:, None]


class AdaptiveChain:
    """One chain of WALNUTS, with its mass matrix from `earlier` draws of the same density."""

    def __init__(self, density: CompiledDensity, earlier: Array, rng: np.random.Generator) -> None:
        size, gradients = len(density.start), np.zeros(earlier.shape)
        _fill_gradients(density.address, density.data, earlier, gradients)
        room = (np.empty(size), np.empty(size), np.empty(1))
        self._density = walnuts.Whitened(*density, whitening(earlier, gradients), *room)
        self._place, self._step, self._rng = np.zeros(size), _FIRST_STEP, rng
        self._tuned_batches = 0
        self.transitions = self.gradients = 0

    def _advance(self, places: Array, records: Array) -> None:
        walnuts.advance(self._density, self._place, self._step, self._rng, places, records)
        self._place = places[-1].copy()
        self.gradients += int(records["n_steps"].sum())

    def _tune(self) -> None:
        records = np.zeros(_BATCH, walnuts.RECORD)
        self._advance(np.empty((_BATCH, len(self._place))), records)
        halved = records["halved_steps"].sum() / records["steps"].sum()
        self._tuned_batches += 1
        gain = _TUNING_GAIN / np.sqrt(self._tuned_batches)
        self._step *= np.exp(gain * (_HALVED_SHARE - halved))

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
        places, records = np.zeros((count, len(self._place))), np.zeros(count, walnuts.RECORD)
        for first in range(0, count, _BATCH):
            if stopped():
                break
            batch = slice(first, first + _BATCH)
            self._advance(places[batch], records[batch])
            self.transitions += len(records[batch])
        return self._density.origin + places @ self._density.scale.T, records


class AdaptiveChains:
    """Chains that run side by side on positions of this `size`.

    A step can cost thousands of gradients, so each chain is allowed `most_gradients` in all.
    """

    def __init__(self, chains: list[AdaptiveChain], size: int, most_gradients: float) -> None:
        self._chains, self._most_gradients = chains, most_gradients
        self._positions = np.empty((len(chains), 0, size))
        self._records = np.empty((len(chains), 0), walnuts.RECORD)

    def extend_to(
        self, length: int, *, cores: int | None, progressbar: bool | None
    ) -> Chains | None:
        """Run until each chain has `length` draws, and return them all. None if one gives up."""
        count, total, stop = length - self._records.shape[1], length * len(self._chains), Event()
        with (
            progress(None, "NUTS, shorter steps", total=total, show=progressbar) as bar,
            ThreadPoolExecutor(cores or len(self._chains)) as pool,
        ):
            try:
                runs = [
                    pool.submit(chain.run, count, stop, self._most_gradients)
                    for chain in self._chains
                ]
                while wait(runs, _SECONDS_BETWEEN_REPORTS).not_done:
                    bar.update(sum(chain.transitions for chain in self._chains) - bar.n)
                if stop.is_set():
                    return None
            finally:
                stop.set()
        draws, records = zip(*(run.result() for run in runs), strict=True)
        self._positions = np.concatenate([self._positions, draws], axis=1)
        self._records = np.concatenate([self._records, records], axis=1)
        return Chains(self._positions, {name: self._records[name] for name in walnuts.STATISTICS})


class Continuation:
    """The chains of a mixture's posterior, each going on from the last of its `positions`."""

    def __init__(
        self,
        log_posterior: GridLogPosterior,
        positions: Array,
        rng: np.random.Generator,
        *,
        straighten: bool,
        most_gradients: float = np.inf,
    ) -> None:
        m = log_posterior.space.components
        self._coordinates, chains = [], []
        for earlier, own_rng in zip(positions, rng.spawn(len(positions)), strict=True):
            centre = np.append(unwrap(earlier[:, :m], axis=0).mean(0), earlier[:, m:].mean(0))
            own = ChainCoordinates(log_posterior, centre, straighten)
            self._coordinates.append(own)
            chains.append(
                AdaptiveChain(own.density(earlier[-1]), own.from_positions(earlier), own_rng)
            )
        self._chains = AdaptiveChains(chains, positions.shape[-1], most_gradients)

    def extend_to(
        self, length: int, *, cores: int | None, progressbar: bool | None
    ) -> Chains | None:
        """See `AdaptiveChains.extend_to`."""
        if (run := self._chains.extend_to(length, cores=cores, progressbar=progressbar)) is None:
            return None
        pairs = zip(self._coordinates, run.positions, strict=True)
        return run._replace(positions=np.array([own.to_positions(x) for own, x in pairs]))
