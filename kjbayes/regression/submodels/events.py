"""Fits with an exact likelihood: of when events happen and, given a rate, of how often.

They are scored by PSIS-LOO (Vehtari, Gelman and Gabry 2017, Statistics and Computing), with the
draws thinned where there are many rows.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import ceil

import numpy as np
from scipy.special import log_softmax

from kjbayes.core.data.events import Events
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.goodness_of_fit import FitCheck
from kjbayes.core.days.residuals import Residuals
from kjbayes.core.days.sandwich import sums_by
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.scores import Score
from kjbayes.core.predictive import criteria
from kjbayes.regression.fitting import rate
from kjbayes.regression.fitting.compiled_likelihood import LEAST_UNIFORM
from kjbayes.regression.fitting.counts import with_intercept
from kjbayes.regression.fitting.rate_density import LEAST_OVERDISPERSION
from kjbayes.regression.inputs.rows import EventRows
from kjbayes.regression.submodels.base import ScalarTraces, Submodel, multinomial_days
from kjbayes.regression.submodels.checks import Subset
from kjbayes.regression.submodels.correction import EventCorrection
from kjbayes.regression.submodels.counterfactual import Counterfactual
from kjbayes.regression.submodels.draws import SOME_DRAWS
from kjbayes.regression.submodels.seasons import DailyTotals
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array

# A block of rows holds about this many doubles in each of its arrays.
_DOUBLES_IN_A_BLOCK = 1_000_000
# A score thins the draws until there are no more than this many draws × rows.
_MOST_SCORED = 10_000_000
_DRAWS_FOR_A_MEAN_TOTAL = 100
_SCORE_REMEDY = (
    "Those are outliers, or of a rare level or small group. Trust only differences above dse."
)


@dataclass(frozen=True, eq=False)
class EventSubmodel(Submodel):
    """Events, given how many there were."""

    @property
    def has_total(self) -> bool:
        return False

    def total_coefficients(self) -> Array:
        return np.zeros((len(self.vectors), self.layout.columns))

    def total_sds(self) -> Array:
        return np.zeros((len(self.vectors), len(self.design.factors)))

    def linear_predictors(self, row: Array) -> Array:
        m = self.layout.m
        unnormalised = self.layout.linear_predictors(self.vectors, row)
        return np.hstack([unnormalised[:, :m], log_softmax(unnormalised[:, m:], axis=1)])

    @cached_property
    def correction(self) -> EventCorrection:
        return EventCorrection(self)

    def expected_counts(self, matrix: Array) -> Array:
        return self.correction.shares(matrix, self.data.edges, self.all_rows)

    def rows_like(self, counterfactual: Counterfactual) -> Array:
        return self.correction.rows_like(counterfactual)

    @property
    def variables_corrected_by_level(self) -> set[str]:
        return self.correction.categorical_variables

    @property
    def corrected_edges(self) -> Array:
        return self.correction.edges

    def masses(self, counterfactual: Counterfactual) -> Array:
        return self.correction.corrected(counterfactual)

    def new_days(self, means: Array, total: float | None, rng: np.random.Generator) -> Array:
        return rng.poisson(means) if total is None else multinomial_days(total, means, rng)

    def residuals(self) -> Residuals:
        return self.correction.residuals(self.all_rows, self.layout.space.free_parameters)

    def check_subset(self, subset: Subset, corrected_by: Array | None = None) -> FitCheck | None:
        return self.correction.check(subset.rows, corrected_by)

    @cached_property
    def log_widths(self) -> Array:
        """What turns each bin's log probability into a log density. Counts keep probabilities."""
        widths = np.diff(self.design.events.edges)
        first, *_ = self.design.dataset.groups.values()
        logs: Array = np.log(widths) if isinstance(first, Events) else np.zeros(len(widths))
        return logs

    def event_terms(self, vectors: Array) -> Iterator[Array]:
        """The log density of each event under each draw, in blocks of (events, draws)."""
        events = self.design.events
        doubles_per_event = self.layout.intercept_count
        if events.rounded:
            doubles_per_event = max(len(events.edges), doubles_per_event)
        size = max(_DOUBLES_IN_A_BLOCK // (len(vectors) * doubles_per_event), 1)

        log_densities = self._rounded_terms if events.rounded else self._exact_terms
        for start in range(0, len(events), size):
            block = np.arange(start, min(start + size, len(events)))
            yield log_densities(vectors, events.select(block), self.design.event_cells[block]).T

    def _rounded_terms(self, vectors: Array, events: EventRows, patterns: Array) -> Array:
        """log[P(its bin) / P(the time observed) / the bin's width]: (draws, events)."""
        exposure = events.patterns[events.pattern]
        bins = events.bins_of_events(events.edges)
        shares = self._shares(vectors, patterns, events.edges) * exposure
        probabilities = shares[:, np.arange(len(events)), bins] / shares.sum(axis=-1)
        logs: Array = np.log(probabilities) - self.log_widths[bins]
        return logs

    def _exact_terms(self, vectors: Array, events: EventRows, patterns: Array) -> Array:
        """log[f(θ) / P(the time observed)]: (draws, events)."""
        space = self.layout.space
        params = space.params(self.layout.row_points(vectors, self.design.matrix[patterns]))
        values = space.family.values(params)
        logs: Array = space.family.mixture_logpdf(np, events.angles, values, params["weights"])

        exposure = events.patterns[events.pattern]
        part_days = (exposure != 1).any(axis=1)
        if part_days.any():
            shares = self._shares(vectors, patterns[part_days], events.edges)
            logs[:, part_days] -= np.log((shares * exposure[part_days]).sum(axis=-1))
        return logs

    def _shares(self, vectors: Array, patterns: Array, edges: Array) -> Array:
        """Each bin's probability in these covariate patterns: (draws, patterns, bins)."""
        space = self.layout.space
        distinct, index = np.unique(patterns, return_inverse=True)
        points = self.layout.row_points(vectors, self.design.matrix[distinct])
        bins = WeightedTerms.of_cells(edges=edges)
        shares = term_values(space, bins, points.reshape(-1, space.size))
        shares += LEAST_UNIFORM * np.diff(edges) / TAU
        return shares.reshape(len(vectors), len(distinct), -1)[:, index]

    def row_terms(self, draws: Array) -> Iterator[Array]:
        """The log-likelihood of each row under these draws, in blocks of (rows, draws)."""
        return self.event_terms(self.vectors[draws])

    def score(self, criterion: str) -> Score:
        rows = self.design.rows
        available = len(self.vectors)
        wanted = max(_MOST_SCORED // len(rows), SOME_DRAWS)
        draws = np.arange(0, available, ceil(available / wanted))
        blocks = ((logs, np.ones(len(logs))) for logs in self.row_terms(draws))
        shown = progress(blocks, criterion.upper())
        return criteria.score_of_blocks(criterion, rows.noun, shown, len(draws), 1.0, _SCORE_REMEDY)

    def log_likelihood(self) -> Array:
        every_draw = np.arange(len(self.vectors))
        return np.vstack(list(self.row_terms(every_draw)))

    def arrays(self) -> dict[str, Array]:
        return {}

    def restore(self, arrays: dict[str, Array]) -> None:
        """The discrepancies follow from the seed, so those that format 3 holds are not read."""


@dataclass(frozen=True, eq=False)
class RateSubmodel(EventSubmodel):
    """Days of few events. `rates` has vectors of the model in `fitting.rate`, by chain and draw."""

    rates: Array
    efforts: Array

    @property
    def has_total(self) -> bool:
        return True

    @property
    def _rate_vectors(self) -> Array:
        return self.rates.reshape(len(self.vectors), -1)

    @property
    def _first_sd(self) -> int:
        """Before it come the intercept and the coefficients."""
        return self.layout.columns + 1

    def total_coefficients(self) -> Array:
        return self._rate_vectors[:, 1 : self._first_sd]

    def total_sds(self) -> Array:
        return self._rate_vectors[:, self._first_sd : -1]

    def log_totals(self, matrix: Array, draws: Array | slice = slice(None)) -> Array:
        """a + x′b, with the shape (rows, draws), or (draws,) for one row."""
        logs: Array = with_intercept(matrix) @ self._rate_vectors[draws, : self._first_sd].T
        return logs

    def linear_predictors(self, row: Array) -> Array:
        linear_predictors = super().linear_predictors(row)
        linear_predictors[:, self.layout.m :] += self.log_totals(row)[:, None]
        return linear_predictors

    def daily_totals(self) -> DailyTotals:
        design = self.design
        expected = self.mean_totals(design.matrix)[design.cell] * self.efforts
        return DailyTotals(design.days.counts.sum(axis=1), expected, np.ones(len(expected)))

    def mean_totals(self, matrix: Array) -> Array:
        """The posterior mean of a whole day's total, in each of these rows of the design."""
        thinning = ceil(len(self.kept) / _DRAWS_FOR_A_MEAN_TOTAL)
        means: Array = np.exp(self.log_totals(matrix, self.kept[::thinning])).mean(axis=1)
        return means

    def expected_counts(self, matrix: Array) -> Array:
        counts: Array = super().expected_counts(matrix) * self.mean_totals(matrix)[:, None]
        return counts

    def masses(self, counterfactual: Counterfactual) -> Array:
        size = _DOUBLES_IN_A_BLOCK // len(self.kept)
        totals = np.zeros(len(self.kept))
        for start in range(0, len(counterfactual.matrix), size):
            block = slice(start, start + size)
            logs = self.log_totals(counterfactual.matrix[block], self.kept)
            totals += counterfactual.weights[block] @ np.exp(logs)
        totals *= np.exp(counterfactual.new_log_totals[self.kept])
        masses: Array = super().masses(counterfactual) * totals[:, None]
        return masses

    def new_days(self, means: Array, total: float | None, rng: np.random.Generator) -> Array:
        # A negative binomial is a Poisson whose mean has a gamma factor.
        variation = rng.choice(self._rate_vectors[:, -1], (len(means), 1))
        overdispersion = variation**2 + LEAST_OVERDISPERSION
        if not total:
            means = means * rng.gamma(1 / overdispersion, overdispersion)
        return super().new_days(means, total, rng)

    @property
    def other_traces(self) -> ScalarTraces:
        traces: ScalarTraces = {}
        for number, factor in enumerate(self.design.factors):
            sds = self.rates[..., self._first_sd + number]
            traces[f"sd between {factor.name}s: level"] = ("level", sds)
        traces["variation between days"] = ("variation", self.rates[..., -1])
        return traces

    @property
    def other_coefficients(self) -> dict[str, Array]:
        return {"level": self.rates[..., 1 : self._first_sd]}

    def row_terms(self, draws: Array) -> Iterator[Array]:
        """Each day's: that of its number of events, plus those of their times."""
        design = self.design
        of_times = np.vstack(list(self.event_terms(self.vectors[draws])))
        sum_by_day = sums_by(design.event_rows, np.ones(len(of_times)))
        sum_by_day.resize(len(design.rows), len(of_times))

        variation = self._rate_vectors[draws, -1]
        size = max(_DOUBLES_IN_A_BLOCK // len(draws), 1)
        for start in range(0, len(design.rows), size):
            block = slice(start, start + size)
            means = np.exp(self.log_totals(design.matrix[design.cell[block]], draws))
            means *= self.efforts[block, None]
            counts = design.days.counts[block].sum(axis=1)
            of_numbers = rate.log_probabilities(counts[:, None], means, variation)
            yield of_numbers + sum_by_day[block] @ of_times

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {"rates": self.rates, "efforts": self.efforts}
