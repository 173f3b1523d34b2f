"""What can be wrong with the data for a fit, or with the fit that came of them."""

from collections.abc import Sequence
from itertools import combinations

import numpy as np

from kjbayes.core.data.checks.bursts import burst_warning
from kjbayes.core.data.checks.variation import check_not_empty
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.estimation.label_switching import component_labels, signatures
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.alerts import DataWarning, Problem, warn
from kjbayes.utils.units import TAU, Array, from_radians, position, wrap

UNDERFLOW = (
    "The fit failed: an outlier lies so far from every peak that its probability underflows. "
    "Remove it, add a component, or use a family with heavier tails."
)

_TIE_SAMPLE = 20_000
# With more distinct values than this, even ties lie too close for a component to fall between.
_FEW_LEVELS = 400
# A heap can draw a component if it holds this share of the values, kept within these numbers,
# and is this many times the ties beside it.
_HEAP_SHARE, _HEAP_SIZE, _HEAP_RATIO = 0.01, (5, 20), 3
# In so few bins, a true peak can tower over its neighbours.
_COARSE_BINS = 24
# Fewer isolated intervals than this may be true peaks.
_FEWEST_TEETH = 5


def check_data(data: Observations, space: ParameterSpace) -> None:
    """Refuse data with no spread, and warn of data too thin, coarse or bursty for the model."""
    check_not_empty(data)
    weighted_terms, wanted = data.weighted_terms(), space.free_parameters
    if len(weighted_terms.points):
        assert isinstance(data, Events)
        _check_ties(data)
    elif np.count_nonzero(weighted_terms.counts) == 1:
        raise ValueError(
            "Every observation lies in one bin, so no shape can be fitted. "
            "Check the unit and the time column, or use finer bins."
        )
    elif isinstance(data, Events) and len(weighted_terms.counts) > _COARSE_BINS:
        # An interval starts at its time, and is centred on any other angle.
        values = weighted_terms.edges[:-1] + (
            0 if data.unit == "hours" else np.diff(weighted_terms.edges) / 2
        )
        if not _check_comb(data, weighted_terms.counts):
            _check_heap(data, values, weighted_terms.counts, errors=3)
    if bursts := burst_warning(data):
        warn(bursts, DataWarning)
    if excess := too_many_parameters(data, space):
        warn(excess, DataWarning)
    if data.n < wanted:
        warn(
            f"{data.n:g} observations cannot identify {wanted} parameters. Use fewer components. "
            "If these are shares, pass the counts themselves.",
            DataWarning,
        )


def too_many_parameters(data: Observations, space: ParameterSpace) -> str:
    """A message if the bins cannot identify the model, and otherwise an empty string."""
    weighted_terms = data.weighted_terms()
    if len(weighted_terms.points) or space.free_parameters < (
        bins := np.count_nonzero(weighted_terms.bin_exposure)
    ):
        return ""
    return (
        f"components={space.components} has {space.free_parameters} free parameters, but {bins} "
        f"observed bins can identify at most {bins - 1}. Use fewer components, or finer bins."
    )


def _check_ties(data: Events) -> None:
    angles = wrap(data.radians(slice(None, None, max(data.n // _TIE_SAMPLE, 1))))
    levels, repeats = np.unique(angles, return_counts=True)
    if len(levels) == 1 and (data.values == data.values[0]).all():
        raise ValueError(
            f"All {data.n:,} values are identical, so no shape can be fitted. "
            "Check the unit and the time column."
        )
    lumped = repeats.max() >= max(10, 0.1 * len(angles))
    if lumped or len(levels) < min(len(angles) / 3, _FEW_LEVELS):
        step = from_radians(np.median(np.diff(levels, append=levels[0] + TAU)), data.unit)
        warn(
            f"Many values are identical ({len(levels):,} distinct among {len(angles):,}, mostly "
            f"{step:.4g} {data.unit} apart), and a component can collapse onto them. If they were "
            "rounded, give the step as kj.Events(values, resolution=...); if one marks missing "
            "data, give it as missing=.",
            DataWarning,
        )
    else:
        _check_heap(data, levels, repeats, errors=0)


def _check_comb(data: Events, counts: Array) -> bool:
    """Warn if most values lie in busy intervals between empty ones, and say whether they do."""
    alone = (counts >= _HEAP_SIZE[0]) & (np.roll(counts, 1) + np.roll(counts, -1) == 0)
    if alone.sum() < _FEWEST_TEETH or counts[alone].sum() < counts.sum() / 2:
        return False
    step = np.median(np.diff(np.flatnonzero(alone))) * data.resolution
    warn(
        f"Many values are identical, mostly {step:.3g} {data.unit} apart, and a component can "
        f"collapse onto them. If they were rounded, give kj.Events(values, resolution={step:.4g}).",
        DataWarning,
    )
    return True


def _check_heap(data: Events, places: Array, counts: Array, *, errors: float) -> None:
    """Warn of a count that towers over those beside it, by so many standard `errors` too."""
    beside = np.max([np.roll(counts, shift) for shift in (-2, -1, 1, 2)], axis=0)
    enough = np.clip(_HEAP_SHARE * counts.sum(), *_HEAP_SIZE)
    heaps = (counts >= enough) & (counts > _HEAP_RATIO * beside)
    heaps &= counts - beside > errors * np.sqrt(counts + beside)
    if heaps.any():
        worst = np.argmax(counts * heaps)
        warn(
            f"{counts[worst] / counts.sum():.1%} of the values are identical, at "
            f"{position(places[worst], data.unit)}, and a component can collapse onto them. If "
            "that marks missing data, give it as missing=. If some values were rounded more than "
            "the rest, give the coarser step as resolution=. If they are one burst, keep one.",
            DataWarning,
        )


def idle_components(
    space: ParameterSpace, points: Array, n: float, names: Sequence[str] = ()
) -> list[str]:
    """Messages on empty and duplicate components, from one point or many matched draws.

    The first components are the stated peaks with these `names`.
    """
    m = space.components
    if m == 1:
        return []
    features = signatures(space, points)
    shapes, weights = features[..., :-1], features[..., -1]
    labels = component_labels(m, names)
    simpler = "one stated peak fewer" if len(names) == m else f"components={m - 1}"
    advice = f"Try {simpler}, and see with kj.compare whether anything is lost."
    # A flat component adds as little as one with no weight.
    strength = weights * np.linalg.norm(shapes, axis=-1) if space.family.has_uniform else weights
    vanishing = np.quantile(strength, 0.05, axis=0) < 0.15 * strength.mean(axis=0)
    empty = vanishing | (strength.mean(axis=0) * n < 3)
    messages: list[str] = [
        Problem(f"Component {labels[k]} may be empty or a duplicate (weight {weight:.2g}).", advice)
        for k, weight in enumerate(weights.mean(axis=0))
        if empty[k]
    ]
    for first, second in combinations(np.flatnonzero(~empty), 2):
        gap = shapes[:, first] - shapes[:, second]
        blur = max(1.5 * np.sqrt(gap.var(axis=0).sum()), 0.03 * np.linalg.norm(shapes[0, first]))
        if np.linalg.norm(gap.mean(axis=0)) < blur:
            cause = f"Component {labels[second]} may duplicate component {labels[first]}."
            messages.append(Problem(cause, advice))
    return messages
