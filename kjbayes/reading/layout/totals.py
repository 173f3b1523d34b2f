"""Columns of counts that are sums of other columns."""

import numpy as np

from kjbayes.utils.units import Array

#: How many times a column holds each basic column, which is one that is a sum of no others.
type Composition = dict[int, int]

# A total equals its parts in most rows, and is hardly ever below them, to within rounding.
_EQUAL_SHARE = 0.75
_COVERED_SHARE = 0.95
_ROUNDING = 0.05
# So many more rows than columns make an exact sum no accident.
_SPARE_ROWS = 4
# Least squares on more rows would take longer and show no more.
_MOST_ROWS = 2000
# An hour has so many intervals of 30, 20, 15, 10 or 5 minutes.
_INTERVALS_AN_HOUR = (2, 3, 4, 6, 12)
# Fewer totals than this may match a rolling sum by chance.
_FEWEST_ROLLING_TOTALS = 4


def is_sum(total: Array, parts: list[Array]) -> bool:
    """Whether one column is the sum of others. It may also hold vehicles that fell in no class."""
    informative = np.isfinite(total) & (total > 0)
    excess = (total - np.nansum(parts, axis=0))[informative]
    if not len(excess):
        return False
    equal_share = (abs(excess) <= _ROUNDING).mean()
    covered_share = (excess > -_ROUNDING).mean()
    return bool(equal_share >= _EQUAL_SHARE and covered_share >= _COVERED_SHARE)


def is_rolling_sum(total: Array, part: Array) -> bool:
    """Whether `total` sums several rows of `part`, as reports put an hour beside its quarters."""
    cumulative = np.concatenate([[0], np.nancumsum(part)])
    for size in _INTERVALS_AN_HOUR:
        sums = cumulative[size:] - cumulative[:-size]
        if not sums.any():
            continue
        beside_last_row = total[size - 1 :]
        beside_first_row = total[: len(sums)]
        for aligned in (beside_last_row, beside_first_row):
            known = np.isfinite(aligned)
            if known.sum() >= _FEWEST_ROLLING_TOTALS and (aligned[known] == sums[known]).all():
                return True
    return False


def compositions(columns: dict[int, Array]) -> dict[int, Composition]:
    """The composition of each column that is not all zeros.

    From the smallest column up, each is regressed on the basic columns so far. It is a sum of them
    if the coefficients, rounded to whole numbers, reproduce it. Otherwise it is basic too.
    """
    values = {k: np.nan_to_num(column[:_MOST_ROWS]) for k, column in columns.items()}
    nonzero = [k for k in values if values[k].any()]
    smallest_first = sorted(nonzero, key=lambda k: values[k].sum())

    made_of: dict[int, Composition] = {}
    basic: list[int] = []
    for k in smallest_first:
        composition = _as_sum_of(values[k], {j: values[j] for j in basic})
        if composition is None:
            basic.append(k)
            composition = {k: 1}
        made_of[k] = composition
    return made_of


def _as_sum_of(total: Array, basic: dict[int, Array]) -> Composition | None:
    if not basic or len(total) < len(basic) + _SPARE_ROWS:
        return None
    design = np.column_stack(list(basic.values()))
    coefficients = np.linalg.lstsq(design, total)[0]
    multiples = np.rint(coefficients).astype(int)
    if (multiples < 0).any() or not multiples.any() or not is_sum(total, [design @ multiples]):
        return None
    return {k: int(multiple) for k, multiple in zip(basic, multiples, strict=True) if multiple}


def counted_twice(
    total: Composition, made_of: dict[int, Composition]
) -> tuple[int, list[int]] | None:
    """A subtotal that `total` holds along with its parts, and columns that hold each part once."""
    # The columns that hold none of their parts twice.
    parts_of = {k: set(parts) for k, parts in made_of.items() if max(parts.values()) == 1}
    doubled = {k for k, multiple in total.items() if multiple > 1}
    subtotals = [k for k, parts in parts_of.items() if parts <= doubled and parts != {k}]
    if not subtotals:
        return None
    largest_subtotal = max(subtotals, key=lambda k: len(parts_of[k]))

    uncovered = set(total)
    cover = []
    for k in sorted(parts_of, key=lambda k: (-len(parts_of[k]), k)):
        if parts_of[k] <= uncovered:
            uncovered -= parts_of[k]
            cover.append(k)
    return largest_subtotal, sorted(cover)
