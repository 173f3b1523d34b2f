import numpy as np
import pytest

import kjbayes as kj
from kjbayes.core.estimation.label_switching import undo_label_switching
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.estimation.standard_errors import fisher_errors
from tests.support import EXAMPLES, FISHER, TAU, bin_shares, textbook_pdf


def test_fisher_errors_at_the_published_fit(kobe, paper_sized):
    space = ParameterSpace.named("kato-jones", 2)
    at_truth = fisher_errors(space, paper_sized.weighted_terms(), space.point(kobe.params))
    at_estimate = kj.estimate(paper_sized, method="mle").standard_errors()
    for name, values in FISHER.items():
        assert at_truth[name] == pytest.approx(values, rel=0.01)
        assert at_estimate[name] == pytest.approx(values, rel=0.05)


@pytest.mark.parametrize("method", [pytest.param("etm", marks=pytest.mark.slow), "mle"])
@pytest.mark.slow
def test_bootstrap_errors_match_the_spread_over_fresh_samples(method):
    # A peak on midnight, and two of equal rho, so that angles wrap and sorted labels swap.
    truth = kj.Mixture(mu=[0, 3], rho=[0.7, 0.7], lam=[0, 0.4], weights=[0.35, 0.45, 0.2])
    start = {"start": truth} if method == "mle" else {}

    def by_direction(params, values):
        order = np.argsort(-np.cos(params["mu"]))
        return np.concatenate([values[name][order] for name in params] + [values["weights"][2:]])

    fits = [kj.estimate(truth.rvs(20_000, seed), method=method, **start) for seed in range(300)]
    table = np.array([by_direction(fit.mixture.params, fit.mixture.params) for fit in fits])
    spread = np.angle(np.exp(1j * (table - table[0]))).std(axis=0)
    errors = fits[0].standard_errors("bootstrap", replicates=400)
    np.testing.assert_allclose(by_direction(fits[0].mixture.params, errors), spread, rtol=0.2)


def test_fisher_errors_allow_for_gaps():
    truth = EXAMPLES["von-mises"]
    rng = np.random.default_rng(0)

    def fit():
        counts = rng.poisson(4000 * bin_shares(truth), (5, 24)).astype(float)
        counts[1:, 4:12] = np.nan
        return kj.estimate(kj.Counts(counts), family="von-mises", method="mle", start=truth)

    fits = [fit() for _ in range(300)]
    for name, errors in fits[0].standard_errors().items():
        assert errors == pytest.approx(
            np.std([f.mixture.params[name] for f in fits], axis=0), rel=0.2
        )


def test_a_weight_on_the_boundary_has_no_error(weekdays):
    fit = kj.estimate(weekdays, 3, method="mle")
    with pytest.warns(kj.FitWarning, match=r"boundary.*weights\[3\]"):
        errors = fit.standard_errors()
    assert fit.mixture.params["weights"][3] == 0
    assert np.isnan(errors["weights"]).tolist() == [False, False, False, True]
    assert "boundary" in repr(fit.summary())


def test_label_switching_is_undone():
    space = ParameterSpace.named("kato-jones", 3)
    rng = np.random.default_rng(0)
    reference = kj.Priors().draw(space, 1, rng)[0]
    shuffled = space.reorder(np.tile(reference, (20, 1)), rng.random((20, 3)).argsort())
    np.testing.assert_allclose(
        undo_label_switching(space, shuffled, reference), np.tile(reference, (20, 1))
    )


@pytest.mark.parametrize("n", [600, 80_000])
def test_cross_validation_equals_refitting_each_fold(n):
    truth = EXAMPLES["wrapped-cauchy"]
    angles = truth.rvs(n, 0)
    options = {"family": "wrapped-cauchy", "method": "mle"}
    fold = np.random.default_rng(3).permutation(np.resize(np.arange(5, dtype=np.int32), n))
    plain = [
        np.log(
            textbook_pdf(kj.estimate(angles[fold != k], **options).mixture, angles[fold == k])
        ).sum()
        for k in range(5)
    ]
    np.testing.assert_allclose(
        kj.estimate(angles, **options).cross_validate(5, seed=3).pointwise, plain, atol=0.02
    )


def test_cross_validation_by_day_equals_refitting_without_each_day(weekdays):
    counts = weekdays.counts[:12]
    score = kj.estimate(kj.Counts(counts), method="mle").cross_validate()
    refits = (kj.estimate(kj.Counts(np.delete(counts, day, 0)), method="mle") for day in range(12))
    plain = [
        day @ np.log(bin_shares(refit.mixture)) for day, refit in zip(counts, refits, strict=True)
    ]
    assert score.unit == "day"
    np.testing.assert_allclose(score.pointwise, plain, atol=0.1)


def test_cross_validation_of_counts_costs_about_one_a_parameter(kobe):
    data = kj.Counts(
        np.random.default_rng(0).multinomial(10**6, bin_shares(kobe, 96)), np.linspace(0, TAU, 97)
    )
    assert kj.estimate(data, method="mle").cross_validate().p == pytest.approx(8, abs=2)


@pytest.mark.slow
def test_cross_validation_charges_for_components_that_fit_noise():
    # Refits that start from the whole data's optimum keep its noise, and lose far less than this.
    truth = kj.Mixture(mu=[2.0], rho=[0.4], lam=[0.5], weights=[0.7, 0.3])
    rng = np.random.default_rng(0)
    losses = []
    for _ in range(8):
        data = kj.Counts(rng.multinomial(50_000, bin_shares(truth, 96)))
        table = kj.rank(data, [1, 3], families="kato-jones", criterion="cv", folds=10, seed=0)
        losses.append(table.loc["kato-jones 1", "elpd"] - table.loc["kato-jones 3", "elpd"])
    # Each of the eight needless parameters should cost at least half a unit.
    assert np.mean(losses) > 4


def test_cross_validation_can_leave_out_the_only_day_with_some_coverage(weekdays):
    counts = weekdays.counts[:12].copy()
    counts[1:, 3] = np.nan
    counts[0, :3] = np.nan
    counts[0, 5:] = np.nan
    counts[1, :3] = np.nan
    counts[1, 4:] = np.nan
    counts[1, 3] = 300
    score = kj.estimate(kj.Counts(counts), method="mle").cross_validate(2)
    assert np.isfinite(score.pointwise).all()
    assert not score.problems
