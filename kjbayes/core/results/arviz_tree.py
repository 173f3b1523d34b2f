"""The tree of `Posterior.to_arviz`: relabelled and unwrapped as in the summary, with the prior.

Its `log_prior` serves ArviZ's power-scaling (Kallioinen, Paananen, Bürkner and Vehtari 2024,
Statistics and Computing).
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from kjbayes.core.data.events import Events
from kjbayes.core.data.weighted_terms import WeightedTerms
from kjbayes.core.days.curves import MixtureDraws
from kjbayes.core.days.prediction import Predictor
from kjbayes.core.estimation.objective import objective
from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families.base import Params
from kjbayes.core.predictive.arviz_conventions import COMPONENT_DIM, PART_DIM
from kjbayes.core.results import inference_data
from kjbayes.core.results.diagnostics import unit_of_angle
from kjbayes.core.results.inference_data import DRAWS, dataset
from kjbayes.core.results.trace import Trace
from kjbayes.utils.units import TAU, Array, circular_mean, from_radians, signed, unwrap

_PRIOR_DRAWS = 1000
# With a smaller mean resultant length, a prior on an angle has no centre to speak of.
_LEAST_RESULTANT = 0.2


def arviz_tree(
    idata: xr.DataTree, trace: Trace, draws: MixtureDraws, predictor: Predictor, *, as_bins: bool
) -> xr.DataTree:
    """`idata` with the relabelled `draws` as its posterior, and with the prior's groups.

    Events are observed as angles wherever they are few enough, unless `as_bins`.
    """
    data = trace.map.data
    rng = np.random.default_rng(trace.seed)
    chains, length = trace.params["mu"].shape[:2]
    points = draws.points.reshape(chains, length, -1)
    posterior = _unwrapped(_with_modes(draws, points), draws)
    groups = {name: node.to_dataset() for name, node in idata.children.items()}
    groups["posterior"] = _parameter_group(posterior, draws, data.unit)

    few_events = inference_data.has_single_events(data, len(draws.points))
    as_angles = isinstance(data, Events) and few_events and not as_bins
    if as_angles and "theta" not in groups["observed_data"]:
        assert isinstance(data, Events)
        groups["observed_data"] = inference_data.observed_angles(data)
        groups["posterior_predictive"] = inference_data.replicated_angles(
            data, predictor, trace.params, rng
        )

    priors = trace.map.priors
    if priors is not None:
        groups["log_prior"] = _log_prior_group(priors, draws, points)
        prior_points = priors.draw(draws.space, _PRIOR_DRAWS, rng)
        prior = _with_modes(draws, prior_points[None])
        prior = _on_same_turn(prior, posterior, draws)
        groups["prior"] = _parameter_group(prior, draws, data.unit)
        if as_angles:
            assert isinstance(data, Events)
            params = draws.space.params(prior_points[None])
            predictive = inference_data.replicated_angles(data, predictor, params, rng)
        else:
            from_prior = replace(predictor, points=prior_points)
            predictive = inference_data.replicated_counts(from_prior, (1, _PRIOR_DRAWS), rng)
        groups["prior_predictive"] = predictive
    return xr.DataTree.from_dict(groups)


def _with_modes(draws: MixtureDraws, points: Array) -> Params:
    family = draws.space.family
    params = draws.space.params(points)
    modes = family.mode(*family.values(params))
    return {"peak": modes, **params}


def _angle_names(draws: MixtureDraws) -> tuple[str, ...]:
    return ("peak", *draws.space.family.angles)


def _unwrapped(values: Params, draws: MixtureDraws) -> Params:
    """Each angle is cut opposite its circular mean, on the turn where its mean is in [0, 2π)."""
    unwrapped = dict(values)
    for name in _angle_names(draws):
        angles = unwrap(values[name], axis=(0, 1))
        turns = np.floor(angles.mean(axis=(0, 1)) / TAU)
        unwrapped[name] = angles - TAU * turns
    return unwrapped


def _on_same_turn(prior: Params, posterior: Params, draws: MixtureDraws) -> Params:
    """The prior's angles on the posterior's turn, so that the two can be plotted together."""
    placed = dict(prior)
    for name in _angle_names(draws):
        posterior_mean = posterior[name].mean(axis=(0, 1))
        prior_mean = circular_mean(prior[name], axis=(0, 1))
        resultant = np.exp(1j * prior[name]).mean(axis=(0, 1))
        has_centre = np.abs(resultant) > _LEAST_RESULTANT
        to_prior_mean = signed(prior_mean - posterior_mean)
        centre = posterior_mean + np.where(has_centre, to_prior_mean, 0.0)
        placed[name] = centre + signed(prior[name] - centre)
    return placed


def component_coordinate(labels: list[str]) -> list[str] | list[int]:
    """Numbers where no component has a name, so that ``.sel(mixture_component=1)`` works."""
    if all(label.isdigit() for label in labels):
        return [int(label) for label in labels]
    return labels


def _parameter_group(values: Params, draws: MixtureDraws, data_unit: str) -> xr.Dataset:
    family = draws.space.family
    variables: dict[str, tuple[object, ...]] = {}
    for name, array in values.items():
        dims = (*DRAWS, PART_DIM if name == "weights" else COMPONENT_DIM)
        unit = unit_of_angle(name, family, data_unit)
        if unit is None:
            variables[name] = (dims, array)
        else:
            variables[name] = (dims, from_radians(array, unit), {"units": unit})

    parts = [*draws.labels, "uniform"] if family.has_uniform else draws.labels
    coords = {
        COMPONENT_DIM: component_coordinate(draws.labels),
        PART_DIM: component_coordinate(parts),
    }
    return dataset(variables, **coords)


def _log_prior_group(priors: Priors, draws: MixtureDraws, points: Array) -> xr.Dataset:
    """Named as the free variables of the PyMC model, as `pm.compute_log_prior` would."""
    terms = priors.log_densities(draws.space, points)
    if priors.peaks and draws.space.components > 1:
        terms["assignment"] = -_log_assignment_probability(priors, draws.space, points)
    dims = (*DRAWS, COMPONENT_DIM)
    variables = {name: (dims[: logs.ndim], logs) for name, logs in terms.items()}
    coords = {COMPONENT_DIM: component_coordinate(draws.labels)}
    return dataset(variables, **coords)


def _log_assignment_probability(priors: Priors, space: ParameterSpace, points: Array) -> Array:
    """The log probability of each draw's assignment of names, given its mixture.

    Only the prior ties names to components. Power-scaling would call that a conflict wherever weak
    priors let two names swap. Less this, the log prior is that of the mixture alone.
    """
    marginal = objective(space, WeightedTerms.of_cells(), priors, sum_over_names=True)
    log_joint = priors.log_unconstrained_density(space, points)
    log_marginal = np.apply_along_axis(marginal, -1, points)
    log_conditional: Array = log_joint - log_marginal
    return log_conditional
