"""Plots of fits, predictions and comparisons. Each draws on `ax`, or a new one, and returns it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kjbayes.core.data.counts import Counts
from kjbayes.core.families import Family
from kjbayes.core.families.base import Params
from kjbayes.utils.units import (
    TAU,
    Array,
    from_radians,
    is_axial,
    period_of,
    position,
    unwrap,
    wrap,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_DATA, _FIT, _BAND, _ALARM = "#d9d9d9", "#14315c", "#3b7dd8", "#c0392b"
# Okabe and Ito's colours, which stay apart for colour-blind readers.
COMPONENT_COLOURS = ("#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#0072b2")
#: Each fit on one axes takes the first of these that is free.
FIT_COLOURS = (_FIT, "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#666666")
_MOST_CURVES = 1000
#: Where a curve is drawn: every five minutes, with midnight at both ends.
CURVE_ANGLES = np.linspace(0, TAU, 289)
# Marks the strip of residuals, so that a second check on the same axes finds it.
_STRIP = "residuals under {}"
_PRIOR_TITLE = "What the prior expects"
_BOTH_TITLE = "Prior, data and posterior"
_PRIOR_COLOUR = "#8c6d31"
_DRAWN_DAYS = 8
# A drawn density stays in view up to this many times the height of the prior's mean.
_HIGHEST_DRAW = 4


def next_colour(ax: Axes, color: Any = None) -> Any:
    """`color`, or else one that no line on `ax` has."""
    if color is not None:
        return color
    taken = {str(line.get_color()) for line in ax.lines}
    return next((own for own in FIT_COLOURS if own not in taken), f"C{len(ax.lines)}")


def literal(text: object) -> str:
    """Matplotlib would read text between dollar signs as a formula."""
    return str(text).replace("$", r"\$")


def curve(
    ax: Axes, unit: str, densities: Array, prob: float, *, label: str, color: Any = None
) -> Array:
    """Draw the mean and band of `densities`, per radian at `CURVE_ANGLES`, and return the mean."""
    x, colour = circle_axes(ax, unit, False)[1](CURVE_ANGLES), next_colour(ax, color)
    heights = densities * TAU / period_of(unit)
    band = np.quantile(heights, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    ax.fill_between(x, *band, color=colour, alpha=0.15, linewidth=0)
    ax.plot(x, heights.mean(axis=0), color=colour, linewidth=1.6, label=literal(label))
    return heights.mean(axis=0)


def fit(
    table: Counts,
    family: Family,
    params: Params,
    *,
    labels: Sequence[str],
    ax: Axes | None,
    polar: bool,
    prob: float = 0.9,
    label: str | None = None,
    color: Any = None,
    followed: Array | None = None,
) -> Axes:
    """Observed shares under the density. `params` have a leading axis of one or more draws.

    A fit that has a `label`, or joins another on `ax`, is drawn in one colour with no components.
    `followed` has draws of the curve that follows the data, at `CURVE_ANGLES`.
    """
    ax, to_x = circle_axes(ax, table.unit, polar)
    name = f"{family.title[0].upper()}{family.title[1:]} mixture"
    title, colour = ax.get_title(loc="left"), next_colour(ax, color)
    compared = label is not None or bool(ax.lines and title)
    per_unit = TAU / period_of(table.unit)
    theta = np.linspace(0, TAU, 721)
    step = max(len(params["mu"]) // _MOST_CURVES, 1)
    values, weights = (
        [v[::step, None] for v in family.values(params)],
        params["weights"][::step, None],
    )
    parts, shift = family.weighted_densities(np, theta, values, weights)
    parts = parts * np.exp(shift)[..., None] * per_unit
    floor = weights[..., -1] / TAU * per_unit * family.has_uniform
    density = parts.sum(axis=-1) + floor

    weighted_terms = table.weighted_terms()
    seen = weighted_terms.bin_exposure > 0
    shares = np.divide(
        weighted_terms.counts, weighted_terms.bin_exposure, out=np.zeros(len(seen)), where=seen
    )
    # Where part of the circle was never watched, the bars hold only the fit's share of the rest.
    fitted = family.mixture_arc(
        np, table.edges[:-1], table.edges[1:], [v[:20] for v in values], weights[:20]
    )
    heights = (
        shares / shares.sum() * fitted.mean(axis=0)[seen].sum() / np.diff(table.edges) * per_unit
    )
    heights = np.where(seen, heights, np.nan)

    if compared:
        over_prior = title in (_PRIOR_TITLE, _BOTH_TITLE)
        _add_histogram(ax, to_x, table.edges, heights, None if over_prior else colour)
        if followed is None:
            followed = np.array([np.interp(CURVE_ANGLES, theta, own) for own in density]) / per_unit
        if label is None:
            label = "posterior" if over_prior and len(density) > 1 else name
        curve(ax, table.unit, followed, prob, label=label, color=colour)
        if over_prior:
            title = _BOTH_TITLE
        else:
            title = name if title in ("", name) else "Fits and their data"
        return finish(ax, title, density_label(table.unit))

    _bars(ax, to_x, table.edges, heights, color=_DATA, label="data")
    x = to_x(theta)
    if len(density) > 1:
        band = np.quantile(density, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        shade = _BAND if color is None else color
        ax.fill_between(
            x, *band, color=shade, alpha=0.4, linewidth=0, label=f"{prob:.0%} credible band"
        )
    ax.plot(x, density.mean(axis=0), color=colour, linewidth=1.6, label="fitted density")
    modes = family.mode(*family.values(params))
    for k, part in enumerate(parts.mean(axis=0).T):
        own = COMPONENT_COLOURS[k % len(COMPONENT_COLOURS)]
        mode = float(wrap(unwrap(modes[:, k]).mean()))
        text = f"component {literal(labels[k])}, mode at {position(mode, table.unit)}"
        ax.plot(x, part, "--", color=own, linewidth=1.2, label=text)
        ax.plot(to_x(mode), np.interp(mode, theta, part), "o", color=own, markersize=4)
    if family.has_uniform:
        ax.plot(x, np.full_like(x, floor.mean()), ":", color="0.35", linewidth=1.2, label="uniform")
    if followed is not None:
        curve(ax, table.unit, followed, prob, label="with what it misses", color=_ALARM)
    return finish(ax, name, density_label(table.unit))


def _add_histogram(ax: Axes, to_x: Any, edges: Array, heights: Array, colour: Any) -> None:
    """Bars in a fit's own `colour`, or in grey if it has none or shares its data with another."""
    earlier = list(ax.containers)
    _bars(ax, to_x, edges, heights, color=colour, alpha=0.12)
    bars: Any = ax.containers[-1]
    for other in earlier:
        theirs = getattr(other, "datavalues", [])
        if len(theirs) == len(bars) and np.allclose(theirs, bars.datavalues):
            bars.remove()
            bars = other
            colour = None
            break
    if colour is None:
        for bar in bars:
            bar.set(color=_DATA, alpha=1.0, zorder=0)


