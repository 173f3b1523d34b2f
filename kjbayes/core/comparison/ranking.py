"""Ranking many families and sizes in one call, with draws only for those that may be first."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from kjbayes.core.comparison.candidates import (
    LARGE,
    MOST_STEPS,
    Candidate,
    Sampler,
    identifiable,
    model_name,
    trial_notes,
)
from kjbayes.core.comparison.table import (
    SMALL_DIFFERENCE,
    check_criterion,
    comparison_table,
    finest,
    score_fits,
)
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.variation import chosen_variation
from kjbayes.core.estimation.checks import UNDERFLOW, check_data
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import Priors, PriorsLike, as_priors, with_room_for_peaks
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.search import search_spaces
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import FAMILIES
from kjbayes.core.point_estimation import estimate_from_optima
from kjbayes.core.posterior_sampling import check_settings, sample_model
from kjbayes.core.results.estimate import Estimate
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.alerts import cause_of
from kjbayes.utils.arguments import as_seed
from kjbayes.utils.progress import progress
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread

# An approximate score seldom errs by more than this share of its penalty, p.
_APPROXIMATION_ERROR = 0.5
# Runners-up beyond these few are tied with the first within error, and draws would not part them.
_MOST_RUNNERS_UP = 3


class _Ranked(NamedTuple):
    """The models' scores, and how each came about. Models go by their names."""

    scores: dict[str, Score]
    fits: Mapping[str, Estimate | Posterior]
    #: Those scored at their mode, and those that did not converge.
    approximate: set[str]
    failed: set[str]
    notes: list[str]


@one_blas_thread
def rank(
    data: Observations | ArrayLike,
    components: int | Iterable[int] | Mapping[str, Iterable[int]] = range(1, 7),
    *,
    families: str | Iterable[str] | None = None,
    criterion: str = "loo",
    priors: PriorsLike = None,
    variation: str | None = None,
    folds: int = 50,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    progressbar: bool | None = None,
) -> Table:
    """Fit several families at several sizes, each with the same search, and rank the fits.

    Parameters
    ----------
    data : Events, Counts or array_like
    components : int, sequence of int, or dict
        The sizes to try, or a dict of them by family. Any with fewer components than `priors` has
        stated peaks are left out.
    families : sequence of str, optional
        By default all.
    criterion : {"loo", "waic", "cv"}
        "loo" and "waic" score each model at its mode, then sample those that may be first. "cv"
        cross-validates the maximum likelihood, as the paper does, or the MAP if `priors` are given.
    folds : int
        For "cv".
    priors, variation, draws, chains, seed, progressbar
        As for `sample`.

    Returns
    -------
    Table
        That of `compare`, with `family`, `components` and `approximate` (scored at the mode, with
        no draws) added. A fit that did not converge gives no warning: it is marked and put last,
        and the notes say why. They also name the models that were left out, as having more
        parameters than the data can identify.
    """
    check_criterion(criterion)
    check_settings(draws, chains)
    data = as_observations(data)
    spaces = _spaces(components, families)
    variation = chosen_variation(data, variation)
    seed = as_seed(seed)
    # Only cross-validation can do without priors, and then it is of the maximum likelihood.
    if criterion != "cv" or priors is not None:
        priors = as_priors(priors, data.unit)
    spaces = with_room_for_peaks(spaces, priors)
    check_data(data, min(spaces, key=lambda space: space.size))

    identified, notes = identifiable(data, spaces)
    if not identified:
        notes = ["The data can identify none of these models, so none counts as converged."]
    optima, failure_notes = _search(data, identified or spaces, priors, seed, progressbar)

    if priors is None or criterion == "cv":
        ranked = _by_cross_validation(data, optima, priors, variation, folds, seed, progressbar)
    else:
        candidates = [
            Candidate(ModelSpecification.at_mode(data, space, priors, variation, optima[space]))
            for space in optima
        ]
        sampler = partial(
            sample_model, seed=seed, draws=draws, chains=chains, progressbar=progressbar
        )
        ranked = _by_posterior(candidates, criterion, sampler)
    return _table(ranked, optima, [*notes, *failure_notes], identified=bool(identified))


def _search(
    data: Observations,
    spaces: list[ParameterSpace],
    priors: Priors | None,
    seed: int,
    progressbar: bool | None,
) -> tuple[dict[ParameterSpace, list[Optimum]], list[str]]:
    """Each model's local optima, and a note on each model whose search failed."""
    searches = search_spaces(Likelihood.of(data), spaces, priors, seed)
    optima = {}
    failure_notes = []
    for space, found in progress(searches, "models", total=len(spaces), show=progressbar):
        if np.isfinite(found[0].value):
            optima[space] = found
        else:
            failure_notes.append(f"{model_name(space)} is left out. {UNDERFLOW}")
    if not optima:
        raise ValueError(UNDERFLOW)
    return optima, failure_notes


