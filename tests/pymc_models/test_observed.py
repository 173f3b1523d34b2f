"""`observe`, held to likelihoods written out with `Mixture`."""

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pymc.logprob.utils import ParameterValueError
from scipy import stats

import kjbayes as kj
from kjbayes.core.families import FAMILIES
from tests.support import EXAMPLES, HOUR, TAU, bin_shares, stamps_on, textbook_pdf

TRUTH = EXAMPLES["kato-jones"]


def observed(data, mixture=TRUTH, **changes):
    """The variable, and its pointwise log-likelihood."""
    with pm.Model() as model:
        y = kj.observe("y", data, mixture.family, **mixture.params | changes)
    return y, pm.logp(y, model.rvs_to_values[y])


def turned(mixture, angle):
    return kj.Mixture(mixture.family, **mixture.params | {"mu": mixture.params["mu"] + angle})


def arc(mixture, lower, upper):
    return mixture.cdf(upper) - mixture.cdf(lower)


def gappy_counts(mixture):
    exposure = np.ones((6, 24))
    exposure[1, 2], exposure[2, 7] = 2, 0.5
    counts = np.random.default_rng(0).poisson(400 * bin_shares(mixture) * exposure).astype(float)
    counts[0, 5:9] = counts[3] = np.nan
    counts[4] = 0
    with pytest.warns(kj.DataWarning, match="outage"):
        return kj.Counts(counts, exposure=exposure)


def survey(size, unit="ns"):
    """Events of three days, observed from 06:00 on the first to 18:00 on the last."""
    rng = np.random.default_rng(0)
    stamps = stamps_on(rng.integers(3, size=size), TRUTH.rvs(size, rng)).astype(f"M8[{unit}]")
    window = np.array(["2024-01-01T06:00", "2024-01-03T18:00"], dtype="M8[m]")
    data = kj.Events(stamps[(stamps >= window[0]) & (stamps < window[1])], windows=[window])
    day = (data.values.astype("M8[D]") - np.datetime64("2024-01-01")).astype(int)
    return data, np.array([6, 0, 0])[day] * HOUR, np.array([24, 24, 18])[day] * HOUR


