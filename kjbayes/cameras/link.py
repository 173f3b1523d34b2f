"""The columns by which each observation finds its deployment."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from kjbayes.cameras.faults import wrong_clocks
from kjbayes.cameras.sites import Sites, combined, count_distinct, loosely, mostly_among
from kjbayes.cameras.standards import DEPLOYMENT, PROJECT, Standard, bare
from kjbayes.cameras.stations import name_stations, no_stations, place_columns
from kjbayes.cameras.tables import labels, named
from kjbayes.parsing.arrow_text import distinct
from kjbayes.reading.cells import as_text
from kjbayes.reading.options import as_list
from kjbayes.reading.report import listing
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.utils.units import Array

UNKNOWN = -1
SEPARATOR = "\x1f"

type Pair = tuple[int, int]  # a column of the observations, and its like in the deployments


class ObservationsError(ValueError):
    """A fault of the observations, which shows while the deployments are read."""


@dataclass
class Link:
    """How the two tables join.

    Attributes
    ----------
    pairs : list of (int, int)
        The columns that must agree.
    values : list of ndarray
        The deployments' values in each.
    stations : ndarray
        Each deployment's station, or "".
    """

    pairs: list[Pair]
    values: list[Array]
    stations: Array

    def __post_init__(self) -> None:
        #: A number for each deployment, shared by those that an observation cannot tell apart.
        self.keys = np.where(self.values[0] == "", UNKNOWN, combined(*self.values))
        self._keys = dict(zip(zip(*self.values, strict=True), self.keys, strict=True))
        self._spellings = [_spellings(values) for values in self.values]

    def keys_of(self, batch: Batch) -> tuple[Array, pd.Categorical]:
        """The key of each observation, and the values that it wrote."""
        columns = [as_text(batch.columns[observed]) for observed, _ in self.pairs]
        written, index = distinct(pc.binary_join_element_wise(*columns, SEPARATOR))
        keys = np.array(
            [self._key(text.split(SEPARATOR)) for text in written.to_pylist()], np.int64
        )
        return keys[index], pd.Categorical.from_codes(index, written.to_pylist())

    def _key(self, cells: list[str]) -> int:
        values = (
            exact.get(cell, loose.get(loosely(cell)))
            for cell, (exact, loose) in zip(cells, self._spellings, strict=False)
        )
        return self._keys.get(tuple(values), UNKNOWN)


def _spellings(values: Array) -> tuple[dict[str, str], dict[str, str]]:
    """The values by themselves, and by their loose forms where those tell them apart."""
    exact = {value: value for value in values}
    loose = pd.Series(list(exact), [loosely(value) for value in exact], dtype=object)
    return exact, loose[~loose.index.duplicated(keep=False)].to_dict()


def find_link(
    observations: SourceTable, sites: Sites, standard: Standard, station: Any
) -> tuple[Link, int]:
    """The link, and the deployments' column of stations. One in `station` is taken as it is."""
    deployments = sites.table
    given = as_list(station)
    if len(given) > 2:
        raise ValueError(f"station={station!r} must be one column, or one for each table.")
    if given:
        used = [deployments.position(given[-1], "station")]
        stations = sites.labels(used[0])
    else:
        stations, used = name_stations(sites, standard, observations)
    projects = _named_alike(observations, deployments, PROJECT)
    identifiers = _named_alike(observations, deployments, DEPLOYMENT)
    places = _place_pairs(observations, deployments, used)
    # A plain table may number each station's deployments from 1, and then they identify nothing.
    identified = bool(identifiers) and not _ambiguity(sites, identifiers + projects, stations)
    if identified and len(given) < 2:
        first = identifiers[0]
    elif len(given) == 2 or (given and not places):
        first = (_stated_column(observations, given[0]), used[0])
    elif places or identifiers:
        first = (places + identifiers)[0]
    else:
        observed = place_columns(observations) or named(observations, DEPLOYMENT)
        if not observed:
            raise ObservationsError(no_stations(observations))
        first = (observed[0], used[0])
    pairs = [first]
    # Of two cameras at one station, only one may have a wrong clock.
    to_tell_apart = combined(stations, wrong_clocks(deployments)[0])
    for pair in projects + places + identifiers:
        left = _ambiguity(sites, [*pairs, pair], to_tell_apart)
        if left < _ambiguity(sites, pairs, to_tell_apart):
            pairs.append(pair)
    values = [sites.labels(deployed) for _, deployed in pairs]
    stations = _joined_where_ambiguous(sites, pairs, values, stations)
    return Link(pairs, values, np.where(values[0] == "", "", stations)), used[0]


def _stated_column(observations: SourceTable, column: Any) -> int:
    try:
        return observations.position(column, "station")
    except ValueError as error:
        raise ObservationsError(error) from None


def _named_alike(
    observations: SourceTable, deployments: SourceTable, names: tuple[str, ...]
) -> list[Pair]:
    """The first of `names` that both tables have, or else the first that each has."""
    for choice in (*([name] for name in names), names):
        observed = named(observations, choice)
        deployed = named(deployments, choice)
        if observed and deployed:
            return [(observed[0], deployed[0])]
    return []


def _place_pairs(
    observations: SourceTable, deployments: SourceTable, used: list[int]
) -> list[Pair]:
    """Columns of places and cameras that the tables share, by name or else by their values."""
    deployed = list(dict.fromkeys(used + place_columns(deployments)))
    deployed_names = set(map(bare, deployments.names))
    others = place_columns(observations) + named(observations, DEPLOYMENT)
    others = [k for k in others if bare(observations.names[k]) not in deployed_names]
    by_name = {
        position: named(observations, [bare(deployments.names[position])]) for position in deployed
    }
    pairs = []
    for position in deployed:
        known = labels(deployments, position)
        alike = by_name[position] or [k for k in others if mostly_among(observations, k, known)]
        pairs += [(observed, position) for observed in alike[:1]]
    return pairs


def _ambiguity(sites: Sites, pairs: list[Pair], stations: Array) -> int:
    """How many more stations than keys the columns leave: 0 if each key has one station."""
    keys = combined(*(labels(sites.table, deployed) for _, deployed in pairs))
    return len(np.unique(combined(keys, stations))) - len(np.unique(keys))


def _joined_where_ambiguous(
    sites: Sites, pairs: list[Pair], values: list[Array], stations: Array
) -> Array:
    """Stations of one key are told apart by their dates. Those that ran at once must be joined."""
    keys = combined(*values)
    if (count_distinct(keys, stations) == 1).all():
        return stations
    mixed = (sites.at_once(keys, stations) > 1) & (values[0] != "")
    if not mixed.any():
        return stations
    columns = sites.table.listing(deployed for _, deployed in pairs)
    sites.report.warnings.append(
        f"The observations give only {columns}, which cannot tell apart the stations "
        f"{listing(sorted(set(stations[mixed])), 4)}, since they ran at once. Those are joined as "
        f"{listing(sorted(set(values[0][mixed])), 4)}, so their days are too few and their rates "
        "too high. Name each row's camera or deployment in both tables."
    )
    return np.where(mixed, values[0], stations)
