"""PSIS-LOO and WAIC, by event or by day.

The estimators are those of Vehtari, Gelman and Gabry (2017, Statistics and Computing). WAIC is due
to Watanabe (2010, Journal of Machine Learning Research), and Pareto-smoothed importance sampling
(PSIS) to Vehtari, Simpson, Gelman, Yao and Gabry (2024, the same journal). We depart in two ways:

- No draws × events matrix is built. An event's log-likelihood depends only on its node or bin, so
  each of those is scored once and then weighted.
- The cluster-robust posterior is not a product over days. So the importance weights that leave out
  a day come from `DayRatios`, and not from that day's likelihood.

A unit's `lpd` is its log predictive density under the whole posterior. Its `elpd` estimates the
same under a posterior that never saw the unit.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.likelihood import GRID_ERROR, Likelihood
from kjbayes.core.estimation.objective import term_blocks, term_values
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array

# Vehtari, Gelman and Gabry (2017) found WAIC unreliable where a unit's variance exceeds this.
_WORST_VARIANCE = 0.4
# No number of draws that is practical makes up for a Pareto k above this.
_WORST_K = 0.7
# The Pareto tail is fitted to a fifth of the draws, and needs about ten.
FEWEST_LOO_DRAWS = 50
# Days are scored this many at a time, which keeps the working arrays in the processor's cache.
_DAYS_AT_ONCE = 128
# A term whose logs span less than this over the draws is constant, but for rounding.
_CONSTANT_RANGE = 1e-12
# Of so many evenly spaced draws, the grid may be too coarse for a few.
_DRAWS_PROBED = 9
_DRAWS_UNRESOLVED = 2


class DayRatios(NamedTuple):
    """Leaving out day d reweights draw s by exp(−influence[d] @ summaries[s])."""

    #: With shape (draws, directions).
    summaries: Array
    #: With shape (days, directions).
    influence: Array
    #: The factors by which clustering inflates the variance in each direction, smallest first.
    dispersions: Array


def warned(score: Score) -> Score:
    """`score`, after warning of its problems."""
    for problem in score.problems:
        warn(problem, FitWarning)
    return score


def scoring_grid(data: Observations, space: ParameterSpace, points: Array) -> WeightedTerms:
    """A grid that suits most draws. A score averages over draws, which dilutes the rest."""
    likelihood = Likelihood.of(data)
    probed = np.linspace(0, len(points) - 1, _DRAWS_PROBED).astype(int)
    grids = [
        likelihood.weighted_terms_for(space, point[None], GRID_ERROR / 2)
        for point in points[probed]
    ]
    grids.sort(key=lambda grid: len(grid.points))
    return grids[-1 - _DRAWS_UNRESOLVED]


def event_terms(
    data: Observations, weighted_terms: WeightedTerms, space: ParameterSpace, points: Array
) -> Iterator[tuple[Array, Array]]:
    """Blocks of one event's log-likelihood, shape (terms, draws), with each term's events."""
    counts, log_coverages = _by_coverage(data, weighted_terms, space, points)
    for columns, values in term_blocks(space, weighted_terms, points):
        logs = np.log(values.T, order="C") - log_interval_width(data)
        for weights, log_coverage in zip(counts[:, columns], log_coverages, strict=True):
            used = np.flatnonzero(weights)
            if len(used):
                yield logs[used] - log_coverage, weights[used]


def _by_coverage(
    data: Observations, weighted_terms: WeightedTerms, space: ParameterSpace, points: Array
) -> tuple[Array, Array]:
    """The events in groups, by the part of the circle that their day observed. Whole days first.

    An event's likelihood is conditional on falling in that part. Returns the counts, with shape
    (groups, cells), and each part's log probability, with shape (groups, draws).
    """
    whole_circle = np.zeros((1, len(points)))
    if not len(weighted_terms.totals):
        return weighted_terms.counts[None], whole_circle

    cells = len(weighted_terms.counts)
    day_weights = data.day_weights(weighted_terms)
    has_pattern = (day_weights[:, cells:] != 0).toarray()
    is_whole_day = ~has_pattern.any(axis=1)
    membership = np.column_stack([is_whole_day, has_pattern]).T.astype(float)
    counts = membership @ day_weights[:, :cells]

    bins = WeightedTerms.of_cells(edges=weighted_terms.edges)
    probabilities = term_values(space, bins, points)
    log_coverages = np.log(weighted_terms.patterns @ probabilities.T)
    return counts, np.vstack([whole_circle, log_coverages])


def event_score(
    criterion: str,
    data: Observations,
    weighted_terms: WeightedTerms,
    space: ParameterSpace,
    points: Array,
    efficiency: float,
) -> Score:
    """LOO or WAIC with events as the units. `efficiency` is the draws' ESS per draw."""
    blocks = event_terms(data, weighted_terms, space, points)
    shown = progress(blocks, criterion.upper())
    return score_of_blocks(criterion, "event", shown, len(points), efficiency)