class TestLogLikelihood:
    @pytest.mark.parametrize("family", FAMILIES)
    def test_events(self, family):
        mixture = EXAMPLES[family]
        angles, shifts = mixture.rvs(20_000, 0), np.linspace(0, 1, 50)
        exact = np.log(textbook_pdf(mixture, angles))
        np.testing.assert_allclose(observed(angles[:50], mixture)[1].eval(), exact[:50])
        mu = mixture.params["mu"] + shifts[:, None]
        by_row = observed((angles[:50] + shifts) % TAU, mixture, mu=mu)[1]
        np.testing.assert_allclose(by_row.eval(), exact[:50])
        terms = observed(angles, mixture)[1].eval()
        assert (terms.shape, terms.sum()) == ((48,), pytest.approx(exact.sum(), abs=0.01))

    @pytest.mark.parametrize("by_row", [False, True])
    @pytest.mark.parametrize("family", FAMILIES)
    def test_counts_with_gaps_and_exposure(self, family, by_row):
        mixture, shifts = EXAMPLES[family], np.linspace(0, by_row, 6)
        data, mu = gappy_counts(mixture), mixture.params["mu"] + shifts[:, None]
        terms = observed(data, mixture, mu=mu if by_row else mu[0])[1].eval()
        for day in (0, 1, 2, 5):
            shares, counts = bin_shares(turned(mixture, shifts[day])), data.counts[day]
            coverage = shares @ data.exposure[day]
            assert terms[day] == pytest.approx(np.nansum(counts * np.log(shares / coverage)))
        assert terms[3] == terms[4] == 0

    @pytest.mark.parametrize("unit", ["ns", "m"])
    def test_windows_and_rounding(self, unit):
        def exact(mixture, angles, opens, closes):
            minute = HOUR / 60
            seen = mixture.pdf(angles)
            if unit == "m":
                seen = arc(mixture, angles, angles + minute) / minute
            return np.log(seen / arc(mixture, opens, closes))

        data, *window = survey(30, unit)
        shifts = np.linspace(0, 1, data.n)
        np.testing.assert_allclose(observed(data)[1].eval(), exact(TRUTH, data.angles, *window))
        np.testing.assert_allclose(
            observed(data, mu=TRUTH.params["mu"] + shifts[:, None])[1].eval(),
            [
                exact(turned(TRUTH, s), *row)
                for s, *row in zip(shifts, data.angles, *window, strict=True)
            ],
        )
        data, *window = survey(20_000, unit)
        total = exact(TRUTH, data.angles, *window).sum()
        assert observed(data)[1].eval().sum() == pytest.approx(total, abs=0.01)

    @pytest.mark.parametrize(
        "data",
        [
            kj.Counts([3.5, 0, 9, np.nan, 2], [22, 23, 25, 29, 30, 37], "hours"),
            kj.Counts([[np.nan, np.nan, 50, 20], [70, 30, np.nan, np.nan]]),
            kj.Events(np.arange(0, 360, 10).repeat(3), "degrees", resolution=10),
        ],
        ids=["one row of uneven bins", "days that do not overlap", "a lattice of degrees"],
    )
    def test_odd_data_have_the_likelihood_that_estimate_uses(self, data):
        fit = kj.estimate(data, 1, family="wrapped-cauchy", seed=0)
        assert observed(data, fit.mixture)[1].eval().sum() == pytest.approx(fit.log_likelihood)

    @pytest.mark.parametrize(
        "mixture",
        [
            kj.datasets.kobe(),
            kj.Mixture(mu=[2, 4], rho=[0.998, 0.3], lam=[0, 1], weights=[0.1, 0.8, 0.1]),
            kj.Mixture(mu=[2, 4], rho=[0.99999, 0.3], lam=[0, 1], weights=[0.1, 0.8, 0.1]),
            kj.Mixture(mu=0, rho=0.5, lam=0, weights=[1, 0]),
            kj.Mixture("von-mises", mu=[1, 4], kappa=[200, 300], weights=[0.5, 0.5]),
            kj.Mixture("sine-skewed-von-mises", mu=1, kappa=0.1, lam=1, weights=1),
        ],
        ids=["the fit", "sharp", "too sharp", "a zero", "deep troughs", "full skew"],
    )
    def test_a_million_events_are_exact_far_from_their_fit_too(self, paper_sized, mixture):
        exact = mixture.logpdf(paper_sized.values).sum()
        assert observed(paper_sized, mixture)[1].eval().sum() == pytest.approx(exact, abs=0.01)

    @pytest.mark.parametrize("data", [TRUTH.rvs(6000, 0), gappy_counts(TRUTH)])
    def test_weights_rounded_for_print_change_nothing(self, data):
        rounded = observed(data, weights=TRUTH.params["weights"] * 1.0005)[1].eval()
        np.testing.assert_allclose(rounded, observed(data)[1].eval())

    def test_a_far_event_keeps_its_log_density_under_a_sharp_von_mises(self):
        mixture = kj.Mixture("von-mises", mu=1, kappa=5000, weights=1)
        exact = stats.vonmises.logpdf([1, 4], 5000, 1)
        np.testing.assert_allclose(observed([1.0, 4.0], mixture)[1].eval(), exact)

    def test_only_lasting_sharpness_warns(self):
        angles = TRUTH.rvs(6000, 0)
        smooth, sharp = (observed(angles, rho=[rho, 0.5])[1] for rho in (0.99, 0.99999))
        for _ in range(199):
            smooth.eval(), smooth.eval(), sharp.eval()
        with pytest.warns(kj.FitWarning, match="too sharp for the finest grid"):
            sharp.eval()

    @pytest.mark.parametrize("changes", [{"rho": [1.2, 0.5]}, {"weights": [0.5, 0.5, 0.5]}])
    def test_constraints_are_checked(self, changes):
        y, terms = observed(TRUTH.rvs(6000, 0), **changes)
        with pytest.raises(ParameterValueError):
            terms.eval()
        with pytest.raises(ValueError, match="No data can be drawn unless"):
            pm.draw(y)

    def test_compressed_events_refuse_other_values(self):
        y, _ = observed(TRUTH.rvs(6000, 0))
        with pytest.raises(ValueError, match="build a new model"):
            pm.logp(y, np.ones(48, dtype=int)).eval()


