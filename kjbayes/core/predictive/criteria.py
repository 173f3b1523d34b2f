"""PSIS-LOO and WAIC from a tally's cells or from days, never from a draws × events matrix.

An event's term depends only on its node or bin, so each is scored once and then weighted.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import softmax

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.single_events import log_interval_width
from kjbayes.core.data.weighted_terms import WeightedTerms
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
_FEWEST_DRAWS = 50
# Days are scored this many at a time, which keeps the working arrays in the processor's cache.
_DAYS_AT_ONCE = 128


class DayRatios(NamedTuple):
    """Leaving out day d reweights draw s by exp(−influence[d] @ summaries[s])."""

    summaries: Array
    influence: Array
    dispersions: Array


def warned(score: Score) -> Score:
    for problem in score.problems:
        warn(problem, FitWarning)
    return score


def event_terms(
    data: Observations, weighted_terms: WeightedTerms, space: ParameterSpace, points: Array
) -> Iterator[tuple[Array, Array]]:
    """Blocks of one event's log-likelihood, shape (terms, draws), with each term's events."""
    cells = len(weighted_terms.counts)
    counts, watched = weighted_terms.counts[None], np.zeros((1, len(points)))
    if len(weighted_terms.totals):
        # Under unequal coverage an event's term also depends on what its day saw.
        days = data.day_weights(weighted_terms)
        member = (days[:, cells:] != 0).toarray()
        counts = np.column_stack([~member.any(axis=1), member]).T.astype(float) @ days[:, :cells]
        bins = term_values(space, WeightedTerms.of_cells(edges=weighted_terms.edges), points)
        watched = np.vstack([watched, np.log(weighted_terms.patterns @ bins.T)])
    for columns, values in term_blocks(space, weighted_terms, points):
        logs = np.log(values.T, order="C") - log_interval_width(data)
        for weights, log_share in zip(counts[:, columns], watched, strict=True):
            if len(used := np.flatnonzero(weights)):
                yield logs[used] - log_share, weights[used]


def event_score(
    criterion: str,
    data: Observations,
    weighted_terms: WeightedTerms,
    space: ParameterSpace,
    points: Array,
    efficiency: float,
) -> Score:
    blocks = progress(event_terms(data, weighted_terms, space, points), criterion.upper())
    return score_of_blocks(criterion, "event", blocks, len(points), efficiency)


def score_of_blocks(
    criterion: str,
    unit: str,
    blocks: Iterable[tuple[Array, Array]],
    draws: int,
    efficiency: float,
    mend: str = "",
) -> Score:
    """LOO or WAIC from blocks of log-likelihoods, (terms, draws), each with its terms' weights."""
    parts = []
    for logs, weights in blocks:
        top = logs.max(axis=1)
        scaled = np.exp(logs - top[:, None])
        seen = np.log(scaled.mean(axis=1)) + top
        if criterion == "loo":
            importance, flags = _smoothed(logs, efficiency)
            unseen = np.log(np.einsum("ij,ij->i", importance, scaled)) + top
        else:
            flags = logs.var(axis=1, ddof=1)
            unseen = seen - flags
        parts.append((unseen, seen, flags, weights))
    unseen, seen, flags, weights = (np.concatenate(part) for part in zip(*parts, strict=True))
    return _score(criterion, unit, unseen, seen, flags, weights, draws, mend)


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
    days, draws = data.day_weights(weighted_terms), len(points)
    summaries = ratios.summaries - ratios.summaries.mean(axis=0)
    seen, unseen = np.zeros((2, days.shape[0]))
    if criterion == "loo":
        importance, flags = np.empty((len(seen), draws)), np.empty(len(seen))
        for rows in _day_blocks(len(seen)):
            log_weights = ratios.influence[rows] @ summaries.T
            importance[rows], flags[rows] = _smoothed(log_weights, efficiency)
    else:
        covariance = summaries.T @ summaries / draws
        flags = (ratios.influence @ covariance * ratios.influence).sum(axis=1)
    for columns, values in term_blocks(space, weighted_terms, points):
        weights, average = days[:, columns], np.log(values.mean(axis=0))
        seen += weights @ average
        if criterion == "loo":
            unseen += _reweighted_scores(weights, importance, values)
        else:
            covariances = np.log(values).T @ summaries / (draws - 1)
            unseen += weights @ average - (weights @ covariances * ratios.influence).sum(axis=1)
    log_widths = days[:, : len(weighted_terms.counts)].sum(axis=1) * log_interval_width(data)
    seen -= log_widths
    unseen -= log_widths
    return _score(criterion, "day", unseen, seen, flags, np.ones(len(seen)), draws)