def score_of_blocks(
    criterion: str,
    unit: str,
    blocks: Iterable[tuple[Array, Array]],
    draws: int,
    efficiency: float,
    remedy: str = "",
) -> Score:
    """LOO or WAIC from blocks of log-likelihoods, (terms, draws), each with its terms' weights."""
    scored_blocks = []
    for logs, weights in blocks:
        # Dividing each row by its largest likelihood keeps the exponentials from underflowing.
        largest = logs.max(axis=1)
        scaled = np.exp(logs - largest[:, None])
        # lpd_i = log mean_s p(y_i | θ_s)
        lpd = np.log(scaled.mean(axis=1)) + largest
        if criterion == "loo":
            # elpd_i = log Σ_s w_is p(y_i | θ_s), and the diagnostic is Pareto k.
            importance, diagnostic = _psis(logs, efficiency)
            elpd = np.log(np.einsum("ij,ij->i", importance, scaled)) + largest
        else:
            # elpd_i = lpd_i − var_s log p(y_i | θ_s), and the diagnostic is that variance.
            diagnostic = logs.var(axis=1, ddof=1)
            elpd = lpd - diagnostic
        scored_blocks.append((elpd, lpd, diagnostic, weights))

    elpd, lpd, diagnostic, weights = map(np.concatenate, zip(*scored_blocks, strict=True))
    return _score(criterion, unit, elpd, lpd, diagnostic, weights, draws, remedy)


def day_score(
    criterion: str,
    data: Observations,
    weighted_terms: WeightedTerms,
    space: ParameterSpace,
    points: Array,
    efficiency: float,
    ratios: DayRatios,
) -> Score:
    """Each day's events, scored by the predictive density of the other days.

    WAIC's penalty is the posterior covariance of a day's log-likelihood with its log weight in the
    posterior. For an unadjusted likelihood that is the usual variance.
    """
    day_weights = data.day_weights(weighted_terms)
    days = day_weights.shape[0]
    draws = len(points)
    summaries = ratios.summaries - ratios.summaries.mean(axis=0)

    if criterion == "loo":
        importance, diagnostic = _day_importance(ratios.influence, summaries, efficiency)
    else:
        # The posterior variance of each day's log weight.
        covariance = summaries.T @ summaries / draws
        diagnostic = (ratios.influence @ covariance * ratios.influence).sum(axis=1)

    lpd = np.zeros(days)
    elpd = np.zeros(days)
    for columns, values in term_blocks(space, weighted_terms, points):
        weights = day_weights[:, columns]
        block_lpd = weights @ np.log(values.mean(axis=0))
        lpd += block_lpd
        if criterion == "loo":
            elpd += _reweighted_scores(weights, importance, values)
        else:
            covariances = np.log(values).T @ summaries / (draws - 1)
            penalty = (weights @ covariances * ratios.influence).sum(axis=1)
            elpd += block_lpd - penalty

    # Rounded events have the probabilities of intervals. Their width turns those to densities.
    cells = len(weighted_terms.counts)
    events_per_day = day_weights[:, :cells].sum(axis=1)
    log_widths = events_per_day * log_interval_width(data)
    lpd -= log_widths
    elpd -= log_widths
    return _score(criterion, "day", elpd, lpd, diagnostic, np.ones(days), draws)


