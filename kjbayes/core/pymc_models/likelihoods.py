"""The forms in which data are observed: each event, each day's counts, or each bin's total.

Each form has its observed array, a log-likelihood with a term for each entry on its first axis,
and a way to draw a replicate.
"""

from abc import ABC, abstractmethod

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.coverage import coverage_patterns
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.data.single_events import Coverage, Rounding, log_interval_width
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import Family
from kjbayes.core.families.base import Params, Tensor
from kjbayes.core.predictive.arviz_conventions import whole_if_possible
from kjbayes.core.predictive.pointwise import poisson_terms
from kjbayes.core.predictive.replicates import draw_watched
from kjbayes.core.pymc_models.mixture_terms import (
    MixtureTensors,
    compressed_log_density,
    count_terms,
    log_arcs,
    log_densities,
    log_intervals,
)
from kjbayes.core.pymc_models.random_variables import Rules, checked
from kjbayes.core.pymc_models.share_out import ShareOut
from kjbayes.utils.units import Array, from_radians


class ObservedForm(ABC):
    """`coords` has an entry for each axis of `observed`, with its labels if it has any."""

    observed: Array
    coords: dict[str, Array | None]
    #: Whether the weights' sum cancels out of `terms`, which spares compiling a division by it.
    scale_free = False

    @abstractmethod
    def terms(self, mixture: MixtureTensors, value: Tensor, rules: Rules) -> Tensor:
        """The pointwise log-likelihood of `value`, checked against the parameters' `rules`."""

    @abstractmethod
    def draw(self, family: Family, params: Params, rng: np.random.Generator) -> Array:
        """A replicate of `observed`. Each of `params` is a matrix, as in `MixtureTensors`."""

    def only_the_observed(self, terms: Tensor, value: Tensor) -> Tensor:
        """For terms that depend on more of the data than `value` holds."""
        check = CheckAndRaise(
            ValueError, "This likelihood holds its own data. For other data, build a new model."
        )
        return check(terms, pt.eq(value, self.observed).all())


class EachEvent(ObservedForm):
    """Angles in radians, each conditioned on falling in the time that its day was watched."""

    def __init__(self, data: Events) -> None:
        self.observed = data.angles
        self.coords = {"event": None}
        self.rounding = Rounding.of(data)
        self.log_width = log_interval_width(data)
        self.coverage = Coverage.of(data)

    def terms(self, mixture: MixtureTensors, value: Tensor, rules: Rules) -> Tensor:
        if self.rounding is None:
            terms = log_densities(mixture, value)
        else:
            intervals = self.rounding.interval_of(pt, value)
            terms = log_intervals(mixture, self.rounding.edges, intervals) - self.log_width
        if not self.coverage.is_complete:
            terms = terms - self._log_watched(mixture)
        return checked(terms, rules)

    def _log_watched(self, mixture: MixtureTensors) -> Tensor:
        """For each event, the log probability of the time that its day was watched."""
        edges, patterns, pattern_of_event = self.coverage
        # Rows with no counts and a total of 1 leave −log of the share that was watched.
        nothing = np.zeros_like(patterns[:1])
        one = np.ones(1)
        if mixture.by_row:
            return -count_terms(mixture, edges, nothing, patterns[pattern_of_event], one)
        return -count_terms(mixture, edges, nothing, patterns, one)[pattern_of_event]

    def draw(self, family: Family, params: Params, rng: np.random.Generator) -> Array:
        angles = draw_watched(family, params, self.coverage, rng)
        return angles if self.rounding is None else self.rounding.recorded(angles)


class EachDay(ObservedForm):
    """Counts by day and bin, each day conditioned on its total. A gap holds 0."""

    scale_free = True

    def __init__(self, table: Counts) -> None:
        self.table, self.observed = table, whole_if_possible(np.nan_to_num(table.counts))
        self.coords = {"day": table.dates, "bin": from_radians(table.edges[:-1], table.unit)}

    def terms(self, mixture: MixtureTensors, value: Tensor, rules: Rules) -> Tensor:
        exposure, counts = self.table.exposure, value.astype("float64")
        if not mixture.by_row:
            # Days that share one mixture but do not overlap are pooled, as `sample` pools them.
            patterns, index = coverage_patterns(exposure, self.table.day_totals, whole_circle=False)
            exposure = np.where(index[:, None] >= 0, patterns[index], exposure)
        terms = count_terms(mixture, self.table.edges, counts, exposure, counts.sum(axis=1))
        return checked(terms, rules)

    def draw(self, family: Family, params: Params, rng: np.random.Generator) -> Array:
        probabilities = bin_probabilities(family, params, self.table.edges)
        return multinomial_rows(self.table.day_totals, self.table.exposure * probabilities, rng)


class EachBin(ObservedForm):
    """The totals in the bins of `table`, which stand for `data` in draws and pointwise terms.

    The terms sum to the log-likelihood of `data` itself, with all that it tells within the bins.
    """

    def __init__(self, data: Observations, table: Counts) -> None:
        self.data, self.table = data, table
        self.observed = whole_if_possible(np.nansum(table.counts, axis=0))
        self.coords = {"bin": from_radians(table.edges[:-1], table.unit)}
        self.patterns, index = np.unique(table.exposure, axis=0, return_inverse=True)
        self.totals = np.bincount(index, table.day_totals)

    def terms(self, mixture: MixtureTensors, value: Tensor, rules: Rules) -> Tensor:
        weighted_terms, parts = self.data.weighted_terms(), []
        if len(weighted_terms.points):
            assert isinstance(self.data, Events)
            parts.append(compressed_log_density(mixture, self.data.radians(slice(None))))
        if len(weighted_terms.edges):
            # One row for the counts, then one for each pattern of coverage.
            counts = np.zeros((1 + len(weighted_terms.totals), len(weighted_terms.edges) - 1))
            counts[0] = weighted_terms.counts[len(weighted_terms.points) :]
            exposure, totals = (
                np.vstack([counts[0], weighted_terms.patterns]),
                np.append(0, weighted_terms.totals),
            )
            parts.append(count_terms(mixture, weighted_terms.edges, counts, exposure, totals).sum())
        if log_width := log_interval_width(self.data):
            parts.append(-self.data.n * log_width)
        total = checked(self.only_the_observed(sum(parts), value), rules)
        probabilities = pt.exp(log_arcs(mixture, self.table.edges))
        return ShareOut()(total, poisson_terms(pt, self.table, probabilities))

    def draw(self, family: Family, params: Params, rng: np.random.Generator) -> Array:
        probabilities = bin_probabilities(family, params, self.table.edges)
        return multinomial_rows(self.totals, self.patterns * probabilities, rng).sum(axis=0)


def bin_probabilities(family: Family, params: Params, edges: Array) -> Array:
    """With a row for each row of `params`."""
    rows = max(len(value) for value in params.values())
    full = {name: np.broadcast_to(x, (rows, x.shape[1])) for name, x in params.items()}
    space = ParameterSpace(family, params["mu"].shape[1])
    return term_values(space, WeightedTerms.of_cells(edges=edges), space.point(full))


def multinomial_rows(totals: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Each total, rounded, dealt among the bins in proportion to its row of `shares`."""
    sums = shares.sum(axis=1, keepdims=True)
    return rng.multinomial(np.rint(totals).astype(np.int64), shares / np.where(sums > 0, sums, 1))
