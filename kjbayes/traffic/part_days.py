"""The rest of a day, from one count over part of it.

On the fitted days, the log departure outside the count's window is regressed on that inside it.
"""

import numpy as np

from kjbayes.core.days.student_t import DEGREES_OF_FREEDOM, to_counts
from kjbayes.traffic.expectation import robust_spread
from kjbayes.traffic.imputation import DRAWS, Completer, KindOfDay
from kjbayes.utils.units import Array

# A day serves as an example if this much of it was seen. The rest is filled in.
_MOSTLY_SEEN = 0.75
# With no date, about this share of the days, and at least this many, count as alike.
_ALIKE_SHARE, _FEWEST_ALIKE = 0.25, 40
# Departures beyond these quantiles of the fitted days' are unlike any of them.
_FAMILIAR = (0.01, 0.99)
_REWEIGHTINGS = 8


def rest_of_day(
    completer: Completer, count: float, window: Array, day: int | None, rng: np.random.Generator
) -> Array:
    """Draws of the count outside `window`, which holds the part of each bin that `count` covers."""
    kinds = completer.kinds if day is None else [completer.kind_of(day)]
    counted, expected = _examples(completer, kinds)
    if day is None:
        expected = target = np.median(counted, axis=0)
    else:
        target = to_counts(completer.expectation.mean[day])
    parts = np.column_stack([window, 1 - window])
    inside, outside = np.log((counted @ parts + 0.5) / (expected @ parts + 0.5)).T
    expected_inside, expected_outside = target @ parts + 0.5
    seen = np.log((count + 0.5) / expected_inside)

    weights = _likeness(inside, seen) if day is None else np.ones(len(inside))
    intercept, slope = _robust_line(inside, outside, weights)
    errors = outside - intercept - slope * inside
    errors *= np.sqrt((len(inside) + 3) / max(len(inside) - 3, 1))  # the line was fitted to them
    if day is not None:
        errors *= _widening(completer, day, inside, seen)

    low, high = np.quantile(inside, _FAMILIAR)
    held = np.clip(seen, low, high)
    # A count unlike any fitted day's, as from another road, is expanded in proportion.
    excess = min(abs(seen - held) / (high - low + 1e-9), 1)
    centre = seen + (1 - excess) * (intercept + (slope - 1) * held)
    drawn = rng.choice(errors, DRAWS, p=weights / weights.sum())
    # A new day can fall between the examples, or beyond them. This is Silverman's bandwidth.
    examples = weights.sum() ** 2 / (weights**2).sum()
    drawn += 0.9 * robust_spread(drawn) * examples**-0.2 * rng.standard_normal(DRAWS)
    return (expected_outside * np.exp(centre + drawn) - 0.5).clip(min=0)


def _examples(completer: Completer, kinds: list[KindOfDay]) -> tuple[Array, Array]:
    """The counts of the well-watched days, with their gaps filled, and what was expected."""
    own, counted, expected = completer.expectation, [], []
    for kind in kinds:
        days = kind.days & own.series.watched
        done = kind.student.complete(own.residuals[days])
        kept = done.seen >= min(_MOSTLY_SEEN * own.mean.shape[1], np.median(done.seen))
        counted.append((own.mean[days] + done.filled * own.scale[days])[kept])
        expected.append(own.mean[days][kept])
    return to_counts(np.vstack(counted)), to_counts(np.vstack(expected))


def _likeness(inside: Array, seen: float) -> Array:
    """With no date, the count itself says which days this one is like: Sundays, say."""
    distances = np.abs(inside - seen)
    reach = np.quantile(distances, min(max(_ALIKE_SHARE, _FEWEST_ALIKE / len(inside)), 1))
    return np.exp(-((distances / (reach + 1e-9)) ** 2) / 2)


def _standardised(values: Array, among: Array) -> Array:
    return (values - np.median(among)) / robust_spread(among)


def _robust_line(x: Array, y: Array, weights: Array) -> Array:
    columns, robust = np.column_stack([np.ones(len(x)), x]), np.ones(len(x))
    for _ in range(_REWEIGHTINGS):
        weighted = columns.T * weights * robust
        line = np.linalg.solve(weighted @ columns + 1e-9 * np.eye(2), weighted @ y)
        errors = y - columns @ line
        robust = 1 / (DEGREES_OF_FREEDOM + _standardised(errors, errors) ** 2)
    return line


def _widening(completer: Completer, day: int, inside: Array, seen: float) -> Array:
    """What turns each example's error into one of this day.

    As under Student's t, a day errs more the odder its count is. It also errs more if it has no
    watched neighbours: by the root of a whole day's factor, since the count itself tells its level.
    """
    kind = completer.kind_of(day)
    spreads = np.sqrt(DEGREES_OF_FREEDOM + _standardised(np.append(inside, seen), inside) ** 2)
    alone = (completer.widening(kind, day) / completer.expectation.scale[day]).mean()
    return min(spreads[-1], spreads[:-1].max()) / spreads[:-1] * kind.out_of_sample * np.sqrt(alone)
