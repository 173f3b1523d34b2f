"""Comparing fits of the same data by their expected log predictive density (elpd).

The table is that of Vehtari, Gelman and Gabry (2017, Statistics and Computing 27, 1413–1432), with
the stacking weights of Yao, Vehtari, Simpson and Gelman (2018, Bayesian Analysis 13, 917–1007).
Here events that share a likelihood term are scored once, and weighted by their number.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
from scipy.optimize import minimize
from scipy.special import ndtr

from kjbayes.core import plots
from kjbayes.core.data.observations import fingerprint
from kjbayes.core.data.variation import chosen_variation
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
# Fits are of the same data if their fingerprints agree this closely.
_FINGERPRINT_TOLERANCE = 1e-5
# These keep ratios and logs finite for identical fits, and for a unit that a fit gives no chance.
_LEAST_STANDARD_ERROR = 1e-12
_LEAST_RELATIVE_DENSITY = 1e-12
_LEAST_LOSS_SCALE = 1e-300


@runtime_checkable
class SelfScoring(Protocol):
    """A fit that scores itself for `compare`, as a regression does."""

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
        PSIS-LOO, WAIC, or cross-validation, which refits the MAP (or the estimate) for each fold.
    folds : int
        The number of folds, for "cv".
    seed : int
        Fixes the folds.

    Returns
    -------
    Table
        ArviZ's columns, best fit first: `elpd_diff` is the shortfall from the best, `dse` its
        standard error, and `weight` the stacking weight. In addition, `pareto_k` is the largest k,
        `within_error` marks a shortfall under 4 or under two standard errors, `converged` is the
        fit's verdict, and `unit` is what was left out. `weight` is NaN where single mixtures
        leave out days, since it would be only the share of days won.

    Raises
    ------
    ValueError
        If the fits are of different data, or differ in `variation`.

    Examples
    --------
    >>> import kjbayes as kj
    >>> angles = kj.Mixture("von-mises", mu=1, kappa=3, weights=1).rvs(400, 0)
    >>> families = ["wrapped-cauchy", "von-mises"]
    >>> fits = {name: kj.estimate(angles, 1, family=name) for name in families}
    >>> list(kj.compare(fits, "cv", folds=5).index)
    ['von-mises', 'wrapped-cauchy']
    """
    check_criterion(criterion)
    kinds = (SelfScoring, Posterior, Estimate) if criterion == "cv" else (SelfScoring, Posterior)
    is_filled_dict = isinstance(fits, Mapping) and len(fits) > 0
    if not is_filled_dict or not all(isinstance(fit, kinds) for fit in fits.values()):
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
        scores = _regression_scores(fits, criterion)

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

    Parameters
    ----------
    table : Table
    ax : matplotlib Axes, optional
        By default a new figure's.
    label : str, optional
        Starts the legend's entries.
    color : matplotlib color, optional
        That of the models that converged.

    Returns
    -------
    matplotlib Axes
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


def _regression_scores(fits: Mapping[Any, Any], criterion: str) -> dict[Any, Score]:
    (first_name, first), *others = fits.items()
    for name, fit in others:
        if fit.comparison_key != first.comparison_key:
            raise _different_data(first_name, name)
    return {name: fit.comparison_score(criterion) for name, fit in fits.items()}


def _shared_variation(fits: Mapping[Any, Posterior | Estimate]) -> str:
    """The fits' one `variation`. It is an error if that, or their data, differ."""
    (first_name, first), *others = fits.items()
    stated = {fit.variation for fit in fits.values() if isinstance(fit, Posterior)}
    variation = chosen_variation(first.data, min(stated, default=None))
    by_day = variation == "days"
    expected = fingerprint(first.data, days=by_day)
    for name, fit in others:
        found = expected if fit.data is first.data else fingerprint(fit.data, days=by_day)
        same_shape = found.shape == expected.shape
        if not (same_shape and np.allclose(found, expected, rtol=0, atol=_FINGERPRINT_TOLERANCE)):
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
        held_out = cross_validated(estimates, folds, variation, seed, progressbar)
        return dict(zip(fits, held_out, strict=True))

    finest_grid = finest(fit.weighted_terms for fit in fits.values())
    finest_fit = next(fit for fit in fits.values() if fit.weighted_terms is finest_grid)
    scores = {}
    for name, fit in fits.items():
        # Days line up whatever the grid.
        source = fit if variation == "days" else finest_fit
        scores[name] = fit.score(criterion, source.data, source.weighted_terms)
    return scores


