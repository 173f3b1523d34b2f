"""Plots of the average day, which mark the very peaks that a report's text names."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from kjbayes.answers.smoothing import FINEST, smoothed
from kjbayes.core.data.observations import Observations
from kjbayes.core.days.curves import CELL_EDGES, Curve
from kjbayes.core.plots import circle_axes, density_label, finish
from kjbayes.report.headline import CountedDay, PeakHour
from kjbayes.report.page import Figure
from kjbayes.report.wording import amount, place_labels
from kjbayes.utils.units import TAU, Array, period_of, position

_BAR_COLOUR = "#d9d9d9"
_CURVE_COLOUR = "#14315c"
_PEAK_COLOUR = "#b34700"
_PEAK_HOUR_COLOUR = "#f3cf9b"
# Room for the peaks' labels, as a multiple of the highest point.
_HEADROOM = 1.18
# How wide a peak hour's label is, on the axis of time.
_LABEL_HOURS = 3
# How far from the middle of its hour a label starts, if it leans away from another.
_LABEL_SHIFT = 0.8
# Where draws disagree on which of two tops is the higher, their mean falls in the dip between.
# A peak has no single time if the curve there is under this share of its top in the interval.
_LEAST_HEIGHT = 0.9


class _Peak(NamedTuple):
    """A peak's `angle`, or None if it has no single one, and its interval as an `arc` of angles."""

    label: str
    angle: float | None
    arc: Array
    density: float


@dataclass(frozen=True, eq=False)
class DayPlot:
    """The counts, the curve that the answers come from, and its `peaks`, as `peak_times` has them.

    It is in `noun` an hour where the data have a daily total, and otherwise in shares.
    """

    curve: Curve
    data: Observations
    noun: str
    peaks: pd.DataFrame | None = None
    peak_hours: Sequence[PeakHour] = ()
    #: Whether the peaks were read after smoothing, and so lie off the tip of a lopsided one.
    are_middles: bool = False

    @cached_property
    def _densities(self) -> Array:
        """Draws of the curve at `CELL_EDGES`, per radian."""
        densities = smoothed(self.curve.arcs(CELL_EDGES), FINEST)
        return np.column_stack([densities, densities[:, 0]])

    @cached_property
    def _peaks(self) -> list[_Peak]:
        if self.peaks is None:
            return []
        unit = self.data.unit
        mean = self._densities.mean(axis=0)
        angles = self.peaks[["mean", "lower", "upper"]].to_numpy(float) * TAU / period_of(unit)
        labels = place_labels(self.peaks, unit)
        found = []
        for label, (angle, lower, upper) in zip(labels, angles % TAU, strict=True):
            arc = (lower + np.linspace(0, (upper - lower) % TAU, 50)) % TAU
            density = float(np.interp(angle, CELL_EDGES, mean))
            top = float(np.interp(arc, CELL_EDGES, mean).max())
            if density >= _LEAST_HEIGHT * top:
                found.append(_Peak(label, angle, arc, density))
            else:
                label = f"unclear ({position(lower, unit)}–{position(upper, unit)})"
                found.append(_Peak(label, None, arc, top))
        return found

    def peaks_in_words(self, *, intervals: bool = True) -> str:
        """The peaks just as the plot labels them."""
        labels = [peak.label if intervals else peak.label.split()[0] for peak in self._peaks]
        suffix = "" if self.data.unit == "hours" else f" {self.data.unit}"
        return ", ".join(labels) + suffix

    def figure(self, title: str = "") -> Figure:
        polar = self.data.unit != "hours"
        return Figure.drawn(
            lambda ax: self.draw(ax, title),
            "Bars are what was counted, and the line is the fitted curve. Its band, and the stroke "
            "through each peak, are 90% intervals.",
            inches=(7.5, 5.2) if polar else (9, 4.2),
            polar=polar,
        )

    def small_figure(self, name: str) -> Figure:
        polar = self.data.unit != "hours"
        return Figure.drawn(self.draw_small, f"The fit to {name}", inches=(3.6, 2), polar=polar)

    def draw_small(self, ax: Any) -> None:
        self.draw(ax, "", labelled=False)
        shrink(ax)

    def draw(self, ax: Any, title: str, *, labelled: bool = True) -> None:
        unit = self.data.unit
        ax, to_x = circle_axes(ax, unit, ax.name == "polar")
        day = CountedDay.of(self.data)
        bins = day or CountedDay.of_table(self.data.binned())
        # Where some hours were never observed, the bars hold only a part of the curve.
        observed_shares = self.curve.arcs(bins.edges)[:, np.isfinite(bins.means)]
        whole_day = bins.total / observed_shares.sum(axis=1).mean()
        scale = TAU / period_of(unit) * (1 if day is None else whole_day)
        _draw_bars(ax, to_x, bins, scale / (whole_day or 1), "counted")
        if labelled:
            for hour, middle in _draw_peak_hours(ax, self.peak_hours):
                text = f"  {hour.times}: {amount(hour.volume)}"
                ax.text(middle, 0, text, rotation=90, ha="center", va="bottom", fontsize="small")

        heights = self._densities * scale
        x = to_x(CELL_EDGES)
        mean = heights.mean(axis=0)
        lower, upper = np.quantile(heights, [0.05, 0.95], axis=0)
        ax.fill_between(x, lower, upper, color=_CURVE_COLOUR, alpha=0.2, linewidth=0)
        ax.plot(x, mean, color=_CURVE_COLOUR, linewidth=1.6, label="fitted curve")

        name = "middle of a peak" if self.are_middles else "peak"
        _mark_peaks(ax, to_x, self._peaks, scale, name if labelled else "")
        if labelled and ax.name != "polar":
            ax.update_datalim([(0, _HEADROOM * mean.max())])
            ax.autoscale(axis="y")
        finish(ax, "", density_label(unit))
        ax.set_title(title, loc="left", fontsize="medium", parse_math=False)
        if day is not None:
            ax.set_ylabel(f"{self.noun} an hour", parse_math=False)


