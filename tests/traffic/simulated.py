"""Simulated cycle paths, and faults to plant in any table of days."""

import numpy as np
import pandas as pd

SHAPE = np.exp(2 * np.cos((np.arange(24) - 14) * np.pi / 12))
SHAPE /= SHAPE.sum()

#: What a fit with short chains, or with too few components for a real road, may warn of.
OF_A_QUICK_FIT = (
    "R-hat",
    "effective sample size",
    "divergences",
    "depth limit",
    "did not converge",
    "misplaces",
    "duplicate",
)


def scaled(table, first, last, factor):
    table = table.copy()
    table.loc[first:last] = (table.loc[first:last] * factor).round()
    return table


def path(level, *, days=365, season=0.0, weather=0.15, seed=0):
    rng = np.random.default_rng(seed)
    dates = pd.date_range("2017-01-01", periods=days)
    summer = np.cos((dates.day_of_year.to_numpy() - 196) * 2 * np.pi / 365)
    totals = level * np.exp(season * summer + rng.normal(0, weather, days))
    return pd.DataFrame(1.0 * rng.poisson(np.outer(totals, SHAPE)), index=dates)
