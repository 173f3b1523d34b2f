"""Posterior predictive checks of a regression, about its one fitted mean."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.core import plots
from kjbayes.core.data.counts import Counts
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
    if isinstance(submodel, CountSubmodel):
        table = submodel.data if bins is None else submodel.data.binned(bins)
        observed, predicted = _day_shares(submodel, rng)
        ax = plots.days_check(table, _joined(observed, table), _joined(predicted, table), **options)
        ax.set_title(title, loc="left", fontsize="medium")
        return ax

    table = submodel.design.events.pooled()
    if bins is not None:
        table = table.binned(bins)
    observed, replicated = _event_counts(submodel, table, rng)
    ax = plots.predictive_check(table, observed, replicated, title=title, **options)
    if ax.name != "polar":
        plots.add_residuals(ax, table, observed, replicated, options["prob"])
    return ax


def _joined(values: Array, table: Counts) -> Array:
    """Sums along the last axis, in the bins of `table`."""
    sums: Array = values.reshape(*values.shape[:-1], len(table.edges) - 1, -1).sum(axis=-1)
    return sums


def _event_counts(
    submodel: Submodel, table: Counts, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The events in the bins of `table`: those observed, and replicates with the same total."""
    residuals = submodel.residuals()
    observed = _joined(residuals.observed.sum(axis=0), table)
    probabilities = rng.choice(residuals.probabilities, _REPLICATES)
    expected = _joined(probabilities * residuals.exposure.sum(axis=0), table)
    shares = expected / expected.sum(axis=1, keepdims=True)
    return observed, rng.multinomial(round(observed.sum()), shares)


def _day_shares(submodel: CountSubmodel, rng: np.random.Generator) -> tuple[Array, Array]:
    """The shares of the observed days and of predicted ones, with NaN in their gaps."""
    design = submodel.design
    rows = design.days
    whole_days = submodel.expected_counts(design.matrix)[design.cell]

    # A day with gaps is scaled up by the share of its fitted mean that was observed.
    observed_share = (whole_days * rows.exposure).sum(axis=1) / whole_days.sum(axis=1)
    totals = rows.counts.sum(axis=1) / observed_share
    exposure = np.where(rows.exposure > 0, rows.exposure, np.nan)
    has_counts = totals > 0
    observed = (rows.counts / exposure)[has_counts] / totals[has_counts, None]

    noise = submodel.fit.noise
    days = rng.integers(len(rows), size=_PREDICTED_DAYS)
    predicted = noise.new_days(whole_days[days], noise.scales[days], rng)
    return observed, predicted / predicted.sum(axis=1, keepdims=True).clip(min=1)
