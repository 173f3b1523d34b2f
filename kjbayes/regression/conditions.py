"""The values given to `Regression.at`, checked and completed."""

from collections.abc import Mapping
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from kjbayes.core.data.calendar import MONTHS, WEEKDAYS
from kjbayes.parsing.dates import as_dates
from kjbayes.reading.cells import cell_text
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.design import Design, level_names
from kjbayes.regression.inputs.evaluation import listed
from kjbayes.utils.alerts import DataWarning, FitWarning, warn

# A season counts as seen if a fitted day lies within this part of a year of it.
_NEAR_SEASON = 1 / 24
_MOST_CURVES = 7


def completed(dataset: Dataset, given: Mapping[str, Any]) -> dict[str, Any]:
    """The values as the table holds them, with those that follow from them."""
    known = [*dataset.variables, *(["date"] if dataset.calendar else [])]
    # These two say what day_off is, even where they are no terms themselves.
    if "day_off" in dataset.variables and "day_off" in dataset.calendar_terms:
        known += ["weekday", "holiday"]
    for name in given:
        if name not in known:
            raise ValueError(f"The regression has no {name!r}. Give any of {sorted(set(known))}.")
    values = {name: _value(dataset, name, value) for name, value in given.items()}
    return {
        name: value
        for name, value in (_implied(dataset, values) | values).items()
        if name in dataset.variables
    }


def _value(dataset: Dataset, name: str, value: Any) -> Any:
    if np.ndim(value):
        raise ValueError(f"{name}={value!r} must be one value. Call at() once for each.")
    if name == "date":
        return _date(dataset, value)
    if name in dataset.calendar_terms:
        assert dataset.calendar is not None
        if name == "weekday":
            return _named(name, value, WEEKDAYS)
        if name == "season" and isinstance(value, str) and value.isalpha():
            return (MONTHS.index(_named(name, value, MONTHS)) + 0.5) / 12
        if name in ("season", "trend") and not isinstance(value, Real):
            return float(dataset.calendar.columns(as_dates(value, name))[name].iloc[0])
        if name == "season" and not 0 <= value <= 1:
            raise ValueError(f"season={value!r} must be a month's name, a date, or from 0 to 1.")
    column = dataset.cells[0].get(name, pd.Series([False]))
    pooled_only = name in dataset.formula.factors and not any(
        name in term.variables for term in dataset.terms.terms
    )
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        level = next((x for x in (str(value), cell_text(value).strip()) if x in levels), str(value))
        if level not in levels and not pooled_only:
            raise ValueError(
                f"{name}={value!r} is not a level of the data, which has {listed(levels)}."
            )
        return level
    if not (isinstance(value, Real | Decimal | np.bool_) and np.isfinite(float(value))):
        raise ValueError(f"{name}={value!r} must be a finite number, as in the data.")
    if name in dataset.terms.categories and float(value) not in (seen := np.unique(column)):
        raise ValueError(
            f"{name}={value!r} is not a level of the data, which has {listed(seen.tolist())}."
        )
    return float(value)


def _date(dataset: Dataset, value: Any) -> Any:
    assert dataset.calendar is not None
    dates = as_dates(value, "date")
    matters = {"holiday", "day_off"} & set(dataset.variables) & set(dataset.calendar_terms)
    if matters and (empty := dataset.calendar.years_without_holidays(dates)):
        warn(
            f"holidays has no date in {empty[0]}, so {dates[0]} is taken not to be one. Refit with "
            "that year's holidays, or with a country's code such as 'US'.",
            DataWarning,
        )
    return dates[0]


def _named(name: str, value: Any, names: tuple[str, ...]) -> str:
    for full in names:
        if isinstance(value, str) and value.capitalize() in (full, full[:3]):
            return full
    raise ValueError(f"{name}={value!r} is not known. Use one of {list(names)}.")


