"""The mixture's coefficients: how each term shifts each component, and changes its volume."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from kjbayes.core.results.diagnostics import describe
from kjbayes.regression.contrasts import contrasts
from kjbayes.regression.submodels.base import Submodel
from kjbayes.utils.units import Array, shift_unit

#: A row of a table: its term, its quantity, and its figures.
type Row = tuple[str, str, dict[str, Any]]


def figures(draws: Array, prob: float, peak: str, unit: str) -> dict[str, Any]:
    """The columns of one row. `peak` says where its peak or component lies."""
    described = describe(draws, prob)
    del described["clock"]
    return {"peak": peak, **described, "unit": unit}


def effect_rows(submodel: Submodel, prob: float, groups: bool) -> Iterator[Row]:
    """For each contrast, each shift, each volume and the total, from the average row."""
    m = submodel.layout.m
    names = submodel.component_names
    unit, per_radian = shift_unit(submodel.design.rows.unit)
    average_row = np.zeros(submodel.layout.columns)
    for contrast in contrasts(submodel.design, groups):
        before, after = contrast.applied(average_row)
        effects = submodel.linear_predictors(after) - submodel.linear_predictors(before)

        shifts = per_radian * effects[:, :m]
        for k, name in enumerate(names):
            yield contrast.label, f"shift {k + 1}", figures(shifts[:, k], prob, name, unit)

        # The share of a lone component cannot change.
        if m > 1 or submodel.has_total:
            volumes = 100 * np.expm1(effects)[:, m:]
            for k, name in enumerate(names):
                yield contrast.label, f"volume {k + 1}", figures(volumes[:, k], prob, name, "%")

        if submodel.has_total:
            log_ratios = submodel.log_total(after) - submodel.log_total(before)
            yield contrast.label, "total", figures(100 * np.expm1(log_ratios), prob, "", "%")
