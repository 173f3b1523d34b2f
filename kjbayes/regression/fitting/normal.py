"""The likelihood of Müller's sandwich posterior (2013, Econometrica): ϑ̂ ~ N(ϑ, H⁻¹ J H⁻¹).

ϑ̂ is the M-estimate of `counts`, H its information, and J the variance of its score. Ours is kept
in information form, z ~ N(R ϑ, I) with R′R = H J⁻¹ H, so that whatever the counts do not tell is
left to the prior. J allows for clustering by day, and for autocorrelation between days.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from numba import carray
from scipy.special import expit

from kjbayes.core.days.sandwich import matrix_power
from kjbayes.regression.fitting.counts import CountFit
from kjbayes.regression.fitting.likelihood import ProcessLikelihood
from kjbayes.regression.fitting.packed import add_multiple, dot
from kjbayes.regression.fitting.parameters import Layout
from kjbayes.regression.fitting.resolution import held_shapes
from kjbayes.utils.compiled import DOUBLES, INTEGER, array_in, c_function, pack, packed_at, places
from kjbayes.utils.units import Array

# Directions with less of the information than this are combinations of the others.
_UNINFORMED = 1e-9
# Counts can be a little underdispersed, but an estimate far below that is noise.
_LEAST_DISPERSION = 0.5


class NormalData(NamedTuple):
    """The packed array. `uniform` is the place of the uniform's logit, or 0 if there is none."""

    uniform: int
    cholesky: Array
    observed: Array


_AT = places(NormalData)


@c_function(INTEGER, DOUBLES, DOUBLES, DOUBLES, INTEGER)
def _log_likelihood(_: int, pointer: Any, at: Any, by_vector: Any, size: int) -> float:
    """−‖z − R ϑ‖² / 2, whose gradient is added to `by_vector`."""
    data = packed_at(pointer)
    vector = carray(at, size)
    gradient = carray(by_vector, size)
    cholesky = array_in(data, _AT.cholesky)
    observed = array_in(data, _AT.observed)
    free = len(cholesky) // len(observed)
    uniform = int(data[_AT.uniform])

    # ϑ, as `linear_scale` gives it.
    workspace = np.zeros((2, free))
    linear = workspace[0]
    by_linear = workspace[1]
    add_multiple(linear, 1.0, vector, free)
    if uniform:
        linear[uniform] = 1 / (1 + np.exp(-vector[uniform]))

    value = 0.0
    for i in range(len(observed)):
        row = cholesky[i * free + i :]  # from the diagonal on
        residual = observed[i] - dot(row, linear[i:], free - i)
        value -= residual**2 / 2
        add_multiple(by_linear[i:], residual, row, free - i)

    if uniform:
        by_linear[uniform] *= linear[uniform] * (1 - linear[uniform])
    add_multiple(gradient, 1.0, by_linear, free)
    return value


def linear_scale(layout: Layout, vectors: Array) -> Array:
    """ϑ: all but the log SDs, with the uniform as a share, whose logit is far from normal at 0."""
    linear = vectors[..., : layout.first_log_sd].copy()
    if layout.space.family.has_uniform:
        linear[..., layout.uniform_place] = expit(linear[..., layout.uniform_place])
    return linear


