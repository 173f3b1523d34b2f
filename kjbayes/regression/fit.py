"""A fitted regression, and what can be asked of it."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from kjbayes.answers.smoothing import check_smooth
from kjbayes.core.data.caveats.bursts import burst_warning
from kjbayes.core.data.caveats.outages import outage_note
from kjbayes.core.data.caveats.suspect_days import suspect_warning
from kjbayes.core.estimation.scores import Score
from kjbayes.core.predictive import criteria
from kjbayes.core.results import diagnostics
from kjbayes.core.results.caveats import small_sample_caveats, unobserved_caveats
from kjbayes.regression import plots, scores, storage, tables, variables
from kjbayes.regression.changes import days_of_term
from kjbayes.regression.conditions import completed, typical_values
from kjbayes.regression.contrasts import as_text
from kjbayes.regression.counterfactual_curve import CounterfactualCurve
from kjbayes.regression.day import Day
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.predictive import plot_check
from kjbayes.regression.submodels.base import Submodel, check_of
from kjbayes.regression.submodels.checks import TermCheck
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


class Regression:
    """Draws from the posterior of a regression, made by `regress` or `load`.

    Attributes
    ----------
    data : Events, Counts or dict
    formula : str
    by : str or None
    priors
        With the mixture's as `mixture`, and the scales `shift` and `volume`.
    seed : int
        The seed that was used, also where none was given.
    """

    def __init__(
        self, dataset: Dataset, submodels: list[Submodel], seed: int, versions: dict[str, str]
    ) -> None:
        self.dataset = dataset
        self.submodels = submodels
        self.seed = seed
        self.versions = versions
        self.data = dataset.groups.get(None, dataset.groups)
        self.formula = dataset.formula.text
        self.by = dataset.by
        self.priors = submodels[0].priors
        self._scores: dict[str, Score] = {}

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model does not pickle, and is built again when it is asked for.
        return {name: value for name, value in vars(self).items() if name != "model"}

    @cached_property
    def digest(self) -> str:
        """The same for every copy of these draws, so that their answers are paired."""
        draws = b"".join(submodel.chains.tobytes() for submodel in self.submodels)
        return hashlib.sha256(draws).hexdigest()

    @property
    def converged(self) -> bool:
        """Whether R-hat, the effective sample sizes and the count of divergences are all sound."""
        return not any(submodel.sampler_problems for submodel in self.submodels)

    @property
    def problems(self) -> tuple[str, ...]:
        """The warnings that the fit gave."""
        return tuple(text for submodel in self.submodels for text in submodel.problems)

    @property
    def doubts(self) -> list[str]:
        """`caveats`, under the name that release 0.2 gave it."""
        return self.caveats

    @cached_property
    def caveats(self) -> list[str]:
        """The faults of the data that every result must be read with."""
        suspect = suspect_warning(self.dataset.groups, self.dataset.calendar)
        found = [outage_note(self.data), suspect, burst_warning(self.data)]
        for submodel in self.submodels:
            day = Day(self, {}, [CounterfactualCurve.of(submodel, {})])
            found += [*unobserved_caveats(day), *small_sample_caveats(day)]
        return list(dict.fromkeys(filter(None, found)))

    def check(self) -> TermCheck:
        """Whether the mixture fits: in all rows, and at each level of each variable.

        Returns
        -------
        FitCheck
            That of the rows which fit worst. Its `where` names them, and its `table` has them all.
        """
        return check_of(self.submodels)

    def changes(
        self,
        prob: float = 0.9,
        *,
        windows: Iterable[tuple[Any, Any]] = (),
        smooth: float = 1,
        groups: bool = False,
    ) -> Table:
        """What each term does to the total, to each peak's time and height, and to any window.

        These are average marginal effects. They are read from the curve that follows the counts,
        and so hardly depend on the mixture. A number's change is for one unit. A level's is against
        the one named, and the season's is against the average. Everything else is averaged over
        the data. For counts, the intervals allow for autocorrelation between days.

        With ``after * treated``, the rows of `after` are for the untreated, those of `treated` are
        for the time before, and those of `after:treated` are what the treated changed by beyond
        the others. A note says where each such term holds. Sites seldom share their seasons, so
        write ``(after + season) * treated``.

        Parameters
        ----------
        prob : float
            The intervals' probability.
        windows : sequence of (start, end)
            Such as ``[("07:00", "09:00")]``, or numbers in the data's unit.
        smooth : float
            As in `peak_times`, but never under a quarter of an hour.
        groups : bool
            Add the changes of each group. They are given anyway if there are no others.

        Returns
        -------
        DataFrame
            A row for each `term` and `quantity`, under the value of `by` if there is one. `peak`
            says where the average day has that peak. Times are in minutes or degrees, and the rest
            in per cent. Where no total is modelled, heights and windows are of shares.

        Examples
        --------
        >>> import numpy as np
        >>> import pandas as pd
        >>> import kjbayes as kj
        >>> table = pd.DataFrame({"toll": np.arange(400) % 2})
        >>> hours = np.random.default_rng(1).normal(8 + 0.5 * table["toll"], 1.5)
        >>> events = kj.Events(hours, "hours")
        >>> fit = kj.regress(events, "toll", table, components=1, family="von-mises", seed=0)
        >>> fit.changes(windows=[("07:00", "09:00")]).loc["toll"].index.tolist()
        ['time 1', 'height 1', '07:00–09:00']
        """
        diagnostics.check_probability(prob)
        check_smooth(smooth)
        return tables.changes(self, prob, windows, smooth, groups)

    def effects(self, prob: float = 0.9, *, groups: bool = False) -> Table:
        """The mixture's coefficients: how each term shifts each component, and changes its volume.

        A component need not match a peak of the counts, so these depend on the number of
        components. For what happens to the counts, see `changes`. A note names each shift that
        disagrees with them.

        A number's effect is for one unit. A level's is against the one named, and the season's is
        against the average. The mixture is otherwise that of the average row.

        Parameters
        ----------
        prob : float
            The intervals' probability.
        groups : bool
            Add each group's random effects. They are given anyway if there are no others.

        Returns
        -------
        DataFrame
            A row for each `term` and `quantity`, under the value of `by` if there is one. `peak`
            says where the component lies. Shifts are in minutes or degrees, and the rest in per
            cent. For events a volume is the component's share, and there is no total.
        """
        diagnostics.check_probability(prob)
        return tables.effects(self, prob, groups)

    def odd_days(self) -> Table:
        """The outlying days of counts, which were weighted down, from the least weight.

        Returns
        -------
        DataFrame
            Each one's `date` (or `row`) and `group`, its `weight` from 0 to 1, and the totals that
            were `counted` and `expected` in the time observed. It is empty for events.
        """
        return tables.odd_days(self)

    def at(self, **values: Any) -> Day:
        """The day under these conditions, which every answer in `kj.answers` takes.

        Parameters
        ----------
        **values
            A value for any of the formula's variables and `by`. Those left out are averaged over
            the data. `season` takes a month's name or a date, and `date` sets all that is known of
            that date. A `group` brings its covariates, and one that was not fitted is drawn from
            the distribution of the random effects.

        Returns
        -------
        Day

        Warns
        -----
        FitWarning
            If a value lies outside the data.
        """
        known = completed(self.dataset, values)
        chosen = self.submodels
        if self.by in known:
            level = known[self.by]
            chosen = [submodel for submodel in chosen if submodel.design.level == level]
            if not chosen:
                levels = [submodel.design.level for submodel in self.submodels]
                raise ValueError(f"{self.by}={level!r} is not among the data's {levels}.")
        strata = [CounterfactualCurve.of(submodel, known, self.submodels) for submodel in chosen]
        return Day(self, values, strata)

    def density(self, theta: ArrayLike, *, curve: str = "data") -> Array:
        """Draws of the average day's density per radian. For other days, see `at`.

        Parameters
        ----------
        theta : array_like
            Angles, in radians.
        curve : {"data", "mixture"}
            The curve that follows the data, or the mixture with no correction.

        Returns
        -------
        (draws, angles) array
        """
        return self.at().density(theta, curve=curve)

    def predict(self, size: int = 1000, **options: Any) -> pd.DataFrame:
        """Draw the counts of new days like the average one.

        Parameters
        ----------
        size : int
            The number of days.
        **options
            Those of `Day.predict`: `total`, `bins` and `seed`.

        Returns
        -------
        DataFrame
            A row for each day, and a column for each bin's start.
        """
        return self.at().predict(size, **options)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Plot the average day with a credible band.

        Parameters
        ----------
        ax : Axes, optional
        **options
            Those of `Day.plot`: `polar`, `prob`, `curve`, `label` and `color`.

        Returns
        -------
        Axes
        """
        return self.at().plot(ax, **options)

    def summary(self, prob: float = 0.9) -> Table:
        """The mixture of the average row and the SDs between groups. See `changes` for the terms.

        Parameters
        ----------
        prob : float
            The intervals' probability.

        Returns
        -------
        DataFrame
            A row for each quantity, with its convergence diagnostics, under the value of `by` if
            there is one. Components are numbered round the circle.
        """
        return tables.summary(self, prob)

    @property
    def description(self) -> list[str]:
        """What was fitted, and how each row counted."""
        return tables.description(self)

    def loo(self) -> Score:
        """Leave-one-out cross-validation of days or events. `kj.compare` ranks formulas by it.

        With an exact likelihood it is PSIS-LOO. A day of many counts is left out by one Newton
        step, and scored by the Poisson log probability of its counts; it has no Pareto k.

        Returns
        -------
        Score
            With `elpd`, its standard error `se`, and the effective number of parameters `p`.
        """
        return criteria.warned(self.comparison_score("loo"))

    def waic(self) -> Score:
        """The widely applicable information criterion.

        Returns
        -------
        Score
            On the scale and with the unit of `loo`.
        """
        return criteria.warned(self.comparison_score("waic"))

    @cached_property
    def comparison_key(self) -> Hashable:
        """The same for fits to the same data, which are those that `kj.compare` accepts."""
        return scores.data_key(self.dataset.rows)

    @one_blas_thread
    def comparison_score(self, criterion: str) -> Score:
        """The score that `kj.compare` reads. It gives no warnings.

        Parameters
        ----------
        criterion : {"loo", "waic"}

        Returns
        -------
        Score
        """
        if criterion not in ("loo", "waic"):
            raise ValueError(
                f"criterion={criterion!r} is not for regressions. Use 'loo' or 'waic'."
            )
        if criterion not in self._scores:
            self._scores[criterion] = scores.joint_score(self.submodels, criterion)
        return self._scores[criterion]

    @cached_property
    @one_blas_thread
    def idata(self) -> xr.DataTree:
        """The draws for ArviZ: the free variables of `model`, and effects in radians and in logs.

        It also holds the data and, where they are small enough, each row's log-likelihood and
        predicted counts.
        """
        groups = variables.draw_groups(self.submodels)
        groups |= variables.data_groups(self.dataset, self.submodels, self.seed)
        return xr.DataTree.from_dict(groups)

    @cached_property
    def model(self) -> pm.Model:
        """The PyMC model whose posterior was sampled, with the mode as its initial point.

        For events, and for days of few counts, it is a model of the data. For other counts it is
        a model of their robust Poisson `estimate`, which is normal about the truth with the
        sandwich covariance. That one cannot generate counts: use `predict` for those.
        """
        # PyMC takes seconds to import, which a fit need not pay.
        from kjbayes.regression.pymc_model import build_model

        return build_model(self.submodels)

    def plot_changes(
        self,
        term: str,
        ax: plots.SomeAxes | None = None,
        *,
        prob: float = 0.9,
        label: str | None = None,
        color: ColorType | None = None,
    ) -> Any:
        """Plot the two days that a term compares, with their bands, over their difference.

        A number goes from its 10th percentile to its 90th, since one unit may be too little to see.

        Parameters
        ----------
        term : str
            A term of `changes`, such as "weekday[Friday vs Monday]", or "weekday" for all of those.
        ax : Axes, optional
            With `by`, one for each of its values that has the term.
        prob : float
            The bands' probability.
        label : str, optional
            A name for this fit in the legend, for when several share `ax`.
        color : optional
            Of the second day, and of the difference.

        Returns
        -------
        Axes
            Or an array of them, if several values of `by` have the term.
        """
        diagnostics.check_probability(prob)
        found = days_of_term(self.submodels, term)
        axes = plots.panels(ax, len(found), self.by, height=6)
        drawn = [
            plots.change(submodel, days, term, ax=panel, prob=prob, label=label, color=color)
            for (submodel, days), panel in zip(found.items(), axes, strict=True)
        ]
        return plots.one_or_several(drawn)

    def plot_effects(
        self,
        axes: plots.SomeAxes | None = None,
        *,
        prob: float = 0.9,
        groups: bool = False,
        ax: plots.SomeAxes | None = None,
        label: str | None = None,
        color: ColorType | None = None,
    ) -> Array:
        """Plot `effects`, with the shifts beside the volumes.

        Parameters
        ----------
        axes, ax : array of Axes, optional
            Those that an earlier call returned, to add this fit to them. Give either.
        prob : float
            The intervals' probability.
        groups : bool
            Add each group's random effects.
        label : str, optional
            A name for this fit in the legend.
        color : optional
            One colour for this fit. Its components then differ in their markers.

        Returns
        -------
        array of Axes
            A row of two for each value of `by`.
        """
        table = pd.DataFrame(self.effects(prob, groups=groups))
        if table.empty:
            raise ValueError("The formula has no terms, so there are no effects. See at().plot().")
        titled = {"": table}
        if self.by is not None:
            parts = table.groupby(level=0, sort=False)
            titled = {f" where {self.by} is {level}": part.droplevel(0) for level, part in parts}
        return plots.effects(titled, prob, ax if axes is None else axes, label, color)

    def plot_along(
        self,
        variable: str,
        values: Iterable[Any] | None = None,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        prob: float = 0.9,
        **conditions: Any,
    ) -> Axes:
        """Plot the day at several values of one variable.

        Counts are shown as counts, and events as shares.

        Parameters
        ----------
        variable : str
        values : sequence, optional
            By default they are its levels, or its low, middle and high values.
        ax : Axes, optional
        polar : bool
            Draw them round a circle.
        prob : float
            The bands' probability.
        **conditions
            Values of other variables, as for `at`. Here `label` and `color` set this fit apart from
            others on `ax`, unless the formula has variables of those names.

        Returns
        -------
        Axes
        """
        diagnostics.check_probability(prob)
        label = None if "label" in self.dataset.variables else conditions.pop("label", None)
        color = None if "color" in self.dataset.variables else conditions.pop("color", None)
        if values is None:
            values = typical_values(self.dataset, variable, conditions)
        values = list(values)

        styles = plots.line_styles(color)
        for value, text, dashes in zip(values, as_text(values), styles, strict=False):
            day = self.at(**conditions, **{variable: value})
            ax = plots.day(
                day.curve(),
                day.data.unit,
                plots.named(label, f"{variable} = {text}"),
                ax=ax,
                polar=polar,
                prob=prob,
                totals=day.total,
                color=color,
                dashes=dashes,
            )
        if ax is None:
            raise ValueError("values is empty. Give at least one, or leave it out.")
        return ax

    def plot_ppc(
        self,
        ax: plots.SomeAxes | None = None,
        *,
        polar: bool = False,
        bins: int | None = None,
        prob: float = 0.9,
        label: str | None = None,
        color: ColorType | None = None,
    ) -> Any:
        """Plot a posterior predictive check.

        Counts show the observed days against predicted ones, and events each bin's total.

        Parameters
        ----------
        ax : Axes, optional
            With `by`, one for each of its values.
        polar : bool
            Draw it round a circle.
        bins : int, optional
            A divisor of the number of bins shown by default.
        prob : float
            The intervals' probability.
        label : str, optional
            A name for this fit in the legend.
        color : optional
            Of the predictions.

        Returns
        -------
        Axes
            Or an array of them, with `by`.
        """
        diagnostics.check_probability(prob)
        rng = np.random.default_rng(self.seed)
        axes = plots.panels(ax, len(self.submodels), self.by, height=4.2, polar=polar)
        style = {"polar": polar, "prob": prob, "label": label, "color": color}
        drawn = [
            plot_check(submodel, bins, rng, ax=panel, **style)
            for submodel, panel in zip(self.submodels, axes, strict=True)
        ]
        return plots.one_or_several(drawn)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file for `load` and ArviZ, with the data, covariates and seed.

        Parameters
        ----------
        path : str or path
        """
        storage.write(storage.Saved(self.dataset, self.submodels, self.seed, self.versions), path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
