"""The search for the global optimum, the same for every family.

Random starts alone rarely find it past two components. So each size also starts from the best
mixtures one size down, with a component added or split, and then has components replaced until
that stops helping. Climbs run on a coarse histogram; the best few are polished on the data.
"""

from collections.abc import Iterator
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
CLOSE = 8.0
# The best mixture of one size does not always grow into the best of the next, so a few do.
_PARENTS = 3
# Polishing costs far more than a climb on the histogram, which seldom misplaces the best further.
_MOST_POLISHED = 6
# In log density an event: how far the histogram may misjudge one optimum against another.
_HISTOGRAM_ERROR = 1e-3
# A smaller gain in log density is the same optimum, climbed a little further.
_LEAST_GAIN = 0.01
_MOST_FRUITLESS_ROUNDS = 3
# A spike's sharpness and skew are pulled back to this, so that it can climb again on the data.
_INSIDE_BOUNDS = 0.98
# Rough climbs to one optimum end this close, in log density and in their weighted peaks' moments.
_SAME_HEIGHT, _SAME_MOMENT = 0.02, 0.03


def search(
    likelihood: Likelihood,
    space: ParameterSpace,
    priors: Priors | None,
    seed: int,
    *,
    progressbar: bool | None = None,
) -> list[Optimum]:
    """The distinct optima found, best first."""
    sizes = search_sizes(likelihood, space.family, space.components, priors, seed)
    *_, last = progress(sizes, "search", total=space.components, show=progressbar)
    return last


def search_spaces(
    likelihood: Likelihood, spaces: list[ParameterSpace], priors: Priors | None, seed: int
) -> Iterator[tuple[ParameterSpace, list[Optimum]]]:
    """Each space's optima, from one search a family, since each size grows from the last."""
    for family in dict.fromkeys(space.family for space in spaces):
        largest = max(space.components for space in spaces if space.family is family)
        for size, optima in enumerate(search_sizes(likelihood, family, largest, priors, seed), 1):
            if ParameterSpace(family, size) in spaces:
                yield ParameterSpace(family, size), optima


def search_sizes(
    likelihood: Likelihood, family: Family, largest: int, priors: Priors | None, seed: int
) -> Iterator[list[Optimum]]:
    """The optima for 1, 2, ... `largest` components. Each size's are the same for any `largest`."""
    optima: list[Optimum] = []
    for m in range(1, largest + 1):
        space = ParameterSpace(family, m)
        starts = Starts(
            space, likelihood.reference.coarse_histogram, np.random.default_rng([seed, m])
        )
        # A mixture too small for the stated peaks serves only as a start for larger ones.
        too_small = priors is not None and m < len(priors.stated)
        own = priors.with_peaks([]) if priors and too_small else priors
        first = chain(starts.first(optima[:_PARENTS]), starts.at_stated_peaks(own))
        candidates = _explore(objective(space, starts.histogram, own), starts, first)
        found = _polish(likelihood, space, own, candidates)
        if optima and priors is None:
            # The smaller fit with an empty component: a likelihood can then never fall with m.
            coordinates, weights = ParameterSpace(family, m - 1).split(optima[0].point)
            padded = starts.grown(np.hstack([coordinates, starts.components(1)]), weights, 0.0)
            found.append(optima[0]._replace(point=padded))
        found = likelihood.ranked(space, found)
        optima = distinct(space, [o._replace(point=space.sorted(o.point)) for o in found])
        yield optima


def _explore(rough: Objective, starts: Starts, first: Iterator[Array]) -> list[Optimum]:
    """Optima on the histogram: from the first starts, then in rounds that replace a component."""
    space, m = rough.space, rough.space.components

    def climb_all(points: Iterator[Array], known: list[Optimum]) -> list[Optimum]:
        found = [rough.climb(p, scoring=30 + 10 * m, newton=0, tolerance=1e-4) for p in points]
        found = distinct(space, sorted(found, key=lambda o: -o.value))
        # Narrow valleys take long to descend, so the leaders get more steps before they are ranked.
        found[:_PARENTS] = [
            rough.climb(o.point, scoring=50 * m, newton=10, tolerance=1e-5)
            for o in found[:_PARENTS]
        ]
        return distinct(space, sorted(known + found, key=lambda o: -o.value))

    optima = climb_all(first, [])
    fruitless = 0
    for _ in range(3 * (m - 1)):
        best, leaders = optima[0].value, optima[:_PARENTS]
        optima = climb_all(
            (starts.replaced(leaders[i % len(leaders)].point) for i in range(6 * m)), optima
        )
        fruitless = 0 if optima[0].value > best + _LEAST_GAIN else fruitless + 1
        if fruitless >= min(m - 1, _MOST_FRUITLESS_ROUNDS):
            break
    return optima


