"""Posterior predictive replicates of single events, with the data's exposure and rounding.

Where a day observed only part of the circle, angles are drawn by rejection sampling, and any that
remain after many rounds by inverting the CDF.
"""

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
            block_params = {name: value[block] for name, value in params.items()}
            replicated[block] = _replicate_block(family, block_params, coverage, rng)
    rounding = Rounding.of(data)
    return replicated if rounding is None else rounding.recorded(replicated)


def _replicate_block(
    family: Family, params: Params, coverage: Coverage, rng: np.random.Generator
) -> Array:
    """Replicates with shape (draws, events), from `params` with a row for each draw."""
    draws = len(params["mu"])
    events = len(coverage.pattern_of_event)
    if coverage.is_complete:
        values = [value[:, None] for value in family.values(params)]
        weights = params["weights"][:, None]
        noise = NumpyNoise(rng, (draws, events))
        angles: Array = family.mixture_draw(np, noise, values, weights)
        return angles

    # All the replicates are drawn as one long data set, with a row of parameters for each event.
    by_event = {name: np.repeat(value, events, axis=0) for name, value in params.items()}
    patterns = np.tile(coverage.pattern_of_event, draws)
    repeated = coverage._replace(pattern_of_event=patterns)
    return draw_in_observed_time(family, by_event, repeated, rng).reshape(draws, events)


def draw_in_observed_time(
    family: Family, params: Params, coverage: Coverage, rng: np.random.Generator
) -> Array:
    """An angle for each event, in the time that its day observed, by rejection sampling.

    Each of `params` is a matrix with one row, or with a row for each event.
    """
    angles = np.empty(len(coverage.pattern_of_event))
    pending = np.arange(len(angles))
    acceptance = coverage.patterns / coverage.patterns.max(axis=1, keepdims=True)
    inner_edges = coverage.edges[1:-1] - coverage.edges[0]

    for _ in range(_REJECTION_ROUNDS):
        *values, weights = _rows(family, params, pending)
        noise = NumpyNoise(rng, pending.shape)
        proposed = family.mixture_draw(np, noise, values, weights)
        angles[pending] = proposed

        past_first_edge = wrap(proposed - coverage.edges[0])
        arcs = np.searchsorted(inner_edges, past_first_edge, side="right")
        patterns = coverage.pattern_of_event[pending]
        rejected = rng.random(len(pending)) >= acceptance[patterns, arcs]
        pending = pending[rejected]
        if not len(pending):
            return angles
    angles[pending] = _draw_by_inversion(family, params, coverage, pending, rng)
    return angles


def _draw_by_inversion(
    family: Family, params: Params, coverage: Coverage, events: Array, rng: np.random.Generator
) -> Array:
    """Draw an arc, then an angle in it. For a mixture that puts little in the observed time."""
    *values, weights = _rows(family, params, events)
    edges = coverage.edges
    by_arc = [value[:, None] for value in values]
    probabilities = family.mixture_arc(np, edges[:-1], edges[1:], by_arc, weights[:, None])
    exposure = coverage.patterns[coverage.pattern_of_event[events]]
    exposed = probabilities.clip(min=TINY) * exposure
    arc_probabilities = exposed / exposed.sum(axis=1, keepdims=True)
    arcs = rng.multinomial(1, arc_probabilities).argmax(axis=1)
    lower = edges[arcs]
    upper = edges[arcs + 1]

    def probability_up_to(angles: Array) -> Array:
        probability: Array = family.mixture_arc(np, lower, angles, values, weights)
        return probability

    targets = rng.random(len(events)) * probability_up_to(upper)
    return wrap(bisect(probability_up_to, targets, lower, upper))


def _rows(family: Family, params: Params, rows: Array) -> list[Array]:
    """These rows of each parameter, then of the weights. A single row serves all events."""
    matrices = [*family.values(params), params["weights"]]
    return [matrix[rows] if len(matrix) > 1 else matrix for matrix in matrices]
