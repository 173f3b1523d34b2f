"""`changes` on real counts: beside the raw ones, with other mixtures, and for placebos."""

import pickle

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.core.days.curves import CELL_EDGES
from kjbayes.regression.fitting.likelihood import intensities
from kjbayes.regression.submodels.counterfactual import Counterfactual
from studies import changes as study
from studies.regression import against_refits
from studies.series import as_counts
from tests.regression.test_fits import quickly


@pytest.fixture(scope="module")
def road():
    return study.i94().dropna()


@pytest.fixture(scope="module")
def curfew(road):
    """On every other day, 70% of the traffic from 21:00 is gone."""
    table = road["2017-04":].iloc[:120].copy()
    table.iloc[1::2, 21:] = (0.3 * table.iloc[1::2, 21:]).round()
    days = pd.DataFrame({"curfew": np.arange(120) % 2}, table.index)
    return study.fitted(as_counts(table), "curfew", days, seed=0)


@pytest.mark.slow
def test_weekdays_agree_with_the_raw_counts_whatever_the_mixture(road):
    tables = [study.beside_raw_counts(road, *study.MIXTURES[k], seed=0) for k in (0, 3)]
    for rows in tables:
        assert ((rows["mean"] - rows["raw"]).abs() < 2 * rows["raw_sd"]).mean() >= 0.9
        assert 0.7 < (rows["sd"] / rows["raw_sd"]).median() < 1.4
    assert (tables[0]["mean"] - tables[1]["mean"]).abs().max() < 4


@pytest.mark.slow
def test_a_cut_at_night_moves_no_peak_and_effects_says_so(curfew):
    found = curfew.changes(windows=[("21:00", "24:00")]).loc["curfew"]
    assert list(found.index) == ["total", "time 1", "height 1", "time 2", "height 2", "21:00–00:00"]
    assert list(found) == list(curfew.effects())
    assert found["mean"].iloc[1:5].abs().max() < 5
    assert found["mean"].iloc[-1] == pytest.approx(-70, abs=3)
    assert curfew.effects().loc[("curfew", "shift 2"), "mean"] < -40
    assert any("shift 2 is" in note for note in curfew.effects().attrs["notes"])


def test_changes_are_those_of_the_two_days(curfew):
    before, after = (kj.answers.peak_times(curfew.at(curfew=x), smooth=1) for x in (0, 1))
    moved, found = (after - before).summary(), curfew.changes().loc["curfew"]
    np.testing.assert_allclose(60 * moved["mean"], found["mean"][["time 1", "time 2"]], atol=0.3)
    totals = 100 * (curfew.at(curfew=1).total / curfew.at(curfew=0).total - 1)
    assert totals.mean() == pytest.approx(found.loc["total", "mean"])


def test_the_plot_shows_both_days_and_their_difference(curfew):
    ax = curfew.plot_changes("curfew", color="green")
    without, with_it = (line.get_ydata() for line in ax.lines)
    assert [line.get_label() for line in ax.lines] == ["without curfew", "with curfew"]
    assert with_it[:-1].mean() * 24 == pytest.approx(curfew.at(curfew=1).total.mean(), rel=1e-3)
    strip = next(other for other in ax.figure.axes if other.get_ylabel() == "difference")
    np.testing.assert_allclose(strip.lines[0].get_ydata(), with_it - without, atol=1e-6)
    with pytest.raises(ValueError, match=r"no term 'toll'.*curfew"):
        curfew.plot_changes("toll")


def test_a_step_is_judged_against_autocorrelation_and_the_average_day_is_not(road):
    causes = study.made_up(road.index, np.random.default_rng(0))
    fit = study.fitted(as_counts(road), "weekday + season + after + coin", causes, seed=0)
    step, coin = (fit.changes().loc[(cause, "total")] for cause in ("after", "coin"))
    assert 3 * coin["sd"] < step["sd"] < 8
    totals = road.sum(axis=1)
    assert fit.at().total.std() == pytest.approx(totals.sem(), rel=0.4)


def test_a_covariate_that_spans_less_than_its_unit_is_read_inside_the_data(covariate_days):
    data, table = covariate_days
    wide, narrow = (quickly(data, "x", table[["x"]] * scale).changes() for scale in (1, 0.05))
    assert narrow.loc[("x", "time 1"), "mean"] == pytest.approx(
        20 * wide.loc[("x", "time 1"), "mean"], rel=0.2
    )
    assert any("extrapolated" in note for note in narrow.attrs["notes"])


def test_the_average_over_rows_equals_the_plain_one(day_regression):
    submodel = day_regression.submodels[0]
    fridays = Counterfactual.of(submodel, {"friday": 1})
    vector = submodel.vectors[0]
    matrix, shares = fridays.some_rows
    curves = intensities(submodel.layout, vector, matrix, CELL_EDGES)
    plain = shares / curves.sum(axis=1) @ curves
    np.testing.assert_allclose(fridays.average_mixtures(vector[None])[0], plain, rtol=2e-3)


