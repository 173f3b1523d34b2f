"""The lanes or directions that are added up, each screened before the sum hides its faults."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.screening.parts import PARTS_FACT, as_record, parts_warning
from kjbayes.core.data.screening.search import FEWEST_DAYS, screen_counters
from kjbayes.core.data.screening.stretch import Stretch
from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.building.interval_counts import IntervalCounts, tabulate
from kjbayes.reading.building.rows import Context
from kjbayes.utils.units import Array

# A part with less than this share of the sum, such as a class of buses, cannot spoil it.
_LEAST_SHARE = 0.1
# A part's zeros matter if they take this much of its day. A lane may close for a night.
_MOST_KEPT = 0.5

#: For each batch of rows: its lines, and its counts with a column for each that is added up.
type SummedColumns = list[tuple[Array, Array]]


def screen_parts(
    context: Context, cells: IntervalCounts, edges: Array, summed: SummedColumns
) -> None:
    """Report each part's suspect stretches. `cells` still has a stream for each chosen value."""
    if not context.layout.dated or not (summed or context.layout.added_over):
        return
    if np.ptp(cells.seconds) < (FEWEST_DAYS - 1) * DAY:
        return

    parts = _main_parts(dict(_parts(context, cells, edges, summed)))
    screenings = screen_counters(list(parts.values()))
    suspect = []
    for name, screening in zip(parts, screenings, strict=True):
        suspect += [(name, stretch) for stretch in screening.stretches if _matters(stretch)]
    if suspect:
        context.report.facts[PARTS_FACT] = [as_record(name, stretch) for name, stretch in suspect]
        context.report.warnings.append(parts_warning(suspect))


def _matters(stretch: Stretch) -> bool:
    return stretch.kind != "zeros" or stretch.ratio < _MOST_KEPT


def _parts(
    context: Context, cells: IntervalCounts, edges: Array, summed: SummedColumns
) -> Iterator[tuple[str, Counts]]:
    """Each column of each stream, by name."""
    by_column = _counts_by_column(context, cells, summed)
    chosen_values = [wanted for wanted in context.options.where.values() if len(wanted) > 1]
    # `product` goes in the order in which the streams are numbered.
    for stream, labels in enumerate(product(*chosen_values)):
        in_stream = cells.stream == stream
        if not in_stream.any():
            continue
        seconds = cells.seconds[in_stream]
        widths = cells.width[in_stream]
        for column, counts in by_column.items():
            name = " ".join([*map(str, labels), column]).strip()
            yield name, tabulate(seconds, widths, counts[in_stream], edges).as_counts(dated=True)


def _counts_by_column(
    context: Context, cells: IntervalCounts, summed: SummedColumns
) -> dict[str, Array]:
    """What each column gave to each of the `cells`. A lone column needs no name."""
    if not summed:
        return {"": cells.values}
    lines = np.concatenate([batch_lines for batch_lines, _ in summed])
    order = np.argsort(lines, kind="stable")
    rows = order[np.searchsorted(lines, cells.lines, sorter=order)]
    counts = np.concatenate([batch_counts for _, batch_counts in summed])[rows]
    names = [context.table.names[position] for position in context.layout.counts]
    return dict(zip(names, counts.T, strict=True))


def _main_parts(parts: dict[str, Counts]) -> dict[str, Counts]:
    """Those that are large on the days when they count, unless there is no sum to speak of."""
    sizes = {}
    for name, part in parts.items():
        if part.n:
            sizes[name] = np.median(part.day_totals[part.day_totals > 0])
    if len(sizes) < 2:
        return {}

    # Among many lanes, each is small.
    least_share = min(_LEAST_SHARE, 0.75 / len(sizes))
    least_size = least_share * sum(sizes.values())
    return {name: parts[name] for name, size in sizes.items() if size >= least_size}
