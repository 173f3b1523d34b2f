"""Predicting the counts that a counter missed, or has yet to make."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.parsing.dates import as_dates
from kjbayes.traffic.caveats import interval_ends, warned
from kjbayes.traffic.network import Network
from kjbayes.traffic.series import ENOUGH_DAYS, GapDraws, Series
from kjbayes.traffic.sources import Source, network_of, posterior_in, with_other_days
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array, position

if TYPE_CHECKING:
    from kjbayes.core.families.mixture import Seed

_COLUMNS = ["day", "bin", "start", "estimate", "lower", "upper", "filled", "basis"]


@one_blas_thread
def fill_gaps(
    posterior: Source,
    data: Counts | None = None,
    *,
    holidays: Any = None,
    prob: float = 0.9,
    seed: Seed = 0,
) -> pd.DataFrame:
    """Predict the counts that a counter missed.

    It uses the hours seen on that day, the calendar, the days around it, and what the other
    counters of a dict saw that day. A `Regression` adds its covariates.

    Parameters
    ----------
    posterior : Counts, dict of Counts, Regression or Posterior
        Counts need no fit first.
    data : Counts, optional
        For one counter's `Counts` or `Posterior`, other days in the same bins to fill instead.
    holidays : str or dates, optional
        A country's code such as "US" or "DE-NW", or a list of dates. A `Regression` has its own.
    prob : float
        The intervals' probability.
    seed : int or Generator

    Returns
    -------
    DataFrame
        A row for each missing cell, and none for an observed one: `day`, `bin`, its `start`, the
        median `estimate`, `lower`, `upper`, `filled` (always True, to flag the rows in a merge),
        and the `basis` of the day's volume: "same day", "other days" where all of it is missing,
        or "other counters" for a short count. For a dict of counters it adds the `group`.
        Dates with no row are filled too, from a counter's first to its last, but for days of the
        week that the data never have. A `Posterior`, or `data`, has only its rows filled.

    Warns
    -----
    FitWarning
        If the fit did not converge, or a prediction rests on too few days, on an unknown covariate
        or on zeros that look like an outage.
    DataWarning
        If `screen` finds other suspect days, or a step.

    Examples
    --------
    >>> import pandas as pd
    >>> import kjbayes as kj
    >>> road = kj.datasets.i94(days=pd.date_range("2017-01-01", "2017-12-31"))
    >>> filled = kj.traffic.fill_gaps(road, holidays="US")
    >>> filled.loc[0, ["start", "basis"]].tolist()
    ['16:00', 'same day']

    References
    ----------
    Liu and Rubin (1995). ML estimation of the t distribution using EM and its extensions, ECM and
    ECME. Statistica Sinica 5, 19–39.

    Ding (2016). On the conditional distribution of the multivariate t distribution.
    arXiv:1604.00561.
    """
    ends = interval_ends(prob)
    if data is None:
        network = network_of(posterior, holidays)
    else:
        network = with_other_days(posterior, data, holidays)
    counters = network.counters
    first = counters[0]
    if data is None and posterior_in(posterior) is None and first.dates is not None:
        return _predictions(network, _first_to_last_days(counters), ends, seed)

    table = _predictions(network, [first.rows], ends, seed)
    if data is not None and first.dates is None and len(table):
        rows = table["day"].to_numpy() - first.rows[0]
        table["day"] = rows if data.dates is None else data.dates[rows]
    return table


def _first_to_last_days(counters: list[Series]) -> list[Array]:
    """Each counter's rows, and the days between them that have none."""
    # Data that never have a Sunday were chosen so, and say nothing of one.
    known_weekday = ~np.all([series.unseen_weekdays for series in counters], axis=0)
    days = []
    for series in counters:
        span = np.arange(series.rows.min(), series.rows.max() + 1)
        days.append(np.union1d(span[known_weekday[span]], series.rows))
    return days


@one_blas_thread
def forecast(
    source: Source, dates: Any, *, holidays: Any = None, prob: float = 0.9, seed: Seed = 0
) -> pd.DataFrame:
    """Predict each bin's count on days after the data.

    It uses the calendar, and the latest days as far as they still tell. After a step that `screen`
    finds, it keeps to the new level. The intervals are for single days, whereas
    ``fit.at(date=...).total`` is the mean of such days.

    Parameters
    ----------
    source : Counts, dict of Counts, Regression or Posterior
        With dates. A `Regression` uses the rows that its covariates have for the `dates`.
    dates : date or dates
    holidays : str or dates, optional
        As for `fill_gaps`.
    prob : float
        The intervals' probability.
    seed : int or Generator

    Returns
    -------
    DataFrame
        The columns of `fill_gaps`, with a row for each bin of each date that was not counted.

    Warns
    -----
    FitWarning
        As `fill_gaps` does, and for a day of the week or a season that was never observed.
    DataWarning
        As `fill_gaps` does.

    References
    ----------
    Hyndman and Athanasopoulos. Forecasting: Principles and Practice, 3rd edition, section 5.5.
    """
    ends = interval_ends(prob)
    asked = np.unique(as_dates(dates, "dates"))
    if not len(asked):
        raise ValueError("dates is empty. Give the days to forecast.")
    network = network_of(source, holidays, asked)
    days = (asked - network.counters[0].calendar_dates[0]).astype(int)
    counted = np.all([~_has_gaps(series)[days] for series in network.counters], axis=0)
    if counted.any():
        raise ValueError(
            f"{asked[counted][0]} has been counted already. Give dates after the data, or to test "
            "a forecast, leave those days out of the data."
        )
    return _predictions(network, [days] * len(network.counters), ends, seed)


