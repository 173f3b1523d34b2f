"""Counters on one timeline, each completed from its own days or from the others'."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from kjbayes.core.days.student_t import to_counts
from kjbayes.traffic.bins import are_alike, is_whole_day
from kjbayes.traffic.caveats import warned
from kjbayes.traffic.expectation import expectations
from kjbayes.traffic.imputation import DRAWS, Completer
from kjbayes.traffic.series import ENOUGH_DAYS, FEWEST_DAYS, Series
from kjbayes.traffic.short_counts import ShortCount
from kjbayes.traffic.sparse import SparseDays, is_sparse
from kjbayes.traffic.wild_cells import wild_cells
from kjbayes.utils.alerts import DataWarning
from kjbayes.utils.units import Array, arc_shares

# A permanent counter speaks for a short count if it watched this share of the same time, and
# if what is suspect makes up no more than this share of its own time, and of its counts.
_SHARED = 0.75
_MOST_SUSPECT = 0.05

#: A day's row, its gaps, and draws of their counts with a column for each.
type GapDraws = tuple[int, Array, Array]


@dataclass(frozen=True, eq=False)
class Network:
    """Some counters, and what every answer about them must say.

    Attributes
    ----------
    outages, suspect : str
        The warnings of likely outages and of the screen's other findings, or "".
    doubts : list of str
        What is wrong with the fit that they came from.
    guests : array, optional
        Days that were given apart to be filled, and may be from another road.
    """

    counters: list[Series]
    unit: str
    outages: str
    suspect: str
    caveats: list[str]
    guests: Array | None = None

    def warned_of_faults(self) -> list[str]:
        """Warn of what the screen found, and return it as a table's notes."""
        return warned([self.suspect], DataWarning) + warned([self.outages])

    @cached_property
    def _modelled(self) -> list[Series]:
        """The counters without their wild counts. Another road's days cannot be judged so."""
        modelled = []
        for series in self.counters:
            wild = wild_cells(series)
            wild[[] if self.guests is None else self.guests] = False
            modelled.append(series.without(wild))
        return modelled

    @cached_property
    def completers(self) -> list[Completer]:
        return [Completer(one, self.guests) for one in expectations(self._modelled)]

    @cached_property
    def sparse(self) -> dict[int, SparseDays]:
        """By their numbers, the counters whose gaps are filled as counts, not as square roots."""
        modelled = enumerate(self._modelled)
        return {number: SparseDays(series) for number, series in modelled if is_sparse(series)}

    def completed(self, number: int) -> Array:
        """A counter's table with its gaps, and its wild counts, at their predictions."""
        if number in self.sparse:
            return self.sparse[number].completed
        return self.completers[number].medians

    def usual_totals(self, number: int) -> Array:
        """A counter's total on each day, from the calendar alone."""
        if number in self.sparse:
            return self.sparse[number].means.sum(axis=1)
        return to_counts(self.completers[number].expectation.usual).sum(axis=1)

    @cached_property
    def _days(self) -> Array:
        return np.array([series.watched.sum() for series in self.counters])

    @cached_property
    def without_suspect_cells(self) -> "Network":
        if not any(series.suspect.any() for series in self.counters):
            return self
        return replace(self, counters=[series.without(series.suspect) for series in self.counters])

    def beyond_reach(self, number: int) -> Array:
        """The days of which this counter's own counts say too little."""
        series = self.counters[number]
        if self._days[number] < ENOUGH_DAYS or not series.exposure.any(axis=0).all():
            return np.ones(len(series.off), dtype=bool)
        return series.unseen_weekdays | series.unseen_seasons

    def lenders(self, number: int, among: Sequence[int], days: Array) -> list[int]:
        """Those `among` the others that best speak for this counter's counts on `days`."""
        series = self.counters[number]
        own = (series.exposure > 0) & days[:, None]
        whole = [
            k
            for k in among
            if k != number
            and is_whole_day(self.counters[k].edges)
            and self.counters[k].exposure.any(axis=0).all()
            and self.counters[k].counts[days].any()
        ]
        rows, shared = own.any(axis=1), []
        for k in whole:
            other = self.counters[k]
            seen = _seen_in(other, series.edges, rows)
            if _is_sound(other, days) and (seen * own[rows]).sum() >= _SHARED * own.sum():
                shared.append(k)
        return shared or whole

    def short_count(
        self, number: int, lenders: Sequence[int], tables: Sequence[Array], days: Array
    ) -> ShortCount:
        """This counter beside the `lenders` on `days`, for which `tables` are their full counts."""
        series, others = self.counters[number], [self.counters[k] for k in lenders]
        counts = [
            table
            if are_alike(one.edges, series.edges)
            else table @ arc_shares(one.edges, series.edges)
            for one, table in zip(others, tables, strict=True)
        ]
        seen = [_seen_in(one, series.edges, days) for one in others]
        own = series.counts[days], series.exposure[days]
        return ShortCount(*own, np.array(counts), np.array(seen), series.off[days])

    def borrowing(self, number: int, days: Array) -> tuple[ShortCount | None, Array]:
        """The counter as a short count, and which of `days` are better told by the others."""
        nothing = None, np.zeros(len(days), dtype=bool)
        if len(self.counters) == 1 or not (borrowed := self.beyond_reach(number)[days]).any():
            return nothing
        longer = np.flatnonzero(self._days >= max(ENOUGH_DAYS, self._days[number]))
        able = [k for k in longer.tolist() if not self.beyond_reach(k)[days[borrowed]].any()]
        if not able and self._days[number] < ENOUGH_DAYS:
            able = longer.tolist()
        every = np.ones(len(self.counters[number].off), dtype=bool)
        if not (lenders := self.lenders(number, able, every)):
            return nothing
        tables = [self.completed(k) for k in lenders]
        return self.short_count(number, lenders, tables, every), borrowed

    def own_draws(self, number: int, days: Array, rng: np.random.Generator) -> Iterator[GapDraws]:
        """The gaps of `days`, from this counter's own model."""
        series = self.counters[number]
        if self._days[number] < FEWEST_DAYS:
            found = _by_chance_alone(series, days, rng)
        elif number in self.sparse:
            found = self.sparse[number].gap_draws(days, rng)
        else:
            found = self.completers[number].gap_draws(days)
        for day, gaps, draws in found:
            # A wild count is a gap to the model alone.
            missing = series.exposure[day, gaps] == 0
            yield (day, gaps, draws) if missing.all() else (day, gaps[missing], draws[:, missing])


