"""The independent sightings at each station.

Bursts of images are thinned by a time to independence, 30 minutes by convention (O'Brien, Kinnaird
and Wibisono, 2003, Animal Conservation). Here it runs from the last image of the species at the
station, or from the end of its sequence, and not from the last sighting that was kept. Individuals
are not told apart.
"""

from collections import defaultdict
from datetime import tzinfo
from typing import TypedDict

import numpy as np
import pandas as pd

from kjbayes.cameras.deployments import WRONG_CLOCK, Deployments
from kjbayes.cameras.spans import DAY
from kjbayes.core.data.checks.plausibility import midnight_heap_warning
from kjbayes.core.data.events import Events
from kjbayes.core.data.rounding import find_resolution
from kjbayes.reading.report import Report, listing, plural, time_text
from kjbayes.utils.alerts import collecting
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array

_MOST_NAMED = 3


class Sightings(dict[str, Events]):
    """A dict of `Events` by station, which prints what was read. `report` is the full record."""

    report: Report

    def table(self) -> pd.DataFrame:
        """Each station's sightings, days and rate.

        Returns
        -------
        DataFrame
            By station: the number of `sightings`, the effort in `days`, and the `rate` in
            sightings a day.
        """
        sightings = np.array([events.n for events in self.values()], np.int64)
        days = np.array([_effort_days(events) for events in self.values()])
        columns = {"sightings": sightings, "days": days, "rate": sightings / days}
        table = Table(columns, index=pd.Index(list(self), name="station"))
        table.attrs["notes"] = ["The rate is in sightings a day."]
        return table

    def __repr__(self) -> str:
        days = sum(_effort_days(events) for events in self.values())
        sizes = [events.n for events in self.values()]
        lines = [
            f"Sightings: {sum(sizes):,} at {plural(len(self), 'station')} "
            f"({sizes.count(0):,} with none), in {days:,.1f} days of effort"
        ]
        if hasattr(self, "report"):
            lines += self.report.lines()
        return "\n  ".join(lines)


class _Outside(TypedDict):
    """An entry of ``report.facts["outside"]``. Its keys are public."""

    station: str
    time: str
    line: int


def by_station(
    rows: pd.DataFrame,
    cameras: Deployments,
    interval: np.timedelta64 | None,
    timezone: str | tzinfo | None,
    report: Report,
) -> Sightings:
    """Place the rows, which all have the key of some deployment, and thin them by `interval`."""
    rows = rows.sort_values("local", kind="stable", ignore_index=True)
    rows = _with_stations(rows, cameras)
    all_times = rows["local"].to_numpy()

    inside = rows["inside"]
    wrong_clock = ~inside & rows["key"].isin(cameras.keys[cameras.wrong_clock])
    report.leave_out(WRONG_CLOCK, rows["line"][wrong_clock].to_numpy())
    outside = _report_outside(rows[~inside & ~wrong_clock], interval, report)
    rows = _thinned(rows[inside], interval, report)
    resolution = _common_resolution(all_times, report)

    rows_by_station = rows.groupby("station").indices
    sighting_times = rows["local"].to_numpy()
    sightings = Sightings()
    for name, windows in _windows_by_station(cameras, report).items():
        times = sighting_times[rows_by_station.get(name, [])]
        with collecting():  # the times have been checked together
            events = Events(times, windows=windows, resolution=resolution, timezone=timezone)
        events.report = _station_report(name, events, report.facts["species"], outside[name])
        events.notes = events.report.lines()
        sightings[name] = events

    report.facts |= {"stations": len(sightings), "total": len(rows)}
    sightings.report = report
    return sightings


def _with_stations(rows: pd.DataFrame, cameras: Deployments) -> pd.DataFrame:
    """The rows with their `station`, and whether they are `inside` the time that it was active."""
    times = rows["local"].to_numpy()
    rows_by_key = rows.groupby("key").indices
    deployed = pd.DataFrame({"key": cameras.keys, "station": cameras.stations})
    deployments_by_key_and_station = deployed.groupby(["key", "station"]).indices

    stations = np.full(len(rows), "", object)
    inside = np.zeros(len(rows), bool)
    for (key, station), deployments in deployments_by_key_and_station.items():
        of_key = rows_by_key.get(key)
        if of_key is None:
            continue
        windows = cameras.windows(deployments)
        n_begun = np.searchsorted(windows[:, 0], times[of_key], "right")
        n_ended = np.searchsorted(windows[:, 1], times[of_key], "left")
        in_window = n_begun > n_ended

        # A camera that was moved has several stations, and the date tells which one a row is of.
        # A row that is inside none of them stays with the first.
        has_no_station = stations[of_key] == ""
        takes_station = ~inside[of_key] & (in_window | has_no_station)
        stations[of_key[takes_station]] = station
        inside[of_key] |= in_window
    return rows.assign(station=stations, inside=inside)


