"""Posteriors, data and tables as the arrays and JSON of a saved file. See docs/files.md."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.observations import Observations
from kjbayes.core.estimation.optimiser import Optimum
from kjbayes.core.estimation.priors import as_priors
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.predictive.criteria import DayRatios
from kjbayes.core.results.estimate import Estimate
from kjbayes.core.results.inference_data import draw_groups
from kjbayes.core.results.netcdf import read_tree, reporting_damage, write_tree
from kjbayes.core.results.trace import Trace
from kjbayes.utils.alerts import collecting
from kjbayes.utils.tables import Table
from kjbayes.utils.units import Array


def write(trace: Trace, path: str | os.PathLike[str], extra_groups: dict[str, xr.Dataset]) -> None:
    """Save a posterior, with any `extra_groups` that other readers may want."""
    fit = trace.map
    space = fit.space
    data_arrays, data_description = data_to_arrays(fit.data)

    groups = draw_groups(trace) | extra_groups
    groups["kjbayes_data"] = arrays_to_group(data_arrays)
    groups["kjbayes_optima"] = arrays_to_group(_optima_to_arrays(space, fit.optima))
    if trace.ratios is not None:
        groups["kjbayes_days"] = arrays_to_group(trace.ratios._asdict())
    if trace.orders is not None:
        groups["kjbayes_peaks"] = arrays_to_group({"orders": trace.orders})

    description = {
        "kind": "posterior",
        "family": space.family.name,
        "components": space.components,
        "priors": None if fit.priors is None else asdict(fit.priors),
        "conflicts": trace.conflicts,
        "seed": trace.seed,
        "settings": trace.settings,
        "versions": trace.versions,
        "map": {"method": fit.method, "converged": fit.converged, "problems": fit.problems},
        "data": data_description,
    }
    if trace.comparison is not None:
        description["comparison"] = table_to_json(trace.comparison)
    write_tree(path, groups, description)


def read(path: str | os.PathLike[str]) -> Trace:
    """The inverse of `write`."""
    tree, description = read_tree(path)
    if description["kind"] != "posterior":
        raise ValueError(
            f"{path} holds a {description['kind']}, not the posterior of one mixture. "
            "Open it with kj.load, and upgrade kjbayes if that fails."
        )
    with reporting_damage(path):
        return _trace(tree, description)


def _trace(tree: xr.DataTree, description: dict[str, Any]) -> Trace:
    fit = _estimate(tree, description)
    draws = group_to_arrays(tree, "posterior")
    names = (*fit.space.family.parameters, "weights")
    params = {name: draws[name] for name in names}
    statistics = group_to_arrays(tree, "sample_stats")

    ratios = None
    if "kjbayes_days" in tree:
        ratios = DayRatios(**group_to_arrays(tree, "kjbayes_days"))
    comparison = None
    if "comparison" in description:
        comparison = table_from_json(description["comparison"])
    orders = None
    if "kjbayes_peaks" in tree:
        orders = group_to_arrays(tree, "kjbayes_peaks")["orders"]

    return Trace(
        map=fit,
        params=params,
        statistics=statistics,
        ratios=ratios,
        seed=description["seed"],
        settings=description["settings"],
        versions=description["versions"],
        comparison=comparison,
        orders=orders,
        conflicts=tuple(description.get("conflicts", ())),
    )


def _estimate(tree: xr.DataTree, description: dict[str, Any]) -> Estimate:
    space = ParameterSpace.named(description["family"], description["components"])
    optima = _optima_from_arrays(space, group_to_arrays(tree, "kjbayes_optima"))
    data = data_from_arrays(group_to_arrays(tree, "kjbayes_data"), description["data"])
    priors = None
    if description["priors"] is not None:
        priors = as_priors(description["priors"], data.unit)

    saved = description["map"]
    return Estimate(
        data=data,
        method=saved.get("method", "map"),
        priors=priors,
        converged=saved["converged"],
        space=space,
        optima=optima,
        problems=tuple(saved["problems"]),
    )


def _optima_to_arrays(space: ParameterSpace, optima: list[Optimum]) -> dict[str, Array]:
    points = np.array([optimum.point for optimum in optima])
    values = np.array([optimum.value for optimum in optima])
    converged = np.array([optimum.converged for optimum in optima])
    return {**space.params(points), "height": values, "converged": converged}


def _optima_from_arrays(space: ParameterSpace, arrays: dict[str, Array]) -> list[Optimum]:
    points = space.point(arrays)
    values = arrays["height"].tolist()
    converged = arrays["converged"].tolist()
    return [Optimum(*fields) for fields in zip(points, values, converged, strict=True)]


def arrays_to_group(arrays: Mapping[str, Array]) -> xr.Dataset:
    """Arrays of any shapes as one group, in which no two share a dimension."""
    variables = {}
    for name, array in arrays.items():
        # An array that shared its name with a dimension would come back as a coordinate.
        dims = [f"{name}_axis{axis}" for axis in range(array.ndim)]
        variables[name] = (dims, array)
    return xr.Dataset(variables)


def group_to_arrays(tree: xr.DataTree, group: str) -> dict[str, Array]:
    return {str(name): variable.to_numpy() for name, variable in tree[group].data_vars.items()}


def data_to_arrays(data: Observations) -> tuple[dict[str, Array], dict[str, Any]]:
    """Events or counts as arrays of numbers, and a description of the rest for the JSON."""
    report = data.report.to_dict() if hasattr(data.report, "to_dict") else data.report
    about: dict[str, Any] = {"unit": data.unit, "notes": data.notes, "report": report}
    if isinstance(data, Events):
        given = {"values": data.values, "windows": data.windows}
        about["resolution"] = data.resolution
        about["windows_stated"] = data.stated_windows is not None
    else:
        given = {
            "counts": data.counts,
            "edges": data.edges,
            "exposure": data.exposure,
            "dates": data.dates,
        }

    arrays = {}
    about["datetimes"] = {}
    for name, array in given.items():
        if array is None:
            continue
        if array.dtype.kind == "M":
            # Datetimes go as their integers, which no calendar convention can round.
            about["datetimes"][name] = array.dtype.name
            array = array.view(np.int64)
        arrays[name] = array
    return arrays, about


@collecting()  # The data were checked, with any warnings, when they were first given.
def data_from_arrays(arrays: dict[str, Array], about: dict[str, Any]) -> Observations:
    """The inverse of `data_to_arrays`."""
    arrays = dict(arrays)
    for name, dtype in about["datetimes"].items():
        arrays[name] = arrays[name].view(dtype)

    data: Observations
    if "values" in arrays:
        windows = arrays["windows"] if about["windows_stated"] else None
        data = Events(
            arrays["values"], about["unit"], windows=windows, resolution=about["resolution"]
        )
        # Keep the windows that were inferred then, whatever a later release would infer.
        vars(data)["windows"] = arrays.get("windows")
    else:
        data = Counts(arrays["counts"], arrays["edges"], exposure=arrays["exposure"])
        data.dates = arrays.get("dates")
        data.unit = about["unit"]
        vars(data).pop("outages")  # They were found without the unit and the dates.
    data.notes = tuple(about["notes"])
    data.report = about["report"]
    return data


def table_to_json(table: pd.DataFrame) -> dict[str, Any]:
    """A small table with its notes. pandas's `to_json` would round the numbers."""
    return {
        "index": table.index.tolist(),
        "index_name": table.index.name,
        "columns": {name: column.tolist() for name, column in table.items()},
        "attrs": table.attrs,
    }


def table_from_json(stored: dict[str, Any]) -> Table:
    index = pd.Index(stored["index"], name=stored["index_name"])
    table = Table(stored["columns"], index=index)
    table.attrs.update(stored["attrs"])
    return table
