"""The bins that the index of a Series, or the columns of a DataFrame, name for `Counts`."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from kjbayes.core.data.checks.plausibility import outside_one_turn, zero_heap_warning
from kjbayes.core.data.checks.survey_hours import SIGNIFICANT_SILENCE
from kjbayes.core.data.rounding import equal_bins
from kjbayes.parsing.clock_times import clock_hours
from kjbayes.parsing.label_text import as_numbers, serial_numbers, written_places
from kjbayes.parsing.local_clock import ZoneClock, is_utc
from kjbayes.parsing.stamps import hours_of_day, local_times
from kjbayes.utils.alerts import DataWarning, cause_of, warn
from kjbayes.utils.units import Array, period_of

_BY_ORDER = "To take the counts in their order instead, pass counts.to_numpy()."
_IN_UTC = (
    "The counts are labelled in UTC, and are used as they stand. For local clock time pass "
    "counts.tz_convert('Europe/Paris') or the like; counts.tz_localize(None) keeps UTC."
)
# So many rows on a coarser grid, with none between them, are not a day with rows missing.
_FEWEST_ROWS = 12
# Fewer counts than this may fall from first to last by chance.
_FEWEST_SORTED = 6


class Binned(NamedTuple):
    """Counts of shape (days, bins), with what their labels told. Edges are in `unit`."""

    counts: Array
    unit: str
    edges: Array | None = None
    dates: Array | None = None
    exposure: Array | None = None


def by_labels(
    counts: Array, labels: pd.Index, unit: str, factor: float, edges: Array | None
) -> Binned:
    """Put each column of `counts` where its label says. Row numbers say nothing.

    `factor` converts numeric labels to `unit`. Where `edges` are given, labels only order the bins.
    """
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(labels.tolist(), name=labels.name)
    stamps, clock = local_times(labels)
    if stamps is not None and edges is None:
        if isinstance(clock, ZoneClock) and is_utc(clock.zone):
            warn(_IN_UTC, DataWarning)
        return _by_datetimes(counts, stamps)
    if isinstance(labels, pd.IntervalIndex) and labels.dtype.subtype.kind in "iuf":
        return _by_intervals(counts, labels, unit, factor, edges)

    labels = as_numbers(labels)
    places, label_unit = _places(labels, unit, factor)
    if places is None:
        return Binned(_by_names(counts, labels, edges), unit, edges)
    if edges is not None:
        return Binned(_in_order_of_edges(counts, places, label_unit, edges, unit), unit, edges)
    are_numbers = labels.dtype.kind in "iuf"
    if are_numbers and _are_ordinals(labels, unit):
        return Binned(counts[:, np.argsort(places)], unit)

    if label_unit == "hours" and places.max() == 24 and places.min() > 0:
        places = places - np.diff(np.unique(places)).min()  # they mark the ends of their hours
    edges, bin_of_label = _checked_equal_bins(places, label_unit, unit)
    if are_numbers:
        message = zero_heap_warning(places, label_unit, np.nansum(counts, axis=0))
        if message:
            warn(f"{cause_of(message)} If it marks no data, drop that label.", DataWarning)
    return Binned(with_absent_bins(counts, bin_of_label, len(edges) - 1), label_unit, edges)


def _go_round_once(places: Array) -> bool:
    """Whether they ascend round the circle, from anywhere."""
    descents = np.diff(places, append=places[0]) < 0
    return bool(descents.sum() <= 1)


def _in_order_of_edges(
    counts: Array, places: Array, label_unit: str, edges: Array, unit: str
) -> Array:
    if _go_round_once(places):
        return counts
    turn = period_of(unit)
    if label_unit == unit and places.max() < turn:
        places = (places - edges[0]) % turn
    return counts[:, np.argsort(places)]


def _checked_equal_bins(places: Array, label_unit: str, unit: str) -> tuple[Array, Array]:
    """The edges of the equal bins that the labels name, and each label's bin."""
    is_off_circle = outside_one_turn(places, label_unit).any()
    bins = None if is_off_circle else equal_bins(places, label_unit)
    are_whole_radians = label_unit == unit and unit.endswith("radians") and not (places % 1).any()
    if bins is None or are_whole_radians:
        raise ValueError(
            f"The labels of the counts, from {places.min():g} to {places.max():g}, are not equal "
            f"bins in {label_unit}. Check unit=, such as 'hours' or 'degrees', and drop any label "
            f"that marks missing data. For single observations use kj.Events. {_BY_ORDER}"
        )
    return bins


def _places(labels: pd.Index, unit: str, factor: float) -> tuple[Array | None, str]:
    """The labels as numbers, and their unit; None if they are only names."""
    if labels.dtype.kind in "iuf":
        if labels.hasnans:
            raise ValueError("A label of the counts is NaN. Drop it, as with counts.dropna().")
        return labels.to_numpy(float) * factor, unit
    if any(isinstance(label, str) for label in labels):
        return written_places(labels, unit) or (None, unit)
    hours = clock_hours(labels.to_numpy())
    return (None, unit) if hours is None else (hours, "hours")


