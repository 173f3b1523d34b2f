"""What a `Posterior` or a `Regression` adds to its counts.

Only a fit's own use of the gap functions imports this, since fits need compiled code.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.core.results.caveats import NOT_CONVERGED
from kjbayes.core.results.posterior import Posterior
from kjbayes.regression.fit import Regression
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.rows import DayRows
from kjbayes.traffic.series import FEWEST_DAYS, Series
from kjbayes.utils.units import Array

_DRAWS_FOR_A_MEAN = 200


def checked_fit(source: object) -> Posterior | Regression:
    if not isinstance(source, Posterior | Regression):
        raise ValueError(
            "This takes a kj.Counts, a dict of them, or a result of kj.regress or kj.sample, not a "
            f"{type(source).__name__}. For a file or a table, use kj.read or kj.read_groups."
        )
    return source


def caveats_of(fit: Posterior | Regression) -> list[str]:
    return [] if fit.converged else [NOT_CONVERGED]


def tables_of(fit: Posterior | Regression) -> dict[Any, Counts]:
    """Each counter's days as they were counted, or for events as they were binned."""
    if isinstance(fit, Posterior):
        return {None: fit.data if isinstance(fit.data, Counts) else fit.data.binned()}
    rows = fit.dataset.every_row
    if not isinstance(rows, DayRows) or rows.dates is None:
        raise ValueError(
            "This needs a regression of counts with dates, and these are single events or have no "
            "dates. Fit data.binned(), or give kj.Counts its dates."
        )
    return {
        key: data if isinstance(data, Counts) else data.binned(len(rows.edges) - 1)
        for key, data in fit.dataset.groups.items()
    }


def mean_shares(fit: Posterior, edges: Array) -> Array:
    """The share of the mixture between each of the `edges` and the next."""
    draws = fit.draws
    step = max(len(draws.points) // _DRAWS_FOR_A_MEAN, 1)
    return MixtureDraws(draws.space, draws.points[::step]).arcs(edges).mean(axis=0)


def with_mixture(series: Series, fit: Posterior) -> Series:
    """With the fit's average day as its baseline, where its own counts are too few to give one."""
    if _has_own_shape(series):
        return series
    shares = mean_shares(fit, series.edges)
    day = shares * series.counts.sum() / (series.exposure @ shares).sum()
    return replace(series, fitted=np.broadcast_to(day, series.counts.shape))


def with_regression(series: Series, fit: Regression, number: int) -> Series:
    """The group of this `number`, with what the regression knows of its covariates.

    The calendar's part of the fitted mean is learnt again, beside the nearby days, unless the
    group has too few days for that.
    """
    dataset, timeline = fit.dataset, series.calendar_dates
    table = dataset.variables_at(dataset.labels(timeline, np.full(len(timeline), number)))[0]
    # A column of holidays among the covariates is known to the regression alone.
    own = table["day_off"].to_numpy(bool) if "day_off" in dataset.calendar_terms else False
    series, known = replace(series, off=series.off | own), {*dataset.calendar_terms, "group"}
    table, unknown = _within_the_data(dataset, table)
    raw = dataset.terms.columns(table)
    covariate = np.zeros(raw.shape[1], dtype=bool)
    for term in dataset.terms.terms:
        raw[unknown[list(term.variables)].any(axis=1).to_numpy(), term.columns] = np.nan
        covariate[term.columns] = not {*term.variables} <= known - {"trend"}
    means = _expected(fit, raw, table)
    if _has_own_shape(series) and fit.by in (None, *known):
        effects = means / _expected(fit, np.where(covariate, np.nan, raw), table)
        means = replace(series, exposure=series.exposure * effects).baseline * effects
    guessed = unknown[[name for name in unknown if name not in known]].any(axis=1).to_numpy()
    return replace(series, fitted=means, guessed=guessed)


def _has_own_shape(series: Series) -> bool:
    return bool((series.exposure > 0).sum(axis=0).min() >= FEWEST_DAYS)


def _expected(fit: Regression, raw: Array, table: pd.DataFrame) -> Array:
    """The fitted mean at the terms' `raw` columns, where NaN stands for a column's average."""
    means = np.empty((len(table), len(fit.dataset.rows.edges) - 1))
    for submodel in fit.submodels:
        design = submodel.design
        days = np.full(len(table), True if fit.by is None else table[fit.by] == design.level)
        if days.any():
            columns = np.where(np.isfinite(raw[days]), raw[days], design.centre)
            means[days] = submodel.expected_counts(design.standardised(columns, table[days]))
    return means.clip(min=1e-12)


def _within_the_data(dataset: Dataset, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The variables with numbers held to the fitted range, and stand-ins where they are unknown."""
    table, unknown = table[dataset.variables].copy(), pd.DataFrame(index=table.index)
    for name, seen in dataset.cells[0].items():
        column = table[name]
        if isinstance(seen.dtype, pd.CategoricalDtype):
            column = column.cat.set_categories(seen.cat.categories)
        else:
            column = column.astype(float).clip(float(seen.min()), float(seen.max()))
        unknown[name] = column.isna()
        if name == dataset.by:
            column = column.where(column.isin(seen.unique()))
        table[name] = column.fillna(seen.astype(column.dtype).mode().iloc[0]).astype(seen.dtype)
    return table, unknown
