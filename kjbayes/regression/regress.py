"""From data, covariates and a formula to a regression."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from kjbayes.core.comparison.choice import spaces_to_try
from kjbayes.core.data.caveats.bursts import burst_warning
from kjbayes.core.data.caveats.outages import outage_note
from kjbayes.core.data.caveats.suspect_days import suspect_warning
from kjbayes.core.estimation.checks import too_many_parameters
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.posterior_sampling import check_settings
from kjbayes.core.results.trace import library_versions
from kjbayes.regression.fit import Regression
from kjbayes.regression.fitting.choice import chosen_space
from kjbayes.regression.fitting.nuts_runs import Settings
from kjbayes.regression.fitting.parameters import RegressionPriors
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.design import designs_of
from kjbayes.regression.sampling import Sampler
from kjbayes.utils.alerts import DataWarning, FitWarning, warn
from kjbayes.utils.arguments import as_seed, check_whole
from kjbayes.utils.threads import one_blas_thread


@one_blas_thread
def regress(
    data: Any,
    formula: str,
    covariates: Any = None,
    *,
    by: str | None = None,
    holidays: Any = None,
    rate: bool = False,
    components: int | str = 2,
    family: str = "kato-jones",
    priors: Priors | RegressionPriors | Mapping[str, Any] | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    progressbar: bool | None = None,
    cores: int | None = None,
) -> Regression:
    """Find what covariates do to the day: to its total, and to its peaks' times and heights.

    Parameters
    ----------
    data : Counts, Events, or a dict of either
        A dict's keys are the column `group`. Its groups get random intercepts, as by
        ``(1 | group)``, unless the formula or `by` names `group` already.
    formula : str
        Such as ``"weekday + season + snow"``, with numbers, categories, interactions (``a:b`` and
        ``a*b``), splines (``bs(x, df=4)``) and ``(1 | column)``. Dates supply `weekday`, `season`,
        `trend` (in years), `holiday` and `day_off`, unless `covariates` has a column so named.
    covariates : DataFrame, optional
        Indexed by date, by group or by both, or with a row for each event in the order given.
    by : str, optional
        Fit a separate mixture for each value of this column, such as "day_off".
    holidays : str or sequence of dates, optional
        A code of the holidays package, such as "US" or "DE-NW", or the dates themselves.
    rate : bool
        For dated events with windows, also model how often they happen, for each day observed.
        Counts always have a total.
    components : int or "auto"
    family : str or "auto"
        See `Mixture`. With `by`, "auto" chooses on the value that has the most rows.
    priors : Priors or dict, optional
        A dict may also give the standard deviations of effects: `shift` (0.5 radians) and `volume`
        (1, in logs). They are for a change of level, or of two standard deviations of a number.
    draws, chains : int
        Draws kept from each chain, and the number of chains.
    seed : int, optional
        The same seed gives the same draws.
    progressbar : bool, optional
        By default, long runs show one in a terminal or notebook.
    cores : int, optional
        How many chains run at once. By default, all.

    Returns
    -------
    Regression

    Warns
    -----
    FitWarning
        If the chains did not converge, a component is redundant, or the mixture does not fit.
    DataWarning
        If `kj.traffic.screen` finds suspect days or a step.

    References
    ----------
    Müller (2013), Risk of Bayesian inference in misspecified models, and the sandwich covariance
    matrix, Econometrica 81. docs/regression-method.md gives the formulas.

    Examples
    --------
    A toll that makes arrivals half an hour later:

    >>> import numpy as np
    >>> import pandas as pd
    >>> import kjbayes as kj
    >>> table = pd.DataFrame({"toll": np.arange(400) % 2})
    >>> hours = np.random.default_rng(1).normal(8 + 0.5 * table["toll"], 1.5)
    >>> events = kj.Events(hours, "hours")
    >>> fit = kj.regress(events, "toll", table, components=1, family="von-mises", seed=0)
    >>> shift = fit.effects().loc[("toll", "shift 1")]
    >>> print(f"{shift['lower']:.0f} to {shift['upper']:.0f} {shift['unit']}")
    27 to 53 minutes
    """
    check_settings(draws, chains)
    if cores is not None:
        check_whole("cores", cores, 1)
    candidates = spaces_to_try(family, components)
    regression_priors = RegressionPriors.of(priors)
    dataset = Dataset.of(data, formula, covariates, by, holidays, rate)
    seed = as_seed(seed)
    designs = designs_of(dataset)
    _warn_of_faults(dataset)

    space = candidates[0]
    is_auto = len(candidates) > 1
    if is_auto:
        largest = max(designs, key=lambda design: len(design.rows))
        space = chosen_space(largest, family, components, regression_priors, seed)
    if excess := too_many_parameters(dataset.rows.pooled(), space):
        warn(excess, DataWarning)

    settings = Settings(draws, chains, cores, progressbar)
    rng = np.random.default_rng(seed)
    sampler = Sampler(space, is_auto, regression_priors, settings, seed, rng)
    submodels = [sampler.fit(design) for design in designs]
    fit = Regression(dataset, submodels, seed, library_versions())
    for problem in fit.problems:
        warn(problem, FitWarning)
    return fit


def _warn_of_faults(dataset: Dataset) -> None:
    """Bursts of events, outages and suspect days."""
    if bursts := burst_warning(dataset.groups):
        warn(bursts, DataWarning)
    for caveat in (outage_note(dataset.groups), suspect_warning(dataset.groups, dataset.calendar)):
        if caveat:
            warn(caveat, DataWarning)
