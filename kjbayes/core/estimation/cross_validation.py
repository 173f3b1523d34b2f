"""K-fold cross-validated log-likelihood, as in Section 7.1 of the paper (arXiv:2206.01355).

The method is that of Stone (1974), JRSS B 36, 111–147. A *unit* is one fold of events, or one day,
and a fold of days holds whole days. The terms' weights add over units, so one pass over the data
gives every training set.

A refit from the whole data's optimum would keep any component that fits the held-out fold's noise,
and so favour too many components. A search for each fold would be slow. So we put the folds in a
few groups, and each refit starts from a search that saw none of its group.
"""

import os
from collections.abc import Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.likelihood import Likelihood, log_likelihood
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.search import COMPETITIVE_MARGIN, search_spaces
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.arguments import check_whole
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array

_GROUPS = 4

type _StartsByModel = dict[ParameterSpace, Array]


class _HeldOut(NamedTuple):
    """One model's result on one fold."""

    #: Of each unit in the fold.
    log_likelihoods: Array
    converged: bool


@dataclass(frozen=True)
class _Folds:
    """The data, split into folds."""

    weighted_terms: WeightedTerms
    #: A dense or sparse matrix, with each unit's weight (rows) on each term (columns).
    units: Any
    fold_of_unit: Array

    @property
    def count(self) -> int:
        """Fewer than were asked for, if there are fewer days."""
        return int(self.fold_of_unit.max()) + 1

    def training_set(self, is_held_out: Array) -> Likelihood:
        weights = (~is_held_out).astype(float) @ self.units
        return Likelihood(self.weighted_terms.reweighted(weights))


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

    # All models share the finest grid that any of them needs.
    whole = Likelihood.of(data)
    grids = [whole.resampling_base(space, point[None]) for space, point in fitted.items()]
    grid = max(grids, key=lambda weighted_terms: len(weighted_terms.counts))
    rng = np.random.default_rng(seed)
    units = data.day_weights(grid) if by_day else data.fold_weights(grid, folds, rng)
    split = _Folds(grid, units, fold_of_unit=rng.permutation(units.shape[0]) % folds)

    # Days vary more than events, so leaving some out can change which optimum is best by more.
    margin = np.inf if by_day else 2 * COMPETITIVE_MARGIN
    by_fold = _refit_folds(split, list(fitted), priors, margin, seed, progressbar)

    scores = {}
    for space, point in fitted.items():
        (in_sample,) = log_likelihood(space, whole.reference, point[None])
        results = [results_of_fold[space] for results_of_fold in by_fold]
        scores[space] = _score(data, split, results, in_sample, by_day=by_day)
    return scores


def _refit_folds(
    split: _Folds,
    spaces: list[ParameterSpace],
    priors: Priors | None,
    margin: float,
    seed: int,
    progressbar: bool | None,
) -> list[dict[ParameterSpace, _HeldOut]]:
    """Each fold's results, by model."""
    # The optimiser is compiled and releases the GIL, so threads use every core.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        groups = min(_GROUPS, split.count)
        search_without = partial(_search_without_group, split, spaces, priors, margin, seed)
        searches = pool.map(search_without, range(groups))
        starts = list(progress(searches, "searches", total=groups, show=progressbar))

        refits = pool.map(partial(_refit_without_fold, split, starts, priors), range(split.count))
        return list(progress(refits, "folds", total=split.count, show=progressbar))


def _search_without_group(
    split: _Folds,
    spaces: list[ParameterSpace],
    priors: Priors | None,
    margin: float,
    seed: int,
    group: int,
) -> _StartsByModel:
    """The optima within `margin` of the best, on the data outside this group of folds."""
    training = split.training_set(split.fold_of_unit % _GROUPS == group)
    return {
        space: training.refit_starts(space, optima, margin)
        for space, optima in search_spaces(training, spaces, priors, seed)
    }


def _refit_without_fold(
    split: _Folds, starts_by_group: list[_StartsByModel], priors: Priors | None, fold: int
) -> dict[ParameterSpace, _HeldOut]:
    is_held_out = split.fold_of_unit == fold
    training = split.training_set(is_held_out)
    held_out = split.units[np.flatnonzero(is_held_out)]
    results = {}
    for space, starts in starts_by_group[fold % _GROUPS].items():
        best = training.refit(space, starts, priors)
        # A collapse onto a node would inflate the held-out score too, so its start is scored.
        collapsed = training.is_degenerate(space, best.point)
        point = starts[0] if collapsed else best.point
        (values,) = term_values(space, split.weighted_terms, point[None])
        results[space] = _HeldOut(held_out @ np.log(values), best.converged and not collapsed)
    return results


def _score(
    data: Observations, split: _Folds, results: list[_HeldOut], in_sample: float, *, by_day: bool
) -> Score:
    """From one model's results on each fold, and its log-likelihood on the whole data."""
    pointwise = np.empty(len(split.fold_of_unit))
    for fold, result in enumerate(results):
        pointwise[split.fold_of_unit == fold] = result.log_likelihoods

    # Rounded events are scored by a density, and not by their intervals' probabilities.
    count_terms = len(split.weighted_terms.counts)
    events = split.units[:, :count_terms].sum(axis=1)
    pointwise -= events * log_interval_width(data)
    in_sample -= data.n * log_interval_width(data)
    if not by_day:
        # Folds differ a little in size, which says nothing of the fit.
        pointwise -= (events - events.mean()) * pointwise.sum() / events.sum()

    failed = sum(not result.converged for result in results)
    problem = f"{failed} of {split.count} refits did not converge. Use fewer components."
    return Score(
        criterion="cv",
        unit="day" if by_day else "event",
        pointwise=pointwise,
        weights=np.ones(len(pointwise)),
        p=in_sample - pointwise.sum(),
        problems=(problem,) if failed else (),
    )
