"""A counter's daily totals, and the stretches from `kj.traffic.screen` in plain words."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.screening.search import FEWEST_DAYS
from kjbayes.report.day import shrink
from kjbayes.report.page import Facts, Figure, Heading, Note, Part, Warnings
from kjbayes.report.wording import amount, counted, date_in_words, dates_in_words
from kjbayes.utils.units import Array

NOTHING_SUSPECT = "No day looks suspect."
_TOO_FEW = "So few days can be checked only for runs of zeros at busy hours. None were found."
# The opening of a report names so many stretches. A later section lists them all.
_MOST_IN_BRIEF = 6
# Fewer days than this make no picture.
_FEWEST_PLOTTED = 3
# A stretch of zeros with more than this share of its usual count was silent only for some hours.
_PARTLY_SILENT = 0.2
# Suspect days that hold this share of the total can bend the average day.
_INFLUENTIAL_SHARE = 0.05


class DailyTotals(NamedTuple):
    """Dated `counts`, and their rows of the screen's table."""

    counts: Counts
    stretches: pd.DataFrame

    @property
    def can_be_plotted(self) -> bool:
        return len(self.counts.counts) >= _FEWEST_PLOTTED

    @property
    def steps(self) -> pd.DataFrame:
        return self.stretches[self.stretches["kind"] == "step"]

    @property
    def suspect_dates(self) -> Array:
        """The days that have counts, and lie in a stretch other than a step."""
        assert self.counts.dates is not None
        dates = self.counts.dates[self.counts.exposure.any(axis=1)]
        return dates[_within(dates, self.stretches[self.stretches["kind"] != "step"])]

    def verdict(self) -> str:
        """Such as "43 suspect days and 1 lasting step", or "" if nothing is suspect."""
        sizes = {"suspect day": len(self.suspect_dates), "lasting step": len(self.steps)}
        return " and ".join(counted(size, noun) for noun, size in sizes.items() if size)

    def parts(self, noun: str) -> list[Part]:
        """The plot, and what is suspect in it."""
        parts: list[Part] = []
        if self.can_be_plotted:
            caption = "The total of each day."
            parts.append(Figure.drawn(lambda ax: self.draw(ax, noun), caption, inches=(9, 3.3)))
        if self.stretches.empty:
            is_long_enough = len(self.counts.counts) >= FEWEST_DAYS
            return [*parts, NOTHING_SUSPECT if is_long_enough else Note(_TOO_FEW)]
        parts += [Heading("What is suspect"), Warnings([self._caution()])]
        parts.append(Facts(facts_of(self._most_important())))
        if self.has_more:
            total = len(self.stretches)
            parts.append(Note(f"These matter most. “All suspect dates” lists all {total:,}."))
        return parts

    def weight_caution(self) -> list[Part]:
        """For a mean over all days, if the suspect ones weigh on it."""
        assert self.counts.dates is not None
        is_suspect = np.isin(self.counts.dates, self.suspect_dates)
        share = self.counts.day_totals[is_suspect].sum() / (self.counts.n or 1)
        if share < _INFLUENTIAL_SHARE:
            return []
        text = (
            f"The suspect days hold {share:.0%} of all that was counted. If the counter was at "
            "fault then, this curve and its peaks are not the site's."
        )
        return [Warnings([text])]

    @property
    def has_more(self) -> bool:
        """Whether `parts` leaves some stretches unnamed."""
        return len(self.stretches) > _MOST_IN_BRIEF

    def draw(self, ax: Any, noun: str) -> None:
        self.counts.plot_days(self.stretches, ax)
        scale = "" if ax.get_yscale() == "linear" else " (log scale)"
        ax.set_ylabel(f"{noun} a day{scale}", parse_math=False)

    def draw_small(self, ax: Any, noun: str) -> None:
        self.counts.plot_days(self.stretches, ax)
        for line in ax.lines:
            line.set_markersize(line.get_markersize() / 1.6)
        ax.xaxis.get_major_locator().maxticks = dict.fromkeys(range(7), 6)
        ax.set_ylabel(f"{noun} a day", parse_math=False)
        shrink(ax)

    def _caution(self) -> str:
        text = (
            f"These counts have {self.verdict()}. A broken counter looks like this, and so does a "
            "closure or an event, so check the dates against the site's records."
        )
        if len(self.suspect_dates):
            text += " Figures include the suspect days unless they say otherwise."
        if len(self.steps):
            text += " Until a step is explained, do not compare the figures before and after it."
        return text

    def _most_important(self) -> pd.DataFrame:
        """Steps first, and then the stretches that add or lose the most days' worth of counts."""
        stretches = self.stretches.reset_index(drop=True)
        days = (stretches["end"] - stretches["start"]).dt.days + 1
        weights = days * (stretches["ratio"] - 1).abs()
        weights = weights.mask(stretches["kind"] == "step", np.inf).fillna(0)
        return stretches.loc[weights.nlargest(_MOST_IN_BRIEF).index].sort_index()


def facts_of(stretches: pd.DataFrame) -> list[tuple[str, str]]:
    """The dates of each stretch, and what was seen then."""
    rows = []
    for stretch in stretches.to_dict("records"):
        seen = _finding(stretch["kind"], stretch["ratio"])
        if stretch["kind"] == "step":
            rows.append((f"From {date_in_words(stretch['start'])}", f"{seen}."))
        else:
            days = counted((stretch["end"] - stretch["start"]).days + 1, "day")
            rows.append((dates_in_words(stretch["start"], stretch["end"]), f"{seen} ({days})."))
    return rows


def _finding(kind: str, ratio: float) -> str:
    if kind == "step":
        change = "rise" if ratio > 1 else "fall"
        return f"A lasting {change} to {_multiple(ratio)} the level before"
    if kind == "stuck":
        return "The same counts over and over"
    if kind == "zeros" and ratio == 0:
        return "Nothing was counted"
    if kind == "zeros" and ratio < _PARTLY_SILENT:
        return "Almost nothing was counted"
    if kind == "zeros":
        return "Nothing was counted for part of the time"
    if not np.isfinite(ratio):
        return f"The count is too {kind}"
    return f"{_multiple(ratio).capitalize()} the usual count"


def _multiple(ratio: float) -> str:
    if ratio > 1:
        return f"{amount(ratio)} times"
    return "under 1% of" if ratio < 0.01 else f"{ratio:.0%} of"


def _within(dates: Array, stretches: pd.DataFrame) -> Array:
    starts = stretches["start"].to_numpy("M8[D]")
    ends = stretches["end"].to_numpy("M8[D]")
    inside: Array = (starts <= dates[:, None]) & (dates[:, None] <= ends)
    return np.asarray(inside.any(axis=1))
