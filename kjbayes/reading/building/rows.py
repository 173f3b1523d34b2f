"""Pass rows through the filters, and record each one that goes no further."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from kjbayes.core.data.checks.plausibility import ROWS_PER_TYPO, stray_gap, stray_message
from kjbayes.parsing.arrow_text import distinct, matches
from kjbayes.parsing.stamps import ticks_per_day
from kjbayes.reading import limits, vocabulary
from kjbayes.reading.cells import MISSING, as_numbers, as_text, decimal_mark, equals_any
from kjbayes.reading.layout.angle_columns import compass_points
from kjbayes.reading.layout.detection import TableLayout
from kjbayes.reading.options import Options
from kjbayes.reading.report import Report, listing, time_text
from kjbayes.reading.sources.table import BLANK, TOO_LONG, Batch, SourceTable, one_column
from kjbayes.reading.times.parsing import ParsedTimes
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array, full_turn

NOT_CHOSEN, OTHER_DAY = "not chosen by where", "not chosen by days"
NO_TIME, BAD_TIME = "no time", "unreadable time"
WARNED_REASONS = (TOO_LONG, NO_TIME, "unreadable", "negative", "out of range", "between", "lacks")
_UNUSABLE = (BLANK, TOO_LONG, BAD_TIME)
_NAT = np.iinfo(np.int64).min
_MOST_FOOTER_ROWS = 20


@dataclass
class Context:
    """What every stage of one reading shares."""

    table: SourceTable
    layout: TableLayout
    options: Options
    report: Report

    def nothing_left(self) -> ValueError:
        reasons = sorted(self.report.left_out, key=lambda entry: -entry.rows)
        told = self.report.told(reasons[:2])
        return ValueError(f"No usable data rows are left{': ' if told else ''}{told}.")


def chosen_rows(batch: Batch, where: dict[int, list[Any]]) -> Array:
    chosen = np.ones(len(batch), bool)
    for position, wanted in where.items():
        chosen &= equals_any(batch.columns[position], wanted)
    return chosen


def all_rows(table: SourceTable, columns: Iterable[int], report: Report) -> Iterator[Batch]:
    """The table's batches. Lines that hold no row go into the report."""
    for batch in table.batches(columns):
        for reason, lines in batch.skipped.items():
            report.leave_out(reason, lines)
        unusable = sum(entry.rows for entry in report.left_out if entry.reason in _UNUSABLE)
        limits.check(unusable, limits.UNUSABLE_LINES, "blank or unreadable lines", "Remove them.")
        yield batch


def matching_rows(
    context: Context, where: dict[int, list[Any]], extra: Iterable[int] = ()
) -> Iterator[Batch]:
    """The batches of the rows that `where` chooses."""
    found = False
    unseen = {k: wanted for k, wanted in where.items() if len(wanted) > 1}
    columns = [*context.layout.columns, *context.layout.counters, *where, *extra]
    for batch in all_rows(context.table, columns, context.report):
        batch = context.layout.prepared(batch)
        if where:
            chosen = chosen_rows(batch, where)
            context.report.leave_out(NOT_CHOSEN, batch.lines_at(~chosen))
            batch = batch.take(chosen)
        if len(batch):
            found = True
            unseen = {k: _absent(batch.columns[k], wanted) for k, wanted in unseen.items()}
            yield batch
    if where and not found:
        choices = "; ".join(
            f"{context.table.names[k]!r} is {listing(wanted)} among "
            + listing(as_text(context.table.head.columns[k]).unique().to_pylist(), 6)
            for k, wanted in where.items()
        )
        raise ValueError(f"where= (--where COLUMN=VALUE) matches no row in which {choices}.")
    for position, absent in unseen.items():
        if absent:
            context.report.warnings.append(
                f"where= (--where) names {listing(absent)}, which no chosen row has for "
                f"{context.table.names[position]!r}. Check the spelling."
            )


def _absent(column: pa.Array, wanted: list[Any]) -> list[Any]:
    values = column.unique() if wanted else column
    return [value for value in wanted if not equals_any(values, [value]).any()]


