"""What a mixture misses: a factor exp(g) that brings it in line with the counts.

g is a Gaussian process on the circle, drawn by the weighted Bayesian bootstrap: each draw of the
mixture gets a resample of the bin totals and a draw from the prior, and g is the penalised Poisson
fit to those. docs/answers.md gives the formulas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kjbayes.core.days.bootstrap import resampled_totals
from kjbayes.core.days.curves import Curve
from kjbayes.core.days.discrepancy_prior import DiscrepancyPriors
from kjbayes.core.days.residuals import Residuals
from kjbayes.utils.units import TAU, Array, signed, wrap

# g is held on cells of five minutes or less.
_WIDEST_CELL = TAU / 288
# The draws are shared among this many priors, which are picked by their chances.
_PRIORS = 10
# A fit ends once a step would gain less than this in log-likelihood.
_TOLERANCE = 0.02
_MOST_ROUNDS, _STEPS_A_ROUND = 25, 4
# A draw that leaves a bin emptier than exp(-3) of the mean starts no further from its count.
_EMPTY = -3.0
# Single precision overflows not far above this.
_LARGEST_LOG = 60.0
_HALF_HOUR = TAU / 48
# So many draws at a time stay in the CPU's cache.
_BLOCK = 200
_SMALLEST = 1e-30
_TOUCHING = 1e-9


@dataclass(frozen=True, eq=False)
class ScaledCurve:
    """A `Curve`: `base` times exp(`log_factors`), which has a column for each cell in `edges`.

    `base_arcs` saves working out ``base.arcs(edges)``, where that is known already.
    """

    base: Curve
    edges: Array
    log_factors: Array
    base_arcs: Array | None = None

    @cached_property
    def _cells(self) -> Array:
        return self.base.arcs(self.edges) if self.base_arcs is None else self.base_arcs

    @cached_property
    def _factors(self) -> Array:
        factors = np.exp(self.log_factors).astype(float, copy=False)
        factors /= np.einsum("ij,ij->i", factors, self._cells)[:, None]
        return factors

    def density(self, theta: Array) -> Array:
        centres = _centres(self.edges)
        place = np.interp(
            wrap(np.ravel(theta) - centres[0]),
            np.append(centres - centres[0], TAU),
            np.arange(len(centres) + 1),
        )
        cell, fraction = place.astype(int) % len(centres), place % 1
        density = self.base.density(theta).copy()
        for start in range(0, len(density), _BLOCK):
            factors = self._factors[start : start + _BLOCK]
            below, above = (factors.take(cell + k, axis=1, mode="wrap") for k in (0, 1))
            density[start : start + _BLOCK] *= below + fraction * (above - below)
        return density

    def arcs(self, edges: Array) -> Array:
        own = edges[0] + wrap(self.edges[:-1] - edges[0])
        apart = np.abs(own[:, None] - edges).min(axis=1) > _TOUCHING
        cuts = np.union1d(edges, own[apart & (own < edges[-1])])
        cell = np.searchsorted(
            self.edges[1:-1] - self.edges[0], wrap(_centres(cuts) - self.edges[0])
        )
        whole = np.allclose(np.diff(cuts), np.diff(self.edges)[cell], rtol=0, atol=_TOUCHING)
        pieces = (self._cells[:, cell] if whole else self.base.arcs(cuts)) * self._factors[:, cell]
        return np.add.reduceat(pieces, np.searchsorted(cuts, edges[:-1]), axis=1)

    def without_ripples(self) -> "ScaledCurve":
        """The same with the factor averaged over the hour round each cell. `base` stays sharp."""
        centres = _centres(self.edges)
        distances = np.abs(signed(centres[:, None] - centres))
        window = ((_HALF_HOUR - distances) / np.diff(self.edges)[:, None] + 0.5).clip(0, 1)
        factors = (self._cells * self._factors) @ window / (self._cells @ window + _SMALLEST)
        return ScaledCurve(self.base, self.edges, np.log(factors + _SMALLEST), self._cells)


def with_discrepancy(mixture: Curve, residuals: Residuals, rng: np.random.Generator) -> ScaledCurve:
    """The mixture times draws of what it misses, which is as much as the counts leave possible.

    References
    ----------
    Newton, Polson and Xu (2018). Weighted Bayesian bootstrap for scalable Bayes. arXiv:1803.04559.
    """
    edges, membership = _cells(residuals)
    cells = mixture.arcs(edges)
    priors = DiscrepancyPriors(residuals, _centres(edges), membership, cells)
    totals = resampled_totals(residuals, len(cells), rng)
    exposure = residuals.expected.mean(axis=0) / (cells.mean(axis=0) @ membership + _SMALLEST)

    # Neighbouring draws get different priors, so that any stretch of them is a fair sample.
    turns = np.arange(len(cells)) % _PRIORS
    picks = np.searchsorted(priors.chances.cumsum(), (rng.permutation(_PRIORS) + 0.5) / _PRIORS)
    choices, log_factors = picks[turns], np.empty(cells.shape, np.float32)
    for choice in np.unique(choices):
        fit = _PenalisedFit(priors, choice, membership * exposure, residuals)
        rows = np.flatnonzero(choices == choice)
        for block in np.array_split(rows, max(len(rows) // _BLOCK, 1)):
            log_factors[block] = fit.draw(_single(cells[block]), totals[block], rng)
    return ScaledCurve(mixture, edges, log_factors, cells)


class _PenalisedFit:
    """Poisson regression of bin totals on g under one prior, for many resamples at once.

    g is a prior draw plus `weights @ prior.to_cells`. At the optimum, each bin's weight is its
    total less its fitted count. Cells are in single precision, which halves the time.
    """

    def __init__(
        self, priors: DiscrepancyPriors, choice: int, to_counts: Array, residuals: Residuals
    ) -> None:
        prior = priors.prior(choice)
        self.response, self.fitted = priors.linearised(prior)
        self.expected = residuals.expected.mean(axis=0)
        self.inverse = np.linalg.inv(prior.between_bins + np.diag(1 / self.fitted))
        self.root, self.gain = _single(prior.root), _single(self.inverse @ prior.to_cells)
        self.averaging, self.to_counts = _single(priors.averaging.T), _single(to_counts)

    def draw(self, cells: Array, totals: Array, rng: np.random.Generator) -> Array:
        """For each draw of the mixture in `cells`, the g that fits its row of `totals`."""
        some = rng.standard_normal((len(cells) // 4 + 1, len(self.root)), np.float32) @ self.root
        # Each serves twice with each sign, beside other mixtures and other resamples.
        g = np.vstack([some, -some] * 2)[: len(cells)]
        own = np.log(cells @ self.to_counts / self.expected + _SMALLEST).clip(min=_EMPTY)
        misses = self.response - own - g @ self.averaging
        g += _single(misses) @ self.gain
        weights, rows = misses @ self.inverse, np.arange(len(cells))
        for _ in range(_MOST_ROUNDS):
            # A bin's log count is not quite linear in g, so each round starts from the cells.
            counts = cells[rows] * np.exp(g[rows].clip(max=_LARGEST_LOG)) @ self.to_counts
            misses, gains = self._ascend(totals[rows] - weights[rows], counts.astype(float))
            g[rows] += _single(misses) @ self.gain
            weights[rows] += misses @ self.inverse
            if not len(rows := rows[gains > _TOLERANCE]):
                break
        return g.clip(-_LARGEST_LOG, _LARGEST_LOG)

    def _ascend(self, wanted: Array, counts: Array) -> tuple[Array, Array]:
        """Scoring steps that share one curvature, each as long as Newton's rule along it says.

        Returns their sum as a change of the response, and about how much each row has gained.
        """
        moved, gains = np.zeros(counts.shape), np.zeros(len(counts))
        for _ in range(_STEPS_A_ROUND):
            gradient = wanted - counts
            misses = gradient / self.fitted
            weights = misses @ self.inverse
            logs = misses - weights / self.fitted
            slope = np.einsum("ij,ij->i", gradient, logs)
            bend = np.einsum("ij,ij->i", weights + counts * logs, logs)
            # No count changes by more than a factor of e, as the curvature would then be far out.
            lengths = slope / np.maximum(bend, slope * np.abs(logs).max(axis=1) + _SMALLEST)
            gains += lengths * slope / 2
            moved += lengths[:, None] * misses
            wanted = wanted - lengths[:, None] * weights
            counts = counts * np.exp(lengths[:, None] * logs)
            if (lengths * slope).max() < _TOLERANCE:
                break
        return moved, gains


def _single(values: Array) -> Array:
    return values.astype(np.float32)


def _centres(edges: Array) -> Array:
    return (edges[1:] + edges[:-1]) / 2


def _cells(residuals: Residuals) -> tuple[Array, Array]:
    """Edges of cells round the whole circle, and which watched bin each cell lies in."""
    bounds = residuals.edges
    if np.ptp(bounds) < TAU - _TOUCHING:
        bounds = np.append(bounds, bounds[0] + TAU)
    pieces = np.ceil(np.diff(bounds) / _WIDEST_CELL - 1e-6).astype(int).clip(min=1)
    edges = np.interp(np.arange(pieces.sum() + 1), np.append(0, pieces.cumsum()), bounds)
    parent = np.repeat(np.arange(len(pieces)), pieces)
    return edges, (parent[:, None] == np.flatnonzero(residuals.watched)).astype(float)
