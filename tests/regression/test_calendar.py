"""Holidays and days off are those that the holidays package, or the user's list, gives."""

import holidays
import numpy as np
import pandas as pd
import pytest
from pandas.tseries.holiday import USFederalHolidayCalendar

import kjbayes as kj
from kjbayes.core.data.calendar import Calendar
from kjbayes.regression.conditions import completed
from tests.regression.days import dataset_of

DAYS = np.arange("2021-01-01", "2023-01-01", dtype="M8[D]")


def days_off(calendar, *dates):
    return calendar.columns(np.array(dates, "M8[D]"))["day_off"].tolist()


@pytest.mark.parametrize("given", [str, holidays.country_holidays])
def test_other_weekends_and_worked_saturdays(given):
    israel, china = (Calendar.of(DAYS, given(code)) for code in ("IL", "CN"))
    assert days_off(israel, "2022-07-01", "2022-07-02", "2022-07-03") == [True, True, False]
    # The weekend after Golden Week was worked.
    assert days_off(china, "2022-10-07", "2022-10-08", "2022-10-09", "2022-10-15") == [
        True, False, False, True,
    ]  # fmt: skip


@pytest.mark.parametrize("code", ["AE", "HU", "DE-NW"])
def test_every_day_agrees_with_the_package_in_any_year(code):
    days = np.concatenate([np.arange("2015-01-01", "2016-01-01", dtype="M8[D]"), DAYS])
    country, _, region = code.partition("-")
    national = holidays.country_holidays(country, region or None, years=[2015, 2021, 2022])
    columns = Calendar.of(DAYS, code.lower()).columns(days)
    assert columns["holiday"].tolist() == [day in national for day in days.tolist()]
    if hasattr(national, "_get_weekend") or code != "AE":  # older releases know one weekend
        assert columns["day_off"].tolist() == [
            not national.is_working_day(x) for x in days.tolist()
        ]


def test_the_users_calendar_is_used_whole_and_left_as_it_was():
    own = holidays.US(years=2021)
    own.append("2021-03-03")
    calendar = Calendar.of(DAYS, own)
    assert days_off(calendar, "2021-03-03", "2022-07-04", "2025-07-04", "2025-07-03") == [
        True, True, True, False,
    ]  # fmt: skip
    assert own.years == {2021}


@pytest.mark.parametrize(
    "given",
    [
        USFederalHolidayCalendar(),
        {"2021-07-05", "2022-07-04"},
        dict(holidays.US(years=[2021, 2022])),
        pd.Series(["2021-07-05", "2022-07-04"]),
        (day for day in ["2021-07-05", "2022-07-04"]),
    ],
)
def test_holidays_may_be_any_collection_of_dates(given):
    assert days_off(Calendar.of(DAYS, given), "2022-07-04", "2022-07-05") == [True, False]


def test_a_year_with_no_holidays_warns():
    with pytest.warns(kj.DataWarning, match="no date in 2022,"):
        Calendar.of(DAYS, list(holidays.US(years=2021)))
    with pytest.warns(kj.DataWarning, match="no date in 2021, 2022,"):
        Calendar.of(DAYS, list(holidays.US()))
    dataset = dataset_of("day_off", None, holidays="2023-07-04")
    with pytest.warns(kj.DataWarning, match="no date in 2024"):
        completed(dataset, {"date": "2024-07-04"})
