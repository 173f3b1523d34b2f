"""Settle the formats of a table's dates."""

import re
from collections.abc import Callable

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.date_text import (
    DAY_FIRST,
    MONTH_FIRST,
    ORDER_NAMES,
    YEAR_FIRST,
    doubtful_date,
    parse_dates,
    possible_orders,
    separator_in,
)
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.times.clocks import read_any_clock
from kjbayes.reading.times.parsing import CLOCK_DIRECTIVE, DATE_DIRECTIVE, TimeColumns
from kjbayes.utils.units import Array

# A first or last day that is shorter than the others by this much was cut by the survey.
_SHORT_DAY_SECONDS = 3 * 3600


class DateOrderError(ValueError):
    """The dates leave open whether the day, the month or the year comes first."""


def date_formats(table: SourceTable, times: TimeColumns) -> tuple[str, ...]:
    """From the user's format, or else from all of the dates, whichever rows are chosen later."""
    form = times.time_format or ""
    if DATE_DIRECTIVE.search(form):
        clock = CLOCK_DIRECTIVE.search(form)
        return (form[: clock.start()].rstrip(" T_,") or form if clock else form,)
    if len(times.date) == 2:
        return ("%Y-%j", "%Y-%m-%d")
    if len(times.date) == 3:
        return (*YEAR_FIRST, "%y-%b-%d")
    if pa.types.is_timestamp(table.head.columns[times.date[0]].type):
        return ("%Y-%m-%d",)
    seen = pa.array([], pa.string())

    def runs_overnight(dates: Array) -> bool:
        """A record that starts or stops in mid-day ran on through the midnights between."""
        text, clock = times.date_text(table.head)
        seconds = read_any_clock(times.clock_text(table.head) if times.clock else clock)
        # The head may hold dates that have not been seen yet, and those become NaT.
        places = pc.index_in(text, seen).fill_null(len(seen)).to_numpy()
        days = np.append(dates, np.datetime64("NaT", "D"))[places]
        known = ~np.isnat(days) & np.isfinite(seconds)
        days, seconds = days[known], seconds[known]
        if len(np.unique(days)) < 2:
            return False
        first, last = days == days.min(), days == days.max()
        late = seconds[first].min() - seconds[~first].min()
        early = seconds[~last].max() - seconds[last].max() if table.rest is None else 0
        return bool(max(late, early) > _SHORT_DAY_SECONDS)

    doubt = None
    # In a long file the first date past the 12th may lie beyond the head.
    for batch in table.batches(times.date):
        seen = pa.concat_arrays([seen, times.date_text(batch)[0].unique()]).unique()
        try:
            order = choose_order(seen, table.names[times.date[0]], runs_overnight)
        except DateOrderError as error:
            doubt = error
            continue
        doubt = None
        # Rows with no date settle nothing about those to come, nor does a date such as 01/01.
        if np.isnat(parse_dates(seen, order)).all():
            continue
        if order not in (DAY_FIRST, MONTH_FIRST) or len(seen) > 1:
            break
    if doubt:
        raise doubt
    return order


def choose_order(
    text: pa.Array, column: str, runs_overnight: Callable[[Array], bool]
) -> tuple[str, ...]:
    """The formats for dates whose distinct values are `text`, or an error that asks for them."""
    orders = possible_orders(text)
    if len(orders) == 1:
        return orders[0]
    readings = {order: parse_dates(text, order) for order in orders}
    unbroken = [order for order in orders if _are_consecutive(readings[order])]
    if len(unbroken) == 1 and runs_overnight(readings[unbroken[0]]):
        return unbroken[0]
    example = str(doubtful_date(text, orders))
    year = "%Y" if re.search(r"\d{4}", example) else "%y"
    mark = separator_in(example)
    choices = [order[-1].replace("%y", year).replace("-", mark) for order in orders]
    raise DateOrderError(
        f"Dates in {column!r}, such as {example!r}, may be "
        f"{' or '.join(ORDER_NAMES[order] for order in orders)}. Give "
        f"{' or '.join(f'time_format={choice!r}' for choice in choices)} (--time-format)."
    )


def _are_consecutive(dates: Array) -> bool:
    days = np.unique(dates[~np.isnat(dates)]).astype(np.int64)
    return bool(np.ptp(days) + 1 == len(days))
