"""`read` and `read_groups`: open the source, infer its layout, and build the data."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.parsing.arrow_text import distinct
from kjbayes.reading import limits
from kjbayes.reading.building.angles import read_angles
from kjbayes.reading.building.counts import read_counts
from kjbayes.reading.building.events import read_events
from kjbayes.reading.building.rows import WARNED_REASONS, Context, chosen_rows, matching_rows
from kjbayes.reading.cells import as_text
from kjbayes.reading.layout.counter_columns import counter_columns, pooled_places, pooled_species
from kjbayes.reading.layout.description import describe
from kjbayes.reading.layout.detection import TableLayout
from kjbayes.reading.layout.late_times import with_later_head
from kjbayes.reading.layout.nested_lists import layout_beside_lists
from kjbayes.reading.layout.time_columns import NoTimesError
from kjbayes.reading.options import Filters, Options
from kjbayes.reading.report import Report
from kjbayes.reading.sources.opening import open_table
from kjbayes.reading.sources.table import Batch, SourceTable, joined
from kjbayes.reading.vocabulary import TOTALS, normalized
from kjbayes.utils.alerts import DataWarning, warn

if TYPE_CHECKING:
    from narwhals.typing import IntoFrame

type Source = str | os.PathLike[str] | pd.DataFrame | IntoFrame
type Column = str | int


def read(
    source: Source | Iterable[Source],
    *,
    time: Column | Sequence[Column] | None = None,
    count: Column | Sequence[Column] | None = None,
    stamp: str | None = None,
    where: Mapping[Any, Any] | None = None,
    days: Any = "all",
    timezone: str | None = None,
    unit: str | None = None,
    missing: Any = None,
    sheet: str | int | None = None,
    time_format: str | None = None,
    windows: Any = None,
    encoding: str | None = None,
    decimal: str | None = None,
    axial: bool = False,
    without_outages: bool = False,
) -> Events | Counts:
    """Read a counter's export as it is. Every keyword is inferred where that is safe.

    Parameters
    ----------
    source : path or DataFrame, or a list of them
        Delimited text or JSON (also gzipped), a workbook (xlsx, xls, ods), a Parquet file, or a
        table of pandas, polars or pyarrow. Several with the same columns are read as one series,
        and what they repeat of each other counts once.
    time : column or list of columns, optional
        By name or 0-based position: one column, or ``[date, time]``. With `unit`, the angles.
    count : column, list of columns or False, optional
        The counts. Several columns are added up. False says that each row is one event.
    stamp : {"start", "end"}, optional
        Which end of its interval a time marks. The start, unless the file shows otherwise.
    where : dict, optional
        ``{column: value}`` keeps the rows that hold the value, or any of a list of values.
        Counts of one interval under several of the values are added up.
    days : {"all", "weekdays", "weekends"} or list of dates
        The days to keep.
    timezone : str, optional
        The local zone, such as ``"Europe/Paris"``. Times with a UTC offset and epoch times are
        converted to it. Other times are taken to be on its clock already.
    unit : {"degrees", "radians", "hours", "days"}, optional
        Says that the values are angles in this unit; "days" is for fractions of a day.
    missing : list, optional
        Markers of a missing count or angle, besides an empty cell, NA and the like.
    sheet : str or int, optional
        The sheet of a workbook, by name or 0-based position.
    time_format : str, optional
        A strptime format for the date, the time of day, or both joined by a space.
    windows : sequence of (start, end), optional
        When observation took place, for events; see `Events`.
    encoding : str, optional
        For a text file whose encoding is detected wrongly.
    decimal : {".", ","}, optional
        The decimal mark, for numbers such as 1.234 that do not show it.
    axial : bool
        With `unit`, says that opposite directions are the same; see `Events`.
    without_outages : bool
        Leave out runs of zeros that are likely outages; see `Counts.without_outages`.

    Returns
    -------
    Events or Counts
        Its repr says what was understood, and its `report` holds the complete record.

    Raises
    ------
    ValueError
        If the source is ambiguous or unusable. The message names the keyword that settles it.

    Warns
    -----
    DataWarning
        For rows left out, and for values that are kept but may not be what they seem.

    Examples
    --------
    >>> import pandas as pd
    >>> import kjbayes as kj
    >>> hours = pd.date_range("2024-03-14", periods=48, freq="h")
    >>> pd.DataFrame({"time": hours, "bikes": hours.hour + 5}).to_csv("bridge.csv", index=False)
    >>> counts = kj.read("bridge.csv")
    >>> counts.counts.shape
    (2, 24)
    """
    options = Options(
        time=time,
        count=count,
        stamp=stamp,
        where=where,
        days=days,
        timezone=timezone,
        unit=unit,
        missing=missing,
        sheet=sheet,
        time_format=time_format,
        windows=windows,
        encoding=encoding,
        decimal=decimal,
        axial=axial,
        without_outages=without_outages,
    )
    with plain_errors():
        context, filters = _open_and_infer(source, options)
        batches = matching_rows(context, filters)
        data = _build(context, batches, context.table.rows)

    for message in context.report.warnings:
        warn(message, DataWarning)
    return data


def read_groups(
    source: Source | Iterable[Source], by: Column, **keywords: Any
) -> dict[str, Events | Counts | Exception]:
    """Read a file of many counters once, and give one data set for each.

    Parameters
    ----------
    source : path or DataFrame, or a list of them
    by : column
        The column that names the counter, by name or 0-based position.
    **keywords
        As for `read`.

    Returns
    -------
    dict
        By the values of `by` as text, in order of appearance. A group that cannot be read has
        its exception as the value. A fault of the whole file is raised instead.
    """
    with plain_errors():
        context, filters = _open_and_infer(source, Options(**keywords), by)
        by_position = context.table.position(by, "by")
        batches = matching_rows(context, filters, [by_position])
        rows = joined(batches, "bytes to group", "Use where= (--where) instead.")
        if not len(rows):
            raise context.nothing_left()

    groups = _split_into_groups(context, rows, by_position)
    by_name = context.table.names[by_position]
    results: dict[str, Events | Counts | Exception] = {}
    for label, batch in groups.items():
        report = context.report.copy()
        report.facts["group"] = {by_name: label}
        report.notes.append(f"group: {by_name!r} is {label!r}")
        try:
            results[label] = _build(replace(context, report=report), [batch], len(batch))
        except ValueError as error:
            results[label] = error
            continue

        for message in report.warnings:
            concerns_whole_file = message in context.report.warnings
            prefix = "" if concerns_whole_file else f"{label}: "
            warn(prefix + message, DataWarning)
    return results


def _split_into_groups(context: Context, rows: Batch, by_position: int) -> dict[str, Batch]:
    """The rows of each counter, by its label. Footers go into the report."""
    labels, group_of_row = distinct(as_text(rows.columns[by_position]))
    limits.check(len(labels), limits.GROUPS, "groups", "Check that by= (--by) names the counter.")
    group_ends = np.cumsum(np.bincount(group_of_row))
    members = np.split(np.argsort(group_of_row, kind="stable"), group_ends[:-1])

    groups = {}
    for label, positions in zip(labels.to_pylist(), members, strict=True):
        batch = rows.take(positions)
        if _is_footer(context, label, batch, by_position):
            context.report.leave_out("in no group", np.asarray(batch.lines), label)
        else:
            groups[label] = batch
    return groups


def _is_footer(context: Context, label: str, batch: Batch, by_position: int) -> bool:
    """Whether a group is only a footer or a repeated header, and so not a counter."""
    repeats_header = normalized(label) == normalized(context.table.names[by_position])
    names_no_counter = not label or TOTALS(label) or repeats_header
    times = context.layout.times
    if not names_no_counter or times is None:
        return False
    return bool(np.isnat(times.parse(batch).local).all())


def _open_and_infer(
    source: Source | Iterable[Source], options: Options, by: Column | None = None
) -> tuple[Context, Filters]:
    """Open the source, infer its layout from its first rows, and begin the report."""
    table = open_table(source, options)
    filters = {table.position(column, "where"): value for column, value in options.where.items()}
    label_columns = set(filters)
    by_position = None
    if by is not None:
        by_position = table.position(by, "by")
        label_columns.add(by_position)

    try:
        layout = _infer_layout(table, options, filters, by_position, label_columns)
    except NoTimesError:
        later_rows = with_later_head(table)
        if later_rows is None:
            raise
        layout = _infer_layout(later_rows, options, filters, by_position, label_columns)
    if options.days is not None and not layout.dated:
        raise ValueError("days= (--days) needs dates, and no column of dates was found.")

    report = describe(table, layout, options)
    _note_filters(report, table, filters)
    _note_pooling(report, table, layout, label_columns)
    return Context(table, layout, options, report), filters


def _infer_layout(
    table: SourceTable,
    options: Options,
    filters: Filters,
    by_position: int | None,
    label_columns: set[int],
) -> TableLayout:
    """The layout that the head's rows of one counter show."""
    chosen = chosen_rows(table.head, filters)
    if by_position is not None:
        # The largest group stands for all, so that every group is read from the same columns.
        _, group_of_row = distinct(table.head.columns[by_position])
        group_sizes = np.bincount(group_of_row[chosen], minlength=1)
        chosen &= group_of_row == group_sizes.argmax()

    layout = layout_beside_lists(table, options, chosen, label_columns)
    if layout.counts and layout.angle is None:
        layout.counters = counter_columns(table, layout, label_columns)
        layout.added_over = [k for k, wanted in filters.items() if len(wanted) > 1]
    return layout


