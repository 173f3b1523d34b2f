"""The day under given conditions, which every answer takes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.answers.chance import Sample
from kjbayes.answers.peaks import peak_times
from kjbayes.core.days.cell_curve import CellCurve
from kjbayes.core.days.curves import Curve, MixtureDraws
from kjbayes.core.days.interpolation import overlaps
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.mixture import Seed
from kjbayes.core.results.caveats import NOT_CONVERGED, caveats
from kjbayes.core.results.diagnostics import check_probability, describe
from kjbayes.regression import plots
from kjbayes.regression.contrasts import as_text
from kjbayes.regression.counterfactual_curve import CounterfactualCurve
from kjbayes.regression.fitting.parameters import RegressionPriors
from kjbayes.regression.samples import sample_of
from kjbayes.regression.submodels.base import check_of
from kjbayes.regression.submodels.checks import TermCheck
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.arguments import check_count, check_whole
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array, position

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType


class _Fit(Protocol):
    """What a day needs of the `Regression` that it comes from."""

    @property
    def digest(self) -> str: ...
    @property
    def priors(self) -> RegressionPriors: ...
    @property
    def model(self) -> pm.Model: ...
    @property
    def caveats(self) -> list[str]: ...


class Day:
    """The day under the conditions given to `Regression.at`.

    Pass it to `kj.answers.peak_times`, `share`, `busiest_hour` or any other answer. The difference
    between the answers for two days of one regression is taken draw by draw.

    Attributes
    ----------
    conditions : dict
        The values that were given.
    converged : bool
    problems : tuple of str
        The warnings about the mixtures that it comes from.
    """

    def __init__(
        self, fit: _Fit, conditions: Mapping[str, Any], strata: list[CounterfactualCurve]
    ) -> None:
        self._fit = fit
        self._strata = strata
        self._submodels = [stratum.submodel for stratum in strata]
        self._largest = max(self._submodels, key=lambda submodel: len(submodel.design.rows))
        self.conditions = dict(conditions)
        self.source = fit.digest
        self.data = self._largest.data
        self.converged = not any(submodel.sampler_problems for submodel in self._submodels)

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(text for submodel in self._submodels for text in submodel.problems)

    @property
    def priors(self) -> RegressionPriors:
        """Those of the regression."""
        return self._fit.priors

    @property
    def model(self) -> pm.Model:
        """That of the regression."""
        return self._fit.model

    def check(self) -> TermCheck:
        """As `Regression.check`, for the mixtures that this day comes from.

        Returns
        -------
        FitCheck
            That of the rows which fit worst. Its `where` names them, and its `table` has them all.
        """
        return check_of(self._submodels)

    @cached_property
    def _stratum_shares(self) -> Array:
        """How much of the data each value of `by` holds."""
        rows = np.array([len(submodel.design.rows) for submodel in self._submodels])
        shares: Array = rows / rows.sum()
        return shares

    @cached_property
    def _masses(self) -> Array:
        """What each value of `by` adds to the average day: (strata, kept draws, cells)."""
        by_stratum = np.array([stratum.masses for stratum in self._strata])
        masses: Array = by_stratum * self._stratum_shares[:, None, None]
        return masses

    @property
    def total(self) -> Array | None:
        """Draws of the mean total of such days; None for events whose number is not modelled.

        One day varies about that mean, as `predict` and `kj.traffic.forecast` show.
        """
        if not self._largest.has_total:
            return None
        of_kept_draws: Array = self._masses.sum(axis=(0, 2))
        return of_kept_draws[self._largest.curve_of_draw]

    @cached_property
    def draws(self) -> MixtureDraws:
        """The mixture. Where `by` is averaged over, it has the components of all its values."""
        if len(self._strata) == 1:
            return self._strata[0].draws
        space = self._strata[0].draws.space
        points = np.array([stratum.draws.points for stratum in self._strata])
        coordinates, weights = space.split(points)

        totals = self._masses.sum(axis=2)[:, self._largest.curve_of_draw, None]
        weights = weights * totals
        of_components = weights[..., : space.components]
        uniform = weights[..., space.components :].sum(axis=0)

        joint_space = ParameterSpace(space.family, space.components * len(self._strata))
        joint_weights = np.hstack([*of_components, uniform])
        joint_points = joint_space.join(np.concatenate(coordinates, axis=-1), joint_weights)
        return MixtureDraws(joint_space, joint_points)

    def curve(self, kind: str = "data") -> Curve:
        """Draws of the day's curve, as the answers read it.

        Parameters
        ----------
        kind : {"data", "mixture"}
            The curve that follows the data, or the mixture with no correction.

        Returns
        -------
        Curve
            It gives draws of the `density` at angles, and of the shares of `arcs`.
        """
        if kind not in ("data", "mixture"):
            raise ValueError(f"curve={kind!r} is not known. Use 'data' or 'mixture'.")
        return self.draws if kind == "mixture" else self._corrected

    @cached_property
    @one_blas_thread
    def _corrected(self) -> Curve:
        masses = self._masses.sum(axis=0)
        shares = masses / masses.sum(axis=1, keepdims=True)
        return CellCurve(shares, self._largest.curve_of_draw)

    @cached_property
    @one_blas_thread
    def cautions(self) -> tuple[str, ...]:
        """Where this day's curve does not follow the data. Every answer repeats them."""
        return tuple(text for stratum in self._strata for text in stratum.cautions)

    def _sample(self, bins: int) -> Sample | None:
        """The events that this day describes, for the test of `kj.overlap`.

        It is None for counts, and where the day is adjusted for covariates.
        """
        return sample_of(self._strata, bins)

    def density(self, theta: ArrayLike, *, curve: str = "data") -> Array:
        """Draws of the density per radian.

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
        angles = np.asarray(theta, dtype=float)
        if not np.isfinite(angles).all():
            raise ValueError("theta must hold finite angles, in radians.")
        return self.curve(curve).density(angles)

    def summary(self, prob: float = 0.9) -> Table:
        """The day's peaks and, if it is modelled, its mean total.

        Parameters
        ----------
        prob : float
            The intervals' probability.

        Returns
        -------
        DataFrame
            A row for the total and for each peak, with its mean, SD and interval.
        """
        peaks = peak_times(self).summary(prob)
        rows = {}
        if self.total is not None:
            figures = describe(self.total, prob)
            rows["total"] = {column: figures[column] for column in peaks}
        rows |= peaks.to_dict("index")
        return Table.of_rows(rows, title=f"With {self.title}", notes=peaks.attrs["notes"])

    def predict(
        self,
        size: int = 1000,
        *,
        total: float | None = None,
        bins: int | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Draw the counts of new such days from the posterior predictive distribution.

        Parameters
        ----------
        size : int
            The number of days.
        total : float, optional
            Each day's total. By default it varies as the fitted days' did. Where no total is
            modelled, a "day" is a whole new data set.
        bins : int, optional
            A divisor of the data's number of bins.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            A row for each day, and a column for each bin's start.
        """
        check_whole("size", size, 1)
        if total is not None:
            check_count("total", total)
        for caveat in (*caveats(self), *self.cautions):
            warn(caveat, FitWarning)
        rng = np.random.default_rng(seed)
        edges = self.data.binned(bins).edges
        if total is None and self.total is None:
            total = self.data.n

        to_bins = overlaps(self.data.edges)
        counts = np.empty((size, len(self.data.edges) - 1))
        stratum_of_day = rng.choice(len(self._strata), size, p=self._stratum_shares)
        for number, stratum in enumerate(self._strata):
            days = stratum_of_day == number
            means = rng.choice(stratum.masses, np.count_nonzero(days)) @ to_bins
            counts[days] = stratum.submodel.new_days(means, total, rng)

        joined = counts.reshape(size, len(edges) - 1, -1).sum(axis=2)
        starts = [position(edge, self.data.unit) for edge in edges[:-1]]
        return pd.DataFrame(joined.astype(np.int64), columns=starts)

    @property
    def title(self) -> str:
        """The conditions, in words."""
        given = [f"{name} = {as_text([value])[0]}" for name, value in self.conditions.items()]
        return ", ".join(given) or "all covariates averaged"

    def plot(
        self,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        prob: float = 0.9,
        curve: str = "data",
        label: str | None = None,
        color: ColorType | None = None,
    ) -> Axes:
        """Plot the density with a credible band.

        Parameters
        ----------
        ax : Axes, optional
            Plot several days on one to compare them.
        polar : bool
            Draw it round a circle.
        prob : float
            The band's probability.
        curve : {"data", "mixture"}
            The curve that follows the data, or the mixture with no correction.
        label : str, optional
            For the legend. By default, the conditions.
        color : optional
            By default, the next of the axes' colours.

        Returns
        -------
        Axes
        """
        check_probability(prob)
        drawn = self.curve(curve)
        label = label or self.title
        return plots.day(drawn, self.data.unit, label, ax=ax, polar=polar, prob=prob, color=color)

    def __repr__(self) -> str:
        noun = "day" if self.data.unit == "hours" else "distribution"
        lines = [f"The {noun} with {self.title}"]
        for stratum in self._strata:
            lines += _stratum_lines(stratum)

        total = self.total
        if total is not None:
            mean = total.mean()
            low, high = np.quantile(total, [0.05, 0.95])
            style = ",.0f" if mean >= 100 else ".3g"
            interval = f"90% interval {low:{style}} to {high:{style}}"
            lines.append(f"mean total of such days: {mean:{style}} ({interval})")

        warnings = [] if self.converged else [NOT_CONVERGED]
        warnings += [*self._fit.caveats, *self.cautions]
        lines += [f"Warning: {text}" for text in warnings]
        return "\n  ".join(lines)

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"


def _stratum_lines(stratum: CounterfactualCurve) -> list[str]:
    """Where its components lie, and which groups are new to it."""
    modes = ", ".join(stratum.submodel.component_names)
    lines = [f"the mixture{stratum.submodel.design.suffix}, with components near {modes}"]
    for group in stratum.new_groups:
        name = str(group.name)
        line = f"{name!r} is a new {group.factor.name}, drawn from the spread of those seen"
        if group.known_to:
            line += f", at the size that it has{group.known_to.design.suffix}"
        lines.append(line)
    return lines
