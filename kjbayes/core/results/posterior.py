"""A sampled posterior, and what can be asked of it."""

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
from kjbayes.core.data.checks.variation import ENOUGH_DAYS, check_not_empty
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.single_events import rounding_note
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.curves import Curve, MixtureDraws, check_curve, density_at
from kjbayes.core.days.discrepancy import with_discrepancy
from kjbayes.core.days.goodness_of_fit import FitCheck, check_fit
from kjbayes.core.days.prediction import Predictor
from kjbayes.core.days.residuals import Residuals, can_be_binned
from kjbayes.core.days.resolution import DISCREPANCY_BINS, unresolved_peaks_of
from kjbayes.core.estimation.checks import idle_components
from kjbayes.core.estimation.label_switching import follow_peaks
from kjbayes.core.estimation.likelihood import GRID_ERROR, Likelihood
from kjbayes.core.estimation.scores import Score
from kjbayes.core.families import family_named
from kjbayes.core.families.mixture import Seed
from kjbayes.core.predictive import criteria
from kjbayes.core.results import diagnostics, inference_data, storage
from kjbayes.core.results.arviz_tree import arviz_tree
from kjbayes.core.results.caveats import caveats, outage_caveats
from kjbayes.core.results.mixing import mixing_of
from kjbayes.core.results.outside_draws import trace_of_draws
from kjbayes.core.results.trace import Trace
from kjbayes.core.results.uniform import uniform_problems
from kjbayes.utils.alerts import FitWarning, cause_of, warn
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

