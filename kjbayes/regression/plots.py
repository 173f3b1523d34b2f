"""Plots of a regression's effects and days."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import cycle
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kjbayes.answers.smoothing import FINEST, smoothed
from kjbayes.core.days.curves import CELL_EDGES, Curve
from kjbayes.core.plots import (
    COMPONENT_COLOURS,
    circle_axes,
    density_label,
    finish,
    literal,
    next_colour,
    strip_under,
)
from kjbayes.regression.changes import Compared
from kjbayes.regression.submodels.base import Submodel
from kjbayes.utils.units import TAU, Array, period_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MARKERS = "o^svDP"
# Marks the strip of differences, so that a second fit on the same axes finds it.
_STRIP = "differences under {}"


def named(label: str | None, text: str) -> str:
    return text if label is None else f"{label}: {text}"


def line_styles(color: Any) -> Iterator[str]:
    """Curves that are all given one colour differ in their dashes."""
    return cycle(["-"] if color is None else ["-", "--", ":", "-."])


def panels(ax: Any, count: int, by: str | None, height: float, *, polar: bool = False) -> Any:
    """The axes that were given for `count` values of `by`, or new ones."""
    import matplotlib.pyplot as plt

    if ax is None and count > 1:
        options: dict[str, Any] = {"subplot_kw": {"projection": "polar"} if polar else {}}
        _, ax = plt.subplots(count, figsize=(9, height * count), layout="constrained", **options)
    if np.size(ax) != count:
        wanted = f"hold {count} axes, one for each value of {by}" if count > 1 else "be one axes"
        raise ValueError(f"ax must {wanted}.")
    return np.ravel(np.array(ax, dtype=object))


def day(
    curve: Curve,
    unit: str,
    label: str,
    *,
    ax: Axes | None,
    polar: bool,
    prob: float,
    totals: Any = None,
    color: Any = None,
    dashes: str = "-",
) -> Axes:
    """A curve and its band, in the next colour. With `totals` it shows counts, not shares."""
    ax, to_x = circle_axes(ax, unit, polar)
    theta = np.linspace(0, TAU, 361)
    heights = curve.density(theta) * TAU / period_of(unit)
    heights = heights if totals is None else heights * totals[:, None]
    colour = next_colour(ax, color)
    band = np.quantile(heights, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    ax.set_autoscaley_on(True)
    ax.fill_between(to_x(theta), *band, color=colour, alpha=0.2, linewidth=0)
    ax.plot(to_x(theta), heights.mean(axis=0), dashes, color=colour, lw=1.6, label=literal(label))
    ylabel = (
        density_label(unit) if totals is None else density_label(unit).replace("share", "count")
    )
    noun = "The day" if unit == "hours" else "Directions"
    return finish(ax, f"{noun}, with {prob:.0%} credible bands", ylabel)


def change(
    submodel: Submodel,
    days: list[Compared],
    term: str,
    *,
    ax: Any,
    prob: float,
    label: str | None,
    color: Any,
) -> Axes:
    """Each contrast's two days, from the masses of their cells, over a strip of the difference."""
    import matplotlib.pyplot as plt

    if ax is None:
        ax = plt.subplots(figsize=(9, 6), layout="constrained")[1]
    elif ax.name == "polar":
        raise ValueError("A difference needs straight axes. For polar ones, use plot_along.")
    unit, mark = submodel.design.rows.unit, _STRIP.format(id(ax))
    strips = ax.figure.findobj(lambda part: part.get_gid() == mark)
    x = circle_axes(ax, unit, False)[1](CELL_EDGES)
    strip = strips[0] if strips else strip_under(ax, unit, 0.38)[0]
    ax.set_xlabel("")
    ax.set_autoscaley_on(True)

    def draw(where: Axes, masses: Array, colour: Any, dashes: str, name: str = "") -> None:
        heights = smoothed(masses, FINEST) * TAU / period_of(unit)
        heights = np.column_stack([heights, heights[:, 0]])
        band = np.quantile(heights, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        where.fill_between(x, *band, color=colour, alpha=0.2, linewidth=0)
        name = literal(named(label, name))
        where.plot(x, heights.mean(axis=0), dashes, color=colour, linewidth=1.6, label=name)

    first, reference, _ = days[0]
    draw(ax, reference, next_colour(ax), "-", first.ends[0])
    for (contrast, before, after), dashes in zip(days, line_styles(color), strict=False):
        colour = next_colour(ax, color)
        draw(ax, after, colour, dashes, contrast.ends[1])
        draw(strip, after - before, colour, dashes)
    if not strips:
        strip.axhline(0, color="0.3", linewidth=0.8)
        strip.set(gid=mark, ylabel="difference")
    ylabel = density_label(unit).replace("share", "count" if submodel.has_total else "share")
    level = submodel.design.suffix.removeprefix(" where ")
    where = " and ".join(filter(None, [level, first.where]))
    title = f"{term}{f' where {where}' if where else ''}, with {prob:.0%} bands"
    return finish(ax, literal(title), ylabel)


def effects_size(terms: list[int]) -> tuple[tuple[float, float], list[float]]:
    """The figure's size in inches and its rows' heights, for these numbers of terms."""
    heights = [max(count, 2) + 0.5 for count in terms]
    return (10.5, 0.4 * sum(heights) + 0.8 * len(terms)), heights


def effects(
    tables: dict[str, pd.DataFrame], prob: float, axes: Any, label: str | None, color: Any
) -> Any:
    """A row of two panels, shifts and volumes, for each titled table of effects."""
    import matplotlib.pyplot as plt

    if axes is None:
        terms = [table.index.get_level_values("term").nunique() for table in tables.values()]
        inches, heights = effects_size(terms)
        options: dict[str, Any] = {"height_ratios": heights, "sharey": "row", "squeeze": False}
        axes = plt.subplots(len(tables), 2, figsize=inches, layout="constrained", **options)[1]
    elif np.size(axes) != 2 * len(tables):
        raise ValueError(f"axes must hold {2 * len(tables)}: two for each mixture of the fit.")
    axes = np.reshape(axes, (len(tables), 2))
    for (title, table), (left, right) in zip(tables.items(), axes, strict=True):
        shifts = table.index.get_level_values("quantity").str.startswith("shift")
        wrapped = table.rename(lambda term: literal(fill(term, 40)), level="term")
        # Another fit's terms keep their rows, and each fit lies a little below the last.
        earlier = sum(line.get_gid() == "zero" for line in left.lines)
        ticks = [tick.get_text() for tick in left.get_yticklabels()] if earlier else []
        names = list(dict.fromkeys([*ticks, *wrapped.index.get_level_values("term")]))
        colour = next_colour(left, color) if earlier or label is not None else color
        _intervals(left, wrapped[shifts], names, earlier, label, colour)
        _intervals(right, wrapped[~shifts], names, earlier, label, colour)
        unit = table["unit"].iloc[0]
        direction = ", later to the right" if unit == "minutes" else ""
        left.set_xlabel(f"shift in {unit}{direction}")
        right.set_xlabel(f"change in {'volume' if (table['peak'] == '').any() else 'share'}, %")
        left.set_yticks(range(len(names)), names)
        left.set_title(
            f"Effects{literal(title)}, with {prob:.0%} intervals", loc="left", fontsize="medium"
        )
        right.set_visible(bool(right.get_legend_handles_labels()[0]))
        (right if right.get_visible() else left).legend(
            frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1)
        )
    return axes


