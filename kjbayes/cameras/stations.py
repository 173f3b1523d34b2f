"""The station of each deployment: one spot, at which any number of cameras may have stood.

The names propose the stations. The projects, the coordinates and the dates then check them.
"""

from collections.abc import Iterable

import numpy as np

from kjbayes.cameras.coordinates import SAME_SPOT_METRES, is_coordinate
from kjbayes.cameras.sites import Sites, combined, count_distinct, mostly_among
from kjbayes.cameras.standards import CAMTRAPR, DEPLOYMENT, PLAIN, PROJECT, Standard, bare
from kjbayes.cameras.tables import labels, named
from kjbayes.reading import vocabulary
from kjbayes.reading.layout.time_kinds import time_kind
from kjbayes.reading.report import listing
from kjbayes.reading.sources.table import SourceTable
from kjbayes.utils.units import Array

_PLACES = ("station", "trapstation", "camerastation", "place", "location", "site")
_CAMERAS = ("camera", "cam", "trap", "cameratrap", "point", "plot")
# These may name one spot, or a whole study area.
_VAGUE = ("place", "location", "site")
# Each of these may number its own stations from 1.
_AREAS = ("studyarea", "studysite", "area", "region", "reserve", "park", "grid", "transect")
# So may these, but one often follows another at the same stations.
_SURVEYS = ("survey", "study")
# Two cameras often face each other across a trail.
_MOST_AT_A_STATION = 2


def columns_of(table: SourceTable, stems: Iterable[str]) -> list[list[int]]:
    """For each stem that the table has, the columns of its name and its identifier."""
    endings = ("", "name", "id", "code")
    found = [named(table, [stem + ending for ending in endings]) for stem in stems]
    return [columns for columns in found if columns]


def place_columns(table: SourceTable) -> list[int]:
    """Every column that may tell where a row is from, the likeliest first."""
    found = [k for columns in columns_of(table, (*_PLACES, *_CAMERAS)) for k in columns]
    if found:
        return found
    found = [k for k, name in enumerate(table.names) if vocabulary.PLACE(name)]
    return found if len(found) == 1 else []


def name_stations(
    sites: Sites, standard: Standard, observations: SourceTable
) -> tuple[Array, list[int]]:
    """Each row's station, or "" if it has none; and the columns that name them, finest first."""
    table = sites.table
    deployment = named(table, DEPLOYMENT)[:1]
    levels = _levels(table, standard)
    if not levels:
        raise ValueError(no_stations(table))
    names, used = _level_labels(sites, levels[0])
    for finer in levels[1:]:
        finer_names, finer_used = _level_labels(sites, finer)
        if _is_area(sites, names, finer_names, used[0], finer_used[0]):
            names = np.where(finer_names == "", names, _qualified(finer_names, names))
            used = finer_used + used
    names = _with_unnamed(sites, names, deployment + [columns[0] for columns in levels[1:]])
    names = _apart_by_project(sites, names)
    if standard in (PLAIN, CAMTRAPR):
        names, used = _apart_by_area(sites, names, used)
    if standard is PLAIN and len(levels) == 1:
        names, used = _apart_by_other_column(sites, names, used, observations)
    return _apart_by_spot(sites, names), used


def _levels(table: SourceTable, standard: Standard) -> list[list[int]]:
    """The columns of each thing that may be the station, the likeliest first."""
    own = named(table, standard.place)
    # A column of stations that was added to a standard's table says what its user means.
    if own and (standard is CAMTRAPR or not columns_of(table, ["station"])):
        return [own]
    levels = columns_of(table, _PLACES)
    # In a standard's table a camera is a device, which may be moved from one place to another.
    if standard is PLAIN:
        levels += columns_of(table, _CAMERAS)
        levels = levels or [[position] for position in place_columns(table)]
    return levels + [[position] for position in named(table, DEPLOYMENT)[:1]]


def no_stations(table: SourceTable) -> str:
    return (
        f"No column of stations was found among {table.listing()}. "
        "Name it with station=, or with a pair of names if the two tables differ."
    )


