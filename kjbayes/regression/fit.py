"""A fitted regression, and what can be asked of it."""

from __future__ import annotations

import hashlib
import os
from collections.abc import Hashable, Iterable
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from kjbayes.answers.smoothing import check_smooth
from kjbayes.core.data.checks.bursts import burst_warning
from kjbayes.core.data.checks.outages import outage_note
from kjbayes.core.data.screening.messages import suspect_warning
from kjbayes.core.estimation.scores import Score
from kjbayes.core.predictive import criteria
from kjbayes.core.results import diagnostics
from kjbayes.core.results.caveats import small_sample_caveats, unobserved_caveats
from kjbayes.regression import plots, storage, tables, variables
from kjbayes.regression.changes import days_of_term
from kjbayes.regression.conditions import completed, typical_values
from kjbayes.regression.contrasts import as_text
from kjbayes.regression.day import Day
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.rows import DayRows
from kjbayes.regression.predictive import plot_check
from kjbayes.regression.scenario import Scenario
from kjbayes.regression.submodels.base import Submodel
from kjbayes.regression.submodels.checks import TermCheck, check_of
from kjbayes.regression.submodels.counts import CountSubmodel
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes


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
        self.dataset, self.submodels, self.seed, self.versions = dataset, submodels, seed, versions
        self.data = dataset.groups.get(None, dataset.groups)
        self.formula, self.by = dataset.formula.text, dataset.by
        self.priors = submodels[0].priors
        self._scores: dict[str, Score] = {}

    def __getstate__(self) -> dict[str, Any]:
        # A PyMC model does not pickle, and is built again when it is asked for.
        return {name: value for name, value in vars(self).items() if name != "model"}

    @cached_property
    def digest(self) -> str:
        """The same for every copy of these draws, so that their answers are paired."""
        return hashlib.sha256(b"".join(one.chains.tobytes() for one in self.submodels)).hexdigest()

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
        """What in the data puts every result in doubt."""
        suspect = suspect_warning(self.dataset.groups, self.dataset.calendar)
        found = [outage_note(self.data), suspect, burst_warning(self.data)]
        for one in self.submodels:
            day = Day(self, {}, [Scenario.of(one, {})])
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

        They are read from the curve that follows the counts, and so hardly depend on the mixture.
        A number's change is for one unit. A level's is against the one named, and the season's is
        against the average. Everything else is averaged over the data. For counts, the intervals
        allow for how far the days drift anyway.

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
            Add each pooled group's own changes. They are given anyway if there are no others.

        Returns
        -------
        DataFrame
            A row for each `term` and `quantity`, under the value of `by` if there is one. `peak`
            says where the average day has that peak. Times are in minutes or degrees, and the rest
            in per cent. Where no total is modelled, heights and windows are of shares.

        Examples
        --------
        >>> fit.changes(windows=[("07:00", "09:00")]).loc["toll"]  # doctest: +SKIP
        """
        diagnostics.check_probability(prob)
        check_smooth(smooth)
        return tables.changes(self, prob, windows, smooth, groups)

    def effects(self, prob: float = 0.9, *, groups: bool = False) -> Table:
        """The mixture's coefficients: how each term shifts each component, and changes its volume.

        A component is no rush hour, so these depend on the number of components. For what happens
        to the counts, see `changes`. A note names each shift that disagrees with them.

        A number's effect is for one unit. A level's is against the one named, and the season's is
        against the average. The mixture is otherwise that of the average row.

        Parameters
        ----------
        prob : float
            The intervals' probability.
        groups : bool
            Add each pooled group's own effects. They are given anyway if there are no others.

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
        """The days of counts that were weighted down, from the least weight.

        Returns
        -------
        DataFrame
            Each one's `date` (or `row`) and `group`, its `weight` from 0 to 1, and the totals that
            were `counted` and `expected` in the time watched. It is empty for events.
        """
        return tables.odd_days(self)

    def at(self, **values: Any) -> Day:
        """The day under these conditions, which every answer in `kj.answers` takes.

        Parameters
        ----------
        **values
            A value for any of the formula's variables and `by`. Those left out are averaged over
            the data. `season` takes a month's name or a date, and `date` sets all that is known of
            that date. A `group` brings its own covariates, and one that was not fitted is drawn
            from the spread of those that were.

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
            chosen = [one for one in chosen if one.design.level == known[self.by]]
            if not chosen:
                levels = [submodel.design.level for submodel in self.submodels]
                raise ValueError(f"{self.by}={known[self.by]!r} is not among the data's {levels}.")
        return Day(self, values, [Scenario.of(one, known, self.submodels) for one in chosen])

    def density(self, theta: ArrayLike, *, curve: str = "data") -> Array:
        """That of the average day: see `at`."""
        return self.at().density(theta, curve=curve)

    def predict(self, size: int = 1000, **options: Any) -> pd.DataFrame:
        """Counts of new days like the average one. It takes the options of `Day.predict`."""
        return self.at().predict(size, **options)

    def plot(self, ax: Axes | None = None, **options: Any) -> Axes:
        """Plot the average day. It takes the options of `Day.plot`."""
        return self.at().plot(ax, **options)

    def summary(self, prob: float = 0.9) -> Table:
        """The mixture of the average row and the spreads between groups, with diagnostics.

        Components are numbered round the circle. See `changes` for the terms.
        """
        return tables.summary(self, prob)

    @property
    def description(self) -> list[str]:
        """What was fitted, and how each row counted."""
        dataset, rows = self.dataset, self.dataset.rows
        groups = f" in {len(dataset.groups):,} groups" * bool(dataset.group_names)
        lines = [f"Fitted to {len(rows):,} {rows.noun}s{groups}."]
        if unwatched := len(dataset.every_row) - len(rows):
            lines[0] += f" {unwatched:,} more had nothing watched."
        if self.submodels[0].settings.get("chosen"):
            lines.append("The mixture was chosen by 'auto'.")
        if not isinstance(self.submodels[0], CountSubmodel):
            lines[0] += " They are taken as independent, given the covariates."
            return lines
        lines[0] += " Intervals allow for days that differ, and that drift."
        if odd := int((self.odd_days()["weight"] < 0.5).sum()):
            lines.append(f"Odd days with under half weight: {odd:,}. See odd_days().")
        return lines

    def loo(self) -> Score:
        """Leave-one-out cross-validation of days or events. `kj.compare` ranks formulas by it.

        With an exact likelihood it is PSIS-LOO. A day of many counts is left out by one Newton
        step, and scored by the Poisson log probability of its counts; it has no Pareto k.
        """
        return criteria.warned(self.comparison_score("loo"))

    def waic(self) -> Score:
        """The widely applicable information criterion, on the scale and with the unit of `loo`."""
        return criteria.warned(self.comparison_score("waic"))

    @cached_property
    def comparison_key(self) -> Hashable:
        rows = self.dataset.rows
        values = (rows.counts, rows.exposure) if isinstance(rows, DayRows) else (rows.angles,)
        digest = hashlib.sha256(np.concatenate([rows.edges, *values], axis=None).round(9).tobytes())
        return rows.noun, digest.hexdigest()

    @one_blas_thread
    def comparison_score(self, criterion: str) -> Score:
        if criterion not in ("loo", "waic"):
            raise ValueError(
                f"criterion={criterion!r} is not for regressions. Use 'loo' or 'waic'."
            )
        if criterion not in self._scores:
            scores = [one.score(criterion) for one in self.submodels]
            order = np.argsort(np.concatenate([one.design.chosen for one in self.submodels]))
            joined: dict[str, Any] = {
                name: np.concatenate([getattr(score, name) for score in scores])[order]
                for name in ("pointwise", "weights", "pareto_k")
                if getattr(scores[0], name) is not None
            }
            problems = tuple(text for score in scores for text in score.problems)
            penalty = sum(score.p for score in scores)
            self._scores[criterion] = replace(scores[0], p=penalty, problems=problems, **joined)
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
        from kjbayes.regression.pymc_model import build_model

        return build_model(self.submodels)

    def plot_changes(
        self,
        term: str,
        ax: Any = None,
        *,
        prob: float = 0.9,
        label: str | None = None,
        color: Any = None,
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
        label : str, optional
            A name for this fit in the legend, for when several share `ax`.
        color : optional
            Of the second day, and of the difference.

        Returns
        -------
        Axes, or an array of them if several values of `by` have the term.
        """
        diagnostics.check_probability(prob)
        found = days_of_term(self.submodels, term)
        style: dict[str, Any] = {"prob": prob, "label": label, "color": color}
        drawn = [
            plots.change(one, days, term, ax=own, **style)
            for (one, days), own in zip(
                found.items(), plots.panels(ax, len(found), self.by, 6), strict=True
            )
        ]
        return drawn[0] if len(drawn) == 1 else np.array(drawn)

    def plot_effects(
        self,
        axes: Any = None,
        *,
        prob: float = 0.9,
        groups: bool = False,
        ax: Any = None,
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Plot `effects`. It returns a row of two axes, shifts and volumes, for each mixture.

        Give those as `axes` (or `ax`) to add another fit, with its own `label` and `color`.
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
        values: Any = None,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        prob: float = 0.9,
        **conditions: Any,
    ) -> Axes:
        """Plot the day at several `values` of one variable, under the other `conditions`.

        By default they are its levels, or its low, middle and high values. Counts are shown as
        counts, and events as shares. `label` and `color` set this fit apart from others on `ax`,
        unless the formula has variables of those names.
        """
        diagnostics.check_probability(prob)
        label, color = (
            None if name in self.dataset.variables else conditions.pop(name, None)
            for name in ("label", "color")
        )
        values = typical_values(self.dataset, variable, conditions) if values is None else values
        values = list(values)
        styles = plots.line_styles(color)
        for value, text, dashes in zip(values, as_text(values), styles, strict=False):
            day = self.at(**conditions, **{variable: value})
            name = plots.named(label, f"{variable} = {text}")
            style: dict[str, Any] = {"polar": polar, "prob": prob, "color": color, "dashes": dashes}
            ax = plots.day(day.curve(), day.data.unit, name, ax=ax, totals=day.total, **style)
        if ax is None:
            raise ValueError("values is empty. Give at least one, or leave it out.")
        return ax

    def plot_ppc(
        self,
        ax: Any = None,
        *,
        polar: bool = False,
        bins: int | None = None,
        prob: float = 0.9,
        label: str | None = None,
        color: Any = None,
    ) -> Any:
        """Plot a posterior predictive check. With `by`, it takes and returns several axes.

        Counts show the observed days against predicted ones, and events each bin's total. `bins`
        is a divisor of the number shown by default.
        """
        diagnostics.check_probability(prob)
        rng = np.random.default_rng(self.seed)
        axes = plots.panels(ax, len(self.submodels), self.by, 4.2, polar=polar)
        style = {"polar": polar, "prob": prob, "label": label, "color": color}
        drawn = [
            plot_check(one, bins, rng, ax=own, **style)
            for one, own in zip(self.submodels, axes, strict=True)
        ]
        return drawn[0] if len(drawn) == 1 else np.array(drawn)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one netCDF file for `load` and ArviZ, with the data, covariates and seed."""
        storage.write(storage.Saved(self.dataset, self.submodels, self.seed, self.versions), path)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
