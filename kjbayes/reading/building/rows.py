"""Pass rows through the filters, and record each one that goes no further."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pyarrow as pa

from kjbayes.core.data.checks.plausibility import ROWS_PER_TYPO, stray_gap, stray_message
from kjbayes.parsing.arrow_text import distinct, matches
from kjbayes.parsing.stamps import ticks_per_day
from kjbayes.reading import limits, vocabulary
from kjbayes.reading.cells import MISSING, as_numbers, as_text, decimal_mark, equals_any
from kjbayes.reading.layout.angle_columns import compass_points
from kjbayes.reading.layout.detection import TableLayout
from kjbayes.reading.options import Filters, Options
from kjbayes.reading.report import Report, listing, time_text
from kjbayes.reading.sources.table import (
    BLANK,
    FREE_FORMATS,
    REPEATED_HEADER,
    TOO_LONG,
    Batch,
    SourceTable,
    one_column,
)
from kjbayes.reading.times.parsing import ParsedTimes, TimeColumns
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array, full_turn

# Reasons for leaving a row out, as the report gives them.
NOT_CHOSEN = "not chosen by where"
OTHER_DAY = "not chosen by days"
NO_TIME = "no time"
UNREADABLE = "unreadable"
BAD_TIME = f"{UNREADABLE} time"
NEGATIVE_COUNT = "negative count"
OUT_OF_RANGE = "out of range"
BETWEEN_INTERVALS = "between two intervals"
LACKS_A_COUNT = "lacks a count"
_TOTALS = "totals"
_FOOTER = "footer"
#: The reasons that are faults of the data, and so get a warning. Details may follow each.
WARNED_REASONS = (
    TOO_LONG,
    NO_TIME,
    UNREADABLE,
    NEGATIVE_COUNT,
    OUT_OF_RANGE,
    BETWEEN_INTERVALS,
    LACKS_A_COUNT,
)
_UNUSABLE = (BLANK, TOO_LONG, BAD_TIME)

# NaT as an integer. Finding the minimum is quicker than making a mask.
_NAT = np.iinfo(np.int64).min
# More unreadable rows than this below the table are damaged data.
_MOST_FOOTER_ROWS = 20
# Dates that span fewer days than this cannot include a mistyped year.
_NEARLY_A_YEAR = 360


@dataclass
class Context:
    """What every stage of one reading shares."""

    table: SourceTable
    layout: TableLayout
    options: Options
    report: Report

    def nothing_left(self) -> ValueError:
        """The error for when every row is left out, with the two commonest reasons."""
        entries = sorted(self.report.left_out, key=lambda entry: -entry.rows)
        if not entries:
            return ValueError("No usable data rows are left.")
        return ValueError(f"No usable data rows are left: {self.report.told(entries[:2])}.")

    def leave_out_cells(self, reason: str, lines: Array, example: str | None = None) -> None:
        """Report counts that are left out. The rest of a wide table's row is still used."""
        if self.layout.wide:
            reason += " in some cells"
        self.report.leave_out(reason, lines, example)


def chosen_rows(batch: Batch, where: Filters) -> Array:
    """Mask of the rows that pass every filter."""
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


def matching_rows(context: Context, where: Filters, extra: Iterable[int] = ()) -> Iterator[Batch]:
    """The batches of the rows that `where` chooses, with the layout's columns and any `extra`."""
    layout = context.layout
    columns = [*layout.columns, *layout.counters, *where, *extra]
    any_chosen = False
    unseen = {k: wanted for k, wanted in where.items() if len(wanted) > 1}
    for batch in all_rows(context.table, columns, context.report):
        batch = layout.prepared(batch)
        if where:
            chosen = chosen_rows(batch, where)
            context.report.leave_out(NOT_CHOSEN, batch.lines_at(~chosen))
            batch = batch.take(chosen)
        if len(batch):
            any_chosen = True
            unseen = {k: _absent(batch.columns[k], wanted) for k, wanted in unseen.items()}
            yield batch

    if where and not any_chosen:
        raise _no_match(context.table, where)
    for position, absent in unseen.items():
        if absent:
            context.report.warnings.append(
                f"where= (--where) names {listing(absent)}, which no chosen row has for "
                f"{context.table.names[position]!r}. Check the spelling."
            )


def _absent(column: pa.Array, wanted: list[Any]) -> list[Any]:
    """Those of the `wanted` values that the column does not hold."""
    if not wanted:
        return []
    values = column.unique()
    return [value for value in wanted if not equals_any(values, [value]).any()]


