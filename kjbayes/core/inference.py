"""`kj.sample`: from data to a posterior. docs/architecture.md follows one call of it."""

from functools import partial
from typing import Literal

from numpy.typing import ArrayLike

from kjbayes.core.comparison.choice import choose, spaces_to_try
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.variation import chosen_variation
from kjbayes.core.estimation.checks import check_data
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.priors import (
    PriorsLike,
    as_priors,
    number_of_components,
    with_room_for_peaks,
)
from kjbayes.core.estimation.search import search
from kjbayes.core.posterior_sampling import check_settings, sample_model
from kjbayes.core.results.posterior import Posterior
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.alerts import FitWarning, warn
from kjbayes.utils.arguments import as_seed, check_whole
from kjbayes.utils.threads import one_blas_thread


@one_blas_thread
def sample(
    data: Observations | ArrayLike,
    components: int | Literal["auto"] | None = None,
    *,
    family: str = "kato-jones",
    priors: PriorsLike = None,
    variation: str | None = None,
    draws: int = 1000,
    chains: int = 4,
    seed: int | None = None,
    progressbar: bool | None = None,
    tune: int = 400,
    target_accept: float | None = None,
    cores: int | None = None,
) -> Posterior:
    """Find a mixture's posterior modes, then draw from the posterior by NUTS.

    Parameters
    ----------
    data : Events, Counts or array_like
        A plain array is taken as angles in radians, or as datetimes.
    components : int or "auto", optional
        By default the number of stated peaks in `priors`, or else 2.
        "auto" tries up to six. Among identified, converged models, it chooses the fewest components
        that predict about as well as the best, and the family that predicts best with them. It
        prefers one that passes `Posterior.check`. The result's `comparison` shows what was tried,
        and why this one was chosen.
    family : str
        See `Mixture`. "auto" chooses among all the families in the same way.
    priors : Priors or dict, optional
        By default ``kj.Priors()``.
    variation : {"days", "none"}, optional
        "days" gives the posterior of the average day's mixture, by a likelihood that is robust to
        clustering by day. "none" takes all events as independent, as the paper does. By default
        "days", if the data hold ten days or more.
    draws, chains : int
        Draws kept from each chain, and the number of chains.
    seed : int, optional
        The same seed gives the same draws.
    progressbar : bool, optional
        By default, long runs show one in a terminal or notebook.
    tune : int
        Warm-up steps in each chain.
    target_accept : float, optional
        NUTS's target acceptance rate. By default it is 0.9, and a run that fails its checks is
        carried on with adaptive steps and longer, thinned chains. A value gives one run.
    cores : int, optional
        How many chains run at once; by default all. It does not change the draws.

    Returns
    -------
    Posterior

    Warns
    -----
    FitWarning
        On a high R-hat, a low ESS, divergences, an empty or duplicate component, a stated peak that
        the data contradict, or a mixture that does not fit. Models that "auto" tries and does not
        choose give no warning.

    References
    ----------
    Nagasaki, Kato, Nakanishi and Jones, arXiv:2206.01355, for the mixture.

    Chandler and Bate (2007). Inference for clustered data using the independence loglikelihood.
    Biometrika 94, 167–183, for ``variation="days"``.

    Examples
    --------
    >>> import kjbayes as kj
    >>> angles = kj.datasets.kobe().rvs(100_000, random_state=1)
    >>> post = kj.sample(angles, components=2, seed=1)
    >>> post.summary().loc[["rho 1", "rho 2"], "mean"].round(1).tolist()
    [0.7, 0.2]
    """
    check_settings(draws, chains, tune, target_accept)
    if cores is not None:
        check_whole("cores", cores, 1)
    data = as_observations(data)
    priors = as_priors(priors, data.unit)
    # There is one model, unless the family or the components are "auto".
    spaces = spaces_to_try(family, number_of_components(components, priors))
    spaces = with_room_for_peaks(spaces, priors)
    variation = chosen_variation(data, variation)
    seed = as_seed(seed)
    smallest = min(spaces, key=lambda space: space.size)
    check_data(data, smallest)

    sampler = partial(
        sample_model,
        seed=seed,
        draws=draws,
        chains=chains,
        tune=tune,
        target_accept=target_accept,
        cores=cores,
        progressbar=progressbar,
    )
    if len(spaces) > 1:
        posterior = choose(data, spaces, priors, variation, seed, sampler, progressbar)
    else:
        (space,) = spaces
        optima = search(Likelihood.of(data), space, priors, seed, progressbar=progressbar)
        specification = ModelSpecification.at_mode(data, space, priors, variation, optima)
        posterior = sampler(specification)

    for problem in posterior.problems:
        warn(problem, FitWarning)
    return posterior
