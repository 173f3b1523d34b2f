"""`read_sightings`, which runs the steps of this package in order."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import timedelta, tzinfo
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from kjbayes.cameras.clock import on_one_clock
from kjbayes.cameras.deployments import Deployments, StatedColumns, read_deployments
from kjbayes.cameras.effort import Caveat, find_caveats, report_caveats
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

# The reader's errors name each keyword's flag too, as in "encoding= (--encoding)".
_FLAG_HINT = re.compile(r" \(--[^)]*\)")
# pandas takes a bare number for nanoseconds, so anything shorter has probably lost its unit.
_SHORTEST_INTERVAL = pd.Timedelta("1ms")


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
        By station, in the order of the deployments, each with the windows in which it was active.
        Stations that saw nothing are kept. Its repr says what was done, its `report` holds the
        complete record, and its ``table()`` gives each station's sightings, days and rate.
        `sample` and `estimate` pool the stations, and `regress` tells them apart.

    Warns
    -----
    DataWarning
        For rows that are left out, for stations that had to be guessed, and for deployments whose
        images suggest that they did not run as long as they say.

    Examples
    --------
    >>> import pandas as pd
    >>> import kjbayes as kj
    >>> times = ["2024-05-13 22:10:05", "2024-05-13 22:10:07", "2024-05-20 23:30:10"]
    >>> observations = pd.DataFrame({"station": "Ridge", "species": "red fox", "time": times})
    >>> deployments = pd.DataFrame(
    ...     {"station": ["Ridge", "Creek"], "start": "2024-05-01", "end": "2024-05-30"}
    ... )
    >>> stations = kj.read_sightings(observations, deployments, species="red fox")
    >>> stations.table()["sightings"].to_dict()
    {'Ridge': 2, 'Creek': 0}
    """
    interval = _independence_interval(independent)
    options = Options(time=time, timezone=timezone, time_format=time_format, encoding=encoding)
    stated = StatedColumns(station, start, end)

    with ExitStack() as stack:
        package, observed, deployed, effort_report = _open_tables(
            observations, deployments, options, stack
        )
        options.timezone = timezone or _zone_of_columns(observed) or _zone_of_columns(deployed)
        bounds = None if period is None else checked_period(period, options.timezone)

        with _naming_table("deployments"):
            cameras, link = read_deployments(deployed, observed, stated, options, effort_report)
        report = _survey_report(observed, deployed, effort_report)
        with _naming_table("observations"):
            synonyms = package.common_names() if package else {}
            wanted = Species(observed, species, species_column, synonyms)
            rows, images = read_observations(observed, link, wanted, options, report)

    _check_linked(rows, cameras, link, observed, deployed)
    if options.timezone is None:
        rows = on_one_clock(rows, cameras, report)

    caveats = find_caveats(cameras, images)
    if bounds is not None:
        rows = cut_to(bounds, rows, cameras, report)
        caveats = _caveats_after_cut(caveats, cameras, images)

    rows = _without_unlinked(rows, cameras, link, observed, report)
    rows = _without_repeats_across_files(rows, report)
    report_caveats(caveats, cameras, report)
    sightings = by_station(rows, cameras, interval, options.timezone, report)
    _give_warnings(report)
    return sightings


@contextmanager
def _naming_table(name: str) -> Iterator[None]:
    """Make errors say which of the two tables they are about."""
    try:
        with plain_errors():
            yield
    except ValueError as error:
        if isinstance(error, ObservationsError):
            name = "observations"
        # No command takes these tables, so the reader's flags would mislead.
        cause = _FLAG_HINT.sub("", str(error))
        raise ValueError(f"In the {name}: {cause}") from None


def _independence_interval(independent: str | timedelta | None) -> np.timedelta64 | None:
    if independent is None:
        return None
    try:
        given = pd.Timedelta(independent)
    except (TypeError, ValueError):
        given = pd.NaT
    if not (given == pd.Timedelta(0) or given >= _SHORTEST_INTERVAL):
        raise ValueError(
            f"independent={independent!r} must be a length of time with its unit, such as '30min', "
            "or None to keep every row."
        )
    interval: np.timedelta64 = given.to_timedelta64()
    return interval


def _open_tables(
    observations: Source | Sequence[Source],
    deployments: Source | None,
    options: Options,
    stack: ExitStack,
) -> tuple[Package | None, SourceTable, SourceTable, Report]:
    """The observations' package, the two tables, and the deployments' report so far.

    The tables can be read until `stack` is closed.
    """
    package = stack.enter_context(opened_package(observations, required=deployments is None))
    deployment_package = package
    if deployments is not None:
        deployment_package = stack.enter_context(opened_package(deployments, required=False))

    with _naming_table("observations"):
        observed = sampled(_open("observations", observations, package, options))
    with _naming_table("deployments"):
        deployed = _open("deployments", deployments, deployment_package, options)
        effort_report = Report(dict(deployed.details))
        deployed = loaded(deployed, effort_report)
    return package, observed, deployed, effort_report


