"""Decide, from a table's first rows, what its rows are.

A row is an event, an interval with its count (a *long* table), a day or a time of day with many
counts (a *wide* table), or an angle.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import pairwise

import numpy as np

from kjbayes.parsing.arrow_text import matches
from kjbayes.parsing.clock_text import DAY, split_stamps
from kjbayes.parsing.local_clock import UTC_WARNING
from kjbayes.reading import vocabulary
from kjbayes.reading.layout.angle_columns import find_angle, sector_counts
from kjbayes.reading.layout.count_columns import (
    double_count_warning,
    find_count,
    steady_count_warning,
)
from kjbayes.reading.layout.time_columns import find_times, unreadable_times
from kjbayes.reading.layout.time_kinds import sample, time_kind
from kjbayes.reading.layout.wide import (
    WideColumns,
    date_columns,
    interval_columns,
    numbered_columns,
)
from kjbayes.reading.options import Options
from kjbayes.reading.report import listing, time_text
from kjbayes.reading.sources.several import file_numbers
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.reading.times.parsing import ParsedTimes, TimeColumns, fill_down
from kjbayes.utils.units import Array

# A few events may share an instant, but a whole file of them has the wrong column.
_MOST_AT_ONCE = 3
# A wide table has at least so many columns.
_FEWEST_WIDE_COLUMNS = 4
RUN_TO_24 = "the times run to 24:00 and omit 00:00"


@dataclass
class TableLayout:
    """The columns to read.

    Attributes
    ----------
    counts : list of int
        Columns that are added up, or with `wide` stand side by side. Empty for events.
    count_reason : str
        The grounds for the choice of `counts`, if it was inferred.
    end_evidence : str
        What shows that stamps mark the ends of intervals, if anything does.
    end_evidence_by_file : list of str
        The same for each file of a list.
    left_in_utc : bool
        Whether the times are in UTC, with no zone to convert them to.
    all_stamps : ndarray or None
        The stamps of every row before any is filtered, where the head holds them all.
    counters : list of int
        Columns that should hold one value each, if the rows come from one counter.
    added_over : list of int
        Columns with several chosen values, whose counts are added up.
    """

    times: TimeColumns | None
    counts: list[int] = field(default_factory=list)
    wide: WideColumns | None = None
    angle: int | None = None
    count_reason: str = ""
    end_evidence: str = ""
    end_evidence_by_file: list[str] = field(default_factory=list)
    left_in_utc: bool = False
    all_stamps: Array | None = None
    counters: list[int] = field(default_factory=list)
    added_over: list[int] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def columns(self) -> list[int]:
        times = self.times.columns if self.times else ()
        angle = [] if self.angle is None else [self.angle]
        return [*times, *self.counts, *angle]

    @property
    def dated(self) -> bool:
        dates_in_rows = self.times and self.times.date
        dates_in_header = self.wide and self.wide.dated
        return bool(dates_in_rows or dates_in_header)

    def prepared(self, batch: Batch) -> Batch:
        """The batch with its dates filled down, which must come before any row is filtered out."""
        if not (self.times and self.times.fill_dates):
            return batch
        position = self.times.date[0]
        dates = fill_down(batch.columns[position])
        return replace(batch, columns={**batch.columns, position: dates})


def find_layout(
    table: SourceTable, options: Options, chosen: Array, filters: set[int]
) -> TableLayout:
    """`chosen` marks the head's rows of one counter, and `filters` the columns that chose them."""
    stated_counts = [table.position(column, "count") for column in options.count]
    counts = list(dict.fromkeys(stated_counts))
    layout = _angle_layout(table, options, counts, filters, chosen)
    if layout:
        return layout

    # A column for each interval. Beside a real time column, numbered columns are speed classes or
    # counters instead.
    may_be_wide = len(table.names) >= _FEWEST_WIDE_COLUMNS and not options.rows_are_events
    wide = interval_columns(table) if may_be_wide and not _has_clock(table) else None
    if wide:
        dates = find_times(table, options, set(wide.columns), wide=True)
        layout = TableLayout(dates if dates.columns else None, wide.columns, wide)
        return _checked(table, layout)

    # A column for each date.
    times = find_times(table, options, set(counts))
    wide = None if times.date or counts else date_columns(table, options.time_format)
    if wide:
        clock = replace(times, time_format=None)
        return _checked(table, TableLayout(clock, wide.columns, wide))

    # A row for each interval or event.
    layout = _checked(table, TableLayout(times, counts))
    if counts or options.rows_are_events:
        warning = double_count_warning(table, counts)
    else:
        head = _chosen_or_all(layout.prepared(table.head), chosen)
        warning = _infer_count(table, layout, head, times, filters)
    if warning:
        layout.warnings.append(warning)
    return layout


