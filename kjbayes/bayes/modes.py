"""Starting chains at the posterior's modes."""

from typing import NamedTuple

import numpy as np

from kjbayes.bayes.problem import Problem
from kjbayes.bayes.target import Target
from kjbayes.estimation.search import CLOSE, distinct
from kjbayes.units import Array


class Mode(NamedTuple):
    position: Array
    height: float
    spread: Array


def close_modes(problem: Problem) -> list[Mode]:
    """The modes that can hold a share of the posterior, highest first."""
    target, optima = problem.target, problem.optima
    if problem.days is not None:
        optima = [target.objective.climb(optimum.point, scoring=0, newton=60) for optimum in optima]
        optima = distinct(problem.space, sorted(optima, key=lambda o: -o.value))
    close = [optimum for optimum in optima if optimum.value >= optima[0].value - CLOSE]
    positions = target.positions(np.array([optimum.point for optimum in close]))
    return [
        Mode(x, optimum.value, target.spread(x))
        for x, optimum in zip(positions, close, strict=True)
    ]


def chain_starts(target: Target, modes: list[Mode], chains: int, rng: np.random.Generator) -> Array:
    """A point near a mode for each chain, taking the modes in turn.

    It is off the mode itself, because nutpie takes its first scales from the gradient there.
    """
    starts = []
    for chain in range(chains):
        mode = modes[chain % len(modes)]
        step = mode.spread @ rng.standard_normal(len(mode.position))
        # A straight step can leave a curved ridge, so it shrinks until it is back on it.
        trials = mode.position + step * 0.5 ** np.arange(30)[:, None]
        near = target(trials)[0] > mode.height - 2 * len(step)
        starts.append(trials[near.argmax() if near.any() else -1])
    return np.array(starts)
