"""How far apart chance alone would set two samples of one pattern.

The statistic is the total variation distance between two kernel estimates, as in the test of
Ridout and Linkie (2009). Its null distribution comes from a bootstrap of the pooled pattern: of
single events, or the wild cluster bootstrap of Cameron, Gelbach and Miller (2008), whose clusters
are days or stations. Stations are few and unequal, so with them the statistic is studentised. Days
of a regression that no rows stand for are tested by their draws.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.days.curves import AverageDay
from kjbayes.core.days.residuals import Residuals, can_be_binned
from kjbayes.core.results.posterior import Posterior
from kjbayes.utils.units import TAU, Array

_TRIALS = 1999
# The finest of these that both samples have is used.
_BINS = (96, 72, 48, 36, 32, 24, 18, 16, 12, 8)
# The kernel's standard deviation, unless the pattern itself is narrower than twice this.
_KERNEL = TAU / 24
# Days are given their signs so many at a time, to bound the memory.
_DAYS_AT_ONCE = 1000
# Fewer stations than this have too few patterns of signs for a test, in the two samples together.
_FEWEST_STATIONS = 8
# So has a sample with fewer than this by Kish's effective number, as when one station saw most.
_FEWEST_EFFECTIVE = 2.5


class Sample(NamedTuple):
    """The counts behind a curve.

    Attributes
    ----------
    edges : (bins + 1,) array
    counts, exposure : (clusters, bins) arrays
        Times a bin's probability, the exposure is its expected count.
    unit : {"events", "days", "stations"}
        What is taken as independent.
    stations : (clusters,) array or None
        Their names, if the clusters are stations.
    rows : array or None
        Where the events lie among the rows of their regression.
    """

    edges: Array
    counts: Array
    exposure: Array
    unit: str
    stations: Array | None = None
    rows: Array | None = None


class Chance(NamedTuple):
    """The overlap of two smoothed curves, and what one pattern would give.

    `unit` says what was resampled, and is None if the test used the posterior's draws.
    """

    observed: float
    usual: float
    p_value: float
    unit: str | None


def by_chance(a: AverageDay, b: AverageDay, first: Array, second: Array) -> Chance:
    """`first` and `second` have draws of the two curves' shares of equal arcs, side by side."""
    if samples := _in_common_bins(a, b):
        return _bootstrap_test(*_with_enough_stations(*samples))
    pooled = (first.mean(axis=0) + second.mean(axis=0)) / 2
    differences = _smoothed(first - second, pooled)
    mean = differences.mean(axis=0)
    return _compared(_distance(mean), _distance(differences - mean), None)


def _sample_of(day: AverageDay, bins: int) -> Sample | None:
    if not isinstance(day, Posterior):
        return day._sample(bins) if hasattr(day, "_sample") else None
    if not can_be_binned(day.data, bins):
        return None
    days_differ = day.variation == "days"
    found = Residuals.of(day.data, day.draws, days_differ=days_differ, bins=bins)
    return Sample(found.edges, found.observed, found.exposure, "days" if days_differ else "events")


def _in_common_bins(a: AverageDay, b: AverageDay) -> tuple[Sample, Sample] | None:
    """The two samples in the finest bins that they share, if they can be compared."""
    for bins in _BINS:
        first = _sample_of(a, bins)
        second = _sample_of(b, bins) if first else None
        if first and second:
            break
    else:
        return None
    of_one_regression = a.source == b.source and first.rows is not None and second.rows is not None
    if of_one_regression and np.isin(np.asarray(first.rows), np.asarray(second.rows)).any():
        return None
    even = np.allclose(np.diff(first.edges), TAU / bins)
    both = first.exposure.any(axis=0) & second.exposure.any(axis=0)
    seen = first.counts[:, both].any() and second.counts[:, both].any()
    if not (even and seen and np.allclose(first.edges, second.edges)):
        return None
    first, second = (
        sample._replace(counts=sample.counts * both, exposure=sample.exposure * both)
        for sample in (first, second)
    )
    return first, second


def _with_enough_stations(*samples: Sample) -> list[Sample]:
    """The samples, with events as the units of any whose stations are too few."""
    seeing = {
        name
        for sample in samples
        if sample.stations is not None
        for name in sample.stations[sample.counts.any(axis=1)]
    }
    found = []
    for sample in samples:
        sizes = sample.counts.sum(axis=1)
        effective = sizes.sum() ** 2 / (sizes**2).sum()
        too_few = len(seeing) < _FEWEST_STATIONS or effective < _FEWEST_EFFECTIVE
        found.append(
            sample._replace(unit="events") if sample.unit == "stations" and too_few else sample
        )
    return found


