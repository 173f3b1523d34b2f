"""The model discrepancy of a regression of events, and the check of how large it is.

The events of some rows R are a sample from the average of those rows' mixtures. That average gets a
Gaussian process discrepancy g_R from `core.days.discrepancy`, just as the mixture of `kj.sample`
does. Under the conditions x, with R the rows that are like x, the corrected curve is

    f_x(θ) ∝ (the average mixture under x)(θ) · exp g_R(θ).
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
from kjbayes.regression.submodels.checks import SMALLEST_P, check_scatter, check_tails
from kjbayes.regression.submodels.counterfactual import Counterfactual
from kjbayes.regression.submodels.draws import SOME_DRAWS, StratumDraws
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import TAU, Array

# Fewer events than this say nothing of their shape.
_FEWEST_EVENTS_FOR_A_SHAPE = 10
# A category with more levels than this is described by the mixture's shifts and shares alone.
_MOST_CORRECTED_LEVELS = 12
# A von Mises tail can be 1e-100, which no factor could correct. So a mixture is joined by this
# many events, spread evenly round the circle.
_UNIFORM_EVENTS = 0.5
_DRAWS_FOR_A_MEAN = 20


class _Binned(NamedTuple):
    """Events in bins. Event i has the mean mixture `shares[covariate_pattern[i]]`."""

    events: EventRows
    shares: Array
    covariate_pattern: Array


class _Discrepancy(NamedTuple):
    """`factors` has shape (kept draws, cells), and multiplies a mixture with that `uniform` share.

    The last two are the mean curve with and without those factors.
    """

    uniform: float
    factors: Array
    corrected_mean: Array
    mixture_mean: Array

    def applied(self, shares: Array, edges: Array) -> Array:
        """Rows of `shares` in bins, with the mean correction."""
        to_bins = overlaps(edges)
        factors = (self.corrected_mean @ to_bins) / (self.mixture_mean @ to_bins)
        return _normalised(_with_uniform(shares, self.uniform, edges) * factors)


def _with_uniform(shares: Array, uniform: float, edges: Array = CELL_EDGES) -> Array:
    return (1 - uniform) * shares + uniform * np.diff(edges) / TAU


def _normalised(rows: Array) -> Array:
    shares: Array = rows / rows.sum(axis=1, keepdims=True)
    return shares


@dataclass(frozen=True, eq=False)
class EventCorrection:
    """The discrepancies of one stratum. Each is drawn from its seed when it is first needed."""

    stratum: StratumDraws
    _discrepancies: dict[bytes, _Discrepancy] = field(default_factory=dict)
    _binnings: dict[int, _Binned] = field(default_factory=dict)

    def corrected(self, counterfactual: Counterfactual) -> Array:
        """The share of each cell under these conditions: (kept draws, cells)."""
        kept = self.stratum.kept
        discrepancy = self._discrepancy(self.rows_like(counterfactual))
        vectors = self.stratum.vectors[kept]
        shares = counterfactual.average_mixtures(vectors, counterfactual.new_effects[kept])
        return _normalised(_with_uniform(shares, discrepancy.uniform) * discrepancy.factors)

    def shares(self, matrix: Array, edges: Array, rows: Array) -> Array:
        """The mean curve at each row of `matrix`, as `rows` correct it: (len(matrix), bins)."""
        return self._discrepancy(rows).applied(self._mean_mixtures(matrix, edges), edges)

    def rows_like(self, counterfactual: Counterfactual) -> Array:
        """The rows that have each level that the conditions set, as far as those have events."""
        design = self.stratum.design
        rows = self.stratum.all_rows
        for term in self._categorical_terms:
            level = counterfactual.matrix[0, term.columns]
            if not np.allclose(counterfactual.matrix[:, term.columns], level):
                continue
            has_level = np.isclose(design.matrix[:, term.columns], level).all(axis=1)
            narrowed = rows[has_level[design.cell[rows]]]
            if self._events_in(narrowed).sum() >= _FEWEST_EVENTS_FOR_A_SHAPE:
                rows = narrowed
        return rows

    @property
    def categorical_variables(self) -> set[str]:
        return {term.variables[0] for term in self._categorical_terms}

    @cached_property
    def _categorical_terms(self) -> list[Term]:
        """The categories and flags, each of whose levels gets a separate correction."""
        design = self.stratum.design
        found = []
        for term in design.dataset.terms.terms:
            levels = len(np.unique(design.matrix[:, term.columns], axis=0))
            discrete = term.kind == "categoric" or levels == 2
            if discrete and len(term.variables) == 1 and 1 < levels <= _MOST_CORRECTED_LEVELS:
                found.append(term)
        return found

    def check(self, rows: Array, corrected_by: Array | None) -> FitCheck | None:
        """The worst of three tests of these rows: of their events' scatter, bins and tails."""
        chosen = self._events_in(rows)
        if chosen.sum() < _FEWEST_EVENTS_FOR_A_SHAPE:
            return None
        binned = self._binned(self._check_bins)
        events = binned.events.select(chosen)
        shares = binned.shares[binned.covariate_pattern[chosen]]
        residuals = self.residuals(rows, parameters=1)
        if corrected_by is not None:
            discrepancy = self._discrepancy(corrected_by)
            shares = discrepancy.applied(shares, events.edges)
            corrected = discrepancy.applied(residuals.probabilities, events.edges)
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
        average = self._average(rows, self.stratum.some_draws)
        return self._residuals(rows, average, parameters, self._check_bins)

    def binned_rows(self, rows: Array, bins: int) -> tuple[EventRows, Array]:
        """The events of these rows in `bins` bins, or in those of their rounding.

        The array has each bin's exposure: what the events' mixtures expect in the time that was
        observed, over what they would expect in whole days, times the number of events.
        """
        binned = self._binned(bins)
        chosen = self._events_in(rows)
        events = binned.events.select(chosen)

        # Events with the same covariates and the same exposure are taken together.
        pairs = np.column_stack([binned.covariate_pattern[chosen], events.pattern])
        pairs, totals = np.unique(pairs, axis=0, return_counts=True)
        whole_days = binned.shares[pairs[:, 0]]
        observed = whole_days * events.patterns[pairs[:, 1]]
        expected = (totals / observed.sum(axis=1)) @ observed
        return events, expected / (totals @ whole_days) * totals.sum()

    @one_blas_thread
    def _discrepancy(self, rows: Array) -> _Discrepancy:
        key = rows.tobytes()
        if key not in self._discrepancies:
            stratum = self.stratum
            average = self._average(rows, stratum.kept)
            parameters = stratum.layout.space.free_parameters
            residuals = self._residuals(rows, average, parameters, self._discrepancy_bins)
            rng = np.random.default_rng([stratum.seed, rows[0], len(rows)])
            corrected = with_discrepancy(average, residuals, rng).arcs(CELL_EDGES)
            self._discrepancies[key] = _Discrepancy(
                uniform=self._uniform_share(rows),
                factors=(corrected / average.shares).astype(np.float32),
                corrected_mean=corrected.mean(axis=0),
                mixture_mean=average.shares.mean(axis=0),
            )
        return self._discrepancies[key]

    def _events_in(self, rows: Array) -> Array:
        """Whether each event is of one of these rows."""
        return np.isin(self.stratum.design.event_rows, rows)

    def _uniform_share(self, rows: Array) -> float:
        share: float = _UNIFORM_EVENTS / (self._events_in(rows).sum() + _UNIFORM_EVENTS)
        return share

    def _average(self, rows: Array, draws: Array | slice) -> CellCurve:
        """These draws of the average of these rows' mixtures."""
        vectors = self.stratum.vectors[draws]
        shares = Counterfactual.of_rows(self.stratum, rows).average_mixtures(vectors)
        return CellCurve(_with_uniform(shares, self._uniform_share(rows)))

    def _residuals(self, rows: Array, average: CellCurve, parameters: int, bins: int) -> Residuals:
        events, exposure = self.binned_rows(rows, bins)
        observed = np.bincount(events.bins_of_events(events.edges), minlength=len(exposure))
        thinning = max(len(average.shares) // SOME_DRAWS, 1)
        return Residuals(
            edges=events.edges,
            observed=observed[None].astype(float),
            exposure=exposure[None],
            probabilities=average.shares[::thinning] @ overlaps(events.edges),
            parameters=parameters,
            days_differ=False,
            exact_times=not self.stratum.design.events.rounded,
        )

    @cached_property
    def _check_bins(self) -> int:
        """Few enough that most hold some events."""
        return len(self.stratum.design.events.pooled().edges) - 1

    @property
    def _discrepancy_bins(self) -> int:
        return max(self._check_bins, DISCREPANCY_BINS)

    @property
    def edges(self) -> Array:
        """Those of the bins to which the discrepancies are fitted."""
        return self._binned(self._discrepancy_bins).events.edges

    def _binned(self, bins: int) -> _Binned:
        if bins not in self._binnings:
            design = self.stratum.design
            events = design.events.in_bins(bins)
            patterns, pattern_of_event = np.unique(design.event_cells, return_inverse=True)
            shares = self._mean_mixtures(design.matrix[patterns], events.edges)
            self._binnings[bins] = _Binned(events, shares, pattern_of_event)
        return self._binnings[bins]

    def _mean_mixtures(self, matrix: Array, edges: Array) -> Array:
        """Each row's mixture, averaged over a few draws: (rows, bins)."""
        layout = self.stratum.layout
        thinning = max(len(self.stratum.vectors) // _DRAWS_FOR_A_MEAN, 1)
        vectors = self.stratum.vectors[::thinning]
        summed = np.zeros((len(matrix), len(edges) - 1))
        for vector in vectors:
            log_volumes = layout.linear_predictors(vector, matrix)[:, layout.m :]
            totals = np.exp(log_volumes).sum(axis=1)
            summed += intensities(layout, vector, matrix, edges) / totals[:, None]
        return summed / len(vectors)
