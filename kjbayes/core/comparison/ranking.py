"""Ranking many families and sizes in one call, with draws only for those that may be first."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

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
from kjbayes.core.data.checks.variation import chosen_variation
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.estimation.checks import UNDERFLOW, check_data
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.priors import PriorsLike, as_priors, with_room_for_peaks
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.search import search_spaces
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import FAMILIES
from kjbayes.core.point_estimation import described
from kjbayes.core.posterior_sampling import check_settings, sample_model
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.alerts import cause_of
from kjbayes.utils.arguments import as_seed
from kjbayes.utils.progress import progress
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread

# An approximate score seldom errs by more than this share of its penalty, p.
_APPROXIMATION_ERROR = 0.5
# Rivals beyond these few are tied with the first within error, and draws would not part them.
_MOST_RIVALS = 3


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
        By default all five.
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
    data, spaces = as_observations(data), _spaces(components, families)
    variation, seed = chosen_variation(data, variation), as_seed(seed)
    priors = None if criterion == "cv" and priors is None else as_priors(priors, data.unit)
    spaces = with_room_for_peaks(spaces, priors)
    check_data(data, min(spaces, key=lambda space: space.size))
    identified, notes = identifiable(data, spaces)
    if identified:
        spaces = identified
    else:
        notes = ["The data can identify none of these models, so none counts as converged."]

    searches = search_spaces(Likelihood.of(data), spaces, priors, seed)
    found = dict(progress(searches, "models", total=len(spaces), show=progressbar))
    optima = {space: found[space] for space in found if np.isfinite(found[space][0].value)}
    notes += [f"{model_name(s)} is left out. {UNDERFLOW}" for s in found if s not in optima]
    if not optima:
        raise ValueError(UNDERFLOW)

    fits: dict[str, Any]
    if priors is None or criterion == "cv":
        method = "mle" if priors is None else "map"
        fits = {model_name(s): described(data, s, method, priors, optima[s]) for s in optima}
        scores = score_fits(fits, criterion, variation, folds, seed, progressbar)
        approximate, failed = set(), {name for name in fits if not fits[name].converged}
    else:
        candidates = [
            Candidate(ModelSpecification.at_mode(data, space, priors, variation, optima[space]))
            for space in optima
        ]
        sampler = partial(
            sample_model, seed=seed, draws=draws, chains=chains, progressbar=progressbar
        )
        scores = _settle_first_place(candidates, criterion, sampler)
        fits = {c.name: c.posterior for c in candidates if c.posterior is not None}
        approximate = {c.name for c in candidates if not c.converged}
        failed = {c.name for c in candidates if c.failed}
        notes = [*trial_notes(candidates), *notes]

    # The advice is for `sample`, whose arguments differ.
    remarks = [f"{name}: {cause_of(fit.problems[0])}" for name, fit in fits.items() if fit.problems]
    if approximate:
        remarks.insert(0, "Approximate rows are scored at the posterior's mode, not from draws.")
    converged = {name: bool(identified) and name not in failed for name in scores}
    table = comparison_table(scores, converged, [*remarks, *notes], demote_failures=True)
    named = {model_name(space): space for space in optima}
    table["family"] = [named[name].family.name for name in table.index]
    table["components"] = [named[name].components for name in table.index]
    table["approximate"] = [name in approximate for name in table.index]
    table.attrs["hidden"] += ["family", "components", *([] if approximate else ["approximate"])]
    return table


def _settle_first_place(
    candidates: list[Candidate], criterion: str, sampler: Sampler
) -> dict[str, Score]:
    """Sample the leader until one has converged and still leads, and then its close rivals."""
    rivals = 0
    while True:
        scores = _scores(candidates, criterion)
        standing = sorted(
            (c for c in candidates if not c.failed), key=lambda c: -scores[c.name].elpd
        )
        waiting = [c for c in standing if c.posterior is None]
        if waiting and standing[0].converged:
            lead, rivals = scores[standing[0].name].elpd, rivals + 1
            waiting = [c for c in waiting if _highest_plausible(scores[c.name]) > lead]
        if not waiting or (standing[0].converged and rivals > _MOST_RIVALS):
            return scores
        _sample(waiting[0], sampler)


def _sample(candidate: Candidate, sampler: Sampler) -> None:
    """A small model gets the longer runs of `sample`. A large one gets a trial, and one run."""
    large = candidate.space.components >= LARGE
    if large:
        candidate.run_trial(sampler)
    if not candidate.failed:
        most_steps = 0 if large else MOST_STEPS
        candidate.posterior = sampler(candidate.specification, most_steps=most_steps)


def _highest_plausible(approximate: Score) -> float:
    """The most that the same model's draws are likely to score."""
    return approximate.elpd + max(_APPROXIMATION_ERROR * approximate.p, SMALL_DIFFERENCE)


def _scores(candidates: list[Candidate], criterion: str) -> dict[str, Score]:
    """From the draws where they converged, and otherwise from the mode."""
    sampled = {c.name: c.posterior for c in candidates if c.posterior and c.converged}
    weighted_terms = finest(
        [
            *(c.specification.weighted_terms for c in candidates),
            *(fit.weighted_terms for fit in sampled.values()),
        ]
    )
    return {c.name: c.approximation.score(criterion, weighted_terms) for c in candidates} | {
        name: fit.score(
            criterion, fit.data, fit.weighted_terms if fit.variation == "days" else weighted_terms
        )
        for name, fit in sampled.items()
    }


def _spaces(components: Any, families: str | Iterable[str] | None) -> list[ParameterSpace]:
    def listed(given: Any) -> list[Any]:
        return (
            list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        )

    if not isinstance(components, Mapping):
        components = dict.fromkeys(
            FAMILIES if families is None else listed(families), listed(components)
        )
    elif families is not None:
        raise ValueError(
            "components is a dict, which names the families already. Leave out families."
        )
    spaces = [
        ParameterSpace.named(name, size)
        for name, sizes in components.items()
        for size in listed(sizes)
    ]
    if not spaces:
        raise ValueError(
            "There is nothing to rank. Give at least one family and number of components."
        )
    return list(dict.fromkeys(spaces))
