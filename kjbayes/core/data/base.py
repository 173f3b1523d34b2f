"""What events and counts have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.core.data.coverage import COMPLETE
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MOST_BINS = 86_400  # one for each second of the day


class CircularData(ABC):
    """Base of `Events` and `Counts`.

    Attributes
    ----------
    unit : str
        The unit of summaries and plots.
    notes : tuple of str
        What `kj.read` understood of the source, a line each.
    report : object or None
        The same in full, with every row that `read` left out.
    """

    unit: str
    notes: tuple[str, ...] = ()
    report: Any = None

    @property
    @abstractmethod
    def n(self) -> float:
        """The total observed."""

    @property
    @abstractmethod
    def n_days(self) -> int:
        """Days on which anything was counted; 1 if the data have no days."""

    @abstractmethod
    def histogram(self, bins: int = 24) -> Array:
        """Plain totals in equal bins from angle 0, with no correction for coverage."""

    def tally(self, *, exact: bool = False) -> WeightedTerms:
        """`weighted_terms`, under the name that releases up to 0.2 gave it."""
        return self.weighted_terms(exact=exact)

    @abstractmethod
    def weighted_terms(self, *, exact: bool = False) -> WeightedTerms:
        """The log-likelihood's terms. Many events are put on a fine grid, unless `exact`."""

    @abstractmethod
    def day_weights(self, weighted_terms: WeightedTerms) -> csr_array:
        """Each day's part of `weighted_terms.weights`, shape (n_days, terms)."""

    @abstractmethod
    def fold_weights(
        self, weighted_terms: WeightedTerms, folds: int, rng: np.random.Generator
    ) -> Array:
        """Each fold's part of the weights, shape (folds, terms). Events are dealt at random."""

    @abstractmethod
    def _describe(self) -> list[str]:
        """Lines for the repr."""

    def description_lines(self) -> list[str]:
        """What `repr` shows, a line each."""
        return [*self._describe(), *self.notes]

    def __repr__(self) -> str:
        return "\n  ".join(self.description_lines())

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def check_bins(bins: int) -> None:
    if not isinstance(bins, int | np.integer) or not 1 <= bins <= _MOST_BINS:
        raise ValueError(f"bins={bins!r} must be a whole number from 1 to {_MOST_BINS:,}.")


def largest_divisor(number: int, *, at_most: int, at_least: int) -> int:
    """The largest divisor of `number` within the bounds, or else `number` itself."""
    for divisor in range(at_most, at_least - 1, -1):
        if number % divisor == 0:
            return divisor
    return number


def day_matrix(
    cells: csr_array | Array, totals: Array, pattern_of_day: Array, weighted_terms: WeightedTerms
) -> csr_array:
    """Each day's weight on every term, shape (days, terms).

    `cells` has each day's weights on the points, or else on the bins. A day that was observed in
    part also puts minus its total on the term of its coverage pattern.
    """
    from scipy import sparse

    days = len(totals)
    partial_days = np.flatnonzero(pattern_of_day != COMPLETE)
    weights = -totals[partial_days].astype(float)
    entries = (partial_days, pattern_of_day[partial_days])
    coverage = sparse.csr_array((weights, entries), shape=(days, len(weighted_terms.totals)))

    # Exact events put no weight on the bins, which serve only their coverage.
    unused_bins = sparse.csr_array((days, len(weighted_terms.counts) - cells.shape[1]))
    return sparse.hstack([sparse.csr_array(cells), unused_bins, coverage], format="csr")
