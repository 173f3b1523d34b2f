"""The flag --holidays, as the keyword that the functions take."""

from argparse import Namespace
from collections.abc import Iterable
from typing import Any

import numpy as np

from kjbayes.core.data.calendar import Calendar
from kjbayes.core.data.observations import Observations


def holidays_in(args: Namespace) -> Any:
    """A country's code, one date, several dates, or None."""
    if not args.holidays:
        return None
    return args.holidays[0] if len(args.holidays) == 1 else args.holidays


def checked_holidays(args: Namespace, counters: Iterable[Observations]) -> Any:
    """As `holidays_in`, but a mistake is an error now, and not after the fits."""
    holidays = holidays_in(args)
    counters = list(counters)
    if holidays is None or not counters:
        return holidays
    tables = [data.binned() for data in counters]
    dates = [table.dates for table in tables if table.dates is not None]
    if not dates:
        raise ValueError("--holidays needs data with dates, and these have none. Drop it.")
    Calendar.of(np.concatenate(dates), holidays)  # raises if they are not understood
    return holidays
