"""Plots of a regression's effects and days."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from itertools import cycle
from textwrap import fill
from typing import TYPE_CHECKING, Any, NamedTuple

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
from kjbayes.core.plots.circle import singular
from kjbayes.regression.changes import Compared
from kjbayes.regression.submodels.base import Submodel
from kjbayes.regression.submodels.checks import where_words
from kjbayes.utils.units import TAU, Array, period_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

#: One axes, or a sequence or array of them.
type SomeAxes = Axes | Sequence[Axes] | Array

_MARKERS = "o^svDP"
# Marks the strip of differences, so that a second fit on the same axes finds it.
_STRIP_ID = "differences under {}"
# Marks the line that each fit draws at zero, so that a later fit can count the earlier ones.
_ZERO_ID = "zero"


def named(label: str | None, text: str) -> str:
    """An entry of a legend, after the fit's `label` if it has one."""
    return text if label is None else f"{label}: {text}"


def line_styles(color: ColorType | None) -> Iterator[str]:
    """Curves that are all given one colour differ in their dashes."""
    return cycle(["-"] if color is None else ["-", "--", ":", "-."])


def panels(
    ax: SomeAxes | None, count: int, by: str | None, height: float, *, polar: bool = False
) -> Array:
    """The axes that were given for `count` values of `by`, or new ones. A lone new one is None."""
    import matplotlib.pyplot as plt

    if ax is None and count > 1:
        projection = {"projection": "polar"} if polar else {}
        inches = (9, height * count)
        _, ax = plt.subplots(count, figsize=inches, layout="constrained", subplot_kw=projection)
    axes = np.ravel(np.array(ax, dtype=object))
    if len(axes) != count:
        wanted = f"hold {count} axes, one for each value of {by}" if count > 1 else "be one axes"
        raise ValueError(f"ax must {wanted}.")
    return axes


def one_or_several(drawn: list[Axes]) -> Axes | Array:
    return drawn[0] if len(drawn) == 1 else np.array(drawn)


def _band(heights: Array, prob: float) -> Array:
    """The lower and upper ends of each column's central interval."""
    return np.quantile(heights, [(1 - prob) / 2, (1 + prob) / 2], axis=0)


def _height_label(unit: str, *, counts: bool) -> str:
    return f"count per {singular(unit)}" if counts else density_label(unit)


def day(
    curve: Curve,
    unit: str,
    label: str,
    *,
    ax: Axes | None,
    polar: bool,
    prob: float,
    totals: Array | None = None,
    color: ColorType | None = None,
    dashes: str = "-",
) -> Axes:
    """A curve and its band, in the next colour. With `totals` it shows counts, not shares."""
    ax, to_x = circle_axes(ax, unit, polar)
    theta = np.linspace(0, TAU, 361)
    heights = curve.density(theta) * TAU / period_of(unit)
    if totals is not None:
        heights = heights * totals[:, None]

    colour = next_colour(ax, color)
    ax.set_autoscaley_on(True)
    ax.fill_between(to_x(theta), *_band(heights, prob), color=colour, alpha=0.2, linewidth=0)
    ax.plot(to_x(theta), heights.mean(axis=0), dashes, color=colour, lw=1.6, label=literal(label))

    noun = "The day" if unit == "hours" else "Directions"
    ylabel = _height_label(unit, counts=totals is not None)
    return finish(ax, f"{noun}, with {prob:.0%} credible bands", ylabel)


def change(
    submodel: Submodel,
    days: list[Compared],
    term: str,
    *,
    ax: Axes | None,
    prob: float,
    label: str | None,
    color: ColorType | None,
) -> Axes:
    """Each contrast's two days, from the masses of their cells, over a strip of the difference."""
    import matplotlib.pyplot as plt

    if ax is None:
        _, ax = plt.subplots(figsize=(9, 6), layout="constrained")
    elif ax.name == "polar":
        raise ValueError("A difference needs straight axes. For polar ones, use plot_along.")
    unit = submodel.design.rows.unit
    _, to_x = circle_axes(ax, unit, False)
    x = to_x(CELL_EDGES)

    strip_id = _STRIP_ID.format(id(ax))
    earlier_strips: list[Any] = ax.figure.findobj(lambda artist: artist.get_gid() == strip_id)
    strip = earlier_strips[0] if earlier_strips else strip_under(ax, unit, 0.38)[0]
    ax.set_xlabel("")
    ax.set_autoscaley_on(True)

    def draw(where: Axes, masses: Array, colour: ColorType, dashes: str, name: str = "") -> None:
        heights = smoothed(masses, FINEST) * TAU / period_of(unit)
        heights = np.column_stack([heights, heights[:, 0]])  # closes the circle
        where.fill_between(x, *_band(heights, prob), color=colour, alpha=0.2, linewidth=0)
        entry = literal(named(label, name))
        where.plot(x, heights.mean(axis=0), dashes, color=colour, linewidth=1.6, label=entry)

    first, reference, _ = days[0]
    draw(ax, reference, next_colour(ax), "-", first.ends[0])
    for (contrast, before, after), dashes in zip(days, line_styles(color), strict=False):
        colour = next_colour(ax, color)
        draw(ax, after, colour, dashes, contrast.ends[1])
        draw(strip, after - before, colour, dashes)
    if not earlier_strips:
        strip.axhline(0, color="0.3", linewidth=0.8)
        strip.set(gid=strip_id, ylabel="difference")

    conditions = where_words(submodel.design, first.where)
    subject = f"{term} where {conditions}" if conditions else term
    ylabel = _height_label(unit, counts=submodel.has_total)
    return finish(ax, literal(f"{subject}, with {prob:.0%} bands"), ylabel)


