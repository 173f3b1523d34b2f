"""A bootstrap test that two samples come from one pattern.

The statistic is the total variation distance between two kernel estimates, which is 1 less the
overlap of Ridout and Linkie (2009, Journal of Agricultural, Biological, and Environmental
Statistics 14, 322–337). Its null distribution comes from a bootstrap of the pooled pattern: of
events, or the wild cluster bootstrap of Cameron, Gelbach and Miller (2008, Review of Economics and
Statistics 90, 414–427), whose clusters are days or stations.

Our kernel is a wrapped normal, applied to bins. Stations are few and unequal, so with them the
statistic is studentised. Days of a regression that no rows stand for are tested by their draws.
"""

from typing import NamedTuple

import numpy as np

from kjbayes.core.days.curves import AverageDay
from kjbayes.core.days.residuals import Residuals, can_be_binned
from kjbayes.core.results.posterior import Posterior
from kjbayes.utils.units import TAU, Array

_RESAMPLES = 1999
# The finest of these that both samples have is used.
_BINS = (96, 72, 48, 36, 32, 24, 18, 16, 12, 8)
# The kernel's standard deviation, unless the pattern itself is narrower than twice this.
_WIDEST_BANDWIDTH = TAU / 24
# Days are given their signs so many at a time, to bound the memory.
_DAYS_AT_ONCE = 1000
# Fewer stations than this have too few patterns of signs for a test, in the two samples together.
_FEWEST_STATIONS = 8
# So has a sample with fewer than this by Kish's effective number, as when one station saw most.
_FEWEST_EFFECTIVE_STATIONS = 2.5
# Distances that differ by less than this are tied.
_ROUNDING_ERROR = 1e-12
# These keep ratios finite for a cluster with no exposure, for identical stations, and for events
# that all lie in one bin.
_LEAST_EXPOSURE = 1e-300
_LEAST_VARIANCE = 1e-30
_LEAST_CIRCULAR_VARIANCE = 1e-9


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


class OverlapTest(NamedTuple):
    """The `observed` overlap of two kernel estimates, and its `usual` value: the null's median.

    `unit` says what was resampled, and is None if the test used the posterior's draws.
    """

    observed: float
    usual: float
    p_value: float
    unit: str | None


def overlap_test(a: AverageDay, b: AverageDay, first: Array, second: Array) -> OverlapTest:
    """`first` and `second` have draws of the two curves' shares of equal arcs, side by side."""
    samples = _in_common_bins(a, b)
    if samples:
        return _bootstrap_test(*_with_enough_stations(*samples))

    # With no samples, the draws' spread about their mean stands for the null distribution.
    pooled = (first.mean(axis=0) + second.mean(axis=0)) / 2
    differences = _smoothed(first - second, pooled)
    mean = differences.mean(axis=0)
    return _result(_total_variation(mean), _total_variation(differences - mean), None)


def _sample_of(day: AverageDay, bins: int) -> Sample | None:
    if not isinstance(day, Posterior):
        return day._sample(bins) if hasattr(day, "_sample") else None
    if not can_be_binned(day.data, bins):
        return None
    by_day = day.variation == "days"
    residuals = Residuals.of(day.data, day.draws, days_differ=by_day, bins=bins)
    unit = "days" if by_day else "events"
    return Sample(residuals.edges, residuals.observed, residuals.exposure, unit)


def _in_common_bins(a: AverageDay, b: AverageDay) -> tuple[Sample, Sample] | None:
    """The two samples in the finest bins that they share, if they can be compared."""
    for bins in _BINS:
        first = _sample_of(a, bins)
        second = _sample_of(b, bins) if first else None
        if first and second:
            break
    else:
        return None
    if a.source == b.source and _share_rows(first, second):
        return None

    in_both = first.exposure.any(axis=0) & second.exposure.any(axis=0)
    have_events = first.counts[:, in_both].any() and second.counts[:, in_both].any()
    bins_are_even = np.allclose(np.diff(first.edges), TAU / bins)
    if not (bins_are_even and have_events and np.allclose(first.edges, second.edges)):
        return None
    return _restricted(first, in_both), _restricted(second, in_both)


def _share_rows(first: Sample, second: Sample) -> bool:
    if first.rows is None or second.rows is None:
        return False
    return bool(np.isin(first.rows, second.rows).any())


def _restricted(sample: Sample, kept_bins: Array) -> Sample:
    return sample._replace(counts=sample.counts * kept_bins, exposure=sample.exposure * kept_bins)


def _with_enough_stations(*samples: Sample) -> list[Sample]:
    """The samples, with events as the units of any whose stations are too few."""
    stations_with_events: set[object] = set()
    for sample in samples:
        if sample.stations is not None:
            stations_with_events.update(sample.stations[sample.counts.any(axis=1)])
    too_few_in_all = len(stations_with_events) < _FEWEST_STATIONS

    checked = []
    for sample in samples:
        sizes = sample.counts.sum(axis=1)
        effective_number = sizes.sum() ** 2 / (sizes**2).sum()
        too_few = too_few_in_all or effective_number < _FEWEST_EFFECTIVE_STATIONS
        if sample.unit == "stations" and too_few:
            sample = sample._replace(unit="events")
        checked.append(sample)
    return checked


