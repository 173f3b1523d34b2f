"""Find the column of angles, and any counts that stand beside it."""

import numpy as np
import pyarrow as pa

from kjbayes.core.data.rounding import equal_bins
from kjbayes.parsing.arrow_text import distinct
from kjbayes.parsing.compass import compass_turns
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import as_numbers, as_text, decimal_mark
from kjbayes.reading.layout.count_columns import may_count, numeric_columns
from kjbayes.reading.layout.time_kinds import sample, time_kind
from kjbayes.reading.options import Options
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.utils.units import Array, full_turn, working_unit

_FEWEST_SECTORS = 4


def compass_points(column: pa.Array) -> Array:
    """Each cell as a fraction of a turn from north, or NaN if it is no point of the compass."""
    values, index = distinct(as_text(column))
    return compass_turns(values.to_pylist())[index]


def holds_compass_points(table: SourceTable, position: int) -> bool:
    text = sample(table, position)
    return bool(len(text) and np.isfinite(compass_points(text)).mean() > 0.3)


def find_angle(
    table: SourceTable, options: Options, counts: list[int], filters: set[int]
) -> int | None:
    """The column of angles; None for hours that are a clock among dates or counts."""
    given = [table.position(column, "time") for column in options.time]
    numeric = [
        k
        for k in numeric_columns(table, table.head, filters)
        if time_kind(table, k) not in ("stamp", "date")
    ]
    if options.unit in ("hours", "days"):
        lone = given or (numeric if len(table.names) == 1 else [])
        if counts or len(lone) != 1 or lone[0] not in numeric or options.time_format:
            return None
        if table.header_rows and vocabulary.CLOCK(table.names[lone[0]]) and len(table.names) > 1:
            return None
        return lone[0]
    free = set(table.head.columns) - {*numeric, *filters}
    possible = numeric + [k for k in sorted(free) if holds_compass_points(table, k)]
    named = [k for k in possible if vocabulary.ANGLE(table.names[k])]
    if len(given) == 1 and (given[0] in possible or not counts):
        return given[0]
    # count= may name the angles, unless its name shows that it means what it says.
    if len(counts) == 1:
        name, rest = table.names[counts[0]], [k for k in possible if k != counts[0]]
        plain = vocabulary.COUNT(name) or vocabulary.GROUP_SIZE(name)
        if not (_named_as_count(name) and (named or (plain and rest))):
            return counts[0]
        possible = rest
    choices = named or [k for k in possible if k not in numeric] or possible
    if len(choices) != 1:
        raise ValueError(
            f"Name the column of angles with time= (--time): {table.listing(choices or None)}."
        )
    return choices[0]


def _named_as_count(name: str) -> bool:
    counted = vocabulary.COUNT(name) or vocabulary.COUNTED(name) or vocabulary.GROUP_SIZE(name)
    return counted and not vocabulary.ANGLE(name)


def sector_counts(
    table: SourceTable, head: Batch, angle: int, options: Options, filters: set[int]
) -> tuple[list[int], str]:
    """The column of counts if each row is a sector, or else a warning if one may be meant."""
    numeric = numeric_columns(table, head, {angle, *filters})
    possible = [k for k, values in numeric.items() if may_count(table, k, values)]
    possible = [k for k in possible if (numeric[k][np.isfinite(numeric[k])] != 1).any()]
    named = [k for k in possible if _named_as_count(table.names[k])]
    if not numeric:
        return [], ""
    unit, factor = working_unit(str(options.unit), options.axial)
    if holds_compass_points(table, angle):
        angles = compass_points(head.columns[angle]) * full_turn(unit)
    else:
        column = head.columns[angle]
        angles = as_numbers(column, table.decimal or decimal_mark(column, small=True)) * factor
    levels, repeats = np.unique(angles[np.isfinite(angles)], return_counts=True)
    bins = equal_bins(levels, unit) if _FEWEST_SECTORS <= len(levels) <= 1440 else None
    # A table of sectors lists most of them, each as often as the next.
    if bins and len(levels) >= len(bins[0]) / 4 and np.ptp(repeats) == 0:
        choices = named or (possible if repeats[0] == 1 else [])
        # Nobody observes every direction just once, so another column says how much each holds.
        shares = [] if choices or repeats[0] > 1 or len(levels) < len(bins[0]) - 1 else [*numeric]
        if len(choices) > 1 or shares:
            choices = choices or shares
            raise ValueError(
                f"Each row is a sector, and {table.listing(choices)} may hold its count. Give "
                f"time={table.names[angle]!r} (--time) and choose with count= (--count), or give "
                "count=False (--count none) if each is one angle."
            )
        if choices:
            return choices, ""
    if whole := [k for k in named if not np.nansum(numeric[k] % 1)]:
        return [], (
            f"Each row is taken as one angle, although {table.listing(whole)} may hold counts. "
            f"Give count={table.names[whole[0]]!r} (--count) with time={table.names[angle]!r} "
            "(--time) to use them, or count=False (--count none) if they are not."
        )
    return [], ""
