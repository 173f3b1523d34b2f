"""The Bayesian bootstrap of bin totals (Rubin 1981, Annals of Statistics 9, 130–134).

Its units are days where those are the clusters, and otherwise events. Unlike Rubin's, it adds a few
prior events from the fitted mixture, and gives few days more uneven weights than Dirichlet(1).
"""

import numpy as np

from kjbayes.core.days.residuals import Residuals
from kjbayes.utils.units import Array

# The bootstrap's Dirichlet process is centred on the mixture, which is worth this many events.
# Without them, no resample would put anything where a small sample happened to see nothing.
_PRIOR_EVENTS = 3
# Holidays give days heavy tails, so a spread is known only as well as from half as many normal
# days. Dirichlet weights with parameter 1 - 6 / days have about the variance of that Student's t.
_DAYS_LOST = 6
_LEAST_CONCENTRATION = 0.3
# Weighting days is the slowest step, so further draws use these weights again.
_MOST_WEIGHTINGS = 1000
# Keeps the gamma weights defined for an empty bin, or one that the days vary enough already.
_LEAST_VARIANCE = 1e-9


def resampled_totals(residuals: Residuals, size: int, rng: np.random.Generator) -> Array:
    """Resamples of the observed bins' totals, with shape (size, bins)."""
    totals = residuals.totals
    resampled = totals[None]
    if residuals.days_differ:
        resampled = _with_days_reweighted(residuals, min(size, _MOST_WEIGHTINGS), rng)

    # Gamma weights with mean 1 supply whatever Poisson variance the days leave out, or all of it.
    missing_variance = (totals - resampled.var(axis=0)).clip(min=_LEAST_VARIANCE)
    relative_variance = missing_variance / totals.clip(min=_LEAST_VARIANCE) ** 2
    shape = (size, len(totals))
    event_weights = rng.gamma(1 / relative_variance, relative_variance, shape)
    resampled = np.resize(resampled, shape) * event_weights

    prior_counts = _PRIOR_EVENTS * residuals.expected.mean(axis=0) / totals.sum()
    with_prior: Array = resampled + rng.standard_gamma(prior_counts, shape)
    return with_prior


def _with_days_reweighted(residuals: Residuals, size: int, rng: np.random.Generator) -> Array:
    """The bin totals under `size` sets of Dirichlet weights on the days."""
    day_totals = residuals.observed.sum(axis=1)
    effective_days = day_totals.sum() ** 2 / (day_totals**2).sum()
    concentration = max(1 - _DAYS_LOST / effective_days, _LEAST_CONCENTRATION)
    weights = rng.standard_gamma(concentration, (size, len(day_totals)))
    weights *= day_totals.sum() / (weights @ day_totals)[:, None]

    reweighted: Array = residuals.totals + weights @ residuals.day_residuals
    # Only days with gaps can take away more than a bin holds.
    return reweighted.clip(min=residuals.totals / 100)
