"""Posterior draws of a distribution on the circle, as the answers take them."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from kjbayes.core.data.observations import Observations
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.label_switching import component_labels
from kjbayes.core.estimation.objective import term_values
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.base import Params
from kjbayes.utils.units import TAU, Array

#: The grid of five-minute cells, on which the model discrepancy is held.
CELL_EDGES = np.linspace(0, TAU, 289)


class Curve(Protocol):
    """Draws of a distribution on the circle. Angles are radians."""

    def density(self, theta: Array) -> Array:
        """The density per radian, with shape (draws, len(theta))."""

    def arcs(self, edges: Array) -> Array:
        """The probability between each of the ascending `edges` and the next, for each draw."""


@dataclass(frozen=True, eq=False)
class MixtureDraws:
    """Draws of a mixture: a `Curve` with a row of `points` for each draw.

    A point holds the constrained parameters, laid out as in `space`.
    `names` are those of the stated peaks, which are the first components.
    """

    space: ParameterSpace
    points: Array
    names: tuple[str, ...] = ()

    @property
    def labels(self) -> list[str]:
        """What summaries and plots call each component."""
        return component_labels(self.space.components, self.names)

    @property
    def params(self) -> Params:
        return self.space.params(self.points)

    def density(self, theta: Array) -> Array:
        return term_values(self.space, WeightedTerms.of_cells(points=theta), self.points)

    def arcs(self, edges: Array) -> Array:
        return term_values(self.space, WeightedTerms.of_cells(edges=edges), self.points)


def check_curve(kind: str) -> None:
    if kind not in ("data", "mixture"):
        raise ValueError(f"curve={kind!r} is not known. Use 'data' or 'mixture'.")


def density_at(curve: Curve, theta: ArrayLike) -> Array:
    """The density of `curve` at angles that a user gave."""
    angles = np.asarray(theta, dtype=float)
    if not np.isfinite(angles).all():
        raise ValueError("theta must hold finite angles, in radians.")
    return curve.density(angles)


class AverageDay(Protocol):
    """What an answer needs of a fit."""

    @property
    def data(self) -> Observations:
        """What was fitted, which gives the unit, the bins and the time that was observed."""

    @property
    def draws(self) -> MixtureDraws:
        """The mixture, relabelled to undo label switching."""

    @property
    def converged(self) -> bool: ...

    @property
    def source(self) -> object | None:
        """A value that names the draws. Days with equal sources are compared draw by draw."""

    def curve(self, kind: str = "data") -> Curve:
        """The "mixture" alone, or with its model discrepancy ("data")."""
