"""The priors of `sample`, as variables of a PyMC model. `core.estimation.priors` defines them."""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from kjbayes.core.data.observations import Observations, as_observations
from kjbayes.core.data.variation import check_not_empty
from kjbayes.core.estimation.likelihood import Likelihood
from kjbayes.core.estimation.priors import Priors, PriorsLike, as_priors, number_of_components
from kjbayes.core.estimation.search import search
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.starts import starting_point
from kjbayes.core.estimation.stated_peaks import best_order
from kjbayes.core.families.base import Tensor
from kjbayes.core.families.mixture import Mixture, part_names
from kjbayes.core.predictive.arviz_conventions import COMPONENT_DIM, PART_DIM
from kjbayes.core.pymc_models import started_priors
from kjbayes.core.pymc_models.fit_protocols import EstimateLike
from kjbayes.utils.threads import one_blas_thread
from kjbayes.utils.units import TAU, Array, signed

# A start on the edge of its range, such as a weight of 0, is moved this far inside.
_BOUNDARY_MARGIN = 1e-6
# In radians or logits: how far from a given start chains may begin.
_JITTER_AT_A_START = 0.05


class Names(NamedTuple):
    """What a model calls its variables, and the dimensions of its components and its weights."""

    prefix: str
    component_dim: str
    part_dim: str


@one_blas_thread
def mixture_prior(
    components: int | None = None,
    *,
    family: str = "kato-jones",
    priors: PriorsLike = None,
    start: Observations | ArrayLike | EstimateLike | Mixture | None = None,
    name: str | None = None,
) -> dict[str, Tensor]:
    """Add the priors of `sample` to the current PyMC model.

    The free variables are `direction`, `sharpness`, `skew` and `shares` (see `Priors`). The
    family's parameters and `weights` are recorded as deterministics, sorted in each draw by falling
    ρ or κ. That is exactly the ordered mixture, with no constraint for NUTS to hit.

    Parameters
    ----------
    components : int, optional
        By default the number of stated peaks in `priors`, or else 2.
    family, priors
        As for `sample`.
    start : Events, Counts, array_like, Estimate or Mixture, optional
        Where chains and `pm.find_MAP` begin. For data it is their MAP, and they also give stated
        peaks their unit. With no start, a chain can settle at a local optimum.
    name : str, optional
        A prefix, for a model with several mixtures: "north" gives `north_mu` and so on.

    Returns
    -------
    dict
        The keywords of `observe`: the family's parameters and `weights`, and `family` for any but
        Kato–Jones. The tensors are not sorted, so that each entry stays with one component: the
        stated peaks in their order, then the others in the order of `start`.

    Examples
    --------
    >>> import pymc as pm
    >>> import kjbayes as kj
    >>> angles = kj.datasets.kobe().rvs(500, random_state=1)
    >>> with pm.Model():
    ...     params = kj.mixture_prior(2, start=angles)
    ...     y = kj.observe("y", angles, **params)
    >>> list(params)
    ['mu', 'rho', 'lam', 'weights']
    """
    pm.modelcontext(None)  # Raises outside a model.
    if not (start is None or isinstance(start, EstimateLike | Mixture)):
        start = as_observations(start)
    priors = as_priors(priors, _unit_of(start))
    components = number_of_components(components, priors)
    space = ParameterSpace.named(family, components)
    first_point = _first_point(space, priors, start)

    prefix = "" if name is None else f"{name}_"
    names = Names(prefix, prefix + COMPONENT_DIM, prefix + PART_DIM)
    jitter = 1.0 if start is None else _JITTER_AT_A_START
    tensors = add_priors(space, priors, first_point, names, jitter=jitter)
    return tensors if family == "kato-jones" else {"family": family, **tensors}


def _unit_of(start: Observations | EstimateLike | Mixture | None) -> str:
    if start is None or isinstance(start, Mixture):
        return "radians"
    return start.data.unit if isinstance(start, EstimateLike) else start.unit


def _first_point(
    space: ParameterSpace, priors: Priors, start: Observations | EstimateLike | Mixture | None
) -> Array:
    if start is None:
        return _prior_centre(space, priors)
    if isinstance(start, EstimateLike):
        start = start.mixture
    if isinstance(start, Mixture):
        return starting_point(space, start)
    check_not_empty(start)
    optima = search(Likelihood.of(start), space, priors, seed=0)
    return optima[0].point


def _prior_centre(space: ParameterSpace, priors: Priors) -> Array:
    """Symmetric components of the prior's mean sharpness, spread out if the prior lets them."""
    hyperparameters = priors.by_component(space.components)
    evenly_spaced = TAU * (np.arange(space.components) + 0.5) / space.components
    has_centre = hyperparameters.concentration > 0
    directions = np.where(has_centre, hyperparameters.centre, evenly_spaced)
    sharpness = hyperparameters.alpha / (hyperparameters.alpha + hyperparameters.beta)
    skew = np.zeros(space.components)
    coordinates = np.array([directions, sharpness, skew])
    return space.join(coordinates[: space.rows], priors.concentrations(space))


