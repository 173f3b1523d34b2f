"""Plots of fitted densities over their data, and of densities drawn from a prior."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.families import Family
from kjbayes.core.families.base import Params
from kjbayes.core.plots.circle import ToX, circle_axes, density_label, draw_bars, finish
from kjbayes.core.plots.style import (
    ALARM_COLOUR,
    BAND_COLOUR,
    COMPONENT_COLOURS,
    DATA_COLOUR,
    PRIOR_COLOUR,
    legend_text,
    literal,
    next_colour,
)
from kjbayes.utils.units import TAU, Array, period_of, position, unwrap, wrap

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

#: Where a curve is drawn: every five minutes, with midnight at both ends.
CURVE_ANGLES = np.linspace(0, TAU, 289)
# A mixture is drawn every two minutes.
_MIXTURE_ANGLES = np.linspace(0, TAU, 721)
# Draws are thinned to about this many.
_MOST_CURVES = 1000
# So many draws are enough to scale the histogram.
_DRAWS_FOR_SCALE = 20
_PRIOR_TITLE = "What the prior expects"
_BOTH_TITLE = "Prior, data and posterior"
_PRIOR_DRAWS_SHOWN = 8
# A drawn density stays in view up to this many times the height of the prior's mean.
_HIGHEST_DRAW = 4


class _Heights(NamedTuple):
    """What a fit's plot shows, per unit of the data. Densities are at `_MIXTURE_ANGLES`."""

    #: The weighted components, with shape (draws, angles, components).
    components: Array
    #: The weighted uniform, with shape (draws, 1).
    uniform: Array
    #: With shape (draws, angles).
    mixture: Array
    #: The data's, with NaN in a bin that was never observed.
    histogram: Array


