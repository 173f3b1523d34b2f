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
_RARELY_OFF_GRID, _OFTEN_OFF_GRID = 0.02, 0.1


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
        return self.is_regular or (self.aligned and self.step >= COARSE_STEP) or self.steady == 1


def seconds_of(stamps: Array) -> Array:
    return stamps.astype("M8[s]").astype(np.int64)


def sorted_levels(seconds: Array) -> Array:
    """np.unique, whose hash table is many times slower on millions of distinct integers."""
    return np.sort(pd.unique(seconds))


def commonest(values: Array) -> int:
    levels, counts = np.unique(values, return_counts=True)
    return int(levels[counts.argmax()])


def rounded_gaps(levels: Array) -> Array:
    """Gaps between sorted stamps, less the second or two by which a logger's clock wavers."""
    gaps = np.diff(levels)
    minutes = (gaps + 30) // 60 * 60
    return np.where((minutes > 0) & (abs(gaps - minutes) <= 2 + minutes // 60), minutes, gaps)


def spacing(seconds: Array) -> Spacing:
    levels = sorted_levels(seconds)
    if len(levels) < 2:
        return Spacing(0, 0.0, False)
    gaps = rounded_gaps(levels)
    step = commonest(gaps)
    # Among scattered rows, the commonest gap may be a multiple of the interval.
    finest = int(np.gcd.reduce(np.append(np.diff(levels), DAY)))
    if COARSE_STEP <= finest < step and (_off_grid(levels, step) > _OFTEN_OFF_GRID or DAY % step):
        step = finest
    return Spacing(step, float((gaps == step).mean()), _off_grid(levels, step) < _RARELY_OFF_GRID)


def spacing_in_files(details: dict[str, Any], seconds: Array, lines: Array) -> Spacing:
    """As `spacing`. Files of a list that overlap may each be regular on a grid of their own."""
    together = spacing(seconds)
    if together.may_be_intervals or "files" not in details:
        return together
    own = [spacing(seconds[rows]) for rows in rows_by_file(details, lines).values()]
    # Any two stamps are evenly spaced, so the files must also agree on their step.
    alike = len({grid.step for grid in own}) == 1
    return own[0] if alike and all(grid.is_regular for grid in own) else together


def _off_grid(levels: Array, step: int) -> float:
    return float((levels % step != commonest(levels % step)).mean())
