"""Which row of a table belongs to each event, or to each day that has no date.

The evidence is tried from the strongest: the events' times or angles, then their dates, then their
groups, then the index of their Series, and last the position. docs/formulas.md has the rules.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from kjbayes.core.data.events import Events
from kjbayes.regression.inputs.labels import Label, Labels, times_of
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array

# One clock differs from another by an offset or two, which summer time may change.
_MOST_OFFSETS = 3
_LARGEST_OFFSET = np.timedelta64(26, "h")
# Any two lists of n times differ by at most n offsets, so each must be borne out by several.
_TIMES_AN_OFFSET = 4


def aligned_rows(labels: Labels, used: list[str]) -> Array | None:
    """The table's row for each of the data's; None if the table is by date or by group.

    Labels decide wherever there are any. `used` are the columns that the formula reads.
    """
    data = list(labels.groups.values())
    events = [group for group in data if isinstance(group, Events)]
    if not events and data[0].dates is not None:
        return None
    sizes = [group.n if isinstance(group, Events) else len(group.counts) for group in data]
    groups = np.repeat(np.arange(len(data)), sizes)
    if not len(groups) or len(labels.table) < len(groups):
        return None

    values = _values_of(events)
    if values is not None:
        rows = _rows_by_value(labels, used, groups, values)
        if rows is not None:
            return rows
    if len(labels.table) != len(groups):
        return None

    alignment = _Alignment(labels, used, events, sizes, groups)
    if values is None or values.dtype.kind != "M":
        return alignment.without_dates()
    return alignment.with_dates(values.astype("M8[D]"))


def _values_of(events: list[Events]) -> Array | None:
    """The times or angles of all groups in turn; None if there are none."""
    parts = [group.values for group in events if group.n]
    if not parts:
        return None
    values: Array = np.concatenate(parts)
    return values.astype("M8[us]") if values.dtype.kind == "M" else values


def _rows_by_value(labels: Labels, used: list[str], groups: Array, values: Array) -> Array | None:
    """The row that holds each event's time or angle, and its group if a column has that."""
    groupings = [labels.codes(label.values) for label in labels.of_groups]
    for column in _columns_like(labels, values):
        for table_groups in groupings:
            rows = _paired([groups, values], [table_groups, column])
            if rows is not None:
                return rows

        rows = _paired([values], [column])
        if rows is not None:
            # Two events of one group at one moment are alike, so either may have either row.
            reordered = (np.diff(rows) < 0).any()
            if reordered and _groups_share_a_value(groups, values):
                matched = labels.table.iloc[rows][used]
                _check_ties(matched, [values], "time", "a column `group`")
            return rows
    return None