def _day_blocks(days: int) -> Iterator[slice]:
    return (slice(start, start + _DAYS_AT_ONCE) for start in range(0, days, _DAYS_AT_ONCE))


def _reweighted_scores(weights: csr_array, importance: Array, values: Array) -> Array:
    """Each day's weighted sum of log terms, with the terms averaged by its own `importance`."""
    scores = np.empty(len(importance))
    for rows in _day_blocks(len(scores)):
        block = weights[rows]
        # Each kind of gap has a term of its own, so all days by all terms would cost days squared.
        used = np.unique(block.indices)
        logs = np.log(importance[rows] @ values[:, used])
        scores[rows] = (block[:, used].toarray() * logs).sum(axis=1)
    return scores


def _smoothed(logs: Array, efficiency: float) -> tuple[Array, Array]:
    """ArviZ's Pareto-smoothed weights for dividing each row's terms out, and its k."""
    from arviz_stats.base import array_stats

    if (draws := logs.shape[1]) < _FEWEST_DRAWS:
        raise ValueError(
            f"LOO needs at least {_FEWEST_DRAWS} draws, and this fit has {draws}. Raise draws."
        )
    # A term that no draw changes needs no reweighting, and has no tail to fit.
    varies = np.ptp(logs, axis=1) > 1e-12
    # Chains that were stuck fill the tail with ties, which PSIS refuses or gives no k for.
    shortest_tail = int(min(draws / 5, 3 * np.sqrt(draws)))
    smooth = varies & ((logs == logs.min(axis=1, keepdims=True)).sum(axis=1) < shortest_tail)
    importance, pareto_k = np.full(logs.shape, 1 / draws), np.where(varies, np.inf, 0.0)
    if smooth.any():
        smoothed, pareto_k[smooth] = array_stats.psislw(logs[smooth], r_eff=efficiency)
        importance[smooth] = np.exp(smoothed)
    importance[varies & ~smooth] = softmax(-logs[varies & ~smooth], axis=1)
    return importance, np.where(np.isnan(pareto_k), np.inf, pareto_k)


def good_k(draws: int) -> float:
    """The largest Pareto k that this many draws can bear (Vehtari et al. 2024)."""
    return min(1 - 1 / np.log10(draws), _WORST_K)


def _score(
    criterion: str,
    unit: str,
    unseen: Array,
    seen: Array,
    flags: Array,
    weights: Array,
    draws: int,
    mend: str = "",
) -> Score:
    limit = good_k(draws) if criterion == "loo" else _WORST_VARIANCE
    # A node at the edge of a stencil stands for a sliver of an event.
    flagged = round(weights[flags > limit].clip(min=0).sum())
    sign = "Pareto k" if criterion == "loo" else "The variance of the log-likelihood"
    surer = "cv" if criterion == "loo" else "loo"
    mend = mend or f"Use fewer components, or kj.compare(fits, criterion={surer!r})."
    problem = (
        f"{sign} is above {limit:.2f} for {flagged:,} {unit}s, so {criterion.upper()} may be too "
        f"hopeful. {mend}"
    )
    pareto_k = flags if criterion == "loo" else None
    return Score(
        criterion,
        unit,
        unseen,
        weights,
        float(weights @ (seen - unseen)),
        pareto_k,
        (problem,) if flagged else (),
    )