def effects_size(terms: list[int]) -> tuple[tuple[float, float], list[float]]:
    """The figure's size in inches and its rows' heights, for these numbers of terms."""
    heights = [max(count, 2) + 0.5 for count in terms]
    return (10.5, 0.4 * sum(heights) + 0.8 * len(terms)), heights


class _FitStyle(NamedTuple):
    """What sets a fit apart from the `earlier` ones on the same axes."""

    earlier: int
    label: str | None
    color: ColorType | None


def effects(
    tables: dict[str, pd.DataFrame],
    prob: float,
    axes: SomeAxes | None,
    label: str | None,
    color: ColorType | None,
) -> Array:
    """A row of two panels, shifts and volumes, for each titled table of effects."""
    grid = _effects_axes(list(tables.values())) if axes is None else np.array(axes, dtype=object)
    if grid.size != 2 * len(tables):
        raise ValueError(f"axes must hold {2 * len(tables)}: two for each mixture of the fit.")
    grid = grid.reshape(len(tables), 2)

    for (title, table), (left, right) in zip(tables.items(), grid, strict=True):
        _effects_row(table, left, right, label, color)
        heading = f"Effects{literal(title)}, with {prob:.0%} intervals"
        left.set_title(heading, loc="left", fontsize="medium")
    return grid


def _effects_axes(tables: list[pd.DataFrame]) -> Array:
    import matplotlib.pyplot as plt

    terms = [table.index.get_level_values("term").nunique() for table in tables]
    inches, heights = effects_size(terms)
    figure = plt.figure(figsize=inches, layout="constrained")
    return figure.subplots(len(tables), 2, height_ratios=heights, sharey="row", squeeze=False)


def _effects_row(
    table: pd.DataFrame, left: Axes, right: Axes, label: str | None, color: ColorType | None
) -> None:
    """One mixture's shifts on the `left`, and its volumes and total on the `right`."""
    table = table.rename(lambda term: literal(fill(term, 40)), level="term")
    # Another fit's terms keep their rows, and each fit lies a little below the last.
    earlier = sum(line.get_gid() == _ZERO_ID for line in left.lines)
    earlier_terms = [tick.get_text() for tick in left.get_yticklabels()] if earlier else []
    terms = list(dict.fromkeys([*earlier_terms, *table.index.get_level_values("term")]))
    if earlier or label is not None:
        color = next_colour(left, color)

    style = _FitStyle(earlier, label, color)
    is_shift = (table["unit"] != "%").to_numpy()
    _intervals(left, table[is_shift], terms, style)
    _intervals(right, table[~is_shift], terms, style)

    unit = table["unit"].iloc[0]
    direction = ", later to the right" if unit == "minutes" else ""
    left.set_xlabel(f"shift in {unit}{direction}")
    left.set_yticks(range(len(terms)), terms)
    has_total = "total" in table.index.get_level_values("quantity")
    right.set_xlabel("change in volume, %" if has_total else "change in share, %")

    handles, _ = right.get_legend_handles_labels()
    right.set_visible(bool(handles))
    with_legend = right if handles else left
    with_legend.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))


def _intervals(ax: Axes, table: pd.DataFrame, terms: list[str], style: _FitStyle) -> None:
    """A mean and an interval for each term and quantity, on a striped background."""
    quantities = list(table.index.get_level_values("quantity").unique())
    for number, quantity in enumerate(quantities):
        rows = table.xs(quantity, level="quantity")
        places = np.array([terms.index(term) for term in rows.index], dtype=float)
        places += 0.7 * ((number + 0.5 + 0.3 * style.earlier) / len(quantities) - 0.5)

        is_total = quantity == "total"
        colour, marker = _colour_and_marker(number, is_total, style.color)
        name = "the day's total" if is_total else f"component at {rows['peak'].iloc[0]}"
        entry = literal(named(style.label, name))
        ax.hlines(places, rows["lower"], rows["upper"], color=colour, linewidth=1.6)
        ax.plot(rows["mean"], places, marker, color=colour, markersize=4, label=entry)

    for stripe in range(0, len(terms), 2):
        ax.axhspan(stripe - 0.5, stripe + 0.5, color="0.96", zorder=0)
    ax.axvline(0, color="0.5", linewidth=0.8, zorder=1, gid=_ZERO_ID)
    ax.set_ylim(len(terms) - 0.5, -0.5)
    ax.tick_params(axis="y", length=0)
    ax.spines[["top", "right", "left"]].set_visible(False)


def _colour_and_marker(
    number: int, is_total: bool, color: ColorType | None
) -> tuple[ColorType, str]:
    """Components differ in colour or, if the fit has one `color`, in their markers."""
    if color is not None:
        return color, "*" if is_total else _MARKERS[number % len(_MARKERS)]
    if is_total:
        return "black", "o"
    return COMPONENT_COLOURS[number % len(COMPONENT_COLOURS)], "o"