def prior(
    densities: Array,
    unit: str,
    peaks: Mapping[str, float],
    *,
    ax: Axes | None,
    polar: bool,
    prob: float,
    label: str | None,
    color: Any,
) -> Axes:
    """A few of `densities`, at `CURVE_ANGLES`, over their band, with the stated `peaks` marked."""
    from matplotlib.lines import Line2D

    ax, to_x = circle_axes(ax, unit, polar)
    over_fit = bool(ax.lines) and ax.get_title(loc="left") != _PRIOR_TITLE
    colour = next_colour(ax, color) if color is not None or label else _PRIOR_COLOUR
    text = f"{label or 'prior'}: mean and {prob:.0%} band"
    mean = curve(ax, unit, densities, prob, label=text, color=colour)

    style: dict[str, Any] = {"color": colour, "linewidth": 0.7, "alpha": 0.6}
    drawn = densities[:_DRAWN_DAYS] * TAU / period_of(unit)
    ax.update_datalim([(0.0, min(drawn.max(), _HIGHEST_DRAW * mean.max()))])
    for heights in drawn:
        # Unlike `plot`, this leaves the axes' limits alone, which one spike would stretch.
        ax.add_artist(Line2D(to_x(CURVE_ANGLES), heights, **style))
    ax.plot([], [], label=_named(label, f"{_DRAWN_DAYS} draws from it"), **style)

    for name, angle in peaks.items():
        place = (to_x(angle % TAU), np.interp(angle % TAU, CURVE_ANGLES, mean))
        ax.plot(*place, "v", color=colour, markersize=5)
        ax.annotate(literal(name), place, (0, 6), textcoords="offset points", ha="center")
    return finish(ax, _BOTH_TITLE if over_fit else _PRIOR_TITLE, density_label(unit))


