"""A greedy multistart search for the global optimum, the same for every family.

Random starts alone rarely find it past two components. So the mixture grows one component at a
time, in the manner of Verbeek, Vlassis and Kröse (2003), Neural Computation 15, 469–485. The rest
is ours; the paper (Section 4.3) only advises several starts. For each size:

1. Start from the moments' solution, from random points, and from the best mixtures one size down
   with a component added or split (`starts.py`).
2. Maximise from each on a coarse histogram, where that is cheap and no component can collapse.
3. Replace one component of the best at a time, until that stops helping.
4. Refine the best few on the data themselves.

A *proper* optimum is one that is not degenerate: see `Likelihood.is_degenerate`.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain

import numpy as np

from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.optimiser import Objective, Optimum
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.starts import Starts
from kjbayes.core.families import Family
from kjbayes.utils.progress import progress
from kjbayes.utils.units import Array

# Optima this far below the best, in log density, can hold a share of the posterior.
COMPETITIVE_MARGIN = 8.0
# The best mixture of one size does not always grow into the best of the next, so this many do.
_LEADERS = 3
# Refining costs far more than maximising on the histogram, which seldom ranks the best lower.
_MOST_REFINED = 6
# How far the histogram may misjudge one optimum against another, in log density for each event.
_HISTOGRAM_ERROR = 1e-3
# A smaller gain in log density is the same optimum, found a little more precisely.
_LEAST_GAIN = 0.01
_MOST_FRUITLESS_ROUNDS = 3
# A collapsed mixture's sharpness and skew are cut back to this, so that it can move on the data.
_INSIDE_BOUNDS = 0.98
# Rough maximisations to one optimum end this close, in log density and in `distinct`'s moments.
_SAME_VALUE = 0.02
_SAME_MOMENT = 0.03
# In place of −∞, whose differences would be NaN.
_LOWEST_VALUE = -1e300


def search(
    likelihood: Likelihood,
    space: ParameterSpace,
    priors: Priors | None,
    seed: int,
    *,
    progressbar: bool | None = None,
) -> list[Optimum]:
    """The distinct optima found, best first."""
    by_size = search_sizes(likelihood, space.family, space.components, priors, seed)
    found: list[list[Optimum]] = list(
        progress(by_size, "search", total=space.components, show=progressbar)
    )
    return found[-1]


def search_spaces(
    likelihood: Likelihood, spaces: list[ParameterSpace], priors: Priors | None, seed: int
) -> Iterator[tuple[ParameterSpace, list[Optimum]]]:
    """Each space's optima, from one search a family, since each size grows from the last."""
    families = dict.fromkeys(space.family for space in spaces)
    for family in families:
        largest = max(space.components for space in spaces if space.family is family)
        by_size = search_sizes(likelihood, family, largest, priors, seed)
        for size, optima in enumerate(by_size, 1):
            space = ParameterSpace(family, size)
            if space in spaces:
                yield space, optima


def search_sizes(
    likelihood: Likelihood, family: Family, largest: int, priors: Priors | None, seed: int
) -> Iterator[list[Optimum]]:
    """The optima for 1, 2, ... `largest` components. Each size's are the same for any `largest`."""
    histogram = likelihood.reference.coarse_histogram
    smaller: list[Optimum] = []
    for m in range(1, largest + 1):
        space = ParameterSpace(family, m)
        starts = Starts(space, histogram, np.random.default_rng([seed, m]))
        priors_of_size = priors
        if priors is not None and m < len(priors.stated):
            # A mixture too small for the stated peaks serves only as a start for larger ones.
            priors_of_size = priors.with_peaks([])

        first = chain(starts.first(smaller[:_LEADERS]), starts.at_stated_peaks(priors_of_size))
        candidates = _explore(objective(space, histogram, priors_of_size), starts, first)
        found = _refine(likelihood, space, priors_of_size, candidates)
        if smaller and priors is None:
            # With this among the optima, the maximum likelihood can never fall as m grows.
            padded = starts.with_empty_component(smaller[0].point)
            found.append(smaller[0]._replace(point=padded))

        found = likelihood.ranked(space, found)
        found = [optimum._replace(point=space.sorted(optimum.point)) for optimum in found]
        smaller = distinct(space, found)
        yield smaller


def distinct(space: ParameterSpace, optima: list[Optimum]) -> list[Optimum]:
    """Drop each optimum that repeats an earlier one, perhaps under other labels."""
    values = np.array([optimum.value for optimum in optima]).clip(min=_LOWEST_VALUE)
    is_same = np.abs(values[:, None] - values) < _SAME_VALUE

    # Σₖ wₖ zₖᵖ, with z = sharpness × exp(iμ), does not depend on the labels.
    coordinates, weights = space.split(np.array([optimum.point for optimum in optima]))
    z = coordinates[:, 1] * np.exp(1j * coordinates[:, 0])
    for power in (z, z**2):
        moments = (weights[:, : space.components] * power).sum(axis=1)
        is_same &= np.abs(moments[:, None] - moments) < _SAME_MOMENT

    repeats = np.tril(is_same, -1).any(axis=1)
    return [optimum for optimum, repeat in zip(optima, repeats, strict=True) if not repeat]


