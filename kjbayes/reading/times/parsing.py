"""Turn the time columns of a batch into local clock times."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.arrow_text import distinct, mask, matches
from kjbayes.parsing.clock_text import DAY, parse_clocks, parse_offsets, split_stamps
from kjbayes.parsing.date_text import parse_dates
from kjbayes.parsing.dates import duration
from kjbayes.parsing.local_clock import in_zone, is_utc
from kjbayes.reading.cells import as_numbers, as_text
from kjbayes.reading.sources.several import rows_by_file
from kjbayes.reading.sources.table import Batch
from kjbayes.reading.times.clocks import ClockStyle, read_clocks
from kjbayes.utils.units import Array

#: strptime formats that are tried in turn. Those of one order of day, month and year go together.
type DateFormats = tuple[str, ...]

CLOCK_DIRECTIVE = re.compile(r"%[HIMSpfX]")
DATE_DIRECTIVE = re.compile(r"%[YymdbBjxc]")
YEAR_AND_MONTH = r"^((?:19|20)\d\d)[-/.]?(0[1-9]|1[012])$"
_EXCEL_DAY_OF_1970 = 25569
# Smaller numbers are placeholders for an unset clock, and larger ones lie past the year 8000.
_EARLIEST_SECONDS = 1e7
_LATEST_SECONDS = 2e11
# Databases give a bare time a dummy date.
_DUMMY_DATE = r"^\d+[-/.]\d+[-/.]\d\d+[ T]"
_ISO_TYPES = [pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")]


class ParsedTimes(NamedTuple):
    """Local clock times, NaT where unreadable. Undated times fall on 1970-01-01."""

    local: Array
    utc: Array | None = None
    width: Array | None = None  # seconds, for ranges
    clock: Array | None = None  # seconds as written, in which 24:00 is not yet 00:00

    def take(self, rows: Array) -> "ParsedTimes":
        optional = (None if field is None else field[rows] for field in self[1:])
        return ParsedTimes(self.local[rows], *optional)


class Spelling(NamedTuple):
    """How one file writes its times. The fields are those of `TimeColumns`."""

    unit_seconds: float
    clock_style: ClockStyle
    date_formats: DateFormats


@dataclass(frozen=True)
class TimeColumns:
    """Where a table keeps its times, and how they are written.

    Attributes
    ----------
    date : tuple of int
        One column of dates or whole stamps; the parts that `date_parts` finds; or none.
    clock : tuple of int
        One column of times; hour, minute and perhaps second; or none.
    am_pm : int or None
        A column of AM and PM.
    unit_seconds : float
        For dates written as numbers, the seconds in one unit: a day for Excel's.
    fill_dates : bool
        Whether a date is written only on the first row of its day.
    minutes : int or None
        A column of minutes to add to stamps in whole hours.
    named_utc : bool
        Whether the columns' names say that times with no offset are in UTC.
    spellings : tuple of Spelling
        One for each file of a list, if they differ.
    details : dict
        With `spellings`, the table's details, which tell the file of each line.
    """

    date: tuple[int, ...]
    clock: tuple[int, ...] = ()
    am_pm: int | None = None
    unit_seconds: float = 0
    clock_style: ClockStyle = "text"
    date_formats: DateFormats = ()
    time_format: str | None = None
    timezone: Any = None
    fill_dates: bool = False
    minutes: int | None = None
    named_utc: bool = False
    spellings: tuple[Spelling, ...] = ()
    details: Any = None

    @property
    def columns(self) -> tuple[int, ...]:
        extras = [k for k in (self.am_pm, self.minutes) if k is not None]
        return (*self.date, *self.clock, *extras)

    def of_file(self, number: int) -> "TimeColumns":
        """The same columns, as one file of a list writes them."""
        if not self.spellings:
            return self
        return replace(self, spellings=(), **self.spellings[number]._asdict())

    def parse(self, batch: Batch) -> ParsedTimes:
        if self.spellings:
            return self._by_file(batch)

        parsed = self._whole_stamps(batch) or self._by_parts(batch)
        if self.time_format and CLOCK_DIRECTIVE.search(self.time_format):
            parsed = self._by_format(batch, parsed)
        if self.minutes is not None:
            past_the_hour = duration(as_numbers(batch.columns[self.minutes]) * 60)
            utc = None if parsed.utc is None else parsed.utc + past_the_hour
            parsed = ParsedTimes(parsed.local + past_the_hour, utc)

        if self.named_utc and parsed.utc is None:
            parsed = parsed._replace(utc=parsed.local)
        if parsed.utc is None or self.timezone is None:
            return parsed
        converted = in_zone(parsed.utc, self.timezone)
        # A row with no offset is on the local clock already.
        local = np.where(np.isnat(converted), parsed.local, converted)
        return parsed._replace(local=local)

    def date_text(self, batch: Batch) -> tuple[pa.Array, pa.Array]:
        """The dates, and any clock times in the same column."""
        if len(self.date) == 1:
            return split_stamps(as_text(batch.columns[self.date[0]]))
        year, *other_parts = (as_text(batch.columns[k]) for k in self.date)
        year = pc.replace_substring_regex(year, YEAR_AND_MONTH, r"\1-\2")
        dates = pc.binary_join_element_wise(year, *other_parts, "-")
        return dates, pa.repeat("", len(batch))

    def clock_text(self, batch: Batch) -> pa.Array:
        """The times of day in the `clock` columns, as one column of text."""
        if len(self.clock) > 1:
            padded = [pc.utf8_lpad(as_text(batch.columns[k]), 2, "0") for k in self.clock]
            complete = matches(_joined_text(batch, self.clock, ":"), r"^\d+(:[\d.]+)+$")
            text = pc.if_else(complete, pc.binary_join_element_wise(*padded, ":"), "")
        else:
            text = as_text(batch.columns[self.clock[0]])
            text = pc.replace_substring_regex(text, _DUMMY_DATE, "")

        if self.am_pm is None:
            return text
        return pc.binary_join_element_wise(text, as_text(batch.columns[self.am_pm]), " ")

    def written(self, batch: Batch) -> pa.Array:
        """Each row's date and time as the source writes them."""
        return pc.utf8_trim_whitespace(_joined_text(batch, self.columns, " "))

    def _by_file(self, batch: Batch) -> ParsedTimes:
        """Parse the rows of each file in that file's spelling."""
        local, utc = np.full((2, len(batch)), "NaT", "M8[us]")
        width, clock = np.full((2, len(batch)), np.nan)
        for number, rows in rows_by_file(self.details, batch.lines).items():
            parsed = self.of_file(number).parse(batch.take(rows))
            for field, of_file in zip((local, utc, width, clock), parsed, strict=True):
                if of_file is not None:
                    field[rows] = of_file

        if np.isnat(utc).all():
            return ParsedTimes(local, None, width, clock)
        return ParsedTimes(local, utc, width, clock)

    def _whole_stamps(self, batch: Batch) -> ParsedTimes | None:
        """The fast paths: typed timestamps, epoch numbers, and ISO text with no fault in it."""
        if len(self.date) != 1 or self.clock:
            return None
        column = batch.columns[self.date[0]]
        if pa.types.is_timestamp(column.type):
            return typed_times(column)
        if self.unit_seconds:
            stamps = _from_numbers(column, self.unit_seconds)
            # Excel's day numbers are local, and epoch times are in UTC.
            utc = None if self.unit_seconds == DAY else stamps
            return ParsedTimes(stamps, utc)
        if self.time_format or not pa.types.is_string(column.type):
            return None
        return _iso_times(column)

    def _by_parts(self, batch: Batch) -> ParsedTimes:
        """The general path: parse the dates and the times of day apart, and add them."""
        days = np.zeros(len(batch), "M8[D]")
        clock_beside_date = None
        if self.unit_seconds:
            days = _from_numbers(batch.columns[self.date[0]], self.unit_seconds).astype("M8[D]")
        elif self.date:
            date_text, clock_beside_date = self.date_text(batch)
            days = self._days(date_text)

        if self.clock:
            clocks = read_clocks(self.clock_text(batch), self.clock_style)
        else:
            # Spreadsheets write midnight as the bare date.
            is_bare_date = pc.equal(clock_beside_date, "")
            clocks = parse_clocks(pc.if_else(is_bare_date, "00:00", clock_beside_date))

        local = days + duration(clocks.start)
        has_offsets = np.isfinite(clocks.offset).any()
        utc = local - duration(clocks.offset) if has_offsets else None
        return ParsedTimes(local, utc, clocks.width, clocks.start)

    def _days(self, date_text: pa.Array) -> Array:
        days = parse_dates(date_text, self.date_formats, tidy=not self.time_format)
        if not self.time_format:
            return days
        # A format may differ from the cells in its separators, and typed dates need none.
        dashed = [re.sub(r"[-/., 年月日]+", "-", form).strip("-") for form in self.date_formats]
        lenient = parse_dates(date_text, [*dashed, "%Y-%m-%d"])
        return np.where(np.isnat(days), lenient, days)

    def _by_format(self, batch: Batch, fallback: ParsedTimes) -> ParsedTimes:
        """The user's format comes first; what it cannot express, such as 24:00, is still read."""
        time_format = str(self.time_format)
        includes_date = bool(DATE_DIRECTIVE.search(time_format))
        if includes_date:
            text = self.written(batch).to_pandas()
        elif self.clock:
            text = self.clock_text(batch).to_pandas()
        else:
            return fallback

        text = text.where(text.str.contains(r"\d"))
        formatted = pd.to_datetime(text, format=time_format, errors="coerce", utc=True)
        instants = formatted.dt.tz_localize(None).to_numpy("M8[us]")
        fits_format = ~np.isnat(instants)
        if not fits_format.any():
            return fallback

        local = instants
        utc = fallback.utc
        if "%z" in time_format:
            zones = text.str.extract(r".*(Z|[+-]\d\d:?\d\d)")[0].fillna("")
            offsets = parse_offsets(pa.array(zones.tolist()))
            local = instants + duration(offsets)
            utc = instants
        elif time_format.endswith("Z"):
            utc = instants

        if not includes_date:
            time_of_day = local - local.astype("M8[D]")
            local = self._dates_alone(batch) + time_of_day
        return fallback._replace(local=np.where(fits_format, local, fallback.local), utc=utc)

    def _dates_alone(self, batch: Batch) -> Array:
        if not self.date:
            return np.zeros(len(batch), "M8[D]")
        dates = TimeColumns(
            self.date, unit_seconds=self.unit_seconds, date_formats=self.date_formats
        )
        return dates.parse(batch).local.astype("M8[D]")