def _bootstrap_test(first: Sample, second: Sample) -> Chance:
    """The distance of two kernel estimates, against that of samples from their pooled pattern."""
    counted = first.counts.sum(axis=0) + second.counts.sum(axis=0)
    pooled = counted / (_watched(first) + _watched(second))
    pooled /= pooled.sum()
    # A p-value is a property of the two fits, so it is the same each time.
    rng = np.random.default_rng(0)
    if first.unit == second.unit == "stations":
        return _test_by_stations(first, second, pooled, rng)

    shares = []
    for sample in (first, second):
        totals = np.vstack([sample.counts.sum(axis=0), _trials(sample, pooled, rng)])
        rates = totals / _watched(sample)
        shares.append(rates / rates.sum(axis=1, keepdims=True))
    distances = _distance(_smoothed(shares[0] - shares[1], pooled))
    unit = " and ".join(dict.fromkeys([first.unit, second.unit]))
    return _compared(distances[0], distances[1:], unit)


def _watched(sample: Sample) -> Array:
    """Each bin's exposure, or 1 where it has neither exposure nor counts."""
    exposure = sample.exposure.sum(axis=0)
    return np.where(exposure > 0, exposure, 1)


def _expected(sample: Sample, pooled: Array) -> Array:
    """Each cluster's events, shared among the bins as the `pooled` pattern would have them."""
    pattern = sample.exposure * pooled
    sizes = sample.counts.sum(axis=1)
    return pattern * (sizes / pattern.sum(axis=1).clip(min=1e-300))[:, None]


def _trials(sample: Sample, pooled: Array, rng: np.random.Generator) -> Array:
    """Bin totals that this sample might have had, if it followed the `pooled` pattern."""
    expected = _expected(sample, pooled)
    totals = expected.sum(axis=0)
    if sample.unit == "events":
        return rng.multinomial(max(round(totals.sum()), 1), totals / totals.sum(), _TRIALS)
    # A wild bootstrap keeps whatever joins the events of one cluster, such as bursts.
    blocks = np.array_split(sample.counts - expected, len(expected) // _DAYS_AT_ONCE + 1)
    return totals + sum(rng.choice([-1.0, 1.0], (_TRIALS, len(block))) @ block for block in blocks)


def _test_by_stations(
    first: Sample, second: Sample, pooled: Array, rng: np.random.Generator
) -> Chance:
    """The wild cluster bootstrap-t. A station that is in both samples is one cluster."""
    names = np.union1d(np.asarray(first.stations), np.asarray(second.stations))
    first_parts, first_weights = _station_parts(first, names, pooled)
    second_parts, second_weights = _station_parts(second, names, pooled)

    # The first row of signs leaves the data as they are.
    signs = np.vstack([np.ones(len(names)), rng.choice([-1.0, 1.0], (_TRIALS, len(names)))])
    first_curves = signs @ first_parts
    second_curves = signs @ second_parts
    distances = _distance(first_curves - second_curves)

    # The cluster-robust variance of the difference, summed over the bins, in each trial.
    variances = np.zeros(len(signs))
    for station in np.flatnonzero(first_weights + second_weights):
        residuals = np.outer(signs[:, station], first_parts[station] - second_parts[station])
        residuals -= first_weights[station] * first_curves
        residuals += second_weights[station] * second_curves
        variances += (residuals**2).sum(axis=1)
    errors = np.sqrt(variances.clip(min=1e-30))
    return _compared(distances[0], distances[1:] / errors[1:] * errors[0], "stations")


def _station_parts(sample: Sample, names: Array, pooled: Array) -> tuple[Array, Array]:
    """What each named station adds to the sample's kernel estimate less the `pooled` one, and
    its share of the sample's events."""
    rates = (sample.counts - _expected(sample, pooled)) / _watched(sample)
    rates -= np.outer(rates.sum(axis=1), pooled)
    total_rate = (sample.counts.sum(axis=0) / _watched(sample)).sum()
    places = np.searchsorted(names, np.asarray(sample.stations))
    parts = np.zeros((len(names), len(pooled)))
    parts[places] = _smoothed(rates / total_rate, pooled)
    weights = np.zeros(len(names))
    weights[places] = sample.counts.sum(axis=1) / sample.counts.sum()
    return parts, weights


def _smoothed(differences: Array, pooled: Array) -> Array:
    """Rows of `differences` in equal bins, after a kernel that suits the `pooled` shares."""
    bins = len(pooled)
    resultant = np.abs(pooled @ np.exp(1j * TAU * np.arange(bins) / bins))
    spread = np.sqrt(2 * np.maximum(1 - resultant, 1e-9))
    kernel = np.minimum(_KERNEL, spread / 2)
    frequencies = np.arange(bins // 2 + 1, dtype=float)
    damping = np.exp(-((frequencies * kernel) ** 2) / 2)
    return np.fft.irfft(np.fft.rfft(differences) * damping, bins)


def _distance(differences: Array) -> Array:
    return np.abs(differences).sum(axis=-1) / 2


def _compared(observed: Array, trials: Array, unit: str | None) -> Chance:
    """From the `observed` distance, and those of the `trials` under one pattern."""
    as_far = np.count_nonzero(trials >= observed - 1e-12)
    p_value = (1 + as_far) / (1 + len(trials))
    return Chance(float(1 - observed), float(1 - np.median(trials)), p_value, unit)
