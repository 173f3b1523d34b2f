"""Checks on what is passed to `Counts`."""

import math
from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core.data.checks.survey_hours import TELLING_SILENCE
from kjbayes.core.data.coverage import check_table
from kjbayes.core.data.event_values import is_marker
from kjbayes.parsing.columns import as_pandas
from kjbayes.parsing.dates import as_dates
from kjbayes.utils.units import TAU, Array, from_radians, to_radians

_TOTALS = ("all", "total", "totals", "sum", "grand total")
# So many counts do not rise by equal steps by chance.
_FEWEST_STEPS = 6


def as_table(given: Any) -> Any:
    """The counts as a Series by bin or a DataFrame of days by bins, if they have labels."""
    given = pd.Series(given) if isinstance(given, Mapping) else as_pandas(given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series) and given.index.nlevels == 2:
        given = _from_two_levels(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given
    for labels in (axis for axis in given.axes if axis.dtype.kind == "O"):
        if totals := [label for label in labels if str(label).strip().lower() in _TOTALS]:
            raise ValueError(f"counts holds totals, labelled {totals[0]!r}. Drop them first.")
    if isinstance(given, pd.Series):
        return given
    if _are_dates(given.columns) and not _are_dates(given.index):
        return given.T
    for name, column in given.items():
        if name == "count" or ("count" not in given and _holds_bins(name, column)):
            raise ValueError(
                f"counts has a column named {name!r}, so its columns are not bins. Pass the column "
                "of counts with the bins as its index, or use kj.read with time= and unit=."
            )
    return given


def _holds_bins(name: Any, column: pd.Series) -> bool:
    worded = isinstance(name, str) and not any(map(str.isdigit, name))
    if not worded or column.dtype.kind not in "iuf" or len(column) < _FEWEST_STEPS:
        return False
    steps = np.diff(np.sort(column.to_numpy(float, na_value=np.nan)))
    return bool(steps[0] > 0 and np.allclose(steps, steps[0]))


def _from_two_levels(counts: pd.Series) -> Any:
    """Counts by hour and minute as a Series, and those by day and bin as a table."""
    outer, inner = (counts.index.get_level_values(k) for k in (0, 1))
    if outer.dtype.kind in "iu" and inner.dtype.kind in "iu" and outer.max() < 24:
        step = np.gcd.reduce(inner)
        if step and inner.max() + step == 60:
            return counts.set_axis(pd.to_timedelta(outer.astype(int) * 60 + inner, "min"))
    table = counts.unstack()
    if counts.dtype.kind not in "iu" or counts.min() != 1:
        return table
    # A tally omits its empty cells. Where other days are busy, it is rather that nobody watched.
    return table.fillna(dict.fromkeys(table.columns[table.median() < TELLING_SILENCE], 0))


def _are_dates(labels: pd.Index) -> bool:
    if not all(isinstance(label, date) for label in labels):
        return False
    return all(not isinstance(label, datetime) or label.time() == time() for label in labels)


def dates_of_rows(table: pd.DataFrame) -> pd.Index | None:
    dated = all(isinstance(label, date) for label in table.index)
    return table.index if dated else None


def checked_dates(given: Any) -> Array:
    """Dates, or whole numbers of days from 1970 for rows that need only be told apart."""
    numbers = np.asarray(as_pandas(given))
    return (
        np.array(numbers, "M8[D]", ndmin=1)
        if numbers.dtype.kind in "iu"
        else as_dates(given, "dates")
    )


def checked_counts(given: ArrayLike, missing: Any) -> Array:
    if shape := getattr(given, "shape", ()):
        check_table(math.prod(shape[:-1]), shape[-1])
    try:
        if isinstance(given, pd.DataFrame | pd.Series):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        counts = np.array(np.ma.filled(np.ma.asarray(given, dtype=float), np.nan), ndmin=2)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"counts must be a table of numbers, with NaN where nothing was observed ({error}). "
            "For a file or a DataFrame with dates in it, use kj.read."
        ) from None
    if counts.size == 0:
        raise ValueError("counts is empty. Give at least one day of counts.")
    if counts.ndim > 2 or counts.shape[1] < 2:
        raise ValueError(
            f"counts has shape {counts.shape}. Give (bins,) or (days, bins), with 2 bins or more."
        )
    if missing is not None:
        counts[is_marker(pd.DataFrame(counts), missing)] = np.nan
    if (bad := np.argwhere((counts < 0) | np.isinf(counts))).size:
        day, cell = bad[0]
        raise ValueError(
            f"counts holds {len(bad)} negative or infinite values, the first {counts[day, cell]} "
            f"in row {day}, bin {cell}. If they mark missing data, name them with missing=."
        )
    if np.isnan(counts).all():
        raise ValueError(
            "counts holds only NaN, so nothing was watched. Write 0 where none passed."
        )
    return counts


def checked_edges(given: ArrayLike | None, bins: int, unit: str) -> Array:
    if given is None:
        return np.linspace(0, TAU, bins + 1)
    edges = to_radians(given, unit)
    if edges.shape != (bins + 1,):
        raise ValueError(f"{bins} bins need {bins + 1} edges, but edges has shape {edges.shape}.")
    if not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise ValueError(
            "edges must be finite and ascending. To cross midnight, count on: 22, 23, 24, 25."
        )
    if (span := edges[-1] - edges[0]) > TAU * (1 + 1e-6):
        raise ValueError(
            f"edges span {from_radians(span, unit):g} {unit}, which is more than one turn. "
            "If they are hours or degrees, say so with unit='hours' or unit='degrees'."
        )
    if span > TAU * (1 - 1e-6):
        edges[-1] = edges[0] + TAU
    return edges


def checked_exposure(given: ArrayLike | None, counts: Array) -> Array:
    try:
        exposure = np.broadcast_to(np.asarray(1 if given is None else given, float), counts.shape)
    except ValueError:
        raise ValueError(f"exposure must be numbers that broadcast to {counts.shape}.") from None
    exposure = np.where(np.isnan(counts), 0.0, exposure)
    if not (np.isfinite(exposure) & ((exposure > 0) | np.isnan(counts))).all():
        raise ValueError(
            "exposure must be positive and finite wherever there is a count. "
            "Mark a cell that was not watched with NaN in counts."
        )
    return exposure
