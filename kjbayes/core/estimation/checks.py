"""What can be wrong with the data for a fit, or with the components that came of it.

The thresholds are our rules of thumb. They decide only whether to warn.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from kjbayes.core.data.caveats.bursts import burst_warning
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.data.variation import check_not_empty
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.label_switching import component_features, component_labels
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.alerts import DataWarning, Problem, warn
from kjbayes.utils.units import TAU, Array, from_radians, position, wrap

UNDERFLOW = (
    "The fit failed: an outlier lies so far from every peak that its probability underflows. "
    "Remove it, add a component, or use a family with heavier tails."
)

# Ties are sought among about this many events.
_TIE_SAMPLE = 20_000
# With more distinct values than this, even ties lie too close for a component to fall between.
_FEW_DISTINCT_VALUES = 400
# One value dominates the data if it holds this share of them, and at least this many.
_DOMINANT_SHARE = 0.1
_DOMINANT_COUNT = 10
# Heaping is many ties at one value. A heap can attract a component if it holds this share of the
# values, kept within these numbers, and is this many times the ties beside it.
_HEAP_SHARE = 0.01
_LEAST_HEAP = 5
_LARGE_HEAP = 20
_HEAP_RATIO = 3
# In so few bins, a true peak can tower over its neighbours.
_COARSE_BINS = 24
# Fewer isolated intervals than this may be true peaks.
_FEWEST_ISOLATED = 5

# A component is empty if, in this share of the draws, its size is below this part of its mean,
# or if it explains fewer than this many events.
_VANISHING_QUANTILE = 0.05
_VANISHING_PART = 0.15
_FEWEST_EVENTS = 3
# Two are duplicates if their moments differ by fewer than so many standard deviations, or by less
# than this part of the moments' size.
_DUPLICATE_SDS = 1.5
_DUPLICATE_PART = 0.03


def check_data(data: Observations, space: ParameterSpace) -> None:
    """Refuse data with no spread, and warn of data too thin, coarse or bursty for the model."""
    check_not_empty(data)
    weighted_terms = data.weighted_terms()
    if len(weighted_terms.points):
        assert isinstance(data, Events)
        _check_exact_events(data)
    elif np.count_nonzero(weighted_terms.counts) == 1:
        raise ValueError(
            "Every observation lies in one bin, so no shape can be fitted. "
            "Check the unit and the time column, or use finer bins."
        )
    elif isinstance(data, Events) and len(weighted_terms.counts) > _COARSE_BINS:
        _check_rounded_events(data, weighted_terms)

    for message in (burst_warning(data), too_many_parameters(data, space)):
        if message:
            warn(message, DataWarning)
    if data.n < space.free_parameters:
        warn(
            f"{data.n:g} observations cannot identify {space.free_parameters} parameters. "
            "Use fewer components. If these are shares, pass the counts themselves.",
            DataWarning,
        )


def too_many_parameters(data: Observations, space: ParameterSpace) -> str:
    """A message if the bins cannot identify the model, and otherwise an empty string."""
    weighted_terms = data.weighted_terms()
    if len(weighted_terms.points):
        return ""
    bins = np.count_nonzero(weighted_terms.bin_exposure)
    if space.free_parameters < bins:
        return ""
    return (
        f"components={space.components} has {space.free_parameters} free parameters, but {bins} "
        f"observed bins can identify at most {bins - 1}. Use fewer components, or finer bins."
    )


def _check_exact_events(data: Events) -> None:
    """Warn of ties among events that are taken as exact."""
    stride = max(data.n // _TIE_SAMPLE, 1)
    angles = wrap(data.radians(slice(None, None, stride)))
    distinct, repeats = np.unique(angles, return_counts=True)
    if len(distinct) == 1 and (data.values == data.values[0]).all():
        raise ValueError(
            f"All {data.n:,} values are identical, so no shape can be fitted. "
            "Check the unit and the time column."
        )

    one_dominates = repeats.max() >= max(_DOMINANT_COUNT, _DOMINANT_SHARE * len(angles))
    few_are_distinct = len(distinct) < min(len(angles) / 3, _FEW_DISTINCT_VALUES)
    if one_dominates or few_are_distinct:
        spacings = np.diff(distinct, append=distinct[0] + TAU)
        step = from_radians(np.median(spacings), data.unit)
        warn(
            f"Many values are identical ({len(distinct):,} distinct among {len(angles):,}, mostly "
            f"{step:.4g} {data.unit} apart), and a component can collapse onto them. If they were "
            "rounded, give the step as kj.Events(values, resolution=...); if one marks missing "
            "data, give it as missing=.",
            DataWarning,
        )
    else:
        _check_heaping(data, distinct, repeats, standard_errors=0)


def _check_rounded_events(data: Events, weighted_terms: WeightedTerms) -> None:
    """Warn if events were rounded more coarsely than stated, or else of heaping."""
    counts = weighted_terms.counts
    neighbours = np.roll(counts, 1) + np.roll(counts, -1)
    is_isolated = (counts >= _LEAST_HEAP) & (neighbours == 0)
    if is_isolated.sum() >= _FEWEST_ISOLATED and counts[is_isolated].sum() >= counts.sum() / 2:
        step = np.median(np.diff(np.flatnonzero(is_isolated))) * data.resolution
        warn(
            f"Many values are identical, mostly {step:.3g} {data.unit} apart, and a component can "
            "collapse onto them. If they were rounded, give "
            f"kj.Events(values, resolution={step:.4g}).",
            DataWarning,
        )
        return

    # An interval starts at its time, and is centred on any other angle.
    angles = weighted_terms.edges[:-1]
    if data.unit != "hours":
        angles = angles + np.diff(weighted_terms.edges) / 2
    _check_heaping(data, angles, counts, standard_errors=3)


def _check_heaping(data: Events, angles: Array, counts: Array, *, standard_errors: float) -> None:
    """Warn of a count that towers over those beside it, and by so many `standard_errors` too."""
    beside = np.max([np.roll(counts, shift) for shift in (-2, -1, 1, 2)], axis=0)
    least_heap = np.clip(_HEAP_SHARE * counts.sum(), _LEAST_HEAP, _LARGE_HEAP)
    is_heap = (counts >= least_heap) & (counts > _HEAP_RATIO * beside)
    is_heap &= counts - beside > standard_errors * np.sqrt(counts + beside)
    if is_heap.any():
        largest = np.argmax(counts * is_heap)
        warn(
            f"{counts[largest] / counts.sum():.1%} of the values are identical, at "
            f"{position(angles[largest], data.unit)}, and a component can collapse onto them. If "
            "that marks missing data, give it as missing=. If some values were rounded more than "
            "the rest, give the coarser step as resolution=. If they are one burst, keep one.",
            DataWarning,
        )


def redundant_components(
    space: ParameterSpace, points: Array, n: float, names: Sequence[str] = ()
) -> list[str]:
    """Messages on empty and duplicate components, from one point or many relabelled draws.

    The data hold `n` events, and the first components are the stated peaks with these `names`.
    """
    m = space.components
    if m == 1:
        return []
    features = component_features(space, points)
    moments = features[..., :-1]
    weights = features[..., -1]
    labels = component_labels(m, names)
    simpler = "one stated peak fewer" if len(names) == m else f"components={m - 1}"
    advice = f"Try {simpler}, and see with kj.compare whether anything is lost."

    messages: list[str] = []
    is_empty = _empty_components(space, moments, weights, n)
    mean_weights = weights.mean(axis=0)
    for k in np.flatnonzero(is_empty):
        cause = f"Component {labels[k]} may be empty or a duplicate (weight {mean_weights[k]:.2g})."
        messages.append(Problem(cause, advice))
    for first, second in combinations(np.flatnonzero(~is_empty), 2):
        if _are_duplicates(moments[:, first], moments[:, second]):
            cause = f"Component {labels[second]} may duplicate component {labels[first]}."
            messages.append(Problem(cause, advice))
    return messages


def _empty_components(space: ParameterSpace, moments: Array, weights: Array, n: float) -> Array:
    """A mask, from moments of shape (draws, components, features) and weights without that axis."""
    sizes = weights
    if space.family.has_uniform:
        # Beside a uniform part, a flat component adds as little as one with no weight.
        sizes = weights * np.linalg.norm(moments, axis=-1)
    mean_sizes = sizes.mean(axis=0)
    vanishes = np.quantile(sizes, _VANISHING_QUANTILE, axis=0) < _VANISHING_PART * mean_sizes
    is_empty: Array = vanishes | (mean_sizes * n < _FEWEST_EVENTS)
    return is_empty


def _are_duplicates(first: Array, second: Array) -> bool:
    """From two components' moments, each of shape (draws, features)."""
    differences = first - second
    sd = np.sqrt(differences.var(axis=0).sum())
    threshold = max(_DUPLICATE_SDS * sd, _DUPLICATE_PART * np.linalg.norm(first[0]))
    return bool(np.linalg.norm(differences.mean(axis=0)) < threshold)
