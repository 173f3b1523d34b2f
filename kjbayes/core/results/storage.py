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
    fit, space = trace.map, trace.map.space
    arrays, about = data_to_arrays(fit.data)
    optima = {
        **space.params(np.array([optimum.point for optimum in fit.optima])),
        "height": np.array([optimum.value for optimum in fit.optima]),
        "converged": np.array([optimum.converged for optimum in fit.optima]),
    }
    groups = draw_groups(trace) | extra_groups
    groups |= {"kjbayes_data": arrays_to_group(arrays), "kjbayes_optima": arrays_to_group(optima)}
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
        "data": about,
    }
    if trace.comparison is not None:
        description["comparison"] = table_to_json(trace.comparison)
    write_tree(path, groups, description)


def read(path: str | os.PathLike[str]) -> Trace:
    tree, description = read_tree(path)
    if description["kind"] != "posterior":
        raise ValueError(
            f"{path} holds a {description['kind']}, not the posterior of one mixture. "
            "Open it with kj.load, and upgrade kjbayes if that fails."
        )
    with reporting_damage(path):
        return _trace(tree, description)


def _trace(tree: xr.DataTree, about: dict[str, Any]) -> Trace:
    space = ParameterSpace.named(about["family"], about["components"])
    found = group_to_arrays(tree, "kjbayes_optima")
    rows = zip(
        space.point(found), found["height"].tolist(), found["converged"].tolist(), strict=True
    )
    data = data_from_arrays(group_to_arrays(tree, "kjbayes_data"), about["data"])
    fit = Estimate(
        data,
        about["map"].get("method", "map"),
        None if about["priors"] is None else as_priors(about["priors"], data.unit),
        about["map"]["converged"],
        space,
        [Optimum(*row) for row in rows],
        tuple(about["map"]["problems"]),
    )
    draws = group_to_arrays(tree, "posterior")
    return Trace(
        fit,
        {name: draws[name] for name in (*space.family.parameters, "weights")},
        group_to_arrays(tree, "sample_stats"),
        DayRatios(**group_to_arrays(tree, "kjbayes_days")) if "kjbayes_days" in tree else None,
        about["seed"],
        about["settings"],
        about["versions"],
        table_from_json(about["comparison"]) if "comparison" in about else None,
        group_to_arrays(tree, "kjbayes_peaks")["orders"] if "kjbayes_peaks" in tree else None,
        tuple(about.get("conflicts", ())),
    )


def arrays_to_group(arrays: Mapping[str, Array]) -> xr.Dataset:
    """Arrays of any shapes as one group, each with dimensions of its own."""
    # An array that shared its name with a dimension would come back as a coordinate.
    return xr.Dataset(
        {name: ([f"{name}_axis{axis}" for axis in range(a.ndim)], a) for name, a in arrays.items()}
    )


def group_to_arrays(tree: xr.DataTree, group: str) -> dict[str, Array]:
    return {str(name): variable.to_numpy() for name, variable in tree[group].data_vars.items()}


def data_to_arrays(data: Observations) -> tuple[dict[str, Array], dict[str, Any]]:
    """Events or counts as arrays of numbers, and a description of the rest for the JSON."""
    report = data.report.to_dict() if hasattr(data.report, "to_dict") else data.report
    about: dict[str, Any] = {"unit": data.unit, "notes": data.notes, "report": report}
    if isinstance(data, Events):
        given = {"values": data.values, "windows": data.windows}
        about |= {"resolution": data.resolution, "windows_stated": data.stated_windows is not None}
    else:
        given = {
            "counts": data.counts,
            "edges": data.edges,
            "exposure": data.exposure,
            "dates": data.dates,
        }
    present = {name: array for name, array in given.items() if array is not None}
    # Datetimes go as their integers, which no calendar convention can round.
    about["datetimes"] = {name: a.dtype.name for name, a in present.items() if a.dtype.kind == "M"}
    return {
        name: a.view(np.int64) if a.dtype.kind == "M" else a for name, a in present.items()
    }, about


@collecting()  # the data were judged when they were first given
def data_from_arrays(arrays: dict[str, Array], about: dict[str, Any]) -> Observations:
    """The inverse of `data_to_arrays`."""
    arrays = arrays | {name: arrays[name].view(dtype) for name, dtype in about["datetimes"].items()}
    data: Observations
    if "values" in arrays:
        windows = arrays["windows"] if about["windows_stated"] else None
        data = Events(
            arrays["values"], about["unit"], windows=windows, resolution=about["resolution"]
        )
        # What was inferred then stands, whatever a later rule would infer.
        vars(data)["windows"] = arrays.get("windows")
    else:
        data = Counts(arrays["counts"], arrays["edges"], exposure=arrays["exposure"])
        data.dates = arrays.get("dates")
        data.unit = about["unit"]
        vars(data).pop("outages")  # They were judged without the unit and the dates.
    data.notes, data.report = tuple(about["notes"]), about["report"]
    return data


def table_to_json(table: pd.DataFrame) -> dict[str, Any]:
    """A small table with its notes. pandas's own JSON would round the numbers."""
    return {
        "index": table.index.tolist(),
        "index_name": table.index.name,
        "columns": {name: column.tolist() for name, column in table.items()},
        "attrs": table.attrs,
    }


def table_from_json(stored: dict[str, Any]) -> Table:
    table = Table(stored["columns"], index=pd.Index(stored["index"], name=stored["index_name"]))
    table.attrs.update(stored["attrs"])
    return table
