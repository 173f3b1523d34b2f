"""The covariates that follow from a date: weekday, season, trend, holidays and days off."""

import warnings
from collections.abc import Sequence
from copy import deepcopy
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from pandas.api.types import is_bool_dtype
from pandas.tseries.holiday import AbstractHolidayCalendar

from kjbayes.parsing.dates import as_dates
from kjbayes.utils.alerts import DataWarning, warn
from kjbayes.utils.units import TAU, Array

CALENDAR_TERMS = ("weekday", "season", "trend", "holiday", "day_off")
WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")
MONTHS = (
    "January", "February", "March", "April", "May", "June", "July", "August", "September",
    "October", "November", "December",
)  # fmt: skip
DAYS_IN_A_YEAR = 365.2425
# The months of data needed for annual harmonics. A second one repeats every six months, so it
# needs nearly all of the year.
_MONTHS_FOR_TWO = 10
_MONTHS_FOR_ONE = 4
# The years around the data whose holidays a calendar keeps, for predictions.
_YEARS_BEFORE = np.timedelta64(1, "Y")
_YEARS_AFTER = np.timedelta64(5, "Y")
_ONE_YEAR = np.timedelta64(1, "Y")


def weekday_numbers(dates: Array) -> Array:
    """0 for Monday. Day 0, in 1970, was a Thursday."""
    return (dates.astype(np.int64) + 3) % 7


def year_fractions(dates: Array, days_in_a_year: float = DAYS_IN_A_YEAR) -> Array:
    """How far through its year each date lies, from 0 to about 1."""
    day_of_year: Array = (dates - dates.astype("M8[Y]")).astype(float)
    return day_of_year / days_in_a_year


def is_year_end(dates: Array) -> Array:
    """From 24 December to 2 January, when many who have no holiday stay at home."""
    new_year = (dates + np.timedelta64(8, "D")).astype("M8[Y]").astype("M8[D]")
    days_since: Array = (dates - new_year).astype(int)
    return days_since <= 1


def harmonics(fractions: Any, count: int) -> Array:
    """The sines, then the cosines, of the first annual harmonics. Shape (dates, 2 * count)."""
    angles = TAU * np.asarray(fractions, dtype=float)[:, None] * np.arange(1, count + 1)
    return np.hstack([np.sin(angles), np.cos(angles)])


def harmonics_supported(fractions: Array) -> int:
    """How many annual harmonics these days can carry: 0, 1 or 2."""
    months = len(np.unique(np.floor(fractions * 12) % 12))
    if months >= _MONTHS_FOR_TWO:
        return 2
    return 1 if months >= _MONTHS_FOR_ONE else 0


def _national(code: str) -> Any:
    """The holidays package's calendar for a code such as "US" or "DE-NW"."""
    import holidays

    country, _, region = code.strip().partition("-")
    country = country.upper()
    supported = holidays.list_supported_countries()
    regions = {name.upper(): name for name in supported.get(country, ())}
    if country not in supported or (region and region.upper() not in regions):
        known = f" Its regions are {supported[country]}." if country in supported else ""
        raise ValueError(
            f"holidays={code!r} is not known to the holidays package. Give a country's code such "
            f"as 'US', with a region as in 'DE-NW', or a list of dates.{known}"
        )
    return holidays.country_holidays(country, subdiv=regions.get(region.upper()))


def _years(dates: Array) -> Array:
    return np.unique(dates.astype("M8[Y]"))


def _look_up(national: Any, years: Array) -> tuple[Array, Array, Array]:
    """Every day of these years, whether it is a holiday, and whether it is off."""
    days = np.concatenate([np.arange(year, year + _ONE_YEAR, dtype="M8[D]") for year in years])
    # A calendar learns a year's worked weekends only when it is asked for that year's holidays.
    flags = [(day in national, not national.is_working_day(day)) for day in days.tolist()]
    holiday, off = np.array(flags).T
    return days, holiday, off


def _as_text(dates: Array) -> tuple[str, ...]:
    return tuple(map(str, np.unique(dates)))


def _is_country_code(holidays: object) -> bool:
    """Whether it is text such as "US" or "JP-13", and not a date."""
    if not isinstance(holidays, str):
        return False
    country, _, _ = holidays.partition("-")
    return not any(map(str.isdigit, country))


def _listed_holidays(holidays: Any, years: Array) -> Array:
    """The dates of a list, or those that a pandas calendar has in `years`."""
    if isinstance(holidays, AbstractHolidayCalendar):
        holidays = holidays.holidays(f"{years[0]}-01-01", f"{years[-1]}-12-31")
    elif isinstance(holidays, pd.DataFrame) or is_bool_dtype(holidays):
        raise ValueError(
            "holidays must be dates, and is a table or flags. Give its dates alone, or put "
            "a column `holiday` of True and False in covariates."
        )
    return as_dates(holidays, "holidays")