def _is_independent(rows: pd.DataFrame, interval: np.timedelta64 | None) -> Array:
    """Mask of the rows, in order of time, that come over `interval` after all others have ended."""
    if interval is None:
        return np.ones(len(rows), bool)
    zero = pd.Timedelta(0)
    lengths = rows["length"].fillna(zero).clip(lower=zero)
    ends = rows["local"] + lengths

    latest_end = ends.groupby(rows["station"]).cummax()
    previous_end = latest_end.groupby(rows["station"]).shift()
    # A station's first row has no previous end, and a comparison with NaT is false.
    too_soon: Array = (rows["local"] - previous_end <= interval).to_numpy()
    return ~too_soon


def _thinned(rows: pd.DataFrame, interval: np.timedelta64 | None, report: Report) -> pd.DataFrame:
    """The first row of each sighting. The others are reported."""
    independent = _is_independent(rows, interval)
    if interval is not None:
        minutes = interval / np.timedelta64(1, "m")
        lines = rows["line"].to_numpy()
        report.leave_out(f"within {minutes:g} minutes of the one before", lines[~independent])
    return rows[independent]


def _common_resolution(times: Array, report: Report) -> float:
    """The rounding of all times in hours. One station's few times would show some by chance."""
    if not len(times):
        return 0.0
    warning = midnight_heap_warning(times)
    if warning:
        report.warnings.append(warning)
    return find_resolution(times, "hours")


def _windows_by_station(cameras: Deployments, report: Report) -> dict[str, Array]:
    """Of the stations that were ever active, in the order of the deployments."""
    deployments_by_station = pd.DataFrame(index=cameras.stations).groupby(level=0).indices
    active = {}
    inactive = []
    for name in dict.fromkeys(cameras.stations):
        deployments = deployments_by_station[name]
        windows = cameras.windows(deployments)
        if len(windows):
            active[name] = windows
        elif not cameras.wrong_clock[deployments].all():  # wrong clocks have had their warning
            inactive.append(name)

    if inactive and "period" in report.facts:
        report.notes.append(f"not active in the period: {listing(inactive, 4)}")
    elif inactive:
        report.warnings.append(
            f"Left out, as they were never active: the stations {listing(inactive)}."
        )
    return active


def _station_report(
    name: str, events: Events, species: list[str], outside: list[_Outside]
) -> Report:
    """A station's part of the record. A saved fit holds one for each, so they are kept short."""
    days = _effort_days(events)
    notes = [f"station: {name!r}, active for {days:.2f} days"]
    if species:
        notes.append(f"species: {listing(species)}")
    if outside:
        count = plural(len(outside), "sighting")
        notes.append(f"left out: {count} outside the deployment, first at {outside[0]['time']}")

    facts = {
        "station": name,
        "species": species,
        "days_watched": days,
        "outside": outside,
        "total": events.n,
    }
    return Report(facts, notes=notes)


def _report_outside(
    rows: pd.DataFrame, interval: np.timedelta64 | None, report: Report
) -> dict[str, list[_Outside]]:
    """Record the sightings outside their deployments, and give them by station."""
    report.leave_out("outside its deployment", rows["line"].to_numpy())
    rows = rows[_is_independent(rows, interval)]
    stations = rows["station"].tolist()
    times = rows["local"].to_numpy()
    lines = rows["line"].tolist()

    outside = []
    of_station = defaultdict(list)
    for station, time, line in zip(stations, times, lines, strict=True):
        entry = _Outside(station=station, time=time_text(time), line=line)
        outside.append(entry)
        of_station[station].append(entry)

    report.facts["outside"] = outside
    if outside:
        report.warnings.append(_outside_warning(outside, report))
    return of_station


def _outside_warning(outside: list[_Outside], report: Report) -> str:
    examples = "; ".join(
        f"{entry['station']!r} at {entry['time']} ({report.place(entry['line'])})"
        for entry in outside[:_MOST_NAMED]
    )
    if len(outside) > _MOST_NAMED:
        examples += " and others, all in report.facts['outside']"
    return (
        f"Left out: {plural(len(outside), 'sighting')} outside the deployment or in a break: "
        f"{examples}. Check the camera's clock and the deployment's dates."
    )


def _effort_days(events: Events) -> float:
    if events.windows is None:
        return 0.0
    return float(np.diff(events.windows).sum() / DAY)
