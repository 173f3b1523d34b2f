"""The station of each deployment: one spot, at which any number of cameras may have stood.

The names propose the stations. The projects, the coordinates and the dates then check them.
docs/sightings.md tabulates the outcomes. Throughout, `names` has each deployment's station so far,
or "", and `used` lists the columns that those names come from, finest first.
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
# Each of these may number its stations from 1.
_AREAS = ("studyarea", "studysite", "area", "region", "reserve", "park", "grid", "transect")
# So may these, but one often follows another at the same stations.
_SURVEYS = ("survey", "study")
# Two cameras often face each other across a trail.
_MOST_AT_A_STATION = 2
_ENDINGS = ("", "name", "id", "code")


def columns_of(table: SourceTable, stems: Iterable[str]) -> list[list[int]]:
    """For each stem that the table has, the columns of its name and its identifier."""
    found = []
    for stem in stems:
        columns = named(table, [stem + ending for ending in _ENDINGS])
        if columns:
            found.append(columns)
    return found


def place_columns(table: SourceTable) -> list[int]:
    """Every column that may tell where a row is from, the likeliest first."""
    found = [k for columns in columns_of(table, _PLACES + _CAMERAS) for k in columns]
    if found:
        return found
    found = [k for k, name in enumerate(table.names) if vocabulary.PLACE(name)]
    return found if len(found) == 1 else []


def name_stations(
    sites: Sites, standard: Standard, observations: SourceTable
) -> tuple[Array, list[int]]:
    """Each row's station, or "" if it has none; and the columns that name them, finest first."""
    table = sites.table
    levels = _levels(table, standard)
    if not levels:
        raise ValueError(no_stations(table))

    # Go down to a finer level wherever the coarser one turns out to name study areas.
    names, used = _level_labels(sites, levels[0])
    for finer in levels[1:]:
        finer_names, finer_used = _level_labels(sites, finer)
        if _is_area(sites, names, finer_names, used[0], finer_used[0]):
            names = _refined(names, finer_names)
            used = finer_used + used

    fallbacks = named(table, DEPLOYMENT)[:1]
    fallbacks += [columns[0] for columns in levels[1:]]
    names = _with_unnamed(sites, names, fallbacks)

    # Split the names that different stations share.
    names = _apart_by_project(sites, names)
    if standard in (PLAIN, CAMTRAPR):
        names, used = _apart_by_area(sites, names, used)
    if standard is PLAIN and len(levels) == 1:
        names, used = _apart_by_other_column(sites, names, used, observations)
    return _apart_by_spot(sites, names), used


def no_stations(table: SourceTable) -> str:
    """The message for a table in which no column of stations is found."""
    return (
        f"No column of stations was found among {table.listing()}. "
        "Name it with station=, or with a pair of names if the two tables differ."
    )


def _levels(table: SourceTable, standard: Standard) -> list[list[int]]:
    """The columns of each thing that may be the station, the likeliest first."""
    standard_place = named(table, standard.place)
    # A column of stations that was added to a standard's table says what its user means.
    if standard_place and (standard is CAMTRAPR or not columns_of(table, ["station"])):
        return [standard_place]

    levels = columns_of(table, _PLACES)
    # In a standard's table a camera is a device, which may be moved from one place to another.
    if standard is PLAIN:
        levels += columns_of(table, _CAMERAS)
        if not levels:
            levels = [[position] for position in place_columns(table)]
    deployment = named(table, DEPLOYMENT)[:1]
    if deployment:
        levels.append(deployment)
    return levels


def _level_labels(sites: Sites, columns: list[int]) -> tuple[Array, list[int]]:
    """The names if they match the identifiers one to one, and else the identifiers.

    Also returns the columns, with the chosen one first.
    """
    names = sites.labels(columns[0])
    if len(columns) == 1:
        return names, columns
    identifiers = sites.labels(columns[-1])

    both = (names != "") & (identifiers != "")
    name_is_shared = count_distinct(names[both], identifiers[both]) > 1
    identifier_is_shared = count_distinct(identifiers[both], names[both]) > 1
    names_have_more_gaps = np.sum(names == "") > np.sum(identifiers == "")
    if name_is_shared.any() or identifier_is_shared.any() or names_have_more_gaps:
        return _filled_from(identifiers, names), columns[::-1]
    return _filled_from(names, identifiers), columns


