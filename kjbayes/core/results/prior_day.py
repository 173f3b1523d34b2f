"""Prior predictive checks: `sample_prior`, and the `PriorDay` that it returns."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from kjbayes.core import plots
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.days.curves import Curve, MixtureDraws, check_curve, density_at
from kjbayes.core.days.prediction import Predictor
from kjbayes.core.estimation.priors import Priors, PriorsLike, as_priors, number_of_components
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.mixture import Seed
from kjbayes.core.results import diagnostics
from kjbayes.utils.alerts import collecting
from kjbayes.utils.arguments import as_seed, check_whole
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.typing import ColorType

_DEFAULT_BINS = 24


def sample_prior(
    data: Observations | ArrayLike | None = None,
    components: int | None = None,
    *,
    family: str = "kato-jones",
    priors: PriorsLike = None,
    draws: int = 4000,
    seed: int | None = None,
) -> PriorDay:
    """Draw mixtures from the prior, to see what it expects.

    Parameters
    ----------
    data : Events, Counts or array_like, optional
        They give only the unit. Without them it is hours, or radians if a stated peak is given
        in numbers.
    components : int, optional
        By default the number of stated peaks, or else 2.
    family, priors, seed
        As for `sample`.
    draws : int
        How many independent mixtures to draw.

    Returns
    -------
    PriorDay
        It has `plot`, `summary`, `density` and `predict`, and every answer takes it.

    Examples
    --------
    >>> import kjbayes as kj
    >>> dawn = kj.Peak("06:30", sd="45min")
    >>> prior = kj.sample_prior(priors={"peaks": {"dawn": dawn}}, seed=1)
    >>> float(prior.summary().loc["peak dawn", "mean"].round(1))
    6.5
    """
    check_whole("draws", draws, 10)
    unit = _unit_of(data, priors)
    priors = as_priors(priors, unit)
    components = number_of_components(components, priors)
    space = ParameterSpace.named(family, components)

    seed = as_seed(seed)
    points = priors.draw(space, draws, np.random.default_rng(seed))
    mixtures = MixtureDraws(space, points, tuple(priors.stated))
    return PriorDay(mixtures, priors, unit, seed)


def _unit_of(data: Observations | ArrayLike | None, priors: PriorsLike) -> str:
    """The data's unit. With no data it is hours, unless a stated peak is given in numbers."""
    if data is not None:
        return as_observations(data).unit
    for peak in as_priors(priors).stated.values():
        if not (isinstance(peak.at, str) and isinstance(peak.sd, str)):
            return "radians"
    return "hours"


class PriorDay:
    """Independent draws of a mixture from its prior, made by `sample_prior`.

    Attributes
    ----------
    priors : Priors
    seed : int
    total : int
        The number of events in a day from `predict`, unless another is given.
    """

    converged = True
    problems: tuple[str, ...] = ()
    total = 100

    def __init__(self, draws: MixtureDraws, priors: Priors, unit: str, seed: int) -> None:
        self.draws = draws
        self.priors = priors
        self.seed = seed
        # Answers take their unit from a day's data, and a prior has seen none.
        self.data = _even_counts(0, _DEFAULT_BINS, unit)

    @property
    def source(self) -> object:
        """Answers from the same draws are subtracted draw by draw."""
        return self

    def curve(self, kind: str = "data") -> Curve:
        """The mixture, whichever kind is asked for: without data there is no discrepancy."""
        check_curve(kind)
        return self.draws

    def density(self, theta: ArrayLike, *, curve: str = "mixture") -> Array:
        """Each draw's density per radian.

        Parameters
        ----------
        theta : array_like
            Angles in radians.
        curve : {"mixture", "data"}
            For a prior they are the same.

        Returns
        -------
        ndarray, shape (draws, points)
        """
        return density_at(self.curve(curve), theta)

    def summary(self, prob: float = 0.9) -> Table:
        """Each component's mode (the row `peak`) and parameters under the prior.

        Parameters
        ----------
        prob : float
            The probability of each equal-tailed interval.

        Returns
        -------
        Table
        """
        space = self.draws.space
        unit = self.data.unit
        traces = diagnostics.scalar_traces(space, self.draws.points, self.draws.labels)
        rows = diagnostics.described_rows(traces, space.family, unit, prob)
        notes = [
            f"{prob:.0%} intervals. peak (a component's mode) and mu are in {unit}.",
            "An angle that is uniform on the circle has no mean, so its row is arbitrary.",
        ]
        return Table.of_rows(rows, title=f"{space.title}: the prior", notes=notes)

    def predict(
        self,
        size: int = 1000,
        *,
        total: float | None = None,
        bins: int | None = None,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Counts of days from the prior predictive distribution.

        Parameters
        ----------
        size : int
            How many days.
        total : float, optional
            Each day's total; 100 by default.
        bins : int, optional
            24 by default.
        seed : int or Generator, optional

        Returns
        -------
        DataFrame
            A row a day, and a column for each bin's start.
        """
        bins = _DEFAULT_BINS if bins is None else bins
        check_whole("bins", bins, 2)
        # Of this table, only the bins are used.
        table = _even_counts(1, bins, self.data.unit)
        predictor = Predictor(table, self.draws.space, self.draws.points, days_differ=False)
        total = self.total if total is None else total
        return predictor.table_of_days(size, total, seed)

    def plot(
        self,
        ax: Axes | None = None,
        *,
        polar: bool = False,
        prob: float = 0.9,
        label: str | None = None,
        color: ColorType | None = None,
    ) -> Axes:
        """Plot a few drawn densities over the prior's mean and band.

        To set a posterior over it, pass the result to `Posterior.plot` as `ax`.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default, on a new figure.
        polar : bool
            Whether to draw a clock or a compass.
        prob : float
            The probability of the band at each angle.
        label, color : optional
            For the legend, and of the lines and the band.

        Returns
        -------
        Axes
        """
        diagnostics.check_probability(prob)
        centres = self.priors.by_component(self.draws.space.components).centre
        # Stated peaks come first, and only they have names.
        stated_peaks = dict(zip(self.draws.names, centres, strict=False))
        return plots.prior(
            self.draws.density(plots.CURVE_ANGLES),
            self.data.unit,
            stated_peaks,
            ax=ax,
            polar=polar,
            prob=prob,
            label=label,
            color=color,
        )

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


@collecting()  # Equal counts are no sign of a broken counter here.
def _even_counts(count: int, bins: int, unit: str) -> Counts:
    return Counts(np.full(bins, count), unit=unit)
