"""`read_sightings`."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.cameras.clock import on_one_clock
from kjbayes.cameras.deployments import Deployments, read_deployments
from kjbayes.cameras.effort import find_caveats, report_caveats
from kjbayes.cameras.link import SEPARATOR, Link, ObservationsError
from kjbayes.cameras.observations import read_observations
from kjbayes.cameras.package import Package, opened_package
from kjbayes.cameras.period import checked_period, cut_to
from kjbayes.cameras.result import Sightings, by_station
from kjbayes.cameras.species import Species
from kjbayes.cameras.tables import loaded, sampled
from kjbayes.parsing.local_clock import is_utc
from kjbayes.reading.api import Column, Source, plain_errors
from kjbayes.reading.building.rows import WARNED_REASONS
from kjbayes.reading.options import Options
from kjbayes.reading.report import Report, listing, plural
from kjbayes.reading.sources.opening import open_table
from kjbayes.reading.sources.several import file_numbers
from kjbayes.reading.sources.table import SourceTable
from kjbayes.utils.alerts import DataWarning, warn


def read_sightings(
    observations: Source | Sequence[Source],
    deployments: Source | None = None,
    *,
    species: str | Sequence[str] | None,
    independent: str | timedelta | None = "30min",
    period: tuple[Any, Any] | None = None,
    timezone: str | None = None,
    station: Column | tuple[Column, Column] | None = None,
    species_column: Column | None = None,
    time: Column | Sequence[Column] | None = None,
    start: Column | Sequence[Column] | None = None,
    end: Column | Sequence[Column] | None = None,
    time_format: str | None = None,
    encoding: str | None = None,
) -> Sightings:
    """Read a camera-trap survey as the independent sightings of one species at each station.

    The tables of Camtrap DP, Wildlife Insights and camtrapR are read as those standards define
    them. In plain ones, such as ``station, species, time`` and ``station, start, end``, the columns
    are guessed. Each table is then checked against the other.

    Parameters
    ----------
    observations : path or DataFrame, or a list of them
        A row for each image or sequence, in any format that `read` takes. Or a Camtrap DP package:
        its ``datapackage.json``, its folder or its zip.
    deployments : path or DataFrame, optional
        A row for each spell that a camera ran; by default, the package's. A date with no time
        stands for its whole day. Breaks lie between rows, or in columns such as ``Problem1_from``
        and ``Problem1_to``.
    species : str, list of str or None
        A scientific or common name. Several are pooled, and None pools all animals.
    independent : str, timedelta or None
        A row begins a new sighting if it comes over this long after the last at its station.
        None keeps every row.
    period : (start, end), optional
        Cuts both tables to this time, on the local clock. An end with no time of day takes in its
        whole day, and None leaves an end open.
    timezone : str, optional
        The local zone, to which times with a UTC offset are converted. Without it, observations
        in UTC take the offset with which their deployment starts.
    station : column or pair of columns, optional
        What names the stations, whatever the coordinates say. A pair is for the observations and
        the deployments.
    species_column, time : column, optional
        Of the observations. `time` may be ``[date, time]``.
    start, end : column, optional
        Of the deployments. Each may be ``[date, time]``.
    time_format, encoding : str, optional
        As for `read`, and for both tables.

    Returns
    -------
    dict of Events
        By station, in the order of the deployments, each with the windows in which it watched.
        Stations that saw nothing are kept. Its repr says what was done, its `report` holds the
        complete record, and its ``table()`` gives each station's sightings, days and rate.
        `sample` and `estimate` pool the stations, and `regress` tells them apart.

    Warns
    -----
    DataWarning
        For rows that are left out, for stations that are in doubt, and for deployments whose
        images suggest that they did not run as long as they say.
    """
    pause = _pause(independent)
    options = Options(time=time, timezone=timezone, time_format=time_format, encoding=encoding)
    with ExitStack() as stack:
        package = stack.enter_context(opened_package(observations, required=deployments is None))
        deployments_package = package
        if deployments is not None:
            deployments_package = stack.enter_context(opened_package(deployments, required=False))
        with _about("observations"):
            seen = sampled(_opened("observations", observations, package, options))
        with _about("deployments"):
            deployed = _opened("deployments", deployments, deployments_package, options)
            effort = Report(dict(deployed.details))
            deployed = loaded(deployed, effort)
        options.timezone = timezone or _typed_zone(seen) or _typed_zone(deployed)
        bounds = None if period is None else checked_period(period, options.timezone)
        with _about("deployments"):
            given = {"station": station, "start": start, "end": end}
            cameras, link = read_deployments(deployed, seen, given, options, effort)
        report = _first_report(seen, deployed, effort)
        with _about("observations"):
            synonyms = package.common_names() if package else {}
            chosen = Species(seen, species, species_column, synonyms)
            rows, images = read_observations(seen, link, chosen, options, report)
    _check_linked(rows, cameras, link, seen, deployed)
    if options.timezone is None:
        rows = on_one_clock(rows, cameras, report)
    caveats = find_caveats(cameras, images)
    if bounds is not None:
        rows = cut_to(bounds, rows, cameras, report)
        # Images outside the period still show that a camera worked, so it can only lift a doubt.
        remaining = find_caveats(cameras, images) if caveats else {}
        caveats = {row: doubt for row, doubt in caveats.items() if row in remaining}
    rows = _with_deployments(rows, cameras, link, seen, report)
    rows = _without_overlaps(rows, report)
    report_caveats(caveats, cameras, report)
    result = by_station(rows, cameras, pause, options.timezone, report)
    if faults := [entry for entry in report.left_out if entry.reason.startswith(WARNED_REASONS)]:
        report.warnings.append(f"Left out of the observations: {report.told(faults)}.")
    for message in report.warnings:
        warn(message, DataWarning)
    return result


@contextmanager
def _about(which: str) -> Iterator[None]:
    """Errors name the table that they are of."""
    try:
        with plain_errors():
            yield
    except ValueError as error:
        # No command takes these tables, so the reader's flags would mislead.
        cause = re.sub(r" \(--[^)]*\)", "", str(error))
        which = "observations" if isinstance(error, ObservationsError) else which
        raise ValueError(f"In the {which}: {cause}") from None


def _pause(independent: Any) -> np.timedelta64 | None:
    if independent is None:
        return None
    try:
        pause = pd.Timedelta(independent)
    except (TypeError, ValueError):
        pause = pd.NaT
    # pandas takes a bare number for nanoseconds.
    if not (pause == pd.Timedelta(0) or pause >= pd.Timedelta("1ms")):
        raise ValueError(
            f"independent={independent!r} must be a length of time with its unit, such as '30min', "
            "or None to keep every row."
        )
    return pause.to_timedelta64()


def _opened(name: str, source: Any, package: Package | None, options: Options) -> SourceTable:
    if package is not None:
        source = package.table(name)
        options = replace(options, encoding=options.encoding or package.encoding(name))
    return open_table(source, options, one_header=True)


def _typed_zone(table: SourceTable) -> Any:
    kinds = [column.type for column in table.head.columns.values()]
    zones = [pa.array([], x).to_pandas().dt.tz for x in kinds if pa.types.is_timestamp(x)]
    return next((zone for zone in zones if zone is not None and not is_utc(zone)), None)


def _first_report(seen: SourceTable, deployed: SourceTable, effort: Report) -> Report:
    """The record of both tables, as far as the deployments have filled it."""
    report = Report(dict(seen.details))
    tables = (seen, deployed)
    sources = dict.fromkeys(table.details.get("source", "DataFrame") for table in tables)
    report.notes += [f"source: {' and '.join(sources)}", *effort.notes]
    report.warnings += effort.warnings
    report.facts["deployments"] = effort.to_dict()
    if empty := [name for table in tables for name in table.details.get("empty_files", ())]:
        report.warnings.append(f"Left out, as they have no data rows: {listing(empty, 4)}.")
    return report


def _unlinked(rows: pd.DataFrame, link: Link, seen: SourceTable) -> str:
    columns = seen.listing(ours for ours, _ in link.pairs)
    written = [text.replace(SEPARATOR, ", ") for text in rows["written"].unique()]
    return (
        f"{columns} is {listing(written, 5)} in {plural(len(rows), 'row')} of the species, but in "
        "no usable deployment."
    )


def _check_linked(
    rows: pd.DataFrame, cameras: Deployments, link: Link, seen: SourceTable, deployed: SourceTable
) -> None:
    if not rows["key"].isin(cameras.keys).any():
        theirs = deployed.names[link.pairs[0][1]]
        lost = " ".join(cameras.report.warnings)
        raise ValueError(
            f"{_unlinked(rows, link, seen)} Their {theirs!r} is "
            f"{listing(dict.fromkeys(link.values[0]), 5)}. Name the columns that join the two "
            f"tables with station=(observations' column, deployments' column). {lost}".rstrip()
        )


def _with_deployments(
    rows: pd.DataFrame, cameras: Deployments, link: Link, seen: SourceTable, report: Report
) -> pd.DataFrame:
    unknown = ~rows["key"].isin(cameras.keys)
    if unknown.any():
        report.leave_out("of no deployment", rows["line"][unknown].to_numpy())
        report.warnings.append(
            f"{_unlinked(rows[unknown], link, seen)} They are left out. Add the deployment, or "
            "mend the name."
        )
    return rows[~unknown]


def _without_overlaps(rows: pd.DataFrame, report: Report) -> pd.DataFrame:
    """The rows less those that an earlier file of a list has too."""
    if "files" not in report.facts:
        return rows
    marks = rows[["key", "local"]].assign(file=file_numbers(report.facts, rows["line"].to_numpy()))
    marks["rank"] = marks.groupby(["key", "local", "file"]).cumcount()
    again = marks.duplicated(["key", "local", "rank"])
    report.leave_out("repeats a row of an earlier file", rows["line"][again].to_numpy())
    return rows[~again]
