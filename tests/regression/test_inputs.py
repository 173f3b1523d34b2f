"""Covariates reach the right rows, and bad input is named."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.regression.inputs.dataset import Dataset
from kjbayes.regression.inputs.design import designs_of

DATES = pd.date_range("2024-04-20", periods=30)
WEATHER = pd.DataFrame({"x": np.arange(30.0) ** 2, "sky": list("abc") * 10}, index=DATES)


def counts(days=30, bins=24, **options):
    table = np.random.default_rng(0).poisson(50, (days, bins))
    return kj.Counts(table, **{"unit": "hours", "dates": DATES[:days]} | options)


def table_of(data, formula, covariates=None, by=None, holidays=None):
    dataset = Dataset.of(data, formula, covariates, by, holidays)
    designs_of(dataset)
    return dataset.table


@pytest.mark.parametrize(
    "given",
    [
        WEATHER[::-1],
        WEATHER.set_axis(DATES.strftime("%Y-%m-%d")),
        WEATHER.set_axis(DATES.date),
        WEATHER.tz_localize("Pacific/Auckland"),
        WEATHER.to_period("D"),
        WEATHER[::-1].reset_index(names="date"),
        WEATHER["x"],
        WEATHER.reindex(pd.date_range("2024-01-01", "2024-12-31")).assign(unused=np.nan),
    ],
)
def test_covariates_are_matched_by_date(given):
    np.testing.assert_array_equal(table_of(counts(), "x", given)["x"], WEATHER["x"])


def test_covariates_are_matched_by_group_by_both_or_by_event():
    data = {7: counts(), 3: counts(10)}
    assert (
        table_of(data, "x", pd.DataFrame({"x": [1, 2]}, index=[3, 7]))["x"].tolist()
        == [2] * 30 + [1] * 10
    )
    both = pd.concat({3: WEATHER + WEATHER, 7: WEATHER})
    np.testing.assert_array_equal(
        table_of(data, "x", both)["x"], [*WEATHER["x"], *2 * WEATHER["x"][:10]]
    )
    stamps = DATES[::-1] + pd.to_timedelta(np.random.default_rng(0).uniform(0, 24, 30), "h")
    by_date, by_event = (
        table_of(stamps, "x", one)["x"] for one in (WEATHER, WEATHER.set_axis(stamps))
    )
    np.testing.assert_array_equal(by_date, WEATHER["x"][::-1])
    np.testing.assert_array_equal(by_event, WEATHER["x"])


def test_the_calendar_comes_from_the_dates():
    table = table_of(counts(), "weekday + holiday + trend", holidays="DE-NW")
    assert table["weekday"].tolist() == DATES.day_name().tolist()
    assert DATES[table["holiday"]].strftime("%d %b").tolist() == ["01 May", "09 May"]
    assert table["trend"].iloc[-1] == pytest.approx(29 / 365.2425)
    listed = table_of(counts(), "day_off", holidays=["2024-04-23"])["day_off"]
    np.testing.assert_array_equal(listed, (DATES.day_of_week > 4) | (DATES == "2024-04-23"))
    own = WEATHER.assign(holiday=DATES == "2024-04-23")
    np.testing.assert_array_equal(table_of(counts(), "day_off", own)["day_off"], listed)


def test_formulas_have_interactions_splines_and_pooling():
    dataset = Dataset.of(
        {"a": counts(), "b": counts()}, "sky * log1p(x) + bs(trend, df=3)", WEATHER, None, None
    )
    assert dataset.formula.factors == ("group",)
    assert designs_of(dataset)[0].matrix.shape == (60, 2 + 1 + 2 + 3 + 1)


def test_an_unobserved_day_needs_no_covariates():
    table = counts().counts.copy()
    table[5] = np.nan
    data = kj.Counts(table, unit="hours", dates=DATES)
    assert len(table_of(data, "x", WEATHER.drop(DATES[5]))) == 29


@pytest.mark.parametrize(
    ("formula", "covariates", "options", "message"),
    [
        ("x", WEATHER.drop(DATES[3]), {}, "no row for 2024-04-23"),
        ("x", pd.concat([WEATHER, WEATHER[4:5]]), {}, "more than one row for 2024-04-24"),
        ("x", WEATHER.mask(WEATHER == 4), {}, "'x' is NaN.*2024-04-22"),
        ("sky", WEATHER.mask(WEATHER == "c"), {}, "'sky' is NaN.*2024-04-22"),
        ("log(x)", WEATHER, {}, r"log\(x\) is not finite.*2024-04-20"),
        ("x", WEATHER.reset_index(drop=True), {}, "indexed by date"),
        ("x", WEATHER.astype(str).replace("4.0", "n/a"), {}, "'x' holds text such as 'n/a'"),
        ("skyy", WEATHER, {}, "Did you mean 'sky'"),
        ("x + y", WEATHER.assign(y=3 - 2 * WEATHER["x"]), {}, "y is collinear with x"),
        ("weekday + day_off", None, {}, "day_off is collinear.*by='day_off'"),
        ("x", WEATHER.assign(x=1), {}, "'x' is 1.0 throughout"),
        ("season", None, {}, "four months.*2024-04-20 to 2024-05-19"),
        ("C(x)", WEATHER, {}, "too few days"),
        (
            "weekday",
            None,
            {"by": "holiday", "holidays": "DE-NW"},
            "too few days where holiday is True",
        ),
        ("holiday", None, {}, "needs holidays="),
        ("1", None, {"holidays": "DE-XX"}, "regions are"),
        ("1", None, {"holidays": ["soon"]}, "must be dates"),
        ("1", WEATHER, {"by": "clouds"}, "'clouds' is not a column"),
        ("sky", WEATHER, {"by": "sky"}, "Drop it from the formula"),
        ("count ~ x", WEATHER, {}, "response"),
        ("0 + sky", WEATHER, {}, "intercept"),
        ("x +", WEATHER, {}, "cannot be read"),
        ("(x | sky)", WEATHER, {}, r"\(1 \| column\)"),
        ("(1 | group)", None, {}, "keys of a dict"),
        ("eval(sky)", WEATHER, {}, "calls eval"),
        ("np.load(sky)", WEATHER, {}, "calls np.load"),
        ("I(np)", WEATHER, {}, "'np' is not a column"),
        ("1", None, {"priors": {"shift": 0}}, "positive"),
        ("1", None, {"components": "two"}, "whole number"),
    ],
)
def test_bad_input_is_named(formula, covariates, options, message):
    with pytest.raises(ValueError, match=message):
        kj.regress(counts(), formula, covariates, **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ({}, "at least one group"),
        ({"a": counts(), "b": counts(unit="degrees")}, "'b' is Counts in degrees"),
        ({"a": counts(), "b": counts(dates=None)}, "Only one of 'a' and 'b' has dates"),
        ({"a": counts(), "b": counts(bins=7)}, "do not line up"),
        (counts(dates=None), "these data have none"),
    ],
)
def test_groups_that_do_not_match_are_named(data, message):
    with pytest.raises(ValueError, match=message):
        kj.regress(data, "weekday")


def test_a_rate_needs_dated_events_with_windows_and_no_covariates_by_event():
    stamps = DATES[::3] + pd.to_timedelta(np.random.default_rng(0).uniform(0, 24, 10), "h")
    events = kj.Events(stamps, windows=[(DATES[0], DATES[-1] + pd.Timedelta(days=1))])
    dataset = Dataset.of(events, "x", WEATHER, None, None, rate=True)
    assert dataset.rate
    assert dataset.rows.counts.sum(axis=1).tolist() == [1, 0, 0] * 10
    assert not Dataset.of(counts(), "x", WEATHER, None, None, rate=True).rate
    for data, covariates, message in [
        (kj.Events([1.0, 2.0]), None, "no dates"),
        ({"a": events, "b": kj.Events(stamps)}, None, "'b' have no windows"),
        (events, pd.DataFrame({"x": range(10)}), "a row for each event"),
    ]:
        with pytest.raises(ValueError, match=message):
            Dataset.of(data, "1", covariates, None, None, rate=True)
