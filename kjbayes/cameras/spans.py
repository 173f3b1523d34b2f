"""The dates of each deployment, and of its breaks."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.cameras.columns import (
    BREAK_ADVICE,
    End,
    break_columns,
    end_columns,
    unread_spans,
)
from kjbayes.cameras.standards import Standard
from kjbayes.parsing.clock_text import split_stamps
from kjbayes.reading.api import Column
from kjbayes.reading.cells import as_text, filled
from kjbayes.reading.layout.time_columns import find_times, unreadable_times
from kjbayes.reading.options import Options
from kjbayes.reading.report import Report
from kjbayes.reading.sources.several import file_numbers
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.reading.times.date_formats import DateOrderError
from kjbayes.reading.times.parsing import TimeColumns
from kjbayes.utils.units import Array

DAY = np.timedelta64(1, "D")
_LAST_SECOND_OF_DAY = np.timedelta64(86399, "s")
_MIDNIGHT = r" 00:00:00(\.0*)?$"
# A date this close to a deployment's end is only another way to write that end.
_SAME_END = 2 * DAY


@dataclass
class Spans:
    """The dates of every row of a table of deployments.

    Attributes
    ----------
    columns : list of list of int
        Those of the start and the end, and then those of each break's start and end.
    local, utc : ndarray, shape (rows, len(columns))
        NaT where there is no date, and in `utc` where no offset was written.
    faults : dict
        For each reason that a row cannot be used, a mask.
    whole_days : bool
        Whether any date had no time, and so stands for its whole day.
    """

    columns: list[End]
    local: Array
    utc: Array
    faults: dict[str, Array]
    whole_days: bool


def read_spans(
    table: SourceTable,
    standard: Standard,
    start: Column | Sequence[Column] | None,
    end: Column | Sequence[Column] | None,
    options: Options,
    report: Report,
) -> Spans:
    """Find and parse the columns of dates. `start` and `end` are those that the user named."""
    start_columns = end_columns(table, "start", start, standard)
    stop_columns = end_columns(table, "end", end, standard)
    breaks = break_columns(table, {*start_columns, *stop_columns})
    ends = [start_columns, stop_columns, *breaks]

    text = pa.concat_arrays([_stamp_text(table.head, columns) for columns in ends])
    local, utc, times = _parse_as_one_column(table, ends, text, options)

    def by_row(cells: Array) -> Array:
        """Shape (rows, ends). Even columns are starts, and odd ones are ends."""
        return cells.reshape(len(ends), -1).T

    local = by_row(local)
    utc = by_row(utc)
    written = by_row(filled(text))
    clock_text = split_stamps(text)[1]
    no_clock = by_row(np.asarray(pc.equal(clock_text, "")))
    _warn_of_unread_spans(table, ends, times, local, report)

    whole_day = _whole_days(local, utc, no_clock)
    ends_with_day = whole_day[:, 1::2]
    last_second = local[:, 1::2] + ends_with_day * _LAST_SECOND_OF_DAY
    backwards = last_second < local[:, ::2]
    local[:, 1::2] += ends_with_day * DAY

    faults = {
        "no start or no end": ~written[:, :2].all(axis=1),
        "unreadable date": (written & np.isnat(local)).any(axis=1),
        "ends before it starts": backwards[:, 0],
        "a break ends before it starts": backwards.any(axis=1),
    }
    local = _with_open_breaks_closed(local, written)
    utc = _with_open_breaks_closed(utc, written)
    return Spans(ends, local, utc, faults, bool(whole_day.any()))


def _whole_days(local: Array, utc: Array, no_clock: Array) -> Array:
    """Mask of the dates that have no time. Some exports write each one as its midnight."""
    midnight = (local == local.astype("M8[D]")) & np.isnat(utc)
    column_of_midnights = (midnight | np.isnat(local)).all(axis=0)
    whole_day: Array = midnight & (no_clock | column_of_midnights)
    return whole_day


def _with_open_breaks_closed(times: Array, written: Array) -> Array:
    """A break that lacks one end runs to that end of its deployment."""
    has_either_end = written[:, ::2] | written[:, 1::2]
    lacking = ~written & np.repeat(has_either_end, 2, axis=1)
    n_spans = times.shape[1] // 2
    of_deployment = np.tile(times[:, :2], n_spans)
    return np.where(lacking, of_deployment, times)


def _stamp_text(batch: Batch, columns: End) -> pa.Array:
    """Each row's date as text, followed by its time if another column holds that."""
    if not columns:
        return pa.repeat("", len(batch))
    text, *clocks = (as_text(batch.columns[k]) for k in columns)
    for clock in clocks:
        date = pc.replace_substring_regex(text, _MIDNIGHT, "")
        stamp = pc.binary_join_element_wise(date, clock, " ")
        text = pc.if_else(filled(text) & filled(clock), stamp, text)
    return text


def _parse_as_one_column(
    table: SourceTable, ends: list[End], text: pa.Array, options: Options
) -> tuple[Array, Array, TimeColumns]:
    """The local times and UTC of the cells of all `ends`, and how they are written.

    All columns are read as one, so that any of them can show whether the day comes first.
    """
    name = " and ".join(table.names[columns[0]] for columns in ends[:2])
    written = filled(text)
    if not written.any():
        raise ValueError(f"{name} are empty. Name the columns of dates with start= and end=.")

    def batch_of(cells: Array) -> Batch:
        return Batch(range(cells.sum()), {0: text.filter(cells)})

    def format_of(cells: Array) -> TimeColumns:
        head = batch_of(cells)
        stacked = SourceTable([name], [[name]], head, None, len(head), {})
        times = find_times(stacked, replace(options, time=[0]), set())
        if not times.date or np.isnat(times.parse(head).local).all():
            raise unreadable_times(stacked, times)
        return times

    file_of_row = file_numbers(table.details, table.head.lines)
    file_of_cell = np.tile(file_of_row, len(ends))
    local, utc = np.full((2, len(text)), "NaT", "M8[us]")
    # Each file of a list may write dates its own way. One that leaves it open follows the rest.
    for file in np.unique(file_of_cell[written]):
        cells = written & (file_of_cell == file)
        try:
            times = format_of(cells)
        except DateOrderError:
            times = format_of(written)
        parsed = times.parse(batch_of(cells))
        local[cells] = parsed.local
        if parsed.utc is not None:
            utc[cells] = parsed.utc
    return local, utc, times


def _warn_of_unread_spans(
    table: SourceTable, ends: list[End], times: TimeColumns, local: Array, report: Report
) -> None:
    """Point out other columns whose dates fall within the deployments, as a break's would."""

    def dates_in(position: int) -> Array:
        text = as_text(table.head.columns[position])
        return times.parse(Batch(table.head.lines, {0: text})).local

    taken = {k for columns in ends for k in columns}
    for columns in unread_spans(table, taken):
        dates = np.array([dates_in(k) for k in columns])
        after_start = dates > local[:, 0] + _SAME_END
        before_end = dates < local[:, 1] - _SAME_END
        if (after_start & before_end).any():
            report.warnings.append(
                f"The dates in {table.listing(columns)} fall within the deployments, and are not "
                f"used. If the cameras were not running then, the rates are too low. {BREAK_ADVICE}"
            )
