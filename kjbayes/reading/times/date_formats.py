"""Find the formats of a table's dates: above all, whether the day or the month comes first."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.date_text import (
    DAY_FIRST,
    MONTH_FIRST,
    ORDER_NAMES,
    YEAR_FIRST,
    ambiguous_date,
    parse_dates,
    possible_orders,
    separator_in,
)
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.clocks import read_any_clock
from kjbayes.reading.times.parsing import CLOCK_DIRECTIVE, DATE_DIRECTIVE, DateFormats, TimeColumns
from kjbayes.utils.units import Array

# A first or last day that is shorter than the others by this much was cut by the survey.
_SHORT_DAY_SECONDS = 3 * 3600


class DateOrderError(ValueError):
    """The dates leave open whether the day, the month or the year comes first."""


def date_formats(table: SourceTable, times: TimeColumns) -> DateFormats:
    """From the user's format, or else from all of the dates, whichever rows are chosen later."""
    time_format = times.time_format or ""
    if DATE_DIRECTIVE.search(time_format):
        return (_date_part_of(time_format),)
    if len(times.date) == 2:  # year and day of the year, or year with month and day
        return ("%Y-%j", "%Y-%m-%d")
    if len(times.date) == 3:  # year, month and day
        return (*YEAR_FIRST, "%y-%b-%d")
    if pa.types.is_timestamp(table.head.columns[times.date[0]].type):
        return ("%Y-%m-%d",)
    return _formats_from_dates(table, times)


def _date_part_of(time_format: str) -> str:
    clock = CLOCK_DIRECTIVE.search(time_format)
    if clock is None:
        return time_format
    return time_format[: clock.start()].rstrip(" T_,") or time_format


def _formats_from_dates(table: SourceTable, times: TimeColumns) -> DateFormats:
    """Read on until the order is clear: the first date past the 12th may lie beyond the head."""
    name = table.names[times.date[0]]
    seen = pa.array([], pa.string())
    ambiguity = None
    for batch in table.batches(times.date):
        new_dates = times.date_text(batch)[0].unique()
        seen = pa.concat_arrays([seen, new_dates]).unique()
        try:
            order = choose_order(seen, name, partial(_runs_overnight, table, times, seen))
        except DateOrderError as error:
            ambiguity = error
            continue
        ambiguity = None

        # Rows with no date settle nothing about those to come, nor does a date such as 01/01.
        if np.isnat(parse_dates(seen, order)).all():
            continue
        if order not in (DAY_FIRST, MONTH_FIRST) or len(seen) > 1:
            break
    if ambiguity:
        raise ambiguity
    return order


def _runs_overnight(table: SourceTable, times: TimeColumns, seen: pa.Array, dates: Array) -> bool:
    """Whether the record starts or stops in mid-day, if the texts `seen` stand for `dates`.

    Such a record ran on through the midnights between, so its days are consecutive.
    """
    date_text, clock_text = times.date_text(table.head)
    if times.clock:
        clock_text = times.clock_text(table.head)
    seconds = read_any_clock(clock_text)
    # The head may hold dates that have not been seen yet, and those become NaT.
    index = pc.index_in(date_text, seen).fill_null(len(seen)).to_numpy()
    days = np.append(dates, np.datetime64("NaT", "D"))[index]

    known = ~np.isnat(days) & np.isfinite(seconds)
    days = days[known]
    seconds = seconds[known]
    if len(np.unique(days)) < 2:
        return False

    on_first_day = days == days.min()
    late_start = seconds[on_first_day].min() - seconds[~on_first_day].min()
    early_stop = 0
    if table.rest is None:
        on_last_day = days == days.max()
        early_stop = seconds[~on_last_day].max() - seconds[on_last_day].max()
    return bool(max(late_start, early_stop) > _SHORT_DAY_SECONDS)


def choose_order(
    text: pa.Array, column: str, runs_overnight: Callable[[Array], bool]
) -> DateFormats:
    """The formats for dates whose distinct values are `text`, or an error that asks for them."""
    orders = possible_orders(text)
    if len(orders) == 1:
        return orders[0]

    readings = {order: parse_dates(text, order) for order in orders}
    unbroken = [order for order in orders if _are_consecutive(readings[order])]
    if len(unbroken) == 1 and runs_overnight(readings[unbroken[0]]):
        return unbroken[0]

    example = str(ambiguous_date(text, orders))
    year = "%Y" if re.search(r"\d{4}", example) else "%y"
    separator = separator_in(example)
    formats = [order[-1].replace("%y", year).replace("-", separator) for order in orders]
    meanings = " or ".join(ORDER_NAMES[order] for order in orders)
    keywords = " or ".join(f"time_format={choice!r}" for choice in formats)
    raise DateOrderError(
        f"Dates in {column!r}, such as {example!r}, may be {meanings}. "
        f"Give {keywords} (--time-format)."
    )


def _are_consecutive(dates: Array) -> bool:
    days = np.unique(dates[~np.isnat(dates)]).astype(np.int64)
    return bool(np.ptp(days) + 1 == len(days))
