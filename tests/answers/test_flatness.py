"""Noise has a peak too, and the answers say when theirs may be no more than that."""

import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.core.results.uniform import gain_over_uniform
from tests.support import TAU, expect_misfit, stamps_on

ONE_PEAK = {"components": 1, "family": "von-mises", "seed": 0}
EVEN = (np.arange(120) + np.random.default_rng(0).random(120)) * TAU / 120
PEAKED = np.random.default_rng(1).vonmises(2, 2, 30) % TAU
# What a short run on flat data may say of itself.
SHORT = "ESS|R-hat|divergences|tree depth"
DAYS = np.random.default_rng(2).integers(0, 20, 120)


def is_called_flat(answer):
    return any("no peak is supported" in note for note in answer.notes)


def test_the_gain_is_the_plain_difference_of_scores():
    posterior = kj.sample(PEAKED, **ONE_PEAK)
    densities = posterior.density(PEAKED)
    waic = (np.log(densities.mean(axis=0)) - np.log(densities).var(axis=0, ddof=1)).sum()
    assert gain_over_uniform(posterior) == pytest.approx(waic + 30 * np.log(TAU))
    assert not is_called_flat(kj.answers.peak_times(posterior))
    assert not is_called_flat(kj.answers.busiest_hour(posterior))


FORMS = {
    "exact": lambda angles: angles,
    "rounded": lambda angles: kj.Events(np.degrees(angles).round(-1), "degrees", resolution=10),
    "dated": lambda angles: stamps_on(DAYS, angles),
    "dated and rounded": lambda angles: stamps_on(DAYS, angles).astype("M8[h]"),
    "uneven exposure": lambda angles: kj.Events(36 * angles / TAU, "hours", windows=[(0, 36)]),
    "counted": lambda angles: kj.Counts(np.histogram(angles, 23, (0, TAU))[0]),
}


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_an_even_spread_in_any_form_costs_the_fit_its_parameters(form):
    with pytest.warns(kj.FitWarning, match=SHORT):
        posterior = kj.sample(form(EVEN), **ONE_PEAK, draws=200, chains=1)
    assert -3 < gain_over_uniform(posterior) < 0
    assert is_called_flat(kj.answers.peak_times(posterior))
    assert is_called_flat(kj.answers.busiest_hour(posterior, curve="mixture"))


def test_peaks_that_the_mixture_misses_are_not_called_noise():
    opposite = np.random.default_rng(3).vonmises(np.tile([0, np.pi], 100), 6) % TAU
    with expect_misfit():
        posterior = kj.sample(opposite, **ONE_PEAK)
    assert gain_over_uniform(posterior) < 2
    assert not is_called_flat(kj.answers.peak_times(posterior))


@pytest.mark.slow
def test_a_regressions_day_is_judged_under_its_own_conditions():
    table = pd.DataFrame({"turned": np.tile([0, 1], 60)})
    with pytest.warns(kj.FitWarning, match=SHORT):
        flat = kj.regress(EVEN, "1", **ONE_PEAK, draws=300, chains=1)
    assert is_called_flat(kj.answers.peak_times(flat))
    angles = np.random.default_rng(4).vonmises(2 + table["turned"], 2) % TAU
    peaked = kj.regress(angles, "turned", table, **ONE_PEAK)
    assert not is_called_flat(kj.answers.peak_times(peaked.at(turned=1)))
