"""Decide, from a table's first rows, what its rows are."""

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
RUN_TO_24 = "the times run to 24:00 and omit 00:00"


@dataclass
class TableLayout:
    """The columns to read.

    Attributes
    ----------
    counts : list of int
        Columns that are added up, or with `wide` stand side by side. Empty for events.
    end_evidence : str
        What shows that stamps mark the ends of intervals, if anything does.
    end_evidence_by_file : list of str
        The same for each file of a list.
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
        angle = [] if self.angle is None else [self.angle]
        return [*(self.times.columns if self.times else ()), *self.counts, *angle]

    @property
    def dated(self) -> bool:
        return bool((self.times and self.times.date) or (self.wide and self.wide.dated))

    def prepared(self, batch: Batch) -> Batch:
        """Dates must be filled down before any row is filtered out."""
        if not (self.times and self.times.fill_dates):
            return batch
        date = self.times.date[0]
        return replace(batch, columns={**batch.columns, date: fill_down(batch.columns[date])})


def find_layout(
    table: SourceTable, options: Options, chosen: Array, filters: set[int]
) -> TableLayout:
    """`chosen` marks the head's rows of one counter, and `filters` the columns that chose them."""
    counts = list(dict.fromkeys(table.position(column, "count") for column in options.count))
    if angles := _angle_layout(table, options, counts, filters, chosen):
        return angles
    # Beside a real time column, numbered columns are speed classes or counters.
    may_be_wide = len(table.names) >= 4 and not (options.rows_are_events or _has_clock(table))
    if may_be_wide and (wide := interval_columns(table)):
        times = find_times(table, options, set(wide.columns), wide=True)
        return _checked(table, TableLayout(times if times.columns else None, wide.columns, wide))
    times = find_times(table, options, set(counts))
    if not (times.date or counts) and (wide := date_columns(table, options.time_format)):
        times = replace(times, time_format=None)
        return _checked(table, TableLayout(times, wide.columns, wide))
    layout = _checked(table, TableLayout(times, counts))
    head = layout.prepared(table.head)
    head = head.take(chosen) if chosen.any() else head
    if not counts and not options.rows_are_events:
        stamps = times.parse(head).local
        if not np.isnat(stamps).all():
            found, layout.count_reason = find_count(table, head, stamps, {*times.columns, *filters})
            layout.counts = [] if found is None else [found]
            if found is not None and (warning := steady_count_warning(table, head, found)):
                layout.warnings.append(warning)
    elif warning := double_count_warning(table, counts):
        layout.warnings.append(warning)
    return layout


def _has_clock(table: SourceTable) -> bool:
    """Whether the rows have times of day of their own, at several times in one day."""
    for position, name in enumerate(table.names):
        # A numbered name, such as "hour 7", is an interval's label and holds counts.
        numbered = any(map(str.isdigit, name)) and not matches(sample(table, position), ":").any()
        if not numbered and time_kind(table, position) in ("stamp", "clock"):
            dates, clocks = split_stamps(sample(table, position))
            # Midnights written in UTC differ by an hour between summer and winter.
            if len((clocks if matches(clocks, ".").any() else dates).unique()) > 2:
                return True
    return False


def _checked(table: SourceTable, layout: TableLayout) -> TableLayout:
    """Try the layout on the head, and note what its times show."""
    if layout.times is None:
        return layout
    times = layout.times
    parsed = times.parse(layout.prepared(table.head))
    readable = ~np.isnat(parsed.local)
    if readable.mean() < 0.5:
        written = matches(times.written(table.head), r"\d")
        if readable.sum() < 0.5 * written.sum() or not readable.any():
            raise unreadable_times(table, times)
    parsed = parsed.take(readable)
    midnight = parsed.local == parsed.local.astype("M8[D]")
    # The head of a long file may hold no more than its first midnight.
    telling = table.rest is None or parsed.local.min() < parsed.local.max()
    if layout.wide is None and telling and midnight.all() and not times.clock:
        if numbered := numbered_columns(table):
            first, last = (table.names[k] for k in (numbered[0], numbered[-1]))
            raise ValueError(
                f"The {len(numbered)} columns {first!r} to {last!r} are numbered, but do not make "
                "a whole day. If a day takes several rows, such as one for each half, join them "
                "into one row. If they are part of a day, name them by their times, like '07:00'."
            )
        raise ValueError(
            f"{table.listing(times.columns)} holds dates with no time of day. Name the date and "
            f"time columns with time=[date, time] (--time DATE --time TIME): {table.listing()}."
        )
    if layout.wide is None and table.rest is None and len(parsed.local) > _MOST_AT_ONCE:
        _refuse_one_instant(table, times, parsed.local)
    layout.end_evidence = _end_evidence(table, times, parsed)
    layout.left_in_utc = _is_left_in_utc(times, parsed)
    if "files" in table.details:
        by_file = _times_by_file(table, layout, times, parsed, table.head.lines_at(readable))
        _check_each_file(table, layout, times, by_file)
    layout.all_stamps = parsed.local if table.rest is None else None
    return layout


def _times_by_file(
    table: SourceTable, layout: TableLayout, times: TimeColumns, head: ParsedTimes, lines: Array
) -> Iterator[ParsedTimes]:
    """The readable times in each file's own head. Those of the list's `head` are on `lines`."""
    if table.rest is None:
        numbers = file_numbers(table.details, lines)
        firsts = np.searchsorted(numbers, np.arange(len(table.details["files"]) + 1))
        for first, following in pairwise(firsts):
            yield head.take(np.arange(first, following))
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


def _refuse_one_instant(table: SourceTable, times: TimeColumns, local: Array) -> None:
    if local.min() == local.max():
        raise ValueError(
            f"{table.listing(times.columns)} gives the same time, {time_text(local[0])}, on every "
            f"row. Name the columns of times with time= (--time): {table.listing()}."
        )


def _end_evidence(table: SourceTable, times: TimeColumns, parsed: ParsedTimes) -> str:
    name = table.names[(times.clock or times.date)[0]]
    clock = parsed.clock
    if clock is not None and len(clock) and clock.max() == DAY and clock.min() > 0:
        return RUN_TO_24
    if vocabulary.END(name) and not vocabulary.START(name):
        return f"the column is named {name!r}"
    return ""


def _angle_layout(
    table: SourceTable, options: Options, counts: list[int], filters: set[int], chosen: Array
) -> TableLayout | None:
    if options.unit is None or (angle := find_angle(table, options, counts, filters)) is None:
        return None
    counts, warning = [k for k in counts if k != angle], ""
    if not (counts or options.rows_are_events):
        head = table.head.take(chosen) if chosen.any() else table.head
        counts, warning = sector_counts(table, head, angle, options, filters)
    times = _dates_for(table, options, [angle, *counts])
    return TableLayout(times, counts, angle=angle, warnings=[warning] if warning else [])


def _dates_for(table: SourceTable, options: Options, taken: list[int]) -> TimeColumns | None:
    """Angles need their dates only if days are to be chosen."""
    if options.days is None:
        return None
    others = [column for column in options.time if table.position(column, "time") not in taken]
    times = find_times(table, replace(options, time=others), set(taken), wide=True)
    return times if times.date else None
