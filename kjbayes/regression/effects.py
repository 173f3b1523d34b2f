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
    described = describe(draws, prob)
    del described["clock"]
    return {"peak": peak, **described, "unit": unit}


def effect_rows(submodel: Submodel, prob: float, groups: bool) -> Iterator[Row]:
    m, names = submodel.layout.m, submodel.component_names
    unit, per_radian = shift_unit(submodel.design.rows.unit)
    for contrast in contrasts(submodel.design, groups):
        rows = contrast.applied(np.zeros(submodel.layout.columns))
        start, end = map(submodel.placements, rows)
        shifts, volumes = per_radian * (end - start)[:, :m], 100 * np.expm1(end - start)[:, m:]
        for k, name in enumerate(names):
            yield contrast.label, f"shift {k + 1}", figures(shifts[:, k], prob, name, unit)
        for k, name in enumerate(names if m > 1 or submodel.has_total else ()):
            yield contrast.label, f"volume {k + 1}", figures(volumes[:, k], prob, name, "%")
        if submodel.has_total:
            totals = submodel.log_total(rows[1]) - submodel.log_total(rows[0])
            yield contrast.label, "total", figures(100 * np.expm1(totals), prob, "", "%")
