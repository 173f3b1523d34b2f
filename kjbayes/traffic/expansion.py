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

    References
    ----------
    Hyndman and Athanasopoulos. Forecasting: Principles and Practice, 3rd edition, section 5.5.
    """
    from kjbayes.answers.answer import Answer, Row
    from kjbayes.answers.times import window_of

    check_count("count", count)
    dates = None if date is None else as_dates(date, "date")[:1]
    network, rng = network_of(posterior, holidays, dates), np.random.default_rng(seed)
    number = _counter_named(network, group)
    series, day, caveats = network.counters[number], None, list(network.caveats)
    if not is_whole_day(series.edges) or series.unknown_bins.any():
        raise ValueError("The counts cover only part of the day, so they cannot give its total.")
    if dates is not None:
        if series.dates is None:
            raise ValueError("date needs counts with one row a date. Leave it out.")
        day = int((dates[0] - series.dates[0]).astype(int))
        if series.guessed[day]:
            caveats.append(f"A covariate is unknown on {dates[0]}, and was taken at its average.")
    window = _parts_of_bins(posterior, series, *window_of(start, end, network.unit))

    # Without a date, a short count stands for a day like its own.
    like = np.array([series.exposure.sum(axis=1).argmax() if day is None else day])
    short, _ = network.borrowing(number, like)
    if (window == 1).all():
        rest = np.zeros(DRAWS)
    elif short is not None:
        rest = short.rest_of_day(count, window, like[0], rng)
    elif series.watched.sum() >= ENOUGH_DAYS:
        rest = rest_of_day(network.completers[number], count, window, day, rng)
    else:
        watched = share_draws(series, day, rng) @ window
        rest = rng.poisson(volume_draws(count, watched, rng) * (1 - watched).clip(min=0))
        caveats.append(
            f"With under {ENOUGH_DAYS} days, nothing tells how days differ, so the interval is "
            "too narrow for a real day."
        )
    warnings = []
    if short is None and not series.exposure.any(axis=0).all():
        warnings.append(
            "Nothing was ever watched in part of the day. Its counts are the mixture's guess, and "
            "the interval cannot be trusted. Add data from there."
        )
    rows = [Row("day's total", count + rest.astype(float))]
    notes = as_notes(caveats) + network.warned_of_faults() + warned(warnings)
    return Answer("Expanded count", network.unit, rows, notes=tuple(notes))


def _counter_named(network: Network, group: Any) -> int:
    keys = [series.key for series in network.counters]
    if group is None and len(keys) == 1:
        return 0
    if group is None or group not in keys:
        mend = "Leave it out." if keys == [None] else f"Name one of {keys}."
        raise ValueError(f"group={group!r} is not one of the counters. {mend}")
    return keys.index(group)


def _parts_of_bins(source: Source, series: Series, lower: float, upper: float) -> Array:
    """How much of each bin's count the window holds.

    Inside a bin, a smooth curve through the mean day says. A posterior's mixture lends it shape.
    """
    from kjbayes.core.days.curves import CELL_EDGES
    from kjbayes.core.days.interpolation import BinInterpolator, overlaps

    edges, window = series.edges, np.array([lower, upper])
    parts = arc_shares(edges, window)[:, 0].round(9)
    if np.isin(parts, (0, 1)).all():
        return parts
    cells = np.ones(len(CELL_EDGES) - 1)
    if (posterior := posterior_in(source)) is not None:
        from kjbayes.traffic.fits import mean_shares

        cells = mean_shares(posterior, CELL_EDGES)
    day = series.baseline[series.watched].mean(axis=0, keepdims=True) + 1e-6
    (masses,) = BinInterpolator(edges, np.ones(len(parts), bool)).matched(cells[None], day)
    bins = overlaps(edges)
    inside = masses @ np.minimum(bins, overlaps(window)) / (masses @ bins)
    return np.where(np.isin(parts, (0, 1)), parts, inside)
