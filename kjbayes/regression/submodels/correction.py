"""What the mixtures of a regression of events miss, and the check of how much that is.

The events of some rows are a sample from the average of those rows' mixtures. That average gets a
remainder, the Gaussian process of `days.remainder`, just as the mixture of `kj.sample` does. The
curve under given conditions is its own mixture times the remainder of the rows that are like it.
docs/regression-method.md has the formula.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from kjbayes.core.days.cell_curve import CellCurve
from kjbayes.core.days.curves import CELL_EDGES
from kjbayes.core.days.discrepancy import with_discrepancy
from kjbayes.core.days.goodness_of_fit import FitCheck, check_fit
from kjbayes.core.days.interpolation import overlaps
from kjbayes.core.days.residuals import Residuals
from kjbayes.core.days.resolution import DISCREPANCY_BINS
from kjbayes.regression.fitting.likelihood import intensities
from kjbayes.regression.inputs.formula import Term
from kjbayes.regression.inputs.rows import EventRows
from kjbayes.regression.scenario import Scenario
from kjbayes.regression.submodels.base import SOME_DRAWS, Submodel
from kjbayes.regression.submodels.checks import SMALLEST_P, check_scatter, check_tails
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import TAU, Array

# Fewer events than this say nothing of their shape.
_FEWEST_EVENTS = 10
# A category with more levels than this is described by the mixture's shifts and shares alone.
_MOST_FOLLOWED_LEVELS = 12
# A von Mises tail can be 1e-100, which no factor could correct. So a mixture is joined by this
# many events, spread evenly round the circle.
_UNIFORM_EVENTS = 0.5
_DRAWS_FOR_A_MEAN = 20


class _Binned(NamedTuple):
    """Events in bins. Event i has the mean mixture `shares[kind[i]]`."""

    events: EventRows
    shares: Array
    kind: Array


class _Remainder(NamedTuple):
    """`factors` has shape (kept draws, cells), and multiplies a mixture with that `uniform` share.

    `mean` is the mean corrected curve, and `plain` the mean curve before.
    """

    uniform: float
    factors: Array
    mean: Array
    plain: Array

    def applied(self, shares: Array, edges: Array) -> Array:
        """Rows of `shares` in bins, with the mean correction."""
        bins = overlaps(edges)
        factors = (self.mean @ bins) / (self.plain @ bins)
        corrected = _with_uniform(shares, self.uniform, edges) * factors
        return corrected / corrected.sum(axis=1, keepdims=True)


def _with_uniform(shares: Array, uniform: float, edges: Array = CELL_EDGES) -> Array:
    return (1 - uniform) * shares + uniform * np.diff(edges) / TAU


@dataclass(frozen=True, eq=False)
class EventCorrection:
    """The remainders of one submodel. Each is drawn from its seed when it is first needed."""

    submodel: Submodel
    _remainders: dict[bytes, _Remainder] = field(default_factory=dict)
    _binnings: dict[int, _Binned] = field(default_factory=dict)

    def corrected(self, scenario: Scenario) -> Array:
        """The share of each cell under these conditions: (kept draws, cells)."""
        own = self.submodel
        remainder = self._remainder(self.rows_like(scenario))
        shares = scenario.average_mixtures(own.vectors[own.kept], scenario.new_placements[own.kept])
        shares = _with_uniform(shares, remainder.uniform) * remainder.factors
        return shares / shares.sum(axis=1, keepdims=True)

    def shares(self, matrix: Array, edges: Array, rows: Array) -> Array:
        """The mean curve at each row of `matrix`, as `rows` correct it: (len(matrix), bins)."""
        return self._remainder(rows).applied(self._mean_mixtures(matrix, edges), edges)

    def rows_like(self, scenario: Scenario) -> Array:
        """The rows that have each level that the scenario sets, as far as those have events."""
        design = self.submodel.design
        rows = self.submodel.all_rows
        for term in self._followed_terms:
            level = scenario.matrix[0, term.columns]
            if not np.allclose(scenario.matrix[:, term.columns], level):
                continue
            has_level = np.isclose(design.matrix[:, term.columns], level).all(axis=1)
            narrowed = rows[has_level[design.cell[rows]]]
            if self._events_in(narrowed).sum() >= _FEWEST_EVENTS:
                rows = narrowed
        return rows

    @property
    def followed_variables(self) -> set[str]:
        return {term.variables[0] for term in self._followed_terms}

    @cached_property
    def _followed_terms(self) -> list[Term]:
        """The categories and flags."""
        design = self.submodel.design
        found = []
        for term in design.dataset.terms.terms:
            levels = len(np.unique(design.matrix[:, term.columns], axis=0))
            discrete = term.kind == "categoric" or levels == 2
            if discrete and len(term.variables) == 1 and 1 < levels <= _MOST_FOLLOWED_LEVELS:
                found.append(term)
        return found

    def check(self, rows: Array, corrected_by: Array | None) -> FitCheck | None:
        """The worst of three tests of these rows: of their events' scatter, bins and tails."""
        chosen = self._events_in(rows)
        if chosen.sum() < _FEWEST_EVENTS:
            return None
        binned = self._binned(self._bins)
        events = binned.events.select(chosen)
        shares = binned.shares[binned.kind[chosen]]
        residuals = self.residuals(rows, parameters=1)
        if corrected_by is not None:
            remainder = self._remainder(corrected_by)
            shares = remainder.applied(shares, events.edges)
            corrected = remainder.applied(residuals.probabilities, events.edges)
            residuals = replace(residuals, probabilities=corrected)
        exposure = events.patterns[events.pattern]
        bins = events.bins_of_events(events.edges)
        checks = (
            check_scatter(shares, exposure, bins),
            check_fit(residuals, events.unit),
            check_tails(shares, exposure, bins),
        )
        # Of tests that all reject, the first words it best, and the largest says how much is amiss.
        least = max(min(check.p_value for check in checks), SMALLEST_P)
        worst = [check for check in checks if check.p_value <= least]
        return replace(worst[0], misplaced=max(check.misplaced for check in worst))

    def residuals(self, rows: Array, parameters: int) -> Residuals:
        """The events of these rows, beside draws of the average of their mixtures."""
        average = self._average(rows, self.submodel.some_draws)
        return self._residuals(rows, average, parameters, self._bins)

    def binned_rows(self, rows: Array, bins: int) -> tuple[EventRows, Array]:
        """The events of these rows in `bins` bins, or in those of their rounding.

        The array has each bin's exposure: what the events' mixtures expect in the time that was
        watched, over what they would expect in whole days, times the number of events.
        """
        binned = self._binned(bins)
        chosen = self._events_in(rows)
        events = binned.events.select(chosen)
        pairs, totals = np.unique(
            np.column_stack([binned.kind[chosen], events.pattern]), axis=0, return_counts=True
        )
        whole = binned.shares[pairs[:, 0]]
        watched = whole * events.patterns[pairs[:, 1]]
        expected = (totals / watched.sum(axis=1)) @ watched
        return events, expected / (totals @ whole) * totals.sum()

    @one_blas_thread
    def _remainder(self, rows: Array) -> _Remainder:
        key = rows.tobytes()
        if key not in self._remainders:
            own = self.submodel
            average = self._average(rows, own.kept)
            parameters = own.layout.space.free_parameters
            residuals = self._residuals(rows, average, parameters, self._remainder_bins)
            rng = np.random.default_rng([own.seed, rows[0], len(rows)])
            corrected = with_discrepancy(average, residuals, rng).arcs(CELL_EDGES)
            self._remainders[key] = _Remainder(
                uniform=self._uniform_share(rows),
                factors=(corrected / average.shares).astype(np.float32),
                mean=corrected.mean(axis=0),
                plain=average.shares.mean(axis=0),
            )
        return self._remainders[key]

    def _events_in(self, rows: Array) -> Array:
        return np.isin(self.submodel.design.event_rows, rows)

    def _uniform_share(self, rows: Array) -> float:
        return _UNIFORM_EVENTS / (self._events_in(rows).sum() + _UNIFORM_EVENTS)

    def _average(self, rows: Array, draws: Array | slice) -> CellCurve:
        own = self.submodel
        shares = Scenario.of_rows(own, rows).average_mixtures(own.vectors[draws])
        return CellCurve(_with_uniform(shares, self._uniform_share(rows)))

    def _residuals(self, rows: Array, average: CellCurve, parameters: int, bins: int) -> Residuals:
        events, exposure = self.binned_rows(rows, bins)
        observed = np.bincount(events.bins_of_events(events.edges), minlength=len(exposure))
        some = slice(None, None, max(len(average.shares) // SOME_DRAWS, 1))
        return Residuals(
            edges=events.edges,
            observed=observed[None].astype(float),
            exposure=exposure[None],
            probabilities=average.shares[some] @ overlaps(events.edges),
            parameters=parameters,
            days_differ=False,
            exact_times=not self.submodel.design.events.rounded,
        )

    @cached_property
    def _bins(self) -> int:
        """Few enough that most hold some events."""
        return len(self.submodel.design.events.pooled().edges) - 1

    @property
    def _remainder_bins(self) -> int:
        return max(self._bins, DISCREPANCY_BINS)

    @property
    def edges(self) -> Array:
        """Those of the bins to which the remainders are fitted."""
        return self._binned(self._remainder_bins).events.edges

    def _binned(self, bins: int) -> _Binned:
        if bins not in self._binnings:
            design = self.submodel.design
            events = design.events.in_bins(bins)
            cells, kind = np.unique(design.event_cells, return_inverse=True)
            shares = self._mean_mixtures(design.matrix[cells], events.edges)
            self._binnings[bins] = _Binned(events, shares, kind)
        return self._binnings[bins]

    def _mean_mixtures(self, matrix: Array, edges: Array) -> Array:
        """Each row's mixture, averaged over a few draws: (rows, bins)."""
        layout = self.submodel.layout
        vectors = self.submodel.vectors
        some = vectors[:: max(len(vectors) // _DRAWS_FOR_A_MEAN, 1)]
        total = np.zeros((len(matrix), len(edges) - 1))
        for vector in some:
            volumes = np.exp(layout.placements(vector, matrix)[:, layout.m :]).sum(axis=1)
            total += intensities(layout, vector, matrix, edges) / volumes[:, None]
        return total / len(some)
