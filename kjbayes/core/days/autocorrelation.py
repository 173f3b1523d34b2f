"""How far a series of days wanders: white noise plus three fading memories.

Days t apart have the covariance θ₀ [t = 0] + Σ θ_c exp(−t / τ_c). The sizes θ come from the
debiased Whittle likelihood (Sykulski et al. 2018) of the residuals' cosine transform.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter
from scipy.special import softmax

from kjbayes.utils.units import Array

#: In days: the weather, works and school terms, and growth.
MEMORIES = (4, 30, 365)
# Each memory's size, over that of the white noise, is averaged over this grid.
_RATIOS = np.geomspace(1e-4, 30, 12)
# Two years cannot show that the longest memory is absent. So each size is log-normal about this
# share of the next shorter one, with this standard deviation.
_PRIOR_SHARE, _PRIOR_STEP = 0.3, 1.5
# A prior that is worth this many days puts the white noise's variance near 1.
_PRIOR_DAYS = 3
# Of a longer series, the slowest half of this many cosines are used, and a sample of the rest.
_MOST_COSINES = 1000
_BANDS = 80
# The slowest twentieth of the cosines, and at least this many, show which outcomes drift together.
_SLOW_SHARE, _FEWEST_SLOW = 0.05, 12


class Drift(NamedTuple):
    """The variances of uncorrelated outcomes, and the correlation of their slow parts."""

    white: Array
    memories: Array  # (memories, outcomes)
    correlation: Array

    def covariances(self) -> Array:
        """Each memory's covariance between the outcomes."""
        roots = np.sqrt(self.memories)
        return roots[:, :, None] * self.correlation * roots[:, None]


@dataclass(frozen=True, eq=False)
class Timeline:
    """Rows in independent `series` that drift alike. Rows with no `days` have no memory.

    `basis` is orthonormal, and spans what a regression has taken out of the residuals.
    """

    days: Array | None
    series: Array
    basis: Array

    @cached_property
    def _members(self) -> list[Array]:
        order = np.lexsort((self.days, self.series)) if self.days is not None else np.empty(0, int)
        starts = np.flatnonzero(np.diff(self.series[order])) + 1
        return [rows for rows in np.split(order, starts) if len(rows)]

    def _remembered(self, rows: Array, values: Array) -> Array:
        """K_c @ values for each memory c, where `values` belong to the `rows` of one series."""
        days = np.asarray(self.days)[rows]
        grid, places = np.zeros((values.shape[1], np.ptp(days) + 1)), days - days[0]
        if (np.diff(days) > 0).all():
            grid[:, places] = values.T
        else:
            np.add.at(grid.T, places, values)
        found = []
        for memory in MEMORIES:
            poles = [1, -np.exp(-1 / memory)]
            forward, backward = lfilter([1], poles, grid), lfilter([1], poles, grid[:, ::-1])
            found.append((forward + backward[:, ::-1] - grid)[:, places].T)
        return np.array(found)

    def products(self, columns: Array) -> Array:
        """X′ K_c X for each memory c."""
        total = np.zeros((len(MEMORIES), columns.shape[1], columns.shape[1]))
        for rows in self._members:
            total += columns[rows].T @ self._remembered(rows, columns[rows])
        return total

    @cached_property
    def _expected(self) -> Array:
        """Each cosine's expected square under unit white noise and under each unit memory."""
        absorbed, found = self.products(self.basis), []
        for rows in self._members:
            cosines, basis = _cosines(len(rows)), self.basis[rows]
            remembered, taken = self._remembered(rows, cosines), cosines.T @ basis
            slow = np.einsum("cij,ij->cj", remembered, cosines)
            slow += ((taken @ absorbed - 2 * remembered.transpose(0, 2, 1) @ basis) * taken).sum(2)
            found.append(np.vstack([1 - (taken**2).sum(axis=1), slow]).T)
        return np.vstack(found).clip(min=1e-12)

    def drift(self, residuals: Array) -> Drift:
        """The posterior mean of the sizes, for each column of `residuals`."""
        outcomes = residuals.shape[1]
        if self.days is None:
            freedom = len(residuals) - self.basis.shape[1]
            white = ((residuals**2).sum(axis=0) + _PRIOR_DAYS) / (freedom + _PRIOR_DAYS - 2)
            return Drift(white, np.zeros((len(MEMORIES), outcomes)), np.eye(outcomes))
        expected = self._expected
        order = np.argsort(-expected[:, 2] / expected[:, 0], kind="stable")
        waves = np.vstack([_cosines(len(rows)).T @ residuals[rows] for rows in self._members])
        waves, expected = waves[order], expected[order]
        starts = np.unique(np.geomspace(1, len(waves), _BANDS).astype(int)) - 1
        squares, sums = np.add.reduceat(waves**2, starts), np.add.reduceat(expected, starts)

        (ratios, log_prior), freedom = _prior_grid(), sums[:, 0]
        relative = 1 + ratios @ (sums[:, 1:] / freedom[:, None]).T
        # The white noise's own size has an inverse gamma prior, and is integrated out.
        scatter, count = (1 / relative) @ squares + _PRIOR_DAYS, freedom.sum() + _PRIOR_DAYS
        logs = (log_prior - np.log(relative) @ freedom / 2)[:, None] - count / 2 * np.log(scatter)
        whites = softmax(logs, axis=0) * scatter / (count - 2)

        slow = waves[: max(round(_SLOW_SHARE * len(waves)), _FEWEST_SLOW)]
        slow = slow / np.linalg.norm(slow, axis=0).clip(min=1e-300)
        return Drift(whites.sum(axis=0), ratios.T @ whites, slow.T @ slow)


def _cosines(rows: int) -> Array:
    """Columns of the orthonormal cosine transform, from the slowest."""
    orders = np.arange(rows)
    if rows > _MOST_COSINES:
        half = _MOST_COSINES // 2
        orders = np.append(orders[:half], np.linspace(half, rows - 1, half).astype(int))
    waves = np.cos(np.pi / rows * np.outer(np.arange(rows) + 0.5, orders))
    return waves / np.linalg.norm(waves, axis=0)


@cache
def _prior_grid() -> tuple[Array, Array]:
    ratios = np.array(list(product(_RATIOS, repeat=len(MEMORIES))))
    steps = (np.diff(np.log(ratios)) - np.log(_PRIOR_SHARE)) / _PRIOR_STEP
    return ratios, -(steps**2).sum(axis=1) / 2