def _intervals(
    ax: Axes, table: pd.DataFrame, terms: list[str], earlier: int, label: str | None, color: Any
) -> None:
    """Components differ in colour or, if the fit has one `color`, in their markers."""
    quantities = list(table.index.get_level_values("quantity").unique())
    for number, quantity in enumerate(quantities):
        own = table.xs(quantity, level="quantity")
        places = np.array([terms.index(term) for term in own.index], dtype=float)
        places += 0.7 * ((number + 0.5 + 0.3 * earlier) / len(quantities) - 0.5)
        total = quantity == "total"
        colour = "black" if total else COMPONENT_COLOURS[number % len(COMPONENT_COLOURS)]
        marker = "o" if color is None else "*" if total else _MARKERS[number % len(_MARKERS)]
        colour = colour if color is None else color
        ax.hlines(places, own["lower"], own["upper"], color=colour, linewidth=1.6)
        name = named(label, "the day's total" if total else f"component at {own['peak'].iloc[0]}")
        ax.plot(own["mean"], places, marker, color=colour, markersize=4, label=literal(name))
    for stripe in range(0, len(terms), 2):
        ax.axhspan(stripe - 0.5, stripe + 0.5, color="0.96", zorder=0)
    ax.axvline(0, color="0.5", linewidth=0.8, zorder=1, gid="zero")
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)