def with_times(context: Context, batches: Iterable[Batch]) -> Iterator[tuple[Batch, ParsedTimes]]:
    """The rows that have a readable time, with those times."""
    times = context.layout.times
    for batch in batches:
        if times is None:
            yield batch, ParsedTimes(np.zeros(len(batch), "M8[us]"))
            continue
        parsed = times.parse(batch)
        if parsed.local.view(np.int64).min() == _NAT:
            bad = np.isnat(parsed.local)
            last = batch.lines_at(~bad).max(initial=-1)
            _explain(context, batch.take(bad), last if len(batch) > bad.sum() else np.inf)
            batch, parsed = batch.take(~bad), parsed.take(~bad)
        if len(batch):
            yield batch, parsed


def _explain(context: Context, batch: Batch, last_good: float) -> None:
    assert context.layout.times is not None
    written = context.layout.times.written(batch)
    values, index = distinct(written)
    header = normalized(" ".join(context.table.names[k] for k in context.layout.times.columns))

    def reason(text: str) -> str:
        if normalized(text) in MISSING:
            return NO_TIME
        if normalized(text) == header:
            return "repeated header"
        return "totals" if vocabulary.TOTALS(text[:100]) else BAD_TIME

    reasons = np.array([reason(text) for text in values.to_pylist()], dtype=object)[index]
    lines = np.asarray(batch.lines)
    # Below the table stand notes and sums; a row cut short there still starts with a digit.
    below = (lines > last_good) & ~matches(written, r"^\d+([-/.:]|$)") & (reasons != "totals")
    if (
        context.table.details["format"] in ("text", "xlsx", "xls", "ods")
        and below.sum() <= _MOST_FOOTER_ROWS
    ):
        reasons[below] = "footer"
    for name in dict.fromkeys(reasons):
        rows = np.flatnonzero(reasons == name)
        context.report.leave_out(name, lines[rows], written[int(rows[0])].as_py())


def read_values(
    context: Context, batch: Batch, columns: list[int], noun: str, *, compass: bool = False
) -> Array:
    """Numbers of shape (rows, columns), with NaN for the cells that the report explains."""
    cells = one_column([batch.columns[k] for k in columns])
    mark = context.table.decimal or decimal_mark(cells, small=noun == "angle")
    numbers = as_numbers(cells, mark)
    if compass:
        numbers = compass_points(cells) * full_turn(str(context.options.unit))
    absent = np.zeros(len(cells), bool)
    if context.options.missing:
        absent = equals_any(cells, context.options.missing)
    unread = ~np.isfinite(numbers) & ~absent
    absent[unread] = equals_any(cells.filter(unread), MISSING)
    faults = {f"no {noun}": absent, f"unreadable {noun}": unread & ~absent}
    if noun == "count":
        faults["negative count"] = (numbers < 0) & ~absent & ~unread
    for reason, found in faults.items():
        if len(places := np.flatnonzero(found)):
            example = as_text(cells.take(places[:1]))[0].as_py()
            partly = " in some cells" if context.layout.wide else ""
            context.report.leave_out(reason + partly, batch.lines_at(places % len(batch)), example)
            numbers[places] = np.nan
    return numbers.reshape(len(columns), -1).T


def check_span(context: Context, stamps: Array, lines: Array) -> None:
    """Refuse dates centuries apart, and point out a few that lie years from the rest."""
    days = stamps.view(np.int64) // ticks_per_day(stamps)
    if np.ptp(days) < 360:
        return
    distance = abs(days - np.median(days))
    far = int(distance.argmax())
    place = f"{time_text(stamps[far])} on {context.report.place(lines[far])}"
    advice = f"Check the year of {place}."
    limits.check(np.ptp(days) / 365.25, limits.SPAN_YEARS, "years between its dates", advice)
    if gap := stray_gap(days, far, max(len(days) // ROWS_PER_TYPO, 1)):
        context.report.warnings.append(stray_message(place, gap))
