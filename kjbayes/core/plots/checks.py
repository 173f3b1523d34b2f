"""Plots of posterior predictive checks: the bins' totals, single days, and residuals."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.plots.circle import ToX, circle_axes, draw_bars, finish, singular, strip_under
from kjbayes.core.plots.style import (
    ALARM_COLOUR,
    COMPONENT_COLOURS,
    FIT_COLOUR,
    legend_text,
    next_colour,
)
from kjbayes.utils.units import TAU, Array, from_radians

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_MOST_DAYS_SHOWN = 150
# Keeps a residual finite where all replicates of a bin are equal.
_LEAST_SD = 1e-9
# Marks the strip of residuals, so that a second check on the same axes finds it.
_STRIP_ID = "residuals under {}"


def _bin_centres(table: Counts) -> Array:
    centres: Array = (table.edges[1:] + table.edges[:-1]) / 2 % TAU
    return centres


def predictive_check(
    table: Counts,
    observed: Array,
    replicated: Array,
    *,
    title: str,
    ax: Axes | None,
    polar: bool,
    prob: float,
    label: str | None = None,
    color: ColorType | None = None,
) -> Axes:
    """Each bin's `observed` total against its replicates, which have shape (draws, bins)."""
    ax, to_x = circle_axes(ax, table.unit, polar)
    colour = next_colour(ax, color)
    has_exposure = table.exposure.any(axis=0)
    observed = np.where(has_exposure, observed, np.nan)
    replicated = np.where(has_exposure, replicated, np.nan)

    low, high = np.quantile(replicated, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    text = legend_text(label, f"{prob:.0%} predictive interval")
    draw_bars(ax, to_x, table.edges, high - low, bottom=low, color=colour, alpha=0.25, label=text)
    # Bars of no height mark the means.
    mean = replicated.mean(axis=0)
    outline: dict[str, Any] = {"edgecolor": colour, "linewidth": 1.0, "fill": False}
    draw_bars(ax, to_x, table.edges, 0 * mean, bottom=mean, **outline)

    x = to_x(_bin_centres(table))
    outside = (observed < low) | (observed > high)
    inside = ~outside
    text = legend_text(label, "observed")
    ax.plot(x[inside], observed[inside], "o", color=colour, markersize=3, clip_on=False, label=text)
    if outside.any():
        text = legend_text(label, "observed, outside it")
        alarm: dict[str, Any] = {"color": ALARM_COLOUR, "markersize": 5, "clip_on": False}
        ax.plot(x[outside], observed[outside], "X", label=text, **alarm)
    return finish(ax, title, "total count")


def days_check(
    table: Counts,
    observed: Array,
    predicted: Array,
    *,
    ax: Axes | None,
    polar: bool,
    prob: float,
    label: str | None = None,
    color: ColorType | None = None,
) -> Axes:
    """Each observed day's shares, shape (days, bins), against those predicted for new days."""
    ax, to_x = circle_axes(ax, table.unit, polar)
    earlier_top = ax.get_ylim()[1] if ax.lines else 0
    # The usual first colour is too dark to show over the days.
    colour = next_colour(ax, color) if color is not None or earlier_top else COMPONENT_COLOURS[4]

    x, order = _line_through_bins(ax, to_x, table)
    widths = from_radians(np.diff(table.edges), table.unit)
    observed = (observed / widths)[:, order]
    predicted = (predicted / widths)[:, order]
    _draw_days(ax, x, observed, label)

    low, median, high = np.quantile(predicted, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    text = legend_text(label, f"{prob:.0%} interval for a new day")
    ax.fill_between(x, low, high, color=colour, alpha=0.3, linewidth=0, zorder=3, label=text)
    ax.plot(x, median, color=colour, linewidth=1.4, zorder=4, label="its median")
    top = max(earlier_top, 1.15 * high.max(), 1.05 * np.nanquantile(observed, 0.999))
    ax.set_ylim(0, top)

    title = "Observed and predicted days"
    if not earlier_top:
        inside = (observed >= low) & (observed <= high)
        coverage = inside[np.isfinite(observed)].mean()
        title += f": {coverage:.0%} of counts inside"
    return finish(ax, title, f"share of the day per {singular(table.unit)}")


def _line_through_bins(ax: Axes, to_x: ToX, table: Counts) -> tuple[Array, Array]:
    """The x of a line through the bins' centres, and the bin at each. A polar line is closed."""
    centres = _bin_centres(table)
    order = np.argsort(centres)
    if ax.name == "polar":
        order = np.append(order, order[0])
    return to_x(np.unwrap(centres[order])), order


def _draw_days(ax: Axes, x: Array, days: Array, label: str | None) -> None:
    """Evenly spaced rows of `days` as thin lines, which are the fainter the more there are."""
    rows = np.linspace(0, len(days) - 1, _MOST_DAYS_SHOWN).astype(int)
    shown = days[np.unique(rows)]
    alpha = max(0.08, min(0.5, 6 / len(shown)))
    ax.plot(x, shown.T, color="0.2", alpha=alpha, linewidth=0.6)
    text = legend_text(label, f"observed days ({len(shown)} of {len(days)})")
    ax.plot([], [], color="0.4", linewidth=0.8, label=text)


def add_residuals(ax: Any, table: Counts, observed: Array, replicated: Array, prob: float) -> None:
    """Add a strip under `ax` with each bin's residual, standardised by its replicates."""
    from scipy.special import ndtri

    sd = np.maximum(replicated.std(axis=0), _LEAST_SD)
    residuals = (observed - replicated.mean(axis=0)) / sd

    strip_id = _STRIP_ID.format(id(ax))
    existing = ax.figure.findobj(lambda artist: artist.get_gid() == strip_id)
    if existing:
        # A later fit's residuals are dots in its colour, over the first fit's bars.
        strip, to_x = circle_axes(existing[0], table.unit, False)
        colours = [line.get_color() for line in ax.lines if line.get_color() != ALARM_COLOUR]
        ax.set_xlabel("")
        strip.plot(to_x(_bin_centres(table)), residuals, "o", color=colours[-1], markersize=3)
        return

    strip, to_x = strip_under(ax, table.unit)
    strip.set_gid(strip_id)
    limit = ndtri((1 + prob) / 2)
    strip.axhspan(-limit, limit, color=FIT_COLOUR, alpha=0.12, linewidth=0)
    outside = np.abs(residuals) > limit
    for chosen, colour in ((~outside, "0.35"), (outside, ALARM_COLOUR)):
        heights = np.where(chosen, residuals, np.nan)
        draw_bars(strip, to_x, table.edges, heights, color=colour)
    strip.set_ylabel("residual of\nthe total (sd)")
