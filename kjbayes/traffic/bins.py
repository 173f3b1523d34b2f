"""Comparing sets of bins, joining fine ones, and negative binomial disaggregation back to them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.ndimage import gaussian_filter1d

from kjbayes.utils.units import TAU, Array, wrap

HOURS = np.linspace(0, TAU, 25)
# A day's covariance is learnt from the days, which cannot support finer bins than these.
_MOST_BINS = 96
# Fine bins are not joined into fewer than these.
_FEWEST_BINS = 12
_FINE_DRAWS = 400


def are_alike(edges: Array, others: Array) -> bool:
    return edges.shape == others.shape and np.allclose(edges, others)


def is_whole_day(edges: Array) -> bool:
    return bool(np.isclose(np.ptp(edges), TAU))


def bins_in(minutes: int, edges: Array) -> int:
    """How many bins make up so many minutes, or 0 if no whole number does."""
    number = TAU * minutes / 1440 / np.diff(edges)
    return round(number[0]) if np.allclose(number, round(number[0])) else 0


def clock_hours(angles: Array) -> Array:
    """Hours from midnight, rounded so that an edge on the hour compares equal to it."""
    hours: Array = wrap(angles + 1e-9) * 24 / TAU
    return hours.round(6)


def working_size(bins: int) -> int:
    """How many bins to join these into, keeping whole hours where they can be kept."""
    sizes = [size for size in range(_FEWEST_BINS, _MOST_BINS + 1) if bins % size == 0]
    if bins <= _MOST_BINS or not sizes:
        return bins
    return max(sizes, key=lambda size: (size % 24 == 0, size))


@dataclass(frozen=True, eq=False)
class FineBins:
    """Bins too fine to model, as parts of the working bins that join them.

    A part's count is negative binomial, about its usual share of the working bin's count.

    Attributes
    ----------
    counts, exposure : (days, working bins, parts) arrays
        With 0 in gaps.
    """

    edges: Array
    counts: Array
    exposure: Array

    def joined(self) -> tuple[Array, Array]:
        """The working bins' counts and exposure. One seen only briefly is left as a gap."""
        observed = (self.exposure > 0).mean(axis=2)
        kept = observed >= np.median(observed[observed > 0]) / 2
        return self.counts.sum(axis=2) * kept, self._joined_exposure * kept

    @cached_property
    def _joined_exposure(self) -> Array:
        """The share of each working bin's usual count that falls in its observed parts."""
        exposure: Array = (self.exposure * self._shares).sum(axis=2)
        return exposure.round(9)

    @cached_property
    def _shares(self) -> Array:
        """Each part's share of its working bin, with shape (working bins, parts).

        Its rate is shrunk to a smooth curve, as the posterior mean of a gamma–Poisson model.
        """
        widths = np.diff(self.edges)
        parts = self.counts.shape[2]
        counts = self.counts.sum(axis=0).ravel()
        time = self.exposure.sum(axis=0).ravel() * widths

        smooth_counts = gaussian_filter1d(counts, parts / 2, mode="nearest")
        smooth_time = gaussian_filter1d(time, parts / 2, mode="nearest")
        rates = (smooth_counts + 1e-9) / (smooth_time + 1e-9)

        roughness = excess_variance(counts, rates * time)
        means = widths * rates * (1 + roughness * counts)
        means = means / (1 + roughness * rates * time)
        means = means.reshape(-1, parts)
        shares: Array = means / means.sum(axis=1, keepdims=True)
        return shares

    @cached_property
    def _dispersion(self) -> float:
        rates = self.counts.sum(axis=2) / self._joined_exposure.clip(min=1e-9)
        return excess_variance(self.counts, rates[..., None] * self._shares * self.exposure)

    def divided(
        self, day: int, gaps: Array, draws: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """The day's fine gaps and draws of their counts, from those of its working `gaps`."""
        counted = self.counts[day].sum(axis=1)
        exposure = self._joined_exposure[day].clip(min=1e-9)
        totals = rng.gamma(counted + 0.5, 1 / exposure, (_FINE_DRAWS, len(counted)))
        if len(gaps):
            totals[:, gaps] = rng.choice(draws, _FINE_DRAWS)

        working_bins, parts = np.nonzero(self.exposure[day] == 0)
        means = totals[:, working_bins] * self._shares[working_bins, parts]
        means *= rng.gamma(1 / self._dispersion, self._dispersion, means.shape)
        return working_bins * self.counts.shape[2] + parts, rng.poisson(means)


def excess_variance(counts: Array, means: Array) -> float:
    """The φ of a variance m + φm², by moments."""
    excess = ((counts - means) ** 2 - means).sum()
    return float(max(excess / ((means**2).sum() + 1e-9), 1e-9))
