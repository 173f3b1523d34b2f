"""The design matrix of one mixture: standardised terms, then the pooled factors."""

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
# Days that are needed beyond one for each coefficient, to tell how days differ.
_SPARE_DAYS = 5


class Factor(NamedTuple):
    """A pooled term. The effects of its `levels` are `basis @ coefficients`, and so sum to zero."""

    name: str
    levels: list[str]
    basis: Array
    columns: slice


@dataclass(frozen=True, eq=False)
class Design:
    """The rows that one value of `by` holds, in *cells* that share all their covariates.

    Attributes
    ----------
    level : object
        The value of `by`, or None.
    chosen : (rows,) array
        Where these rows lie among the dataset's.
    cells, cell : (cells,) array and (rows,) array
        Where these cells lie among the dataset's, and each row's place among them.
    """

    dataset: Dataset
    level: object
    chosen: Array
    cells: Array
    cell: Array
    factors: tuple[Factor, ...]

    @classmethod
    def of(cls, dataset: Dataset, level: object, bases: list[Array] | None = None) -> Self:
        table, index = dataset.cells
        inside = np.ones(len(table), bool) if dataset.by is None else table[dataset.by] == level
        chosen = np.flatnonzero(np.asarray(inside)[index])
        cells, cell = np.unique(index[chosen], return_inverse=True)
        factors, start = [], len(dataset.terms.labels)
        for number, name in enumerate(dataset.formula.factors):
            levels, codes = np.unique(level_names(table[name].iloc[cells]), return_inverse=True)
            sizes = np.bincount(codes[cell], dataset.rows.information[chosen])
            basis = _zero_sum_basis(sizes) if bases is None else bases[number]
            columns = slice(start, start := start + len(levels) - 1)
            factors.append(Factor(name, levels.tolist(), basis, columns))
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
        return self.cell[self.event_rows]

    @cached_property
    def table(self) -> pd.DataFrame:
        """The variables, with a row for each cell."""
        return self.dataset.cells[0].iloc[self.cells].reset_index(drop=True)

    @cached_property
    def sizes(self) -> Array:
        """The rows in each cell."""
        return np.bincount(self.cell)

    @property
    def suffix(self) -> str:
        """Words that say which mixture a message is about."""
        return "" if self.dataset.by is None else f" where {self.dataset.by} is {self.level}"

    @cached_property
    def centre(self) -> Array:
        return np.average(self.dataset.terms.matrix[self.cells], axis=0, weights=self.sizes)

    @cached_property
    def scale(self) -> Array:
        """The change in each column that a coefficient describes, so that units do not matter.

        It is the range of a column with two values, and otherwise two standard deviations (as in
        Gelman, 2008). It is infinite for a column that does not vary.
        """
        raw = self.dataset.terms.matrix[self.cells]
        spread = 2 * np.sqrt(np.average((raw - self.centre) ** 2, axis=0, weights=self.sizes))
        two_valued = ((raw == raw.min(axis=0)) | (raw == raw.max(axis=0))).all(axis=0)
        scale = np.where(two_valued, np.ptp(raw, axis=0), spread)
        return np.where(scale > 0, scale, np.inf)

    @cached_property
    def matrix(self) -> Array:
        """Shape (cells, columns)."""
        return self.standardised(self.dataset.terms.matrix[self.cells], self.table)

    def mean_row(self, rows: Array) -> Array:
        return np.bincount(self.cell[rows], minlength=len(self.cells)) @ self.matrix / len(rows)

    def standardised(self, raw: Array, table: pd.DataFrame) -> Array:
        """Rows of the design from the terms' `raw` columns. An unknown level gets zeros."""
        parts = [(raw - self.centre) / self.scale]
        for factor in self.factors:
            codes = pd.Index(factor.levels).get_indexer(pd.Index(level_names(table[factor.name])))
            parts.append(np.where(codes[:, None] >= 0, factor.basis[codes], 0.0))
        return np.hstack(parts)

    @cached_property
    def _blind_directions(self) -> Array:
        fixed = self.matrix[:, : len(self.centre)]
        sizes, directions = np.linalg.eigh(fixed.T @ fixed)
        return directions[:, sizes < _COLLINEAR]

    def can_estimate(self, change: Array) -> bool:
        """Whether these rows tell what a change in the terms' raw columns does."""
        if (np.abs(change[np.isinf(self.scale)]) > _COLLINEAR).any():
            return False
        return bool(np.allclose(change / self.scale @ self._blind_directions, 0, atol=1e-6))


