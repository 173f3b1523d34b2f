"""A regression's parameters under the names that PyMC and ArviZ see.

Those names are public. In them a "spread" is an SD between groups, a "balance" is a log-ratio
contrast between the volumes, and a "level" is a log total.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import expit

from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.design import Factor
from kjbayes.regression.inputs.rows import DayRows
from kjbayes.regression.submodels.base import Submodel
from kjbayes.regression.submodels.events import RateSubmodel
from kjbayes.utils.units import Array

#: By name, each variable's dimensions and values.
type Variables = dict[str, tuple[list[str], Array]]

# The most draws × rows of the log-likelihood, and draws × counts of predicted days, to hold.
_MOST_POINTWISE = 20_000_000
# What netCDF cannot hold in a name, and the names that our variables and dimensions have taken.
_UNSAFE_NAME = (
    r"[/\x00-\x1f]|^\W|\s$|^(chain|draw|component|part|column|predictor|spread|mu|rho|lam|kappa|"
    r"skew|weights|volume|sharpness|skew_unit|uniform|coefficients|shift|log_volume|log|level|"
    r"variation)$"
)


def prefix(submodel: Submodel, number: int) -> str:
    """What sets one stratum's names apart, as in "day_off_True_". Below it is called `tag`."""
    design = submodel.design
    if design.dataset.by is None:
        return ""
    name = f"{design.dataset.by}_{design.level}_"
    return name if re.fullmatch(r"\w+", name) else f"mixture_{number}_"


def factor_names(submodel: Submodel) -> dict[str, Factor]:
    """Each grouping factor under its name, if netCDF can hold that and nothing else has it."""
    return {
        f"factor_{number}" if re.search(_UNSAFE_NAME, factor.name) else factor.name: factor
        for number, factor in enumerate(submodel.design.factors)
    }


def coordinates(submodel: Submodel, tag: str) -> dict[str, Sequence[Any]]:
    """The labels along each dimension of the free variables."""
    coords: dict[str, Sequence[Any]] = {
        "component": range(1, submodel.layout.m + 1),
        "column": submodel.design.dataset.terms.labels,
        "predictor": submodel.predictor_names,
        "spread": submodel.sd_names,
    }
    for name, factor in factor_names(submodel).items():
        coords[f"{tag}{name}_contrast"] = range(1, len(factor.levels))
    return coords


def free_variables(submodel: Submodel, vectors: Array, tag: str) -> Variables:
    """The model's free variables, each with its dimensions beyond those of `vectors`."""
    layout = submodel.layout
    m = layout.m
    found: Variables = {
        "mu": (["component"], vectors[..., :m]),
        "volume": (["component"], np.exp(vectors[..., m : 2 * m])),
        "sharpness": (["component"], expit(vectors[..., 2 * m : 3 * m])),
    }
    if layout.space.rows == 3:
        found["skew_unit"] = (["component"], expit(vectors[..., 3 * m : 4 * m]))
    if layout.space.family.has_uniform:
        found["uniform"] = ([], expit(vectors[..., layout.uniform_place]))

    coefficients = layout.coefficients(vectors)
    fixed = len(submodel.design.centre)
    if fixed:
        found["coefficients"] = (["column", "predictor"], coefficients[..., :fixed, :])

    sds = np.exp(vectors[..., layout.first_log_sd :])
    for number, (name, factor) in enumerate(factor_names(submodel).items()):
        first = number * layout.sds_per_factor
        found[f"{name}_spread"] = (["spread"], sds[..., first : first + layout.sds_per_factor])
        dims = [f"{tag}{name}_contrast", "predictor"]
        found[f"{name}_contrasts"] = (dims, coefficients[..., factor.columns, :])
    return found


def rate_variables(submodel: Submodel, rates: Array, tag: str) -> Variables:
    """The same for the model of how often events happen."""
    first_sd = submodel.layout.columns + 1
    coefficients = rates[..., 1:first_sd]
    sds = rates[..., first_sd:-1]
    found: Variables = {"level": ([], rates[..., 0]), "variation": ([], rates[..., -1])}
    fixed = len(submodel.design.centre)
    if fixed:
        found["level_coefficients"] = (["column"], coefficients[..., :fixed])
    for number, (name, factor) in enumerate(factor_names(submodel).items()):
        found[f"{name}_level_spread"] = ([], sds[..., number])
        dims = [f"{tag}{name}_contrast"]
        found[f"{name}_level_contrasts"] = (dims, coefficients[..., factor.columns])
    return found


