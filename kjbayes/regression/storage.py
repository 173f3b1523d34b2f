"""A regression as the arrays and JSON of a saved file. See docs/files.md."""

import os
from dataclasses import asdict
from typing import Any, NamedTuple

import xarray as xr

from kjbayes.core.estimation.priors import Priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.results.netcdf import read_tree, reporting_damage, write_tree
from kjbayes.core.results.storage import arrays_to_group, group_to_arrays
from kjbayes.regression.fitting.parameters import RegressionPriors
from kjbayes.regression.fitting.starts import layout_of
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.design import Design, levels_of_by
from kjbayes.regression.inputs.storage import dataset_from_file, dataset_to_file
from kjbayes.regression.submodels.base import Submodel
from kjbayes.regression.submodels.counts import CountSubmodel
from kjbayes.regression.submodels.events import EventSubmodel, RateSubmodel
from kjbayes.regression.variables import draw_groups
from kjbayes.utils.units import Array


class Saved(NamedTuple):
    """The arguments of `Regression`."""

    dataset: Dataset
    submodels: list[Submodel]
    seed: int
    versions: dict[str, str]


def write(saved: Saved, path: str | os.PathLike[str]) -> None:
    groups, inputs = dataset_to_file(saved.dataset)
    groups |= draw_groups(saved.submodels)
    for number, submodel in enumerate(saved.submodels):
        groups[f"kjbayes_mixture_{number}"] = arrays_to_group(_arrays(submodel))
        groups[f"kjbayes_statistics_{number}"] = arrays_to_group(submodel.statistics)

    first = saved.submodels[0]
    description = {
        "kind": "regression",
        "family": first.layout.space.family.name,
        "components": first.layout.m,
        "priors": asdict(first.priors),
        "seed": saved.seed,
        "settings": [submodel.settings for submodel in saved.submodels],
        "versions": saved.versions,
        **inputs,
    }
    write_tree(path, groups, description)


def _arrays(submodel: Submodel) -> dict[str, Array]:
    bases = {f"basis_{k}": factor.basis for k, factor in enumerate(submodel.design.factors)}
    return {"mode": submodel.mode, "chains": submodel.chains, **bases, **submodel.arrays()}


def read(path: str | os.PathLike[str]) -> Saved:
    tree, about = read_tree(path)
    with reporting_damage(path):
        dataset = dataset_from_file(tree, about)
        submodels = [
            _submodel(tree, about, dataset, number, level)
            for number, level in enumerate(levels_of_by(dataset))
        ]
        return Saved(dataset, submodels, about["seed"], about["versions"])


def _submodel(
    tree: xr.DataTree, about: dict[str, Any], dataset: Dataset, number: int, level: object
) -> Submodel:
    """The stratum `number`, in which `by` has the value `level`."""
    arrays = group_to_arrays(tree, f"kjbayes_mixture_{number}")
    bases = [arrays[f"basis_{k}"] for k in range(len(dataset.formula.factors))]
    design = Design.of(dataset, level, bases)
    space = ParameterSpace.named(about["family"], about["components"])
    # Only many counts have an M-estimate, whose key is "anchor".
    layout = layout_of(design, space, models_total="anchor" in arrays)
    # The compiled code trusts these sizes.
    for key in {"mode", "chains", "anchor"} & set(arrays):
        if arrays[key].shape[-1] != layout.size:
            raise ValueError("its draws do not suit its formula")

    mixture_priors = Priors(**about["priors"]["mixture"])
    priors = RegressionPriors(**about["priors"] | {"mixture": mixture_priors})
    statistics = group_to_arrays(tree, f"kjbayes_statistics_{number}")
    settings = {**about["settings"][number]}
    # Only format 2 has lifts. Its draws for counts came from a tempered Poisson density.
    is_format_2 = "lifts" in about
    if is_format_2 and layout.models_total:
        settings["tempered"] = True

    seed = int(about["seed"])
    shared = (design, layout, priors, seed, arrays["mode"], arrays["chains"], statistics, settings)
    submodel: Submodel
    if layout.models_total:
        submodel = CountSubmodel(*shared, m_estimate=arrays["anchor"], weights=arrays["weights"])
    elif "rates" in arrays:
        submodel = RateSubmodel(*shared, rates=arrays["rates"], efforts=arrays["efforts"])
    else:
        submodel = EventSubmodel(*shared)
    if not is_format_2:
        submodel.restore(arrays)
    return submodel
