import numpy as np
import pandas as pd
import pytest

import kjbayes as kj


@pytest.fixture(scope="session")
def year():
    """I-94 in 2017, with its few gaps taken from the day before."""
    data = kj.datasets.i94(days=pd.date_range("2017-01-01", "2017-12-31"))
    return pd.DataFrame(data.counts, index=pd.DatetimeIndex(data.dates)).ffill()


@pytest.fixture(scope="session")
def roads(year):
    """A function for roads with I-94's days, each with its own size, shape, weekend and noise."""

    def made(number, seed=0):
        rng, weekend, tables = np.random.default_rng(seed), year.index.day_of_week > 4, {}
        for k in range(number):
            level = rng.uniform(0.05, 0.5) * rng.lognormal(0, 0.04, (len(year), 1))
            # The more commuters, the higher the morning's peak and the quieter the weekend.
            commuters, shape = rng.lognormal(0, 0.25), rng.lognormal(0, 0.05, 24)
            level[weekend] *= rng.lognormal(0, 0.05) / commuters**0.6
            shape[6:9] *= commuters
            means = year * level * shape
            tables[f"road {k}"] = pd.DataFrame(1.0 * rng.poisson(means), index=year.index)
        return tables

    return made