def _no_match(table: SourceTable, where: Filters) -> ValueError:
    conditions = []
    for position, wanted in where.items():
        values = as_text(table.head.columns[position]).unique().to_pylist()
        name = table.names[position]
        conditions.append(f"{name!r} is {listing(wanted)} among {listing(values, 6)}")
    return ValueError(
        f"where= (--where COLUMN=VALUE) matches no row in which {'; '.join(conditions)}."
    )


def with_times(context: Context, batches: Iterable[Batch]) -> Iterator[tuple[Batch, ParsedTimes]]:
    """The rows that have a readable time, with those times."""
    times = context.layout.times
    for batch in batches:
        if times is None:
            yield batch, ParsedTimes(np.zeros(len(batch), "M8[us]"))
            continue

        parsed = times.parse(batch)
        if parsed.local.view(np.int64).min() == _NAT:
            readable = ~np.isnat(parsed.local)
            last_good_line = batch.lines_at(readable).max() if readable.any() else np.inf
            _report_unreadable(context, times, batch.take(~readable), last_good_line)
            batch = batch.take(readable)
            parsed = parsed.take(readable)
        if len(batch):
            yield batch, parsed


def _report_unreadable(
    context: Context, times: TimeColumns, batch: Batch, last_good_line: float
) -> None:
    """Leave out rows whose times cannot be read, each for its likely reason."""
    written = times.written(batch)
    values, index = distinct(written)
    header = normalized(" ".join(context.table.names[k] for k in times.columns))
    reason_of_value = [_why_unreadable(text, header) for text in values.to_pylist()]
    reasons = np.array(reason_of_value, dtype=object)[index]

    # Below the table stand notes and sums; a row cut short there still starts with a digit.
    lines = np.asarray(batch.lines)
    cut_short = matches(written, r"^\d+([-/.:]|$)")
    is_footer = (lines > last_good_line) & ~cut_short & (reasons != _TOTALS)
    if context.table.details["format"] in FREE_FORMATS and is_footer.sum() <= _MOST_FOOTER_ROWS:
        reasons[is_footer] = _FOOTER

    for reason in dict.fromkeys(reasons):
        rows = np.flatnonzero(reasons == reason)
        example = written[int(rows[0])].as_py()
        context.report.leave_out(reason, lines[rows], example)


def _why_unreadable(text: str, header: str) -> str:
    if normalized(text) in MISSING:
        return NO_TIME
    if normalized(text) == header:
        return REPEATED_HEADER
    if vocabulary.TOTALS(text[:100]):
        return _TOTALS
    return BAD_TIME


def read_values(
    context: Context,
    batch: Batch,
    columns: list[int],
    quantity: Literal["count", "angle"],
    *,
    compass: bool = False,
) -> Array:
    """Numbers of shape (rows, columns), with NaN for the cells that the report explains."""
    cells = one_column([batch.columns[k] for k in columns])
    decimal = context.table.decimal or decimal_mark(cells, small=quantity == "angle")
    if compass:
        numbers = compass_points(cells) * full_turn(str(context.options.unit))
    else:
        numbers = as_numbers(cells, decimal)

    absent = np.zeros(len(cells), bool)
    if context.options.missing:
        absent = equals_any(cells, context.options.missing)
    not_numbers = ~np.isfinite(numbers) & ~absent
    absent[not_numbers] = equals_any(cells.filter(not_numbers), MISSING)
    faults = {f"no {quantity}": absent, f"{UNREADABLE} {quantity}": not_numbers & ~absent}
    if quantity == "count":
        faults[NEGATIVE_COUNT] = (numbers < 0) & ~absent & ~not_numbers

    for reason, is_faulty in faults.items():
        faulty = np.flatnonzero(is_faulty)
        if len(faulty):
            example = as_text(cells.take(faulty[:1]))[0].as_py()
            rows = faulty % len(batch)
            context.leave_out_cells(reason, batch.lines_at(rows), example)
            numbers[faulty] = np.nan
    return numbers.reshape(len(columns), -1).T


def check_span(context: Context, stamps: Array, lines: Array) -> None:
    """Refuse dates centuries apart, and point out a few that lie years from the rest."""
    days = stamps.view(np.int64) // ticks_per_day(stamps)
    span = np.ptp(days)
    if span < _NEARLY_A_YEAR:
        return

    furthest = int(abs(days - np.median(days)).argmax())
    place = f"{time_text(stamps[furthest])} on {context.report.place(lines[furthest])}"
    advice = f"Check the year of {place}."
    limits.check(span / 365.25, limits.SPAN_YEARS, "years between its dates", advice)

    most_typos = max(len(days) // ROWS_PER_TYPO, 1)
    gap = stray_gap(days, furthest, most_typos)
    if gap:
        context.report.warnings.append(stray_message(place, gap))
