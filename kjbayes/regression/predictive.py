"""Posterior predictive checks of a regression, about its one fitted mean."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.core import plots
from kjbayes.regression.submodels.base import Submodel
from kjbayes.regression.submodels.counts import CountSubmodel
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REPLICATES = 1000
_PREDICTED_DAYS = 4000


def plot_check(
    submodel: Submodel, bins: int | None, rng: np.random.Generator, **options: Any
) -> Axes:
    """Observed days against predicted ones or, for events, each bin against its interval."""
    title = plots.literal(f"Predictive check{submodel.design.suffix}")
    counted = isinstance(submodel, CountSubmodel)
    table = submodel.data if counted else submodel.design.events.pooled()
    table = table if bins is None else table.binned(bins)

    def joined(values: Array) -> Array:
        return values.reshape(*values.shape[:-1], len(table.edges) - 1, -1).sum(axis=-1)

    if isinstance(submodel, CountSubmodel):
        ax = plots.days_check(table, *map(joined, _shares(submodel, rng)), **options)
        ax.set_title(title, loc="left", fontsize="medium")
        return ax
    residuals = submodel.residuals()
    observed = joined(residuals.observed.sum(axis=0))
    expected = rng.choice(residuals.probabilities, _REPLICATES) * residuals.exposure.sum(axis=0)
    expected = joined(expected)
    replicated = rng.multinomial(round(observed.sum()), expected / expected.sum(1, keepdims=True))
    ax = plots.predictive_check(table, observed, replicated, title=title, **options)
    if ax.name != "polar":
        plots.add_residuals(ax, table, observed, replicated, options["prob"])
    return ax


def _shares(submodel: CountSubmodel, rng: np.random.Generator) -> tuple[Array, Array]:
    """The shares of the observed days and of predicted ones, with NaN in their gaps."""
    design, rows, noise = submodel.design, submodel.design.days, submodel.fit.noise
    whole = submodel.expected_counts(design.matrix)[design.cell]
    watched = (whole * rows.exposure).sum(axis=1) / whole.sum(axis=1)
    totals = rows.counts.sum(axis=1) / watched
    exposure = np.where(rows.exposure > 0, rows.exposure, np.nan)
    observed = (rows.counts / exposure)[totals > 0] / totals[totals > 0, None]
    days = rng.integers(len(rows), size=_PREDICTED_DAYS)
    predicted = noise.new_days(whole[days], noise.scales[days], rng)
    return observed, predicted / predicted.sum(axis=1, keepdims=True).clip(min=1)
