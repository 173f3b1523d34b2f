"""`Score`: the result of cross-validation, PSIS-LOO or WAIC."""

from dataclasses import dataclass, field
from html import escape

import numpy as np

from kjbayes.utils.units import Array


@dataclass(frozen=True, repr=False)
class Score:
    """An estimate of the expected log predictive density of data like those fitted.

    Attributes
    ----------
    elpd, se : float
        The estimate for the whole data set, and its standard error.
    p : float
        The effective number of parameters: how far `elpd` falls short of the in-sample fit.
        With days as units it is in events, so day-to-day variation multiplies it.
    criterion : {"loo", "waic", "cv"}
    unit : {"event", "day"}
        What was left out.
    pointwise, weights : ndarray
        The score of each node, bin, day or fold, and how many units it stands for.
    pareto_k : ndarray or None
        PSIS's diagnostic for each entry of `pointwise`.
    problems : tuple of str
        Why the estimate may be unreliable.
    """

    criterion: str
    unit: str
    pointwise: Array
    weights: Array
    p: float
    pareto_k: Array | None = None
    problems: tuple[str, ...] = field(default=())

    @property
    def elpd(self) -> float:
        return float(self.weights @ self.pointwise)

    @property
    def se(self) -> float:
        return _total_error(self.pointwise, self.weights)

    def paired_error(self, other: "Score") -> float:
        """The standard error of the difference in `elpd` from a score of the same units.

        Parameters
        ----------
        other : Score
            Of the same data, with the same units left out.

        Returns
        -------
        float
        """
        return _total_error(self.pointwise - other.pointwise, other.weights)

    def __repr__(self) -> str:
        lines = [
            f"{self.criterion.upper()}, leaving out {self.unit}s",
            f"elpd = {self.elpd:,.1f} ± {self.se:,.1f}; p = {self.p:,.1f}",
        ]
        if self.pareto_k is not None:
            lines.append(f"largest Pareto k = {self.pareto_k.max():.2f}")
        return "\n  ".join([*lines, *self.problems])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _total_error(values: Array, weights: Array) -> float:
    """Standard error of a sum in which each value occurs `weights` times."""
    mean = weights @ values / weights.sum()
    sum_of_squares = weights @ (values - mean) ** 2
    # A grid's nodes can have negative weights.
    return float(np.sqrt(max(sum_of_squares, 0.0)))
