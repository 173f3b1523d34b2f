"""The average day's total in each calendar year."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.traffic.caveats import as_notes, warned
from kjbayes.traffic.sources import Source, network_of
from kjbayes.traffic.years import short_count_notes, years_of
from kjbayes.utils.threads import one_blas_thread

if TYPE_CHECKING:
    from kjbayes.answers.answer import Answer
    from kjbayes.core.families.mixture import Seed


@one_blas_thread
def annual_average(fit: Source, *, holidays: Any = None, seed: Seed = 0) -> Answer:
    """The average daily total of each calendar year (AADT), with its gaps filled.

    The interval is for that very year's average, so it has no width where nothing is missing. A
    short count among permanent counters is scaled by what they saw on the same days.

    Parameters
    ----------
    fit : Counts, dict of Counts, Regression or Posterior
        With dates.
    holidays : str or dates, optional
        As for `fill_gaps`.
    seed : int or Generator

    Returns
    -------
    Answer
        A row for each year that has counts and, for a dict, for each counter. The summary's
        `filled` is the share of that year's total that was predicted, not counted.

    Warns
    -----
    FitWarning
        If a season or a day of the week was not seen in a year, if an outage seems to have been
        stored as zeros, or if a counter had to be left out.
    DataWarning
        If `screen` finds other suspect days, or a step.

    References
    ----------
    Hankey, Lindsey and Marshall (2014). Day-of-year scaling factors and design considerations for
    nonmotorized traffic monitoring programs. Transportation Research Record 2468.

    Cressie (1993). Statistics for Spatial Data, revised edition. Wiley.
    """
    from kjbayes.answers.answer import Answer, Row

    network = network_of(fit, holidays)
    years = years_of(network, np.random.default_rng(seed))
    rows = [
        Row(year.days.name, year.averages, facts={"filled": year.filled})
        for year in years
        if year.averages is not None
    ]
    refusals = [f"In {year.days.name}, {year.refusal}" for year in years if year.refusal]
    if not rows:
        raise ValueError(refusals[0])

    caveats = [f"In {year.days.name}, {caveat}" for year in years for caveat in year.caveats]
    notes = ["filled is the share of the total that was predicted, not counted."]
    notes += short_count_notes(years)
    notes += warned([*refusals, *caveats])
    notes += network.warned_of_faults()
    notes += as_notes(network.caveats)
    return Answer("Annual average daily total", network.unit, rows, notes=tuple(notes))
