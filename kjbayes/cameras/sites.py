"""Compare the deployments by their names, their spots and the times at which they ran."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from kjbayes.cameras.coordinates import Coordinates
from kjbayes.cameras.spans import DAY
from kjbayes.cameras.standards import DEPLOYMENT, PROJECT, bare
from kjbayes.cameras.tables import labels
from kjbayes.reading.report import Report, listing
from kjbayes.reading.sources.table import SourceTable
from kjbayes.reading.vocabulary import normalized
from kjbayes.utils.units import Array


def loosely(label: str) -> str:
    """A name without what tends to change: people alter case, and spreadsheets drop zeros."""
    if label.isdecimal():
        return label.lstrip("0") or "0"
    return normalized(label)


@dataclass
class Sites:
    """What the deployments say of where and when they stood.

    Attributes
    ----------
    spans : ndarray, shape (rows, 2)
        The start and the end of each.
    """

    table: SourceTable
    coordinates: Coordinates
    spans: Array
    report: Report
    _labels: dict[int, Array] = field(default_factory=dict)

    def labels(self, position: int) -> Array:
        """A column's values, with one spelling for each name. Identifiers stay as they are."""
        if position not in self._labels:
            values = labels(self.table, position)
            is_identifier = bare(self.table.names[position]) in DEPLOYMENT + PROJECT
            self._labels[position] = values if is_identifier else self._respelled(values)
        return self._labels[position]

    def at_once(self, groups: Array, members: Array) -> Array:
        """For each row, the most different `members` of its group that ran at one time."""
        group_codes, _ = pd.factorize(groups)
        runs = pd.DataFrame(
            {
                "start": self.spans[:, 0],
                # One deployment commonly starts on the date on which another ends.
                "end": self.spans[:, 1] - DAY,
                "group": group_codes,
                "member": combined(groups, members),
            }
        )
        runs = _without_overlaps_within_members(runs)

        # Sweep through time, adding 1 at each start and taking 1 away at each end.
        ends = runs.assign(time=runs["end"], step=-1)
        starts = runs.assign(time=runs["start"], step=1)
        changes = pd.concat([ends, starts], ignore_index=True)
        changes = changes.sort_values(["time", "step"])
        running = changes.groupby("group")["step"].cumsum()
        most_by_group = running.groupby(changes["group"]).max()
        most: Array = most_by_group.reindex(group_codes, fill_value=0).to_numpy()
        return most

    def on_one_spot(self, groups: Array) -> Array:
        """Mask of the rows whose group has coordinates throughout, and all on one spot."""
        spots = self.coordinates.spots(groups)
        one_spot: Array = count_distinct(groups, spots) == 1
        return self.located(groups) & one_spot

    def located(self, groups: Array) -> Array:
        """Mask of the rows whose group has coordinates throughout."""
        known = pd.Series(self.coordinates.known)
        all_known: Array = known.groupby(groups).transform("all").to_numpy()
        return all_known

    def _respelled(self, values: Array) -> Array:
        """Names that differ only in case are one, unless they stood apart or may have."""
        loose = np.array([loosely(value) for value in values], object)
        has_variants = count_distinct(loose, values) > 1
        if not has_variants.any():
            return values

        # Without coordinates, only the dates can tell variants of one name from two stations.
        guessed = has_variants & ~self.located(loose)
        simultaneous = self.at_once(loose, values) > 1
        merged = (has_variants & self.on_one_spot(loose)) | (guessed & ~simultaneous)
        self._warn_of_variants(values[guessed & merged], "one")
        self._warn_of_variants(values[guessed & simultaneous], "different, since they ran at once")

        first_spelling = pd.Series(values, dtype=object).groupby(loose).transform("first")
        return np.where(merged, first_spelling.to_numpy(), values)

    def _warn_of_variants(self, variants: Array, outcome: str) -> None:
        if not len(variants):
            return
        names = sorted(set(variants), key=lambda name: (loosely(name), name))
        self.report.warnings.append(
            f"Names that differ only in case or in leading zeros are taken as {outcome}: "
            f"{listing(names, 6)}. Give each station one name of its own."
        )


def _without_overlaps_within_members(runs: pd.DataFrame) -> pd.DataFrame:
    """Start each run only when its member's earlier ones have ended, so that it counts once."""
    runs = runs[runs["start"] < runs["end"]]
    runs = runs.sort_values(["member", "start"])
    latest_end = runs.groupby("member")["end"].cummax()
    previous_end = latest_end.groupby(runs["member"]).shift()
    overlaps = previous_end > runs["start"]
    runs["start"] = runs["start"].mask(overlaps, previous_end)
    return runs[runs["start"] < runs["end"]]


def combined(*columns: Array) -> Array:
    """A number for each combination of values."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, values = pd.factorize(column)
        numbers, _ = pd.factorize(numbers * len(values) + codes)
    return numbers


def count_distinct(groups: Array, values: Array) -> Array:
    """For each row, how many different values its group has."""
    codes = combined(groups)
    _, first_of_pair = np.unique(combined(groups, values), return_index=True)
    by_group = np.bincount(codes[first_of_pair])
    counts: Array = by_group[codes]
    return counts


def mostly_among(table: SourceTable, position: int, known: Array) -> bool:
    """Whether at least half of a column's different values are among those `known`."""
    values = _loose_forms(labels(table, position)) - {""}
    shared = values & _loose_forms(known)
    return len(shared) >= len(values) / 2


def _loose_forms(values: Array) -> set[str]:
    return {loosely(value) for value in set(values)}
