"""The day under given conditions, which every answer takes."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from html import escape
from typing import TYPE_CHECKING, Any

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
from kjbayes.regression.fitting.parameters import RegressionPriors
from kjbayes.regression.samples import sample_of
from kjbayes.regression.scenario import Scenario
from kjbayes.regression.submodels.checks import TermCheck, check_of
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.arguments import check_count, check_whole
from kjbayes.utils.tables import Table
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import Array, position

if TYPE_CHECKING:
    import pymc as pm
    from matplotlib.axes import Axes

    from kjbayes.regression.fit import Regression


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
        self, fit: Regression, conditions: Mapping[str, Any], scenarios: list[Scenario]
    ) -> None:
        self._fit, self.conditions, self._scenarios = fit, dict(conditions), scenarios
        self._submodels = [one.submodel for one in scenarios]
        self._largest = max(self._submodels, key=lambda one: len(one.design.rows))
        self.source, self.data = fit.digest, self._largest.data
        self.converged = not any(one.sampler_problems for one in self._submodels)

    @property
    def problems(self) -> tuple[str, ...]:
        return tuple(text for one in self._submodels for text in one.problems)

    @property
    def priors(self) -> RegressionPriors:
        """Those of the regression."""
        return self._fit.priors

    @property
    def model(self) -> pm.Model:
        """That of the regression."""
        return self._fit.model

    def check(self) -> TermCheck:
        """As `Regression.check`, for the mixtures that this day comes from."""
        return check_of(self._submodels)

    @cached_property
    def _chances(self) -> Array:
        """How much of the data each value of `by` holds."""
        rows = np.array([len(one.design.rows) for one in self._submodels])
        return rows / rows.sum()

    @cached_property
    def _masses(self) -> Array:
        """What each value of `by` adds to the average day: (scenarios, kept draws, cells)."""
        return np.array([one.masses for one in self._scenarios]) * self._chances[:, None, None]

    @property
    def total(self) -> Array | None:
        """Draws of the mean total of such days; None for events whose number is not modelled.

        One day varies about that mean, as `predict` and `kj.traffic.forecast` show.
        """
        if not self._largest.has_total:
            return None
        return self._masses.sum(axis=(0, 2))[self._largest.curve_of_draw]

    @cached_property
    def draws(self) -> MixtureDraws:
        """The mixture. Where `by` is averaged over, it has the components of all its values."""
        if len(self._scenarios) == 1:
            return self._scenarios[0].draws
        own = self._scenarios[0].draws.space
        coordinates, weights = own.split(np.array([one.draws.points for one in self._scenarios]))
        weights = weights * self._masses.sum(axis=2)[:, self._largest.curve_of_draw, None]
        peaked, uniform = weights[..., : own.components], weights[..., own.components :].sum(axis=0)
        space = ParameterSpace(own.family, own.components * len(self._scenarios))
        joined = space.join(np.concatenate(coordinates, axis=-1), np.hstack([*peaked, uniform]))
        return MixtureDraws(space, joined)

    def curve(self, kind: str = "data") -> Curve:
        """The "mixture" alone, or with what it misses ("data")."""
        if kind not in ("data", "mixture"):
            raise ValueError(f"curve={kind!r} is not known. Use 'data' or 'mixture'.")
        return self.draws if kind == "mixture" else self._with_remainder

    @cached_property
    @one_blas_thread
    def _with_remainder(self) -> Curve:
        masses = self._masses.sum(axis=0)
        shares = masses / masses.sum(axis=1, keepdims=True)
        return CellCurve(shares, self._largest.curve_of_draw)

    @cached_property
    @one_blas_thread
    def cautions(self) -> tuple[str, ...]:
        """Where this day's curve does not follow the data. Every answer repeats them."""
        return tuple(text for one in self._scenarios for text in one.cautions)

    def _sample(self, bins: int) -> Sample | None:
        """The events that this day describes, for the test of `kj.overlap`.

        It is None for counts, and where the day is adjusted for covariates.
        """
        return sample_of(self._scenarios, bins)

    def density(self, theta: ArrayLike, *, curve: str = "data") -> Array:
        """The density per radian at the angles `theta`, with shape (draws, points).

        It includes what the mixture misses, unless `curve` is "mixture".
        """
        angles = np.asarray(theta, dtype=float)
        if not np.isfinite(angles).all():
            raise ValueError("theta must hold finite angles, in radians.")
        return self.curve(curve).density(angles)

    def summary(self, prob: float = 0.9) -> Table:
        """The day's peaks and, if it is modelled, its mean total."""
        peaks = peak_times(self).summary(prob)
        rows = peaks.to_dict("index")
        if self.total is not None:
            figures = describe(self.total, prob)
            rows = {"total": {name: figures[name] for name in peaks}} | rows
        return Table.of_rows(rows, title=f"With {self.title}", notes=peaks.attrs["notes"])

    def predict(
        self,
        size: int = 1000,
        *,
        total: float | None = None,
        bins: int | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Counts of new such days: a row a day, and a column for each bin's start.

        Parameters
        ----------
        size : int
        total : float, optional
            Each day's total. By default it varies as the fitted days' did. Where no total is
            modelled, a "day" is a whole new data set.
        bins : int, optional
            A divisor of the data's number of bins.
        seed : int or Generator, optional
        """
        check_whole("size", size, 1)
        if total is not None:
            check_count("total", total)
        for doubt in (*caveats(self), *self.cautions):
            warn(doubt, FitWarning)
        rng, edges = np.random.default_rng(seed), self.data.binned(bins).edges
        if total is None and self.total is None:
            total = self.data.n
        cells, counts = overlaps(self.data.edges), np.empty((size, len(self.data.edges) - 1))
        kinds = rng.choice(len(self._scenarios), size, p=self._chances)
        for kind, one in enumerate(self._scenarios):
            means = rng.choice(one.masses, np.count_nonzero(kinds == kind)) @ cells
            counts[kinds == kind] = one.submodel.new_days(means, total, rng)
        counts = counts.reshape(size, len(edges) - 1, -1).sum(axis=2).astype(np.int64)
        return pd.DataFrame(counts, columns=[position(edge, self.data.unit) for edge in edges[:-1]])

    @property
    def title(self) -> str:
        given = ", ".join(f"{name} = {as_text([x])[0]}" for name, x in self.conditions.items())
        return given or "all covariates averaged"

    def plot(
        self,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        prob: float = 0.9,
        curve: str = "data",
        label: str | None = None,
        color: Any = None,
    ) -> Axes:
        """Plot the density with a credible band. Plot several days on one `ax` to compare them."""
        check_probability(prob)
        options: dict[str, Any] = {"ax": ax, "polar": polar, "prob": prob, "color": color}
        return plots.day(self.curve(curve), self.data.unit, label or self.title, **options)

    def __repr__(self) -> str:
        noun = "day" if self.data.unit == "hours" else "distribution"
        lines = [f"The {noun} with {self.title}"]
        for one in self._scenarios:
            modes = ", ".join(one.submodel.component_names)
            lines.append(f"the mixture{one.submodel.design.suffix}, with components near {modes}")
            lines += [
                f"{str(new.name)!r} is a new {new.factor.name}, drawn from the spread of those seen"
                + (f", at the size that it has{new.known_to.design.suffix}" if new.known_to else "")
                for new in one.new_levels
            ]
        if (total := self.total) is not None:
            style = ",.0f" if total.mean() >= 100 else ".3g"
            mean, low, high = (
                f"{x:{style}}" for x in (total.mean(), *np.quantile(total, [0.05, 0.95]))
            )
            lines.append(f"mean total of such days: {mean} (90% interval {low} to {high})")
        warnings = [NOT_CONVERGED] * (not self.converged) + [*self._fit.caveats, *self.cautions]
        return "\n  ".join(lines + [f"Warning: {text}" for text in warnings])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>"
