"""The same draws by every route: `idata`, `to_arviz`, the fit's model, and plain PyMC."""

import inspect

import arviz as az
import numpy as np
import pymc as pm
import pytest
from pymc.initial_point import make_initial_point_fn
from scipy import stats

import kjbayes as kj
from kjbayes.core.estimation.space import ParameterSpace
from kjbayes.core.families import FAMILIES
from kjbayes.core.pymc_models.prior import Names, add_priors
from tests.pymc_models.test_model import assert_pymc_agrees
from tests.results.warning_patterns import (
    HIGH_PARETO_K,
    LACK_OF_FIT,
    REDUNDANT_COMPONENT,
    SHORT_CHAINS,
)
from tests.support import EXAMPLES, HOUR, TAU, allowing, bin_shares, gap, shifting_days

SPACE = ParameterSpace.named("kato-jones", 2)
ANGLES = np.random.default_rng(0).vonmises(0.5, 2, 100) % TAU
PEAKS = kj.Priors(
    direction=(3, 0.5),
    peaks={"late": kj.Peak("17:00", sd="1h", sharpness=(4, 2), skew=5, weight=3)},
)


def data_of(kind):
    rng = np.random.default_rng(0)
    stamps = rng.permutation(shifting_days(EXAMPLES["von-mises"], 12, 15, rng))
    windows = [(np.datetime64("2024-01-01T09"), np.datetime64("2024-01-12T13"))]
    inside = stamps[(stamps > windows[0][0]) & (stamps < windows[0][1])]
    return {
        "plain": lambda: kj.Events(ANGLES),
        "rounded": lambda: kj.Events(np.round(np.degrees(ANGLES), -1) % 360, "degrees"),
        "cut digits": lambda: kj.Events(
            (np.floor(ANGLES / HOUR * 3) / 3).round(2), "hours", resolution=1 / 3
        ),
        "axial": lambda: kj.Events(np.degrees(ANGLES) / 2, "degrees", axial=True),
        "windows": lambda: kj.Events(inside.astype("M8[m]"), windows=windows),
        "many rounded": lambda: kj.Events(
            np.round(np.degrees(rng.vonmises(0.5, 2, 6000))) % 360, "degrees"
        ),
        "counts": lambda: kj.Counts(kj.Events(ANGLES).histogram(24)),
        "days": lambda: kj.Counts(
            rng.poisson(900 * bin_shares(EXAMPLES["von-mises"]) * rng.lognormal(0, 0.2, (15, 24)))
        ),
        "rounded days": lambda: kj.Events(stamps.astype("M8[m]")),
    }[kind]()


def short_fit(kind, **options):
    options = {"variation": "days" if "days" in kind else "none", "draws": 60} | options
    # The runs are too short to converge, and some of the data have two peaks.
    with allowing(*SHORT_CHAINS, LACK_OF_FIT):
        return kj.sample(data_of(kind), 1, family="von-mises", chains=2, seed=0, **options)


def through_the_model(posterior, model):
    bare = posterior.idata.filter(lambda node: node.name != "log_likelihood")
    scored = pm.compute_log_likelihood(bare, model=model, progressbar=False)
    return scored.log_likelihood[model.observed_RVs[0].name].values


@pytest.mark.parametrize(
    ("kind", "by"),
    [
        *((kind, None) for kind in ("plain", "rounded", "cut digits", "axial", "windows")),
        ("days", None),
        ("rounded days", None),
        ("counts", "bin"),
        pytest.param("many rounded", "bin", marks=pytest.mark.slow),
    ],
)
def test_every_route_gives_the_same_pointwise_terms(kind, by):
    posterior = short_fit(kind, **({"draws": 2000} if kind == "many rounded" else {}))
    theirs = through_the_model(posterior, posterior.model)
    for tree in (posterior.idata_by(by) if by else posterior.idata, posterior.to_arviz(by)):
        (ours,) = tree.log_likelihood.data_vars.values()
        np.testing.assert_allclose(ours, theirs, atol=2e-3 if "days" in kind else 1e-6)
    if "days" not in kind:
        total = theirs.sum(axis=-1).mean()
        assert total == pytest.approx(posterior.map.log_likelihood - 1, abs=1)


@pytest.mark.parametrize(
    ("kind", "tolerance"), [("plain", 1e-9), ("axial", 1e-9), ("rounded", 0.01)]
)
def test_one_component_has_the_terms_of_pymcs_von_mises(kind, tolerance):
    posterior = short_fit(kind)
    with pm.Model() as model:
        mu = pm.Flat("mu", shape=1)
        kappa = pm.HalfFlat("kappa", shape=1)
        pm.VonMises("theta", mu, kappa, observed=(posterior.data.angles + np.pi) % TAU - np.pi)
    ours = posterior.to_arviz().log_likelihood["theta"].values
    assert np.abs(ours - through_the_model(posterior, model)).mean() < tolerance


