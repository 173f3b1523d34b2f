"""What a regression's mixture misses in each bin, by term and by group.

Each bin has a quasi-Poisson regression with the mixture as its offset. A term's coefficients are
hardly shrunk, so the mean follows the counts whatever the mixture. A pooled factor's are shrunk as
far as their evidence asks.
"""

from typing import NamedTuple, Self

import numpy as np

from kjbayes.core.days.sandwich import sums_by
from kjbayes.utils.units import Array

_STEPS = 8
# A ridge worth this many events keeps an empty bin's log finite.
LEAST_RIDGE = 0.2
# Ridges in days: that of a term, and one beyond which nothing of a factor is left.
_TERM_RIDGE, _MOST_RIDGE = 0.5, 1e6


class Days(NamedTuple):
    """Counts and their weights, and the design: `columns` has a row for each value of `cell`."""

    counts: Array
    exposure: Array
    weights: Array
    cell: Array
    columns: Array

    def by_cell(self, values: Array) -> Array:
        return sums_by(self.cell, self.weights) @ values

    def information(self, expected: Array) -> Array:
        """X′ W X in each bin, for each day's `expected` counts: (bins, columns, columns)."""
        return np.array([(self.columns.T * own) @ self.columns for own in self.by_cell(expected).T])


class Misfit(NamedTuple):
    """The log of the factor on the mixture is ``columns @ coefficients``.

    Attributes
    ----------
    coefficients, ridges : (columns, bins) arrays
        The first column is the intercept. A ridge is in events.
    dispersions : (bins,) array
        The variance of a count over its mean, apart from what moves the mixture as a whole.
    """

    coefficients: Array
    ridges: Array
    dispersions: Array

    @classmethod
    def fit(cls, days: Days, mixture: Array, factors: list[slice], slopes: Array) -> Self:
        """`mixture` has each day's expected counts, and `factors` each pooled one's columns.

        `slopes`, with shape (directions, bins), are the changes in the log of a day's counts that
        the mixture's own effects can follow.
        """
        columns, counted = days.columns, days.by_cell(days.counts)
        watched = (days.weights @ (days.exposure > 0)).clip(min=1e-9)
        typical = (counted.sum(axis=0) + LEAST_RIDGE) / watched.clip(min=1)
        coefficients = np.zeros((columns.shape[1], len(typical)))
        coefficients[0] = np.log(
            (counted.sum(axis=0) + LEAST_RIDGE) / (days.weights @ mixture + LEAST_RIDGE)
        )
        in_days = np.append(0.0, np.full(len(coefficients) - 1, _TERM_RIDGE))
        for _ in range(_STEPS):
            ridges = np.outer(in_days, typical) + LEAST_RIDGE
            expected = mixture * np.exp(columns @ coefficients)[days.cell]
            inverse = penalised_inverse(days.information(expected), ridges)
            score = columns.T @ (counted - days.by_cell(expected)) - ridges * coefficients
            step = np.einsum("bij,jb->ib", inverse, score)
            coefficients += step / np.abs(columns @ step).max(axis=0).clip(min=1)

            # MacKay's updates: a factor's variance is its sum of squares over the freedom it had.
            freedom = 1 - np.einsum("bjj->jb", inverse) * ridges
            expected = mixture * np.exp(columns @ coefficients)[days.cell]
            left = (watched - freedom.sum(axis=0)).clip(min=0.05 * watched)
            dispersions = (_rough_squares(days, expected, slopes) / left).clip(min=1)
            squares = coefficients**2 * typical / dispersions
            for own in factors:
                in_days[own] = (freedom[own].sum() + 1e-9) / (squares[own].sum() + 1e-12)
            in_days = in_days.clip(0, _MOST_RIDGE)
        return cls(coefficients, ridges, dispersions)


def penalised_inverse(information: Array, ridges: Array) -> Array:
    return np.linalg.inv(information + ridges.T[:, None] * np.eye(len(ridges)))


def _rough_squares(days: Days, expected: Array, slopes: Array) -> Array:
    """Each bin's sum of squared Pearson residuals, once each day's own moves are taken out."""
    seen, roots = days.exposure > 0, np.sqrt(expected.clip(min=1e-12))
    pearson = np.where(seen, days.counts / roots - roots, 0.0)
    moves = slopes * np.sqrt(expected.sum(axis=0))
    pearson -= pearson @ np.linalg.pinv(moves, rcond=1e-6) @ moves
    return days.weights @ (pearson**2 * seen)
