"""The plot of a comparison of models by their predictive scores."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kjbayes.core.plots.style import ALARM_COLOUR, COMPONENT_COLOURS, FIT_COLOUR, legend_text
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


def comparison(
    table: pd.DataFrame, *, ax: Axes | None, label: str | None, color: ColorType | None
) -> Axes:
    """Each model's loss against the best, with two standard errors of the difference."""
    import matplotlib.pyplot as plt

    if ax is None:
        height = 1.6 + 0.27 * len(table)
        _, ax = plt.subplots(figsize=(8, height), layout="constrained")
    rows = np.arange(len(table))
    loss = -table["elpd_diff"].to_numpy()
    margins = 2 * table["dse"]
    ax.errorbar(loss, rows, xerr=margins, fmt="none", color="0.6", linewidth=1.2)
    _mark_models(ax, table, loss, label, color)
    ax.axvline(0, color="0.3", linewidth=0.8)
    _scale_losses(ax, loss, margins)

    ax.set_yticks(rows, [str(name) for name in table.index], parse_math=False)
    ax.set_ylim(len(table) - 0.4, -0.6)
    ax.set_xlabel("loss in elpd against the best, ± 2 standard errors")
    ax.set_title(table.attrs.get("title", ""), loc="left", fontsize="medium")
    ax.legend(frameon=False, fontsize="small", loc="upper right")
    ax.grid(axis="x", color="0.92")
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _mark_models(
    ax: Axes, table: pd.DataFrame, loss: Array, label: str | None, color: ColorType | None
) -> None:
    rows = np.arange(len(table))
    tied = table["within_error"].to_numpy(bool)
    converged = table["converged"].to_numpy(bool)
    best_colour = COMPONENT_COLOURS[1] if color is None else color
    worse_colour = FIT_COLOUR if color is None else color
    groups = (
        (tied & converged, "D", best_colour, "best, or within error of it"),
        (~tied & converged, "o", worse_colour, "worse"),
        (~converged, "x", ALARM_COLOUR, "did not converge"),
    )
    for chosen, marker, colour, meaning in groups:
        if chosen.any():
            text = legend_text(label, meaning)
            ax.plot(loss[chosen], rows[chosen], marker, color=colour, label=text)

    unreliable = table["diag_elpd"].to_numpy() == "unreliable"
    if unreliable.any():
        ring: dict[str, Any] = {"color": ALARM_COLOUR, "fillstyle": "none", "markersize": 11}
        ax.plot(loss[unreliable], rows[unreliable], "o", label="score is unreliable", **ring)


def _scale_losses(ax: Axes, loss: Array, margins: pd.Series) -> None:
    """Losses span orders of magnitude, and the small ones matter most: use a symmetric log axis."""
    # The axis is linear up to the power of ten that holds the runners-up's margins of error.
    linear_up_to = 1
    if len(loss) > 1:
        widest_margin = max(margins.iloc[1:3].max(), 1)
        linear_up_to = 10 ** np.ceil(np.log10(widest_margin))

    if loss.max() > 10 * linear_up_to:
        ax.set_xscale("symlog", linthresh=linear_up_to)
        # Powers of ten inside the linear part would crowd the zero.
        ticks = [tick for tick in ax.get_xticks() if tick == 0 or abs(tick) >= linear_up_to]
        ax.set_xticks(ticks)
        leftmost = min((loss - margins).min(), 0)
        ax.set_xlim(leftmost - 0.1 * linear_up_to, 2 * loss.max())
