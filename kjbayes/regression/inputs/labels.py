"""The dates, times and groups by which a table of covariates names its rows."""

import datetime
import re
from collections.abc import Callable, Collection, Hashable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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
# Only the start of a column, and of its first cell, is searched for a date.
_ROWS_SEARCHED = 100
_CHARACTERS_SEARCHED = 80
# Where clocks change at midnight, a day or two in the year begin at 01:00.
_MOST_SHARE_AFTER_MIDNIGHT = 0.02
_RESERVED_NAMES = ("date", "group")

type Spelling = Callable[[object], str]


class Label(NamedTuple):
    """A column, or a level of the index. It is `stated` if the table says that it is a label."""

    name: Hashable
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
        """Those of the index. If the data's keys are tuples, the levels joined come first."""
        index = self.table.index
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        keys_are_tuples = all(isinstance(key, tuple) for key in self.groups)
        if len(levels) > 1 and keys_are_tuples:
            undated = [level for level in levels if not _holds_dates(level)]
            joined = pd.MultiIndex.from_arrays(undated or levels)
            levels.insert(0, joined.to_flat_index())
        return levels

    def _other_columns(self) -> Iterator[pd.Index]:
        """The columns that may be labels, though their names do not say so."""
        for name, column in self.table.items():
            if name not in _RESERVED_NAMES and name not in self.numbers:
                yield pd.Index(column, tupleize_cols=False)

    def _named(self, name: str) -> list[pd.Index]:
        """The column, and then the levels of the index, that have this name."""
        found = [level for level in self._levels if level.name == name]
        if name in self.table:
            found.insert(0, pd.Index(self.table[name], tupleize_cols=False))
        return found

    @cached_property
    def dates(self) -> list[Label]:
        """Whatever holds dates or times, with the likeliest first."""
        stated = [values for values in self._named("date") if _holds_dates(values, numbers=True)]
        for level in self._levels:
            if level.name in _RESERVED_NAMES:
                continue
            if _holds_dates(level) and not self._names_every_group(level):
                stated.append(level)

        guessed = []
        for column in self._other_columns():
            named_as_date = vocabulary.DATE(str(column.name))
            if _holds_dates(column, numbers=named_as_date):
                guessed.append(column)
        return _as_labels(stated, guessed)

    @cached_property
    def of_groups(self) -> list[Label]:
        """Whatever holds the keys of the data, with the likeliest first."""
        if None in self.groups:
            return []

        stated = self._named("group")
        # An unnamed index of whole numbers may only count the rows, above all if it is a range.
        numbered_levels = []
        range_levels = []
        for level in self._levels_with_keys():
            if level.name is not None or level.dtype.kind not in "iu":
                stated.append(level)
            elif isinstance(level, pd.RangeIndex):
                range_levels.append(level)
            else:
                numbered_levels.append(level)

        sure_columns = []
        unsure_columns = []
        for column in filter(self._names_every_group, self._other_columns()):
            if self._looks_like_groups(column):
                sure_columns.append(column)
            else:
                unsure_columns.append(column)
        if not (stated or sure_columns or unsure_columns or numbered_levels):
            # A column that lacks a group is still their label, and the error can then name it.
            sure_columns = list(filter(self._names_most_groups, self._other_columns()))

        guessed = sure_columns + numbered_levels + unsure_columns + range_levels
        return _as_labels(stated, guessed)

    def _levels_with_keys(self) -> Iterator[pd.Index]:
        """The levels of the index that hold any key of the data, and are no label of dates."""
        for level in self._levels:
            holds_dates = any(level is label.values for label in self.dates)
            if not holds_dates and (self.codes(level) >= 0).any():
                yield level

    def is_sure(self, label: Label) -> bool:
        """Whether a label of groups cannot be some other number that happens to match them."""
        return label.stated or self._looks_like_groups(label.values)

    def _looks_like_groups(self, values: pd.Index) -> bool:
        """Whether the values are text, or have the name of a place or of the data's groups."""
        if values.dtype.kind == "O":
            return True
        name = str(values.name)
        if vocabulary.PLACE(name) or vocabulary.SERIAL(name) or name.casefold() == "group":
            return True
        first_data = next(iter(self.groups.values()))
        facts = getattr(first_data.report, "facts", {})
        return name in facts.get("group", ())

    def _names_most_groups(self, values: pd.Index) -> bool:
        if not self._looks_like_groups(values):
            return False
        is_named = np.isin(np.arange(len(self.groups)), self.codes(values))
        return bool(is_named.mean() >= 0.5)

    def _names_every_group(self, values: pd.Index) -> bool:
        """Groups with no events need not be named."""
        if None in self.groups:
            return False
        if values.dtype.kind == "f" and (values.dropna() % 1 != 0).any():
            return False
        nonempty = [code for code, data in enumerate(self.groups.values()) if data.n]
        return bool(np.isin(nonempty, self.codes(values)).all())

    @cached_property
    def _spellings(self) -> list[tuple[Spelling, dict[str, int]]]:
        """Ways to write a key that tell the groups apart, strictest first, with each key's code."""
        ways: list[Spelling] = [str, _loosely, _without_leading_zeros]
        spellings = []
        for spell in ways:
            code_of = {spell(key): code for code, key in enumerate(self.groups)}
            if len(code_of) == len(self.groups):
                spellings.append((spell, code_of))
        return spellings

    def codes(self, values: pd.Index) -> Array:
        """Each value's place among the keys of the data, or -1."""
        index, distinct = pd.factorize(values)
        # A missing value has the index -1, and so takes the last entry.
        codes = np.full(len(distinct) + 1, -1)
        for spell, code_of in self._spellings:
            # A site that is spelt exactly is not also another site that is spelt nearly alike.
            unmatched = set(code_of.values()) - set(codes.tolist())
            if not unmatched:
                break
            for k, value in enumerate(distinct):
                if codes[k] >= 0:
                    continue
                code = code_of.get(spell(value), -1)
                if code in unmatched:
                    codes[k] = code
        of_values: Array = codes[index]
        return of_values

    def group_names(self, label: Label) -> Array:
        """The label as text, in the data's spelling wherever it names one of their groups."""
        codes = self.codes(label.values)
        in_data = np.array([str(key) for key in self.groups], object)
        index, distinct = pd.factorize(label.values)
        texts = [cell_text(value) for value in distinct]
        as_written = np.array([*texts, ""], object)[index]
        return np.where(codes >= 0, in_data[codes], as_written)


