"""The columns by which each observation finds its deployment."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from kjbayes.cameras.faults import wrong_clocks
from kjbayes.cameras.sites import Sites, combined, count_distinct, loosely, mostly_among
from kjbayes.cameras.standards import DEPLOYMENT, PROJECT, Standard, bare
from kjbayes.cameras.stations import name_stations, no_stations, place_columns
from kjbayes.cameras.tables import labels, named
from kjbayes.parsing.arrow_text import distinct
from kjbayes.reading.api import Column
from kjbayes.reading.cells import as_text
from kjbayes.reading.options import as_list
from kjbayes.reading.report import listing
from kjbayes.reading.sources.table import Batch, SourceTable
from kjbayes.utils.units import Array

#: The key of an observation that names no deployment.
UNKNOWN = -1
#: Joins the cells of a row into one string. It is a control character, which names do not hold.
SEPARATOR = "\x1f"


class Pair(NamedTuple):
    """A column of the observations, and its counterpart in the deployments."""

    observed: int
    deployed: int


class ObservationsError(ValueError):
    """A fault of the observations, which shows while the deployments are read."""


@dataclass
class Link:
    """How the two tables join.

    Attributes
    ----------
    pairs : list of Pair
        The columns that must agree.
    values : list of ndarray
        The deployments' values in each.
    stations : ndarray
        Each deployment's station, or "".
    keys : ndarray
        A number for each deployment, shared by those that an observation cannot tell apart.
    """

    pairs: list[Pair]
    values: list[Array]
    stations: Array

    def __post_init__(self) -> None:
        unnamed = self.values[0] == ""
        self.keys = np.where(unnamed, UNKNOWN, combined(*self.values))
        rows = zip(*self.values, strict=True)
        self._key_of_row = dict(zip(rows, self.keys, strict=True))
        self._spellings = [_Spellings(values) for values in self.values]

    def keys_of(self, batch: Batch) -> tuple[Array, pd.Categorical]:
        """The key of each observation, and the values that it wrote."""
        columns = [as_text(batch.columns[pair.observed]) for pair in self.pairs]
        joined = pc.binary_join_element_wise(*columns, SEPARATOR)
        written, index = distinct(joined)
        texts = written.to_pylist()
        keys = np.array([self._key(text) for text in texts], np.int64)
        return keys[index], pd.Categorical.from_codes(index, texts)

    def _key(self, text: str) -> int:
        cells = text.split(SEPARATOR)
        row = tuple(
            spellings.as_deployed(cell)
            for cell, spellings in zip(cells, self._spellings, strict=False)
        )
        return int(self._key_of_row.get(row, UNKNOWN))


class _Spellings:
    """One column's values, to be found exactly or, where that is unambiguous, loosely."""

    def __init__(self, values: Array) -> None:
        self._exact = dict.fromkeys(values)
        loose_forms = [loosely(value) for value in self._exact]
        by_loose_form = pd.Series(list(self._exact), loose_forms, dtype=object)
        ambiguous = by_loose_form.index.duplicated(keep=False)
        self._loose: dict[str, str] = by_loose_form[~ambiguous].to_dict()

    def as_deployed(self, cell: str) -> str | None:
        """An observation's cell as the deployments spell it; None if they lack it."""
        if cell in self._exact:
            return cell
        return self._loose.get(loosely(cell))


def find_link(
    observations: SourceTable,
    sites: Sites,
    standard: Standard,
    station: Column | tuple[Column, Column] | None,
) -> tuple[Link, int]:
    """The link, and the deployments' column of stations. One in `station` is taken as it is."""
    deployments = sites.table
    stated = as_list(station)
    if len(stated) > 2:
        raise ValueError(f"station={station!r} must be one column, or one for each table.")
    if stated:
        station_columns = [deployments.position(stated[-1], "station")]
        stations = sites.labels(station_columns[0])
    else:
        stations, station_columns = name_stations(sites, standard, observations)
    station_column = station_columns[0]

    projects = _named_alike(observations, deployments, PROJECT)
    identifiers = _named_alike(observations, deployments, DEPLOYMENT)
    places = _place_pairs(observations, deployments, station_columns)

    # A plain table may number each station's deployments from 1, and then they identify nothing.
    identified = bool(identifiers) and not _ambiguity(sites, identifiers + projects, stations)
    if identified and len(stated) < 2:
        first = identifiers[0]
    elif len(stated) == 2 or (stated and not places):
        first = Pair(_stated_column(observations, stated[0]), station_column)
    elif places or identifiers:
        first = (places + identifiers)[0]
    else:
        first = Pair(_guessed_column(observations), station_column)

    pairs = _with_useful_pairs(sites, first, projects + places + identifiers, stations)
    values = [sites.labels(pair.deployed) for pair in pairs]
    stations = _joined_where_ambiguous(sites, pairs, values, stations)
    stations = np.where(values[0] == "", "", stations)
    return Link(pairs, values, stations), station_column


