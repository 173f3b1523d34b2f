"""A regression's parameters under the names that PyMC and ArviZ see."""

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

type Variables = dict[str, tuple[list[str], Array]]

# The most draws × rows of the log-likelihood, and draws × cells of predicted counts, to hold.
_MOST_POINTWISE = 20_000_000
_UNSAFE_NAME = (
    r"[/\x00-\x1f]|^\W|\s$|^(chain|draw|component|part|column|predictor|spread|mu|rho|lam|kappa|"
    r"skew|weights|volume|sharpness|skew_unit|uniform|coefficients|shift|log_volume|log|level|"
    r"variation)$"
)


def prefix(submodel: Submodel, number: int) -> str:
    """What sets one mixture's names apart, as in "day_off_True_"."""
    design = submodel.design
    if design.dataset.by is None:
        return ""
    name = f"{design.dataset.by}_{design.level}_"
    return name if re.fullmatch(r"\w+", name) else f"mixture_{number}_"


def factor_names(submodel: Submodel) -> dict[str, Factor]:
    """Each pooled factor under its own name, if netCDF can hold that and nothing else has it."""
    return {
        f"factor_{number}" if re.search(_UNSAFE_NAME, factor.name) else factor.name: factor
        for number, factor in enumerate(submodel.design.factors)
    }


def coordinates(submodel: Submodel, tag: str) -> dict[str, Sequence[Any]]:
    layout = submodel.layout
    spreads = np.unique(layout.spread_of_predictor, return_index=True)[1]
    coords: dict[str, Sequence[Any]] = {
        "component": range(1, layout.m + 1),
        "column": submodel.design.dataset.terms.labels,
        "predictor": submodel.predictor_names,
        "spread": [submodel.predictor_names[k].replace("balance 1", "balance") for k in spreads],
    }
    for name, factor in factor_names(submodel).items():
        coords[f"{tag}{name}_contrast"] = range(1, len(factor.levels))
    return coords


def free_variables(submodel: Submodel, vectors: Array, tag: str) -> Variables:
    """The model's free variables, each with its dimensions beyond those of `vectors`."""
    layout, m = submodel.layout, submodel.layout.m
    base = np.split(vectors[..., : layout.base_size], m * np.arange(1, layout.space.rows + 2), -1)
    values = [base[0], np.exp(base[1]), *map(expit, base[2:-1])]
    names = ("mu", "volume", "sharpness", "skew_unit")
    found: Variables = {n: (["component"], v) for n, v in zip(names, values, strict=False)}
    if layout.space.family.has_uniform:
        found["uniform"] = ([], expit(base[-1][..., 0]))
    coefficients, fixed = layout.coefficients(vectors), len(submodel.design.centre)
    if fixed:
        found["coefficients"] = (["column", "predictor"], coefficients[..., :fixed, :])
    spreads = np.exp(vectors[..., layout.first_spread :])
    for number, (name, factor) in enumerate(factor_names(submodel).items()):
        own = slice(number * layout.spreads_of_factor, (number + 1) * layout.spreads_of_factor)
        found[f"{name}_spread"] = (["spread"], spreads[..., own])
        dims = [f"{tag}{name}_contrast", "predictor"]
        found[f"{name}_contrasts"] = (dims, coefficients[..., factor.columns, :])
    return found


def rate_variables(submodel: Submodel, rates: Array, tag: str) -> Variables:
    """The same for the model of how often."""
    fixed, columns = len(submodel.design.centre), submodel.layout.columns
    found: Variables = {"level": ([], rates[..., 0]), "variation": ([], rates[..., -1])}
    coefficients, spreads = rates[..., 1 : columns + 1], rates[..., columns + 1 : -1]
    if fixed:
        found["level_coefficients"] = (["column"], coefficients[..., :fixed])
    for number, (name, factor) in enumerate(factor_names(submodel).items()):
        found[f"{name}_level_spread"] = ([], spreads[..., number])
        dims = [f"{tag}{name}_contrast"]
        found[f"{name}_level_contrasts"] = (dims, coefficients[..., factor.columns])
    return found


