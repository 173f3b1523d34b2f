"""The data of a regression, with a row for each day of counts or for each event.

*Exposure* is the share of a bin that was observed: 1 throughout, and 0 in a gap. Edges and angles
are in radians, and a *turn* is one whole circle, which for dated data is a day.
"""

from collections.abc import Mapping, Sequence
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
#: With more events a day than this, they are clearly clustered by day, and so days are the rows.
BUSY_DAY = 50
# Counts get an exact likelihood up to this many a day, and this many in all. Beyond either, their
# estimate is close to normal.
_MOST_EXACT_A_DAY = 10
_MOST_EXACT_IN_ALL = 20_000
# Lets groups with no counts be ranked by their number of days.
_INFORMATION_OF_EMPTY_DAY = 1e-3
# Events are pooled by the hour, or from this many on by the quarter of an hour.
_EVENTS_FOR_QUARTER_HOURS = 5000
# Exposures and windows' ends that differ only by rounding error are made equal at these decimals.
_EXPOSURE_DECIMALS = 9
_TURN_DECIMALS = 8
# Keeps a value on a bin's edge from falling, by rounding error, into the bin below.
_EDGE_TOLERANCE = 1e-9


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

    def _selected(self, kept: Array, **arrays: Array) -> Self:
        """The `kept` rows. `arrays` are the subclass's fields that have an entry for each row."""
        fields: dict[str, Any] = {name: values[kept] for name, values in arrays.items()}
        dates = None if self.dates is None else self.dates[kept]
        return replace(self, dates=dates, groups=self.groups[kept], **fields)

    def _as_counts(self, counts: Array, edges: Array, exposure: Array) -> Counts:
        with collecting():  # these data have been checked already
            counts = np.where(exposure > 0, counts, np.nan)
            return Counts(counts, from_radians(edges, self.unit), self.unit, exposure=exposure)


@dataclass(frozen=True, eq=False)
class DayRows(Rows):
    """`counts` and `exposure` have shape (rows, bins), and are 0 in gaps."""

    counts: Array
    exposure: Array
    noun = "day"

    def select(self, kept: Array) -> Self:
        return self._selected(kept, counts=self.counts, exposure=self.exposure)

    def pooled(self) -> Counts:
        """All of the rows as one table."""
        return self._as_counts(self.counts, self.edges, self.exposure)

    @property
    def are_few(self) -> bool:
        """Whether the counts are so few that they need, and can afford, an exact likelihood."""
        most = min(_MOST_EXACT_A_DAY * len(self), _MOST_EXACT_IN_ALL)
        if self.counts.sum() > most:
            return False
        has_fractions = (self.counts % 1).any()
        return not has_fractions

    @property
    def information(self) -> Array:
        """Roughly how much each row tells of its group."""
        if not self.are_few:
            return np.ones(len(self))
        totals: Array = self.counts.sum(axis=1)
        return totals + _INFORMATION_OF_EMPTY_DAY

    def as_events(self) -> tuple["EventRows", Array]:
        """Each counted event, known to lie in its bin, and the row of its day."""
        flat_counts = self.counts.astype(int).ravel()
        flat_places = np.repeat(np.arange(self.counts.size), flat_counts)
        day, bins = np.divmod(flat_places, self.counts.shape[1])
        patterns, pattern = np.unique(self.exposure[day], axis=0, return_inverse=True)
        middles = (self.edges[bins] + self.edges[bins + 1]) / 2
        dates = None if self.dates is None else self.dates[day]

        events = EventRows(
            unit=self.unit,
            edges=self.edges,
            dates=dates,
            groups=self.groups[day],
            angles=wrap(middles),
            pattern=pattern,
            patterns=patterns,
            rounded=True,
        )
        return events, day


