"""`read` and `read_groups`."""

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
from kjbayes.reading.layout.nested_lists import layout_beside_lists
from kjbayes.reading.options import Options
from kjbayes.reading.sources.opening import open_table
from kjbayes.reading.sources.table import Batch, joined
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
    timezone : str, optional
        The local zone, such as ``"Europe/Paris"``. Times with a UTC offset and epoch times are
        converted to it. Other times are taken to be on its clock already.
    unit : {"degrees", "radians", "hours", "days"}, optional
        Says that the values are angles in this unit; "days" is for fractions of a day.
    missing : list, optional
        Markers of a missing count or angle, besides an empty cell, NA and the like.
    sheet : str or int, optional
    time_format : str, optional
        A strptime format for the date, the time of day, or both joined by a space.
    windows : sequence of (start, end), optional
        When events were watched for; see `Events`.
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
    """
    options = Options(
        time, count, stamp, where, days, timezone, unit, missing, sheet, time_format,
        windows, encoding, decimal, axial, without_outages,
    )  # fmt: skip
    with plain_errors():
        context, filters = _start(source, options)
        data = _finish(context, matching_rows(context, filters), context.table.rows)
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
        context, filters = _start(source, Options(**keywords), by)
        position = context.table.position(by, "by")
        whole = _loaded(context, matching_rows(context, filters, [position]))
    labels, index = distinct(as_text(whole.columns[position]))
    limits.check(len(labels), limits.GROUPS, "groups", "Check that by= (--by) names the counter.")
    members = np.split(np.argsort(index, kind="stable"), np.cumsum(np.bincount(index))[:-1])
    groups = {}
    for label, rows in zip(labels.to_pylist(), members, strict=True):
        batch = whole.take(rows)
        if _is_footer(context, label, batch, position):
            context.report.leave_out("in no group", np.asarray(batch.lines), label)
        else:
            groups[label] = batch
    results: dict[str, Events | Counts | Exception] = {}
    for label, batch in groups.items():
        own = replace(context, report=context.report.copy())
        own.report.facts["group"] = {context.table.names[position]: label}
        own.report.notes.append(f"group: {context.table.names[position]!r} is {label!r}")
        try:
            results[label] = _finish(own, [batch], len(batch))
        except ValueError as error:
            results[label] = error
            continue
        for message in own.report.warnings:
            shared = message in context.report.warnings
            warn(message if shared else f"{label}: {message}", DataWarning)
    return results


def _is_footer(context: Context, label: str, batch: Batch, position: int) -> bool:
    """Whether a group is only a footer or a repeated header, and so not a counter."""
    named = (
        not label or TOTALS(label) or normalized(label) == normalized(context.table.names[position])
    )
    times = context.layout.times
    return bool(named and times and np.isnat(times.parse(batch).local).all())


def _loaded(context: Context, batches: Iterable[Batch]) -> Batch:
    if not len(whole := joined(batches, "bytes to group", "Use where= (--where) instead.")):
        raise context.nothing_left()
    return whole


def _start(source: Any, options: Options, by: Any = None) -> tuple[Context, dict[int, list[Any]]]:
    table = open_table(source, options)
    filters = {table.position(column, "where"): value for column, value in options.where.items()}
    chosen, labels = chosen_rows(table.head, filters), set(filters)
    if by is not None:
        labels.add(position := table.position(by, "by"))
        # The largest group stands for all, so that every group is read from the same columns.
        index = distinct(table.head.columns[position])[1]
        chosen &= index == np.bincount(index[chosen], minlength=1).argmax()
    layout = layout_beside_lists(table, options, chosen, labels)
    if layout.counts and layout.angle is None:
        layout.counters = counter_columns(table, layout, labels)
        layout.added_over = [k for k, wanted in filters.items() if len(wanted) > 1]
    if options.days is not None and not layout.dated:
        raise ValueError("days= (--days) needs dates, and no column of dates was found.")
    report = describe(table, layout, options)
    report.facts["where"] = {table.names[k]: list(map(str, v)) for k, v in filters.items()}
    if filters:
        told = (f"{name!r} is {' or '.join(v)}" for name, v in report.facts["where"].items())
        report.notes.append(f"where: {'; '.join(told)}")
    if not layout.counts and (pooled := pooled_places(table, layout, labels)):
        report.notes.append(pooled)
    if pooled := pooled_species(table, layout, labels):
        report.notes.append(pooled)
    return Context(table, layout, options, report), filters


def _finish(context: Context, batches: Iterable[Batch], rows: int) -> Events | Counts:
    data: Events | Counts
    if context.layout.angle is not None:
        data = read_angles(context, batches, rows)
    elif context.layout.counts:
        data = read_counts(context, batches)
    else:
        data = read_events(context, batches, rows)
    if context.options.without_outages and isinstance(data, Events):
        raise ValueError(
            "without_outages (--without-outages) is for counts, and these are single events. "
            "Give the times that were watched as windows= (--windows)."
        )
    report = context.report
    report.facts |= {"kind": type(data).__name__.lower(), "total": data.n}
    data.notes, data.report = report.lines(), report
    # The notes already list these rows, so the warning joins the report after them.
    if faults := [entry for entry in report.left_out if entry.reason.startswith(WARNED_REASONS)]:
        report.warnings.append(f"Left out: {report.told(faults)}.")
    return data


@contextmanager
def plain_errors() -> Iterator[None]:
    """Faults that can surface anywhere in a stream, in words that say what to do."""
    try:
        yield
    except UnicodeError as error:
        fault = str(error)
        if isinstance(error, UnicodeDecodeError):
            near = bytes(error.object[max(error.start - 15, 0) : error.end + 5])
            fault = f"{near!r} is not {error.encoding}"
        raise ValueError(
            f"The file's text cannot be decoded: {fault}. "
            "Mend it, or give encoding= (--encoding), such as 'cp1252' or 'cp932'."
        ) from None
    except MemoryError:
        raise ValueError(
            "The source needs more memory than this process may use. "
            "Choose part of it with where= (--where), or split the file."
        ) from None
    except pa.ArrowException as error:
        raise ValueError(f"The source is damaged or cannot be read ({error}).") from None
