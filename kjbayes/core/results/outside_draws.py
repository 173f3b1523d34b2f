"""Checking draws that were made elsewhere, such as by `pm.sample`, and taking them as a trace."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from kjbayes.core.data.observations import Observations
from kjbayes.core.estimation.likelihood import log_likelihood
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.space import MOST_COMPONENTS, ParameterSpace
from kjbayes.core.families import Family
from kjbayes.core.families.base import PRINT_ROUNDING, Params
from kjbayes.core.families.kato_jones import largest_gamma
from kjbayes.core.results.estimate import Estimate
from kjbayes.core.results.inference_data import DRAWS
from kjbayes.core.results.trace import Trace, library_versions
from kjbayes.utils.units import PERIODS, Array, to_radians

# As for `sample`. Fewer give no R-hat.
_FEWEST_DRAWS = 10
# The most likely of about so many draws replaces the MAP.
_DRAWS_SCORED = 100


def trace_of_draws(
    idata: xr.DataTree | xr.Dataset, data: Observations, family: Family, names: Mapping[str, str]
) -> Trace:
    """The draws of one mixture in `idata`, whose variables `names` gives for our parameters."""
    posterior = _posterior_group(idata)
    variables = _variables(posterior, family, names)
    params = _as_one_mixture(variables, family)
    _check_values(params, variables, family)

    params = family.standardise(params)
    space = ParameterSpace(family, params["mu"].shape[-1])
    points = space.sorted(space.point(params))
    chains, length, _ = points.shape
    best_draw = _most_likely_draw(data, space, points.reshape(-1, space.size))
    return Trace(
        map=best_draw,
        params=space.params(points),
        statistics=_statistics(idata, posterior),
        ratios=None,
        seed=0,
        settings={"draws": length, "chains": chains, "method": "from_idata"},
        versions=library_versions(),
    )


def _posterior_group(idata: xr.DataTree | xr.Dataset) -> xr.Dataset:
    if isinstance(idata, xr.DataTree):
        node = idata["posterior"] if "posterior" in idata.children else idata
        idata = node.to_dataset()
    if not (isinstance(idata, xr.Dataset) and "draw" in idata.dims):
        raise ValueError(
            "idata must be a DataTree with a group 'posterior', as pm.sample returns, or that "
            "group itself. Its variables need the dimensions 'chain' and 'draw'."
        )
    if idata.sizes["draw"] < _FEWEST_DRAWS:
        raise ValueError(
            f"idata has {idata.sizes['draw']} draws a chain. At least {_FEWEST_DRAWS} are needed."
        )
    return idata if "chain" in idata.dims else idata.expand_dims("chain")


def _variables(
    posterior: xr.Dataset, family: Family, names: Mapping[str, str]
) -> dict[str, xr.DataArray]:
    """The user's variable for each of our parameters. A lone component needs no weights."""
    optional = ["weights", "gamma"] if family.has_uniform else ["weights"]
    known = [*family.parameters, *optional]
    unknown = set(names) - set(known)
    if unknown:
        raise ValueError(
            f"names has the keys {sorted(unknown)}, but a {family.name} mixture's parameters are "
            f"{', '.join(known)}. Write it as names={{'mu': 'your_variable'}}."
        )

    variables = {}
    for parameter in known:
        name = names.get(parameter, parameter)
        if name in posterior.data_vars:
            variables[parameter] = posterior[name]
        elif parameter in names or parameter not in optional:
            raise ValueError(
                f"The posterior has no variable {name!r}, which a {family.name} mixture needs. It "
                f"has {', '.join(map(str, posterior.data_vars))}. Give names={{{parameter!r}: "
                "'your_variable'} or another family=, or record it with pm.Deterministic."
            )
    return variables


def _described(variable: xr.DataArray) -> str:
    dims = ", ".join(map(str, variable.dims))
    return f"{variable.name!r} has shape {variable.shape} along ({dims})"


def _draws_of(variable: xr.DataArray) -> Array:
    """With shape (chains, draws, entries), and any angle in radians."""
    others = [dim for dim in variable.dims if dim not in DRAWS]
    if len(others) > 1 or len(others) != variable.ndim - 2:
        raise ValueError(
            f"{_described(variable)}, so it is not one mixture's. It needs chain, draw and at "
            "most one more dimension, for the components. Choose one group, as in "
            "idata.sel(site='a')."
        )
    draws = variable.transpose(*DRAWS, ...).to_numpy().astype(float)
    if not np.isfinite(draws).all():
        raise ValueError(f"{_described(variable)}, and some of its draws are NaN or infinite.")
    # `Posterior.to_arviz` gives angles in the data's unit, and says so.
    unit = variable.attrs.get("units")
    if unit in PERIODS:
        draws = to_radians(draws, unit)
    return np.atleast_3d(draws)


