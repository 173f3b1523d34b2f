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
    """People change a name's case, and spreadsheets drop its leading zeros."""
    return (label.lstrip("0") or "0") if label.isdecimal() else normalized(label)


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
            exact = bare(self.table.names[position]) in (*DEPLOYMENT, *PROJECT)
            self._labels[position] = values if exact else self._respelled(values)
        return self._labels[position]

    def at_once(self, groups: Array, members: Array) -> Array:
        """For each row, the most different `members` of its group that ran at one time."""
        # One deployment commonly starts on the date on which another ends.
        runs = pd.DataFrame({"start": self.spans[:, 0], "end": self.spans[:, 1] - DAY})
        runs["group"] = codes = pd.factorize(groups)[0]
        runs["member"] = combined(groups, members)
        runs = runs[runs["start"] < runs["end"]].sort_values(["member", "start"])
        # A member's own rows count once where they overlap.
        reached = runs.groupby("member")["end"].cummax().groupby(runs["member"]).shift()
        runs["start"] = runs["start"].mask(reached > runs["start"], reached)
        runs = runs[runs["start"] < runs["end"]]
        ends = runs.assign(time=runs["end"], step=-1)
        starts = runs.assign(time=runs["start"], step=1)
        changes = pd.concat([ends, starts], ignore_index=True).sort_values(["time", "step"])
        running = changes.groupby("group")["step"].cumsum()
        most = running.groupby(changes["group"]).max()
        return most.reindex(codes, fill_value=0).to_numpy()

    def on_one_spot(self, groups: Array) -> Array:
        """Mask of the rows whose group has coordinates throughout, and all on one spot."""
        return self.located(groups) & (count_distinct(groups, self.coordinates.spots(groups)) == 1)

    def located(self, groups: Array) -> Array:
        """Mask of the rows whose group has coordinates throughout."""
        return pd.Series(self.coordinates.known).groupby(groups).transform("all").to_numpy()

    def _respelled(self, values: Array) -> Array:
        """Names that differ only in case are one, unless they stood apart or may have."""
        loose = np.array([loosely(value) for value in values], object)
        alike = count_distinct(loose, values) > 1
        if not alike.any():
            return values
        unsure = alike & ~self.located(loose)
        together = self.at_once(loose, values) > 1
        merged = alike & (self.on_one_spot(loose) | (unsure & ~together))
        for rows, outcome in ((merged, "one"), (together, "different, since they ran at once")):
            if (rows & unsure).any():
                names = sorted(set(values[rows & unsure]), key=lambda name: (loosely(name), name))
                self.report.warnings.append(
                    f"Names that differ only in case or in leading zeros are taken as {outcome}: "
                    f"{listing(names, 6)}. Give each station one name of its own."
                )
        first = pd.Series(values, dtype=object).groupby(loose).transform("first").to_numpy()
        return np.where(merged, first, values)


def combined(*columns: Array) -> Array:
    """A number for each combination of values."""
    numbers = np.zeros(len(columns[0]), np.int64)
    for column in columns:
        codes, values = pd.factorize(column)
        numbers = pd.factorize(numbers * len(values) + codes)[0]
    return numbers


def count_distinct(groups: Array, values: Array) -> Array:
    """For each row, how many different values its group has."""
    codes = combined(groups)
    first_of_pair = np.unique(combined(groups, values), return_index=True)[1]
    return np.bincount(codes[first_of_pair])[codes]


def mostly_among(table: SourceTable, position: int, known: Array) -> bool:
    """Whether at least half of a column's different values are among those `known`."""
    values = set(map(loosely, set(labels(table, position)))) - {""}
    return len(values & set(map(loosely, set(known)))) >= len(values) / 2
