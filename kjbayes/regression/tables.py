"""The tables of a fitted regression, with their titles and notes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from kjbayes.core.results import diagnostics
from kjbayes.core.results.caveats import NOT_CONVERGED
from kjbayes.regression.changes import Changes, windows_of
from kjbayes.regression.contrasts import stem
from kjbayes.regression.effects import effect_rows, figures
from kjbayes.regression.submodels.counts import CountSubmodel
from kjbayes.utils.tables import Table
from kjbayes.utils.units import shift_unit

if TYPE_CHECKING:
    from kjbayes.regression.fit import Regression

# Of the shifts that disagree with the counts, so many are named.
_MOST_NOTES = 60
_NO_DRIFT = (
    "This fit was made by version 0.1, so the intervals of effects() allow for no drift. Fit it "
    "again for those that do."
)


def changes(fit: Regression, prob: float, windows: Any, smooth: float, groups: bool) -> Table:
    cells = windows_of(windows, fit.dataset.rows.unit)
    rows: dict[tuple[Any, ...], Any] = {}
    shares = "Heights and windows are of shares, since no total is modelled."
    notes = [shares * (not fit.submodels[0].has_total)]
    for one in fit.submodels:
        found = Changes.of(one, smooth, groups)
        rows |= {(one.design.level, *row[:2]): row[2] for row in found.rows(prob, cells)}
        notes += [*found.interaction_notes(), *found.span_notes(), *found.shoulder_notes()]
        notes += [*found.window_notes(cells), *found.warnings()]
    return _term_table(fit, "Changes", rows, prob, notes)


def effects(fit: Regression, prob: float, groups: bool) -> Table:
    rows: dict[tuple[Any, ...], Any] = {}
    disagreements: list[str] = []
    found = [Changes.of(one, 1, groups) for one in fit.submodels]
    for changes in found:
        own = list(effect_rows(changes.submodel, prob, changes.groups))
        rows |= {(changes.submodel.design.level, *row[:2]): row[2] for row in own}
        disagreements += changes.disagreements(own)
    others = len(disagreements) - _MOST_NOTES
    notes = [
        "These are the mixture's coefficients. For what happens to the counts, see changes().",
        "A volume is the component's share of the events." * (not fit.submodels[0].has_total),
        *(note for one in found for note in one.interaction_notes()),
        *disagreements[:_MOST_NOTES],
        f"{others:,} more shifts disagree with their peaks." * (others > 0),
        _NO_DRIFT * fit.submodels[0].settings.get("tempered", False),
    ]
    return _term_table(fit, "Effects", rows, prob, notes)


def odd_days(fit: Regression) -> Table:
    rows = fit.dataset.rows
    table = fit.dataset.labels(rows.dates, rows.groups).assign(
        weight=1.0, counted=np.nan, expected=np.nan
    )
    if rows.dates is None:
        table.insert(0, "row", np.flatnonzero(fit.dataset.watched))
    for one in fit.submodels:
        if isinstance(one, CountSubmodel):
            totals = (x.sum(axis=1) for x in (one.design.days.counts, one.fit.expected))
            figures = np.column_stack([one.weights, *totals])
            table.loc[one.design.chosen, ["weight", "counted", "expected"]] = figures
    odd = Table(table[table["weight"] < 1].sort_values("weight", ignore_index=True))
    odd.attrs["title"] = f"Days that were weighted down: {len(odd):,} of {len(rows):,}"
    return odd


def summary(fit: Regression, prob: float) -> Table:
    rows, unit = {}, fit.dataset.rows.unit
    shifts, per_radian = shift_unit(unit)
    for one in fit.submodels:
        angles = dict.fromkeys(one.layout.space.family.angles, "radians")
        for label, (name, draws) in one.tracks.items():
            place_unit = (angles | {"peak": unit, "mu": unit}).get(name)
            values = draws * per_radian if name == "shift" else draws
            row = diagnostics.describe(values, prob, place_unit=place_unit)
            clock = row.pop("clock")
            row |= one.mixing[label] | ({"clock": clock} if unit == "hours" else {})
            rows[one.design.level, label] = row
    notes = [
        *fit.description,
        f"{prob:.0%} intervals. peak (a component's mode) and mu are in {unit}.",
        f"Spreads are in {shifts}, and in logs of volume." * bool(fit.dataset.formula.factors),
        "total is that of a typical group; at().total is the mean of all."
        * (fit.submodels[0].has_total and bool(fit.dataset.formula.factors)),
        "See changes() for what the terms do.",
        *(f"Warning: {problem}" for problem in (*fit.problems, *fit.caveats)),
    ]
    title = f"{fit.submodels[0].layout.space.title}: {fit.formula}"
    return _table(fit, rows, ["quantity"], title=title, notes=notes)


def _term_table(
    fit: Regression, title: str, rows: dict[Any, Any], prob: float, notes: list[str]
) -> Table:
    later = "later" if fit.dataset.rows.unit == "hours" else "towards larger angles"
    warnings = [NOT_CONVERGED] * (not fit.converged) + fit.caveats
    notes = [
        f"{prob:.0%} intervals. A positive shift is {later}.",
        "The formula has no terms." * (not rows),
        *notes,
        *(f"Warning: {text}" for text in warnings),
    ]
    return _table(fit, rows, ["term", "quantity"], f"{title}: {fit.formula}", notes)


def _table(
    fit: Regression,
    rows: dict[tuple[Any, ...], Any],
    names: list[str],
    title: str,
    notes: list[str],
) -> Table:
    """A table whose first level, that of `by`, is dropped if there is none."""
    index = _index_in_order(list(rows), [fit.by, *names])
    columns = None if rows else list(figures(np.zeros(2), 0.5, "", ""))
    table = Table(list(rows.values()), index if fit.by else index.droplevel(0), columns)
    table.attrs.update(title=title, notes=list(dict.fromkeys(filter(None, notes))))
    return table


def _index_in_order(keys: list[tuple[Any, ...]], names: list[str | None]) -> pd.MultiIndex:
    """With levels in the order of the rows, pandas takes it as sorted, and so looks up silently."""
    levels, codes = [], []
    for place in range(len(names)):
        labels = [key[place] for key in keys]
        # Each value of `by` has its own labels for one term, such as "weekday[...]".
        stems = pd.factorize(pd.Series([stem(str(label)) for label in labels]))[0]
        levels.append(pd.Index([labels[k] for k in np.argsort(stems, kind="stable")]).unique())
        codes.append(levels[-1].get_indexer(pd.Index(labels)))
    return pd.MultiIndex(levels, codes, names=names)