def _named(label: str | None, text: str) -> str:
    return text if label is None else f"{literal(label)}: {text}"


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
    color: Any = None,
) -> Axes:
    """Totals by bin against replicates of them, with standardised residuals."""
    ax, to_x = circle_axes(ax, table.unit, polar)
    colour = next_colour(ax, color)
    seen = table.exposure.any(axis=0)
    observed, replicated = np.where(seen, observed, np.nan), np.where(seen, replicated, np.nan)
    low, high = np.quantile(replicated, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    mean, centres = replicated.mean(axis=0), to_x((table.edges[1:] + table.edges[:-1]) / 2 % TAU)
    _bars(
        ax,
        to_x,
        table.edges,
        high - low,
        bottom=low,
        color=colour,
        alpha=0.25,
        label=_named(label, f"{prob:.0%} predictive interval"),
    )
    _bars(ax, to_x, table.edges, 0 * mean, bottom=mean, edgecolor=colour, linewidth=1.0, fill=False)
    outside = (observed < low) | (observed > high)
    ax.plot(
        centres[~outside],
        observed[~outside],
        "o",
        color=colour,
        markersize=3,
        clip_on=False,
        label=_named(label, "observed"),
    )
    if outside.any():
        ax.plot(
            centres[outside],
            observed[outside],
            "X",
            color=_ALARM,
            markersize=5,
            clip_on=False,
            label=_named(label, "observed, outside it"),
        )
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
    color: Any = None,
) -> Axes:
    """Each observed day's shares, shape (days, bins), against those predicted for new days."""
    ax, to_x = circle_axes(ax, table.unit, polar)
    earlier = ax.get_ylim()[1] if ax.lines else 0
    # The usual first colour is too dark to show over the days.
    colour = next_colour(ax, color) if color is not None or earlier else COMPONENT_COLOURS[4]
    widths = from_radians(np.diff(table.edges), table.unit)
    centres = (table.edges[1:] + table.edges[:-1]) / 2 % TAU
    order = np.argsort(centres)
    order = np.append(order, order[0]) if ax.name == "polar" else order
    x = to_x(np.unwrap(centres[order]))
    observed, predicted = (observed / widths)[:, order], (predicted / widths)[:, order]
    shown = observed[np.unique(np.linspace(0, len(observed) - 1, 150).astype(int))]
    lines = ax.plot(
        x, shown.T, color="0.2", alpha=max(0.08, min(0.5, 6 / len(shown))), linewidth=0.6
    )
    ax.plot(
        [],
        [],
        color="0.4",
        linewidth=0.8,
        label=_named(label, f"observed days ({len(lines)} of {len(observed)})"),
    )
    low, middle, high = np.quantile(predicted, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=0)
    ax.fill_between(
        x,
        low,
        high,
        color=colour,
        alpha=0.3,
        linewidth=0,
        zorder=3,
        label=_named(label, f"{prob:.0%} interval for a new day"),
    )
    ax.plot(x, middle, color=colour, linewidth=1.4, zorder=4, label="its median")
    inside = ((observed >= low) & (observed <= high))[np.isfinite(observed)].mean()
    ax.set_ylim(0, max(earlier, 1.15 * high.max(), 1.05 * np.nanquantile(observed, 0.999)))
    return finish(
        ax,
        "Observed and predicted days" + ("" if earlier else f": {inside:.0%} of counts inside"),
        f"share of the day per {_singular(table.unit)}",
    )


