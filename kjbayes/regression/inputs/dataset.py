"""Everything that a regression was given, checked and joined."""

import re
from dataclasses import dataclass, replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from kjbayes.core.data.calendar import CALENDAR_TERMS, Calendar, harmonics_supported
from kjbayes.core.data.checks.variation import ENOUGH_DAYS
from kjbayes.core.data.counts import Counts
from kjbayes.core.data.events import Events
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

_CYCLES = re.compile(r"(?i)week_?day|day_?of_?(the_)?week|dow|wday|month|quarter|season")


@dataclass(frozen=True, eq=False)
class Dataset:
    """The data by group, and the formula and covariates that are to explain them.

    `every_row` includes the days on which nothing was watched. `rows` leaves those out. With
    `rate`, the data are events, and the rows are days so that their number is modelled too. A
    loaded fit has `saved_terms`, and so learns nothing anew from its data.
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
        groups, formula = as_groups(data), Formula.parse(text)
        if not (by is None or isinstance(by, str)):
            raise ValueError(f"by={by!r} must name one column, such as 'day_off'.")
        if len(groups) > 1 and "group" not in (*formula.variables, by):
            formula = Formula.parse(f"{formula.text} + (1 | group)")
        counted = isinstance(next(iter(groups.values())), Counts)
        if not isinstance(rate, bool | np.bool_):
            raise ValueError(f"rate={rate!r} must be True or False.")
        if rate := bool(rate) and not counted:
            _check_for_rate(groups)
        rows = rows_of(groups, by_day=counted, rate=rate)
        if holidays is not None and rows.dates is None:
            raise ValueError("holidays needs data with dates. Give the data theirs, or drop it.")
        if not len(rows):
            raise ValueError("The data hold no events, so there is nothing to fit.")
        calendar = None if rows.dates is None else Calendar.of(rows.dates, holidays)
        table = None if covariates is None else as_frame(covariates)
        _check_names(formula, by, groups, [] if table is None else list(table), calendar)
        dataset = cls(groups, rows, formula, by, None, calendar, rate)
        if table is not None:
            dataset = dataset._with_covariates(table)
        by_event = dataset.covariates is not None and not dataset.covariates.keys
        if isinstance(rows, EventRows) and not by_event and _has_busy_days(rows):
            dataset = replace(dataset, every_row=rows_of(groups, by_day=True))
        return dataset

    def _with_covariates(self, table: pd.DataFrame) -> Self:
        wanted = set(self.variables)
        if "day_off" in wanted and not (self.calendar and self.calendar.knows_holidays):
            wanted.add("holiday")
        categories = self.formula.categories | set(filter(None, [self.by]))
        rows = self.labels(self.every_row.dates, self.every_row.groups)[self.watched]
        given = Covariates.of(table, self.groups, rows, self.every_row.noun, wanted, categories)
        _check_names(self.formula, self.by, self.groups, given.names, self.calendar)
        for name in self.formula.bare & set(given.names):
            if _numbers_the_calendar(name, given.table[name]):
                own = given.matched(rows)[0][name]
                if name == "weekday" and "date" in rows and _is_the_weekday(own, rows["date"]):
                    given, outcome = given.without(name), "so the dates' own weekday is used"
                else:
                    outcome = "and is fitted as one straight line"
                warn(
                    f"The covariate {name!r} holds whole numbers, {outcome}. Write C({name}) for "
                    f"a level for each number, or I({name}) for a line.",
                    DataWarning,
                )
        return replace(self, covariates=given)

    @cached_property
    def group_names(self) -> list[str]:
        return _names(self.groups)

    @cached_property
    def watched(self) -> Array:
        """Which of `every_row` are `rows`."""
        rows = self.every_row
        return rows.exposure.any(axis=1) if isinstance(rows, DayRows) else np.ones(len(rows), bool)

    @cached_property
    def rows(self) -> DayRows | EventRows:
        return self.every_row.select(self.watched)

    @property
    def variables(self) -> list[str]:
        return list(dict.fromkeys([*self.formula.variables, *filter(None, [self.by])]))

    @property
    def calendar_terms(self) -> list[str]:
        """The names that come from the date, and not from a column of the same name."""
        own = self.covariates.names if self.covariates else []
        return [name for name in CALENDAR_TERMS if name not in own] if self.calendar else []

    def labels(self, dates: Array | None, groups: Array) -> pd.DataFrame:
        """The date and the group of each row, where the data have them."""
        labels = pd.DataFrame(index=range(len(groups)))
        if dates is not None:
            labels["date"] = dates
        if self.group_names:
            labels["group"] = np.array(self.group_names)[groups]
        return labels

    def variables_at(self, labels: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
        """Every variable on these dates and groups, with NaN if unknown, and where no row is."""
        table, absent = labels.copy(), np.zeros(len(labels), dtype=bool)
        if self.calendar is not None:
            dates, index = np.unique(labels["date"].to_numpy("M8[D]"), return_inverse=True)
            table = table.join(self.calendar.columns(dates).iloc[index].reset_index(drop=True))
        if self.group_names:
            table["group"] = pd.Categorical(table["group"], self.group_names, ordered=True)
        if self.covariates is not None and self.covariates.names:
            own, absent = self.covariates.matched(labels)
            table[list(own)] = own
            listed = self.calendar is not None and self.calendar.knows_holidays
            if "holiday" in own and "day_off" in self.calendar_terms and not listed:
                table["day_off"] |= _holiday_flags(own["holiday"])
        return table, absent

    @cached_property
    def table(self) -> pd.DataFrame:
        """The variables of the formula and `by`, with a row for each of `rows`."""
        labels = self.labels(self.every_row.dates, self.every_row.groups)
        table, absent = self.variables_at(labels)
        if (absent := absent & self.watched).any():
            assert self.covariates is not None
            raise ValueError(
                f"{self.covariates.absence(labels[absent], self.group_names)} "
                f"In all, {absent.sum():,} of the data's {self.rows.noun}s lack one. Add the rows, "
                f"or remove those {self.rows.noun}s from the data."
            )
        table = table[self.variables][self.watched].reset_index(drop=True)
        for name, column in table.items():
            unknown = ~np.isfinite(column) if column.dtype.kind == "f" else column.isna()
            self._check_known(f"The covariate {name!r} is NaN or infinite", unknown.to_numpy())
            if isinstance(column.dtype, pd.CategoricalDtype):
                table[name] = column.cat.remove_unused_categories()
        return table

    def _check_known(self, cause: str, unknown: Array) -> None:
        if unknown.any():
            rows = self.rows
            labels = self.labels(rows.dates, rows.groups)[unknown]
            where = describe_key(labels, labels.columns) or f"row {unknown.argmax():,}"
            raise ValueError(
                f"{cause} for {unknown.sum():,} of the {rows.noun}s, first at {where}. Mend those "
                f"values, or remove those {rows.noun}s from the data."
            )

    @cached_property
    def cells(self) -> tuple[pd.DataFrame, Array]:
        """The distinct rows of `table`, and which of them each row is."""
        if not self.variables:
            return self.table.iloc[:1], np.zeros(len(self.table), dtype=int)
        index = self.table.groupby(self.variables, observed=True, sort=False).ngroup().to_numpy()
        first = np.unique(index, return_index=True)[1]
        return self.table.iloc[first].reset_index(drop=True), index

    @cached_property
    def terms(self) -> Terms:
        if self.saved_terms is not None:
            return self.saved_terms
        (table, index), formula = self.cells, self.formula
        for name in formula.variables:
            # Only one of a dict's stations may have seen anything.
            pooled_group = name == "group" and name in formula.factors and len(self.groups) > 1
            if table[name].nunique() < 2 and name != "season" and not pooled_group:
                raise ValueError(self._constant_message(name, table[name].iloc[0]))
        if "season" in formula.variables and "season" in self.calendar_terms:
            assert self.rows.dates is not None
            if not (count := harmonics_supported(table["season"].to_numpy())):
                raise ValueError(
                    f"season needs days in at least four months of the year, and the data run from "
                    f"{self.rows.dates.min()} to {self.rows.dates.max()}. Drop it, or use trend."
                )
            formula = formula.with_season(count)
        pooled = sum(table[name].nunique() for name in formula.factors)
        terms = Terms.learn(formula.products, table, np.bincount(index), pooled)
        for label, column in zip(terms.labels, terms.matrix.T, strict=True):
            if not (finite := np.isfinite(column)).all():
                self._check_known(f"The term {label} is not finite", ~finite[index])
        return terms

    def _constant_message(self, name: str, value: Any) -> str:
        empty = [str(key) for key, data in self.groups.items() if not data.n]
        if empty and isinstance(self.rows, EventRows):
            return (
                f"{name!r} is {value} for every event, so it cannot explain their times. Drop it "
                f"from the formula. To count the groups that saw nothing, {listing(empty)}, give "
                "rate=True."
            )
        return (
            f"{name!r} is {value} throughout the data, so it can explain nothing. Drop it from "
            "the formula."
        )


def rows_of(groups: Groups, *, by_day: bool, rate: bool = False) -> DayRows | EventRows:
    if rate:
        return rows_for_rate(groups)
    if by_day:
        return day_rows(common_tables(groups))
    return event_rows([data for data in groups.values() if isinstance(data, Events)])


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
                f"rate=True needs to know when events were watched for, and {which} have no "
                "windows. Give Events(..., windows=[(start, end)]), or use kj.read_sightings."
            )


def _numbers_the_calendar(name: str, column: pd.Series) -> bool:
    """Whether a column holds codes for parts of the week or the year, which are no amounts."""
    if not _CYCLES.fullmatch(name) or column.dtype.kind != "f":
        return False
    return bool(column.nunique() > 2 and column.dropna().isin(range(13)).all())


def _is_the_weekday(codes: pd.Series, dates: pd.Series) -> bool:
    pairs = pd.DataFrame({"code": codes.to_numpy(), "day": dates.dt.day_of_week.to_numpy()})
    pairs = pairs.drop_duplicates()
    return bool(pairs["code"].is_unique and pairs["day"].is_unique)


def _names(groups: Groups) -> list[str]:
    return [] if None in groups else list(map(str, groups))


def _has_busy_days(rows: EventRows) -> bool:
    if rows.dates is None:
        return False
    days = len(np.unique(rows.dates.astype(np.int64) * (rows.groups.max() + 1) + rows.groups))
    return days >= ENOUGH_DAYS and len(rows) > BUSY_DAY * days


def _holiday_flags(column: pd.Series) -> Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        raise ValueError(
            "day_off needs the column 'holiday' as True or False, and it holds text. Convert it, "
            "or give holidays= a code such as 'US' or a list of dates."
        )
    return column.to_numpy(float) > 0


def _check_names(
    formula: Formula, by: str | None, groups: Groups, own: list[str], calendar: Calendar | None
) -> None:
    known = [*own, *(CALENDAR_TERMS if calendar else ()), *(["group"] if _names(groups) else [])]
    for name in [*formula.variables, *filter(None, [by])]:
        if name == "holiday" and name not in own and calendar and not calendar.knows_holidays:
            raise ValueError("holiday needs holidays=: a code such as 'US', or a list of dates.")
        if name in known:
            continue
        if name in CALENDAR_TERMS:
            mend = "It comes from dates, and these data have none."
        elif name == "group":
            mend = "It comes from the keys of a dict of data."
        else:
            close = "".join(f"Did you mean {x!r}? " for x in get_close_matches(name, known, 1))
            mend = f"{close}The names available are {list(dict.fromkeys(known))}."
        raise ValueError(f"{name!r} is not a column of covariates. {mend}")
    if by in formula.variables:
        raise ValueError(
            f"by={by!r} already gives each of its values a mixture. Drop it from the formula."
        )
