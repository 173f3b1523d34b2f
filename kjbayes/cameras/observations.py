"""The rows of one species with their times, and the times of all other images."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.cameras.columns import sighting_times
from kjbayes.cameras.event_rows import EventClassifications
from kjbayes.cameras.link import UNKNOWN, Link
from kjbayes.cameras.species import (
    BLANK_FRAME,
    NO_ANIMAL,
    OTHER_SPECIES,
    UNIDENTIFIED,
    WANTED,
    Species,
)
from kjbayes.cameras.standards import Standard, standard_of_observations
from kjbayes.cameras.tables import named
from kjbayes.parsing.arrow_text import mask, matches
from kjbayes.parsing.clock_text import DAY, split_stamps
from kjbayes.parsing.stamps import stamp_interval
from kjbayes.reading import limits
from kjbayes.reading.building.rows import BAD_TIME, NO_TIME, Context, all_rows
from kjbayes.reading.cells import as_text, filled
from kjbayes.reading.layout.detection import TableLayout
from kjbayes.reading.layout.time_columns import unreadable_times
from kjbayes.reading.options import Options
from kjbayes.reading.report import Report
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.reading.times.parsing import ParsedTimes, TimeColumns
from kjbayes.utils.units import Array

NO_TIME_OF_DAY = f"{NO_TIME} of day"
# At its busiest an animal is seen about this many times as often as on average.
_PEAK_OVER_MEAN = 5
# Below this, so many times of exactly midnight are taken for dates with no time.
_MIDNIGHTS_P_VALUE = 0.01
_HALF_MINUTE = np.timedelta64(30, "s")


class Observations(NamedTuple):
    """What is kept of the table.

    Attributes
    ----------
    rows : DataFrame
        Of the species: `line`, `key`, the key as `written`, `local`, `utc` (NaT with no offset)
        and the `length` of a sequence.
    images : DataFrame
        Of all rows: each `key` and `minute` that has any, and whether it shows an `animal`.
    """

    rows: pd.DataFrame
    images: pd.DataFrame


def read_observations(
    table: SourceTable, link: Link, species: Species, options: Options, report: Report
) -> Observations:
    """Pass once through the table, a batch at a time, since it may be too long to hold."""
    standard = standard_of_observations(table)
    times = _checked_times(table, standard, options, report)
    sequence_end = _sequence_end_column(table, standard, times)
    events = EventClassifications(table)
    context = Context(table, TableLayout(times), options, report)
    columns = [pair.observed for pair in link.pairs]
    columns += [*times.columns, *species.columns, *sequence_end, *events.columns]

    parts = []
    images = []
    n_rows = 0
    for batch in filter(len, all_rows(table, columns, report)):
        batch = context.layout.prepared(batch)
        shown = species.shown(batch)
        keys, written = link.keys_of(batch)
        parsed = times.parse(batch)
        images.append(_images(keys, parsed.local, shown))
        events.add(batch, keys, shown)

        kept = _wanted_and_timed(batch, shown, keys, times, parsed, report)
        if not kept.any():
            continue
        n_rows += int(kept.sum())
        limits.check(n_rows, limits.SIGHTINGS, "rows of the species", "Split it.")
        batch = batch.take(kept)
        part = _timed_rows(times, sequence_end, batch, parsed.take(kept))
        part = part.assign(key=keys[kept], written=np.asarray(written[kept], object))
        parts.append(part.assign(**events.levels_of(batch)))

    species.check(report)
    if not parts:
        raise context.nothing_left()
    rows = pd.concat(parts, ignore_index=True)
    rows = events.without_their_images(rows, report)
    rows = _with_time_of_day(table, times, rows, report)
    return Observations(rows, pd.concat(images))


def _checked_times(
    table: SourceTable, standard: Standard, options: Options, report: Report
) -> TimeColumns:
    times = sighting_times(table, standard, options, report)
    head = TableLayout(times).prepared(table.head)
    if np.isnat(times.parse(head).local).all():
        raise unreadable_times(table, times)
    if not times.date:
        raise _incomplete_times(table, times, "date")

    report.facts["standard"] = standard.name
    report.facts["columns"] = {"time": [table.names[k] for k in times.columns]}
    report.notes.append(f"time: {table.listing(times.columns)}")
    return times


def _sequence_end_column(table: SourceTable, standard: Standard, times: TimeColumns) -> list[int]:
    """The column in which a sequence ends, if there is one and the start is a stamp too."""
    if times.clock:
        return []
    candidates = [k for k in named(table, standard.until) if k not in times.columns]
    return candidates[:1]


def _incomplete_times(table: SourceTable, times: TimeColumns, lacking: str) -> ValueError:
    return ValueError(
        f"{table.listing(times.columns)} holds no {lacking}. Name the columns with "
        f"time=[date, time]: {table.listing()}."
    )


def _images(keys: Array, local: Array, shown: pd.Categorical) -> pd.DataFrame:
    """A batch's part of `Observations.images`."""
    nearest_minutes = (local + _HALF_MINUTE).astype("M8[m]")
    shows_animal = (shown == WANTED) | (shown == OTHER_SPECIES)
    images = pd.DataFrame(
        {"key": keys, "minute": nearest_minutes.astype("M8[s]"), "animal": shows_animal}
    )
    usable = (keys != UNKNOWN) & ~np.isnat(local)
    return images[usable].drop_duplicates()


