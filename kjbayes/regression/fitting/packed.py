"""The packed array of a regression's likelihood, and the loops that its parts share."""

from typing import NamedTuple

from kjbayes.utils.compiled import array_in, helper, places
from kjbayes.utils.units import Array


class LikelihoodData(NamedTuple):
    """The packed array. See `CellLikelihood` for the meaning of the fields."""

    components: int
    coordinates: int
    base_size: int
    cells: int
    design: Array  # (fixed columns, cells)
    groups: int
    pooled_design: Array  # (groups, pooled columns), packed by `pack_sparse`
    cell_groups: Array
    loadings: Array  # (2m, predictors)
    event_cells: Array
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
    total = 0.0
    for i in range(size):
        total += first[i] * second[i]
    return total


@helper
def add_multiple(target: Array, factor: float, source: Array, size: int) -> None:
    for i in range(size):
        target[i] += factor * source[i]


@helper
def binned_cells(data: Array) -> int:
    """How many cells need their bins. They come first."""
    return len(array_in(data, AT.exposure)) // len(array_in(data, AT.widths))