def finest(grids: Iterable[WeightedTerms]) -> WeightedTerms:
    """Scores of nodes line up only on one grid, and the finest suits every fit."""
    return max(grids, key=lambda weighted_terms: weighted_terms.nodes or np.inf)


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
        pointwise = np.array([scores[name].pointwise for name in stacked])
        weights = dict.fromkeys(names, 0.0)
        weights.update(zip(stacked, _stacking_weights(pointwise, best.weights), strict=True))

    rows = {
        name: _row(rank, scores[name], best, weights[name], converged[name])
        for rank, name in enumerate(names)
    }
    problems = [f"{name}: {problem}" for name in names for problem in scores[name].problems]
    title = f"Comparison by {CRITERIA[best.criterion]}, leaving out {best.unit}s"
    table = Table.of_rows(rows, title=title, notes=[*notes, *problems])
    optional = ("diag_diff", "diag_elpd", "pareto_k", "weight")
    empty = [column for column in optional if not table[column].any()]
    table.attrs["hidden"] = ["unit", *empty]
    return table


def _row(rank: int, score: Score, best: Score, weight: float, converged: bool) -> dict[str, Any]:
    difference = score.elpd - best.elpd
    standard_error = score.paired_error(best)
    p_worse = np.nan
    caveat = ""
    if rank > 0:
        p_worse = ndtr(-difference / (standard_error + _LEAST_STANDARD_ERROR))
        if best.weights.sum() < _FEW_UNITS and score.criterion != "cv":
            caveat = f"N < {_FEW_UNITS}"
        elif abs(difference) < SMALL_DIFFERENCE:
            caveat = f"|elpd_diff| < {SMALL_DIFFERENCE}"

    largest_k = np.nan if score.pareto_k is None else score.pareto_k.max()
    within_error = -difference <= max(2 * standard_error, SMALL_DIFFERENCE)
    return {
        "rank": rank,
        "elpd_diff": difference,
        "dse": standard_error,
        "p_worse": p_worse,
        "diag_diff": caveat,
        "diag_elpd": "unreliable" if score.problems else "",
        "p": score.p,
        "elpd": score.elpd,
        "se": score.se,
        "weight": weight,
        "pareto_k": largest_k,
        "within_error": within_error,
        "converged": converged,
        "unit": score.unit,
    }


def _stacking_weights(pointwise: Array, counts: Array) -> Array:
    """The w on the simplex that maximises Σ_i n_i log Σ_k w_k p_ki.

    `pointwise` is log p, with shape (fits, units), and unit i occurs n_i = `counts[i]` times.
    """
    densities = np.exp(pointwise - pointwise.max(axis=0)) + _LEAST_RELATIVE_DENSITY
    fits = len(densities)
    total = counts.sum()
    # Fits of many events differ very little on each, so the loss is scaled to its range.
    scale = np.abs(counts) @ np.ptp(densities, axis=0) ** 2 + _LEAST_LOSS_SCALE

    def loss_and_gradient(weights: Array) -> tuple[float, Array]:
        stacked = weights @ densities
        # The second term normalises the weights, so that leaving the simplex gains nothing.
        log_ratios = np.log(stacked / densities[0])
        gain = counts @ log_ratios - total * np.log(weights.sum())
        gradient = densities @ (counts / stacked) - total / weights.sum()
        return -gain / scale, -gradient / scale

    sum_to_one = {"type": "eq", "fun": lambda weights: weights.sum() - 1}
    optimum = minimize(
        loss_and_gradient,
        np.full(fits, 1 / fits),
        jac=True,
        bounds=[(0, 1)] * fits,
        constraints=sum_to_one,
        tol=1e-12,
    )
    weights: Array = optimum.x.clip(min=0)
    weights /= weights.sum()
    return weights
