"""The data of a regression, with a row for each day of counts or for each event."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.coverage import window_exposure
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.rounding import alignment
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import TAU, Array, from_radians, period_of, wrap

type Groups = dict[Any, Observations]

# Rounding to a quarter of an hour or more is treated as bins. Anything finer is far narrower than
# a peak, so an event stands at the middle of its interval.
_MOST_BINS = 96
#: With more events a day than this, days differ by more than chance, and so are the units.
BUSY_DAY = 50
# Counts get an exact likelihood up to this many a day, and this many in all. Beyond either, their
# estimate is close to normal.
_FEW_A_DAY, _MOST_EXACT = 10, 20_000


@dataclass(frozen=True, eq=False)
class Rows:
    """What days and events share. `groups` holds each row's place among the keys of the data."""

    noun: ClassVar[str]
    unit: str
    edges: Array
    dates: Array | None
    groups: Array

    def __len__(self) -> int:
        return len(self.groups)

    def _selected(self, kept: Array, *names: str) -> Self:
        arrays = {name: getattr(self, name) for name in ("dates", "groups", *names)}
        chosen: dict[str, Any] = {k: v[kept] for k, v in arrays.items() if v is not None}
        return replace(self, **chosen)

    def _as_counts(self, counts: Array, edges: Array, exposure: Array) -> Counts:
        with collecting():  # these data have been judged already
            counts = np.where(exposure > 0, counts, np.nan)
            return Counts(counts, from_radians(edges, self.unit), self.unit, exposure=exposure)


@dataclass(frozen=True, eq=False)
class DayRows(Rows):
    """`counts` and `exposure` have shape (rows, bins), and are 0 in gaps."""

    counts: Array
    exposure: Array
    noun = "day"

    def select(self, kept: Array) -> Self:
        return self._selected(kept, "counts", "exposure")

    def pooled(self) -> Counts:
        """All of the rows as one table."""
        return self._as_counts(self.counts, self.edges, self.exposure)

    @property
    def are_few(self) -> bool:
        """Whether the counts are so few that they need, and can afford, an exact likelihood."""
        total = self.counts.sum()
        return total <= min(_FEW_A_DAY * len(self), _MOST_EXACT) and not (self.counts % 1).any()

    @property
    def information(self) -> Array:
        """Roughly how much each row tells of its group."""
        return self.counts.sum(axis=1) + 1e-3 if self.are_few else np.ones(len(self))

    def as_events(self) -> tuple["EventRows", Array]:
        """Each counted event, known to lie in its bin, and the row of its day."""
        cells = np.repeat(np.arange(self.counts.size), self.counts.astype(int).ravel())
        day, bins = np.divmod(cells, self.counts.shape[1])
        patterns, pattern = np.unique(self.exposure[day], axis=0, return_inverse=True)
        middles = wrap((self.edges[bins] + self.edges[bins + 1]) / 2)
        labels = (None if self.dates is None else self.dates[day], self.groups[day])
        return EventRows(self.unit, self.edges, *labels, middles, pattern, patterns, True), day


@dataclass(frozen=True, eq=False)
class EventRows(Rows):
    """Each event's angle, and the row of `patterns` that says which bins were watched that day.

    If `rounded`, an event is known only to lie in its bin.
    """

    angles: Array
    pattern: Array
    patterns: Array
    rounded: bool
    noun = "event"

    def select(self, kept: Array) -> Self:
        return self._selected(kept, "angles", "pattern")

    @property
    def are_few(self) -> bool:
        return True

    @property
    def information(self) -> Array:
        return np.ones(len(self))

    def as_events(self) -> tuple[Self, Array]:
        return self, np.arange(len(self))

    def bins_of_events(self, edges: Array) -> Array:
        return np.searchsorted(edges[1:-1] - edges[0], wrap(self.angles - edges[0]), side="right")

    def in_bins(self, bins: int) -> Self:
        """The same events in equal bins, unless they are in bins already."""
        if self.rounded:
            return self
        edges = np.linspace(0, TAU, bins + 1)
        running = np.cumsum(np.pad(self.patterns * np.diff(self.edges), [(0, 0), (1, 0)]), axis=1)
        watched = np.diff([np.interp(edges, self.edges, row) for row in running]) / np.diff(edges)
        patterns = watched.round(9)
        binned = replace(self, edges=edges, patterns=patterns, rounded=True)
        return binned.watching_its_events()

    def watching_its_events(self) -> Self:
        """An event on a window's very end shows that its bin was watched after all."""
        patterns, bins = self.patterns.copy(), self.bins_of_events(self.edges)
        unseen = (patterns[self.pattern, bins] == 0) & self.rounded
        patterns[self.pattern[unseen], bins[unseen]] = 1
        return replace(self, patterns=patterns)

    def pooled(self, bins: int | None = None) -> Counts:
        """All of the events as one row, by default in few enough bins that most hold some."""
        binned = self.in_bins(bins or (24 if len(self) < 5000 else 96))
        counts = np.bincount(binned.bins_of_events(binned.edges), minlength=len(binned.edges) - 1)
        exposure = np.bincount(self.pattern, minlength=len(self.patterns)) @ binned.patterns
        return self._as_counts(counts, binned.edges, exposure / exposure.max())


@dataclass(frozen=True, eq=False)
class SightingDays(DayRows):
    """Every day that was watched, with the `events` that were seen, and the row of each's `day`."""

    events: EventRows
    day: Array

    def select(self, kept: Array) -> Self:
        places = np.full(len(self), -1)
        places[kept] = np.arange(len(places[kept]))
        seen = places[self.day] >= 0
        return replace(
            super().select(kept), events=self.events.select(seen), day=places[self.day[seen]]
        )

    @property
    def are_few(self) -> bool:
        return len(self.events) <= BUSY_DAY * len(self)

    def as_events(self) -> tuple[EventRows, Array]:
        return self.events, self.day


