"""Every kind of fit has the same methods, and they behave alike."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import kjbayes as kj
from kjbayes.core.days.goodness_of_fit import FitCheck
from tests.results.warning_patterns import LACK_OF_FIT, SHORT_CHAINS
from tests.support import HOUR, TAU, allowing

KINDS = ("posterior", "estimate", "regression", "day")
SHORT = {"components": 1, "family": "von-mises", "draws": 100, "chains": 2, "seed": 0}
DATES = pd.date_range("2024-01-01", periods=60)
TABLE = pd.DataFrame({"x": np.random.default_rng(1).normal(size=60)}, DATES.rename("date"))
GRID = np.arange(288) * TAU / 288


def fits_of(unit="hours", *, kappa=1, dead=0):
    """Days of 2,000 about a von Mises at 08:00, with a bump at 20:00 that the mixture misses."""
    shape = np.exp(kappa * np.cos((np.arange(24) + 0.5 - 8) * HOUR))
    shape = 0.95 * shape / shape.sum() + 0.05 * (np.arange(24) // 2 == 10) / 2
    counts = np.random.default_rng(0).poisson(2000 * shape, (60, 24))
    counts[20 : 20 + dead] = 0
    with allowing(*SHORT_CHAINS, LACK_OF_FIT, "outages"):
        data = kj.Counts(counts, unit=unit, dates=DATES)
        posterior = kj.sample(data, target_accept=0.9, **SHORT)
        regression = kj.regress(data, "x", TABLE, **SHORT)
    return dict(zip(KINDS, (posterior, posterior.map, regression, regression.at(x=0)), strict=True))


@pytest.fixture(scope="module")
def fits():
    return fits_of()


@pytest.fixture(scope="module")
def sharp_fits():
    return fits_of(kappa=6, dead=4)


@pytest.fixture(scope="module")
def direction_fits():
    return fits_of("degrees")


@pytest.fixture(params=KINDS)
def kind(request):
    return request.param


def test_check_finds_the_bump(fits, kind):
    check = fits[kind].check()
    assert isinstance(check, FitCheck)
    assert not check.passed
    assert 0.03 < check.misplaced < 0.1
    assert "20:00 to 22:00" in check.worst


def test_summary_problems_and_priors(fits, kind):
    fit = fits[kind]
    assert isinstance(fit.summary(), pd.DataFrame)
    assert len(fit.summary())
    assert isinstance(fit.problems, tuple)
    # An estimate is quick, and so is checked only on request.
    assert any("misplaces" in problem for problem in fit.problems) == (kind != "estimate")
    assert "sharpness" in repr(fit.priors)


def test_no_advice_names_what_cannot_be_done(fits):
    assert not any("target_accept" in problem for problem in fits["regression"].problems)
    assert not any("fewer components" in problem for problem in fits["posterior"].problems)
    with allowing(*SHORT_CHAINS, LACK_OF_FIT):
        ranking = kj.rank(fits["posterior"].data, 1, families="von-mises", draws=300, seed=0)
    assert "misplaces" in repr(ranking)
    assert "family=" not in repr(ranking)


def test_density_is_of_the_mixture_alone_or_with_its_discrepancy(fits, kind):
    corrected, alone = (fits[kind].density(GRID, curve=curve) for curve in ("data", "mixture"))
    for draws in (corrected, alone):
        assert draws.shape[1:] == GRID.shape
        assert draws.mean(axis=1) == pytest.approx(1 / TAU, rel=0.01)
    counted = fits["posterior"].data.histogram() / fits["posterior"].data.n
    assert corrected[:, 240:264].mean() * 2 * HOUR == pytest.approx(counted[20:22].sum(), rel=0.1)
    assert alone[:, 240:264].mean() * 2 * HOUR < 0.7 * counted[20:22].sum()
    default = alone if kind in ("posterior", "estimate") else corrected
    assert np.array_equal(fits[kind].density(GRID), default)
    with pytest.raises(ValueError, match="finite angles"):
        fits[kind].density([np.nan])


def test_a_misspelt_curve_is_refused(fits, kind):
    for call in (lambda **options: fits[kind].density(GRID, **options), fits[kind].plot):
        with pytest.raises(ValueError, match="Use 'data' or 'mixture'"):
            call(curve="dta")
    with pytest.raises(ValueError, match="Use 'data' or 'mixture'"):
        fits["posterior"].curve("dta")


def test_predict_gives_new_days(fits, kind):
    with allowing("did not converge"):
        days, again = (fits[kind].predict(200, seed=0) for _ in range(2))
        fixed = fits[kind].predict(5, total=100, bins=12, seed=0)
    assert days.equals(again)
    assert (days.shape, days.columns[8]) == ((200, 24), "08:00")
    assert days.sum(axis=1).mean() == pytest.approx(2000, rel=0.03)
    assert fixed.shape == (5, 12)
    assert (fixed.sum(axis=1) == 100).all()
    with pytest.raises(ValueError, match="size=0"):
        fits[kind].predict(0)


def test_two_fits_on_one_axes_have_two_colours_and_stay_in_view(fits, sharp_fits, kind):
    ax = plt.subplots()[1]
    assert fits[kind].plot(ax=ax, label="broad") is ax
    sharp_fits[kind].plot(ax=ax, label="$harp$")
    fits[kind].plot(ax=ax, label="green", color="green")
    broad, sharp, green = ax.lines
    assert [text.get_text() for text in ax.get_legend().texts] == ["broad", r"\$harp\$", "green"]
    assert broad.get_color() != sharp.get_color()
    assert green.get_color() == "green"
    assert ax.get_ylim()[0] == 0
    assert ax.get_ylim()[1] > sharp.get_ydata().max() > 1.5 * broad.get_ydata().max()


def test_a_plot_of_directions_is_not_of_a_day(direction_fits, kind):
    ax = direction_fits[kind].plot(polar=True)
    assert ax.name == "polar"
    assert "day" not in ax.get_title(loc="left")


def test_likely_outages_are_named(fits, sharp_fits, kind):
    assert "without_outages()" in repr(sharp_fits[kind].summary())
    assert "outages" not in repr(fits[kind].summary())
    if kind != "estimate":
        assert "without_outages()" in repr(kj.answers.share(sharp_fits[kind], 7, 9))


@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "estimate"])
def test_every_answer_takes_it(fits, kind):
    fit = fits[kind]
    with allowing("did not converge"):
        assert len(kj.answers.arrival_times(fit, 50, seed=0)) == 50
    assert kj.answers.peak_times(fit, smooth=1).draws.mean().iloc[0] == pytest.approx(8, abs=0.5)
    assert kj.answers.busiest_hour(fit).draws["start"].median() == pytest.approx(7.5, abs=1)
    assert kj.answers.components(fit).draws["peak 1"].mean() == pytest.approx(8, abs=0.5)
    assert kj.answers.membership(fit, 8).draws.mean().item() == pytest.approx(1)
    assert 0.4 < kj.activity_level(fit).draws.mean().item() < 0.55
    assert kj.overlap(fit, fits["posterior"]).draws.mean().item() > 0.9


@pytest.mark.parametrize("again", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_work_and_keep_their_pairing_once_the_model_was_seen(fits, kind, again):
    fit = fits[kind]
    assert fit.model.observed_RVs
    other = again(fit)
    assert np.array_equal(other.density(GRID, curve="data"), fit.density(GRID, curve="data"))
    assert other.problems == fit.problems
    if kind != "estimate":
        answer = kj.answers.share(fit, 7, 9)
        for twin in (again(answer), kj.answers.share(other, 7, 9)):
            assert not (answer - twin).draws.any(axis=None)