def _filled_from(chosen: Array, other: Array) -> Array:
    """A row that lacks the `chosen` label is known by the `other`, unless stations share that."""
    both = (chosen != "") & (other != "")
    unambiguous = count_distinct(other[both], chosen[both]) == 1
    translations = np.where(unambiguous, chosen[both], "")
    chosen_of_other = dict(zip(other[both], translations, strict=True))
    fillers = np.array([chosen_of_other.get(label, label) for label in other], object)
    return np.where(chosen == "", fillers, chosen)


def _is_area(sites: Sites, names: Array, finer: Array, column: int, finer_column: int) -> bool:
    """Whether `names` are of study areas, each of which held several stations at a time."""
    running = np.where(names == "", 0, sites.at_once(names, finer))
    most_running = running.max()
    if most_running <= 1:
        return False
    name = sites.table.names[column]
    finer_name = sites.table.names[finer_column]

    # Coordinates decide, if most of the deployments in question have them.
    if sites.coordinates.known[running > 1].mean() > 0.5:
        spots = sites.coordinates.spots(names)
        on_several_spots = sites.at_once(names, spots) > 1
        is_area = bool(on_several_spots[names != ""].mean() >= 0.5)
        if is_area:
            sites.report.notes.append(f"not a station: {name!r}, whose cameras stand apart")
        return is_area
    if not _is_vague(name):
        return False

    is_area = bool(most_running > _MOST_AT_A_STATION)
    chosen = finer_name if is_area else name
    sites.report.warnings.append(
        f"{name!r} may name stations or study areas: {names[running.argmax()]!r} has "
        f"{most_running} values of {finer_name!r} at once. "
        f"Each {chosen!r} is taken as a station. Choose with "
        f"station={finer_name!r}, or with station={name!r} if such cameras cover one spot."
    )
    return is_area


def _is_vague(name: str) -> bool:
    """Whether a column's name may mean a spot or an area. Wildlife Insights' is always a spot."""
    return bare(name).startswith(_VAGUE) and bare(name) != "placename"


def _refined(names: Array, finer: Array) -> Array:
    """The finer names where there are any, qualified by the coarser where they repeat."""
    return np.where(finer == "", names, _qualified(finer, names))


def _qualified(names: Array, qualifiers: Array) -> Array:
    """Names such as "P1 (north)", for those that go with more than one qualifier."""
    both = (names != "") & (qualifiers != "")
    shared = both & (count_distinct(names, qualifiers) > 1)
    return np.where(shared, names + " (" + qualifiers + ")", names)


def _with_unnamed(sites: Sites, names: Array, fallbacks: list[int]) -> Array:
    """A row with no station becomes one, named after its deployment or else its camera."""
    for position in fallbacks:
        values = labels(sites.table, position)
        unnamed = (names == "") & (values != "")
        if unnamed.any():
            names = np.where(unnamed, values, names)
            new_names = listing(dict.fromkeys(values[unnamed]), 4)
            sites.report.notes.append(
                f"with no station, and so named by {sites.table.names[position]!r}: {new_names}"
            )
    return names


def _apart_by_project(sites: Sites, names: Array) -> Array:
    """Projects name their places independently. One that follows another on a spot shares it."""
    columns = named(sites.table, PROJECT)
    if not columns:
        return names
    projects = sites.labels(columns[0])
    take_turns = sites.on_one_spot(names) & (sites.at_once(names, projects) <= 1)
    qualifiers = np.where(take_turns, "", projects)
    return _kept_apart(sites, names, qualifiers, columns[0])


