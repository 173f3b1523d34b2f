"""Checks on what is passed to `Counts`."""

import math
from collections.abc import Mapping
from datetime import date, datetime, time
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core.data.checks.survey_hours import SIGNIFICANT_SILENCE
from kjbayes.core.data.coverage import check_table
from kjbayes.core.data.event_values import is_marker
from kjbayes.parsing.columns import as_pandas
from kjbayes.parsing.dates import as_dates
from kjbayes.utils.units import TAU, Array, from_radians, to_radians

_LABELS_OF_TOTALS = ("all", "total", "totals", "sum", "grand total")
# So many counts do not rise by equal steps by chance.
_FEWEST_EQUAL_STEPS = 6
# Edges that span a turn to this relative error are taken to span it exactly.
_TURN_TOLERANCE = 1e-6


def as_table(given: Any) -> Any:
    """The counts as a Series by bin or a DataFrame of days by bins, if they have labels."""
    given = pd.Series(given) if isinstance(given, Mapping) else as_pandas(given)
    if isinstance(given, pd.DataFrame) and given.shape[1] == 1:
        given = given.iloc[:, 0]
    if isinstance(given, pd.Series) and given.index.nlevels == 2:
        given = _from_two_levels(given)
    if not isinstance(given, pd.Series | pd.DataFrame):
        return given

    for labels in given.axes:
        _check_no_totals(labels)
    if isinstance(given, pd.Series):
        return given
    if _are_dates(given.columns) and not _are_dates(given.index):
        return given.T
    _check_columns_are_bins(given)
    return given


def _check_no_totals(labels: pd.Index) -> None:
    if labels.dtype.kind != "O":
        return
    for label in labels:
        if str(label).strip().lower() in _LABELS_OF_TOTALS:
            raise ValueError(f"counts holds totals, labelled {label!r}. Drop them first.")


def _check_columns_are_bins(table: pd.DataFrame) -> None:
    """Refuse a long table, which has a row for each bin."""
    for name, column in table.items():
        if name == "count" or ("count" not in table and _lists_bins(name, column)):
            raise ValueError(
                f"counts has a column named {name!r}, so its columns are not bins. Pass the column "
                "of counts with the bins as its index, or use kj.read with time= and unit=."
            )


def _lists_bins(name: object, column: pd.Series) -> bool:
    """Whether a column is named by a word and holds equally spaced numbers, as "hour" would."""
    is_word = isinstance(name, str) and not any(map(str.isdigit, name))
    if not is_word or column.dtype.kind not in "iuf" or len(column) < _FEWEST_EQUAL_STEPS:
        return False
    numbers = column.to_numpy(float, na_value=np.nan)
    steps = np.diff(np.sort(numbers))
    return bool(steps[0] > 0 and np.allclose(steps, steps[0]))


def _from_two_levels(counts: pd.Series) -> pd.Series | pd.DataFrame:
    """Counts by hour and minute as a Series, and those by day and bin as a table."""
    outer = counts.index.get_level_values(0)
    inner = counts.index.get_level_values(1)
    if outer.dtype.kind in "iu" and inner.dtype.kind in "iu" and outer.max() < 24:
        step = np.gcd.reduce(inner)
        if step and inner.max() + step == 60:
            minutes = outer.astype(int) * 60 + inner
            return counts.set_axis(pd.to_timedelta(minutes, "min"))

    table = counts.unstack()
    if counts.dtype.kind not in "iu" or counts.min() != 1:
        return table
    # Grouping events omits the empty cells. In a bin that is busy on other days, an absent cell
    # was more likely not observed.
    quiet_bins = table.columns[table.median() < SIGNIFICANT_SILENCE]
    return table.fillna(dict.fromkeys(quiet_bins, 0))


def _are_dates(labels: pd.Index) -> bool:
    if not all(isinstance(label, date) for label in labels):
        return False
    return all(not isinstance(label, datetime) or label.time() == time() for label in labels)


def dates_of_rows(table: pd.DataFrame) -> pd.Index | None:
    dated = all(isinstance(label, date) for label in table.index)
    return table.index if dated else None


def checked_dates(given: Any, rows: int) -> Array:
    """Dates, or whole numbers of days from 1970 for rows that need only be told apart."""
    numbers = np.asarray(as_pandas(given))
    if numbers.dtype.kind in "iu":
        dates = np.array(numbers, "M8[D]", ndmin=1)
    else:
        dates = as_dates(given, "dates")
    if dates.shape != (rows,):
        raise ValueError(
            f"dates has {dates.size} entries for {rows} rows of counts. Give one date a row."
        )
    return dates


def checked_counts(given: ArrayLike, missing: Any) -> Array:
    """The counts as floats of shape (days, bins), with NaN for the `missing` markers."""
    shape = getattr(given, "shape", ())
    if shape:
        check_table(math.prod(shape[:-1]), shape[-1])
    try:
        if isinstance(given, pd.DataFrame | pd.Series):
            given = given.to_numpy(dtype=float, na_value=np.nan)
        masked = np.ma.asarray(given, dtype=float)
        counts = np.array(np.ma.filled(masked, np.nan), ndmin=2)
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
    invalid = np.argwhere((counts < 0) | np.isinf(counts))
    if len(invalid):
        row, column = invalid[0]
        raise ValueError(
            f"counts holds {len(invalid)} negative or infinite values, the first "
            f"{counts[row, column]} in row {row}, bin {column}. If they mark missing data, name "
            "them with missing=."
        )
    if np.isnan(counts).all():
        raise ValueError(
            "counts holds only NaN, so nothing was observed. Write 0 where none passed."
        )
    return counts


def checked_edges(given: ArrayLike | None, bins: int, unit: str) -> Array:
    """The edges in radians."""
    if given is None:
        return np.linspace(0, TAU, bins + 1)
    edges = to_radians(given, unit)
    if edges.shape != (bins + 1,):
        raise ValueError(f"{bins} bins need {bins + 1} edges, but edges has shape {edges.shape}.")
    if not (np.isfinite(edges).all() and (np.diff(edges) > 0).all()):
        raise ValueError(
            "edges must be finite and ascending. To cross midnight, count on: 22, 23, 24, 25."
        )

    span = edges[-1] - edges[0]
    if span > TAU * (1 + _TURN_TOLERANCE):
        raise ValueError(
            f"edges span {from_radians(span, unit):g} {unit}, which is more than one turn. "
            "If they are hours or degrees, say so with unit='hours' or unit='degrees'."
        )
    if span > TAU * (1 - _TURN_TOLERANCE):
        edges[-1] = edges[0] + TAU
    return edges


def checked_exposure(given: ArrayLike | None, counts: Array) -> Array:
    """The exposure in the shape of the counts: 1 by default, and 0 where the count is NaN."""
    if given is None:
        given = 1
    try:
        exposure = np.broadcast_to(np.asarray(given, float), counts.shape)
    except ValueError:
        raise ValueError(f"exposure must be numbers that broadcast to {counts.shape}.") from None

    is_missing = np.isnan(counts)
    exposure = np.where(is_missing, 0.0, exposure)
    is_valid = np.isfinite(exposure) & ((exposure > 0) | is_missing)
    if not is_valid.all():
        raise ValueError(
            "exposure must be positive and finite wherever there is a count. "
            "Mark a cell that was not observed with NaN in counts."
        )
    return exposure