def test_a_new_model_scores_days_about_as_the_fit_does():
    posterior = short_fit("days", draws=300)
    model = kj.build_model(posterior.data, 1, family="von-mises")
    gaps = through_the_model(posterior, model) - posterior.idata.log_likelihood["days"].values
    assert np.ptp(gaps, axis=(0, 1)).max() < 0.01
    assert abs(gaps[0, 0].sum()) < 3 + 0.3 * posterior.loo().p


def test_the_model_comes_from_the_optima_of_the_fit(monkeypatch):
    posterior = short_fit("plain")
    monkeypatch.setattr("kjbayes.core.pymc_models.model.search", None)
    for fit in (posterior, posterior.map):
        start = fit.model.initial_point()["direction_circular__"]
        assert gap(start, posterior.map.mixture.params["mu"]).max() < 1e-9


def test_a_cached_model_is_not_worked_out_again(monkeypatch):
    posterior = short_fit("days")
    model = posterior.model
    monkeypatch.setattr("kjbayes.core.pymc_models.model.ModelSpecification", None)
    monkeypatch.setattr(posterior, "day_terms", None)
    assert posterior.model is model


def test_adding_to_the_model_leaves_the_fit_as_it_was():
    posterior = short_fit("plain")
    assert posterior.model is posterior.model
    with posterior.model as extended:
        pm.Normal("extra")
        pm.Deterministic("spread", posterior.model["kappa"] ** -0.5)
        assert posterior.model is extended
    assert {"extra", "spread"} <= set(extended.named_vars)
    assert not {"extra", "spread"} & set(posterior.model.named_vars)