def _is_sound(series: Series, days: Array) -> bool:
    suspect = series.suspect[days]
    counts = series.counts[days]
    return bool(max(suspect.mean(), counts[suspect].sum() / counts.sum()) <= _MOST_SUSPECT)


def _seen_in(series: Series, edges: Array, days: Array) -> Array:
    """The share of each of these bins that a counter watched on `days`, and is not suspect."""
    seen = (series.exposure[days] > 0) & ~series.suspect[days]
    return seen if are_alike(series.edges, edges) else seen @ arc_shares(edges, series.edges).T


def volume_draws(count: float, watched: Array | float, rng: np.random.Generator) -> Array:
    """Draws of a day's expected total, given its count in a share of the day (Jeffreys' prior)."""
    return rng.gamma(count + 0.5, size=DRAWS) / watched


def share_draws(series: Series, day: int | None, rng: np.random.Generator) -> Array:
    """Draws of a day's shares if all days are alike, from the counts' Dirichlet posterior."""
    usual = series.baseline.mean(axis=0) if day is None else series.baseline[day]
    sizes = usual * series.exposure.sum(axis=0).clip(min=1) + 0.5
    return rng.dirichlet(sizes, DRAWS)


def _by_chance_alone(series: Series, days: Array, rng: np.random.Generator) -> Iterator[GapDraws]:
    """Each day has the usual shape and a volume of its own, and its counts are Poisson."""
    for day in days.tolist():
        gaps, shares = np.flatnonzero(series.exposure[day] == 0), share_draws(series, day, rng)
        if series.watched[day]:
            volumes = volume_draws(series.counts[day].sum(), shares @ series.exposure[day], rng)
        else:
            volumes = volume_draws(series.baseline[day].sum(), 1.0, rng)
        yield day, gaps, rng.poisson(volumes[:, None] * shares[:, gaps])
