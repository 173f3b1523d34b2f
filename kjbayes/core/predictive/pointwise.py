"""The pointwise log-likelihoods that ArviZ reads. docs/arviz.md gives their formulas.

Each has a row for each draw, and a column for each event, bin, batch or day. Those by event are
the usual ones. The other three are our constructions, which divide one total among their units.
"""

from typing import Any

import numpy as np

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.data.single_events import Coverage, Rounding, log_interval_width
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.prediction import Predictor
from kjbayes.core.estimation.objective import TINY, term_blocks, term_values
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.base import Tensor
from kjbayes.core.predictive.criteria import DayRatios, event_terms
from kjbayes.utils.units import Array

# Many events are left out in this many batches, which gives LOO's standard error to 3%.
_BATCHES = 500


def terms_by_event(data: Observations, space: ParameterSpace, points: Array) -> Array:
    """Events keep the order given. Those that `Counts` counted have none, and come bin by bin."""
    if isinstance(data, Events):
        return _log_densities(data, space, points)
    blocks = event_terms(data, data.weighted_terms(), space, points)
    repeated = []
    for logs, counts in blocks:
        repeats = np.rint(counts).astype(int)
        repeated.append(np.repeat(logs, repeats, axis=0))
    return np.vstack(repeated).T


def _log_densities(data: Events, space: ParameterSpace, points: Array) -> Array:
    """log f(θ_i), allowing for rounding and for the time that the event's day observed."""
    rounding = Rounding.of(data)
    logs: Array
    if rounding is None:
        events = WeightedTerms.of_cells(points=data.angles)
        logs = np.log(term_values(space, events, points))
    else:
        intervals = WeightedTerms.of_cells(edges=rounding.edges)
        probabilities = term_values(space, intervals, points)
        interval_of_event = rounding.interval_of(np, data.angles)
        logs = np.log(probabilities[:, interval_of_event])
        logs -= log_interval_width(data)

    coverage = Coverage.of(data)
    if not coverage.is_complete:
        arcs = WeightedTerms.of_cells(edges=coverage.edges)
        probabilities = term_values(space, arcs, points)
        log_coverages = np.log(probabilities @ coverage.patterns.T)
        logs -= log_coverages[:, coverage.pattern_of_event]
    return logs


def day_terms(ratios: DayRatios, score: Score, log_likelihood: Array | None = None) -> Array:
    """Terms from which ArviZ's LOO leaves out days as `score` did.

    The posterior is cluster-robust, so a day's weight in it is not its likelihood. Each
    term is that log weight, plus the constant that makes its LOO estimate the day's score. Given
    the adjusted `log_likelihood` of each draw, the terms sum to that, but for a constant.
    """
    summaries = ratios.summaries - ratios.summaries.mean(axis=0)
    log_weights = summaries @ ratios.influence.T
    if log_likelihood is not None:
        unassigned = log_likelihood - log_likelihood.mean() - log_weights.sum(axis=1)
        log_weights += unassigned[:, None] / log_weights.shape[1]

    # Importance sampling's estimate is the log of the harmonic mean of the weights.
    lowest = log_weights.min(axis=0)
    mean_reciprocal = np.exp(lowest - log_weights).mean(axis=0)
    estimate = lowest - np.log(mean_reciprocal)
    terms: Array = log_weights + (score.pointwise - estimate)
    return terms


def terms_by_bin(
    data: Observations, predictor: Predictor, grid: WeightedTerms, replicated: Array
) -> Array:
    """`grid` must be accurate for the draws, and `replicated` holds their bins' totals."""
    table = predictor.table
    probabilities = predictor.bin_probabilities
    terms = poisson_terms(np, table, probabilities)
    if predictor.days_differ:
        # Quasi-Poisson: days make a total vary more than counting does, and so weigh less.
        expected = _expected_totals(np, table, probabilities)
        dispersion = (replicated - expected).var(axis=0) / expected.mean(axis=0)
        quasi_terms: Array = terms / dispersion.clip(min=1)
        return quasi_terms

    blocks = term_blocks(predictor.space, grid, predictor.points)
    total = sum(np.log(values) @ grid.weights[columns, None] for columns, values in blocks)
    log_likelihood = total - data.n * log_interval_width(data)
    # Each bin gets an equal share of what the data tell of locations within the bins.
    shared_terms: Array = shared_out(np, log_likelihood, terms)
    return shared_terms


def poisson_terms(xp: Any, table: Counts, probabilities: Tensor) -> Tensor:
    """The Poisson log-likelihood of each bin's total, less the highest that it could be.

    For a count y with mean m it is y (log m − log y + 1) − m, or minus half the deviance.
    Unlike count × log(probability), such a term can be left out without passing for a zero.
    """
    counts = table.weighted_terms().counts
    expected = _expected_totals(xp, table, probabilities)
    log_counts = np.log(counts.clip(min=TINY))
    return counts * (xp.log(expected) - log_counts + 1) - expected


def shared_out(xp: Any, total: Tensor, terms: Tensor) -> Tensor:
    """`terms`, each moved by the same amount so that they sum to `total` on the last axis."""
    moved = terms - terms.mean(axis=-1, keepdims=True) + total / terms.shape[-1]
    return xp.where(xp.isinf(total), total, moved)


def _expected_totals(xp: Any, table: Counts, probabilities: Tensor) -> Tensor:
    """n p_b e_b / Σ p e, for the bins' probabilities p and exposures e."""
    weighted_terms = table.weighted_terms()
    exposed = probabilities * weighted_terms.bin_exposure
    expected = weighted_terms.n * exposed / exposed.sum(axis=-1, keepdims=True)
    return xp.maximum(expected, TINY)


def terms_by_batch(predictor: Predictor, totals: Array) -> Array:
    """The log-likelihoods `totals`, shared among random batches by the bins of their events.

    Leaving out a small random batch scores as leaving out each of its events does. A bin would
    not: it holds all that is known of one time of day.
    """
    counts = predictor.table.weighted_terms().counts
    # A fixed seed deals the same batches in every fit to these data, as a comparison needs.
    rng = np.random.default_rng(0)
    whole_counts = np.rint(counts).astype(np.int64)
    batch_counts = rng.multinomial(whole_counts, np.full(_BATCHES, 1 / _BATCHES))
    excess_counts = batch_counts - batch_counts.mean(axis=1, keepdims=True)

    logs = np.log(predictor.bin_probabilities)
    # Centring keeps the chance size of a batch out of its term.
    logs -= np.average(logs, axis=1, weights=counts, keepdims=True)
    terms: Array = totals[:, None] / _BATCHES + logs @ excess_counts
    return terms