def _polish(
    likelihood: Likelihood, space: ParameterSpace, priors: Priors | None, candidates: list[Optimum]
) -> list[Optimum]:
    """The leading `candidates`, climbed again on the data themselves."""
    # Candidates are compared on the compressed data, since a spike would send each to the events.
    compressed = replace(likelihood, exact=None)
    sound = [c.value for c in candidates if not likelihood.is_degenerate(space, c.point)]
    leader = sound[0] if sound else -np.inf
    wide_margin = CLOSE + _HISTOGRAM_ERROR * likelihood.reference.n
    found: list[Optimum] = []
    for point, value, _ in candidates:
        proper = sum(not likelihood.is_degenerate(space, o.point) for o in found)
        margin = wide_margin if proper < _PARENTS else CLOSE
        if proper >= _MOST_POLISHED or len(found) >= 2 * _MOST_POLISHED or value < leader - margin:
            break
        if likelihood.is_degenerate(space, point):
            # A spike inside one coarse bin is noise, unless it gains far too much for that.
            if value < leader + 2 * CLOSE:
                continue
            coordinates, weights = space.split(point)
            shapes = coordinates[1:].clip(-_INSIDE_BOUNDS, _INSIDE_BOUNDS)
            point = space.join(np.vstack([coordinates[:1], shapes]), weights)
        found.append(compressed.polish(space, point, priors, quick=True))
    return _finish_leader(likelihood, space, priors, likelihood.ranked(space, found))


def _finish_leader(
    likelihood: Likelihood, space: ParameterSpace, priors: Priors | None, optima: list[Optimum]
) -> list[Optimum]:
    """Polish each of the ranked `optima` in full, until one proves to be no spike."""
    if not optima or likelihood.is_degenerate(space, optima[0].point):
        return optima
    start, rest = optima[0].point, optima[1:]
    leader = replace(likelihood, exact=None).polish(space, start, priors)
    if likelihood.exact and likelihood.outgrows_grid(space, leader.point):
        # A climb on the events can take minutes, and a spike that gains little there is noise.
        value = objective(space, likelihood.exact(), priors)(leader.point)
        close = (o.point for o in rest if o.value > value - 2 * CLOSE)
        proper = (point for point in close if not likelihood.is_degenerate(space, point))
        if not all(likelihood.outgrows_grid(space, point) for point in proper):
            return _finish_leader(likelihood, space, priors, rest)
        leader = likelihood.polish(space, start, priors)
    if likelihood.is_degenerate(space, leader.point):
        rest = _finish_leader(likelihood, space, priors, rest)
    return [leader, *rest]


def distinct(space: ParameterSpace, optima: list[Optimum]) -> list[Optimum]:
    """Drop each optimum that repeats an earlier one under other labels."""
    coordinates, weights = space.split(np.array([optimum.point for optimum in optima]))
    peaks, shares = (
        coordinates[:, 1] * np.exp(1j * coordinates[:, 0]),
        weights[:, : space.components],
    )
    heights = np.array([optimum.value for optimum in optima]).clip(min=-1e300)
    same = np.abs(heights[:, None] - heights) < _SAME_HEIGHT
    for moment in ((shares * peaks).sum(axis=1), (shares * peaks**2).sum(axis=1)):
        same &= np.abs(moment[:, None] - moment) < _SAME_MOMENT
    repeats = np.tril(same, -1).any(axis=1)
    return [optimum for optimum, repeat in zip(optima, repeats, strict=True) if not repeat]