@dataclass(frozen=True, eq=False)
class NormalLikelihood:
    """`cholesky` is R, which is upper triangular, and `observed` is z.

    `whitener` takes a change in the score to the change in z.
    """

    layout: Layout
    design: Array
    typical_volume: float
    cholesky: Array
    observed: Array
    whitener: Array

    @classmethod
    def about(cls, estimate: CountFit) -> Self:
        layout = estimate.layout
        design = estimate.design
        information = layout.information(design.matrix, estimate.information)
        whitener, dispersions = _whitener(information, _score_variance(estimate))

        # R = W H, with the uniform's column for its share in place of its logit.
        factor = whitener @ information
        centre = linear_scale(layout, estimate.vector)
        if layout.space.family.has_uniform:
            share = centre[layout.uniform_place]
            factor[:, layout.uniform_place] /= share * (1 - share)

        # One Newton step undoes the priors' shrinkage of the estimate, lest they count twice. It
        # undoes no more than they will put back, so the posterior stays where it is linear.
        score = day_scores(estimate, estimate.days.counts - estimate.mixture).sum(axis=0)
        score[held_shapes(layout, estimate.vector, design.rows.edges)] = 0
        step_lengths = np.minimum(dispersions / estimate.dispersion(estimate.weights), 1)
        observed = factor @ centre + step_lengths * (whitener @ score)

        # A rotation makes R triangular, which halves the kernel's work.
        rotation, cholesky = np.linalg.qr(factor)
        observed = rotation.T @ observed
        whitener = rotation.T @ whitener

        poisson = ProcessLikelihood.of_days(layout, design, estimate.days.weights, 1.0)
        return cls(layout, design.matrix, poisson.typical_volume, cholesky, observed, whitener)

    @property
    def address(self) -> int:
        address: int = _log_likelihood().address
        return address

    def information(self, vector: Array) -> Array:
        """R′R, with the uniform as a logit."""
        factor = self.cholesky.copy()
        if self.layout.space.family.has_uniform:
            place = self.layout.uniform_place
            factor[:, place] *= expit(vector[place]) * expit(-vector[place])
        information: Array = factor.T @ factor
        return information

    @cached_property
    def packed(self) -> Array:
        uniform = self.layout.uniform_place if self.layout.space.family.has_uniform else 0
        return pack(NormalData(uniform, self.cholesky, self.observed))


def _whitener(information: Array, score_variance: Array) -> tuple[Array, Array]:
    """W with W J W′ = I in the directions that H informs, and there the eigenvalues of H⁻¹ J."""
    scales = np.sqrt(np.diag(information))
    scales[scales <= 0] = np.inf
    eigenvalues, directions = np.linalg.eigh(information / np.outer(scales, scales))
    informed = eigenvalues > _UNINFORMED * eigenvalues.max()
    of_information = (directions[:, informed] / np.sqrt(eigenvalues[informed]) / scales[:, None]).T

    dispersions, axes = np.linalg.eigh(of_information @ score_variance @ of_information.T)
    dispersions = dispersions.clip(min=_LEAST_DISPERSION)
    return (axes / np.sqrt(dispersions)).T @ of_information, dispersions


def day_scores(fit: CountFit, residuals: Array) -> Array:
    """Each day's weighted score for every parameter but the log SDs: (days, parameters)."""
    of_intercepts = fit.scores(residuals) * fit.weights[:, None]
    of_predictors = of_intercepts @ fit.layout.to_predictors
    of_coefficients = fit.design.matrix[fit.design.cell, :, None] * of_predictors[:, None]
    return np.hstack([of_intercepts, of_coefficients.reshape(len(of_intercepts), -1)])


def _score_variance(fit: CountFit) -> Array:
    """J, from the days' scores about the fitted mean."""
    layout = fit.layout
    intercepts = layout.intercept_count
    information_per_event = fit.information.sum(axis=0) / (fit.weights @ fit.mixture).sum()
    scores = fit.scores(fit.days.counts - fit.expected) * fit.weights[:, None]
    noise = fit.sandwich.noise(scores @ matrix_power(information_per_event, -0.5))

    # The column of ones goes with the intercepts' scores, and the others with the predictors'.
    outcomes = np.hstack([np.eye(intercepts), layout.to_predictors])
    is_parameter = np.zeros((layout.columns + 1, outcomes.shape[1]), dtype=bool)
    is_parameter[0, :intercepts] = True
    is_parameter[1:, intercepts:] = True
    unwhitening = matrix_power(information_per_event, 0.5) @ outcomes
    return noise.mapped(unwhitening).covariance(is_parameter)
