"""A row an angle, or a row a sector with its count."""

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
from kjbayes.reading.building.rows import OTHER_DAY, Context, read_values, with_times
from kjbayes.reading.layout.angle_columns import holds_compass_points
from kjbayes.reading.sources.table import Batch
from kjbayes.utils.alerts import collecting
from kjbayes.utils.units import Array, full_turn, period_of, working_unit

# Sectors are few, and most of them are listed. Scattered angles fit only a far finer grid.
_MOST_BINS_A_SECTOR = 12
# A view may be blocked in a few places. More gaps than this are bearings at which nothing was seen.
_MOST_GAPS = 3


def read_angles(context: Context, batches: Iterable[Batch], rows: int) -> Events | Counts:
    options = context.options
    assert context.layout.angle is not None
    compass = holds_compass_points(context.table, context.layout.angle)
    unit, factor = working_unit(str(options.unit), options.axial)
    angles, counts = _gather(context, batches, rows, compass)
    if unit.endswith("radians"):
        angles %= full_turn(unit)
    resolution = None
    if compass:
        resolution = full_turn(unit) / compass_sectors(angles / full_turn(unit))
    data: Events | Counts | None = None
    with collecting() as messages:
        if counts is not None:
            data = _sectors(context, angles * factor, counts, unit, compass)
            angles = angles if data else _repeated(angles, counts)
        data = data or Events(
            angles,
            options.unit,
            windows=options.windows,
            resolution=resolution,
            axial=options.axial,
        )
    context.report.warnings += messages
    return data


def _gather(
    context: Context, batches: Iterable[Batch], rows: int, compass: bool
) -> tuple[Array, Array | None]:
    """The angles in the unit given, and their counts if there are any."""
    layout, options = context.layout, context.options
    assert layout.angle is not None
    unit, factor = working_unit(str(options.unit))
    angles, counts, strays = GrowingArray(rows), [], 0
    for batch, parsed in with_times(context, batches):
        if options.days is not None:
            chosen = select_days(parsed.local.astype("M8[D]"), options.days)
            context.report.leave_out(OTHER_DAY, batch.lines_at(~chosen))
            if not len(batch := batch.take(chosen)):
                continue
        values = read_values(context, batch, [layout.angle], "angle", compass=compass)[:, 0]
        if (outside := outside_one_turn(values * factor, unit)).any():
            strays += int(outside.sum())
            example = f"{values[outside][0]:g}"
            context.report.leave_out("out of range", batch.lines_at(outside), example)
        kept = np.isfinite(values) & ~outside
        if layout.counts:
            counts.append(read_values(context, batch, layout.counts, "count").sum(axis=1)[kept])
        angles.add(values[kept])
    if strays > angles.size / 2:
        raise ValueError(
            f"{strays:,} values of {context.table.names[layout.angle]!r} lie outside one turn in "
            f"{options.unit}. Check time= and unit= (--unit), or name markers with missing= "
            "(--missing)."
        )
    if not angles.size:
        raise context.nothing_left()
    return angles.finished(), np.concatenate(counts) if counts else None


def _sectors(
    context: Context, angles: Array, counts: Array, unit: str, compass: bool
) -> Counts | None:
    """Counts in equal sectors; None if the angles are scattered."""
    if unit == "hours" and angles.max() == 24 and angles.min() > 0 and np.ptp(angles):
        angles = angles - np.diff(np.unique(angles)).min()  # they mark the ends of their hours
    levels = len(np.unique(angles % period_of(unit)))
    found = equal_bins(angles, unit) if 1 < levels <= limits.BINS else None
    if found is None or len(found[0]) - 1 > _MOST_BINS_A_SECTOR * levels:
        return None
    (edges, index), known = found, np.isfinite(counts)
    gaps = np.count_nonzero(np.diff(np.unique(index)) > 1)
    if unit != "hours" and gaps > _MOST_GAPS and (counts > 0).all() and not (counts % 1).any():
        return None
    totals = with_absent_bins(counts[None, known], index[known], len(edges) - 1)[0]
    totals[np.setdiff1d(index[~known], index[known])] = np.nan
    if not compass and (message := zero_heap_warning(angles[known], unit, counts[known])):
        # missing=0 would also take every count of 0 for a gap.
        mend = "If it marks no direction, leave that row out."
        context.report.warnings.append(f"{message.partition(' If 0')[0]} {mend}")
    return Counts(totals, edges, unit)


def _repeated(angles: Array, counts: Array) -> Array:
    counts = np.nan_to_num(counts)
    if (counts % 1).any():
        raise ValueError(
            "Angles with fractional counts must be the centres of equal sectors. "
            "Give count=False (--count none) to take each row as one angle."
        )
    limits.check_events(counts.sum())
    return np.repeat(angles, counts.astype(np.int64))
