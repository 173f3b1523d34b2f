"""K-fold cross-validation in one pass over the data.

Weights add, so each training set's tally is the whole tally less one fold's.

A climb from the whole data's optimum would keep any component that fits the held-out fold's noise,
and so favour too many components. A search for each fold would be slow. So folds form a few groups,
and each climbs from a search that saw none of its group.
"""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.estimation.likelihood import Likelihood, log_likelihood
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.search import CLOSE, search_spaces
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.arguments import check_whole
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array

_GROUPS = 4


def cross_validate(
    data: Observations,
    fitted: Mapping[ParameterSpace, Array],
    priors: Priors | None,
    *,
    folds: int,
    by_day: bool,
    seed: int,
    progressbar: bool | None = None,
) -> dict[ParameterSpace, Score]:
    """Score each model in `fitted`, which holds its optimum on the whole data."""
    check_whole("folds", folds, 2)
    if not by_day and folds > data.n:
        raise ValueError(f"folds={folds} is more than the {data.n:g} events. Use fewer folds.")
    whole, rng = Likelihood.of(data), np.random.default_rng(seed)
    bases = (whole.resampling_base(space, point[None]) for space, point in fitted.items())
    base = max(bases, key=lambda weighted_terms: len(weighted_terms.counts))
    units = data.day_weights(base) if by_day else data.fold_weights(base, folds, rng)
    fold_of = rng.permutation(units.shape[0]) % folds
    used = fold_of.max() + 1
    pointwise = {space: np.empty(len(fold_of)) for space in fitted}
    unsettled = {space: np.zeros(used, dtype=bool) for space in fitted}

    def without(held: Array) -> Likelihood:
        return Likelihood(base.reweighted((~held).astype(float) @ units))

    def starts_for(group: int) -> dict[ParameterSpace, Array]:
        rest = without(fold_of % _GROUPS == group)
        return {
            space: rest.rival_starts(space, optima, np.inf if by_day else 2 * CLOSE)
            for space, optima in search_spaces(rest, list(fitted), priors, seed)
        }

    def score(fold: int) -> None:
        held = fold_of == fold
        training = without(held)
        for space, points in starts[fold % _GROUPS].items():
            best = training.refit(space, points, priors)
            # A spike on a node would flatter the held-out fold too, so its start stands in for it.
            collapsed = training.is_degenerate(space, best.point)
            logs = np.log(
                term_values(space, base, points[:1] if collapsed else best.point[None])[0]
            )
            pointwise[space][held] = units[np.flatnonzero(held)] @ logs
            unsettled[space][fold] = collapsed or not best.converged

    # The climbs are compiled and release the GIL, so threads use every core.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        groups = range(min(_GROUPS, used))
        starts = list(
            progress(pool.map(starts_for, groups), "searches", total=len(groups), show=progressbar)
        )
        list(progress(pool.map(score, range(used)), "folds", total=used, show=progressbar))

    sizes, scores = units[:, : len(base.counts)].sum(axis=1), {}
    for space, terms in pointwise.items():
        terms -= sizes * log_interval_width(data)
        if not by_day:
            # Folds differ a little in size, which says nothing of the fit.
            terms -= (sizes - sizes.mean()) * terms.sum() / sizes.sum()
        seen = log_likelihood(space, whole.reference, fitted[space][None])[0]
        seen -= data.n * log_interval_width(data)
        failed = unsettled[space].sum()
        problem = f"{failed} of {used} refits did not converge. Use fewer components."
        scores[space] = Score(
            "cv",
            "day" if by_day else "event",
            terms,
            np.ones(len(terms)),
            seen - terms.sum(),
            problems=(problem,) if failed else (),
        )
    return scores
