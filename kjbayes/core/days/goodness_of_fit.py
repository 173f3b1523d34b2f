"""The check of fit: a total variation distance, less noise, with bootstrap tests.

With counted shares q_b and fitted shares p_b of the bins,

    D = ½ Σ |q_b − p_b|,      misplaced = √(D² − D₀²),

where D₀ is the mean of D under chance alone. Chance is simulated by a parametric bootstrap of the
counts and, with days as clusters, by the wild cluster bootstrap (Cameron, Gelbach and Miller 2008,
Review of Economics and Statistics 90, 414–427). Neither refits the mixture: the noise that a refit
would absorb is projected out instead.
"""

from dataclasses import dataclass
from html import escape
from typing import NamedTuple

import numpy as np

from kjbayes.core.days.residuals import Residuals
from kjbayes.core.days.student_t import anscombe
from kjbayes.utils.alerts import Problem
from kjbayes.utils.units import TAU, Array, position

#: Misplacing more of the total than this is material.
MATERIAL = 0.01
# Lack of fit is real if chance gives as much less often than this.
_SIGNIFICANCE = 0.02
_REPLICATES = 1000
# Keeps the variance positive in a bin that the fit follows exactly.
_LEAST_VARIANCE = 1e-6


@dataclass(frozen=True, repr=False)
class FitCheck:
    """How well a fitted mixture describes the counts.

    Attributes
    ----------
    misplaced : float
        The total variation distance between the fitted and the counted shares, less what chance
        explains: the share of the total that would have to move for the mixture to match the
        counts. It is 0 where chance could explain all of it.
    passed : bool
        Whether `misplaced` is at most 1%.
    p_value : float
        How often chance alone gives as much lack of fit.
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
            return f"The mixture's lack of fit is within chance (p = {self.p_value:.2f})."
        return f"The mixture misplaces {self.misplaced:.1%} of the total. {self.worst}"

    def problems(self, *, chosen: bool) -> list[str]:
        """The warning, if one is due. A `chosen` model was the best of those tried already."""
        if self.passed:
            return []
        cause = (
            f"{self.finding} The fit's parameters and density share that error; the shares and "
            "peaks from kj.answers allow for it."
        )
        if chosen:
            remedy = (
                "No sound model that was tried does materially better. Rely on those answers or, "
                "if only one of components and family was 'auto', make both so."
            )
        else:
            remedy = "For a mixture that fits more closely, use components='auto', family='auto'."
        return [Problem(cause, remedy)]

    def __repr__(self) -> str:
        verdict = "passed" if self.passed else "failed"
        return f"Check of fit: {verdict}. {self.finding}"

    def _repr_html_(self) -> str:
        return f"<p>{escape(repr(self))}</p>"


class _Test(NamedTuple):
    p_value: float
    null_residuals: Array  # what chance alone would leave, in counts: (replicates, bins)


def check_fit(residuals: Residuals, unit: str) -> FitCheck:
    """Lack of fit is real only if it exceeds both counting noise and any variation between days."""
    # A check is a property of the fit, so it is the same each time.
    rng = np.random.default_rng(0)
    tests = [_parametric_bootstrap(residuals, rng)]
    if residuals.days_differ:
        tests.append(_wild_cluster_bootstrap(residuals, rng))
    p_value = max(test.p_value for test in tests)

    # Counts become shares of the observed part of the circle, however uneven the exposure was.
    probabilities = residuals.probabilities.mean(axis=0)[residuals.is_observed]
    fitted_shares = probabilities / probabilities.sum()
    share_per_count = fitted_shares / residuals.expected.mean(axis=0)
    counted_shares = residuals.totals * share_per_count
    counted_shares /= counted_shares.sum()

    misplaced = 0.0
    if p_value < _SIGNIFICANCE:
        distance = np.abs(counted_shares - fitted_shares).sum() / 2
        null_distances = [np.abs(test.null_residuals) @ share_per_count for test in tests]
        distance_by_chance = max(distances.mean() / 2 for distances in null_distances)
        misplaced = np.sqrt(max(distance**2 - distance_by_chance**2, 0))
    worst = _worst_stretch(residuals, counted_shares, fitted_shares, unit)
    return FitCheck(float(misplaced), float(p_value), worst)


def _leverage(residuals: Residuals) -> tuple[Array, Array]:
    """Directions of the Pearson residuals that the fit follows, and how fully, from 0 to 1.

    They are the principal components of the posterior's expected counts, in units of Poisson noise.
    """
    draws = len(residuals.expected)
    mean = residuals.expected.mean(axis=0)
    deviations = (residuals.expected - mean) / np.sqrt(mean * draws)
    variances, directions = np.linalg.eigh(deviations.T @ deviations)
    leading = slice(-residuals.parameters, None)
    return directions[:, leading], variances[leading].clip(0, 1)


def _parametric_bootstrap(residuals: Residuals, rng: np.random.Generator) -> _Test:
    """Against multinomial counts, on Anscombe's scale with unit variance."""
    expected = residuals.expected.mean(axis=0)
    total = expected.sum()
    replicates = rng.multinomial(max(round(total), 1), expected / total, _REPLICATES)
    transformed = 2 * anscombe(replicates)
    centre = transformed.mean(axis=0)
    observed = 2 * anscombe(residuals.totals) - centre

    # The fit has absorbed part of the noise, so the replicates lose that part too.
    directions, leverage = _leverage(residuals)
    absorbed_share = 1 - np.sqrt(1 - leverage)
    noise = transformed - centre
    noise -= (noise @ directions * absorbed_share) @ directions.T
    return _Test(_p_value(observed, noise), noise * np.sqrt(expected))


