"""Approximate leave-one-out for days of counts, by one Newton step (Pregibon 1981).

A day is scored by the Poisson log probability of its counts about the fitted mean. That is the
loss which the estimate minimises, and it is a proper score of the mean however days differ.
"""

import numpy as np
from scipy.special import gammaln, xlogy

from kjbayes.core.days.bin_correction import penalised_inverse
from kjbayes.core.estimation.scores import Score
from kjbayes.regression.fitting.counts import CountFit
from kjbayes.utils.units import Array

# Beyond this leverage a day is nearly alone at its level, and one step cannot take it out.
_MOST_LEVERAGE = 0.9
_DAYS_AT_ONCE = 500


def poisson_scores(counts: Array, means: Array) -> Array:
    return (xlogy(counts, means) - means - gammaln(counts + 1)).sum(axis=-1)


def day_score(fit: CountFit, criterion: str) -> Score:
    """LOO moves each day's log mean by L (I − W L)⁻¹ r, and WAIC by its first term L r.

    Here r is the day's weighted residual, W its weighted mean, and L its block of the hat matrix.
    """
    days, mean, moves = fit.days, fit.expected, fit.moves
    weighted, misses = (x * fit.weights[:, None] for x in (mean, days.counts - mean))
    information = days.information(mean)

    def quadratic(inverse: Array) -> Array:
        return ((days.columns @ inverse) * days.columns).sum(axis=-1)[..., days.cell].T

    by_bin = quadratic(penalised_inverse(information, fit.misfit.ridges))
    whole = quadratic(np.linalg.pinv(information.sum(axis=0), hermitian=True, rcond=1e-9))
    leverages = whole * weighted.sum(axis=1)
    # What the ridge holds back, the mixture still follows in the directions that it can move in.
    held_back = (leverages - (by_bin * weighted**2).sum(axis=1) / weighted.sum(axis=1)).clip(min=0)
    damping = np.minimum(_MOST_LEVERAGE / leverages.clip(min=1e-12), 1)

    shifts, bins = np.empty(mean.shape), np.eye(mean.shape[1])
    for start in range(0, len(mean), _DAYS_AT_ONCE):
        own = slice(start, start + _DAYS_AT_ONCE)
        followed = np.linalg.pinv((moves * weighted[own, None]) @ moves.T, 1e-9, hermitian=True)
        hat = by_bin[own, None] * bins + held_back[own, None, None] * (moves.T @ followed @ moves)
        hat *= damping[own, None, None]
        pulls = misses[own, :, None]
        if criterion == "loo":
            pulls = np.linalg.solve(bins - weighted[own, :, None] * hat, pulls)
        shifts[own] = (hat @ pulls)[..., 0]

    seen = poisson_scores(days.counts, mean)
    if criterion == "loo":
        unseen = poisson_scores(days.counts, mean * np.exp(-shifts.clip(-3, 3)))
    else:
        unseen = seen - ((days.counts - mean) * shifts).sum(axis=1)
    alone = int((leverages > _MOST_LEVERAGE).sum())
    problem = (
        f"{alone:,} of the days are nearly alone at their level or in their group, so "
        f"{criterion.upper()} is too hopeful about them. Join rare levels, or drop those days."
    )
    weights, penalty = np.ones(len(seen)), float((seen - unseen).sum())
    return Score(criterion, "day", unseen, weights, penalty, None, (problem,) * bool(alone))