def _derived_variables(submodel: Submodel, tag: str) -> Variables:
    """The average row's parameters, and effects for one unit of each column and for each group."""
    layout = submodel.layout
    chains, draws = submodel.chains.shape[:2]
    found: Variables = {}
    for name, values in submodel.average_mixture.params.items():
        if name != "mu":  # which is a free variable
            dim = "part" if name == "weights" else "component"
            found[name] = ([dim], values.reshape(chains, draws, -1))

    def add_effects(start: str, dim: str, values: Array) -> None:
        if values.size:
            found[f"{start}shift"] = ([dim, "component"], values[..., : layout.m])
            found[f"{start}log_volume"] = ([dim, "component"], values[..., layout.m :])

    effects = layout.coefficients(submodel.chains) @ layout.loadings
    scale = submodel.design.scale
    add_effects("", "column", effects[..., : len(scale), :] / scale[:, None])
    for name, factor in factor_names(submodel).items():
        add_effects(f"{name}_", f"{tag}{name}", factor.basis @ effects[..., factor.columns, :])
    return found


def _sample_coords(submodel: Submodel) -> dict[str, Any]:
    chains, draws = submodel.chains.shape[:2]
    return {"chain": np.arange(chains), "draw": np.arange(draws)}


def draw_groups(submodels: list[Submodel]) -> dict[str, xr.Dataset]:
    """The posterior and the sampler's statistics."""
    return {"posterior": _posterior(submodels), "sample_stats": _sample_stats(submodels)}


def _posterior(submodels: list[Submodel]) -> xr.Dataset:
    variables: Variables = {}
    coords: dict[str, Sequence[Any]] = {}
    for number, submodel in enumerate(submodels):
        tag = prefix(submodel, number)
        found = free_variables(submodel, submodel.chains, tag) | _derived_variables(submodel, tag)
        if isinstance(submodel, RateSubmodel):
            found |= rate_variables(submodel, submodel.rates, tag)
        for name, (dims, values) in found.items():
            variables[tag + name] = (["chain", "draw", *dims], values)
        coords |= coordinates(submodel, tag)
        coords |= {tag + name: factor.levels for name, factor in factor_names(submodel).items()}

    used = {dim for dims, _ in variables.values() for dim in dims}
    used_coords = {name: list(labels) for name, labels in coords.items() if name in used}
    return xr.Dataset(variables, _sample_coords(submodels[0]) | used_coords)


def _sample_stats(submodels: list[Submodel]) -> xr.Dataset:
    """The strata's energies add up. Of the rest the largest is kept, so any divergence shows."""
    statistics = {}
    for name in submodels[0].statistics:
        by_stratum = np.array([submodel.statistics[name] for submodel in submodels])
        values = by_stratum.sum(axis=0) if name == "energy" else by_stratum.max(axis=0)
        statistics[name] = (["chain", "draw"], values)
    return xr.Dataset(statistics, _sample_coords(submodels[0]))


def data_groups(dataset: Dataset, submodels: list[Submodel], seed: int) -> dict[str, xr.Dataset]:
    """The observed data and, where they are small enough, pointwise and predictive draws."""
    rows = dataset.rows
    row_dim = rows.noun
    labels = dataset.labels(rows.dates, rows.groups)
    row_coords = {f"{row_dim}_{name}": (row_dim, labels[name].to_numpy()) for name in labels}
    if isinstance(rows, DayRows):
        observed = ([row_dim, "bin"], rows.counts)
    else:
        observed = ([row_dim], rows.angles)
    groups = {"observed_data": xr.Dataset({"y": observed}, row_coords)}

    chains, draws = submodels[0].chains.shape[:2]
    coords = _sample_coords(submodels[0]) | row_coords
    if chains * draws * len(rows) <= _MOST_POINTWISE:
        logs = np.empty((len(rows), chains * draws))
        for submodel in submodels:
            logs[submodel.design.chosen] = submodel.log_likelihood()
        values = (["chain", "draw", row_dim], logs.T.reshape(chains, draws, -1))
        groups["log_likelihood"] = xr.Dataset({"y": values}, coords)

    if isinstance(rows, DayRows) and chains * draws * rows.counts.size <= _MOST_POINTWISE:
        replicates = _replicated_counts(rows, submodels, chains * draws, seed)
        replicates = replicates.reshape(chains, draws, *rows.counts.shape)
        values = (["chain", "draw", row_dim, "bin"], replicates)
        groups["posterior_predictive"] = xr.Dataset({"y": values}, coords)
    return groups


def _replicated_counts(rows: DayRows, submodels: list[Submodel], size: int, seed: int) -> Array:
    """New counts for the time that was observed: (size, days, bins)."""
    rng = np.random.default_rng(seed)
    replicates = np.empty((size, *rows.counts.shape))
    for submodel in submodels:
        design = submodel.design
        means = submodel.expected_counts(design.matrix)[design.cell] * design.days.exposure
        days = submodel.new_days(np.tile(means, (size, 1)), None, rng)
        replicates[:, design.chosen] = days.reshape(size, *means.shape) * (means > 0)
    return replicates
