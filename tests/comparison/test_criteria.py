from dataclasses import dataclass

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats
from scipy.special import softmax

import kjbayes as kj
from kjbayes.core.predictive.criteria import good_k, score_of_blocks
from tests.results.warning_patterns import LACK_OF_FIT
from tests.sampling.support import SHORT_RUN
from tests.support import EXAMPLES, TAU, allowing, bin_shares


def pointwise_score(criterion, logs, unit):
    return score_of_blocks(criterion, unit, [(logs, np.ones(len(logs)))], logs.shape[1], 1.0)


VALUES = np.random.default_rng(0).standard_normal(120)


@dataclass
class NormalMean:
    """Exact draws of a normal's mean: a fit that scores itself, as a regression does."""

    values: np.ndarray
    scale: float = 1.0
    converged: bool = True

    @property
    def logs(self):
        error = self.scale / np.sqrt(len(self.values))
        means = np.random.default_rng(1).normal(self.values.mean(), error, 2000)
        return stats.norm.logpdf(self.values[:, None], means, self.scale)

    @property
    def comparison_key(self):
        return self.values.tobytes()

    def comparison_score(self, criterion):
        return pointwise_score(criterion, self.logs, "day")


@pytest.mark.parametrize("criterion", ["loo", "waic"])
def test_a_plain_log_likelihood_gives_the_exact_leave_one_out_densities(criterion):
    others = len(VALUES) - 1
    exact = stats.norm.logpdf(VALUES, (VALUES.sum() - VALUES) / others, np.sqrt(1 + 1 / others))
    score = NormalMean(VALUES).comparison_score(criterion)
    np.testing.assert_allclose(score.pointwise, exact, atol=0.02)
    assert score.p == pytest.approx(VALUES.var(), abs=0.1)
    assert not score.problems


def test_fits_that_score_themselves_get_arvizs_table():
    fits = {"narrow": NormalMean(VALUES, 0.7), "wide": NormalMean(VALUES, 1.3)}
    trees = {
        name: xr.DataTree.from_dict(
            {
                group: xr.Dataset({"y": (("chain", "draw", "day"), fit.logs.T.reshape(4, 500, -1))})
                for group in ("posterior", "log_likelihood")
            }
        )
        for name, fit in fits.items()
    }
    ours, theirs = kj.compare(fits), az.compare(trees, round_to="none")
    assert list(ours.index) == list(theirs.index)
    for column in ("elpd", "elpd_diff", "dse", "weight"):
        np.testing.assert_allclose(ours[column], theirs[column].astype(float), atol=0.02)


def test_fits_that_score_themselves_mix_with_no_other_data_or_kind():
    with pytest.raises(ValueError, match="'a' and 'b' were fitted to different data"):
        kj.compare({"a": NormalMean(VALUES), "b": NormalMean(VALUES[::-1])})
    mixture = kj.estimate(VALUES % 6, 1, family="von-mises")
    with pytest.raises(ValueError, match="'b' is a single mixture"):
        kj.compare({"a": NormalMean(VALUES), "b": mixture}, "cv")


@pytest.mark.parametrize(
    ("criterion", "sign", "remedy"),
    [("loo", "Pareto k is above 0.70", "cv"), ("waic", "The variance .* is above 0.40", "loo")],
)
def test_a_unit_that_sways_the_fit_is_warned_of(criterion, sign, remedy):
    swayed = NormalMean(np.append(VALUES, 55.0))
    with pytest.warns(kj.FitWarning, match=f"swayed: {sign} for 1 day.*criterion='{remedy}'"):
        table = kj.compare({"swayed": swayed}, criterion)
    assert table["diag_elpd"].tolist() == ["unreliable"]


def test_fewer_draws_bear_a_smaller_k():
    assert [good_k(100), good_k(10_000)] == pytest.approx([0.5, 0.7])
    with pytest.raises(ValueError, match="at least 50 draws"):
        pointwise_score("loo", NormalMean(VALUES).logs[:, :49], "day")


def test_stuck_chains_are_not_taken_as_reliable():
    logs = np.repeat(NormalMean(VALUES).logs[:, :4], 500, axis=1)
    assert "Pareto k" in pointwise_score("loo", logs, "day").problems[0]


def test_a_fit_that_did_not_converge_is_named():
    table = kj.compare({"sound": NormalMean(VALUES), "stuck": NormalMean(VALUES, converged=False)})
    assert table.attrs["notes"] == ["stuck did not converge: do not trust its row."]


def test_a_posteriors_scores_warn_of_an_event_that_sways_it():
    angles = np.append(np.random.default_rng(0).vonmises(1, 200, 30), 2.2)
    with allowing(LACK_OF_FIT, *SHORT_RUN):
        posterior = kj.sample(angles, 1, family="von-mises", draws=500, seed=0)
    with pytest.warns(kj.FitWarning, match="Pareto k is above .* for 1 event"):
        posterior.loo()
    with pytest.warns(kj.FitWarning, match="variance of the log-likelihood .* for 1 event"):
        posterior.waic()


def test_days_with_gaps_score_as_they_do_one_at_a_time():
    rng, mixture = np.random.default_rng(0), EXAMPLES["von-mises"]
    counts = rng.multinomial(500, bin_shares(mixture), 150).astype(float)
    counts[rng.random(counts.shape) < 0.05] = np.nan
    posterior = kj.sample(kj.Counts(counts), family="von-mises", draws=400, seed=0)
    ratios, shares = posterior.trace.ratios, posterior.draws.arcs(np.linspace(0, TAU, 25))
    plain = []
    for day, influence in zip(counts, ratios.influence, strict=True):
        weights, seen = softmax(-ratios.summaries @ influence), ~np.isnan(day)
        predicted = (weights @ shares)[seen]
        plain.append(day[seen] @ np.log(predicted / predicted.sum()))
    for score in (posterior.loo(), posterior.waic()):
        np.testing.assert_allclose(score.pointwise, plain, atol=0.005)