@dataclass(frozen=True)
class Calendar:
    """The holidays and days off of one place, in a form that is saved with a fit.

    `origin` is the date from which `trend` counts, and `weekend` has 0 for Monday.

    The holidays of the years in and around the data are `listed`, so that a saved fit keeps them
    whatever the holidays package says later. Its `code` gives those of other years. A day is off if
    it is a holiday or on the weekend, and the reverse on the `exceptions`: a Saturday that is
    worked to make up for a bridge day, or a Friday from before a country moved its weekend.
    """

    origin: str
    code: str | None = None
    listed: Sequence[str] | None = None
    weekend: Sequence[int] = (5, 6)
    exceptions: Sequence[str] = ()
    days_in_a_year: float = DAYS_IN_A_YEAR

    @classmethod
    def of(cls, dates: Array, holidays: Any) -> Self:
        """`holidays` is a code, a calendar of the holidays package or of pandas, or some dates."""
        origin = str(dates.min())
        if holidays is None:
            return cls(origin)
        first, last = _years(dates)[[0, -1]]
        years = np.arange(first - _YEARS_BEFORE, last + _YEARS_AFTER + _ONE_YEAR)
        if _is_country_code(holidays):
            calendar = cls._of_country(dates, years, _national(holidays), holidays)
        elif hasattr(holidays, "is_working_day"):
            calendar = cls._of_country(dates, years, deepcopy(holidays), None)
        else:
            calendar = cls(origin, listed=_as_text(_listed_holidays(holidays, years)))

        empty = calendar.years_without_holidays(dates, ask=False)
        if empty:
            warn(
                f"holidays has no date in {', '.join(empty)}, so none of the data's days then is "
                "taken as a holiday. Add the dates, or give a country's code such as 'US'.",
                DataWarning,
            )
        return calendar

    @classmethod
    def _of_country(cls, dates: Array, years: Array, national: Any, code: str | None) -> Self:
        has_data = np.isin(years, _years(dates))
        within_data = _look_up(national, years[has_data])
        # The package may warn that it does not know a year, which matters only for the data's.
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            around_data = _look_up(national, years[~has_data])
        days, holiday, off = map(np.concatenate, zip(within_data, around_data, strict=True))

        # The weekend is the days of the week that are mostly off in the data's years. Holidays
        # count too, since some calendars list every Sunday as one.
        weekday = weekday_numbers(days)
        in_data = np.isin(days.astype("M8[Y]"), years[has_data])
        share_off = [off[in_data & (weekday == number)].mean() for number in range(7)]
        weekend = tuple(number for number in range(7) if share_off[number] > 0.5)

        is_exception = off != (holiday | np.isin(weekday, weekend))
        return cls(
            origin=str(dates.min()),
            code=code,
            listed=_as_text(days[holiday]),
            weekend=weekend,
            exceptions=_as_text(days[is_exception]),
        )

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        """A saved calendar, checked. Files of format 2 do not give the length of their year."""
        calendar = replace(cls(**stored), days_in_a_year=stored.get("days_in_a_year", 365.2425))
        dates = np.array([calendar.origin, *(calendar.listed or ()), *calendar.exceptions], "M8[D]")
        if (
            np.isnat(dates).any()
            or not isinstance(calendar.code, str | None)
            or not set(calendar.weekend) <= set(range(7))
            or not 365 <= calendar.days_in_a_year <= 366
        ):
            raise ValueError("its calendar is not valid")
        return calendar

    @property
    def knows_holidays(self) -> bool:
        return self.listed is not None

    @property
    def _listed_dates(self) -> Array:
        return np.array(self.listed or [], dtype="M8[D]")

    def _unlisted_years(self, dates: Array) -> Array:
        return np.setdiff1d(_years(dates), _years(self._listed_dates))

    def years_without_holidays(self, dates: Array, *, ask: bool = True) -> list[str]:
        """The years of `dates` that the holidays leave empty, unless a code is there to `ask`."""
        if not self.knows_holidays or (ask and self.code is not None):
            return []
        return list(map(str, self._unlisted_years(dates)))

    def _holidays_and_days_off(self, dates: Array) -> tuple[Array, Array]:
        """Two masks of the `dates`."""
        holiday = np.isin(dates, self._listed_dates)
        off = holiday | np.isin(weekday_numbers(dates), self.weekend)
        off ^= np.isin(dates, np.array(self.exceptions, dtype="M8[D]"))
        if self.code is None:
            return holiday, off

        unlisted_years = self._unlisted_years(dates)
        if len(unlisted_years):
            days, holidays, days_off = _look_up(_national(self.code), unlisted_years)
            is_unlisted = np.isin(dates, days)
            rows = np.searchsorted(days, dates[is_unlisted])
            holiday[is_unlisted] = holidays[rows]
            off[is_unlisted] = days_off[rows]
        return holiday, off

    def is_weekday_holiday(self, dates: Array) -> Array:
        """Whether each date is a holiday outside the weekend."""
        holiday, _ = self._holidays_and_days_off(dates)
        return holiday & ~np.isin(weekday_numbers(dates), self.weekend)

    def columns(self, dates: Array) -> pd.DataFrame:
        """Every calendar term, with a row for each date."""
        weekday = weekday_numbers(dates)
        holiday, off = self._holidays_and_days_off(dates)
        days_from_origin = (dates - np.datetime64(self.origin)).astype(float)
        return pd.DataFrame(
            {
                "weekday": pd.Categorical.from_codes(weekday, pd.Index(WEEKDAYS), ordered=True),
                "season": year_fractions(dates, self.days_in_a_year),
                "trend": days_from_origin / self.days_in_a_year,
                "holiday": holiday,
                "day_off": off,
            }
        )
