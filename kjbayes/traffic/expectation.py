"""Each day's expected root counts, from everything but that day's own.

Three robust regressions follow one another: on the calendar and covariates, on the departures of
nearby days, and on what other counters saw that day.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls
from scipy.sparse import csr_array, diags_array

from kjbayes.core.days.student_t import DEGREES_OF_FREEDOM, StudentDays, root, root_variances
from kjbayes.traffic.bins import are_alike
from kjbayes.traffic.series import Series
from kjbayes.utils.units import Array, arc_shares

# A feature's coefficient is shrunk as by this many days on which it had no effect.
_RIDGE_DAYS, _SHARED_RIDGE_DAYS = 4.0, 10.0
_REWEIGHTINGS = 3
# An average of neighbours is shrunk as by this much more weight on no departure.
_NO_NEIGHBOUR = 0.3
# The days over which a neighbour's weight falls by e, for changes such as weather and roadworks.
_FADINGS = (0.7, 4.0, 20.0)
# A departure at the end of a day fades over this part of the next.
_PAST_MIDNIGHT = 1 / 12
# Other counters are weighted by these powers of their correlation: nearly all, and the most alike.
_LIKENESS_POWERS = (1, 6)
# Nearby days are used if a feature's coefficient can be told from this many days.
_FEWEST_DAYS = 20


@dataclass(frozen=True, eq=False)
class Expectation:
    """On the root scale, with shape (days, bins).

    Attributes
    ----------
    usual : array
        From the calendar and the covariates alone.
    mean : array
        With the nearby days and the other counters too.
    scale : (days, 1) array
        How much each day varies, relative to the others.
    freedom : float
        The share of the residuals' variance that fitting has left in them.
    others_level : (days,) array, optional
        How far the other counters were from their usual day, in proportion.
    """

    series: Series
    usual: Array
    mean: Array
    scale: Array
    freedom: float
    others_level: Array | None = None

    @cached_property
    def residuals(self) -> Array:
        return (self.series.roots - self.mean) / self.scale


def robust_spread(values: Array) -> float:
    """A standard deviation from the median absolute deviation."""
    return float(1.48 * np.median(np.abs(values - np.median(values))) + 1e-9)


def _spread(residuals: Array) -> Array:
    """A robust standard deviation for each bin."""
    sizes = np.abs(residuals)
    overall = np.median(sizes[np.isfinite(sizes)])
    padded = np.vstack([sizes, np.full(sizes.shape[1], overall)])
    # Sorting puts NaN last, and is far quicker than nanmedian along an axis.
    middles = np.isfinite(padded).sum(axis=0, keepdims=True) // 2
    medians = np.take_along_axis(np.sort(padded, axis=0), middles, axis=0)[0]
    return 1.48 * medians.clip(min=0.05 + 0.1 * overall)


def _oddness(residuals: Array) -> Array:
    """Each day's mean squared departure, as a multiple of the median day's."""
    seen = np.isfinite(residuals).sum(axis=1)
    squares = np.nansum((residuals / _spread(residuals)) ** 2, axis=1) / seen.clip(min=1)
    return squares / max(np.median(squares[seen > 0]), 1e-9)


def _weights(residuals: Array) -> Array:
    """Student's weights for each cell, which is odd by its own size and by its day's."""
    squares = ((residuals / _spread(residuals)) ** 2 + _oddness(residuals)[:, None]) / 2
    return np.nan_to_num((DEGREES_OF_FREEDOM + 1) / (DEGREES_OF_FREEDOM + squares))


def _from_the_calendar(series: Series) -> Expectation:
    """A ridge regression in each bin, of what the baseline leaves."""
    baseline, seen = root(series.baseline), series.watched
    columns = np.column_stack([np.ones(len(baseline)), series.features])
    # After a step, the calendar's effects shrink or grow with the root of the level.
    columns *= np.sqrt(series.relative_levels)[:, None]
    fitted, misses = columns[seen], (series.roots - baseline)[seen]
    ridge = np.diag([1e-3, *[_RIDGE_DAYS] * series.features.shape[1]])
    weights = np.isfinite(misses).astype(float)
    for _ in range(_REWEIGHTINGS):
        normal = (fitted.T * weights.T[:, None]) @ fitted + ridge
        pulls = (weights * np.nan_to_num(misses)).T @ fitted
        coefficients = np.linalg.solve(normal, pulls[..., None])[..., 0]
        weights = _weights(misses - fitted @ coefficients.T)
    usual = (baseline + columns @ coefficients.T).clip(min=root(np.zeros(1)))
    used = len(ridge) - np.trace(np.linalg.solve(normal.mean(axis=0), ridge))
    squares = np.full(len(usual), np.nan)
    squares[seen] = np.nanmean((series.roots - usual)[seen] ** 2, axis=1)
    variances = root_variances(squares, (usual**2).mean(axis=1))[:, None]
    scale = np.sqrt(variances / np.median(variances[seen]))
    return Expectation(series, usual, usual, scale, max(1 - used / seen.sum(), 0.3))


def _level(residuals: Array, weights: Array, usual: Array) -> tuple[Array, Array]:
    """The sums whose ratio is each day's departure in proportion."""
    whole = (usual**2).sum(axis=1, keepdims=True)
    above = (weights * residuals * usual).sum(axis=1, keepdims=True)
    return above / whole, (weights * usual**2).sum(axis=1, keepdims=True) / whole


