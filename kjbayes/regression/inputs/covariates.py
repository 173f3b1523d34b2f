"""A user's covariates, matched to rows by date, by group, by both or by event."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from kjbayes.parsing.columns import as_pandas
from kjbayes.reading.report import listing
from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.alignment import aligned_rows
from kjbayes.regression.inputs.labels import Label, Labels, dates_of, warn_unless_midnight
from kjbayes.regression.inputs.rows import Groups
from kjbayes.regression.inputs.values import typed
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array


@dataclass(frozen=True, eq=False)
class Covariates:
    """The columns that a regression uses, with the keys by which they join the data.

    Attributes
    ----------
    table : DataFrame
        A column for each key, and then the covariates.
    keys : tuple of str
        "date", "group" or both. With none, the table has a row for each of the data's.
    """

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
        labels = Labels(table, groups, numbers=set(names) - set(categories))

        aligned = aligned_rows(labels, names)
        if aligned is None:
            keys = _keys(labels, rows, noun)
            names = [name for name in names if name not in keys]
            table = table[names].iloc[keys.index].reset_index(drop=True)
            keys = keys.reset_index(drop=True)
            fitted = np.isin(np.arange(len(table)), _matching_rows(keys, rows))
        else:
            _check_rows_have_no_dates(rows, noun)
            if "group" in names and _holds_only_keys(labels, table["group"], aligned):
                names.remove("group")
            table = table[names].iloc[aligned].reset_index(drop=True)
            keys = pd.DataFrame()
            fitted = table.index.isin(rows.index)

        def describe_row(row: int) -> str:
            if aligned is None:
                return f"first at {describe_key(keys[row:], keys.columns)}"
            return f"first at row {aligned[row]:,}"

        columns = dict(keys.items())
        for name in names:
            columns[name] = typed(table[name], fitted, describe_row, category=name in categories)
        return cls(pd.DataFrame(columns, table.index), tuple(keys.columns))

    @property
    def names(self) -> list[str]:
        return [str(name) for name in self.table.columns if name not in self.keys]

    def without(self, name: str) -> Self:
        return type(self)(self.table.drop(columns=name), self.keys)

    def describe_absent(self, lacking: pd.DataFrame, groups: list[str]) -> str:
        """Which of the data's dates or `groups` the table lacks, given the rows that have none."""
        first_absent = f"covariates has no row for {describe_key(lacking, self.keys)}."
        if "group" not in self.keys:
            return first_absent
        in_table = self.table["group"].unique()
        absent_groups = [name for name in lacking["group"].unique() if name not in in_table]
        if not absent_groups:
            return first_absent

        message = f"covariates has no row for group {listing(absent_groups)}."
        unknown_groups = [name for name in in_table if name not in groups]
        if unknown_groups:
            message += (
                f" It has {listing(unknown_groups)}, which the data lack: check the spelling."
            )
        return message

    def matched(self, labels: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """A row for each of `labels`, with NaN where there is none, and a mask of those."""
        if not self.keys:
            return self.table, np.zeros(len(labels), dtype=bool)
        rows = _matching_rows(self.table[list(self.keys)], labels)
        table = self.table[self.names].reindex(rows)
        return table.reset_index(drop=True), rows < 0


def describe_key(table: pd.DataFrame, keys: Collection[str]) -> str:
    """The first row's date and group, for a message."""
    parts = []
    if "date" in keys:
        parts.append(f"{table['date'].iloc[0]:%Y-%m-%d}")
    if "group" in keys:
        parts.append(f"group {table['group'].iloc[0]!r}")
    return " at ".join(parts)


def as_frame(given: Any) -> pd.DataFrame:
    """Any table as a DataFrame whose columns have distinct names of text. Nothing is copied."""
    table = as_pandas(given)
    if isinstance(table, pd.Series) and table.name is None:
        raise ValueError("A Series of covariates needs a name, as in series.rename('snow').")
    if not isinstance(table, pd.DataFrame | pd.Series | dict):
        raise ValueError(f"covariates must be a DataFrame, not a {type(given).__name__}.")

    # A shallow copy, so that the user's table keeps its names.
    table = pd.DataFrame(table, copy=False).copy(deep=False)
    table.columns = pd.Index([str(name) for name in table.columns], dtype=object)
    if table.columns.has_duplicates:
        name = table.columns[table.columns.duplicated()][0]
        raise ValueError(f"covariates has two columns called {name!r}. Rename or drop one.")
    return table


def _check_rows_have_no_dates(rows: pd.DataFrame, noun: str) -> None:
    """A table by event cannot serve for dated days, which events become with rate=True."""
    if noun == "day" and "date" in rows:
        raise ValueError(
            "rate=True models days, and covariates has a row for each event, which says "
            "nothing of the days without one. Index covariates by date, by group or by "
            "both, or drop rate."
        )


def _holds_only_keys(labels: Labels, column: pd.Series, rows: Array) -> bool:
    """Whether these rows of a column all name groups of the data, and so add nothing to them."""
    codes = labels.codes(pd.Index(column))
    return bool((codes[rows] >= 0).all())


def _matching_rows(keys: pd.DataFrame, labels: pd.DataFrame) -> Array:
    """The row of `keys` that each of `labels` has, or -1."""
    names = list(keys)
    numbered = keys.assign(row=np.arange(len(keys)))
    joined = labels[names].merge(numbered, how="left", on=names)
    rows: Array = joined["row"].fillna(-1).to_numpy(int)
    return rows


def _keys(labels: Labels, rows: pd.DataFrame, noun: str) -> pd.DataFrame:
    """The date, the group or both of the table's rows, indexed by their positions."""
    date, group = _chosen_labels(labels, rows)
    chosen = [label for label in (date, group) if label is not None]
    if not chosen:
        raise _no_labels_error(labels, rows, noun)

    kept = _not_empty(labels.table, chosen)
    keys = pd.DataFrame(index=np.flatnonzero(kept))
    if date is not None:
        date = date._replace(values=date.values[kept])
        keys["date"] = dates_of(date)
    if group is not None:
        keys["group"] = labels.group_names(group)[kept]

    repeated = keys.duplicated()
    if repeated.any():
        message = (
            f"covariates has more than one row for {describe_key(keys[repeated], keys.columns)}. "
            "Keep one, or aggregate them, as in covariates.resample('D').mean()."
        )
        if noun == "event":
            message += " A row for each event needs the events' own times, or exactly as many rows."
        raise ValueError(message)
    if date is not None:
        warn_unless_midnight(date)
    return keys


def _not_empty(table: pd.DataFrame, labels: list[Label]) -> Array:
    """Mask that drops the empty rows with which spreadsheets end."""
    kept = np.ones(len(table), dtype=bool)
    for label in labels:
        unlabelled = np.flatnonzero(label.values.isna())
        if unlabelled.size:
            has_value = table.iloc[unlabelled].notna().any(axis=1)
            kept[unlabelled] &= has_value.to_numpy()
    return kept


def _no_labels_error(labels: Labels, rows: pd.DataFrame, noun: str) -> ValueError:
    n_rows = len(labels.table)
    if n_rows == len(rows) and "date" in rows:
        message = (
            "covariates must be indexed by date or by group, so that no day can get another's "
            "row. Use covariates.set_index(dates), or give it a column `date`."
        )
    else:
        remedy = "Index it by date, by group or by both"
        if not (noun == "day" and "date" in rows):
            remedy += f", or give a row for each {noun}"
        message = (
            f"covariates has {n_rows:,} rows for {len(rows):,} {noun}s, and neither dates nor "
            f"groups as its index. {remedy}."
        )
    if None not in labels.groups:
        message += f" No column holds the data's groups, {listing(map(str, labels.groups))}."
    return ValueError(message)


def _chosen_labels(labels: Labels, rows: pd.DataFrame) -> tuple[Label | None, Label | None]:
    """The labels of dates and of groups. One that is not stated is used only where it is needed."""
    dates = labels.dates if "date" in rows else []
    date = dates[0] if dates else None
    group = labels.of_groups[0] if labels.of_groups else None

    if group is not None and not group.stated:
        if date is not None and _dates_suffice(labels, date, group):
            _warn_if_of_one_group(labels, group)
            group = None
        else:
            _check_only_label_of_groups(labels, group)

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


def _dates_suffice(labels: Labels, date: Label, group: Label) -> bool:
    """Whether the dates tell the rows apart, and are a likelier label than the groups."""
    if not date.values.is_unique:
        return False
    return date.stated or not labels.is_sure(group)


def _warn_if_of_one_group(labels: Labels, group: Label) -> None:
    """A table by station and date looks like one by date, if all its stations but one are lost."""
    named = group.values.dropna().unique()
    if len(labels.groups) > 1 and len(named) == 1 and labels.is_sure(group):
        named_code = labels.codes(named)[0]
        others = [str(key) for code, key in enumerate(labels.groups) if code != named_code]
        warn(
            f"{group.name!r} is {named[0]!r} throughout covariates, so its rows serve for "
            f"{listing(others)} too. Add rows for those or, if these suit all, drop that column.",
            DataWarning,
        )


def _check_only_label_of_groups(labels: Labels, group: Label) -> None:
    """Two columns may each hold every key, as where the keys are 1, 2 and 3."""
    if group.name is None:
        return
    codes = labels.codes(group.values)
    for other in labels.of_groups[1:]:
        as_likely = other.name is not None and labels.is_sure(other) == labels.is_sure(group)
        if as_likely and (labels.codes(other.values) != codes).any():
            raise ValueError(
                f"covariates has the keys of the data in both {group.name!r} and {other.name!r}. "
                "Make one of them its index, or call it `group`."
            )
