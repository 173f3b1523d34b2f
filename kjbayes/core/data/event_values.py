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
    numbers: bool = False  # whether they came as bare numbers, whose unit may be mistaken
    span: Array = np.empty(0)  # the least and the greatest


def event_values(
    given: Any, unit: str | None, *, axial: bool, missing: Any, timezone: Any, windows: Any
) -> tuple[EventValues, int]:
    """The values, and how many were left out as `missing`."""
    working_unit(unit or "radians")
    given = as_pandas(given)
    if isinstance(given, pd.DataFrame):
        raise ValueError("Events takes one column, not a DataFrame. Pick a column, or use kj.read.")
    if isinstance(given, pd.Series) and _is_tally(given):
        raise ValueError(
            "values is a Series of counts, whose index holds the places. "
            "Use kj.Counts(values, unit=...), or for single observations values.to_numpy()."
        )
    if np.ma.is_masked(given):
        raise ValueError("values has masked entries. Remove them first, with values.compressed().")
    left_out = 0
    if missing is not None and np.ndim(given) == 1:
        column = pd.Series(given)
        marked = is_marker(column, missing)
        given, left_out = column[~marked], int(marked.sum())
    found = _converted(given, unit, axial, timezone)
    values = found.values
    if values.size == 0:
        return _no_values(found, windows, axial, timezone), left_out
    if values.ndim != 1:
        raise ValueError(
            f"values has shape {values.shape}, but events are one-dimensional. "
            "For a table of counts, use kj.Counts."
        )
    if timezone is not None and values.dtype.kind != "M":
        raise ValueError("timezone= needs datetimes, and these values have no dates.")
    # NaN spreads to the minimum, and NaT is the smallest integer.
    span = extremes(values)
    if not np.isfinite(span).all():
        bad = np.flatnonzero(~np.isfinite(values))
        raise ValueError(
            f"values holds {len(bad):,} NaN, NaT or infinite entries, the first at position "
            f"{bad[0]}. Remove them first, as with values[np.isfinite(values)]."
        )
    if values.dtype.kind == "M":
        check_years(span[0], span[1], "The datetimes")
    own = values.copy() if len(values) <= _COPIED_UP_TO else np.ascontiguousarray(values)
    return found._replace(values=own, span=span), left_out


def _no_values(found: EventValues, windows: Any, axial: bool, timezone: Any) -> EventValues:
    """An empty list has no type of its own, and so takes that of its windows."""
    if windows is None:
        raise ValueError(
            "values is empty. Give at least one angle or datetime, or for a place that was "
            "watched and saw nothing, say when with windows=."
        )
    ends = window_ends(windows).ravel()
    if not are_times_of_day(ends):
        clock = found.clock or local_times([], timezone)[1]
        return EventValues(np.empty(0, "M8[us]"), working_unit("hours", axial)[0], clock=clock)
    if found.values.dtype.kind == "M" or timezone is not None:
        raise ValueError(
            "With no events, clock times do not say which days were watched. "
            "Give windows= as pairs of datetimes."
        )
    on_clock = not all(isinstance(end, Real) for end in ends)
    return EventValues(np.empty(0), "hours" if on_clock else found.unit, found.factor)


def _is_tally(column: pd.Series) -> bool:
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
    stamps, clock = local_times(given, timezone)
    if stamps is not None:
        return EventValues(stamps, working_unit("hours", axial)[0], clock=clock)
    array = np.asarray(given)
    if (hours := clock_hours(array)) is not None:
        return EventValues(hours, working_unit("hours", axial)[0])
    if array.dtype.kind in "OUT" and unit not in ("hours", "days") and array.ndim == 1:
        index, labels = pd.factorize(array, use_na_sentinel=False)
        turns = compass_turns(labels)
        if np.isfinite(turns).any():
            if len(unknown := labels[np.isnan(turns)]):
                raise ValueError(
                    f"values holds {str(unknown[0])!r} among points of the compass. If it marks "
                    f"no direction, give missing={unknown[:5].tolist()}."
                )
            kept = working_unit(unit or "degrees", axial)[0]
            turn = full_turn(kept)
            return EventValues(turns[index] * turn, kept, resolution=turn / compass_sectors(turns))
    kept, factor = working_unit(unit or "radians", axial)
    numbers = _as_floats(given)
    return EventValues(numbers if factor == 1 else numbers * factor, kept, factor, numbers=True)


def _as_floats(given: Any) -> Array:
    try:
        if isinstance(given, pd.Series):
            return given.to_numpy(dtype=float, na_value=np.nan)
        if np.iscomplexobj(given):
            raise TypeError("they are complex; np.angle gives their directions")
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"values must be numbers or datetimes ({error}). "
            "For text use pd.to_datetime, and for a file kj.read."
        ) from None
