"""Everything that a regression was given, checked and joined."""

import re
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from kjbayes.core.data.calendar import CALENDAR_TERMS, Calendar, harmonics_supported
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
from kjbayes.core.data.variation import ENOUGH_DAYS
from kjbayes.reading.report import listing
from kjbayes.regression.inputs.covariates import Covariates, as_frame, describe_key
from kjbayes.regression.inputs.formula import Formula
from kjbayes.regression.inputs.rows import (
    BUSY_DAY,
    DayRows,
    EventRows,
    Groups,
    as_groups,
    common_tables,
    day_rows,
    event_rows,
    rows_for_rate,
)
from kjbayes.regression.inputs.terms import Terms
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import Array

_PARTS_OF_CALENDAR = re.compile(r"(?i)week_?day|day_?of_?(the_)?week|dow|wday|month|quarter|season")
# Weekdays, months and seasons are numbered from 0 or 1, up to 12 at most.
_CALENDAR_CODES = range(13)


@dataclass(frozen=True, eq=False)
class Dataset:
    """The data by group, and the formula and covariates that are to explain them.

    Attributes
    ----------
    groups : dict
        The data by key. A single data set has the key None.
    every_row : DayRows or EventRows
        Includes the days with no exposure, which `rows` leaves out.
    by : str or None
        The variable whose every value gets a separate mixture.
    calendar : Calendar or None
        None if the data have no dates.
    rate : bool
        Whether the data are events whose number is modelled too. The rows are then days.
    saved_terms : Terms or None
        Those of a loaded fit, which therefore learns nothing anew from its data.
    """

    groups: Groups
    every_row: DayRows | EventRows
    formula: Formula
    by: str | None
    covariates: Covariates | None
    calendar: Calendar | None
    rate: bool = False
    saved_terms: Terms | None = None

    @classmethod
    def of(
        cls, data: Any, text: object, covariates: Any, by: object, holidays: Any, rate: bool = False
    ) -> Self:
        """Check and join the arguments of `regress`. `text` is the formula."""
        groups = as_groups(data)
        formula = Formula.parse(text)
        if not (by is None or isinstance(by, str)):
            raise ValueError(f"by={by!r} must name one column, such as 'day_off'.")
        if len(groups) > 1 and "group" not in _variables(formula, by):
            formula = Formula.parse(f"{formula.text} + (1 | group)")

        rows, rate = _checked_rows(groups, rate)
        if holidays is not None and rows.dates is None:
            raise ValueError("holidays needs data with dates. Give the data theirs, or drop it.")
        if not len(rows):
            raise ValueError("The data hold no events, so there is nothing to fit.")
        calendar = None if rows.dates is None else Calendar.of(rows.dates, holidays)

        table = None if covariates is None else as_frame(covariates)
        columns = [] if table is None else list(table)
        _check_names(formula, by, groups, columns, calendar)
        dataset = cls(groups, rows, formula, by, None, calendar, rate)
        if table is not None:
            dataset = dataset._with_covariates(table)

        # Many events a day are fitted as daily counts, unless each event has its covariates.
        covariates_by_event = dataset.covariates is not None and not dataset.covariates.keys
        if isinstance(rows, EventRows) and not covariates_by_event and _has_busy_days(rows):
            dataset = replace(dataset, every_row=rows_of(groups, by_day=True))
        return dataset

    def _with_covariates(self, table: pd.DataFrame) -> Self:
        wanted = set(self.variables)
        if "day_off" in wanted and not self._knows_holidays:
            wanted.add("holiday")
        categories = self.formula.categories
        if self.by:
            categories.add(self.by)

        rows = self._labels_of_every_row()[self.observed]
        noun = self.every_row.noun
        covariates = Covariates.of(table, self.groups, rows, noun, wanted, categories)
        _check_names(self.formula, self.by, self.groups, covariates.names, self.calendar)

        for name in self.formula.bare & set(covariates.names):
            if _numbers_the_calendar(name, covariates.table[name]):
                covariates = _with_calendar_codes_handled(covariates, name, rows)
        return replace(self, covariates=covariates)

    @cached_property
    def group_names(self) -> list[str]:
        return _group_names(self.groups)

    @cached_property
    def observed(self) -> Array:
        """Mask of `every_row` that gives `rows`: all events, or the days with any exposure."""
        rows = self.every_row
        if isinstance(rows, DayRows):
            return np.asarray(rows.exposure.any(axis=1))
        return np.ones(len(rows), bool)

    @cached_property
    def rows(self) -> DayRows | EventRows:
        return self.every_row.select(self.observed)

    @property
    def variables(self) -> list[str]:
        """Those of the formula, and then `by`."""
        return _variables(self.formula, self.by)

    @property
    def calendar_terms(self) -> list[str]:
        """The names that come from the date, and not from a column of the same name."""
        if not self.calendar:
            return []
        columns = self.covariates.names if self.covariates else []
        return [name for name in CALENDAR_TERMS if name not in columns]

    @property
    def _knows_holidays(self) -> bool:
        return self.calendar is not None and self.calendar.knows_holidays

    def labels(self, dates: Array | None, groups: Array) -> pd.DataFrame:
        """The date and the group of each row, where the data have them."""
        labels = pd.DataFrame(index=range(len(groups)))
        if dates is not None:
            labels["date"] = dates
        if self.group_names:
            labels["group"] = np.array(self.group_names)[groups]
        return labels

    def _labels_of_every_row(self) -> pd.DataFrame:
        return self.labels(self.every_row.dates, self.every_row.groups)

    def variables_at(self, labels: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """Every variable on these dates and groups, with NaN where it is unknown.

        Also returns a mask of the rows that the covariates lack.
        """
        table = labels.copy()
        if self.calendar is not None:
            dates = labels["date"].to_numpy("M8[D]")
            distinct_dates, date_of_row = np.unique(dates, return_inverse=True)
            by_date = self.calendar.columns(distinct_dates)
            table = table.join(by_date.iloc[date_of_row].reset_index(drop=True))
        if self.group_names:
            table["group"] = pd.Categorical(table["group"], self.group_names, ordered=True)
        if self.covariates is None or not self.covariates.names:
            return table, np.zeros(len(labels), dtype=bool)

        covariates, absent = self.covariates.matched(labels)
        table[list(covariates)] = covariates
        needs_holidays = "day_off" in self.calendar_terms and not self._knows_holidays
        if needs_holidays and "holiday" in covariates:
            table["day_off"] |= _holiday_flags(covariates["holiday"])
        return table, absent

    @cached_property
    def table(self) -> pd.DataFrame:
        """The variables of the formula and `by`, with a row for each of `rows`."""
        labels = self._labels_of_every_row()
        table, absent = self.variables_at(labels)
        absent = absent & self.observed
        if absent.any():
            assert self.covariates is not None
            cause = self.covariates.describe_absent(labels[absent], self.group_names)
            noun = self.rows.noun
            raise ValueError(
                f"{cause} In all, {absent.sum():,} of the data's {noun}s lack one. Add the rows, "
                f"or remove those {noun}s from the data."
            )

        table = table[self.variables][self.observed].reset_index(drop=True)
        for name, column in table.items():
            unknown = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
            self._check_known(f"The covariate {name!r} is NaN or infinite", unknown.to_numpy())
            if isinstance(column.dtype, pd.CategoricalDtype):
                table[name] = column.cat.remove_unused_categories()
        return table

    def _check_known(self, cause: str, unknown: Array) -> None:
        """Refuse the data if any of `rows` is `unknown`, and name the first."""
        if not unknown.any():
            return
        rows = self.rows
        labels = self.labels(rows.dates, rows.groups)[unknown]
        first = describe_key(labels, labels.columns) or f"row {unknown.argmax():,}"
        raise ValueError(
            f"{cause} for {unknown.sum():,} of the {rows.noun}s, first at {first}. Correct those "
            f"values, or remove those {rows.noun}s from the data."
        )

    @cached_property
    def cells(self) -> tuple[pd.DataFrame, Array]:
        """The covariate patterns, which are the distinct rows of `table`, and that of each row."""
        if not self.variables:
            return self.table.iloc[:1], np.zeros(len(self.table), dtype=int)
        grouped = self.table.groupby(self.variables, observed=True, sort=False)
        pattern_of_row = grouped.ngroup().to_numpy()
        _, first_rows = np.unique(pattern_of_row, return_index=True)
        patterns = self.table.iloc[first_rows].reset_index(drop=True)
        return patterns, pattern_of_row

    @cached_property
    def terms(self) -> Terms:
        """The formula's columns, with a row for each covariate pattern."""
        if self.saved_terms is not None:
            return self.saved_terms
        patterns, pattern_of_row = self.cells
        self._check_variables_vary(patterns)

        formula = self.formula
        if "season" in formula.variables and "season" in self.calendar_terms:
            formula = formula.with_season(self._season_harmonics(patterns))
        n_pooled = sum(patterns[name].nunique() for name in formula.factors)
        sizes = np.bincount(pattern_of_row)
        terms = Terms.learn(formula.products, patterns, sizes, n_pooled)

        for label, column in zip(terms.labels, terms.matrix.T, strict=True):
            finite = np.isfinite(column)
            if not finite.all():
                self._check_known(f"The term {label} is not finite", ~finite[pattern_of_row])
        return terms

    def _season_harmonics(self, patterns: pd.DataFrame) -> int:
        """How many annual harmonics the months of the data can support."""
        count = harmonics_supported(patterns["season"].to_numpy())
        if not count:
            dates = self.rows.dates
            assert dates is not None
            raise ValueError(
                "season needs days in at least four months of the year, and the data run from "
                f"{dates.min()} to {dates.max()}. Drop it, or use trend."
            )
        return count

    def _check_variables_vary(self, patterns: pd.DataFrame) -> None:
        for name in self.formula.variables:
            # Only one of a dict's stations may have seen anything.
            pooled_group = name == "group" and name in self.formula.factors and len(self.groups) > 1
            if patterns[name].nunique() < 2 and name != "season" and not pooled_group:
                raise self._constant_error(name, patterns[name].iloc[0])

    def _constant_error(self, name: str, value: object) -> ValueError:
        empty = [str(key) for key, data in self.groups.items() if not data.n]
        if empty and isinstance(self.rows, EventRows):
            return ValueError(
                f"{name!r} is {value} for every event, so it cannot explain their times. Drop it "
                f"from the formula. To count the groups that saw nothing, {listing(empty)}, give "
                "rate=True."
            )
        return ValueError(
            f"{name!r} is {value} throughout the data, so it can explain nothing. Drop it from "
            "the formula."
        )


def rows_of(groups: Groups, *, by_day: bool, rate: bool = False) -> DayRows | EventRows:
    if rate:
        return rows_for_rate(groups)
    if by_day:
        return day_rows(common_tables(groups))
    return event_rows([data for data in groups.values() if isinstance(data, Events)])


def _checked_rows(groups: Groups, rate: bool) -> tuple[DayRows | EventRows, bool]:
    """The rows, and whether they model a rate of events. Counts always model their totals."""
    if not isinstance(rate, bool | np.bool_):
        raise ValueError(f"rate={rate!r} must be True or False.")
    first = next(iter(groups.values()))
    are_counts = isinstance(first, Counts)
    rate = bool(rate) and not are_counts
    if rate:
        _check_for_rate(groups)
    return rows_of(groups, by_day=are_counts, rate=rate), rate


def _check_for_rate(groups: Groups) -> None:
    events = {key: data for key, data in groups.items() if isinstance(data, Events)}
    for key, data in events.items():
        which = "these" if key is None else f"those of {key!r}"
        if data.dates is None:
            raise ValueError(
                f"rate=True counts events for each day, and {which} have no dates. Give the events "
                "as datetimes, or drop rate."
            )
        if data.stated_windows is None:
            raise ValueError(
                f"rate=True needs to know the time of observation, and {which} have no "
                "windows. Give Events(..., windows=[(start, end)]), or use kj.read_sightings."
            )


def _variables(formula: Formula, by: str | None) -> list[str]:
    names = list(formula.variables)
    if by:
        names.append(by)
    return list(dict.fromkeys(names))


def _group_names(groups: Groups) -> list[str]:
    """The keys as text; none for a single data set."""
    if None in groups:
        return []
    return [str(key) for key in groups]


def _numbers_the_calendar(name: str, column: pd.Series) -> bool:
    """Whether a column holds codes for parts of the week or the year, which are no amounts."""
    if not _PARTS_OF_CALENDAR.fullmatch(name) or column.dtype.kind != "f":
        return False
    all_codes = column.dropna().isin(_CALENDAR_CODES).all()
    return bool(all_codes and column.nunique() > 2)


def _with_calendar_codes_handled(
    covariates: Covariates, name: str, rows: pd.DataFrame
) -> Covariates:
    """Warn of such codes. If they only number the dates' weekdays, the calendar's term is used."""
    matched, _ = covariates.matched(rows)
    outcome = "and is fitted as one straight line"
    if name == "weekday" and "date" in rows and _is_the_weekday(matched[name], rows["date"]):
        covariates = covariates.without(name)
        outcome = "so the dates' own weekday is used"
    warn(
        f"The covariate {name!r} holds whole numbers, {outcome}. Write C({name}) for "
        f"a level for each number, or I({name}) for a line.",
        DataWarning,
    )
    return covariates


def _is_the_weekday(codes: pd.Series, dates: pd.Series) -> bool:
    """Whether the codes and the days of the week match one to one."""
    weekdays = dates.dt.day_of_week
    pairs = pd.DataFrame({"code": codes.to_numpy(), "day": weekdays.to_numpy()})
    pairs = pairs.drop_duplicates()
    return bool(pairs["code"].is_unique and pairs["day"].is_unique)


def _has_busy_days(rows: EventRows) -> bool:
    if rows.dates is None:
        return False
    n_groups = rows.groups.max() + 1
    date_and_group = rows.dates.astype(np.int64) * n_groups + rows.groups
    n_days = len(np.unique(date_and_group))
    return n_days >= ENOUGH_DAYS and len(rows) > BUSY_DAY * n_days


def _holiday_flags(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(
            "day_off needs the column 'holiday' as True or False, and it holds text. Convert it, "
            "or give holidays= a code such as 'US' or a list of dates."
        )
    values: Array = column.to_numpy(float)
    return values > 0


def _check_names(
    formula: Formula, by: str | None, groups: Groups, columns: list[str], calendar: Calendar | None
) -> None:
    """Every variable must come from the `columns` of covariates, the calendar or the groups."""
    known = list(columns)
    if calendar:
        known += CALENDAR_TERMS
    if _group_names(groups):
        known.append("group")

    for name in _variables(formula, by):
        if name == "holiday" and name not in columns and calendar and not calendar.knows_holidays:
            raise ValueError("holiday needs holidays=: a code such as 'US', or a list of dates.")
        if name not in known:
            raise ValueError(f"{name!r} is not a column of covariates. {_hint(name, known)}")
    if by in formula.variables:
        raise ValueError(
            f"by={by!r} already gives each of its values a mixture. Drop it from the formula."
        )


def _hint(name: str, known: list[str]) -> str:
    """Where a name that is not `known` might have come from."""
    if name in CALENDAR_TERMS:
        return "It comes from dates, and these data have none."
    if name == "group":
        return "It comes from the keys of a dict of data."
    available = f"The names available are {list(dict.fromkeys(known))}."
    close = get_close_matches(name, known, 1)
    if close:
        return f"Did you mean {close[0]!r}? {available}"
    return available