def _bootstrap_test(first: Sample, second: Sample) -> OverlapTest:
    """The distance of two kernel estimates, against that of samples from their pooled pattern."""
    counts = first.counts.sum(axis=0) + second.counts.sum(axis=0)
    pooled = counts / (_bin_exposure(first) + _bin_exposure(second))
    pooled /= pooled.sum()
    # A p-value is a property of the two fits, so it is the same each time.
    rng = np.random.default_rng(0)
    if first.unit == second.unit == "stations":
        return _test_by_stations(first, second, pooled, rng)

    # The first row is the data, and the others are resamples.
    shares = []
    for sample in (first, second):
        totals = np.vstack([sample.counts.sum(axis=0), _null_totals(sample, pooled, rng)])
        rates = totals / _bin_exposure(sample)
        shares.append(rates / rates.sum(axis=1, keepdims=True))
    distances = _total_variation(_smoothed(shares[0] - shares[1], pooled))
    unit = " and ".join(dict.fromkeys([first.unit, second.unit]))
    return _result(distances[0], distances[1:], unit)


def _bin_exposure(sample: Sample) -> Array:
    """Each bin's exposure, or 1 where it has neither exposure nor counts."""
    exposure = sample.exposure.sum(axis=0)
    return np.where(exposure > 0, exposure, 1)


def _null_expectation(sample: Sample, pooled: Array) -> Array:
    """Each cluster's events, shared among the bins as the `pooled` pattern would have them."""
    pattern = sample.exposure * pooled
    scales = sample.counts.sum(axis=1) / pattern.sum(axis=1).clip(min=_LEAST_EXPOSURE)
    expected: Array = pattern * scales[:, None]
    return expected


def _null_totals(sample: Sample, pooled: Array, rng: np.random.Generator) -> Array:
    """Bin totals that this sample might have had, if it followed the `pooled` pattern."""
    expected = _null_expectation(sample, pooled)
    totals = expected.sum(axis=0)
    if sample.unit == "events":
        events = max(round(totals.sum()), 1)
        return rng.multinomial(events, totals / totals.sum(), _RESAMPLES)

    # A wild bootstrap keeps whatever joins the events of one cluster, such as bursts.
    blocks = np.array_split(sample.counts - expected, len(expected) // _DAYS_AT_ONCE + 1)
    noise = sum(_random_signs(len(residuals), rng) @ residuals for residuals in blocks)
    resampled: Array = totals + noise
    return resampled


def _random_signs(clusters: int, rng: np.random.Generator) -> Array:
    """Rademacher weights, with shape (resamples, clusters)."""
    return rng.choice([-1.0, 1.0], (_RESAMPLES, clusters))


def _test_by_stations(
    first: Sample, second: Sample, pooled: Array, rng: np.random.Generator
) -> OverlapTest:
    """The wild cluster bootstrap-t. A station that is in both samples is one cluster."""
    names = np.union1d(np.asarray(first.stations), np.asarray(second.stations))
    first_parts, first_weights = _station_parts(first, names, pooled)
    second_parts, second_weights = _station_parts(second, names, pooled)

    # The first row of signs leaves the data as they are.
    signs = np.vstack([np.ones(len(names)), _random_signs(len(names), rng)])
    first_curves = signs @ first_parts
    second_curves = signs @ second_parts
    distances = _total_variation(first_curves - second_curves)

    # The cluster-robust variance of the difference, summed over the bins, in each resample.
    variances = np.zeros(len(signs))
    for station in np.flatnonzero(first_weights + second_weights):
        residuals = np.outer(signs[:, station], first_parts[station] - second_parts[station])
        residuals -= first_weights[station] * first_curves
        residuals += second_weights[station] * second_curves
        variances += (residuals**2).sum(axis=1)
    standard_errors = np.sqrt(variances.clip(min=_LEAST_VARIANCE))

    # The studentised resamples are put back on the scale of the observed distance.
    null_distances = distances[1:] / standard_errors[1:] * standard_errors[0]
    return _result(distances[0], null_distances, "stations")


def _station_parts(sample: Sample, names: Array, pooled: Array) -> tuple[Array, Array]:
    """What each named station adds to the sample's kernel estimate less the `pooled` one, and
    its share of the sample's events."""
    exposure = _bin_exposure(sample)
    rates = (sample.counts - _null_expectation(sample, pooled)) / exposure
    rates -= np.outer(rates.sum(axis=1), pooled)
    total_rate = (sample.counts.sum(axis=0) / exposure).sum()

    rows = np.searchsorted(names, np.asarray(sample.stations))
    parts = np.zeros((len(names), len(pooled)))
    parts[rows] = _smoothed(rates / total_rate, pooled)
    weights = np.zeros(len(names))
    weights[rows] = sample.counts.sum(axis=1) / sample.counts.sum()
    return parts, weights


def _smoothed(differences: Array, pooled: Array) -> Array:
    """Rows of `differences` in equal bins, after a kernel that suits the `pooled` shares."""
    bins = len(pooled)
    unit_vectors = np.exp(1j * TAU * np.arange(bins) / bins)
    resultant_length = np.abs(pooled @ unit_vectors)
    angular_deviation = np.sqrt(2 * np.maximum(1 - resultant_length, _LEAST_CIRCULAR_VARIANCE))
    bandwidth = np.minimum(_WIDEST_BANDWIDTH, angular_deviation / 2)

    harmonics = np.arange(bins // 2 + 1, dtype=float)
    damping = np.exp(-((harmonics * bandwidth) ** 2) / 2)
    return np.fft.irfft(np.fft.rfft(differences) * damping, bins)


def _total_variation(differences: Array) -> Array:
    distances: Array = np.abs(differences).sum(axis=-1) / 2
    return distances


def _result(distance: Array, null_distances: Array, unit: str | None) -> OverlapTest:
    as_far = np.count_nonzero(null_distances >= distance - _ROUNDING_ERROR)
    return OverlapTest(
        observed=float(1 - distance),
        usual=float(1 - np.median(null_distances)),
        p_value=(1 + as_far) / (1 + len(null_distances)),
        unit=unit,
    )
