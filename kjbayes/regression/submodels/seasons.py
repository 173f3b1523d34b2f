"""Whether a change at some sites could be a season that they do not share with their controls.

A difference in differences needs parallel trends. This is a check for an omitted variable: one
scoring step of the quasi-Poisson regression of daily totals, with a yearly harmonic added for each
site, shows how far the change's estimate would move. The harmonics are partialled out site by site,
as the Frisch–Waugh–Lovell theorem allows (Lovell 1963, JASA).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from kjbayes.regression.inputs.design import Design
from kjbayes.utils.alerts import Problem
from kjbayes.utils.units import TAU, Array

_DAYS_IN_A_YEAR = 365.25
# Over fewer days, a yearly harmonic is no more than a bent trend.
_FEWEST_DAYS_FOR_A_SEASON = 180
# The estimate must move by this many standard errors of the move, clustered by date.
_LEAST_STANDARD_ERRORS = 3
# Directions with less of the largest singular value than this are combinations of the others.
_COLLINEAR_SINGULAR_VALUE = 1e-6
# Keeps a working residual finite.
_LEAST_EXPECTED_TOTAL = 1e-12


class DailyTotals(NamedTuple):
    """For each row of a design: what was counted, what was fitted, and the day's weight."""

    counted: Array
    expected: Array
    weights: Array


def local_changes(design: Design) -> list[int]:
    """The columns of flags that change over time at some sites only.

    There are none if the formula lets seasons differ.
    """
    rows = design.rows
    if rows.dates is None or np.ptp(rows.dates.astype(np.int64)) < _FEWEST_DAYS_FOR_A_SEASON:
        return []
    terms = design.dataset.terms.terms
    if any(term.kind == "interaction" and "season" in term.variables for term in terms):
        return []

    found = []
    for column in range(len(design.centre)):
        values = pd.Series(design.matrix[design.cell, column])
        is_flag = values.nunique() == 2
        if is_flag and _varies_within(values, rows.groups) and _varies_within(values, rows.dates):
            found.append(column)
    return found


def _varies_within(values: pd.Series, keys: Array) -> bool:
    return bool(values.groupby(keys).nunique().max() > 1)


def season_problems(
    design: Design, columns: list[int], totals: DailyTotals, effects: Array
) -> Iterator[Problem]:
    """A warning for each of `columns` that moves by more than its posterior SD.

    `effects` has draws of each column's effect on the log of the total.
    """
    moves, standard_errors = _moves(design, totals)
    for column in columns:
        least = max(effects[:, column].std(), _LEAST_STANDARD_ERRORS * standard_errors[column])
        if abs(moves[column]) > least:
            label = design.dataset.terms.labels[column]
            shared = effects[:, column].mean()
            separate = shared + moves[column]
            yield Problem(
                f"The sites' seasons differ, so {label} cannot be "
                f"trusted. Its change in the total is {np.expm1(shared):+.0%}, and would be about "
                f"{np.expm1(separate):+.0%} if each site had a season of its own.",
                "Give the treated sites theirs, as in '(after + season) * treated', and use more "
                "than a year of data if you can.",
            )


def _moves(design: Design, totals: DailyTotals) -> tuple[Array, Array]:
    """How each term's coefficient moves, and the standard error of that."""
    rows = design.rows
    days = np.asarray(rows.dates).astype(np.int64)

    # A scoring step is weighted least squares of the working residuals.
    expected = totals.expected.clip(min=_LEAST_EXPECTED_TOTAL)
    root_weights = np.sqrt(totals.weights * expected)[:, None]
    working_residuals = totals.counted / expected - 1
    terms = design.matrix[:, : len(design.centre)][design.cell]
    table = root_weights * np.column_stack([terms, working_residuals])

    # Partial out each site's mean and yearly harmonic.
    angles = TAU * days / _DAYS_IN_A_YEAR
    harmonic = root_weights * np.column_stack([np.ones(len(days)), np.cos(angles), np.sin(angles)])
    for site in np.unique(rows.groups):
        at_site = rows.groups == site
        coefficients = np.linalg.lstsq(harmonic[at_site], table[at_site])[0]
        table[at_site] -= harmonic[at_site] @ coefficients

    terms = table[:, :-1]
    response = table[:, -1]
    solver = np.linalg.pinv(terms, rcond=_COLLINEAR_SINGULAR_VALUE)
    moves = solver @ response

    # The cluster-robust variance sums the squares of each date's influence.
    influences = solver * (response - terms @ moves)
    by_date = pd.DataFrame(influences.T).groupby(days).sum().to_numpy()
    return moves, np.sqrt((by_date**2).sum(axis=0))
