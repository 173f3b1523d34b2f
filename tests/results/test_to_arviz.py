"""ArviZ's default calls on `Posterior.to_arviz`, and draws that come back by `from_idata`."""

import arviz as az
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import kjbayes as kj
from tests.results.warning_patterns import LACK_OF_FIT, REDUNDANT_COMPONENT, SHORT_CHAINS
from tests.support import EXAMPLES, HOUR, allowing, bin_shares, distance

# A peak on midnight, λ at 0, and two equal ρ's.
AWKWARD = kj.Mixture(mu=[0, 3], rho=[0.7, 0.7], lam=[0, 0], weights=[0.45, 0.45, 0.1])


@pytest.fixture(scope="module")
def awkward():
    return kj.sample(kj.Counts(2000 * bin_shares(AWKWARD, 48), unit="hours"), seed=0)


@pytest.fixture(scope="module")
def rounded():
    degrees = np.round(np.degrees(np.random.default_rng(0).vonmises(0.5, 2, 100)), -1) % 360
    return kj.sample(kj.Events(degrees, "degrees"), 1, family="von-mises", draws=500, seed=0)


def test_the_summary_is_ours_where_linear_statistics_would_fail(awkward):
    theirs = az.summary(awkward.to_arviz(), ci_prob=0.9, ci_kind="eti", round_to="none")
    ours = awkward.summary()
    assert len(theirs) == len(ours)
    for label, row in ours.iterrows():
        name, component = label.split()
        found = theirs.loc[f"{name.replace('weight', 'weights')}[{component}]"]
        assert found[["mean", "sd"]].tolist() == pytest.approx([row["mean"], row["sd"]], rel=1e-3)
        assert found["r_hat"] == pytest.approx(row["r_hat"], abs=1e-3)
        period = {"peak": 24, "mu": 24, "lam": 2 * np.pi}.get(name, np.inf)
        assert found["eti90_lb"] % period == pytest.approx(row["lower"])
    # The sorted draws of `idata` mix the two peaks.
    assert awkward.idata.posterior["mu"].std(("chain", "draw")).min() > 1


def test_rounded_events_are_observed_as_angles(rounded):
    tree = rounded.to_arviz()
    np.testing.assert_array_equal(tree.observed_data["theta"], rounded.data.angles)
    for group in ("posterior_predictive", "prior_predictive"):
        steps = np.degrees(tree[group]["theta"].values) / 10
        np.testing.assert_allclose(steps, steps.round(), atol=1e-9)
    replicated = np.exp(1j * tree.posterior_predictive["theta"].values).mean()
    assert abs(replicated - np.exp(1j * rounded.data.angles).mean()) < 0.03
    assert stats.kstest(az.loo_pit(tree)["theta"], "uniform").pvalue > 1e-3
    assert "counts" in rounded.to_arviz("bin").observed_data
    assert "rounded to 10 degrees" in repr(rounded.summary())


def test_rounded_events_score_as_the_same_events_unrounded(rounded):
    exact = kj.Events(rounded.data.values, "degrees", resolution=0)
    with pytest.warns(kj.DataWarning, match="identical"):
        fit = kj.sample(exact, 1, family="von-mises", draws=500, seed=0)
    assert "rounded" not in repr(fit.summary())
    table = az.compare({"rounded": rounded.to_arviz(), "exact": fit.to_arviz()}, round_to="none")
    assert table["elpd_diff"].abs().max() < 1
    assert table["dse"].max() < 0.3
    for score in (lambda x: x.loo().elpd, lambda x: x.waic().elpd, lambda x: x.map.log_likelihood):
        assert score(rounded) == pytest.approx(score(fit), abs=1)
    assert rounded.map.cross_validate(10).elpd == pytest.approx(fit.loo().elpd, abs=4)
    ranked = kj.rank(rounded.data, 1, families=["von-mises", "wrapped-cauchy"], draws=200, seed=0)
    assert ranked["elpd"].to_numpy() == pytest.approx(fit.loo().elpd, abs=15)


def test_replicates_fall_only_in_observed_time():
    angles = EXAMPLES["von-mises"].rvs(300, 0)
    data = kj.Events(angles[(angles > 1) & (angles < 5.5)], windows=[(1, 5.5)])
    with allowing(*SHORT_CHAINS, REDUNDANT_COMPONENT):  # The run is too short to converge.
        tree = kj.sample(data, family="von-mises", draws=100, chains=2, seed=0).to_arviz()
    replicated = tree.posterior_predictive["theta"].values
    assert 1 <= replicated.min() < replicated.max() <= 5.5
    assert (replicated < 3).mean() == pytest.approx((data.angles < 3).mean(), abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize(("sd", "in_conflict"), [("5min", True), ("4h", False)])
def test_power_scaling_finds_a_wrong_narrow_prior(sd, in_conflict):
    data = kj.Events(EXAMPLES["kato-jones"].rvs(3000, 0) / HOUR, "hours")
    priors = {"peaks": {"early": kj.Peak("07:15", sd=sd), "late": kj.Peak("16:00", sd="4h")}}
    with allowing(*SHORT_CHAINS, LACK_OF_FIT, "in conflict"):
        fit = kj.sample(data, priors=priors, seed=0)
    row = az.psense_summary(fit.to_arviz()).loc["peak[early]"]
    assert ("conflict" in row["diagnosis"]) == in_conflict
    assert any("in conflict" in problem for problem in fit.problems) == in_conflict


@pytest.mark.slow
def test_days_show_the_likelihoods_weight(weekday_posterior):
    table = az.psense_summary(weekday_posterior.to_arviz())
    assert (table["likelihood"] > 0.05).all()
    assert table["prior"].median() < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["plot_trace_dist", "plot_forest", "plot_pair", "plot_prior_posterior"]
)
def test_plots_of_the_draws(awkward, name):
    figure = getattr(az, name)(awkward.to_arviz(), var_names=["peak", "lam"]).viz["figure"].item()
    assert any(ax.lines or ax.collections for ax in figure.axes)


