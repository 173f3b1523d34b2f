"""Replicates of single events, watched and rounded as the observed ones were."""

import numpy as np

from kjbayes.core.data.events import Events
from kjbayes.core.data.single_events import Coverage, Rounding
from kjbayes.core.estimation.objective import TINY
from kjbayes.core.families import Family
from kjbayes.core.families.base import Params
from kjbayes.core.families.mixture import NumpyNoise, bisect
from kjbayes.utils.units import Array, wrap

# This many rounds of rejection cost about as much as inverting the CDF for what is left.
_REJECTION_ROUNDS = 100
# Draws replicated at once, which keeps the temporaries to a few megabytes.
_DRAWS_AT_ONCE = 50


def replicate_events(
    data: Events, family: Family, params: Params, rng: np.random.Generator
) -> Array:
    """A replicate of `data` for each draw of `params`, with shape (chains, draws, events)."""
    coverage = Coverage.of(data)
    chains, draws = params["mu"].shape[:2]
    replicated = np.empty((chains, draws, data.n))
    for chain in range(chains):
        for start in range(0, draws, _DRAWS_AT_ONCE):
            block = (chain, slice(start, start + _DRAWS_AT_ONCE))
            some = {name: value[block] for name, value in params.items()}
            replicated[block] = _replicate_block(family, some, coverage, rng)
    rounding = Rounding.of(data)
    return replicated if rounding is None else rounding.recorded(replicated)


def _replicate_block(
    family: Family, params: Params, coverage: Coverage, rng: np.random.Generator
) -> Array:
    shape = (len(params["mu"]), len(coverage.pattern_of_event))
    if coverage.is_complete:
        values = [value[:, None] for value in family.values(params)]
        return family.mixture_draw(np, NumpyNoise(rng, shape), values, params["weights"][:, None])
    by_event = {name: np.repeat(value, shape[1], axis=0) for name, value in params.items()}
    repeated = coverage._replace(pattern_of_event=np.tile(coverage.pattern_of_event, shape[0]))
    return draw_watched(family, by_event, repeated, rng).reshape(shape)


def draw_watched(
    family: Family, params: Params, coverage: Coverage, rng: np.random.Generator
) -> Array:
    """An angle for each event, in the time that its day was watched, by rejection sampling.

    Each of `params` is a matrix with one row, or with a row for each event.
    """
    angles = np.empty(len(coverage.pattern_of_event))
    pending = np.arange(len(angles))
    acceptance = coverage.patterns / coverage.patterns.max(axis=1, keepdims=True)
    inner_edges = coverage.edges[1:-1] - coverage.edges[0]
    for _ in range(_REJECTION_ROUNDS):
        *values, weights = _rows(family, params, pending)
        proposed = family.mixture_draw(np, NumpyNoise(rng, pending.shape), values, weights)
        angles[pending] = proposed
        arcs = np.searchsorted(inner_edges, wrap(proposed - coverage.edges[0]), side="right")
        chance = acceptance[coverage.pattern_of_event[pending], arcs]
        pending = pending[rng.random(len(pending)) >= chance]
        if not len(pending):
            return angles
    angles[pending] = _draw_by_inversion(family, params, coverage, pending, rng)
    return angles


def _draw_by_inversion(
    family: Family, params: Params, coverage: Coverage, events: Array, rng: np.random.Generator
) -> Array:
    """For a mixture that puts almost nothing in the time that was watched."""
    *values, weights = _rows(family, params, events)
    edges = coverage.edges
    by_arc = [value[:, None] for value in values]
    probabilities = family.mixture_arc(np, edges[:-1], edges[1:], by_arc, weights[:, None])
    watched = probabilities.clip(min=TINY) * coverage.patterns[coverage.pattern_of_event[events]]
    arcs = rng.multinomial(1, watched / watched.sum(axis=1, keepdims=True)).argmax(axis=1)
    lower = edges[arcs]
    upper = edges[arcs + 1]

    def probability_up_to(angles: Array) -> Array:
        return family.mixture_arc(np, lower, angles, values, weights)

    targets = rng.random(len(events)) * probability_up_to(upper)
    return wrap(bisect(probability_up_to, targets, lower, upper))


def _rows(family: Family, params: Params, rows: Array) -> list[Array]:
    matrices = [*family.values(params), params["weights"]]
    return [matrix[rows] if len(matrix) > 1 else matrix for matrix in matrices]