_FEWEST_LOO_DRAWS = 50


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
    seed : int
        The seed that was used, also where none was given.
    comparison : DataFrame or None
        With ``components="auto"`` or ``family="auto"``, what was tried and why this was chosen.
    """

    def __init__(self, trace: Trace) -> None:
        self.trace, self.map, self.seed = trace, trace.map, trace.seed
        self.data, self.priors, self.space = self.map.data, self.map.priors, self.map.space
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
        """Take anyone's draws of one mixture, for the plots, answers and scores of a `Posterior`.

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
        posterior = cls(trace_of_draws(idata, data, family_named(family), names or {}))
        for problem in posterior.problems:
            warn(problem, FitWarning)
        return posterior

    @cached_property
    def draws(self) -> MixtureDraws:
        """All draws, relabelled so that each component stays with one peak."""
        names = tuple(self.priors.stated) if self.priors else ()
        points = self.trace.points_by_name().reshape(-1, self.space.size)
        followed = follow_peaks(self.space, points, self.map.point_by_name, fixed=len(names))
        return MixtureDraws(self.space, followed, names)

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
        # These are large, and come out the same again.
        remade = ("idata", "_with_remainder")
        return {name: value for name, value in vars(self).items() if name not in remade}

    def check(self) -> FitCheck:
        """Whether the mixture fits: how much of the total it misplaces beyond chance, and where.

        A failed check is no failure to converge. Shares, peak times and the busiest hour allow
        for what the mixture misses; its parameters and scores do not. Where days differ, chance is
        simulated by a wild bootstrap of days.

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
        """The average day's curve: the "mixture" alone, or with its remainder ("data")."""
        check_curve(kind)
        return self._with_remainder if kind == "data" else self.draws

    @cached_property
    @one_blas_thread
    def _with_remainder(self) -> Curve:
        residuals = self._residuals
        finer = range(DISCREPANCY_BINS, len(residuals.watched), -1)
        if bins := next((size for size in finer if can_be_binned(self.data, size)), None):
            days_differ = residuals.days_differ
            residuals = Residuals.of(self.data, self.draws, days_differ=days_differ, bins=bins)
        return with_discrepancy(self.draws, residuals, np.random.default_rng(self.seed))

    @cached_property
    def _tracks(self) -> dict[str, tuple[str, Array]]:
        chains = len(self.trace.params["mu"])
        points = self.draws.points.reshape(chains, -1, self.space.size)
        return diagnostics.tracks(self.space, points, self.draws.names)

    @cached_property
    def mixing(self) -> dict[str, dict[str, float]]:
        """The effective sample sizes and R-hat of each row of the summary."""
        return mixing_of({label: draws for label, (_, draws) in self._tracks.items()})

    @property
    def _mends(self) -> diagnostics.Mends:
        return diagnostics.Mends() if self.space.components > 1 else diagnostics.FOR_ONE_COMPONENT

    @property
    def _sampler_problems(self) -> list[str]:
        # Draws that were made elsewhere may come from a sampler that cannot diverge.
        statistics = {"diverging": np.zeros(len(self.draws.points), bool)} | self.trace.statistics
        return diagnostics.sampler_problems(self.mixing, statistics, self._mends)

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the count of divergences are all sound."""
        return not self._sampler_problems

    @cached_property
    def idle_components(self) -> list[str]:
        """Those of the `problems` that are about an empty or duplicate component."""
        return idle_components(self.space, self.draws.points, self.data.n, self.draws.names)

    @property
    def problems(self) -> tuple[str, ...]:
        """The warnings that the fit gave."""
        misfit = self._check.problems(chosen=self.comparison is not None)
        if self.trace.conflicts:
            # The prior is the likely cause, and its own warning has the remedy.
            misfit = [cause_of(problem) for problem in misfit]
        return (
            *self._sampler_problems,
            *diagnostics.depth_problems(self.trace.statistics, self._mends),
            *self.trace.conflicts,
            *self.idle_components,
            *misfit,
            *(uniform_problems(self) if self.comparison is not None else ()),
        )

    @cached_property
    def idata(self) -> xr.DataTree:
        """The variables of `model`, for PyMC's own calls. To read a fit in ArviZ, see `to_arviz`.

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
        return arviz_tree(idata, self.trace, self.draws, self.predictor(None), as_bins=by == "bin")

    def day_terms(self) -> Array | None:
        """Under ``variation="days"``, the log-likelihood of `idata`, with shape (draws, days)."""
        if self.variation == "none":
            return None
        # PSIS refuses the shortest runs, and WAIC estimates the same scores.
        criterion = "loo" if len(self.draws.points) >= _FEWEST_LOO_DRAWS else "waic"
        return inference_data.terms_by_day(
            self.trace, self.score(criterion, self.data, self.weighted_terms)
        )

    def _data_groups(self) -> dict[str, xr.Dataset]:
        predictor = self.predictor(None)
        return inference_data.data_groups(
            self.trace, predictor, self.weighted_terms, self.day_terms()
        )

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
        unit = self.data.unit
        rows = diagnostics.described_rows(self._tracks, self.space.family, unit, prob, self.mixing)
        notes = [
            self._variation_note,
            rounding_note(self.data),
            f"{prob:.0%} intervals. peak (a component's mode) and mu are in {unit}. For the "
            "whole curve's peaks, see kj.answers.peak_times.",
            self._names_note if self.draws.names else self._order_note,
            *(f"Warning: {problem}" for problem in (*self.problems, *outage_caveats(self.data))),
        ]
        return Table.of_rows(rows, title=f"{self.space.title}, n = {self.data.n:,}", notes=notes)

    @property
    def _names_note(self) -> str:
        points = self.draws.points
        followed = follow_peaks(self.space, points, self.map.point_by_name)
        named = slice(len(self.draws.names))
        swapped = (followed[:, named] != points[:, named]).any(axis=1).mean()
        if not swapped:
            return ""
        return (
            f"In {swapped:.1%} of draws a name is on another component than usual, as its prior "
            "allows. That widens its rows. A smaller sd holds it to one peak."
        )

    @property
    def _order_note(self) -> str:
        concentration = self.space.family.parameters[1]
        out_of_order = (np.diff(self.draws.params[concentration]) > 0).any(axis=1).mean()
        if out_of_order < 0.005:
            return ""
        return (
            f"Rows follow peaks. In {out_of_order:.0%} of draws, idata's order by {concentration} "
            "differs."
        )

    @property
    def _variation_note(self) -> str:
        days = self.data.n_days
        if self.trace.ratios is not None:
            low, high = np.sqrt(self.trace.ratios.dispersions[[0, -1]])
            return (
                f"variation='days': the average of {days:,} days that differ. Intervals are "
                f"{low:.1f} to {high:.1f} times wider for it, depending on the quantity."
            )
        caveat = "" if days == 1 else f" If the {days:,} days differ, the intervals are too narrow."
        hint = f" From {ENOUGH_DAYS} days, variation='days' is the default." * (
            1 < days < ENOUGH_DAYS
        )
        return f"variation='none': events are taken as independent.{caveat}{hint}"

    def density(self, theta: ArrayLike, *, curve: str = "mixture") -> Array:
        """The density per radian at the angles `theta`, with shape (draws, points).

        It is the mixture's. With ``curve="data"`` it includes what that misses, as answers do.

        Parameters
        ----------
        theta : array_like
            Angles in radians.
        curve : {"mixture", "data"}
            The mixture alone, or together with what it misses.

        Returns
        -------
        ndarray, shape (draws, points)
        """
        return density_at(self.curve(curve), theta)

    def loo(self) -> Score:
        """PSIS-LOO, leaving out days under ``variation="days"`` and otherwise events.

        References
        ----------
        Vehtari, Gelman and Gabry (2017). Practical Bayesian model evaluation using leave-one-out
        cross-validation and WAIC. Statistics and Computing 27, 1413-1432.
        """
        return criteria.warned(self.score("loo", self.data, self.weighted_terms))

    def waic(self) -> Score:
        """The widely applicable information criterion, on the scale and with the unit of `loo`."""
        return criteria.warned(self.score("waic", self.data, self.weighted_terms))

    @property
    def tally(self) -> WeightedTerms:
        """`weighted_terms`, under the name that releases up to 0.2 gave it."""
        return self.weighted_terms

    @cached_property
    def weighted_terms(self) -> WeightedTerms:
        """A grid that suits most draws. A score averages over draws, which dilutes the rest."""
        likelihood, chosen = (
            Likelihood.of(self.data),
            np.linspace(0, len(self.draws.points) - 1, 9).astype(int),
        )
        needed = [
            likelihood.weighted_terms_for(self.space, point[None], GRID_ERROR / 2)
            for point in self.draws.points[chosen]
        ]
        return sorted(needed, key=lambda weighted_terms: len(weighted_terms.points))[-3]

    @one_blas_thread
    def score(self, criterion: str, data: Observations, weighted_terms: WeightedTerms) -> Score:
        key = (criterion, weighted_terms.nodes)
        if data is not self.data or key not in self._scores:
            sizes = [
                row["ess_bulk"] for row in self.mixing.values() if np.isfinite(row["ess_bulk"])
            ]
            efficiency = float(np.clip(np.mean(sizes or [0]) / len(self.draws.points), 0.05, 1))
            arguments = (criterion, data, weighted_terms, self.space, self.draws.points, efficiency)
            ratios = self.trace.ratios
            score = (
                criteria.event_score(*arguments)
                if ratios is None
                else criteria.day_score(*arguments, ratios)
            )
            if data is not self.data:
                return score
            self._scores[key] = score
        return self._scores[key]

    def predictor(self, bins: int | None) -> Predictor:
        if bins not in self._predictors:
            table, days_differ = self.data.binned(bins), self.variation == "days"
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
        for doubt in caveats(self):
            warn(doubt, FitWarning)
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
        color: Any = None,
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
            The mixture alone, or together with what it misses.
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
            followed=self.curve().density(plots.CURVE_ANGLES) if curve == "data" else None,
        )

    def plot_ppc(
        self,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        bins: int | None = None,
        prob: float = 0.9,
        label: str | None = None,
        color: Any = None,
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
        predictor, rng = self.predictor(bins), np.random.default_rng(self.seed)
        table = predictor.table
        observed = np.nansum(table.counts, axis=0)
        replicated = predictor.replicated_totals(
            rng.integers(len(self.draws.points), size=1000), rng
        )
        style: dict[str, Any] = {"polar": polar, "prob": prob, "label": label, "color": color}
        if self.variation == "days":
            ax = plots.days_check(table, *predictor.shares_to_check(rng), ax=ax, **style)
        else:
            title = f"Predictive check: {self.space.title}"
            ax = plots.predictive_check(table, observed, replicated, title=title, ax=ax, **style)
        if ax.name != "polar":
            plots.add_residuals(ax, table, observed, replicated, prob)
        return ax

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file for `load` and ArviZ, with the data, priors, seed and versions.

        An existing file is replaced only once the new one is whole. `idata`'s predictive draws and
        log-likelihood are written too where they are small; `load` rebuilds them in any case.

        Parameters
        ----------
        path : str or Path
        """
        small = self.data.n * len(self.draws.points) <= 2_000_000
        storage.write(self.trace, path, self._data_groups() if small else {})

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
