"""New days, and replicates of the observed ones, by a residual bootstrap of whole days.

A new day's shares are the average day's, from a posterior draw, times the *departures* of an
observed day: the ratios of its shares to the average, with their counting noise shrunk away.
Reusing real days keeps their heavy tails and the way that neighbouring hours move together.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.variation import FEWEST_DAYS
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.mixture import Seed
from kjbayes.utils.arguments import check_count, check_whole
from kjbayes.utils.units import Array, position

# A day lends its total, or its shape, only if its observed hours hold this share of an average day.
_LEAST_OBSERVED_FOR_TOTAL = 0.5
_LEAST_OBSERVED_FOR_SHAPE = 0.7
# Shrinkage could leave a bin with a negative share.
_LEAST_DEPARTURE = 0.01
_DAYS_FOR_CHECK = 4000


@dataclass(frozen=True)
class Predictor:
    """Predictions in the bins of `table`, from posterior draws `points`.

    Without `days_differ`, every day has the average day's shares.
    """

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
        """Each bin's share of the counts, as if all had the same exposure."""
        weighted_terms = self.table.weighted_terms()
        exposure = weighted_terms.bin_exposure
        rates = weighted_terms.counts / np.where(exposure > 0, exposure, np.inf)
        shares: Array = rates / rates.sum()
        return shares

    @cached_property
    def days_with_events(self) -> Array:
        """The rows of `table` whose total is not 0."""
        return np.flatnonzero(self.table.day_totals > 0)

    @cached_property
    def volumes(self) -> Array:
        """The total of each well-observed day, scaled up for its gaps."""
        mean = self.bin_probabilities.mean(axis=0)
        observed_share = self.table.exposure @ mean / mean.sum()
        kept = observed_share >= min(_LEAST_OBSERVED_FOR_TOTAL, observed_share.max())
        volumes: Array = self.table.day_totals[kept] / observed_share[kept]
        return volumes

    def departures(self, *, with_lack_of_fit: bool = False) -> Array:
        """Each observed day's shares over the average day's, less counting noise: (days, bins).

        The average is the observed one, so that a check can still reveal a poor mixture. With
        `with_lack_of_fit` it is the fitted one, and so the departures carry its errors.
        """
        if not self.days_differ:
            return np.ones((1, len(self.observed_shares)))
        shares = self.bin_probabilities.mean(axis=0) if with_lack_of_fit else self.observed_shares
        exposure = self.table.exposure[self.days_with_events]
        counts = self.table.counts[self.days_with_events]
        observed_share = exposure @ shares
        day_totals = np.nansum(counts, axis=1, keepdims=True)
        expected = day_totals * exposure * shares / observed_share[:, None]

        # A day seen only briefly says little of its shape. The best few are kept in any case.
        best_few = np.sort(observed_share)[-FEWEST_DAYS:]
        kept = observed_share >= min(_LEAST_OBSERVED_FOR_SHAPE, best_few[0])
        return _denoised_ratios(counts[kept], expected[kept])

    def day_shares(
        self, size: int, rng: np.random.Generator, *, with_lack_of_fit: bool = False
    ) -> Array:
        """The shares of `size` new days."""
        departures = self.departures(with_lack_of_fit=with_lack_of_fit)
        shares: Array = rng.choice(self.bin_probabilities, size) * rng.choice(departures, size)
        shares /= shares.sum(axis=1, keepdims=True)
        return shares

    def new_days(self, size: int, total: float | None, rng: np.random.Generator) -> Array:
        """The counts of `size` new days, each with this `total` or that of an observed day."""
        totals = rng.choice(self.volumes, size) if total is None else np.full(size, total)
        whole_totals = np.rint(totals).astype(np.int64)
        return rng.multinomial(whole_totals, self.day_shares(size, rng))

    def table_of_days(self, size: int, total: float | None, seed: Seed) -> pd.DataFrame:
        """New days as `predict` gives them: a row a day, and a column for each bin's start."""
        check_whole("size", size, 1)
        if total is not None:
            check_count("total", total)
        starts = [position(edge, self.table.unit) for edge in self.table.edges[:-1]]
        counts = self.new_days(size, total, np.random.default_rng(seed))
        return pd.DataFrame(counts, columns=starts)

    def replicated_totals(self, draws: Array, rng: np.random.Generator) -> Array:
        """For each of `draws`, the bin totals of days with the observed totals and exposure."""
        exposure = self.table.exposure[self.days_with_events]
        day_totals = self.table.day_totals[self.days_with_events]
        departures = self.departures()
        if not self.days_differ:
            # Days with the same exposure are then one multinomial sample.
            exposure, pattern_of_day = np.unique(exposure, axis=0, return_inverse=True)
            day_totals = np.bincount(pattern_of_day, day_totals)

        expected = np.empty((len(draws), exposure.shape[1]))
        for row, draw in enumerate(draws):
            resample = rng.integers(len(departures), size=len(day_totals))
            day_factors = exposure * departures[resample]
            average_day = self.bin_probabilities[draw]
            volumes = day_totals / (day_factors @ average_day)
            expected[row] = average_day * (volumes @ day_factors)
        shares = expected / expected.sum(axis=1, keepdims=True)
        return rng.multinomial(round(day_totals.sum()), shares)

    def shares_to_check(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """The observed days' shares, with NaN in their gaps, and those of predicted days."""
        exposure = self.table.exposure[self.days_with_events]
        counts = self.table.counts[self.days_with_events]
        volumes = self.table.day_totals[self.days_with_events] / (exposure @ self.observed_shares)
        observed = counts / np.where(exposure > 0, exposure, 1) / volumes[:, None]

        predicted = self.new_days(_DAYS_FOR_CHECK, None, rng)
        return observed, predicted / predicted.sum(axis=1, keepdims=True).clip(min=1)


def _denoised_ratios(counts: Array, expected: Array) -> Array:
    """`counts` over `expected`, less Poisson noise, by shrinking singular values: (days, bins)."""
    expected = np.where(expected > 0, expected, np.inf)
    residuals = np.where(np.isfinite(expected), counts / expected - 1, np.nan)

    noise_sds = np.ones(residuals.shape[1])
    for index, column in enumerate(residuals.T):
        # A gap takes other days' residuals, so that it does not pass for a typical hour.
        known = np.isfinite(column)
        column[~known] = np.resize(column[known], (~known).sum())
        if known.any():
            noise_sds[index] = np.sqrt((1 / expected[known, index]).mean())

    left, singular_values, right = np.linalg.svd(residuals / noise_sds, full_matrices=False)
    # Counting noise alone gives squared singular values of about the matrix's longer side.
    signal_squares = singular_values**2 - max(residuals.shape)
    shrunk = np.sqrt(signal_squares.clip(min=0))
    ratios: Array = 1 + (left * shrunk) @ right * noise_sds
    return ratios.clip(min=_LEAST_DEPARTURE)
