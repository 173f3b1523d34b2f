"""The values given to `Regression.at`: checked, completed, and set in the rows of the data."""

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
from kjbayes.utils.units import Array

# A season counts as seen if a fitted day lies within this part of a year of it.
_NEAR_SEASON = 1 / 24
# A plot along a variable shows this many of its values at most.
_MOST_PLOTTED_VALUES = 7
# In a whole year, these are the middles of January, April, July and October.
_SEASON_QUANTILES = (0.04, 0.29, 0.54, 0.79)
_LOW_MIDDLE_HIGH = (0.02, 0.5, 0.98)


def completed(dataset: Dataset, given: Mapping[str, Any]) -> dict[str, Any]:
    """The values as the table holds them, with those that follow from them."""
    known = set(dataset.variables)
    if dataset.calendar:
        known.add("date")
    # These two say what day_off is, even where they are no terms themselves.
    if "day_off" in dataset.variables and "day_off" in dataset.calendar_terms:
        known |= {"weekday", "holiday"}
    for name in given:
        if name not in known:
            raise ValueError(f"The regression has no {name!r}. Give any of {sorted(known)}.")

    values = {name: _value(dataset, name, value) for name, value in given.items()}
    values = _implied(dataset, values) | values
    return {name: value for name, value in values.items() if name in dataset.variables}


def _value(dataset: Dataset, name: str, value: Any) -> Any:
    """One value as the table holds it."""
    if np.ndim(value):
        raise ValueError(f"{name}={value!r} must be one value. Call at() once for each.")
    if name == "date":
        return _date(dataset, value)

    if name in dataset.calendar_terms:
        assert dataset.calendar is not None
        if name == "weekday":
            return _full_name(name, value, WEEKDAYS)
        if name == "season" and isinstance(value, str) and value.isalpha():
            month = MONTHS.index(_full_name(name, value, MONTHS))
            return (month + 0.5) / 12
        if name in ("season", "trend") and not isinstance(value, Real):
            of_date = dataset.calendar.columns(as_dates(value, name))
            return float(of_date[name].iloc[0])
        if name == "season" and not 0 <= value <= 1:
            raise ValueError(f"season={value!r} must be a month's name, a date, or from 0 to 1.")

    column = dataset.cells[0].get(name, pd.Series([False]))
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _level(dataset, name, value, column.cat.categories)
    return _number(dataset, name, value, column)


def _level(dataset: Dataset, name: str, value: object, levels: pd.Index) -> str:
    """A category's level. A variable that is only a grouping factor may take a new one."""
    for text in (str(value), cell_text(value).strip()):
        if text in levels:
            return text
    in_a_term = any(name in term.variables for term in dataset.terms.terms)
    if name in dataset.formula.factors and not in_a_term:
        return str(value)
    raise ValueError(f"{name}={value!r} is not a level of the data, which has {listed(levels)}.")


def _number(dataset: Dataset, name: str, value: object, column: pd.Series) -> float:
    if not (isinstance(value, Real | Decimal | np.bool_) and np.isfinite(float(value))):
        raise ValueError(f"{name}={value!r} must be a finite number, as in the data.")
    if name in dataset.terms.categories:
        seen = np.unique(column)
        if float(value) not in seen:
            raise ValueError(
                f"{name}={value!r} is not a level of the data, which has {listed(seen.tolist())}."
            )
    return float(value)


def _date(dataset: Dataset, value: Any) -> Any:
    assert dataset.calendar is not None
    dates = as_dates(value, "date")
    holidays_matter = {"holiday", "day_off"} & set(dataset.variables) & set(dataset.calendar_terms)
    years = dataset.calendar.years_without_holidays(dates) if holidays_matter else []
    if years:
        warn(
            f"holidays has no date in {years[0]}, so {dates[0]} is taken not to be one. Refit with "
            "that year's holidays, or with a country's code such as 'US'.",
            DataWarning,
        )
    return dates[0]


def _full_name(name: str, value: object, names: tuple[str, ...]) -> str:
    """The one of `names` that `value` spells, in full or by its first three letters."""
    for full in names:
        if isinstance(value, str) and value.capitalize() in (full, full[:3]):
            return full
    raise ValueError(f"{name}={value!r} is not known. Use one of {list(names)}.")


def _implied(dataset: Dataset, values: dict[str, Any]) -> dict[str, Any]:
    """A group's covariates, a date's calendar and covariates, and whether a day is a day off."""
    implied = _constant_in_groups(dataset, values)
    if "date" in values:
        assert dataset.calendar is not None
        of_date = dataset.calendar.columns(np.array([values["date"]]))
        implied |= of_date[dataset.calendar_terms].iloc[0].to_dict()
    implied |= _from_covariates(dataset, values)

    if "day_off" in dataset.calendar_terms:
        if (implied | values).get("holiday"):
            implied["day_off"] = True
        elif "weekday" in values:
            implied |= _day_off(dataset, values["weekday"])
    return implied


