"""The rows of one species with their times, and the times of all other images."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from kjbayes.cameras import standards
from kjbayes.cameras.columns import sighting_times
from kjbayes.cameras.link import UNKNOWN, Link
from kjbayes.cameras.species import (
    BLANK_FRAME,
    NO_ANIMAL,
    OTHER_SPECIES,
    UNIDENTIFIED,
    WANTED,
    Species,
)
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
_CHANCE = 0.01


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
    standard = standards.standard_of_observations(table)
    times = _times(table, standard, options, report)
    until = [k for k in named(table, standard.until) if k not in times.columns and not times.clock]
    events = _EventRows(table)
    context = Context(table, TableLayout(times), options, report)
    columns = [ours for ours, _ in link.pairs]
    columns += [*times.columns, *species.columns, *until[:1], *events.columns]
    parts = []
    images = []
    size = 0
    for batch in filter(len, all_rows(table, columns, report)):
        batch = context.layout.prepared(batch)
        shown = species.shown(batch)
        keys, written = link.keys_of(batch)
        parsed = times.parse(batch)
        for reason in (BLANK_FRAME, NO_ANIMAL, UNIDENTIFIED, OTHER_SPECIES):
            report.leave_out(reason, batch.lines_at(shown == reason))
        images.append(_images(keys, parsed.local, shown))
        events.add(batch, keys, shown)
        untimed = (shown == WANTED) & np.isnat(parsed.local)
        _report_untimed(times, batch.take(untimed), keys[untimed], report)
        chosen = (shown == WANTED) & ~untimed
        if chosen.any():
            size += int(chosen.sum())
            limits.check(size, limits.SIGHTINGS, "rows of the species", "Split it.")
            batch = batch.take(chosen)
            part = _timed_rows(times, until, batch, parsed.take(chosen))
            part = part.assign(key=keys[chosen], written=np.asarray(written[chosen], object))
            parts.append(part.assign(**events.of(batch)))
    species.check(report)
    if not parts:
        raise context.nothing_left()
    rows = events.without_their_images(pd.concat(parts, ignore_index=True), report)
    return Observations(_with_time_of_day(table, times, rows, report), pd.concat(images))


def _times(
    table: SourceTable, standard: standards.Standard, options: Options, report: Report
) -> TimeColumns:
    times = sighting_times(table, standard, options, report)
    if np.isnat(times.parse(TableLayout(times).prepared(table.head)).local).all():
        raise unreadable_times(table, times)
    if not times.date:
        raise _incomplete(table, times, "date")
    report.facts["standard"] = standard.name
    report.facts["columns"] = {"time": [table.names[k] for k in times.columns]}
    report.notes.append(f"time: {table.listing(times.columns)}")
    return times


def _incomplete(table: SourceTable, times: TimeColumns, lack: str) -> ValueError:
    return ValueError(
        f"{table.listing(times.columns)} holds no {lack}. Name the columns with "
        f"time=[date, time]: {table.listing()}."
    )


def _images(keys: Array, local: Array, shown: pd.Categorical) -> pd.DataFrame:
    minutes = (local + np.timedelta64(30, "s")).astype("M8[m]").astype("M8[s]")
    animal = (shown == WANTED) | (shown == OTHER_SPECIES)
    images = pd.DataFrame({"key": keys, "minute": minutes, "animal": animal})
    return images[(keys != UNKNOWN) & ~np.isnat(local)].drop_duplicates()


def _report_untimed(times: TimeColumns, batch: Batch, keys: Array, report: Report) -> None:
    if not len(batch):
        return
    written = times.written(batch)
    reasons = np.where(filled(written), BAD_TIME, NO_TIME).astype(object)
    reasons[(keys == UNKNOWN) & ~matches(written, r"\d")] = "a header or a footer"
    for reason in dict.fromkeys(reasons):
        rows = np.flatnonzero(reasons == reason)
        report.leave_out(reason, batch.lines_at(rows), written[int(rows[0])].as_py())


def _timed_rows(
    times: TimeColumns, until: list[int], batch: Batch, parsed: ParsedTimes
) -> pd.DataFrame:
    last = replace(times, date=(until[0],)).parse(batch) if until else parsed
    length = last.local - parsed.local
    if parsed.utc is not None and last.utc is not None:
        length = np.where(np.isnat(last.utc - parsed.utc), length, last.utc - parsed.utc)
    rows = {
        "line": np.asarray(batch.lines),
        "local": parsed.local.astype("M8[us]"),
        "utc": np.full(len(batch), "NaT" if parsed.utc is None else parsed.utc, "M8[us]"),
        "length": length.astype("m8[us]"),
        "clock": _clock_written(times, batch, parsed.local),
    }
    return pd.DataFrame(rows)


def _clock_written(times: TimeColumns, batch: Batch, local: Array) -> Array:
    """Whether each row has a time of day: "yes", "no", or "maybe" if midnight would look alike."""
    written = np.full(len(batch), "yes", object)
    if times.clock:
        return written
    column = batch.columns[times.date[0]]
    midnight = np.flatnonzero(local == local.astype("M8[D]"))
    text = as_text(column.take(midnight))
    if pa.types.is_string(column.type) and not times.unit_seconds:
        written[midnight[mask(pc.equal(split_stamps(text)[1], ""))]] = "no"
    else:
        written[midnight] = "maybe"
    return written


def _with_time_of_day(
    table: SourceTable, times: TimeColumns, rows: pd.DataFrame, report: Report
) -> pd.DataFrame:
    """The rows less those with a date alone, which would make a false peak at midnight."""
    clock = rows.pop("clock").to_numpy(copy=True)
    # A workbook's cell, like a typed column, is the same for a date and for its midnight.
    if "sheet" in table.details:
        clock[clock == "no"] = "maybe"
    date_only = clock == "no"
    midnights = int((clock == "maybe").sum())
    if midnights > 1:
        from scipy.special import pdtrc  # the upper tail of a Poisson distribution

        others = rows["local"].to_numpy()[clock == "yes"]
        step = (stamp_interval(others) or 1) if len(others) else 0
        expected = len(others) * _PEAK_OVER_MEAN * step / DAY
        if pdtrc(midnights - 1, expected) < _CHANCE:
            date_only |= clock == "maybe"
    if date_only.all():
        raise _incomplete(table, times, "time of day")
    if date_only.any():
        example = str(rows["local"][date_only].iloc[0].date())
        report.leave_out(NO_TIME_OF_DAY, rows["line"][date_only].to_numpy(), example)
    return rows[~date_only]


class _EventRows:
    """Camtrap DP may list an animal for its event, and again for each of the event's images."""

    def __init__(self, table: SourceTable) -> None:
        self._level = named(table, standards.LEVEL)
        self._event = named(table, standards.EVENT) if self._level else []
        self.columns = self._level + self._event
        self._shown: list[pd.DataFrame] = []

    def of(self, batch: Batch) -> dict[str, Array]:
        """Each row's `event`, or "", and whether it is the row of one `image`."""
        events = np.full(len(batch), "", object)
        images = np.zeros(len(batch), bool)
        for position in self._event:
            text = as_text(batch.columns[position])
            events = pc.if_else(filled(text), text, "").to_numpy(zero_copy_only=False)
        for position in self._level:
            images = matches(as_text(batch.columns[position]), "^media$")
        return {"event": events, "image": images}

    def add(self, batch: Batch, keys: Array, shown: pd.Categorical) -> None:
        if self._event:
            rows = pd.DataFrame({"key": keys, "shown": shown, **self.of(batch)})
            self._shown.append(rows[~rows["image"] & (rows["event"] != "")].drop_duplicates())

    def without_their_images(self, rows: pd.DataFrame, report: Report) -> pd.DataFrame:
        """An event's own row speaks for its images, unless it leaves them unidentified."""
        if not rows["image"].any():
            return rows.drop(columns=["event", "image"])
        counted = self._in_events(rows, [WANTED]) | _within_an_event(rows)
        classified = self._in_events(rows, [BLANK_FRAME, NO_ANIMAL, OTHER_SPECIES])
        overruled = classified & ~counted & ~self._in_events(rows, [UNIDENTIFIED])
        lines = rows["line"].to_numpy()
        report.leave_out("an image of an event that has its own row", lines[counted])
        report.leave_out("an image of an event that is classified otherwise", lines[overruled])
        return rows[~counted & ~overruled].drop(columns=["event", "image"])

    def _in_events(self, rows: pd.DataFrame, shown: list[str]) -> Array:
        """Mask of the images whose event has a row that shows one of these."""
        if not self._shown:
            return np.zeros(len(rows), bool)
        events = pd.concat(self._shown)
        events = pd.MultiIndex.from_frame(events.loc[events["shown"].isin(shown), ["key", "event"]])
        own = pd.MultiIndex.from_frame(rows[["key", "event"]])
        return own.isin(events) & rows["image"].to_numpy()


def _within_an_event(rows: pd.DataFrame) -> Array:
    """Mask of the images that name no event, but were taken during one of the same species."""
    ordered = rows.sort_values(["local", "image"])
    ends = (ordered["local"] + ordered["length"].fillna(pd.Timedelta(0))).mask(ordered["image"])
    latest = ends.groupby(ordered["key"]).cummax().groupby(ordered["key"]).ffill()
    within = ordered["image"] & (ordered["event"] == "") & (ordered["local"] <= latest)
    return within.sort_index().to_numpy()
