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

_SHORTHANDS = {"%-": "%", "%F": "%Y-%m-%d", "%T": "%H:%M:%S", "%R": "%H:%M", "%D": "%m/%d/%y"}


def as_list(value: Any) -> list[Any]:
    value = as_pandas(value) if pd.api.types.is_list_like(value) else value
    return [] if value is None else list(value) if pd.api.types.is_list_like(value) else [value]


@dataclass
class Options:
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
        self.time, self.missing = as_list(self.time), as_list(self.missing)
        self.count = [] if self.rows_are_events else as_list(self.count)
        if not isinstance(self.where, Mapping | None):
            raise ValueError(f"where={self.where!r} must be a dict such as {{'site': 'A'}}.")
        self.where = {column: as_list(value) for column, value in (self.where or {}).items()}
        if self.days is None or (isinstance(self.days, str) and self.days == "all"):
            self.days = None
        else:
            self.days = checked_days(self.days)
        if self.stamp not in (None, "start", "end"):
            raise ValueError(f"stamp={self.stamp!r} (--stamp) must be 'start' or 'end'.")
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"decimal={self.decimal!r} (--decimal) must be '.' or ','.")
        if self.time_format is not None and "%" not in str(self.time_format):
            raise ValueError(
                f"time_format={self.time_format!r} (--time-format) must be a strptime format, "
                "such as '%d/%m/%Y %H:%M'."
            )
        if self.time_format is not None:
            # strptime reads numbers with or without padding, and lacks strftime's shorthands.
            for short, full in _SHORTHANDS.items():
                self.time_format = self.time_format.replace(short, full)
        if self.unit is not None:
            working_unit(self.unit, self.axial)
        elif self.axial:
            raise ValueError("axial=True (--axial) needs unit='degrees' or 'radians' (--unit).")
        try:
            if self.time_format not in (None, "%s"):
                pd.to_datetime(["1"], format=self.time_format, errors="coerce")
        except (ValueError, re.error) as error:
            raise ValueError(f"time_format= (--time-format) is not valid: {error}.") from None
        ZoneClock(self.timezone)
        try:
            "".encode(codecs.lookup(self.encoding or "utf-8").name)
        except LookupError:
            raise ValueError(
                f"encoding={self.encoding!r} (--encoding) is not known. "
                "Use a name such as 'cp1252' or 'cp932'."
            ) from None

    def expected_text(self) -> list[str]:
        """Text that the user expects in the file, which helps to tell its encoding."""
        values = [value for wanted in self.where.values() for value in wanted]
        return [x for x in (*self.time, *self.count, *self.where, *values) if isinstance(x, str)]