class TestDraws:
    def test_events_follow_their_own_rows(self):
        shifts = np.linspace(0, 5, 4000)
        y, _ = observed(TRUTH.rvs(4000, 0), mu=TRUTH.params["mu"] + shifts[:, None])
        first, second = pm.draw(y, 2, random_seed=0)
        assert stats.kstest((first - shifts) % TAU, TRUTH.cdf).pvalue > 1e-3
        assert not np.isin(first, second).any()
        assert np.array_equal(first, pm.draw(y, random_seed=0))

    @pytest.mark.parametrize(
        "mixture", [TRUTH, kj.Mixture("wrapped-cauchy", mu=5, rho=0.99, weights=1)]
    )
    def test_events_fall_in_their_window_however_unlikely_it_is(self, mixture):
        data = kj.Events(np.linspace(1, 2, 3000), windows=[(1, 2)])
        drawn = pm.draw(observed(data, mixture)[0], random_seed=0)
        assert stats.kstest(arc(mixture, 1, drawn) / arc(mixture, 1, 2), "uniform").pvalue > 1e-3

    def test_rounded_events_are_drawn_rounded_within_their_own_days_window(self):
        data, opens, closes = survey(2000, "m")
        drawn = pm.draw(observed(data)[0], random_seed=0)
        assert ((drawn > opens - 1e-9) & (drawn < closes)).all()
        np.testing.assert_allclose(drawn / HOUR * 60, np.rint(drawn / HOUR * 60), atol=1e-9)

    def test_counts_keep_each_days_total_gaps_and_exposure(self):
        data, shifts = gappy_counts(TRUTH), np.linspace(0, 1, 6)
        y, _ = observed(data, mu=TRUTH.params["mu"] + shifts[:, None])
        drawn = pm.draw(y, 200, random_seed=0)
        assert drawn.dtype.kind == "i"
        assert (drawn.sum(axis=2) == data.day_totals).all()
        assert not drawn[:, data.exposure == 0].any()
        for day in (0, 1, 2, 5):
            shares = bin_shares(turned(TRUTH, shifts[day])) * data.exposure[day]
            totals, expected = drawn[:, day].sum(axis=0)[shares > 0], shares[shares > 0]
            assert stats.chisquare(totals, totals.sum() * expected / shares.sum()).pvalue > 1e-3

    def test_many_events_are_drawn_as_a_histogram(self):
        drawn = pm.draw(observed(TRUTH.rvs(60_000, 0))[0], random_seed=0)
        assert stats.chisquare(drawn, 60_000 * bin_shares(TRUTH, 96)).pvalue > 1e-3


@pytest.mark.parametrize(
    ("changes", "error", "text"),
    [
        ({"kappa": 1}, TypeError, "takes mu, rho, lam, weights"),
        ({"weights": [0.5, 0.5]}, ValueError, "one more for the uniform"),
        ({"mu": np.ones(30)}, ValueError, r"mu \(30,\).*mu\[:, None\]"),
        ({"mu": np.ones((7, 2))}, ValueError, r"7 rows, for \d+ events"),
        ({"mu": np.ones((3, 2))}, ValueError, r"data\.binned"),
        ({"dims": ("a", "b")}, ValueError, "must name the axes"),
    ],
)
def test_mistakes_are_explained(changes, error, text):
    with pytest.raises(error, match=text):
        observed(survey(30)[0], **changes)


def test_shapes_come_from_dims_and_need_no_draws():
    with pm.Model(coords={"site": range(6), "peak": range(2), "other": range(5)}) as model:
        params = TRUTH.params | {"mu": pm.Flat("mu", dims=("site", "peak")), "lam": 0.1}
        kj.observe("y", gappy_counts(TRUTH), dims=("site", "hour"), **params)
        with pytest.raises(ValueError, match="'other' has 5 entries"):
            kj.observe("z", gappy_counts(TRUTH), dims=("other", "hour"), **params)
    assert len(model.coords["hour"]) == 24
    assert "KatoJonesMixture" in model.str_repr()


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("sampler", ["pymc", "nutpie"])
@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated:FutureWarning")  # From ArviZ.
def test_the_whole_workflow_with_every_form_in_one_model(sampler):
    rng, shifts = np.random.default_rng(0), np.linspace(-1, 1, 40)
    peak = kj.Mixture(mu=2, rho=0.6, lam=0.5, weights=[0.8, 0.2])
    days = [rng.multinomial(200, bin_shares(turned(peak, 0.3 * shift))) for shift in shifts]
    with pm.Model():
        mu, slope, rho = pm.Normal("mu", 2, 0.5), pm.Normal("slope", 0, 1), pm.Beta("rho", 2, 2)
        shared = {"rho": rho, "lam": 0.5, "weights": [0.8, 0.2]}
        kj.observe("few", peak.rvs(300, rng), mu=mu, **shared)
        kj.observe("many", peak.rvs(50_000, rng), mu=mu, **shared)
        kj.observe("days", kj.Counts(days), mu=pt.atleast_2d(mu + slope * shifts).T, **shared)
        prior = pm.sample_prior_predictive(20, random_seed=0)
        idata = pm.sample(
            600, tune=400, chains=2, cores=2, nuts_sampler=sampler, random_seed=0, progressbar=False
        )
        pm.sample_posterior_predictive(
            idata, extend_inferencedata=True, random_seed=0, progressbar=False
        )
        pm.compute_log_likelihood(idata, progressbar=False)
    assert prior.prior_predictive["days"].shape == (1, 20, 40, 24)
    for name, truth in {"mu": 2, "slope": 0.3, "rho": 0.6}.items():
        draws = idata.posterior[name]
        assert abs(draws.mean() - truth) < 3.5 * draws.std() < 0.1
    # The many events decide two of the three parameters, and the days the third.
    assert az.loo(idata, var_name="few").p < 0.2
    assert az.loo(idata, var_name="many").p == pytest.approx(2, abs=1)
    assert az.loo(idata, var_name="days").p == pytest.approx(1.2, abs=0.7)
    assert stats.kstest(az.loo_pit(idata, var_names="many")["many"], "uniform").pvalue > 1e-3
