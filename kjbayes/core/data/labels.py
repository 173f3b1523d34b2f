"""The bins that the index of a Series, or the columns of a DataFrame, name for `Counts`."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kjbayes.core.data.checks.plausibility import outside_one_turn, zero_heap_warning
from kjbayes.core.data.checks.survey_hours import TELLING_SILENCE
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
    """Put each column of `counts` where its label says. Row numbers say nothing."""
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
    places, own_unit = _places(labels, unit, factor)
    if places is None:
        return Binned(_by_names(counts, labels, edges), unit, edges)
    if edges is not None:
        # Labels that go once round the circle, from anywhere, are in the order of the edges.
        if (np.diff(places, append=places[0]) < 0).sum() <= 1:
            return Binned(counts, unit, edges)
        turn = period_of(unit)
        keys = (places - edges[0]) % turn if own_unit == unit and places.max() < turn else places
        return Binned(counts[:, np.argsort(keys)], unit, edges)
    if labels.dtype.kind in "iuf" and _are_ordinals(labels, unit):
        return Binned(counts[:, np.argsort(places)], unit)
    if own_unit == "hours" and places.max() == 24 and places.min() > 0:
        places = places - np.diff(np.unique(places)).min()  # they mark the ends of their hours
    whole = unit.endswith("radians") and not (places % 1).any()
    found = None if outside_one_turn(places, own_unit).any() else equal_bins(places, own_unit)
    if found is None or (whole and own_unit == unit):
        raise ValueError(
            f"The labels of the counts, from {places.min():g} to {places.max():g}, are not equal "
            f"bins in {own_unit}. Check unit=, such as 'hours' or 'degrees', and drop any label "
            f"that marks missing data. For single observations use kj.Events. {_BY_ORDER}"
        )
    numeric = labels.dtype.kind in "iuf"
    if numeric and (message := zero_heap_warning(places, own_unit, np.nansum(counts, axis=0))):
        warn(f"{cause_of(message)} If it marks no data, drop that label.", DataWarning)
    return Binned(with_absent_bins(counts, found[1], len(found[0]) - 1), own_unit, found[0])


def _places(labels: pd.Index, unit: str, factor: float) -> tuple[Array | None, str]:
    """The labels as numbers, and their unit; None if they are only names."""
    if labels.dtype.kind in "iuf":
        if labels.hasnans:
            raise ValueError("A label of the counts is NaN. Drop it, as with counts.dropna().")
        return labels.to_numpy(float) * factor, unit
    if any(isinstance(label, str) for label in labels):
        return written_places(labels, unit) or (None, unit)
    hours = clock_hours(labels.to_numpy())
    return hours, unit if hours is None else "hours"


def _by_names(counts: Array, labels: pd.Index, edges: Array | None) -> Array:
    """Counts whose labels give at most their order."""
    if (numbers := serial_numbers(labels)) is not None:
        once_round = (np.diff(numbers, append=numbers[0]) < 0).sum() <= 1
        return counts if edges is not None and once_round else counts[:, np.argsort(numbers)]
    falling = len(counts) == 1 and (np.diff(counts) <= 0).all() and np.ptp(counts) > 0
    if falling and len(labels) >= _FEWEST_SORTED:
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
    rows = labels.is_monotonic_increasing and labels.name is None
    if unit == "hours":
        # 0 to 95 are quarters, where 5 to 28 is a timetable's day.
        if numbers.max() <= 24 or (not rows and numbers.min() > 1 and numbers.max() < 48):
            return False
    elif unit.endswith("degrees") and numbers.max() <= 360:
        return bool(consecutive and (rows or numbers.min() in (0, 1)) and len(numbers) < 360)
    return bool(rows or (consecutive and numbers.min() in (0, 1)))


def with_absent_bins(counts: Array, index: Array, bins: int) -> Array:
    """A tally omits its empty bins, and a survey those that it did not watch.

    A run of absent bins is taken as empty if no zero is written and the counts fade out beside it.
    """
    table = np.zeros((len(counts), bins))
    np.add.at(table.T, index, counts.T)
    present = np.unique(index)
    totals = np.nansum(table, axis=0)[present]
    absent = np.setdiff1d(np.arange(bins), present)
    after = np.searchsorted(present, absent) % len(present)
    fades = np.minimum(totals[after], totals[after - 1]) < TELLING_SILENCE
    fades |= np.maximum(totals[after], totals[after - 1]) < totals.max() / TELLING_SILENCE
    table[:, absent] = np.where(fades & (totals > 0).all(), 0, np.nan)
    return table


def _by_intervals(
    counts: Array, labels: Any, unit: str, factor: float, edges: Array | None
) -> Binned:
    order = np.argsort(labels.left)
    if edges is not None:
        return Binned(counts[:, order], unit, edges)
    left, right = (np.asarray(end, float) * factor for end in (labels.left, labels.right))
    # pd.cut moves the lowest edge down a little, so that it holds the lowest value.
    left = (
        left.clip(min=right.max() - period_of(unit)) if left.min() > -0.01 * right.max() else left
    )
    edges = np.unique([left, right])
    index = np.searchsorted(edges, left)
    if (edges[index + 1] != right).any():
        raise ValueError(f"The intervals that label the counts overlap. {_BY_ORDER}")
    return Binned(with_absent_bins(counts, index, len(edges) - 1), unit, edges)


def _by_datetimes(counts: Array, stamps: Array) -> Binned:
    """A row for each date. A stamp that repeats, as when clocks go back, was watched twice."""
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
    cells = rows * bins + np.rint((hours - edges[0]) / step).astype(np.int64) % bins
    for day in pd.Series(cells).groupby(rows).unique():
        if len(day) >= _FEWEST_ROWS and np.gcd.reduce(day - day[0]) > 1:
            raise ValueError(
                f"The counts of {dates[day[0] // bins]} are further apart than on other days, "
                "as if the interval changed. Use kj.read(counts), which allows for that."
            )
    seen = np.isfinite(counts[0])
    exposure, totals = (
        np.bincount(cells[seen], weights, len(dates) * bins).reshape(-1, bins)
        for weights in (None, counts[0, seen])
    )
    if (exposure > 1).sum() > max(bins / 12, 0.01 * exposure.size):
        raise ValueError(
            "Many datetimes repeat among the labels of the counts, as if from several counters. "
            "Choose one, add them up with counts.groupby(level=0).sum(), or use kj.read."
        )
    return Binned(np.where(exposure > 0, totals, np.nan), "hours", edges, dates, exposure)
