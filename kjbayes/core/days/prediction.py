"""New days, and replicates of the observed ones.

A new day's shares are the average day's, from a posterior draw, times the departures of an observed
day. Reusing real days keeps their heavy tails and the way that neighbouring hours move together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from kjbayes.core.data.checks.variation import FEWEST_DAYS
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.mixture import Seed
from kjbayes.utils.arguments import check_count, check_whole
from kjbayes.utils.units import Array, position


@dataclass(frozen=True)
class Predictor:
    """Predictions in the bins of `table`, from posterior draws `points`."""

    table: Counts
    space: ParameterSpace
    points: Array
    days_differ: bool

    @cached_property
    def bin_probabilities(self) -> Array:
        """The average day's, with shape (draws, bins)."""
        return term_values(self.space, WeightedTerms.of_cells(edges=self.table.edges), self.points)

    @cached_property
    def observed_shares(self) -> Array:
        weighted_terms = self.table.weighted_terms()
        shares = weighted_terms.counts / np.where(
            weighted_terms.bin_exposure > 0, weighted_terms.bin_exposure, np.inf
        )
        return shares / shares.sum()

    @cached_property
    def busy(self) -> Array:
        """The rows of `table` on which anything passed."""
        return np.flatnonzero(self.table.day_totals > 0)

    @cached_property
    def volumes(self) -> Array:
        """The total of each well-watched day, scaled up for its gaps."""
        mean = self.bin_probabilities.mean(axis=0)
        watched = self.table.exposure @ mean / mean.sum()
        kept = watched >= min(0.5, watched.max())
        return self.table.day_totals[kept] / watched[kept]

    def departures(self, *, with_misfit: bool = False) -> Array:
        """How each observed day's shares stood to the average day's, less counting noise.

        The average is the observed one, so that a check can still reveal a poor mixture. With
        `with_misfit` it is the fitted one, and what the mixture misses is carried along.
        """
        if not self.days_differ:
            return np.ones((1, len(self.observed_shares)))
        shares = self.bin_probabilities.mean(axis=0) if with_misfit else self.observed_shares
        exposure, counts = self.table.exposure[self.busy], self.table.counts[self.busy]
        watched = exposure @ shares
        expected = np.nansum(counts, axis=1, keepdims=True) * exposure * shares / watched[:, None]
        # A day seen only briefly says little of its own shape.
        kept = watched >= min(0.7, np.sort(watched)[-min(FEWEST_DAYS, len(watched))])
        counts, expected = counts[kept], np.where(expected[kept] > 0, expected[kept], np.inf)
        residuals = np.where(np.isfinite(expected), counts / expected - 1, np.nan)
        noise = np.ones(len(shares))
        for cell, column in enumerate(residuals.T):
            # A gap takes other days' departures, so that it does not pass for a typical hour.
            known = np.isfinite(column)
            column[~known] = np.resize(column[known], (~known).sum())
            if known.any():
                noise[cell] = np.sqrt((1 / expected[known, cell]).mean())
        left, sizes, right = np.linalg.svd(residuals / noise, full_matrices=False)
        # Counting noise alone gives squared singular values of about the matrix's longer side.
        sizes = np.sqrt((sizes**2 - max(residuals.shape)).clip(min=0))
        return (1 + (left * sizes) @ right * noise).clip(min=0.01)

    def day_shares(
        self, size: int, rng: np.random.Generator, *, with_misfit: bool = False
    ) -> Array:
        """The shares of `size` new days."""
        departures = self.departures(with_misfit=with_misfit)
        shares = rng.choice(self.bin_probabilities, size) * rng.choice(departures, size)
        return shares / shares.sum(axis=1, keepdims=True)

    def new_days(self, size: int, total: float | None, rng: np.random.Generator) -> Array:
        totals = rng.choice(self.volumes, size) if total is None else np.full(size, total)
        return rng.multinomial(np.rint(totals).astype(np.int64), self.day_shares(size, rng))

    def table_of_days(self, size: int, total: float | None, seed: Seed) -> pd.DataFrame:
        """New days as `predict` gives them: a row a day, and a column for each bin's start."""
        check_whole("size", size, 1)
        if total is not None:
            check_count("total", total)
        starts = [position(edge, self.table.unit) for edge in self.table.edges[:-1]]
        return pd.DataFrame(self.new_days(size, total, np.random.default_rng(seed)), columns=starts)

    def replicated_totals(self, draws: Array, rng: np.random.Generator) -> Array:
        """For each of `draws`, the bin totals of as many days, as busy and as well watched."""
        exposure, totals = self.table.exposure[self.busy], self.table.day_totals[self.busy]
        departures = self.departures()
        if not self.days_differ:
            exposure, index = np.unique(exposure, axis=0, return_inverse=True)
            totals = np.bincount(index, totals)
        expected = np.empty((len(draws), exposure.shape[1]))
        for row, draw in enumerate(draws):
            days = exposure * departures[rng.integers(len(departures), size=len(totals))]
            average = self.bin_probabilities[draw]
            expected[row] = average * ((totals / (days @ average)) @ days)
        return rng.multinomial(round(totals.sum()), expected / expected.sum(axis=1, keepdims=True))

    def shares_to_check(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The observed days' shares, with NaN in their gaps, and those of predicted days."""
        exposure, counts = self.table.exposure[self.busy], self.table.counts[self.busy]
        volumes = self.table.day_totals[self.busy] / (exposure @ self.observed_shares)
        predicted = self.new_days(4000, None, rng)
        observed = counts / np.where(exposure > 0, exposure, 1) / volumes[:, None]
        return observed, predicted / predicted.sum(axis=1, keepdims=True).clip(min=1)
