"""Whether a mixture fits: how much of the total it misplaces beyond chance, and where."""

from dataclasses import dataclass
from html import escape

import numpy as np

from kjbayes.core.days.residuals import Residuals
from kjbayes.core.days.student_t import ANSCOMBE
from kjbayes.utils.alerts import Problem
from kjbayes.utils.units import TAU, Array, position

#: Misplacing more of the total than this is material.
MATERIAL = 0.01
# Misfit is real if chance gives as much less often than this.
_SIGNIFICANCE = 0.02
_REPLICATES = 1000


@dataclass(frozen=True, repr=False)
class FitCheck:
    """How well a fitted mixture describes the counts.

    Attributes
    ----------
    misplaced : float
        The share of the total that would have to move for the mixture to match the counts, less
        what chance explains. It is 0 where chance could explain all of it.
    passed : bool
        Whether `misplaced` is at most 1%.
    p_value : float
        How often chance alone gives as much misfit.
    worst : str
        The stretch of the circle where the mixture is furthest out.
    """

    misplaced: float
    p_value: float
    worst: str

    @property
    def passed(self) -> bool:
        return self.misplaced <= MATERIAL

    @property
    def finding(self) -> str:
        """The result in a sentence or two."""
        if not self.misplaced:
            return f"The mixture's misfit is within chance (p = {self.p_value:.2f})."
        return f"The mixture misplaces {self.misplaced:.1%} of the total. {self.worst}"

    def problems(self, *, chosen: bool) -> list[str]:
        """The warning, if one is due. A `chosen` model was the best of those tried already."""
        if self.passed:
            return []
        mend = (
            "No sound model that was tried does materially better. Rely on those answers or, if "
            "only one of components and family was 'auto', make both so."
            if chosen
            else "For a mixture that fits more closely, use components='auto', family='auto'."
        )
        cause = (
            f"{self.finding} The fit's parameters and density carry that misfit; the shares and "
            "peaks from kj.answers allow for it."
        )
        return [Problem(cause, mend)]

    def __repr__(self) -> str:
        return f"Check of fit: {'passed' if self.passed else 'failed'}. {self.finding}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(repr(self))}</p>"


def check_fit(residuals: Residuals, unit: str) -> FitCheck:
    """Misfit is real only if it exceeds both counting noise and, where they differ, the days'."""
    # A check is a property of the fit, so it is the same each time.
    rng = np.random.default_rng(0)
    tests = [_against_counting_noise(residuals, rng)]
    if residuals.days_differ:
        tests.append(_against_days(residuals, rng))
    p_value = max(p for p, _ in tests)

    # Counts become shares of the watched part of the circle, however unevenly it was watched.
    fitted = residuals.probabilities.mean(axis=0)[residuals.watched]
    to_shares = fitted / fitted.sum() / residuals.expected.mean(axis=0)
    counted = residuals.totals * to_shares
    distance = np.abs(counted / counted.sum() - fitted / fitted.sum()).sum() / 2
    chance = max((np.abs(misses) @ to_shares).mean() / 2 for _, misses in tests)
    misplaced = np.sqrt(max(distance**2 - chance**2, 0)) if p_value < _SIGNIFICANCE else 0.0
    worst = _worst_stretch(residuals, counted / counted.sum(), fitted / fitted.sum(), unit)
    return FitCheck(float(misplaced), float(p_value), worst)


def _leverage(residuals: Residuals) -> tuple[Array, Array]:
    """Directions of the Pearson residuals that the fit follows, and how fully, from 0 to 1."""
    mean = residuals.expected.mean(axis=0)
    spread = (residuals.expected - mean) / np.sqrt(mean * len(residuals.expected))
    variances, directions = np.linalg.eigh(spread.T @ spread)
    followed = slice(-residuals.parameters, None)
    return directions[:, followed], variances[followed].clip(0, 1)


def _against_counting_noise(residuals: Residuals, rng: np.random.Generator) -> tuple[float, Array]:
    """A p-value, and replicates of the misses that chance alone would leave, in counts."""
    expected = residuals.expected.mean(axis=0)
    total = expected.sum()
    replicated = rng.multinomial(max(round(total), 1), expected / total, _REPLICATES)
    roots = 2 * np.sqrt(replicated + ANSCOMBE)
    centre = roots.mean(axis=0)
    # The fit has absorbed part of the noise, so the replicates lose that part too.
    directions, leverage = _leverage(residuals)
    noise = roots - centre
    noise -= (noise @ directions * (1 - np.sqrt(1 - leverage))) @ directions.T
    misses = 2 * np.sqrt(residuals.totals + ANSCOMBE) - centre
    return _p_value(misses, noise), noise * np.sqrt(expected)


def _against_days(residuals: Residuals, rng: np.random.Generator) -> tuple[float, Array]:
    """The same by a wild bootstrap of days, with each bin's miss over its own standard error."""
    expected, directions = residuals.expected.mean(axis=0), _leverage(residuals)[0]
    days = residuals.day_departures / np.sqrt(expected)
    days -= days @ directions @ directions.T
    count, squares = len(days), (days**2).sum(axis=0)

    def studentised(misses: Array, sum_of_squares: Array) -> Array:
        # No bin is steadier than counting noise allows.
        floor = 1 - (directions**2).sum(axis=1) + 1e-6
        return misses / np.sqrt(np.maximum(sum_of_squares * count / (count - 1), floor))

    noise = rng.choice([-1.0, 1.0], (_REPLICATES, count)) @ days
    misses = (residuals.totals - expected) / np.sqrt(expected)
    p_value = _p_value(studentised(misses, squares), studentised(noise, squares - noise**2 / count))
    return p_value, noise * np.sqrt(expected)


def _p_value(misses: Array, replicates: Array) -> float:
    return (1 + ((replicates**2).sum(axis=1) >= misses @ misses).sum()) / (1 + len(replicates))


def _worst_stretch(residuals: Residuals, counted: Array, fitted: Array, unit: str) -> str:
    """Describe the run of bins, all too high or all too low, that is furthest out in all."""
    edges, watched = residuals.edges, residuals.watched
    signs = np.zeros(len(watched))
    signs[watched] = np.sign(counted - fitted)
    runs = np.cumsum(np.diff(signs, prepend=signs[0]) != 0)
    if np.isclose(np.ptp(edges), TAU) and signs[0] == signs[-1]:
        runs[runs == runs[-1]] = 0
    inside = runs == np.abs(np.bincount(runs[watched], counted - fitted)).argmax()
    first = (inside & ~np.roll(inside, 1)).argmax()
    last = (inside & ~np.roll(inside, -1)).argmax()
    return (
        f"It is furthest out from {position(edges[first], unit)} to "
        f"{position(edges[last + 1], unit)}, where it puts {fitted[inside[watched]].sum():.1%} "
        f"and {counted[inside[watched]].sum():.1%} was counted."
    )
