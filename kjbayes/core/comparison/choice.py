"""Choosing the family and the number of components, for ``kj.sample(..., "auto")``."""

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
# A score at the mode flatters a spare component, so a loss this small counts as chance too.
_FLATTERY = 2.0
# The mode and the posterior's mean differ a little, so a model this close to passing is sampled.
_NEARLY_PASSING = 1.1 * MATERIAL


class _Faults(NamedTuple):
    """What is known against a candidate, gravest first, so that tuples compare as faults do.

    One that failed its trial counts as `unconverged`. A `doubtful` one may have a spare component.
    """

    unconverged: bool
    misfit: bool
    doubtful: bool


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
    kept, notes = identifiable(data, spaces)
    kept = kept or [min(spaces, key=lambda space: space.size)]
    candidates, failures = _grow(data, kept, priors, variation, seed, progressbar)
    if not candidates:
        raise ValueError(UNDERFLOW)
    scores = approximate_scores(candidates)
    chosen, posterior = _sample_favourites(candidates, scores, sampler)
    notes = [*uniform_problems(posterior), *trial_notes(candidates), *notes, *failures]
    table = _table(chosen, candidates, scores, [str(note) for note in notes])
    return Posterior(replace(posterior.trace, comparison=table))


def _grow(
    data: Observations,
    spaces: list[ParameterSpace],
    priors: Priors,
    variation: str,
    seed: int,
    progressbar: bool | None,
) -> tuple[list[Candidate], list[str]]:
    """Add components to each family until it is outrun, or a model fits and more gain little."""
    likelihood, largest = Likelihood.of(data), max(space.components for space in spaces)
    searches = {
        space.family: enumerate(search_sizes(likelihood, space.family, largest, priors, seed), 1)
        for space in spaces
    }
    candidates: list[Candidate] = []
    failures = []
    for space in progress(spaces, "models", show=progressbar):
        if _has_levelled_off(space, candidates) or _is_outrun(space, candidates):
            continue
        optima = next(found for size, found in searches[space.family] if size == space.components)
        if np.isfinite(optima[0].value):
            specification = ModelSpecification.at_mode(data, space, priors, variation, optima)
            candidates.append(Candidate(specification))
        else:
            failures.append(f"{model_name(space)} is left out. {UNDERFLOW}")
    return candidates, failures


def _has_levelled_off(space: ParameterSpace, candidates: list[Candidate]) -> bool:
    smaller = [c for c in candidates if c.space.family is space.family]
    if smaller and smaller[-1].space.components < space.components - 1:
        return True
    if len(smaller) < 2 or not any(c.check().passed for c in candidates):
        return False
    return _is_about_as_good(smaller[-2], smaller[-1], approximate_scores(smaller[-2:]))


def _is_outrun(space: ParameterSpace, candidates: list[Candidate]) -> bool:
    """Whether too many other families did better with one component fewer."""
    rivals = [c for c in candidates if c.space.components == space.components - 1]
    if space.components not in _FAMILIES_GROWN or not rivals:
        return False
    scores = approximate_scores(rivals)
    leaders = sorted(rivals, key=lambda c: -scores[c.name].elpd)
    return all(
        c.space.family is not space.family for c in leaders[: _FAMILIES_GROWN[space.components]]
    )


def _sample_favourites(
    candidates: list[Candidate], scores: Mapping[str, Score], sampler: Sampler
) -> tuple[Candidate, Posterior]:
    """Sample the favourite. What its draws show may cost it its place, and then the next is."""
    fewest = min(c.space.components for c in candidates)
    while True:
        favourite = _favourite(_soundest(_faults(candidates, scores)), scores)
        if favourite.posterior is not None:
            return favourite, favourite.posterior
        if favourite.trial is None and favourite.space.components > 1:
            favourite.run_trial(sampler)
            continue
        # Longer runs of a large model take minutes, and a smaller one is there to fall back on.
        one_run = favourite.space.components >= max(LARGE, fewest + 1)
        favourite.posterior = sampler(favourite.specification, most_steps=0 if one_run else np.inf)
        # So few draws converge for no model, which says nothing against this one.
        if len(favourite.posterior.draws.points) <= LEAST_ESS:
            return favourite, favourite.posterior


def _favourite(contenders: list[Candidate], scores: Mapping[str, Score]) -> Candidate:
    """The fewest components that predict about as well as the best, in their best family.

    A component must beat chance, since it is read as a peak. A family makes no such claim, and
    holding out for a plainer one cost predictions of real animals.
    """
    best = _best(contenders, scores)
    close = [c for c in contenders if _is_about_as_good(c, best, scores)]
    fewest = min(c.space.components for c in close)
    smallest = [c for c in close if c.space.components == fewest]
    leading_score = scores[_best(smallest, scores).name].elpd
    negligible = _NEGLIGIBLE_LOSS * best.specification.data.n
    tied = [c for c in smallest if leading_score - scores[c.name].elpd <= negligible]
    return min(tied, key=lambda c: (c.space.free_parameters, -scores[c.name].elpd))


def _own_faults(candidate: Candidate) -> _Faults:
    sampled = candidate.posterior is not None
    return _Faults(
        unconverged=candidate.failed,
        misfit=candidate.check().misplaced > (MATERIAL if sampled else _NEARLY_PASSING),
        doubtful=candidate.idle,
    )