class WeekdayPlot(NamedTuple):
    """Mean counts of weekdays with their peak hours, and those of the weekend if known."""

    weekday: CountedDay
    peak_hours: Sequence[PeakHour]
    caption: str
    weekend: CountedDay | None = None
    omits_suspect: bool = False

    def figure(self, noun: str) -> Figure:
        return Figure.drawn(lambda ax: self._draw(ax, noun), self.caption, inches=(9, 3.4))

    def draw_small(self, ax: Any) -> None:
        ax, to_x = circle_axes(ax, "hours", False)
        _draw_bars(ax, to_x, self.weekday, TAU / 24, "weekday")
        _draw_peak_hours(ax, self.peak_hours)
        finish(ax, "", "")
        shrink(ax)

    def _draw(self, ax: Any, noun: str) -> None:
        ax, to_x = circle_axes(ax, "hours", False)
        _draw_bars(ax, to_x, self.weekday, TAU / 24, "weekday")
        marked = _draw_peak_hours(ax, self.peak_hours)
        middles = [middle for _, middle in marked]
        for hour, middle in marked:
            # The labels of neighbouring hours lean apart.
            has_earlier = any(0 < middle - other < _LABEL_HOURS for other in middles)
            has_later = any(0 < other - middle < _LABEL_HOURS for other in middles)
            side = "center"
            x = middle
            if has_earlier and not has_later:
                side = "left"
                x += _LABEL_SHIFT
            elif has_later and not has_earlier:
                side = "right"
                x -= _LABEL_SHIFT
            _label(ax, f"{hour.times}\n{amount(hour.volume)}", (x, hour.volume), side)
        ax.margins(y=0.22)

        if self.weekend is not None:
            widths = np.diff(self.weekend.edges)
            angles = (self.weekend.edges[:-1] + widths / 2) % TAU
            hourly = self.weekend.means / widths * TAU / 24
            order = np.argsort(angles)
            ax.plot(to_x(angles[order]), hourly[order], color=_CURVE_COLOUR, label="weekend")
        finish(ax, "", "")
        ax.set_ylabel(f"{noun} an hour", parse_math=False)


def shrink(ax: Any) -> None:
    """Strip a plot to what a small card has room for."""
    if ax.get_legend() is not None:
        ax.get_legend().remove()
    ax.set_xlabel("")
    ax.yaxis.label.set_fontsize("small")
    ax.tick_params(labelsize="small")


def _draw_bars(
    ax: Any, to_x: Callable[[Any], Any], day: CountedDay, scale: float, label: str
) -> None:
    """Each bar is `scale` times its mean count per radian."""
    observed = np.isfinite(day.means)
    starts = day.edges[:-1][observed] % TAU
    widths = np.diff(day.edges)[observed]
    heights = day.means[observed] / widths * scale
    style = {"align": "edge", "color": _BAR_COLOUR, "linewidth": 0}
    ax.bar(to_x(starts), heights, to_x(widths), label=label, **style)
    over_midnight = starts + widths > TAU + 1e-9
    if ax.name != "polar" and over_midnight.any():
        x = to_x(starts[over_midnight] - TAU)
        ax.bar(x, heights[over_midnight], to_x(widths[over_midnight]), **style)


def _draw_peak_hours(ax: Any, peak_hours: Iterable[PeakHour]) -> list[tuple[PeakHour, float]]:
    """Returns each hour with the x of its middle."""
    marked: list[tuple[PeakHour, float]] = []
    for hour in peak_hours:
        middle = hour.start % TAU * 24 / TAU + 0.5
        label = "" if marked else "peak hour"
        ax.bar(middle, hour.volume, 1, color=_PEAK_HOUR_COLOUR, edgecolor="white", label=label)
        marked.append((hour, middle))
    return marked


def _mark_peaks(
    ax: Any, to_x: Callable[[Any], Any], peaks: list[_Peak], scale: float, name: str
) -> None:
    """With no `name` for the legend, they are small dots with no labels."""
    timed = [peak for peak in peaks if peak.angle is not None]
    if timed:
        x = to_x(np.array([peak.angle for peak in timed]))
        y = [peak.density * scale for peak in timed]
        size = 6 if name else 3.5
        ax.plot(x, y, "o", color=_PEAK_COLOUR, markersize=size, clip_on=False, label=name)
    if not name:
        return
    for peak in peaks:
        height = peak.density * scale
        # An interval that passes midnight is drawn in two pieces.
        for piece in np.split(peak.arc, np.flatnonzero(np.diff(peak.arc) < 0) + 1):
            ax.plot(to_x(piece), np.full(len(piece), height), color=_PEAK_COLOUR, linewidth=1.6)
        angle = peak.arc[len(peak.arc) // 2] if peak.angle is None else peak.angle
        _label(ax, peak.label.replace(" (", "\n("), (float(to_x(angle)), height), "center")


def _label(ax: Any, text: str, point: tuple[float, float], side: str) -> None:
    ax.annotate(
        text,
        point,
        xytext=(0, 6),
        textcoords="offset points",
        color=_PEAK_COLOUR,
        fontsize="small",
        ha=side,
        va="bottom",
    )
