"""A regression's data, covariates and formula as the arrays and JSON of a saved file.

Every key that is written here is a part of the file format. See docs/files.md.
"""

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
from kjbayes.regression.inputs.format_2 import (
    old_formula,
    old_terms,
    variables_in,
    warn_if_basis_unknown,
)
from kjbayes.regression.inputs.formula import Formula
from kjbayes.regression.inputs.keys import key_from_json, key_to_json
from kjbayes.regression.inputs.rows import Groups, as_groups
from kjbayes.regression.inputs.terms import Terms
from kjbayes.utils.units import Array


def dataset_to_file(dataset: Dataset) -> tuple[dict[str, xr.Dataset], dict[str, Any]]:
    """The netCDF groups, and the entries of the JSON."""
    groups = {}
    data = []
    for number, (key, observations) in enumerate(dataset.groups.items()):
        arrays, about = data_to_arrays(observations)
        groups[f"kjbayes_data_{number}"] = arrays_to_group(arrays)
        data.append({"key": key_to_json(key), **about})

    covariates = None
    if dataset.covariates is not None:
        arrays, columns = _table_to_arrays(dataset.covariates.table)
        groups["kjbayes_covariates"] = arrays_to_group(arrays)
        covariates = {"keys": dataset.covariates.keys, "columns": columns}
    calendar = None if dataset.calendar is None else asdict(dataset.calendar)

    return groups, {
        "formula": dataset.formula.text,
        "variables": dataset.formula.variables,
        "factors": dataset.formula.factors,
        "design": dataset.terms.to_json(),
        "columns": dataset.terms.labels,
        "by": dataset.by,
        "rate": dataset.rate,
        "row": dataset.rows.noun,
        "calendar": calendar,
        "covariates": covariates,
        "data": data,
    }


def dataset_from_file(tree: xr.DataTree, about: dict[str, Any]) -> Dataset:
    """The inverse of `dataset_to_file`. Nothing in the JSON is trusted."""
    groups = _read_groups(tree, about["data"])
    formula = _read_formula(about)
    rate = about.get("rate") is True
    checked_groups = as_groups(groups)
    rows = rows_of(groups, by_day=about["row"] == "day", rate=rate)

    covariates = None
    if about["covariates"] is not None:
        covariates = _read_covariates(tree, about["covariates"])
    calendar = None
    if about["calendar"] is not None:
        calendar = Calendar.from_json(about["calendar"])

    dataset = Dataset(checked_groups, rows, formula, about["by"], covariates, calendar, rate)
    return replace(dataset, saved_terms=_read_terms(about, dataset))


def _is_format_2(about: dict[str, Any]) -> bool:
    return "design" not in about


def _read_groups(tree: xr.DataTree, data: list[dict[str, Any]]) -> Groups:
    groups = {}
    for number, about in enumerate(data):
        key = key_from_json(about["key"])
        arrays = group_to_arrays(tree, f"kjbayes_data_{number}")
        groups[key] = data_from_arrays(arrays, about)
    return groups


def _read_formula(about: dict[str, Any]) -> Formula:
    text = about["formula"]
    if not isinstance(text, str):
        raise ValueError("its formula is not text")
    if _is_format_2(about):
        return old_formula(text)

    # The text is only shown, but one that the terms cannot have come from is a sign of damage.
    variables = tuple(about["variables"])
    factors = tuple(about["factors"])
    text_agrees = set(variables_in(text)) == set(variables)
    distinct_factors = set(factors) & set(variables)
    if not text_agrees or len(distinct_factors) < len(factors):
        raise ValueError("its formula does not have the variables that were fitted")
    return Formula(text, variables, factors)


def _read_terms(about: dict[str, Any], dataset: Dataset) -> Terms:
    patterns, _ = dataset.cells
    if _is_format_2(about):
        season_from_dates = "season" in dataset.calendar_terms
        terms = old_terms(dataset.formula, patterns, season_from_dates, about["columns"])
    else:
        terms = Terms.from_json(about["design"], patterns)

    n_pooled = sum(patterns[name].nunique() for name in dataset.formula.factors)
    limits.check_columns(len(terms.labels) + n_pooled, len(patterns))
    if terms.labels != about["columns"] or not np.isfinite(terms.matrix).all():
        raise ValueError("its formula does not give the columns that were fitted")
    if _is_format_2(about):
        warn_if_basis_unknown(terms)
    return terms


def _table_to_arrays(table: pd.DataFrame) -> tuple[dict[str, Array], list[dict[str, Any]]]:
    """The columns by number, since their names need not suit netCDF, and the JSON of each."""
    arrays = {}
    columns = []
    for number, (name, column) in enumerate(table.items()):
        about: dict[str, Any] = {"name": name}
        if column.dtype.kind == "M":
            values = column.to_numpy("M8[D]").astype(np.int64)
            about["dates"] = True
        elif column.dtype.kind in "bf":
            values = column.to_numpy()
        else:
            category = pd.Categorical(column)
            values = category.codes.astype(np.int64)
            about["levels"] = list(category.categories)
        arrays[f"column{number}"] = values
        columns.append(about)
    return arrays, columns


def _read_covariates(tree: xr.DataTree, about: dict[str, Any]) -> Covariates:
    arrays = group_to_arrays(tree, "kjbayes_covariates")
    columns = {}
    for number, column in enumerate(about["columns"]):
        values = arrays[f"column{number}"]
        if "levels" in column:
            values = pd.Categorical.from_codes(values, column["levels"], ordered=True)
            if column["name"] in about["keys"]:
                values = values.astype(str)
        if "dates" in column:
            values = values.astype("M8[D]")
        columns[column["name"]] = values

    table = pd.DataFrame(columns)
    keys = tuple(about["keys"])
    keys_are_known = set(keys) <= {"date", "group"}
    if not keys_are_known or (keys and table.duplicated(list(keys)).any()):
        raise ValueError("its covariates do not have one row for each date and group")
    return Covariates(table, keys)
