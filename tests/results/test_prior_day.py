import numpy as np
import pytest

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from tests.support import HOUR, TAU, gap

PRIORS = kj.Priors(peaks={"night": kj.Peak("00:00", sd="45min"), "noon": kj.Peak("12:30", sd="1h")})


@pytest.mark.parametrize("family", FAMILIES)
def test_modes_have_the_stated_centre_and_sd(family):
    summary = kj.sample_prior(family=family, priors=PRIORS, draws=20_000, seed=0).summary()
    for name, centre, sd in (("night", 0, 0.75), ("noon", 12.5, 1)):
        row = summary.loc[f"peak {name}"]
        assert gap(row["mean"] * HOUR, centre * HOUR) < 0.03 * HOUR
        assert row["sd"] == pytest.approx(sd, rel=0.04)


def test_the_default_prior_favours_no_hour():
    prior = kj.sample_prior(draws=20_000, seed=0)
    assert prior.density(np.arange(6)).mean(axis=0) == pytest.approx(1 / TAU, rel=0.03)
    days = prior.predict(5000, total=240, seed=0)
    assert (days.sum(axis=1) == 240).all()
    assert days.mean().to_numpy() == pytest.approx(10, rel=0.05)


def test_the_data_give_only_the_unit():
    priors = {"peaks": [kj.Peak(90, sd=10)]}
    one, other = (kj.Events(angles, "degrees") for angles in ([10, 250], [100, 200, 300]))
    first, second = (
        kj.sample_prior(data, priors=priors, seed=0).summary() for data in (one, other)
    )
    assert first.equals(second)
    assert first.loc["peak 1", ["mean", "sd"]].tolist() == pytest.approx([90, 10], abs=0.7)


def test_every_answer_takes_it():
    sharp = kj.Priors(peaks=PRIORS.peaks, sharpness=(16, 4), weights=20)
    prior = kj.sample_prior(priors=sharp, draws=500, seed=0)
    peaks = kj.answers.peak_times(prior).summary()["mean"].to_numpy()
    assert sorted(gap(peaks * HOUR, 0) / HOUR) == pytest.approx([0, 11.5], abs=0.4)
    share = kj.answers.share(prior, "06:00", "18:00").summary()["mean"].item()
    assert share == pytest.approx(0.5, abs=0.03)
    assert "peak noon" in kj.answers.components(prior).summary().index
    belonging = kj.answers.membership(prior, "12:30").summary()["mean"]
    assert belonging.idxmax() == "12:30 in component noon"
    assert len(kj.answers.arrival_times(prior, 7, seed=0)) == 7
    assert np.isfinite(kj.answers.busiest_hour(prior).summary()["mean"]).all()
    assert 0.1 < kj.activity_level(prior).summary()["mean"].item() < 0.5
    flatter = kj.sample_prior(draws=500, seed=1)
    assert 0.3 < kj.overlap(prior, flatter).summary()["mean"].item() < 0.8


@pytest.mark.parametrize("polar", [False, True])
def test_a_posterior_is_drawn_over_it(kobe_posterior, polar):
    ax = kj.sample_prior(kobe_posterior.data, priors=PRIORS, seed=0).plot(polar=polar)
    assert [text.get_text() for text in ax.texts] == ["night", "noon"]
    assert kobe_posterior.plot(ax) is ax
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["prior: mean and 90% band", "8 draws from it", "posterior"]
