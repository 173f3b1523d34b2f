"""The one form in which every fitter sees data: the weights of the log-likelihood's terms.

Let f be the density, and p_b its integral over bin b. Then

    log L = Σ_i w_i log f(x_i)  +  Σ_b n_b log p_b  −  Σ_g N_g log Σ_b e_gb p_b,

up to a constant. The three sums are over:

- Points x_i. These are exact events, with w_i = 1, or the nodes of an interpolation grid over
  which many events were spread (see `compression`).
- Bins with counts n_b, summed over days. This is the multinomial likelihood of grouped data.
- Coverage patterns. On a day observed in part, each event is conditioned on falling in the time
  observed, as in any truncated sample. e_gb is the exposure of bin b under pattern g, and N_g the
  number of events on the days with that pattern (see `coverage`).

log L is linear in the weights (w, n, −N). So one day, a fold or a bootstrap resample is the same
terms under other weights.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from kjbayes.core.data.coverage import effective_exposure
from kjbayes.utils.units import TAU, Array, wrap

# The numbers of nodes that an interpolation grid may have.
COARSEST_GRID = 64
FINEST_GRID = 65536
# Up to so many events, a grid would save no time.
_SMALL_SAMPLE = 1000
# A coarse histogram has at most so many bins. Points are first counted in the fine ones.
_COARSE_BINS = 96
_FINE_BINS = 8192
# A moment that binning damps further is corrected only this far, so as not to amplify noise.
_LEAST_DAMPING = 0.5


@dataclass(frozen=True, eq=False)
class WeightedTerms:
    """Data reduced to the weights of a log-likelihood's terms.

    With density f and bin probabilities p, the log-likelihood is::

        counts @ log([f(points), p]) - totals @ log(patterns @ p)

    It has P + B + G terms, for the points, the bins and the coverage patterns, in that order.
    The points and the bins together are called *cells*.

    Attributes
    ----------
    points : (P,) array
        In radians: exact events, or the nodes of a grid. Empty for counts and rounded events.
    edges : (B + 1,) array
        Bin edges in radians. Empty where neither counts nor coverage need bins.
    counts : (P + B,) array
        The weight of each point, then the count in each bin. A node's weight can be negative.
        Beside points, the bins serve only the patterns, and their counts are 0.
    patterns : (G, B) array
        The exposure of each bin, for each distinct way in which a day was observed in part.
    totals : (G,) array
        The number of events under each pattern.
    nodes : int
        The size of the grid that `points` lie on, or 0 if they are the events themselves.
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
        points = np.empty(0) if points is None else np.ravel(points)
        edges = np.empty(0) if edges is None else np.ravel(edges)
        bins = max(len(edges) - 1, 0)
        counts = np.zeros(len(points) + bins)
        return cls(points, edges, counts, patterns=np.empty((0, bins)), totals=np.empty(0))

    @property
    def n(self) -> float:
        """The number of events."""
        return float(self.counts.sum())

    @property
    def weights(self) -> Array:
        """The weight of each term, shape (P + B + G,)."""
        return np.concatenate([self.counts, -self.totals])

    @property
    def _point_weights(self) -> Array:
        return self.counts[: len(self.points)]

    @property
    def _bin_counts(self) -> Array:
        return self.counts[len(self.points) :]

    @cached_property
    def trigonometry(self) -> Array:
        """What the compiled likelihood needs of the angles, as one array."""
        return np.concatenate(
            [
                np.cos(self.points),
                np.sin(self.points),
                np.cos(self.edges),
                np.sin(self.edges),
                self.edges,
            ]
        )

    def reweighted(self, weights: Array) -> Self:
        """The same terms under other `weights`: those of a fold, a resample or one day."""
        cells = len(self.counts)
        terms = replace(self, counts=weights[:cells], totals=-weights[cells:])
        # The angles are the same, so the copy shares their cached sines and cosines.
        vars(terms)["trigonometry"] = self.trigonometry
        return terms

    def coarser(self) -> Iterator[Self]:
        """Cheaper approximations to these terms, on grids that double from the coarsest."""
        if not self.nodes and len(self.points) <= _SMALL_SAMPLE:
            return
        present_size = self.nodes or len(self.points)
        nodes = COARSEST_GRID
        while nodes < present_size and nodes <= FINEST_GRID:
            yield self.on_grid(nodes)
            nodes *= 2

    def on_grid(self, nodes: int) -> Self:
        """These terms with their points spread over a grid of so many nodes."""
        # Imported late, since reading data should not load Numba.
        from kjbayes.core.data.compression import NodeWeights

        if nodes not in self._grids:
            grid = NodeWeights(nodes)
            grid.add(self.points, weights=self._point_weights)
            self._grids[nodes] = self.with_nodes(grid.totals()[0])
        return self._grids[nodes]

    def with_nodes(self, weights: Array) -> Self:
        """Replace the points by a grid with these weights, less the nodes of weight 0."""
        nodes = len(weights)
        used = np.flatnonzero(weights)
        counts = np.concatenate([weights[used], self._bin_counts])
        return replace(self, points=used * (TAU / nodes), counts=counts, nodes=nodes)

    @cached_property
    def bin_exposure(self) -> Array:
        """The exposure of each bin over all days, scaled so that the largest is 1. Shape (B,)."""
        counts = self._bin_counts
        if not len(self.totals):
            return np.ones(len(counts))
        if len(self.points):
            counts = self._point_histogram(self.edges)
        exposure = effective_exposure(counts, self.patterns, self.totals)
        scaled: Array = exposure / exposure.max()
        return scaled

    def moments(self, orders: int) -> Array:
        """Estimates of the trigonometric moments E exp(ipΘ), for p = 1, ..., `orders`.

        Each event is weighted by the inverse of its bin's exposure.
        """
        order = np.arange(1, orders + 1)[:, None]
        # A bin that was never observed gets a weight of 0.
        exposure = np.where(self.bin_exposure > 0, self.bin_exposure, np.inf)
        if len(self.points):
            return self._moments_of_points(order, exposure)
        return self._moments_of_bins(order, exposure)

    def _moments_of_points(self, order: Array, exposure: Array) -> Array:
        weights = self._point_weights
        if len(self.totals):
            weights = weights / exposure[self._bin_of_points(self.edges)]
        sums = (np.exp(1j * self.points) ** order * weights).sum(axis=1)
        moments: Array = sums / weights.sum()
        return moments

    def _moments_of_bins(self, order: Array, exposure: Array) -> Array:
        """The moments of the midpoints, with the usual correction for grouping.

        Grouping in bins of width h damps moment p by sin(ph/2) / (ph/2).
        """
        widths = np.diff(self.edges)
        midpoints = self.edges[:-1] + widths / 2
        damping = np.maximum(np.sinc(order * widths / TAU), _LEAST_DAMPING)
        waves = np.exp(1j * order * midpoints) / damping
        rates = self.counts / exposure
        moments: Array = waves @ rates / rates.sum()
        return moments

    @cached_property
    def coarse_histogram(self) -> "WeightedTerms":
        """The data in a few bins, which are narrow where the events are dense.

        A search on these is cheap, and no component can collapse onto a single event.
        """
        if len(self.points):
            mean_direction = np.angle(self.moments(1)[0])
            fine_edges = mean_direction + np.linspace(0, TAU, _FINE_BINS + 1)
            fine_counts = self._point_histogram(fine_edges)
        else:
            fine_edges = self.edges
            fine_counts = self.counts

        kept = _edges_to_keep(fine_counts)
        edges = fine_edges[kept]
        counts = np.add.reduceat(fine_counts, kept[:-1])

        # All days are pooled into at most one coverage pattern.
        patterns = np.empty((0, len(counts)))
        if len(self.totals):
            patterns = self._mean_exposure(edges)[None]
        totals = np.full(len(patterns), counts.sum())
        return WeightedTerms(np.empty(0), edges, counts, patterns, totals)

    def _mean_exposure(self, edges: Array) -> Array:
        """The mean of `bin_exposure` between other edges, which may run into the next turn."""
        areas = self.bin_exposure * np.diff(self.edges)
        integral = np.concatenate([[0], np.cumsum(areas)])
        origin = self.edges[0]
        turns, within_turn = np.divmod(edges - origin, TAU)
        last_part = np.interp(within_turn, self.edges - origin, integral)
        integral_at_edges = turns * integral[-1] + last_part
        means: Array = np.diff(integral_at_edges) / np.diff(edges)
        return means

    def _bin_of_points(self, edges: Array) -> Array:
        origin = edges[0]
        return np.searchsorted(edges[1:-1] - origin, wrap(self.points - origin), side="right")

    def _point_histogram(self, edges: Array) -> Array:
        """The points' total weight in each bin, made non-negative."""
        totals = np.bincount(self._bin_of_points(edges), self._point_weights, len(edges) - 1)
        cumulative = np.concatenate([[0], np.cumsum(totals)])
        # A negative total, which nodes can give, is taken out of the bins that follow.
        return np.diff(np.maximum.accumulate(cumulative))


def _edges_to_keep(counts: Array) -> Array:
    """The indices of the edges that remain when bins are joined into at most `_COARSE_BINS`."""
    bins = len(counts)
    if bins <= _COARSE_BINS:
        return np.arange(bins + 1)
    # Half of the edges follow the events and half the circle. These sizes add up to 2.
    sizes = counts / counts.sum() + 1 / bins
    cumulative = np.concatenate([[0], np.cumsum(sizes)])
    targets = np.linspace(0, 2, _COARSE_BINS + 1)[1:-1]
    inner = np.searchsorted(cumulative, targets)
    return np.unique([0, *inner, bins])