def _has_gaps(series: Series) -> Array:
    exposure = series.exposure if series.fine is None else series.fine.exposure
    has_gaps: Array = (exposure == 0).reshape(len(exposure), -1).any(axis=1)
    return has_gaps


def _predictions(
    network: Network, wanted: list[Array], ends: tuple[float, float], seed: Seed
) -> pd.DataFrame:
    """The table of each counter's gaps on its `wanted` days."""
    rng = np.random.default_rng(seed)
    tables = []
    caveats = list(network.caveats)
    for number, (series, days) in enumerate(zip(network.counters, wanted, strict=True)):
        days = days[_has_gaps(series)[days]]
        short_count, is_factored = network.factoring(number, days)
        modelled = days[~is_factored]
        factored = days[is_factored]

        # A day may lack only fine bins, and no working bin.
        lacks_a_bin = (series.exposure[modelled] == 0).any(axis=1)
        predictions = list(network.gap_draws(number, modelled[lacks_a_bin], rng))
        if short_count is not None:
            for day in factored.tolist():
                gaps = np.flatnonzero(series.exposure[day] == 0)
                predictions.append((day, gaps, short_count.day_draws(day, rng)[:, gaps]))

        original_bins = _in_original_bins(series, days, predictions, rng)
        table = _table(series, original_bins, factored, network.unit, ends)
        if series.key is not None:
            table["group"] = [series.key] * len(table)
        tables.append(table)
        caveats += _caveats(series, modelled, network.unit)

    warned(caveats)
    not_empty = [table for table in tables if len(table)]
    if not_empty:
        network.warned_of_faults()
    return pd.concat(not_empty or tables[:1], ignore_index=True)


def _in_original_bins(
    series: Series, days: Array, predictions: list[GapDraws], rng: np.random.Generator
) -> Iterator[GapDraws]:
    if series.fine is None:
        yield from predictions
        return
    by_day = {day: (gaps, draws) for day, gaps, draws in predictions}
    for day in days.tolist():
        gaps, draws = by_day.get(day, (np.empty(0), np.empty(0)))
        fine_gaps, fine_draws = series.fine.divided(day, gaps, draws, rng)
        yield day, fine_gaps, fine_draws


def _table(
    series: Series,
    predictions: Iterable[GapDraws],
    factored_days: Array,
    unit: str,
    ends: tuple[float, float],
) -> pd.DataFrame:
    """A row for each gap, in order of time. The limits are whole numbers, or the estimate."""
    by_day = []
    for day, gaps, draws in predictions:
        estimate, lower, upper = np.quantile(draws, [0.5, *ends], axis=0)
        lower = np.minimum(lower.round(), estimate)
        upper = np.maximum(upper.round(), estimate)
        by_day.append((np.full(len(gaps), day), gaps, estimate, lower, upper))
    if not by_day:
        return pd.DataFrame(columns=_COLUMNS)

    days, bins, *figures = (np.concatenate(column) for column in zip(*by_day, strict=True))
    order = np.lexsort([bins, days])
    days = days[order]
    bins = bins[order]
    figures = [figure[order] for figure in figures]

    edges = series.edges if series.fine is None else series.fine.edges
    starts = np.array([position(edge, unit) for edge in edges[:-1]], dtype=object)
    labels = days if series.dates is None else series.dates[days]
    is_factored = np.isin(days, factored_days)
    basis = np.where(series.observed[days], "same day", "other days").astype(object)
    basis[is_factored] = "other counters"
    values = [labels, bins, starts[bins], *figures, True, basis]
    table = pd.DataFrame(dict(zip(_COLUMNS, values, strict=True)))

    working_bins = bins * len(series.unknown_bins) // len(starts)
    unknown = series.unknown_bins[working_bins] & ~is_factored
    table.loc[unknown, ["estimate", "lower", "upper"]] = np.nan
    return table


def _caveats(series: Series, days: Array, unit: str) -> Iterator[str]:
    """What weakens the predictions that a counter makes for these days, with no factoring."""
    times_seen = (series.exposure > 0).sum(axis=0)
    wanted = (series.exposure[days] == 0).any(axis=0)
    never = wanted & (times_seen == 0)
    if never.any():
        outcome = (
            "They have no estimates"
            if series.fitted is None
            else "Their estimates are the mixture's guess, and their intervals cannot be trusted"
        )
        yield (
            f"Nothing was ever observed{series.at} in {never.sum()} of the bins, from "
            f"{position(series.edges[never.argmax()], unit)}. {outcome}. Add data from there."
        )

    thin = wanted & ~never & (times_seen < ENOUGH_DAYS)
    if thin.any():
        yield (
            f"Some bins{series.at} were observed on only {times_seen[thin].min()} of the days, too "
            "few to tell how days differ, so their intervals may be too narrow for a real day. "
            f"Give {ENOUGH_DAYS} days or more."
        )
    if series.dates is None:
        return

    guessed = series.dates[days[series.unknown_covariate[days]]]
    if guessed.size:
        yield (
            f"A covariate is unknown on {len(guessed):,} of the days to predict{series.at}, from "
            f"{guessed[0]}, and was taken at its average. Add those dates to covariates."
        )
    unseen = {"day of the week": series.unseen_weekdays, "time of year": series.unseen_seasons}
    for name, mask in unseen.items():
        dates = series.dates[days[mask[days]]]
        if dates.size:
            yield (
                f"For {len(dates):,} of the days to predict{series.at}, from {dates[0]}, that "
                f"{name} was never observed, so their intervals cannot be trusted. Add counts."
            )
