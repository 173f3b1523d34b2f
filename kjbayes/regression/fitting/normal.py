"""The normal likelihood of an estimate, whose covariance is the sandwich H⁻¹ J H⁻¹.

It is kept in information form, z ~ N(R θ, I) with R′R = H J⁻¹ H, so that whatever the counts do
not tell is left to the prior.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numba import carray
from scipy.special import expit

from kjbayes.core.days.sandwich import matrix_power
from kjbayes.regression.fitting.counts import CountFit
from kjbayes.regression.fitting.likelihood import CellLikelihood
from kjbayes.regression.fitting.packed import add_multiple, dot
from kjbayes.regression.fitting.parameters import Layout
from kjbayes.regression.fitting.resolution import held_shapes
from kjbayes.utils.compiled import DOUBLES, INTEGER, array_in, c_function, pack, packed_at, places
from kjbayes.utils.units import Array

# Directions with less of the information than this are combinations of the others.
_UNINFORMED = 1e-9
# Counts can be a little steadier than chance, but an estimate far below that is noise.
_LEAST_DISPERSION = 0.5


class NormalData(NamedTuple):
    """The packed array. `uniform` is the place of the uniform's logit, or 0 if there is none."""

    uniform: int
    root: Array
    observed: Array


_AT = places(NormalData)


@c_function(INTEGER, DOUBLES, DOUBLES, DOUBLES, INTEGER)
def _log_likelihood(_: int, pointer: Any, at: Any, by_vector: Any, size: int) -> float:
    data, vector, gradient = packed_at(pointer), carray(at, size), carray(by_vector, size)
    root, observed = array_in(data, _AT.root), array_in(data, _AT.observed)
    free, uniform = len(root) // len(observed), int(data[_AT.uniform])
    room = np.zeros((2, free))
    linear, slope = room[0], room[1]
    add_multiple(linear, 1.0, vector, free)
    if uniform:
        linear[uniform] = 1 / (1 + np.exp(-vector[uniform]))
    value = 0.0
    for i in range(len(observed)):
        row = root[i * free + i :]
        miss = observed[i] - dot(row, linear[i:], free - i)
        value -= miss**2 / 2
        add_multiple(slope[i:], miss, row, free - i)
    if uniform:
        slope[uniform] *= linear[uniform] * (1 - linear[uniform])
    add_multiple(gradient, 1.0, slope, free)
    return value


def linear_scale(layout: Layout, vectors: Array) -> Array:
    """θ: all but the spreads, with the uniform as a share, whose logit is far from normal at 0."""
    linear = vectors[..., : layout.first_spread].copy()
    if layout.space.family.has_uniform:
        linear[..., layout.base_size - 1] = expit(linear[..., layout.base_size - 1])
    return linear


@dataclass(frozen=True, eq=False)
class NormalLikelihood:
    """`root` is R, which is upper triangular, and `observed` is z.

    `whitener` takes a change in the score to the change in z.
    """

    layout: Layout
    design: Array
    typical_volume: float
    root: Array
    observed: Array
    whitener: Array

    @classmethod
    def about(cls, estimate: CountFit) -> Self:
        layout, days = estimate.layout, estimate.days
        information = layout.information(estimate.design.matrix, estimate.information)
        variance = _score_variance(estimate)
        units = np.sqrt(np.diag(information))
        units[units <= 0] = np.inf
        sizes, directions = np.linalg.eigh(information / np.outer(units, units))
        known = sizes > _UNINFORMED * sizes.max()
        whitener = (directions[:, known] / np.sqrt(sizes[known]) / units[:, None]).T
        dispersions, axes = np.linalg.eigh(whitener @ variance @ whitener.T)
        dispersions = dispersions.clip(min=_LEAST_DISPERSION)
        whitener = (axes / np.sqrt(dispersions)).T @ whitener

        root, centre = whitener @ information, linear_scale(layout, estimate.vector)
        if layout.space.family.has_uniform:
            share = centre[layout.base_size - 1]
            root[:, layout.base_size - 1] /= share * (1 - share)
        # One Newton step takes out the priors' pull on the estimate, lest they count twice. It
        # takes out no more than they will put back, so the posterior stays where it is linear.
        score = day_scores(estimate, days.counts - estimate.mixture).sum(axis=0)
        score[held_shapes(layout, estimate.vector, estimate.design.rows.edges)] = 0
        lengths = np.minimum(dispersions / estimate.dispersion(estimate.weights), 1)
        observed = root @ centre + lengths * (whitener @ score)
        turn, root = np.linalg.qr(root)
        observed, whitener = turn.T @ observed, turn.T @ whitener
        volume = CellLikelihood.of_days(layout, estimate.design, days.weights, 1.0).typical_volume
        return cls(layout, estimate.design.matrix, volume, root, observed, whitener)

    @property
    def address(self) -> int:
        return _log_likelihood().address

    def information(self, vector: Array) -> Array:
        root, uniform = self.root.copy(), self.layout.base_size - 1
        if self.layout.space.family.has_uniform:
            root[:, uniform] *= expit(vector[uniform]) * expit(-vector[uniform])
        return root.T @ root

    @cached_property
    def packed(self) -> Array:
        uniform = (self.layout.base_size - 1) * self.layout.space.family.has_uniform
        return pack(NormalData(uniform, self.root, self.observed))


def day_scores(fit: CountFit, misses: Array) -> Array:
    """Each day's weighted score for every parameter but the spreads."""
    base = fit.scores(misses) * fit.weights[:, None]
    by_term = (
        fit.design.matrix[fit.design.cell, :, None] * (base @ fit.layout.to_predictors)[:, None]
    )
    return np.hstack([base, by_term.reshape(len(base), -1)])


def _score_variance(fit: CountFit) -> Array:
    """J, from the days' scores about the fitted mean."""
    layout, per_event = fit.layout, fit.information.sum(axis=0) / (fit.weights @ fit.mixture).sum()
    scores = fit.scores(fit.days.counts - fit.expected) * fit.weights[:, None]
    noise = fit.sandwich.noise(scores @ matrix_power(per_event, -0.5))
    outcomes = np.hstack([np.eye(layout.base_size), layout.to_predictors])
    kept = np.zeros((layout.columns + 1, outcomes.shape[1]), dtype=bool)
    kept[0, : layout.base_size], kept[1:, layout.base_size :] = True, True
    return noise.mapped(matrix_power(per_event, 0.5) @ outcomes).covariance(kept)
