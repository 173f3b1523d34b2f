"""When each camera was watching."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from kjbayes.cameras.coordinates import read_coordinates
from kjbayes.cameras.faults import failures, noted_clocks, wrong_clocks
from kjbayes.cameras.link import Link, find_link
from kjbayes.cameras.sites import Sites
from kjbayes.cameras.spans import Spans, read_spans
from kjbayes.cameras.standards import standard_of_deployments
from kjbayes.reading import limits
from kjbayes.reading.options import Options
from kjbayes.reading.report import Report, listing, plural, time_text
from kjbayes.reading.sources.table import BLANK, SourceTable
from kjbayes.utils.units import Array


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
        """The times at which any of the rows was watching, as separate windows in order."""
        ends = self.local[rows[~self.wrong_clock[rows]]]
        cuts = np.unique(ends[~np.isnat(ends)])
        first = np.searchsorted(cuts, ends[:, ::2])
        last = np.searchsorted(cuts, ends[:, 1::2])
        watched = np.zeros(len(cuts), bool)
        for starts, stops in zip(first, last, strict=True):
            own = np.zeros_like(watched)
            own[starts[0] : stops[0]] = True
            for start, stop in zip(starts[1:], stops[1:], strict=True):
                own[start:stop] = False
            watched |= own
        return cuts[np.diff(watched, prepend=False)].reshape(-1, 2)


def read_deployments(
    table: SourceTable,
    observations: SourceTable,
    given: dict[str, Any],
    options: Options,
    report: Report,
) -> tuple[Deployments, Link]:
    """`table` has all rows in its head. `given` holds the user's "station", "start" and "end"."""
    standard = standard_of_deployments(table)
    spans = read_spans(table, standard, given["start"], given["end"], options, report)
    sites = Sites(table, read_coordinates(table), spans.local[:, :2], report)
    link, station_column = find_link(observations, sites, standard, given["station"])
    report.notes.insert(0, f"station: {table.names[station_column]!r}")
    report.facts["standard"] = standard.name
    lines = np.asarray(table.head.lines)
    usable = _usable(link, spans, lines, report)
    _check_span(spans.local[usable], lines[usable], report)
    _note_spans(table, spans, usable, report)
    dates = {k for columns in spans.columns for k in columns}
    deployments = Deployments(
        link.keys[usable],
        link.stations[usable],
        lines[usable],
        spans.local[usable],
        spans.utc[usable],
        failures(table, dates)[usable],
        _wrong_clocks(table, link.stations, usable, report),
        sites.coordinates.degrees_of_longitude(),
        report,
    )
    _warn_of_noted_clocks(noted_clocks(table)[usable], deployments)
    return deployments, link


def _usable(link: Link, spans: Spans, lines: Array, report: Report) -> Array:
    usable = np.ones(len(lines), bool)
    for reason, found in ({"no station": link.stations == ""} | spans.faults).items():
        if (found := found & usable).any():
            report.leave_out(reason, lines[found], link.values[0][found.argmax()])
        usable &= ~found
    if not usable.any():
        raise ValueError(f"No row is usable: {report.told(report.left_out)}.")
    harmless = (BLANK, "title")
    if faults := [entry for entry in report.left_out if entry.reason not in harmless]:
        report.warnings.append(f"Left out of the deployments: {report.told(faults)}.")
    return usable


def _check_span(local: Array, lines: Array, report: Report) -> None:
    years = (local[:, 1] - local[:, 0]) / np.timedelta64(365, "D")
    start, end = map(time_text, local[years.argmax(), :2])
    advice = f"Check the years of {start} and {end} on {report.place(lines[years.argmax()])}."
    limits.check(years.max(), limits.SPAN_YEARS, "years in one deployment", advice)


def _note_spans(table: SourceTable, spans: Spans, usable: Array, report: Report) -> None:
    breaks = int((~np.isnat(spans.local[usable, 2::2])).sum())
    report.facts |= {"rows": int(usable.sum()), "breaks": breaks}
    start, end, *others = spans.columns
    note = (
        f"watched: {plural(int(usable.sum()), 'deployment')}, from {table.listing(start)} to "
        f"{table.listing(end)}"
    )
    if breaks:
        columns = [k for columns in others for k in columns]
        note += f", less {plural(breaks, 'break')} in {table.listing(columns)}"
    if spans.whole_days:
        note += "; a date with no time stands for its whole day"
    report.notes.append(note)


def _warn_of_noted_clocks(notes: Array, cameras: Deployments) -> None:
    """A note, unlike a mark, may tell of a fault that was corrected. So nothing is left out."""
    noted = (notes != "") & ~cameras.wrong_clock
    if noted.any():
        stations = listing(dict.fromkeys(cameras.stations[noted]), 5)
        cameras.report.warnings.append(
            f"The notes tell of a wrong clock at {stations}, as in {notes[noted][0][:80]!r}. The "
            "times are taken as they stand. Correct them, or mark such deployments in a column "
            "'clock_wrong' to leave them out."
        )


def _wrong_clocks(table: SourceTable, stations: Array, usable: Array, report: Report) -> Array:
    """Mask, among the usable rows, of those to leave out for their clocks."""
    wrong, columns = wrong_clocks(table)
    wrong = wrong[usable]
    if not wrong.any():
        return wrong
    marks = f"{table.listing(columns)} marks the clock as wrong"
    if wrong.all():
        report.warnings.append(
            f"{marks} in every deployment. They are kept, but their times of day may be false."
        )
        return ~wrong
    report.leave_out("its clock is marked as wrong", np.asarray(table.head.lines)[usable][wrong])
    report.warnings.append(
        f"{marks} in {plural(int(wrong.sum()), 'deployment')}, at "
        f"{listing(dict.fromkeys(stations[usable][wrong]), 5)}. Their days and their sightings are "
        "left out. If the times have been corrected, clear the mark."
    )
    return wrong
