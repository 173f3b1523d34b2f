"""The model discrepancy: a factor exp(g) that brings a mixture in line with the counts.

Each draw f of the mixture becomes f exp(g) / ∫ f exp(g), where g is a Gaussian process on the
circle with covariance K (`discrepancy_prior`). It is drawn by the weighted Bayesian bootstrap
(Newton, Polson and Xu 2018, arXiv:1803.04559). Given a resample y* of the bin totals (`bootstrap`)
and a draw g₀ from the prior, g maximises

    Σ_b (y*_b log λ_b(g) − λ_b(g)) − ½ (g − g₀)ᵀ K⁻¹ (g − g₀),

where λ_b(g) is the count that f exp(g) expects in bin b.

They randomise the penalty's weight, and we its centre. The idea of a model discrepancy is Kennedy
and O'Hagan's (2001, Journal of the Royal Statistical Society B 63). Ours is a factor, and is fitted
after the mixture, not jointly with it. docs/answers.md gives the measured coverage.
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
# The draws are shared among this many priors, a systematic sample by their probabilities.
_PRIORS_USED = 10
# A fit ends once a step would gain less than this in log-likelihood.
_GAIN_TOLERANCE = 0.02
_MOST_ROUNDS = 25
_STEPS_A_ROUND = 4
# A draw that leaves a bin emptier than exp(-3) of the mean starts no further from its count.
_LEAST_LOG_OFFSET = -3.0
# Single precision overflows not far above this.
_LARGEST_LOG = 60.0
_HALF_HOUR = TAU / 48
# So many draws at a time stay in the CPU's cache.
_DRAWS_A_BLOCK = 200
# Added to what may be 0 before a log or a division. Single precision can still hold it.
_TINY = 1e-30
# In radians. Edges closer than this are one edge.
_SAME_EDGE = 1e-9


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
    def _base_masses(self) -> Array:
        return self.base.arcs(self.edges) if self.base_arcs is None else self.base_arcs

    @cached_property
    def _factors(self) -> Array:
        """exp(g) / ∫ f exp(g), by draw and cell."""
        factors: Array = np.exp(self.log_factors).astype(float, copy=False)
        factors /= np.einsum("ij,ij->i", factors, self._base_masses)[:, None]
        return factors

    def density(self, theta: Array) -> Array:
        # The factor is interpolated linearly between the cells' centres.
        centres = _centres(self.edges)
        knots = np.append(centres - centres[0], TAU)
        offsets = wrap(np.ravel(theta) - centres[0])
        in_cells = np.interp(offsets, knots, np.arange(len(knots)))
        cell = in_cells.astype(int) % len(centres)
        fraction = in_cells % 1

        density = self.base.density(theta).copy()
        for start in range(0, len(density), _DRAWS_A_BLOCK):
            block = slice(start, start + _DRAWS_A_BLOCK)
            before = self._factors[block].take(cell, axis=1, mode="wrap")
            after = self._factors[block].take(cell + 1, axis=1, mode="wrap")
            density[block] *= before + fraction * (after - before)
        return density

    def arcs(self, edges: Array) -> Array:
        # The arcs are cut at the cells' edges, so that each piece has one factor.
        cell_edges = edges[0] + wrap(self.edges[:-1] - edges[0])
        is_new = np.abs(cell_edges[:, None] - edges).min(axis=1) > _SAME_EDGE
        is_inside = cell_edges < edges[-1]
        cuts = np.union1d(edges, cell_edges[is_new & is_inside])

        origin = self.edges[0]
        cell = np.searchsorted(self.edges[1:-1] - origin, wrap(_centres(cuts) - origin))
        cell_widths = np.diff(self.edges)[cell]
        if np.allclose(np.diff(cuts), cell_widths, rtol=0, atol=_SAME_EDGE):
            pieces = self._base_masses[:, cell] * self._factors[:, cell]
        else:
            pieces = self.base.arcs(cuts) * self._factors[:, cell]
        first_pieces = np.searchsorted(cuts, edges[:-1])
        return np.add.reduceat(pieces, first_pieces, axis=1)

    def without_ripples(self) -> "ScaledCurve":
        """The same with the factor averaged over the hour round each cell. `base` stays sharp."""
        centres = _centres(self.edges)
        distances = np.abs(signed(centres[:, None] - centres))
        widths = np.diff(self.edges)[:, None]
        # The share of each cell (row) that lies within half an hour of each centre (column).
        window = ((_HALF_HOUR - distances) / widths + 0.5).clip(0, 1)

        masses = self._base_masses
        factors = (masses * self._factors) @ window / (masses @ window + _TINY)
        return ScaledCurve(self.base, self.edges, np.log(factors + _TINY), masses)


def with_discrepancy(mixture: Curve, residuals: Residuals, rng: np.random.Generator) -> ScaledCurve:
    """Each draw of the `mixture`, times a draw of its discrepancy from the counts."""
    edges, membership = _cell_grid(residuals)
    masses = mixture.arcs(edges)
    draws = len(masses)
    priors = DiscrepancyPriors(residuals, _centres(edges), membership, masses)
    totals = resampled_totals(residuals, draws, rng)

    # masses @ to_bin_counts is the count that a curve expects in each bin.
    bin_masses = masses.mean(axis=0) @ membership
    exposure = residuals.expected.mean(axis=0) / (bin_masses + _TINY)
    to_bin_counts = membership * exposure

    # Neighbouring draws get different priors, so that any stretch of them is a fair sample.
    quantiles = (rng.permutation(_PRIORS_USED) + 0.5) / _PRIORS_USED
    sampled_priors = np.searchsorted(priors.probabilities.cumsum(), quantiles)
    prior_of_draw = sampled_priors[np.arange(draws) % _PRIORS_USED]

    log_factors = np.empty(masses.shape, np.float32)
    for prior_index in np.unique(prior_of_draw):
        fit = _PenalisedFit(priors, prior_index, to_bin_counts, residuals)
        rows = np.flatnonzero(prior_of_draw == prior_index)
        blocks = max(len(rows) // _DRAWS_A_BLOCK, 1)
        for block in np.array_split(rows, blocks):
            log_factors[block] = fit.draw(_float32(masses[block]), totals[block], rng)
    return ScaledCurve(mixture, edges, log_factors, masses)


class _PenalisedFit:
    """Poisson regression of bin totals on g under one prior, for many resamples at once.

    It works with dual weights α, one for each bin: g = g₀ + α @ prior.to_cells. At the optimum, α
    is the bin's total less its fitted count. A working residual z in the bins adds z @ `inverse` to
    α, and z @ `kriging` to g. Arrays by cell are in single precision, which halves the time.
    """

    def __init__(
        self,
        priors: DiscrepancyPriors,
        prior_index: int,
        to_bin_counts: Array,
        residuals: Residuals,
    ) -> None:
        prior = priors.prior(prior_index)
        self.response, self.fitted = priors.linearised(prior)
        self.expected = residuals.expected.mean(axis=0)
        self.inverse = np.linalg.inv(prior.between_bins + np.diag(1 / self.fitted))
        self.kriging = _float32(self.inverse @ prior.to_cells)
        self.cholesky = _float32(prior.cholesky)
        self.averaging = _float32(priors.averaging.T)
        self.to_bin_counts = _float32(to_bin_counts)

    def draw(self, masses: Array, totals: Array, rng: np.random.Generator) -> Array:
        """For each draw of the mixture in `masses`, the g that fits its row of `totals`."""
        # Each g₀ serves twice with each sign, beside other mixtures and other resamples.
        draws = len(masses)
        noise = rng.standard_normal((draws // 4 + 1, len(self.cholesky)), np.float32)
        prior_draws = noise @ self.cholesky
        g = np.vstack([prior_draws, -prior_draws] * 2)[:draws]

        # The start is the solution under the normal approximation to the likelihood.
        relative_counts = masses @ self.to_bin_counts / self.expected
        log_offsets = np.log(relative_counts + _TINY).clip(min=_LEAST_LOG_OFFSET)
        working_residuals = self.response - log_offsets - g @ self.averaging
        g += _float32(working_residuals) @ self.kriging
        dual_weights = working_residuals @ self.inverse

        active = np.arange(draws)
        for _ in range(_MOST_ROUNDS):
            # A bin's log count is not quite linear in g, so each round starts from the cells.
            factors = np.exp(g[active].clip(max=_LARGEST_LOG))
            counts = masses[active] * factors @ self.to_bin_counts
            targets = totals[active] - dual_weights[active]
            working_residuals, gains = self._scoring_steps(targets, counts.astype(float))
            g[active] += _float32(working_residuals) @ self.kriging
            dual_weights[active] += working_residuals @ self.inverse
            active = active[gains > _GAIN_TOLERANCE]
            if not len(active):
                break
        return g.clip(-_LARGEST_LOG, _LARGEST_LOG)

    def _scoring_steps(self, targets: Array, counts: Array) -> tuple[Array, Array]:
        """Steps that share one information matrix, each with Newton's length along its direction.

        They bring the fitted `counts` towards `targets`, which are y* − α. Returns their sum as a
        working residual, and about how much each row has gained.
        """
        total_step = np.zeros(counts.shape)
        gains = np.zeros(len(counts))
        for _ in range(_STEPS_A_ROUND):
            gradient = targets - counts
            working_residuals = gradient / self.fitted
            dual_step = working_residuals @ self.inverse
            log_step = working_residuals - dual_step / self.fitted

            # The objective's first derivative along the step, and minus its second.
            derivative = np.einsum("ij,ij->i", gradient, log_step)
            information = np.einsum("ij,ij->i", dual_step + counts * log_step, log_step)
            # No count changes by more than a factor of e, as the information would then be far out.
            least_information = derivative * np.abs(log_step).max(axis=1) + _TINY
            lengths = derivative / np.maximum(information, least_information)

            gains += lengths * derivative / 2
            total_step += lengths[:, None] * working_residuals
            targets = targets - lengths[:, None] * dual_step
            counts = counts * np.exp(lengths[:, None] * log_step)
            if (lengths * derivative).max() < _GAIN_TOLERANCE:
                break
        return total_step, gains


def _float32(values: Array) -> Array:
    return values.astype(np.float32)


def _centres(edges: Array) -> Array:
    centres: Array = (edges[1:] + edges[:-1]) / 2
    return centres


def _cell_grid(residuals: Residuals) -> tuple[Array, Array]:
    """Edges of cells round the whole circle, and their 0/1 membership: (cells, observed bins)."""
    bin_edges = residuals.edges
    if np.ptp(bin_edges) < TAU - _SAME_EDGE:
        bin_edges = np.append(bin_edges, bin_edges[0] + TAU)

    # Rounding error must not add a cell to a bin that holds a whole number of them.
    widths_in_cells = np.diff(bin_edges) / _WIDEST_CELL - 1e-6
    cells_in_bin = np.ceil(widths_in_cells).astype(int).clip(min=1)
    first_cells = np.append(0, cells_in_bin.cumsum())
    edges = np.interp(np.arange(cells_in_bin.sum() + 1), first_cells, bin_edges)

    bin_of_cell = np.repeat(np.arange(len(cells_in_bin)), cells_in_bin)
    membership = bin_of_cell[:, None] == np.flatnonzero(residuals.is_observed)
    return edges, membership.astype(float)