class _Alignment:
    """A table that has as many rows as the data, but not the events' times or angles.

    Attributes
    ----------
    groupings : list of ndarray
        For each label that surely names groups, the group of each row of the table.
    data_keys, table_keys : list of ndarray
        The groups on either side, if some label has each as often as the data do. Else empty.
    by_position, by_index : ndarray
        The table's row for each of the data's: in order within those groups, and by the index of
        the events' Series. `by_index` is None if there is none, or if a label contradicts it.
    """

    def __init__(
        self, labels: Labels, used: list[str], events: list[Events], sizes: list[int], groups: Array
    ) -> None:
        self.labels = labels
        self.table = labels.table
        self.used = used
        self.events = events
        self.sizes = sizes
        self.groups = groups
        sure_labels = [label for label in labels.of_groups if labels.is_sure(label)]
        self.groupings = [labels.codes(label.values) for label in sure_labels]

        self.data_keys: list[Array] = []
        self.table_keys: list[Array] = []
        self.by_position = np.arange(len(self.table))
        for table_groups in self.groupings:
            if _paired([groups], [table_groups]) is not None:
                self.data_keys = [groups]
                self.table_keys = [table_groups]
                self.by_position = np.argsort(table_groups, kind="stable")
                break

        self.by_index = _rows_by_index(events, self.table)
        self._drop_index_unless_equal(self.data_keys, self.table_keys)

    def with_dates(self, days: Array) -> Array | None:
        """The rows for events on these `days`; None if the table is by date or by group."""
        for label in self.labels.dates:
            table_days = _days_covering(label, days)
            if table_days is not None:
                if self._has_one_row_a_day(table_days):
                    return None
                rows = self._rows_by_date(days, table_days)
                if rows is not None:
                    return rows
            if label.stated:
                return None
        return self.without_dates()

    def without_dates(self) -> Array | None:
        """The rows by group, index and position; None if the table is by group."""
        if self.table_keys:
            if max(self.sizes) == 1:
                return None
            return self._index_or_position()

        for table_groups in self.groupings:
            every_row_has_group = (table_groups >= 0).all()
            if every_row_has_group or np.isin(self.groups, table_groups).all():
                return None

        if self.by_index is not None and (self.by_index != self.by_position).any():
            return self._index_or_position()
        if np.count_nonzero(self.sizes) > 1 and self.used:
            first_key = next(iter(self.labels.groups))
            warn(
                "covariates has no column of groups or times, so its rows are matched by position: "
                f"the first {self.sizes[0]:,} to {first_key!r}, and so on in the dict's order. A "
                "table from before the data were split is in another order. Add a column `group` "
                "with each row's key.",
                DataWarning,
            )
        return self.by_position

    def _has_one_row_a_day(self, table_days: Array) -> bool:
        """Whether no date is repeated within a group."""
        keys = [*self.groupings[:1], table_days]
        frame = pd.DataFrame(dict(enumerate(keys)))
        return not frame.duplicated().any()

    def _rows_by_date(self, days: Array, table_days: Array) -> Array | None:
        self._drop_index_unless_equal([days], [table_days])
        if (table_days[self.by_position] == days).all():
            return self._index_or_position()
        if self.by_index is not None and not self._index_may_number_rows():
            return self.by_index

        keys = [*self.data_keys, days]
        rows = _paired(keys, [*self.table_keys, table_days])
        if rows is not None:
            matched = self.table.iloc[rows][self.used]
            _check_ties(matched, keys, "date", "each event's time")
        return rows

    def _drop_index_unless_equal(self, data_keys: list[Array], table_keys: list[Array]) -> None:
        """An index that would give an event another group or date is not the events' index."""
        for in_data, in_table in zip(data_keys, table_keys, strict=True):
            if self.by_index is not None and not (in_data == in_table[self.by_index]).all():
                self.by_index = None

    def _index_may_number_rows(self) -> bool:
        """Whether either index may be no label, but the numbers that pandas gives new rows."""
        row_numbers = pd.RangeIndex(len(self.table))
        return bool(
            not self.table.index.is_unique
            or row_numbers.equals(self.table.index)
            or row_numbers.equals(_shared_index(self.events))
        )

    def _index_or_position(self) -> Array:
        """The index decides if it is sure to be the same one. If not, a warning says which did.

        A sorted Series looks the same beside the table that it came from, where the index is right,
        as beside a new table in the sorted order, where the position is. Only the first has its
        column.
        """
        if self.by_index is None or not self.used or (self.by_index == self.by_position).all():
            return self.by_position
        if not self._index_may_number_rows():
            return self.by_index

        name = next(group.series_name for group in self.events if group.n)
        has_column = name is not None and str(name) in self.table
        cause = "The events and covariates have the same index, in different orders."
        if self.table.index.is_unique and has_column:
            warn(
                f"{cause} The table has their column {name!r}, so rows are matched by the index. "
                "To match them by position, give the events as series.to_numpy(). To confirm the "
                "index, give covariates.loc[series.index].",
                DataWarning,
            )
            return self.by_index
        warn(
            f"{cause} It may only number the rows, so they are matched by position. That is wrong "
            "if one was sorted or split without the other: then give covariates.loc[series.index]. "
            "If the positions are right, give the events as series.to_numpy().",
            DataWarning,
        )
        return self.by_position


def _days_covering(label: Label, days: Array) -> Array | None:
    """The label's dates, if all of `days` are among them."""
    times = times_of(label)
    if times is None:
        return None
    table_days = times.astype("M8[D]")
    return table_days if np.isin(days, table_days).all() else None


