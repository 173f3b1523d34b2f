"""Counts beside what a fit expects of them, by day and bin."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.utils.units import TAU, Array, from_radians, period_of, wrap

# Enough draws for a mean whose own error is a twentieth of the posterior's spread.
_DRAWS = 400
_QUARTER_HOURS = 96
_EXACT_ENOUGH = TAU / 287


@dataclass(frozen=True, eq=False)
class Residuals:
    """What a fit left unexplained.

    Attributes
    ----------
    edges : (bins + 1,) array
    observed : (days, bins) array
        With 0 where nothing was watched.
    exposure : (days, bins) array
        Times a bin's probability, this is its expected count.
    probabilities : (draws, bins) array
        Some of the posterior's draws.
    parameters : int
        How many were free to follow the counts.
    days_differ : bool
        Whether days are the independent units. If not, events are.
    exact_times : bool
        Whether the fit saw where each event lay, to five minutes or better.
    """

    edges: Array
    observed: Array
    exposure: Array
    probabilities: Array
    parameters: int
    days_differ: bool
    exact_times: bool = False

    @classmethod
    def of(
        cls, data: Observations, draws: MixtureDraws, *, days_differ: bool, bins: int | None = None
    ) -> Self:
        table = data.binned(bins) if days_differ or bins else _pooled_table(data)
        some = MixtureDraws(draws.space, draws.points[:: max(len(draws.points) // _DRAWS, 1)])
        probabilities, busy = some.arcs(table.edges), table.day_totals > 0
        counts, weighted_terms = np.nan_to_num(table.counts[busy]), table.weighted_terms()
        # A day's volume is judged by the counted shares, so that gaps hide none of the misfit.
        pooled = np.where(weighted_terms.bin_exposure > 0, weighted_terms.bin_exposure, np.inf)
        volumes = table.day_totals[busy] / (table.exposure[busy] @ (weighted_terms.counts / pooled))
        exposure = volumes[:, None] * table.exposure[busy]
        # The tally also knows how to link days that share no hours.
        exposure *= weighted_terms.bin_exposure / exposure.sum(axis=0).clip(min=1e-300)
        exposure *= counts.sum() / (exposure.sum(axis=0) @ probabilities.mean(axis=0))
        seen, parameters = data.weighted_terms(), draws.space.free_parameters
        exact = bool(len(seen.points) or np.diff(seen.edges).max() < _EXACT_ENOUGH)
        return cls(table.edges, counts, exposure, probabilities, parameters, days_differ, exact)

    @cached_property
    def watched(self) -> Array:
        return self.exposure.any(axis=0)

    @cached_property
    def totals(self) -> Array:
        """The count in each watched bin."""
        return self.observed.sum(axis=0)[self.watched]

    @cached_property
    def expected(self) -> Array:
        """Each draw's expectation of `totals`."""
        expected = (self.probabilities * self.exposure.sum(axis=0))[:, self.watched]
        return expected * (self.totals.sum() / expected.sum(axis=1, keepdims=True))

    @cached_property
    def day_departures(self) -> Array:
        """Each day's counts less its part of `totals`. Every bin's column sums to 0."""
        exposure = self.exposure[:, self.watched]
        return self.observed[:, self.watched] - self.totals * exposure / exposure.sum(axis=0)


def can_be_binned(data: Observations, bins: int) -> bool:
    """Whether ``data.binned(bins)`` has whole intervals of the data in each bin."""
    if isinstance(data, Counts):
        return data.counts.shape[1] % bins == 0
    return not data.resolution or round(period_of(data.unit) / data.resolution) % bins == 0


def _pooled_table(data: Observations) -> Counts:
    """Counts by bin, without another pass over events that are already compressed."""
    weighted_terms = data.weighted_terms()
    if not (isinstance(data, Events) and weighted_terms.nodes and not len(weighted_terms.edges)):
        return data.binned()
    # A node that lies on an edge stands for events on both sides.
    before = (wrap(weighted_terms.points - 1e-9) * (_QUARTER_HOURS / TAU)).astype(
        int
    ) % _QUARTER_HOURS
    after = (wrap(weighted_terms.points + 1e-9) * (_QUARTER_HOURS / TAU)).astype(
        int
    ) % _QUARTER_HOURS
    counts = sum(
        np.bincount(side, weighted_terms.counts / 2, _QUARTER_HOURS) for side in (before, after)
    )
    edges = from_radians(np.linspace(0, TAU, _QUARTER_HOURS + 1), data.unit)
    return Counts(np.clip(counts, 0, None), edges, data.unit)
