"""Turn the time columns of a batch into local clock times."""

import re
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.parsing.arrow_text import distinct, mask, matches
from kjbayes.parsing.clock_text import DAY, Clocks, parse_clocks, parse_offsets, split_stamps
from kjbayes.parsing.date_text import parse_dates
from kjbayes.parsing.dates import duration
from kjbayes.parsing.local_clock import in_zone, is_utc
from kjbayes.reading.cells import as_numbers, as_text
from kjbayes.reading.sources.several import rows_by_file
from kjbayes.reading.sources.table import Batch
from kjbayes.reading.times.clocks import read_clocks
from kjbayes.utils.units import Array

CLOCK_DIRECTIVE = re.compile(r"%[HIMSpfX]")
DATE_DIRECTIVE = re.compile(r"%[YymdbBjxc]")
YEAR_AND_MONTH = r"^((?:19|20)\d\d)[-/.]?(0[1-9]|1[012])$"
_EXCEL_DAY_OF_1970 = 25569
# Smaller numbers are placeholders for an unset clock, and larger ones lie past the year 8000.
_EARLIEST_SECONDS, _LATEST_SECONDS = 1e7, 2e11


class ParsedTimes(NamedTuple):
    """Local clock times, NaT where unreadable. Undated times fall on 1970-01-01."""

    local: Array
    utc: Array | None = None
    width: Array | None = None  # seconds, for ranges
    clock: Array | None = None  # seconds as written, in which 24:00 is not yet 00:00

    def take(self, rows: Array) -> "ParsedTimes":
        return ParsedTimes(self.local[rows], *(None if x is None else x[rows] for x in self[1:]))


