import json

import numpy as np
import pytest

import kjbayes as kj
from kjbayes.core import inference
from kjbayes.core.comparison import choice
from kjbayes.core.comparison.candidates import Candidate
from kjbayes.core.days.goodness_of_fit import FitCheck
from kjbayes.core.estimation.scores import Score
from kjbayes.core.sampling.normal_approximation import NormalApproximation
from kjbayes.core.sampling.specification import ModelSpecification
from studies import model_choice
from studies.small_samples import SERIES
from tests.support import EXAMPLES, bin_shares, expect_misfit, three_rushes

TWO_PEAKS = kj.Counts((20_000 * bin_shares(EXAMPLES["kato-jones"])).round())
# Von Mises is the simplest family that fits these, and its sine-skewed form the only other.
SYMMETRIC = kj.Counts((200_000 * bin_shares(EXAMPLES["von-mises"])).round())


@pytest.fixture(scope="module")
def chosen(weekdays):
    return kj.sample(weekdays, "auto", seed=0)


def approximation(posterior):
    fit = posterior.map
    return NormalApproximation(
        ModelSpecification.at_mode(fit.data, fit.space, fit.priors, posterior.variation, fit.optima)
    )


def test_scores_of_days_at_the_mode_are_close_to_loo(chosen):
    ours, exact = approximation(chosen).score("loo", chosen.weighted_terms), chosen.loo()
    assert ours.p == pytest.approx(exact.p, rel=0.1)
    assert ours.elpd == pytest.approx(exact.elpd, abs=0.2 * exact.p)


def test_scores_of_events_at_the_mode_are_close_to_loo_despite_gaps():
    counts = np.random.default_rng(0).multinomial(3000, bin_shares(EXAMPLES["kato-jones"]), 2)
    posterior = kj.sample(kj.Counts(np.where(np.eye(2, 24, 5), np.nan, counts)), seed=0)
    ours, exact = approximation(posterior).score("loo", posterior.weighted_terms), posterior.loo()
    assert (ours.elpd, ours.p) == pytest.approx((exact.elpd, exact.p), abs=0.7)
    np.testing.assert_allclose(ours.pointwise, exact.pointwise, atol=0.02)


def test_on_real_counts_it_stops_where_the_gain_no_longer_matters(chosen):
    table = chosen.comparison
    assert (chosen.space.components, chosen.problems) == (3, ())
    assert table["verdict"].to_dict() == {
        "kato-jones 4": "no simpler",
        "kato-jones 3": "chosen",
        "kato-jones 2": "fails the check of fit",
        "kato-jones 1": "fails the check of fit",
    }
    # LOO is sure that four are better.
    assert table.loc["kato-jones 3", "elpd_diff"] < -10 * table.loc["kato-jones 3", "dse"]
    assert table["sampled"].sum() == 1
    assert "too little to matter" in table.attrs["notes"][0]
    assert "can identify: kato-jones 6" in table.attrs["notes"][1]


def test_the_result_is_the_fit_that_naming_the_model_gives(chosen, weekdays):
    named = kj.sample(weekdays, 3, seed=0)
    np.testing.assert_allclose(named.draws.points, chosen.draws.points, atol=1e-6)
    assert named.comparison is None


def test_the_comparison_is_plain_json_and_is_saved_and_plotted(chosen, tmp_path):
    table = chosen.comparison
    json.dumps([table.to_dict("list"), table.attrs], allow_nan=False)
    chosen.save(tmp_path / "fit.nc")
    assert repr(kj.load(tmp_path / "fit.nc").comparison) == repr(table)
    assert len(kj.plot_compare(table).get_yticks()) == len(table)


def test_the_family_alone_can_be_chosen():
    posterior = kj.sample(EXAMPLES["wrapped-cauchy"].rvs(5000, 0), family="auto", seed=0)
    assert posterior.space.family.name == "wrapped-cauchy"
    assert posterior.comparison["components"].tolist() == [2] * 5


def test_a_preferred_model_that_does_not_converge_gives_way_in_silence(monkeypatch):
    def stuck(specification, **settings):
        if specification.space.family.name == "von-mises":
            settings |= {"draws": 110, "target_accept": 0.05}
        return sample_model(specification, **settings)

    sample_model = inference.sample_model
    monkeypatch.setattr(inference, "sample_model", stuck)
    posterior = kj.sample(SYMMETRIC, family="auto", draws=400, seed=0)
    assert (posterior.space.family.name, posterior.converged) == ("sine-skewed-von-mises", True)
    assert posterior.comparison.loc["von-mises 2", "verdict"] == "did not converge"


