"""A user's covariates, matched to rows by date, by group, by both or by event."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from kjbayes.parsing.columns import as_pandas
from kjbayes.reading.report import listing
from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.alignment import own_rows
from kjbayes.regression.inputs.labels import Label, Labels, dates_of, warn_unless_midnight
from kjbayes.regression.inputs.rows import Groups
from kjbayes.regression.inputs.values import typed
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array


@dataclass(frozen=True, eq=False)
class Covariates:
    """`table` has a column for each of `keys`. With no keys, it has a row for each of the data."""

    table: pd.DataFrame
    keys: tuple[str, ...]

    @classmethod
    def of(
        cls,
        table: pd.DataFrame,
        groups: Groups,
        rows: pd.DataFrame,
        noun: str,
        wanted: Collection[str],
        categories: Collection[str],
    ) -> Self:
        """The `wanted` columns of a table, as numbers, flags or categories.

        `rows` has the date and group of each row that is fitted, which is a day or an event as
        `noun` says. The formula takes the columns in `categories` as such, whatever they hold.
        """
        names = [name for name in table if name in wanted]
        limits.check_covariates(len(table) * max(len(names), 1))
        labels = Labels(table, groups, set(names) - set(categories))
        if (own := own_rows(labels, names)) is not None:
            if noun == "day" and "date" in rows:
                raise ValueError(
                    "rate=True models days, and covariates has a row for each event, which says "
                    "nothing of the days without one. Index covariates by date, by group or by "
                    "both, or drop rate."
                )
            if "group" in names and (labels.codes(pd.Index(table["group"]))[own] >= 0).all():
                names.remove("group")
            table, keys = table[names].iloc[own].reset_index(drop=True), pd.DataFrame()
            used = table.index.isin(rows.index)
        else:
            keys = _keys(labels, rows, noun)
            names = [name for name in names if name not in keys]
            table = table[names].reset_index(drop=True).loc[keys.index].reset_index(drop=True)
            keys = keys.reset_index(drop=True)
            used = np.isin(np.arange(len(table)), _places(keys, rows))

        def place(row: int) -> str:
            where = describe_key(keys[row:], keys.columns) if own is None else f"row {own[row]:,}"
            return f"first at {where}"

        columns = {x: typed(table[x], used, place, category=x in categories) for x in names}
        return cls(pd.DataFrame(dict(keys.items()) | columns, table.index), tuple(keys.columns))

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.table.columns if name not in self.keys]

    def without(self, name: str) -> Self:
        return type(self)(self.table.drop(columns=name), self.keys)

    def absence(self, lacking: pd.DataFrame, groups: list[str]) -> str:
        """Which of the data's dates or `groups` the table lacks, given the rows that have none."""
        said = f"covariates has no row for {describe_key(lacking, self.keys)}."
        if "group" not in self.keys:
            return said
        known = self.table["group"].unique()
        absent = [name for name in lacking["group"].unique() if name not in known]
        if not absent:
            return said
        said = f"covariates has no row for group {listing(absent)}."
        if strangers := [name for name in known if name not in groups]:
            said += f" It has {listing(strangers)}, which the data lack: check the spelling."
        return said

    def matched(self, labels: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        """A row for each of `labels`, with NaN where there is none, and which have none."""
        if not self.keys:
            return self.table, np.zeros(len(labels), dtype=bool)
        places = _places(self.table[list(self.keys)], labels)
        return self.table[self.names].reindex(places).reset_index(drop=True), places < 0


def describe_key(table: pd.DataFrame, keys: Any) -> str:
    """The first row's date and group, for a message."""
    return " at ".join(
        f"{table[key].iloc[0]:%Y-%m-%d}" if key == "date" else f"group {table[key].iloc[0]!r}"
        for key in ("date", "group")
        if key in keys
    )


def as_frame(given: Any) -> pd.DataFrame:
    """Any table as a DataFrame whose columns have distinct names of text. Nothing is copied."""
    table = as_pandas(given)
    if isinstance(table, pd.Series) and table.name is None:
        raise ValueError("A Series of covariates needs a name, as in series.rename('snow').")
    if not isinstance(table, pd.DataFrame | pd.Series | dict):
        raise ValueError(f"covariates must be a DataFrame, not a {type(given).__name__}.")
    table = pd.DataFrame(table, copy=False).copy(deep=False)
    table.columns = pd.Index([str(name) for name in table.columns], dtype=object)
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"covariates has two columns called {name!r}. Rename or drop one.")
    return table


