"""The rest of a day, from one count over part of it.

On the fitted days, the log of counted over expected outside the count's window is regressed on that
inside it, by IRLS with Student t weights (Lange, Little and Taylor 1989, JASA 84). The errors come
from a smoothed bootstrap of its residuals (Silverman 1986, Density Estimation).
"""

import numpy as np

from kjbayes.core.days.student_t import DEGREES_OF_FREEDOM, inverse_anscombe
from kjbayes.traffic.imputation import DRAWS, Imputer, KindOfDay
from kjbayes.traffic.robust import robust_sd
from kjbayes.utils.units import Array

# A day serves as an example if this much of it was observed. The rest is filled in.
_MOSTLY_OBSERVED = 0.75
# With no date, the kernel spans about this share of the days, and at least this many.
_KERNEL_SHARE = 0.25
_FEWEST_IN_KERNEL = 40
# The line is not extrapolated beyond these quantiles of the fitted days.
_FITTED_RANGE = (0.01, 0.99)
_LINE_IRLS_STEPS = 8


def rest_of_day(
    imputer: Imputer, count: float, window: Array, day: int | None, rng: np.random.Generator
) -> Array:
    """Draws of the count outside `window`, which holds the part of each bin that `count` covers."""
    if day is None:
        counted, _ = _examples(imputer, imputer.kinds)
        expected = np.median(counted, axis=0)
        expected_today = expected
    else:
        counted, expected = _examples(imputer, [imputer.kind_of(day)])
        expected_today = inverse_anscombe(imputer.expectation.mean[day])

    # Logs of counted over expected: for each example, and for the day in question.
    parts = np.column_stack([window, 1 - window])
    inside, outside = np.log((counted @ parts + 0.5) / (expected @ parts + 0.5)).T
    expected_inside, expected_outside = expected_today @ parts + 0.5
    inside_today = np.log((count + 0.5) / expected_inside)

    weights = _kernel_weights(inside, inside_today) if day is None else np.ones(len(inside))
    intercept, slope = _robust_line(inside, outside, weights)
    errors = outside - intercept - slope * inside
    errors *= np.sqrt((len(inside) + 3) / max(len(inside) - 3, 1))  # the line was fitted to them
    if day is not None:
        errors *= _error_factors(imputer, day, inside, inside_today)

    # A count unlike any fitted day's, as from another road, is expanded in proportion.
    low, high = np.quantile(inside, _FITTED_RANGE)
    within_range = np.clip(inside_today, low, high)
    excess = min(abs(inside_today - within_range) / (high - low + 1e-9), 1)
    centre = inside_today + (1 - excess) * (intercept + (slope - 1) * within_range)

    draws: Array = expected_outside * np.exp(centre + _smoothed_bootstrap(errors, weights, rng))
    return (draws - 0.5).clip(min=0)


def _examples(imputer: Imputer, kinds: list[KindOfDay]) -> tuple[Array, Array]:
    """The counts of the well-observed days, with their gaps filled, and what was expected."""
    expectation = imputer.expectation
    counted = []
    expected = []
    for kind in kinds:
        days = kind.days & expectation.series.observed
        mean = expectation.mean[days]
        imputed = kind.student.complete(expectation.residuals[days])
        kept = imputed.seen >= min(_MOSTLY_OBSERVED * mean.shape[1], np.median(imputed.seen))
        counted.append((mean + imputed.filled * expectation.scale[days])[kept])
        expected.append(mean[kept])
    return inverse_anscombe(np.vstack(counted)), inverse_anscombe(np.vstack(expected))


def _kernel_weights(inside: Array, inside_today: float) -> Array:
    """With no date, the count itself says which days this one is like: Sundays, say."""
    distances = np.abs(inside - inside_today)
    share = min(max(_KERNEL_SHARE, _FEWEST_IN_KERNEL / len(inside)), 1)
    bandwidth = np.quantile(distances, share) + 1e-9
    weights: Array = np.exp(-((distances / bandwidth) ** 2) / 2)
    return weights


def _standardised(values: Array, among: Array) -> Array:
    scores: Array = (values - np.median(among)) / robust_sd(among)
    return scores


def _robust_line(x: Array, y: Array, weights: Array) -> Array:
    """The intercept and the slope."""
    design = np.column_stack([np.ones(len(x)), x])
    robustness = np.ones(len(x))
    for _ in range(_LINE_IRLS_STEPS):
        weighted = design.T * weights * robustness
        line = np.linalg.solve(weighted @ design + 1e-9 * np.eye(2), weighted @ y)
        errors = y - design @ line
        robustness = 1 / (DEGREES_OF_FREEDOM + _standardised(errors, errors) ** 2)
    return line


def _error_factors(imputer: Imputer, day: int, inside: Array, inside_today: float) -> Array:
    """What turns each example's error into one of this day.

    As under Student's t, a day errs more the further out its count is. An isolated day errs more
    too: by the root of a whole day's factor, since the count itself tells its level.
    """
    kind = imputer.kind_of(day)
    scores = _standardised(np.append(inside, inside_today), inside)
    scales = np.sqrt(DEGREES_OF_FREEDOM + scores**2)
    example_scales = scales[:-1]
    scale_today = min(scales[-1], example_scales.max())
    isolation = (imputer.error_scale(kind, day) / imputer.expectation.scale[day]).mean()
    factors: Array = scale_today / example_scales * kind.out_of_sample * np.sqrt(isolation)
    return factors


def _smoothed_bootstrap(errors: Array, weights: Array, rng: np.random.Generator) -> Array:
    """A new day can fall between the examples, or beyond them. The bandwidth is Silverman's."""
    drawn: Array = rng.choice(errors, DRAWS, p=weights / weights.sum())
    effective_size = weights.sum() ** 2 / (weights**2).sum()
    bandwidth = 0.9 * robust_sd(drawn) * effective_size**-0.2
    drawn += bandwidth * rng.standard_normal(DRAWS)
    return drawn
