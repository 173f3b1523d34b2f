"""Bundled data."""

from importlib.resources import files
from typing import Any

import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.days import select_days
from kjbayes.core.data.events import Events
from kjbayes.core.families.mixture import Mixture

__all__ = ["bear_stations", "bears", "i94", "i94_weather", "kobe"]


def _read_csv(name: str, **options: Any) -> pd.DataFrame:
    with files(__name__).joinpath(name).open() as file:
        return pd.read_csv(file, **options)


def i94(days: Any = "all", *, complete: bool = False) -> Counts:
    """Hourly counts on westbound Interstate 94 in Minnesota, October 2016 to September 2018.

    Station 301 of the Minnesota Department of Transportation, from Hogue, J. (2019), *Metro
    Interstate Traffic Volume*, UCI Machine Learning Repository, doi:10.24432/C5X60B, licensed
    CC BY 4.0. Only the times and counts are kept, one row a day.

    Parameters
    ----------
    days : {"all", "weekdays", "weekends"} or sequence of dates
        The days to keep.
    complete : bool
        Keep only the days that have all 24 hours.

    Returns
    -------
    Counts
        With a row a day and 24 bins. An hour with no record is a gap.
    """
    table = _read_csv("i94.csv", index_col="date", parse_dates=True)
    dates = table.index.to_numpy().astype("M8[D]")
    table = table[select_days(dates, days)]
    if table.empty:
        raise ValueError(f"days={days!r} holds no date from 2016-10-01 to 2018-09-30.")
    if complete:
        table = table.dropna()
    return Counts(table, unit="hours")


def i94_weather() -> pd.DataFrame:
    """The weather and holidays at the counter of `i94`, indexed by date.

    Summarised by day from Hogue, J. (2019), *Metro Interstate Traffic Volume*, UCI Machine Learning
    Repository, doi:10.24432/C5X60B, licensed CC BY 4.0.

    Returns
    -------
    DataFrame
        `snow` and `rain` are 1 where at least four hours reported them, and `temperature` is the
        mean in °C. `holiday_name` is the source's. `holiday` leaves out the named days on which
        most people work: Columbus Day, Veterans Day and the State Fair.
    """
    table = _read_csv("i94_weather.csv", index_col="date", parse_dates=True)
    working = table["holiday_name"].isin(["Columbus Day", "Veterans Day", "State Fair"])
    return table.assign(holiday=table["holiday_name"].notna() & ~working)


def bears() -> dict[str, Events]:
    """The times of 1,044 sightings of black bears at 97 camera traps in Minnesota, by station.

    From Iannarilli, Gerber, Erb and Fieberg (2024), github.com/FabiolaIannarilli/HMs_Activity,
    licensed CC BY 4.0. Only images over 30 minutes after the last at their station are kept.

    Returns
    -------
    dict of Events
        Keyed by station.
    """
    table = _read_csv("bears.csv", parse_dates=["time"])
    times_by_station = table.groupby("station")["time"]
    return {str(station): Events(times.to_numpy()) for station, times in times_by_station}


def bear_stations() -> pd.DataFrame:
    """The `human_modification` of the land at each station of `bears`, from 0 (none) to 1.

    It is the source's index `ghm`, averaged over a station's sessions. See `bears` for the credit.

    Returns
    -------
    DataFrame
        Indexed by station.
    """
    return _read_csv("bear_stations.csv", index_col="station")


def kobe() -> Mixture:
    """The published fit to 1,121,262 vehicles on the Kobe route, whose data are private.

    From Nagasaki, Kato, Nakanishi and Jones, arXiv:2206.01355.

    Returns
    -------
    Mixture
        Two Kato–Jones components and a uniform.
    """
    return Mixture(
        mu=[2.7572, 4.0107],
        rho=[0.7266, 0.1970],
        lam=[5.3136, 1.1895],
        weights=[0.4536, 0.4825, 0.0639],
    )