@pytest.mark.parametrize("route", ["idata", "to_arviz", "renamed"])
def test_draws_come_back_as_the_same_posterior(awkward, route, tmp_path):
    tree, names = awkward.to_arviz() if route == "to_arviz" else awkward.idata, None
    if route == "renamed":
        tree = tree.posterior.to_dataset().rename(mu="centre").transpose("part", "component", ...)
        names = {"mu": "centre"}
    back = kj.Posterior.from_idata(tree, awkward.data, names=names)
    ours, theirs = (np.sort(fit.summary()["mean"]) for fit in (awkward, back))
    np.testing.assert_allclose(theirs, ours, atol=1e-8)
    assert back.waic().elpd == pytest.approx(awkward.waic().elpd)
    assert distance(back.map.mixture, AWKWARD) < 0.03
    assert back.priors is None
    with pytest.raises(AttributeError, match="from_idata"):
        _ = back.model

    back.save(tmp_path / "fit.nc")
    loaded = kj.load(tmp_path / "fit.nc")
    assert loaded.summary().equals(back.summary())
    assert "prior" not in loaded.to_arviz().children


def draws_of(length=200, /, **params):
    """Each parameter's dimensions after chain and draw, and its value."""
    rng = np.random.default_rng(0)
    variables = {}
    for name, (dims, value) in params.items():
        noise = (
            0 if name == "weights" else 0.01 * rng.standard_normal((4, length, *np.shape(value)))
        )
        draws = np.broadcast_to(value, (4, length, *np.shape(value))) + noise
        variables[name] = (("chain", "draw", *dims), draws)
    return xr.Dataset(variables)


ONE = {"mu": ((), 2.0), "rho": ((), 0.5), "lam": ((), 0.0), "weights": (("k",), [0.8, 0.2])}


def test_one_component_may_have_scalars_and_gamma():
    truth = kj.Mixture(**{name: value for name, (_, value) in ONE.items()})
    data = kj.Counts(500 * bin_shares(truth))
    original = {name: ONE[name] for name in ("mu", "rho", "lam")} | {"gamma": ((), 0.6)}
    for params in (ONE, original):
        back = kj.Posterior.from_idata(draws_of(2000, **params), data)
        assert back.summary().loc["weight uniform", "mean"] == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"mu": (("site", "c"), np.ones((3, 1)))}, r"'mu' has shape \(4, 200, 3, 1\).*idata.sel"),
        ({"mu": (("site",), np.ones(3))}, r"needs 4 entries.*'weights' has shape \(4, 200, 2\)"),
        ({"rho": (("site",), np.full(3, 0.5))}, r"'rho' has shape \(4, 200, 3\)"),
        ({"rho": ((), 1.5)}, r"'rho' has shape \(4, 200\).*0 <= rho < 1"),
        ({"lam": ((), np.nan)}, r"'lam' has shape \(4, 200\).*NaN"),
        ({"weights": (("k",), [0.5, 0.2])}, r"'weights' has shape \(4, 200, 2\).*sum to 1"),
        ({"weights": ((), 1.0), "gamma": ((), 0.9)}, r"'gamma' has shape \(4, 200\).*<= gamma"),
    ],
)
def test_draws_that_are_not_one_mixture_are_refused(change, message):
    with pytest.raises(ValueError, match=message):
        kj.Posterior.from_idata(draws_of(**ONE | change), [1.0, 2.0, 3.0])


def test_missing_variables_are_named():
    with pytest.raises(ValueError, match=r"no variable 'kappa'.*It has mu, rho"):
        kj.Posterior.from_idata(draws_of(**ONE), [1.0, 2.0], "von-mises")
    with pytest.raises(ValueError, match=r"keys \['centre'\]"):
        kj.Posterior.from_idata(draws_of(**ONE), [1.0, 2.0], names={"centre": "mu"})
    with pytest.raises(ValueError, match="must be a DataTree"):
        kj.Posterior.from_idata({"mu": [1.0]}, [1.0, 2.0])


def test_from_original_undoes_recover(kobe):
    recovered = kobe.recover()
    again = kj.Mixture.from_original(
        *(recovered[x] for x in ("mu", "gamma", "rho", "lam", "weights"))
    )
    for name, values in kobe.params.items():
        np.testing.assert_allclose(again.params[name], values)
    with pytest.raises(ValueError, match=r"gamma=.* must lie between"):
        kj.Mixture.from_original(0, 0.9, 0.8, 2, 1)