def _smoothed(values: Array) -> Array:
    """Averaged over about an hour each way."""
    return gaussian_filter1d(values, values.shape[1] / 24, axis=1, mode="nearest")


@lru_cache(maxsize=4)
def _neighbours(days: int) -> list[csr_array]:
    """Matrices of weights on the other days: fading with time, and on the same weekday."""
    lags = np.arange(1, 4 * int(max(_FADINGS)) + 1)
    rules = [np.exp(-(lags - 1) / length) * (lags <= 4 * length) for length in _FADINGS]
    rules.append(np.exp(-(lags - 7) / 21) * (lags % 7 == 0) * (lags < 70))
    matrices = []
    for weights in rules:
        if (used := (weights > 0) & (lags < days)).any():
            later = diags_array(list(weights[used]), offsets=lags[used], shape=(days, days))
            matrices.append(csr_array(later + later.T))
    return matrices


def _nearby_features(own: Expectation, trust: Array) -> list[Array]:
    """Averages of the other days' departures: of their level, and in each bin."""
    series, residuals = own.series, np.nan_to_num(own.series.roots - own.usual)
    weights, off = (series.exposure > 0) * trust[:, None], series.off[:, None]
    above, below = _level(residuals, weights, own.usual)
    sums = np.hstack([above, weights * residuals, below, weights])
    features = []
    for matrix in _neighbours(len(sums)):
        every, days_off = matrix @ sums, matrix @ (sums * off)
        alike = np.where(off, days_off, every - days_off)
        of_every, of_alike = (
            totals / (sizes + _NO_NEIGHBOUR)
            for totals, sizes in (np.hsplit(every, 2), np.hsplit(alike, 2))
        )
        features += [of_every[:, :1] * own.usual, of_alike[:, :1] * own.usual]
        features += [of_alike[:, 1:], _smoothed(of_alike[:, 1:])]
    fading = np.exp(-np.linspace(0, 1, residuals.shape[1]) / _PAST_MIDNIGHT)
    for step, edge in ((1, fading[::-1]), (-1, fading)):
        above, below = _level(residuals, weights * edge, own.usual)
        ending = np.roll(above / (below + 1e-9) * trust[:, None], step, axis=0)
        features += [ending * own.usual * edge[::-1] ** power for power in (0.25, 1)]
    return features


def _regressed(own: Expectation, features: list[Array]) -> Expectation:
    """The expectation improved by features that have one coefficient for all bins.

    The bins of a day move together, so this is generalised least squares. No coefficient may be
    negative: residuals about a fitted mean oppose one another, which a new day would not.
    """
    series, mean = own.series, own.mean.copy()
    columns = np.stack(features, axis=-1)
    # Days off and working days get their own coefficients where there are enough of each.
    enough = min((series.watched & kind).sum() for kind in (series.off, ~series.off))
    everything = np.ones_like(series.off)
    for kind in (series.off, ~series.off) if enough > 5 * _FEWEST_DAYS else (everything,):
        days = kind & series.watched
        misses, seen = own.residuals[days], np.isfinite(own.residuals[days])[..., None]
        scaled = columns[days] / own.scale[days, None] * seen
        coefficients = np.zeros(len(features))
        for _ in range(2):
            left = np.nan_to_num(misses) - scaled @ coefficients
            student = StudentDays.fit(left, steps=2)
            sizes, directions = np.linalg.eigh(student.covariance)
            whitener = (directions * sizes**-0.5).T
            weights = np.sqrt(student.complete(left).weights)[:, None]
            flat = (whitener @ scaled * weights[..., None]).reshape(-1, len(features))
            target = (np.nan_to_num(misses) @ whitener.T * weights).ravel()
            normal = flat.T @ flat
            ridge = np.diag(np.diag(normal) * _SHARED_RIDGE_DAYS / days.sum() + 1e-6)
            factor = np.linalg.cholesky(normal + ridge)
            coefficients = nnls(factor.T, np.linalg.solve(factor, flat.T @ target))[0]
        mean[kind] += columns[kind] @ coefficients
    return replace(own, mean=mean.clip(min=root(np.zeros(1))))


