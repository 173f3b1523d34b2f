"""A fit with an exact likelihood: of when events happen and, given a rate, of how often."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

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
from kjbayes.regression.submodels.base import SOME_DRAWS, Submodel, Tracks, dealt
from kjbayes.regression.submodels.checks import Subset
from kjbayes.regression.submodels.correction import EventCorrection
from kjbayes.regression.submodels.seasons import DailyTotals
from kjbayes.utils.progress import progress
from kjbayes.utils.units import TAU, Array

if TYPE_CHECKING:
    from kjbayes.regression.scenario import Scenario

# A block of rows holds about this many doubles in each of its arrays.
_BLOCK = 1_000_000
# A score thins the draws until there are no more than this many draws × rows.
_MOST_SCORED = 10_000_000
_SCORE_MEND = "Those are odd, or of a rare level or small group. Trust only differences above dse."


@dataclass(frozen=True, eq=False)
class EventSubmodel(Submodel):
    """Events, given how many there were."""

    @property
    def has_total(self) -> bool:
        return False

    def level_coefficients(self) -> Array:
        return np.zeros((len(self.vectors), self.layout.columns))

    def level_spreads(self) -> Array:
        return np.zeros((len(self.vectors), len(self.design.factors)))

    def placements(self, row: Array) -> Array:
        placed, m = self.layout.placements(self.vectors, row), self.layout.m
        return np.hstack([placed[:, :m], log_softmax(placed[:, m:], axis=1)])

    @cached_property
    def correction(self) -> EventCorrection:
        return EventCorrection(self)

    def expected_counts(self, matrix: Array) -> Array:
        return self.correction.shares(matrix, self.data.edges, self.all_rows)

    def rows_like(self, scenario: Scenario) -> Array:
        return self.correction.rows_like(scenario)

    @property
    def followed_variables(self) -> set[str]:
        return self.correction.followed_variables

    @property
    def corrected_edges(self) -> Array:
        return self.correction.edges

    def masses(self, scenario: Scenario) -> Array:
        return self.correction.corrected(scenario)

    def new_days(self, means: Array, total: float | None, rng: np.random.Generator) -> Array:
        return rng.poisson(means) if total is None else dealt(total, means, rng)

    def residuals(self) -> Residuals:
        return self.correction.residuals(self.all_rows, self.layout.space.free_parameters)

    def check_part(self, part: Subset, corrected_by: Array | None = None) -> FitCheck | None:
        return self.correction.check(part.rows, corrected_by)

    @cached_property
    def log_widths(self) -> Array:
        """What turns each bin's log probability into a log density. Counts keep probabilities."""
        widths = np.diff(self.design.events.edges)
        first, *_ = self.design.dataset.groups.values()
        return np.log(widths) if isinstance(first, Events) else np.zeros(len(widths))

    def event_terms(self, vectors: Array) -> Iterator[Array]:
        """The log density of each event under each draw, in blocks of (events, draws)."""
        design, layout, events = self.design, self.layout, self.design.events
        width = max(len(events.edges) * events.rounded, layout.base_size)
        size = max(_BLOCK // (len(vectors) * width), 1)
        for start in range(0, len(events), size):
            block = np.arange(start, min(start + size, len(events)))
            own, cells = events.select(block), design.event_cells[block]
            exposure, bins = own.patterns[own.pattern], own.bins_of_events(own.edges)
            if own.rounded:
                shares = self._shares(vectors, cells, own.edges) * exposure
                chances = shares[:, np.arange(len(own)), bins] / shares.sum(axis=-1)
                yield (np.log(chances) - self.log_widths[bins]).T
                continue
            family = layout.space.family
            params = layout.space.params(layout.row_points(vectors, design.matrix[cells])[0])
            logs = family.mixture_logpdf(np, own.angles, family.values(params), params["weights"])
            if (partly := (exposure != 1).any(axis=1)).any():
                shares = self._shares(vectors, cells[partly], own.edges)
                logs[:, partly] -= np.log((shares * exposure[partly]).sum(axis=-1))
            yield logs.T

    def _shares(self, vectors: Array, cells: Array, edges: Array) -> Array:
        """Shape (draws, cells, bins)."""
        space, (distinct, index) = self.layout.space, np.unique(cells, return_inverse=True)
        points = self.layout.row_points(vectors, self.design.matrix[distinct])[0]
        shares = term_values(
            space, WeightedTerms.of_cells(edges=edges), points.reshape(-1, space.size)
        )
        shares += LEAST_UNIFORM * np.diff(edges) / TAU
        return shares.reshape(len(vectors), len(distinct), -1)[:, index]

    def row_terms(self, draws: Array) -> Iterator[Array]:
        """The log-likelihood of each row under these draws, in blocks of (rows, draws)."""
        return self.event_terms(self.vectors[draws])

    def score(self, criterion: str) -> Score:
        rows, available = self.design.rows, len(self.vectors)
        wanted = max(_MOST_SCORED // len(rows), SOME_DRAWS)
        draws = np.arange(0, available, -(-available // wanted))
        blocks = ((logs, np.ones(len(logs))) for logs in self.row_terms(draws))
        shown = progress(blocks, criterion.upper())
        return criteria.score_of_blocks(criterion, rows.noun, shown, len(draws), 1.0, _SCORE_MEND)

    def log_likelihood(self) -> Array:
        return np.vstack(list(self.row_terms(np.arange(len(self.vectors)))))

    def arrays(self) -> dict[str, Array]:
        return {}

    def restore(self, arrays: dict[str, Array]) -> None:
        """The remainders follow from the seed, so those that format 3 holds are not read."""


@dataclass(frozen=True, eq=False)
class RateSubmodel(EventSubmodel):
    """Days of few events. `rates` has vectors of the model in `rate`, by chain and draw."""

    rates: Array
    efforts: Array

    @property
    def has_total(self) -> bool:
        return True

    @property
    def _rates(self) -> Array:
        return self.rates.reshape(len(self.vectors), -1)

    def level_coefficients(self) -> Array:
        return self._rates[:, 1 : self.layout.columns + 1]

    def level_spreads(self) -> Array:
        return self._rates[:, self.layout.columns + 1 : -1]

    def log_totals(self, matrix: Array, draws: Array | slice = slice(None)) -> Array:
        """Shape (rows, draws), or (draws,) for one row."""
        return with_intercept(matrix) @ self._rates[draws, : self.layout.columns + 1].T

    def placements(self, row: Array) -> Array:
        placed = super().placements(row)
        placed[:, self.layout.m :] += self.log_totals(row)[:, None]
        return placed

    def daily_totals(self) -> DailyTotals:
        design = self.design
        expected = self.mean_totals(design.matrix)[design.cell] * self.efforts
        return DailyTotals(design.days.counts.sum(axis=1), expected, np.ones(len(expected)))

    def mean_totals(self, matrix: Array) -> Array:
        return np.exp(self.log_totals(matrix, self.kept[:: -(-len(self.kept) // 100)])).mean(axis=1)

    def expected_counts(self, matrix: Array) -> Array:
        return super().expected_counts(matrix) * self.mean_totals(matrix)[:, None]

    def masses(self, scenario: Scenario) -> Array:
        size, totals = _BLOCK // len(self.kept), np.zeros(len(self.kept))
        for start in range(0, len(scenario.matrix), size):
            logs = self.log_totals(scenario.matrix[start : start + size], self.kept)
            totals += scenario.weights[start : start + size] @ np.exp(logs)
        return (
            super().masses(scenario)
            * (totals * np.exp(scenario.new_log_totals[self.kept]))[:, None]
        )

    def new_days(self, means: Array, total: float | None, rng: np.random.Generator) -> Array:
        excess = rng.choice(self._rates[:, -1], (len(means), 1)) ** 2 + rate.LEAST_VARIATION
        return super().new_days(means * (1 if total else rng.gamma(1 / excess, excess)), total, rng)

    @property
    def other_tracks(self) -> Tracks:
        first = self.layout.columns + 1
        spreads = {
            f"sd between {factor.name}s: level": ("level", self.rates[..., first + number])
            for number, factor in enumerate(self.design.factors)
        }
        return spreads | {"variation between days": ("variation", self.rates[..., -1])}

    @property
    def other_coefficients(self) -> dict[str, Array]:
        return {"level": self.rates[..., 1 : self.layout.columns + 1]}

    def row_terms(self, draws: Array) -> Iterator[Array]:
        design, size = self.design, max(_BLOCK // len(draws), 1)
        when = np.vstack(list(self.event_terms(self.vectors[draws])))
        gather = sums_by(design.event_rows, np.ones(len(when)))
        gather.resize(len(design.rows), len(when))
        for start in range(0, len(design.rows), size):
            own = slice(start, start + size)
            means = np.exp(self.log_totals(design.matrix[design.cell[own]], draws))
            counts, efforts = design.days.counts[own].sum(axis=1), self.efforts[own]
            how_often = rate.log_probabilities(
                counts[:, None], means * efforts[:, None], self._rates[draws, -1]
            )
            yield how_often + gather[own] @ when

    def arrays(self) -> dict[str, Array]:
        return super().arrays() | {"rates": self.rates, "efforts": self.efforts}