def _day_blocks(days: int) -> Iterator[slice]:
    for start in range(0, days, _DAYS_AT_ONCE):
        yield slice(start, start + _DAYS_AT_ONCE)


def _day_importance(influence: Array, summaries: Array, efficiency: float) -> tuple[Array, Array]:
    """The weights that leave out each day, with shape (days, draws), and each day's Pareto k."""
    days = len(influence)
    importance = np.empty((days, len(summaries)))
    pareto_k = np.empty(days)
    for rows in _day_blocks(days):
        log_weights = influence[rows] @ summaries.T
        importance[rows], pareto_k[rows] = _psis(log_weights, efficiency)
    return importance, pareto_k


def _reweighted_scores(weights: csr_array, importance: Array, values: Array) -> Array:
    """Each day's weighted sum of log terms, with the terms averaged by that day's `importance`."""
    scores = np.empty(len(importance))
    for rows in _day_blocks(len(scores)):
        block = weights[rows]
        # Each pattern of gaps has a term, so all days by all terms would cost days squared.
        used = np.unique(block.indices)
        logs = np.log(importance[rows] @ values[:, used])
        scores[rows] = (block[:, used].toarray() * logs).sum(axis=1)
    return scores


def _psis(logs: Array, efficiency: float) -> tuple[Array, Array]:
    """Each row's Pareto-smoothed importance weights, ∝ exp(−logs) and summing to 1, and its k."""
    # Imported here because ArviZ is slow to import.
    from arviz_stats.base import array_stats

    draws = logs.shape[1]
    if draws < FEWEST_LOO_DRAWS:
        raise ValueError(
            f"LOO needs at least {FEWEST_LOO_DRAWS} draws, and this fit has {draws}. Raise draws."
        )

    # A term that no draw changes needs no reweighting, and has no tail to fit.
    varies = np.ptp(logs, axis=1) > _CONSTANT_RANGE
    importance = np.full(logs.shape, 1 / draws)
    pareto_k = np.where(varies, np.inf, 0.0)

    # Chains that were stuck fill the tail with ties, which PSIS refuses or gives no k for.
    shortest_tail = int(min(draws / 5, 3 * np.sqrt(draws)))
    ties = (logs == logs.min(axis=1, keepdims=True)).sum(axis=1)
    smoothed = varies & (ties < shortest_tail)
    if smoothed.any():
        log_weights, pareto_k[smoothed] = array_stats.psislw(logs[smoothed], r_eff=efficiency)
        importance[smoothed] = np.exp(log_weights)
    unsmoothed = varies & ~smoothed
    importance[unsmoothed] = softmax(-logs[unsmoothed], axis=1)

    pareto_k[np.isnan(pareto_k)] = np.inf
    return importance, pareto_k


def good_k(draws: int) -> float:
    """The largest Pareto k at which this many draws are reliable (Vehtari et al. 2024)."""
    return min(1 - 1 / float(np.log10(draws)), _WORST_K)


def _score(
    criterion: str,
    unit: str,
    elpd: Array,
    lpd: Array,
    diagnostic: Array,
    weights: Array,
    draws: int,
    remedy: str = "",
) -> Score:
    """The terms as a `Score`, with a warning if any `diagnostic` is above its limit."""
    if criterion == "loo":
        limit = good_k(draws)
        diagnostic_name = "Pareto k"
        safer_criterion = "cv"
        pareto_k = diagnostic
    else:
        limit = _WORST_VARIANCE
        diagnostic_name = "The variance of the log-likelihood"
        safer_criterion = "loo"
        pareto_k = None

    # Weights are summed, not counted: a node at the edge of a stencil holds a sliver of an event.
    flagged = round(weights[diagnostic > limit].clip(min=0).sum())
    problems: tuple[str, ...] = ()
    if flagged:
        remedy = (
            remedy or f"Use fewer components, or kj.compare(fits, criterion={safer_criterion!r})."
        )
        problems = (
            f"{diagnostic_name} is above {limit:.2f} for {flagged:,} {unit}s, so "
            f"{criterion.upper()} may be too optimistic. {remedy}",
        )
    effective_parameters = float(weights @ (lpd - elpd))
    return Score(criterion, unit, elpd, weights, effective_parameters, pareto_k, problems)
