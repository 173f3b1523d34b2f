"""How large and how rough the remainder g is, as the bin totals show it.

g has a broad part, for the mixture's misfit, and a fine part, for what happens inside a bin.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import circulant
from scipy.special import softmax

from kjbayes.core.days.residuals import Residuals
from kjbayes.utils.units import TAU, Array

# The broad part's length (15 minutes to 8 hours) and standard deviation lie on these grids.
_LENGTHS = np.geomspace(TAU / 96, TAU / 3, 6)
_SIZES = np.geomspace(1e-4, 4, 48)
# A length under an hour must hold this many events on average, or it would follow their noise.
_HOUR, _EVENTS_A_LENGTH = TAU / 24, 100
# The size's prior is exponential. Few events cannot rule out a large misfit, and it stays possible.
_MEAN_SIZE = 3.0
# An hour with this many events has twice the broad variance of a busy one.
_FEW_EVENTS = 30
# Timetables and signals leave bumps of half an hour or so. In twelve quarter-hourly counters their
# size ran from 0.06 on motorways to 0.24 on cycle paths. Hourly totals hardly show it.
_FINE_LENGTH = TAU / 48
_FINE_SIZES = (0.0, 0.06, 0.12, 0.24)
# Counts in bins are mostly of traffic. Exact times are as often of animals, who keep no timetable.
_FINE_CHANCES = {"bins": (0.04, 0.32, 0.32, 0.32), "exact": (0.25, 0.25, 0.25, 0.25)}
# Where the mixture's own parameters can move the curve, g has this many times their posterior
# variance, so that the counts decide there and not the mixture's prior.
_MIXTURE_FREEDOM = 3
_DRAWS_FOR_SPREAD = 400
_PASSES, _MOST_SCORING_STEPS = 3, 20
# Keeps the covariance of neighbouring cells invertible.
_JITTER = 1e-8


class DiscrepancyPrior(NamedTuple):
    """One Gaussian prior of g, whose `root` turns white noise into draws by cell.

    `between_bins` is the covariance of g's means in the bins, and `to_cells` that of those means
    with the cells. Unlike `root`, both include the mixture's own directions.
    """

    root: Array
    between_bins: Array
    to_cells: Array


class Linearisation(NamedTuple):
    """The likelihood near its fit: `response` is g's bin means, with variance 1 / `fitted`."""

    response: Array
    fitted: Array


