"""What events and counts have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from html import escape
from typing import TYPE_CHECKING, Any

import numpy as np

from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class CircularData(ABC):
    """Base of `Events` and `Counts`.

    Attributes
    ----------
    unit : str
        The unit in which summaries and plots speak.
    notes : tuple of str
        What `read` understood of the source, a line each.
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
        """The finest tally worth keeping; with `exact`, one with no compression at all."""

    @abstractmethod
    def day_weights(self, weighted_terms: WeightedTerms) -> csr_array:
        """Each day's part of `tally.weights`, with a row for each of `n_days`."""

    @abstractmethod
    def fold_weights(
        self, weighted_terms: WeightedTerms, folds: int, rng: np.random.Generator
    ) -> Array:
        """A random partition of the single events, as (folds, terms) parts of its weights."""

    @abstractmethod
    def _describe(self) -> list[str]:
        """Lines for the repr."""

    def __repr__(self) -> str:
        return "\n  ".join([*self._describe(), *self.notes])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def check_bins(bins: int) -> None:
    if not isinstance(bins, int | np.integer) or not 1 <= bins <= 86400:
        raise ValueError(f"bins={bins!r} must be a whole number from 1 to 86,400.")


def day_matrix(
    cells: csr_array | Array, totals: Array, pattern: Array, weighted_terms: WeightedTerms
) -> csr_array:
    """Complete the days' cell weights with the weights of their coverage terms."""
    from scipy import sparse

    days = np.flatnonzero(pattern >= 0)
    shape = (len(totals), len(weighted_terms.totals))
    coverage = sparse.csr_array((-totals[days].astype(float), (days, pattern[days])), shape=shape)
    unused = sparse.csr_array((len(totals), len(weighted_terms.counts) - cells.shape[1]))
    return sparse.hstack([sparse.csr_array(cells), unused, coverage], format="csr")