def _derived(submodel: Submodel, tag: str) -> Variables:
    """The average row's parameters, and effects for one unit of each column and for each group."""
    layout, design, shape = submodel.layout, submodel.design, submodel.chains.shape[:2]
    found: Variables = {
        name: (["part" if name == "weights" else "component"], values.reshape(*shape, -1))
        for name, values in submodel.base.params.items()
        if name != "mu"
    }
    effects = layout.coefficients(submodel.chains) @ layout.loadings
    blocks = [("", "column", effects[..., : len(design.scale), :] / design.scale[:, None])]
    for name, factor in factor_names(submodel).items():
        by_level = factor.basis @ effects[..., factor.columns, :]
        blocks.append((f"{name}_", f"{tag}{name}", by_level))
    for name, dim, values in blocks:
        if values.size:
            found[f"{name}shift"] = ([dim, "component"], values[..., : layout.m])
            found[f"{name}log_volume"] = ([dim, "component"], values[..., layout.m :])
    return found


def draw_groups(submodels: list[Submodel]) -> dict[str, xr.Dataset]:
    """The posterior and the sampler's statistics. With `by`, a draw diverges if any part did."""
    posterior: Variables = {}
    coords: dict[str, Sequence[Any]] = {}
    for number, submodel in enumerate(submodels):
        tag = prefix(submodel, number)
        found = free_variables(submodel, submodel.chains, tag) | _derived(submodel, tag)
        if isinstance(submodel, RateSubmodel):
            found |= rate_variables(submodel, submodel.rates, tag)
        posterior |= {tag + n: (["chain", "draw", *dims], v) for n, (dims, v) in found.items()}
        coords |= coordinates(submodel, tag)
        coords |= {tag + name: factor.levels for name, factor in factor_names(submodel).items()}
    used = {dim for dims, _ in posterior.values() for dim in dims}
    chains, draws = submodels[0].chains.shape[:2]
    sample = {"chain": np.arange(chains), "draw": np.arange(draws)}
    statistics = {}
    for name in submodels[0].statistics:
        values = np.array([submodel.statistics[name] for submodel in submodels])
        statistics[name] = (["chain", "draw"], values.sum(0) if name == "energy" else values.max(0))
    named = {name: list(labels) for name, labels in coords.items() if name in used}
    return {
        "posterior": xr.Dataset(posterior, sample | named),
        "sample_stats": xr.Dataset(statistics, sample),
    }


def data_groups(dataset: Dataset, submodels: list[Submodel], seed: int) -> dict[str, xr.Dataset]:
    """The observed data and, where they are small enough, pointwise and predictive draws."""
    rows, (chains, draws) = dataset.rows, submodels[0].chains.shape[:2]
    sample, unit = {"chain": np.arange(chains), "draw": np.arange(draws)}, rows.noun
    labels = dataset.labels(rows.dates, rows.groups)
    coords = {name: (unit, column.to_numpy()) for name, column in labels.items()}
    coords = {f"{unit}_{name}": value for name, value in coords.items()}
    observed = ([unit, "bin"], rows.counts) if isinstance(rows, DayRows) else ([unit], rows.angles)
    groups = {"observed_data": xr.Dataset({"y": observed}, coords)}
    if chains * draws * len(rows) <= _MOST_POINTWISE:
        logs = np.empty((len(rows), chains * draws))
        for one in submodels:
            logs[one.design.chosen] = one.log_likelihood()
        values = (["chain", "draw", unit], logs.T.reshape(chains, draws, -1))
        groups["log_likelihood"] = xr.Dataset({"y": values}, sample | coords)
    if isinstance(rows, DayRows) and chains * draws * rows.counts.size <= _MOST_POINTWISE:
        new, rng = np.empty((chains * draws, *rows.counts.shape)), np.random.default_rng(seed)
        for one in submodels:
            design = one.design
            means = one.expected_counts(design.matrix)[design.cell] * design.days.exposure
            days = one.new_days(np.tile(means, (len(new), 1)), None, rng)
            new[:, design.chosen] = days.reshape(len(new), *means.shape) * (means > 0)
        values = (["chain", "draw", unit, "bin"], new.reshape(chains, draws, *new.shape[1:]))
        groups["posterior_predictive"] = xr.Dataset({"y": values}, sample | coords)
    return groups
