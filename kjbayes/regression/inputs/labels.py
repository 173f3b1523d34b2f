"""The dates, times and groups by which a table of covariates names its rows."""

import datetime
import re
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kjbayes.parsing.dates import as_dates, as_moments
from kjbayes.reading import vocabulary
from kjbayes.reading.cells import cell_text
from kjbayes.regression.inputs.rows import Groups
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array

_WRITTEN_DATE = re.compile(
    r"\d{1,4}[-/.] ?\d\d?[-/.] ?\d{1,4}|\d\d?\W{0,2}[^\W\d]{3,}\W{0,2}\d{2}|"
    r"[^\W\d]{3,}\W+\d\d?\W+\d{4}|^(19|20)\d\d[01]\d[0-3]\d$"
)


class Label(NamedTuple):
    """A column, or a level of the index. It is `stated` if the table says that it is a label."""

    name: Any
    values: pd.Index
    stated: bool


@dataclass(frozen=True, eq=False)
class Labels:
    """The possible labels of a `table`. The formula uses the columns in `numbers` as such."""

    table: pd.DataFrame
    groups: Groups
    numbers: Collection[str]

    @cached_property
    def _levels(self) -> list[pd.Index]:
        index = self.table.index
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        if levels[1:] and all(isinstance(key, tuple) for key in self.groups):
            parts = [level for level in levels if not _holds_dates(level)] or levels
            levels.insert(0, pd.MultiIndex.from_arrays(parts).to_flat_index())
        return levels

    def _columns(self) -> Iterator[pd.Index]:
        for name, column in self.table.items():
            if name not in ("date", "group") and name not in self.numbers:
                yield pd.Index(column, tupleize_cols=False)

    def _named(self, name: str) -> list[pd.Index]:
        own = [pd.Index(self.table[name], tupleize_cols=False)] if name in self.table else []
        return own + [level for level in self._levels if level.name == name]

    @cached_property
    def dates(self) -> list[Label]:
        """Whatever holds dates or times, with the likeliest first."""
        levels = [x for x in self._levels if x.name not in ("date", "group")]
        stated = [x for x in self._named("date") if _holds_dates(x, numbers=True)]
        stated += [x for x in levels if _holds_dates(x) and not self._names_every_group(x)]
        others = [x for x in self._columns() if _holds_dates(x, vocabulary.DATE(str(x.name)))]
        return [Label(x.name, x, found is stated) for found in (stated, others) for x in found]

    @cached_property
    def of_groups(self) -> list[Label]:
        """Whatever holds the keys of the data, with the likeliest first."""
        if None in self.groups:
            return []
        dates = [label.values for label in self.dates]
        levels = [
            level
            for level in self._levels
            if not any(level is other for other in dates) and (self.codes(level) >= 0).any()
        ]
        # An index of plain numbers may only count the rows.
        numbering = [x for x in levels if x.name is None and x.dtype.kind in "iu"]
        stated = self._named("group") + [x for x in levels if not any(x is y for y in numbering)]
        columns = [x for x in self._columns() if self._names_every_group(x)]
        places = [x for x in columns if x.dtype.kind == "O" or self._names_a_place(str(x.name))]
        others = [x for x in columns if not any(x is y for y in places)]
        ranges = [x for x in numbering if isinstance(x, pd.RangeIndex)]
        chosen = [x for x in numbering if not isinstance(x, pd.RangeIndex)]
        if not (stated or columns or chosen):
            # A column that lacks a group is still their label, and the error can then name it.
            places = [x for x in self._columns() if self._names_most_groups(x)]
        ranked = (stated, places, chosen, others, ranges)
        return [Label(x.name, x, found is stated) for found in ranked for x in found]

    def is_sure(self, label: Label) -> bool:
        """Whether a label of groups cannot be some other number that happens to match them."""
        return (
            label.stated or label.values.dtype.kind == "O" or self._names_a_place(str(label.name))
        )

    def _names_a_place(self, name: str) -> bool:
        facts = getattr(next(iter(self.groups.values())).report, "facts", {})
        known = vocabulary.PLACE(name) or vocabulary.SERIAL(name)
        return known or name in facts.get("group", ()) or name.casefold() == "group"

    def _names_most_groups(self, values: pd.Index) -> bool:
        if not self.is_sure(Label(values.name, values, stated=False)):
            return False
        named = np.isin(np.arange(len(self.groups)), self.codes(values))
        return bool(named.mean() >= 0.5)

    def _names_every_group(self, values: pd.Index) -> bool:
        if None in self.groups or (values.dtype.kind == "f" and (values.dropna() % 1 != 0).any()):
            return False
        seen = [k for k, data in enumerate(self.groups.values()) if data.n]
        return bool(np.isin(seen, self.codes(values)).all())

    @cached_property
    def _spellings(self) -> list[tuple[Any, dict[str, int]]]:
        """Ways to write a key, from the strictest, which still tell the groups apart."""
        spellings = [
            (way, [way(key) for key in self.groups]) for way in (str, _loosely, _as_number)
        ]
        return [
            (way, {name: k for k, name in enumerate(names)})
            for way, names in spellings
            if len(set(names)) == len(names)
        ]

    def codes(self, values: pd.Index) -> Array:
        """Each value's place among the keys of the data, or -1."""
        index, distinct = pd.factorize(values)
        codes = np.full(len(distinct) + 1, -1)
        for way, places in self._spellings:
            # A site that is spelt exactly is not also another site that is spelt nearly alike.
            if not (free := set(places.values()) - set(codes.tolist())):
                break
            for k, value in enumerate(distinct):
                if codes[k] < 0 and places.get(way(value)) in free:
                    codes[k] = places[way(value)]
        return codes[index]

    def group_names(self, label: Label) -> Array:
        """The label as text, with the data's own spelling for the data's groups."""
        codes, names = self.codes(label.values), np.array(list(map(str, self.groups)), object)
        index, distinct = pd.factorize(label.values)
        written = np.array([*map(cell_text, distinct), ""], object)[index]
        return np.where(codes >= 0, names[codes], written)


