"""Choosing the family and the number of components, for ``kj.sample(..., "auto")``.

1. Add components to each family, scoring every model by approximate LOO at its mode (`_grow`).
2. Keep the models with the least against them (`_faults`, `_soundest`).
3. Prefer the fewest components that predict about as well as the best (`_preferred`).
4. Sample that model. If its draws reveal a fault, return to step 2 (`_sample_until_settled`).

Step 3 is the one-standard-error rule (Breiman, Friedman, Olshen and Stone 1984, Classification and
Regression Trees), with bounds of ours. For n events, a shortfall Δ in elpd with the standard error
s is accepted if

    Δ ≤ max(0.00031 n, min(max(s, 2), 0.01 n)).
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from kjbayes.core.comparison.candidates import (
    LARGE,
    Candidate,
    Sampler,
    approximate_scores,
    identifiable,
    model_name,
    trial_notes,
)
from kjbayes.core.comparison.table import comparison_table
from kjbayes.core.data.observations import Observations
from kjbayes.core.days.goodness_of_fit import MATERIAL
from kjbayes.core.estimation.checks import UNDERFLOW
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.search import search_sizes
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import FAMILIES
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.results.uniform import uniform_problems
from kjbayes.core.sampling.settings import LEAST_ESS
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.progress import progress
from kjbayes.utils.tables import Table

# Larger mixtures take long to search, and seldom converge.
_MOST_COMPONENTS = 6
# The search slows with each component, so only the leading families get this many: size, families.
_FAMILIES_GROWN = {4: 3, 5: 2, 6: 1}
# In elpd an event. If relative errors are normal, misplacing a share s of the total loses π s².
_NEGLIGIBLE_LOSS = np.pi * MATERIAL**2
# A loss within one standard error may be chance, and is accepted up to this much an event. In
# small samples the error is so wide that the rule alone gave up real peaks.
_LARGEST_LOSS = 0.01
# A score at the mode is optimistic about a redundant component, so this loss counts as chance too.
_OPTIMISM_AT_MODE = 2.0
# The mode and the posterior's mean differ a little, so a model this close to passing is sampled.
_NEARLY_PASSING = 1.1 * MATERIAL


class _Faults(NamedTuple):
    """What is known against a candidate, gravest first, so that tuples compare as faults do.

    One that failed its trial counts as `unconverged`. A `redundant` one may have a component that
    is empty or a duplicate.
    """

    unconverged: bool
    lacks_fit: bool
    redundant: bool


# What the table says of each fault, in the same order.
_VERDICTS = ("did not converge", "fails the check of fit", "may have too many components")


def spaces_to_try(family: str, components: int | str) -> list[ParameterSpace]:
    """The models that the arguments of `sample` allow: one, unless either is "auto"."""
    families = list(FAMILIES) if family == "auto" else [family]
    if not isinstance(components, str):
        return [ParameterSpace.named(name, components) for name in families]
    if components != "auto":
        raise ValueError(f"components={components!r} must be a whole number, or 'auto'.")
    sizes = range(1, _MOST_COMPONENTS + 1)
    return [ParameterSpace.named(name, size) for size in sizes for name in families]


def choose(
    data: Observations,
    spaces: list[ParameterSpace],
    priors: Priors,
    variation: str,
    seed: int,
    sampler: Sampler,
    progressbar: bool | None,
) -> Posterior:
    """The posterior of the smallest sound model that predicts about as well as the best."""
    identified, unidentified_notes = identifiable(data, spaces)
    if not identified:
        identified = [min(spaces, key=lambda space: space.size)]
    candidates, failure_notes = _grow(data, identified, priors, variation, seed, progressbar)
    if not candidates:
        raise ValueError(UNDERFLOW)

    scores = approximate_scores(candidates)
    chosen, posterior = _sample_until_settled(candidates, scores, sampler)

    notes = [str(problem) for problem in uniform_problems(posterior)]
    notes += [*trial_notes(candidates), *unidentified_notes, *failure_notes]
    table = _table(chosen, candidates, scores, notes)
    return Posterior(replace(posterior.trace, comparison=table))


def _grow(
    data: Observations,
    spaces: list[ParameterSpace],
    priors: Priors,
    variation: str,
    seed: int,
    progressbar: bool | None,
) -> tuple[list[Candidate], list[str]]:
    """Add components to each family until it falls behind, or a model fits and more gain little.

    Returns the candidates, and a note on each model whose search failed.
    """
    likelihood = Likelihood.of(data)
    largest = max(space.components for space in spaces)
    # A family's search is lazy, and yields the optima of one size after another.
    searches = {
        space.family: enumerate(search_sizes(likelihood, space.family, largest, priors, seed), 1)
        for space in spaces
    }

    candidates: list[Candidate] = []
    failure_notes = []
    for space in progress(spaces, "models", show=progressbar):
        if _has_levelled_off(space, candidates) or _has_fallen_behind(space, candidates):
            continue
        optima = next(found for size, found in searches[space.family] if size == space.components)
        if np.isfinite(optima[0].value):
            specification = ModelSpecification.at_mode(data, space, priors, variation, optima)
            candidates.append(Candidate(specification))
        else:
            failure_notes.append(f"{model_name(space)} is left out. {UNDERFLOW}")
    return candidates, failure_notes


def _has_levelled_off(space: ParameterSpace, candidates: list[Candidate]) -> bool:
    """Whether the family has stopped, or some model fits and its last component gained little."""
    smaller = [model for model in candidates if model.space.family is space.family]
    if smaller and smaller[-1].space.components < space.components - 1:
        return True
    if len(smaller) < 2 or not any(model.check().passed for model in candidates):
        return False
    previous, latest = smaller[-2:]
    return _is_about_as_good(previous, latest, approximate_scores([previous, latest]))


def _has_fallen_behind(space: ParameterSpace, candidates: list[Candidate]) -> bool:
    """Whether too many other families did better with one component fewer."""
    one_fewer = [model for model in candidates if model.space.components == space.components - 1]
    if space.components not in _FAMILIES_GROWN or not one_fewer:
        return False
    scores = approximate_scores(one_fewer)
    ranked = sorted(one_fewer, key=lambda model: -scores[model.name].elpd)
    leaders = ranked[: _FAMILIES_GROWN[space.components]]
    return all(leader.space.family is not space.family for leader in leaders)


def _sample_until_settled(
    candidates: list[Candidate], scores: Mapping[str, Score], sampler: Sampler
) -> tuple[Candidate, Posterior]:
    """Sample the preferred model, and then the next, until one is preferred after its draws too."""
    fewest = min(model.space.components for model in candidates)
    while True:
        contenders = _soundest(_faults(candidates, scores))
        preferred = _preferred(contenders, scores)
        if preferred.posterior is not None:
            return preferred, preferred.posterior
        if preferred.trial is None and preferred.space.components > 1:
            preferred.run_trial(sampler)
            continue

        # Longer runs of a large model take minutes, and a smaller one is there to fall back on.
        gets_one_run = preferred.space.components >= max(LARGE, fewest + 1)
        most_steps = 0 if gets_one_run else np.inf
        preferred.posterior = sampler(preferred.specification, most_steps=most_steps)
        # So few draws converge for no model, which says nothing against this one.
        if len(preferred.posterior.draws.points) <= LEAST_ESS:
            return preferred, preferred.posterior


def _preferred(contenders: list[Candidate], scores: Mapping[str, Score]) -> Candidate:
    """The fewest components that predict about as well as the best, in their best family.

    A component must beat chance, since it is read as a peak. A family makes no such claim, and
    holding out for a simpler one predicts real animals worse.
    """
    best = _best(contenders, scores)
    close = [model for model in contenders if _is_about_as_good(model, best, scores)]
    fewest = min(model.space.components for model in close)
    smallest = [model for model in close if model.space.components == fewest]

    leading_elpd = scores[_best(smallest, scores).name].elpd
    negligible = _NEGLIGIBLE_LOSS * best.specification.data.n
    tied = [model for model in smallest if leading_elpd - scores[model.name].elpd <= negligible]
    return min(tied, key=lambda model: (model.space.free_parameters, -scores[model.name].elpd))


def _observed_faults(candidate: Candidate) -> _Faults:
    """The faults that the candidate itself has shown."""
    limit = _NEARLY_PASSING if candidate.posterior is None else MATERIAL
    return _Faults(
        unconverged=candidate.failed,
        lacks_fit=candidate.check().misplaced > limit,
        redundant=candidate.has_redundant_component,
    )


def _faults(candidates: list[Candidate], scores: Mapping[str, Score]) -> dict[Candidate, _Faults]:
    """Until a model is sampled, it is taken to share the faults that others' draws have shown.

    So a fault leads to a smaller or a better model, and not through every family in turn.
    """
    observed = {candidate: _observed_faults(candidate) for candidate in candidates}
    tried = [candidate for candidate in candidates if candidate.tried]
    faults = dict(observed)
    for candidate in candidates:
        if candidate.posterior is None:
            inferred = [_inferred(candidate, other, observed[other], scores) for other in tried]
            by_kind = zip(observed[candidate], *inferred, strict=True)
            faults[candidate] = _Faults(*map(any, by_kind))
    return faults


def _inferred(
    candidate: Candidate, other: Candidate, faults: _Faults, scores: Mapping[str, Score]
) -> _Faults:
    """Which of the `faults` of a model that was tried also count against this candidate."""
    space = candidate.space
    is_large = space.components >= LARGE
    has_more_parameters = space.free_parameters > other.space.free_parameters
    has_as_many_components = space.components >= other.space.components
    # A small model is quick to try, and often needs a component that another family does not.
    is_comparable = is_large or space.family is other.space.family
    gain = scores[candidate.name].elpd - scores[other.name].elpd
    return _Faults(
        unconverged=faults.unconverged and has_more_parameters and is_large,
        lacks_fit=faults.lacks_fit and gain <= _chance_difference(other, candidate, scores),
        redundant=(
            faults.redundant and is_comparable and has_as_many_components and not candidate.tried
        ),
    )


def _soundest(faults: Mapping[Candidate, _Faults]) -> list[Candidate]:
    least = min(faults.values())
    return [candidate for candidate in faults if faults[candidate] == least]


def _best(candidates: list[Candidate], scores: Mapping[str, Score]) -> Candidate:
    return max(candidates, key=lambda candidate: scores[candidate.name].elpd)


def _chance_difference(first: Candidate, second: Candidate, scores: Mapping[str, Score]) -> float:
    """The largest difference in elpd between these that is put down to chance."""
    standard_error = scores[first.name].paired_error(scores[second.name])
    return min(max(standard_error, _OPTIMISM_AT_MODE), _LARGEST_LOSS * first.specification.data.n)


def _is_about_as_good(candidate: Candidate, best: Candidate, scores: Mapping[str, Score]) -> bool:
    shortfall = scores[best.name].elpd - scores[candidate.name].elpd
    negligible = _NEGLIGIBLE_LOSS * best.specification.data.n
    return bool(shortfall <= max(_chance_difference(candidate, best, scores), negligible))


def _table(
    chosen: Candidate, candidates: list[Candidate], scores: Mapping[str, Score], notes: list[str]
) -> Table:
    """What was tried, best score first. Every value is one that JSON can hold."""
    faults = _faults(candidates, scores)
    # The chosen one has more against it than others only if it was given too few draws.
    best = _best([chosen, *_soundest(faults)], scores)

    by_name = {candidate.name: candidate for candidate in candidates}
    converged = {candidate.name: not candidate.failed for candidate in candidates}
    ranking = comparison_table(scores, converged)
    score_columns = ["elpd", "elpd_diff", "dse", "within_error", "converged", "diag_elpd"]
    rows = {}
    for name, figures in ranking[score_columns].to_dict("index").items():
        candidate = by_name[name]
        rows[name] = {
            "family": candidate.space.family.name,
            "components": candidate.space.components,
            "parameters": candidate.space.free_parameters,
            **figures,
            "misplaced": candidate.check().misplaced,
            "approximate": True,
            "sampled": candidate.posterior is not None,
            "chosen": candidate is chosen,
            "verdict": _verdict(candidate, chosen, best, faults, scores),
        }

    title = f"Choice of model by approximate LOO, leaving out {scores[chosen.name].unit}s"
    reason = _reason(chosen, faults[chosen], best, scores)
    table = Table.of_rows(rows, title=title, notes=[reason, *notes])
    shown = ("parameters", "elpd_diff", "dse", "misplaced", "verdict")
    table.attrs["hidden"] = [column for column in table if column not in shown]
    return table


def _verdict(
    candidate: Candidate,
    chosen: Candidate,
    best: Candidate,
    faults: Mapping[Candidate, _Faults],
    scores: Mapping[str, Score],
) -> str:
    """In a few words, why the candidate was or was not chosen."""
    if candidate is chosen:
        return "chosen"
    observed = _observed_faults(candidate)
    for words, has_fault, chosen_has_it in zip(_VERDICTS, observed, faults[chosen], strict=True):
        if has_fault and not chosen_has_it:
            return words
    if faults[candidate] > faults[chosen]:
        return "like one with a fault"
    is_simpler = candidate.space.free_parameters < chosen.space.free_parameters
    if is_simpler or not _is_about_as_good(candidate, best, scores):
        return "predicts worse"
    return "no simpler"


def _reason(
    chosen: Candidate, faults: _Faults, best: Candidate, scores: Mapping[str, Score]
) -> str:
    """The table's first note."""
    chosen_elpd = scores[chosen.name].elpd
    loss = scores[best.name].elpd - chosen_elpd
    loss_an_event = loss / chosen.specification.data.n
    if chosen is best:
        why = "It predicts best"
        if not all(score.elpd <= chosen_elpd for score in scores.values()):
            why += " of those with no graver fault"
        why += ", and none as sound with fewer components comes close."
    elif loss_an_event <= _NEGLIGIBLE_LOSS:
        why = (
            f"{best.name} gains {loss:,.1f} on it, or {loss_an_event:.1g} an event: "
            "too little to matter."
        )
    else:
        why = f"{best.name} gains {loss:,.1f} on it, which may be chance."

    if faults.unconverged:
        state = "It did not converge."
    elif faults.lacks_fit:
        state = "It converged. It fails the check of fit, and no model that converged passes."
    else:
        state = "It converged, and passes the check of fit."
    return f"{chosen.name} was chosen. {why} {state}"