def _wild_cluster_bootstrap(residuals: Residuals, rng: np.random.Generator) -> _Test:
    """Against days with random signs, with each bin's residual over its standard error."""
    expected = residuals.expected.mean(axis=0)
    poisson_sds = np.sqrt(expected)
    directions, _ = _leverage(residuals)
    day_residuals = residuals.day_residuals / poisson_sds
    day_residuals -= day_residuals @ directions @ directions.T
    days = len(day_residuals)
    day_squares = (day_residuals**2).sum(axis=0)
    # No bin is steadier than counting noise allows.
    least_variances = 1 - (directions**2).sum(axis=1) + _LEAST_VARIANCE

    def studentised(totals: Array, sum_of_squares: Array) -> Array:
        variances = np.maximum(sum_of_squares * days / (days - 1), least_variances)
        ratios: Array = totals / np.sqrt(variances)
        return ratios

    noise = rng.choice([-1.0, 1.0], (_REPLICATES, days)) @ day_residuals
    observed = studentised((residuals.totals - expected) / poisson_sds, day_squares)
    replicates = studentised(noise, day_squares - noise**2 / days)
    return _Test(_p_value(observed, replicates), noise * poisson_sds)


def _p_value(observed: Array, replicates: Array) -> float:
    """The Monte Carlo p-value of the sum of squares."""
    as_large = (replicates**2).sum(axis=1) >= observed @ observed
    return float((1 + as_large.sum()) / (1 + len(replicates)))


def _worst_stretch(residuals: Residuals, counted: Array, fitted: Array, unit: str) -> str:
    """Describe the run of bins, all too high or all too low, that is furthest out in all."""
    edges = residuals.edges
    is_observed = residuals.is_observed
    signs = np.zeros(len(is_observed))
    signs[is_observed] = np.sign(counted - fitted)
    run_of_bin = np.cumsum(np.diff(signs, prepend=signs[0]) != 0)
    # On a whole circle, the last run may go on into the first.
    if np.isclose(np.ptp(edges), TAU) and signs[0] == signs[-1]:
        run_of_bin[run_of_bin == run_of_bin[-1]] = 0

    run_errors = np.bincount(run_of_bin[is_observed], counted - fitted)
    inside = run_of_bin == np.abs(run_errors).argmax()
    first = (inside & ~np.roll(inside, 1)).argmax()
    last = (inside & ~np.roll(inside, -1)).argmax()

    start = position(edges[first], unit)
    end = position(edges[last + 1], unit)
    fitted_share = fitted[inside[is_observed]].sum()
    counted_share = counted[inside[is_observed]].sum()
    return (
        f"It is furthest out from {start} to {end}, where it puts {fitted_share:.1%} "
        f"and {counted_share:.1%} was counted."
    )