def curve(
    ax: Axes,
    unit: str,
    densities: Array,
    prob: float,
    *,
    label: str,
    color: ColorType | None = None,
) -> Array:
    """Draw the mean and band of `densities`, per radian at `CURVE_ANGLES`, and return the mean."""
    _, to_x = circle_axes(ax, unit, False)
    x = to_x(CURVE_ANGLES)
    colour = next_colour(ax, color)
    heights = densities * TAU / period_of(unit)
    mean: Array = heights.mean(axis=0)
    low, high = np.quantile(heights, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    ax.fill_between(x, low, high, color=colour, alpha=0.15, linewidth=0)
    ax.plot(x, mean, color=colour, linewidth=1.6, label=literal(label))
    return mean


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
    color: ColorType | None = None,
    corrected: Array | None = None,
) -> Axes:
    """Observed shares under the density. `params` have a leading axis of one or more draws.

    A fit that has a `label`, or joins another on `ax`, is drawn in one colour with no components.
    `corrected` has draws of the density with its model discrepancy, at `CURVE_ANGLES`.
    """
    ax, to_x = circle_axes(ax, table.unit, polar)
    name = f"{family.title[0].upper()}{family.title[1:]} mixture"
    colour = next_colour(ax, color)
    heights = _heights(table, family, params)

    joins_another = bool(ax.lines and ax.get_title(loc="left"))
    if label is not None or joins_another:
        return _compared_fit(ax, to_x, table, heights, corrected, name, label, colour, prob)

    draw_bars(ax, to_x, table.edges, heights.histogram, color=DATA_COLOUR, label="data")
    x = to_x(_MIXTURE_ANGLES)
    if len(heights.mixture) > 1:
        low, high = np.quantile(heights.mixture, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        shade = BAND_COLOUR if color is None else color
        text = f"{prob:.0%} credible band"
        ax.fill_between(x, low, high, color=shade, alpha=0.4, linewidth=0, label=text)
    ax.plot(x, heights.mixture.mean(axis=0), color=colour, linewidth=1.6, label="fitted density")

    modes = family.mode(*family.values(params))
    _draw_components(ax, to_x, table.unit, heights.components.mean(axis=0), modes, labels)
    if family.has_uniform:
        uniform = np.full_like(x, heights.uniform.mean())
        ax.plot(x, uniform, ":", color="0.35", linewidth=1.2, label="uniform")
    if corrected is not None:
        curve(ax, table.unit, corrected, prob, label="with model discrepancy", color=ALARM_COLOUR)
    return finish(ax, name, density_label(table.unit))


def _heights(table: Counts, family: Family, params: Params) -> _Heights:
    radians_per_unit = TAU / period_of(table.unit)
    stride = max(len(params["mu"]) // _MOST_CURVES, 1)
    values = [value[::stride, None] for value in family.values(params)]
    weights = params["weights"][::stride, None]

    scaled, log_scale = family.weighted_densities(np, _MIXTURE_ANGLES, values, weights)
    components = scaled * np.exp(log_scale)[..., None] * radians_per_unit
    uniform = np.zeros((len(weights), 1))
    if family.has_uniform:
        uniform = weights[..., -1] / TAU * radians_per_unit
    mixture = components.sum(axis=-1) + uniform

    few_values = [value[:_DRAWS_FOR_SCALE] for value in values]
    few_weights = weights[:_DRAWS_FOR_SCALE]
    fitted = family.mixture_arc(np, table.edges[:-1], table.edges[1:], few_values, few_weights)
    histogram = _histogram(table, fitted.mean(axis=0)) * radians_per_unit
    return _Heights(components, uniform, mixture, histogram)


def _histogram(table: Counts, fitted_probabilities: Array) -> Array:
    """The data's density per radian in each bin, allowing for exposure."""
    weighted_terms = table.weighted_terms()
    exposure = weighted_terms.bin_exposure
    observed = exposure > 0
    rates = np.divide(weighted_terms.counts, exposure, out=np.zeros(len(observed)), where=observed)
    # Where part of the circle was never observed, the bars hold only the fit's share of the rest.
    observed_share = fitted_probabilities[observed].sum()
    densities = rates / rates.sum() * observed_share / np.diff(table.edges)
    return np.where(observed, densities, np.nan)


def _draw_components(
    ax: Axes, to_x: ToX, unit: str, components: Array, modes: Array, labels: Sequence[str]
) -> None:
    """Each column of `components` as a dashed line, with a dot at the mean of its `modes`."""
    x = to_x(_MIXTURE_ANGLES)
    for k, component in enumerate(components.T):
        colour = COMPONENT_COLOURS[k % len(COMPONENT_COLOURS)]
        mode = float(wrap(unwrap(modes[:, k]).mean()))
        text = f"component {literal(labels[k])}, mode at {position(mode, unit)}"
        ax.plot(x, component, "--", color=colour, linewidth=1.2, label=text)
        height = np.interp(mode, _MIXTURE_ANGLES, component)
        ax.plot(to_x(mode), height, "o", color=colour, markersize=4)


def _compared_fit(
    ax: Axes,
    to_x: ToX,
    table: Counts,
    heights: _Heights,
    densities: Array | None,
    name: str,
    label: str | None,
    colour: ColorType,
    prob: float,
) -> Axes:
    """A fit among others, as one histogram and one curve: `densities`, or else the mixture."""
    title = ax.get_title(loc="left")
    over_prior = title in (_PRIOR_TITLE, _BOTH_TITLE)
    bar_colour = None if over_prior else colour
    _add_histogram(ax, to_x, table.edges, heights.histogram, bar_colour)

    if densities is None:
        radians_per_unit = TAU / period_of(table.unit)
        per_unit = [np.interp(CURVE_ANGLES, _MIXTURE_ANGLES, draw) for draw in heights.mixture]
        densities = np.array(per_unit) / radians_per_unit
    if label is None:
        has_draws = len(heights.mixture) > 1
        label = "posterior" if over_prior and has_draws else name
    curve(ax, table.unit, densities, prob, label=label, color=colour)

    if over_prior:
        title = _BOTH_TITLE
    elif title in ("", name):
        title = name
    else:
        title = "Fits and their data"
    return finish(ax, title, density_label(table.unit))


def _add_histogram(
    ax: Axes, to_x: ToX, edges: Array, heights: Array, colour: ColorType | None
) -> None:
    """Bars in a fit's `colour`, or in grey if it has none or shares its data with another fit."""
    earlier = list(ax.containers)
    draw_bars(ax, to_x, edges, heights, color=colour, alpha=0.12)
    bars: Any = ax.containers[-1]
    for other in earlier:
        other_heights = getattr(other, "datavalues", [])
        if len(other_heights) == len(bars) and np.allclose(other_heights, bars.datavalues):
            bars.remove()
            bars = other
            colour = None
            break
    if colour is None:
        for bar in bars:
            bar.set(color=DATA_COLOUR, alpha=1.0, zorder=0)


def prior(
    densities: Array,
    unit: str,
    peaks: Mapping[str, float],
    *,
    ax: Axes | None,
    polar: bool,
    prob: float,
    label: str | None,
    color: ColorType | None,
) -> Axes:
    """A few of `densities`, at `CURVE_ANGLES`, over their band, with the stated `peaks` marked."""
    from matplotlib.lines import Line2D

    ax, to_x = circle_axes(ax, unit, polar)
    over_fit = bool(ax.lines) and ax.get_title(loc="left") != _PRIOR_TITLE
    colour = next_colour(ax, color) if color is not None or label else PRIOR_COLOUR
    text = f"{label or 'prior'}: mean and {prob:.0%} band"
    mean = curve(ax, unit, densities, prob, label=text, color=colour)

    style: dict[str, Any] = {"color": colour, "linewidth": 0.7, "alpha": 0.6}
    shown = densities[:_PRIOR_DRAWS_SHOWN] * TAU / period_of(unit)
    top = min(shown.max(), _HIGHEST_DRAW * mean.max())
    ax.update_datalim([(0.0, top)])
    for heights in shown:
        # Unlike `plot`, this leaves the axes' limits alone, which one sharp draw would stretch.
        ax.add_artist(Line2D(to_x(CURVE_ANGLES), heights, **style))
    ax.plot([], [], label=legend_text(label, f"{_PRIOR_DRAWS_SHOWN} draws from it"), **style)

    for name, angle in peaks.items():
        x = float(to_x(angle % TAU))
        y = float(np.interp(angle % TAU, CURVE_ANGLES, mean))
        ax.plot(x, y, "v", color=colour, markersize=5)
        ax.annotate(literal(name), (x, y), (0, 6), textcoords="offset points", ha="center")
    title = _BOTH_TITLE if over_fit else _PRIOR_TITLE
    return finish(ax, title, density_label(unit))
