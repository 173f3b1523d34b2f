import numpy as np
import pytest

import kjbayes as kj
from kjbayes.core.comparison import ranking
from tests.support import EXAMPLES, bin_shares

COUNTS = kj.Counts(np.random.default_rng(0).multinomial(20_000, bin_shares(EXAMPLES["von-mises"])))


@pytest.mark.parametrize(("criterion", "approximate"), [("loo", True), ("cv", False)])
def test_ranking_finds_the_true_family_and_size(criterion, approximate):
    families = ["wrapped-cauchy", "von-mises"]
    table = kj.rank(COUNTS, [1, 2], families=families, criterion=criterion, folds=10, seed=0)
    assert table[["family", "components"]].iloc[0].tolist() == ["von-mises", 2]
    assert table["within_error"].tolist() == [True, False, False, False]
    assert table["approximate"].tolist() == [False, *[approximate] * 3]
    assert ("Approximate rows" in repr(table)) == approximate
    assert table["weight"].sum() == pytest.approx(1)


@pytest.mark.slow
def test_a_close_runner_up_is_sampled_and_scores_as_it_would_alone():
    table = kj.rank(COUNTS, 2, families=["von-mises", "sine-skewed-von-mises"], draws=400, seed=0)
    assert not table["approximate"].any()
    alone = kj.sample(COUNTS, family="von-mises", draws=400, seed=0)
    assert table.loc["von-mises 2", "elpd"] == pytest.approx(alone.loo().elpd, abs=1e-6)


def test_a_fit_that_did_not_converge_is_never_first(monkeypatch):
    def starved(specification, **settings):
        draws = 20 if specification.space.components == 2 else 500
        return sample_model(specification, **settings | {"draws": draws})

    sample_model = ranking.sample_model
    monkeypatch.setattr(ranking, "sample_model", starved)
    table = kj.rank(COUNTS, [1, 2], families="von-mises", seed=0)
    assert table["converged"].to_dict() == {"von-mises 1": True, "von-mises 2": False}
    assert table["rank"].to_dict() == {"von-mises 1": 0, "von-mises 2": 1}
    assert table["elpd_diff"].iloc[1] > 1000
    assert table["weight"].tolist() == [1, 0]
    assert any(note.startswith("von-mises 2: ") for note in table.attrs["notes"])


def test_a_large_model_that_fails_its_trial_is_marked_and_not_sampled(monkeypatch, weekdays):
    monkeypatch.setattr("kjbayes.core.comparison.candidates.MOST_STEPS", 1)
    table = kj.rank(weekdays, [2, 4], families="kato-jones", draws=400, seed=0)
    assert table["converged"].to_dict() == {"kato-jones 2": True, "kato-jones 4": False}
    assert any("went no further: kato-jones 4" in note for note in table.attrs["notes"])
    # With days, stacking would give only the share of days won.
    assert table["weight"].isna().all()


def test_what_the_data_cannot_identify_is_left_out(kobe):
    data, options = kj.Counts(9000 * bin_shares(kobe, 8)), {"criterion": "cv", "folds": 5}
    table = kj.rank(data, {"kato-jones": [1, 2]}, **options, seed=0)
    assert list(table.index) == ["kato-jones 1"]
    assert "8 observed bins can identify: kato-jones 2" in table.attrs["notes"][0]
    with pytest.warns(kj.DataWarning, match="8 observed bins"):
        table = kj.rank(data, {"kato-jones": [2]}, **options, seed=0)
    assert table["converged"].tolist() == [False]


def test_too_few_draws_are_marked(kobe):
    table = kj.rank(kobe.rvs(500, 0), 1, families="von-mises", draws=20, seed=0)
    assert table["converged"].tolist() == [False]


@pytest.mark.slow
def test_the_defaults_on_real_counts_put_a_sound_fit_first():
    table = kj.rank(kj.datasets.i94("weekdays"), seed=0)
    first = table.iloc[0]
    assert first["converged"]
    assert not first["approximate"]
    assert first["elpd"] == table["elpd"][table["converged"]].max()
    assert "kato-jones 6" not in table.index
    assert len(table) == 29
