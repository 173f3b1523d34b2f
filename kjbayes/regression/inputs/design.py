"""The design matrix of one mixture: standardised terms, then the random intercepts.

Terms are centred and divided by two standard deviations (Gelman, 2008, Statistics in Medicine), so
that one prior suits them all. We scale each column of the design, not each input, and divide any
column with two values by its range. Random intercepts have orthonormal sum-to-zero contrasts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self, cast

import numpy as np
import pandas as pd

from kjbayes.reading.report import plural
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.rows import DayRows, EventRows, SightingDays
from kjbayes.utils.units import Array

# Beyond this the fit takes hours, and a column of labels is likelier than such a model.
_MOST_LEVELS_OF_BY = 64
# A column counts as a combination of others if they leave less than this part of it.
_COLLINEAR = 1e-7
# A smaller weight in such a combination is rounding error.
_SMALLEST_WEIGHT = 1e-5
# A contrast is estimable if it has no more than this along any direction that the data leave free.
_ESTIMABLE = 1e-6
# Keeps a constant column from being divided by zero.
_SMALLEST_NORM = 1e-300
# Rows that are needed beyond one for each coefficient, to estimate the variation between days.
_SPARE_ROWS = 5


class Factor(NamedTuple):
    """A ``(1 | name)`` term.

    The random intercepts of its `levels` are `basis @ coefficients`, and so sum to zero. The
    coefficients belong to these `columns` of the design.
    """

    name: str
    levels: list[str]
    basis: Array
    columns: slice


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that one value of `by` holds, grouped by covariate pattern.

    A covariate pattern (`cell`, in the names here) is a distinct row of the variables.

    Attributes
    ----------
    level : object
        The value of `by`, or None.
    chosen : (rows,) array
        Where these rows lie among the dataset's.
    cells : (patterns,) array
        Where these covariate patterns lie among the dataset's.
    cell : (rows,) array
        Each row's place among `cells`.
    """

    dataset: Dataset
    level: object
    chosen: Array
    cells: Array
    cell: Array
    factors: tuple[Factor, ...]

    @classmethod
    def of(cls, dataset: Dataset, level: object, bases: list[Array] | None = None) -> Self:
        """The design where `by` is `level`. A loaded fit gives each factor's saved basis."""
        patterns, pattern_of_row = dataset.cells
        in_level = np.ones(len(patterns), bool)
        if dataset.by is not None:
            in_level = np.asarray(patterns[dataset.by] == level)
        chosen = np.flatnonzero(in_level[pattern_of_row])
        cells, cell = np.unique(pattern_of_row[chosen], return_inverse=True)

        factors = []
        start = len(dataset.terms.labels)
        for number, name in enumerate(dataset.formula.factors):
            names = level_names(patterns[name].iloc[cells])
            levels, level_of_pattern = np.unique(names, return_inverse=True)
            if bases is None:
                sizes = np.bincount(level_of_pattern[cell], dataset.rows.information[chosen])
                basis = _zero_sum_basis(sizes)
            else:
                basis = bases[number]
            stop = start + len(levels) - 1
            factors.append(Factor(name, levels.tolist(), basis, slice(start, stop)))
            start = stop
        return cls(dataset, level, chosen, cells, cell, tuple(factors))

    @cached_property
    def rows(self) -> DayRows | EventRows:
        return self.dataset.rows.select(self.chosen)

    @property
    def days(self) -> DayRows:
        """The rows, for a caller that knows them to be days."""
        return cast(DayRows, self.rows)

    @cached_property
    def _events(self) -> tuple[EventRows, Array]:
        return self.rows.as_events()

    @property
    def events(self) -> EventRows:
        return self._events[0]

    @property
    def event_rows(self) -> Array:
        """Each event's place among the rows."""
        return self._events[1]

    @property
    def event_cells(self) -> Array:
        """Each event's covariate pattern."""
        patterns: Array = self.cell[self.event_rows]
        return patterns

    @cached_property
    def table(self) -> pd.DataFrame:
        """The variables, with a row for each covariate pattern."""
        patterns, _ = self.dataset.cells
        return patterns.iloc[self.cells].reset_index(drop=True)

    @cached_property
    def sizes(self) -> Array:
        """The number of rows with each covariate pattern."""
        return np.bincount(self.cell)

    @property
    def suffix(self) -> str:
        """Words that say which mixture a message is about."""
        if self.dataset.by is None:
            return ""
        return f" where {self.dataset.by} is {self.level}"

    def _raw(self) -> Array:
        """The terms' columns before they are standardised. Shape (patterns, columns)."""
        raw: Array = self.dataset.terms.matrix[self.cells]
        return raw

    @cached_property
    def centre(self) -> Array:
        """Each term's mean over the rows."""
        means: Array = np.average(self._raw(), axis=0, weights=self.sizes)
        return means

    @cached_property
    def scale(self) -> Array:
        """The change in each column that a coefficient describes, so that units do not matter.

        It is the range of a column with two values, and otherwise two standard deviations. It is
        infinite for a column that does not vary.
        """
        raw = self._raw()
        variance = np.average((raw - self.centre) ** 2, axis=0, weights=self.sizes)
        lowest = raw.min(axis=0)
        highest = raw.max(axis=0)
        two_valued = ((raw == lowest) | (raw == highest)).all(axis=0)
        scale = np.where(two_valued, highest - lowest, 2 * np.sqrt(variance))
        return np.where(scale > 0, scale, np.inf)

    @cached_property
    def matrix(self) -> Array:
        """Shape (patterns, columns)."""
        return self.standardised(self._raw(), self.table)

    def mean_row(self, rows: Array) -> Array:
        """The mean of the design over some of the rows."""
        sizes = np.bincount(self.cell[rows], minlength=len(self.cells))
        mean: Array = sizes @ self.matrix / len(rows)
        return mean

    def standardised(self, raw: Array, table: pd.DataFrame) -> Array:
        """Rows of the design from the terms' `raw` columns. An unknown level gets zeros."""
        blocks = [(raw - self.centre) / self.scale]
        for factor in self.factors:
            names = pd.Index(level_names(table[factor.name]))
            codes = pd.Index(factor.levels).get_indexer(names)
            known = codes[:, None] >= 0
            blocks.append(np.where(known, factor.basis[codes], 0.0))
        return np.hstack(blocks)

    @cached_property
    def _null_space(self) -> Array:
        """As columns, the combinations of the fixed effects that leave every row unchanged."""
        fixed = self.matrix[:, : len(self.centre)]
        eigenvalues, eigenvectors = np.linalg.eigh(fixed.T @ fixed)
        null_space: Array = eigenvectors[:, eigenvalues < _COLLINEAR]
        return null_space

    def can_estimate(self, change: Array) -> bool:
        """Whether the effect of a change in the terms' raw columns is estimable from these rows."""
        in_constant_columns = change[np.isinf(self.scale)]
        if (np.abs(in_constant_columns) > _COLLINEAR).any():
            return False
        in_null_space = (change / self.scale) @ self._null_space
        return bool(np.allclose(in_null_space, 0, atol=_ESTIMABLE))


