"""Columns of counts that are sums of other columns."""

import numpy as np

from kjbayes.utils.units import Array

# A total equals its parts in most rows, and is hardly ever below them, to within rounding.
_EQUAL_SHARE, _COVERED_SHARE, _ROUNDING = 0.75, 0.95, 0.05
# So many more rows than columns make an exact sum no accident.
_SPARE_ROWS = 4
_MOST_ROWS = 2000


def is_sum(total: Array, parts: list[Array]) -> bool:
    known = np.isfinite(total)
    # A total may also hold vehicles that fell in no class.
    rest = (total - np.nansum(parts, axis=0))[known & (total > 0)]
    equal, covered = abs(rest) <= _ROUNDING, rest > -_ROUNDING
    return bool(len(rest) and equal.mean() >= _EQUAL_SHARE and covered.mean() >= _COVERED_SHARE)


def is_rolling_sum(total: Array, part: Array) -> bool:
    """Reports put each hour's total beside its quarters."""
    running = np.concatenate([[0], np.nancumsum(part)])
    for size in (2, 3, 4, 6, 12):
        sums = running[size:] - running[:-size]
        for aligned in (total[size - 1 :], total[: len(sums)]):
            known = np.isfinite(aligned)
            if known.sum() >= 4 and sums.any() and (aligned[known] == sums[known]).all():
                return True
    return False


def compositions(columns: dict[int, Array]) -> dict[int, dict[int, int]]:
    """For each column, how many times it holds each of those that are sums of no others."""
    values = {k: np.nan_to_num(column[:_MOST_ROWS]) for k, column in columns.items()}
    found: dict[int, dict[int, int]] = {}
    basic: list[int] = []
    for k in sorted((k for k in values if values[k].any()), key=lambda k: values[k].sum()):
        if basic and len(values[k]) >= len(basic) + _SPARE_ROWS:
            parts = np.column_stack([values[j] for j in basic])
            times = np.rint(np.linalg.lstsq(parts, values[k])[0]).astype(int)
            if (times >= 0).all() and times.any() and is_sum(values[k], [parts @ times]):
                found[k] = {j: int(n) for j, n in zip(basic, times, strict=True) if n}
                continue
        basic.append(k)
        found[k] = {k: 1}
    return found


def counted_twice(
    total: dict[int, int], made_of: dict[int, dict[int, int]]
) -> tuple[int, list[int]] | None:
    """A subtotal that `total` holds along with its parts, and columns that hold each part once."""
    once = {k: set(parts) for k, parts in made_of.items() if max(parts.values()) == 1}
    doubled = {k for k, times in total.items() if times > 1}
    subtotals = [k for k, parts in once.items() if parts <= doubled and parts != {k}]
    if not subtotals:
        return None
    remaining, chosen = set(total), []
    for k in sorted(once, key=lambda k: (-len(once[k]), k)):
        if once[k] <= remaining:
            remaining -= once[k]
            chosen.append(k)
    return max(subtotals, key=lambda k: len(once[k])), sorted(chosen)
