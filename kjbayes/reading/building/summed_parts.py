"""The lanes or directions that are added up, each screened before the sum hides its faults."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.screening.parts import PARTS_FACT, as_record, parts_warning
from kjbayes.core.data.screening.search import FEWEST_DAYS, screen_counters
from kjbayes.core.data.screening.stretch import Stretch
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.building.intervals import IntervalCounts
from kjbayes.reading.building.rows import Context
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import Array

# A part with less than this share of the sum, such as a class of buses, cannot spoil it.
_LEAST_SHARE = 0.1
# A part's zeros matter if they take this much of its day. A lane may shut for a night.
_MOST_KEPT = 0.5

#: For each batch of rows: its lines, and its counts with a column for each that is added up.
type Columns = list[tuple[Array, Array]]


def screen_parts(context: Context, cells: IntervalCounts, edges: Array, columns: Columns) -> None:
    """Report each part's suspect stretches. `cells` still has a stream for each chosen value."""
    if not context.layout.dated or not (columns or context.layout.added_over):
        return
    if np.ptp(cells.seconds) < (FEWEST_DAYS - 1) * DAY:
        return
    parts = _main_parts(dict(_parts(context, cells, edges, columns)))
    found = [
        (name, stretch)
        for name, screening in zip(parts, screen_counters(list(parts.values())), strict=True)
        for stretch in screening.stretches
        if _matters(stretch)
    ]
    if found:
        context.report.facts[PARTS_FACT] = [as_record(*pair) for pair in found]
        context.report.warnings.append(parts_warning(found))


def _matters(stretch: Stretch) -> bool:
    return stretch.kind != "zeros" or stretch.ratio < _MOST_KEPT


def _parts(
    context: Context, cells: IntervalCounts, edges: Array, columns: Columns
) -> Iterator[tuple[str, Counts]]:
    """Each column of each stream, by name."""
    values = {"": cells.values}
    if columns:
        lines = np.concatenate([own for own, _ in columns])
        order = np.argsort(lines, kind="stable")
        rows = order[np.searchsorted(lines, cells.lines, sorter=order)]
        table = np.concatenate([own for _, own in columns])[rows]
        names = [context.table.names[position] for position in context.layout.counts]
        values = dict(zip(names, table.T, strict=True))
    # In the order in which the streams are numbered.
    chosen = [wanted for wanted in context.options.where.values() if len(wanted) > 1]
    for stream, labels in enumerate(product(*chosen)):
        own = cells.stream == stream
        for column, counts in values.items() if own.any() else ():
            name = " ".join([*map(str, labels), column]).strip()
            yield name, _as_counts(cells.seconds[own], cells.width[own], counts[own], edges)


def _as_counts(seconds: Array, widths: Array, values: Array, edges: Array) -> Counts:
    size = len(edges) - 1
    day, within = np.divmod(seconds - edges[0], DAY)
    days, rows = np.unique(day, return_inverse=True)
    places = rows * size + np.digitize(within, edges - edges[0]) - 1
    exposure = np.bincount(places, widths, len(days) * size).reshape(-1, size) / np.diff(edges)
    counts = np.bincount(places, values, len(days) * size).reshape(-1, size)
    counts = np.where(exposure > 0, counts, np.nan)
    with collecting():  # what matters of a part's own warnings is said of the sum
        return Counts(counts, edges / 3600, "hours", dates=days.astype("M8[D]"), exposure=exposure)


def _main_parts(parts: dict[str, Counts]) -> dict[str, Counts]:
    """Those that are large on the days when they count, unless there is no sum to speak of."""
    sizes = {
        name: np.median(part.day_totals[part.day_totals > 0])
        for name, part in parts.items()
        if part.n
    }
    if len(sizes) < 2:
        return {}
    # Among many lanes, each is small.
    least = min(_LEAST_SHARE, 0.75 / len(sizes)) * sum(sizes.values())
    return {name: parts[name] for name, size in sizes.items() if size >= least}
