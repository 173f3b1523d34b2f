"""The standard figures of a counter: daily averages, peak hours and the design hour."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kjbayes.traffic.bins import is_whole_day
from kjbayes.traffic.caveats import interval_ends, warned
from kjbayes.traffic.counter_year import Year
from kjbayes.traffic.network import Network
from kjbayes.traffic.peak_hours import peak_figures
from kjbayes.traffic.sources import Source, network_of, tables_of
from kjbayes.traffic.years import named, short_count_notes, years_of
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import position

if TYPE_CHECKING:
    from kjbayes.core.families.mixture import Seed

_COLUMNS = [
    "aadt", "aadt_lower", "aadt_upper", "filled", "weekday", "weekend", "am_start", "am_volume",
    "pm_start", "pm_volume", "phf", "k30", "am_phf", "pm_phf", "peak_start", "peak_volume",
]  # fmt: skip


@one_blas_thread
def volumes(source: Source, *, holidays: Any = None, prob: float = 0.9, seed: Seed = 0) -> Table:
    """Each counter's daily averages, peak hours and design hour, for each calendar year.

    Gaps are filled first, and a short count among permanent counters is scaled by what they saw.

    Parameters
    ----------
    source : Counts, dict of Counts, Regression or Posterior
        With dates. Counts need no fit first.
    holidays : str or dates, optional
        As for `fill_gaps`. A holiday is no weekday.
    prob : float
        The probability of the interval for `aadt`.
    seed : int or Generator

    Returns
    -------
    DataFrame
        Indexed by `counter`, which is "" for a single one, and `year`. A figure that the data
        cannot give is NaN, and a note under the table says why.

        - `aadt`, `aadt_lower`, `aadt_upper`: the year's total over its number of days.
        - `filled`: the share of that total that was predicted, not counted.
        - `weekday`, `weekend`: the mean totals of working days, and of the weekend's days.
        - `am_start`, `am_volume`, `pm_start`, `pm_volume`: the busiest 60 minutes of the average
          weekday before noon and from noon.
        - `phf`: the peak-hour factor, a day's busiest hour over four times the busiest quarter in
          that hour. This is its mean over the weekdays counted.
        - `k30`: the year's 30th highest clock hour, over `aadt`.
        - `am_phf`, `pm_phf`: that factor in the hours from `am_start` and from `pm_start`.
        - `peak_start`, `peak_volume`: that weekday's busiest 60 minutes, which may cross noon.

    Warns
    -----
    DataWarning
        If `screen` finds suspect days, or a step. They count as real until they are left out.
    FitWarning
        As `annual_average` does.

    Examples
    --------
    >>> import pandas as pd
    >>> import kjbayes as kj
    >>> road = kj.datasets.i94(days=pd.date_range("2017-01-01", "2017-12-31"))
    >>> table = kj.traffic.volumes(road, holidays="US")
    >>> round(float(table["aadt"].item()), -2)
    81000.0

    References
    ----------
    Transportation Research Board. Highway Capacity Manual: the peak-hour factor.
    """
    ends = interval_ends(prob)
    network, years = _whole_years(source, holidays, seed)
    tables = tables_of(source)
    rows = []
    years_by_reason: dict[str, list[Year]] = {}
    for year in years:
        row = _averages(year, ends) | peak_figures(year, tables[year.days.series.key])
        row["k30"] = year.design_hour / row["aadt"] if row["aadt"] else np.nan
        rows.append(row)
        for reason in _reasons(year, row):
            years_by_reason.setdefault(reason, []).append(year)

    reasons = [
        f"{reason}." if len(affected) == len(years) else f"{reason}: {named(affected)}."
        for reason, affected in years_by_reason.items()
    ]
    interval_note, *other_notes = _shared_notes(network, years, prob)
    index = pd.MultiIndex.from_tuples(map(_key, years), names=["counter", "year"])
    table = Table(rows, index=index, columns=_COLUMNS)
    table.attrs.update(title="Volumes", notes=[interval_note, *reasons, *other_notes])
    # For reports, which give each counter only the notes that concern it.
    table.attrs["doubts"] = {_key(year): list(year.caveats) for year in years}
    table.attrs["short_counts"] = [_key(year) for year in years if year.references]
    return table


@one_blas_thread
def average_day(
    source: Source, *, holidays: Any = None, prob: float = 0.9, seed: Seed = 0
) -> Table:
    """Each counter's mean count in each bin, over each calendar year.

    Gaps are filled first, and a short count among permanent counters is scaled by what they saw.
    The intervals are for that very year's mean, so they have no width where nothing is missing.

    Parameters
    ----------
    source, holidays, prob, seed
        As for `volumes`.

    Returns
    -------
    DataFrame
        The `estimate`, `lower` and `upper`, indexed by `counter`, `year`, `days` ("all", "weekday"
        or "weekend") and the bin's `start`. Bins finer than a quarter of an hour are joined.
    """
    ends = interval_ends(prob)
    network, years = _whole_years(source, holidays, seed)
    parts = {}
    for year in years:
        starts = [position(edge, network.unit) for edge in year.days.series.edges[:-1]]
        for kind, profile in year.profiles.items():
            figures = np.column_stack([profile.estimate, *map(profile.quantile, ends)])
            parts[*_key(year), kind] = pd.DataFrame(figures, starts, ["estimate", "lower", "upper"])
    table = Table(pd.concat(parts, names=["counter", "year", "days", "start"]))
    table.attrs.update(title="The average day", notes=_shared_notes(network, years, prob))
    return table


def _whole_years(source: Source, holidays: Any, seed: Seed) -> tuple[Network, list[Year]]:
    network = network_of(source, holidays)
    if network.unit != "hours":
        raise ValueError(
            f"This needs counts by time of day, and these are in {network.unit}. For times, "
            "give kj.Counts unit='hours'."
        )
    return network, years_of(network, np.random.default_rng(seed))


def _key(year: Year) -> tuple[object, int]:
    return "" if year.days.series.key is None else year.days.series.key, year.days.year


def _shared_notes(network: Network, years: list[Year], prob: float) -> list[str]:
    caveats = [f"In {year.days.name}, {caveat}" for year in years for caveat in year.caveats]
    refused = [
        f"In {year.days.name}, {year.refusal} Its figures are of the days counted."
        for year in years
        if year.refusal
    ]
    warnings = warned([*network.caveats, *caveats]) + network.warned_of_faults()
    return [f"{prob:.0%} intervals.", *short_count_notes(years), *refused, *warnings]


def _averages(year: Year, ends: tuple[float, float]) -> dict[str, float]:
    series = year.days.series
    figures = [np.nan] * 4
    # The others tell a short count of its weekend. Nothing tells a lone counter.
    if year.averages is not None and (
        year.references or {"weekday", "weekend"} <= {*year.profiles}
    ):
        lower, upper = np.quantile(year.averages, ends)
        mean = year.averages.mean() if np.ptp(year.averages) else lower
        # Where a gap most likely held nothing, the mean can exceed every central quantile.
        figures = [mean, min(lower, mean), max(upper, mean), year.filled]
    row = dict(zip(["aadt", "aadt_lower", "aadt_upper", "filled"], figures, strict=True))
    for kind in ("weekday", "weekend"):
        known = kind in year.profiles and is_whole_day(series.edges)
        row[kind] = year.profiles[kind].estimate.sum() if known else np.nan
    return row


def _reasons(year: Year, row: dict[str, Any]) -> list[str]:
    """Why each figure that is NaN is so, where the year's refusal does not say."""
    peak_hour = "A peak hour needs a weekday's counts then, in bins that divide an hour"
    peak_factor = "am_phf and pm_phf need their hours' counts by the quarter"
    reasons = {
        "aadt": "aadt needs counts of weekdays and of weekends",
        "weekday": "weekday needs whole working days",
        "weekend": "weekend needs whole days of a weekend",
        "am_volume": peak_hour,
        "pm_volume": peak_hour,
        "phf": "phf needs a whole weekday's counts by the quarter of an hour",
        "am_phf": peak_factor,
        "pm_phf": peak_factor,
        "k30": "k30 needs counts by the hour for half of the year, and an aadt from those",
    }
    if year.refusal:
        del reasons["aadt"]
    if not np.isfinite(row["phf"]):
        del reasons["am_phf"], reasons["pm_phf"]
    return list(dict.fromkeys(text for name, text in reasons.items() if np.isnan(row[name])))