def add_residuals(ax: Any, table: Counts, observed: Array, replicated: Array, prob: float) -> None:
    """Hang a strip under `ax`: how far each bin's total lies from its replicates."""
    from scipy.special import ndtri

    residuals = (observed - replicated.mean(axis=0)) / np.maximum(replicated.std(axis=0), 1e-9)
    mark, limit = _STRIP.format(id(ax)), ndtri((1 + prob) / 2)
    if strips := ax.figure.findobj(lambda part: part.get_gid() == mark):
        to_x, centres = (
            circle_axes(strips[0], table.unit, False)[1],
            np.convolve(table.edges, [0.5, 0.5], "valid"),
        )
        colour = next(line for line in ax.lines[::-1] if line.get_color() != _ALARM).get_color()
        ax.set_xlabel("")
        strips[0].plot(to_x(centres % TAU), residuals, "o", color=colour, markersize=3)
        return
    strip, to_x = strip_under(ax, table.unit)
    strip.set_gid(mark)
    strip.axhspan(-limit, limit, color=_FIT, alpha=0.12, linewidth=0)
    outside = np.abs(residuals) > limit
    for chosen, colour in ((~outside, "0.35"), (outside, _ALARM)):
        _bars(strip, to_x, table.edges, np.where(chosen, residuals, np.nan), color=colour)
    strip.set_ylabel("residual of\nthe total (sd)")


def strip_under(ax: Any, unit: str, share: float = 0.25) -> tuple[Any, Any]:
    """New axes that take the lower `share` of the place of `ax`, as `circle_axes` gives them."""
    if ax.get_subplotspec() is None:
        strip = ax.inset_axes([0, -0.36, 1, 0.3])
    else:
        # Taking the strip out of the axes' own cell leaves a user's other panels alone.
        ratios = [1 - share, share]
        upper, lower = ax.get_subplotspec().subgridspec(2, 1, height_ratios=ratios, hspace=0.06)
        ax.set_subplotspec(upper)
        strip = ax.figure.add_subplot(lower)
    ax.set_xlabel("")
    ax.tick_params(labelbottom=False)
    return circle_axes(strip, unit, False)


