"""Turn what is passed to `Events` into floats or local datetimes."""

from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kjbayes.core.data.windows import are_times_of_day, window_ends
from kjbayes.parsing.clock_times import clock_hours
from kjbayes.parsing.columns import as_pandas
from kjbayes.parsing.compass import compass_sectors, compass_turns
from kjbayes.parsing.local_clock import LocalClock
from kjbayes.parsing.stamps import check_years, extremes, local_times
from kjbayes.utils.units import Array, full_turn, working_unit

# Copying protects against later edits, until it would double the memory of a large set.
_COPIED_UP_TO = 2_000_000


class EventValues(NamedTuple):
    """Checked values, with what their form told of them."""

    values: Array
    unit: str
    factor: float = 1.0  # from the unit given to `unit`
    clock: LocalClock | None = None
    resolution: float | None = None
    are_bare_numbers: bool = False  # if so, their unit may be mistaken
    span: Array = np.empty(0)  # the least and the greatest


def event_values(
    given: Any, unit: str | None, *, axial: bool, missing: Any, timezone: Any, windows: Any
) -> tuple[EventValues, int]:
    """The values, and how many were left out as `missing`."""
    working_unit(unit or "radians")  # refuses an unknown unit, even where none is needed
    given = as_pandas(given)
    _check_container(given)

    left_out = 0
    if missing is not None and np.ndim(given) == 1:
        column = pd.Series(given)
        is_missing = is_marker(column, missing)
        given = column[~is_missing]
        left_out = int(is_missing.sum())

    converted = _converted(given, unit, axial, timezone)
    values = converted.values
    if values.size == 0:
        return _no_values(converted, windows, axial, timezone), left_out
    if values.ndim != 1:
        raise ValueError(
            f"values has shape {values.shape}, but events are one-dimensional. "
            "For a table of counts, use kj.Counts."
        )
    if timezone is not None and values.dtype.kind != "M":
        raise ValueError("timezone= needs datetimes, and these values have no dates.")

    span = _checked_span(values)
    kept = values.copy() if len(values) <= _COPIED_UP_TO else np.ascontiguousarray(values)
    return converted._replace(values=kept, span=span), left_out


def _check_container(given: Any) -> None:
    if isinstance(given, pd.DataFrame):
        raise ValueError("Events takes one column, not a DataFrame. Pick a column, or use kj.read.")
    if isinstance(given, pd.Series) and _is_value_counts(given):
        raise ValueError(
            "values is a Series of counts, whose index holds the places. "
            "Use kj.Counts(values, unit=...), or for single observations values.to_numpy()."
        )
    if np.ma.is_masked(given):
        raise ValueError("values has masked entries. Remove them first, with values.compressed().")


def _checked_span(values: Array) -> Array:
    """The least and the greatest value, which show in one pass whether any is invalid."""
    # NaN spreads to the minimum, and NaT is the smallest integer.
    span = extremes(values)
    if not np.isfinite(span).all():
        invalid = np.flatnonzero(~np.isfinite(values))
        raise ValueError(
            f"values holds {len(invalid):,} NaN, NaT or infinite entries, the first at position "
            f"{invalid[0]}. Remove them first, as with values[np.isfinite(values)]."
        )
    if values.dtype.kind == "M":
        check_years(span[0], span[1], "The datetimes")
    return span


def _no_values(converted: EventValues, windows: Any, axial: bool, timezone: Any) -> EventValues:
    """An empty list does not show whether it is of datetimes, so its windows decide."""
    if windows is None:
        raise ValueError(
            "values is empty. Give at least one angle or datetime, or for a place that was "
            "observed and had no events, say when with windows=."
        )
    ends = window_ends(windows).ravel()
    if not are_times_of_day(ends):
        clock = converted.clock or local_times([], timezone)[1]
        hours_unit, _ = working_unit("hours", axial)
        return EventValues(np.empty(0, "M8[us]"), hours_unit, clock=clock)

    if converted.values.dtype.kind == "M" or timezone is not None:
        raise ValueError(
            "With no events, clock times do not say which days were observed. "
            "Give windows= as pairs of datetimes."
        )
    are_numbers = all(isinstance(end, Real) for end in ends)
    unit = converted.unit if are_numbers else "hours"
    return EventValues(np.empty(0), unit, converted.factor)


def _is_value_counts(column: pd.Series) -> bool:
    """Whether a Series is as `value_counts` leaves it."""
    named = column.name == "count" and not isinstance(column.index, pd.RangeIndex)
    return bool(named and column.dtype.kind in "iu" and column.is_monotonic_decreasing)


def is_marker(values: Any, missing: Any) -> Array:
    """Mask of a Series' or DataFrame's cells that are `missing`, or among it."""
    markers = list(missing) if pd.api.types.is_list_like(missing) else [missing]
    # In single precision 9999.99 is another number.
    single = [np.float32(marker) for marker in markers if isinstance(marker, float)]
    return np.asarray(values.isin([*markers, *single]))


def _converted(given: Any, unit: str | None, axial: bool, timezone: Any) -> EventValues:
    """Read the values as datetimes, times of day, points of the compass, or else numbers."""
    stamps, clock = local_times(given, timezone)
    if stamps is not None:
        hours_unit, _ = working_unit("hours", axial)
        return EventValues(stamps, hours_unit, clock=clock)

    array = np.asarray(given)
    hours = clock_hours(array)
    if hours is not None:
        hours_unit, _ = working_unit("hours", axial)
        return EventValues(hours, hours_unit)

    if array.dtype.kind in "OUT" and unit not in ("hours", "days") and array.ndim == 1:
        directions = _from_compass(array, unit or "degrees", axial)
        if directions is not None:
            return directions

    kept_unit, factor = working_unit(unit or "radians", axial)
    numbers = _as_floats(given)
    if factor != 1:
        numbers = numbers * factor
    return EventValues(numbers, kept_unit, factor, are_bare_numbers=True)


def _from_compass(text: Array, unit: str, axial: bool) -> EventValues | None:
    """Points of the compass as angles that are rounded to its sectors; None for other text."""
    label_of_event, labels = pd.factorize(text, use_na_sentinel=False)
    turns = compass_turns(labels)
    if not np.isfinite(turns).any():
        return None
    unknown = labels[np.isnan(turns)]
    if len(unknown):
        raise ValueError(
            f"values holds {str(unknown[0])!r} among points of the compass. If it marks "
            f"no direction, give missing={unknown[:5].tolist()}."
        )
    kept_unit, _ = working_unit(unit, axial)
    turn = full_turn(kept_unit)
    sector = turn / compass_sectors(turns)
    return EventValues(turns[label_of_event] * turn, kept_unit, resolution=sector)


def _as_floats(given: Any) -> Array:
    try:
        if isinstance(given, pd.Series):
            numbers: Array = given.to_numpy(dtype=float, na_value=np.nan)
            return numbers
        if np.iscomplexobj(given):
            raise TypeError("they are complex; np.angle gives their directions")
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"values must be numbers or datetimes ({error}). "
            "For text use pd.to_datetime, and for a file kj.read."
        ) from None