def _places(keys: pd.DataFrame, labels: pd.DataFrame) -> Array:
    """The row of `keys` that each of `labels` has, or -1."""
    numbered = keys.assign(row=np.arange(len(keys)))
    joined = labels[list(keys)].merge(numbered, how="left", on=list(keys))
    return joined["row"].fillna(-1).to_numpy(int)


def _keys(labels: Labels, rows: pd.DataFrame, noun: str) -> pd.DataFrame:
    """The date, the group or both of the table's rows, indexed by their positions."""
    date, group = _chosen(labels, rows)
    if date is None and group is None:
        groups = ""
        if None not in labels.groups:
            groups = f" No column holds the data's groups, {listing(map(str, labels.groups))}."
        if len(labels.table) == len(rows) and "date" in rows:
            raise ValueError(
                "covariates must be indexed by date or by group, so that no day can get another's "
                "row. Use covariates.set_index(dates), or give it a column `date`." + groups
            )
        raise ValueError(
            f"covariates has {len(labels.table):,} rows for {len(rows):,} {noun}s, and neither "
            "dates nor groups as its index. Index it by date, by group or by both"
            + ("." if noun == "day" and "date" in rows else f", or give a row for each {noun}.")
            + groups
        )
    # Spreadsheets end with empty rows.
    kept = np.ones(len(labels.table), dtype=bool)
    for label in filter(None, (date, group)):
        if (unlabelled := np.flatnonzero(label.values.isna())).size:
            kept[unlabelled] &= labels.table.iloc[unlabelled].notna().any(axis=1).to_numpy()
    keys = pd.DataFrame(index=np.flatnonzero(kept))
    if date is not None:
        date = date._replace(values=date.values[kept])
        keys["date"] = dates_of(date)
    if group is not None:
        keys["group"] = labels.group_names(group)[kept]
    if (repeated := keys.duplicated()).any():
        raise ValueError(
            f"covariates has more than one row for {describe_key(keys[repeated], keys.columns)}. "
            "Keep one, or aggregate them, as in covariates.resample('D').mean()."
            + " A row for each event needs the events' own times, or exactly as many rows."
            * (noun == "event")
        )
    if date is not None:
        warn_unless_midnight(date)
    return keys


def _chosen(labels: Labels, rows: pd.DataFrame) -> tuple[Label | None, Label | None]:
    """A column that the table does not state as a label is one only where it is needed."""
    dates = labels.dates if "date" in rows else []
    date, group = next(iter(dates), None), next(iter(labels.of_groups), None)
    if group is not None and not group.stated:
        if (
            date is not None
            and date.values.is_unique
            and (date.stated or not labels.is_sure(group))
        ):
            _warn_if_of_one_group(labels, group)
            group = None
        else:
            _check_rivals(labels, group)
    if date is None or date.stated:
        return date, group
    if group is not None and group.values.is_unique:
        return None, group
    if len(dates) > 1:
        raise ValueError(
            f"covariates has dates in both {date.name!r} and {dates[1].name!r}. Make one of them "
            "its index, or call it `date`."
        )
    return date, group


def _warn_if_of_one_group(labels: Labels, group: Label) -> None:
    """A table by station and date looks like one by date, if all its stations but one are lost."""
    named = group.values.dropna().unique()
    if len(labels.groups) > 1 and len(named) == 1 and labels.is_sure(group):
        own = labels.codes(named)[0]
        others = [str(key) for number, key in enumerate(labels.groups) if number != own]
        warn(
            f"{group.name!r} is {named[0]!r} throughout covariates, so its rows serve for "
            f"{listing(others)} too. Add their own rows or, if these suit all, drop that column.",
            DataWarning,
        )


def _check_rivals(labels: Labels, group: Label) -> None:
    """Two columns may each hold every key, as where the keys are 1, 2 and 3."""
    codes = labels.codes(group.values)
    for other in labels.of_groups[1:]:
        alike = other.name is not None and labels.is_sure(other) == labels.is_sure(group)
        if alike and group.name is not None and (labels.codes(other.values) != codes).any():
            raise ValueError(
                f"covariates has the keys of the data in both {group.name!r} and {other.name!r}. "
                "Make one of them its index, or call it `group`."
            )