def _explore(on_histogram: Objective, starts: Starts, first: Iterable[Array]) -> list[Optimum]:
    """Optima on the histogram: from the first starts, then in rounds that replace a component."""
    m = on_histogram.space.components
    optima = _with_new_optima(on_histogram, first, known=[])
    fruitless_rounds = 0
    for _ in range(3 * (m - 1)):
        best_value = optima[0].value
        leaders = optima[:_LEADERS]
        parents = [leaders[i % len(leaders)] for i in range(6 * m)]
        variants = [starts.replaced(parent.point) for parent in parents]
        optima = _with_new_optima(on_histogram, variants, known=optima)

        improved = optima[0].value > best_value + _LEAST_GAIN
        fruitless_rounds = 0 if improved else fruitless_rounds + 1
        if fruitless_rounds >= min(m - 1, _MOST_FRUITLESS_ROUNDS):
            break
    return optima


def _with_new_optima(
    on_histogram: Objective, starts: Iterable[Array], known: list[Optimum]
) -> list[Optimum]:
    """The `known` optima and those that `starts` lead to, best first and without repeats."""
    space = on_histogram.space
    m = space.components
    found = [
        on_histogram.maximise(start, scoring=30 + 10 * m, newton=0, tolerance=1e-4)
        for start in starts
    ]
    found = distinct(space, _best_first(found))
    # Narrow ridges take long to follow, so the leaders get more steps before they are ranked.
    found[:_LEADERS] = [
        on_histogram.maximise(leader.point, scoring=50 * m, newton=10, tolerance=1e-5)
        for leader in found[:_LEADERS]
    ]
    return distinct(space, _best_first(known + found))


def _best_first(optima: list[Optimum]) -> list[Optimum]:
    return sorted(optima, key=lambda optimum: -optimum.value)


def _refine(
    likelihood: Likelihood, space: ParameterSpace, priors: Priors | None, candidates: list[Optimum]
) -> list[Optimum]:
    """The leading `candidates` from the histogram, maximised again on the data themselves."""
    # They are compared on grids alone, since a collapsing component would send each to the events.
    on_grids = replace(likelihood, exact=None)
    proper = _proper(likelihood, space, candidates)
    best_value = proper[0].value if proper else -np.inf
    wide_margin = COMPETITIVE_MARGIN + _HISTOGRAM_ERROR * likelihood.reference.n

    found: list[Optimum] = []
    for point, value, _ in candidates:
        proper_found = len(_proper(likelihood, space, found))
        has_enough = proper_found >= _MOST_REFINED or len(found) >= 2 * _MOST_REFINED
        margin = wide_margin if proper_found < _LEADERS else COMPETITIVE_MARGIN
        if has_enough or value < best_value - margin:
            break
        if likelihood.is_degenerate(space, point):
            # A collapse inside one coarse bin is noise, unless it gains far too much for that.
            if value < best_value + 2 * COMPETITIVE_MARGIN:
                continue
            point = _away_from_bounds(space, point)
        found.append(on_grids.maximise(space, point, priors, quick=True))
    return _refine_leader(likelihood, space, priors, likelihood.ranked(space, found))


def _refine_leader(
    likelihood: Likelihood, space: ParameterSpace, priors: Priors | None, optima: list[Optimum]
) -> list[Optimum]:
    """Maximise each of the ranked `optima` to full precision in turn, until one stays proper."""
    if not optima or likelihood.is_degenerate(space, optima[0].point):
        return optima
    first, *rest = optima
    on_grids = replace(likelihood, exact=None)
    leader = on_grids.maximise(space, first.point, priors)

    if likelihood.exact and likelihood.outgrows_grid(space, leader.point):
        # Maximising on the events can take minutes. So if a smoother optimum does nearly as well
        # there, the narrow component is taken for noise.
        exact_value = objective(space, likelihood.exact(), priors)(leader.point)
        close = [other for other in rest if other.value > exact_value - 2 * COMPETITIVE_MARGIN]
        for other in _proper(likelihood, space, close):
            if not likelihood.outgrows_grid(space, other.point):
                return _refine_leader(likelihood, space, priors, rest)
        leader = likelihood.maximise(space, first.point, priors)

    if likelihood.is_degenerate(space, leader.point):
        rest = _refine_leader(likelihood, space, priors, rest)
    return [leader, *rest]


def _proper(likelihood: Likelihood, space: ParameterSpace, optima: list[Optimum]) -> list[Optimum]:
    return [optimum for optimum in optima if not likelihood.is_degenerate(space, optimum.point)]


def _away_from_bounds(space: ParameterSpace, point: Array) -> Array:
    coordinates, weights = space.split(point)
    mu = coordinates[:1]
    sharpness_and_skew = coordinates[1:].clip(-_INSIDE_BOUNDS, _INSIDE_BOUNDS)
    return space.join(np.vstack([mu, sharpness_and_skew]), weights)