@pytest.mark.parametrize(
    "family",
    [pytest.param(x, marks=() if x == "kato-jones" else pytest.mark.slow) for x in FAMILIES],
)
def test_stated_peaks_have_the_same_posterior_and_log_prior_in_pymc(family):
    with allowing(*SHORT_CHAINS, LACK_OF_FIT, REDUNDANT_COMPONENT, HIGH_PARETO_K, "in conflict"):
        data = EXAMPLES[family].rvs(150, 0)
        posterior = kj.sample(data, 2, family=family, priors=PEAKS, draws=100, chains=2, seed=0)
        assert_pymc_agrees(posterior, posterior.loo(), posterior.model)
    theirs = pm.stats.compute_log_prior(
        posterior.idata.copy(), model=posterior.model, progressbar=False
    )
    ours = posterior.to_arviz().log_prior.to_dataset().drop_vars("assignment")
    assert set(ours.data_vars) == set(theirs.log_prior.data_vars)
    for name, logs in ours.data_vars.items():
        np.testing.assert_allclose(logs, theirs.log_prior[name], atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("priors", [None, PEAKS], ids=["shared", "stated"])
@pytest.mark.parametrize("family", FAMILIES)
def test_mixture_prior_draws_what_sample_prior_does(family, priors):
    with pm.Model() as model:
        params = kj.mixture_prior(2, family=family, priors=priors, name="north")
        for name in FAMILIES[family].parameters:
            pm.Deterministic(f"unsorted_{name}", params[name])
        pm.Deterministic("unsorted_weights", params["weights"])
    fast = {"mode": "FAST_COMPILE"}
    theirs = pm.sample_prior_predictive(1500, model=model, random_seed=0, compile_kwargs=fast).prior
    ours = kj.sample_prior(None, 2, family=family, priors=priors, seed=0).draws.params
    for name, draws in ours.items():
        found = theirs[f"unsorted_{name}"].values[0]
        found = found % TAU if name in FAMILIES[family].angles else found
        for k in range(draws.shape[1]):
            assert stats.ks_2samp(draws[:, k], found[:, k]).pvalue > 1e-4, (name, k)
    concentration = FAMILIES[family].parameters[1]
    falling = -np.sort(-theirs[f"unsorted_{concentration}"].values)
    np.testing.assert_array_equal(theirs[f"north_{concentration}"], falling)


@pytest.mark.parametrize("kind", ["data", "estimate", "mixture"])
def test_chains_begin_at_the_start(kobe, kind):
    data = kobe.rvs(2000, 0)
    fit = kj.estimate(data)
    start = {"data": data, "estimate": fit, "mixture": fit.mixture}[kind]
    with pm.Model() as model:
        kj.observe("y", data, **kj.mixture_prior(start=start))
    assert model.point_logps()["y"] == pytest.approx(fit.log_likelihood, abs=0.01)
    # An initval would rule out PyMC's transformations of a model.
    assert model.copy().point_logps()["y"] == pytest.approx(fit.log_likelihood, abs=0.01)


def test_jitter_leaves_chains_beside_the_start(kobe):
    with pm.Model() as model:
        kj.mixture_prior(start=kobe)
    jittered = make_initial_point_fn(
        model=model, jitter_rvs=set(model.free_RVs), return_transformed=False
    )
    gaps = [gap(jittered(seed)["direction"], kobe.params["mu"]) for seed in range(10)]
    assert 0.01 < np.max(gaps) <= 0.05

    # The scaled transforms have the right Jacobian: 8 entries, each scaled by 0.05.
    with pm.Model() as unscaled:
        add_priors(SPACE, kj.Priors(), SPACE.point(kobe.params), Names("", "component", "part"))
    ours, plain = (each.compile_logp()(each.initial_point()) for each in (model, unscaled))
    assert ours == pytest.approx(plain + 8 * np.log(0.05))


def test_a_lone_components_parameters_broadcast():
    with pm.Model():
        opposite = kj.mixture_prior(1)["mu"] + np.array([0, np.pi])
    assert np.diff(pm.draw(opposite, random_seed=0)) == pytest.approx(np.pi)


def test_a_start_must_suit_the_model(kobe):
    with pm.Model(), pytest.raises(ValueError, match="start must be a Mixture with family="):
        kj.mixture_prior(3, start=kobe)


@pytest.mark.slow
@pytest.mark.usefixtures("compiled")
@pytest.mark.parametrize("events", [2000, 1_121_262])
def test_the_papers_model_in_two_lines_agrees_with_sample(kobe, events):
    data = kj.Events(kobe.rvs(events, 0))
    with pm.Model():
        kj.observe("y", data, **kj.mixture_prior(2, start=data))
        idata = pm.sample(3000, chains=4, cores=1, random_seed=0, progressbar=False)
        found = pm.find_MAP(progressbar=False, **find_map_options())
    with allowing(*SHORT_CHAINS):
        ours = kj.sample(data, seed=0)
        back = kj.Posterior.from_idata(idata, data)
    first, second = (az.summary(fit.to_arviz(), round_to="none") for fit in (ours, back))
    assert second["r_hat"].max() < 1.02
    for statistic in ("mean", "sd"):
        errors = np.hypot(first[f"mcse_{statistic}"], second[f"mcse_{statistic}"])
        assert ((first[statistic] - second[statistic]).abs() < 4.5 * errors).all()

    # PyMC leaves out the Jacobians, which moves the mode by much less than a standard deviation.
    rho = getattr(found, "posterior", found)["rho"]
    assert np.ravel(rho) == pytest.approx(ours.map.mixture.params["rho"], abs=40**0.5 / events**0.5)


def find_map_options():
    """Later releases of PyMC warn unless these are given."""
    newer = "return_inferencedata" in inspect.signature(pm.find_MAP).parameters
    return {"return_inferencedata": True, "jitter": False} if newer else {}


@pytest.mark.parametrize(
    ("distribution", "rule"),
    [
        (lambda: kj.KatoJones.dist(0, 0.9, 0.8, 2), "<= gamma <="),
        (lambda: kj.KatoJonesMixture.dist([0], [1.2], [0], [0.5, 0.5]), "rho < 1"),
        (lambda: kj.KatoJonesMixture.dist([0], [0.2], [0], [0.5, 0.9]), r"sum\(weights\)"),
        (
            lambda: kj.CircularMixture.dist(
                "sine-skewed-von-mises", mu=0, kappa=1, lam=2, weights=1
            ),
            "lam <= 1",
        ),
        (lambda: pm.Truncated.dist(kj.KatoJones.dist(0, 0.9, 0.8, 2), 0, 1), "<= gamma <="),
    ],
)
def test_invalid_parameters_give_no_draws(distribution, rule):
    with pytest.raises(ValueError, match=f"No angle can be drawn unless .*{rule}"):
        pm.draw(distribution(), random_seed=0)


@pytest.mark.parametrize("as_data", [False, True])
@pytest.mark.parametrize("turn", [24, 360])
def test_observed_degrees_or_hours_are_warned_of(turn, as_data):
    with pm.Model():
        values = pm.Data("x", ANGLES * turn / TAU) if as_data else ANGLES * turn / TAU
        with pytest.warns(kj.DataWarning, match="taken as radians"):
            kj.KatoJones("y", 0.5, 0.5, 0.5, 0, observed=values)
        kj.KatoJones("signed", 0.5, 0.5, 0.5, 0, observed=ANGLES - np.pi)


def test_set_data_may_change_values_but_not_rows():
    with pm.Model() as model:
        x = pm.Data("x", np.zeros(100))
        y = kj.observe("y", ANGLES, "von-mises", mu=x[:, None], kappa=400, weights=1)
        pm.set_data({"x": np.full(100, 2.0)})
        assert pm.draw(y, random_seed=0) == pytest.approx(2, abs=0.3)
        pm.set_data({"x": np.zeros(3)})
        for use in (lambda: pm.draw(y), lambda: model.compile_logp()({})):
            with pytest.raises(ValueError, match="set_data must keep that number"):
                use()
        with pytest.raises(TypeError, match=r"cannot take pm\.Data"):
            kj.observe("z", x, "von-mises", mu=0, kappa=1, weights=1)