def _faults(candidates: list[Candidate], scores: Mapping[str, Score]) -> dict[Candidate, _Faults]:
    """Until a model is sampled, it is taken to share the faults that others' draws have shown.

    So a fault leads to a smaller or a better model, and not through every family in turn.
    """
    faults = {c: _own_faults(c) for c in candidates}
    tried = {c: own for c, own in faults.items() if c.tried}
    for candidate in (c for c in candidates if c.posterior is None):
        space, known = candidate.space, [faults[candidate]]
        for other, own in tried.items():
            simpler = other.space.free_parameters < space.free_parameters
            # A small model is quick to try, and often needs a component that another family spares.
            alike = other.space.family is space.family or space.components >= LARGE
            spare = other.idle and alike and other.space.components <= space.components
            gain = scores[candidate.name].elpd - scores[other.name].elpd
            shared = _Faults(
                unconverged=own.unconverged and simpler and space.components >= LARGE,
                misfit=own.misfit and gain <= _chance(other, candidate, scores),
                doubtful=spare and not candidate.tried,
            )
            known.append(shared)
        faults[candidate] = _Faults(*map(any, zip(*known, strict=True)))
    return faults


def _soundest(faults: Mapping[Candidate, _Faults]) -> list[Candidate]:
    return [candidate for candidate, own in faults.items() if own == min(faults.values())]


def _best(candidates: list[Candidate], scores: Mapping[str, Score]) -> Candidate:
    return max(candidates, key=lambda c: scores[c.name].elpd)


def _chance(first: Candidate, second: Candidate, scores: Mapping[str, Score]) -> float:
    """The largest difference in elpd between these that is put down to chance."""
    error = scores[first.name].paired_error(scores[second.name])
    return min(max(error, _FLATTERY), _LARGEST_LOSS * first.specification.data.n)


def _is_about_as_good(candidate: Candidate, best: Candidate, scores: Mapping[str, Score]) -> bool:
    allowed = max(_chance(candidate, best, scores), _NEGLIGIBLE_LOSS * best.specification.data.n)
    return bool(scores[best.name].elpd - scores[candidate.name].elpd <= allowed)


def _table(
    chosen: Candidate, candidates: list[Candidate], scores: Mapping[str, Score], notes: list[str]
) -> Table:
    """What was tried, best score first. Every value is one that JSON can hold."""
    faults = _faults(candidates, scores)
    # The chosen one has more against it than others only if it was given too few draws.
    best = _best([chosen, *_soundest(faults)], scores)

    def verdict(candidate: Candidate) -> str:
        if candidate is chosen:
            return "chosen"
        own = _own_faults(candidate)
        for words, found, accepted in zip(_VERDICTS, own, faults[chosen], strict=True):
            if found and not accepted:
                return words
        if faults[candidate] > faults[chosen]:
            return "like one with a fault"
        simpler = candidate.space.free_parameters < chosen.space.free_parameters
        if simpler or not _is_about_as_good(candidate, best, scores):
            return "predicts worse"
        return "no simpler"

    named = {c.name: c for c in candidates}
    ranking = comparison_table(scores, {c.name: not c.failed for c in candidates})
    shared = ["elpd", "elpd_diff", "dse", "within_error", "converged", "diag_elpd"]
    rows = {
        name: {
            "family": named[name].space.family.name,
            "components": named[name].space.components,
            "parameters": named[name].space.free_parameters,
            **row,
            "misplaced": named[name].check().misplaced,
            "approximate": True,
            "sampled": named[name].posterior is not None,
            "chosen": named[name] is chosen,
            "verdict": verdict(named[name]),
        }
        for name, row in ranking[shared].to_dict("index").items()
    }
    table = Table.of_rows(
        rows,
        title=f"Choice of model by approximate LOO, leaving out {scores[chosen.name].unit}s",
        notes=[_reason(chosen, faults[chosen], best, scores), *notes],
    )
    shown = ("parameters", "elpd_diff", "dse", "misplaced", "verdict")
    table.attrs["hidden"] = [column for column in table if column not in shown]
    return table


def _reason(
    chosen: Candidate, faults: _Faults, best: Candidate, scores: Mapping[str, Score]
) -> str:
    loss = scores[best.name].elpd - scores[chosen.name].elpd
    each = loss / chosen.specification.data.n
    if chosen is best:
        top = all(score.elpd <= scores[chosen.name].elpd for score in scores.values())
        why = "It predicts best" + ("" if top else " of those with no graver fault")
        why += ", and none as sound with fewer components comes close."
    elif each <= _NEGLIGIBLE_LOSS:
        why = f"{best.name} gains {loss:,.1f} on it, or {each:.1g} an event: too little to matter."
    else:
        why = f"{best.name} gains {loss:,.1f} on it, which may be chance."
    if faults.unconverged:
        state = "It did not converge."
    elif faults.misfit:
        state = "It converged. It fails the check of fit, and no model that converged passes."
    else:
        state = "It converged, and passes the check of fit."
    return f"{chosen.name} was chosen. {why} {state}"
