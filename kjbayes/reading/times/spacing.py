"""The regular step, if any, at which stamps were taken."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kjbayes.parsing.clock_text import DAY
from kjbayes.reading.sources.several import rows_by_file
from kjbayes.utils.units import Array

# Seconds. No counter reports more often than this.
_SHORTEST_INTERVAL = 10
# Seconds. Events are seldom rounded so coarsely, so stamps on such a grid suggest intervals.
COARSE_STEP = 300
# Shares of the stamps: a few slips of a logger's clock, and too many to be slips.
_RARELY_OFF_GRID = 0.02
_OFTEN_OFF_GRID = 0.1


class Spacing(NamedTuple):
    step: int  # seconds; 0 with fewer than two stamps
    steady: float  # share of the gaps that are one step long
    aligned: bool  # whether nearly every stamp lies on a grid of that step

    @property
    def is_regular(self) -> bool:
        # Busy traffic stamped to the second has mostly equal gaps too.
        return self.step >= _SHORTEST_INTERVAL and self.steady >= 0.5

    @property
    def may_be_intervals(self) -> bool:
        on_coarse_grid = self.aligned and self.step >= COARSE_STEP
        return self.is_regular or on_coarse_grid or self.steady == 1


def seconds_of(stamps: Array) -> Array:
    """Whole seconds from 1970."""
    return stamps.astype("M8[s]").astype(np.int64)


def sorted_levels(seconds: Array) -> Array:
    """As np.unique, whose hash table is many times slower on millions of distinct integers."""
    levels: Array = np.sort(pd.unique(seconds))
    return levels


def commonest(values: Array) -> int:
    levels, counts = np.unique(values, return_counts=True)
    return int(levels[counts.argmax()])


def rounded_gaps(levels: Array) -> Array:
    """Gaps between sorted stamps, less the second or two by which a logger's clock wavers."""
    gaps = np.diff(levels)
    to_the_minute = (gaps + 30) // 60 * 60
    # The clock may be out by two seconds, and by one more for each minute of the gap.
    is_near = abs(gaps - to_the_minute) <= 2 + to_the_minute // 60
    return np.where((to_the_minute > 0) & is_near, to_the_minute, gaps)


def spacing(seconds: Array) -> Spacing:
    """The spacing of stamps, which may repeat and be in any order."""
    levels = sorted_levels(seconds)
    if len(levels) < 2:
        return Spacing(step=0, steady=0.0, aligned=False)
    gaps = rounded_gaps(levels)
    step = commonest(gaps)

    # Among scattered rows, the commonest gap may be a multiple of the interval.
    finest = int(np.gcd.reduce(np.append(np.diff(levels), DAY)))
    if COARSE_STEP <= finest < step:
        often_off_grid = _share_off_grid(levels, step) > _OFTEN_OFF_GRID
        if often_off_grid or DAY % step:
            step = finest

    steady = float((gaps == step).mean())
    aligned = _share_off_grid(levels, step) < _RARELY_OFF_GRID
    return Spacing(step, steady, aligned)


def spacing_in_files(details: dict[str, Any], seconds: Array, lines: Array) -> Spacing:
    """As `spacing`. Files of a list that overlap may each be regular, on different grids."""
    pooled = spacing(seconds)
    if pooled.may_be_intervals or "files" not in details:
        return pooled

    by_file = [spacing(seconds[rows]) for rows in rows_by_file(details, lines).values()]
    # Any two stamps are evenly spaced, so the files must also agree on their step.
    same_step = len({grid.step for grid in by_file}) == 1
    if same_step and all(grid.is_regular for grid in by_file):
        return by_file[0]
    return pooled


def _share_off_grid(levels: Array, step: int) -> float:
    phases = levels % step
    return float((phases != commonest(phases)).mean())
