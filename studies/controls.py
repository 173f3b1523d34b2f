"""Does a made-up date at one real counter, with the others as its controls, show nothing?

The counters are taken as they are, faults and all. They are read from ../shared/series.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.progress import progress
from studies.changes import fitted, working_days
from studies.common import report, settings
from studies.series import as_counts, hourly

NETWORKS = {
    "Seattle": ("seattle_hourly", "US-WA"),
    "Münster cycles": ("muenster_bike_15min", "DE-NW"),
}
FORMULAS = {
    "own seasons": "(after + season) * treated",
    "shared seasons": "after * treated + season",
}
# A counter takes part if it has this share of the period's working days.
_LEAST_DAYS = 0.8
_WORKING_DAYS_A_YEAR = 250


class Trial(NamedTuple):
    """Some counters, the one that is `treated`, and the table of `after` and `treated`."""

    counters: dict[str, kj.Counts]
    covariates: pd.DataFrame
    treated: str


def trials(network: str, years: int, replicates: int, seed: int) -> Iterator[Trial]:
    """Random periods, each with a date in its middle half. The counters take turns."""
    file, calendar = NETWORKS[network]
    tables = {name: working_days(table, calendar) for name, table in hourly(file).items()}
    first = min(table.index[0] for table in tables.values())
    last = max(table.index[-1] for table in tables.values())
    for replicate in range(replicates):
        rng = np.random.default_rng([seed, years, replicate])
        start = first + pd.Timedelta(days=rng.integers((last - first).days - 365 * years))
        dates = pd.date_range(start, periods=365 * years)
        parts = {name: table[dates[0] : dates[-1]] for name, table in tables.items()}
        least = _LEAST_DAYS * _WORKING_DAYS_A_YEAR * years
        counters = {name: as_counts(part) for name, part in parts.items() if len(part) >= least}
        treated = list(counters)[replicate % len(counters)]
        date = dates[int(rng.uniform(0.25, 0.75) * len(dates))]
        covariates = pd.DataFrame(product(counters, dates), columns=["group", "date"])
        covariates["after"] = covariates["date"] >= date
        covariates["treated"] = covariates["group"] == treated
        yield Trial(counters, covariates, treated)