def level_names(column: pd.Series) -> Array:
    """Levels as text, with 3.0 written as 3."""
    whole = column.dtype.kind == "f" and (column % 1 == 0).all()
    return (column.astype(int) if whole else column).astype(str).to_numpy(str)


def _zero_sum_basis(sizes: Array) -> Array:
    """Orthonormal contrasts, from the Householder reflection that takes one group to the mean.

    Each is nearly one group's own effect, so the data inform them almost independently, and each
    column is constant but for two entries. A group of median size has no contrast of its own.
    """
    count = len(sizes)
    if count == 1:
        return np.empty((1, 0))
    reference = np.argsort(sizes, kind="stable")[count // 2]
    normal = np.full(count, -1 / np.sqrt(count))
    normal[reference] += 1
    reflection = np.eye(count) - 2 * np.outer(normal, normal) / (normal @ normal)
    return np.delete(reflection, reference, axis=1)


def designs_of(dataset: Dataset) -> list[Design]:
    """A checked design for each value of `by`."""
    _check_independent(dataset)
    designs = [Design.of(dataset, level) for level in levels_of_by(dataset)]
    for design in designs:
        _check_enough(design)
    return designs


def levels_of_by(dataset: Dataset) -> list[object]:
    if dataset.by is None:
        return [None]
    levels = dataset.cells[0][dataset.by].drop_duplicates().sort_values().tolist()
    if len(levels) > _MOST_LEVELS_OF_BY:
        raise ValueError(
            f"by={dataset.by!r} has {len(levels):,} values, and each would need a mixture of its "
            "own. Put it in the formula instead, or group its values."
        )
    return levels


def _check_independent(dataset: Dataset) -> None:
    terms = dataset.terms
    if len(dataset.rows) <= len(terms.labels):
        return
    columns = terms.matrix - terms.matrix.mean(axis=0)
    columns /= np.linalg.norm(columns, axis=0).clip(min=1e-300)
    triangle = np.linalg.qr(np.vstack([columns, np.zeros((len(terms.labels),) * 2)]), mode="r")
    for last in np.flatnonzero(np.abs(np.diag(triangle)) < _COLLINEAR):
        weights = np.linalg.lstsq(columns[:, :last], columns[:, last])[0]
        others = [terms.labels[k] for k in np.flatnonzero(np.abs(weights) > 1e-5)]
        cause = f"is collinear with {', '.join(others)}" if others else "never varies"
        raise ValueError(
            f"{terms.labels[last]} {cause}, so the data cannot tell its effect. Drop a term"
            + (", or use by='day_off'." if "day_off" in (terms.labels[last], *others) else ".")
        )


def _check_enough(design: Design) -> None:
    rows, coefficients = design.rows, int(np.isfinite(design.scale).sum())
    if len(rows) < (needed := coefficients + 1 + _SPARE_DAYS):
        size = plural(coefficients, "column") if coefficients else "no terms"
        raise ValueError(
            f"There are too few {rows.noun}s{design.suffix}: {len(rows)}, where a formula with "
            f"{size} needs {needed}. Add {rows.noun}s, "
            + ("drop by" if design.suffix else "drop terms" if coefficients else "or use kj.sample")
            + (", or pool several groups." if coefficients or design.suffix else ".")
        )
    if isinstance(rows, SightingDays) and rows.are_few and len(rows.events) > 1:
        return  # their exact times give a shape, however few bins they fall in
    if isinstance(rows, DayRows) and np.count_nonzero(rows.counts.sum(axis=0)) < 2:
        raise ValueError(
            f"The counts{design.suffix} are zero in all bins or all but one, so no shape can be "
            "fitted. Check the unit, or remove those days."
        )