def comparison(table: pd.DataFrame, *, ax: Axes | None, label: str | None, color: Any) -> Axes:
    """Each model's loss against the best, with two standard errors of the difference."""
    import matplotlib.pyplot as plt

    if ax is None:
        ax = plt.subplots(figsize=(8, 1.6 + 0.27 * len(table)), layout="constrained")[1]
    rows, loss = np.arange(len(table)), -table["elpd_diff"].to_numpy()
    tied, settled = table["within_error"].to_numpy(bool), table["converged"].to_numpy(bool)
    ax.errorbar(loss, rows, xerr=2 * table["dse"], fmt="none", color="0.6", linewidth=1.2)
    marks = (
        (
            tied & settled,
            "D",
            COMPONENT_COLOURS[1] if color is None else color,
            "best, or within error of it",
        ),
        (~tied & settled, "o", _FIT if color is None else color, "worse"),
        (~settled, "x", _ALARM, "did not converge"),
    )
    for chosen, marker, colour, meaning in marks:
        if chosen.any():
            ax.plot(loss[chosen], rows[chosen], marker, color=colour, label=_named(label, meaning))
    if (doubted := table["diag_elpd"].to_numpy() == "unreliable").any():
        ring: dict[str, Any] = {"color": _ALARM, "fillstyle": "none", "markersize": 11}
        ax.plot(loss[doubted], rows[doubted], "o", label="score is unreliable", **ring)
    ax.axvline(0, color="0.3", linewidth=0.8)
    # Losses span orders of magnitude, and the small ones are those that matter.
    linear = (
        10 ** np.ceil(np.log10(max(2 * table["dse"].iloc[1:3].max(), 1))) if len(table) > 1 else 1
    )
    if loss.max() > 10 * linear:
        ax.set_xscale("symlog", linthresh=linear)
        # Powers of ten inside the linear part would crowd the zero.
        ax.set_xticks([tick for tick in ax.get_xticks() if tick == 0 or abs(tick) >= linear])
        ax.set_xlim(min((loss - 2 * table["dse"]).min(), 0) - 0.1 * linear, 2 * loss.max())
    ax.set_yticks(rows, [str(name) for name in table.index], parse_math=False)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xlabel("loss in elpd against the best, ± 2 standard errors")
    ax.set_title(table.attrs.get("title", ""), loc="left", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    ax.grid(axis="x", color="0.92")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def circle_axes(ax: Any, unit: str, polar: bool) -> tuple[Any, Any]:
    """Axes marked round the circle, and the map from radians to their x."""
    import matplotlib.pyplot as plt

    if ax is None:
        options = (
            {"figsize": (7.5, 5.2), "subplot_kw": {"projection": "polar"}}
            if polar
            else {"figsize": (9, 4.6)}
        )
        ax = plt.subplots(layout="constrained", **options)[1]
    elif polar and ax.name != "polar":
        raise ValueError(
            "polar=True needs a polar ax: plt.subplots(subplot_kw={'projection': 'polar'})."
        )
    if ax.name == "polar":
        if not unit.endswith("radians"):
            # Clocks and compasses start at the top and run clockwise.
            ax.set_theta_zero_location("N")
            ax.set_theta_direction(-1)
        if is_axial(unit):
            # The model's circle holds doubled angles, so half a disc shows the true directions.
            ax.set_thetalim(0, np.pi)
            ax.set_xticks(np.linspace(0, np.pi, 7), _tick_labels(unit))
            return ax, lambda angles: np.asarray(angles) / 2
        ax.set_xticks(np.arange(8) * TAU / 8, _tick_labels(unit)[:8])
        return ax, np.asarray
    _mark_turn(ax, unit)
    return ax, lambda angles: from_radians(angles, unit)


def density_label(unit: str) -> str:
    return f"share per {_singular(unit)}"


def _singular(unit: str) -> str:
    return unit.split()[-1].removesuffix("s")


def _tick_labels(unit: str) -> list[str]:
    return {
        "hours": [f"{hour:02d}:00" for hour in range(0, 25, 3)],
        "degrees": [f"{degrees}°" for degrees in range(0, 361, 45)],
        "radians": ["0", "π/4", "π/2", "3π/4", "π", "5π/4", "3π/2", "7π/4", "2π"],
        "axial degrees": [f"{degrees}°" for degrees in range(0, 181, 30)],
        "axial radians": ["0", "π/6", "π/3", "π/2", "2π/3", "5π/6", "π"],
    }[unit]


def _mark_turn(ax: Axes, unit: str) -> None:
    step = 1 if ax.bbox.width > 4 * ax.figure.dpi else 2
    labels = _tick_labels(unit)
    ax.set_xticks(np.linspace(0, period_of(unit), len(labels))[::step], labels[::step])
    ax.set_xlim(0, period_of(unit))
    ax.set_xlabel("time of day" if unit == "hours" else "axis" if is_axial(unit) else "direction")
    ax.spines[["top", "right"]].set_visible(False)


def _bars(
    ax: Axes, to_x: Any, edges: Array, heights: Array, *, bottom: Any = 0.0, **style: Any
) -> None:
    starts, widths = edges[:-1] % TAU, np.diff(edges)
    # A bin across the seam of a straight axis, or of half a disc, shows at both ends.
    closed = ax.name == "polar" and np.isclose(to_x(TAU), TAU)
    seam = np.empty(0, int) if closed else np.flatnonzero(starts + widths > TAU + 1e-9)
    bins = np.append(np.arange(len(starts)), seam)
    starts, drawn = np.append(starts, starts[seam] - TAU), np.isfinite(heights[bins])
    bins, style = bins[drawn], {"linewidth": 0, **style}
    floor = np.broadcast_to(bottom, heights.shape)[bins]
    ax.bar(to_x(starts[drawn]), heights[bins], to_x(widths[bins]), floor, align="edge", **style)


def finish(ax: Any, title: str, ylabel: str) -> Axes:
    # The top goes on following the data, so that a second fit stays in view.
    ax.set_ylim(bottom=0, auto=None)
    ax.set_title(title, loc="left", fontsize="medium")
    if ax.name == "polar":
        # A hole in the middle keeps low densities from shrinking to a dot.
        ax.set_rorigin(-0.5 * ax.get_ylim()[1])
        ax.set_yticklabels([])
        ax.grid(color="0.88")
        ax.set_axisbelow(True)
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.08, 1))
    else:
        ax.set_ylabel(ylabel)
        if ax.get_ylim()[1] >= 1000:
            ax.yaxis.set_major_formatter("{x:,.0f}")
        ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1.0, 1))
    return ax
