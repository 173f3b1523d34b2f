"""Counters on one timeline, and the choice of the model that fills each one's gaps.

A counter is filled from its own days where it can be: by `Imputer`, by `SparseDays` if its counts
are very low, or as Poisson if it has under three days. Otherwise it is a `ShortCount`, factored by
reference counters.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kjbayes.core.days.student_t import inverse_anscombe
from kjbayes.traffic.bins import are_alike, is_whole_day
from kjbayes.traffic.caveats import warned
from kjbayes.traffic.imputation import DRAWS, Imputer
from kjbayes.traffic.series import ENOUGH_DAYS, FEWEST_DAYS_TO_MODEL, GapDraws, Series
from kjbayes.traffic.short_counts import ShortCount
from kjbayes.traffic.sparse import SparseDays, is_sparse
from kjbayes.traffic.stages import expected_days
from kjbayes.traffic.wild_cells import wild_cells
from kjbayes.utils.alerts import DataWarning
from kjbayes.utils.units import Array, arc_shares

# A reference counter should have observed this share of the short count's time.
_LEAST_SHARED_TIME = 0.75
# Suspect cells should make up no more than this share of its time, and of its counts.
_MOST_SUSPECT = 0.05


@dataclass(frozen=True, eq=False)
class Network:
    """Some counters, and the warnings that go with every answer about them.

    Attributes
    ----------
    outage_warning, suspect_warning : str
        Of likely outages and of the screen's other findings, or "".
    caveats : list of str
        What is wrong with the fit that they came from.
    out_of_sample_days : array, optional
        Days that were given apart to be filled, and may be from another road.
    """

    counters: list[Series]
    unit: str
    outage_warning: str
    suspect_warning: str
    caveats: list[str]
    out_of_sample_days: Array | None = None

    def warned_of_faults(self) -> list[str]:
        """Warn of what the screen found, and return it as a table's notes."""
        return warned([self.suspect_warning], DataWarning) + warned([self.outage_warning])

    @cached_property
    def _without_wild_counts(self) -> list[Series]:
        counters = []
        for series in self.counters:
            wild = wild_cells(series)
            # Another road's days cannot be judged by this one's.
            if self.out_of_sample_days is not None:
                wild[self.out_of_sample_days] = False
            counters.append(series.without(wild))
        return counters

    @cached_property
    def imputers(self) -> list[Imputer]:
        expectations = expected_days(self._without_wild_counts)
        return [Imputer(expectation, self.out_of_sample_days) for expectation in expectations]

    @cached_property
    def sparse(self) -> dict[int, SparseDays]:
        """By their numbers, the counters whose gaps are filled as counts, with no transform."""
        counters = enumerate(self._without_wild_counts)
        return {number: SparseDays(series) for number, series in counters if is_sparse(series)}

    def completed(self, number: int) -> Array:
        """A counter's table with its gaps, and its wild counts, at their predictions."""
        if number in self.sparse:
            return self.sparse[number].completed
        return self.imputers[number].medians

    def calendar_totals(self, number: int) -> Array:
        """A counter's expected total on each day, from the calendar alone."""
        if number in self.sparse:
            means = self.sparse[number].means
        else:
            means = inverse_anscombe(self.imputers[number].expectation.calendar_mean)
        totals: Array = means.sum(axis=1)
        return totals

    @cached_property
    def _days_observed(self) -> Array:
        return np.array([series.observed.sum() for series in self.counters])

    @cached_property
    def without_suspect_cells(self) -> "Network":
        if not any(series.suspect.any() for series in self.counters):
            return self
        return replace(self, counters=[series.without(series.suspect) for series in self.counters])

    def unsupported_days(self, number: int) -> Array:
        """A mask of the days about which this counter's own counts say too little."""
        series = self.counters[number]
        if self._days_observed[number] < ENOUGH_DAYS or not series.has_every_bin:
            return np.ones(len(series.off), dtype=bool)
        unsupported: Array = series.unseen_weekdays | series.unseen_seasons
        return unsupported

    def reference_counters(self, number: int, among: Sequence[int], days: Array) -> list[int]:
        """Those `among` the others by which to factor this counter's counts on a mask of `days`."""
        series = self.counters[number]
        counted = (series.exposure > 0) & days[:, None]
        rows = np.asarray(counted.any(axis=1))

        usable = [k for k in among if k != number and _covers_whole_days(self.counters[k], days)]
        preferred = []
        for k in usable:
            other = self.counters[k]
            shared = (_sound_shares(other, series.edges, rows) * counted[rows]).sum()
            if _is_sound(other, days) and shared >= _LEAST_SHARED_TIME * counted.sum():
                preferred.append(k)
        return preferred or usable

    def short_count(
        self, number: int, references: Sequence[int], tables: Sequence[Array], days: Array
    ) -> ShortCount:
        """This counter beside the `references` on `days`. `tables` are their completed counts."""
        series = self.counters[number]
        reference_counts = []
        reference_observed = []
        for k, table in zip(references, tables, strict=True):
            other = self.counters[k]
            if not are_alike(other.edges, series.edges):
                table = table @ arc_shares(other.edges, series.edges)
            reference_counts.append(table)
            reference_observed.append(_sound_shares(other, series.edges, days))
        return ShortCount(
            series.counts[days],
            series.exposure[days],
            np.array(reference_counts),
            np.array(reference_observed),
            series.off[days],
        )

    def factoring(self, number: int, days: Array) -> tuple[ShortCount | None, Array]:
        """The counter as a short count, and which of `days` are better predicted so."""
        no_factoring = (None, np.zeros(len(days), dtype=bool))
        if len(self.counters) == 1:
            return no_factoring
        factored = self.unsupported_days(number)[days]
        if not factored.any():
            return no_factoring

        days_observed = self._days_observed[number]
        longer = np.flatnonzero(self._days_observed >= max(ENOUGH_DAYS, days_observed)).tolist()
        candidates = [k for k in longer if not self.unsupported_days(k)[days[factored]].any()]
        if not candidates and days_observed < ENOUGH_DAYS:
            candidates = longer

        every_day = np.ones(len(self.counters[number].off), dtype=bool)
        references = self.reference_counters(number, candidates, every_day)
        if not references:
            return no_factoring
        tables = [self.completed(k) for k in references]
        return self.short_count(number, references, tables, every_day), factored

    def gap_draws(self, number: int, days: Array, rng: np.random.Generator) -> Iterator[GapDraws]:
        """The gaps of `days`, from this counter's model and with no factoring."""
        series = self.counters[number]
        if self._days_observed[number] < FEWEST_DAYS_TO_MODEL:
            predictions = _poisson_gap_draws(series, days, rng)
        elif number in self.sparse:
            predictions = self.sparse[number].gap_draws(days, rng)
        else:
            predictions = self.imputers[number].gap_draws(days)

        for day, gaps, draws in predictions:
            # A wild count is a gap to the model alone.
            missing = series.exposure[day, gaps] == 0
            if missing.all():
                yield day, gaps, draws
            else:
                yield day, gaps[missing], draws[:, missing]