def _note_filters(report: Report, table: SourceTable, filters: Filters) -> None:
    by_name = {table.names[k]: list(map(str, wanted)) for k, wanted in filters.items()}
    report.facts["where"] = by_name
    if filters:
        conditions = [f"{name!r} is {' or '.join(wanted)}" for name, wanted in by_name.items()]
        report.notes.append(f"where: {'; '.join(conditions)}")


def _note_pooling(
    report: Report, table: SourceTable, layout: TableLayout, label_columns: set[int]
) -> None:
    places = "" if layout.counts else pooled_places(table, layout, label_columns)
    species = pooled_species(table, layout, label_columns)
    report.notes += filter(None, [places, species])


def _build(context: Context, batches: Iterable[Batch], expected_rows: int) -> Events | Counts:
    """Stream the rows into the kind of data that the layout calls for, and finish the report."""
    data: Events | Counts
    if context.layout.angle is not None:
        data = read_angles(context, batches, expected_rows)
    elif context.layout.counts:
        data = read_counts(context, batches)
    else:
        data = read_events(context, batches, expected_rows)
    if context.options.without_outages and isinstance(data, Events):
        raise ValueError(
            "without_outages (--without-outages) is for counts, and these are single events. "
            "Give the times of observation as windows= (--windows)."
        )

    report = context.report
    report.facts["kind"] = type(data).__name__.lower()
    report.facts["total"] = data.n
    data.notes = report.lines()
    data.report = report

    # The notes already list these rows, so the warning joins the report after them.
    faults = [entry for entry in report.left_out if entry.reason.startswith(WARNED_REASONS)]
    if faults:
        report.warnings.append(f"Left out: {report.told(faults)}.")
    return data


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn errors that can arise anywhere in a stream into messages that say what to do."""
    try:
        yield
    except UnicodeError as error:
        fault = str(error)
        if isinstance(error, UnicodeDecodeError):
            start = max(error.start - 15, 0)
            nearby = bytes(error.object[start : error.end + 5])
            fault = f"{nearby!r} is not {error.encoding}"
        raise ValueError(
            f"The file's text cannot be decoded: {fault}. "
            "Correct it, or give encoding= (--encoding), such as 'cp1252' or 'cp932'."
        ) from None
    except MemoryError:
        raise ValueError(
            "The source needs more memory than this process may use. "
            "Choose part of it with where= (--where), or split the file."
        ) from None
    except pa.ArrowException as error:
        raise ValueError(f"The source is damaged or cannot be read ({error}).") from None
