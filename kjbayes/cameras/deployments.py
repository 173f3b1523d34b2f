"""The table of deployments: at which station each camera stood, and when it was active."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from kjbayes.cameras.coordinates import read_coordinates
from kjbayes.cameras.faults import failures, noted_clocks, wrong_clocks
from kjbayes.cameras.link import Link, find_link
from kjbayes.cameras.sites import Sites
from kjbayes.cameras.spans import Spans, read_spans
from kjbayes.cameras.standards import standard_of_deployments
from kjbayes.reading import limits
from kjbayes.reading.api import Column
from kjbayes.reading.options import Options
from kjbayes.reading.report import Report, listing, plural, time_text
from kjbayes.reading.sources.table import BLANK, SourceTable
from kjbayes.utils.units import Array

WRONG_CLOCK = "its clock is marked as wrong"
# Rows that are left out for these reasons held no deployment.
_HARMLESS_REASONS = (BLANK, "title")
_YEAR = np.timedelta64(365, "D")


class StatedColumns(NamedTuple):
    """The columns that the user named, as in `read_sightings`."""

    station: Column | tuple[Column, Column] | None
    start: Column | Sequence[Column] | None
    end: Column | Sequence[Column] | None


@dataclass
class Deployments:
    """The usable rows of a table of deployments.

    Attributes
    ----------
    keys, stations, lines : ndarray
        Each row's key in the link, its station, and its line in the table.
    local, utc : ndarray, shape (rows, 2 + 2 * breaks)
        Each row's start and end, and then those of its breaks. NaT where there is none, and in
        `utc` where no offset was written.
    failures : ndarray
        The words that mark a row's camera as failed or stolen, or "".
    wrong_clock : ndarray
        Mask of the rows that do not count, because their clock is marked as wrong.
    degrees_of_longitude : float
        How far the survey reaches from west to east; 0 if that is not known.
    report : Report
        Of this table alone.
    """

    keys: Array
    stations: Array
    lines: Array
    local: Array
    utc: Array
    failures: Array
    wrong_clock: Array
    degrees_of_longitude: float
    report: Report

    def windows(self, rows: Array) -> Array:
        """When any of the rows was active, as separate windows in order. Shape (windows, 2)."""
        trusted = rows[~self.wrong_clock[rows]]
        times = self.local[trusted]

        # Between one cut and the next, each camera is either active or not.
        cuts = np.unique(times[~np.isnat(times)])
        all_starts = np.searchsorted(cuts, times[:, ::2])
        all_ends = np.searchsorted(cuts, times[:, 1::2])

        any_active = np.zeros(len(cuts), bool)
        for starts, ends in zip(all_starts, all_ends, strict=True):
            active = np.zeros_like(any_active)
            active[starts[0] : ends[0]] = True
            for break_start, break_end in zip(starts[1:], ends[1:], strict=True):
                active[break_start:break_end] = False
            any_active |= active

        switches = np.diff(any_active, prepend=False)
        windows: Array = cuts[switches].reshape(-1, 2)
        return windows


def read_deployments(
    table: SourceTable,
    observations: SourceTable,
    stated: StatedColumns,
    options: Options,
    report: Report,
) -> tuple[Deployments, Link]:
    """The usable deployments, and their link to the observations. `table` is loaded whole."""
    standard = standard_of_deployments(table)
    spans = read_spans(table, standard, stated.start, stated.end, options, report)
    sites = Sites(table, read_coordinates(table), spans.local[:, :2], report)
    link, station_column = find_link(observations, sites, standard, stated.station)
    report.notes.insert(0, f"station: {table.names[station_column]!r}")
    report.facts["standard"] = standard.name

    lines = np.asarray(table.head.lines)
    usable = _usable(link, spans, lines, report)
    _check_longest(spans.local[usable], lines[usable], report)
    _note_effort(table, spans, usable, report)

    date_columns = {k for columns in spans.columns for k in columns}
    marks_of_failure = failures(table, date_columns)
    wrong_clock = _left_out_for_clocks(table, link.stations, usable, report)
    deployments = Deployments(
        keys=link.keys[usable],
        stations=link.stations[usable],
        lines=lines[usable],
        local=spans.local[usable],
        utc=spans.utc[usable],
        failures=marks_of_failure[usable],
        wrong_clock=wrong_clock,
        degrees_of_longitude=sites.coordinates.degrees_of_longitude(),
        report=report,
    )
    _warn_of_noted_clocks(noted_clocks(table)[usable], deployments)
    return deployments, link


def _usable(link: Link, spans: Spans, lines: Array, report: Report) -> Array:
    """Mask of the rows with no fault. Each other row is reported under its first fault."""
    faults = {"no station": link.stations == ""} | spans.faults
    usable = np.ones(len(lines), bool)
    for reason, has_fault in faults.items():
        left_out = has_fault & usable
        if left_out.any():
            example = link.values[0][left_out.argmax()]
            report.leave_out(reason, lines[left_out], example)
        usable &= ~left_out

    if not usable.any():
        raise ValueError(f"No row is usable: {report.told(report.left_out)}.")
    lost = [entry for entry in report.left_out if entry.reason not in _HARMLESS_REASONS]
    if lost:
        report.warnings.append(f"Left out of the deployments: {report.told(lost)}.")
    return usable


def _check_longest(local: Array, lines: Array, report: Report) -> None:
    """Refuse a deployment so long that one of its years must be mistyped."""
    years = (local[:, 1] - local[:, 0]) / _YEAR
    longest = years.argmax()
    start, end = map(time_text, local[longest, :2])
    advice = f"Check the years of {start} and {end} on {report.place(lines[longest])}."
    limits.check(years.max(), limits.SPAN_YEARS, "years in one deployment", advice)


def _note_effort(table: SourceTable, spans: Spans, usable: Array, report: Report) -> None:
    n_deployments = int(usable.sum())
    has_break = ~np.isnat(spans.local[usable, 2::2])
    n_breaks = int(has_break.sum())
    report.facts |= {"rows": n_deployments, "breaks": n_breaks}

    start, end, *ends_of_breaks = spans.columns
    note = (
        f"effort: {plural(n_deployments, 'deployment')}, from {table.listing(start)} to "
        f"{table.listing(end)}"
    )
    if n_breaks:
        break_columns = [k for columns in ends_of_breaks for k in columns]
        note += f", less {plural(n_breaks, 'break')} in {table.listing(break_columns)}"
    if spans.whole_days:
        note += "; a date with no time stands for its whole day"
    report.notes.append(note)


def _warn_of_noted_clocks(notes: Array, cameras: Deployments) -> None:
    """A note, unlike a mark, may tell of a fault that was corrected. So nothing is left out."""
    noted = (notes != "") & ~cameras.wrong_clock
    if not noted.any():
        return
    stations = listing(dict.fromkeys(cameras.stations[noted]), 5)
    first_note = notes[noted][0]
    cameras.report.warnings.append(
        f"The notes tell of a wrong clock at {stations}, as in {first_note[:80]!r}. The "
        "times are taken as they stand. Correct them, or mark such deployments in a column "
        "'clock_wrong' to leave them out."
    )


def _left_out_for_clocks(
    table: SourceTable, stations: Array, usable: Array, report: Report
) -> Array:
    """Mask, among the usable rows, of those to leave out because their clocks are wrong."""
    marked, columns = wrong_clocks(table)
    wrong: Array = marked[usable]
    if not wrong.any():
        return wrong

    cause = f"{table.listing(columns)} marks the clock as wrong"
    if wrong.all():
        report.warnings.append(
            f"{cause} in every deployment. They are kept, but their times of day may be false."
        )
        return np.zeros_like(wrong)

    rows = np.flatnonzero(usable & marked)
    lines = np.asarray(table.head.lines)
    report.leave_out(WRONG_CLOCK, lines[rows])
    names = listing(dict.fromkeys(stations[rows]), 5)
    report.warnings.append(
        f"{cause} in {plural(len(rows), 'deployment')}, at {names}. Their days and their "
        "sightings are left out. If the times have been corrected, clear the mark."
    )
    return wrong