def _chosen_or_all(head: Batch, chosen: Array) -> Batch:
    """In a long file, the chosen counter may first appear beyond the head."""
    return head.take(chosen) if chosen.any() else head


def _infer_count(
    table: SourceTable, layout: TableLayout, head: Batch, times: TimeColumns, filters: set[int]
) -> str:
    """Give `layout` its column of counts, if there is one. Returns any warning about it."""
    stamps = times.parse(head).local
    if np.isnat(stamps).all():
        return ""
    position, layout.count_reason = find_count(table, head, stamps, {*times.columns, *filters})
    if position is None:
        return ""
    layout.counts = [position]
    return steady_count_warning(table, head, position)


def _has_clock(table: SourceTable) -> bool:
    """Whether a column holds times of day, at several times in one day."""
    for position, name in enumerate(table.names):
        # A numbered name, such as "hour 7", is an interval's label and holds counts.
        is_numbered = any(map(str.isdigit, name))
        if is_numbered and not matches(sample(table, position), ":").any():
            continue
        if time_kind(table, position) not in ("stamp", "clock"):
            continue

        dates, clocks = split_stamps(sample(table, position))
        times_of_day = clocks if matches(clocks, ".").any() else dates
        # Midnights written in UTC differ by an hour between summer and winter.
        if len(times_of_day.unique()) > 2:
            return True
    return False


def _checked(table: SourceTable, layout: TableLayout) -> TableLayout:
    """Try the layout on the head, and note what its times show."""
    times = layout.times
    if times is None:
        return layout
    parsed = times.parse(layout.prepared(table.head))
    readable = ~np.isnat(parsed.local)
    _refuse_mostly_unreadable(table, times, readable)

    parsed = parsed.take(readable)
    if layout.wide is None:
        _refuse_bare_dates(table, times, parsed.local)
        _refuse_one_instant(table, times, parsed.local)

    layout.end_evidence = _end_evidence(table, times, parsed)
    layout.left_in_utc = _is_left_in_utc(times, parsed)
    if "files" in table.details:
        lines = table.head.lines_at(readable)
        by_file = _times_by_file(table, layout, times, parsed, lines)
        _check_each_file(table, layout, times, by_file)
    layout.all_stamps = parsed.local if table.rest is None else None
    return layout


def _refuse_mostly_unreadable(table: SourceTable, times: TimeColumns, readable: Array) -> None:
    """Rows with no digit in their time, such as notes, are not held against the column."""
    if readable.mean() < 0.5:
        has_digit = matches(times.written(table.head), r"\d")
        if readable.sum() < 0.5 * has_digit.sum() or not readable.any():
            raise unreadable_times(table, times)


def _refuse_bare_dates(table: SourceTable, times: TimeColumns, local: Array) -> None:
    all_at_midnight = (local == local.astype("M8[D]")).all()
    # The head of a long file may hold no more than its first midnight.
    conclusive = table.rest is None or local.min() < local.max()
    if times.clock or not (all_at_midnight and conclusive):
        return

    numbered = [table.names[k] for k in numbered_columns(table)]
    if numbered:
        raise ValueError(
            f"The {len(numbered)} columns {numbered[0]!r} to {numbered[-1]!r} are numbered, but "
            "do not make a whole day. If a day takes several rows, such as one for each half, join "
            "them into one row. If they are part of a day, name them by their times, like '07:00'."
        )
    raise ValueError(
        f"{table.listing(times.columns)} holds dates with no time of day. Name the date and "
        f"time columns with time=[date, time] (--time DATE --time TIME): {table.listing()}."
    )


