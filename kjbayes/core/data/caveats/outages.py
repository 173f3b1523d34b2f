"""What a result says when it rests on outages that are stored as zeros."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations, is_dated_events
from kjbayes.core.data.screening.stretch import span
from kjbayes.core.data.wording import number_of
from kjbayes.utils.units import Array

_MOST_COUNTERS_NAMED = 3


def outage_note(data: Observations | Mapping[Any, Observations]) -> str:
    """How many days and bins are likely outages, and how to leave them out; "" if none are."""
    groups = data if isinstance(data, Mapping) else {None: data}
    tables = {}
    for name, group in groups.items():
        if not isinstance(group, Events):
            tables[name] = group
        elif group.n and is_dated_events(group):
            tables[name] = group.binned()
    has_events = any(isinstance(groups[name], Events) for name in tables)
    outages = {name: (table, table.outages) for name, table in tables.items()}
    return note_of(outages, are_events=has_events)


def note_of(outages: Mapping[Any, tuple[Counts, Array]], *, are_events: bool = False) -> str:
    """`outage_note`, from each counter's counts and the mask of its outages."""
    affected = {name: (table, cells) for name, (table, cells) in outages.items() if cells.any()}
    if not affected:
        return ""

    named = list(affected)[:_MOST_COUNTERS_NAMED]
    places = ",".join(_place(name, *affected[name]) for name in named)
    if len(affected) > len(named):
        places += f" and {len(affected) - len(named):,} more"
    remedy = "without_outages() (--without-outages)"
    if are_events:
        remedy = "windows= (--windows), or with binned().without_outages()"
    return (
        f"Likely outages are stored as zeros, and count as real: {_extent(affected.values())}"
        f"{places}. Unless nothing passed then, leave them out with {remedy}."
    )


def _extent(outages: Iterable[tuple[Counts, Array]]) -> str:
    """Such as "2 whole days and 5 bins of other days"."""
    days = 0
    bins = 0
    for table, cells in outages:
        is_whole_day = cells.any(axis=1) & (cells == (table.exposure > 0)).all(axis=1)
        days += int(is_whole_day.sum())
        bins += int(cells[~is_whole_day].sum())
    if days and bins:
        return f"{number_of(days, 'whole day')} and {number_of(bins, 'bin')} of other days"
    return number_of(days, "whole day") if days else number_of(bins, "bin")


def _place(name: Any, table: Counts, cells: Array) -> str:
    """The counter's name and the dates of its longest outage, as far as it has them."""
    at = "" if name is None else f" at {str(name)!r}"
    if table.dates is None:
        return at
    dates = np.unique(table.dates[cells.any(axis=1)])
    days_apart = np.diff(dates).astype(int)
    runs = np.split(dates, np.flatnonzero(days_apart > 1) + 1)
    longest = max(runs, key=len)
    when = span(longest[0], longest[-1])
    return f"{at} (the longest {when})" if len(runs) > 1 else f"{at} ({when})"
