"""The fit to the rows that one value of `by` holds: what fits of counts and of events share."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import logsumexp

from kjbayes.core.data.counts import Counts
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.core.days.goodness_of_fit import FitCheck, check_fit
from kjbayes.core.days.residuals import Residuals
from kjbayes.core.estimation.checks import idle_components
from kjbayes.core.estimation.scores import Score
from kjbayes.core.results import diagnostics
from kjbayes.core.results.mixing import mixing_of
from kjbayes.regression.fitting.parameters import Layout, RegressionPriors
from kjbayes.regression.inputs.design import Design, Factor
from kjbayes.regression.submodels.checks import (
    Subset,
    TermCheck,
    check_by_term,
    misfit_left,
    parts_of,
    parts_within,
)
from kjbayes.regression.submodels.seasons import DailyTotals, local_changes, season_problems
from kjbayes.utils.alerts import Problem, cause_of
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array, circular_mean, position

if TYPE_CHECKING:
    from kjbayes.regression.scenario import Scenario

# Enough draws for a mean whose own error is a twentieth of the posterior's spread.
SOME_DRAWS = 400
# The curve that follows the counts has this many distinct draws at most.
_MOST_CURVES = 1000
_MENDS = diagnostics.Mends(
    divergences="Use fewer components or terms, or firmer priors.",
    depth="Use fewer components or terms.",
)
_MENDS_FOR_ONE_COMPONENT = diagnostics.Mends(
    "Use another family, fewer terms, or firmer priors.",
    "Use another family, or fewer terms.",
    "another family",
)

type Tracks = dict[str, tuple[str, Array]]


def remember(owner: object, **values: Any) -> None:
    """Give cached properties their values."""
    vars(owner).update(values)


def checked(array: Array, *shape: int) -> Array:
    if array.shape != shape:
        raise ValueError("its arrays do not suit its formula")
    return array


def dealt(total: float, weights: Array, rng: np.random.Generator) -> Array:
    """`total` events for each row, dealt to the bins in proportion to `weights`."""
    weights = weights + 1e-12
    return rng.multinomial(round(total), weights / weights.sum(axis=1, keepdims=True))


@dataclass(frozen=True, eq=False)
class Submodel(ABC):
    """`chains` holds vectors in `layout`, with shape (chains, draws, size)."""

    design: Design
    layout: Layout
    priors: RegressionPriors
    seed: int
    mode: Array
    chains: Array
    statistics: dict[str, Array]
    settings: dict[str, Any]

    @property
    def vectors(self) -> Array:
        return self.chains.reshape(-1, self.layout.size)

    @cached_property
    def centre(self) -> Array:
        """The median of the draws."""
        return np.median(self.vectors[self.kept], axis=0)

    @cached_property
    def curve_of_draw(self) -> Array:
        """For each draw, which of the `kept` ones stands for it in the curve of the data."""
        return np.arange(len(self.vectors)) // -(-len(self.vectors) // _MOST_CURVES)

    @cached_property
    def kept(self) -> Array:
        return np.unique(self.curve_of_draw, return_index=True)[1]

    @cached_property
    def data(self) -> Counts:
        return self.design.rows.pooled()

    @cached_property
    def known_changes(self) -> dict[tuple[float, bool], Any]:
        """What `Changes.of` has worked out so far."""
        return {}

    def mixture_at(self, row: Array, draws: Any = slice(None)) -> MixtureDraws:
        layout, vectors = self.layout, self.vectors[draws]
        return MixtureDraws(layout.space, layout.points(vectors, layout.placements(vectors, row)))

    @cached_property
    def base(self) -> MixtureDraws:
        """The mixture of the average row."""
        return self.mixture_at(np.zeros(self.layout.columns))

    @cached_property
    def component_modes(self) -> Array:
        family = self.layout.space.family
        return circular_mean(family.mode(*family.values(self.base.params)), axis=0)

    @property
    def component_names(self) -> list[str]:
        """Where each component lies, which tells a reader more than its number does."""
        return [position(mode, self.design.rows.unit) for mode in self.component_modes]

    # What each kind of fit supplies.

    @property
    @abstractmethod
    def has_total(self) -> bool: ...

    @abstractmethod
    def level_coefficients(self) -> Array:
        """Each column's effect on the log of a day's total: (draws, columns)."""

    @abstractmethod
    def level_spreads(self) -> Array:
        """The spread of that log between the groups of each factor: (draws, factors)."""

    @abstractmethod
    def placements(self, row: Array) -> Array:
        """Each μ and each log volume at a row of the design. Volumes add up to the total, or 1."""

    @abstractmethod
    def expected_counts(self, matrix: Array) -> Array:
        """The fitted mean of fully watched bins in these rows of the design: (rows, bins)."""

    @abstractmethod
    def masses(self, scenario: Scenario) -> Array:
        """The expected number in each cell, or its share without a total: (kept draws, cells)."""

    @abstractmethod
    def new_days(self, means: Array, total: float | None, rng: np.random.Generator) -> Array:
        """Counts of new days about `means`, with shape (days, bins), and with any given `total`."""

    @abstractmethod
    def residuals(self) -> Residuals:
        """All rows' counts beside what their mixtures expect."""

    @abstractmethod
    def check_part(self, part: Subset, corrected_by: Array | None = None) -> FitCheck | None:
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
        """All else that a file must hold for the answers to stay as they are."""

    @abstractmethod
    def restore(self, arrays: dict[str, Array]) -> None:
        """Take a file's `arrays` in place of working them out."""

    def daily_totals(self) -> DailyTotals | None:
        """None if no total is modelled."""
        return None

    @property
    def other_tracks(self) -> Tracks:
        """Rows of the summary that are not the mixture's."""
        return {}

    @property
    def other_coefficients(self) -> dict[str, Array]:
        """Coefficients that are not in `chains`, by what they act on: (chains, draws, columns)."""
        return {}

    # What follows from those.

    def log_total(self, row: Array) -> Array:
        """Draws of the log of the mixture's total at a row of the design."""
        return logsumexp(self.placements(row)[:, self.layout.m :], axis=1)

    @cached_property
    def mean_level_coefficients(self) -> Array:
        return self.level_coefficients().mean(axis=0)

    def group_levels(self, factor: Factor) -> Array:
        """Each group's effect on the log of its total: (draws, levels)."""
        return self.level_coefficients()[:, factor.columns] @ factor.basis.T

    @cached_property
    def all_rows(self) -> Array:
        return np.arange(len(self.design.rows))

    @property
    def some_draws(self) -> slice:
        return slice(None, None, max(len(self.vectors) // SOME_DRAWS, 1))

    @property
    def corrected_edges(self) -> Array:
        """Those of the bins in which the mixture is corrected."""
        return self.design.rows.edges

    def rows_like(self, scenario: Scenario) -> Array:
        """The rows whose data correct the mixture under these conditions."""
        return self.all_rows

    @cached_property
    @one_blas_thread
    def check(self) -> TermCheck:
        whole = check_fit(self.residuals(), self.design.rows.unit)
        return check_by_term(self.design, whole, self.check_part)

    @one_blas_thread
    def caution(self, variable: str, rows: Array, value: Any = None) -> str:
        """What to say if the curve that `rows` correct still misses the data along `variable`.

        Of a pooled variable, only the group `value` is judged.
        """
        parts = parts_within(self.design, variable, rows, value)
        keys = [(part.name, rows.tobytes()) for part in parts]
        for part, key in zip(parts, keys, strict=True):
            if key not in self._corrected_checks:
                self._corrected_checks[key] = self.check_part(part, corrected_by=rows)
        checks = {key[0]: self._corrected_checks[key] for key in keys}
        return misfit_left(self.design, variable, checks)

    @cached_property
    def _corrected_checks(self) -> dict[tuple[str, bytes], FitCheck | None]:
        return {}

    @cached_property
    def term_cautions(self) -> dict[str, str]:
        """By variable, those of each that the check of fit found fault with."""
        failed = (
            part.variable
            for part in parts_of(self.design)
            if part.name in self.check.parts and not self.check.parts[part.name].passed
        )
        variables = [name for name in dict.fromkeys(failed) if name not in self.followed_variables]
        found = {name: self.caution(name, self.all_rows) for name in variables}
        return {name: text for name, text in found.items() if text}

    @cached_property
    @one_blas_thread
    def season_problems(self) -> list[Problem]:
        columns = local_changes(self.design) if self.has_total else []
        totals = self.daily_totals() if columns else None
        if totals is None:
            return []
        return list(season_problems(self.design, columns, totals, self.level_coefficients()))

    @property
    def followed_variables(self) -> set[str]:
        """The variables at each of whose levels the curve follows that level's own data."""
        return set()

    @cached_property
    def tracks(self) -> Tracks:
        """The rows of the summary: the average row's mixture, then the spreads between groups."""
        shape, layout = self.chains.shape[:2], self.layout
        tracks = diagnostics.tracks(layout.space, self.base.points.reshape(*shape, -1))
        if self.has_total:
            totals = np.exp(self.log_total(np.zeros(layout.columns)))
            tracks["total"] = ("total", totals.reshape(shape))
        spreads = layout.spreads(self.chains)
        for number, factor in enumerate(self.design.factors):
            for k, name in enumerate(self.predictor_names):
                kind = name.split()[0]
                label = f"sd between {factor.name}s: {kind if kind == 'balance' else name}"
                tracks[label] = (kind, spreads[..., number, k])
        return tracks | self.other_tracks

    @property
    def predictor_names(self) -> list[str]:
        m = self.layout.m
        shifts = [f"shift {k + 1}" for k in range(m)]
        balances = [f"balance {k + 1}" for k in range(m - 1)]
        return shifts + balances + ["level"] * self.layout.models_total

    @cached_property
    def mixing(self) -> dict[str, dict[str, float]]:
        """The diagnostics of every track and of every coefficient."""
        draws = {label: values for label, (_, values) in self.tracks.items()}
        labels = list(self.design.dataset.terms.labels)
        for factor in self.design.factors:
            labels += [f"{factor.name} contrast {k}" for k in range(1, len(factor.levels))]
        coefficients = np.moveaxis(self.layout.coefficients(self.chains), -1, 0)
        named = dict(zip(self.predictor_names, coefficients, strict=True)) | self.other_coefficients
        for name, values in named.items():
            for column, label in enumerate(labels):
                draws[f"the effect of {label} on {name}"] = values[..., column]
        return mixing_of(draws)

    @property
    def _mends(self) -> diagnostics.Mends:
        return _MENDS if self.layout.m > 1 else _MENDS_FOR_ONE_COMPONENT

    @cached_property
    def sampler_problems(self) -> list[str]:
        return diagnostics.sampler_problems(self.mixing, self.statistics, self._mends)

    @cached_property
    def problems(self) -> list[str]:
        chosen = self.settings.get("chosen", False)
        found = [
            *self.sampler_problems,
            *diagnostics.depth_problems(self.statistics, self._mends),
            *idle_components(self.layout.space, self.base.points, self.data.n),
            *self.check.problems(chosen=chosen, cautions=list(self.term_cautions.values())),
            *self.season_problems,
        ]
        level, by = self.design.level, self.design.dataset.by
        where = "" if by is None else f"Where {by} is {level}: "
        return [Problem(where + cause_of(text), getattr(text, "advice", "")) for text in found]