def _refuse_one_instant(table: SourceTable, times: TimeColumns, local: Array) -> None:
    if table.rest is None and len(local) > _MOST_AT_ONCE and local.min() == local.max():
        raise ValueError(
            f"{table.listing(times.columns)} gives the same time, {time_text(local[0])}, on every "
            f"row. Name the columns of times with time= (--time): {table.listing()}."
        )


def _times_by_file(
    table: SourceTable, layout: TableLayout, times: TimeColumns, head: ParsedTimes, lines: Array
) -> Iterator[ParsedTimes]:
    """The readable times in the head of each file. Those of the list's `head` are on `lines`."""
    if table.rest is None:
        file_of_row = file_numbers(table.details, lines)
        files = len(table.details["files"])
        bounds = np.searchsorted(file_of_row, np.arange(files + 1))
        for start, stop in pairwise(bounds):
            yield head.take(np.arange(start, stop))
        return
    for number, part in enumerate(table.parts()):
        parsed = times.of_file(number).parse(layout.prepared(part.head))
        yield parsed.take(~np.isnat(parsed.local))


def _check_each_file(
    table: SourceTable, layout: TableLayout, times: TimeColumns, by_file: Iterator[ParsedTimes]
) -> None:
    """Note what the times of each file in a list show, as they would alone."""
    in_utc = []
    for file, parsed in zip(table.details["files"], by_file, strict=True):
        layout.end_evidence_by_file.append(_end_evidence(table, times, parsed))
        if _is_left_in_utc(times, parsed):
            in_utc.append(file["source"])
    layout.left_in_utc = len(in_utc) == len(layout.end_evidence_by_file)
    if in_utc and not layout.left_in_utc and layout.wide is None:
        layout.warnings.append(f"In {listing(in_utc, 4)}: {UTC_WARNING}")


def _is_left_in_utc(times: TimeColumns, parsed: ParsedTimes) -> bool:
    if parsed.utc is None or times.timezone is not None or not len(parsed.utc):
        return False
    return bool((parsed.utc == parsed.local).all())


def _end_evidence(table: SourceTable, times: TimeColumns, parsed: ParsedTimes) -> str:
    """What shows that the stamps mark the ends of their intervals; "" if nothing does."""
    seconds = parsed.clock
    if seconds is not None and len(seconds) and seconds.max() == DAY and seconds.min() > 0:
        return RUN_TO_24
    name = table.names[(times.clock or times.date)[0]]
    if vocabulary.END(name) and not vocabulary.START(name):
        return f"the column is named {name!r}"
    return ""


def _angle_layout(
    table: SourceTable, options: Options, counts: list[int], filters: set[int], chosen: Array
) -> TableLayout | None:
    if options.unit is None:
        return None
    angle = find_angle(table, options, counts, filters)
    if angle is None:
        return None

    counts = [k for k in counts if k != angle]
    warning = ""
    if not (counts or options.rows_are_events):
        head = _chosen_or_all(table.head, chosen)
        counts, warning = sector_counts(table, head, angle, options, filters)

    dates = _dates_of_angles(table, options, [angle, *counts])
    warnings = [warning] if warning else []
    return TableLayout(dates, counts, angle=angle, warnings=warnings)


def _dates_of_angles(table: SourceTable, options: Options, taken: list[int]) -> TimeColumns | None:
    """Angles need their dates only if days are to be chosen."""
    if options.days is None:
        return None
    others = [column for column in options.time if table.position(column, "time") not in taken]
    times = find_times(table, replace(options, time=others), set(taken), wide=True)
    return times if times.date else None