def _as_labels(stated: list[pd.Index], guessed: list[pd.Index]) -> list[Label]:
    labels = [Label(values.name, values, stated=True) for values in stated]
    labels += [Label(values.name, values, stated=False) for values in guessed]
    return labels


def _loosely(key: object) -> str:
    if isinstance(key, tuple):
        return ", ".join(map(_loosely, key))
    return vocabulary.normalized(cell_text(key))


def _without_leading_zeros(key: object) -> str:
    """Spreadsheets and pandas.read_csv turn 007 into 7."""
    return re.sub(r"^0+(?=\d+$)", "", _loosely(key))


def _holds_dates(values: pd.Index, numbers: bool = False) -> bool:
    """Judged by the type, or else by the first value. With `numbers`, 20240131 counts too."""
    if isinstance(values, pd.DatetimeIndex | pd.PeriodIndex) or values.dtype.kind == "M":
        return True
    known = values[:_ROWS_SEARCHED].dropna()
    first = next(iter(known), None)
    is_whole_number = isinstance(first, int | np.integer)
    if isinstance(first, str) or (numbers and is_whole_number):
        text = str(first)[:_CHARACTERS_SEARCHED]
        return bool(_WRITTEN_DATE.search(text))
    return isinstance(first, datetime.date | np.datetime64)


def _readable(values: pd.Index) -> pd.Index:
    """Whole numbers such as 20240131 are dates only as text."""
    return values.astype(str) if values.dtype.kind in "iu" else values


def times_of(label: Label) -> Array | None:
    """The label's times as they are written; None unless all of them are clear."""
    try:
        moments = as_moments(_readable(label.values), "covariates", guess=False)
    except ValueError:
        return None
    return moments.local


def dates_of(label: Label) -> Array:
    return as_dates(_readable(label.values), "The dates of covariates")


def warn_unless_midnight(label: Label) -> None:
    """Local midnights that are written in UTC would join a day early."""
    times = times_of(label)
    if times is None:
        return
    after_midnight = times != times.astype("M8[D]")
    if after_midnight.mean() > _MOST_SHARE_AFTER_MIDNIGHT:
        first = pd.Timestamp(times[after_midnight][0])
        warn(
            f"The dates of covariates are not at midnight: {first:%Y-%m-%d %H:%M} is matched to "
            f"{first:%Y-%m-%d}. If they are local midnights in another zone, such as UTC, convert "
            "them with tz_convert (or --timezone), or each row joins the wrong day. If that date "
            "is right, drop the times with normalize().",
            DataWarning,
        )
