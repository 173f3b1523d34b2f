"""The tables of a fitted regression, with their titles and notes."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from kjbayes.core.results import diagnostics
from kjbayes.core.results.caveats import NOT_CONVERGED
from kjbayes.regression.changes import Changes, windows_of
from kjbayes.regression.effects import Row, effect_rows, figures
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.submodels.base import Submodel
from kjbayes.regression.submodels.counts import CountSubmodel
from kjbayes.utils.tables import Table
from kjbayes.utils.units import shift_unit

# Of the shifts that disagree with the counts, so many are named.
_MOST_DISAGREEMENTS = 60
_FROM_VERSION_0_1 = (
    "This fit was made by version 0.1, so the intervals of effects() allow for no autocorrelation. "
    "Fit it again for those that do."
)

#: Each row's figures, by its value of `by` and its other labels.
type _Rows = dict[tuple[Any, ...], dict[str, Any]]


class _Fit(Protocol):
    """What the tables need of a `Regression`."""

    dataset: Dataset
    submodels: list[Submodel]
    formula: str
    by: str | None

    @property
    def converged(self) -> bool: ...
    @property
    def problems(self) -> tuple[str, ...]: ...
    @property
    def caveats(self) -> list[str]: ...


def changes(fit: _Fit, prob: float, windows: object, smooth: float, groups: bool) -> Table:
    window_shares = windows_of(windows, fit.dataset.rows.unit)
    strata = [Changes.of(submodel, smooth, groups) for submodel in fit.submodels]
    rows: _Rows = {}
    notes = []
    if not fit.submodels[0].has_total:
        notes.append("Heights and windows are of shares, since no total is modelled.")
    for stratum in strata:
        rows |= _keyed(stratum.submodel, stratum.rows(prob, window_shares))
        notes += stratum.interaction_notes()
        notes += stratum.span_notes()
        notes += stratum.shoulder_notes()
        notes += stratum.window_notes(window_shares)
        notes += stratum.warnings()
    return _term_table(fit, strata, "Changes", rows, prob, notes)


def effects(fit: _Fit, prob: float, groups: bool) -> Table:
    strata = [Changes.of(submodel, 1, groups) for submodel in fit.submodels]
    rows: _Rows = {}
    disagreements: list[str] = []
    for stratum in strata:
        of_stratum = list(effect_rows(stratum.submodel, prob, stratum.groups))
        rows |= _keyed(stratum.submodel, of_stratum)
        disagreements += stratum.disagreements(of_stratum)

    first = fit.submodels[0]
    notes = ["These are the mixture's coefficients. For what happens to the counts, see changes()."]
    if not first.has_total:
        notes.append("A volume is the component's share of the events.")
    for stratum in strata:
        notes += stratum.interaction_notes()
    notes += disagreements[:_MOST_DISAGREEMENTS]
    unnamed = len(disagreements) - _MOST_DISAGREEMENTS
    if unnamed > 0:
        notes.append(f"{unnamed:,} more shifts disagree with their peaks.")
    if isinstance(first, CountSubmodel) and first.is_from_version_0_1:
        notes.append(_FROM_VERSION_0_1)
    return _term_table(fit, strata, "Effects", rows, prob, notes)


def odd_days(fit: _Fit) -> Table:
    """The outlying days, whose robustness weights are below 1."""
    rows = fit.dataset.rows
    table = fit.dataset.labels(rows.dates, rows.groups)
    table = table.assign(weight=1.0, counted=np.nan, expected=np.nan)
    if rows.dates is None:
        table.insert(0, "row", np.flatnonzero(fit.dataset.observed))
    for submodel in fit.submodels:
        if isinstance(submodel, CountSubmodel):
            totals = submodel.daily_totals()
            values = np.column_stack([totals.weights, totals.counted, totals.expected])
            table.loc[submodel.design.chosen, ["weight", "counted", "expected"]] = values

    outliers = Table(table[table["weight"] < 1].sort_values("weight", ignore_index=True))
    outliers.attrs["title"] = f"Days that were weighted down: {len(outliers):,} of {len(rows):,}"
    return outliers


def description(fit: _Fit) -> list[str]:
    """What was fitted, and how each row counted."""
    dataset = fit.dataset
    rows = dataset.rows
    first = fit.submodels[0]
    is_counts = isinstance(first, CountSubmodel)

    groups = f" in {len(dataset.groups):,} groups" if dataset.group_names else ""
    fitted = f"Fitted to {len(rows):,} {rows.noun}s{groups}."
    if unobserved := len(dataset.every_row) - len(rows):
        fitted += f" {unobserved:,} more were not observed at all."
    if is_counts:
        fitted += " Intervals allow for clustering by day, and for autocorrelation."
    else:
        fitted += " They are taken as independent, given the covariates."

    lines = [fitted]
    if first.settings.get("chosen"):
        lines.append("The mixture was chosen by 'auto'.")
    outliers = int((odd_days(fit)["weight"] < 0.5).sum()) if is_counts else 0
    if outliers:
        lines.append(f"Outlying days with under half weight: {outliers:,}. See odd_days().")
    return lines


def summary(fit: _Fit, prob: float) -> Table:
    unit = fit.dataset.rows.unit
    rows: _Rows = {}
    for submodel in fit.submodels:
        rows |= _summary_rows(submodel, prob, unit)

    first = fit.submodels[0]
    notes = description(fit)
    notes.append(f"{prob:.0%} intervals. peak (a component's mode) and mu are in {unit}.")
    if fit.dataset.formula.factors:
        unit_of_shifts, _ = shift_unit(unit)
        notes.append(f"SDs between groups are in {unit_of_shifts}, and in logs of volume.")
        if first.has_total:
            notes.append("total is that of a typical group; at().total is the mean of all.")
    notes.append("See changes() for what the terms do.")
    notes += [f"Warning: {problem}" for problem in (*fit.problems, *fit.caveats)]
    title = f"{first.layout.space.title}: {fit.formula}"
    return _table(fit, rows, ["quantity"], title, notes, stems={})


def _summary_rows(submodel: Submodel, prob: float, unit: str) -> _Rows:
    _, per_radian = shift_unit(unit)
    angle_units = dict.fromkeys(submodel.layout.space.family.angles, "radians")
    angle_units |= {"peak": unit, "mu": unit}
    rows: _Rows = {}
    for label, (kind, draws) in submodel.scalar_traces.items():
        values = draws * per_radian if kind == "shift" else draws
        row = diagnostics.describe(values, prob, place_unit=angle_units.get(kind))
        clock = row.pop("clock")
        row |= submodel.mixing[label]
        if unit == "hours":
            row["clock"] = clock
        rows[submodel.design.level, label] = row
    return rows


def _keyed(submodel: Submodel, rows: Iterable[Row]) -> _Rows:
    level = submodel.design.level
    return {(level, term, quantity): values for term, quantity, values in rows}


def _term_table(
    fit: _Fit, strata: list[Changes], title: str, rows: _Rows, prob: float, notes: list[str]
) -> Table:
    """A table by term and quantity, with `notes` between those that every such table has."""
    later = "later" if fit.dataset.rows.unit == "hours" else "towards larger angles"
    all_notes = [f"{prob:.0%} intervals. A positive shift is {later}."]
    if not rows:
        all_notes.append("The formula has no terms.")
    all_notes += notes
    if not fit.converged:
        all_notes.append(f"Warning: {NOT_CONVERGED}")
    all_notes += [f"Warning: {caveat}" for caveat in fit.caveats]

    stems = {label: stem for stratum in strata for label, stem in stratum.stems.items()}
    return _table(fit, rows, ["term", "quantity"], f"{title}: {fit.formula}", all_notes, stems)


def _table(
    fit: _Fit, rows: _Rows, names: list[str], title: str, notes: list[str], stems: Mapping[str, str]
) -> Table:
    """A table whose first level, that of `by`, is dropped if there is none."""
    index = _index_in_order(list(rows), [fit.by, *names], stems)
    if not fit.by:
        index = index.droplevel(0)
    # A table with no rows still has its columns.
    columns = None if rows else list(figures(np.zeros(2), 0.5, "", ""))
    table = Table(list(rows.values()), index, columns)
    table.attrs.update(title=title, notes=list(dict.fromkeys(notes)))
    return table


def _index_in_order(
    keys: list[tuple[Any, ...]], names: list[str | None], stems: Mapping[str, str]
) -> pd.MultiIndex:
    """With levels in the order of the rows, pandas takes it as sorted, and so looks up silently."""
    levels = []
    codes = []
    for place in range(len(names)):
        labels = [key[place] for key in keys]
        # Each value of `by` has different labels for one term, such as "weekday[...]".
        of_labels = [stems.get(str(label), str(label)) for label in labels]
        stem_numbers, _ = pd.factorize(pd.Series(of_labels))
        order = np.argsort(stem_numbers, kind="stable")
        level = pd.Index([labels[k] for k in order]).unique()
        levels.append(level)
        codes.append(level.get_indexer(pd.Index(labels)))
    return pd.MultiIndex(levels, codes, names=names)
