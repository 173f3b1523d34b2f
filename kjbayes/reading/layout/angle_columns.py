"""Find the column of angles, and any counts that stand beside it."""

from typing import NamedTuple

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

# Fewer or more distinct angles than these are not taken for a table of sectors.
_FEWEST_SECTORS = 4
_MOST_SECTORS = 1440
# A column of wind directions may be mostly "calm" or "variable".
_LEAST_COMPASS_SHARE = 0.3


def compass_points(column: pa.Array) -> Array:
    """Each cell as a fraction of a turn from north, or NaN if it is no point of the compass."""
    values, index = distinct(as_text(column))
    return compass_turns(values.to_pylist())[index]


def holds_compass_points(table: SourceTable, position: int) -> bool:
    text = sample(table, position)
    if not len(text):
        return False
    return bool(np.isfinite(compass_points(text)).mean() > _LEAST_COMPASS_SHARE)


def find_angle(
    table: SourceTable, options: Options, counts: list[int], filters: set[int]
) -> int | None:
    """The column of angles; None for hours that are a clock among dates or counts."""
    stated = [table.position(column, "time") for column in options.time]
    numeric = [
        k
        for k in numeric_columns(table, table.head, filters)
        if time_kind(table, k) not in ("stamp", "date")
    ]
    if options.unit in ("hours", "days"):
        if counts or options.time_format:
            return None
        return _column_of_hours(table, stated, numeric)

    others = sorted(set(table.head.columns) - {*numeric, *filters})
    possible = numeric + [k for k in others if holds_compass_points(table, k)]
    named = [k for k in possible if vocabulary.ANGLE(table.names[k])]
    if len(stated) == 1 and (stated[0] in possible or not counts):
        return stated[0]

    # count= may name the angles, unless its name shows that it means what it says.
    if len(counts) == 1:
        (count,) = counts
        name = table.names[count]
        possible = [k for k in possible if k != count]
        plainly_a_count = vocabulary.COUNT(name) or vocabulary.GROUP_SIZE(name)
        angles_are_elsewhere = named or (plainly_a_count and possible)
        if not (_named_as_count(name) and angles_are_elsewhere):
            return count

    compass_columns = [k for k in possible if k not in numeric]
    choices = named or compass_columns or possible
    if len(choices) != 1:
        raise ValueError(
            f"Name the column of angles with time= (--time): {table.listing(choices or None)}."
        )
    return choices[0]


def _column_of_hours(table: SourceTable, stated: list[int], numeric: list[int]) -> int | None:
    """The stated column or the table's only one, if it holds numbers and is not a clock."""
    only_column = len(table.names) == 1
    choices = numeric if only_column and not stated else stated
    if len(choices) != 1 or choices[0] not in numeric:
        return None
    (position,) = choices
    named_as_clock = table.header_rows and vocabulary.CLOCK(table.names[position])
    if named_as_clock and not only_column:
        return None
    return position


def _named_as_count(name: str) -> bool:
    counted = vocabulary.COUNT(name) or vocabulary.COUNTED(name) or vocabulary.GROUP_SIZE(name)
    return counted and not vocabulary.ANGLE(name)


def sector_counts(
    table: SourceTable, head: Batch, angle: int, options: Options, filters: set[int]
) -> tuple[list[int], str]:
    """The column of counts if each row is a sector, or else a warning if one may be meant."""
    numeric = numeric_columns(table, head, {angle, *filters})
    if not numeric:
        return [], ""
    possible = []
    for position, values in numeric.items():
        all_ones = (values[np.isfinite(values)] == 1).all()
        if may_count(table, position, values) and not all_ones:
            possible.append(position)
    named = [k for k in possible if _named_as_count(table.names[k])]
    angle_name = table.names[angle]

    sectors = _sector_rows(table, head, angle, options)
    if sectors is not None:
        choices = named
        if not choices and sectors.once_each:
            choices = possible
        if len(choices) == 1:
            return choices, ""
        # Nobody observes every direction just once, so another column says how much each holds.
        if not choices and sectors.once_each and sectors.complete:
            choices = list(numeric)
        if choices:
            raise ValueError(
                f"Each row is a sector, and {table.listing(choices)} may hold its count. Give "
                f"time={angle_name!r} (--time) and choose with count= (--count), or give "
                "count=False (--count none) if each is one angle."
            )

    whole_numbers = [k for k in named if not np.nansum(numeric[k] % 1)]
    if not whole_numbers:
        return [], ""
    warning = (
        f"Each row is taken as one angle, although {table.listing(whole_numbers)} may hold counts. "
        f"Give count={table.names[whole_numbers[0]]!r} (--count) with time={angle_name!r} "
        "(--time) to use them, or count=False (--count none) if they are not."
    )
    return [], warning


class _SectorRows(NamedTuple):
    once_each: bool  # whether no sector has several rows
    complete: bool  # whether every sector of the circle has a row


def _sector_rows(
    table: SourceTable, head: Batch, angle: int, options: Options
) -> _SectorRows | None:
    """How the rows list equal sectors of the circle; None if they do not."""
    unit, factor = working_unit(str(options.unit), options.axial)
    column = head.columns[angle]
    if holds_compass_points(table, angle):
        angles = compass_points(column) * full_turn(unit)
    else:
        decimal = table.decimal or decimal_mark(column, small=True)
        angles = as_numbers(column, decimal) * factor

    levels, repeats = np.unique(angles[np.isfinite(angles)], return_counts=True)
    if not _FEWEST_SECTORS <= len(levels) <= _MOST_SECTORS:
        return None
    bins = equal_bins(levels, unit)
    if bins is None:
        return None
    edges, _ = bins
    # A table of sectors lists many of them, each as often as the next.
    if len(levels) < len(edges) / 4 or np.ptp(repeats) > 0:
        return None
    return _SectorRows(once_each=repeats[0] == 1, complete=len(levels) >= len(edges) - 1)