class Spelling(NamedTuple):
    """How one file writes its times. The fields are those of `TimeColumns`."""

    unit_seconds: float
    clock_style: str | float
    date_formats: tuple[str, ...]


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
    clock_style: str | float = "text"
    date_formats: tuple[str, ...] = ()
    time_format: str | None = None
    timezone: Any = None
    fill_dates: bool = False
    minutes: int | None = None
    named_utc: bool = False
    spellings: tuple[Spelling, ...] = ()
    details: Any = None

    @property
    def columns(self) -> tuple[int, ...]:
        return (*self.date, *self.clock, *(k for k in (self.am_pm, self.minutes) if k is not None))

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
            later = duration(as_numbers(batch.columns[self.minutes]) * 60)
            utc = None if parsed.utc is None else parsed.utc + later
            parsed = ParsedTimes(parsed.local + later, utc)
        if self.named_utc and parsed.utc is None:
            parsed = parsed._replace(utc=parsed.local)
        if parsed.utc is None or self.timezone is None:
            return parsed
        converted = in_zone(parsed.utc, self.timezone)
        return parsed._replace(local=np.where(np.isnat(converted), parsed.local, converted))

    def date_text(self, batch: Batch) -> tuple[pa.Array, pa.Array]:
        """The dates, and any clock times in the same column."""
        if len(self.date) == 1:
            return split_stamps(as_text(batch.columns[self.date[0]]))
        first, *rest = (as_text(batch.columns[k]) for k in self.date)
        first = pc.replace_substring_regex(first, YEAR_AND_MONTH, r"\1-\2")
        return pc.binary_join_element_wise(first, *rest, "-"), pa.repeat("", len(batch))

    def clock_text(self, batch: Batch) -> pa.Array:
        if len(self.clock) > 1:
            parts = [pc.utf8_lpad(as_text(batch.columns[k]), 2, "0") for k in self.clock]
            whole = matches(self._joined(batch, self.clock, ":"), r"^\d+(:[\d.]+)+$")
            text = pc.if_else(whole, pc.binary_join_element_wise(*parts, ":"), "")
        else:
            text = as_text(batch.columns[self.clock[0]])
            # Databases give a bare time a dummy date.
            text = pc.replace_substring_regex(text, r"^\d+[-/.]\d+[-/.]\d\d+[ T]", "")
        if self.am_pm is None:
            return text
        return pc.binary_join_element_wise(text, as_text(batch.columns[self.am_pm]), " ")

    def written(self, batch: Batch) -> pa.Array:
        return pc.utf8_trim_whitespace(self._joined(batch, self.columns, " "))

    @staticmethod
    def _joined(batch: Batch, columns: tuple[int, ...], mark: str) -> pa.Array:
        return pc.binary_join_element_wise(*(as_text(batch.columns[k]) for k in columns), mark)

    def _by_file(self, batch: Batch) -> ParsedTimes:
        local, utc = np.full((2, len(batch)), "NaT", "M8[us]")
        width, clock = np.full((2, len(batch)), np.nan)
        for number, rows in rows_by_file(self.details, batch.lines).items():
            parsed = self.of_file(number).parse(batch.take(rows))
            for whole, part in zip((local, utc, width, clock), parsed, strict=True):
                if part is not None:
                    whole[rows] = part
        return ParsedTimes(local, None if np.isnat(utc).all() else utc, width, clock)

    def _whole_stamps(self, batch: Batch) -> ParsedTimes | None:
        """The fast paths: typed timestamps, epoch numbers, and ISO text with no fault in it."""
        if len(self.date) != 1 or self.clock:
            return None
        column = batch.columns[self.date[0]]
        if pa.types.is_timestamp(column.type):
            return typed_times(column)
        if self.unit_seconds:
            stamps = _from_numbers(column, self.unit_seconds)
            return ParsedTimes(stamps, None if self.unit_seconds == DAY else stamps)
        if self.time_format or not pa.types.is_string(column.type):
            return None
        for kind in (pa.timestamp(unit, zone) for unit in ("us", "ns") for zone in (None, "UTC")):
            try:
                # A cast that fails still visits every cell, so a few are tried first.
                column[:32].cast(kind)
                stamps = column.cast(kind).cast(pa.timestamp("us"), safe=False)
            except pa.ArrowInvalid:
                continue
            instants = stamps.to_numpy(zero_copy_only=False)
            if kind.tz is None:
                return ParsedTimes(instants)
            tails, index = distinct(pc.utf8_slice_codeunits(column, -6))
            return ParsedTimes(instants + duration(parse_offsets(tails))[index], instants)
        return None

    def _by_parts(self, batch: Batch) -> ParsedTimes:
        days, clock = np.zeros(len(batch), "M8[D]"), None
        if self.unit_seconds:
            days = _from_numbers(batch.columns[self.date[0]], self.unit_seconds).astype("M8[D]")
        elif self.date:
            text, clock = self.date_text(batch)
            days = parse_dates(text, self.date_formats, tidy=not self.time_format)
            if self.time_format:
                # A format may differ from the cells in its separators, and typed dates need none.
                forms = [re.sub(r"[-/., 年月日]+", "-", f).strip("-") for f in self.date_formats]
                days = np.where(np.isnat(days), parse_dates(text, [*forms, "%Y-%m-%d"]), days)
        clocks: Clocks
        if self.clock:
            clocks = read_clocks(self.clock_text(batch), self.clock_style)
        else:
            # Spreadsheets write midnight as the bare date.
            clocks = parse_clocks(pc.if_else(pc.equal(clock, ""), "00:00", clock))
        local = days + duration(clocks.start)
        utc = local - duration(clocks.offset) if np.isfinite(clocks.offset).any() else None
        return ParsedTimes(local, utc, clocks.width, clocks.start)

    def _by_format(self, batch: Batch, fallback: ParsedTimes) -> ParsedTimes:
        """The user's format comes first; what it cannot express, such as 24:00, is still read."""
        form = str(self.time_format)
        dated = bool(DATE_DIRECTIVE.search(form))
        if not (dated or self.clock):
            return fallback
        text = (self.written(batch) if dated else self.clock_text(batch)).to_pandas()
        text = text.where(text.str.contains(r"\d"))
        formatted = pd.to_datetime(text, format=form, errors="coerce", utc=True)
        local = instants = formatted.dt.tz_localize(None).to_numpy("M8[us]")
        found, utc = ~np.isnat(instants), fallback.utc
        if not found.any():
            return fallback
        if "%z" in form:
            zones = text.str.extract(r".*(Z|[+-]\d\d:?\d\d)")[0].fillna("")
            local, utc = instants + duration(parse_offsets(pa.array(zones.tolist()))), instants
        elif form.endswith("Z"):
            utc = instants
        if not dated:
            dates = TimeColumns(self.date, (), None, self.unit_seconds, "text", self.date_formats)
            days = dates.parse(batch).local if self.date else np.zeros(len(batch), "M8[D]")
            local = days.astype("M8[D]") + (local - local.astype("M8[D]"))
        return fallback._replace(local=np.where(found, local, fallback.local), utc=utc)


def fill_down(column: pa.Array) -> pa.Array:
    """Dates that are written only on each day's first row."""
    text = as_text(column)
    return pc.fill_null_forward(pc.if_else(mask(pc.equal(text, "")), None, text))


def typed_times(column: pa.Array) -> ParsedTimes:
    stamps = column.view(pa.timestamp(column.type.unit)).to_numpy(zero_copy_only=False)
    if column.type.tz is None:
        return ParsedTimes(stamps)
    if is_utc(column.type.tz):
        return ParsedTimes(stamps, stamps)
    return ParsedTimes(column.to_pandas().dt.tz_localize(None).to_numpy(), stamps)


def _from_numbers(column: pa.Array, unit_seconds: float) -> Array:
    numbers = as_numbers(column, "," if matches(as_text(column[:200]), ",").any() else ".")
    numbers[
        ~((numbers * unit_seconds > _EARLIEST_SECONDS) & (numbers * unit_seconds < _LATEST_SECONDS))
    ] = np.nan
    if unit_seconds == DAY:
        return np.datetime64(0, "us") + duration(((numbers - _EXCEL_DAY_OF_1970) * DAY).round())
    return np.datetime64(0, "us") + duration(numbers * unit_seconds)
