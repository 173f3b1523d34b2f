"""Whether a change at some sites could be a season that they do not share with their controls.

A difference in differences needs parallel trends. This is a check for an omitted variable: one
scoring step of the quasi-Poisson regression of daily totals, with a yearly harmonic added for each
site, shows how far the change's estimate would move. The harmonics are partialled out site by site,
as the Frisch–Waugh–Lovell theorem allows.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from kjbayes.regression.inputs.design import Design
from kjbayes.utils.alerts import Problem
from kjbayes.utils.units import TAU, Array

_YEAR = 365.25
# Over fewer days, a yearly harmonic is no more than a bent trend.
_FEWEST_DAYS = 180
# The estimate must move by this many standard errors of the move, clustered by date.
_LEAST_ERRORS = 3
# Directions with less of the largest singular value than this are combinations of the others.
_COLLINEAR = 1e-6


class DailyTotals(NamedTuple):
    """For each row of a design: what was counted, what was fitted, and the day's weight."""

    counted: Array
    expected: Array
    weights: Array


def local_changes(design: Design) -> list[int]:
    """The flags that change over time at some sites only, unless sites have their own seasons."""
    rows = design.rows
    if rows.dates is None or np.ptp(rows.dates.astype(np.int64)) < _FEWEST_DAYS:
        return []
    terms = design.dataset.terms.terms
    if any(term.kind == "interaction" and "season" in term.variables for term in terms):
        return []
    found = []
    for column in range(len(design.centre)):
        values = pd.Series(design.matrix[design.cell, column])
        is_flag = values.nunique() == 2
        if is_flag and all(
            values.groupby(x).nunique().max() > 1 for x in (rows.groups, rows.dates)
        ):
            found.append(column)
    return found


def season_problems(
    design: Design, columns: list[int], totals: DailyTotals, effects: Array
) -> Iterator[Problem]:
    """A warning for each of `columns` that moves by more than its own standard deviation.

    `effects` has draws of each column's effect on the log of the total.
    """
    moves, errors = _moves(design, totals)
    for column in columns:
        least = max(effects[:, column].std(), _LEAST_ERRORS * errors[column])
        if abs(moves[column]) > least:
            shared = effects[:, column].mean()
            own = shared + moves[column]
            yield Problem(
                f"The sites' seasons differ, so {design.dataset.terms.labels[column]} cannot be "
                f"trusted. Its change in the total is {np.expm1(shared):+.0%}, and would be about "
                f"{np.expm1(own):+.0%} if each site had a season of its own.",
                "Give the treated sites theirs, as in '(after + season) * treated', and use more "
                "than a year of data if you can.",
            )


def _moves(design: Design, totals: DailyTotals) -> tuple[Array, Array]:
    """How each term's coefficient moves, and the standard error of that."""
    rows = design.rows
    days = np.asarray(rows.dates).astype(np.int64)
    expected = totals.expected.clip(min=1e-12)
    roots = np.sqrt(totals.weights * expected)[:, None]
    working_residuals = totals.counted / expected - 1
    terms = design.matrix[:, : len(design.centre)][design.cell]
    table = roots * np.column_stack([terms, working_residuals])

    angles = TAU * days / _YEAR
    harmonic = roots * np.column_stack([np.ones(len(days)), np.cos(angles), np.sin(angles)])
    for site in np.unique(rows.groups):
        own = rows.groups == site
        table[own] -= harmonic[own] @ np.linalg.lstsq(harmonic[own], table[own])[0]

    terms = table[:, :-1]
    response = table[:, -1]
    solver = np.linalg.pinv(terms, rcond=_COLLINEAR)
    moves = solver @ response
    influences = pd.DataFrame((solver * (response - terms @ moves)).T).groupby(days).sum()
    return moves, np.sqrt((influences.to_numpy() ** 2).sum(axis=0))
