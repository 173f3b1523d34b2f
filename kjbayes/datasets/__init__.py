"""Bundled data."""

from importlib.resources import files
from typing import Any

import pandas as pd

from kjbayes.data.counts import Counts
from kjbayes.data.days import select_days
from kjbayes.families.mixture import Mixture

__all__ = ["i94", "kobe"]


def i94(days: Any = "all", *, complete: bool = False) -> Counts:
    """Hourly counts on westbound Interstate 94 in Minnesota, October 2016 to September 2018.

    Station 301 of the Minnesota Department of Transportation, from Hogue, J. (2019), *Metro
    Interstate Traffic Volume*, UCI Machine Learning Repository, doi:10.24432/C5X60B, licensed
    CC BY 4.0. Only the times and counts are kept, one row a day.

    Parameters
    ----------
    days : {"all", "weekdays", "weekends"} or sequence of dates
    complete : bool
        Keep only the days that have all 24 hours.
    """
    with files(__name__).joinpath("i94.csv").open() as file:
        table = pd.read_csv(file, index_col="date", parse_dates=True)
    table = table[select_days(table.index.to_numpy().astype("M8[D]"), days)]
    if table.empty:
        raise ValueError(f"days={days!r} holds no date from 2016-10-01 to 2018-09-30.")
    return Counts(table.dropna() if complete else table, unit="hours")


def kobe() -> Mixture:
    """The published fit to 1,121,262 vehicles on the Kobe route, whose data are private.

    From Nagasaki, Kato, Nakanishi and Jones, arXiv:2206.01355.
    """
    return Mixture(
        mu=[2.7572, 4.0107],
        rho=[0.7266, 0.1970],
        lam=[5.3136, 1.1895],
        weights=[0.4536, 0.4825, 0.0639],
    )
