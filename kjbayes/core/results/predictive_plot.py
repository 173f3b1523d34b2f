"""The posterior predictive check of `Posterior.plot_ppc`: drawing replicates, and plotting them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.core import plots
from kjbayes.core.days.prediction import Predictor

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_REPLICATES = 1000


def plot_predictive_check(
    predictor: Predictor,
    rng: np.random.Generator,
    *,
    ax: Axes | None,
    polar: bool,
    prob: float,
    label: str | None,
    color: ColorType | None,
) -> Axes:
    """Single days if they are clustered, or else the bins' totals, with residuals below."""
    table = predictor.table
    observed = np.nansum(table.counts, axis=0)
    chosen_draws = rng.integers(len(predictor.points), size=_REPLICATES)
    replicated = predictor.replicated_totals(chosen_draws, rng)

    style: dict[str, Any] = {"polar": polar, "prob": prob, "label": label, "color": color}
    if predictor.days_differ:
        observed_days, predicted_days = predictor.shares_to_check(rng)
        ax = plots.days_check(table, observed_days, predicted_days, ax=ax, **style)
    else:
        title = f"Predictive check: {predictor.space.title}"
        ax = plots.predictive_check(table, observed, replicated, title=title, ax=ax, **style)
    if ax.name != "polar":
        plots.add_residuals(ax, table, observed, replicated, prob)
    return ax
