"""The posterior of `sample` as a PyMC model.

`sample` does not run this model. It runs a compiled log posterior, which tests hold equal to it.
"""

from weakref import WeakKeyDictionary

import pymc as pm
from numpy.typing import ArrayLike

from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.variation import chosen_variation
from kjbayes.core.estimation.checks import check_data
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.priors import PriorsLike, as_priors, number_of_components
from kjbayes.core.estimation.search import search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.pymc_models.clustered_days import ClusteredDays
from kjbayes.core.pymc_models.fit_protocols import EstimateLike, PosteriorLike
from kjbayes.core.pymc_models.likelihoods import EachBin, EachEvent, ObservedForm
from kjbayes.core.pymc_models.observed import MOST_SINGLE_EVENTS, add_observed, mixture_tensors
from kjbayes.core.pymc_models.prior import Names, add_priors
from kjbayes.core.sampling.normal_approximation import NormalApproximation
from kjbayes.core.sampling.specification import ModelSpecification
from kjbayes.utils.threads import one_blas_thread

# The names in `Posterior.idata`.
_NAMES = Names(prefix="", component_dim="component", part_dim="part")
# Each fit's model, with the names of the variables that it was built with.
_BUILT: WeakKeyDictionary[object, tuple[pm.Model, set[str]]] = WeakKeyDictionary()


@one_blas_thread
def build_model(
    data: Observations | ArrayLike,
    components: int | None = None,
    *,
    family: str = "kato-jones",
    priors: PriorsLike = None,
    variation: str | None = None,
) -> pm.Model:
    """The PyMC model that `sample` draws from, to inspect, extend or pass to `pm.sample`.

    It has the variables of `mixture_prior`, started at the MAP, along the dimensions "component"
    and "part".

    The data are an observed variable, as from `observe`: `theta` for up to 5,000 events, and
    otherwise `counts`, the total in each bin. Under ``variation="days"`` it is `counts` by day and
    bin, whose draws vary as the days did. PyMC's predictive and log-likelihood functions take the
    `idata` of `sample` under this model.

    Parameters
    ----------
    data, components, family, priors, variation
        As for `sample`.

    Returns
    -------
    pm.Model

    Examples
    --------
    >>> import kjbayes as kj
    >>> angles = kj.datasets.kobe().rvs(500, random_state=1)
    >>> model = kj.build_model(angles, 2)
    >>> [variable.name for variable in model.free_RVs]
    ['direction', 'sharpness', 'skew', 'shares']
    """
    data = as_observations(data)
    priors = as_priors(priors, data.unit)
    components = number_of_components(components, priors)
    space = ParameterSpace.named(family, components)
    variation = chosen_variation(data, variation)
    check_data(data, space)

    optima = search(Likelihood.of(data), space, priors, seed=0)
    specification = ModelSpecification.at_mode(data, space, priors, variation, optima)
    return model_of(specification.on_one_grid())


@one_blas_thread
def model_of_fit(estimate: EstimateLike, posterior: PosteriorLike | None = None) -> pm.Model:
    """The model of `posterior`, whose MAP is `estimate`, or else that of `estimate` alone.

    The model is cached, but if variables were added to it, a new one is built without them.
    Inside ``with fit.model:`` it stays the same model, so that ``fit.model["rho"]`` belongs to it.
    """
    fit = estimate if posterior is None else posterior
    if fit in _BUILT:
        model, original_names = _BUILT[fit]
        in_use = pm.Model.get_context(error_if_none=False) is model
        if in_use or set(model.named_vars) == original_names:
            return model

    variation = "none" if posterior is None else posterior.variation
    assert estimate.priors is not None
    specification = ModelSpecification.at_mode(
        estimate.data, estimate.space, estimate.priors, variation, estimate.optima
    )
    model = model_of(specification.on_one_grid(), posterior)
    _BUILT[fit] = (model, set(model.named_vars))
    return model


def model_of(specification: ModelSpecification, posterior: PosteriorLike | None = None) -> pm.Model:
    """With the `posterior`, days have exactly the terms of its `idata`."""
    space = specification.space
    form = _observed_form(specification, posterior)
    # The days' terms leave out a constant. A prior carries it, so that the model's logp is the
    # sampler's: in a Potential it would make PyMC warn that its predictions are unreliable.
    offset = form.offset if isinstance(form, ClusteredDays) else 0.0
    with pm.Model() as model:
        start = specification.optima[0].point
        params = add_priors(space, specification.priors, start, _NAMES, log_constant=offset)
        name = "theta" if isinstance(form, EachEvent) else "counts"
        mixture = mixture_tensors(space.family, params)
        add_observed(name, form, mixture, list(form.coords))
    return model


def _observed_form(
    specification: ModelSpecification, posterior: PosteriorLike | None
) -> ObservedForm:
    data = specification.data
    if specification.days is None:
        if isinstance(data, Events) and data.n <= MOST_SINGLE_EVENTS:
            return EachEvent(data)
        return EachBin(data, data.binned())

    if posterior is not None:
        terms = posterior.day_terms()
        assert terms is not None
        return ClusteredDays(specification, posterior.draws.points[0], terms[0])
    # With no draws, days are scored by the normal approximation at the mode.
    approximation = NormalApproximation(specification)
    score = approximation.score("loo", specification.weighted_terms)
    return ClusteredDays(specification, approximation.mode, score.pointwise)
