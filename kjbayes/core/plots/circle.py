"""Axes for one turn of the circle, straight or polar, and bars on them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.utils.units import TAU, Array, from_radians, is_axial, period_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The map from angles in radians to the x of some axes.
type ToX = Callable[[Any], Array]

_TICK_LABELS = {
    "hours": [f"{hour:02d}:00" for hour in range(0, 25, 3)],
    "degrees": [f"{degrees}°" for degrees in range(0, 361, 45)],
    "radians": ["0", "π/4", "π/2", "3π/4", "π", "5π/4", "3π/2", "7π/4", "2π"],
    "axial degrees": [f"{degrees}°" for degrees in range(0, 181, 30)],
    "axial radians": ["0", "π/6", "π/3", "π/2", "2π/3", "5π/6", "π"],
}
# Narrower axes have room for only every second tick label.
_INCHES_FOR_ALL_TICKS = 4
# In radians. A bin that ends this little past the seam does so by rounding.
_SEAM_TOLERANCE = 1e-9


def circle_axes(ax: Any, unit: str, polar: bool) -> tuple[Any, ToX]:
    """Axes marked round the circle, and the map from radians to their x."""
    if ax is None:
        ax = _new_axes(polar)
    elif polar and ax.name != "polar":
        raise ValueError(
            "polar=True needs a polar ax: plt.subplots(subplot_kw={'projection': 'polar'})."
        )
    mark = _mark_polar if ax.name == "polar" else _mark_straight
    return ax, mark(ax, unit)


def _new_axes(polar: bool) -> Axes:
    import matplotlib.pyplot as plt

    if polar:
        projection = {"projection": "polar"}
        _, ax = plt.subplots(figsize=(7.5, 5.2), layout="constrained", subplot_kw=projection)
    else:
        _, ax = plt.subplots(figsize=(9, 4.6), layout="constrained")
    return ax


def _mark_polar(ax: Any, unit: str) -> ToX:
    labels = _TICK_LABELS[unit]
    if not unit.endswith("radians"):
        # Clocks and compasses start at the top and run clockwise.
        ax.set_theta_zero_location("N")
        ax.set_theta_direction(-1)
    if is_axial(unit):
        # The model's circle holds doubled angles, so half a disc shows the true directions.
        ax.set_thetalim(0, np.pi)
        ax.set_xticks(np.linspace(0, np.pi, 7), labels)
        return lambda angles: np.asarray(angles) / 2
    ax.set_xticks(np.arange(8) * TAU / 8, labels[:8])
    return np.asarray


def _mark_straight(ax: Axes, unit: str) -> ToX:
    labels = _TICK_LABELS[unit]
    period = period_of(unit)
    ticks = np.linspace(0, period, len(labels))
    is_wide = ax.bbox.width > _INCHES_FOR_ALL_TICKS * ax.figure.dpi
    step = 1 if is_wide else 2
    ax.set_xticks(ticks[::step], labels[::step])
    ax.set_xlim(0, period)

    if unit == "hours":
        ax.set_xlabel("time of day")
    elif is_axial(unit):
        ax.set_xlabel("axis")
    else:
        ax.set_xlabel("direction")
    ax.spines[["top", "right"]].set_visible(False)
    return partial(from_radians, unit=unit)


def strip_under(ax: Any, unit: str, share: float = 0.25) -> tuple[Any, ToX]:
    """New axes that take the lower `share` of the place of `ax`, as `circle_axes` gives them."""
    cell = ax.get_subplotspec()
    if cell is None:
        strip = ax.inset_axes([0, -0.36, 1, 0.3])
    else:
        # Splitting only this cell of the grid leaves a user's other panels alone.
        ratios = [1 - share, share]
        upper, lower = cell.subgridspec(2, 1, height_ratios=ratios, hspace=0.06)
        ax.set_subplotspec(upper)
        strip = ax.figure.add_subplot(lower)
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)
    return circle_axes(strip, unit, False)


def density_label(unit: str) -> str:
    return f"share per {singular(unit)}"


def singular(unit: str) -> str:
    """Such as "degree" for "axial degrees"."""
    return unit.split()[-1].removesuffix("s")


def draw_bars(
    ax: Axes, to_x: ToX, edges: Array, heights: Array, *, bottom: Array | float = 0.0, **style: Any
) -> None:
    """A bar for each bin whose height is finite. `edges` are in radians."""
    starts = edges[:-1] % TAU
    widths = np.diff(edges)
    bins = np.arange(len(starts))

    # A bin across the seam of a straight axis, or of half a disc, shows at both ends.
    is_full_disc = ax.name == "polar" and np.isclose(to_x(TAU), TAU)
    if not is_full_disc:
        across_seam = np.flatnonzero(starts + widths > TAU + _SEAM_TOLERANCE)
        bins = np.append(bins, across_seam)
        starts = np.append(starts, starts[across_seam] - TAU)

    drawn = np.isfinite(heights[bins])
    bins = bins[drawn]
    x = to_x(starts[drawn])
    bottoms = np.broadcast_to(bottom, heights.shape)[bins]
    style = {"linewidth": 0, **style}
    ax.bar(x, heights[bins], to_x(widths[bins]), bottoms, align="edge", **style)


def finish(ax: Any, title: str, ylabel: str) -> Axes:
    """Set the title, the y axis and the legend."""
    # The top goes on following the data, so that a second fit stays in view.
    ax.set_ylim(bottom=0, auto=None)
    ax.set_title(title, loc="left", fontsize="medium")
    _, top = ax.get_ylim()
    if ax.name == "polar":
        # A hole in the middle keeps low densities from shrinking to a dot.
        ax.set_rorigin(-0.5 * top)
        ax.set_yticklabels([])
        ax.grid(color="0.88")
        ax.set_axisbelow(True)
        legend_corner = (1.08, 1)
    else:
        ax.set_ylabel(ylabel)
        if top >= 1000:
            ax.yaxis.set_major_formatter("{x:,.0f}")
        legend_corner = (1.0, 1)
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=legend_corner)
    finished: Axes = ax
    return finished
