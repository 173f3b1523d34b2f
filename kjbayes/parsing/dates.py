"""Dates and datetimes, as any argument takes them."""

import re
from datetime import date, datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.clock_text import parse_clocks, split_stamps
from kjbayes.parsing.columns import as_pandas
from kjbayes.parsing.date_text import (
    MONTH_FIRST,
    ORDER_NAMES,
    ambiguous_date,
    parse_dates,
    possible_orders,
)
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array

# What pandas reads besides, in which no day can be taken for a month: "2018-07" or "July 2018".
_WHOLE_PERIOD = re.compile(r"(?i)today|now|(\d\d?[-/]|[a-z]+\.? )?\d{4}|\d{4}[-/]?q?\d\d?")


class Moments(NamedTuple):
    """Times on their local clock, and in UTC where they have a zone or an offset (else NaT)."""

    local: Array
    utc: Array


def as_dates(values: Any, name: str) -> Array:
    """One date or many, each on its local clock, as datetime64[D]. See `as_moments`."""
    return as_moments(values, name).local.astype("M8[D]")


def as_moments(values: Any, name: str, *, guess: bool = True) -> Moments:
    """Datetimes from objects, or from text as `read` takes it. `name` is for messages.

    Whether the day or the month comes first is decided from all the values together. Where they
    leave it open, the month is taken with a warning, or without `guess` they are refused.
    """
    given = as_pandas(values) if pd.api.types.is_list_like(values) else np.ravel(np.array(values))
    if isinstance(given, pd.DataFrame):
        raise ValueError(f"{name} must be dates, not a table. Pick its column of dates.")
    dtype = getattr(given, "dtype", None)
    if getattr(dtype, "kind", "") == "M":
        moments = _from_datetimes(given)
    else:
        moments = _from_objects(list(given), name, guess)
    if np.isnat(moments.local).any():
        raise ValueError(f"{name} has a missing date. Fill it in or remove it.")
    return moments


def _from_datetimes(given: Any) -> Moments:
    if isinstance(given.dtype, pd.DatetimeTZDtype):
        zoned = pd.DatetimeIndex(given)
        local = zoned.tz_localize(None).to_numpy("M8[us]")
        utc = zoned.tz_convert(None).to_numpy("M8[us]")
        return Moments(local, utc)
    local = np.asarray(given).astype("M8[us]").ravel()
    return Moments(local, np.full_like(local, "NaT"))


def _from_objects(values: list[Any], name: str, guess: bool) -> Moments:
    local, utc = np.full((2, len(values)), "NaT", "M8[us]")
    text_by_row: dict[int, str] = {}
    for row, value in enumerate(values):
        stamp = _plain_stamp(value, name)
        if stamp is None:
            text_by_row[row] = value.strip()
        elif stamp is not pd.NaT:
            local[row] = stamp.tz_localize(None).to_datetime64()
            if stamp.tzinfo is not None:
                utc[row] = stamp.to_datetime64()

    if text_by_row:
        rows = list(text_by_row)
        from_text = _from_text(list(text_by_row.values()), name, guess)
        local[rows] = from_text.local
        utc[rows] = from_text.utc
    return Moments(local, utc)


def _plain_stamp(value: Any, name: str) -> Any:
    """A Timestamp or NaT; None for text that must be read along with the other values."""
    if isinstance(value, str):
        text = str(value).strip()
        try:
            return pd.Timestamp(datetime.fromisoformat(text))
        except ValueError:
            if text and not _WHOLE_PERIOD.fullmatch(text):
                return None
        try:
            return pd.Timestamp(text)
        except ValueError:
            return None
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, date | np.datetime64):
        return pd.Timestamp(value)
    if pd.isna(value) is True:
        return pd.NaT
    raise ValueError(f"{name} must be dates, such as '2018-07-04', and {value!r} is none.")


def _from_text(texts: list[str], name: str, guess: bool) -> Moments:
    dates, times = split_stamps(pa.array(texts))
    orders = possible_orders(dates.unique())
    order = MONTH_FIRST if MONTH_FIRST in orders else orders[0]
    days = parse_dates(dates, order)
    times = pc.if_else(pc.equal(times, ""), "00:00", times)
    clocks = parse_clocks(times)

    is_range = np.isfinite(clocks.width)
    unread = np.isnat(days) | np.isnan(clocks.start) | is_range
    if unread.any():
        how = ""
        if not unread.all() and order in ORDER_NAMES:
            how = f", read {ORDER_NAMES[order]} like the rest,"
        raise ValueError(
            f"{name} must be dates, such as '2018-07-04', and {texts[unread.argmax()]!r}{how} "
            "is none."
        )
    if len(orders) > 1:
        choices = " or ".join(ORDER_NAMES[candidate] for candidate in orders)
        cause = f"{name}: {ambiguous_date(dates, orders)!r} is ambiguous, and may be {choices}."
        remedy = "Write dates as '2018-07-04'."
        if not guess:
            raise ValueError(f"{cause} {remedy}")
        warn(f"{cause} It is taken as {ORDER_NAMES[order]}. {remedy}", DataWarning)

    local = days + duration(clocks.start)
    return Moments(local, local - duration(clocks.offset))


def duration(seconds: Array) -> Array:
    """Seconds as timedeltas, with NaT for NaN."""
    return (seconds * 1e6).round().astype("m8[us]")
