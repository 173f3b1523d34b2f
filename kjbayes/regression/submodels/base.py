"""The fit to one stratum: what fits of counts and of events must supply, and their diagnostics."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from kjbayes.core.days.goodness_of_fit import FitCheck, check_fit
from kjbayes.core.days.residuals import Residuals
from kjbayes.core.estimation.checks import redundant_components
from kjbayes.core.estimation.scores import Score
from kjbayes.core.results import diagnostics
from kjbayes.core.results.mixing import mixing_of
from kjbayes.regression.submodels.checks import (
    Subset,
    TermCheck,
    caution_after_correction,
    check_by_term,
    subsets_of,
    subsets_within,
    where_words,
)
from kjbayes.regression.submodels.counterfactual import Counterfactual
from kjbayes.regression.submodels.draws import StratumDraws
from kjbayes.regression.submodels.seasons import DailyTotals, local_changes, season_problems
from kjbayes.utils.alerts import Problem, cause_of
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array

_REMEDIES = diagnostics.Remedies(
    divergences="Use fewer components or terms, or firmer priors.",
    depth="Use fewer components or terms.",
)
_REMEDIES_FOR_ONE_COMPONENT = diagnostics.Remedies(
    "Use another family, fewer terms, or firmer priors.",
    "Use another family, or fewer terms.",
    "another family",
)
# Lets a total be shared out where every bin has the weight 0.
_LEAST_BIN_WEIGHT = 1e-12

#: By its label in the summary, each quantity's kind and its draws, with shape (chains, draws).
type ScalarTraces = dict[str, tuple[str, Array]]


def fill_cache(owner: object, **values: object) -> None:
    """Give cached properties their values, so that they are not worked out."""
    vars(owner).update(values)


def multinomial_days(total: float, weights: Array, rng: np.random.Generator) -> Array:
    """`total` events for each row, which fall in the bins in proportion to `weights`."""
    weights = weights + _LEAST_BIN_WEIGHT
    return rng.multinomial(round(total), weights / weights.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Submodel(StratumDraws):
    """A stratum's draws, with the corrected curve, the checks and the scores that they give."""

    # What each kind of fit supplies.

    @abstractmethod
    def expected_counts(self, matrix: Array) -> Array:
        """The fitted mean of fully observed bins in these rows of the design: (rows, bins)."""

    @abstractmethod
    def masses(self, counterfactual: Counterfactual) -> Array:
        """The expected number in each cell, or its share without a total: (kept draws, cells)."""

    @abstractmethod
    def new_days(self, means: Array, total: float | None, rng: np.random.Generator) -> Array:
        """Counts of new days about `means`, with shape (days, bins), and with any given `total`."""

    @abstractmethod
    def residuals(self) -> Residuals:
        """All rows' counts beside what their mixtures expect."""

    @abstractmethod
    def check_subset(self, subset: Subset, corrected_by: Array | None = None) -> FitCheck | None:
        """The check of some rows, or None if they cannot be judged.

        It is of their mixtures alone, or of those as the rows `corrected_by` correct them.
        """

    @abstractmethod
    def score(self, criterion: str) -> Score:
        """LOO or WAIC, with an entry for each row."""

    @abstractmethod
    def log_likelihood(self) -> Array:
        """Terms from which ArviZ leaves out each row: (rows, draws)."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """All else that a file must hold for the answers to stay as they are, by saved key."""

    @abstractmethod
    def restore(self, arrays: dict[str, Array]) -> None:
        """Take a file's `arrays` in place of working them out."""

    # What some kinds of fit replace.

    def daily_totals(self) -> DailyTotals | None:
        """None if no total is modelled."""
        return None

    @property
    def other_traces(self) -> ScalarTraces:
        """Rows of the summary that are not the mixture's."""
        return {}

    @property
    def other_coefficients(self) -> dict[str, Array]:
        """Coefficients that are not in `chains`, by what they act on: (chains, draws, columns)."""
        return {}

    @property
    def corrected_edges(self) -> Array:
        """Those of the bins in which the mixture is corrected."""
        return self.design.rows.edges

    def rows_like(self, counterfactual: Counterfactual) -> Array:
        """The rows whose data correct the mixture under these conditions."""
        return self.all_rows

    @property
    def variables_corrected_by_level(self) -> set[str]:
        """The variables at each of whose levels the curve follows that level's data alone."""
        return set()

    # What follows from those.

    @cached_property
    def known_changes(self) -> dict[tuple[float, bool], Any]:
        """What `Changes.of` has worked out so far."""
        return {}

    @cached_property
    @one_blas_thread
    def check(self) -> TermCheck:
        whole = check_fit(self.residuals(), self.design.rows.unit)
        return check_by_term(self.design, whole, self.check_subset)

    @one_blas_thread
    def caution(self, variable: str, rows: Array, value: object = None) -> str:
        """What to say if the curve that `rows` correct still misses the data along `variable`.

        Of a grouping factor, only the group `value` is judged.
        """
        checks = {}
        for subset in subsets_within(self.design, variable, rows, value):
            key = (subset.name, rows.tobytes())
            if key not in self._corrected_checks:
                self._corrected_checks[key] = self.check_subset(subset, corrected_by=rows)
            checks[subset.name] = self._corrected_checks[key]
        return caution_after_correction(self.design, variable, checks)

    @cached_property
    def _corrected_checks(self) -> dict[tuple[str, bytes], FitCheck | None]:
        return {}

    @cached_property
    def term_cautions(self) -> dict[str, str]:
        """The `caution` of each variable that failed the check of fit, if it has one."""
        checks = self.check.parts
        failed = [
            subset.variable
            for subset in subsets_of(self.design)
            if subset.name in checks and not checks[subset.name].passed
        ]
        found = {}
        for variable in dict.fromkeys(failed):
            if variable in self.variables_corrected_by_level:
                continue
            if caution := self.caution(variable, self.all_rows):
                found[variable] = caution
        return found

    @cached_property
    @one_blas_thread
    def season_problems(self) -> list[Problem]:
        columns = local_changes(self.design) if self.has_total else []
        totals = self.daily_totals() if columns else None
        if totals is None:
            return []
        return list(season_problems(self.design, columns, totals, self.total_coefficients()))

    @cached_property
    def scalar_traces(self) -> ScalarTraces:
        """The rows of the summary: the average row's mixture, then the SDs between groups."""
        layout = self.layout
        shape = self.chains.shape[:2]
        traces = diagnostics.scalar_traces(
            layout.space, self.average_mixture.points.reshape(*shape, -1)
        )
        if self.has_total:
            totals = np.exp(self.log_total(np.zeros(layout.columns)))
            traces["total"] = ("total", totals.reshape(shape))

        sds = layout.group_sds(self.chains)
        for number, factor in enumerate(self.design.factors):
            for predictor, sd in enumerate(layout.sd_of_predictor):
                name = self.sd_names[sd]
                kind = "shift" if predictor < layout.m else name
                traces[f"sd between {factor.name}s: {name}"] = (kind, sds[..., number, predictor])
        return traces | self.other_traces

    @cached_property
    def mixing(self) -> dict[str, dict[str, float]]:
        """The convergence diagnostics of every row of the summary, and of every coefficient."""
        column_labels = list(self.design.dataset.terms.labels)
        for factor in self.design.factors:
            column_labels += [f"{factor.name} contrast {k}" for k in range(1, len(factor.levels))]
        coefficients = np.moveaxis(self.layout.coefficients(self.chains), -1, 0)
        by_predictor = dict(zip(self.predictor_names, coefficients, strict=True))
        by_predictor |= self.other_coefficients

        draws = {label: values for label, (_, values) in self.scalar_traces.items()}
        for predictor, values in by_predictor.items():
            for column, label in enumerate(column_labels):
                draws[f"the effect of {label} on {predictor}"] = values[..., column]
        return mixing_of(draws)

    @property
    def _remedies(self) -> diagnostics.Remedies:
        return _REMEDIES if self.layout.m > 1 else _REMEDIES_FOR_ONE_COMPONENT

    @cached_property
    def sampler_problems(self) -> list[str]:
        return diagnostics.sampler_problems(self.mixing, self.statistics, self._remedies)

    @cached_property
    def problems(self) -> list[str]:
        """All warnings, each of which names its stratum."""
        chosen = self.settings.get("chosen", False)
        found = [
            *self.sampler_problems,
            *diagnostics.depth_problems(self.statistics, self._remedies),
            *redundant_components(self.layout.space, self.average_mixture.points, self.data.n),
            *self.check.problems(chosen=chosen, cautions=list(self.term_cautions.values())),
            *self.season_problems,
        ]
        stratum = where_words(self.design)
        prefix = f"Where {stratum}: " if stratum else ""
        return [Problem(prefix + cause_of(text), getattr(text, "advice", "")) for text in found]


def check_of(submodels: Sequence[Submodel]) -> TermCheck:
    """The checks of several strata, as one."""
    parts = {}
    for submodel in submodels:
        for name, check in submodel.check.parts.items():
            parts[where_words(submodel.design, name)] = check
    return TermCheck.of(parts)
