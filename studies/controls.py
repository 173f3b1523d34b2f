"""Does a made-up date at one real counter, with the others as its controls, show nothing?

The counters are taken as they are, faults and all. They are read from ../shared/series.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

import kjbayes as kj
from kjbayes.utils.progress import progress
from studies.changes import fitted, working_days
from studies.common import report, settings
from studies.series import as_counts, hourly

NETWORKS = {
    "Seattle": ("seattle_hourly", "US-WA"),
    "Münster cycles": ("muenster_bike_15min", "DE-NW"),
}
OWN_SEASONS = "(after + season) * treated"
SHARED_SEASONS = "after * treated + season"
# A counter takes part if it has this share of the period's working days.
_LEAST_DAYS = 0.8
_WORKING_DAYS_A_YEAR = 250


class Trial(NamedTuple):
    """Some counters, and the table of `after` and `treated`."""

    counters: dict[str, kj.Counts]
    covariates: pd.DataFrame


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
        yield Trial(counters, covariates)


def outcomes(formula: str, years: int, replicates: int, seed: int) -> Iterator[dict[str, object]]:
    """Totals do not depend on the mixture or on the bins, so few of each will do."""
    for network in NETWORKS:
        for trial in progress(list(trials(network, years, replicates, seed)), network):
            counters = {name: counts.binned(8) for name, counts in trial.counters.items()}
            options = {"components": 1, "family": "von-mises", "draws": 200, "seed": seed}
            fit = fitted(counters, formula, trial.covariates, **options)
            total = fit.changes().loc[("after:treated", "total")]
            yield {
                "network": network,
                "years": years,
                "formula": formula,
                "holds_0": total["lower"] <= 0 <= total["upper"],
                "warned": bool(fit.submodels[0].season_problems),
                "sd": total["sd"],
            }


def main() -> None:
    args = settings(__doc__, quick=2, full=24)
    cases = [(OWN_SEASONS, 1), (OWN_SEASONS, 2), (SHARED_SEASONS, 1)]
    rows = pd.DataFrame(row for x in cases for row in outcomes(*x, args.replicates, args.seed))
    rows["misses_unwarned"] = ~rows["holds_0"] & ~rows["warned"]
    table = rows.groupby(["formula", "years", "network"]).agg(
        trials=("holds_0", "size"),
        holds_0=("holds_0", "sum"),
        warned=("warned", "sum"),
        misses_unwarned=("misses_unwarned", "sum"),
        median_sd=("sd", "median"),
    )
    report(table.reset_index(), "controls", args.out)


if __name__ == "__main__":
    main()
