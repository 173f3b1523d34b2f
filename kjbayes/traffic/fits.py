"""What a `Posterior` or a `Regression` adds to its counts.

This is imported only when a traffic function is given a fit, since fits need compiled code.
"""

from collections.abc import Hashable
from dataclasses import replace

import numpy as np
import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.core.results.caveats import NOT_CONVERGED
from kjbayes.core.results.posterior import Posterior
from kjbayes.regression.fit import Regression
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.rows import DayRows
from kjbayes.traffic.series import FEWEST_DAYS_TO_MODEL, Series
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


def tables_of(fit: Posterior | Regression) -> dict[Hashable, Counts]:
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
    thinned = MixtureDraws(draws.space, draws.points[::step])
    shares: Array = thinned.arcs(edges).mean(axis=0)
    return shares


def with_mixture(series: Series, fit: Posterior) -> Series:
    """With the fit's average day as its baseline, where the counts are too few to give one."""
    if _gives_a_baseline(series):
        return series
    shares = mean_shares(fit, series.edges)
    day = shares * series.counts.sum() / (series.exposure @ shares).sum()
    return replace(series, fitted=np.broadcast_to(day, series.counts.shape))


def with_regression(series: Series, fit: Regression, number: int) -> Series:
    """The group of this `number`, with what the regression knows of its covariates.

    The calendar's part of the fitted mean is learnt again, beside the nearby days, unless the
    group has too few days for that.
    """
    dataset = fit.dataset
    timeline = series.calendar_dates
    labels = dataset.labels(timeline, np.full(len(timeline), number))
    table = dataset.variables_at(labels)[0]
    # A column of holidays among the covariates is known to the regression alone.
    if "day_off" in dataset.calendar_terms:
        series = replace(series, off=series.off | table["day_off"].to_numpy(bool))

    always_known = {*dataset.calendar_terms, "group"}
    table, unknown = _within_the_data(dataset, table)
    raw = dataset.terms.columns(table)
    is_covariate = np.zeros(raw.shape[1], dtype=bool)
    for term in dataset.terms.terms:
        unknown_days = unknown[list(term.variables)].any(axis=1).to_numpy()
        raw[unknown_days, term.columns] = np.nan
        # The later stages have no trend, so it counts as a covariate.
        is_covariate[term.columns] = not set(term.variables) <= always_known - {"trend"}

    means = _expected(fit, raw, table)
    if _gives_a_baseline(series) and fit.by in (None, *always_known):
        at_average_covariates = _expected(fit, np.where(is_covariate, np.nan, raw), table)
        effects = means / at_average_covariates
        means = replace(series, exposure=series.exposure * effects).baseline * effects

    covariates = [name for name in unknown if name not in always_known]
    unknown_covariate = unknown[covariates].any(axis=1).to_numpy()
    return replace(series, fitted=means, unknown_covariate=unknown_covariate)


def _gives_a_baseline(series: Series) -> bool:
    return bool((series.exposure > 0).sum(axis=0).min() >= FEWEST_DAYS_TO_MODEL)


def _expected(fit: Regression, raw: Array, table: pd.DataFrame) -> Array:
    """The fitted mean at the terms' `raw` columns, where NaN stands for a column's average."""
    means = np.empty((len(table), len(fit.dataset.rows.edges) - 1))
    for submodel in fit.submodels:
        design = submodel.design
        days = np.full(len(table), True)
        if fit.by is not None:
            days[:] = table[fit.by] == design.level
        if days.any():
            columns = np.where(np.isfinite(raw[days]), raw[days], design.centre)
            means[days] = submodel.expected_counts(design.standardised(columns, table[days]))
    return means.clip(min=1e-12)


def _within_the_data(dataset: Dataset, table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The variables held to the fitted range, and where they are unknown and set to the mode."""
    table = table[dataset.variables].copy()
    unknown = pd.DataFrame(index=table.index)
    for name, fitted in dataset.cells[0].items():
        column = table[name]
        if isinstance(fitted.dtype, pd.CategoricalDtype):
            column = column.cat.set_categories(fitted.cat.categories)
        else:
            column = column.astype(float).clip(float(fitted.min()), float(fitted.max()))
        unknown[name] = column.isna()
        if name == dataset.by:
            column = column.where(column.isin(fitted.unique()))
        commonest = fitted.astype(column.dtype).mode().iloc[0]
        table[name] = column.fillna(commonest).astype(fitted.dtype)
    return table, unknown