@dataclass(frozen=True, eq=False)
class EventRows(Rows):
    """A row for each event.

    Attributes
    ----------
    angles : (events,) array
    pattern : (events,) array
        The row of `patterns` that holds the exposure on each event's day.
    patterns : (patterns, bins) array
        The distinct patterns of exposure.
    rounded : bool
        Whether an event is known only to lie in its bin.
    """

    angles: Array
    pattern: Array
    patterns: Array
    rounded: bool
    noun = "event"

    def select(self, kept: Array) -> Self:
        return self._selected(kept, angles=self.angles, pattern=self.pattern)

    @property
    def are_few(self) -> bool:
        return True

    @property
    def information(self) -> Array:
        return np.ones(len(self))

    def as_events(self) -> tuple[Self, Array]:
        return self, np.arange(len(self))

    def bins_of_events(self, edges: Array) -> Array:
        """The bin of each event. The first edge need not be at 0."""
        inner_edges = edges[1:-1] - edges[0]
        angles = wrap(self.angles - edges[0])
        return np.searchsorted(inner_edges, angles, side="right")

    def in_bins(self, bins: int) -> Self:
        """The same events in equal bins, unless they are in bins already."""
        if self.rounded:
            return self
        edges = np.linspace(0, TAU, bins + 1)

        # The observed length is linear between the old edges, so it interpolates exactly.
        observed_lengths = self.patterns * np.diff(self.edges)
        cumulative = np.cumsum(np.pad(observed_lengths, [(0, 0), (1, 0)]), axis=1)
        at_new_edges = [np.interp(edges, self.edges, row) for row in cumulative]
        exposure = np.diff(at_new_edges) / np.diff(edges)

        patterns = exposure.round(_EXPOSURE_DECIMALS)
        binned = replace(self, edges=edges, patterns=patterns, rounded=True)
        return binned.with_events_exposed()

    def with_events_exposed(self) -> Self:
        """An event on a window's very end shows that its bin was observed after all."""
        patterns = self.patterns.copy()
        if self.rounded:
            bins = self.bins_of_events(self.edges)
            unexposed = patterns[self.pattern, bins] == 0
            patterns[self.pattern[unexposed], bins[unexposed]] = 1
        return replace(self, patterns=patterns)

    def pooled(self, bins: int | None = None) -> Counts:
        """All of the events as one row, by default in few enough bins that most hold some."""
        if not bins:
            bins = 24 if len(self) < _EVENTS_FOR_QUARTER_HOURS else 96
        binned = self.in_bins(bins)
        edges = binned.edges
        counts = np.bincount(binned.bins_of_events(edges), minlength=len(edges) - 1)
        events_by_pattern = np.bincount(self.pattern, minlength=len(self.patterns))
        exposure = events_by_pattern @ binned.patterns
        return self._as_counts(counts, edges, exposure / exposure.max())


@dataclass(frozen=True, eq=False)
class SightingDays(DayRows):
    """Every day with any effort, and the `events` that were seen. `day` is the row of each."""

    events: EventRows
    day: Array

    def select(self, kept: Array) -> Self:
        days = super().select(kept)
        new_row = np.full(len(self), -1)
        new_row[kept] = np.arange(len(days))
        new_day = new_row[self.day]
        on_kept_day = new_day >= 0
        return replace(days, events=self.events.select(on_kept_day), day=new_day[on_kept_day])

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
    names = {str(key) for key in groups}
    if not groups or len(names) < len(groups):
        raise ValueError("data must hold at least one group, and no two keys that print alike.")

    (first_key, first), *others = groups.items()
    for key, other in others:
        if type(other) is not type(first) or other.unit != first.unit:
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
    bin_counts = [table.counts.shape[1] for table in tables]
    common_bins = int(np.gcd.reduce(bin_counts))
    if common_bins > 1:
        tables = [table.binned(common_bins) for table in tables]

    edges = tables[0].edges
    for key, table in zip(groups, tables, strict=True):
        if table.edges.shape != edges.shape or not np.allclose(table.edges, edges):
            raise ValueError(
                f"The bins of {key!r} do not line up with those of {next(iter(groups))!r}. "
                "Give every group the same bins."
            )
    return tables


def day_rows(tables: list[Counts]) -> DayRows:
    """Every row of every table, with or without exposure."""
    sizes = [len(table.counts) for table in tables]
    counts = np.vstack([table.counts for table in tables])
    exposure = np.vstack([table.exposure for table in tables])
    return DayRows(
        unit=tables[0].unit,
        edges=tables[0].edges,
        dates=_joined_dates(tables),
        groups=_group_of_each_row(sizes),
        counts=np.nan_to_num(counts),
        exposure=exposure,
    )


def rows_for_rate(groups: Groups) -> SightingDays:
    """Dated events, as the days of their windows."""
    days = day_rows(common_tables(groups))
    events = event_rows([data for data in groups.values() if isinstance(data, Events)])
    day_of_event = np.searchsorted(_group_and_date(days), _group_and_date(events))
    return SightingDays(**vars(days), events=events, day=day_of_event)