def _by_names(counts: Array, labels: pd.Index, edges: Array | None) -> Array:
    """Counts whose labels give at most their order."""
    numbers = serial_numbers(labels)
    if numbers is not None:
        if edges is not None and _go_round_once(numbers):
            return counts
        return counts[:, np.argsort(numbers)]

    are_falling = (np.diff(counts) <= 0).all() and np.ptp(counts) > 0
    if len(counts) == 1 and are_falling and len(labels) >= _FEWEST_SORTED:
        raise ValueError(
            f"The counts are sorted by size, and labels such as {labels[0]!r} do not say where "
            "on the circle they lie. Put them in order with counts.reindex([...]).to_numpy()."
        )
    return counts


def _are_ordinals(labels: pd.Index, unit: str) -> bool:
    """Whether numbers only count the bins or the rows of a table, and are not places."""
    numbers = labels.to_numpy(float)
    if (numbers % 1).any() or not labels.is_unique:
        return False
    consecutive = np.ptp(numbers) == len(numbers) - 1
    if isinstance(labels, pd.RangeIndex) and consecutive and labels[0] == 0 and not labels.name:
        return True

    like_rows = labels.is_monotonic_increasing and labels.name is None
    like_bin_numbers = consecutive and numbers.min() in (0, 1)
    if unit == "hours":
        # 0 to 95 are quarters, where 5 to 28 is a timetable's day.
        like_timetable = not like_rows and numbers.min() > 1 and numbers.max() < 48
        if numbers.max() <= 24 or like_timetable:
            return False
    elif unit.endswith("degrees") and numbers.max() <= 360:
        return bool(consecutive and (like_rows or like_bin_numbers) and len(numbers) < 360)
    return bool(like_rows or like_bin_numbers)


def with_absent_bins(counts: Array, bin_of_column: Array, bins: int) -> Array:
    """The counts in all `bins`, with 0 or NaN in those that no column falls in.

    `value_counts` omits empty bins, and a survey those that it did not observe. A run of absent
    bins is taken as empty if no zero is written and the counts fade out beside it.
    """
    table = np.zeros((len(counts), bins))
    np.add.at(table.T, bin_of_column, counts.T)
    present = np.unique(bin_of_column)
    absent = np.setdiff1d(np.arange(bins), present)
    totals = np.nansum(table, axis=0)[present]

    next_present = np.searchsorted(present, absent) % len(present)
    after = totals[next_present]
    before = totals[next_present - 1]
    fades = np.minimum(after, before) < SIGNIFICANT_SILENCE
    fades |= np.maximum(after, before) < totals.max() / SIGNIFICANT_SILENCE
    table[:, absent] = np.where(fades & (totals > 0).all(), 0, np.nan)
    return table


def _by_intervals(
    counts: Array, labels: pd.IntervalIndex, unit: str, factor: float, edges: Array | None
) -> Binned:
    order = np.argsort(labels.left)
    if edges is not None:
        return Binned(counts[:, order], unit, edges)

    left = np.asarray(labels.left, float) * factor
    right = np.asarray(labels.right, float) * factor
    # pd.cut moves the lowest edge down a little, so that it holds the lowest value.
    if left.min() > -0.01 * right.max():
        left = left.clip(min=right.max() - period_of(unit))
    edges = np.unique([left, right])
    bin_of_label = np.searchsorted(edges, left)
    if (edges[bin_of_label + 1] != right).any():
        raise ValueError(f"The intervals that label the counts overlap. {_BY_ORDER}")
    return Binned(with_absent_bins(counts, bin_of_label, len(edges) - 1), unit, edges)


def _by_datetimes(counts: Array, stamps: Array) -> Binned:
    """A row for each date. A stamp that repeats, as when clocks go back, was observed twice."""
    hours = hours_of_day(stamps)
    found = equal_bins(hours, "hours") if len(counts) == 1 and np.ptp(hours) else None
    if found is None:
        raise ValueError(
            "The counts are labelled by datetimes that are not equal intervals of the day. "
            f"Use kj.read for such a table. {_BY_ORDER}"
        )
    bins = len(found[0]) - 1
    step = 24 / bins
    edges = hours.min() % step + np.arange(bins + 1) * step

    dates, rows = np.unique(stamps.astype("M8[D]"), return_inverse=True)
    columns = np.rint((hours - edges[0]) / step).astype(np.int64) % bins
    _check_one_interval(dates, rows, columns)

    is_observed = np.isfinite(counts[0])
    cells = (rows * bins + columns)[is_observed]
    size = len(dates) * bins
    exposure = np.bincount(cells, minlength=size).reshape(-1, bins)
    totals = np.bincount(cells, counts[0, is_observed], size).reshape(-1, bins)
    # Clock changes repeat an hour or two a year.
    if (exposure > 1).sum() > max(bins / 12, 0.01 * exposure.size):
        raise ValueError(
            "Many datetimes repeat among the labels of the counts, as if from several counters. "
            "Choose one, add them up with counts.groupby(level=0).sum(), or use kj.read."
        )
    return Binned(np.where(exposure > 0, totals, np.nan), "hours", edges, dates, exposure)


def _check_one_interval(dates: Array, rows: Array, columns: Array) -> None:
    """Refuse a day whose counts lie on a coarser grid than the others'."""
    for row, used in pd.Series(columns).groupby(rows).unique().items():
        if len(used) >= _FEWEST_ROWS and np.gcd.reduce(used - used[0]) > 1:
            raise ValueError(
                f"The counts of {dates[row]} are further apart than on other days, "
                "as if the interval changed. Use kj.read(counts), which allows for that."
            )