def _covers_whole_days(series: Series, days: Array) -> bool:
    return is_whole_day(series.edges) and series.has_every_bin and bool(series.counts[days].any())


def _is_sound(series: Series, days: Array) -> bool:
    suspect = series.suspect[days]
    counts = series.counts[days]
    share_of_counts = counts[suspect].sum() / counts.sum()
    return bool(max(suspect.mean(), share_of_counts) <= _MOST_SUSPECT)


def _sound_shares(series: Series, edges: Array, days: Array) -> Array:
    """The share of each of these bins that a counter observed on `days`, and is not suspect."""
    sound: Array = (series.exposure[days] > 0) & ~series.suspect[days]
    if not are_alike(series.edges, edges):
        sound = sound @ arc_shares(edges, series.edges).T
    return sound


def volume_draws(count: float, share: Array | float, rng: np.random.Generator) -> Array:
    """Draws of a day's expected total, given its count in a `share` of it (Jeffreys' prior)."""
    return rng.gamma(count + 0.5, size=DRAWS) / share


def share_draws(series: Series, day: int | None, rng: np.random.Generator) -> Array:
    """Draws of a day's shares if all days are alike, from the counts' Dirichlet posterior."""
    means = series.baseline.mean(axis=0) if day is None else series.baseline[day]
    concentrations = means * series.exposure.sum(axis=0).clip(min=1) + 0.5
    return rng.dirichlet(concentrations, DRAWS)


def _poisson_gap_draws(series: Series, days: Array, rng: np.random.Generator) -> Iterator[GapDraws]:
    """All days have the same shape, each has its volume, and the counts are Poisson."""
    for day in days.tolist():
        gaps = np.flatnonzero(series.exposure[day] == 0)
        shares = share_draws(series, day, rng)
        if series.observed[day]:
            volumes = volume_draws(series.counts[day].sum(), shares @ series.exposure[day], rng)
        else:
            volumes = volume_draws(series.baseline[day].sum(), 1.0, rng)
        yield day, gaps, rng.poisson(volumes[:, None] * shares[:, gaps])
