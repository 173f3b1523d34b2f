"""Models that compete for the same data: scored at their modes, and sampled only on demand."""

from collections.abc import Callable, Iterable
from functools import cached_property

import numpy as np

from kjbayes.core.comparison.table import finest
from kjbayes.core.data.observations import Observations
from kjbayes.core.days.goodness_of_fit import FitCheck
from kjbayes.core.estimation.checks import too_many_parameters
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.sampling.normal_approximation import NormalApproximation
from kjbayes.core.sampling.specification import ModelSpecification

#: `sample_model`, with the user's settings filled in.
type Sampler = Callable[..., Posterior]

# From this size a model is slow to sample and often fails, so a trial run may rule it out.
LARGE = 4
# Past this many steps a draw, a further run is slow and seldom converges.
MOST_STEPS = 32
# A shorter or stricter trial would rule out models that converge in a full run.
_TRIAL = {"draws": 200, "tune": 300, "chains": 4}
_TRIAL_R_HAT = 1.15
# A full run has five times the draws and needs 400, but short runs overstate their ESS.
_TRIAL_ESS = 100


class Candidate:
    """One model, with its short `trial` run and its `posterior` once it has had them."""

    def __init__(self, specification: ModelSpecification) -> None:
        self.specification = specification
        self.space = specification.space
        self.name = model_name(self.space)
        self.approximation = NormalApproximation(specification)
        self.trial: Posterior | None = None
        self.posterior: Posterior | None = None
        self._failed_trial = False

    def run_trial(self, sampler: Sampler) -> None:
        """A large model fails if one full run would be slow, or is unlikely to converge."""
        self.trial = sampler(self.specification, **_TRIAL, most_steps=0)
        rows = self.trial.mixing.values()
        chains_disagree = any(row["r_hat"] > _TRIAL_R_HAT for row in rows)
        mixes_poorly = chains_disagree or any(row["ess_bulk"] < _TRIAL_ESS for row in rows)
        statistics = self.trial.trace.statistics
        is_slow = statistics["n_steps"].mean() > MOST_STEPS
        diverged = statistics["diverging"].any()
        is_large = self.space.components >= LARGE
        self._failed_trial = is_large and bool(mixes_poorly or is_slow or diverged)

    @property
    def tried(self) -> bool:
        """Whether it has any draws, from a trial or a full run."""
        return bool(self.trial or self.posterior)

    @property
    def converged(self) -> bool:
        """Whether it has been sampled in full, and its chains passed their checks."""
        return self.posterior is not None and self.posterior.converged

    @property
    def failed(self) -> bool:
        """Whether its latest run, if it has had one, failed."""
        return self._failed_trial if self.posterior is None else not self.posterior.converged

    @property
    def has_redundant_component(self) -> bool:
        """Whether its draws so far show a component that may be empty or a duplicate."""
        run = self.posterior or self.trial
        return bool(run and run.idle_components)

    def check(self) -> FitCheck:
        """The check of fit, from the draws if there are any."""
        return self._check_at_mode if self.posterior is None else self.posterior.check()

    @cached_property
    def _check_at_mode(self) -> FitCheck:
        return self.approximation.check()


def model_name(space: ParameterSpace) -> str:
    return f"{space.family.name} {space.components}"


def identifiable(
    data: Observations, spaces: Iterable[ParameterSpace]
) -> tuple[list[ParameterSpace], list[str]]:
    """The models that the data can identify, and notes that name the rest."""
    kept = []
    names_by_limit: dict[str, list[str]] = {}
    for space in spaces:
        if too_many_parameters(data, space):
            bins = np.count_nonzero(data.weighted_terms().bin_exposure)
            limit = f"{bins} observed bins"
        elif data.n < space.free_parameters:
            limit = f"{data.n:g} observations"
        else:
            kept.append(space)
            continue
        names_by_limit.setdefault(limit, []).append(model_name(space))

    notes = [
        f"Left out, with more parameters than {limit} can identify: {', '.join(names)}."
        for limit, names in names_by_limit.items()
    ]
    return kept, notes


def approximate_scores(candidates: list[Candidate]) -> dict[str, Score]:
    """Each one's LOO at its mode, on one grid so that the pointwise scores line up."""
    weighted_terms = finest(candidate.specification.weighted_terms for candidate in candidates)
    return {
        candidate.name: candidate.approximation.score("loo", weighted_terms)
        for candidate in candidates
    }


def trial_notes(candidates: list[Candidate]) -> list[str]:
    """A note that names the models which failed their trial, if any did."""
    names = [model.name for model in candidates if model.failed and model.posterior is None]
    if not names:
        return []
    return [
        f"Mixed poorly or slowly in a short trial, and went no further: {', '.join(names)}. "
        "kj.sample tries harder, if you name the family and the components."
    ]
