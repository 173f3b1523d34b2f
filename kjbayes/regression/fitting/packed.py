"""The packed array of a regression's likelihood, and the loops that its kernels share."""

from typing import NamedTuple

from kjbayes.utils.compiled import array_in, helper, places
from kjbayes.utils.units import Array

#: The shapes (m, 3), the uniform's share, and each pattern's μ and then volumes (2m, patterns).
type Mixtures = tuple[Array, float, Array]
#: The log-likelihood's gradient by each pattern's μ and log volumes (2m, patterns), and that by
#: each sharpness, each skew and the uniform's share (2m + 1,).
type Gradients = tuple[Array, Array]


class LikelihoodData(NamedTuple):
    """The packed array. See `ProcessLikelihood` for the meaning of the fields."""

    components: int
    coordinates: int  # of one component: 2, or 3 if it has a skew
    intercept_count: int
    patterns: int
    design: Array  # (fixed columns, patterns)
    groups: int
    random_design: Array  # (groups, random columns), packed by `pack_sparse`
    pattern_groups: Array
    loadings: Array  # (2m, predictors)
    event_patterns: Array
    event_trigonometry: Array
    bin_trigonometry: Array
    widths: Array
    counts: Array
    exposure: Array
    totals: Array
    power: float


AT = places(LikelihoodData)


@helper
def dot(first: Array, second: Array, size: int) -> float:
    """``first[:size] @ second[:size]``."""
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@helper
def add_multiple(target: Array, factor: float, source: Array, size: int) -> None:
    """``target[:size] += factor * source[:size]``."""
    for i in range(size):
        target[i] += factor * source[i]


@helper
def binned_patterns(data: Array) -> int:
    """How many covariate patterns need their intensity in each bin. They come first."""
    return len(array_in(data, AT.exposure)) // len(array_in(data, AT.widths))