def _stated_column(observations: SourceTable, column: Column) -> int:
    try:
        return observations.position(column, "station")
    except ValueError as error:
        raise ObservationsError(error) from None


def _guessed_column(observations: SourceTable) -> int:
    candidates = place_columns(observations) or named(observations, DEPLOYMENT)
    if not candidates:
        raise ObservationsError(no_stations(observations))
    return candidates[0]


def _with_useful_pairs(
    sites: Sites, first: Pair, candidates: list[Pair], stations: Array
) -> list[Pair]:
    """The first pair, and each of the candidates that then tells more stations apart."""
    # Of two cameras at one station, only one may have a wrong clock.
    wrong_clock, _ = wrong_clocks(sites.table)
    to_tell_apart = combined(stations, wrong_clock)

    pairs = [first]
    for pair in candidates:
        before = _ambiguity(sites, pairs, to_tell_apart)
        after = _ambiguity(sites, [*pairs, pair], to_tell_apart)
        if after < before:
            pairs.append(pair)
    return pairs


def _named_alike(
    observations: SourceTable, deployments: SourceTable, names: tuple[str, ...]
) -> list[Pair]:
    """The first of `names` that both tables have, or else the first that each has."""
    single_names = [(name,) for name in names]
    for choice in [*single_names, names]:
        observed = named(observations, choice)
        deployed = named(deployments, choice)
        if observed and deployed:
            return [Pair(observed[0], deployed[0])]
    return []


def _place_pairs(
    observations: SourceTable, deployments: SourceTable, station_columns: list[int]
) -> list[Pair]:
    """Columns of places and cameras that the tables share, by name or else by their values."""
    deployed_names = set(map(bare, deployments.names))
    unmatched = place_columns(observations) + named(observations, DEPLOYMENT)
    unmatched = [k for k in unmatched if bare(observations.names[k]) not in deployed_names]

    pairs = []
    for position in dict.fromkeys(station_columns + place_columns(deployments)):
        name = bare(deployments.names[position])
        counterparts = named(observations, [name])
        if not counterparts:
            values = labels(deployments, position)
            counterparts = [k for k in unmatched if mostly_among(observations, k, values)]
        if counterparts:
            pairs.append(Pair(counterparts[0], position))
    return pairs


def _ambiguity(sites: Sites, pairs: list[Pair], stations: Array) -> int:
    """How many more stations than keys the columns leave: 0 if each key has one station."""
    columns = [labels(sites.table, pair.deployed) for pair in pairs]
    keys = combined(*columns)
    keys_and_stations = combined(keys, stations)
    return len(np.unique(keys_and_stations)) - len(np.unique(keys))


def _joined_where_ambiguous(
    sites: Sites, pairs: list[Pair], values: list[Array], stations: Array
) -> Array:
    """Stations of one key are told apart by their dates. Those that ran at once must be joined."""
    keys = combined(*values)
    if (count_distinct(keys, stations) == 1).all():
        return stations
    joint_names = values[0]
    ambiguous = (sites.at_once(keys, stations) > 1) & (joint_names != "")
    if not ambiguous.any():
        return stations

    columns = sites.table.listing(pair.deployed for pair in pairs)
    before = sorted(set(stations[ambiguous]))
    after = sorted(set(joint_names[ambiguous]))
    sites.report.warnings.append(
        f"The observations give only {columns}, which cannot tell apart the stations "
        f"{listing(before, 4)}, since they ran at once. Those are joined as "
        f"{listing(after, 4)}, so their days are too few and their rates "
        "too high. Name each row's camera or deployment in both tables."
    )
    return np.where(ambiguous, joint_names, stations)
