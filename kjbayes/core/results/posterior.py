"""`Posterior`: the draws of one mixture, with their summaries, checks, scores and plots.

The class caches results and delegates the methods: `diagnostics` and `mixing` judge the chains,
`core.days` checks the fit and predicts, and `core.predictive` scores it.
"""

from __future__ import annotations

import hashlib
import os
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from kjbayes.core import plots
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.variation import check_not_empty
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.curves import Curve, MixtureDraws, check_curve, density_at
from kjbayes.core.days.discrepancy import with_discrepancy
from kjbayes.core.days.goodness_of_fit import FitCheck, check_fit
from kjbayes.core.days.prediction import Predictor
from kjbayes.core.days.residuals import Residuals, can_be_binned
from kjbayes.core.days.resolution import DISCREPANCY_BINS, unresolved_peaks_of
from kjbayes.core.estimation.checks import redundant_components
from kjbayes.core.estimation.label_switching import undo_label_switching
from kjbayes.core.estimation.scores import Score
from kjbayes.core.families import family_named
from kjbayes.core.families.mixture import Seed
from kjbayes.core.predictive import criteria
from kjbayes.core.results import diagnostics, inference_data, storage
from kjbayes.core.results.arviz_tree import arviz_tree
from kjbayes.core.results.caveats import caveats, outage_caveats
from kjbayes.core.results.mixing import Mixing, mixing_of, relative_efficiency
from kjbayes.core.results.outside_draws import trace_of_draws
from kjbayes.core.results.predictive_plot import plot_predictive_check
from kjbayes.core.results.summary_notes import summary_notes
from kjbayes.core.results.trace import Trace
from kjbayes.core.results.uniform import uniform_problems
from kjbayes.utils.alerts import FitWarning, cause_of, warn
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

# Up to so many draws × events, a file also holds the predictive draws and the log-likelihood.
_LARGEST_SAVED_MATRIX = 2_000_000


