"""A regression's data, covariates and formula as the arrays and JSON of a saved file."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from kjbayes.core.data.calendar import Calendar
from kjbayes.core.results.storage import (
    arrays_to_group,
    data_from_arrays,
    data_to_arrays,
    group_to_arrays,
)
from kjbayes.regression.inputs import limits
from kjbayes.regression.inputs.covariates import Covariates
from kjbayes.regression.inputs.dataset import Dataset, rows_of
from kjbayes.regression.inputs.format_2 import old_formula, old_terms, variables_in
from kjbayes.regression.inputs.formula import Formula
from kjbayes.regression.inputs.keys import key_from_json, key_to_json
from kjbayes.regression.inputs.rows import as_groups
from kjbayes.regression.inputs.terms import Terms
from kjbayes.utils.units import Array


def dataset_to_file(dataset: Dataset) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The netCDF groups, and the entries of the JSON."""
    groups, data = {}, []
    for number, (key, observations) in enumerate(dataset.groups.items()):
        arrays, about = data_to_arrays(observations)
        groups[f"kjbayes_data_{number}"] = arrays_to_group(arrays)
        data.append({"key": key_to_json(key), **about})
    covariates = None
    if dataset.covariates is not None:
        arrays, columns = _table_to_arrays(dataset.covariates.table)
        groups["kjbayes_covariates"] = arrays_to_group(arrays)
        covariates = {"keys": dataset.covariates.keys, "columns": columns}
    return groups, {
        "formula": dataset.formula.text,
        "variables": dataset.formula.variables,
        "factors": dataset.formula.factors,
        "design": dataset.terms.to_json(),
        "columns": dataset.terms.labels,
        "by": dataset.by,
        "rate": dataset.rate,
        "row": dataset.rows.noun,
        "calendar": dataset.calendar and asdict(dataset.calendar),
        "covariates": covariates,
        "data": data,
    }


def dataset_from_file(tree: xr.DataTree, about: dict[str, Any]) -> Dataset:
    """The inverse of `dataset_to_file`. Nothing in the JSON is trusted."""
    groups = {
        key_from_json(one["key"]): data_from_arrays(
            group_to_arrays(tree, f"kjbayes_data_{number}"), one
        )
        for number, one in enumerate(about["data"])
    }
    formula, rate = _formula(about), about.get("rate") is True
    dataset = Dataset(
        as_groups(groups),
        rows_of(groups, by_day=about["row"] == "day", rate=rate),
        formula,
        about["by"],
        None if about["covariates"] is None else _covariates(tree, about["covariates"]),
        None if about["calendar"] is None else Calendar.from_json(about["calendar"]),
        rate,
    )
    cells = dataset.cells[0]
    if "design" in about:
        terms = Terms.from_json(about["design"], cells)
    else:
        terms = old_terms(formula, cells, "season" in dataset.calendar_terms, about["columns"])
    pooled = sum(cells[name].nunique() for name in formula.factors)
    limits.check_columns(len(terms.labels) + pooled, len(cells))
    if terms.labels != about["columns"] or not np.isfinite(terms.matrix).all():
        raise ValueError("its formula does not give the columns that were fitted")
    return replace(dataset, saved_terms=terms)


def _formula(about: dict[str, Any]) -> Formula:
    if not isinstance(text := about["formula"], str):
        raise ValueError("its formula is not text")
    if "design" not in about:
        return old_formula(text)
    # The text is only shown, but one that the terms cannot have come from is a sign of damage.
    variables, factors = tuple(about["variables"]), tuple(about["factors"])
    if set(variables_in(text)) != set(variables) or len(set(factors) & set(variables)) < len(
        factors
    ):
        raise ValueError("its formula does not have the variables that were fitted")
    return Formula(text, variables, factors)


def _table_to_arrays(table: pd.DataFrame) -> tuple[dict[str, Array], list[dict[str, Any]]]:
    """Columns are stored by number, since their names need not suit netCDF."""
    arrays, columns = {}, []
    for number, (name, column) in enumerate(table.items()):
        about: dict[str, Any] = {"name": name}
        if column.dtype.kind == "M":
            values, about["dates"] = column.to_numpy("M8[D]").astype(np.int64), True
        elif column.dtype.kind in "bf":
            values = column.to_numpy()
        else:
            levels = pd.Categorical(column)
            values, about["levels"] = levels.codes.astype(np.int64), list(levels.categories)
        arrays[f"column{number}"] = values
        columns.append(about)
    return arrays, columns


def _covariates(tree: xr.DataTree, about: dict[str, Any]) -> Covariates:
    arrays, table = group_to_arrays(tree, "kjbayes_covariates"), {}
    for number, column in enumerate(about["columns"]):
        values: Any = arrays[f"column{number}"]
        if "levels" in column:
            values = pd.Categorical.from_codes(values, column["levels"], ordered=True)
            values = values.astype(str) if column["name"] in about["keys"] else values
        table[column["name"]] = values.astype("M8[D]") if "dates" in column else values
    frame, keys = pd.DataFrame(table), tuple(about["keys"])
    if not set(keys) <= {"date", "group"} or (keys and frame.duplicated(list(keys)).any()):
        raise ValueError("its covariates do not have one row for each date and group")
    return Covariates(frame, keys)
