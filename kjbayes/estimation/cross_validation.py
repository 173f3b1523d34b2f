"""K-fold cross-validation in one pass over the data.

Weights add, so each training set's tally is the whole tally less one fold's.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kjbayes.data.observations import Observations
from kjbayes.estimation.checks import check_whole
from kjbayes.estimation.kernel import term_values
from kjbayes.estimation.likelihood import Likelihood, log_likelihood
from kjbayes.estimation.optimiser import Optimum
from kjbayes.estimation.priors import Priors
from kjbayes.estimation.scores import Score
from kjbayes.estimation.search import CLOSE
from kjbayes.estimation.space import Space
from kjbayes.progress import progress


def cross_validate(
    data: Observations,
    space: Space,
    optima: list[Optimum],
    priors: Priors | None,
    *,
    folds: int,
    by_day: bool,
    seed: int,
) -> Score:
    """Refit without each fold, from each of the leading `optima`, and score the fold."""
    check_whole("folds", folds, 2)
    if not by_day and folds > data.n:
        raise ValueError(f"folds={folds} is more than the {data.n:g} events. Use fewer folds.")
    likelihood, rng = Likelihood.of(data), np.random.default_rng(seed)
    # Each training set chooses among rival optima for itself, or the choice would see the fold.
    margin = np.inf if by_day else CLOSE * np.sqrt(10 / folds)
    starts = likelihood.rival_starts(space, optima, margin)
    base = likelihood.resampling_base(space, starts)
    units = data._day_weights(base) if by_day else data._fold_weights(base, folds, rng)
    fold_of = rng.permutation(units.shape[0]) % folds

    pointwise, used = np.empty(len(fold_of)), np.unique(fold_of)

    def score(fold: int) -> bool:
        """Fill in the fold's scores, and say whether its refit is sound."""
        held = fold_of == fold
        training = Likelihood(base.reweighted((~held).astype(float) @ units))
        best = training.refit(space, starts, priors)
        logs = np.log(term_values(space, base, best.point[None])[0])
        pointwise[held] = units[np.flatnonzero(held)] @ logs
        return best.converged and not training.is_degenerate(space, best.point)

    # The climbs are compiled and release the GIL, so threads use every core.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        sound = progress(pool.map(score, used), "cross-validation", total=len(used))
        unsettled = len(used) - sum(sound)

    if not by_day:
        # Folds differ a little in size, which says nothing of the fit.
        sizes = units[:, : len(base.counts)].sum(axis=1)
        pointwise -= (sizes - sizes.mean()) * pointwise.sum() / sizes.sum()
    seen = log_likelihood(space, likelihood.reference, optima[0].point[None])[0]
    problem = f"{unsettled} of {len(used)} refits did not converge. Use fewer components."
    return Score(
        "cv",
        "day" if by_day else "event",
        pointwise,
        np.ones(len(pointwise)),
        seen - pointwise.sum(),
        problems=(problem,) * (unsettled > 0),
    )