def as_groups(data: Any) -> Groups:
    """The data by key. A single data set has the key None."""
    if not isinstance(data, Mapping):
        return {None: as_observations(data)}
    groups = {key: as_observations(value) for key, value in data.items()}
    if not groups or len(set(map(str, groups))) < len(groups):
        raise ValueError("data must hold at least one group, and no two keys that print alike.")
    (first_key, first), *others = groups.items()
    for key, other in others:
        if (type(other), other.unit) != (type(first), first.unit):
            raise ValueError(
                f"{first_key!r} is {type(first).__name__} in {first.unit}, and {key!r} is "
                f"{type(other).__name__} in {other.unit}. Give all groups in one form and unit."
            )
        if (other.dates is None) != (first.dates is None):
            raise ValueError(f"Only one of {first_key!r} and {key!r} has dates. Give both theirs.")
    return groups


def common_tables(groups: Groups) -> list[Counts]:
    """Each group's counts by day, in bins that all of them share."""
    tables = [data.binned() for data in groups.values()]
    bins = int(np.gcd.reduce([table.counts.shape[1] for table in tables]))
    tables = [table.binned(bins) for table in tables] if bins > 1 else tables
    edges = tables[0].edges
    for key, table in zip(groups, tables, strict=True):
        if table.edges.shape != edges.shape or not np.allclose(table.edges, edges):
            raise ValueError(
                f"The bins of {key!r} do not line up with those of {next(iter(groups))!r}. "
                "Give every group the same bins."
            )
    return tables


def day_rows(tables: list[Counts]) -> DayRows:
    """Every row of every table, watched or not."""
    dates = [table.dates for table in tables if table.dates is not None]
    return DayRows(
        tables[0].unit,
        tables[0].edges,
        np.concatenate(dates) if dates else None,
        np.repeat(np.arange(len(tables)), [len(table.counts) for table in tables]),
        np.nan_to_num(np.vstack([table.counts for table in tables])),
        np.vstack([table.exposure for table in tables]),
    )


def rows_for_rate(groups: Groups) -> SightingDays:
    """Dated events as the days on which they were watched for."""
    days = day_rows(common_tables(groups))
    events = event_rows([data for data in groups.values() if isinstance(data, Events)])
    # Days are in order of group and then of date.
    keys = [(rows.groups << 32) + np.asarray(rows.dates).astype(int) for rows in (days, events)]
    return SightingDays(**vars(days), events=events, day=np.searchsorted(*keys))


def event_rows(groups: list[Events]) -> EventRows:
    """Every event, in the order given."""
    angles = np.concatenate([_middles(events) for events in groups])
    edges, rounded = _event_edges(groups)
    pattern: list[Array] = []
    patterns: list[Array] = []
    for events in groups:
        index, exposure = _exposure(events, edges / TAU)
        pattern.append(index + sum(map(len, patterns)))
        patterns.append(exposure)
    distinct, inverse = np.unique(np.vstack(patterns), axis=0, return_inverse=True)
    dates = [events.dates for events in groups if events.dates is not None]
    return EventRows(
        groups[0].unit,
        edges,
        np.concatenate(dates) if dates else None,
        np.repeat(np.arange(len(groups)), [events.n for events in groups]),
        angles,
        inverse[np.concatenate(pattern)],
        distinct,
        rounded,
    ).watching_its_events()


def _steps(events: Events) -> int:
    """How many steps of rounding make a turn; 0 if the values are exact, or there are none."""
    if not (events.resolution and events.n):
        return 0
    return round(period_of(events.unit) / events.resolution)


def _middles(events: Events) -> Array:
    if not (steps := _steps(events)):
        return events.angles
    shift, first_edge = alignment(events.values, steps, events.unit)
    bins = np.floor(events.angles * (steps / TAU) + shift + 1e-9)
    return wrap((bins + first_edge + 0.5) * (TAU / steps))


def _window_turns(events: Events) -> Array:
    """The windows in turns, which for datetimes count from 1970."""
    if events.windows is None:
        return np.empty((0, 2))
    if events.dates is None:
        return events.windows / period_of(events.unit)
    return (events.windows - np.datetime64(0, "D")) / np.timedelta64(1, "D")


def _event_edges(groups: list[Events]) -> tuple[Array, bool]:
    """The bins that rounding made, or else those that tell watched time from unwatched."""
    coarse = [events for events in groups if 0 < _steps(events) <= _MOST_BINS]
    if 2 * sum(events.n for events in coarse) > sum(events.n for events in groups):
        events = min(coarse, key=_steps)
        first_edge = alignment(events.values, _steps(events), events.unit)[1]
        return (np.arange(_steps(events) + 1) + first_edge) * (TAU / _steps(events)), True
    ends = np.concatenate([_window_turns(events).ravel() for events in groups])
    edges = np.unique([0, 1, *(ends % 1).round(8)])
    return TAU * (edges if len(edges) <= _MOST_BINS else np.linspace(0, 1, _MOST_BINS + 1)), False


def _exposure(events: Events, edges: Array) -> tuple[Array, Array]:
    """Each event's row in a table of how often each bin was watched, and that table."""
    windows, first = _window_turns(events), np.zeros(events.n, dtype=int)
    if not len(windows):
        return first, np.ones((1, len(edges) - 1))
    if events.dates is not None:
        days, index = np.unique(events.dates.astype(np.int64), return_inverse=True)
        return index, window_exposure(windows, days, edges)
    turns = np.arange(np.floor(windows.min()) - 1, np.ceil(windows.max()) + 1)
    return first, window_exposure(windows, turns, edges).sum(axis=0, keepdims=True)