def _wanted_and_timed(
    batch: Batch,
    shown: pd.Categorical,
    keys: Array,
    times: TimeColumns,
    parsed: ParsedTimes,
    report: Report,
) -> Array:
    """Mask of the rows that show the species and have a time. The others are reported."""
    for reason in (BLANK_FRAME, NO_ANIMAL, UNIDENTIFIED, OTHER_SPECIES):
        report.leave_out(reason, batch.lines_at(shown == reason))
    wanted: Array = shown == WANTED
    untimed: Array = wanted & np.isnat(parsed.local)
    _report_untimed(times, batch.take(untimed), keys[untimed], report)
    return wanted & ~untimed


def _report_untimed(times: TimeColumns, batch: Batch, keys: Array, report: Report) -> None:
    if not len(batch):
        return
    written = times.written(batch)
    reasons = np.where(filled(written), BAD_TIME, NO_TIME).astype(object)
    has_digit = matches(written, r"\d")
    reasons[(keys == UNKNOWN) & ~has_digit] = "a header or a footer"

    for reason in dict.fromkeys(reasons):
        rows = np.flatnonzero(reasons == reason)
        example = written[int(rows[0])].as_py()
        report.leave_out(reason, batch.lines_at(rows), example)


def _timed_rows(
    times: TimeColumns, sequence_end: list[int], batch: Batch, start: ParsedTimes
) -> pd.DataFrame:
    """The `line`, `local`, `utc`, `length` and `clock` of each row of a batch."""
    end = start
    if sequence_end:
        end = replace(times, date=tuple(sequence_end)).parse(batch)
    length = end.local - start.local
    if start.utc is not None and end.utc is not None:
        # The offset may change during a sequence.
        length_in_utc = end.utc - start.utc
        length = np.where(np.isnat(length_in_utc), length, length_in_utc)

    utc = "NaT" if start.utc is None else start.utc
    return pd.DataFrame(
        {
            "line": np.asarray(batch.lines),
            "local": start.local.astype("M8[us]"),
            "utc": np.full(len(batch), utc, "M8[us]"),
            "length": length.astype("m8[us]"),
            "clock": _has_time_of_day(times, batch, start.local),
        }
    )


def _has_time_of_day(times: TimeColumns, batch: Batch, local: Array) -> Array:
    """For each row "yes", "no", or "maybe" where a date alone and its midnight look alike."""
    answers = np.full(len(batch), "yes", object)
    if times.clock:
        return answers

    column = batch.columns[times.date[0]]
    midnights = np.flatnonzero(local == local.astype("M8[D]"))
    if pa.types.is_string(column.type) and not times.unit_seconds:
        clock_text = split_stamps(as_text(column.take(midnights)))[1]
        date_only = mask(pc.equal(clock_text, ""))
        answers[midnights[date_only]] = "no"
    else:
        answers[midnights] = "maybe"
    return answers


def _with_time_of_day(
    table: SourceTable, times: TimeColumns, rows: pd.DataFrame, report: Report
) -> pd.DataFrame:
    """The rows less those with a date alone, which would make a false peak at midnight."""
    has_clock = rows.pop("clock").to_numpy(copy=True)
    # A workbook's cell, like a typed column, is the same for a date and for its midnight.
    if "sheet" in table.details:
        has_clock[has_clock == "no"] = "maybe"

    date_only = has_clock == "no"
    unsure = has_clock == "maybe"
    other_times = rows["local"].to_numpy()[has_clock == "yes"]
    if _too_many_midnights(int(unsure.sum()), other_times):
        date_only |= unsure

    if date_only.all():
        raise _incomplete_times(table, times, "time of day")
    if date_only.any():
        left_out = rows[date_only]
        example = str(left_out["local"].iloc[0].date())
        report.leave_out(NO_TIME_OF_DAY, left_out["line"].to_numpy(), example)
    return rows[~date_only]


def _too_many_midnights(n_midnights: int, other_times: Array) -> bool:
    """A Poisson test: more midnights than rounding would give, even at the animal's busiest."""
    if n_midnights <= 1:
        return False
    from scipy.special import pdtrc  # pdtrc(k, mean) is P(X > k)

    expected = 0.0
    if len(other_times):
        resolution = stamp_interval(other_times) or 1
        expected = len(other_times) * _PEAK_OVER_MEAN * resolution / DAY
    return bool(pdtrc(n_midnights - 1, expected) < _MIDNIGHTS_P_VALUE)