def _group_and_date(rows: Rows) -> Array:
    """One number for each row, which sorts by group and then by date, as the days do."""
    day_numbers = np.asarray(rows.dates).astype(int)
    keys: Array = (rows.groups << 32) + day_numbers
    return keys


def event_rows(groups: list[Events]) -> EventRows:
    """Every event, in the order given."""
    angles = np.concatenate([_middles(events) for events in groups])
    edges, rounded = _event_edges(groups)

    # Stack the groups' tables of exposure, and then keep each distinct row once.
    stacked_rows = []
    tables = []
    n_stacked = 0
    for events in groups:
        row_of_event, exposure = _exposure(events, edges / TAU)
        stacked_rows.append(row_of_event + n_stacked)
        tables.append(exposure)
        n_stacked += len(exposure)
    patterns, pattern_of_stacked = np.unique(np.vstack(tables), axis=0, return_inverse=True)
    pattern = pattern_of_stacked[np.concatenate(stacked_rows)]

    rows = EventRows(
        unit=groups[0].unit,
        edges=edges,
        dates=_joined_dates(groups),
        groups=_group_of_each_row([events.n for events in groups]),
        angles=angles,
        pattern=pattern,
        patterns=patterns,
        rounded=rounded,
    )
    return rows.with_events_exposed()


def _joined_dates(groups: Sequence[Observations]) -> Array | None:
    dates = [data.dates for data in groups if data.dates is not None]
    return np.concatenate(dates) if dates else None


def _group_of_each_row(sizes: list[int]) -> Array:
    return np.repeat(np.arange(len(sizes)), sizes)


def _rounding_steps(events: Events) -> int:
    """How many steps of rounding make a turn; 0 if the values are exact, or there are none."""
    if not (events.resolution and events.n):
        return 0
    return round(period_of(events.unit) / events.resolution)


def _middles(events: Events) -> Array:
    """Each event's angle, moved to the middle of its interval if it was rounded."""
    steps = _rounding_steps(events)
    if not steps:
        return events.angles
    shift, first_edge = alignment(events.values, steps, events.unit)
    bins = np.floor(events.angles * (steps / TAU) + shift + _EDGE_TOLERANCE)
    return wrap((bins + first_edge + 0.5) * (TAU / steps))


def _window_turns(events: Events) -> Array:
    """The windows in turns, which for datetimes count from 1970."""
    if events.windows is None:
        return np.empty((0, 2))
    if events.dates is None:
        return events.windows / period_of(events.unit)
    since_1970 = events.windows - np.datetime64(0, "D")
    turns: Array = since_1970 / np.timedelta64(1, "D")
    return turns


def _event_edges(groups: list[Events]) -> tuple[Array, bool]:
    """The edges of the bins, and whether most events are known only to lie in one.

    If so, they are those of the coarsest rounding. If not, they are where windows start and end.
    """
    coarse = [events for events in groups if 0 < _rounding_steps(events) <= _MOST_BINS]
    n_coarse = sum(events.n for events in coarse)
    n_events = sum(events.n for events in groups)
    if 2 * n_coarse > n_events:
        coarsest = min(coarse, key=_rounding_steps)
        steps = _rounding_steps(coarsest)
        _, first_edge = alignment(coarsest.values, steps, coarsest.unit)
        return (np.arange(steps + 1) + first_edge) * (TAU / steps), True

    window_ends = np.concatenate([_window_turns(events).ravel() for events in groups])
    within_turn = (window_ends % 1).round(_TURN_DECIMALS)
    edges = np.unique([0, 1, *within_turn])
    if len(edges) > _MOST_BINS:
        edges = np.linspace(0, 1, _MOST_BINS + 1)
    return TAU * edges, False


def _exposure(events: Events, edges: Array) -> tuple[Array, Array]:
    """Each event's row in a table of exposure, and that table. `edges` are in turns.

    Dated events have a row for each of their days. Others share one, summed over all turns.
    """
    windows = _window_turns(events)
    shared_row = np.zeros(events.n, dtype=int)
    if not len(windows):
        return shared_row, np.ones((1, len(edges) - 1))
    if events.dates is not None:
        days, day_of_event = np.unique(events.dates.astype(np.int64), return_inverse=True)
        return day_of_event, window_exposure(windows, days, edges)

    first_turn = np.floor(windows.min()) - 1
    last_turn = np.ceil(windows.max())
    by_turn = window_exposure(windows, np.arange(first_turn, last_turn + 1), edges)
    return shared_row, by_turn.sum(axis=0, keepdims=True)