def _level_labels(sites: Sites, columns: list[int]) -> tuple[Array, list[int]]:
    """The names if they match the identifiers one to one, and else the identifiers."""
    names = sites.labels(columns[0])
    if len(columns) == 1:
        return names, columns
    identifiers = sites.labels(columns[-1])
    both = (names != "") & (identifiers != "")
    clash = count_distinct(names[both], identifiers[both]) > 1
    clash |= count_distinct(identifiers[both], names[both]) > 1
    gaps = (names == "").sum() > (identifiers == "").sum()
    if clash.any() or gaps:
        names, identifiers = identifiers, names
        columns = columns[::-1]
    # A row that lacks the one is known by the other, unless that is shared by several stations.
    unique = count_distinct(identifiers[both], names[both]) == 1
    known = dict(zip(identifiers[both], np.where(unique, names[both], ""), strict=True))
    others = np.array([known.get(other, other) for other in identifiers], object)
    return np.where(names == "", others, names), columns


def _is_area(sites: Sites, names: Array, finer: Array, column: int, finer_column: int) -> bool:
    """Whether `names` are of study areas, each of which held several stations at a time."""
    running = np.where(names == "", 0, sites.at_once(names, finer))
    if running.max() <= 1:
        return False
    shared = running > 1
    name = sites.table.names[column]
    finer_name = sites.table.names[finer_column]
    if sites.coordinates.known[shared].mean() > 0.5:
        spread = sites.at_once(names, sites.coordinates.spots(names)) > 1
        if is_area := bool(spread[names != ""].mean() >= 0.5):
            sites.report.notes.append(f"not a station: {name!r}, whose cameras stand apart")
        return is_area
    if not _is_vague(name):
        return False
    is_area = bool(running.max() > _MOST_AT_A_STATION)
    sites.report.warnings.append(
        f"{name!r} may name stations or study areas: {names[running.argmax()]!r} has "
        f"{running.max()} values of {finer_name!r} at once. "
        f"Each {finer_name if is_area else name!r} is taken as a station. Choose with "
        f"station={finer_name!r}, or with station={name!r} if such cameras watch one spot."
    )
    return is_area


def _is_vague(name: str) -> bool:
    return bare(name).startswith(_VAGUE) and bare(name) != "placename"


def _qualified(names: Array, qualifiers: Array) -> Array:
    """Names such as "P1 (north)", for those that go with more than one qualifier."""
    shared = (count_distinct(names, qualifiers) > 1) & (names != "") & (qualifiers != "")
    return np.where(shared, names + " (" + qualifiers + ")", names)


def _with_unnamed(sites: Sites, names: Array, others: list[int]) -> Array:
    """A row with no station is one of its own, named after its deployment or else its camera."""
    for position in others:
        values = labels(sites.table, position)
        if (unnamed := (names == "") & (values != "")).any():
            names = np.where(unnamed, values, names)
            sites.report.notes.append(
                f"with no station, and so named by {sites.table.names[position]!r}: "
                f"{listing(dict.fromkeys(values[unnamed]), 4)}"
            )
    return names


def _apart_by_project(sites: Sites, names: Array) -> Array:
    """Projects name their places independently. One that follows another on a spot shares it."""
    for position in named(sites.table, PROJECT)[:1]:
        projects = sites.labels(position)
        follows = sites.on_one_spot(names) & (sites.at_once(names, projects) <= 1)
        return _kept_apart(sites, names, np.where(follows, "", projects), position)
    return names