class DiscrepancyPriors:
    """The priors of g on a grid, and the `chances` that the bin totals give them.

    `cells` has the mixture's draws, and `membership` says which watched bin each cell lies in.
    """

    def __init__(
        self, residuals: Residuals, centres: Array, membership: Array, cells: Array
    ) -> None:
        self._totals, self._expected = residuals.totals, residuals.expected.mean(axis=0)
        *broad, self._fine = _correlations(centres)
        broad = broad[_shortest_length(residuals) :]
        some = cells[:: max(len(cells) // _DRAWS_FOR_SPREAD, 1)]
        mean = some.mean(axis=0) + 1e-300
        spread = (some / mean - 1).clip(max=1)
        # The constant frees the total, which is no part of a density.
        self._freedom = _MIXTURE_FREEDOM * spread.T @ spread / len(spread) + 1
        self.averaging = _averaging(membership, mean)
        # The grid of sizes is even in their logs.
        fine_chances = _FINE_CHANCES["exact" if residuals.exact_times else "bins"]
        log_prior = np.log(fine_chances)[:, None, None] + np.log(_SIZES) - _SIZES / _MEAN_SIZE

        linear = self._linearised_at(self._counted)
        # The counts are a close guess at the fit, unless some are small.
        guessed = self._totals.min() >= _FEW_EVENTS
        pilot = self._totals if guessed else self._expected
        for _ in range(1 if guessed else _PASSES):
            sizes = _relative_sizes(pilot, residuals, centres)
            self._broad = [sizes[:, None] * correlation * sizes for correlation in broad]
            *broad_bins, fine_bins = (
                self.averaging @ each @ self.averaging.T for each in (*self._broad, self._fine)
            )
            contrasts = _unabsorbed_contrasts(residuals, linear.fitted)
            evidence = [
                _evidence(contrasts, linear.response, broad_bins, size**2 * fine_bins)
                for size in _FINE_SIZES
            ]
            self.chances = softmax(evidence + log_prior)
            likeliest = self.prior(int(self.chances.argmax()))
            linear = self.linearised(likeliest)
            pilot = linear.fitted
        # Within a bin, g is averaged where the corrected curve has its mass.
        g = _weights(likeliest, linear) @ likeliest.to_cells
        self.averaging = _averaging(membership, mean * np.exp(g.clip(-50, 50)))

    def prior(self, choice: int) -> DiscrepancyPrior:
        """The prior at this place in the flattened `chances`."""
        fine, length, size = np.unravel_index(choice, self.chances.shape)
        covariance = _SIZES[size] ** 2 * self._broad[length]
        covariance += _FINE_SIZES[fine] ** 2 * self._fine
        to_cells = self.averaging @ (covariance + self._freedom)
        return DiscrepancyPrior(
            np.linalg.cholesky(covariance).T, to_cells @ self.averaging.T, to_cells
        )

    def linearised(self, prior: DiscrepancyPrior) -> Linearisation:
        """At the posterior mode of g under this prior, found by Fisher scoring."""
        binned = self._counted
        for _ in range(_MOST_SCORING_STEPS):
            step = prior.between_bins @ _weights(prior, self._linearised_at(binned)) - binned
            binned = binned + step.clip(-1, 1)
            if np.abs(step).max() < 0.05:
                break
        return self._linearised_at(binned)

    @property
    def _counted(self) -> Array:
        return np.log((self._totals + 1) / (self._expected + 1))

    def _linearised_at(self, binned: Array) -> Linearisation:
        fitted = (self._expected * np.exp(binned)).clip(min=1e-9)
        return Linearisation(binned + (self._totals - fitted) / fitted, fitted)


def _weights(prior: DiscrepancyPrior, linear: Linearisation) -> Array:
    return np.linalg.solve(prior.between_bins + np.diag(1 / linear.fitted), linear.response)


def _shortest_length(residuals: Residuals) -> int:
    """Where in `_LENGTHS` to start: the counts say nothing of a length shorter than their bins."""
    supported = min(TAU * _EVENTS_A_LENGTH / residuals.totals.sum(), _HOUR)
    shortest = max(np.median(np.diff(residuals.edges)), supported)
    return int(np.searchsorted(_LENGTHS, min(0.99 * shortest, _LENGTHS[-1])))


def _relative_sizes(fitted: Array, residuals: Residuals, centres: Array) -> Array:
    """The broad part's size in each cell, which is larger where events are few.

    With one size throughout, emptying the hours of rest would make the active hours ragged. The
    counts themselves would not do for `fitted`, as the sizes would pass their noise on to g.
    """
    widths, watched = np.diff(residuals.edges), residuals.watched
    exposure = residuals.exposure.sum(axis=0)[watched]
    hourly = fitted * (exposure.mean() / exposure) * (_HOUR / widths[watched]) + 1
    middles = (residuals.edges[:-1] + widths / 2)[watched]
    variances = 1 + _FEW_EVENTS / np.interp(centres, middles, hourly, period=TAU)
    return np.sqrt(variances / (1 + _FEW_EVENTS / hourly.mean()))


def _averaging(membership: Array, cells: Array) -> Array:
    return (membership * cells[:, None] / (cells @ membership)).T


def _correlations(centres: Array) -> list[Array]:
    """Matérn's, by distance along the chord: smoothness 3/2 at each length, then the fine 1/2."""
    # Among equal cells, one row holds every distance.
    equal = np.allclose(np.diff(centres), TAU / len(centres), rtol=1e-9, atol=0)
    chords = 2 * np.abs(np.sin((centres - (centres[0] if equal else centres[:, None])) / 2))
    scaled = [np.sqrt(3) * chords / length for length in _LENGTHS]
    kernels = [(1 + each) * np.exp(-each) + _JITTER * (chords == 0) for each in scaled]
    kernels.append(np.exp(-chords / _FINE_LENGTH))
    return [circulant(kernel) for kernel in kernels] if equal else kernels


def _unabsorbed_contrasts(residuals: Residuals, fitted: Array) -> Array:
    """Columns that turn the response into what the mixture could not follow, with unit noise.

    The response is small in the other directions, which would make g look smaller than it is.
    """
    root, expected = np.sqrt(fitted), residuals.expected
    spread = (expected / expected.mean(axis=0) - 1) * root
    followed = np.linalg.eigh(spread.T @ spread)[1][:, ::-1][:, : residuals.parameters]
    # At least half of the bins are kept, since a few say too little of the length.
    absorbed = np.column_stack([root, followed])[:, : len(root) // 2]
    return np.linalg.qr(absorbed, mode="complete")[0][:, absorbed.shape[1] :] * root[:, None]


def _evidence(contrasts: Array, response: Array, broad: list[Array], fine: Array) -> Array:
    """The restricted log-likelihood of each length and size of the broad part."""
    rest = np.linalg.cholesky(contrasts.T @ fine @ contrasts + np.eye(contrasts.shape[1]))
    white = np.linalg.solve(rest, contrasts.T)
    signal, directions = np.linalg.eigh(white @ np.array(broad) @ white.T)
    variances = 1 + _SIZES[:, None] ** 2 * signal.clip(min=0)[:, None]
    squares = ((white @ response) @ directions)[:, None] ** 2
    return -(np.log(variances) + squares / variances).sum(axis=2) / 2 - np.log(np.diag(rest)).sum()