def _shared_index(events: list[Events]) -> pd.Index | None:
    """The index of the events in the order given; None unless all of them came in Series."""
    nonempty = [group for group in events if group.n]
    indexes = [group.series_index for group in nonempty if group.series_index is not None]
    if not nonempty or len(indexes) < len(nonempty):
        return None
    first, *others = indexes
    return first.append(others)


def _rows_by_index(events: list[Events], table: pd.DataFrame) -> Array | None:
    """The row with each event's label; None unless both indexes hold the same labels."""
    index = _shared_index(events)
    if index is None:
        return None
    if index.equals(table.index):
        return np.arange(len(table))
    return _paired([index.to_numpy(object)], [table.index.to_numpy(object)])


def _columns_like(labels: Labels, values: Array) -> Iterator[Array]:
    """The columns that may hold the events themselves."""
    if values.dtype.kind == "M":
        yield from _columns_of_times(labels, values)
    elif len(labels.table) == len(values):
        for _, column in labels.table.items():
            if column.dtype.kind in "iuf" and np.isclose(column.sum(), values.sum()):
                yield column.to_numpy(float, na_value=np.nan)


def _columns_of_times(labels: Labels, event_times: Array) -> Iterator[Array]:
    """Each column that has times of day: as it stands, and then on the events' clock."""
    for label in labels.dates:
        times = times_of(label)
        if times is None:
            continue
        times_of_day = times - times.astype("M8[D]")
        if not np.ptp(times_of_day):
            continue
        yield times

        if len(times) != len(event_times):
            continue
        order = np.argsort(times, kind="stable")
        sorted_events = np.sort(event_times)
        offsets = np.unique(sorted_events - times[order])
        most_offsets = min(_MOST_OFFSETS, len(times) // _TIMES_AN_OFFSET)
        if len(offsets) <= most_offsets and np.abs(offsets).max() <= _LARGEST_OFFSET:
            ranks = np.argsort(order)
            yield sorted_events[ranks]


def _numbered(keys: list[Array]) -> Array:
    """One number for each distinct combination, in order of first appearance."""
    numbers = np.zeros(len(keys[0]), dtype=np.int64)
    for key in keys:
        codes, distinct = pd.factorize(key, use_na_sentinel=False)
        numbers, _ = pd.factorize(numbers * len(distinct) + codes)
    return numbers


def _paired(data_keys: list[Array], table_keys: list[Array]) -> Array | None:
    """The table's row for each of the data's, with equal keys kept in order.

    None unless each of the data's keys is as frequent in the table, which may have others too.
    """
    stacked = [np.concatenate(pair) for pair in zip(data_keys, table_keys, strict=True)]
    n_data = len(data_keys[0])
    in_data, in_table = np.split(_numbered(stacked), [n_data])

    data_order = np.argsort(in_data, kind="stable")
    table_order = np.argsort(in_table, kind="stable")
    # The data's keys were numbered first, so any higher number is of a key that they lack.
    table_order = table_order[in_table[table_order] <= in_data.max()]
    if not np.array_equal(in_data[data_order], in_table[table_order]):
        return None
    ranks = np.argsort(data_order)
    rows: Array = table_order[ranks]
    return rows


def _groups_share_a_value(groups: Array, values: Array) -> bool:
    """Whether two groups have an event at one moment."""
    with_groups = _numbered([values, groups])
    without_groups = _numbered([values])
    return bool(with_groups.max() > without_groups.max())


def _check_ties(matched: pd.DataFrame, keys: list[Array], key_name: str, remedy: str) -> None:
    """Refuse rows that the keys cannot tell apart, unless their covariates are equal."""
    if not matched.shape[1]:
        return
    n_values = matched.groupby(_numbered(keys)).nunique(dropna=False)
    if (n_values > 1).any(axis=None):
        raise ValueError(
            "covariates has a row for each event, but in another order than the events, and rows "
            f"that share a {key_name} differ, so they cannot be lined up. Add {remedy} to the "
            "table."
        )