def _apart_by_area(sites: Sites, names: Array, used: list[int]) -> tuple[Array, list[int]]:
    """Study areas and surveys may reuse names too. Columns that part any join those `used`."""
    table = sites.table
    # Beside a plain "station" a site is an area. Between two vague names, `_is_area` has chosen.
    stems = _AREAS if _is_vague(table.names[used[-1]]) else _AREAS + _VAGUE
    areas = [columns[0] for columns in columns_of(table, stems)]
    surveys = [columns[0] for columns in columns_of(table, _SURVEYS)]
    for position in areas + surveys:
        values = sites.labels(position)
        reused = (count_distinct(names, values) > 1) & (values != "")
        if position in used or not reused.any():
            continue
        distinct = sites.at_once(names, values) > 1
        if position in areas:
            # An area holds several stations, unlike a description of one that was reworded.
            distinct |= count_distinct(values, names) > 1
        distinct &= reused & ~sites.on_one_spot(names)
        if distinct.any():
            names = _kept_apart(sites, names, np.where(distinct, values, ""), position)
            used = [*used, position]
    return names, used


def _kept_apart(sites: Sites, names: Array, qualifiers: Array, column: int) -> Array:
    """The names with their qualifiers. That is a guess, unless the coordinates bear it out."""
    apart = _qualified(names, qualifiers)
    changed = apart != names
    if changed.any():
        told = (
            f"Stations of one name are kept apart by {sites.table.names[column]!r}: "
            f"{listing(sorted(set(apart[changed])), 4)}."
        )
        if sites.coordinates.known[changed].all():
            sites.report.notes.append(told)
        else:
            sites.report.warnings.append(f"{told} To join them, name the column in station=.")
    return apart


def _apart_by_other_column(
    sites: Sites, names: Array, used: list[int], observations: SourceTable
) -> tuple[Array, list[int]]:
    """Where rows of one name run at once, a column of any name may tell their cameras apart."""
    table = sites.table
    if count_distinct(names, np.arange(len(names))).max() <= 1:
        return names, used
    shared = [k for k in _shared_labels(table, observations) if k not in used]
    if not shared:
        _warn_if_crowded(sites, names, table.names[used[0]])
        return names, used
    finest = max(shared, key=lambda k: combined(names, labels(table, k)).max())
    finer = sites.labels(finest)
    if not _is_area(sites, names, finer, used[0], finest):
        return names, used
    return np.where(finer == "", names, _qualified(finer, names)), [finest, *used]


def _warn_if_crowded(sites: Sites, names: Array, column: str) -> None:
    """Many rows at once suggest a study area, even if nothing names its cameras."""
    if not _is_vague(column) or sites.coordinates.known.any():
        return
    rows = combined(*(labels(sites.table, k) for k in range(len(sites.table.names))))
    running = np.where(names == "", 0, sites.at_once(names, rows))
    if running.max() > _MOST_AT_A_STATION:
        sites.report.warnings.append(
            f"{column!r} may name stations or study areas: {names[running.argmax()]!r} has "
            f"{running.max()} deployments at once. It is taken as one station, so if they stood "
            "apart its rate is too high. Name each row's camera in both tables, or give "
            f"station={column!r} if they watch one spot."
        )


def _shared_labels(deployments: SourceTable, observations: SourceTable) -> list[int]:
    """The columns that the observations have too, with the same values, bar dates and positions."""
    shared = []
    for position, name in enumerate(deployments.names):
        ours = named(observations, [bare(name)])
        if not ours or is_coordinate(name) or time_kind(deployments, position):
            continue
        if mostly_among(observations, ours[0], labels(deployments, position)):
            shared.append(position)
    return shared


def _apart_by_spot(sites: Sites, names: Array) -> Array:
    """A camera that was moved makes a station at each spot."""
    spots = sites.coordinates.spots(names)
    moved = (count_distinct(names, spots) > 1) & (names != "")
    if not moved.any():
        return names
    where = np.full(len(names), "", object)
    where[moved] = [sites.coordinates.text(row) for row in spots[moved]]
    apart = _qualified(names, where)
    sites.report.warnings.append(
        f"Deployments of one name have coordinates over {SAME_SPOT_METRES} m apart, and are taken "
        f"as different stations: {listing(sorted(set(apart[moved])), 4)}. If they are one, mend "
        "the coordinates, or name the column in station=."
    )
    return apart
