"""Which row of a table belongs to each event, or to each day that has no date."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kjbayes.core.data.events import Events
from kjbayes.regression.inputs.labels import Labels, times_of
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array

# One clock differs from another by an offset or two, which summer time may change.
_MOST_OFFSETS, _LARGEST_OFFSET = 3, np.timedelta64(26, "h")


def own_rows(labels: Labels, used: list[str]) -> Array | None:
    """The table's row for each of the data's; None if the table is by date or by group.

    Labels decide wherever there are any. `used` are the columns that the formula reads.
    """
    data = list(labels.groups.values())
    events = [one for one in data if isinstance(one, Events)]
    if not events and data[0].dates is not None:
        return None
    sizes = [one.n if isinstance(one, Events) else len(one.counts) for one in data]
    groups, table = np.repeat(np.arange(len(data)), sizes), labels.table
    if len(table) < len(groups) or not len(groups):
        return None
    seen = [one for one in events if one.n]
    values = np.concatenate([one.values for one in seen]) if seen else None
    dated = values is not None and values.dtype.kind == "M"
    groupings = [(label, labels.codes(label.values)) for label in labels.of_groups]

    if values is not None:
        values = values.astype("M8[us]") if dated else values
        for own in _moments(labels, values):
            for _, codes in groupings:
                if (rows := _paired([groups, values], [codes, own])) is not None:
                    return rows
            if (rows := _paired([values], [own])) is not None:
                # Two events of one group at one moment are alike, so either may have either row.
                if (np.diff(rows) < 0).any() and _varies(groups, values):
                    _check_ties(table.iloc[rows][used], [values], "time", "a column `group`")
                return rows
    if len(table) != len(groups):
        return None

    sure = [codes for label, codes in groupings if labels.is_sure(label)]
    grouping = next((codes for codes in sure if _paired([groups], [codes]) is not None), None)
    ours, theirs = ([], []) if grouping is None else ([groups], [grouping])
    in_order = np.argsort(np.zeros(len(table)) if grouping is None else grouping, kind="stable")
    indexed = _rows_by_index(events, table)
    if not _keys_agree(indexed, ours, theirs):
        indexed = None
    for label in labels.dates if dated else ():
        assert values is not None
        days, times = values.astype("M8[D]"), times_of(label)
        if times is not None and np.isin(days, own_days := times.astype("M8[D]")).all():
            if not pd.DataFrame(dict(enumerate([*sure[:1], own_days]))).duplicated().any():
                return None
            if not _keys_agree(indexed, [days], [own_days]):
                indexed = None
            if (own_days[in_order] == days).all():
                return _index_or_position(indexed, in_order, events, table, used)
            if indexed is not None and not _counts_rows(events, table):
                return indexed
            if (rows := _paired([*ours, days], [*theirs, own_days])) is not None:
                _check_ties(table.iloc[rows][used], [*ours, days], "date", "each event's time")
                return rows
        if label.stated:
            return None
    if grouping is not None:
        if max(sizes) == 1:
            return None
        return _index_or_position(indexed, in_order, events, table, used)
    if any((codes >= 0).all() or np.isin(groups, codes).all() for codes in sure):
        return None
    if indexed is not None and (indexed != in_order).any():
        return _index_or_position(indexed, in_order, events, table, used)
    if np.count_nonzero(sizes) > 1 and used:
        warn(
            "covariates has no column of groups or times, so its rows are matched by position: "
            f"the first {sizes[0]:,} to {next(iter(labels.groups))!r}, and so on in the dict's "
            "order. A table from before the data were split is in another order. Add a column "
            "`group` with each row's key.",
            DataWarning,
        )
    return in_order


def _shared_index(events: list[Events]) -> pd.Index | None:
    """The index of the events in the order given; None unless all of them came in Series."""
    seen = [one for one in events if one.n]
    indexes = [one.series_index for one in seen if one.series_index is not None]
    if not seen or len(indexes) < len(seen):
        return None
    return indexes[0].append(indexes[1:])


def _rows_by_index(events: list[Events], table: pd.DataFrame) -> Array | None:
    """The row with each event's label; None unless both indexes hold the same labels."""
    index = _shared_index(events)
    if index is None:
        return None
    if index.equals(table.index):
        return np.arange(len(table))
    return _paired([index.to_numpy(object)], [table.index.to_numpy(object)])


