"""How many a day, and in which hours, over the days that were counted.

They are plain means of the counts, so that anyone can check them, and no model comes into them.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from kjbayes.core.data.calendar import Calendar
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.report.wording import amount, counted
from kjbayes.traffic.bins import bins_in, clock_hours, is_whole_day
from kjbayes.utils.units import TAU, Array, position

#: With fewer a day than this, which hour is the busiest is a matter of chance.
BUSY = 50
# The first and last hour at which each half's peak hour may start.
_HALVES = {"am": (0, 11), "pm": (12, 23)}
_LABELS = {"am": "Morning peak hour", "pm": "Afternoon peak hour", "day": "Busiest hour"}


class PeakHour(NamedTuple):
    """Sixty minutes from `start`, in radians, and their mean count."""

    start: float
    volume: float

    @property
    def times(self) -> str:
        return f"{position(self.start, 'hours')}–{position(self.start + TAU / 24, 'hours')}"


@dataclass(frozen=True, eq=False)
class CountedDay:
    """The mean count in each bin, over the `days` observed. It is NaN in a bin that none observed.

    Where whole weeks were counted, peak hours are those of the `weekdays`, as in `volumes`.
    """

    edges: Array
    means: Array
    days: int
    weekdays: "CountedDay | None" = None

    @classmethod
    def of(cls, data: Observations, holidays: Any = None) -> Self | None:
        """None if no total is known: for directions, one histogram, or events with no windows."""
        if data.unit != "hours":
            return None
        table = data.binned()
        if table.dates is None and len(table.counts) == 1:
            return None
        day = cls.of_table(table)
        if not day.is_busy:
            is_unknown = isinstance(data, Events) and data.stated_windows is None
            return None if is_unknown else day
        if table.dates is None:
            return day

        calendar = Calendar.of(table.dates, holidays).columns(table.dates)
        working = ~calendar["day_off"].to_numpy()
        if len(working) / 2 < working.sum() < len(working):
            return replace(day, weekdays=cls.of_table(table, working))
        return day

    @classmethod
    def of_table(cls, table: Counts, rows: Array | slice = slice(None)) -> Self:
        exposure = table.exposure[rows]
        times_observed = np.where(exposure.any(axis=0), exposure.sum(axis=0), np.nan)
        means = np.nansum(table.counts[rows], axis=0) / times_observed
        # Forty-eight hours from noon touch three dates, and are two days.
        days = round(exposure.clip(max=1).sum(axis=0).max())
        return cls(table.edges, means, max(days, 1))

    @property
    def all_days(self) -> Self:
        """The same, with the peak hours of every day and not of weekdays."""
        return replace(self, weekdays=None)

    @property
    def total(self) -> float:
        """In the hours that were observed."""
        return float(np.nansum(self.means))

    @property
    def is_whole(self) -> bool:
        return bool(is_whole_day(self.edges) and np.isfinite(self.means).all())

    @property
    def is_busy(self) -> bool:
        return self.total > BUSY

    def peak_hours(self) -> dict[str, PeakHour]:
        """The busiest 60 minutes of "am" and of "pm", and of the "day" if those cross noon."""
        if self.weekdays is not None:
            return self.weekdays.peak_hours()
        size = bins_in(60, self.edges)
        if not (self.is_busy and 0 < size <= len(self.means)):
            return {}
        volumes = sliding_window_view(self.means, size).sum(axis=1)
        starts = clock_hours(self.edges[: len(volumes)])

        found: dict[str, PeakHour] = {}
        for part, (first, last) in (_HALVES | {"day": (0, 24)}).items():
            choices = np.flatnonzero((first <= starts) & (starts <= last) & (volumes > 0))
            if len(choices):
                best = choices[volumes[choices].argmax()]
                hour = PeakHour(float(self.edges[best]), float(volumes[best]))
                if hour not in found.values():
                    found[part] = hour
        return found

    def columns(self) -> dict[str, Any]:
        """For a table, under the names that `volumes` uses."""
        row: dict[str, Any] = {"daily": self.total if self.is_whole else np.nan}
        for half, hour in self.peak_hours().items():
            if half in _HALVES:
                row[f"{half}_start"] = position(hour.start, "hours")
                row[f"{half}_volume"] = hour.volume
        return row

    def daily(self, noun: str) -> str:
        text = f"{amount(self.total)} {noun} a day"
        if self.is_whole:
            return text
        hours = np.diff(self.edges)[np.isfinite(self.means)].sum() * 24 / TAU
        return f"{text}, in the {hours:.3g} hours counted"

    def facts(self, noun: str, *, pooled: bool = False) -> list[tuple[str, str]]:
        days = counted(self.days, "day")
        basis = f"at one site on average, over {days} in all" if pooled else f"over {days}"
        rows = [("Average day", f"{self.daily(noun)}, {basis}")]
        peak_day = self.weekdays or self
        when = ""
        if self.weekdays is not None:
            rows.append(("Average weekday", peak_day.daily(noun)))
            when = " on weekdays"
        for part, hour in peak_day.peak_hours().items():
            text = f"{hour.times}{when}, with {amount(hour.volume)} {noun}"
            if peak_day.is_whole:
                text += f", or {hour.volume / peak_day.total:.1%} of the day"
            rows.append((_LABELS[part], text))
        return rows

    def line(self, noun: str) -> str:
        """The average day, for a small card."""
        return f"{self.daily(noun)}, over {counted(self.days, 'day')}"
