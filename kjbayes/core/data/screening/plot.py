"""A counter's daily totals against the date, with its gaps and suspect stretches."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num
from matplotlib.ticker import StrMethodFormatter

from kjbayes.core.data.calendar import weekday_numbers
from kjbayes.core.data.screening.counter import CounterData
from kjbayes.core.data.screening.stretch import Stretch
from kjbayes.core.data.screening.totals import by_date, observed_shares
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DAYS_COLOUR = "#14315c"
_GAP_COLOUR = "#e3e3e3"
# Each kind's label and colour. Colour-blind readers can tell these, the Okabe–Ito colours, apart.
_KINDS = {
    "zeros": ("zeros", "#cc79a7"),
    "low": ("too low", "#56b4e9"),
    "high": ("too high", "#d55e00"),
    "stuck": ("stuck", "#009e73"),
}
_OTHER_KIND = ("marked", "#e69f00")
_STEP_COLOUR = "#c0392b"
# A day that lacks only an hour of the night is drawn as a whole one.
_NEARLY_WHOLE = 0.97
# If the highest day is this many times the upper quartile, a linear axis would flatten the rest.
_LOG_AXIS_RATIO = 6
_HALF_DAY = np.timedelta64(12, "h")


def plot_days(data: CounterData, stretches: Sequence[Stretch], ax: Axes | None) -> Axes:
    """See `Counts.plot_days`."""
    assert data.dates is not None
    if ax is None:
        ax = plt.subplots(figsize=(9, 3.4), layout="constrained")[1]

    dates, counts, exposure = by_date(data)
    totals = counts.sum(axis=1)
    is_whole = observed_shares(counts, exposure, dates) >= _NEARLY_WHOLE
    _draw_totals(ax, dates, totals, is_whole)
    first = data.dates.min()
    last = data.dates.max()
    _draw_gaps(ax, dates, first, last)
    for stretch in stretches:
        _draw_stretch(ax, stretch)

    _scale_dates(ax, first, last)
    _scale_totals(ax, totals)
    ax.spines[["top", "right"]].set_visible(False)
    _draw_legend(ax)
    return ax


def _draw_legend(ax: Axes) -> None:
    """Below the plot, with each label once."""
    handles, labels = ax.get_legend_handles_labels()
    entries = dict(zip(labels, handles, strict=True))
    ax.legend(
        entries.values(),
        entries.keys(),
        loc="upper center",
        bbox_to_anchor=(0.5, -0.1),
        ncols=len(entries),
        frameon=False,
        fontsize="small",
        columnspacing=1.2,
        handletextpad=0.4,
    )


def _draw_totals(ax: Axes, dates: Array, totals: Array, is_whole: Array) -> None:
    size = 2.2 if len(dates) > 200 else 4
    filled: dict[str, Any] = {"markersize": size, "markeredgewidth": 0}
    hollow = {"markersize": size + 0.8, "markeredgewidth": 0.6, "markerfacecolor": "white"}
    for days, label, style in (
        (is_whole, "whole day", filled),
        (~is_whole, "part of a day", hollow),
    ):
        if days.any():
            ax.plot(
                dates[days],
                totals[days],
                "o",
                color=_DAYS_COLOUR,
                label=label,
                clip_on=False,
                **style,
            )


def _draw_gaps(ax: Axes, dates: Array, first: np.datetime64, last: np.datetime64) -> None:
    day = np.timedelta64(1, "D")
    bounds = np.concatenate([[first - day], dates, [last + day]])
    counted_weekdays = np.unique(weekday_numbers(dates))
    for gap in np.flatnonzero(np.diff(bounds) > day):
        # Data that never have a weekend were chosen so, and do not lack one.
        missing = np.arange(bounds[gap] + day, bounds[gap + 1])
        if not np.isin(weekday_numbers(missing), counted_weekdays).any():
            continue
        start = bounds[gap] + _HALF_DAY
        end = bounds[gap + 1] - _HALF_DAY
        ax.axvspan(start, end, color=_GAP_COLOUR, linewidth=0, zorder=0, label="no counts")


def _draw_stretch(ax: Axes, stretch: Stretch) -> None:
    start = date2num(stretch.start - _HALF_DAY)
    end = date2num(stretch.end + _HALF_DAY)
    if stretch.kind == "step":
        ax.axvline(start, color=_STEP_COLOUR, linestyle="--", linewidth=1.2, label="lasting step")
        return
    label, colour = _KINDS.get(stretch.kind, _OTHER_KIND)
    # The edge keeps a single day visible among years.
    ax.axvspan(start, end, color=colour, alpha=0.4, linewidth=1, label=label)


def _scale_dates(ax: Axes, first: np.datetime64, last: np.datetime64) -> None:
    margin = (last - first) // 100 + np.timedelta64(1, "D")
    ax.set_xlim(date2num(first - margin), date2num(last + margin))
    locator = AutoDateLocator(minticks=3, maxticks=9)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))


def _scale_totals(ax: Axes, totals: Array) -> None:
    usual = np.quantile(totals, 0.75)
    is_logarithmic = usual >= 10 and totals.max() > _LOG_AXIS_RATIO * usual
    if is_logarithmic:
        # Linear below 1, so that days of zeros are drawn too.
        ax.set_yscale("symlog", linthresh=1, linscale=0.3)
    ax.set_ylim(0, max(totals.max(), 1) * (1.5 if is_logarithmic else 1.05))
    ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.10g}"))
    ax.set_ylabel("count a day (log scale)" if is_logarithmic else "count a day")