def _trust(own: Expectation) -> Array:
    """Each day's weight as a neighbour."""
    trust, residuals = np.ones(len(own.mean)), own.residuals[own.series.watched]
    trust[own.series.watched] = StudentDays.fit(residuals, steps=2).complete(residuals).trust
    return trust


def _from_nearby_days(own: Expectation) -> Expectation:
    if own.series.dates is None or own.series.watched.sum() < _FEWEST_DAYS:
        return own
    # A day that is odd for the calendar may be like its neighbours, as in a week of roadworks.
    first = _regressed(own, _nearby_features(own, _trust(own)))
    return _regressed(own, _nearby_features(own, _trust(first)))


def _surprises(own: Expectation, edges: Array) -> tuple[Array, Array]:
    """The standardised residuals in these bins, and where there are any.

    One counter's outage is no news of the others, so large ones are damped.
    """
    standardised = own.residuals / _spread(own.residuals)
    damped, seen = 2 * np.arcsinh(np.nan_to_num(standardised) / 2), np.isfinite(standardised)
    if not are_alike(own.series.edges, edges):
        shares = arc_shares(edges, own.series.edges).T
        damped, seen = damped @ shares, seen @ shares
    return damped.astype(np.float32).ravel(), seen.astype(np.float32).ravel()


def _day_levels(counters: list[Expectation]) -> Array:
    """Each counter's departure from its usual day, in proportion, with NaN if it saw too little."""
    levels = []
    for own in counters:
        misses, seen = np.nan_to_num(own.series.roots - own.usual), own.series.exposure > 0
        above, below = _level(misses, seen, own.usual)
        levels.append(above[:, 0] / np.where(below > 0.5, below, np.nan)[:, 0])
    return np.array(levels)


def _from_other_counters(counters: list[Expectation]) -> list[Expectation]:
    """Each counter follows the others' surprises, the more so the more it has moved with them."""
    improved, levels = list(counters), _day_levels(counters)
    layouts = [one.series.edges.round(9).tobytes() for one in counters]
    for layout in dict.fromkeys(layouts):
        alike = np.flatnonzero([one == layout for one in layouts])
        edges = counters[alike[0]].series.edges
        damped, seen = map(
            np.array, zip(*(_surprises(one, edges) for one in counters), strict=True)
        )
        # Few shared days shrink a correlation to 0.
        prior = _FEWEST_DAYS * (len(edges) - 1)
        sizes = (damped[alike] ** 2 @ seen.T + prior) * (seen[alike] @ damped.T**2 + prior)
        likeness = (damped[alike] @ damped.T / np.sqrt(sizes)).clip(min=0)
        likeness[np.arange(len(alike)), alike] = 0
        likeness /= likeness.max(axis=1, keepdims=True).clip(min=1e-9)
        averages = [
            weights @ damped / (weights @ seen + _NO_NEIGHBOUR)
            for weights in (likeness**power for power in _LIKENESS_POWERS)
        ]
        shared = likeness @ np.nan_to_num(levels) / (likeness @ np.isfinite(levels) + _NO_NEIGHBOUR)
        for row, number in enumerate(alike):
            own, features = counters[number], []
            if not likeness[row].any():
                continue
            unit = _spread(own.residuals) * own.scale
            for average in averages:
                by_bin = average[row].reshape(own.usual.shape) * unit
                level = _level(by_bin, np.ones(1), own.usual)[0] * own.usual
                features += [by_bin, _smoothed(by_bin), level, by_bin * np.abs(by_bin / unit)]
            improved[number] = replace(_regressed(own, features), others_level=shared[row])
    return improved


def expectations(counters: list[Series]) -> list[Expectation]:
    found = [_from_nearby_days(_from_the_calendar(series)) for series in counters]
    long = [number for number, one in enumerate(counters) if one.watched.sum() >= _FEWEST_DAYS]
    if len(long) > 1:
        for number, one in zip(long, _from_other_counters([found[k] for k in long]), strict=True):
            found[number] = one
    return found
