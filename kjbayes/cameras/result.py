"""The independent sightings at each station."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.cameras.deployments import Deployments
from kjbayes.cameras.spans import DAY
from kjbayes.core.data.checks.plausibility import midnight_heap_warning
from kjbayes.core.data.events import Events
from kjbayes.core.data.rounding import find_resolution
from kjbayes.reading.report import Report, listing, plural, time_text
from kjbayes.utils.alerts import collecting
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array


class Sightings(dict[str, Events]):
    """A dict of `Events` by station, which prints what was read. `report` is the full record."""

    report: Report

    def table(self) -> pd.DataFrame:
        """Each station's sightings, days and rate.

        Returns
        -------
        DataFrame
            By station: the number of `sightings`, the `days` watched, and the `rate` in sightings
            a day.
        """
        sightings = np.array([events.n for events in self.values()], np.int64)
        days = np.array([_days_watched(events.windows) for events in self.values()])
        columns = {"sightings": sightings, "days": days, "rate": sightings / days}
        table = Table(columns, index=pd.Index(list(self), name="station"))
        table.attrs["notes"] = ["The rate is in sightings a day."]
        return table

    def __repr__(self) -> str:
        days = sum(_days_watched(events.windows) for events in self.values())
        sizes = [events.n for events in self.values()]
        total = (
            f"Sightings: {sum(sizes):,} at {plural(len(self), 'station')} "
            f"({sizes.count(0):,} with none), in {days:,.1f} days watched"
        )
        return "\n  ".join([total, *(self.report.lines() if hasattr(self, "report") else ())])


def by_station(
    rows: pd.DataFrame,
    cameras: Deployments,
    pause: np.timedelta64 | None,
    timezone: Any,
    report: Report,
) -> Sightings:
    """`rows` all have the key of some deployment."""
    rows = _placed(rows.sort_values("local", kind="stable", ignore_index=True), cameras)
    stamps = rows["local"].to_numpy()
    untrusted = ~rows["inside"] & rows["key"].isin(cameras.keys[cameras.wrong_clock])
    report.leave_out("its clock is marked as wrong", rows["line"][untrusted].to_numpy())
    outside = _report_outside(rows[~rows["inside"] & ~untrusted], pause, report)
    rows = rows[rows["inside"]]
    first = _first_of_visit(rows, pause)
    if pause is not None:
        within = f"{pause / np.timedelta64(1, 'm'):g} minutes"
        report.leave_out(f"within {within} of the one before", rows["line"][~first].to_numpy())
    rows = rows[first]
    resolution = 0.0
    if len(stamps):
        report.warnings += filter(None, [midnight_heap_warning(stamps)])
        # A station's own few times would show rounding by chance.
        resolution = find_resolution(stamps, "hours")
    visits = rows.groupby("station").indices
    visit_times = rows["local"].to_numpy()
    result = Sightings()
    for name, windows in _windows_by_station(cameras, report).items():
        times = visit_times[visits.get(name, [])]
        with collecting():  # the times have been checked together
            events = Events(times, windows=windows, resolution=resolution, timezone=timezone)
        events.report = _own_report(name, events, report.facts["species"], outside[name])
        events.notes = events.report.lines()
        result[name] = events
    report.facts |= {"stations": len(result), "total": len(rows)}
    result.report = report
    return result


def _placed(rows: pd.DataFrame, cameras: Deployments) -> pd.DataFrame:
    """The rows with their `station`, and whether they are `inside` the time that it watched."""
    stamps = rows["local"].to_numpy()
    of_key = rows.groupby("key").indices
    stations = np.full(len(rows), "", object)
    inside = np.zeros(len(rows), bool)
    pairs = pd.DataFrame({"key": cameras.keys, "station": cameras.stations})
    for (key, station), deployments in pairs.groupby(["key", "station"]).indices.items():
        if (own := of_key.get(key)) is None:
            continue
        windows = cameras.windows(deployments)
        begun = np.searchsorted(windows[:, 0], stamps[own], "right")
        ended = np.searchsorted(windows[:, 1], stamps[own], "left")
        within = begun > ended
        # A camera that was moved has several stations, and the date tells which one a row is of.
        stations[own[~inside[own] & (within | (stations[own] == ""))]] = station
        inside[own] |= within
    return rows.assign(station=stations, inside=inside)


def _windows_by_station(cameras: Deployments, report: Report) -> dict[str, Array]:
    """Of the stations that watched, in the order of the deployments."""
    of_station = pd.DataFrame(index=cameras.stations).groupby(level=0).indices
    windows = {name: cameras.windows(of_station[name]) for name in dict.fromkeys(cameras.stations)}
    idle = [name for name, own in windows.items() if not len(own)]
    # Wrong clocks have a warning of their own.
    idle = [name for name in idle if not cameras.wrong_clock[of_station[name]].all()]
    if idle and "period" in report.facts:
        report.notes.append(f"not watching in the period: {listing(idle, 4)}")
    elif idle:
        report.warnings.append(f"Left out, as they never watched: the stations {listing(idle)}.")
    return {name: own for name, own in windows.items() if len(own)}


def _own_report(
    name: str, events: Events, species: list[str], outside: list[dict[str, Any]]
) -> Report:
    """A station's part of the record. A saved fit holds one for each, so they are kept short."""
    days = _days_watched(events.windows)
    notes = [f"station: {name!r}, watched for {days:.2f} days"]
    if species:
        notes.append(f"species: {listing(species)}")
    if outside:
        told = plural(len(outside), "sighting")
        notes.append(f"left out: {told} outside the deployment, first at {outside[0]['time']}")
    facts = {"station": name, "species": species, "days_watched": days, "outside": outside}
    return Report(facts | {"total": events.n}, notes=notes)


def _first_of_visit(rows: pd.DataFrame, pause: np.timedelta64 | None) -> Array:
    """Mask of the rows, in order of time, that come over `pause` after all others have ended."""
    if pause is None:
        return np.ones(len(rows), bool)
    ends = rows["local"] + rows["length"].fillna(pd.Timedelta(0)).clip(lower=pd.Timedelta(0))
    latest = ends.groupby(rows["station"]).cummax().groupby(rows["station"]).shift()
    return ~(rows["local"] - latest <= pause).to_numpy()


def _report_outside(
    rows: pd.DataFrame, pause: np.timedelta64 | None, report: Report
) -> dict[str, list[dict[str, Any]]]:
    """Record the sightings outside their deployments, and give them by station."""
    report.leave_out("outside its deployment", rows["line"].to_numpy())
    rows = rows[_first_of_visit(rows, pause)]
    columns = (rows["station"].tolist(), rows["local"].to_numpy(), rows["line"].tolist())
    outside = report.facts["outside"] = [
        {"station": station, "time": time_text(moment), "line": line}
        for station, moment, line in zip(*columns, strict=True)
    ]
    if outside:
        told = "; ".join(
            f"{x['station']!r} at {x['time']} ({report.place(x['line'])})" for x in outside[:3]
        )
        more = " and others, all in report.facts['outside']" if len(outside) > 3 else ""
        report.warnings.append(
            f"Left out: {plural(len(outside), 'sighting')} outside the deployment or in a break: "
            f"{told}{more}. Check the camera's clock and the deployment's dates."
        )
    of_station = defaultdict(list)
    for entry in outside:
        of_station[entry["station"]].append(entry)
    return of_station


def _days_watched(windows: Any) -> float:
    return 0.0 if windows is None else float(np.diff(windows).sum() / DAY)