def level_names(column: pd.Series) -> Array:
    """Levels as text, with 3.0 written as 3."""
    if column.dtype.kind == "f" and (column % 1 == 0).all():
        column = column.astype(int)
    names: Array = column.astype(str).to_numpy(str)
    return names


def _zero_sum_basis(sizes: Array) -> Array:
    """Orthonormal contrasts, from the Householder reflection that takes one group to the mean.

    Each is nearly the effect of one group, so the data inform them almost independently, and each
    column is constant but for two entries. A group of median size is the reference, with no column.
    """
    count = len(sizes)
    if count == 1:
        return np.empty((1, 0))
    reference = np.argsort(sizes, kind="stable")[count // 2]

    # H = I − 2vvᵀ / vᵀv, with v = e_reference − 1 / √count. Its reference column is constant.
    normal = np.full(count, -1 / np.sqrt(count))
    normal[reference] += 1
    reflection = np.eye(count) - 2 * np.outer(normal, normal) / (normal @ normal)
    contrasts: Array = np.delete(reflection, reference, axis=1)
    return contrasts


def designs_of(dataset: Dataset) -> list[Design]:
    """A checked design for each value of `by`."""
    _check_full_rank(dataset)
    designs = [Design.of(dataset, level) for level in levels_of_by(dataset)]
    for design in designs:
        _check_enough_rows(design)
        _check_enough_bins(design)
    return designs


def levels_of_by(dataset: Dataset) -> list[object]:
    if dataset.by is None:
        return [None]
    patterns, _ = dataset.cells
    distinct = patterns[dataset.by].drop_duplicates()
    levels: list[object] = distinct.sort_values().tolist()
    if len(levels) > _MOST_LEVELS_OF_BY:
        raise ValueError(
            f"by={dataset.by!r} has {len(levels):,} values, and each would need a mixture of its "
            "own. Put it in the formula instead, or group its values."
        )
    return levels


def _check_full_rank(dataset: Dataset) -> None:
    """Name the first column that is a combination of those before it, by a QR decomposition."""
    labels = dataset.terms.labels
    n_columns = len(labels)
    if len(dataset.rows) <= n_columns:
        return  # `_check_enough_rows` has the better message

    matrix = dataset.terms.matrix
    columns = matrix - matrix.mean(axis=0)
    columns /= np.linalg.norm(columns, axis=0).clip(min=_SMALLEST_NORM)
    # Rows of zeros keep R square where there are fewer covariate patterns than columns.
    padding = np.zeros((n_columns, n_columns))
    triangle = np.linalg.qr(np.vstack([columns, padding]), mode="r")
    residual_norms = np.abs(np.diag(triangle))
    dependent = np.flatnonzero(residual_norms < _COLLINEAR)
    if not len(dependent):
        return

    first = dependent[0]
    weights = np.linalg.lstsq(columns[:, :first], columns[:, first])[0]
    others = [labels[k] for k in np.flatnonzero(np.abs(weights) > _SMALLEST_WEIGHT)]
    cause = f"is collinear with {', '.join(others)}" if others else "never varies"
    remedy = "Drop a term"
    if "day_off" in (labels[first], *others):
        remedy += ", or use by='day_off'"
    raise ValueError(f"{labels[first]} {cause}, so the data cannot tell its effect. {remedy}.")


def _check_enough_rows(design: Design) -> None:
    rows = design.rows
    n_coefficients = int(np.isfinite(design.scale).sum())
    needed = n_coefficients + 1 + _SPARE_ROWS
    if len(rows) >= needed:
        return

    size = plural(n_coefficients, "column") if n_coefficients else "no terms"
    if design.dataset.by is not None:
        remedies = "drop by, or pool several groups"
    elif n_coefficients:
        remedies = "drop terms, or pool several groups"
    else:
        remedies = "or use kj.sample"
    raise ValueError(
        f"There are too few {rows.noun}s{design.suffix}: {len(rows)}, where a formula with "
        f"{size} needs {needed}. Add {rows.noun}s, {remedies}."
    )


def _check_enough_bins(design: Design) -> None:
    rows = design.rows
    if not isinstance(rows, DayRows):
        return
    if isinstance(rows, SightingDays) and rows.are_few and len(rows.events) > 1:
        return  # their exact times give a shape, however few bins they fall in
    bin_totals = rows.counts.sum(axis=0)
    if np.count_nonzero(bin_totals) < 2:
        raise ValueError(
            f"The counts{design.suffix} are zero in all bins or all but one, so no shape can be "
            "fitted. Check the unit, or remove those days."
        )
