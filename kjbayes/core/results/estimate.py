"""`Estimate`: one fitted mixture, with its standard errors, checks, scores and plots.

The methods themselves are in `core.estimation`.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core import plots
from kjbayes.core.data.caveats.outages import outage_note
from kjbayes.core.data.observations import Observations
from kjbayes.core.data.single_events import log_interval_width, rounding_note
from kjbayes.core.data.variation import ENOUGH_DAYS, chosen_variation
from kjbayes.core.days.curves import Curve, MixtureDraws, check_curve, density_at
from kjbayes.core.days.discrepancy import with_discrepancy
from kjbayes.core.days.goodness_of_fit import FitCheck, check_fit
from kjbayes.core.days.prediction import Predictor
from kjbayes.core.days.residuals import Residuals
from kjbayes.core.estimation.cross_validation import cross_validate
from kjbayes.core.estimation.etm import etm
from kjbayes.core.estimation.label_switching import component_labels
from kjbayes.core.estimation.likelihood import Likelihood, log_likelihood
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.scores import Score
from kjbayes.core.estimation.search import COMPETITIVE_MARGIN
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.standard_errors import bootstrap_errors, fisher_errors, on_boundary
from kjbayes.core.estimation.stated_peaks import best_order
from kjbayes.core.families.base import Params
from kjbayes.core.families.mixture import Mixture, Seed
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.arguments import check_whole
from kjbayes.utils.tables import Table, parameter_rows
from kjbayes.utils.units import Array, from_radians, position

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

# The bootstrap of events resamples this many blocks, which is plenty for a standard error.
_BOOTSTRAP_BLOCKS = 1000
# A finite difference: short enough for the mixture to be linear in it.
_DIFFERENCE_STEP = 1e-5
# The mean of so many draws of the discrepancy is steady to a twentieth of their spread.
_DISCREPANCY_DRAWS = 400
# The error that the grid may cause in the reported log-likelihood.
_LOG_LIKELIHOOD_ERROR = 1e-4
# A weight this close to 1 is on the boundary.
_WEIGHT_TOLERANCE = 1e-10
_METHOD_NAMES = {
    "etm": "moments (ETM)",
    "mle": "maximum likelihood",
    "map": "MAP",
    "em": "EM",
    "draw": "the most likely draw",
}


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A mixture fitted by `estimate`, with its most concentrated component first.

    Attributes
    ----------
    mixture : Mixture
    log_likelihood : float
        For events, of a density per radian. For counts, without the multinomial coefficient.
    converged : bool
    priors : Priors or None
        None where the method has none.
    problems : tuple of str
        The warnings that the fit gave.
    trace : ndarray or None
        For EM, the objective at the start and after each step.
    """

    data: Observations
    method: str
    priors: Priors | None
    converged: bool
    space: ParameterSpace
    optima: list[Optimum]
    problems: tuple[str, ...] = ()
    trace: Array | None = None
    #: ETM's q and c, which its bootstrap needs.
    moment_settings: tuple[int, float] = (0, 0.0)

    @property
    def point(self) -> Array:
        """The best optimum, as a vector of the constrained parameters of `space`."""
        return self.optima[0].point

    @property
    def _order_by_name(self) -> Array:
        return best_order(self.space, self.priors, self.point)

    @property
    def point_by_name(self) -> Array:
        """`point` with any stated peaks first, and in their order."""
        return self.space.reorder(self.point, self._order_by_name)

    @property
    def _labels(self) -> list[str]:
        """For the components of `point_by_name`."""
        names = list(self.priors.stated) if self.priors else []
        return component_labels(self.space.components, names)

    @cached_property
    def mixture(self) -> Mixture:
        return self.space.mixture(self.point)

    @cached_property
    def log_likelihood(self) -> float:
        if not np.isfinite(self.optima[0].value):
            return -np.inf
        points = self.point[None]
        likelihood = Likelihood.of(self.data)
        weighted_terms = likelihood.weighted_terms_for(
            self.space, points, _LOG_LIKELIHOOD_ERROR, after=likelihood.reference
        )
        total = log_likelihood(self.space, weighted_terms, points)[0]
        # Rounded events have the probabilities of intervals. Their width turns those to densities.
        return float(total - self.data.n * log_interval_width(self.data))

    @property
    def aic(self) -> float:
        """Akaike's criterion. It takes events as independent, and so ignores clustering by day."""
        return 2 * self.space.free_parameters - 2 * self.log_likelihood

    @property
    def bic(self) -> float:
        """Schwarz's criterion, with n the number of events."""
        penalty = float(np.log(self.data.n)) * self.space.free_parameters
        return penalty - 2 * self.log_likelihood

    @property
    def model(self) -> pm.Model:
        """The PyMC model whose mode this is, with events independent. Only a MAP has one."""
        if self.priors is None:
            raise AttributeError(
                f"method={self.method!r} has no priors, and so no model. Use method='map', or "
                "kj.build_model."
            )
        # Imported here because PyMC takes seconds to import.
        from kjbayes.core.pymc_models.model import model_of_fit

        return model_of_fit(self)

    @property
    def _days_differ(self) -> bool:
        return chosen_variation(self.data, None) == "days"

    @cached_property
    def _residuals(self) -> Residuals:
        # Steps along each parameter show which residuals the fit was free to follow.
        steps = _DIFFERENCE_STEP * np.eye(self.space.size)
        points = self.point + np.vstack([steps, -steps])
        probes = MixtureDraws(self.space, points.clip(*self.space.bounds))
        return Residuals.of(self.data, probes, days_differ=self._days_differ)

    def check(self) -> FitCheck:
        """As `Posterior.check`, at this one mixture. In small samples it errs towards passing.

        Returns
        -------
        FitCheck
        """
        return check_fit(self._residuals, self.data.unit)

    def _curve(self, kind: str) -> Curve:
        check_curve(kind)
        if kind == "mixture":
            return MixtureDraws(self.space, self.point[None])
        points = np.tile(self.point, (_DISCREPANCY_DRAWS, 1))
        copies = MixtureDraws(self.space, points)
        return with_discrepancy(copies, self._residuals, np.random.default_rng(0))

    def density(self, theta: ArrayLike, *, curve: str = "mixture") -> Array:
        """The density per radian at `theta`, as one row, like one draw of a posterior.

        It is the mixture's. With ``curve="data"`` it includes the mean model discrepancy.

        Parameters
        ----------
        theta : array_like
            Angles in radians.
        curve : {"mixture", "data"}
            The mixture alone, or with the estimated model discrepancy.

        Returns
        -------
        ndarray, shape (1, points)
        """
        densities = density_at(self._curve(curve), theta)
        mean: Array = densities.mean(axis=0, keepdims=True)
        return mean

    def predict(
        self,
        size: int = 1000,
        *,
        total: float | None = None,
        bins: int | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Counts of new days, as from `Posterior.predict`, but with the mixture taken as known.

        Parameters
        ----------
        size : int
            How many days.
        total : float, optional
            Each day's total. By default totals are drawn from the observed ones.
        bins : int, optional
            For counts, a divisor of their number of bins.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
        """
        table = self.data.binned(bins)
        predictor = Predictor(table, self.space, self.point[None], self._days_differ)
        return predictor.table_of_days(size, total, seed)

    def standard_errors(
        self, method: str | None = None, *, replicates: int = 200, seed: int = 0
    ) -> Params:
        """Standard errors, keyed like `mixture.params` and in radians.

        A parameter on the boundary, such as a uniform weight of 0, has none: it gets NaN, and a
        warning names it.

        Parameters
        ----------
        method : {"fisher", "bootstrap", "days"}, optional
            The expected information; a bootstrap of events; or a cluster bootstrap of days, which
            alone allows for clustering. By default "bootstrap" for ETM, else "fisher".
        replicates, seed : int
            For the two bootstraps.

        Returns
        -------
        dict of ndarray
        """
        errors, note = self._errors(method, replicates, seed)
        if note:
            warn(note, FitWarning)
        return errors

    def _errors(self, method: str | None, replicates: int, seed: int) -> tuple[Params, str]:
        """The standard errors, and a note that names any parameters on the boundary."""
        method = method or self._default_errors
        if method not in ("fisher", "bootstrap", "days"):
            raise ValueError(
                f"method={method!r} is not known. Use 'fisher', 'bootstrap' or 'days'."
            )
        if method == "fisher" and self.method == "etm":
            raise ValueError(
                "The Fisher information does not describe ETM. Use method='bootstrap'."
            )

        if method == "fisher":
            errors = fisher_errors(self.space, self.data.weighted_terms(), self.point)
        else:
            check_whole("replicates", replicates, 2)
            rng = np.random.default_rng(seed)
            errors = self._bootstrap(method == "days", replicates, rng)

        masked = {}
        boundary_labels = []
        for name, at_bound in zip(errors, self._boundary_masks(), strict=True):
            masked[name] = np.where(at_bound, np.nan, errors[name])
            boundary_labels += [f"{name}[{k}]" for k in np.flatnonzero(at_bound)]
        if not boundary_labels:
            return masked, ""
        note = (
            f"On the boundary, so with no standard error: {', '.join(boundary_labels)}. "
            "kj.sample gives intervals that hold there."
        )
        return masked, note

    def _boundary_masks(self) -> list[Array]:
        """Which entries lie on the boundary: for each parameter in turn, then for the weights."""
        space = self.space
        coordinates, weights = space.split(on_boundary(space, self.point))
        if not space.family.closed_bounds:
            # One shape coordinate at its bound leaves all of that component's shape without errors.
            coordinates[1:] = coordinates[1:].any(axis=0)
        if space.parts > 1:
            weights |= self.mixture.params["weights"] >= 1 - _WEIGHT_TOLERANCE
        return [*coordinates, weights]

    @property
    def _default_errors(self) -> str:
        return "bootstrap" if self.method == "etm" else "fisher"

    def _bootstrap(self, by_day: bool, replicates: int, rng: np.random.Generator) -> Params:
        space = self.space
        data = self.data
        likelihood = Likelihood.of(data)
        # A resample may favour another local optimum, and a resample of days even a far lower one.
        largest_drop = np.inf if by_day else 2 * COMPETITIVE_MARGIN
        starts = likelihood.refit_starts(space, self.optima, largest_drop)
        base = likelihood.resampling_base(space, starts)

        if by_day:
            chosen_variation(data, "days")  # Raises if there are too few days.
            units = data.day_weights(base)
        else:
            # Random blocks of independent events are independent too, and cheap to resample.
            blocks = int(min(max(data.n, 2), _BOOTSTRAP_BLOCKS))
            units = data.fold_weights(base, blocks, rng)

        def refit(weights: Array) -> Array:
            weighted_terms = base.reweighted(weights)
            if self.method == "etm":
                orders, c = self.moment_settings
                moments = weighted_terms.moments(orders)
                return etm(space, moments, c, seed=0).point
            return Likelihood(weighted_terms).refit(space, starts, self.priors).point

        return bootstrap_errors(space, self.point, units, refit, replicates, rng)

    def cross_validate(
        self, folds: int = 50, *, variation: str | None = None, seed: int = 0
    ) -> Score:
        """The K-fold cross-validated log-likelihood, summed over folds.

        Each fold's refit starts from a search that never saw the fold, and not from this fit.

        Parameters
        ----------
        folds : int
            The number of folds, K.
        variation : {"days", "none"}, optional
            Whether folds hold whole days or single events. By default days, given ten or more.
        seed : int
            Fits of the same data get the same folds from the same seed.

        Returns
        -------
        Score
        """
        variation = chosen_variation(self.data, variation)
        (score,) = cross_validated([self], folds, variation, seed)
        for problem in score.problems:
            warn(problem, FitWarning)
        return score

    def summary(self, errors: str | None = None) -> Table:
        """Each component's mode (the row `peak`) and parameters, with standard errors.

        Parameters
        ----------
        errors : {"fisher", "bootstrap", "days"}, optional
            The `method` of `standard_errors`.

        Returns
        -------
        Table
        """
        standard_errors, boundary_note = self._errors(errors, replicates=200, seed=0)
        rows = self._summary_rows(standard_errors)

        method = errors or self._default_errors
        notes = [f"Standard errors: {method}. peak and mu are in {self.data.unit}."]
        if method != "days" and self.data.n_days >= ENOUGH_DAYS:
            notes.append(
                "They take events as independent. Days differ: use summary('days'), or kj.sample."
            )
        notes += [boundary_note, rounding_note(self.data), *self.problems, outage_note(self.data)]
        return Table.of_rows(rows, title=repr(self), notes=notes)

    def _summary_rows(self, standard_errors: Params) -> dict[str, dict[str, Any]]:
        space = self.space
        unit = self.data.unit
        values = {"peak": self.mixture.component_modes(), **self.mixture.params}
        errors = {"peak": np.full(space.components, np.nan), **standard_errors}
        # The uniform's weight stays last.
        order = np.append(self._order_by_name, space.components)

        rows = {}
        for label, name, k in parameter_rows(space.family.parameters, self._labels, space.parts):
            value = values[name][order[k]]
            pair = np.array([value, errors[name][order[k]]])
            is_location = name in ("peak", "mu")
            estimate, error = from_radians(pair, unit) if is_location else pair
            row = {"estimate": estimate, "se": error}
            if unit == "hours":
                row["clock"] = position(value, unit) if is_location else ""
            rows[label] = row
        return rows

    def plot(
        self,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        bins: int | None = None,
        curve: str = "mixture",
        label: str | None = None,
        color: ColorType | None = None,
    ) -> Axes:
        """Plot the data with the fitted density and its components, as `Posterior.plot` does.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        polar : bool
            Whether to draw a clock or a compass.
        bins : int, optional
            For counts, a divisor of their number of bins.
        curve : {"mixture", "data"}
            The mixture alone, or with the estimated model discrepancy.
        label : str, optional
            The fit's name in the legend.
        color : optional
            Any colour of Matplotlib's.

        Returns
        -------
        Axes
        """
        check_curve(curve)
        corrected = None
        if curve == "data":
            corrected = self.density(plots.CURVE_ANGLES, curve=curve)
        return plots.fit(
            self.data.binned(bins),
            self.space.family,
            self.space.params(self.point_by_name[None]),
            labels=self._labels,
            ax=ax,
            polar=polar,
            label=label,
            color=color,
            corrected=corrected,
        )

    def __repr__(self) -> str:
        state = "" if self.converged else " (NOT converged)"
        return (
            f"{self.space.title}, by {_METHOD_NAMES[self.method]}{state}: "
            f"n = {self.data.n:,}, log-likelihood {self.log_likelihood:,.2f}"
        )

    def _repr_html_(self) -> str:
        return f"<p>{self!r}</p>{self.mixture._repr_html_()}"


def cross_validated(
    fits: list[Estimate], folds: int, variation: str, seed: int, progressbar: bool | None = None
) -> list[Score]:
    """Scores for fits of the same data. Those with the same priors share their searches."""
    if any(fit.method == "etm" for fit in fits):
        raise ValueError(
            "Cross-validation refits by likelihood. Estimate with method='mle' or 'map'."
        )
    scores = {}
    for priors in {fit.priors for fit in fits}:
        points = {fit.space: fit.point for fit in fits if fit.priors == priors}
        scores[priors] = cross_validate(
            fits[0].data,
            points,
            priors,
            folds=folds,
            by_day=variation == "days",
            seed=seed,
            progressbar=progressbar,
        )
    return [scores[fit.priors][fit.space] for fit in fits]