def _apart_by_area(sites: Sites, names: Array, used: list[int]) -> tuple[Array, list[int]]:
    """Study areas and surveys may reuse names too. A column that splits any name joins `used`."""
    table = sites.table
    # Beside a plain "station" a site is an area. Between two vague names, `_is_area` has chosen.
    coarsest = table.names[used[-1]]
    stems = _AREAS if _is_vague(coarsest) else _AREAS + _VAGUE
    areas = [columns[0] for columns in columns_of(table, stems)]
    surveys = [columns[0] for columns in columns_of(table, _SURVEYS)]

    for position in areas + surveys:
        values = sites.labels(position)
        reused = (count_distinct(names, values) > 1) & (values != "")
        if position in used or not reused.any():
            continue
        different = sites.at_once(names, values) > 1
        if position in areas:
            # An area holds several stations, unlike a description of one that was reworded.
            different |= count_distinct(values, names) > 1
        different &= reused & ~sites.on_one_spot(names)
        if different.any():
            qualifiers = np.where(different, values, "")
            names = _kept_apart(sites, names, qualifiers, position)
            used = [*used, position]
    return names, used


def _kept_apart(sites: Sites, names: Array, qualifiers: Array, column: int) -> Array:
    """The names with their qualifiers. That is a guess, unless the coordinates bear it out."""
    qualified = _qualified(names, qualifiers)
    changed = qualified != names
    if not changed.any():
        return qualified

    new_names = sorted(set(qualified[changed]))
    message = (
        f"Stations of one name are kept apart by {sites.table.names[column]!r}: "
        f"{listing(new_names, 4)}."
    )
    if sites.coordinates.known[changed].all():
        sites.report.notes.append(message)
    else:
        sites.report.warnings.append(f"{message} To join them, name the column in station=.")
    return qualified


def _apart_by_other_column(
    sites: Sites, names: Array, used: list[int], observations: SourceTable
) -> tuple[Array, list[int]]:
    """Where rows of one name run at once, a column of any name may tell their cameras apart."""
    table = sites.table
    rows_of_name = count_distinct(names, np.arange(len(names)))
    if rows_of_name.max() <= 1:
        return names, used
    candidates = [k for k in _shared_labels(table, observations) if k not in used]
    if not candidates:
        _warn_if_crowded(sites, names, table.names[used[0]])
        return names, used

    def n_stations(position: int) -> int:
        codes = combined(names, labels(table, position))
        return int(codes.max()) + 1

    finest = max(candidates, key=n_stations)
    finer = sites.labels(finest)
    if not _is_area(sites, names, finer, used[0], finest):
        return names, used
    return _refined(names, finer), [finest, *used]


def _warn_if_crowded(sites: Sites, names: Array, column: str) -> None:
    """Many rows at once suggest a study area, even if nothing names its cameras."""
    if not _is_vague(column) or sites.coordinates.known.any():
        return
    table = sites.table
    all_columns = [labels(table, k) for k in range(len(table.names))]
    distinct_rows = combined(*all_columns)
    running = np.where(names == "", 0, sites.at_once(names, distinct_rows))
    if running.max() > _MOST_AT_A_STATION:
        sites.report.warnings.append(
            f"{column!r} may name stations or study areas: {names[running.argmax()]!r} has "
            f"{running.max()} deployments at once. It is taken as one station, so if they stood "
            "apart its rate is too high. Name each row's camera in both tables, or give "
            f"station={column!r} if they cover one spot."
        )


def _shared_labels(deployments: SourceTable, observations: SourceTable) -> list[int]:
    """The columns that the observations have too, with the same values, bar dates and positions."""
    shared = []
    for position, name in enumerate(deployments.names):
        observed = named(observations, [bare(name)])
        if not observed or is_coordinate(name) or time_kind(deployments, position):
            continue
        if mostly_among(observations, observed[0], labels(deployments, position)):
            shared.append(position)
    return shared


def _apart_by_spot(sites: Sites, names: Array) -> Array:
    """A camera that was moved makes a station at each spot."""
    spots = sites.coordinates.spots(names)
    moved = (count_distinct(names, spots) > 1) & (names != "")
    if not moved.any():
        return names

    positions = np.full(len(names), "", object)
    positions[moved] = [sites.coordinates.text(row) for row in spots[moved]]
    qualified = _qualified(names, positions)
    new_names = sorted(set(qualified[moved]))
    sites.report.warnings.append(
        f"Deployments of one name have coordinates over {SAME_SPOT_METRES} m apart, and are taken "
        f"as different stations: {listing(new_names, 4)}. If they are one, correct "
        "the coordinates, or name the column in station=."
    )
    return qualified
