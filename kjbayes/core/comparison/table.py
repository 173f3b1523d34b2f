"""Ranking fits of the same data."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import ndtr

from kjbayes.core import plots
from kjbayes.core.data.checks.variation import chosen_variation
from kjbayes.core.data.observations import fingerprint
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.estimation.scores import Score
from kjbayes.core.results.estimate import Estimate, cross_validated
from kjbayes.core.results.posterior import Posterior
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CRITERIA = {"loo": "PSIS-LOO", "waic": "WAIC", "cv": "cross-validation"}
# ArviZ's limits: with a smaller difference in elpd, or fewer units, `dse` is a poor guide.
SMALL_DIFFERENCE = 4
_FEW_UNITS = 100


@runtime_checkable
class SelfScoring(Protocol):
    """A fit with a likelihood of its own, such as a regression, that `compare` can rank."""

    @property
    def converged(self) -> bool: ...

    @property
    def comparison_key(self) -> Hashable:
        """Equal for fits of the same data, whose pointwise scores therefore line up."""

    def comparison_score(self, criterion: str) -> Score:
        """The score, with its problems listed but not warned of."""


def compare(
    fits: Mapping[Any, Posterior | Estimate | SelfScoring],
    criterion: str = "loo",
    *,
    folds: int = 50,
    seed: int = 0,
) -> Table:
    """Rank fits of the same data by how well they predict data left out.

    Parameters
    ----------
    fits : dict of Posterior, or dict of Regression
        By name. For "cv", posteriors may be replaced by `Estimate` objects.
    criterion : {"loo", "waic", "cv"}
        "cv" refits the MAP (or the estimate) without each of `folds` folds, drawn from `seed`.

    Returns
    -------
    Table
        ArviZ's columns, best fit first: `elpd_diff` is the shortfall from the best, `dse` its
        standard error, and `weight` the stacking weight. In addition, `pareto_k` is the largest k,
        `within_error` marks a shortfall under 4 or under two standard errors, `converged` is the
        fit's own verdict, and `unit` is what was left out. `weight` is NaN where single mixtures
        leave out days, since it would be only the share of days won.

    Raises
    ------
    ValueError
        If the fits are of different data, or differ in `variation`.
    """
    check_criterion(criterion)
    kinds = (SelfScoring, Posterior, Estimate) if criterion == "cv" else (SelfScoring, Posterior)
    if not (
        isinstance(fits, Mapping) and fits and all(isinstance(fit, kinds) for fit in fits.values())
    ):
        raise ValueError(
            "fits must be a dict of names and results of kj.sample or kj.regress. "
            "Results of kj.estimate need criterion='cv'."
        )
    mixtures = {name: fit for name, fit in fits.items() if isinstance(fit, Posterior | Estimate)}
    if len(mixtures) == len(fits):
        scores = score_fits(mixtures, criterion, _shared_variation(mixtures), folds, seed)
    elif mixtures:
        raise ValueError(
            f"{next(iter(mixtures))!r} is a single mixture, and is scored by another likelihood "
            "than a regression. Compare regressions with each other: one with the formula '1' "
            "has no covariates."
        )
    else:
        scores = _own_scores(fits, criterion)
    for name, score in scores.items():
        for problem in score.problems:
            warn(f"{name}: {problem}", FitWarning)
    converged = {name: fit.converged for name, fit in fits.items()}
    notes = [
        f"{name} did not converge: do not trust its row." for name in fits if not converged[name]
    ]
    return comparison_table(scores, converged, notes, models_days=not mixtures)


def plot_compare(
    table: pd.DataFrame, ax: Axes | None = None, *, label: str | None = None, color: Any = None
) -> Axes:
    """Plot a table from `compare` or `rank`: each loss against the best, with its error.

    `label` starts the legend's entries, and `color` is that of the models that converged.
    """
    return plots.comparison(table, ax=ax, label=label, color=color)


def check_criterion(criterion: str) -> None:
    if criterion not in CRITERIA:
        raise ValueError(f"criterion={criterion!r} is not known. Use 'loo', 'waic' or 'cv'.")


def _different_data(first: Any, second: Any) -> ValueError:
    return ValueError(
        f"{first!r} and {second!r} were fitted to different data, so their scores cannot be "
        "compared. Fit both to the same data, or see kj.answers for differences."
    )


def _own_scores(fits: Mapping[Any, Any], criterion: str) -> dict[Any, Score]:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if fit.comparison_key != first.comparison_key:
            raise _different_data(first_name, name)
    return {name: fit.comparison_score(criterion) for name, fit in fits.items()}


def _shared_variation(fits: Mapping[Any, Posterior | Estimate]) -> str:
    (first_name, first), *others = fits.items()
    stated = {fit.variation for fit in fits.values() if isinstance(fit, Posterior)}
    variation = chosen_variation(first.data, min(stated, default=None))
    expected = fingerprint(first.data, days=variation == "days")
    for name, fit in others:
        other = (
            expected if fit.data is first.data else fingerprint(fit.data, days=variation == "days")
        )
        if other.shape != expected.shape or not np.allclose(other, expected, rtol=0, atol=1e-5):
            raise _different_data(first_name, name)
    if len(stated) > 1:
        raise ValueError(
            "These fits leave out different units: "
            "some have variation='days' and some 'none'. Use one for all."
        )
    return variation


def score_fits(
    fits: Mapping[Any, Any],
    criterion: str,
    variation: str,
    folds: int,
    seed: int,
    progressbar: bool | None = None,
) -> dict[Any, Score]:
    """Scores whose pointwise entries line up from fit to fit."""
    if criterion == "cv":
        estimates = [fit.map if isinstance(fit, Posterior) else fit for fit in fits.values()]
        scores = cross_validated(estimates, folds, variation, seed, progressbar)
        return dict(zip(fits, scores, strict=True))
    # Days line up whatever the grid.
    weighted_terms = finest(fit.weighted_terms for fit in fits.values())
    owner = next(fit for fit in fits.values() if fit.weighted_terms is weighted_terms)
    sources = {name: fit if variation == "days" else owner for name, fit in fits.items()}
    return {
        name: fit.score(criterion, sources[name].data, sources[name].weighted_terms)
        for name, fit in fits.items()
    }


def finest(tallies: Iterable[WeightedTerms]) -> WeightedTerms:
    """Scores of nodes line up only on one grid, and the finest suits every fit."""
    return max(tallies, key=lambda weighted_terms: weighted_terms.nodes or np.inf)


def comparison_table(
    scores: Mapping[Any, Score],
    converged: Mapping[Any, bool],
    notes: Iterable[str] = (),
    *,
    models_days: bool = False,
    demote_failures: bool = False,
) -> Table:
    """The table of `compare`.

    With `models_days`, a day's score is a density of the whole day. With `demote_failures`, fits
    that did not converge come last and get no weight, unless all are such.
    """
    demoted = {name for name in scores if demote_failures and not converged[name]}
    names = sorted(scores, key=lambda name: (name in demoted, -scores[name].elpd))
    best = scores[names[0]]
    # A sum over a day's events is no density of the day. One fit's sum dwarfs the others' on each
    # day, so stacking would give only the share of days won.
    weights = dict.fromkeys(names, np.nan)
    if best.unit != "day" or models_days:
        stacked = [name for name in names if name not in demoted] or names
        blend = _stacking_weights(np.array([scores[n].pointwise for n in stacked]), best.weights)
        weights = dict.fromkeys(names, 0.0) | dict(zip(stacked, blend, strict=True))
    rows = {
        name: _row(place, scores[name], best, weights[name], converged[name])
        for place, name in enumerate(names)
    }
    flagged = [f"{name}: {problem}" for name in names for problem in scores[name].problems]
    title = f"Comparison by {CRITERIA[best.criterion]}, leaving out {best.unit}s"
    table = Table.of_rows(rows, title=title, notes=[*notes, *flagged])
    optional = ("diag_diff", "diag_elpd", "pareto_k", "weight")
    table.attrs["hidden"] = ["unit", *(name for name in optional if not table[name].any())]
    return table


def _row(place: int, score: Score, best: Score, weight: float, converged: bool) -> dict[str, Any]:
    gap, error = score.elpd - best.elpd, score.paired_error(best)
    caveat = ""
    if place and best.weights.sum() < _FEW_UNITS and score.criterion != "cv":
        caveat = f"N < {_FEW_UNITS}"
    elif place and abs(gap) < SMALL_DIFFERENCE:
        caveat = f"|elpd_diff| < {SMALL_DIFFERENCE}"
    return {
        "rank": place,
        "elpd_diff": gap,
        "dse": error,
        "p_worse": ndtr(-gap / (error + 1e-12)) if place else np.nan,
        "diag_diff": caveat,
        "diag_elpd": "unreliable" if score.problems else "",
        "p": score.p,
        "elpd": score.elpd,
        "se": score.se,
        "weight": weight,
        "pareto_k": np.nan if score.pareto_k is None else score.pareto_k.max(),
        "within_error": -gap <= max(2 * error, SMALL_DIFFERENCE),
        "converged": converged,
        "unit": score.unit,
    }


def _stacking_weights(pointwise: Array, weights: Array) -> Array:
    """The blend of the fits' predictions that scores best, for units that occur `weights` times."""
    densities = np.exp(pointwise - pointwise.max(axis=0)) + 1e-12
    even = np.full(len(densities), 1 / len(densities))
    # Fits of many events differ very little on each, so the objective is scaled to its own range.
    scale = np.abs(weights) @ np.ptp(densities, axis=0) ** 2 + 1e-300

    def loss(blend: Array) -> tuple[float, Array]:
        mixed = blend @ densities
        gain = weights @ np.log(mixed / densities[0]) - weights.sum() * np.log(blend.sum())
        return -gain / scale, -(densities @ (weights / mixed) - weights.sum() / blend.sum()) / scale

    whole = {"type": "eq", "fun": lambda blend: blend.sum() - 1}
    found = minimize(
        loss, even, jac=True, bounds=[(0, 1)] * len(even), constraints=whole, tol=1e-12
    ).x.clip(min=0)
    return found / found.sum()
