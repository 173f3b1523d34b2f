"""One-step approximate leave-one-out for days of counts.

One Newton step from the fit takes a case out (Pregibon 1981, Annals of Statistics; Rad and Maleki
2020, JRSS B). Our case is a whole day, with an approximate block of the hat matrix for its bins.

A day is scored by the Poisson log probability of its counts about the fitted mean. That is the
loss which the estimate minimises, and it is a proper score of the mean whatever the dispersion.
"""

import numpy as np
from scipy.special import gammaln, xlogy

from kjbayes.core.days.bin_correction import penalised_inverse
from kjbayes.core.estimation.scores import Score
from kjbayes.regression.fitting.counts import CountFit
from kjbayes.utils.units import Array

# Beyond this leverage a day is nearly alone at its level, and one step cannot take it out.
_MOST_LEVERAGE = 0.9
# Keeps the division by a leverage finite.
_LEAST_LEVERAGE = 1e-12
# One step cannot be trusted to move a log mean by more than this.
_LARGEST_LOG_STEP = 3
# Directions with less of the information than this are combinations of the others.
_UNINFORMED = 1e-9
_DAYS_AT_ONCE = 500


def poisson_scores(counts: Array, means: Array) -> Array:
    """Σ [y log m − m − log y!] over the last axis."""
    scores: Array = (xlogy(counts, means) - means - gammaln(counts + 1)).sum(axis=-1)
    return scores


def day_score(fit: CountFit, criterion: str) -> Score:
    """LOO, or its first-order term, which is WAIC."""
    counts = fit.days.counts
    influences, leverages = _influences(fit, criterion)
    in_sample = poisson_scores(counts, fit.expected)
    if criterion == "loo":
        steps = influences.clip(-_LARGEST_LOG_STEP, _LARGEST_LOG_STEP)
        left_out = poisson_scores(counts, fit.expected * np.exp(-steps))
    else:
        left_out = in_sample - ((counts - fit.expected) * influences).sum(axis=1)

    problems = []
    if alone := int((leverages > _MOST_LEVERAGE).sum()):
        problems.append(
            f"{alone:,} of the days are nearly alone at their level or in their group, so "
            f"{criterion.upper()} is too hopeful about them. Join rare levels, or drop those days."
        )
    penalty = float((in_sample - left_out).sum())
    return Score(criterion, "day", left_out, np.ones(len(left_out)), penalty, None, tuple(problems))


def _influences(fit: CountFit, criterion: str) -> tuple[Array, Array]:
    """How far each day moves its fitted log mean (days, bins), and each day's leverage.

    That is L (I − W L)⁻¹ r for LOO, and its first term L r for WAIC. Here r is the day's weighted
    residual, W its weighted mean, and L its block of the hat matrix.
    """
    means = fit.expected * fit.weights[:, None]
    residuals = (fit.days.counts - fit.expected) * fit.weights[:, None]
    by_bin, leverages, of_mixture = _hat_parts(fit, means)
    damping = np.minimum(_MOST_LEVERAGE / leverages.clip(min=_LEAST_LEVERAGE), 1)

    sensitivities = fit.sensitivities
    identity = np.eye(means.shape[1])
    influences = np.empty(means.shape)
    for start in range(0, len(means), _DAYS_AT_ONCE):
        block = slice(start, start + _DAYS_AT_ONCE)
        information = (sensitivities * means[block, None]) @ sensitivities.T
        inverse = np.linalg.pinv(information, _UNINFORMED, hermitian=True)
        hat = sensitivities.T @ inverse @ sensitivities
        hat *= of_mixture[block, None, None]
        hat += by_bin[block, None] * identity
        hat *= damping[block, None, None]

        scores = residuals[block, :, None]
        if criterion == "loo":
            scores = np.linalg.solve(identity - means[block, :, None] * hat, scores)
        influences[block] = (hat @ scores)[..., 0]
    return influences, leverages


def _hat_parts(fit: CountFit, means: Array) -> tuple[Array, Array, Array]:
    """Each bin's x′H⁻¹x (days, bins), each day's leverage, and the mixture's part of that."""
    days = fit.days
    information = days.information(fit.expected)

    def quadratic_forms(inverse: Array) -> Array:
        by_pattern: Array = ((days.columns @ inverse) * days.columns).sum(axis=-1)
        return by_pattern[..., days.cell].T

    by_bin = quadratic_forms(penalised_inverse(information, fit.bin_correction.ridges))
    inverse = np.linalg.pinv(information.sum(axis=0), hermitian=True, rcond=_UNINFORMED)
    totals = means.sum(axis=1)
    leverages = quadratic_forms(inverse) * totals

    # What the ridge holds back, the mixture still follows in the directions that it can move in.
    of_correction = (by_bin * means**2).sum(axis=1) / totals
    return by_bin, leverages, (leverages - of_correction).clip(min=0)