def add_priors(
    space: ParameterSpace,
    priors: Priors,
    start: Array,
    names: Names,
    *,
    jitter: float = 1.0,
    log_constant: float = 0.0,
) -> dict[str, Tensor]:
    """Add the free variables and the sorted deterministics, and return the unsorted parameters.

    `start` is a point of the space, and a `jitter` of 1 is PyMC's default. `log_constant` is added
    to the model's log density.
    """
    model = pm.modelcontext(None)
    model.add_coord(names.component_dim, np.arange(1, space.components + 1))
    model.add_coord(names.part_dim, part_names(space.family, space.components))

    start = _inside_the_space(space, start)
    start = space.reorder(start, best_order(space, priors, start))
    coordinates, weights = _free_variables(space, priors, start, names, jitter, log_constant)
    params = _family_parameters(space, priors, coordinates, weights)
    _record_sorted(space, params, names)
    return params


def _inside_the_space(space: ParameterSpace, point: Array) -> Array:
    coordinates, weights = space.split(point.copy())
    coordinates[1] = coordinates[1].clip(_BOUNDARY_MARGIN, 1 - _BOUNDARY_MARGIN)
    coordinates[2:] = coordinates[2:].clip(_BOUNDARY_MARGIN - 1, 1 - _BOUNDARY_MARGIN)
    return space.join(coordinates, weights.clip(min=_BOUNDARY_MARGIN))


def _free_variables(
    space: ParameterSpace,
    priors: Priors,
    start: Array,
    names: Names,
    jitter: float,
    log_constant: float,
) -> tuple[list[Tensor], Tensor]:
    """Add the free variables, and return the components' coordinates and the weights."""
    hyperparameters = priors.by_component(space.components)
    first_coordinates, first_weights = space.split(start)

    def layout(name: str, first: Array, dim: str = names.component_dim) -> started_priors.Layout:
        return started_priors.Layout(names.prefix + name, dim, first, jitter)

    first_direction = signed(priors.directions(space, start))
    direction = started_priors.von_mises(
        layout("direction", first_direction),
        hyperparameters.centre,
        hyperparameters.concentration,
        log_constant,
    )
    sharpness = started_priors.beta(
        layout("sharpness", first_coordinates[1]), hyperparameters.alpha, hyperparameters.beta
    )
    coordinates = [direction, sharpness]

    if space.rows == 3:
        # The skew lies in (−1, 1), and its Beta variable in (0, 1).
        first_skew = (1 + first_coordinates[2]) / 2
        unit_skew = started_priors.beta(
            layout("skew", first_skew), hyperparameters.skew, hyperparameters.skew
        )
        coordinates.append(2 * unit_skew - 1)

    weights = pt.ones(1)
    if space.parts > 1:
        shares_layout = layout("shares", first_weights, names.part_dim)
        weights = started_priors.dirichlet(shares_layout, priors.concentrations(space))
    return coordinates, weights


def _family_parameters(
    space: ParameterSpace, priors: Priors, coordinates: list[Tensor], weights: Tensor
) -> dict[str, Tensor]:
    mu, *shape = space.family.from_coordinates(pt, *coordinates)
    if priors.peaks and space.family.mode_kernel is not None:
        # A stated peak's direction is its mode.
        is_stated = np.arange(space.components) < len(priors.stated)
        mu = mu - is_stated * space.family.mode_offset(pt, *shape)

    # PyTensor broadcasts a lone component's parameter only if it knows its length.
    params = {
        name: pt.specify_shape(value, (space.components,))
        for name, value in zip(space.family.parameters, (mu, *shape), strict=True)
    }
    return params | {"weights": pt.specify_shape(weights, (space.parts,))}


def _record_sorted(space: ParameterSpace, params: dict[str, Tensor], names: Names) -> None:
    """Record the parameters as deterministics, in order of falling concentration."""
    family = space.family
    concentration = params[family.parameters[1]]
    order = _falling_order(concentration, space.components)
    for name in family.parameters:
        value = params[name]
        if name in family.angles:
            # Twice, because a tiny negative angle first rounds up to 2π.
            value = pt.mod(pt.mod(value, TAU), TAU)
        pm.Deterministic(names.prefix + name, value[order], dims=names.component_dim)

    # The uniform's weight stays last.
    weights = params["weights"]
    sorted_weights = pt.concatenate([weights[order], weights[space.components :]])
    pm.Deterministic(f"{names.prefix}weights", sorted_weights, dims=names.part_dim)


def _falling_order(values: Tensor, size: int) -> Tensor:
    """``argsort(-values)``, by counting. Numba takes a second longer to compile a sort."""
    indices = np.arange(size)
    is_larger = values > values[:, None]
    is_equal_and_earlier = pt.eq(values, values[:, None]) & (indices < indices[:, None])
    ranks = (is_larger | is_equal_and_earlier).sum(axis=1)
    return (pt.eq(ranks, indices[:, None]) * indices).sum(axis=1)
