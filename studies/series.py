"""The real counters that the studies of regression and of gaps use.

They are not bundled. They are read from ../shared/series, beside the repository.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.utils.alerts import collecting
from studies.small_samples import SERIES


class Network(NamedTuple):
    """Counters with a row for each date and a column for each hour, and what is known of them."""

    tables: dict[str, pd.DataFrame]
    holidays: str
    weather: pd.DataFrame | None = None


def hourly(file: str, first: str = "1900", last: str = "2100") -> dict[str, pd.DataFrame]:
    rows = pd.read_csv(SERIES / f"{file}.csv.gz", parse_dates=["time"], usecols=[0, 1, 2])
    rows = rows[rows["time"].between(first, f"{last}-12-31 23:59")]
    tables = {}
    for site, own in rows.groupby("site"):
        keys = [own["time"].dt.normalize().rename("date"), own["time"].dt.hour]
        hours = own.groupby(keys)["count"].agg(["sum", "size"])
        table = hours["sum"].where(hours["size"] == hours["size"].median()).unstack()
        # The bikeshare's hours with no trips have no row.
        table = table.fillna(0) if file == "capital_bikeshare" else table
        tables[str(site)] = table.astype(float).asfreq("D")
    return tables


def _bikeshare_weather() -> pd.DataFrame:
    rows = pd.read_csv(SERIES / "capital_bikeshare.csv.gz", parse_dates=["time"])
    days = rows.assign(wet=rows["weathersit"] >= 3).groupby(rows["time"].dt.normalize())
    weather = days[["temp", "wet", "hum"]].mean()
    return weather.assign(heat=(weather["temp"] - weather["temp"].mean()) ** 2)


def networks() -> dict[str, Network]:
    i94 = kj.datasets.i94()
    table = pd.DataFrame(i94.counts, index=pd.DatetimeIndex(i94.dates))
    weather = kj.datasets.i94_weather()[["snow", "rain", "temperature"]]
    return {
        "I-94": Network({"I-94": table}, "US", weather),
        "Bikeshare": Network(hourly("capital_bikeshare"), "US-DC", _bikeshare_weather()),
        "Toronto": Network(hourly("toronto_15min", "2010", "2011"), "CA-ON"),
        "Münster cycles": Network(hourly("muenster_bike_15min", "2023", "2024"), "DE-NW"),
    }


def as_counts(table: pd.DataFrame) -> kj.Counts:
    with collecting():
        return kj.Counts(table.to_numpy(), unit="hours", dates=table.index)


def complete_days(table: pd.DataFrame) -> np.ndarray:
    """The rows that have every hour, and are no outage stored as zeros."""
    return np.flatnonzero(table.notna().all(axis=1) & (table.sum(axis=1) > 0))