def _loosely(key: Any) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_loosely, key))
    return vocabulary.normalized(cell_text(key))


def _as_number(key: Any) -> str:
    """Spreadsheets and pandas.read_csv turn 007 into 7."""
    return re.sub(r"^0+(?=\d+$)", "", _loosely(key))


def _holds_dates(values: pd.Index, numbers: bool = False) -> bool:
    """With `numbers`, 20240131 counts too."""
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) or values.dtype.kind == "M":
        return True
    first = next(iter(values[:100].dropna()), None)
    if isinstance(first, str) or (numbers and isinstance(first, int | np.integer)):
        return bool(_WRITTEN_DATE.search(str(first)[:80]))
    return isinstance(first, datetime.date | np.datetime64)


def _readable(values: pd.Index) -> pd.Index:
    return values.astype(str) if values.dtype.kind in "iu" else values


def times_of(label: Label) -> Array | None:
    """The label's times on their own clock; None unless all of them are clear."""
    with suppress(ValueError):
        return as_moments(_readable(label.values), "covariates", guess=False).local
    return None


def dates_of(label: Label) -> Array:
    return as_dates(_readable(label.values), "The dates of covariates")


def warn_unless_midnight(label: Label) -> None:
    """Local midnights that are written in UTC would join a day early."""
    if (times := times_of(label)) is None:
        return
    # Where clocks change at midnight, a day or two in the year begin at 01:00.
    if (late := times != times.astype("M8[D]")).mean() > 0.02:
        first = pd.Timestamp(times[late][0])
        warn(
            f"The dates of covariates are not at midnight: {first:%Y-%m-%d %H:%M} is matched to "
            f"{first:%Y-%m-%d}. If they are local midnights in another zone, such as UTC, convert "
            "them with tz_convert (or --timezone), or each row joins the wrong day. If that date "
            "is right, drop the times with normalize().",
            DataWarning,
        )
