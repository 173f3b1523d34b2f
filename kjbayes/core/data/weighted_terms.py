"""The one form in which every fitter sees data."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from kjbayes.core.data.coverage import effective_exposure
from kjbayes.utils.units import TAU, Array, wrap

SMALL_SAMPLE = 1000  # up to here, events stand for themselves
FINEST_GRID = 65536
COARSEST_GRID = 64
_COARSE_BINS = 96


@dataclass(frozen=True, eq=False)
class WeightedTerms:
    """Data reduced to the weights of a log-likelihood's terms.

    With density f and bin probabilities p, the log-likelihood is::

        counts @ log([f(points), p]) - totals @ log(patterns @ p)

    A *cell* is a point or a bin, and a *term* is a cell or a pattern.

    Attributes
    ----------
    points : (P,) array
        Events, or the nodes that stand in for them.
    edges : (B + 1,) array
        Bin edges; empty where neither counts nor coverage need bins.
    counts : (P + B,) array
    patterns : (G, B) array
        Exposure of each bin, for each kind of incompletely watched day.
    totals : (G,) array
        Events seen under each pattern.
    nodes : int
        Size of the grid that `points` were taken from, or 0 if they are the events themselves.
    """

    points: Array
    edges: Array
    counts: Array
    patterns: Array
    totals: Array
    nodes: int = 0
    _grids: dict[int, Self] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of_cells(cls, *, points: Array | None = None, edges: Array | None = None) -> Self:
        """Points or bins that hold no data, for evaluating a mixture there."""
        points, edges = (np.empty(0) if x is None else np.ravel(x) for x in (points, edges))
        bins = max(len(edges) - 1, 0)
        return cls(points, edges, np.zeros(len(points) + bins), np.empty((0, bins)), np.empty(0))

    @property
    def n(self) -> float:
        return float(self.counts.sum())

    @property
    def weights(self) -> Array:
        """The weight of each term."""
        return np.concatenate([self.counts, -self.totals])

    @cached_property
    def trigonometry(self) -> Array:
        """Cosines, then sines, of the points; the same of the edges; then the edges."""
        parts = [f(x) for x in (self.points, self.edges) for f in (np.cos, np.sin)]
        return np.concatenate([*parts, self.edges])

    def reweighted(self, weights: Array) -> Self:
        """The same terms under other weights: a fold, a resample or one day."""
        cells = len(self.counts)
        twin = replace(self, counts=weights[:cells], totals=-weights[cells:])
        vars(twin)["trigonometry"] = self.trigonometry
        return twin

    def coarser(self) -> Iterator[Self]:
        """Cheaper stand-ins for this tally, coarsest first."""
        nodes = COARSEST_GRID
        size = self.nodes or (len(self.points) if len(self.points) > SMALL_SAMPLE else 0)
        while nodes < min(size, 2 * FINEST_GRID):
            yield self.on_grid(nodes)
            nodes *= 2

    def on_grid(self, nodes: int) -> Self:
        from kjbayes.core.data.compression import NodeWeights

        if nodes not in self._grids:
            weights = NodeWeights(nodes)
            weights.add(self.points, weights=self.counts[: len(self.points)])
            self._grids[nodes] = self.with_nodes(weights.totals()[0])
        return self._grids[nodes]

    def with_nodes(self, weights: Array) -> Self:
        """Replace the points by a grid with these weights, less its unused nodes."""
        used = np.flatnonzero(weights)
        counts = np.concatenate([weights[used], self.counts[len(self.points) :]])
        return replace(self, points=used * (TAU / len(weights)), counts=counts, nodes=len(weights))

    @cached_property
    def bin_exposure(self) -> Array:
        """How well each bin was watched over all days, up to a factor."""
        counts = self.counts[len(self.points) :]
        if not len(self.totals):
            return np.ones(len(counts))
        if len(self.points):
            counts = self._point_histogram(self.edges)
        exposure = effective_exposure(counts, self.patterns, self.totals)
        return exposure / exposure.max()

    def moments(self, orders: int) -> Array:
        """Estimates of E exp(ipΘ) for p = 1..orders, corrected for coverage and bin width."""
        p = np.arange(1, orders + 1)[:, None]
        exposure = np.where(self.bin_exposure > 0, self.bin_exposure, np.inf)
        if len(self.points):
            weights = self.counts[: len(self.points)]
            if len(self.totals):
                weights = weights / exposure[self._bin_of_points(self.edges)]
            return (np.exp(1j * self.points) ** p * weights).sum(axis=1) / weights.sum()
        widths, shares = np.diff(self.edges), self.counts / exposure
        # Averaging over a bin damps a wave by a sinc. Waves that a bin hides are left damped.
        damping = np.maximum(np.sinc(p * widths / TAU), 0.5)
        return (np.exp(1j * p * (self.edges[:-1] + widths / 2)) / damping) @ shares / shares.sum()

    @cached_property
    def coarse_histogram(self) -> "WeightedTerms":
        """A few bins that follow the data, for a cheap search with no spike to fall into."""
        if len(self.points):
            start = np.angle(self.moments(1)[0])
            fine = start + np.linspace(0, TAU, 8193)
            counts = self._point_histogram(fine)
        else:
            fine, counts = self.edges, self.counts
        kept = np.arange(len(fine))
        if len(counts) > _COARSE_BINS:
            # Half of the edges follow the mass and half the circle.
            progress = np.concatenate([[0], np.cumsum(counts / counts.sum() + 1 / len(counts))])
            inner = np.searchsorted(progress, np.linspace(0, 2, _COARSE_BINS + 1)[1:-1])
            kept = np.unique([0, *inner, len(counts)])
        edges, counts = fine[kept], np.add.reduceat(counts, kept[:-1])
        patterns = np.empty((0, len(counts)))
        if len(self.totals):
            watched = np.concatenate([[0], np.cumsum(self.bin_exposure * np.diff(self.edges))])
            turns, inside = np.divmod(edges - self.edges[0], TAU)
            running = turns * watched[-1] + np.interp(inside, self.edges - self.edges[0], watched)
            patterns = (np.diff(running) / np.diff(edges))[None]
        return WeightedTerms(
            np.empty(0), edges, counts, patterns, np.full(len(patterns), counts.sum())
        )

    def _bin_of_points(self, edges: Array) -> Array:
        return np.searchsorted(edges[1:-1] - edges[0], wrap(self.points - edges[0]), side="right")

    def _point_histogram(self, edges: Array) -> Array:
        weights = self.counts[: len(self.points)]
        totals = np.bincount(self._bin_of_points(edges), weights, len(edges) - 1)
        # Negative node weights are borrowed from the bins beside them.
        return np.diff(np.maximum.accumulate(np.concatenate([[0], np.cumsum(totals)])))