def fill_down(column: pa.Array) -> pa.Array:
    """Give every row its date, where dates are written only on each day's first row."""
    text = as_text(column)
    is_empty = mask(pc.equal(text, ""))
    return pc.fill_null_forward(pc.if_else(is_empty, None, text))


def typed_times(column: pa.Array) -> ParsedTimes:
    """The times in a column of timestamps, on the clock of its zone if it has one."""
    stamps = column.view(pa.timestamp(column.type.unit)).to_numpy(zero_copy_only=False)
    if column.type.tz is None:
        return ParsedTimes(stamps)
    if is_utc(column.type.tz):
        return ParsedTimes(local=stamps, utc=stamps)
    local = column.to_pandas().dt.tz_localize(None).to_numpy()
    return ParsedTimes(local, utc=stamps)


def _iso_times(column: pa.Array) -> ParsedTimes | None:
    """ISO 8601 text, by Arrow's cast. None if any cell is written otherwise."""
    for stamp_type in _ISO_TYPES:
        try:
            # A cast that fails still visits every cell, so a few are tried first.
            column[:32].cast(stamp_type)
            stamps = column.cast(stamp_type).cast(pa.timestamp("us"), safe=False)
        except pa.ArrowInvalid:
            continue

        instants = stamps.to_numpy(zero_copy_only=False)
        if stamp_type.tz is None:
            return ParsedTimes(instants)
        endings, index = distinct(pc.utf8_slice_codeunits(column, -len("+01:00")))
        offsets = duration(parse_offsets(endings))
        return ParsedTimes(local=instants + offsets[index], utc=instants)
    return None


def _from_numbers(column: pa.Array, unit_seconds: float) -> Array:
    """Stamps from Excel's day numbers, or from epoch times in any unit."""
    has_commas = matches(as_text(column[:200]), ",").any()
    decimal = "," if has_commas else "."
    numbers = as_numbers(column, decimal)
    plausible = numbers * unit_seconds > _EARLIEST_SECONDS
    plausible &= numbers * unit_seconds < _LATEST_SECONDS
    numbers[~plausible] = np.nan

    if unit_seconds == DAY:
        seconds = ((numbers - _EXCEL_DAY_OF_1970) * DAY).round()
    else:
        seconds = numbers * unit_seconds
    return np.datetime64(0, "us") + duration(seconds)


def _joined_text(batch: Batch, columns: tuple[int, ...], separator: str) -> pa.Array:
    texts = [as_text(batch.columns[k]) for k in columns]
    return pc.binary_join_element_wise(*texts, separator)
