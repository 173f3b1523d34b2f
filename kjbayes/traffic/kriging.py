"""The sum of the days that a year lacks, by block kriging of the daily totals' residuals.

Days within one gap depart from the calendar together, which the draws of single days would not
show. This is simple kriging (Cressie 1993, Statistics for Spatial Data) in time. Ours winsorises
the residuals first, and resamples what that cuts off.
"""

import numpy as np
from scipy.linalg import solve, toeplitz
from scipy.ndimage import maximum_filter1d

from kjbayes.core.days.autocorrelation import TIME_SCALES, Timeline
from kjbayes.traffic.imputation import DRAWS
from kjbayes.traffic.network import Network
from kjbayes.traffic.robust import robust_sd
from kjbayes.utils.units import Array

# The prior sd of the mean residual, and of the other counters' part, relative to a day's noise.
_LEVEL_PRIOR_SD = 10.0
_OTHERS_PRIOR_SD = 3.0
# A combination of the features counts as fitted if the days tell more of it than this many would.
_FITTED_DAYS = 4.0
# The days on either side of a year that inform its gaps, with one more for each day it lacks.
_MARGIN_DAYS = 60
# Residuals are winsorised at this many robust standard deviations before they inform other days.
_WINSORISING_SDS = 4.0
# The size of a residual grows as this power of the volume.
_VOLUME_POWER = 0.75


def missing_days_total(
    network: Network, number: int, year: Array, rng: np.random.Generator
) -> Array:
    """Draws of the sum over a counter's wholly missing days in `year`, a mask."""
    series = network.counters[number]
    missing = year & ~series.observed
    window = maximum_filter1d(year, 2 * (_MARGIN_DAYS + missing.sum()) + 1, mode="constant")
    observed = window & series.observed

    totals = network.completed(number).sum(axis=1)
    expected = network.calendar_totals(number) + 1
    scales = expected**_VOLUME_POWER
    residuals = ((totals - expected) / scales)[observed]

    # Where most days are empty, the median deviation is nearly 0, and Poisson's is the least.
    poisson_sd = np.sqrt(np.mean(((expected - 1) / scales**2)[observed]))
    sd = max(robust_sd(residuals), poisson_sd)
    median = np.median(residuals)
    winsorised = residuals.clip(median - _WINSORISING_SDS * sd, median + _WINSORISING_SDS * sd)
    # What was cut off recurs by chance, as storms and closures do.
    shocks = rng.choice(residuals - winsorised, (DRAWS, missing.sum())) @ scales[missing]

    # The calendar's coefficients are uncertain too, and most so for a season that was not seen.
    features = np.column_stack([np.full(len(expected), _LEVEL_PRIOR_SD), series.features])
    others_level = network.imputers[number].expectation.others_level
    if others_level is not None:
        others = others_level * expected / scales
        others = _OTHERS_PRIOR_SD * others / (others[window].std() + 1e-9)
        features = np.column_stack([features, others])

    covariance = sd**2 * _covariance(winsorised / sd, observed[window], features[window])
    weights = (scales * missing)[window]
    mean, kriging_sd = kriged(winsorised, observed[window], weights, covariance)
    noise = kriging_sd * rng.standard_t(max(len(winsorised) - 1, 1), DRAWS)
    draws: Array = expected[missing].sum() + mean + noise + shocks
    return draws.clip(min=0)


def _covariance(values: Array, observed: Array, features: Array) -> Array:
    """Between consecutive days: AR(1) terms and white noise as the `values` show, and features."""
    directions, singular_values, _ = np.linalg.svd(features[observed], full_matrices=False)
    basis = directions[:, singular_values**2 > _FITTED_DAYS][:, : len(values) // 2]
    residuals = values - basis @ (values @ basis)
    timeline = Timeline(np.flatnonzero(observed), np.zeros(len(values)), basis)
    variances = timeline.variance_components(residuals[:, None])

    lags = np.arange(len(observed))
    autocovariance = np.exp(-lags[:, None] / TIME_SCALES) @ variances.autoregressive[:, 0]
    noise_and_features = variances.white * (np.eye(len(lags)) + features @ features.T)
    covariance: Array = toeplitz(autocovariance) + noise_and_features
    return covariance


def kriged(
    values: Array, observed: Array, weights: Array, covariance: Array
) -> tuple[float, float]:
    """The mean and sd of a weighted sum wᵀt of days, given the `values` of those `observed`.

    With c = Kw and λ = Kₒₒ⁻¹ cₒ, the mean is λᵀtₒ and the variance is wᵀc − λᵀcₒ.
    """
    with_sum = covariance @ weights
    among_observed = covariance[np.ix_(observed, observed)]
    kriging_weights = solve(among_observed, with_sum[observed], assume_a="pos")
    variance = weights @ with_sum - kriging_weights @ with_sum[observed]
    return kriging_weights @ values, np.sqrt(max(variance, 0))
