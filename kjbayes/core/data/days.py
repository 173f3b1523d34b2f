"""The argument `days=`: all days, weekdays, weekends, or a list of dates."""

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
    wanted = checked_days(days)
    if not isinstance(wanted, str):
        return np.isin(dates, wanted)
    is_weekday = np.is_busday(dates)
    masks = {"all": np.ones_like(is_weekday), "weekdays": is_weekday, "weekends": ~is_weekday}
    return masks[wanted]
