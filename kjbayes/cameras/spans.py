"""The dates of each deployment, and of its breaks."""

from dataclasses import dataclass, replace
from typing import Any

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
    table: SourceTable, standard: Standard, start: Any, end: Any, options: Options, report: Report
) -> Spans:
    ends = [end_columns(table, "start", start, standard), end_columns(table, "end", end, standard)]
    ends += break_columns(table, {*ends[0], *ends[1]})
    text = pa.concat_arrays([_written(table.head, columns) for columns in ends])
    local, utc, times = _parsed(table, ends, text, options)

    def by_row(cells: Array) -> Array:
        return cells.reshape(len(ends), -1).T

    local = by_row(local)
    utc = by_row(utc)
    written = by_row(filled(text))
    no_clock = by_row(np.asarray(pc.equal(split_stamps(text)[1], "")))
    _warn_of_unread_spans(table, ends, times, local, report)
    # A date alone stands for its whole day. Some exports write each one as its midnight.
    midnight = (local == local.astype("M8[D]")) & np.isnat(utc)
    column_of_midnights = (midnight | np.isnat(local)).all(axis=0)
    whole_day = midnight & (no_clock | column_of_midnights)
    last_second = local[:, 1::2] + whole_day[:, 1::2] * np.timedelta64(86399, "s")
    backwards = last_second < local[:, ::2]
    local[:, 1::2] += whole_day[:, 1::2] * DAY
    faults = {
        "no start or no end": ~written[:, :2].all(axis=1),
        "unreadable date": (written & np.isnat(local)).any(axis=1),
        "ends before it starts": backwards[:, 0],
        "a break ends before it starts": backwards.any(axis=1),
    }
    # A break that lacks one end runs to that end of its deployment.
    has_an_end = written[:, ::2] | written[:, 1::2]
    lacking = ~written & np.repeat(has_an_end, 2, axis=1)
    local = np.where(lacking, np.tile(local[:, :2], len(ends) // 2), local)
    utc = np.where(lacking, np.tile(utc[:, :2], len(ends) // 2), utc)
    return Spans(ends, local, utc, faults, bool(whole_day.any()))


def _written(batch: Batch, columns: End) -> pa.Array:
    if not columns:
        return pa.repeat("", len(batch))
    date, *clocks = (as_text(batch.columns[k]) for k in columns)
    for clock in clocks:
        dated = pc.replace_substring_regex(date, _MIDNIGHT, "")
        both = pc.binary_join_element_wise(dated, clock, " ")
        date = pc.if_else(filled(date) & filled(clock), both, date)
    return date


def _parsed(
    table: SourceTable, ends: list[End], text: pa.Array, options: Options
) -> tuple[Array, Array, TimeColumns]:
    """The local times and UTC of the cells of all `ends`, and how they are written.

    All columns are read as one, so that any of them can show whether the day comes first.
    """
    name = " and ".join(table.names[columns[0]] for columns in ends[:2])

    def find(cells: Array) -> TimeColumns:
        head = Batch(range(cells.sum()), {0: text.filter(cells)})
        stacked = SourceTable([name], [[name]], head, None, len(head), {})
        times = find_times(stacked, replace(options, time=[0]), set())
        if not times.date or np.isnat(times.parse(head).local).all():
            raise unreadable_times(stacked, times)
        return times

    written = filled(text)
    if not written.any():
        raise ValueError(f"{name} are empty. Name the columns of dates with start= and end=.")
    files = np.tile(file_numbers(table.details, table.head.lines), len(ends))
    local, utc = np.full((2, len(text)), "NaT", "M8[us]")
    for number in np.unique(files[written]):
        cells = written & (files == number)
        try:
            times = find(cells)
        except DateOrderError:
            times = find(written)
        parsed = times.parse(Batch(range(cells.sum()), {0: text.filter(cells)}))
        local[cells] = parsed.local
        if parsed.utc is not None:
            utc[cells] = parsed.utc
    return local, utc, times


def _warn_of_unread_spans(
    table: SourceTable, ends: list[End], times: TimeColumns, local: Array, report: Report
) -> None:
    """Point out other columns whose dates fall within the deployments, as a break's would."""
    taken = {k for columns in ends for k in columns}
    for columns in unread_spans(table, taken):
        cells = [Batch(table.head.lines, {0: as_text(table.head.columns[k])}) for k in columns]
        dates = np.array([times.parse(batch).local for batch in cells])
        within = (dates > local[:, 0] + _SAME_END) & (dates < local[:, 1] - _SAME_END)
        if within.any():
            report.warnings.append(
                f"The dates in {table.listing(columns)} fall within the deployments, and are not "
                f"used. If the cameras were not running then, the rates are too low. {BREAK_ADVICE}"
            )