def _keys_agree(rows: Array | None, ours: list[Array], theirs: list[Array]) -> bool:
    """Whether these rows of the table have the events' own groups or dates."""
    if rows is None:
        return False
    return all((own == other[rows]).all() for own, other in zip(ours, theirs, strict=True))


def _counts_rows(events: list[Events], table: pd.DataFrame) -> bool:
    """Whether either index may be no label at all, but the numbers that pandas gives new rows."""
    numbers = pd.RangeIndex(len(table))
    return (
        not table.index.is_unique
        or numbers.equals(table.index)
        or numbers.equals(_shared_index(events))
    )


def _index_or_position(
    indexed: Array | None,
    in_order: Array,
    events: list[Events],
    table: pd.DataFrame,
    used: list[str],
) -> Array:
    """The index decides if it is sure to be the same one. If not, a warning says which did.

    A sorted Series looks the same beside the table that it came from, where the index is right,
    as beside a new table in its own order, where the position is. Only the first has its column.
    """
    if indexed is None or not used or (indexed == in_order).all():
        return in_order
    if not _counts_rows(events, table):
        return indexed
    name = next(one.series_name for one in events if one.n)
    cause = "The events and covariates have the same index, in different orders."
    if table.index.is_unique and name is not None and str(name) in table:
        warn(
            f"{cause} The table has their column {name!r}, so rows are matched by the index. To "
            "match them by position, give the events as series.to_numpy(). To confirm the index, "
            "give covariates.loc[series.index].",
            DataWarning,
        )
        return indexed
    warn(
        f"{cause} It may only number the rows, so they are matched by position. That is wrong if "
        "one was sorted or split without the other: then give covariates.loc[series.index]. If the "
        "positions are right, give the events as series.to_numpy().",
        DataWarning,
    )
    return in_order


def _moments(labels: Labels, values: Array) -> Iterator[Array]:
    """The columns that may hold the events themselves."""
    table = labels.table
    if values.dtype.kind != "M":
        for _, column in table.items() if len(table) == len(values) else ():
            if column.dtype.kind in "iuf" and np.isclose(column.sum(), values.sum()):
                yield column.to_numpy(float, na_value=np.nan)
        return
    for label in labels.dates:
        times = times_of(label)
        if times is None or not np.ptp(times - times.astype("M8[D]")):
            continue
        yield times
        if len(times) == len(values):
            order, ordered = np.argsort(times, kind="stable"), np.sort(values)
            offsets = np.unique(ordered - times[order])
            few = len(offsets) <= min(_MOST_OFFSETS, len(times) // 4)
            if few and np.abs(offsets).max() <= _LARGEST_OFFSET:
                yield ordered[np.argsort(order)]


def _numbered(keys: list[Array]) -> Array:
    """One number for each distinct combination."""
    numbers = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        numbers = pd.factorize(numbers * len(distinct) + codes)[0]
    return numbers


def _paired(ours: list[Array], theirs: list[Array]) -> Array | None:
    """Their row for each of ours, with equal keys in order; None unless ours occur as often."""
    numbers = _numbered([np.concatenate(pair) for pair in zip(ours, theirs, strict=True)])
    own, other = np.split(numbers, [len(ours[0])])
    order, found = np.argsort(own, kind="stable"), np.argsort(other, kind="stable")
    found = found[other[found] <= own.max()]
    if not np.array_equal(own[order], other[found]):
        return None
    return found[np.argsort(order)]


def _varies(groups: Array, values: Array) -> bool:
    """Whether two groups have an event at one moment."""
    return bool(_numbered([values, groups]).max() > _numbered([values]).max())


def _check_ties(table: pd.DataFrame, keys: list[Array], shared: str, mend: str) -> None:
    if table.shape[1] and (table.groupby(_numbered(keys)).nunique(dropna=False) > 1).any(axis=None):
        raise ValueError(
            "covariates has a row for each event, but in another order than the events, and rows "
            f"that share a {shared} differ, so they cannot be lined up. Add {mend} to the table."
        )
