"""One counter's calendar year: the days that it has, and the figures that are found for it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from kjbayes.traffic.bins import bins_in
from kjbayes.traffic.series import SEASON_DAYS, Series
from kjbayes.traffic.short_counts import LogStudent
from kjbayes.utils.units import Array

#: Fewer days than this leave too much to a counter's calendar fit, wherever in the year they lie.
PERMANENT_DAYS = 100


@dataclass(frozen=True, eq=False)
class CounterYear:
    """The `rows` of a counter that make up one calendar year, as a mask."""

    series: Series
    year: int
    rows: Array

    @property
    def name(self) -> str:
        return f"{self.year}" if self.series.key is None else f"{self.series.key}, {self.year}"

    @cached_property
    def observed(self) -> Array:
        observed: Array = self.series.observed[self.rows]
        return observed

    @cached_property
    def kinds(self) -> dict[str, Array]:
        """Which of the year's days are of each kind. A holiday in the week is of neither."""
        off = self.series.off[self.rows]
        weekend = self.series.weekend[self.rows]
        return {"all": np.ones_like(off), "weekday": ~off, "weekend": weekend}

    @cached_property
    def longest_gap(self) -> tuple[int, int]:
        """Its first day and its length. December's gap and January's are one."""
        days = np.flatnonzero(self.observed)
        lengths = np.diff(days, append=days[0] + len(self.observed)) - 1
        return int(days[lengths.argmax()] + 1), int(lengths.max())

    @cached_property
    def incomplete(self) -> Array:
        """The rows that have gaps, but for the day on which clocks skipped an hour.

        The day that repeats an hour identifies it: it is the only day on the same weekday that
        lacks exactly an hour at about that time.
        """
        exposure = self.series.exposure
        bins_an_hour = bins_in(60, self.series.edges)
        gaps = (exposure == 0) & self.rows[:, None]
        days = np.flatnonzero(gaps.any(axis=1))
        repeated = np.argwhere((exposure == 2) & self.rows[:, None])
        if not bins_an_hour or len(repeated) != bins_an_hour:
            return days

        repeated_day, repeated_bin = repeated[0]
        at_that_time = np.abs(gaps[days].argmax(axis=1) - repeated_bin) <= bins_an_hour
        lacks_an_hour = gaps[days].sum(axis=1) == bins_an_hour
        same_weekday = (days - repeated_day) % 7 == 0
        skipped = at_that_time & lacks_an_hour & same_weekday
        return days[~skipped] if skipped.sum() == 1 else days

    @property
    def is_permanent(self) -> bool:
        """Whether the year was observed in every season and on every day of the week."""
        enough = self.observed.sum() >= PERMANENT_DAYS and self.longest_gap[1] < SEASON_DAYS
        return bool(enough and not self.series.unseen_weekdays.any())


@dataclass(frozen=True, eq=False)
class Year:
    """What is known of a counter's year.

    Attributes
    ----------
    averages : array or None
        Draws of the average daily total, or None for the reason in `refusal`.
    profiles : dict
        The average day of each kind that can be given.
    table : (days, bins) array, optional
        Every count, with gaps at their means. A short count has none.
    design_hour : float
        The 30th highest hour's count, or NaN.
    references : int
        For a short count, the number of its reference counters.
    """

    days: CounterYear
    averages: Array | None
    profiles: dict[str, LogStudent]
    caveats: list[str]
    refusal: str = ""
    table: Array | None = None
    design_hour: float = np.nan
    references: int = 0

    @property
    def filled(self) -> float:
        """The share of the year's total that was predicted."""
        if self.averages is None:
            return np.nan
        total = self.averages.mean() * self.days.rows.sum()
        if not total:
            return 0.0
        counted = self.days.series.counts[self.days.rows].sum()
        # Rounding removes floating-point error from a complete year, and adding 0 turns −0 into 0.
        return float(round(1 - counted / total, 12) + 0.0)
