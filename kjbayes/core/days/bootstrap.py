"""The Bayesian bootstrap of bin totals, whose units are days where those differ, or else events."""

import numpy as np

from kjbayes.core.days.residuals import Residuals
from kjbayes.utils.units import Array

# The bootstrap's Dirichlet process is centred on the mixture, which is worth this many events.
# Without them, no resample would put anything where a small sample happened to see nothing.
_PRIOR_EVENTS = 3
# Holidays give days heavy tails, so a spread is known only as well as from half as many normal
# days. Dirichlet weights with parameter 1 - 6 / days have about the variance of that Student's t.
_DAYS_LOST = 6
_LEAST_EVENNESS = 0.3
# Weighting days is the slowest step, so further draws use these weights again.
_MOST_WEIGHTINGS = 1000


def resampled_totals(residuals: Residuals, size: int, rng: np.random.Generator) -> Array:
    """How the watched bins' totals might have come out, with shape (size, bins)."""
    totals = residuals.totals
    resampled = totals[None]
    if residuals.days_differ:
        resampled = _with_days_reweighted(residuals, min(size, _MOST_WEIGHTINGS), rng)
    # Events get gamma weights for whatever counting noise the days leave out: with no days, all.
    lacking = (totals - resampled.var(axis=0)).clip(min=1e-9) / totals.clip(min=1e-9) ** 2
    shape = (size, len(totals))
    resampled = np.resize(resampled, shape) * rng.gamma(1 / lacking, lacking, shape)
    prior = _PRIOR_EVENTS * residuals.expected.mean(axis=0) / totals.sum()
    return resampled + rng.standard_gamma(prior, shape)


def _with_days_reweighted(residuals: Residuals, size: int, rng: np.random.Generator) -> Array:
    volumes = residuals.observed.sum(axis=1)
    days = volumes.sum() ** 2 / (volumes**2).sum()
    weights = rng.standard_gamma(max(1 - _DAYS_LOST / days, _LEAST_EVENNESS), (size, len(volumes)))
    weights *= volumes.sum() / (weights @ volumes)[:, None]
    # Only days with gaps can take away more than a bin holds.
    return (residuals.totals + weights @ residuals.day_departures).clip(min=residuals.totals / 100)
