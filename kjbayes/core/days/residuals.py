"""Observed and expected counts by day and bin, for the check of fit and the model discrepancy."""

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
_DRAWS_FOR_MEAN = 400
_QUARTER_HOURS = 96
# Times count as exact in bins narrower than this, which is just over five minutes.
_WIDEST_EXACT_BIN = TAU / 287
# Keeps ratios finite for a bin that was never observed.
_LEAST_EXPOSURE = 1e-300
# In radians: enough to move a node off the edge of a bin.
_NUDGE = 1e-9


@dataclass(frozen=True, eq=False)
class Residuals:
    """What a fit left unexplained.

    Attributes
    ----------
    edges : (bins + 1,) array
    observed : (days, bins) array
        The counts, with 0 where a bin was not observed.
    exposure : (days, bins) array
        Times a bin's probability, this is its expected count.
    probabilities : (draws, bins) array
        Some of the posterior's draws.
    parameters : int
        The number of the mixture's free parameters.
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
        """The residuals of a mixture's `draws`, in the data's default bins or in `bins`."""
        table = data.binned(bins) if days_differ or bins else _pooled_table(data)
        stride = max(len(draws.points) // _DRAWS_FOR_MEAN, 1)
        thinned = MixtureDraws(draws.space, draws.points[::stride])
        probabilities = thinned.arcs(table.edges)

        has_events = table.day_totals > 0
        counts = np.nan_to_num(table.counts[has_events])
        exposure = _exposure_in_events(table, has_events)
        expected_total = exposure.sum(axis=0) @ probabilities.mean(axis=0)
        exposure *= counts.sum() / expected_total

        fitted_terms = data.weighted_terms()
        exact_times = bool(
            len(fitted_terms.points) or np.diff(fitted_terms.edges).max() < _WIDEST_EXACT_BIN
        )
        return cls(
            edges=table.edges,
            observed=counts,
            exposure=exposure,
            probabilities=probabilities,
            parameters=draws.space.free_parameters,
            days_differ=days_differ,
            exact_times=exact_times,
        )

    @cached_property
    def is_observed(self) -> Array:
        """Whether each bin was observed on any day."""
        return np.asarray(self.exposure.any(axis=0))

    @cached_property
    def totals(self) -> Array:
        """The count in each observed bin."""
        totals: Array = self.observed.sum(axis=0)[self.is_observed]
        return totals

    @cached_property
    def expected(self) -> Array:
        """Each draw's expectation of `totals`, given their sum: (draws, observed bins)."""
        bin_exposure = self.exposure.sum(axis=0)
        unscaled = (self.probabilities * bin_exposure)[:, self.is_observed]
        expected: Array = unscaled * (self.totals.sum() / unscaled.sum(axis=1, keepdims=True))
        return expected

    @cached_property
    def day_residuals(self) -> Array:
        """Each day's counts less its part of `totals`. Every bin's column sums to 0."""
        exposure = self.exposure[:, self.is_observed]
        expected = self.totals * exposure / exposure.sum(axis=0)
        residuals: Array = self.observed[:, self.is_observed] - expected
        return residuals


def _exposure_in_events(table: Counts, days: Array) -> Array:
    """The observed share of each bin on these `days`, times the day's volume, up to a factor."""
    weighted_terms = table.weighted_terms()
    bin_exposure = weighted_terms.bin_exposure
    # A day's volume is judged by the counted shares, so that gaps hide none of the lack of fit.
    pooled_rates = weighted_terms.counts / np.where(bin_exposure > 0, bin_exposure, np.inf)
    volumes = table.day_totals[days] / (table.exposure[days] @ pooled_rates)
    exposure: Array = volumes[:, None] * table.exposure[days]
    # Unlike those volumes, `bin_exposure` also links days that share no hours.
    exposure *= bin_exposure / exposure.sum(axis=0).clip(min=_LEAST_EXPOSURE)
    return exposure


def can_be_binned(data: Observations, bins: int) -> bool:
    """Whether ``data.binned(bins)`` has whole intervals of the data in each bin."""
    if isinstance(data, Counts):
        return bool(data.counts.shape[1] % bins == 0)
    if not data.resolution:
        return True
    intervals: int = round(period_of(data.unit) / data.resolution)
    return intervals % bins == 0


def _pooled_table(data: Observations) -> Counts:
    """Counts by bin, without another pass over events that are already compressed."""
    terms = data.weighted_terms()
    is_compressed = isinstance(data, Events) and terms.nodes and not len(terms.edges)
    if not is_compressed:
        return data.binned()

    # A node that lies on an edge stands for events on both sides, so each side gets half.
    counts = np.zeros(_QUARTER_HOURS)
    for nudge in (-_NUDGE, _NUDGE):
        in_quarter_hours = wrap(terms.points + nudge) * (_QUARTER_HOURS / TAU)
        bins = in_quarter_hours.astype(int) % _QUARTER_HOURS
        counts += np.bincount(bins, terms.counts / 2, _QUARTER_HOURS)
    edges = from_radians(np.linspace(0, TAU, _QUARTER_HOURS + 1), data.unit)
    return Counts(np.clip(counts, 0, None), edges, data.unit)