class Posterior:
    """Draws from a mixture's posterior, made by `sample`, `load` or `from_idata`.

    Attributes
    ----------
    map : Estimate
        The mode of the independent-events posterior.
    data : Events or Counts
    priors : Priors or None
        None for draws that were made elsewhere.
    variation : {"days", "none"}
        Whether the posterior allows for clustering by day, or takes events as independent.
    seed : int
        The seed that was used, also where none was given.
    comparison : DataFrame or None
        With ``components="auto"`` or ``family="auto"``, what was tried and why this was chosen.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace = trace
        self.map = trace.map
        self.seed = trace.seed
        self.data = trace.map.data
        self.priors = trace.map.priors
        self.space = trace.map.space
        self.variation = "none" if trace.ratios is None else "days"
        self.comparison = trace.comparison
        self._scores: dict[tuple[str, int], Score] = {}
        self._predictors: dict[int | None, Predictor] = {}

    @classmethod
    def from_idata(
        cls,
        idata: xr.DataTree | xr.Dataset,
        data: Observations | ArrayLike,
        family: str = "kato-jones",
        *,
        names: Mapping[str, str] | None = None,
    ) -> Self:
        """Wrap draws of one mixture from any sampler, for a `Posterior`'s plots and scores.

        The result has no `model`, its `priors` are None, and its `map` is the most likely of about
        100 draws. Events are taken as independent, as `observe` takes them.

        Parameters
        ----------
        idata : DataTree or Dataset
            As from `pm.sample`. Each parameter has the dimensions chain and draw, and at most one
            more, for the components. Angles are radians, on any turn and in any order. For one
            group of a hierarchy, pass such as ``idata.sel(site="a")``.
        data : Events, Counts or array_like
            The observations of that mixture.
        family : str
            See `Mixture`, whose parameters the draws must have. A Kato–Jones mixture may have
            `gamma` in place of the uniform's weight, and a lone component needs no `weights`.
        names : dict, optional
            Your variable for each parameter that has another name, as in ``{"mu": "north_mu"}``.

        Returns
        -------
        Posterior

        Warns
        -----
        FitWarning
            As `sample` does, if the chains did not converge or the mixture does not fit.
        """
        data = as_observations(data)
        check_not_empty(data)
        trace = trace_of_draws(idata, data, family_named(family), names or {})
        posterior = cls(trace)
        for problem in posterior.problems:
            warn(problem, FitWarning)
        return posterior

    @cached_property
    def draws(self) -> MixtureDraws:
        """All draws, with label switching undone: each component stays with one peak."""
        names = tuple(self.priors.stated) if self.priors else ()
        points = self.trace.points_by_name().reshape(-1, self.space.size)
        relabelled = undo_label_switching(
            self.space, points, self.map.point_by_name, fixed=len(names)
        )
        return MixtureDraws(self.space, relabelled, names)

    @cached_property
    def source(self) -> str:
        """A digest of the draws, by which answers from this fit or its copies are paired."""
        return hashlib.sha256(self.draws.points.tobytes()).hexdigest()

    @property
    def model(self) -> pm.Model:
        """The PyMC model whose posterior was sampled, with the variables of `build_model`.

        To extend it, keep it in a variable. The fit does not keep what is added.
        """
        if self.priors is None:
            raise AttributeError(
                "These draws came through Posterior.from_idata, so kjbayes has no model of them. "
                "Use the model that you sampled."
            )
        # Imported here because PyMC takes seconds to import.
        from kjbayes.core.pymc_models.model import model_of_fit

        return model_of_fit(self.map, self)

    def __getstate__(self) -> dict[str, Any]:
        # These caches are large, and are rebuilt identically on demand.
        rebuilt = ("idata", "_with_discrepancy")
        return {name: value for name, value in vars(self).items() if name not in rebuilt}

    def check(self) -> FitCheck:
        """Test goodness of fit: how much of the total the mixture misplaces beyond chance.

        Lack of fit is not a failure to converge. Shares, peak times and the busiest hour allow for
        it; the mixture's parameters and scores do not. Under ``variation="days"`` the null
        distribution comes from a wild cluster bootstrap of days.

        Returns
        -------
        FitCheck

        References
        ----------
        Cameron, Gelbach and Miller (2008). Bootstrap-based improvements for inference with
        clustered errors. The Review of Economics and Statistics 90, 414-427.
        """
        return self._check

    @cached_property
    @one_blas_thread
    def _residuals(self) -> Residuals:
        return Residuals.of(self.data, self.draws, days_differ=self.variation == "days")

    @cached_property
    @one_blas_thread
    def _check(self) -> FitCheck:
        return check_fit(self._residuals, self.data.unit)

    @cached_property
    def cautions(self) -> tuple[str, ...]:
        """Where the curve may not follow the data. Every answer repeats them."""
        return unresolved_peaks_of(self.data)

    def curve(self, kind: str = "data") -> Curve:
        """The average day's curve: the "mixture" alone, or with its discrepancy ("data")."""
        check_curve(kind)
        return self._with_discrepancy if kind == "data" else self.draws

    @cached_property
    @one_blas_thread
    def _with_discrepancy(self) -> Curve:
        residuals = self._residuals
        # The discrepancy is estimated on finer bins than the check, if the data allow any.
        for bins in range(DISCREPANCY_BINS, len(residuals.is_observed), -1):
            if can_be_binned(self.data, bins):
                days_differ = residuals.days_differ
                residuals = Residuals.of(self.data, self.draws, days_differ=days_differ, bins=bins)
                break
        return with_discrepancy(self.draws, residuals, np.random.default_rng(self.seed))

    @cached_property
    def _scalar_traces(self) -> diagnostics.ScalarTraces:
        chains = len(self.trace.params["mu"])
        points = self.draws.points.reshape(chains, -1, self.space.size)
        return diagnostics.scalar_traces(self.space, points, self.draws.names)

    @cached_property
    def mixing(self) -> Mixing:
        """The effective sample sizes and R-hat of each row of the summary."""
        return mixing_of({label: draws for label, (_, draws) in self._scalar_traces.items()})

    @property
    def _remedies(self) -> diagnostics.Remedies:
        if self.space.components == 1:
            return diagnostics.FOR_ONE_COMPONENT
        return diagnostics.FOR_SEVERAL_COMPONENTS

    @property
    def _sampler_problems(self) -> list[str]:
        # Draws that were made elsewhere may come from a sampler that cannot diverge.
        none_diverged = np.zeros(len(self.draws.points), bool)
        statistics = {"diverging": none_diverged} | self.trace.statistics
        return diagnostics.sampler_problems(self.mixing, statistics, self._remedies)

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the count of divergences are all sound."""
        return not self._sampler_problems

    @cached_property
    def idle_components(self) -> list[str]:
        """Those of the `problems` that are about a redundant (empty or duplicate) component."""
        points = self.draws.points
        if self.draws.names:
            # Names that swap between two distinct components would make them look alike.
            points = undo_label_switching(self.space, points, self.map.point_by_name)
        return redundant_components(self.space, points, self.data.n, self.draws.names)

    @property
    def problems(self) -> tuple[str, ...]:
        """The warnings that the fit gave."""
        was_chosen = self.comparison is not None
        lack_of_fit = self._check.problems(chosen=was_chosen)
        if self.trace.conflicts:
            # The prior is the likely cause, and the warning of the conflict has the remedy.
            lack_of_fit = [cause_of(problem) for problem in lack_of_fit]

        problems = [
            *self._sampler_problems,
            *diagnostics.depth_problems(self.trace.statistics, self._remedies),
            *self.trace.conflicts,
            *self.idle_components,
            *lack_of_fit,
        ]
        if was_chosen:
            problems += uniform_problems(self)
        return tuple(problems)

    @cached_property
    def idata(self) -> xr.DataTree:
        """The variables of `model`, for PyMC's functions. To read a fit in ArviZ, see `to_arviz`.

        Each draw is sorted by falling concentration, and angles are radians in [0, 2π). It also
        holds the observed data, predictive draws and a pointwise log-likelihood.
        """
        groups = inference_data.draw_groups(self.trace)
        return xr.DataTree.from_dict(groups | self._data_groups())

    def idata_by(self, unit: str) -> xr.DataTree:
        """`idata` with the log-likelihood of one kind of unit, and no other.

        Parameters
        ----------
        unit : {"day", "event", "batch", "bin"}
            What `arviz.loo` is to leave out.

        Returns
        -------
        DataTree
        """
        return inference_data.leaving_out(self.idata, unit)

    def to_arviz(self, by: str | None = None) -> xr.DataTree:
        """The fit as ArviZ should read it: its summaries and plots then agree with `summary`.

        The posterior has `peak` (each component's mode), the family's parameters and `weights`,
        in the units of `summary`. Each component stays with one peak. Each angle is unwrapped
        about its circular mean, so that a peak on midnight has draws such as 23.9 and 24.1. There
        are also the observed data, predictive draws, the log-likelihood, and the groups `prior`,
        `prior_predictive` and `log_prior`.

        Parameters
        ----------
        by : {"day", "event", "batch", "bin"}, optional
            What `arviz.loo` leaves out. By default it is what `loo` does, except that above 20
            million draws × events it is 500 random batches of events.

        Returns
        -------
        DataTree

        Notes
        -----
        The stacking weights of `arviz.compare` underflow for batches and for busy days. For those,
        pass it ``method="BB-pseudo-BMA"``. Its other columns are right with any method.
        """
        idata = self.idata if by is None else self.idata_by(by)
        predictor = self.predictor(None)
        return arviz_tree(idata, self.trace, self.draws, predictor, as_bins=by == "bin")

    def day_terms(self) -> Array | None:
        """Under ``variation="days"``, the log-likelihood of `idata`, with shape (draws, days)."""
        if self.variation == "none":
            return None
        # PSIS refuses the shortest runs, and WAIC estimates the same scores.
        enough_draws = len(self.draws.points) >= criteria.FEWEST_LOO_DRAWS
        criterion = "loo" if enough_draws else "waic"
        score = self.score(criterion, self.data, self.weighted_terms)
        return inference_data.terms_by_day(self.trace, score)

    def _data_groups(self) -> dict[str, xr.Dataset]:
        predictor = self.predictor(None)
        day_terms = self.day_terms()
        return inference_data.data_groups(self.trace, predictor, self.weighted_terms, day_terms)

    def summary(self, prob: float = 0.9) -> Table:
        """Each component's mode (the row `peak`) and parameters, with intervals and diagnostics.

        A row follows one component through all the draws. That differs from `idata`'s sorted labels
        wherever two components are nearly as concentrated.

        Parameters
        ----------
        prob : float
            The probability of each equal-tailed interval.

        Returns
        -------
        Table
        """
        rows = diagnostics.described_rows(
            self._scalar_traces, self.space.family, self.data.unit, prob, self.mixing
        )
        notes = summary_notes(self.trace, self.draws, prob)
        for problem in (*self.problems, *outage_caveats(self.data)):
            notes.append(f"Warning: {problem}")
        title = f"{self.space.title}, n = {self.data.n:,}"
        return Table.of_rows(rows, title=title, notes=notes)

    def density(self, theta: ArrayLike, *, curve: str = "mixture") -> Array:
        """Each draw's density per radian.

        By default it is the mixture's. The functions of `kj.answers` use ``curve="data"``.

        Parameters
        ----------
        theta : array_like
            Angles in radians.
        curve : {"mixture", "data"}
            The mixture alone, or with the estimated model discrepancy.

        Returns
        -------
        ndarray, shape (draws, points)
        """
        return density_at(self.curve(curve), theta)

    def loo(self) -> Score:
        """PSIS-LOO, leaving out days under ``variation="days"`` and otherwise events.

        Returns
        -------
        Score
            With the expected log predictive density (elpd) and each unit's Pareto k.

        References
        ----------
        Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC. Statistics and Computing 27, 1413-1432.
        """
        score = self.score("loo", self.data, self.weighted_terms)
        return criteria.warned(score)

    def waic(self) -> Score:
        """The widely applicable information criterion, on the scale and with the unit of `loo`.

        Returns
        -------
        Score
        """
        score = self.score("waic", self.data, self.weighted_terms)
        return criteria.warned(score)

    @property
    def tally(self) -> WeightedTerms:
        """`weighted_terms`, under the name that releases up to 0.2 gave it."""
        return self.weighted_terms

    @cached_property
    def weighted_terms(self) -> WeightedTerms:
        """The data as weighted likelihood terms, on a grid that is fine enough for most draws."""
        return criteria.scoring_grid(self.data, self.space, self.draws.points)

    @one_blas_thread
    def score(self, criterion: str, data: Observations, weighted_terms: WeightedTerms) -> Score:
        """`loo` or `waic` on the grid of `weighted_terms`, which compared fits must share."""
        key = (criterion, weighted_terms.nodes)
        is_fitted_data = data is self.data
        if is_fitted_data and key in self._scores:
            return self._scores[key]

        points = self.draws.points
        efficiency = relative_efficiency(self.mixing, len(points))
        arguments = (criterion, data, weighted_terms, self.space, points, efficiency)
        if self.trace.ratios is None:
            score = criteria.event_score(*arguments)
        else:
            score = criteria.day_score(*arguments, self.trace.ratios)
        if is_fitted_data:
            self._scores[key] = score
        return score

    def predictor(self, bins: int | None) -> Predictor:
        """The posterior predictive distribution of counts in so many `bins`."""
        if bins not in self._predictors:
            table = self.data.binned(bins)
            days_differ = self.variation == "days"
            self._predictors[bins] = Predictor(table, self.space, self.draws.points, days_differ)
        return self._predictors[bins]

    def predict(
        self,
        size: int = 1000,
        *,
        total: float | None = None,
        bins: int | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Counts of new days: a row a day, and a column for each bin's start.

        Under ``variation="days"`` they differ in shape as the observed days did. For data with no
        days, a "day" is a whole new data set.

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
        days = self.predictor(bins).table_of_days(size, total, seed)
        for caveat in caveats(self):
            warn(caveat, FitWarning)
        return days

    def plot(
        self,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        bins: int | None = None,
        prob: float = 0.9,
        curve: str = "mixture",
        label: str | None = None,
        color: ColorType | None = None,
    ) -> Axes:
        """Plot the data with the mean density, its components and a credible band.

        With ``curve="data"``, the curve that answers use is drawn too. To compare fits, plot them
        on one `ax`, each with a `label`: each then has one colour and one curve.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        polar : bool
            Whether to draw a clock or a compass.
        bins : int, optional
            For counts, a divisor of their number of bins.
        prob : float
            The probability of each interval.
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
        diagnostics.check_probability(prob)
        check_curve(curve)
        corrected = None
        if curve == "data":
            corrected = self.curve().density(plots.CURVE_ANGLES)
        return plots.fit(
            self.data.binned(bins),
            self.space.family,
            self.draws.params,
            labels=self.draws.labels,
            ax=ax,
            polar=polar,
            prob=prob,
            label=label,
            color=color,
            corrected=corrected,
        )

    def plot_ppc(
        self,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        bins: int | None = None,
        prob: float = 0.9,
        label: str | None = None,
        color: ColorType | None = None,
    ) -> Axes:
        """Plot a posterior predictive check, on `ax` if given.

        It shows each bin's total against its predictive interval or, under ``variation="days"``,
        the observed days against predicted ones. Straight axes get a strip of residuals below.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        polar : bool
            Whether to draw a clock or a compass.
        bins : int, optional
            For counts, a divisor of their number of bins.
        prob : float
            The probability of each interval.
        label : str, optional
            The fit's name in the legend.
        color : optional
            Any colour of Matplotlib's.

        Returns
        -------
        Axes
        """
        diagnostics.check_probability(prob)
        predictor = self.predictor(bins)
        rng = np.random.default_rng(self.seed)
        return plot_predictive_check(
            predictor, rng, ax=ax, polar=polar, prob=prob, label=label, color=color
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file for `load` and ArviZ, with the data, priors, seed and versions.

        An existing file is replaced only once the new one is whole. `idata`'s predictive draws and
        log-likelihood are written too where they are small; `load` rebuilds them in any case.

        Parameters
        ----------
        path : str or Path
        """
        is_small = self.data.n * len(self.draws.points) <= _LARGEST_SAVED_MATRIX
        extra_groups = self._data_groups() if is_small else {}
        storage.write(self.trace, path, extra_groups)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
