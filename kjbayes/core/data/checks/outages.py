"""What a result says when it rests on outages that are stored as zeros."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.data.screening.stretch import span
from kjbayes.utils.units import Array

_MOST_NAMED = 3


def outage_note(data: Observations | Mapping[Any, Observations]) -> str:
    """How many days and bins are likely outages, and how to leave them out; "" if none are."""
    groups = data if isinstance(data, Mapping) else {None: data}
    tables = {}
    for name, own in groups.items():
        if not isinstance(own, Events):
            tables[name] = own
        elif own.n and own.values.dtype.kind == "M":
            tables[name] = own.binned()
    has_events = any(isinstance(groups[name], Events) for name in tables)
    outages = {name: (table, table.outages) for name, table in tables.items()}
    return note_of(outages, are_events=has_events)


def note_of(outages: Mapping[Any, tuple[Counts, Array]], *, are_events: bool = False) -> str:
    """`outage_note`, from each counter's counts and the mask of its outages."""
    found = {name: pair for name, pair in outages.items() if pair[1].any()}
    if not found:
        return ""
    days = 0
    bins = 0
    for table, cells in found.values():
        whole = cells.any(axis=1) & (cells == (table.exposure > 0)).all(axis=1)
        days += int(whole.sum())
        bins += int(cells[~whole].sum())
    parts = [f"{days:,} whole day{'s' * (days > 1)}"] if days else []
    parts += [f"{bins:,} bin{'s' * (bins > 1)}{' of other days' * bool(days)}"] if bins else []
    places = [_place(name, *found[name]) for name in list(found)[:_MOST_NAMED]]
    more = f" and {len(found) - _MOST_NAMED:,} more" if len(found) > _MOST_NAMED else ""
    mend = "without_outages() (--without-outages)"
    if are_events:
        mend = "windows= (--windows), or with binned().without_outages()"
    return (
        f"Likely outages are stored as zeros, and count as real: {' and '.join(parts)}"
        f"{','.join(places)}{more}. Unless nothing passed then, leave them out with {mend}."
    )


def _place(name: Any, table: Counts, cells: Array) -> str:
    """The counter's name and the dates of its longest outage, as far as it has them."""
    at = "" if name is None else f" at {str(name)!r}"
    if table.dates is None:
        return at
    dates = np.unique(table.dates[cells.any(axis=1)])
    runs = np.split(dates, np.flatnonzero(np.diff(dates).astype(int) > 1) + 1)
    longest = max(runs, key=len)
    return f"{at} ({'the longest ' * (len(runs) > 1)}{span(longest[0], longest[-1])})"
