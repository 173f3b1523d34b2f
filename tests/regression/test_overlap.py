"""The test of overlap for regressions, and controls with other seasons."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.answers.chance import Sample, _bootstrap_test, _with_enough_stations
from studies import surveys
from studies.few_events import made_up_truths
from tests.regression.test_fits import quickly
from tests.support import TAU

EDGES = np.linspace(0, TAU, 25)
ONE_PEAK = {"components": 1, "family": "von-mises"}


def stations(rng, names, shift=0.0):
    """Unequal stations, each of which has its peak at a different time."""
    sizes = rng.lognormal(3, 0.8, len(names)).astype(int) + 1
    angles = (rng.vonmises(shift + rng.normal(0, 0.4), 2, size) % TAU for size in sizes)
    counts = np.array([np.histogram(station, EDGES)[0] for station in angles], dtype=float)
    return Sample(EDGES, counts, np.outer(sizes, np.ones(24)), "stations", np.array(list(names)))


@pytest.mark.slow
def test_stations_that_differ_are_no_difference_of_pattern():
    rng = np.random.default_rng(0)
    pairs = [(stations(rng, "abcdefghij"), stations(rng, "klmnopqrst")) for _ in range(120)]
    by_station = np.array([_bootstrap_test(*pair).p_value for pair in pairs])
    assert 0.02 < np.mean(by_station < 0.1) < 0.21
    as_events = [[sample._replace(unit="events") for sample in pair] for pair in pairs[:40]]
    assert np.mean([_bootstrap_test(*pair).p_value < 0.1 for pair in as_events]) > 0.3


def test_the_figure_for_chance_lies_on_the_side_that_the_p_value_says():
    rng = np.random.default_rng(1)
    for shift in np.linspace(0, 1, 12):
        chance = _bootstrap_test(stations(rng, "abcdefghij"), stations(rng, "efghijklmn", shift))
        assert (chance.observed < chance.usual) == (chance.p_value <= 0.5)


def test_too_few_stations_are_not_resampled():
    rng = np.random.default_rng(0)
    samples = _with_enough_stations(stations(rng, "abcde"), stations(rng, "abcde"))
    assert [sample.unit for sample in samples] == ["events", "events"]


@pytest.mark.slow
def test_regressions_differ_where_a_permutation_test_says_so():
    rng = np.random.default_rng(0)
    truth = made_up_truths()["Strictly diurnal"]["diurnal"]
    first, second = surveys.survey(truth, 200, rng), surveys.survey(truth, 400, rng, shift=90)
    assert surveys.permutation_p_value(first, second, rng) <= 0.001
    fits = [quickly(survey, "1", rate=True, **ONE_PEAK) for survey in (first, second)]
    answer = kj.overlap(*fits)
    assert answer.p_value < 0.05
    assert "by resampling stations" in answer.notes[0]
    # A day shares its events with itself, so they cannot be resampled apart.
    assert kj.overlap(fits[0], fits[0]).p_value == 1


def test_a_prior_has_no_p_value(kobe_posterior):
    answer = kj.overlap(kobe_posterior, kj.sample_prior(draws=200, seed=0))
    assert np.isnan(answer.p_value)
    assert "p =" not in answer.plot().get_title("left") + answer.plot().get_title()


def seasonal_sites(treated_swing):
    rng = np.random.default_rng(0)
    dates = pd.date_range("2021-01-01", periods=365)[::2]
    spring = np.sin(TAU * np.arange(len(dates)) / len(dates))
    shape = np.array([20, 60, 200, 300, 150, 40])
    data = {}
    for site, swing in {"treated": treated_swing, "a": 0.5, "b": 0.5, "c": 0.5}.items():
        levels = np.exp(swing * spring + rng.normal(0, 0.08, len(dates)))
        data[site] = kj.Counts(rng.poisson(np.outer(levels, shape)), unit="hours", dates=dates)
    table = pd.DataFrame(product(data, dates), columns=["group", "date"])
    return data, table.assign(
        after=table["date"] >= "2021-07-02", treated=table["group"] == "treated"
    )


@pytest.mark.parametrize(
    ("swing", "formula", "misleads"),
    [
        (0.2, "after * treated + season", True),
        (0.5, "after * treated + season", False),
        (0.2, "(after + season) * treated", False),
    ],
)
def test_controls_with_other_seasons_bring_a_warning(swing, formula, misleads):
    data, table = seasonal_sites(swing)
    fit = quickly(data, formula, table, may_say=["seasons differ"], **ONE_PEAK)
    changes = fit.changes()
    total = changes.loc[("after:treated", "total")]
    assert (abs(total["mean"]) > 4 * total["sd"]) == misleads
    for texts in (fit.problems, changes.attrs["notes"]):
        assert any("seasons differ" in text for text in texts) == misleads