def _implied(dataset: Dataset, values: dict[str, Any]) -> dict[str, Any]:
    """A date's calendar, a group's own covariates, and whether a weekday is a day off."""
    implied: dict[str, Any] = {}
    table = dataset.cells[0]
    for name in {*dataset.formula.factors, "group"} & set(values) & set(table):
        own = table[level_names(table[name]) == level_names(pd.Series([values[name]]))[0]]
        constant = table.groupby(name, observed=True).nunique().max() == 1
        implied |= {other: own[other].iloc[0] for other in constant.index[constant] if len(own)}
    labels = pd.DataFrame({key: [values[key]] for key in ("date", "group") if key in values})
    if "date" in values:
        assert dataset.calendar is not None
        columns = dataset.calendar.columns(np.array([values["date"]]))
        implied |= columns[dataset.calendar_terms].iloc[0].to_dict()
    covariates = dataset.covariates
    if covariates is not None and covariates.keys and set(covariates.keys) <= set(labels):
        row = covariates.matched(labels)[0].iloc[0].dropna()
        implied |= {name: _value(dataset, str(name), value) for name, value in row.items()}
    day = implied | values
    if "day_off" in dataset.calendar_terms and (day.get("holiday") or "weekday" in values):
        assert dataset.calendar is not None
        if day.get("holiday"):
            implied["day_off"] = True
        elif "weekday" in dataset.calendar_terms:
            implied["day_off"] = WEEKDAYS.index(day["weekday"]) in dataset.calendar.weekend
        elif "weekday" in table and "day_off" in table:
            # A column's own names for the days say nothing, but the days that have them do.
            alike = dataset.table["weekday"] == day["weekday"]
            implied["day_off"] = bool(dataset.table["day_off"][alike].mean() > 0.5)
    return implied


def typical_values(dataset: Dataset, variable: str, conditions: Mapping[str, Any]) -> list[Any]:
    """A variable's commonest levels, or its low, middle and high values."""
    if variable not in dataset.variables:
        raise ValueError(f"The regression has no {variable!r}, only {dataset.variables}.")
    table, known = dataset.table, completed(dataset, conditions)
    column = (
        table[variable][table[dataset.by] == known[dataset.by]]
        if dataset.by in known
        else table[variable]
    )
    if variable == "season" and variable in dataset.calendar_terms:
        places = np.quantile(column, [0.04, 0.29, 0.54, 0.79], method="nearest")
        return list(dict.fromkeys(MONTHS[int(place * 12) % 12] for place in places))
    if column.nunique() <= _MOST_CURVES or column.dtype.kind != "f":
        commonest = column.value_counts().head(_MOST_CURVES)
        return commonest[commonest > 0].sort_index().index.tolist()
    return np.unique(np.quantile(column, [0.02, 0.5, 0.98], method="nearest")).tolist()


def counterfactual(design: Design, values: Mapping[str, Any]) -> tuple[pd.DataFrame, Any]:
    """The design's cells with `values` set in all of them, and how many rows each stands for."""
    table, sizes = design.table.copy(), design.sizes.astype(float)
    if "day_off" in values and "weekday" in table and "weekday" not in values:
        # No Tuesday in the data becomes a Sunday by being called a day off.
        alike = (table["day_off"] == values["day_off"]).to_numpy()
        table, sizes = (table[alike], sizes[alike]) if alike.any() else (table, sizes)
    for name, value in values.items():
        column = design.table[name]
        pooled = name in design.dataset.formula.factors
        if isinstance(column.dtype, pd.CategoricalDtype) and not pooled:
            if value not in column.cat.categories:
                raise ValueError(f"The data have no {name} {value!r}, so nothing is known of one.")
            table[name] = pd.Categorical([value] * len(table), dtype=column.dtype)
            continue
        table[name] = value
        if column.dtype.kind in "fb" and not pooled:
            _warn_if_beyond(design, name, float(value), column.to_numpy(float))
    if not len(table.columns):
        return table, sizes
    index = table.groupby(list(table), observed=True, sort=False).ngroup().to_numpy()
    return table.iloc[np.unique(index, return_index=True)[1]], np.bincount(index, sizes)


def _warn_if_beyond(design: Design, name: str, value: float, seen: Any) -> None:
    if name == "season" and name in design.dataset.calendar_terms:
        if np.abs((seen - value + 0.5) % 1 - 0.5).min() > _NEAR_SEASON:
            warn(
                f"No day{design.suffix} was seen near {MONTHS[int(value * 12) % 12]}, so this is "
                "an extrapolation, and its interval cannot be trusted. Choose another season.",
                FitWarning,
            )
    elif not seen.min() <= value <= seen.max():
        warn(
            f"{name}={value:g} lies outside the data's {seen.min():g} to {seen.max():g}"
            f"{design.suffix}, so this is an extrapolation, and its interval cannot be trusted. "
            "Choose a value in that range.",
            FitWarning,
        )