@pytest.mark.slow
def test_a_fit_that_fails_the_check_gives_way_only_to_one_that_predicts_better(monkeypatch):
    check = Candidate.check

    def late(candidate):
        """Von Mises mixtures pass at their modes, and fail once they are sampled."""
        if candidate.space.family.name != "von-mises":
            return check(candidate)
        return FitCheck(0.0101 * bool(candidate.posterior), 0.001, "")

    monkeypatch.setattr(Candidate, "check", late)
    table = kj.sample(SYMMETRIC, family="auto", draws=400, seed=0).comparison
    assert table.index[table["sampled"]].tolist() == ["von-mises 2"]

    # This skew is plain in so many events, but too slight to earn its parameters otherwise.
    skewed = kj.Mixture("sine-skewed-von-mises", lam=[0, 0.7], **EXAMPLES["von-mises"].params)
    table = kj.sample(
        kj.Counts(2e6 * bin_shares(skewed)), family="auto", draws=400, seed=0
    ).comparison
    assert table.loc["von-mises 2", "verdict"] == "fails the check of fit"
    assert table.loc["sine-skewed-von-mises 2", "chosen"]


@pytest.mark.slow
def test_a_redundant_component_in_one_family_rules_out_no_small_model_of_another(monkeypatch):
    monkeypatch.setattr(Candidate, "check", lambda _: FitCheck(0, 0.5, ""))
    is_redundant = property(lambda model: model.tried and model.name == "von-mises 2")
    monkeypatch.setattr(Candidate, "has_redundant_component", is_redundant)
    posterior = kj.sample(SYMMETRIC, "auto", family="auto", draws=400, seed=0)
    verdicts = posterior.comparison["verdict"]
    assert verdicts["von-mises 2"] == "may have too many components"
    assert verdicts["von-mises 3"] == "like one with a fault"
    assert verdicts["sine-skewed-von-mises 2"] == "chosen"


def test_a_component_must_beat_chance_and_a_family_need_not():
    data = kj.Events(EXAMPLES["von-mises"].rvs(300, 0))
    spaces = choice.spaces_to_try("auto", 1)[:2] + choice.spaces_to_try("auto", 2)[:2]
    candidates = choice._grow(data, spaces, kj.Priors(), "none", 0, False)[0]

    def preferred(gains):
        totals = {c.name: gains.get(c.name, 0.0) for c in candidates}
        scores = {
            name: Score("loo", "event", np.full(300, total / 300), np.ones(300), 0)
            for name, total in totals.items()
        }
        return choice._preferred(candidates, scores).name

    assert preferred({"kato-jones 1": 0.05}) == "von-mises 1"
    assert preferred({"kato-jones 1": 1}) == "kato-jones 1"
    assert preferred({"von-mises 2": 1}) == "von-mises 1"
    assert preferred({"von-mises 2": 3, "kato-jones 2": 4}) == "kato-jones 2"


def test_the_smallest_size_to_try_may_be_above_one():
    spaces = choice.spaces_to_try("kato-jones", "auto")[1:3]
    grown = choice._grow(TWO_PEAKS, spaces, kj.Priors(), "none", 0, False)[0]
    assert [c.space.components for c in grown] == [2, 3]


def test_only_the_leading_families_grow_large():
    counts = 1e7 * bin_shares(three_rushes(), 48) * np.tile([1.1, 0.9], 24)
    data, spaces = kj.Counts(counts), choice.spaces_to_try("auto", "auto")[:25]
    grown = choice._grow(data, spaces, kj.Priors(), "none", 0, False)[0]
    assert np.bincount([c.space.components for c in grown]).tolist() == [0, 5, 5, 5, 3, 2]
    assert "kato-jones 5" in [c.name for c in grown]


def test_where_no_model_fits_only_the_chosen_one_warns():
    with expect_misfit() as caught:
        posterior = kj.sample(TWO_PEAKS, 1, family="auto", draws=400, seed=0)
    assert len(caught) == 1
    assert "no model that converged passes" in posterior.comparison.attrs["notes"][0]


def test_too_few_draws_do_not_change_the_choice():
    with pytest.warns(kj.FitWarning, match="Raise draws"):
        posterior = kj.sample(TWO_PEAKS, "auto", draws=30, seed=0)
    assert posterior.space.components == 2
    assert "It did not converge" in posterior.comparison.attrs["notes"][0]


def test_a_misspelt_auto_is_refused():
    with pytest.raises(ValueError, match="components='Auto' must be a whole number, or 'auto'"):
        kj.sample(TWO_PEAKS, "Auto")


@pytest.mark.slow
def test_a_well_separated_number_of_components_is_found():
    rows = list(model_choice.recoveries("kato-jones", 4, seed=1))
    assert sum(row["found"] for row in rows) >= 11


@pytest.mark.slow
@pytest.mark.skipif(not SERIES.exists(), reason="the real series are not in ../shared")
@pytest.mark.filterwarnings("ignore::kjbayes.DataWarning")
def test_small_real_samples_are_predicted_as_well_as_by_a_kernel_estimate():
    rows = [model_choice.held_out(*case, 0) for case in model_choice.classic_sets().items()]
    assert all(row["converged"] for row in rows)
    assert np.mean([row["difference"] for row in rows]) > -0.01