def _open(name: str, source: Any, package: Package | None, options: Options) -> SourceTable:
    """The table called `name` in the package, or else `source` itself."""
    if package is not None:
        source = package.table(name)
        encoding = options.encoding or package.encoding(name)
        options = replace(options, encoding=encoding)
    return open_table(source, options, one_header=True)


def _zone_of_columns(table: SourceTable) -> tzinfo | None:
    """The first time zone other than UTC that a typed column carries."""
    for column in table.head.columns.values():
        if not pa.types.is_timestamp(column.type):
            continue
        empty = pa.array([], column.type).to_pandas()
        zone: tzinfo | None = empty.dt.tz
        if zone is not None and not is_utc(zone):
            return zone
    return None


def _survey_report(observed: SourceTable, deployed: SourceTable, effort_report: Report) -> Report:
    """The record of both tables, as far as the deployments have filled it."""
    tables = (observed, deployed)
    sources = dict.fromkeys(table.details.get("source", "DataFrame") for table in tables)

    report = Report(dict(observed.details))
    report.notes.append(f"source: {' and '.join(sources)}")
    report.notes += effort_report.notes
    report.warnings += effort_report.warnings
    report.facts["deployments"] = effort_report.to_dict()

    empty_files = [name for table in tables for name in table.details.get("empty_files", ())]
    if empty_files:
        report.warnings.append(f"Left out, as they have no data rows: {listing(empty_files, 4)}.")
    return report


def _caveats_after_cut(
    caveats: dict[int, Caveat], cameras: Deployments, images: pd.DataFrame
) -> dict[int, Caveat]:
    """Those of the caveats that still hold for deployments that were cut to a period.

    Images outside the period still show that a camera worked, so the cut can add none.
    """
    if not caveats:
        return {}
    remaining = find_caveats(cameras, images)
    return {row: caveat for row, caveat in caveats.items() if row in remaining}


def _describe_unlinked(rows: pd.DataFrame, link: Link, observed: SourceTable) -> str:
    columns = observed.listing(pair.observed for pair in link.pairs)
    written = [text.replace(SEPARATOR, ", ") for text in rows["written"].unique()]
    return (
        f"{columns} is {listing(written, 5)} in {plural(len(rows), 'row')} of the species, but in "
        "no usable deployment."
    )


def _check_linked(
    rows: pd.DataFrame,
    cameras: Deployments,
    link: Link,
    observed: SourceTable,
    deployed: SourceTable,
) -> None:
    """Refuse tables in which no row of the species finds a deployment."""
    if rows["key"].isin(cameras.keys).any():
        return
    column = deployed.names[link.pairs[0].deployed]
    values = listing(dict.fromkeys(link.values[0]), 5)
    earlier_warnings = " ".join(cameras.report.warnings)
    message = (
        f"{_describe_unlinked(rows, link, observed)} Their {column!r} is {values}. Name the "
        "columns that join the two tables with station=(observations' column, deployments' "
        f"column). {earlier_warnings}"
    )
    raise ValueError(message.rstrip())


def _without_unlinked(
    rows: pd.DataFrame, cameras: Deployments, link: Link, observed: SourceTable, report: Report
) -> pd.DataFrame:
    linked = rows["key"].isin(cameras.keys)
    if not linked.all():
        unlinked = rows[~linked]
        report.leave_out("of no deployment", unlinked["line"].to_numpy())
        report.warnings.append(
            f"{_describe_unlinked(unlinked, link, observed)} They are left out. Add the "
            "deployment, or correct the name."
        )
    return rows[linked]


def _without_repeats_across_files(rows: pd.DataFrame, report: Report) -> pd.DataFrame:
    """The rows less those that an earlier file of a list has too."""
    if "files" not in report.facts:
        return rows
    lines = rows["line"].to_numpy()
    moments = rows[["key", "local"]].assign(file=file_numbers(report.facts, lines))
    # One file may hold several images of one second. Its nth repeats only another file's nth.
    moments["rank"] = moments.groupby(["key", "local", "file"]).cumcount()
    repeated = moments.duplicated(["key", "local", "rank"]).to_numpy()
    report.leave_out("repeats a row of an earlier file", lines[repeated])
    return rows[~repeated]


def _give_warnings(report: Report) -> None:
    faults = [entry for entry in report.left_out if entry.reason.startswith(WARNED_REASONS)]
    if faults:
        report.warnings.append(f"Left out of the observations: {report.told(faults)}.")
    for message in report.warnings:
        warn(message, DataWarning)