def test_a_peak_does_not_jump_to_another_that_the_average_day_hides():
    """With weekends, the morning is no peak of the average day. On Tuesdays it is the higher."""
    counts = kj.datasets.i94()
    table = pd.DataFrame(counts.counts, pd.DatetimeIndex(counts.dates)).dropna()["2017-04":]
    found = quickly(as_counts(table.iloc[:15]), "weekday").changes()
    times = found.loc["weekday[Tuesday vs Monday]"].query("unit == 'minutes'")
    assert times[["lower", "upper"]].abs().max(axis=None) < 45


def test_each_term_of_an_interaction_compares_days_that_exist(road):
    table = road["2017-04":].iloc[:112]
    days = pd.DataFrame({"a": np.arange(112) % 2, "b": np.arange(112) // 56}, table.index)
    table = table.mul(np.where(days["a"] & days["b"], 0.5, 1), axis=0).round()
    fit = quickly(as_counts(table), "a * b", days, may_say=["Suspect days"])
    found, total = fit.changes(), {(a, b): fit.at(a=a, b=b).total for a in (0, 1) for b in (0, 1)}
    ratios = {"a": total[1, 0] / total[0, 0], "b": total[0, 1] / total[0, 0]}
    for term, ratio in ratios.items():
        assert found.loc[(term, "total"), "mean"] == pytest.approx(100 * (ratio.mean() - 1))
    assert found.loc[("a:b", "total"), "mean"] == pytest.approx(-50, abs=8)
    assert any("rows of a hold where b is 0" in note for note in found.attrs["notes"])
    drawn = fit.plot_changes("a:b").lines[1].get_ydata()
    assert drawn[:-1].mean() * 24 == pytest.approx(total[1, 1].mean(), rel=1e-3)


def test_hours_with_no_counts_are_named(road):
    table = road["2017-04":].iloc[:28].astype(float)
    table.iloc[:, :5] = np.nan
    found = quickly(as_counts(table), "weekday").changes(windows=[(1, 4), (5, 9)])
    notes = " ".join(found.attrs["notes"])
    assert "Nothing was ever observed at 00:00–05:00" in notes
    assert "Nothing was counted in 01:00–04:00" in notes
    assert "in 05:00–09:00" not in notes


def test_a_road_that_is_closed_at_night_gets_no_false_peaks(road):
    table = road["2017-04":].iloc[:40].copy()
    table.iloc[:, :5] = 0
    day = quickly(as_counts(table), "1").at()
    assert kj.answers.peak_times(day).summary()["mean"].tolist() == pytest.approx(
        [7.5, 16.6], abs=0.5
    )
    hourly = day.curve().arcs(np.linspace(0, 2 * np.pi, 25)).mean(axis=0) * day.total.mean()
    np.testing.assert_allclose(hourly, table.mean(), rtol=0.05, atol=1)


def test_outlying_days_are_listed(road):
    table = road["2017-04":].iloc[:60].copy()
    table.iloc[20, 7:12] = 1
    odd = quickly(as_counts(table), "1").odd_days()
    assert (odd["date"][0], odd["counted"][0]) == (table.index[20], table.iloc[20].sum())
    assert odd["weight"][0] < 0.1


def test_a_level_that_is_scattered_fails_the_check():
    rng = np.random.default_rng(0)
    degrees = np.r_[np.degrees(rng.vonmises(0, 2.4, 160)) % 360, rng.uniform(0, 360, 60)]
    rows = pd.DataFrame({"treatment": ["control"] * 160 + ["treated"] * 60})
    fit = quickly(kj.Events(degrees, "degrees"), "treatment", rows, components=1)
    assert not fit.check().passed
    assert fit.check().where == "treatment is treated"
    assert any("more scattered" in problem for problem in fit.problems)
    share = kj.answers.share(fit.at(treatment="treated"), 315, 45).summary().iloc[0]
    assert abs(share["mean"] - np.mean((degrees[160:] + 45) % 360 < 90)) < share["sd"]


@pytest.mark.slow
def test_auto_does_not_take_two_treatments_for_two_components():
    treated = np.arange(400) % 2 == 0
    angles = np.random.default_rng(0).vonmises(2 + 1.5 * treated, 12)
    rows = pd.DataFrame({"treated": treated})
    fit = quickly(angles % (2 * np.pi), "treated", rows, components="auto", family="von-mises")
    assert fit.changes().loc[("treated", "time 1"), "mean"] == pytest.approx(86, abs=6)
    assert "mixture of 1 component" in repr(fit)


def test_a_pickled_fit_gives_answers_that_pair_with_the_originals(curfew):
    assert curfew.model.observed_RVs
    copy = pickle.loads(pickle.dumps(curfew))
    ours, theirs = (kj.answers.share(fit.at(curfew=1), 6, 9) for fit in (curfew, copy))
    assert (ours - theirs).draws.abs().max().item() == 0


@pytest.mark.slow
def test_loo_agrees_with_refits(road):
    found = against_refits(road["2017-06":].iloc[:30], "weekday", None)
    assert found["loo"] == pytest.approx(found["refits"], rel=0.25)
