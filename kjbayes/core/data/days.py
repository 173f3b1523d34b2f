"""Choosing days."""

from typing import Any

import numpy as np

from kjbayes.parsing.dates import as_moments
from kjbayes.utils.units import Array

_KINDS = ("all", "weekdays", "weekends")


def checked_days(days: Any) -> str | Array:
    """A kind of day, or dates as datetime64[D]."""
    if isinstance(days, str) and days in _KINDS:
        return days
    try:
        return as_moments(days, "The list", guess=False).local.astype("M8[D]")
    except ValueError as error:
        raise ValueError(
            f"days= (--days) is not understood. Use 'all', 'weekdays', 'weekends', "
            f"or a list of dates. {error}"
        ) from None


def select_days(dates: Array, days: Any) -> Array:
    """Mask of the `dates` (datetime64[D]) that `days` asks for."""
    if isinstance(days := checked_days(days), str):
        weekday = np.is_busday(dates)
        return {"all": np.ones_like(weekday), "weekdays": weekday, "weekends": ~weekday}[days]
    return np.isin(dates, days)