def _by_cross_validation(
    data: Observations,
    optima: Mapping[ParameterSpace, list[Optimum]],
    priors: Priors | None,
    variation: str,
    folds: int,
    seed: int,
    progressbar: bool | None,
) -> _Ranked:
    method = "mle" if priors is None else "map"
    fits = {
        model_name(space): estimate_from_optima(data, space, method, priors, optima[space])
        for space in optima
    }
    scores = score_fits(fits, "cv", variation, folds, seed, progressbar)
    failed = {name for name, fit in fits.items() if not fit.converged}
    return _Ranked(scores, fits, approximate=set(), failed=failed, notes=[])


def _by_posterior(candidates: list[Candidate], criterion: str, sampler: Sampler) -> _Ranked:
    scores = _settle_first_place(candidates, criterion, sampler)
    return _Ranked(
        scores,
        fits={model.name: model.posterior for model in candidates if model.posterior is not None},
        approximate={model.name for model in candidates if not model.converged},
        failed={model.name for model in candidates if model.failed},
        notes=trial_notes(candidates),
    )


def _table(
    ranked: _Ranked, spaces: Iterable[ParameterSpace], notes: list[str], *, identified: bool
) -> Table:
    """The table of `rank`. Unless the data `identified` the models, none counts as converged."""
    remarks = []
    if ranked.approximate:
        remarks.append("Approximate rows are scored at the posterior's mode, not from draws.")
    for name, fit in ranked.fits.items():
        if fit.problems:
            # The advice is for `sample`, whose arguments differ.
            remarks.append(f"{name}: {cause_of(fit.problems[0])}")
    remarks += [*ranked.notes, *notes]

    converged = {name: identified and name not in ranked.failed for name in ranked.scores}
    table = comparison_table(ranked.scores, converged, remarks, demote_failures=True)
    by_name = {model_name(space): space for space in spaces}
    table["family"] = [by_name[name].family.name for name in table.index]
    table["components"] = [by_name[name].components for name in table.index]
    table["approximate"] = [name in ranked.approximate for name in table.index]
    table.attrs["hidden"] += ["family", "components"]
    if not ranked.approximate:
        table.attrs["hidden"].append("approximate")
    return table


def _settle_first_place(
    candidates: list[Candidate], criterion: str, sampler: Sampler
) -> dict[str, Score]:
    """Sample the leader until one has converged and still leads, and then its close runners-up."""
    runners_up = 0
    while True:
        scores = _scores(candidates, criterion)
        standing = [model for model in candidates if not model.failed]
        standing.sort(key=lambda model: -scores[model.name].elpd)
        waiting = [model for model in standing if model.posterior is None]
        if waiting and standing[0].converged:
            runners_up += 1
            if runners_up > _MOST_RUNNERS_UP:
                return scores
            lead = scores[standing[0].name].elpd
            waiting = [model for model in waiting if _highest_plausible(scores[model.name]) > lead]
        if not waiting:
            return scores
        _sample(waiting[0], sampler)


def _sample(candidate: Candidate, sampler: Sampler) -> None:
    """A small model gets the longer runs of `sample`. A large one gets a trial, and one run."""
    is_large = candidate.space.components >= LARGE
    if is_large:
        candidate.run_trial(sampler)
    if not candidate.failed:
        most_steps = 0 if is_large else MOST_STEPS
        candidate.posterior = sampler(candidate.specification, most_steps=most_steps)


def _highest_plausible(approximate: Score) -> float:
    """The most that the same model's draws are likely to score."""
    return approximate.elpd + max(_APPROXIMATION_ERROR * approximate.p, SMALL_DIFFERENCE)


def _scores(candidates: list[Candidate], criterion: str) -> dict[str, Score]:
    """From the draws where they converged, and otherwise from the mode."""
    sampled = {
        model.name: model.posterior for model in candidates if model.posterior and model.converged
    }
    grids = [model.specification.weighted_terms for model in candidates]
    grids += [fit.weighted_terms for fit in sampled.values()]
    shared_grid = finest(grids)

    scores = {model.name: model.approximation.score(criterion, shared_grid) for model in candidates}
    for name, fit in sampled.items():
        # Days line up whatever the grid.
        grid = fit.weighted_terms if fit.variation == "days" else shared_grid
        scores[name] = fit.score(criterion, fit.data, grid)
    return scores


def _spaces(
    components: int | Iterable[int] | Mapping[str, Iterable[int]],
    families: str | Iterable[str] | None,
) -> list[ParameterSpace]:
    """The models that the arguments of `rank` name, each once."""
    if not isinstance(components, Mapping):
        names = list(FAMILIES) if families is None else _as_list(families)
        components = dict.fromkeys(names, _as_list(components))
    elif families is not None:
        raise ValueError(
            "components is a dict, which names the families already. Leave out families."
        )
    spaces = [
        ParameterSpace.named(name, size)
        for name, sizes in components.items()
        for size in _as_list(sizes)
    ]
    if not spaces:
        raise ValueError(
            "There is nothing to rank. Give at least one family and number of components."
        )
    return list(dict.fromkeys(spaces))


def _as_list(given: object) -> list[Any]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return list(given)
    return [given]
