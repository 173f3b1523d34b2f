"""The keywords of `read`, checked before any file is opened."""

import codecs
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from kjbayes.core.data.days import checked_days
from kjbayes.parsing.columns import as_pandas
from kjbayes.parsing.local_clock import ZoneClock
from kjbayes.utils.units import working_unit

#: The values to keep, by the position of their column: `where`, once the columns are known.
type Filters = dict[int, list[Any]]

# strptime reads numbers with or without padding, and lacks these shorthands of strftime.
_SHORTHANDS = {"%-": "%", "%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y"}


def as_list(value: Any) -> list[Any]:
    """One value, several or None, as a list."""
    if pd.api.types.is_list_like(value):
        value = as_pandas(value)
    if value is None:
        return []
    if pd.api.types.is_list_like(value):
        return list(value)
    return [value]


@dataclass
class Options:
    """The keywords of `read`, in a standard form.

    `time`, `count`, `missing` and the values of `where` become lists, and `days` becomes None if
    every day is kept. `rows_are_events` records ``count=False``.
    """

    time: Any = None
    count: Any = None
    stamp: str | None = None
    where: Any = None
    days: Any = "all"
    timezone: Any = None
    unit: str | None = None
    missing: Any = None
    sheet: str | int | None = None
    time_format: str | None = None
    windows: Any = None
    encoding: str | None = None
    decimal: str | None = None
    axial: bool = False
    without_outages: bool = False

    def __post_init__(self) -> None:
        self.rows_are_events = self.count is False
        self.time = as_list(self.time)
        self.missing = as_list(self.missing)
        self.count = [] if self.rows_are_events else as_list(self.count)

        if not isinstance(self.where, Mapping | None):
            raise ValueError(f"where={self.where!r} must be a dict such as {{'site': 'A'}}.")
        conditions = self.where or {}
        self.where = {column: as_list(value) for column, value in conditions.items()}

        if self.days is None or (isinstance(self.days, str) and self.days == "all"):
            self.days = None
        else:
            self.days = checked_days(self.days)

        if self.stamp not in (None, "start", "end"):
            raise ValueError(f"stamp={self.stamp!r} (--stamp) must be 'start' or 'end'.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r} (--decimal) must be '.' or ','.")
        if self.time_format is not None:
            self.time_format = _checked_time_format(self.time_format)
        _check_unit(self.unit, self.axial)
        ZoneClock(self.timezone)  # refuses an unknown zone
        _check_encoding(self.encoding)

    def expected_text(self) -> list[str]:
        """Text that the user expects in the file, which helps to tell its encoding."""
        columns = [*self.time, *self.count, *self.where]
        values = [value for wanted in self.where.values() for value in wanted]
        return [text for text in columns + values if isinstance(text, str)]


def _checked_time_format(time_format: str) -> str:
    """A valid strptime format, with any shorthands written out."""
    if "%" not in str(time_format):
        raise ValueError(
            f"time_format={time_format!r} (--time-format) must be a strptime format, "
            "such as '%d/%m/%Y %H:%M'."
        )
    for shorthand, in_full in _SHORTHANDS.items():
        time_format = time_format.replace(shorthand, in_full)

    if time_format != "%s":  # epoch seconds, which are read as numbers
        try:
            pd.to_datetime(["1"], format=time_format, errors="coerce")
        except (ValueError, re.error) as error:
            raise ValueError(f"time_format= (--time-format) is not valid: {error}.") from None
    return time_format


def _check_unit(unit: str | None, axial: bool) -> None:
    if unit is not None:
        working_unit(unit, axial)  # refuses an unknown unit, and axial times of day
    elif axial:
        raise ValueError("axial=True (--axial) needs unit='degrees' or 'radians' (--unit).")


def _check_encoding(encoding: str | None) -> None:
    try:
        codec = codecs.lookup(encoding or "utf-8")
        "".encode(codec.name)  # refuses codecs that are not for text, such as "hex"
    except LookupError:
        raise ValueError(
            f"encoding={encoding!r} (--encoding) is not known. "
            "Use a name such as 'cp1252' or 'cp932'."
        ) from None