def _constant_in_groups(dataset: Dataset, values: dict[str, Any]) -> dict[str, Any]:
    """For each group that is named, its values of the variables that never vary within a group."""
    table = dataset.cells[0]
    found = {}
    for name in {*dataset.formula.factors, "group"} & set(values) & set(table):
        group = level_names(pd.Series([values[name]]))[0]
        rows = table[level_names(table[name]) == group]
        if not len(rows):
            continue
        is_constant = table.groupby(name, observed=True).nunique().max() == 1
        for variable in is_constant.index[is_constant]:
            found[variable] = rows[variable].iloc[0]
    return found


def _from_covariates(dataset: Dataset, values: dict[str, Any]) -> dict[str, Any]:
    """The row of the user's covariates that a date or a group picks, if they pick one."""
    labels = pd.DataFrame({key: [values[key]] for key in ("date", "group") if key in values})
    covariates = dataset.covariates
    if covariates is None or not covariates.keys or not set(covariates.keys) <= set(labels):
        return {}
    row = covariates.matched(labels)[0].iloc[0].dropna()
    return {name: _value(dataset, str(name), value) for name, value in row.items()}


def _day_off(dataset: Dataset, weekday: str) -> dict[str, bool]:
    """The value of `day_off` on this weekday, if that can be told."""
    assert dataset.calendar is not None
    if "weekday" in dataset.calendar_terms:
        return {"day_off": WEEKDAYS.index(weekday) in dataset.calendar.weekend}
    table = dataset.cells[0]
    if "weekday" in table and "day_off" in table:
        # A user's names for the days say nothing, but the days that have them do.
        alike = dataset.table["weekday"] == weekday
        return {"day_off": bool(dataset.table["day_off"][alike].mean() > 0.5)}
    return {}


def typical_values(dataset: Dataset, variable: str, conditions: Mapping[str, Any]) -> list[Any]:
    """A variable's commonest levels, or its low, middle and high values."""
    if variable not in dataset.variables:
        raise ValueError(f"The regression has no {variable!r}, only {dataset.variables}.")
    known = completed(dataset, conditions)
    column = dataset.table[variable]
    if dataset.by in known:
        column = column[dataset.table[dataset.by] == known[dataset.by]]

    if variable == "season" and variable in dataset.calendar_terms:
        seasons = np.quantile(column, _SEASON_QUANTILES, method="nearest")
        return list(dict.fromkeys(_month_of(season) for season in seasons))
    values: list[Any]
    if column.nunique() <= _MOST_PLOTTED_VALUES or column.dtype.kind != "f":
        commonest = column.value_counts().head(_MOST_PLOTTED_VALUES)
        values = commonest[commonest > 0].sort_index().index.tolist()
    else:
        values = np.unique(np.quantile(column, _LOW_MIDDLE_HIGH, method="nearest")).tolist()
    return values


def _month_of(season: float) -> str:
    return MONTHS[int(season * 12) % 12]


def counterfactual(design: Design, values: Mapping[str, Any]) -> tuple[pd.DataFrame, Array]:
    """The covariate patterns with `values` set in all of them, and how many rows each has."""
    table = design.table.copy()
    sizes = design.sizes.astype(float)
    if "day_off" in values and "weekday" in table and "weekday" not in values:
        # No Tuesday in the data becomes a Sunday by being called a day off.
        alike = (table["day_off"] == values["day_off"]).to_numpy()
        if alike.any():
            table = table[alike]
            sizes = sizes[alike]

    for name, value in values.items():
        column = design.table[name]
        is_group = name in design.dataset.formula.factors
        if isinstance(column.dtype, pd.CategoricalDtype) and not is_group:
            if value not in column.cat.categories:
                raise ValueError(f"The data have no {name} {value!r}, so nothing is known of one.")
            table[name] = pd.Categorical([value] * len(table), dtype=column.dtype)
            continue
        table[name] = value
        if column.dtype.kind in "fb" and not is_group:
            _warn_of_extrapolation(design, name, float(value), column.to_numpy(float))
    if not len(table.columns):
        return table, sizes

    # Patterns that have become alike are joined.
    pattern = table.groupby(list(table), observed=True, sort=False).ngroup().to_numpy()
    _, first = np.unique(pattern, return_index=True)
    return table.iloc[first], np.bincount(pattern, sizes)


def _warn_of_extrapolation(design: Design, name: str, value: float, seen: Array) -> None:
    if name == "season" and name in design.dataset.calendar_terms:
        round_the_year = np.abs((seen - value + 0.5) % 1 - 0.5)
        if round_the_year.min() > _NEAR_SEASON:
            warn(
                f"No day{design.suffix} was seen near {_month_of(value)}, so this is "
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