def _as_one_mixture(variables: dict[str, xr.DataArray], family: Family) -> Params:
    """Every parameter with an entry for each component. One entry is shared by them all."""
    draws = {parameter: _draws_of(variable) for parameter, variable in variables.items()}
    chains, length, components = draws["mu"].shape
    shape = (chains, length, components)
    if components > MOST_COMPONENTS:
        raise ValueError(
            f"{_described(variables['mu'])}, but a mixture has at most {MOST_COMPONENTS} "
            "components. If those are groups, choose one, as in idata.sel(site='a')."
        )

    weights = draws.pop("weights", np.ones((chains, length, 1)))
    # With γ and a weight for each component, the mixture is in its original parametrization.
    original = "gamma" in draws and weights.shape[-1] == components
    if not original:
        draws.pop("gamma", None)
    needs_uniform_weight = family.has_uniform and not original
    parts = components + 1 if needs_uniform_weight else components
    if weights.shape[-1] != parts:
        found = _described(variables["weights"]) if "weights" in variables else "it is missing"
        uniform = ", then one for the uniform" if family.has_uniform else ""
        raise ValueError(
            f"{_described(variables['mu'])}, so 'weights' needs {parts} entries: one a "
            f"component{uniform}. But {found}. Name it in names=, or if a dimension holds groups, "
            "choose one, as in idata.sel(site='a')."
        )
    for parameter, values in draws.items():
        if values.shape[-1] not in (1, components):
            raise ValueError(
                f"{_described(variables[parameter])}, but {_described(variables['mu'])}. Each "
                "parameter needs an entry a component, or one for all."
            )
    params = {parameter: np.broadcast_to(values, shape) for parameter, values in draws.items()}
    return params | {"weights": weights}


def _check_values(params: Params, variables: dict[str, xr.DataArray], family: Family) -> None:
    for rule in family.rules:
        broken = ~rule.holds(params[rule.parameter]).all(axis=-1)
        if broken.any():
            raise ValueError(
                f"{_described(variables[rule.parameter])}, and {broken.mean():.1%} of its draws "
                f"break {rule.text}. Check names= and family=."
            )

    weights = params["weights"]
    any_negative = (weights < 0).any(axis=-1)
    wrong_sum = np.abs(weights.sum(axis=-1) - 1) > PRINT_ROUNDING
    broken = any_negative | wrong_sum
    if broken.any():
        raise ValueError(
            f"{_described(variables['weights'])}, and {broken.mean():.1%} of its draws are "
            "negative or do not sum to 1 along the last dimension."
        )

    if "gamma" in params:
        gamma = params["gamma"]
        limit = largest_gamma(np, params["rho"], params["lam"]) * (1 + PRINT_ROUNDING)
        broken = ((gamma < 0) | (gamma > limit)).any(axis=-1)
        if broken.any():
            raise ValueError(
                f"{_described(variables['gamma'])}, and {broken.mean():.1%} of its draws break "
                "0 <= gamma <= (1 - rho**2) / (2 * (1 - rho * cos(lam)))."
            )


def _most_likely_draw(data: Observations, space: ParameterSpace, points: Array) -> Estimate:
    stride = max(len(points) // _DRAWS_SCORED, 1)
    thinned = points[::stride]
    log_likelihoods = log_likelihood(space, data.weighted_terms(), thinned)
    best = log_likelihoods.argmax()
    optimum = Optimum(thinned[best], float(log_likelihoods[best]), True)
    return Estimate(data, method="draw", priors=None, converged=True, space=space, optima=[optimum])


def _statistics(idata: xr.DataTree | xr.Dataset, posterior: xr.Dataset) -> dict[str, Array]:
    """The sampler's statistics for the draws in `posterior`, if `idata` has any."""
    if not (isinstance(idata, xr.DataTree) and "sample_stats" in idata.children):
        return {}
    group = idata["sample_stats"].to_dataset()
    if "chain" not in group.dims:
        group = group.expand_dims("chain")
    shape = (posterior.sizes["chain"], posterior.sizes["draw"])

    statistics = {}
    for name, variable in group.data_vars.items():
        one_per_draw = variable.dims == DRAWS and variable.shape == shape
        is_numeric = variable.dtype.kind in "biuf"
        if one_per_draw and is_numeric:
            statistics[str(name)] = variable.to_numpy()
    return statistics
