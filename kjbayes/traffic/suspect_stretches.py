"""The table of stretches in which counters were probably broken. See `core.data.screening`."""

from typing import Any

import numpy as np

from kjbayes.core.data.calendar import Calendar
from kjbayes.core.data.screening.search import FEWEST_DAYS, screen_counters
from kjbayes.core.data.screening.table import as_frame
from kjbayes.traffic.sources import Source, calendar_of_fit, tables_of
from kjbayes.utils.tables import Table


def screen(source: Source, *, holidays: Any = None) -> Table:
    """The stretches of days in which a counter was probably broken.

    Each day's total is compared with the running median of the half-year around it. What the other
    counters of a dict share, or the same counter's other years, is put down to weather or season.
    Nothing is left out: a closed road looks like a dead counter, and only you can tell which.

    Parameters
    ----------
    source : Counts, dict of Counts, Regression or Posterior
        With dates.
    holidays : str or dates, optional
        As for `fill_gaps`. A holiday may be quiet without being suspect.

    Returns
    -------
    DataFrame
        A row for each stretch, which `Counts.without` and `Counts.plot_days` take.

        - `counter`: its key, or "" for a single one.
        - `start`, `end`: its first and last dates. A step has its first day as both.
        - `kind`: "zeros" at usually busy hours, days too "low" or too "high", counts "stuck" at
          one value, or a lasting "step".
        - `ratio`: counted over usual, on those days. For a step, after over before.

    Examples
    --------
    >>> import pandas as pd
    >>> import kjbayes as kj
    >>> road = kj.datasets.i94(days=pd.date_range("2017-01-01", "2017-12-31"))
    >>> suspect = kj.traffic.screen(road, holidays="US")
    >>> len(suspect)
    0
    >>> table = kj.traffic.volumes(road.without(suspect), holidays="US")
    """
    tables = tables_of(source)
    dates = []
    for key, table in tables.items():
        if table.dates is None:
            name = "The counts have" if key is None else f"{key!r} has"
            raise ValueError(f"{name} no dates, which the screen needs. Give kj.Counts its dates.")
        dates.append(table.dates)

    calendar = calendar_of_fit(source) if holidays is None else None
    calendar = calendar or Calendar.of(np.concatenate(dates), holidays)
    found = screen_counters(list(tables.values()), calendar)
    stretches = {key: screening.stretches for key, screening in zip(tables, found, strict=True)}
    result = Table(as_frame(stretches))

    notes = ["ratio is counted over usual." if len(result) else "Nothing is suspect."]
    short = sum(len(counter_dates) < FEWEST_DAYS for counter_dates in dates)
    if short:
        notes.append(
            f"Counts of under {FEWEST_DAYS} days ({short} here) were searched for zeros only."
        )
    result.attrs.update(title="Suspect stretches", notes=notes)
    return result
