"""The allowance for days: a cluster-robust likelihood, with days as the clusters.

Events of one day are dependent, so the *independence log-likelihood*

    ℓ(θ) = Σ_j W_j log p_j(θ)

claims too much precision. Here θ is the vector of parameters, not an angle. Term j is a bin's
probability or the density at a point, and W_j is that term's count over all days. The maximum of ℓ
still estimates the average day, but it is too sharp, and by a different factor in each direction of
θ. Chandler and Bate (2007, Biometrika 94, 167–183) keep the maximum,
and adjust ℓ to have the curvature of the sandwich (cluster-robust) covariance.

They do so by rescaling the parameters or the log-likelihood ratio. We temper ℓ and add a quadratic
penalty on log p(θ). That depends on θ only through the fitted density, so curved ridges, boundaries
and relabelled components keep their shape. The shrinkage in step 3, the prior's part in step 4 and
the form of step 5 are this package's, not theirs.

1. **Axes** (`unit_axes`). The r columns of A are directions of θ in which independent events have
   the Fisher information I, the identity. All vectors and matrices below are along these axes.

2. **Scores of days** (`_leave_one_out_scores`). Day d of N has the share a_d of all events and the
   score U_d = Aᵀ ∇ℓ_d. A fit leans towards its data, so each is taken at the fit to the other days:

       u_d = (U_d − a_d Σ_e U_e) / max(1 − a_d, 1/4).

3. **Dispersion** (`dispersion_of`). D estimates the covariance of the total score. Its eigenvalues
   are the design effects: the factors by which clustering inflates the variance.

       E = Σ_d (1 − a_d) u_d u_dᵀ − I,      D = I + (N − 1) / (N − 3) × (1 − c / ‖E‖²)₊ E₊.

   c is the squared Frobenius norm that chance gives E, and ₊ sets what is negative to 0.

4. **The sandwich** (`_sandwich`). With τ = tr(D) / r, steps 1 to 3 are repeated at θ̂, the posterior
   mode under ℓ / τ. There H is the observed information, and P the diagonal part of the prior's
   precision. The posterior should have the precision B M⁻¹ B, with the "bread" and the "meat"

       B = H + τ P,      M = D + (H − I) / τ + τ² P.

   They are not derived, but chosen to be right in the three limits that `_sandwich` lists.

5. **The adjusted log-likelihood** (`day_model`). The power α = 1 / λ_max(D) suits the direction
   that varies most between days. The penalty gives back the precision that α takes from the rest:

       ℓ_days(θ) = α ℓ(θ) − ½ ‖R G (log p(θ) − log p(θ̂))‖²,      Rᵀ R = B M⁻¹ B − α H − P.

   Column j of G is E[W_j] Aᵀ ∇ log p_j, so G turns a change in log p into a step along the axes.
   Near θ̂ the posterior's precision is therefore α H + Rᵀ R + P = B M⁻¹ B.

For example, take H = I, a flat prior, and D = diag(25, 4). Then α = 1/25 and Rᵀ R = diag(0, 1/4 −
1/25), so the standard deviations are 5 and 2 times those of independent events.

`ModelSpecification.days` calls `day_model` once for a fit, and `estimation.objective` evaluates
ℓ_days from the `Adjustment`. docs/days.md has an example and the limits.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.likelihood import expected_weights
from kjbayes.core.estimation.objective import Adjustment, objective, term_scores
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.units import Array

# Lack of fit makes the observed information H differ from the expected, I. In a barely identified
# direction that difference is noise, so H's eigenvalues are kept within a factor of 2.5 of 1.
_OBSERVED_INFORMATION_RANGE = (0.4, 2.5)
# A floor on 1 − a_d. If one day held nearly all events, its score would grow without bound.
_LEAST_SHARE_OF_OTHER_DAYS = 0.25
# On a scale of 1, an eigenvalue below this is rounding error.
_NEGLIGIBLE_EIGENVALUE = 1e-9
# Every parameter has a range of about 1, so information below this says nothing of it. Between
# duplicate components it is mere rounding error, which scaling must not magnify.
_SLIGHT_INFORMATION = 1.0
_DIFFERENCE_STEP = 1e-7


class DayModel(NamedTuple):
    """The adjusted likelihood, and what LOO needs in order to leave out a day.

    Leaving out day d multiplies the posterior by about exp(−influence[d] @ contrasts @ log p(θ)).

    Attributes
    ----------
    adjustment : Adjustment
        The power α, the matrix R G, and the centre R G log p(θ̂) of step 5.
    contrasts : (r, terms) array
        G.
    influence : (days, r) array
        Row d is B M⁻¹ u_d.
    dispersions : (r,) array
        The eigenvalues of D.
    """

    adjustment: Adjustment
    contrasts: Array
    influence: Array
    dispersions: Array


class _Linearisation(NamedTuple):
    """The results of steps 1 to 3 at one value of θ."""

    axes: Array  # A: (parameters, r)
    log_terms: Array  # log p: (terms,)
    contrasts: Array  # G: (r, terms)
    day_scores: Array  # u: (days, r)
    dispersion: Array  # D: (r, r)


def day_model(
    data: Observations,
    space: ParameterSpace,
    weighted_terms: WeightedTerms,
    priors: Priors,
    independence_mode: Array,
) -> DayModel:
    """Steps 1 to 5, from the posterior mode under the independence likelihood."""
    # Row d has day d's part of each W_j.
    day_weights = data.day_weights(weighted_terms)

    # Steps 1 to 3 give τ. Against a likelihood that is τ times weaker the prior counts for more,
    # above all beside a boundary. So the mode moves, and the steps are repeated there.
    pilot = _linearise(space, weighted_terms, day_weights, independence_mode)
    mean_dispersion = np.diag(pilot.dispersion).mean()
    tempering = Adjustment.of_power(1 / mean_dispersion)
    tempered_posterior = objective(space, weighted_terms, priors, tempering)
    mode = tempered_posterior.maximise(independence_mode, scoring=0).point
    at_mode = _linearise(space, weighted_terms, day_weights, mode)

    # Step 4: the precision that the posterior should have, B M⁻¹ B.
    information = _observed_information(space, weighted_terms, mode, at_mode.axes)
    prior_precision = _prior_precision(space, weighted_terms, priors, mode, at_mode.axes)
    bread, meat = _sandwich(information, prior_precision, at_mode.dispersion, mean_dispersion)
    bread_over_meat = np.linalg.solve(meat, bread).T
    target_precision = bread_over_meat @ bread

    # Step 5: the power α, and the penalty that supplies the rest of that precision.
    dispersions = np.linalg.eigvalsh(at_mode.dispersion)
    power = 1 / dispersions.max()
    missing_precision = target_precision - power * information - prior_precision
    penalty_matrix = _penalty_factor(missing_precision) @ at_mode.contrasts
    penalty_centre = penalty_matrix @ at_mode.log_terms

    return DayModel(
        adjustment=Adjustment(power, penalty_matrix, penalty_centre),
        contrasts=at_mode.contrasts,
        influence=at_mode.day_scores @ bread_over_meat.T,
        dispersions=dispersions,
    )


def _linearise(
    space: ParameterSpace, weighted_terms: WeightedTerms, day_weights: csr_array, parameters: Array
) -> _Linearisation:
    """Steps 1 to 3 at θ = `parameters`."""
    # Step 1. Row j of `gradients` is ∇ log p_j, and the information is Σ E[W_j] times its square.
    terms, gradients = term_scores(space, weighted_terms, parameters)
    expected_counts = expected_weights(weighted_terms, terms)[:, None]
    fisher_information = gradients.T @ (expected_counts * gradients)
    axes = unit_axes(space, fisher_information)
    gradients = gradients @ axes

    # Step 2. The columns beyond the counts condition on a day's observed hours, and hold no events.
    day_counts = day_weights[:, : len(weighted_terms.counts)]
    day_totals = day_counts.sum(axis=1)
    day_shares = day_totals / day_totals.sum()
    day_scores = _leave_one_out_scores(day_weights @ gradients, day_shares)

    # Step 3.
    dispersion = dispersion_of(day_scores, day_shares)

    contrasts = (expected_counts * gradients).T
    return _Linearisation(axes, np.log(terms), contrasts, day_scores, dispersion)


def unit_axes(space: ParameterSpace, information: Array) -> Array:
    """A, for which Aᵀ `information` A = I. Directions with no information are left out."""
    # The mixture's weights sum to 1, so the last one falls as any other rises.
    first_weight = space.rows * space.components
    basis = np.eye(space.size)[:, :-1]
    basis[-1, first_weight:] = -1
    information = basis.T @ information @ basis

    # On a unit diagonal, one threshold serves parameters of any precision.
    scale = np.sqrt(np.diag(information).clip(min=_SLIGHT_INFORMATION))
    eigenvalues, eigenvectors = np.linalg.eigh(information / np.outer(scale, scale))
    identified = eigenvalues > _NEGLIGIBLE_EIGENVALUE
    whitening = eigenvectors[:, identified] / np.sqrt(eigenvalues[identified])
    axes: Array = basis @ (whitening / scale[:, None])
    return axes


def _leave_one_out_scores(day_scores: Array, day_shares: Array) -> Array:
    """u_d = (U_d − a_d Σ_e U_e) / (1 − a_d), from the scores U and the shares a."""
    total_score = day_scores.sum(axis=0)
    centred = day_scores - day_shares[:, None] * total_score
    share_of_others = (1 - day_shares).clip(min=_LEAST_SHARE_OF_OTHER_DAYS)
    left_out: Array = centred / share_of_others[:, None]
    return left_out


def dispersion_of(day_scores: Array, day_shares: Array) -> Array:
    """D, from the scores u and the shares a. For independent events it is the identity."""
    days, rank = day_scores.shape
    identity = np.eye(rank)
    weighted_scores = (1 - day_shares[:, None]) * day_scores
    excess = day_scores.T @ weighted_scores - identity

    # James–Stein shrinkage towards independence, with c = r (r + 1) Σ a_d² N / (N − 1).
    squared_shares = (day_shares**2).sum()
    squared_norm_by_chance = rank * (rank + 1) * squared_shares * days / (days - 1)
    squared_norm = (excess**2).sum()
    excess *= max(1 - squared_norm_by_chance / squared_norm, 0)

    # No interval may be narrower than independent events give.
    excess = _clip_eigenvalues(excess, 0, np.inf)
    # The excess is estimated from N days, and (N − 1) / (N − 3) is the variance of Student's t.
    dispersion: Array = identity + excess * (days - 1) / (days - 3)
    return dispersion


def _observed_information(
    space: ParameterSpace, weighted_terms: WeightedTerms, mode: Array, axes: Array
) -> Array:
    """H = −Aᵀ ∇²ℓ A, by central differences of the gradient."""
    log_likelihood = objective(space, weighted_terms)
    differences = []
    for step in np.eye(space.size) * _DIFFERENCE_STEP:
        gradient_before = log_likelihood.derivatives(mode - step)[1]
        gradient_after = log_likelihood.derivatives(mode + step)[1]
        differences.append(gradient_before - gradient_after)
    information = np.array(differences) / (2 * _DIFFERENCE_STEP)
    return _clip_eigenvalues(axes.T @ information @ axes, *_OBSERVED_INFORMATION_RANGE)


def _prior_precision(
    space: ParameterSpace, weighted_terms: WeightedTerms, priors: Priors, mode: Array, axes: Array
) -> Array:
    """P, from what the prior adds to the diagonal of the information."""
    log_posterior = objective(space, weighted_terms, priors)
    log_likelihood = objective(space, weighted_terms)
    with_prior = log_posterior.derivatives(mode, with_information=True)[2]
    without_prior = log_likelihood.derivatives(mode, with_information=True)[2]
    diagonal = np.diag(with_prior - without_prior).clip(min=0)
    precision: Array = axes.T @ np.diag(diagonal) @ axes
    return precision


def _sandwich(
    information: Array, prior_precision: Array, dispersion: Array, mean_dispersion: float
) -> tuple[Array, Array]:
    """B and M, from H, P, D and τ. They are chosen so that the precision B M⁻¹ B is

    - H + P, the ordinary posterior's, for independent events (D = I);
    - I / τ + P, as with τ times fewer events, if all directions are alike (D = τ I, H = I);
    - about H D⁻¹ H, the usual sandwich, for a flat prior and a large τ.
    """
    identity = np.eye(len(dispersion))
    bread = information + mean_dispersion * prior_precision

    # M = (D − I) + H / τ + (1 − 1 / τ) I + τ² P, in which no term has a negative eigenvalue.
    meat = _clip_eigenvalues(dispersion - identity, 0, np.inf)
    meat = meat + information / mean_dispersion
    meat = meat + (1 - 1 / mean_dispersion) * identity
    meat = meat + mean_dispersion**2 * prior_precision
    return bread, meat


def _penalty_factor(missing_precision: Array) -> Array:
    """R, for which Rᵀ R is the missing precision, with its eigenvalues kept between 0 and 1.

    A penalty cannot take precision away, and must not add more than independent events have.
    """
    bounded = _clip_eigenvalues(missing_precision, 0, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(bounded)
    columns = eigenvectors * np.sqrt(eigenvalues.clip(min=0))
    factor: Array = columns[:, eigenvalues > _NEGLIGIBLE_EIGENVALUE].T
    return factor


def _clip_eigenvalues(matrix: Array, low: float, high: float) -> Array:
    """The symmetric part of `matrix`, with its eigenvalues moved into [low, high]."""
    eigenvalues, eigenvectors = np.linalg.eigh((matrix + matrix.T) / 2)
    clipped: Array = (eigenvectors * eigenvalues.clip(low, high)) @ eigenvectors.T
    return clipped
