"""A day's total, from a count over part of it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.parsing.dates import as_dates
from kjbayes.traffic.bins import is_whole_day
from kjbayes.traffic.caveats import as_notes, warned
from kjbayes.traffic.imputation import DRAWS
from kjbayes.traffic.network import Network, share_draws, volume_draws
from kjbayes.traffic.part_days import rest_of_day
from kjbayes.traffic.series import ENOUGH_DAYS, Series
from kjbayes.traffic.sources import Source, network_of, posterior_in
from kjbayes.utils.arguments import check_count
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array, arc_shares

if TYPE_CHECKING:
    from kjbayes.answers.answer import Answer
    from kjbayes.answers.times import Time
    from kjbayes.core.families.mixture import Seed


@one_blas_thread
def expand(
    posterior: Source,
    count: float,
    start: Time,
    end: Time,
    *,
    date: Any = None,
    group: Any = None,
    holidays: Any = None,
    seed: Seed = 0,
) -> Answer:
    """The day's total, given `count` from `start` to `end`.

    Parameters
    ----------
    posterior : Counts, dict of Counts, Regression or Posterior
    count : float
    start, end : str, float or datetime.time
    date : str or date, optional
        The day of the count, whose calendar, covariates and neighbours then help. Without it the
        day is one like those counted.
    group : optional
        Which counter of a dict.
    holidays : str or dates, optional
        As for `fill_gaps`.
    seed : int or Generator

    Returns
    -------
    Answer
        Draws of the total, from a regression of the rest of the day on the window, with its
        errors resampled.

    Examples
    --------
    >>> import pandas as pd
    >>> import kjbayes as kj
    >>> road = kj.datasets.i94(days=pd.date_range("2017-01-01", "2017-12-31"))
    >>> total = kj.traffic.expand(road, 30_000, "07:00", "13:00", date="2017-03-07", holidays="US")
    >>> round(total.draws.mean().item(), -3)
    86000.0

    References
    ----------
    Hyndman and Athanasopoulos. Forecasting: Principles and Practice, 3rd edition, section 5.5.
    """
    from kjbayes.answers.answer import Answer, Row
    from kjbayes.answers.times import window_of

    check_count("count", count)
    dates = None if date is None else as_dates(date, "date")[:1]
    network = network_of(posterior, holidays, dates)
    rng = np.random.default_rng(seed)
    number = _counter_named(network, group)
    series = network.counters[number]
    if not is_whole_day(series.edges) or series.unknown_bins.any():
        raise ValueError("The counts cover only part of the day, so they cannot give its total.")

    day = None
    caveats = list(network.caveats)
    if dates is not None:
        if series.dates is None:
            raise ValueError("date needs counts with one row a date. Leave it out.")
        day = int((dates[0] - series.dates[0]).astype(int))
        if series.unknown_covariate[day]:
            caveats.append(f"A covariate is unknown on {dates[0]}, and was taken at its average.")
    window = _parts_of_bins(posterior, series, *window_of(start, end, network.unit))

    rest, more_caveats, factored = _rest_of_day(network, number, count, window, day, rng)
    warnings = []
    if not factored and not series.has_every_bin:
        warnings.append(
            "Nothing was ever observed in part of the day. Its counts are the mixture's guess, and "
            "the interval cannot be trusted. Add data from there."
        )
    rows = [Row("day's total", count + rest.astype(float))]
    notes = as_notes(caveats + more_caveats) + network.warned_of_faults() + warned(warnings)
    return Answer("Expanded count", network.unit, rows, notes=tuple(notes))


def _rest_of_day(
    network: Network,
    number: int,
    count: float,
    window: Array,
    day: int | None,
    rng: np.random.Generator,
) -> tuple[Array, list[str], bool]:
    """Draws of the count outside the window, their caveats, and whether it is a short count."""
    series = network.counters[number]
    # Without a date, a short count stands for a day like its best observed one.
    like = int(series.exposure.sum(axis=1).argmax()) if day is None else day
    short_count, _ = network.factoring(number, np.array([like]))
    if (window == 1).all():
        return np.zeros(DRAWS), [], short_count is not None
    if short_count is not None:
        return short_count.rest_of_day(count, window, like, rng), [], True
    if series.observed.sum() >= ENOUGH_DAYS:
        return rest_of_day(network.imputers[number], count, window, day, rng), [], False

    share_inside = share_draws(series, day, rng) @ window
    volumes = volume_draws(count, share_inside, rng)
    caveat = (
        f"With under {ENOUGH_DAYS} days, nothing tells how days differ, so the interval is "
        "too narrow for a real day."
    )
    return rng.poisson(volumes * (1 - share_inside).clip(min=0)), [caveat], False


def _counter_named(network: Network, group: object) -> int:
    keys = [series.key for series in network.counters]
    if group is None and len(keys) == 1:
        return 0
    if group is None or group not in keys:
        remedy = "Leave it out." if keys == [None] else f"Name one of {keys}."
        raise ValueError(f"group={group!r} is not one of the counters. {remedy}")
    return keys.index(group)


def _parts_of_bins(source: Source, series: Series, lower: float, upper: float) -> Array:
    """How much of each bin's count the window holds.

    Inside a bin, a smooth curve through the mean day says. A posterior's mixture gives it shape.
    """
    from kjbayes.core.days.curves import CELL_EDGES
    from kjbayes.core.days.interpolation import BinInterpolator, overlaps

    edges = series.edges
    window = np.array([lower, upper])
    parts = arc_shares(edges, window)[:, 0].round(9)
    if np.isin(parts, (0, 1)).all():
        return parts

    cells = np.ones(len(CELL_EDGES) - 1)
    posterior = posterior_in(source)
    if posterior is not None:
        from kjbayes.traffic.fits import mean_shares

        cells = mean_shares(posterior, CELL_EDGES)
    day = series.baseline[series.observed].mean(axis=0, keepdims=True) + 1e-6
    interpolator = BinInterpolator(edges, np.ones(len(parts), bool))
    (masses,) = interpolator.matched(cells[None], day)
    bins = overlaps(edges)
    inside = masses @ np.minimum(bins, overlaps(window)) / (masses @ bins)
    return np.where(np.isin(parts, (0, 1)), parts, inside)
