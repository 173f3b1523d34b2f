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
from kjbayes.core.predictive.replicates import draw_in_observed_time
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

    def require_same_data(self, terms: Tensor, value: Tensor) -> Tensor:
        """Raise unless `value` is `observed`. For terms that use more of the data than it holds."""
        check = CheckAndRaise(
            ValueError, "This likelihood holds its own data. For other data, build a new model."
        )
        is_same = pt.eq(value, self.observed).all()
        return check(terms, is_same)


class EachEvent(ObservedForm):
    """Angles in radians, each conditioned on falling in the time that its day observed."""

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
            terms = terms - self._log_coverage(mixture)
        return checked(terms, rules)

    def _log_coverage(self, mixture: MixtureTensors) -> Tensor:
        """For each event, the log probability of the time that its day observed."""
        edges, patterns, pattern_of_event = self.coverage
        # Rows with no counts and a total of 1 leave −log of the observed time's probability.
        no_counts = np.zeros_like(patterns[:1])
        one = np.ones(1)
        if mixture.by_row:
            return -count_terms(mixture, edges, no_counts, patterns[pattern_of_event], one)
        return -count_terms(mixture, edges, no_counts, patterns, one)[pattern_of_event]

    def draw(self, family: Family, params: Params, rng: np.random.Generator) -> Array:
        angles = draw_in_observed_time(family, params, self.coverage, rng)
        return angles if self.rounding is None else self.rounding.recorded(angles)


class EachDay(ObservedForm):
    """Counts by day and bin, each day conditioned on its total. A gap holds 0."""

    scale_free = True

    def __init__(self, table: Counts) -> None:
        self.table = table
        self.observed = whole_if_possible(np.nan_to_num(table.counts))
        self.coords = {"day": table.dates, "bin": _bin_starts(table)}

    def terms(self, mixture: MixtureTensors, value: Tensor, rules: Rules) -> Tensor:
        exposure = self.table.exposure
        counts = value.astype("float64")
        if not mixture.by_row:
            # Days that share one mixture but do not overlap are pooled, as `sample` pools them.
            patterns, index = coverage_patterns(exposure, self.table.day_totals, whole_circle=False)
            has_pattern = index[:, None] >= 0
            exposure = np.where(has_pattern, patterns[index], exposure)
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
        self.data = data
        self.table = table
        self.observed = whole_if_possible(np.nansum(table.counts, axis=0))
        self.coords = {"bin": _bin_starts(table)}
        # Days with the same exposure are replicated together.
        self.patterns, pattern_of_day = np.unique(table.exposure, axis=0, return_inverse=True)
        self.totals = np.bincount(pattern_of_day, table.day_totals)

    def terms(self, mixture: MixtureTensors, value: Tensor, rules: Rules) -> Tensor:
        total = self._log_likelihood(mixture)
        total = checked(self.require_same_data(total, value), rules)
        probabilities = pt.exp(log_arcs(mixture, self.table.edges))
        return ShareOut()(total, poisson_terms(pt, self.table, probabilities))

    def _log_likelihood(self, mixture: MixtureTensors) -> Tensor:
        weighted_terms = self.data.weighted_terms()
        addends = []
        if len(weighted_terms.points):
            assert isinstance(self.data, Events)
            angles = self.data.radians(slice(None))
            addends.append(compressed_log_density(mixture, angles))
        if len(weighted_terms.edges):
            addends.append(_binned_log_likelihood(mixture, weighted_terms))
        log_width = log_interval_width(self.data)
        if log_width:
            addends.append(-self.data.n * log_width)
        return sum(addends)

    def draw(self, family: Family, params: Params, rng: np.random.Generator) -> Array:
        probabilities = bin_probabilities(family, params, self.table.edges)
        by_pattern = multinomial_rows(self.totals, self.patterns * probabilities, rng)
        totals: Array = by_pattern.sum(axis=0)
        return totals


def _bin_starts(table: Counts) -> Array:
    return from_radians(table.edges[:-1], table.unit)


def _binned_log_likelihood(mixture: MixtureTensors, weighted_terms: WeightedTerms) -> Tensor:
    """The terms of the bins, less those that condition on each pattern of coverage."""
    # The first row has all the counts and no total. Each other has a pattern's total and no counts.
    rows = 1 + len(weighted_terms.totals)
    bins = len(weighted_terms.edges) - 1
    counts = np.zeros((rows, bins))
    counts[0] = weighted_terms.counts[len(weighted_terms.points) :]
    exposure = np.vstack([counts[0], weighted_terms.patterns])
    totals = np.append(0, weighted_terms.totals)
    return count_terms(mixture, weighted_terms.edges, counts, exposure, totals).sum()


def bin_probabilities(family: Family, params: Params, edges: Array) -> Array:
    """Each bin's probability, with a row for each row of `params`."""
    rows = max(len(value) for value in params.values())
    full = {name: np.broadcast_to(x, (rows, x.shape[1])) for name, x in params.items()}
    space = ParameterSpace(family, params["mu"].shape[1])
    bins = WeightedTerms.of_cells(edges=edges)
    return term_values(space, bins, space.point(full))


def multinomial_rows(totals: Array, shares: Array, rng: np.random.Generator) -> Array:
    """Each total, rounded, dealt among the bins in proportion to its row of `shares`."""
    sums = shares.sum(axis=1, keepdims=True)
    probabilities = shares / np.where(sums > 0, sums, 1)
    whole_totals = np.rint(totals).astype(np.int64)
    return rng.multinomial(whole_totals, probabilities)
