"""Stage 1 of the expected day: in each bin, a ridge regression on the calendar.

It is fitted by IRLS with Student t weights (Lange, Little and Taylor 1989, JASA 84). Unlike theirs,
a cell's weight depends on its whole day's residuals too.
"""

import numpy as np

from kjbayes.core.days.student_t import anscombe, anscombe_variances
from kjbayes.traffic.expectation import Expectation, not_negative
from kjbayes.traffic.robust import robust_sd_by_bin, student_weights
from kjbayes.traffic.series import Series
from kjbayes.utils.units import Array

# A calendar effect is shrunk as by this many days on which it had none.
_CALENDAR_RIDGE_DAYS = 4.0
_CALENDAR_IRLS_STEPS = 3
# With very few days the fit leaves almost no residual, which would widen intervals without bound.
_LEAST_RESIDUAL_SHARE = 0.3


def fit_calendar(series: Series) -> Expectation:
    """Regress on the calendar what the baseline leaves of the transformed counts."""
    baseline = anscombe(series.baseline)
    columns = np.column_stack([np.ones(len(baseline)), series.features])
    # After a step, the calendar's effects shrink or grow with the root of the level.
    columns *= np.sqrt(series.relative_levels)[:, None]

    response = (series.transformed - baseline)[series.observed]
    coefficients, effective_parameters = _robust_ridge(columns[series.observed], response)
    mean = not_negative(baseline + columns @ coefficients.T)

    residual_share = max(1 - effective_parameters / series.observed.sum(), _LEAST_RESIDUAL_SHARE)
    return Expectation(series, mean, mean, _day_scales(series, mean), residual_share)


def _robust_ridge(design: Array, response: Array) -> tuple[Array, float]:
    """The (bins, columns) coefficients, and how many of them a bin's fit has in effect."""
    ridge = np.diag([1e-3, *[_CALENDAR_RIDGE_DAYS] * (design.shape[1] - 1)])
    weights = np.isfinite(response).astype(float)
    for _ in range(_CALENDAR_IRLS_STEPS):
        # β = (XᵀWX + ridge)⁻¹ XᵀWy, in all bins at once.
        gram = (design.T * weights.T[:, None]) @ design + ridge
        products = (weights * np.nan_to_num(response)).T @ design
        coefficients = np.linalg.solve(gram, products[..., None])[..., 0]
        weights = _cell_weights(response - design @ coefficients.T)
    shrunk_away = np.trace(np.linalg.solve(gram.mean(axis=0), ridge))
    return coefficients, len(ridge) - shrunk_away


def _cell_weights(residuals: Array) -> Array:
    """Student t weights from the mean of a cell's squared residual and its day's. 0 in gaps."""
    cell_squares = (residuals / robust_sd_by_bin(residuals)) ** 2
    bins_observed = np.isfinite(residuals).sum(axis=1)
    day_squares = np.nansum(cell_squares, axis=1) / bins_observed.clip(min=1)
    day_squares /= max(np.median(day_squares[bins_observed > 0]), 1e-9)
    return np.nan_to_num(student_weights((cell_squares + day_squares[:, None]) / 2))


def _day_scales(series: Series, mean: Array) -> Array:
    """Each day's standard deviation over the median day's. It grows with the volume."""
    observed = series.observed
    squares = np.full(len(mean), np.nan)
    squares[observed] = np.nanmean((series.transformed - mean)[observed] ** 2, axis=1)
    volumes = (mean**2).mean(axis=1)
    variances = anscombe_variances(squares, volumes)[:, None]
    scales: Array = np.sqrt(variances / np.median(variances[observed]))
    return scales
