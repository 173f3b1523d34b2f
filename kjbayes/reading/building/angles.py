"""Build `Events` from a row for each angle, or `Counts` from a row for each sector."""

from collections.abc import Iterable

import numpy as np

from kjbayes.core.data.checks.plausibility import outside_one_turn, zero_heap_warning
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.days import select_days
from kjbayes.core.data.events import Events
from kjbayes.core.data.labels import with_absent_bins
from kjbayes.core.data.rounding import equal_bins
from kjbayes.parsing.compass import compass_sectors
from kjbayes.reading import limits
from kjbayes.reading.building.buffers import GrowingArray
from kjbayes.reading.building.rows import OTHER_DAY, OUT_OF_RANGE, Context, read_values, with_times
from kjbayes.reading.layout.angle_columns import holds_compass_points
from kjbayes.reading.sources.table import Batch
from kjbayes.utils.alerts import cause_of, collecting
from kjbayes.utils.units import Array, full_turn, period_of, working_unit

# Sectors are few, and most of them are listed. Scattered angles fit only a far finer grid.
_MOST_BINS_A_SECTOR = 12
# A view may be blocked in a few places. More gaps than this are bearings at which nothing was seen.
_MOST_GAPS = 3


def read_angles(context: Context, batches: Iterable[Batch], expected_rows: int) -> Events | Counts:
    options = context.options
    position = context.layout.angle
    assert position is not None
    compass = holds_compass_points(context.table, position)
    angles, counts = _gather(context, batches, expected_rows, position, compass)

    unit, factor = working_unit(str(options.unit), options.axial)
    turn = full_turn(unit)
    if unit.endswith("radians"):
        angles %= turn
    resolution = turn / compass_sectors(angles / turn) if compass else None

    data: Events | Counts | None = None
    with collecting() as messages:
        if counts is not None:
            data = _as_sectors(context, angles * factor, counts, unit, compass)
        if data is None:
            if counts is not None:
                angles = _repeated(angles, counts)
            data = Events(
                angles,
                options.unit,
                windows=options.windows,
                resolution=resolution,
                axial=options.axial,
            )
    context.report.warnings += messages
    return data


def _gather(
    context: Context, batches: Iterable[Batch], expected_rows: int, position: int, compass: bool
) -> tuple[Array, Array | None]:
    """The angles in the unit given, and their counts if there are any."""
    options = context.options
    count_columns = context.layout.counts
    unit, factor = working_unit(str(options.unit))
    angles = GrowingArray(expected_rows)
    counts = []
    out_of_range = 0
    for batch, parsed in with_times(context, batches):
        if options.days is not None:
            chosen = select_days(parsed.local.astype("M8[D]"), options.days)
            context.report.leave_out(OTHER_DAY, batch.lines_at(~chosen))
            batch = batch.take(chosen)
            if not len(batch):
                continue

        values = read_values(context, batch, [position], "angle", compass=compass)[:, 0]
        outside = outside_one_turn(values * factor, unit)
        if outside.any():
            out_of_range += int(outside.sum())
            example = f"{values[outside][0]:g}"
            context.report.leave_out(OUT_OF_RANGE, batch.lines_at(outside), example)

        kept = np.isfinite(values) & ~outside
        if count_columns:
            totals = read_values(context, batch, count_columns, "count").sum(axis=1)
            counts.append(totals[kept])
        angles.add(values[kept])

    if out_of_range > angles.size / 2:
        raise ValueError(
            f"{out_of_range:,} values of {context.table.names[position]!r} lie outside one turn in "
            f"{options.unit}. Check time= and unit= (--unit), or name markers with missing= "
            "(--missing)."
        )
    if not angles.size:
        raise context.nothing_left()
    return angles.finished(), np.concatenate(counts) if counts else None


def _as_sectors(
    context: Context, angles: Array, counts: Array, unit: str, compass: bool
) -> Counts | None:
    """Counts in equal sectors; None if the angles are scattered."""
    mark_ends_of_hours = unit == "hours" and 0 < angles.min() < angles.max() == 24
    if mark_ends_of_hours:
        angles = angles - np.diff(np.unique(angles)).min()

    levels = len(np.unique(angles % period_of(unit)))
    bins = equal_bins(angles, unit) if 1 < levels <= limits.BINS else None
    if bins is None:
        return None
    edges, sector_of_row = bins
    sectors = len(edges) - 1
    if sectors > _MOST_BINS_A_SECTOR * levels:
        return None
    gaps = np.count_nonzero(np.diff(np.unique(sector_of_row)) > 1)
    if unit != "hours" and gaps > _MOST_GAPS and _are_group_sizes(counts):
        return None

    known = np.isfinite(counts)
    totals = with_absent_bins(counts[None, known], sector_of_row[known], sectors)[0]
    unobserved = np.setdiff1d(sector_of_row[~known], sector_of_row[known])
    totals[unobserved] = np.nan

    heap = "" if compass else zero_heap_warning(angles[known], unit, counts[known])
    if heap:
        # missing=0 would also take every count of 0 for a gap.
        remedy = "If it marks no direction, leave that row out."
        context.report.warnings.append(f"{cause_of(heap)} {remedy}")
    return Counts(totals, edges, unit)


def _are_group_sizes(counts: Array) -> bool:
    """Whether all are whole and above zero, as the sizes of flocks are."""
    return bool((counts > 0).all() and not (counts % 1).any())


def _repeated(angles: Array, counts: Array) -> Array:
    """Each angle as many times as its count."""
    counts = np.nan_to_num(counts)
    if (counts % 1).any():
        raise ValueError(
            "Angles with fractional counts must be the centres of equal sectors. "
            "Give count=False (--count none) to take each row as one angle."
        )
    limits.check_events(counts.sum())
    return np.repeat(angles, counts.astype(np.int64))
